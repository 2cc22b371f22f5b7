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
from .scoring import DOES_NOT_APPLY, OK, WHOLE_TARGET, Row, has_reached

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
    whole: bool | None


class _Rows(Sequence[T]):
    """Records with a `method` each, which show as a table."""

    _rows: tuple[T, ...]

    @property
    def _has_both_kinds(self) -> bool:
        """Whether some problems were judged in whole numbers, and others in fractional designs."""
        return {row.whole for row in self._rows} not in ({True}, {False})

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

        The column `whole` is there only if the problems were not all judged in the same kind of design.

        Returns:
            A `pandas.DataFrame`.

        Example:
            >>> comparison = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> list(comparison.to_frame()["method"])
            ['uniform', 'bfgs']
        """
        table = frame([_public_attributes(row) for row in self._rows])
        return table if self._has_both_kinds else table.drop(columns="whole")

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
    - `seconds`, and `evaluations` of the criterion, where a design's loss and its gradient are one;
    - `whole`: whether its problem was judged against the whole-number optimum, and not the fractional one.

    Attributes:
        whole: Whether every problem was judged against its whole-number optimum.
        unproven: The positions of problems whose whole-number optimum was not proven in time, each with
            the efficiency bound of the design that stood in for it.
    """

    def __init__(self, rows: Iterable[Row], unproven: Mapping[int, float]) -> None:
        self._rows = tuple(rows)
        self.whole = all(row.whole for row in self._rows)
        self.unproven = dict(unproven)

    def summary(self, target: float | None = None) -> Summary:
        """A row for each method, over all problems and seeds. It prints, and has `to_frame()`.

        A row counts the `runs`, those that `finished` as "ok", those that `reached` the target within the
        time limit, and those that did so `faster` than the LMI or branch and bound (None if that did not
        run). It has the `median_efficiency` and `worst_efficiency` of the allowed designs, late ones
        included, and the median `seconds` and `evaluations` of the runs that applied. `whole` says whether
        its problems were judged in whole numbers, and is None if only some were.

        Args:
            target: The efficiency to reach: by default 0.9999, and for whole numbers the optimum itself.

        Returns:
            A sequence of those rows.

        Example:
            >>> comparison = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> [row.reached for row in comparison.summary()]
            [0, 1]
        """
        targets = self._targets(target)
        references = {(row.problem, row.seed): row for row in self._rows if row.method == _reference(row)}
        standings = [_standing(rows, references, targets) for rows in self._by_method().values()]
        legend = words.summary_legend(targets, list(references.values()))
        return Summary(standings, words.summary_title(self._rows), [legend, *self._notes()])

    def plot_convergence(self, against: str = "seconds", ax: Any = None) -> Any:
        """How 1 − efficiency falls with the `"seconds"` or the `"evaluations"`; the median over the runs.

        A curve ends at the time limit, with what was held by then.

        Returns:
            The axes.

        Example:
            >>> comparison = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> ax = comparison.plot_convergence()
        """
        against = checks.choice("against", against, plots.COSTS)
        return plots.convergence(self._by_curve(), against, ax)

    def plot_profile(self, target: float | None = None, ax: Any = None) -> Any:
        """The performance profile: the share of runs that reach `target` within a multiple of the best time.

        The default target is that of `summary`.

        Returns:
            The axes.

        Example:
            >>> comparison = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> ax = comparison.plot_profile()
        """
        return plots.profile(self._by_curve(), self._targets(target), ax)

    def _targets(self, target: float | None) -> dict[bool, float]:
        """The efficiency to reach, for each value of `whole` among the rows: the user's, or the default."""
        kinds = sorted({row.whole for row in self._rows})
        if target is None:
            return {whole: WHOLE_TARGET if whole else _FRACTIONAL_TARGET for whole in kinds}
        return dict.fromkeys(kinds, checks.positive("target", target, 1))

    def _by_curve(self) -> dict[str, list[Row]]:
        """The rows of each curve in a plot, by its label. No curve mixes the two kinds of design."""
        if not self._has_both_kinds:
            return self._by_method()
        groups: dict[str, list[Row]] = {}
        for row in self._rows:
            groups.setdefault(f"{row.method} ({words.KINDS[row.whole]})", []).append(row)
        return groups

    def _by_method(self) -> dict[str, list[Row]]:
        """Each method's rows."""
        groups: dict[str, list[Row]] = {}
        for row in self._rows:
            groups.setdefault(row.method, []).append(row)
        return groups

    def _notes(self) -> list[str]:
        """What the efficiencies compare with, and why runs did not end well."""
        optimum_notes = words.optimum_notes(self._rows, self.unproven)
        return [*optimum_notes, *words.status_notes(self._by_method(), self._prints_as_summary)]

    @property
    def _prints_as_summary(self) -> bool:
        """Whether there are several problems or seeds."""
        return len({(row.problem, row.seed) for row in self._rows}) > 1

    def _speed_notes(self) -> list[str]:
        """With one run for each method: the rivals that were faster than each of our solvers."""
        target = self._targets(None)[self.whole]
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
        if self._prints_as_summary:
            return self.summary()._table()
        return words.table_of_runs(self._rows, [*self._notes(), *self._speed_notes()])


