"""Another effect in a model whose curves hold theirs in several parameters, for the table of sensitivity.

A user who states a rate at each of three visits has said where the effect lies: in the parameters in which
the treated arm differs from the others. These share the change evenly.
"""

from __future__ import annotations

import functools

from ..model.model import Scenario, means_of
from ..model.several import AnyModel, with_scenarios
from ..model.targets import as_quantity
from ..study.effects import carriers, effect_in, moved, nominal_values
from ..study.requirements import AnyRequirement, Requirement


def with_spread_effects(model: AnyModel, requirement: AnyRequirement) -> AnyModel:
    for member in requirement.members:
        model = with_scenarios(model, functools.partial(_with_effect, member=member))
    return model


def _with_effect(scenario: Scenario, member: Requirement) -> Scenario:
    positions = _carrying(scenario, member)
    change = member.goal.effect - effect_in(scenario, member.target)
    for position in positions:
        scenario = moved(scenario, member.target, position, change / len(positions))
    return scenario


def _carrying(scenario: Scenario, member: Requirement) -> list[int]:
    """The positions of those parameters. Where the arms do not differ, all that could carry the effect."""
    values = nominal_values(scenario)
    _, slopes = as_quantity(member.target, scenario, 0)(values)
    possible = carriers(scenario, member.target)
    arms = means_of(scenario).values()
    treated = [arm for arm in arms if not set(arm.columns).isdisjoint(possible)]
    compared = [arm for arm in arms if set(arm.columns).isdisjoint(possible) and slopes[arm.columns].any()]
    differing = {
        own
        for arm in treated
        for other in compared
        if arm.model.parameters == other.model.parameters
        for own, others in zip(arm.columns, other.columns, strict=True)
        if slopes[own] and values[own] != values[others]
    }
    return sorted(differing) or possible
