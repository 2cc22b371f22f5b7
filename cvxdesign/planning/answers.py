"""From a request to the subjects, the design and the bound of its best plan."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import Program, build
from ..certificate.allowance import allowance
from ..certificate.judge import efficiency_bound
from ..design import solving
from ..design.record import DesignRecord, design_of, record_of
from ..design.statement import Statement, compiled
from ..errors import DesignError, InfeasibleError, InputError, NotEstimableError, SolverError
from ..model.several import Bayesian, Maximin, scenarios_of
from ..search.whole import against_fractional
from ..study.enrolment import MAX_SUBJECTS
from ..study.goals import Requirement
from ..study.power import PowerCurve, subjects_by_z_test
from ..study.precision import target_variances
from ..support import linalg
from ..support.checks import Array, show
from ..support.clock import INTERRUPT, Deadline
from .attempts import ProblemsByPrice
from .bayesian import mean_power_search
from .cuts import fittable_search
from .fittable import Fittable
from .objectives import Cheapest, MostPrecise, PlanObjective, cheapest_by_z_test
from .prices import Candidate, PriceSearch, candidate
from .request import PlanSolution, Request, subjects_for

#: Scores that differ by less than this are equal but for rounding.
_TIE = 1e-12
#: The variance with this many items at every time shows whether an effect is hopeless.
_AMPLE = 1e3
#: The seconds, past any deadline, for a design's own proof under the shares that its subjects give.
_REPROOF = 1.0


def _plain_search(designs: ProblemsByPrice, objective: PlanObjective, deadline: Deadline) -> PriceSearch:
    return PriceSearch(designs, objective, deadline).run()


def most_precise(request: Request, deadline: Deadline) -> PlanSolution:
    model, criterion, costs, total, _ = request
    assert total is not None
    objective = MostPrecise(costs, total)
    slack = costs.enrolment.slack
    words = (
        f"total={total:g} pays for {costs.enrolment.fewest:,} subject(s) or more",
        "Raise total, or loosen the limits",
    )
    with linalg.quiet():
        designs = ProblemsByPrice.of(model, criterion, costs)
        reference_gap = 0.0
        stopped = None
        if isinstance(model, Maximin):
            references = []
            for index, scenario in enumerate(model.models):
                share = deadline.share(len(model.models) - index + 2)
                own = fittable_search(
                    ProblemsByPrice.of(scenario, criterion, costs), objective, share, _plain_search
                )
                best = _best(own, *words)
                if own.stopped == INTERRUPT:
                    raise KeyboardInterrupt  # there is no plan for all the models yet
                references.append(best.score)
                rounded = np.log(best.subjects + slack) - np.log(max(best.subjects - slack, 0))
                reference_gap = max(reference_gap, best.score + best.margin - own.least + rounded)
                stopped = stopped or own.stopped
            designs = designs._replace(program=designs.program._replace(weights=np.array([references])))
        search = fittable_search(designs, objective, deadline, _plain_search)
        best, design = _finished(search, _best(search, *words), deadline, lambda found: found.score)
        subjects = int(best.subjects)
        design = under_split(request, design, subjects)
        counts = np.array([best.counts])
        program = designs.program
        gap = sum(_study_loss(request, program, counts[0], subjects)) - search.least + reference_gap
        bound = float(np.nan_to_num(efficiency_bound(program, gap + allowance(program, counts)))[0])
    return PlanSolution(design, subjects, bound, search.stopped or stopped, program=designs.program)


def power_search(
    designs: ProblemsByPrice, requirement: Requirement, deadline: Deadline
) -> tuple[PriceSearch, list[Candidate]]:
    """The search by the z test's formula, whose floor holds for every plan, and the designs worth judging."""
    objective = cheapest_by_z_test(designs.model, designs.costs, requirement)
    mean = isinstance(designs.model, Bayesian) and len(scenarios_of(designs.model)[0]) > 1

    def run(designs: ProblemsByPrice, objective: PlanObjective, until: Deadline) -> PriceSearch:
        return (
            mean_power_search(designs, requirement, until)
            if mean
            else _plain_search(designs, objective, until)
        )

    exact = requirement.test.kind == "z" and not designs.costs.enrolment.slack
    search = fittable_search(designs, objective, deadline if exact else deadline.share(2), run)
    if search.best is None or exact:
        return search, [search.best] if search.best else []
    found = [search.best, *search.found]
    counts = np.array(search.best.counts)
    if not mean and search.stopped != INTERRUPT:
        # A t test or rounded shares take about equally many more subjects under any design.
        variances = target_variances(designs.model, counts, requirement.target)
        more = subjects_for(designs.model, designs.costs, requirement, counts) - float(
            subjects_by_z_test(designs.model, requirement, variances)
        )
        shifted = dataclasses.replace(
            objective, costs=search.designs.costs, extra=more - 1 + designs.costs.enrolment.slack
        )
        again = fittable_search(search.designs, shifted, deadline, run)
        found = found + again.found
        search.stopped = search.stopped or again.stopped
    distinct = {each.counts: each for each in found}.values()
    return search, [each for each in distinct if not designs.fittable.lost(np.array(each.counts))]


