"""A calibrated bank of items as a table, with one row for each item.

Calibration programs name their columns in many ways, so a column is found by its usual names unless the user
gives another. A parameter without a column gets its default. Since that could silently change the model, the
unused columns are checked for parameters that were overlooked.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support import checks
from ...support.checks import Array, show
from .cells import MISSING, folded, is_number, name_key, words_in
from .columns import Column
from .sources import open_table
from .table import STATISTIC_WORDS, SUMMARY_WORDS, ColumnRoles, DataTable, HeaderSearch, LacksColumn

#: pandas gives this name, in the form of `name_key`, to a first column that has none.
_PANDAS_UNNAMED = "unnamed: 0"
#: A remark may follow the name of a parameter, as in "b (logits)" and "b parameter".
_REMARK = r"( ?(\(.*\)|param(eter)?))?"
#: Calibration programs and people use these names, in the form of `name_key`, for each argument's column.
_USUAL_NAMES = {
    "name": rf"(item|question)?[ .-]?(name|id|label|code|no\.?|number)?s?|{_PANDAS_UNNAMED}",
    "difficulty": r"(item )?(difficult(y|ies)|schwierigkeit|location|diff|dffclt|xsi|b)" + _REMARK,
    "discrimination": r"(item )?(dis[ck]r\w*|disc|dscrmn|trennschärfe|slope|a)" + _REMARK,
    "guessing": r"(item |pseudo.?)?(guess(ing)?|gussng|lower asymptote|c|g)" + _REMARK,
    "stock": r"stock",
}
#: A column with one of these names has the fourth parameter of a logistic model.
_UPPER_ASYMPTOTE_NAMES = ("u", "upper", "upper asymptote")
#: A column with such a word in its name says how good an estimate or an item is, and is no discrimination.
_QUALITY_WORDS = r"se|sd|std|err(or)?|(in|out)?fit|mnsq|p|time|seconds|minutes"
#: An unused column may hold discriminations if all its numbers lie above this.
_LOWEST_DISCRIMINATION = 0.05
#: They must also lie below this.
_HIGHEST_DISCRIMINATION = 6
#: Their median must lie above this.
_LOWEST_MEDIAN_DISCRIMINATION = 0.6
#: These numbers stand for a missing parameter, since no logit is so large.
_MISSING_CODES = frozenset(["-99", "-999", "-9999", "99", "999", "9999"])
#: These words mark a summary at the end of a bank. A single letter may be an item's name.
_SUMMARY_NAMES = SUMMARY_WORDS | {word for word in STATISTIC_WORDS if len(word) > 1}


class BankReading(NamedTuple):
    """What a table of items says."""

    arguments: dict[str, Any]  # those of `ItemBank`
    description: str  # which column became what, and on which scale


def read_bank(
    data: Any, given: Mapping[str, Any], decimal: str | None, sheet: str | int | None, encoding: str | None
) -> BankReading:
    """The arguments of an `ItemBank`.

    For each key of `_USUAL_NAMES`, `given` has a column's name, one value for all items, or None to look for
    the usual names.
    """
    given = {argument: given[argument] for argument in _USUAL_NAMES}
    decimal = None if decimal is None else checks.choice("decimal", decimal, (".", ","))

    def assign_roles(header: list[str]) -> ColumnRoles:
        """Roles are made for pilot data, so all the arguments' columns are asked for as scores."""
        return ColumnRoles(score=tuple(_locate_columns(header, given).values()))

    search_table = open_table(data, sheet, encoding)
    table = search_table(HeaderSearch(assign_roles))
    positions = _locate_columns(table.header, given)
    columns = {argument: table.columns[position] for argument, position in positions.items()}
    rows = _item_rows(columns)
    if not rows.size:
        raise InputError(f"{table.source} has no items. Give one row for each item below the header.")
    arguments = {
        argument: value for argument, value in given.items() if value is not None and argument != "name"
    }
    for argument, column in columns.items():
        if argument == "name":
            arguments["names"] = _item_names(column.take(rows))
        else:
            arguments[argument] = _parameter_values(argument, column.take(rows), decimal)
    _refuse_overlooked_parameters(table, "discrimination" in arguments, decimal)
    return BankReading(arguments, "")


def _locate_columns(header: list[str], given: Mapping[str, Any]) -> dict[str, int]:
    """The position of each argument's column. The difficulties and the columns that are named must exist."""
    keys = [name_key(name) for name in header]
    positions = {}
    for argument, value in given.items():
        if isinstance(value, str):
            matches = [position for position, key in enumerate(keys) if key == name_key(value)]
        elif value is None:
            matches = _columns_with_usual_name(argument, keys)
        elif argument in ("name", "difficulty"):
            raise InputError(
                f"{argument}={show(value)} is not the name of a column. Give one, or leave it out."
            )
        else:
            continue  # One value holds for all items.
        if len(matches) > 1:
            names = [header[position] for position in matches]
            raise InputError(
                f"The columns {show(names)} could each be the {argument}. Name one with {argument}=, or "
                "rename the others."
            )
        if matches:
            positions[argument] = matches[0]
        elif value is not None or argument == "difficulty":
            raise LacksColumn(_lacking_message(header, argument, value), matches=len(positions))
    return positions


