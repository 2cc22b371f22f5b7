"""A design's counts, arranged for people: by time, as test forms, and as the rows of a table.

The counts have the shape (times,), or (times, kinds of item) under a bank.
"""

from __future__ import annotations

from typing import Any

from ..model.points import Points
from ..support.checks import Array


def by_time(counts: Array) -> Array:
    """Each time's total."""
    return counts.reshape(len(counts), -1).sum(axis=1)


def forms_of(points: Points, counts: Array) -> dict[float, dict[str, float]]:
    """For each time that has items, its form: how many it has of each kind that it uses."""
    kinds = points.kinds or ("item",)
    rows = counts.reshape(len(points.times), -1)
    forms = {}
    for time, row in zip(points.times.tolist(), rows.tolist(), strict=True):
        if any(row):
            forms[time] = {kind: count for kind, count in zip(kinds, row, strict=True) if count}
    return forms


def item_rows(points: Points, counts: Array) -> list[dict[str, Any]]:
    """A row for each time; under a bank, one for each item of each form."""
    if not points.kinds:
        return [{"time": time, "items": count} for time, count in zip(points.times, counts, strict=True)]
    return [
        {"time": time, "item": kind, "items": count}
        for time, form in forms_of(points, counts).items()
        for kind, count in form.items()
    ]
