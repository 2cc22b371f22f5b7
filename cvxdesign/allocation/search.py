"""The ordinary branch and bound, with the roundings and splits that suit a limit on the schedules."""

from __future__ import annotations

import numpy as np

from ..model.groups import group_sizes
from ..search.branching import Search
from ..search.pricing import rough_optimum
from ..search.rounding import efficient_rounding
from ..search.tree import Boxes, Split
from ..support.checks import Array
from ..support.clock import Deadline
from .pool import PoolProblem
from .question import Question

#: Of a batch of boxes that still use too many schedules, so many are rounded.
_ROUNDED = 4


def rounded(question: Question, shares: Array) -> Array:
    """Whole numbers for these shares (schedules × arms), on the busiest schedules that may be run."""
    units = question.units(True)
    kept = np.argsort(-shares.sum(axis=1), kind="stable")[: question.max_schedules]
    counts = np.zeros(shares.shape)
    shares = shares[kept]
    if question.free:
        counts[kept] = efficient_rounding(shares.ravel(), units).reshape(shares.shape)
    else:
        pairs = zip(shares.T, group_sizes(question.shares, units).tolist(), strict=True)
        counts[kept] = np.column_stack([efficient_rounding(np.nan_to_num(own), size) for own, size in pairs])
    return counts


class AllocationSearch(Search):
    """A schedule's visit is open while its box allows it both to be run and not to be."""

    def __init__(self, question: Question, table: PoolProblem, design: Array, deadline: Deadline) -> None:
        self.question = question
        self.table = table
        (program, region) = table[2:4]
        super().__init__(program, region, design, rough_optimum(program, region), deadline, question.gap)

    def _crowded(self, counts: Array) -> Array:
        """Which designs, once rounded, would run too many schedules."""
        return (counts[:, : len(self.table.pool)] > 1 / 2).sum(axis=1) > (
            self.question.max_schedules or np.inf
        )

    def _offer_roundings(self, counts: Array, designs: Array, live: Array) -> None:
        super()._offer_roundings(counts, designs, live)
        if self.question.max_schedules and live.any():
            crowded = self._crowded(counts := counts[live])
            chosen = [*counts[~crowded][: 8 * _ROUNDED], *counts[crowded][:_ROUNDED]]
            found = (rounded(self.question, self.table.by_column(each)) for each in chosen)
            self.offer(np.array([self.table.design(self.table.pool, each) for each in found]))

    def _splits(self, boxes: Boxes, stiffness: Array, multipliers: Array) -> list[Split | None]:
        """The relaxation hardly feels the limit, so its price would never call for a split at a visit."""
        splits = super()._splits(boxes, stiffness, multipliers)
        lower, upper, counts = (each[:, : len(self.table.pool)] for each in boxes)
        undecided = np.where((lower == 0) & (upper > 0), counts, 0)
        for index in np.flatnonzero(self._crowded(boxes.counts) & (undecided.max(axis=1) > 0)).tolist():
            splits[index] = Split(int(undecided[index].argmax()), 0)
        return splits
