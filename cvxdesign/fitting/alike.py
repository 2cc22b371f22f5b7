"""How alike the subjects are who share a column's value, and what that does to standard errors.

Each subject's residuals give a level and a change, and an analysis of variance compares those between the
values. Subjects are its units, so it holds whether or not the fitted covariance is the right one.

Here a *cluster* is the subjects with one value. Codes are whole numbers from 0, or −1 for a missing value.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..files.tables.people import SubjectLevels, crossed
from ..support.checks import Array
from .sample import Sample

#: Levels or changes whose variance is below this share of the residuals' differ by rounding alone.
_ROUNDING_SHARE = 1e-20


def subject_summaries(sample: Sample, residuals: Array) -> dict[str, Array]:
    """Each subject's "level" and "change", as far as those vary. The change of a single visit is NaN.

    There is one residual for each visit.
    """
    times = sample.times[sample.visits.condition]
    centred_times = times - np.repeat(sample.subject_sums(times) / sample.lengths, sample.lengths)
    level = sample.subject_sums(residuals) / sample.lengths
    # A change is the slope times the root of the times' sum of squares. The slope itself has a larger error
    # for subjects who left early, which would let them outweigh the others.
    change = sample.subject_sums(centred_times * residuals) / np.sqrt(sample.subject_sums(centred_times**2))
    rounding = _ROUNDING_SHARE * residuals.var()
    return {
        name: values
        for name, values in {"level": level, "change": change}.items()
        if np.isfinite(values).any() and np.nanvar(values) > rounding
    }


def cluster_means(values: Array, codes: Array) -> Array:
    """Each cluster's mean of the values that are known; NaN if it has none."""
    known = np.isfinite(values) & (codes >= 0)
    count = codes.max() + 1
    return np.bincount(codes[known], values[known], count) / np.bincount(codes[known], minlength=count)


def normal_scores(values: Array) -> Array:
    """The normal quantiles of the values' ranks. Among these, an outlier cannot pass for an odd cluster."""
    from scipy.special import ndtri

    known = np.isfinite(values)
    _, position, ties = np.unique(values[known], return_inverse=True, return_counts=True)
    scores = np.full(len(values), np.nan)
    scores[known] = ndtri((np.cumsum(ties) - ties / 2) / known.sum())[position]
    return scores


class Explained(NamedTuple):
    """The share of a sum of squares that something explains, and the p-value of the F test."""

    share: float
    p_value: float

    @classmethod
    def of(cls, explained: float, total: float, freedom: int, freedom_left: int) -> Explained:
        """By chance alone, the share that is left has a beta distribution with these degrees of freedom."""
        from scipy.special import betainc

        if min(freedom, freedom_left) < 1 or not total > 0:
            return cls(share=0.0, p_value=1.0)
        share = min(float(explained / total), 1.0)
        return cls(share, float(betainc(freedom_left / 2, freedom / 2, 1 - share)))


def explained_by_clusters(values: Array, codes: Array, arms: Array, least_size: int) -> Explained:
    """Compare the clusters within each arm, as far as they have `least_size` subjects there."""
    # A cell is a cluster's part of one arm. Its code needs no sorting, which would be slow for many columns.
    cells = np.where(np.isfinite(values) & (codes >= 0), codes * (arms.max() + 1) + arms, -1)
    compared = (cells >= 0) & (np.bincount(cells + 1)[cells + 1] >= least_size)
    if not compared.any():
        return Explained(share=0.0, p_value=1.0)
    centred = _centred(values[compared], arms[compared])
    cell_means = centred - _centred(centred, cells[compared])
    cell_count = _count_distinct(cells[compared])
    return Explained.of(
        explained=cell_means @ cell_means,
        total=float(centred @ centred),
        freedom=cell_count - _count_distinct(arms[compared]),
        freedom_left=len(centred) - cell_count,
    )


def explained_by_line(values: Array, codes: Array, arms: Array, numbers: Array) -> Explained:
    """How far the clusters' means lie on a line in their `numbers`, as they do for ages but not for codes."""
    known = (codes >= 0) & np.isfinite(values)
    centred = _centred(values[known], arms[known])
    cluster_means = centred - _centred(centred, codes[known])
    centred_numbers = _centred(numbers[codes[known]], arms[known])
    return Explained.of(
        explained=np.nan_to_num((centred_numbers @ cluster_means) ** 2 / (centred_numbers @ centred_numbers)),
        total=cluster_means @ cluster_means,
        freedom=1,
        freedom_left=_count_distinct(codes[known]) - 2,
    )


def lie_within_arms(codes: Array, arms: Array) -> bool:
    """Whether there are several arms, and each cluster belongs to one."""
    known = codes >= 0
    return bool(arms.any()) and not SubjectLevels.of(codes[known], arms[known]).varies.any()


class DesignEffects(NamedTuple):
    """Variances that allow for the clusters, over those that take all subjects to be independent."""

    of_means: float  # for an arm's own mean, averaged over the arms
    of_differences: float  # for the difference of two arms, averaged over the pairs; NaN for one arm


def design_effects(values: Array, codes: Array, arms: Array) -> DesignEffects:
    """The cluster-robust variances have Bell and McCaffrey's correction for a small number of clusters."""
    known = np.isfinite(values)
    _, arms = np.unique(arms[known], return_inverse=True)
    clusters = _with_own_clusters(codes[known], arms)
    residuals = _centred(values[known], arms)
    arm_sizes = np.bincount(arms)
    arm_count = len(arm_sizes)
    independent = residuals @ residuals / (len(residuals) - arm_count) * (1 / arm_sizes).sum()

    # Each subject's part in the error of their arm's mean. The correction undoes the cluster's pull on it.
    cells = crossed(clusters, arms)
    share_of_arm = np.bincount(cells)[cells] / arm_sizes[arms]
    parts = np.where(share_of_arm < 1, residuals / arm_sizes[arms] / np.sqrt(1 - share_of_arm), 0)
    # With C for the covariance of the arms' means, these are its trace and the sum of all its entries.
    trace = (np.bincount(cells, parts) ** 2).sum()
    total = (np.bincount(clusters, parts) ** 2).sum()
    # The variances of all the differences add up to arms·trace − total.
    return DesignEffects(
        of_means=float(trace / independent),
        of_differences=float((arm_count * trace - total) / ((arm_count - 1) * independent)),
    )


def _with_own_clusters(codes: Array, arms: Array) -> Array:
    """The codes, with a new one for each subject who is in no cluster.

    Such a subject has no value, or one that the whole arm has, such as the controls' therapist "none".
    """
    arm_has_clusters = SubjectLevels.of(arms, codes).varies
    is_alone = (codes < 0) | ~arm_has_clusters[arms]
    return np.where(is_alone, codes.max() + np.cumsum(is_alone), codes)


def _count_distinct(codes: Array) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def _centred(values: Array, codes: Array) -> Array:
    """Each value less the mean of all those with its code."""
    return values - (np.bincount(codes, values) / np.bincount(codes))[codes]
