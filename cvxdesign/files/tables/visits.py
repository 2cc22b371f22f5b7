"""The planned visits behind the observed times.

The user may state them, as a list of times or by the labels of a column. Otherwise `infer_visits` looks for
them in a column that is named like visits, in groups of nearby times (`time_grouping.py`), or in a grid.

A sitting is one subject's attendance at one time. The times form a grid if the subjects share them, as when
a table records the planned week instead of the actual day.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...support.checks import Array, show
from .cells import words_in
from .columns import LabelColumn
from .time_grouping import Sittings, count_repeats, medians, nearest, visit_centres
from .times import time_key

#: A column may name the visits if its name consists of these words.
_VISIT_WORDS = frozenset([
    "visit", "wave", "occasion", "session", "timepoint", "assessment", "visitnum", "avisit", "sweep",
])  # fmt: skip
#: These words may stand beside them, as in "visit_no".
_FILLER_WORDS = frozenset(["no", "nr", "num", "number", "name", "id", "study", "label", "code", "planned"])
#: Such a column must name the visit of this share of the sittings. The rest go to the nearest visit.
_MIN_LABELLED_SHARE = 0.9

#: So many different times can be a grid even if each subject has only one or two of them.
_FEW_TIMES = 15
#: More times can be a grid if there are at most so many per sitting of the most frequent subject.
_FEW_TIMES_PER_SITTING = 2
#: Any number of times can be a grid if the average subject has at least this share of them.
_MIN_GRID_SHARE = 0.25
#: In each of these cases, the average time must have at least so many subjects.
_MIN_SUBJECTS_PER_TIME = 1.5
#: A grid is dense if the average subject has at least this share of its times.
_DENSE_GRID_SHARE = 0.5

#: Items belong to one sitting if each pause between sittings is this many times as long as any within one.
_PAUSE_RATIO = 20
#: A dense grid needs this ratio instead, since times that most subjects share were probably planned.
_PAUSE_RATIO_ON_GRID = 1_000
#: On a dense grid of dates, the smaller ratio suffices if the short pauses are below this many days.
_SHORT_PAUSE_DAYS = 1 / 24
#: The long pauses must then be above this many days.
_LONG_PAUSE_DAYS = 1 / 2
#: On a dense grid, times are joined only if at least this share of the sittings then has several.
_MIN_JOINED_SHARE = 0.8

#: A grid with at least so many times per visit is scattered, as when actual times are given in whole weeks.
_SCATTERED_TIMES_PER_VISIT = 2
#: On a scattered grid, this share of the sittings may be a subject's second at a visit, and a time with a
#: smaller share of its visit's sittings does not narrow the gap to the next visit.
_RARE_SHARE = 0.04
#: A time that at least this share of the subjects has was probably planned.
_COMMON_SHARE = 0.4
#: Such times become one visit only if the gaps around them are this many times as wide as those between them.
_SEPARATION_OF_COMMON_TIMES = 5
#: Other times on a grid need this ratio.
_SEPARATION_ON_GRID = 2
#: On a scattered grid they need only this one.
_SEPARATION_ON_SCATTERED_GRID = 1


class PlannedVisits(NamedTuple):
    """The planned times, and the visit to which each item belongs."""

    visit: Array  # (items,), the position in `times`
    times: Array  # (visits,), rising


def visit_columns(columns: list[LabelColumn]) -> list[LabelColumn]:
    """The columns that are named like visits, as "Wave" and "visit_no" are, but not "visit date"."""
    return [column for column in columns if _is_named_like_visits(column.name)]


def _is_named_like_visits(name: str) -> bool:
    words = words_in(name) - _FILLER_WORDS
    return bool(words) and (words <= _VISIT_WORDS or words == {"time", "point"})


def times_form_grid(subject: Array, time: Array) -> bool:
    """Whether the subjects share their times. Both arrays have one entry per item."""
    return _is_grid(Sittings.of(subject, time))


def visits_at_stated_times(time: Array, planned: Array, notes: list[str]) -> PlannedVisits:
    """Each item at the nearest planned time. Planned times after the last one with an item are left out."""
    visit = nearest(time, planned)
    without_items = np.delete(planned, visit)
    if len(without_items):
        notes.append(
            f"No row is nearest to {show(without_items)} of times=. Check that it counts time as the data "
            f"do, from {time.min():g} to {time.max():g}."
        )
    return PlannedVisits(visit, planned[: visit.max() + 1])


def visits_by_stated_labels(
    column: LabelColumn, time: Array, label_times: Mapping[str, float], notes: list[str]
) -> PlannedVisits:
    """Each item at the time that the user gives to its visit's label, or without a label at the nearest."""
    column = column.without_unused_levels()
    time_of_level = [label_times[time_key(level)] for level in column.levels]
    planned, visit_of_level = np.unique(time_of_level, return_inverse=True)
    visit = np.where(column.codes < 0, nearest(time, planned), visit_of_level[column.codes])
    observed = medians(time, visit)
    if _seem_in_other_units(observed, planned):
        notes.append(
            f"times= puts the visits at {show(planned)}, but the data have them at about "
            f"{show(observed.round(3))}. The curve is fitted in the data's units, so give the visits in "
            "those."
        )
    return PlannedVisits(visit, planned)


