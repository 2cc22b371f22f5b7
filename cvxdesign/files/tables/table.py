"""What every reader of tables is asked for, what it returns, and how large a table may be.

A reader gets a `HeaderSearch`, which recognises the header and picks the wanted columns from it. It returns a
`DataTable`, which holds only those columns in full, so that a large file needs little memory.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ...errors import InputError
from .cells import LEVEL_WORDS, MISSING
from .columns import Column, LabelColumn

#: A table may have so many rows, and one in wide form so many scores.
MAX_ROWS = 5_000_000
#: A file may have so many bytes, and so may a workbook when it is unpacked.
MAX_BYTES = 250_000_000
#: A table that must be loaded whole, as a lazy frame or a statistics file must, may have so many cells.
MAX_CELLS = 100_000_000
#: An unused column with more values than this names no arms, centres or visits, so it is not kept.
MAX_LEVELS = 1_000
#: So many cells from the top of every column are kept, to show what it holds.
PREVIEW_ROWS = 20
#: A pivot table or a person gives one of these names to a row or column of totals.
SUMMARY_WORDS = frozenset([
    "all", "(all)", "total", "totals", "grand total", "overall", "sum", "mean", "average", "median", "summe",
    "gesamt", "gesamtergebnis",
])  # fmt: skip
#: These name summaries too. Many could be a subject's initials, so they count only near the end of a table.
STATISTIC_WORDS = frozenset([
    "m", "avg", "sd", "s.d.", "std", "stdev", "std dev", "std. dev.", "standard deviation", "se", "sem",
    "n", "count", "min", "max", "variance",
])  # fmt: skip


class ColumnRoles(NamedTuple):
    """The positions of the wanted columns in the header, by what they hold.

    A table without a time column is in wide form, and has a column of scores for each time. Subjects,
    steps, covariates and `where` may have several columns too. Every other role has one at most.
    """

    subject: tuple[int, ...] = ()
    time: tuple[int, ...] = ()
    score: tuple[int, ...] = ()
    difficulty: tuple[int, ...] = ()
    discrimination: tuple[int, ...] = ()
    guessing: tuple[int, ...] = ()
    steps: tuple[int, ...] = ()
    group: tuple[int, ...] = ()
    cluster: tuple[int, ...] = ()
    covariates: tuple[int, ...] = ()
    row_labels: tuple[int, ...] = ()  # in a table without subjects, the column where "Total" would stand
    where: tuple[int, ...] = ()  # the columns that select rows, which may have another role too

    def positions(self) -> list[int]:
        """The position of every wanted column, once each."""
        return list(dict.fromkeys(itertools.chain.from_iterable(self)))


class HeaderSearch(NamedTuple):
    """How to recognise a table's header and find the wanted columns in it."""

    #: This gives the roles of the columns under a row of names, or raises `LacksColumn` if it is no header.
    assign_roles: Callable[[list[str]], ColumnRoles]
    has_header: bool = True  # If not, the first row holds data, and the columns are called 0, 1, 2, ...
    at_top: bool = False  # If so, only titles of one cell may stand above the header.
    keeps_row_names: bool = False  # If so, R's row names become a last column without a name.


class DataTable(NamedTuple):
    """The wanted columns of a table in full, and enough of the others to notice what the user overlooked."""

    source: str  # what stands for the table in messages
    header: list[str]
    roles: ColumnRoles
    columns: dict[int, Column]  # the wanted ones, by their position in the header
    unused: list[LabelColumn]  # the other columns that have at most `MAX_LEVELS` values
    previews: Sequence[Sequence[Any]]  # the first cells of every column, wanted or not
    empty_rows: int = 0  # how many were skipped
    notes: Sequence[str] = ()


class LacksColumn(InputError):
    """A row is not the header, since it lacks a column. `matches` counts the wanted names that it has."""

    def __init__(self, message: str = "", matches: int = 0) -> None:
        super().__init__(message)
        self.matches = matches


def check_size(source: str, rows: int, columns: int = 0) -> None:
    """Refuse a table beyond the limits. Its columns count only if it must be loaded whole."""
    if rows > MAX_ROWS:
        raise InputError(
            f"{source} has more than {MAX_ROWS:,} rows or scores, which is the limit. Use fewer."
        )
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{source} has more than {MAX_CELLS:,} cells, which is the limit. Keep only the columns to fit."
        )


def as_unused(column: Column) -> LabelColumn:
    """A column in the form that `DataTable.unused` holds."""
    return column.categorical(MISSING - LEVEL_WORDS)
