"""Tables in text files: the separator, quotes, and R's row names."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ...errors import InputError
from .rows import HEAD, Row, collect, find_header, no_header, too_many_fields
from .table import LacksColumn, Search, Table

_SEPARATORS = "\t;,| "


def read_delimited(name: str, text: str, search: Search) -> Table:
    declared = re.match(r'"?sep=([^\w\n"\\^\]]).*\n?', text, re.IGNORECASE)
    misses: list[Any] = []
    for separator in declared[1] if declared else _SEPARATORS:
        rows = itertools.islice(_records(name, text, separator), bool(declared), None)
        more = len(misses)
        try:
            found = find_header(rows, search, misses)
        except _OpenQuote as error:
            misses.append(((0, 0), str(error).removeprefix(f"{name}, ")))
            continue
        if found:
            top = list(itertools.islice(found.rows, HEAD))
            below: Iterable[Row] = itertools.chain(top, found.rows)
            notes = []
            if search.headed and _has_row_names(top, len(found.header)):
                quoted = next(itertools.islice(_lines(text), top[0][0] - 1, None)).startswith('"')
                if quoted or separator.isspace():
                    below = _without_row_names(name, below, len(found.header), separator)
                    notes = [
                        "Each row has one field more than the header, so the first is skipped as R's row "
                        "name. If it is not, name every column."
                    ] * (not quoted)
            table = collect(name, found._replace(rows=iter(below)), separator)
            return table._replace(notes=[*notes, *table.notes])
        if separator == " " and more:  # prose splits at spaces too, so it only beats lines that never split
            misses[more:] = [
                ((names - 0.5, 0) if names > 1 else (0, 1.25 + names / 2), error)
                for (names, width), error in misses[more:]
                if width > 1
            ]
    garbled = (
        "" if text[:10_000].isascii() else " If the names look garbled, give encoding=, such as 'cp1251'."
    )
    raise LacksColumn(f"{no_header(name, misses)}{garbled}")


def _has_row_names(top: list[Row], width: int) -> bool:
    """R's write.table starts each row with a name of its own, and gives those no heading."""
    rows = [cells for _, cells in top if cells]
    longer = all(len(cells) == width + 1 for cells in rows) and any(cells[-1].strip() for cells in rows)
    return longer and len({cells[0] for cells in rows}) == len(rows)


def _without_row_names(name: str, rows: Iterable[Row], width: int, separator: str) -> Iterator[Row]:
    seen: set[str] = set()
    first = None
    for number, cells in rows:
        if len(cells) > 1:
            first = first or (number, cells)
            if cells[0] in seen or len(cells) <= width:  # so they were no row names after all
                raise too_many_fields(name, first, width, separator)
            seen.add(cells[0])
        yield number, cells[1:]


def _lines(text: str) -> Iterator[str]:
    """The lines, without a second copy of the whole text."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 2**16) + 1 or len(text)
        yield from io.StringIO(text[start:stop])
        start = stop


def _records(name: str, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A line break in a cell is fine, but not whole rows in one.
            if reader.line_num > line and any(
                re.search(rf"\n(?:.*[{separator}]){{2}}.*\d", c) for c in cells
            ):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise _OpenQuote(
            f'{name}, line {line}: a quote (") opens a value that runs over the next rows, or a value is '
            "too long. Close the quote or remove it."
        ) from None


class _OpenQuote(InputError):
    """Under this separator, the text does not split into rows."""
