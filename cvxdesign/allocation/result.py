"""An allocation with its certificate."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ..arrays.loss import Loss
from ..certificate.judge import tolerance
from ..design import cautions, precision
from ..design.certificate import FRACTIONAL, WHOLE, Certificate, information_of, status_of
from ..design.power import PowerCurve, WaldTest
from ..design.problem import Problem
from ..design.statement import compiled
from ..design.variances import VarianceInformation
from ..design.words import records
from ..errors import InputError
from ..model.cohorts import Cohorts
from ..model.model import Scenario, arms_of
from ..model.several import AnyModel, Several, with_scenarios
from ..model.targets import Target
from ..search.fractional import judge_alone
from ..solvers.conic import FORMULATIONS
from ..solvers.methods import METHODS, interior_method
from ..support import checks, linalg
from ..support.checks import Array, show
from ..support.clock import Deadline, StopReason
from ..support.display import frame
from ..support.immutable import same
from . import words
from .answer import Answer, Claim
from .question import Question, as_schedules
from .solving import solve
from .table import Own, Table

#: A user's shares of the arms may miss the model's by this much, as printed ones do.
_ROUGHLY = 1e-3


class Basis(NamedTuple):
    """What an allocation rests on."""

    question: Question
    proof: Answer | dict[str, Any]  # or the file that was loaded
    single: float | None  # the efficiency of the best single schedule, relative to this allocation
    efficiency: float  # its own, relative to the best allocation that was found
    derivative_error: float | None  # the largest relative error of a noisy function's derivatives


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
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
    schedules: Array
    groups: tuple[str, ...] | None
    shares: Array
    subjects: Array | None
    value: float
    certificate: Certificate
    method: str
    nodes: int
    stopped: StopReason | None
    _basis: Basis

    @property
    def status(self) -> str:
        """`"optimal"` if the certificate shows it, otherwise `"feasible"`."""
        return status_of(self.certificate)

    @property
    def times(self) -> Array:
        """The times that the columns of `schedules` belong to."""
        return self.problem.model.times

    @property
    def information(self) -> Any:
        """The information matrix per subject; for Bayesian and Maximin, a tuple with one per model.

        With `variances=True`, the variance parameters follow the curve's.
        """
        model = self.problem.model
        found = tuple(map(self._information, model.models if isinstance(model, Several) else [model]))
        return found if isinstance(model, Several) else found[0]

    def _information(self, scenario: Scenario) -> Array:
        (cohorts, designs) = split(self, scenario)
        arms = arms_of(scenario)
        assert isinstance(cohorts, Cohorts)
        found = np.zeros((arms.size, arms.size))
        for arm, share, design in zip(cohorts.groups, cohorts.shares, designs, strict=True):
            own = arms.models[arm].information(arms.points.counts(design))
            found[np.ix_(arms.columns[arm], arms.columns[arm])] += share * own
        if self._basis.question.variances:
            with linalg.quiet():
                found = block_diag(found, VarianceInformation(cohorts, designs).matrix)
        found.flags.writeable = False
        return found

    @functools.cached_property
    def cautions(self) -> tuple[str, ...]:
        """What to know before using this allocation, each as a sentence with a remedy; mostly nothing."""
        (model, designs) = split(self)
        question = self._basis.question
        found = [
            *cautions.on_model(model, designs, self._basis.derivative_error),
            *cautions.on_search(self.stopped),
        ]
        if question.variances and not question.aims_at_variances:
            found.append(
                "The criterion covers no variance parameter, so variances=True does not change the "
                "allocation; "
                'use "D", or name them in of=.'
            )
        return (*found, *(cautions.on_size(model, question.subjects) if question.subjects else ()))

    def _size(self, subjects: ArrayLike | None) -> ArrayLike:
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
        wanted = self._basis.question.variances and of is None if variances is None else variances
        return precision.standard_errors(*split(self), self._size(subjects), of, wanted)

    def power(
        self,
        target: Target,
        effect: ArrayLike,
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
            >>> round(allocation.power("plateau", effect=0.5), 2)
            0.7
        """
        return self._curve(target, alpha, test, sides).all_powers(effect, self._size(subjects))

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
        """As `Result.subjects_for_power`, in these shares. Allocate that many to get whole numbers.

        Returns:
            A whole number, or an array if any argument is one.

        Example:
            >>> allocation.subjects_for_power("plateau", effect=0.5)
            77
        """
        return self._curve(target, alpha, test, sides).all_subjects(effect, power)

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
            >>> round(allocation.detectable_effect("plateau"), 2)
            0.57
        """
        return self._curve(target, alpha, test, sides).all_effects(self._size(subjects), power)

    def _curve(self, target: Target, alpha: float, test: str, sides: int) -> PowerCurve:
        model, designs = split(self)
        return PowerCurve(WaldTest(model, target, alpha, test, sides), designs)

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
        question, given = _given(self._basis.question, schedules, subjects, groups)
        return allocation_of(solve(question, Deadline.from_time_limit(time_limit), "auto", given), "given")

    def plot(self, ax: Any = None) -> Any:
        """Draw who is seen when.

        Returns:
            The axes.

        Example:
            >>> allocation.plot().figure.savefig("who.png")
        """
        from ..plot import design

        return design(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem, the allocation and its proof to a JSON file that `load` and `verify` read.

        Returns:
            Nothing.

        Example:
            >>> allocation.save("allocation.json")
        """
        from ..files.results.allocations import save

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
        """As `Result.report`. Another number of `subjects` than its own is rounded to its shares.

        Returns:
            Nothing.

        Example:
            >>> allocation.report("allocation.html", "plateau", effect=0.5)
        """
        from ..reporting.page import Extras, write

        write(
            self, path, (target, effect, subjects, power, alpha, test, sides), Extras(title, unit, runs, seed)
        )

    def to_frame(self) -> Any:
        """A data frame with each `row`'s `group`, `subjects` and `share`, and its `items` at each `time`.

        Returns:
            A `pandas.DataFrame`.

        Example:
            >>> list(allocation.to_frame())
            ['row', 'group', 'subjects', 'share', 'time', 'items']
        """
        points = compiled(self.problem).points
        none = [None] * len(self.shares)
        subjects = none if self.subjects is None else self.subjects
        rows = enumerate(zip(self.schedules, self.groups or none, subjects, self.shares, strict=True))
        return frame(
            [
                {"row": row, "group": group, "subjects": size, "share": share} | record
                for row, (counts, group, size, share) in rows
                for record in records(points, counts)
            ]
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Allocation):
            return NotImplemented
        names = [field.name for field in fields(self) if field.name not in ("problem", "_basis")]
        return all(same(getattr(self, name), getattr(other, name)) for name in (*names, "times"))

    def __repr__(self) -> str:
        return words.table(self, self._basis).text()

    def _repr_html_(self) -> str:
        return words.table(self, self._basis).html()


