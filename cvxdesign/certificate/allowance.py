"""What the errors of noisy derivatives can take from a design's efficiency.

Where each regressor a_j is wrong by at most e_j, the term |X'a_j − V'l_j| of t moves by at most |X|'e_j.
That can raise the design's own loss, and lower a rival's. Both are charged at the design's own
witness, with every error in its worst direction. docs/theory.md has the formulas.
"""

from __future__ import annotations

import numpy as np

from ..arrays.loss import Information, information, with_ridge
from ..arrays.program import DerivativeErrors, Program
from ..support import linalg
from ..support.checks import Array


def allowance(program: Program, counts: Array) -> Array:
    """For each design, what to add to its gap."""
    derivative_errors = program.derivative_errors
    if derivative_errors is None:
        return np.zeros(len(counts))
    singular = information(program, counts).singular.max(axis=1)
    anchor = np.where(singular[:, None], with_ridge(counts), counts)
    found = information(program, anchor, regular=True)
    each = _in_regressors(program, derivative_errors, found, anchor) + _in_targets(
        program, derivative_errors, found
    )
    # Maximin also compares with each model's own optimum, which has the same errors.
    return np.nan_to_num(each.max(axis=1), nan=np.inf) * (1 if program.pool.smooth else 2)


def _in_regressors(
    program: Program, derivative_errors: DerivativeErrors, found: Information, counts: Array
) -> Array:
    blocks = program.blocks
    at = counts[:, None, None]
    directions = found.inverse.mT @ program.measure.loss(found.inverse @ program.targets, program.width)[1]
    terms = np.sqrt(linalg.squares(found.left.residual @ directions[:, :, None]))
    moves = np.einsum(
        "...bjp,...p->...bj",
        derivative_errors.regressors,
        np.sqrt(linalg.squares(derivative_errors.turn @ directions)),
    )

    def rise(gains: Array) -> Array:
        """How far t can rise above its value at the design, if all items go to the best point."""
        slopes = (blocks.weight[..., None] * blocks.marginal(at, at) * gains).sum(axis=2)
        return counts.sum(axis=1)[:, None] * slopes.max(axis=2) - (slopes * counts[:, None]).sum(axis=2)

    exact = terms**2
    worst = (terms + moves) ** 2
    own = (blocks.weight[..., None] * found.left.worth * (worst - exact)).sum(axis=(2, 3))
    rivals = np.log((1 + own + rise(worst)) / (1 + rise(exact)))
    return own + np.maximum(rivals, own)


def _in_targets(program: Program, derivative_errors: DerivativeErrors, found: Information) -> Array:
    whiten = found.inverse @ derivative_errors.turn.mT
    moves = np.einsum("...p,...ps->...s", np.sqrt(linalg.squares(whiten.mT)), derivative_errors.targets)
    whitened = np.nan_to_num(whiten @ derivative_errors.stated, posinf=0, neginf=0)
    if program.measure.logarithmic:  # a determinant feels each error against what the other targets leave
        share = (moves * np.sqrt(linalg.squares(np.linalg.pinv(whitened)))).sum(axis=-1) / program.width
    else:
        share = np.sqrt(linalg.squares(moves) / linalg.squares(whitened).sum(axis=-1))
    # A variance moves twice as much as its root, for the design and for its rival.
    return np.where(moves.any(axis=-1), 4 * share, 0)
