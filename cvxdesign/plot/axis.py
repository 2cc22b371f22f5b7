"""What the plots of a design share."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..model.model import arms_of
from ..model.responses import items_of
from ..model.several import AnyModel, scenarios_of, unit_of
from ..support import checks
from ..support.checks import show
from ..support.display import plain

#: Up to so many times, or visits, each gets a label.
TICKS = 15
#: So many letters fit along the axis.
_LETTERS = 60


def not_a_result(given: object) -> InputError:
    """The error for a plot's first argument."""
    return InputError(
        f"result={show(given)} is not a Result. Give what solve, solve_exact, round or certify "
        "returns, or a plan."
    )


def time_label(unit: str | None) -> str:
    return plain(f"time ({unit})") if unit else "time"


def time_axis(ax: Any, model: AnyModel) -> None:
    times = model.times
    ax.set_xlabel(time_label(unit_of(model)))
    if len(times) <= TICKS and (len(times) == 1 or np.diff(times).min() > np.ptp(times) / 30):
        labels = [f"{time:.10g}" for time in times]
        crowded = len(times) > 1 and max(map(len, labels)) * np.ptp(times) > _LETTERS * np.diff(times).min()
        ax.set_xticks(times, labels, **({"rotation": 45, "ha": "right"} if crowded else {}))


def difficulties(model: AnyModel) -> checks.Array:
    """Those of a bank, in the shape of the counts; under several models, the first one's."""
    bank = arms_of(scenarios_of(model)[0][0]).models[0].response
    assert bank is not None
    return items_of(bank, len(model.times)).difficulty
