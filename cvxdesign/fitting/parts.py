"""The parts that fitted covariances are sums of.

Each has parameters θ, in which the likelihood is nearly normal, and coordinates x for the optimiser, in
which a variance is nearly on a log scale and still reaches zero.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..files.studies.vocabulary import arguments
from ..model import covariances
from ..model.covariances import Covariance
from ..model.recipes import RHO_ONE, RHO_ZERO
from ..support import checks
from ..support.checks import Array
from .sample import Batch, Sample

_RANGE = 35.0  # the largest coordinate of a variance: 1e15 units, beside which one unit is lost in rounding
LEAST_SHARE = 0.05  # no variance starts below this share of the whole, since 0 can be a saddle
_UNRELATED = 20  # a correlation of exp(−20) between the nearest visits counts as 0
_LEAST_EXPONENT = -80  # keeps products of correlations from being subnormal, which is slow
_ONES = np.ones((1, 1, 1))


class Scale(NamedTuple):
    """Rough variances of the data."""

    within: float  # subjects
    between: float
    unit: float  # below this, a variance is on a linear scale


class Part:
    """A variance times a matrix. As it stands, it is a level that all of a subject's visits share."""

    #: For each start, the share of the variance within subjects that is error, if the data do not tell.
    shares: tuple[float, ...] = (1.0,)
    #: Whether it gives a subject's ability variance of its own at each occasion.
    occasional = False
    #: What it means when the part is zero, and others are not.
    limit = "the variance of the subjects' levels is estimated as zero"

    def __init__(self, sample: Sample, scale: Scale) -> None:
        self.scale = scale
        self.lower = np.zeros(1)
        self.upper = np.full(1, _RANGE)

    def parameters(self, x: Array) -> tuple[Any, Any]:
        """θ at the coordinates x, and its derivatives (rows) by them."""
        return self.scale.unit * np.expm1(x), self.scale.unit * np.exp(x)

    def coordinate(self, variance: float) -> float:
        return np.log1p(variance / self.scale.unit)

    def start(self, index: int, error: float) -> list[float]:
        """The coordinates of one of the starts, beside this error variance."""
        return [self.coordinate(self.scale.between)]

    def matrices(self, theta: Array, batch: Batch) -> tuple[Array, list[Array]]:
        """For each schedule, the part of Σ and its derivatives by θ."""
        return theta[0] * _ONES, [_ONES]

    def effects(self, batch: Batch) -> tuple[Array, Array]:
        """For a level or a line: Z and the matrices E, with which its part of Σ is Z·(Σ θ_a E_a)·Z'."""
        return np.ones((*batch.time.shape, 1)), _ONES

    def edges(self) -> list[tuple[int, float]]:
        """Each coordinate with each value at which it lies on a boundary of the model."""
        return [(0, 0.0)]

    def is_zero(self, x: Array) -> bool:
        return x[0] == 0

    def boundaries(self, x: Array) -> list[str]:
        """In words, the boundaries on which a part lies that is not zero."""
        return []

    def values(self, theta: Array) -> Any:
        """What a `Recipe` gets; here the variance."""
        return theta

    def valid(self, theta: Array) -> Any:
        """Those values, or the nearest that give a covariance."""
        return self.values(theta)

    def ranges(self) -> list[tuple[float, float, float]]:
        """For each entry of θ: its least and greatest value, and a spread that says next to nothing."""
        return [(0.0, np.inf, 3 * (self.scale.within + self.scale.between))]


class Nugget(Part):
    """A variance of each occasion alone."""

    occasional = True

    def start(self, index: int, error: float) -> list[float]:
        return [min(self.coordinate(max(self.scale.within - error, LEAST_SHARE * error)), self.upper[0])]

    def matrices(self, theta: Array, batch: Batch) -> tuple[Array, list[Array]]:
        identity = np.eye(batch.time.shape[1])[None]
        return theta[0] * identity, [identity]


