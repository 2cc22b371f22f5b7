"""The scaling that both conic programs share.

Conic solvers fail on badly scaled data. So the variables are shares of the items, and the
coordinates are those in which a central design has M = I and, for the LMI, K = I. They are turned
so that s targets involve only the first s of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.program import Program
from ..model.blocks import Blocks, residuals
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
    """One scenario."""

    blocks: list[ScaledBlock]
    targets: Array
    log_scale: float  # the log of the loss at the central design; the targets make that loss one


def scale(program: Program, scenario: int, centre: Array) -> Scaled:
    """Scale one scenario of a single problem around the design `centre`."""
    size = int((program.spare[0, scenario] == 0).sum())
    width = int(program.width[0, scenario])
    every = stacks.apply(lambda array: array[0, scenario], program.blocks).unshared()[:5]
    parts = []
    for weight, regressors, precision, nugget, factor in zip(*every, strict=True):
        points = np.flatnonzero(precision > 0)
        if weight > 0:
            block = Blocks(
                weight[None], regressors[None, :, :size], precision[None], nugget[None], factor[None]
            )
            block = block.at_points(points)
            factor = block.full_factor()
            block = block._replace(nugget=0 * block.nugget, factor=factor[:, :, factor[0].any(axis=0)])
            parts.append((points, block, residuals(block, centre[points])))
    root = np.vstack([left.root(block.weight) for _, block, left in parts])
    whiten = linalg.invert_lower(linalg.triangle(root)).T
    targets = whiten.T @ program.targets[0, scenario, :size, :width]
    log_loss = float(program.measure.loss(targets, np.array(width))[0])
    # A target of zeros, such as a mean that is known, adds nothing to any loss.
    axes, targets = np.linalg.qr(targets[:, targets.any(axis=0)], mode="complete")
    whiten = whiten @ axes
    scaled = []
    for points, block, left in parts:
        # The congruence by [[W, 0], [−UW, H']] is block triangular, so it keeps the Schur complement.
        turn = whiten * np.sqrt(block.weight[0])
        half = left.half[0]
        factor = block.factor[0]
        rows = np.hstack([left.residual[0] @ turn, factor @ half.T])
        prior = np.hstack([-left.effects[0] @ turn, half.T])
        precision = block.precision[0] * centre.sum()
        scaled.append(
            ScaledBlock(points, precision, block.regressors[0] @ turn, factor, rows, prior.T @ prior)
        )
    return Scaled(scaled, targets * np.exp(-log_loss / 2), log_loss)
