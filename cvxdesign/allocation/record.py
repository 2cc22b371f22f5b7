"""An allocation with its certificate, as plain data. `Allocation` adds methods, and explains the fields."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays.loss import Loss
from ..arrays.program import Program
from ..certificate.judge import tolerance
from ..design.certificate import FRACTIONAL, WHOLE, Certificate, information_of, status_of
from ..design.statement import Statement, compiled
from ..search.fractional import judge_alone
from ..study.assignment import AssignedSchedules, StudyRow
from ..support import linalg
from ..support.checks import Array
from ..support.clock import StopReason
from .pool import PoolProblem
from .question import Question
from .solution import AllocationSolution, Claim


class AllocationSource(NamedTuple):
    """The question and the proof behind an allocation."""

    question: Question
    proof: AllocationSolution | dict[str, Any]  # or the content of the file that was loaded
    single: float | None  # the efficiency of the best single schedule, relative to this allocation
    efficiency: float  # its own, relative to the best allocation that was found
    derivative_error: float | None  # the largest relative error of a noisy function's derivatives


class SearchSummary(NamedTuple):
    """How an allocation was found."""

    method: str
    nodes: int
    stopped: StopReason | None


@dataclass(frozen=True, eq=False, repr=False)
class AllocationRecord:
    """What a search for a mixture of schedules returns."""

    problem: Statement
    schedules: Array
    groups: tuple[str, ...] | None
    shares: Array
    subjects: Array | None
    value: float
    certificate: Certificate
    method: str
    nodes: int
    stopped: StopReason | None
    _source: AllocationSource

    @property
    def status(self) -> str:
        """`"optimal"` if the certificate shows it, otherwise `"feasible"`."""
        return status_of(self.certificate)

    @property
    def times(self) -> Array:
        """The times that the columns of `schedules` belong to."""
        return self.problem.model.times


def source_of(record: AllocationRecord) -> AllocationSource:
    return record._source


def assignment_of(record: AllocationRecord) -> AssignedSchedules:
    """Who follows which schedule."""
    rows = [
        StudyRow(
            arm=None if record.groups is None else record.groups[k],
            counts=counts,
            share=float(record.shares[k]),
            subjects=None if record.subjects is None else int(record.subjects[k]),
        )
        for k, counts in enumerate(record.schedules)
    ]
    return AssignedSchedules(compiled(record.problem).points, rows, record._source.question.groups)


def derivative_error_of(program: Program) -> float | None:
    """The largest relative error of a noisy function's derivatives; None if all are exact."""
    return None if program.derivative_errors is None else float(program.derivative_errors.share.max())


def record_of(solution: AllocationSolution, method: str) -> AllocationRecord:
    """The record of an allocation that was found, or judged."""
    program = solution.proof.program
    judged = solution.proof.judged
    log_loss = judged.loss.pooled[0]
    with linalg.quiet():
        single = None
        if solution.single_log_loss is not None:
            single = float(np.nan_to_num(np.exp(log_loss - solution.single_log_loss)))
        source = AllocationSource(
            question=solution.candidates.question,
            proof=solution,
            single=single,
            efficiency=float(np.exp(solution.best_log_loss - log_loss)),
            derivative_error=derivative_error_of(program),
        )
        pool_problem = solution.pool_problem._replace(program=program)
        search = SearchSummary(method, solution.nodes, solution.stopped)
        return described(pool_problem, judged.counts[0], judged.loss, solution.claim(), search, source)


def described(
    pool_problem: PoolProblem,
    design: Array,
    loss: Loss,
    claim: Claim,
    search: SearchSummary,
    source: AllocationSource,
) -> AllocationRecord:
    """The record of a design on a pool of schedules, which has this loss."""
    question = source.question
    program = pool_problem.program
    counts = pool_problem.by_column(design)
    schedule, arm = _rows_in_order(pool_problem.pool, counts)
    shares = counts[schedule, arm] / counts.sum()
    subjects = counts[schedule, arm].astype(int) if question.subjects else None
    schedules = compiled(question.problem).points.counts(pool_problem.pool[schedule]).astype(int)

    values, scales = program.value(loss.pooled)
    value = values[0] if claim.efficiencies is None else claim.efficiencies.min()
    slopes = judge_alone(program, pool_problem.region, design[None]).bound.slopes[0]
    per_share = pool_problem.by_column(slopes) * counts.sum()
    sensitivity = per_share[schedule, arm] * np.nan_to_num(scales[0], posinf=1)
    # A row's limit is the mean sensitivity of the rows between which subjects can move.
    movable_set = np.zeros_like(arm) if question.free_arm_sizes else arm
    weighted_sum = np.bincount(movable_set, shares * sensitivity)[movable_set]
    limit = weighted_sum / np.bincount(movable_set, shares)[movable_set]

    for array in (
        schedules,
        subjects,
        shares,
        sensitivity,
        limit,
        claim.efficiencies,
        claim.least_favourable,
    ):
        if array is not None:
            array.flags.writeable = False
    certificate = Certificate(
        efficiency_bound=claim.efficiency_bound,
        relative_to=WHOLE if question.subjects else FRACTIONAL,
        tolerance=float(tolerance(program, loss.singular)[0]),
        sensitivity=sensitivity,
        limit=limit,
        multipliers={},
        efficiencies=claim.efficiencies,
        least_favourable=claim.least_favourable,
        information=information_of(compiled(question.problem)),
    )
    return AllocationRecord(
        problem=question.problem,
        schedules=schedules,
        groups=None if question.groups is None else tuple(question.groups[k] for k in arm),
        shares=shares,
        subjects=subjects,
        value=float(value),
        certificate=certificate,
        method=search.method,
        nodes=search.nodes,
        stopped=search.stopped,
        _source=source,
    )


def _rows_in_order(pool: Array, counts: Array) -> tuple[Array, Array]:
    """The schedule and the arm of each row that has subjects: by arm, and then with early items first."""
    schedule, arm = np.nonzero(counts)
    by_points_from_last = -pool[schedule].T[::-1]  # lexsort takes its main key last
    order = np.lexsort((*by_points_from_last, arm))
    return schedule[order], arm[order]
