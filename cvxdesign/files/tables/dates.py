"""Dates and durations, as days.

A text such as 01/02/2024 does not show the order of day and month. So a column is read under every order, and
is accepted only if all the orders that fit it give the same dates.
"""

from __future__ import annotations

import datetime
import math
import re
from typing import Any

import numpy as np

from ...support.checks import Array
from .cells import folded
from .columns import Column

#: The day, month and year of a date may stand in these orders.
DATE_ORDERS = ("dmy", "mdy", "ymd")

_SECONDS_PER_DAY = 86400
#: A year of two digits lies in the 2000s below this, and in the 1900s from it on, as in POSIX.
_CENTURY_PIVOT = 69
#: A month's name is recognised by these first three letters.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: Each of the first two fields of a date is a number or the name of a month.
_NUMBER_OR_MONTH = rf"\d{{1,4}}|(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
#: This matches a folded date of three fields, such as "31.01.2024" or "jan 31st, 2024 9:30 pm".
_DATE = re.compile(
    rf"(?P<first>{_NUMBER_OR_MONTH})(?:st|nd|rd|th)?(?P<separator>[-/., ]+)"
    rf"(?P<second>{_NUMBER_OR_MONTH})(?:st|nd|rd|th)?[-/., ]+"
    r"(?P<third>\d{1,4})"
    r"(?:[t, ]+(?P<hours>\d\d?):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:\.\d+)?))?"  # A time may follow.
    r" ?(?P<half_day>[ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?)?"  # Its time zone is ignored.
)
#: This matches a duration such as "1:30" or "2 days, 1:30:00". In a workbook, an h:mm cell of 24 hours or
#: more comes as a day of January 1900.
_DURATION = re.compile(
    r"(?:(?P<days>-?\d+) days?,? \+?|1900-01-(?P<day_of_january>\d\d) )?"
    r"(?P<minus>-?)(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:\.\d+)?))?"
)


def is_date(cell: Any) -> bool:
    """Whether a cell is a date, or a text in the form of one."""
    if isinstance(cell, str):
        return _DATE.fullmatch(folded(cell)) is not None
    return isinstance(cell, datetime.date)


def duration_in_days(cell: Any) -> float:
    """A duration, or a reading of the clock such as 1:30, in days. Anything else gives NaN."""
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(days=1)
    match = _DURATION.fullmatch(folded(cell))
    if not match:
        return math.nan
    whole_days = int(match["days"] or match["day_of_january"] or 0)
    seconds = int(match["hours"]) * 3600 + int(match["minutes"]) * 60 + float(match["seconds"] or 0)
    if match["minus"]:
        seconds = -seconds
    return whole_days + seconds / _SECONDS_PER_DAY


def dates_in_days(column: Column, stated_order: str | None) -> Array:
    """The dates as days since the year 1, under the stated order or else the one that fits them all."""
    cells = column.cells.tolist()
    _refuse_half_converted(column, cells)
    is_stated = stated_order is not None
    orders = DATE_ORDERS if stated_order is None else [stated_order]
    readings = np.array([[_day_number(cell, order, is_stated) for cell in cells] for order in orders])
    failed = np.isnan(readings)  # (orders, cells)
    order_fits = ~failed.any(axis=1)
    if not order_fits.any():
        best_order = failed.sum(axis=1).argmin()
        expected = f"in date_order={stated_order!r}" if is_stated else "like the others"
        raise column.error_at(
            failed[best_order].argmax(),
            f"which is not a date {expected}. Write all dates in one way, such as 2024-01-31.",
        )
    readings = readings[order_fits]
    column.refuse_any(
        (readings != readings[0]).any(axis=0),
        "where the order of day and month is ambiguous. Give date_order='dmy', 'mdy' or 'ymd'.",
    )
    return readings[0]


def _refuse_half_converted(column: Column, cells: list[Any]) -> None:
    """Refuse a column that a spreadsheet has read under the wrong order of day and month.

    It turns 03/01/2024 into a date in March, but leaves 15/01/2024 as text, since there is no month 15.
    """
    date_cells = [cell for cell in cells if isinstance(cell, datetime.date)]
    text_rows = [
        row for row, cell in enumerate(cells) if isinstance(cell, str) and re.match(r"\s*\d\d?[-/.]\d", cell)
    ]
    if text_rows and date_cells and all(date.day <= len(_MONTHS) for date in date_cells):
        raise column.error_at(
            text_rows[0],
            "which is text, while the dates whose day could be a month are date cells. A spreadsheet has "
            "probably swapped day and month in those. Load the dates as text, or write them as 2024-01-31.",
        )


def _day_number(cell: Any, order: str, is_stated: bool) -> float:
    """A date in days, by the clock on the wall. It is NaN if the cell is no date under this order."""
    if isinstance(cell, datetime.datetime):
        return cell.toordinal() + (cell.hour * 3600 + cell.minute * 60 + cell.second) / _SECONDS_PER_DAY
    if isinstance(cell, datetime.date):
        return cell.toordinal()
    match = _DATE.fullmatch(folded(cell))
    if not match:
        return math.nan
    applied_order = _applied_order(match, order, is_stated)
    if applied_order is None:
        return math.nan
    fields = dict(zip(applied_order, match.group("first", "second", "third"), strict=True))
    try:
        date = datetime.date(_year(fields["y"]), _month(fields["m"]), int(fields["d"]))
    except ValueError:
        return math.nan
    return date.toordinal() + _seconds_since_midnight(match) / _SECONDS_PER_DAY


def _applied_order(match: re.Match[str], order: str, is_stated: bool) -> str | None:
    """The order in which to read a date when `order` is tried, or None if that order is ruled out.

    A month's name or a full year at the start leaves no choice. Custom decides more, but only if the user has
    stated no order.
    """
    if match["first"].isalpha():
        return "mdy"
    if len(match["first"]) == 4:
        return "ymd"
    if is_stated:
        return order
    if match["second"].isalpha() or match["separator"].startswith("."):  # as in 31 Jan 24 and 31.01.24
        return "dmy"
    if order == "ymd" and match["separator"] != "-":  # A short year comes first only as in 24-01-31.
        return None
    return order


def _year(text: str) -> int:
    """The year of a field with two or four digits. Any other field raises `ValueError`."""
    year = int(text)
    if len(text) == 4:
        return year
    if len(text) != 2:
        raise ValueError(text)
    return year + (2000 if year < _CENTURY_PIVOT else 1900)


def _month(text: str) -> int:
    return _MONTHS.index(text[:3]) + 1 if text.isalpha() else int(text)


def _seconds_since_midnight(match: re.Match[str]) -> float:
    """The time of day in a match of `_DATE`, which is 0 if it has none."""
    if match["hours"] is None:
        return 0.0
    hours = int(match["hours"])
    if match["half_day"] == "am":
        hours = hours % 12
    elif match["half_day"] == "pm":
        hours = hours % 12 + 12
    return hours * 3600 + int(match["minutes"]) * 60 + float(match["seconds"] or 0)
