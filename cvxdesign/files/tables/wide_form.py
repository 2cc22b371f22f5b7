"""Which columns of a header are the times of a table in wide form, such as 8, "week 2" or a date.

A series is the columns whose names have the same words around their number, such as "week 2" and "week 4".
A header may have several, as "q1, q2, week 2, week 4" has. The one whose words speak of time is taken.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping

from .time_labels import TIME_UNITS, count_from_baseline, is_baseline, is_date_or_duration, numbered_label
from .times import time_key

#: These words beside a number speak of time. The empty one stands for a bare number.
_SINGULAR_TIME_WORDS = frozenset(["", "t", "time", "age", "visit", "wave", "occasion", *TIME_UNITS])
#: So do their plurals.
_TIME_WORDS = _SINGULAR_TIME_WORDS | {f"{word}s" for word in _SINGULAR_TIME_WORDS}
#: Dates and durations belong to the series of bare numbers, which has no words before or after them.
_NO_WORDS = ("", "")
#: A row of whole numbers needs so many to pass for times, since three could be a subject, a time and a score.
_MIN_BARE_TIMES = 4


def find_time_columns(
    names: Mapping[int, str], time_labels: Collection[str], extra_words: Collection[str], any_words: bool
) -> list[int]:
    """The rising positions of the columns whose names are times. There are none unless the choice is clear.

    They are one series, the columns in `time_labels`, to which the user has given times, and a baseline if
    the series counts from it. `names` has the columns without another role, by their positions. The
    `extra_words` speak of time too. With `any_words`, a series of other words is taken if nothing else is.
    """
    stated = [position for position, name in names.items() if time_key(name) in time_labels]
    baselines = [position for position, name in names.items() if is_baseline(name) and position not in stated]
    # It takes two times to make a table wide.
    all_series = {
        words: positions
        for words, positions in _series_by_words(names).items()
        if len({*positions, *stated, *baselines}) > 1
    }
    known_words = _TIME_WORDS.union(extra_words)
    candidates = [positions for words, positions in all_series.items() if _single_words(words) <= known_words]
    if not candidates and any_words and not stated:
        candidates = list(all_series.values())
    candidates = [positions for positions in candidates if not set(positions) <= set(stated)]
    if len(candidates) > 1:  # A lone time in another unit is left to the note on unused columns.
        candidates = [positions for positions in candidates if len(positions) > 1]
    if len(candidates) > 1 or not (candidates or stated):
        return []

    series = candidates[0] if candidates else []
    chosen = {*series, *stated}
    if _may_have_baseline([names[position] for position in series]):
        chosen.update(baselines)
    return sorted(chosen) if len(chosen) > 1 else []


def _series_by_words(names: Mapping[int, str]) -> dict[tuple[str, str], list[int]]:
    """The positions of each series, by the words before and after its numbers."""
    series: dict[tuple[str, str], list[int]] = {}
    for position, name in names.items():
        if is_date_or_duration(name):
            series.setdefault(_NO_WORDS, []).append(position)
            continue
        label = numbered_label(name)
        if label is not None:
            series.setdefault(label.words, []).append(position)
    return series


def _single_words(texts: tuple[str, str]) -> set[str]:
    return set(re.split(r"[\W_]+", " ".join(texts)))


def _may_have_baseline(series_names: list[str]) -> bool:
    """Whether a column "Baseline" is time 0 of this series. Beside dates and durations it is not."""
    labels = [label for label in map(numbered_label, series_names) if label is not None]
    return len(labels) == len(series_names) and count_from_baseline(labels)


def look_like_planned_times(names: list[str]) -> bool:
    """Whether a row of bare values is a header rather than data.

    It is if they are dates or durations, or enough whole numbers that rise from 0 or in even steps.
    """
    if not all(name.isdecimal() for name in names):
        return all(map(is_date_or_duration, names))
    times = [int(name) for name in names]
    if len(times) < _MIN_BARE_TIMES:
        return False
    steps = {later - earlier for earlier, later in itertools.pairwise(times)}
    return min(steps) > 0 and (times[0] == 0 or len(steps) == 1)
