"""Derivatives of users' functions, to near machine precision.

A complex step is exact to rounding, but a function may reject complex numbers or silently drop
their imaginary part. So it is used only where extrapolated central differences confirm it.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..checks import Array
from ..linalg import EPS

_ORDERS = 6


def differentiate(function: Callable[[list[Any]], Any], point: Sequence[float]) -> tuple[Array, Array]:
    """The Jacobian of `function` at `point` (NaN where there is none), and each column's relative error."""
    columns, errors = [], []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        shape = np.shape(function(list(point)))
        for index, at in enumerate(point):

            def along(value: complex, index: int = index) -> Array:
                try:
                    return np.asarray(function([*point[:index], value, *point[index + 1 :]])) + 0.0
                except Exception:  # a step may leave the function's domain, or be complex
                    return np.full(shape, np.nan * value)

            slope, error = _derivative(along, at)
            columns.append(slope)
            errors.append(max(EPS, error / (np.abs(slope).max() or np.inf)))
    return np.stack(columns, axis=-1), np.array(errors)


def _derivative(along: Callable[[Any], Array], at: float) -> tuple[Array, float]:
    """The derivative and its absolute error."""
    tiny, step = 1e-40 * (abs(at) or 1.0), 1e-3 * (abs(at) or 1.0)
    exact = along(complex(at, tiny)).imag / tiny
    near, far = (along(at + h) - along(at - h) for h in (step, 2 * step))
    if np.abs((8 * near - far) / (12 * step) - exact).max() < 1e-11 * np.abs(exact).max():
        return exact, 0.0
    slope, error = _extrapolate(along, at)
    confirmed = exact.any() and np.abs(exact - slope).max() <= 4 * error < np.inf
    return (exact, 0.0) if confirmed else (slope, error)


def _extrapolate(along: Callable[[float], Array], at: float) -> tuple[Array, float]:
    """Richardson's tableau on doubling steps, and the error of its best entry.

    Steps grow from small to large, and an entry counts only if it agrees with the best so far.
    Steps that jump over a narrow feature would otherwise agree on a wrong answer.
    """
    best, least = np.full(np.shape(along(at)), np.nan), np.inf
    previous: list[Array] = []
    step = 2.0 ** (np.floor(np.log2(abs(at))) - 26 if at else -46)
    misses = 0
    while misses < 8 and step < 1e4 * max(abs(at), 1.0):
        high, low = along(at + step), along(at - step)
        if np.iscomplexobj(high + low) or not np.isfinite(high + low).all():
            break
        row = [(high - low) / ((at + step) - (at - step))]
        largest = max(float(np.abs(high).max()), float(np.abs(low).max()))
        misses += len(previous) > 1
        for order, finer in enumerate(previous[:_ORDERS], start=1):
            row.append(finer + (finer - row[-1]) / (4.0**order - 1))
            error = float(np.abs(row[-1] - finer).max()) + EPS * largest * 2.0**order / step
            if error < least and not np.abs(row[-1] - best).max() > 1e3 * least:
                best, least, misses = row[-1], error, 0
        previous, step = row, 2 * step
    return best, least
