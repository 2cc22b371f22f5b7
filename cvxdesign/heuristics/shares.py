"""The scale on which the fractional methods work.

The region's first row, c'n ≤ b, is the total of items or a budget. Once the lower bounds l are paid for, an
amount r is left. A design is then given by the shares w of that amount that go to each point:

    n_j = l_j + w_j·r / c_j,    with w ≥ 0 and Σ w = 1.

Whatever the units of the problem, shares are of size one, and so are the slopes of the log loss. So the same
step lengths and tolerances suit every problem. A bank's totals follow from the rest, and get no shares.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import feasibility
from ..errors import SolverError
from ..support import highs
from ..support.checks import Array
from ..support.tolerances import TINY
from .task import SINGULAR_LOG_LOSS, DoesNotApply, Task

#: A design that cannot be repaired scores at least this, so that it ranks behind even a singular one.
_PENALTY = 2 * SINGULAR_LOG_LOSS


class Shares:
    """A task's problem in shares. The allowed ones have 0 ≤ w ≤ caps and rows·w ≤ limits (= if `equal`)."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.region = task.region.without_totals()
        self.lower = self.region.lower[0]
        self.equal = self.region.equal[0]
        self.size = len(self.lower)
        rows = self.region.rows[0]
        limits = self.region.limits[0]
        room = self.region.reach[0] - self.lower

        costs = rows[0]
        affordable = limits[0] - costs @ self.lower
        spendable = costs @ room  # Upper bounds may keep a design from using all that it can afford.
        left = max(min(affordable, spendable), 0.0)
        #: The items that a share of one buys at each point: r / c.
        self.items_per_share = left / costs
        self.caps = np.minimum(room / self.items_per_share, 1.0) if left else np.ones(self.size)

        # Each row is scaled so that its largest entry is one.
        rows_in_shares = rows * self.items_per_share
        largest = np.abs(rows_in_shares).max(axis=1)
        largest = np.where(largest > 0, largest, 1.0)
        self.rows = rows_in_shares / largest[:, None]
        self.limits = (limits - rows @ self.lower) / largest

        #: Whether only their sum and their caps limit the shares.
        self.is_capped_simplex = len(rows) == 1
        #: Whether only their sum does.
        self.is_simplex = self.is_capped_simplex and bool((self.caps == 1).all())

    def require_simplex(self) -> None:
        if not self.is_simplex:
            raise DoesNotApply("cannot handle upper bounds or further linear constraints")

    def require_capped_simplex(self) -> None:
        if not self.is_capped_simplex:
            raise DoesNotApply("cannot handle linear constraints beyond the total and bounds")

    def counts(self, shares: Array) -> Array:
        return self.lower + shares * self.items_per_share

    def design(self, shares: Array) -> Array:
        return self.task.design(self.counts(shares))

    def log_loss_and_gradient(self, shares: Array) -> tuple[float, Array]:
        """The log loss, and its gradient in the shares."""
        log_loss, gradient = self.task.log_loss_and_gradient(self.design(shares))
        return log_loss, gradient[-self.size :] * self.items_per_share

    def start(self) -> Array:
        """Equal shares, or allowed ones close to them."""
        if self.is_capped_simplex:
            return self.caps / self.caps.sum()
        centre = self.region.centre()
        counts = self.region.settle(centre)[0]
        if not self.region.allows(counts[None], False)[0]:
            counts = feasibility.nearest(self.region, centre[0], False)
        return (counts - self.lower) / np.maximum(self.items_per_share, TINY)

    def best_vertex(self, gradient: Array) -> Array:
        """The allowed shares w that minimise gradient'w."""
        if self.is_capped_simplex:
            return self._filled_in_order(np.argsort(gradient, kind="stable"))
        return self._vertex_by_linear_program(gradient)

    def _filled_in_order(self, order: Array) -> Array:
        """The shares that fill one point after another to its cap, until nothing is left."""
        caps = self.caps[order]
        taken_before = np.cumsum(caps) - caps
        shares = np.empty(self.size)
        shares[order] = np.clip(1 - taken_before, 0, caps)
        return shares

    def _vertex_by_linear_program(self, gradient: Array) -> Array:
        from scipy import sparse

        lower_limits = np.where(self.equal, self.limits, -np.inf)
        arguments = {
            "c": gradient / (np.abs(gradient).max() or 1.0),
            "constraints": (sparse.csc_array(self.rows), lower_limits, self.limits),
            "bounds": (0, self.caps),
        }
        solution = highs.run_here(arguments, math.inf)
        if solution.x is None:
            raise SolverError(f"HiGHS found no vertex ({solution.message}). Try another method.")
        return solution.x

    def log_losses_of_roots(self, roots: Array) -> Array:
        """The objective for methods without constraints: any row x of `roots` has the shares x² / Σ x².

        So a count of zero is an ordinary, smooth minimum. Designs that break further constraints are
        repaired. The few that are beyond repair rank last, in the order of their violation.
        """
        squares = roots**2 + TINY
        counts = self.counts(squares / squares.sum(axis=1, keepdims=True))
        if self.is_simplex:
            return self.task.log_losses(self.task.design(counts))
        repaired = self.region.settle(counts)
        allowed = self.region.allows(repaired, False)
        over_rows = np.maximum(self.region.excess(counts, False), 0).sum(axis=1)
        over_bounds = np.maximum(counts - self.region.reach, 0).sum(axis=1)
        log_losses = _PENALTY + over_rows + over_bounds
        log_losses[allowed] = self.task.log_losses(self.task.design(repaired[allowed]))
        return log_losses
