"""Running one method, and scoring its design by the certificate.

A method's own claims play no part. Its counts are checked against the constraints like any user's, and their
efficiency is computed afresh.
"""

from __future__ import annotations

import dataclasses
import math
import os
import traceback
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..api.problem import Problem
from ..api.result import Result
from ..arrays.loss import loss
from ..design.record import design_of
from ..design.solving import certify_in, efficiency_in
from ..design.statement import compiled
from ..errors import InputError
from ..search.compiled import NEARLY
from ..support import checks
from ..support.checks import Array
from ..support.tolerances import SMOOTH_TOLERANCE
from .methods import Method, solve_exact
from .task import DoesNotApply, Improvement, OutOfTime, Task

#: The run ended in time with an allowed design.
OK = "ok"
#: It ran out of time. Its answer is scored if it has one, or else the best allowed design that it had met.
#: Only what it held by the limit counts towards reaching a target.
TIME_LIMIT = "time limit"
#: Its design breaks a constraint.
INFEASIBLE = "infeasible"
#: It raised an error, or returned something other than counts.
FAILED = "failed"
#: The method is not made for this problem.
DOES_NOT_APPLY = "does not apply"

#: A whole-number design with this efficiency is the optimum, as far as the certificate can tell.
WHOLE_TARGET = 1 - SMOOTH_TOLERANCE
#: Counts this close to whole numbers are taken for them, as an optimiser's answer is no closer.
_NEARLY_WHOLE = 1e-6
#: At most this many of a run's improvements are scored for the plots, since a run can have thousands.
_SCORED_IMPROVEMENTS = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Row:
    """One run of one method. `Comparison` describes the attributes."""

    problem: int
    seed: int
    method: str
    status: str
    counts: Array | None = None
    efficiency: float = math.nan
    efficiency_bound: float = math.nan
    seconds: float = 0.0
    evaluations: int = 0
    note: str = ""
    whole: bool = False
    #: The fields of `RunHistory`, as columns.
    _history: Array = dataclasses.field(default_factory=lambda: np.empty((0, 3)), repr=False)


class RunHistory(NamedTuple):
    """What a run held within its time limit. It is empty for a run without a score.

    There is an entry for each scored improvement, and a last one for the answer. If that came late, the last
    entry is at the limit instead, and has the efficiency that was held then: 0 without a design.
    """

    seconds: Array
    evaluations: Array
    efficiency: Array


def history_of(row: Row) -> RunHistory:
    return RunHistory(*row._history.T)


def has_reached(row: Row, target: float) -> bool:
    """Whether a run's answer has the target efficiency, and it held so good a design within its time."""
    return bool(row.efficiency >= target and history_of(row).efficiency[-1] >= target)


class _RunOutcome(NamedTuple):
    """How a run ended, before its answer is read."""

    status: str
    answer: Any = None
    note: str = ""


class _DesignScore(NamedTuple):
    """An allowed design's efficiency, and how much of it is proven."""

    counts: Array  # as they were judged: rounded, or adjusted to meet the constraints exactly
    efficiency: float
    efficiency_bound: float


