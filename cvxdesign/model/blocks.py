"""Weighted blocks: the one form to which every model is reduced.

A block is a set of subjects with one Jacobian A, one covariance diag(nugget) + LL', and one
precision 1/σ² per design point (0 where they are absent). A model's information is the weighted sum over
its blocks. There are B blocks, J points, p parameters and r random effects.

With n items, a point's mean score has the precision d = 1 / (σ²/n + nugget), which is called its *worth*.
For D = diag(d), a block's information is

    A'DA − A'DL (I + L'DL)⁻¹ L'DA = R'DR + U'U,    with U = (I + L'DL)⁻¹L'DA and R = A − LU.

The second form is the one that is computed, since it subtracts no large terms. docs/theory.md derives it.

Each pattern of dropout is a block. Where copies of L would be large, the blocks of an arm share one, and
`owner` says whose it is. They then follow each other, from the shortest stay to the longest, and differ only
in their weight and in the point from which their precision is 0. `dropout.py` relies on that.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..support import linalg
from ..support.checks import Array
from . import dropout

#: Past this size of L'DL, rounding would swallow too much of the I beside it, so the product is avoided.
_LARGE_PRODUCT = 1e9


class Arm(NamedTuple):
    """The blocks that share one factor, in one model of a stack."""

    blocks: tuple[int | slice, ...]  # their index in an array (..., B)
    place: tuple[int, ...]  # the factor's index in an array (..., arms)
    factor: Array  # (J, r)
    lengths: Array  # for each block, the number of points up to its last


class Blocks(NamedTuple):
    """Blocks of a stack of models. The leading axes, written `...`, run over the models."""

    weight: Array  # (..., B)
    regressors: Array  # (..., B, J, p)
    precision: Array  # (..., B, J)
    nugget: Array  # (..., B, J)
    factor: Array  # (..., B, J, r), or with `owner` (..., arms, J, r)
    owner: Array | None = None  # (..., B): each block's place in `factor`; None if each has its own

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., B, J, r), whether or not blocks share factors."""
        return (*self.precision.shape, self.factor.shape[-1])

    @property
    def have_not_left(self) -> Array:
        """Where each block's subjects come to this point or a later one, (..., B, J)."""
        return np.cumsum(self.precision[..., ::-1] > 0, axis=-1)[..., ::-1] > 0

    @property
    def score_precisions(self) -> Array:
        """One over the total variance of one item's score, (..., B, J)."""
        variances = self.nugget + self.by_block(linalg.squares(self.factor))
        return self.precision / (1 + self.precision * variances)

    @property
    def score_precision(self) -> Array:
        """The highest of these, (...). It gives the information's unit."""
        return self.score_precisions.max(axis=(-2, -1))

    def by_block(self, values: Array) -> Array:
        """Values that have the leading axes of `factor`, with one entry for each block."""
        if self.owner is None:
            return values
        model_indices = np.indices(self.owner.shape, sparse=True)[:-1]
        return values[(*model_indices, self.owner)]

    def factor_of(self, *block: int) -> Array:
        """The L of the block at this index, without a copy."""
        if self.owner is None:
            return self.factor[block]
        model = block[:-1]
        return self.factor[(*model, self.owner[block])]

    def unshared(self) -> Blocks:
        """The same blocks, each with a copy of its factor."""
        return self._replace(factor=self.by_block(self.factor), owner=None)

    def arms(self, stack: tuple[int, ...]) -> Iterator[Arm]:
        """The arms of shared factors, in each model of a stack against which these blocks broadcast."""
        assert self.owner is not None
        for index in np.ndindex(stack):
            # Along an axis of length one, the same model serves every position of the stack.
            model = tuple(i % size for i, size in zip(index, self.owner.shape[:-1], strict=True))
            for place, factor in enumerate(self.factor[model]):
                # Blocks without weight only pad the stack.
                members = np.flatnonzero((self.owner[model] == place) & (self.weight[model] > 0))
                if members.size:
                    span = slice(members[0], members[-1] + 1)
                    present = self.precision[model][span] > 0
                    lengths = (present * np.arange(1, len(factor) + 1)).max(axis=1)
                    yield Arm(blocks=(*index, span), place=(*index, place), factor=factor, lengths=lengths)

    def explained(self, effects: Array) -> Array:
        """L·effects for each block, (..., B, J, s)."""
        if self.owner is None:
            return self.factor @ effects
        stack = np.broadcast_shapes(self.owner.shape[:-1], effects.shape[:-3])
        effects = np.broadcast_to(effects, stack + effects.shape[-3:])
        products = np.zeros((*stack, *self.precision.shape[-2:], effects.shape[-1]))
        for arm in self.arms(stack):
            products[arm.blocks] = dropout.multiply_each(arm.factor, effects[arm.blocks])
        return products

    def at_points(self, points: Array) -> Blocks:
        """The blocks for a subset of the points."""
        # A shared factorisation needs the points in the order in which subjects leave.
        can_share = self.owner is None or (np.diff(points) > 0).all()
        source = self if can_share else self.unshared()
        factor = source.factor[..., points, :]
        if factor.shape[-1] > factor.shape[-2]:  # no more random effects than points are needed
            factor = linalg.triangle(factor.mT)
        return Blocks(
            weight=source.weight,
            regressors=source.regressors[..., points, :],
            precision=source.precision[..., points],
            nugget=source.nugget[..., points],
            factor=factor,
            owner=source.owner,
        )

    def worth(self, counts: Array) -> Array:
        """The precision d of each point's mean score: 1 / (σ²/n + nugget), and 0 without items."""
        without_nugget = self.precision * counts
        return without_nugget / (1 + self.nugget * without_nugget)

    def marginal(self, counts: Array, other: Array) -> Array:
        """The slope of `worth` between two counts; its derivative where they are equal."""
        damping = self.nugget * self.precision
        return self.precision / ((1 + damping * counts) * (1 + damping * other))

    def full_factor(self) -> Array:
        """A factor of the whole covariance, nugget included, with at most J columns."""
        return with_nugget(self.by_block(self.factor), self.nugget)


