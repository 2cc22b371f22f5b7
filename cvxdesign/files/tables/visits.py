"""The planned visits behind the true times."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...support.checks import Array, show
from .cells import Factor, words_in
from .clusters import Sittings, centres, doubles, medians, nearest
from .times import time_key

_VISIT_WORDS = {
    "visit",
    "wave",
    "occasion",
    "session",
    "timepoint",
    "assessment",
    "visitnum",
    "avisit",
    "sweep",
}
# Items belong to one sitting if the pauses between sittings are this many times as long as any between items.
_PAUSE = 20
_PAUSE_ON_A_GRID = 1_000  # numbers that all subjects share are planned times, unless they all but coincide
_NEARLY_ALL = 0.8  # and then only if this share of the sittings has several
_HOUR = 1 / 24
_FEW_TIMES = 15  # so many shared times can be a grid even if each subject has only one or two of them
_COMMON = 0.4  # a time that this share of the subjects has was probably planned
_CLEARLY_APART = 5  # to merge such times, visits must be this many times as far apart as the times in one
_RARE = 0.04  # a time with a smaller share of its visit's subjects does not close the gap to the next
_NAMED = 0.9  # the share of sittings that a column of visits must name; the rest go to the nearest
_FILLED = 0.25  # on a grid of many times, a subject has at least this share of them
_SHARED = 1.5  # and a time has at least so many subjects on average


class Schedule(NamedTuple):
    """Each row's position among the planned times, and those times."""

    visit: Array
    planned: Array


def visit_columns(others: list[Factor]) -> list[Factor]:
    """The columns that are named like visits, as "Wave" and "visit_no" are, but not "visit date"."""
    extras = {"no", "nr", "num", "number", "name", "id", "study", "label", "code", "planned"}
    names = [words_in(column.name) - extras for column in others]
    return [
        column
        for column, words in zip(others, names, strict=True)
        if words and (words <= _VISIT_WORDS or words == {"time", "point"})
    ]


def on_grid(subject: Array, time: Array) -> bool:
    """Whether the subjects share their times."""
    return _is_grid(Sittings.of(subject, time))


def stated_schedule(time: Array, planned: Array, notes: list[str]) -> Schedule:
    """Each row at the nearest planned time."""
    visit = nearest(time, planned)
    if len(unseen := np.delete(planned, visit)):
        notes.append(
            f"No row is nearest to {show(unseen)} of times=. Check that it counts time as the data do, "
            f"from {time.min():g} to {time.max():g}."
        )
    return Schedule(visit, planned[: visit.max() + 1])


def labelled_schedule(column: Factor, time: Array, given: Mapping[str, float], notes: list[str]) -> Schedule:
    """Each row at the time that is given for its visit's label; one without a label at the nearest."""
    column = column.used()
    planned, order = np.unique([given[time_key(level)] for level in column.levels], return_inverse=True)
    visit = np.where(column.codes < 0, nearest(time, planned), order[column.codes])
    if (nearest(middles := medians(time, visit), planned) != np.arange(len(planned))).any() or (
        np.abs(middles - planned).max() > np.diff(planned).max(initial=0) > 0
    ):
        notes.append(
            f"times= puts the visits at {show(planned)}, but the data have them at about "
            f"{show(middles.round(3))}. The curve is fitted in the data's units, so give the visits in those."
        )
    return Schedule(visit, planned)


def find_schedule(
    subject: Array, time: Array, day: float, others: list[Factor], notes: list[str]
) -> Schedule | None:
    """The visits by a column that names them, by clusters of the times, or by their grid; or None.

    `day` is the length of one if the times were dates, and else 0.
    """
    exact = Sittings.of(subject, time)
    sittings = _joined(exact, day)
    if sittings is exact and exact.longest == len(exact.times):
        return Schedule(exact.point[exact.of_row], exact.times)
    is_grid = _is_grid(sittings)
    visit = _clustered(sittings, is_grid)
    if visit is not None or not (is_grid and _is_dense(sittings)):
        for column in visit_columns(others):
            named = _named(column.used(), sittings)
            if named is not None and not (visit is not None and _only_counts(named, visit, sittings)):
                return _schedule(named, sittings)
            if not is_grid:
                notes.append(
                    f"The column {column.name!r} does not follow the times, so it is not taken for the "
                    "planned visits. To state them, give times= a list."
                )
    if visit is not None:
        return _schedule(visit, sittings)
    return Schedule(sittings.point[sittings.of_row], sittings.times) if is_grid else None


def _is_dense(sittings: Sittings) -> bool:
    return 2 * len(sittings.time) >= sittings.subjects * len(sittings.times)


def _is_grid(sittings: Sittings) -> bool:
    count = len(sittings.time)
    times = len(sittings.times)
    few = times <= max(2 * sittings.longest, _FEW_TIMES) or count >= _FILLED * sittings.subjects * times
    return times == sittings.longest or (few and count >= _SHARED * times)


