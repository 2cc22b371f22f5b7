"""Gradients and Hessians of the log of the loss in the counts.

A block has the regressors A, random effects with the covariance LL', and the precisions d_j of the points'
mean scores, which form the diagonal D. Let r_j be the rows of R, the part of A that the random effects leave
unexplained, and let C = L(I + L'DL)⁻¹L' be their *coupling*. Then the information M has the derivatives

    ∂M/∂d_j = r_j r_j'        ∂²M/∂d_i∂d_j = −C_ij (r_i r_j' + r_j r_i').

In coordinates where M = I, a criterion supplies a *direction* Y with d log(loss) = −tr(Y'·dM·Y). With E = RY,
the gradient in d_j is −|e_j|², and the Hessian is

    (FF')∘(EE') + 2·C∘(EE'),

where ∘ multiplies entry by entry. The first term comes through M⁻¹, with an F from the criterion, and joins
all blocks. The second comes through the random effects, and each block adds its own. Where they are many,
those are added up a few at a time. A nugget makes d_j concave in the count, which adds a diagonal.

The sizes in the shapes are those of `arrays/program.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..arrays.program import Program
from ..model import dropout
from ..model.blocks import Blocks, Residuals, residuals
from ..support import linalg
from ..support.checks import Array

#: Past this condition number, M's factor is found without forming M, which would keep five digits at most.
_FORMED_CONDITION = 1e11
#: Only above this many points is a Hessian kept as a thin factor.
_THIN_POINTS = 64
#: The factor must also have more than this many points (rows) for each of its columns.
POINTS_PER_COLUMN = 3
#: Sums of J×J terms are formed in batches of about this many numbers, which bounds their memory.
HESSIAN_BATCH = 2**20
#: Up to this many points for each parameter they are formed at once, since a J×J matrix for each block is
#: then hardly larger than the rows that are held anyway.
POINTS_PER_PARAMETER = 4
#: (AA')∘(BB') is faster as the square of one matrix, of the rows' products, while that has so few columns.
_FEW_COLUMNS = 32
#: Above this many blocks, it pays to reduce their rows at each point to p before the targets enter.
FEW_BLOCKS = 24
#: From this many points on, a chain's tridiagonal Σ⁻¹ pays for a LAPACK call per matrix.
_CHAIN_POINTS = 48
#: Close to ρ = 1, where innovations fall below this share of the largest, Σ⁻¹ is too large to be accurate.
_LEAST_INNOVATION = 1e-2
#: Rounding may leave this much between a factor and that of a chain, relative to the least innovation.
_CHAIN_ROUNDING = 1e-13
#: Added to the identity before a chain's C is solved for, so that its decaying entries do not turn subnormal,
#: which is slow.
_SUBNORMAL_GUARD = 1e-100


class Curvature(NamedTuple):
    """A Hessian: diag(own) + dense, or diag(own) + factor·factor'. One of `dense` and `factor` is None."""

    own: Array  # (N, J), from the nuggets
    dense: Array | None  # (N, J, J)
    factor: Array | None  # (N, J, columns)

    def stiffness(self) -> Array:
        """The diagonal without `own`, (N, J)."""
        if self.factor is not None:
            return linalg.squares(self.factor)
        return linalg.diagonal(self.coupling())

    def coupling(self) -> Array:
        """The whole matrix without `own`, (N, J, J)."""
        if self.factor is not None:
            return linalg.gram(self.factor)
        assert self.dense is not None
        return self.dense


