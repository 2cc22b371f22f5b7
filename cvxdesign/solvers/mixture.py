"""The best mixture of some schedules, which gives the path bound its witness.

A schedule is a set of visits, and an *arc* joins two neighbouring ones. In the path bound
(`certificate/path.py`), each visit and each arc adds a square in the witness (X, V, u), where u holds the
levels of the Markov chain. So a mixture of schedules is an ordinary design whose points are those visits and
arcs, with u among its random effects, and the counts are linear in the mixture's shares.

The interior-point method then runs on these *variables*: first each schedule's share, and then one *top-up*
for each visit that may have more than its least items. A top-up is the share of that room which is used,
times the share of the mixture that makes the visit.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..model.blocks import Blocks
from ..support import linalg
from ..support.checks import Array
from ..support.clock import UNTIMED, StepTimer
from .derivatives import Curvature
from .newton import Iterate, minimise
from .objectives import Objective, objective_of

#: Gives the correlations and the precisions of the arcs from some points to others; −1 is a path's start.
Between = Callable[[Array, Array], tuple[Array, Array]]

#: Random effects have the variance 1, but u should have no prior beside its arcs. So u is its effect times
#: this many of the chain's standard deviations, which makes that prior vague.
_VAGUE = 1e3
#: Each parameter gets this share of a visit's information, so that a schedule need not estimate them all.
_RIDGE = 1e-12
#: The shares start with this much of an even mixture, so that they lie inside their bounds.
_INSET = 0.1
#: For the same reason, the top-ups start at no less than this share of their room.
_LEAST_TOP_UP = _INSET**3
#: They start at no more than this share of it, however much the rows allow.
_MOST_TOP_UP = 0.5


class Mixture(NamedTuple):
    """Some schedules with their best shares."""

    program: Program  # of the visits and arcs
    iterate: Iterate  # with that program's counts as the anchor, and the multipliers of the box's own rows
    shares: Array  # (schedules,)
    support: Array  # the points that some schedule visits
    flows: Array  # the share of the mixture that visits each of these
    items: Array  # the mean items at each of these
    schedules: Array  # (schedules, J), truth values

    def levels(self, program: Program, effects: Array) -> Array:
        """u at the support, (K, B, support, s), from the last rows of a witness's effects."""
        assert program.chain is not None
        deviation = np.sqrt(program.chain.variance[0])
        return effects[0, ..., -len(self.support) :, :] * _VAGUE * deviation[..., None, None]


class _Arcs(NamedTuple):
    """The distinct arcs of some schedules. Their ends are positions in the support."""

    earlier: Array  # (arcs,); −1 for the arc that leads to a schedule's first visit
    later: Array  # (arcs,)
    uses: Array  # (schedules, arcs): 1 where a schedule has the arc


class _Mapped(Objective):
    """An objective at the counts variables·matrix + base, as a function of the variables, for one problem."""

    def __init__(self, inner: Objective, matrix: Array, base: Array) -> None:
        self.inner = inner
        self.matrix = matrix
        self.base = base

    def evaluate(self, counts: Array, barrier: Array) -> None:
        inner = self.inner
        inner.evaluate(counts @ self.matrix + self.base, barrier)
        self.value = inner.value
        self.gradient = inner.gradient @ self.matrix.T
        self.order = inner.order
        self.unit = inner.unit
        self.cone_gap = inner.cone_gap
        self.duals = inner.duals

    def hessian(self) -> Curvature:
        inner = self.inner.hessian()
        dense = (self.matrix @ inner.coupling() + self.matrix * inner.own[:, None]) @ self.matrix.T
        return Curvature(own=0 * self.gradient, dense=dense, factor=None)

    def aimed_gradient(self, target: Array | None) -> Array:
        return self.inner.aimed_gradient(target) @ self.matrix.T

    def inverse_length(self, step: Array) -> Array | float:
        return self.inner.inverse_length(step @ self.matrix)

    def complementarity(self, length: Array | None) -> Array | float:
        return self.inner.complementarity(length)

    def damp(self, factor: Array) -> None:
        self.inner.damp(factor)

    def advance(self, length: Array) -> None:
        self.inner.advance(length)


