"""Ids that start again in each arm or centre, so that subject 1 of two centres is two people.

Such a table looks just like one in which each person has several items at a visit, and a column that tells
the items apart. So three kinds of evidence must decide: the column's name, the times, and the scores.

A series is the items of one id in one level of the column. The question is whether the series of an id are
one person's. If they are, they share that person's general level, so their means are alike. If they are
different people's, their means differ by as much as those of different ids do.
"""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ...errors import InputError
from ...support.checks import Array, show
from .cells import is_number, words_in
from .columns import LabelColumn
from .markers import is_marker
from .people import (
    SubjectLevels,
    crossed,
    fill_within_subjects,
    sitting_codes,
    split_by_level,
    varies_within_subjects,
)
from .visits import times_form_grid, visit_columns

#: A person belongs to one level of a column with such a word in its name.
_PEOPLE_WORDS = frozenset([
    "group", "grp", "arm", "cohort", "centre", "center", "site", "siteid", "clinic", "hospital", "school",
    "class", "classroom", "country", "study", "sex", "gender",
])  # fmt: skip
#: A person may get one level of a column with such a word, or all of them.
_TREATMENT_WORDS = frozenset(["treatment", "treat", "trt", "tx", "condition", "cond", "drug", "dose"])
#: A column with such a word tells one person's items apart.
_ITEM_WORDS = frozenset([
    "item", "trial", "question", "task", "rep", "replicate", "repeat", "rater", "stimulus", "atpt", "atptn",
])  # fmt: skip
#: A column with such a word holds what was measured or given, and says nothing of who is who.
_MEASUREMENT_WORDS = frozenset(["base", "baseline", "chg", "pchg", "change", "amt", "amount", "rate"])
#: Numbers under such a word describe a person, so two of them under one id do speak for two people.
_PERSONAL_WORDS = frozenset(["age", "birth", "born", "yob", "id"])
#: Other numbers are measurements if the column has more than so many times as many as any one id has. Where
#: ids start again in each centre, the first id occurs in nearly all of them.
_MAX_LEVELS_PER_LEVEL_OF_ID = 2
#: Beside a word for items, these sort the items and not the people, as in "item group".
_GENERAL_WORDS = frozenset(["group", "class"])
#: An F test of the scores counts as evidence below this p-value.
_SIGNIFICANCE = 1e-3
#: Where ids restart, some level has at least this share of its ids in common with other levels.
_MIN_REUSED_SHARE = 0.8
#: Times that form no grid are cut into so many bins, to take the mean curve out of the scores.
_TIME_BINS = 12


class _Restart(enum.Enum):
    """How sure it is that the ids start again in each level of a column."""

    CERTAIN = enum.auto()  # The subjects are split, with a note.
    LIKELY = enum.auto()  # The table is refused until the user says which it is.
    POSSIBLE = enum.auto()  # The subjects stay whole, with a note.
    UNLIKELY = enum.auto()  # The subjects stay whole.


def split_restarting_ids(
    subject: Array,
    time: Array,
    score: Array,
    columns: list[LabelColumn],
    id_name: str,
    notes: list[str],
) -> Array:
    """The subjects, split by each of these columns in whose levels the ids certainly start again.

    The arrays and columns have one entry per item, and times and scores may be NaN. `id_name` is the name
    of the column from which `subject` comes.
    """
    id_names = [id_name]
    is_complete = ~np.isnan(time + score)
    for column in _suspect_columns(columns):
        usable = is_complete & (column.codes >= 0)
        if not usable.any() or not varies_within_subjects(subject[usable], column.codes[usable]):
            continue
        if _is_measurement(column.take(usable).without_unused_levels(), subject[usable]):
            continue
        restart = _judge_restart(
            column.name, subject[usable], column.codes[usable].astype(int), time[usable], score[usable]
        )
        with_column = [column.name, *id_names]
        listed_ids = " and ".join(map(repr, id_names))
        finding = f"The same ids in {listed_ids} occur under several levels of {column.name!r}"
        remedy = f"If they are different people, give subject={show(with_column)}."
        if restart is _Restart.CERTAIN:
            subject = split_by_level(subject, fill_within_subjects(subject, column.codes))
            notes.append(
                f"{finding} at the same times, so the ids are taken to start again in each, and to name "
                f"different people. To say so, give subject={show(with_column)}; if not, "
                f"subject={show(id_names)}."
            )
            id_names = with_column
        elif restart is _Restart.LIKELY:
            raise InputError(
                f"{finding}, so they may start again in each. {remedy} If they are the same people, give "
                f"subject={show(id_names)}, as a list, or remove the column."
            )
        elif restart is _Restart.POSSIBLE:
            notes.append(f"{finding}, and count as the same people. {remedy}")
    return subject


