"""Labels that name a time, such as "week 2", "Day-7" and "Baseline"."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support.checks import Array
from .cells import folded, is_number
from .columns import Column
from .dates import duration_in_days, is_date

#: These words in a label are units of time.
TIME_UNITS = frozenset(["minute", "min", "hour", "hr", "h", "day", "week", "wk", "month", "year", "yr"])
#: A message about a label that cannot be read ends with this advice.
GIVE_TIMES = "Give each such label its time, as in times={'Screening': -1, 'Follow-up': 12}."

#: These spellings name the baseline.
_BASELINE = re.compile(r"base[ -]?line|bl")
#: REDCap ends the name of an event with its arm, as in "month_3_arm_1" and "Month 3 (Arm 1: Drug)".
_EVENT_ARM = re.compile(r"(?<=\S)(?:_arm_(?P<in_name>\d+)[a-z]?| \(arm (?P<in_label>\d+)(?::.*)?\))$")
#: A label with one of these words counts visits instead of measuring time.
_COUNTING_WORDS = frozenset(["visit", "v", "wave", "t", "occasion", "session", "round"])
#: Times from here on may be calendar years, which do not count from the baseline.
_FIRST_YEAR = 1900
#: This matches at a place that does not follow a letter or a digit.
_NOT_AFTER_WORD = r"(?<![^\W_])"
#: This splits a label into its one number and the text around it.
_NUMBERED_LABEL = re.compile(
    r"(?P<before>\D*?)"
    r"(?P<number>"
    rf"(?:{_NOT_AFTER_WORD}-)?"  # The hyphen is a sign in "week -2", but not in "week-2".
    rf"(?:\d+(?:[.,]\d+)?|{_NOT_AFTER_WORD}(?<!\.)[.,]\d+)"  # "week .5" has a decimal point, but not "wk.2".
    r"(?:e[+-]\d+)?"
    r")"
    r"(?P<after>\D*)"
)


class NumberedLabel(NamedTuple):
    """A label with one number. Labels count time in the same way if they have the same words."""

    words: tuple[str, str]  # the text before and after the number, with units in the singular
    number: str
    has_hyphen: bool  # whether a hyphen leads to the number, which may or may not be a minus

    @property
    def magnitude(self) -> float:
        """The number without its sign."""
        return abs(float(self.number.replace(",", ".")))


def numbered_label(cell: Any) -> NumberedLabel | None:
    """A cell as its words and its number, or None unless it has exactly one number."""
    match = _NUMBERED_LABEL.fullmatch(_without_arm(cell).replace("–", "-"))
    if not match:
        return None
    before = _singular(match["before"].strip(" _-+.:(["))
    after = _singular(match["after"].strip(" _-.:)]"))
    has_hyphen = match["before"].rstrip().endswith("-") and "-" not in match["number"]
    return NumberedLabel((before, after), match["number"], has_hyphen)


def arm_of_event(cell: Any) -> str | None:
    """The arm in the name of a REDCap event, such as "arm 1", or None if it has none."""
    match = _EVENT_ARM.search(folded(cell))
    return f"arm {match['in_name'] or match['in_label']}" if match else None


def _without_arm(cell: Any) -> str:
    return _EVENT_ARM.sub("", folded(cell))


def _singular(word: str) -> str:
    """A unit without its plural ending, so that "1 hour" and "2 hours" have the same words."""
    stem = word.removesuffix("s")
    return stem if stem in TIME_UNITS else word


def is_baseline(cell: Any) -> bool:
    return _BASELINE.fullmatch(_without_arm(cell)) is not None


def is_date_or_duration(cell: Any) -> bool:
    return is_date(cell) or not math.isnan(duration_in_days(cell))


def names_time(cell: Any) -> bool:
    """Whether a cell could be read as a time without the user's help."""
    return numbered_label(cell) is not None or is_baseline(cell) or is_date_or_duration(cell)


