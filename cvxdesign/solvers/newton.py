"""A primal-dual interior-point method, with Mehrotra's corrector, on stacks of problems.

It minimises a convex objective over lower ≤ n ≤ upper and rows·n ≤ limits (or = limits). The
start lies between the bounds, and need not meet the rows.

Each inequality has a slack s and a dual z, and the optimum has s·z = 0. A step is Newton's for s·z = μ.
The predictor aims at μ = 0; how far it gets sets the μ of the corrector, which is the step that is taken.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays.region import Region
from ..model import memory
from ..support import stacks
from ..support.checks import Array
from ..support.tolerances import TINY
from .derivatives import Curvature
from .objectives import Duals, Objective
from .prices import lean
from .saddle import saddle_solver

_MAX_STEPS = 150
#: After this many steps a problem is taken to be hard, and gets short, well-centred steps.
_PATIENCE = 25
#: Progress is a gap below this share of the best so far. A problem is given up after so many steps without,
_PROGRESS, _STALLED = 0.9, 30
#: or, below this gap, after so many: close to the limit of rounding, further steps only wander.
_NEAR_ROUNDING, _WANDERING = 1e-8, 3
#: If most problems finish at once, and more than this, evaluating the rest again beats a step for all.
_MANY_DONE = 200
#: The gap says something once the scaled rows are met to this.
_ROWS_MET = 1e-7
#: A count with less than this share of the items between its bounds has no interior, and is held fixed.
_FIXED = 1e-11
#: An equation gives this much, so that equations which repeat each other leave the system regular.
_GIVE = 1e-14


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


class _Pace(NamedTuple):
    """How boldly to step. The three paces were found by trial."""

    of_gap: float  # the barrier stays above this share of the true gap, or the iterates jam at the boundary
    of_barrier: float  # and above this share of what it was
    length: float  # the share of the way to the boundary that is taken


_BOLD, _IN_CONES, _WARY = _Pace(0.002, 0.0, 0.9999), _Pace(0.1, 0.0, 0.95), _Pace(0.1, 0.2, 0.7)


class _State(NamedTuple):
    """Counts are in units of `size`, and rows have their largest entry at one."""

    place: Array  # each problem's place in the caller's stack
    size: Array  # (N, 1)
    norm: Array  # (N, m), what the rows were divided by
    lower: Array
    reach: Array
    free: Array  # (N, J): 1 for a count that can move
    rows: Array
    limits: Array
    x: Array
    y: Array  # (N, m), the rows' multipliers
    slack: Array  # (N, c), of the lower bounds, the upper bounds if there are any, and the inequality rows
    dual: Array  # (N, c)
    live: Array  # (N, c): 1 for a pair of slack and dual that counts


class _Standing(NamedTuple):
    """How far a state is from the optimum."""

    reduced: Array  # (N, J), the Lagrangian's gradient
    room: Array  # (N, m), what the rows leave
    gap: Array  # (N,), the duality gap: infinite where rows are missed, unless it is negative
    distance: Array  # (N,), the size of that gap plus the worst miss of a row


class _Direction(NamedTuple):
    """A change of the state, and the inverses of the longest steps that keep slacks and duals positive."""

    x: Array
    y: Array
    slack: Array
    dual: Array
    primal: Array
    other: Array


def minimise(
    objective: Objective,
    region: Region,
    start: Array,
    gap: float,
    tolerance: float,
    enough: Callable[[Array, Array], Array] | None = None,
) -> Iterate:
    """Run from `start`, which is thought to be about `gap` from the optimum, until the gap is `tolerance`.

    `enough(value, gap)` may stop some problems earlier. Their optimum is at least `value - gap`, and about
    `value` at most.
    """
    memory.require(len(start) * row_numbers(region), "Solving", "Use fewer rows of constraints, or models")
    state = _begin(region, start, gap)
    equal = region.equal[0]
    inequal = np.flatnonzero(~equal)
    barrier = np.full(len(start), gap / start.shape[1])
    stiffness = np.ones(start.shape)
    since = np.zeros(len(start), dtype=int)  # the step of the last real progress
    for steps in range(_MAX_STEPS + 1):
        anchor = np.where(state.free > 0, state.x, np.maximum(state.x, objective.ridge)) * state.size
        objective.evaluate(anchor, barrier)
        if not steps and equal[0]:
            _first_multiplier(state, objective.gradient * state.size)
        standing = _standing(objective, state, equal)
        found = _unscaled(objective, state, standing, anchor, stiffness, steps)
        done = found.gap <= tolerance
        index = state.place
        if enough is not None:
            done |= enough(*_bracket(objective.value, standing))
        if not steps:
            best = stacks.apply(np.copy, found)
        else:
            since[index[found.gap < _PROGRESS * best.gap[index]]] = steps
            _record(best, index, found, done | (found.gap < best.gap[index]))
        patience = np.where(best.gap[index] < _NEAR_ROUNDING, _WANDERING, _STALLED)
        done |= ~np.isfinite(found.gap) | (steps - since[index] > patience)
        if done.all() or steps == _MAX_STEPS:
            break
        if not objective.order and done.sum() > max(_MANY_DONE, len(done) / 2):
            going = np.flatnonzero(~done)
            state = stacks.select(state, going)
            standing = stacks.select(standing, going)
            objective.keep(going)
            objective.evaluate(anchor[going], barrier)
            done = done[going]
        curvature = objective.hessian()
        stiffness = curvature.stiffness()
        state = _step(objective, curvature, state, inequal, standing, steps >= _PATIENCE)
        if done.any():
            going = np.flatnonzero(~done)
            state = stacks.select(state, going)
            stiffness = stiffness[going]
            objective.keep(going)
    if enough is not None:
        return best
    multipliers, reduced = lean(region, best.counts, best.multipliers, best.reduced)
    return best._replace(multipliers=multipliers, reduced=reduced)


def _bracket(value: Array, standing: _Standing) -> tuple[Array, Array]:
    """An estimate of the optimum from above, and its distance from the Lagrangian's bound below.

    A point that overspends has too low a value, and while its multipliers are small a gap just below zero.
    It is far from the optimum all the same, so what it misses the rows by counts too.
    """
    over = standing.gap < 0
    gap = np.where(over, standing.distance, standing.gap)
    return np.where(over, value - standing.gap + standing.distance, value), gap


def row_numbers(region: Region) -> int:
    """How many floats the rows add to one problem's steps: their part of the system, and its copies."""
    _, rows, points = region.rows.shape
    return 3 * rows * (rows + 3 * points)


