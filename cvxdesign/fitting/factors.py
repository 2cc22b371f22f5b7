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
from .unstructured import FreeCovariance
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


class _WholeMatrix:
    """W from each schedule's whole matrix V, in a time that grows with the cube of the visits."""

    def __init__(self, matrix: Array, batch: Batch) -> None:
        is_real = batch.items > 0
        is_padded = not is_real.all()
        self._subjects = batch.subjects[:, None, None]
        # Padding becomes independent visits of variance 1, which add nothing to the log determinant.
        if is_padded:
            matrix *= is_real[:, :, None] & is_real[:, None, :]
            linalg.diagonal(matrix)[...] += ~is_real
        root = linalg.inverse_root(matrix)
        self.log_det = -2 * batch.subjects @ np.log(linalg.diagonal(root)).sum(axis=1)
        self._root = root * is_real[:, :, None] if is_padded else root

    def whiten(self, columns: Array) -> Array:
        return self._root @ columns

    def whiten_transposed(self, columns: Array) -> Array:
        return self._root.mT @ columns

    def _gradient_by_matrix(self, solved: Array) -> Array:
        """The derivatives of the deviance by the entries of each schedule's V."""
        return self._subjects * (self._root.mT @ self._root) - linalg.gram(solved)


class Dense(_WholeMatrix):
    """The `Factor` of a sum of parts, each of which gives its derivatives for every schedule."""

    def __init__(self, structure: Structure, theta: Array, batch: Batch) -> None:
        self._error_weights = (batch.items > 0) / np.maximum(batch.items, 1)  # the diagonal of V_0
        matrix, self._sigma_derivatives = structure.matrices(theta, batch)
        linalg.diagonal(matrix)[...] += theta[0] * self._error_weights
        super().__init__(matrix, batch)

    def derivatives_times(self, columns: Array) -> list[Array]:
        of_sigma = [np.broadcast_to(each, self._root.shape) @ columns for each in self._sigma_derivatives]
        return [self._error_weights[:, :, None] * columns, *of_sigma]

    def gradient(self, solved: Array) -> Array:
        by_matrix = self._gradient_by_matrix(solved)
        by_error = np.vdot(linalg.diagonal(by_matrix), self._error_weights)
        return np.array([by_error, *((by_matrix * each).sum() for each in self._sigma_derivatives)])

    def pair_traces(self) -> Array:
        # The trace is the inner product of W·V_a·W' and W·V_b·W'. It has W four times, hence the fourth root.
        weighted = self._subjects**0.25 * self._root
        flat = np.array([(weighted @ each).ravel() for each in self.derivatives_times(weighted.mT.copy())])
        return flat @ flat.T


class Selected(_WholeMatrix):
    """The `Factor` of the unstructured covariance, where V = EΣE' and E selects a schedule's visits.

    Σ can have hundreds of parameters. So the schedules are first added up at the places of their visits in Σ,
    and only that sum meets the derivatives Σ_a.
    """

    def __init__(self, structure: FreeCovariance, theta: Array, batch: Batch) -> None:
        matrix, self._derivatives = structure.matrix_at_all_visits(theta)
        is_selected = (batch.occasion[:, :, None] == structure.occasions) & (batch.items > 0)[:, :, None]
        self._selection = is_selected.astype(float)  # E: schedules × their visits × all visits
        super().__init__(self._selection @ matrix @ self._selection.mT, batch)

    def derivatives_times(self, columns: Array) -> list[Array]:
        at_all_visits = self._selection.mT @ columns
        return [self._selection @ (each @ at_all_visits) for each in self._derivatives]

    def gradient(self, solved: Array) -> Array:
        by_sigma = (self._selection.mT @ self._gradient_by_matrix(solved) @ self._selection).sum(axis=0)
        return (self._derivatives * by_sigma).sum(axis=(1, 2))

    def pair_traces(self) -> Array:
        # With P = E'V⁻¹E, the trace is the sum of Σ_a[i, k]·P[i, j]·P[k, l]·Σ_b[j, l] over all four indices.
        precisions = linalg.gram((self._root @ self._selection).mT)
        products = np.tensordot(self._subjects * precisions, precisions, (0, 0))  # by i, j, k and l
        flat = self._derivatives.reshape(len(self._derivatives), -1)
        return flat @ products.swapaxes(1, 2).reshape(flat.shape[1], -1) @ flat.T
