"""The rows of a comparison: as a table, a data frame, a summary and plots."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, SupportsIndex, TypeVar

import numpy as np

from ..errors import InputError
from ..support import checks
from ..support.display import Table, frame
from . import plots, words
from .methods import function_name
from .scoring import DOES_NOT_APPLY, OK, WHOLE_TARGET, Row

#: By default, a fractional design has reached the optimum if it has this efficiency.
_FRACTIONAL_TARGET = 0.9999
#: A summary of fractional designs counts the runs that were faster than this method.
_FRACTIONAL_REFERENCE = "lmi"
#: A summary of whole-number designs counts the runs that were faster than this one.
_WHOLE_REFERENCE = "branch-and-bound"
#: These methods are the package's own solvers. All others are their rivals.
_OUR_SOLVERS = (_FRACTIONAL_REFERENCE, "socp", "newton", _WHOLE_REFERENCE)

T = TypeVar("T", Row, "Standing")


@dataclasses.dataclass(frozen=True)
class Standing:
    """One method over all its runs. `Comparison.summary` describes the attributes."""

    method: str
    runs: int
    finished: int
    reached: int
    faster: int | None
    median_efficiency: float
    worst_efficiency: float
    seconds: float
    evaluations: float


class _Rows(Sequence[T]):
    """Records with a `method` each, which show as a table."""

    _rows: tuple[T, ...]

    def _table(self) -> Table:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, key: Any) -> Any:
        """By position, or by the name or the function of a method that has one row."""
        has_axes = getattr(key, "ndim", 0) != 0  # Every array claims to be an index, even if it has axes.
        if isinstance(key, SupportsIndex | slice) and not has_axes:
            return self._rows[key]
        if callable(key):
            key = function_name(key)
        names = dict.fromkeys(row.method for row in self._rows)
        in_any_case = checks.choice("method", key, names)
        name = key if key in names else in_any_case  # Two labels may differ only in their case.
        matches = [row for row in self._rows if row.method == name]
        if len(matches) > 1:
            raise InputError(f"method={key!r} has {len(matches)} rows. Loop over them, or use summary().")
        return matches[0]

    def to_frame(self) -> Any:
        """A pandas data frame, with a column for each attribute of the rows. It needs the `tables` extra.

        Returns:
            A `pandas.DataFrame`.

        Example:
            >>> comparison = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> list(comparison.to_frame()["method"])
            ['uniform', 'bfgs']
        """
        return frame([_public_attributes(row) for row in self._rows])

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


class Comparison(_Rows[Row]):
    """What `compare` returns: a sequence with a row for each problem, seed and method, in that order.

    It prints as a table; with several problems or seeds, as its `summary()`. A row has:

    - `problem` (its position in the list), `seed` and `method`;
    - `status`: `"ok"`, `"time limit"`, `"infeasible"`, `"failed"` or `"does not apply"`, and a `note` on why;
    - `counts`, or None if the method gave none;
    - `efficiency`, computed from the counts, and `efficiency_bound`, which the certificate proves;
      both are NaN without an allowed design;
    - `seconds`, and `evaluations` of the criterion.

    Attributes:
        whole: Whether efficiencies are relative to the whole-number optimum, and not the fractional one.
        unproven: The positions of problems whose whole-number optimum was not proven in time, each with
            the efficiency bound of the design that stood in for it.
    """

    def __init__(self, rows: Iterable[Row], whole: bool, unproven: Mapping[int, float]) -> None:
        self._rows = tuple(rows)
        self.whole = whole
        self.unproven = dict(unproven)

    def summary(self, target: float | None = None) -> Summary:
        """A row for each method, over all problems and seeds. It prints, and has `to_frame()`.

        A row counts the `runs`, those that `finished` as "ok", those that `reached` the target, and those
        that did so `faster` than the LMI or branch and bound (None if that did not run). It has the
        `median_efficiency` and `worst_efficiency` of the allowed designs, and the median `seconds` and
        `evaluations` of the runs that applied.

        Args:
            target: The efficiency to reach: by default 0.9999, and for whole numbers the optimum itself.

        Returns:
            A sequence of those rows.

        Example:
            >>> comparison = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> [row.reached for row in comparison.summary()]
            [0, 1]
        """
        target = self._target(target)
        by_method = self._by_method()
        reference = _WHOLE_REFERENCE if self.whole else _FRACTIONAL_REFERENCE
        reference_rows = by_method.get(reference)
        standings = [
            _standing(rows, None if method == reference else reference_rows, target)
            for method, rows in by_method.items()
        ]
        legend = words.summary_legend(target, None if reference_rows is None else reference)
        return Summary(standings, words.summary_title(self._rows), [legend, *self._notes()])

    def plot_convergence(self, against: str = "seconds", ax: Any = None) -> Any:
        """How 1 − efficiency falls with the `"seconds"` or the `"evaluations"`; the median over the runs.

        Returns:
            The axes.

        Example:
            >>> comparison = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> ax = comparison.plot_convergence()
        """
        against = checks.choice("against", against, plots.COSTS)
        return plots.convergence(self._by_method(), against, ax)

    def plot_profile(self, target: float | None = None, ax: Any = None) -> Any:
        """The performance profile: the share of runs that reach `target` within a multiple of the best time.

        The default target is that of `summary`.

        Returns:
            The axes.

        Example:
            >>> comparison = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> ax = comparison.plot_profile()
        """
        return plots.profile(self._by_method(), self._target(target), ax)

    def _target(self, target: float | None) -> float:
        """The efficiency that counts as having reached the optimum: the user's, or the default."""
        if target is None:
            return WHOLE_TARGET if self.whole else _FRACTIONAL_TARGET
        return checks.positive("target", target, 1)

    def _by_method(self) -> dict[str, list[Row]]:
        """Each method's rows. Every list has the same problems and seeds, in the same order."""
        groups: dict[str, list[Row]] = {}
        for row in self._rows:
            groups.setdefault(row.method, []).append(row)
        return groups

    def _notes(self) -> list[str]:
        """What the efficiencies compare with, and why runs did not end well."""
        if self.unproven:
            several_problems = self._rows[-1].problem > 0
            optimum_note = words.unproven_note(self.unproven, several_problems)
        else:
            optimum = "proven whole-number" if self.whole else "certified fractional"
            optimum_note = f"Efficiencies are relative to the {optimum} optimum."
        return [optimum_note, *words.status_notes(self._by_method())]

    def _speed_notes(self) -> list[str]:
        """With one run for each method: the rivals that were faster than each of our solvers."""
        target = self._target(None)
        goal = "the optimum" if self.whole else f"an efficiency of {target}"
        solvers = [row for row in self._rows if row.method in _OUR_SOLVERS]
        rivals = [row for row in self._rows if row.method not in _OUR_SOLVERS]
        notes = []
        for solver in solvers:
            faster = [rival.method for rival in rivals if _is_faster(rival, solver, target)]
            listed = ", ".join(faster) or "none"
            notes.append(f"Rivals that reached {goal} faster than {solver.method}: {listed}.")
        return notes

    def _table(self) -> Table:
        several_runs_each = len(self._by_method()) < len(self._rows)
        if several_runs_each:
            return self.summary()._table()
        return words.table_of_runs(self._rows, [*self._notes(), *self._speed_notes()])


