"""Multipliers that do not cancel.

Where constraints repeat each other, or leave no room between them, many sets of multipliers prove the
same, and an interior-point method drifts to huge ones of opposite effect. Their rounding errors spoil the
bound, and they mean nothing to a reader. A non-negative least-squares fit finds a set with the same effect
whose constraints are linearly independent.
"""

from __future__ import annotations

import numpy as np

from ..arrays.region import Region
from ..support import stacks
from ..support.checks import Array

#: Multipliers cancel if their effects, added without signs, are this many times their joint effect.
_CANCELLING = 4
#: The fit is skipped where its matrix would have more entries than this, which take some seconds.
_MOST_ENTRIES = 4e6
#: Among constraints that say the same, this much extra length makes the fit choose an equation.
_PREFERENCE = 1 + 1e-6


def without_cancelling(
    region: Region, counts: Array, multipliers: Array, reduced: Array
) -> tuple[Array, Array]:
    """The `multipliers` (N, m) and the `reduced` gradient (N, J), refitted in the problems where they cancel.

    The reduced gradient is the objective's gradient at the `counts`, plus the rows times their multipliers.
    """
    rows = np.broadcast_to(region.rows, (len(counts), *region.rows.shape[1:]))
    gradient = reduced - np.einsum("nm,nmj->nj", multipliers, rows)
    gross_effect = np.einsum("nm,nmj,nj->n", np.abs(multipliers), np.abs(rows), counts)
    net_effect = np.einsum("nj,nj->n", np.abs(gradient), counts)
    cancelling = np.isfinite(gross_effect) & (gross_effect > _CANCELLING * net_effect)
    _, m, J = rows.shape
    if m == 1 or not cancelling.any() or J * (m + 2 * J) > _MOST_ENTRIES:
        return multipliers, reduced
    multipliers = multipliers.copy()
    for n in np.flatnonzero(cancelling).tolist():
        one_region = stacks.apply(lambda array: array[0], stacks.take(region, [n]))
        multipliers[n] = _refitted(one_region, counts[n], multipliers[n], reduced[n], gradient[n])
    return multipliers, gradient + np.einsum("nm,nmj->nj", multipliers, rows)


def _refitted(region: Region, counts: Array, multipliers: Array, reduced: Array, gradient: Array) -> Array:
    """One problem's new multipliers. Its arrays, and those of the `region`, have no axis for problems.

    The inequalities are the rows, the equations once more with the other sign, and the lower and the upper
    bounds. Each is a column of the fit, with its normal and the room that it leaves. The normals must cancel
    the gradient, and the rooms must add up to the same duality gap as before.
    """
    from scipy.optimize import nnls

    items = counts.sum()
    m = len(multipliers)
    identity = np.eye(len(counts))
    normals = np.vstack([region.rows, -region.rows * region.equal[:, None], -identity, identity])
    row_room = (region.limits - region.rows @ counts) * ~region.equal
    room = np.maximum(
        np.concatenate([row_room, 0 * row_room, counts - region.lower, region.reach - counts]), 0
    )
    # What is left of the gradient is the multiplier of the bound that it presses against.
    before = np.concatenate([multipliers, 0 * multipliers, np.maximum(reduced, 0), np.maximum(-reduced, 0)])
    target = np.append(-gradient, before @ room / items)

    columns = np.column_stack([normals, room / items])
    lengths = np.linalg.norm(columns, axis=1)
    lengths[: 2 * m] /= np.tile(np.where(region.equal, _PREFERENCE, 1), 2)
    lengths[lengths == 0] = 1
    try:
        coefficients, _ = nnls(columns.T / lengths, target)
    except RuntimeError:  # it did not converge, and any multipliers give a true bound
        return multipliers
    fitted = coefficients / lengths
    return fitted[:m] - fitted[m : 2 * m]
