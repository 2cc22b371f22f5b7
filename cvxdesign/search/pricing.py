"""Newton's method for a large item bank: on a few of its points, with the others priced.

A design has a count for each of J *points*. Under a bank, a point is one kind of item at one time, and the
first `region.totals` points only add up each time's items. The `region` holds the allowed designs: each count
lies between `lower` and `reach`, and linear `rows` limit them together. Arrays have a first axis for N
problems that are solved at once.

A step costs the cube of the points, and an optimum uses few of them. So the method runs on a subset. At that
subset's optimum, the loss's gradient says what an item at any other point would gain, and the rows'
multipliers say what it would cost. Points that gain more than they cost join the subset. Only speed depends
on this: a bound is always taken over all the points.

A subset is an array of J truth values, and is common to all N problems. A *gap* is a distance from the
optimum in the log of the loss. The method must start inside the region, so a good design is moved inwards
by a share equal to its gap, which spoils it by about as much again.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays.loss import information
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import majorant, slopes_at, witness
from ..certificate.whole import relaxed
from ..solvers.newton import Iterate, minimise
from ..solvers.objectives import Duals, LinearObjective, Objective, objective_of
from ..support.checks import Array
from ..support.clock import UNTIMED, StepTimer

# These were found by trial.
#: Up to this many points, all take part from the start.
_FEW_POINTS = 200
#: If points are still missing after this many rounds, the method starts again on all points.
_MOST_ROUNDS = 20
#: At most this many points join the subset in one round.
_JOINING = 80
#: The first subset has this many of the best points of each visit.
_FIRST_PER_VISIT = 8
#: The first subset has this many of the best points overall. A subset that is cut back keeps its points with
#: items, and as many of the next best.
_SPARE = 160
#: The first subset is solved to this gap, and a later one is taken to start at least this far off.
_ROUGH_GAP = 1e-3
#: A later subset is taken to start at most this far from its optimum.
_FAR_GAP = 0.2
#: A point has items if its count is above this share of the largest.
_USED_SHARE = 1e-3


def relaxed_optimum(
    program: Program | Array,
    region: Region,
    start: Array,
    gap: float,
    tolerance: float,
    enough: Callable[[Array, Array], Array] | None = None,
    near: Array | None = None,
    timer: StepTimer = UNTIMED,
) -> Iterate:
    """Minimise a program's loss over the fractional designs, or maximise a linear gain with these slopes.

    As in `minimise`, `start` is thought to be about `gap` from the optimum, and the method stops at the gap
    `tolerance`, or earlier where `enough(value, gap)` or the `timer` says so. If `near` is given, the
    points at which those designs have items are the first subset.
    """
    point_count = start.shape[1]
    if not region.totals or point_count <= _FEW_POINTS:
        return minimise(_objective(program), region, start, gap, tolerance, enough, timer)
    # The visits' totals, and the points that must have items, are in every subset.
    required: Array = (region.lower > 0).any(axis=0) | (np.arange(point_count) < region.totals)
    steps: Array | int = 0
    if near is None:
        subset = required | _first_subset(region, _gains(program, start, Duals()))
        iterate = _minimise_on(program, region, subset, start, gap, max(_ROUGH_GAP, tolerance), enough, timer)
        if timer.out_of_time():
            return iterate
        subset = _cut_back(region, iterate)
        steps = iterate.steps
        gap = _FAR_GAP
        start = iterate.counts + gap * (start - iterate.counts)
    else:
        subset = near.max(axis=0) > 0

    for _ in range(_MOST_ROUNDS):
        subset = subset | required
        iterate = _minimise_on(program, region, subset, start, gap, tolerance, enough, timer)
        steps = steps + iterate.steps
        gains_outside = np.where(subset, 0, _net_gains(region, iterate))
        missed = np.maximum(gains_outside, 0).sum(axis=1)
        if (missed <= np.maximum(iterate.gap, tolerance)).all() or timer.out_of_time():
            counts = iterate.counts
            if enough is not None:  # a box of a search hands its subset on to its halves through its counts
                counts = counts * (required | _cut_back(region, iterate))
            return iterate._replace(counts=counts, steps=steps)
        if not np.isfinite(missed).all():
            break
        subset = subset | _best_points(np.where(subset, -np.inf, gains_outside.max(axis=0)), _JOINING)
        gap = float(np.clip(missed.max(), _ROUGH_GAP, _FAR_GAP))
        start = iterate.counts + gap * (region.centre() - iterate.counts)

    start = np.broadcast_to(region.centre(), start.shape)
    return minimise(_objective(program), region, start, 1.0, tolerance, enough, timer)


def rough_optimum(program: Program, region: Region, timer: StepTimer = UNTIMED) -> Array:
    """About the fractional optimum, with the visits that every design has paid for. It starts a search."""
    convex = relaxed(region, region.lower, region.reach)
    centre = convex.centre()
    if timer.out_of_time():
        return centre[0]
    counts = relaxed_optimum(program, convex, centre, gap=1.0, tolerance=_ROUGH_GAP, timer=timer).counts[0]
    return counts if np.isfinite(counts).all() else region.centre()[0]


def _objective(program: Program | Array, points: Array | None = None) -> Objective:
    """What Newton's method minimises, on these points or on all."""
    if isinstance(program, np.ndarray):
        return LinearObjective(program if points is None else program[:, points])
    return objective_of(program if points is None else program.at_points(points))