def best_mixture(
    program: Program,
    between: Between,
    box: Region,
    schedules: Array,
    shares: Array,
    gap: float,
    tolerance: float,
    timer: StepTimer = UNTIMED,
) -> Mixture:
    """Optimise the `shares` of the schedules (rows of truth values), and the items beyond a visit's least.

    The box's rows hold on average. `gap`, `tolerance` and `timer` are those of `minimise`.
    """
    support = np.flatnonzero(schedules.any(axis=0))
    visits = schedules[:, support].astype(float)
    arcs = _arcs_of(visits)
    mixture_program = _as_design(program, between, support, arcs)

    # What one unit of each variable (row) adds to the items and to the visits at each point of the support.
    least = np.maximum(box.lower, box.least)[0, support]
    room = box.reach[0, support] - least
    has_room = room > 0
    top_ups = np.diag(room)[has_room]
    items = np.vstack([visits * least, top_ups])
    flows = np.vstack([visits, 0 * top_ups])

    # The counts of that program: the visits' items, the arcs' shares, and a 1 for each parameter's ridge.
    parameters = program.targets.shape[-2]
    matrix = np.hstack([items, np.pad(arcs.uses, [(0, len(top_ups)), (0, parameters)])])
    base = np.append(np.zeros(len(support) + len(arcs.later)), np.ones(parameters))

    region, breakable = _on_average(box, support, items, flows, has_room)
    shares = shares + _INSET * (1 / len(shares) - shares)
    start = np.append(shares, _first_top_ups(region, shares, shares @ visits[:, has_room]))
    objective = _Mapped(objective_of(mixture_program), matrix, base)
    iterate = minimise(objective, region, start[None], gap, tolerance, timer=timer)

    variables = iterate.anchor[0]
    multipliers = np.zeros_like(box.limits)
    multipliers[0, breakable] = iterate.multipliers[0, 1 : 1 + breakable.sum()]
    return Mixture(
        program=mixture_program,
        iterate=iterate._replace(anchor=iterate.anchor @ matrix + base, multipliers=multipliers),
        shares=variables[: len(schedules)],
        support=support,
        flows=variables @ flows,
        items=variables @ items,
        schedules=schedules,
    )