def basis_of(allocation: Allocation) -> Basis:
    return allocation._basis


def split(allocation: Allocation, model: AnyModel | None = None) -> tuple[AnyModel, Array]:
    """The model, or another one, with an arm for each row, and their designs. An empty arm gets no items."""
    names = allocation._basis.question.groups or ("",)
    arms = [names.index(name) for name in allocation.groups or [""] * len(allocation.shares)]
    empty = sorted(set(range(len(names))) - set(arms))
    designs = compiled(allocation.problem).points.design(allocation.schedules * 1.0)
    rows = [*arms, *empty], [*allocation.shares.tolist(), *[0.0] * len(empty)]
    cohorts = with_scenarios(model or allocation.problem.model, lambda each: Cohorts(each, *rows))
    return cohorts, np.pad(designs, [(0, len(empty)), (0, 0)])


def allocate(question: Question, time_limit: float | None, gap: float | None, method: str) -> Allocation:
    """See `Problem.allocate`."""
    share = checks.gap(gap)
    method = checks.choice("method", method, METHODS)
    answer = solve(question._replace(gap=-math.log1p(-share)), Deadline.from_time_limit(time_limit), method)
    used = method if method in FORMULATIONS else interior_method(answer.table.program)
    return allocation_of(answer, "branch and bound" if answer.whole else used)


def allocation_of(answer: Answer, method: str) -> Allocation:
    program, _, judged, _, _ = answer.proof
    with linalg.quiet():
        value = judged.loss.pooled[0]
        derivative_error = program.derivative_errors and float(program.derivative_errors.share.max())
        single = None if answer.single is None else float(np.nan_to_num(np.exp(value - answer.single)))
        basis = Basis(
            answer.candidates.question, answer, single, float(np.exp(answer.best - value)), derivative_error
        )
        table = answer.table._replace(program=program)
        how = (method, answer.nodes, answer.stopped)
        return described(table, judged.counts[0], judged.loss, answer.claim(), how, basis)


