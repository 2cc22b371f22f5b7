"""Settings of the whole process that we change for a while. The process is the caller's."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterator


def after_fork(function: Callable[[], None]) -> Callable[[], None]:
    """Have this run in every forked child, such as a pool's worker."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)
    return function


class Switch:
    """A change that lasts from the first thread that asks for it to the last. A forked child is without it.

    `change` makes the change, and returns the function that undoes it.
    """

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        self._change = change
        self._lock = threading.RLock()
        self._users: set[object] = set()
        self._undo: Callable[[], object] | None = None
        if hasattr(os, "register_at_fork"):  # a fork waits for a change that is half made
            os.register_at_fork(
                before=self._lock.acquire, after_in_parent=self._lock.release, after_in_child=self._forked
            )

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        user = object()
        try:
            with self._lock:
                self._users.add(user)
                if self._undo is None:
                    self._undo = self._change()
            yield
        finally:
            with self._lock:
                self._users.discard(user)
                self._undo_if_unused()

    def _undo_if_unused(self) -> None:
        if self._undo and not self._users:
            undo = self._undo
            self._undo = None
            undo()

    def _forked(self) -> None:
        self._lock.release()
        self._users.clear()
        self._undo_if_unused()
