"""Notes on what can be read, but looks like a mistake in the table or in the arguments that describe it.

Each function looks for one kind of mistake. It returns a list of notes or findings, which is empty if it
finds none.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...support.checks import Array, show
from .cells import MISSING, as_label, folded, has_digit, is_number, name_key
from .columns import LabelColumn
from .items import PARAMETER_DEFAULTS
from .markers import Finding
from .people import MAX_SUSPECT_LEVELS, sitting_codes
from .table import SUMMARY_WORDS, DataTable

#: Ids without a number stand out if the table has at least so many ids for each of them.
_MIN_IDS_PER_WORD = 3
#: A column may name different outcomes if it explains more than this share of the scatter within sittings.
_MIN_EXPLAINED_SHARE = 0.8
#: That scatter needs at least so many degrees of freedom, or a column could explain it by chance.
_MIN_DEGREES_OF_FREEDOM = 2 * MAX_SUSPECT_LEVELS
#: Scatter below this share of the largest score is only rounding.
_ROUNDING_SHARE = 1e-9


def unused_numeric_columns(table: DataTable) -> list[str]:
    """Unused columns of numbers in a wide table. One such as "follow-up" may be a time despite its name."""
    summaries = []
    possible_times = []
    for position, (name, cells) in enumerate(zip(table.header, table.previews, strict=False)):
        numbers_the_rows = position == 0 and not name
        if position in table.columns or numbers_the_rows or not _mostly_numbers(cells):
            continue
        if folded(name) in SUMMARY_WORDS:
            summaries.append(name)
        else:
            possible_times.append(name)
    notes = []
    if summaries:
        notes.append(f"The summary columns {show(summaries)} are left out of the fit.")
    if possible_times:
        notes.append(
            f"The columns {show(possible_times)} hold numbers, but their names are not among the times, so "
            "they are not used. To choose, name the columns with their times, as in "
            "wide={'before': 0, 'week 2': 2}."
        )
    return notes


def _mostly_numbers(cells: Sequence[Any]) -> bool:
    texts = [folded(cell) for cell in cells]
    number_count = sum(re.fullmatch(r"-?\d[\d.,e+-]*", text) is not None for text in texts)
    value_count = sum(text not in MISSING for text in texts)
    return 2 * number_count > value_count


def unused_parameter_columns(table: DataTable) -> list[str]:
    """Columns that are named like an item's parameter and differ from its default, but were not asked for."""
    notes = []
    for position, (name, cells) in enumerate(zip(table.header, table.previews, strict=False)):
        parameter = name_key(name)
        if parameter not in PARAMETER_DEFAULTS or position in table.columns:
            continue
        has_other_column = bool(getattr(table.roles, parameter))
        default = PARAMETER_DEFAULTS[parameter]
        differs_from_default = any(as_label(cell) not in ("", as_label(default)) for cell in cells)
        if differs_from_default and not has_other_column:
            notes.append(
                f"The column {show(name)} is not used, so every item has a {parameter} of {default:g}. If it "
                f"describes the items, give {parameter}={show(name)}."
            )
    return notes


def unused_step_columns(table: DataTable) -> list[str]:
    """Columns that are named like an item's steps, but were not asked for."""
    unused = [name for position, name in enumerate(table.header) if position not in table.columns]
    names = [name for name in unused if re.fullmatch(r"step ?\d+", name_key(name))]
    if not names:
        return []
    return [f"The columns {show(names)} are not used. If they hold the items' steps, name them in steps=."]


def names_with_same_time(names: list[str], times: Array) -> list[str]:
    """Columns whose different names give one time, as after a program has removed a minus."""
    first_name_at: dict[float, str] = {}
    for name, time in zip(names, times.tolist(), strict=True):
        first_name = first_name_at.setdefault(time, name)
        if first_name != name:
            return [
                f"The columns {first_name!r} and {name!r} both count as time {time:g}. If they differ, give "
                "wide= a dict of the columns and their times."
            ]
    return []


