"""Drawing and fitting many data sets, and what each fit says of the targets."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from ..errors import SolverError
from ..model.targets import Quantity, as_quantity
from ..study.success import JointTest, joint_freedom
from ..study.wald import WaldTest
from ..support import linalg
from ..support.checks import Array
from ..support.jobs import in_order
from ..support.progress import progress
from .refit import Experiment, Refit, refit
from .simulation import Simulation, true_values

#: An executor gets the runs in jobs of this many, so that sending a job takes little of its time.
_RUNS_PER_JOB = 10


class CheckedTargets(NamedTuple):
    """The targets whose estimates are compared with the truth."""

    all: list[Any]
    tested: list[int]  # the positions of those that are tested


class JointFit(NamedTuple):
    """What one fit needs for a joint test of the tested targets."""

    test: JointTest
    freedom: float | None


class _RunFigures(NamedTuple):
    by_target: Array  # (targets, 3): the miss, the standard error and the degrees of freedom
    joint: JointFit | None  # None unless several targets are tested


class Fits(NamedTuple):
    """What the data sets gave. The arrays have a row for each target and a column for each usable fit."""

    misses: Array  # the estimate less the truth
    errors: Array  # the standard error that the fit reports
    freedom: Array  # its degrees of freedom, which only a t test uses
    tested: list[int]  # the rows of the tested targets
    joint: list[JointFit | None]  # one for each usable fit
    failures: dict[str, int]  # how many fits failed, by reason
    covariances: str  # those that were fitted, in words


class _UnderScenario(NamedTuple):
    """All that the runs under one true scenario share."""

    experiment: Experiment
    quantities: list[Quantity]  # the targets, as functions of the parameters
    true_values: list[float]  # of those


def refitted(
    simulation: Simulation,
    targets: CheckedTargets,
    structure: str | None,
    test: WaldTest,
    runs: int,
    executor: Executor | None,
) -> Fits:
    """Draw and fit all data sets."""
    covariances: set[str] = set()

    @functools.lru_cache(maxsize=256)
    def under(index: int) -> _UnderScenario:
        scenario = simulation.scenarios[index]
        experiment = Experiment.of(simulation, index, structure, reml=test.kind == "t")
        covariances.update(arm_set.covariances for arm_set in experiment.arm_sets)
        quantities = [as_quantity(target, scenario, index) for target in targets.all]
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
                row = outcome if isinstance(outcome, str) else _figures(under(index), targets, test, outcome)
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
    misses, errors, freedom = np.array([row.by_target for row in rows]).T
    return Fits(
        misses=misses,
        errors=errors,
        freedom=freedom,
        tested=targets.tested,
        joint=[row.joint for row in rows],
        failures=dict(failures.most_common()),
        covariances=" or ".join(sorted(covariances)),
    )


def _figures(
    scenario: _UnderScenario, targets: CheckedTargets, test: WaldTest, fit: Refit
) -> _RunFigures | str:
    """For each target of one fit, its miss, its standard error by the delta method, and its freedom."""
    rows = []
    gradients = []
    for quantity, true_value in zip(scenario.quantities, scenario.true_values, strict=True):
        estimate, slopes = quantity(fit.values)
        used = slopes != 0  # a parameter that the target does not involve may have no finite variance
        error = np.sqrt(slopes[used] @ fit.covariance[np.ix_(used, used)] @ slopes[used])
        freedom = fit.freedom(slopes) if test.kind == "t" else None
        miss = estimate - true_value
        if not np.isfinite([miss, test.critical_value(freedom) * error]).all():
            return "the data did not determine a parameter or the target"
        rows.append((miss, error, math.inf if freedom is None else freedom))
        gradients.append(slopes)
    joint = _joint_fit(np.array(gradients)[targets.tested], test, fit) if len(targets.tested) > 1 else None
    return _RunFigures(np.array(rows), joint)


def _joint_fit(gradients: Array, test: WaldTest, fit: Refit) -> JointFit:
    """For the targets with these `gradients` (rows)."""
    used = gradients.any(axis=0)
    joint = JointTest.of(gradients[:, used] @ fit.covariance[np.ix_(used, used)] @ gradients[:, used].T)
    if test.kind == "z":
        return JointFit(joint, None)
    of_combinations = [fit.freedom(gradient) for gradient in joint.combinations.T @ gradients]
    freedom = joint_freedom(np.array(of_combinations))
    return JointFit(joint, freedom if math.isfinite(freedom) else None)
