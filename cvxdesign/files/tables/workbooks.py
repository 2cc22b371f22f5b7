"""Tables in xlsx workbooks: the sheet, merged cells and formulas."""

from __future__ import annotations

import io
import itertools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ...errors import DesignError, InputError
from ...support import checks
from ...support.checks import show
from ...support.hush import hushed
from . import table
from .cells import fold
from .labels import names_time
from .rows import Found, Row, collect, find_header, no_header
from .table import LacksColumn, Search, Table, title

# openpyxl tells of neither of these while it streams a sheet's values.
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell [^>]*?ref=[\"']([A-Z]+)(\d+):([A-Z]+)(\d+)")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c ([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)\s*(?:<(?:\w+:)?v>([^<]*))?"
)
_RECALCULATE = "Open the workbook in a spreadsheet program and save it, so that its formulas are calculated."


class _Merge(NamedTuple):
    """A range of merged cells. Rows count from 1, and columns from 0."""

    top: int
    bottom: int
    left: int
    right: int


def read_workbook(name: str, content: bytes, sheet: str | int | None, search: Search) -> Table:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise zipfile.BadZipFile("it is another kind of archive")
            if sum(part.file_size for part in archive.infolist()) > table.MAX_BYTES:
                raise InputError(
                    f"{name} unpacks to more than the limit of {table.MAX_BYTES:,} bytes. Save it as CSV."
                )
            openpyxl = checks.extra("openpyxl", "tables", "Reading a workbook")
            with hushed():  # openpyxl warns about styles and other things that are not read
                book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
                sheets = [_Sheet(each, archive) for each in _asked(name, book.worksheets, sheet)]
                return _only_table(name, sheets, search)
    except DesignError:
        raise
    except Exception as error:  # a damaged file fails in the zip, XML or workbook layer, each in its own way
        raise InputError(
            f"{name} cannot be read as an xlsx workbook: {error}. Save it again as xlsx or CSV."
        ) from error


def _asked(name: str, sheets: list[Any], sheet: str | int | None) -> list[Any]:
    if not isinstance(sheet, str):
        return sheets if sheet is None else [sheets[checks.whole("sheet", sheet, 0, len(sheets) - 1)]]
    if named := [each for each in sheets if fold(each.title) == fold(sheet)]:
        return named
    raise InputError(f"sheet={sheet!r} is not in {name}. {checks.hint(sheet, [s.title for s in sheets])}")


def _only_table(name: str, sheets: list[_Sheet], search: Search) -> Table:
    misses: list[Any] = []
    headers = ((each, find_header(each.rows(each.merges), search, misses)) for each in sheets)
    fitting = [(each, found) for each, found in headers if found]
    if len(fitting) > 1:
        titles = [each.title for each, _ in fitting]
        raise InputError(f"{name} has such a table on the sheets {show(titles)}. Choose with sheet=.")
    if not fitting:
        unsaved = f" Some formulas have no saved values. {_RECALCULATE}" * any(
            each.unsaved for each in sheets
        )
        raise LacksColumn(f"{no_header(name, misses)}{unsaved}")
    sheet, found = fitting[0]
    return sheet.table(f"{name}, sheet {sheet.title!r}", found)


class _Sheet:
    """A sheet's values, its merged cells, and the rows and columns of its formulas without saved values."""

    def __init__(self, sheet: Any, archive: zipfile.ZipFile) -> None:
        sheet.reset_dimensions()  # some programs state a wrong size
        self._sheet = sheet
        self.title = sheet.title
        xml = archive.read(_path(archive, sheet.title))
        ranges = _MERGED.findall(xml) if b"mergeCell" in xml else []
        self.merges = [_Merge(int(r), int(s), _position(a), _position(b)) for a, r, b, s in ranges]
        formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >]", xml) else []
        # Some writers save 0 for every formula, and ask the spreadsheet program to calculate on opening.
        stale = b"fullCalcOnLoad" in archive.read("xl/workbook.xml") and all(v == b"0" for _, v in formulas)
        self.unsaved = [
            (int(cell[2]), _position(cell[1]))
            for attributes, value in formulas
            if stale or not (value or re.search(rb"t=[\"']str", attributes))  # a text may be empty
            if (cell := re.search(rb"\br=[\"']([A-Z]+)(\d+)", attributes))
        ]

    def rows(self, merges: list[_Merge]) -> Iterator[Row]:
        """The rows, with a merged cell's value in each of its rows, and a time in each of its columns too."""
        waiting = sorted(merges, reverse=True)
        current: list[tuple[_Merge, Any]] = []
        for number, cells in enumerate(self._sheet.iter_rows(values_only=True), start=1):
            while waiting and waiting[-1].top <= number:
                merge = waiting.pop()
                current.append((merge, cells[merge.left] if merge.left < len(cells) else None))
            current = [pair for pair in current if pair[0].bottom >= number]
            for merge, value in current:
                span = merge.right - merge.left + 1
                span = span if span > 1 and names_time(title(value)) else 1
                gap = [None] * (merge.left - len(cells))
                cells = [*cells[: merge.left], *gap, *[value] * span, *cells[merge.left + span :]]
            yield number, cells

    def table(self, source: str, found: Found) -> Table:
        wanted = set(found.roles.positions())
        for row, position in self.unsaved:
            if row == found.line or (row > found.line and position in wanted):
                what = "a column's name" if row == found.line else found.header[position]
                raise InputError(
                    f"{source}, row {row}: {what} is a formula without a saved value. {_RECALCULATE}"
                )
        # A merged score is still one score.
        down = [m._replace(right=m.left) for m in self.merges if m.left not in found.roles.score]
        below = self.rows([merge for merge in down if merge.top > found.line])
        return collect(source, found._replace(rows=itertools.islice(below, found.line, None)))


def _path(archive: zipfile.ZipFile, name: str) -> str:
    """Where the archive holds the sheet of this name."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    link = next(v for s in sheets if s.get("name") == name for k, v in s.items() if k.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _position(letters: bytes) -> int:
    """Column A is 0, and AA is 26. No column has more than three letters."""
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(letters[:-4:-1])) - 1
