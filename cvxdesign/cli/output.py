"""What the commands print: tables, CSV and JSON on standard output, and remarks on standard error."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import json
import math
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

#: These are the choices of `--format`.
FORMATS = ("table", "csv", "json")
#: A console that lacks one of these signs gets its substitute.
_IN_ASCII = {"≤": "<=", "≥": ">=", "≈": "~", "×": "x", "−": "-", "±": "+/-", "µ": "u", "²": "^2", "√": "sqrt"}
#: A spreadsheet takes text that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def prepare_streams() -> None:
    """Let a console that lacks a character show a substitute for it."""
    codecs.register_error("cvxdesign", _substitute)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="cvxdesign")


def _substitute(error: Any) -> tuple[str, int]:
    """A handler of encoding errors. It returns the substitute, and the position at which to go on."""
    lacking = error.object[error.start : error.end]
    return "".join(map(_spelled, lacking)), error.end


def _spelled(letter: str) -> str:
    """A sign or subscript in ASCII, a Greek letter by its name, and anything else by its code."""
    match unicodedata.name(letter, "").split():
        case ["GREEK", letter_case, "LETTER", name]:
            return name.lower() if letter_case == "SMALL" else name.title()
        case ["SUBSCRIPT", _] if letter.isdigit():
            return str(unicodedata.digit(letter))
    escaped = ascii(letter)[1:-1]  # without its quotes
    return _IN_ASCII.get(letter, escaped)


def tell_cautions(output_format: str, cautions: Sequence[str]) -> None:
    """CSV has no place for them, so they go to the person at the terminal."""
    if output_format == "csv":
        for caution in cautions:
            tell(f"caution: {caution}")


def tell(message: str) -> None:
    """A remark on standard error. That it cannot be written is no reason to stop."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"cvxdesign: {message}", file=sys.stderr, flush=True)


def emit(output_format: str, text: str, rows: Sequence[Mapping[str, Any]], document: Any = None) -> None:
    """Print `text` as the table, `rows` as CSV, or `document` (by default the rows) as JSON."""
    if output_format == "json":
        content = rows if document is None else document
        print(json.dumps(_in_plain_types(content), indent=2, allow_nan=False))
    elif output_format == "csv":
        print(_as_csv(rows))
    else:
        print(text)


def _as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """The rows, which all have the same keys, under these keys as the header."""
    sheet = io.StringIO()
    writer = csv.writer(sheet, lineterminator="\n")
    writer.writerow(rows[0].keys())
    for row in _in_plain_types(rows):
        writer.writerow(map(_cell, row.values()))
    return sheet.getvalue().removesuffix("\n")


def _in_plain_types(value: Any) -> Any:
    """The value in Python's own types. A number that is not finite becomes None, since JSON has none such."""
    if isinstance(value, np.ndarray | np.generic):
        return _in_plain_types(value.tolist())
    if isinstance(value, Mapping):
        return {key: _in_plain_types(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_in_plain_types(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _cell(value: Any) -> Any:
    """A value for one cell of CSV, on one line. An apostrophe keeps text from being run as a formula."""
    if isinstance(value, list):
        value = " ".join(map(str, np.ravel(value).tolist()))
    if not isinstance(value, str):
        return value
    text = " ".join(value.replace("\t", " ").splitlines())
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
