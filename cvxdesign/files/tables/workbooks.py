"""Tables in xlsx workbooks: the sheet, merged cells and formulas.

A workbook is a zip archive of XML files. openpyxl streams a sheet's values, but in that mode it tells neither
of merged cells nor of formulas without a saved value. Both would look like empty cells, so they are looked up
in the sheet's XML. Rows count from 1 here, as the user sees them, and columns from 0.
"""

from __future__ import annotations

import dataclasses
import functools
import io
import itertools
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ...errors import DesignError, InputError
from ...support import checks
from ...support.checks import show
from ...support.hush import hushed
from . import table
from .cells import column_name, folded
from .rows import HeaderMatch, NumberedRow, RejectedHeader, find_header, no_header_message, read_rows
from .table import DataTable, HeaderSearch, LacksColumn
from .time_labels import names_time

#: This file of the archive lists the sheets and holds the workbook's settings.
_WORKBOOK_XML = "xl/workbook.xml"
#: This one says where the archive holds each sheet.
_RELATIONSHIPS_XML = "xl/_rels/workbook.xml.rels"
#: This finds a merged range such as <mergeCell ref="A3:B6"/>. Any tag may have a prefix, as in <x:mergeCell>.
_MERGED_RANGE = re.compile(
    rb"<(?:\w+:)?mergeCell [^>]*?ref=[\"'](?P<left>[A-Z]+)(?P<top>\d+):(?P<right>[A-Z]+)(?P<bottom>\d+)"
)
#: This finds a cell with a formula, such as <c r="C3"><f>3+4</f><v>7</v>.
_FORMULA_CELL = re.compile(
    rb"<(?:\w+:)?c ([^>]*)>\s*"  # The first group has the cell's attributes.
    rb"<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)\s*"  # The formula's tag is empty, or encloses its text.
    rb"(?:<(?:\w+:)?v>([^<]*))?"  # The second group has the saved value, if there is one.
)
#: This finds a cell's address among its attributes.
_ADDRESS = re.compile(rb"\br=[\"'](?P<column>[A-Z]+)(?P<row>\d+)")
#: No column of a sheet has more letters than this.
_MAX_COLUMN_LETTERS = 3
#: Every message about formulas without values ends with this advice.
_RECALCULATE = "Open the workbook in a spreadsheet program and save it, so that its formulas are calculated."


class MergedRange(NamedTuple):
    """A range of merged cells, with both ends included. Only its top left cell holds the value."""

    top: int
    bottom: int
    left: int
    right: int


class _CellAddress(NamedTuple):
    row: int
    column: int


def read_workbook(name: str, content: bytes, sheet: str | int | None, search: HeaderSearch) -> DataTable:
    """The table on the given sheet of the file `name`, or else on the one sheet that has the columns."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if _WORKBOOK_XML not in archive.namelist():
                raise zipfile.BadZipFile("it is another kind of archive")
            if sum(member.file_size for member in archive.infolist()) > table.MAX_BYTES:
                raise InputError(
                    f"{name} unpacks to more than the limit of {table.MAX_BYTES:,} bytes. Save it as CSV."
                )
            openpyxl = checks.extra("openpyxl", "tables", "Reading a workbook")
            with hushed():  # openpyxl warns about styles and other things that are not read.
                book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
                titles = [worksheet.title for worksheet in book.worksheets]
                positions = positions_to_search(name, titles, sheet)
                sheets = [_as_sheet(book.worksheets[position], archive) for position in positions]
                return only_table(name, sheets, search)
    except DesignError:
        raise
    except Exception as error:  # A damaged file fails in the zip, XML or workbook layer, each in its own way.
        raise InputError(
            f"{name} cannot be read as an xlsx workbook: {error}. Save it again as xlsx or CSV."
        ) from error


def _as_sheet(worksheet: Any, archive: zipfile.ZipFile) -> Sheet:
    worksheet.reset_dimensions()  # Some programs state a wrong size.
    sheet_xml = archive.read(_path_in_archive(archive, worksheet.title))
    return Sheet(
        title=worksheet.title,
        read_values=functools.partial(worksheet.iter_rows, values_only=True),
        merged_ranges=_merged_ranges(sheet_xml),
        unsaved_formulas=_unsaved_formulas(sheet_xml, archive.read(_WORKBOOK_XML)),
    )


def positions_to_search(name: str, titles: list[str], sheet: str | int | None) -> list[int]:
    """The position of the sheet that the user gives by its title or position, or else those of all."""
    if sheet is None:
        return list(range(len(titles)))
    if not isinstance(sheet, str):
        return [checks.whole("sheet", sheet, 0, len(titles) - 1)]
    with_title = [position for position, title in enumerate(titles) if folded(title) == folded(sheet)]
    if not with_title:
        raise InputError(f"sheet={sheet!r} is not in {name}. {checks.hint(sheet, titles)}")
    return with_title


def only_table(name: str, sheets: list[Sheet], search: HeaderSearch) -> DataTable:
    """The table of the one sheet that has the wanted header. Several such sheets are an error, as is none."""
    rejected: list[RejectedHeader] = []
    matches: dict[Sheet, HeaderMatch] = {}
    for sheet in sheets:
        match = find_header(sheet.rows(sheet.merged_ranges), search, rejected)
        if match is not None:
            matches[sheet] = match
    if len(matches) > 1:
        titles = [sheet.title for sheet in matches]
        raise InputError(f"{name} has such a table on the sheets {show(titles)}. Choose with sheet=.")
    if not matches:
        message = no_header_message(name, rejected)
        if any(sheet.unsaved_formulas for sheet in sheets):
            message += f" Some formulas have no saved values. {_RECALCULATE}"
        raise LacksColumn(message)
    sheet, match = matches.popitem()
    return sheet.read_table(f"{name}, sheet {sheet.title!r}", match)


@dataclasses.dataclass(eq=False)
class Sheet:
    """A sheet's values, its merged cells, and the addresses of its formulas without saved values."""

    title: str
    read_values: Callable[[], Iterable[Sequence[Any]]]  # Each call starts again at the first row.
    merged_ranges: list[MergedRange]
    unsaved_formulas: list[_CellAddress]

    def rows(self, merged_ranges: list[MergedRange]) -> Iterator[NumberedRow]:
        """The rows, with the value of each of these ranges repeated in all the rows that it covers."""
        upcoming = sorted(merged_ranges, reverse=True)  # The topmost range comes last, to be taken first.
        current: list[tuple[MergedRange, Any]] = []
        for number, cells in enumerate(self.read_values(), start=1):
            while upcoming and upcoming[-1].top <= number:
                merged = upcoming.pop()
                value = cells[merged.left] if merged.left < len(cells) else None
                current.append((merged, value))
            current = [(merged, value) for merged, value in current if merged.bottom >= number]
            for merged, value in current:
                cells = _with_merged_value(cells, merged, value)
            yield number, cells

    def read_table(self, source: str, match: HeaderMatch) -> DataTable:
        """The table below this header. There, a merged value is repeated downwards but never sideways."""
        self._require_saved_values(source, match)
        repeated = [
            merged._replace(right=merged.left)
            for merged in self.merged_ranges
            if merged.top > match.line
            if merged.left not in match.roles.score  # A merged score is still one score.
        ]
        rows_below = itertools.islice(self.rows(repeated), match.line, None)
        return read_rows(source, match._replace(rows=rows_below))

    def _require_saved_values(self, source: str, match: HeaderMatch) -> None:
        """Refuse a formula without a value in the header, or below it in a wanted column."""
        wanted = set(match.roles.positions())
        for cell in self.unsaved_formulas:
            if cell.row == match.line:
                content = "a column's name"
            elif cell.row > match.line and cell.column in wanted:
                content = match.header[cell.column]
            else:
                continue
            raise InputError(
                f"{source}, row {cell.row}: {content} is a formula without a saved value. {_RECALCULATE}"
            )


