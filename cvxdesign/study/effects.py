"""The effect that a model's own values hold, and how to put another one into them.

With normal scores and linear curves, a target's variance does not depend on its true value, so the effect is
just a number beside the model. Under a response, a non-linear curve or a non-linear target, it does. The
model must then hold the effect that is tested.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.curves import with_nominal
from ..model.groups import Groups
from ..model.linear import LinearCurve
from ..model.model import Scenario, arms_of, means_of, with_arguments
from ..model.several import AnyModel, all_arms, has_response, scenarios_of, with_scenarios
from ..model.targets import as_quantity, as_sum, label
from ..support.checks import Array
from ..support.phrases import among, joined
from .goals import Superiority
from .requirements import AnyRequirement, Requirement, targets_of
from .stand_ins import has_stand_ins

#: A target compares arms if a change in all arms alike moves it by less than this share of one arm's.
_COMPARES = 0.01
#: A model holds an effect if they differ by less than this share of the goal's distance.
_HELD = 1e-4
#: Newton's method takes at most so many steps to move a target to a value.
_STEPS = 30
#: It ends once a step changes the target by less than this share of the whole move.
_CONVERGED = 1e-10
#: An arm whose name has one of these words is the comparator, and keeps its curve.
_COMPARATOR = re.compile(r"control|placebo|usual|standard|reference|sham|wait|untreated", re.IGNORECASE)
#: This ends each error about an effect that cannot be placed.
_STATE_THE_CURVES = "State the curves that you expect, with the effect in them, and leave effect out."


def variance_depends_on_effect(model: AnyModel, target: Any) -> bool:
    arms = all_arms(model)
    has_values = all(value is not None for arm in arms for value in arms_of(arm).nominal)
    linear_curves = all(isinstance(arm.curve, LinearCurve) for arm in arms)
    return has_response(model) or not linear_curves or (callable(target) and has_values)


def nominal_values(scenario: Scenario) -> Array:
    """A linear curve without any has zeros."""
    return np.array([value or 0.0 for value in arms_of(scenario).nominal])


def effect_in(scenario: Scenario, target: Any) -> float:
    """The target's nominal value, less the value that means no effect."""
    value, _ = as_quantity(target, scenario, 0)(nominal_values(scenario))
    return value - (null_between_arms(scenario, target) or 0.0)


def has_value(scenario: Scenario, target: Any) -> bool:
    """Whether the user gave a nominal value to every parameter that the target involves."""
    _, slopes = as_quantity(target, scenario, 0)(nominal_values(scenario))
    return all(
        value is not None for value, slope in zip(arms_of(scenario).nominal, slopes, strict=True) if slope
    )


def stated_effect(model: AnyModel, target: Any) -> float:
    """The effect for a user who gave none: the target's value in the model, or its mean in a list of them."""
    scenarios, weights = scenarios_of(model)
    if has_stand_ins(model, [target]) or not all(has_value(scenario, target) for scenario in scenarios):
        raise InputError(
            f"effect=None, but the model has no values that give {label(target)}. Give the effect, or give "
            "the curves the values that you expect, as in Line(intercept=20, slope=-0.5)."
        )
    effects = np.array([effect_in(scenario, target) for scenario in scenarios])
    return float(f"{weights @ effects:.12g}")


def null_between_arms(scenario: Scenario, target: Any) -> float | None:
    """A comparison's value when all arms have the first one's curve: 0 for a difference, 1 for a ratio.

    It is None for a target that compares no arms.
    """
    if not isinstance(scenario, Groups) or len({arm.parameters for arm in scenario.models.values()}) > 1:
        return None
    quantity = as_quantity(target, scenario, 0)
    columns = arms_of(scenario).columns
    alike = nominal_values(scenario)
    for of_arm in columns[1:]:
        alike[of_arm] = alike[columns[0]]
    null, slopes = quantity(alike)
    # A comparison does not change when a parameter changes in all arms alike. A sum does.
    by_arm = np.array([slopes[of_arm] for of_arm in columns])
    compares = np.abs(by_arm.sum(axis=0)).max() <= _COMPARES * np.abs(by_arm).max()
    return null if compares and np.isfinite(null) else None


def carriers(scenario: Scenario, target: Any) -> list[int]:
    """The positions of the parameters that could carry the target's effect.

    A comparator keeps its curve: the arm that is named like one, or else the one that is subtracted. Nothing
    has had an effect by the first time, so a parameter that changes the mean there comes last.
    """
    _, slopes = as_quantity(target, scenario, 0)(nominal_values(scenario))
    arms = means_of(scenario)
    shared = set(range(len(scenario.shared))) if isinstance(scenario, Groups) else set()
    involved = {
        name: [column for column in arm.columns if slopes[column] and column not in shared]
        for name, arm in arms.items()
    }
    names = [name for name, columns in involved.items() if columns]
    if not names:
        return np.flatnonzero(slopes).tolist()

    terms = as_sum(target, scenario)
    signs = {name: slopes[involved[name][-1]] for name in names}
    for term in sorted(terms.means if terms else (), key=lambda term: term.time):
        signs[term.name] = term.coefficient  # an arm's latest mean decides
    names = [name for name in names if not _COMPARATOR.search(name)] or names
    names = [name for name in names if signs[name] > 0] or names

    candidates = []
    for name in names:
        model, columns = arms[name]
        at_first_time = dict(zip(columns, model.curve.jacobian(model.times)[0], strict=True))
        candidates += [column for column in involved[name] if not at_first_time[column]] or involved[name]
    return candidates


