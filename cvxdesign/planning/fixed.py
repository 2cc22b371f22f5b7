"""The subjects for a schedule that the user has fixed. Nothing is searched, and nothing is proven."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.known import Earlier, Known
from ..model.several import AnyModel, has_response, measures_once, points_of, scenarios_of
from ..model.targets import label, lists_targets
from ..simulation.size import Runs, as_simulated, simulated_power, simulated_size
from ..study.assignment import FixedSchedule
from ..study.effects import stated_effect, with_effects
from ..study.enrolment import MAX_SUBJECTS
from ..study.requirements import AnyRequirement, listed_targets
from ..study.study import Study
from ..study.variances import entries
from ..study.whole_clusters import in_whole_clusters
from ..support import checks
from ..support.checks import Array, show

#: By default there is no t test for a covariance with more parameters than this. No analysis would estimate
#: them, and the degrees of freedom would take minutes.
_MOST_VARIANCE_PARAMETERS = 1500
#: Until the subjects are known, earlier data are weighed against so many. Any number gives the same answer.
_TRIAL_WAVE = 100


def usual_test(model: AnyModel) -> str:
    """The t test where there is one, and else the z test."""
    scenarios, _ = scenarios_of(model)
    variance_parameters = entries(scenarios[0]) / len(model.times) ** 2
    return "z" if has_response(model) or variance_parameters > _MOST_VARIANCE_PARAMETERS else "t"


def effect_of_model(model: AnyModel, target: Any) -> float | list[float]:
    """The `effect` for a user who gave none: each target's value in the model."""
    targets = listed_targets(target)
    effects = [stated_effect(model, each) for each in targets]
    if not any(effects):
        raise InputError(
            f"effect=None, and the model's values give {label(targets[0])} = 0, which no study can detect. "
            "Give the effect, or give the curves the values that you expect."
        )
    return effects if lists_targets(target) else effects[0]


def fixed_schedule(model: AnyModel, counts: Any) -> FixedSchedule:
    """The schedule that a user's `counts` state: one number for all times, or one for each."""
    points = points_of(model)
    if checks.is_list(counts):
        given = points.read(counts)
    elif len(points.kinds) > 1:
        raise InputError(
            f"counts={show(counts)} does not say which of the bank's {len(points.kinds):,} items are given. "
            "Give a row for each time and a column for each item, such as a design's counts."
        )
    else:
        given = np.full(points.shape, checks.number("counts", counts))
    if given.min() < 0 or (given % 1).any() or not 0 < given.sum() <= checks.MAX_ITEMS:
        raise InputError(
            f"counts={show(counts)} is not a schedule. Give the whole number of measurements at each time, "
            "with 0 where there is no visit."
        )
    if measures_once(model) and given.max() > 1:
        raise InputError(
            f"counts={show(counts)} repeats a measurement, but the model has the total covariance of single "
            "scores. Give 0 or 1 at each time, or state the error variance of one item apart."
        )
    _require_in_stock(given, points.kinds, points.stock)
    whole_counts = given.astype(int)
    whole_counts.flags.writeable = False
    return FixedSchedule(points, whole_counts)


def _require_in_stock(counts: Array, kinds: tuple[str, ...], stock: tuple[float, ...]) -> None:
    for kind, given, most in zip(kinds, np.atleast_1d(counts.sum(axis=0)), stock, strict=False):
        if given > most:
            raise InputError(
                f"counts gives {kind} {given:g} times, but its stock is {most:g}. Give it less often, or "
                "raise the stock."
            )


def study_with_effects(
    model: AnyModel, schedule: FixedSchedule, requirement: AnyRequirement, subjects: Any
) -> Study:
    """The study with the effects in its model. Unless `subjects` are given, they fill whole clusters."""
    placed = with_effects(in_whole_clusters(model) if subjects is None else model, requirement)
    return Study(placed.model, schedule, requirement=placed.requirement, remarks=placed.remarks)


def sized_study(study: Study, known: Known | None, subjects: Any, runs: Runs | None) -> Study:
    """The study with the given subjects, or else with the fewest that suffice beside what is known."""
    if known is None:
        return _with_subjects(study, subjects, runs)
    sized = _with_subjects(dataclasses.replace(study, earlier=Earlier(known, _TRIAL_WAVE)), subjects, runs)
    assert sized.subjects is not None
    return dataclasses.replace(sized, earlier=Earlier(known, sized.subjects))


def _with_subjects(study: Study, subjects: Any, runs: Runs | None) -> Study:
    requirement = study.requirement
    assert requirement is not None
    if subjects is not None:
        size = checks.whole("subjects", subjects, 1, MAX_SUBJECTS)
        study.power(requirement, size)  # This refuses an empty arm, and a target that cannot be estimated.
        simulated = None
        if runs is not None:
            power = simulated_power(study, requirement, runs, size)
            simulated = as_simulated(power, runs, study.subjects_needed(requirement))
        return dataclasses.replace(study, subjects=size, simulated=simulated)

    by_formula = study.subjects_needed(requirement)
    if runs is None:
        return dataclasses.replace(study, subjects=by_formula)
    raised = simulated_size(study, requirement, by_formula, study.assignment.enrolment(study.model), runs)
    return dataclasses.replace(study, subjects=raised.subjects, simulated=raised.simulated)
