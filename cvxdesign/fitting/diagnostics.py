"""What a planner must know before trusting a fit, in words.

Much of it concerns one split. More items at a visit average out the error of single items, but not the
variance of a subject's ability between occasions. So that split decides between more items and more visits.
"""

from __future__ import annotations

import numpy as np

from ..support.checks import Array
from .estimates import Estimate, Integration
from .sample import Sample

#: A correlation exp(−rate) is taken to underflow beyond this rate, near the least number in floating point.
_UNDERFLOW_RATE = 700
#: Times count as irregular if they make over this many times as many occasions as any one subject has.
_IRREGULAR_FACTOR = 2
#: An error variance whose relative standard error is above this could be near 0, or twice as large.
_IMPRECISE_SHARE = 0.4
#: Two estimates of the error variance differ if by more than this many standard errors,
_SIGNIFICANT_ERRORS = 3
#: and by more than this share, since a large sample would otherwise show differences that do not matter.
_NOTABLE_SHARE = 0.02

_DEPENDS = "The best design depends on exactly that: "
_REPEAT = "Record several items per visit in the pilot, or plan for a range of values"


class FitWarning(UserWarning):
    """A fit succeeded, but something about it or its data bears on the plan."""


def fit_cautions(sample: Sample, estimate: Estimate, variance_errors: Array) -> list[str]:
    """The warnings for a fit. `variance_errors` are the standard errors of `Structure.parameters`."""
    notes = [
        *_search_notes(estimate),
        *_undetermined_notes(estimate, variance_errors),
        *_lag_notes(sample, estimate),
    ]
    if estimate.integration is not None:
        return notes + _response_notes(estimate, estimate.integration)
    if not estimate.has_error_variance:
        return notes
    return notes + _error_split_notes(sample, estimate, standard_error=variance_errors[0])


def _search_notes(estimate: Estimate) -> list[str]:
    """Whether the search ended anywhere but at a maximum inside the parameters' ranges."""
    notes = []
    if not estimate.converged:
        notes.append(
            "The search stopped before it reached a maximum of the likelihood, so the estimates are rough. "
            "Try a simpler curve or covariance, or better nominal values."
        )
    curve_boundary = estimate.curve_boundary()
    if curve_boundary is not None:
        notes.append(
            f"The curve lies on a boundary: {curve_boundary}. Its parameters mean little one by one. "
            "Try a simpler curve, or a pilot at other times."
        )
    for boundary in estimate.covariance_boundaries():
        notes.append(
            f"An estimate lies on a boundary: {boundary}. Small pilots often give this by chance, and "
            "standard errors are rough there. Plan under the fit's uncertainty with bayesian(), or try "
            "another covariance."
        )
    return notes


def _undetermined_notes(estimate: Estimate, variance_errors: Array) -> list[str]:
    """Whether some parameters have no standard error."""
    structure = estimate.structure
    names = list(estimate.names)
    uncertainties = list(np.diag(estimate.covariance))
    # On a boundary, or with a nugget that counts as error, another warning explains the variances.
    if not estimate.covariance_boundaries() and not structure.nugget_in_error:
        if estimate.has_error_variance:
            names.append("error_variance")
            uncertainties.append(variance_errors[0])
        names += structure.parameter_names(estimate.theta)
        uncertainties += list(variance_errors[1:])
    undetermined = [
        name for name, uncertainty in zip(names, uncertainties, strict=True) if np.isnan(uncertainty)
    ]
    if not undetermined:
        return []
    return [
        f"The data do not determine {', '.join(undetermined)}: other values fit just as well. "
        "Use a simpler curve or covariance, or a pilot with more times."
    ]


