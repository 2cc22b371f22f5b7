"""A primal-dual interior-point method, with Mehrotra's corrector, on stacks of problems.

It minimises a convex objective over lower ≤ n ≤ upper and rows·n ≤ limits (or = limits). The start lies
between the bounds, and need not meet the rows. There are N problems, each with J counts and m rows.

This file runs the iteration: it decides when each problem is finished, and keeps its best point.
`steps.py` takes the single steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays.region import Region
from ..model import memory
from ..support import stacks
from ..support.checks import Array
from ..support.clock import UNTIMED, StepTimer
from .multipliers import without_cancelling
from .objectives import Duals, Objective
from .steps import Optimality, PrimalDual, first_point, next_point, optimality_of, set_total_multiplier

#: No problem gets more steps than this.
_MAX_STEPS = 150
#: After this many steps a problem is taken to be hard, and gets short, well-centred steps.
_CAUTIOUS_FROM = 25
#: A step counts as progress if its gap is below this share of the best so far.
_PROGRESS = 0.9
#: A problem is given up after more than this many steps without progress.
_PATIENCE = 30
#: Below this gap a problem is close to the limit of rounding, where further steps only wander.
_NEAR_ROUNDING = 1e-8
#: Such a problem is given up after more than this many steps without progress.
_PATIENCE_NEAR_ROUNDING = 3
#: If most problems finish at once, and more than this, evaluating the rest again beats a step for all.
_MANY_DONE = 200


class Iterate(NamedTuple):
    """The best point that the method reached for each problem."""

    counts: Array  # (N, J)
    anchor: Array  # (N, J): the counts at which the objective was evaluated, all above zero
    multipliers: Array  # (N, m), for the log of the loss
    reduced: Array  # (N, J), the gradient with the rows' multipliers added
    stiffness: Array  # (N, J), the Hessian's diagonal at the step before, without the nuggets' part
    duals: Duals
    gap: Array  # (N,), about the distance from the optimum in the log of the loss
    steps: Array  # (N,)


def minimise(
    objective: Objective,
    region: Region,
    start: Array,
    gap: float,
    tolerance: float,
    enough: Callable[[Array, Array], Array] | None = None,
    timer: StepTimer = UNTIMED,
) -> Iterate:
    """Run from `start`, which is thought to be about `gap` from the optimum, until the gap is `tolerance`.

    `enough(value, gap)` may stop some problems earlier. Their optimum is at least `value - gap`, and about
    `value` at most. Without it, the multipliers are also cleaned of any that cancel.

    If the `timer` cuts it short, the best points so far are returned. They may still miss the rows.
    """
    memory.require(len(start) * row_numbers(region), "Solving", "Use fewer rows of constraints, or models")
    best_so_far = _iterate(objective, region, start, gap, tolerance, enough)
    best = next(best_so_far)
    with timer.until_interrupt():
        while not timer.out_of_time() and (later := next(best_so_far, None)) is not None:
            best = later
    if enough is not None or timer.cut_short:
        return best
    multipliers, reduced = without_cancelling(region, best.counts, best.multipliers, best.reduced)
    return best._replace(multipliers=multipliers, reduced=reduced)


def _iterate(
    objective: Objective,
    region: Region,
    start: Array,
    gap: float,
    tolerance: float,
    enough: Callable[[Array, Array], Array] | None,
) -> Iterator[Iterate]:
    """The best points so far, after each evaluation and after each step, until all problems are finished."""
    point = first_point(region, start, gap)
    equal = region.equal[0]
    inequalities = np.flatnonzero(~equal)
    barrier = np.full(len(start), gap / start.shape[1])
    stiffness = np.ones(start.shape)
    last_progress = np.zeros(len(start), dtype=int)
    for steps in range(_MAX_STEPS + 1):
        anchor = np.where(point.free > 0, point.x, np.maximum(point.x, objective.ridge)) * point.size
        objective.evaluate(anchor, barrier)
        if steps == 0 and equal[0]:
            set_total_multiplier(point, objective.gradient)
        optimality = optimality_of(objective, point, equal)
        current = _unscaled(objective, point, optimality, anchor, stiffness, steps)

        # Finished problems leave the stack, so `point.problems` says which ones are still running.
        running = point.problems
        done = current.gap <= tolerance
        if enough is not None:
            done |= enough(*_bracket(objective.value, optimality))
        if steps == 0:
            best = stacks.apply(np.copy, current)
        else:
            progressed = current.gap < _PROGRESS * best.gap[running]
            last_progress[running[progressed]] = steps
            _record(best, running, current, done | (current.gap < best.gap[running]))
        patience = np.where(best.gap[running] < _NEAR_ROUNDING, _PATIENCE_NEAR_ROUNDING, _PATIENCE)
        done |= ~np.isfinite(current.gap) | (steps - last_progress[running] > patience)
        yield best
        if done.all() or steps == _MAX_STEPS:
            break

        # The objective holds its evaluation for the whole stack, so finished problems mostly take one more
        # step with the others, and leave after it.
        if not objective.order and done.sum() > max(_MANY_DONE, len(done) / 2):
            unfinished = np.flatnonzero(~done)
            point = stacks.select(point, unfinished)
            optimality = stacks.select(optimality, unfinished)
            objective.keep(unfinished)
            objective.evaluate(anchor[unfinished], barrier)
            done = done[unfinished]
        curvature = objective.hessian()
        stiffness = curvature.stiffness()
        point = next_point(objective, curvature, point, inequalities, optimality, steps >= _CAUTIOUS_FROM)
        if done.any():
            unfinished = np.flatnonzero(~done)
            point = stacks.select(point, unfinished)
            stiffness = stiffness[unfinished]
            objective.keep(unfinished)
        yield best


def row_numbers(region: Region) -> int:
    """How many floats the rows add to one problem's steps: their part of the system, and its copies."""
    _, rows, points = region.rows.shape
    return 3 * rows * (rows + 3 * points)


def _bracket(value: Array, optimality: Optimality) -> tuple[Array, Array]:
    """An estimate of the optimum from above, and its distance from the Lagrangian's bound below.

    A point that overspends has too low a value, and while its multipliers are small a gap just below zero.
    It is far from the optimum all the same, so what it misses the rows by counts too.
    """
    overspends = optimality.gap < 0
    estimate = np.where(overspends, value - optimality.gap + optimality.distance, value)
    return estimate, np.where(overspends, optimality.distance, optimality.gap)


def _unscaled(
    objective: Objective,
    point: PrimalDual,
    optimality: Optimality,
    anchor: Array,
    stiffness: Array,
    steps: int,
) -> Iterate:
    """The point in the caller's units."""
    unit = np.reshape(objective.unit, (-1, 1))
    return Iterate(
        counts=point.x * point.size,
        anchor=anchor,
        multipliers=point.y / (point.row_scales * unit),
        reduced=optimality.reduced / (point.size * unit),
        stiffness=stiffness,
        duals=objective.duals,
        gap=optimality.distance,
        steps=np.full(len(anchor), steps),
    )


def _record(best: Iterate, running: Array, current: Iterate, better: Array) -> None:
    """Write the `better` of the running problems' current points into `best`, which has all problems."""
    chosen = slice(None) if better.all() else better  # a slice saves a copy
    problems = running[chosen]

    def overwrite(old: Array, new: Array) -> None:
        old[problems] = new[chosen]

    stacks.apply(overwrite, best, current)
