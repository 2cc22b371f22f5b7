"""Who is who: ids in one column or several, and ids that start again in each arm or centre."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ...errors import InputError
from ...support.checks import Array, show
from .cells import Column, Factor, words_in
from .visits import on_grid, visit_columns

#: A person belongs to one level of a column with such a word in its name.
_OF_PEOPLE = frozenset([
    "group", "grp", "arm", "cohort", "centre", "center", "site", "siteid", "clinic", "hospital", "school",
    "class", "classroom", "country", "study", "sex", "gender",
])  # fmt: skip
#: A person may get one level of these, or all.
_OF_TREATMENTS = frozenset(["treatment", "treat", "trt", "tx", "condition", "cond", "drug", "dose"])
_OF_ITEMS = frozenset(
    ["item", "trial", "question", "task", "rep", "replicate", "repeat", "rater", "stimulus"]
)
_EVIDENCE = 1e-3  # the p-value below which the scores are taken to show something
_REUSED = 0.8  # where ids restart, some level shares at least this part of its ids with the others
_EXPLAINED = 0.8  # of the scatter within visits, by a column that names outcomes
_BINS = 12  # of drifting times, to take the mean curve out of the scores
_TRAIT_LEVELS = 12  # more levels than this are no arms
_LOST_DIGITS = re.compile(r"\d(?:[.,](\d+))?e\+?(\d\d+)", re.IGNORECASE)
_SHORTENED = 11  # from this power of ten on, a spreadsheet shows a number as 1.23457E+11


def ids(column: Column, missing: Collection[str]) -> Factor:
    """A column of ids, unless they were rounded on their way here."""
    found = column.labels(missing)
    exact = 2.0 ** (np.finfo(column.cells.dtype if column.cells.dtype.kind == "f" else float).nmant + 1)
    for code, level in enumerate(found.levels):
        if len(level) >= len("1e+17"):
            short = _LOST_DIGITS.fullmatch(level)
            lost = bool(short and max(len(short[1] or ""), _SHORTENED - 1) < int(short[2]))
            if lost or (level.isdecimal() and float(level) >= exact):
                row = (found.codes == code).argmax()
                if not lost and not isinstance(column.cells[row], float | np.floating):
                    break  # whole numbers and text keep their digits
                raise column.refuse(
                    row,
                    "a number that has lost its last digits, so different subjects may share it. Store and "
                    "load the ids as text.",
                )
    return found


def crossed(first: Array, second: Array) -> Array:
    """A code for each pair of codes; −1 where either is."""
    pairs = np.where(
        (first < 0) | (second < 0), -1, first.astype(np.int64) * (second.max(initial=0) + 1) + second
    )
    found, codes = np.unique(pairs, return_inverse=True)
    return codes - (found[:1] < 0).sum()


def per_subject(subject: Array, codes: Array) -> tuple[Array, Array]:
    """Each subject's highest code, −1 if it has none; and whether it has others too."""
    highest = np.full(subject.max() + 1, -1)
    np.maximum.at(highest, subject, codes.astype(int))
    return highest, np.bincount(subject, (codes >= 0) & (codes != highest[subject])) > 0


def filled(subject: Array, codes: Array) -> Array:
    """Rows without a level get their subject's, if it has just one."""
    highest, varies = per_subject(subject, codes)
    return np.where((codes < 0) & ~varies[subject], highest[subject], codes)


