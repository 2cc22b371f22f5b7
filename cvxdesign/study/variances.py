"""How well a design estimates the variance parameters, and what that costs a test.

With n items at each visit, a subject's visit means have the covariance V = Σ + diag(σ²/n) = GG', where G is
lower triangular. Let V_a be the derivative of V by the variance parameter a, and E_a = G⁻¹V_aG⁻ᵀ. The
subject's information on the parameters a and b is then ½ tr(E_a E_b). The scatter of the items within a visit
adds (n − 1)/2 to the information on log σ².

Since G is triangular, a subject who drops out has the leading rows and columns of the same E_a. The sum over
subjects thus weights each entry of E_a by the share of those who come to both of its visits.

Under a response this holds only to first order, with known errors. That serves cautions, and no figure.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..errors import InputError
from ..model import covariance_base
from ..model.arms import attendance_of, is_total, moments, visit_errors
from ..model.cohorts import unsplit
from ..model.groups import Groups
from ..model.model import Model, Scenario, arms_of
from ..support import checks, linalg
from ..support.checks import Array
from ..support.immutable import same

#: This is the name of the parameter σ².
_ERROR_VARIANCE = "error_variance"
#: A combination of variance parameters with less than this share of their information is not determined.
_UNDETERMINED = 1e-11
#: A parameter is part of such a combination if its share in it is above this.
_INVOLVED = 1e-8

#: One arm's derivatives by the variance parameters that it has, under their positions among all of them.
#: A matrix (times, times) is a derivative of Σ. The last entry may be a number, which is the derivative of
#: the log of the error variances. If these differ by time, their common factor is the parameter.
ArmSlopes = dict[int, Array | float]


class AttendanceSet:
    """Subjects of one arm who share the factor G, since none of them returns after missing a visit.

    Under dropout alone, that is the whole arm. The arrays cover only the visits: the times that have items,
    and to which some of these subjects come.
    """

    def __init__(self, arm: int, model: Model, share: float, rates: Array, design: Array) -> None:
        """`arm` is the position of the arm, and `share` is its share of all subjects.

        `rates` is one row of `Attendance.staircases`: the share of the arm that this set has at each time.
        """
        self.arm = arm
        self.model = model
        with np.errstate(all="ignore"):  # a time without items has an infinite error
            errors, shows_variance = visit_errors(model, design)
        totals = design[: len(model.times)]
        #: The positions of the visits among the model's times.
        self.visits = np.flatnonzero((totals > 0) & (rates > 0))
        self.counts = totals[self.visits]
        #: The share of all subjects who are in this set, and still present.
        self.present = share * rates[self.visits]
        #: The error variances σ²/n of the visit means.
        self.errors = errors[self.visits]
        self.estimates_error = _has_error_parameter(model)

        # Σ = diag(nugget) + factor·factor'. The nugget is the variance that belongs to one occasion alone.
        _, nuggets, factors = moments([model])
        self.nugget = nuggets[0, self.visits]
        factor = factors[0, self.visits]
        independent_variances = self.nugget + self.errors
        #: The diagonal of V.
        self.variances = independent_variances + linalg.squares(factor)
        self._root = np.diag(np.sqrt(independent_variances))
        if len(self.visits):
            self._root = linalg.triangle(np.hstack([factor, self._root]).T)
        # A single right or wrong answer says nothing of the variance at its visit, only of covariances.
        self._informative_entries = ~np.diag(~shows_variance[self.visits])

    def whiten(self, columns: Array) -> Array:
        """G⁻¹·columns, where `columns` has a row for each visit."""
        if not len(columns):
            return columns
        return solve_triangular(self._root, columns, lower=True, check_finite=False)

    def whitened_slope(self, slope: Array | float) -> Array:
        """A variance parameter's E_a, from its entry in `ArmSlopes`."""
        if isinstance(slope, float):
            derivative = np.diag(self.errors * slope)
        else:
            derivative = slope[np.ix_(self.visits, self.visits)] * self._informative_entries
        derivative = self.whiten(derivative)
        return self.whiten(derivative.T)

    def present_at_both(self) -> Array:
        """For each pair of visits, the share of all subjects who are in this set and come to both."""
        return np.minimum.outer(self.present, self.present)


