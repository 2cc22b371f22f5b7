"""The way to a maximum of a marginal likelihood, and its curvature there.

Quadrature leaves the deviance and its gradient slightly at odds, which a line search that insists on descent
cannot bear. So these quasi-Newton steps seek a zero of the gradient, and may lose as much as that error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.checks import Array
from ..likelihood import Point
from .likelihood import Marginal

#: A standard deviation of ability, in logits, beyond which hardly a subject's scores are left to chance.
RUNAWAY = 10.0
_ROUNDS, _STEPS = 25, 12  # each round starts from a fresh information, and with enough nodes
_RETREATS, _RETREAT = 8, 0.3  # of a step that loses
_LONGEST = 1.0  # of a step in a coordinate of the covariance, or a bounded one of the curve
_FRESH = 10  # a fresh information is rough, so it may promise this many times the gain that ends a round
_FLAT = 1e-12  # an eigenvalue below this, on the scale of correlations, gives no step
_LEAST_BEND = 0.2  # Powell's damping: one step lowers the curvature along it to this share at most
_DIFFERENCE = 1e-3  # standard errors: the step by which the gradient is differentiated
_ON = 0.3  # standard errors from a boundary, within which it is tried
_UNKNOWN = 0.9 * _LONGEST  # a coordinate with such an error is one that the data say nothing about


class Accuracy(NamedTuple):
    """What a search aims at, in deviance."""

    per_subject: float  # the error of quadrature
    least: float  # that of all subjects together, if they are few
    gain: float  # what a further step may still promise

    def error(self, subjects: int) -> float:
        return max(self.per_subject * subjects, self.least)


#: Estimates within about 0.02 and 0.001 standard errors of the maximum.
ROUGH, FINE = Accuracy(3e-4, 2e-2, 2e-4), Accuracy(2e-6, 4e-4, 1e-6)


class Summit(NamedTuple):
    point: Point
    converged: bool
    error: float  # of the deviance: how far the next number of nodes moves it


def climb(likelihood: Marginal, point: Point, accuracy: Accuracy) -> Summit:
    """Rounds of BFGS. `point` must have been found with the likelihood's present number of nodes."""
    allowed = accuracy.error(likelihood.sample.subjects)
    stuck = False
    for _ in range(_ROUNDS):
        nodes = likelihood.nodes
        point, error = _settled(likelihood, point, allowed)
        if point.deviance == np.inf or runs_away(likelihood, point):
            break
        curvature = _curvature(likelihood, point)
        if -point.gradient @ _step(likelihood, point, curvature) / 2 < _FRESH * accuracy.gain:
            return Summit(point, True, error)
        if stuck and nodes == likelihood.nodes:
            break
        point, stuck = _round(likelihood, point, curvature, accuracy.gain, max(allowed, error))
    return Summit(point, False, error)


def spread_in_logits(likelihood: Marginal, point: Point) -> float:
    """The largest standard deviation of ability, as a middling item sees it."""
    return float(likelihood.spreads(point).max() * np.median(likelihood.cells.items.discrimination))


def runs_away(likelihood: Marginal, point: Point) -> bool:
    return spread_in_logits(likelihood, point) > RUNAWAY


def _settled(likelihood: Marginal, point: Point, allowed: float) -> tuple[Point, float]:
    """Raise the nodes until more would change the deviance by less than is allowed."""
    ladder = likelihood.ladder
    error = 0.0
    if likelihood.nodes == ladder[-1] and ladder[1:]:  # only fewer nodes are left to compare with
        likelihood.nodes = ladder[-2]
        point = likelihood.at(point.levels, point.x)
    for nodes in ladder[ladder.index(likelihood.nodes) + 1 :]:
        before = likelihood.nodes
        likelihood.nodes = nodes
        finer = likelihood.at(point.levels, point.x)
        error = abs(finer.deviance - point.deviance)
        if error <= allowed or finer.deviance == np.inf > point.deviance:
            likelihood.nodes = before
            break
        point = finer
    return point, error if error < np.inf else allowed * _FRESH


