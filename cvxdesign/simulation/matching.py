"""Which of the covariances that `fit` knows holds a model's own, so that a refit uses the right model.

A covariance of a class that `fit` knows is fitted by that name. Any other is compared, as a matrix, with the
sums of a level, a line and a nugget. One serial term may stand beside those. A `TotalCovariance` is fitted as
its study will be analysed, and a plain total matrix that nothing simpler holds is fitted as unstructured.

The covariance between clusters is matched in the same way, or else fitted as unstructured. Under `icc=` it
has the form of the model's, and parameters of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..fitting.cluster_structure import CLUSTER_STRUCTURES
from ..fitting.unstructured_checks import check_schedules
from ..fitting.variances import FITTABLE, STRUCTURES, UNSTRUCTURED, parts_of
from ..model.covariance_base import Covariance, Matrix, Sum, terms
from ..model.model import Model
from ..model.moments import cluster_factors, is_total, moments
from ..model.total_covariance import TotalCovariance, analysed_as
from ..support import linalg
from ..support.checks import Array
from .scores import Cohort

#: The advice that ends a message when no covariance can be chosen for the user.
NAME_A_COVARIANCE = (
    f"Name the covariance to fit with covariance=, from: {', '.join(STRUCTURES)}, or a sum of them."
)
#: The name in `fit` of each class that it knows.
_NAMES = {kind: name for name, kind in FITTABLE.items()}
#: Covariances that differ by less than this share differ by rounding alone.
_ROUNDING = 1e-9
#: An unstructured covariance between clusters may have this many visits. It then has 78 parameters, which
#: is more than most studies have clusters.
_MAX_CLUSTER_VISITS = 12


class CovarianceToFit(NamedTuple):
    """How the scores of an arm are refitted."""

    name: str  # as `fit` takes it
    no_error: bool = False  # whether the error variance is held at 0


def same_covariance(model: Model, other: Model) -> bool:
    """Whether two arms have the same covariance within clusters, and the same error variances."""
    if model is other:
        return True
    errors = _error_variances(model)
    other_errors = _error_variances(other)
    matrix = _within_clusters(model) + np.diag(errors)
    other_matrix = _within_clusters(other) + np.diag(other_errors)
    same_total = np.allclose(matrix, other_matrix, rtol=_ROUNDING, atol=0)
    same_error = abs(errors.mean() - other_errors.mean()) <= _ROUNDING * errors.mean()
    return bool(same_total and same_error)


def same_clusters(model: Model, other: Model) -> bool:
    """Whether two arms have the same covariance between clusters, or both have no clusters."""
    if model.clusters is None or other.clusters is None:
        return model.clusters is other.clusters
    return bool(np.allclose(_between_clusters(model), _between_clusters(other), rtol=_ROUNDING, atol=0))


def _within_clusters(model: Model) -> Array:
    within = moments([model])
    return np.diag(within.nugget[0]) + linalg.gram(within.factor[0])


def _between_clusters(model: Model) -> Array:
    return linalg.gram(cluster_factors([model])[0])


def cluster_covariance_to_fit(models: Sequence[Model], visited: Array) -> str | None:
    """A covariance between clusters that holds those of these arms; None if they have none."""
    names = {_cluster_covariance_name(model, visited) for model in models if model.clusters is not None}
    if names == set(CLUSTER_STRUCTURES):
        return "intercept+slope"
    name = UNSTRUCTURED if len(names) > 1 else next(iter(names), None)
    if name == UNSTRUCTURED and visited.sum() > _MAX_CLUSTER_VISITS:
        raise InputError(
            "The covariance between clusters can be refitted only as unstructured, at up to "
            f"{_MAX_CLUSTER_VISITS} visits, but the design has {visited.sum()}. Give Clusters a covariance "
            "such as RandomIntercept, RandomSlope or AR1."
        )
    return name


def _cluster_covariance_name(model: Model, visited: Array) -> str:
    assert model.clusters is not None
    if model.response is not None:
        raise InputError(
            f"response={model.response!r} cannot be refitted with clusters, which fit takes for normal "
            "scores only. Draw the data with simulate, and fit them with other software."
        )
    stated = model.clusters.covariance or model.covariance
    if stated is None or visited.sum() == 1:
        return "intercept"
    try:
        if isinstance(stated, TotalCovariance):
            return _as_analysed(stated, visited).name
        return covariance_to_fit(Model(model.curve, model.times, stated), visited).name
    except InputError:  # Nothing simpler holds it.
        return UNSTRUCTURED


def covariance_to_fit(model: Model, visited: Array) -> CovarianceToFit:
    """The covariance that `fit` knows and that holds the model's own at the times which `visited` marks.

    A model without an error variance describes the scores themselves. If its Σ has a nugget, the fit's error
    variance stands for that. The error variance is held at 0 only beside a serial term without a nugget.
    """
    if np.ptp(_error_variances(model)[visited]):
        raise InputError(f"error_variance differs between times, but fits have only one. {NAME_A_COVARIANCE}")
    covariance = model.covariance
    lacks_error = is_total(model)
    if covariance is None:
        return CovarianceToFit("none")
    if visited.sum() == 1:  # At a single time, any covariance is one variance.
        return CovarianceToFit("none" if lacks_error else "intercept")
    if isinstance(covariance, TotalCovariance):
        return _as_analysed(covariance, visited)
    if type(covariance) in _NAMES:
        return CovarianceToFit(_NAMES[type(covariance)], no_error=lacks_error and _is_serial(covariance))
    match = _linear_match(model, covariance, visited)
    if match is not None:
        return CovarianceToFit(match.name)
    if lacks_error and isinstance(covariance, Matrix):
        return CovarianceToFit(UNSTRUCTURED)

    serial_names = [_NAMES[type(term)] for term in terms(covariance) if _is_serial(term)]
    rest = Sum([term for term in terms(covariance) if not _is_serial(term)])
    match = _linear_match(model, rest, visited) if len(serial_names) == 1 else None
    if match is None:
        raise InputError(
            f"covariance={covariance!r} is none of those that can be fitted. {NAME_A_COVARIANCE}"
        )
    return CovarianceToFit(f"{match.name}+{serial_names[0]}", no_error=lacks_error and not match.has_nugget)


def _as_analysed(covariance: TotalCovariance, visited: Array) -> CovarianceToFit:
    """The unstructured covariance or, with too many times for that, the stated kind if a fit has it."""
    name = analysed_as(covariance, len(visited))
    sds_differ = np.ptp(np.broadcast_to(covariance.sd, len(visited))[visited])
    if name == UNSTRUCTURED or (sds_differ and analysed_as(covariance, int(visited.sum())) == UNSTRUCTURED):
        return CovarianceToFit(UNSTRUCTURED)
    if sds_differ:
        raise InputError(
            f"sd differs between the {visited.sum()} visits, but a fit of {name!r} has only one. "
            f"{NAME_A_COVARIANCE}"
        )
    # Under "cs", the fit's error variance stands for the nugget.
    return CovarianceToFit(name, no_error=name != "cs")


def check_design(covariance: str, cohorts: list[Cohort], times: Array) -> None:
    """Refuse schedules under which no data set could be fitted with this covariance, before any is drawn."""
    if covariance != UNSTRUCTURED or not cohorts:
        return
    items = np.array([cohort.counts.sum(axis=1) * cohort.attendance.attended for cohort in cohorts])
    visited = items.any(axis=0)
    check_schedules(items[:, visited], times[visited], whose="the design")


def _error_variances(model: Model) -> Array:
    """The error variance at each time. Under a response there is none to fit."""
    return np.broadcast_to(0.0 if model.error_variance is None else model.error_variance, len(model.times))


def _is_serial(term: Covariance) -> bool:
    """Whether a term can be fitted, and has neither a level, a line nor a nugget."""
    return type(term) in _NAMES and {"level", "line", "nugget"}.isdisjoint(parts_of(_NAMES[type(term)]))


class _LinearFamily(NamedTuple):
    """The covariances that are weighted sums of a few fixed matrices."""

    name: str  # as `fit` takes it
    matrices: list[Array]  # the weights of the first and the last are variances
    has_nugget: bool


def _linear_match(model: Model, covariance: Covariance, visited: Array) -> _LinearFamily | None:
    """The simplest family of a level, a line and a nugget that holds this covariance at the visited times."""
    target = Model(model.curve, model.times, covariance).covariance_matrix()[np.ix_(visited, visited)]
    times = model.times[visited]
    standardised = (times - times.mean()) / times.std()
    level = np.ones_like(target)
    nugget = np.eye(len(times))
    line = [level, standardised + standardised[:, None], standardised * standardised[:, None]]
    families = [
        _LinearFamily("intercept", [level], has_nugget=False),
        _LinearFamily("cs", [level, nugget], has_nugget=True),
        _LinearFamily("intercept+slope", line, has_nugget=False),
    ]
    if is_total(model):  # The fit's error variance is then free to stand for a nugget.
        families.append(_LinearFamily("intercept+slope", [*line, nugget], has_nugget=True))

    tolerance = _ROUNDING * np.abs(target).max()
    for family in families:
        columns = np.reshape(family.matrices, (len(family.matrices), -1)).T
        weights = np.linalg.lstsq(columns, target.ravel())[0]
        reproduces = np.abs(columns @ weights - target.ravel()).max() <= tolerance
        if reproduces and min(weights[0], weights[-1]) >= -tolerance:
            return family
    return None
