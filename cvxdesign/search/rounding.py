"""Whole numbers near fractional ones, mostly by efficient rounding (Pukelsheim and Rieder, 1992).

Counts and designs here are single ones, of shape (J,), and the region is that of a single problem.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from ..arrays.feasibility import nearest
from ..arrays.region import Region
from ..support.checks import Array
from ..support.clock import Deadline
from .spread import spread_design

#: Numbers of items are good to this many decimals, and shares to one more. The rest is a solver's noise.
DECIMALS = 9
#: `visit_roundings` tries every set of this many of the busiest visits.
_BUSIEST_VISITS = 7
#: It hands out items one by one, so it takes on only designs with fewer items than this.
_MOST_ITEMS = 1_000
#: A point may get this many times its fractional count, since the items of closed visits go to the others.
_SURPLUS = 2


def efficient_rounding(counts: Array, total: int) -> Array:
    """Whole numbers that add up to `total`. Ties go to the earlier point, whatever the rounding errors.

    Each of the k points with a share w > 0 first gets ⌈(total − k/2)·w⌉ items. Single items are then added
    where items / w is least, or taken where (items − 1) / w is greatest, until the total is right. If there
    are fewer items than such points, only the heaviest points take part.
    """
    shares = np.round(counts / counts.sum(), DECIMALS + 1)
    support_size = min(total, np.count_nonzero(shares))
    support = np.sort(np.argsort(-shares, kind="stable")[:support_size])
    design = np.zeros(len(counts))
    if not support.size:
        return design
    shares = shares[support] / shares[support].sum()
    items = np.ceil(np.round((total - len(support) / 2) * shares, DECIMALS))
    for _ in range(int(total - items.sum())):
        items[np.argmin(items / shares)] += 1
    for _ in range(int(items.sum() - total)):
        from_the_end = np.argmax(((items - 1) / shares)[::-1])  # of tied points, the last gives up an item
        items[len(items) - 1 - from_the_end] -= 1
    design[support] = items
    return design


def allowed_rounding(region: Region, counts: Array, deadline: Deadline | None = None) -> Array | None:
    """Efficient rounding where the constraints allow it, else a close design that they do; None if none.

    If HiGHS does not find a close design quickly, one with evenly spread visits serves.
    """
    design = _plain_rounding(region, counts)
    if region.allows(design[None], True)[0]:
        return design
    spread = functools.partial(spread_design, region, counts)
    return nearest(region, counts, whole=True, deadline=deadline, fallback=spread)


def direct_designs(region: Region, counts: Array) -> Array:
    """The allowed designs (rows) that need no solver: one with spread visits, then the rounded `counts`."""
    spread = spread_design(region, counts)
    rounding = _plain_rounding(region, counts)
    designs = np.array([rounding] if spread is None or (spread == rounding).all() else [spread, rounding])
    return np.asarray(designs[region.allows(designs, True)])


def _plain_rounding(region: Region, counts: Array) -> Array:
    """Efficient rounding to whole steps of items. It heeds no other constraint."""
    takes_items = np.arange(len(counts)) >= region.totals  # a total only adds up other points
    # The first row fixes the number of items if it is an equation on their plain sum.
    total_is_fixed = region.equal[0, 0] and np.isin(region.rows[0, 0], (0, 1)).all()
    total = region.limits[0, 0] if total_is_fixed else counts[takes_items].sum()
    step = region.step[0, takes_items].max()
    whole_steps = int(total / step + 10.0**-DECIMALS)
    weights = counts if counts.any() else np.ones(len(counts))
    return region.tied(step * efficient_rounding(takes_items * weights, whole_steps))


def visit_roundings(region: Region, counts: Array) -> Array:
    """Designs near `counts` that differ in their visits, for a bank whose visits have a price.

    An exchange moves one kind of item, which seldom opens or closes a visit. So for each set of visits, items
    are handed out in turn while they break no limit. The designs (rows) need not be allowed.
    """
    totals = region.totals
    if not (totals and region.visits[0].any() and counts[totals:].sum() < _MOST_ITEMS):
        return np.empty((0, len(counts)))
    visit_sets = _visit_sets(counts[:totals])
    visit_of_point = region.members[0].argmax(axis=0)
    # The last rows only tie each total to its members, which the loop does by itself.
    item_costs = region.rows[0, :-totals]
    visit_costs = region.visits[0, :-totals, :totals]
    limits = (region.limits[0] + region.slack[0])[:-totals]

    room = limits - visit_sets @ visit_costs.T  # (sets, rows)
    designs = np.zeros((len(visit_sets), len(counts)))
    for point in _item_queue(region, counts, visit_of_point).tolist():
        visit = visit_of_point[point]
        cost = item_costs[:, point]
        fits = visit_sets[:, visit] & (designs[:, visit] + 1 <= region.reach[0, visit])
        fits &= (room >= cost)[:, cost > 0].all(axis=1)
        room -= fits[:, None] * cost
        designs[:, [visit, point]] += fits[:, None]
    return designs


def _visit_sets(visit_counts: Array) -> Array:
    """The sets of visits to try, as rows of truth values.

    They are every set of the few busiest visits except the empty one, and then the k busiest visits for each
    larger k.
    """
    visits = len(visit_counts)
    busiest_first = np.argsort(-visit_counts, kind="stable")
    few = min(visits, _BUSIEST_VISITS)
    subsets = list(itertools.product((False, True), repeat=few))[1:]
    small_sets = np.pad(subsets, [(0, 0), (0, visits - few)])
    large_sets = np.tri(visits, dtype=bool)[few:]
    return np.vstack([small_sets, large_sets])[:, np.argsort(busiest_first)]


def _item_queue(region: Region, counts: Array, visit_of_point: Array) -> Array:
    """The order in which items are handed out: a list of points, each once for every item that it may get."""
    totals = region.totals
    copies = np.minimum(np.ceil(_SURPLUS * counts), region.reach[0] // 1)[totals:]
    points = totals + np.repeat(np.arange(len(copies)), copies.astype(int))
    # Within a visit, the points take turns in proportion to their counts.
    place_at_point = np.concatenate([np.arange(number) for number in copies])
    turn_in_visit = (place_at_point + 1 / 2) / counts[points]
    points = points[np.lexsort((turn_in_visit, visit_of_point[points]))]
    # Each visit gets its first item before any gets a second, and then they fill up in proportion.
    visits = visit_of_point[points]
    place_in_visit = np.arange(len(points)) - np.searchsorted(visits, visits)
    turn = place_in_visit / counts[visits]
    return points[np.argsort(turn, kind="stable")[: _SURPLUS * _MOST_ITEMS]]
