"""Where a non-linear curve makes the information matrix a poor guide.

The information matrix treats the curve as linear in its parameters, over the range in which their estimates
vary. Two checks, both for cautions, say when that fails. `barely_identified` finds parameters that the curve
hardly depends on, whatever the design. `curved_power` gives a test's power to second order, to be set beside
the formula's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model import curves
from ..model.arms import attendance_of
from ..model.custom import Curve, Tabulated, noise_of
from ..model.linear import LinearCurve
from ..model.model import Model, Scenario, arms_of
from ..model.targets import as_quantity
from ..support.checks import Array
from .arm_sums import sums_by_arm
from .requirements import Requirement
from .wald import WaldTest

#: A parameter is barely identified if doubling it changes the curve, beyond what the others can make up
#: for, by less than this share of the curve's own variation.
_BARELY = 0.035
#: A second difference steps by this share of the parameter. That is coarse, but it need only give a size.
_SECOND_DIFFERENCE_STEP = 0.1
#: A first difference of an exact function steps by this share of the parameter.
_SHORTEST_STEP = 1e-5
#: That of a noisy function steps further, but by no more than this share.
_LONGEST_STEP = 0.1
#: The mean is displaced by this many standard errors. Further out lie under 5% of the studies.
_PROBE = 2.0
#: A fit has failed if it has not converged after so many Gauss-Newton steps.
_ITERATIONS = 25
#: A step that does not lower the misfit is tried at so many lengths, each half the one before.
_STEP_LENGTHS = 25
#: A fit has converged once its step is shorter than this many standard errors.
_CONVERGED = 0.02
#: Directions with less than this share of the best one's information count as not estimable.
_RANK = 1e-10
#: A mean over the normal distribution is taken at so many of its quantiles.
_QUANTILES = 1000


def barely_identified(model: Model) -> list[str]:
    """The parameters of a non-linear curve on which its mean at the model's times hardly depends."""
    curve = model.curve
    if isinstance(curve, LinearCurve | Tabulated):
        return []
    values = np.array(curves.nominal(curve))
    attended = attendance_of(model).attended
    jacobian = curve.jacobian(model.times)[attended]
    mean = curve.mean(model.times)[attended]
    if len(mean) < len(values):  # too few times are not the curve's fault
        return []
    variation = np.linalg.norm(mean - mean.mean())
    lengths = np.linalg.norm(jacobian, axis=0)
    unit_columns = jacobian / np.where(lengths > 0, lengths, 1)
    names = []
    for index, name in enumerate(model.parameters):
        unexplained = _unexplained_share(unit_columns, index)
        change = abs(values[index])
        if unexplained > _BARELY and _may_change_sign(model, index):
            # A value near 0 then says nothing of the parameter's scale.
            change = max(change, _linear_range(model, values, index, lengths[index]))
        change_in_mean = unexplained * lengths[index] * change
        if not change_in_mean > _BARELY * variation:  # NaN counts as too little
            names.append(name)
    return names


def _unexplained_share(unit_columns: Array, index: int) -> float:
    """The length of what is left of one column after its regression on the others."""
    column = unit_columns[:, index]
    others = np.delete(unit_columns, index, axis=1)
    coefficients, *_ = np.linalg.lstsq(others, column)
    return float(np.linalg.norm(column - others @ coefficients))


def _may_change_sign(model: Model, index: int) -> bool:
    """Whether the curve accepts a negative value of this parameter."""
    values = list(curves.nominal(model.curve))
    values[index] = -abs(values[index])
    try:
        curves.with_nominal(model.curve, values)
    except InputError:
        return False
    return True


def _linear_range(model: Model, values: Array, index: int, slope: float) -> float:
    """The change in a parameter over which the mean stays about linear in it.

    That is the length of the first derivative, `slope`, over that of the second.
    """
    step = _SECOND_DIFFERENCE_STEP * (abs(values[index]) or 1)
    move = step * np.eye(len(values))[index]
    try:
        low = curves.mean_at(model.curve, model.times, values - move)
        middle = curves.mean_at(model.curve, model.times, values)
        high = curves.mean_at(model.curve, model.times, values + move)
    except InputError:  # the step left the function's domain
        return 0.0
    second_difference = np.linalg.norm(low - 2 * middle + high)
    return float(np.nan_to_num(slope * step**2 / second_difference))


class _Linearisation(NamedTuple):
    """The least-squares problem near some values of the parameters."""

    jacobian: Array  # (means, parameters)
    inverse: Array  # its pseudo-inverse, which turns errors in the means into errors in the parameters


