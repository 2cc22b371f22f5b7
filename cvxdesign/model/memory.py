"""The limit on working memory: what this machine has. A step that needs more is refused before it starts."""

from __future__ import annotations

import contextlib
import functools
import os
from pathlib import Path

from ..errors import InputError

#: So many bytes are assumed where the system does not tell, as on Windows.
_ASSUMED_BYTES = 16e9
#: These files hold the limit of a container, under the two versions of Linux's control groups.
_CONTAINER_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BYTES_PER_FLOAT = 8


@functools.cache
def available() -> float:
    """The bytes of memory in this machine or container."""
    limit = _physical_bytes()
    for path in _CONTAINER_LIMIT_FILES:
        with contextlib.suppress(ValueError, OSError):  # the file is missing, or says "max"
            limit = min(limit, int(Path(path).read_text(encoding="ascii")))
    return limit


def _physical_bytes() -> float:
    try:
        pages = max(os.sysconf("SC_PHYS_PAGES"), 0)  # −1 stands for an unknown number
        size = pages * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES
    return size or _ASSUMED_BYTES


def require(
    numbers: float, step: str, remedy: str = "Use fewer times, models, parameters or targets"
) -> None:
    """Refuse a step that holds so many floats at once, if they do not fit."""
    needed = _BYTES_PER_FLOAT * numbers
    if needed > available():
        raise InputError(
            f"{step} would need about {needed / 1e9:,.1f} GB of memory; the limit is the "
            f"{available() / 1e9:,.1f} GB of this machine. {remedy}."
        )
