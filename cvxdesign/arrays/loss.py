"""A design's loss, computed with care and with a margin for rounding.

The loss is a function of the targets' covariance Q'M⁻Q, for the information matrix M. Forming M would square
its condition number, so it is factored from a tall root W with W'W = M. Where M may be singular, its rank
decides which targets can be estimated, and a pseudo-inverse gives their covariance.

The *root condition* is about the square root of M's condition number. Rounding errors grow with it.
The sizes N, K, B, J, p and s are those of `program.py`.
"""

from __future__ import annotations

import math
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

#: An empty point is given this share of the items where M has to be regular, as for a gradient.
RIDGE = 1e-10
#: A target is estimable only if less than this share of it lies outside the range of M.
_ESTIMABLE = 1e-10
#: From this root condition on, M's condition number nears 1/EPS, so its rank has to be determined.
_SUSPECT_CONDITION = 1e7
#: Close to a singular M, the regressors' relative error is charged this many times.
_NOISE_FACTOR = 4
#: A singular value of W counts as zero below that error, but always below this share of W's size.
_LEAST_RANK_CUT = 1e-12
#: Above this share of W's size it never counts as zero, however noisy the regressors are.
_MOST_RANK_CUT = 1e-8
#: Margins are first-order estimates. One as large as this says nothing, and the targets count as lost.
_HOPELESS_MARGIN = 0.1
#: A count below this share of the items is negligible.
_NEGLIGIBLE_SHARE = 1e-8
#: A design with a negligible count is treated as singular if its root condition is above this.
_NEARLY_SINGULAR_CONDITION = 1e4
#: From this many floats in a design's information on, it pays to leave out the points without items.
_LARGE_INFORMATION = 1e6


class Information(NamedTuple):
    """Designs' information matrices in factored form, for N designs and K scenarios."""

    left: Residuals  # what the random effects leave of the regressors
    inverse: Array  # (N, K, p, p), with M⁻ = inverse'·inverse; lower triangular where M is regular
    lost: Array  # (N, K, s): the targets that cannot be estimated
    singular: Array  # (N, K): whether M is singular, or nearly so
    margin: Array  # (N, K): more than rounding can move the log of a loss
    covariance_rounding: Array  # (N, K): how much a rounding error in Σ can change M, relatively


class Loss(NamedTuple):
    """The logs of N designs' losses. They are infinite where a target cannot be estimated."""

    pooled: Array  # (N,): over all scenarios
    each: Array  # (N, K): in each scenario
    margin: Array  # (N,): this and the next two are the worst of `Information`'s over the scenarios
    singular: Array  # (N,)
    covariance_rounding: Array  # (N,)


class _RankCheck(NamedTuple):
    """What their ranks say about some suspect information matrices."""

    singular: Array  # (suspects,)
    lost: Array  # (suspects, s): the targets that cannot be estimated
    inverse: Array  # (singular ones, p, p): the root of the pseudo-inverse, as in `Information`


def with_ridge(designs: Array) -> Array:
    """Designs with a tiny share of the items at every point, so that M is regular."""
    return np.maximum(designs, RIDGE * np.maximum(designs.sum(axis=-1, keepdims=True), 1))


def gross_information(program: Program, worth: Array) -> Array:
    """The trace of M if there were no correlated effects: the size of the terms that rounding acts on.

    `worth` (N, K, B, J) is the precision of each point's mean score, and the result is (N, K).
    """
    blocks = program.blocks
    traces = np.einsum("...j,...j->...", worth, linalg.squares(blocks.regressors))
    return (blocks.weight * traces).sum(axis=-1) + linalg.squares(program.known).sum(axis=-1)


