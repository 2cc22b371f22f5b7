"""Scores, reduced to the sufficient statistics of the normal likelihood.

The items of one visit share the subject's ability and have independent errors. So they enter the likelihood
through their number, their mean and their sum of squares around that mean. `batches.py` then pools the
subjects who follow the same schedule.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support.checks import Array
from .batches import make_batches
from .visits import Conditions, VisitSummaries

#: One subject may have at most this many different times.
MAX_VISITS = 500
#: A subsample keeps at least this many subjects of each arm, so that it says something of the covariance.
_FEW_SUBJECTS = 30


class Sample:
    """The sufficient statistics of a data set.

    Covariates that differ between the items of a visit tell of their effects γ within visits too. The sum of
    squares within visits is then `within_squares` + |`within_scores` − `within_covariates`·γ|².

    Attributes:
        visits: One summary for each visit.
        conditions: The combinations of time, arm and covariates that have a mean.
        times: The time of each condition.
        arms: The arm of each condition.
        occasions: The number of each condition's planned visit, in which "ar1" counts its lags.
        within_rows: `within_covariates` (rows × covariates) with `within_scores` as one more column. It has
            no rows unless covariates differ within visits.
        within_squares: The least sum of squares within visits, over all γ.
        first_visit: The position of each subject's first visit in `visits`.
        lengths: Each subject's number of visits.
        subjects: The number of subjects.
        clusters: Each subject's cluster, numbered from 0 without gaps; −1 for a subject who is in none.
        rows: The number of scores.
        repeats: The number of items beyond the first of each visit: the degrees of freedom within visits.
        deviance_constant: The part of the deviance that depends on no parameter.
        batches: The different schedules.
        entries: The size of those schedules, which measures the work of one likelihood.
    """

    def __init__(
        self,
        visits: VisitSummaries,
        conditions: Conditions,
        occasions: Array,
        within_rows: Array | None = None,
        visit_of_item: Array | None = None,
        visit_clusters: Array | None = None,
    ) -> None:
        if within_rows is None:
            within_rows = np.empty((0, conditions.covariates.shape[1] + 1))
        self.visits = visits
        self.conditions = conditions
        self.times = conditions.times
        self.arms = conditions.arms
        self.occasions = occasions
        self.within_rows = within_rows
        self.within_covariates = within_rows[:, :-1]
        self.within_scores = within_rows[:, -1]
        self.within_squares = float(visits.squares.sum())
        self._visit_of_item = visit_of_item

        self.first_visit = np.flatnonzero(np.diff(visits.subject, prepend=-1))
        self.lengths = np.diff(self.first_visit, append=len(visits.subject))
        self.subjects = len(self.first_visit)
        self.clusters = np.full(self.subjects, -1)
        if visit_clusters is not None:
            codes = visit_clusters[self.first_visit]
            _, self.clusters[codes >= 0] = np.unique(codes[codes >= 0], return_inverse=True)
        self.rows = int(visits.items.sum())
        self.repeats = self.rows - len(visits.items)
        self.deviance_constant = self.rows * np.log(2 * np.pi) + np.log(visits.items).sum()
        if self.lengths.max() > MAX_VISITS:
            raise InputError(
                f"data has a subject with {self.lengths.max():,} different times; the limit is {MAX_VISITS}. "
                "Check the subject column, or round the times to visits."
            )
        self.batches, self.entries = make_batches(
            visits, self.first_visit, self.lengths, self.clusters, self.times, occasions
        )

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
        cluster: Array | None = None,
    ) -> Sample:
        """The sample of arrays with one entry per item, none of which is missing.

        Subjects, arms and occasions are whole numbers from 0. `occasion` is the planned visit, in which lags
        are counted. By default each different time is one. `covariates` is items × covariates.
        `cluster` is −1 for the items of a subject who is in none.
        """
        conditions, occasions, item_condition = _distinct_conditions(time, occasion, arm)
        count = len(conditions.times)
        codes, item_visit = np.unique(subject.astype(np.int64) * count + item_condition, return_inverse=True)
        visit_subject, visit_condition = np.divmod(codes, count)
        items = np.bincount(item_visit)
        mean = np.bincount(item_visit, score) / items
        residuals = score - mean[item_visit]

        within_rows = None
        if covariates is not None and covariates.size:
            regression = _regress_within_visits(covariates, item_visit, residuals)
            residuals = regression.residuals
            within_rows = regression.within_rows
            # Visits whose covariates differ have different means, so their condition is split.
            combinations, visit_condition = np.unique(
                np.column_stack([visit_condition, regression.visit_covariates]), axis=0, return_inverse=True
            )
            unsplit = combinations[:, 0].astype(int)
            conditions = conditions.take(unsplit)._replace(covariates=combinations[:, 1:])
            occasions = occasions[unsplit]

        visits = VisitSummaries(
            subject=visit_subject,
            condition=visit_condition.ravel(),
            items=items,
            mean=mean,
            squares=np.bincount(item_visit, residuals**2),
        )
        visit_clusters = np.full(len(items), -1)
        if cluster is not None:
            visit_clusters[item_visit] = cluster
        return cls(visits, conditions, occasions, within_rows, item_visit, visit_clusters)

    @property
    def visit_of_item(self) -> Array:
        """Each item's visit. Unless `of` was given them in another order, the items lie visit by visit."""
        if self._visit_of_item is None:
            return np.repeat(np.arange(len(self.visits.items)), self.visits.items)
        return self._visit_of_item

    @property
    def subject_arms(self) -> Array:
        """Each subject's arm."""
        return self.arms[self.visits.condition[self.first_visit]]

    @property
    def subjects_by_cluster_and_arm(self) -> Array:
        """How many subjects each cluster (row) has in each arm."""
        counts = np.zeros((self.clusters.max() + 1, self.arms.max() + 1), dtype=int)
        is_clustered = self.clusters >= 0
        np.add.at(counts, (self.clusters[is_clustered], self.subject_arms[is_clustered]), 1)
        return counts

    @property
    def cluster_sizes(self) -> Array:
        """The number of subjects in each cluster. It is empty for a sample without any."""
        return np.bincount(self.clusters[self.clusters >= 0])

    @property
    def covariate_count(self) -> int:
        return self.conditions.covariates.shape[1]

    @property
    def variance_within_visits(self) -> float:
        """The error variance as the repeated items alone estimate it; 0 if none differ."""
        return self.within_squares / self.repeats if self.within_squares else 0.0

    @property
    def visited_occasions(self) -> Array:
        """The numbers of the planned visits at which anyone has a score."""
        return np.unique(self.occasions[self.visits.condition])

    def by_subject_and_occasion(self, by_visit: Array) -> Array:
        """A quantity of each visit as a table of subjects × `visited_occasions`, with NaN for missed ones."""
        occasions = self.visited_occasions
        rows = np.repeat(np.arange(self.subjects), self.lengths)
        columns = np.searchsorted(occasions, self.occasions[self.visits.condition])
        table = np.full((self.subjects, len(occasions)), np.nan)
        table[rows, columns] = by_visit
        return table

    def subject_sums(self, by_visit: Array) -> Array:
        """For each subject, the sum of a quantity over their visits."""
        return np.add.reduceat(by_visit, self.first_visit)

    def subsample(self, entries: int) -> Sample:
        """Evenly spread subjects of each arm, whose schedules have about this many entries.

        A sample that is small enough already is returned itself. So is one with clusters, whose variance a
        part of their subjects would show badly.
        """
        if self.entries < 2 * entries or len(self.cluster_sizes):
            return self
        chosen = np.zeros(self.subjects, dtype=bool)
        arms = self.subject_arms
        for arm in np.unique(arms):
            members = np.flatnonzero(arms == arm)
            stride = max(1, min(self.entries // entries, len(members) // _FEW_SUBJECTS))
            chosen[members[::stride]] = True
        if chosen.all():
            return self
        visits = self.visits.take(np.repeat(chosen, self.lengths))
        used, renumbered = np.unique(visits.condition, return_inverse=True)
        # These rows belong to no single subject, so their squares shrink by the share that is kept.
        within_rows = self.within_rows * chosen.mean() ** 0.5
        return Sample(
            visits._replace(condition=renumbered),
            self.conditions.take(used),
            self.occasions[used],
            within_rows,
        )


class _ItemConditions(NamedTuple):
    """The conditions that a list of items has, before covariates are considered."""

    conditions: Conditions
    occasions: Array  # of each condition
    item_condition: Array  # the position of each item's condition


def _distinct_conditions(time: Array, occasion: Array | None, arm: Array | None) -> _ItemConditions:
    """The different combinations of arm, time and occasion, sorted in that order.

    A pair of whole numbers (i, j) with j < n is coded as i·n + j, so that `np.unique` finds and sorts pairs.
    """
    times, item_condition = np.unique(time, return_inverse=True)
    occasions = np.arange(len(times))
    if occasion is not None:
        count = occasion.max() + 1
        codes, item_condition = np.unique(item_condition * count + occasion, return_inverse=True)
        times = times[codes // count]
        occasions = codes % count
    arms = np.zeros(len(times), dtype=int)
    if arm is not None:
        count = len(times)
        codes, item_condition = np.unique(arm.astype(np.int64) * count + item_condition, return_inverse=True)
        arms, positions = np.divmod(codes, count)
        times = times[positions]
        occasions = occasions[positions]
    return _ItemConditions(Conditions(times, arms, np.empty((len(times), 0))), occasions, item_condition)


class _WithinRegression(NamedTuple):
    """The regression of the scores on the covariates, both centred within each visit."""

    visit_covariates: Array  # visits × covariates: their means
    residuals: Array  # of each item
    within_rows: Array | None  # as in `Sample`; None if no covariate differs within a visit


def _regress_within_visits(covariates: Array, item_visit: Array, deviations: Array) -> _WithinRegression:
    """`deviations` are those of the items' scores from their visit's mean.

    Let D = QR be the centred covariates and g the least-squares effects. Under other effects γ, the sum of
    squares exceeds its least value by |Rg − Rγ|². So the few rows of R and Rg stand for all the items.
    """
    # Counting from each visit's first item gives exactly 0 where a covariate is constant; a mean might not.
    _, first_item = np.unique(item_visit, return_index=True)
    at_first_item = covariates[first_item]
    centred = covariates - at_first_item[item_visit]
    if not centred.any():
        return _WithinRegression(at_first_item, deviations, None)
    sums = np.column_stack([np.bincount(item_visit, column) for column in centred.T])
    shift = sums / np.bincount(item_visit)[:, None]
    centred -= shift[item_visit]

    scales = np.where(centred.any(axis=0), np.abs(centred).max(axis=0), 1)
    effects = np.linalg.lstsq(centred / scales, deviations)[0] / scales
    triangle = np.linalg.qr(centred, mode="r")
    return _WithinRegression(
        visit_covariates=at_first_item + shift,
        residuals=deviations - centred @ effects,
        within_rows=np.column_stack([triangle, triangle @ effects]),
    )
