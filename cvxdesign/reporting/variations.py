"""The study's model with one assumption off, to either side, for a report's table of sensitivity.

A *step* is −1 for the lower side, 0 for the plan and 1 for the higher side. Each arm lists its assumptions at
each step, by name. An assumption is then changed in all arms and all models that have one of that name.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import DesignError
from ..model import covariance_base, covariances
from ..model.arms import misses_visits
from ..model.clusters import Clusters
from ..model.covariance_base import Covariance, Sum
from ..model.covariances import CompoundSymmetry, RandomCoefficients, RandomSlope
from ..model.curves import fit_hooks, nominal, with_nominal
from ..model.linear import LinearCurve
from ..model.matrices import correlations_of
from ..model.model import Model, with_arguments
from ..model.model_arguments import steady_retention
from ..model.moments import is_total
from ..model.responses import Binary
from ..model.several import AnyModel, all_arms, with_arms
from ..model.total_covariance import TotalCovariance
from ..study.expected_values import is_plain, population_means
from ..support.checks import Array
from ..support.immutable import Value, arguments_of, rebuilt
from ..support.phrases import among, joined

#: A variance, a curve's parameter or a rate of dropout is made this many times as large, or as small.
_FACTOR = 1.5
#: The variance between clusters is changed by this factor, since it is known far less well.
_CLUSTER_FACTOR = 2.0
#: Items are made so many logits harder, or easier. A plain outcome's level moves as far.
_DIFFICULTY_SHIFT = 0.5
#: Items are made to discriminate this many times as well, or as badly.
_DISCRIMINATION_FACTOR = 1.25
#: On the higher side, a study that expects no dropout loses this share of its subjects by its last time.
_UNEXPECTED_DROPOUT = 0.15
#: On the higher side, this share of the error variance belongs to the visit, and not to the item.
_VISIT_SHARE_OF_ERROR = 0.5
#: Of a curve's parameters, or of its random coefficients, at most so many get a row of their own.
_MOST_PARAMETERS = 6


class VariedSide(NamedTuple):
    """An assumption at its lower or its higher value."""

    value: str
    model: AnyModel | None  # None if that value is the planned one, or is not allowed


class Variation(NamedTuple):
    """One assumption, which is one row of the table."""

    name: str
    planned: str  # its value in the plan
    sides: tuple[VariedSide, VariedSide]  # the lower and the higher


class _ArmChange(NamedTuple):
    """One assumption of one arm, at one step."""

    name: str
    value: Any  # the number or text that the table shows
    #: It returns the arguments of `Model` that differ. They are built late, since that may be refused.
    arguments: Callable[[], dict[str, Any]]


class _TermChange(NamedTuple):
    """The same for one term of a covariance."""

    name: str
    value: Any
    arguments: dict[str, Any]  # those of the term's class that differ


#: All changes at one step: under the `id` of each arm's model, its changes by name.
_ChangesByArm = dict[int, dict[str, _ArmChange]]


def variations(model: AnyModel, curves: bool, repeats: bool) -> Iterator[Variation]:
    """Every assumption that can be changed to at least one side. Without `curves`, the mean curves stay.

    With `repeats`, a visit has several items, so it matters how much of their error they share. Without
    them, a plain yes-or-no outcome or count has no items to speak of, and its level is varied in their place.
    """
    arms = all_arms(model)

    def at_step(step: int) -> _ChangesByArm:
        return {
            id(arm): {change.name: change for change in _changes(arm, step, curves, repeats)} for arm in arms
        }

    lower = at_step(-1)
    unchanged = at_step(0)
    higher = at_step(1)
    for name in dict.fromkeys(name for changes in unchanged.values() for name in changes):
        planned = _value_in_words(unchanged, name)
        sides = _side(model, lower, name, planned), _side(model, higher, name, planned)
        if any(side.model is not None for side in sides):
            yield Variation(name, planned, sides)


def _side(model: AnyModel, changes: _ChangesByArm, name: str, planned: str) -> VariedSide:
    value = _value_in_words(changes, name)
    return VariedSide(value, None if value == planned else _changed_model(model, changes, name))


def _value_in_words(changes: _ChangesByArm, name: str) -> str:
    """An assumption's value among the arms that have it."""
    return among([_to_three_digits(of_arm[name].value) for of_arm in changes.values() if name in of_arm])