def _joined(exact: Sittings, day: float) -> Sittings:
    """Items given moments apart as one sitting, at the time of the first."""
    same = np.diff(exact.subject) == 0
    gaps = np.unique(np.diff(exact.time)[same])
    if len(gaps) < 2:
        return exact
    ratios = gaps[1:] / gaps[:-1]
    breaks = np.flatnonzero(ratios >= _PAUSE)
    if _is_dense(exact) and _is_grid(exact):
        minutes = (gaps[breaks] < _HOUR * day) & (gaps[breaks + 1] > 12 * _HOUR * day)
        breaks = breaks[minutes | (ratios[breaks] >= _PAUSE_ON_A_GRID)]
    if not len(breaks):
        return exact
    starts = np.r_[True, ~same | (np.diff(exact.time) > gaps[breaks[ratios[breaks].argmax()]])]
    number = np.cumsum(starts) - 1
    if _is_dense(exact) and _is_grid(exact) and (np.bincount(number) > 1).mean() < _NEARLY_ALL:
        return exact  # close times at only some of the visits were planned so
    joined = Sittings.of(exact.subject[starts], exact.time[starts])
    return joined._replace(of_row=number[exact.of_row])


def _clustered(sittings: Sittings, is_grid: bool) -> Array | None:
    """Each sitting's visit. What could be a grid is merged only into visits that stand clearly apart."""
    middles = None if sittings.longest == len(sittings.times) else centres(sittings)
    if middles is None:
        return None
    visit = nearest(sittings.time, middles)
    if not is_grid:
        return visit
    seen = np.bincount(sittings.point)
    cluster = nearest(sittings.times, middles)
    scattered = len(seen) >= 2 * len(middles)  # as whole weeks are; else a few times lie off a grid
    if len(seen) == len(middles) or doubles(sittings.subject, visit) > scattered * _RARE * len(visit):
        return None
    usual = seen >= scattered * _RARE * np.bincount(cluster, seen)[cluster]
    seen = seen[usual]
    gaps = np.diff(sittings.times[usual])
    for left, right in itertools.pairwise([-1, *np.flatnonzero(np.diff(cluster[usual])), len(gaps)]):
        if right > left + 1:
            common = seen[left + 1 : right + 1].min() >= _COMMON * sittings.subjects
            outer = min((gaps[k] for k in (left, right) if 0 <= k < len(gaps)), default=0)
            inner = gaps[left + 1 : right].max() * (_CLEARLY_APART if common else 1 if scattered else 2)
            if outer < inner or np.isclose(outer, inner, atol=0):
                return None
    return visit


def _named(column: Factor, sittings: Sittings) -> Array | None:
    """Each sitting's visit by this column, if every subject passes its levels in one order."""
    codes = np.full(len(sittings.time), -1)
    np.maximum.at(codes, sittings.of_row, column.codes)
    known = codes >= 0
    if known.mean() < _NAMED:
        return None
    if len(column.levels) < 2 or ((column.codes >= 0) & (codes[sittings.of_row] != column.codes)).any():
        return None
    middles, order = np.unique(medians(sittings.time[known], codes[known]), return_inverse=True)
    visit = np.where(known, order[codes], nearest(sittings.time, middles))
    steps = np.diff(visit)[np.diff(sittings.subject) == 0]
    return visit if len(middles) == len(order) and steps.any() and steps.min() >= 0 else None


def _only_counts(named: Array, clustered: Array, sittings: Sittings) -> bool:
    """Whether a column numbers each subject's visits 1, 2, 3, ..., also where the times show a missed one."""
    rank = np.arange(len(named)) - np.searchsorted(sittings.subject, sittings.subject)
    return bool(
        (named == rank).all() and (clustered > named).any() and not doubles(sittings.subject, clustered)
    )


def _schedule(visit: Array, sittings: Sittings) -> Schedule:
    """The visits, each at the roundest number that its median time does not rule out."""
    visit = np.unique(visit, return_inverse=True)[1]
    planned = medians(sittings.time, visit)
    gaps = np.diff(planned, prepend=-np.inf, append=np.inf)
    for k, room in enumerate(np.minimum(gaps[:-1], gaps[1:])):
        times = sittings.time[visit == k]
        if room > 0 and (spread := np.ptp(np.quantile(times, [0.25, 0.75]))):
            # About two standard errors of the median, held from 1% to 10% of the way to the next visit.
            slack = np.clip(2 * spread / np.sqrt(len(times)), room / 100, room / 10)
            rounded = (round(float(planned[k]), digits) for digits in itertools.count(-int(np.log10(room))))
            planned[k] = next(each for each in rounded if abs(each - planned[k]) <= slack) + 0.0
    return Schedule(visit[sittings.of_row], planned)
