"""The way to a maximum of the likelihood: rounds of L-BFGS-B from several starts.

Steps and slopes are measured in standard errors, so the tolerances do not depend on units or sample size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from ..support.checks import Array
from .likelihood import Information, Likelihood, Point

_SAME = 1e-6  # deviances that differ by less count as equal
_ROUNDS = 12  # a good start needs one or two; the rest are for long curved ridges
_SHAPES = 4  # of a curve, tried again once the covariance is known
_PROMISING = 5  # a start on a grid can lose this much deviance to a maximum that it would beat
_MANY_SUBJECTS = 50  # from here on, a covariance well inside its range has one maximum
_NEAR, _ON = 3, 0.1  # standard errors from a boundary: to try the other starts, and to try the boundary
_INWARDS = 0.05  # the share of the way to a start, by which a search leaves a boundary
_LONGEST_STEP = 0.5  # in a coordinate that the data say nothing about
_FLAT_STEP = 0.9 * _LONGEST_STEP
#: A free parameter's step is at most ten times its value, and 1e8 times what it would be alone.
_BY_VALUE, _BY_CURVATURE = 0.1, 1e-8
#: Slopes of the deviance: where a search ends, where it may if it is stuck, and what is still a maximum.
_LEVEL, _NEARLY_LEVEL, _CONVERGED = 1e-4, 1e-2, 3e-2
_CAUTIOUS = 0.01  # the length of the steps after a round that gained nothing
_WALL = 1e3  # stands for an infinite deviance, so that the line search can back away from it
_ROUNDING = (
    1e-15  # a round ends at gains this small, times the root of the deviance, taken as at least `_WALL`
)
_ROUND = {"gtol": _LEVEL / 10, "maxfun": 60, "maxls": 12}  # short, since the scales soon grow stale


class Summit(NamedTuple):
    point: Point
    information: Information
    steps: Array  # columns: changes of x that are about one standard error long
    converged: bool


def search(likelihood: Likelihood, starts: list[Array], thorough: bool) -> Summit:
    """Climb from the best start. If thorough, go on with the others, and with other shapes."""
    points = sorted(map(likelihood.at, starts), key=lambda point: point.deviance)
    best = climb(likelihood, points[0])
    split = likelihood.split
    if not thorough:
        return best

    def better(start: Point) -> Summit:
        other = climb(likelihood, start) if start.deviance < np.inf else best
        return other if other.point.deviance < best.point.deviance - _SAME else best

    if split:
        variances = best.point.x[split:]
        for shape in likelihood.shape.starts(
            likelihood.sample.points, likelihood.whitened(variances), _SHAPES
        ):
            shape = np.where(np.isnan(shape), best.point.x[:split], shape)
            point = likelihood.at(np.concatenate([shape, variances]))
            excess = point.deviance - best.point.deviance
            if excess < _PROMISING and abs(excess) > _SAME:
                best = better(point)
    # Second maxima belong to covariances that the data say little about.
    if (
        likelihood.sample.subjects < _MANY_SUBJECTS
        or not best.converged
        or _near_edges(likelihood, best, _NEAR)
    ):
        for point in points[1:]:
            best = better(likelihood.at(np.concatenate([best.point.x[:split], point.x[split:]])))
    return best


def off_the_edge(likelihood: Likelihood, x: Array, start: Array) -> Point:
    """A similar likelihood's maximum as a start. On a boundary it may be a saddle, so move it inwards."""
    return likelihood.at(x + _INWARDS * (start - x) * (np.arange(len(x)) >= likelihood.split))


