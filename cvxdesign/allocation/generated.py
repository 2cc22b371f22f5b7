"""Candidates that are too many to list, so that a search must find the good ones.

Let M(n) be the information of one subject on the schedule n. Its gain tr(X'M(n)X) is the sum of x'M(n)x over
the columns x of the witness X. Each term is the information of a model with the single regressor A·x, where A
holds the real model's regressors. So the gain is the information of a model with one parameter, which has a
block for each real block and each x.

The schedule with the largest gain is that model's optimal whole-number design. The ordinary search finds it,
and its tree proves a ceiling on the gains of all schedules.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import Program
from ..criteria.determinant import FULL_DETERMINANT
from ..criteria.pooling import GEOMETRIC_MEAN
from ..model import memory
from ..model.blocks import Blocks
from ..search.exchange import allowed_moves, exchange, moved
from ..search.fractional import relaxation_timer
from ..search.pricing import rough_optimum
from ..search.rounding import allowed_rounding, direct_designs
from ..search.visits import for_search, new_search
from ..solvers.timing import timer_for
from ..support import linalg, stacks
from ..support.checks import Array
from ..support.clock import INTERRUPT, Deadline
from ..support.tolerances import IMPROVEMENT
from .candidates import Candidates, PricedSchedules, PricingEffort, SingleSchedules, no_schedule_error
from .listing import Listing
from .outside_bounds import GainCeilings, ScheduleProof, SingleScheduleFloors
from .reduction import Reduction

# The next three were found by trial. They change the speed, and never what a bound proves.
#: Exchanges start from this many of a pool's schedules, those with the largest gains.
_STARTS = 10
#: Every move of items is tried as long as all the moves together take at most this many numbers.
_MOST_NUMBERS_FOR_MOVES = 3e6
#: The best move is then tried in this many lengths, each twice the one before, to shift large counts quickly.
_MOVE_LENGTHS = 30

#: The blocks of a gain's model are taken to need the memory of this many copies of their factors.
_FACTOR_COPIES = 3


class GainProblem(NamedTuple):
    """One arm's gain as a design problem: the gain is `scale` times the information of `program`."""

    program: Program | None  # None if no schedule gains anything
    scale: float

    def ceiling(self, floor: float) -> float:
        """The ceiling on the gains that follows from a floor on the program's log loss, which is −log M."""
        return self.scale * np.exp(-floor)


