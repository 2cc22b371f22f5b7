"""A column of times as numbers, and the origin from which they count.

A cell gets its time from the argument `times=` if that names it. Otherwise it must be a number, a duration, a
date, or a label such as "week 2". Dates and durations become days.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support import checks
from ...support.checks import Array, show
from .cells import as_label, folded
from .columns import Column
from .dates import dates_in_days, duration_in_days, is_date
from .time_labels import GIVE_TIMES, TIME_UNITS, NumberedLabel, is_baseline, numbered_label, times_of_labels

#: Dates can be counted in these units, each of which has so many days.
DAYS_PER_UNIT = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}

#: Times above this may be a spreadsheet's numbers for dates, in which it stands for the year 1968.
_FIRST_SERIAL_DATE = 25_000
#: They must also lie below this, which stands for the year 2064.
_LAST_SERIAL_DATE = 60_000
#: Elapsed days are rounded to so many decimals, which is about a millisecond.
_DECIMALS_OF_DAYS = 8
#: Other elapsed times are rounded to so many digits after the leading one of the largest time.
_DIGITS_OF_TIMES = 12


class TimeOptions(NamedTuple):
    """What the user has said about reading times."""

    missing: Collection[str]  # the folded spellings of a missing time
    decimal: str | None
    date_order: str | None
    label_times: Mapping[str, float]  # the times that `times=` gives to labels, by their `time_key`


class ParsedTimes(NamedTuple):
    """The times of some cells."""

    values: Array  # (cells,), with NaN where one is missing
    are_dates: bool  # If so, the values are days since an arbitrary date, and still need an origin.


def time_key(cell: Any) -> str:
    """A label of a time in the form that is compared, so that "Pre" equals "pre" and 1.0 equals "1"."""
    return as_label(cell).casefold()


def stated_times(times: Any) -> tuple[dict[str, float], Array | None]:
    """The argument `times=`, as the times of labels if it is a dict, and as planned times if it is a list."""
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


def read_times(column: Column, options: TimeOptions, notes: list[str]) -> ParsedTimes:
    """The time of each cell of a column."""
    label_times = options.label_times
    if column.has_number_type and not label_times and not column.categories:
        return ParsedTimes(column.numbers(options.missing), are_dates=False)
    if column.has_time_type:
        if label_times:
            raise column.error_at(
                0, "which is no label. Leave out times=, or give a list of the planned times."
            )
        kind = column.cells.dtype.kind  # It is "M" for dates, and "m" for durations.
        milliseconds = column.cells.astype(f"{kind}8[ms]").view("m8[ms]")
        return ParsedTimes(milliseconds / np.timedelta64(1, "D"), are_dates=kind == "M")

    # As objects, the different cells keep the order in which they appear, which can show what a hyphen means.
    distinct, positions = column._replace(cells=column.cells.astype(object, copy=False)).distinct()
    distinct = _codes_or_value_labels(distinct, options, notes)
    keys = [time_key(cell) for cell in distinct.cells]
    values = np.array([label_times.get(key, np.nan) for key in keys])
    is_stated = ~np.isnan(values)
    is_missing = np.array([key in options.missing for key in keys], dtype=bool)
    to_parse = ~is_stated & ~is_missing
    if label_times:
        _check_label_times(distinct, is_stated, to_parse, label_times)
    parsed = _parse_times(distinct.take(to_parse), options, notes)
    if parsed.are_dates and label_times:
        raise distinct.error_at(
            to_parse.argmax(), "a date among labels. Give every row a date, or every row a label."
        )
    values[to_parse] = parsed.values
    return ParsedTimes(values[positions], parsed.are_dates)


def _check_label_times(
    distinct: Column, is_stated: Array, to_parse: Array, label_times: Mapping[str, float]
) -> None:
    """Refuse a `times=` that names no label, or that changes the scale of only some labels of one kind.

    With "visit 2" at 6 months, "visit 3" is not at 3. But giving "Day-7" its sign changes no scale.
    """
    if not is_stated.any():
        raise InputError(
            f"times={show(dict(label_times))} names none of the labels in {distinct.name}, "
            f"{show(distinct.cells)}. Spell them as the data do."
        )
    rescaled_words = set()
    for cell in distinct.cells[is_stated]:
        label = numbered_label(cell)
        if label is not None and label.magnitude != abs(label_times[time_key(cell)]):
            rescaled_words.add(label.words)
    for row in np.flatnonzero(to_parse):
        label = numbered_label(distinct.cells[row])
        if label is not None and label.words in rescaled_words:
            raise distinct.error_at(row, "which times= lacks, though it has others of the kind. Add it.")


def _codes_or_value_labels(distinct: Column, options: TimeOptions, notes: list[str]) -> Column:
    """The cells from which to read the times, where a statistics file has both codes and value labels.

    The labels are taken if `times=` names one of them, or if they state all the times in one unit. A note
    tells of the choice, unless the user has made it or the codes and the labels agree.
    """
    cells = distinct.cells.tolist()
    value_labels = distinct.categories or {}
    text_of_code = {
        cell: value_labels.get(cell, cell) for cell in cells if folded(cell) not in options.missing
    }
    if all(as_label(code) == as_label(text) for code, text in text_of_code.items()):
        return distinct
    relabelled = distinct._replace(cells=np.fromiter((text_of_code.get(cell) for cell in cells), object))
    if options.label_times:
        names_a_label = any(time_key(text) in options.label_times for text in value_labels.values())
        return relabelled if names_a_label else distinct

    labelled_codes = [code for code in text_of_code if code in value_labels]
    stated = _times_in_value_labels({code: value_labels[code] for code in labelled_codes})
    use_labels = False
    if stated is not None:
        numbers = {code: label.number for code, label in stated.items()}
        if all(as_label(code) == numbers.get(code, "0") for code in labelled_codes):  # The baseline is 0.
            return distinct
        all_are_labelled = len(labelled_codes) == len(text_of_code)
        share_their_unit = len({label.words for label in stated.values()}) == 1
        use_labels = all_are_labelled and share_their_unit
    notes.append(
        f"The codes in {distinct.name} have the value labels {show(text_of_code)}. The times are taken from "
        f"the {'labels' if use_labels else 'codes'}. For others, give times= a dict of labels and their "
        "times."
    )
    return relabelled if use_labels else distinct


def _times_in_value_labels(value_labels: Mapping[Any, str]) -> dict[Any, NumberedLabel] | None:
    """The label of each code but the baseline's, or None unless each is a bare number or has a time unit."""
    stated = {}
    for code, text in value_labels.items():
        if is_baseline(text):
            continue
        label = numbered_label(text)
        if label is None or (any(label.words) and TIME_UNITS.isdisjoint(label.words)):
            return None
        stated[code] = label
    return stated