def _seem_in_other_units(observed: Array, planned: Array) -> bool:
    """Whether a visit's median time is nearer to another visit, or further off than the widest gap."""
    if (nearest(observed, planned) != np.arange(len(planned))).any():
        return True
    return len(planned) > 1 and bool(np.abs(observed - planned).max() > np.diff(planned).max())


def infer_visits(
    subject: Array, time: Array, day_length: float | None, unused: list[LabelColumn], notes: list[str]
) -> PlannedVisits | None:
    """The visits that the data show, or None if the times form none.

    A column that names the visits comes first, then groups of nearby times, and then the times of a grid.
    But a dense grid whose times form no groups is taken as it is. `day_length` is the length of a day in the
    unit of the times if they were dates, and otherwise None.
    """
    recorded = Sittings.of(subject, time)
    sittings = _join_close_sittings(recorded, day_length)
    if sittings is recorded and sittings.some_subject_has_every_time:
        return _one_visit_per_time(sittings)
    is_grid = _is_grid(sittings)
    by_time = _visit_by_time(sittings, is_grid)
    if by_time is None and _is_dense_grid(sittings):
        return _one_visit_per_time(sittings)
    for column in visit_columns(unused):
        by_column = _visit_by_column(column.without_unused_levels(), sittings)
        if by_column is not None and not _only_counts_sittings(by_column, by_time, sittings):
            return _at_round_times(by_column, sittings)
        if not is_grid:
            notes.append(
                f"The column {column.name!r} does not follow the times, so it is not taken for the "
                "planned visits. To state them, give times= a list."
            )
    if by_time is not None:
        return _at_round_times(by_time, sittings)
    return _one_visit_per_time(sittings) if is_grid else None


def _one_visit_per_time(sittings: Sittings) -> PlannedVisits:
    return PlannedVisits(sittings.time_code[sittings.of_item], sittings.distinct_times)


def _is_grid(sittings: Sittings) -> bool:
    """Whether the subjects share their times."""
    if sittings.some_subject_has_every_time:
        return True
    sitting_count = len(sittings.time)
    time_count = len(sittings.distinct_times)
    times_are_few = time_count <= max(_FEW_TIMES_PER_SITTING * sittings.most_per_subject, _FEW_TIMES)
    subjects_have_many = sitting_count >= _MIN_GRID_SHARE * sittings.subject_count * time_count
    times_are_shared = sitting_count >= _MIN_SUBJECTS_PER_TIME * time_count
    return (times_are_few or subjects_have_many) and times_are_shared


def _is_dense_grid(sittings: Sittings) -> bool:
    possible_sittings = sittings.subject_count * len(sittings.distinct_times)
    return _is_grid(sittings) and len(sittings.time) >= _DENSE_GRID_SHARE * possible_sittings


