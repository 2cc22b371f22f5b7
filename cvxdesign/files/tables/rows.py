"""Tables that come row by row: finding the header, and keeping the columns that are wanted."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support.checks import Array, show
from . import table
from .cells import MISSING, TRUTH, Column, Factor, fold, is_number
from .labels import names_time
from .table import MAX_LEVELS, TOP, LacksColumn, Roles, Search, Table, check_size, sketch, title

HEAD = 100  # the header lies within this many rows
_CHUNK_CELLS = 2**16  # whole rows are held this many cells at a time

Row = tuple[int, Sequence[Any]]  # the number that a person sees, and the cells


class Found(NamedTuple):
    """A header, and the rows below it."""

    header: list[str]
    roles: Roles
    line: int
    rows: Iterator[Row]


def find_header(rows: Iterator[Row], search: Search, misses: list[Any]) -> Found | None:
    """The first row that the search accepts. `misses` collects why others fail, and how near they came."""
    for line, cells in itertools.islice(rows, HEAD):
        header = [title(cell) for cell in cells]
        if not any(header):
            continue
        # Among equals the first row counts, so a header with an unnamed column must not seem narrower.
        width = max(k for k, name in enumerate(header, start=1) if name)
        if not search.headed:
            top = [(line, cells), *itertools.islice(rows, HEAD)]
            if not _holds_data(header[:width], top[1:]):
                return None
            header = list(map(str, range(width)))
            line = line - 1
            rows = itertools.chain(top, rows)
        try:
            return Found(header, search.choose(header), line, rows)
        except LacksColumn as error:
            misses.append(((error.found, width), error))
            if not search.headed or (search.at_top and len(set(filter(None, header))) > 1):
                break
    return None


def _holds_data(first: list[str], below: list[Row]) -> bool:
    """Whether each cell of the first row is a value, or a word that comes again in its column."""
    if len(first) < 2 or first == list(map(str, range(len(first)))):  # as pandas heads unnamed columns
        return False
    return any(map(is_number, first)) and all(
        is_number(cell)
        or names_time(cell)
        or re.fullmatch(r"\w*\d", cell)
        or fold(cell) in MISSING | TRUTH.keys()
        or any(cell == title(cells[k]) for _, cells in below if k < len(cells))
        for k, cell in enumerate(first)
    )


def no_header(name: str, misses: list[Any]) -> LacksColumn:
    if not misses:
        return LacksColumn(f"{name} is empty. Give a table with a header row, and the data below it.")
    return LacksColumn(f"{name}: {max(misses, key=lambda miss: miss[0])[1]}")


def too_many_fields(source: str, row: Row, width: int, separator: str) -> InputError:
    return InputError(
        f"{source}, line {row[0]} has {len(row[1])} fields, but the header has {width}: "
        f"{show(row[1])}. Name every column, and put quotes around values with {separator!r}."
    )


class _Others:
    """The unused columns, as small codes, for as long as they have few values."""

    def __init__(self, positions: list[int]) -> None:
        self._columns: dict[int, tuple[dict[Any, int], list[Array]]] = {k: ({}, []) for k in positions}

    def add(self, grid: Array) -> None:
        for position, (known, parts) in list(self._columns.items()):
            codes = [known.setdefault(cell, len(known)) for cell in grid[:, position]]
            if len(known) > MAX_LEVELS:
                del self._columns[position]
            else:
                parts.append(np.array(codes, dtype=np.int16))

    def factors(self, header: list[str]) -> list[Factor]:
        return [
            sketch(Column(header[k], np.fromiter(known, object), np.arange(len(known)), "")).take(
                np.concatenate(parts)
            )
            for k, (known, parts) in self._columns.items()
        ]


def collect(source: str, found: Found, separator: str | None = None) -> Table:
    """The rows below the header. In a text file, one with more cells than the header has lost its columns."""
    header = found.header
    wanted = found.roles.positions()
    width = len(found.header)
    others = _Others([k for k in range(width) if k not in wanted])
    chunk: list[Any] = []
    kept: list[Array] = []
    top: list[Sequence[Any]] = []
    notes: list[str] = []
    numbers = []
    empty = 0
    # A wide table is refused before it fills the memory.
    most = min(table.MAX_ROWS, 4 * table.MAX_ROWS // len(wanted))

    def keep() -> None:
        grid = np.fromiter(chunk, object, len(chunk)).reshape(-1, width)
        others.add(grid)
        kept.append(grid[:, wanted])
        chunk.clear()

    for number, cells in found.rows:
        if len(cells) != width:
            if separator and any(cell.strip() for cell in cells[width:]):
                raise too_many_fields(source, (number, cells), width, separator)
            if separator == " " and 1 < len(cells) < width and not notes:
                notes.append(
                    f"Line {number} has {len(cells)} of {width} fields, and the last ones are taken to be "
                    f"empty. If others are, the rest has moved left: write NA in each empty cell."
                )
            cells = [*cells[:width], *[None] * (width - len(cells))]
        first = cells[wanted[0]]
        if (not first or (isinstance(first, str) and first.isspace())) and not any(map(title, cells)):
            empty += 1
            continue
        if len(top) < TOP:
            top.append(cells)
        numbers.append(number)
        chunk += cells
        if len(chunk) >= _CHUNK_CELLS:
            keep()
        if len(numbers) > most:
            check_size(source, len(numbers) * len(wanted))
    keep()
    grid = np.concatenate(kept)
    lines = np.array(numbers)
    place = f"{source}, {'line' if separator else 'row'}"
    columns = {k: Column(header[k], grid[:, i], lines, place, separator) for i, k in enumerate(wanted)}
    tops = list(zip(*top, strict=True))
    return Table(source, header, found.roles, columns, others.factors(header), tops, empty, notes)
