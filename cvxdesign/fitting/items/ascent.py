"""The search for a maximum of a marginal likelihood, and its curvature there.

Quadrature leaves the deviance and its gradient slightly at odds, which a line search that insists on descent
cannot bear. So these quasi-Newton steps seek a zero of the gradient, and may lose as much as that error. This
is why the optimiser for normal scores is not used here.

A *curvature* is the information on a position, which is half the Hessian of the deviance. With the gradient
g of the deviance, Newton's step is −curvature⁻¹·g / 2, and it promises to lower the deviance by −g·step / 2.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.checks import Array
from ..likelihood import Point
from .likelihood import MarginalLikelihood, position_of

#: Beyond this standard deviation of ability, in logits, hardly a subject's scores are left to chance. The
#: variance is then taken to be on its way to infinity.
DIVERGING_SD = 10.0
#: Over a range of this many logits, the chance of a right answer rises from 5% to 95%.
_DOUBTFUL_LOGITS = 6.0
#: A search has at most this many rounds. Each starts from a fresh information, and with enough nodes.
_MAX_ROUNDS = 25
#: A round has at most this many steps.
_STEPS_PER_ROUND = 12
#: A step that loses too much is shortened by this factor,
_BACKTRACK_FACTOR = 0.3
#: and at most this many lengths are tried.
_BACKTRACK_TRIALS = 8
#: No step is longer than this in a coordinate of the covariance, or in a bounded one of the curve.
_LONGEST_STEP = 1.0
#: A coordinate whose standard error is above this counts as one that the data say nothing about.
_FLAT_ERROR = 0.9 * _LONGEST_STEP
#: A fresh information is rough, so at a maximum it may promise this many times the gain that ends a round.
_FRESH_GAIN_FACTOR = 10
#: Where the quadrature's error cannot be measured, it counts as this many times the one that is allowed.
_UNKNOWN_ERROR_FACTOR = 10
#: On the scale of correlations, an eigenvalue below this share of the largest gives no step.
_FLAT_EIGENVALUE = 1e-12
#: Powell's damping: one update may lower the curvature along its step to this share, and no further.
_LEAST_CURVATURE_SHARE = 0.2
#: The gradient is differentiated by steps of this many standard errors.
_DIFFERENCE_STEP = 1e-3
#: Within this many standard errors of a boundary, the boundary itself is tried.
_AT_BOUNDARY = 0.3


class SearchTolerance(NamedTuple):
    """How exact a search must be. All three numbers are differences in deviance."""

    error_per_subject: float  # the quadrature may err by this much for each subject,
    least_error: float  # or by this much in all, if the subjects are few
    gain: float  # a round ends when a further step promises less than this

    def allowed_error(self, subjects: int) -> float:
        return max(self.error_per_subject * subjects, self.least_error)


#: For comparing starts and for simulations: estimates within about 0.02 standard errors of the maximum.
ROUGH = SearchTolerance(error_per_subject=3e-4, least_error=2e-2, gain=2e-4)
#: For the estimates that a user sees: within about 0.001 standard errors.
FINE = SearchTolerance(error_per_subject=2e-6, least_error=4e-4, gain=1e-6)


class MarginalMaximum(NamedTuple):
    """Where a search ended."""

    point: Point
    converged: bool
    quadrature_error: float  # how far the neighbouring number of nodes moves the deviance


def maximise_marginal(
    likelihood: MarginalLikelihood, start: Point, tolerance: SearchTolerance
) -> MarginalMaximum:
    """Run rounds of BFGS. `start` must have been computed with the likelihood's present number of nodes."""
    allowed_error = tolerance.allowed_error(likelihood.sample.subjects)
    point = start
    stuck = False
    for _ in range(_MAX_ROUNDS):
        nodes_before = likelihood.nodes
        point, error = _with_enough_nodes(likelihood, point, allowed_error)
        if point.deviance == np.inf or variance_diverges(likelihood, point):
            break
        curvature = _rough_curvature(likelihood, point)
        promised = _promised_gain(point, _newton_step(likelihood, point, curvature))
        if promised < _FRESH_GAIN_FACTOR * tolerance.gain:
            return MarginalMaximum(point, converged=True, quadrature_error=error)
        if stuck and likelihood.nodes == nodes_before:  # The same round would only fail again.
            break
        point, stuck = _one_round(
            likelihood, point, curvature, tolerance.gain, slack=max(allowed_error, error)
        )
    return MarginalMaximum(point, converged=False, quadrature_error=error)


