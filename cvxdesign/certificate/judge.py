"""A design together with a bound: how efficient it is proven to be.

The *gap* is the log of the design's loss, less the floor that a witness proves for all allowed designs.
The design's efficiency is at least exp(−gap).
"""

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

#: A relative error in the model's matrices is taken to change the slope of the log loss by at most this many
#: times as much. That change is the *tilt*.
TILT = 8


class Judged(NamedTuple):
    """Designs with their losses and a bound each."""

    counts: Array  # (N, J)
    loss: Loss
    bound: Bound
    steps: Array  # (N,): the Newton steps that led to each
    shown: Bound | None = None  # the designs' own bounds, for the sensitivity, where `bound` is another's

    @property
    def gap(self) -> Array:
        """Minus the log of the proven efficiency; infinite where nothing is proven."""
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
    distance = np.sqrt(np.expm1(gap))
    return np.exp(-gap - tilt * distance - tilt**2)


def bound_needed(claim: float, tilt: float) -> float:
    """The efficiency that must hold for the rounded matrices, for `claim` to hold for the model.

    This inverts `efficiency_bound` near 1, where the distance is √gap: it solves the quadratic equation
    gap + tilt·√gap + tilt² = −log(claim) for √gap.
    """
    if claim == 0 or tilt <= 0:
        return claim
    room = -math.log(claim) - tilt * tilt
    if room > 0:
        distance = math.sqrt(room + tilt**2 / 4) - tilt / 2
        return math.exp(-(distance**2))
    return 1.0


def judge(
    program: Program, region: Region, counts: Array, propose_multipliers: Callable[[Array], Array]
) -> Judged:
    """The equivalence theorem's bound for the designs `counts` (N, J), from them and the model alone.

    `propose_multipliers` gets the sensitivity (N, J), and gives multipliers (N, m) for the rows. Any will do,
    so it need not be trusted.
    """
    factored = information(program, counts)
    losses = loss_from(program, factored)
    anchor = counts
    if losses.singular.any():  # a witness needs M⁻¹, so it comes from a regular design close by
        ridge = RIDGE * np.maximum(counts.sum(axis=1), region.reach.max(axis=1))
        anchor = counts + (ridge * losses.singular)[:, None]
        factored = information(program, anchor, regular=True)
    tight_witness = witness(program, factored)
    t = majorant(program, tight_witness)
    multipliers = propose_multipliers(slopes_at(program, t, anchor, anchor))
    bound = fractional_bound(program, region, tight_witness, t, anchor, multipliers)
    return Judged(counts=counts, loss=losses, bound=bound, steps=np.zeros(len(counts), dtype=int))


def better(first: Bound, second: Bound) -> Bound:
    """For each problem, the higher of two bounds."""
    return stacks.choose(second.floor > first.floor, second, first)
