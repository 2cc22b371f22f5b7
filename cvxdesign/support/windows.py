"""A function's values in a window around one argument, and what polynomials through them say.

The *misfit* is the root mean square of what a polynomial leaves over. It is curvature, a kink or noise.
Curvature fades as the degree rises, a kink spoils one side of the window at most, and noise does neither.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .checks import Array
from .linalg import EPS

#: A window has this many nodes on each side of its centre.
_SIDE = 16
#: These are Chebyshev's points from 0 to 1. Their uneven gaps do not fall in step with a function's grid.
_RIGHT_NODES = np.sin(np.pi * (np.arange(_SIDE) + 0.5) / (2 * _SIDE)) ** 2
#: These are all the nodes, from −1 to 1. The centre has the index `_SIDE`.
_NODES = np.concatenate([-_RIGHT_NODES[::-1], [0], _RIGHT_NODES])
#: A polynomial of this degree follows a smooth function across a whole window.
_FULL_DEGREE = 18
#: On one side, the misfit at this degree is the first of three that show whether it fades.
_LOW_DEGREE = 4
#: The second is at this degree.
_MIDDLE_DEGREE = 8
#: The third is at this degree. What it leaves is taken for the noise.
_HIGH_DEGREE = 12
#: From one of those degrees to the next, curvature falls by more than this factor, at a pace that holds up.
_FADING = 12
#: A misfit of up to this many units in the last place is rounding.
_ROUNDING_ULPS = 4
#: A slope's error counts as this many of its standard errors.
_STANDARD_ERRORS = 3


class Slopes(NamedTuple):
    """Derivatives, each with an estimate of its absolute error."""

    values: Array
    errors: Array


class _PolynomialFit(NamedTuple):
    """A least-squares fit of one degree, as linear maps of the values at the nodes."""

    slope_weights: Array  # (nodes,): they give the polynomial's slope in the middle of the nodes
    residual_rows: Array  # (nodes − degree − 1, nodes): they give a vector whose length is the misfit


@functools.cache
def _polynomial_fit(degree: int, one_side: bool) -> _PolynomialFit:
    nodes = 2 * _RIGHT_NODES - 1 if one_side else _NODES
    terms = degree + 1
    # The first columns of this basis span the polynomials, and the others what they leave over.
    basis, triangle = np.linalg.qr(chebyshev.chebvander(nodes, degree), mode="complete")
    slope_of_each_term = chebyshev.chebval(0, chebyshev.chebder(np.eye(terms)))
    slope_weights = basis[:, :terms] @ np.linalg.solve(triangle[:terms].T, slope_of_each_term)
    residual_rows = basis[:, terms:].T / np.sqrt(len(nodes) - terms)
    return _PolynomialFit(slope_weights, residual_rows)


def _misfit(changes: Array, degree: int) -> Array:
    """The misfit of each output (column), for its values at the nodes of a window or of one side."""
    one_side = len(changes) == _SIDE
    return np.linalg.norm(_polynomial_fit(degree, one_side).residual_rows @ changes, axis=0)


class SampledWindow:
    """The outputs of `along` at arguments up to `reach` on either side of `at`."""

    def __init__(self, along: Callable[[float], Array], at: float, reach: float) -> None:
        arguments = at + reach * _NODES
        values = np.array([along(argument) for argument in arguments.tolist()])
        self.reach = reach
        #: (nodes, outputs): the outputs less their values at the centre.
        self.changes = values - values[_SIDE]
        self.defined = bool(np.isfinite(self.changes).all())
        #: The largest change of any output.
        self.variation = float(np.abs(self.changes).max())
        #: A unit in the outputs' last place, and the effect of one in the argument. That is rounded too, and
        #: so are the function's own products with it.
        self.rounding = EPS * (float(np.abs(values).max()) + abs(at) * self.variation / reach)
        #: (outputs,): the misfit across the whole window.
        self.misfit = _misfit(self.changes, _FULL_DEGREE)
        #: Whether a polynomial follows every output to within rounding.
        self.smooth = bool((self.misfit <= _ROUNDING_ULPS * self.rounding).all())

    def slopes(self, degree: int = _FULL_DEGREE, noise: float = 0.0) -> Slopes:
        """The slopes of the best polynomials of this degree. Outputs that change have `noise` or more."""
        weights = _polynomial_fit(degree, False).slope_weights / self.reach
        varies = self.changes.any(axis=0)
        least_spread = varies * max(noise, self.rounding / _STANDARD_ERRORS)
        spread = np.maximum(_misfit(self.changes, degree), least_spread)
        return Slopes(weights @ self.changes, _STANDARD_ERRORS * np.linalg.norm(weights) * spread)

    def averaged(self, noise: float = 0.0) -> Slopes:
        """The slopes through noise, at the degree that has the smallest errors.

        A low degree averages more of the noise out, and a high one has less bias. The difference from the
        next degree stands for that bias.
        """
        fits = [self.slopes(degree, noise) for degree in range(2, _FULL_DEGREE + 1, 2)]
        with_bias = [
            Slopes(fit.values, fit.errors + np.abs(fit.values - higher.values))
            for fit, higher in itertools.pairwise(fits)
        ]
        return min(with_bias, key=lambda fit: float(np.linalg.norm(fit.errors)))

    def _misfit_by_side(self, degree: int) -> Array:
        """(2, outputs): the misfits on the left and on the right, each side with a polynomial of its own."""
        return np.array([_misfit(self.changes[:_SIDE], degree), _misfit(self.changes[-_SIDE:], degree)])

    def rough(self) -> Array:
        """(2, outputs): which sides have a misfit that is neither rounding nor curvature."""
        low = self._misfit_by_side(_LOW_DEGREE)
        middle = self._misfit_by_side(_MIDDLE_DEGREE)
        high = self._misfit_by_side(_HIGH_DEGREE)
        fades_little = _FADING * high > middle
        fades_ever_slower = high / middle > _FADING * middle / low
        return (fades_little | fades_ever_slower) & (high > _ROUNDING_ULPS * self.rounding)

    def noise(self) -> float:
        """The typical size of the misfit where the window is rough."""
        return float(np.median(self._misfit_by_side(_HIGH_DEGREE)[self.rough()]))

    def broken(self) -> Array:
        """Which outputs are far smoother on one side than across the centre, as at a kink."""
        smoother_side = self._misfit_by_side(_HIGH_DEGREE).min(axis=0)
        return self.misfit > _FADING**2 * np.maximum(smoother_side, self.rounding)

    def stepwise(self) -> bool:
        """Whether the outputs change, but only in a few jumps."""
        jumps = np.count_nonzero(np.diff(self.changes, axis=0), axis=0)
        return bool(0 < jumps.max() <= _SIDE / 2)
