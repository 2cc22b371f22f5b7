"""The rows of a comparison: as a table, a data frame, a summary and plots."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, SupportsIndex, TypeVar

import numpy as np

from ..errors import InputError
from ..support import checks
from ..support.checks import show
from ..support.display import Table, frame
from ..support.tolerances import SMOOTH_TOLERANCE
from . import plots
from .methods import function_name
from .scoring import DOES_NOT_APPLY, OK, Row

#: The efficiency that counts as having reached the optimum: fractional, and among whole numbers.
_TARGET, _WHOLE_TARGET = 0.9999, 1 - SMOOTH_TOLERANCE
#: The package's own rows, with which the others' times are compared.
_CONIC, _EXACT = "lmi", "branch-and-bound"
_OURS = (_CONIC, "socp", "newton", _EXACT)
#: Designs on more points than this are left out of the table.
_COUNTS_SHOWN = 10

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
        if isinstance(key, SupportsIndex | slice) and not getattr(key, "ndim", 0):
            return self._rows[key]
        key = function_name(key) if callable(key) else key
        name = checks.choice("method", key, dict.fromkeys(row.method for row in self._rows))
        found = [row for row in self._rows if row.method == key]
        found = found or [row for row in self._rows if row.method == name]
        if len(found) > 1:
            raise InputError(f"method={key!r} has {len(found)} rows. Loop over them, or use summary().")
        return found[0]

    def to_frame(self) -> Any:
        """A pandas data frame, with a column for each attribute of the rows. It needs the `tables` extra.

        Returns:
            A `pandas.DataFrame`.

        Example:
            >>> found = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> list(found.to_frame()["method"])
            ['uniform', 'bfgs']
        """
        records = [{k: v for k, v in vars(row).items() if not k.startswith("_")} for row in self._rows]
        return frame(records)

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
            >>> found = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> [row.reached for row in found.summary()]
            [0, 1]
        """
        target = self._target(target)
        standings = []
        for method, rows in self._by_method().items():
            scores = [row.efficiency for row in rows if not math.isnan(row.efficiency)]
            applied = [row for row in rows if row.status != DOES_NOT_APPLY]
            standing = Standing(
                method,
                runs=len(rows),
                finished=sum(row.status == OK for row in rows),
                reached=sum(score >= target for score in scores),
                faster=self._wins(rows, self._own, target),
                median_efficiency=_median(scores),
                worst_efficiency=min(scores, default=math.nan),
                seconds=_median([row.seconds for row in applied]),
                evaluations=_median([row.evaluations for row in applied]),
            )
            standings.append(standing)
        problems, seeds = (len({getattr(row, name) for row in self}) for name in ("problem", "seed"))
        title = f"Methods on {problems} problem{'s' * (problems > 1)} with {seeds} seed{'s' * (seeds > 1)}"
        notes = [
            f"Reached: runs with an efficiency of at least {target:.10g}. "
            + f"Faster: those that also took less time than {self._own}. " * (self._own in self._by_method())
            + "Times and evaluations are medians.",
            *self._notes(),
        ]
        return Summary(standings, title, notes)

    def plot_convergence(self, against: str = "seconds", ax: Any = None) -> Any:
        """How 1 − efficiency falls with the `"seconds"` or the `"evaluations"`; the median over the runs.

        Returns:
            The axes.

        Example:
            >>> found = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> ax = found.plot_convergence()
        """
        against = checks.choice("against", against, plots.COSTS)
        return plots.convergence(self._by_method(), against, ax)

    def plot_profile(self, target: float | None = None, ax: Any = None) -> Any:
        """The performance profile: the share of runs that reach `target` within a multiple of the best time.

        The default target is that of `summary`.

        Returns:
            The axes.

        Example:
            >>> found = cd.compare(problem, ["uniform", "bfgs"], seed=1)
            >>> ax = found.plot_profile()
        """
        return plots.profile(self._by_method(), self._target(target), ax)

    @property
    def _own(self) -> str:
        return _EXACT if self.whole else _CONIC

    def _target(self, target: float | None) -> float:
        if target is None:
            return _WHOLE_TARGET if self.whole else _TARGET
        return checks.positive("target", target, 1)

    def _by_method(self) -> dict[str, list[Row]]:
        groups: dict[str, list[Row]] = {}
        for row in self._rows:
            groups.setdefault(row.method, []).append(row)
        return groups

    def _wins(self, rows: Sequence[Row], other: str, target: float) -> int | None:
        """How many of a method's runs reached the target, and ended before the other method had done so."""
        own = self._by_method().get(other)
        if own is None or rows[0].method == other:
            return None
        return sum(
            row.efficiency >= target and (row.seconds < ours.seconds or not ours.efficiency >= target)
            for row, ours in zip(rows, own, strict=True)
        )

    def _notes(self) -> list[str]:
        """What the efficiencies compare with, and why runs did not end well."""
        if self.unproven:
            which = f" of problem {show(list(self.unproven))[1:-1]}" * (self[-1].problem > 0)
            first = (
                f"The whole-number optimum{which} was not proven in time. Efficiencies are relative to the "
                f"best design that solve_exact found, which is at least "
                f"{_share(min(self.unproven.values()))} efficient, and may be above 1."
            )
        else:
            optimum = "proven whole-number" if self.whole else "certified fractional"
            first = f"Efficiencies are relative to the {optimum} optimum."
        grouped: dict[str, list[str]] = {}
        for method, rows in self._by_method().items():
            for status in dict.fromkeys(row.status for row in rows):
                same = [row for row in rows if row.status == status]
                note = next((row.note for row in same if row.note), "")
                if note or (status != OK and len(rows) > 1):
                    share = f" in {len(same)} of {len(rows)} runs" * (len(rows) > 1 and status != OK)
                    text = f"{status}{share}" + f" ({note.rstrip('.')})" * bool(note)
                    grouped.setdefault(text, []).append(method)
        return [first, *(f"{', '.join(methods)}: {text}." for text, methods in grouped.items())]

    def _table(self) -> Table:
        if len(self._by_method()) < len(self):
            return self.summary()._table()
        shown = any(row.counts is not None and row.counts.size <= _COUNTS_SHOWN for row in self)
        header = ["method", "status", "efficiency", "bound", "ms", "evaluations", *["counts"] * shown]
        lines = []
        for row, counts in zip(self, _counts(self._rows), strict=True):
            cost = ["", ""] if row.status == DOES_NOT_APPLY else [_ms(row.seconds), f"{row.evaluations:,}"]
            scores = _share(row.efficiency), _share(row.efficiency_bound, down=True)
            lines.append([row.method, row.status, *scores, *cost, *[counts] * shown])
        notes = self._notes()
        target = self._target(None)
        goal = "the optimum" if self.whole else f"an efficiency of {target}"
        for own in (row.method for row in self if row.method in _OURS):
            faster = [
                row.method for row in self if row.method not in _OURS and self._wins([row], own, target)
            ]
            notes.append(f"Rivals that reached {goal} faster than {own}: {', '.join(faster) or 'none'}.")
        return Table(f"Methods compared, with seed {self[0].seed}", header, lines, notes, left=(0, 1, 6))