def _unscaled(
    objective: Objective, state: _State, standing: _Standing, anchor: Array, stiffness: Array, steps: int
) -> Iterate:
    """The state in the caller's units."""
    size = state.size
    unit = np.reshape(objective.unit, (-1, 1))
    taken = np.full(len(anchor), steps)
    prices = state.y / (state.norm * unit)
    reduced = standing.reduced / (size * unit)
    return Iterate(
        state.x * size, anchor, prices, reduced, stiffness, objective.duals, standing.distance, taken
    )


def _record(best: Iterate, index: Array, found: Iterate, better: Array) -> None:
    """Write the better points into `best`."""
    chosen = slice(None) if better.all() else better
    places = index[chosen]
    stacks.apply(lambda old, new: old.__setitem__(places, new[chosen]), best, found)


def _begin(region: Region, start: Array, gap: float) -> _State:
    """Scale the problems, and start each pair at s·z = gap / points."""
    count, points = start.shape
    size = np.maximum(start.sum(axis=1, keepdims=True), 1e-100)
    lower = region.lower / size
    reach = region.reach / size
    x = start / size
    free = (reach - lower > _FIXED).astype(float)
    x = np.where(free > 0, x, lower)
    norm = np.abs(region.rows).max(axis=2) * size
    norm = np.where(norm > 0, norm, np.maximum(np.abs(region.limits), 1))
    rows = region.rows * (size / norm)[:, :, None]
    limits = region.limits / norm
    slack = [x - lower]
    live = [free]
    capped = region.upper <= region.reach
    if capped.any():
        slack.append(reach - x)
        live.append(free * capped)
    inequal = ~region.equal[0]
    room = (limits - np.einsum("nmj,nj->nm", rows, x))[:, inequal]
    slack.append(np.maximum(np.abs(room), 0.1 * gap / points))
    live.append(np.ones_like(room))
    alive = np.concatenate(live, axis=1)
    slacks = np.where(alive > 0, np.concatenate(slack, axis=1), 1.0)
    dual = alive * (gap / points) / slacks
    y = np.zeros_like(limits)
    y[:, inequal] = dual[:, dual.shape[1] - room.shape[1] :]
    return _State(np.arange(count), size, norm, lower, reach, free, rows, limits, x, y, slacks, dual, alive)


def _first_multiplier(state: _State, gradient: Array) -> None:
    """Start the total's multiplier at the mean gain, where the equivalence theorem puts it."""
    weight = state.free * (state.x - state.lower)
    state.y[:, 0] = -(weight * gradient).sum(axis=1) / ((weight * state.rows[:, 0]).sum(axis=1) + TINY)


def _standing(objective: Objective, state: _State, equal: Array) -> _Standing:
    """The duality gap is how far the Lagrangian's tangent falls below the value, between the bounds."""
    reduced = objective.gradient * state.size + np.einsum("nm,nmj->nj", state.y, state.rows)
    room = state.limits - np.einsum("nmj,nj->nm", state.rows, state.x)
    way = state.x - np.where(reduced > 0, state.lower, state.reach)
    gap = np.einsum("nj,nj->n", reduced * state.free, way) + np.einsum("nm,nm->n", state.y, room)
    gap = (gap + objective.excess) / objective.unit
    missed = np.where(equal, np.abs(room), -room).max(axis=1)
    distance = np.abs(gap) + np.maximum(missed, 0)
    return _Standing(reduced, room, np.where((missed < _ROWS_MET) | (gap < 0), gap, np.inf), distance)


