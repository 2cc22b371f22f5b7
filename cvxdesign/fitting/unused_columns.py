"""Columns that a fit left unused, although they tell subjects with different curves apart.

Each subject's residuals give a level and a trend, and an analysis of variance compares those between a
column's values. Subjects are its units, so it holds whether or not the fitted covariance is the right one.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .estimates import Estimate
from .sample import Sample

#: The chance of any warning if no column matters. Bonferroni's rule divides it among all the tests.
_FALSE_ALARM_RATE = 0.002
#: A column must explain at least this share. One that explains less hardly changes a sample size.
_LEAST_EXPLAINED = 0.05
#: A value is compared only if this many subjects have it. With fewer, one odd subject would pass for an arm.
_LEAST_SUBJECTS = 3
#: Levels or trends whose variance is below this share of the residuals' differ by rounding alone.
_ROUNDING_SHARE = 1e-20


def unused_column_notes(sample: Sample, estimate: Estimate, columns: Mapping[str, Array]) -> list[str]:
    """A warning for each column that explains the subjects' curves.

    `columns` has a code for each subject's value, or −1 where that is missing.
    """
    if not columns:
        return []
    notes = []
    with linalg.quiet():
        summaries = _subject_summaries(sample, estimate)
        significance = _FALSE_ALARM_RATE / len(columns) / max(len(summaries), 1)
        for name, codes in columns.items():
            explained = {}
            for summary, values in summaries.items():
                share, p_value = _analysis_of_variance(values, codes)
                if p_value < significance and share >= _LEAST_EXPLAINED:
                    explained[summary] = share
            if explained:
                clearest = max(explained, key=explained.__getitem__)
                notes.append(
                    f"The column {name!r} explains {explained[clearest]:.0%} of the differences between the "
                    f"subjects' {clearest}, but the fit pools its values, which inflates the variances and "
                    f"any sample size. Give group={name!r} for a curve each, or covariates={name!r} for a "
                    "shift."
                )
    return notes


def _subject_summaries(sample: Sample, estimate: Estimate) -> dict[str, Array]:
    """The subjects' "levels" and "trends", as far as those vary. The trend of a single visit is NaN."""
    visits = sample.visits
    residuals = visits.mean - estimate.point.mean[visits.condition]
    times = sample.times[visits.condition]
    centred_times = times - np.repeat(sample.subject_sums(times) / sample.lengths, sample.lengths)
    levels = sample.subject_sums(residuals) / sample.lengths
    # A trend is the slope times the root of the times' sum of squares. The slope itself has a larger error
    # for subjects who left early, which would let them outweigh the others.
    trends = sample.subject_sums(centred_times * residuals) / np.sqrt(sample.subject_sums(centred_times**2))
    rounding = _ROUNDING_SHARE * residuals.var()
    return {
        name: values
        for name, values in {"levels": levels, "trends": trends}.items()
        if np.isfinite(values).any() and np.nanvar(values) > rounding
    }


def _analysis_of_variance(values: Array, codes: Array) -> tuple[float, float]:
    """The share of the values' variance that lies between the codes, and the F test's p-value."""
    from scipy.special import betainc

    usable = (codes >= 0) & np.isfinite(values)
    _, group, sizes = np.unique(codes[usable], return_inverse=True, return_counts=True)
    in_large_group = sizes[group] >= _LEAST_SUBJECTS
    _, group, sizes = np.unique(group[in_large_group], return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        return 0.0, 1.0
    compared = values[usable][in_large_group]
    centred = compared - compared.mean()
    squares_between = (np.bincount(group, centred) ** 2 / sizes).sum()
    share = min(float(squares_between / (centred @ centred)), 1.0)
    # If the groups do not differ, the share within them has a beta distribution.
    freedom_within = len(group) - len(sizes)
    freedom_between = len(sizes) - 1
    return share, float(betainc(freedom_within / 2, freedom_between / 2, 1 - share))
