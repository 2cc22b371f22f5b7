"""The likelihood of the model, its gradient and the expected information.

A subject's visit means are normal with covariance V = Σ + σ²·diag(1/items). The items around those
means add `repeats` independent terms of variance σ².

The restricted likelihood (REML) adds log det X'V⁻¹X to the deviance, for the derivatives X of the mean.
A non-linear curve is linearised: X is held fixed during a search, and renewed afterwards.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .factors import Dense, Factor
from .kalman import Filtered
from .means import Shape, Whitened
from .sample import Batch, Sample
from .variances import Structure

#: Columns of length one that a combination brings nearer to zero than this count as dependent.
DEPENDENT = 1e-10


class Point(NamedTuple):
    """The likelihood at coordinates `x` (the shape, then the covariance), with the best levels."""

    x: Array
    deviance: float  # −2 log-likelihood; infinite where the model is not defined
    gradient: Array
    levels: Array
    mean: Array
    restriction: float  # the part of the deviance that REML adds


class Information(NamedTuple):
    """The expected information of the full likelihood."""

    root: Array  # triangular R, with R'R the information on the levels and the shape
    theta: Array


class Columns(NamedTuple):
    """Columns of a mean: a row for each point, and one for each row of `Sample.inside`."""

    points: Array
    inside: Array

    def times(self, matrix: Array) -> Columns:
        return Columns(self.points @ matrix, self.inside @ matrix)


class Likelihood:
    """The likelihood of one sample under one curve and covariance. With `fixed` for X, the restricted one."""

    def __init__(
        self, sample: Sample, shape: Shape, structure: Structure, fixed: Columns | None = None
    ) -> None:
        self.sample = sample
        self.shape = shape
        self.structure = structure
        self.fixed = fixed
        self.split = len(shape.lower)
        self.lower = np.concatenate([shape.lower, structure.lower])
        self.upper = np.concatenate([shape.upper, structure.upper])
        self._inside = shape.inside(sample.inside[:, :-1])
        self._batches = [one for batch in sample.batches for one in _manageable(batch, structure)]

    def _factors(self, theta: Array) -> list[tuple[Batch, Factor]]:
        return [(batch, self._factor(theta, batch)) for batch in self._batches]

    def _factor(self, theta: Array, batch: Batch) -> Factor:
        return Filtered(self.structure, theta, batch) if batch.long else Dense(self.structure, theta, batch)

    def columns(self, point: Point) -> Columns:
        """The derivatives of the mean by the levels and the shape."""
        rows = self.shape.jacobian(self.sample.points, point.x[: self.split], point.levels)
        return Columns(rows, np.hstack([self._inside, np.zeros((len(self._inside), self.split))]))

    def restricted(self, point: Point) -> Likelihood:
        """The restricted likelihood, with X taken at this point, as orthonormal columns."""
        columns = self.columns(point)
        seen = np.bincount(self.sample.visits.point, minlength=len(columns.points)) > 0
        back = inverse_root(np.vstack([columns.points[seen], columns.inside]))
        return Likelihood(self.sample, self.shape, self.structure, columns.times(back))

    def at(self, x: Array) -> Point:
        """The deviance and its gradient. The levels are at their optimum, so they add nothing to it."""
        sample = self.sample
        shape = x[: self.split]
        theta, chain = self.structure.parameters(x[self.split :])
        factors = self._factors(theta)
        levels, mean = self._levels(shape, theta[0], factors)
        restriction, spent = self._restriction(theta[0], factors)

        left = sample.inside[:, -1] - self._inside @ levels
        within = (sample.within + left @ left) / theta[0]
        deviance = sample.constant + sample.repeats * np.log(theta[0]) + within + restriction
        by_theta = np.zeros(len(theta))
        by_mean = np.zeros(len(mean))
        by_theta[0] = (sample.repeats - within - (spent.inside**2).sum() / theta[0]) / theta[0]
        for batch, factor in factors:
            weight = np.sqrt(batch.subjects)[:, None, None]
            data = [weight * (batch.mean - mean[batch.point])[:, :, None], batch.scatter]
            data += [] if self.fixed is None else [weight * spent.points[batch.point]]
            white = factor.white(np.concatenate(data, axis=2))
            pulls = factor.back(white)
            deviance += factor.log_det + (white[:, :, : 1 + batch.scatter.shape[2]] ** 2).sum()
            by_theta += factor.gradient(pulls)
            if self.split:
                np.add.at(by_mean, batch.point.ravel(), -2 * (weight * pulls[:, :, :1]).ravel())
        by_shape = by_mean @ self.shape.slopes(sample.points, shape, levels)
        gradient = np.concatenate([by_shape, by_theta @ chain])
        defined = np.isfinite(deviance + gradient.sum())
        return Point(x, float(deviance) if defined else np.inf, gradient, levels, mean, restriction)

    def _levels(self, shape: Array, error: float, factors: list[tuple[Batch, Factor]]) -> tuple[Array, Array]:
        """The levels by generalised least squares, and the mean that they give."""
        points = self.sample.points
        basis = self.shape.basis(points, shape)
        offset = self.shape.offset(points, shape) + np.zeros(len(points.times))
        if not basis.shape[1]:
            return np.empty(0), offset
        rows = np.concatenate([self._inside, self.sample.inside[:, -1:]], axis=1)
        normal = rows.T @ rows / error
        for batch, factor in factors:
            scores = (batch.mean - offset[batch.point])[:, :, None]
            rows = _whitened(batch, factor, np.concatenate([basis[batch.point], scores], axis=2))
            normal += rows.T @ rows
        levels = _solve(normal[:-1, :-1], normal[:-1, -1])
        return levels, offset + basis @ levels

    def _restriction(self, error: float, factors: list[tuple[Batch, Factor]]) -> tuple[float, Columns]:
        """log det X'V⁻¹X, and the combinations of X for which that matrix is the identity."""
        if self.fixed is None:
            return 0.0, Columns(np.empty(0), np.empty(0))
        root = _root(self.fixed, error, factors)
        return 2 * float(np.log(np.diag(root)).sum()), self.fixed.times(linalg.invert_lower(root.T).T)

    def information(self, point: Point) -> Information:
        theta, _ = self.structure.parameters(point.x[self.split :])
        factors = self._factors(theta)
        on_theta = np.sum([factor.pairs() for _, factor in factors], axis=0) / 2
        on_theta[0, 0] += self.sample.repeats / theta[0] ** 2 / 2
        return Information(_root(self.columns(point), theta[0], factors), on_theta)

    def spent(self, point: Point, back: Array) -> tuple[Array, Array]:
        """The information on θ that estimating the mean uses up, and each X'V⁻¹V_a·V⁻¹X.

        X is the mean's columns times `back`, which must make X'V⁻¹X the identity.
        """
        theta, _ = self.structure.parameters(point.x[self.split :])
        columns = self.columns(point).times(back)
        count = len(theta)
        slopes = np.zeros((count, back.shape[1], back.shape[1]))
        twice = np.zeros((count, count))
        slopes[0] = columns.inside.T @ columns.inside / theta[0] ** 2
        twice[0, 0] = np.trace(slopes[0]) / theta[0]
        for batch, factor in self._factors(theta):
            solved = np.sqrt(batch.subjects)[:, None, None] * factor.back(
                factor.white(columns.points[batch.point])
            )
            sides = factor.slopes(solved)
            slopes += [np.tensordot(solved, side, ([0, 1], [0, 1])) for side in sides]
            flat = np.array([factor.white(side).ravel() for side in sides])
            twice += flat @ flat.T
        return twice - np.tensordot(slopes, slopes, ([1, 2], [1, 2])) / 2, slopes

    def whitened(self, coordinates: Array) -> Whitened:
        """The visit means under the covariance at these coordinates."""
        factors = self._factors(self.structure.parameters(coordinates)[0])

        def whiten(columns: Array) -> Array:
            return np.vstack([_whitened(batch, factor, columns[batch.point]) for batch, factor in factors])

        scores = np.vstack([_whitened(batch, factor, batch.mean[:, :, None]) for batch, factor in factors])
        arms = np.concatenate([self.sample.arms[batch.point].ravel() for batch, _ in factors])
        return Whitened(whiten, scores[:, 0], arms)


