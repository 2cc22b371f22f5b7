"""Ignoring warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads can leave each other's
behind. The filter here matches only in a thread that has asked for it.
"""

from __future__ import annotations

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

from .switches import after_fork

#: This is true in a thread for as long as it ignores its warnings.
_hushed = contextvars.ContextVar("hushed", default=False)


@after_fork
def _unhush() -> None:
    _hushed.set(False)


class _WhileHushed(type):
    """A filter matches by `issubclass`, so this metaclass decides which warnings it catches."""

    def __subclasscheck__(cls, subclass: type) -> bool:
        return _hushed.get()


class _AnyWarning(Warning, metaclass=_WhileHushed):
    """As a filter's category: every warning in a hushed thread, and none in the others."""


@contextlib.contextmanager
def hushed() -> Iterator[None]:
    """Ignore the warnings that this thread gives."""
    filters: Any = warnings.filters
    entry = ("ignore", None, _AnyWarning, None, 0)  # for any message, module and line
    token = _hushed.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _hushed.reset(token)
        with contextlib.suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(entry)
