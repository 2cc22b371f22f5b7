"""A design together with a bound: how efficient it is proven to be."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays.loss import RIDGE, Loss, information, loss_from
from ..arrays.program import Program
from ..arrays.region import Region
from ..support import stacks
from ..support.checks import Array
from ..support.tolerances import ROUGH_TOLERANCE, SMOOTH_TOLERANCE
from .bound import Bound, fractional_bound, majorant, slopes_at, witness

#: The criterion's tilt, per relative error in the model's matrices.
TILT = 8


class Judged(NamedTuple):
    """Designs with their losses and a bound each."""

    counts: Array
    loss: Loss
    bound: Bound
    steps: Array  # the Newton steps that led to each
    shown: Bound | None = None  # the designs' own bounds, for the sensitivity, where `bound` is another's

    @property
    def gap(self) -> Array:
        """Minus the log of the proven efficiency."""
        gap = self.loss.pooled + self.loss.margin - self.bound.floor
        return np.where(np.isnan(gap), np.inf, gap)


def tolerance(program: Program, singular: Array) -> Array:
    """How far from one the bound of an "optimal" design may be."""
    return np.where(singular | (not program.smooth), ROUGH_TOLERANCE, SMOOTH_TOLERANCE)


def efficiency_bound(program: Program, gap: Array, covariance_rounding: Array | float = 0.0) -> Array:
    """The bound that users see.

    It also allows for the rounding errors in the Jacobian and in Σ. They tilt the criterion, which
    changes a design's efficiency in proportion to its distance from the optimum.
    """
    tilt = TILT * (program.noise + covariance_rounding)
    gap = np.maximum(gap, 0)
    return np.exp(-gap - tilt * np.sqrt(np.expm1(gap)) - tilt**2)


def bound_needed(claim: float, tilt: float) -> float:
    """What must hold for the rounded matrices, for `claim` to hold for the model; the inverse near 1."""
    if claim == 0 or tilt <= 0:
        return claim
    room = -math.log(claim) - tilt * tilt
    return math.exp(-((math.sqrt(room + tilt**2 / 4) - tilt / 2) ** 2)) if room > 0 else 1.0


def judge(program: Program, region: Region, counts: Array, prices: Callable[[Array], Array]) -> Judged:
    """Theorem 1, from the counts and the model alone.

    `prices` proposes multipliers for the rows, given the sensitivity. Any will do, so it need not be trusted.
    """
    found = information(program, counts)
    losses = loss_from(program, found)
    anchor = counts
    if losses.singular.any():
        ridge = RIDGE * np.maximum(counts.sum(axis=1), region.reach.max(axis=1))
        anchor = counts + (ridge * losses.singular)[:, None]
        found = information(program, anchor, regular=True)
    given = witness(program, found)
    line = majorant(program, given)
    multipliers = prices(slopes_at(program, line, anchor, anchor))
    bound = fractional_bound(program, region, given, line, anchor, multipliers)
    return Judged(counts, losses, bound, np.zeros(len(counts), dtype=int))


def better(first: Bound, second: Bound) -> Bound:
    """For each problem, the higher of two bounds."""
    return stacks.choose(second.floor > first.floor, second, first)