class GeneratedCandidates(Candidates):
    """All the schedules that the problem allows. One row of the ceilings or floors covers them together."""

    @functools.cached_property
    def _searchable(self) -> Program:
        """The program of a common schedule, in the form that gives whole-number designs their best bound."""
        return for_search(self.reduction.base, self.reduction.model, self.region)

    def under(self, reduction: Reduction) -> Candidates:
        return GeneratedCandidates(self.question, reduction)

    def first_pool(self, most: int, deadline: Deadline | None = None) -> Array:
        timer = relaxation_timer(self.reduction.base, self.region, deadline)
        relaxation = rough_optimum(self.reduction.base, self.region, timer)
        if timer.cut_short and len(direct := direct_designs(self.region, relaxation)):
            return direct[:1]
        schedule = allowed_rounding(self.region, relaxation)
        if schedule is None:
            raise no_schedule_error(self.question)
        return schedule[None]

    def priced(
        self, directions: Array, pool: Array, thresholds: Array, effort: PricingEffort, deadline: Deadline
    ) -> PricedSchedules:
        arm_count = len(thresholds)
        gainful = [pool[:0]]
        proven_ceilings = [math.nan] * arm_count
        proofs: list[ScheduleProof | None] = [None] * arm_count
        timer = timer_for(self.reduction.base, self.region, deadline)
        for arm, threshold in enumerate(thresholds):
            if timer.out_of_time():  # the crude ceiling serves for the remaining arms
                break
            problem = self.gain_problem(self._searchable, arm, directions)
            if problem.program is None:
                continue
            best_first = np.argsort(-self._gains(arm, directions, pool), kind="stable")
            starts = pool[best_first[:_STARTS]]
            if effort == PricingEffort.EXCHANGES:
                improved = np.array(
                    [
                        self._local_optimum(arm, directions, problem.program, start, deadline)
                        for start in starts
                    ]
                )
            else:
                if effort == PricingEffort.PROOF:
                    arm_deadline = deadline.share(arm_count - arm)
                else:
                    arm_deadline = deadline.root_only()
                best, proof = self._search(problem.program, starts[0], arm_deadline, self.question.gap / 2)
                improved = best[None]
                if proof is not None:
                    proofs[arm] = proof
                    proven_ceilings[arm] = problem.ceiling(proof.tree.floor)
            gainful.append(improved[self._gains(arm, directions, improved) > threshold])

        ceilings = None
        if effort != PricingEffort.EXCHANGES:
            ceilings = self.ceilings(directions, proven_ceilings, tuple(proofs))
        return PricedSchedules(np.vstack(gainful), ceilings)

    def single_schedules(self, deadline: Deadline, gap: float) -> SingleSchedules:
        start = self.first_pool(1, deadline)
        if timer_for(self.reduction.base, self.region, deadline).out_of_time():
            return SingleSchedules(start, None)
        program = self.single_schedule_program(self._searchable)
        best, proof = self._search(program, start[0], deadline, gap)
        floors = None
        # A saved proof for maximin needs references, and those of an allocation are not single schedules.
        if proof is not None and program.pool.smooth:
            floors = SingleScheduleFloors(np.array([proof.tree.floor]), (proof,))
        return SingleSchedules(best[None], floors)

    def single_schedule_program(self, program: Program) -> Program:
        """The program of a common schedule, with the arms in the shares in which they are enrolled."""
        weight = np.tensordot(self.question.shares, self.reduction.block_shares, 1)
        return program._replace(blocks=program.blocks._replace(weight=weight[None]))

    def gain_problem(self, program: Program, arm: int, directions: Array) -> GainProblem:
        """The one-parameter model of the module's docstring, for one arm and the witness `directions`.

        `program` is that of a common schedule, in the form that is to be searched.
        """
        parameters, targets = directions.shape[-2:]
        witness = directions[0]
        if targets > parameters:  # gains depend only on XX', which a square matrix gives with fewer blocks
            witness = linalg.triangle(witness.mT)
        shares = self.reduction.block_shares[arm]
        blocks = program.blocks

        # There is a new block for each of the arm's blocks in each scenario, and each x that is not zero.
        in_arm = (shares != 0)[:, :, None]
        is_nonzero = witness.any(axis=1)[:, None, :]
        scenario, block, x = np.nonzero(in_arm & is_nonzero)
        memory.require(_FACTOR_COPIES * len(block) * math.prod(blocks.shape[-2:]), "Generating schedules")
        regressors = np.einsum("bjp,bp->bj", blocks.regressors[0, scenario, block], witness[scenario, :, x])
        scale = float(linalg.squares(regressors).sum())
        if not scale > 0:
            return GainProblem(None, 0.0)

        origins = zip(scenario.tolist(), block.tolist(), strict=True)
        gain_blocks = Blocks(
            weight=shares[scenario, block],
            regressors=regressors[..., None] / np.sqrt(scale),
            precision=blocks.precision[0, scenario, block],
            nugget=blocks.nugget[0, scenario, block],
            factor=np.array([blocks.factor_of(0, k, b) for k, b in origins]),
        )
        one_parameter = program._replace(
            measure=FULL_DETERMINANT,
            pool=GEOMETRIC_MEAN,
            blocks=stacks.apply(lambda array: array[None, None], gain_blocks),
            targets=np.ones((1, 1, 1, 1)),
            known=np.zeros((1, 1, 0, 1)),
            spare=np.zeros((1, 1, 1)),
            width=np.ones((1, 1), dtype=int),
            weights=np.ones((1, 1)),
            derivative_errors=None,
            stated=None,
            chain=stacks.apply(lambda array: array[0, scenario, block][None, None], program.chain),
        )
        return GainProblem(one_parameter, scale)

    def ceilings(
        self, directions: Array, proven: list[float], searches: tuple[ScheduleProof | None, ...] = ()
    ) -> GainCeilings:
        """The ceilings from what a search has `proven` for each arm, or NaN where it has proven nothing.

        A crude ceiling holds in any case: no gain passes that of the most items at every point at once,
        without correlations between them.
        """
        blocks = self.reduction.base.blocks
        regressors = blocks.regressors[0]
        witness = directions[0]
        # The weighted precision of each point's mean score at its largest count, (arms, K, B, J).
        precision = self.reduction.block_shares[..., None] * blocks.worth(self.region.reach)[0]
        crude = np.einsum("gkbj,kbj->g", precision, linalg.squares(regressors @ witness[:, None]))
        witness_sizes = linalg.squares(witness).sum(axis=-1)
        squared_term_sizes = np.einsum("gkbj,kbj,k->g", precision, linalg.squares(regressors), witness_sizes)
        return GainCeilings(
            directions=directions,
            gains=np.fmin(proven, crude)[None],
            term_size=float(np.sqrt(squared_term_sizes.max())),
            covariance_rounding=0.0,
            searches=searches,
        )

    def _gains(self, arm: int, directions: Array, schedules: Array) -> Array:
        """The gain of each of these schedules in one arm."""
        rows = self.reduction.roots(arm, Listing.of(schedules, self.region.totals)).rows
        return linalg.squares(rows @ directions[0, :, None]).sum(axis=(0, 2))

    def _search(
        self, program: Program, start: Array, deadline: Deadline, gap: float
    ) -> tuple[Array, ScheduleProof | None]:
        """The best schedule that branch and bound finds, and its proof if that can be saved."""
        timer = relaxation_timer(program, self.region, deadline)
        if timer.out_of_time():
            return start, None
        relaxation = rough_optimum(program, self.region, timer) if program.chain is None else start
        search = new_search(program, self.region, start, relaxation, deadline, gap)
        search.run()
        if search.stopped == INTERRUPT:  # a share of the time that runs out need not end the whole search
            deadline.record(INTERRUPT)
        tree = search.tree()
        estimable = np.isfinite(loss(program, search.design[None]).pooled[0])
        if tree is None or not estimable:
            return search.design, None
        proof = ScheduleProof(program=program, region=self.region, design=search.design, tree=tree)
        return search.design, proof

    def _local_optimum(
        self, arm: int, directions: Array, program: Program, schedule: Array, deadline: Deadline
    ) -> Array:
        """The schedule after the best moves of items, until none raises the gain. `program` is the gain's.

        The ordinary exchange ranks the moves before it tries them. With few visits, trying all is quicker.
        """
        region = self.region
        visits = int(np.count_nonzero(schedule)) + 1  # a move can add one
        moves = visits * len(schedule)
        if moves * self.reduction.numbers_per_column(visits) > _MOST_NUMBERS_FOR_MOVES:
            return exchange(program, region, schedule, deadline)
        while not deadline.passed():
            # The schedule itself is the first of its neighbours.
            neighbours = np.vstack([schedule, moved(region, schedule, allowed_moves(region, schedule))])
            neighbours = neighbours[region.allows(neighbours, whole=True)]
            gains = self._gains(arm, directions, neighbours)
            if not gains.max() > gains[0] * (1 + IMPROVEMENT):
                break
            best_move = neighbours[gains.argmax()] - schedule
            along_move = schedule + 2.0 ** np.arange(_MOVE_LENGTHS)[:, None] * best_move
            along_move = along_move[region.allows(along_move, whole=True)]
            schedule = along_move[self._gains(arm, directions, along_move).argmax()]
        return schedule
