"""The bound over the whole-number designs in a box.

t(n) is a sum of one concave term per point, so its largest value over whole numbers can be bounded
point by point. That charges each count for being rounded, which a tangent does not, and it charges
visit costs exactly.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..support import linalg
from ..support.checks import Array
from .bound import (
    Bound,
    Majorant,
    Witness,
    best_price,
    floor_from,
    heights_at,
    majorant,
    other_prices,
    slopes_at,
)

#: Above this many points the nugget stays as it is, since the SVD's time grows with their cube.
_MOST_POINTS = 500
#: Segments that add up to this little less than a whole number of steps are that number, but for rounding.
_NEARLY_WHOLE = 1e-6


def with_largest_nugget(program: Program) -> Program:
    """The same program, with as much of each covariance as possible in the nugget.

    The nugget is what makes the terms of t concave, so this tightens every bound.
    """
    blocks = program.blocks
    if blocks.factor.shape[-1] < program.points or program.points > _MOST_POINTS:
        return program
    scale = np.sqrt(linalg.squares(blocks.factor))
    if not scale.min() > 0:
        return program
    axes, values, _ = np.linalg.svd(blocks.factor / scale[..., None], full_matrices=False)
    least = values[..., -1:]
    factor = scale[..., None] * axes * np.sqrt((values - least) * (values + least))[..., None, :]
    nugget = blocks.nugget + blocks.by_block((least * scale) ** 2)
    return program._replace(blocks=blocks._replace(nugget=nugget, factor=factor[..., :-1]))


def relaxed(region: Region, lower: Array, upper: Array) -> Region:
    """A convex region around the whole-number designs in each box. An open visit counts as n / upper."""
    rows = region.rows
    limits = region.limits
    if region.visits.any():
        rows = rows + region.visits * np.where(lower == 0, 1 / np.maximum(upper, 1), 0)[:, None, :]
        limits = limits - (region.visits * (lower > 0)[:, None, :]).sum(axis=2)
    return region._replace(lower=lower, upper=upper, reach=upper, rows=rows, limits=limits)


def whole_bound(
    program: Program,
    region: Region,
    lower: Array,
    upper: Array,
    given: Witness,
    anchor: Array,
    multipliers: Array,
) -> tuple[Bound, Array]:
    """The bound in each box (with allowed ends), and the whole numbers that come closest to breaking it."""
    line = majorant(program, given)
    step = region.step
    prices = other_prices(region, multipliers)
    # Five segments per point around the anchor; the outer two run on to the ends of the box.
    base = np.floor(anchor / step) * step
    knots = [np.maximum(base + k * step, 0) for k in range(-2, 4)]
    slopes = np.stack([slopes_at(program, line, a, b) for a, b in itertools.pairwise(knots)], axis=1)
    ends = np.stack([lower, *(np.clip(knot, lower, upper) for knot in knots[1:-1]), upper], axis=1)
    prices[:, 0], design = _best_segments(relaxed(region, lower, upper), prices, slopes, ends)
    start = np.maximum(lower, region.least)
    peaks = np.clip(np.clip(design, knots[1], knots[-2]), start, np.maximum(upper, start))
    box = region._replace(lower=lower, reach=upper)
    terms = largest_terms(program, line, box, prices, peaks)
    floor = floor_from(program, line, box, prices, np.where(lower == 0, np.maximum(terms, 0), terms))
    return Bound(floor, given, peaks, prices, slopes[:, 2]), design


def _best_segments(convex: Region, prices: Array, slopes: Array, ends: Array) -> tuple[Array, Array]:
    """Spend the first row on the steepest segments of t: its multiplier, and the design, rounded down."""
    first = convex.rows[:, 0]
    lower = convex.lower
    step = convex.step
    gains = slopes - np.einsum("...m,...mj->...j", prices, convex.rows)[:, None]
    costs = np.tile(first, slopes.shape[1])
    money = convex.limits[:, 0] - (first * lower).sum(axis=1)
    lengths = np.diff(ends, axis=1).reshape(len(ends), -1)
    price, taken = best_price(gains.reshape(lengths.shape), costs, lengths, money, convex.equal[0, 0])
    return price, lower + np.floor(taken.reshape(gains.shape).sum(axis=1) / step + _NEARLY_WHOLE) * step


def largest_terms(program: Program, line: Majorant, box: Region, prices: Array, peaks: Array) -> Array:
    """Each point's Lagrangian term at most, if it has items: it lies below the chords at its peak."""
    start = np.maximum(box.lower, box.least)
    cost = prices @ box.rows[0]
    right = (slopes_at(program, line, peaks, peaks + box.step) - cost) * (box.reach - peaks)
    left = (slopes_at(program, line, peaks, peaks - box.step) - cost) * (start - peaks)
    terms = heights_at(program, line, peaks) - cost * peaks - prices @ box.visits[0]
    return np.where(box.reach > 0, terms + np.maximum(0, np.maximum(left, right)), 0)