class Evaluation:
    """A program at positive counts (N, J), in coordinates where M = I.

    With the `links` of `chain_links`, it takes a faster way that only Markov chains have.

    Attributes:
        whitened: (N, K, p, s), the targets.
        rows: (N, K, B, J, p), the residual regressors R.
        slope: (N, K, B, J), the derivative of each precision d_j in its count.
        rate: The same, times the block's weight.
    """

    def __init__(self, program: Program, counts: Array, links: Array | None = None) -> None:
        self.program = program
        self.counts = counts[:, None, None, :]
        blocks = program.blocks
        self._chain_couplings: Array | None = None
        if links is None:
            self._residuals = residuals(blocks, self.counts)
        else:
            self._residuals, self._chain_couplings = _along_chain(blocks, links, self.counts)
        whiten = _whitening(program.information_root(self._residuals), program.spare)
        self.whitened = whiten @ program.targets
        self.rows = linalg.each_block_times(self._residuals.residual, np.ascontiguousarray(whiten.mT))
        self.slope = blocks.marginal(self.counts, self.counts)
        self.rate = self.slope * blocks.weight[..., None]

    def along(self, direction: Array) -> Array:
        """E = rows·direction, (N, K, B, J, s)."""
        return linalg.each_block_times(self.rows, direction)

    def by_point(self, direction: Array) -> Array:
        """√rate·E, or for many blocks p rows at each point that have the same sum of products."""
        _, _, B, _, p = self.rows.shape
        if max(p, FEW_BLOCKS) >= B:
            return self.along(direction) * np.sqrt(self.rate)[..., None]
        rows = np.swapaxes(self.rows * np.sqrt(self.rate)[..., None], 2, 3)
        return np.swapaxes(linalg.triangle(rows).mT, 2, 3) @ direction[:, :, None]

    def gains(self, along: Array) -> Array:
        """How fast each block lowers the log of the loss in each count, (N, K, B, J), from E."""
        return self.rate * linalg.squares(along)

    def hessian(self, direction: Array, along: Array, gains: Array, shares: Array) -> Curvature:
        """The Hessian of the scenarios' losses, added up by their `shares` (N, K).

        `along` and `gains` are those of the `direction`.
        """
        program = self.program
        blocks = program.blocks
        N, _, B, J, _ = self.rows.shape
        F = program.measure.curvature(self.rows, along, direction, program.width)
        damping = blocks.nugget * blocks.precision
        from_nuggets = 2 * np.einsum("nk,nkbj->nj", shares, gains * damping / (1 + damping * self.counts))
        # From here on, E and F carry the weights, and the slopes that lead from d to the counts.
        root_weights = np.sqrt(blocks.weight * shares[..., None])[..., None]
        E = along * (self.slope * root_weights)[..., None]
        F = F * np.sqrt(blocks.weight)[..., None, None]
        thin = is_thin(program)
        if B == 1 and not thin and blocks.owner is None:
            return Curvature(own=from_nuggets, dense=self._for_single_blocks(F, E), factor=None)

        # Blocks meet in M⁻¹, so the products of their rows are added up before they are squared.
        inverse_factor = (F.transpose(0, 3, 1, 4, 2) @ E.transpose(0, 3, 1, 2, 4)).reshape(N, J, -1)
        if thin:
            effects_factor = np.einsum("nkbjr,nkbjs->njkbrs", np.sqrt(2) * self._coupling_roots(), E)
            factor = np.concatenate([inverse_factor, effects_factor.reshape(N, J, -1)], axis=-1)
            return Curvature(own=from_nuggets, dense=None, factor=factor)
        dense = linalg.gram(inverse_factor)
        dense += self._through_effects(E)
        return Curvature(own=from_nuggets, dense=dense, factor=None)

    def _for_single_blocks(self, F: Array, E: Array) -> Array:
        """Σ (FF' + 2C)∘(EE') over the scenarios, if each has only one block."""
        _, K, _, _, r = self.program.blocks.shape
        if K > 1 and self._needs_batches():
            return _entrywise(F, E) + self._through_effects(E)
        twice_couplings = 2 * self._couplings() if r else 0.0
        return np.einsum("nkbij,nkbij->nij", linalg.gram(E), linalg.gram(F) + twice_couplings)

    def _through_effects(self, E: Array) -> Array | float:
        """2 Σ C∘(EE') over the scenarios and blocks."""
        blocks = self.program.blocks
        N, K, _, J, _ = E.shape
        if not blocks.shape[-1]:  # there are no random effects
            return 0.0
        if blocks.owner is not None:  # the dropout patterns of an arm share one factorisation
            total = np.zeros((N, J, J))
            for arm in blocks.arms((N, K)):
                problem = arm.place[0]
                steps = self._residuals.half[arm.place]
                total[problem] += dropout.coupled(arm.factor, steps, E[arm.blocks], arm.lengths)
            return 2 * total
        if self._needs_batches():
            return 2 * _entrywise(self._coupling_roots(), E)
        return 2 * np.einsum("nkbij,nkbij->nij", linalg.gram(E), self._couplings())

    def _needs_batches(self) -> bool:
        """Whether a J×J matrix for each block would take too much memory. A chain has them already."""
        _, K, B, J, p = self.rows.shape
        return self._chain_couplings is None and K * B * J**2 > HESSIAN_BATCH and POINTS_PER_PARAMETER * p < J

    def _couplings(self) -> Array:
        """Each block's C, (N, K, B, J, J)."""
        if self._chain_couplings is not None:
            return self._chain_couplings
        return linalg.gram(self._coupling_roots())

    def _coupling_roots(self) -> Array:
        """Each block's S with SS' = C, (N, K, B, J, r)."""
        return self.program.blocks.factor @ np.ascontiguousarray(self._residuals.half.mT)


def is_thin(program: Program) -> bool:
    """Whether the Hessian has so low a rank that it is kept as a thin factor."""
    _, K, B, J, r = program.blocks.shape
    p, s = program.targets.shape[-2:]
    columns = K * min(s, p) * (p + B * r)
    return J > _THIN_POINTS and columns < J / POINTS_PER_COLUMN and program.blocks.owner is None


