"""What the errors of noisy derivatives can take from a design's efficiency.

The bound of `bound.py` is κ / max t, where t adds up the squares of the terms |X'a_j − V'l_j|. If each entry
of the regressor a_j is wrong by at most that of e_j, such a term moves by at most e_j'x, where x holds the
lengths of the rows of X. That can raise the design's own loss, and lower a rival's. Both are charged at the
design's own witness, with every error in its worst direction. docs/theory.md has the formulas.
"""

from __future__ import annotations

import numpy as np

from ..arrays.loss import Information, information, with_ridge
from ..arrays.program import DerivativeErrors, Program
from ..support import linalg
from ..support.checks import Array


def allowance(program: Program, counts: Array) -> Array:
    """For each design (row of `counts`), what to add to its gap in the log of the loss."""
    errors = program.derivative_errors
    if errors is None:
        return np.zeros(len(counts))
    singular = information(program, counts).singular.max(axis=1)
    anchor = np.where(singular[:, None], with_ridge(counts), counts)
    factored = information(program, anchor, regular=True)
    by_scenario = _for_regressors(program, errors, factored, anchor) + _for_targets(program, errors, factored)
    # Maximin also compares with each model's own optimum, which has the same errors.
    charges = 1 if program.pool.smooth else 2
    return np.nan_to_num(by_scenario.max(axis=1), nan=np.inf) * charges


def _for_regressors(
    program: Program, errors: DerivativeErrors, factored: Information, counts: Array
) -> Array:
    """The allowance (N, K) for the errors in the regressors. The witness makes t one at the design."""
    blocks = program.blocks
    block_counts = counts[:, None, None]
    _, whitened_direction = program.measure.loss(factored.inverse @ program.targets, program.width)
    X = factored.inverse.mT @ whitened_direction
    terms = np.sqrt(linalg.squares(factored.left.residual @ X[:, :, None]))
    row_lengths = np.sqrt(linalg.squares(errors.turn @ X))  # in the user's parameters, as the errors are
    moves = np.einsum("...bjp,...p->...bj", errors.regressors, row_lengths)

    def rise(gains: Array) -> Array:
        """How far t can rise above its value at the design, if all items go to the best point."""
        slopes = (blocks.weight[..., None] * blocks.marginal(block_counts, block_counts) * gains).sum(axis=2)
        return counts.sum(axis=1)[:, None] * slopes.max(axis=2) - (slopes * counts[:, None]).sum(axis=2)

    exact_gains = terms**2
    worst_gains = (terms + moves) ** 2
    for_design = (blocks.weight[..., None] * factored.left.worth * (worst_gains - exact_gains)).sum(
        axis=(2, 3)
    )
    for_rivals = np.log((1 + for_design + rise(worst_gains)) / (1 + rise(exact_gains)))
    return for_design + np.maximum(for_rivals, for_design)


def _for_targets(program: Program, errors: DerivativeErrors, factored: Information) -> Array:
    """The allowance (N, K) for the errors in the targets.

    An error changes a target's standard error by at most its own length in the metric M⁻¹.
    """
    whiten = factored.inverse @ errors.turn.mT
    moves = np.einsum("...p,...ps->...s", np.sqrt(linalg.squares(whiten.mT)), errors.targets)
    whitened = np.nan_to_num(whiten @ errors.stated, posinf=0, neginf=0)
    if program.measure.logarithmic:  # a determinant feels each error against what the other targets leave
        share = (moves * np.sqrt(linalg.squares(np.linalg.pinv(whitened)))).sum(axis=-1) / program.width
    else:
        share = np.sqrt(linalg.squares(moves) / linalg.squares(whitened).sum(axis=-1))
    # A variance moves twice as much as its root, and it does so for the design and for its rival.
    return np.where(moves.any(axis=-1), 4 * share, 0)
