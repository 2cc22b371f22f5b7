"""Which rows of a table hold data, and which hold units, a repeated header, a summary or no subject."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ...support.checks import Array
from .cells import MISSING, SCORE_OF_WORD, column_name, folded, has_digit, name_key
from .columns import Column, LabelColumn
from .table import STATISTIC_WORDS, SUMMARY_WORDS, DataTable
from .time_labels import is_baseline

#: Outside the column of ids, only these words mark a summary. The other three could be levels.
_TOTAL_WORDS = SUMMARY_WORDS - {"average", "mean", "median"}
#: The `STATISTIC_WORDS` mark a summary only within so many rows at the end of the table.
_LAST_ROWS = 10
#: A column is refused if more than this share of its cells are blank, since they were not left out by chance.
_MAX_BLANK_SHARE = 0.3
#: So many more may be blank, which keeps a few gaps in a short table from being refused.
_EXTRA_BLANKS = 2


def data_rows(
    table: DataTable, ids: list[LabelColumn], time_labels: Collection[str], dropped: dict[str, int]
) -> Array:
    """A mask of the rows that hold data. Each other row is counted in `dropped`, under its first reason.

    `ids` are the columns of subjects, if the table has any. `time_labels` are the words to which the user has
    given times, so they are data whatever else they could mean.
    """
    roles = table.roles
    value_positions = roles.time + roles.score + roles.difficulty + roles.discrimination + roles.guessing
    value_columns = [table.columns[position] for position in value_positions]
    keep = np.ones(len(value_columns[0].cells), dtype=bool)

    def drop(reason: str, rows: Any) -> None:
        kept_before = keep.sum()
        keep[rows] = False
        dropped[reason] = dropped.get(reason, 0) + int(kept_before - keep.sum())

    if _starts_with_units(value_columns, time_labels):
        drop("row of units", 0)
    for rows in _repeated_headers(ids, value_columns):
        drop("repeated header", rows)
    for rows in _summaries(table, ids, time_labels):
        drop("summary row", rows)
    for position, column in zip(roles.subject, ids, strict=True):
        rows = np.flatnonzero(keep & (column.codes < 0))
        # Rows that lack other values too are remarks or gaps. Full rows suggest that the ids were merged.
        if len(rows) and all(folded(values.cells[rows[0]]) not in MISSING for values in value_columns):
            refuse_many_blanks(table.columns[position], rows)
        drop("no subject", rows)
    return keep


def refuse_many_blanks(column: Column, blank_rows: Array, further_advice: str = "") -> None:
    """Refuse a column that is missing in too many rows. `blank_rows` has their positions."""
    if len(blank_rows) > _MAX_BLANK_SHARE * len(column.cells) + _EXTRA_BLANKS:
        raise column.error_at(
            blank_rows[0],
            f"so it is missing, as in {len(blank_rows):,} of {len(column.cells):,} rows. If cells were "
            f"merged or a value stands only in its first row, fill it in on every row.{further_advice}",
        )


def _starts_with_units(value_columns: list[Column], time_labels: Collection[str]) -> bool:
    """Whether the first row has words such as "years" and "mm" where the second has numbers."""
    if len(value_columns[0].cells) < 2:
        return False
    first_row = [folded(column.cells[0]) for column in value_columns]
    second_row = [folded(column.cells[1]) for column in value_columns]
    if any(is_baseline(cell) or cell in time_labels for cell in first_row):
        return False
    if all(cell in MISSING or cell in SCORE_OF_WORD for cell in first_row):
        return False
    return not re.search(r"\d", "".join(first_row)) and bool(re.search(r"\d", "".join(second_row)))


def _repeated_headers(ids: list[LabelColumn], value_columns: list[Column]) -> Iterator[Array]:
    """Masks of the rows in which a column has its own name, as where several files were joined."""
    for column in ids:
        is_header = column.among({folded(column.name)})
        _require_same_header(value_columns, np.flatnonzero(is_header))
        yield is_header
    if not ids:
        column = value_columns[0].labels()
        if not re.fullmatch(r"[\d.,]+", column.name):  # A score may equal the time that heads its column.
            yield column.among({folded(column.name)})


def _require_same_header(columns: list[Column], header_rows: Array) -> None:
    for column in columns:
        for row in header_rows:
            cell = column.cells[row]
            if folded(cell) not in MISSING and name_key(column_name(cell)) != name_key(column.name):
                raise column.error_at(
                    row, "so the header comes again with other columns. Put all rows under one header."
                )


def _summaries(table: DataTable, ids: list[LabelColumn], time_labels: Collection[str]) -> Iterator[Array]:
    """Masks of the rows that summarise others, one for each column in which such a row may be marked."""
    roles = table.roles
    for column in ids or [table.columns[position].labels() for position in roles.row_labels]:
        yield _summaries_among_ids(column)
    if ids and 0 not in roles.subject:
        yield from _total_in_first_column(table)
    if roles.time:
        # A pivot table that was made long has its totals among the times, which are then text.
        time_column = table.columns[roles.time[0]]
        if time_column.cells.dtype.kind in "OU":
            distinct, positions = time_column.distinct()
            words = SUMMARY_WORDS - set(time_labels)
            yield np.array([folded(cell) in words for cell in distinct.cells], dtype=bool)[positions]


def _total_in_first_column(table: DataTable) -> Iterator[Array]:
    """A mask of the last row, if it alone has a word for a total in a first column that holds no ids."""
    first_columns = [column for column in table.unused if column.name == table.header[0]]
    if 0 in table.roles.group + table.roles.cluster:
        first_columns.append(table.columns[0].labels())
    for column in first_columns:
        is_total = column.among(_TOTAL_WORDS)
        if len(is_total) > 1 and is_total[-1] and is_total.sum() == 1:
            yield is_total


def _summaries_among_ids(ids: LabelColumn) -> Array:
    """A mask of the rows that have a word such as "Total" or "SD" in place of an id."""
    subtotals = {label.casefold() for label in ids.levels if label.endswith((" Total", " total"))}
    summary_words = SUMMARY_WORDS - {"all"} if _has_initials_all(ids.levels) else SUMMARY_WORDS
    is_summary = ids.among(summary_words | subtotals)
    # A word such as "SD" is no one's initials if the table has other summaries, or numbers all its subjects.
    is_statistic = ids.among(STATISTIC_WORDS)[-_LAST_ROWS:]
    if is_statistic.any() and (is_summary.any() or _other_ids_are_numbered(ids.levels)):
        is_summary[-_LAST_ROWS:] |= is_statistic
    return is_summary


def _has_initials_all(labels: list[str]) -> bool:
    """Whether "ALL" stands beside other ids in capitals, so that it is a subject's initials."""
    return "ALL" in labels and sum(label.isalpha() and label.isupper() for label in labels) > 1


def _other_ids_are_numbered(labels: list[str]) -> bool:
    other_ids = [label for label in labels if label.casefold() not in STATISTIC_WORDS]
    return bool(other_ids) and all(map(has_digit, other_ids))
