"""The best plan among those whose data can be fitted, by cutting planes.

If a set of times cannot fit a non-linear curve, no subset can. So every design that can fit it has an item at
some other time, and that is a linear constraint: a *cut*. While the best plan cannot fit the curve, we add
the cut for its times and search again. No cut removes a plan that can be fitted, so each search's floor on
the score holds for all such plans.

If that takes too long, we demand a sufficient set of times instead. This may remove better plans, so the
floor stays that of the last search before it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from ..constraints import Bounds, Constraint, LinearConstraint
from ..design.statement import compiled
from ..support.checks import Array
from ..support.clock import INTERRUPT, Deadline
from .objectives import PlanObjective
from .prices import PriceOutcome, search_prices
from .problems import ProblemsByPrice

#: After this many cuts, a sufficient set of times is demanded.
_MOST_CUTS = 12
#: A search that may have to be repeated gets one of this many parts of the time that is left.
_TIME_PARTS = 4


def search_fittable(
    problems: ProblemsByPrice,
    objective: PlanObjective,
    deadline: Deadline,
    search: Callable[[ProblemsByPrice, PlanObjective, Deadline], PriceOutcome] = search_prices,
) -> PriceOutcome:
    """Repeat `search` until its best plan can be fitted. The outcome's problems include the cuts."""
    fittable = problems.fittable
    cuts = 0
    last_valid_floor = None  # it is set once times are demanded
    search_deadline = deadline if fittable.allows_all else deadline.share(_TIME_PARTS)
    while True:
        outcome = search(problems, objective, search_deadline)
        if last_valid_floor is not None:
            outcome = outcome._replace(score_floor=last_valid_floor)

        if outcome.best is None or fittable.allows(outcome.best.design):
            had_all_the_time = search_deadline.end == deadline.end
            if outcome.stopped in (None, INTERRUPT) or had_all_the_time or deadline.passed():
                return outcome
            search_deadline = deadline  # no cut is called for, so the time that was held back is free
            continue

        counts = outcome.best.design
        fittable.require_enough_visits(problems.costs.limits(objective.highest_price), counts)
        visited = counts[: len(problems.model.times)] > 0
        cuts += 1
        if cuts > _MOST_CUTS or outcome.stopped == INTERRUPT or deadline.passed():
            constraint = _demand_sufficient_times(problems, objective, visited)
            last_valid_floor = outcome.score_floor
        else:
            constraint = _cut(visited)
        costs = problems.costs.with_constraint(constraint)
        problems = problems._replace(costs=costs)
        objective = dataclasses.replace(objective, costs=costs)
        search_deadline = deadline.share(_TIME_PARTS)


def _cut(visited: Array) -> Constraint:
    """At least one item at a time outside this mask."""
    return LinearConstraint((~visited).astype(int), lower=1)


def _demand_sufficient_times(
    problems: ProblemsByPrice, objective: PlanObjective, visited: Array
) -> Constraint:
    """An item at each time in this mask, and at enough further times to fit the curve."""
    region = compiled(problems.at(objective.highest_price)).stated
    allowed = region.reach[0, : len(visited)] >= 1
    return Bounds(lower=problems.fittable.sufficient_visits(visited, allowed).astype(int))
