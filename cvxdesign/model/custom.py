"""Users' own mean curves: a function that is differentiated numerically, and what a file keeps of one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, number, show
from ..support.differentiate import NEGLIGIBLE, NOISE_REMEDY, USELESS, Derivatives, Memory, relative_error
from ..support.hush import hushed
from ..support.linalg import EPS
from ..support.windows import Slopes
from .curves import JacobianAccuracy, MeanCurve

#: Two means differ by more than a solver's noise if they do so by this share of the largest.
_CLEAR_DIFFERENCE = 0.02
#: A saved curve may have this many times: those of its model, and as many for the targets of a criterion.
_MOST_SAVED_TIMES = 2 * checks.MAX_TIMES


class Curve(MeanCurve):
    """Your own mean curve `function(t, **parameters)`, at the given nominal values.

    The function may take an array of times or one time. It is differentiated numerically. If it is
    noisy, as an ODE solver's output is, the derivatives' error lowers the bound, and the result says so.
    """

    _words = "a curve of our own ({function})"
    _numerical = True
    _memory: Memory
    function: Callable[..., Any]
    nominal: dict[str, float]

    def __init__(self, function: Callable[..., Any], /, **nominal: float) -> None:
        if not callable(function):
            raise InputError(f"function={show(function)} cannot be called. Give function(t, **parameters).")
        if not nominal:
            raise InputError("Curve has no parameters. Give their nominal values, as in Curve(f, rate=1).")
        checked = {name: number(name, value) for name, value in nominal.items()}
        self.function = function
        self.nominal = checked
        self._values = tuple(checked.values())
        self._memory = Memory()

    @property
    def _family(self) -> object:
        return id(self.function), tuple(self.nominal)

    def _names(self, count: int) -> tuple[str, ...]:
        return tuple(self.nominal)

    def _with(self, values: Sequence[float]) -> MeanCurve:
        return Curve(self.function, **dict(zip(self.nominal, values, strict=True)))

    def _evaluator(self, t: Array, values: Sequence[float]) -> Callable[[Sequence[Any]], Array]:
        """The mean as a function of the parameter vector, called in the way that the function accepts."""

        def together(point: Sequence[Any]) -> Array:
            mean = self.function(t.copy(), **dict(zip(self.nominal, point, strict=True)))
            return np.broadcast_to(mean, t.shape)

        def one_by_one(point: Sequence[Any]) -> Array:
            named = dict(zip(self.nominal, point, strict=True))
            return np.array([self.function(time, **named) for time in t.tolist()]).reshape(t.shape)

        for evaluate in (together, one_by_one):
            try:
                with hushed(), np.errstate(all="ignore"):
                    evaluate(values).astype(float, casting="same_kind")
            except Exception as error:
                failure = error
            else:
                return evaluate
        raise InputError(
            f"function={show(self.function)} failed at {show(self.nominal)}: {failure!r}. "
            "It must take a time and these parameters by name, and return one real number per time."
        ) from failure

    def _mean(self, t: Array, *values: Any) -> Array:
        return self._evaluator(t, values)(values).astype(float)

    def _raw_derivatives(self, t: Array) -> Derivatives:
        """The derivatives (times, parameters) at the nominal values, however poor they are."""
        return self._memory.differentiate(t.tobytes(), self._evaluator(t, self._values), self._values)

    def _derivatives(self, t: Array) -> Derivatives:
        """The derivatives at the nominal values, or the error that says why there are none to use."""
        derivatives = self._raw_derivatives(t)
        name = f"Curve {getattr(self.function, '__name__', show(self.function))}"
        for column, (parameter, value) in enumerate(self.nominal.items()):
            kink_times = t[derivatives.kinks[:, column]]
            if kink_times.size:
                raise InputError(
                    f"{name} has a kink or jump at time {kink_times[0]:g} when "
                    f"{parameter}={value:g}, so it has no derivative in {parameter} there. Move {parameter} "
                    "a little to either side, leave that time out, or for a known knot use PiecewiseLinear."
                )
            is_noisy = derivatives.reach[column] != 0
            if _column_error(derivatives, column) > USELESS and is_noisy:
                raise InputError(
                    f"{name} has no usable derivative in {parameter}={value:g}: its noise or its jumps "
                    f"hide the effect of that parameter. {NOISE_REMEDY}"
                )
        return derivatives

    def _jacobians(self, t: Array, values: Array) -> Array:
        """A stack of one Jacobian, at the nominal values. Numerical curves are not stacked in one call."""
        with np.errstate(all="ignore"):
            return self._derivatives(t).values[None].copy()

    def _accuracy(self, t: Array) -> JacobianAccuracy:
        """Errors up to `NEGLIGIBLE` count as rounding. Larger ones are passed on, entry by entry."""
        derivatives = self._derivatives(t)
        column_sizes = np.abs(derivatives.values).max(axis=0)
        column_errors = derivatives.errors.max(axis=0) / np.where(column_sizes > 0, column_sizes, np.inf)
        worst = float(column_errors.max())
        return JacobianAccuracy(
            rounding=min(max(worst, EPS), NEGLIGIBLE),
            errors=derivatives.errors if worst > NEGLIGIBLE else None,
        )


def _column_error(derivatives: Derivatives, column: int) -> float:
    """The relative error of the derivatives by one parameter, over all times."""
    return relative_error(Slopes(derivatives.values[:, column], derivatives.errors[:, column]))


def mixes_times(curve: Curve, t: Array) -> bool:
    """Whether the first or last mean clearly differs between a call for all times and one for it alone."""
    together = curve.mean(t)
    ends = [0, -1]
    try:
        with hushed(), np.errstate(all="ignore"):
            means = [curve.function(time, **curve.nominal) for time in t[ends].tolist()]
            alone = np.array(means, dtype=float)
    except Exception:  # it is written for arrays
        return False
    if alone.size != len(ends):
        return False
    differences = np.abs(alone.ravel() - together[ends])
    return bool((differences > _CLEAR_DIFFERENCE * np.abs(together).max()).any())


def noise_of(curve: Curve, t: Array) -> float:
    """The function's noise, as a share of how much it changes with a parameter; 0 if it is exact."""
    derivatives = curve._raw_derivatives(t)
    if not derivatives.reach.any():
        return 0.0
    errors = [_column_error(derivatives, column) for column in range(len(curve.nominal))]
    return float(np.median(errors))


