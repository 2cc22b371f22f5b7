"""A pilot together with its fit, in the terms that a user sees: curves, named parameters and warnings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import NotEstimableError
from ..files.tables.pilot import Pilot
from ..model.curves import MeanCurve, with_nominal
from ..support import linalg
from ..support.checks import Array
from .clusters import FittedClusters
from .diagnostics import fit_cautions
from .estimates import Estimate
from .items.cells import Cells
from .joint import LONE_ARM
from .presence import ObservedPresence
from .sample import Sample
from .uncertainty import information_rank
from .variances import parts_of

#: A curve's own parameters express the fit if they give its means to within this share of their range,
_TOLERANCE_OF_RANGE = 1e-4
#: plus this share of their size, which allows for rounding where the means are all but equal.
_TOLERANCE_OF_SIZE = 1e-9
#: A search that failed to converge at a parameter of this size was stopped by the limits of floating point.
_OVERFLOWING = 1e250


class ReportedParameters(NamedTuple):
    """The parameters by name: those of the mean, those of the covariance, and last any error variance."""

    estimates: dict[str, float]
    standard_errors: dict[str, float]
    free_count: int  # how many of them the AIC charges for


class FittedPilot(NamedTuple):
    """All that the summary, the plot and the planned models take from a fit."""

    sample: Sample  # with `cells`, its scores are rough abilities
    cells: Cells | None  # None for normal scores
    estimate: Estimate
    curves: dict[str, MeanCurve]  # each arm's, at the estimates; without a group, that of `LONE_ARM`
    parameters: ReportedParameters
    presence: ObservedPresence
    clusters: FittedClusters | None
    covariate_means: dict[str, float]
    time_unit: str  # if the times were dates; otherwise ""
    rows_dropped: dict[str, int]
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls,
        pilot: Pilot,
        sample: Sample,
        cells: Cells | None,
        curve: MeanCurve,
        estimate: Estimate,
        notes: list[str],
    ) -> FittedPilot:
        """`curve` is the one that was fitted, at any values. The `notes` become the first warnings."""
        with linalg.quiet():
            variance_errors = estimate.variance_errors()
            curves = _fitted_curves(curve, pilot.arms or (LONE_ARM,), estimate, sample)
            parameters = _reported_parameters(estimate, variance_errors)
        covariate_means = pilot.covariates.mean(axis=0).tolist()
        presence = ObservedPresence.of(pilot, sample)
        clusters = FittedClusters.of(pilot, sample, estimate, first_time=presence.times[0])
        cluster_notes = [] if clusters is None else clusters.fit_cautions(pilot.arms, estimate.is_restricted)
        return cls(
            sample=sample,
            cells=cells,
            estimate=estimate,
            curves=curves,
            parameters=parameters,
            presence=presence,
            clusters=clusters,
            covariate_means=dict(zip(pilot.covariate_names, covariate_means, strict=True)),
            time_unit=pilot.unit,
            rows_dropped=pilot.dropped,
            warnings=(*notes, *cluster_notes, *fit_cautions(sample, estimate, variance_errors)),
        )

    @property
    def has_arms(self) -> bool:
        return LONE_ARM not in self.curves

    @property
    def arm_sizes(self) -> Array:
        """The number of subjects in each arm."""
        return np.bincount(self.sample.subject_arms)

    @property
    def aic(self) -> float:
        return 2 * self.parameters.free_count - 2 * self.estimate.log_likelihood


def _reported_parameters(estimate: Estimate, variance_errors: Array) -> ReportedParameters:
    """`variance_errors` are those of `Structure.parameters`, which has the error variance first."""
    structure = estimate.structure
    error_variance, *variances = structure.parameters(estimate.theta)
    error_of_error_variance, *errors = variance_errors
    names = structure.parameter_names(estimate.theta)
    variance_count = len(names)
    if estimate.has_error_variance:
        names.append("error_variance")
        variances.append(error_variance)
        errors.append(error_of_error_variance)
        # The data may show only the sum of a nugget and the error variance, which then count as one.
        has_nugget = "nugget" in parts_of(structure.name)
        variance_count = information_rank(estimate.theta_information) if has_nugget else len(names)

    # A user's curve may have a parameter called rho, too.
    distinct_names = [f"covariance.{name}" if name in estimate.names else name for name in names]
    all_names = [*estimate.names, *distinct_names]
    all_values = [*estimate.values, *variances]
    all_errors = [*np.sqrt(np.diag(estimate.covariance)), *errors]
    return ReportedParameters(
        estimates=dict(zip(all_names, map(float, all_values), strict=True)),
        standard_errors=dict(zip(all_names, map(float, all_errors), strict=True)),
        free_count=len(estimate.names) + variance_count,
    )


def split_values(values: Array, arm_count: int, covariate_count: int) -> tuple[list[Array], Array]:
    """Values of the mean's parameters as those of each arm's curve, and the covariates' effects."""
    of_curves, effects = np.split(values, [len(values) - covariate_count])
    return np.split(of_curves, arm_count), effects


def _fitted_curves(
    curve: MeanCurve, arms: tuple[str, ...], estimate: Estimate, sample: Sample
) -> dict[str, MeanCurve]:
    """Each arm's curve at the estimates, if its own parameters can express the fit in floating point.

    The fitted form is accurate at any times, but an exponential curve over calendar years, for example, has
    an initial value at the year 0 that overflows or cancels.
    """
    size_limit = np.inf if estimate.converged else _OVERFLOWING
    if np.abs(estimate.values).max() < size_limit:
        arm_values, effects = split_values(estimate.values, len(arms), sample.covariate_count)
        curves = [with_nominal(curve, values.tolist()) for values in arm_values]
        if _give_fitted_means(curves, effects, estimate.point.mean, sample):
            return dict(zip(arms, curves, strict=True))
    boundary = estimate.curve_boundary()
    also = "" if boundary is None else f"; also, {boundary}"
    raise NotEstimableError(
        f"curve={type(curve).__name__} has parameters too large for floating point: they refer to time 0, "
        f"and the data's times run from {sample.times.min():g} to {sample.times.max():g}{also}. "
        "Count time from the start with origin='study', or use a simpler curve."
    )


def _give_fitted_means(curves: list[MeanCurve], effects: Array, fitted_means: Array, sample: Sample) -> bool:
    """Whether the arms' curves and the covariates' effects reproduce the fit at each condition."""
    times, time_of_condition = np.unique(sample.times, return_inverse=True)
    by_arm_and_time = np.array([curve.mean(times) for curve in curves])
    means = by_arm_and_time[sample.arms, time_of_condition] + sample.conditions.covariates @ effects
    tolerance = _TOLERANCE_OF_RANGE * np.ptp(fitted_means) + _TOLERANCE_OF_SIZE * np.abs(fitted_means).max()
    return np.abs(means - fitted_means).max() <= tolerance
