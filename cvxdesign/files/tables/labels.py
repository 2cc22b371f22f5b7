"""Labels that name a time, such as "week 2", "Day-7" and "Baseline"."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support.checks import Array
from .cells import Column, fold, is_number
from .dates import duration, is_date

UNITS = frozenset(["minute", "min", "hour", "hr", "h", "day", "week", "wk", "month", "year", "yr"])
#: How a message offers the way out.
GIVE_TIMES = "Give each such label its time, as in times={'Screening': -1, 'Follow-up': 12}."

_BASELINE = re.compile(r"base[ -]?line|bl")
_COUNTERS = frozenset(["visit", "v", "wave", "t", "occasion", "session", "round"])
_FIRST_YEAR = 1900  # times from here on may be years, which do not count from the baseline
# A sign or a point belongs to the number unless it follows a letter or a point, as in "week-2" and "wk.2".
_NUMBERED = re.compile(
    r"(\D*?)((?:(?<![^\W_])-)?(?:\d+(?:[.,]\d+)?|(?<![^\W_])(?<!\.)[.,]\d+)(?:e[+-]\d+)?)(\D*)"
)


class Numbered(NamedTuple):
    """A label with one number."""

    words: tuple[str, str]  # before and after it, in the singular
    number: str
    dashed: bool  # whether a hyphen leads to it, which may be a minus


def numbered(cell: Any) -> Numbered | None:
    found = _NUMBERED.fullmatch(fold(cell).replace("–", "-"))
    if not found:
        return None
    before, after = (
        word[:-1] if word.endswith("s") and word[:-1] in UNITS else word
        for word in (found[1].strip(" _-+.:(["), found[3].strip(" _-.:)]"))
    )
    return Numbered((before, after), found[2], found[1].rstrip().endswith("-") and "-" not in found[2])


def is_baseline(cell: Any) -> bool:
    return bool(_BASELINE.fullmatch(fold(cell)))


def is_moment(cell: Any) -> bool:
    """Whether a cell is a date or a duration."""
    return is_date(cell) or not math.isnan(duration(cell))


def names_time(cell: Any) -> bool:
    return bool(numbered(cell)) or is_baseline(cell) or is_moment(cell)


def follow_baseline(parts: list[Numbered]) -> bool:
    """Whether these times can count from a baseline: none is 0 itself, an age or a calendar year.

    Nor can waves that go on from 2, where the baseline was the first.
    """
    sizes = [abs(float(part.number.replace(",", "."))) for part in parts]
    if min(sizes, default=0) == 2 and _COUNTERS.intersection(parts[0].words):
        return False
    return all(0 < size < _FIRST_YEAR for size in sizes) and not any("age" in part.words for part in parts)


def label_times(column: Column, decimal: str | None, notes: list[str]) -> Array:
    """The times of different cells, in order of appearance: numbers, or labels that share their words."""
    cells = column.cells.tolist()
    try:
        return column.numbers((), decimal)
    except InputError:
        if all(is_number(cell) or fold(cell).lstrip("+-") == "inf" for cell in cells):
            raise
    rows = np.flatnonzero([not is_baseline(cell) for cell in cells])
    parts: list[Numbered] = []
    for row in rows:
        part = numbered(cells[row])
        if not part or not (is_number(cells[row]) or any(map(str.isalpha, "".join(part.words)))):
            raise column.refuse(row, f"which is not a number or a time. {GIVE_TIMES}")
        if parts and part.words != parts[0].words:
            raise column.refuse(row, f"which does not count time as {cells[rows[0]]!r} does. {GIVE_TIMES}")
        parts.append(part)
    if len(rows) < len(cells) and not follow_baseline(parts):
        baseline = next(k for k, cell in enumerate(cells) if is_baseline(cell))
        raise column.refuse(baseline, f"but beside the other times it need not be time 0. {GIVE_TIMES}")
    times = np.zeros(len(cells))
    dashed = np.zeros(len(cells), dtype=bool)
    numbers = np.array([part.number for part in parts], dtype=object)
    times[rows] = column.take(rows)._replace(cells=numbers).numbers((), decimal)
    dashed[rows] = [part.dashed for part in parts]
    return _signed(column, times, dashed, bool(dashed[rows].all()), notes) if dashed.any() else times


def _signed(column: Column, times: Array, dashed: Array, always: bool, notes: list[str]) -> Array:
    """A hyphen that only some labels have is a minus, if the labels then stand in the order of time."""
    signed = np.where(dashed, -times, times)
    as_minus, as_hyphen = ((np.diff(each) > 0).all() for each in (signed, times))
    if always and (as_hyphen or not as_minus):
        return times
    first = dashed.argmax()
    # Where both readings are in order, as for "Day-1, Day7", neither is certain.
    if always or as_hyphen or not (as_minus or 0 in times[~dashed]):
        raise column.refuse(
            first,
            "where it is ambiguous whether the hyphen is a minus. Say which, as in "
            f"times={{{column.cells[first]!r}: {signed[first]:g}}}.",
        )
    notes.append(
        f"The label {column.cells[first]!r} is read as time {signed[first]:g}. If it is not, give times=."
    )
    return signed