class Summary(_Rows[Standing]):
    """A row for each method."""

    def __init__(self, rows: Iterable[Standing], title: str, notes: Sequence[str]) -> None:
        self._rows = tuple(rows)
        self._title = title
        self._remarks = notes

    def _table(self) -> Table:
        header = [
            "method",
            "runs",
            "finished",
            "reached",
            "faster",
            "median eff.",
            "worst eff.",
            "ms",
            "evaluations",
        ]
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
        if self._has_both_kinds:
            header.append("designs")
            for line, row in zip(lines, self._rows, strict=True):
                line.append(words.KINDS[row.whole])
        left = [column for column, name in enumerate(header) if name in ("method", "designs")]
        return Table(title=self._title, header=header, rows=lines, notes=self._remarks, left=left)


def _reference(row: Row) -> str:
    """The method whose time is the standard on this row's problem."""
    return _WHOLE_REFERENCE if row.whole else _FRACTIONAL_REFERENCE


def _standing(
    rows: Sequence[Row], references: Mapping[tuple[int, int], Row], targets: Mapping[bool, float]
) -> Standing:
    """Sum up one method's rows. Their times are compared with the `references`, by problem and seed."""
    efficiencies = [row.efficiency for row in rows if not math.isnan(row.efficiency)]
    applied = [row for row in rows if row.status != DOES_NOT_APPLY]
    was_faster = []
    for row in rows:
        reference = references.get((row.problem, row.seed))
        if reference is not None and reference is not row:
            was_faster.append(_is_faster(row, reference, targets[row.whole]))
    has_one_kind = len({row.whole for row in rows}) == 1
    return Standing(
        method=rows[0].method,
        runs=len(rows),
        finished=sum(row.status == OK for row in rows),
        reached=sum(has_reached(row, targets[row.whole]) for row in rows),
        faster=sum(was_faster) if was_faster else None,
        median_efficiency=_median(efficiencies),
        worst_efficiency=min(efficiencies, default=math.nan),
        seconds=_median([row.seconds for row in applied]),
        evaluations=_median([row.evaluations for row in applied]),
        whole=rows[0].whole if has_one_kind else None,
    )


def _is_faster(row: Row, reference: Row, target: float) -> bool:
    """Whether a run reached the target, and the reference run either took longer or did not reach it."""
    reached = has_reached(row, target)
    reference_reached = has_reached(reference, target)
    return reached and (row.seconds < reference.seconds or not reference_reached)


def _median(values: Sequence[float]) -> float:
    return float(np.median(values)) if values else math.nan


def _public_attributes(row: Row | Standing) -> dict[str, Any]:
    return {name: value for name, value in vars(row).items() if not name.startswith("_")}
