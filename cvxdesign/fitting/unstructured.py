"""The unstructured covariance: a free variance for each visit, and a free covariance for each pair of them.

It is the covariance of the scores themselves, so there is no error variance beside it. It is written as

    Σ = LL', with L = L₀·M,

where L₀ is the Cholesky factor of a first estimate and M is lower triangular. θ has the entries of M, with
the logarithms of those on its diagonal. Any θ thus gives a valid matrix, so neither the search nor the draws
of `Fit.bayesian` need bounds. And with complete data the information at θ = 0 is diagonal, so a search that
scales each coordinate by its information takes nearly the steps of Fisher scoring.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..errors import NotEstimableError
from ..model.total_covariance import TotalCovariance
from ..support import linalg
from ..support.checks import Array
from .parts import Boundary, ThetaRange
from .sample import Sample
from .variances import UNSTRUCTURED, Structure

#: In the first estimate, the earlier visits leave at least this share of a visit's variance unexplained.
_LEAST_START_SHARE = 1e-4
#: A prior with this standard deviation says next to nothing about an entry of θ.
_VAGUE_SPREAD = 10.0
#: A fitted correlation matrix with an eigenvalue below this is on its way to a singular one.
_SINGULAR = 1e-6


class FreeCovariance(Structure):
    """The `Structure` of the unstructured covariance. Entry 0 of θ only holds the error variance's place.

    It has no parts, so the likelihood takes Σ from `matrix_at_all_visits`, and not from `matrices`.

    Args:
        sample: The data. Only the visits that have scores count.
        residuals: One for each of the sample's visits, from a first fit of the mean.

    Attributes:
        occasions: The numbers of the planned visits that the rows of Σ belong to.
    """

    def __init__(self, sample: Sample, residuals: Array) -> None:
        super().__init__(UNSTRUCTURED, sample, within=1.0, between=0.0, no_error=True)
        self.occasions = sample.visited_occasions
        self._first_factor = _first_factor(sample.by_subject_and_occasion(residuals))
        self._rows, self._columns = np.tril_indices(len(self.occasions))
        self._on_diagonal = self._rows == self._columns
        self.upper = np.r_[0, np.full(len(self._rows), np.inf)]
        self.lower = -self.upper

    def theta_with_jacobian(self, x: Array) -> tuple[Array, Array]:
        """θ is x, except for a positive first entry, which the likelihood may divide by."""
        return np.concatenate([[1.0], x[1:]]), np.eye(len(x))

    def starts(self, variance_within_visits: float = 0.0) -> list[Array]:
        return [np.zeros(len(self.lower))]

    def _factor(self, theta: Array) -> Array:
        """L. θ may be complex, so that the parameters can be differentiated by a complex step."""
        entries = theta[1:].copy()
        entries[self._on_diagonal] = np.exp(entries[self._on_diagonal])
        relative = np.zeros(self._first_factor.shape, dtype=theta.dtype)
        relative[self._rows, self._columns] = entries
        return self._first_factor @ relative

    def matrix_at_all_visits(self, theta: Array) -> tuple[Array, Array]:
        """Σ, and its derivatives by all entries of θ (θ × visits × visits).

        Entry (i, j) of M adds column i of L₀ to column j of L.
        """
        factor = self._factor(theta)
        entry_slopes = np.exp(theta[1:] * self._on_diagonal)
        added_columns = entry_slopes[:, None] * self._first_factor.T[self._rows]
        halves = added_columns[:, :, None] * factor.T[self._columns, None, :]
        derivatives = np.zeros((len(theta), *factor.shape))
        derivatives[1:] = halves + halves.mT
        return factor @ factor.T, derivatives

    def _sds_and_correlations(self, theta: Array) -> tuple[Array, Array]:
        factor = self._factor(theta)
        sds = np.sqrt((factor**2).sum(axis=1))
        correlations = linalg.gram(factor / sds[:, None])
        np.fill_diagonal(correlations, 1)
        return sds, correlations

    def check_regular(self, theta: Array) -> None:
        """Refuse the end of a search that ran towards a singular matrix, where the likelihood is infinite."""
        _, correlations = self._sds_and_correlations(theta)
        if np.linalg.eigvalsh(correlations)[0] < _SINGULAR:
            raise NotEstimableError(
                "covariance='unstructured' has no maximum likelihood, since the scores at one visit follow "
                "exactly from those at others. Too few subjects came to the same visits, or scores were "
                "copied or computed from others. Leave out such visits, or give covariance='cs' or 'ar1'."
            )

    def boundaries(self) -> list[Boundary]:
        return []

    def error_variance(self, theta: Array) -> float:
        return 0.0

    def parameters(self, theta: Array) -> Array:
        sds, correlations = self._sds_and_correlations(theta)
        return np.concatenate([[0], sds, correlations[np.triu_indices(len(sds), 1)]])

    def parameter_names(self, theta: Array) -> list[str]:
        """Visits are numbered from 1, as the means of an unstructured curve are."""
        numbers = range(1, len(self.occasions) + 1)
        sds = [f"sd{number}" for number in numbers]
        return sds + [f"correlation{first}_{second}" for first, second in itertools.combinations(numbers, 2)]

    def covariance(self, theta: Array) -> TotalCovariance:
        return TotalCovariance(*self._sds_and_correlations(theta))

    def ranges(self) -> list[ThetaRange]:
        return [ThetaRange(-np.inf, np.inf, _VAGUE_SPREAD)] * len(self.lower)


def _first_factor(residuals: Array) -> Array:
    """The Cholesky factor of a first estimate, from residuals (subjects × visits) that are NaN if missing.

    Row j is the regression of visit j on the standardised innovations of the earlier visits, among those who
    came. A missed visit has the innovation 0. Under dropout alone this is the maximum for the given mean.
    """
    count = residuals.shape[1]
    factor = np.zeros((count, count))
    innovations = np.zeros(residuals.shape)
    for visit in range(count):
        came = ~np.isnan(residuals[:, visit])
        earlier = innovations[came, :visit]
        current = residuals[came, visit]
        factor[visit, :visit] = np.linalg.lstsq(earlier, current)[0]
        unexplained = current - earlier @ factor[visit, :visit]
        squares = max(unexplained @ unexplained, _LEAST_START_SHARE * current @ current)
        factor[visit, visit] = np.sqrt(squares / len(current))
        innovations[came, visit] = unexplained / factor[visit, visit]
    return factor
