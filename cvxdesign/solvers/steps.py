"""One step of the interior-point method that `newton.py` runs.

The variables are the counts x and the rows' multipliers y. Each inequality has a *pair* of a slack s and a
dual z, both positive, and the optimum has s·z = 0. A step is Newton's for s·z = μ. The *predictor* aims at
μ = 0; how far it gets sets the μ of the *corrector*, which is the step that is taken.

There are N problems, each with J counts, m rows and c pairs. The pairs are those of the lower bounds, then
those of the upper bounds if there are any, and then those of the rows that are inequalities.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays.region import Region
from ..support.checks import Array
from ..support.tolerances import TINY
from .derivatives import Curvature
from .objectives import Objective
from .saddle import saddle_solver

#: The duality gap says something only once the scaled rows are met to this.
_ROWS_MET = 1e-7
#: A count with less than this share of the items between its bounds has no interior, and is held fixed.
_FIXED = 1e-11
#: An equation gives this much, so that equations which repeat each other leave the system regular.
_EQUATION_GIVE = 1e-14
#: The unit of the counts is at least this, so that a start without items can be scaled.
_LEAST_SIZE = 1e-100
#: A row's slack starts at no less than this share of the first μ, even if the start meets the row exactly.
_LEAST_ROW_SLACK = 0.1


class _Pace(NamedTuple):
    """How boldly to step. The three paces below were found by trial."""

    of_gap: float  # Σ s·z stays above this share of the true gap, or the iterates jam at the boundary
    of_barrier: float  # it also stays above this share of what it was
    length: float  # the share of the way to the boundary that is taken


#: A smooth objective goes at this pace.
_BOLD = _Pace(of_gap=0.002, of_barrier=0.0, length=0.9999)
#: An objective with cones of its own goes at this pace.
_IN_CONES = _Pace(of_gap=0.1, of_barrier=0.0, length=0.95)
#: A problem that has proved hard goes at this pace.
_CAUTIOUS = _Pace(of_gap=0.1, of_barrier=0.2, length=0.7)


class PrimalDual(NamedTuple):
    """The variables, with their problems: counts in units of `size`, and rows with a largest entry of 1."""

    problems: Array  # (N,): each problem's place in the caller's stack
    size: Array  # (N, 1): the items of the start
    row_scales: Array  # (N, m): what the rows were divided by
    lower: Array  # (N, J)
    reach: Array  # (N, J): the finite upper bounds
    free: Array  # (N, J): 1 for a count that can move
    rows: Array  # (N, m, J)
    limits: Array  # (N, m)
    x: Array  # (N, J)
    y: Array  # (N, m)
    slack: Array  # (N, c)
    dual: Array  # (N, c)
    active: Array  # (N, c): 1 for a pair that takes part; the others keep s = 1 and z = 0


class Optimality(NamedTuple):
    """How far a point is from the optimum."""

    reduced: Array  # (N, J), the Lagrangian's gradient
    room: Array  # (N, m), what the rows leave
    gap: Array  # (N,), the duality gap: infinite where rows are missed, unless it is negative
    distance: Array  # (N,), the size of that gap plus the worst miss of a row


class _Direction(NamedTuple):
    """A change of the variables."""

    x: Array
    y: Array
    slack: Array
    dual: Array
    primal_inverse_length: Array  # (N,): the inverse of the longest step that keeps the slacks positive
    dual_inverse_length: Array  # (N,): the same for the duals


def first_point(region: Region, start: Array, gap: float) -> PrimalDual:
    """Scale the problems, and start each pair at s·z = gap / J."""
    count, points = start.shape
    size = np.maximum(start.sum(axis=1, keepdims=True), _LEAST_SIZE)
    lower = region.lower / size
    reach = region.reach / size
    free = (reach - lower > _FIXED).astype(float)
    x = np.where(free > 0, start / size, lower)
    row_scales = np.abs(region.rows).max(axis=2) * size
    row_scales = np.where(row_scales > 0, row_scales, np.maximum(np.abs(region.limits), 1))
    rows = region.rows * (size / row_scales)[:, :, None]
    limits = region.limits / row_scales

    slacks_by_kind = [x - lower]
    active_by_kind = [free]
    capped = region.upper <= region.reach  # the other upper bounds follow from the rows, and need no pair
    if capped.any():
        slacks_by_kind.append(reach - x)
        active_by_kind.append(free * capped)
    is_inequality = ~region.equal[0]
    room = (limits - np.einsum("nmj,nj->nm", rows, x))[:, is_inequality]
    slacks_by_kind.append(np.maximum(np.abs(room), _LEAST_ROW_SLACK * gap / points))
    active_by_kind.append(np.ones_like(room))

    active = np.concatenate(active_by_kind, axis=1)
    slack = np.where(active > 0, np.concatenate(slacks_by_kind, axis=1), 1.0)
    dual = active * (gap / points) / slack
    y = np.zeros_like(limits)
    y[:, is_inequality] = dual[:, dual.shape[1] - room.shape[1] :]
    return PrimalDual(
        problems=np.arange(count),
        size=size,
        row_scales=row_scales,
        lower=lower,
        reach=reach,
        free=free,
        rows=rows,
        limits=limits,
        x=x,
        y=y,
        slack=slack,
        dual=dual,
        active=active,
    )


def set_total_multiplier(point: PrimalDual, gradient: Array) -> None:
    """Start the multiplier of a first row that is an equation at the mean gain, in place.

    That is where the equivalence theorem puts it at the optimum.
    """
    weight = point.free * (point.x - point.lower)
    gain = -(weight * (gradient * point.size)).sum(axis=1)
    point.y[:, 0] = gain / ((weight * point.rows[:, 0]).sum(axis=1) + TINY)


def optimality_of(objective: Objective, point: PrimalDual, equal: Array) -> Optimality:
    """The duality gap is how far the Lagrangian's tangent falls below the value, between the bounds."""
    reduced = objective.gradient * point.size + np.einsum("nm,nmj->nj", point.y, point.rows)
    room = point.limits - np.einsum("nmj,nj->nm", point.rows, point.x)
    from_best_end = point.x - np.where(reduced > 0, point.lower, point.reach)
    gap = np.einsum("nj,nj->n", reduced * point.free, from_best_end) + np.einsum("nm,nm->n", point.y, room)
    gap = (gap + objective.cone_gap) / objective.unit
    worst_miss = np.where(equal, np.abs(room), -room).max(axis=1)
    meaningful = (worst_miss < _ROWS_MET) | (gap < 0)
    return Optimality(
        reduced=reduced,
        room=room,
        gap=np.where(meaningful, gap, np.inf),
        distance=np.abs(gap) + np.maximum(worst_miss, 0),
    )