def largest_sd_in_logits(likelihood: MarginalLikelihood, point: Point) -> float:
    """The largest standard deviation of ability, as an item of median discrimination sees it.

    Steps widen the range in which a score is in doubt. An item with steps counts as the right-or-wrong item
    whose range is as wide.
    """
    items = likelihood.cells.items
    step_span = np.nansum(np.diff(items.steps_in_logits), axis=1).clip(min=0)  # from the first to the last
    discrimination = items.discrimination / (1 + step_span / _DOUBTFUL_LOGITS)
    return float(likelihood.ability_sds(point).max() * np.median(discrimination))


def variance_diverges(likelihood: MarginalLikelihood, point: Point) -> bool:
    return largest_sd_in_logits(likelihood, point) > DIVERGING_SD


def _with_enough_nodes(
    likelihood: MarginalLikelihood, point: Point, allowed_error: float
) -> tuple[Point, float]:
    """Raise the likelihood's nodes until more would change the deviance by no more than is allowed.

    Returns the point with those nodes, and the last change, which estimates the quadrature's error.
    """
    counts = likelihood.node_counts
    if likelihood.nodes == counts[-1] and len(counts) > 1:  # Only fewer nodes are left to compare with.
        likelihood.nodes = counts[-2]
        point = likelihood.recomputed(point)
    error = 0.0
    for more_nodes in counts[counts.index(likelihood.nodes) + 1 :]:
        fewer_nodes = likelihood.nodes
        likelihood.nodes = more_nodes
        finer = likelihood.recomputed(point)
        error = abs(finer.deviance - point.deviance)
        only_finer_fails = finer.deviance == np.inf and point.deviance < np.inf
        if error <= allowed_error or only_finer_fails:
            likelihood.nodes = fewer_nodes
            break
        point = finer
    if not np.isfinite(error):
        error = allowed_error * _UNKNOWN_ERROR_FACTOR
    return point, error


def _has_step_limit(likelihood: MarginalLikelihood) -> Array:
    """The entries of a position that have no unit, so that `_LONGEST_STEP` is a long step in them."""
    of_covariance = np.arange(len(likelihood.lower)) >= len(likelihood.form.names)
    return np.isfinite(likelihood.lower) | of_covariance


def _rough_curvature(likelihood: MarginalLikelihood, point: Point) -> Array:
    """The rough information on a position, with a ridge that keeps steps short where the data say nothing."""
    information = likelihood.information(point)
    _, theta_jacobian = likelihood.structure.theta_with_jacobian(point.covariance_x)
    curvature = np.diag(np.where(_has_step_limit(likelihood), 1 / _LONGEST_STEP**2, 0.0))
    mean_size = len(information.on_mean)
    curvature[:mean_size, :mean_size] += information.on_mean
    curvature[mean_size:, mean_size:] += theta_jacobian.T @ information.on_theta @ theta_jacobian
    return np.nan_to_num(curvature, posinf=0, neginf=0)


def generalised_inverse(information: Array) -> Array:
    """The inverse in the directions that have information, whatever the parameters' units."""
    roots = np.sqrt(np.abs(np.diag(information)))
    scales = 1 / np.where(roots > 0, roots, 1)
    scaling = np.outer(scales, scales)
    return np.linalg.pinv(information * scaling, _FLAT_EIGENVALUE, hermitian=True) * scaling


def _newton_step(likelihood: MarginalLikelihood, point: Point, curvature: Array) -> Array:
    """Newton's step, with those coordinates held that lie on a bound and would be pushed through it."""
    position = position_of(point)
    at_lower = position <= likelihood.lower
    at_upper = position >= likelihood.upper
    held = (at_lower & (point.gradient >= 0)) | (at_upper & (point.gradient <= 0))
    while True:
        free = ~held
        step = -generalised_inverse(curvature * np.outer(free, free)) @ point.gradient / 2
        step[held] = 0
        pushed_through = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not pushed_through.any():
            return step
        held |= pushed_through


