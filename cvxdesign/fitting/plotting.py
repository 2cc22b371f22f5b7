"""A fit, drawn over its data: for each arm the subjects, the observed means, the curve and its band.

All scores are first moved to the covariates' means, where the curves hold. With a response, the subjects'
scores are rough abilities.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.linear import GridCurve
from ..support import linalg
from ..support.checks import Array
from ..support.display import legend_above, plain, series
from .items.cells import Cells, mean_scores
from .results import FittedPilot, split_values
from .uncertainty import standard_errors
from .visits import Conditions

#: At most this many subjects are drawn, evenly spread over the sample.
_SUBJECTS_DRAWN = 200
#: With more arms than this, the legend would cover the data and goes above the plot.
_ARMS_INSIDE = 3
#: A smooth curve is drawn through this many points.
_CURVE_POINTS = 200
#: Observed means are drawn from this many subjects per time on. With fewer, the paths are as clear.
_LEAST_SUBJECTS_PER_TIME = 3
#: The band reaches this many standard errors to either side, which covers 95%.
_BAND_ERRORS = 1.96
#: Newton's method for an observed mean ability takes at most this many steps.
_NEWTON_STEPS = 15
#: It moves by at most this many logits in one step.
_LONGEST_STEP = 1
#: It has converged once a step is no longer than this many logits.
_SETTLED_STEP = 1e-3


def draw_fit(ax: Any, fitted: FittedPilot) -> None:
    """Draw all arms into these Matplotlib axes, with a legend."""
    plot = _FitPlot(ax, fitted)
    for arm in range(len(fitted.curves)):
        plot.draw_subjects(arm)
        plot.draw_observed_means(arm)
        plot.draw_curve(arm)
    if len(fitted.curves) > _ARMS_INSIDE:
        legend_above(ax)
    else:
        ax.legend(frameon=False)


class _FitPlot:
    """Draws the layers of one arm at a time. A layer that all arms have gets one entry in the legend."""

    def __init__(self, ax: Any, fitted: FittedPilot) -> None:
        sample = fitted.sample
        condition = sample.visits.condition
        self._ax = ax
        self._fitted = fitted
        _, self._effects = split_values(fitted.estimate.values, len(fitted.curves), sample.covariate_count)
        # These have one entry for each visit.
        self._scores = sample.visits.mean - (sample.conditions.covariates @ self._effects)[condition]
        self._times = sample.times[condition]
        self._arms = sample.arms[condition]

    def draw_subjects(self, arm: int) -> None:
        """The subjects' paths are one line, which NaN interrupts between them."""
        sample = self._fitted.sample
        count = min(sample.subjects, _SUBJECTS_DRAWN)
        shown = np.unique(np.linspace(0, sample.subjects - 1, count).astype(int))
        pieces = [np.empty((0, 2))]
        for subject in shown[sample.subject_arms[shown] == arm]:
            first = sample.first_visit[subject]
            visits = slice(first, first + sample.lengths[subject])
            pieces.append(np.column_stack([self._times[visits], self._scores[visits]]))
            pieces.append(np.full((1, 2), np.nan))
        times, scores = np.vstack(pieces).T

        label = (
            "subjects" if len(shown) == sample.subjects else f"{len(shown)} of {sample.subjects:,} subjects"
        )
        style = (
            {"color": f"C{arm}", "alpha": 0.3} if self._fitted.has_arms else {"color": "0.6", "alpha": 0.5}
        )
        self._ax.plot(times, scores, ".-", lw=0.6, ms=3, label=label if arm == 0 else None, **style)

    def draw_observed_means(self, arm: int) -> None:
        in_arm = self._arms == arm
        times, time_of_visit, counts = np.unique(self._times[in_arm], return_inverse=True, return_counts=True)
        if counts.mean() < _LEAST_SUBJECTS_PER_TIME:
            return
        means = np.bincount(time_of_visit, self._scores[in_arm]) / counts
        cells = self._fitted.cells
        if cells is not None:
            arm_cells = cells.take(np.flatnonzero(in_arm[cells.visit]))
            means = self._matching_abilities(arm_cells, times, start=means)

        style = {"mfc": f"C{arm}", "ms": 5} if self._fitted.has_arms else {"mfc": "black", "ms": 4}
        label = "observed mean" if arm == 0 else None
        self._ax.plot(times, means, "o", zorder=4, label=label, color="black", **style)

    def _matching_abilities(self, cells: Cells, times: Array, start: Array) -> Array:
        """At each time, the mean ability whose expected total score is the observed one; NaN where none is.

        The rough abilities are pulled towards their items, so their plain mean would not follow the curve.
        """
        sample = self._fitted.sample
        integration = self._fitted.estimate.integration
        assert integration is not None
        time_of_cell = np.searchsorted(times, self._times[cells.visit])
        visit_covariates = sample.conditions.covariates[sample.visits.condition[cells.visit]]
        shift = (visit_covariates + cells.covariate_offsets) @ self._effects
        ability_sds = integration.ability_sds[cells.visit]
        means = start.copy()
        with linalg.quiet():
            for _ in range(_NEWTON_STEPS):
                score, slope = mean_scores(
                    cells.response, cells.items, means[time_of_cell] + shift, ability_sds
                )
                shortfall = np.bincount(time_of_cell, cells.total - cells.trials * score)
                step = shortfall / np.bincount(time_of_cell, cells.trials * slope)
                means += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
                if not np.abs(step).max() > _SETTLED_STEP:
                    break
        return np.where(np.abs(step) <= _SETTLED_STEP, means, np.nan)

    def draw_curve(self, arm: int) -> None:
        """The fitted curve over the arm's times, with its band."""
        curves = self._fitted.curves
        name, curve = list(curves.items())[arm]
        if isinstance(curve, GridCurve):
            times = np.unique(self._fitted.sample.times)
        else:
            arm_times = self._times[self._arms == arm]
            times = np.linspace(arm_times.min(), arm_times.max(), _CURVE_POINTS)
        mean = curve.mean(times)
        margin = _BAND_ERRORS * self._curve_errors(arm, times)

        if len(curves) > _ARMS_INSIDE:
            label = series(name)
        elif self._fitted.has_arms:
            label = f"fitted {type(curve).__name__}, {plain(name)}"
        else:
            label = f"fitted {type(curve).__name__}"
        band_label = "95% band" if arm == len(curves) - 1 else None
        colour = f"C{arm}"
        self._ax.plot(times, mean, color=colour, lw=2, zorder=3, label=label)
        self._ax.fill_between(
            times, mean - margin, mean + margin, color=colour, alpha=0.25, lw=0, zorder=2.5, label=band_label
        )

    def _curve_errors(self, arm: int, times: Array) -> Array:
        """Standard errors of an arm's mean. In the fitted form they are accurate for any curve."""
        estimate = self._fitted.estimate
        at_covariate_means = np.zeros((len(times), self._fitted.sample.covariate_count))
        conditions = Conditions(times, np.full(len(times), arm), at_covariate_means)
        with linalg.quiet():
            jacobian = estimate.form.jacobian(conditions, estimate.point.shape, estimate.point.coefficients)
            return standard_errors(estimate.mean_root, jacobian)
