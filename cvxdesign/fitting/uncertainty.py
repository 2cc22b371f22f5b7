"""From information to standard errors and degrees of freedom.

Information is mostly held as a root R with R'R = information, which keeps twice the digits. It may be
singular. Whether a direction has information is judged after scaling each parameter, so units do not matter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..support.checks import Array

#: Information below this, on the scale of correlations, counts as none.
NO_INFORMATION = 1e-9
#: Columns of length one count as dependent if a combination of length one brings them this near to zero.
_DEPENDENT = 1e-10
#: A quantity is undetermined if more than this share of its gradient lies where there is no information.
_UNDETERMINED_SHARE = 1e-5


def _column_scales(matrix: Array) -> Array:
    """The length of each column, or 1 for a column of zeros."""
    scales = np.linalg.norm(matrix, axis=0)
    scales[scales == 0] = 1
    return scales


def orthonormaliser(matrix: Array) -> Array:
    """A matrix B for which matrix·B has orthonormal columns, as many as the rank.

    For a root of the information, BB' is a generalised inverse of the information.
    """
    scales = _column_scales(matrix)
    _, singular_values, directions = np.linalg.svd(matrix / scales, full_matrices=False)
    determined = singular_values > _DEPENDENT
    return (directions[determined] / scales).T / singular_values[determined]


def error_factor(root: Array, jacobian: Array) -> Array:
    """The delta method: F with FF' the covariance of quantities that have this Jacobian (one row each).

    `root` is that of the information on the parameters. F is jacobian·`orthonormaliser`(root), except that
    the row of a quantity which the information leaves undetermined is NaN.
    """
    scales = _column_scales(root)
    _, singular_values, directions = np.linalg.svd(root / scales)
    components = (jacobian / scales) @ directions.T
    determined = singular_values > _DEPENDENT
    factor = components[:, determined] / singular_values[determined]
    uninformed_length = np.linalg.norm(components[:, ~determined], axis=1)
    factor[uninformed_length > _UNDETERMINED_SHARE * np.linalg.norm(components, axis=1)] = np.nan
    return factor


def standard_errors(root: Array, jacobian: Array) -> Array:
    """The standard errors of the quantities that `error_factor` describes."""
    return np.linalg.norm(error_factor(root, jacobian), axis=1)


def information_root(information: Array) -> Array:
    """A square R with R'R = information. It has a row of zeros for each direction without information."""
    scales = np.sqrt(np.diag(information))
    divisors = np.where(scales > 0, scales, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(information / divisors / divisors[:, None])
    roots = np.sqrt(np.where(eigenvalues > NO_INFORMATION, eigenvalues, 0))
    return roots[:, None] * eigenvectors.T * scales


def information_rank(information: Array) -> int:
    """The number of directions that have information."""
    return int(information_root(information).any(axis=1).sum())


class VarianceSensitivity(NamedTuple):
    """How the covariance FF' of a fit's mean parameters moves with the estimated variances θ.

    The error of θ is split into independent directions. One standard error along the k-th of them changes
    the covariance by F·S_k·F'.
    """

    factor: Array  # F: parameters × rank
    changes: Array  # the S_k: directions × rank × rank


class SatterthwaiteFreedom(NamedTuple):
    """The degrees of freedom 2s⁴ / Var(s²) of a linear combination whose estimated variance is s².

    The parameters may come from several independent fits, over which both s² and Var(s²) add. With no fits,
    the variances count as known and the result is infinite.
    """

    #: For each fit, the positions of its parameters among all, and its sensitivity.
    fits: tuple[tuple[list[int], VarianceSensitivity], ...] = ()

    def __call__(self, gradient: Array) -> float:
        """The degrees of freedom of the combination with these weights."""
        variance = 0.0
        variance_of_variance = 0.0
        for columns, sensitivity in self.fits:
            weights = np.asarray(gradient, dtype=float)[columns]
            used = weights != 0  # The other parameters may be undetermined, with rows of NaN.
            combined = weights[used] @ sensitivity.factor[used]
            variance += combined @ combined
            variance_of_variance += ((sensitivity.changes @ combined @ combined) ** 2).sum()
        if not variance_of_variance:
            return math.inf
        return float(2 * variance**2 / variance_of_variance)