def _promised_gain(point: Point, newton_step: Array) -> float:
    return -point.gradient @ newton_step / 2


def _one_round(
    likelihood: MarginalLikelihood, point: Point, curvature: Array, least_gain: float, slack: float
) -> tuple[Point, bool]:
    """The point after some steps of BFGS, and whether not even the first could be taken."""
    for steps_done in range(_STEPS_PER_ROUND):
        step = _newton_step(likelihood, point, curvature)
        if _promised_gain(point, step) < least_gain:
            break
        step /= max(1, np.abs(step[_has_step_limit(likelihood)]).max() / _LONGEST_STEP)
        accepted = _backtrack(likelihood, point, step, slack)
        if accepted is None:
            return point, steps_done == 0
        reached, step_taken = accepted
        curvature = _bfgs_update(curvature, step_taken, (reached.gradient - point.gradient) / 2)
        point = reached
    return point, False


def _backtrack(
    likelihood: MarginalLikelihood, point: Point, step: Array, slack: float
) -> tuple[Point, Array] | None:
    """Shorten the step until it stays within the bounds and raises the deviance by at most `slack`.

    Returns the point that it reaches and the step that was taken, or None if no length will do.
    """
    position = position_of(point)
    bound_ahead = np.where(step > 0, likelihood.upper, likelihood.lower)
    share_to_bound = np.where(step != 0, (bound_ahead - position) / step, np.inf)
    longest_share = min(1, share_to_bound.min())
    for share in longest_share * _BACKTRACK_FACTOR ** np.arange(_BACKTRACK_TRIALS):
        # A coordinate that reaches its bound is put exactly on it.
        target = np.where(share_to_bound <= share, bound_ahead, position + share * step)
        trial = likelihood.moved(point, target)
        if trial.deviance <= point.deviance + slack:
            return trial, target - position
    return None


def _bfgs_update(curvature: Array, step: Array, change: Array) -> Array:
    """The curvature after a step, over which half the deviance's gradient has changed by `change`.

    Powell's damping keeps the curvature positive definite where the likelihood is not concave.
    """
    expected_change = curvature @ step
    expected = step @ expected_change  # the curvature along the step
    observed = step @ change
    if not expected > 0:
        return curvature
    if observed < _LEAST_CURVATURE_SHARE * expected:
        surprise = change - expected_change
        change = expected_change + surprise * (1 - _LEAST_CURVATURE_SHARE) * expected / (expected - observed)
    added = np.outer(change, change) / (step @ change)
    removed = np.outer(expected_change, expected_change) / expected
    return curvature + added - removed


def move_to_covariance_boundaries(
    likelihood: MarginalLikelihood, maximum: Point, allowed_loss: float
) -> Point:
    """Move onto each nearby boundary of the covariance at which the deviance rises by less than is allowed.

    Where the slope fades towards a boundary, a search only creeps up to it, and the user would not be told.
    """
    errors = np.diag(_rough_curvature(likelihood, maximum))[len(maximum.coefficients) :] ** -0.5  # of x
    point = maximum
    for of_covariance in likelihood.structure.boundaries():
        boundary = of_covariance.shifted(maximum.shape_size)
        error = errors[boundary.coordinate]
        gap = abs(point.x[boundary.coordinate] - boundary.value)
        if gap != 0 and (gap < _AT_BOUNDARY * error or error > _FLAT_ERROR):
            moved = likelihood.at(point.coefficients, boundary.project(point.x))
            if moved.deviance < maximum.deviance + allowed_loss:
                point = moved
    return point


def observed_information(likelihood: MarginalLikelihood, point: Point, free: Array) -> Array:
    """The observed information on the `free` entries of a position, from differences of the gradient."""
    position = position_of(point)
    point = likelihood.recomputed(point)
    steps = np.diag(_DIFFERENCE_STEP / np.sqrt(np.diag(_rough_curvature(likelihood, point))))[free]
    passes_upper_bound = (position + steps > likelihood.upper).any(axis=1)
    steps[passes_upper_bound] *= -1
    rows = [
        (likelihood.moved(point, position + step).gradient - point.gradient) / step.sum() for step in steps
    ]
    hessian = np.array(rows)[:, free]
    return (hessian + hessian.T) / 4  # half of its symmetric part
