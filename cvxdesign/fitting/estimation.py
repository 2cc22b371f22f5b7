"""Maximum likelihood, full or restricted: the checks, the starts, and the estimates' covariance.

`estimate` takes checked arrays and warns of nothing, so that simulations can call it many times.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, NotEstimableError
from ..support import linalg
from ..support.checks import Array
from .ascent import Summit, climb, finite, off_the_edge, search, snap
from .joint import Mean, shape_for
from .likelihood import Information, Likelihood, Point, inverse_root
from .means import Shape, jacobian
from .parts import LEAST_SHARE
from .sample import Sample
from .uncertainty import FLAT, Sensitivity, propagate, square_root
from .variances import Structure

_SEARCH_ENTRIES = 20_000  # starts are compared on a part of the data with this many matrix entries
_LINEARISATIONS = 10  # under REML; each leaves a few per cent of the last one's change
_SETTLED = 1e-3  # standard errors by which the last of them may move the estimates
_LARGEST_SCORE = (
    1e30  # the information on a variance goes with the scores' fourth power, and must not overflow
)
#: Sums of squares below these shares of the scores' own are rounding: within visits, and around the curve.
_DUPLICATES, _ON_THE_CURVE = 1e-26, 1e-24
_NONE_WITHIN = 1e-20  # likewise within subjects, as a share of that around the curve
_REDUNDANT = 1e-7  # a covariate of which the rest leave less is lost in the normal equations


class Integration(NamedTuple):
    """What a fit of right-or-wrong items or counts adds."""

    response: str
    method: str
    error: float  # of the log-likelihood, if the most nodes were too few; else 0
    spreads: Array  # the standard deviation of ability at each visit
    extreme: bool  # whether that leaves few of a subject's scores to chance


class Estimate(NamedTuple):
    """A maximum of the likelihood."""

    names: tuple[str, ...]  # of the curves' parameters, then of the covariates
    values: Array
    covariance: Array  # of `values`; NaN for those that the data do not determine
    log_likelihood: float
    converged: bool
    shape: Shape
    structure: Structure
    point: Point
    mean_information: Array  # R, with R'R the information on the levels and the shape
    theta_information: Array
    sensitivity: Sensitivity | None  # None for the full likelihood
    integration: Integration | None = None  # None for normal scores

    @property
    def theta(self) -> Array:
        return self.structure.parameters(self.point.x[len(self.shape.lower) :])[0]

    @property
    def method(self) -> str:
        if self.integration:
            return self.integration.method
        return "maximum likelihood" if self.sensitivity is None else "REML"

    def boundaries(self) -> tuple[list[str], list[str]]:
        """In words, the boundaries on which the curve and the covariance lie."""
        x = self.point.x
        shape = self.shape
        ends = zip(shape.lower, shape.upper, strict=True)
        hit = [
            word
            for value, bounds, words in zip(x, ends, shape.limits, strict=False)
            for bound, word in zip(bounds, words, strict=True)
            if value == bound
        ]
        return hit[:1], self.structure.boundaries(x[len(shape.lower) :])


def estimate(
    sample: Sample,
    mean: Mean,
    covariance: str,
    *,
    covariates: Sequence[str] = (),
    reml: bool = False,
    exact: bool = False,
    nominal: bool = True,
    thorough: bool = True,
) -> Estimate:
    """Fit `mean` and the covariance of this name. Of `Groups`, the curves count; all share a covariance.

    `covariates` names those of the sample, `exact` says that the error variance is known to be 0, and
    `nominal` whether the curves' values mean anything. Without `thorough` only the best start is
    followed, which is enough for large samples of a model that is known to hold.
    """
    with linalg.quiet():
        shape = shape_for(mean, sample, nominal, covariates)
        check_sample(sample, shape, covariance, reml)
        part = sample.thinned(_SEARCH_ENTRIES)
        first, within, between = _rough(part, shape, thorough)
        structure = Structure(covariance, sample, within, between, exact)
        _check_repeats(sample, structure)
        error = sample.within / sample.repeats if sample.within else 0.0
        starts = [np.concatenate([first, start]) for start in structure.starts(error)]
        if covariates:
            check_covariates(Likelihood(sample, shape, structure), starts[0], covariates)

        def likelihood_of(data: Sample, x: Array) -> Likelihood:
            full = Likelihood(data, shape, structure)
            return full.restricted(finite(full.at(x))) if reml else full

        likelihood = likelihood_of(part, starts[0])
        best = search(likelihood, starts, thorough)
        if part is not sample:
            likelihood = likelihood_of(sample, best.point.x)
            best = climb(likelihood, off_the_edge(likelihood, best.point.x, starts[0]))
        if reml and likelihood.split:
            likelihood, best = _linearised(likelihood, best, starts[0])
        point = snap(likelihood, best)
        information = best.information if point is best.point else likelihood.information(point)
        return _conclusions(likelihood, point, information, best.converged)


def _linearised(likelihood: Likelihood, best: Summit, start: Array) -> tuple[Likelihood, Summit]:
    """REML for a non-linear curve: linearise at the estimates, and estimate again, until they stay."""
    for done in range(_LINEARISATIONS):
        before = best.point.x
        likelihood = likelihood.restricted(best.point)
        best = climb(likelihood, likelihood.at(before) if done else off_the_edge(likelihood, before, start))
        if np.abs(np.linalg.solve(best.steps, best.point.x - before)).max() < _SETTLED:
            return likelihood, best
    return likelihood, best._replace(converged=False)


def _conclusions(likelihood: Likelihood, point: Point, information: Information, converged: bool) -> Estimate:
    shape = likelihood.shape
    bends = point.x[: likelihood.split]
    (root, on_theta) = information
    chain = shape.chain(bends, point.levels)
    factor = propagate(root, chain)
    deviance = point.deviance
    sensitivity = None
    known = np.arange(len(on_theta)) < likelihood.structure.exact
    if likelihood.fixed is not None:
        spent, slopes = likelihood.spent(point, inverse_root(root))
        known |= np.diag(on_theta - spent) <= FLAT * np.diag(on_theta)  # nothing is left to learn from
        on_theta = (on_theta - spent) * np.outer(~known, ~known)
        sensitivity = Sensitivity(factor, np.tensordot(inverse_root(square_root(on_theta)).T, slopes, 1))
        # The restricted likelihood depends on how the mean is coded. It is stated for the curve's parameters.
        volume = np.log(np.diag(root)).sum() - np.linalg.slogdet(chain)[1]
        deviance += 2 * volume - len(root) * np.log(2 * np.pi) - point.restriction
    found = shape.names, shape.natural(bends, point.levels, bends), factor @ factor.T, float(-deviance / 2)
    return Estimate(*found, converged, shape, likelihood.structure, point, root, on_theta, sensitivity)


def variance_errors(found: Estimate) -> tuple[Array, int]:
    """The standard errors of the covariance's reported parameters, and how many the data determine."""
    root = square_root(found.theta_information)
    errors = np.linalg.norm(propagate(root, jacobian(found.structure.natural, found.theta)), axis=1)
    return np.where(errors > 0, errors, np.nan), int(root.any(axis=1).sum())


