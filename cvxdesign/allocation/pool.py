"""A pool of schedules as an ordinary design problem."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import Witness, majorant, slopes_at
from ..support.checks import Array
from .candidates import Candidates
from .listing import Listing


class Own(NamedTuple):
    """Schedules with their counts (schedules × arms): shares, or whole subjects."""

    pool: Array
    counts: Array

    def used(self) -> Own:
        rows = np.flatnonzero(self.counts.any(axis=1))
        return Own(self.pool[rows], self.counts[rows])


class PoolProblem(NamedTuple):
    pool: Array
    allowed: Array  # (schedules, arms)
    program: Program
    region: Region
    covariance_rounding: float

    @classmethod
    def of(cls, candidates: Candidates, pool: Array, whole: bool = False) -> PoolProblem:
        question = candidates.question
        allowed = candidates.allowed(pool)
        listing = Listing.of(pool, candidates.region.totals)
        totals = question.totals(len(pool), whole)
        program, covariance_rounding = candidates.reduction.program(listing, question.units(whole), totals)
        return cls(pool, allowed, program, question.region(allowed, whole), covariance_rounding)

    def design(self, pool: Array, counts: Array) -> Array:
        """As a design here, the counts (schedules × arms) on some of the pool's schedules."""
        place = {bytes(each): k for k, each in enumerate(self.pool)}
        found = np.zeros(self.allowed.shape)
        for schedule, own in zip(pool, counts, strict=True):
            if own.any():
                found[place[bytes(schedule)]] += own
        return self.region.tied(np.pad(found.ravel(), (self.region.totals, 1)))

    def by_column(self, values: Array) -> Array:
        """Values by point, as schedules × arms."""
        return values[self.region.totals : -1].reshape(self.allowed.shape)

    def gains(self, given: Witness) -> Array:
        none = np.zeros((1, self.program.points))
        found = self.by_column(slopes_at(self.program, majorant(self.program, given), none, none)[0])
        return np.where(self.allowed, found, -np.inf)


def joined(*pools: Array) -> Array:
    """The schedules in their order, each once."""
    distinct = {bytes(each): each for pool in pools for each in pool + 0.0}
    return np.reshape(list(distinct.values()), (-1, pools[0].shape[1]))
