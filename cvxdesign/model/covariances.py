"""Within-subject covariances of the random effects.

Each gives Σ = diag(nugget) + LL' without inverting anything, so singular ones are ordinary.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks, linalg
from ..support.checks import Array, number, show
from ..support.immutable import Value
from .curves import MeanCurve, parameter_names
from .matrices import by_entry, root, square
from .recipes import RHO_ONE, RHO_ZERO, Recipe


class Setting(NamedTuple):
    """What a covariance may depend on, for a stack of models."""

    t: Array
    jacobians: Array  # models × times × parameters
    names: Sequence[str]  # of the parameters


class Covariance(Value):
    """The base of all covariances. They add with `+`, also to a J×J array.

    A subclass fills in the private members. Other modules use them through the functions at the end.
    """

    __array_ufunc__ = None  # so that `array + covariance` comes here

    #: The numbers that tell this covariance from the others of its family.
    _values: tuple[float, ...] = ()
    #: Optional, for fits; None for a class that cannot be fitted.
    _recipe: ClassVar[Recipe | None]

    @property
    def _family(self) -> object:
        return type(self)

    @property
    def _terms(self) -> tuple[Covariance, ...]:
        return (self,)

    def _rank(self, count: int) -> int:
        return count

    def _check(self, count: int, curve: MeanCurve) -> None:
        pass

    def _structure(self, values: Array, at: Setting) -> tuple[Array | float, Array]:
        """As `factored`, for one row of `values` a model. The nuggets need only broadcast."""
        raise NotImplementedError

    def _slopes(self, at: Setting) -> dict[str, Array]:
        raise NotImplementedError

    def __add__(self, other: Covariance | ArrayLike | None) -> Covariance:
        return Sum((*self._terms, *as_covariance(other)._terms))

    def __radd__(self, other: ArrayLike | None) -> Covariance:
        return self if isinstance(other, int) and other == 0 else as_covariance(other) + self


class _Correlated(Covariance):
    variance: float
    rho: float

    def __init__(self, variance: float, rho: float) -> None:
        self._values = number("variance", variance, 0), number("rho", rho, 0, 1)
        self.variance, self.rho = self._values


class CompoundSymmetry(_Correlated):
    """The same `variance` at every time and the same correlation `rho` (0 to 1) between any two."""

    _words = (
        "subjects deviate from the curve with variance {variance}, and with correlation {rho} between any "
        "two times"
    )
    _recipe = Recipe(
        "cs",
        ("level", "nugget"),
        lambda level, own: (level + own, level / (level + own) if (level + own).real else 0),
        limits=(RHO_ZERO, RHO_ONE),
    )

    def _rank(self, count: int) -> int:
        return 1

    def _structure(self, values: Array, at: Setting) -> tuple[Array | float, Array]:
        variance, rho = values.T[:, :, None]
        return variance * (1 - rho), np.sqrt(variance * rho)[:, :, None] * np.ones((len(at.t), 1))

    def _slopes(self, at: Setting) -> dict[str, Array]:
        apart = 1 - np.eye(len(at.t))
        return {"variance": 1 - (1 - self.rho) * apart, "rho": self.variance * apart}


class AR1(_Correlated):
    """Correlation `rho` (0 to 1) to the power of the lag, which is counted in occasions."""

    _words = (
        "subjects deviate from the curve by an AR(1) process with variance {variance}, and with correlation "
        "{rho} between neighbouring occasions"
    )
    _recipe = Recipe("ar1", ("occasions",))

    def _clock(self, t: Array) -> Array:
        return np.arange(len(t), dtype=float)

    def _structure(self, values: Array, at: Setting) -> tuple[Array | float, Array]:
        variance, rho = values.T[:, :, None]
        clock = self._clock(at.t)
        log_rho = np.log(np.where(rho > 0, rho, 1.0))
        # The Cholesky factor: each column is one innovation, which decays down the rows.
        fresh = np.ones((len(values), len(clock)))
        fresh[:, 1:] = -np.expm1(2 * log_rho * np.diff(clock))
        exponent = log_rho[:, :, None] * np.maximum(clock[:, None] - clock, 0)
        # Entries below 1e-40 count as 0: products of them would be subnormal, which is slow.
        factor = np.exp(
            exponent, out=np.zeros_like(exponent), where=np.tri(len(clock), dtype=bool) & (exponent > -92)
        )
        factor *= np.sqrt(np.abs(variance * (rho > 0) * fresh))[:, None, :]
        return variance * (rho == 0), factor

    def _slopes(self, at: Setting) -> dict[str, Array]:
        lags = np.abs(np.subtract.outer(*[self._clock(at.t)] * 2))
        by_rho = lags * self.rho**lags / self.rho if self.rho else lags == 1
        return {"variance": self.rho**lags, "rho": self.variance * by_rho}


class ContinuousAR1(AR1):
    """Correlation `rho` (0 to 1) to the power of the lag, which is measured in time."""

    _words = (
        "subjects deviate from the curve by an AR(1) process with variance {variance}, and with correlation "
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

    def _structure(self, values: Array, at: Setting) -> tuple[Array | float, Array]:
        return 0.0, np.sqrt(values)[:, :, None] * np.ones((len(at.t), 1))

    def _slopes(self, at: Setting) -> dict[str, Array]:
        return {"variance": np.ones((len(at.t),) * 2)}


class RandomSlope(Covariance):
    """Each subject has an intercept and a slope of their own, with this 2×2 covariance `matrix`."""

    _words = (
        "each subject has a random intercept and slope, with standard deviations {intercept} and {slope} "
        "and correlation {correlation}"
    )
    _recipe = Recipe("intercept+slope", ("line",), arguments=lambda a, b, c: [[[a, b], [b, c]]])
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
        level = number("intercept", intercept, 0)
        rise = number("slope", slope, 0)
        joint = number("correlation", correlation, -1, 1) * level * rise
        return cls([[level * level, joint], [joint, rise * rise]])

    def _figures(self) -> dict[str, Any]:
        level, rise = np.sqrt(np.abs(np.diag(self.matrix)))
        return {"intercept": level, "slope": rise, "correlation": self.matrix[0, 1] / (level * rise or 1)}

    def _rank(self, count: int) -> int:
        return 2

    def _structure(self, values: Array, at: Setting) -> tuple[Array | float, Array]:
        return 0.0, np.column_stack([np.ones_like(at.t), at.t]) @ values.reshape(-1, 2, 2)

    def _slopes(self, at: Setting) -> dict[str, Array]:
        return by_entry(["intercept", "slope"], np.array([np.ones_like(at.t), at.t]), np.ones((2, 2)))


class RandomCoefficients(Covariance):
    """The curve's parameters named in `on` (by default all) vary between subjects with covariance `matrix`.

    For a non-linear curve this is the first-order approximation.
    """

    _words = (
        "the curve's parameters ({on}) vary between subjects with the covariance matrix {matrix}, to first "
        "order"
    )
    _recipe = None
    matrix: Array
    on: tuple[str, ...] | None

    def __init__(self, matrix: ArrayLike, on: Sequence[str] | str | None = None) -> None:
        given = square("matrix", matrix)
        names = (on,) if isinstance(on, str) else on
        if names is not None and (
            not isinstance(names, list | tuple)
            or not all(isinstance(name, str) for name in names)
            or not len(names) == len(set(names)) == len(given)
        ):
            raise InputError(f"on={show(on)} does not fit matrix. Name {len(given)} different parameters.")
        self.matrix = given
        self.on = None if names is None else tuple(names)
        self._values = (*root("matrix", given).ravel(),)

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

    def _structure(self, values: Array, at: Setting) -> tuple[Array | float, Array]:
        columns = [at.names.index(name) for name in self.on or at.names]
        return 0.0, at.jacobians[:, :, columns] @ values.reshape(-1, *self.matrix.shape)

    def _slopes(self, at: Setting) -> dict[str, Array]:
        names = self.on or at.names
        return by_entry(names, at.jacobians[0].T[[at.names.index(name) for name in names]], self.matrix)


class Matrix(Covariance):
    """A covariance that the user gave as a J×J array."""

    _words = "subjects deviate from the curve with the covariance matrix {matrix}"
    matrix: Array
    _nugget: Array
    _factor: Array

    def __init__(self, matrix: ArrayLike) -> None:
        given = square("covariance", matrix)
        common = given[0, -1] if len(given) > 1 else 0.0
        rest = np.diag(given) - common
        if common >= 0 and rest.min() >= 0 and (given[~np.eye(len(given), dtype=bool)] == common).all():
            # Compound symmetry is kept exactly, since the whole-number search can use it.
            nugget = rest
            factor = np.full((len(given), 1), np.sqrt(common))
        else:
            nugget = np.zeros(len(given))
            factor = root("covariance", given)
        self.matrix = given
        self._nugget = nugget
        self._factor = factor[:, factor.any(axis=0)]

    @property
    def _family(self) -> object:
        return id(self)

    def _rank(self, count: int) -> int:
        return self._factor.shape[1]

    def _check(self, count: int, curve: MeanCurve) -> None:
        if len(self.matrix) != count:
            raise InputError(
                f"covariance is {len(self.matrix)}×{len(self.matrix)}, but the model has {count} times. "
                f"Give a {count}×{count} matrix."
            )

    def _structure(self, values: Array, at: Setting) -> tuple[Array | float, Array]:
        return self._nugget, np.broadcast_to(self._factor, (len(values), *self._factor.shape))

    def _slopes(self, at: Setting) -> dict[str, Array]:
        return by_entry([f"time{j + 1}" for j in range(len(at.t))], np.eye(len(at.t)), self.matrix)


class Sum(Covariance):
    """Independent random effects together. With no terms, there are none."""

    terms: tuple[Covariance, ...]

    def __init__(self, terms: Sequence[Covariance]) -> None:
        self.terms = tuple(terms)
        self._values = tuple(v for term in terms for v in term._values)

    @property
    def _family(self) -> object:
        return tuple(term._family for term in self.terms)

    @property
    def _terms(self) -> tuple[Covariance, ...]:
        return self.terms

    def _rank(self, count: int) -> int:
        return min(count, sum(term._rank(count) for term in self.terms))

    def _check(self, count: int, curve: MeanCurve) -> None:
        for term in self.terms:
            term._check(count, curve)

    def _structure(self, values: Array, at: Setting) -> tuple[Array | float, Array]:
        nugget: Array | float = 0.0
        factors = [np.zeros((len(values), len(at.t), 0))]
        start = 0
        for term in self.terms:
            stop = start + len(term._values)
            part, factor = term._structure(values[:, start:stop], at)
            nugget = nugget + part
            start = stop
            factors.append(factor[:, :, factor.any(axis=(0, 1))])
        factor = np.concatenate(factors, axis=2)
        return nugget, linalg.triangle(factor.mT) if factor.shape[2] > len(at.t) else factor

    def _slopes(self, at: Setting) -> dict[str, Array]:
        parts = [term._slopes(at) for term in self.terms]
        names = joint_names([list(part) for part in parts])
        return dict(zip(names, (slope for part in parts for slope in part.values()), strict=True))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms)) or "None"


NO_COVARIANCE = Sum(())


def terms(covariance: Covariance | None) -> tuple[Covariance, ...]:
    """The parts of a sum, or the covariance alone."""
    return (covariance or NO_COVARIANCE)._terms


def family(covariance: Covariance) -> object:
    """Equal for covariances that differ in their numbers alone."""
    return covariance._family


def rank(covariance: Covariance | None, count: int) -> int:
    """The most columns that L has at `count` times."""
    return (covariance or NO_COVARIANCE)._rank(count)


def check_fits(covariance: Covariance, count: int, curve: MeanCurve) -> None:
    """Refuse a model with `count` times and this curve, if the covariance does not fit it."""
    covariance._check(count, curve)


def factored(stack: Sequence[Covariance | None], at: Setting) -> tuple[Array, Array]:
    """For one family: the nuggets (models × times) and the factors L (models × times × rank)."""
    values = np.array([(each or NO_COVARIANCE)._values for each in stack])
    nugget, factor = (stack[0] or NO_COVARIANCE)._structure(values, at)
    used = factor.any(axis=(0, 1))
    return nugget + np.zeros(factor.shape[:2]), factor if used.all() else factor[:, :, used]


def slopes(covariance: Covariance | None, at: Setting) -> dict[str, Array]:
    """For one model: the derivative of Σ by each parameter that an analysis would estimate."""
    return (covariance or NO_COVARIANCE)._slopes(at)


def chain(term: Covariance, t: Array) -> tuple[float, Array] | None:
    """If this is a Markov chain: its variance, and each time's correlation with the one before."""
    if isinstance(term, AR1) and type(term) in (AR1, ContinuousAR1):
        return term.variance, np.append(0, term.rho ** np.diff(term._clock(t)))
    return None