def cheapest(request: Request, requirement: Requirement, deadline: Deadline) -> PlanSolution:
    costs = request.costs
    most = request.costs.enrolment.most
    limit = f" with max_subjects={most}" * (most < MAX_SUBJECTS / 2)
    words = f"power={requirement.power:g} is reached{limit}", "Loosen the limits"
    with linalg.quiet():
        ample = np.full(costs.points.size, _AMPLE)
        z_test = dataclasses.replace(requirement.test, kind="z")
        PowerCurve(request.model, ample, requirement.target, z_test).subjects(
            requirement.goal, requirement.power
        )
        designs = ProblemsByPrice.of(request.model, request.criterion, costs)

        def true_score(found: Candidate) -> float:
            with contextlib.suppress(DesignError):  # more subjects than any study has
                if (
                    subjects := subjects_for(
                        designs.model, designs.costs, requirement, np.array(found.counts)
                    )
                ) <= most:
                    return math.log(subjects * costs.each(found.price))
            return math.inf

        search, found = power_search(designs, requirement, deadline)
        judged = min((each._replace(score=true_score(each)) for each in found), default=None)
        search.best = judged if judged and judged.score < math.inf else None
        design = _finished(search, _best(search, *words), deadline, true_score)[1]
        subjects = subjects_for(designs.model, designs.costs, requirement, counts := design_of(design))
        least = search.least - allowance(designs.program, counts[None].astype(float))[0]
        bound = min(1.0, math.exp(least) / (subjects * costs.each(costs.price(counts))))
        return PlanSolution(under_split(request, design, subjects), subjects, bound, search.stopped)


def _best(search: PriceSearch, wish: str, remedy: str) -> Candidate:
    """The search's best plan, or the error that says why there is none."""
    if search.best is not None:
        return search.best
    if search.stopped == INTERRUPT:
        raise KeyboardInterrupt
    error = None if search.found else search.error
    why = f" With the most money per subject that was tried: {error}" if error else ""
    if search.stopped:
        raise SolverError(f"No plan was found in time in which {wish}. Raise time_limit.{why}")
    proven = search.least == math.inf
    kind = (
        NotEstimableError
        if isinstance(error, NotEstimableError)
        else InfeasibleError
        if proven
        else SolverError
    )
    raise kind(f"{'There is no plan' if proven else 'No plan was found'} in which {wish}. {remedy}.{why}")


def _finished(
    search: PriceSearch, best: Candidate, deadline: Deadline, score: Callable[[Candidate], float]
) -> tuple[Candidate, DesignRecord]:
    """The best plan's design as the result of an ordinary problem, with the money that each subject has.

    It has a proof of its own if that problem asks the same question, and there is time.
    """
    designs = search.designs
    objective = search.objective
    problem = designs.at(min(float(objective.allowance(best.price)), objective.ceiling))
    mean_power = isinstance(objective, Cheapest) and len(scenarios_of(designs.model)[0]) > 1
    if not (isinstance(designs.model, Maximin) or mean_power or search.stopped == INTERRUPT):
        with contextlib.suppress(DesignError):
            result = solving.solve_exact(problem, Deadline.after(deadline.seconds_left()))
            found = candidate(objective, designs.program, design_of(result))
            if not designs.fittable.lost(design_of(result)) and score(found) <= best.score + _TIE:
                return found, result
    return best, record_of(
        problem, against_fractional(compiled(problem).within(deadline), np.array(best.counts))
    )


def under_split(request: Request, design: DesignRecord, subjects: int) -> DesignRecord:
    """The same design under the shares that this many subjects really give."""
    if not request.costs.enrolment.slack:
        return design
    problem = Statement(request.enrolled(subjects), None, request.criterion, design.problem.constraints)
    return solving.certify_whole(problem, design_of(design) * 1.0, Deadline.after(_REPROOF))


def relative_efficiency(request: Request, best: PlanSolution, counts: Array, subjects: int) -> float:
    """A plan's efficiency relative to `best`, in precision or in cost. It must meet the request."""
    cost = request.cost(counts, subjects)
    requirement = request.requirement
    if Fittable(request.model).lost(counts):
        raise InputError(f"counts={show(counts)} cannot fit the curve. Make the plan again.")
    if requirement is not None:
        if (
            PowerCurve(request.enrolled(subjects), counts, requirement.target, requirement.test).power(
                requirement.goal, subjects
            )
            < requirement.power - _TIE
        ):
            raise InputError(
                f"subjects={subjects} do not reach power={requirement.power:g}. Make the plan again."
            )
        return request.cost(design_of(best.design), best.subjects) / cost
    if cost > (request.total or 0) * (1 + _TIE):
        raise InputError(f"subjects={subjects} cost {cost:g}, which is past the total. Make the plan again.")
    assert best.program is not None
    own, other = (
        _study_loss(request, best.program, *plan)[0]
        for plan in ((counts, subjects), (design_of(best.design), best.subjects))
    )
    return math.exp(other - own)


def _study_loss(request: Request, program: Program, counts: Array, subjects: int) -> tuple[float, float]:
    """The log loss with all the subjects, as they are really split, and its margin for rounding."""
    if request.costs.enrolment.slack:
        program = build([request.enrolled(subjects)], [request.criterion])._replace(weights=program.weights)
    found = loss(program, np.array([counts], dtype=float))
    return float(found.pooled[0]) - math.log(subjects), float(found.margin[0])
