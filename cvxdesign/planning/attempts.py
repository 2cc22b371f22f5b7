"""The best design at one price, and what its proof says about all lower prices.

A bound for one budget holds for every smaller one, and there its multiplier makes it stronger.
The designs and bounds are kept, so that no later search in the same study has to find them again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import Program, build
from ..arrays.region import Region
from ..certificate.bound import Bound, log_kappa
from ..constraints import Constraint
from ..criteria.base import Criterion
from ..design.statement import Statement, compiled
from ..model.several import AnyModel
from ..search.compiled import Compiled
from ..search.pricing import rough_optimum
from ..search.tree import Leaf, Tree
from ..search.visits import for_search, new_search
from ..support.checks import Array
from ..support.clock import Deadline
from ..support.immutable import arguments_of
from .fittable import Fittable
from .objectives import Costs

_CAUTIOUS = 1 - 1e-9  # for the rounding in a rate


class Floor(NamedTuple):
    """What one tree proves about the log loss under `program` and `constraints`, at `price` and below."""

    program: Program
    constraints: tuple[Constraint, ...]
    price: float
    heights: Array  # the floors at `price` of the leaves that matter
    rates: Array

    def below(self, less: Array) -> Array:
        """The floor with `less` to spend: the lowest over the leaves."""
        return floors(self.heights, self.rates, less).min(axis=1)


class ProblemsByPrice(NamedTuple):
    """The design problems of a study, one for each price."""

    model: AnyModel
    criterion: Criterion
    costs: Costs
    #: The same for all prices, so that their losses compare. In `Problem`, maximin references move.
    program: Program
    fittable: Fittable
    #: What all attempts have found. Copies with other costs or weights share these two.
    met: dict[tuple[float, ...], None]
    proofs: list[Floor]

    @classmethod
    def of(cls, model: AnyModel, criterion: Criterion, costs: Costs) -> ProblemsByPrice:
        """A maximin program starts with references of zero, so its loss is the largest one."""
        return cls(model, criterion, costs, build([model], [criterion]), Fittable(model), {}, [])

    def at(self, price: float) -> Statement:
        return Statement(self.model, None, self.criterion, self.costs.limits(price))

    def known(self) -> Array:
        """The designs that have been met, as rows. They need not meet this copy's constraints."""
        return np.reshape(list(self.met), (len(self.met), self.program.points))

    def proven(self) -> list[Floor]:
        """The floors that hold here: those for the same loss, under these constraints or fewer."""
        ours = self.costs.constraints
        return [
            each
            for each in self.proofs
            if each.program is self.program and each.constraints == ours[: len(each.constraints)]
        ]


class Attempt:
    """Branch and bound at one price, as in `solve_exact`. It raises if no design can be had there.

    That is a SolverError, which proves nothing, if the first design is not found by the deadline.
    """

    def __init__(self, designs: ProblemsByPrice, price: float, deadline: Deadline | None = None) -> None:
        self.designs = designs
        self.price = price
        self.problem = compiled(designs.at(price))
        self.region = self.problem.stated
        self.program = for_search(designs.program, designs.model, self.region)
        start = _rescaled(designs, self.region, price)
        if start is not None:  # so there is no need to ask whether any design is allowed and estimable
            self.counts, self.relaxation = start, rough_optimum(designs.program, self.region)
            return
        self.problem.arrays = designs.program  # saves building it at each price
        self.problem.require_estimable(designs.program, self.problem.region.reach)
        self.relaxation = rough_optimum(designs.program, self.region)
        self.counts = self.problem.rounded(self.relaxation, deadline)

    def run(self, seconds: float) -> Attempt:
        """Search from the best design so far. With no time, only the root is bounded."""
        search = new_search(self.program, self.region, self.counts, self.relaxation, Deadline.after(seconds))
        search.run()
        self.counts, self.stopped, designs = search.design, search.stopped, self.designs
        self.floor = Floor(
            designs.program, designs.costs.constraints, self.price, *self._lines(search.tree())
        )
        designs.met[tuple(self.counts.tolist())] = None
        designs.proofs.append(self.floor)
        return self

    def proven(self, less: Array) -> Array:
        """The floor on the log loss with `less` to spend."""
        return self.floor.below(less)

    def _lines(self, tree: Tree | None) -> tuple[Array, Array]:
        """The floors and rates of the leaves that are the lowest at some price."""
        if tree is None or not np.isfinite(tree.floor):
            return np.array([-np.inf]), np.zeros(1)
        leaves = [leaf for leaf in tree.nodes if isinstance(leaf, Leaf)]
        costs = self.designs.costs
        stacked = {id(leaf.bounds): leaf.bounds for leaf in leaves}
        slopes = {key: rates(self.problem, costs, self.program, bound) for key, bound in stacked.items()}
        floor, rate = np.array(sorted((bound.floor[k], slopes[id(bound)][k]) for bound, k in leaves)).T
        # A leaf matters only if it lies below all the earlier ones somewhere, and so with nothing to spend.
        far = np.exp(floor[0] - floor) * (1 - self.price * rate)
        keep = far >= np.maximum.accumulate(far)
        return floor[keep], rate[keep]


def _rescaled(designs: ProblemsByPrice, region: Region, price: float) -> Array | None:
    """The best allowed one of the known designs, as they are or with their items scaled to this price."""
    known = designs.known()
    costs = designs.costs
    for_items = price * costs.unit - (known > 0) @ costs.visit
    scaled = np.clip(known * (for_items / (known @ costs.item))[:, None], region.lower, region.reach)
    starts = np.vstack([known, region.tied(np.floor(scaled / region.step) * region.step)])
    starts = starts[region.allows(starts, True)]
    if not len(starts):
        return None
    losses = loss(designs.program, starts).pooled
    return starts[losses.argmin()] if np.isfinite(losses.min()) else None


def rates(problem: Compiled, costs: Costs, program: Program, bound: Bound) -> Array:
    """For each of a problem's bounds, the share of its ceiling on t that goes with each unit less to spend.

    The bound is κ / ceiling, and the ceiling has the term multiplier × budget. Nothing else in it can
    rise when the budget falls.
    """
    region = problem.stated
    money = arguments_of(problem.constraints[0])["total"]
    ours = (region.rows[0] == costs.item).all(axis=1) & (region.visits[0] == costs.visit).all(axis=1)
    worth = bound.multipliers[:, ours & (region.limits[0] == money) & ~region.equal[0]].sum(axis=1)
    found = worth * costs.unit * np.exp(bound.floor - log_kappa(program, bound.witness.directions))
    return np.nan_to_num(found * _CAUTIOUS, posinf=0)


def floors(floor: Array, rate: Array, less: Array) -> Array:
    """What each bound (columns) proves with `less` to spend (rows)."""
    return floor - np.log(np.maximum(1 - less[:, None] * rate, 0))