def attendance_sets(scenario: Scenario, counts: Array) -> list[AttendanceSet]:
    """The sets of all arms. `counts` is one design for them all, or has a row for each."""
    arms = arms_of(scenario)
    designs = np.broadcast_to(np.asarray(counts, dtype=float), (len(arms.models), np.shape(counts)[-1]))
    return [
        AttendanceSet(arm, model, arms.shares[arm], rates, designs[arm])
        for arm, model in enumerate(arms.models)
        for rates in attendance_of(model).staircases()
    ]


def _has_error_parameter(model: Model) -> bool:
    """A response fixes the errors by its means, and a total covariance already contains them."""
    return model.response is None and not is_total(model)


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
    for prefix, model in zip(_name_prefixes(scenario), arms_of(scenario).models, strict=True):
        slopes: ArmSlopes = {}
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
    if _has_error_parameter(model):
        slopes[_ERROR_VARIANCE] = 1 / model.error_variance if isinstance(model.error_variance, float) else 1.0
    return slopes


def _name_prefixes(scenario: Scenario) -> list[str]:
    """What stands before the names of each arm's variance parameters.

    Groups with equal covariances and error variances share their parameters, which are named after the first
    of them. If all groups do, there is no prefix. Several arms are one group if they differ only in schedule.
    """
    stated, group_of_arm = unsplit(scenario)
    if not isinstance(stated, Groups):
        return [""] * len(group_of_arm)
    values = {name: (model.covariance, model.error_variance) for name, model in stated.models.items()}
    first_alike = [next(other for other in values if same(values[other], values[name])) for name in values]
    if len(set(first_alike)) == 1:
        return [""] * len(group_of_arm)
    return [f"{first_alike[group]}." for group in group_of_arm]


def entries(scenario: Scenario) -> int:
    """At most how many numbers the derivatives of V take: a matrix for each variance parameter."""
    parameters = 1  # the error variance
    for model in arms_of(scenario).models:
        for term in covariance_base.terms(model.covariance):
            # A term without a matrix is counted as if it had one of order 2, which has three parameters.
            order = len(term.matrix) if hasattr(term, "matrix") else 2
            parameters += order * (order + 1) // 2
    return parameters * len(scenario.times) ** 2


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


class _Undetermined(NamedTuple):
    """The variance parameters that a design cannot tell apart."""

    names: list[str]
    surplus: int  # how many of them would have to be known for the rest to be determined


class _SetSlopes(NamedTuple):
    """An attendance set with the derivatives of its V."""

    subjects: AttendanceSet
    positions: list[int]  # of its variance parameters among all; that of σ², if it has one, is the last
    whitened: Array  # their E_a, as (parameters, visits, visits)


