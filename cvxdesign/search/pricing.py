"""Newton's method for a large bank: on a few of its points, with the others priced.

A step costs the cube of the points, and an optimum uses few of them. So the method runs on a subset. Its
witness and multipliers then say what each other point would gain, and those that gain join the subset.
Only speed depends on this: a bound is always taken over all the points.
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
from ..solvers.objectives import LinearObjective, Objective, objective_of
from ..support.checks import Array

# These were found by trial.
#: Up to this many points, all take part from the start. So they do after this many rounds.
_FEW_POINTS, _ROUNDS = 200, 20
#: At most so many points join in a round, and at first this many of each total's.
_JOINING, _OF_TOTAL = 80, 8
#: A subset is cut back to its points with items and this many of the next best.
_SPARE = 160
#: The first subset is solved to this gap. A later one starts as far from its optimum, or up to the second.
_ROUGH_GAP, _FAR = 1e-3, 0.2
#: A point has items if its count is above this share of the largest.
_USED = 1e-3


def relaxed_optimum(
    program: Program | Array,
    region: Region,
    start: Array,
    gap: float,
    tolerance: float,
    enough: Callable[[Array, Array], Array] | None = None,
    near: Array | None = None,
) -> Iterate:
    """As `minimise`, for a program's loss or for the slopes of a linear gain.

    `near` are designs with items only at the points to begin with, if any are known.
    """
    if not region.totals or start.shape[1] <= _FEW_POINTS:
        return minimise(_objective(program), region, start, gap, tolerance, enough)
    needed: Array = (region.lower > 0).any(axis=0) | (np.arange(start.shape[1]) < region.totals)
    steps: Array | int = 0
    if near is None:
        chosen = needed | _first(region, _gains(program, start))
        found = _on(program, region, chosen, start, gap, max(_ROUGH_GAP, tolerance), enough)
        chosen = _kept(region, found)
        steps = found.steps
        gap = _FAR
        start = found.counts + gap * (start - found.counts)
    else:
        chosen = near.max(axis=0) > 0
    for _ in range(_ROUNDS):
        chosen = chosen | needed
        found = _on(program, region, chosen, start, gap, tolerance, enough)
        steps = steps + found.steps
        gains = np.where(chosen, 0, _excess(region, found))
        missed = np.maximum(gains, 0).sum(axis=1)
        if (missed <= np.maximum(found.gap, tolerance)).all():
            # A box hands its subset on to its halves through its counts.
            counts = found.counts * (needed | _kept(region, found)) if enough else found.counts
            return found._replace(counts=counts, steps=steps)
        if not np.isfinite(missed).all():
            break
        chosen = chosen | _best(np.where(chosen, -np.inf, gains.max(axis=0)), _JOINING)
        gap = float(np.clip(missed.max(), _ROUGH_GAP, _FAR))
        start = found.counts + gap * (region.centre() - found.counts)
    start = np.broadcast_to(region.centre(), start.shape)
    return minimise(_objective(program), region, start, 1.0, tolerance, enough)


def rough_optimum(program: Program, region: Region) -> Array:
    """About the fractional optimum, with the visits that every design has paid for. It starts a search."""
    convex = relaxed(region, region.lower, region.reach)
    counts = relaxed_optimum(program, convex, convex.centre(), 1.0, _ROUGH_GAP).counts[0]
    return counts if np.isfinite(counts).all() else region.centre()[0]


def _objective(program: Program | Array, points: Array | None = None) -> Objective:
    if isinstance(program, np.ndarray):
        return LinearObjective(program if points is None else program[:, points])
    return objective_of(program if points is None else program.at_points(points))


def _gains(program: Program | Array, counts: Array, *duals: Array | None) -> Array:
    """How fast each point lowers the objective."""
    if isinstance(program, np.ndarray):
        return program
    given = witness(program, information(program, counts, regular=True), *duals)
    return slopes_at(program, majorant(program, given), counts, counts)


def _excess(region: Region, found: Iterate) -> Array:
    """What each point would gain beyond its price, if it got all the items that it may."""
    return np.where(region.reach > 0, -found.reduced * (region.reach - region.lower), -np.inf)


def _best(gains: Array, count: int) -> Array:
    best = np.zeros(len(gains), dtype=bool)
    best[np.argsort(-gains, kind="stable")[:count]] = True
    return best & (gains > -np.inf)


def _first(region: Region, gains: Array) -> Array:
    """Each row's best point, so that there are enough to meet the rows, and the best of each total."""
    gain = np.where(region.reach > 0, gains, -np.inf).max(axis=0)
    chosen = _best(gain, _SPARE)
    chosen[np.where(region.rows.any(axis=0), gain, -np.inf).argmax(axis=1)] = True
    for members in region.members[0]:
        chosen |= _best(np.where(members, gain, -np.inf), _OF_TOTAL)
    return chosen


def _kept(region: Region, found: Iterate) -> Array:
    used = (found.counts > _USED * found.counts[:, region.totals :].max()).any(axis=0)
    return used | _best(np.where(used, -np.inf, _excess(region, found).max(axis=0)), _SPARE)


def _on(
    program: Program | Array,
    region: Region,
    chosen: Array,
    start: Array,
    gap: float,
    tolerance: float,
    enough: Callable[[Array, Array], Array] | None,
) -> Iterate:
    """Newton's method on these points and on the rows that they can break, as an iterate for all."""
    points = np.flatnonzero(chosen)
    few = region.at_points(points)
    free = (few.reach > few.lower)[:, None, :]
    rows = ((few.rows != 0) & free).any(axis=(0, 2)) | (few.excess(few.lower, False) > 0).any(axis=0)
    rows[0] = True
    few = few._replace(
        **{name: getattr(few, name)[:, rows] for name in ("rows", "visits", "limits", "slack", "equal")}
    )
    found = minimise(_objective(program, points), few, start[:, points], gap, tolerance, enough)

    def spread(values: Array, places: Array, size: int) -> Array:
        full = np.zeros((len(values), size))
        full[:, places] = values
        return full

    counts, anchor, stiffness = (
        spread(each, points, len(chosen)) for each in (found.counts, found.anchor, found.stiffness)
    )
    multipliers = spread(found.multipliers, rows, len(rows))
    reduced = np.einsum("...m,...mj->...j", multipliers, region.rows) - _gains(program, anchor, *found.duals)
    return Iterate(counts, anchor, multipliers, reduced, stiffness, found.duals, found.gap, found.steps)
