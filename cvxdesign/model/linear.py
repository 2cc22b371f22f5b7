"""Mean curves that are linear in their parameters.

Their designs do not depend on the parameters, so nominal values are optional. Plots, simulations
and non-linear targets use them.
"""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks, wide
from ..support.checks import Array, number, show
from ..support.immutable import arguments_of
from .curves import JacobianAccuracy, MeanCurve
from .matrices import are_distinct_names

#: A polynomial's degree may be at most this.
MAX_DEGREE = 20


class LinearCurve(MeanCurve):
    """The base of curves whose mean is a matrix times the parameters."""

    def _matrix(self, t: Array) -> Array:
        """The regressors at the times t, (times, parameters)."""
        raise NotImplementedError

    def _mean(self, t: Array, *values: Any) -> Array:
        return self._matrix(t) @ np.array(values)

    def _jacobians(self, t: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            matrix = self._matrix(t)
        return np.broadcast_to(matrix, (len(values), *matrix.shape))

    def _with(self, values: Sequence[float]) -> MeanCurve:
        return type(self)(**{**arguments_of(self), "values": values})


class _Powers(LinearCurve):
    """Powers of time. They are known exactly, however far from zero the times lie."""

    _powers: tuple[int, ...]

    def _accuracy(self, t: Array) -> JacobianAccuracy:
        return JacobianAccuracy(0.0)

    @property
    def _family(self) -> object:
        return type(self), self._powers, len(self._values)

    def _matrix(self, t: Array) -> Array:
        return t[:, None] ** np.array(self._powers)

    def _exact_jacobian(self, t: Array) -> Array:
        with wide.arithmetic():
            rows = [[_decimal_power(time, power) for power in self._powers] for time in wide.numbers(t)]
        return np.array(rows)


def _decimal_power(base: Decimal, power: int) -> Decimal:
    """base^power. Decimals leave 0^0 undefined, and a polynomial needs it to be 1."""
    return base**power if power else base * 0 + 1


class Ratio(_Powers):
    """slope·t: a straight line through the origin."""

    _words = "the straight line slope·t"
    _powers = (1,)
    slope: float | None

    def __init__(self, slope: float | None = None) -> None:
        self.slope = None if slope is None else number("slope", slope)
        self._values = () if self.slope is None else (self.slope,)

    def _with(self, values: Sequence[float]) -> MeanCurve:
        return Ratio(*values)


class Line(_Powers):
    """intercept + slope·t. If only one nominal value is given, the other is 0."""

    _words = "the straight line intercept + slope·t"
    _powers = (0, 1)
    intercept: float | None
    slope: float | None

    def __init__(self, intercept: float | None = None, slope: float | None = None) -> None:
        if intercept is None and slope is None:
            self.intercept = None
            self.slope = None
        else:
            intercept = number("intercept", 0 if intercept is None else intercept)
            slope = number("slope", 0 if slope is None else slope)
            self.intercept = intercept
            self.slope = slope
            self._values = (intercept, slope)

    def _with(self, values: Sequence[float]) -> MeanCurve:
        return Line(*values)


class Polynomial(_Powers):
    """b0 + b1·t + ... up to the power `degree`, with optional nominal `values`."""

    _words = "a polynomial in time of degree {degree}"
    degree: int
    values: tuple[float, ...] | None

    def __init__(self, degree: int, values: ArrayLike | None = None) -> None:
        degree = checks.whole("degree", degree, 0, MAX_DEGREE)
        given = _nominal_values(values, degree + 1)
        self.degree = degree
        self.values = given or None
        self._values = given
        self._powers = tuple(range(degree + 1))

    def _names(self, count: int) -> tuple[str, ...]:
        return tuple(f"b{power}" for power in self._powers)


class PiecewiseLinear(LinearCurve):
    """A line that bends at each of `knots`.

    The parameters are `intercept`, `slope`, and the changes of slope `change1`, `change2`, ...
    """

    _words = "a line that bends at {knots}"
    knots: Array
    values: tuple[float, ...] | None

    def __init__(self, knots: ArrayLike, values: ArrayLike | None = None) -> None:
        knot_times = np.atleast_1d(checks.array("knots", knots, 0, 1))
        if (np.diff(knot_times) <= 0).any():
            raise InputError(f"knots={show(knots)} do not rise. Give each knot once, in rising order.")
        given = _nominal_values(values, len(knot_times) + 2)
        self.knots = knot_times
        self.values = given or None
        self._values = given

    @property
    def _family(self) -> object:
        return PiecewiseLinear, self.knots.tobytes(), len(self._values)

    def _names(self, count: int) -> tuple[str, ...]:
        return ("intercept", "slope", *(f"change{k + 1}" for k in range(len(self.knots))))

    def _matrix(self, t: Array) -> Array:
        return np.column_stack([np.ones_like(t), t, np.maximum(t[:, None] - self.knots, 0)])


class GridCurve(LinearCurve):
    """The base of curves that exist only at the model's own times."""

    def _rows(self) -> int:
        """The number of times that the curve is for; 0 for any."""
        raise NotImplementedError


def check_grid(curve: GridCurve, t: Array) -> None:
    """Refuse times that are not as many as the curve's rows."""
    if curve._rows() not in (0, len(t)):
        raise InputError(
            f"curve={curve!r} is for {curve._rows()} times, but times has {len(t)}. "
            "Give one row or value per time."
        )


class Unstructured(GridCurve):
    """A free mean at each time: parameters `mean1`, `mean2`, ..., with optional nominal `values`."""

    _words = "no fixed shape (a free mean at each time)"
    values: tuple[float, ...] | None

    def __init__(self, values: ArrayLike | None = None) -> None:
        given = _nominal_values(values, None)
        self.values = given or None
        self._values = given

    @property
    def _family(self) -> object:
        return Unstructured, len(self._values)

    def _names(self, count: int) -> tuple[str, ...]:
        return tuple(f"mean{j + 1}" for j in range(count))

    def _rows(self) -> int:
        return len(self._values)

    def _matrix(self, t: Array) -> Array:
        check_grid(self, t)
        return np.eye(len(t))


class Regressors(GridCurve):
    """Any linear model: `matrix` has one row per time and one column per parameter.

    The parameters are `b0`, `b1`, ..., unless `names` are given.
    """

    _words = "a linear model in {names}, whose rows by time are {matrix}"
    matrix: Array
    names: tuple[str, ...]
    values: tuple[float, ...] | None

    def __init__(
        self, matrix: ArrayLike, names: Sequence[str] | None = None, values: ArrayLike | None = None
    ) -> None:
        rows = checks.array("matrix", matrix, 2)
        count = rows.shape[1]
        labels = tuple(f"b{k}" for k in range(count)) if names is None else names
        if not are_distinct_names(labels, count):
            raise InputError(f"names={show(names)} does not fit matrix. Give {count} different strings.")
        given = _nominal_values(values, count)
        self.matrix = rows
        self.names = tuple(labels)
        self.values = given or None
        self._values = given

    @property
    def _family(self) -> object:
        return id(self)

    def _names(self, count: int) -> tuple[str, ...]:
        return self.names

    def _rows(self) -> int:
        return len(self.matrix)

    def _matrix(self, t: Array) -> Array:
        check_grid(self, t)
        return self.matrix


def _nominal_values(values: ArrayLike | None, count: int | None) -> tuple[float, ...]:
    """The optional nominal values of a linear curve with `count` parameters, or any number for None."""
    if values is None:
        return ()
    given = checks.array("values", values, 1)
    if count is not None and len(given) != count:
        raise InputError(f"values={show(values)} has {len(given)} entries. Give {count}, one per parameter.")
    return tuple(given.tolist())
