"""The log-likelihood of one score on an item with steps, and its derivatives by the logit u.

`model/steps.py` defines the two models, and the shapes of `logit` and of the steps `t`. In both, the
log-likelihood is concave.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.steps import GRADED, out_of_reach, partial_credit_log_weights
from ...support.checks import Array


class ScoreTerms(NamedTuple):
    """Each is items × values."""

    value: Array  # log P(score)
    slope: Array  # its derivative
    curvature: Array  # minus its second derivative


def score_terms(score: Array, logit: Array, t: Array, scoring: str) -> ScoreTerms:
    """For one whole `score` on each item."""
    return _graded(score, logit, t) if scoring == GRADED else _partial_credit(score, logit, t)


def _partial_credit(score: Array, logit: Array, t: Array) -> ScoreTerms:
    """In an exponential family, the slope is the score less its mean, and the curvature is its variance."""
    log_weights = partial_credit_log_weights(logit, t)
    log_weights -= log_weights.max(axis=0)
    weights = np.exp(log_weights)
    total = weights.sum(axis=0)
    surplus = score[:, None] - np.arange(len(weights))  # over each possible score: items × scores
    slope = np.einsum("ik,kiv->iv", surplus, weights) / total
    mean_square = np.einsum("ik,kiv->iv", surplus**2, weights) / total
    value = log_weights[score, np.arange(len(score))] - np.log(total)
    return ScoreTerms(value, slope, curvature=mean_square - slope**2)


def _graded(score: Array, logit: Array, t: Array) -> ScoreTerms:
    """A score between the steps `low` and `high` has the chance

        F(u − low) − F(u − high) = F(u − low)·F(high − u)·(1 − exp(low − high)).

    So it counts as a right answer at one step and a wrong one at the next, and nothing cancels.
    """
    bounds = np.pad(out_of_reach(t), ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    low = np.take_along_axis(bounds, score[:, None], axis=1)
    high = np.take_along_axis(bounds, score[:, None] + 1, axis=1)
    odds_of_less = np.exp(low - logit)
    odds_of_more = np.exp(logit - high)
    less = odds_of_less / (1 + odds_of_less)
    more = odds_of_more / (1 + odds_of_more)
    return ScoreTerms(
        value=np.log(-np.expm1(low - high)) - np.log1p(odds_of_less) - np.log1p(odds_of_more),
        slope=less - more,
        curvature=less / (1 + odds_of_less) + more / (1 + odds_of_more),
    )