def count_from_baseline(labels: list[NumberedLabel]) -> bool:
    """Whether a label "Baseline" beside these can be taken for time 0.

    It cannot if one of them is 0 itself, an age or a calendar year. Nor can it if they count visits from 2,
    since the baseline was then visit 1.
    """
    magnitudes = [label.magnitude for label in labels]
    if min(magnitudes, default=0) == 2 and _COUNTING_WORDS.intersection(labels[0].words):
        return False
    if any("age" in label.words for label in labels):
        return False
    return all(0 < magnitude < _FIRST_YEAR for magnitude in magnitudes)


def times_of_labels(column: Column, decimal: str | None, notes: list[str]) -> Array:
    """The times of numbers, or of labels that share their words, among which "Baseline" is 0.

    The column holds each different cell once, in the order in which they appear in the table.
    """
    cells = column.cells.tolist()
    try:
        return column.numbers((), decimal)
    except InputError:
        # If all cells are numbers, the fault lies in their decimal marks or their size.
        if all(is_number(cell) or folded(cell).lstrip("+-") == "inf" for cell in cells):
            raise
    at_baseline = np.array([is_baseline(cell) for cell in cells], dtype=bool)
    numbered = column.take(~at_baseline)
    labels = _labels_with_shared_words(numbered)
    if at_baseline.any() and not count_from_baseline(labels):
        raise column.error_at(
            at_baseline.argmax(), f"but beside the other times it need not be time 0. {GIVE_TIMES}"
        )

    numbers = np.array([label.number for label in labels], dtype=object)
    times = np.zeros(len(cells))
    times[~at_baseline] = numbered._replace(cells=numbers).numbers((), decimal)
    has_hyphen = np.zeros(len(cells), dtype=bool)
    has_hyphen[~at_baseline] = [label.has_hyphen for label in labels]
    if not has_hyphen.any():
        return times
    all_have_hyphen = all(label.has_hyphen for label in labels)
    return _with_hyphens_decided(column, times, has_hyphen, all_have_hyphen, notes)


def _labels_with_shared_words(column: Column) -> list[NumberedLabel]:
    """Each cell as a numbered label. A cell that is none, or has other words than the first, is refused."""
    cells = column.cells.tolist()
    labels: list[NumberedLabel] = []
    for row, cell in enumerate(cells):
        label = numbered_label(cell)
        # A number with only signs around it, such as "<5", is no time.
        if label is None or not (is_number(cell) or _has_letters(label)):
            raise column.error_at(row, f"which is not a number or a time. {GIVE_TIMES}")
        if labels and label.words != labels[0].words:
            raise column.error_at(row, f"which does not count time as {cells[0]!r} does. {GIVE_TIMES}")
        labels.append(label)
    return labels


def _has_letters(label: NumberedLabel) -> bool:
    return any(map(str.isalpha, "".join(label.words)))


def _with_hyphens_decided(
    column: Column, times: Array, has_hyphen: Array, all_have_hyphen: bool, notes: list[str]
) -> Array:
    """The times, with a minus for each hyphen if that is what the hyphens mean.

    The evidence is the order of the labels, which usually rise in time. If all labels have a hyphen, as in
    "day-0, day-7", it only joins the word to the number, unless they rise only with a minus. If some have
    one, as in "Day-7, Day0, Day7", it is a minus, provided that they do not rise without it, and that they
    either rise with it or include a plain 0. Every other case is refused.
    """
    signed = np.where(has_hyphen, -times, times)
    rise_with_minus = (np.diff(signed) > 0).all()
    rise_without_minus = (np.diff(times) > 0).all()
    if all_have_hyphen and (rise_without_minus or not rise_with_minus):
        return times
    has_plain_zero = 0 in times[~has_hyphen]
    is_minus = not all_have_hyphen and not rise_without_minus and (rise_with_minus or has_plain_zero)
    row = has_hyphen.argmax()
    example = column.cells[row]
    if not is_minus:
        raise column.error_at(
            row,
            "where it is ambiguous whether the hyphen is a minus. Say which, as in "
            f"times={{{example!r}: {signed[row]:g}}}.",
        )
    notes.append(f"The label {example!r} is read as time {signed[row]:g}. If it is not, give times=.")
    return signed
