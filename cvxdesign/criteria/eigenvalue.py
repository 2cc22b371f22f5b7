"""E: the variance of the worst-estimated combination of length one. The loss is λmax(C)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..support.checks import Array
from .base import Aim, Listed, Measure, OfTargets, unit


class Eigenvalue(Measure):
    """Its one piece is the whole matrix C."""

    name = "eigenvalue"
    smooth = False

    def loss(self, whitened: Array, width: Array) -> tuple[Array, Array]:
        finite = np.isfinite(whitened).all(axis=(-2, -1), keepdims=True)
        _, _, right_vectors = np.linalg.svd(np.where(finite, whitened, 0), full_matrices=False)
        top = right_vectors[..., :1, :]  # C's eigenvector for its largest eigenvalue, as a row
        return unit(whitened @ top.mT @ top)

    def pieces(self, whitened: Array, along: Array) -> tuple[Array, Array]:
        by_point = np.swapaxes(along, -3, -2)
        covariance = whitened.mT @ whitened
        slopes = -(by_point.mT @ by_point)
        return covariance[..., None, :, :], slopes[..., None, :, :, :]

    def mix(self, whitened: Array, roots: Array) -> Array:
        return whitened @ roots[..., 0, :, :]

    def floor(self, inner: Array, width: Array) -> Array:
        # For W = Q'X: tr(X'QW)² ≤ tr(X'MX)·tr(W'CW), and tr(W'CW) ≤ λmax(C)·|W|².
        log_squared_length, _ = unit(inner)
        return log_squared_length

    def lmi(self, information: Any, targets: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        largest = cp.Variable()
        cover = largest * np.eye(targets.shape[1])
        return largest, [cp.bmat([[information, targets], [targets.T, cover]]) >> 0]


EIGENVALUE = Eigenvalue()


class EOptimal(OfTargets):
    """Make the covariance's largest eigenvalue smallest, for the targets `of` (by default all parameters)."""

    def _state(self) -> Aim:
        targets = Listed(self.of)
        meaning = f"largest eigenvalue of the covariance of {targets}"
        return Aim(letter="E", meaning=meaning, measure=EIGENVALUE, targets=targets)
