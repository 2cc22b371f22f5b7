"""Cautions on how the effect and the model's own values go together.

The formula takes the effect from the user, and the variance from the model. Neither changes the other. That
misleads in two cases: where the variance depends on an effect that the model lacks, and where a list of
models spreads over effects that the formula does not use.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import DesignError
from ..model.curves import with_nominal
from ..model.groups import Groups
from ..model.linear import LinearCurve
from ..model.model import Scenario, arms_of, with_arguments
from ..model.several import Maximin, all_arms, has_response, scenarios_of, with_scenarios
from ..model.targets import as_quantity, label
from ..support.checks import Array
from .alternatives import Figures
from .goals import Requirement
from .power import name_of_power, pooled_power
from .stand_ins import has_stand_ins
from .study import Study

#: The effect matters for the variance if it changes the subjects by this factor, either way.
_SUBJECTS_MATTER = 1.05
#: A list's effects matter if they change the power by this much.
_POWER_MATTERS = 0.025
#: Two effects are the same if they differ by less than this share of the one that is tested.
_SAME = 0.01
#: A list is about the tested effect if its mean effect is at most so many of its SDs larger.
_NEAR = 2
#: Newton's method takes so many steps to move a function of the parameters to a value.
_STEPS = 8


def on_effect(figures: Figures) -> Iterator[str]:
    """Both cautions, of which at most one applies. A saved function cannot be moved, and gets neither."""
    study = figures.study
    requirement = study.requirement
    if requirement is None or not requirement.goal.effect or has_stand_ins(study.model, [requirement.target]):
        return
    scenarios = scenarios_of(study.model).scenarios
    variance_can_move = (
        has_response(study.model)
        or callable(requirement.target)
        or not all(isinstance(arm.curve, LinearCurve) for arm in all_arms(study.model))
    )
    if len(scenarios) == 1 and not variance_can_move:
        return
    try:
        effects = np.array([_effect_in(scenario, requirement.target) for scenario in scenarios])
        cautions = list(_on_listed_effects(figures, requirement, effects))
        if not cautions and variance_can_move:
            cautions = list(_on_missing_effect(figures, requirement, effects))
    except DesignError:  # the effect lies outside a parameter's range, so zero is not the null value
        return
    yield from cautions


def _on_listed_effects(figures: Figures, requirement: Requirement, effects: Array) -> Iterator[str]:
    """A prior or a grid on the target itself. Draws from a fit are not meant as one."""
    study = figures.study
    weights = scenarios_of(study.model).weights
    tested = abs(requirement.goal.effect)
    mean = float(weights @ effects)
    spread = float(np.sqrt(weights @ (effects - mean) ** 2))
    from_a_fit = any(arm.source and arm.source_items for arm in all_arms(study.model))
    if (
        spread <= _SAME * tested
        or abs(mean) > tested + _NEAR * spread
        or from_a_fit
        or study.subjects is None
    ):
        return
    stated = float(study.curve(requirement.target, requirement.test).power(requirement.goal, study.subjects))
    with_own = _power_at_own_effects(study, requirement, effects * np.sign(mean or 1))
    if abs(with_own - stated) >= _POWER_MATTERS:
        if isinstance(study.model, Maximin):
            listed = "list"
            values = f"values from {effects.min():.3g} to {effects.max():.3g}"
        else:
            listed = "prior"
            values = f"a mean of {mean:.3g} and an SD of {spread:.3g}"
        yield (
            f"The {listed} does not move the effect. It gives {label(requirement.target)} {values}, but the "
            f"{name_of_power(study.model)} of {stated:.0%} takes {requirement.goal.effect:g} under every "
            f"model. With each model's own effect it is {with_own:.0%}; to allow for that, give a smaller "
            "effect."
        )


def _power_at_own_effects(study: Study, requirement: Requirement, effects: Array) -> float:
    """The chance of rejecting in the direction of the positive effects, pooled over the scenarios."""
    assert study.subjects is not None
    test = requirement.test
    curve = study.curve(requirement.target, test)
    freedom = curve.freedom(study.subjects) if test.kind == "t" else None
    shifts = effects * np.sqrt(study.subjects / curve.variances)
    return float(pooled_power(study.model, test.one_tail().power(shifts, freedom)))


def _on_missing_effect(figures: Figures, requirement: Requirement, effects: Array) -> Iterator[str]:
    """Under a response or a non-linear curve, a target's variance depends on its true value.

    An effect is the true value less the null one. A model that holds more than the effect may therefore be
    right, with a null value that is not zero. Only between arms is the null value known.
    """
    study = figures.study
    target = requirement.target
    effect = requirement.goal.effect
    scenarios, weights = scenarios_of(study.model)
    held = float(weights @ effects)
    if abs(abs(held) - abs(effect)) <= _SAME * abs(effect):
        return
    if abs(held) > abs(effect) and _null_between_arms(scenarios[0], target) is None:
        return
    # A two-sided test has no direction, so a user may give only the size of an effect that the model holds.
    wanted = np.copysign(effect, held) if abs(held) > _SAME * abs(effect) else effect
    with_effect = study.under(with_scenarios(study.model, lambda each: _moved(each, target, wanted - held)))
    ratio = figures.subjects_ratio(with_effect)
    if max(ratio, 1 / ratio) < _SUBJECTS_MATTER:
        return
    position = _moving_parameter(scenarios[0], target)
    name = scenarios[0].parameters[position]
    value = weights @ [_values(each)[position] for each in scenarios_of(with_effect.model).scenarios]
    has = "no effect" if abs(held) <= _SAME * abs(effect) else f"an effect of {held:.3g}"
    yield (
        f"The effect of {effect:g} is not in the model, whose values give {has} in {label(target)}, and here "
        f"the variance depends on it. With the effect in the model, {figures.under(with_effect)}; state the "
        f"curves that you expect, such as {name} = {value:.6g}."
    )


def _values(scenario: Scenario) -> Array:
    """The nominal values. A linear curve without any has zeros."""
    return np.array([value or 0.0 for value in arms_of(scenario).nominal])


def _effect_in(scenario: Scenario, target: Any) -> float:
    """The target's nominal value, less the value that means no effect."""
    value, _ = as_quantity(target, scenario, 0)(_values(scenario))
    return value - (_null_between_arms(scenario, target) or 0.0)


