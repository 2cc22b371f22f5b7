"""Saved results as JSON text: strict reading within limits, readable and atomic writing."""

from __future__ import annotations

import json
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, VerificationError
from ..files.text import read_text
from ..files.writing import write_whole
from ..support.checks import show

FORMAT, VERSION = "cvxdesign result", 2
MAX_BYTES = 256 * 2**20
MAX_DEPTH = 32
MAX_DIGITS = 40
MAX_NODES = 1_000_000


class FormatError(InputError, VerificationError):
    """A file is not a saved result that can be read. That is bad input, and it proves nothing."""


def as_path(path: Any) -> Path:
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
    try:
        _check_depth(text)
        data = json.loads(
            text, parse_float=_float, parse_int=_int, parse_constant=_float, object_pairs_hook=_table
        )
    except json.JSONDecodeError as error:
        raise FormatError(
            f"{file}: step 'reading' failed: this is not complete JSON ({error}). "
            "The file may be cut off, or not a saved result. Copy or save it again."
        ) from None
    except ValueError as error:
        raise FormatError(f"{file}: step 'reading' failed: {error}. Save the result again.") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise FormatError(
            f"{file}: step 'reading' failed: this is not a saved result. Make one with Result.save."
        )
    version = data.get("format_version")
    if type(version) is not int or not 1 <= version <= VERSION:
        newer = type(version) is int and version > VERSION
        cause = (
            "newer than this release reads. Upgrade cvxdesign"
            if newer
            else "not valid. Save the result again"
        )
        raise FormatError(f"{file}: step 'reading' failed: format_version={show(version)} is {cause}.")
    return data


def _check_depth(text: str) -> None:
    bare = re.sub(r'"(?:[^"\\]++|\\.?)*+"?', "", text, flags=re.DOTALL).encode("ascii", "ignore")
    brackets = np.frombuffer(bare.translate(None, bytes(set(range(256)) - set(b"[]{}"))), dtype=np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    if steps.cumsum(dtype=np.int32).max(initial=0) > MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} levels deep, which is the limit")


def _int(text: str) -> int:
    _float(text)
    return int(text)


def _float(text: str) -> float:
    if len(text) > MAX_DIGITS:
        raise ValueError(f"a number has {len(text):,} characters; the limit is {MAX_DIGITS} digits")
    value = float(text)
    if not math.isfinite(value):
        raise ValueError(f"the number {text} is not finite")
    return value


def _table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        raise ValueError(f"a key occurs twice among {show(list(table))}")
    return table


def dumps(data: Any, indent: str = "") -> str:
    """JSON with one key, one row of a matrix or one node of a tree on each line."""
    inner = indent + "  "

    def flat(value: Any) -> str:
        return json.dumps(value, allow_nan=False)

    if isinstance(data, dict) and data:
        lines = [f"{flat(key)}: {dumps(value, inner)}" for key, value in data.items()]
    elif isinstance(data, list) and data and isinstance(data[0], list | dict):
        tree = isinstance(data[0], dict) and bool(data[0].keys() & {"split", "span", "drop", "peaks"})
        lines = [flat(entry) if tree else dumps(entry, inner) for entry in data]
    else:
        return flat(data)
    start, end = "{}" if isinstance(data, dict) else "[]"
    return f"{start}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{end}"


def write(data: Any, path: Any) -> None:
    """Write a document, whole or not at all."""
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
