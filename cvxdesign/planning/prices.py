"""The best design over all prices, and so over all numbers of subjects.

This is branch and bound on the price. The prices are cut into cells, each with a proven floor on the log loss
of its designs. That floor and the cell's lowest price give a floor on the score of its plans, and the cell is
closed once this cannot beat the best plan. A search at one price supplies a design, and raises the floors of
all cells up to that price. At any moment, no plan scores below the lowest of these floors over all cells,
open or closed. "The planning bound" in docs/theory.md has the derivation.

Which price comes next, and how much time it gets, decides only how fast the cells close.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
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
from .cells import PriceCells
from .fixed_price import FixedPriceSearch
from .objectives import PlanObjective
from .problems import ProblemsByPrice

#: The search makes one round for each of these, and gives one price so many seconds. The early rounds keep
#: a hard price from using up the time before the easy ones have been tried.
_SECONDS_BY_ROUND = (0.5, 4.0, math.inf)
#: A search without any plan goes on for so many seconds after its deadline, in order to return something.
_GRACE_SECONDS = 1
#: Until there is a plan, a tree gets at least so many seconds, for the same reason.
_LEAST_TREE_SECONDS = 0.2

#: The cells that are still to be tried are split until there are about this many.
_CELLS = 1024
#: Below this many, each is also split where a budget loses a subject.
_MOST_CELLS = 4 * _CELLS
#: Cells are split on a log scale. Prices are shifted by this for it, since a cell's `low` may be −1.
_LOG_SHIFT = 2
#: A cell closes once it cannot beat the best plan by this share of the tolerance. The rest is for rounding.
_CLOSING_SHARE = 0.75

#: A range of prices is wide if its top is this many times its bottom. It is then tried in the middle.
_WIDE_RANGE = 3
#: That middle is at most this many times the bottom, since the top may be the price of millions of items.
_LARGEST_STEP = 30
#: A tree is left unfinished only if its cell's scores are proven to pass the best one by more than this.
_CLEAR_EXCESS = 1e-4
#: That excess must also be more than this share of the most that a finished tree could prove.
_CLEAR_SHARE = 0.5
#: After a price has run out of time, the round skips the prices down to it over this factor.
_SKIP_AFTER_TIMEOUT = 1.002
#: After a solver has failed, the round skips down by this factor, since the neighbours would fail too.
_SKIP_AFTER_FAILURE = 1.1
#: The next price is at most this share of a finished one. A `Budget` allows for rounding, and would let the
#: same design through again at a price that is closer.
_DISTINCTLY_BELOW = 1 - 1e-11
#: The search gives up if the money for this many items and visits buys no design that estimates the targets.
_AMPLE_ITEMS = 1e6


class Candidate(NamedTuple):
    """A design with the plan that it gives. The fields are ordered so that the best one sorts first."""

    score: float
    log_study_loss: float  # with all the subjects; among equally cheap plans, it picks the most precise
    price: float
    subjects: float
    log_loss: float  # per subject
    margin: float  # for the rounding error in `log_loss`
    tolerance: float  # how far from 1 the bound may be, if this plan is to be called optimal
    counts: tuple[float, ...]

    @classmethod
    def of(cls, objective: PlanObjective, program: Program, counts: Array) -> Candidate:
        losses = loss(program, np.array([counts], dtype=float))
        log_loss = float(losses.pooled[0])
        price = objective.costs.price(counts)
        subjects = float(objective.subjects(price, log_loss))
        return cls(
            score=float(objective.score(price, log_loss)),
            log_study_loss=log_loss - math.log(max(subjects, 1)),
            price=price,
            subjects=subjects,
            log_loss=log_loss,
            margin=float(losses.margin[0]),
            tolerance=float(tolerance(program, losses.singular)[0]),
            counts=tuple(counts.tolist()),
        )

    @property
    def cutoff(self) -> float:
        """A rival is no better than this plan, to its tolerance, if the rival's score reaches this."""
        return self.score - _CLOSING_SHARE * self.tolerance

    @property
    def design(self) -> Array:
        """The counts as an array, (points,)."""
        return np.array(self.counts)


class PriceOutcome(NamedTuple):
    """What a search over the prices has found and proven."""

    problems: ProblemsByPrice
    objective: PlanObjective
    best: Candidate | None
    #: All designs that were found and estimate the targets, even if no allowed number of subjects suits them.
    candidates: list[Candidate]
    #: No plan scores below this, even if the search was stopped.
    score_floor: float
    stopped: StopReason | None
    #: Why the highest price without a design had none, or a later failure of a solver.
    error: DesignError | None


def search_prices(problems: ProblemsByPrice, objective: PlanObjective, deadline: Deadline) -> PriceOutcome:
    """Search until no cell is open, the deadline has passed, or the user presses Ctrl-C."""
    return _PriceSearch(problems, objective, deadline).run()


