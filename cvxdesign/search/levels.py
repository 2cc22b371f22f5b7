"""From a mixture's witness to one for all points.

The path bound (`certificate/path.py`) needs a *level* u_j at every point j, which stands for the value of the
Markov chain there. A mixture of a few schedules says nothing about u at the points that they skip, and a
careless u there makes some other path far too long. The paths that matter move a visit a little, so u_j is
made the best for a visit at j in place of a nearby one. It must also be smooth, or two visits side by side
would gain from a jump.

Let r = X'a_j − V'l_j be the residual at j. Given u at the visits before and after j, the chain has a mean m
and a variance v at j. A visit with n items has the precision d = 1 / (σ²/n + nugget). Up to a constant, it
adds

    d |r − u|² + |u − m|² / v

to the length of a path. That is least at u = r − (r − m) / (1 + v d), where it is |r − m|² / (1/d + v).

Any u gives a true bound, so only the speed of a search depends on this file. Levels and residuals have the
shape (K, B, J, s), for scenarios, blocks, points and targets.
"""

from __future__ import annotations

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.path import Links
from ..solvers.mixture import Mixture
from ..support import linalg
from ..support.checks import Array
from ..support.tolerances import TINY

#: This many of the heaviest schedules shape u between the visits.
_SHAPING_SCHEDULES = 4
#: This many bisections find the number of items at which a further item stops paying.
_BISECTIONS = 20


def items_per_visit(mixture: Mixture) -> Array:
    """At each point of a mixture's support, the mean items among the schedules that visit it."""
    return mixture.items / np.maximum(mixture.flows, TINY)


def completed_levels(
    program: Program,
    links: Links,
    box: Region,
    mixture: Mixture,
    support_levels: Array,
    residuals: Array,
    item_costs: Array,
    trusted: Array,
) -> tuple[Array, Array]:
    """u at all points of the box, and the items that a visit there would get.

    `support_levels` is u at the mixture's support, and `item_costs` is what the multipliers charge for an
    item at each point. Only the `trusted` schedules fix u at their visits; the others have too little weight
    to make it smooth.
    """
    points = np.flatnonzero(box.reach[0])
    known_levels = np.zeros(residuals.shape)
    known_levels[..., mixture.support, :] = support_levels
    heaviest_first = np.argsort(-mixture.shares, kind="stable")
    heaviest_first = heaviest_first[trusted[heaviest_first]]
    visited = mixture.schedules[heaviest_first].max(axis=0)

    precision = program.blocks.precision[0][..., points]  # 1/σ²
    nugget = program.blocks.nugget[0][..., points]
    mean = np.zeros(residuals[..., points, :].shape)
    variance = np.zeros(precision.shape)
    shaping = heaviest_first[:_SHAPING_SCHEDULES]
    for index in shaping:
        weight = mixture.shares[index] / mixture.shares[shaping].sum()
        visits = np.flatnonzero(mixture.schedules[index])
        schedule_mean, schedule_variance = _conditional_moments(links, visits, points, known_levels)
        mean = mean + weight * schedule_mean
        variance = variance + weight * schedule_variance

    deviations = residuals[..., points, :] - mean
    gains = program.blocks.weight[0][..., None] * linalg.squares(deviations)
    items = _best_items(box, points, gains, precision, nugget + variance, item_costs[points])
    shrinkage = 1 + variance * precision * items / (1 + nugget * precision * items)  # 1 + v d
    box_levels = residuals[..., points, :] - deviations / shrinkage[..., None]

    # The mixture's own levels take over at its visits, and the correction fades between them.
    fixed = visited[points]
    corrections = (known_levels[..., points, :] - box_levels)[..., fixed, :]
    box_levels += _smooth_weights(points[fixed], points) @ corrections
    levels = np.zeros(residuals.shape)
    levels[..., points, :] = box_levels

    counts = np.maximum(box.lower, box.least)[0]
    counts[points] = items
    fixed_in_support = visited[mixture.support]
    counts[mixture.support[fixed_in_support]] = items_per_visit(mixture)[fixed_in_support]
    return levels, counts


def _best_items(
    box: Region, points: Array, gains: Array, precision: Array, variance: Array, item_costs: Array
) -> Array:
    """At each of the `points`, the items n within the box at which a further item stops paying.

    A visit adds the sum of gains / (σ²/n + variance) over scenarios and blocks. The slope of that falls with
    n, so bisection on a log scale finds where it meets an item's cost.
    """
    low = np.maximum(box.lower, box.least)[0, points]
    high = box.reach[0, points]
    if not (high > low).any():
        return high
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        slopes = gains * precision / (1 + variance * precision * middle) ** 2
        pays = slopes.sum(axis=(0, 1)) > item_costs
        low = np.where(pays, middle, low)
        high = np.where(pays, high, middle)
    return high


def _smooth_weights(knots: Array, points: Array) -> Array:
    """Each point's weights on the knots before and after it, (points, knots). They level off at the knots."""
    position = np.interp(points, knots, np.arange(len(knots)))
    linear = np.clip(1 - np.abs(position[:, None] - np.arange(len(knots))), 0, 1)
    return linear**2 * (3 - 2 * linear)


def _conditional_moments(links: Links, visits: Array, points: Array, levels: Array) -> tuple[Array, Array]:
    """The chain's mean m and variance v at each point, given u at a schedule's visits except a nearby one.

    A point may replace the visit on either side of it, and the two answers are averaged smoothly.
    """
    weights = _smooth_weights(visits, points)
    # From here on, there is one entry for each pair of a point and a visit that it may replace.
    position, replaced = np.nonzero(weights)
    point = points[position]
    neighbours = np.concatenate([[-1], visits, [-1]])  # −1 stands for no visit
    before = neighbours[replaced]
    after = neighbours[replaced + 2]
    link_in, precision_in = links.between(before, point)
    link_out, precision_out = links.between(point, np.where(after < 0, point, after))
    precision_out = precision_out * (after >= 0) * links.present[..., after]

    precision = precision_in + link_out**2 * precision_out
    variance = np.where(precision > 0, 1 / precision, 0)
    from_before = (variance * link_in * precision_in)[..., None] * levels[..., before, :]
    from_after = (variance * link_out * precision_out)[..., None] * levels[..., after, :]
    mean = from_before + from_after

    average = (np.arange(len(points))[:, None] == position) * weights[position, replaced]  # (points, pairs)
    return average @ mean, variance @ average.T
