"""From a fitted pilot to the model of a planned study, whose times may differ from the pilot's.

Most curves and covariances hold at any times. Three kinds do not: AR(1) counts its lags in occasions, and
neither a curve with one mean per visit nor the unstructured covariance has values at other times.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.covariance_base import Covariance, Sum, terms
from ..model.covariances import AR1, ContinuousAR1
from ..model.curves import MeanCurve, nominal, with_nominal
from ..model.groups import Groups
from ..model.linear import GridCurve, Line, Regressors, Unstructured
from ..model.model import Model
from ..model.responses import Response
from ..model.several import Bayesian
from ..model.total_covariance import TotalCovariance
from ..support import checks, linalg
from ..support.checks import Array, show
from .draws import draw_parameters
from .results import FittedPilot, split_values
from .variances import UNSTRUCTURED, parts_of

#: Gaps between times that differ by less than this share count as equal.
_EQUAL_GAPS = 1e-6
#: After a pilot with dates, planned times that span less than this share of it get a warning. Weeks that are
#: mistaken for days fall below it.
_MUCH_SHORTER = 1 / 5
#: A pilot has clearly missed visits if subjects missed this share of those up to their last one,
_CLEARLY_MISSED_SHARE = 0.03
#: and at least this many in all, so that a stray missing score in a small pilot does not count.
_CLEARLY_MISSED_VISITS = 5


class Presence(NamedTuple):
    """Who comes to the visits, as `Model` takes it. In a request, either may also be "observed"."""

    retention: ArrayLike | None
    attendance: ArrayLike | None


def planned_times(fitted: FittedPilot, times: int | ArrayLike | None, asked: Presence) -> Array:
    """The checked times of the planned study; by default the pilot's visits.

    A pilot whose times form no visits can give neither its times nor its observed retention or attendance.
    """
    pilot_times = fitted.presence.times
    requests = ["times is left out"] if times is None else []
    requests += [
        f"{name}={value!r} is given" for name, value in asked._asdict().items() if isinstance(value, str)
    ]
    if requests and not fitted.presence.has_visits:
        raise InputError(
            f"{requests[0]}, but the pilot's {len(pilot_times):,} different times form no visits. List its "
            "planned visits, as in fit(..., times=[0, 6, 12]), or give the new study's times and retention."
        )
    if times is None and len(pilot_times) > checks.MAX_TIMES:
        raise InputError(
            f"times is left out, but the pilot has {len(pilot_times):,}. Give the planned times."
        )
    # A model with any curve checks the times, and reads a whole number as that many of them.
    planned = Model(Line(), pilot_times if times is None else times).times
    if fitted.estimate.structure.name == UNSTRUCTURED and not np.isin(planned, pilot_times).all():
        raise InputError(
            f"times={show(times)} has {show(np.setdiff1d(planned, pilot_times))}, where the pilot had no "
            f"visit, so covariance='unstructured' has no values there. Choose from {show(pilot_times)}, "
            "or fit a covariance that holds at any time, such as 'intercept+slope' or 'car1'."
        )
    return planned


def time_cautions(fitted: FittedPilot, times: Array) -> list[str]:
    """Warnings that the pilot may not carry over to these planned times."""
    pilot_times = fitted.presence.times
    notes = []
    if times[-1] < pilot_times[0] or times[0] > pilot_times[-1]:
        notes.append(
            f"times={show(times)} all lie outside the pilot's, {pilot_times[0]:g} to {pilot_times[-1]:g}. "
            "The model extrapolates: check that both count time in the same way."
        )
    elif fitted.time_unit and 0 < np.ptp(times) < _MUCH_SHORTER * np.ptp(pilot_times):
        notes.append(
            f"times={show(times)} are in {fitted.time_unit}, and span far less than the pilot's "
            f"{np.ptp(pilot_times):g}. If you mean another unit, fit with it, as in unit='months'."
        )
    lags_in_occasions = "occasions" in parts_of(fitted.estimate.structure.name)
    if lags_in_occasions and _common_gap(pilot_times) is None and not _are_consecutive(times, pilot_times):
        notes.append(
            "'ar1' counts lags in occasions, and the pilot's are unequally spaced, so its rho does not "
            f"carry over to times={show(times)}. It is kept per occasion; 'car1' would follow time."
        )
    return notes


def planned_presence(fitted: FittedPilot, times: Array, asked: Presence) -> list[Presence]:
    """Each arm's retention and attendance at the planned times. The pilot's are interpolated.

    Beside an attendance, the observed retention includes those who only missed their last visits. They would
    otherwise be lost twice.
    """
    takes_retention = _is_observed("retention", asked.retention)
    takes_attendance = _is_observed("attendance", asked.attendance)
    pilot_times = fitted.presence.times
    by_arm = []
    for turnout in fitted.presence.by_arm:
        retention = asked.retention
        attendance = asked.attendance
        if takes_retention:
            shares = turnout.retention if asked.attendance is None else turnout.in_study
            retention = np.minimum.accumulate(np.interp(times, pilot_times, shares))
        if takes_attendance:
            attendance = np.interp(times, pilot_times, turnout.attendance) if turnout.missed_visits else None
        by_arm.append(Presence(retention, attendance))
    return by_arm


def _is_observed(name: str, value: ArrayLike | None) -> bool:
    """Whether this argument asks for the pilot's own shares. Any other word is refused."""
    return isinstance(value, str) and checks.choice(name, value, ["observed"]) == "observed"


