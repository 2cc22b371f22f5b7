"""What the plots of a design share: the axis of time, a bank's difficulties, and their refusal."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..model.model import arms_of
from ..model.responses import items_of
from ..model.several import AnyModel, scenarios_of, unit_of
from ..support.checks import Array, show
from ..support.display import plain

#: Up to so many times, or visits, each gets a label.
MOST_LABELS = 15
#: About so many ticks fit along the axis. If two times are closer than that allows, Matplotlib chooses them.
_TICKS_ALONG_AXIS = 30
#: About so many letters fit along the axis. Labels that would need more are slanted.
_LETTERS_ALONG_AXIS = 60


def not_a_result(given: object) -> InputError:
    """The error for a plot's first argument."""
    return InputError(
        f"result={show(given)} is not a Result. Give what solve, solve_exact, round or certify "
        "returns, or a plan."
    )


def time_label(unit: str | None) -> str:
    """The title of an axis of time."""
    return plain(f"time ({unit})") if unit else "time"


def time_axis(ax: Any, model: AnyModel) -> None:
    """Label the x axis. The ticks are at the model's times, unless these are too many or too close."""
    times = model.times
    ax.set_xlabel(time_label(unit_of(model)))
    span = np.ptp(times)
    least_gap = np.diff(times).min(initial=np.inf)
    if len(times) > MOST_LABELS or least_gap <= span / _TICKS_ALONG_AXIS:
        return
    labels = [f"{time:.10g}" for time in times]
    would_overlap = max(map(len, labels)) * span > _LETTERS_ALONG_AXIS * least_gap
    if would_overlap:
        ax.set_xticks(times, labels, rotation=45, ha="right")
    else:
        ax.set_xticks(times, labels)


def difficulties(model: AnyModel) -> Array:
    """Those of a bank, in the shape of the counts. Under several models or arms, they are the first one's."""
    first_scenario = scenarios_of(model).scenarios[0]
    bank = arms_of(first_scenario).models[0].response
    assert bank is not None
    return items_of(bank, len(model.times)).difficulty
