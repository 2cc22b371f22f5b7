"""The covariance V = Σ + σ²·diag(1/items) of a batch's visit means, as the likelihood uses it.

V_a is its derivative by θ_a. Columns have the shape schedules × visits × any number. Sums run over all
subjects, so each schedule counts as often as it is followed.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .sample import Batch
from .variances import Structure


class Factor(Protocol):
    """V through a matrix W with W'W = V⁻¹, which is zero at padding."""

    log_det: float  # the sum of log det V

    def white(self, columns: Array) -> Array:
        """W·columns."""

    def back(self, columns: Array) -> Array:
        """W'·columns."""

    def slopes(self, columns: Array) -> list[Array]:
        """Each V_a·columns, for columns that are zero at padding."""

    def gradient(self, pulls: Array) -> Array:
        """For each a: the sum of tr(V⁻¹V_a), less that of p'V_a·p over all columns p of `pulls`."""

    def pairs(self) -> Array:
        """The sums of tr(V⁻¹V_a·V⁻¹V_b)."""


class Dense:
    """The `Factor` from the whole matrix, in a time that grows with the cube of the visits."""

    def __init__(self, structure: Structure, theta: Array, batch: Batch) -> None:
        real = batch.items > 0
        self._subjects = batch.subjects[:, None, None]
        self._shares = real / np.maximum(batch.items, 1)
        matrix, self._parts = structure.matrices(theta, batch)
        padded = not real.all()
        if padded:
            matrix *= real[:, :, None] & real[:, None, :]
        linalg.diagonal(matrix)[...] += theta[0] * self._shares + ~real
        root = linalg.inverse_root(matrix)
        self.log_det = -2 * batch.subjects @ np.log(linalg.diagonal(root)).sum(axis=1)
        self._root = root * real[:, :, None] if padded else root

    def white(self, columns: Array) -> Array:
        return self._root @ columns

    def back(self, columns: Array) -> Array:
        return self._root.mT @ columns

    def slopes(self, columns: Array) -> list[Array]:
        own = [np.broadcast_to(part, self._root.shape) @ columns for part in self._parts]
        return [self._shares[:, :, None] * columns, *own]

    def gradient(self, pulls: Array) -> Array:
        by_matrix = self._subjects * (self._root.mT @ self._root) - linalg.gram(pulls)
        by_error = np.vdot(linalg.diagonal(by_matrix), self._shares)
        return np.array([by_error, *((by_matrix * part).sum() for part in self._parts)])

    def pairs(self) -> Array:
        weighted = self._subjects**0.25 * self._root
        flat = np.array([(weighted @ side).ravel() for side in self.slopes(weighted.mT.copy())])
        return flat @ flat.T
