"""The criterion under a linear matrix inequality.

Lemma 1 and Woodbury's identity make the information of a block a Schur complement,

    M(n) = A'DA − A'DL (I + L'DL)⁻¹ L'DA    of    K(n) = [A L]' D [A L] + diag(0, I),

and K is affine in n. So T ⪯ M(n) exactly when K(n) − diag(T, 0) ⪰ 0. Every criterion improves
with T, which the solver therefore raises to M(n).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays.program import Program
from ..criteria.base import Measure
from ..support.checks import Array
from .scaling import Scaled


class Affine(NamedTuple):
    """A block's K = prior + Σ_j share_j · slope_j. The matrices may be arrays or CVXPY's parameters."""

    points: Array
    slopes: Any  # a column for each point: precision_j · f_j f_j', flattened, where f_j' is a row of [A L]
    prior: Any


def state(scenario: Scaled) -> tuple[tuple[Affine, ...], Array]:
    """The numbers of one scenario, as `formulate` takes them."""
    blocks = []
    for block in scenario.blocks:
        slopes = np.einsum("j,ja,jb->abj", block.precision, block.rows, block.rows)
        blocks.append(Affine(block.points, slopes.reshape(-1, len(block.points)), block.prior))
    return tuple(blocks), scenario.targets


def formulate(
    measure: Measure, scenario: tuple[tuple[Affine, ...], Any], shares: Any
) -> tuple[Any, list[Any]]:
    """One scenario's loss (its log, for D) as a function of the shares of items, and its constraints."""
    import cvxpy as cp

    blocks, targets = scenario
    p = targets.shape[0]
    information = 0
    constraints = []
    for points, slopes, prior in blocks:
        K = prior + cp.reshape(slopes @ shares[points], prior.shape, order="F")
        if K.shape == (p, p):
            T = K  # without random effects, M is affine itself
        else:
            T = cp.Variable((p, p), symmetric=True)
            corner = np.eye(K.shape[0], p)
            constraints.append(K - corner @ T @ corner.T >> 0)
        information = information + T
    loss, needed = measure.lmi(information, targets)
    return loss, constraints + needed


def cones(program: Program) -> list[int]:
    """The orders of one scenario's semidefinite cones."""
    _, _, blocks, points, rank = program.blocks.shape
    size, width = program.targets.shape[-2:]
    rank = points if program.blocks.nugget.any() else rank
    return [size + rank] * (blocks if rank else 0) + program.measure.cones(size, width)


def memory(program: Program) -> float:
    """About the bytes that Clarabel takes: it holds a few dense copies of a square block for each cone."""
    entries = [order * (order + 1) / 2 for order in cones(program)]
    return program.width.shape[1] * sum(48 * count**2 + 200 * count * program.points for count in entries)
