"""Building very many small objects quickly."""

from __future__ import annotations

import gc
from collections.abc import Callable

from .switches import Switch


@Switch
def no_collection() -> Callable[[], None]:
    """Pause the garbage collector, which would walk over all the new objects again and again."""
    if not gc.isenabled():
        return lambda: None
    gc.disable()
    return gc.enable
