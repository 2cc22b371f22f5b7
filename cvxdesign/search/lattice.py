"""Shrinking boxes of whole-number designs, and the points that may be swapped without changing a problem.

A saved proof lists only the cuts of its tree. The exact check rebuilds each box from them, and tightens it in
whole numbers (`checker/region.py`). A leaf's bound must hold in that box, so `tighten` must never cut off
more than the check does.

Boxes come in stacks: `lower` and `upper` have the shape (N, J). The region is that of a single problem.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..support.checks import Array

#: Each box is tightened this many times. The exact check of a proof does the same, so it finds no larger box.
_PASSES = 2
#: This share of a row's terms keeps rounding from cutting off a design that exact arithmetic would keep.
_ALLOWANCE = 1e-13


class Inequalities(NamedTuple):
    """rows·n + visits·[n > 0] ≤ limits."""

    rows: Array  # (m, J)
    visits: Array  # (m, J)
    limits: Array  # (m,)


class Tightened(NamedTuple):
    """A stack of boxes after tightening."""

    lower: Array
    upper: Array
    empty: Array  # (N,): true where the box was found to hold no allowed design


class _DisjointRows(NamedTuple):
    """Consecutive rows that share no point, as those of a stock do. At once, they act as they do in turn."""

    item_costs: Array  # (J,): each point's entry in the one row that it is in
    visit_costs: Array  # (J,)
    limits: Array  # (rows,)
    members: Array  # (rows, J): 1 for the points of each row


def one_sided(region: Region) -> Inequalities:
    """A single problem's rows, with the slack included in the limits and each equation as two rows."""
    rows = region.rows[0]
    visits = region.visits[0]
    limits = region.limits[0]
    slack = region.slack[0]
    equal = region.equal[0]
    return Inequalities(
        rows=np.vstack([rows, 0 - rows[equal]]),  # a plain minus would write −0.0 into saved files
        visits=np.vstack([visits, visits[equal]]),
        limits=np.concatenate([limits + slack, (slack - limits)[equal]]),
    )


def tighten(region: Region, classes: list[Array], lower: Array, upper: Array) -> Tightened:
    """Shrink boxes to what the rows and the falling order within each class allow."""
    lower, upper = _snap(region, lower, upper)
    empty = np.zeros(len(lower), dtype=bool)
    stated = one_sided(region)
    # Rows on visits alone, of which a MinGap has many, are applied all at once.
    on_visits = ~stated.rows.any(axis=1) & stated.visits.any(axis=1)
    visit_costs = stated.visits[on_visits]
    visit_limits = stated.limits[on_visits]
    groups = _disjoint_groups(stated.rows[~on_visits], stated.visits[~on_visits], stated.limits[~on_visits])
    for _ in range(_PASSES):
        room_for_visits = visit_limits * (1 + _ALLOWANCE) - (lower > 0) @ visit_costs.T
        unvisited = lower == 0
        for points in classes:
            upper[:, points] = np.minimum.accumulate(upper[:, points], axis=1)
            lower[:, points[::-1]] = np.maximum.accumulate(lower[:, points[::-1]], axis=1)
        for group in groups:
            tightened = _tighten_by_rows(region, group, lower, upper)
            lower = tightened.lower
            upper = tightened.upper
            empty |= tightened.empty
        if on_visits.any():
            empty |= (room_for_visits < 0).any(axis=1)
            too_costly = (visit_costs > room_for_visits[:, :, None]).any(axis=1)
            upper = np.where(unvisited & too_costly, np.minimum(upper, 0), upper)
    one_design = (lower == upper).all(axis=1)
    empty |= one_design & ~region.allows(lower, True)
    empty |= (lower > upper).any(axis=1)
    return Tightened(lower, upper, empty)


def _snap(region: Region, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Move the ends of boxes inwards, to multiples of the step that are zero or at least a visit's least."""
    lower = np.ceil(lower / region.step) * region.step
    upper = np.floor(upper / region.step) * region.step
    lower = np.where(lower > 0, np.maximum(lower, region.least), 0)
    upper = np.where(upper < region.least, np.minimum(upper, 0), upper)
    return lower, upper


def _tighten_by_rows(region: Region, group: _DisjointRows, lower: Array, upper: Array) -> Tightened:
    """Let each count use no more than its row leaves when all the other counts use the least they can."""
    costs = group.item_costs
    least_used = np.where(costs > 0, lower, upper) * costs + group.visit_costs * (lower > 0)
    size_of_terms = np.abs(group.limits) + np.abs(least_used) @ group.members.T
    room_by_row = group.limits - least_used @ group.members.T + _ALLOWANCE * size_of_terms
    empty = (room_by_row < 0).any(axis=1)

    room = room_by_row @ group.members  # for each point, that of its row
    room_for_items = room - group.visit_costs * (lower == 0)  # a point without items first pays for its visit
    highest = np.where(costs > 0, lower + np.maximum(room_for_items, 0) / costs, upper)
    highest = np.where((room_for_items < 0) & (costs >= 0), lower, highest)
    lowest = np.where(costs < 0, upper + room / costs, lower)
    lower, upper = _snap(region, np.maximum(lower, lowest), np.minimum(upper, highest))
    return Tightened(lower, upper, empty)


def _disjoint_groups(rows: Array, visits: Array, limits: Array) -> list[_DisjointRows]:
    """The rows in their order, in groups. A row that shares a point with the last group starts a new one."""
    members = (rows != 0) | (visits != 0)
    starts = []
    taken = np.zeros(rows.shape[1], dtype=bool)
    for index, points in enumerate(members):
        if index == 0 or (taken & points).any():
            starts.append(index)
            taken[:] = False
        taken |= points
    ends = [*starts[1:], len(rows)]
    return [
        _DisjointRows(
            item_costs=rows[group].sum(axis=0),
            visit_costs=visits[group].sum(axis=0),
            limits=limits[group],
            members=members[group].astype(float),
        )
        for group in map(slice, starts, ends)
    ]


def symmetry_classes(program: Program, region: Region) -> list[Array]:
    """Sets of points whose counts can be permuted freely, so that they may be taken in falling order.

    The points must agree exactly in variances and constraints. Their regressors must agree too, or else
    each point's mean must be a parameter and a target of its own.
    """
    blocks = program.blocks
    by_point = [np.moveaxis(array, 3, 0) for array in (blocks.precision, blocks.nugget, blocks.factor)]
    by_point += [array.T for array in (region.lower, region.reach, region.rows, region.visits)]
    if not _each_mean_is_a_target(program):
        by_point.append(np.moveaxis(blocks.regressors, 3, 0))
    # Adding 0.0 turns −0.0 into 0.0, so that equal numbers have equal bytes.
    features = np.hstack([array.reshape(program.points, -1) for array in by_point]) + 0.0
    classes: dict[bytes, list[int]] = {}
    for point, row in enumerate(features):
        classes.setdefault(row.tobytes(), []).append(point)
    return [np.array(points) for points in classes.values() if len(points) > 1]


def _each_mean_is_a_target(program: Program) -> bool:
    """Whether the parameters are the points' means, and the targets are all of those with equal weights."""
    regressors = program.blocks.regressors
    targets = program.targets
    if program.known.size or not regressors.shape[-1] == targets.shape[-1] == program.points:
        return False
    identity = np.eye(program.points)
    return bool((regressors == identity).all() and (targets == targets[..., :1, :1] * identity).all())