def _entrywise(left: Array, right: Array) -> Array:
    """Σ (left·left')∘(right·right') over the scenarios and blocks, without a J×J matrix for each.

    Both are (N, K, B, J, columns), and the result is (N, J, J).
    """
    N, _, _, J, _ = left.shape
    left = left.reshape(N, -1, *left.shape[3:])
    right = right.reshape(N, -1, *right.shape[3:])
    columns = left.shape[-1] * right.shape[-1]
    few_columns = columns <= min(_FEW_COLUMNS, J)
    numbers_per_term = J * (columns if few_columns else J)
    batch_size = max(1, HESSIAN_BATCH // numbers_per_term)
    total = np.zeros((N, J, J))
    for start in range(0, left.shape[1], batch_size):
        left_batch = left[:, start : start + batch_size]
        right_batch = right[:, start : start + batch_size]
        if few_columns:
            total += linalg.gram(np.einsum("ntja,ntjb->njabt", left_batch, right_batch).reshape(N, J, -1))
        else:
            total += np.einsum("ntij,ntij->nij", linalg.gram(left_batch), linalg.gram(right_batch))
    return total


def _whitening(root: Array, spare: Array) -> Array:
    """W with WMW' = I, for M = root'·root + diag(spare). It is fastest to form M, if that is accurate."""
    information = np.ascontiguousarray(root.mT) @ root
    linalg.diagonal(information)[...] += spare
    whiten = linalg.inverse_root(information)
    # tr(M)·tr(M⁻¹) is at least M's condition number.
    condition = linalg.diagonal(information).sum(axis=-1) * np.einsum("...ij,...ij->...", whiten, whiten)
    inaccurate = ~(condition < _FORMED_CONDITION)
    if inaccurate.any():
        spare = np.broadcast_to(spare, information.shape[:-1])[inaccurate]
        tall = np.concatenate([root[inaccurate], spare[:, None] * np.eye(spare.shape[-1])], axis=1)
        whiten[inaccurate] = linalg.invert_lower(linalg.triangle(tall))
    return whiten


def chain_links(blocks: Blocks) -> Array | None:
    """If every L is that of a Markov chain, as under AR(1): the factor from each point to the next.

    Each row of such an L is the row before it times a *link*, plus an innovation on the diagonal. The result
    is (N, K, B, J − 1). It is None for any other L, and where a chain would be no faster or too inaccurate.
    """
    factor = blocks.factor
    if blocks.owner is not None or not _CHAIN_POINTS <= factor.shape[-1] == factor.shape[-2]:
        return None
    innovations = linalg.diagonal(factor)
    links = linalg.diagonal(factor[..., 1:, :-1]) / innovations[..., :-1]
    if not innovations.min() > _LEAST_INNOVATION * innovations.max():
        return None
    misfit = factor[..., 1:, :] - links[..., None] * factor[..., :-1, :]
    linalg.diagonal(misfit[..., 1:])[...] = 0  # these are the innovations
    rows_follow = np.abs(misfit).max() < _CHAIN_ROUNDING * innovations.min()
    if rows_follow and not factor[..., 0, 1:].any():
        return links
    return None


def _along_chain(blocks: Blocks, links: Array, counts: Array) -> tuple[Residuals, Array]:
    """The residuals and C = (Σ⁻¹ + D)⁻¹ in O(J²) steps, since a chain's Σ⁻¹ is tridiagonal."""
    worth = blocks.worth(counts)
    innovations = linalg.diagonal(blocks.factor)
    innovation_precision = 1 / innovations**2
    diagonal = worth + innovation_precision
    diagonal[..., :-1] += links**2 * innovation_precision[..., 1:]
    off_diagonal = np.broadcast_to(-links * innovation_precision[..., 1:], diagonal[..., 1:].shape)
    points = diagonal.shape[-1]
    couplings = np.empty((*diagonal.shape, points))
    for block in np.ndindex(diagonal.shape[:-1]):
        identity = np.eye(points, order="F") + _SUBNORMAL_GUARD
        # LAPACK's third result is the solution.
        couplings[block] = lapack.dptsv(diagonal[block], off_diagonal[block], identity, overwrite_b=1)[2].T
    # The random effects U explain LU = CDA of the regressors, and L⁻¹ has only two diagonals.
    explained = couplings @ (worth[..., None] * blocks.regressors)
    increments = explained.copy()
    increments[..., 1:, :] -= links[..., None] * explained[..., :-1, :]
    chain_residuals = Residuals(
        worth=worth,
        residual=blocks.regressors - explained,
        effects=increments / innovations[..., None],
        half=worth,  # a placeholder: `half` only serves to form C, which is known here
    )
    return chain_residuals, couplings
