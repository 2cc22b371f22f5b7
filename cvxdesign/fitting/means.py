"""Mean curves in the form in which they are fitted: offset(shape) + basis(shape)·levels.

The levels enter linearly, so least squares gives them and the optimiser sees the shape alone.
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
from .sample import Points

#: The step of a derivative in the imaginary direction, which has no cancellation.
STEP = 1e-30
#: The relative step of a central difference: for an exact function, and the longest for a noisy one.
_DIFFERENCE, _LONGEST_DIFFERENCE = 5e-6, 0.2
_NEAR_ZERO = 1e-3  # a parameter below this share of its nominal value keeps the step that it had there
_WORST_CONDITION = 1e12  # of a linear curve's columns; its parameters then keep four digits
_RESCALINGS = 0.1, 10, 1e-3, -1  # of a nominal value that may be in another unit, or have the wrong sign
_START_STEPS = 60  # of least squares from each guess; the likelihood's search does the rest
_HUGE = 1e100  # a misfit whose square is still far from overflow
_SAME_DIGITS = 10  # guesses that fit alike to so many digits count as equal, and the nominal one wins


class Whitened(NamedTuple):
    """The data as rows with independent errors of variance one."""

    whiten: Callable[[Array], Array]  # makes such rows of columns with one row per point
    scores: Array
    arms: Array


def jacobian(function: Callable[[Array], Any], point: Array) -> Array:
    """The derivatives of an analytic function, in the last axis."""
    return np.stack([np.imag(function(row)) / STEP for row in point + 1j * STEP * np.eye(len(point))], -1)


class Shape:
    """The base of the fitted forms. As it stands, it has levels only."""

    names: tuple[str, ...]
    lower: Array = np.empty(0)
    upper: Array = np.empty(0)
    #: What it means when each shape parameter lies on its lower and on its upper bound.
    limits: tuple[tuple[str, str], ...] = ()

    def basis(self, at: Points, shape: Array) -> Array:
        return np.empty((len(at.times), 0))

    def inside(self, rows: Array) -> Array:
        """The basis for rows that have only covariates."""
        return np.zeros((len(rows), len(self.names) - len(self.lower)))

    def offset(self, at: Points, shape: Array) -> Any:
        return 0.0

    def slopes(self, at: Points, shape: Array, levels: Array) -> Array:
        """The derivatives of the mean by the shape."""
        return np.empty((len(at.times), 0))

    def jacobian(self, at: Points, shape: Array, levels: Array) -> Array:
        """The derivatives of the mean by the levels and the shape."""
        return np.hstack([self.basis(at, shape), self.slopes(at, shape, levels)])

    def natural(self, shape: Array, levels: Array, near: Array) -> Array:
        """The curve's own parameters. The levels are those of the basis at the shape `near`."""
        return shape

    def chain(self, shape: Array, levels: Array) -> Array:
        """The derivatives of those parameters (rows) by the levels and the shape."""
        return np.eye(len(shape))

    def starts(self, at: Points, white: Whitened, count: int) -> list[Array]:
        """Up to `count` shapes that lie apart and fit the scores well, the best first.

        In a later one, NaN stands for a coordinate that is to stay as it is.
        """
        return [np.empty(0)]


class Linear(Shape):
    """A linear curve, on orthonormal columns."""

    def __init__(self, names: tuple[str, ...], matrix: Callable[[Points], Array], at: Points) -> None:
        self.names = names
        self._matrix = matrix
        columns = matrix(at)
        size = np.abs(columns).max(axis=0)
        usable = np.isfinite(size).all() and size.min() > 0
        triangle = np.linalg.qr(columns / size, mode="r") if usable else np.zeros((1, 1))
        if not np.linalg.cond(triangle) < _WORST_CONDITION:
            raise NotEstimableError(
                f"curve has parameters ({', '.join(names)}) that the times {show(np.unique(at.times))} "
                "cannot tell apart. Use a simpler curve, keep knots between the times, or count time from "
                "the start with origin='study'."
            )
        self._back = np.linalg.inv(triangle) / size[:, None]
        self._known = at, columns @ self._back

    def basis(self, at: Points, shape: Array) -> Array:
        known = self._known
        if at is not known[0]:
            self._known = known = at, self._matrix(at) @ self._back
        return known[1]

    def natural(self, shape: Array, levels: Array, near: Array) -> Array:
        return self._back @ levels

    def chain(self, shape: Array, levels: Array) -> Array:
        return self._back


