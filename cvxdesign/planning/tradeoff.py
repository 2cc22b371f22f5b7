"""The best plans with fewer and more subjects than a given one, for its plot."""

from __future__ import annotations

import contextlib

import numpy as np

from ..arrays.loss import loss
from ..design.record import design_of
from ..errors import DesignError
from ..model.several import Bayesian
from ..study.goals import Requirement
from ..support import linalg
from ..support.checks import Array
from ..support.clock import INTERRUPT, Deadline
from .answers import power_search
from .attempts import Attempt, ProblemsByPrice
from .objectives import MostPrecise, PlanObjective
from .request import PlanSolution, Request, subjects_for

#: The time for the search at one point.
_SECONDS = 1.0
#: There are points at these multiples of the plan's price, and further ones by the cost per subject.
_NEAR = np.array([0.125, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95, 1.15, 1.35])
#: A plan for power also has points at these multiples of its subjects.
_SIZES = np.array([0.8, 0.9, 1.1, 1.25, 1.5, 2, 3])


def alternatives(request: Request, solution: PlanSolution) -> Array:
    """Rows of subjects, items per subject, and efficiency or cost, for this plan and others around it."""
    with linalg.quiet():
        if request.requirement is None:
            return _efficiencies(request, solution)
        return _costs_of_power(request, request.requirement, design_of(solution.design))


def _efficiencies(request: Request, solution: PlanSolution) -> Array:
    """Rows of subjects, items per subject and efficiency relative to the given plan, within its budget."""
    designs = ProblemsByPrice.of(*request[:3])
    objective = MostPrecise(request.costs, request.total or 0)
    designs = designs._replace(program=solution.program or designs.program)
    found = _around(designs, objective, design_of(solution.design), _SECONDS)
    losses = loss(designs.program, found.astype(float)).pooled
    paid = np.array([objective.subjects(objective.costs.price(each), 0) for each in found])
    rows = []
    for size in np.unique(paid[paid >= objective.costs.enrolment.fewest]):
        best = np.where(paid >= size, losses, np.inf).argmin()
        rows.append(
            (
                size,
                objective.costs.points.counts(found[best]).sum(),
                np.exp(losses[0] - losses[best]) * size / solution.subjects,
            )
        )
    return np.array(rows)


def _costs_of_power(request: Request, requirement: Requirement, counts: Array) -> Array:
    """Rows of subjects, items per subject and the least cost at which exactly that many reach the power.

    The best design at one price only suggests a number of subjects. That number is rounded up, so a
    cheaper design may do for it, and each number gets a search of its own.
    """
    designs = ProblemsByPrice.of(*request[:3])
    costs = request.costs
    enrolment = request.costs.enrolment

    def entry(design: Array) -> tuple[float, float, float]:
        items = costs.points.counts(design).sum()
        try:
            return costs.price(design), subjects_for(designs.model, designs.costs, requirement, design), items
        except DesignError:  # more than any study has
            return costs.price(design), np.inf, items

    def cheapest(size: float) -> tuple[float, float, float]:
        return min(each for each in known if each[1] <= size)

    known = [entry(design) for design in _around(designs, PlanObjective(costs), counts, 0)]
    price, own, _ = known[0]
    suggested = np.array([needed for _, needed, _ in known])
    sizes = np.union1d(suggested, np.rint(own * _SIZES / enrolment.step) * enrolment.step)
    # Beyond this, even the cheapest of all designs makes the study cost four times as much.
    most = min(enrolment.most, 4 * own * costs.each(price) / costs.each(costs.cheapest))
    sizes = sizes[(suggested.min() <= sizes) & (sizes <= most)]
    seconds = _SECONDS * (4 if isinstance(designs.model, Bayesian) else 1)  # a mean power has several rounds
    for size in sizes:
        fixed = costs.narrowed()
        fixed.enrolment, fixed.dearest = (
            enrolment._replace(fewest=int(size), most=int(size)),
            cheapest(size)[0],
        )
        search, found = power_search(designs._replace(costs=fixed), requirement, Deadline.after(seconds))
        if search.stopped == INTERRUPT:
            raise KeyboardInterrupt
        known += [entry(np.array(each.counts)) for each in found]
    return np.array([(size, cheapest(size)[2], size * costs.each(cheapest(size)[0])) for size in sizes])


def _around(designs: ProblemsByPrice, objective: PlanObjective, counts: Array, seconds: float) -> Array:
    """`counts`, then designs at lower and higher prices. All can estimate the targets, and fit the curve."""
    costs = objective.costs
    found = [counts]
    own = costs.price(counts)
    wider = (costs.each(own) * np.geomspace(1 / 4, 4, 13) - costs.subject) / costs.unit
    prices = np.floor(np.append(wider, own * _NEAR))
    for price in np.unique(
        np.clip(objective.allowance(np.maximum(prices, 1)), costs.cheapest, objective.ceiling)
    ):
        with contextlib.suppress(DesignError):  # too little money, or time, for any design
            attempt = Attempt(designs, price, Deadline.after(_SECONDS)).run(seconds)
            if attempt.stopped == INTERRUPT:
                raise KeyboardInterrupt
            found += [attempt.counts] * (not designs.fittable.lost(attempt.counts))
    stacked = np.array(found)
    return stacked[np.isfinite(loss(designs.program, stacked.astype(float)).pooled)]
