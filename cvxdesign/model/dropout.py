"""All patterns of dropout in one arm, from one factorisation. It holds for a nested `Attendance` only.

With H = diag(√d) for those who stay longest, let GG' = I + HLL'H, E = G⁻¹HA and F = G⁻¹HL. G is triangular,
so a subject who leaves after k points has the first k rows of E and of F. For that pattern,

    U = Σ_{j≤k} f_j e_j'        (I + L'DL)⁻¹ = I − Σ_{j≤k} f_j f_j'.

Arrays here have no stack. `lengths` holds each pattern's k, in rising order.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from ..support import linalg
from ..support.checks import Array

#: An error in U enters M squared, as about (EPS·tr L'DL)². Up to this trace that is below the least margin of
#: a loss, even if rounding errors add up over 5,000 points. Past it, HLL'H is not formed and U is refined.
_GENTLE = 1e5
#: Added to HL, it keeps the decaying entries of F from turning subnormal, which is slow.
_FLOOR = 1e-100
#: Patterns that end within this many points share one entrywise product in `coupled`. Found by trial.
_RUN = 8


def times(factor: Array, effects: Array) -> Array:
    """factor·effects for each pattern, (B, J, s), in one product."""
    return np.tensordot(factor, effects, (1, 1)).swapaxes(0, 1)


def effects(worth: Array, regressors: Array, factor: Array, lengths: Array) -> tuple[Array, Array]:
    """Each pattern's U, and F."""
    root = np.sqrt(worth)[:, None]
    HA = root * regressors
    HL = root * factor
    steep = linalg.squares(HL).sum() > _GENTLE
    unit = np.eye(len(worth))
    G = linalg.triangle(np.vstack([HL.T, unit])) if steep else linalg.cholesky(unit + linalg.gram(HL))
    E, F = (solve_triangular(G, rows, lower=True, check_finite=False) for rows in (HA, HL + _FLOOR))
    U = np.zeros((len(lengths), factor.shape[1], regressors.shape[1]))
    for pattern, (start, end) in enumerate(zip([0, *lengths[:-1]], lengths, strict=True)):
        U[pattern] = F[start:end].T @ E[start:end]
    np.cumsum(U, axis=0, out=U)
    if steep:
        present = (np.arange(len(worth)) < lengths[:, None])[..., None]
        miss = times(HL.T, present * (HA - times(HL, U))) - U  # L'DR − U, which is zero for the exact U
        U += miss - times(F.T, present * times(F, miss))
    return U, F


def coupled(factor: Array, steps: Array, along: Array, lengths: Array) -> Array:
    """Σ C∘(XX') over the patterns, for F = `steps` and each one's X in `along`, zero after its last point.

    With N = LF', a pattern has C = L(I + L'DL)⁻¹L' = LL' − Σ_{j≤k} n_j n_j', for the columns n_j of N. So
    going from the longest pattern to the shortest adds one term n_j n_j' for each point that is left out.
    """
    N = factor @ steps.T
    end = lengths[-1]
    C = linalg.gram(factor[:end]) - linalg.gram(N[:end, :end])
    total = np.zeros((len(factor),) * 2)
    last = len(lengths)
    while last and end:
        first = int(np.searchsorted(lengths, end - _RUN, side="right"))
        X = along[first:last, :end].swapaxes(0, 1)  # (points, patterns, s)
        total[:end, :end] += C * linalg.gram(X.reshape(end, -1))
        # The shorter patterns of the run lack their further terms: (n n')∘(XX') is the square of diag(n)·X.
        pattern, point = np.nonzero(lengths[first:last, None] <= np.arange(lengths[first], end))
        further = X[:, pattern] * N[:end, lengths[first] + point, None]
        total[:end, :end] += linalg.gram(further.reshape(end, -1))
        shorter = lengths[first - 1] if first else 0
        C = C[:shorter, :shorter] + linalg.gram(N[:shorter, shorter:end])
        last = first
        end = shorter
    return total
