"""A saved file as JSON text: its top-level keys, strict reading within limits, and readable, atomic writing.

A file may come from anyone, so its size, its depth and the length of its numbers are limited before they can
cost much time or memory. `schema.py` checks what the parts hold.
"""

from __future__ import annotations

import json
import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..design.statement import Statement
from ..errors import InputError, VerificationError
from ..files.studies.plain_data import state
from ..files.text import read_text
from ..files.writing import write_whole
from ..support.checks import show
from .versions import NEWEST_VERSION, USUAL_VERSION, needed_version

#: The key `format` has this value, which tells a saved file from any other JSON.
FORMAT = "cvxdesign result"
#: A larger file is neither read nor written.
MAX_BYTES = 256 * 2**20
#: Lists and tables may be nested this deep. The parser is recursive, so far more would overflow its stack.
MAX_DEPTH = 32
#: A number may have this many characters. That is enough for any float, and long integers are slow to parse.
MAX_DIGITS = 40
#: A proof with more nodes in one tree is neither read nor written.
MAX_NODES = 1_000_000

#: A JSON string. The pattern never goes back, and an unclosed string runs to the end, so its time is linear.
_STRING = re.compile(r'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)
#: Deleting these bytes from a text leaves its brackets.
_ALL_BUT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
#: A list is a proof's tree if its first entry has one of these keys.
_TREE_NODE_KEYS = frozenset({"split", "span", "drop", "peaks"})


class _Header(NamedTuple):
    """The start of every file. Here and in `Body`, the fields' names and their order are the file's."""

    format: str
    format_version: int
    libraries: dict[str, str]  # the versions of the software that made the file
    problem: dict[str, Any]  # in the words of study files


class Body(NamedTuple):
    """The parts after the header. An allocation's own part stands before them, and a plan's after them."""

    counts: Any  # the design, with one number for each point
    claim: Any  # the efficiency that the proof must show
    report: Any  # the value, and what else a result prints
    method: Any  # how the design was found
    matrices: Any  # the problem as numbers
    proof: Any


#: Every file starts with these keys.
HEADER_KEYS = _Header._fields
#: Every file has these keys too.
BODY_KEYS = Body._fields


def header(problem: Statement, libraries: dict[str, str]) -> dict[str, Any]:
    """The first parts of a file for this problem, made with these versions of the libraries."""
    return _Header(
        format=FORMAT, format_version=USUAL_VERSION, libraries=libraries, problem=state(problem)
    )._asdict()


class FormatError(InputError, VerificationError):
    """A file is not a saved result that can be read. That is bad input, and it proves nothing."""


def as_path(path: Any) -> Path:
    """A user's argument as a path, with `~` expanded. It raises FormatError if that cannot name a file."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path) or not os.fspath(path):
        raise FormatError(
            f"path={show(path)} is not a file's name. Give a string or a Path; save a result first."
        )
    return Path(os.path.expanduser(path))


def read(path: Any) -> Any:
    """The JSON data of a file of a format version that this release knows."""
    file = as_path(path)
    try:
        text = read_text(file, MAX_BYTES)
    except InputError as error:
        raise FormatError(f"step 'reading' failed: {error}") from None
    data = _parse(text, file)
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise _unreadable(file, "this is not a saved result. Make one with Result.save.")
    version = data.get("format_version")
    if type(version) is not int or version < 1:
        raise _unreadable(file, f"format_version={show(version)} is not valid. Save the result again.")
    if version > NEWEST_VERSION:
        raise _unreadable(
            file, f"format_version={show(version)} is newer than this release reads. Upgrade cvxdesign."
        )
    return data


def _unreadable(file: Path, reason: str) -> FormatError:
    return FormatError(f"{file}: step 'reading' failed: {reason}")


def _parse(text: str, file: Path) -> Any:
    """The data in a JSON text that keeps the limits, and has only finite numbers and no repeated keys."""
    try:
        _check_depth(text)
        return json.loads(
            text,
            parse_float=_finite_float,
            parse_int=_short_int,
            parse_constant=_finite_float,
            object_pairs_hook=_table_of_distinct_keys,
        )
    except json.JSONDecodeError as error:
        raise _unreadable(
            file,
            f"this is not complete JSON ({error}). "
            "The file may be cut off, or not a saved result. Copy or save it again.",
        ) from None
    except ValueError as error:
        raise _unreadable(file, f"{error}. Save the result again.") from None


def _check_depth(text: str) -> None:
    """Refuse deep nesting without parsing, by a running count of the open brackets outside strings."""
    without_strings = _STRING.sub("", text).encode("ascii", "ignore")
    brackets = np.frombuffer(without_strings.translate(None, _ALL_BUT_BRACKETS), dtype=np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    depth = steps.cumsum(dtype=np.int32).max(initial=0)
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} levels deep, which is the limit")


def _short_int(text: str) -> int:
    _finite_float(text)  # for its limit on the length
    return int(text)


def _finite_float(text: str) -> float:
    if len(text) > MAX_DIGITS:
        raise ValueError(f"a number has {len(text):,} characters; the limit is {MAX_DIGITS} digits")
    value = float(text)
    if not math.isfinite(value):
        raise ValueError(f"the number {text} is not finite")
    return value


def _table_of_distinct_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """With a repeated key, a person could read one value while the check sees the other."""
    table = dict(pairs)
    if len(table) < len(pairs):
        raise ValueError(f"a key occurs twice among {show(list(table))}")
    return table


def dumps(data: Any, indent: str = "") -> str:
    """JSON with one key, one row of a matrix or one node of a tree on each line."""
    inner = indent + "  "
    if isinstance(data, dict) and data:
        lines = [f"{_on_one_line(key)}: {dumps(value, inner)}" for key, value in data.items()]
    elif isinstance(data, list) and data and isinstance(data[0], list | dict):
        if _is_tree_node(data[0]):
            lines = [_on_one_line(node) for node in data]
        else:
            lines = [dumps(entry, inner) for entry in data]
    else:
        return _on_one_line(data)
    opening, closing = "{}" if isinstance(data, dict) else "[]"
    return f"{opening}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{closing}"


def _on_one_line(value: Any) -> str:
    return json.dumps(value, allow_nan=False)


def _is_tree_node(entry: Any) -> bool:
    return isinstance(entry, dict) and not _TREE_NODE_KEYS.isdisjoint(entry)


def write(data: Any, path: Any) -> None:
    """Write a document, whole or not at all."""
    data = data | {"format_version": needed_version(data)}
    content = (dumps(data) + "\n").encode("ascii")
    if len(content) > MAX_BYTES:
        raise too_large(path)
    write_whole(as_path(path), content)


def too_large(
    path: Any, remedy: str = "For the same counts with a short proof, save problem.certify(result)"
) -> InputError:
    """The error for a proof that `read` would refuse."""
    return InputError(
        f"path={os.fspath(path)!r} is not written: its proof is past the limit of {MAX_BYTES // 2**20} MiB "
        f"or {MAX_NODES:,} nodes. {remedy}."
    )
