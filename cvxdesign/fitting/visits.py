"""The two tables that a sample consists of: its visits, and the conditions under which they took place."""

from __future__ import annotations

from typing import NamedTuple

from ..support.checks import Array


class Conditions(NamedTuple):
    """All that a mean depends on. There is one entry for each combination, sorted by arm and time."""

    times: Array
    arms: Array  # numbered from 0
    covariates: Array  # conditions × covariates

    def take(self, rows: Array) -> Conditions:
        """The conditions at these positions, or under this mask."""
        return Conditions(self.times[rows], self.arms[rows], self.covariates[rows])

    def of_arm(self, arm: int) -> Conditions:
        """One arm's conditions, numbered as those of a study that has no other arm."""
        chosen = self.take(self.arms == arm)
        return chosen._replace(arms=chosen.arms - arm)


class VisitSummaries(NamedTuple):
    """The items of each visit, summarised. There is one entry per subject and time, sorted by both."""

    subject: Array
    condition: Array  # the position among the sample's `Conditions`
    items: Array  # their number
    mean: Array  # of their scores
    squares: Array  # the sum of squares around that mean, and around a regression on the covariates

    def take(self, rows: Array) -> VisitSummaries:
        """The visits at these positions, or under this mask."""
        return VisitSummaries(*(column[rows] for column in self))
