"""The values that scores and the parameters of items may have under each kind of response."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.responses import Items
from ...model.step_arguments import first_step_fault
from ...support.checks import Array
from ...support.phrases import counted
from .columns import Column
from .table import DataTable

#: These are the kinds of response that `fit` knows.
RESPONSES = ("normal", "binary", "poisson")
#: These columns describe an item. If a table lacks one, all items have the value beside it.
PARAMETER_DEFAULTS = {"difficulty": 0.0, "discrimination": 1.0, "guessing": 0.0}
#: A larger count is refused, since its log-likelihood is lost in rounding.
MAX_COUNT = 1e9
#: A difficulty or discrimination of a larger size is refused. It is on another scale, such as 500 ± 100.
_MAX_LOGITS = 100.0
#: A message about an impossible score ends with this advice.
_LIST_AS_MISSING = "If it means no score, list it in missing=."


def check_scores(column: Column, score: Array, response: str, items: Items) -> None:
    """Refuse a score that its item cannot have. `score` has the column's numbers, or NaN if missing."""
    if response == "binary":
        is_impossible = (score < 0) | (score > items.top_score) | (score % 1 > 0)
        if is_impossible.any():
            row = is_impossible.argmax()
            raise column.error_at(row, f"but {_possible_scores(items, row)} {_LIST_AS_MISSING}")
    elif response == "poisson":
        column.refuse_any(
            (score < 0) | (score > MAX_COUNT) | (score % 1 > 0),
            f"but response='poisson' takes whole numbers from 0 to {MAX_COUNT:,.0f}. Give counts, not rates. "
            f"{_LIST_AS_MISSING}",
        )


def _possible_scores(items: Items, row: Any) -> str:
    """Which scores the item in this row can have, and what to do if it should have others."""
    if not items.steps.size:
        return (
            "response='binary' takes 0 and 1. Give each item a row of its own, scored 1 if right. For items "
            "that score higher, name the columns of their known steps, as in steps=['step1', 'step2']."
        )
    if not items.has_steps[row]:
        return "its item has no steps, and scores 0 or 1. Fill in its steps."
    top_score = items.top_score[row]
    return (
        f"its item has {counted(top_score, 'step')}, and scores a whole number from 0 to {top_score}. Count "
        "the scores from 0, and give a step for each one above 0."
    )


def read_parameters(
    table: DataTable,
    item_count: int,
    response: str,
    scoring: str,
    missing: Collection[str],
    decimal: str | None,
) -> Items:
    """The parameters from their columns, or else their defaults. One that is missing is NaN.

    For normal scores, a difficulty is in the units of the scores, so any number is allowed.
    """
    parameters = {}
    for name, default in PARAMETER_DEFAULTS.items():
        positions = getattr(table.roles, name)
        if not positions:
            parameters[name] = np.broadcast_to(default, item_count)
            continue
        column = table.columns[positions[0]]
        parameters[name] = column.numbers(missing, decimal)
        if response != "normal":
            _check_parameter(name, column, parameters[name])
    items = Items.without_steps(**parameters)
    if not table.roles.steps:
        return items
    columns = [table.columns[position] for position in table.roles.steps]
    steps = np.column_stack([column.numbers(missing, decimal) for column in columns])
    items = items._replace(steps=steps, scoring=scoring)
    fault = first_step_fault(items)
    if fault is not None:
        raise InputError(f"{columns[0].place} {columns[0].lines[fault.position]}: the item {fault.words}")
    # An item with steps cannot be guessed, so its empty cell lacks nothing.
    return items._replace(guessing=np.where(items.has_steps, 0, items.guessing))


def _check_parameter(name: str, column: Column, values: Array) -> None:
    if name == "difficulty":
        column.refuse_any(
            np.abs(values) > _MAX_LOGITS,
            f"which is beyond ±{_MAX_LOGITS:g}. Give it on the logit or log scale.",
        )
    elif name == "discrimination":
        column.refuse_any(
            (values <= 0) | (values > _MAX_LOGITS),
            f"but a discrimination lies above 0, up to {_MAX_LOGITS:g}. For an item that is scored in "
            "reverse, reverse its scores and give the size without its sign.",
        )
    else:
        column.refuse_any(
            (values < 0) | (values >= 1), "which is no chance from 0 to below 1. For four choices give 0.25."
        )
