"""A design with its certificate."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import ArrayLike

from ..model.targets import Target
from ..search.compiled import Compiled
from ..search.proof import Found, Proof
from ..support import linalg
from ..support.checks import Array
from ..support.clock import StopReason
from ..support.display import frame
from ..support.immutable import same
from . import precision, words
from .cautions import on_design
from .certificate import Certificate, certificates, status_of
from .power import PowerCurve, WaldTest

if TYPE_CHECKING:
    from .problem import Problem


class Source(NamedTuple):
    """What a result rests on."""

    problem: Compiled
    proof: Proof | dict[str, Any]  # that of a stack of designs, or the file that was loaded
    place: int  # in the stack
    remarks: tuple[str, ...] = ()  # on what a loaded file proves


@dataclass(frozen=True, eq=False, repr=False)
class Result:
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
    counts: Array
    value: float
    certificate: Certificate
    _source: Source
    steps: int = 0
    method: str = "given"
    solver: str | None = None
    solver_status: str | None = None
    nodes: int = 0
    stopped: StopReason | None = None

    @property
    def status(self) -> str:
        """`"optimal"` if the certificate shows it, otherwise `"feasible"`."""
        return status_of(self.certificate)

    @property
    def times(self) -> Array:
        """The times that the counts belong to."""
        return self.problem.model.times

    @property
    def weights(self) -> Array:
        """Each count's share of the items."""
        weights = self.counts / (self.counts.sum() or 1)
        weights.flags.writeable = False
        return weights

    @property
    def forms(self) -> dict[float, dict[str, float]]:
        """For each time that has items, which and how many. Without an `ItemBank`, the one kind is "item"."""
        return words.forms_of(self._source.problem.points, self.counts)

    @property
    def information(self) -> Any:
        """The information matrix per subject; for Bayesian and Maximin, a tuple with one per model."""
        information = self.problem.model.information(self.counts)
        for matrix in information if isinstance(information, tuple) else [information]:
            matrix.flags.writeable = False
        return information

    @functools.cached_property
    def cautions(self) -> tuple[str, ...]:
        """What to know before using this design, each as a sentence with a remedy; mostly nothing."""
        return on_design(self._source.problem, design_of(self), self.stopped)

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
        return precision.standard_errors(self.problem.model, design_of(self), subjects, of, variances)

    def power(
        self,
        target: Target,
        effect: ArrayLike,
        subjects: ArrayLike,
        alpha: float = 0.05,
        *,
        test: str = "z",
        sides: int = 2,
    ) -> Any:
        """The power of a Wald test of `target`, when it truly differs from the null by `effect`.

        A Bayesian model gives the mean power, and a maximin model the lowest. Arrays of effects and of
        subjects broadcast, and give an array.

        Args:
            target: A parameter's name, a text such as `"b.slope - a.slope"`, coefficients or a function.
            effect: The true value minus that under the null hypothesis.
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
        return self._curve(target, alpha, test, sides).all_powers(effect, subjects)

    def subjects_for_power(
        self,
        target: Target,
        effect: ArrayLike,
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
        return self._curve(target, alpha, test, sides).all_subjects(effect, power)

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
        return self._curve(target, alpha, test, sides).all_effects(subjects, power)

    def _curve(self, target: Target, alpha: float, test: str, sides: int) -> PowerCurve:
        return PowerCurve(WaldTest(self.problem.model, target, alpha, test, sides), design_of(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem, the design and its proof to a JSON file that `load` and `verify` read.

        Returns:
            Nothing.

        Example:
            >>> design.save("design.json")
        """
        from ..files.results.saving import save

        save(self, path)

    def report(
        self,
        path: str | os.PathLike[str],
        target: Target | None = None,
        effect: float | None = None,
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
        from ..reporting.page import Extras, write

        write(
            self, path, (target, effect, subjects, power, alpha, test, sides), Extras(title, unit, runs, seed)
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
        return frame([row | {"share": row["items"] / total} for row in records_of(self)])

    def __eq__(self, other: object) -> bool:
        """Equal in all that they say. Their problems may differ: a loaded one holds no user's function."""
        if not isinstance(other, Result):
            return NotImplemented
        names = [field.name for field in fields(self) if field.name not in ("problem", "_source")]
        return all(same(getattr(self, name), getattr(other, name)) for name in (*names, "times"))

    def __repr__(self) -> str:
        return words.table(self, self._source).text()

    def _repr_html_(self) -> str:
        return words.table(self, self._source).html()


def source_of(result: Result) -> Source:
    return result._source


def design_of(result: Result) -> Array:
    """A result's counts with one entry for each point, as the numerical code takes them."""
    return result._source.problem.points.design(result.counts)


def records_of(result: Result) -> list[dict[str, Any]]:
    return words.records(result._source.problem.points, result.counts)


def counts_of(given: ArrayLike | Result) -> ArrayLike:
    """A result's counts, or the counts themselves."""
    return given.counts if isinstance(given, Result) else given


def results(problems: Sequence[Problem], compiled: Sequence[Compiled], found: Found) -> list[Result]:
    """The results for a stack of designs."""
    proof, method, whole, solver, status, nodes, stopped = found
    with linalg.quiet():
        values, certified = certificates(proof, compiled)
    counts = compiled[0].points.counts(proof.judged.counts).astype(int if whole else float)
    steps = proof.judged.steps.tolist()
    counts.flags.writeable = False
    sources = [Source(each, proof, k) for k, each in enumerate(compiled)]
    rows = enumerate(zip(problems, counts, values, certified, sources, strict=True))
    return [Result(*row, steps[k], method, solver, status, nodes, stopped) for k, row in rows]
