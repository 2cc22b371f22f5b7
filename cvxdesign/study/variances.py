"""How well a design estimates the variance parameters, and what that costs a test.

A subject's visit means have the covariance V, and `arm_sums.py` gives the information that they hold. The
scatter of the n items within a visit adds (n − 1)/2 to the information on log σ².

Under a response this holds only to first order, with known errors. That serves cautions, and no figure.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model import covariance_base
from ..model.cohorts import unsplit
from ..model.groups import Groups
from ..model.model import Model, Scenario, arms_of
from ..model.moments import is_total, moments
from ..model.total_covariance import TotalCovariance, analysed_as
from ..support import checks, linalg
from ..support.checks import Array
from ..support.immutable import same
from .arm_sums import ArmSums, has_error_parameter, sums_by_arm
from .cluster_sums import ClusterSlope, InClusters

#: This is the name of the parameter σ².
_ERROR_VARIANCE = "error_variance"
#: A combination of variance parameters with less than this share of their information is not determined.
_UNDETERMINED = 1e-11
#: A parameter is part of such a combination if its share in it is above this.
_INVOLVED = 1e-8

#: One arm's derivatives by the variance parameters that it has, under their positions among all of them.
#: A matrix (times, times) is a derivative of Σ. The last entry may be a number, which is the derivative of
#: the log of the error variances. If these differ by time, their common factor is the parameter.
ArmSlopes = dict[int, Array | float | ClusterSlope]


def variance_slopes(scenario: Scenario) -> tuple[list[str], list[ArmSlopes]]:
    """The names of the variance parameters, and each arm's derivatives by them."""
    size = entries(scenario)
    if size > checks.MAX_ENTRIES:
        raise InputError(
            f"The variance parameters at {len(scenario.times):,} times need {size:,} numbers; the limit is "
            f"{checks.MAX_ENTRIES:,}. Use fewer times, or a covariance with fewer parameters."
        )
    positions: dict[str, int] = {}
    slopes_by_arm = []
    prefixes = zip(
        _name_prefixes(scenario, _of_subjects), _name_prefixes(scenario, _of_clusters), strict=True
    )
    for (prefix, cluster_prefix), model in zip(prefixes, arms_of(scenario).models, strict=True):
        slopes: ArmSlopes = {}
        for name, of_clusters in _cluster_slopes(model).items():
            slopes[positions.setdefault(f"{cluster_prefix}clusters.{name}", len(positions))] = of_clusters
        for name, slope in _slopes_by_name(model).items():
            position = positions.setdefault(prefix + name, len(positions))
            slopes[position] = slope
        slopes_by_arm.append(slopes)
    # A user's curve may have a parameter called rho, too.
    names = [f"covariance.{name}" if name in scenario.parameters else name for name in positions]
    return names, slopes_by_arm


def _slopes_by_name(model: Model) -> dict[str, Array | float]:
    setting, _, _ = moments([model])
    slopes: dict[str, Array | float] = dict(covariance_base.slopes(model.covariance, setting))
    if has_error_parameter(model):
        slopes[_ERROR_VARIANCE] = 1 / model.error_variance if isinstance(model.error_variance, float) else 1.0
    return slopes


def _cluster_slopes(model: Model) -> dict[str, ClusterSlope]:
    """Under an `icc`, the analysis gives the clusters a covariance of the same form as the subjects'."""
    if model.clusters is None:
        return {}
    slopes = covariance_base.slopes(model.clusters.covariance or model.covariance, moments([model]).setting)
    return {name: ClusterSlope(slope) for name, slope in slopes.items()}


def _of_subjects(model: Model) -> tuple[object, ...]:
    """All that decides how a cluster's subjects vary."""
    return model.covariance, model.error_variance, model.clusters and model.clusters.icc


def _of_clusters(model: Model) -> tuple[object, ...]:
    if model.clusters is None:
        return ()
    return _of_subjects(model) if model.clusters.covariance is None else (model.clusters.covariance,)


def _name_prefixes(scenario: Scenario, values_of: Callable[[Model], tuple[object, ...]]) -> list[str]:
    """What stands before the names of each arm's variance parameters.

    Groups with equal values share their parameters, which are named after the first
    of them. If all groups do, there is no prefix. Several arms are one group if they differ only in schedule.
    """
    stated, group_of_arm = unsplit(scenario)
    if not isinstance(stated, Groups):
        return [""] * len(group_of_arm)
    values = {name: values_of(model) for name, model in stated.models.items()}
    first_alike = [next(other for other in values if same(values[other], values[name])) for name in values]
    if len(set(first_alike)) == 1:
        return [""] * len(group_of_arm)
    return [f"{first_alike[group]}." for group in group_of_arm]