class Chain(Part):
    """θ has the variance, and log(1 + κ) for the correlation exp(−κ) over the whole span.

    The values are the variance, and the correlation over one occasion or one unit of time.
    """

    shares = (0.8, 0.4, 0.1, 0.5)
    occasional = True
    limit = "the variance of the serially correlated effects is estimated as zero"

    def __init__(self, sample: Sample, scale: Scale, in_time: bool) -> None:
        clock = sample.times if in_time else sample.occasions
        steps = np.diff(clock[sample.visits.point])[np.diff(sample.visits.subject) == 0]
        self.scale = scale
        self.in_time = in_time
        self.span = float(np.ptp(clock))
        self._usual = float(np.median(steps)) / self.span
        self.lower, self.upper = (
            np.zeros(2),
            np.array([_RANGE, np.log1p(_UNRELATED * self.span / steps.min())]),
        )

    def parameters(self, x: Array) -> tuple[Any, Any]:
        variance, slope = super().parameters(x[0])
        return [variance, x[1]], [[slope, 0], [0, 1]]

    def start(self, index: int, error: float) -> list[float]:
        """From a decay between usual neighbours that hardly shows, to one that leaves little."""
        total = self.scale.within + self.scale.between
        decay = (0.1 * self.scale.within / total, 0.6 * self.scale.within / total, 0.7, 2.5)[index]
        variance = max(total - error, LEAST_SHARE * total)
        return [self.coordinate(variance), min(np.log1p(decay / self._usual), self.upper[1])]

    def matrices(self, theta: Array, batch: Batch) -> tuple[Array, list[Array]]:
        clock = self.clock(batch)
        correlation, slope = self.correlations(theta, np.abs(clock[:, :, None] - clock[:, None, :]))
        return theta[0] * correlation, [correlation, theta[0] * slope]

    def clock(self, batch: Batch) -> Array:
        return batch.time if self.in_time else batch.occasion

    def correlations(self, theta: Array, lags: Array) -> tuple[Array, Array]:
        """The correlations over these lags, and their derivatives by θ[1]."""
        found = np.exp(np.maximum(-np.expm1(theta[1]) / self.span * lags, _LEAST_EXPONENT))
        return found, -np.exp(theta[1]) / self.span * lags * found

    def edges(self) -> list[tuple[int, float]]:
        return [(0, 0.0), (1, 0.0), (1, self.upper[1])]

    def boundaries(self, x: Array) -> list[str]:
        return [RHO_ONE] if x[1] == 0 else [RHO_ZERO] if x[1] == self.upper[1] else []

    def values(self, theta: Array) -> Any:
        return theta[0], np.exp(-np.expm1(theta[1]) / self.span) if theta[1].real < self.upper[1] else 0

    def ranges(self) -> list[tuple[float, float, float]]:
        return [*super().ranges(), (0.0, self.upper[1], self.upper[1])]


class Line(Part):
    """θ has entries 00, 01 and 11 of the covariance of intercept and slope in standardised time.

    x has its Cholesky factor, and the values are those entries in the data's time.
    """

    shares = (0.8, 0.2, 0.2)
    limit = "the variances of intercepts and slopes are estimated as zero"

    def __init__(self, sample: Sample, scale: Scale) -> None:
        times = sample.times[sample.visits.point]
        self.scale = scale
        self._centre = times.mean()
        self._spread = times.std()
        self._back = np.array([[1, -self._centre / self._spread], [0, 1 / self._spread]])
        self._total = scale.within + scale.between
        self.lower = np.full(3, -np.inf)
        self.upper = np.full(3, np.inf)

    def parameters(self, x: Array) -> tuple[Any, Any]:
        a, b, c = x
        slopes = self._total * np.array([[2 * a, 0, 0], [b, a, 0], [0, 2 * b, 2 * c]])
        return slopes @ x / 2, slopes

    def start(self, index: int, error: float) -> list[float]:
        """Slopes that are unrelated to the levels, that rise with them, and that fall."""
        a, c = np.sqrt(np.array([self.scale.between, self.scale.within]) / self._total)
        return [a, (0, 0.6, -0.6)[index] * c, (0.4, 0.6, 0.6)[index] * c]

    def matrices(self, theta: Array, batch: Batch) -> tuple[Array, list[Array]]:
        u = (batch.time[:, :, None] - self._centre) / self._spread
        both = u + u.mT
        square = u * u.mT
        return theta[0] + theta[1] * both + theta[2] * square, [_ONES, both, square]

    def effects(self, batch: Batch) -> tuple[Array, Array]:
        u = (batch.time - self._centre) / self._spread
        return np.stack([np.ones_like(u), u], axis=2), np.array(
            [[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]]
        ).reshape(3, 2, 2)

    def edges(self) -> list[tuple[int, float]]:
        return [(2, 0.0), (1, 0.0), (0, 0.0)]

    def is_zero(self, x: Array) -> bool:
        return not x.any()

    def boundaries(self, x: Array) -> list[str]:
        if not x[1:].any():
            return ["the variance of the slopes is estimated as zero"]
        return [] if x[0] and x[2] else ["intercepts and slopes are estimated as perfectly correlated"]

    def values(self, theta: Array) -> Any:
        return (self._back @ np.array([theta[:2], theta[1:]]) @ self._back.T)[np.triu_indices(2)]

    def valid(self, theta: Array) -> Any:
        # Through a factor, so that rounding cannot make the matrix indefinite.
        level, slope = np.sqrt(theta[[0, 2]])
        rho = np.clip(theta[1] / (level * slope), -1, 1) if level * slope else 0
        factor = self._back @ np.array([[level, 0], [slope * rho, slope * np.sqrt(1 - rho**2)]])
        return (factor @ factor.T)[np.triu_indices(2)]

    def ranges(self) -> list[tuple[float, float, float]]:
        (variance,) = super().ranges()
        return [variance, (-np.inf, *variance[1:]), variance]  # `valid` keeps the correlation within ±1


