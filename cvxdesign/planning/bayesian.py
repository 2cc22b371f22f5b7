"""The cheapest plan for a mean power, which is not a function of the mean variance.

Near a plan, the mean power changes as a mean variance does whose weights are the powers' slopes. So the
search is repeated with such weights, and every design that it meets is judged by its true mean power.
The bound is separate: it grants each model its own best fractional design.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ..arrays.loss import loss
from ..design.statement import compiled
from ..errors import DesignError
from ..model.several import scenarios_of
from ..search.fractional import optimise
from ..study.goals import Requirement
from ..study.power import subjects_by_z_test
from ..study.precision import target_variances
from ..support.checks import Array
from ..support.clock import INTERRUPT, Deadline
from .attempts import ProblemsByPrice, floors, rates
from .objectives import Cheapest, cheapest_by_z_test
from .prices import Candidate, PriceSearch

_ROUNDS = 3
_BUDGETS = 16  # at which the bound solves every model
_FLOORS = 2e5  # that the bound keeps, over all models and cells
_FLAT = 1e-9  # the least weight of a model whose power no longer changes
_LOG_RANGE = 600  # of floats
_CAUTIOUS = 1 - 1e-7  # for the rounding in the subjects that a floor needs


def mean_power_search(designs: ProblemsByPrice, requirement: Requirement, deadline: Deadline) -> PriceSearch:
    """A finished search, whose `best` and `least` are those for the mean power."""
    costs = designs.costs
    program = designs.program
    test = requirement.test
    _, prior = scenarios_of(designs.model)
    rounded = Cheapest(costs, 1.0)  # with the log of the subjects that are needed as the loss
    objective = cheapest_by_z_test(designs.model, costs, requirement)
    weighted = designs
    stopped = None
    found: list[Candidate] = []
    for done in range(_ROUNDS):
        search = PriceSearch(weighted, objective, deadline.share(_ROUNDS + 1 - done)).run()
        stopped = search.stopped or stopped
        before = min(found, default=None)
        for each in search.found:
            variances = np.exp(loss(program, np.array([each.counts], dtype=float)).each[0])
            needed = math.log(subjects_by_z_test(designs.model, requirement, variances))
            found.append(each._replace(score=float(rounded.score(each.price, needed)), study_loss=needed))
        best = min(found, default=None)
        if best is None or best == before or stopped == INTERRUPT:
            break
        variances = target_variances(designs.model, np.array(best.counts), requirement.target)
        shifts = abs(requirement.goal.distance) * np.sqrt(math.exp(best.study_loss) / variances)
        near, far = (np.exp(-((shifts + side * test.critical) ** 2) / 2) for side in (-1, 1))
        steepness = near - (test.sides - 1) * far
        weights = prior * np.maximum(steepness * shifts, _FLAT) / variances
        weighted = designs._replace(program=program._replace(weights=weights[None] / weights.sum()))
        objective = Cheapest(costs, math.exp(best.study_loss) * weights.sum() / (weights @ variances))
    search.designs = designs
    search.stopped = stopped
    search.best = None
    if best is not None:
        search.best = best if best.score < math.inf else None
        search.least = _least(designs, requirement, best)
    return search


def _least(designs: ProblemsByPrice, requirement: Requirement, best: Candidate) -> float:
    """The floor on the log of the cost, over cells of all the prices that could beat `best`."""
    costs = designs.costs
    _, prior = scenarios_of(designs.model)
    top = min(costs.dearest, np.ceil(math.exp(best.score) / costs.enrolment.fewest / costs.unit))
    cells = int(np.clip(_FLOORS // len(prior), 64, 4096))
    high = np.unique(np.append(np.floor(np.geomspace(costs.cheapest + 1, top + 1, cells)) - 1, top))
    high = high[high >= costs.cheapest]
    proven: Array = np.full((len(high), len(prior)), -np.inf)
    near = np.minimum(np.ceil(best.price * np.geomspace(0.6, 3, _BUDGETS // 2)), top)
    for price in np.union1d(high[:: -max(1, 2 * len(high) // _BUDGETS)], near).tolist():
        with contextlib.suppress(DesignError):
            problem = compiled(designs.at(price))
            within = high <= price
            program = designs.program.apart()
            bound = optimise(program, problem.region).bound
            own = floors(bound.floor, rates(problem, costs, program, bound), price - high[within])
            proven[within] = np.fmax(proven[within], own)
    needed = (
        subjects_by_z_test(designs.model, requirement, np.exp(np.clip(proven, -_LOG_RANGE, _LOG_RANGE)))
        * _CAUTIOUS
    )
    return float(Cheapest(costs, 1.0).score(np.append(costs.cheapest, high[:-1] + 1), np.log(needed)).min())
