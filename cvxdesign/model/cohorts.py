"""Subjects on different schedules, as a scenario with one arm for each schedule.

Its design has one row of counts for each of these arms.
"""

from __future__ import annotations

from collections.abc import Sequence

from .arms import Arms
from .known import Informed
from .model import Derived, Scenario, arms_of


class Cohorts(Derived):
    """`whole` with its arms split. Each cohort belongs to one of the `groups`, and has a share."""

    groups: tuple[int, ...]
    shares: tuple[float, ...]

    def __init__(self, whole: Scenario, groups: Sequence[int], shares: Sequence[float]) -> None:
        super().__init__(whole)
        self.groups = tuple(groups)
        self.shares = tuple(shares)

    def _arms(self) -> Arms:
        arms = arms_of(self.whole)
        models, places = zip(*((arms.models[k], arms.columns[k]) for k in self.groups), strict=True)
        return Arms(models, (arms.family, self.groups), self.shares, places)


def unsplit(scenario: Scenario) -> tuple[Scenario, Sequence[int]]:
    """The scenario that the user stated, and the group of each arm."""
    if isinstance(scenario, Informed):
        return unsplit(scenario.whole)
    if isinstance(scenario, Cohorts):
        return scenario.whole, scenario.groups
    return scenario, range(len(arms_of(scenario).models))
