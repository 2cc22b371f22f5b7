"""`Fit`, the public face of a fitted pilot."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..model.covariance_base import Covariance
from ..model.curves import MeanCurve
from ..model.groups import Groups
from ..model.model import Model
from ..model.responses import Response
from ..model.several import Bayesian
from ..support import checks
from ..support.checks import Array
from ..support.display import axes, plain
from ..support.hush import hushed
from ..support.immutable import Frozen
from .diagnostics import FitWarning
from .items.planned import planned_response
from .joint import LONE_ARM
from .planned_models import (
    ModelBuilder,
    Presence,
    planned_presence,
    planned_times,
    presence_cautions,
    time_cautions,
)
from .plotting import draw_fit
from .results import FittedPilot
from .summary import summary_tables
from .variances import UNSTRUCTURED


class CurveEstimates(NamedTuple):
    """What a fit knows about its curves."""

    model: Model | Groups  # at the pilot's times; it names the parameters
    covariance: Array  # of their estimates


def estimate_of(fit: Fit) -> CurveEstimates:
    """The curves' parameters come first among the estimates, arm by arm, and the covariates' effects last."""
    with hushed():
        model = fit.model(fit.times)
    count = len(model.parameters)
    return CurveEstimates(model, fit._fitted.estimate.covariance[:count, :count])


class Fit(Frozen):
    """The fit that `fit` returns. It cannot be changed.

    Attributes:
        log_likelihood: With all constants, as lme4 reports it; under REML, the restricted one.
        aic: Akaike's information criterion.
        estimates: The curves' parameters, the covariates' effects, the covariance's parameters, and for
            normal scores `"error_variance"`. The unstructured covariance has `"sd1"`, `"correlation1_2"` and
            so on, by the visits' numbers, and no error variance. Those of the clusters have names such as
            `"clusters.variance"`.
        standard_errors: From the expected information, or with a response the observed one; NaN where the
            data do not determine a parameter.
        response: "normal", "binary" or "poisson".
        method: In words, how the fit was found.
        curve: The fitted mean curve, at the covariates' means. With a group, a dict of arms and curves.
        covariance: The fitted within-subject covariance. The unstructured one is a `TotalCovariance`.
        error_variance: The fitted error variance of one item; 0 if unstructured, and None with a response.
        cluster_covariance: The fitted covariance of a cluster's effects; None without clusters.
        cluster_sizes: The number of subjects in each cluster, by its label; empty without clusters.
        icc: The intraclass correlation of one score at the first time, which is the clusters' share of its
            whole variance, error included; None without clusters.
        slope_icc: The clusters' share of the variance of slopes; None unless both covariances have slopes.
        times: The times of the planned visits; where the data form none, their different times.
        retention: The share of subjects seen at each of those times or later; NaN without visits.
        attendance: At each of those times, the estimated share who came, of the subjects who had not left;
            NaN without visits.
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
    cluster_covariance: Covariance | None
    cluster_sizes: dict[str, int]
    icc: float | None
    slope_icc: float | None
    response: str
    method: str
    times: Array
    retention: Array
    attendance: Array
    subjects: int
    rows_used: int
    rows_dropped: dict[str, int]
    warnings: tuple[str, ...]

    _fitted: FittedPilot
    _time_label: str
    _score_label: str

    def __init__(self, fitted: FittedPilot, time_label: str, score_label: str) -> None:
        estimate = fitted.estimate
        self.log_likelihood = estimate.log_likelihood
        self.aic = fitted.aic
        self.estimates = fitted.parameters.estimates
        self.standard_errors = fitted.parameters.standard_errors
        self.curve = dict(fitted.curves) if fitted.has_arms else fitted.curves[LONE_ARM]
        self.covariance = estimate.structure.covariance(estimate.theta)
        error_variance = estimate.structure.error_variance(estimate.theta)
        self.error_variance = error_variance if fitted.cells is None else None
        clusters = fitted.clusters
        self.cluster_covariance = None if clusters is None else clusters.covariance
        self.cluster_sizes = (
            {} if clusters is None else dict(zip(clusters.labels, clusters.sizes.tolist(), strict=True))
        )
        self.icc = None if clusters is None else clusters.icc
        self.slope_icc = None if clusters is None else clusters.slope_icc
        self.response = "normal" if fitted.cells is None else fitted.cells.response
        self.method = estimate.method
        self.times = fitted.presence.times
        self.retention = fitted.presence.overall.retention
        self.attendance = fitted.presence.overall.attendance
        for array in (self.times, self.retention, self.attendance):
            array.flags.writeable = False
        self.subjects = fitted.sample.subjects
        self.rows_used = fitted.sample.rows
        self.rows_dropped = fitted.rows_dropped
        self.warnings = fitted.warnings
        self._fitted = fitted
        self._time_label = time_label
        self._score_label = score_label

    def model(
        self,
        times: int | ArrayLike | None = None,
        retention: ArrayLike | str | None = None,
        *,
        response: Response | None = None,
        attendance: ArrayLike | str | None = None,
    ) -> Model | Groups:
        """The model with the estimates as its values. With a group, `Groups` with the pilot's shares.

        It names the pilot as its `source`, and has the `unit` in which dates were counted. An arm with
        clusters gets `Clusters` with the fitted covariance, and the sizes that they have in the pilot.

        Args:
            times: The times of the planned study, in the pilot's units; by default its visits.
            retention: None for no dropout, "observed" for the pilot's in each arm, or one share per time.
            response: The planned study's items: `Binary` or an `ItemBank`, or `Poisson`. By default the
                pilot's; where those differ, their mean, with a warning.
            attendance: None if no visit is missed, "observed" for the pilot's in each arm, or the chance of
                coming as in `Model`. Beside it, the observed retention does not count as lost those who
                merely missed their last visits.

        Returns:
            A `Model`, or `Groups`.

        Example:
            >>> pilot = cd.fit("examples/data/orthodont.csv", "line", "intercept+slope")
            >>> pilot.model(times=[8, 11, 14]).parameters
            ('intercept', 'slope')
        """
        return self._builder(times, Presence(retention, attendance), response).at_estimates()

    def bayesian(
        self,
        times: int | ArrayLike | None = None,
        retention: ArrayLike | str | None = None,
        *,
        samples: int = 128,
        seed: int = 0,
        response: Response | None = None,
        attendance: ArrayLike | str | None = None,
    ) -> Bayesian:
        """Models that are spread as the estimates' uncertainty is, each inside the parameters' ranges.

        Args:
            times: As in `model`.
            retention: As in `model`.
            samples: The number of models.
            seed: The seed of the Sobol points that place them.
            response: As in `model`.
            attendance: As in `model`.

        Returns:
            A `Bayesian`.

        Example:
            >>> pilot = cd.fit("examples/data/orthodont.csv", "line", "intercept+slope")
            >>> pilot.bayesian(samples=8)
            Bayesian(8 models)
        """
        count = checks.whole("samples", samples, 1, checks.MAX_MODELS)
        seed = checks.whole("seed", seed)
        return self._builder(times, Presence(retention, attendance), response).bayesian(count, seed)

    def _builder(
        self, times: int | ArrayLike | None, asked: Presence, response: Response | None
    ) -> ModelBuilder:
        """Check the arguments of `model` or `bayesian`. Warnings point at the line that called those."""
        fitted = self._fitted
        checked_times = planned_times(fitted, times, asked)
        arm_presence = planned_presence(fitted, checked_times, asked)
        response, response_notes = planned_response(fitted.cells, response)
        notes = time_cautions(fitted, checked_times) + presence_cautions(fitted, asked)
        if fitted.clusters is not None:
            notes += fitted.clusters.plan_cautions()
        for note in (*notes, *response_notes):
            warnings.warn(note, FitWarning, stacklevel=3)
        return ModelBuilder(fitted, checked_times, arm_presence, response, self._outcome())

    def _outcome(self) -> str | None:
        """The score's column, if it was given by a name that says something.

        Earlier releases cannot read a saved model with an outcome. So only the unstructured covariance gets
        one, since they cannot read that either.
        """
        if self._fitted.estimate.structure.name != UNSTRUCTURED:
            return None
        is_named = self._score_label != "score" and any(map(str.isalpha, self._score_label))
        return self._score_label if is_named else None

    def plot(self, ax: Any = None) -> Any:
        """Draw the subjects' visit means and the fitted curve with a 95% band.

        Returns:
            The axes.

        Example:
            >>> pilot = cd.fit("examples/data/orthodont.csv", "line", "intercept+slope")
            >>> ax = pilot.plot()
        """
        ax = axes(ax)
        draw_fit(ax, self._fitted)
        score_label = plain(self._score_label)
        if self._fitted.covariate_means:
            score_label += ", at the covariates' means"
        ax.set(xlabel=plain(self._time_label), ylabel=score_label)
        return ax

    def __str__(self) -> str:
        return "\n\n".join(table.text() for table in summary_tables(self._fitted))

    def __repr__(self) -> str:
        return f"<Fit of {self.curve!r} with {self.covariance!r}, log_likelihood={self.log_likelihood:.3f}>"

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in summary_tables(self._fitted))
