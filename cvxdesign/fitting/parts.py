"""The independent parts that every fitted covariance Σ is a sum of.

They are a subject's level, a subject's line, a variance of each occasion alone, and a serial correlation. A
covariance class lists its parts in its `Recipe`. Each part is described in three ways:

- Its entries of θ, in which the likelihood is nearly normal. The information refers to them.
- Its coordinates x for the optimiser. A variance is unit·(exp(x) − 1), so that it is nearly on a log scale
  and still reaches zero.
- Its values, which the `Recipe` turns into the parameters that a user sees.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..model.recipes import RHO_ONE, RHO_ZERO
from ..support.checks import Array
from .sample import Sample

#: No variance starts below this share of the whole, since the likelihood can have a saddle at 0.
LEAST_SHARE = 0.05
#: The largest coordinate of a variance. It stands for 1e15 units, beside which one unit is lost in rounding.
_LARGEST_COORDINATE = 35.0
#: A prior says next to nothing about a variance if its spread is this many times the data's whole variance.
_VAGUE_FACTOR = 3
#: A correlation of exp(−this) between the nearest visits counts as 0, and bounds the rate of decay.
_LARGEST_DECAY = 20
#: No correlation is below exp(this), which keeps products of them from being subnormal and thus slow.
_LEAST_EXPONENT = -80

# A serial part has four starts. Each has a decay d, with the correlation exp(−d) between usual neighbours.
#: The first two decays are these multiples of the share of the variance that lies within subjects.
_SLOW_START_DECAYS = (0.1, 0.6)
#: The last two are these, and leave half of the correlation or very little of it.
_FAST_START_DECAYS = (0.7, 2.5)
#: The starts of a line: slopes that are unrelated to the levels, that rise with them, and that fall. Each
#: pair is the second row of the Cholesky factor, in standard deviations within subjects.
_LINE_STARTS = ((0, 0.4), (0.6, 0.6), (-0.6, 0.6))

#: A matrix of ones that broadcasts to schedules × visits × visits.
_ONES = np.ones((1, 1, 1))
#: The derivatives of a symmetric 2 × 2 matrix by its entries 00, 01 and 11.
_LINE_PATTERNS = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])


class RoughVariances(NamedTuple):
    """First guesses of the data's variances, which set the scales and the starts."""

    within: float  # within subjects
    between: float  # between subjects
    unit: float  # below this, a variance is nearly linear in its coordinate

    @property
    def total(self) -> float:
        return self.within + self.between


class Boundary(NamedTuple):
    """A value of one coordinate at which the model degenerates, such as a variance of zero."""

    coordinate: int
    value: float

    def shifted(self, offset: int) -> Boundary:
        """The same boundary in a vector that has `offset` other coordinates before these."""
        return Boundary(offset + self.coordinate, self.value)

    def project(self, x: Array) -> Array:
        """A copy of x that lies on the boundary."""
        moved = x.copy()
        moved[self.coordinate] = self.value
        return moved


class ThetaRange(NamedTuple):
    """The values that one entry of θ can take."""

    lower: float
    upper: float
    vague_spread: float  # the standard deviation of a prior that says next to nothing


class VisitTimes(Protocol):
    """When the visits of some schedules take place. Both arrays are schedules × visits."""

    @property
    def time(self) -> Array: ...

    @property
    def occasion(self) -> Array: ...


