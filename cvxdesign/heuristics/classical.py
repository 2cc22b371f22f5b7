"""The first-order algorithms of the design literature. They stop by the equivalence theorem.

They work on shares w (see `shares.py`). With g the gradient of the log loss, −g_j is the *sensitivity* of
point j. The log loss is convex, so no allowed design is lower than the current one by more than the *gap*
g'(w − v), where the vertex v minimises g'v over the allowed shares.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..support.checks import Array
from .shares import Shares
from .task import Task

#: An algorithm stops below this gap, which promises an efficiency of one less this.
_STOP_GAP = 1e-6
#: It also stops after this many iterations, unless the next limit allows more.
_ITERATIONS = 1000
#: A problem with many points gets this many iterations for each, since a step may change only one or two.
_ITERATIONS_PER_POINT = 50
#: It also stops once this many iterations in a row have made no progress.
_PATIENCE = 100
#: A fall of the log loss by more than this counts as progress.
_PROGRESS = _STOP_GAP / 100
#: A line search tries at most this many steps, and then stays at the last.
_LINE_SEARCH_TRIALS = 20
#: Curvatures and sensitivities are kept above this, since steps divide or multiply by them.
_LEAST_POSITIVE = 1e-12
#: A share, or the room above it, that is smaller than this is what rounding left of zero.
_ZERO_SHARE = 1e-14


class _ShareIterate:
    """The current shares of an iterative method, with their log loss and its gradient."""

    def __init__(self, space: Shares) -> None:
        self.space = space
        #: The second derivative, per unit of length, that the last line search met. It scales the next one.
        self.curvature = 1.0
        self.move_to(space.start())

    def move_to(self, shares: Array) -> None:
        self.shares = shares
        self.log_loss, self.gradient = self.space.log_loss_and_gradient(shares)

    def iterations(self) -> Iterator[tuple[int, Array]]:
        """Until a stopping rule holds: the iteration's number, and the direction v − w to the best vertex."""
        log_loss_at_progress = math.inf
        last_progress = 0
        for iteration in range(max(_ITERATIONS, _ITERATIONS_PER_POINT * self.space.size)):
            if self.log_loss < log_loss_at_progress - _PROGRESS:
                log_loss_at_progress = self.log_loss
                last_progress = iteration
            direction = self.space.best_vertex(self.gradient) - self.shares
            gap = -self.gradient @ direction
            if gap < _STOP_GAP or iteration - last_progress >= _PATIENCE:
                return
            yield iteration, direction

    def line_search(self, direction: Array, longest: float) -> None:
        """Move to about the lowest point of shares + step·direction, for steps up to `longest`.

        The first trial is Newton's step for the last search's curvature. The others are secant steps on the
        slope, kept inside a bracket of the minimum. A trial is accepted if the loss has not risen, and the
        slope has either shrunk by half or is still negative at the longest step.
        """
        start = self.shares
        start_log_loss = self.log_loss
        start_slope = self.gradient @ direction
        squared_length = direction @ direction
        too_short = 0.0
        too_long = math.inf
        step = min(-start_slope / (self.curvature * squared_length), longest)
        for _ in range(_LINE_SEARCH_TRIALS):
            self.move_to(start + step * direction)
            slope = self.gradient @ direction
            no_worse = self.log_loss <= start_log_loss
            halved = abs(slope) < -start_slope / 2
            falling = slope < 0
            if no_worse and (halved or (falling and step == longest)):
                self.curvature = max((slope - start_slope) / (step * squared_length), _LEAST_POSITIVE)
                return
            if no_worse and falling:
                too_short = step
            else:
                too_long = step
            secant = step * start_slope / (start_slope - slope) if slope > start_slope else math.inf
            # A trial keeps a tenth of the bracket from either end, so that the bracket shrinks.
            margin = (too_long - too_short) / 10 if too_long < math.inf else 0.0
            step = min(max(secant, too_short + margin), too_long - margin, longest)


def multiplicative(task: Task) -> Array | None:
    """Multiply each share by a power of its sensitivity, and scale the shares to add up to one again.

    The power is 1 for D and 1/2 otherwise. It shrinks with every setback, a step that raises the loss.
    """
    space = Shares(task)
    space.require_simplex()
    iterate = _ShareIterate(space)
    first_power = 1.0 if task.compiled.program.measure.logarithmic else 0.5
    setbacks = 0
    for _ in iterate.iterations():
        log_loss_before = iterate.log_loss
        sensitivity = np.maximum(-iterate.gradient, _LEAST_POSITIVE)
        power = first_power / math.sqrt(1 + setbacks)
        shares = iterate.shares * sensitivity**power
        iterate.move_to(shares / shares.sum())
        if iterate.log_loss > log_loss_before:
            setbacks += 1
    return task.best


def fedorov_wynn(task: Task) -> Array | None:
    """Move towards the most sensitive point, or under constraints the best vertex.

    The step is Fedorov's line search. That would jam at a kink, so E, G and maximin get Wynn's 1/k.
    """
    space = Shares(task)
    iterate = _ShareIterate(space)
    for iteration, direction in iterate.iterations():
        if task.compiled.program.smooth:
            iterate.line_search(direction, 1.0)
        else:
            iterate.move_to(iterate.shares + direction / (iteration + space.size + 1))
    return task.best


def vertex_exchange(task: Task) -> Array | None:
    """Move items from the least sensitive point that has some to the most sensitive one that has room.

    The amount comes from a line search, or for E, G and maximin shrinks like 1/k.
    """
    space = Shares(task)
    space.require_capped_simplex()
    iterate = _ShareIterate(space)
    for iteration, _ in iterate.iterations():
        room = space.caps - iterate.shares
        giver = np.where(iterate.shares > _ZERO_SHARE, iterate.gradient, -np.inf).argmax()
        taker = np.where(room > _ZERO_SHARE, iterate.gradient, np.inf).argmin()
        direction = np.zeros(space.size)
        direction[giver] = -1
        direction[taker] = 1
        longest = min(iterate.shares[giver], room[taker])
        if task.compiled.program.smooth:
            iterate.line_search(direction, longest)
        else:
            step = min(longest / 2, 1 / (iteration + space.size + 1))
            iterate.move_to(iterate.shares + direction * step)
    return task.best
