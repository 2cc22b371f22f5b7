"""Mean curves in the form in which they are fitted:

    mean = offset(shape) + basis(shape)·coefficients.

The coefficients enter linearly, so least squares gives them and the optimiser sees the shape alone. Neither
need be the curve's own parameters. They are chosen to be well conditioned, and converted at the end.

This file has the interface and the two extremes: a linear curve has coefficients only, and a user's function
has a shape only. `separable.py` has the curves with both, and `joint.py` puts several arms side by side.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, NotEstimableError
from ..model import curves
from ..model.curves import MeanCurve
from ..model.custom import Curve, noise_of
from ..support.checks import Array, show
from .visits import Conditions

#: The step h of the derivative Im f(x + ih) / h. That has no cancellation, so the step can be tiny.
COMPLEX_STEP = 1e-30
#: The relative step of a central difference of a function that is exact up to rounding.
_DIFFERENCE_STEP = 5e-6
#: A noisy function gets a longer relative step, but none longer than this.
_LONGEST_DIFFERENCE_STEP = 0.2
#: This share of a parameter's nominal value is added to its size, so that its step does not vanish at 0.
_LEAST_SIZE = 1e-3
#: A linear curve is refused from this condition number on. Below it, its parameters keep four digits.
_WORST_CONDITION = 1e12
#: A nominal value may be in another unit or have the wrong sign, so it is also tried times each of these.
_RESCALINGS = (0.1, 10, 1e-3, -1)
#: Least squares takes at most this many evaluations from each guess. The likelihood's search does the rest.
_START_EVALUATIONS = 60
#: A guess is used only if its residuals are below this, so that their squares are far from overflow.
_LARGEST_RESIDUAL = 1e100
#: Guesses that fit alike to this many digits count as equal, and then the nominal one wins.
_SAME_DIGITS = 10


class Whitened(NamedTuple):
    """The data as rows with independent errors of variance one, for which least squares is efficient."""

    whiten: Callable[[Array], Array]  # turns a matrix of conditions × columns into one of rows × columns
    scores: Array  # of each row
    arms: Array  # of each row


def complex_step_jacobian(function: Callable[[Array], Any], x: Array) -> Array:
    """The derivatives of an analytic function at x, in the last axis. They are exact up to rounding."""
    shifted = x + 1j * COMPLEX_STEP * np.eye(len(x))
    return np.stack([np.imag(function(row)) / COMPLEX_STEP for row in shifted], axis=-1)


class MeanForm:
    """The base of the fitted forms. By default a form has no basis, no offset and no shape."""

    #: The names of the parameters that are reported. There are as many as coefficients and shape together.
    names: tuple[str, ...]
    #: The lower bound of each coordinate of the shape.
    lower: Array = np.empty(0)
    #: The upper bound of each coordinate of the shape.
    upper: Array = np.empty(0)
    #: For each coordinate of the shape, in words, what it means to lie on the lower and on the upper bound.
    bound_meanings: tuple[tuple[str, str], ...] = ()

    @property
    def shape_size(self) -> int:
        return len(self.lower)

    @property
    def coefficient_count(self) -> int:
        return len(self.names) - self.shape_size

    def basis(self, conditions: Conditions, shape: Array) -> Array:
        """The matrix (conditions × coefficients) that multiplies the coefficients."""
        return np.empty((len(conditions.times), 0))

    def covariate_basis(self, differences: Array) -> Array:
        """The basis for differences in the covariates (rows × covariates), in which the curve cancels."""
        return np.zeros((len(differences), self.coefficient_count))

    def offset(self, conditions: Conditions, shape: Array) -> Array | float:
        """The mean at each condition when all coefficients are zero."""
        return 0.0

    def shape_derivatives(self, conditions: Conditions, shape: Array, coefficients: Array) -> Array:
        """The derivatives of the mean by the shape (conditions × shape)."""
        return np.empty((len(conditions.times), 0))

    def jacobian(self, conditions: Conditions, shape: Array, coefficients: Array) -> Array:
        """The derivatives of the mean by the coefficients and then by the shape, one row a condition."""
        return np.hstack(
            [self.basis(conditions, shape), self.shape_derivatives(conditions, shape, coefficients)]
        )

    def parameters(self, shape: Array, coefficients: Array, basis_shape: Array) -> Array:
        """The parameters that `names` lists. The coefficients refer to the basis at `basis_shape`."""
        return shape

    def parameter_jacobian(self, shape: Array, coefficients: Array) -> Array:
        """The derivatives of those parameters (rows) by the coefficients and then by the shape."""
        return np.eye(len(shape))

    def starts(self, conditions: Conditions, data: Whitened, count: int) -> list[Array]:
        """Up to `count` shapes for each curve that lie apart and fit the data well, the best first.

        In any but the first, NaN stands for a coordinate that is to stay as it is.
        """
        return [np.empty(0)]


class LinearForm(MeanForm):
    """A linear curve. Its basis is its design matrix, made orthonormal over the sample's conditions."""

    def __init__(
        self, names: tuple[str, ...], design_matrix: Callable[[Conditions], Array], conditions: Conditions
    ) -> None:
        self.names = names
        self._design_matrix = design_matrix
        columns = design_matrix(conditions)
        scales = np.abs(columns).max(axis=0)
        usable = np.isfinite(scales).all() and scales.min() > 0
        triangle = np.linalg.qr(columns / scales, mode="r") if usable else None
        if triangle is None or not np.linalg.cond(triangle) < _WORST_CONDITION:
            raise NotEstimableError(
                f"curve has parameters ({', '.join(names)}) that the times "
                f"{show(np.unique(conditions.times))} cannot tell apart. Use a simpler curve, keep knots "
                "between the times, or count time from the start with origin='study'."
            )
        self._to_parameters = np.linalg.inv(triangle) / scales[:, None]
        # A search asks for the same conditions again and again, so the last basis is kept with them.
        self._cached = (conditions, columns @ self._to_parameters)

    def basis(self, conditions: Conditions, shape: Array) -> Array:
        cached_conditions, basis = self._cached
        if conditions is not cached_conditions:
            basis = self._design_matrix(conditions) @ self._to_parameters
            self._cached = (conditions, basis)
        return basis

    def parameters(self, shape: Array, coefficients: Array, basis_shape: Array) -> Array:
        return self._to_parameters @ coefficients

    def parameter_jacobian(self, shape: Array, coefficients: Array) -> Array:
        return self._to_parameters


