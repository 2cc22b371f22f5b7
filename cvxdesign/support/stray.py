"""Keeping what HiGHS prints out of the caller's standard output.

HiGHS has debugging lines that go through C's `printf` whatever its options say. While it runs, that
output is collected, and afterwards the part that is not HiGHS's is passed on.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import re
import sys
import tempfile
from collections.abc import Callable
from typing import Any

from .switches import Switch

#: Such a line starts with the name of one of HiGHS's methods.
_STRAY = re.compile(rb"Highs\w*::.*\n")


@functools.cache
def _libc() -> Any:
    return ctypes.CDLL("ucrtbase" if os.name == "nt" else None)


@functools.cache
def _stdout_variable() -> ctypes.c_void_p | None:
    """C's `stdout`, in the C libraries that let a program assign to it: macOS's and GNU's."""
    if sys.platform == "darwin":
        return ctypes.c_void_p.in_dll(_libc(), "__stdoutp")
    if hasattr(_libc(), "gnu_get_libc_version"):
        return ctypes.c_void_p.in_dll(_libc(), "stdout")
    return None


class _MemoryStream:
    """A C stream that writes to memory. It is never closed, since another thread may still be printing."""

    def __init__(self) -> None:
        self._start = ctypes.c_void_p()
        self._size = ctypes.c_size_t()
        _libc().open_memstream.restype = ctypes.c_void_p
        self.stream = ctypes.c_void_p(
            _libc().open_memstream(ctypes.byref(self._start), ctypes.byref(self._size))
        )

    def take(self) -> bytes:
        """What was written since the last call."""
        libc = _libc()
        libc.flockfile(self.stream)
        try:
            libc.fflush(self.stream)
            return ctypes.string_at(self._start, self._size.value)
        finally:
            libc.rewind(self.stream)
            libc.funlockfile(self.stream)


@functools.cache
def _memory_stream(process: int) -> _MemoryStream:
    """A forked child gets a stream of its own, without its parent's output."""
    return _MemoryStream()


def _divert_stream(stdout: ctypes.c_void_p) -> Callable[[], None]:
    """Point C's `stdout` at memory, and return the function that undoes it.

    Python's own output, and that of other programs, does not pass through this stream and is untouched.
    """
    real = ctypes.c_void_p(stdout.value)
    process = os.getpid()
    memory = _memory_stream(process)
    stdout.value = memory.stream.value

    def undo() -> None:
        stdout.value = real.value
        if os.getpid() != process:  # A forked child must not repeat its parent's output.
            return
        others = _STRAY.sub(b"", memory.take())
        if others:
            _libc().fwrite(others, ctypes.c_size_t(1), ctypes.c_size_t(len(others)), real)

    return undo


def _divert_descriptor() -> Callable[[], None]:
    """Point file descriptor 1 at a temporary file, and return the function that undoes it.

    This works with any C library, but holds back all that other threads print.
    """
    try:
        real = os.dup(1)
        process = os.getpid()
    except OSError:  # there is no standard output to protect
        return lambda: None
    try:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (`undo` closes it)
    except OSError:  # a stray line is better than no design
        return lambda: os.close(real)
    _libc().fflush(None)
    os.dup2(file.fileno(), 1)

    def undo() -> None:
        _libc().fflush(None)
        os.dup2(real, 1)
        with contextlib.suppress(OSError), file, open(real, "wb") as output:
            if os.getpid() == process:
                file.seek(0)
                output.write(_STRAY.sub(b"", file.read()))

    return undo


@Switch
def withheld() -> Callable[[], None]:
    """Drop the lines that HiGHS prints."""
    stdout = _stdout_variable()
    return _divert_descriptor() if stdout is None else _divert_stream(stdout)