def moved(scenario: Scenario, target: Any, position: int, change: float) -> Scenario:
    """The scenario in which the parameter at this position has changed the target by so much."""
    quantity = as_quantity(target, scenario, 0)
    values = nominal_values(scenario)
    start, _ = quantity(values)
    with np.errstate(all="ignore"):  # a value that is not finite is refused by its curve
        for _ in range(_STEPS):
            value, slopes = quantity(values)
            missing = start + change - value
            if abs(missing) <= _CONVERGED * abs(change):
                break
            values[position] += missing / slopes[position]
    arms = arms_of(scenario)
    models = [
        with_arguments(arm, curve=with_nominal(arm.curve, values[columns].tolist()))
        if position in columns
        else arm
        for arm, columns in zip(arms.models, arms.columns, strict=True)
    ]
    if isinstance(scenario, Groups):
        return Groups(dict(zip(scenario.models, models, strict=True)), scenario.shares, scenario.shared)
    return models[0]


class PlacedEffects(NamedTuple):
    """A model that holds the effects of a requirement."""

    model: AnyModel
    requirement: AnyRequirement
    remarks: tuple[str, ...]  # sentences on what was changed


def with_effects(model: AnyModel, requirement: AnyRequirement) -> PlacedEffects:
    """Put each effect on which the variance depends into the model. Where that is ambiguous, it asks."""
    if has_stand_ins(model, targets_of(requirement)):  # a saved function is known at one point only
        return PlacedEffects(model, requirement, ())
    if isinstance(requirement, Requirement):
        requirement = _with_sign_of_model(model, requirement)
    to_place = [
        member
        for member in requirement.members
        if member.goal.assumes_effect and variance_depends_on_effect(model, member.target)
    ]
    remarks = []
    for member in to_place:
        if not _holds(model, member):
            model, remark = _with_effect(model, member)
            remarks.append(remark)
    for member in to_place:
        if not _holds(model, member):
            raise InputError(
                f"effect={member.goal.effect:g} in {label(member.target)} cannot be put into the model "
                f"by one parameter, beside the other targets' effects if there are any. {_STATE_THE_CURVES}"
            )
    return PlacedEffects(model, requirement, tuple(remarks))


def _with_sign_of_model(model: AnyModel, requirement: Requirement) -> Requirement:
    """A user may give only the size of an effect whose direction the model's values show."""
    goal = requirement.goal
    if not isinstance(goal, Superiority) or not variance_depends_on_effect(model, requirement.target):
        return requirement
    scenarios, weights = scenarios_of(model)
    held = weights @ [effect_in(scenario, requirement.target) for scenario in scenarios]
    if goal.effect > 0 and held < -_HELD * goal.distance:
        return requirement._replace(goal=goal.with_effect(-goal.effect))
    return requirement


def _holds(model: AnyModel, member: Requirement) -> bool:
    goal = member.goal
    effects = np.array([effect_in(scenario, member.target) for scenario in scenarios_of(model).scenarios])
    return bool((np.abs(effects - goal.effect) <= _HELD * abs(goal.distance)).all())


def _with_effect(model: AnyModel, member: Requirement) -> tuple[AnyModel, str]:
    """The model in which one parameter carries this effect under every scenario, and the words for that."""
    target = member.target
    effect = member.goal.effect
    first = scenarios_of(model).scenarios[0]
    name = _only_carrier([first.parameters[position] for position in carriers(first, target)], member)

    def with_it(scenario: Scenario) -> Scenario:
        if name not in scenario.parameters:
            raise InputError(f"one of the models has no {name}.")
        return moved(scenario, target, scenario.parameters.index(name), effect - effect_in(scenario, target))

    def values_in(any_model: AnyModel) -> str:
        scenarios = scenarios_of(any_model).scenarios
        values = [nominal_values(scenario)[scenario.parameters.index(name)] for scenario in scenarios]
        return among([float(f"{value:.6g}") for value in values])

    try:
        changed = with_scenarios(model, with_it)
    except InputError as error:
        raise InputError(
            f"effect={effect:g} in {label(target)} cannot be put into the model by changing {name}: {error} "
            f"{_STATE_THE_CURVES}"
        ) from None
    remark = (
        f"The variance depends on the effect, so {name} was changed from {values_in(model)} to "
        f"{values_in(changed)}, which gives {label(target)} the effect of {effect:g}."
    )
    return changed, remark


def _only_carrier(names: Sequence[str], member: Requirement) -> str:
    if len(names) > 1:
        raise InputError(
            f"effect={member.goal.effect:g} in {label(member.target)} is not in the model, and here the "
            f"variance depends on it. Should it come from {joined(names, 'or')}? {_STATE_THE_CURVES}"
        )
    return names[0]
