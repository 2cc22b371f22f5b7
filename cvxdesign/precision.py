"""Standard errors, power and sample size for a design."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from . import checks, linalg
from .certificate.loss import information
from .checks import Array
from .criteria.trace import AOptimal
from .errors import InputError, NotEstimableError
from .model.several import AnyModel, Maximin, scenarios_of
from .model.targets import as_target, label
from .program import build


def variances(model: AnyModel, counts: Array, of: Any) -> Array:
    """The variance per subject of each target (columns) under each scenario; infinite if there is none."""
    criterion = AOptimal(of)
    with linalg.quiet():
        try:
            program = build([model], [criterion])
        except NotEstimableError:
            targets = criterion.of or scenarios_of(model)[0][0].parameters
            if len(targets) == 1:
                return np.full((len(scenarios_of(model)[0]), 1), np.inf)
            return np.hstack([variances(model, counts, [target]) for target in targets])
        found = information(program, np.asarray(counts, dtype=float)[None])
        return np.where(found.lost, np.inf, linalg.squares((found.inverse @ program.targets).mT))[0]


def standard_errors(model: AnyModel, counts: Array, subjects: float, of: Any) -> dict[str, float]:
    """See `Result.standard_errors`."""
    subjects = checks.positive("subjects", subjects)
    scenarios, weights = scenarios_of(model)
    if of is None and len({scenario.parameters for scenario in scenarios}) > 1:
        raise InputError("of=None, but the models have different parameters. Name the targets with of=.")
    each = variances(model, counts, of)
    pooled = each.max(axis=0) if isinstance(model, Maximin) else weights @ each
    names = list(AOptimal(of)._labels(scenarios[0]))
    names = [
        f"{name} {names[: k + 1].count(name)}" if names.count(name) > 1 else name
        for k, name in enumerate(names)
    ]
    return dict(zip(names, np.sqrt(pooled / subjects).tolist(), strict=True))


class PowerCurve:
    """The power of one Wald test under one design, as a function of the number of subjects."""

    def __init__(self, model: AnyModel, counts: Array, target: Any, effect: float, alpha: float) -> None:
        self.effect, self.alpha = checks.number("effect", effect), probability("alpha", alpha)
        self.worst, self.weights = isinstance(model, Maximin), scenarios_of(model)[1]
        self.variances = variances(model, counts, [as_target("target", target)])[:, 0]
        if not np.isfinite(self.variances).all():
            raise NotEstimableError(
                f"target={label(target)} cannot be estimated from counts={checks.show(counts)}. "
                "Choose a criterion that includes it, or give items at more times."
            )

    def __call__(self, subjects: float) -> float:
        critical = -NormalDist().inv_cdf(self.alpha / 2)
        shifts = (abs(self.effect) * np.sqrt(subjects / self.variances)).tolist()
        each = [sum(math.erfc((critical - side * z) / math.sqrt(2)) for side in (1, -1)) / 2 for z in shifts]
        return min(each) if self.worst else float(self.weights @ each)

    def subjects(self, power: float) -> int:
        """The fewest subjects that reach `power`."""
        power = probability("power", power)
        if power <= self.alpha:
            raise InputError(f"power={power:g} is not above alpha={self.alpha:g}. Ask for more, such as 0.8.")
        low, high = 0, 1
        while self(high) < power:
            low, high = high, 2 * high
            if high > 2**53:
                raise InputError(
                    f"effect={self.effect:g} is too small for any study to detect. Give a larger one."
                )
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self(middle) < power else (low, middle)
        return high


def probability(name: str, value: float) -> float:
    """A number strictly between 0 and 1."""
    checked = checks.number(name, value)
    if not 1e-300 < checked < 1:
        raise InputError(
            f"{name}={checked:g} is out of range. Give a share between 0 and 1, not a percentage."
        )
    return checked


def power(model: AnyModel, counts: Array, target: Any, effect: float, subjects: float, alpha: float) -> float:
    """See `Result.power`."""
    return PowerCurve(model, counts, target, effect, alpha)(checks.positive("subjects", subjects))


def subjects_for_power(
    model: AnyModel, counts: Array, target: Any, effect: float, wanted: float, alpha: float
) -> int:
    """See `Result.subjects_for_power`."""
    return PowerCurve(model, counts, target, effect, alpha).subjects(wanted)
