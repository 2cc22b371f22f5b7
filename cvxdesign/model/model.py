"""One population: a mean curve, its times, and how scores vary around it."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks, linalg
from ..support.checks import Array, show
from ..support.differentiate import Memory
from ..support.immutable import Value, arguments_of
from . import covariances, curves
from .arms import Arms, check_size, is_total, moments, reduce
from .blocks import residuals
from .covariances import NO_COVARIANCE, Covariance, Sum, as_covariance
from .curves import MeanCurve
from .linear import GridCurve, check_grid
from .responses import Response, as_response, points_at

#: Where a name in `replace` leads, if not to one of the covariance's terms.
_RESPONSE, _ERRORS, _CURVE = -3, -2, -1


class _LeftOut(float):
    """A default that can be told from the same number when a user gives it."""


_UNIT_VARIANCE = _LeftOut(1.0)


class Scenario(Value):
    """The base of Model and Groups: one set of assumptions, with one vector of parameters."""

    times: Array

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the information matrix."""
        raise NotImplementedError

    def _arms(self) -> Arms:
        raise NotImplementedError

    @functools.cached_property
    def _memory(self) -> Memory:
        return Memory()

    def _with(self, changes: Mapping[str, float]) -> Self:
        raise NotImplementedError

    def replace(self, changes: Mapping[str, float] | None = None, /, **named: float) -> Self:
        """A copy with other values of the model's parameters, as in `replace(rate=2, rho=0.3)`.

        Where two parts use one name, say which is meant: `"curve.rho"`, `"covariance.rho"` or, in a
        sum, `"covariance2.variance"`. In Groups, `"arm.rate"` changes one arm and `"rate"` all.

        Returns:
            A model of the same kind.

        Example:
            >>> model.replace(rate=2).curve
            Exponential(initial=0, plateau=1, rate=2)
        """
        if changes is not None and not hasattr(changes, "keys"):
            raise InputError(
                f"changes={show(changes)} has no values. Give them by name, as in replace(rate=2)."
            )
        return self._with({**(changes or {}), **named})

    def information(self, counts: ArrayLike) -> Array:
        """The information matrix per subject, for these numbers of items at each time.

        Returns:
            A square array, in the order of `parameters`.

        Example:
            >>> cd.Model(cd.Line(), 2).information([1, 1]).round(9).tolist()
            [[2.0, 1.0], [1.0, 1.0]]
        """
        arms = self._arms()
        given = arms.points.design(checks.nonnegative("counts", arms.points.read(counts), 1, 2))
        with linalg.quiet():
            most = np.repeat([1 if is_total(model) else np.inf for model in arms.models], arms.patterns)
            blocks = reduce([arms]).blocks
            root = residuals(blocks, np.minimum(given, most[:, None])).root(blocks.weight)[0]
            return root.T @ root


def arms_of(scenario: Scenario) -> Arms:
    """The scenario as the numerical code sees it."""
    return scenario._arms()


def memory_of(scenario: Scenario) -> Memory:
    """Where the derivatives of targets under this scenario are kept."""
    return scenario._memory


