"""The text of a comparison: its table of runs, its notes, and the numbers in its cells."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..support.checks import show
from ..support.display import Table
from .scoring import DOES_NOT_APPLY, OK, WHOLE_TARGET, Row

#: The table shows the counts only of designs with at most this many, so that its lines stay short.
_COUNTS_SHOWN = 10
#: With six decimals, an efficiency above this could be rounded up to one.
_NEARLY_ONE = 0.999999
#: These columns of the table of runs are flush left.
_TEXT_COLUMNS = ("method", "status", "counts")
#: The kinds of design in which problems are judged, by the attribute `whole` of a row.
KINDS = {False: "fractional", True: "whole-number", None: "both"}


def table_of_runs(rows: Sequence[Row], notes: Sequence[str]) -> Table:
    """A line for each method, on one problem and with one seed."""
    header = ["method", "status", "efficiency", "bound", "ms", "evaluations"]
    lines = [_cells(row) for row in rows]
    if any(row.counts is not None and row.counts.size <= _COUNTS_SHOWN for row in rows):
        header.append("counts")
        for line, counts in zip(lines, _aligned_counts(rows), strict=True):
            line.append(counts)
    return Table(
        title=f"Methods compared, with seed {rows[0].seed}",
        header=header,
        rows=lines,
        notes=notes,
        left=[column for column, name in enumerate(header) if name in _TEXT_COLUMNS],
    )


def _cells(row: Row) -> list[str]:
    applied = row.status != DOES_NOT_APPLY
    return [
        row.method,
        row.status,
        efficiency_text(row.efficiency),
        _rounded_down(row.efficiency_bound),  # so that the bound still holds
        milliseconds_text(row.seconds) if applied else "",
        f"{row.evaluations:,}" if applied else "",
    ]


def _aligned_counts(rows: Sequence[Row]) -> list[str]:
    """Each row's counts in aligned columns, with one decimal unless all are whole numbers."""
    designs = [np.empty(0) if row.counts is None else row.counts.ravel() for row in rows]
    has_fractions = any((design % 1).any() for design in designs)
    decimals = 1 if has_fractions else 0
    cells = [[f"{count:.{decimals}f}" for count in design[:_COUNTS_SHOWN]] for design in designs]
    width = max((len(cell) for line in cells for cell in line), default=0)
    return [" ".join(cell.rjust(width) for cell in line) for line in cells]


def efficiency_text(efficiency: float) -> str:
    """An efficiency with six decimals, or nothing for NaN. Only an optimum is rounded up to one."""
    if math.isnan(efficiency):
        return ""
    if _NEARLY_ONE < efficiency < WHOLE_TARGET:
        return _rounded_down(efficiency)
    return f"{efficiency:.6f}"


def _rounded_down(efficiency: float) -> str:
    if math.isnan(efficiency):
        return ""
    return f"{math.floor(efficiency * 1e6) / 1e6:.6f}"


def milliseconds_text(seconds: float) -> str:
    return "" if math.isnan(seconds) else f"{1e3 * seconds:,.1f}"


def summary_title(rows: Sequence[Row]) -> str:
    problems = len({row.problem for row in rows})
    seeds = len({row.seed for row in rows})
    return f"Methods on {_counted(problems, 'problem')} with {_counted(seeds, 'seed')}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def summary_legend(targets: Mapping[bool, float], references: Sequence[Row]) -> str:
    """What a summary's columns mean.

    `targets` has the efficiency to reach for each `Row.whole`. The times of `references` are the standard.
    """
    if len(set(targets.values())) == 1:
        least = f"{max(targets.values()):.10g}"
    else:
        least = f"{targets[False]:.10g} (in whole numbers, {targets[True]:.10g})"
    sentences = [f"Reached: runs with an efficiency of at least {least} within the time limit."]
    if references:
        methods = " or ".join(dict.fromkeys(row.method for row in references))
        sentences.append(f"Faster: those that also took less time than {methods}.")
    sentences.append("Times and evaluations are medians.")
    return " ".join(sentences)


def optimum_notes(rows: Sequence[Row], unproven: Mapping[int, float]) -> list[str]:
    """What the efficiencies are relative to. `unproven` is `Comparison.unproven`."""
    fractional = {row.problem for row in rows if not row.whole}
    whole = {row.problem for row in rows if row.whole}
    notes = []
    if fractional and whole:
        notes.append(
            f"Efficiencies are relative to the certified fractional optimum for {_problems(fractional)}, "
            f"and to the whole-number optimum for {_problems(whole)}."
        )
    elif not unproven:
        optimum = "proven whole-number" if whole else "certified fractional"
        notes.append(f"Efficiencies are relative to the {optimum} optimum.")
    if unproven:
        notes.append(_unproven_note(unproven, several_problems=len(fractional | whole) > 1))
    return notes


def _problems(positions: Iterable[int]) -> str:
    """Such as "problem 0, 2". A long list is cut short."""
    return "problem " + show(sorted(positions)).strip("[]")


def _unproven_note(bounds: Mapping[int, float], several_problems: bool) -> str:
    """The caution for whole-number optima that were not proven."""
    optimum = "The whole-number optimum"
    if several_problems:
        optimum += f" of {_problems(bounds)}"
    return (
        f"{optimum} was not proven in time. Efficiencies are relative to the best design that solve_exact "
        f"found, which is at least {efficiency_text(min(bounds.values()))} efficient, and may be above 1."
    )


def status_notes(by_method: Mapping[str, Sequence[Row]], in_summary: bool) -> list[str]:
    """Why runs did not end well. Methods with the same remark share one note."""
    methods_by_remark: dict[str, list[str]] = {}
    for method, rows in by_method.items():
        for status in dict.fromkeys(row.status for row in rows):
            remark = _remark(rows, status, in_summary)
            if remark is not None:
                methods_by_remark.setdefault(remark, []).append(method)
    return [f"{', '.join(methods)}: {remark}." for remark, methods in methods_by_remark.items()]


def _remark(rows: Sequence[Row], status: str, in_summary: bool) -> str | None:
    """How many of one method's runs had this status, and why the first did; None if that adds nothing."""
    with_status = [row for row in rows if row.status == status]
    reason = next((row.note for row in with_status if row.note), "")
    needs_count = status != OK and in_summary  # A summary has no column for the status.
    if not reason and not needs_count:
        return None
    remark = status
    if needs_count:
        remark += f" in {len(with_status)} of {len(rows)} runs"
    if reason:
        remark += f" ({reason.rstrip('.')})"
    return remark
