"""The bound over the whole-number designs in a box, lower ≤ n ≤ upper.

As in `bound.py`, no design has a loss below κ / max t. The function t(n) is a sum of one concave term per
point, so its largest value over whole numbers can be bounded point by point. At whole numbers, a concave term
lies below both of its chords from a *peak* to the neighbouring counts. That charges each count for being
rounded, which a tangent does not, and it charges visit costs exactly.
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
    fill_knapsack,
    floor_from,
    heights_at,
    majorant,
    slopes_at,
    valid_multipliers,
)

#: Above this many points the nugget stays as it is, since the SVD's time grows with their cube.
_MOST_POINTS = 500
#: Segments that add up to this little less than a whole number of steps are that number, but for rounding.
_NEARLY_WHOLE = 1e-6
#: To choose the peaks, t is followed along the step that holds the anchor, and this many on either side.
_SIDE_SEGMENTS = 2


def with_largest_nugget(program: Program) -> Program:
    """The same program, with as much of each covariance as possible in the nugget.

    The nugget is what makes the terms of t concave, so this tightens every bound. The share of each variance
    that can move there is the least eigenvalue of the random effects' correlation matrix.
    """
    blocks = program.blocks
    if blocks.factor.shape[-1] < program.points or program.points > _MOST_POINTS:
        return program
    deviations = np.sqrt(linalg.squares(blocks.factor))
    if not deviations.min() > 0:
        return program
    axes, values, _ = np.linalg.svd(blocks.factor / deviations[..., None], full_matrices=False)
    least = values[..., -1:]
    factor = deviations[..., None] * axes * np.sqrt((values - least) * (values + least))[..., None, :]
    nugget = blocks.nugget + blocks.by_block((least * deviations) ** 2)
    # The factor's last column has become zero.
    return program._replace(blocks=blocks._replace(nugget=nugget, factor=factor[..., :-1]))


def relaxed(region: Region, lower: Array, upper: Array) -> Region:
    """A convex region around the whole-number designs in each box (N, J).

    A visit that every design in the box makes is paid in full. One that is still open counts as n / upper.
    """
    rows = region.rows
    limits = region.limits
    if region.visits.any():
        visits_per_item = np.where(lower == 0, 1 / np.maximum(upper, 1), 0)
        rows = rows + region.visits * visits_per_item[:, None, :]
        limits = limits - (region.visits * (lower > 0)[:, None, :]).sum(axis=2)
    return region._replace(lower=lower, upper=upper, reach=upper, rows=rows, limits=limits)


def whole_bound(
    program: Program,
    region: Region,
    lower: Array,
    upper: Array,
    witness: Witness,
    anchor: Array,
    multipliers: Array,
) -> tuple[Bound, Array]:
    """The bound in each box, and the whole numbers (N, J) that come closest to breaking it.

    The ends `lower` and `upper` must be allowed counts. The first row's multiplier and the peaks are chosen
    here, near the fractional `anchor`. That choice decides how tight the bound is, and not whether it holds.
    """
    t = majorant(program, witness)
    step = region.step
    multipliers = valid_multipliers(region, multipliers)

    # Each term is taken as linear between these knots. The outer segments run on to the ends of the box.
    rounded_down = np.floor(anchor / step) * step
    knots = [np.maximum(rounded_down + k * step, 0) for k in range(-_SIDE_SEGMENTS, _SIDE_SEGMENTS + 2)]
    inner_knots = knots[1:-1]
    slopes = np.stack([slopes_at(program, t, *pair) for pair in itertools.pairwise(knots)], axis=1)
    ends = np.stack([lower, *(np.clip(knot, lower, upper) for knot in inner_knots), upper], axis=1)
    multipliers[:, 0], design = _best_segments(relaxed(region, lower, upper), multipliers, slopes, ends)

    least_positive = np.maximum(lower, region.least)
    peaks = np.clip(design, inner_knots[0], inner_knots[-1])
    peaks = np.clip(peaks, least_positive, np.maximum(upper, least_positive))
    box = region._replace(lower=lower, reach=upper)
    terms = largest_terms(program, t, box, multipliers, peaks)
    terms = np.where(lower == 0, np.maximum(terms, 0), terms)  # a point without items adds nothing
    bound = Bound(
        floor=floor_from(program, t, box, multipliers, terms),
        witness=witness,
        peaks=peaks,
        multipliers=multipliers,
        slopes=slopes[:, _SIDE_SEGMENTS],
    )
    return bound, design


def _best_segments(convex: Region, multipliers: Array, slopes: Array, ends: Array) -> tuple[Array, Array]:
    """Spend the first row on the steepest segments of t: its multiplier, and the design, rounded down.

    `slopes` is (N, segments, J), and `ends` has one more entry along its second axis.
    """
    first_row = convex.rows[:, 0]
    gains = slopes - np.einsum("...m,...mj->...j", multipliers, convex.rows)[:, None]
    costs = np.tile(first_row, slopes.shape[1])
    budget = convex.limits[:, 0] - (first_row * convex.lower).sum(axis=1)
    lengths = np.diff(ends, axis=1).reshape(len(ends), -1)
    multiplier, taken = fill_knapsack(
        gains.reshape(lengths.shape), costs, lengths, budget, convex.equal[0, 0]
    )
    added = taken.reshape(gains.shape).sum(axis=1)
    return multiplier, convex.lower + np.floor(added / convex.step + _NEARLY_WHOLE) * convex.step


def largest_terms(program: Program, t: Majorant, box: Region, multipliers: Array, peaks: Array) -> Array:
    """The most that each point's Lagrangian term can be if the point has items, as (N, J).

    The term lies below its two chords at the peak, so it is followed along them to both ends of the box.
    """
    least_positive = np.maximum(box.lower, box.least)
    item_costs = multipliers @ box.rows[0]
    rise_right = (slopes_at(program, t, peaks, peaks + box.step) - item_costs) * (box.reach - peaks)
    rise_left = (slopes_at(program, t, peaks, peaks - box.step) - item_costs) * (least_positive - peaks)
    at_peaks = heights_at(program, t, peaks) - item_costs * peaks - multipliers @ box.visits[0]
    return np.where(box.reach > 0, at_peaks + np.maximum(0, np.maximum(rise_left, rise_right)), 0)
