"""The best shares, by column generation.

The ordinary solver finds the best mixture of a pool of schedules. Its witness then prices all candidates, and
those that gain more than the pool's best join it. When none does, the same witness is the proof.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays.loss import information, loss
from ..certificate.bound import witness
from ..certificate.judge import Judged, tolerance
from ..errors import NotEstimableError
from ..search.fractional import optimise
from ..solvers import conic
from ..support.checks import Array
from ..support.clock import INTERRUPT, TIME_LIMIT, Deadline
from ..support.progress import progress
from .candidates import Candidates, Effort
from .outside_bounds import Gains
from .pool import Own, PoolProblem, joined

# These were found by trial.
#: A pool of more schedules than this is cut back to those with subjects, and so many of the next best.
_LARGE, _SPARE = 160, 80
#: The search ends at this share of the tolerance. A schedule joins if it gains the second share of that.
_CLOSED, _JOINS = 0.8, 0.1
#: The ridge's share in a pool that cannot estimate the targets yet.
_RIDGE = 1e-8
#: So often may a pool fail to improve before its bound is taken as it is.
_PATIENCE = 60


class Mixture(NamedTuple):
    table: PoolProblem
    judged: Judged  # its bound holds for the pool
    gains: Gains  # the best ceilings that were found

    @property
    def own(self) -> Own:
        """The schedules that have subjects."""
        return Own(self.table.pool, self.table.by_column(self.judged.counts[0])).used()


def best_mixture(
    candidates: Candidates, pool: Array, deadline: Deadline, share: float, method: str
) -> Mixture:
    """From this pool on, in this share of the time. A conic `method` solves the last pool again."""
    generation = _Generation(candidates, pool, deadline.share(1 / share))
    with progress("Allocating", "rounds") as bar:
        while True:
            try:
                if generation.round():
                    break
                bar.set_postfix_str(f"gap {-math.expm1(-generation.gap):.1e}", refresh=False)
                bar.update()
            except KeyboardInterrupt:  # one more round gives the pool its ceilings
                if deadline.stopped == INTERRUPT:
                    raise
                deadline.record(INTERRUPT)
    table = generation.table
    judged = generation.judged
    gains = generation.best
    assert gains is not None
    if method in conic.FORMULATIONS:
        raw = conic.run(table.program, table.region, method, "CLARABEL")[0]
        judged = optimise(table.program, table.region, table.region.settle(raw[None]))
    return Mixture(table, judged, gains)


class _Generation:
    """A pool with its best shares, and the best ceilings so far with their floor."""

    def __init__(self, candidates: Candidates, pool: Array, deadline: Deadline) -> None:
        self.candidates = candidates
        self.deadline = deadline
        self.table = _estimable(candidates, pool, deadline)
        self.judged = optimise(self.table.program, self.table.region)
        self.best: Gains | None = None
        self.floor = -math.inf
        self.effort = Effort.EXCHANGES
        self.idle = 0

    @property
    def gap(self) -> float:
        return float(self.judged.loss.pooled[0] + self.judged.loss.margin[0] - self.floor)

    def round(self) -> bool:
        """Price the candidates, and take in those that gain. It is true when there is nothing more to do."""
        question = self.candidates.question
        table = self.table
        judged = self.judged
        late = self.deadline.passed()
        wanted = max(_CLOSED * tolerance(table.program, judged.loss.singular)[0], question.gap)
        given = judged.bound.witness
        effort = Effort.ROOT if late else self.effort
        limits = question.limits(gains := table.gains(given))
        limits = limits + _JOINS * wanted * (question.shares @ limits)
        new, found = self.candidates.priced(given.directions, table.pool, limits, effort, self.deadline)
        if found and ((floor := found.floor(question, table.program)) > self.floor or not self.best):
            self.best = found
            self.floor = floor
        stuck = len(joined(table.pool, new)) == len(table.pool)
        if self.best and (
            self.gap <= wanted or late or (stuck and effort == Effort.PROOF) or self.idle > _PATIENCE
        ):
            self.deadline.record(TIME_LIMIT if self.gap > wanted and self.deadline.passed() else None)
            return True
        if stuck:
            self.effort = Effort(min(effort + 1, Effort.PROOF))
            return False
        larger = PoolProblem.of(self.candidates, joined(_cut(table, judged, limits - gains), new))
        # The pool is replaced only once its shares are known, so that Ctrl-C leaves the two in step.
        self.judged = optimise(larger.program, larger.region)
        self.table = larger
        self.effort = Effort.EXCHANGES
        self.idle = 0 if self.judged.loss.pooled[0] < judged.loss.pooled[0] - wanted else self.idle + 1
        return False


def _cut(table: PoolProblem, judged: Judged, deficits: Array) -> Array:
    if len(table.pool) <= _LARGE:
        return table.pool
    keep = table.by_column(judged.counts[0]).max(axis=1) > 0
    keep[np.argsort(np.where(keep, np.inf, deficits.min(axis=1)), kind="stable")[:_SPARE]] = True
    return table.pool[keep]


def _estimable(candidates: Candidates, pool: Array, deadline: Deadline) -> PoolProblem:
    """The pool, with schedules that fill in what it cannot estimate. Under a ridge, those gain most."""
    effort = Effort.EXCHANGES
    while True:
        table = PoolProblem.of(candidates, pool)
        even = table.region.reach / table.region.reach.sum()
        if np.isfinite(loss(table.program, even).pooled[0]):
            return table
        even[0, -1] = _RIDGE
        given = witness(table.program, information(table.program, even, regular=True))
        limits = np.full(table.allowed.shape[1], 2 * table.gains(given).max())
        new = candidates.priced(given.directions, pool, limits, effort, deadline)[0]
        if len(grown := joined(pool, new)) > len(pool):
            pool = grown
            effort = Effort.EXCHANGES
        elif effort < Effort.PROOF:
            effort = Effort(effort + 1)
        else:
            listed = "these schedules" if candidates.question.offer else "the allowed schedules"
            more = (
                " A variance may need two items at a visit, or more visits." * candidates.question.variances
            )
            raise NotEstimableError(
                f"No mixture of {listed} can estimate the targets. Add schedules with other times, or "
                f"choose a simpler model.{more}"
            )
