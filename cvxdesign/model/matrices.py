"""Matrices that a user gives: their checks, and the square roots and derivatives of covariance matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from ..support.linalg import EPS

#: A variable without variance is scaled by this share of the largest standard deviation, to avoid 0 / 0.
_SCALE_SHARE_WITHOUT_VARIANCE = 1e-8
#: If no variable has a variance, all are scaled by this.
_SCALE_WITHOUT_ANY_VARIANCE = 1e-100
#: Two correlations that mirror each other may differ by this, which allows for rounding.
_SYMMETRY_TOLERANCE = 1e-10
#: A negative eigenvalue of the correlations counts as rounding up to this share of the largest one.
_NEGATIVE_EIGENVALUE_TOLERANCE = 1e-10
#: An eigenvalue below this share of the largest one becomes 0, so that a singular matrix keeps its low rank.
_ZERO_EIGENVALUE = 4 * EPS


def square(name: str, matrix: ArrayLike) -> Array:
    """The argument `name` as a square array. One number stands for a 1×1 matrix."""
    dimensions = (0, 2) if isinstance(matrix, int | float) else (2,)
    given = np.atleast_2d(checks.array(name, matrix, *dimensions))
    if given.shape[0] != given.shape[1]:
        raise InputError(f"{name}={show(matrix)} has shape {given.shape}. Give a square matrix.")
    return given


def are_distinct_names(names: object, count: int) -> bool:
    """Whether this is a list or tuple of `count` different strings, to name the columns of a matrix."""
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        return False
    return len(names) == len(set(names)) == count


def root(name: str, matrix: Array) -> Array:
    """A square L with LL' = matrix, which must be symmetric and positive semidefinite.

    Both checks work on correlations, so that units do not matter.
    """
    deviations = np.sqrt(np.abs(np.diag(matrix)))
    stand_in = _SCALE_SHARE_WITHOUT_VARIANCE * deviations.max()
    if stand_in == 0:
        stand_in = _SCALE_WITHOUT_ANY_VARIANCE
    scale = np.where(deviations > 0, deviations, stand_in)
    correlation = matrix / scale[:, None] / scale
    asymmetry = np.abs(correlation - correlation.T)
    if asymmetry.max() > _SYMMETRY_TOLERANCE:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"{name} is not symmetric: entry [{i}, {j}] is {matrix[i, j]:.12g} and [{j}, {i}] is "
            f"{matrix[j, i]:.12g}. Make them equal."
        )
    eigenvalues, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    smallest = eigenvalues[0]
    largest = eigenvalues[-1]
    if smallest < -_NEGATIVE_EIGENVALUE_TOLERANCE * max(largest, 1):
        raise InputError(
            f"{name}={show(matrix)} is not positive semidefinite: as a correlation matrix it has the "
            f"eigenvalue {smallest:.3g}. Check the entries, or give them with more digits."
        )
    eigenvalues[eigenvalues < _ZERO_EIGENVALUE * largest] = 0
    return deviations[:, None] * vectors * np.sqrt(eigenvalues)


def correlations_of(matrix: Array) -> Array:
    """The correlation matrix of a covariance matrix. A variable without variance is correlated with none."""
    deviations = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(deviations > 0, deviations, 1)
    correlations = matrix / np.outer(scale, scale)
    np.fill_diagonal(correlations, 1)
    return correlations


def correlations_in_words(matrix: Array) -> str:
    """Those of a covariance matrix, such as "correlations from 0.3 to 0.7"."""
    between_times = correlations_of(matrix)[np.triu_indices(len(matrix), 1)]
    lowest = f"{between_times.min(initial=1):.3g}"
    highest = f"{between_times.max(initial=-1):.3g}"
    if lowest == highest:
        return f"the correlation {lowest} between any two times"
    return (
        f"correlations from {lowest} to {highest} between the times"
        if len(between_times)
        else "no other time"
    )


def slopes_by_entry(names: Sequence[str], effects: Array, matrix: Array) -> dict[str, Array]:
    """The derivatives of effects'·matrix·effects by those entries of the matrix that are not zero.

    `effects` has a row for each of the `names` and a column for each time. The symmetric matrix has one
    parameter for each pair of entries that mirror each other.
    """
    slopes = {}
    for i, j in np.argwhere(np.triu(matrix)).tolist():
        outer = np.outer(effects[i], effects[j])
        if i == j:
            slopes[f"{names[i]}_variance"] = outer
        else:
            slopes[f"{names[i]}_{names[j]}_covariance"] = outer + outer.T
    return slopes
