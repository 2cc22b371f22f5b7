"""The best mixture of some schedules, which gives the path bound its witness.

In the path bound, a schedule's visits and arcs each add a square in (X, V, u). So a mixture of schedules is
an ordinary design whose points are those visits and arcs, with u among its random effects, and the counts are
linear in the mixture's shares. Newton's method then runs on the shares.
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
from .derivatives import Curvature
from .newton import Iterate, minimise
from .objectives import Objective, objective_of

#: Random effects have the variance 1, and u needs none. So u is this many times its effect, and the chain's
#: SD.
_VAGUE = 1e3
#: Each parameter gets this share of a visit's information, so that a schedule need not estimate them all.
_RIDGE = 1e-12
#: The shares start with this much of an even mixture.
_INSET = 0.1


class Mixture(NamedTuple):
    program: Program  # of the visits and arcs
    iterate: Iterate  # with its counts as the anchor, and the multipliers of the problem's own rows
    shares: Array
    support: Array  # the points that some schedule visits
    flows: Array  # the share of the mixture that visits each of these
    items: Array  # and the mean items there
    schedules: Array

    def levels(self, program: Program, effects: Array) -> Array:
        """u at the support, from the last rows of a witness's effects."""
        assert program.chain is not None
        return (
            effects[0, ..., -len(self.support) :, :]
            * _VAGUE
            * np.sqrt(program.chain.variance[0])[..., None, None]
        )


class _Mapped(Objective):
    """An objective at the counts variables·matrix + base, for one problem."""

    def __init__(self, inner: Objective, matrix: Array, base: Array) -> None:
        self.inner = inner
        self.matrix = matrix
        self.base = base

    def evaluate(self, counts: Array, barrier: Array) -> None:
        inner = self.inner
        inner.evaluate(counts @ self.matrix + self.base, barrier)
        self.value, self.gradient, self.order = inner.value, inner.gradient @ self.matrix.T, inner.order
        self.unit = inner.unit
        self.excess = inner.excess
        self.duals = inner.duals

    def hessian(self) -> Curvature:
        inner = self.inner.hessian()
        dense = (self.matrix @ inner.coupling() + self.matrix * inner.own[:, None]) @ self.matrix.T
        return Curvature(0 * self.gradient, dense, None)

    def pull(self, target: Array | None) -> Array:
        return self.inner.pull(target) @ self.matrix.T

    def limit(self, step: Array) -> Array | float:
        return self.inner.limit(step @ self.matrix)

    def complementarity(self, length: Array | None) -> Array | float:
        return self.inner.complementarity(length)

    def damp(self, trust: Array) -> None:
        self.inner.damp(trust)

    def advance(self, length: Array) -> None:
        self.inner.advance(length)


def best_mixture(
    program: Program,
    between: Callable[[Array, Array], tuple[Array, Array]],
    box: Region,
    schedules: Array,
    shares: Array,
    gap: float,
    tolerance: float,
) -> Mixture:
    """Optimise the `shares` of the schedules (rows of truth values), and the items beyond a visit's least.

    `between` gives the links and precisions of arcs. The box's rows hold on average.
    """
    support = np.flatnonzero(schedules.any(axis=0))
    visits = schedules[:, support] * 1.0
    which, place = np.nonzero(visits)
    earlier = np.where(np.append(False, np.diff(which) == 0), np.roll(place, 1), -1)
    keys, arc = np.unique((earlier + 1) * len(support) + place, return_inverse=True)
    arcs = np.column_stack(np.divmod(keys, len(support))) - [1, 0]
    uses = np.zeros((len(visits), len(keys)))
    uses[which, arc] = 1
    small = _as_design(program, between, support, arcs)

    least = np.maximum(box.lower, box.least)[0, support]
    room = box.reach[0, support] - least
    more = np.diag(room)[room > 0]  # a further variable for each visit that may have more items
    size = small.targets.shape[-2]
    items = np.vstack([visits * least, more])
    flows = np.vstack([visits, 0 * more])
    matrix = np.hstack([items, np.pad(uses, [(0, len(more)), (0, size)])])
    base = np.append(np.zeros(len(support) + len(arcs)), np.ones(size))
    region, needed = _on_average(box, support, items, flows, room > 0)
    shares = shares + _INSET * (1 / len(shares) - shares)
    start = np.append(shares, _topped_up(region, shares, shares @ visits[:, room > 0]))
    iterate = minimise(_Mapped(objective_of(small), matrix, base), region, start[None], gap, tolerance)
    found = iterate.anchor[0]
    prices = np.zeros_like(box.limits)
    prices[0, needed] = iterate.multipliers[0, 1 : 1 + needed.sum()]
    iterate = iterate._replace(anchor=iterate.anchor @ matrix + base, multipliers=prices)
    return Mixture(small, iterate, found[: len(visits)], support, found @ flows, found @ items, schedules)