class Part:
    """The base of the parts. By default a part has one parameter, which is a variance.

    Its methods get the part's own entries of θ and x, and not the whole vectors.
    """

    #: One number for each start: the share of the variance within subjects that is taken for error, if no
    #: repeated items tell.
    error_shares: tuple[float, ...] = (1.0,)
    #: Whether it gives a subject a new random effect at each occasion.
    per_occasion = False
    #: If it does not, the number of random effects that last through all of a subject's visits.
    lasting_effects = 0
    #: In words, what it means when this part is zero and another one is not.
    zero_meaning = "the variance of the subjects' levels is estimated as zero"

    def __init__(self, sample: Sample, rough: RoughVariances) -> None:
        self.rough = rough
        self.lower = np.zeros(1)  # the bounds of its coordinates
        self.upper = np.full(1, _LARGEST_COORDINATE)

    def theta(self, x: Array) -> tuple[ArrayLike, ArrayLike]:
        """θ at the coordinates x, and its derivatives (one row for each entry of θ) by them."""
        return self.rough.unit * np.expm1(x), self.rough.unit * np.exp(x)

    def coordinate(self, variance: float) -> float:
        """The coordinate that stands for this variance."""
        return np.log1p(variance / self.rough.unit)

    def start(self, number: int, error_variance: float) -> list[float]:
        """The coordinates of the start with this number, if the error variance starts at this value."""
        raise NotImplementedError

    def matrices(self, theta: Array, visits: VisitTimes) -> tuple[Array, list[Array]]:
        """The part of Σ and its derivatives by θ, which all broadcast to schedules × visits × visits."""
        raise NotImplementedError

    def effects(self, visits: VisitTimes) -> tuple[Array, Array]:
        """For lasting effects: Z and the matrices E_a, with which the part of Σ is Z·(sum of θ_a·E_a)·Z'.

        Z is schedules × visits × effects, and the E_a are entries of θ × effects × effects.
        """
        raise NotImplementedError

    def boundaries(self) -> list[Boundary]:
        """All the boundaries of this part, in the order in which a search tries them."""
        return [Boundary(0, 0.0)]

    def is_zero(self, x: Array) -> bool:
        return x[0] == 0

    def boundary_meanings(self, x: Array) -> list[str]:
        """In words, the boundaries on which x lies, given that the part is not zero."""
        return []

    def values(self, theta: Array) -> Sequence[Any] | Array:
        """What a `Recipe` gets. θ may be complex, so that these can be differentiated by a complex step."""
        return theta

    def valid_values(self, theta: Array) -> Sequence[Any] | Array:
        """Those values or, if they give no covariance, the nearest that do."""
        return self.values(theta)

    def ranges(self) -> list[ThetaRange]:
        """One range for each entry of θ."""
        return [ThetaRange(0.0, np.inf, _VAGUE_FACTOR * self.rough.total)]


class LevelPart(Part):
    """A random intercept, which all of a subject's visits share. Its value is its variance."""

    lasting_effects = 1

    def start(self, number: int, error_variance: float) -> list[float]:
        return [self.coordinate(self.rough.between)]

    def matrices(self, theta: Array, visits: VisitTimes) -> tuple[Array, list[Array]]:
        return theta[0] * _ONES, [_ONES]

    def effects(self, visits: VisitTimes) -> tuple[Array, Array]:
        return np.ones((*visits.time.shape, 1)), _ONES


class NuggetPart(Part):
    """An independent effect of each occasion, which its items share. Its value is its variance."""

    per_occasion = True

    def start(self, number: int, error_variance: float) -> list[float]:
        variance = max(self.rough.within - error_variance, LEAST_SHARE * error_variance)
        return [min(self.coordinate(variance), self.upper[0])]

    def matrices(self, theta: Array, visits: VisitTimes) -> tuple[Array, list[Array]]:
        identity = np.eye(visits.time.shape[1])[None]
        return theta[0] * identity, [identity]


