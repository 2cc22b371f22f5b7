"""A plan as a file: its design's saved result, with one more part for the request and the claim.

The design is proven by the exact checker. The comparison between numbers of subjects is not stored, so
loading runs that search again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays.program import build
from ..checker.saved import require
from ..design.record import DesignRecord, design_of
from ..design.statement import Statement, compiled
from ..errors import DesignError, VerificationError
from ..files.studies.plain_data import state
from ..files.studies.reader import problem_from
from ..model.several import has_clusters
from ..planning.cluster_sizes import ClusterChoice, best_plan
from ..planning.costs import CostArguments, Costs
from ..planning.efficiency import checked_score
from ..planning.for_budget import request_for_budget
from ..planning.for_power import request_for_power
from ..planning.record import PlanRecord, record_of, source_of
from ..planning.request import PlanSolution, Request
from ..study.whole_clusters import common_size, keeps_shares
from ..support import linalg
from ..support.clock import DEFAULT_LIMIT, STOP_REASONS, Deadline
from . import document, saving, schema
from .requirements import requirement_data, requirement_from, simulated_from

#: A claim and its new proof may differ by this share, through rounding.
_ROUNDING = 1e-9


class _SavedPlan(NamedTuple):
    """The file's part `plan`. In both records, the fields' names and their order are the file's."""

    problem: Any
    costs: Any
    total: Any
    wish: Any  # the requirement
    claim: Any


class _SavedClaim(NamedTuple):
    subjects: Any
    cost: Any
    efficiency_bound: Any
    stopped: Any
    simulated: Any
    cautions: Any


def save(record: PlanRecord, cautions: Sequence[str], path: Any) -> None:
    """See `Plan.save`."""
    request = source_of(record).request
    simulated = source_of(record).solution.simulated
    # A statement needs a total of items, which a plan has not.
    problem = state(Statement(request.model, 1, request.criterion, request.costs.constraints))
    del problem["items"]
    claim = _SavedClaim(
        subjects=record.subjects,
        cost=record.cost,
        efficiency_bound=record.efficiency_bound,
        stopped=record.stopped,
        simulated=None if simulated is None else simulated._asdict(),
        cautions=list(cautions),
    )
    plan = _SavedPlan(
        problem=problem,
        costs=request.costs.arguments._asdict(),
        total=request.total,
        wish=None if request.requirement is None else requirement_data(request.requirement),
        claim=claim._asdict(),
    )
    part = plan._asdict()
    if request.costs.cluster or request.cluster_sizes:
        part["clusters"] = {"cost": request.costs.cluster, "sizes": list(request.cluster_sizes)}
    document.write(saving.checked_data(record.design, path) | {"plan": part}, path)


def plan_from(part: Any, design: DesignRecord, verify: bool) -> PlanRecord:
    """The plan around a loaded design. Its bound is proven again, by a new search."""
    clusters = {"cost": 0, "sizes": []}
    if isinstance(part, dict) and "clusters" in part:
        part = dict(part)
        clusters = part.pop("clusters")
    saved = _SavedPlan(*schema.table("plan", part, *_SavedPlan._fields))
    claim = _read_claim(saved.claim)
    try:
        request = _read_request(saved, clusters)
        _check_allowed(request, design, claim.subjects)
        best = best_plan(request, Deadline.after(DEFAULT_LIMIT))
        fresh = best.solution
        if fresh.program is not None and best.request.model != request.model:  # it has another cluster size
            fresh = fresh._replace(program=build([request.model], [request.criterion]))
        with linalg.quiet():
            against_fresh = math.exp(
                best.score - checked_score(request, fresh.program, design_of(design), claim.subjects)
            )
    except VerificationError:
        raise
    except DesignError as error:
        raise VerificationError(f"step 'plan' failed: {error}") from None
    if verify:
        true_cost = request.cost(design_of(design), claim.subjects)
        require(math.isclose(claim.cost, true_cost), "plan", "the cost is not that of the counts")
        unbeaten = claim.efficiency_bound <= min(against_fresh, 1) * (1 + _ROUNDING)
        require(unbeaten, "plan", "there is a better plan than the bound allows")
    solution = PlanSolution(
        design=design,
        subjects=claim.subjects,
        bound=claim.efficiency_bound,
        stopped=claim.stopped,
        simulated=claim.simulated,
        program=fresh.program,
    )
    proven = min(fresh.bound * against_fresh, 1.0)
    if not verify or solution.bound > proven * (1 + _ROUNDING):  # the new search may have stopped sooner
        solution = solution._replace(bound=proven, stopped=fresh.stopped)
    return record_of(request, solution, tuple(claim.cautions))


def _read_claim(part: Any) -> _SavedClaim:
    claim = _SavedClaim(*schema.table("plan.claim", part, *_SavedClaim._fields))
    schema.numbers("plan.claim.subjects", [claim.subjects], 1, 1, whole=True)
    schema.numbers("plan.claim.cost and efficiency_bound", [claim.cost, claim.efficiency_bound], 2, 0)
    schema.word("plan.claim.stopped", claim.stopped, (None, *STOP_REASONS))
    schema.sentences("plan.claim.cautions", claim.cautions)
    return claim._replace(simulated=simulated_from("plan.claim.simulated", claim.simulated))


def _read_request(saved: _SavedPlan, clusters: Any) -> Request:
    one_purpose = (saved.total is None) != (saved.wish is None)
    require(isinstance(saved.problem, dict) and one_purpose, "plan", "it needs a total or a wish")
    problem = problem_from(saved.problem | {"items": 1}, "plan.problem", saved=True)
    stated = CostArguments(*schema.table("plan.costs", saved.costs, *CostArguments._fields))
    cluster_cost, listed_sizes = schema.table("plan.clusters", clusters, "cost", "sizes")
    sizes = ClusterChoice.checked(
        problem.model, None if listed_sizes == [] else listed_sizes, stated.min_subjects, stated.max_subjects
    ).sizes
    require(
        not sizes or common_size(problem.model) in sizes, "plan", "the cluster size is not among those listed"
    )
    require(
        not has_clusters(problem.model) or keeps_shares(problem.model),
        "plan",
        "whole clusters cannot have these shares",
    )
    costs = Costs(
        problem.model, constraints=problem.constraints, cluster_cost=cluster_cost, **stated._asdict()
    )
    if saved.wish is None:
        schema.numbers("plan.total", [saved.total], 1, math.ulp(0))
        return request_for_budget(problem.model, problem.criterion, costs, float(saved.total), sizes)
    requirement = requirement_from("plan.wish", saved.wish, problem)
    request = request_for_power(problem.model, costs, requirement)
    is_its_criterion = type(problem.criterion) is type(request.criterion) and requirement.require == "each"
    require(is_its_criterion, "plan", "the criterion is not that of a plan for this power")
    return request._replace(criterion=problem.criterion, cluster_sizes=sizes)


def _check_allowed(request: Request, design: DesignRecord, subjects: int) -> None:
    """Refuse subjects or a design that the request rules out."""
    enrolment = request.costs.enrolment
    allowed = enrolment.fewest <= subjects <= enrolment.most and subjects % enrolment.step == 0
    require(allowed, "plan", "that number of subjects is not allowed")
    problem = design.problem
    same = problem.model == request.enrolled(subjects) and problem.criterion == request.criterion
    require(same, "plan", "the design is for another problem")
    counts = design_of(design)
    limits = request.costs.limits(request.costs.price(counts))
    region = compiled(Statement(request.model, None, request.criterion, limits)).stated
    require(region.allows(np.array([counts], dtype=float), True)[0], "plan", "the counts break a constraint")
