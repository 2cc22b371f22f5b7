"""A calibrated bank of items as a table, with one row for each item.

The rule is that a column which changes the meaning of the numbers is used, or named in a message. A table
passes through these steps:

1. `bank_columns.py` finds the header, and gives the columns their roles by its layout (`bank_layouts.py`).
2. `bank_letters.py` settles by their numbers what the columns c and d are.
3. This file reads the slopes, the scaling constant and the guessing chances, and `bank_steps.py` the
   difficulties and steps.
4. `bank_unused.py` looks for parameters that the model lacks or that were overlooked.

What was read is kept as a description. If numbers were converted or something was assumed, it is logged too,
since a script shows nothing else. Only a doubt that the user should settle is a warning.
"""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ...errors import DesignWarning, InputError
from ...model.steps import SCORINGS
from ...support import checks
from ...support.checks import Array, show
from .bank_columns import IN_LOGITS, BankTable, find_bank
from .bank_layouts import PLAIN
from .bank_letters import settle_letters, stated_constants, table_slopes
from .bank_steps import located_items
from .bank_unused import check_unused_columns, refuse_other_models
from .sources import open_table

#: A title or a column's name speaks of the constant 1.7 in one of these ways.
_MENTION_OF_CONSTANT = re.compile(
    r"(\bd ?[=:]|(constant|factor)( of| is| ?[=:])?) ?1[., ]7\d*"
    r"|normal[ -](ogive|metric)|\((normal|probit)\)",
    re.IGNORECASE,
)
#: A warning points at the line that called `ItemBank.from_table`.
_CALLER = 3


class BankReading(NamedTuple):
    """What a table of items says."""

    arguments: dict[str, Any]  # those of `ItemBank`
    description: str  # which column became what, and on which scale


def read_bank(
    data: Any, given: Mapping[str, Any], decimal: str | None, sheet: str | int | None, encoding: str | None
) -> BankReading:
    """The bank in a table. `given` has the other arguments of `ItemBank.from_table`."""
    decimal = None if decimal is None else checks.choice("decimal", decimal, (".", ","))
    given = _checked(given)
    table = find_bank(open_table(data, sheet, encoding), given, decimal)
    settle_letters(table)
    refuse_other_models(table)
    arguments = _arguments(table)
    check_unused_columns(table, has_steps="steps" in arguments)

    if table.layout.remark:
        table.remarks.append(table.layout.remark)
    doubts = [*table.whole.notes, *table.doubts]
    description = _description(table, arguments)
    if table.remarks or doubts or table.scale_words != IN_LOGITS:
        logging.getLogger("cvxdesign").warning("%s", description)
    for doubt in doubts:
        warnings.warn(doubt, DesignWarning, stacklevel=_CALLER)
    return BankReading(arguments, "\n  ".join([description, *doubts]))


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments, with the steps as a list of names."""
    checked = dict(given)
    for argument in ("name", "difficulty", "intercept"):
        if not isinstance(given[argument], str | None):
            raise InputError(
                f"{argument}={show(given[argument])} is not the name of a column. Give one, or leave it out."
            )
    if given["difficulty"] is not None and given["intercept"] is not None:
        raise InputError("difficulty= and intercept= are both given, but each implies the other. Give one.")
    if given["scoring"] is not None:
        checked["scoring"] = checks.choice("scoring", given["scoring"], SCORINGS)
    if not isinstance(given["scale"], str | None):
        checked["scale"] = checks.positive("scale", given["scale"])
    if given["steps"] is not None:
        steps = [given["steps"]] if isinstance(given["steps"], str) else given["steps"]
        are_names = isinstance(steps, Sequence) and all(isinstance(name, str) and name for name in steps)
        if not are_names or len(set(steps)) < len(steps):
            raise InputError(
                f"steps={show(given['steps'])} is not a list of different columns. Give their names in "
                "order, such as ['step1', 'step2']."
            )
        checked["steps"] = list(steps)
    return checked


def _arguments(table: BankTable) -> dict[str, Any]:
    """The arguments of `ItemBank`. What neither the table nor the user gives is left to its default."""
    arguments: dict[str, Any] = {}
    if table.names is not None:
        table.meanings[table.roles["name"][0].name] = "name"
        arguments["names"] = table.names
    discrimination = _discrimination(table)  # This refuses the slopes by which no intercept can be divided.
    arguments |= located_items(table)
    optional = {
        "discrimination": _scaled(table, discrimination),
        "guessing": _guessing(table, arguments.get("steps")),
        "stock": _stock(table),
    }
    return arguments | {argument: value for argument, value in optional.items() if value is not None}


def _is_value(given: Any) -> bool:
    """Whether the user gave a value for all items, in place of a column."""
    return not isinstance(given, str | None)


def _discrimination(table: BankTable) -> Any:
    """The slopes without the scaling constant, or None."""
    given = table.given["discrimination"]
    not_positive = (
        "which is not positive. Remove the item, or score it in reverse and calibrate again: its answers "
        "do not rise with ability."
    )
    if _is_value(given):
        if table.roles["intercept"] or table.roles["steps"]:  # The table's own slopes convert these.
            for unused in table.roles["discrimination"][:1]:
                unused.refuse_any(table_slopes(table) <= 0, not_positive)
        return given
    column = table.only("discrimination")
    if column is None:
        return None
    slopes = table.use(column, "discrimination")
    column.refuse_any(np.isnan(slopes), "so an item has no discrimination. Fill it in, or remove the row.")
    column.refuse_any(slopes <= 0, not_positive)
    return slopes


def _scaled(table: BankTable, discrimination: Any) -> Any:
    """The slopes in logits, which are the table's times the scaling constant."""
    scale = _scale(table)
    if np.all(scale == 1):
        return discrimination
    constants = " or ".join(f"{constant:g}" for constant in np.unique(scale))
    table.scale_words = f"The slopes were multiplied by the constant {constants}, to give logits."
    if discrimination is None:
        return scale
    if isinstance(discrimination, np.ndarray):
        return scale * discrimination
    return scale * checks.positive("discrimination", discrimination)