def _to_three_digits(value: Any) -> Any:
    if isinstance(value, str):
        return value
    rounded = np.vectorize(lambda number: float(f"{number:.3g}"))(value)
    return rounded if rounded.ndim else float(rounded)


def _changed_model(model: AnyModel, changes: _ChangesByArm, name: str) -> AnyModel | None:
    """The model with the named assumption changed everywhere; None if that is refused."""

    def changed_arm(arm: Model) -> Model:
        change = changes[id(arm)].get(name)
        return arm if change is None else with_arguments(arm, **change.arguments())

    try:
        return with_arms(model, changed_arm)
    except DesignError:  # a value outside its range, or a saved function that is known at one value only
        return None


def _changes(model: Model, step: int, curves: bool, repeats: bool) -> Iterator[_ArmChange]:
    """One arm's assumptions at one step, in the order of the table."""
    factor = _FACTOR**step
    if model.response is None and not is_total(model):
        yield _of_error_variance(model, factor)
    if repeats and isinstance(model.error_variance, float) and model.error_variance:
        yield _of_common_error(model.covariance, model.error_variance, step)
    yield from _of_covariance(model.covariance, model.parameters, factor)
    if model.clusters is not None:
        yield from _of_clusters(model, model.clusters, _CLUSTER_FACTOR**step)
    if len(model.times) > 1 or model.retention is not None:
        yield _of_dropout(model, step)
    if misses_visits(model):
        yield _of_attendance(model, factor)
    has_items = model.response is not None and (repeats or not is_plain(model.response))
    if model.response is not None:
        yield from _of_items(model.response, step) if has_items else [_of_level(model, step)]
    # With normal scores, the precision does not depend on the values of a linear curve. For a plain outcome,
    # their level has just been varied.
    if curves and (has_items or not isinstance(model.curve, LinearCurve)):
        yield from _of_curve(model, factor)


def _of_error_variance(model: Model, factor: float) -> _ArmChange:
    errors = factor * np.asarray(model.error_variance)
    name = "error variance, mean" if errors.ndim else "error variance"
    return _ArmChange(name, errors.mean(), lambda: {"error_variance": errors})


def _of_common_error(covariance: Covariance | None, error_variance: float, step: int) -> _ArmChange:
    """A share of the error moves from the items to their visit, where more items do not average it away."""
    share = _VISIT_SHARE_OF_ERROR if step > 0 else 0.0
    of_each_visit = CompoundSymmetry(share * error_variance, 0)
    arguments = {
        "covariance": Sum([*covariance_base.terms(covariance), of_each_visit]),
        "error_variance": (1 - share) * error_variance,
    }
    return _ArmChange("% of the error common to a visit's items", 100 * share, lambda: arguments)