def with_nugget(factor: Array, nugget: Array) -> Array:
    """A factor of diag(nugget) + factor·factor', with at most J columns."""
    if not nugget.any():
        return factor
    nugget_factor = np.sqrt(nugget)[..., None] * np.eye(nugget.shape[-1])
    return linalg.triangle(np.concatenate([factor, nugget_factor], axis=-1).mT)


class Residuals(NamedTuple):
    """What is left of the regressors once the random effects have explained what they can."""

    worth: Array  # d, (..., B, J)
    residual: Array  # R = A − LU, (..., B, J, p)
    effects: Array  # U = (I + L'DL)⁻¹L'DA, (..., B, r, p)
    half: Array  # H with H'H = (I + L'DL)⁻¹, (..., B, r, r); for shared factors, the F of `dropout.py`

    def root(self, weight: Array) -> Array:
        """W with W'W = M = Σ weight·(R'DR + U'U). Nothing is subtracted, so nothing cancels."""
        rows = np.concatenate([np.sqrt(self.worth)[..., None] * self.residual, self.effects], axis=-2)
        rows *= np.sqrt(weight)[..., None, None]
        return rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])


def residuals(blocks: Blocks, counts: Array) -> Residuals:
    """Each block's U and R, for `counts` that broadcast against (..., B, J)."""
    worth = blocks.worth(counts)
    if blocks.owner is not None:
        return _shared_residuals(blocks, worth)
    factor = blocks.factor
    regressors = blocks.regressors
    weighted = np.multiply(factor.mT, worth[..., None, :], order="C")  # L'D
    inner = weighted @ factor
    linalg.diagonal(inner)[...] += 1  # I + L'DL
    ill_conditioned = inner.max(initial=0) > _LARGE_PRODUCT
    if ill_conditioned:
        identity = np.broadcast_to(np.eye(inner.shape[-1]), inner.shape)
        inner_root = np.concatenate([np.sqrt(worth)[..., None] * factor, identity], axis=-2)
        half = linalg.invert_lower(linalg.triangle(inner_root))
    else:
        half = linalg.inverse_root(inner)
    effects = half.mT @ (half @ (weighted @ regressors))
    if ill_conditioned:
        # One step of iterative refinement adds (I + L'DL)⁻¹(L'DR − U), which is zero for the exact U.
        effects += half.mT @ (half @ (weighted @ (regressors - factor @ effects) - effects))
    return Residuals(worth=worth, residual=regressors - factor @ effects, effects=effects, half=half)


def _shared_residuals(blocks: Blocks, worth: Array) -> Residuals:
    """The same for blocks that share their factors, with one factorisation for each arm."""
    stack = worth.shape[:-2]
    regressors = np.broadcast_to(blocks.regressors, (*worth.shape, blocks.regressors.shape[-1]))
    effects = np.zeros((*worth.shape[:-1], blocks.factor.shape[-1], regressors.shape[-1]))
    whitened_factors = np.zeros(stack + blocks.factor.shape[-3:])  # each arm's F
    for arm in blocks.arms(stack):
        # An arm's last block is that of the subjects who stay longest.
        effects[arm.blocks], whitened_factors[arm.place] = dropout.effects(
            worth[arm.blocks][-1], regressors[arm.blocks][-1], arm.factor, arm.lengths
        )
    residual = regressors - blocks.explained(effects)
    return Residuals(worth=worth, residual=residual, effects=effects, half=whitened_factors)


def padded(arrays: Sequence[Array], axis: int = 0) -> Array:
    """Join arrays along `axis`, with zeros where their other axes are too short."""
    largest = np.max([array.shape for array in arrays], axis=0)

    def grown(array: Array) -> Array:
        missing = largest - array.shape
        missing[axis] = 0
        return np.pad(array, [(0, count) for count in missing]) if missing.any() else array

    return np.concatenate([grown(array) for array in arrays], axis=axis)


def join(pieces: Sequence[Blocks], axis: int = 0) -> Blocks:
    """Join stacks of models (axis 0), or the blocks of the same models (axis 1).

    Either all pieces share their factors, or none does.
    """
    if len(pieces) == 1:
        return pieces[0]
    joined = Blocks(
        weight=padded([piece.weight for piece in pieces], axis),
        regressors=padded([piece.regressors for piece in pieces], axis),
        precision=padded([piece.precision for piece in pieces], axis),
        nugget=padded([piece.nugget for piece in pieces], axis),
        factor=padded([piece.factor for piece in pieces], axis),
    )
    owners = []
    factors_before = 0
    for piece in pieces:
        if piece.owner is None:
            return joined
        owners.append(piece.owner + factors_before)
        if axis == 1:  # within one model, a piece's factors come after those of the pieces before it
            factors_before += piece.factor.shape[1]
    return joined._replace(owner=padded(owners, axis))
