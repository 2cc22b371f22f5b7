"""The files of SPSS, Stata and SAS, which pyreadstat loads as columns."""

from __future__ import annotations

import datetime
import functools
import io
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ...errors import DesignError, InputError
from ...support import checks
from ...support.hush import hushed
from . import table
from .frames import SourceColumn
from .table import check_size


class _FileFormat(NamedTuple):
    """How a statistics program's file is called in messages, and a pattern for the bytes at its start."""

    description: str
    signature: bytes


#: These formats are read. Each stands under the name that pyreadstat has for it.
_FORMATS = {
    "sav": _FileFormat("an SPSS file", rb"\$FL[23]"),
    "por": _FileFormat("an SPSS file", rb"(?s).{0,200}SPSS PORT FILE"),
    "dta": _FileFormat("a Stata file", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"),
    "sas7bdat": _FileFormat("a SAS file", rb"\x00{12}\xc2\xea\x81\x60"),
    "xport": _FileFormat("a SAS file", rb"HEADER RECORD\*{7}LIB"),
}

#: Such a function reads the file with some options of pyreadstat. It gives the columns and the metadata.
_Read = Callable[..., tuple[dict[str, Any], Any]]


def statistics_format(content: bytes) -> str | None:
    """The name of the format that this content has, or None if it is no statistics program's."""
    for name, file_format in _FORMATS.items():
        if re.match(file_format.signature, content):
            return name
    return None


def load_columns(name: str, content: bytes, file_format: str, encoding: str | None) -> list[SourceColumn]:
    """The columns, with their value labels as categories. Values that the file declares missing are empty."""
    description = _FORMATS[file_format].description
    pyreadstat = checks.extra("pyreadstat", "tables", f"Reading {name}, {description},")
    reader = getattr(pyreadstat, f"read_{file_format}")
    if encoding is not None and file_format != "por":
        reader = functools.partial(reader, encoding=encoding)

    def read(**options: Any) -> tuple[dict[str, Any], Any]:
        with hushed():
            return reader(io.BytesIO(content), output_format="dict", **options)

    try:
        columns, metadata = _read_within_limits(name, read)
        columns |= _clock_columns_as_durations(columns, read, file_format)
    except DesignError:
        raise
    except Exception as error:  # A damaged file fails in the parser or in the decoding, each in its own way.
        raise InputError(
            f"{name} cannot be read as {description}: {error}. Save it again, or as CSV. If its text is in "
            "an old code page, give encoding=, such as 'cp1252'."
        ) from error
    value_labels = metadata.variable_value_labels
    return [
        SourceColumn(variable, values, _in_order_of_codes(value_labels.get(variable)))
        for variable, values in columns.items()
    ]


def _read_within_limits(name: str, read: _Read) -> tuple[dict[str, Any], Any]:
    """The columns and the metadata. A file that is too large is refused before all of it is loaded."""
    _, metadata = read(metadataonly=True)
    width = max(metadata.number_columns, 1)
    check_size(name, metadata.number_rows or 0, width)
    # Not every file states its rows. One row beyond the limit shows that there are too many.
    max_rows = min(table.MAX_ROWS, table.MAX_CELLS // width)
    columns, metadata = read(row_limit=max_rows + 1)
    check_size(name, max(map(len, columns.values()), default=0), width)
    return columns, metadata


def _clock_columns_as_durations(columns: dict[str, Any], read: _Read, file_format: str) -> dict[str, Any]:
    """The columns that came as times of day, read again as durations, which do not restart after 24 hours."""
    variables = [variable for variable, values in columns.items() if datetime.time in set(map(type, values))]
    if not variables:
        return {}
    # Stata counts milliseconds, and the others count seconds.
    tick = datetime.timedelta(milliseconds=1 if file_format == "dta" else 1000)
    raw_columns, _ = read(usecols=variables, disable_datetime_conversion=True)
    return {
        variable: [None if ticks is None or math.isnan(ticks) else ticks * tick for ticks in values]
        for variable, values in raw_columns.items()
    }


def _in_order_of_codes(value_labels: dict[Any, str] | None) -> dict[Any, str] | None:
    """A variable's value labels, sorted by their codes with numbers before letters. None if it has none."""
    if not value_labels:
        return None
    codes = sorted(value_labels, key=lambda code: (isinstance(code, str), code))
    return {code: value_labels[code] for code in codes}
