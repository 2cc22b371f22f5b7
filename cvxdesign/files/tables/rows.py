"""Tables that come row by row, as text files and sheets do: finding the header, and keeping the columns."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support.checks import Array, show
from . import table
from .cells import MISSING, SCORE_OF_WORD, column_name, folded, is_number
from .columns import Column, LabelColumn
from .table import (
    MAX_LEVELS,
    PREVIEW_ROWS,
    ColumnRoles,
    DataTable,
    HeaderSearch,
    LacksColumn,
    as_unused,
    check_size,
)
from .time_labels import names_time

#: The header must lie within so many rows. As many rows below it show what kind of table it heads.
SEARCHED_ROWS = 100
#: Whole rows are held until they have so many cells. Then only their wanted columns are kept in full.
_CHUNK_CELLS = 2**16
#: Reading stops once the wanted columns have this many times `MAX_ROWS` cells, so that a wide table is
#: refused before it fills the memory.
_KEPT_CELLS_PER_ROW = 4

#: A row is the number under which the user finds it, and its cells. There may be millions, so it is a plain
#: pair.
NumberedRow = tuple[int, Sequence[Any]]


class HeaderMatch(NamedTuple):
    """A header that a search has accepted, and the rows below it."""

    header: list[str]
    roles: ColumnRoles
    line: int  # the header's number; without a header, that of the line above the first row
    rows: Iterator[NumberedRow]


class RejectedHeader(NamedTuple):
    """A row that a search has rejected. If all are, the user is told about the one that came nearest."""

    matches: float  # how many of the wanted names it has, which ranks it first
    width: float  # how many cells it has, which ranks those with equally many matches
    reason: str


def find_header(
    rows: Iterator[NumberedRow], search: HeaderSearch, rejected: list[RejectedHeader]
) -> HeaderMatch | None:
    """The first row that the search accepts, or None. The rows that it rejects are added to `rejected`."""
    for line, cells in itertools.islice(rows, SEARCHED_ROWS):
        names = [column_name(cell) for cell in cells]
        if not any(names):
            continue
        # Unnamed columns count up to the last named one, or else a header would rank below its own data.
        width = max(count for count, name in enumerate(names, start=1) if name)
        if not search.has_header:
            return _match_without_header((line, cells), width, rows, search, rejected)
        try:
            return HeaderMatch(header=names, roles=search.assign_roles(names), line=line, rows=rows)
        except LacksColumn as error:
            rejected.append(RejectedHeader(error.matches, width, str(error)))
        # A merged title may repeat its text in several cells.
        is_title = len({name for name in names if name}) == 1
        if search.at_top and not is_title:
            return None
    return None


def _match_without_header(
    first_row: NumberedRow,
    width: int,
    rows: Iterator[NumberedRow],
    search: HeaderSearch,
    rejected: list[RejectedHeader],
) -> HeaderMatch | None:
    """The columns under the names 0, 1, 2, ..., if the first row holds data and the search accepts them."""
    line, cells = first_row
    next_rows = list(itertools.islice(rows, SEARCHED_ROWS))
    if not _holds_data([column_name(cell) for cell in cells[:width]], next_rows):
        return None
    header = _numbers_as_names(width)
    try:
        roles = search.assign_roles(header)
    except LacksColumn as error:
        rejected.append(RejectedHeader(error.matches, width, str(error)))
        return None
    all_rows = itertools.chain([first_row], next_rows, rows)
    return HeaderMatch(header=header, roles=roles, line=line - 1, rows=all_rows)


def _numbers_as_names(width: int) -> list[str]:
    return [str(position) for position in range(width)]


def _holds_data(first_row: list[str], next_rows: list[NumberedRow]) -> bool:
    """Whether the first row has a number, and each of its cells is a value or comes again in its column."""
    # pandas heads unnamed columns with 0, 1, 2, ...
    if len(first_row) < 2 or first_row == _numbers_as_names(len(first_row)):
        return False

    def comes_again(position: int, text: str) -> bool:
        return any(text == column_name(cells[position]) for _, cells in next_rows if position < len(cells))

    return any(map(is_number, first_row)) and all(
        _is_value(text) or comes_again(position, text) for position, text in enumerate(first_row)
    )


def _is_value(text: str) -> bool:
    """Whether a cell is a number, a time, an id such as "P01", a word for a score, or missing."""
    is_id = re.fullmatch(r"\w*\d", text) is not None
    is_known_word = folded(text) in MISSING or folded(text) in SCORE_OF_WORD
    return is_number(text) or names_time(text) or is_id or is_known_word


def no_header_message(source: str, rejected: list[RejectedHeader]) -> str:
    """Why the row that came nearest is not the header. Among equally near ones, the first counts."""
    if not rejected:
        return f"{source} is empty. Give a table with a header row, and the data below it."
    nearest = max(rejected, key=lambda row: (row.matches, row.width))
    return f"{source}: {nearest.reason}"


def too_many_fields(source: str, row: NumberedRow, width: int, separator: str) -> InputError:
    """The error for a line of a text file that has more fields than the header."""
    line, cells = row
    return InputError(
        f"{source}, line {line} has {len(cells)} fields, but the header has {width}: "
        f"{show(cells)}. Name every column, and put quotes around values with {separator!r}."
    )


class _ColumnStore:
    """The columns of the rows that were read so far.

    The wanted ones are held in full. An unused one is held as small codes, and only for as long as it has at
    most `MAX_LEVELS` different values.
    """

    def __init__(self, header: list[str], wanted: list[int]) -> None:
        self._header = header
        self._wanted = wanted
        self._wanted_chunks: list[Array] = []
        unused = [position for position in range(len(header)) if position not in wanted]
        self._code_of_cell: dict[int, dict[Any, int]] = {position: {} for position in unused}
        self._code_chunks: dict[int, list[Array]] = {position: [] for position in unused}

    def add(self, cells: list[Any]) -> None:
        """Take the cells of some whole rows, one row after the other."""
        grid = np.fromiter(cells, object, len(cells)).reshape(-1, len(self._header))
        for position, code_of in list(self._code_of_cell.items()):
            codes = [code_of.setdefault(cell, len(code_of)) for cell in grid[:, position]]
            if len(code_of) > MAX_LEVELS:
                del self._code_of_cell[position]
                del self._code_chunks[position]
            else:
                self._code_chunks[position].append(np.array(codes, dtype=np.int16))
        self._wanted_chunks.append(grid[:, self._wanted])

    def wanted_columns(self, lines: Array, place: str, separator: str | None) -> dict[int, Column]:
        """The wanted columns by their positions. The arguments are fields of `Column`."""
        grid = np.concatenate(self._wanted_chunks)
        return {
            position: Column(
                name=self._header[position], cells=cells, lines=lines, place=place, separator=separator
            )
            for position, cells in zip(self._wanted, grid.T, strict=True)
        }

    def unused_columns(self) -> list[LabelColumn]:
        columns = []
        for position, code_of in self._code_of_cell.items():
            distinct = as_unused(Column.of_cells(self._header[position], code_of))
            columns.append(distinct.take(np.concatenate(self._code_chunks[position])))
        return columns


def read_rows(source: str, match: HeaderMatch, separator: str | None = None) -> DataTable:
    """The table below a header. `separator` is that of a text file, and None for a sheet.

    Short rows are filled with empty cells. A sheet may have remarks to the right of its table. But a line of
    text with more fields than the header is refused, since its values may have moved to other columns.
    """
    width = len(match.header)
    wanted = match.roles.positions()
    max_rows = min(table.MAX_ROWS, _KEPT_CELLS_PER_ROW * table.MAX_ROWS // len(wanted))
    store = _ColumnStore(match.header, wanted)
    chunk: list[Any] = []
    preview_rows: list[Sequence[Any]] = []
    lines: list[int] = []
    notes: list[str] = []
    empty_rows = 0

    for line, cells in match.rows:
        if len(cells) != width:
            if separator and any(cell.strip() for cell in cells[width:]):
                raise too_many_fields(source, (line, cells), width, separator)
            # Between spaces, an empty cell leaves no trace of where it was.
            if separator == " " and 1 < len(cells) < width and not notes:
                notes.append(
                    f"Line {line} has {len(cells)} of {width} fields, and the last ones are taken to be "
                    "empty. If others are, the rest has moved left: write NA in each empty cell."
                )
            padding = [None] * (width - len(cells))
            cells = [*cells[:width], *padding]
        # One cell shows of nearly every row that it is not empty, which spares a look at the others.
        probe = cells[wanted[0]]
        may_be_empty = not probe or (isinstance(probe, str) and probe.isspace())
        if may_be_empty and not any(map(column_name, cells)):
            empty_rows += 1
            continue
        if len(preview_rows) < PREVIEW_ROWS:
            preview_rows.append(cells)
        lines.append(line)
        chunk += cells
        if len(chunk) >= _CHUNK_CELLS:
            store.add(chunk)
            chunk.clear()
        if len(lines) > max_rows:
            check_size(source, len(lines) * len(wanted))
    store.add(chunk)
    chunk.clear()

    place = f"{source}, line" if separator else f"{source}, row"
    return DataTable(
        source=source,
        header=match.header,
        roles=match.roles,
        columns=store.wanted_columns(np.array(lines), place, separator),
        unused=store.unused_columns(),
        previews=list(zip(*preview_rows, strict=True)),
        empty_rows=empty_rows,
        notes=notes,
    )