class SerialPart(Part):
    """A stationary Markov chain, whose correlation decays exponentially with the lag.

    Lags are counted in time or in occasions. With the correlation exp(−κ) over the data's whole span, θ has
    the variance and the *decay* log(1 + κ), which is its own coordinate. The values are the variance and the
    correlation over one occasion or one unit of time.
    """

    error_shares = (0.8, 0.4, 0.1, 0.5)
    per_occasion = True
    zero_meaning = "the variance of the serially correlated effects is estimated as zero"

    def __init__(self, sample: Sample, rough: RoughVariances, in_time: bool) -> None:
        clock = sample.times if in_time else sample.occasions
        same_subject = np.diff(sample.visits.subject) == 0
        gaps = np.diff(clock[sample.visits.condition])[same_subject]
        self.rough = rough
        self.in_time = in_time
        self.span = float(np.ptp(clock))
        self._usual_gap = float(np.median(gaps)) / self.span
        self._fastest_decay = np.log1p(_LARGEST_DECAY * self.span / gaps.min())
        self.lower = np.zeros(2)
        self.upper = np.array([_LARGEST_COORDINATE, self._fastest_decay])

    def theta(self, x: Array) -> tuple[ArrayLike, ArrayLike]:
        variance_coordinate, decay = x
        variance, derivative = super().theta(variance_coordinate)
        return np.array([variance, decay]), np.array([[derivative, 0], [0, 1]])

    def start(self, number: int, error_variance: float) -> list[float]:
        total = self.rough.total
        slow = [multiple * self.rough.within / total for multiple in _SLOW_START_DECAYS]
        per_usual_gap = [*slow, *_FAST_START_DECAYS][number]
        decay = min(np.log1p(per_usual_gap / self._usual_gap), self._fastest_decay)
        variance = max(total - error_variance, LEAST_SHARE * total)
        return [self.coordinate(variance), decay]

    def matrices(self, theta: Array, visits: VisitTimes) -> tuple[Array, list[Array]]:
        variance, decay = theta
        correlation, by_decay = self.correlations(decay, self.lags(visits))
        return variance * correlation, [correlation, variance * by_decay]

    def clock(self, visits: VisitTimes) -> Array:
        """Where each visit lies (schedules × visits), on the scale on which lags are counted."""
        return visits.time if self.in_time else visits.occasion

    def lags(self, visits: VisitTimes) -> Array:
        """The lag between any two visits: schedules × visits × visits."""
        clock = self.clock(visits)
        return np.abs(clock[:, :, None] - clock[:, None, :])

    def _rate(self, decay: float) -> float:
        """The r for which the correlation over a lag is exp(−r·lag)."""
        return np.expm1(decay) / self.span

    def correlations(self, decay: float, lags: Array) -> tuple[Array, Array]:
        """The correlations over these lags, and their derivatives by the decay."""
        correlation = np.exp(np.maximum(-self._rate(decay) * lags, _LEAST_EXPONENT))
        return correlation, -np.exp(decay) / self.span * lags * correlation

    def boundaries(self) -> list[Boundary]:
        return [Boundary(0, 0.0), Boundary(1, 0.0), Boundary(1, self._fastest_decay)]

    def boundary_meanings(self, x: Array) -> list[str]:
        _, decay = x
        if decay == 0:
            return [RHO_ONE]
        if decay == self._fastest_decay:
            return [RHO_ZERO]
        return []

    def values(self, theta: Array) -> Sequence[Any]:
        variance, decay = theta
        rho = np.exp(-self._rate(decay)) if decay.real < self._fastest_decay else 0
        return variance, rho

    def ranges(self) -> list[ThetaRange]:
        return [*super().ranges(), ThetaRange(0.0, self._fastest_decay, self._fastest_decay)]


