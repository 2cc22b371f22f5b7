"""Tables in the old .xls workbooks of Excel. xlrd loads them, and `workbooks.py` searches them."""

from __future__ import annotations

import datetime
import functools
import io
import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from ...errors import DesignError, InputError
from ...support import checks
from .table import DataTable, HeaderSearch
from .workbooks import MergedRange, Sheet, only_table, positions_to_search

#: Such a workbook is an Office container, which holds a stream named "Workbook" or "Book".
_SIGNATURE = re.compile(rb"(?s)\xd0\xcf\x11\xe0.*?(W\0o\0r\0k\0b|B)\0o\0o\0k\0\0\0")
#: A date cell of fewer days than this is a duration, since it would lie in the calendar's first year.
_FIRST_DATE = 366


def is_old_workbook(content: bytes) -> bool:
    return _SIGNATURE.match(content) is not None


def read_old_workbook(name: str, content: bytes, sheet: str | int | None, search: HeaderSearch) -> DataTable:
    """The table on the given sheet of the file `name`, or else on the one sheet that has the columns."""
    xlrd = checks.extra("xlrd", "tables", f"Reading {name}, an old .xls workbook,")
    try:
        book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
        positions = positions_to_search(name, book.sheet_names(), sheet)
        sheets = [_as_sheet(xlrd, book.sheet_by_index(position)) for position in positions]
        return only_table(name, sheets, search)
    except DesignError:
        raise
    except Exception as error:  # A damaged file fails in the container or in a record, each in its own way.
        raise InputError(
            f"{name} cannot be read as an old .xls workbook: {error}. Save it again as xlsx or CSV."
        ) from error


def _as_sheet(xlrd: ModuleType, worksheet: Any) -> Sheet:
    # xlrd counts rows from 0, and ends a range after its last cell.
    merged_ranges = [
        MergedRange(top=top + 1, bottom=bottom, left=left, right=right - 1)
        for top, bottom, left, right in worksheet.merged_cells
    ]
    read_values = functools.partial(_values, xlrd, worksheet)
    return Sheet(worksheet.name, read_values, merged_ranges, unsaved_formulas=[])


def _values(xlrd: ModuleType, worksheet: Any) -> Iterator[list[Any]]:
    for row in worksheet.get_rows():
        yield [_value(xlrd, cell, worksheet.book.datemode) for cell in row]


def _value(xlrd: ModuleType, cell: Any, date_mode: int) -> Any:
    """A cell as an xlsx workbook would give it. xlrd has floats for dates and errors too."""
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_DATE:
        if abs(cell.value) < _FIRST_DATE:
            return datetime.timedelta(days=cell.value)
        try:
            return xlrd.xldate_as_datetime(cell.value, date_mode)
        except OverflowError:
            return cell.value
    if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
        return int(cell.value)
    return None if cell.value == "" else cell.value
