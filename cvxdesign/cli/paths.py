"""The files that commands write. Each is checked before the work starts, and none may replace an input."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files.writing import check_writable, write_whole
from ..support import checks
from ..support.display import picture
from .output import tell

#: `--plot` writes these formats, and chooses among them by the file's ending.
_PICTURE_FORMATS = ("png", "pdf", "svg")
#: A figure's height is this many inches.
_FIGURE_HEIGHT = 4.5
#: Each panel adds this many inches to the figure's width.
_PANEL_WIDTH = 5
#: The figure is this many inches wider than that, for labels and legends.
_MARGIN_WIDTH = 3


def check_outputs(inputs: Iterable[str], outputs: Mapping[str, str | None]) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other.

    Each key of `outputs` names its file in a message: an option, or words such as "the report". The path is
    None for an output that was not asked for.
    """
    roles = dict.fromkeys(inputs, "the input")
    for option, path in outputs.items():
        if path is None:
            continue
        for other, role in roles.items():
            if _is_same_file(path, other):
                raise InputError(
                    f"{option} {path} is also {role}, which it would replace. Give another name."
                )
        _require_writable(option, path)
        if option == "--plot":  # both calls are made for their errors
            _picture_format(path)
            checks.extra("matplotlib.figure", "plot", "--plot")
        roles[path] = f"the file of {option}" if option.startswith("-") else option


def _require_writable(option: str, path: str) -> None:
    if not os.path.basename(path) or os.path.isdir(path):
        raise InputError(f"{option} {path!r} is a folder or has no name. Give the name of a file.")
    folder = os.path.dirname(path) or "."
    if not os.path.isdir(folder):
        raise InputError(f"{option} {path}: there is no folder {folder}. Create it, or give another path.")
    check_writable(Path(path), f"{option} {path}")


def _is_same_file(first: str, second: str) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:  # one of them does not exist yet
        return os.path.normcase(os.path.realpath(first)) == os.path.normcase(os.path.realpath(second))


def _picture_format(path: str) -> str:
    _, extension = os.path.splitext(path)
    ending = extension.removeprefix(".").lower()
    if ending not in _PICTURE_FORMATS:
        raise InputError(f"--plot {path} does not name a format. End it in .{', .'.join(_PICTURE_FORMATS)}.")
    return ending


def quoted(path: str) -> str:
    """A path as it is typed in a command."""
    return f'"{path}"' if " " in path else path


def require_new(path: str) -> None:
    """A study file holds a person's edits, so it is never replaced."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists already, and is never overwritten. Give another name, or remove it.")


def create(path: str, text: str) -> None:
    """Write a new file, whole or not at all."""
    require_new(path)
    try:
        file = open(path, "x", encoding="utf-8")  # noqa: SIM115 (only a file that we opened may be removed)
        try:
            with file:
                file.write(text)
        except BaseException:
            os.remove(path)
            raise
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}. Give another path.") from None


def draw(path: str, *panels: Callable[[Any], object]) -> None:
    """Save a figure whose panels, side by side, are drawn by functions of the axes. It needs no display."""
    width = _MARGIN_WIDTH + _PANEL_WIDTH * len(panels)
    content = picture(panels, _picture_format(path), (width, _FIGURE_HEIGHT))
    write_whole(Path(path), content, f"--plot {path}")
    tell(f"wrote {path}")
