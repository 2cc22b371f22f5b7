"""Who gets how many items when: bars for one common schedule, and rows of dots for several."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..model.curves import nominal
from ..model.custom import Tabulated
from ..model.groups import Groups
from ..model.linear import GridCurve
from ..model.model import Model, arms_of
from ..model.several import AnyModel, has_response, scenarios_of
from ..study.assignment import StudyRow
from ..study.source import StudySource, study_of
from ..study.study import Study
from ..support.checks import Array
from ..support.display import axes, legend_above, plain, series
from .axis import MOST_LABELS, difficulties, not_a_result, time_axis

#: Of a long list of models, at most this many have their curves drawn.
_MOST_CURVES = 30
#: A smooth curve is drawn through so many points.
_CURVE_POINTS = 200
#: Matplotlib's colours repeat after so many curves.
_COLOURS = 10
#: Each time that they do, the next of these styles is used.
_LINE_STYLES = ("-", "--", ":")
#: With a single time, the bar is sized as if the times had this span.
_SPAN_OF_ONE_TIME = 10.0
#: About so many digits fit side by side above the bars.
_DIGITS_ALONG_AXIS = 40
#: About so many upright labels do.
_UPRIGHT_LABELS_ALONG_AXIS = 28
#: About so many labels fit above one row of dots. If any two dots are closer than that allows, none has one.
_DOT_LABELS_ALONG_AXIS = 25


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
    """Bars if all subjects follow one schedule, and else who is seen when. It returns the axes."""
    if study.assignment.common:
        _draw_common_schedule(study, ax)
    else:
        _draw_who_is_seen(study, ax)
    return ax


# One schedule for all subjects.


def _draw_common_schedule(study: Study, ax: Any) -> None:
    model = study.model
    times = model.times
    counts = study.assignment.rows[0].counts
    totals = study.assignment.totals[0]
    has_bank = counts.ndim > 1
    span = np.ptp(times) or _SPAN_OF_ONE_TIME
    widths = _bar_widths(times, span, has_bank)
    bars = ax.bar(times, totals, width=widths, color="#9ecae1", edgecolor="#3182bd", linewidth=0.6)
    # Where the times are too many for a tick each, a few whole-number visits say their own times.
    visits = np.flatnonzero(totals)
    if len(visits) <= MOST_LABELS < len(times) and totals.dtype.kind == "i":
        _label_visits(ax, times[visits], totals[visits], span)
        headroom = 1.7
    else:
        ax.bar_label(bars, _bar_labels(times, totals, span))
        headroom = 1.3
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.set_ylabel("items per subject")
    ax.set_ylim(0, headroom * (totals.max() or 1))
    time_axis(ax, model)

    curve_axes = _draw_mean_curves(model, ax)
    if curve_axes is None:
        return
    curve_axes.set_ylabel("mean ability" if has_response(model) else "mean score")
    if has_bank:
        beside_bars = times + widths / 2 + span / 80
        _draw_difficulties(curve_axes, model, counts, beside_bars)
    legend_above(curve_axes)


def _bar_widths(times: Array, span: float, has_bank: bool) -> Array:
    """Bars are equally wide and wide enough to see, except that each keeps clear of its neighbours."""
    to_neighbour = np.minimum(np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf))
    room = min(to_neighbour.min(), span / 5)
    filled_share = 0.4 if has_bank else 0.6  # a bank's dots stand beside the bars
    least_visible = span / 60
    return np.minimum(0.7 * to_neighbour, max(filled_share * room, least_visible))


def _bar_labels(times: Array, totals: Array, span: float) -> list[str]:
    """The items above each bar. Taller bars are labelled first, and a label without room stays empty."""
    labels = [""] * len(times)
    tallest_first = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
    for bar in tallest_first:
        text = f"{totals[bar]:.3g}" if totals[bar] < 100 else f"{totals[bar]:.0f}"
        text_width = span * max(len(text), 2) / _DIGITS_ALONG_AXIS
        neighbours = np.flatnonzero(np.abs(times - times[bar]) < text_width)
        if not any(labels[neighbour] for neighbour in neighbours):
            labels[bar] = text
    return labels


def _label_visits(ax: Any, times: Array, counts: Array, span: float) -> None:
    """Each visit's items and time, upright, and moved aside where neighbours would overlap."""
    # Labels are far enough apart if their places less `offsets` never fall. Pushing them only to the right
    # achieves that, and so does pushing them only to the left. Each label goes halfway between the two.
    offsets = span / _UPRIGHT_LABELS_ALONG_AXIS * np.arange(len(times))
    pushed_right = np.maximum.accumulate(times - offsets)
    pushed_left = np.minimum.accumulate((times - offsets)[::-1])[::-1]
    places = offsets + (pushed_right + pushed_left) / 2
    for place, time, count in zip(places, times, counts, strict=True):
        ax.annotate(
            f"{count} at {time:.6g}",
            xy=(time, count),
            xytext=(place, 1.1 * counts.max()),
            rotation=90,
            ha="center",
            va="bottom",
            arrowprops={"arrowstyle": "-", "color": "0.6", "linewidth": 0.6, "relpos": (0.5, 0)},
        )