class Summary(_Rows[Standing]):
    """A row for each method."""

    def __init__(self, rows: Iterable[Standing], title: str, notes: Sequence[str]) -> None:
        self._rows = tuple(rows)
        self._title = title
        self._remarks = notes

    def _table(self) -> Table:
        header = (
            "method",
            "runs",
            "finished",
            "reached",
            "faster",
            "median eff.",
            "worst eff.",
            "ms",
            "evaluations",
        )
        lines = [
            [
                row.method,
                f"{row.runs:,}",
                f"{row.finished:,}",
                f"{row.reached:,}",
                "" if row.faster is None else f"{row.faster:,}",
                words.efficiency_text(row.median_efficiency),
                words.efficiency_text(row.worst_efficiency),
                words.milliseconds_text(row.seconds),
                "" if math.isnan(row.evaluations) else f"{row.evaluations:,.0f}",
            ]
            for row in self._rows
        ]
        return Table(title=self._title, header=header, rows=lines, notes=self._remarks, left=(0,))


def _standing(rows: Sequence[Row], reference_rows: Sequence[Row] | None, target: float) -> Standing:
    """Sum up one method's rows. Their times are compared with those of `reference_rows`, if there are any."""
    efficiencies = [row.efficiency for row in rows if not math.isnan(row.efficiency)]
    applied = [row for row in rows if row.status != DOES_NOT_APPLY]
    faster = None
    if reference_rows is not None:
        pairs = zip(rows, reference_rows, strict=True)
        faster = sum(_is_faster(row, reference, target) for row, reference in pairs)
    return Standing(
        method=rows[0].method,
        runs=len(rows),
        finished=sum(row.status == OK for row in rows),
        reached=sum(efficiency >= target for efficiency in efficiencies),
        faster=faster,
        median_efficiency=_median(efficiencies),
        worst_efficiency=min(efficiencies, default=math.nan),
        seconds=_median([row.seconds for row in applied]),
        evaluations=_median([row.evaluations for row in applied]),
    )


def _is_faster(row: Row, reference: Row, target: float) -> bool:
    """Whether a run reached the target, and the reference run either took longer or did not reach it."""
    reached = row.efficiency >= target
    reference_reached = reference.efficiency >= target
    return reached and (row.seconds < reference.seconds or not reference_reached)


def _median(values: Sequence[float]) -> float:
    return float(np.median(values)) if values else math.nan


def _public_attributes(row: Row | Standing) -> dict[str, Any]:
    return {name: value for name, value in vars(row).items() if not name.startswith("_")}
