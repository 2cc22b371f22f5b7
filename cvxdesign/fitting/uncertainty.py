"""From information to standard errors and degrees of freedom."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..support.checks import Array
from .likelihood import DEPENDENT

FLAT = 1e-9  # information below this, on the scale of correlations, counts as none
_OPEN = 1e-5  # a quantity is not determined if more than this share of it lies where there is no information


def propagate(root: Array, chain: Array) -> Array:
    """Rows F with FF' the covariance of chain·estimates under the information root'·root.

    The row of what that leaves open is NaN. The others are chain·`inverse_root`(root).
    """
    size = np.linalg.norm(root, axis=0)
    size[size == 0] = 1
    _, singular, vectors = np.linalg.svd(root / size)
    parts = (chain / size) @ vectors.T
    known = singular > DEPENDENT
    rows = parts[:, known] / singular[known]
    rows[np.linalg.norm(parts[:, ~known], axis=1) > _OPEN * np.linalg.norm(parts, axis=1)] = np.nan
    return rows


def square_root(information: Array) -> Array:
    """R with R'R = information, and a row of zeros for each direction that has none."""
    size = np.sqrt(np.diag(information))
    safe = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(information / safe / safe[:, None])
    return np.sqrt(np.where(values > FLAT, values, 0))[:, None] * vectors.T * size


class Sensitivity(NamedTuple):
    """How one fit's covariance of its estimates, FF', moves with the estimated variances."""

    factor: Array  # F
    slopes: Array  # matrices S: F·S·F' is the change under one of the variances' independent standard errors


class Freedom(NamedTuple):
    """Satterthwaite's degrees of freedom of a linear combination: 2s⁴ / Var(s²), for its variance s².

    It adds over independent fits. With none, the variances count as known, and the result is infinite.
    """

    fits: tuple[tuple[list[int], Sensitivity], ...] = ()  # each with the positions of its parameters

    def __call__(self, gradient: Array) -> float:
        variance = spread = 0.0
        for columns, (factor, slopes) in self.fits:
            own = np.asarray(gradient, dtype=float)[columns]
            row = own[own != 0] @ factor[own != 0]  # other parameters may be undetermined
            variance = variance + row @ row
            spread = spread + ((slopes @ row @ row) ** 2).sum()
        return float(2 * variance**2 / spread) if spread else math.inf