def _join_close_sittings(recorded: Sittings, day_length: float | None) -> Sittings:
    """The sittings after joining items that were given moments apart, at the time of the first.

    If there are no such items, the result is `recorded` itself.
    """
    on_dense_grid = _is_dense_grid(recorded)
    same_subject = np.diff(recorded.subject) == 0
    pauses = np.unique(np.diff(recorded.time)[same_subject])
    longest_within = _longest_pause_within_sitting(pauses, on_dense_grid, day_length)
    if longest_within is None:
        return recorded
    starts_sitting = np.r_[True, ~same_subject | (np.diff(recorded.time) > longest_within)]
    joined_position = np.cumsum(starts_sitting) - 1
    if on_dense_grid and (np.bincount(joined_position) > 1).mean() < _MIN_JOINED_SHARE:
        return recorded  # Close times at only some of the visits were planned so.
    joined = Sittings.of(recorded.subject[starts_sitting], recorded.time[starts_sitting])
    return joined._replace(of_item=joined_position[recorded.of_item])


def _longest_pause_within_sitting(
    pauses: Array, on_dense_grid: bool, day_length: float | None
) -> float | None:
    """The pause below the largest jump among these rising pauses, or None if no jump is large enough."""
    ratios = pauses[1:] / pauses[:-1]
    is_jump = ratios >= _PAUSE_RATIO
    if on_dense_grid:
        is_clear = ratios >= _PAUSE_RATIO_ON_GRID
        if day_length is not None:
            from_minutes = pauses[:-1] < _SHORT_PAUSE_DAYS * day_length
            to_days = pauses[1:] > _LONG_PAUSE_DAYS * day_length
            is_clear |= from_minutes & to_days
        is_jump &= is_clear
    jumps = np.flatnonzero(is_jump)
    if not len(jumps):
        return None
    return pauses[jumps[ratios[jumps].argmax()]]


def _visit_by_time(sittings: Sittings, is_grid: bool) -> Array | None:
    """Each sitting's visit by groups of nearby times, or None if they form no groups."""
    if sittings.some_subject_has_every_time:
        return None
    centres = visit_centres(sittings)
    if centres is None:
        return None
    visit = nearest(sittings.time, centres)
    if is_grid and not _may_group_grid(sittings, centres, visit):
        return None
    return visit


def _may_group_grid(sittings: Sittings, centres: Array, visit: Array) -> bool:
    """Whether the times of a grid may be grouped into these visits. `visit` has one entry per sitting.

    Each time of a grid could be a visit of its own, so the groups must stand clearly apart. The demands are
    lower if the times scatter around every visit than if only a few lie off the planned ones.
    """
    time_count = len(sittings.distinct_times)
    if time_count == len(centres):
        return False
    is_scattered = time_count >= _SCATTERED_TIMES_PER_VISIT * len(centres)
    rare_share = _RARE_SHARE if is_scattered else 0.0
    if count_repeats(sittings, visit) > rare_share * len(visit):
        return False

    subjects_at_time = np.bincount(sittings.time_code)
    visit_of_time = nearest(sittings.distinct_times, centres)
    sittings_at_visit = np.bincount(visit_of_time, weights=subjects_at_time)
    is_usual = subjects_at_time >= rare_share * sittings_at_visit[visit_of_time]
    times = sittings.distinct_times[is_usual]
    is_common = subjects_at_time[is_usual] >= _COMMON_SHARE * sittings.subject_count
    visit_starts = np.flatnonzero(np.diff(visit_of_time[is_usual])) + 1
    for start, stop in itertools.pairwise([0, *visit_starts, len(times)]):
        if stop - start < 2:
            continue
        if is_common[start:stop].all():
            separation = _SEPARATION_OF_COMMON_TIMES
        elif is_scattered:
            separation = _SEPARATION_ON_SCATTERED_GRID
        else:
            separation = _SEPARATION_ON_GRID
        if not _stand_apart(times, start, stop, separation):
            return False
    return True


