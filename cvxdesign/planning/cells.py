"""Ranges of prices, each with a proven floor on the log loss of the designs in it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..support.checks import Array
from .floors import LossFloors
from .objectives import PlanObjective


class PriceCells(NamedTuple):
    """Disjoint cells in rising order, with one entry in each array. There may be gaps between them.

    A cell holds the prices above `low`, up to and including `high`. Prices are whole numbers, so its lowest
    is `low + 1`. Each change gives a new record, so Ctrl-C cannot leave the arrays at odds with each other.
    """

    low: Array
    high: Array
    floor: Array
    tried: Array  # true where the search's present round can do no more

    @classmethod
    def covering(cls, lowest_price: float, highest_price: float) -> PriceCells:
        """One cell for all these prices, of which nothing is proven; or none, if there are no such prices."""
        # Past 2**53, subtracting 1 may leave a float as it is.
        low = min(lowest_price - 1, math.nextafter(lowest_price, 0))
        cells = cls(
            low=np.array([low]),
            high=np.array([highest_price]),
            floor=np.array([-np.inf]),
            tried=np.array([False]),
        )
        return cells.select(cells.low < cells.high)

    @property
    def is_empty(self) -> bool:
        return len(self.low) == 0

    def score_floors(self, objective: PlanObjective) -> Array:
        """No plan in a cell scores below one that had both its lowest price and its lowest loss."""
        return objective.score(self.low + 1, self.floor)

    def select(self, which: Array) -> PriceCells:
        """The cells for a mask, or for indices."""
        return PriceCells(
            low=self.low[which], high=self.high[which], floor=self.floor[which], tried=self.tried[which]
        )

    def split_at(self, prices: Array) -> PriceCells:
        """Make each price that lies in a cell the top of a cell. The parts inherit `floor` and `tried`."""
        around = np.minimum(np.searchsorted(self.high, prices), len(self.high) - 1)
        is_inside = (self.low[around] < prices) & (prices < self.high[around])
        high = np.union1d(self.high, prices[is_inside])
        parents = self.select(np.searchsorted(self.high, high))
        previous_high = np.append(-np.inf, high[:-1])
        return parents._replace(low=np.maximum(parents.low, previous_high), high=high)

    def up_to(self, price: float) -> PriceCells:
        """Without the prices above this one."""
        cells = self.split_at(np.array([price]))
        return cells.select(cells.high <= price)

    def raised_by(self, floors: LossFloors) -> PriceCells:
        """With what a tree proves. A floor for the designs up to a cell's top holds for the whole cell."""
        covered = self.high <= floors.price
        floor = self.floor.copy()
        floor[covered] = np.fmax(floor[covered], floors.lowest_at(self.high[covered]))
        return self._replace(floor=floor)

    def without_designs_up_to(self, price: float) -> PriceCells:
        """With the proof that no design up to this price is allowed and estimates the targets."""
        return self._replace(floor=np.where(self.high <= price, np.inf, self.floor))

    def tried_between(self, low: float, high: float) -> PriceCells:
        """With the prices above `low`, up to `high`, marked as tried. `high` must be the top of a cell."""
        cells = self.split_at(np.array([low], dtype=float))
        is_between = (low < cells.high) & (cells.high <= high)
        return cells._replace(tried=cells.tried | is_between)

    def with_none_tried(self) -> PriceCells:
        return self._replace(tried=np.zeros_like(self.tried))
