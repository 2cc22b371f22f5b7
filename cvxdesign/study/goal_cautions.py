"""Cautions on a goal, a level or a target that is valid, and probably not the one that was meant."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

from ..model.groups import Groups
from ..model.model import means_of
from ..model.several import scenarios_of
from ..model.targets import as_sum, label
from .alternatives import Figures
from .goals import BeyondMargin
from .requirements import Requirement, targets_of
from .stated_goals import better_is_default

#: This is the usual one-sided level of a test for non-inferiority.
_ONE_SIDED_LEVEL = 0.025


def on_goals(figures: Figures) -> Iterator[str]:
    requirement = figures.study.requirement
    if requirement is None:
        return
    yield from _on_default_side(figures, list(requirement.members))
    yield from _on_halved_level(figures, list(requirement.members))
    yield from _on_sum_of_arms(figures)


def _on_default_side(figures: Figures, members: list[Requirement]) -> Iterator[str]:
    """A true effect is mostly assumed to be a small loss. On the wrong side, it saves subjects as a gain."""

    def with_other_side(member: Requirement) -> Requirement:
        goal = member.goal
        if isinstance(goal, BeyondMargin) and better_is_default(goal) and goal.effect > 0:
            return member._replace(goal=BeyondMargin(goal.margin, goal.effect, "lower"))
        return member

    turned = [with_other_side(member) for member in members]
    effects = [own.goal.effect for own, other in zip(members, turned, strict=True) if other is not own]
    if not effects:
        return
    other = ", no study can show non-inferiority"
    if all(member.goal.distance > 0 for member in turned):
        other = _with_members(figures, turned) or ", it is a loss"
    yield (
        f"Higher values are taken as better by default, so the true effect of {effects[0]:g} counts as a "
        f'gain. If lower ones are better{other}; say which with better="higher" or "lower".'
    )


def _on_halved_level(figures: Figures, members: list[Requirement]) -> Iterator[str]:
    """Protocols state the one-sided level, but with two sides it is halved once more."""
    test = members[0].test
    is_halved = test.sides == 2 and math.isclose(test.alpha, _ONE_SIDED_LEVEL)
    if not is_halved or not isinstance(members[0].goal, BeyondMargin):
        return
    one_sided = [member._replace(test=dataclasses.replace(test, sides=1)) for member in members]
    yield (
        f"The level of {test.alpha:g} is taken as two-sided, so non-inferiority is tested at a one-sided "
        f"{test.alpha / 2:g}. For a one-sided {test.alpha:g}, give sides=1"
        f"{_with_members(figures, one_sided, '; then')}."
    )


def _with_members(figures: Figures, members: list[Requirement], lead: str = ",") -> str:
    """The figures for another requirement, as a clause after the `lead`; empty if no subjects are known."""
    study = figures.study
    if study.requirement is None or study.subjects is None:
        return ""
    other = study.asked_for(study.requirement.with_members(members), study.subjects)
    return f"{lead} {figures._replace(study=other).under(other)}"


def _on_sum_of_arms(figures: Figures) -> Iterator[str]:
    """A plus for a minus. An average of arms, and any longer sum, is taken as meant."""
    study = figures.study
    scenario = scenarios_of(study.model).scenarios[0]
    if study.requirement is None or not isinstance(scenario, Groups):
        return
    for target in targets_of(study.requirement):
        terms = as_sum(target, scenario)
        if terms is None or terms.coefficients[: len(scenario.shared)].any():
            continue
        arms = [term.name for term in terms.means]
        coefficients = [term.coefficient for term in terms.means]
        for name, arm in means_of(scenario).items():
            of_parameters = [each for each in terms.coefficients[arm.columns].tolist() if each]
            arms += [name] * len(of_parameters)
            coefficients += of_parameters
        if coefficients == [1, 1] and arms[0] != arms[1]:
            yield (
                f"The target {label(target)} adds two arms, and does not compare them. For their difference, "
                "write a minus; for their average, divide the sum by 2."
            )
