"""The result of a fit, and the way from it to a model."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, NotEstimableError
from ..files.tables.pilot import Pilot, count_text
from ..model.covariances import AR1, ContinuousAR1, Covariance, Sum, terms
from ..model.curves import MeanCurve, nominal, with_nominal
from ..model.groups import Groups
from ..model.linear import GridCurve, Line, Regressors, Unstructured
from ..model.model import Model
from ..model.responses import Response
from ..model.several import Bayesian
from ..support import checks, linalg
from ..support.checks import Array, show
from ..support.display import Table, axes, plain
from ..support.immutable import Frozen
from .diagnostics import FitWarning, cautions
from .draws import draw
from .estimation import Estimate, variance_errors
from .items.cells import Cells
from .items.planned import planned_response
from .picture import draw_fit
from .sample import Sample
from .schedule import Attendance
from .variances import parts_of

_EVEN = 1e-6  # gaps between times that differ by less than this share are equal
#: A curve's parameters express the fit if they give its means to these shares of their range and their size.
_OF_RANGE, _OF_SIZE = 1e-4, 1e-9
_MUCH_SHORTER = 1 / 5  # of a pilot's span, as weeks that are taken for days are
_OVERFLOWING = 1e250  # a search that stopped at such a parameter was stopped by floating point


class Fit(Frozen):
    """The fit that `fit` returns. It cannot be changed.

    Attributes:
        log_likelihood: With all constants, as lme4 reports it; under REML, the restricted one.
        aic: Akaike's information criterion.
        estimates: The curves' parameters, the covariates' effects, the covariance's parameters, and for
            normal scores `"error_variance"`.
        standard_errors: From the expected information, or with a response the observed one; NaN where the
            data do not determine a parameter.
        response: "normal", "binary" or "poisson".
        method: In words, how the fit was found.
        curve: The fitted mean curve, at the covariates' means. With a group, a dict of arms and curves.
        covariance: The fitted within-subject covariance.
        error_variance: The fitted error variance of one item; None with a response.
        times: The times of the planned visits; where the data form none, their different times.
        retention: The share of subjects seen at each of those times or later; NaN without visits.
        subjects: The number of subjects.
        rows_used: The number of scores that were fitted.
        rows_dropped: The number of rows left out, by reason. In wide form, "no score" counts cells.
        warnings: What the fit warned of, in words.
    """

    log_likelihood: float
    aic: float
    estimates: dict[str, float]
    standard_errors: dict[str, float]
    curve: MeanCurve | dict[str, MeanCurve]
    covariance: Covariance | None
    error_variance: float | None
    response: str
    method: str
    times: Array
    retention: Array
    subjects: int
    rows_used: int
    rows_dropped: dict[str, int]
    warnings: tuple[str, ...]

    _sample: Sample
    _found: Estimate
    _cells: Cells | None
    _axes: tuple[str, str]
    _unit: str  # of the times, if they were dates
    _curves: dict[str, MeanCurve]  # without a group, the one arm is called ""
    _retentions: Array  # arms × times
    _covariates: dict[str, float]  # their means

    def __init__(
        self,
        pilot: Pilot,
        sample: Sample,
        found: Estimate,
        curve: MeanCurve,
        notes: list[str],
        axes: tuple[str, str],
        cells: Cells | None = None,
    ) -> None:
        with linalg.quiet():
            errors, determined = variance_errors(found)
            variances = np.roll(found.structure.natural(found.theta), -1)
            self._curves = _fitted_curves(curve, pilot.arms or ("",), found, sample)
        # A user's curve may have a parameter called rho, too.
        own = (*found.structure.names(found.theta), "error_variance")
        names = (*found.names, *(f"covariance.{name}" if name in found.names else name for name in own))
        spread = [*np.sqrt(np.diag(found.covariance)), *np.roll(errors, -1)]
        count = len(found.names) + (determined if "nugget" in parts_of(found.structure.name) else len(own))
        if cells:  # there is no error variance
            names, spread, variances, count = names[:-1], spread[:-1], variances[:-1], len(names) - 1
        attendance = Attendance.of(pilot) or Attendance.unknown(np.unique(sample.times), len(self._curves))
        self.times, self.retention, self._retentions = attendance
        self.times.flags.writeable = self.retention.flags.writeable = False
        self.log_likelihood = found.log_likelihood
        self.aic = 2 * count - 2 * found.log_likelihood
        self.estimates = dict(zip(names, map(float, [*found.values, *variances]), strict=True))
        self.standard_errors = dict(zip(names, map(float, spread), strict=True))
        self.curve = dict(self._curves) if pilot.arms else self._curves[""]
        self.covariance = found.structure.build(found.theta)
        self.error_variance = None if cells else float(found.theta[0])
        self.response = cells.response if cells else "normal"
        self.method = found.method
        self.subjects = sample.subjects
        self.rows_used = sample.rows
        self.rows_dropped = pilot.dropped
        self.warnings = (*notes, *cautions(sample, found, errors))
        self._sample = sample
        self._found = found
        self._axes = axes
        self._cells = cells
        self._unit = pilot.unit
        self._covariates = dict(
            zip(pilot.covariate_names, pilot.covariates.mean(axis=0).tolist(), strict=True)
        )

    def model(
        self,
        times: int | ArrayLike | None = None,
        retention: ArrayLike | str | None = None,
        *,
        response: Response | None = None,
    ) -> Model | Groups:
        """The model with the estimates as its values. With a group, `Groups` with the pilot's shares.

        It names the pilot as its `source`, and has the `unit` in which dates were counted.

        Args:
            times: The times of the planned study, in the pilot's units; by default its visits.
            retention: None for no dropout, "observed" for the pilot's in each arm, or one share per time.
            response: The planned study's items: `Binary` or an `ItemBank`, or `Poisson`. By default the
                pilot's; where those differ, their mean, with a warning.

        Returns:
            A `Model`, or `Groups`.

        Example:
            >>> pilot = cd.fit("examples/data/orthodont.csv", "line", "intercept+slope")
            >>> pilot.model(times=[8, 11, 14]).parameters
            ('intercept', 'slope')
        """
        (t, kept) = self._schedule(times, retention)
        response = self._response(response)
        curves = [self._curve_at(t, curve) for curve in self._curves.values()]
        return self._scenario(curves, t, self._found.theta, kept, response)

    def _response(self, given: Any) -> Response | None:
        response, notes = planned_response(self._cells, given)
        for note in notes:
            warnings.warn(note, FitWarning, stacklevel=3)
        return response

    def _scenario(
        self, curves: list[MeanCurve], t: Array, theta: Array, kept: list[Any], response: Response | None
    ) -> Model | Groups:
        covariance = self._lags(t, self._found.structure.build(theta))
        noise: dict[str, Any] = {"response": response} if response else {"error_variance": float(theta[0])}
        arms = [
            Model(curve, t, covariance, retention=own, **noise, **self._labels)
            for curve, own in zip(curves, kept, strict=True)
        ]
        if "" in self._curves:
            return arms[0]
        return Groups(dict(zip(self._curves, arms, strict=True)), np.bincount(self._sample.subject_arms))

    @functools.cached_property
    def _labels(self) -> dict[str, Any]:
        """What a model says of this pilot."""
        adjusted = f" with the covariates {', '.join(self._covariates)}" * bool(self._covariates)
        return {
            "unit": self._unit,
            "source": f"a pilot of {self.subjects:,} subjects, fitted by {self.method}{adjusted}",
            "source_items": int(np.median(self._sample.visits.items)),
        }

    def bayesian(
        self,
        times: int | ArrayLike | None = None,
        retention: ArrayLike | str | None = None,
        *,
        samples: int = 128,
        seed: int = 0,
        response: Response | None = None,
    ) -> Bayesian:
        """Models that are spread as the estimates' uncertainty is, each inside the parameters' ranges.

        Args:
            times: As in `model`.
            retention: As in `model`.
            samples: The number of models.
            seed: The seed of the Sobol points that place them.
            response: As in `model`.

        Returns:
            A `Bayesian`.

        Example:
            >>> pilot = cd.fit("examples/data/orthodont.csv", "line", "intercept+slope")
            >>> pilot.bayesian(samples=8)
            Bayesian(8 models)
        """
        count = checks.whole("samples", samples, 1, checks.MAX_MODELS)
        seed = checks.whole("seed", seed)
        (t, kept) = self._schedule(times, retention)
        response = self._response(response)
        with linalg.quiet():
            values, thetas, weights = draw(self._found, count, seed)
            drawn = [self._drawn(t, row) for row in values]
        models = [
            self._scenario(curves, t, theta, kept, response)
            for curves, theta in zip(drawn, thetas, strict=True)
            if curves
        ]
        if not models:
            raise InputError(
                f"times={show(t)} lie where the fitted curve overflows. Stay near the pilot's times."
            )
        return Bayesian(models, weights[[bool(curves) for curves in drawn]])

    def _drawn(self, t: Array, values: Array) -> list[MeanCurve]:
        """The arms' curves under these values; none if one overflows."""
        if not np.isfinite(values).all():
            return []
        rows = np.split(values[: len(values) - len(self._covariates)], len(self._curves))
        curves = [
            self._curve_at(t, curve) for curve in map(with_nominal, self._curves.values(), map(list, rows))
        ]
        return curves if all(np.isfinite(curve.jacobian(t)).all() for curve in curves) else []

    def _schedule(self, times: Any, retention: Any) -> tuple[Array, list[Any]]:
        """The planned times, and each arm's retention."""
        if np.isnan(self.retention[0]) and (times is None or isinstance(retention, str)):
            raise InputError(
                f"{'times is left out' if times is None else f'retention={retention!r} is given'}, but the "
                f"pilot's {len(self.times):,} different times form no visits. List its planned visits, as in "
                "fit(..., times=[0, 6, 12]), or give the new study's times and retention."
            )
        if times is None and len(self.times) > checks.MAX_TIMES:
            raise InputError(
                f"times is left out, but the pilot has {len(self.times):,}. Give the planned times."
            )
        t = Model(Line(), self.times if times is None else times).times
        notes = []
        if t[-1] < self.times[0] or t[0] > self.times[-1]:
            notes.append(
                f"times={show(t)} all lie outside the pilot's, {self.times[0]:g} to {self.times[-1]:g}. "
                "The model extrapolates: check that both count time in the same way."
            )
        elif self._unit and 0 < np.ptp(t) < _MUCH_SHORTER * np.ptp(self.times):
            notes.append(
                f"times={show(t)} are in {self._unit}, and span far less than the pilot's "
                f"{np.ptp(self.times):g}. If you mean another unit, fit with it, as in unit='months'."
            )
        if (
            "occasions" in parts_of(self._found.structure.name)
            and not _step(self.times)
            and not self._neighbours(t)
        ):
            notes.append(
                "'ar1' counts lags in occasions, and the pilot's are unequally spaced, so its rho does not "
                f"carry over to times={show(t)}. It is kept per occasion; 'car1' would follow time."
            )
        for note in notes:
            warnings.warn(note, FitWarning, stacklevel=3)
        if isinstance(retention, str):
            checks.choice("retention", retention, ["observed"])
            return t, [np.minimum.accumulate(np.interp(t, self.times, own)) for own in self._retentions]
        return t, [retention] * len(self._curves)

    def _neighbours(self, t: Array) -> bool:
        """Whether the times are consecutive occasions of the pilot."""
        return np.array_equal(t, self.times[np.searchsorted(self.times, t[0]) :][: len(t)])

    def _lags(self, t: Array, covariance: Covariance | None) -> Covariance | None:
        """On another spacing than the pilot's, AR1 keeps its correlation per unit of time."""
        step = _step(self.times) if AR1 in map(type, terms(covariance)) else 0
        if not step or np.allclose(np.diff(t), step, rtol=_EVEN, atol=0):
            return covariance
        if any(type(term) is AR1 and term.rho and not (term.rho ** (1 / step)) for term in terms(covariance)):
            raise InputError(
                f"times={show(t)} need the correlation over one unit of time, which is too small for "
                f"floating point. Fit the pilot with its times in a smaller unit, such as minutes for days."
            )
        own = [
            ContinuousAR1(term.variance, term.rho ** (1 / step)) if type(term) is AR1 else term
            for term in terms(covariance)
        ]
        return Sum(own) if own[1:] else own[0]

    def _curve_at(self, t: Array, curve: MeanCurve) -> MeanCurve:
        if not isinstance(curve, GridCurve):
            return curve
        seen = np.unique(self._sample.times)
        rows = np.searchsorted(seen, t) if np.isin(t, seen).all() else None
        # A design for normal scores needs no values, and other times have none.
        if not isinstance(curve, Regressors) and (rows is not None or not self._cells):
            return Unstructured(None if rows is None else np.array(nominal(curve))[rows])
        if rows is None or not isinstance(curve, Regressors):
            raise InputError(
                f"times={show(t)} have no rows in {type(curve).__name__}. Choose from {show(seen)}."
            )
        return Regressors(curve.matrix[rows], curve.names, curve.values)

    def plot(self, ax: Any = None) -> Any:
        """Draw the subjects' visit means and the fitted curve with a 95% band.

        Returns:
            The axes.

        Example:
            >>> pilot = cd.fit("examples/data/orthodont.csv", "line", "intercept+slope")
            >>> ax = pilot.plot()
        """
        ax = axes(ax)
        (time, score) = self._axes
        draw_fit(ax, self._sample, self._found, self._curves, self._cells)
        ax.set(
            xlabel=plain(time), ylabel=plain(score) + ", at the covariates' means" * bool(self._covariates)
        )
        return ax

    def _table(self) -> Table:
        when = f"{len(self.times):,} times{' that form no visits' * bool(np.isnan(self.retention[0]))}"
        if not np.array_equal(self.times, np.unique(self._sample.times)):
            when = f"{len(self.times):,} visits near {show(self.times)}"
        kind = type(next(iter(self._curves.values())))
        reml = self._found.sensitivity is not None
        lines = [
            f"{kind.__name__} with covariance {self._found.structure.name!r}"
            f"{f' and response {self.response!r}' * bool(self._cells)}, fitted by {self.method}",
            f"{self.rows_used:,} scores of {self.subjects:,} subjects at {when}; "
            f"left out: {count_text(self.rows_dropped) or 'none'}",
            f"{'Restricted log' if reml else 'Log'}-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}",
        ]
        if "" not in self._curves:
            sizes = zip(self._curves, np.bincount(self._sample.subject_arms), strict=True)
            lines.insert(2, f"Arms: {', '.join(f'{arm} ({size:,})' for arm, size in sizes)}")
        if self._unit:
            lines.append(f"Dates are counted in {self._unit}, and so are all slopes and rates")
        if self._covariates:
            means = ", ".join(f"{name} = {mean:.6g}" for name, mean in self._covariates.items())
            lines.append(f"The curve holds at the covariates' means: {means}")
        if self.retention[-1] < 1:
            last = zip(self._curves, self._retentions[:, -1], strict=True)
            by_arm = ", ".join(f"{arm} {kept:.0%}" for arm, kept in last if arm)
            lines.append(
                f"Retention falls to {self.retention[-1]:.0%} at time {self.times[-1]:g}"
                + f" ({by_arm})" * bool(by_arm)
            )
        rows = [
            (name, f"{value:.6g}", "unknown" if np.isnan(error) else f"{error:.3g}")
            for (name, value), error in zip(
                self.estimates.items(), self.standard_errors.values(), strict=True
            )
        ]
        notes = [f"Warning: {note}" for note in self.warnings]
        return Table("\n".join(lines), ["parameter", "estimate", "standard error"], rows, notes, [0])

    def __str__(self) -> str:
        return self._table().text()

    def __repr__(self) -> str:
        return f"<Fit of {self.curve!r} with {self.covariance!r}, log_likelihood={self.log_likelihood:.3f}>"

    def _repr_html_(self) -> str:
        return self._table().html()


