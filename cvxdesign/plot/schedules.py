"""Who gets how many items when."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.curves import nominal
from ..model.custom import Tabulated
from ..model.groups import Groups
from ..model.linear import GridCurve
from ..model.model import arms_of
from ..model.several import has_response, scenarios_of
from ..study.source import StudySource, study_of
from ..study.study import Study
from ..support import checks
from ..support.display import axes, legend_above, plain, series
from .axis import TICKS, difficulties, not_a_result, time_axis

#: Of a long list of models, this many curves are drawn.
_CURVES = 30


def _label_visits(ax: Any, times: checks.Array, counts: checks.Array, span: float) -> None:
    """Each visit's items and time, upright, and moved aside where neighbours would overlap."""
    room = span / 28 * np.arange(len(times))
    right = np.maximum.accumulate(times - room)
    left = np.minimum.accumulate((times - room)[::-1])[::-1]
    for place, time, count in zip(room + (right + left) / 2, times, counts, strict=True):
        ax.annotate(
            f"{count} at {time:.6g}",
            (time, count),
            (place, 1.1 * counts.max()),
            rotation=90,
            ha="center",
            va="bottom",
            arrowprops={"arrowstyle": "-", "color": "0.6", "linewidth": 0.6, "relpos": (0.5, 0)},
        )


def _who_is_seen(study: Study, ax: Any) -> Any:
    """A line for each row of subjects, with a dot at each of its visits."""
    times = study.model.times
    counts = study.assignment.totals
    listed = study.assignment.rows
    rows = np.arange(len(listed))
    arms = list(dict.fromkeys(row.arm for row in listed))
    colours = [f"C{arms.index(row.arm)}" for row in listed]
    in_shares = listed[0].subjects is None
    row, visit = np.nonzero(counts)
    size = min(14.0, 190 / len(rows)) ** 2
    ax.hlines(rows, times[0], times[-1], "0.85", zorder=0)
    ax.scatter(
        times[visit],
        row,
        size * (0.3 + 0.7 * counts[row, visit] / counts.max()),
        np.array(colours)[row],
        linewidths=0,
    )
    apart = (
        len(visit) < 2
        or np.abs(np.diff(times[visit])[np.diff(row) == 0]).min(initial=np.inf) > np.ptp(times) / 25
    )
    for k, j in zip(row, visit, strict=True) if counts.max() > 1 and apart and len(rows) <= TICKS else ():
        ax.annotate(
            counts[k, j], (times[j], k), (0, 9), textcoords="offset points", ha="center", size="small"
        )
    sizes = [f"{row.share:.1%}" if in_shares else row.subjects for row in listed]
    names = ["" if row.arm is None else f"{plain(row.arm)}: " for row in listed]
    ax.set_yticks(
        rows,
        [f"{name}{size}" for name, size in zip(names, sizes, strict=True)],
        size=min(10, 220 / len(rows)),
    )
    ax.set(
        ylim=(len(rows) - 0.5, -0.7),
        ylabel="share of subjects" if in_shares else "subjects",
    )
    time_axis(ax, study.model)
    return ax


def design(result: StudySource, ax: Any = None) -> Any:
    """The items at each time as bars, over the mean curve if it has nominal values.

    Under an `ItemBank`, dots show the difficulties of each time's items. An allocation shows who is seen
    when.

    Returns:
        The axes.

    Example:
        >>> cd.plot.design(design).figure.savefig("design.png")
    """
    if not isinstance(result, StudySource):
        raise not_a_result(result)
    return draw_schedules(study_of(result), axes(ax))


def draw_schedules(study: Study, ax: Any) -> Any:
    """Bars if all subjects follow one schedule, and else who is seen when."""
    return _items_by_time(study, ax) if study.assignment.common else _who_is_seen(study, ax)


def _items_by_time(study: Study, ax: Any) -> Any:
    times = study.model.times
    by_kind = study.assignment.rows[0].counts
    counts = study.assignment.totals[0]
    # Each bar is narrower than the gaps to its neighbours, and labelled only if there is room.
    span = np.ptp(times) or 10.0
    gaps = np.minimum(np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf))
    width = np.minimum(
        0.7 * gaps, max((0.6 if by_kind.ndim == 1 else 0.4) * min(gaps.min(), span / 5), span / 60)
    )
    bars = ax.bar(times, counts, width=width, color="#9ecae1", edgecolor="#3182bd", linewidth=0.6)
    labels = [""] * len(times)
    visits = np.flatnonzero(counts)
    sparse = len(visits) <= TICKS < len(times) and counts.dtype.kind == "i"
    for j in np.argsort(-counts, kind="stable")[: len(visits)]:
        text = f"{counts[j]:.3g}" if counts[j] < 100 else f"{counts[j]:.0f}"
        if not any(
            labels[k] for k in np.flatnonzero(np.abs(times - times[j]) < span * max(len(text), 2) / 40)
        ):
            labels[j] = text
    if sparse:
        _label_visits(ax, times[visits], counts[visits], span)
    else:
        ax.bar_label(bars, labels)
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.set_ylabel("items per subject")
    ax.set_ylim(0, (1.7 if sparse else 1.3) * (counts.max() or 1))
    time_axis(ax, study.model)
    scenarios = scenarios_of(study.model)[0]
    curves: Any = None
    for position, scenario in enumerate(scenarios[:: -(-len(scenarios) // _CURVES)]):
        names = list(scenario.models) if isinstance(scenario, Groups) else ["mean curve"]
        for index, (name, arm) in enumerate(zip(names, arms_of(scenario).models, strict=True)):
            if nominal(arm.curve):
                curves = curves or ax.twinx()
                on_grid = isinstance(arm.curve, GridCurve | Tabulated)
                grid = times if on_grid else np.linspace(times[0], times[-1], 200)
                # Arms have the colours of a fit's and an allocation's plot.
                style = {
                    "color": f"C{index if len(names) > 1 else 1}",
                    "alpha": 1 if len(scenarios) == 1 else 0.5,
                }
                style["linestyle"] = ("-", "--", ":")[index // 10 % 3]  # there are ten colours
                curves.plot(grid, arm.curve.mean(grid), label=None if position else series(name), **style)
    if curves is not None:
        curves.set_ylabel("mean ability" if has_response(study.model) else "mean score")
        if by_kind.ndim > 1:
            (when, _) = np.nonzero(by_kind)
            amounts = by_kind[by_kind > 0]
            beside = times + width / 2 + span / 80
            sizes = 6 + 30 * amounts / amounts.max(initial=1)
            dots = beside[when], difficulties(study.model)[by_kind > 0], sizes
            curves.scatter(*dots, color="0.15", alpha=0.6, linewidths=0, label="an item's difficulty")
        legend_above(curves)
    return ax