def _step(
    objective: Objective, curvature: Curvature, state: _State, inequal: Array, standing: _Standing, wary: bool
) -> _State:
    """One predictor and one corrector."""
    pace = _WARY if wary else _IN_CONES if objective.order else _BOLD
    distance = standing.distance * objective.unit
    direction = _linearised(objective, curvature, state, inequal, standing)
    predictor = direction(None, None)
    target, trust = _barrier(objective, state, predictor, pace, distance)
    # The corrector also removes the predictor's second-order error, as far as the predictor got.
    second = 0.0 if wary else predictor.slack * predictor.dual * trust[:, None]
    objective.damp(0 * trust if wary else trust)
    corrector = direction(target, state.live * (target[:, None] - second))
    # A bold step comes the closer to the boundary, the closer the optimum is.
    most = np.clip(1 - distance, _IN_CONES.length, _BOLD.length) if pace is _BOLD else pace.length
    return _advanced(objective, state, inequal, corrector, most)


def _linearised(
    objective: Objective, curvature: Curvature, state: _State, inequal: Array, standing: _Standing
) -> Callable[[Array | None, Array | None], _Direction]:
    """Newton's direction, as a function of the s·z to aim at: in the objective's cones, and in each pair."""
    slack = state.slack
    dual = state.dual
    live = state.live
    size = state.size
    room = standing.room
    points = state.x.shape[1]
    split = slack.shape[1] - len(inequal)  # where the rows' pairs begin

    def onto_counts(pairs: Array, sign: float) -> Array:
        return pairs[:, :points] + sign * pairs[:, points:split] if split > points else pairs[:, :points]

    ratio = dual / slack
    give = np.full(room.shape, _GIVE)
    give[:, inequal] = 1 / ratio[:, split:]
    solve = saddle_solver(curvature, size, onto_counts(ratio, 1.0), state.free, state.rows, give)
    priced = standing.reduced - objective.gradient * size

    def direction(target: Array | None, aim: Array | None) -> _Direction:
        top = -objective.pull(target) * size - priced
        bottom = room
        if aim is not None:
            top = top + onto_counts(aim / slack, -1.0)
            bottom = room.copy()
            bottom[:, inequal] -= aim[:, split:] / dual[:, split:]
        dx, dy = solve(top * state.free, bottom)
        rest = -slack[:, split:] - give[:, inequal] * dy[:, inequal] + (room - bottom)[:, inequal]
        d_slack = np.concatenate([dx, -dx[:, : split - points], rest], axis=1) * live
        d_dual = -dual - ratio * d_slack if aim is None else aim / slack - dual - ratio * d_slack
        primal = (-d_slack / slack).max(axis=1)
        other = (-d_dual / (dual + (1 - live))).max(axis=1)
        if objective.order:
            primal = other = np.maximum(np.maximum(primal, other), objective.limit(dx * size))
        return _Direction(dx, dy, d_slack, d_dual, primal, other)

    return direction


def _barrier(
    objective: Objective, state: _State, predictor: _Direction, pace: _Pace, distance: Array
) -> tuple[Array, Array]:
    """Mehrotra's μ, from the cube of how much the predictor shrinks s·z, and the product of its lengths."""
    slack = state.slack
    dual = state.dual
    primal = 1 / np.maximum(predictor.primal, 1)
    other = 1 / np.maximum(predictor.other, 1)
    now = np.einsum("nc,nc->n", slack, dual) + objective.complementarity(None)
    then = np.einsum(
        "nc,nc->n", slack + primal[:, None] * predictor.slack, dual + other[:, None] * predictor.dual
    )
    shrink = np.clip((then + objective.complementarity(primal)) / (now + TINY), 0, 1) ** 3
    total = np.maximum(np.maximum(shrink, pace.of_barrier) * now, np.minimum(now, pace.of_gap * distance))
    return total / np.maximum(state.live.sum(axis=1) + objective.order, 1), primal * other


def _advanced(
    objective: Objective, state: _State, inequal: Array, step: _Direction, most: Array | float
) -> _State:
    """The state after the full step, or after the share `most` of the way to the boundary."""
    primal, other = (most / np.maximum(longest, most) for longest in (step.primal, step.other))
    objective.advance(primal)
    dual = state.dual + other[:, None] * step.dual
    y = state.y + other[:, None] * step.y
    y[:, inequal] = dual[:, dual.shape[1] - len(inequal) :]
    x = np.minimum(np.maximum(state.x + primal[:, None] * step.x, state.lower), state.reach)
    return state._replace(x=x, y=y, slack=state.slack + primal[:, None] * step.slack, dual=dual)
