"""The most precise plan for a budget.

The search over the prices gives the best plan, and a floor on the log loss of every study that the money pays
for. The plan's *gap* is its own log loss less that floor, and its efficiency is at least exp(−gap). Maximin
first needs each model's own best plan, and what is left open about these adds to the gap.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..certificate.allowance import allowance
from ..certificate.judge import efficiency_bound
from ..criteria.base import Criterion
from ..errors import InputError
from ..model.several import AnyModel, Maximin
from ..search.references import ALWAYS_SEARCHED
from ..support import linalg
from ..support.checks import Array
from ..support.clock import TIME_LIMIT, Deadline, StopReason
from .costs import Costs
from .cutting_planes import search_fittable
from .efficiency import study_loss
from .finishing import NoPlanWords, require_plan, under_rounded_shares, with_certificate
from .objectives import MostPrecise
from .prices import Candidate
from .problems import ProblemsByPrice
from .request import PlanSolution, Request

#: Each of maximin's references gets one part of the time, and the search for all models so many parts.
_PARTS_FOR_MAXIMIN = 2


class _ReferencePlans(NamedTuple):
    """What maximin measures its models against: the best plan that was found for each one alone."""

    scores: Array  # (models,)
    gap: float  # the most that a true optimum can lie below its score, plus the most that one can lie above
    stopped: StopReason | None


def request_for_budget(
    model: AnyModel, criterion: Criterion, costs: Costs, total: float, cluster_sizes: tuple[int, ...]
) -> Request:
    """The request for the most precise plan."""
    if len(cluster_sizes) > 1 and isinstance(model, Maximin):
        raise InputError(
            "cluster_sizes lists several, but a Maximin plan for a budget measures each model against its "
            "best plan with one size. Give one size or a Bayesian model, or use plan_for_power."
        )
    return Request(model, criterion, costs, total=total, cluster_sizes=cluster_sizes)


def most_precise(
    request: Request, deadline: Deadline, problems: ProblemsByPrice | None = None
) -> PlanSolution:
    """The plan with the least loss that the request's total pays for. `problems` keeps what is learnt."""
    assert request.total is not None
    objective = MostPrecise(request.costs, request.total)
    with linalg.quiet():
        problems = problems or ProblemsByPrice.of(request.model, request.criterion, request.costs)
        reference_gap = 0.0
        references_stopped = None
        if isinstance(request.model, Maximin):
            references = _reference_plans(request, request.model, objective, deadline)
            problems = problems.with_weights(references.scores)
            reference_gap = references.gap
            references_stopped = references.stopped

        outcome = search_fittable(problems, objective, deadline)
        best = require_plan(outcome, _no_plan_words(objective))
        final = deadline.despite_interrupt(
            lambda: with_certificate(outcome, best, deadline, score=lambda candidate: candidate.score)
        )
        subjects = int(final.candidate.subjects)
        design = under_rounded_shares(request, final.design, subjects, deadline)

        program = problems.program
        counts = final.candidate.design
        reached = study_loss(request, program, counts, subjects)
        gap = reached.log_loss + reached.margin - outcome.score_floor + reference_gap
        bounds = efficiency_bound(program, gap + allowance(program, counts[None]))
        bound = float(np.nan_to_num(bounds)[0])
    return PlanSolution(
        design=design,
        subjects=subjects,
        bound=bound,
        stopped=outcome.stopped or references_stopped,
        program=program,
    )


def _reference_plans(
    request: Request, model: Maximin, objective: MostPrecise, deadline: Deadline
) -> _ReferencePlans:
    """Search for each model's own best plan.

    A model's true optimum is at least its search's floor, and at most the true log loss of the plan that was
    found. That plan's score counts N + slack subjects, and its arms tell at least as much as N − slack would.
    """
    slack = request.costs.enrolment.slack
    scores = []
    below = 0.0
    above = 0.0
    stopped = None
    best = None
    for models_done, scenario in enumerate(model.models):
        models_left = len(model.models) - models_done
        problems = ProblemsByPrice.of(scenario, request.criterion, request.costs)
        if best is not None and models_done >= ALWAYS_SEARCHED and deadline.overall.passed():
            # The plan for an earlier model stands in, and nothing is proven about this model's own.
            score = Candidate.of(objective, problems.program, best.design).score
            if score < math.inf:
                scores.append(score)
                below = math.inf
                stopped = stopped or deadline.stopped or TIME_LIMIT
                continue
        search_deadline = deadline.share(models_left + _PARTS_FOR_MAXIMIN)
        outcome = search_fittable(problems, objective, search_deadline)
        best = require_plan(outcome, _no_plan_words(objective))
        scores.append(best.score)
        for_rounded_shares = np.log(best.subjects + slack) - np.log(max(best.subjects - slack, 0))
        below = max(below, best.score + best.margin - outcome.score_floor)
        above = max(above, for_rounded_shares)
        stopped = stopped or outcome.stopped
    return _ReferencePlans(np.array(scores), below + above, stopped)


def _no_plan_words(objective: MostPrecise) -> NoPlanWords:
    fewest = objective.costs.enrolment.fewest
    return NoPlanWords(
        demand=f"total={objective.total:g} pays for {fewest:,} subject(s) or more",
        remedy="Raise total, or loosen the limits",
    )