def information(program: Program, counts: Array, regular: bool = False) -> Information:
    """Factor M at the designs `counts` (N, J). With `regular`, M is taken to have full rank."""
    memory.require(len(counts) * footprint.information(program), "The information matrix")
    blocks = program.blocks
    left = _residuals(program, counts)
    root = program.information_root(left)
    spare = np.broadcast_to(program.spare, (*root.shape[:2], root.shape[-1]))
    inverse = _inverse_factor(root, spare)
    gross = gross_information(program, left.worth)
    root_condition = np.sqrt(gross * (linalg.squares(inverse) * (1 - spare)).sum(axis=-1))
    variances = blocks.by_block(linalg.squares(blocks.factor))
    covariance_rounding = EPS * np.einsum("...j,...j->...", left.worth, variances).max(axis=-1)

    lost = np.zeros((*gross.shape, program.targets.shape[-1]), dtype=bool)
    singular = np.zeros(gross.shape, dtype=bool)
    margin = np.zeros(gross.shape)
    # An exactly singular M can have a root condition of NaN, which the negated comparison catches too.
    suspect = ~(root_condition < _SUSPECT_CONDITION) & np.isfinite(root).all(axis=(-2, -1))
    if suspect.any() and not regular:
        checked = _check_rank(program, root, left.worth > 0, gross, suspect)
        singular[suspect] = checked.singular
        lost[suspect] = checked.lost
        inverse[singular] = checked.inverse
        root_condition[singular] = np.sqrt(gross[singular] * linalg.squares(checked.inverse).sum(axis=-1))
        # So close to singular, the regressors' own error counts too.
        from_noise = _NOISE_FACTOR * program.noise[:, None] * root_condition
        margin = np.where(root_condition < _SUSPECT_CONDITION, 0, from_noise)
        margin[singular] += SINGULAR_MARGIN
        lost |= ~(margin < _HOPELESS_MARGIN)[..., None]
    # The random effects come from normal equations, and their error enters M only squared.
    margin += ROUNDOFF * root_condition + LOG_ROUNDOFF + covariance_rounding**2

    if program.stated is not None and not regular:
        # An optimum may be singular but for a few counts that a solver has left just above zero.
        negligible = (counts > 0) & (counts < _NEGLIGIBLE_SHARE * counts.sum(axis=1, keepdims=True))
        ill_conditioned = root_condition > _NEARLY_SINGULAR_CONDITION
        singular = singular | (negligible.any(axis=1, keepdims=True) & ill_conditioned)
    return Information(
        left=left,
        inverse=inverse,
        lost=lost,
        singular=singular,
        margin=margin,
        covariance_rounding=covariance_rounding,
    )


def _residuals(program: Program, counts: Array) -> Residuals:
    """The residuals at all points. In a large problem, designs with few points need no large factorisation.

    Such designs see the random effects only along the rows of L at their points. With those rows as TZ', for
    orthonormal columns Z, the effects are Z times those of the small problem that has the factor T.
    """
    blocks = program.blocks
    block_counts = counts[:, None, None, :]
    if footprint.information(program) < _LARGE_INFORMATION:
        return residuals(blocks, block_counts)
    points = np.flatnonzero(counts.any(axis=0))
    if not 0 < 2 * len(points) <= min(blocks.factor.shape[-2:]):
        return residuals(blocks, block_counts)
    Z, T_transposed = np.linalg.qr(blocks.factor[..., points, :].mT)
    small_blocks = blocks._replace(
        regressors=blocks.regressors[..., points, :],
        precision=blocks.precision[..., points],
        nugget=blocks.nugget[..., points],
        factor=T_transposed.mT,
    )
    small = residuals(small_blocks, block_counts[..., points])
    effects = blocks.by_block(Z) @ small.effects
    return Residuals(
        worth=blocks.worth(block_counts),
        residual=blocks.regressors - blocks.explained(effects),
        effects=effects,
        half=small.half,  # a placeholder: only Hessians need it, and they do not come from here
    )


def _inverse_factor(root: Array, spare: Array) -> Array:
    """The inverse of the Cholesky factor of root'·root + diag(spare); not finite where that is singular."""
    rows, size = root.shape[-2:]
    if spare.any() or rows < size:
        root = np.concatenate([root, spare[..., None] * np.eye(size)], axis=-2)
    return linalg.invert_lower(linalg.triangle(root))


