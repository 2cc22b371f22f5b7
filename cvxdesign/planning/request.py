"""What a plan is asked for, and what a search for it finds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.program import Program
from ..criteria.base import Criterion
from ..design.record import DesignRecord
from ..model.several import AnyModel
from ..study.assignment import CommonSchedule
from ..study.enrolment import with_whole_arms
from ..study.requirements import AnyRequirement
from ..study.study import SimulatedPower, Study
from ..study.whole_clusters import with_size
from ..support.checks import Array
from ..support.clock import StopReason
from .costs import Costs

#: A study's cost is cut to so many digits, so that costs such as 0.1 add up to what a person would write.
_COST_DIGITS = 14


class Request(NamedTuple):
    """A plan is either the most precise one for a `total` budget, or the cheapest for a `requirement`."""

    model: AnyModel
    criterion: Criterion
    costs: Costs
    total: float | None = None
    requirement: AnyRequirement | None = None
    #: The sizes of cluster to choose from, if there is a choice. The model has one of them.
    cluster_sizes: tuple[int, ...] = ()

    def with_cluster_size(self, size: int) -> Request:
        model = with_size(self.model, size)
        return self._replace(model=model, costs=self.costs.for_clusters_of(model))

    def cost(self, design: Array, subjects: int) -> float:
        """That of the whole study."""
        per_subject = self.costs.per_subject(self.costs.price(design))
        return float(f"{subjects * per_subject:.{_COST_DIGITS}g}")

    def enrolled(self, subjects: int) -> AnyModel:
        """The model with the shares that this many subjects really give."""
        keeps_shares = not self.costs.enrolment.slack
        return self.model if keeps_shares else with_whole_arms(self.model, subjects)


class PlanSolution(NamedTuple):
    """The subjects and their design, with the efficiency that is proven against all other plans."""

    design: DesignRecord
    subjects: int
    bound: float
    stopped: StopReason | None
    simulated: SimulatedPower | None = None
    program: Program | None = None  # in a plan for a budget: the loss, with maximin's references


def subjects_for(model: AnyModel, costs: Costs, requirement: AnyRequirement, design: Array) -> int:
    """The fewest subjects, whole in each arm, with whom a design meets the requirement.

    There are at least `min_subjects`, but there may be more than `max_subjects`.
    """
    return study_with(model, costs, design).subjects_needed(requirement, costs.enrolment)


def study_with(model: AnyModel, costs: Costs, design: Array) -> Study:
    """The study in which all subjects have this design."""
    return Study(model, CommonSchedule(costs.points, costs.points.counts(np.asarray(design))))