def entries(scenario: Scenario) -> int:
    """At most how many numbers the derivatives of V take: a matrix for each variance parameter."""
    times = len(scenario.times)
    parameters = 1  # the error variance
    for model in arms_of(scenario).models:
        of_clusters = None if model.clusters is None else model.clusters.covariance or model.covariance
        for term in covariance_base.terms(model.covariance) + covariance_base.terms(of_clusters):
            # A term without a matrix is counted as if it had one of order 2, which has three parameters.
            order = len(term.matrix) if hasattr(term, "matrix") else 2
            if isinstance(term, TotalCovariance) and analysed_as(term, times) == "unstructured":
                order = times
            parameters += order * (order + 1) // 2
    return parameters * times**2


class FreedomBySubjects(NamedTuple):
    """Satterthwaite's degrees of freedom as a function of the subjects N: 1 / Σ weights / (N − lost).

    The sum runs over independent combinations of the variance parameters.
    """

    weights: Array  # how much each combination matters to the target's variance
    lost: Array  # the subjects' worth of information on it that estimating the mean takes away

    def __call__(self, subjects: Array) -> Array:
        remaining = np.asarray(subjects, dtype=float)[..., None] - self.lost
        with np.errstate(divide="ignore"):  # where nothing remains, there are no degrees of freedom
            return 1 / (self.weights / np.maximum(remaining, 0)).sum(axis=-1)


class Satterthwaite(NamedTuple):
    """What the degrees of freedom of all targets share, for independent combinations of the variances."""

    mean_slopes: Array  # each combination's T, as (combinations, p, p); see `VarianceInformation.freedom`
    lost: Array  # as in `FreedomBySubjects`

    def of(self, target: Array) -> FreedomBySubjects:
        """Those of the target c, in the coordinates in which the information per subject is the identity.

        With N subjects, its estimate has the variance s² = c'c/N, whose derivative by a combination is
        c'Tc/N. The degrees of freedom are 2s⁴ / Var(s²), by the delta method.
        """
        weights = (self.mean_slopes @ target @ target / (target @ target)) ** 2 / 2
        matters = weights > _UNDETERMINED * weights.max()
        return FreedomBySubjects(weights[matters], self.lost[matters])


class _Undetermined(NamedTuple):
    """The variance parameters that a design cannot tell apart."""

    names: list[str]
    surplus: int  # how many of them would have to be known for the rest to be determined


class _ArmDerivatives(NamedTuple):
    """An arm with the derivatives of its V."""

    sums: ArmSums
    whole: ArmSums | InClusters  # the same, or with clusters the sums over those
    positions: list[int]  # of its variance parameters among all; that of σ², if it has one, is the last
    derivatives: Array  # (parameters, visits, visits)