def _gains(program: Program | Array, counts: Array, duals: Duals) -> Array:
    """How fast items at each point lower the objective, (N, J)."""
    if isinstance(program, np.ndarray):
        return program
    proposed = witness(program, information(program, counts, regular=True), duals.shares, duals.roots)
    return slopes_at(program, majorant(program, proposed), counts, counts)


def _net_gains(region: Region, iterate: Iterate) -> Array:
    """What each point would gain beyond its price, if it got all the items that it may, (N, J)."""
    return np.where(region.reach > 0, -iterate.reduced * (region.reach - region.lower), -np.inf)


def _best_points(gains: Array, count: int) -> Array:
    """The subset of the `count` points with the highest gains. A gain of −∞ rules a point out."""
    best = np.zeros(len(gains), dtype=bool)
    best[np.argsort(-gains, kind="stable")[:count]] = True
    return best & (gains > -np.inf)


def _first_subset(region: Region, gains: Array) -> Array:
    """The best points overall, each row's best point so that the rows can be met, and each visit's best."""
    gain = np.where(region.reach > 0, gains, -np.inf).max(axis=0)
    subset = _best_points(gain, _SPARE)
    best_of_each_row = np.where(region.rows.any(axis=0), gain, -np.inf).argmax(axis=1)
    subset[best_of_each_row] = True
    for members in region.members[0]:
        subset |= _best_points(np.where(members, gain, -np.inf), _FIRST_PER_VISIT)
    return subset


def _cut_back(region: Region, iterate: Iterate) -> Array:
    """The subset of the points with items, and of the most promising others."""
    largest = iterate.counts[:, region.totals :].max()
    used = (iterate.counts > _USED_SHARE * largest).any(axis=0)
    gains_of_unused = np.where(used, -np.inf, _net_gains(region, iterate).max(axis=0))
    return used | _best_points(gains_of_unused, _SPARE)


def _minimise_on(
    program: Program | Array,
    region: Region,
    subset: Array,
    start: Array,
    gap: float,
    tolerance: float,
    enough: Callable[[Array, Array], Array] | None,
    timer: StepTimer,
) -> Iterate:
    """Newton's method on a subset of the points. The iterate covers all points, and prices the others."""
    points = np.flatnonzero(subset)
    small_region, kept_rows = _with_breakable_rows(region.at_points(points))
    objective = _objective(program, points)
    small = minimise(objective, small_region, start[:, points], gap, tolerance, enough, timer)
    anchor = _with_zeros(small.anchor, subset)
    multipliers = _with_zeros(small.multipliers, kept_rows)
    prices = np.einsum("...m,...mj->...j", multipliers, region.rows)
    return Iterate(
        counts=_with_zeros(small.counts, subset),
        anchor=anchor,
        multipliers=multipliers,
        reduced=prices - _gains(program, anchor, small.duals),
        stiffness=_with_zeros(small.stiffness, subset),
        duals=small.duals,
        gap=small.gap,
        steps=small.steps,
    )


def _with_breakable_rows(region: Region) -> tuple[Region, Array]:
    """The region without the rows that none of its designs can break, and which rows it keeps.

    The first row always stays, since it limits the design's size.
    """
    free = (region.reach > region.lower)[:, None, :]
    has_free_count = ((region.rows != 0) & free).any(axis=(0, 2))
    broken_at_lower = (region.excess(region.lower, False) > 0).any(axis=0)
    kept = has_free_count | broken_at_lower
    kept[0] = True
    fewer_rows = region._replace(
        rows=region.rows[:, kept],
        visits=region.visits[:, kept],
        limits=region.limits[:, kept],
        slack=region.slack[:, kept],
        equal=region.equal[:, kept],
    )
    return fewer_rows, kept


def _with_zeros(values: Array, present: Array) -> Array:
    """The columns of `values` at the places where `present` holds, and zeros at the others."""
    full = np.zeros((len(values), len(present)))
    full[:, present] = values
    return full