def _with_merged_value(cells: Sequence[Any], merged: MergedRange, value: Any) -> list[Any]:
    """A row with a range's value in the range's first column.

    A time goes into all of the range's columns, since it heads several items of one visit.
    """
    width = merged.right - merged.left + 1
    heads_several_columns = width > 1 and names_time(column_name(value))
    copies = width if heads_several_columns else 1
    padding = [None] * (merged.left - len(cells))
    return [*cells[: merged.left], *padding, *[value] * copies, *cells[merged.left + copies :]]


def _merged_ranges(sheet_xml: bytes) -> list[MergedRange]:
    if b"mergeCell" not in sheet_xml:  # This spares most sheets the slower pattern.
        return []
    return [
        MergedRange(
            top=int(corners["top"]),
            bottom=int(corners["bottom"]),
            left=_column_position(corners["left"]),
            right=_column_position(corners["right"]),
        )
        for corners in _MERGED_RANGE.finditer(sheet_xml)
    ]


def _unsaved_formulas(sheet_xml: bytes, workbook_xml: bytes) -> list[_CellAddress]:
    """The cells whose formula has never been calculated, as when a script has written the workbook."""
    if not re.search(rb"[<:]f[ >]", sheet_xml):  # This spares sheets without formulas the slower pattern.
        return []
    formulas = _FORMULA_CELL.findall(sheet_xml)
    # Some writers save 0 for every formula, and ask the spreadsheet program to calculate on opening.
    are_placeholders = b"fullCalcOnLoad" in workbook_xml and all(value == b"0" for _, value in formulas)
    unsaved = []
    for attributes, value in formulas:
        # A formula that gives text may rightly have an empty value.
        has_value = bool(value) or re.search(rb"t=[\"']str", attributes) is not None
        if has_value and not are_placeholders:
            continue
        address = _ADDRESS.search(attributes)
        if address:
            unsaved.append(_CellAddress(int(address["row"]), _column_position(address["column"])))
    return unsaved


def _path_in_archive(archive: zipfile.ZipFile, title: str) -> str:
    """Where the archive holds the sheet with this title. The id of a relationship links the two."""
    sheets = ElementTree.fromstring(archive.read(_WORKBOOK_XML)).iterfind(".//{*}sheet")
    link_id = next(
        value
        for sheet in sheets
        if sheet.get("name") == title
        for attribute, value in sheet.items()
        if attribute.endswith("}id")
    )
    links = ElementTree.fromstring(archive.read(_RELATIONSHIPS_XML))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _column_position(letters: bytes) -> int:
    """The position of a column from its letters, which are digits in base 26: A is 0, and AA is 26."""
    number = 0
    for letter in letters[-_MAX_COLUMN_LETTERS:]:
        number = 26 * number + letter - ord("A") + 1
    return number - 1
