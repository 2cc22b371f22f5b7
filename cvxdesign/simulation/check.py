"""Predicted standard errors and power, against those of refitted simulations."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, NotEstimableError, SolverError
from ..fitting.variances import structure_name
from ..model.linear import LinearCurve
from ..model.model import arms_of
from ..model.several import AnyModel
from ..model.targets import Quantity, Target, as_quantity, as_target, gradient, label
from ..study import precision
from ..study.alternatives import Figures
from ..study.arguments import PowerArguments
from ..study.effect_cautions import on_effect
from ..study.goals import Requirement, Superiority, as_goal
from ..study.power import PowerCurve
from ..study.source import StudySource, study_of
from ..study.wald import WaldTest
from ..support import checks, linalg
from ..support.checks import Array
from ..support.jobs import check_executor, in_order
from ..support.phrases import capital
from ..support.progress import progress
from .findings import Observed, PrecisionCheck, observed_deviation, observed_share
from .refit import Experiment, Refit, refit
from .simulation import Simulation, true_values

#: The most data sets of one check.
MAX_RUNS = 1_000_000
#: An executor gets the runs in jobs of this many, so that sending a job takes little of its time.
_RUNS_PER_JOB = 10


def check_precision(
    design: StudySource,
    subjects: int | None = None,
    *,
    target: Target | None = None,
    effect: float | None = None,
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
        effect: The test's null hypothesis is the target's true value minus this.
        alpha: The test's level; by default 0.05.
        runs: The number of data sets.
        model: The truth, as in `simulate`. The predictions are then those under this model.
        covariance: The covariance to fit, named as in `fit`, or "none"; by default the true one's kind.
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
    if arguments.target is None and arguments.effect is not None:
        raise InputError(
            f"effect={checks.show(arguments.effect)} has no target. Say what is tested, with target=."
        )
    model, counts = simulation.arrays
    target = None if arguments.target is None else as_target("target", arguments.target)
    test = WaldTest.checked(model, arguments.alpha, arguments.test, arguments.sides)
    goal = None if arguments.effect is None else as_goal(arguments.effect)
    curve = None if target is None else PowerCurve(model, counts, target, test)
    check_executor(executor)
    structure = None if covariance is None else structure_name(covariance)

    targets = _checked_targets(simulation, target)
    predicted_errors = precision.standard_errors(model, counts, simulation.subjects, targets)
    fits = _refitted(simulation, targets, structure, test, runs, executor)

    method = "REML" if test.kind == "t" else "maximum likelihood"
    notes = [f"Fitted by {method} with covariance {fits.covariances}."]
    power = None
    false_positives = None
    if curve is not None:
        # A parameter has its own place among the targets, and any other target comes last.
        tested = list(predicted_errors).index(target) if isinstance(target, str) else -1
        misses = fits.misses[tested]
        errors = fits.errors[tested]
        freedom = fits.freedom[tested] if test.kind == "t" else None
        # Moved by the goal's distance, the same estimates are those of a study in which it is just false.
        claimed = goal or Superiority(0.0)
        at_null = claimed.met_in_runs(test, misses - claimed.direction * claimed.distance, errors, freedom)
        false_positives = observed_share(claimed.level(test), at_null, runs)
        against = ""
        if goal is not None:
            predicted = float(curve.power(goal, simulation.subjects))
            power = observed_share(predicted, goal.met_in_runs(test, misses, errors, freedom), runs)
            against = f", for {goal.phrase()}"
        notes.append(f"{capital(str(test))} of {label(target)} at alpha={test.alpha:g}{against}.")
        if goal is not None:
            notes += _on_simulated_effect(simulation, Requirement(target, test, goal, arguments.power))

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
        _notes=tuple(notes),
    )


def _on_simulated_effect(simulation: Simulation, requirement: Requirement) -> list[str]:
    """The data have the model's values, and the effect only shifts the null value of their test.

    So a simulation repeats any mistake that the formula makes about the effect, and seems to confirm it.
    """
    study = simulation.study.under(simulation.truth).asked_for(requirement, simulation.subjects)
    with linalg.quiet():
        cautions = list(on_effect(Figures(study, whole_subjects=True)))
    return [f"Caution: {caution} This simulation shares that fault." for caution in cautions]


def _checked_targets(simulation: Simulation, target: Any) -> list[Any]:
    """What is checked: the estimable parameters that all scenarios have, and then the user's target."""
    scenarios = simulation.scenarios
    first = scenarios[0]
    model, counts = simulation.arrays
    common = [name for name in first.parameters if all(name in other.parameters for other in scenarios)]
    errors = precision.standard_errors(model, counts, simulation.subjects, common) if common else {}
    lost = [name for name, error in errors.items() if error == math.inf]
    targets: list[Any] = [name for name in errors if name not in lost]
    # A linear curve can be fitted without its lost parameters, but no other curve can.
    linear = all(isinstance(arm.curve, LinearCurve) for each in scenarios for arm in arms_of(each).models)
    needs_lost = target is not None and gradient(target, first, 0)[np.isin(first.parameters, lost)].any()
    if lost and (needs_lost or not linear or not targets):
        raise NotEstimableError(
            f"counts={checks.show(simulation.totals)} cannot estimate {', '.join(lost)}, so the curve "
            "cannot be refitted. Give items at more times, for example with Bounds(lower=1)."
        )
    if target is not None and not (isinstance(target, str) and target in targets):
        targets.append(target)
    if not targets:
        raise InputError("target=None, but the models have no parameter in common. Give a target.")
    return targets


