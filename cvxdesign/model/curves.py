"""Mean curves and their Jacobians.

Each curve works on a stack of parameter vectors, so that thousands of models cost one call.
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


class Accuracy(NamedTuple):
    """How far a Jacobian can be trusted."""

    rounding: float  # the relative rounding error of its entries
    errors: Array | None = None  # their absolute errors, if those are more than rounding


class Window(NamedTuple):
    """The times of the data that a curve is fitted to."""

    start: float
    span: float
    first_gap: float  # between neighbouring times, as a share of the span
    least_gap: float


class Range(NamedTuple):
    """A coordinate without a unit, in which a fit searches."""

    nominal: float
    low: float
    high: float
    limits: tuple[str, str]  # what it means when the estimate is `low`, and when it is `high`


_STRAIGHT = "the data do not level off, so the curve is all but a straight line"
_SUDDEN = "the whole change falls between two neighbouring times, so its speed is unknown"
_LEAST_SPEED = 1e-6  # the curve is then straight to six digits, and its parameters keep the other ten
_SETTLED = 15  # after exp(−15) of a change is left, no data can tell a faster one


def _speed(nominal: float, low: float, high: float, slow: str = _STRAIGHT) -> Range:
    """log(1 + k), for a speed k in units of the whole span."""
    return Range(np.log1p(nominal), np.log1p(low), np.log1p(high), (slow, _SUDDEN))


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

    def _accuracy(self, t: Array) -> Accuracy:
        return Accuracy(EPS)

    @property
    def _family(self) -> object:
        return type(self)

    def _names(self, count: int) -> tuple[str, ...]:
        return tuple(arguments_of(self))

    def _with(self, values: Sequence[float]) -> MeanCurve:
        return type(self)(*values)

    def _mean(self, t: Array, *values: Any) -> Array:
        raise NotImplementedError

    def _columns(self, t: Array, *values: Any) -> Sequence[Any]:
        """The derivatives by each parameter. `values` may be columns, one row a curve."""
        raise NotImplementedError

    def _jacobians(self, t: Array, values: Array) -> Array:
        """The Jacobians (curves × times × parameters) at each row of `values`."""
        with np.errstate(all="ignore"):
            columns = self._columns(t, *values.T[:, :, None])
        result = np.empty((len(values), len(t), len(columns)))
        for index, column in enumerate(columns):
            result[:, :, index] = column
        return result

    def _exact_jacobian(self, t: Array) -> Array:
        return self.jacobian(t)

    def _ranges(self, seen: Window) -> Sequence[Range]:
        """One coordinate for each parameter that is not linear."""
        raise NotImplementedError

    def _bends(self, seen: Window, x: Array) -> Sequence[Any]:
        """Those parameters at the coordinates x, which may be complex, or rows of many."""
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
    """Equal for curves that differ in their nominal values alone."""
    return curve._family


def is_numerical(curve: MeanCurve) -> bool:
    """Whether the derivatives come from a user's function."""
    return curve._numerical


def accuracy(curve: MeanCurve, t: Array) -> Accuracy:
    return curve._accuracy(t)


def mean_at(curve: MeanCurve, t: Array, values: Array) -> Array:
    """The mean under any values of the parameters, also ones that the constructor would refuse."""
    return curve._mean(t, *values.tolist())


def columns_at(curve: MeanCurve, t: Array, values: Sequence[Any]) -> Sequence[Any]:
    """The derivatives by each parameter under any values, which broadcast against the times."""
    return curve._columns(t, *values)


class Search(NamedTuple):
    """A curve's hooks for a fit, as `MeanCurve` describes them."""

    linear: tuple[str, ...]
    ranges: Callable[[Window], Sequence[Range]]
    bends: Callable[[Window, Array], Sequence[Any]]
    preferred: Callable[[Array], Array]


def search_of(curve: MeanCurve) -> Search:
    return Search(curve._linear, curve._ranges, curve._bends, curve._preferred)


def jacobians(curves: Sequence[MeanCurve], t: Array) -> Array:
    """The Jacobians (curves × times × parameters) of one family. Any that is not finite is refused."""
    if curves[0]._numerical:
        found = np.array([curve.jacobian(t) for curve in curves])
    else:
        found = curves[0]._jacobians(t, np.array([curve._values for curve in curves]))
    if not np.isfinite(found).all():
        curve, time, _ = np.argwhere(~np.isfinite(found))[0]
        raise InputError(
            f"curve={curves[curve]!r} has no finite derivative at time {t[time]:g}. "
            "Check its nominal values, or count time from the start of the study."
        )
    return found


def exact_jacobian(curve: MeanCurve, t: Array) -> Array:
    """The Jacobian with as many digits as are known; Decimals where floats are too short."""
    return curve._exact_jacobian(t)


