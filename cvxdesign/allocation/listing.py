"""All the schedules that a region allows, if they are few enough to list.

Schedules are built one visit at a time, from the earliest point on. A *partial* schedule has its first visits
fixed. It is extended only in ways that the constraints leave open, given the least that the later points must
add to each row.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays.region import Region
from ..certificate.path import most_visits
from ..model.blocks import padded
from ..support.checks import Array

#: A list has at most this many schedules.
MAX_LISTED = 2_000_000
#: Its arrays have at most this many entries: one for each schedule and each visit of the longest.
MAX_VISITS = 40_000_000
#: Listing is given up after this many partial schedules, since rows of both signs can hide dead ends.
_MOST_PARTIAL = 20 * MAX_LISTED
#: Partial schedules are extended in batches of about this many numbers, which bounds the memory.
_BATCH_NUMBERS = 2**21
#: Besides one number for each row, the extension of a partial schedule is taken to need this many.
_NUMBERS_PER_EXTENSION = 4
#: A partial schedule may pass a limit by this share of the row's size, so that rounding cannot cut it off.
#: Complete schedules are checked without this leeway.
_LEEWAY = 1e-12


class Listing(NamedTuple):
    """Schedules in a sparse form, which holds only the points that have items, in rising order.

    Both arrays are (schedules, visits). A schedule with fewer visits than the longest ends in counts of 0.
    """

    places: Array  # the points
    counts: Array  # the items at each

    @classmethod
    def of(cls, designs: Array, totals: int) -> Listing:
        """From full rows (schedules, points). The first `totals` points add up others, and are left out."""
        is_visit = (designs > 0) & (np.arange(designs.shape[1]) >= totals)
        visits = max(is_visit.sum(axis=1).max(initial=0), 1)
        visits_first = np.argsort(~is_visit, axis=1, kind="stable")
        places = visits_first[:, :visits]
        counts = np.take_along_axis(np.where(is_visit, designs, 0), places, axis=1)
        return cls(places.astype(np.int32), counts.astype(np.int32))

    @classmethod
    def zeros(cls, schedules: int, visits: int) -> Listing:
        """So many schedules without items."""
        places = np.zeros((schedules, visits), dtype=np.int32)
        return cls(places, np.zeros_like(places))

    @property
    def size(self) -> int:
        """The number of schedules."""
        return len(self.places)

    @property
    def visits(self) -> int:
        """The number of visits that the arrays hold for each schedule."""
        return self.places.shape[1]

    def at(self, index: Array | slice) -> Listing:
        """Some of the schedules."""
        return Listing(self.places[index], self.counts[index])

    def designs(self, region: Region) -> Array:
        """The schedules as full rows (schedules, points), with their totals."""
        designs = np.zeros((self.size, region.lower.shape[1]))
        np.add.at(designs, (np.arange(self.size)[:, None], self.places), self.counts)
        return region.tied(designs)


class _TooMany(Exception):
    """There are too many partial schedules to go on."""


def all_schedules(region: Region) -> Listing | None:
    """Every allowed schedule that has items; None if they pass a limit."""
    batches = []
    count = 0
    # A bank's totals follow from its members, so their own lattice is only checked at the end. That takes
    # full rows, which count against the limit.
    enumeration = _Enumeration(region.without_totals())
    width = region.lower.size if region.totals else 1
    try:
        for batch in enumeration.schedules():
            if batch.size:
                batches.append(batch._replace(places=batch.places + region.totals))
                count += batch.size
                width = max(width, batch.visits)
            if count > MAX_LISTED or count * width > MAX_VISITS:
                return None
    except _TooMany:
        return None
    if region.totals:
        batches = [batch.at(region.allows(batch.designs(region), whole=True)) for batch in batches]
    batches.insert(0, Listing.zeros(0, 1))  # this gives an empty list its shape
    return Listing(padded([batch.places for batch in batches]), padded([batch.counts for batch in batches]))


class _Partials(NamedTuple):
    """Partial schedules that have equally many visits."""

    listing: Listing
    spent: Array  # (schedules, rows): what their visits add to each row

    def at(self, index: Array) -> _Partials:
        return _Partials(self.listing.at(index), self.spent[index])

    def next_points(self) -> Array:
        """For each, the first point after its last visit."""
        if not self.listing.visits:
            return np.zeros(self.listing.size, dtype=int)
        return self.listing.places[:, -1] + 1


class _Enumeration:
    """A depth-first search over the schedules of a region without totals, on batches of partial ones."""

    def __init__(self, region: Region) -> None:
        lower = region.lower[0]
        reach = region.reach[0]
        self._points = len(lower)
        self._most_visits = most_visits(region)
        self._partials_so_far = 0

        # The count at a visit is a whole number of steps, between these two.
        self._step = region.step[0]
        self._fewest_steps = np.ceil(np.maximum(lower, region.least[0]) / self._step)
        self._most_steps = np.floor(reach / self._step)

        # Every row becomes an upper limit, and an equation becomes two. The costs are (points, rows).
        equal = region.equal[0]
        limits = region.limits[0]
        slack = region.slack[0]
        self._item_costs = np.vstack([region.rows[0], -region.rows[0, equal]]).T
        self._visit_costs = np.vstack([region.visits[0], -region.visits[0, equal]]).T
        self._limits = np.concatenate([limits + slack, (slack - limits)[equal]])
        self._leeway = _LEEWAY * (np.abs(self._limits) + reach @ np.abs(self._item_costs))

        # The remaining arrays speak of all the points from some point on. They have an entry for each point,
        # and a last one for the end.
        required = lower > 0
        required_points = np.where(required, np.arange(self._points), self._points)
        #: The first point that must be visited, or the number of points if none must.
        self._next_required = _from_the_end(np.minimum, np.append(required_points, self._points))

        fewest_items = (self._fewest_steps * self._step)[:, None]
        least_cost = np.maximum(self._item_costs, 0) * fewest_items + self._visit_costs
        required_cost = _with_end(np.where(required[:, None], least_cost, 0))
        #: What the visits that must be made add to each row, at least.
        self._required_cost = _from_the_end(np.add, required_cost)

        # A point with a negative cost gives a *refund*, which is largest at its most items.
        can_be_visited = self._fewest_steps <= self._most_steps
        most_items = (self._most_steps * self._step)[:, None]
        refund = _with_end(np.where(can_be_visited[:, None], np.minimum(self._item_costs, 0) * most_items, 0))
        #: All the refunds together, and the largest single one. Both are zero or negative.
        self._total_refund = _from_the_end(np.add, refund)
        self._largest_refund = _from_the_end(np.minimum, refund)

    def schedules(self) -> Iterator[Listing]:
        """All the allowed schedules, in batches of which some may be empty."""
        rows = len(self._limits)
        pending = [_Partials(Listing.zeros(1, 0), spent=np.zeros((1, rows)))]
        while pending:
            partials = pending.pop()
            # The next visit cannot skip a point that must be visited.
            first_point = partials.next_points()
            point_choices = np.minimum(self._next_required[first_point] + 1, self._points) - first_point
            if point_choices.sum() * rows > _BATCH_NUMBERS and partials.listing.size > 1:
                first_half, second_half = np.array_split(np.arange(partials.listing.size), 2)
                pending += [partials.at(second_half), partials.at(first_half)]
                continue
            parent, point = _ranges(first_point, point_choices)
            for longer in self._extended(partials, parent, point):
                has_required_visits = self._next_required[longer.next_points()] == self._points
                within_limits = (longer.spent <= self._limits).all(axis=1)
                yield longer.listing.at(has_required_visits & within_limits)
                if longer.listing.visits < self._most_visits:
                    pending.append(longer)

    def _extended(self, partials: _Partials, parent: Array, point: Array) -> Iterator[_Partials]:
        """In batches: each `parent` with a further visit at its `point`, for every count that is open."""
        rows = len(self._limits)
        listing = partials.listing
        fewest_steps, count_choices = self._open_steps(partials, parent, point)
        extensions = count_choices.sum()
        self._partials_so_far += extensions
        if self._partials_so_far > _MOST_PARTIAL or extensions * (rows + _NUMBERS_PER_EXTENSION) > MAX_VISITS:
            raise _TooMany

        batch_numbers = np.cumsum(count_choices) * (rows + listing.visits) // _BATCH_NUMBERS
        batch_starts = np.flatnonzero(np.diff(batch_numbers)) + 1
        for batch in np.split(np.arange(len(point)), batch_starts):
            pair, steps = _ranges(fewest_steps[batch], count_choices[batch])
            if not pair.size:
                continue
            parents = parent[batch][pair]
            points = point[batch][pair]
            places = np.column_stack([listing.places[parents], points]).astype(np.int32)
            counts = np.column_stack([listing.counts[parents], steps * self._step[points]]).astype(np.int32)
            spent = (
                partials.spent[parents]
                + self._visit_costs[points]
                + self._item_costs[points] * counts[:, -1:]
            )
            yield _Partials(Listing(places, counts), spent)

    def _open_steps(self, partials: _Partials, parent: Array, point: Array) -> tuple[Array, Array]:
        """For a visit at each `point` after its `parent`: the fewest steps, and the number of choices."""
        later = point + 1
        visits_left = self._most_visits - partials.listing.visits - 1
        refund = np.maximum(self._total_refund[later], visits_left * self._largest_refund[later])
        least_later = self._required_cost[later] + refund
        room = self._limits + self._leeway - partials.spent[parent] - self._visit_costs[point] - least_later

        # Each row needs steps · step_cost ≤ room. That bounds the steps from above or below, by the sign.
        step_cost = self._item_costs[point] * self._step[point, None]
        with np.errstate(all="ignore"):
            at_most = np.where(step_cost > 0, room / step_cost, np.inf).min(axis=1)
            at_least = np.where(step_cost < 0, room / step_cost, 0).max(axis=1)
            most_steps = np.minimum(np.floor(at_most), self._most_steps[point])
            fewest_steps = np.maximum(np.ceil(at_least), self._fewest_steps[point])
        other_rows_hold = ((step_cost != 0) | (room >= 0)).all(axis=1)
        return fewest_steps, np.where(other_rows_hold, np.maximum(most_steps - fewest_steps + 1, 0), 0)


def _with_end(by_point: Array) -> Array:
    """An array (points, rows) with a further row of zeros, for the end after the last point."""
    return np.pad(by_point, [(0, 1), (0, 0)])


def _from_the_end(operation: np.ufunc, values: Array) -> Array:
    """For each position along the first axis, the sum or the minimum of the values from there on."""
    return operation.accumulate(values[::-1])[::-1]


def _ranges(starts: Array, lengths: Array) -> tuple[Array, Array]:
    """Ranges of whole numbers, laid end to end: for each entry, the range that it is in, and its value.

    The starts (5, 1) with the lengths (2, 3) give (0, 0, 1, 1, 1) and (5, 6, 1, 2, 3).
    """
    lengths = lengths.astype(int)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    entries_before = np.cumsum(lengths) - lengths
    return owner, (starts.astype(int) - entries_before)[owner] + np.arange(len(owner))