class Summary(_Rows[Standing]):
    """A row for each method."""

    def __init__(self, rows: Iterable[Standing], title: str, notes: Sequence[str]) -> None:
        self._rows = tuple(rows)
        self._title = title
        self._remarks = notes

    def _table(self) -> Table:
        counted = "runs", "finished", "reached", "faster"
        header = "method", *counted, "median eff.", "worst eff.", "ms", "evaluations"
        lines = [
            [
                row.method,
                *("" if n is None else f"{n:,}" for n in (row.runs, row.finished, row.reached, row.faster)),
                _share(row.median_efficiency),
                _share(row.worst_efficiency),
                _ms(row.seconds),
                "" if math.isnan(row.evaluations) else f"{row.evaluations:,.0f}",
            ]
            for row in self
        ]
        return Table(self._title, header, lines, self._remarks, left=(0,))


def _median(values: Sequence[float]) -> float:
    return float(np.median(values)) if values else math.nan


def _share(value: float, down: bool = False) -> str:
    """An efficiency. Only an optimum shows as one, and a bound is rounded down so that it still holds."""
    down = down or 0.999999 < value < _WHOLE_TARGET
    return "" if math.isnan(value) else f"{math.floor(value * 1e6) / 1e6 if down else value:.6f}"


def _ms(seconds: float) -> str:
    return "" if math.isnan(seconds) else f"{1e3 * seconds:,.1f}"


def _counts(rows: Sequence[Row]) -> list[str]:
    """Each row's design, in aligned columns."""
    designs = [np.empty(0) if row.counts is None else row.counts.ravel() for row in rows]
    digits = int(any((design % 1).any() for design in designs))
    cells = [[f"{count:.{digits}f}" for count in design[:_COUNTS_SHOWN]] for design in designs]
    width = max((len(cell) for line in cells for cell in line), default=0)
    return [" ".join(cell.rjust(width) for cell in line) for line in cells]
