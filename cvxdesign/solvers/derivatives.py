"""Gradients and Hessians of the log of the loss in the counts.

With d_j the precision of point j's mean, R the residual regressors and C = L(I + L'DL)⁻¹L',

    ∂M/∂d_j = r_j r_j'        ∂²M/∂d_i∂d_j = −C_ij (r_i r_j' + r_j r_i').

For D and one block this gives the gradient diag(G) and the Hessian −G∘(G + 2C), with G = RM⁻¹R'.
Blocks add terms of the second kind, C∘(EE'). Where they are many, the terms are added up a few at a time.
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
#: A Hessian stays a thin factor above this many points, if they are `THIN` times its columns or more.
_THIN_POINTS, THIN = 64, 3
#: Sums of J×J terms are formed in parts of about this many numbers, which bounds their memory.
PART = 2**20
#: They are formed at once up to this many points for each parameter.
SQUARE = 4
#: (AA')∘(BB') is faster as the square of one matrix, of the rows' products, while that has so few columns.
_FEW_COLUMNS = 32
#: Above this many blocks, it pays to reduce their rows at each point to p before the targets enter.
FEW_BLOCKS = 24
#: From this many points on, a chain's tridiagonal Σ⁻¹ pays for a LAPACK call per matrix.
_CHAIN_POINTS = 48
#: Close to ρ = 1, where innovations fall below this share of the largest, Σ⁻¹ is too large to be accurate.
_LEAST_INNOVATION = 1e-2
#: What rounding may leave between a factor and that of a chain, relative to the least innovation.
_CHAIN_ROUNDING = 1e-13


class Curvature(NamedTuple):
    """A Hessian: diag(own) + dense + factor·factor'. It has `dense` or `factor`."""

    own: Array  # (N, J), from the nuggets
    dense: Array | None  # (N, J, J)
    factor: Array | None  # (N, J, k)

    def stiffness(self) -> Array:
        """The diagonal without `own`."""
        return linalg.squares(self.factor) if self.factor is not None else linalg.diagonal(self.dense)  # type: ignore[arg-type]

    def coupling(self) -> Array:
        """The whole matrix without `own`."""
        return linalg.gram(self.factor) if self.factor is not None else self.dense  # type: ignore[return-value]


class Evaluation:
    """A program at positive counts (N × J), in coordinates where M = I."""

    def __init__(self, program: Program, counts: Array, links: Array | None = None) -> None:
        self.program = program
        self.counts = counts[:, None, None, :]
        blocks = program.blocks
        self._coupling: Array | None = None
        if links is None:
            self.left = residuals(blocks, self.counts)
        else:
            self.left, self._coupling = _along_chain(blocks, links, self.counts)
        inverse = _whitening(self.left.root(blocks.weight), program.spare)
        self.whitened = inverse @ program.targets
        self.rows = self.left.residual @ np.ascontiguousarray(inverse.mT)[:, :, None]
        self.slope = blocks.marginal(self.counts, self.counts)
        self.rate = self.slope * blocks.weight[..., None]

    def along(self, direction: Array) -> Array:
        """E = rows·direction, (N, K, B, J, s)."""
        return self.rows @ direction[:, :, None]

    def by_point(self, direction: Array) -> Array:
        """√rate·E, or for many blocks p rows at each point that have the same sum of products."""
        if self.rows.shape[2] <= max(self.rows.shape[-1], FEW_BLOCKS):
            return self.along(direction) * np.sqrt(self.rate)[..., None]
        rows = np.swapaxes(self.rows * np.sqrt(self.rate)[..., None], 2, 3)
        return np.swapaxes(linalg.triangle(rows).mT, 2, 3) @ direction[:, :, None]

    def gains(self, along: Array) -> Array:
        """How fast each block lowers the loss in each count, (N, K, B, J)."""
        return self.rate * linalg.squares(along)

    def hessian(self, direction: Array, along: Array, gains: Array, shares: Array) -> Curvature:
        """The Hessian of Σ shares·loss, where each scenario's loss has the given direction."""
        program = self.program
        blocks = self.program.blocks
        count, scenarios, parts, points, _ = self.rows.shape
        outer = program.measure.curvature(self.rows, along, direction, program.width)
        damping = blocks.nugget * blocks.precision
        own = 2 * np.einsum("nk,nkbj->nj", shares, gains * damping / (1 + damping * self.counts))
        scale = np.sqrt(blocks.weight * shares[..., None])[..., None]
        along = along * (self.slope * scale)[..., None]
        outer = outer * np.sqrt(blocks.weight)[..., None, None]
        rank = blocks.shape[-1]
        thin = is_thin(program)
        if parts == 1 and not thin and blocks.owner is None:
            if scenarios > 1 and self._in_parts():
                return Curvature(own, _entrywise(outer, along) + self._through_effects(along), None)
            inner = 2 * self._couplings() if rank else 0.0
            return Curvature(
                own, np.einsum("nkbij,nkbij->nij", linalg.gram(along), linalg.gram(outer) + inner), None
            )
        # Blocks meet in M⁻¹, so the products of their rows are added up before they are squared.
        factor = (outer.transpose(0, 3, 1, 4, 2) @ along.transpose(0, 3, 1, 2, 4)).reshape(count, points, -1)
        if thin:
            random = np.einsum("nkbjr,nkbjs->njkbrs", np.sqrt(2) * self._spread(), along)
            return Curvature(own, None, np.concatenate([factor, random.reshape(count, points, -1)], axis=-1))
        dense = linalg.gram(factor)
        dense += self._through_effects(along)
        return Curvature(own, dense, None)

    def _through_effects(self, along: Array) -> Array | float:
        """2 Σ C∘(EE') over the scenarios and blocks."""
        blocks = self.program.blocks
        (count, scenarios, _, points, _) = along.shape
        if not blocks.shape[-1]:
            return 0.0
        if blocks.owner is not None:
            total = np.zeros((count, points, points))
            for arm in blocks.arms((count, scenarios)):
                steps = self.left.half[arm.place]
                total[arm.place[0]] += dropout.coupled(arm.factor, steps, along[arm.blocks], arm.lengths)
            return 2 * total
        if self._in_parts():
            return 2 * _entrywise(self._spread(), along)
        return 2 * np.einsum("nkbij,nkbij->nij", linalg.gram(along), self._couplings())

    def _in_parts(self) -> bool:
        _, scenarios, parts, points, size = self.rows.shape
        # With few points, a J×J matrix for each block is hardly larger than the rows that are held anyway.
        return self._coupling is None and scenarios * parts * points**2 > PART and points > SQUARE * size

    def _couplings(self) -> Array:
        """Each block's C."""
        return linalg.gram(self._spread()) if self._coupling is None else self._coupling

    def _spread(self) -> Array:
        """S with SS' = C."""
        return self.program.blocks.factor @ np.ascontiguousarray(self.left.half.mT)