def traits(subject: Array, columns: list[Factor]) -> dict[str, Array]:
    """Of the columns that are constant within subjects and have few levels, each subject's code."""
    found = {}
    for column in map(Factor.used, columns):
        if column.name and 2 <= len(column.levels) <= min(_TRAIT_LEVELS, (subject.max() + 1) // 2):
            codes, varies = per_subject(subject, column.codes)
            if not varies.any():
                found[column.name] = codes
    return found


def outcomes(subject: Array, time: Array, score: Array, others: list[Factor]) -> list[str]:
    """Notes on columns that tell a visit's scores apart almost fully, as one that names outcomes does."""
    few = [each for each in others if 2 <= len(each.levels) <= _TRAIT_LEVELS and each.codes.min() >= 0]
    if not few:
        return []
    sitting = crossed(subject, np.unique(time, return_inverse=True)[1])
    rest = score - (np.bincount(sitting, score) / np.bincount(sitting))[sitting]
    if len(score) - sitting.max() <= 2 * _TRAIT_LEVELS or np.allclose(
        rest, 0, atol=1e-9 * np.abs(score).max()
    ):
        return []
    return [
        f"The scores of one visit differ almost only by {each.name!r}, and count as its items. If that "
        f"column names different outcomes, keep the rows of one; if it shifts the mean, give it in "
        f"covariates=."
        for each in few
        if (np.bincount(each.codes, rest) ** 2 / np.maximum(np.bincount(each.codes), 1)).sum()
        > _EXPLAINED * rest @ rest
    ]


def separate(
    subject: Array, time: Array, score: Array, others: list[Factor], names: list[str], notes: list[str]
) -> Array:
    """The subjects, split by each column in whose levels the ids certainly start again.

    Such ids look just like one person's items, so the column's name and the scores must tell which they are.
    """
    visits = {column.name for column in visit_columns(others)}
    usable = ~np.isnan(time + score)
    for column in sorted(others, key=lambda each: not _OF_PEOPLE & words_in(each.name)):
        words = words_in(column.name)
        if column.name in visits or (words & _OF_ITEMS and not words & _OF_PEOPLE - {"group", "class"}):
            continue
        rows = usable & (column.codes >= 0)
        if not rows.any() or not per_subject(subject[rows], column.codes[rows])[1].any():
            continue
        verdict = _verdict(words, subject[rows], column.codes[rows].astype(int), time[rows], score[rows])
        remedy = f"If they are different people, give subject={show([column.name, *names])}."
        fault = (
            f"The same ids in {' and '.join(map(repr, names))} occur under several levels of {column.name!r}"
        )
        if verdict == "certain":
            subject = crossed(filled(subject, column.codes) + 1, subject)
            names = [column.name, *names]
            notes.append(
                f"{fault} at the same times, so the ids are taken to start again in each, and to name "
                f"different people. To say so, give subject={show(names)}; if not, subject={show(names[1:])}."
            )
        elif verdict == "likely":
            raise InputError(
                f"{fault}, so they may start again in each. {remedy} If they are the same people, give "
                f"subject={show(names)}, as a list, or remove the column."
            )
        elif verdict == "possible":
            notes.append(f"{fault}, and count as the same people. {remedy}")
    return subject


def _verdict(words: set[str], subject: Array, level: Array, time: Array, score: Array) -> str | None:
    """How sure it is that the ids start again in each level: "certain", "likely", "possible" or None."""
    series = crossed(subject, level)
    spans = _Spans.of(series, subject, level, time)
    if not spans.several.any():
        return None  # a change for one visit, or a typing error
    grid = on_grid(series, time)
    sitting = crossed(subject, np.unique(time, return_inverse=True)[1])
    at_once = per_subject(sitting, level)[1][sitting][spans.several[series]].any()
    if grid and not at_once:
        return None  # the level changes over time
    named = words & (_OF_PEOPLE | _OF_TREATMENTS)
    if not at_once and not (spans.reused() and (words & _OF_PEOPLE or spans.overlap())):
        return None
    alike, differ = _evidence(subject, level, series, time, score, grid)
    if named and (at_once or not alike):
        return "certain" if at_once and words & _OF_PEOPLE and not alike else "likely"
    if alike:
        return None
    by_subject = np.argsort(subject, kind="stable")
    in_blocks = np.count_nonzero(np.diff(series[by_subject])) == series.max()
    return "likely" if differ else "possible" if in_blocks else None


class _Spans(NamedTuple):
    """For each series, the rows of one id in one level, sorted by both: whose it is, and when."""

    subject: Array
    level: Array
    first: Array
    last: Array
    several: Array  # whether it has several times, as has another series of its id

    @classmethod
    def of(cls, series: Array, subject: Array, level: Array, time: Array) -> _Spans:
        order = np.lexsort((time, series))
        starts = np.flatnonzero(np.diff(series[order], prepend=-1))
        first = order[starts]
        last = order[np.r_[starts[1:], len(order)] - 1]
        who = subject[first]
        long = time[last] > time[first]
        return cls(who, level[first], time[first], time[last], long & (np.bincount(who, long)[who] > 1))

    def reused(self) -> bool:
        total = np.bincount(self.level)
        shared = np.bincount(self.level, self.several)
        return bool(((shared >= _REUSED * total) & (shared > 1)).any())

    def overlap(self) -> bool:
        """Whether most series of one id run side by side."""
        who, first, last = (each[self.several] for each in (self.subject, self.first, self.last))
        beside = np.maximum(first[1:], first[:-1]) < np.minimum(last[1:], last[:-1])
        return bool(beside[np.diff(who) == 0].mean() > 1 / 2)


def _evidence(
    subject: Array, level: Array, series: Array, time: Array, score: Array, grid: bool
) -> tuple[bool, bool]:
    """Whether the series of one id are alike, and whether they differ, by a nested analysis of variance."""

    def means(codes: Array, values: Array) -> Array:
        return (np.bincount(codes, values) / np.maximum(np.bincount(codes), 1))[codes]

    def exceeds(upper: tuple[Array, int], lower: tuple[Array, int]) -> bool:
        (a, m) = upper
        (b, n) = lower
        if min(m, n) <= 0 or not a @ a:
            return False
        return bool(not b @ b or fdtrc(m, n, a @ a / m / (b @ b / n)) < _EVIDENCE)

    bounds = np.unique(time if grid else np.quantile(time, np.linspace(0, 1, _BINS + 1)[1:]))
    cell = crossed(level, np.searchsorted(bounds, time))
    rest = score - means(cell, score)
    of_id, of_series = means(subject, rest), means(series, rest)
    subjects = len(np.unique(subject))
    levels = len(np.unique(level))
    count = series.max() + 1
    between = (of_series - of_id, count - subjects - levels + 1)
    within = (rest - of_series, len(rest) - count - (cell.max() + 1) + levels)
    return exceeds((of_id, subjects - 1), between), exceeds(between, within)
