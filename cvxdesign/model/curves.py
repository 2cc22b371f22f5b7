"""Mean curves and their Jacobians: the base class, and the non-linear curves that a user can name.

Curves of one *family* differ in their nominal values alone. Each curve works on a stack of parameter
vectors, so that thousands of models of one family cost one call.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, number, show
from ..support.immutable import Value, arguments_of
from ..support.linalg import EPS
from .search_ranges import ObservedTimes, SearchRange, speed_at, speed_range

# The constants limit a fit's search. A speed is a rate times the span of the data's times.
#: At this speed a curve is straight to six digits, and its parameters keep the other ten.
_LEAST_SPEED = 1e-6
#: Once exp(−this) of a change is left after one gap between times, no data can tell a faster change.
_SETTLED_EXPONENT = 15
#: At this speed a logistic curve is straight to five digits.
_LOGISTIC_LEAST_SPEED = 0.01
#: This speed stops short of where a logistic curve's tails underflow.
_LOGISTIC_MOST_SPEED = 500
#: So many logits from its midpoint, a logistic curve is an exponential to five digits.
_LOGISTIC_TAIL = 12
#: Once one gap between times is this many times ed50, no data can tell a faster Emax curve.
_EMAX_SETTLED = 1e4
#: Below this speed, a Gompertz curve's asymptote soon overflows.
_GOMPERTZ_LEAST_SPEED = 0.02
#: Above this speed, its displacement soon overflows.
_GOMPERTZ_MOST_SPEED = 100
#: At this arsinh of log(last mean / first mean), a Gompertz curve falls to 1e-12 of its first mean.
_GOMPERTZ_LEAST_GROWTH = -4
#: At this one, it rises from what is 0 in floating point.
_GOMPERTZ_MOST_GROWTH = 20


class JacobianAccuracy(NamedTuple):
    """How far a Jacobian can be trusted."""

    rounding: float  # the relative rounding error of its entries
    errors: Array | None = None  # their absolute errors, if those are more than rounding


class MeanCurve(Value):
    """The base of all mean curves.

    A subclass fills in the private members. Other modules use them through the functions below.
    """

    #: Nominal values of the parameters. Empty for a linear curve that was given none.
    _values: tuple[float, ...] = ()
    #: Whether the derivatives come from a user's function, so that each curve has errors of its own.
    _numerical = False
    #: Optional, for fits: the mean is the sum of these parameters, each times its own column. A curve that
    #: names them also has `_ranges` and `_bends`. Any other is searched from its nominal values.
    _linear: tuple[str, ...] = ()

    def _accuracy(self, t: Array) -> JacobianAccuracy:
        """How far the Jacobian at the times t can be trusted."""
        return JacobianAccuracy(EPS)

    @property
    def _family(self) -> object:
        """A key that is equal for curves that differ in their nominal values alone."""
        return type(self)

    def _names(self, count: int) -> tuple[str, ...]:
        """The parameters' names in a model with `count` times."""
        return tuple(arguments_of(self))

    def _with(self, values: Sequence[float]) -> MeanCurve:
        """The same curve at other nominal values."""
        return type(self)(*values)

    def _mean(self, t: Array, *values: Any) -> Array:
        """The mean at the times t, for these values of the parameters."""
        raise NotImplementedError

    def _columns(self, t: Array, *values: Any) -> Sequence[Any]:
        """The derivatives by each parameter. `values` may be columns, one row a curve."""
        raise NotImplementedError

    def _jacobians(self, t: Array, values: Array) -> Array:
        """The Jacobians (curves × times × parameters) at each row of `values`."""
        with np.errstate(all="ignore"):
            columns = self._columns(t, *values.T[:, :, None])
        stack = np.empty((len(values), len(t), len(columns)))
        for index, column in enumerate(columns):
            stack[:, :, index] = column
        return stack

    def _exact_jacobian(self, t: Array) -> Array:
        """The Jacobian with as many digits as are known; Decimals where floats are too short."""
        return self.jacobian(t)

    def _ranges(self, window: ObservedTimes) -> Sequence[SearchRange]:
        """The coordinates of a fit's search: one for each parameter that is not linear."""
        raise NotImplementedError

    def _bends(self, window: ObservedTimes, x: Array) -> Sequence[Any]:
        """The parameters that are not linear, at the coordinates x. Each may be complex, or a row of many."""
        raise NotImplementedError

    def _preferred(self, values: Array) -> Array:
        """Where several values give the same curve, those that a fit without nominal ones reports."""
        return values

    def mean(self, times: ArrayLike) -> Array:
        """The mean score at each of `times`.

        Returns:
            An array with one entry per time.

        Example:
            >>> cd.Line(1, 2).mean([0, 3]).tolist()
            [1.0, 7.0]
        """
        if not self._values:
            raise InputError(f"{self!r} has no nominal values, so it has no mean. Give it values.")
        with np.errstate(all="ignore"):
            return self._mean(_times(times), *self._values)

    def jacobian(self, times: ArrayLike) -> Array:
        """The derivatives of the mean by the parameters, one row a time.

        Returns:
            An array of times × parameters.

        Example:
            >>> cd.Line().jacobian([0, 3]).tolist()
            [[1.0, 0.0], [1.0, 3.0]]
        """
        return self._jacobians(_times(times), np.array([self._values]))[0]


