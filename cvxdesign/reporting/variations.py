"""The study's model with one assumption off, to either side."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import DesignError
from ..model import covariances
from ..model.arms import is_total
from ..model.covariances import CompoundSymmetry, Covariance, RandomCoefficients, RandomSlope, Sum
from ..model.curves import nominal, search_of, with_nominal
from ..model.groups import Groups
from ..model.linear import LinearCurve
from ..model.model import Model, Scenario, arms_of
from ..model.several import AnyModel, all_arms, with_scenarios
from ..support.immutable import Value, arguments_of
from ..support.phrases import among, joined

#: A variance, a speed or a rate of loss is this many times as large, or as small.
FACTOR = 1.5
#: Items are so many logits harder or easier, and discriminate this many times as well or as badly.
_HARDER, _SHARPER = 0.5, 1.25
#: A study that expects no dropout loses this share by its last time.
_LOST = 0.15
#: This share of the error variance may belong to the visit, and not to the item.
_SHARED = 0.5
#: Of a curve's parameters, or its random coefficients, so many are varied.
_MOST = 6


class Change(NamedTuple):
    """One assumption of one arm, a step away."""

    value: Any
    arguments: Callable[[], dict[str, Any]]  # of `Model`, where they differ


class Variation(NamedTuple):
    name: str
    planned: str
    sides: tuple[
        tuple[str, AnyModel | None], ...
    ]  # lower and higher: the value, and the model if there is one


def variations(model: AnyModel, curves: bool, repeats: bool) -> Iterator[Variation]:
    """Each changes all arms and all models together. Without `curves`, the mean curves stay.

    With `repeats`, a visit has several items, so it matters how much of their error they share.
    """
    arms = all_arms(model)
    steps = {
        step: {id(arm): dict(_changes(arm, step, curves, repeats)) for arm in arms} for step in (-1, 0, 1)
    }
    for name in dict.fromkeys(name for changes in steps[0].values() for name in changes):
        lower, planned, higher = (
            among([_short(own[name].value) for own in steps[step].values() if name in own]) for step in steps
        )
        sides = tuple(
            (value, None if value == planned else _changed(model, name, steps[step]))
            for step, value in ((-1, lower), (1, higher))
        )
        if any(changed for _, changed in sides):
            yield Variation(name, planned, sides)


def _short(value: Any) -> Any:
    if isinstance(value, str):
        return value
    rounded = np.vectorize(lambda each: float(f"{each:.3g}"))(value)
    return rounded if rounded.ndim else float(rounded)


def _changed(model: AnyModel, name: str, changes: dict[int, dict[str, Change]]) -> AnyModel | None:
    def arm(own: Model) -> Model:
        change = changes[id(own)].get(name)
        return _with(own, **change.arguments()) if change else own

    def scenario(own: Scenario) -> Scenario:
        if isinstance(own, Groups):
            return Groups({key: arm(each) for key, each in own.models.items()}, own.shares, own.shared)
        return arm(arms_of(own).models[0])

    try:
        return with_scenarios(model, scenario)
    except DesignError:  # a value outside its range, or a saved function that is known at one value only
        return None


def _with(part: Value, /, **changes: Any) -> Any:
    return type(part)(**arguments_of(part) | changes)


def _changes(model: Model, step: int, curves: bool, repeats: bool) -> Iterator[tuple[str, Change]]:
    factor = FACTOR**step
    if model.response is None and not is_total(model):
        errors = factor * np.asarray(model.error_variance)
        yield (
            "error variance" + ", mean" * errors.ndim,
            Change(errors.mean(), lambda: {"error_variance": errors}),
        )
    terms = covariances.terms(model.covariance)
    if repeats and isinstance(model.error_variance, float) and model.error_variance:
        share = _SHARED * (step > 0)
        shared = Sum([*terms, CompoundSymmetry(share * model.error_variance, 0)])
        split = {"covariance": shared, "error_variance": (1 - share) * model.error_variance}
        yield "% of the error common to a visit's items", Change(100 * share, lambda: split)

    def with_term(place: int, changes: dict[str, Any]) -> dict[str, Any]:
        return {"covariance": Sum([*terms[:place], _with(terms[place], **changes), *terms[place + 1 :]])}

    for place, term in enumerate(terms):
        again = sum(type(each) is type(term) for each in terms[:place])
        for name, value, changes in _of_term(term, factor, model.parameters):
            yield (
                name + f" (term {place + 1})" * bool(again),
                Change(value, functools.partial(with_term, place, changes)),
            )
    if len(model.times) > 1:
        kept = _retention(model, step)
        yield "dropout by the last time, in %", Change(100 * (1 - kept[-1]), lambda: {"retention": kept})
    if model.response is not None:
        yield from _of_items(model.response, step)
    if curves and (model.response or not isinstance(model.curve, LinearCurve)):
        yield from _of_curve(model, factor)


def _of_term(
    term: Covariance, factor: float, parameters: tuple[str, ...]
) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    given = arguments_of(term)
    if isinstance(term, RandomSlope | RandomCoefficients):
        names = ("intercept", "slope") if isinstance(term, RandomSlope) else term.on or parameters
        for place, name in enumerate(names[:_MOST]):
            scale = np.where(np.arange(len(names)) == place, np.sqrt(factor), 1)
            matrix = term.matrix * np.outer(scale, scale)
            yield f"SD of the random {name}", np.sqrt(abs(matrix[place, place])), {"matrix": matrix}
    elif "matrix" in given:
        matrix = factor * given["matrix"]
        yield "mean variance of the subjects", np.diag(matrix).mean(), {"matrix": matrix}
    kind = {"RandomIntercept": "the random intercept", "CompoundSymmetry": "the subjects"}.get(
        type(term).__name__, "the AR(1) process" if isinstance(term, covariances.AR1) else type(term).__name__
    )
    if "variance" in given:
        yield f"variance of {kind}", factor * given["variance"], {"variance": factor * given["variance"]}
    if "rho" in given:  # a power keeps it below 1, and means the same in any unit of time
        rho = given["rho"] ** (1 / factor)
        yield f"correlation of {kind}", f"{rho:.{3 + int(-np.log10(1 - rho or 1))}g}", {"rho": rho}


def _retention(model: Model, step: int) -> Any:
    if model.retention is not None and model.retention.min() < 1:
        return model.retention ** (FACTOR**step)
    return (1 - _LOST * (step > 0)) ** ((model.times - model.times[0]) / np.ptp(model.times))


def _of_items(response: Value, step: int) -> Iterator[tuple[str, Change]]:
    def with_items(name: str, values: Any) -> dict[str, Any]:
        return {"response": _with(response, **{name: values})}

    given = arguments_of(response)
    moved = {"difficulty": given["difficulty"] + step * _HARDER}
    if "discrimination" in given:
        moved["discrimination"] = given["discrimination"] * _SHARPER**step
    for name, values in moved.items():
        yield (
            f"mean {name} of the items",
            Change(np.mean(values), functools.partial(with_items, name, values)),
        )


def _of_curve(model: Model, factor: float) -> Iterator[tuple[str, Change]]:
    """The parameters that only scale the curve change together, and the others one by one."""
    names = model.parameters
    values = np.array(nominal(model.curve))
    linear = names if isinstance(model.curve, LinearCurve) else search_of(model.curve).linear

    def with_values(changed: Any) -> dict[str, Any]:
        return {"curve": with_nominal(model.curve, changed.tolist())}

    for group in [*[linear] * bool(linear), *[(name,) for name in names if name not in linear][:_MOST]]:
        chosen = np.isin(names, group)
        changed = np.where(chosen, factor * values, values)
        name = joined(group) if len(group) <= _MOST else "means"
        shown = f"×{factor:.2g}" if len(group) > 1 else changed[chosen][0]
        yield f"the curve's {name}", Change(shown, functools.partial(with_values, changed))
