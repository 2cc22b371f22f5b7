"""The one place that replaces a user's file.

The content goes to a temporary file in the target's folder, which then takes the target's name in one step.
So a failure on the way leaves an earlier file whole.
"""

from __future__ import annotations

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError

#: The new file inherits these bits of the old one's mode, which say who may read, write and run it.
_PERMISSION_BITS = 0o777
#: A file with none of these bits is read-only.
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
#: This is the user id of the administrator, who may replace the files of others.
_ADMINISTRATOR = 0


def check_writable(path: Path, name: str) -> None:
    """Refuse at once what `write_whole` would refuse later. `name` stands for the file in the message."""
    with _target_and_temporary(path, name) as (_, temporary), open(temporary, "xb"):
        pass  # Creating the temporary file is the test of the folder.


def write_whole(path: Path, content: bytes, name: str | None = None) -> None:
    """Write all of the content or nothing. `name` stands for the file in messages."""
    name = name or f"path={os.fspath(path)!r}"
    with _target_and_temporary(path, name) as (target, temporary):
        with open(temporary, "xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode & _PERMISSION_BITS)
        os.replace(temporary, target)


@contextlib.contextmanager
def _target_and_temporary(path: Path, name: str) -> Iterator[tuple[Path, Path]]:
    """The file that `path` leads to, if it may be replaced, and a temporary name in its folder.

    An error of the system within the block becomes an `InputError`, and no temporary file stays behind.
    """
    temporary = None
    try:
        target = path.resolve()
        with contextlib.suppress(FileNotFoundError):
            _require_replaceable(target, name)
        temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
        yield target, temporary
    except (OSError, RuntimeError) as error:  # `resolve` raises the latter for a loop of links.
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{name} cannot be written: {reason}. Give a file in a folder that you may write to."
        ) from error
    finally:
        if temporary is not None:
            with contextlib.suppress(OSError):
                temporary.unlink()


def _require_replaceable(target: Path, name: str) -> None:
    """Check the file's own permissions, since renaming asks only for those of the folder."""
    file_status = target.stat()
    folder_status = target.parent.stat()
    if not stat.S_ISREG(file_status.st_mode):
        raise OSError("it is not a regular file")
    # An administrator may write to any file, but one without write bits is still meant to be kept.
    has_write_bits = file_status.st_mode & _WRITE_BITS != 0
    if not has_write_bits or not os.access(target, os.W_OK):
        raise InputError(
            f"{name} cannot be written: it is read-only. Give another name, or make it writable."
        )
    # The sticky bit marks a shared folder, where users may create files but not replace each other's.
    is_sticky = folder_status.st_mode & stat.S_ISVTX != 0
    if is_sticky and os.geteuid() not in (_ADMINISTRATOR, file_status.st_uid, folder_status.st_uid):
        raise OSError("in this folder, only its owner may replace it")
