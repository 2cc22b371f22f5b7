"""Predicted standard errors and power, against those of refitted simulations."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..design import precision
from ..design.power import PowerCurve, WaldTest
from ..errors import InputError, NotEstimableError, SolverError
from ..fitting.variances import structure_name
from ..model.linear import LinearCurve
from ..model.model import arms_of
from ..model.several import AnyModel
from ..model.targets import Quantity, Target, as_quantity, as_target, gradient, label
from ..support import checks, linalg
from ..support.checks import Array
from ..support.display import Table
from ..support.jobs import check_executor, in_order
from ..support.progress import progress
from .refit import Experiment, Refit, refit
from .scores import Design, Study, aimed_at, truth, wish_of

MAX_RUNS = 1_000_000
_RUNS_PER_JOB = 10


class Observed(NamedTuple):
    """A figure as the design predicts it, and as the simulation found it."""

    predicted: float
    observed: float
    monte_carlo_error: float  # the standard error of `observed`


@dataclass(frozen=True, repr=False)
class PrecisionCheck:
    """What `check_precision` found. `print(check)` shows it as a table.

    Each figure has the fields `predicted`, `observed` and `monte_carlo_error`.

    Attributes:
        standard_errors: For each parameter and the target, the standard deviation of its estimates.
        biases: For each of them, the mean of estimate minus truth.
        power: The share of all runs in which the test rejects; None without an effect.
        false_positives: The share in which it rejects the true value; None without a target.
        subjects: The number enrolled in each run.
        runs: The number of data sets.
        failed: How many of them could not be fitted. They count as not rejecting, and have no estimates.
        failures: That number by reason.
        seed: The seed that gives these results again.
    """

    standard_errors: dict[str, Observed]
    biases: dict[str, Observed]
    power: Observed | None
    false_positives: Observed | None
    subjects: int
    runs: int
    failed: int
    failures: dict[str, int]
    seed: int
    _notes: tuple[str, ...] = ()

    def _table(self) -> Table:
        figures = [
            (f"standard error of {name}", each, ".4g", ".2g") for name, each in self.standard_errors.items()
        ]
        for name, rate in (("power", self.power), ("false positives", self.false_positives)):
            figures += [] if rate is None else [(name, rate, ".1%", ".1%")]
        rows = [
            [name, f"{a:{form}}", f"{b:{form}}", f"{error:{short}}"]
            for name, (a, b, error), form, short in figures
        ]
        # Outliers blow up a standard error's own Monte Carlo error, so that of normal estimates counts too.
        normal = 1 / math.sqrt(2 * (self.runs - self.failed - 1))
        far = [
            name
            for k, (name, (a, b, error), *_) in enumerate(figures)
            if abs(a - b) > 3 * ((normal * a if b > a else error) if k < len(self.standard_errors) else error)
        ]
        far += [
            f"bias of {name} ({b:.2g})" for name, (_, b, error) in self.biases.items() if abs(b) > 3 * error
        ]
        reasons = "; ".join(f"{count:,} × {reason}" for reason, count in self.failures.items())
        notes = [
            *self._notes,
            f"Failed fits: {self.failed:,} ({reasons})." if self.failed else "Failed fits: none.",
            f"More than three Monte Carlo errors from the prediction: {', '.join(far) or 'nothing'}.",
        ]
        title = f"{self.runs:,} simulated studies of {self.subjects:,} subjects (seed {self.seed})"
        return Table(title, ["", "predicted", "observed", "Monte Carlo error"], rows, notes, [0])

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def check_precision(
    design: Design,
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
    study = Study(design, subjects, model, seed)
    runs = checks.whole("runs", runs, 2, MAX_RUNS)
    wish = wish_of(design)
    if wish is not None and target is None:
        target = wish.test.target
        effect = wish.effect if effect is None else effect
    if target is None and effect is not None:
        target = aimed_at(design)
    if target is None and effect is not None:
        raise InputError(f"effect={checks.show(effect)} has no target. Say what is tested, with target=.")
    usual = (0.05, "z", 2) if wish is None else (wish.test.alpha, wish.test.kind, wish.test.sides)
    how: list[Any] = [
        own if given is None else given for given, own in zip((alpha, test, sides), usual, strict=True)
    ]
    wald = WaldTest(study.model, study.scenarios[0].parameters[0] if target is None else target, *how)
    distance = 0.0 if effect is None else checks.number("effect", effect)
    curve = None if target is None else PowerCurve(wald, study.design)
    check_executor(executor)
    structure = None if covariance is None else structure_name(covariance)
    predicted, targets = _predicted(study, target)
    misses, limits, failures, fitted = _refitted(study, targets, structure, wald, runs, executor)

    method = "REML" if wald.kind == "t" else "maximum likelihood"
    notes = [f"Fitted by {method} with covariance {fitted}."]
    power = None
    size = None
    if curve is not None:
        tested = list(predicted).index(target) if isinstance(target, str) else -1

        def rejected(null: float) -> Array:
            off = (misses[tested] + null) * math.copysign(1, distance)
            return (np.abs(off) if wald.sides == 2 else off) > limits[tested]

        size = _share(wald.alpha, rejected(0), runs)
        if effect is not None:
            power = _share(float(curve.power(distance, study.subjects)), rejected(distance), runs)
        against = "" if effect is None else f", for an effect of {distance:g}"
        notes.append(
            f"{str(wald)[0].upper()}{str(wald)[1:]} of {label(wald.target)} at alpha={wald.alpha:g}{against}."
        )
    errors = {}
    biases = {}
    for (name, error), miss in zip(predicted.items(), misses, strict=True):
        errors[name] = _deviation(error, miss)
        biases[name] = Observed(0.0, float(miss.mean()), errors[name].observed / math.sqrt(len(miss)))
    failed = sum(failures.values())
    return PrecisionCheck(
        errors, biases, power, size, study.subjects, runs, failed, failures, study.seed, tuple(notes)
    )


def _refitted(
    study: Study,
    targets: list[Any],
    structure: str | None,
    test: WaldTest,
    runs: int,
    executor: Executor | None,
) -> tuple[Array, Array, dict[str, int], str]:
    """Estimate minus truth and where the test rejects (a row a target), failures, and what was fitted."""
    fitted: set[str] = set()

    @functools.lru_cache(maxsize=256)
    def prepared(index: int) -> tuple[Experiment, list[Quantity], Array]:
        scenario = study.scenarios[index]
        experiment = Experiment.of(study, index, structure, reml=test.kind == "t")
        fitted.update(part.covariance for part in experiment.parts)
        quantities = [as_quantity(each, scenario, index) for each in targets]
        return experiment, quantities, np.array([quantity(truth(scenario))[0] for quantity in quantities])

    def jobs() -> Iterator[tuple[list[int], tuple[Any]]]:
        for first in range(0, runs, _RUNS_PER_JOB):
            starts = [study.start(run) for run in range(first, min(first + _RUNS_PER_JOB, runs))]
            yield (
                [index for index, _ in starts],
                ([(prepared(index)[0], random) for index, random in starts],),
            )

    rows = []
    failures = collections.Counter[str]()
    with progress("Simulating", "runs", runs) as bar, linalg.quiet():
        for indices, _, outcomes in in_order(refit, jobs(), executor):
            for index, outcome in zip(indices, outcomes, strict=True):
                row = outcome if isinstance(outcome, str) else _errors(*prepared(index)[1:], test, outcome)
                if isinstance(row, str):
                    failures[row] += 1
                else:
                    rows.append(row)
            bar.update(len(indices))
    if len(rows) < 2:
        raise SolverError(
            f"{runs - len(rows):,} of {runs:,} fits failed, most often with: {failures.most_common()[0][0]}. "
            "Give more subjects, or a design with more times."
        )
    misses, reported = np.array(rows).T
    return misses, reported, dict(failures.most_common()), " or ".join(map(repr, sorted(fitted)))


def _predicted(study: Study, target: Any) -> tuple[dict[str, float], list[Any]]:
    """The standard errors and the list of what is checked: the estimable parameters, then the target."""
    first = study.scenarios[0]
    common = [name for name in first.parameters if all(name in each.parameters for each in study.scenarios)]
    known = precision.standard_errors(study.model, study.design, study.subjects, common) if common else {}
    lost = [name for name, error in known.items() if error == math.inf]
    targets: list[Any] = [name for name in known if name not in lost]
    linear = all(
        isinstance(arm.curve, LinearCurve) for each in study.scenarios for arm in arms_of(each).models
    )
    needs = (
        target is not None
        and gradient(as_target("target", target), first, 0)[np.isin(first.parameters, lost)].any()
    )
    if lost and (needs or not linear or not targets):
        raise NotEstimableError(
            f"counts={checks.show(study.totals)} cannot estimate {', '.join(lost)}, so the curve "
            "cannot be refitted. Give items at more times, for example with Bounds(lower=1)."
        )
    if target is not None and not (isinstance(target, str) and target in targets):
        targets.append(as_target("target", target))
    if not targets:
        raise InputError("target=None, but the models have no parameter in common. Give a target.")
    return precision.standard_errors(study.model, study.design, study.subjects, targets), targets


def _errors(quantities: list[Quantity], true: Array, test: WaldTest, found: Refit) -> Array | str:
    """For each quantity, estimate minus truth and the distance at which the test rejects."""
    from scipy.special import stdtrit

    rows = []
    for quantity, wanted in zip(quantities, true, strict=True):
        value, slopes = quantity(found.values)
        used = slopes != 0
        error = np.sqrt(slopes[used] @ found.spread[np.ix_(used, used)] @ slopes[used])
        tail = test.alpha / test.sides
        critical = -stdtrit(found.freedom(slopes), tail) if test.kind == "t" else test.critical
        rows.append((value - wanted, critical * error))
    return (
        np.array(rows) if np.isfinite(rows).all() else "the data did not determine a parameter or the target"
    )


def _deviation(predicted: float, misses: Array) -> Observed:
    """The standard deviation. Its error comes from the fourth moment, so it holds for heavy tails too."""
    count = len(misses)
    squares = (misses - misses.mean()) ** 2
    variance = squares.sum() / (count - 1)
    spread = np.mean(squares**2) - variance**2 * (count - 3) / (count - 1)
    return Observed(predicted, math.sqrt(variance), math.sqrt(spread / count / variance) / 2)


def _share(predicted: float, hits: Array, runs: int) -> Observed:
    """A share of the runs. Its error counts two more hits and misses, so that it is never 0."""
    smooth = (int(hits.sum()) + 2) / (runs + 4)
    return Observed(predicted, int(hits.sum()) / runs, math.sqrt(smooth * (1 - smooth) / (runs + 4)))