def _suspect_columns(columns: list[LabelColumn]) -> list[LabelColumn]:
    """The columns that are not named like visits, items or markers of rows.

    Those named like groups of people come first, since a split by them may explain the others.
    """
    visit_names = {column.name for column in visit_columns(columns)}
    suspects = [
        column
        for column in columns
        if column.name not in visit_names and not _names_items(column.name) and not is_marker(column.name)
    ]
    return sorted(suspects, key=lambda column: not _names_people(column.name))


def _is_measurement(column: LabelColumn, subject: Array) -> bool:
    """Whether the column holds measured numbers, such as the baseline value of each series of readings."""
    words = words_in(column.name)
    if words & (_PEOPLE_WORDS | _TREATMENT_WORDS | _PERSONAL_WORDS) or not all(map(is_number, column.levels)):
        return False
    if words & _MEASUREMENT_WORDS:
        return True
    level_count = len(column.levels)
    subject_of_series = np.unique(subject.astype(np.int64) * level_count + column.codes) // level_count
    return bool(level_count > _MAX_LEVELS_PER_LEVEL_OF_ID * np.bincount(subject_of_series).max())


def _names_people(name: str) -> bool:
    return bool(words_in(name) & _PEOPLE_WORDS)


def _names_treatments(name: str) -> bool:
    return bool(words_in(name) & _TREATMENT_WORDS)


def _names_items(name: str) -> bool:
    words = words_in(name) - _GENERAL_WORDS
    return bool(words & _ITEM_WORDS) and not words & _PEOPLE_WORDS


def _judge_restart(name: str, subject: Array, level: Array, time: Array, score: Array) -> _Restart:
    """Weigh the evidence on the column of this name. The arrays have one entry per item, and no gaps."""
    series = crossed(subject, level)
    spans = _SeriesSpans.of(series, subject, level, time)
    if not spans.has_sibling.any():
        return _Restart.UNLIKELY  # The level changes for one visit, or by a typing error.
    on_grid = times_form_grid(series, time)
    sitting = sitting_codes(subject, time)
    sitting_has_several_levels = SubjectLevels.of(sitting, level).varies
    simultaneous = (sitting_has_several_levels[sitting] & spans.has_sibling[series]).any()
    if not simultaneous:
        # On a grid, two people would meet at some time, so the level of one person changes over time. Other
        # times need not coincide, and there the pattern of the ids and their spans of time must speak.
        if on_grid or not spans.ids_are_reused():
            return _Restart.UNLIKELY
        if not _names_people(name) and not spans.mostly_overlap():
            return _Restart.UNLIKELY

    evidence = _score_evidence(subject, level, series, time, score, on_grid)
    if _names_people(name) and simultaneous and not evidence.series_are_alike:
        return _Restart.CERTAIN
    name_suggests_restart = _names_people(name) or _names_treatments(name)
    if name_suggests_restart and (simultaneous or not evidence.series_are_alike):
        return _Restart.LIKELY
    if evidence.series_are_alike:
        return _Restart.UNLIKELY
    if evidence.series_differ:
        return _Restart.LIKELY
    return _Restart.POSSIBLE if _series_come_in_blocks(subject, series) else _Restart.UNLIKELY


def _series_come_in_blocks(subject: Array, series: Array) -> bool:
    """Whether the table finishes each series of an id before the next, as it would for different people."""
    by_subject = np.argsort(subject, kind="stable")
    changes = np.count_nonzero(np.diff(series[by_subject]))
    return bool(changes == series.max())


