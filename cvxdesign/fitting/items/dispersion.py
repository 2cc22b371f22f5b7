"""Counts and right-or-wrong scores that vary more than the fitted model allows: overdispersion.

These responses have no error variance that could take up an excess. So it goes unseen in the estimates, and
makes standard errors and sample sizes too small. It can lie between a subject's visits, or among the counts
of one visit. Right-or-wrong items cannot show the second kind, since the mean of a 0 or 1 sets its variance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support import linalg
from ...support.checks import Array
from ..estimates import Estimate
from ..sample import Sample
from ..variances import parts_of
from .ascent import generalised_inverse
from .cells import Cells
from .likelihood import MarginalLikelihood

#: An excess gets a warning if its p-value is below this. Small counts reach it a few times too often.
_SIGNIFICANCE = 0.001
#: The variance must also be at least this many times the model's. Less hardly changes a sample size.
_LEAST_RATIO = 1.1


class _Squares(NamedTuple):
    """A sum of squared residuals, with its mean and variance if the model holds."""

    observed: float
    expected: float
    variance: float

    @property
    def ratio(self) -> float:
        return self.observed / self.expected

    def is_excessive(self) -> bool:
        """The sum is compared with the multiple of a χ² variable that has the same mean and variance."""
        from scipy.special import chdtrc

        if not (self.expected > 0 and self.variance > 0):
            return False
        freedom = 2 * self.expected**2 / self.variance
        return bool(self.ratio >= _LEAST_RATIO and chdtrc(freedom, freedom * self.ratio) < _SIGNIFICANCE)


def between_visit_notes(sample: Sample, cells: Cells, estimate: Estimate, nodes: int) -> list[str]:
    """A warning if abilities vary between visits, under a covariance that has no such variance."""
    structure = estimate.structure
    if structure.per_occasion or cells.has_single_answers:
        return []
    with linalg.quiet():
        squares = _squares_between_visits(sample, cells, estimate, nodes)
    if not squares.is_excessive():
        return []
    if cells.response == "poisson":
        scores = "counts"
    else:
        scores = "total scores" if cells.items.has_steps.any() else "numbers of right answers"
    if "line" in parts_of(structure.name):
        remedy = (
            "Give covariance='cs', which adds variance between visits, or 'intercept+slope+ar1' to keep the "
            "random slope too."
        )
    else:
        remedy = (
            "Give covariance='cs', which adds variance between visits, and compare its aic with that of "
            "'intercept+slope'."
        )
    return [
        f"The {scores} vary from visit to visit about {squares.ratio:.1f} times as much as "
        f"covariance={structure.name!r} allows (overdispersion), so a sample size for a change can be too "
        f"small by about that factor. {remedy} A curve of the wrong shape can cause this too."
    ]


def _squares_between_visits(sample: Sample, cells: Cells, estimate: Estimate, nodes: int) -> _Squares:
    """The score test of a variance between visits, which evaluates the likelihood only once."""
    likelihood = MarginalLikelihood(sample, cells, estimate.form, estimate.structure)
    likelihood.nodes = nodes
    score = likelihood.score_with_nugget(estimate.point)
    # The fitted variances can imitate some of a nugget, so only what is left of it counts.
    imitation = generalised_inverse(score.information[:-1, :-1]) @ score.information[:-1, -1]
    contrast = np.append(-imitation, 1)
    return _Squares(
        observed=score.expected_squares + contrast @ score.gradient,
        expected=score.expected_squares,
        variance=contrast @ score.information @ contrast,
    )


def within_visit_notes(counts: Array, visit: Array, log_rates: Array) -> list[str]:
    """A warning if the counts of one visit differ more than Poisson counts do.

    The arrays have one entry per item. The `log_rates` need only be right up to a constant for each visit.
    """
    with linalg.quiet():
        squares = _squares_within_visits(counts, visit, log_rates)
    if not squares.is_excessive():
        return []
    return [
        f"The counts within one visit vary about {squares.ratio:.1f} times as much as Poisson counts do "
        "(overdispersion). No covariance allows for that, so a plan with another number of items a visit can "
        "be wrong. If the items differ in their rates or lengths, name a column in difficulty=. Otherwise "
        "add up each visit's counts, fit the sums with covariance='cs', and plan one sum a visit; or give "
        "response='normal', which estimates the error variance."
    ]


def _squares_within_visits(counts: Array, visit: Array, log_rates: Array) -> _Squares:
    """Pearson's χ². Given their total, a visit's counts are multinomial, whatever the ability is.

    The mean and the variance are Haldane's, which are exact also for small counts.
    """
    items = np.bincount(visit)
    totals = np.bincount(visit, counts)
    rates = np.exp(log_rates - (np.bincount(visit, log_rates) / items)[visit])
    chances = rates / np.bincount(visit, rates)[visit]
    expected_counts = totals[visit] * chances
    squares = np.bincount(visit, (counts - expected_counts) ** 2 / expected_counts)
    freedom = items - 1
    variances = 2 * freedom + (np.bincount(visit, 1 / chances) - items**2 - 2 * freedom) / totals
    informative = totals > 1  # A single event cannot bunch.
    return _Squares(
        observed=squares[informative].sum(),
        expected=freedom[informative].sum(),
        variance=variances[informative].sum(),
    )
