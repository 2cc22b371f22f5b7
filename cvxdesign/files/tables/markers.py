"""Columns that say what a row is: one of several outcomes, a dose, or a value that was filled in.

The exports of trials (CDISC's ADaM and SDTM) and of pharmacometrics (NONMEM, Monolix) hold such rows beside
the measurements, and mark them in columns with standard names. A fit that takes them for scores is wrong,
but only the user knows which rows she wants. So they are fitted, and a note gives the `where=` that leaves
them out. A column that `where=` already names is taken at its word.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support.checks import Array, show
from .cells import name_key
from .columns import LabelColumn
from .selection import Conditions, as_argument
from .table import DataTable


class _Marker(NamedTuple):
    """A column that marks rows which were not measured. The patterns match folded text."""

    name: str  # the pattern of the column's name, without spaces and without the name of the scores
    marks: str  # the pattern of the values that mark a row
    meaning: str  # what such rows are
    #: Other tables use the name for something else, so it counts only if the marked rows share one score.
    needs_one_score: bool = False


_NOT_ZERO = r"-?[\d.,]*[1-9][\d.,]*"
_YES = rf"y|yes|t|true|{_NOT_ZERO}"
_MARKERS = (
    _Marker("dtype", r"(?!(observed|original|oc|none|raw)\b)[a-z]{2}.*", "derived or carried forward"),
    _Marker("mdv", _NOT_ZERO, "rows without an observation"),
    _Marker("evid", _NOT_ZERO, "doses or other events"),
    _Marker("amt", _NOT_ZERO, "doses", needs_one_score=True),
    _Marker("(blq|bql|bloq)(fl|fn|flag)?", _YES, "below the limit of quantification"),
    _Marker("cens", _YES, "censored", needs_one_score=True),
    _Marker(
        r"(is|was)?(imputed?|imputation|[lbw]ocf|carriedforward)(fl|flag)?|imp(ut)?(fl|flag)|\.imp",
        rf"{_YES}|imputed|[lbw]ocf",
        "imputed",
    ),
    _Marker("[a-z]{2}drvfl", _YES, "derived"),
    _Marker("[a-z]{2}stat", "not done", "tests that were not done"),
)
#: A column with such a name says which outcome a row holds. The short codes come first, to be offered first.
_OUTCOME_NAMES = (
    "paramcd|[a-z]{2}testcd|dvid|ytype",
    "param|paramn|parameter|analyte|cmt|(lb|vs|eg|qs|pc|pp|ft|rs)test",
)
#: Such a column is filled in more than this share of the rows, unlike a column "cmt" of comments.
_MIN_FILLED_SHARE = 0.5
#: A note lists at most so many values to keep.
_MAX_LISTED_VALUES = 40


class Finding(NamedTuple):
    """Some rows that probably do not belong in the fit."""

    sentence: str  # what they are
    column: str
    values_to_keep: list[Any]  # in that column; empty if no `where=` can leave the rows out
    advice: str = "To leave them out"  # This leads up to the `where=`.


def values_in(column: LabelColumn, rows: Array) -> list[str | None]:
    """The different values of these rows as `where=` takes them, or none if they are too many to list."""
    column = column.take(rows).without_unused_levels()
    empty = [None] if (column.codes < 0).any() else []
    return [*empty, *column.levels] if len(column.levels) <= _MAX_LISTED_VALUES else []


def finding_notes(findings: list[Finding], conditions: Conditions) -> list[str]:
    """A note for each finding. All give the same `where=`, which keeps the user's and settles them all."""
    remedies = {finding.column: finding.values_to_keep for finding in findings if finding.values_to_keep}
    argument = as_argument(conditions | remedies)
    return [
        f"{finding.sentence} {finding.advice}, "
        + (f"give {argument}." if finding.values_to_keep else "remove their rows from the table.")
        for finding in findings
    ]


def is_marker(name: str) -> bool:
    """Whether a column of this name says what a row is, and so not whose it is."""
    patterns = [*_OUTCOME_NAMES, *(marker.name for marker in _MARKERS)]
    return any(re.fullmatch(pattern, _key(name)) for pattern in patterns)


def _key(name: str) -> str:
    return name_key(name).replace(" ", "")


def _named_in_where(table: DataTable) -> list[str]:
    return [table.header[position] for position in table.roles.where]


def unmeasured_rows(table: DataTable, rows: Array, score: Array) -> tuple[list[Finding], Array]:
    """The findings on scores that were not measured, and a mask of the other scores.

    `rows` has the row of each score. A column that marks only what another has marked adds no finding.
    """
    score_key = _key(table.header[table.roles.score[0]])
    findings = []
    is_measured = np.ones(len(rows), dtype=bool)
    for marker in _MARKERS:
        for column in table.unused:
            key = _key(column.name)
            names = (key, key.removeprefix(score_key), key.removesuffix(score_key))
            is_named = any(re.fullmatch(marker.name, name) for name in names)
            if not is_named or column.name in _named_in_where(table):
                continue
            column = column.take(rows).without_unused_levels()
            marks = [level for level in column.levels if re.fullmatch(marker.marks, level.casefold())]
            is_marked = column.among({mark.casefold() for mark in marks})
            if not (is_marked & is_measured).any():
                continue
            if marker.needs_one_score and (is_marked.sum() < 2 or np.ptp(score[is_marked])):
                continue
            sentence = (
                f"The column {column.name!r} marks {is_marked.sum():,} of the {len(rows):,} scores as "
                f"{marker.meaning} ({show(marks)[1:-1]}), but they are fitted as if they were measured."
            )
            findings.append(Finding(sentence, column.name, values_in(column, ~is_marked)))
            is_measured &= ~is_marked
    return findings, is_measured


def several_outcomes(table: DataTable, rows: Array) -> list[Finding]:
    """A finding if these rows hold several outcomes, unless they are items with known difficulties."""
    if table.roles.difficulty:
        return []
    columns = [
        column.take(rows).without_unused_levels()
        for pattern in _OUTCOME_NAMES
        for column in table.unused
        if re.fullmatch(pattern, _key(column.name))
    ]
    columns = [
        column
        for column in columns
        if len(column.levels) > 1 and (column.codes >= 0).mean() > _MIN_FILLED_SHARE
    ]
    if not columns or any(column.name in _named_in_where(table) for column in columns):
        return []
    column = columns[0]
    sentence = (
        f"The table holds {len(column.levels):,} parameters in the column {column.name!r}, "
        f"{show(column.levels)}, and their scores count as one outcome."
    )
    return [Finding(sentence, column.name, column.levels[:1], advice="To fit one of them")]


@contextlib.contextmanager
def naming_outcomes(table: DataTable, conditions: Conditions) -> Iterator[None]:
    """Add to an error that the table holds several outcomes, since another one's rows may be its cause."""
    try:
        yield
    except InputError as error:
        all_rows = np.arange(len(table.columns[table.roles.score[0]].cells))
        _, is_measured = unmeasured_rows(table, all_rows, np.zeros(len(all_rows)))
        notes = finding_notes(several_outcomes(table, all_rows[is_measured]), conditions)
        error.args = (" ".join([str(error), *notes]),)
        raise
