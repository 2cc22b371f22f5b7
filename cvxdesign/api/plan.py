"""A number of subjects with their design and their cost."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields
from typing import Any

from ..design.record import DesignRecord
from ..model.targets import Target
from ..planning import words
from ..planning.origin import study_of_plan
from ..planning.record import PlanRecord, source_of
from ..plot.tradeoffs import by_cluster_size, tradeoff
from ..reporting.page import ReportOptions, write_report
from ..saved import plans as saved_plans
from ..study.arguments import PowerArguments
from ..study.source import StudySource
from ..study.stated_goals import Effect
from ..study.study import Study
from ..support.display import Table
from .problem import Problem
from .promotion import promoted
from .result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Plan(PlanRecord, StudySource):
    """What `sample_size`, `plan_for_power` and `plan_for_budget` return. `print(plan)` shows it as a table.

    A plan from `sample_size` has a fixed schedule, and claims no optimum. Its `cost` and `efficiency_bound`
    are None, and its `status` is `"fixed"`.

    Attributes:
        subjects: The number to enrol, in all groups together.
        design: The items per subject, as the `Result` of a problem with one subject's budget.
        cost: The cost of the whole study.
        power: The power or assurance by the formula; for several tests that each must have it, the lowest. It
            is None in a plan for a budget or for a `HalfWidth`.
        efficiency_bound: Proven over all whole-number designs, and all numbers of subjects that keep the
            arms' shares. For a budget, the
            plan is at least this efficient. For a power, the formula gives that power to no plan that costs
            less than this share of `cost`.
        status: `"optimal"` if that bound shows it, otherwise `"feasible"`.
        stopped: What ended the search before its proof was complete, if anything did.
        subjects_by_group: Each arm's whole number of subjects; empty for a model without arms.
        clusters_by_group: The clusters of each arm that has some. For a model without arms, the key is "all".
        cluster_size: The subjects in a cluster, or a tuple of unequal sizes. It is None without clusters, and
            if the arms differ in it.
        simulated_power: The share of simulated studies that reject; None without `runs`.
    """

    design: Result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the request, the plan and its design's proof to a JSON file for `load` and `verify`.

        Returns:
            Nothing.

        Example:
            >>> plan.save("plan.json")
        """
        saved_plans.save(self, self.cautions, path)

    def report(
        self,
        path: str | os.PathLike[str],
        target: Target | None = None,
        effect: Effect | None = None,
        *,
        power: float | None = None,
        alpha: float | None = None,
        test: str | None = None,
        sides: int | None = None,
        runs: int = 0,
        seed: int | None = None,
        title: str | None = None,
        unit: str | None = None,
    ) -> None:
        """As `Result.report`, with the plan's subjects and costs. A plan for power brings its own test.

        Returns:
            Nothing.

        Example:
            >>> plan.report("plan.html", title="Retest study")
        """
        arguments = PowerArguments(
            target=target, effect=effect, power=power, alpha=alpha, test=test, sides=sides
        )
        write_report(
            self._study, path, arguments, ReportOptions(title=title, unit=unit, runs=runs, seed=seed)
        )

    def to_frame(self) -> Any:
        """The design's data frame, with the plan's `subjects` in a further column.

        Returns:
            A `pandas.DataFrame`.

        Example:
            >>> list(plan.to_frame())
            ['time', 'items', 'share', 'subjects']
        """
        return self.design.to_frame().assign(subjects=self.subjects)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Plan):
            return NotImplemented
        names = [field.name for field in fields(self) if not field.name.startswith("_")]
        return all(getattr(self, name) == getattr(other, name) for name in names)

    def __hash__(self) -> int:
        return hash((self.subjects, self.cost))

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        return words.table(self, self.cautions)

    def _as_study(self) -> Study:
        return study_of_plan(self)

    def plot(self, ax: Any = None) -> Any:
        """Draw the efficiency or the cost of plans with fewer and more subjects; or a fixed schedule's power.

        A plan that chose among `cluster_sizes` is drawn against those.

        Returns:
            The axes.

        Example:
            >>> plan.plot().figure.savefig("costs.png")
        """
        chose_size = len(source_of(self).request.cluster_sizes) > 1
        return by_cluster_size(self, ax) if chose_size else tradeoff(self, ax)


def as_result(record: DesignRecord) -> Result:
    """The `Result` of a design whose problem no user has built, as in a plan or a file."""
    return promoted(Result, record, problem=promoted(Problem, record.problem))


def as_plan(record: PlanRecord) -> Plan:
    return promoted(Plan, record, design=as_result(record.design))
