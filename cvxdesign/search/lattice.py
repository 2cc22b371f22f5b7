"""Boxes of whole-number designs, and the points that may be swapped without changing a problem."""

from __future__ import annotations

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..support.checks import Array

#: How often each box is tightened. The exact check of a proof does the same, so it finds no larger box.
PASSES = 2
#: This share of a row's terms keeps rounding from cutting off a design that exact arithmetic would keep.
_ALLOWANCE = 1e-13


def one_sided(region: Region) -> tuple[Array, Array, Array]:
    """A single problem's rows, visit costs and limits (slack included), with each equation as two rows."""
    rows, visits, limits, slack, equal = (part[0] for part in region[3:8])
    return (
        np.vstack([rows, 0 - rows[equal]]),
        np.vstack([visits, visits[equal]]),
        np.concatenate([limits + slack, (slack - limits)[equal]]),
    )


def snap(region: Region, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Move the ends of boxes inwards, to counts that are allowed."""
    lower = np.ceil(lower / region.step) * region.step
    upper = np.floor(upper / region.step) * region.step
    lower = np.where(lower > 0, np.maximum(lower, region.least), 0)
    return lower, np.where(upper < region.least, np.minimum(upper, 0), upper)


def tighten(region: Region, classes: list[Array], lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Shrink boxes to what the rows and the order within each class allow, and say which are empty."""
    lower, upper = snap(region, lower, upper)
    empty = np.zeros(len(lower), dtype=bool)
    rows, costs, limits = one_sided(region)
    paid = ~rows.any(axis=1) & costs.any(axis=1)  # rows on visits alone, of which a MinGap has many
    runs = _disjoint_runs(rows[~paid], costs[~paid], limits[~paid])
    for _ in range(PASSES):
        left_over = limits[paid] * (1 + _ALLOWANCE) - (lower > 0) @ costs[paid].T
        unvisited = lower == 0
        for points in classes:
            upper[:, points] = np.minimum.accumulate(upper[:, points], axis=1)
            lower[:, points[::-1]] = np.maximum.accumulate(lower[:, points[::-1]], axis=1)
        for row, visits, limit, own in runs:
            least = np.where(row > 0, lower, upper) * row + visits * (lower > 0)
            left = limit - least @ own.T + _ALLOWANCE * (np.abs(limit) + np.abs(least) @ own.T)
            empty |= (left < 0).any(axis=1)
            left = left @ own
            spend = left - visits * (lower == 0)
            high = np.where(row > 0, lower + np.maximum(spend, 0) / row, upper)
            high = np.where((spend < 0) & (row >= 0), lower, high)
            low = np.where(row < 0, upper + left / row, lower)
            lower, upper = snap(region, np.maximum(lower, low), np.minimum(upper, high))
        if paid.any():
            empty |= (left_over < 0).any(axis=1)
            upper = np.where(
                unvisited & (costs[paid] > left_over[:, :, None]).any(axis=1), np.minimum(upper, 0), upper
            )
    empty |= (lower == upper).all(axis=1) & ~region.allows(lower, True)
    return lower, upper, empty | (lower > upper).any(axis=1)


def _disjoint_runs(rows: Array, costs: Array, limits: Array) -> list[tuple[Array, Array, Array, Array]]:
    """Rows in a run that share no point, as those of a stock do, act at once as they would in turn.

    Each run is the sum of its rows and of their visit costs, their limits, and each one's points.
    """
    own = (rows != 0) | (costs != 0)
    starts = []
    taken = np.ones(rows.shape[1], dtype=bool)
    for index, points in enumerate(own):
        if not index or (taken & points).any():
            starts.append(index)
            taken[:] = False
        taken |= points
    runs = map(slice, starts, [*starts[1:], len(rows)])
    return [(rows[run].sum(axis=0), costs[run].sum(axis=0), limits[run], 1.0 * own[run]) for run in runs]


def symmetry_classes(program: Program, region: Region) -> list[Array]:
    """Sets of points whose counts can be permuted freely, so that they may be taken in falling order.

    The points must agree exactly in variances and constraints. Their regressors must agree too, or else
    each point's mean must be a parameter and a target of its own.
    """
    blocks = program.blocks
    count = program.points
    by_point = [np.moveaxis(array, 3, 0) for array in (blocks.precision, blocks.nugget, blocks.factor)]
    by_point += [array.T for array in (region.lower, region.reach, region.rows, region.visits)]
    identity = np.eye(count)
    targets = program.targets
    own_means = (
        blocks.regressors.shape[-1] == targets.shape[-1] == count
        and (blocks.regressors == identity).all()
        and (targets == targets[..., :1, :1] * identity).all()
    )
    if not own_means:
        by_point.append(np.moveaxis(blocks.regressors, 3, 0))
    features = np.hstack([array.reshape(count, -1) for array in by_point]) + 0.0
    found: dict[bytes, list[int]] = {}
    for point, row in enumerate(features):
        found.setdefault(row.tobytes(), []).append(point)
    return [np.array(points) for points in found.values() if len(points) > 1]
