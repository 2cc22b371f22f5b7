"""The files of SPSS, Stata and SAS, which pyreadstat loads as columns."""

from __future__ import annotations

import codecs
import functools
import io
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ...errors import DesignError, InputError
from ...support import checks
from ...support.hush import hushed
from . import table
from .frames import SourceColumn
from .stored_dates import as_dates
from .table import check_size


class _FileFormat(NamedTuple):
    """Whose file it is, how it is called in messages, and a pattern for the bytes at its start."""

    program: str
    description: str
    signature: bytes


#: These formats are read. Each stands under the name that pyreadstat has for it.
_FORMATS = {
    "sav": _FileFormat("SPSS", "an SPSS file", rb"\$FL[23]"),
    "por": _FileFormat("SPSS", "an SPSS file", rb"(?s).{0,200}SPSS PORT FILE"),
    "dta": _FileFormat("Stata", "a Stata file", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"),
    "sas7bdat": _FileFormat("SAS", "a SAS file", rb"\x00{12}\xc2\xea\x81\x60"),
    "xport": _FileFormat("SAS", "a SAS file", rb"HEADER RECORD\*{7}LIB"),
}

#: If a file's text is not in the encoding that it declares, this one gives every byte a character. So a
#: remark in another code page cannot stop the fit.
_FALLBACK_ENCODING = "iso-8859-1"
#: pyreadstat knows encodings by the names of the library iconv. These do not follow from Python's.
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "shift_jis": "shift_jis"}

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

    def read(text_encoding: str | None, **options: Any) -> tuple[dict[str, Any], Any]:
        if text_encoding is not None and file_format != "por":
            options["encoding"] = _iconv_name(text_encoding)
        with hushed():
            return reader(
                io.BytesIO(content), output_format="dict", disable_datetime_conversion=True, **options
            )

    try:
        try:
            columns, metadata = _read_within_limits(name, functools.partial(read, encoding))
        except (UnicodeDecodeError, pyreadstat.ReadstatError):
            if encoding is not None:
                raise
            columns, metadata = _read_within_limits(name, functools.partial(read, _FALLBACK_ENCODING))
    except DesignError:
        raise
    except Exception as error:  # A damaged file fails in the parser or in the decoding, each in its own way.
        raise InputError(
            f"{name} cannot be read as {description}: {error}. Save it again, or as CSV. If its text is in "
            "an old code page, give encoding=, such as 'cp1252'."
        ) from error
    value_labels = metadata.variable_value_labels
    program = _FORMATS[file_format].program
    return [
        SourceColumn(
            name=variable,
            values=as_dates(values, program, metadata.original_variable_types.get(variable)),
            categories=_in_order_of_codes(value_labels.get(variable)),
        )
        for variable, values in columns.items()
    ]


def _iconv_name(encoding: str) -> str:
    """An encoding under the name that pyreadstat takes. One that Python does not know is passed on."""
    try:
        python_name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    with_hyphens = re.sub(r"^iso(?=\d)", "iso-", python_name).replace("_", "-")
    return _ICONV_NAMES.get(python_name, with_hyphens)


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


def _in_order_of_codes(value_labels: dict[Any, str] | None) -> dict[Any, str] | None:
    """A variable's value labels, sorted by their codes with numbers before letters. None if it has none."""
    if not value_labels:
        return None
    codes = sorted(value_labels, key=lambda code: (isinstance(code, str), code))
    return {code: value_labels[code] for code in codes}
