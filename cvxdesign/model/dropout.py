"""All patterns of dropout in one arm, from one factorisation. It holds for a nested `Attendance` only.

The symbols are those of `blocks.py`: the Jacobian A (J, p), the covariance's factor L (J, r), the precisions
D = diag(d), the effects U = (I + L'DL)⁻¹L'DA and the residuals R = A − LU.

With H = diag(√d) for those who stay longest, let GG' = I + HLL'H, E = G⁻¹HA and F = G⁻¹HL. G is triangular,
so a subject who leaves after k points has the first k rows e_j and f_j of E and F. For that pattern,

    U = Σ_{j≤k} f_j e_j'        (I + L'DL)⁻¹ = I − Σ_{j≤k} f_j f_j'.

Arrays here have no stack. There are B patterns, and `lengths` holds each one's k, in rising order.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from ..support import linalg
from ..support.checks import Array

#: An error in U enters M squared, as about (EPS·tr L'DL)². Up to this trace that is below the least margin of
#: a loss, even if rounding errors add up over 5,000 points. Past it, HLL'H is not formed and U is refined.
_LARGE_TRACE = 1e5
#: This is added to HL. It keeps the decaying entries of F from turning subnormal, which is slow.
_ABOVE_SUBNORMAL = 1e-100
#: Patterns that end within this many points share one entrywise product in `coupled`. Found by trial.
_GROUP_WIDTH = 8


def multiply_each(matrix: Array, by_pattern: Array) -> Array:
    """A matrix (m, n) times each pattern's own (B, n, s), in one product. The result is (B, m, s)."""
    return np.tensordot(matrix, by_pattern, (1, 1)).swapaxes(0, 1)


def effects(worth: Array, regressors: Array, factor: Array, lengths: Array) -> tuple[Array, Array]:
    """Each pattern's U (B, r, p), and F (J, r). `worth` is d for those who stay longest."""
    root = np.sqrt(worth)[:, None]
    HA = root * regressors
    HL = root * factor
    ill_conditioned = linalg.squares(HL).sum() > _LARGE_TRACE
    identity = np.eye(len(worth))
    if ill_conditioned:
        G = linalg.triangle(np.vstack([HL.T, identity]))
    else:
        G = linalg.cholesky(identity + linalg.gram(HL))
    E = solve_triangular(G, HA, lower=True, check_finite=False)
    F = solve_triangular(G, HL + _ABOVE_SUBNORMAL, lower=True, check_finite=False)

    # Each pattern adds the terms of its further points to the U of the pattern before it.
    U = np.zeros((len(lengths), factor.shape[1], regressors.shape[1]))
    starts = [0, *lengths[:-1]]
    for pattern, (start, end) in enumerate(zip(starts, lengths, strict=True)):
        U[pattern] = F[start:end].T @ E[start:end]
    np.cumsum(U, axis=0, out=U)

    if ill_conditioned:
        # One step of iterative refinement. L'DR − U is zero for the exact U, and (I + L'DL)⁻¹ times it is
        # what U lacks.
        present = (np.arange(len(worth)) < lengths[:, None])[..., None]
        defect = multiply_each(HL.T, present * (HA - multiply_each(HL, U))) - U
        U += defect - multiply_each(F.T, present * multiply_each(F, defect))
    return U, F


def coupled(factor: Array, steps: Array, along: Array, lengths: Array) -> Array:
    """Σ C∘(XX') over the patterns, (J, J): the part of the Hessian that the random effects give.

    `steps` is F. `along` (B, J, s) holds each pattern's X, which is zero after its last point.

    With N = LF', a pattern has C = L(I + L'DL)⁻¹L' = LL' − Σ_{j≤k} n_j n_j', for the columns n_j of N. So
    going from the longest pattern to the shortest adds one term n_j n_j' for each point that is left out.
    The patterns are taken in groups of nearly equal length, which share the C of their longest.
    """
    N = factor @ steps.T
    total = np.zeros((len(factor), len(factor)))
    # A group is the patterns from `first` to before `stop`, and the longest of them has `length` points.
    stop = len(lengths)
    length = lengths[-1]
    C = linalg.gram(factor[:length]) - linalg.gram(N[:length, :length])
    while stop > 0 and length > 0:
        first = int(np.searchsorted(lengths, length - _GROUP_WIDTH, side="right"))
        X = along[first:stop, :length].swapaxes(0, 1)  # (points, patterns, s)
        total[:length, :length] += C * linalg.gram(X.reshape(length, -1))

        # The group's shorter patterns lack their further terms: (n n')∘(XX') is the square of diag(n)·X.
        shortest = lengths[first]
        pattern, offset = np.nonzero(lengths[first:stop, None] <= np.arange(shortest, length))
        further = X[:, pattern] * N[:length, shortest + offset, None]
        total[:length, :length] += linalg.gram(further.reshape(length, -1))

        next_length = lengths[first - 1] if first else 0
        C = C[:next_length, :next_length] + linalg.gram(N[:next_length, next_length:length])
        stop = first
        length = next_length
    return total
