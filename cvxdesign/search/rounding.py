"""Whole numbers near fractional ones, mostly by efficient rounding (Pukelsheim and Rieder, 1992)."""

from __future__ import annotations

import itertools

import numpy as np

from ..arrays.feasibility import nearest
from ..arrays.region import Region
from ..support.checks import Array
from ..support.clock import Deadline

#: Numbers of items are good to this many decimals, and shares to one more. The rest is a solver's noise.
DECIMALS = 9
#: `visit_roundings` tries every set of so many of the busiest visits, and hands out at most so many items.
_BUSIEST, _MOST_ITEMS = 7, 1_000


def efficient_rounding(counts: Array, total: int) -> Array:
    """Whole numbers that add up to `total`. Ties go to the earlier point, whatever the rounding errors."""
    weights = np.round(counts / counts.sum(), DECIMALS + 1)
    support = np.sort(np.argsort(-weights, kind="stable")[: min(total, np.count_nonzero(weights))])
    result = np.zeros(len(counts))
    if not support.size:
        return result
    weights = weights[support] / weights[support].sum()
    items = np.ceil(np.round((total - len(support) / 2) * weights, DECIMALS))
    for _ in range(int(total - items.sum())):
        items[np.argmin(items / weights)] += 1
    for _ in range(int(items.sum() - total)):
        items[len(items) - 1 - np.argmax(((items - 1) / weights)[::-1])] -= 1
    result[support] = items
    return result


def allowed_rounding(region: Region, counts: Array, deadline: Deadline | None = None) -> Array | None:
    """Efficient rounding where the constraints allow it, else a close design that they do; None if none."""
    own = np.arange(len(counts)) >= region.totals
    fixed = region.equal[0, 0] and np.isin(region.rows[0, 0], (0, 1)).all()  # and not a weighted sum
    step = region.step[0, own].max()
    total = region.limits[0, 0] if fixed else counts[own].sum()
    blocks = int(total / step + 10.0**-DECIMALS)
    design = region.tied(step * efficient_rounding(own * (counts + (not counts.any())), blocks))
    return design if region.allows(design[None], True)[0] else nearest(region, counts, True, deadline)


def visit_roundings(region: Region, counts: Array) -> Array:
    """Designs near `counts` that differ in their visits, for a bank whose visits have a price.

    An exchange moves one kind of item, which seldom opens or closes a visit. So for each set of visits, items
    are handed out in turn while they break no limit. The designs need not be allowed.
    """
    T = region.totals
    (rows, visits, limits, slack) = (part[0] for part in region[3:7])
    if not (T and visits.any() and counts[T:].sum() < _MOST_ITEMS):
        return np.empty((0, len(counts)))
    busiest = np.argsort(-counts[:T], kind="stable")
    few = min(T, _BUSIEST)
    sets = np.pad(list(itertools.product((False, True), repeat=few))[1:], [(0, 0), (0, T - few)])
    sets = np.vstack([sets, np.tri(T, dtype=bool)[few:]])[:, np.argsort(busiest)]
    own = np.minimum(np.ceil(2 * counts), region.reach[0] // 1)[T:]
    when = region.members[0].argmax(axis=0)
    points = T + np.repeat(np.arange(len(own)), own.astype(int))
    turns = (np.concatenate([np.arange(each) for each in own]) + 1 / 2) / counts[points]
    points = points[np.lexsort((turns, when[points]))]
    # Each visit gets its first item before any gets a second, and then they fill up in proportion.
    turns = (np.arange(len(points)) - np.searchsorted(when[points], when[points])) / counts[when[points]]
    room = (limits + slack)[:-T] - sets @ visits[:-T, :T].T
    designs = np.zeros((len(sets), len(counts)))
    for point in points[np.argsort(turns, kind="stable")[: 2 * _MOST_ITEMS]].tolist():
        visit = when[point]
        cost = rows[:-T, point]
        fits = sets[:, visit] & (designs[:, visit] + 1 <= region.reach[0, visit])
        fits &= (room >= cost)[:, cost > 0].all(axis=1)
        room -= fits[:, None] * cost
        designs[:, [visit, point]] += fits[:, None]
    return designs
