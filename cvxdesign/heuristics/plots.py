"""The convergence plot and the performance profile."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..support.checks import Array
from ..support.display import axes, legend, series
from ..support.tolerances import SMOOTH_TOLERANCE
from .scoring import Row, history_of

#: The first columns of a row's history.
COSTS = ("seconds", "evaluations")
#: Shortfalls below this are within the certificate's tolerance, and are drawn here.
_FLOOR = 1e-10
_COLOURS = (*(f"C{index}" for index in range(10)), "black", "darkgreen", "navy")


def _style(index: int, method: str) -> dict[str, Any]:
    colour = _COLOURS[index % len(_COLOURS)]
    dashes = ("-", "--", "-.", ":")[index % 4]
    return {"label": series(method), "color": colour, "linestyle": dashes, "linewidth": 1.4}


def _finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax.set(xscale="log", xlabel=xlabel, ylabel=ylabel)
    ax.grid(color="0.92")
    if ax.lines:
        legend(
            ax, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small", handlelength=3
        )
    return ax


def convergence(groups: Mapping[str, Sequence[Row]], against: str, ax: Any) -> Any:
    """Each method's median shortfall at each cost, from its median start to a mark at its median end."""
    ax = axes(ax)
    column = COSTS.index(against)
    least = (1e-6, 1.0)[column]  # a logarithmic axis has no zero
    for index, (method, rows) in enumerate(groups.items()):
        histories = [history_of(row) for row in rows if len(history_of(row))]
        if not histories:
            continue
        costs = [np.maximum(history[:, column], least) for history in histories]
        grid = np.unique(np.concatenate(costs))
        first, last = np.sort([cost[[0, -1]] for cost in costs], axis=0)[len(costs) // 2]
        grid = grid[(first <= grid) & (grid <= last)]
        grid = grid[np.unique(np.rint(np.geomspace(1, len(grid), 2000)).astype(int)) - 1]
        reached = [
            history[np.maximum(np.searchsorted(cost, grid, side="right") - 1, 0), 2]
            for history, cost in zip(histories, costs, strict=True)
        ]
        shortfall = np.maximum(1 - np.median(reached, axis=0), _FLOOR)
        mark = {"marker": "osD^v"[index % 5], "markevery": [-1], "markersize": 5}
        if len(grid) == 1:  # only an answer, which must stay visible where curves end on it
            mark |= {"markersize": 10, "markerfacecolor": "none", "markeredgewidth": 1.5, "zorder": 3}
        ax.step(grid, shortfall, where="post", **mark, **_style(index, method))
    ax.set_yscale("log")
    return _finish(ax, against, "1 − efficiency")


def _time_to(row: Row, target: float) -> float:
    """When a run first held a design that good, provided that its answer is too."""
    if not row.efficiency >= target:
        return np.inf
    return float(history_of(row)[history_of(row)[:, 2] >= target, 0][0])


def profile(groups: Mapping[str, Sequence[Row]], target: float, ax: Any) -> Any:
    """Dolan and Moré's profile of the time to reach the target."""
    ax = axes(ax)
    times = np.array([[_time_to(row, target) for row in rows] for rows in groups.values()])
    best = times.min(axis=0)
    ratios: Array = times / np.where(np.isfinite(best), best, 1.0)
    end = 2 * ratios[np.isfinite(ratios)].max(initial=5.0)
    for index, (method, own) in enumerate(zip(groups, ratios, strict=True)):
        grid = np.unique([1.0, *own[np.isfinite(own)], end])
        shares = np.searchsorted(np.sort(own), grid, side="right") / len(own)
        ax.step(grid, shares, where="post", **_style(index, method))
    ax.set(xlim=(1, end), ylim=(-0.03, 1.03))
    goal = "the optimum" if 1 - target < 2 * SMOOTH_TOLERANCE else f"efficiency {target:.10g}"
    return _finish(ax, "time, as a multiple of the fastest method's", f"share of runs that reach {goal}")