def _arcs_of(visits: Array) -> _Arcs:
    """The arcs of the schedules `visits` (schedules, support). One arc leads to each visit."""
    points = visits.shape[1]
    schedule, point = np.nonzero(visits)
    has_previous = np.append(False, np.diff(schedule) == 0)
    previous = np.where(has_previous, np.roll(point, 1), -1)
    # Both ends go into one number, so that equal arcs are found by sorting.
    codes, arc = np.unique((previous + 1) * points + point, return_inverse=True)
    uses = np.zeros((len(visits), len(codes)))
    uses[schedule, arc] = 1
    return _Arcs(earlier=codes // points - 1, later=codes % points, uses=uses)


def _as_design(program: Program, between: Between, support: Array, arcs: _Arcs) -> Program:
    """The program whose points are the visits, then the arcs, then a ridge for each parameter.

    Its random effects are the program's own without the chain, and then one for u at each visit.
    """
    assert program.chain is not None
    blocks = program.blocks
    variance = program.chain.variance[0]
    chainless_factor = program.chain.factor[0]
    rank = chainless_factor.shape[-1]
    visits = len(support)
    parameters = program.targets.shape[-2]
    points = visits + len(arcs.later) + parameters
    at_visits = slice(0, visits)
    at_arcs = slice(visits, points - parameters)
    at_ridge = slice(points - parameters, points)
    phi, arc_precision = between(np.where(arcs.earlier < 0, -1, support[arcs.earlier]), support[arcs.later])

    regressors = np.zeros((*variance.shape, points, parameters))
    regressors[..., at_visits, :] = blocks.regressors[0][..., support, :]
    regressors[..., at_ridge, :] = np.eye(parameters)

    # A visit sees its own u_j, and an arc sees u_j − φ·u_i. At a path's start, φ is 0.
    scale = (_VAGUE * np.sqrt(variance))[..., None, None]
    identity = np.eye(visits)
    factor = np.zeros((*variance.shape, points, rank + visits))
    factor[..., at_visits, :rank] = chainless_factor[..., support, :]
    factor[..., at_visits, rank:] = scale * identity
    factor[..., at_arcs, rank:] = scale * (identity[arcs.later] - phi[..., None] * identity[arcs.earlier])

    visit_precision = blocks.precision[0][..., support]
    # The chain runs on through a visit that subjects miss. Only those who have left have no further arcs.
    present = blocks.have_not_left[0][..., support[arcs.later]]
    score_variance = (
        1 / blocks.precision.max()
        + blocks.nugget.max()
        + variance.max()
        + linalg.squares(chainless_factor).max()
    )
    ridge = np.full((*variance.shape, parameters), _RIDGE / (program.points * score_variance))
    precision = np.concatenate([visit_precision, arc_precision * present, ridge], axis=-1)
    nugget = np.pad(blocks.nugget[0][..., support], [(0, 0), (0, 0), (0, points - visits)])
    mixture_blocks = Blocks(
        weight=blocks.weight,
        regressors=regressors[None],
        precision=precision[None],
        nugget=nugget[None],
        factor=factor[None],
    )
    return program._replace(blocks=mixture_blocks, stated=None, derivative_errors=None, chain=None)


def _on_average(
    box: Region, support: Array, items: Array, flows: Array, has_room: Array
) -> tuple[Region, Array]:
    """The region of the variables, and which of the box's rows it has: those that a mixture can break.

    Its first row makes the shares add up to one. The box's rows follow, and then one for each top-up, which
    keeps it within the share of the mixture that makes its visit.
    """
    top_ups = has_room.sum()
    schedules = len(items) - top_ups
    is_share = np.arange(len(items)) < schedules
    box_limits = box.limits[0]
    box_equal = box.equal[0]
    costs = box.rows[0][:, support] @ items.T + box.visits[0][:, support] @ flows.T
    # A row needs no place if each schedule meets it, and no top-up adds to it.
    over = costs - box_limits[:, None] * is_share
    excess = np.where(box_equal[:, None], np.abs(over), over)
    breakable = (excess > box.slack[0][:, None] * is_share).any(axis=1)

    within_flows = np.hstack([-flows[:schedules, has_room].T, np.eye(top_ups)])
    rows = np.vstack([is_share, costs[breakable], within_flows])[None]
    limits = np.concatenate([[1], box_limits[breakable], np.zeros(top_ups)])[None]
    ones = np.ones((1, len(items)))
    region = Region(
        lower=0 * ones,
        upper=np.inf * ones,
        reach=2 * ones,  # no variable can pass 1, so this leaves even a single schedule's share room to move
        rows=rows,
        visits=0 * rows,
        limits=limits,
        slack=0 * limits,
        equal=np.concatenate([[True], box_equal[breakable], np.zeros(top_ups, dtype=bool)])[None],
        step=ones,
        least=ones,
        members=rows[:, :0],
    )
    return region, breakable


def _first_top_ups(region: Region, shares: Array, flows: Array) -> Array:
    """Top-ups to start from: the share of their room that the box's tightest row allows.

    `flows` are the shares of the mixture that make their visits.
    """
    box_rows = slice(1, region.rows.shape[1] - len(flows))
    rows = region.rows[0, box_rows]
    unspent = region.limits[0, box_rows] - rows[:, : len(shares)] @ shares
    full_costs = rows[:, len(shares) :] @ flows
    costly = full_costs > 0
    affordable = (unspent[costly] / full_costs[costly]).min(initial=_MOST_TOP_UP)
    return flows * np.maximum(affordable, _LEAST_TOP_UP)
