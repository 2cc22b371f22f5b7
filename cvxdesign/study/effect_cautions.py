"""Cautions on how the effect and the model's own values go together.

The formula takes the effect from the user, and the variance from the model. Neither changes the other. That
misleads in two cases: where the variance depends on an effect that the model lacks, and where a list of
models spreads over effects that the formula does not use.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..errors import DesignError
from ..model.model import Scenario
from ..model.several import Maximin, all_arms, scenarios_of, with_scenarios
from ..model.targets import label
from ..support.checks import Array
from .alternatives import Figures
from .effects import carriers, effect_in, moved, nominal_values, null_between_arms, variance_depends_on_effect
from .goals import Superiority
from .power import name_of_power, pooled_power
from .requirements import Requirement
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


def on_effect(figures: Figures) -> Iterator[str]:
    """For each target, at most one caution applies. A saved function cannot be moved, and gets neither."""
    study = figures.study
    if study.requirement is None:
        return
    for member in study.success(study.requirement).members(study.subjects):
        if member.goal.effect and not has_stand_ins(study.model, [member.target]):
            yield from _on_one_effect(figures._replace(study=study.asked_for(member, study.subjects)), member)


def _on_one_effect(figures: Figures, requirement: Requirement) -> list[str]:
    model = figures.study.model
    scenarios = scenarios_of(model).scenarios
    variance_can_move = variance_depends_on_effect(model, requirement.target)
    if len(scenarios) == 1 and not variance_can_move:
        return []
    try:
        effects = np.array([effect_in(scenario, requirement.target) for scenario in scenarios])
        cautions = []
        if isinstance(requirement.goal, Superiority):  # the other goals have no effect to detect
            cautions = list(_on_listed_effects(figures, requirement, effects))
        if not cautions and variance_can_move:
            cautions = list(_on_missing_effect(figures, requirement, effects))
    except DesignError:  # the effect lies outside a parameter's range, so zero is not the null value
        return []
    return cautions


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
            "effect, or the prior itself as the effect, as in Normal(mean, sd)."
        )


def _power_at_own_effects(study: Study, requirement: Requirement, effects: Array) -> float:
    """The chance of rejecting in the direction of the positive effects, pooled over the scenarios."""
    assert study.subjects is not None
    test = requirement.test
    curve = study.curve(requirement.target, test)
    freedom = curve.freedom(study.subjects)
    shifts = effects * np.sqrt(study.subjects / curve.variances_with(study.subjects))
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
    if abs(held) > abs(effect) and null_between_arms(scenarios[0], target) is None:
        return
    # A two-sided test has no direction, so a user may give only the size of an effect that the model holds.
    wanted = np.copysign(effect, held) if abs(held) > _SAME * abs(effect) else effect

    def with_wanted(scenario: Scenario) -> Scenario:
        return moved(scenario, target, carriers(scenario, target)[-1], wanted - held)

    with_effect = study.under(with_scenarios(study.model, with_wanted))
    ratio = figures.subjects_ratio(with_effect)
    if max(ratio, 1 / ratio) < _SUBJECTS_MATTER:
        return
    position = carriers(scenarios[0], target)[-1]
    name = scenarios[0].parameters[position]
    value = weights @ [nominal_values(each)[position] for each in scenarios_of(with_effect.model).scenarios]
    has = "no effect" if abs(held) <= _SAME * abs(effect) else f"an effect of {held:.3g}"
    yield (
        f"The effect of {effect:g} is not in the model, whose values give {has} in {label(target)}, and here "
        f"the variance depends on it. With the effect in the model, {figures.under(with_effect)}; state the "
        f"curves that you expect, such as {name} = {value:.6g}."
    )
