"""A plan as a study, which has its subjects and, for a power, its requirement."""

from __future__ import annotations

import numpy as np

from ..design.origin import DesignOrigin
from ..design.record import design_of
from ..design.record import source_of as source_of_design
from ..design.statement import compiled
from ..design.words import measured_against, on_items
from ..study import requirement_words
from ..study.assignment import Assignment, CommonSchedule
from ..study.assumptions import Assumption, of_limits
from ..study.origin import Origin, leaves_repeats_open, on_search
from ..study.study import Study
from ..support.display import Table
from ..support.phrases import items_at_times, money, written
from . import words
from .baselines import BaselinePlan, baseline_plans
from .record import PlanRecord, source_of


def study_of_plan(record: PlanRecord) -> Study:
    source = source_of(record)
    return Study(
        model=source.request.model,
        assignment=CommonSchedule(compiled(record.design.problem).points, record.design.counts),
        subjects=record.subjects,
        requirement=source.request.requirement,
        origin=PlanOrigin(record),
        simulated=source.solution.simulated,
    )


class PlanOrigin(Origin):
    """The subjects and their schedule were chosen together, for a budget or for a power."""

    will_check_in_floats = "It repeats the comparison between numbers of subjects in floating point."
    checked_in_floats = "The search over the numbers of subjects was run again, in floats."

    def __init__(self, record: PlanRecord) -> None:
        source = source_of(record)
        design = DesignOrigin(record.design)
        self._record = record
        self._request = source.request
        self._design = design
        self.model = design.model
        self.criterion = design.criterion
        self.status = record.status
        self.stopped = record.stopped
        self.estimable = True
        self.whole_numbers = True
        self.cost = record.cost
        self.solver = design.solver
        self.saved_file = design.saved_file
        self.remarks = (*measured_against(self.model, "plan"), *source_of_design(record.design).remarks)
        costs = source.request.costs
        self.chose_repeats = leaves_repeats_open(self.model, None, costs.limits(costs.lowest_price))

    @property
    def recorded_cautions(self) -> tuple[str, ...]:
        """A plan's file records the plan's cautions apart from those of its design."""
        return source_of(self._record).recorded_cautions or ()

    def derivative_error(self) -> float | None:
        return self._design.derivative_error()

    def cautions(self) -> list[str]:
        return on_search(self.stopped)

    def assumptions(self) -> list[Assumption]:
        costs = self._request.costs
        stated = costs.arguments
        assumptions = of_limits(None, costs.constraints)
        if stated.min_subjects != 1 or stated.max_subjects:
            most = f" and at most {stated.max_subjects:,}" if stated.max_subjects else ""
            text = f"The number of subjects is at least {stated.min_subjects:,}{most}."
            assumptions.append(Assumption("Limits", text))
        text = (
            f"Enrolling a subject costs {written(stated.subject_cost)}, a visit {written(stated.visit_cost)} "
            f"and an item {written(stated.item_cost)}."
        )
        if costs.cluster:
            text += f" Enrolling a cluster costs {written(costs.cluster)}."
        sizes = self._request.cluster_sizes
        if len(sizes) > 1:
            choice = f"The cluster size was chosen among {len(sizes):,} from {sizes[0]:,} to {sizes[-1]:,}."
            assumptions.append(Assumption("Limits", choice))
        return [*assumptions, Assumption("Costs", text)]

    def purpose(self, aim: str) -> str:
        requirement = self._request.requirement
        if requirement is None:
            minimised = f"{aim} within a budget of {money(self._request.total or 0)}"
        else:
            minimised = f"the cost of {requirement_words.aim_and_goals(requirement)}"
        return f"The schedule and the number of subjects were chosen together to minimise {minimised}"

    def claim(self, subjects: int | None) -> str:
        requirement = self._request.requirement
        if requirement is None:
            return f"the plan is {words.claim_on_precision(self._record)}"
        return f"the power formula {words.claim_on_cost(self._record, requirement_words.aim(requirement))}"

    def gain(self) -> list[str]:
        baselines = baseline_plans(self._request, source_of(self._record).solution)
        return [self._compared_with(baseline) for baseline in baselines]

    def _compared_with(self, baseline: BaselinePlan) -> str:
        design = self._record.design
        counts = baseline.items * np.isin(design.times, baseline.times)
        from_bank = design.counts.ndim > 1
        if not from_bank and (counts == design.counts).all():
            return (
                "This plan has equally many items at equally spaced visits, and is the best such plan found."
            )
        kind = "uses every time equally" if len(baseline.times) == len(design.times) else "is equally spaced"
        name = f"The best plan found that {kind} has {items_at_times(design.times, counts)}"
        if from_bank:
            name += " drawn at random"
        if self._request.requirement is None:
            return (
                f"{name}. It pays for {baseline.subjects:,} subjects and is {baseline.efficiency:.1%} as "
                "efficient as this one."
            )
        extra_cost = 1 / baseline.efficiency - 1
        difference = f"{abs(extra_cost):.1%} {'more' if extra_cost >= 0 else 'less'}"
        simulated = source_of(self._record).solution.simulated
        if simulated is None or simulated.before == self._record.subjects:
            return (
                f"{name}. It needs {baseline.subjects:,} subjects for the plan's power and costs "
                f"{money(baseline.cost)}, which is {difference}."
            )
        # The baseline has not been simulated, so the formula must judge both plans.
        by_formula = self._request.cost(design_of(design), simulated.before)
        return (
            f"{name}. By the formula it needs {baseline.subjects:,} subjects and costs "
            f"{money(baseline.cost)}. That is {difference} than the {money(by_formula)} that this plan costs "
            f"with the formula's {simulated.before:,} subjects, before simulation added to them."
        )

    def table(self, enrolled: Assignment) -> Table:
        return words.schedule(self._record)._replace(notes=list(on_items(self._record.design)))
