"""One population: a mean curve, its times, and how scores vary around it.

A *scenario* is one set of assumptions with one vector of parameters: a `Model`, or several as `Groups`.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks, linalg
from ..support.checks import Array, show
from ..support.differentiate import Memory
from ..support.immutable import Value, arguments_of
from . import clusters as clustering
from . import covariance_base, curves
from .arms import Arms, check_size, misses_visits, reduce
from .blocks import residuals
from .cluster_effects import as_parameters
from .clusters import Clusters
from .covariance_base import NO_COVARIANCE, Covariance, as_covariance
from .curves import MeanCurve
from .linear import GridCurve, check_grid
from .missed_visits import for_one_schedule
from .model_arguments import (
    UNIT_VARIANCE,
    as_attendance,
    as_dropout,
    as_error_variance,
    as_retention,
    as_times,
    check_beside_response,
    error_variance_beside,
    steady_retention,
)
from .moments import cluster_factors, cluster_share, is_total, moments
from .places import changed_arguments
from .responses import Response, as_response, points_at


class ArmMean(NamedTuple):
    """One arm of those that the user stated, and where its parameters stand among the scenario's."""

    model: Model
    columns: list[int]


class Scenario(Value):
    """The base of Model and Groups: one set of assumptions, with one vector of parameters."""

    times: Array

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the information matrix."""
        raise NotImplementedError

    def _arms(self) -> Arms:
        """The scenario as the numerical code sees it."""
        raise NotImplementedError

    def _means(self) -> dict[str, ArmMean]:
        """The mean curves that a target can name at a time, by their names."""
        raise NotImplementedError

    @functools.cached_property
    def _memory(self) -> Memory:
        return Memory()

    def _with(self, changes: Mapping[str, float]) -> Self:
        """A copy with these changes, which are named as in `replace`."""
        raise NotImplementedError

    def replace(self, changes: Mapping[str, float] | None = None, /, **named: float) -> Self:
        """A copy with other values of the model's parameters, as in `replace(rate=2, rho=0.3)`.

        Where two parts use one name, say which is meant: `"curve.rho"`, `"covariance.rho"` or, in a
        sum, `"covariance2.variance"`. In Groups, `"arm.rate"` changes one arm and `"rate"` all. Clusters have
        `"icc"`, or names such as `"clusters.variance"`.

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
        root = information_root(self, counts)
        return root.T @ root


class Derived(Scenario):
    """The base of scenarios that keep the parameters and the means of a `whole`, and change only its arms."""

    whole: Scenario

    def __init__(self, whole: Scenario) -> None:
        self.whole = whole
        self.times = whole.times

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.whole.parameters

    def _means(self) -> dict[str, ArmMean]:
        return means_of(self.whole)


def information_root(scenario: Scenario, counts: ArrayLike) -> Array:
    """Rows R such that R'R is the scenario's information per subject, for a user's counts."""
    arms = arms_of(scenario)
    design = arms.points.design(checks.nonnegative("counts", arms.points.read(counts), 1, 2))
    with linalg.quiet():
        # Under a total covariance a visit has one measurement, so further items add nothing.
        most_items = np.repeat([1 if is_total(model) else np.inf for model in arms.models], arms.patterns)
        design_by_block = np.minimum(design, most_items[:, None])
        reduced = reduce([arms])
        blocks, known = as_parameters(reduced.blocks, reduced.known, reduced.effects)
        root = np.vstack([known[0], residuals(blocks, design_by_block).root(blocks.weight)[0]])
        # The corner of a triangular root holds what is left once the clusters' effects are allowed for.
        effects = root.shape[1] - arms.size
        return linalg.triangle(root)[effects:, effects:].T if effects else root


def arms_of(scenario: Scenario) -> Arms:
    """The scenario as the numerical code sees it."""
    return scenario._arms()


