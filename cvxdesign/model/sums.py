"""A target that is a sum of multiples of parameters, and of the arms' means at the model's times.

A mean is a function of its arm's parameters. So the sum is linear in the parameters only if the curves are.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support import checks, wide
from ..support.checks import Array, show, spelled
from . import contrasts, curves
from .arms import jacobian_at
from .linear import LinearCurve
from .model import ArmMean, Scenario, means_of

#: A time in a target is one of the model's if they differ by less than this share of the largest.
_SAME_TIME = 1e-9
#: The names of all variance parameters have one of these words, as "b.rho" and "slope_variance" do.
_VARIANCE_WORD = re.compile(r"(?<![a-z])(variance|covariance|correlation|rho)(?![a-z])", re.IGNORECASE)


class MeanTerm(NamedTuple):
    """A multiple of one arm's mean at one time."""

    coefficient: float
    name: str  # of the arm
    arm: ArmMean
    occasion: int  # the position of the time among the model's

    @property
    def time(self) -> float:
        return float(self.arm.model.times[self.occasion])


class TargetSum(NamedTuple):
    """Such a target under one scenario."""

    coefficients: Array  # of the parameters that it names
    means: tuple[MeanTerm, ...]

    @classmethod
    def of(cls, coefficients: Mapping[str, float], scenario: Scenario) -> TargetSum:
        """From coefficients by name. A name that is neither a parameter nor a mean at a time is refused."""
        names = scenario.parameters
        vector = np.zeros(len(names))
        means = []
        for name, coefficient in coefficients.items():
            if name in names:
                vector[names.index(name)] = coefficient
            else:
                means.append(_mean_term(name, coefficient, scenario))
        return cls(vector, tuple(means))

    @property
    def is_linear(self) -> bool:
        return all(isinstance(term.arm.model.curve, LinearCurve) for term in self.means)

    def gradient(self, exact: bool = False) -> Array:
        """Its derivatives at the nominal values. If they are to be `exact`, they may be Decimals."""
        if not self.means:
            return self.coefficients
        with wide.arithmetic():
            as_numbers = wide.numbers if exact else np.array
            total = as_numbers(self.coefficients)
            for term in self.means:
                model = term.arm.model
                row = as_numbers(jacobian_at(model, model.times, exact)[term.occasion])
                total[term.arm.columns] += row * as_numbers(np.array([term.coefficient]))
        return total

    def gradient_errors(self) -> Array:
        """The errors of those derivatives beyond rounding, which only a user's noisy curve has."""
        total = np.zeros(len(self.coefficients))
        for term in self.means:
            errors = curves.accuracy(term.arm.model.curve, term.arm.model.times).errors
            if errors is not None:
                total[term.arm.columns] += abs(term.coefficient) * errors[term.occasion]
        return total

    def at(self, values: Array) -> tuple[float, Array]:
        """Its value and its gradient at these values of the parameters; NaN where a curve refuses them."""
        named = self.coefficients != 0  # the other parameters' values need not be finite
        value = float(self.coefficients[named] @ values[named])
        slopes = self.coefficients.copy()
        for term in self.means:
            model = term.arm.model
            of_arm = values[term.arm.columns]
            try:
                curve = model.curve
                if tuple(of_arm) != curves.nominal(curve):
                    curve = curves.with_nominal(curve, of_arm.tolist())
                value += term.coefficient * curve.mean(model.times)[term.occasion]
                slopes[term.arm.columns] += term.coefficient * curve.jacobian(model.times)[term.occasion]
            except InputError:
                return np.nan, slopes
        return float(value), slopes


def _mean_term(name: object, coefficient: float, scenario: Scenario) -> MeanTerm:
    arms = means_of(scenario)
    times = scenario.times
    arm_and_time = contrasts.mean_at_time(str(name))
    if arm_and_time is None:
        example = f"{next(reversed(arms))}({times[-1]:g})"
        by_time = f" For a mean at a time, write it as in {example!r}." if "(" in str(name) else ""
        raise InputError(f"target={show(name)} is {not_a_parameter(name, scenario.parameters)}{by_time}")
    written_arm, time = arm_and_time
    arm = spelled(written_arm, arms)
    if arm not in arms:
        raise InputError(
            f"target={show(name)} names a mean at a time, but the model has no {written_arm!r}. "
            f"{checks.hint(written_arm, arms)}"
        )
    occasion = int(np.abs(times - time).argmin())
    if abs(times[occasion] - time) > _SAME_TIME * np.abs(times).max():
        raise InputError(
            f"target={show(name)} names the time {time:g}, which the model lacks. Choose from its times, "
            f"{show(times)}, or add that time to them."
        )
    return MeanTerm(coefficient=coefficient, name=arm, arm=arms[arm], occasion=occasion)


def not_a_parameter(word: object, names: Collection[str]) -> str:
    """What a word is, if it is none of these parameters, and what to write instead."""
    has_variances = any("variance" in name for name in names)  # as an allocation's criterion may have
    if has_variances or not _VARIANCE_WORD.search(str(word)):
        return f"not a parameter. {checks.hint(word, names)}"
    return (
        "not a parameter of the mean curve, but a variance parameter, for which there is no test or power. "
        "For its precision, use standard_errors(subjects, variances=True); to design for it, use "
        f"allocate(variances=True). Otherwise give a parameter of the curve. {checks.hint('', names)}"
    )
