"""Linear algebra in 200-digit decimals, for matrices on which floats would lose too much."""

from __future__ import annotations

import decimal
from collections.abc import Callable
from contextlib import AbstractContextManager
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from .checks import Array

#: Every field is set, since those left out would be the caller's defaults.
_CONTEXT = decimal.Context(200, decimal.ROUND_HALF_EVEN, -999_999, 999_999, 1, 0, [], [])

#: A target is missed if its part along a vanishing combination is above this share of that sum's terms.
_MISSED = "1e-10"
#: In a vanishing combination, a column with less than this share is rounding, and is left out.
_STRAY = "1e-9"
#: A column shorter than this is close to where floats underflow, and counts as zero.
_SHORTEST = 1e-290

numbers: Callable[[Array], Array] = np.frompyfunc(Decimal, 1, 1)


def arithmetic() -> AbstractContextManager[decimal.Context]:
    """The context for all work on decimals, making them included, so that the caller's has no say."""
    return decimal.localcontext(_CONTEXT)


class Orthonormal(NamedTuple):
    """The result of Gram-Schmidt in wide arithmetic."""

    transform: Array  # p × rank, Decimals
    null: Array  # p × (p − rank), Decimals: the combinations of columns that vanish
    log_det: float  # of the transform, if it is square
    condition: float  # of the independent columns, each scaled to length one

    def misses(self, targets: Array) -> Array:
        """Which targets (columns) are not combinations of the matrix's rows."""
        with arithmetic():
            along = product(self.null.T, targets)
            size = product(np.abs(self.null.T), np.abs(targets))
            return np.array(np.abs(along) > size * Decimal(_MISSED), dtype=bool).sum(axis=0) > 0


def orthonormalise(matrix: Array, tolerance: float) -> Orthonormal:
    """Make the columns orthonormal. One that keeps less than `tolerance` of its length is dependent."""
    with arithmetic():
        rows, count = matrix.shape
        work = np.vstack([numbers(matrix), numbers(np.eye(count))])
        lengths = np.array([column.dot(column).sqrt() for column in work[:rows].T])
        kept: list[int] = []
        log_det = 0.0
        for k, column in enumerate(work.T):
            for earlier in kept:
                column -= work[:, earlier] * work[:rows, earlier].dot(column[:rows])
            length = column[:rows].dot(column[:rows]).sqrt()
            if length > lengths[k] * Decimal(tolerance) and lengths[k] > _SHORTEST:
                column /= length
                with decimal.localcontext(prec=20):
                    log_det -= float(length.ln())
                kept.append(k)
            else:
                share = np.abs(column[rows:]) * lengths
                column[rows : rows + k][(share <= lengths[k] * Decimal(_STRAY))[:k].astype(bool)] = Decimal(0)
        transform = work[rows:, kept]
        condition = float(np.linalg.norm((transform * lengths[:, None]).astype(float)))
        return Orthonormal(transform, np.delete(work[rows:], kept, axis=1), log_det, condition)


def product(left: Array, right: Array) -> Array:
    """left·right; in wide arithmetic if either holds Decimals."""
    if object not in (left.dtype, right.dtype):
        return left @ right
    with arithmetic():
        return numbers(left) @ numbers(right)
