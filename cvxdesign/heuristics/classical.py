"""The first-order algorithms of the design literature. They stop by the equivalence theorem."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..support.checks import Array
from .shares import Shares
from .task import Task

#: They stop once their own gradient promises an efficiency of one less this,
GAP = 1e-6
#: or after this many iterations (at least 50 for each point),
ITERATIONS = 1000
#: or when this many in a row have lowered the log loss by less than `GAP` / 100.
PATIENCE = 100
#: Curvatures and sensitivities are kept above this, since steps divide or multiply by them.
_POSITIVE = 1e-12
#: A share, or the room above it, that is smaller than this is what rounding left of zero.
_EMPTY = 1e-14


class Walk:
    """The current shares of an iterative method, with their loss and gradient."""

    def __init__(self, space: Shares) -> None:
        self.space = space
        self.bend = 1.0  # the curvature that the last line search met, per squared length
        self.go(space.start())

    def go(self, shares: Array) -> None:
        self.shares = shares
        self.value, self.gradient = self.space.slope(shares)

    def iterations(self) -> Iterator[tuple[int, Array]]:
        """Until a stopping rule holds: the iteration's number, and the way to the best vertex."""
        mark = math.inf
        marked = 0
        for iteration in range(max(ITERATIONS, 50 * self.space.size)):
            if self.value < mark - GAP / 100:
                mark = self.value
                marked = iteration
            direction = self.space.vertex(self.gradient) - self.shares
            if -self.gradient @ direction < GAP or iteration - marked >= PATIENCE:
                return
            yield iteration, direction

    def search(self, direction: Array, longest: float) -> None:
        """Go to about the lowest point on a line, by safeguarded secant steps on the slope."""
        origin = self.shares
        value = self.value
        first = self.gradient @ direction
        low = 0.0
        high = math.inf
        square = direction @ direction
        length = min(-first / (self.bend * square), longest)
        for _ in range(20):
            self.go(origin + length * direction)
            slope = self.gradient @ direction
            if self.value <= value and (abs(slope) < -first / 2 or (slope < 0 and length == longest)):
                self.bend = max((slope - first) / (length * square), _POSITIVE)
                return
            low, high = (length, high) if slope < 0 and self.value <= value else (low, length)
            secant = length * first / (first - slope) if slope > first else math.inf
            margin = (high - low) / 10 if high < math.inf else 0.0
            length = min(max(secant, low + margin), high - margin, longest)


def multiplicative(task: Task) -> Array | None:
    """Multiply each share by a power of its sensitivity: 1 for D and 1/2 otherwise, less after setbacks."""
    space = Shares(task)
    space.require(space.free, "upper bounds or further linear constraints")
    walk = Walk(space)
    setbacks = 0
    power = 1.0 if task.compiled.program.measure.logarithmic else 0.5
    for _ in walk.iterations():
        before = walk.value
        shares = walk.shares * np.maximum(-walk.gradient, _POSITIVE) ** (power / math.sqrt(1 + setbacks))
        walk.go(shares / shares.sum())
        setbacks += walk.value > before
    return task.best


def fedorov_wynn(task: Task) -> Array | None:
    """Move towards the most sensitive point, or under constraints the best vertex.

    The step is Fedorov's line search. That would jam at a kink, so E, G and maximin get Wynn's 1/k.
    """
    walk = Walk(Shares(task))
    for iteration, direction in walk.iterations():
        if task.compiled.program.smooth:
            walk.search(direction, 1.0)
        else:
            walk.go(walk.shares + direction / (iteration + walk.space.size + 1))
    return task.best


def vertex_exchange(task: Task) -> Array | None:
    """Move items from the least sensitive point that has some to the most sensitive one that has room."""
    space = Shares(task)
    space.require(space.boxed, "linear constraints beyond the total and bounds")
    walk = Walk(space)
    for iteration, _ in walk.iterations():
        room = space.caps - walk.shares
        giver = np.where(walk.shares > _EMPTY, walk.gradient, -np.inf).argmax()
        taker = np.where(room > _EMPTY, walk.gradient, np.inf).argmin()
        direction = np.zeros(space.size)
        longest = min(walk.shares[giver], room[taker])
        direction[giver] = -1
        direction[taker] = 1
        if task.compiled.program.smooth:
            walk.search(direction, longest)
        else:
            walk.go(walk.shares + direction * min(longest / 2, 1 / (iteration + space.size + 1)))
    return task.best