def _draw_mean_curves(model: AnyModel, ax: Any) -> Any:
    """Draw the curves that have nominal values on second axes, and return these; None if there are none."""
    scenarios = scenarios_of(model).scenarios
    stride = math.ceil(len(scenarios) / _MOST_CURVES)
    curve_axes = None
    for position, scenario in enumerate(scenarios[::stride]):
        names = list(scenario.models) if isinstance(scenario, Groups) else ["mean curve"]
        for index, (name, arm) in enumerate(zip(names, arms_of(scenario).models, strict=True)):
            if not nominal(arm.curve):
                continue
            if curve_axes is None:
                curve_axes = ax.twinx()
            times = _curve_times(arm)
            curve_axes.plot(
                times,
                arm.curve.mean(times),
                label=series(name) if position == 0 else None,
                # Arms have the colours of a fit's and an allocation's plot.
                color=f"C{index}" if len(names) > 1 else "C1",
                alpha=1 if len(scenarios) == 1 else 0.5,
                linestyle=_LINE_STYLES[index // _COLOURS % len(_LINE_STYLES)],
            )
    return curve_axes


def _curve_times(arm: Model) -> Array:
    """A fine grid, unless the curve is known only at the model's times."""
    if isinstance(arm.curve, GridCurve | Tabulated):
        return arm.times
    return np.linspace(arm.times[0], arm.times[-1], _CURVE_POINTS)


def _draw_difficulties(ax: Any, model: AnyModel, counts: Array, places: Array) -> None:
    """A dot for each kind of item at each time, on the scale of ability. Its area grows with its count."""
    given = counts > 0
    time_of_dot, _ = np.nonzero(counts)
    amounts = counts[given]
    ax.scatter(
        places[time_of_dot],
        difficulties(model)[given],
        s=6 + 30 * amounts / amounts.max(initial=1),
        color="0.15",
        alpha=0.6,
        linewidths=0,
        label="an item's difficulty",
    )


# Different schedules for different subjects.


def _draw_who_is_seen(study: Study, ax: Any) -> None:
    """A line for each row of subjects, with a dot at each of its visits. Each arm has its colour."""
    times = study.model.times
    rows = study.assignment.rows
    totals = study.assignment.totals  # (rows, times)
    heights = np.arange(len(rows))
    ax.hlines(heights, times[0], times[-1], colors="0.85", zorder=0)

    arms = list(dict.fromkeys(row.arm for row in rows))
    colours = np.array([f"C{arms.index(row.arm)}" for row in rows])
    row_of_dot, visit_of_dot = np.nonzero(totals)
    dot_times = times[visit_of_dot]
    dot_items = totals[row_of_dot, visit_of_dot]
    # Dots and text shrink once the rows are too many for their usual size, which is in points.
    largest_diameter = min(14.0, 190 / len(rows))
    font_size = min(10, 220 / len(rows))
    areas = largest_diameter**2 * (0.3 + 0.7 * dot_items / totals.max())
    ax.scatter(dot_times, row_of_dot, s=areas, c=colours[row_of_dot], linewidths=0)

    gaps_within_rows = np.diff(dot_times)[np.diff(row_of_dot) == 0]
    has_room = gaps_within_rows.min(initial=np.inf) > np.ptp(times) / _DOT_LABELS_ALONG_AXIS
    if totals.max() > 1 and has_room and len(rows) <= MOST_LABELS:
        for items, time, height in zip(dot_items, dot_times, row_of_dot, strict=True):
            ax.annotate(
                items, xy=(time, height), xytext=(0, 9), textcoords="offset points", ha="center", size="small"
            )

    ax.set_yticks(heights, [_row_label(row) for row in rows], size=font_size)
    ax.set_ylim(len(rows) - 0.5, -0.7)  # the first row is at the top
    ax.set_ylabel("share of subjects" if rows[0].subjects is None else "subjects")
    time_axis(ax, study.model)


def _row_label(row: StudyRow) -> str:
    size = f"{row.share:.1%}" if row.subjects is None else f"{row.subjects}"
    return size if row.arm is None else f"{plain(row.arm)}: {size}"
