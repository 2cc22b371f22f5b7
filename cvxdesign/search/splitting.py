"""Where to cut a box that its bound does not close.

Any cut leaves a valid proof, since the two halves together hold all designs of the box. A good one removes
the relaxation's optimum from both halves, so that both bounds rise. `rounding_splits` serves the ordinary
search, and `mixture_split` the search over paths.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays.region import Region
from ..solvers.mixture import Mixture
from ..support.checks import Array
from ..support.tolerances import TINY
from .levels import items_per_visit
from .tree import Boxes, Span, Split

# These were found by trial. They change the speed of a search, and never what a bound proves.
#: The relaxation leaves a visit undecided if its count is this far from both zero and its upper end.
_UNDECIDED_COUNT = 1e-6
#: A visit has a price if the multipliers charge more than this for it.
_LEAST_PRICE = 1e-7
#: A total settles several members at once, so it is split as if it were this many times as stiff as they are.
_TOTAL_STIFFNESS = 4
#: In the choice of a split, this much is rounding, or only breaks ties.
_SLIGHT = 1e-9
#: A schedule is a real part of a mixture if its share is above this.
REAL_SHARE = 1e-3


def rounding_splits(region: Region, boxes: Boxes, stiffness: Array, multipliers: Array) -> list[Split | None]:
    """Where to split each box: at the count whose rounding the bound misses most. None for one design.

    If a count x lies between the allowed counts a and b, rounding it costs in proportion to
    stiffness·(x − a)·(b − x), where the stiffness is the loss's second derivative in that count. An undecided
    visit with a price comes before all of those, and is split into no items and some.
    """
    counts = boxes.counts
    step = region.step
    free = boxes.upper > boxes.lower
    below = np.floor(counts / step + _SLIGHT) * step
    above = np.maximum(below + step, region.least)
    below = np.where(below < region.least, 0, below)
    fractionality = np.maximum(counts - below, 0) * (above - counts)
    if region.totals:
        stiffness = _with_stiff_totals(region, counts, stiffness)
    stiffness = stiffness + _SLIGHT * stiffness.max(axis=1, keepdims=True)
    # Failing a fractional count, the slight term splits the point that has the most items.
    rounding_costs = stiffness * (fractionality + _SLIGHT * counts) + TINY
    rounding_costs = np.where(free, np.nan_to_num(rounding_costs), -1)

    undecided = (boxes.lower == 0) & free
    undecided &= (counts > _UNDECIDED_COUNT) & (counts < boxes.upper - _UNDECIDED_COUNT)
    undecided &= multipliers @ region.visits[0] > _LEAST_PRICE
    at_a_visit = undecided.any(axis=1, keepdims=True)

    scores = np.where(at_a_visit, counts * undecided, rounding_costs)  # of the visits, the busiest wins
    points = scores.argmax(axis=1)
    cut_by_point = np.where(at_a_visit, 0, np.clip(below, boxes.lower, boxes.upper - 1))
    cuts = cut_by_point[np.arange(len(points)), points]
    free_counts = free.sum(axis=1).tolist()
    return [
        Split(point, int(cut)) if splittable else None
        for point, cut, splittable in zip(points.tolist(), cuts.tolist(), free_counts, strict=True)
    ]


def _with_stiff_totals(region: Region, counts: Array, stiffness: Array) -> Array:
    """The loss does not depend on a visit's total, so that takes its stiffness from its members' mean."""
    totals = region.totals
    summed_over_items = (stiffness * counts) @ region.members[0].T
    of_totals = _TOTAL_STIFFNESS * summed_over_items / (counts[:, :totals] + TINY)
    return np.hstack([of_totals, stiffness[:, totals:]])


def mixture_split(region: Region, lower: Array, upper: Array, mixture: Mixture) -> Split | Span | None:
    """Where the mixture's schedules differ most; failing that, wherever the box is still wide.

    It is None for a box of one design.
    """
    span = _disputed_span(mixture, len(upper))
    if span is not None:
        return span

    # The mixture is one schedule. First its visits are settled, one by one.
    flows = np.zeros(len(upper))
    flows[mixture.support] = mixture.flows
    visited = flows > 1 / 2
    undecided = (lower == 0) & (upper > 0)
    if (undecided & visited).any():
        return Split(int((undecided * flows).argmax()), 0)
    if not (upper > lower).any():
        return None

    # Then comes the count that is furthest from a whole step. Ties go to a visit that is settled.
    step = region.step[0]
    counts = np.zeros(len(upper))
    counts[mixture.support] = items_per_visit(mixture)
    steps = np.nan_to_num(counts / step)
    fraction = np.abs(steps - np.rint(steps)) * visited
    point = int(np.where(upper > lower, fraction + TINY * ~undecided, -1).argmax())
    rounded_down = math.floor(steps[point]) * step[point]
    return Split(point, int(np.clip(rounded_down, lower[point], upper[point] - 1)))


def _disputed_span(mixture: Mixture, point_count: int) -> Span | None:
    """A run of points that about half of the mixture visits, with much room to the visits outside it.

    With little room, the half without a visit in the run would only move that visit next door, and its bound
    would hardly rise. It is None if the mixture has only one real schedule.
    """
    real = mixture.shares > REAL_SHARE
    if real.sum() < 2:
        return None
    schedules = mixture.schedules[real]
    shares = mixture.shares[real] / mixture.shares[real].sum()
    used = np.flatnonzero(schedules.any(axis=0))

    # The entry [a, b] of the square arrays is about the run from used[a] to used[b].
    visits_before = np.cumsum(np.pad(schedules[:, used], [(0, 0), (1, 0)]), axis=1)
    visits_the_run = visits_before[:, None, 1:] > visits_before[:, :-1, None]  # (schedules, a, b)
    visiting_share = np.tensordot(shares, visits_the_run, 1)
    disagreement = np.triu(np.minimum(visiting_share, 1 - visiting_share))
    edges = np.concatenate([[-point_count], used, [2 * point_count]])  # there is ample room at both ends
    distances = np.diff(edges)
    room = np.minimum.outer(distances[:-1], distances[1:])
    score = disagreement * np.sqrt(room)
    first, last = np.unravel_index(score.argmax(), score.shape)

    # The span reaches halfway to the used points on either side.
    midpoints = np.clip((edges[:-1] + edges[1:]) // 2, -1, point_count - 1)
    return Span(int(midpoints[first]) + 1, int(midpoints[last + 1]))
