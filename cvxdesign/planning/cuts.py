"""Plans whose data can be fitted.

A design for one target may skip what other parameters need. A linear curve's target can still be
estimated then, but a non-linear curve cannot be fitted at all. Every design that can fit it has an item
outside any set of times that cannot, and that is a linear constraint. So such constraints are added until
the best plan meets the need, and the search's bound holds for all plans that do.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ..constraints import Bounds, LinearConstraint
from ..design.statement import compiled
from ..support.clock import INTERRUPT, Deadline
from .attempts import ProblemsByPrice
from .objectives import PlanObjective
from .prices import PriceSearch

#: After this many constraints, a sufficient set of times is simply demanded.
_MOST_CUTS = 12
#: A search that may have to be repeated gets one of this many parts of the time.
_PARTS = 4


def fittable_search(
    designs: ProblemsByPrice,
    objective: PlanObjective,
    deadline: Deadline,
    run: Callable[[ProblemsByPrice, PlanObjective, Deadline], PriceSearch],
) -> PriceSearch:
    """`run` among the designs whose data can be fitted. The search's `designs` have the added constraints."""
    fittable = designs.fittable
    least = None
    cuts = 0
    until = deadline.share(_PARTS) if fittable.needs else deadline
    while True:
        search = run(designs, objective, until)
        search.least = search.least if least is None else least
        if search.best is None or not fittable.lost(counts := np.array(search.best.counts)):
            if search.stopped in (None, INTERRUPT) or until.end == deadline.end or deadline.passed():
                return search
            until = deadline
            continue
        fittable.require_possible(designs.costs.limits(objective.ceiling), counts)
        counts = counts[: len(designs.model.times)]  # at the visits
        if (cuts := cuts + 1) > _MOST_CUTS or search.stopped == INTERRUPT or deadline.passed():
            allowed = compiled(designs.at(objective.ceiling)).stated.reach[0, : len(counts)] >= 1
            costs = designs.costs.narrowed(Bounds(lower=fittable.completed(counts, allowed) * 1))
            least = search.least
        else:
            costs = designs.costs.narrowed(LinearConstraint((counts == 0) * 1, lower=1))
        designs = designs._replace(costs=costs)
        objective = dataclasses.replace(objective, costs=costs)
        until = deadline.share(_PARTS)