def described(
    table: Table,
    design: Array,
    found: Loss,
    claim: Claim,
    how: tuple[str, int, StopReason | None],
    basis: Basis,
) -> Allocation:
    """The allocation for a design on a pool, whose loss is `found`."""
    question = basis.question
    program = table.program
    counts = table.by_column(design)
    schedule, arm = np.nonzero(counts)
    order = np.lexsort((*(-table.pool[schedule].T[::-1]), arm))
    schedule = schedule[order]
    arm = arm[order]
    value, scale = program.value(found.pooled)
    value = value if claim.efficiencies is None else claim.efficiencies.min(keepdims=True)
    slopes = table.by_column(judge_alone(program, table.region, design[None]).bound.slopes[0]) * counts.sum()
    gains = slopes[schedule, arm] * np.nan_to_num(scale[0], posinf=1)
    shares = counts[schedule, arm] / counts.sum()
    within = arm * (not question.free)
    limit = np.bincount(within, shares * gains)[within] / np.bincount(within, shares)[within]
    schedules = compiled(question.problem).points.counts(table.pool[schedule]).astype(int)
    subjects = counts[schedule, arm].astype(int) if question.subjects else None
    for array in (schedules, subjects, shares, gains, limit, *claim[1:]):
        if array is not None:
            array.flags.writeable = False
    certificate = Certificate(
        claim[0],
        WHOLE if question.subjects else FRACTIONAL,
        float(tolerance(program, found.singular)[0]),
        gains,
        limit,
        {},
        *claim[1:],
        information_of(compiled(question.problem)),
    )
    groups = question.groups and tuple(question.groups[k] for k in arm)
    return Allocation(
        question.problem, schedules, groups, shares, subjects, float(value[0]), certificate, *how, basis
    )


def _given(asked: Question, schedules: Any, subjects: Any, groups: Any) -> tuple[Question, Own]:
    """The question with a user's own total, and her allocation."""
    pool = as_schedules(asked.problem, "schedules", schedules)
    amounts = checks.nonnegative("subjects", subjects, 1)
    names = asked.groups or (None,)
    listed = [None] * len(pool) if groups is None else list(groups) if checks.is_list(groups) else []
    if len(amounts) != len(pool) or not amounts.any():
        raise InputError(
            f"subjects={show(subjects)} does not fit {len(pool)} schedules. Give one number for each."
        )
    if len(listed) != len(pool) or not all(name in names for name in listed):
        wanted = (
            f"one of {', '.join(asked.groups)} for each schedule"
            if asked.groups
            else "None, as the model has no arms"
        )
        raise InputError(f"groups={show(groups)} does not fit. Give {wanted}.")
    total = None if (amounts % 1).any() or amounts.sum() == 1 else int(amounts.sum())
    question = Question.of(asked.problem, total, None, *asked[3:6])._replace(offer=asked.offer)
    counts = (
        np.eye(len(names))[list(map(names.index, listed))]
        * amounts[:, None]
        / (1 if total else amounts.sum())
    )
    sizes = counts.sum(axis=0)
    wanted_sizes = question.shares * (total or 1)
    if not question.free:
        if np.abs(sizes - wanted_sizes).max() > _ROUGHLY or not sizes.all():
            raise InputError(
                f"subjects gives the arms {show(sizes.round(4))}, but their shares give "
                f"{show(wanted_sizes.round(4))}. Change the model's shares, or allocate with "
                f"choose_shares=True."
            )
        counts = counts if total else counts * wanted_sizes / sizes
    pool = pool[amounts > 0]
    counts = counts[amounts > 0]
    _, first, row = np.unique(pool, axis=0, return_index=True, return_inverse=True)
    merged = np.zeros_like(counts)  # a schedule that several arms follow has one row
    np.add.at(merged, first[row.ravel()], counts)
    pool = pool[np.sort(first)]
    counts = merged[np.sort(first)]
    if len(pool) > (question.max_schedules or math.inf):
        raise InputError(f"schedules has more than max_schedules={question.max_schedules}. Give fewer.")
    return question, Own(pool, counts)
