"""The semidefinite cones with which the interior-point method minimises a largest eigenvalue.

The problem is to minimise Σ π_g τ_g subject to F(n) ⪯ τ_g I, for every *piece* F of group g. The pieces are
symmetric d×d matrices that are convex in the counts n. Each has a slack S = τI − F and a dual weight W, both
positive definite, and the traces of a group's weights add up to one. The optimum has WS = 0.

A step aims at WS = μI, in the direction of Helmberg, Kojima and Monteiro:

    ΔS = (τI − F − S) + Δτ·I − Σ_j Δn_j·∂F/∂n_j,        W + ΔW = (μI − W·ΔS)·S⁻¹, made symmetric.

The condition on the traces gives Δτ. With ΔS, ΔW and Δτ eliminated, the cones only add to the Hessian and the
gradient in the counts, so that system keeps its size however many pieces there are.

For N problems with P pieces in each group, arrays of pieces have the shape (N, groups, P, d, d).
"""

from __future__ import annotations

import numpy as np

from ..support import linalg
from ..support.checks import Array

#: The first τ is found by this many steps of Newton's method.
_CENTRING_STEPS = 8


class Cones:
    """The variables τ, S and W of a stack of problems.

    A step calls `update` and `linearise`, then `aimed_gradient` and `inverse_length` for each direction, and
    at last `advance`, which moves along the direction that was asked for last.
    """

    #: Whether τ, S and W have been set.
    started = False
    order: int  # the rows of all pieces in one group
    gap: Array  # (N,): how far the pieces, mixed by their weights, lie below their largest eigenvalue
    _tau: Array  # (N, groups)
    _slack: Array
    _weight: Array
    _slack_step: Array
    _weight_step: Array

    def update(self, pieces: Array, slopes: Array, group_weights: Array, barrier: Array) -> None:
        """Take in the pieces (N, K, ..., d, d) at new counts, and their slopes (N, K, ..., J, d, d).

        The `group_weights` π are (N, groups), and the K scenarios are divided among the groups. The first
        call starts the cones at μ = `barrier` (N,).
        """
        self._group_weights = group_weights
        self._pieces = pieces.reshape(*group_weights.shape, -1, *pieces.shape[3:])
        self._slopes = slopes.reshape(*self._pieces.shape[:3], *slopes.shape[3:])
        self._identity = np.eye(pieces.shape[-1])
        self.order = self._pieces.shape[2] * len(self._identity)
        eigenvalues, _ = linalg.eigh(self._pieces)
        largest = eigenvalues.max(axis=(2, 3))
        if not self.started:
            self._start(eigenvalues, largest, barrier[:, None])
        self.gap = (group_weights * (largest - _inner(self._weight, self._pieces))).sum(axis=1)

        values, vectors = linalg.eigh(self._weight)
        self._weight_root = _times(vectors * np.sqrt(values)[..., None, :], vectors.mT)
        self._weight_inverse_root = vectors / np.sqrt(values)[..., None, :]

    def _start(self, eigenvalues: Array, largest: Array, barrier: Array) -> None:
        """Start on the central path, where W = μS⁻¹.

        The traces then add up to one if 1/Σ(1/s) = μ, over the eigenvalues s of the slacks. The left side is
        concave in τ, so Newton's method approaches its root without leaving the cones.
        """
        tau = largest + barrier
        for _ in range(_CENTRING_STEPS):
            inverses = 1 / (tau[..., None, None] - eigenvalues)
            total = inverses.sum(axis=(2, 3))
            total_of_squares = (inverses**2).sum(axis=(2, 3))
            tau = tau + total * (barrier * total - 1) / total_of_squares
        self._tau = tau
        self._slack = self._times_identity(tau) - self._pieces
        self._weight = self._with_unit_trace(linalg.gram(_inverse_root(self._slack)))
        self.started = True

    def weighted_roots(self) -> Array:
        """The symmetric root of π·W for each piece."""
        return self._weight_root * np.sqrt(self._group_weights)[..., None, None, None]

    def linearise(self) -> Array:
        """Prepare a step. The cones add R·R' to the Hessian, for the result R, which is (N, J, columns)."""
        self._slack_inverse_root = _inverse_root(self._slack)
        self._slack_inverse = linalg.gram(self._slack_inverse_root)
        self._residual = self._times_identity(self._tau) - self._pieces - self._slack
        ratio = self._weight @ self._slack_inverse
        self._ratio_trace = _inner(ratio, self._identity)
        # Slopes are measured from their mean under WS⁻¹, which τ follows; nothing large then cancels.
        self._mean_slopes = np.einsum("ngpjab,ngpab->ngj", self._slopes, ratio) / self._ratio_trace[..., None]
        self._centred_slopes = self._slopes - self._mean_slopes[:, :, None, :, None, None] * self._identity
        factor = _times(self.weighted_roots().mT[:, :, :, None], self._centred_slopes)
        factor = _times(factor, self._slack_inverse_root[:, :, :, None])
        factor = np.moveaxis(factor, 3, 1)  # the points become the rows
        return factor.reshape(*factor.shape[:2], -1)

    def aimed_gradient(self, target: Array | None) -> Array:
        """The gradient (N, J) for a step that aims at μ = `target` (N,); None for the predictor's μ = 0."""
        aim = -self._weight @ self._residual
        if target is not None:  # the corrector also removes the predictor's second-order term ΔW·ΔS
            aim = aim + self._times_identity(target[:, None]) - self._weight_step @ self._slack_step
        # This is what W + ΔW would be if neither the counts nor τ moved.
        self._aimed_weight = aim @ self._slack_inverse
        by_group = (
            np.einsum("ngpjab,ngpab->ngj", self._centred_slopes, self._aimed_weight) + self._mean_slopes
        )
        return np.einsum("ng,ngj->nj", self._group_weights, by_group)

    def inverse_length(self, step: Array) -> Array:
        """Work out Δτ, ΔS and ΔW for the change `step` (N, J) of the counts.

        The result (N,) is the inverse of the longest step along which S and W stay positive definite.
        """
        # τ follows the mean slope, and rises further by what restores the weights' trace.
        rise = (_inner(self._aimed_weight, self._identity) - 1) / self._ratio_trace
        self._tau_step = rise + np.einsum("ngj,nj->ng", self._mean_slopes, step)
        moved = self._times_identity(rise) - np.einsum("ngpjab,nj->ngpab", self._centred_slopes, step)
        self._slack_step = self._residual + moved
        weight = self._aimed_weight - self._weight @ moved @ self._slack_inverse
        self._weight_step = (weight + weight.mT) / 2 - self._weight
        for_slack = _least_relative_change(self._slack_inverse_root, self._slack_step)
        for_weight = _least_relative_change(self._weight_inverse_root, self._weight_step)
        return -np.minimum(for_slack, for_weight)

    def complementarity(self, length: Array | None) -> Array:
        """Σ π·tr(WS), as (N,): at present, or after a step of this length (N,)."""
        weight = self._weight
        slack = self._slack
        if length is not None:
            weight = weight + _for_pieces(length) * self._weight_step
            slack = slack + _for_pieces(length) * self._slack_step
        return (self._group_weights * _inner(weight, slack)).sum(axis=1)

    def damp(self, factor: Array) -> None:
        """Scale the predictor's ΔW, and with it the second-order term that the corrector removes."""
        self._weight_step = self._weight_step * _for_pieces(factor)

    def advance(self, length: Array) -> None:
        """Take a step of this length (N,)."""
        self._tau = self._tau + length[:, None] * self._tau_step
        self._slack = self._slack + _for_pieces(length) * self._slack_step
        self._weight = self._with_unit_trace(self._weight + _for_pieces(length) * self._weight_step)

    def keep(self, index: Array) -> None:
        """Go on with some of the problems."""
        self._tau = self._tau[index]
        self._slack = self._slack[index]
        self._weight = self._weight[index]

    def _times_identity(self, by_group: Array) -> Array:
        return by_group[..., None, None, None] * self._identity

    def _with_unit_trace(self, weight: Array) -> Array:
        return weight / _inner(weight, self._identity)[..., None, None, None]


def _for_pieces(by_problem: Array) -> Array:
    """An array (N,) in the shape that broadcasts against pieces."""
    return by_problem[:, None, None, None, None]


def _inner(left: Array, right: Array) -> Array:
    """The inner product over each group's pieces, as (N, groups)."""
    return (left * right).sum(axis=(2, 3, 4))


def _times(left: Array, right: Array) -> Array:
    """The matrix product, which for 1×1 matrices is faster entry by entry."""
    return left * right if left.shape[-1] == 1 else left @ right


def _inverse_root(matrices: Array) -> Array:
    """H with HH' = the inverse of each positive definite matrix."""
    values, vectors = linalg.eigh(matrices)
    return vectors / np.sqrt(values)[..., None, :]


def _least_relative_change(inverse_root: Array, change: Array) -> Array:
    """For each problem, the least eigenvalue of the changes, relative to the matrices that they change."""
    values, _ = linalg.eigh(inverse_root.mT @ change @ inverse_root)
    return values.min(axis=(1, 2, 3))
