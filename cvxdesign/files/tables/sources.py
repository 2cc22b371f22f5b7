"""Which reader takes the user's data. A file's content decides, not its extension."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any

from ...errors import InputError
from ...support.checks import show
from ..text import decode, read_bytes
from . import table
from .delimited import read_delimited
from .frames import read_columns, source_columns
from .old_workbooks import is_old_workbook, read_old_workbook
from .statistics_files import load_columns, statistics_format
from .table import DataTable, HeaderSearch
from .workbooks import read_workbook

#: An xlsx workbook is a zip archive, and so starts with these bytes.
_ZIP_SIGNATURE = b"PK\x03\x04"


def open_table(
    data: Any, sheet: str | int | None = None, encoding: str | None = None
) -> Callable[[HeaderSearch], DataTable]:
    """A function that searches a path, a data frame or a dict of columns for its table.

    It can be called with one search after another. A file is read only once, since it may be a pipe.
    """
    if not isinstance(data, str | os.PathLike):
        _require_no_sheet(sheet)
        return functools.partial(read_columns, "data", source_columns(data))
    name = os.fspath(data)
    content = read_bytes(data, table.MAX_BYTES)
    if content.startswith(_ZIP_SIGNATURE):
        return functools.partial(read_workbook, name, content, sheet)
    if is_old_workbook(content):
        return functools.partial(read_old_workbook, name, content, sheet)
    _require_no_sheet(sheet)
    file_format = statistics_format(content)
    if file_format is not None:
        return functools.partial(read_columns, name, load_columns(name, content, file_format, encoding))
    return functools.partial(read_delimited, name, decode(content, name, encoding))


def _require_no_sheet(sheet: str | int | None) -> None:
    if sheet is not None:
        raise InputError(f"sheet={show(sheet)} is given, but data is not an xlsx workbook. Leave it out.")
