"""Multipliers that do not cancel.

Where constraints repeat each other, or leave no room between them, many sets of multipliers prove the
same, and an interior-point method drifts to huge ones of opposite effect. Their rounding errors spoil the
bound, and they mean nothing to a reader. A non-negative least-squares fit finds a set with the same effect
whose constraints are linearly independent.
"""

from __future__ import annotations

import numpy as np

from ..arrays.region import Region
from ..support.checks import Array

#: Multipliers cancel if their effects, added without signs, are this many times their joint effect.
_CANCELLING = 4
#: The fit is skipped where its matrix would have more entries than this, which take some seconds.
_MOST_ENTRIES = 4e6
#: Among constraints that say the same, this much extra length makes the fit choose an equation.
_PREFERENCE = 1 + 1e-6


def lean(region: Region, counts: Array, multipliers: Array, reduced: Array) -> tuple[Array, Array]:
    """The multipliers of each problem, and the gradient with them added, without any that cancel."""
    rows = np.broadcast_to(region.rows, (len(counts), *region.rows.shape[1:]))
    gradient = reduced - np.einsum("nm,nmj->nj", multipliers, rows)
    gross = np.einsum("nm,nmj,nj->n", np.abs(multipliers), np.abs(rows), counts)
    cancel = np.isfinite(gross) & (gross > _CANCELLING * np.einsum("nj,nj->n", np.abs(gradient), counts))
    _, count, points = rows.shape
    if count == 1 or not cancel.any() or points * (count + 2 * points) > _MOST_ENTRIES:
        return multipliers, reduced
    multipliers = multipliers.copy()
    for n in np.flatnonzero(cancel).tolist():
        own = Region(*(part[min(n, len(part) - 1)] for part in region))
        multipliers[n] = _refitted(own, counts[n], multipliers[n], reduced[n], gradient[n])
    return multipliers, gradient + np.einsum("nm,nmj->nj", multipliers, rows)


def _refitted(region: Region, counts: Array, multipliers: Array, reduced: Array, gradient: Array) -> Array:
    """Each constraint is a column: its normal, and the room that it leaves. The target is their sum."""
    from scipy.optimize import nnls

    size = counts.sum()
    count = len(multipliers)
    unit = np.eye(len(counts))
    normals = np.vstack([region.rows, -region.rows * region.equal[:, None], -unit, unit])
    left = (region.limits - region.rows @ counts) * ~region.equal
    room = np.maximum(np.concatenate([left, 0 * left, counts - region.lower, region.reach - counts]), 0)
    paid = np.concatenate([multipliers, 0 * multipliers, np.maximum(reduced, 0), np.maximum(-reduced, 0)])
    columns = np.column_stack([normals, room / size])
    lengths = np.linalg.norm(columns, axis=1)
    lengths[: 2 * count] /= np.tile(np.where(region.equal, _PREFERENCE, 1), 2)
    lengths[lengths == 0] = 1
    try:
        fitted = nnls(columns.T / lengths, np.append(-gradient, paid @ room / size))[0] / lengths
    except RuntimeError:  # it did not settle, and any multipliers give a true bound
        return multipliers
    return fitted[:count] - fitted[count : 2 * count]
