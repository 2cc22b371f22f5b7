"""The response of a planned study: the one that the user states, or else the pilot's mean item."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError
from ...model.bank import ItemBank
from ...model.responses import Binary, Poisson, Response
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
    """One item with the pilot's mean parameters, and a warning if its items differ."""
    items = cells.items
    difficulty = _mean_parameter(items.difficulty, cells.trials)
    response: Response
    if cells.response == "binary":
        discrimination = _mean_parameter(items.discrimination, cells.trials)
        response = Binary(difficulty, discrimination, _mean_parameter(items.guessing, cells.trials))
    else:
        response = Poisson(difficulty)

    parameters = {
        "difficulty": items.difficulty,
        "discrimination": items.discrimination,
        "guessing": items.guessing,
    }
    ranges = [
        f"{name} ({values.min():g} to {values.max():g})"
        for name, values in parameters.items()
        if np.ptp(values)
    ]
    if not ranges:
        return response, []
    return response, [
        f"The pilot's items differ in {' and '.join(ranges)}, but the model has only their mean, "
        f"{response!r}, which can tell more or less than they did. State the planned items as the response: "
        f"{_SUITABLE[cells.response]}."
    ]


def _mean_parameter(by_cell: Array, trials: Array) -> float:
    """A parameter's rounded mean over all items. One that they all share is kept exactly."""
    if not np.ptp(by_cell):
        return by_cell[0]
    return round(float(np.average(by_cell, weights=trials)), _DECIMALS) + 0.0  # Adding 0 turns −0.0 into 0.0.
