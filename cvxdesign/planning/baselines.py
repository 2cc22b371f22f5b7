"""The plans that a planner would otherwise use: equally many items at equally spaced visits.

A report compares a plan with these. They come from a grid of visits and items, and nothing is proven of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss, on_support
from ..arrays.program import build
from ..constraints import Bounds
from ..design.baselines import evenly, is_allowed, spaced
from ..design.record import design_of
from ..design.statement import Statement, compiled
from ..errors import DesignError
from ..support import checks, linalg
from ..support.checks import Array
from .efficiency import relative_efficiency
from .objectives import objective_of
from .request import PlanSolution, Request, subjects_for

#: Up to so many times, a planner would use them all.
_FEW_TIMES = 12
#: These numbers of visits are tried.
_NUMBERS_OF_VISITS = (*range(1, _FEW_TIMES + 1), 16, 24, 32, 48)
#: For each of them, up to so many numbers of items are tried, evenly on a log scale.
_NUMBERS_OF_ITEMS = 48
#: The largest of these gives a subject this many times the items of the plan itself.
_MOST_ITEMS_FACTOR = 2


class BaselinePlan(NamedTuple):
    """A plan with equally many items at equally spaced visits."""

    times: Array  # of the visits
    items: int  # at each
    subjects: int
    cost: float
    efficiency: float  # relative to the given plan: in precision for a budget, and in cost for a power


def baseline_plans(request: Request, solution: PlanSolution) -> list[BaselinePlan]:
    """The best baseline with all times, if they are few; then the best of all, if that is another one."""
    if solution.simulated is not None:  # the formula judges the others, so it must judge this one too
        solution = solution._replace(subjects=solution.simulated.before)
    with linalg.quiet():
        baselines = _BaselineSearch(request, solution).best_for_each_number_of_visits()
    if not baselines:
        return []
    best = max(reversed(baselines), key=lambda baseline: baseline.efficiency)  # a tie goes to more visits
    with_most_visits = baselines[-1]
    times = len(request.model.times)
    uses_all_of_few_times = times <= _FEW_TIMES and len(with_most_visits.times) == times
    if uses_all_of_few_times and with_most_visits is not best:
        return [with_most_visits, best]
    return [best]


class _BaselineSearch:
    """The grid of baselines for one plan, under the plan's own costs and constraints."""

    def __init__(self, request: Request, solution: PlanSolution) -> None:
        self.request = request
        self.solution = solution
        self.times = request.model.times
        # A plan for a budget brings its loss, with maximin's references.
        self.program = solution.program or build([request.model], [request.criterion])
        limits = [Bounds(upper=checks.MAX_ITEMS), *request.costs.constraints]
        self.problem = compiled(Statement(request.model, None, request.criterion, limits))
        self.allowed_positions = np.flatnonzero(self.problem.region.reach[0, : len(self.times)] >= 1)
        self.objective = objective_of(request)

    def best_for_each_number_of_visits(self) -> list[BaselinePlan]:
        """They are in rising order of the visits. A number without a plan is left out."""
        baselines = []
        for visits in _NUMBERS_OF_VISITS:
            if visits > len(self.allowed_positions):
                break
            baseline = self._best_with(visits)
            if baseline is not None:
                baselines.append(baseline)
        return baselines

    def _best_with(self, visits: int) -> BaselinePlan | None:
        """The best number of items for so many equally spaced visits."""
        positions = self.allowed_positions[spaced(self.times[self.allowed_positions], visits)]
        is_visited = np.isin(np.arange(len(self.times)), positions)
        if is_visited.sum() < visits:  # two visits fell on the same time
            return None
        designs = [evenly(self.problem, items * is_visited) for items in self._numbers_of_items(visits)]
        designs = [design for design in designs if is_allowed(self.problem, design)]
        if not designs:
            return None
        log_losses = loss(*on_support(self.program, np.array(designs))).pooled
        prices = np.array([self.request.costs.price(design) for design in designs])
        scores = np.where(np.isfinite(log_losses), self.objective.score(prices, log_losses), np.inf)
        best = int(scores.argmin())
        if not np.isfinite(scores[best]):
            return None
        try:
            return self._plan_for(designs[best], is_visited)
        except DesignError:  # it cannot fit the curve, or needs more subjects than any study has
            return None

    def _numbers_of_items(self, visits: int) -> Array:
        """The numbers of items at one visit that are tried. They are multiples of the largest step."""
        step = self.problem.region.step[0].max()
        items_of_plan = design_of(self.solution.design)[: len(self.times)].sum()
        most_steps = _MOST_ITEMS_FACTOR * items_of_plan / step
        steps_per_visit = np.geomspace(1, max(most_steps / visits, 1), _NUMBERS_OF_ITEMS)
        return step * np.unique(np.rint(steps_per_visit))

    def _plan_for(self, counts: Array, is_visited: Array) -> BaselinePlan | None:
        """The design with the subjects that it really gets or needs; None if these are too many."""
        request = self.request
        costs = request.costs
        if request.requirement is None:
            subjects = int(self.objective.subjects(costs.price(counts), log_loss=None))
        else:
            subjects = subjects_for(request.model, costs, request.requirement, counts)
        if subjects > costs.enrolment.most:
            return None
        return BaselinePlan(
            times=self.times[is_visited],
            items=int(counts[: len(self.times)].max()),
            subjects=subjects,
            cost=request.cost(counts, subjects),
            efficiency=relative_efficiency(request, self.solution, counts, subjects),
        )
