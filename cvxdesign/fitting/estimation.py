"""Maximum likelihood for normal scores, full or restricted (REML).

1. Ordinary least squares gives a first shape, and rough variances that scale the covariance.
2. The starts are compared, on a subsample if the data are large. The best maximum is refined on all data.
3. Under REML a non-linear curve is linearised at the estimates, again and again until they stay.
4. An estimate that has crept up to a boundary is put on it. The information gives the standard errors.

`estimate_normal` takes checked arrays and warns of nothing, so that simulations can call it many times.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import NotEstimableError
from ..support import linalg
from ..support.checks import Array
from .ascent import LocalMaximum, best_maximum, maximise, move_to_boundaries, resumed_start
from .cluster_structure import ClusteredStructure
from .estimability import check_clusters, check_covariates, check_duplicates, check_sample
from .estimates import Estimate
from .joint import MeanModel, form_for
from .likelihood import ExpectedInformation, Likelihood, Point, checked_start
from .means import MeanForm
from .parts import LEAST_SHARE
from .sample import Sample
from .uncertainty import NO_INFORMATION, VarianceSensitivity, error_factor, information_root, orthonormaliser
from .unstructured import FreeCovariance
from .unstructured_checks import check_visits
from .variances import UNSTRUCTURED, Structure

#: The starts are compared on a subsample whose schedules have about this many entries.
_SEARCH_ENTRIES = 20_000
#: REML linearises a curve at most this many times. Each leaves a few per cent of the last one's change.
_MAX_LINEARISATIONS = 10
#: The linearisations end when one moves the estimates by less than this many standard errors.
_SETTLED_CHANGE = 1e-3
#: The scores lie exactly on the curve if the residual variance is below this share of their mean square,
#: since rounding alone gives that much.
_ON_CURVE_SHARE = 1e-24
#: Likewise, there is no variance within subjects if it is below this share of the residual variance.
_NONE_WITHIN_SHARE = 1e-20


def estimate_normal(
    sample: Sample,
    mean: MeanModel,
    covariance: str,
    *,
    cluster_covariance: str | None = None,
    covariates: Sequence[str] = (),
    reml: bool = False,
    no_error: bool = False,
    nominal: bool = True,
    thorough: bool = True,
) -> Estimate:
    """Fit a mean and a covariance that all arms share.

    Args:
        sample: The data.
        mean: The curves. Of `Groups`, only the curves and their shared parameters count.
        covariance: The covariance's name, as `structure_name` spells it.
        cluster_covariance: The name of the covariance between the sample's clusters, if it has any.
        covariates: The names of the sample's covariates.
        reml: Whether to maximise the restricted likelihood.
        no_error: Whether the error variance is known to be 0.
        nominal: Whether the curves' values mean anything.
        thorough: Whether to follow more than the best start. That one is enough for a large sample of a
            model that is known to hold.
    """
    with linalg.quiet():
        form = form_for(mean, sample, nominal, covariates)
        check_sample(sample, form, covariance, reml)
        of_subjects: Structure
        if covariance == UNSTRUCTURED:
            check_visits(sample)
            subsample = sample  # A part of the subjects might be too few for so many parameters.
            rough = _ordinary_least_squares(sample, form, thorough)
            of_subjects = FreeCovariance(sample, rough.residuals)
        else:
            subsample = sample.subsample(_SEARCH_ENTRIES)
            rough = _ordinary_least_squares(subsample, form, thorough)
            of_subjects = Structure(covariance, sample, rough.within, rough.between, no_error)
        structure = of_subjects
        if cluster_covariance is not None:
            check_clusters(sample, cluster_covariance)
            structure = ClusteredStructure(
                of_subjects, cluster_covariance, sample, rough.within, rough.between
            )
        check_duplicates(sample, structure)
        starts = [np.concatenate([rough.shape, x]) for x in structure.starts(sample.variance_within_visits)]
        first_start = starts[0]
        if covariates:
            check_covariates(Likelihood(sample, form, structure), first_start, covariates)

        def likelihood_of(data: Sample, linearised_at: Array) -> Likelihood:
            full = Likelihood(data, form, structure)
            return full.restricted(checked_start(full.at(linearised_at))) if reml else full

        likelihood = likelihood_of(subsample, first_start)
        best = best_maximum(likelihood, starts, thorough)
        if subsample is not sample:
            likelihood = likelihood_of(sample, best.point.x)
            best = maximise(likelihood, resumed_start(likelihood, best.point, first_start))
        if reml and form.shape_size:
            likelihood, best = _relinearise(likelihood, best, first_start)
        point = move_to_boundaries(likelihood, best)
        if isinstance(of_subjects, FreeCovariance):
            of_subjects.check_regular(of_subjects.theta(point.covariance_x[: len(of_subjects.lower)]))
        information = best.information if point is best.point else likelihood.information(point)
        return _estimate_at(likelihood, point, information, best.converged)


class _RoughFit(NamedTuple):
    """A first shape, with its residuals and their variances."""

    shape: Array
    residuals: Array  # of each visit
    within: float  # within subjects
    between: float  # between subjects


def _ordinary_least_squares(sample: Sample, form: MeanForm, thorough: bool) -> _RoughFit:
    """Fit the mean as if all scores were independent, and split the variance of the residuals."""
    visits = sample.visits
    score_variance = float(np.var(visits.mean)) + sample.within_squares / sample.rows
    independent = Structure("none", sample, within=score_variance or 1.0, between=0)
    likelihood = Likelihood(sample, form, independent)
    (covariance_x,) = independent.starts()
    # Only the best shape is used, but a form that is asked for several may search more widely.
    shape, *_ = form.starts(sample.conditions, likelihood.whitened(covariance_x), count=2 if thorough else 1)
    mean = likelihood.at(np.concatenate([shape, covariance_x])).mean
    residuals = visits.mean - mean[visits.condition]

    total = (visits.items @ residuals**2 + sample.within_squares) / sample.rows
    if not total > _ON_CURVE_SHARE * np.mean(visits.mean**2):
        raise NotEstimableError(
            "The scores lie exactly on the curve, so they have no variance. Check the score column."
        )
    subject_means = sample.subject_sums(visits.items * residuals) / sample.subject_sums(visits.items)
    deviations = residuals - np.repeat(subject_means, sample.lengths)
    squares_within_subjects = visits.items @ deviations**2 + sample.within_squares
    if squares_within_subjects > _NONE_WITHIN_SHARE * total * sample.rows:
        within = squares_within_subjects / (sample.rows - sample.subjects)
    else:
        within = total
    return _RoughFit(shape, residuals, within, between=max(total - within, LEAST_SHARE * within))


def _relinearise(
    likelihood: Likelihood, best: LocalMaximum, first_start: Array
) -> tuple[Likelihood, LocalMaximum]:
    """REML for a non-linear curve: linearise at the estimates and estimate again, until they stay."""
    for linearisation in range(_MAX_LINEARISATIONS):
        previous = best.point
        likelihood = likelihood.restricted(previous)
        if linearisation == 0:
            start = resumed_start(likelihood, previous, first_start)
        else:
            start = likelihood.at(previous.x)
        best = maximise(likelihood, start)
        change_in_errors = np.linalg.solve(best.unit_steps, best.point.x - previous.x)
        if np.abs(change_in_errors).max() < _SETTLED_CHANGE:
            return likelihood, best
    return likelihood, best._replace(converged=False)


def _estimate_at(
    likelihood: Likelihood, point: Point, information: ExpectedInformation, converged: bool
) -> Estimate:
    """The estimates in the curves' own parameters, with their covariance."""
    form = likelihood.form
    jacobian = form.parameter_jacobian(point.shape, point.coefficients)
    factor = error_factor(information.mean_root, jacobian)
    deviance = point.deviance
    theta_information = information.on_theta
    sensitivity = None
    if likelihood.reml_columns is not None:
        theta_information, changes = _restricted_information(likelihood, point, information)
        sensitivity = VarianceSensitivity(factor, changes)
        deviance += _reported_reml_term(information.mean_root, jacobian) - point.reml_term
    return Estimate(
        names=form.names,
        values=form.parameters(point.shape, point.coefficients, point.shape),
        covariance=factor @ factor.T,
        log_likelihood=float(-deviance / 2),
        converged=converged,
        form=form,
        structure=likelihood.structure,
        point=point,
        mean_root=information.mean_root,
        theta_information=theta_information,
        sensitivity=sensitivity,
    )