class _LeastSquares:
    """The fit of a whole study with known variances.

    The data are the mean scores at each visit of each arm. They are whitened and scaled by the
    numbers of subjects, so that their errors are independent with the variance 1.
    """

    def __init__(self, scenario: Scenario, counts: Array, subjects: float) -> None:
        self._arms = arms_of(scenario)
        self._sums = sums_by_arm(scenario, counts)
        self._subjects = subjects
        #: The nominal values. A parameter without one enters linearly, so that 0 serves as well as any.
        self.truth = np.array([value or 0.0 for value in self._arms.nominal])
        noises = [
            noise_of(model.curve, model.times)
            for model in self._arms.models
            if isinstance(model.curve, Curve)
        ]
        # A central difference is most accurate with a step of about the cube root of the noise.
        relative_step = np.clip(np.cbrt(max(noises, default=0)), _SHORTEST_STEP, _LONGEST_STEP)
        self._steps = relative_step * np.where(self.truth != 0, np.abs(self.truth), 1)

    def mean(self, values: Array) -> Array:
        """The data's expectation if the parameters have these values."""
        means = []
        for sums in self._sums:
            arm_values = values[self._arms.columns[sums.arm]]
            at_visits = curves.mean_at(sums.model.curve, sums.model.times, arm_values)[sums.visits]
            means.append(np.sqrt(self._subjects) * sums.weighted(at_visits))
        return np.concatenate(means)

    def linearised(self, values: Array) -> _Linearisation:
        changes = [self.mean(values + step) - self.mean(values - step) for step in np.diag(self._steps)]
        jacobian = np.column_stack(changes) / (2 * self._steps)
        # The rank is judged on columns of length 1, so that the parameters' units do not matter.
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths[lengths == 0] = 1
        return _Linearisation(jacobian, np.linalg.pinv(jacobian / lengths, _RANK) / lengths[:, None])

    def estimate(self, data: Array) -> tuple[Array, _Linearisation]:
        """The estimates by Gauss-Newton from the truth, and the last linearisation.

        It raises ArithmeticError if the steps do not converge, and InputError for values out of range.
        """
        values = self.truth
        last_rank = 0
        for _ in range(_ITERATIONS):
            local = self.linearised(values)
            misfit = data - self.mean(values)
            step = local.inverse @ misfit
            rank = round(np.trace(local.inverse @ local.jacobian))
            if rank < last_rank:  # a parameter has run off to where it no longer matters
                break
            last_rank = rank
            if np.linalg.norm(local.jacobian @ step) < _CONVERGED:
                estimates = values + step
                self._require_in_range(estimates)
                return estimates, local
            values = self._after_step(data, values, step, misfit)
        raise ArithmeticError

    def _after_step(self, data: Array, values: Array, step: Array, misfit: Array) -> Array:
        """The values after the longest share of the step that lowers the misfit, or else the shortest."""
        for share in 0.5 ** np.arange(_STEP_LENGTHS):
            moved = values + share * step
            if np.linalg.norm(data - self.mean(moved)) < np.linalg.norm(misfit):
                break
        return moved

    def _require_in_range(self, values: Array) -> None:
        for model, columns in zip(self._arms.models, self._arms.columns, strict=True):
            curves.with_nominal(model.curve, values[columns].tolist())


def curved_power(
    scenario: Scenario, position: int, counts: Array, subjects: float, requirement: Requirement
) -> float | None:
    """The z test's power to second order; None if many fits would fail.

    The data are moved both ways along each of the estimates' independent directions, and fitted again. A
    parabola through the three test statistics says how the statistic depends on the error in that direction.
    `position` is that of the scenario among the model's.
    """
    effect = requirement.goal.direction * requirement.goal.distance
    fit = _LeastSquares(scenario, counts, subjects)
    quantity = as_quantity(requirement.target, scenario, position)
    true_value, true_gradient = quantity(fit.truth)

    def statistic(data: Array) -> float:
        estimates, local = fit.estimate(data)
        value, gradient = quantity(estimates)
        standard_error = np.linalg.norm(gradient @ local.inverse)
        return float((value - true_value + effect) / standard_error)

    try:
        expected = fit.mean(fit.truth)
        directions = _error_directions(fit, true_gradient)
        middle = statistic(expected)
        above = np.array([statistic(expected + _PROBE * direction) for direction in directions])
        below = np.array([statistic(expected - _PROBE * direction) for direction in directions])
    except (ArithmeticError, InputError, np.linalg.LinAlgError):
        return None
    slopes = (above - below) / (2 * _PROBE)
    bends = (above + below - 2 * middle) / (2 * _PROBE**2)
    sign = np.sign(effect)  # a one-sided test looks in the effect's direction
    return _rejection_rate(requirement.test, sign * middle, sign * slopes, sign * bends)


def _error_directions(fit: _LeastSquares, target_gradient: Array) -> list[Array]:
    """Orthonormal directions in the data that move the estimates.

    The target's comes first. The parameters' follow, from the least precise for its size to the most. Those
    that are 0 have no size, and come last.
    """
    inverse = fit.linearised(fit.truth).inverse
    standard_errors = np.linalg.norm(inverse, axis=1)
    precisions = np.abs(fit.truth) / standard_errors + np.where(fit.truth != 0, 0, np.inf)
    return _orthonormal([target_gradient @ inverse, *inverse[np.argsort(precisions)]])


def _orthonormal(vectors: list[Array]) -> list[Array]:
    """Gram-Schmidt, which leaves out a vector that the earlier ones already span."""
    basis: list[Array] = []
    for vector in vectors:
        residual = vector - sum((unit @ vector) * unit for unit in basis)
        if residual @ residual > _RANK * (vector @ vector):
            basis.append(residual / np.linalg.norm(residual))
    return basis


def _rejection_rate(test: WaldTest, middle: float, slopes: Array, bends: Array) -> float | None:
    """How often middle + Σ (slope·u + bend·u²) passes the critical value, for standard normal u.

    The target's own direction comes first, and is integrated over. The sum over the others is taken as
    normal, with the mean Σ bend and the variance Σ (slope² + 2·bend²).
    """
    from scipy.special import ndtr, ndtri

    u = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    # Beyond the probes nothing is known of the parabola, so it goes on as a straight line.
    squares = np.minimum(u**2, _PROBE * np.abs(u))
    means = middle + slopes[0] * u + bends[0] * squares + bends[1:].sum()
    deviation = np.sqrt((slopes[1:] ** 2 + 2 * bends[1:] ** 2).sum())
    near_tail = ndtr((means - test.critical) / deviation)
    far_tail = ndtr((-means - test.critical) / deviation)
    far_tails = test.sides - 1
    power = np.mean(near_tail + far_tails * far_tail)
    return float(power) if np.isfinite(power) else None