def _scale(table: BankTable) -> float | Array:
    """The scaling constant: the user's, that of a column, or else the layout's."""
    if _is_value(table.given["scale"]):
        return float(table.given["scale"])
    scale = table.layout.scale
    doubt = table.layout.scale_doubt
    for column in table.roles["scale"]:
        constants = stated_constants(table, column)
        stated = np.unique(constants[~np.isnan(constants)])
        if len(stated) == 1:  # People write a constant once.
            constants = np.full(table.size, stated[0])
        column.refuse_any(~(constants > 0), "which is no scaling constant. Give one such as 1 or 1.7.")
        if (constants != 1).any() or table.given["scale"] is not None:
            table.meanings[column.name] = "scaling constant"
            return constants
        # This may also be the upper asymptote of catR, so a title that says otherwise still counts.
        table.meanings[column.name] = "1 throughout"
        scale = 1.0
        doubt = ""
    models = [str(cell) for column in table.roles["model"] for cell in column.cells]
    mention = _MENTION_OF_CONSTANT.search("\n".join([table.text, *models]))
    if mention and scale == 1:
        doubt = f"But the table says {show(mention[0])}."
    if doubt:
        table.doubts.append(
            f"{table.whole.source}: the scaling constant {scale:g} was assumed. {doubt} Give scale=1.7 "
            "for the normal metric or scale=1 for logits; the sample size depends on it."
        )
    return scale


def _guessing(table: BankTable, steps: list[list[float]] | None) -> Any:
    """The guessing chances, or None."""
    if _is_value(table.given["guessing"]):
        return table.given["guessing"]
    column = table.only("guessing")
    if column is not None:
        chances = table.use(column, "guessing")
    elif table.roles["logit"]:
        column = table.roles["logit"][0]
        chances = expit(table.use(column, "logit of the guessing chance"))
        table.remarks.append("The guessing chance is 1 / (1 + exp(−logit)).")
    else:
        return None
    # Where a table mixes models, it leaves this cell empty for the items of those without guessing.
    if steps or table.layout is not PLAIN or table.roles["model"]:
        chances = np.nan_to_num(chances)
    column.refuse_any(np.isnan(chances), "so an item has no guessing chance. Fill it in, with 0 for none.")
    column.refuse_any(
        (chances < 0) | (chances >= 1),
        "which is out of range for a guessing chance. Give one from 0 to below 1. If the column holds "
        "something else, say so with intercept= or guessing=0.",
    )
    if steps:
        has_steps = np.array([bool(each) for each in steps])
        column.refuse_any(has_steps & (chances > 0), "but an item with steps has no guessing chance. Give 0.")
    return chances


def _stock(table: BankTable) -> Any:
    """How often each item may be given, or None. An empty cell means no limit."""
    if _is_value(table.given["stock"]):
        return table.given["stock"]
    column = table.only("stock")
    if column is None:
        return None
    stock = table.use(column, "stock")
    column.refuse_any(
        (stock < 0) | (stock % 1 > 0),
        "which is no count. Give a whole number, or leave it empty for no limit.",
    )
    return np.nan_to_num(stock, nan=np.inf)


def _description(table: BankTable, arguments: Mapping[str, Any]) -> str:
    """The layout, what became of each column, and the scale."""
    heading = f"{table.whole.source} was read as {table.layout.title}, with {table.size:,} items"
    if "steps" in arguments:
        heading += f"; {sum(map(bool, arguments['steps'])):,} have {arguments['scoring']} steps"
    columns_of: dict[str, list[str]] = {}
    for name in dict.fromkeys(table.whole.header):
        if name or name in table.meanings:
            columns_of.setdefault(table.meanings.get(name, "not used"), []).append(name or "(no name)")
    lines = [f"{', '.join(names)}: {meaning}" for meaning, names in columns_of.items()]
    if table.names is None:
        lines.append("No column holds names, so the items are numbered in their order.")
    return "\n  ".join([heading + ".", *lines, *table.remarks, table.scale_words])
