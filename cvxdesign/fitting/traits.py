"""Columns that a fit left unused, although they tell subjects with different curves apart.

Each subject's residuals give a level and a trend, and an analysis of variance compares those between a
column's values. Subjects are its units, so it holds whether or not the fitted covariance is the right one.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .estimation import Estimate
from .sample import Sample

_FALSE_ALARMS = 0.002  # the chance of a warning, over all of a table's columns, if none of them matters
_LEAST_SHARE = 0.05  # a column that explains less changes a sample size by less, however sure that is
_LEAST_SUBJECTS = 3  # of a value that is compared; with fewer, one odd subject would pass for an arm
_ROUNDING = 1e-20  # summaries that vary by less than this share of the residuals' variance are all equal


def hidden_arms(sample: Sample, found: Estimate, traits: Mapping[str, Array]) -> list[str]:
    """A warning for each column that explains the curves. `traits` has a code per subject, or −1."""
    if not traits:
        return []
    notes = []
    with linalg.quiet():
        summaries = _summaries(sample, found)
        level = _FALSE_ALARMS / len(traits) / max(len(summaries), 1)
        for name, codes in traits.items():
            tests = {what: _explained(values, codes) for what, values in summaries.items()}
            shares = {
                what: share for what, (share, p) in tests.items() if p < level and share >= _LEAST_SHARE
            }
            if shares:
                what = max(shares, key=shares.__getitem__)
                notes.append(
                    f"The column {name!r} explains {shares[what]:.0%} of the differences between the "
                    f"subjects' {what}, but the fit pools its values, which inflates the variances and any "
                    f"sample size. Give group={name!r} for a curve each, or covariates={name!r} for a shift."
                )
    return notes


def _summaries(sample: Sample, found: Estimate) -> dict[str, Array]:
    """Each subject's level and trend, where they vary. The trend of a single visit is NaN."""
    visits = sample.visits
    first = sample.first
    left = visits.mean - found.point.mean[visits.point]
    t = sample.times[visits.point]
    t = t - np.repeat(np.add.reduceat(t, first) / sample.lengths, sample.lengths)
    # Not the slope, whose error would let the subjects who left early outweigh the others.
    trend = np.add.reduceat(t * left, first) / np.sqrt(np.add.reduceat(t**2, first))
    both = {"levels": np.add.reduceat(left, first) / sample.lengths, "trends": trend}
    least = _ROUNDING * left.var()
    return {what: x for what, x in both.items() if np.isfinite(x).any() and np.nanvar(x) > least}


def _explained(values: Array, codes: Array) -> tuple[float, float]:
    """The share of the values' variance that lies between the codes, and the F test's p-value."""
    from scipy.special import betainc

    usable = (codes >= 0) & np.isfinite(values)
    _, code, counts = np.unique(codes[usable], return_inverse=True, return_counts=True)
    enough = counts[code] >= _LEAST_SUBJECTS
    _, code, counts = np.unique(code[enough], return_inverse=True, return_counts=True)
    if len(counts) < 2:
        return 0.0, 1.0
    centred = values[usable][enough] - values[usable][enough].mean()
    share = min(float((np.bincount(code, centred) ** 2 / counts).sum() / (centred @ centred)), 1.0)
    return share, float(betainc((len(code) - len(counts)) / 2, (len(counts) - 1) / 2, 1 - share))
