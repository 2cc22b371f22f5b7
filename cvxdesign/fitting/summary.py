"""The table in which a fit is printed."""

from __future__ import annotations

import numpy as np

from ..files.tables.pilot import describe_dropped
from ..support.checks import show
from ..support.display import Table
from .results import FittedPilot


def summary_table(fitted: FittedPilot) -> Table:
    """The estimates with their standard errors, below a description of the fit and above its warnings."""
    parameters = fitted.parameters
    rows = [
        (name, f"{value:.6g}", "unknown" if np.isnan(error) else f"{error:.3g}")
        for (name, value), error in zip(
            parameters.estimates.items(), parameters.standard_errors.values(), strict=True
        )
    ]
    return Table(
        title="\n".join(_description(fitted)),
        header=["parameter", "estimate", "standard error"],
        rows=rows,
        notes=[f"Warning: {warning}" for warning in fitted.warnings],
        left=[0],
    )


def _description(fitted: FittedPilot) -> list[str]:
    lines = [_model_line(fitted), _data_line(fitted)]
    if fitted.has_arms:
        sizes = [f"{arm} ({size:,})" for arm, size in zip(fitted.curves, fitted.arm_sizes, strict=True)]
        lines.append(f"Arms: {', '.join(sizes)}")
    label = "Restricted log-likelihood" if fitted.estimate.is_restricted else "Log-likelihood"
    lines.append(f"{label} {fitted.estimate.log_likelihood:.3f}, AIC {fitted.aic:.3f}")
    if fitted.time_unit:
        lines.append(f"Dates are counted in {fitted.time_unit}, and so are all slopes and rates")
    if fitted.covariate_means:
        means = ", ".join(f"{name} = {mean:.6g}" for name, mean in fitted.covariate_means.items())
        lines.append(f"The curve holds at the covariates' means: {means}")
    if fitted.retention.overall[-1] < 1:
        lines.append(_retention_line(fitted))
    return lines


def _model_line(fitted: FittedPilot) -> str:
    curve = next(iter(fitted.curves.values()))  # All arms have the same kind.
    model = f"{type(curve).__name__} with covariance {fitted.estimate.structure.name!r}"
    if fitted.cells is not None:
        model += f" and response {fitted.cells.response!r}"
        if fitted.cells.items.has_steps.any():
            model += f" with {fitted.cells.items.scoring} steps"
    return f"{model}, fitted by {fitted.estimate.method}"


def _data_line(fitted: FittedPilot) -> str:
    sample = fitted.sample
    times = fitted.retention.times
    if not np.array_equal(times, np.unique(sample.times)):
        when = f"{len(times):,} visits near {show(times)}"
    elif fitted.retention.has_visits:
        when = f"{len(times):,} times"
    else:
        when = f"{len(times):,} times that form no visits"
    left_out = describe_dropped(fitted.rows_dropped) or "none"
    return f"{sample.rows:,} scores of {sample.subjects:,} subjects at {when}; left out: {left_out}"


def _retention_line(fitted: FittedPilot) -> str:
    retention = fitted.retention
    line = f"Retention falls to {retention.overall[-1]:.0%} at time {retention.times[-1]:g}"
    if not fitted.has_arms:
        return line
    by_arm = [f"{arm} {share:.0%}" for arm, share in zip(fitted.curves, retention.by_arm[:, -1], strict=True)]
    return f"{line} ({', '.join(by_arm)})"
