"""From a mixture's witness to one for all points.

A mixture of a few schedules says nothing about u at the points that they skip, and a careless u there makes
some other path far too long. The paths that matter move a visit a little, so u_j is made the best for a visit
at j in place of a nearby one. It must also be smooth, or two visits side by side would gain from a jump.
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
_SHAPING = 4
#: So many halvings find the items at which a visit stops paying.
_HALVINGS = 20


def completed(
    program: Program,
    links: Links,
    box: Region,
    mixture: Mixture,
    levels: Array,
    rest: Array,
    cost: Array,
    heeded: Array,
) -> tuple[Array, Array]:
    """u at all points of the box, and the items that a visit there would get.

    `levels` is u at the mixture's support, `rest` is X'a − V'l, and `cost` is an item's. Only the
    `heeded` schedules fix u at their visits; the others have too little weight to make it smooth.
    """
    points = np.flatnonzero(box.reach[0])
    known = np.zeros(rest.shape)
    known[..., mixture.support, :] = levels
    order = np.argsort(-mixture.shares, kind="stable")
    order = order[heeded[order]]
    visited = mixture.schedules[order].max(axis=0)
    precision = program.blocks.precision[0][..., points]
    nugget = program.blocks.nugget[0][..., points]
    mean = np.zeros(rest[..., points, :].shape)
    conditional_variance = np.zeros(precision.shape)
    for index in order[:_SHAPING]:
        weight = mixture.shares[index] / mixture.shares[order[:_SHAPING]].sum()
        own = _suggested(links, np.flatnonzero(mixture.schedules[index]), points, known)
        mean = mean + weight * own[0]
        conditional_variance = conditional_variance + weight * own[1]
    apart = rest[..., points, :] - mean
    fixed = visited[points]
    low = np.maximum(box.lower, box.least)[0, points]
    high = box.reach[0, points]
    gains = program.blocks.weight[0][..., None] * linalg.squares(apart)
    for _ in range(_HALVINGS if (high > low).any() else 0):
        middle = np.sqrt(low * high)
        pays = (gains * precision / (1 + (nugget + conditional_variance) * precision * middle) ** 2).sum(
            axis=(0, 1)
        ) > cost[points]
        low = np.where(pays, middle, low)
        high = np.where(pays, high, middle)
    found = (
        rest[..., points, :]
        - apart / (1 + conditional_variance * precision * high / (1 + nugget * precision * high))[..., None]
    )
    # What the mixture itself says takes over at its visits, and fades between them.
    misses = (known[..., points, :] - found)[..., fixed, :]
    found += _blend(points[fixed], points) @ misses
    full = np.zeros(rest.shape)
    counts = np.maximum(box.lower, box.least)[0]
    full[..., points, :] = found
    counts[points] = high
    taken = visited[mixture.support]
    counts[mixture.support[taken]] = (mixture.items / np.maximum(mixture.flows, TINY))[taken]
    return full, counts


def _blend(knots: Array, points: Array) -> Array:
    """Each point's weights on the knots before and after it. They level off at the knots."""
    place = np.interp(points, knots, np.arange(len(knots)))
    near = np.clip(1 - np.abs(place[:, None] - np.arange(len(knots))), 0, 1)
    return near**2 * (3 - 2 * near)


def _suggested(links: Links, visits: Array, points: Array, levels: Array) -> tuple[Array, Array]:
    """The chain's mean and variance at each point, given u at a schedule's visits except a nearby one."""
    weights = _blend(visits, points)
    around = np.concatenate([[-1], visits, [-1]])
    point, left_out = np.nonzero(weights)
    j = points[point]
    i = around[left_out]
    l = around[left_out + 2]
    (into, pull) = links.between(i, j)
    (out, push) = links.between(j, np.where(l < 0, j, l))
    push = push * (l >= 0) * links.present[..., l]
    hold = pull + out**2 * push
    conditional_variance = np.where(hold > 0, 1 / hold, 0)
    mean = (conditional_variance * into * pull)[..., None] * levels[..., i, :] + (
        conditional_variance * out * push
    )[..., None] * levels[..., l, :]
    gather = (np.arange(len(points))[:, None] == point) * weights[point, left_out]
    return gather @ mean, conditional_variance @ gather.T
