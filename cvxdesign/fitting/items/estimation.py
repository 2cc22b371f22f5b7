"""Marginal maximum likelihood: the checks, the starts, and the estimates' covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...errors import InputError
from ...model.groups import Groups
from ...support import linalg
from ...support.checks import Array
from ..ascent import finite
from ..estimation import Estimate, Integration, check_covariates, check_sample
from ..joint import Mean, shape_for
from ..likelihood import Likelihood, Point
from ..means import Shape
from ..sample import Sample
from ..uncertainty import propagate, square_root
from ..variances import Structure, kinds_of, parts_of
from .ascent import FINE, ROUGH, Summit, climb, inverse, observed, runs_away, snap, spread_in_logits
from .cells import Cells
from .likelihood import Marginal
from .separation import require_finite, require_mixed

_SHAPES = 3  # of a non-linear curve, from which a thorough search starts
_MANY_SUBJECTS = 50  # from here on, a covariance inside its range has one maximum
_LEAST_START = 1e-6  # a variance to start from, if the rough abilities lie on the curve
_OCCASIONAL = 0.25  # the share of the rough variance that starts within subjects
_EXTREME = 4.0  # a standard deviation of ability, in logits, at which half of all answers are 95% sure
_SAME = 1e-5  # deviances that differ by less count as equal


def check_structure(covariance: str) -> None:
    """Refuse a covariance whose integral has too many dimensions at each visit."""
    parts = parts_of(covariance)
    if len(parts) < len(kinds_of(covariance)) or len({"nugget", "occasions", "time"} & {*parts}) > 1:
        raise InputError(
            f"covariance={covariance!r} cannot be fitted with a response. Give 'intercept', "
            "'intercept+slope', 'cs', 'ar1' or 'car1', or add one of the last two to one of the first two."
        )


def estimate_items(
    scores: Sample,
    cells: Cells,
    mean: Mean,
    covariance: str,
    *,
    covariates: Sequence[str] = (),
    nominal: bool = True,
    thorough: bool = True,
) -> tuple[Estimate, Sample]:
    """As `estimate`. It also returns the sample with each visit's rough ability in place of its scores."""
    with linalg.quiet():
        shape = shape_for(mean, scores, nominal, covariates)
        check_sample(scores, shape, covariance, False)
        require_mixed(scores, cells, covariance)
        ability, noise = cells.abilities()
        visits = scores.visits._replace(mean=ability, squares=0 * ability)
        inside = scores.inside * (np.arange(len(covariates) + 1) < len(covariates))
        sample = Sample(visits, scores.points, scores.occasions, inside)
        starts = _starts(sample, shape, covariates, thorough)
        total = max(float(np.var(ability - starts[0].mean[visits.point])), _LEAST_START)
        variance = max(total - noise.mean(), total / 4)
        structure = Structure(covariance, sample, _OCCASIONAL * variance, (1 - _OCCASIONAL) * variance, True)
        likelihood = Marginal(sample, cells, shape, structure)

        best = _search(likelihood, starts, thorough)
        arms = list(mean.models if isinstance(mean, Groups) else mean if isinstance(mean, Mapping) else ())
        require_finite(likelihood, best.point, arms, covariates)
        if thorough:
            best = climb(likelihood, best.point, FINE)
            require_finite(likelihood, best.point, arms, covariates)
        allowed = (FINE if thorough else ROUGH).error(sample.subjects)
        point = snap(likelihood, best.point, _SAME if thorough else ROUGH.gain)
        return _conclusions(likelihood, best._replace(point=point), allowed), sample


def _starts(sample: Sample, shape: Shape, covariates: Sequence[str], thorough: bool) -> list[Point]:
    """Means that fit the rough abilities by least squares, the best first."""
    plain = Likelihood(sample, shape, Structure("none", sample, 1, 0))
    unit = plain.structure.starts(0)[0]
    first, *others = shape.starts(sample.points, plain.whitened(unit), _SHAPES if thorough else 1)
    if covariates:
        check_covariates(plain, np.r_[first, unit], covariates)
    return [plain.at(np.r_[np.where(np.isnan(own), first, own), unit]) for own in (first, *others)]