class Tabulated(MeanCurve):
    """What a saved result keeps of a user's curve: its mean and Jacobian at the times that were used."""

    _words = "a curve of our own, whose means are {means} at the times {times}"
    _numerical = True
    nominal: dict[str, float]
    times: Array
    means: Array
    derivatives: Array
    accuracy: float
    errors: Array | None

    def __init__(
        self,
        nominal: Mapping[str, float],
        times: ArrayLike,
        means: ArrayLike,
        derivatives: ArrayLike,
        accuracy: float,
        errors: ArrayLike | None = None,
    ) -> None:
        if not isinstance(nominal, Mapping):
            raise InputError(f"nominal={show(nominal)} is not a table. Give names with their values.")
        checked = {name: number(name, value) for name, value in nominal.items()}
        t = checks.array("times", times, 1, most=_MOST_SAVED_TIMES)
        mean = checks.array("means", means, 1, most=_MOST_SAVED_TIMES)
        rows = checks.array("derivatives", derivatives, 2, most=_MOST_SAVED_TIMES)
        if rows.shape != (len(t), len(checked)) or len(mean) != len(t):
            raise InputError("derivatives and means do not fit the times. Give one row and mean per time.")
        accuracy = number("accuracy", accuracy, 0, 1)
        if errors is not None:
            errors = checks.nonnegative("errors", errors, 2, most=_MOST_SAVED_TIMES)
            if errors.shape != rows.shape:
                raise InputError(f"errors has shape {errors.shape}. Give one for each derivative.")
        self.nominal = checked
        self.times = t
        self.means = mean
        self.derivatives = rows
        self.accuracy = accuracy
        self.errors = errors
        self._values = tuple(checked.values())

    def _accuracy(self, t: Array) -> JacobianAccuracy:
        return JacobianAccuracy(self.accuracy, None if self.errors is None else self.errors[self._rows(t)])

    @property
    def _family(self) -> object:
        return id(self)

    def _names(self, count: int) -> tuple[str, ...]:
        return tuple(self.nominal)

    def _with(self, values: Sequence[float]) -> MeanCurve:
        raise InputError("A saved curve is known at its nominal values only. Build it again with Curve.")

    def _rows(self, t: Array) -> list[int]:
        """The rows of the table for the times t, which must all be in it."""
        position = {time: row for row, time in enumerate(self.times.tolist())}
        if not position.keys() >= set(t.tolist()):
            raise InputError(
                f"A saved curve is known only at times {show(self.times)}, not at {show(t)}. "
                "Build it again with Curve."
            )
        return [position[time] for time in t.tolist()]

    def _mean(self, t: Array, *values: Any) -> Array:
        return self.means[self._rows(t)]

    def _jacobians(self, t: Array, values: Array) -> Array:
        return np.broadcast_to(self.derivatives[self._rows(t)], (len(values), len(t), len(self.nominal)))
