"""A column of times as numbers, and where they count from."""

from __future__ import annotations

import datetime
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support import checks
from ...support.checks import Array, show
from .cells import Column, fold, label
from .dates import days, duration, is_date
from .labels import GIVE_TIMES, UNITS, is_baseline, label_times, numbered

_SERIAL_DATES = (25_000, 60_000)  # a spreadsheet's numbers for the years 1968 to 2064


#: The days in each unit that dates can be counted in.
DAYS = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


class Reading(NamedTuple):
    """What the user has said about reading times."""

    missing: Collection[str]
    decimal: str | None
    date_order: str | None
    given: Mapping[str, float]  # by `time_key`


def time_key(cell: Any) -> str:
    return label(cell).casefold()


def stated_times(times: Any) -> tuple[dict[str, float], Array | None]:
    """The argument `times`, as the times of labels or as planned times."""
    if times is None:
        return {}, None
    if isinstance(times, Mapping):
        return {time_key(name): checks.number(f"times[{name!r}]", time) for name, time in times.items()}, None
    if isinstance(times, str) or not hasattr(times, "__len__"):
        raise InputError(
            f"times={show(times)} is not understood. Give a dict of labels and their times, or a list of "
            "the planned times."
        )
    planned = checks.array("times", times, 1)
    if len(planned) < 2 or (np.diff(planned) <= 0).any():
        raise InputError(
            f"times={show(times)} must be two or more rising times. List each planned visit once."
        )
    return {}, planned


def read_times(column: Column, reading: Reading, notes: list[str]) -> tuple[Array, bool]:
    """The cells as times, NaN where one is missing; and whether they are dates, given in days."""
    kind = column.cells.dtype.kind
    if not reading.given and not column.categories and kind in "biuf":
        return column.numbers(reading.missing), False
    if kind in "mM":
        if reading.given:
            raise column.refuse(
                0, "which is no label. Leave out times=, or give a list of the planned times."
            )
        return column.cells.astype(f"{kind}8[ms]").view("m8[ms]") / np.timedelta64(1, "D"), kind == "M"
    unique, codes = column._replace(cells=column.cells.astype(object, copy=False)).distinct()
    unique = _value_labels(unique, reading, notes)
    keys = [time_key(cell) for cell in unique.cells]
    values = np.array([reading.given.get(each, np.nan) for each in keys])
    rest = np.isnan(values) & np.array([each not in reading.missing for each in keys], dtype=bool)
    if reading.given:
        _check_given(unique, ~np.isnan(values), rest, reading.given)
    values[rest], dated = _unaided(unique.take(rest), reading, notes)
    if dated and reading.given:
        raise unique.refuse(
            rest.argmax(), "a date among labels. Give every row a date, or every row a label."
        )
    return values[codes], dated


def _check_given(unique: Column, mapped: Array, rest: Array, given: Mapping[str, float]) -> None:
    if not mapped.any():
        raise InputError(
            f"times={show(dict(given))} names none of the labels in {unique.name}, {show(unique.cells)}. "
            "Spell them as the data do."
        )
    # With "visit 2" at 6 months, "visit 3" is not at 3. Giving "Day-7" its sign changes no unit.
    recoded = {
        part.words
        for cell in unique.cells[mapped]
        if (part := numbered(cell))
        and abs(float(part.number.replace(",", "."))) != abs(given[time_key(cell)])
    }
    for row in np.flatnonzero(rest):
        if (part := numbered(unique.cells[row])) and part.words in recoded:
            raise unique.refuse(row, "which times= lacks, though it has others of the kind. Add it.")


def _value_labels(unique: Column, reading: Reading, notes: list[str]) -> Column:
    """Codes give way to their value labels, if those are in `times=` or state times in one unit."""
    cells = unique.cells.tolist()
    names = unique.categories or {}
    there = [cell for cell in cells if fold(cell) not in reading.missing]
    shown = {cell: names.get(cell, cell) for cell in there}
    if all(label(cell) == label(name) for cell, name in shown.items()):
        return unique
    relabelled = unique._replace(cells=np.fromiter((shown.get(cell) for cell in cells), object))
    if reading.given:
        return relabelled if any(time_key(name) in reading.given for name in names.values()) else unique
    parts = {cell: numbered(name) for cell, name in shown.items() if cell in names and not is_baseline(name)}
    timed = all(part and (UNITS & set(part.words) or not any(part.words)) for part in parts.values())
    stated = {cell: part.number for cell, part in parts.items() if part}
    if timed and all(label(cell) == stated.get(cell, "0") for cell in there if cell in names):
        return unique  # codes and labels agree
    timed = (
        timed and all(cell in names for cell in there) and len({p.words for p in parts.values() if p}) == 1
    )
    notes.append(
        f"The codes in {unique.name} have the value labels {show(shown)}. The times are taken from the "
        f"{'labels' if timed else 'codes'}. For others, give times= a dict of labels and their times."
    )
    return relabelled if timed else unique


def _unaided(column: Column, reading: Reading, notes: list[str]) -> tuple[Array, bool]:
    cells = column.cells.tolist()
    # Durations are few and alike, so the first cells spare a column of numbers the search.
    if any(":" in str(cell) for cell in cells[:2]):
        lengths = np.array(
            [0 if is_baseline(c) or fold(c) == "0" else duration(c) for c in cells], dtype=float
        )
        if not np.isnan(lengths).any():
            if not all(isinstance(cell, datetime.timedelta) for cell in cells):
                notes.append("Times such as 1:30 are read as hours and minutes, and counted in days.")
            return lengths, False
        if not any(map(is_date, cells)):
            raise column.refuse(np.isnan(lengths).argmax(), f"which is not hours and minutes. {GIVE_TIMES}")
    if any(map(is_date, cells)):
        return days(column, reading.date_order), True
    return label_times(column, reading.decimal, notes), False


def from_origin(subject: Array, time: Array, dated: bool, origin: str | None, notes: list[str]) -> Array:
    low = np.nanmin(time)
    high = np.nanmax(time)
    if not dated and 19000101 <= low <= high <= 21001231:
        month, day = np.divmod(time[~np.isnan(time)] % 10000, 100)
        if np.isin(month, range(1, 13)).all() and np.isin(day, range(1, 32)).all():
            raise InputError(f"time={low:.0f} looks like a date without separators. Write it as 2024-01-31.")
    months = time[~np.isnan(time)] % 100 if 190001 <= low <= high <= 210012 else ()
    if not dated and len(months) and np.isin(months, range(1, 13)).all() and high - low > 12:
        raise InputError(
            f"time={low:.0f} looks like a year and a month. Write it as 2024-01-31, or count months."
        )
    if not dated and origin is None:
        if _SERIAL_DATES[0] < low <= high < _SERIAL_DATES[1]:
            notes.append(
                f"The times, from {low:g} to {high:g}, look like a spreadsheet's numbers for dates. If they "
                "are, count days from the first visit with origin='subject' or origin='study'."
            )
        return time
    entry = np.full(subject.max() + 1, np.nan)
    np.fmin.at(entry, subject, time)
    if origin is None and np.nanmax(entry) > low:
        raise InputError(
            "The times are dates, and subjects start on different ones, so time 0 is ambiguous. Give "
            "origin='subject' to count from each subject's first date, or origin='study' to count from the "
            "first date of all. They are counted in days, unless you give, say, unit='months'."
        )
    elapsed = time - (entry[subject] if origin == "subject" else low)
    # Subtraction must not split equal times by its rounding errors.
    return np.round(elapsed, 8 if dated else 12 - int(np.log10(max(-low, high) or 1)))
