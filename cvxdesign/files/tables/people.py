"""Who is who: the ids of subjects, and their arms.

Subjects, arms and other levels are given as codes, which are whole numbers from 0, or −1 where one is
missing. An array of codes has one entry per row or per item, unless it says otherwise.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...support.checks import Array
from .cleaning import refuse_many_blanks
from .columns import Column, LabelColumn
from .table import PREVIEW_ROWS, DataTable
from .time_labels import arm_of_event

#: A column with more different values than this is refused as the arms.
MAX_ARMS = 100
#: An unused column with more levels than this is not suspected of naming arms or outcomes.
MAX_SUSPECT_LEVELS = 12

#: This matches a large number in scientific notation, such as 1.23457E+17.
_SCIENTIFIC = re.compile(r"\d(?:[.,](?P<decimals>\d+))?e\+?(?P<exponent>\d\d+)", re.IGNORECASE)
#: From this power of ten on, a spreadsheet shortens a number to that notation.
_FIRST_SHORTENED_EXPONENT = 11
#: An id with fewer characters than this cannot have lost digits, so most ids need no further look.
_SHORTEST_ROUNDED_ID = len("1e+17")


def read_ids(column: Column, missing: Collection[str]) -> LabelColumn:
    """A column of ids. It is refused if they were rounded, by a spreadsheet or by being stored as floats."""
    ids = column.labels(missing)
    float_type = column.cells.dtype if column.cells.dtype.kind == "f" else float
    first_inexact = 2.0 ** (np.finfo(float_type).nmant + 1)
    # Both masks have one entry per level, and a last one for the code −1.
    is_shortened = np.zeros(len(ids.levels) + 1, dtype=bool)
    exceeds_floats = np.zeros(len(ids.levels) + 1, dtype=bool)
    for code, label in enumerate(ids.levels):
        if len(label) >= _SHORTEST_ROUNDED_ID:
            is_shortened[code] = _is_shortened(label)
            exceeds_floats[code] = label.isdecimal() and float(label) >= first_inexact
    has_lost_digits = is_shortened[ids.codes]
    # Whole numbers and text keep their digits, however many they have.
    long_rows = np.flatnonzero(exceeds_floats[ids.codes])
    has_lost_digits[long_rows] = [isinstance(cell, float | np.floating) for cell in column.cells[long_rows]]
    column.refuse_any(
        has_lost_digits,
        "a number that has lost its last digits, so different subjects may share it. Store and load the ids "
        "as text.",
    )
    return ids


def _is_shortened(label: str) -> bool:
    """Whether this is a large whole number in scientific notation that does not show all of its digits."""
    match = _SCIENTIFIC.fullmatch(label)
    if not match:
        return False
    exponent = int(match["exponent"])
    return exponent >= _FIRST_SHORTENED_EXPONENT and exponent > len(match["decimals"] or "")


def crossed(first: Array, second: Array) -> Array:
    """A code for each pair of codes that occurs, sorted by the first and then by the second.

    It is −1 where either code is.
    """
    second_count = second.max(initial=0) + 1
    pairs = first.astype(np.int64) * second_count + second
    pairs[(first < 0) | (second < 0)] = -1
    distinct_pairs, codes = np.unique(pairs, return_inverse=True)
    has_missing = len(distinct_pairs) > 0 and distinct_pairs[0] < 0
    return codes - 1 if has_missing else codes


def sitting_codes(subject: Array, time: Array) -> Array:
    """A code for each sitting, which is one subject's attendance at one time."""
    _, time_code = np.unique(time, return_inverse=True)
    return crossed(subject, time_code)


class SubjectLevels(NamedTuple):
    """Which levels of a column each subject has. Both arrays have one entry per subject."""

    highest: Array  # the subject's highest code, or −1 if it has none
    varies: Array  # whether it has other codes too

    @classmethod
    def of(cls, subject: Array, codes: Array) -> SubjectLevels:
        highest = np.full(subject.max() + 1, -1)
        np.maximum.at(highest, subject, codes.astype(int))
        is_other = (codes >= 0) & (codes != highest[subject])
        return cls(highest, varies=np.bincount(subject, weights=is_other) > 0)


def varies_within_subjects(subject: Array, codes: Array) -> bool:
    """Whether some subject has more than one level."""
    return bool(SubjectLevels.of(subject, codes).varies.any())


def fill_within_subjects(subject: Array, codes: Array) -> Array:
    """The codes, where a row without a level gets its subject's if the subject has just one."""
    levels = SubjectLevels.of(subject, codes)
    can_be_filled = (codes < 0) & ~levels.varies[subject]
    return np.where(can_be_filled, levels.highest[subject], codes)


def split_by_level(subject: Array, codes: Array) -> Array:
    """New subjects, one for each id in each level. Having no level counts as a level of its own."""
    return crossed(codes + 1, subject)


def subjects_by_ids(table: DataTable, ids: list[LabelColumn]) -> Array:
    """Each row's subject. Several columns of ids tell them apart together. Without any, each row is one."""
    if ids:
        return functools.reduce(crossed, [column.codes for column in ids])
    return np.arange(len(table.columns[table.roles.score[0]].cells))


def read_arms(
    table: DataTable, subject: Array, missing: Collection[str], notes: list[str]
) -> LabelColumn | None:
    """Each row's arm, if the user has named a column of arms."""
    if not table.roles.group:
        notes += _notes_on_pooled_events(table)
        return None
    column = table.columns[table.roles.group[0]]
    if table.roles.group == table.roles.time:
        arms = _arms_of_events(column)
        if not arms.levels:
            raise InputError(
                f"group={column.name!r} names a column that is in use. Give each its own column and name."
            )
    else:
        arms = column.categorical(missing).without_unused_levels()
    if len(arms.levels) > MAX_ARMS:
        raise InputError(
            f"group={arms.name!r} has {len(arms.levels):,} different values; the limit is {MAX_ARMS}. "
            "Give the column that names the arms."
        )
    arms = arms._replace(codes=fill_within_subjects(subject, arms.codes))
    refuse_many_blanks(column, np.flatnonzero(arms.codes < 0))
    return arms


def split_by_arms(subject: Array, arms: LabelColumn, notes: list[str]) -> Array:
    """The subjects, where an id that occurs in two arms is two of them."""
    ids_in_several_arms = int(SubjectLevels.of(subject, arms.codes).varies.sum())
    if not ids_in_several_arms:
        return subject
    notes.append(
        f"{ids_in_several_arms:,} of the ids occur in more than one arm of {arms.name!r}, and count as a "
        "different person in each. If a subject changed arms, give all its rows the same one."
    )
    return split_by_level(subject, arms.codes)


def _arms_of_events(column: Column) -> LabelColumn:
    """The arms that stand in a column of REDCap's events. Any other column gives no levels."""
    events, positions = column.distinct()
    return Column.of_cells(column.name, map(arm_of_event, events.cells)).labels({""}).take(positions)


def _notes_on_pooled_events(table: DataTable) -> list[str]:
    """A note if the times are REDCap's events of several arms, since no other column need name those."""
    if not table.roles.time:
        return []
    column = table.columns[table.roles.time[0]]
    if not any(map(arm_of_event, column.cells[:PREVIEW_ROWS])):
        return []
    arms = _arms_of_events(column).levels
    if len(arms) < 2:
        return []
    return [
        f"The events in {column.name!r} belong to {len(arms)} arms, which the fit pools. For a curve each, "
        f"give group={column.name!r}."
    ]
