"""Marginal maximum likelihood for right-or-wrong items and counts.

1. Each visit gets a rough ability from its own items. Least squares on those gives the starts of the mean,
   and their residuals scale the covariance.
2. A rough search compares the starts, and a fine one follows from the best.
3. Data whose estimates are on their way to infinity are refused.
4. An estimate that has crept up to a boundary is put on it. The observed information gives the errors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...errors import InputError
from ...model.groups import Groups
from ...support import linalg
from ...support.checks import Array
from ..ascent import MANY_SUBJECTS
from ..estimability import check_covariates, check_sample
from ..estimates import Estimate, Integration
from ..joint import MeanModel, form_for
from ..likelihood import Likelihood, Point, checked_start
from ..means import MeanForm
from ..parts import PER_OCCASION_PARTS
from ..sample import Sample
from ..uncertainty import error_factor, information_rank, information_root
from ..variances import UNSTRUCTURED, Structure, parts_of
from .ascent import (
    FINE,
    ROUGH,
    MarginalMaximum,
    generalised_inverse,
    largest_sd_in_logits,
    maximise_marginal,
    move_to_covariance_boundaries,
    observed_information,
    variance_diverges,
)
from .cells import Cells
from .likelihood import MarginalLikelihood, position_of
from .separation import require_finite_estimates, require_mixed_scores

#: A thorough search starts from up to this many shapes of each non-linear curve.
_START_SHAPES = 3
#: The variance of the rough abilities counts as at least this, in case they lie on the curve.
_LEAST_START_VARIANCE = 1e-6
#: At least this share of that variance is taken to be real, however large the sampling noise.
_LEAST_REAL_SHARE = 0.25
#: This share of the real variance starts within subjects, and the rest between them.
_WITHIN_SHARE = 0.25
#: Above this standard deviation of ability, in logits, about half of all answers are 95% sure.
_NEAR_SEPARATION_SD = 4.0
#: After a fine search, deviances that differ by less than this count as equal.
_SAME_DEVIANCE = 1e-5


def check_structure(covariance: str) -> None:
    """Refuse the unstructured covariance, and two effects at each occasion: the quadrature has no room."""
    if covariance == UNSTRUCTURED or len(PER_OCCASION_PARTS.intersection(parts_of(covariance))) > 1:
        raise InputError(
            f"covariance={covariance!r} cannot be fitted with a response. Give 'intercept', "
            "'intercept+slope', 'cs', 'ar1' or 'car1', or add one of the last two to one of the first two."
        )


def estimate_items(
    scores: Sample,
    cells: Cells,
    mean: MeanModel,
    covariance: str,
    *,
    covariates: Sequence[str] = (),
    nominal: bool = True,
    thorough: bool = True,
) -> tuple[Estimate, Sample]:
    """Fit the cells of the sample `scores`. The other arguments are those of `estimate_normal`.

    Returns the estimate, and the sample with each visit's rough ability in place of its mean score.
    """
    with linalg.quiet():
        form = form_for(mean, scores, nominal, covariates)
        check_sample(scores, form, covariance, reml=False)
        require_mixed_scores(scores, cells, covariance)
        abilities, sampling_variances = cells.rough_abilities()
        sample = _with_abilities(scores, abilities)
        mean_starts = _mean_starts(sample, form, covariates, thorough)
        structure = _scaled_structure(covariance, sample, mean_starts[0].mean, sampling_variances)
        likelihood = MarginalLikelihood(sample, cells, form, structure)

        best = _best_rough_maximum(likelihood, mean_starts, thorough)
        arms = _arm_names(mean)
        require_finite_estimates(likelihood, best.point, arms, covariates)
        if thorough:
            best = maximise_marginal(likelihood, best.point, FINE)
            require_finite_estimates(likelihood, best.point, arms, covariates)
        allowed_loss = _SAME_DEVIANCE if thorough else ROUGH.gain
        best = best._replace(point=move_to_covariance_boundaries(likelihood, best.point, allowed_loss))
        tolerance = FINE if thorough else ROUGH
        return _estimate_at(likelihood, best, tolerance.allowed_error(sample.subjects)), sample


def _arm_names(mean: MeanModel) -> list[str]:
    if isinstance(mean, Groups):
        return list(mean.models)
    return list(mean) if isinstance(mean, Mapping) else []


def _with_abilities(scores: Sample, abilities: Array) -> Sample:
    """The same sample, as if each item's score were the ability of its visit."""
    visits = scores.visits._replace(mean=abilities, squares=np.zeros(len(abilities)))
    within_rows = np.copy(scores.within_rows)
    within_rows[:, -1] = 0  # The covariates still differ within visits, but the scores do not.
    return Sample(visits, scores.conditions, scores.occasions, within_rows)


