"""The values that scores and the parameters of items may have under each kind of response."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ...support.checks import Array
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


class ItemParameters(NamedTuple):
    """The parameters of the items. Each array has one entry per item, with NaN where it is missing."""

    difficulty: Array
    discrimination: Array
    guessing: Array

    def take(self, items: Array) -> ItemParameters:
        return ItemParameters(self.difficulty[items], self.discrimination[items], self.guessing[items])


def check_scores(column: Column, score: Array, response: str) -> None:
    """Refuse a score that the response cannot have. `score` has the column's numbers, or NaN if missing."""
    if response == "binary":
        column.refuse_any(
            (score < 0) | (score > 1) | (score % 1 > 0),
            "but response='binary' takes 0 and 1. Give each item a row of its own, scored 1 if right. "
            f"{_LIST_AS_MISSING}",
        )
    elif response == "poisson":
        column.refuse_any(
            (score < 0) | (score > MAX_COUNT) | (score % 1 > 0),
            f"but response='poisson' takes whole numbers from 0 to {MAX_COUNT:,.0f}. Give counts, not rates. "
            f"{_LIST_AS_MISSING}",
        )


def read_parameters(
    table: DataTable, item_count: int, response: str, missing: Collection[str], decimal: str | None
) -> ItemParameters:
    """The parameters from their columns, or else their defaults.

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
    return ItemParameters(**parameters)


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