def _null_between_arms(scenario: Scenario, target: Any) -> float | None:
    """A comparison's value when all arms have the first one's curve: 0 for a difference, 1 for a ratio.

    It is None for a target that compares no arms.
    """
    if not isinstance(scenario, Groups) or len({arm.parameters for arm in scenario.models.values()}) > 1:
        return None
    quantity = as_quantity(target, scenario, 0)
    columns = arms_of(scenario).columns
    alike = _values(scenario)
    for of_arm in columns[1:]:
        alike[of_arm] = alike[columns[0]]
    null, slopes = quantity(alike)
    # A comparison does not change when a parameter changes in all arms alike. A sum does.
    by_arm = np.array([slopes[of_arm] for of_arm in columns])
    compares = np.abs(by_arm.sum(axis=0)).max() <= _SAME * np.abs(by_arm).max()
    return null if compares and np.isfinite(null) else None


def _moving_parameter(scenario: Scenario, target: Any) -> int:
    """The last parameter that the target involves. It is the last arm's, since a control comes first."""
    _, slopes = as_quantity(target, scenario, 0)(_values(scenario))
    return int(np.flatnonzero(slopes)[-1])


def _moved(scenario: Scenario, target: Any, change: float) -> Scenario:
    """The scenario in which that one parameter has changed the target by so much."""
    quantity = as_quantity(target, scenario, 0)
    position = _moving_parameter(scenario, target)
    values = _values(scenario)
    start, _ = quantity(values)
    for _ in range(_STEPS if callable(target) else 1):
        value, slopes = quantity(values)
        values[position] += (start + change - value) / slopes[position]
    arms = arms_of(scenario)
    moved = [
        with_arguments(arm, curve=with_nominal(arm.curve, values[columns].tolist()))
        if position in columns
        else arm
        for arm, columns in zip(arms.models, arms.columns, strict=True)
    ]
    if isinstance(scenario, Groups):
        return Groups(dict(zip(scenario.models, moved, strict=True)), scenario.shares, scenario.shared)
    return moved[0]
