"""Items' scores and counts, reduced to cells, and a cell's likelihood at a given ability.

A cell is the like items of one visit: n of them, with the total score y. They have the difficulty b, the
discrimination a, and the chance g of a right answer by guessing. With e = exp(a·(ability − b)), and up to a
constant, the cell's log-likelihood is

    ℓ = y·log(g + e) − n·log(1 + e)    for right-or-wrong items,
    ℓ = y·log(e) − n·e                 for counts, which have a = 1.

Items with steps share a cell only if they have the same score too. Then ℓ is n times the log of that score's
chance, which `step_scores.py` gives.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...files.tables.people import crossed
from ...model.responses import Items
from ...model.steps import PARTIAL_CREDIT, out_of_reach, score_moments
from ...support import stacks
from ...support.checks import Array
from ..sample import Sample
from .step_scores import score_terms

#: Logits are cut off at this size. Its exponential can still be squared, and multiplied by any count.
_LARGEST_LOGIT = 150.0
#: The standard deviation, in logits, of the prior that keeps the rough ability of one visit finite.
_PRIOR_SD = 2.5
#: This is added to a visit's count for the same purpose, since a count of 0 has no logarithm.
_PRIOR_COUNT = 1 / 2
#: Newton's method for a rough ability takes at most this many steps. It usually needs about six.
_NEWTON_STEPS = 60
#: It ends once no step is as long as this many logits.
_SETTLED_STEP = 1e-4
#: The nodes of the trapezoid rule for a mean over a standard normal variable. The rule is good to 1e-8 where
#: the discrimination times the standard deviation of ability is up to 8.
_NODES = np.linspace(-7, 7, 113)
#: The weights of those nodes.
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
#: With more items than this, the rule takes one node at a time, and never holds an array of nodes × items.
_MANY_ITEMS = len(_NODES) ** 2


class CellTerms(NamedTuple):
    """The log-likelihood of cells, and its derivatives by the ability."""

    value: Array  # ℓ
    slope: Array  # ℓ′
    curvature: Array  # −ℓ″, which guessing can make negative


class Cells(NamedTuple):
    """The arrays have one entry per cell, in the order of the sample's visits."""

    response: str  # "binary" or "poisson"
    constant: float  # what ℓ leaves out, added over all cells
    visit: Array
    trials: Array  # n
    total: Array  # y
    items: Items  # b, a, g and any steps
    covariate_offsets: Array  # cells × covariates: how far they lie from their means at the visit

    @classmethod
    def of(cls, response: str, sample: Sample, score: Array, items: Items, covariates: Array) -> Cells:
        """From one entry per item, in the order of `sample.visit_of_item`. The covariates are centred."""
        # Begin with one cell for each visit, and split the cells by each column that varies.
        item_cell = sample.visit_of_item
        parameters = (items.difficulty, items.discrimination, items.guessing, *out_of_reach(items.steps).T)
        for column in (*parameters, score * items.has_steps, *covariates.T):
            if (column != column[0]).any():
                _, codes = np.unique(column, return_inverse=True)
                item_cell = crossed(item_cell, codes)
        representative = np.empty(item_cell.max() + 1, dtype=int)  # any one item of each cell
        representative[item_cell] = np.arange(len(item_cell))
        visit = sample.visit_of_item[representative]
        visit_covariates = sample.conditions.covariates[sample.visits.condition[visit]]
        return cls(
            response=response,
            constant=_log_likelihood_constant(response, score, items.guessing),
            visit=visit,
            trials=np.bincount(item_cell).astype(float),
            total=np.bincount(item_cell, score),
            items=stacks.select(items, representative),
            covariate_offsets=covariates[representative] - visit_covariates,
        )

    def take(self, rows: Array) -> Cells:
        """The cells at these positions, or in this mask. Their share of the constant is unknown: NaN."""
        return Cells(
            response=self.response,
            constant=np.nan,
            visit=self.visit[rows],
            trials=self.trials[rows],
            total=self.total[rows],
            items=stacks.select(self.items, rows),
            covariate_offsets=self.covariate_offsets[rows],
        )

    @property
    def top_total(self) -> Array:
        """The highest total score that each cell could have, unless the scores are counts."""
        return self.trials * self.items.top_score

    @property
    def has_single_answers(self) -> bool:
        """Whether every visit has just one score, and that is 0 or 1."""
        return self.response == "binary" and self._visit_sums(self.top_total).max() == 1

    @property
    def steepest(self) -> float:
        """The logits to a unit of ability at which all cells have the bound on ℓ‴ that `damping` needs.

        Under partial credit, these derivatives are the score's third and second central moments. Their ratio
        is at most the top score.
        """
        reach = self.items.top_score if self.items.scoring == PARTIAL_CREDIT else 1
        return float((reach * self.items.discrimination).max())

    def terms(self, ability: Array) -> CellTerms:
        """ℓ and its derivatives. `ability` and the results are cells × any number of values."""
        if not self.items.steps.size:
            return self._terms_without_steps(ability)
        with_steps = self.items.has_steps
        terms = np.empty((len(CellTerms._fields), *ability.shape))
        terms[:, with_steps] = self.take(with_steps)._terms_with_steps(ability[with_steps])
        terms[:, ~with_steps] = self.take(~with_steps)._terms_without_steps(ability[~with_steps])
        return CellTerms(*terms)

    def _logits(self, ability: Array) -> Array:
        logit = self.items.discrimination[:, None] * (ability - self.items.difficulty[:, None])
        return np.clip(logit, -_LARGEST_LOGIT, _LARGEST_LOGIT)

    def _terms_with_steps(self, ability: Array) -> CellTerms:
        a = self.items.discrimination[:, None]
        n = self.trials[:, None]
        score = np.rint(self.total / self.trials).astype(int)
        of_one = score_terms(score, self._logits(ability), self.items.steps_in_logits, self.items.scoring)
        return CellTerms(n * of_one.value, n * a * of_one.slope, n * a**2 * of_one.curvature)

    def _terms_without_steps(self, ability: Array) -> CellTerms:
        a = self.items.discrimination[:, None]
        g = self.items.guessing[:, None]
        n = self.trials[:, None]
        y = self.total[:, None]
        logit = self._logits(ability)
        e = np.exp(logit)
        if self.response == "poisson":
            return CellTerms(value=y * logit - n * e, slope=y - n * e, curvature=n * e)
        p = e / (1 + e)  # the chance of knowing the answer
        if not g.any():
            return CellTerms(
                value=y * logit - n * np.log1p(e), slope=a * y - a * n * p, curvature=a**2 * n * p / (1 + e)
            )
        q = e / (g + e)  # the derivative of log(g + e) by the logit
        return CellTerms(
            value=y * np.log(g + e) - n * np.log1p(e),
            slope=a * (y * q - n * p),
            curvature=a**2 * (n * p / (1 + e) - y * q * (1 - q)),
        )

    def rough_abilities(self) -> tuple[Array, Array]:
        """Each visit's ability from its own items alone, and the sampling variance of that estimate."""
        mean_step = np.nansum(self.items.steps, axis=1) / self.items.top_score
        difficulty = self.items.difficulty + mean_step
        mean_difficulty = self._visit_sums(self.trials * difficulty) / self._visit_sums(self.trials)
        if self.response == "poisson":
            return self._log_rates(mean_difficulty)
        return self._posterior_modes(mean_difficulty)

    def _visit_sums(self, by_cell: Array) -> Array:
        return np.bincount(self.visit, by_cell)

    def _log_rates(self, mean_difficulty: Array) -> tuple[Array, Array]:
        """For counts: the log of the visit's count over its exposure, which has the variance 1 / count."""
        # Difficulties are taken from their mean, so that the exponential does not overflow.
        exposure = self._visit_sums(self.trials * np.exp(mean_difficulty[self.visit] - self.items.difficulty))
        count = self._visit_sums(self.total) + _PRIOR_COUNT
        return mean_difficulty + np.log(count / exposure), 1 / count

    def _posterior_modes(self, mean_difficulty: Array) -> tuple[Array, Array]:
        """For other scores: the mode under a wide prior around the difficulty, by Newton's method."""
        ability = mean_difficulty.copy()
        steepest = self.steepest
        prior_precision = (self.items.discrimination.mean() / _PRIOR_SD) ** 2
        for _ in range(_NEWTON_STEPS):
            terms = self.terms(ability[self.visit, None])
            slope = self._visit_sums(terms.slope[:, 0]) - prior_precision * (ability - mean_difficulty)
            precision = np.maximum(self._visit_sums(terms.curvature[:, 0]), 0) + prior_precision
            step = slope / precision
            ability += step * damping(steepest * np.abs(step))
            if steepest * np.abs(step).max() < _SETTLED_STEP:
                break
        return ability, 1 / precision