class Model(Scenario):
    """A mean curve observed at fixed times.

    Args:
        curve: The mean curve, such as `Exponential(0, 1, 1)`.
        times: A number J for the times 0, 1, ..., J − 1, or the rising times themselves.
        covariance: The within-subject covariance: None, a J×J array, or an object such as `AR1`.
        error_variance: The error variance of one item: one number, or one per time. With 0,
            `covariance` is the total covariance of the scores, and a visit has one measurement.
        retention: The share of subjects still present at each time; None for no dropout.
        response: `Binary`, `Poisson` or an `ItemBank`, for scores that are not normal. The curve and the
            covariance are then those of the abilities, and there is no `error_variance`.
        unit: That of the times, such as `"months"`, for tables, plots and reports.
        source: What the values are based on, such as `"Table 2 of the 2019 trial"`, for reports.
        source_items: The items per visit in that source. With 1, a design that relies on more gets a caution.
    """

    curve: MeanCurve
    covariance: Covariance | None
    error_variance: float | Array | None
    retention: Array | None
    response: Response | None
    unit: str | None = None
    source: str | None = None
    source_items: int | None = None
    _family: object
    _labels = "unit", "source", "source_items"

    def __init__(
        self,
        curve: MeanCurve,
        times: int | ArrayLike,
        covariance: Covariance | ArrayLike | None = None,
        error_variance: ArrayLike = _UNIT_VARIANCE,
        retention: ArrayLike | None = None,
        *,
        response: Response | None = None,
        unit: str | None = None,
        source: str | None = None,
        source_items: int | None = None,
    ) -> None:
        if not isinstance(curve, MeanCurve):
            raise InputError(
                f"curve={show(curve)} is not a mean curve. Give one such as Line() or Exponential(0, 1, 1), "
                f"or wrap your own function in Curve.{checks.uncalled(curve)}"
            )
        t, key = _counted_times(times) if type(times) is int else _listed_times(times)
        effects = as_covariance(covariance)
        errors = None
        scores = None
        if response is None:
            errors = _error_variances(error_variance, len(t))
        else:
            scores = points_at(as_response(response, t), t).shape
            _check_beside(response, curve, error_variance)
        total = isinstance(errors, float) and not errors
        if total and effects is NO_COVARIANCE:
            raise InputError(
                "error_variance=0 is not positive, and there is no covariance, so scores would not vary. "
                "Give an error variance, or the total covariance."
            )
        kept = None if retention is None else _retention(retention, len(t))
        dropout = None if kept is None else kept.tobytes()
        noise = total or scores or type(errors)
        self._family = curves.family(curve), covariances.family(effects), key, dropout, noise
        self.curve = curve
        self.times = t
        self.response = response
        self.covariance = None if effects is NO_COVARIANCE else effects
        self.error_variance = errors
        self.retention = kept
        if unit is not None or source is not None:  # sweeps build models by the thousand
            self.unit = checks.text("unit", unit)
            self.source = checks.text("source", source)
        if source_items is not None:
            self.source_items = checks.whole("source_items", source_items, 1)
        if isinstance(curve, GridCurve):
            check_grid(curve, t)
        covariances.check_fits(effects, len(t), curve)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Model, **arguments_of(self)), ()  # a family may hold addresses in memory

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the information matrix."""
        return curves.parameter_names(self.curve, len(self.times))

    def _arms(self) -> Arms:
        return Arms((self,), self._family)

    def covariance_matrix(self) -> Array:
        """The J×J covariance Σ of a subject's random effects.

        Returns:
            A square array.

        Example:
            >>> model.covariance_matrix()[0, :3].round(2).tolist()
            [0.5, 0.3, 0.18]
        """
        count = len(self.times)
        arms = self._arms()
        check_size(1, count, sum(arms.patterns), covariances.rank(self.covariance, count), arms.size, 1)
        _, nugget, factor = moments([self])
        return np.diag(nugget[0]) + linalg.gram(factor[0])

    def _with(self, changes: Mapping[str, float]) -> Model:
        places = settings_of(self)
        curve = self.curve
        response = self.response
        errors: Any = self.error_variance
        terms = list(covariances.terms(self.covariance))
        for key, value in changes.items():
            if key not in places:
                plain = [name for name in places if "." not in name]
                raise InputError(f"{show(key)} is not a parameter of the model. {checks.hint(key, plain)}")
            if len(places[key]) > 1:
                clear = [
                    name for name, found in places.items() if len(found) == 1 and found[0] in places[key]
                ]
                raise InputError(f"{key!r} names more than one parameter. Say which: {', '.join(clear)}.")
            index, name = places[key][0]
            if index == _ERRORS:
                errors = value
            elif index == _RESPONSE and response:
                response = type(response)(**{**arguments_of(response), name: value})
            elif index == _CURVE:
                values = list(curves.nominal(curve) or [0.0] * len(self.parameters))
                values[self.parameters.index(name)] = value
                curve = curves.with_nominal(curve, values)
            else:
                terms[index] = type(terms[index])(**{**arguments_of(terms[index]), name: value})
        covariance = terms[0] if len(terms) == 1 else Sum(terms) if terms else None
        labels = {name: getattr(self, name) for name in self._labels}
        return Model(curve, self.times, covariance, errors, self.retention, response=response, **labels)


def unit_among(name: str, units: Iterable[str | None]) -> str | None:
    """The one unit of time that these state, if any does. "Month" and "months" are the same."""
    stated = {checks.fold(unit).removesuffix("s"): unit for unit in dict.fromkeys(units) if unit}
    if len(stated) > 1:
        first, second, *_ = map(show, stated.values())
        raise InputError(
            f"{name} count time both in {first} and in {second}. A unit converts nothing: name only one, "
            "and state the times, slopes and rates in it, as fit(..., unit=...) does for a pilot's dates."
        )
    return next(iter(stated.values()), None)


def settings_of(model: Model) -> dict[str, list[tuple[int, str]]]:
    """The names that `replace` takes, each with the parts and arguments that it can mean."""
    places: dict[str, list[tuple[int, str]]] = {} if model.response else {"error_variance": [(_ERRORS, "")]}

    def numbers(part: Value) -> tuple[str, ...]:
        return tuple(name for name, value in arguments_of(part).items() if isinstance(value, float))

    parts = [(_CURVE, ["curve"], model.parameters)]
    for index, term in enumerate(covariances.terms(model.covariance)):
        parts.append((index, ["covariance", f"covariance{index + 1}"], numbers(term)))
    if model.response:
        parts.append((_RESPONSE, ["response"], numbers(model.response)))
    for index, prefixes, names in parts:
        for name in names:
            for key in (name, *(f"{prefix}.{name}" for prefix in prefixes)):
                places.setdefault(key, []).append((index, name))
    return places


@functools.lru_cache(maxsize=64)
def _counted_times(count: int) -> tuple[Array, bytes]:
    if not 1 <= count <= checks.MAX_TIMES:
        raise InputError(f"times={show(count)} is out of range. Give from 1 to {checks.MAX_TIMES:,} times.")
    return _listed_times(range(count))


def _listed_times(times: Any) -> tuple[Array, bytes]:
    if isinstance(times, np.integer):
        return _counted_times(int(times))
    if isinstance(times, float):
        raise InputError(f"times={times} is neither a count nor a list. Give a whole number, or the times.")
    t = checks.array("times", times, 1)
    falls = np.flatnonzero(t[1:] <= t[:-1])
    if falls.size:
        before = t[falls[0]]
        after = t[falls[0] + 1]
        fault = f"repeat {after:g}" if before == after else f"are not sorted: {after:g} follows {before:g}"
        raise InputError(f"times={show(t)} {fault}. Give each time once, in rising order.")
    return t, t.tobytes()


def _check_beside(response: Response, curve: MeanCurve, error_variance: Any) -> None:
    if error_variance is not _UNIT_VARIANCE and error_variance is not None:
        raise InputError(
            f"error_variance={show(error_variance)} is given beside response={response!r}, whose own "
            "variance follows from the ability. Leave error_variance out."
        )
    if not curves.nominal(curve):
        raise InputError(
            f"curve={curve!r} has no nominal values, but under response={response!r} what an item tells "
            "depends on the mean ability. Give the values that you expect, as in Line(-0.5, 0.2)."
        )


def _error_variances(value: ArrayLike, count: int) -> float | Array:
    if value is _UNIT_VARIANCE:
        return 1.0
    if isinstance(value, float | int):
        return checks.positive("error_variance", value) if value else checks.number("error_variance", value)
    given = checks.array("error_variance", value, 0, 1)
    if not checks.per_time("error_variance", given, count).any():
        return 0.0
    least = checks.positive("error_variance", given.min())
    return given if given.ndim else least


def _retention(value: ArrayLike, count: int) -> Array:
    if isinstance(value, float | int):
        raise InputError(
            f"retention={value} is one number. Give the share still present at each of the {count} times; "
            f"for a steady loss of 15%, that is numpy.linspace(1, 0.85, {count})."
        )
    given = checks.per_time("retention", checks.nonnegative("retention", value, 1), count)
    if not 0 < given.max() <= 1:
        raise InputError(f"retention={show(value)} is out of range. Give shares from 0 to 1, not all 0.")
    rises = np.flatnonzero(np.diff(given) > 0)
    if rises.size:
        raise InputError(
            f"retention={show(value)} rises from {given[rises[0]]:g} to {given[rises[0] + 1]:g}. "
            "Subjects who leave do not return: give shares that stay level or fall."
        )
    return given
