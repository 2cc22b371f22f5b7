"""The scaling that both conic programs share.

Conic solvers fail on badly scaled data. So the variables are shares of the items, and the coordinates are
those in which a central design has the information M = I. They are rotated so that s targets involve only the
first s of them.

The LMI constrains K = [A L]' D [A L] + diag(0, I), for a block's regressors A, factor L and precisions D.
A congruence by [[W, 0], [−UW, H']] makes the central design's K block diagonal, with the identity in its
lower corner. Here W whitens M, U = (I + L'DL)⁻¹L'DA, and H'H = (I + L'DL)⁻¹. Since the congruence is block
triangular, the Schur complement stays the information, in the new coordinates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.program import Program
from ..model.blocks import Blocks, Residuals, residuals
from ..support import linalg, stacks
from ..support.checks import Array


class ScaledBlock(NamedTuple):
    """One block at the points where its subjects are present, with its weight folded in."""

    points: Array  # positions among the J points
    precision: Array  # d_j = precision_j · share_j
    regressors: Array  # A
    factor: Array  # L, for the whole covariance
    rows: Array  # the rows of [A L] after the congruence
    prior: Array  # diag(0, I) after the congruence


class Scaled(NamedTuple):
    """One scenario, in the scaled coordinates."""

    blocks: list[ScaledBlock]
    known: Array  # the rows of the information's constant term; mostly there are none
    targets: Array  # p × s, upper triangular
    log_scale: float  # the log of the loss at the central design; the targets make that loss one


class _CentralBlock(NamedTuple):
    """One block at the points where its subjects are present, before it is scaled."""

    points: Array
    block: Blocks  # a stack of this one block, whose nugget has joined its factor
    residuals: Residuals  # at the central design


def scale(program: Program, scenario: int, centre: Array) -> Scaled:
    """Scale one scenario of a single problem around the design `centre` (J,)."""
    p = int((program.spare[0, scenario] == 0).sum())
    s = int(program.width[0, scenario])
    blocks = _central_blocks(program, scenario, p, centre)
    known = program.known[0, scenario, :, :p]
    root = np.vstack([known, *(each.residuals.root(each.block.weight) for each in blocks)])
    whiten = linalg.invert_lower(linalg.triangle(root)).T
    targets = whiten.T @ program.targets[0, scenario, :p, :s]
    log_loss, _ = program.measure.loss(targets, np.array(s))
    log_scale = float(log_loss)
    # A target of zeros, such as a mean that is known, adds nothing to any loss.
    rotation, targets = np.linalg.qr(targets[:, targets.any(axis=0)], mode="complete")
    whiten = whiten @ rotation
    scaled_blocks = [_scaled_block(each, whiten, centre.sum()) for each in blocks]
    return Scaled(scaled_blocks, known @ whiten, targets * np.exp(-log_scale / 2), log_scale)


def _central_blocks(program: Program, scenario: int, parameters: int, centre: Array) -> list[_CentralBlock]:
    """A scenario's blocks without any padding, each with its residuals at the central design."""
    blocks = stacks.apply(lambda array: array[0, scenario], program.blocks).unshared()
    central = []
    for b in np.flatnonzero(blocks.weight > 0).tolist():
        points = np.flatnonzero(blocks.precision[b] > 0)
        block = Blocks(
            weight=blocks.weight[b][None],
            regressors=blocks.regressors[b][None, :, :parameters],
            precision=blocks.precision[b][None],
            nugget=blocks.nugget[b][None],
            factor=blocks.factor[b][None],
        ).at_points(points)
        factor = block.full_factor()
        block = block._replace(nugget=0 * block.nugget, factor=factor[:, :, factor[0].any(axis=0)])
        central.append(_CentralBlock(points, block, residuals(block, centre[points])))
    return central


def _scaled_block(central: _CentralBlock, whiten: Array, items: float) -> ScaledBlock:
    """One block after the congruence, for designs that are shares of so many `items`."""
    block = central.block
    W = whiten * np.sqrt(block.weight[0])
    U = central.residuals.effects[0]
    H = central.residuals.half[0]
    L = block.factor[0]
    prior_root = np.hstack([-U @ W, H.T])
    return ScaledBlock(
        points=central.points,
        precision=block.precision[0] * items,
        regressors=block.regressors[0] @ W,
        factor=L,
        rows=np.hstack([central.residuals.residual[0] @ W, L @ H.T]),
        prior=prior_root.T @ prior_root,
    )
