"""Design points: what a count belongs to.

`solvers/`, `certificate/` and `checker/` work on points alone, and never read the times.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show

#: The number of times, multiplied by the number of kinds of item, may be at most this.
MAX_POINTS = 5_000


class Points(NamedTuple):
    """The visits that a subject may make, and the points that can get items there.

    Constraints speak of visits, so the first points are the visits themselves. With several kinds of item,
    each visit has one further point for each kind: its *members*. They give the information, and the visit's
    count is their total. That is an equation like any other, so bounds and proofs need not know of it.

    A *design* has one entry for each point. Users see *counts*: those of the members, if there are any.
    """

    times: Array
    kinds: tuple[str, ...] = ()
    stock: tuple[float, ...] = ()  # how often a subject may meet each kind

    @property
    def size(self) -> int:
        """The number of points, which is the length of a design."""
        return len(self.times) * (1 + len(self.kinds))

    @property
    def totals(self) -> int:
        """How many of the first points only add up their members."""
        return len(self.times) if self.kinds else 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the counts."""
        return (len(self.times), len(self.kinds)) if self.kinds else (len(self.times),)

    @property
    def visit(self) -> Array:
        """Each point's visit."""
        visits = np.arange(len(self.times))
        return np.append(visits, np.repeat(visits, len(self.kinds)))

    def label(self, point: int) -> str:
        """The words for a point in a message, such as "time 3" or "item2 at time 3"."""
        if point < len(self.times):
            return f"time {self.times[point]:g}"
        visit, kind = divmod(point - len(self.times), len(self.kinds))
        return f"{self.kinds[kind]} at {self.label(visit)}"

    def by_point(self, rows: Array, axis: int = 0) -> Array:
        """An array with one entry for each visit along `axis`, with one for each point."""
        return np.take(rows, self.visit, axis) if self.kinds else rows

    def design(self, counts: Array) -> Array:
        """Counts, or a stack of them, as designs."""
        if not self.kinds:
            return counts
        totals = counts.sum(axis=-1)
        members = counts.reshape(*counts.shape[:-2], -1)
        return np.concatenate([totals, members], axis=-1)

    def counts(self, design: Array) -> Array:
        """Designs, or any values by point, in the shape of counts."""
        if not self.kinds:
            return design
        members = design[..., self.totals :]
        return members.reshape(*design.shape[:-1], *self.shape)

    def per_item(self, name: str, value: Array) -> Array:
        """What each item adds to a sum, by point: one number, or one for each time, kind, or both."""
        if not self.kinds:
            if value.ndim > 1:
                raise InputError(f"{name}={show(value)} has shape {value.shape}. Give one per time.")
            return checks.per_time(name, value, len(self.times))
        # With as many kinds as times, a list has one entry per time.
        grid = value[:, None] if value.shape == (len(self.times),) else value
        if not _broadcasts_to(grid.shape, self.shape):
            raise InputError(
                f"{name}={show(value)} has shape {value.shape}, but the model has {len(self.times)} times "
                f"and {len(self.kinds)} kinds of item. Give one per time, one per kind, or the shape "
                f"{self.shape}."
            )
        return np.append(np.zeros(self.totals), np.broadcast_to(grid, self.shape))

    def read(self, counts: Any) -> Array:
        """A user's counts in their shape. Labels from pandas count for more than the order."""
        if self.kinds:
            given = checks.array("counts", counts, 1, 2)
            flat_shape = (self.size - self.totals,)
            if given.shape not in (self.shape, flat_shape):
                raise InputError(
                    f"counts={show(given)} has shape {given.shape}, but the model has {len(self.times)} "
                    f"times and {len(self.kinds)} kinds of item. Give one row per time and one column per "
                    "kind."
                )
        else:
            given = checks.array("counts", counts, 1)
            checks.per_time("counts", given, len(self.times))
        given = given.reshape(self.shape)
        from_pandas = hasattr(counts, "loc")
        return self._ordered_by_labels(given, counts) if from_pandas else given

    def _ordered_by_labels(self, counts: Array, frame: Any) -> Array:
        """Reorder the rows if the frame's index holds the times, and the columns if they name the kinds."""
        if set(frame.index) == set(self.times.tolist()):
            counts = counts[np.argsort(list(frame.index))]
        columns = list(getattr(frame, "columns", ()))
        if self.kinds and set(columns) == set(self.kinds):
            counts = counts[:, [columns.index(kind) for kind in self.kinds]]
        return counts


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    if len(shape) > len(target):
        return False
    from_last_axis = zip(reversed(shape), reversed(target), strict=False)
    return all(length in (1, wanted) for length, wanted in from_last_axis)
