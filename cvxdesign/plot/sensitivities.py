"""Where more items would help: a design's certificate as a picture."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..criteria.base import aim_of
from ..design.baselines import best_moves
from ..design.certificate import WHOLE
from ..design.counts import by_time
from ..design.record import DesignRecord
from ..design.statement import compiled
from ..planning.record import PlanRecord
from ..support.checks import Array
from ..support.display import axes
from .axis import difficulties, not_a_result, time_axis

#: With more times than this, the markers are drawn small, so that they do not run together.
_MOST_LARGE_MARKERS = 50


def sensitivity(result: DesignRecord | PlanRecord, ax: Any = None) -> Any:
    """The equivalence theorem as a picture: at the fractional optimum, no sensitivity is above the limit.

    That is no test for whole numbers. A result of `solve_exact` shows the best allowed move to each time.
    Under an `ItemBank`, the others show each kind's sensitivity less its limit, by difficulty and time.

    Returns:
        The axes.

    Example:
        >>> ax = cd.plot.sensitivity(design)
    """
    # Unlike the other plots, this one draws a certificate and no study. A plan has that of its design.
    result = result.design if isinstance(result, PlanRecord) else result
    if not isinstance(result, DesignRecord):
        raise not_a_result(result)
    ax = axes(ax)
    if result.certificate.relative_to == WHOLE:
        _draw_best_moves(result, ax)
    elif result.counts.ndim > 1:
        _draw_by_difficulty(result, ax)
    else:
        _draw_by_time(result, ax)
    return ax


def _draw_by_time(result: DesignRecord, ax: Any) -> None:
    """The sensitivity and its limit, with filled markers at the times that have items."""
    times = result.times
    gains = result.certificate.sensitivity
    limit = result.certificate.limit
    ax.plot(times, gains, color="C0", linewidth=0.8)
    ax.plot(times, limit, "--", color="C3", label="limit")

    def mark(chosen: Array, face: str, label: str) -> None:
        if chosen.any():
            style = {"color": "C0", "markerfacecolor": face, "markersize": _marker_size(times)}
            ax.plot(times[chosen], gains[chosen], "o", label=label, **style)

    has_items = result.counts > 0
    mark(has_items, "C0", "times with items")
    mark(~has_items, "white", "times without")
    highest = max(gains.max(), limit.max())
    top = 1.15 * highest if 0 < highest < np.inf else 1
    ax.set_ylim(min(0, limit.min()), top)
    ax.set_ylabel(f"{_letter(result)}-sensitivity (gain per item)")
    time_axis(ax, result.problem.model)
    is_rounded = result.counts.dtype.kind == "i"
    remark = "whole numbers may pass the limit" if is_rounded else None
    ax.legend(frameon=False, title=remark, title_fontsize="small")


def _draw_by_difficulty(result: DesignRecord, ax: Any) -> None:
    """A dot for each kind of a bank's items at each time, in that time's colour.

    A stock gives each kind a limit of its own, so the limit is subtracted.
    """
    from matplotlib import cm, colors

    # These arrays have the shape of the counts: (times, kinds).
    excess = result.certificate.sensitivity - result.certificate.limit
    difficulty = difficulties(result.problem.model)
    given = result.counts > 0
    time_of_dot = result.times[:, None] + 0 * excess
    colour_scale = cm.ScalarMappable(colors.Normalize(result.times[0], result.times[-1]), "viridis")
    colours = colour_scale.to_rgba(time_of_dot)
    ax.axhline(0, linestyle="--", color="C3", label="limit", zorder=0)
    ax.scatter(
        difficulty[~given],
        excess[~given],
        s=10,
        c="none",
        edgecolors=colours[~given],
        linewidths=0.6,
        label="not given",
    )
    ax.scatter(difficulty[given], excess[given], s=28, c=colours[given], label="given")
    ax.figure.colorbar(colour_scale, ax=ax, label="time")
    ax.set_xlabel("difficulty")
    ax.set_ylabel(f"{_letter(result)}-sensitivity less its limit")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def _draw_best_moves(result: DesignRecord, ax: Any) -> None:
    """The efficiency after the best move of items to each time. For the best design, none is above 1."""
    times = result.times
    visits = times[by_time(result.counts) > 0]
    efficiencies = best_moves(compiled(result.problem), result.counts, result.certificate)
    design_label = "this design, proven best" if result.status == "optimal" else "this design"
    ax.axhline(1, linestyle="--", color="C3", label=design_label)
    ax.plot(visits, np.ones(len(visits)), "v", color="C3", label="its visits")
    moves_label = "best allowed move of items to this time"
    ax.plot(times, efficiencies, "o", color="C0", markersize=_marker_size(times), label=moves_label)
    highest = np.nanmax(efficiencies, initial=1)
    lowest = np.nanmin(efficiencies, initial=1)
    height = (highest - lowest) or 1
    ax.set_ylim(highest - 1.45 * height, highest + 0.1 * height)  # with room for the legend below
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel(f"{_letter(result)}-efficiency")
    time_axis(ax, result.problem.model)
    ax.legend(frameon=False, loc="lower left")


def _marker_size(times: Array) -> int:
    return 7 if len(times) <= _MOST_LARGE_MARKERS else 3


def _letter(result: DesignRecord) -> str:
    """That of the criterion, such as D."""
    return aim_of(result.problem.criterion).letter