class VarianceInformation:
    """The information per subject on one scenario's variance parameters, under one design.

    Attributes:
        names: The variance parameters. Arms with equal covariances and error variances share theirs.
        arms: The sums over each arm's subjects.
        matrix: The information, as (parameters, parameters).
    """

    def __init__(self, scenario: Scenario, counts: Array, sums: list[ArmSums] | None = None) -> None:
        """A caller who has the design's `sums` already passes them on."""
        self.names, slopes_by_arm = variance_slopes(scenario)
        self.arms = sums or sums_by_arm(scenario, counts)
        self.matrix = np.zeros((len(self.names), len(self.names)))
        self._derivatives: list[_ArmDerivatives] = []
        for arm, slopes in zip(self.arms, slopes_by_arm, strict=True):
            if slopes and arm.present.any():
                self._add(arm, slopes)

    def _add(self, sums: ArmSums, slopes: ArmSlopes) -> None:
        """Add one arm's information to the matrix."""
        positions = list(slopes)
        whole: Any = sums if sums.model.clusters is None else InClusters(sums)
        derivatives = np.array([whole.derivative(slope) for slope in slopes.values()])
        self._derivatives.append(_ArmDerivatives(sums, whole, positions, derivatives))
        self.matrix[np.ix_(positions, positions)] += whole.information(derivatives)
        if sums.estimates_error:
            error = positions[-1]
            within_visits = sums.present @ np.maximum(sums.counts - 1, 0) / 2
            self.matrix[error, error] += within_visits * np.square(slopes[error])

    @functools.cached_property
    def variances(self) -> Array:
        """Each parameter's variance per subject; infinite if the design does not determine it."""
        inverse = _inverse_root(self.matrix)
        return np.where(inverse.determined, linalg.squares(inverse.root), np.inf)

    def undetermined(self) -> _Undetermined:
        """The parameters that an analysis of these data needs and cannot tell apart.

        With single items, an analysis does not try to separate the error from a variance of each occasion.
        """
        needed = np.diag(self.matrix) > 0
        has_repeated_items = any((arm.counts > 1).any() for arm in self.arms)
        for arm in self._derivatives:
            if arm.sums.estimates_error and not has_repeated_items and _has_occasion_variances(arm.sums):
                needed[arm.positions[-1]] = False
        inverse = _inverse_root(self.matrix[np.ix_(needed, needed)])
        needed_names = np.array(self.names)[needed]
        parameters, rank = inverse.root.shape
        return _Undetermined(needed_names[~inverse.determined].tolist(), surplus=parameters - rank)

    def freedom(self, regressors: Sequence[Array]) -> Satterthwaite:
        """The degrees of freedom of any target, when the variances are estimated by REML.

        `regressors` holds each arm's A, as (times, p), in coordinates in which the information per subject on
        the p mean parameters is the identity.

        Let T_a be the mean of A'V⁻¹V_aV⁻¹A over the subjects. With N subjects, REML's information is
        N·`matrix` − L, where L_ab is the mean of tr(A'V⁻¹V_aV⁻¹V_bV⁻¹A), less ½ tr(T_a T_b). L does not
        depend on N. So one decomposition of L, relative to `matrix`, serves every N.
        """
        p = regressors[0].shape[1]
        T = np.zeros((len(self.names), p, p))
        L = np.zeros((len(self.names), len(self.names)))
        for arm in self._derivatives:
            reml = arm.whole.for_reml(arm.derivatives, regressors[arm.sums.arm][arm.sums.visits])
            T[arm.positions] += reml.mean_slopes
            L[np.ix_(arm.positions, arm.positions)] += reml.traces
        L -= np.tensordot(T, T, ([1, 2], [1, 2])) / 2
        root = _inverse_root(self.matrix).root
        lost, axes = np.linalg.eigh(root.T @ L @ root)
        return Satterthwaite(mean_slopes=np.tensordot((root @ axes).T, T, 1), lost=lost)


def _has_occasion_variances(arm: ArmSums) -> bool:
    """Whether Σ has a variance for each visit alone, which could take up the error variance."""
    terms = covariance_base.terms(arm.model.covariance)
    return any(isinstance(term, covariance_base.Matrix) for term in terms) or bool(arm.nugget.all())


def inseparable(scenario: Scenario, counts: Array) -> list[str]:
    """The variance parameters that this design cannot tell apart, unless that is the model's own doing.

    Terms of a sum may overlap, as an intercept and compound symmetry do. No analysis fits both. We recognise
    that case by a design with items at all times, which then does no better.
    """
    models = arms_of(scenario).models
    has_variance_parameters = any(
        model.covariance or model.clusters or not model.response for model in models
    )
    if not has_variance_parameters:
        return []
    information = VarianceInformation(scenario, counts)
    undetermined = information.undetermined()
    times = len(scenario.times)
    # With more parameters than V has distinct entries, it is the times that are too few.
    enough_times = times * (times + 1) / 2 >= len(information.names)
    if undetermined.names and enough_times:
        items_per_time = 1.0 if any(map(is_total, models)) else 2.0
        stated, _ = unsplit(scenario)
        at_all_times = VarianceInformation(stated, np.full(counts.shape[-1], items_per_time))
        if at_all_times.undetermined().surplus >= undetermined.surplus:
            return []
    return undetermined.names


class _InverseRoot(NamedTuple):
    """The inverse of an information matrix that may be singular."""

    root: Array  # (parameters, rank); root·root' is a generalised inverse
    determined: Array  # for each parameter, whether the information determines it


def _inverse_root(information: Array) -> _InverseRoot:
    """The rank is judged with the diagonal scaled to 1, so that the parameters' units do not matter."""
    scale = np.sqrt(np.diag(information))
    scale = np.where(scale > 0, scale, 1)
    values, axes = np.linalg.eigh(information / np.outer(scale, scale))
    kept = values > _UNDETERMINED * values.max(initial=0)
    root = axes[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    return _InverseRoot(root, determined=linalg.squares(axes[:, ~kept]) < _INVOLVED)