def _restricted_information(
    likelihood: Likelihood, point: Point, information: ExpectedInformation
) -> tuple[Array, Array]:
    """REML's information on θ, and `VarianceSensitivity.changes`.

    An entry of θ gets no information, and so no error, if it is known or if the mean uses up all of it.
    """
    full = information.on_theta
    lost, changes_by_theta = likelihood.information_lost_to_mean(
        point, orthonormaliser(information.mean_root)
    )
    is_fixed = np.diag(full - lost) <= NO_INFORMATION * np.diag(full)
    if likelihood.structure.no_error:
        is_fixed[0] = True
    restricted = (full - lost) * np.outer(~is_fixed, ~is_fixed)
    independent_errors = orthonormaliser(information_root(restricted))  # θ × directions
    return restricted, np.tensordot(independent_errors.T, changes_by_theta, 1)


def _reported_reml_term(mean_root: Array, parameter_jacobian: Array) -> float:
    """log det(X'V⁻¹X / 2π), where X has the derivatives by the curves' own parameters.

    The restricted likelihood depends on how the mean is coded. The search uses orthonormal columns, but the
    reported value must refer to the parameters, as that of other programs does.
    """
    half_log_det = np.log(np.diag(mean_root)).sum() - np.linalg.slogdet(parameter_jacobian).logabsdet
    return 2 * half_log_det - len(mean_root) * np.log(2 * np.pi)