class LinePart(Part):
    """A random intercept and a random slope.

    θ has the entries 00, 01 and 11 of their covariance in the standardised time u. The coordinates are the
    entries of its Cholesky factor [[a, 0], [b, c]], in units of the data's standard deviation, so they need
    no bounds. The values are the same three entries of the covariance in the data's own time.
    """

    error_shares = (0.8, 0.2, 0.2)
    lasting_effects = 2
    zero_meaning = "the variances of intercepts and slopes are estimated as zero"

    def __init__(self, sample: Sample, rough: RoughVariances) -> None:
        times = sample.times[sample.visits.condition]
        self.rough = rough
        self.lower = np.full(3, -np.inf)
        self.upper = np.full(3, np.inf)
        self._time_mean = times.mean()
        self._time_sd = times.std()
        # This turns an intercept and a slope in u into those in the data's time.
        self._unstandardise = np.array([[1, -self._time_mean / self._time_sd], [0, 1 / self._time_sd]])

    def theta(self, x: Array) -> tuple[ArrayLike, ArrayLike]:
        a, b, c = x
        jacobian = self.rough.total * np.array([[2 * a, 0, 0], [b, a, 0], [0, 2 * b, 2 * c]])
        # θ = total·(a², ab, b² + c²) is quadratic in x, so it is half of its Jacobian times x.
        return jacobian @ x / 2, jacobian

    def start(self, number: int, error_variance: float) -> list[float]:
        between_sd = np.sqrt(self.rough.between / self.rough.total)
        within_sd = np.sqrt(self.rough.within / self.rough.total)
        b, c = _LINE_STARTS[number]
        return [between_sd, b * within_sd, c * within_sd]

    def _standardised_time(self, visits: VisitTimes) -> Array:
        return (visits.time - self._time_mean) / self._time_sd

    def matrices(self, theta: Array, visits: VisitTimes) -> tuple[Array, list[Array]]:
        level_variance, covariance, slope_variance = theta
        u = self._standardised_time(visits)[:, :, None]
        sums = u + u.mT
        products = u * u.mT
        return level_variance + covariance * sums + slope_variance * products, [_ONES, sums, products]

    def effects(self, visits: VisitTimes) -> tuple[Array, Array]:
        u = self._standardised_time(visits)
        return np.stack([np.ones_like(u), u], axis=2), _LINE_PATTERNS

    def boundaries(self) -> list[Boundary]:
        """c = 0 is a perfect correlation. With b = 0 too the slopes are equal, and with a = 0 the levels."""
        return [Boundary(2, 0.0), Boundary(1, 0.0), Boundary(0, 0.0)]

    def is_zero(self, x: Array) -> bool:
        return not x.any()

    def boundary_meanings(self, x: Array) -> list[str]:
        a, b, c = x
        if b == 0 and c == 0:
            return ["the variance of the slopes is estimated as zero"]
        if a == 0 or c == 0:
            return ["intercepts and slopes are estimated as perfectly correlated"]
        return []

    def values(self, theta: Array) -> Array:
        level_variance, covariance, slope_variance = theta
        standardised = np.array([[level_variance, covariance], [covariance, slope_variance]])
        return (self._unstandardise @ standardised @ self._unstandardise.T)[np.triu_indices(2)]

    def valid_values(self, theta: Array) -> Array:
        """The matrix is built from a factor, so that rounding cannot make it indefinite."""
        level_variance, covariance, slope_variance = theta
        level_sd = np.sqrt(level_variance)
        slope_sd = np.sqrt(slope_variance)
        rho = np.clip(covariance / (level_sd * slope_sd), -1, 1) if level_sd * slope_sd else 0
        cholesky = np.array([[level_sd, 0], [slope_sd * rho, slope_sd * np.sqrt(1 - rho**2)]])
        factor = self._unstandardise @ cholesky
        return (factor @ factor.T)[np.triu_indices(2)]

    def ranges(self) -> list[ThetaRange]:
        (of_variance,) = super().ranges()
        of_covariance = of_variance._replace(lower=-np.inf)  # `valid_values` keeps the correlation within ±1.
        return [of_variance, of_covariance, of_variance]


#: How to make the part that each word of a `Recipe` stands for.
PARTS: dict[str, Callable[[Sample, RoughVariances], Part]] = {
    "level": LevelPart,
    "line": LinePart,
    "nugget": NuggetPart,
    "occasions": functools.partial(SerialPart, in_time=False),
    "time": functools.partial(SerialPart, in_time=True),
}
#: The words of the parts that give a subject a new random effect at each occasion.
PER_OCCASION_PARTS = frozenset({"nugget", "occasions", "time"})