def _step(times: Array) -> float:
    """The distance between equally spaced times; 0 for others."""
    gaps = np.diff(times)
    return float(gaps.mean()) if np.allclose(gaps, gaps[0], rtol=_EVEN, atol=0) else 0.0


def _fitted_curves(
    curve: MeanCurve, arms: tuple[str, ...], found: Estimate, sample: Sample
) -> dict[str, MeanCurve]:
    """Each arm's curve at the estimates, if its own parameters can express the fit in floating point."""
    if np.abs(found.values).max() < (np.inf if found.converged else _OVERFLOWING):
        own, effects = np.split(found.values, [len(found.values) - sample.points.covariates.shape[1]])
        fitted = [with_nominal(curve, row.tolist()) for row in np.split(own, len(arms))]
        times, at = np.unique(sample.times, return_inverse=True)
        mean = found.point.mean
        given = (
            np.array([each.mean(times) for each in fitted])[sample.arms, at]
            + sample.points.covariates @ effects
        )
        if np.abs(given - mean).max() <= _OF_RANGE * np.ptp(mean) + _OF_SIZE * np.abs(mean).max():
            return dict(zip(arms, fitted, strict=True))
    raise NotEstimableError(
        f"curve={type(curve).__name__} has parameters too large for floating point: they refer to time 0, "
        f"and the data's times run from {sample.times.min():g} to {sample.times.max():g}"
        f"{''.join(f'; also, {words}' for words in found.boundaries()[0])}. "
        "Count time from the start with origin='study', or use a simpler curve."
    )
