"""Step 1: the allowed designs, and boxes of them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from .dyadic import Matrix, Numbers, exact
from .saved import SavedRegion, SavedRow, require

#: How often a box is tightened. The search does no more (`search/lattice.py`), so no box here is larger.
_PASSES = 2


class Row(NamedTuple):
    """Σ items·n_j + visits·[n_j > 0] ≤ limit, multiplied by 2**shift so that all its numbers are whole."""

    entries: list[tuple[int, int, int]]  # j, items and visits, where these are not both zero
    limit: int
    shift: int

    @classmethod
    def of(cls, data: SavedRow) -> Row:
        (items, visits, (limit,)), shift, _ = Matrix.of([data["items"], data["visits"], [data["limit"]]], 0)
        return cls(
            [(j, *pair) for j, pair in enumerate(zip(items, visits, strict=True)) if any(pair)], limit, shift
        )


class Region:
    """lower ≤ n ≤ upper, and the rows."""

    def __init__(self, data: SavedRegion) -> None:
        self.lower = exact(data["lower"])
        self.upper = exact(data["upper"])
        self.step = data["step"]
        self.least = data["least"]
        self.rows = list(map(Row.of, data["rows"]))

    def check(self, counts: Numbers, whole: bool, relaxed: bool = False) -> None:
        """Step 1. A `relaxed` design ignores visits, block sizes and minimum numbers."""
        for j, n in enumerate(counts):
            require(self.lower[j] <= n <= self.upper[j], "feasibility", f"count {j} is outside its bounds")
            step = self.step[j]
            least = self.least[j]
            fits = (n % step == 0 or (step == 1 and not whole)) and (n == 0 or n >= least or least == 1)
            require(fits or relaxed, "feasibility", f"count {j} is not an allowed whole number")
        broken = self._broken(counts, not relaxed)
        require(not broken, "feasibility", f"the counts break the total or a constraint (rows {broken})")

    def _broken(self, counts: Sequence[Fraction | int], paid: bool) -> list[int]:
        return [
            i
            for i, (entries, limit, _) in enumerate(self.rows)
            if sum(a * counts[j] + (v if counts[j] and paid else 0) for j, a, v in entries) > limit
        ]

    def tighten(self, lower: list[int], upper: list[int], classes: list[list[int]]) -> bool:
        """Shrink a box in place to the allowed designs that fall within each class. False if it has none."""
        for _ in range(_PASSES):
            for j in range(len(lower)):
                self._snap(j, lower, upper)
            for points in classes:
                for i, j in itertools.pairwise(points):
                    upper[j] = min(upper[j], upper[i])
                for j, i in itertools.pairwise(points[::-1]):
                    lower[i] = max(lower[i], lower[j])
            for entries, limit, _ in self.rows:
                left = limit - sum(
                    a * (lower[j] if a > 0 else upper[j]) + v * (lower[j] > 0) for j, a, v in entries
                )
                if left < 0:
                    return False
                for j, a, v in entries:
                    if a < 0:
                        lower[j] = max(lower[j], upper[j] - left // -a)
                    elif lower[j] == 0 and left < v:
                        upper[j] = min(upper[j], 0)
                    elif a > 0:
                        upper[j] = min(upper[j], lower[j] + (left if lower[j] else left - v) // a)
                    self._snap(j, lower, upper)
        if lower == upper:
            return not self._broken(lower, True)
        return all(low <= high for low, high in zip(lower, upper, strict=True))

    def _snap(self, j: int, lower: list[int], upper: list[int]) -> None:
        step = self.step[j]
        least = self.least[j]
        lower[j] = -(-max(lower[j], least) // step) * step if lower[j] > 0 else 0
        upper[j] = upper[j] // step * step if upper[j] >= least else min(upper[j], 0)

    @functools.cached_property
    def schedules(self) -> tuple[int, list[set[int]]]:
        """The most visits of a whole-number design, and for each point those that exclude it."""
        most = len(self.lower)
        apart = [set[int]() for _ in self.lower]
        for entries, limit, _ in self.rows:
            if all(a >= 0 for _, a, _ in entries):
                spent = itertools.accumulate(sorted(a * self.least[j] + v for j, a, v in entries))
                most = min(most, len(self.lower) - sum(total > limit for total in spent))
                large = {j for j, _, v in entries if 2 * v > limit}
                for j in large:
                    apart[j] |= large
        return most, apart