def _check_rank(program: Program, root: Array, used: Array, gross: Array, suspect: Array) -> _RankCheck:
    """Decompose the roots of the `suspect` (N, K) matrices. `used` (N, K, B, J) marks points with items."""

    def at_suspects(array: Array) -> Array:
        return np.broadcast_to(array, (*suspect.shape, *array.shape[2:]))[suspect]

    size, width = program.targets.shape[-2:]
    _, values, axes = np.linalg.svd(root[suspect], full_matrices=root.shape[-2] < size)
    values = np.pad(values, [(0, 0), (0, size - values.shape[1])])
    if program.stated is None:
        relative_cut = np.clip(_NOISE_FACTOR * program.noise[:, None], _LEAST_RANK_CUT, _MOST_RANK_CUT)
        cut = relative_cut * np.sqrt(gross)
        rank = (values > cut[suspect][:, None]).sum(axis=1)
        lost = np.zeros((len(values), width), dtype=bool)
    else:
        rank, lost = _stated_ranks(program.stated, used, suspect, width)
        rank = rank + program.cluster_effects  # the constant term always determines these
    singular = rank < size - at_suspects(program.spare).sum(axis=1)

    # The first `rank` axes span the range of M, and an estimable target has no part along the others.
    axes = axes[singular]
    targets = at_suspects(program.targets)[singular]
    in_range = np.arange(size) < rank[singular, None]
    outside = linalg.squares(((axes * ~in_range[:, :, None]) @ targets).mT)
    lost[singular] |= outside > _ESTIMABLE**2 * linalg.squares(targets.mT)
    inverse = axes * np.where(in_range, 1 / values[singular], 0)[:, :, None]
    return _RankCheck(singular, lost, inverse)


def _stated_ranks(stated: Stated, used: Array, suspect: Array, width: int) -> tuple[Array, Array]:
    """For each suspect matrix: the rank of the Jacobian's rows with items, and the targets that they miss.

    This takes many digits and is slow, so designs with the same support share the work.
    """
    by_support: dict[tuple[int, int, bytes], tuple[int, Array]] = {}
    ranks = []
    lost = []
    for design, k in np.argwhere(suspect).tolist():
        problem = design if len(stated.tolerance) > 1 else 0
        key = problem, k, used[design, k].tobytes()
        if key not in by_support:
            rows = stated.jacobians[problem, k][used[design, k]]
            span = orthonormalise(
                np.vstack([rows, stated.known[problem, k], np.zeros(rows.shape[1])]),
                stated.tolerance[problem, k],
            )
            missed = span.misses(stated.targets[problem, k])
            if len(missed) != width:  # the working targets are combinations of the stated ones
                missed = np.full(width, missed.any())
            by_support[key] = span.transform.shape[1], missed
        rank, missed = by_support[key]
        ranks.append(rank)
        lost.append(missed)
    return np.array(ranks), np.array(lost)


def loss_from(program: Program, factored: Information) -> Loss:
    """The loss of designs whose information is known."""
    each, _ = program.measure.loss(factored.inverse @ program.targets, program.width)
    each = np.where(factored.lost.any(axis=-1) | np.isnan(each), np.inf, each)
    pooled, _ = program.pool.combine(each, program.weights)
    return Loss(
        pooled=pooled,
        each=each,
        margin=factored.margin.max(axis=1),
        singular=factored.singular.max(axis=1),
        covariance_rounding=factored.covariance_rounding.max(axis=1),
    )


def loss(program: Program, counts: Array, regular: bool = False) -> Loss:
    """The loss of each design (row of `counts`). Many designs are taken in batches, to bound the memory."""
    batch_size = max(1, footprint.BATCH // footprint.information(program))
    if len(counts) <= batch_size:
        return loss_from(program, information(program, counts, regular))
    batches = np.array_split(np.arange(len(counts)), math.ceil(len(counts) / batch_size))
    losses = [loss(stacks.take(program, batch), counts[batch], regular) for batch in batches]
    return stacks.apply(lambda *fields: np.concatenate(fields), *losses)


def on_support(program: Program, designs: Array) -> tuple[Program, Array]:
    """The program and the designs without the points that no design uses, if those are half or more.

    The losses stay the same, and are quicker to compute.
    """
    points = np.flatnonzero(designs.any(axis=0))
    if not 0 < 2 * len(points) <= program.points:
        return program, designs
    return program.at_points(points), designs[:, points]
