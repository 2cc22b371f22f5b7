"""Numbers among the times that are codes, such as 99 for "End of Treatment".

One such number bends the whole curve. But a late visit can be real, as week 96 or day 100 are, so distance
alone proves nothing. A time is taken for a code on one of these grounds:

- It is far beyond the other times, and is a usual code or has the label of a visit without a fixed time.
- It is a usual code beyond them, and its label speaks of an end.
- It is the last time, has such a number or label, and its scores are copies of earlier ones.
- It is a number such as 4.1 for an unscheduled visit, in a column that numbers visits.

A label that states the time, such as "Day 99", clears it.
"""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from ...support.checks import Array, show
from .cells import MISSING, folded, words_in
from .columns import LabelColumn
from .markers import Finding, values_in
from .table import DataTable
from .time_labels import TIME_UNITS

#: These numbers are usual codes. Decimals may follow, as in 99.1 for a second unscheduled visit.
_USUAL_CODES = (-9999, -999, -99, 99, 777, 888, 997, 998, 999, 7777, 8888, 9997, 9998, 9999, 99999)
#: These are codes too, but are as often real times, as day 98 is. They count only beside a label.
_POSSIBLE_CODES = (77, 88, 97, 98, 900, 990, 1000, 9000)
#: A time is far beyond the others if it is more than so many times the largest of them.
_FAR_RATIO = 3
#: In a column with such a word in its name, a large number is no sign of a code.
_SHORT_UNITS = frozenset(["second", "seconds", "sec", "minute", "minutes", "min", "mins"])
#: In a column with such a name, the last visit may well be on day 99.
_DAYS_COLUMN = re.compile("day|dy$")
#: A column with such a name may hold the visits' labels.
_LABEL_COLUMN = re.compile("visit|event|time ?point|occasion|wave|label|folder")
#: A visit with such a label has no fixed time.
_UNTIMED_LABEL = re.compile(
    r"unsch|unplanned|early.?(term|exit)|premature|discontinu|withdr|locf|worst|minimum|maximum|\bet\b"
    r"|last (obs|value|on|post|avail)"
)
#: A visit with such a label may be a planned one, or each subject's last.
_END_LABEL = re.compile(r"\bend|\beo[ts]\b|final|\blast|terminat|exit")
#: Scores must have so many different values before it means something that all of them repeat earlier ones.
_MIN_COPIED_VALUES = 6
#: The first so many subjects show whether scores are copies, which spares a large table the search.
_SUBJECTS_SEARCHED = 1_000


def coded_visits(
    table: DataTable, rows: Array, subject: Array, time: Array, score: Array, stated: Collection[float]
) -> list[Finding]:
    """A finding on the times that are codes, apart from those that the user has `stated`.

    The arrays have one entry per score, and `rows` has its row in the table.
    """
    if not table.roles.time or table.roles.time[0] in table.roles.where:
        return []
    time_column = table.columns[table.roles.time[0]]
    labels = [column.take(rows) for column in table.unused if _LABEL_COLUMN.search(folded(column.name))]
    if time_column.categories:
        labels.append(time_column.take(rows).categorical(MISSING))

    is_code = _are_codes(time_column.name, labels, subject, time, score)
    codes = [
        code
        for code in np.unique(time[is_code]).tolist()
        if code not in stated and not _is_stated_by_label(code, _labels_at(labels, time == code))
    ]
    if not codes:
        return []
    return [_finding(time_column.take(rows).labels(), labels, codes, np.isin(time, codes))]


def _are_codes(name: str, labels: list[LabelColumn], subject: Array, time: Array, score: Array) -> Array:
    """A mask of the scores whose time seems to be a code. `name` is that of the column of times."""
    is_untimed = _has_label(labels, _UNTIMED_LABEL, len(time))
    is_end = _has_label(labels, _END_LABEL, len(time))
    whole = np.trunc(time)
    is_usual = np.isin(whole, _USUAL_CODES)
    is_possible = np.isin(whole, _POSSIBLE_CODES)
    is_suspect = is_usual | is_untimed | (is_end & is_possible)
    is_code = np.zeros(len(time), dtype=bool)
    if is_suspect.all():
        return is_code
    other_times = time[~is_suspect]

    counts_minutes = bool(words_in(name) & _SHORT_UNITS)
    if not counts_minutes:
        is_code |= np.abs(time) > _FAR_RATIO * np.abs(other_times).max()
    if not counts_minutes and not _DAYS_COLUMN.search(folded(name)):
        is_labelled_code = (is_usual & is_end) | ((is_usual | is_possible) & is_untimed)
        is_code |= is_labelled_code & (time > other_times.max())
        if "visit" in folded(name) and is_untimed.any():
            is_code |= is_untimed & (time != whole) & ~np.isin(time, other_times)
    is_last = time == time.max()
    if (is_suspect | is_end)[is_last].all() and _are_copies(subject, score, is_last):
        is_code |= is_last
    return is_code


def _has_label(labels: list[LabelColumn], pattern: re.Pattern[str], score_count: int) -> Array:
    """A mask of the scores that have such a label in one of the columns."""
    has_label = np.zeros(score_count, dtype=bool)
    for column in labels:
        level_matches = [pattern.search(level.casefold()) is not None for level in column.levels]
        has_label |= np.array([*level_matches, False])[column.codes]
    return has_label


def _labels_at(labels: list[LabelColumn], rows: Array) -> list[str]:
    """The labels of these rows that have words."""
    levels = [level for column in labels for level in column.take(rows).without_unused_levels().levels]
    return [level for level in dict.fromkeys(levels) if words_in(level)]


def _is_stated_by_label(time: float, labels: list[str]) -> bool:
    return any(
        f"{abs(time):g}" in label and any(word.removesuffix("s") in TIME_UNITS for word in words_in(label))
        for label in labels
    )


def _are_copies(subject: Array, score: Array, is_suspect: Array) -> bool:
    """Whether each suspect score is one that its subject has at another time too."""
    is_searched = subject < _SUBJECTS_SEARCHED
    if len(np.unique(score[is_searched & is_suspect])) < _MIN_COPIED_VALUES:
        return False
    pairs = subject + 1j * score  # As one number, a pair can be looked up.
    return bool(np.isin(pairs[is_searched & is_suspect], pairs[is_searched & ~is_suspect]).all())


def _finding(times: LabelColumn, labels: list[LabelColumn], codes: list[float], is_code: Array) -> Finding:
    listed = ", ".join(f"{code:g}" for code in codes)
    names = _labels_at(labels, is_code)
    named = f" ({show(names)[1:-1]})" if names else ""
    sentence = (
        f"In the column {times.name!r}, {listed}{named} looks like a code for a visit, but "
        f"{is_code.sum():,} scores are fitted as if it were their time."
    )
    # Actual days are too many to list, but the labels of their visits may do.
    for column in (times, *labels):
        values_to_keep = values_in(column, ~is_code)
        if values_to_keep and not np.isin(column.codes[is_code], column.codes[~is_code]).any():
            return Finding(sentence, column.name, values_to_keep)
    return Finding(sentence, times.name, [])