def is_thin(program: Program) -> bool:
    """Whether the Hessian is kept as a thin factor."""
    _, scenarios, parts, points, rank = program.blocks.shape
    size, width = program.targets.shape[-2:]
    columns = scenarios * min(width, size) * (size + parts * rank)
    return points > _THIN_POINTS and columns < points / THIN and program.blocks.owner is None


def _entrywise(left: Array, right: Array) -> Array:
    """Σ (left·left')∘(right·right') over the scenarios and blocks, without a J×J matrix for each."""
    count, _, _, points, _ = left.shape
    left, right = (each.reshape(count, -1, *each.shape[3:]) for each in (left, right))
    columns = left.shape[-1] * right.shape[-1]
    few = columns <= min(_FEW_COLUMNS, points)
    step = max(1, PART // (points * (columns if few else points)))
    total = np.zeros((count, points, points))
    for start in range(0, left.shape[1], step):
        a = left[:, start : start + step]
        b = right[:, start : start + step]
        if few:
            total += linalg.gram(np.einsum("ntja,ntjb->njabt", a, b).reshape(count, points, -1))
        else:
            total += np.einsum("ntij,ntij->nij", linalg.gram(a), linalg.gram(b))
    return total


def _whitening(root: Array, spare: Array) -> Array:
    """W with WMW' = I, for M = root'·root + diag(spare)."""
    information = np.ascontiguousarray(root.mT) @ root
    linalg.diagonal(information)[...] += spare
    inverse = linalg.inverse_root(information)
    condition = linalg.diagonal(information).sum(axis=-1) * np.einsum("...ij,...ij->...", inverse, inverse)
    failed = ~(condition < _FORMED_CONDITION)
    if failed.any():
        spare = np.broadcast_to(spare, information.shape[:-1])[failed]
        tall = np.concatenate([root[failed], spare[:, None] * np.eye(spare.shape[-1])], axis=1)
        inverse[failed] = linalg.invert_lower(linalg.triangle(tall))
    return inverse


def chain_links(blocks: Blocks) -> Array | None:
    """If every L is that of a Markov chain, as under AR(1): the factor from each point to the next."""
    factor = blocks.factor
    if blocks.owner is not None or not _CHAIN_POINTS <= factor.shape[-1] == factor.shape[-2]:
        return None
    fresh = linalg.diagonal(factor)
    links = linalg.diagonal(factor[..., 1:, :-1]) / fresh[..., :-1]
    if not fresh.min() > _LEAST_INNOVATION * fresh.max():
        return None
    rest = factor[..., 1:, :] - links[..., None] * factor[..., :-1, :]
    linalg.diagonal(rest[..., 1:])[...] = 0
    return (
        links if np.abs(rest).max() < _CHAIN_ROUNDING * fresh.min() and not factor[..., 0, 1:].any() else None
    )


def _along_chain(blocks: Blocks, links: Array, counts: Array) -> tuple[Residuals, Array]:
    """The residuals and C = (Σ⁻¹ + D)⁻¹ in O(J²) steps, since Σ⁻¹ is tridiagonal."""
    worth = blocks.worth(counts)
    fresh = linalg.diagonal(blocks.factor)
    precision = 1 / fresh**2
    main = worth + precision
    main[..., :-1] += links**2 * precision[..., 1:]
    side = np.broadcast_to(-links * precision[..., 1:], main[..., 1:].shape)
    points = main.shape[-1]
    coupling = np.empty((*main.shape, points))
    for index in np.ndindex(main.shape[:-1]):
        # The small floor keeps the decaying entries from turning subnormal, which is slow.
        unit = np.eye(points, order="F") + 1e-100
        coupling[index] = lapack.dptsv(main[index], side[index], unit, overwrite_b=1)[2].T
    explained = coupling @ (worth[..., None] * blocks.regressors)  # LU
    effects = explained.copy()
    effects[..., 1:, :] -= links[..., None] * explained[..., :-1, :]
    return Residuals(worth, blocks.regressors - explained, effects / fresh[..., None], worth), coupling