class _Fits(NamedTuple):
    """What the data sets gave. The arrays have a row for each target and a column for each usable fit."""

    misses: Array  # the estimate less the truth
    errors: Array  # the standard error that the fit reports
    freedom: Array  # its degrees of freedom, which only a t test uses
    failures: dict[str, int]  # how many fits failed, by reason
    covariances: str  # those that were fitted, in words


class _UnderScenario(NamedTuple):
    """All that the runs under one true scenario share."""

    experiment: Experiment
    quantities: list[Quantity]  # the targets, as functions of the parameters
    true_values: list[float]  # of those


def _refitted(
    simulation: Simulation,
    targets: list[Any],
    structure: str | None,
    test: WaldTest,
    runs: int,
    executor: Executor | None,
) -> _Fits:
    """Draw and fit all data sets."""
    covariances: set[str] = set()

    @functools.lru_cache(maxsize=256)
    def under(index: int) -> _UnderScenario:
        scenario = simulation.scenarios[index]
        experiment = Experiment.of(simulation, index, structure, reml=test.kind == "t")
        covariances.update(arm_set.covariance for arm_set in experiment.arm_sets)
        quantities = [as_quantity(target, scenario, index) for target in targets]
        at_truth = [quantity(true_values(scenario)) for quantity in quantities]
        return _UnderScenario(experiment, quantities, [value for value, _ in at_truth])

    def jobs() -> Iterator[tuple[list[int], tuple[Any]]]:
        """Each with the positions of its runs' true scenarios, and the one argument of `refit`."""
        for first in range(0, runs, _RUNS_PER_JOB):
            starts = [simulation.start(run) for run in range(first, min(first + _RUNS_PER_JOB, runs))]
            indices = [index for index, _ in starts]
            experiments = [(under(index).experiment, random) for index, random in starts]
            yield indices, (experiments,)

    rows = []
    failures = collections.Counter[str]()
    with progress("Simulating", "runs", runs) as bar, linalg.quiet():
        for indices, _, outcomes in in_order(refit, jobs(), executor):
            for index, outcome in zip(indices, outcomes, strict=True):
                row = outcome if isinstance(outcome, str) else _figures(under(index), test, outcome)
                if isinstance(row, str):  # the reason why this run failed
                    failures[row] += 1
                else:
                    rows.append(row)
            bar.update(len(indices))
    if len(rows) < 2:
        commonest, _ = failures.most_common()[0]
        raise SolverError(
            f"{runs - len(rows):,} of {runs:,} fits failed, most often with: {commonest}. "
            "Give more subjects, or a design with more times."
        )
    misses, errors, freedom = np.array(rows).T
    return _Fits(
        misses=misses,
        errors=errors,
        freedom=freedom,
        failures=dict(failures.most_common()),
        covariances=" or ".join(map(repr, sorted(covariances))),
    )


def _figures(scenario: _UnderScenario, test: WaldTest, fit: Refit) -> Array | str:
    """For each target of one fit, its miss, its standard error by the delta method, and its freedom."""
    rows = []
    for quantity, true_value in zip(scenario.quantities, scenario.true_values, strict=True):
        estimate, slopes = quantity(fit.values)
        used = slopes != 0  # a parameter that the target does not involve may have no finite variance
        error = np.sqrt(slopes[used] @ fit.covariance[np.ix_(used, used)] @ slopes[used])
        freedom = fit.freedom(slopes) if test.kind == "t" else None
        miss = estimate - true_value
        if not np.isfinite([miss, test.critical_value(freedom) * error]).all():
            return "the data did not determine a parameter or the target"
        rows.append((miss, error, math.inf if freedom is None else freedom))
    return np.array(rows)