def _times(times: ArrayLike) -> Array:
    return np.atleast_1d(checks.array("times", times, 0, 1, most=checks.MAX_ENTRIES))


def _expit(x: Array) -> Array:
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
        left = np.exp(-rate * t)
        return left, -np.expm1(-rate * t), (plateau - initial) * t * left

    def _ranges(self, seen: Window) -> Sequence[Range]:
        return [_speed(self.rate * seen.span, _LEAST_SPEED, _SETTLED / seen.first_gap)]

    def _bends(self, seen: Window, x: Array) -> Sequence[Any]:
        return [np.expm1(x[0]) / seen.span]


class Logistic(MeanCurve):
    """lower + (upper − lower) / (1 + exp(−(slope·t + shift))): an S-shaped curve."""

    _words = "the logistic curve lower + (upper − lower) / (1 + exp(−slope·t − shift))"
    _linear = ("lower", "upper")
    _TAIL = 12  # logits from the bend, where the curve is an exponential to five digits
    _SPEEDS = 0.01, 500  # straight to five digits; and short of where the tails underflow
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
        done = _expit(slope * t + shift)
        left = _expit(-(slope * t + shift))
        steepness = (upper - lower) * done * left
        return left, done, t * steepness, steepness

    def _ranges(self, seen: Window) -> Sequence[Range]:
        """The second coordinate places the bend: at ±1 all times lie in one of its tails."""
        k = abs(self.slope) * seen.span
        middle = self.slope * (seen.start + seen.span / 2) + self.shift
        limits = "the data do not level off at late times", "the data do not level off at early times"
        speed = _speed(k, self._SPEEDS[0], min(2 * _SETTLED / seen.least_gap, self._SPEEDS[1]))
        return speed, Range(np.sign(self.slope) * middle / (k / 2 + self._TAIL), -1, 1, limits)

    def _bends(self, seen: Window, x: Array) -> Sequence[Any]:
        k = np.expm1(x[0])
        sign = -1 if self.slope < 0 else 1
        middle = x[1] * (k / 2 + self._TAIL)
        return sign * k / seen.span, sign * (middle - k * (seen.start / seen.span + 0.5))

    def _preferred(self, values: Array) -> Array:
        return values if values[0].real <= values[1].real else values[[1, 0, 2, 3]] * [1, 1, -1, -1]


class Emax(MeanCurve):
    """e0 + emax·t / (ed50 + t), for t ≥ 0: half of the gain `emax` is reached at time `ed50`."""

    _words = "the Emax curve e0 + emax·t / (ed50 + t)"
    _linear = ("e0", "emax")
    _SETTLED = 1e4  # multiples of ed50, after which no data can tell a faster change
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
        done = t / (ed50 + t)
        return 1.0, done, -emax * done / (ed50 + t)

    def _ranges(self, seen: Window) -> Sequence[Range]:
        if seen.start < 0:
            raise InputError(
                f"time={seen.start:g} is below 0, where Emax is not defined. Give origin='study'."
            )
        return [_speed((seen.start + seen.span) / self.ed50, _LEAST_SPEED, self._SETTLED / seen.first_gap)]

    def _bends(self, seen: Window, x: Array) -> Sequence[Any]:
        return [(seen.start + seen.span) / np.expm1(x[0])]


class Gompertz(MeanCurve):
    """asymptote·exp(−displacement·exp(−rate·t)): an S-shaped curve that levels off slowly."""

    _words = "the Gompertz curve asymptote·exp(−displacement·exp(−rate·t))"
    _linear = ("asymptote",)
    _SPEEDS = 0.02, 100  # beyond them the asymptote, or the displacement, soon overflows
    _GROWTHS = -4, 20  # a fall to 1e-12 of the first mean; and a rise from what is 0 in floating point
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
        return np.exp(exponent), by_displacement, -displacement * t * by_displacement

    def _ranges(self, seen: Window) -> Sequence[Range]:
        """The second coordinate is arsinh of log(last mean / first mean). A negative rate reverses time."""
        k = abs(self.rate) * seen.span
        first = seen.start + seen.span * (self.rate < 0)
        growth = np.arcsinh(-self.displacement * np.exp(-self.rate * first) * np.expm1(-k))
        slow = "the data do not level off, so the curve is all but a pure exponential"
        limits = "the curve falls to zero at once", "the curve rises from zero at once"
        speed = _speed(k, self._SPEEDS[0], min(_SETTLED / seen.least_gap, self._SPEEDS[1]), slow)
        return speed, Range(growth, *self._GROWTHS, limits)

    def _bends(self, seen: Window, x: Array) -> Sequence[Any]:
        k = np.expm1(x[0])
        first = seen.start + seen.span * (self.rate < 0)
        rate = (-k if self.rate < 0 else k) / seen.span
        return -np.sinh(x[1]) / np.expm1(-k) * np.exp(rate * first), rate
