"""The linear system of an interior-point step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .derivatives import Curvature

#: Added to the diagonal, absolutely and relatively, since rounding can leave a flat Hessian indefinite.
_LIFT = 1e-15
#: An optimum needs no more counts off their bounds than the border has rows. So many more are kept as well.
_SPARE_COUNTS = 8


def saddle_solver(
    curvature: Curvature, size: Array, barrier: Array, free: Array, rows: Array, give: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """A solver of [[H + diag(barrier), rows'], [rows, −diag(give)]]; fixed counts do not move."""
    count, constraints, points = rows.shape
    stiffness = curvature.stiffness() * size**2
    main = np.where(free > 0, barrier + curvature.own * size**2 + _LIFT * stiffness + _LIFT, 1.0)
    border = rows * free[:, None, :]
    if curvature.factor is None:
        scale = free * size
        solve = _bordered(curvature.coupling() * (scale[:, :, None] * scale[:, None, :]), main, border, -give)

        def solve_dense(top: Array, bottom: Array) -> tuple[Array, Array]:
            answer = solve(np.concatenate([top, bottom], axis=1))
            return answer[:, :points], answer[:, points:]

        return solve_dense
    # H = FF' is thin, so F joins the border. Counts with a large barrier are eliminated; the others
    # stay in the system, since dividing by their small diagonal would lose all accuracy.
    border = np.concatenate([border, (curvature.factor * (free * size)[:, :, None]).mT], axis=1)
    extra = border.shape[1] - constraints
    kept = np.argsort(main / (stiffness + 1), axis=1)[:, : border.shape[1] + _SPARE_COUNTS]
    inverse = 1 / main
    np.put_along_axis(inverse, kept, 0, axis=1)
    corner = -(border * inverse[:, None, :]) @ border.mT
    linalg.diagonal(corner)[...] -= np.concatenate([give, np.ones((count, extra))], axis=1)
    near = np.take_along_axis(border, kept[:, None, :], axis=2)
    small = _bordered(0.0, np.take_along_axis(main, kept, axis=1), near, corner)

    def solve_thin(top: Array, bottom: Array) -> tuple[Array, Array]:
        below = -np.einsum("nmj,nj->nm", border, inverse * top)
        below[:, :constraints] += bottom
        answer = small(np.concatenate([np.take_along_axis(top, kept, axis=1), below], axis=1))
        dy = answer[:, kept.shape[1] :]
        dx = inverse * (top - np.einsum("nmj,nm->nj", border, dy))
        np.put_along_axis(dx, kept, answer[:, : kept.shape[1]], axis=1)
        return dx, dy[:, :constraints]

    return solve_thin


def _bordered(dense: Array | float, main: Array, border: Array, corner: Array) -> Callable[[Array], Array]:
    """A solver of [[dense + diag(main), border'], [border, corner]]; `corner` may be a diagonal."""
    count, extra, points = border.shape
    matrix = np.zeros((count, points + extra, points + extra))
    matrix[:, :points, :points] = dense
    matrix[:, points:, :points] = border
    matrix[:, :points, points:] = border.mT
    linalg.diagonal(matrix)[:, :points] += main
    if corner.ndim == 2:
        linalg.diagonal(matrix)[:, points:] = corner
    else:
        matrix[:, points:, points:] = corner
    return linalg.solver(matrix)
