"""The one place that replaces a user's file."""

from __future__ import annotations

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError


def check_writable(path: Path, name: str) -> None:
    """Refuse now what `write_whole` would refuse later. `name` stands for the file in the message."""
    with _beside(path, name) as (_, temporary), open(temporary, "xb"):
        pass


def write_whole(path: Path, content: bytes, name: str | None = None) -> None:
    """Write through a temporary file beside the target, so that a failure leaves an earlier file whole."""
    with _beside(path, name or f"path={os.fspath(path)!r}") as (file, temporary):
        with open(temporary, "xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if file.exists():
            temporary.chmod(file.stat().st_mode & 0o777)
        os.replace(temporary, file)


@contextlib.contextmanager
def _beside(path: Path, name: str) -> Iterator[tuple[Path, Path]]:
    """The file that `path` leads to, if it may be replaced, and a temporary name in its folder."""
    temporary = None
    try:
        file = path.resolve()
        with contextlib.suppress(FileNotFoundError):
            _require_replaceable(file, name)
        temporary = file.with_name(f".{secrets.token_hex(8)}.tmp")
        yield file, temporary
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{name} cannot be written: {reason}. Give a file in a folder that you may write to."
        ) from error
    finally:
        if temporary is not None:
            with contextlib.suppress(OSError):
                temporary.unlink()


def _require_replaceable(file: Path, name: str) -> None:
    """Renaming asks only for the folder's permission, so the file's own is checked here."""
    own = file.stat()
    folder = file.parent.stat()
    if not stat.S_ISREG(own.st_mode):
        raise OSError("it is not a regular file")
    # An administrator may write to any file, but one without write bits is still meant to be kept.
    if not own.st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH) or not os.access(file, os.W_OK):
        raise InputError(
            f"{name} cannot be written: it is read-only. Give another name, or make it writable."
        )
    if folder.st_mode & stat.S_ISVTX and os.geteuid() not in (0, own.st_uid, folder.st_uid):
        raise OSError("in this folder, only its owner may replace it")
