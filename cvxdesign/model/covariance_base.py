"""What every within-subject covariance provides, and how covariances add up.

A covariance gives Σ = diag(nugget) + LL' for the random effects at the J times. The nugget is the variance
that belongs to one time alone, and the factor L has a column for each random effect that times share.

Covariances of one *family* differ in their numbers alone, so that one call gives Σ for thousands of models.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import linalg
from ..support.checks import Array, show
from ..support.immutable import Value
from .curves import MeanCurve
from .matrices import correlations_in_words, root, slopes_by_entry, square
from .recipes import Recipe


class Setting(NamedTuple):
    """What a covariance may depend on, for a stack of models."""

    t: Array  # (J,): the times
    jacobians: Array  # (models, J, parameters)
    names: Sequence[str]  # the names of the curve's parameters


class FactoredCovariances(NamedTuple):
    """Σ = diag(nugget) + factor·factor' for a stack of models."""

    nugget: Array  # (models, J)
    factor: Array  # (models, J, rank)


class Covariance(Value):
    """The base of all covariances. They add with `+`, also to a J×J array.

    A subclass fills in the private members. Other modules use them through the functions at the end.
    """

    __array_ufunc__ = None  # so that `array + covariance` comes here

    #: The numbers that tell this covariance from the others of its family.
    _values: tuple[float, ...] = ()
    #: Optional: a class without one of its own cannot be fitted.
    _recipe: ClassVar[Recipe]

    @property
    def _family(self) -> object:
        """A key that is equal for covariances that differ in their `_values` alone."""
        return type(self)

    @property
    def _terms(self) -> tuple[Covariance, ...]:
        return (self,)

    def _rank(self, count: int) -> int:
        """The most columns that L has at `count` times."""
        return count

    def _check(self, count: int, curve: MeanCurve) -> None:
        """Refuse a model with `count` times and this curve, if the covariance does not fit it."""

    def _structure(self, values: Array, setting: Setting) -> tuple[Array | float, Array]:
        """The nuggets and the factors (models, J, rank) of a family, from each model's row of `values`.

        The nuggets need only broadcast against (models, J).
        """
        raise NotImplementedError

    def _slopes(self, setting: Setting) -> dict[str, Array]:
        """The derivative (J, J) of Σ by each parameter that an analysis would estimate, under its name."""
        raise NotImplementedError

    def __add__(self, other: Covariance | ArrayLike | None) -> Covariance:
        return Sum((*self._terms, *as_covariance(other)._terms))

    def __radd__(self, other: ArrayLike | None) -> Covariance:
        if isinstance(other, int) and other == 0:  # Python's `sum` starts from 0
            return self
        return as_covariance(other) + self


class Matrix(Covariance):
    """A covariance that the user gave as a J×J array."""

    _words = "subjects deviate from the curve with the standard deviations {sd}, and with {correlations}"
    matrix: Array
    _nugget: Array
    _factor: Array

    def __init__(self, matrix: ArrayLike) -> None:
        given = square("covariance", matrix)
        shared = given[0, -1] if len(given) > 1 else 0.0
        if _is_intercept_plus_nugget(given, shared):
            # Compound symmetry is kept exactly, since the whole-number search can use it.
            nugget = np.diag(given) - shared
            factor = np.full((len(given), 1), np.sqrt(shared))
        else:
            nugget = np.zeros(len(given))
            factor = root("covariance", given)
        self.matrix = given
        self._nugget = nugget
        self._factor = factor[:, factor.any(axis=0)]

    def _figures(self) -> dict[str, Any]:
        return {
            "sd": np.sqrt(np.abs(np.diag(self.matrix))),
            "correlations": correlations_in_words(self.matrix),
        }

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

    def _structure(self, values: Array, setting: Setting) -> tuple[Array | float, Array]:
        return self._nugget, np.broadcast_to(self._factor, (len(values), *self._factor.shape))

    def _slopes(self, setting: Setting) -> dict[str, Array]:
        count = len(setting.t)
        names = [f"time{j + 1}" for j in range(count)]
        return slopes_by_entry(names, np.eye(count), self.matrix)


