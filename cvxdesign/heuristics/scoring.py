"""Running one method, and scoring its design by the certificate."""

from __future__ import annotations

import functools
import math
import os
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..api.problem import Problem
from ..api.result import Result
from ..arrays.loss import loss
from ..design.record import design_of
from ..design.statement import compiled
from ..errors import InputError
from ..support import checks
from ..support.checks import Array
from .methods import Method, solve_exact
from .task import DoesNotApply, OutOfTime, Task

OK, TIME_LIMIT, INFEASIBLE = "ok", "time limit", "infeasible"
FAILED, DOES_NOT_APPLY = "failed", "does not apply"
#: Counts this close to whole numbers are taken for them, as an optimiser's answer is no closer.
_NEARLY_WHOLE = 1e-6
#: A run's history is thinned to about this many designs before they are scored.
_HISTORY = 100


@dataclass(frozen=True, eq=False)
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
    #: Rows of (seconds, evaluations, efficiency): the improvements, and last the answer.
    _history: Array = field(default_factory=lambda: np.empty((0, 3)), repr=False)


class Referee:
    """The optimum of one problem, against which its runs are scored."""

    def __init__(self, problem: Problem, position: int, whole: bool, time_limit: float) -> None:
        self.problem = problem
        self.position = position
        self.whole = whole
        self.time_limit = time_limit
        self.exact = solve_exact(problem, time_limit) if whole else None
        self.optimum = compiled(problem).optimum.counts[0] if self.exact is None else design_of(self.exact)

    def run(self, method: Method, seed: int) -> Row:
        """Whatever the method does, short of Ctrl-C, becomes a row."""
        who = self.position, seed, method.name
        if method.whole is False and (self.whole or not compiled(self.problem).convex):
            return Row(*who, DOES_NOT_APPLY, note="its counts are not whole numbers")
        task = Task(self.problem, seed, self.whole or bool(method.whole), self.time_limit)
        status = OK
        note = ""
        answer = None
        try:
            answer = method.run(task)
        except OutOfTime as stop:
            status = TIME_LIMIT
            note = str(stop)
            answer = task.best
        except DoesNotApply as reason:
            return Row(*who, DOES_NOT_APPLY, note=str(reason))
        except Exception as error:
            place = _place(error) if method.whole is None else ""
            status = FAILED
            note = f"{type(error).__name__}{place}: {error}"
        seconds = task.seconds
        row = functools.partial(Row, *who, seconds=seconds, evaluations=task.evaluations)
        if status == OK and seconds > self.time_limit:
            status = TIME_LIMIT
        if answer is None:
            return row(FAILED if status == OK else status, note=note or "it gave no design")
        if isinstance(answer, Mapping) and "x" in answer:
            note = f"it returned {type(answer).__name__}, not counts. Return its .x, as numbers of items"
            return row(FAILED, note=note)
        points = compiled(self.problem).points
        if answer is task.best or not (method.whole is None or isinstance(answer, Result)):
            answer = points.counts(np.asarray(answer))  # our own methods give designs
        try:
            counts = points.read(answer.counts if isinstance(answer, Result) else answer)
        except InputError as error:
            return row(FAILED, note=str(error))
        try:
            counts, efficiency, bound = self._score(counts, task.whole)
        except InputError as error:
            return row(INFEASIBLE, counts, note=str(error).split(". ")[0])
        history = np.vstack([self._history(task), [seconds, task.evaluations, efficiency]])
        note = note if efficiency else "its design cannot estimate the targets"
        return row(status, counts, efficiency, bound, note=note, _history=history)

    def _score(self, counts: Array, whole: bool) -> tuple[Array, float, float]:
        """The design as it was judged, its efficiency and the bound; an InputError if it is not allowed."""
        problem = self.problem
        if whole:
            if np.abs(counts - np.rint(counts)).max() > _NEARLY_WHOLE:
                raise InputError(f"counts={checks.show(counts)} are not whole numbers")
            counts = np.rint(counts)
        certified = problem.certify(counts)
        design = compiled(problem).points.design(counts)
        if whole and not compiled(problem).region.allows(design[None], True)[0]:
            raise InputError(f"counts={checks.show(counts)} narrowly miss the total or a constraint")
        counts = counts.astype(int) if whole else certified.counts
        counts.flags.writeable = False
        if self.exact is None:
            return counts, problem.efficiency(counts), certified.certificate.efficiency_bound
        ratio = compiled(problem).relative(design, self.optimum)
        bound = min(ratio * self.exact.certificate.efficiency_bound, 1.0)
        return counts, min(ratio, 1.0) if self.exact.status == "optimal" else ratio, bound

    def _history(self, task: Task) -> Array:
        if not task.history:
            return np.empty((0, 3))
        kept = np.unique(np.rint(np.geomspace(1, len(task.history), _HISTORY)).astype(int)) - 1
        seconds, evaluations, designs = zip(*(task.history[index] for index in kept), strict=True)
        losses = loss(compiled(self.problem).program, np.maximum([self.optimum, *designs], 0.0)).pooled
        return np.column_stack([seconds, evaluations, np.exp(losses[0] - losses[1:])])


def _place(error: Exception) -> str:
    """The last line that ran in the file of a user's function, and not in a library that it called."""
    frames = traceback.extract_tb(error.__traceback__)
    files = [each.filename for each in frames if os.path.dirname(each.filename) != os.path.dirname(__file__)]
    own = [each for each in frames if each.filename in files[:1]]
    return f" in {os.path.basename(own[-1].filename)}, line {own[-1].lineno}" if own else ""


def history_of(row: Row) -> Array:
    """Rows of seconds, evaluations and efficiency, for each improvement of a run."""
    return row._history
