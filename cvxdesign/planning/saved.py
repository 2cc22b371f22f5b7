"""A plan as a file: its design's saved result, with one more part for the request and the answer."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..criteria.trace import COptimal
from ..design.power import WaldTest, Wish
from ..design.problem import Problem
from ..design.result import Result, design_of
from ..design.statement import compiled
from ..errors import DesignError, VerificationError
from ..files.results import document, saving, schema
from ..files.studies.statement import problem_from, state
from ..support import clock, linalg
from ..support.clock import STOP_REASONS, Deadline
from .answers import Answer, Request, Simulated, cheapest, judged_by, most_precise
from .goals import Costs

_COSTS = "subject_cost", "item_cost", "visit_cost", "min_subjects", "max_subjects"
_WISH = "effect", "power", "alpha", "test", "sides"
_CLAIM = "subjects", "cost", "efficiency_bound", "stopped", "simulated", "cautions"
#: A claim and its new proof may differ by this share, through rounding.
_ROUNDING = 1e-9


def write(request: Request, answer: Answer, cautions: tuple[str, ...], path: Any) -> None:
    model, criterion, costs, total, wish = request
    problem = state(Problem(model, 1, criterion, costs.constraints))
    del problem["items"]
    test = wish and (wish.effect, wish.power, wish.test.alpha, wish.test.kind, wish.test.sides)
    claim = (
        answer.subjects,
        request.cost(design_of(answer.design), answer.subjects),
        answer.bound,
        answer.stopped,
        answer.simulated and answer.simulated._asdict(),
        list(cautions),
    )
    part = {
        "problem": problem,
        "costs": dict(zip(_COSTS, costs.arguments, strict=True)),
        "total": total,
        "wish": test and dict(zip(_WISH, test, strict=True)),
        "claim": dict(zip(_CLAIM, claim, strict=True)),
    }
    document.write(saving.checked_data(answer.design, path) | {"plan": part}, path)


def read(part: Any, design: Result, verify: bool) -> tuple[Request, Answer, tuple[str, ...]]:
    """The plan around a loaded design. Its bound is proven again, by a new search."""
    *asked, claim = schema.table("plan", part, "problem", "costs", "total", "wish", "claim")
    subjects, cost, bound, stopped, simulated, cautions = schema.table("plan.claim", claim, *_CLAIM)
    schema.numbers("plan.claim.subjects", [subjects], 1, 1, whole=True)
    schema.numbers("plan.claim.cost and efficiency_bound", [cost, bound], 2, 0)
    schema.word("plan.claim.stopped", stopped, (None, *STOP_REASONS))
    schema.sentences("plan.claim.cautions", cautions)
    if simulated is not None:
        simulated = Simulated(*schema.table("plan.claim.simulated", simulated, *Simulated._fields))
        schema.numbers("plan.claim.simulated", list(simulated[:2]), 2, 0, 1)
        schema.numbers("plan.claim.simulated", list(simulated[2:]), 3, 0, whole=True)
    try:
        request = _request(*asked)
        _check_allowed(request, design, subjects)
        deadline = Deadline.after(clock.DEFAULT_LIMIT)
        fresh = cheapest(request, request.wish, deadline) if request.wish else most_precise(request, deadline)
        with linalg.quiet():
            relative = judged_by(request, fresh, design_of(design), subjects)
    except VerificationError:
        raise
    except DesignError as error:
        raise VerificationError(f"step 'plan' failed: {error}") from None
    proven = min(fresh.bound * relative, 1.0)
    if verify:
        _require(
            math.isclose(cost, request.cost(design_of(design), subjects)),
            "the cost is not that of the counts",
        )
        _require(bound <= min(relative, 1) * (1 + _ROUNDING), "there is a better plan than the bound allows")
    if not verify or bound > proven * (1 + _ROUNDING):  # the new search may have stopped sooner
        bound = proven
        stopped = fresh.stopped
    return request, Answer(design, subjects, bound, stopped, simulated, fresh.program), tuple(cautions)


def _request(stated: Any, costs: Any, total: Any, wish: Any) -> Request:
    _require(isinstance(stated, dict) and (total is None) != (wish is None), "it needs a total or a wish")
    problem = problem_from(stated | {"items": 1}, "plan.problem", saved=True)
    subject, item, visit, fewest, most = schema.table("plan.costs", costs, *_COSTS)
    checked = Costs(problem.model, subject, item, visit, problem.constraints, fewest, most)
    if wish is None:
        schema.numbers("plan.total", [total], 1, math.ulp(0))
        return Request(problem.model, problem.criterion, checked, float(total), None)
    effect, power, *how = schema.table("plan.wish", wish, *_WISH)
    schema.numbers("plan.wish", [effect, power], 2)
    if not isinstance(problem.criterion, COptimal):
        raise VerificationError("step 'plan' failed: a plan for power needs the criterion COptimal.")
    test = WaldTest(problem.model, problem.criterion.target, *how)
    return Request(
        problem.model, problem.criterion, checked, None, Wish(test, effect, test.check_aim("power", power))
    )


def _check_allowed(request: Request, design: Result, subjects: int) -> None:
    fewest, most, step, _ = request.costs.enrolment
    _require(fewest <= subjects <= most and not subjects % step, "that number of subjects is not allowed")
    same = (
        design.problem.model == request.enrolled(subjects) and design.problem.criterion == request.criterion
    )
    _require(same, "the design is for another problem")
    limits = request.costs.limits(request.costs.price(design_of(design)))
    region = compiled(Problem(request.model, None, request.criterion, limits)).stated
    _require(
        region.allows(np.array([design_of(design)], dtype=float), True)[0], "the counts break a constraint"
    )


def _require(holds: object, reason: str) -> None:
    if not holds:
        raise VerificationError(f"step 'plan' failed: {reason}.")
