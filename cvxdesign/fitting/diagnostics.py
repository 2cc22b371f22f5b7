"""What a planner must know before trusting a fit, in words."""

from __future__ import annotations

import numpy as np

from ..support.checks import Array
from .estimation import Estimate, Integration
from .parts import Chain
from .sample import Sample

_UNDERFLOW = 700  # exp(−700) is about the least number in floating point
_ROUGH = 0.4  # an error variance with a larger relative standard error could be near 0, or twice as large
_SURE, _NOTABLE = 3, 0.02  # two error variances differ if by so many standard errors, and by this share
_DEPENDS = "The best design depends on exactly that: "
_REPEAT = "Record several items per visit in the pilot, or plan for a range of values"


class FitWarning(UserWarning):
    """A fit succeeded, but something about it or its data bears on the plan."""


def cautions(sample: Sample, found: Estimate, errors: Array) -> list[str]:
    """The warnings for a fit. `errors` are the standard errors of its variances."""
    notes = []
    structure = found.structure
    if not found.converged:
        notes.append(
            "The search stopped before it reached a maximum of the likelihood, so the estimates are rough. "
            "Try a simpler curve or covariance, or better nominal values."
        )
    of_curve, of_covariance = found.boundaries()
    notes += [
        f"The curve lies on a boundary: {words}. Its parameters mean little one by one. "
        "Try a simpler curve, or a pilot at other times."
        for words in of_curve
    ]
    notes += [
        f"An estimate lies on a boundary: {words}. Small pilots often give this by chance, and standard "
        "errors are rough there. Plan under the fit's uncertainty with bayesian(), or try another covariance."
        for words in of_covariance
    ]
    unknown = [
        name for name, value in zip(found.names, np.diag(found.covariance), strict=True) if np.isnan(value)
    ]
    if not of_covariance and not structure.merged:
        names = ("error_variance", *found.structure.names(found.theta))
        own = list(zip(names, errors, strict=True))[found.integration is not None :]
        unknown += [name for name, error in own if np.isnan(error)]
    if unknown:
        notes.append(
            f"The data do not determine {', '.join(unknown)}: other values fit just as well. "
            "Use a simpler curve or covariance, or a pilot with more times."
        )
    if structure.serial:
        notes += _lags(sample, found, bool(of_covariance), *structure.serial)
    if found.integration:
        return notes + _of_items(sample, found, found.integration)
    return notes + _separation(sample, found, errors[0])


def _of_items(sample: Sample, found: Estimate, how: Integration) -> list[str]:
    notes = [
        f"Even the most nodes leave the log-likelihood uncertain by about {how.error:.2g}, since abilities "
        "vary widely and many subjects' scores are all or nothing. Below 0.1 that hardly moves the "
        "estimates; otherwise try a simpler covariance."
    ] * bool(how.error)
    if how.extreme:
        notes.append(
            f"Ability has a standard deviation of up to {how.spreads.max():.2g}, so the scores come close to "
            "separation, and all estimates may be far too large. Do not plan on them unless their standard "
            "errors are small; use a larger pilot, or a simpler covariance."
        )
    if how.response == "binary" and not sample.repeats and found.structure.parts:
        notes.append(
            "With one right-or-wrong item per visit, the data cannot separate occasion variance from chance. "
            f"{_DEPENDS}the plan may overstate what more items per visit gain. {_REPEAT}."
        )
    return notes


def _lags(sample: Sample, found: Estimate, on_boundary: bool, chain: Chain, at: slice) -> list[str]:
    """Whether a serial correlation counts its lags in a unit that suits the data."""
    notes = []
    if not chain.in_time and (occasions := sample.occasions.max() + 1) > 2 * sample.lengths.max():
        notes.append(
            f"'ar1' counts each of the {occasions:,} different times as an occasion, but no subject "
            f"has more than {sample.lengths.max()}. For irregular times use covariance='car1', or list the "
            "planned visits in times=."
        )
    if not on_boundary and np.expm1(found.theta[at][1]) > _UNDERFLOW * chain.span:
        notes.append(
            "The correlation over one unit of time is too small for floating point, so a model would have "
            "rho=0. Give the times in a smaller unit, such as days for years."
        )
    return notes


def _separation(sample: Sample, found: Estimate, error: float) -> list[str]:
    """Whether the data tell variance between occasions, which more items do not reduce, from item error."""
    variance = found.theta[0]
    covariance = found.structure.name
    if not sample.repeats:
        how = (
            "here the split rests only on the assumed decay of the correlation"
            if found.structure.serial
            else "here all of it counts as item error, which overstates what more items per visit gain"
        )
        return [
            "With one score per visit, the data cannot separate occasion variance from item error. "
            f"{_DEPENDS}{how}. {_REPEAT}."
        ]
    if found.structure.occasional:
        return [
            f"With only {sample.repeats} repeated item(s), the data can hardly separate occasion variance "
            f"from item error. {_DEPENDS}the error variance is {variance:.3g} ± {error:.2g}. {_REPEAT}."
        ] * bool(error > _ROUGH * variance)
    # The variance within visits estimates the error whatever else holds. Compare the two as Hausman does.
    direct = sample.within / sample.repeats
    spread = np.sqrt(max(2 * variance**2 / sample.repeats - error**2, 0))
    return [
        f"Items within a visit have variance {direct:.3g}, but the error variance is estimated as "
        f"{variance:.3g}: covariance={covariance!r} counts occasion variance, or a misfit of the curve, "
        f"as item error. {_DEPENDS}try covariance='cs' or 'ar1', and look for duplicate rows."
    ] * bool(variance - direct > max(_SURE * spread, _NOTABLE * variance))
