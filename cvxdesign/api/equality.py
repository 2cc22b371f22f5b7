"""When two results, or two allocations, are equal."""

from __future__ import annotations

from dataclasses import fields
from typing import TypeVar

from ..allocation.record import AllocationRecord
from ..design.record import DesignRecord
from ..support.immutable import same

_Record = TypeVar("_Record", DesignRecord, AllocationRecord)


def say_the_same(one: _Record, other: _Record) -> bool:
    """Equal in all that they say. Their problems may differ: a loaded one holds no user's function."""
    names: list[str] = [field.name for field in fields(one) if field.name not in ("problem", "_source")]
    return all(same(getattr(one, name), getattr(other, name)) for name in (*names, "times"))
