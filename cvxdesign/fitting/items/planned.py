"""The response of a planned study: the one that the user states, or else the pilot's mean item."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError
from ...model.bank import ItemBank
from ...model.responses import Binary, Poisson, Response
from ...model.steps import step_counts
from ...support import checks
from ...support.checks import Array, show
from .cells import Cells

#: A mean item's parameters are rounded to this many decimals, since a study file shows them.
_DECIMALS = 4
#: What messages tell the user to give, after a pilot with each response.
_SUITABLE = {"binary": "Binary(difficulty=...) or an ItemBank", "poisson": "Poisson(difficulty=...)"}


def planned_response(cells: Cells | None, given: Any) -> tuple[Response | None, list[str]]:
    """The response, and any warnings. A pilot of normal scores has no `cells`, and its plan no response."""
    if cells is None:
        if given is not None:
            raise InputError(
                f"response={show(given)} is given, but the pilot was fitted as normal scores. Leave it out, "
                "or fit with response='binary' or 'poisson'."
            )
        return None, []
    if given is None:
        return _mean_item(cells)
    suitable = (Binary, ItemBank) if cells.response == "binary" else (Poisson,)
    if not isinstance(given, suitable):
        raise InputError(
            f"response={show(given)} does not suit a fit with response={cells.response!r}. Give "
            f"{_SUITABLE[cells.response]}.{checks.uncalled(given)}"
        )
    return given, []


def _mean_item(cells: Cells) -> tuple[Response, list[str]]:
    """One item with the pilot's mean parameters, and a warning if its items differ.

    Items with different numbers of steps have no mean, so it is that of those with the commonest number.
    """
    items = cells.items
    counts = step_counts(items.steps)
    commonest = int(np.bincount(counts, cells.trials).argmax())
    response = _with_mean_parameters(cells.take(counts == commonest), commonest)

    parameters = {
        "difficulty": items.difficulty,
        "discrimination": items.discrimination,
        "guessing": items.guessing,
        "number of steps": counts,
        **{f"step {k + 1}": items.steps[counts > k, k] for k in range(counts.max())},
    }
    ranges = [
        f"{name} ({values.min():g} to {values.max():g})"
        for name, values in parameters.items()
        if np.ptp(values)
    ]
    if not ranges:
        return response, []
    mean = "the mean of those with the commonest number of steps" if np.ptp(counts) else "their mean"
    return response, [
        f"The pilot's items differ in {' and '.join(ranges)}, but the model has only {mean}, "
        f"{response!r}, which can tell more or less than they did. State the planned items as the response: "
        f"{_SUITABLE[cells.response]}."
    ]


def _with_mean_parameters(cells: Cells, step_count: int) -> Response:
    """The mean of items that all have this many steps."""
    items = cells.items
    difficulty = _mean_parameter(items.difficulty, cells.trials)
    if cells.response == "poisson":
        return Poisson(difficulty)
    discrimination = _mean_parameter(items.discrimination, cells.trials)
    if not step_count:
        return Binary(difficulty, discrimination, _mean_parameter(items.guessing, cells.trials))
    steps = [_mean_parameter(step, cells.trials) for step in items.steps.T[:step_count]]
    return ItemBank(difficulty, discrimination, steps=[steps], scoring=items.scoring)


def _mean_parameter(by_cell: Array, trials: Array) -> float:
    """A parameter's rounded mean over all items. One that they all share is kept exactly."""
    if not np.ptp(by_cell):
        return by_cell[0]
    return round(float(np.average(by_cell, weights=trials)), _DECIMALS) + 0.0  # Adding 0 turns −0.0 into 0.0.