def means_of(scenario: Scenario) -> dict[str, ArmMean]:
    """The arms by their names. A single model has the one name "mean"."""
    return scenario._means()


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
            `covariance` is the total covariance of the scores, and a visit has one measurement. A
            `TotalCovariance` implies that.
        retention: The share of subjects still present at each time; None for no dropout.
        response: `Binary`, `Poisson` or an `ItemBank`, for scores that are not normal. The curve and the
            covariance are then those of the abilities, and there is no `error_variance`.
        dropout: In place of `retention`: the share lost by the last time, at a constant rate.
        attendance: The chance that a subject who has not left comes to a visit, whatever she did at other
            visits: one number, or one per time.
        clusters: `Clusters`, if subjects come in schools, clinics or other groups that are assigned whole.
        outcome: The name of the score, such as `"HAM-D"`, for reports.
        unit: That of the times, such as `"months"`, for tables, plots and reports.
        source: What the values are based on, such as `"Table 2 of the 2019 trial"`, for reports.
        source_items: The items per visit in that source. With 1, a design that relies on more gets a caution.
    """

    curve: MeanCurve
    covariance: Covariance | None
    error_variance: float | Array | None
    retention: Array | None
    response: Response | None
    dropout: float | None = None
    attendance: float | Array | None = None
    clusters: Clusters | None = None
    outcome: str | None = None
    unit: str | None = None
    source: str | None = None
    source_items: int | None = None
    _family: object
    _default_error: bool
    _labels = "outcome", "unit", "source", "source_items"

    def __init__(
        self,
        curve: MeanCurve,
        times: int | ArrayLike,
        covariance: Covariance | ArrayLike | None = None,
        error_variance: ArrayLike = UNIT_VARIANCE,
        retention: ArrayLike | None = None,
        *,
        response: Response | None = None,
        unit: str | None = None,
        source: str | None = None,
        source_items: int | None = None,
        dropout: float | None = None,
        attendance: ArrayLike | None = None,
        outcome: str | None = None,
        clusters: Clusters | None = None,
    ) -> None:
        if not isinstance(curve, MeanCurve):
            raise InputError(
                f"curve={show(curve)} is not a mean curve. Give one such as Line() or Exponential(0, 1, 1), "
                f"or wrap your own function in Curve.{checks.uncalled(curve)}"
            )
        t, times_key = as_times(times)
        effects = as_covariance(covariance)
        error_variance = error_variance_beside(effects, error_variance, response)
        # Models of one family have the same form of errors: a total covariance, one error variance, one for
        # each time, or a response with the same shape of counts.
        error_form: object
        if response is None:
            errors = as_error_variance(error_variance, len(t))
            is_total_covariance = isinstance(errors, float) and errors == 0
            error_form = "total" if is_total_covariance else type(errors)
        else:
            errors = None
            is_total_covariance = False
            error_form = points_at(as_response(response, t), t).shape
            check_beside_response(response, curve, error_variance)
        if is_total_covariance and effects is NO_COVARIANCE:
            raise InputError(
                "error_variance=0 is not positive, and there is no covariance, so scores would not vary. "
                "Give an error variance, or the total covariance."
            )
        # Absent arguments keep the class's None, which saves time when sweeps build models by the thousand.
        if dropout is None:
            present = None if retention is None else as_retention(retention, len(t))
        else:
            self.dropout = as_dropout(dropout, retention)
            present = steady_retention(self.dropout, t)
        attendance_key = None
        if attendance is not None:
            self.attendance = as_attendance(attendance, len(t))
            attendance_key = np.asarray(self.attendance).tobytes()
        clusters_key = None
        if clusters is not None:
            self.clusters = clustering.as_clusters(clusters)
            clusters_key = clustering.family(clusters)
        retention_key = None if present is None else present.tobytes()
        # Models with equal keys differ in their numbers alone, so their blocks can be built in one call.
        self._family = (
            curves.family(curve),
            covariance_base.family(effects),
            times_key,
            retention_key,
            attendance_key,
            error_form,
            clusters_key,
        )
        self.curve = curve
        self.times = t
        self.response = response
        self.covariance = None if effects is NO_COVARIANCE else effects
        self.error_variance = errors
        self._default_error = response is None and error_variance is UNIT_VARIANCE
        self.retention = present
        if outcome is not None or unit is not None or source is not None:
            self.outcome = checks.text("outcome", outcome)
            self.unit = checks.text("unit", unit)
            self.source = checks.text("source", source)
        if source_items is not None:
            self.source_items = checks.whole("source_items", source_items, 1)
        if isinstance(curve, GridCurve):
            check_grid(curve, t)
        covariance_base.check_fits(effects, len(t), curve)
        if clusters is not None and clusters.covariance is not None:
            covariance_base.check_fits(clusters.covariance, len(t), curve)
        elif clusters is not None:
            cluster_share(self)  # This refuses an icc that the covariance cannot give.

    def _arguments(self) -> dict[str, Any]:
        """A retention that follows from `dropout` is no argument."""
        arguments = super()._arguments()
        return arguments if self.dropout is None else arguments | {"retention": None}

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy is built anew, since the family's key may hold addresses in this process's memory.
        return functools.partial(Model, **_stated_arguments(self)), ()

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the information matrix."""
        return curves.parameter_names(self.curve, len(self.times))

    def _arms(self) -> Arms:
        return Arms((self,), self._family)

    def _means(self) -> dict[str, ArmMean]:
        return {"mean": ArmMean(self, list(range(len(self.parameters))))}

    def covariance_matrix(self) -> Array:
        """The J×J covariance Σ of a subject's random effects, those of her cluster included.

        Returns:
            A square array.

        Example:
            >>> model.covariance_matrix()[0, :3].round(2).tolist()
            [0.5, 0.3, 0.18]
        """
        count = len(self.times)
        arms = self._arms()
        rank = covariance_base.rank(self.covariance, count)
        check_size(models=1, times=count, blocks=sum(arms.patterns), rank=rank, parameters=arms.size, arms=1)
        _, nugget, factor = moments([self])
        return np.diag(nugget[0]) + linalg.gram(factor[0]) + linalg.gram(cluster_factors([self])[0])

    def _with(self, changes: Mapping[str, float]) -> Model:
        return with_arguments(self, **changed_arguments(self, changes))


def has_unit_error(model: Model) -> bool:
    """Whether an item's error variance is 1 at all times, be that stated or the default."""
    return isinstance(model.error_variance, float) and model.error_variance == 1


def error_variance_is_default(model: Model) -> bool:
    """Whether the user left `error_variance` out, so that its 1 may not be what she meant."""
    return model._default_error


def with_arguments(model: Model, **changes: Any) -> Model:
    """The model, built again with some of its constructor's arguments changed."""
    if "retention" in changes:  # it takes the place of a `dropout`
        changes.setdefault("dropout", None)
    return Model(**_stated_arguments(model) | changes)


def for_visits(model: Model, visited: Array) -> Model:
    """The model for evaluating one schedule, with more patterns of missed visits than a search can afford.

    Whether a subject would come at a time that is not `visited` changes nothing, so only the other times make
    patterns.
    """
    if not misses_visits(model):
        return model
    assert model.attendance is not None
    finer = with_arguments(model, attendance=np.where(visited, model.attendance, 1.0))
    limits = for_one_schedule(max(int(visited.sum()), 1))
    vars(finer).update(_pattern_limits=limits, _family=(finer._family, limits))
    return finer


def _stated_arguments(model: Model) -> dict[str, Any]:
    """The arguments that build it again. An error variance that was left out stays so."""
    arguments = arguments_of(model)
    if model._default_error:
        del arguments["error_variance"]
    return arguments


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