def _is_intercept_plus_nugget(matrix: Array, shared: float) -> bool:
    """Whether all covariances equal `shared`, which is at least 0 and at most any variance."""
    if not 0 <= shared <= np.diag(matrix).min():
        return False
    off_diagonal = ~np.eye(len(matrix), dtype=bool)
    return bool((matrix[off_diagonal] == shared).all())


class Sum(Covariance):
    """Independent random effects together. With no terms, there are none."""

    terms: tuple[Covariance, ...]

    def __init__(self, terms: Sequence[Covariance]) -> None:
        self.terms = tuple(terms)
        self._values = tuple(value for term in terms for value in term._values)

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

    def _structure(self, values: Array, setting: Setting) -> tuple[Array | float, Array]:
        """The terms' nuggets add up, and their factors stand side by side."""
        nugget: Array | float = 0.0
        factors = [np.zeros((len(values), len(setting.t), 0))]
        start = 0
        for term in self.terms:
            stop = start + len(term._values)
            term_nugget, factor = term._structure(values[:, start:stop], setting)
            nugget = nugget + term_nugget
            factors.append(factor[:, :, factor.any(axis=(0, 1))])
            start = stop
        factor = np.concatenate(factors, axis=2)
        if factor.shape[2] > len(setting.t):
            factor = linalg.triangle(factor.mT)  # the same LL' from only J columns
        return nugget, factor

    def _slopes(self, setting: Setting) -> dict[str, Array]:
        by_term = [term._slopes(setting) for term in self.terms]
        names = joint_names([list(term_slopes) for term_slopes in by_term])
        matrices = [matrix for term_slopes in by_term for matrix in term_slopes.values()]
        return dict(zip(names, matrices, strict=True))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms)) or "None"


#: This stands in for `covariance=None`, so that a model without random effects is no special case.
NO_COVARIANCE = Sum(())


def terms(covariance: Covariance | None) -> tuple[Covariance, ...]:
    """The terms of a sum, or the covariance alone."""
    return (covariance or NO_COVARIANCE)._terms


def family(covariance: Covariance) -> object:
    """A key that is equal for covariances that differ in their numbers alone."""
    return covariance._family


def rank(covariance: Covariance | None, count: int) -> int:
    """The most columns that L has at `count` times."""
    return (covariance or NO_COVARIANCE)._rank(count)


def check_fits(covariance: Covariance, count: int, curve: MeanCurve) -> None:
    """Refuse a model with `count` times and this curve, if the covariance does not fit it."""
    covariance._check(count, curve)


def factored(stack: Sequence[Covariance | None], setting: Setting) -> FactoredCovariances:
    """The covariances of one family. Columns of L that are zero in all of them are left out."""
    values = np.array([(covariance or NO_COVARIANCE)._values for covariance in stack])
    first = stack[0] or NO_COVARIANCE
    nugget, factor = first._structure(values, setting)
    used = factor.any(axis=(0, 1))
    if not used.all():
        factor = factor[:, :, used]
    return FactoredCovariances(nugget + np.zeros(factor.shape[:2]), factor)


def slopes(covariance: Covariance | None, setting: Setting) -> dict[str, Array]:
    """For one model: the derivative of Σ by each parameter that an analysis would estimate."""
    return (covariance or NO_COVARIANCE)._slopes(setting)


def recipe_of(kind: type[Covariance]) -> Recipe | None:
    """How to fit this class; None if it cannot be. A subclass has another Σ, so it inherits no recipe."""
    return vars(kind).get("_recipe")


def joint_names(names_by_term: Sequence[Sequence[str]]) -> list[str]:
    """The parameters of a sum's terms. As in `Model.replace`, a name that several use says which term."""
    all_names = [name for names in names_by_term for name in names]
    return [
        name if all_names.count(name) == 1 else f"covariance{index + 1}.{name}"
        for index, names in enumerate(names_by_term)
        for name in names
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
