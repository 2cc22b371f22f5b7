"""Subjects on different schedules, as a scenario with one arm for each schedule.

Its design has one row of counts for each of these arms.
"""

from __future__ import annotations

from collections.abc import Sequence

from .arms import Arms
from .known import Informed
from .model import ArmMean, Scenario, arms_of, means_of


class Cohorts(Scenario):
    """`whole` with its arms split. Each cohort belongs to one of the `groups`, and has a share."""

    whole: Scenario
    groups: tuple[int, ...]
    shares: tuple[float, ...]

    def __init__(self, whole: Scenario, groups: Sequence[int], shares: Sequence[float]) -> None:
        self.whole = whole
        self.groups = tuple(groups)
        self.shares = tuple(shares)
        self.times = whole.times

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.whole.parameters

    def _means(self) -> dict[str, ArmMean]:
        return means_of(self.whole)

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