def next_point(
    objective: Objective,
    curvature: Curvature,
    point: PrimalDual,
    inequalities: Array,
    optimality: Optimality,
    cautious: bool,
) -> PrimalDual:
    """The point after one predictor and one corrector. `inequalities` are the indices of those rows."""
    if cautious:
        pace = _CAUTIOUS
    elif objective.order:
        pace = _IN_CONES
    else:
        pace = _BOLD
    distance = optimality.distance * objective.unit
    direction = _linearised(objective, curvature, point, inequalities, optimality)
    predictor = direction(None, None)
    target, reached = _corrector_target(objective, point, predictor, pace, distance)
    # Unless cautious, the corrector also removes the predictor's second-order error, as far as that got.
    second_order = 0.0 if cautious else predictor.slack * predictor.dual * reached[:, None]
    objective.damp(0 * reached if cautious else reached)
    corrector = direction(target, point.active * (target[:, None] - second_order))
    # A bold step comes the closer to the boundary, the closer the optimum is.
    share = np.clip(1 - distance, _IN_CONES.length, _BOLD.length) if pace is _BOLD else pace.length
    return _advanced(objective, point, inequalities, corrector, share)


def _linearised(
    objective: Objective, curvature: Curvature, point: PrimalDual, inequalities: Array, optimality: Optimality
) -> Callable[[Array | None, Array | None], _Direction]:
    """Newton's direction, as a function of the s·z to aim at: in the objective's cones, and in each pair.

    None aims at zero. A pair's equation z·Δs + s·Δz = aim − s·z gives its Δz, and its Δs follows from Δx or
    Δy. So the pairs are eliminated, and the system of `saddle.py` remains, which is factored only once.
    """
    slack = point.slack
    dual = point.dual
    size = point.size
    room = optimality.room
    points = point.x.shape[1]
    bound_pairs = slack.shape[1] - len(inequalities)  # the rows' pairs follow these
    upper_pairs = bound_pairs - points  # J, or none

    def by_count(by_pair: Array, upper_sign: float) -> Array:
        """Each count's entry for its lower bound, plus or minus that for its upper bound."""
        if upper_pairs:
            return by_pair[:, :points] + upper_sign * by_pair[:, points:bound_pairs]
        return by_pair[:, :points]

    ratio = dual / slack
    give = np.full(room.shape, _EQUATION_GIVE)
    give[:, inequalities] = 1 / ratio[:, bound_pairs:]
    solve = saddle_solver(curvature, size, by_count(ratio, 1.0), point.free, point.rows, give)
    from_rows = optimality.reduced - objective.gradient * size

    def direction(cone_aim: Array | None, aim: Array | None) -> _Direction:
        top = -objective.aimed_gradient(cone_aim) * size - from_rows
        bottom = room
        if aim is not None:
            top = top + by_count(aim / slack, -1.0)
            bottom = room.copy()
            bottom[:, inequalities] -= aim[:, bound_pairs:] / dual[:, bound_pairs:]
        dx, dy = solve(top * point.free, bottom)
        d_row_slack = (
            -slack[:, bound_pairs:]
            - give[:, inequalities] * dy[:, inequalities]
            + (room - bottom)[:, inequalities]
        )
        d_slack = np.concatenate([dx, -dx[:, :upper_pairs], d_row_slack], axis=1) * point.active
        d_dual = -dual - ratio * d_slack if aim is None else aim / slack - dual - ratio * d_slack
        for_slacks = (-d_slack / slack).max(axis=1)
        for_duals = (-d_dual / (dual + (1 - point.active))).max(axis=1)
        if objective.order:  # the cones take one length for their slacks and their weights
            for_all = np.maximum(np.maximum(for_slacks, for_duals), objective.inverse_length(dx * size))
            for_slacks = for_duals = for_all
        return _Direction(
            x=dx,
            y=dy,
            slack=d_slack,
            dual=d_dual,
            primal_inverse_length=for_slacks,
            dual_inverse_length=for_duals,
        )

    return direction


