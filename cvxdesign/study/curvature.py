"""Where a non-linear curve makes the information matrix a poor guide."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..model import curves
from ..model.arms import attendance_of
from ..model.custom import Curve, Tabulated, noise_of
from ..model.linear import LinearCurve
from ..model.model import Model, Scenario, arms_of
from ..model.targets import as_quantity
from ..support.checks import Array
from .goals import Requirement
from .variances import visits_of
from .wald import WaldTest

#: A parameter is barely identified if doubling it changes the curve, beyond what the others can make up
#: for, by less than this share of the curve's own variation.
_BARELY = 0.035
#: The relative step of a second difference, which need only give a size.
_COARSE = 0.1
#: The relative step of a first difference: for an exact function, and the longest for a noisy one.
_STEPS = 1e-5, 0.1
#: The mean is displaced by this many standard errors. Further out lie under 5% of the studies.
_PROBE = 2.0
#: Gauss-Newton stops after so many steps, or at a step of this many standard errors.
_ITERATIONS, _CONVERGED = 25, 0.02
#: Directions with less than this share of the best one's information count as not estimable.
_RANK = 1e-10


def barely_identified(model: Model) -> list[str]:
    """The parameters of a non-linear curve on which its mean at the model's times hardly depends."""
    curve = model.curve
    if isinstance(curve, LinearCurve | Tabulated):
        return []
    values = np.array(curves.nominal(curve))
    present = attendance_of(model).attended
    jacobian = curve.jacobian(model.times)[present]
    mean = curve.mean(model.times)[present]
    lengths = np.linalg.norm(jacobian, axis=0)
    found = []
    columns = jacobian / np.where(lengths > 0, lengths, 1)
    for k, name in enumerate(model.parameters if len(mean) >= len(values) else ()):
        others = np.delete(columns, k, axis=1)
        own = np.linalg.norm(columns[:, k] - others @ np.linalg.lstsq(others, columns[:, k])[0])
        change = abs(values[k])
        if own > _BARELY and _may_change_sign(model, k):  # then a value near 0 says nothing of its scale
            change = max(change, _straight_range(model, values, k, lengths[k]))
        if not own * lengths[k] * change > _BARELY * np.linalg.norm(mean - mean.mean()):
            found.append(name)
    return found


def _may_change_sign(model: Model, k: int) -> bool:
    values = list(curves.nominal(model.curve))
    try:
        curves.with_nominal(model.curve, [*values[:k], -abs(values[k]), *values[k + 1 :]])
    except InputError:
        return False
    return True


def _straight_range(model: Model, values: Array, k: int, slope: float) -> float:
    """The change in a parameter over which the mean stays about linear in it."""
    step = _COARSE * (abs(values[k]) or 1) * np.eye(len(values))[k]
    try:
        low, middle, high = (curves.mean_at(model.curve, model.times, values + h * step) for h in (-1, 0, 1))
    except InputError:  # the step left the function's domain
        return 0.0
    return float(np.nan_to_num(slope * step[k] ** 2 / np.linalg.norm(low - 2 * middle + high)))


