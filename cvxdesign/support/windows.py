"""A function's values in a window around one argument, and what polynomials through them say.

What a polynomial leaves over is curvature, a kink or noise. Curvature fades as the degree rises, a
kink spoils one side of the window at most, and noise does neither.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .checks import Array
from .linalg import EPS

_SIDE = 16
#: Chebyshev's points on each side. Their uneven gaps do not fall in step with a grid in the function.
_RIGHT = np.sin(np.pi * (np.arange(_SIDE) + 0.5) / (2 * _SIDE)) ** 2
_NODES = np.concatenate([-_RIGHT[::-1], [0], _RIGHT])
#: The degree that follows a smooth function across a window, and those that are compared on one side.
_FULL, _LOW, _MIDDLE, _HIGH = 18, 4, 8, 12
#: From one of these to the next, curvature falls by more than this factor, and at a pace that holds up.
_FADING = 12
#: A misfit of up to this many units in the last place is rounding.
_ROUNDING = 4
#: A slope's error counts as this many of its standard errors.
_SIGMAS = 3


class Slopes(NamedTuple):
    """Derivatives, each with an estimate of its absolute error."""

    values: Array
    errors: Array


@functools.cache
def _least_squares(degree: int, one_side: bool) -> tuple[Array, Array]:
    """The weights that give the slope at the centre, and rows whose squares add up to the mean misfit²."""
    nodes = 2 * _RIGHT - 1 if one_side else _NODES
    columns, triangle = np.linalg.qr(chebyshev.chebvander(nodes, degree), mode="complete")
    slopes = chebyshev.chebval(0, chebyshev.chebder(np.eye(degree + 1)))
    weights = columns[:, : degree + 1] @ np.linalg.solve(triangle[: degree + 1].T, slopes)
    return weights, columns[:, degree + 1 :].T / np.sqrt(len(nodes) - degree - 1)


def _misfit(changes: Array, degree: int) -> Array:
    return np.linalg.norm(_least_squares(degree, len(changes) == _SIDE)[1] @ changes, axis=0)


class Window:
    """The outputs (columns) of `along` at arguments up to `reach` on either side of `at`."""

    def __init__(self, along: Callable[[float], Array], at: float, reach: float) -> None:
        arguments = at + reach * _NODES
        values = np.array([along(argument) for argument in arguments.tolist()])
        self.reach = reach
        self.changes = values - values[_SIDE]
        self.defined = bool(np.isfinite(self.changes).all())
        self.variation = float(np.abs(self.changes).max())
        # The arguments are rounded too, and so are the function's own products with them.
        self.rounding = EPS * (float(np.abs(values).max()) + abs(at) * self.variation / reach)
        self.misfit = _misfit(self.changes, _FULL)
        self.smooth = bool((self.misfit <= _ROUNDING * self.rounding).all())

    def slopes(self, degree: int = _FULL, noise: float = 0.0) -> Slopes:
        """The slopes of the best polynomials of this degree. Outputs that change have `noise` or more."""
        weights = _least_squares(degree, False)[0] / self.reach
        least = self.changes.any(axis=0) * max(noise, self.rounding / _SIGMAS)
        spread = np.maximum(_misfit(self.changes, degree), least)
        return Slopes(weights @ self.changes, _SIGMAS * np.linalg.norm(weights) * spread)

    def averaged(self, noise: float = 0.0) -> Slopes:
        """The slopes through noise: a low degree averages more of it out, and a high one has less bias."""
        fits = [self.slopes(degree, noise) for degree in range(2, _FULL + 1, 2)]
        wary = [
            Slopes(fit.values, fit.errors + np.abs(fit.values - finer.values))
            for fit, finer in zip(fits, fits[1:], strict=False)  # noqa: RUF007
        ]
        return min(wary, key=lambda fit: float(np.linalg.norm(fit.errors)))

    def _sides(self, degree: int) -> Array:
        return np.array([_misfit(side, degree) for side in (self.changes[:_SIDE], self.changes[-_SIDE:])])

    def rough(self) -> Array:
        """For each side (rows) and output, whether it has a misfit that is neither rounding nor curvature."""
        low, middle, high = map(self._sides, (_LOW, _MIDDLE, _HIGH))
        stalls = (_FADING * high > middle) | (high / middle > _FADING * middle / low)
        return stalls & (high > _ROUNDING * self.rounding)

    def noise(self) -> float:
        """The typical size of the misfit where the window is rough."""
        return float(np.median(self._sides(_HIGH)[self.rough()]))

    def broken(self) -> Array:
        """Which outputs are far smoother on one side than across the centre."""
        return self.misfit > _FADING**2 * np.maximum(self._sides(_HIGH).min(axis=0), self.rounding)

    def stepwise(self) -> bool:
        """Whether the outputs change, but only in a few jumps."""
        jumps = np.count_nonzero(np.diff(self.changes, axis=0), axis=0)
        return bool(0 < jumps.max() <= _SIDE / 2)
