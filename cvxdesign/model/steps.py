"""Items that score 0 to K: the chances of their scores, and the moments that follow.

An item with the discrimination a, the difficulty b and the steps s_k has the logit u = a·(θ − b) at the
ability θ. In logits, its steps are t_k = a·s_k. With the logistic curve F, the two models say:

    partial credit (Muraki):    P(score = k) / P(score = k − 1) = exp(u − t_k),
    graded (Samejima):          P(score ≥ k) = F(u − t_k).

With one step, both are a right-or-wrong item. Here `logit` is always items × any number of values, and `t` is
items × steps, with NaN after an item's last step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.checks import Array

PARTIAL_CREDIT = "partial-credit"
GRADED = "graded"
SCORINGS = (PARTIAL_CREDIT, GRADED)

#: An item has at most this many steps. Each adds to the time and memory of every integral.
MAX_STEPS = 20
#: A step in logits is at most this large, so that no score's variance underflows between two steps.
MAX_STEP_LOGIT = 100.0
#: Beyond this logit, all steps are so far away that slopes and variances fall like exp(−|u|), up to rounding.
FAR_LOGIT = MAX_STEP_LOGIT + 50.0


class StepMoments(NamedTuple):
    """The moments of a score at given logits."""

    mean: Array
    slope: Array  # of the mean, by the logit
    variance: Array


class _Tails(NamedTuple):
    """Each is steps × items × values. They add up to 1, but neither keeps its digits as 1 less the other."""

    reached: Array  # P(score ≥ k), for k from 1
    missed: Array  # P(score < k)


def step_counts(steps: Array) -> Array:
    """How many steps each item has. They lie along the last axis."""
    return np.count_nonzero(~np.isnan(steps), axis=-1)


def widened(steps: Array, width: int) -> Array:
    """Items × steps, with more columns of NaN up to this width."""
    return np.pad(steps, ((0, 0), (0, width - steps.shape[1])), constant_values=np.nan)


def out_of_reach(t: Array) -> Array:
    """The steps, with infinity for those that an item lacks. No ability reaches such a step."""
    return np.where(np.isnan(t), np.inf, t)


def partial_credit_log_weights(logit: Array, t: Array) -> Array:
    """k·u − (t_1 + ... + t_k), which is log P(score = k) up to a constant: scores × items × values."""
    hurdles = np.cumsum(np.insert(out_of_reach(t), 0, 0, axis=1), axis=1)
    scores = np.arange(hurdles.shape[1])
    return scores[:, None, None] * logit - hurdles.T[:, :, None]


def _tails(logit: Array, t: Array, scoring: str) -> _Tails:
    logit = np.clip(logit, -FAR_LOGIT, FAR_LOGIT)
    if scoring == GRADED:
        odds = np.exp(logit) * np.exp(-out_of_reach(t).T[:, :, None])
        missed = 1 / (1 + odds)
        return _Tails(odds * missed, missed)
    log_weights = partial_credit_log_weights(logit, t)
    chances = np.exp(log_weights - log_weights.max(axis=0))
    chances /= chances.sum(axis=0)
    return _Tails(reached=_running_sums(chances[:0:-1])[::-1], missed=_running_sums(chances[:-1]))


def _running_sums(terms: Array) -> Array:
    """The cumulative sums along the first axis. Where that is short, `cumsum` is several times slower."""
    sums = terms.copy()
    for k in range(1, len(sums)):
        sums[k] += sums[k - 1]
    return sums


def score_moments(logit: Array, t: Array, scoring: str) -> StepMoments:
    """A score counts the steps that are reached, and for j ≤ k those events have the covariance
    P(score < j)·P(score ≥ k). So the variance is a sum of positive terms, which cannot cancel in a tail.
    """
    tails = _tails(logit, t, scoring)
    of_single_steps = (tails.reached * tails.missed).sum(axis=0)
    of_pairs = (tails.reached[1:] * _running_sums(tails.missed[:-1])).sum(axis=0)
    variance = of_single_steps + 2 * of_pairs
    # Partial-credit scores are an exponential family in the logit, so their mean's slope is their variance.
    slope = of_single_steps if scoring == GRADED else variance
    return StepMoments(tails.reached.sum(axis=0), slope, variance)


def random_scores(logit: Array, t: Array, scoring: str, random: np.random.Generator) -> Array:
    """One score for each logit."""
    return (random.random(logit.shape) < _tails(logit, t, scoring).reached).sum(axis=0)


def steepness(t: Array, scoring: str) -> Array:
    """For each item, an r such that its mean score is no harder to integrate than the curve F(r·u).

    What counts is the distance of the nearest pole from the real axis, which is π/r for that curve. A graded
    mean is a sum of logistic curves, so r = 1. A partial-credit mean has its poles where the score's
    characteristic function φ(y) is 0. With K steps, that takes |y| ≥ π/K, which is reached if the steps are
    so disordered that only the scores 0 and K occur. Since |φ(y)| ≥ 1 − y²·variance/2, it also takes
    |y| ≥ √(2/variance). The variance peaks where two scores are about equally likely, and is taken there.
    """
    if scoring == GRADED:
        return np.ones(len(t))
    hurdles = np.cumsum(np.insert(t, 0, 0, axis=1), axis=1)
    lower, higher = np.triu_indices(hurdles.shape[1], 1)
    ties = np.nan_to_num((hurdles[:, higher] - hurdles[:, lower]) / (higher - lower))
    largest_variance = score_moments(ties, t, scoring).variance.max(axis=1)
    return np.minimum(np.pi * np.sqrt(largest_variance / 2), step_counts(t))
