"""Scores, reduced to what the likelihood needs.

The items of one visit enter through their mean and their sum of squares. Subjects with the same
times and counts share a covariance matrix, so they enter through their mean vector and scatter
matrix. After that, the cost of a fit depends on the number of different schedules, not on the rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support import linalg
from ..support.checks import Array

MAX_VISITS = 500  # of one subject
MAX_SCHEDULE_ENTRIES = 20_000_000  # visits × visits, up to `_FEW_VISITS`, added over the different schedules
_BATCH_ENTRIES = 2**16  # so that a batch's matrices stay in the processor's cache
_FEW_VISITS = 24  # up to here a schedule's matrix is faster than a filter along its visits
_FEW_ENTRIES = 10_000  # and so are all the matrices, if they have no more entries than this
_ONE_BATCH = 11  # schedules up to this length are padded to one; a batch of their own would cost more
_FEW_SUBJECTS = 30  # a part of the data keeps so many of each arm, to say something of their covariance


class Points(NamedTuple):
    """What a mean depends on, sorted by arm and time."""

    times: Array
    arms: Array
    covariates: Array  # points × covariates


class Batch(NamedTuple):
    """Schedules of about the same length, one per row, padded to the longest."""

    subjects: Array  # how many follow each schedule
    point: Array  # each visit's position in `Sample.times`
    time: Array
    occasion: Array
    items: Array  # 0 for padding
    mean: Array
    scatter: Array  # columns whose products add up to the subjects' scatter matrix
    long: bool  # whether to work along the visits, and not on their matrix


class Visits(NamedTuple):
    """One entry per subject and time, sorted by both."""

    subject: Array
    point: Array
    items: Array
    mean: Array
    squares: Array  # of the items around their mean, and around their regression on covariates


class Sample:
    """The sufficient statistics of a data set. `times` and `arms` list the points that have a mean.

    Where covariates differ between the items of a visit, the sum of squares within visits under their
    effects γ is `within` + |inside·(−γ, 1)|².
    """

    def __init__(
        self,
        visits: Visits,
        points: Points,
        occasions: Array,
        inside: Array | None = None,
        of_item: Array | None = None,
    ) -> None:
        self.visits = visits
        self.points = points
        self.occasions = occasions
        self._of_item = of_item
        self.times = points.times
        self.arms = points.arms
        self.inside = np.empty((0, points.covariates.shape[1] + 1)) if inside is None else inside
        self.first = np.flatnonzero(np.diff(visits.subject, prepend=-1))  # each subject's first visit
        self.lengths = np.diff(self.first, append=len(visits.subject))
        self.subjects = len(self.first)
        self.rows = int(visits.items.sum())
        self.repeats = self.rows - len(visits.items)  # the degrees of freedom within visits
        self.within = float(visits.squares.sum())
        self.constant = self.rows * np.log(2 * np.pi) + np.log(visits.items).sum()
        if self.lengths.max() > MAX_VISITS:
            raise InputError(
                f"data has a subject with {self.lengths.max():,} different times; the limit is {MAX_VISITS}. "
                "Check the subject column, or round the times to visits."
            )
        self.entries = 0
        self.batches = list(self._batches())

    @classmethod
    def of(
        cls,
        subject: Array,
        time: Array,
        score: Array,
        arm: Array | None = None,
        *,
        occasion: Array | None = None,
        covariates: Array | None = None,
    ) -> Sample:
        """From one entry per item. Subjects, arms and occasions are whole numbers from 0; nothing is missing.

        Lags count in `occasion`, the planned visit. By default each different time is one.
        """
        times, point = np.unique(time, return_inverse=True)
        occasions = np.arange(len(times))
        arms = np.zeros(len(times), dtype=int)
        if occasion is not None:
            count = occasion.max() + 1
            pairs, point = np.unique(point * count + occasion, return_inverse=True)
            times = times[pairs // count]
            occasions = pairs % count
            arms = np.zeros(len(pairs), dtype=int)
        if arm is not None:
            pairs, point = np.unique(arm.astype(np.int64) * len(times) + point, return_inverse=True)
            arms, kept = np.divmod(pairs, len(times))
            times = times[kept]
            occasions = occasions[kept]
        keys, visit = np.unique(subject.astype(np.int64) * len(arms) + point, return_inverse=True)
        items = np.bincount(visit)
        mean = np.bincount(visit, score) / items
        who, where = np.divmod(keys, len(arms))
        left = score - mean[visit]
        inside = None
        points = Points(times, arms, np.empty((len(times), 0)))
        if covariates is not None and covariates.size:
            means, left, inside = _by_visit(covariates, visit, left)
            rows, where = np.unique(np.column_stack([where, means]), axis=0, return_inverse=True)
            kept = rows[:, 0].astype(int)
            points = Points(times[kept], arms[kept], rows[:, 1:])
            occasions = occasions[kept]
        visits = Visits(who, where.ravel(), items, mean, np.bincount(visit, left**2))
        return cls(visits, points, occasions, inside, visit)

    @property
    def of_item(self) -> Array:
        """Each item's visit. Unless `of` was given them in another order, the items lie visit by visit."""
        if self._of_item is None:
            return np.repeat(np.arange(len(self.visits.items)), self.visits.items)
        return self._of_item

    @property
    def subject_arms(self) -> Array:
        return self.arms[self.visits.point[self.first]]

    def thinned(self, entries: int) -> Sample:
        """Evenly spread subjects of each arm, whose schedules have about this many entries."""
        if self.entries < 2 * entries:
            return self
        chosen = np.zeros(self.subjects, dtype=bool)
        arms = self.subject_arms
        for arm in np.unique(arms):
            own = np.flatnonzero(arms == arm)
            chosen[own[:: max(1, min(self.entries // entries, len(own) // _FEW_SUBJECTS))]] = True
        if chosen.all():
            return self
        keep = np.repeat(chosen, self.lengths)
        visits = Visits(*(column[keep] for column in self.visits))
        used, point = np.unique(visits.point, return_inverse=True)
        points = Points(*(column[used] for column in self.points))
        inside = self.inside * chosen.mean() ** 0.5
        return Sample(visits._replace(point=point), points, self.occasions[used], inside)

    def _batches(self) -> Iterator[Batch]:
        classes = np.ceil(2 * np.log2(np.maximum(self.lengths, _ONE_BATCH)))
        for size in np.unique(classes):
            first = self.first[classes == size, None]
            lengths = self.lengths[classes == size, None]
            width = int(lengths.max())
            real = np.arange(width) < lengths
            rows = first + np.minimum(np.arange(width), lengths - 1)
            point = self.visits.point[rows]
            items = self.visits.items[rows] * real
            mean = self.visits.mean[rows]
            # Sorting brings equal schedules together.
            keys = point * (items.max() + 1) + items
            order = np.lexsort(keys.T)
            keys = keys[order]
            mean = mean[order]
            starts = np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)])
            subjects = np.diff(starts, append=len(keys))
            visits = lengths[order[starts]]
            self.entries += int((visits * np.minimum(visits, _FEW_VISITS)).sum())
            if self.entries > MAX_SCHEDULE_ENTRIES:
                raise InputError(
                    "data has so many different schedules that their covariance matrices pass the limit "
                    f"of {MAX_SCHEDULE_ENTRIES:,} entries. Round the times, or use fewer subjects."
                )
            centres = np.add.reduceat(mean, starts) / subjects[:, None]
            long = width > _FEW_VISITS and len(starts) * width**2 > _FEW_ENTRIES
            for part in _pieces(subjects, width, long):
                at = order[starts[part]]
                scatter = _scatter(mean, starts[part], subjects[part], centres[part])
                where = point[at], self.times[point[at]], self.occasions[point[at]]
                yield Batch(subjects[part].astype(float), *where, items[at], centres[part], scatter, long)


def _pieces(subjects: Array, width: int, long: bool) -> Iterator[Array]:
    """The schedules of each batch. Those with many subjects come first, since their scatter is wider."""
    rest = np.argsort(-subjects, kind="stable")
    while len(rest):
        columns = min(width, subjects[rest[0]] + 3) if long else width  # a few for the curve and the effects
        count = max(1, _BATCH_ENTRIES // (width * columns))
        yield rest[:count]
        rest = rest[count:]


def _scatter(means: Array, starts: Array, subjects: Array, centres: Array) -> Array:
    """`Batch.scatter` for the schedules whose subjects are the rows of `means` from each of `starts`."""
    width = means.shape[1]
    found = np.zeros((len(starts), width, min(subjects.max(), width) if subjects.max() > 1 else 0))
    for row in np.flatnonzero(subjects > 1):
        centred = means[starts[row] : starts[row] + subjects[row]] - centres[row]
        found[row, :, : len(centred)] = linalg.triangle(centred) if len(centred) > width else centred.T
    return found


def _by_visit(covariates: Array, visit: Array, left: Array) -> tuple[Array, Array, Array | None]:
    """The covariates' means at each visit, what they leave of the items' deviations, and `Sample.inside`."""
    one = covariates[np.unique(visit, return_index=True)[1]]
    apart = covariates - one[visit]  # exactly 0 where a visit has one value
    if not apart.any():
        return one, left, None
    shift = np.column_stack([np.bincount(visit, column) for column in apart.T]) / np.bincount(visit)[:, None]
    apart -= shift[visit]
    size = np.where(apart.any(axis=0), np.abs(apart).max(axis=0), 1)
    effects = np.linalg.lstsq(apart / size, left)[0] / size
    triangle = np.linalg.qr(apart, mode="r")
    return one + shift, left - apart @ effects, np.column_stack([triangle, triangle @ effects])