def _log_likelihood_constant(response: str, score: Array, guessing: Array) -> float:
    """What ℓ leaves out: −log y! for each count, and log(1 − g) for each wrong answer."""
    from scipy.special import gammaln

    by_item = -gammaln(score + 1) if response == "poisson" else (1 - score) * np.log1p(-guessing)
    return float(by_item.sum())


def damping(step_in_logits: Array) -> Array:
    """The share of a Newton step of this length that is sure to gain, since |ℓ‴| ≤ |ℓ″| in logits."""
    return np.where(step_in_logits > 0, np.log1p(step_in_logits) / step_in_logits, 1)


def mean_scores(response: str, items: Items, mean: Array, sd: Array) -> tuple[Array, Array]:
    """Each item's expected score for a normal ability, and its derivative by the ability's mean."""
    if response == "poisson":
        expected = np.exp(np.minimum(mean - items.difficulty + sd**2 / 2, _LARGEST_LOGIT))
        return expected, expected

    with_steps = items.has_steps
    expected = np.empty(len(mean))
    slope = np.empty(len(mean))
    for rows, rule in ((~with_steps, _mean_answers), (with_steps, _mean_step_scores)):
        if rows.any():
            expected[rows], slope[rows] = rule(stacks.select(items, rows), mean[rows], sd[rows])
    return expected, slope


def _mean_step_scores(items: Items, mean: Array, sd: Array) -> tuple[Array, Array]:
    a = items.discrimination
    t = items.steps_in_logits
    expected = np.zeros(len(mean))
    by_logit = np.zeros(len(mean))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        logit = a * (mean + sd * node - items.difficulty)
        moments = score_moments(logit[:, None], t, items.scoring)
        expected += weight * moments.mean[:, 0]
        by_logit += weight * moments.slope[:, 0]
    return expected, a * by_logit


def _mean_answers(items: Items, mean: Array, sd: Array) -> tuple[Array, Array]:
    b = items.difficulty
    a = items.discrimination
    g = items.guessing
    if len(mean) > _MANY_ITEMS:
        node_groups = list(zip(_NODES, _WEIGHTS, strict=True))
    else:
        node_groups = [(_NODES[:, None], _WEIGHTS)]
    chance = np.zeros(len(mean))  # of knowing the answer
    by_logit = np.zeros(len(mean))
    for nodes, weights in node_groups:
        e = np.exp(np.minimum(a * (mean + sd * nodes - b), _LARGEST_LOGIT))
        chance += np.dot(weights, e / (1 + e))
        by_logit += np.dot(weights, e / (1 + e) ** 2)
    return g + (1 - g) * chance, (1 - g) * a * by_logit