class _SeriesSpans(NamedTuple):
    """Whose each series is, and when it runs. The arrays have one entry per series, sorted by id."""

    subject: Array
    level: Array
    first_time: Array
    last_time: Array
    has_sibling: Array  # whether it has several times, and so has another series of its id

    @classmethod
    def of(cls, series: Array, subject: Array, level: Array, time: Array) -> _SeriesSpans:
        order = np.lexsort((time, series))
        starts = np.flatnonzero(np.diff(series[order], prepend=-1))
        stops = np.r_[starts[1:], len(order)]
        first_item = order[starts]
        last_item = order[stops - 1]
        series_subject = subject[first_item]
        has_several_times = time[last_item] > time[first_item]
        such_series_per_subject = np.bincount(series_subject, weights=has_several_times)
        return cls(
            subject=series_subject,
            level=level[first_item],
            first_time=time[first_item],
            last_time=time[last_item],
            has_sibling=has_several_times & (such_series_per_subject[series_subject] > 1),
        )

    def ids_are_reused(self) -> bool:
        """Whether nearly all the ids of some level, and at least two, have a series in another level too."""
        ids_per_level = np.bincount(self.level)
        reused_per_level = np.bincount(self.level, weights=self.has_sibling)
        is_reused = (reused_per_level >= _MIN_REUSED_SHARE * ids_per_level) & (reused_per_level > 1)
        return bool(is_reused.any())

    def mostly_overlap(self) -> bool:
        """Whether most series of one id run side by side, rather than one after the other."""
        first_time = self.first_time[self.has_sibling]
        last_time = self.last_time[self.has_sibling]
        later_start = np.maximum(first_time[1:], first_time[:-1])
        earlier_end = np.minimum(last_time[1:], last_time[:-1])
        same_subject = np.diff(self.subject[self.has_sibling]) == 0
        return bool((later_start < earlier_end)[same_subject].mean() > 1 / 2)


class _ScoreEvidence(NamedTuple):
    """What the scores show about the series of one id. Both findings can hold, or neither."""

    series_are_alike: bool  # Ids differ more than the series of one id do.
    series_differ: bool  # The series of one id differ more than the scatter within a series explains.


class _SumOfSquares(NamedTuple):
    """One line of an analysis of variance."""

    total: float
    degrees_of_freedom: int

    @classmethod
    def of(cls, deviations: Array, degrees_of_freedom: int) -> _SumOfSquares:
        return cls(np.float64(deviations @ deviations), degrees_of_freedom)

    def exceeds(self, other: _SumOfSquares) -> bool:
        """Whether an F test finds this mean square larger than the other."""
        if min(self.degrees_of_freedom, other.degrees_of_freedom) <= 0 or not self.total:
            return False
        if not other.total:
            return True
        ratio = (self.total / self.degrees_of_freedom) / (other.total / other.degrees_of_freedom)
        p_value = fdtrc(self.degrees_of_freedom, other.degrees_of_freedom, ratio)
        return bool(p_value < _SIGNIFICANCE)


def _score_evidence(
    subject: Array, level: Array, series: Array, time: Array, score: Array, on_grid: bool
) -> _ScoreEvidence:
    """A nested analysis of variance of the scores, after each level's mean curve is taken out.

    The residuals split into three layers: between ids, between the series of an id, and within series. Each
    layer is tested against the next.
    """
    if on_grid:
        bin_ends = np.unique(time)
    else:
        bin_ends = np.unique(np.quantile(time, np.linspace(0, 1, _TIME_BINS + 1)[1:]))
    level_and_bin = crossed(level, np.searchsorted(bin_ends, time))
    residual = score - _means_by(level_and_bin, score)
    id_mean = _means_by(subject, residual)
    series_mean = _means_by(series, residual)

    id_count = len(np.unique(subject))
    level_count = len(np.unique(level))
    series_count = series.max() + 1
    curve_mean_count = level_and_bin.max() + 1
    between_ids = _SumOfSquares.of(id_mean, id_count - 1)
    between_series = _SumOfSquares.of(series_mean - id_mean, series_count - id_count - level_count + 1)
    within_series = _SumOfSquares.of(
        residual - series_mean, len(residual) - series_count - curve_mean_count + level_count
    )
    return _ScoreEvidence(
        series_are_alike=between_ids.exceeds(between_series),
        series_differ=between_series.exceeds(within_series),
    )


def _means_by(codes: Array, values: Array) -> Array:
    """For each value, the mean of all the values with its code."""
    means = np.bincount(codes, weights=values) / np.maximum(np.bincount(codes), 1)
    return means[codes]
