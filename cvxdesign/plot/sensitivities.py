"""Where more items would help."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..criteria.base import aim_of
from ..design.certificate import WHOLE
from ..design.record import DesignRecord
from ..design.rivals import best_moves
from ..design.statement import compiled
from ..design.words import by_time
from ..planning.record import PlanRecord
from ..support.display import axes
from .axis import difficulties, not_a_result, time_axis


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
    if result.certificate.relative_to == WHOLE:
        return _moves(result, axes(ax))
    if result.counts.ndim > 1:
        return _by_kind(result, axes(ax))
    ax = axes(ax)
    times = result.times
    certificate = result.certificate
    used = result.counts > 0
    size = 7 if len(times) <= 50 else 3
    ax.plot(times, certificate.sensitivity, color="C0", linewidth=0.8)
    ax.plot(times, certificate.limit, "--", color="C3", label="limit")
    for chosen, face, label in ((used, "C0", "times with items"), (~used, "white", "times without")):
        if chosen.any():
            points = times[chosen], certificate.sensitivity[chosen]
            ax.plot(*points, "o", color="C0", markerfacecolor=face, markersize=size, label=label)
    top = max(certificate.sensitivity.max(), certificate.limit.max())
    ax.set_ylim(min(0, certificate.limit.min()), 1.15 * top if 0 < top < np.inf else 1)
    ax.set_ylabel(f"{aim_of(result.problem.criterion).letter}-sensitivity (gain per item)")
    time_axis(ax, result.problem.model)
    whole = result.counts.dtype.kind == "i"
    ax.legend(
        frameon=False, title="whole numbers may pass the limit" if whole else None, title_fontsize="small"
    )
    return ax


def _by_kind(result: DesignRecord, ax: Any) -> Any:
    """A stock gives each kind a limit of its own, so the limit is subtracted."""
    from matplotlib import cm, colors

    excess = result.certificate.sensitivity - result.certificate.limit
    used = result.counts > 0
    shades = cm.ScalarMappable(colors.Normalize(result.times[0], result.times[-1]), "viridis")
    x = difficulties(result.problem.model)
    shade = shades.to_rgba(result.times[:, None] + 0 * excess)
    ax.axhline(0, linestyle="--", color="C3", label="limit", zorder=0)
    ax.scatter(
        x[~used], excess[~used], 10, "none", edgecolors=shade[~used], linewidths=0.6, label="not given"
    )
    ax.scatter(x[used], excess[used], 28, shade[used], label="given")
    ax.figure.colorbar(shades, ax=ax, label="time")
    ax.set_xlabel("difficulty")
    ax.set_ylabel(f"{aim_of(result.problem.criterion).letter}-sensitivity less its limit")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def _moves(result: DesignRecord, ax: Any) -> Any:
    times = result.times
    visits = result.times[by_time(result.counts) > 0]
    moves = best_moves(compiled(result.problem), result.counts, result.certificate)
    size = 7 if len(times) <= 50 else 3
    ax.axhline(
        1, linestyle="--", color="C3", label="this design" + ", proven best" * (result.status == "optimal")
    )
    ax.plot(visits, np.ones(len(visits)), "v", color="C3", label="its visits")
    ax.plot(times, moves, "o", color="C0", markersize=size, label="best allowed move of items to this time")
    top = np.nanmax(moves, initial=1)
    depth = top - np.nanmin(moves, initial=1) or 1
    ax.set_ylim(top - 1.45 * depth, top + 0.1 * depth)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel(f"{aim_of(result.problem.criterion).letter}-efficiency")
    time_axis(ax, result.problem.model)
    ax.legend(frameon=False, loc="lower left")
    return ax
