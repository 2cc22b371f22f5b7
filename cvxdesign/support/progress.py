"""Progress bars, which show only to a person and only once the work has taken a moment."""

from __future__ import annotations

import sys
from typing import Any

#: A bar appears after this many seconds, so that quick work shows none.
_DELAY = 0.5


class _Silent:
    """A bar that shows nothing."""

    def update(self, steps: int = 1) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        pass

    def __enter__(self) -> _Silent:
        return self

    def __exit__(self, *details: object) -> None:
        pass


def progress(label: str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar on standard error, as a context manager; silent outside a terminal or notebook."""
    terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if not terminal and not notebook:
        return _Silent()
    from tqdm import tqdm

    return tqdm(desc=label, unit=f" {unit}", total=total, delay=_DELAY, leave=False, file=sys.stderr)
