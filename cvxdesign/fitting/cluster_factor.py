"""The `Factor` of a batch of whole clusters.

A cluster's visit means have the covariance V = V₀ + Z·G·Z'. V₀ has one block for each subject, with the
factor W₀. Z holds the regressors of the cluster's few effects, and G is their covariance.

The n subjects of a cluster who follow one schedule share its effects. So their scatter is free of those, and
has the covariance V₀. Their average times √n has the block of one subject, and the regressors √n·Z. All
columns here are such weighted averages, except where the scatter is named.

The effects are a correction of low rank (Woodbury's identity). For each cluster, take orthogonal columns Y
with W₀·V·W₀' = I + YY'. Then

    W = (I + YY')^(−1/2)·W₀   and   V⁻¹ = V₀⁻¹ − UU',   where U = W₀'·Y·(I + Y'Y)^(−1/2).

So no matrix is larger than one schedule's. θ has the subjects' entries first, and then those of G.
"""

from __future__ import annotations

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .batches import Batch
from .cluster_structure import SharedEffects
from .factors import Factor


class Clustered:
    """The subjects' factor, with the effects of their clusters."""

    def __init__(self, of_subjects: Factor, effects: SharedEffects, batch: Batch) -> None:
        self.of_subjects = of_subjects
        self._scatter_columns = batch.scatter.shape[2]
        begins_cluster = np.r_[True, np.diff(batch.cluster) != 0]
        self._first_schedules = np.flatnonzero(begins_cluster)
        self._cluster = np.cumsum(begins_cluster) - 1  # of each schedule, counted within the batch

        self._patterns = effects.derivatives  # G_a
        has_effects = (batch.items > 0) & (batch.cluster >= 0)[:, None]
        self._loadings = batch.weights * effects.loadings * has_effects[:, :, None]  # Z
        self._whitened_loadings = of_subjects.whiten(self._loadings)  # W₀·Z

        variances, directions = linalg.eigh(effects.covariance)
        whitened = self._whitened_loadings @ (directions * np.sqrt(np.maximum(variances, 0)))
        squared_lengths, rotation = linalg.eigh(self._products(whitened, whitened))
        self._effects = whitened @ rotation[self._cluster]  # Y
        self._roots = np.sqrt(1 + np.maximum(squared_lengths, 0))[:, None, :]  # of each cluster's I + Y'Y
        self.log_det = of_subjects.log_det + 2 * float(np.log(self._roots).sum())

    def _products(self, left: Array, right: Array) -> Array:
        """left'·right over the rows of each cluster."""
        return np.add.reduceat(left.mT @ right, self._first_schedules)

    def _shrink(self, columns: Array) -> Array:
        """(I + YY')^(−1/2)·columns, which divides the part along each column of Y by its root."""
        along_effects = self._products(self._effects, columns) / (self._roots * (1 + self._roots)).mT
        return columns - self._effects @ along_effects[self._cluster]

    def _correction(self) -> Array:
        """U: schedules × visits × effects."""
        return self.of_subjects.whiten_transposed(self._effects / self._roots[self._cluster])

    def whiten(self, columns: Array) -> Array:
        return self._shrink(self.of_subjects.whiten(columns))

    def whiten_transposed(self, columns: Array) -> Array:
        return self.of_subjects.whiten_transposed(self._shrink(columns))

    def derivatives_times(self, columns: Array) -> list[Array]:
        projected = self._products(self._loadings, columns)
        of_effects = [self._loadings @ (pattern @ projected)[self._cluster] for pattern in self._patterns]
        return [*self.of_subjects.derivatives_times(columns), *of_effects]

    def gradient(self, solved: Array) -> Array:
        """The first columns of `solved` are V₀⁻¹ times the batch's scatter."""
        # For the subjects, tr(V⁻¹V_a) is tr(V₀⁻¹V_a) less tr(U'V_a·U). So U counts as `solved` does.
        of_subjects = self.of_subjects.gradient(np.concatenate([solved, self._correction()], axis=2))

        whitened = self._shrink(self._whitened_loadings)
        projected = self._products(self._loadings, solved[:, :, self._scatter_columns :])
        by_covariance = (self._products(whitened, whitened) - projected @ projected.mT).sum(axis=0)
        return np.concatenate([of_subjects, (self._patterns * by_covariance).sum(axis=(1, 2))])

    def pair_traces(self) -> Array:
        # Where a and b belong to the subjects, V⁻¹ = V₀⁻¹ − UU' gives the trace of V₀, less twice the inner
        # product of W₀·V_a·U and W₀·V_b·U, plus that of U'·V_a·U and U'·V_b·U.
        correction = self._correction()
        products = self.of_subjects.derivatives_times(correction)
        one_sided = np.array([self.of_subjects.whiten(product).ravel() for product in products])
        two_sided = np.array([self._products(correction, product).ravel() for product in products])
        of_subjects = self.of_subjects.pair_traces() - 2 * one_sided @ one_sided.T + two_sided @ two_sided.T

        # Where a belongs to the effects, the trace is that of G_a·H'·V_b·H, for H = V⁻¹Z.
        solved = self.whiten_transposed(self._shrink(self._whitened_loadings))
        quadratic_forms = [(solved.mT @ product).sum(axis=0) for product in self.derivatives_times(solved)]
        of_effects = np.tensordot(self._patterns, quadratic_forms, ([1, 2], [1, 2]))
        mixed = of_effects[:, : len(of_subjects)]
        return np.block([[of_subjects, mixed.T], [of_effects]])