def _columns_with_usual_name(argument: str, keys: list[str]) -> list[int]:
    """The columns that are named like this argument. For the items' names, only the best one is given."""
    pattern = _USUAL_NAMES[argument]
    matches = [position for position, key in enumerate(keys) if key and re.fullmatch(pattern, key)]
    if argument != "name":
        return matches
    # R and pandas write the rows' names into a column without a name, which is the last resort.
    properly_named = [position for position in matches if keys[position] != _PANDAS_UNNAMED]
    unnamed = [position for position in (0, len(keys) - 1) if not keys[position]]
    candidates = properly_named or matches or unnamed
    return candidates[:1]


def _lacking_message(header: list[str], argument: str, name: str | None) -> str:
    """The message for a lacking column. Only that of the difficulties can be lacking without a name."""
    if name is None and "d" in map(name_key, header):
        return "it has an intercept d, and no difficulty. Add a column of −d / a, named difficulty."
    content = f"{argument}={show(name)}" if name else "the difficulties"
    choices = checks.hint(name or argument, filter(None, header))
    return f"no column holds {content}. Name it with {argument}=. {choices}"


def _item_rows(columns: Mapping[str, Column]) -> Array:
    """The positions of the rows that are not blank, units, a repeated header or a summary."""
    rows = list(zip(*(map(folded, column.cells) for column in columns.values()), strict=True))
    difficulty = columns["difficulty"]
    keep = np.array([not MISSING.issuperset(row) for row in rows], dtype=bool)
    keep &= ~difficulty.labels().among({folded(difficulty.name)})
    if len(rows) > 1 and _holds_units(rows[0], difficulty):
        keep[0] = False
    if "name" in columns:
        # Summaries count only below the last item, since higher up "mean" is the name of one.
        is_summary = columns["name"].labels().among(_SUMMARY_NAMES)
        last_item = np.flatnonzero(keep & ~is_summary).max(initial=-1)
        keep[last_item + 1 :] = False
    return np.flatnonzero(keep)


def _holds_units(first_row: tuple[str, ...], difficulty: Column) -> bool:
    """Whether the first row has no digit, and has a word such as "logits" above a difficulty."""
    if any(re.search(r"\d", cell) for cell in first_row):
        return False
    return folded(difficulty.cells[0]) not in MISSING and is_number(difficulty.cells[1])


def _item_names(column: Column) -> list[str]:
    """The names, of which each item must have its own."""
    names = column.labels(missing={""})
    column.refuse_any(names.codes < 0, "so an item has no name. Name it, or remove the row.")
    if len(names.levels) < len(names.codes):
        # The codes count up from 0 until a name comes again.
        column.refuse_any(
            names.codes != np.arange(len(names.codes)),
            "as in an earlier row. Give each item one row, and a name of its own.",
        )
    return names.levels


def _parameter_values(argument: str, column: Column, decimal: str | None) -> Array:
    """The numbers of one column. An empty stock is unlimited, and any other empty cell is refused."""
    missing = MISSING if argument == "stock" else MISSING | _MISSING_CODES
    try:
        values = column.numbers(missing, decimal)
    except InputError as error:  # A bank has no argument missing=, so the message must not offer it.
        raise InputError(str(error).replace(", or list it in missing=", "")) from None
    if argument == "stock":
        return np.nan_to_num(values, nan=np.inf)
    column.refuse_any(np.isnan(values), f"so an item has no {argument}. Fill it in, or remove the row.")
    return values


def _refuse_overlooked_parameters(table: DataTable, has_discrimination: bool, decimal: str | None) -> None:
    """Refuse a table whose unused columns say that its items are not those that were read."""
    for position, name in enumerate(table.header):
        if position in table.columns:
            continue
        values = _previewed_numbers(table, position, decimal)
        if not values.size:
            continue
        if name_key(name) in _UPPER_ASYMPTOTE_NAMES and values.min() < 1:
            raise InputError(
                f"{table.source}: the column {show(name)} gives items an upper asymptote below 1, which the "
                "model lacks. Remove that column to ignore it, or calibrate without it."
            )
        if not has_discrimination and _may_hold_discriminations(name, values):
            raise InputError(
                f"{table.source}: the column {show(name)} may hold discriminations. Give "
                f"discrimination={show(name)}, or discrimination=1 for Rasch items."
            )


def _may_hold_discriminations(name: str, values: Array) -> bool:
    if any(re.fullmatch(_QUALITY_WORDS, word) for word in words_in(name)):
        return False
    in_range = values.min() > _LOWEST_DISCRIMINATION and values.max() < _HIGHEST_DISCRIMINATION
    has_fractions = (values % 1 != 0).any()
    return bool(in_range and has_fractions and np.median(values) > _LOWEST_MEDIAN_DISCRIMINATION)


def _previewed_numbers(table: DataTable, position: int, decimal: str | None) -> Array:
    """The numbers at the top of an unused column. There are none if it holds anything else."""
    column = Column.of_cells(table.header[position], table.previews[position])
    try:
        values = column.numbers(MISSING, decimal)
    except InputError:
        return np.empty(0)
    return values[~np.isnan(values)]