def _stand_apart(times: Array, start: int, stop: int, separation: float) -> bool:
    """Whether the gaps around times[start:stop] exceed the widest gap between them by this factor."""
    outer_gaps = [times[edge] - times[edge - 1] for edge in (start, stop) if 0 < edge < len(times)]
    narrowest = min(outer_gaps, default=0)
    required = np.diff(times[start:stop]).max() * separation
    return narrowest > required and not np.isclose(narrowest, required, atol=0)


def _visit_by_column(column: LabelColumn, sittings: Sittings) -> Array | None:
    """Each sitting's visit by this column, with the levels in the order of their median times.

    It is None unless the items of a sitting agree on their level, and all subjects pass the levels in that
    order.
    """
    level = np.full(len(sittings.time), -1)
    np.maximum.at(level, sittings.of_item, column.codes)
    is_labelled = level >= 0
    if is_labelled.mean() < _MIN_LABELLED_SHARE or len(column.levels) < 2:
        return None
    contradicts_sitting = (column.codes >= 0) & (level[sittings.of_item] != column.codes)
    if contradicts_sitting.any():
        return None
    level_medians = medians(sittings.time[is_labelled], level[is_labelled])
    centres, visit_of_level = np.unique(level_medians, return_inverse=True)
    if len(centres) < len(level_medians):  # Two levels at one time have no order.
        return None
    visit = np.where(is_labelled, visit_of_level[level], nearest(sittings.time, centres))
    steps_within_subjects = np.diff(visit)[np.diff(sittings.subject) == 0]
    if steps_within_subjects.any() and steps_within_subjects.min() >= 0:
        return visit
    return None


def _only_counts_sittings(by_column: Array, by_time: Array | None, sittings: Sittings) -> bool:
    """Whether a column numbers each subject's sittings 1, 2, 3, ..., even across a missed visit.

    `by_column` and `by_time` give each sitting's visit, by that column and by groups of nearby times.
    """
    if by_time is None:
        return False
    first_of_subject = np.searchsorted(sittings.subject, sittings.subject)
    rank_in_subject = np.arange(len(by_column)) - first_of_subject
    counts_up = bool((by_column == rank_in_subject).all())
    times_show_missed_visit = bool((by_time > by_column).any())
    return counts_up and times_show_missed_visit and count_repeats(sittings, by_time) == 0


def _at_round_times(visit: Array, sittings: Sittings) -> PlannedVisits:
    """The visits, each planned at the roundest number that its median time does not rule out.

    `visit` has one entry per sitting.
    """
    _, visit = np.unique(visit, return_inverse=True)
    planned = medians(sittings.time, visit)
    gaps = np.diff(planned, prepend=-np.inf, append=np.inf)
    for position, nearest_gap in enumerate(np.minimum(gaps[:-1], gaps[1:])):
        if nearest_gap > 0:
            planned[position] = _round_median(
                planned[position], sittings.time[visit == position], nearest_gap
            )
    return PlannedVisits(visit[sittings.of_item], planned)


def _round_median(median: float, times: Array, nearest_gap: float) -> float:
    """The median of a visit's times, with the fewest decimals that keep it within its uncertainty.

    That is about two standard errors, but at least 1% and at most 10% of the gap to the nearest visit. If the
    middle half of the times are equal, the median is kept as it is.
    """
    interquartile_range = np.ptp(np.quantile(times, [0.25, 0.75]))
    if not interquartile_range:
        return median
    two_standard_errors = 2 * interquartile_range / np.sqrt(len(times))
    tolerance = np.clip(two_standard_errors, nearest_gap / 100, nearest_gap / 10)
    fewest_decimals = -int(np.log10(nearest_gap))
    candidates = (round(float(median), decimals) for decimals in itertools.count(fewest_decimals))
    roundest = next(candidate for candidate in candidates if abs(candidate - median) <= tolerance)
    return roundest + 0.0  # This turns −0 into 0.
