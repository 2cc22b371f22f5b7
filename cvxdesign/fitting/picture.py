"""A fit, drawn over its data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.curves import MeanCurve
from ..model.linear import GridCurve
from ..support import linalg
from ..support.checks import Array
from ..support.display import legend_above, plain, series
from .estimation import Estimate
from .items.cells import Cells, mean_scores
from .sample import Points, Sample
from .uncertainty import propagate

_SUBJECTS_DRAWN = 200
_ARMS_INSIDE = 3  # with more, the legend would cover the data
_CURVE_POINTS = 200
_LEAST_SEEN = 3  # subjects per time, below which the observed means are no clearer than the subjects
_BAND = 1.96  # standard errors, for 95%
_STEPS, _SETTLED = 15, 1e-3  # of Newton's method for an observed mean, in logits


def draw_fit(
    ax: Any, sample: Sample, found: Estimate, curves: Mapping[str, MeanCurve], cells: Cells | None
) -> None:
    """Each arm's subjects, observed means, curve and band, with all scores moved to the covariates' means.

    A lone arm is called "". With `cells`, the sample's scores are rough abilities.
    """
    visits = sample.visits
    covariates = sample.points.covariates
    effects = found.values[len(found.values) - covariates.shape[1] :]
    scores = visits.mean - (covariates @ effects)[visits.point]
    times = sample.times[visits.point]
    arms = sample.arms[visits.point]
    shown = np.unique(np.linspace(0, sample.subjects - 1, min(sample.subjects, _SUBJECTS_DRAWN)).astype(int))
    some = "subjects" if len(shown) == sample.subjects else f"{len(shown)} of {sample.subjects:,} subjects"
    for arm, (name, curve) in enumerate(curves.items()):
        colour = f"C{arm}"
        own = shown[sample.subject_arms[shown] == arm]
        paths = [
            np.r_[np.c_[times[a:b], scores[a:b]], [[np.nan, np.nan]]]
            for a, b in zip(sample.first[own], (sample.first + sample.lengths)[own], strict=True)
        ]
        thin = {"color": colour, "alpha": 0.3} if name else {"color": "0.6", "alpha": 0.5}
        ax.plot(
            *np.vstack([np.empty((0, 2)), *paths]).T, ".-", lw=0.6, ms=3, label=None if arm else some, **thin
        )
        seen, at, counts = np.unique(times[arms == arm], return_inverse=True, return_counts=True)
        if counts.mean() >= _LEAST_SEEN:
            dots = {"color": "black", "mfc": colour if name else "black", "ms": 5 if name else 4}
            means = np.bincount(at, scores[arms == arm]) / counts
            if cells:
                own = cells.take(np.flatnonzero(arms[cells.visit] == arm))
                shift = (covariates[visits.point[own.visit]] + own.apart) @ effects
                means = _matching(own, np.searchsorted(seen, times[own.visit]), shift, found, means)
            ax.plot(seen, means, "o", zorder=4, label=None if arm else "observed mean", **dots)
        grid = isinstance(curve, GridCurve)
        t = np.unique(sample.times) if grid else np.linspace(seen[0], seen[-1], _CURVE_POINTS)
        mean = curve.mean(t)
        half = _BAND * _errors(
            found, Points(t, np.full(len(t), arm), np.zeros((len(t), covariates.shape[1])))
        )
        label = f"fitted {type(curve).__name__}{f', {plain(name)}' if name else ''}"
        label = series(name) if len(curves) > _ARMS_INSIDE else label
        ax.plot(t, mean, color=colour, lw=2, zorder=3, label=label)
        last = "95% band" if arm == len(curves) - 1 else None
        ax.fill_between(t, mean - half, mean + half, color=colour, alpha=0.25, lw=0, zorder=2.5, label=last)
    if len(curves) > _ARMS_INSIDE:
        legend_above(ax)
    else:
        ax.legend(frameon=False)


def _matching(cells: Cells, time: Array, shift: Array, found: Estimate, start: Array) -> Array:
    """At each time, the mean ability that gives the observed total score; NaN where none does."""
    assert found.integration is not None
    mean = start.copy()
    spread = found.integration.spreads[cells.visit]
    with linalg.quiet():
        for _ in range(_STEPS):
            score, slope = mean_scores(cells.response, cells.items, mean[time] + shift, spread)
            step = np.bincount(time, cells.total - cells.trials * score) / np.bincount(
                time, cells.trials * slope
            )
            mean += np.clip(step, -1, 1)
            if not np.abs(step).max() > _SETTLED:
                break
    return np.where(np.abs(step) <= _SETTLED, mean, np.nan)


def _errors(found: Estimate, at: Points) -> Array:
    """Standard errors of the mean, in the fitted form, where they are accurate for any curve."""
    with linalg.quiet():
        rows = found.shape.jacobian(at, found.point.x[: len(found.shape.lower)], found.point.levels)
        return np.linalg.norm(propagate(found.mean_information, rows), axis=1)
