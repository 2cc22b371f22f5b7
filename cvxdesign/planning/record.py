"""A plan as plain data. `Plan` adds the public methods, and explains the fields."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ..design.record import DesignRecord, design_of
from ..study.enrolment import subjects_by_arm
from ..study.requirements import chance_name
from ..study.whole_clusters import clusters_by_arm, common_size
from ..support.clock import StopReason
from .request import PlanSolution, Request, study_with


class PlanSource(NamedTuple):
    """The question and the search behind a plan."""

    request: Request
    solution: PlanSolution
    #: The cautions in the file that the plan was loaded from; None if it was made here.
    recorded_cautions: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class PlanRecord:
    """What a search over numbers of subjects and designs returns."""

    subjects: int
    design: DesignRecord
    cost: float
    power: float | None
    efficiency_bound: float
    status: str
    stopped: StopReason | None
    subjects_by_group: dict[str, int]
    simulated_power: float | None
    _source: PlanSource
    clusters_by_group: dict[str, int] = field(default_factory=dict)
    cluster_size: int | tuple[int, ...] | None = None


def source_of(record: PlanRecord) -> PlanSource:
    return record._source


def record_of(
    request: Request, solution: PlanSolution, recorded_cautions: tuple[str, ...] | None = None
) -> PlanRecord:
    """The plan, with its cost, its power and the status that its bound shows."""
    design = solution.design
    requirement = request.requirement
    power = None
    if requirement is not None and chance_name(requirement):
        study = study_with(design.problem.model, request.costs, design_of(design))
        power = study.success(requirement).power(solution.subjects)
    proven_best = solution.bound >= 1 - design.certificate.tolerance
    return PlanRecord(
        subjects=solution.subjects,
        design=design,
        cost=request.cost(design_of(design), solution.subjects),
        power=power,
        efficiency_bound=solution.bound,
        status="optimal" if proven_best else "feasible",
        stopped=solution.stopped,
        subjects_by_group=subjects_by_arm(request.model, solution.subjects),
        simulated_power=None if solution.simulated is None else solution.simulated.power,
        clusters_by_group=clusters_by_arm(request.model, solution.subjects),
        cluster_size=common_size(request.model),
        _source=PlanSource(request, solution, recorded_cautions),
    )
