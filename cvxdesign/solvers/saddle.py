"""The linear system of an interior-point step.

The counts are a design's numbers of items, and the rows G are its linear constraints. With the loss's Hessian
H, the changes dx of the counts and dy of the rows' multipliers solve

    [ H + diag(barrier)   G'           ] [dx]   [top   ]
    [ G                   −diag(give)  ] [dy] = [bottom].

The bounds on the counts enter through `barrier`, which is large near a bound. A row's `give` is its slack
over its multiplier, so it is 0 for an equation and large for a row that does not bind. There are N problems,
each with J counts and m rows.

H comes as a `Curvature`: a diagonal, called `own`, plus a `coupling` that is dense or has the form FF'. The
*stiffness* is the coupling's diagonal, and serves as the scale of each count's entry.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .derivatives import Curvature

#: Takes `top` (N, J) and `bottom` (N, m), and gives dx and dy.
SaddleSolver = Callable[[Array, Array], tuple[Array, Array]]

#: Added to the diagonal, absolutely and relatively, since rounding can leave a flat Hessian indefinite.
_RIDGE = 1e-15
#: The loss sees the counts only through the border's rows, so some optimum has no more counts off their
#: bounds than there are such rows. So many more are kept as well.
_SPARE_COUNTS = 8


def saddle_solver(
    curvature: Curvature, size: Array, barrier: Array, free: Array, rows: Array, give: Array
) -> SaddleSolver:
    """Factor the system once, for counts in units of `size` (N, 1). Where `free` is 0, they do not move."""
    stiffness = curvature.stiffness() * size**2
    diagonal = np.where(free > 0, barrier + curvature.own * size**2 + _RIDGE * stiffness + _RIDGE, 1.0)
    border = rows * free[:, None, :]
    if curvature.factor is not None:
        # F has few columns, so F' joins the rows, each with a `give` of one. That leaves H's place diagonal.
        border = np.concatenate([border, (curvature.factor * (free * size)[:, :, None]).mT], axis=1)
        return _thin_solver(diagonal, stiffness, border, give)

    points = rows.shape[-1]
    scale = free * size
    solve = _bordered(curvature.coupling() * (scale[:, :, None] * scale[:, None, :]), diagonal, border, -give)

    def solve_dense(top: Array, bottom: Array) -> tuple[Array, Array]:
        solution = solve(np.concatenate([top, bottom], axis=1))
        return solution[:, :points], solution[:, points:]

    return solve_dense


def _thin_solver(diagonal: Array, stiffness: Array, border: Array, give: Array) -> SaddleSolver:
    """The solver for a diagonal first block, whose `border` has the rows and then the Hessian's factor.

    Counts with a large barrier are eliminated. The others are kept in a small system, since dividing by their
    small diagonal would lose all accuracy.
    """
    problems, rows = give.shape
    factor_columns = border.shape[1] - rows
    # The 1 keeps a count without any stiffness from dividing by zero.
    kept = np.argsort(diagonal / (stiffness + 1), axis=1)[:, : border.shape[1] + _SPARE_COUNTS]
    inverse = 1 / diagonal
    np.put_along_axis(inverse, kept, 0, axis=1)  # so that it acts only on the eliminated counts
    corner = -(border * inverse[:, None, :]) @ border.mT
    linalg.diagonal(corner)[...] -= np.concatenate([give, np.ones((problems, factor_columns))], axis=1)
    kept_border = np.take_along_axis(border, kept[:, None, :], axis=2)
    solve_small = _bordered(0.0, np.take_along_axis(diagonal, kept, axis=1), kept_border, corner)

    def solve_thin(top: Array, bottom: Array) -> tuple[Array, Array]:
        small_bottom = -np.einsum("nmj,nj->nm", border, inverse * top)
        small_bottom[:, :rows] += bottom
        solution = solve_small(np.concatenate([np.take_along_axis(top, kept, axis=1), small_bottom], axis=1))
        dy = solution[:, kept.shape[1] :]
        dx = inverse * (top - np.einsum("nmj,nm->nj", border, dy))
        np.put_along_axis(dx, kept, solution[:, : kept.shape[1]], axis=1)
        return dx, dy[:, :rows]

    return solve_thin


def _bordered(
    dense: Array | float, diagonal: Array, border: Array, corner: Array
) -> Callable[[Array], Array]:
    """A solver of [[dense + diag(diagonal), border'], [border, corner]]; `corner` may be a diagonal."""
    problems, rows, points = border.shape
    matrix = np.zeros((problems, points + rows, points + rows))
    matrix[:, :points, :points] = dense
    matrix[:, points:, :points] = border
    matrix[:, :points, points:] = border.mT
    linalg.diagonal(matrix)[:, :points] += diagonal
    if corner.ndim == 2:
        linalg.diagonal(matrix)[:, points:] = corner
    else:
        matrix[:, points:, points:] = corner
    return linalg.solver(matrix)