def recipe_of(kind: type[Covariance]) -> Recipe | None:
    """How to fit this class. A subclass has another Σ, so it does not inherit a recipe."""
    if "_recipe" not in vars(kind):
        return Recipe(kind.__name__.lower())
    return kind._recipe and kind._recipe._replace(word=kind._recipe.word or kind.__name__.lower())


def joint_names(parts: Sequence[Sequence[str]]) -> list[str]:
    """The parameters of a sum's terms. As in `Model.replace`, a name that several use says which term."""
    used = [name for part in parts for name in part]
    return [
        name if used.count(name) == 1 else f"covariance{index + 1}.{name}"
        for index, part in enumerate(parts)
        for name in part
    ]


def as_covariance(covariance: Covariance | ArrayLike | None) -> Covariance:
    """What a user gave as a covariance, as one of our objects."""
    if isinstance(covariance, Covariance):
        return covariance
    if isinstance(covariance, list | tuple) and any(isinstance(term, Covariance) for term in covariance):
        raise InputError(f"covariance={show(covariance)} is a list of covariances. Add them with +.")
    if isinstance(covariance, str | type | float | int):
        raise InputError(
            f"covariance={show(covariance)} is not a covariance. "
            "Give None, a J×J matrix, or an object such as AR1(variance=0.5, rho=0.6)."
        )
    return NO_COVARIANCE if covariance is None else Matrix(covariance)