class VarianceInformation:
    """The information per subject on one scenario's variance parameters, under one design.

    Attributes:
        names: The variance parameters. Arms with equal covariances and error variances share theirs.
        arms: The attendance sets. Under dropout alone, there is one for each arm.
        matrix: The information, as (parameters, parameters).
    """

    def __init__(self, scenario: Scenario, counts: Array) -> None:
        self.names, slopes_by_arm = variance_slopes(scenario)
        self.arms = attendance_sets(scenario, counts)
        self.matrix = np.zeros((len(self.names), len(self.names)))
        self._set_slopes: list[_SetSlopes] = []
        for subjects in self.arms:
            self._add(subjects, slopes_by_arm[subjects.arm])

    def _add(self, subjects: AttendanceSet, slopes: ArmSlopes) -> None:
        """Add one set's information to the matrix."""
        positions = list(slopes)
        whitened = np.array([subjects.whitened_slope(slope) for slope in slopes.values()])
        self._set_slopes.append(_SetSlopes(subjects, positions, whitened))
        if not positions:
            return
        weighted = (whitened * np.sqrt(subjects.present_at_both())).reshape(len(positions), -1)
        self.matrix[np.ix_(positions, positions)] += weighted @ weighted.T / 2
        if subjects.estimates_error:
            error = positions[-1]
            within_visits = subjects.present @ np.maximum(subjects.counts - 1, 0) / 2
            self.matrix[error, error] += within_visits * slopes[error] ** 2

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
        has_repeated_items = any((subjects.counts > 1).any() for subjects in self.arms)
        for set_slopes in self._set_slopes:
            subjects = set_slopes.subjects
            if subjects.estimates_error and not has_repeated_items and _has_occasion_variances(subjects):
                needed[set_slopes.positions[-1]] = False
        inverse = _inverse_root(self.matrix[np.ix_(needed, needed)])
        needed_names = np.array(self.names)[needed]
        parameters, rank = inverse.root.shape
        return _Undetermined(needed_names[~inverse.determined].tolist(), surplus=parameters - rank)

    def freedom(self, regressors: Sequence[Array], target: Array) -> FreedomBySubjects:
        """Satterthwaite's degrees of freedom for a target c, when the variances are estimated by REML.

        `regressors` holds each arm's A, as (times, p). Both they and c must be in coordinates in which the
        information per subject on the p mean parameters is the identity.

        With N subjects, the estimate has the variance s² = c'c/N. Its derivative by the parameter a is
        g_a = c'T_a c/N, where T_a is the mean of A'V⁻¹V_aV⁻¹A over the subjects. The degrees of freedom are
        2s⁴ / g'Wg, where W is the inverse of REML's information. That information is N·`matrix` − L, and L
        does not depend on N. So one decomposition of L, relative to `matrix`, serves every N.
        """
        mean_slopes, lost_information = self._reml_terms(regressors, len(target))
        root = _inverse_root(self.matrix).root
        lost, axes = np.linalg.eigh(root.T @ lost_information @ root)
        relative_slopes = axes.T @ root.T @ (mean_slopes @ target @ target) / (target @ target)
        weights = relative_slopes**2 / 2
        matters = weights > _UNDETERMINED * weights.max()
        return FreedomBySubjects(weights[matters], lost[matters])

    def _reml_terms(self, regressors: Sequence[Array], p: int) -> tuple[Array, Array]:
        """The T_a of `freedom`, as (parameters, p, p), and its L, as (parameters, parameters).

        L_ab is the mean of tr(A'V⁻¹V_aV⁻¹V_bV⁻¹A) over the subjects, less ½ tr(T_a T_b).
        """
        T = np.zeros((len(self.names), p, p))
        L = np.zeros((len(self.names), len(self.names)))
        for set_slopes in self._set_slopes:
            subjects = set_slopes.subjects
            positions = set_slopes.positions
            E = set_slopes.whitened
            white = subjects.whiten(regressors[subjects.arm][subjects.visits])  # G⁻¹A
            T[positions] += white.T @ (E * subjects.present_at_both()) @ white
            # A product of E_a and E_b sums over the visits attended, so each time of leaving needs its own.
            leaving = -np.diff(subjects.present, append=0)
            for last in np.flatnonzero(leaving):
                attended = slice(last + 1)
                products = (E[:, attended, attended] @ white[attended]).reshape(len(E), -1)
                L[np.ix_(positions, positions)] += leaving[last] * products @ products.T
        L -= np.einsum("apq,bpq->ab", T, T) / 2
        return T, L


def _has_occasion_variances(subjects: AttendanceSet) -> bool:
    """Whether Σ has a variance for each visit alone, which could take up the error variance."""
    terms = covariance_base.terms(subjects.model.covariance)
    return any(isinstance(term, covariance_base.Matrix) for term in terms) or bool(subjects.nugget.all())


def inseparable(scenario: Scenario, counts: Array) -> list[str]:
    """The variance parameters that this design cannot tell apart, unless that is the model's own doing.

    Terms of a sum may overlap, as an intercept and compound symmetry do. No analysis fits both. We recognise
    that case by a design with items at all times, which then does no better.
    """
    models = arms_of(scenario).models
    has_variance_parameters = any(model.covariance or not model.response for model in models)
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
