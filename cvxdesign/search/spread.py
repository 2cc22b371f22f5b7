"""An allowed whole-number design that is built directly, with evenly spread visits.

It needs neither a relaxation nor HiGHS, so a search has a design to return however little time it gets. The
visits are chosen first, and then the items are handed out among them. Every row is treated as an upper limit,
so this can fail where an allowed design exists. The region is that of a single problem.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays.region import Region
from ..certificate.path import most_visits
from ..support.checks import Array

#: If so many visits give no allowed design, the next try has this share of them.
_FEWER_VISITS = 0.75


def spread_design(region: Region, counts: Array) -> Array | None:
    """An allowed design with as many visits as will do, or None if this way finds none.

    Under a bank, each visit prefers the kinds of item of which the fractional `counts` (J,) have most.
    """
    times = region.totals or len(counts)
    open_times = np.flatnonzero(region.reach[0, :times] >= region.least[0, :times])
    visits = min(most_visits(region), len(open_times))
    while visits > 0:
        evenly = np.linspace(0, len(open_times) - 1, visits)
        # Under a MinGap, the most visits fit if each comes as early as it can.
        for wanted in (evenly, np.zeros(visits)):
            draft = _Draft(region, counts)
            draft.open_visits(open_times, wanted)
            draft.fill()
            design = region.tied(draft.design)
            if region.allows(design[None], True)[0]:
                return design
        visits = math.floor(_FEWER_VISITS * visits)
    return None


class _Draft:
    """A design that grows, and the `room` that it leaves in each row."""

    def __init__(self, region: Region, counts: Array) -> None:
        totals = region.totals
        self.times = totals or len(counts)
        self.lower = region.lower[0]
        self.reach = region.reach[0]
        self.step = region.step[0]
        self.least = region.least[0]
        # The last rows only tie each total to its members, which `_give` does by itself.
        rows = slice(region.limits.shape[1] - totals)
        self.item_costs = region.rows[0, rows]
        self.visit_costs = region.visits[0, rows]
        self.room = (region.limits + region.slack)[0, rows]
        self.design = np.zeros(len(counts))
        #: For each time, the points that take its items, with the preferred ones first.
        self.takers = np.arange(self.times)[:, None]
        if totals:
            members = np.nonzero(region.members[0])[1].reshape(totals, -1)
            self.takers = np.take_along_axis(members, np.argsort(-counts[members], kind="stable"), axis=1)

    def open_visits(self, open_times: Array, wanted: Array) -> None:
        """Make the visits that the bounds demand, then one near each `wanted` position in `open_times`."""
        demanded = np.flatnonzero(self.lower[: self.times] > 0)
        for time in demanded.tolist():
            self._open(time)
        positions = np.arange(len(open_times))
        rows_on_visits = np.flatnonzero(self.visit_costs.any(axis=1))
        available = (self.design[open_times] == 0) & self._visits_fit(rows_on_visits)[open_times]
        # A demanded visit stands in for the wanted one that is nearest to it.
        for position in np.searchsorted(open_times, demanded)[: len(wanted)].tolist():
            wanted = np.delete(wanted, np.abs(wanted - position).argmin())
        for position in wanted.tolist():
            if not available.any():
                break
            nearest = int(np.where(available, np.abs(positions - position), np.inf).argmin())
            time = open_times[nearest]
            self._open(time)
            available &= self._visits_fit(self.visit_costs[:, time] > 0)[open_times]
            available[nearest] = False

    def fill(self) -> None:
        """Share what the first row leaves among the visits, in rounds, until none can take more."""
        takers = np.flatnonzero(self.design[: self.times]).tolist()
        while takers:
            not_full = []
            for position, time in enumerate(takers):
                affordable = self.room[0] / self.item_costs[0, self.takers[time]].min()
                fair_share = affordable / (len(takers) - position)
                steps = max(fair_share // self.step[time], 1)
                if self._give(time, steps * self.step[time]):
                    not_full.append(time)
            takers = not_full

    def _visits_fit(self, rows: Array) -> Array:
        """At which points these rows have room for one more visit."""
        return np.asarray((self.visit_costs[rows] <= self.room[rows, None]).all(axis=0))

    def _open(self, time: int) -> None:
        """Make a visit with the fewest items that it may have, if there is room for them."""
        step = self.step[time]
        fewest = max(self.least[time], math.ceil(self.lower[time] / step) * step)
        self.room = self.room - self.visit_costs[:, time]
        if not self._give(time, fewest):
            self.room = self.room + self.visit_costs[:, time]

    def _give(self, time: int, items: float) -> bool:
        """Add up to so many items to a visit. If that gives it no larger allowed total, nothing changes."""
        step = self.step[time]
        before = self.design[time]
        items = min(items, (self.reach[time] - before) // step * step)
        room = self.room
        taken_by_point = {}
        for point in self.takers[time].tolist():
            costs = self.item_costs[:, point]
            charged = costs > 0
            affordable = (room[charged] / costs[charged]).min(initial=np.inf)
            fits = min(affordable, self.reach[point] - self.design[point])
            taken = min(items, max(fits, 0) // self.step[point] * self.step[point])
            taken_by_point[point] = taken
            room = room - taken * costs
            items -= taken
            if not items:
                break
        total = before + sum(taken_by_point.values())
        if total == before or total % step or total < self.least[time]:
            return False
        for point, taken in taken_by_point.items():
            self.design[point] += taken
        self.design[time] = total
        self.room = room
        return True
