"""The covariance V = Σ + σ²·diag(1/items) of a batch's visit means, as the likelihood uses it.

V_a is its derivative by θ_a. Columns have the shape schedules × visits × any number. Sums run over all
subjects, so each schedule counts as often as it is followed.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .batches import Batch
from .variances import Structure


class Factor(Protocol):
    """V through a matrix W with W'W = V⁻¹, which is zero at padding."""

    log_det: float  # the sum of log det V

    def whiten(self, columns: Array) -> Array:
        """W·columns."""

    def whiten_transposed(self, columns: Array) -> Array:
        """W'·columns. After `whiten`, this completes V⁻¹·columns."""

    def derivatives_times(self, columns: Array) -> list[Array]:
        """Each V_a·columns, for columns that are zero at padding."""

    def gradient(self, solved: Array) -> Array:
        """For each a: the sum of tr(V⁻¹V_a), less that of p'V_a·p over all columns p of `solved`.

        With V⁻¹ times the residuals for `solved`, this is the gradient of the deviance.
        """

    def pair_traces(self) -> Array:
        """For each a and b, the sum of tr(V⁻¹V_a·V⁻¹V_b). That is twice the expected information on θ."""


class Dense:
    """The `Factor` from the whole matrix, in a time that grows with the cube of the visits."""

    def __init__(self, structure: Structure, theta: Array, batch: Batch) -> None:
        is_real = batch.items > 0
        is_padded = not is_real.all()
        self._subjects = batch.subjects[:, None, None]
        self._error_weights = is_real / np.maximum(batch.items, 1)  # the diagonal of V_0
        matrix, self._sigma_derivatives = structure.matrices(theta, batch)
        # Padding becomes independent visits of variance 1, which add nothing to the log determinant.
        if is_padded:
            matrix *= is_real[:, :, None] & is_real[:, None, :]
        linalg.diagonal(matrix)[...] += theta[0] * self._error_weights + ~is_real
        root = linalg.inverse_root(matrix)
        self.log_det = -2 * batch.subjects @ np.log(linalg.diagonal(root)).sum(axis=1)
        self._root = root * is_real[:, :, None] if is_padded else root

    def whiten(self, columns: Array) -> Array:
        return self._root @ columns

    def whiten_transposed(self, columns: Array) -> Array:
        return self._root.mT @ columns

    def derivatives_times(self, columns: Array) -> list[Array]:
        of_sigma = [np.broadcast_to(each, self._root.shape) @ columns for each in self._sigma_derivatives]
        return [self._error_weights[:, :, None] * columns, *of_sigma]

    def gradient(self, solved: Array) -> Array:
        by_matrix = self._subjects * (self._root.mT @ self._root) - linalg.gram(solved)
        by_error = np.vdot(linalg.diagonal(by_matrix), self._error_weights)
        return np.array([by_error, *((by_matrix * each).sum() for each in self._sigma_derivatives)])

    def pair_traces(self) -> Array:
        # The trace is the inner product of W·V_a·W' and W·V_b·W'. It has W four times, hence the fourth root.
        weighted = self._subjects**0.25 * self._root
        flat = np.array([(weighted @ each).ravel() for each in self.derivatives_times(weighted.mT.copy())])
        return flat @ flat.T