def nominal(curve: MeanCurve) -> tuple[float, ...]:
    """The parameters' nominal values; empty for a linear curve that was given none."""
    return curve._values


def with_nominal(curve: MeanCurve, values: Sequence[float]) -> MeanCurve:
    """The same curve at other nominal values."""
    return curve._with(values)


def parameter_names(curve: MeanCurve, count: int) -> tuple[str, ...]:
    """The parameters' names in a model with `count` times."""
    return curve._names(count)


def family(curve: MeanCurve) -> object:
    """A key that is equal for curves that differ in their nominal values alone."""
    return curve._family


def is_numerical(curve: MeanCurve) -> bool:
    """Whether the derivatives come from a user's function."""
    return curve._numerical


def accuracy(curve: MeanCurve, t: Array) -> JacobianAccuracy:
    """How far the Jacobian at the times t can be trusted."""
    return curve._accuracy(t)


def mean_at(curve: MeanCurve, t: Array, values: Array) -> Array:
    """The mean under any values of the parameters, also ones that the constructor would refuse."""
    return curve._mean(t, *values.tolist())


def columns_at(curve: MeanCurve, t: Array, values: Sequence[Any]) -> Sequence[Any]:
    """The derivatives by each parameter under any values, which broadcast against the times."""
    return curve._columns(t, *values)


class FitHooks(NamedTuple):
    """A curve's hooks for a fit, as `MeanCurve` describes them."""

    linear: tuple[str, ...]
    ranges: Callable[[ObservedTimes], Sequence[SearchRange]]
    bends: Callable[[ObservedTimes, Array], Sequence[Any]]
    preferred: Callable[[Array], Array]


def fit_hooks(curve: MeanCurve) -> FitHooks:
    """What a fit needs to search for the curve's parameters."""
    return FitHooks(
        linear=curve._linear, ranges=curve._ranges, bends=curve._bends, preferred=curve._preferred
    )


def jacobians(curves: Sequence[MeanCurve], t: Array) -> Array:
    """The Jacobians (curves × times × parameters) of one family. Any that is not finite is refused."""
    if curves[0]._numerical:
        stack = np.array([curve.jacobian(t) for curve in curves])
    else:
        stack = curves[0]._jacobians(t, np.array([curve._values for curve in curves]))
    if not np.isfinite(stack).all():
        curve, time, _ = np.argwhere(~np.isfinite(stack))[0]
        raise InputError(
            f"curve={curves[curve]!r} has no finite derivative at time {t[time]:g}. "
            "Check its nominal values, or count time from the start of the study."
        )
    return stack


def exact_jacobian(curve: MeanCurve, t: Array) -> Array:
    """The Jacobian with as many digits as are known; Decimals where floats are too short."""
    return curve._exact_jacobian(t)


def _times(times: ArrayLike) -> Array:
    return np.atleast_1d(checks.array("times", times, 0, 1, most=checks.MAX_ENTRIES))


def _expit(x: Array) -> Array:
    """1 / (1 + exp(−x)), without overflow and with full relative precision in both tails."""
    small = np.exp(-np.abs(x))
    return np.where(x >= 0, 1.0, small) / (1 + small)