def presence_cautions(fitted: FittedPilot, asked: Presence) -> list[str]:
    """A warning if the model is to lose subjects as the pilot did, but lacks the pilot's missed visits."""
    if not isinstance(asked.retention, str) or asked.attendance is not None:
        return []
    turnout = fitted.presence.overall
    share = turnout.missed_visits / (fitted.sample.subjects * turnout.retention.sum())
    if share < _CLEARLY_MISSED_SHARE or turnout.missed_visits < _CLEARLY_MISSED_VISITS:
        return []
    return [
        f"The pilot's subjects missed {share:.0%} of their visits and came back, but the model has only its "
        "dropout, so sample sizes may be too small. Add attendance='observed', or attendance=1 if nobody "
        "will miss a visit."
    ]


def _common_gap(times: Array) -> float | None:
    """The distance between equally spaced times; None for others."""
    gaps = np.diff(times)
    return float(gaps.mean()) if np.allclose(gaps, gaps[0], rtol=_EQUAL_GAPS, atol=0) else None


def _are_consecutive(times: Array, pilot_times: Array) -> bool:
    """Whether the times are consecutive occasions of the pilot."""
    first = np.searchsorted(pilot_times, times[0])
    return np.array_equal(times, pilot_times[first : first + len(times)])


class ModelBuilder:
    """Makes models of one planned study, at the estimates or at values that are drawn around them."""

    def __init__(
        self,
        fitted: FittedPilot,
        times: Array,
        arm_presence: list[Presence],
        response: Response | None,
        outcome: str | None,
    ) -> None:
        self._fitted = fitted
        self._times = times
        self._arm_presence = arm_presence
        self._outcome = outcome
        self._response = response
        pilot = f"a pilot of {fitted.sample.subjects:,} subjects"
        if fitted.clusters is not None:
            pilot += f" with {len(fitted.clusters.labels):,} clusters"
        self._source = f"{pilot}, fitted by {fitted.estimate.method}"
        if fitted.covariate_means:
            self._source += f" with the covariates {', '.join(fitted.covariate_means)}"
        self._source_items = int(np.median(fitted.sample.visits.items))

    def at_estimates(self) -> Model | Groups:
        curves = [self._carried_curve(curve) for curve in self._fitted.curves.values()]
        return self._model(curves, self._fitted.estimate.theta)

    def bayesian(self, count: int, seed: int) -> Bayesian:
        """Models at `count` draws from the fit's uncertainty, without those whose curve overflows."""
        with linalg.quiet():
            draws = draw_parameters(self._fitted.estimate, count, seed)
            drawn_curves = [self._curves_under(values) for values in draws.mean_values]
        models = []
        weights = []
        for curves, theta, weight in zip(drawn_curves, draws.thetas, draws.weights, strict=True):
            if curves is not None:
                models.append(self._model(curves, theta))
                weights.append(weight)
        if not models:
            raise InputError(
                f"times={show(self._times)} lie where the fitted curve overflows. "
                "Stay near the pilot's times."
            )
        return Bayesian(models, np.array(weights))

    def _curves_under(self, values: Array) -> list[MeanCurve] | None:
        """The arms' curves under these values of the mean's parameters; None if one overflows."""
        if not np.isfinite(values).all():
            return None
        fitted = self._fitted
        arm_values, _ = split_values(values, len(fitted.curves), fitted.sample.covariate_count)
        curves = [
            self._carried_curve(with_nominal(curve, list(of_arm)))
            for curve, of_arm in zip(fitted.curves.values(), arm_values, strict=True)
        ]
        are_finite = all(np.isfinite(curve.jacobian(self._times)).all() for curve in curves)
        return curves if are_finite else None

    def _model(self, curves: list[MeanCurve], theta: Array) -> Model | Groups:
        """The model with each arm's curve, and the covariance and error variance that θ stands for."""
        fitted = self._fitted
        covariance = self._carried_covariance(fitted.estimate.structure.covariance(theta))
        noise: dict[str, Any]
        if self._response is None:
            noise = {"error_variance": fitted.estimate.structure.error_variance(theta)}
        else:
            noise = {"response": self._response}
        arms = [
            Model(
                curve,
                self._times,
                covariance,
                retention=presence.retention,
                attendance=presence.attendance,
                clusters=None if fitted.clusters is None else fitted.clusters.for_arm(arm, theta),
                outcome=self._outcome,
                unit=fitted.time_unit,
                source=self._source,
                source_items=self._source_items,
                **noise,
            )
            for arm, (curve, presence) in enumerate(zip(curves, self._arm_presence, strict=True))
        ]
        if not fitted.has_arms:
            return arms[0]
        return Groups(dict(zip(fitted.curves, arms, strict=True)), fitted.arm_sizes)

    def _carried_covariance(self, covariance: Covariance | None) -> Covariance | None:
        """The covariance at the planned times.

        The unstructured one keeps the rows of those times. After an equally spaced pilot, AR(1) keeps its
        correlation per unit of time on another spacing.
        """
        if isinstance(covariance, TotalCovariance):
            rows = np.searchsorted(self._fitted.presence.times, self._times)
            sds = np.asarray(covariance.sd)[rows]
            return TotalCovariance(sds, np.asarray(covariance.correlation)[np.ix_(rows, rows)])
        if not any(type(term) is AR1 for term in terms(covariance)):
            return covariance
        gap = _common_gap(self._fitted.presence.times)
        if gap is None or np.allclose(np.diff(self._times), gap, rtol=_EQUAL_GAPS, atol=0):
            return covariance
        carried = [self._in_time(term, gap) if type(term) is AR1 else term for term in terms(covariance)]
        return Sum(carried) if len(carried) > 1 else carried[0]

    def _in_time(self, term: AR1, gap: float) -> ContinuousAR1:
        """The covariance in continuous time that equals this one on occasions that lie `gap` apart."""
        rho_per_unit = term.rho ** (1 / gap)
        if term.rho != 0 and rho_per_unit == 0:
            raise InputError(
                f"times={show(self._times)} need the correlation over one unit of time, which is too small "
                "for floating point. Fit the pilot with its times in a smaller unit, such as minutes for "
                "days."
            )
        return ContinuousAR1(term.variance, rho_per_unit)

    def _carried_curve(self, curve: MeanCurve) -> MeanCurve:
        """The curve at the planned times. One with a row for each time keeps the rows of those times."""
        if not isinstance(curve, GridCurve):
            return curve
        fitted_times = np.unique(self._fitted.sample.times)
        if np.isin(self._times, fitted_times).all():
            rows = np.searchsorted(fitted_times, self._times)
            if isinstance(curve, Regressors):
                return Regressors(curve.matrix[rows], curve.names, curve.values)
            return Unstructured(np.array(nominal(curve))[rows])
        if not isinstance(curve, Regressors) and self._fitted.cells is None:
            return Unstructured()  # Other times have no values, but a design for normal scores needs none.
        raise InputError(
            f"times={show(self._times)} have no rows in {type(curve).__name__}. "
            f"Choose from {show(fitted_times)}."
        )