def _corrector_target(
    objective: Objective, point: PrimalDual, predictor: _Direction, pace: _Pace, distance: Array
) -> tuple[Array, Array]:
    """Mehrotra's μ, from the cube of how much the predictor shrinks s·z, and the product of its lengths."""
    primal_length = 1 / np.maximum(predictor.primal_inverse_length, 1)
    dual_length = 1 / np.maximum(predictor.dual_inverse_length, 1)
    before = np.einsum("nc,nc->n", point.slack, point.dual) + objective.complementarity(None)
    predicted_slack = point.slack + primal_length[:, None] * predictor.slack
    predicted_dual = point.dual + dual_length[:, None] * predictor.dual
    after = np.einsum("nc,nc->n", predicted_slack, predicted_dual) + objective.complementarity(primal_length)
    shrink = np.clip(after / (before + TINY), 0, 1) ** 3
    least_total = np.minimum(before, pace.of_gap * distance)
    total = np.maximum(np.maximum(shrink, pace.of_barrier) * before, least_total)
    pairs = np.maximum(point.active.sum(axis=1) + objective.order, 1)
    return total / pairs, primal_length * dual_length


def _advanced(
    objective: Objective, point: PrimalDual, inequalities: Array, step: _Direction, share: Array | float
) -> PrimalDual:
    """The point after the full step, or after this `share` of the way to the boundary if that is less."""
    primal_length = share / np.maximum(step.primal_inverse_length, share)
    dual_length = share / np.maximum(step.dual_inverse_length, share)
    objective.advance(primal_length)
    x = point.x + primal_length[:, None] * step.x
    slack = point.slack + primal_length[:, None] * step.slack
    dual = point.dual + dual_length[:, None] * step.dual
    y = point.y + dual_length[:, None] * step.y
    y[:, inequalities] = dual[:, dual.shape[1] - len(inequalities) :]  # their multipliers are their duals
    return point._replace(x=np.minimum(np.maximum(x, point.lower), point.reach), y=y, slack=slack, dual=dual)
