"""The tables in which a fit is printed."""

from __future__ import annotations

import numpy as np

from ..files.tables.pilot import describe_dropped
from ..model.total_covariance import TotalCovariance
from ..support.checks import show
from ..support.display import Table
from .cluster_structure import CLUSTER_PREFIX
from .clusters import FittedClusters
from .results import FittedPilot

#: The attendance of up to this many visits fits into one line.
_LISTED_VISITS = 4


def summary_tables(fitted: FittedPilot) -> list[Table]:
    """The estimates with their standard errors, below a description of the fit and above its warnings.

    The unstructured covariance has too many parameters for a list, and gets a table of its own.
    """
    estimate = fitted.estimate
    parameters = fitted.parameters
    rows = [
        (name, f"{value:.6g}", _error_cell(parameters.standard_errors[name]))
        for name, value in parameters.estimates.items()
    ]
    listed = Table(
        "\n".join(_description(fitted)), ["parameter", "estimate", "standard error"], rows, left=[0]
    )
    warnings = [f"Warning: {warning}" for warning in fitted.warnings]
    covariance = estimate.structure.covariance(estimate.theta)
    if not isinstance(covariance, TotalCovariance):
        return [listed._replace(notes=warnings)]
    of_mean = rows[: len(estimate.names)]
    of_clusters = [row for row in rows[len(of_mean) :] if row[0].startswith(CLUSTER_PREFIX)]
    return [
        listed._replace(rows=of_mean + of_clusters),
        _covariance_table(fitted, covariance)._replace(notes=warnings),
    ]


def _error_cell(error: float) -> str:
    return "unknown" if np.isnan(error) else f"{error:.3g}"


def _covariance_table(fitted: FittedPilot, covariance: TotalCovariance) -> Table:
    """A row for each visit, with its standard deviation and its correlations with the earlier visits."""
    times = [f"{time:g}" for time in fitted.presence.times]
    sds = np.asarray(covariance.sd)
    correlations = np.asarray(covariance.correlation)
    # The standard deviations come first among the covariance's parameters.
    errors = list(fitted.parameters.standard_errors.values())[len(fitted.estimate.names) :]
    rows = []
    for visit, time in enumerate(times):
        with_earlier = [f"{correlation:.2f}" for correlation in correlations[visit, :visit]]
        blanks = [""] * (len(times) - 1 - visit)
        rows.append([time, f"{sds[visit]:#.4g}", _error_cell(errors[visit]), *with_earlier, *blanks])
    return Table(
        title="Standard deviation at each time, and correlations with the earlier times",
        header=["time", "SD", "standard error", *times[:-1]],
        rows=rows,
    )


def _description(fitted: FittedPilot) -> list[str]:
    lines = [_model_line(fitted), _data_line(fitted)]
    if fitted.has_arms:
        sizes = [f"{arm} ({size:,})" for arm, size in zip(fitted.curves, fitted.arm_sizes, strict=True)]
        lines.append(f"Arms: {', '.join(sizes)}")
    if fitted.clusters is not None:
        lines += [_clusters_line(fitted, fitted.clusters), _correlations_line(fitted, fitted.clusters)]
    label = "Restricted log-likelihood" if fitted.estimate.is_restricted else "Log-likelihood"
    lines.append(f"{label} {fitted.estimate.log_likelihood:.3f}, AIC {fitted.aic:.3f}")
    if fitted.time_unit:
        lines.append(f"Dates are counted in {fitted.time_unit}, and so are all slopes and rates")
    if fitted.covariate_means:
        means = ", ".join(f"{name} = {mean:.6g}" for name, mean in fitted.covariate_means.items())
        lines.append(f"The curve holds at the covariates' means: {means}")
    if fitted.presence.overall.retention[-1] < 1:
        lines.append(_retention_line(fitted))
    if fitted.presence.overall.missed_visits:
        lines.append(_attendance_line(fitted))
    return lines


def _model_line(fitted: FittedPilot) -> str:
    curve = next(iter(fitted.curves.values()))  # All arms have the same kind.
    model = f"{type(curve).__name__} with covariance {fitted.estimate.structure.name!r}"
    if fitted.clusters is not None:
        model += f" and cluster covariance {fitted.clusters.structure.cluster_name!r}"
    if fitted.cells is not None:
        model += f" and response {fitted.cells.response!r}"
        if fitted.cells.items.has_steps.any():
            model += f" with {fitted.cells.items.scoring} steps"
    return f"{model}, fitted by {fitted.estimate.method}"


def _data_line(fitted: FittedPilot) -> str:
    sample = fitted.sample
    times = fitted.presence.times
    if not np.array_equal(times, np.unique(sample.times)):
        when = f"{len(times):,} visits near {show(times)}"
    elif fitted.presence.has_visits:
        when = f"{len(times):,} times"
    else:
        when = f"{len(times):,} times that form no visits"
    left_out = describe_dropped(fitted.rows_dropped) or "none"
    return f"{sample.rows:,} scores of {sample.subjects:,} subjects at {when}; left out: {left_out}"


def _clusters_line(fitted: FittedPilot, clusters: FittedClusters) -> str:
    sizes = clusters.sizes
    size = f"{sizes.min():,} to {sizes.max():,}" if np.ptp(sizes) else f"{sizes[0]:,}"
    line = f"Clusters: {len(sizes):,} in {clusters.column!r}, of {size} subjects"
    if clusters.in_several_arms:
        return f"{line}; {clusters.in_several_arms:,} of them in several arms"
    if not fitted.has_arms:
        return line
    counts = np.count_nonzero(clusters.subjects, axis=0)
    by_arm = [f"{arm} {count:,}" for arm, count in zip(fitted.curves, counts, strict=True)]
    return f"{line} ({', '.join(by_arm)})"


def _correlations_line(fitted: FittedPilot, clusters: FittedClusters) -> str:
    line = f"Intraclass correlation: {clusters.icc:.3f} for a score at time {fitted.presence.times[0]:g}"
    return line if clusters.slope_icc is None else f"{line}, and {clusters.slope_icc:.3f} for slopes"


def _retention_line(fitted: FittedPilot) -> str:
    presence = fitted.presence
    line = f"Retention falls to {presence.overall.retention[-1]:.0%} at time {presence.times[-1]:g}"
    if not fitted.has_arms:
        return line
    by_arm = [
        f"{arm} {turnout.retention[-1]:.0%}"
        for arm, turnout in zip(fitted.curves, presence.by_arm, strict=True)
    ]
    return f"{line} ({', '.join(by_arm)})"


def _attendance_line(fitted: FittedPilot) -> str:
    """The visits with an attendance below 1 or, if those are many, its mean and its lowest value."""
    times = fitted.presence.times
    turnout = fitted.presence.overall
    attendance = turnout.attendance
    below_one = np.flatnonzero(attendance < 1)
    if len(below_one) <= _LISTED_VISITS:
        shares = ", ".join(f"{attendance[visit]:.1%} at time {times[visit]:g}" for visit in below_one)
    else:
        mean = np.average(attendance, weights=turnout.in_study)
        lowest = attendance.argmin()
        shares = f"{mean:.1%} on average, and down to {attendance[lowest]:.1%} at time {times[lowest]:g}"
    return f"Attendance of those who had not left: {shares}"
