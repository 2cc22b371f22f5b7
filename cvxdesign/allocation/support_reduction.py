"""Few columns that do as well as many.

Where several allocations are optimal, an interior-point method mixes them all, but a study is easier to run
with few schedules. An allocation's *support* is the set of its columns that have subjects. M is linear in the
shares, so by Carathéodory's theorem the same M can be had on columns whose information matrices are linearly
independent. After that, columns with tiny shares are dropped as long as this costs next to nothing.
"""

from __future__ import annotations

import numpy as np

from ..arrays.loss import loss
from ..search.fractional import optimise
from ..support.checks import Array
from .column_generation import OptimalShares
from .pool import PoolProblem

#: It is worth trying to do without a column whose share is below this.
_TINY_SHARE = 1e-3
#: Columns count as linearly dependent if a singular value is at most this share of the largest. An entry of
#: a direction of length one counts as zero up to the same size.
_DEPENDENT = 1e-7


def with_smaller_support(optimum: OptimalShares, extra_loss: float) -> OptimalShares:
    """The shares on fewer columns, as far as that adds no more than `extra_loss` to the log loss."""
    problem = optimum.pool_problem
    judged = optimum.judged
    most_log_loss = judged.loss.pooled[0] + judged.loss.margin[0] + extra_loss
    design = _on_independent_columns(problem, judged.counts, judged.bound.witness.directions, most_log_loss)
    design = _without_tiny_shares(problem, design, most_log_loss)
    return optimum._replace(judged=judged._replace(counts=design, loss=loss(problem.program, design)))


def _on_independent_columns(
    problem: PoolProblem, design: Array, directions: Array, most_log_loss: float
) -> Array:
    """The `design` (1, points) after Carathéodory's reduction, or as it is if that fails.

    The first attempt keeps only MX, for the witness X in `directions`. That takes fewer columns than to keep
    all of M. It keeps the design optimal too, unless the loss is a maximum in which another term takes over.
    """
    support = np.flatnonzero(design[0])
    rows = problem.program.blocks.regressors[0][:, :, support]
    constraints = problem.region.rows[0][:, support]
    for right_factor in (rows @ directions[0, :, None], rows):
        # Each column's R'RX, or its R'R, as one long vector.
        moments = np.einsum("kbjp,kbjs->kpsj", rows, right_factor).reshape(-1, len(support))
        invariants = np.vstack([moments / np.abs(moments).max(), constraints])
        reduced = np.zeros_like(design)
        reduced[0, support] = _caratheodory(invariants, design[0, support])
        if reduced[0, support].all():  # the columns are independent already
            break
        reduced = _best_on_support(problem, reduced)
        if _is_good_enough(problem, reduced, most_log_loss):
            return reduced
    return design


def _without_tiny_shares(problem: PoolProblem, design: Array, most_log_loss: float) -> Array:
    """The `design` (1, points) without its tiny shares, from the smallest up to the first that is needed."""
    while True:
        shares = design[design != 0]
        if not (shares.size > 1 and shares.min() < _TINY_SHARE):
            return design
        reduced = np.where(design > shares.min(), design, 0)
        if not np.isfinite(loss(problem.program, reduced).pooled[0]):
            return design
        reduced = _best_on_support(problem, reduced)
        if not _is_good_enough(problem, reduced, most_log_loss):
            return design
        design = reduced


def _is_good_enough(problem: PoolProblem, design: Array, most_log_loss: float) -> bool:
    """Whether the design is allowed, and its log loss is certain to be at most this."""
    design_loss = loss(problem.program, design)
    keeps_loss = design_loss.pooled[0] + design_loss.margin[0] <= most_log_loss
    return bool(keeps_loss and problem.region.allows(design, whole=False)[0])


def _best_on_support(problem: PoolProblem, design: Array) -> Array:
    """The best shares on the columns on which the `design` (1, points) has some."""
    ridge = problem.program.points - 1
    points = np.append(np.flatnonzero(design[0]), ridge)
    optimum = optimise(problem.program.at_points(points), problem.region.at_points(points), design[:, points])
    best = np.zeros_like(design)
    best[:, points] = optimum.counts
    return best


def _caratheodory(invariants: Array, shares: Array) -> Array:
    """Shares with the same product `invariants @ shares`, on linearly independent columns of that matrix.

    A direction in the matrix's null space changes nothing. Each step follows one until a share reaches zero,
    and then keeps only the directions that leave that share at zero.
    """
    _, singular_values, axes = np.linalg.svd(np.linalg.qr(invariants, mode="r"))
    rank = (singular_values > _DEPENDENT * singular_values[0]).sum()
    null_space = axes[rank:]
    shares = shares.copy()
    while len(null_space):
        direction = null_space[0]
        direction = direction * np.sign(
            direction[np.abs(direction).argmax()]
        )  # its largest entry is positive
        emptied = int(np.where(direction > _DEPENDENT, shares / direction, np.inf).argmin())
        shares = np.maximum(shares - direction * shares[emptied] / direction[emptied], 0)
        shares[emptied] = 0
        # Rotate the basis so that only its first direction moves that share, and drop that one.
        rotation, _ = np.linalg.qr(np.column_stack([null_space[:, emptied], np.eye(len(null_space))]))
        null_space = rotation[:, 1:].T @ null_space
        null_space[:, emptied] = 0
    return shares
