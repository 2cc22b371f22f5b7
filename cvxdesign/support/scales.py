"""Setting up an axis of a plot. A scale, ticks or labels that the user gave her axes stay as they are.

An `axis` here is Matplotlib's `ax.xaxis` or `ax.yaxis`.
"""

from __future__ import annotations

from typing import Any

#: In place of 0, a logarithmic axis starts at the smallest positive value, divided by this.
_ROOM_BELOW = 2


def is_linear(axis: Any) -> bool:
    return bool(axis.get_scale() == "linear")


def is_untouched(axis: Any) -> bool:
    """Whether the scale and the ticks are still those of new axes, and so ours to choose."""
    return is_linear(axis) and bool(axis.isDefault_majloc and axis.isDefault_majfmt)


def whole_ticks(axis: Any, **spacing: Any) -> None:
    """Put the ticks at whole numbers. `spacing` has further arguments of Matplotlib's `MaxNLocator`."""
    if is_untouched(axis):
        axis.get_major_locator().set_params(integer=True, **spacing)


def format_ticks(axis: Any, template: str) -> None:
    """Label the ticks by a template such as "{x:.0%}"."""
    if is_untouched(axis):
        axis.set_major_formatter(template)


def make_logarithmic(axis: Any) -> None:
    if is_untouched(axis):
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})


def limit(axis: Any, low: float | None, high: float | None) -> None:
    """Set the ends of an axis, as far as its scale has them. None keeps an end."""
    scale = axis.get_scale()
    if scale == "logit":  # it has neither 0 nor 1, and fits the data
        return
    if scale in ("log", "functionlog") and low is not None and low <= 0:
        low = None if high is None else min(axis.get_minpos(), high) / _ROOM_BELOW
    axis.axes.set(**{f"{axis.axis_name}lim": (low, high)})