def names_numbered_by_pandas(names: Sequence[str]) -> list[str]:
    """Columns of one name that pandas has told apart, so that a second "week 1" reads as week 1.1."""
    for name in names:
        original = name.removesuffix(".1")
        if original != name and original in names:
            return [
                f"The column {name!r} is read as another time than {original!r}. If both are one, give wide= "
                "a dict of columns and their times."
            ]
    return []


def similar_labels(description: str, labels: list[str]) -> list[str]:
    """Labels that differ only in letter case, leading zeros or a final point. `description` is a plural."""
    first_spelling_of: dict[str, str] = {}
    for label in labels:
        first_spelling = first_spelling_of.setdefault(label.casefold().lstrip("0").rstrip("."), label)
        if first_spelling != label:
            return [
                f"The {description} {first_spelling!r} and {label!r} count as two. If they are one, spell "
                "them alike."
            ]
    return []


def words_below_numbered_ids(ids: Sequence[str]) -> list[str]:
    """A few ids without a number after all those with one, as summaries in any language would be."""
    words = [label for label in ids if not has_digit(label)]
    if not words or len(ids) < _MIN_IDS_PER_WORD * len(words):
        return []
    if list(ids[-len(words) :]) != words:
        return []
    return [
        f"The last ids, {show(words)}, have no number as the others do. If they are summaries, remove their "
        "rows."
    ]


def missing_codes_among_times(codes: Iterable[str], time: Array) -> list[str]:
    """Numbers in `missing=` that occur as times. They may be true times, so they were not taken out."""
    return [
        f"The time {code} is in missing=, but counts as a time. If it is none, empty those cells."
        for code in sorted(codes)
        if is_number(code) and code.count(".") < 2 and (time == float(code)).any()
    ]


def binary_scores_as_normal(score: Array, has_difficulty: bool) -> list[str]:
    """Scores of 0 and 1 that are fitted as normal."""
    is_binary = ((score == 0) | (score == 1)).all() and np.ptp(score) > 0
    if not is_binary:
        return []
    about_difficulties = "Difficulties in logits do not apply to it. " if has_difficulty else ""
    return [
        "The scores are all 0 or 1, but the model takes scores as normal, so the estimates describe the "
        f"share of ones, and only roughly. {about_difficulties}"
        'For right-or-wrong items or yes-or-no outcomes, give response="binary", which fits them in logits.'
    ]


def mixed_outcomes(subject: Array, time: Array, score: Array, unused: list[LabelColumn]) -> list[Finding]:
    """Columns that tell the scores of one subject and time apart almost fully, as one of outcomes does.

    The arrays and columns have one entry per item.
    """
    suspects = [
        column
        for column in unused
        if 2 <= len(column.levels) <= MAX_SUSPECT_LEVELS and column.codes.min() >= 0
    ]
    if not suspects:
        return []
    sitting = sitting_codes(subject, time)
    sitting_means = np.bincount(sitting, weights=score) / np.bincount(sitting)
    residual = score - sitting_means[sitting]
    if len(score) - len(sitting_means) < _MIN_DEGREES_OF_FREEDOM:
        return []
    if np.allclose(residual, 0, atol=_ROUNDING_SHARE * np.abs(score).max()):
        return []
    threshold = (_MIN_EXPLAINED_SHARE * residual) @ residual
    return [
        Finding(
            sentence=(
                f"The scores of one visit differ almost only by {column.name!r}, and count as its items."
            ),
            column=column.name,
            values_to_keep=[column.levels[column.codes[0]]],
            advice="If that column shifts the mean, give it in covariates=. If it names different outcomes",
        )
        for column in suspects
        if _sum_of_squares_between(column.codes, residual) > threshold
    ]


def _sum_of_squares_between(codes: Array, residual: Array) -> float:
    """How much of the sum of squares of these centred values the means of the levels explain."""
    level_sums = np.bincount(codes, weights=residual)
    level_sizes = np.maximum(np.bincount(codes), 1)
    return (level_sums**2 / level_sizes).sum()