def _steps(likelihood: Likelihood, point: Point, information: Information) -> Array:
    """Scales from the information. Bounded coordinates are scaled one by one, so that bounds stay a box."""
    split = likelihood.split
    count = len(point.levels)
    _, chain = likelihood.structure.parameters(point.x[split:])
    root = information.root[count:, count:]
    curvature = np.concatenate([(root**2).sum(axis=0), np.diag(chain.T @ information.theta @ chain)])
    steps = np.diag(1 / np.sqrt(np.abs(curvature) + _LONGEST_STEP**-2))
    free = np.flatnonzero(np.isinf(likelihood.lower[:split]))
    if len(free):
        size = np.where(point.x[free], np.abs(point.x[free]), 1)
        ridge = np.diag(_BY_VALUE / size + _BY_CURVATURE * curvature[free] ** 0.5)
        steps[np.ix_(free, free)] = np.linalg.inv(np.linalg.qr(np.vstack([root[:, free], ridge]), mode="r"))
    return steps


def finite(start: Point) -> Point:
    if start.deviance == np.inf:
        raise SolverError("The likelihood is not finite at the start. Rescale the scores or the times.")
    return start


def climb(likelihood: Likelihood, start: Point) -> Summit:
    """Rounds of L-BFGS-B, each in coordinates that are scaled by the information where it starts."""
    point = finite(start)
    stuck = 0
    for done in range(_ROUNDS + 1):
        information = likelihood.information(point)
        steps = _steps(likelihood, point, information)
        blocked = np.where(point.gradient > 0, point.x <= likelihood.lower, point.x >= likelihood.upper)
        slope = np.abs(np.where(blocked, 0, point.gradient) @ steps).max()
        if (done and slope < _LEVEL) or stuck == 2 or (stuck and slope < _NEARLY_LEVEL) or done == _ROUNDS:
            break
        higher = _round(likelihood, point, steps * (_CAUTIOUS if stuck else 1))
        stuck = 0 if higher.deviance < point.deviance - _SAME / 10 else stuck + 1
        point = higher
    return Summit(point, information, steps, bool(slope < _CONVERGED))


def _round(likelihood: Likelihood, start: Point, steps: Array) -> Point:
    from scipy.optimize import Bounds, minimize

    low, high = ((bound - start.x) / np.abs(np.diag(steps)) for bound in (likelihood.lower, likelihood.upper))
    best = start

    def objective(z: Array) -> tuple[float, Array]:
        nonlocal best
        x = np.where(z <= low, likelihood.lower, np.where(z >= high, likelihood.upper, start.x + steps @ z))
        point = likelihood.at(x) if z.any() else start
        if point.deviance == np.inf:
            return _WALL, np.zeros(len(z))
        best = point if point.deviance <= best.deviance else best
        return (point.deviance - start.deviance) / 2, point.gradient @ steps / 2

    options = {**_ROUND, "ftol": _ROUNDING * max(abs(start.deviance), _WALL) ** 0.5}
    minimize(
        objective, np.zeros(len(low)), jac=True, method="L-BFGS-B", bounds=Bounds(low, high), options=options
    )
    return best


def _near_edges(likelihood: Likelihood, summit: Summit, errors: float) -> list[tuple[int, float]]:
    """The boundaries within this many standard errors, and those where the likelihood is flat."""
    shape = likelihood.shape
    x = summit.point.x
    steps = np.abs(np.diag(summit.steps))
    edges = [
        (k, bound[k])
        for k in np.flatnonzero(np.isfinite(shape.lower)).tolist()
        for bound in (shape.lower, shape.upper)
    ]
    edges += [(likelihood.split + k, value) for k, value in likelihood.structure.edges()]
    return [
        (k, value) for k, value in edges if abs(x[k] - value) < errors * steps[k] or steps[k] > _FLAT_STEP
    ]


def snap(likelihood: Likelihood, summit: Summit) -> Point:
    """Move onto each boundary that is as likely: a search only creeps towards one where the slope fades."""
    point = summit.point
    for index, value in _near_edges(likelihood, summit, _ON):
        if point.x[index] != value:
            moved = likelihood.at(np.where(np.arange(len(point.x)) == index, value, point.x))
            point = moved if moved.deviance < summit.point.deviance + _SAME else point
    return point
