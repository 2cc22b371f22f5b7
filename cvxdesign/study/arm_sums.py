"""Sums over the subjects of one arm, who differ in the visits that they come to.

With n items at each visit, the visit means of a subject who comes to them all have the covariance
V = Σ + diag(σ²/n). Any other subject has some of its rows and columns. Write W for the inverse of that part,
with zeros at the visits that she misses, A for the regressors, and V_a for the derivative of V by the
variance parameter a. The information on the variances, and REML's degrees of freedom, need the means of

    tr(W V_a W V_b),    A'W V_a W A,    tr(A'W V_a W V_b W A).

`UnderDropout` gets them from one factorisation, and `UnderMissedVisits` from an inverse for each pattern.
"""

from __future__ import annotations

import abc
import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..model import memory
from ..model.arms import attendance_of
from ..model.model import Model, Scenario, arms_of
from ..model.moments import is_total, moments, visit_errors
from ..support import linalg
from ..support.checks import Array

#: The work under missed visits holds about so many arrays with a matrix for each pattern.
_PATTERN_COPIES = 6


class RemlSums(NamedTuple):
    """The last two of the module's three means, for q variance parameters and p mean parameters."""

    mean_slopes: Array  # (q, p, p)
    traces: Array  # (q, q)


class ArmSums(abc.ABC):
    """One arm under one design. Its sums are per subject of the whole study.

    The arrays cover only the visits: the times that have items, and to which some subjects come.
    """

    def __init__(self, arm: int, model: Model, share: float, design: Array) -> None:
        """`arm` is the position of the arm, and `share` is its share of all subjects."""
        self.arm = arm
        self.model = model
        self.share = share
        with np.errstate(all="ignore"):  # a time without items has an infinite error
            errors, shows_variance = visit_errors(model, design)
        totals = design[: len(model.times)]
        rates = attendance_of(model).rates
        #: The positions of the visits among the model's times.
        self.visits = np.flatnonzero((totals > 0) & (rates > 0))
        self.counts = totals[self.visits]
        #: The share of all subjects who are in this arm, and come to each visit.
        self.present = share * rates[self.visits]
        #: The error variances σ²/n of the visit means.
        self.errors = errors[self.visits]
        self.estimates_error = has_error_parameter(model)

        # Σ = diag(nugget) + factor·factor'. The nugget is the variance that belongs to one occasion alone.
        _, nuggets, factors = moments([model])
        self.nugget = nuggets[0, self.visits]
        self._factor = factors[0, self.visits]
        #: The diagonal of V.
        self.variances = self.nugget + self.errors + linalg.squares(self._factor)
        # A single right or wrong answer says nothing of the variance at its visit, only of covariances.
        self._informative_entries = ~np.diag(~shows_variance[self.visits])

    def derivative(self, slope: Array | float) -> Array:
        """V_a, from the derivative (times, times) of Σ, or from that of the log of the error variances."""
        if isinstance(slope, float):
            return np.diag(self.errors * slope)
        return slope[np.ix_(self.visits, self.visits)] * self._informative_entries

    @abc.abstractmethod
    def weighted(self, columns: Array) -> Array:
        """R·columns, where R'R is the mean of W. The `columns` have a row for each visit."""

    @abc.abstractmethod
    def information(self, derivatives: Array) -> Array:
        """The mean of ½ tr(W V_a W V_b), for the `derivatives` V_a as (q, visits, visits)."""

    @abc.abstractmethod
    def for_reml(self, derivatives: Array, regressors: Array) -> RemlSums:
        """The other two means. The `regressors` are (visits, p)."""


class UnderDropout(ArmSums):
    """Nobody returns after missing a visit.

    Let V = GG' with G lower triangular, and E_a = G⁻¹V_aG⁻ᵀ. A subject who drops out has the leading rows and
    columns of the same G and E_a. So a sum over subjects weights each entry of E_a by the share of those who
    come to both of its visits.
    """

    @functools.cached_property
    def _root(self) -> Array:
        independent = np.diag(np.sqrt(self.nugget + self.errors))
        return linalg.triangle(np.hstack([self._factor, independent]).T)

    def _whitened(self, columns: Array) -> Array:
        """G⁻¹·columns."""
        if not len(columns):
            return columns
        return solve_triangular(self._root, columns, lower=True, check_finite=False)

    def _whitened_derivatives(self, derivatives: Array) -> Array:
        return np.array([self._whitened(self._whitened(derivative).T) for derivative in derivatives])

    def _present_at_both(self) -> Array:
        return np.minimum.outer(self.present, self.present)

    def weighted(self, columns: Array) -> Array:
        return (np.sqrt(self.present) * self._whitened(columns).T).T

    def information(self, derivatives: Array) -> Array:
        E = self._whitened_derivatives(derivatives)
        weighted = (E * np.sqrt(self._present_at_both())).reshape(len(E), -1)
        return weighted @ weighted.T / 2

    def for_reml(self, derivatives: Array, regressors: Array) -> RemlSums:
        E = self._whitened_derivatives(derivatives)
        white = self._whitened(regressors)
        traces = np.zeros((len(E), len(E)))
        # A product of E_a and E_b sums over the visits attended, so each time of leaving needs its own.
        leaving = -np.diff(self.present, append=0)
        for last in np.flatnonzero(leaving):
            attended = slice(last + 1)
            products = (E[:, attended, attended] @ white[attended]).reshape(len(E), -1)
            traces += leaving[last] * products @ products.T
        return RemlSums(mean_slopes=white.T @ (E * self._present_at_both()) @ white, traces=traces)


