"""The cheapest plan for a power.

The search over the prices counts subjects by the z test's formula, with the slack that rounded shares may
give. No test and no rounding needs fewer, so its floor on the cost holds for every plan. The designs that it
finds are then judged by the subjects that they really need, and the cheapest becomes the plan. Its bound is
the floor over its cost.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss
from ..certificate.allowance import allowance
from ..design.record import design_of
from ..errors import DesignError, InputError
from ..model.several import AnyModel, has_clusters
from ..simulation.size import Runs, simulated_size
from ..study.power import PowerCurve
from ..study.requirement_words import aim_as_argument
from ..study.requirements import AnyRequirement
from ..support import linalg
from ..support.checks import Array
from ..support.clock import INTERRUPT, Deadline
from .costs import Costs
from .cutting_planes import search_fittable
from .finishing import NoPlanWords, require_plan, under_rounded_shares, with_certificate
from .mean_power import has_mean_power, search_mean_power
from .objectives import Cheapest, PlanObjective, cheapest_by_z_test
from .prices import Candidate, PriceOutcome, search_prices
from .problems import ProblemsByPrice
from .request import PlanSolution, Request, study_with, subjects_for
from .several_targets import criterion_for, level_is_fixed

#: An effect is refused at once if no study could detect it even with this many items at every point.
_AMPLE_ITEMS = 1e3
#: With clusters, the subjects that a t test adds are measured at so many designs at most.
_ROUNDS_WITH_CLUSTERS = 3


class Shortlist(NamedTuple):
    """The search by the z test's formula, and the designs that are worth judging by their true subjects."""

    outcome: PriceOutcome
    candidates: list[Candidate]


def cheapest(
    request: Request, requirement: AnyRequirement, deadline: Deadline, problems: ProblemsByPrice | None = None
) -> PlanSolution:
    """The plan with the least cost among those that meet the requirement. `problems` keeps what is learnt."""
    costs = request.costs
    true_score = functools.partial(true_score_of, request, requirement)
    with linalg.quiet():
        problems = problems or ProblemsByPrice.of(request.model, request.criterion, costs)
        shortlist = shortlist_for_power(problems, requirement, deadline)
        judged = [candidate._replace(score=true_score(candidate)) for candidate in shortlist.candidates]
        allowed = [candidate for candidate in judged if candidate.score < math.inf]
        outcome = shortlist.outcome._replace(best=min(allowed, default=None))
        best = require_plan(outcome, _no_plan_words(request, requirement))

        final = deadline.despite_interrupt(lambda: with_certificate(outcome, best, deadline, true_score))
        design = final.design
        counts = design_of(design)
        subjects = subjects_for(request.model, costs, requirement, counts)
        cost = subjects * costs.per_subject(costs.price(counts))
        for_noisy_derivatives = allowance(problems.program, counts[None].astype(float))[0]
        score_floor = outcome.score_floor - for_noisy_derivatives
        if for_noisy_derivatives > 0 and not has_mean_power(request.model):
            score_floor = min(
                score_floor, _floor_if_noise_helps(problems, requirement, for_noisy_derivatives, deadline)
            )
        least_cost = math.exp(score_floor)
        return PlanSolution(
            design=under_rounded_shares(request, design, subjects, deadline),
            subjects=subjects,
            bound=min(1.0, least_cost / cost),
            stopped=outcome.stopped,
        )


def with_simulated_size(request: Request, solution: PlanSolution, runs: Runs) -> PlanSolution:
    """The solution with about as few more subjects as give the power in simulation."""
    assert request.requirement is not None
    study = study_with(request.model, request.costs, design_of(solution.design))
    size = simulated_size(study, request.requirement, solution.subjects, request.costs.enrolment, runs)
    unchanged = size.subjects == solution.subjects
    return PlanSolution(
        design=solution.design
        if unchanged
        else under_rounded_shares(request, solution.design, size.subjects),
        subjects=size.subjects,
        bound=solution.bound * solution.subjects / size.subjects,
        stopped=solution.stopped,
        simulated=size.simulated,
    )


def shortlist_for_power(
    problems: ProblemsByPrice, requirement: AnyRequirement, deadline: Deadline
) -> Shortlist:
    """Search by the z test's formula. All designs on the shortlist can fit the curve.

    For a z test in exact shares, the formula is the truth and its best design is the whole list. A t test or
    rounded shares may favour another design. The list then has every design that turned up, in this search
    and in a second one that allows for the further subjects.
    """
    objective = cheapest_by_z_test(problems.model, problems.criterion, problems.costs, requirement)
    formula_is_exact = (
        requirement.test.kind == "z"
        and not problems.costs.enrolment.slack
        and level_is_fixed(problems.model, problems.costs, requirement)
    )
    first_deadline = deadline if formula_is_exact else deadline.share(2)
    outcome = search_by_formula(problems, objective, requirement, first_deadline)
    if outcome.best is None:
        return Shortlist(outcome, [])
    if formula_is_exact:
        return Shortlist(outcome, [outcome.best])

    candidates = [outcome.best, *outcome.candidates]
    if not has_mean_power(problems.model) and outcome.stopped != INTERRUPT:
        second = search_with_extra_subjects(outcome.problems, requirement, outcome.best, deadline)
        candidates += second.candidates
        outcome = outcome._replace(stopped=second.stopped or outcome.stopped)
    distinct = {candidate.counts: candidate for candidate in candidates}.values()
    return Shortlist(outcome, [each for each in distinct if problems.fittable.allows(each.design)])


