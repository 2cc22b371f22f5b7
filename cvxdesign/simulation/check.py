"""Predicted standard errors and power, against those of refitted simulations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..errors import InputError, NotEstimableError
from ..fitting.variances import structure_name
from ..model.linear import LinearCurve
from ..model.model import arms_of
from ..model.several import AnyModel
from ..model.targets import Target, gradient, label
from ..study import precision, requirement_words
from ..study.alternatives import Figures
from ..study.arguments import PowerArguments
from ..study.effect_cautions import on_effect
from ..study.estimates import TargetEstimates
from ..study.requirements import AnyRequirement, chance_name, targets_of
from ..study.source import StudySource, study_of
from ..study.stated_goals import Effect
from ..study.success import Success
from ..study.wald import WaldTest
from ..support import checks, linalg
from ..support.jobs import check_executor
from ..support.phrases import capital, joined
from .findings import Observed, PrecisionCheck, observed_deviation
from .outcomes import Outcomes
from .runs import CheckedTargets, refitted
from .simulation import Simulation

#: The most data sets of one check.
MAX_RUNS = 1_000_000
#: This is what the power of several tests stands for under each rule.
_POWER_OF_FAMILY = {
    "each": "that of the test with the lowest by the formula",
    "all": "that of all tests succeeding",
    "any": "that of at least one succeeding",
    "joint": "that of the one joint test",
}


def check_precision(
    design: StudySource,
    subjects: int | None = None,
    *,
    target: Target | Sequence[Target] | None = None,
    effect: Effect | Sequence[Effect] | None = None,
    alpha: float | None = None,
    runs: int = 1000,
    model: AnyModel | None = None,
    covariance: str | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    test: str | None = None,
    sides: int | None = None,
) -> PrecisionCheck:
    """Simulate a study many times, fit each as `fit` would, and compare with the predictions.

    Args:
        design: A whole-number design, a plan or an allocation. A plan for power brings its own target, effect
            and alpha.
        subjects: The number enrolled, in all groups together; by default the design's own.
        target: What to test, as in `Result.power`; with an effect, by default that of a `COptimal` criterion.
        effect: The test's null hypothesis is the target's true value minus this. It may be a goal.
        alpha: The test's level; by default 0.05.
        runs: The number of data sets.
        model: The truth, as in `simulate`. The predictions are then those under this model.
        covariance: The covariance to fit, named as in `fit`, or "none"; by default the true one's kind.
            Clusters are always fitted with a covariance that holds their true one.
        seed: The same seed gives the same results, with any executor. None draws one.
        executor: A `concurrent.futures` executor, as in `solve_many`.
        test: `"z"`, or `"t"` for REML with Satterthwaite's degrees of freedom; by default the plan's, or
            `"z"`.
        sides: 2, or 1 for a test in the effect's direction; by default the plan's, or 2.

    Returns:
        A `PrecisionCheck`.

    Example:
        >>> cd.check_precision(design, subjects=200, runs=5, seed=1).failed
        0
    """
    simulation = Simulation(study_of(design), subjects, model, seed)
    given = PowerArguments(target=target, effect=effect, alpha=alpha, test=test, sides=sides)
    arguments = given.with_defaults(simulation.study)
    if target is None and arguments.effect is None:  # no test is asked for, whatever the criterion's target
        arguments = arguments._replace(target=None)
    return simulated_precision(simulation, arguments, runs, covariance, executor)


def simulated_precision(
    simulation: Simulation,
    arguments: PowerArguments,
    runs: int,
    covariance: str | None = None,
    executor: Executor | None = None,
) -> PrecisionCheck:
    """The check, for `arguments` that have their defaults. Without a target, nothing is tested."""
    runs = checks.whole("runs", runs, 2, MAX_RUNS)
    if simulation.study.earlier is not None:
        raise InputError(
            "This study builds on what is known, but earlier data cannot be drawn again. Simulate each wave "
            "with simulate(), and fit them together; or leave known out."
        )
    if arguments.target is None and arguments.effect is not None:
        raise InputError(
            f"effect={checks.show(arguments.effect)} has no target. Say what is tested, with target=."
        )
    model, counts = simulation.arrays
    test = WaldTest.checked(model, arguments.alpha, arguments.test, arguments.sides)
    success = None
    if arguments.target is not None:
        power_to_ask = arguments.power if arguments.power > test.alpha else (1 + test.alpha) / 2
        # Without an effect, only the false positives are counted, and any effect serves for those.
        tested = arguments if arguments.effect is not None else arguments._replace(effect=0.0)
        requirement = tested._replace(power=power_to_ask).checked_requirement(model)
        success = Success(TargetEstimates(model, counts, targets_of(requirement)), requirement)
    check_executor(executor)
    structure = None if covariance is None else structure_name(covariance)

    targets = _checked_targets(simulation, [] if success is None else targets_of(success.requirement))
    predicted_errors = precision.standard_errors(model, counts, simulation.subjects, targets.all)
    fits = refitted(simulation, targets, structure, test, runs, executor)

    method = "REML" if test.kind == "t" else "maximum likelihood"
    notes = [f"Fitted by {method} with covariance {fits.covariances}."]
    power = None
    false_positives = None
    half_width = None
    if success is not None:
        outcomes = Outcomes(success, simulation.subjects, fits, runs)
        false_positives = outcomes.false_positives()
        notes.append(_on_test(success.requirement, has_effect=arguments.effect is not None))
        if arguments.effect is not None:
            power = outcomes.power()
            half_width = None if chance_name(success.requirement) else outcomes.half_width()
            notes += _on_simulated_effect(simulation, success.requirement)

    deviations = {}
    biases = {}
    for (name, predicted), misses in zip(predicted_errors.items(), fits.misses, strict=True):
        deviations[name] = observed_deviation(predicted, misses)
        biases[name] = Observed(0.0, float(misses.mean()), deviations[name].observed / math.sqrt(len(misses)))
    return PrecisionCheck(
        standard_errors=deviations,
        biases=biases,
        power=power,
        false_positives=false_positives,
        subjects=simulation.subjects,
        runs=runs,
        failed=sum(fits.failures.values()),
        failures=fits.failures,
        seed=simulation.seed,
        half_width=half_width,
        _notes=tuple(notes),
    )


def _on_test(requirement: AnyRequirement, has_effect: bool) -> str:
    """The note on what was tested."""
    tests = capital(requirement_words.tests(requirement))
    targets = joined(map(label, targets_of(requirement)))
    note = f"{tests} of {targets} {requirement_words.level(requirement)}"
    if not has_effect:
        return f"{note}."
    note += f", for {joined(dict.fromkeys(member.goal.phrase() for member in requirement.members))}."
    if chance_name(requirement) is None:
        note += " The power is the share of intervals that are so narrow."
    elif len(requirement.members) > 1:
        note += f" The power is {_POWER_OF_FAMILY[requirement.require]}."
    return note


def _on_simulated_effect(simulation: Simulation, requirement: AnyRequirement) -> list[str]:
    """The data have the model's values, and the effect only shifts the null value of their test.

    So a simulation repeats any mistake that the formula makes about the effect, and seems to confirm it.
    """
    study = simulation.study.under(simulation.truth).asked_for(requirement, simulation.subjects)
    with linalg.quiet():
        cautions = list(on_effect(Figures(study, whole_subjects=True)))
    return [f"Caution: {caution} This simulation shares that fault." for caution in cautions]


def _checked_targets(simulation: Simulation, tested: list[Any]) -> CheckedTargets:
    """What is checked: the estimable parameters that all scenarios have, and then the user's targets."""
    scenarios = simulation.scenarios
    first = scenarios[0]
    model, counts = simulation.arrays
    common = [name for name in first.parameters if all(name in other.parameters for other in scenarios)]
    errors = precision.standard_errors(model, counts, simulation.subjects, common) if common else {}
    lost = [name for name, error in errors.items() if error == math.inf]
    targets: list[Any] = [name for name in errors if name not in lost]
    # A linear curve can be fitted without its lost parameters, but no other curve can.
    linear = all(isinstance(arm.curve, LinearCurve) for each in scenarios for arm in arms_of(each).models)
    needs_lost = any(gradient(target, first, 0)[np.isin(first.parameters, lost)].any() for target in tested)
    if lost and (needs_lost or not linear or not targets):
        raise NotEstimableError(
            f"counts={checks.show(simulation.totals)} cannot estimate {', '.join(lost)}, so the curve "
            "cannot be refitted. Give items at more times, for example with Bounds(lower=1)."
        )
    parameters = list(targets)
    positions = []
    for target in tested:
        if isinstance(target, str) and target in parameters:
            positions.append(parameters.index(target))
        else:
            positions.append(len(targets))
            targets.append(target)
    if not targets:
        raise InputError("target=None, but the models have no parameter in common. Give a target.")
    return CheckedTargets(targets, positions)
