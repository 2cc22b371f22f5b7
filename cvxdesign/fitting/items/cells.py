"""Right-or-wrong scores and counts, reduced to cells, and a cell's likelihood at a given ability θ.

A cell is the like items of one visit: n of them, with the total score y. With e = exp(a·(θ − b)), and up to
a constant, its log-likelihood is

    ℓ = y·log(g + e) − n·log(1 + e)    for right-or-wrong items,
    ℓ = y·log(e) − n·e                 for counts.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...files.tables.people import crossed
from ...model.responses import Items
from ...support.checks import Array
from ..sample import Sample

_FARTHEST = 150.0  # exp of a logit up to this can be squared, and multiplied by any count
_WIDE = 2.5  # the standard deviation of the prior that keeps the estimate of one visit's ability finite
_STEPS, _SETTLED = 60, 1e-4  # of Newton's method for an ability, which needs about six
#: The trapezoid rule for a normal mean: good to 1e-8 where discrimination × standard deviation is up to 8.
_GRID = np.linspace(-7, 7, 113)
_MASS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()


class Cells(NamedTuple):
    """One entry per cell, in the order of the sample's visits."""

    response: str  # "binary" or "poisson"
    constant: float  # what ℓ leaves out, over all cells
    visit: Array
    trials: Array
    total: Array
    items: Items
    apart: Array  # cells × covariates, from their means at the visit

    @classmethod
    def of(cls, response: str, sample: Sample, score: Array, items: Items, covariates: Array) -> Cells:
        """From one entry per item, in the order of `sample.of_item`. The covariates are centred."""
        columns = (column for column in (*items, *covariates.T) if np.ptp(column))
        codes = (np.unique(column, return_inverse=True)[1] for column in columns)
        cell = functools.reduce(crossed, codes, sample.of_item)
        one = np.empty(cell.max() + 1, dtype=int)
        one[cell] = np.arange(len(cell))
        visit = sample.of_item[one]
        own = Items(*(column[one] for column in items))
        apart = covariates[one] - sample.points.covariates[sample.visits.point[visit]]
        constant = left_out(response, score, items.guessing)
        return cls(response, constant, visit, np.bincount(cell) * 1.0, np.bincount(cell, score), own, apart)

    def take(self, rows: Array) -> Cells:
        items = Items(*(column[rows] for column in self.items))
        own = self.visit[rows], self.trials[rows], self.total[rows], items, self.apart[rows]
        return Cells(self.response, np.nan, *own)

    def at(self, ability: Array) -> tuple[Array, Array, Array]:
        """ℓ, ℓ′ and −ℓ″. Each cell has a row of abilities."""
        b, a, g, n, y = (column[:, None] for column in (*self.items, self.trials, self.total))
        logit = np.clip(a * (ability - b), -_FARTHEST, _FARTHEST)
        e = np.exp(logit)
        if self.response == "poisson":
            return y * logit - n * e, y - n * e, n * e
        p = e / (1 + e)
        if not g.any():
            return y * logit - n * np.log1p(e), a * y - a * n * p, a**2 * n * p / (1 + e)
        q = e / (g + e)
        return (
            y * np.log(g + e) - n * np.log1p(e),
            a * (y * q - n * p),
            a**2 * (n * p / (1 + e) - y * q * (1 - q)),
        )

    def abilities(self) -> tuple[Array, Array]:
        """Each visit's ability from its own items, under a wide prior, and the variance of that estimate."""
        ability = np.bincount(self.visit, self.trials * self.items.difficulty) / np.bincount(
            self.visit, self.trials
        )
        if self.response == "poisson":  # counts have no natural size, so the prior lies around their own
            exposure = np.bincount(
                self.visit, self.trials * np.exp(ability[self.visit] - self.items.difficulty)
            )
            ability += np.log((np.bincount(self.visit, self.total) + 1 / 2) / exposure)
            return ability, 1 / (np.bincount(self.visit, self.total) + 1 / 2)
        centre = ability.copy()
        steepest = self.items.discrimination.max()
        prior = (self.items.discrimination.mean() / _WIDE) ** 2
        for _ in range(_STEPS):
            _, slope, bend = (np.bincount(self.visit, x[:, 0]) for x in self.at(ability[self.visit, None]))
            precision = np.maximum(bend, 0) + prior
            step = (slope - prior * (ability - centre)) / precision
            ability += step * damping(steepest * np.abs(step))
            if steepest * np.abs(step).max() < _SETTLED:
                break
        return ability, 1 / precision


def left_out(response: str, score: Array, guessing: Array) -> float:
    """The constant of the log-likelihood of single items."""
    from scipy.special import gammaln

    return float((-gammaln(score + 1) if response == "poisson" else (1 - score) * np.log1p(-guessing)).sum())


def damping(logits: Array) -> Array:
    """The share of a Newton step of this length that is sure to gain, since |ℓ‴| ≤ |ℓ″| in logits."""
    return np.where(logits > 0, np.log1p(logits) / logits, 1)


def mean_scores(response: str, items: Items, mean: Array, spread: Array) -> tuple[Array, Array]:
    """Each item's mean score over normal abilities, and its derivative by their mean."""
    b, a, g = items
    if response == "poisson":
        return (np.exp(np.minimum(mean - b + spread**2 / 2, _FARTHEST)),) * 2
    chance = slope = 0 * mean
    for z, mass in (
        zip(_GRID, _MASS, strict=True) if len(mean) > len(_GRID) ** 2 else [(_GRID[:, None], _MASS)]
    ):
        e = np.exp(np.minimum(a * (mean + spread * z - b), _FARTHEST))
        chance = chance + np.dot(mass, e / (1 + e))
        slope = slope + np.dot(mass, e / (1 + e) ** 2)
    return g + (1 - g) * chance, (1 - g) * a * slope