class _Fit:
    """Least squares for one design with known variances, on means whose errors have the variance 1."""

    def __init__(self, scenario: Scenario, counts: Array, subjects: float) -> None:
        self._arms = arms_of(scenario)
        self._visits = visits_of(scenario, counts)
        self._subjects = subjects
        self.truth = np.array([value or 0.0 for value in self._arms.nominal])
        noise = max(
            (noise_of(m.curve, m.times) for m in self._arms.models if isinstance(m.curve, Curve)), default=0
        )
        self._steps = np.clip(np.cbrt(noise), *_STEPS) * np.where(self.truth, np.abs(self.truth), 1)

    def mean(self, values: Array) -> Array:
        parts = []
        for arm in self._visits:
            columns = self._arms.columns[arm.position]
            mean = curves.mean_at(arm.model.curve, arm.model.times, values[columns])
            parts.append(np.sqrt(self._subjects * arm.present) * arm.whiten(mean[arm.seen]))
        return np.concatenate(parts)

    def linearised(self, values: Array) -> tuple[Array, Array]:
        """The Jacobian, and the matrix that turns errors in the means into errors in the parameters."""
        changes = [self.mean(values + step) - self.mean(values - step) for step in np.diag(self._steps)]
        jacobian = np.column_stack(changes) / (2 * self._steps)
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths[lengths == 0] = 1
        return jacobian, np.linalg.pinv(jacobian / lengths, _RANK) / lengths[:, None]

    def estimate(self, data: Array) -> tuple[Array, Array]:
        """The estimates and that matrix at them. It raises ArithmeticError if there are none."""
        values = self.truth
        rank = 0
        for _ in range(_ITERATIONS):
            (jacobian, inverse) = self.linearised(values)
            misfit = data - self.mean(values)
            step = inverse @ misfit
            before = rank
            rank = round(np.trace(inverse @ jacobian))
            if rank < before:  # a parameter has run off to where it no longer matters
                break
            if np.linalg.norm(jacobian @ step) < _CONVERGED:
                return values + step, inverse
            for share in 0.5 ** np.arange(_ITERATIONS):
                if np.linalg.norm(data - self.mean(values + share * step)) < np.linalg.norm(misfit):
                    break
            values = values + share * step
        raise ArithmeticError


def curved_power(
    scenario: Scenario, position: int, counts: Array, subjects: float, requirement: Requirement
) -> float | None:
    """The z test's power to second order; None if many fits would fail.

    The mean is moved both ways along each of the estimates' independent directions, and fitted again. A
    parabola through the three test statistics gives that direction's part of their mean and variance.
    """
    test = requirement.test
    effect = requirement.goal.distance
    fit = _Fit(scenario, counts, subjects)
    quantity = as_quantity(requirement.target, scenario, position)
    true, gradient = quantity(fit.truth)

    def statistic(data: Array) -> float:
        values, inverse = fit.estimate(data)
        for model, columns in zip(arms_of(scenario).models, arms_of(scenario).columns, strict=True):
            curves.with_nominal(model.curve, values[columns].tolist())  # refuses values out of range
        value, slopes = quantity(values)
        return float((value - true + effect) / np.linalg.norm(slopes @ inverse))

    try:
        centre = fit.mean(fit.truth)
        (_, inverse) = fit.linearised(fit.truth)
        vaguest = np.argsort(
            np.abs(fit.truth) / np.linalg.norm(inverse, axis=1) + np.where(fit.truth, 0, np.inf)
        )
        directions = _orthonormal([gradient @ inverse, *inverse[vaguest]])
        middle = statistic(centre)
        up, down = (
            np.array([statistic(centre + h * each) for each in directions]) for h in (_PROBE, -_PROBE)
        )
    except (ArithmeticError, InputError, np.linalg.LinAlgError):
        return None
    slopes = (up - down) / (2 * _PROBE)
    bends = (up + down - 2 * middle) / (2 * _PROBE**2)
    return _tail(test, np.sign(effect) * middle, np.sign(effect) * slopes, np.sign(effect) * bends)


def _orthonormal(vectors: list[Array]) -> list[Array]:
    found: list[Array] = []
    for vector in vectors:
        rest = vector - sum((each @ vector) * each for each in found)
        if rest @ rest > _RANK * (vector @ vector):
            found.append(rest / np.linalg.norm(rest))
    return found


def _tail(test: WaldTest, middle: float, slopes: Any, bends: Any) -> float | None:
    """How often middle + Σ (slope·u + bend·u²) passes the critical value, for standard normal u.

    The target's own direction comes first and is integrated over; the others count by mean and variance.
    """
    from scipy.special import ndtr, ndtri

    u = ndtri((np.arange(1000) + 0.5) / 1000)
    own = middle + slopes[0] * u + bends[0] * np.minimum(u**2, _PROBE * np.abs(u)) + bends[1:].sum()
    spread = np.sqrt((slopes[1:] ** 2 + 2 * bends[1:] ** 2).sum())
    power = np.mean(
        ndtr((own - test.critical) / spread) + (test.sides - 1) * ndtr((-own - test.critical) / spread)
    )
    return float(power) if np.isfinite(power) else None
