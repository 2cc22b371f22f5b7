"""What a bound at one price proves about all lower prices.

A witness proves that no design in its box has a loss below κ / T (see `certificate/bound.py`). The ceiling T
has the term y·b, where b is the budget for one subject and y ≥ 0 is its multiplier. For the designs that
leave δ of the budget unspent, the same witness and multipliers give the ceiling T − y·δ. So their log loss is
at least

    log(κ / T) − log(1 − rate · δ),    where rate = y / T.

If 1 − rate · δ is not positive, the box holds no such design, and the floor is infinite.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import Bound, log_kappa
from ..search.tree import Leaf, Tree
from ..support.checks import Array
from .costs import Costs

#: Each rate is multiplied by this, so that its rounding error cannot make a floor too high.
_SAFE_SIDE = 1 - 1e-9


class LossFloors(NamedTuple):
    """Floors on the log loss as functions of the price, up to `price`. Each comes from one witness."""

    price: float
    heights: Array  # (floors,): their values at `price`
    rates: Array  # (floors,): the share of each ceiling that goes with one unit less to spend

    def each_at(self, prices: Array) -> Array:
        """Each floor for the designs up to each of these prices, as (prices, floors)."""
        unspent = self.price - prices
        share_of_ceiling = np.maximum(1 - unspent[:, None] * self.rates, 0)
        return self.heights - np.log(share_of_ceiling)

    def lowest_at(self, prices: Array) -> Array:
        """For the leaves of a tree, the floor that holds for all designs up to each of these prices."""
        return self.each_at(prices).min(axis=1)


def floors_of_bounds(
    bounds: Bound, program: Program, region: Region, costs: Costs, price: float
) -> LossFloors:
    """The floors of a stack of bounds, which were proven in the `region` of the designs up to this price."""
    is_budget = (
        (region.rows[0] == costs.item).all(axis=1)
        & (region.visits[0] == costs.visit).all(axis=1)
        & (region.limits[0] == costs.budget(price))
        & ~region.equal[0]
    )
    multiplier = bounds.multipliers[:, is_budget].sum(axis=1)
    inverse_ceiling = np.exp(bounds.floor - log_kappa(program, bounds.witness.directions))
    rates = multiplier * costs.unit * inverse_ceiling
    return LossFloors(price, bounds.floor, np.nan_to_num(rates * _SAFE_SIDE, posinf=0))


def floors_of_tree(
    tree: Tree | None, program: Program, region: Region, costs: Costs, price: float
) -> LossFloors:
    """The floors of a tree's leaves, without those that another one lies below at every price."""
    if tree is None or not np.isfinite(tree.floor):
        return LossFloors(price, np.array([-np.inf]), np.zeros(1))  # this proves nothing
    leaves = [node for node in tree.nodes if isinstance(node, Leaf)]
    # Many leaves share one stack of bounds, whose rates are computed once.
    stacks = {id(leaf.bounds): leaf.bounds for leaf in leaves}
    by_stack = {
        key: floors_of_bounds(bounds, program, region, costs, price) for key, bounds in stacks.items()
    }
    heights = np.array([leaf.bounds.floor[leaf.place] for leaf in leaves])
    rates = np.array([by_stack[id(leaf.bounds)].rates[leaf.place] for leaf in leaves])
    return _without_dominated(LossFloors(price, heights, rates))


def _without_dominated(floors: LossFloors) -> LossFloors:
    """Drop each floor that lies above another one at both ends of the prices.

    The ceiling T / κ is linear in the price, so such a floor lies above the other one in between too.
    """
    lowest_first = np.lexsort((floors.rates, floors.heights))
    heights = floors.heights[lowest_first]
    rates = floors.rates[lowest_first]
    ceilings_at_zero = np.exp(heights[0] - heights) * (1 - floors.price * rates)
    overtakes_earlier = ceilings_at_zero >= np.maximum.accumulate(ceilings_at_zero)
    return LossFloors(floors.price, heights[overtakes_earlier], rates[overtakes_earlier])
