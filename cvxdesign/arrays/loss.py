"""A design's loss, computed with care and with a margin for rounding."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..model import memory
from ..model.blocks import Residuals, residuals
from ..support import linalg, stacks
from ..support.checks import Array
from ..support.linalg import EPS
from ..support.tolerances import LOG_ROUNDOFF, ROUNDOFF, SINGULAR_MARGIN
from ..support.wide import orthonormalise
from . import footprint
from .program import Program, Stated

#: The share of the items that an empty point is given where M has to be regular, as for a gradient.
RIDGE = 1e-10
#: A target is estimable only if less than this share of it lies outside the range of M.
_ESTIMABLE = 1e-10
#: From this root of M's condition number on, the number itself nears 1/EPS, and M's rank is in doubt.
_DOUBTFUL = 1e7
#: A singular value counts as zero below the regressors' error, which is kept within these shares of the size.
_RANK_CUT = 1e-12, 1e-8
#: Margins are first-order estimates. One as large as this says nothing, and the targets count as lost.
_HOPELESS_MARGIN = 0.1
#: M is singular but for a trace if a count is below this share, and the root of its condition above that.
_TRACE, _TRACE_SPREAD = 1e-8, 1e4


class Information(NamedTuple):
    """Designs' information matrices in factored form, for (N, K) designs and scenarios."""

    left: Residuals
    inverse: Array  # (N, K, p, p), with M⁻ = inverse'·inverse; lower triangular where M is regular
    lost: Array  # (N, K, s): the targets that cannot be estimated
    singular: Array  # (N, K), or nearly so
    margin: Array  # (N, K), more than rounding can move the log of a loss
    covariance_rounding: Array  # (N, K), how much a rounding error in Σ can change M, relatively


class Loss(NamedTuple):
    """Logs of losses; infinite where a target cannot be estimated."""

    pooled: Array  # (N,)
    each: Array  # (N, K)
    margin: Array  # (N,)
    singular: Array  # (N,)
    covariance_rounding: Array  # (N,)


def with_ridge(designs: Array) -> Array:
    """Designs with a trace of items at every point, so that M is regular."""
    return np.maximum(designs, RIDGE * np.maximum(designs.sum(axis=-1, keepdims=True), 1))


def gross_information(program: Program, worth: Array) -> Array:
    """The trace of M if there were no correlated effects: the size of the terms that rounding acts on."""
    blocks = program.blocks
    traces = np.einsum("...j,...j->...", worth, linalg.squares(blocks.regressors))
    return (blocks.weight * traces).sum(axis=-1)


def information(program: Program, counts: Array, regular: bool = False) -> Information:
    """Factor M without forming it. With `regular`, M is taken to have full rank."""
    memory.require(len(counts) * footprint.information(program), "The information matrix")
    blocks = program.blocks
    left = residuals(blocks, counts[:, None, None, :])
    root = left.root(blocks.weight)
    size = root.shape[-1]
    spare = np.broadcast_to(program.spare, (*root.shape[:2], size))
    padding = spare.any() or root.shape[-2] < size
    tall = np.concatenate([root, spare[..., None] * np.eye(size)], axis=-2) if padding else root
    inverse = linalg.invert_lower(linalg.triangle(tall))
    gross = gross_information(program, left.worth)
    # About the root of M's condition number.
    spread = np.sqrt(gross * (linalg.squares(inverse) * (1 - spare)).sum(axis=-1))
    # U comes from normal equations; its error enters M squared.
    variances = blocks.by_block(linalg.squares(blocks.factor))
    covariance_rounding = EPS * np.einsum("...j,...j->...", left.worth, variances).max(axis=-1)
    lost = np.zeros((*gross.shape, program.targets.shape[-1]), dtype=bool)
    singular = np.zeros(gross.shape, dtype=bool)
    margin = np.zeros(gross.shape)
    doubtful = ~(spread < _DOUBTFUL) & np.isfinite(root).all(axis=(-2, -1))
    if doubtful.any() and not regular:
        singular[doubtful], lost[doubtful], pseudo = _by_rank(program, root, left.worth > 0, gross, doubtful)
        inverse[singular] = pseudo
        spread[singular] = np.sqrt(gross[singular] * linalg.squares(pseudo).sum(axis=-1))
        # So close to singular, the regressors' own error counts too.
        margin = np.where(spread < _DOUBTFUL, 0, 4 * program.noise[:, None] * spread)
        margin += SINGULAR_MARGIN * singular
        lost |= ~(margin < _HOPELESS_MARGIN)[..., None]
    margin += ROUNDOFF * spread + LOG_ROUNDOFF + covariance_rounding**2
    if program.stated is not None and not regular:  # an optimum may be singular but for a trace of items
        traces = (counts > 0) & (counts < _TRACE * counts.sum(axis=1, keepdims=True))
        singular = singular | (traces.any(axis=1, keepdims=True) & (spread > _TRACE_SPREAD))
    return Information(left, inverse, lost, singular, margin, covariance_rounding)