def _limited(likelihood: Marginal) -> Array:
    """The coordinates in which a step of 1 is a long one."""
    return np.isfinite(likelihood.lower) | (np.arange(len(likelihood.lower)) >= len(likelihood.shape.names))


def _curvature(likelihood: Marginal, point: Point) -> Array:
    """Roughly, the information on the levels and x."""
    on_mean, on_theta = likelihood.information(point)
    _, chain = likelihood.structure.parameters(point.x[likelihood.split :])
    found = np.diag(_limited(likelihood) / _LONGEST**2)
    size = len(on_mean)
    found[:size, :size] += on_mean
    found[size:, size:] += chain.T @ on_theta @ chain
    return np.nan_to_num(found, posinf=0, neginf=0)


def inverse(information: Array) -> Array:
    """The inverse in the directions that have information, whatever their units."""
    size = np.sqrt(np.abs(np.diag(information)))
    scale = np.outer(*[1 / np.where(size > 0, size, 1)] * 2)
    return np.linalg.pinv(information * scale, _FLAT, hermitian=True) * scale


def _step(likelihood: Marginal, point: Point, curvature: Array) -> Array:
    """Newton's step in the coordinates that it does not push through a bound."""
    here = np.r_[point.levels, point.x]
    low = here <= likelihood.lower
    high = here >= likelihood.upper
    held = (low & (point.gradient >= 0)) | (high & (point.gradient <= 0))
    while True:
        step = -inverse(curvature * np.outer(~held, ~held)) @ point.gradient / 2 * ~held
        if not (through := (low & (step < 0)) | (high & (step > 0))).any():
            return step
        held |= through


def _round(
    likelihood: Marginal, point: Point, curvature: Array, gain: float, slack: float
) -> tuple[Point, bool]:
    """The point after some steps, and whether not even the first could be taken."""
    for done in range(_STEPS):
        here = np.r_[point.levels, point.x]
        step = _step(likelihood, point, curvature)
        if -point.gradient @ step / 2 < gain:
            break
        step /= max(1, np.abs(step[_limited(likelihood)]).max() / _LONGEST)
        bound = np.where(step > 0, likelihood.upper, likelihood.lower)
        room = np.where(step != 0, (bound - here) / step, np.inf)
        for share in min(1, room.min()) * _RETREAT ** np.arange(_RETREATS):
            to = np.where(room <= share, bound, here + share * step)
            if (trial := likelihood.moved(point, to)).deviance <= point.deviance + slack:
                break
        else:
            return point, not done
        curvature = _updated(curvature, to - here, (trial.gradient - point.gradient) / 2)
        point = trial
    return point, False


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    expected = curvature @ step
    before = step @ expected
    now = step @ change
    if not before > 0:
        return curvature
    if now < _LEAST_BEND * before:
        change = expected + (change - expected) * (1 - _LEAST_BEND) * before / (before - now)
    return curvature + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / before


def snap(likelihood: Marginal, point: Point, allowed: float) -> Point:
    """Move onto each boundary of the covariance that is as likely: a search only creeps towards some."""
    errors = np.diag(_curvature(likelihood, point))[len(point.levels) :] ** -0.5
    best = point.deviance
    for index, value in likelihood.structure.edges():
        at = likelihood.split + index
        if point.x[at] != value and (abs(point.x[at] - value) < _ON * errors[at] or errors[at] > _UNKNOWN):
            moved = likelihood.at(point.levels, np.where(np.arange(len(point.x)) == at, value, point.x))
            point = moved if moved.deviance < best + allowed else point
    return point


def observed(likelihood: Marginal, point: Point, free: Array) -> Array:
    """The observed information on the `free` entries of the levels and x, from the gradient's changes."""
    here = np.r_[point.levels, point.x]
    point = likelihood.at(point.levels, point.x)
    steps = np.diag(_DIFFERENCE / np.sqrt(np.diag(_curvature(likelihood, point))))[free]
    steps *= np.where((here + steps > likelihood.upper).any(axis=1, keepdims=True), -1, 1)
    rows = [(likelihood.moved(point, here + step).gradient - point.gradient) / step.sum() for step in steps]
    found = np.array(rows)[:, free]
    return (found + found.T) / 4