class Exponential(MeanCurve):
    """plateau − (plateau − initial)·exp(−rate·t): a gain, or a loss, that levels off."""

    _words = "the exponential curve plateau − (plateau − initial)·exp(−rate·t)"
    _linear = ("initial", "plateau")
    initial: float
    plateau: float
    rate: float

    def __init__(self, initial: float, plateau: float, rate: float) -> None:
        self._values = number("initial", initial), number("plateau", plateau), number("rate", rate, 0)
        self.initial, self.plateau, self.rate = self._values

    def _mean(self, t: Array, *values: Any) -> Array:
        initial, plateau, rate = values
        return initial - (plateau - initial) * np.expm1(-rate * t)

    def _columns(self, t: Array, *values: Any) -> Sequence[Any]:
        initial, plateau, rate = values
        by_initial = np.exp(-rate * t)
        by_plateau = -np.expm1(-rate * t)
        by_rate = (plateau - initial) * t * by_initial
        return by_initial, by_plateau, by_rate

    def _ranges(self, window: ObservedTimes) -> Sequence[SearchRange]:
        fastest = _SETTLED_EXPONENT / window.first_gap
        return [speed_range(self.rate * window.span, _LEAST_SPEED, fastest)]

    def _bends(self, window: ObservedTimes, x: Array) -> Sequence[Any]:
        rate = speed_at(x[0]) / window.span
        return [rate]


class Logistic(MeanCurve):
    """lower + (upper − lower) / (1 + exp(−(slope·t + shift))): an S-shaped curve."""

    _words = "the logistic curve lower + (upper − lower) / (1 + exp(−slope·t − shift))"
    _linear = ("lower", "upper")
    lower: float
    upper: float
    slope: float
    shift: float

    def __init__(self, lower: float, upper: float, slope: float, shift: float) -> None:
        self._values = (
            number("lower", lower),
            number("upper", upper),
            number("slope", slope),
            number("shift", shift),
        )
        self.lower, self.upper, self.slope, self.shift = self._values

    def _mean(self, t: Array, *values: Any) -> Array:
        lower, upper, slope, shift = values
        return lower + (upper - lower) * _expit(slope * t + shift)

    def _columns(self, t: Array, *values: Any) -> Sequence[Any]:
        lower, upper, slope, shift = values
        by_lower = _expit(-(slope * t + shift))
        by_upper = _expit(slope * t + shift)
        by_shift = (upper - lower) * by_upper * by_lower
        return by_lower, by_upper, t * by_shift, by_shift

    def _ranges(self, window: ObservedTimes) -> Sequence[SearchRange]:
        """The speed, and a position: the logit at the middle time, scaled so that ±1 puts all in one tail."""
        speed = abs(self.slope) * window.span
        fastest = min(2 * _SETTLED_EXPONENT / window.least_gap, _LOGISTIC_MOST_SPEED)
        middle_logit = self.slope * (window.start + window.span / 2) + self.shift
        position = SearchRange(
            nominal=np.sign(self.slope) * middle_logit / (speed / 2 + _LOGISTIC_TAIL),
            low=-1,
            high=1,
            limits=("the data do not level off at late times", "the data do not level off at early times"),
        )
        return speed_range(speed, _LOGISTIC_LEAST_SPEED, fastest), position

    def _bends(self, window: ObservedTimes, x: Array) -> Sequence[Any]:
        speed = speed_at(x[0])
        position = x[1]
        sign = -1 if self.slope < 0 else 1
        middle_logit = position * (speed / 2 + _LOGISTIC_TAIL)
        slope = sign * speed / window.span
        shift = sign * (middle_logit - speed * (window.start / window.span + 0.5))
        return slope, shift

    def _preferred(self, values: Array) -> Array:
        """Swapping the two levels and negating the logit gives the same curve. Keep lower ≤ upper."""
        lower, upper, slope, shift = values
        if lower.real <= upper.real:
            return values
        return np.array([upper, lower, slope, shift]) * [1, 1, -1, -1]


