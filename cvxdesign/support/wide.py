"""Linear algebra in 200-digit decimals, for matrices on which floats would lose too much."""

from __future__ import annotations

import decimal
from collections.abc import Callable
from contextlib import AbstractContextManager
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from .checks import Array

#: All work on decimals follows these rules. Every field is set, since those left out would be the caller's
#: defaults.
_CONTEXT = decimal.Context(
    prec=200,
    rounding=decimal.ROUND_HALF_EVEN,
    Emin=-999_999,
    Emax=999_999,
    capitals=1,
    clamp=0,
    flags=[],
    traps=[],
)
#: A logarithm is computed to this many digits only, since it is slow and becomes a float anyway.
_LOG_DIGITS = 20

#: A target is missed if its part along a vanishing combination is above this share of that sum's terms.
_MISSED = "1e-10"
#: In a vanishing combination, a column with less than this share is rounding, and is left out.
_STRAY = "1e-9"
#: A column shorter than this is close to where floats underflow, and counts as zero.
_SHORTEST = 1e-290

#: This turns an array of floats into one of the same numbers as Decimals.
numbers: Callable[[Array], Array] = np.frompyfunc(Decimal, 1, 1)


def arithmetic() -> AbstractContextManager[decimal.Context]:
    """The context for all work on decimals, making them included, so that the caller's has no say."""
    return decimal.localcontext(_CONTEXT)


class Orthonormal(NamedTuple):
    """The result of Gram-Schmidt in wide arithmetic, for a matrix with p columns."""

    transform: Array  # p × rank, Decimals: matrix·transform has orthonormal columns
    null: Array  # p × (p − rank), Decimals: the combinations of columns that vanish
    log_det: float  # of the transform, if it is square
    condition: float  # of the independent columns, each scaled to length one

    def misses(self, targets: Array) -> Array:
        """Which targets (columns) are not combinations of the matrix's rows."""
        with arithmetic():
            along = product(self.null.T, targets)
            size = product(np.abs(self.null.T), np.abs(targets))
            outside = np.array(np.abs(along) > size * Decimal(_MISSED), dtype=bool)
            return np.asarray(outside.any(axis=0))


def orthonormalise(matrix: Array, tolerance: float) -> Orthonormal:
    """Make the columns orthonormal. One that keeps less than `tolerance` of its length is dependent."""
    with arithmetic():
        rows, count = matrix.shape
        # The identity below the matrix undergoes the same steps, and so records each column's combination.
        work = np.vstack([numbers(matrix), numbers(np.eye(count))])
        lengths = np.array([column.dot(column).sqrt() for column in work[:rows].T])
        independent: list[int] = []
        log_det = 0.0
        for index, column in enumerate(work.T):
            entries = column[:rows]
            combination = column[rows:]
            for earlier in independent:
                column -= work[:, earlier] * work[:rows, earlier].dot(entries)
            remaining = entries.dot(entries).sqrt()
            if remaining > lengths[index] * Decimal(tolerance) and lengths[index] > _SHORTEST:
                column /= remaining
                with decimal.localcontext(prec=_LOG_DIGITS):
                    log_det -= float(remaining.ln())
                independent.append(index)
            else:
                contributions = np.abs(combination[:index]) * lengths[:index]
                only_rounding = (contributions <= lengths[index] * Decimal(_STRAY)).astype(bool)
                combination[:index][only_rounding] = Decimal(0)
        transform = work[rows:, independent]
        return Orthonormal(
            transform=transform,
            null=np.delete(work[rows:], independent, axis=1),
            log_det=log_det,
            condition=float(np.linalg.norm((transform * lengths[:, None]).astype(float))),
        )


def product(left: Array, right: Array) -> Array:
    """left·right; in wide arithmetic if either holds Decimals."""
    if object not in (left.dtype, right.dtype):
        return left @ right
    with arithmetic():
        return numbers(left) @ numbers(right)