def _mean_starts(sample: Sample, form: MeanForm, covariates: Sequence[str], thorough: bool) -> list[Point]:
    """Means that fit the rough abilities by ordinary least squares, the best first."""
    independent = Structure("none", sample, within=1, between=0)
    likelihood = Likelihood(sample, form, independent)
    (covariance_x,) = independent.starts()
    count = _START_SHAPES if thorough else 1
    shapes = form.starts(sample.conditions, likelihood.whitened(covariance_x), count)
    best_shape = shapes[0]
    if covariates:
        check_covariates(likelihood, np.r_[best_shape, covariance_x], covariates)
    completed = [np.where(np.isnan(shape), best_shape, shape) for shape in shapes]
    return [likelihood.at(np.r_[shape, covariance_x]) for shape in completed]


def _scaled_structure(covariance: str, sample: Sample, mean: Array, sampling_variances: Array) -> Structure:
    """The covariance, scaled by how far the rough abilities vary around this mean beyond their own noise."""
    residuals = sample.visits.mean - mean[sample.visits.condition]
    observed = max(float(np.var(residuals)), _LEAST_START_VARIANCE)
    real = max(observed - sampling_variances.mean(), _LEAST_REAL_SHARE * observed)
    return Structure(
        covariance, sample, within=_WITHIN_SHARE * real, between=(1 - _WITHIN_SHARE) * real, no_error=True
    )


def _best_rough_maximum(
    likelihood: MarginalLikelihood, mean_starts: list[Point], thorough: bool
) -> MarginalMaximum:
    """Maximise from the first start. If thorough, try other means and, where in doubt, other variances."""
    first_mean, *other_means = mean_starts
    first_covariance, *other_covariances = likelihood.structure.starts()

    def start_from(mean: Point, covariance_x: Array) -> Point:
        return likelihood.at(mean.coefficients, np.r_[mean.shape, covariance_x])

    best = maximise_marginal(likelihood, checked_start(start_from(first_mean, first_covariance)), ROUGH)
    if not thorough or variance_diverges(likelihood, best.point):
        return best
    for mean in other_means:
        best = _better_of(likelihood, best, start_from(mean, best.point.covariance_x))
    # Second maxima belong to covariances that the data say little about.
    on_boundary = likelihood.structure.boundary_meanings(best.point.covariance_x)
    if likelihood.sample.subjects < MANY_SUBJECTS or on_boundary or not best.converged:
        for covariance_x in other_covariances:
            best = _better_of(likelihood, best, start_from(best.point, covariance_x))
    return best


def _better_of(likelihood: MarginalLikelihood, best: MarginalMaximum, start: Point) -> MarginalMaximum:
    """The maximum that is reached from `start` if it is clearly higher, and otherwise `best`."""
    other = maximise_marginal(likelihood, start, ROUGH)
    # That search may have changed the number of nodes, and only deviances with the same number compare.
    best = best._replace(point=likelihood.recomputed(best.point))
    return other if other.point.deviance < best.point.deviance - ROUGH.least_error else best