def inverse_root(root: Array) -> Array:
    """B with root·B orthonormal, and with a column for each direction that `root` determines."""
    size = np.linalg.norm(root, axis=0)
    size[size == 0] = 1
    _, singular, vectors = np.linalg.svd(root / size, full_matrices=False)
    return (vectors[singular > DEPENDENT] / size).T / singular[singular > DEPENDENT]


def _manageable(batch: Batch, structure: Structure) -> list[Batch]:
    """A covariance without parts needs whole matrices, so it takes long schedules one by one."""
    if not (batch.long and structure.whole):
        return [batch]
    rows: list[list[Any]] = [
        [each[k : k + 1] for each in batch[:-1]] + [False] for k in range(len(batch.point))
    ]
    return [Batch(*row) for row in rows]


def _root(columns: Columns, error: float, factors: list[tuple[Batch, Factor]]) -> Array:
    """Upper triangular R with R'R = X'V⁻¹X."""
    root = np.vstack([np.zeros((columns.points.shape[1],) * 2), columns.inside / np.sqrt(error)])
    for batch, factor in factors:
        root = linalg.triangle(np.vstack([root, _whitened(batch, factor, columns.points[batch.point])])).T
    return root


def _whitened(batch: Batch, factor: Factor, columns: Array) -> Array:
    return (np.sqrt(batch.subjects)[:, None, None] * factor.white(columns)).reshape(batch.point.size, -1)


def _solve(normal: Array, right: Array) -> Array:
    """A solution of normal equations, also of singular ones."""
    try:
        return np.linalg.solve(normal, right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(normal, right)[0] if np.isfinite(normal).all() else right * np.nan