class _PriceSearch:
    """The state of one search. Ctrl-C may end it at any line, so what it claims must always be true."""

    def __init__(self, problems: ProblemsByPrice, objective: PlanObjective, deadline: Deadline) -> None:
        self.problems = problems
        self.objective = objective
        self.deadline = deadline
        self.best: Candidate | None = None
        self.candidates: list[Candidate] = []
        self.stopped: StopReason | None = None
        self.error: DesignError | None = None
        # These are the open cells. Of the closed ones, only the lowest floor on the score is kept.
        self.cells = PriceCells.covering(objective.costs.lowest_price, objective.highest_price)
        self.rival_cutoff = math.inf
        head_start = problems.head_start
        if head_start is not None and head_start.program is problems.program:
            self.cells = head_start.cells.up_to(objective.highest_price)
            self.rival_cutoff = head_start.cutoff
        self.score_floor = float(self.cells.score_floors(objective).min(initial=np.inf))
        self.closed_score_floor = math.inf
        self.searched_prices: list[float] = []  # in rising order
        self.highest_price_without_design = -math.inf
        self.grace: Deadline | None = None  # it begins when the time is found to have run out

    def run(self) -> PriceOutcome:
        self.deadline.despite_interrupt(self._run_rounds)
        return PriceOutcome(
            problems=self.problems,
            objective=self.objective,
            best=self.best,
            candidates=self.candidates,
            score_floor=self.score_floor,
            stopped=self.stopped,
            error=self.error,
        )

    def _run_rounds(self) -> None:
        """After Ctrl-C this is called again, and then only makes sure that there is a plan."""
        if self.best is not None:
            self.stopped = INTERRUPT
            return
        with progress("Planning", "budgets") as bar:
            self._recall_earlier_searches()
            for seconds in _SECONDS_BY_ROUND:
                self._run_round(seconds, bar.update)
        if self.deadline.stopped == INTERRUPT:
            self.stopped = INTERRUPT

    def _is_out_of_time(self) -> bool:
        """Whether the search must end. Without any plan it goes on for a moment, even after Ctrl-C."""
        if not self.deadline.passed():
            return False
        if self.best is not None:
            return True
        self.grace = self.grace or Deadline.after(_GRACE_SECONDS)
        return self.grace.passed()

    def _recall_earlier_searches(self) -> None:
        """Begin with the designs that other searches in the same study have found, and with their prices."""
        known = self.problems.known_designs()
        if not len(known) or self.cells.is_empty:
            return
        region = compiled(self.problems.at(self.objective.highest_price)).stated
        for counts in known[region.allows(known, whole=True)]:
            self._consider(counts)
        self.searched_prices = sorted(floors.price for floors in self.problems.known_floors())

    def _run_round(self, seconds: float, count_price: Callable[[], object]) -> None:
        """Try prices, each for so many seconds, until every open cell has been tried."""
        self.cells = self.cells.with_none_tried()
        improved = True
        while not (self.cells.tried.all() or self.stopped or self._is_hopeless()):
            self._refine_cells()
            if self.cells.tried.all():
                return
            previous_best = self.best
            self._try_price(self._next_price(improved), seconds)
            improved = self.best is not previous_best
            count_price()
            if self._is_out_of_time() and not self.cells.is_empty and self.stopped is None:
                self.stopped = TIME_LIMIT

    def _is_hopeless(self) -> bool:
        """Whether even ample money gave no design that estimates the targets. More would only be slow."""
        costs = self.objective.costs
        ample_money = _AMPLE_ITEMS * (costs.item + costs.visit).max()
        was_ample = self.highest_price_without_design * costs.unit > ample_money
        return was_ample and not self.candidates and isinstance(self.error, NotEstimableError)

    def _consider(self, counts: Array) -> Candidate:
        """Score a design, and keep it as the best if it is."""
        candidate = Candidate.of(self.objective, self.problems.program, counts)
        if candidate.log_loss < math.inf:
            self.candidates.append(candidate)
        if candidate.score < math.inf and (self.best is None or candidate < self.best):
            self.best = candidate
        return candidate

    @property
    def _cutoff(self) -> float:
        """A cell closes when the floor on its scores reaches this."""
        if self.best is None:
            return self.rival_cutoff
        return min(self.best.cutoff, self.rival_cutoff)

    def _close_cells(self) -> None:
        """Close the cells that can no longer hold a better plan, and bring `score_floor` up to date."""
        score_floors = self.cells.score_floors(self.objective)
        newly_closed = score_floors[score_floors >= self._cutoff]
        closed_score_floor = min(self.closed_score_floor, newly_closed.min(initial=np.inf))
        score_floor = float(min(closed_score_floor, score_floors.min(initial=np.inf)))
        open_cells = self.cells.select(score_floors < self._cutoff)
        self.closed_score_floor = closed_score_floor
        self.cells = open_cells
        self.score_floor = score_floor

    def _refine_cells(self) -> None:
        """Split the untried cells, and close what can be closed without a new search.

        A cell's lower part gets a higher floor from the same proofs. Its upper part has a higher price.
        """
        untried = self.cells.select(~self.cells.tried)
        parts = max(_CELLS // len(untried.low), 1)
        edges = np.geomspace(untried.low + _LOG_SHIFT, untried.high + _LOG_SHIFT, parts + 1)
        split_prices = np.floor(edges[1:-1]).ravel() - _LOG_SHIFT
        if len(untried.low) < _MOST_CELLS:
            split_prices = np.append(split_prices, self.objective.affordable_price(untried.low + 1))
        cells = self.cells.split_at(split_prices)
        for floors in self.problems.known_floors():
            cells = cells.raised_by(floors)
        self.cells = cells
        self._close_cells()

    def _next_price(self, improved: bool) -> float:
        """The top of an untried cell. `improved` says whether the last price gave a better plan.

        The searched prices cut the cells into ranges, and we take the range with the most promising cell. A
        search at its top raises the floors of all its cells. One in its middle is more likely to find a good
        plan, and that closes cells too.
        """
        untried = self.cells.select(~self.cells.tried)
        most_promising = untried.score_floors(self.objective).argmin()
        range_of_cell = np.searchsorted(self.searched_prices, untried.high)
        prices = untried.high[range_of_cell == range_of_cell[most_promising]]
        bottom = prices[0]
        top = prices[-1]
        lacks_floor = self.best is not None and untried.floor[most_promising] == -np.inf
        may_find_better_plan = improved or top > _WIDE_RANGE * bottom
        if lacks_floor or not may_find_better_plan:
            return float(top)
        middle = min(math.sqrt(bottom * top), _LARGEST_STEP * bottom)
        nearest_above = min(np.searchsorted(prices, middle), len(prices) - 1)
        return float(prices[nearest_above])

    def _try_price(self, price: float, seconds: float) -> None:
        """Search at this price, mark the prices that this round is done with, and close cells."""
        bisect.insort(self.searched_prices, price)
        try:
            lowest_done = self._search_at(price, seconds)
        except (InfeasibleError, NotEstimableError) as error:
            lowest_done = price
            self.cells = self.cells.without_designs_up_to(price)
            if price > self.highest_price_without_design:
                self.error = error
                self.highest_price_without_design = price
        except SolverError as error:
            lowest_done = price / _SKIP_AFTER_FAILURE
            self.error = error
            if self.deadline.passed():
                self.stopped = TIME_LIMIT
        next_below = math.floor(min(lowest_done - 1, lowest_done * _DISTINCTLY_BELOW))
        self.cells = self.cells.tried_between(next_below, price)
        self._close_cells()

    def _search_at(self, price: float, seconds: float) -> float:
        """Raise the floors up to this price, and return the lowest price that needs no search of its own.

        The root alone comes first, since far from the best plan its bound is enough.
        """
        # Once there is a plan, a price whose first design is hard to find waits for a later round.
        start_deadline = self.deadline if self.best is None else self.deadline.at_most(seconds)
        search = FixedPriceSearch(self.problems, price, start_deadline)
        for tree_seconds in (0.0, seconds):
            least_seconds = _LEAST_TREE_SECONDS if self.best is None else 0
            seconds_left = max(self.deadline.seconds_left(), least_seconds)
            outcome = search.run(min(tree_seconds, seconds_left))
            candidate = self._consider(outcome.counts)
            is_proven = outcome.stopped is None
            if is_proven and candidate.log_loss == math.inf:
                raise NotEstimableError("No whole-number design can estimate the targets.")
            self.cells = self.cells.raised_by(outcome.floors)
            if outcome.stopped == INTERRUPT:
                self.deadline.record(INTERRUPT)
            if is_proven or search.is_out_of_time():
                # The best design up to this price is also the best up to any price that pays for it.
                return min(candidate.price, price)
            if self._is_clearly_beaten(price, candidate):
                return price
        return min(candidate.price, price / _SKIP_AFTER_TIMEOUT)

    def _is_clearly_beaten(self, price: float, candidate: Candidate) -> bool:
        """Whether the cell that ends at this price is so far behind that a finished tree would add little.

        No tree can raise the cell's floor above the loss of `candidate`, which is a design within the price.
        """
        cell = np.flatnonzero(self.cells.high <= price)[-1]
        log_losses = np.array([self.cells.floor[cell], candidate.log_loss])
        scores = self.objective.score(self.cells.low[cell] + 1, log_losses)
        proven_excess, largest_excess = scores - self._cutoff
        return proven_excess > max(_CLEAR_EXCESS, largest_excess * _CLEAR_SHARE)
