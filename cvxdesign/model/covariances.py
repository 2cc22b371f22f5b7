"""The within-subject covariances that a user can name.

Each gives Σ = diag(nugget) + LL' without inverting anything, so singular ones are ordinary. Their base class
in `covariance_base.py` says what each private member must do.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, number, show
from .covariance_base import Covariance, Setting
from .curves import MeanCurve, parameter_names
from .matrices import are_distinct_names, root, slopes_by_entry, square
from .recipes import RHO_ONE, RHO_ZERO, Recipe

#: A correlation counts as 0 if its log is below this (about 1e-40). Products of smaller ones would be
#: subnormal, which is slow.
_LEAST_LOG_CORRELATION = -92


class _Correlated(Covariance):
    """The base of covariances with one variance for all times and one parameter for the correlations."""

    variance: float
    rho: float

    def __init__(self, variance: float, rho: float) -> None:
        variance = number("variance", variance, 0)
        rho = number("rho", rho, 0, 1)
        self._values = (variance, rho)
        self.variance = variance
        self.rho = rho


def _variance_and_rho(level: Any, nugget: Any) -> tuple[Any, Any]:
    """Compound symmetry from the variances of a subject's level and of a nugget, which may be complex."""
    variance = level + nugget
    rho = level / variance if variance.real else 0
    return variance, rho


class CompoundSymmetry(_Correlated):
    """The same `variance` at every time and the same correlation `rho` (0 to 1) between any two."""

    _words = (
        "subjects deviate from the curve with variance {variance}, and with correlation {rho} between any "
        "two times"
    )
    _recipe = Recipe(
        word="cs", parts=("level", "nugget"), named=_variance_and_rho, limits=(RHO_ZERO, RHO_ONE)
    )

    def _rank(self, count: int) -> int:
        return 1

    def _structure(self, values: Array, setting: Setting) -> tuple[Array | float, Array]:
        variance, rho = values.T[:, :, None]
        nugget = variance * (1 - rho)
        factor = np.sqrt(variance * rho)[:, :, None] * np.ones((len(setting.t), 1))
        return nugget, factor

    def _slopes(self, setting: Setting) -> dict[str, Array]:
        off_diagonal = 1 - np.eye(len(setting.t))
        return {"variance": 1 - (1 - self.rho) * off_diagonal, "rho": self.variance * off_diagonal}


class AR1(_Correlated):
    """Correlation `rho` (0 to 1) to the power of the lag, which is counted in occasions."""

    _words = (
        "serial deviations within a subject follow an AR(1) process with variance {variance} and correlation "
        "{rho} between neighbouring occasions"
    )
    _recipe = Recipe("ar1", ("occasions",))

    def _clock(self, t: Array) -> Array:
        """The positions of the times t on the scale that lags are measured in."""
        return np.arange(len(t), dtype=float)

    def _structure(self, values: Array, setting: Setting) -> tuple[Array | float, Array]:
        """The Cholesky factor in closed form: each column is one innovation, which decays down the rows.

        For i ≥ j, L_ij = ρ^lag(i, j)·√(variance·innovation_j). The innovation is the share of the variance
        that is new at time j: 1 at the first time, and 1 − ρ^(2·lag(j, j − 1)) at later ones.
        """
        variance, rho = values.T[:, :, None]
        clock = self._clock(setting.t)
        log_rho = np.log(np.where(rho > 0, rho, 1.0))
        innovations = np.ones((len(values), len(clock)))
        innovations[:, 1:] = -np.expm1(2 * log_rho * np.diff(clock))
        log_decay = log_rho[:, :, None] * np.maximum(clock[:, None] - clock, 0)
        nonzero = np.tri(len(clock), dtype=bool) & (log_decay > _LEAST_LOG_CORRELATION)
        factor = np.exp(log_decay, out=np.zeros_like(log_decay), where=nonzero)
        # With ρ = 0 the times are independent, so the whole variance is a nugget and the factor is zero.
        nugget = variance * (rho == 0)
        chain_variance = variance * (rho > 0)
        factor *= np.sqrt(np.abs(chain_variance * innovations))[:, None, :]
        return nugget, factor

    def _slopes(self, setting: Setting) -> dict[str, Array]:
        clock = self._clock(setting.t)
        lags = np.abs(np.subtract.outer(clock, clock))
        correlations = self.rho**lags
        # The derivative lag·ρ^(lag − 1) is taken to be 1 at lag 1 and 0 at any other if ρ = 0.
        by_rho = lags * correlations / self.rho if self.rho else lags == 1
        return {"variance": correlations, "rho": self.variance * by_rho}


class ContinuousAR1(AR1):
    """Correlation `rho` (0 to 1) to the power of the lag, which is measured in time."""

    _words = (
        "serial deviations within a subject follow an AR(1) process with variance {variance} and correlation "
        "{rho} over one unit of time"
    )
    _recipe = Recipe("car1", ("time",))

    def _clock(self, t: Array) -> Array:
        return t


class RandomIntercept(Covariance):
    """Each subject has a level of their own, with this `variance`."""

    _words = "each subject has a random intercept with variance {variance}"
    _recipe = Recipe("intercept", ("level",))
    variance: float

    def __init__(self, variance: float) -> None:
        variance = number("variance", variance, 0)
        self.variance = variance
        self._values = (variance,)

    def _rank(self, count: int) -> int:
        return 1

    def _structure(self, values: Array, setting: Setting) -> tuple[Array | float, Array]:
        return 0.0, np.sqrt(values)[:, :, None] * np.ones((len(setting.t), 1))

    def _slopes(self, setting: Setting) -> dict[str, Array]:
        return {"variance": np.ones((len(setting.t), len(setting.t)))}


