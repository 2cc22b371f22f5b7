"""Weighted blocks: the one form to which every model is reduced.

A block is a set of subjects with one Jacobian A, one covariance diag(nugget) + LL', and one
precision 1/σ² per design point (0 where they are absent). A model's information is the weighted sum over
its blocks. docs/theory.md has the notation.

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
_STEEP = 1e9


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

    def by_block(self, values: Array) -> Array:
        """Values that have the leading axes of `factor`, with one entry for each block."""
        if self.owner is None:
            return values
        models = np.indices(self.owner.shape, sparse=True)[:-1]
        return values[(*models, self.owner)]

    def factor_of(self, *block: int) -> Array:
        """The L of the block at this index, without a copy."""
        return self.factor[block if self.owner is None else (*block[:-1], self.owner[block])]

    def unshared(self) -> Blocks:
        """The same blocks, each with a copy of its factor."""
        return self._replace(factor=self.by_block(self.factor), owner=None)

    def arms(self, stack: tuple[int, ...]) -> Iterator[Arm]:
        """The arms of shared factors, in each model of a stack against which these blocks broadcast."""
        assert self.owner is not None
        for index in np.ndindex(stack):
            model = tuple(i % size for i, size in zip(index, self.owner.shape[:-1], strict=True))
            for place, factor in enumerate(self.factor[model]):
                own = np.flatnonzero((self.owner[model] == place) & (self.weight[model] > 0))
                if own.size:
                    span = slice(own[0], own[-1] + 1)
                    lengths = ((self.precision[model][span] > 0) * np.arange(1, len(factor) + 1)).max(axis=1)
                    yield Arm((*index, span), (*index, place), factor, lengths)

    def explained(self, effects: Array) -> Array:
        """L·effects for each block, (..., B, J, s)."""
        if self.owner is None:
            return self.factor @ effects
        stack = np.broadcast_shapes(self.owner.shape[:-1], effects.shape[:-3])
        effects = np.broadcast_to(effects, stack + effects.shape[-3:])
        found = np.zeros((*stack, *self.precision.shape[-2:], effects.shape[-1]))
        for arm in self.arms(stack):
            found[arm.blocks] = dropout.times(arm.factor, effects[arm.blocks])
        return found

    def at_points(self, points: Array) -> Blocks:
        """The blocks for a subset of the points."""
        in_order = self.owner is None or (np.diff(points) > 0).all()
        weight, regressors, precision, nugget, factor, owner = self if in_order else self.unshared()
        factor = factor[..., points, :]
        if factor.shape[-1] > factor.shape[-2]:
            factor = linalg.triangle(factor.mT)
        by_point = regressors[..., points, :], precision[..., points], nugget[..., points]
        return Blocks(weight, *by_point, factor, owner)

    def worth(self, counts: Array) -> Array:
        """The precision d of each point's mean score: 1 / (σ²/n + nugget), and 0 without items."""
        raw = self.precision * counts
        return raw / (1 + self.nugget * raw)

    def marginal(self, counts: Array, other: Array) -> Array:
        """The slope of `worth` between two counts; its derivative where they are equal."""
        damping = self.nugget * self.precision
        return self.precision / ((1 + damping * counts) * (1 + damping * other))

    def full_factor(self) -> Array:
        """A factor of the whole covariance, nugget included, with at most J columns."""
        factor = self.by_block(self.factor)
        if not self.nugget.any():
            return factor
        own = np.sqrt(self.nugget)[..., None] * np.eye(self.nugget.shape[-1])
        return linalg.triangle(np.concatenate([factor, own], axis=-1).mT)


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
    """Lemma 1 in Woodbury's form, for `counts` that broadcast against (..., B, J)."""
    if blocks.owner is not None:
        return _shared_residuals(blocks, blocks.worth(counts))
    worth = blocks.worth(counts)
    factor = blocks.factor
    regressors = blocks.regressors
    weighted = np.multiply(factor.mT, worth[..., None, :], order="C")
    inner = weighted @ factor
    linalg.diagonal(inner)[...] += 1
    steep = inner.max(initial=0) > _STEEP
    if steep:
        unit = np.broadcast_to(np.eye(inner.shape[-1]), inner.shape)
        tall = np.concatenate([np.sqrt(worth)[..., None] * factor, unit], axis=-2)
        half = linalg.invert_lower(linalg.triangle(tall))
    else:
        half = linalg.inverse_root(inner)
    effects = half.mT @ (half @ (weighted @ regressors))
    if steep:
        effects += half.mT @ (half @ (weighted @ (regressors - factor @ effects) - effects))
    return Residuals(worth, regressors - factor @ effects, effects, half)


def _shared_residuals(blocks: Blocks, worth: Array) -> Residuals:
    regressors = np.broadcast_to(blocks.regressors, (*worth.shape, blocks.regressors.shape[-1]))
    effects = np.zeros((*worth.shape[:-1], blocks.factor.shape[-1], regressors.shape[-1]))
    steps = np.zeros(worth.shape[:-2] + blocks.factor.shape[-3:])
    for arm in blocks.arms(worth.shape[:-2]):
        longest = worth[arm.blocks][-1], regressors[arm.blocks][-1]
        effects[arm.blocks], steps[arm.place] = dropout.effects(*longest, arm.factor, arm.lengths)
    return Residuals(worth, regressors - blocks.explained(effects), effects, steps)


def padded(parts: Sequence[Array], axis: int = 0) -> Array:
    """Join arrays along `axis`, with zeros where their other axes are too short."""
    shape = np.max([part.shape for part in parts], axis=0)

    def grown(part: Array) -> Array:
        missing = [(0, 0 if a == axis else size - part.shape[a]) for a, size in enumerate(shape)]
        return np.pad(part, missing) if np.any(missing) else part

    return np.concatenate([grown(part) for part in parts], axis=axis)


def join(parts: Sequence[Blocks], axis: int = 0) -> Blocks:
    """Join stacks of models (axis 0), or the blocks of the same models (axis 1).

    Either all parts share their factors, or none does.
    """
    if len(parts) == 1:
        return parts[0]
    joined = Blocks(*(padded(each, axis) for each in zip(*(part[:-1] for part in parts), strict=True)))
    owners = []
    before = 0
    for part in parts:
        if part.owner is None:
            return joined
        owners.append(part.owner + before)
        before += part.factor.shape[1] if axis else 0
    return joined._replace(owner=padded(owners, axis))
