"""Counting a run's evaluations.

One evaluation gives the loss and the gradient of one design. A method may ask for the two in separate calls,
in either order and with other calls in between. Asking for the same thing again is a further evaluation. So a
design counts as often as its loss was asked for, or its gradient, whichever is more.
"""

from __future__ import annotations

import collections
import enum

import numpy as np

from ..support.checks import Array

#: Only this many designs wait for the other half of their evaluation, so that a long run's memory is bounded.
_MOST_WAITING = 100_000


class Asked(enum.IntEnum):
    """What a call asks for. The number is its losses less its gradients, for each design."""

    LOSS = 1
    GRADIENT = -1
    BOTH = 0


class EvaluationCounter:
    """It remembers the designs for which only the loss or only the gradient has been asked for."""

    def __init__(self) -> None:
        #: By a hash of its counts, each design's losses less its gradients. The latest design is last.
        self._waiting: collections.OrderedDict[int, int] = collections.OrderedDict()

    def count(self, designs: Array, asked: Asked) -> int:
        """How many evaluations a call for these designs (rows) adds."""
        if asked is Asked.BOTH:
            return len(designs)
        added = 0
        for design in np.add(designs, 0.0, dtype=float):  # Adding zero gives −0.0 the bytes of 0.0.
            key = hash(design.tobytes())
            before = self._waiting.pop(key, 0)
            after = before + asked
            if abs(after) > abs(before):  # Otherwise the call completes an evaluation that was counted.
                added += 1
            if after:
                self._waiting[key] = after
            if len(self._waiting) > _MOST_WAITING:
                self._waiting.popitem(last=False)
        return added