class Whole(Part):
    """A class without parts, in its own arguments.

    One that ends in "variance" is a variance, `rho` lies from 0 to 1, and any other is positive.
    """

    shares = (0.8, 0.4, 0.1)
    occasional = True
    limit = "the variance of one covariance in the sum is estimated as zero"

    def __init__(self, sample: Sample, scale: Scale, kind: Callable[..., Covariance]) -> None:
        names = list(arguments(kind))
        self.scale = scale
        self._kind = kind
        self._t = np.unique(sample.times)
        if len(self._t) > checks.MAX_TIMES:
            raise InputError(
                f"covariance={kind.__name__} takes up to {checks.MAX_TIMES:,} different times, but data has "
                f"{len(self._t):,}. Round the times."
            )
        self._variance = np.array([name.endswith("variance") for name in names])
        self._unit = np.where(self._variance, scale.unit, 1)
        self.lower = np.zeros(len(names))
        self.upper = np.where(np.array(names) == "rho", np.log(2), _RANGE)

    def parameters(self, x: Array) -> tuple[Any, Any]:
        return self._unit * np.expm1(x), np.diag(self._unit * np.exp(x))

    def start(self, index: int, error: float) -> list[float]:
        other = np.where(self.upper < _RANGE, (0.9, 0.6, 0.2)[index], np.ptp(self._t) / 4**index)
        return [*np.where(self._variance, self.coordinate(self.scale.between), np.log1p(other))]

    def matrices(self, theta: Array, batch: Batch) -> tuple[Array, list[Array]]:
        at = covariances.Setting(self._t, np.empty(0), ())
        rows = np.searchsorted(self._t, batch.time)
        try:
            own = self._kind(*theta)
        except InputError:  # outside its range, the likelihood is not defined
            return np.nan * _ONES, [_ONES] * len(theta)
        (nugget,), (factor,) = covariances.factored([own], at)
        found = np.array([np.diag(nugget) + factor @ factor.T, *covariances.slopes(own, at).values()])
        matrix, *slopes = found[:, rows[:, :, None], rows[:, None, :]]
        return matrix, slopes

    def is_zero(self, x: Array) -> bool:
        return bool(self._variance.any() and not x[self._variance].any())

    def ranges(self) -> list[tuple[float, float, float]]:
        wide = np.where(self._variance, super().ranges()[0][2], np.inf)
        return [
            (0.0, top, min(top, sd)) for top, sd in zip(self.parameters(self.upper)[0], wide, strict=True)
        ]


PARTS: dict[str, Callable[[Sample, Scale], Part]] = {
    "level": Part,
    "line": Line,
    "nugget": Nugget,
    "occasions": functools.partial(Chain, in_time=False),
    "time": functools.partial(Chain, in_time=True),
}