def _as_design(
    program: Program, between: Callable[[Array, Array], tuple[Array, Array]], support: Array, arcs: Array
) -> Program:
    """The program whose points are the visits, then the arcs, then a ridge."""
    assert program.chain is not None
    blocks = program.blocks
    count = len(support)
    size = program.targets.shape[-2]
    variance, _, factor = (part[0] for part in program.chain)
    scale = _VAGUE * np.sqrt(variance)
    rank = factor.shape[-1]
    (earlier, later) = arcs.T
    link, precision = between(np.where(earlier < 0, -1, support[earlier]), support[later])
    lead = variance.shape
    points = count + len(arcs) + size
    regressors = np.zeros((*lead, points, size))
    effects = np.zeros((*lead, points, rank + count))
    regressors[..., :count, :] = blocks.regressors[0][..., support, :]
    regressors[..., -size:, :] = np.eye(size)
    effects[..., :count, :rank] = factor[..., support, :]
    unit = np.eye(count)
    effects[..., :count, rank:] = scale[..., None, None] * unit
    effects[..., count:-size, rank:] = scale[..., None, None] * (
        unit[later] - link[..., None] * unit[earlier]
    )
    own = blocks.precision[0][..., support]
    nugget = blocks.nugget[0][..., support]
    spread = 1 / blocks.precision.max() + blocks.nugget.max() + variance.max() + linalg.squares(factor).max()
    ridge = np.full((*lead, size), _RIDGE / (program.points * spread))
    worth = np.concatenate([own, precision * (own[..., later] > 0), ridge], axis=-1)
    nuggets = np.pad(nugget, [(0, 0), (0, 0), (0, points - count)])
    small = Blocks(blocks.weight, *(part[None] for part in (regressors, worth, nuggets, effects)))
    return program._replace(blocks=small, stated=None, derivative_errors=None, chain=None)


def _on_average(
    box: Region, support: Array, items: Array, flows: Array, topped: Array
) -> tuple[Region, Array]:
    """The region of the variables, and which of the box's rows it has: those that a mixture can break."""
    count = len(items) - topped.sum()
    extra = topped.sum()
    total = np.arange(len(items)) < count
    limits = box.limits[0]
    equal = box.equal[0]
    used = box.rows[0][:, support] @ items.T + box.visits[0][:, support] @ flows.T
    over = used - limits[:, None] * total
    needed = (np.where(equal[:, None], np.abs(over), over) > box.slack[0][:, None] * total).any(axis=1)
    caps = np.hstack([-flows[:count, topped].T, np.eye(extra)])
    rows = np.vstack([total, used[needed], caps])
    ones = np.ones((1, len(items)))
    limits = np.concatenate([[1], limits[needed], np.zeros(extra)])[None]
    equal = np.concatenate([[True], equal[needed], np.zeros(extra, dtype=bool)])[None]
    # No variable can pass 1, so a reach of 2 leaves even a single schedule's share room to move.
    ends = (0 * ones, np.inf * ones, 2 * ones)
    lattice = (ones, ones, rows[None, :0])
    region = Region(*ends, rows[None], 0 * rows[None], limits, 0 * limits, equal, *lattice)
    return region, needed


def _topped_up(region: Region, shares: Array, flows: Array) -> Array:
    """Further items to start from: the share of their room that the tightest row allows."""
    rows = region.rows[0, 1 : region.rows.shape[1] - len(flows)]
    limits = region.limits[0, 1:]
    left = limits[: len(rows)] - rows[:, : len(shares)] @ shares
    full = rows[:, len(shares) :] @ flows
    return flows * np.clip((left[full > 0] / full[full > 0]).min(initial=0.5), _INSET**3, 1 - _INSET)
