"""A design with its certificate."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ..design import words
from ..design.counts import forms_of, item_rows
from ..design.origin import study_of_design
from ..design.record import DesignRecord
from ..design.statement import compiled
from ..model.targets import Target
from ..reporting.page import ReportOptions, write_report
from ..saved import saving
from ..study import numbers
from ..study.arguments import PowerArguments
from ..study.source import StudySource
from ..study.stated_goals import Effect
from ..study.study import Study
from ..support.display import frame
from .equality import say_the_same

if TYPE_CHECKING:
    from .problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Result(DesignRecord, StudySource):
    """A design with its certificate. `print(result)` shows it as a table.

    Attributes:
        problem: The problem that it answers.
        counts: The items at each time; integers for `round` and `solve_exact`. Under an `ItemBank`, a row
            for each time and a column for each kind of item.
        value: The criterion, per subject: log det for D (larger is better), a variance for the others
            (smaller is better), and the worst efficiency for maximin.
        certificate: The bound on its efficiency, and the sensitivity.
        method: `"lmi"`, `"socp"`, `"newton"`, `"epigraph"`, `"rounding"`, `"branch and bound"` or `"given"`.
        solver: The conic solver, if one ran.
        solver_status: That solver's own word on its answer. It is never evidence.
        steps: The Newton steps taken; after a conic solver, those that polished its answer.
        nodes: The boxes that branch and bound examined.
        stopped: What ended a search before its proof was complete, if anything did.
    """

    problem: Problem

    @property
    def forms(self) -> dict[float, dict[str, float]]:
        """For each time that has items, which and how many. Without an `ItemBank`, the one kind is "item"."""
        return forms_of(compiled(self.problem).points, self.counts)

    @property
    def information(self) -> Any:
        """The information matrix per subject; for Bayesian and Maximin, a tuple with one per model."""
        information = self.problem.model.information(self.counts)
        for matrix in information if isinstance(information, tuple) else [information]:
            matrix.flags.writeable = False
        return information

    def standard_errors(
        self, subjects: ArrayLike, of: Sequence[Target] | Target | None = None, *, variances: bool = False
    ) -> dict[str, Any]:
        """The standard error of each parameter, or of each target in `of`, with this many subjects enrolled.

        It is infinite for what the design cannot estimate. A Bayesian model gives the root of the mean
        variance, and a maximin model the largest standard error. With `variances`, the variance parameters
        follow, named as in `Fit.estimates`. An array of subjects gives arrays.

        Returns:
            A dict of names and standard errors.

        Example:
            >>> round(design.standard_errors(subjects=200)["rate"], 2)
            0.14
        """
        return numbers.standard_errors(self._study, subjects, of, variances)

    def power(
        self,
        target: Target,
        effect: ArrayLike | Effect,
        subjects: ArrayLike,
        alpha: float = 0.05,
        *,
        test: str = "z",
        sides: int = 2,
    ) -> Any:
        """The power of a Wald test of `target`, when it truly differs from the null by `effect`.

        Each caution that bears on the answer is issued as a `DesignWarning`, here and in the methods for
        subjects, effects and standard errors.

        A Bayesian model gives the mean power, and a maximin model the lowest. Arrays of effects and of
        subjects broadcast, and give an array.

        Args:
            target: A parameter's name, a text such as `"b.slope - a.slope"`, coefficients or a function.
            effect: The true value minus that under the null hypothesis; or a goal, as in `sample_size`.
            subjects: The number enrolled, in all groups together.
            alpha: The test's level.
            test: `"z"` takes the variances as known, and `"t"` has Satterthwaite's degrees of freedom.
            sides: 2, or 1 for a one-sided test in the effect's direction.

        Returns:
            A number, or an array if any argument is one.

        Example:
            >>> round(design.power("plateau - initial", effect=0.3, subjects=76), 2)
            0.8
        """
        curve = self._study.checked_curve(target, alpha, test, sides)
        return numbers.power(self._study, curve, effect, subjects)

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
        """The fewest subjects to enrol, in all groups together, for that test to reach `power`.

        Returns:
            A whole number, or an array if any argument is one.

        Example:
            >>> design.subjects_for_power("plateau - initial", effect=0.3)
            76
        """
        curve = self._study.checked_curve(target, alpha, test, sides)
        return numbers.subjects_for_power(self._study, curve, effect, power)

    def detectable_effect(
        self,
        target: Target,
        subjects: ArrayLike,
        power: ArrayLike = 0.8,
        alpha: float = 0.05,
        *,
        test: str = "z",
        sides: int = 2,
    ) -> Any:
        """The smallest effect for which that test reaches `power` with this many subjects.

        Returns:
            A number, or an array if any argument is one.

        Example:
            >>> round(design.detectable_effect("plateau - initial", subjects=76), 2)
            0.3
        """
        curve = self._study.checked_curve(target, alpha, test, sides)
        return numbers.detectable_effect(self._study, curve, subjects, power)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem, the design and its proof to a JSON file that `load` and `verify` read.

        Returns:
            Nothing.

        Example:
            >>> design.save("design.json")
        """
        saving.save(self, path)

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
        """Write one HTML file for a proposal, with the schedule, assumptions, power and a methods paragraph.

        Its figures need the `plot` extra.

        Args:
            path: The file's name, such as `"plan.html"`.
            target: What is tested; by default the target of a `COptimal` criterion.
            effect: As in `power`; by default the smallest that `subjects` can detect.
            subjects: The number enrolled; by default the fewest, whole in each arm, that detect `effect`.
            power: The power to reach; 0.8 by default.
            alpha: As in `power`; 0.05 by default.
            test: As in `power`; `"z"` by default.
            sides: As in `power`; 2 by default.
            runs: Add the power in so many simulated studies, as `check_precision` finds it.
            seed: Of those simulations.
            title: The study's name.
            unit: That of the times, such as `"months"`, if the model has none.

        Returns:
            Nothing.

        Example:
            >>> design.report("design.html", "plateau - initial", effect=0.3)
        """
        arguments = PowerArguments(
            target=target, effect=effect, subjects=subjects, power=power, alpha=alpha, test=test, sides=sides
        )
        write_report(
            self._study, path, arguments, ReportOptions(title=title, unit=unit, runs=runs, seed=seed)
        )

    def to_frame(self) -> Any:
        """A pandas data frame with the columns `time`, `items` and `share`. It needs the `tables` extra.

        Under an `ItemBank`, it has a row for each `item` of each form.

        Returns:
            A `pandas.DataFrame`.

        Example:
            >>> design.to_frame()["items"].tolist()
            [31, 30, 6, 6, 7, 6, 14]
        """
        total = self.counts.sum() or 1
        rows = item_rows(compiled(self.problem).points, self.counts)
        return frame([row | {"share": row["items"] / total} for row in rows])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result):
            return NotImplemented
        return say_the_same(self, other)

    def __repr__(self) -> str:
        return words.table(self, self.cautions).text()

    def _repr_html_(self) -> str:
        return words.table(self, self.cautions).html()

    def _as_study(self) -> Study:
        return study_of_design(self)
