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
from .frames import named_columns, read_columns
from .statistics_files import file_kind, load_columns
from .table import Search, Table
from .workbooks import read_workbook


def open_table(
    data: Any, sheet: str | int | None = None, encoding: str | None = None
) -> Callable[[Search], Table]:
    """What searches a path, a data frame or a dict of columns. A file is read once: it may be a pipe."""
    if isinstance(data, str | os.PathLike):
        name = os.fspath(data)
        content = read_bytes(data, table.MAX_BYTES)
        if content.startswith(b"PK\x03\x04"):
            return functools.partial(read_workbook, name, content, sheet)
        if sheet is None:
            if kind := file_kind(content):
                return functools.partial(read_columns, name, load_columns(name, content, kind, encoding))
            return functools.partial(read_delimited, name, decode(content, name, encoding))
    if sheet is not None:
        raise InputError(f"sheet={show(sheet)} is given, but data is not an xlsx workbook. Leave it out.")
    return functools.partial(read_columns, "data", named_columns(data))
