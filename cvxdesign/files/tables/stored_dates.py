"""Dates and durations in the files of Stata, SPSS and SAS.

These programs store a date as a plain number, and only its display format says what the number counts.
What the format shows does not matter otherwise: under MONYY, a SAS date is still a count of days.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...support.checks import Array


class _Count(NamedTuple):
    """What the numbers under some display formats count."""

    formats: str  # the pattern of those formats
    unit: str  # NumPy's name of a unit of time
    step: int = 1  # how many of those units one count is
    epoch: str = "1960-01-01"
    is_clock: bool = False  # whether the formats show only hours, minutes and seconds


#: In SPSS and SAS, a width and a number of decimals may follow the name of a format.
_WIDTH = r"\d*\.?\d*"
_SPSS_EPOCH = "1582-10-14"
#: For each program, the first entry that matches a format applies.
_COUNTS = {
    "Stata": (
        _Count(r"%-?t[cC]([Hh]{2}|MM|mm|SS|ss|\.s+|[aApP]\.?[mM]\.?|[:._ ])+", "ms", is_clock=True),
        _Count(r"%-?t[cC].*", "ms"),
        _Count(r"%-?t?d.*", "D"),
        _Count(r"%-?tw.*", "W"),
        _Count(r"%-?tm.*", "M"),
        _Count(r"%-?tq.*", "M", step=3),
        _Count(r"%-?th.*", "M", step=6),
        _Count(r"%-?ty.*", "M", step=12, epoch="0000-01-01"),
    ),
    "SPSS": (
        _Count(rf"(?i)[DM]?TIME{_WIDTH}", "s", epoch=_SPSS_EPOCH, is_clock=True),
        _Count(rf"(?i)([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS){_WIDTH}", "s", epoch=_SPSS_EPOCH),
    ),
    "SAS": (
        _Count(
            rf"(?i)(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIME|NLTIMAP|(B|E|IS)8601(T[MXZ]|LZ)){_WIDTH}",
            "s",
            is_clock=True,
        ),
        _Count(
            r"(?i)(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*"
            rf"|[A-Z]{{3}}DFDT|(B|E|IS)8601(D[NTXZ]|LX)){_WIDTH}",
            "s",
        ),
        _Count(
            r"(?i)(DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR"
            r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|WEEKDAY|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]"
            r"|NENGO|MINGUO|HDATE|HEBDATE|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
            rf"|(B|E|IS)8601DA){_WIDTH}",
            "D",
        ),
    ),
}

#: Each unit has at most so many milliseconds.
_MILLISECONDS = {"ms": 1, "s": 1000, "D": 86_400_000, "W": 7 * 86_400_000, "M": 31 * 86_400_000}
_YEAR_IN_MILLISECONDS = 365.25 * _MILLISECONDS["D"]
#: A count of more years than this is no date, and is kept from overflowing.
_MAX_YEARS = 20_000
#: Under a clock's format, counts of more years than this are dates whose day is not shown, and no durations.
_MAX_YEARS_ON_CLOCK = 20
#: Stata's year has so many weeks, of which the last takes the days that are left.
_WEEKS_PER_YEAR = 52
#: Stata's %tC counts the leap seconds, which were added at the ends of June and December of these years.
_LEAP_SECOND_YEARS = {
    "06-30": (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015),
    "12-31": (*range(1972, 1980), 1987, 1989, 1990, 1995, 1998, 2005, 2008, 2016),
}


def as_dates(values: Sequence[Any], program: str, display_format: str | None) -> Any:
    """A variable's values as Python's dates or durations if its format says so, and else as they are.

    A number that no calendar holds stays a number, so it is refused only if the fit comes to use it.
    """
    display_format = display_format or ""
    count = next((count for count in _COUNTS[program] if re.fullmatch(count.formats, display_format)), None)
    if count is None or any(isinstance(value, str) for value in values):
        return values
    numbers = np.array(values, dtype=float)
    years = np.abs(numbers) / (_YEAR_IN_MILLISECONDS / _MILLISECONDS[count.unit] / count.step)
    in_range = years < _MAX_YEARS
    counted = numbers[in_range]
    if count.is_clock and not (years[in_range] > _MAX_YEARS_ON_CLOCK).all():
        times = _durations(counted, count.unit)
    else:
        times = _dates(counted, count)
        if re.match("%-?tC", display_format):
            times = _without_leap_seconds(times)
    cells = numbers.astype(object)
    cells[np.isnan(numbers)] = None
    converted = times.astype(object)
    is_time = np.array(
        [not isinstance(cell, int) for cell in converted], dtype=bool
    )  # in the years 1 to 9999
    cells[np.flatnonzero(in_range)[is_time]] = converted[is_time]
    return cells


def _durations(numbers: Array, unit: str) -> Array:
    return np.round(numbers * _MILLISECONDS[unit]).astype(np.int64).astype("m8[ms]")


def _dates(numbers: Array, count: _Count) -> Array:
    """NumPy's dates. A week, a month or a longer period stands for its first day."""
    epoch = np.datetime64(count.epoch)
    if count.unit in ("ms", "s"):
        return epoch + _durations(numbers, count.unit)
    whole = np.floor(numbers).astype(np.int64) * count.step
    if count.unit == "W":
        years, weeks = np.divmod(whole, _WEEKS_PER_YEAR)
        return (epoch.astype("M8[Y]") + years.astype("m8[Y]")).astype("M8[D]") + weeks.astype("m8[W]")
    return (epoch.astype(f"M8[{count.unit}]") + whole.astype(f"m8[{count.unit}]")).astype("M8[D]")


def _without_leap_seconds(times: Array) -> Array:
    days = [f"{year}-{day}" for day, years in _LEAP_SECOND_YEARS.items() for year in years]
    midnights = np.sort(np.array(days, dtype="M8[D]")) + np.timedelta64(1, "D")
    # On a clock that counts them, each leap second ends later by all that have been added so far.
    ends = midnights + np.arange(1, len(days) + 1).astype("m8[s]")
    return times - np.searchsorted(ends.astype(times.dtype), times, side="right").astype("m8[s]")
