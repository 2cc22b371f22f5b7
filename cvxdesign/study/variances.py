"""How well a design estimates the variance parameters, and what that costs a test.

A subject's visit means have the covariance V = Σ + diag(σ²/n) = GG'. With V_a its derivative by a variance
parameter and E_a = G⁻¹V_aG⁻ᵀ, the information is ½ tr(E_a E_b). G is triangular, so a subject who drops out
has the leading rows and columns of the same E_a. The scatter within a visit adds (n − 1)/2 for log σ².

Under a response this holds only to first order, with known errors. That serves cautions, and no figure.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..errors import InputError
from ..model import covariances
from ..model.arms import attendance_of, is_total, moments, visit_errors
from ..model.cohorts import unsplit
from ..model.groups import Groups
from ..model.model import Model, Scenario, arms_of
from ..support import checks, linalg
from ..support.checks import Array
from ..support.immutable import same

ERROR = "error_variance"
#: A combination of variance parameters with less than this share of their information is not determined.
_UNDETERMINED = 1e-11
#: A parameter is part of such a combination if its share in it is above this.
_INVOLVED = 1e-8


class Visits:
    """Subjects of one arm who can share a factorisation, at the times at which they have items."""

    def __init__(self, position: int, model: Model, share: float, rates: Array, counts: Array) -> None:
        """`position` and `share` are the arm's, and `rates` is one of its attendance's staircases."""
        self.position = position
        with np.errstate(all="ignore"):
            errors, varied = visit_errors(model, counts)
        counts = counts[: len(model.times)]
        self.model = model
        self.seen = np.flatnonzero((counts > 0) & (rates > 0))
        self.counts = counts[self.seen]
        #: The share of all subjects who are in this arm, and still present.
        self.present = share * rates[self.seen]
        _, nugget, factor = moments([model])
        self.nugget, self.errors = nugget[0, self.seen], errors[self.seen]
        self.variances = self.nugget + self.errors + linalg.squares(factor[0, self.seen])
        self._blind = np.diag(~varied[self.seen])
        self.estimates_error = model.response is None and not is_total(model)
        own = np.diag(np.sqrt(self.nugget + self.errors))
        self._root = linalg.triangle(np.hstack([factor[0, self.seen], own]).T) if own.size else own

    def whiten(self, columns: Array) -> Array:
        """G⁻¹·columns, for one row a visit."""
        return (
            solve_triangular(self._root, columns, lower=True, check_finite=False) if len(columns) else columns
        )

    def whitened(self, slope: Array | float) -> Array:
        """A variance parameter's E_a, from its entry in `variance_slopes`."""
        if isinstance(slope, float):
            return self.whiten(self.whiten(np.diag(self.errors * slope)).T)
        return self.whiten(self.whiten(slope[np.ix_(self.seen, self.seen)] * ~self._blind).T)


def variance_slopes(scenario: Scenario) -> tuple[list[str], list[dict[int, Array | float]]]:
    """The variance parameters' names and, for each arm, the derivatives by those that it has, by position.

    A matrix is the derivative of Σ. The last entry may be a number: that of the log of the error variances,
    which have one common factor if they differ by time.
    """
    if (size := entries(scenario)) > checks.MAX_ENTRIES:
        raise InputError(
            f"The variance parameters at {len(scenario.times):,} times need {size:,} numbers; the limit is "
            f"{checks.MAX_ENTRIES:,}. Use fewer times, or a covariance with fewer parameters."
        )
    names: dict[str, int] = {}
    found = []
    for prefix, model in zip(_prefixes(scenario), arms_of(scenario).models, strict=True):
        own: dict[str, Array | float] = {**covariances.slopes(model.covariance, moments([model])[0])}
        if model.response is None and not is_total(model):
            own[ERROR] = 1 / model.error_variance if isinstance(model.error_variance, float) else 1.0
        found.append({names.setdefault(prefix + name, len(names)): slope for name, slope in own.items()})
    # A user's curve may have a parameter called rho, too.
    return [f"covariance.{name}" if name in scenario.parameters else name for name in names], found


def visits_of(scenario: Scenario, counts: Array) -> list[Visits]:
    """For one design, or one for each arm."""
    arms = arms_of(scenario)
    each = np.broadcast_to(np.asarray(counts, dtype=float), (len(arms.models), np.shape(counts)[-1]))
    return [
        Visits(position, model, arms.shares[position], rates, each[position])
        for position, model in enumerate(arms.models)
        for rates in attendance_of(model).staircases()
    ]


def entries(scenario: Scenario) -> int:
    """At most how many numbers the derivatives of V take."""
    count = len(scenario.times)
    total = 0
    for model in arms_of(scenario).models:
        for term in covariances.terms(model.covariance):
            order = len(term.matrix) if hasattr(term, "matrix") else 2
            total += order * (order + 1) // 2 * count**2
    return total + count**2


class Freedom(NamedTuple):
    """Satterthwaite's degrees of freedom for N subjects: 1 / Σ weights / (N − lost)."""

    weights: Array
    lost: Array  # the subjects' worth that estimating the mean takes, in each direction

    def __call__(self, subjects: Array) -> Array:
        left = np.asarray(subjects, dtype=float)[..., None] - self.lost
        with np.errstate(divide="ignore"):
            return 1 / (self.weights / np.maximum(left, 0)).sum(axis=-1)