def _lag_notes(sample: Sample, estimate: Estimate) -> list[str]:
    """Whether a serial correlation counts its lags in a unit that suits the data."""
    if estimate.structure.serial is None:
        return []
    part, entries = estimate.structure.serial
    notes = []
    occasions = sample.occasions.max() + 1
    if not part.in_time and occasions > _IRREGULAR_FACTOR * sample.lengths.max():
        notes.append(
            f"'ar1' counts each of the {occasions:,} different times as an occasion, but no subject "
            f"has more than {sample.lengths.max()}. For irregular times use covariance='car1', or list the "
            "planned visits in times=."
        )
    _, decay = estimate.theta[entries]
    if not estimate.covariance_boundaries() and np.expm1(decay) > _UNDERFLOW_RATE * part.span:
        notes.append(
            "The correlation over one unit of time is too small for floating point, so a model would have "
            "rho=0. Give the times in a smaller unit, such as days for years."
        )
    return notes


def _response_notes(estimate: Estimate, integration: Integration) -> list[str]:
    """The warnings that only right-or-wrong items and counts can get."""
    notes = []
    if integration.error:
        notes.append(
            f"Even the most nodes leave the log-likelihood uncertain by about {integration.error:.2g}, since "
            "abilities vary widely and many subjects' scores are all or nothing. Below 0.1 that hardly moves "
            "the estimates; otherwise try a simpler covariance."
        )
    if integration.near_separation:
        notes.append(
            f"Ability has a standard deviation of up to {integration.ability_sds.max():.2g}, so the scores "
            "come close to separation, and all estimates may be far too large. Do not plan on them unless "
            "their standard errors are small; use a larger pilot, or a simpler covariance."
        )
    if integration.has_single_answers and estimate.structure.parts:
        notes.append(
            "With one right-or-wrong item per visit, the data cannot separate occasion variance from chance. "
            f"{_DEPENDS}the plan may overstate what more items per visit gain. {_REPEAT}."
        )
    return notes


def _error_split_notes(sample: Sample, estimate: Estimate, standard_error: float) -> list[str]:
    """Whether the data tell occasion variance from the error variance, which has this standard error."""
    structure = estimate.structure
    error_variance = estimate.theta[0]
    if not sample.repeats:
        if structure.serial is not None:
            consequence = "here the split rests only on the assumed decay of the correlation"
        else:
            consequence = (
                "here all of it counts as item error, which overstates what more items per visit gain"
            )
        return [
            "With one score per visit, the data cannot separate occasion variance from item error. "
            f"{_DEPENDS}{consequence}. {_REPEAT}."
        ]
    if not structure.per_occasion:
        return _missing_occasion_variance_notes(sample, estimate, standard_error)
    if standard_error > _IMPRECISE_SHARE * error_variance:
        return [
            f"With only {sample.repeats} repeated item(s), the data can hardly separate occasion variance "
            f"from item error. {_DEPENDS}the error variance is {error_variance:.3g} ± {standard_error:.2g}. "
            f"{_REPEAT}."
        ]
    return []


def _missing_occasion_variance_notes(sample: Sample, estimate: Estimate, standard_error: float) -> list[str]:
    """Whether a covariance without occasion variance has counted some as error.

    The variance within visits estimates the error variance σ² whatever else holds, with the sampling variance
    2σ⁴ / repeats. If the model holds, the fitted σ² is efficient. As in Hausman's test, the variance of their
    difference is then the difference of their variances.
    """
    fitted = estimate.theta[0]
    direct = sample.variance_within_visits
    sd_of_difference = np.sqrt(max(2 * fitted**2 / sample.repeats - standard_error**2, 0))
    if not fitted - direct > max(_SIGNIFICANT_ERRORS * sd_of_difference, _NOTABLE_SHARE * fitted):
        return []
    return [
        f"Items within a visit have variance {direct:.3g}, but the error variance is estimated as "
        f"{fitted:.3g}: covariance={estimate.structure.name!r} counts occasion variance, or a misfit of the "
        f"curve, as item error. {_DEPENDS}try covariance='cs' or 'ar1', and look for duplicate rows."
    ]
