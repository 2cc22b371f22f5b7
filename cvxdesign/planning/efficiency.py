"""A given plan's efficiency against the one that a search has found, as for a saved plan or a baseline."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import Program, build
from ..design.record import design_of
from ..errors import InputError
from ..study.requirement_words import aim_as_argument
from ..support.checks import Array, show
from .fittable import Fittable
from .request import PlanSolution, Request, study_with

#: Through rounding, a plan may lack this share of its subjects, or pass its total by it.
_ROUNDING = 1e-12


class StudyLoss(NamedTuple):
    """The loss of a whole study."""

    log_loss: float
    margin: float  # for the rounding error in `log_loss`


def study_loss(request: Request, program: Program, counts: Array, subjects: int) -> StudyLoss:
    """The loss with all the subjects, as they are really split over the arms, and `program`'s weights."""
    if request.costs.enrolment.slack:
        program = build([request.enrolled(subjects)], [request.criterion])._replace(weights=program.weights)
    per_subject = loss(program, np.array([counts], dtype=float))
    return StudyLoss(float(per_subject.pooled[0]) - math.log(subjects), float(per_subject.margin[0]))


def relative_efficiency(request: Request, best: PlanSolution, counts: Array, subjects: int) -> float:
    """The loss of `best` over this plan's, or for a power the same ratio of their costs.

    A plan that does not meet the request is refused.
    """
    best_score = score(request, best.program, design_of(best.design), best.subjects)
    return math.exp(best_score - checked_score(request, best.program, counts, subjects))


def score(request: Request, program: Program | None, counts: Array, subjects: int) -> float:
    """The log of a plan's cost or, for a budget, of the whole study's loss under that `program`."""
    if request.requirement is not None:
        return math.log(request.cost(counts, subjects))
    assert program is not None
    return study_loss(request, program, counts, subjects).log_loss


def checked_score(request: Request, program: Program | None, counts: Array, subjects: int) -> float:
    """The same, after refusing a plan that does not meet the request."""
    _require_request_met(request, counts, subjects)
    return score(request, program, counts, subjects)


def _require_request_met(request: Request, counts: Array, subjects: int) -> None:
    """The plan must be able to fit the curve, and must reach the power or stay within the total."""
    if not Fittable(request.model).allows(counts):
        raise InputError(f"counts={show(counts)} cannot fit the curve. Make the plan again.")
    requirement = request.requirement
    if requirement is None:
        assert request.total is not None
        cost = request.cost(counts, subjects)
        if cost > request.total * (1 + _ROUNDING):
            raise InputError(
                f"subjects={subjects} cost {cost:g}, which is past the total. Make the plan again."
            )
        return
    success = study_with(request.enrolled(subjects), request.costs, counts).success(requirement)
    if not success.suffices(subjects * (1 + _ROUNDING)):
        wanted = aim_as_argument(requirement)
        raise InputError(f"subjects={subjects} do not reach {wanted}. Make the plan again.")