def _parse_times(column: Column, options: TimeOptions, notes: list[str]) -> ParsedTimes:
    """The times of different cells that `times=` does not name. All are durations, dates, or labels."""
    cells = column.cells.tolist()
    # Every duration but time 0 has a colon, so two cells show whether the column may hold durations.
    if any(re.search(r"\d:\d", str(cell)) for cell in cells[:2]):
        days = np.array([_duration_or_baseline(cell) for cell in cells], dtype=float)
        if not np.isnan(days).any():
            if not all(isinstance(cell, datetime.timedelta) for cell in cells):
                notes.append("Times such as 1:30 are read as hours and minutes, and counted in days.")
            return ParsedTimes(days, are_dates=False)
        if not any(map(is_date, cells)):
            raise column.error_at(np.isnan(days).argmax(), f"which is not hours and minutes. {GIVE_TIMES}")
    if any(map(is_date, cells)):
        return ParsedTimes(dates_in_days(column, options.date_order), are_dates=True)
    return ParsedTimes(times_of_labels(column, options.decimal, notes), are_dates=False)


def _duration_or_baseline(cell: Any) -> float:
    if is_baseline(cell) or folded(cell) == "0":
        return 0.0
    return duration_in_days(cell)


def from_origin(subject: Array, time: Array, are_dates: bool, origin: str | None, notes: list[str]) -> Array:
    """The times since each subject's first (origin "subject"), or since the first of all (origin "study").

    Without an origin, numbers stay as they are. Dates then count from the first of all, provided that every
    subject starts on it. `subject` and `time` have one entry per item, and a time may be NaN.
    """
    earliest = np.nanmin(time)
    latest = np.nanmax(time)
    if not are_dates:
        _refuse_dates_as_digits(time, earliest, latest)
        if origin is None:
            if earliest > _FIRST_SERIAL_DATE and latest < _LAST_SERIAL_DATE:
                notes.append(
                    f"The times, from {earliest:g} to {latest:g}, look like a spreadsheet's numbers for "
                    "dates. If they are, count days from the first visit with origin='subject' or "
                    "origin='study'."
                )
            return time
    entry_time = np.full(subject.max() + 1, np.nan)
    np.fmin.at(entry_time, subject, time)
    if origin is None and np.nanmax(entry_time) > earliest:
        raise InputError(
            "The times are dates, and subjects start on different ones, so time 0 is ambiguous. Give "
            "origin='subject' to count from each subject's first date, or origin='study' to count from the "
            "first date of all. They are counted in days, unless you give, say, unit='months'."
        )
    elapsed = time - (entry_time[subject] if origin == "subject" else earliest)
    # The subtraction must not split equal times by its rounding errors.
    if are_dates:
        return np.round(elapsed, _DECIMALS_OF_DAYS)
    largest = max(-earliest, latest) or 1
    return np.round(elapsed, _DIGITS_OF_TIMES - int(np.log10(largest)))


def _refuse_dates_as_digits(time: Array, earliest: float, latest: float) -> None:
    """Refuse numbers such as 20240131 and 202401, whose differences are no elapsed times."""
    if earliest >= 1900_01_01 and latest <= 2100_12_31:
        month, day = np.divmod(time[~np.isnan(time)] % 10000, 100)
        if np.isin(month, range(1, 13)).all() and np.isin(day, range(1, 32)).all():
            raise InputError(
                f"time={earliest:.0f} looks like a date without separators. Write it as 2024-01-31."
            )
    if earliest >= 1900_01 and latest <= 2100_12:
        month = time[~np.isnan(time)] % 100
        spans_years = latest - earliest > 12  # Within one year, such numbers do count months.
        if spans_years and np.isin(month, range(1, 13)).all():
            raise InputError(
                f"time={earliest:.0f} looks like a year and a month. Write it as 2024-01-31, or count months."
            )
