"""All the whole-number designs of a region, if they are few enough to list."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays.region import Region
from ..certificate.path import most_visits
from ..model.blocks import padded
from ..support import stacks
from ..support.checks import Array

#: The most schedules that are listed, and the most visits in all of them.
MAX_LISTED, MAX_VISITS = 2_000_000, 40_000_000
#: The walk is given up after this many partial designs, since rows of both signs can hide dead ends.
_MOST_PARTIAL = 20 * MAX_LISTED
#: About so many numbers are held for one step.
_STEP = 2**21
#: This share of a row's size keeps rounding from cutting off a partial design. Whole ones are checked again.
_LENIENT = 1e-12


class Listing(NamedTuple):
    """Designs by their points with items, in rising order. Short rows end in counts of 0."""

    places: Array
    counts: Array

    @classmethod
    def of(cls, designs: Array, totals: int) -> Listing:
        """From full rows, whose first `totals` points give no information."""
        used = (designs > 0) & (np.arange(designs.shape[1]) >= totals)
        places = np.argsort(~used, axis=1, kind="stable")[:, : max(used.sum(axis=1).max(initial=0), 1)]
        counts = np.take_along_axis(designs * used, places, axis=1)
        return cls(places.astype(np.int32), counts.astype(np.int32))

    def designs(self, region: Region) -> Array:
        """As full rows."""
        found = np.zeros((len(self.places), region.lower.shape[1]))
        np.add.at(found, (np.arange(len(found))[:, None], self.places), self.counts)
        return region.tied(found)


class _TooMany(Exception):
    pass


def listed(region: Region) -> Listing | None:
    """Every allowed design that has items; None if they pass a limit."""
    parts = []
    count = 0
    visits = 1
    try:
        # A bank's totals follow from its members, so their own lattice is only checked at the end.
        for found in _Walk(region.without_totals()).designs():
            if found.places.size:
                parts.append(found._replace(places=found.places + region.totals))
                count = count + len(found.places)
                visits = max(visits, found.places.shape[1])
            if (
                count > MAX_LISTED
                or count * max(visits, bool(region.totals) * region.lower.size) > MAX_VISITS
            ):
                return None
    except _TooMany:
        return None
    if region.totals:
        parts = [stacks.select(each, region.allows(each.designs(region), True)) for each in parts]
    return Listing(*map(padded, zip(Listing(*np.zeros((2, 0, 1), dtype=np.int32)), *parts, strict=True)))


class _Walk:
    """Depth first, one visit at a time, on stacks of partial designs."""

    def __init__(self, region: Region) -> None:
        lower, _, reach, rows, visits, limits, slack, equal, step, least, _ = (part[0] for part in region)
        self.step = step
        self.first = np.ceil(np.maximum(lower, least) / step)
        self.last = np.floor(reach / step)
        self.most = most_visits(region)
        self.partial = 0
        self.rows, self.visits = (np.vstack([each, 0 - each[equal]]).T for each in (rows, visits))
        self.limits = np.concatenate([limits + slack, (slack - limits)[equal]])
        self.lenient = _LENIENT * (np.abs(self.limits) + reach @ np.abs(self.rows))
        # For each start: the first point that must be visited, and what the points from there on must add to
        # each row, can take from it together, and can take one by one.
        needed = np.append(np.where(lower > 0, np.arange(len(lower)), len(lower)), len(lower))
        self.until = np.minimum.accumulate(needed[::-1])[::-1]
        must = (np.maximum(self.rows, 0) * (self.first * step)[:, None] + self.visits) * (lower > 0)[:, None]
        can = np.minimum(self.rows, 0) * (self.last * step)[:, None] * (self.first <= self.last)[:, None]
        self.must, self.can, self.each = (
            way.accumulate(np.pad(part, [(0, 1), (0, 0)])[::-1])[::-1]
            for way, part in ((np.add, must), (np.add, can), (np.minimum, can))
        )

    def designs(self) -> Iterator[Listing]:
        pending = [(Listing(*np.zeros((2, 1, 0), dtype=np.int32)), np.zeros((1, len(self.limits))))]
        while pending:
            found, used = pending.pop()
            start = found.places[:, -1] + 1 if found.places.shape[1] else np.zeros(1, dtype=int)
            choices = np.minimum(self.until[start] + 1, len(self.step)) - start
            if choices.sum() * len(self.limits) > _STEP and len(start) > 1:
                halves = np.array_split(np.arange(len(start)), 2)[::-1]
                pending += [(Listing(found.places[k], found.counts[k]), used[k]) for k in halves]
                continue
            for longer, spent in self._longer(found, used, *_spread(start, choices)):
                done = (self.until[longer.places[:, -1] + 1] == len(self.step)) & (spent <= self.limits).all(
                    axis=1
                )
                yield Listing(longer.places[done], longer.counts[done])
                if longer.places.shape[1] < self.most:
                    pending.append((longer, spent))

    def _longer(
        self, found: Listing, used: Array, parent: Array, point: Array
    ) -> Iterator[tuple[Listing, Array]]:
        """The designs with one more visit, at each `point`, and every count that the rows leave open."""
        after = point + 1
        left = self.most - found.places.shape[1] - 1
        later = self.must[after] + np.maximum(self.can[after], left * self.each[after])
        room = self.limits + self.lenient - used[parent] - self.visits[point] - later
        cost = self.rows[point] * self.step[point, None]
        with np.errstate(all="ignore"):
            high = np.minimum(np.floor(np.where(cost > 0, room / cost, np.inf).min(axis=1)), self.last[point])
            low = np.maximum(np.ceil(np.where(cost < 0, room / cost, 0).max(axis=1)), self.first[point])
        choices = np.maximum(high - low + 1, 0) * ((cost != 0) | (room >= 0)).all(axis=1)
        self.partial += choices.sum()
        if self.partial > _MOST_PARTIAL or choices.sum() * (len(self.limits) + 4) > MAX_VISITS:
            raise _TooMany
        ends = np.cumsum(choices) * (len(self.limits) + found.places.shape[1]) // _STEP
        for part in np.split(np.arange(len(ends)), np.flatnonzero(np.diff(ends)) + 1):
            which, blocks = _spread(low[part], choices[part])
            old = parent[part][which]
            new = point[part][which]
            if which.size:
                columns = (found.places[old], new), (found.counts[old], blocks * self.step[new])
                longer = Listing(*(np.column_stack(each).astype(np.int32) for each in columns))
                yield longer, used[old] + self.visits[new] + self.rows[new] * longer.counts[:, -1:]


def _spread(first: Array, lengths: Array) -> tuple[Array, Array]:
    """For runs of whole numbers, laid end to end: each entry's run, and its number."""
    lengths = lengths.astype(int)
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, (first.astype(int) - np.cumsum(lengths) + lengths)[run] + np.arange(len(run))
