"""An allocation with its proof, and the efficiency that follows from it.

The proof has two parts. The ordinary one covers the allocations on a pool of schedules: one bound for shares,
or a tree for whole numbers. The outside bound covers every allocation that uses another schedule. Each part
leaves a gap between the allocation's log loss and its own floor, and the larger gap decides the claim.

Maximin measures each model against its own optimum, its *reference*. That is found on the pool too, so each
reference needs ceilings of its own to show that no other schedules would do much better for its model.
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
from .outside_bounds import COVARIANCE_ROUNDING_FACTOR, GainCeilings, OutsideBound
from .pool import PoolProblem
from .question import PARTS


class Claim(NamedTuple):
    """What is proven of an allocation. `Certificate` explains the fields."""

    efficiency_bound: float
    efficiencies: Array | None = None
    least_favourable: Array | None = None


class AllocationSolution(NamedTuple):
    """An allocation, and all that is needed to check its bound."""

    candidates: Candidates
    pool_problem: PoolProblem
    proof: Proof  # for the pool; it holds the allocation as a design
    outside_bound: OutsideBound  # for all other schedules
    best_log_loss: float  # of the best allocation that was found, which a user's own one need not be
    nodes: int = 0
    reference_ceilings: tuple[GainCeilings, ...] = ()  # for maximin, the ceilings under each model alone
    single_log_loss: float | None = None  # of the best single schedule; None if none is offered to all arms
    stopped: StopReason | None = None

    @property
    def whole(self) -> bool:
        """Whether the counts are whole numbers, of subjects or of parts."""
        return self.proof.tree is not None

    def claim(self) -> Claim:
        """The efficiency that both parts of the proof show together."""
        program = self.proof.program
        judged = self.proof.judged
        references = self.proof.references
        outside = outside_gap(
            self.candidates,
            self.pool_problem,
            whole=self.whole,
            allocation_loss=judged.loss,
            outside_bound=self.outside_bound,
            reference_loss=None if references is None else references.optima.loss,
            reference_ceilings=self.reference_ceilings,
        )
        gap = np.maximum(self.proof.gap, outside.gap) + outside.charge
        for_derivative_errors = np.exp(-allowance(program, judged.counts))
        bound = float(np.nan_to_num(efficiency_bound(program, gap) * for_derivative_errors)[0])
        if references is None:
            return Claim(bound)
        floors = np.minimum(references.optima.bound.floor, outside.reference_floors)
        efficiencies = maximin_efficiencies(judged.loss, references.optima.loss, floors)
        return Claim(bound, efficiencies, least_favourable=np.array(judged.bound.witness.shares[0]))


class OutsideGap(NamedTuple):
    """What the schedules outside the pool, and the reduction to a pool, add to the pool's own proof."""

    gap: float  # to the allocations that use a schedule outside the pool
    charge: float  # on either gap: for rounding in the columns, shares in whole parts, and the references
    reference_floors: Array  # for maximin, each model's least log loss under such allocations


def outside_gap(
    candidates: Candidates,
    pool_problem: PoolProblem,
    *,
    whole: bool,
    allocation_loss: Loss,
    outside_bound: OutsideBound,
    reference_loss: Loss | None,
    reference_ceilings: tuple[GainCeilings, ...],
    error: float = 0.0,
) -> OutsideGap:
    """The second part of an allocation's proof. Loading a saved file repeats it.

    For maximin, `reference_loss` has the loss of each model's own optimum on the pool. `error` is the
    relative error of the regressors and targets, beyond our own rounding.
    """
    question = candidates.question
    program = pool_problem.program
    outside = candidates.outside(pool_problem.pool)
    # Rounding in the columns can lower the allocation's loss, and raise a rival's.
    charge = 2 * COVARIANCE_ROUNDING_FACTOR * pool_problem.covariance_rounding
    if whole and question.subjects is None:
        # The tree covers only whole parts. Rounding any shares up to those takes about one more part for each
        # schedule, which matters most in the smallest arm.
        schedules = question.max_schedules or len(pool_problem.pool)
        charge += 2 * (schedules + 1) / (PARTS * question.shares.min())

    reference_floors = np.empty(len(reference_ceilings))
    if reference_loss is not None:
        program = program._replace(weights=reference_loss.pooled[None])
        in_shares = question._replace(subjects=None)  # references are shares, even for whole subjects
        for k, ceilings in enumerate(reference_ceilings):
            reference_floors[k] = ceilings.floor(in_shares, stacks.take(program.apart(), [k]), outside, error)
        reference_gaps = reference_loss.pooled + reference_loss.margin - reference_floors
        charge += max(0, reference_gaps.max()) + 2 * reference_loss.margin.max()

    floor = outside_bound.floor(question, program, outside, error)
    log_loss, _ = program.pool.combine(allocation_loss.each, program.weights)
    gap = log_loss[0] + allocation_loss.margin[0] - floor
    # NaN proves nothing, and fmin turns it into infinity.
    return OutsideGap(float(np.fmin(gap, np.inf)), float(np.fmin(charge, np.inf)), reference_floors)


def maximin_efficiencies(allocation_loss: Loss, reference_loss: Loss, floors: Array) -> Array:
    """The efficiency under each model: against its reference if that is proven optimal, or else its floor."""
    is_optimal = reference_loss.pooled - floors < ROUGH_TOLERANCE
    return np.exp(np.where(is_optimal, reference_loss.pooled, floors) - allocation_loss.each[0])