def search_with_extra_subjects(
    problems: ProblemsByPrice, requirement: AnyRequirement, start: Candidate, deadline: Deadline
) -> PriceOutcome:
    """Search with the further subjects that the design `start` needs. Its floor proves nothing.

    With clusters, a design that just misses the power costs a whole cluster more in each arm. So the further
    subjects are then measured again at the design that was found.
    """
    objective = cheapest_by_z_test(problems.model, problems.criterion, problems.costs, requirement)
    candidates = []
    for _ in range(_ROUNDS_WITH_CLUSTERS if has_clusters(problems.model) else 1):
        extra_subjects = extra_subjects_for(problems, requirement, start.design)
        outcome = search_fittable(
            problems, dataclasses.replace(objective, extra_subjects=extra_subjects), deadline
        )
        candidates += outcome.candidates
        if outcome.best is None or outcome.best.counts == start.counts or outcome.stopped:
            break
        start = outcome.best
    return outcome._replace(candidates=candidates)


def search_by_formula(
    problems: ProblemsByPrice, objective: Cheapest, requirement: AnyRequirement, deadline: Deadline
) -> PriceOutcome:
    """The search whose floor holds for every plan that can be fitted."""

    def for_mean_power(with_cuts: ProblemsByPrice, _: PlanObjective, until: Deadline) -> PriceOutcome:
        (only_test,) = requirement.members
        return search_mean_power(with_cuts, only_test, until)  # it makes its own objectives

    search = for_mean_power if has_mean_power(problems.model) else search_prices
    return search_fittable(problems, objective, deadline, search)


def _floor_if_noise_helps(
    problems: ProblemsByPrice, requirement: AnyRequirement, log_allowance: float, deadline: Deadline
) -> float:
    """The floor on the log cost, if the errors of a noisy function's derivatives favour every rival.

    Subjects are rounded up, so even a small error in its loss may save a rival a whole block of them. The
    search is quick, since it starts from all that has been proven.
    """
    objective = cheapest_by_z_test(problems.model, problems.criterion, problems.costs, requirement)
    favoured = objective.subjects_per_variance * math.exp(-log_allowance)
    lenient = dataclasses.replace(objective, subjects_per_variance=favoured)
    return search_fittable(problems, lenient, deadline).score_floor


def extra_subjects_for(problems: ProblemsByPrice, requirement: AnyRequirement, counts: Array) -> float:
    """What to add to the formula's subjects, so that they come close to the true number for this design.

    A t test or rounded shares take about equally many more subjects under any other design.
    """
    log_loss = loss(problems.program, np.array([counts], dtype=float)).pooled[0]
    objective = cheapest_by_z_test(problems.model, problems.criterion, problems.costs, requirement)
    by_formula = objective.subjects_per_variance * math.exp(log_loss)
    if has_clusters(problems.model):  # rounding to whole clusters differs too much from design to design
        return study_with(problems.model, problems.costs, counts).success(requirement).subjects() - by_formula
    really_needed = subjects_for(problems.model, problems.costs, requirement, counts)
    # Rounding up has added at most 1 to the true number, and the objective takes the slack off again.
    return really_needed - by_formula - 1 + problems.costs.enrolment.slack


def true_score_of(request: Request, requirement: AnyRequirement, candidate: Candidate) -> float:
    """The log of the cost with the subjects that the design really needs; infinite if they are too many."""
    costs = request.costs
    try:
        subjects = subjects_for(request.model, costs, requirement, candidate.design)
    except DesignError:  # it needs more subjects than any study has
        return math.inf
    if subjects > costs.enrolment.most:
        return math.inf
    return math.log(subjects * costs.per_subject(candidate.price))


def request_for_power(model: AnyModel, costs: Costs, requirement: AnyRequirement) -> Request:
    """The request for the cheapest plan. A requirement that no plan can be found for is refused."""
    if len(requirement.members) > 1 and has_mean_power(model):
        raise InputError(
            "target lists several, but a plan for a Bayesian model's mean power takes one. Give one target "
            "or a Maximin model, or give a schedule to sample_size."
        )
    z_test = dataclasses.replace(requirement.test, kind="z")
    ample_design = np.full(costs.points.size, _AMPLE_ITEMS)
    with linalg.quiet():
        for member in requirement.members:  # Counting the subjects refuses an effect that is too small.
            PowerCurve.of(model, ample_design, member.target, z_test).subjects(member.goal, member.power)
        return Request(model, criterion_for(model, costs, requirement), costs, requirement=requirement)


def _no_plan_words(request: Request, requirement: AnyRequirement) -> NoPlanWords:
    demand = f"{aim_as_argument(requirement)} is reached"
    most = request.costs.arguments.max_subjects
    if most is not None:
        demand += f" with max_subjects={most}"
    remedy = "Loosen the limits"
    if has_clusters(request.model):
        remedy += ", or take smaller clusters: more subjects in each cannot make up for too few of them"
    return NoPlanWords(demand, remedy)