class NonlinearForm(MeanForm):
    """Any curves, one per arm. Their own parameters are the shape, and derivatives come from differences.

    Args:
        names: The names of all parameters.
        arm_curves: Each arm's curve.
        arm_columns: For each arm, the positions of its parameters among all. Arms may share some.
        nominal: The values from which the search starts; None counts as 0.
        times: The times at which the noise of a user's function is measured.
    """

    def __init__(
        self,
        names: tuple[str, ...],
        arm_curves: Sequence[MeanCurve],
        arm_columns: Sequence[list[int] | slice],
        nominal: Sequence[float | None],
        times: Array,
    ) -> None:
        self.names = names
        self.lower = np.full(len(names), -np.inf)
        self.upper = np.full(len(names), np.inf)
        self.bound_meanings = (("", ""),) * len(names)  # infinite bounds are never reached
        self._curves = list(arm_curves)
        self._columns = list(arm_columns)
        self._nominal = np.array([value or 0.0 for value in nominal])
        self._relative_steps = np.full(len(names), _DIFFERENCE_STEP)
        for curve, columns in zip(self._curves, self._columns, strict=True):
            if isinstance(curve, Curve):
                # A central difference errs by about step² + noise / step, which is least near this step.
                best_step = np.cbrt(noise_of(curve, times))
                self._relative_steps[columns] = np.clip(
                    best_step, self._relative_steps[columns], _LONGEST_DIFFERENCE_STEP
                )

    def offset(self, conditions: Conditions, shape: Array) -> Array:
        """The whole mean. It is NaN in an arm whose function is not defined at this shape."""
        mean = np.full(len(conditions.times), np.nan)
        for arm, (curve, columns) in enumerate(zip(self._curves, self._columns, strict=True)):
            in_arm = conditions.arms == arm
            with contextlib.suppress(InputError):
                mean[in_arm] = curves.mean_at(curve, conditions.times[in_arm], shape[columns])
        return mean

    def shape_derivatives(self, conditions: Conditions, shape: Array, coefficients: Array) -> Array:
        if not len(conditions.times):
            return np.empty((0, len(shape)))
        nominal_sizes = np.where(self._nominal, np.abs(self._nominal), 1)
        sizes = np.abs(shape) + _LEAST_SIZE * nominal_sizes
        steps = np.diag(self._relative_steps * sizes)
        columns = [self._difference(conditions, shape, step) / step.sum() for step in steps]
        return np.nan_to_num(np.column_stack(columns), posinf=0, neginf=0)

    def _difference(self, conditions: Conditions, shape: Array, step: Array) -> Array:
        """The change of the mean over one step: central, or one-sided at the edge of the domain."""
        above = self.offset(conditions, shape + step)
        below = self.offset(conditions, shape - step)
        central = (above - below) / 2
        if np.isfinite(central).all():
            return central
        middle = self.offset(conditions, shape)
        return above - middle if np.isfinite(above).all() else middle - below

    def starts(self, conditions: Conditions, data: Whitened, count: int) -> list[Array]:
        """One shape: the best that non-linear least squares reaches from the guesses."""
        from scipy.optimize import least_squares

        def residuals(shape: Array) -> Array:
            return data.whiten(self.offset(conditions, shape)[:, None])[:, 0] - data.scores

        def derivatives(shape: Array) -> Array:
            return data.whiten(self.shape_derivatives(conditions, shape, np.empty(0)))

        solutions = [
            least_squares(residuals, guess, derivatives, x_scale="jac", max_nfev=_START_EVALUATIONS)
            for guess in self._guesses(count)
            if np.abs(residuals(guess)).max() < _LARGEST_RESIDUAL
        ]
        if not solutions:
            curve = self._curves[0]
            curve.mean(conditions.times)  # If the function itself fails, this raises an error that says how.
            raise InputError(
                f"curve={curve!r} is not finite at all the times {show(conditions.times)}. "
                "Give nominal values at which it is."
            )
        total_squares = data.scores @ data.scores or 1
        best = min(solutions, key=lambda solution: round(solution.cost / total_squares, _SAME_DIGITS))
        return [best.x]

    def _guesses(self, count: int) -> list[Array]:
        """The nominal values and, if more than one start is wanted, those with one entry rescaled."""
        guesses = [self._nominal]
        if count > 1:
            identity = np.eye(len(self.names))
            factors = np.vstack([1 + (factor - 1) * identity for factor in _RESCALINGS])
            guesses.extend(np.unique(self._nominal * factors, axis=0))
        return guesses
