"""The names by which `replace`, priors and grids reach the numbers of a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from ..errors import InputError
from ..support import checks
from ..support.checks import show
from ..support.immutable import Value, arguments_of, rebuilt
from . import covariance_base, curves
from .clusters import Clusters
from .covariance_base import Covariance, Sum

if TYPE_CHECKING:
    from .model import Model


class ParameterPlace(NamedTuple):
    """Where a model keeps a number that `replace` can change."""

    component: Literal["model", "curve", "covariance", "response", "clusters"]
    name: str  # the number's name within that component
    term: int = 0  # for a covariance, the index of the term in its sum


def changed_arguments(model: Model, changes: Mapping[str, float]) -> dict[str, Any]:
    """The arguments of `Model` that give it these values."""
    settings = parameter_places(model)
    curve = model.curve
    response = model.response
    clusters = model.clusters
    own_numbers = {}
    terms = list(covariance_base.terms(model.covariance))
    for key, value in changes.items():
        place = _place_named(key, settings)
        if place.component == "model":
            own_numbers[place.name] = value
        elif place.component == "curve":
            values = list(curves.nominal(curve) or [0.0] * len(model.parameters))
            values[model.parameters.index(place.name)] = value
            curve = curves.with_nominal(curve, values)
        elif place.component == "covariance":
            terms[place.term] = rebuilt(terms[place.term], **{place.name: value})
        elif place.component == "clusters":
            assert clusters is not None
            clusters = _with_cluster_number(clusters, place, value)
        else:
            assert response is not None
            response = rebuilt(response, **{place.name: value})
    return {
        "curve": curve,
        "covariance": _sum_of(terms),
        "response": response,
        "clusters": clusters,
        **own_numbers,
    }


def parameter_places(model: Model) -> dict[str, list[ParameterPlace]]:
    """The names that `replace` takes, each with all the places that it can mean."""
    settings: dict[str, list[ParameterPlace]] = {}

    def add(place: ParameterPlace, *prefixes: str) -> None:
        settings.setdefault(place.name, []).append(place)
        for prefix in prefixes:
            settings.setdefault(f"{prefix}.{place.name}", []).append(place)

    if model.response is None:
        add(ParameterPlace("model", "error_variance"))
    for name in ("dropout", "attendance"):
        if getattr(model, name) is not None:
            add(ParameterPlace("model", name))
    for name in model.parameters:
        add(ParameterPlace("curve", name), "curve")
    for index, term in enumerate(covariance_base.terms(model.covariance)):
        for name in _number_arguments(term):
            add(ParameterPlace("covariance", name, index), "covariance", f"covariance{index + 1}")
    if model.response is not None:
        for name in _number_arguments(model.response):
            add(ParameterPlace("response", name), "response")
    if model.clusters is not None:
        if model.clusters.icc is not None:
            add(ParameterPlace("clusters", "icc"), "clusters")
        # These need their prefix, so that a plain name still means the subjects' covariance.
        for index, term in enumerate(covariance_base.terms(model.clusters.covariance)):
            for name in _number_arguments(term):
                for prefix in ("clusters", f"clusters{index + 1}"):
                    settings.setdefault(f"{prefix}.{name}", []).append(
                        ParameterPlace("clusters", name, index)
                    )
    return settings


def _with_cluster_number(clusters: Clusters, place: ParameterPlace, value: float) -> Clusters:
    if clusters.covariance is None:
        return rebuilt(clusters, **{place.name: value})
    terms = list(covariance_base.terms(clusters.covariance))
    terms[place.term] = rebuilt(terms[place.term], **{place.name: value})
    return Clusters(clusters.size, _sum_of(terms))


def _number_arguments(component: Value) -> list[str]:
    """The names of the constructor's arguments that hold one number."""
    return [name for name, value in arguments_of(component).items() if isinstance(value, float)]


def _place_named(key: str, settings: Mapping[str, list[ParameterPlace]]) -> ParameterPlace:
    """The one place that a name in `replace` means. An unknown or ambiguous name is refused."""
    if key not in settings:
        plain = [name for name in settings if "." not in name]
        raise InputError(f"{show(key)} is not a parameter of the model. {checks.hint(key, plain)}")
    meant = settings[key]
    if len(meant) > 1:
        unambiguous = [name for name, places in settings.items() if len(places) == 1 and places[0] in meant]
        raise InputError(f"{key!r} names more than one parameter. Say which: {', '.join(unambiguous)}.")
    return meant[0]


def _sum_of(terms: list[Covariance]) -> Covariance | None:
    """The terms as a user would state them: None, one covariance, or their sum."""
    if not terms:
        return None
    return terms[0] if len(terms) == 1 else Sum(terms)
