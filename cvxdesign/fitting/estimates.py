"""What both kinds of fit return: that of normal scores, and that of right-or-wrong items or counts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.checks import Array
from .likelihood import Point
from .means import MeanForm, complex_step_jacobian
from .uncertainty import VarianceSensitivity, information_root, standard_errors
from .variances import Structure


class Integration(NamedTuple):
    """What a fit of right-or-wrong items or counts adds, since it integrates over the abilities."""

    has_single_answers: bool  # whether every visit has just one score, and that is 0 or 1
    method: str  # in words
    nodes: int  # in each dimension
    error: float  # of the log-likelihood, if even the most nodes were too few; otherwise 0
    ability_sds: Array  # the standard deviation of ability at each visit
    near_separation: bool  # whether those are so large that few of a subject's scores are left to chance


class Estimate(NamedTuple):
    """A maximum of the likelihood, with the information there."""

    names: tuple[str, ...]  # of the mean's parameters: those of each arm's curve, and then the covariates'
    values: Array
    covariance: Array  # of `values`; NaN for those that the data do not determine
    log_likelihood: float
    converged: bool
    form: MeanForm
    structure: Structure
    point: Point
    mean_root: Array  # R, with R'R the information on the coefficients and the shape
    theta_information: Array
    sensitivity: VarianceSensitivity | None = None  # None unless the fit is by REML
    integration: Integration | None = None  # None for normal scores

    @property
    def theta(self) -> Array:
        return self.structure.theta(self.point.covariance_x)

    @property
    def is_restricted(self) -> bool:
        """Whether the fit is by REML."""
        return self.sensitivity is not None

    @property
    def has_error_variance(self) -> bool:
        """Whether an error variance was estimated. Only normal scores have one, unless it is held at 0."""
        return self.integration is None and not self.structure.no_error

    @property
    def method(self) -> str:
        """In words, how the fit was found."""
        if self.integration is not None:
            return self.integration.method
        return "REML" if self.is_restricted else "maximum likelihood"

    def curve_boundary(self) -> str | None:
        """In words, the first bound on which the shape of a curve lies; None if it lies on none."""
        for coordinate, value in enumerate(self.point.shape):
            at_lower, at_upper = self.form.bound_meanings[coordinate]
            if value == self.form.lower[coordinate]:
                return at_lower
            if value == self.form.upper[coordinate]:
                return at_upper
        return None

    def covariance_boundaries(self) -> list[str]:
        """In words, the boundaries on which the covariance lies."""
        return self.structure.boundary_meanings(self.point.covariance_x)

    def variance_errors(self) -> Array:
        """The standard errors of `Structure.parameters`; NaN for one that is undetermined or held fixed."""
        root = information_root(self.theta_information)
        errors = standard_errors(root, complex_step_jacobian(self.structure.parameters, self.theta))
        return np.where(errors > 0, errors, np.nan)