class Emax(MeanCurve):
    """e0 + emax·t / (ed50 + t), for t ≥ 0: half of the gain `emax` is reached at time `ed50`."""

    _words = "the Emax curve e0 + emax·t / (ed50 + t)"
    _linear = ("e0", "emax")
    e0: float
    emax: float
    ed50: float

    def __init__(self, e0: float, emax: float, ed50: float) -> None:
        self._values = number("e0", e0), number("emax", emax), checks.positive("ed50", ed50)
        self.e0, self.emax, self.ed50 = self._values

    def _mean(self, t: Array, *values: Any) -> Array:
        e0, emax, ed50 = values
        return e0 + emax * t / (ed50 + t)

    def _columns(self, t: Array, *values: Any) -> Sequence[Any]:
        _, emax, ed50 = values
        if t.min() < 0:
            raise InputError(f"times={show(t)} go below 0, where Emax is not defined. Count time from 0.")
        by_emax = t / (ed50 + t)
        by_ed50 = -emax * by_emax / (ed50 + t)
        return 1.0, by_emax, by_ed50

    def _ranges(self, window: ObservedTimes) -> Sequence[SearchRange]:
        if window.start < 0:
            raise InputError(
                f"time={window.start:g} is below 0, where Emax is not defined. Give origin='study'."
            )
        last_time = window.start + window.span
        return [speed_range(last_time / self.ed50, _LEAST_SPEED, _EMAX_SETTLED / window.first_gap)]

    def _bends(self, window: ObservedTimes, x: Array) -> Sequence[Any]:
        last_time = window.start + window.span
        ed50 = last_time / speed_at(x[0])
        return [ed50]


class Gompertz(MeanCurve):
    """asymptote·exp(−displacement·exp(−rate·t)): an S-shaped curve that levels off slowly."""

    _words = "the Gompertz curve asymptote·exp(−displacement·exp(−rate·t))"
    _linear = ("asymptote",)
    asymptote: float
    displacement: float
    rate: float

    def __init__(self, asymptote: float, displacement: float, rate: float) -> None:
        self._values = (
            number("asymptote", asymptote),
            number("displacement", displacement),
            number("rate", rate),
        )
        self.asymptote, self.displacement, self.rate = self._values

    def _mean(self, t: Array, *values: Any) -> Array:
        asymptote, displacement, rate = values
        return asymptote * np.exp(-displacement * np.exp(-rate * t))

    def _columns(self, t: Array, *values: Any) -> Sequence[Any]:
        asymptote, displacement, rate = values
        exponent = -displacement * np.exp(-rate * t)
        # One exponential for the product, which is 0 and not 0·∞ far to the left.
        by_displacement = -asymptote * np.exp(exponent - rate * t)
        by_rate = -displacement * t * by_displacement
        return np.exp(exponent), by_displacement, by_rate

    def _first_time(self, window: ObservedTimes) -> float:
        """The time of the data that is farthest from the asymptote. A negative rate reverses time."""
        return window.start + window.span if self.rate < 0 else window.start

    def _ranges(self, window: ObservedTimes) -> Sequence[SearchRange]:
        """The speed, and the growth: arsinh of log(last mean / first mean)."""
        speed = abs(self.rate) * window.span
        fastest = min(_SETTLED_EXPONENT / window.least_gap, _GOMPERTZ_MOST_SPEED)
        if_slowest = "the data do not level off, so the curve is all but a pure exponential"
        log_ratio = -self.displacement * np.exp(-self.rate * self._first_time(window)) * np.expm1(-speed)
        growth = SearchRange(
            nominal=np.arcsinh(log_ratio),
            low=_GOMPERTZ_LEAST_GROWTH,
            high=_GOMPERTZ_MOST_GROWTH,
            limits=("the curve falls to zero at once", "the curve rises from zero at once"),
        )
        return speed_range(speed, _GOMPERTZ_LEAST_SPEED, fastest, if_slowest), growth

    def _bends(self, window: ObservedTimes, x: Array) -> Sequence[Any]:
        speed = speed_at(x[0])
        growth = x[1]
        signed_speed = -speed if self.rate < 0 else speed
        rate = signed_speed / window.span
        displacement = -np.sinh(growth) / np.expm1(-speed) * np.exp(rate * self._first_time(window))
        return displacement, rate