def _as_matrix_argument(intercept_variance: Any, covariance: Any, slope_variance: Any) -> list[Any]:
    """The list of `RandomSlope`'s arguments, from the three entries that a fit estimates."""
    matrix = [[intercept_variance, covariance], [covariance, slope_variance]]
    return [matrix]


class RandomSlope(Covariance):
    """Each subject has an intercept and a slope of their own, with this 2×2 covariance `matrix`."""

    _words = (
        "each subject has a random intercept and slope, with standard deviations {intercept} and {slope} "
        "and correlation {correlation}"
    )
    _recipe = Recipe("intercept+slope", ("line",), arguments=_as_matrix_argument)
    matrix: Array

    def __init__(self, matrix: ArrayLike) -> None:
        given = square("matrix", matrix)
        if len(given) != 2:
            raise InputError(
                f"matrix={show(matrix)} is {len(given)}×{len(given)}. "
                "Give the 2×2 covariance of intercept and slope."
            )
        self.matrix = given
        self._values = tuple(root("matrix", given).ravel())

    @classmethod
    def from_sd(cls, intercept: float, slope: float, correlation: float = 0) -> RandomSlope:
        """The same from the two standard deviations and their correlation, as lme4 and nlme print them.

        Returns:
            A `RandomSlope`.

        Example:
            >>> cd.RandomSlope.from_sd(2, 0.5, correlation=-0.3).matrix.tolist()
            [[4.0, -0.3], [-0.3, 0.25]]
        """
        intercept_sd = number("intercept", intercept, 0)
        slope_sd = number("slope", slope, 0)
        covariance = number("correlation", correlation, -1, 1) * intercept_sd * slope_sd
        return cls([[intercept_sd * intercept_sd, covariance], [covariance, slope_sd * slope_sd]])

    def _figures(self) -> dict[str, Any]:
        intercept_sd, slope_sd = np.sqrt(np.abs(np.diag(self.matrix)))
        scale = intercept_sd * slope_sd
        correlation = self.matrix[0, 1] / scale if scale else self.matrix[0, 1]
        return {"intercept": intercept_sd, "slope": slope_sd, "correlation": correlation}

    def _rank(self, count: int) -> int:
        return 2

    def _structure(self, values: Array, setting: Setting) -> tuple[Array | float, Array]:
        roots = values.reshape(-1, 2, 2)
        return 0.0, np.column_stack([np.ones_like(setting.t), setting.t]) @ roots

    def _slopes(self, setting: Setting) -> dict[str, Array]:
        effects = np.array([np.ones_like(setting.t), setting.t])
        all_entries = np.ones((2, 2))  # a correlation of 0 is estimated too
        return slopes_by_entry(["intercept", "slope"], effects, all_entries)


class RandomCoefficients(Covariance):
    """The curve's parameters named in `on` (by default all) vary between subjects with covariance `matrix`.

    For a non-linear curve this is the first-order approximation.
    """

    _words = (
        "the curve's parameters ({on}) vary between subjects with the covariance matrix {matrix}, to first "
        "order"
    )
    matrix: Array
    on: tuple[str, ...] | None

    def __init__(self, matrix: ArrayLike, on: Sequence[str] | str | None = None) -> None:
        given = square("matrix", matrix)
        names = (on,) if isinstance(on, str) else on
        if names is not None and not are_distinct_names(names, len(given)):
            raise InputError(f"on={show(on)} does not fit matrix. Name {len(given)} different parameters.")
        self.matrix = given
        self.on = None if names is None else tuple(names)
        self._values = tuple(root("matrix", given).ravel())

    def _figures(self) -> dict[str, Any]:
        return {"on": self.on or "all", "matrix": self.matrix}

    @property
    def _family(self) -> object:
        return RandomCoefficients, self.on, len(self.matrix)

    def _rank(self, count: int) -> int:
        return len(self.matrix)

    def _check(self, count: int, curve: MeanCurve) -> None:
        names = parameter_names(curve, count)
        for name in self.on or ():
            if name not in names:
                raise InputError(f"on={name!r} is not a parameter of the curve. {checks.hint(name, names)}")
        if self.on is None and len(self.matrix) != len(names):
            raise InputError(
                f"matrix={show(self.matrix)} has {len(self.matrix)} rows, but the curve has {len(names)} "
                f"parameters. Name the random ones with on=, from: {', '.join(names)}."
            )

    def _structure(self, values: Array, setting: Setting) -> tuple[Array | float, Array]:
        columns = [setting.names.index(name) for name in self.on or setting.names]
        roots = values.reshape(-1, *self.matrix.shape)
        return 0.0, setting.jacobians[:, :, columns] @ roots

    def _slopes(self, setting: Setting) -> dict[str, Array]:
        names = self.on or setting.names
        columns = [setting.names.index(name) for name in names]
        effects = setting.jacobians[0].T[columns]
        return slopes_by_entry(names, effects, self.matrix)


class MarkovTerm(NamedTuple):
    """A term of a covariance that is a Markov chain over the times."""

    term: Covariance
    variance: float
    links: Array  # (times,): each time's correlation with the one before, and 0 for the first


def as_markov(term: Covariance, t: Array) -> MarkovTerm | None:
    """The term as a Markov chain over the times t, if it is one. A subclass of AR1 need not be."""
    if isinstance(term, AR1) and type(term) in (AR1, ContinuousAR1):
        links = np.append(0, term.rho ** np.diff(term._clock(t)))
        return MarkovTerm(term, term.variance, links)
    return None
