"""The plans that a planner would otherwise use: equally many items at equally spaced visits."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss, on_support
from ..constraints import Bounds
from ..design.baselines import evenly, is_allowed, spaced
from ..design.record import design_of
from ..design.statement import Statement, compiled
from ..errors import DesignError
from ..support import checks, linalg
from ..support.checks import Array
from .answers import relative_efficiency
from .attempts import ProblemsByPrice
from .objectives import MostPrecise, cheapest_by_z_test
from .request import PlanSolution, Request, subjects_for

#: Up to so many times, a planner would use them all.
_FEW = 12
#: These numbers of visits are tried, and so many numbers of items for each, up to twice the plan's total.
_VISITS, _AMOUNTS = (*range(1, _FEW + 1), 16, 24, 32, 48), 48


class BaselinePlan(NamedTuple):
    times: Array  # of the visits
    items: int  # at each
    subjects: int
    cost: float
    efficiency: float  # relative to the given plan: in precision for a budget, and in cost for a power


def baseline_plans(request: Request, solution: PlanSolution) -> list[BaselinePlan]:
    """The best that is found with all times, if they are few; then the best with any number of visits."""
    if solution.simulated:  # the formula judges the others, so it must judge this one too
        solution = solution._replace(subjects=solution.simulated.before)
    with linalg.quiet():
        found = list(_for_each_number_of_visits(request, solution))
    count = len(request.model.times)
    everywhere = [each for each in found if len(each.times) == count <= _FEW]
    best = max(reversed(found), key=lambda each: each.efficiency, default=None)
    return everywhere + ([best] if best and not any(best is each for each in everywhere) else [])


def _for_each_number_of_visits(request: Request, solution: PlanSolution) -> Iterator[BaselinePlan]:
    model, criterion, costs, total, requirement = request
    designs = ProblemsByPrice.of(model, criterion, costs)
    times = model.times
    problem = compiled(
        Statement(model, None, criterion, [Bounds(upper=checks.MAX_ITEMS), *costs.constraints])
    )
    open_ = np.flatnonzero(problem.region.reach[0, : len(times)] >= 1)
    step = problem.region.step[0].max()
    objective = (
        cheapest_by_z_test(model, costs, requirement) if requirement else MostPrecise(costs, total or 0)
    )
    most = 2 * design_of(solution.design)[: len(times)].sum() / step
    for visits in (each for each in _VISITS if each <= len(open_)):
        used = np.isin(np.arange(len(times)), open_[spaced(times[open_], visits)])
        amounts = step * np.unique(np.rint(np.geomspace(1, max(most / visits, 1), _AMOUNTS)))
        allowed = [
            design for items in amounts if is_allowed(problem, design := evenly(problem, items * used))
        ]
        if not allowed or used.sum() < visits:
            continue
        losses = loss(*on_support(solution.program or designs.program, np.array(allowed))).pooled
        prices = np.array([costs.price(design) for design in allowed])
        scores = np.where(np.isfinite(losses), objective.score(prices, losses), np.inf)
        if np.isfinite(scores[best := int(scores.argmin())]):
            counts = allowed[best]
            with contextlib.suppress(DesignError):  # it cannot fit the curve
                subjects = (
                    subjects_for(designs.model, designs.costs, requirement, counts)
                    if requirement
                    else int(objective.subjects(prices[best], 0))
                )
                if subjects <= costs.enrolment.most:
                    relative = relative_efficiency(request, solution, counts, subjects)
                    items = int(counts[: len(times)].max())
                    yield BaselinePlan(times[used], items, subjects, request.cost(counts, subjects), relative)
