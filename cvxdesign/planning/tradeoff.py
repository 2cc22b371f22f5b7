"""The best plans with fewer and more subjects than a given one, for its plot.

They come from short searches, so each is a plan that can be run, but none is proven best.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss
from ..design.record import design_of
from ..errors import DesignError
from ..model.several import Bayesian
from ..study.requirements import AnyRequirement
from ..support import linalg
from ..support.checks import Array
from ..support.clock import INTERRUPT, Deadline
from .costs import Costs
from .fixed_price import FixedPriceSearch
from .for_power import shortlist_for_power
from .objectives import MostPrecise, PlanObjective, cheapest_by_z_test
from .problems import ProblemsByPrice
from .request import PlanSolution, Request, subjects_for

#: The search for one alternative gets so many seconds.
_SECONDS = 1.0
#: Under a Bayesian model it gets this many times as long, since a mean power takes several searches.
_BAYESIAN_TIME_FACTOR = 4
#: Designs are found at these multiples of the plan's cost per subject.
_COST_MULTIPLES = np.geomspace(1 / 4, 4, 13)
#: They are also found at these multiples of its price, since enrolment may be most of that cost.
_PRICE_MULTIPLES = np.array([0.125, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95, 1.15, 1.35])
#: A plan for a power also gets alternatives with these multiples of its subjects.
_SUBJECT_MULTIPLES = np.array([0.8, 0.9, 1.1, 1.25, 1.5, 2, 3])
#: Its alternatives end where even the cheapest of all designs makes the study cost this many times as much.
_MOST_COST_FACTOR = 4


class Alternative(NamedTuple):
    """The best plan that was found with one number of subjects."""

    subjects: float
    items: float  # per subject
    #: For a budget, the efficiency relative to the given plan. For a power, the cost of the study.
    value: float


class _SizedDesign(NamedTuple):
    """A design with the subjects that it needs for the power. These records sort cheapest first."""

    price: float
    subjects: float
    items: float


def alternatives(request: Request, solution: PlanSolution) -> list[Alternative]:
    """This plan and others around it, in rising order of their subjects."""
    with linalg.quiet():
        if request.requirement is None:
            return _for_budget(request, solution)
        return _for_power(request, request.requirement, design_of(solution.design))


def _for_budget(request: Request, solution: PlanSolution) -> list[Alternative]:
    """For each number of subjects that some design leaves money for, the best design that they can have."""
    assert request.total is not None
    costs = request.costs
    objective = MostPrecise(costs, request.total)
    problems = ProblemsByPrice.of(request.model, request.criterion, costs)
    if solution.program is not None:  # it has maximin's references
        problems = problems._replace(program=solution.program)

    designs = _designs_around(problems, objective, design_of(solution.design), _SECONDS)
    log_losses = loss(problems.program, designs.astype(float)).pooled
    log_loss_of_plan = log_losses[0]
    paid_for = np.array([objective.subjects(costs.price(design)) for design in designs])
    plans = []
    for subjects in np.unique(paid_for[paid_for >= costs.enrolment.fewest]):
        best = np.where(paid_for >= subjects, log_losses, np.inf).argmin()
        efficiency = np.exp(log_loss_of_plan - log_losses[best]) * subjects / solution.subjects
        plans.append(Alternative(subjects, _items(costs, designs[best]), efficiency))
    return plans


def _for_power(request: Request, requirement: AnyRequirement, counts: Array) -> list[Alternative]:
    """For several numbers of subjects, the least cost at which exactly that many reach the power.

    The best design at one price only suggests a number of subjects. That number is rounded up, so a
    cheaper design may do for it, and each number gets a search of its own.
    """
    costs = request.costs
    problems = ProblemsByPrice.of(request.model, request.criterion, costs)
    objective = cheapest_by_z_test(request.model, request.criterion, costs, requirement)
    designs = _designs_around(problems, objective, counts, seconds=0)
    known = [_sized(request, requirement, design) for design in designs]
    sizes = _numbers_of_subjects(costs, known)

    seconds = _SECONDS * _BAYESIAN_TIME_FACTOR if isinstance(request.model, Bayesian) else _SECONDS
    for subjects in sizes:
        price_to_beat = _cheapest_for(subjects, known).price
        fixed_size = problems._replace(costs=costs.with_fixed_subjects(int(subjects), price_to_beat))
        shortlist = shortlist_for_power(fixed_size, requirement, Deadline().part(seconds))
        if shortlist.outcome.stopped == INTERRUPT:
            raise KeyboardInterrupt
        known += [_sized(request, requirement, candidate.design) for candidate in shortlist.candidates]

    plans = []
    for subjects in sizes:
        cheapest = _cheapest_for(subjects, known)
        plans.append(Alternative(subjects, cheapest.items, subjects * costs.per_subject(cheapest.price)))
    return plans


def _numbers_of_subjects(costs: Costs, known: list[_SizedDesign]) -> Array:
    """The numbers that get an alternative. Some known design serves each, and the first is the plan's own."""
    plan = known[0]
    step = costs.enrolment.step
    suggested = np.array([design.subjects for design in known])
    sizes = np.union1d(suggested, np.rint(plan.subjects * _SUBJECT_MULTIPLES / step) * step)
    most_cost = _MOST_COST_FACTOR * plan.subjects * costs.per_subject(plan.price)
    most = min(costs.enrolment.most, most_cost / costs.per_subject(costs.lowest_price))
    return sizes[(suggested.min() <= sizes) & (sizes <= most)]


def _sized(request: Request, requirement: AnyRequirement, counts: Array) -> _SizedDesign:
    costs = request.costs
    subjects: float
    try:
        subjects = subjects_for(request.model, costs, requirement, counts)
    except DesignError:  # it needs more than any study has
        subjects = np.inf
    return _SizedDesign(costs.price(counts), subjects, _items(costs, counts))


def _cheapest_for(subjects: float, known: list[_SizedDesign]) -> _SizedDesign:
    """The cheapest design with which so many subjects reach the power."""
    return min(design for design in known if design.subjects <= subjects)


def _items(costs: Costs, counts: Array) -> float:
    """A subject's items. Under a bank, a design also holds each visit's total, which must not count twice."""
    return costs.points.counts(counts).sum()


def _designs_around(
    problems: ProblemsByPrice, objective: PlanObjective, counts: Array, seconds: float
) -> Array:
    """`counts`, and then good designs at lower and higher prices, as (designs, points).

    The tree at each price gets so many seconds. All designs estimate the targets, and can fit the curve.
    """
    costs = objective.costs
    price_of_plan = costs.price(counts)
    by_cost = (costs.per_subject(price_of_plan) * _COST_MULTIPLES - costs.subject) / costs.unit
    prices = np.floor(np.append(by_cost, price_of_plan * _PRICE_MULTIPLES))
    prices = objective.affordable_price(np.maximum(prices, 1))
    prices = np.unique(np.clip(prices, costs.lowest_price, objective.highest_price))

    designs = [counts]
    for price in prices:
        with contextlib.suppress(DesignError):  # too little money, or time, for any design
            outcome = FixedPriceSearch(problems, price, Deadline().part(_SECONDS)).run(seconds)
            if outcome.stopped == INTERRUPT:
                raise KeyboardInterrupt
            if problems.fittable.allows(outcome.counts):
                designs.append(outcome.counts)
    stacked = np.array(designs)
    estimates_targets = np.isfinite(loss(problems.program, stacked.astype(float)).pooled)
    return stacked[estimates_targets]