def check_sample(sample: Sample, shape: Shape, covariance: str, reml: bool) -> None:
    """Refuse data that are too few for the model."""
    if sample.rows <= len(shape.names):
        raise NotEstimableError(
            f"data has {sample.rows} score(s) for {len(shape.names)} curve parameter(s), which leaves "
            "nothing to estimate a variance from. Give more data."
        )
    if (size := np.abs(sample.visits.mean).max()) and not 1 / _LARGEST_SCORE < size < _LARGEST_SCORE:
        raise InputError(
            f"data has scores of size {size:.3g}. Give them in a unit that brings them nearer to 1."
        )
    if reml and covariance != "none" and 1 < sample.subjects <= sample.arms.max() + 1:
        raise NotEstimableError(
            f"covariance={covariance!r} cannot be estimated: each arm has one subject only. "
            "Check the subject and group columns, or give covariance=None."
        )
    if covariance != "none" and (sample.subjects < 2 or sample.lengths.max() < 2):
        if covariance == "intercept" and sample.subjects > 1 and sample.repeats:
            return
        lack = "one subject only" if sample.subjects < 2 else "no subject at more than one time"
        raise NotEstimableError(
            f"covariance={covariance!r} cannot be estimated: data has {lack}. "
            "Check the subject column, or give covariance=None."
        )


def _check_repeats(sample: Sample, structure: Structure) -> None:
    noise = _DUPLICATES * sample.repeats * np.mean(sample.visits.mean**2)
    if sample.repeats and sample.within <= noise and structure.occasional:
        raise InputError(
            f"data has {sample.repeats:,} row(s) that repeat another's subject, time and score, and no other "
            f"repeated items, so covariance={structure.name!r} has no maximum likelihood. "
            "Remove duplicate rows."
        )


def check_covariates(likelihood: Likelihood, x: Array, names: Sequence[str]) -> None:
    """Refuse the first covariate that says nothing beyond the curves and the covariates before it."""
    point = finite(likelihood.at(x))
    columns = np.vstack(likelihood.columns(point))
    end = len(point.levels)
    own = np.arange(end - len(names), end)
    rest = np.delete(columns, own, axis=1)
    covariates = columns[:, own]
    both = np.hstack([rest @ inverse_root(rest), covariates / np.linalg.norm(covariates, axis=0)])
    left = np.diag(np.linalg.qr(np.vstack([both, np.zeros((len(names), both.shape[1]))]), mode="r"))
    for name, size in zip(names, np.abs(left[-len(names) :]), strict=True):
        if size < _REDUNDANT:
            raise NotEstimableError(
                f"covariates={name!r} follows from the time, the group or the other covariates, so its "
                "effect cannot be told from theirs. Leave it out."
            )


def _rough(sample: Sample, shape: Shape, thorough: bool) -> tuple[Array, float, float]:
    """A shape by ordinary least squares, and its residuals' variance within and between subjects."""
    visits = sample.visits
    scale = float(np.var(visits.mean)) + sample.within / sample.rows or 1.0
    plain = Likelihood(sample, shape, Structure("none", sample, scale, 0))
    unit = plain.structure.starts(0)[0]
    first = shape.starts(sample.points, plain.whitened(unit), 2 if thorough else 1)[0]
    left = visits.mean - plain.at(np.concatenate([first, unit])).mean[visits.point]
    items = np.add.reduceat(visits.items, sample.first)
    own = np.add.reduceat(visits.items * left, sample.first) / items
    total = (visits.items @ left**2 + sample.within) / sample.rows
    if not total > _ON_THE_CURVE * np.mean(visits.mean**2):
        raise NotEstimableError(
            "The scores lie exactly on the curve, so they have no variance. Check the score column."
        )
    inside = visits.items @ (left - np.repeat(own, sample.lengths)) ** 2 + sample.within
    within = (
        inside / (sample.rows - sample.subjects) if inside > _NONE_WITHIN * total * sample.rows else total
    )
    return first, within, max(total - within, LEAST_SHARE * within)