def _by_rank(
    program: Program, root: Array, used: Array, gross: Array, chosen: Array
) -> tuple[Array, Array, Array]:
    """For the chosen M: which are singular, the targets they miss, and the singular ones' `inverse`."""

    def pick(array: Array) -> Array:
        return np.broadcast_to(array, (*chosen.shape, *array.shape[2:]))[chosen]

    size, width = program.targets.shape[-2:]
    _, values, axes = np.linalg.svd(root[chosen], full_matrices=root.shape[-2] < size)
    values = np.pad(values, [(0, 0), (0, size - values.shape[1])])
    if program.stated is None:
        cut = np.clip(4 * program.noise[:, None], *_RANK_CUT) * np.sqrt(gross)
        rank = (values > cut[chosen][:, None]).sum(axis=1)
        lost = np.zeros((len(values), width), dtype=bool)
    else:
        rank, lost = _estimable(program.stated, used, chosen, width)
    short = rank < size - pick(program.spare).sum(axis=1)
    axes, targets, seen = axes[short], pick(program.targets)[short], np.arange(size) < rank[short, None]
    outside = linalg.squares(((axes * ~seen[:, :, None]) @ targets).mT)
    lost[short] |= outside > _ESTIMABLE**2 * linalg.squares(targets.mT)
    return short, lost, axes * np.where(seen, 1 / values[short], 0)[:, :, None]


def _estimable(stated: Stated, seen: Array, chosen: Array, width: int) -> tuple[Array, Array]:
    """For the chosen designs and scenarios: the rank of the rows with items, and the targets they miss."""
    known: dict[tuple[int, int, bytes], tuple[int, Array]] = {}
    found = []
    for design, k in np.argwhere(chosen).tolist():
        index = design if len(stated.tolerance) > 1 else 0
        key = index, k, seen[design, k].tobytes()
        if key not in known:
            rows = stated.jacobians[index, k][seen[design, k]]
            span = orthonormalise(np.vstack([rows, np.zeros(rows.shape[1])]), stated.tolerance[index, k])
            missed = span.misses(stated.targets[index, k])
            missed = missed if len(missed) == width else np.full(width, missed.any())
            known[key] = span.transform.shape[1], missed
        found.append(known[key])
    return np.array([rank for rank, _ in found]), np.array([missed for _, missed in found])


def loss_from(program: Program, found: Information) -> Loss:
    """The loss of designs whose information is known."""
    each = program.measure.loss(found.inverse @ program.targets, program.width)[0]
    each = np.where(found.lost.any(axis=-1) | np.isnan(each), np.inf, each)
    pooled = program.pool.combine(each, program.weights)[0]
    return Loss(
        pooled,
        each,
        found.margin.max(axis=1),
        found.singular.max(axis=1),
        found.covariance_rounding.max(axis=1),
    )


def loss(program: Program, counts: Array, regular: bool = False) -> Loss:
    """The loss of each design (row of `counts`)."""
    size = max(1, footprint.BATCH // footprint.information(program))
    if len(counts) <= size:
        return loss_from(program, information(program, counts, regular))
    batches = np.array_split(np.arange(len(counts)), -(-len(counts) // size))
    found = [loss(stacks.take(program, batch), counts[batch], regular) for batch in batches]
    return Loss(*map(np.concatenate, zip(*found, strict=True)))


def on_support(program: Program, designs: Array) -> tuple[Program, Array]:
    """Both without the points that no design uses, if those are most. The losses are the same, and quick."""
    points = np.flatnonzero(designs.any(axis=0))
    if not 0 < 2 * len(points) <= program.points:
        return program, designs
    return program.at_points(points), designs[:, points]
