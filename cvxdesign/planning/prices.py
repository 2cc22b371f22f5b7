"""The best design over all prices per subject, and so over all numbers of subjects.

The prices are cut into cells, each with a proven floor on the log loss of the designs in it. A cell is
closed once its floor and its lowest price cannot beat the best plan.
"""

from __future__ import annotations

import bisect
import math
from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import Program
from ..certificate.judge import tolerance
from ..design.statement import compiled
from ..errors import DesignError, InfeasibleError, NotEstimableError, SolverError
from ..support.checks import Array
from ..support.clock import INTERRUPT, TIME_LIMIT, Deadline, StopReason
from ..support.progress import progress
from .attempts import Attempt, Floor, ProblemsByPrice
from .objectives import PlanObjective

_CELLS = 1024  # the open cells are split until there are about this many
_AMPLE = 1e6  # items for one subject
_PATIENCE = (0.5, 4.0, math.inf)  # the seconds for one price, in each round
_BELOW = 1 - 1e-11  # a price that no Budget takes for the same
_CLOSING = 0.75  # cells close at this share of the tolerance, which leaves room for rounding
_CLEARLY = 1e-4  # a root that loses by this much is not searched further
_STALLED, _FAILED = 1.002, 1.1  # how far below a price that ran out of time, or failed, the next one lies


class Candidate(NamedTuple):
    """A design in a plan. Candidates sort best first."""

    score: float
    study_loss: float  # the log loss with all its subjects
    price: float
    subjects: float
    loss: float
    margin: float  # for rounding in `loss`
    tolerance: float
    counts: tuple[float, ...]


def candidate(objective: PlanObjective, program: Program, counts: Array) -> Candidate:
    found = loss(program, np.array([counts], dtype=float))
    price = objective.costs.price(counts)
    pooled = float(found.pooled[0])
    margin = float(found.margin[0])
    score = float(objective.score(price, pooled))
    subjects = float(objective.subjects(price, pooled))
    whole = pooled - math.log(max(subjects, 1))
    allowed = float(tolerance(program, found.singular)[0])
    return Candidate(score, whole, price, subjects, pooled, margin, allowed, tuple(counts.tolist()))


