"""The convergence plot and the performance profile. Both take each curve's rows, by its label."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..support import scales
from ..support.checks import Array
from ..support.display import axes, legend, series
from ..support.tolerances import SMOOTH_TOLERANCE
from .scoring import Row, RunHistory, has_reached, history_of, log_spaced_positions

#: Convergence can be drawn against these fields of a `RunHistory`.
COSTS = ("seconds", "evaluations")
#: A smaller cost is drawn at this value, since a logarithmic axis has no zero.
_LEAST_COST = {"seconds": 1e-6, "evaluations": 1.0}
#: Shortfalls below this are within the certificate's tolerance, and are drawn here.
_LEAST_SHORTFALL = 1e-10
#: A convergence curve has at most this many steps, however many runs it sums up.
_MOST_STEPS = 2000
#: A profile reaches twice as far as the largest ratio of times, or twice this if that is more.
_LEAST_RATIO_SHOWN = 5.0

#: The methods take these colours in turn: Matplotlib's ten and three more, one for each fractional method.
_COLOURS = (*(f"C{index}" for index in range(10)), "black", "darkgreen", "navy")
#: They take these line styles in turn, so that curves which lie on each other can be told apart.
_LINE_STYLES = ("-", "--", "-.", ":")
#: They take these markers in turn, for the end of a convergence curve.
_MARKERS = "osD^v"


def convergence(by_curve: Mapping[str, Sequence[Row]], against: str, ax: Any) -> Any:
    """Each method's median shortfall, 1 − efficiency, against one of the `COSTS`. A marker shows its end."""
    ax = axes(ax)
    for index, (label, rows) in enumerate(by_curve.items()):
        histories = [history for history in map(history_of, rows) if history.efficiency.size]
        if not histories:
            continue
        costs, efficiencies = _median_curve(histories, against)
        shortfalls = np.maximum(1 - efficiencies, _LEAST_SHORTFALL)
        marker = {"marker": _MARKERS[index % len(_MARKERS)], "markevery": [-1], "markersize": 5}
        if len(costs) == 1:  # There is only an answer, which must stay visible where curves end on it.
            marker |= {"markersize": 10, "markerfacecolor": "none", "markeredgewidth": 1.5, "zorder": 3}
        ax.step(costs, shortfalls, where="post", **marker, **_line_style(index, label))
    scales.make_logarithmic(ax.yaxis)
    return _finish(ax, against, "1 − efficiency")


def _median_curve(histories: Sequence[RunHistory], against: str) -> tuple[Array, Array]:
    """Costs from the runs' median start to their median end, and the median efficiency held at each."""
    costs_by_run = [np.maximum(getattr(history, against), _LEAST_COST[against]) for history in histories]
    middle = len(histories) // 2
    start = sorted(costs[0] for costs in costs_by_run)[middle]
    end = sorted(costs[-1] for costs in costs_by_run)[middle]
    grid = np.unique(np.concatenate(costs_by_run))
    grid = grid[(start <= grid) & (grid <= end)]
    grid = grid[log_spaced_positions(len(grid), _MOST_STEPS)]

    held = []
    for history, costs in zip(histories, costs_by_run, strict=True):
        latest_entry = np.searchsorted(costs, grid, side="right") - 1
        held.append(history.efficiency[np.maximum(latest_entry, 0)])  # Before its first entry, that counts.
    return grid, np.median(held, axis=0)


def profile(by_curve: Mapping[str, Sequence[Row]], targets: Mapping[bool, float], ax: Any) -> Any:
    """Dolan and Moré's profile of the time to reach the target, which `targets` has for each `Row.whole`.

    For each problem and seed, a method's time is divided by that of the fastest method. Its curve is the
    distribution function of those ratios, which are infinite where it missed the target.
    """
    ax = axes(ax)
    ratios = _time_ratios(by_curve, targets)
    all_ratios = np.concatenate(list(ratios.values()))
    end = 2 * all_ratios[np.isfinite(all_ratios)].max(initial=_LEAST_RATIO_SHOWN)
    for index, (label, curve_ratios) in enumerate(ratios.items()):
        grid = np.unique([1.0, *curve_ratios[np.isfinite(curve_ratios)], end])
        runs_within = np.searchsorted(np.sort(curve_ratios), grid, side="right")
        ax.step(grid, runs_within / len(curve_ratios), where="post", **_line_style(index, label))
    ax.set_xlim(1, end)
    scales.limit(ax.yaxis, -0.03, 1.03)
    goal = _goal(targets)
    return _finish(ax, "time, as a multiple of the fastest method's", f"share of runs that reach {goal}")


def _time_ratios(by_curve: Mapping[str, Sequence[Row]], targets: Mapping[bool, float]) -> dict[str, Array]:
    """For each curve, its runs' times to reach the target over the best time on the same problem and seed."""
    seconds = {row: _seconds_to_reach(row, targets[row.whole]) for rows in by_curve.values() for row in rows}
    fastest: dict[tuple[int, int], float] = {}
    for row, time in seconds.items():
        if time < fastest.get((row.problem, row.seed), np.inf):
            fastest[row.problem, row.seed] = time
    ratios = {}
    for label, rows in by_curve.items():
        # Where no method reached the target, any divisor leaves the infinite times as they are.
        best_times = [fastest.get((row.problem, row.seed), 1.0) for row in rows]
        ratios[label] = np.array([seconds[row] for row in rows]) / best_times
    return ratios


def _goal(targets: Mapping[bool, float]) -> str:
    """The targets in words. That of whole numbers is named separately only if it differs."""
    goals = {
        whole: "the optimum" if 1 - target < 2 * SMOOTH_TOLERANCE else f"efficiency {target:.10g}"
        for whole, target in targets.items()
    }
    if len(set(goals.values())) == 1:
        return next(iter(goals.values()))
    return f"{goals[False]},\nor in whole numbers {goals[True]}"


def _seconds_to_reach(row: Row, target: float) -> float:
    """When a run first held a design that good; infinite unless it counts as having reached the target."""
    if not has_reached(row, target):
        return np.inf
    history = history_of(row)
    return float(history.seconds[history.efficiency >= target][0])


def _line_style(index: int, label: str) -> dict[str, Any]:
    return {
        "label": series(label),
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _LINE_STYLES[index % len(_LINE_STYLES)],
        "linewidth": 1.4,
    }


def _finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    """Give the axes their logarithmic x-axis, labels and grid, and a legend to their right."""
    scales.make_logarithmic(ax.xaxis)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(color="0.92")
    if ax.lines:
        legend(
            ax, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small", handlelength=3
        )
    return ax