class _PatternInverses:
    """Each pattern's W, and the means that need no regressors. Arms that are alike share them."""

    def __init__(self, weights: Array, present: Array, covariance: Array) -> None:
        """`present` is (patterns, visits), and the `weights` are shares of one arm."""
        memory.require(_PATTERN_COPIES * present.size * len(covariance), "The patterns of missed visits")
        at_both = present[:, :, None] & present[:, None, :]
        # A missed visit keeps only its variance, which leaves the inverse of the other rows as it is.
        roots = linalg.inverse_root(np.where(at_both, covariance, np.diag(np.diag(covariance))))
        roots *= present[:, None, :]
        self.weights = weights
        self.inverses = roots.mT @ roots
        self.root_of_mean = linalg.cholesky(np.tensordot(weights, self.inverses, 1)).T
        self._sandwiches: dict[bytes, Array] = {}

    def sandwiches(self, derivatives: Array) -> Array:
        """The mean of W V_a W for each derivative."""
        key = derivatives.tobytes()
        if key not in self._sandwiches:
            self._sandwiches[key] = self.mean_products(derivatives, self.inverses)
        return self._sandwiches[key]

    def mean_products(self, derivatives: Array, others: Array) -> Array:
        """The mean of W V_a Y for each derivative, where each pattern has a symmetric Y in `others`."""
        parameters, visits, _ = derivatives.shape
        weighted = (self.weights[:, None, None] * others).reshape(len(others), -1)
        if parameters > visits:  # then it is less work to add up the patterns first
            W_by_Y = self.inverses.reshape(len(others), -1).T @ weighted  # the mean of W_ij·Y_kl
            return np.tensordot(derivatives, W_by_Y.reshape([visits] * 4), ([1, 2], [1, 2]))
        stacked = weighted.reshape(-1, visits)
        return np.array([(V_a @ self.inverses).reshape(-1, visits).T @ stacked for V_a in derivatives])


_KnownInverses = dict[tuple[bytes, ...], _PatternInverses]


class UnderMissedVisits(ArmSums):
    """Subjects may return, so each pattern of visits has a W of its own."""

    def __init__(self, arm: int, model: Model, share: float, design: Array, known: _KnownInverses) -> None:
        """`known` holds the inverses of the study's arms, as far as they have been needed."""
        super().__init__(arm, model, share, design)
        self._known = known

    @functools.cached_property
    def _patterns(self) -> _PatternInverses:
        attendance = attendance_of(self.model)
        present = attendance.present[:, self.visits]
        covariance = linalg.gram(self._factor) + np.diag(self.nugget + self.errors)
        key = (attendance.weights.tobytes(), present.tobytes(), covariance.tobytes())
        if key not in self._known:
            self._known[key] = _PatternInverses(attendance.weights, present, covariance)
        return self._known[key]

    def weighted(self, columns: Array) -> Array:
        return np.sqrt(self.share) * self._patterns.root_of_mean @ columns

    def information(self, derivatives: Array) -> Array:
        sandwiches = self._patterns.sandwiches(derivatives)
        return self.share * np.tensordot(sandwiches, derivatives, ([1, 2], [1, 2])) / 2

    def for_reml(self, derivatives: Array, regressors: Array) -> RemlSums:
        patterns = self._patterns
        parameters, visits, _ = derivatives.shape
        WA = patterns.inverses @ regressors
        if parameters > visits:
            products = patterns.mean_products(derivatives, WA @ WA.mT)
            traces = np.tensordot(products, derivatives, ([1, 2], [1, 2]))
        else:  # the columns V_a·WA are then few
            columns = np.array([V_a @ WA for V_a in derivatives])
            weighted = patterns.weights[:, None, None] * (patterns.inverses @ columns)
            traces = columns.reshape(parameters, -1) @ weighted.reshape(parameters, -1).T
        mean_slopes = regressors.T @ patterns.sandwiches(derivatives) @ regressors
        return RemlSums(mean_slopes=self.share * mean_slopes, traces=self.share * traces)


def sums_by_arm(scenario: Scenario, counts: Array) -> list[ArmSums]:
    """Those of all arms. `counts` is one design for them all, or has a row for each."""
    arms = arms_of(scenario)
    designs = np.broadcast_to(np.asarray(counts, dtype=float), (len(arms.models), np.shape(counts)[-1]))
    known: _KnownInverses = {}
    sums: list[ArmSums] = []
    for arm, model in enumerate(arms.models):
        if attendance_of(model).nested:
            sums.append(UnderDropout(arm, model, arms.shares[arm], designs[arm]))
        else:
            sums.append(UnderMissedVisits(arm, model, arms.shares[arm], designs[arm], known))
    return sums


def has_error_parameter(model: Model) -> bool:
    """A response fixes the errors by its means, and a total covariance already contains them."""
    return model.response is None and not is_total(model)
