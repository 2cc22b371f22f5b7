"""Tables in text files: the separator, quotes, and R's row names.

The separator is not guessed from how often it occurs. Each is tried in turn, and the first under which some
line is the wanted header is taken.
"""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from ...errors import InputError
from .rows import (
    SEARCHED_ROWS,
    HeaderMatch,
    NumberedRow,
    RejectedHeader,
    find_header,
    no_header_message,
    read_rows,
    too_many_fields,
)
from .table import DataTable, HeaderSearch, LacksColumn

#: The separators are tried in this order.
_SEPARATORS = "\t;,| "
#: A first line such as "sep=;" declares the separator, as it does for Excel.
_DECLARATION = re.compile(r'"?sep=(?P<separator>[^\w\n"\\^\]]).*\n?', re.IGNORECASE)
#: If no header is found and so many characters at the start are not all ASCII, the encoding may be to blame.
_ENCODING_SAMPLE = 10_000
#: The text is split into lines in blocks of about so many characters.
_BLOCK_CHARACTERS = 2**16


class _OpenQuote(InputError):
    """Under this separator, the text does not split into rows."""


def read_delimited(name: str, text: str, search: HeaderSearch) -> DataTable:
    """The table in the text of the file `name`."""
    declaration = _DECLARATION.match(text)
    separators = declaration["separator"] if declaration else _SEPARATORS
    skipped_rows = 1 if declaration else 0
    rejected: list[RejectedHeader] = []
    for separator in separators:
        rows = itertools.islice(_split_rows(name, text, separator), skipped_rows, None)
        newly_rejected: list[RejectedHeader] = []
        try:
            match = find_header(rows, search, newly_rejected)
        except _OpenQuote as error:
            open_quote = RejectedHeader(matches=0, width=0, reason=str(error).removeprefix(f"{name}, "))
            rejected += [*newly_rejected, open_quote]
            continue
        if match is not None:
            return _read_below_header(name, text, match, separator, search)
        if separator == " " and rejected:
            newly_rejected = [_ranked_as_prose(row) for row in newly_rejected if row.width > 1]
        rejected += newly_rejected
    message = no_header_message(name, rejected)
    if not text[:_ENCODING_SAMPLE].isascii():
        message += " If the names look garbled, give encoding=, such as 'cp1251'."
    raise LacksColumn(message)


def _ranked_as_prose(row: RejectedHeader) -> RejectedHeader:
    """A line that was split at spaces, with a lower rank, since titles and remarks split there too.

    With several wanted names, it ranks just below the lines that have as many under another separator. With
    one or none, it only beats lines that never split, so its width is put between 1 and 2.
    """
    if row.matches > 1:
        return row._replace(matches=row.matches - 0.5, width=0)
    return row._replace(matches=0, width=1.75 if row.matches == 1 else 1.25)


def _read_below_header(
    name: str, text: str, match: HeaderMatch, separator: str, search: HeaderSearch
) -> DataTable:
    """The table below a header. R may have put a row name before each row."""
    width = len(match.header)
    first_rows = list(itertools.islice(match.rows, SEARCHED_ROWS))
    rows: Iterator[NumberedRow] = itertools.chain(first_rows, match.rows)
    notes = []
    if search.has_header and _may_have_row_names(first_rows, width):
        first_line, _ = first_rows[0]
        is_quoted = _line_at(text, first_line).startswith('"')
        # R quotes its row names by default. Between commas, a field too many may be due to a decimal comma.
        if is_quoted or separator.isspace():
            rows = _with_row_names_last(name, rows, width, separator)
            if search.keeps_row_names:
                header = [*match.header, ""]
                match = match._replace(header=header, roles=search.assign_roles(header))
            else:
                rows = ((line, cells[:-1]) for line, cells in rows)
            if not is_quoted:
                notes.append(
                    "Each row has one field more than the header, so the first is skipped as R's row "
                    "name. If it is not, name every column."
                )
    table = read_rows(name, match._replace(rows=rows), separator)
    return table._replace(notes=[*notes, *table.notes])


def _may_have_row_names(first_rows: list[NumberedRow], width: int) -> bool:
    """Whether the rows look like those of R's write.table, which start with a unique name without heading."""
    rows = [cells for _, cells in first_rows if cells]
    if not all(len(cells) == width + 1 for cells in rows):
        return False
    last_field_is_used = any(cells[-1].strip() for cells in rows)
    first_field_is_unique = len({cells[0] for cells in rows}) == len(rows)
    return last_field_is_used and first_field_is_unique


def _with_row_names_last(
    name: str, rows: Iterable[NumberedRow], width: int, separator: str
) -> Iterator[NumberedRow]:
    """The rows with their first field at the end.

    If a later row repeats a name or lacks one, they were no row names after all, and the first row is refused
    for its length.
    """
    row_names: set[str] = set()
    first_row = None
    for line, cells in rows:
        if len(cells) > 1:
            if first_row is None:
                first_row = (line, cells)
            row_name = cells[0]
            if row_name in row_names or len(cells) <= width:
                raise too_many_fields(name, first_row, width, separator)
            row_names.add(row_name)
        yield line, [*cells[1:], *cells[:1]]


def _lines(text: str) -> Iterator[str]:
    """The lines, without a second copy of the whole text."""
    start = 0
    while start < len(text):
        line_break = text.find("\n", start + _BLOCK_CHARACTERS)
        stop = len(text) if line_break < 0 else line_break + 1
        yield from io.StringIO(text[start:stop])
        start = stop


def _line_at(text: str, number: int) -> str:
    """The line with this number, counted from 1."""
    return next(itertools.islice(_lines(text), number - 1, None))


def _split_rows(name: str, text: str, separator: str) -> Iterator[NumberedRow]:
    """The fields of each row, with the number of the line on which it starts."""
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    # A quoted cell may hold a line break. But if two separators and a digit follow it, the cell holds a row.
    row_within_cell = rf"\n(?:.*[{separator}]){{2}}.*\d"
    line = 1
    try:
        for cells in reader:
            spans_lines = reader.line_num > line
            if spans_lines and any(re.search(row_within_cell, cell) for cell in cells):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise _OpenQuote(
            f'{name}, line {line}: a quote (") opens a value that runs over the next rows, or a value is '
            "too long. Close the quote or remove it."
        ) from None