def _estimate_at(likelihood: MarginalLikelihood, best: MarginalMaximum, allowed_error: float) -> Estimate:
    """The estimates in the curves' own parameters, with their covariance."""
    point = best.point
    form = likelihood.form
    on_mean, on_theta = _final_information(likelihood, point)
    mean_root = information_root(on_mean)
    factor = error_factor(mean_root, form.parameter_jacobian(point.shape, point.coefficients))
    integration = Integration(
        has_single_answers=likelihood.cells.has_single_answers,
        method=_method_in_words(likelihood),
        nodes=likelihood.nodes,
        error=best.quadrature_error / 2 if best.quadrature_error > allowed_error else 0.0,
        ability_sds=likelihood.ability_sds(point),
        near_separation=largest_sd_in_logits(likelihood, point) > _NEAR_SEPARATION_SD,
    )
    return Estimate(
        names=form.names,
        values=form.parameters(point.shape, point.coefficients, point.shape),
        covariance=factor @ factor.T,
        log_likelihood=-point.deviance / 2,
        converged=best.converged,
        form=form,
        structure=likelihood.structure,
        point=point,
        mean_root=mean_root,
        theta_information=on_theta,
        integration=integration,
    )


def _final_information(likelihood: MarginalLikelihood, point: Point) -> tuple[Array, Array]:
    """The observed information on the mean and on θ, each less what estimating the other uses up.

    On a boundary, and along what the data leave open, it says nothing. There the rough one stands in.
    """
    rough = likelihood.information(point)
    on_mean = rough.on_mean
    on_theta = rough.on_theta
    of_mean = slice(len(on_mean))
    of_covariance = slice(len(on_mean), None)

    # The free entries lie inside their bounds and have information. The error variance never does.
    position = position_of(point)
    free = (likelihood.lower < position) & (position < likelihood.upper)
    informed = np.diag(on_mean) > 0
    free[of_mean] &= informed
    on_boundary = likelihood.structure.boundary_meanings(point.covariance_x)
    covariance_is_regular = not on_boundary and information_rank(on_theta) == len(on_theta) - 1
    if not covariance_is_regular:
        free[of_covariance] = False
    if not free.any() or information_rank(on_mean) < free[of_mean].sum():
        return on_mean, on_theta

    on_free = observed_information(likelihood, point, free)
    is_positive_definite = (
        np.isfinite(on_free).all() and np.isfinite(linalg.inverse_root(on_free[None])).all()
    )
    if not is_positive_definite:
        return on_mean, on_theta
    observed = np.zeros((len(position), len(position)))
    observed[np.ix_(free, free)] = on_free
    mean_block = observed[of_mean, of_mean]
    cross_block = observed[of_mean, of_covariance]
    covariance_block = observed[of_covariance, of_covariance]

    # What estimating one block leaves of the other is its Schur complement.
    if free[of_mean].sum() == informed.sum():  # No parameter of the curve lies on a bound.
        on_mean = mean_block - cross_block @ generalised_inverse(covariance_block) @ cross_block.T
    if covariance_is_regular:
        on_x = covariance_block - cross_block.T @ generalised_inverse(mean_block) @ cross_block
        _, theta_jacobian = likelihood.structure.theta_with_jacobian(point.covariance_x)
        x_by_theta = np.linalg.inv(theta_jacobian)
        on_theta = x_by_theta.T @ on_x @ x_by_theta
    return on_mean, on_theta


def _method_in_words(likelihood: MarginalLikelihood) -> str:
    """How the integrals were found."""
    if not likelihood.dimensions:
        return "maximum likelihood"
    nodes = " × ".join([str(likelihood.nodes)] * likelihood.dimensions)
    if likelihood.structure.serial is not None:
        return f"maximum likelihood (a forward filter on {nodes} adaptive Gauss-Hermite nodes)"
    nested = "nested " if likelihood.structure.per_occasion else ""
    return f"maximum likelihood ({nested}adaptive Gauss-Hermite quadrature, {nodes} nodes)"
