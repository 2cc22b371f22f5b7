"""The scale on which the fractional methods work."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import feasibility
from ..errors import SolverError
from ..support import highs
from ..support.checks import Array
from ..support.tolerances import TINY
from .task import HOPELESS, DoesNotApply, Task


class Shares:
    """Designs as shares of the items, or of the budget, that the lower bounds leave over.

    Whatever the units of the problem, shares are of size one, and so are the slopes of the log loss.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.region = task.region.without_totals()
        self.lower, _, reach, rows, _, limits, _, self.equal, *_ = (part[0] for part in self.region)
        self.size = len(self.lower)
        left = max(min(limits[0] - rows[0] @ self.lower, rows[0] @ (reach - self.lower)), 0.0)
        #: The items that a share of one buys at each point.
        self.span = left / rows[0]
        self.caps = np.minimum((reach - self.lower) / self.span, 1.0) if left else np.ones(self.size)
        scaled = rows * self.span
        norm = np.abs(scaled).max(axis=1)
        norm = np.where(norm > 0, norm, 1.0)
        self.rows, self.limits = scaled / norm[:, None], (limits - rows @ self.lower) / norm
        #: Whether only the total and bounds limit the shares, and whether only the total does.
        self.boxed = len(rows) == 1
        self.free = self.boxed and bool((self.caps == 1).all())

    def require(self, condition: bool, what: str) -> None:
        if not condition:
            raise DoesNotApply(f"cannot handle {what}")

    def counts(self, shares: Array) -> Array:
        return self.lower + shares * self.span

    def slope(self, shares: Array) -> tuple[float, Array]:
        """The log loss and its gradient in the shares."""
        value, gradient = self.task.slope(self.task.design(self.counts(shares)))
        return value, gradient[-self.size :] * self.span

    def start(self) -> Array:
        """Equal shares, or allowed ones close to them."""
        if self.boxed:
            return self.caps / self.caps.sum()
        centre = self.region.centre()
        design = self.region.settle(centre)[0]
        if not self.region.allows(design[None], False)[0]:
            design = feasibility.nearest(self.region, centre[0], False)
        return (design - self.lower) / np.maximum(self.span, TINY)

    def vertex(self, gradient: Array) -> Array:
        """The allowed shares that are best for a linear loss."""
        if self.boxed:
            order = np.argsort(gradient, kind="stable")
            shares = np.empty(self.size)
            caps = self.caps[order]
            shares[order] = np.clip(1 - (np.cumsum(caps) - caps), 0, caps)
            return shares
        from scipy import sparse

        rows = sparse.csc_array(self.rows), np.where(self.equal, self.limits, -np.inf), self.limits
        costs = gradient / (np.abs(gradient).max() or 1.0)
        found = highs.here({"c": costs, "constraints": rows, "bounds": (0, self.caps)}, math.inf)
        if found.x is None:
            raise SolverError(f"HiGHS found no vertex ({found.message}). Try another method.")
        return found.x

    def losses(self, positions: Array) -> Array:
        """The loss for methods without constraints: any positions (rows) stand for allowed designs.

        A position's squares are scaled to shares, so a count of zero is an ordinary, smooth minimum. Designs
        that break further constraints are repaired; the few beyond repair rank last, by their violation.
        """
        squares = positions**2 + TINY
        designs = self.counts(squares / squares.sum(axis=1, keepdims=True))
        if self.free:
            return self.task.losses(self.task.design(designs))
        repaired = self.region.settle(designs)
        allowed = self.region.allows(repaired, False)
        values = 2 * HOPELESS + np.maximum(self.region.excess(designs, False), 0).sum(axis=1)
        values += np.maximum(designs - self.region.reach, 0).sum(axis=1)
        values[allowed] = self.task.losses(self.task.design(repaired[allowed]))
        return values
