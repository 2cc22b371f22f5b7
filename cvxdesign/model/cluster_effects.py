"""A cluster's effects as further parameters, about which something is known.

Write them as L_c·u, with u standard normal. Take u for parameters with the regressors L_c, and let K(n) be
one subject's information on u and the curve's parameters together. A cluster of m subjects then has the
information m·K(n) + diag(I, 0), where the I is what the distribution of u tells. So each subject carries the
constant term I/m. The information on the curve is what is left once u is allowed for.

All clusters of one arm and one size are alike, so one u stands for them all. Each cluster has the expected
share of every pattern of visits. docs/theory.md has the derivation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.checks import Array
from .blocks import Blocks, padded


class ClusterEffects(NamedTuple):
    """The q further parameters of a stack of scenarios. A column of zeros only pads."""

    regressors: Array  # (K, B, J, q)
    precision: Array  # (K, q): the diagonal of the constant term, per subject of the whole study


def of_class(blocks: Blocks, factor: Array, size: int) -> ClusterEffects:
    """For the `blocks` of the subjects whose clusters have this size, and the factors L_c as (K, J, q)."""
    if not factor.size:
        return ClusterEffects(np.zeros((*blocks.precision.shape, 0)), np.zeros((len(factor), 0)))
    # A factor's columns have arbitrary signs. Fixing them lets another machine build the same regressors.
    signs = np.where(np.sqrt(np.arange(2, factor.shape[1] + 2)) @ factor < 0, -1.0, 1.0)
    by_block = (factor * signs[:, None])[:, None]
    share = blocks.weight.sum(axis=1, keepdims=True)
    return ClusterEffects(
        regressors=np.broadcast_to(by_block, (*blocks.precision.shape, factor.shape[-1])),
        precision=np.repeat(share / size, factor.shape[-1], axis=1),
    )


def side_by_side(classes: list[ClusterEffects]) -> ClusterEffects:
    """The effects of the classes of the same scenarios. Each has its own blocks, and its own columns."""
    if len(classes) == 1:
        return classes[0]
    precision = np.hstack([each.precision for each in classes])
    rows = []
    before = 0
    for each in classes:
        after = precision.shape[1] - before - each.precision.shape[1]
        rows.append(np.pad(each.regressors, [(0, 0), (0, 0), (0, 0), (before, after)]))
        before += each.precision.shape[1]
    return ClusterEffects(np.concatenate(rows, axis=1), precision)


def stacked(stacks: list[ClusterEffects]) -> ClusterEffects:
    """The effects of several stacks of scenarios, as one stack."""
    if len(stacks) == 1:
        return stacks[0]
    return ClusterEffects(
        regressors=padded([each.regressors for each in stacks]),
        precision=padded([each.precision for each in stacks]),
    )


class WithEffects(NamedTuple):
    """Scenarios whose first q parameters are the clusters' effects."""

    blocks: Blocks
    known: Array  # (K, rows, q + p): the constant term of the information is known'·known


def as_parameters(blocks: Blocks, known: Array, effects: ClusterEffects) -> WithEffects:
    """Put the effects before the p parameters of the `blocks`, and of the rows `known` (K, rows, p).

    Each effect is rescaled, so that its regressors are at most as long as those in working coordinates, and
    its constant term is at most the precision of a score. Rounding then treats all parameters alike.
    """
    count = effects.precision.shape[1]
    if not count:
        return WithEffects(blocks, known)
    present = blocks.precision > 0
    precision = np.where(effects.precision > 0, effects.precision, 1)
    squared_lengths = (effects.regressors**2 * present[..., None]).sum(axis=(1, 2))
    scale = np.sqrt(squared_lengths + precision / blocks.score_precision[:, None])

    regressors = np.concatenate([effects.regressors / scale[:, None, None], blocks.regressors], axis=-1)
    of_effects = (np.sqrt(precision) / scale)[..., None] * np.eye(count, regressors.shape[-1])
    of_parameters = np.pad(known, [(0, 0), (0, 0), (count, 0)])
    return WithEffects(blocks._replace(regressors=regressors), np.concatenate([of_effects, of_parameters], 1))
