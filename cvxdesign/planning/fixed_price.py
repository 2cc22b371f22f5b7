"""The best whole-number design up to one price, by the branch and bound of `solve_exact`.

A plan needs many such searches, and for most of them the root's bound is enough. So a search here starts from
a design of an earlier one, and can be run first without any time and then again with some.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import Program
from ..arrays.region import Region
from ..design.statement import compiled
from ..search.fractional import relaxation_timer
from ..search.pricing import rough_optimum
from ..search.visits import for_search, new_search
from ..solvers.timing import timer_for
from ..support.checks import Array
from ..support.clock import Deadline, StopReason
from .floors import LossFloors, floors_of_tree
from .problems import ProblemsByPrice


class FixedPriceOutcome(NamedTuple):
    """The best design that was found, and what the tree proves for its price and all lower ones."""

    counts: Array
    floors: LossFloors
    stopped: StopReason | None


class FixedPriceSearch:
    """The search at one price. `counts` is its best design so far."""

    def __init__(self, problems: ProblemsByPrice, price: float, deadline: Deadline | None = None) -> None:
        """Find a first design.

        InfeasibleError and NotEstimableError prove that none will do, at this price or any lower one.
        SolverError, as when none is found by the deadline, proves nothing.
        """
        self._problems = problems
        self._price = price
        problem = compiled(problems.at(price))
        self._region = problem.stated
        self._deadline = deadline or Deadline()
        self._timer = timer_for(problems.program, self._region, deadline)
        self._program: Program | None = None  # in the form that suits a search, once one is run
        start = _start_from_known_designs(problems, self._region, price)
        if start is None:  # so it is still open whether any design is allowed and estimates the targets
            problem.arrays = problems.program  # this saves building it at each price
            problem.require_estimable(problems.program, problem.region.reach)
        timer = relaxation_timer(problems.program, self._region, deadline)
        self._relaxation = rough_optimum(problems.program, self._region, timer)
        if start is None:
            start = problem.rounded(self._relaxation, deadline, hurried=timer.cut_short)
        self.counts = start

    def is_out_of_time(self) -> bool:
        """Whether the user's time limit, or Ctrl-C, leaves this problem no time for a tree."""
        return self._timer.out_of_time()

    def run(self, seconds: float) -> FixedPriceOutcome:
        """Grow a new tree from the best design so far. With no time, only its root is bounded.

        A large problem that is past the user's time limit gets no tree at all, and so nothing is proven.
        """
        if self.is_out_of_time():
            floors = floors_of_tree(
                None, self._problems.program, self._region, self._problems.costs, self._price
            )
            return self._outcome(floors, self._timer.stopped)
        self._program = self._program or for_search(
            self._problems.program, self._problems.model, self._region
        )
        deadline = self._deadline.part(seconds)
        search = new_search(self._program, self._region, self.counts, self._relaxation, deadline)
        search.run()
        floors = floors_of_tree(search.tree(), self._program, self._region, self._problems.costs, self._price)
        self.counts = search.design
        return self._outcome(floors, search.stopped)

    def _outcome(self, floors: LossFloors, stopped: StopReason | None) -> FixedPriceOutcome:
        self._problems.remember(self.counts, floors)
        return FixedPriceOutcome(self.counts, floors, stopped)


def _start_from_known_designs(problems: ProblemsByPrice, region: Region, price: float) -> Array | None:
    """The best of the known designs, as they are or with their items scaled to this price.

    It is None unless one of them is allowed and estimates the targets.
    """
    costs = problems.costs
    known = problems.known_designs()
    money_for_items = price * costs.unit - (known > 0) @ costs.visit
    factors = money_for_items / (known @ costs.item)
    scaled = np.clip(known * factors[:, None], region.lower, region.reach)
    rounded_down = region.tied(np.floor(scaled / region.step) * region.step)
    starts = np.vstack([known, rounded_down])
    starts = starts[region.allows(starts, whole=True)]
    if not len(starts):
        return None
    log_losses = loss(problems.program, starts).pooled
    return starts[log_losses.argmin()] if np.isfinite(log_losses.min()) else None
