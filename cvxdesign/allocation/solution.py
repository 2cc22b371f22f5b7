"""An allocation with its proof, and what that proves.

The proof has two parts. The ordinary one covers the allocations on a pool of schedules: one bound for shares,
or a tree for whole subjects. Ceilings cover every allocation that uses another schedule.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.loss import Loss
from ..certificate.allowance import allowance
from ..certificate.judge import efficiency_bound
from ..search.proof import Proof
from ..support import stacks
from ..support.checks import Array
from ..support.clock import StopReason
from ..support.tolerances import ROUGH_TOLERANCE
from .candidates import Candidates
from .outside_bounds import BLURS, Ceilings, Gains
from .pool import PoolProblem
from .question import PARTS


class AllocationSolution(NamedTuple):
    """An allocation, and all that is needed to check its bound."""

    candidates: Candidates
    table: PoolProblem
    proof: Proof  # for the pool
    ceilings: Ceilings
    best: float  # the log loss of the best allocation that was found
    nodes: int = 0
    references: tuple[Gains, ...] = ()  # for maximin, the ceilings under each model alone
    single: float | None = None  # the log loss of the best single schedule, if any is offered to all arms
    stopped: StopReason | None = None

    @property
    def whole(self) -> bool:
        return self.proof.tree is not None

    def claim(self) -> Claim:
        program, _, judged, references, _ = self.proof
        own = references and references.optima.loss
        beyond = beyond_pool(
            self.candidates, self.table, self.whole, judged.loss, self.ceilings, own, self.references
        )
        gap = np.maximum(self.proof.gap, beyond.gap) + beyond.charge
        bound = np.nan_to_num(efficiency_bound(program, gap) * np.exp(-allowance(program, judged.counts)))
        if references is None:
            return Claim(float(bound[0]))
        floors = np.minimum(references.optima.bound.floor, beyond.floors)
        efficiencies = efficiencies_of(judged.loss, references.optima.loss, floors)
        return Claim(float(bound[0]), efficiencies, np.array(judged.bound.witness.shares[0]))


class Claim(NamedTuple):
    """As in a `Certificate`."""

    efficiency_bound: float
    efficiencies: Array | None = None
    least_favourable: Array | None = None


class Beyond(NamedTuple):
    """What the ceilings add to the pool's proof."""

    gap: float  # to the allocations that use a schedule outside the pool
    charge: float  # on any gap: for rounding in the columns, shares in whole parts, and maximin's references
    floors: Array  # for maximin, each model's own under such allocations


def beyond_pool(
    candidates: Candidates,
    table: PoolProblem,
    whole: bool,
    found: Loss,
    ceilings: Ceilings,
    own: Loss | None,
    references: tuple[Gains, ...],
    error: float = 0.0,
) -> Beyond:
    """For an allocation with the loss `found`, where maximin measures against the losses `own`."""
    question = candidates.question
    program = table.program
    outside = candidates.outside(table.pool)
    charge = 2 * BLURS * table.covariance_rounding
    floors = np.empty(len(references))
    if whole and question.subjects is None:  # any shares are below some whole parts with about that many more
        charge += 2 * ((question.max_schedules or len(table.pool)) + 1) / (PARTS * question.shares.min())
    if own is not None:
        program = program._replace(weights=own.pooled[None])
        in_shares = question._replace(subjects=None)
        for k, each in enumerate(references):
            floors[k] = each.floor(in_shares, stacks.take(program.apart(), [k]), outside, error)
        charge += max(0, (own.pooled + own.margin - floors).max()) + 2 * own.margin.max()
    floor = ceilings.floor(question, program, outside, error)
    gap = program.pool.combine(found.each, program.weights)[0][0] + found.margin[0] - floor
    return Beyond(float(np.fmin(gap, np.inf)), float(np.fmin(charge, np.inf)), floors)  # NaN proves nothing


def efficiencies_of(found: Loss, own: Loss, floors: Array) -> Array:
    """For maximin: against each model's own optimum, or against its floor where that is not proven."""
    return np.exp(np.where(own.pooled - floors < ROUGH_TOLERANCE, own.pooled, floors) - found.each[0])