def _search(likelihood: Marginal, means: list[Point], thorough: bool) -> Summit:
    """Climb from the first start. If thorough, try other shapes too, and where in doubt other variances."""
    split = likelihood.split
    (first, *others) = likelihood.structure.starts(0)

    def start(mean: Point, variances: Array) -> Point:
        return likelihood.at(mean.levels, np.r_[mean.x[:split], variances])

    def better(point: Point) -> Summit:
        other = climb(likelihood, point, ROUGH)
        now = likelihood.at(best.point.levels, best.point.x)
        return other if other.point.deviance < now.deviance - ROUGH.least else best._replace(point=now)

    best = climb(likelihood, finite(start(means[0], first)), ROUGH)
    if thorough and not runs_away(likelihood, best.point):
        for mean in means[1:]:
            best = better(start(mean, best.point.x[split:]))
        on_edge = likelihood.structure.boundaries(best.point.x[split:])
        if likelihood.sample.subjects < _MANY_SUBJECTS or on_edge or not best.converged:
            for variances in others:
                best = better(start(best.point, variances))
    return best


def _conclusions(likelihood: Marginal, best: Summit, allowed: float) -> Estimate:
    point = best.point
    shape = likelihood.shape
    structure = likelihood.structure
    on_mean, on_theta = _information(likelihood, point)
    bends = point.x[: likelihood.split]
    root = square_root(on_mean)
    factor = propagate(root, shape.chain(bends, point.levels))
    found = shape.names, shape.natural(bends, point.levels, bends), factor @ factor.T, -point.deviance / 2
    error = best.error / 2 if best.error > allowed else 0.0
    extreme = spread_in_logits(likelihood, point) > _EXTREME
    how = Integration(
        likelihood.cells.response, _method(likelihood), error, likelihood.spreads(point), extreme
    )
    return Estimate(*found, best.converged, shape, structure, point, root, on_theta, None, how)


def _information(likelihood: Marginal, point: Point) -> tuple[Array, Array]:
    """The observed information on the mean and on θ, each less what estimating the other uses up.

    On a boundary, and along what the data leave open, it says nothing. There the rough one stands in.
    """
    on_mean, on_theta = likelihood.information(point)
    size = len(on_mean)
    here = np.r_[point.levels, point.x]
    x = point.x[likelihood.split :]
    free = (likelihood.lower < here) & (here < likelihood.upper)
    free[:size] &= np.diag(on_mean) > 0
    regular = not likelihood.structure.boundaries(x) and square_root(on_theta).any(axis=1).sum() == len(x) - 1
    free[size:] &= regular
    if not free.any() or square_root(on_mean).any(axis=1).sum() < free[:size].sum():
        return on_mean, on_theta
    whole = np.zeros((len(here),) * 2)
    whole[np.ix_(free, free)] = seen = observed(likelihood, point, free)
    if not np.isfinite(seen).all() or not np.isfinite(linalg.inverse_root(seen[None])).all():
        return on_mean, on_theta
    (a, b), (_, c) = (np.hsplit(rows, [size]) for rows in np.vsplit(whole, [size]))
    if free[:size].sum() == (np.diag(on_mean) > 0).sum():
        on_mean = a - b @ inverse(c) @ b.T
    if regular:
        back = np.linalg.inv(likelihood.structure.parameters(x)[1])
        on_theta = back.T @ (c - b.T @ inverse(a) @ b) @ back
    return on_mean, on_theta


def _method(likelihood: Marginal) -> str:
    """In words, how the integrals were found."""
    if not likelihood.dimensions:
        return "maximum likelihood"
    nodes = " × ".join([str(likelihood.nodes)] * likelihood.dimensions)
    structure = likelihood.structure
    if structure.serial:
        return f"maximum likelihood (a forward filter on {nodes} adaptive Gauss-Hermite nodes)"
    nested = "nested " * structure.occasional
    return f"maximum likelihood ({nested}adaptive Gauss-Hermite quadrature, {nodes} nodes)"
