"""The checks that refuse data from which a model cannot be estimated, before any search."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import InputError, NotEstimableError
from ..support.checks import Array
from .likelihood import Likelihood, checked_start
from .means import MeanForm
from .sample import Sample
from .uncertainty import orthonormaliser
from .variances import Structure

#: The scores' size must lie between this and its inverse. The information on a variance goes with their
#: fourth power, and must neither overflow nor vanish.
_LARGEST_SCORE = 1e30
#: Repeated items are duplicates if their variance is below this share of the scores' mean square, since
#: rounding alone gives that much.
_DUPLICATE_SHARE = 1e-26
#: A covariate is redundant if the other columns leave less than this share of its length. The normal
#: equations square that share, and would lose it in rounding.
_REDUNDANT_SHARE = 1e-7


def check_sample(sample: Sample, form: MeanForm, covariance: str, reml: bool) -> None:
    """Refuse data that are too few for the model, or of a size that floating point cannot handle."""
    if sample.rows <= len(form.names):
        raise NotEstimableError(
            f"data has {sample.rows} score(s) for {len(form.names)} curve parameter(s), which leaves "
            "nothing to estimate a variance from. Give more data."
        )
    size = np.abs(sample.visits.mean).max()
    if size != 0 and not 1 / _LARGEST_SCORE < size < _LARGEST_SCORE:
        raise InputError(
            f"data has scores of size {size:.3g}. Give them in a unit that brings them nearer to 1."
        )
    if covariance != "none":
        _check_subjects(sample, covariance, reml)


def _check_subjects(sample: Sample, covariance: str, reml: bool) -> None:
    """Random effects need subjects to compare, and a subject who was measured more than once."""
    arm_count = sample.arms.max() + 1
    if reml and 1 < sample.subjects <= arm_count:
        raise NotEstimableError(
            f"covariance={covariance!r} cannot be estimated: each arm has one subject only. "
            "Check the subject and group columns, or give covariance=None."
        )
    # Repeated items at a single time tell a random intercept from error, but no other covariance.
    has_replication = sample.lengths.max() > 1 or (covariance == "intercept" and sample.repeats > 0)
    if sample.subjects < 2 or not has_replication:
        lack = "one subject only" if sample.subjects < 2 else "no subject at more than one time"
        raise NotEstimableError(
            f"covariance={covariance!r} cannot be estimated: data has {lack}. "
            "Check the subject column, or give covariance=None."
        )


def check_clusters(sample: Sample, cluster_covariance: str) -> None:
    """Refuse clusters whose variance cannot be told from the arms' curves, or from that of subjects."""
    subjects = sample.subjects_by_cluster_and_arm
    if np.count_nonzero(subjects, axis=0).max(initial=0) < 2:
        whose = "each arm has" if subjects.shape[1] > 1 else "data has"
        raise NotEstimableError(
            f"The variance between clusters cannot be estimated: {whose} at most one cluster. "
            "Check the column in cluster=, or leave it out."
        )
    if sample.cluster_sizes.max() < 2:
        raise NotEstimableError(
            "The variance between clusters cannot be estimated: each cluster has one subject only. "
            "Check the columns in cluster= and subject=, or leave the clusters out."
        )
    times = sample.times[sample.visits.condition[np.repeat(sample.clusters >= 0, sample.lengths)]]
    if cluster_covariance == "intercept+slope" and not np.ptp(times):
        raise NotEstimableError(
            "cluster_covariance='intercept+slope' cannot be estimated: the clusters have scores at one time "
            "only. Give cluster_covariance='intercept'."
        )


def check_duplicates(sample: Sample, structure: Structure) -> None:
    """Refuse repeated items that never differ, if an effect of each occasion can take up all the variance.

    The likelihood then grows without bound as the error variance goes to 0.
    """
    rounding = _DUPLICATE_SHARE * sample.repeats * np.mean(sample.visits.mean**2)
    if sample.repeats and sample.within_squares <= rounding and structure.per_occasion:
        raise InputError(
            f"data has {sample.repeats:,} row(s) that repeat another's subject, time and score, and no other "
            f"repeated items, so covariance={structure.name!r} has no maximum likelihood. "
            "Remove duplicate rows."
        )


def check_covariates(likelihood: Likelihood, x: Array, names: Sequence[str]) -> None:
    """Refuse the first covariate that says nothing beyond the curves at x and the covariates before it."""
    point = checked_start(likelihood.at(x))
    mean_columns = likelihood.mean_columns(point)
    columns = np.vstack([mean_columns.at_conditions, mean_columns.within_visits])
    # The covariates' effects are the last coefficients.
    positions = np.arange(len(point.coefficients) - len(names), len(point.coefficients))
    of_curves = np.delete(columns, positions, axis=1)
    of_covariates = columns[:, positions]
    ordered = np.hstack(
        [of_curves @ orthonormaliser(of_curves), of_covariates / np.linalg.norm(of_covariates, axis=0)]
    )
    # The diagonal of R in a QR factorisation has the length that the earlier columns leave of each one. Rows
    # of zeros make sure that each covariate has an entry there.
    triangle = np.linalg.qr(np.vstack([ordered, np.zeros((len(names), ordered.shape[1]))]), mode="r")
    shares_left = np.abs(np.diag(triangle)[-len(names) :])
    for name, share in zip(names, shares_left, strict=True):
        if share < _REDUNDANT_SHARE:
            raise NotEstimableError(
                f"covariates={name!r} follows from the time, the group or the other covariates, so its "
                "effect cannot be told from theirs. Leave it out."
            )
