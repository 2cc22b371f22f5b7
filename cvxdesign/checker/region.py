"""Step 1 of `proof.py`: the allowed designs, and boxes of them.

A design n is allowed if it lies between the bounds and meets every row. A whole-number design must also have
counts that are multiples of `step`, and either zero or at least `least`.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from .dyadic import Matrix, Numbers, divide_up, exact
from .saved import SavedRegion, SavedRow, require

#: A box is tightened this many times. The search does no more (`search/lattice.py`), so no box here is larger
#: than the one that its witness was made for.
_PASSES = 2


class RowEntry(NamedTuple):
    """What one point costs in a row."""

    point: int
    items: int  # for each item; it may be negative
    visit: int  # once, if the point has items; it is never negative


class Row(NamedTuple):
    """Σ items·n_j + visit·[n_j > 0] ≤ limit, multiplied by 2**shift so that all its numbers are whole."""

    entries: list[RowEntry]  # only for the points whose costs are not both zero
    limit: int
    shift: int

    @classmethod
    def of(cls, data: SavedRow) -> Row:
        scaled = Matrix.of([data["items"], data["visits"], [data["limit"]]], width=0)
        items, visits, (limit,) = scaled.rows
        costs = zip(items, visits, strict=True)
        entries = [RowEntry(j, item, visit) for j, (item, visit) in enumerate(costs) if item or visit]
        return cls(entries, limit, scaled.shift)


class Region:
    """The constraints in exact numbers."""

    def __init__(self, data: SavedRegion) -> None:
        self.lower = exact(data["lower"])
        self.upper = exact(data["upper"])
        self.step = data["step"]
        self.least = data["least"]
        self.rows = list(map(Row.of, data["rows"]))

    def check(self, counts: Numbers, whole: bool, relaxed: bool = False) -> None:
        """Require that the counts are allowed. A `relaxed` design ignores visits, `step` and `least`."""
        for j, n in enumerate(counts):
            require(self.lower[j] <= n <= self.upper[j], "feasibility", f"count {j} is outside its bounds")
            step = self.step[j]
            least = self.least[j]
            # A step and a least count of 1 ask nothing of a fractional design.
            is_multiple = n % step == 0 or (step == 1 and not whole)
            is_enough = n == 0 or n >= least or least == 1
            allowed = relaxed or (is_multiple and is_enough)
            require(allowed, "feasibility", f"count {j} is not an allowed whole number")
        broken = self._broken_rows(counts, with_visits=not relaxed)
        require(not broken, "feasibility", f"the counts break the total or a constraint (rows {broken})")

    def _broken_rows(self, counts: Sequence[Fraction | int], with_visits: bool) -> list[int]:
        broken = []
        for index, row in enumerate(self.rows):
            spent = sum(entry.items * counts[entry.point] for entry in row.entries)
            if with_visits:
                spent += sum(entry.visit for entry in row.entries if counts[entry.point])
            if spent > row.limit:
                broken.append(index)
        return broken

    def tighten(self, lower: list[int], upper: list[int], classes: list[list[int]]) -> bool:
        """Shrink a box in place, and keep all its allowed designs whose counts fall within each class.

        The result is False only if it has none.
        """
        for _ in range(_PASSES):
            for j in range(len(lower)):
                self._snap(j, lower, upper)
            for points in classes:
                for earlier, later in itertools.pairwise(points):
                    upper[later] = min(upper[later], upper[earlier])
                for later, earlier in itertools.pairwise(points[::-1]):
                    lower[earlier] = max(lower[earlier], lower[later])
            for row in self.rows:
                if not self._tighten_by(row, lower, upper):
                    return False
        if lower == upper:
            return not self._broken_rows(lower, with_visits=True)
        return all(low <= high for low, high in zip(lower, upper, strict=True))

    def _tighten_by(self, row: Row, lower: list[int], upper: list[int]) -> bool:
        """Shrink a box by one row. False if even the cheapest counts break it.

        A count can move from its cheapest end only as far as what the cheapest counts leave unspent.
        """
        unspent = row.limit
        for entry in row.entries:
            j = entry.point
            unspent -= entry.items * (lower[j] if entry.items > 0 else upper[j])
            if lower[j] > 0:
                unspent -= entry.visit
        if unspent < 0:
            return False
        for entry in row.entries:
            j = entry.point
            if entry.items < 0:
                lower[j] = max(lower[j], upper[j] - unspent // -entry.items)
            elif lower[j] == 0 and unspent < entry.visit:
                upper[j] = min(upper[j], 0)
            elif entry.items > 0:
                for_items = unspent if lower[j] else unspent - entry.visit
                upper[j] = min(upper[j], lower[j] + for_items // entry.items)
            self._snap(j, lower, upper)
        return True

    def _snap(self, j: int, lower: list[int], upper: list[int]) -> None:
        """Move point j's ends inwards, to counts that are allowed."""
        step = self.step[j]
        least = self.least[j]
        lower[j] = divide_up(max(lower[j], least), step) * step if lower[j] > 0 else 0
        upper[j] = upper[j] // step * step if upper[j] >= least else min(upper[j], 0)

    @functools.cached_property
    def most_visits(self) -> int:
        """No allowed whole-number design has more visits. A row allows most when they are its cheapest."""
        most = len(self.lower)
        for row in self._non_negative_rows():
            visit_costs = sorted(entry.items * self.least[entry.point] + entry.visit for entry in row.entries)
            unaffordable = sum(1 for spent in itertools.accumulate(visit_costs) if spent > row.limit)
            most = min(most, len(self.lower) - unaffordable)
        return most

    @functools.cached_property
    def exclusions(self) -> list[set[int]]:
        """For each point, those that cannot be visited with it, since both take over half of some row."""
        excluded = [set[int]() for _ in self.lower]
        for row in self._non_negative_rows():
            over_half = {entry.point for entry in row.entries if 2 * entry.visit > row.limit}
            for j in over_half:
                excluded[j] |= over_half
        return excluded

    def _non_negative_rows(self) -> list[Row]:
        """The rows in which no items can pay for others."""
        return [row for row in self.rows if all(entry.items >= 0 for entry in row.entries)]
