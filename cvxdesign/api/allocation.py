"""An allocation with its certificate."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .. import plot
from ..allocation import words
from ..allocation.given import given_allocation
from ..allocation.information import information_under
from ..allocation.origin import study_of_allocation
from ..allocation.record import AllocationRecord, assignment_of, source_of
from ..allocation.solving import certify
from ..design.counts import item_rows
from ..errors import InputError
from ..model.several import Several
from ..model.targets import Target
from ..reporting.page import ReportOptions, write_report
from ..saved import allocations as saved_allocations
from ..study import numbers
from ..study.arguments import PowerArguments
from ..study.source import StudySource
from ..study.stated_goals import Effect
from ..study.study import Study
from ..support.clock import Deadline
from ..support.display import frame
from .equality import say_the_same
from .promotion import promoted

if TYPE_CHECKING:
    from .problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(AllocationRecord, StudySource):
    """Subjects on different schedules, with a certificate. `print(allocation)` shows it as a table.

    Attributes:
        problem: The problem that says which schedules one subject may follow.
        schedules: One row of counts for each schedule in use, and for each arm that follows it.
        groups: Each row's arm; None for a model without arms.
        shares: Each row's share of all subjects.
        subjects: Each row's whole number of subjects; None if no total was given.
        value: The criterion, per subject, as in a `Result`.
        certificate: The bound on the efficiency, over all allocations. Its `sensitivity` and `limit` have
            one entry for each row.
        method: `"newton"`, `"epigraph"`, `"lmi"`, `"socp"`, `"branch and bound"` or `"given"`.
        nodes: The boxes that branch and bound examined.
        stopped: What ended the search before its proof was complete, if anything did.
    """

    problem: Problem

    @property
    def information(self) -> Any:
        """The information matrix per subject; for Bayesian and Maximin, a tuple with one per model.

        With `variances=True`, the variance parameters follow the curve's.
        """
        model = self.problem.model
        if isinstance(model, Several):
            return tuple(information_under(self, scenario) for scenario in model.models)
        return information_under(self, model)

    def _size(self, subjects: ArrayLike | None) -> ArrayLike:
        """The subjects that a user gave, or else the allocation's own."""
        if subjects is not None:
            return subjects
        if self.subjects is None:
            raise InputError("subjects=None, but this allocation has only shares. Give the number to enrol.")
        return int(self.subjects.sum())

    def standard_errors(
        self,
        subjects: ArrayLike | None = None,
        of: Sequence[Target] | Target | None = None,
        *,
        variances: bool | None = None,
    ) -> dict[str, Any]:
        """As `Result.standard_errors`. `subjects` and `variances` are by default the allocation's own.

        Returns:
            A dict of names and standard errors.

        Example:
            >>> round(allocation.standard_errors()["plateau"], 2)
            0.2
        """
        if variances is None:
            variances = source_of(self).question.variances and of is None
        return numbers.standard_errors(self._study, self._size(subjects), of, variances)

    def power(
        self,
        target: Target,
        effect: ArrayLike | Effect,
        subjects: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        test: str = "z",
        sides: int = 2,
    ) -> Any:
        """As `Result.power`. Another number of `subjects` than the allocation's own keeps its shares.

        Returns:
            A number, or an array if any argument is one.

        Example:
            >>> round(allocation.power("plateau", effect=0.15, subjects=600), 2)
            0.65
        """
        curve = self._study.checked_curve(target, alpha, test, sides)
        return numbers.power(self._study, curve, effect, self._size(subjects))

    def subjects_for_power(
        self,
        target: Target,
        effect: ArrayLike | Effect,
        power: ArrayLike = 0.8,
        alpha: float = 0.05,
        *,
        test: str = "z",
        sides: int = 2,
    ) -> Any:
        """As `Result.subjects_for_power`, in these shares. Allocate that many to get whole numbers.

        Returns:
            A whole number, or an array if any argument is one.

        Example:
            >>> allocation.subjects_for_power("plateau", effect=0.15)
            853
        """
        curve = self._study.checked_curve(target, alpha, test, sides)
        return numbers.subjects_for_power(self._study, curve, effect, power)

    def detectable_effect(
        self,
        target: Target,
        subjects: ArrayLike | None = None,
        power: ArrayLike = 0.8,
        alpha: float = 0.05,
        *,
        test: str = "z",
        sides: int = 2,
    ) -> Any:
        """As `Result.detectable_effect`.

        Returns:
            A number, or an array if any argument is one.

        Example:
            >>> round(allocation.detectable_effect("plateau", subjects=600), 2)
            0.18
        """
        curve = self._study.checked_curve(target, alpha, test, sides)
        return numbers.detectable_effect(self._study, curve, self._size(subjects), power)

    def certify(
        self,
        schedules: ArrayLike,
        subjects: ArrayLike,
        groups: Sequence[str] | None = None,
        *,
        time_limit: float | None = 30.0,
    ) -> Allocation:
        """Your own allocation with its certificate, among the same candidates and under the same limits.

        Args:
            schedules: One row of counts for each of your schedules, and for each arm that follows it.
            subjects: Each row's whole number of subjects, or its share.
            groups: Each row's arm, if the model has arms.
            time_limit: As in `allocate`.

        Returns:
            An `Allocation`, whose certificate bounds its efficiency.

        Example:
            >>> rows = [[1, 1, 0, 0, 0, 0, 0], [1, 0, 0, 0, 0, 0, 1]]
            >>> allocation.certify(rows, subjects=[30, 30]).status
            'feasible'
        """
        question, given = given_allocation(source_of(self).question, schedules, subjects, groups)
        record = certify(question, given, Deadline.from_time_limit(time_limit))
        return promoted(Allocation, record, problem=self.problem)

    def plot(self, ax: Any = None) -> Any:
        """Draw who is seen when.

        Returns:
            The axes.

        Example:
            >>> allocation.plot().figure.savefig("who.png")
        """
        return plot.design(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem, the allocation and its proof to a JSON file that `load` and `verify` read.

        Returns:
            Nothing.

        Example:
            >>> allocation.save("allocation.json")
        """
        saved_allocations.save(self, path)

    def report(
        self,
        path: str | os.PathLike[str],
        target: Target | None = None,
        effect: Effect | None = None,
        subjects: int | None = None,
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
        """As `Result.report`. Another number of `subjects` than its own is rounded to its shares.

        Returns:
            Nothing.

        Example:
            >>> allocation.report("allocation.html", "plateau", effect=0.5)
        """
        arguments = PowerArguments(
            target=target, effect=effect, subjects=subjects, power=power, alpha=alpha, test=test, sides=sides
        )
        write_report(
            self._study, path, arguments, ReportOptions(title=title, unit=unit, runs=runs, seed=seed)
        )

    def to_frame(self) -> Any:
        """A data frame with each `row`'s `group`, `subjects` and `share`, and its `items` at each `time`.

        Returns:
            A `pandas.DataFrame`.

        Example:
            >>> list(allocation.to_frame())
            ['row', 'group', 'subjects', 'share', 'time', 'items']
        """
        assignment = assignment_of(self)
        return frame(
            [
                {"row": number, "group": row.arm, "subjects": row.subjects, "share": row.share} | at_time
                for number, row in enumerate(assignment.rows)
                for at_time in item_rows(assignment.points, row.counts)
            ]
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Allocation):
            return NotImplemented
        return say_the_same(self, other)

    def __repr__(self) -> str:
        return words.table(self, self.cautions).text()

    def _repr_html_(self) -> str:
        return words.table(self, self.cautions).html()

    def _as_study(self) -> Study:
        return study_of_allocation(self)
