"""The fitted form of a curve that is linear in some of its parameters and not in the others.

Such a curve is C(ν)·β, for its linear parameters β and its non-linear ones ν. An exponential curve, for
example, is linear in its initial value and its plateau, but not in its rate. The shape has one coordinate
without a unit for each entry of ν, within a range that the curve states.

When a curve becomes straight, β goes to infinity and the columns of C become dependent. So the basis is
C·R⁻¹, where C = QR at a few reference times, and the coefficients are Rβ. Both stay well conditioned.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..model import curves
from ..model.curves import MeanCurve, ObservedTimes
from ..support.checks import Array
from .means import COMPLEX_STEP, MeanForm, Whitened, complex_step_jacobian
from .visits import Conditions

#: There are at most this many reference times, so that the QR factorisation is cheap for data of any size.
_REFERENCE_TIMES = 64
#: A gap between times counts as at least this share of the span, so that close times do not widen the ranges.
_LEAST_GAP = 1e-3
#: Starts are chosen from a grid with this many values along each coordinate of the shape.
_GRID_VALUES = 25
#: Starts that lie within this share of the range in every coordinate count as the same one.
_SAME_START_SHARE = 0.15


class _BasisAtShape(NamedTuple):
    """The basis at one shape, with what went into it."""

    shape_key: bytes  # the shape's bytes
    times: Array
    nonlinear: Array  # ν
    to_linear: Array  # R⁻¹, which turns the coefficients into β
    reference_basis: Array  # Q: reference times × coefficients
    basis: Array  # times × coefficients


class _ShapeDerivatives(NamedTuple):
    """Derivatives by the shape (columns).

    At a fixed β, most of the mean's change may lie along the basis, where the coefficients can undo it. That
    part can be so large that it would drown the rest in rounding, so the two are kept apart.
    """

    of_mean: Array  # times × shape, without the part along the basis
    along_basis: Array  # coefficients × shape: that part
    of_nonlinear: Array  # entries of ν × shape


class SeparableCurve(MeanForm):
    """A curve that names its linear parameters, and has coordinates for the others.

    `times` are the data's different times in rising order. `nominal` says whether the curve's values mean
    anything. If so, they are one more start. If not, and several values give the same curve, the fit reports
    those that the curve prefers.
    """

    def __init__(self, curve: MeanCurve, nominal: bool, times: Array) -> None:
        self.names = curves.parameter_names(curve, 0)
        self._curve = curve
        self._nominal = nominal
        self._hooks = curves.fit_hooks(curve)
        self._linear = [self.names.index(name) for name in self._hooks.linear]
        self._nonlinear = [k for k in range(len(self.names)) if k not in self._linear]

        span = np.ptp(times)
        gaps = np.maximum(np.diff(times) / span, _LEAST_GAP)
        self._window = ObservedTimes(start=times[0], span=span, first_gap=gaps[0], least_gap=gaps.min())
        ranges = self._hooks.ranges(self._window)
        self.lower = np.array([each.low for each in ranges])
        self.upper = np.array([each.high for each in ranges])
        self.bound_meanings = tuple(each.limits for each in ranges)
        self._nominal_shape = np.clip([each.nominal for each in ranges], self.lower, self.upper)

        evenly_spread = np.linspace(0, len(times) - 1, min(len(times), _REFERENCE_TIMES)).astype(int)
        self._reference_times = times[evenly_spread]
        self._cached: _BasisAtShape | None = None

    def basis(self, conditions: Conditions, shape: Array) -> Array:
        return self._basis_at(conditions.times, shape).basis

    def shape_derivatives(self, conditions: Conditions, shape: Array, coefficients: Array) -> Array:
        return self._derivatives_at(conditions.times, shape, coefficients).of_mean

    def parameters(self, shape: Array, coefficients: Array, basis_shape: Array) -> Array:
        values = self._raw_parameters(shape, coefficients, basis_shape)
        return values if self._nominal else self._hooks.preferred(values)

    def parameter_jacobian(self, shape: Array, coefficients: Array) -> Array:
        derivatives = self._derivatives_at(self._reference_times, shape, coefficients)
        to_linear = self._basis_at(self._reference_times, shape).to_linear
        jacobian = np.zeros((len(self.names), len(self.names)))
        # At fixed coefficients, β moves with the shape so as to undo the change along the basis.
        jacobian[self._linear] = np.hstack([to_linear, -to_linear @ derivatives.along_basis])
        jacobian[self._nonlinear, len(coefficients) :] = derivatives.of_nonlinear
        if self._nominal:
            return jacobian
        values = self._raw_parameters(shape, coefficients, shape)
        return complex_step_jacobian(self._hooks.preferred, values) @ jacobian

    def starts(self, conditions: Conditions, data: Whitened, count: int) -> list[Array]:
        """The best shapes of a grid. Once one is chosen, its neighbours are ruled out."""
        grid = self._grid()
        # A negative sum of squares marks a shape that is ruled out, at first because the curve overflows.
        explained = np.nan_to_num(self._explained_squares(conditions, data, grid), nan=-1, posinf=-1)
        radius = _SAME_START_SHARE * (self.upper - self.lower)
        starts = []
        for _ in range(count):
            best = grid[explained.argmax()]
            starts.append(best)
            explained[(np.abs(grid - best) < radius).all(axis=1)] = -1
            if explained.max() < 0:
                break
        return starts

    def _grid(self) -> Array:
        """The shapes (rows) from which the starts are chosen."""
        axes = [
            np.linspace(low, high, _GRID_VALUES) for low, high in zip(self.lower, self.upper, strict=True)
        ]
        shapes = [np.array(np.meshgrid(*axes)).reshape(len(axes), -1).T]
        if self._nominal:
            shapes.append(self._nominal_shape)
        return np.vstack(shapes)

    def _explained_squares(self, conditions: Conditions, data: Whitened, shapes: Array) -> Array:
        """For each shape (row), the sum of squares that the best coefficients explain.

        The method of Gram and Schmidt makes the columns orthonormal for all shapes at once. Each array has a
        row for each row of the data, and a column for each shape.
        """
        nonlinear = self._hooks.bends(self._window, shapes.T)
        orthonormal: list[Array] = []
        for column in self._linear_columns(conditions.times[:, None], nonlinear):
            column = data.whiten(column / np.abs(column).max(axis=0))
            for _ in range(2):  # The second pass removes what rounding has left of the earlier columns.
                for earlier in orthonormal:
                    column -= earlier * (earlier * column).sum(axis=0)
            orthonormal.append(column / np.linalg.norm(column, axis=0))
        return np.asarray(sum((data.scores @ column) ** 2 for column in orthonormal))

    def _columns(
        self, times: Array, linear: Array, nonlinear: Sequence[Any] | Array, wanted: list[int]
    ) -> list[Array]:
        """The mean's derivatives by the parameters at the `wanted` positions, under these β and ν."""
        by_position = dict(zip(self._linear + self._nonlinear, [*linear, *nonlinear], strict=True))
        values = [by_position[k] for k in range(len(self.names))]
        columns = curves.columns_at(self._curve, times, values)
        return [columns[k] + np.zeros(times.shape) for k in wanted]  # A constant column may be one number.

    def _linear_columns(self, times: Array, nonlinear: Sequence[Any]) -> list[Array]:
        """The columns of C(ν). They are the derivatives by β, and do not depend on it."""
        return self._columns(times, np.zeros(len(self._linear)), nonlinear, self._linear)

    def _basis_at(self, times: Array, shape: Array) -> _BasisAtShape:
        """The last result is kept, since the basis and the derivatives at one shape both need it."""
        cached = self._cached
        if cached is not None and cached.shape_key == shape.tobytes() and cached.times is times:
            return cached
        references = len(self._reference_times)
        count = len(self._linear)
        nonlinear = self._hooks.bends(self._window, shape)
        columns = np.array(self._linear_columns(np.concatenate([self._reference_times, times]), nonlinear)).T
        packed_qr, *_ = lapack.dgeqrf(columns[:references])  # Its upper triangle is R.
        to_linear, singular = lapack.dtrtrs(packed_qr[:count], np.eye(count))
        basis = np.full(columns.shape, np.nan) if singular else columns @ to_linear
        computed = _BasisAtShape(
            shape_key=shape.tobytes(),
            times=times,
            nonlinear=np.array(nonlinear),
            to_linear=to_linear,
            reference_basis=basis[:references],
            basis=basis[references:],
        )
        self._cached = computed
        return computed

    def _derivatives_at(self, times: Array, shape: Array, coefficients: Array) -> _ShapeDerivatives:
        at_shape = self._basis_at(times, shape)
        references = len(self._reference_times)
        shifted = shape[:, None] + 1j * COMPLEX_STEP * np.eye(len(shape))
        of_nonlinear = np.array(self._hooks.bends(self._window, shifted)).imag / COMPLEX_STEP

        all_times = np.concatenate([self._reference_times, times])
        linear = at_shape.to_linear @ coefficients
        of_mean = np.array(self._columns(all_times, linear, at_shape.nonlinear, self._nonlinear)).T
        of_mean = of_mean @ of_nonlinear
        along_basis = at_shape.reference_basis.T @ of_mean[:references]
        return _ShapeDerivatives(
            of_mean=of_mean[references:] - at_shape.basis @ along_basis,
            along_basis=along_basis,
            of_nonlinear=of_nonlinear,
        )

    def _raw_parameters(self, shape: Array, coefficients: Array, basis_shape: Array) -> Array:
        """β and ν in the curve's order, before the curve chooses among equivalent values."""
        given = self._basis_at(self._reference_times, basis_shape)
        wanted = self._basis_at(self._reference_times, shape)
        if wanted is not given:  # Project the mean onto the basis of the other shape.
            coefficients = wanted.reference_basis.T @ given.reference_basis @ coefficients
        values = np.empty(len(self.names))
        values[self._linear] = wanted.to_linear @ coefficients
        values[self._nonlinear] = wanted.nonlinear
        return values