class Scorer:
    """The optimum of one problem, against which its runs are scored."""

    def __init__(self, problem: Problem, position: int, whole: bool, time_limit: float) -> None:
        self.problem = problem
        #: The problem's place in the user's list.
        self.position = position
        #: Whether runs are compared with the whole-number optimum.
        self.whole = whole
        self.time_limit = time_limit
        #: For maximin, whole-number runs must have the same references as `exact`.
        self._compiled = compiled(problem).for_whole_counts if whole else compiled(problem)
        #: The best whole-number design that was found in time; None in a comparison of fractional designs.
        self.exact = solve_exact(problem, time_limit) if whole else None
        self.optimum = compiled(problem).optimum.counts[0] if self.exact is None else design_of(self.exact)

    def run(self, method: Method, seed: int) -> Row:
        """Run a method and score it. Whatever it does, short of Ctrl-C, becomes a row."""
        row = Row(
            problem=self.position, seed=seed, method=method.name, status=DOES_NOT_APPLY, whole=self.whole
        )
        if method.whole is False and (self.whole or not compiled(self.problem).convex):
            return dataclasses.replace(row, note="its counts are not whole numbers")
        task = Task(self.problem, seed, self.whole or bool(method.whole), self.time_limit)
        outcome = _attempt(method, task)
        if outcome.status == DOES_NOT_APPLY:
            return dataclasses.replace(row, note=outcome.note)
        seconds = task.seconds
        # A method that does its own arithmetic is not stopped at the limit, but it has still missed it.
        if outcome.status == OK and seconds > self.time_limit:
            note = f"it ended after the limit of {self.time_limit:g} s"
            outcome = outcome._replace(status=TIME_LIMIT, note=note)
        row = dataclasses.replace(
            row,
            status=outcome.status,
            seconds=seconds,
            evaluations=task.evaluations,
            note=outcome.note,
        )
        return self._with_answer(row, outcome.answer, method, task)

    def _with_answer(self, row: Row, answer: Any, method: Method, task: Task) -> Row:
        """The row with the answer's counts and scores, or with the reason why it has none."""
        if answer is None:
            status = FAILED if row.status == OK else row.status
            return dataclasses.replace(row, status=status, note=row.note or "it gave no design")
        if isinstance(answer, Mapping) and "x" in answer:  # such as SciPy's OptimizeResult
            note = f"it returned {type(answer).__name__}, not counts. Return its .x, as numbers of items"
            return dataclasses.replace(row, status=FAILED, note=note)
        try:
            counts = self._counts_of(answer, method, task)
        except InputError as error:
            return dataclasses.replace(row, status=FAILED, note=str(error))
        try:
            score = self._score(counts, task.whole)
        except InputError as error:
            first_sentence = str(error).split(". ")[0]
            return dataclasses.replace(row, status=INFEASIBLE, counts=counts, note=first_sentence)
        return dataclasses.replace(
            row,
            counts=score.counts,
            efficiency=score.efficiency,
            efficiency_bound=score.efficiency_bound,
            note=row.note if score.efficiency else "its design cannot estimate the targets",
            _history=self._history(row, score.efficiency, task),
        )

    def _counts_of(self, answer: Any, method: Method, task: Task) -> Array:
        """An answer as counts in the user's shape; an InputError if it cannot be read as such."""
        points = compiled(self.problem).points
        if isinstance(answer, Result):
            return points.read(answer.counts)
        if method.is_users and answer is not task.best:
            return points.read(answer)
        # Built-in methods and the task give designs, which include a bank's totals.
        return points.read(points.counts(np.asarray(answer)))

    def _score(self, counts: Array, whole: bool) -> _DesignScore:
        """Score counts, which must be whole numbers if `whole`; an InputError if they are not allowed."""
        problem = self.problem
        if whole:
            if np.abs(counts - np.rint(counts)).max() > _NEARLY_WHOLE:
                raise InputError(f"counts={checks.show(counts)} are not whole numbers")
            counts = np.rint(counts)
        certified = certify_in(problem, self._compiled, self._compiled.admitted(counts))
        design = compiled(problem).points.design(counts)
        # `certify` adjusts counts that narrowly miss a constraint, but whole numbers cannot be adjusted.
        if whole and not compiled(problem).region.allows(design[None], True)[0]:
            raise InputError(f"counts={checks.show(counts)} narrowly miss the total or a constraint")
        counts = counts.astype(int) if whole else certified.counts
        counts.flags.writeable = False
        if self.exact is None:
            efficiency = efficiency_in(self._compiled, self._compiled.counts(counts, NEARLY))
            return _DesignScore(counts, efficiency, certified.certificate.efficiency_bound)

        ratio = self._compiled.relative(design, self.optimum)
        bound = min(ratio * self.exact.certificate.efficiency_bound, 1.0)
        # A design can truly beat one that is not proven, but a proven one only within its tolerance.
        efficiency = min(ratio, 1.0) if self.exact.status == "optimal" else ratio
        return _DesignScore(counts, efficiency, bound)

    def _history(self, row: Row, efficiency: float, task: Task) -> Array:
        """The fields of `RunHistory`, as columns, for a run whose answer has this efficiency."""
        in_time = [improvement for improvement in task.improvements if improvement.seconds <= self.time_limit]
        scored = self._scored_improvements(in_time)
        if row.seconds <= self.time_limit:
            at_the_end = [row.seconds, row.evaluations, efficiency]
        else:
            held = RunHistory(*scored.T).efficiency.max(initial=0.0)
            at_the_end = [self.time_limit, row.evaluations, held]
        return np.vstack([scored, at_the_end])

    def _scored_improvements(self, improvements: list[Improvement]) -> Array:
        """The fields of `RunHistory`, as columns, for a selection of improvements that has the last one."""
        if not improvements:
            return np.empty((0, len(RunHistory._fields)))
        positions = log_spaced_positions(len(improvements), _SCORED_IMPROVEMENTS)
        kept = [improvements[position] for position in positions]
        designs = [self.optimum, *(improvement.design for improvement in kept)]
        log_losses = loss(self._compiled.program, np.maximum(designs, 0.0)).pooled
        seconds = [improvement.seconds for improvement in kept]
        evaluations = [improvement.evaluations for improvement in kept]
        efficiencies = np.exp(log_losses[0] - log_losses[1:])
        return np.column_stack([seconds, evaluations, efficiencies])


def log_spaced_positions(length: int, most: int) -> Array:
    """At most `most` positions in a list, from its first to its last, that suit a logarithmic axis."""
    ranks = np.rint(np.geomspace(1, length, most)).astype(int)
    return np.unique(ranks) - 1


def _attempt(method: Method, task: Task) -> _RunOutcome:
    """Call the method, and turn what it raises into a status and a note."""
    try:
        return _RunOutcome(OK, answer=method.run(task))
    except OutOfTime as stop:
        answer = task.best if stop.answer is None else stop.answer
        return _RunOutcome(TIME_LIMIT, answer=answer, note=str(stop))
    except DoesNotApply as reason:
        return _RunOutcome(DOES_NOT_APPLY, note=str(reason))
    except Exception as error:
        place = _place_in_users_file(error) if method.is_users else ""
        return _RunOutcome(FAILED, note=f"{type(error).__name__}{place}: {error}")


def _place_in_users_file(error: Exception) -> str:
    """The last line that ran in the file of a user's function, and not in a library that it called.

    That file is the first in the traceback that lies outside this folder.
    """
    this_folder = os.path.dirname(__file__)
    frames = traceback.extract_tb(error.__traceback__)
    outside = [frame for frame in frames if os.path.dirname(frame.filename) != this_folder]
    if not outside:
        return ""
    users_file = outside[0].filename
    lines = [frame.lineno for frame in outside if frame.filename == users_file]
    return f" in {os.path.basename(users_file)}, line {lines[-1]}"
