"""The criterion under a linear matrix inequality.

A block of subjects has the regressors A, random effects with the covariance LL', and at the counts n mean
scores whose precisions form the diagonal D. Lemma 1 of docs/paper.md and Woodbury's identity make its
information a Schur complement,

    M(n) = A'DA − A'DL (I + L'DL)⁻¹ L'DA    of    K(n) = [A L]' D [A L] + diag(0, I),

and K is affine in n. So T ⪯ M(n) exactly when K(n) − diag(T, 0) ⪰ 0. Every criterion improves
with T, which the solver therefore raises to M(n). Clusters and earlier data add a constant matrix to the sum
of the blocks' T, which keeps it affine.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays.program import Program
from ..criteria.base import Measure
from ..support.checks import Array
from .scaling import Scaled

#: Clarabel holds a few dense copies of a square matrix in each cone's entries, at this many bytes an element.
_BYTES_PER_ENTRY_PAIR = 48
#: The slopes take about this many bytes for each entry of a cone and each point.
_BYTES_PER_SLOPE = 200


class AffineBlock(NamedTuple):
    """A block's K = prior + Σ_j share_j · slope_j. The matrices may be arrays or CVXPY's parameters."""

    points: Array  # those at which its subjects are present
    slopes: Any  # a column for each point: precision_j · f_j f_j', flattened, where f_j' is a row of [A L]
    prior: Any


class AffineScenario(NamedTuple):
    """The numbers of one scenario."""

    blocks: tuple[AffineBlock, ...]
    known: Any  # the constant term of the information, p × p, or 0
    targets: Any  # p × s


def state(scenario: Scaled) -> AffineScenario:
    """The numbers of one scenario, as `formulate` takes them."""
    blocks = []
    for block in scenario.blocks:
        slopes = np.einsum("j,ja,jb->abj", block.precision, block.rows, block.rows)
        blocks.append(AffineBlock(block.points, slopes.reshape(-1, len(block.points)), block.prior))
    known = scenario.known.T @ scenario.known if scenario.known.size else 0
    return AffineScenario(tuple(blocks), known, scenario.targets)


def formulate(measure: Measure, scenario: AffineScenario, shares: Any) -> tuple[Any, list[Any]]:
    """One scenario's loss (its log, for D) as a function of the shares of items, and its constraints."""
    import cvxpy as cp

    p = scenario.targets.shape[0]
    information = scenario.known
    constraints = []
    for block in scenario.blocks:
        K = block.prior + cp.reshape(block.slopes @ shares[block.points], block.prior.shape, order="F")
        if K.shape == (p, p):
            T = K  # without random effects, M is affine itself
        else:
            T = cp.Variable((p, p), symmetric=True)
            corner = np.eye(K.shape[0], p)
            constraints.append(K - corner @ T @ corner.T >> 0)
        information = information + T
    loss, loss_constraints = measure.lmi(information, scenario.targets)
    return loss, constraints + loss_constraints


def cones(program: Program) -> list[int]:
    """The orders of one scenario's semidefinite cones: one for each block, and then the criterion's."""
    _, _, blocks, points, rank = program.blocks.shape
    p, s = program.targets.shape[-2:]
    if program.blocks.nugget.any():  # the nugget joins the factor, which then has full rank
        rank = points
    for_blocks = [p + rank] * blocks if rank else []
    return for_blocks + program.measure.cones(p, s)


def memory(program: Program) -> float:
    """About the bytes that Clarabel takes."""
    scenarios = program.width.shape[1]
    entries = [order * (order + 1) / 2 for order in cones(program)]
    return scenarios * sum(
        _BYTES_PER_ENTRY_PAIR * count**2 + _BYTES_PER_SLOPE * count * program.points for count in entries
    )