class Free(Shape):
    """Any curves, one per arm, in their own parameters. `columns` says which ones each arm takes."""

    def __init__(
        self,
        names: tuple[str, ...],
        own: Sequence[MeanCurve],
        columns: Sequence[Any],
        nominal: Any,
        times: Array,
    ) -> None:
        self.names = names
        self._arms = list(zip(own, columns, strict=True))
        self._nominal = np.array([value or 0.0 for value in nominal])
        self.lower = np.full(len(names), -np.inf)
        self.upper = np.full(len(names), np.inf)
        self.limits = (("", ""),) * len(names)  # never reached
        self._steps = np.full(len(names), _DIFFERENCE)
        for curve, places in self._arms:
            if isinstance(curve, Curve):  # the error falls with the step squared, until noise takes over
                self._steps[places] = np.clip(
                    np.cbrt(noise_of(curve, times)), self._steps[places], _LONGEST_DIFFERENCE
                )

    def offset(self, at: Points, shape: Array) -> Array:
        mean = np.full(len(at.times), np.nan)
        for arm, (curve, columns) in enumerate(self._arms):
            with contextlib.suppress(InputError):  # a step may leave the function's domain
                here = at.arms == arm
                mean[here] = curves.mean_at(curve, at.times[here], shape[columns])
        return mean

    def slopes(self, at: Points, shape: Array, levels: Array) -> Array:
        if not len(at.times):
            return np.empty((0, len(shape)))
        size = np.abs(shape) + _NEAR_ZERO * np.where(self._nominal, np.abs(self._nominal), 1)
        columns = []
        for step in np.diag(self._steps * size):
            high = self.offset(at, shape + step)
            low = self.offset(at, shape - step)
            change = (high - low) / 2
            if not np.isfinite(change).all():  # at the edge of the domain, one side must do
                middle = self.offset(at, shape)
                change = high - middle if np.isfinite(high).all() else middle - low
            columns.append(change / step.sum())
        return np.nan_to_num(np.column_stack(columns), posinf=0, neginf=0)

    def starts(self, at: Points, white: Whitened, count: int) -> list[Array]:
        from scipy.optimize import least_squares

        whiten, scores, _ = white

        def misfit(shape: Array) -> Array:
            return whiten(self.offset(at, shape)[:, None])[:, 0] - scores

        def slopes(shape: Array) -> Array:
            return whiten(self.slopes(at, shape, np.empty(0)))

        guesses = [self._nominal]
        if count > 1:  # the nominal values may be in other units than the data: rescale each in turn
            factors = np.vstack([1 + (f - 1) * np.eye(len(self.names)) for f in _RESCALINGS])
            guesses += list(np.unique(self._nominal * factors, axis=0))
        found = [
            least_squares(misfit, guess, slopes, x_scale="jac", max_nfev=_START_STEPS)
            for guess in guesses
            if np.abs(misfit(guess)).max() < _HUGE
        ]
        if not found:
            curve = self._arms[0][0]
            curve.mean(at.times)  # if the function itself fails, this says how
            raise InputError(
                f"curve={curve!r} is not finite at all the times {show(at.times)}. "
                "Give nominal values at which it is."
            )
        return [min(found, key=lambda result: round(result.cost / (scores @ scores or 1), _SAME_DIGITS)).x]
