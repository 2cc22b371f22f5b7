"""The best shares of subjects on all the candidates, by column generation.

The ordinary solver finds the best shares on a small pool of schedules. Its witness then gives every candidate
a gain, and those that gain more than the pool's best join the pool. When none does, the equivalence theorem
holds for all candidates, and the same witness is the proof.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss
from ..certificate.judge import Judged, tolerance
from ..errors import NotEstimableError
from ..search.fractional import optimise
from ..solvers import conic
from ..support.checks import Array
from ..support.clock import INTERRUPT, TIME_LIMIT, Deadline
from ..support.progress import progress
from .candidates import Candidates, PricingEffort
from .outside_bounds import GainCeilings
from .pool import PoolProblem, ScheduleCounts, joined
from .question import Question

# These were found by trial.
#: A pool of more schedules than this is cut back before new ones join it.
_LARGE_POOL = 160
#: It keeps the schedules that have subjects, and this many of the next best.
_KEPT_WITHOUT_SUBJECTS = 80
#: The search ends once its gap is this share of the tolerance, which leaves the rest for later charges.
_SHARE_OF_TOLERANCE = 0.8
#: A schedule joins the pool if its gain passes the pool's best by this share of the gap that ends the search.
_SHARE_OF_GAP = 0.1
#: After more than this many rounds in a row without a real improvement, the bound is taken as it is.
_PATIENCE = 60
#: A pool that cannot estimate the targets gets its witness from a design with this share on the ridge.
_RIDGE = 1e-8
#: A schedule joins such a pool if it gains more than this many times as much as the pool's best.
_FILLING_GAIN = 2


class OptimalShares(NamedTuple):
    """The best shares that were found, and what is proven about them."""

    pool_problem: PoolProblem
    judged: Judged  # the shares as a design, with a bound that holds for the pool
    ceilings: GainCeilings  # for all candidates: those with the highest floor

    @property
    def allocation(self) -> ScheduleCounts:
        """The schedules that have subjects, with their shares."""
        return self.pool_problem.allocation_of(self.judged.counts[0]).used()


def optimal_shares(candidates: Candidates, pool: Array, deadline: Deadline, method: str) -> OptimalShares:
    """Generate columns from this pool on. A conic `method` then solves the last pool again."""
    generation = _ColumnGeneration(candidates, pool, deadline)
    with progress("Allocating", "rounds") as bar:
        while True:
            try:
                finished = generation.run_round()
                if finished:
                    break
                bar.set_postfix_str(f"gap {-math.expm1(-generation.gap):.1e}", refresh=False)
                bar.update()
            except KeyboardInterrupt:  # one more round gives the pool its ceilings
                if deadline.stopped == INTERRUPT:
                    raise
                deadline.record(INTERRUPT)
    assert generation.ceilings is not None
    problem = generation.pool_problem
    judged = generation.judged
    if method in conic.FORMULATIONS:
        counts, _ = conic.run(problem.program, problem.region, method, "CLARABEL")
        judged = optimise(problem.program, problem.region, problem.region.settle(counts[None]))
    return OptimalShares(problem, judged, generation.ceilings)


class _ColumnGeneration:
    """A pool with its best shares, and the best ceilings so far with their floor.

    After Ctrl-C the search goes on from this state. So attributes that belong together are set only once all
    their new values are known.
    """

    def __init__(self, candidates: Candidates, pool: Array, deadline: Deadline) -> None:
        self._candidates = candidates
        self._deadline = deadline
        self.pool_problem = _estimable_pool(candidates, pool, deadline)
        self.judged = optimise(self.pool_problem.program, self.pool_problem.region)
        self.ceilings: GainCeilings | None = None
        self._floor = -math.inf
        self._effort = PricingEffort.EXCHANGES
        self._idle_rounds = 0

    @property
    def gap(self) -> float:
        """How far the log loss of the shares may be above that of the best on all candidates."""
        return float(self.judged.loss.pooled[0] + self.judged.loss.margin[0] - self._floor)

    def run_round(self) -> bool:
        """Price the candidates, and take in those that gain. The result says whether the search is over."""
        question = self._candidates.question
        problem = self.pool_problem
        out_of_time = self._deadline.passed()
        optimal_gap = _SHARE_OF_TOLERANCE * tolerance(problem.program, self.judged.loss.singular)[0]
        wanted_gap = max(optimal_gap, question.gap)

        witness = self.judged.bound.witness
        pool_gains = problem.gains(witness)
        best_gains = question.best_gains(pool_gains)
        thresholds = best_gains + _SHARE_OF_GAP * wanted_gap * (question.shares @ best_gains)
        # The last round needs ceilings, and the root gives them soonest.
        effort = PricingEffort.ROOT if out_of_time else self._effort
        priced = self._candidates.priced(witness.directions, problem.pool, thresholds, effort, self._deadline)
        if priced.ceilings is not None:
            self._keep_if_tighter(priced.ceilings)

        nothing_new = problem.includes(priced.schedules)
        exhausted = (nothing_new and effort == PricingEffort.PROOF) or self._idle_rounds > _PATIENCE
        if self.ceilings is not None and (self.gap <= wanted_gap or out_of_time or exhausted):
            if self.gap > wanted_gap and self._deadline.passed():
                self._deadline.record(TIME_LIMIT)
            return True
        if nothing_new:
            self._effort = PricingEffort(min(effort + 1, PricingEffort.PROOF))
        else:
            kept = self._kept_schedules(shortfalls=thresholds - pool_gains)
            self._solve_on(joined(kept, priced.schedules), wanted_gap)
        return False

    def _keep_if_tighter(self, ceilings: GainCeilings) -> None:
        """Any witness gives a true floor, so the best of all rounds counts."""
        floor = ceilings.floor(self._candidates.question, self.pool_problem.program)
        if self.ceilings is None or floor > self._floor:
            self.ceilings = ceilings
            self._floor = floor

    def _kept_schedules(self, shortfalls: Array) -> Array:
        """The pool, cut back if it is large. `shortfalls` (schedules, arms) are lowest for the best gains."""
        pool = self.pool_problem.pool
        if len(pool) <= _LARGE_POOL:
            return pool
        keep = self.pool_problem.by_column(self.judged.counts[0]).max(axis=1) > 0
        others_best_first = np.argsort(np.where(keep, np.inf, shortfalls.min(axis=1)), kind="stable")
        keep[others_best_first[:_KEPT_WITHOUT_SUBJECTS]] = True
        return pool[keep]

    def _solve_on(self, pool: Array, wanted_gap: float) -> None:
        """Go on with this pool and its best shares. The round is idle unless they gain `wanted_gap`."""
        problem = PoolProblem.of(self._candidates, pool)
        judged = optimise(problem.program, problem.region)
        improved = judged.loss.pooled[0] < self.judged.loss.pooled[0] - wanted_gap
        idle_rounds = 0 if improved else self._idle_rounds + 1

        self.pool_problem = problem
        self.judged = judged
        self._effort = PricingEffort.EXCHANGES
        self._idle_rounds = idle_rounds


def _estimable_pool(candidates: Candidates, pool: Array, deadline: Deadline) -> PoolProblem:
    """The pool, with further schedules until it can estimate the targets.

    Under a small ridge, the schedules that tell about what the pool cannot estimate have by far the largest
    gains, so pricing finds them.
    """
    effort = PricingEffort.EXCHANGES
    while True:
        problem = PoolProblem.of(candidates, pool)
        even_shares = problem.region.reach / problem.region.reach.sum()
        if np.isfinite(loss(problem.program, even_shares).pooled[0]):
            return problem
        witness = problem.witness_with_ridge(even_shares[0], _RIDGE)
        thresholds = np.full(candidates.question.arm_count, _FILLING_GAIN * problem.gains(witness).max())
        filling = candidates.priced(witness.directions, pool, thresholds, effort, deadline).schedules
        if not problem.includes(filling):
            pool = joined(pool, filling)
            effort = PricingEffort.EXCHANGES
        elif effort < PricingEffort.PROOF:
            effort = PricingEffort(effort + 1)
        else:
            raise _no_mixture_error(candidates.question)


def _no_mixture_error(question: Question) -> NotEstimableError:
    schedules = "the allowed schedules" if question.offer is None else "these schedules"
    message = (
        f"No mixture of {schedules} can estimate the targets. Add schedules with other times, or choose a "
        "simpler model."
    )
    if question.variances:
        message += " A variance may need two items at a visit, or more visits."
    return NotEstimableError(message)