class PriceSearch:
    """One search. `best` is the best plan so far, and no plan scores below `least`, at any time."""

    def __init__(self, designs: ProblemsByPrice, objective: PlanObjective, deadline: Deadline) -> None:
        self.designs = designs
        self.objective = objective
        self.deadline = deadline
        self.found: list[Candidate] = []
        self.best: Candidate | None = None
        self.error: DesignError | None = None  # why the highest price that failed did so
        self.stopped: StopReason | None = None
        # A cell holds the prices above `low` up to `high`. It is `tried` once this round can do no more.
        below = min(
            objective.costs.cheapest - 1, math.nextafter(objective.costs.cheapest, 0)
        )  # prices may pass 2**53
        self.low = np.array([below])
        self.high = np.array([objective.ceiling])
        self.floor = np.array([-np.inf])
        self.tried = np.array([False])
        self._closed = self._cutoff = math.inf  # the least score in the closed cells, and what closes one
        self._solved: list[float] = []
        self._failed = -math.inf
        self._keep(self.low < self.high)
        self.least = float(self._scores().min(initial=np.inf))

    def run(self) -> PriceSearch:
        """Search until no cell is open, or Ctrl-C, or the deadline has passed and there is a plan."""
        try:
            with progress("Planning", "budgets") as bar:
                self._recall()
                for patience in _PATIENCE:
                    self.tried[:] = False
                    improved = True
                    while not (self.tried.all() or self.stopped or self._hopeless()):
                        before = self.best
                        self._refine()
                        if self.tried.all():
                            break
                        self._visit(self._choose(improved), patience)
                        improved = self.best is not before
                        bar.update()
                        grace = 0 if self.best else 1  # a second more, to return something
                        if self.deadline.passed(grace) and len(self.low):
                            self.stopped = self.stopped or TIME_LIMIT
        except KeyboardInterrupt:
            self.stopped = INTERRUPT
        return self

    def _recall(self) -> None:
        """Begin with the designs and floors of earlier searches in the same study."""
        known = self.designs.known()
        if len(known) and len(self.low):
            for counts in known[compiled(self.designs.at(self.objective.ceiling)).stated.allows(known, True)]:
                self._consider(counts)
            self._solved = sorted(each.price for each in self.designs.proven())

    def _consider(self, counts: Array) -> Candidate:
        found = candidate(self.objective, self.designs.program, counts)
        if found.loss < math.inf:
            self.found.append(found)
        if found.score < math.inf and (self.best is None or found < self.best):
            self.best = found
            self._cutoff = found.score - _CLOSING * found.tolerance
        return found

    def _hopeless(self) -> bool:
        """Whether even ample money gave no design that estimates the targets. More would only be slow."""
        costs = self.objective.costs
        ample = self._failed * costs.unit > _AMPLE * (costs.item + costs.visit).max()
        return ample and not self.found and isinstance(self.error, NotEstimableError)

    def _scores(self) -> Array:
        return self.objective.score(self.low + 1, self.floor)

    def _keep(self, cells: Array) -> None:
        self.low, self.high, self.floor, self.tried = (
            column[cells] for column in (self.low, self.high, self.floor, self.tried)
        )

    def _cut(self, prices: Array) -> None:
        """Make each of these prices the top of a cell, if it lies in one."""
        parent = np.minimum(np.searchsorted(self.high, prices), len(self.high) - 1)
        high = np.union1d(self.high, prices[(self.low[parent] < prices) & (prices < self.high[parent])])
        self._keep(np.searchsorted(self.high, high))
        self.low = np.maximum(self.low, np.append(-np.inf, high[:-1]))
        self.high = high

    def _raise(self, proven: Floor) -> None:
        within = self.high <= proven.price
        self.floor[within] = np.fmax(self.floor[within], proven.below(proven.price - self.high[within]))

    def _close(self) -> None:
        """Close the cells that can no longer hold a better plan."""
        scores = self._scores()
        self._closed = min(self._closed, scores[scores >= self._cutoff].min(initial=np.inf))
        self._keep(scores < self._cutoff)
        self.least = float(min(self._closed, scores.min(initial=np.inf)))

    def _refine(self) -> None:
        """Split the open cells. The lower parts of a cell have higher floors by the same proofs."""
        low = self.low[~self.tried]
        high = self.high[~self.tried]
        inner = np.floor(np.geomspace(low + 2, high + 2, _CELLS // len(low) + 1)[1:-1]).ravel() - 2
        self._cut(np.append(inner, self.objective.allowance(low + 1) if len(low) < 4 * _CELLS else []))
        for proven in self.designs.proven():
            self._raise(proven)
        self._close()

    def _choose(self, improved: bool) -> float:
        """The next price, among the open ones between the two solved prices that enclose the lowest score.

        Their top closes the most cells. Their middle finds good plans, and those close cells too.
        """
        gaps = np.searchsorted(self._solved, self.high)
        cell = np.flatnonzero(~self.tried)[self._scores()[~self.tried].argmin()]
        tops = self.high[~self.tried & (gaps == gaps[cell])]
        if (self.best and self.floor[cell] == -np.inf) or not (improved or tops[-1] > 3 * tops[0]):
            return float(tops[-1])
        middle = min(math.sqrt(tops[0] * tops[-1]), 30 * tops[0])
        return float(tops[min(np.searchsorted(tops, middle), len(tops) - 1)])

    def _visit(self, price: float, patience: float) -> None:
        """Solve at this price, and close the cells that can no longer hold a better plan."""
        bisect.insort(self._solved, price)
        try:
            covered = self._solve(price, patience)
        except (InfeasibleError, NotEstimableError) as error:
            self.floor[self.high <= price] = np.inf
            covered = price
            self.error, self._failed = (error, price) if price > self._failed else (self.error, self._failed)
        except SolverError as error:
            self.error, covered = error, price / _FAILED  # its neighbours would fail too
            if self.deadline.passed():
                self.stopped = TIME_LIMIT
        # Go below the allowance for rounding in a Budget, or the same design would come again.
        below = math.floor(min(covered - 1, covered * _BELOW))
        self._cut(np.array([below], dtype=float))
        self.tried |= (below < self.high) & (self.high <= price)
        self._close()

    def _solve(self, price: float, patience: float) -> float:
        """Raise the floors up to `price`, and return the lowest price that needs no solve of its own.

        The root alone comes first, since it is enough far from the best plan.
        """
        # Once there is a plan, a price whose first design is hard to find waits for a later round.
        until = self.deadline.at_most(patience) if self.best else self.deadline
        attempt = Attempt(self.designs, price, until)
        within = self.high <= price
        for allowed in (0.0, patience):
            attempt.run(min(allowed, max(self.deadline.seconds_left(), 0 if self.best else 0.2)))
            found = self._consider(attempt.counts)
            if found.loss == math.inf and not attempt.stopped:
                raise NotEstimableError("No whole-number design can estimate the targets.")
            self._raise(attempt.floor)
            if attempt.stopped == INTERRUPT:
                self.stopped = attempt.stopped
            if self.stopped or not attempt.stopped:
                return min(found.price, price)
            scores = self.objective.score(
                self.low[within][-1] + 1, np.array([self.floor[within][-1], found.loss])
            )
            proven, reached = scores - self._cutoff
            if proven > max(_CLEARLY, reached / 2):
                return price
        return min(found.price, price / _STALLED)