def _of_clusters(model: Model, clusters: Clusters, factor: float) -> Iterator[_ArmChange]:
    """The intraclass correlation or, where the clusters have a covariance of their own, its parts."""

    def changed(arguments: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        return {"clusters": rebuilt(clusters, **arguments())}

    if clusters.icc is not None:
        icc = factor * clusters.icc
        yield _ArmChange("intraclass correlation", icc, functools.partial(changed, lambda: {"icc": icc}))
    for change in _of_covariance(clusters.covariance, model.parameters, factor):
        name = f"clusters: {change.name.replace('subject', 'cluster')}"
        yield _ArmChange(name, change.value, functools.partial(changed, change.arguments))


def _of_covariance(
    covariance: Covariance | None, parameters: tuple[str, ...], factor: float
) -> Iterator[_ArmChange]:
    terms = covariance_base.terms(covariance)

    def with_term(place: int, arguments: dict[str, Any]) -> dict[str, Any]:
        changed = list(terms)
        changed[place] = rebuilt(terms[place], **arguments)
        return {"covariance": Sum(changed)}

    for place, term in enumerate(terms):
        repeats_a_kind = any(type(earlier) is type(term) for earlier in terms[:place])
        for change in _of_term(term, factor, parameters):
            name = f"{change.name} (term {place + 1})" if repeats_a_kind else change.name
            yield _ArmChange(name, change.value, functools.partial(with_term, place, change.arguments))


def _of_term(term: Covariance, factor: float, curve_parameters: tuple[str, ...]) -> Iterator[_TermChange]:
    """A term is varied by its arguments `matrix`, `variance` and `rho`, as far as it has them."""
    arguments = arguments_of(term)
    if isinstance(term, TotalCovariance):
        yield from _of_total_covariance(term, factor)
    elif isinstance(term, RandomSlope):
        yield from _of_random_effects(term.matrix, ("intercept", "slope"), factor)
    elif isinstance(term, RandomCoefficients):
        yield from _of_random_effects(term.matrix, term.on or curve_parameters, factor)
    elif "matrix" in arguments:
        matrix = factor * arguments["matrix"]
        yield _TermChange("mean variance of the subjects", np.diag(matrix).mean(), {"matrix": matrix})
        if len(matrix) > 1:
            deviations = np.sqrt(np.abs(np.diag(arguments["matrix"])))
            correlations = _faded(correlations_of(arguments["matrix"]), factor)
            changed = correlations * np.outer(deviations, deviations)
            yield _TermChange("mean correlation", _mean_correlation(correlations), {"matrix": changed})
    if "variance" in arguments:
        variance = factor * arguments["variance"]
        yield _TermChange(f"variance of {_name_of_term(term)}", variance, {"variance": variance})
    if "rho" in arguments:
        # A power keeps the correlation below 1, and means the same in any unit of time.
        rho = arguments["rho"] ** (1 / factor)
        yield _TermChange(f"correlation of {_name_of_term(term)}", _correlation_in_words(rho), {"rho": rho})


def _of_total_covariance(term: TotalCovariance, factor: float) -> Iterator[_TermChange]:
    sd = term.sd * np.sqrt(factor)
    yield _TermChange(
        "mean standard deviation" if np.ndim(sd) else "standard deviation", np.mean(sd), {"sd": sd}
    )
    if not isinstance(term.correlation, np.ndarray):
        correlation = term.correlation ** (1 / factor)
        yield _TermChange("correlation", _correlation_in_words(correlation), {"correlation": correlation})
    elif len(term.correlation) > 1:
        correlations = _faded(term.correlation, factor)
        yield _TermChange("mean correlation", _mean_correlation(correlations), {"correlation": correlations})


def _mean_correlation(correlations: Array) -> float:
    return float(correlations[np.triu_indices(len(correlations), 1)].mean())


def _faded(correlations: Array, factor: float) -> Array:
    """A correlation matrix whose mean has changed as a single correlation would.

    It is a mixture with the matrix of no correlation, or with that of perfect correlation, so it stays valid.
    """
    mean = _mean_correlation(correlations)
    if not 0 < mean < 1:
        return correlations
    wanted = mean ** (1 / factor)
    if wanted < mean:
        share = wanted / mean
        return share * correlations + (1 - share) * np.eye(len(correlations))
    share = (1 - wanted) / (1 - mean)
    return share * correlations + (1 - share)


def _correlation_in_words(correlation: float) -> str:
    """With three digits beyond its leading nines."""
    leading_nines = 0 if correlation == 1 else int(-np.log10(1 - correlation))
    return f"{correlation:.{3 + leading_nines}g}"


def _of_random_effects(matrix: Array, names: tuple[str, ...], factor: float) -> Iterator[_TermChange]:
    """Each effect's variance is changed alone, and the correlations stay."""
    for place, name in enumerate(names[:_MOST_PARAMETERS]):
        scale = np.ones(len(names))
        scale[place] = np.sqrt(factor)
        changed = matrix * np.outer(scale, scale)
        deviation = np.sqrt(abs(changed[place, place]))
        yield _TermChange(f"SD of the random {name}", deviation, {"matrix": changed})


def _name_of_term(term: Covariance) -> str:
    if isinstance(term, covariances.AR1):
        return "the AR(1) process"
    class_name = type(term).__name__
    plain_names = {"RandomIntercept": "the random intercept", "CompoundSymmetry": "the subjects"}
    return plain_names.get(class_name, class_name)


def _of_dropout(model: Model, step: int) -> _ArmChange:
    """Expected dropout has its hazard multiplied. Unexpected dropout has a constant hazard."""
    if model.retention is not None and model.retention.min() < 1:
        retention = model.retention ** (_FACTOR**step)
    else:
        retention = steady_retention(_UNEXPECTED_DROPOUT if step > 0 else 0.0, model.times)
    percent_lost = 100 * (1 - retention[-1])
    return _ArmChange("dropout by the last time, in %", percent_lost, lambda: {"retention": retention})


def _of_attendance(model: Model, factor: float) -> _ArmChange:
    """The rate of missing visits is multiplied. Its mean leaves out the visits that everyone attends."""
    attendance = np.asarray(model.attendance) ** factor
    percent_missed = 100 * (1 - attendance[attendance < 1].mean())
    return _ArmChange("missed visits, in %", percent_missed, lambda: {"attendance": attendance})


def _of_level(model: Model, step: int) -> _ArmChange:
    """All logits or log counts move alike, which keeps the differences between arms and between times."""
    assert model.response is not None
    arguments = {"response": rebuilt(model.response, difficulty=-step * _DIFFICULTY_SHIFT)}
    level = population_means(model, step * _DIFFICULTY_SHIFT).mean()
    if isinstance(model.response, Binary):
        return _ArmChange("rate of the outcome, in %", 100 * level, lambda: arguments)
    return _ArmChange("mean count", level, lambda: arguments)


def _of_items(response: Value, step: int) -> Iterator[_ArmChange]:
    def with_items(name: str, values: Any) -> dict[str, Any]:
        return {"response": rebuilt(response, **{name: values})}

    arguments = arguments_of(response)
    changed = {"difficulty": arguments["difficulty"] + step * _DIFFICULTY_SHIFT}
    if "discrimination" in arguments:
        changed["discrimination"] = arguments["discrimination"] * _DISCRIMINATION_FACTOR**step
    for name, values in changed.items():
        yield _ArmChange(
            f"mean {name} of the items", np.mean(values), functools.partial(with_items, name, values)
        )


def _of_curve(model: Model, factor: float) -> Iterator[_ArmChange]:
    """The parameters that only scale the curve change together, and the others one by one."""

    def with_values(changed: Array) -> dict[str, Any]:
        return {"curve": with_nominal(model.curve, changed.tolist())}

    names = model.parameters
    values = np.array(nominal(model.curve))
    linear = names if isinstance(model.curve, LinearCurve) else fit_hooks(model.curve).linear
    non_linear = [name for name in names if name not in linear]
    groups = [linear] if linear else []
    groups += [(name,) for name in non_linear[:_MOST_PARAMETERS]]
    for group in groups:
        in_group = np.isin(names, group)
        changed = np.where(in_group, factor * values, values)
        name = joined(group) if len(group) <= _MOST_PARAMETERS else "means"
        value = f"×{factor:.2g}" if len(group) > 1 else changed[in_group][0]
        yield _ArmChange(f"the curve's {name}", value, functools.partial(with_values, changed))
