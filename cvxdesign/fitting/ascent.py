"""The search for a maximum of the normal likelihood: rounds of L-BFGS-B from several starts.

Each round scales the coordinates by the information at the point where it begins. Steps and slopes are thus
measured in standard errors, and the tolerances do not depend on units or on the size of the sample.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.checks import Array
from .likelihood import ExpectedInformation, Likelihood, Point, checked_start
from .parts import Boundary

#: With at least this many subjects, a covariance well inside its range is taken to have one maximum only.
MANY_SUBJECTS = 50
#: Deviances that differ by less than this count as equal.
_SAME_DEVIANCE = 1e-6
#: Once the covariance is known, up to this many shapes of each curve are tried again.
_RETRIED_SHAPES = 4
#: Such a shape is followed only if its deviance exceeds the best by less than this. A point of a grid can
#: lose that much against a maximum that it would beat in the end.
_PROMISING_EXCESS = 5
#: A maximum within this many standard errors of a boundary is a reason to try the other starts.
_NEAR_BOUNDARY = 3
#: Within this many standard errors of a boundary, the boundary itself is tried.
_AT_BOUNDARY = 0.1
#: A search that resumes from another's maximum first moves this share of the way back to the start.
_INWARD_SHARE = 0.05

#: The unit step in a coordinate that the data say nothing about. Information makes it shorter.
_LONGEST_STEP = 0.5
#: A coordinate whose unit step is longer than this counts as one that the data say nothing about.
_FLAT_STEP = 0.9 * _LONGEST_STEP
#: A step in an unbounded curve parameter is at most its value divided by this.
_RIDGE_BY_VALUE = 0.1
#: It is also at most its standard error, with all other parameters known, divided by this.
_RIDGE_BY_CURVATURE = 1e-8

#: A search has at most this many rounds. A good start needs one or two, and a long curved ridge the rest.
_MAX_ROUNDS = 12
# The slope is the largest change in deviance per standard error that no bound blocks.
_STOP_SLOPE = 1e-4  # The search ends below this slope.
_STUCK_SLOPE = 1e-2  # After a round without gain, it ends below this slope too.
_CONVERGED_SLOPE = 3e-2  # A search that ends below this slope counts as converged.
#: A round that lowers the deviance by no more than this is one without gain.
_LEAST_GAIN = _SAME_DEVIANCE / 10
#: After a round without gain, the next round's steps are multiplied by this.
_RETRY_STEP_FACTOR = 0.01
#: After this many rounds in a row without gain, the search ends whatever its slope.
_MAX_STUCK_ROUNDS = 2

#: The options of one round of L-BFGS-B. It is kept short, since its scales soon grow stale.
_ROUND_OPTIONS = {"gtol": _STOP_SLOPE / 10, "maxfun": 60, "maxls": 12}
#: L-BFGS-B gets this value where the deviance is infinite, so that its line search can back away.
_UNDEFINED_OBJECTIVE = 1e3
#: A round ends at a gain below this times the root of the deviance, which is lost in rounding.
_ROUNDING_GAIN = 1e-15
#: In that rule the deviance counts as at least this, since its terms may cancel.
_LEAST_DEVIANCE = 1e3


class LocalMaximum(NamedTuple):
    """Where a search ended."""

    point: Point
    information: ExpectedInformation  # at that point
    unit_steps: Array  # each column is a change of x that is about one standard error long
    converged: bool


def best_maximum(likelihood: Likelihood, starts: list[Array], thorough: bool) -> LocalMaximum:
    """Maximise from the best start. If thorough, try other shapes and, where in doubt, the other starts."""
    best_start, *other_starts = sorted(map(likelihood.at, starts), key=lambda point: point.deviance)
    best = maximise(likelihood, best_start)
    if not thorough:
        return best
    if likelihood.form.shape_size:
        best = _try_other_shapes(likelihood, best)
    # Second maxima belong to covariances that the data say little about.
    few_subjects = likelihood.sample.subjects < MANY_SUBJECTS
    if few_subjects or not best.converged or _nearby_boundaries(likelihood, best, _NEAR_BOUNDARY):
        for start in other_starts:
            x = np.concatenate([best.point.shape, start.covariance_x])
            best = _better_of(likelihood, best, likelihood.at(x))
    return best


def _try_other_shapes(likelihood: Likelihood, best: LocalMaximum) -> LocalMaximum:
    """The first shape was chosen for independent scores. Choose again under the fitted covariance."""
    covariance_x = best.point.covariance_x
    conditions = likelihood.sample.conditions
    for shape in likelihood.form.starts(conditions, likelihood.whitened(covariance_x), _RETRIED_SHAPES):
        completed = np.where(np.isnan(shape), best.point.shape, shape)
        start = likelihood.at(np.concatenate([completed, covariance_x]))
        excess = start.deviance - best.point.deviance
        if excess < _PROMISING_EXCESS and abs(excess) > _SAME_DEVIANCE:
            best = _better_of(likelihood, best, start)
    return best


def _better_of(likelihood: Likelihood, best: LocalMaximum, start: Point) -> LocalMaximum:
    """The maximum that is reached from `start` if it is clearly higher, and otherwise `best`."""
    if start.deviance == np.inf:
        return best
    other = maximise(likelihood, start)
    return other if other.point.deviance < best.point.deviance - _SAME_DEVIANCE else best


def resumed_start(likelihood: Likelihood, maximum: Point, first_start: Array) -> Point:
    """A start at the maximum of a similar likelihood.

    On a boundary that may be a saddle of this one, so the covariance is moved a little towards `first_start`.
    """
    x = maximum.x.copy()
    x[maximum.shape_size :] += _INWARD_SHARE * (first_start[maximum.shape_size :] - maximum.covariance_x)
    return likelihood.at(x)


def maximise(likelihood: Likelihood, start: Point) -> LocalMaximum:
    """Run rounds of L-BFGS-B until the slope vanishes or nothing more is gained."""
    point = checked_start(start)
    stuck_rounds = 0
    for rounds_done in range(_MAX_ROUNDS + 1):
        information = likelihood.information(point)
        unit_steps = _unit_steps(likelihood, point, information)
        slope = _slope(likelihood, point, unit_steps)
        is_level = rounds_done > 0 and slope < _STOP_SLOPE
        is_stuck = stuck_rounds == _MAX_STUCK_ROUNDS or (stuck_rounds > 0 and slope < _STUCK_SLOPE)
        if is_level or is_stuck or rounds_done == _MAX_ROUNDS:
            break
        step_factor = _RETRY_STEP_FACTOR if stuck_rounds else 1
        reached = _one_round(likelihood, point, unit_steps * step_factor)
        gained = reached.deviance < point.deviance - _LEAST_GAIN
        stuck_rounds = 0 if gained else stuck_rounds + 1
        point = reached
    return LocalMaximum(
        point=point, information=information, unit_steps=unit_steps, converged=bool(slope < _CONVERGED_SLOPE)
    )


def _slope(likelihood: Likelihood, point: Point, unit_steps: Array) -> float:
    """The largest change in deviance per unit step, in the coordinates whose descent no bound blocks."""
    blocked = np.where(point.gradient > 0, point.x <= likelihood.lower, point.x >= likelihood.upper)
    return np.abs(np.where(blocked, 0, point.gradient) @ unit_steps).max()


def _unit_steps(likelihood: Likelihood, point: Point, information: ExpectedInformation) -> Array:
    """Changes of x (columns) that are about one standard error long.

    Most coordinates are scaled one by one, so that their bounds stay a box. The unbounded parameters of a
    curve can be strongly correlated, so their steps are also made independent of each other.
    """
    # The coefficients come first in the triangular root, so its last block has what they leave to the shape.
    coefficient_count = len(point.coefficients)
    shape_root = information.mean_root[coefficient_count:, coefficient_count:]
    _, theta_jacobian = likelihood.structure.theta_with_jacobian(point.covariance_x)
    on_covariance = theta_jacobian.T @ information.on_theta @ theta_jacobian
    curvature = np.concatenate([(shape_root**2).sum(axis=0), np.diag(on_covariance)])
    steps = np.diag(1 / np.sqrt(np.abs(curvature) + _LONGEST_STEP**-2))

    unbounded = np.flatnonzero(np.isinf(likelihood.form.lower))
    if len(unbounded):
        sizes = np.where(point.x[unbounded], np.abs(point.x[unbounded]), 1)
        ridge = np.diag(_RIDGE_BY_VALUE / sizes + _RIDGE_BY_CURVATURE * curvature[unbounded] ** 0.5)
        root = np.linalg.qr(np.vstack([shape_root[:, unbounded], ridge]), mode="r")
        steps[np.ix_(unbounded, unbounded)] = np.linalg.inv(root)
    return steps


def _one_round(likelihood: Likelihood, start: Point, steps: Array) -> Point:
    """The best point that L-BFGS-B evaluates, in the variables z with x = start + steps·z."""
    from scipy.optimize import Bounds, minimize

    lengths = np.abs(np.diag(steps))
    lowest = (likelihood.lower - start.x) / lengths
    highest = (likelihood.upper - start.x) / lengths
    best = start

    def objective(z: Array) -> tuple[float, Array]:
        """The loss in log-likelihood against the start, and its gradient by z."""
        nonlocal best
        # A z on its bound puts x exactly on its own, which rounding in the product could miss.
        x = np.where(z >= highest, likelihood.upper, start.x + steps @ z)
        x = np.where(z <= lowest, likelihood.lower, x)
        point = likelihood.at(x) if z.any() else start
        if point.deviance == np.inf:
            return _UNDEFINED_OBJECTIVE, np.zeros(len(z))
        if point.deviance <= best.deviance:
            best = point
        return (point.deviance - start.deviance) / 2, point.gradient @ steps / 2

    least_gain = _ROUNDING_GAIN * max(abs(start.deviance), _LEAST_DEVIANCE) ** 0.5
    minimize(
        objective,
        np.zeros(len(start.x)),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(lowest, highest),
        options={**_ROUND_OPTIONS, "ftol": least_gain},
    )
    return best


def _nearby_boundaries(likelihood: Likelihood, maximum: LocalMaximum, distance: float) -> list[Boundary]:
    """The boundaries within `distance` standard errors, and all those of a coordinate without information."""
    form = likelihood.form
    boundaries = []
    for coordinate in np.flatnonzero(np.isfinite(form.lower)).tolist():
        boundaries.append(Boundary(coordinate, form.lower[coordinate]))
        boundaries.append(Boundary(coordinate, form.upper[coordinate]))
    boundaries += [boundary.shifted(form.shape_size) for boundary in likelihood.structure.boundaries()]

    errors = np.abs(np.diag(maximum.unit_steps))
    nearby = []
    for boundary in boundaries:
        error = errors[boundary.coordinate]
        gap = abs(maximum.point.x[boundary.coordinate] - boundary.value)
        if gap < distance * error or error > _FLAT_STEP:
            nearby.append(boundary)
    return nearby


def move_to_boundaries(likelihood: Likelihood, maximum: LocalMaximum) -> Point:
    """Move onto each nearby boundary that is as likely as the maximum.

    Where the slope fades towards a boundary, a search only creeps up to it, and the user would not be told.
    """
    point = maximum.point
    for boundary in _nearby_boundaries(likelihood, maximum, _AT_BOUNDARY):
        if point.x[boundary.coordinate] == boundary.value:
            continue
        moved = likelihood.at(boundary.project(point.x))
        if moved.deviance < maximum.point.deviance + _SAME_DEVIANCE:
            point = moved
    return point
