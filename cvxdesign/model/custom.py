"""Users' own mean curves."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, number, show
from ..errors import InputError
from .curves import MeanCurve
from .differentiate import differentiate


class Curve(MeanCurve):
    """Your own mean curve `function(t, **parameters)`, at the given nominal values.

    The function may take an array of times or one time. It is differentiated numerically.
    """

    function: Callable[..., Any]
    nominal: dict[str, float]

    def __init__(self, function: Callable[..., Any], /, **nominal: float) -> None:
        if not callable(function):
            raise InputError(f"function={show(function)} cannot be called. Give function(t, **parameters).")
        if not nominal:
            raise InputError("Curve has no parameters. Give their nominal values, as in Curve(f, rate=1).")
        checked = {name: number(name, value) for name, value in nominal.items()}
        vars(self).update(function=function, nominal=checked, _values=tuple(checked.values()))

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

    def _jacobians(self, t: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            found = [differentiate(self._evaluator(t, row), row) for row in values.tolist()]
        vars(self)["_accuracy"] = min(1.0, max(self._accuracy, *(errors.max() for _, errors in found)))
        return np.array([jacobian for jacobian, _ in found])


class Tabulated(MeanCurve):
    """What a saved result keeps of a user's curve: its mean and Jacobian at the times that were used."""

    nominal: dict[str, float]
    times: Array
    means: Array
    derivatives: Array
    accuracy: float

    def __init__(
        self,
        nominal: Mapping[str, float],
        times: ArrayLike,
        means: ArrayLike,
        derivatives: ArrayLike,
        accuracy: float,
    ) -> None:
        if not isinstance(nominal, Mapping):
            raise InputError(f"nominal={show(nominal)} is not a table. Give names with their values.")
        checked = {name: number(name, value) for name, value in nominal.items()}
        most = 2 * checks.MAX_TIMES
        t, mean = checks.array("times", times, 1, most=most), checks.array("means", means, 1, most=most)
        rows = checks.array("derivatives", derivatives, 2, most=most)
        if rows.shape != (len(t), len(checked)) or len(mean) != len(t):
            raise InputError("derivatives and means do not fit the times. Give one row and mean per time.")
        accuracy = number("accuracy", accuracy, 0, 1)
        vars(self).update(nominal=checked, times=t, means=mean, derivatives=rows, accuracy=accuracy)
        vars(self).update(_values=tuple(checked.values()), _accuracy=accuracy)

    @property
    def _family(self) -> object:
        return id(self)

    def _names(self, count: int) -> tuple[str, ...]:
        return tuple(self.nominal)

    def _with(self, values: Sequence[float]) -> MeanCurve:
        raise InputError("A saved curve is known at its nominal values only. Build it again with Curve.")

    def _rows(self, t: Array) -> list[int]:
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