class VarianceInformation:
    """The information per subject on one scenario's variance parameters, under one design.

    Arms with equal covariances and error variances share their parameters.
    """

    def __init__(self, scenario: Scenario, counts: Array) -> None:
        self.names, slopes = variance_slopes(scenario)
        self.arms = visits_of(scenario, counts)
        slopes = [slopes[arm.position] for arm in self.arms]
        self._places = [list(own) for own in slopes]
        pairs = list(zip(self.arms, slopes, strict=True))
        self._slopes = [np.array(list(map(arm.whitened, own.values()))) for arm, own in pairs]
        self.matrix = np.zeros((len(self.names),) * 2)
        for (arm, own), places, slope in zip(pairs, self._places, self._slopes, strict=True):
            if not places:
                continue
            flat = (slope * np.sqrt(_both_present(arm))).reshape(len(slope), -1)
            self.matrix[np.ix_(places, places)] += flat @ flat.T / 2
            if arm.estimates_error:
                within = arm.present @ np.maximum(arm.counts - 1, 0) / 2
                self.matrix[places[-1], places[-1]] += within * own[places[-1]] ** 2

    @functools.cached_property
    def variances(self) -> Array:
        """Each parameter's variance per subject; infinite if the design does not determine it."""
        whiten, determined = _whitener(self.matrix)
        return np.where(determined, linalg.squares(whiten), np.inf)

    def undetermined(self) -> tuple[list[str], int]:
        """The parameters that an analysis of these data needs and cannot tell apart, and how many too many.

        With single items, an analysis does not try to separate the error from a variance of each occasion.
        """
        needed = np.diag(self.matrix) > 0
        repeats = any((arm.counts > 1).any() for arm in self.arms)
        for arm, places in zip(self.arms, self._places, strict=True):
            free = any(
                isinstance(term, covariances.Matrix) for term in covariances.terms(arm.model.covariance)
            )
            if arm.estimates_error and not repeats and (free or arm.nugget.all()):
                needed[places[-1]] = False
        whiten, determined = _whitener(self.matrix[np.ix_(needed, needed)])
        return np.array(self.names)[needed][~determined].tolist(), len(whiten) - whiten.shape[1]

    def freedom(self, regressors: Sequence[Array], target: Array) -> Freedom:
        """The degrees of freedom 2s⁴ / g'Wg, from each arm's regressors and a target, where M = I.

        REML's information for N subjects is N·`matrix` − taken, so one decomposition serves every N.
        """
        size = len(self.names)
        width = len(target)
        through = np.zeros((size, width, width))
        taken = np.zeros((size, size))
        for arm, places, slope in zip(self.arms, self._places, self._slopes, strict=True):
            white = arm.whiten(regressors[arm.position][arm.seen])
            through[places] += white.T @ (slope * _both_present(arm)) @ white  # A'V⁻¹V_aV⁻¹A
            leaving = -np.diff(arm.present, append=0)
            for last in np.flatnonzero(leaving) + 1:
                moved = (slope[:, :last, :last] @ white[:last]).reshape(len(slope), -1)
                taken[np.ix_(places, places)] += leaving[last - 1] * moved @ moved.T
        taken -= np.einsum("apq,bpq->ab", through, through) / 2
        whiten = _whitener(self.matrix)[0]
        lost, axes = np.linalg.eigh(whiten.T @ taken @ whiten)
        weights = (axes.T @ whiten.T @ (through @ target @ target) / (target @ target)) ** 2 / 2
        counts = weights > _UNDETERMINED * weights.max()
        return Freedom(weights[counts], lost[counts])


def inseparable(scenario: Scenario, counts: Array) -> list[str]:
    """The variance parameters that this design cannot tell apart, unless that is the model's own doing.

    Terms of a sum may overlap, as an intercept and compound symmetry do. No analysis fits both.
    """
    if not any(arm.covariance or not arm.response for arm in arms_of(scenario).models):
        return []
    own = VarianceInformation(scenario, counts)
    times = len(scenario.times)
    names, surplus = own.undetermined()
    if names and times * (times + 1) / 2 >= len(own.names):
        full = np.full(counts.shape[-1], 1.0 if any(map(is_total, arms_of(scenario).models)) else 2.0)
        if VarianceInformation(unsplit(scenario)[0], full).undetermined()[1] >= surplus:
            return []
    return names


def _both_present(arm: Visits) -> Array:
    return np.minimum.outer(arm.present, arm.present)


def _prefixes(scenario: Scenario) -> list[str]:
    """What stands before each arm's parameters: the first arm that has the same ones, unless all do."""
    scenario, groups = unsplit(scenario)
    if not isinstance(scenario, Groups):
        return [""] * len(groups)
    spreads = {name: (arm.covariance, arm.error_variance) for name, arm in scenario.models.items()}
    first = [next(name for name in spreads if same(spreads[name], own)) for own in spreads.values()]
    return [f"{first[group]}." * (len(set(first)) > 1) for group in groups]


def _whitener(information: Array) -> tuple[Array, Array]:
    """W with WW' a generalised inverse of the information, and which parameters it determines."""
    scale = np.sqrt(np.diag(information))
    scale = np.where(scale > 0, scale, 1)
    values, axes = np.linalg.eigh(information / np.outer(scale, scale))
    kept = values > _UNDETERMINED * values.max(initial=0)
    return axes[:, kept] / np.sqrt(values[kept]) / scale[:, None], linalg.squares(axes[:, ~kept]) < _INVOLVED
