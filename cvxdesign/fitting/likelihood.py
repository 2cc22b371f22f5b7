"""The likelihood of normal scores, its gradient and the expected information.

A subject's visit means are normal with the covariance V = Σ + σ²·diag(1/items), where σ² = θ[0]. The items
around those means add `repeats` independent terms of variance σ². With r for a subject's residuals,

    deviance = constant + repeats·log σ² + (squares within visits) / σ² + the sum of log det V + r'V⁻¹r.

The mean's coefficients are profiled out: at each x, generalised least squares gives the best ones.

The restricted likelihood (REML) adds log det X'V⁻¹X to the deviance, for the derivatives X of the mean.
A non-linear curve is linearised: X is held fixed during a search, and renewed afterwards.

V_a is the derivative of V by θ_a. `factors.py` and `kalman.py` do all the algebra with V. With clusters, V
belongs to all the subjects of one, and `cluster_factor.py` adds what they share.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from ..support import linalg
from ..support.checks import Array
from .batches import Batch
from .cluster_factor import Clustered
from .cluster_structure import ClusteredStructure
from .factors import Dense, Factor, Selected
from .kalman import Filtered
from .means import MeanForm, Whitened
from .sample import Sample
from .uncertainty import orthonormaliser
from .unstructured import FreeCovariance
from .variances import Structure

#: The derivatives of V meet this many columns of X at a time, which bounds the memory where θ is long.
_COLUMNS_AT_ONCE = 8

#: Each batch of a sample with its V at one θ.
_Factors = list[tuple[Batch, Factor]]


class Point(NamedTuple):
    """A likelihood, evaluated at one set of parameters."""

    x: Array  # the shape, and then the coordinates of the covariance
    shape_size: int
    coefficients: Array
    mean: Array  # at each condition
    deviance: float  # infinite where the model is not defined
    gradient: Array  # of the deviance by x; where the coefficients are not profiled out, by them and x
    reml_term: float = 0.0  # the part of the deviance that REML adds

    @property
    def shape(self) -> Array:
        return self.x[: self.shape_size]

    @property
    def covariance_x(self) -> Array:
        """The coordinates of the covariance."""
        return self.x[self.shape_size :]


def checked_start(start: Point) -> Point:
    """The same point, once it is known that a search can start from it."""
    if start.deviance == np.inf:
        raise SolverError("The likelihood is not finite at the start. Rescale the scores or the times.")
    return start


class ExpectedInformation(NamedTuple):
    """The expected information of the full likelihood. There is none between the mean and θ."""

    mean_root: Array  # upper triangular R, with R'R the information on the coefficients and the shape
    on_theta: Array


class MeanColumns(NamedTuple):
    """Derivatives X of the mean, for the two kinds of row that a sample has."""

    at_conditions: Array  # conditions × columns
    within_visits: Array  # rows of `Sample.within_rows` × columns

    def combined(self, matrix: Array) -> MeanColumns:
        """X·matrix."""
        return MeanColumns(self.at_conditions @ matrix, self.within_visits @ matrix)


class Likelihood:
    """The likelihood of one sample under one form of the mean and one covariance.

    With `reml_columns` for X it is the restricted likelihood, and otherwise the full one.
    """

    def __init__(
        self, sample: Sample, form: MeanForm, structure: Structure, reml_columns: MeanColumns | None = None
    ) -> None:
        self.sample = sample
        self.form = form
        self.structure = structure
        self.reml_columns = reml_columns
        self.lower = np.concatenate([form.lower, structure.lower])  # the bounds of x
        self.upper = np.concatenate([form.upper, structure.upper])
        self._within_basis = form.covariate_basis(sample.within_covariates)

    def _factors(self, theta: Array) -> _Factors:
        return [(batch, _factor(self.structure, theta, batch)) for batch in self.sample.batches]

    def mean_columns(self, point: Point) -> MeanColumns:
        """The derivatives of the mean by the coefficients and the shape."""
        at_conditions = self.form.jacobian(self.sample.conditions, point.shape, point.coefficients)
        by_shape = np.zeros((len(self._within_basis), point.shape_size))  # The curve cancels within a visit.
        return MeanColumns(at_conditions, np.hstack([self._within_basis, by_shape]))

    def restricted(self, point: Point) -> Likelihood:
        """The restricted likelihood, with X taken at this point.

        X is made orthonormal and loses any dependent columns, so that X'V⁻¹X is regular.
        """
        columns = self.mean_columns(point)
        visited = np.bincount(self.sample.visits.condition, minlength=len(columns.at_conditions)) > 0
        to_orthonormal = orthonormaliser(np.vstack([columns.at_conditions[visited], columns.within_visits]))
        return Likelihood(self.sample, self.form, self.structure, columns.combined(to_orthonormal))

    def at(self, x: Array) -> Point:
        """The deviance and its gradient. The coefficients are at their optimum, so they add nothing to it."""
        sample = self.sample
        shape_size = self.form.shape_size
        shape = x[:shape_size]
        theta, theta_jacobian = self.structure.theta_with_jacobian(x[shape_size:])
        error_variance = theta[0]
        factors = self._factors(theta)
        coefficients, mean = self._least_squares(shape, error_variance, factors)
        reml_term, normalised = self._reml_term(error_variance, factors)

        # The items around their visit means.
        within_residuals = sample.within_scores - self._within_basis @ coefficients
        within_term = (sample.within_squares + within_residuals @ within_residuals) / error_variance
        deviance = (
            sample.deviance_constant + sample.repeats * np.log(error_variance) + within_term + reml_term
        )
        within_leverage = 0.0 if normalised is None else (normalised.within_visits**2).sum() / error_variance
        by_theta = np.zeros(len(theta))
        by_theta[0] = (sample.repeats - within_term - within_leverage) / error_variance

        # The visit means. Column 0 has each schedule's average residuals.
        by_mean = np.zeros(len(mean))
        for batch, factor in factors:
            weights = batch.weights
            columns = [weights * (batch.mean - mean[batch.condition])[:, :, None]]
            if normalised is not None:  # The REML term has the gradient that these would have as residuals.
                columns.append(weights * normalised.at_conditions[batch.condition])
            whitened = factor.whiten(np.concatenate(columns, axis=2))
            solved = factor.whiten_transposed(whitened)
            # A cluster's effects cancel in the scatter of its subjects around their average.
            of_subjects = factor.of_subjects if isinstance(factor, Clustered) else factor
            scatter = of_subjects.whiten(batch.scatter)
            deviance += factor.log_det + (whitened[:, :, 0] ** 2).sum() + (scatter**2).sum()
            by_theta += factor.gradient(
                np.concatenate([of_subjects.whiten_transposed(scatter), solved], axis=2)
            )
            if shape_size:
                np.add.at(by_mean, batch.condition.ravel(), -2 * (weights * solved[:, :, :1]).ravel())

        by_shape = by_mean @ self.form.shape_derivatives(sample.conditions, shape, coefficients)
        gradient = np.concatenate([by_shape, by_theta @ theta_jacobian])
        is_defined = np.isfinite(deviance + gradient.sum())
        return Point(
            x=x,
            shape_size=shape_size,
            coefficients=coefficients,
            mean=mean,
            deviance=float(deviance) if is_defined else np.inf,
            gradient=gradient,
            reml_term=reml_term,
        )

    def _least_squares(self, shape: Array, error_variance: float, factors: _Factors) -> tuple[Array, Array]:
        """The coefficients by generalised least squares, and the mean that they give at each condition."""
        conditions = self.sample.conditions
        basis = self.form.basis(conditions, shape)
        offset = self.form.offset(conditions, shape) + np.zeros(len(conditions.times))
        if not basis.shape[1]:
            return np.empty(0), offset
        # The scores are a last column beside the basis, so one product gives both sides of the equations.
        rows = np.column_stack([self._within_basis, self.sample.within_scores])
        products = rows.T @ rows / error_variance
        for batch, factor in factors:
            scores = (batch.mean - offset[batch.condition])[:, :, None]
            rows = _whitened_rows(batch, factor, np.concatenate([basis[batch.condition], scores], axis=2))
            products += rows.T @ rows
        coefficients = _solve_normal_equations(products[:-1, :-1], products[:-1, -1])
        return coefficients, offset + basis @ coefficients

    def _reml_term(self, error_variance: float, factors: _Factors) -> tuple[float, MeanColumns | None]:
        """log det X'V⁻¹X, and X normalised so that this matrix is the identity; 0 and None without REML."""
        if self.reml_columns is None:
            return 0.0, None
        root = _mean_information_root(self.reml_columns, error_variance, factors)
        log_det = 2 * float(np.log(np.diag(root)).sum())
        return log_det, self.reml_columns.combined(linalg.invert_lower(root.T).T)

    def information(self, point: Point) -> ExpectedInformation:
        theta = self.structure.theta(point.covariance_x)
        error_variance = theta[0]
        factors = self._factors(theta)
        on_theta = np.sum([factor.pair_traces() for _, factor in factors], axis=0) / 2
        on_theta[0, 0] += self.sample.repeats / error_variance**2 / 2
        mean_root = _mean_information_root(self.mean_columns(point), error_variance, factors)
        return ExpectedInformation(mean_root, on_theta)

    def information_lost_to_mean(self, point: Point, normaliser: Array) -> tuple[Array, Array]:
        """By how much REML's information on θ is below the full one, and the matrices S_a (θ × rank × rank).

        X is the mean's columns times `normaliser`, which must make X'V⁻¹X the identity. With
        S_a = X'V⁻¹V_a·V⁻¹X, the loss is tr(X'V⁻¹V_a·V⁻¹V_b·V⁻¹X) − tr(S_a·S_b) / 2. S_a is also the
        derivative by θ_a of the covariance of the estimates in these columns.
        """
        theta = self.structure.theta(point.covariance_x)
        error_variance = theta[0]
        columns = self.mean_columns(point).combined(normaliser)
        rank = normaliser.shape[1]
        changes = np.zeros((len(theta), rank, rank))
        traces = np.zeros((len(theta), len(theta)))
        # Within visits, V is σ² times the identity.
        changes[0] = columns.within_visits.T @ columns.within_visits / error_variance**2
        traces[0, 0] = np.trace(changes[0]) / error_variance
        for batch, factor in self._factors(theta):
            weighted = batch.weights * columns.at_conditions[batch.condition]
            solved = factor.whiten_transposed(factor.whiten(weighted))
            solved_rows = solved.reshape(batch.condition.size, rank)
            for first in range(0, rank, _COLUMNS_AT_ONCE):
                chosen = slice(first, first + _COLUMNS_AT_ONCE)
                products = factor.derivatives_times(solved[:, :, chosen])
                product_rows = (product.reshape(len(solved_rows), -1) for product in products)
                changes[:, :, chosen] += [solved_rows.T @ rows for rows in product_rows]
                flat = np.array([factor.whiten(product).ravel() for product in products])
                traces += flat @ flat.T
        return traces - np.tensordot(changes, changes, ([1, 2], [1, 2])) / 2, changes

    def whitened(self, covariance_x: Array) -> Whitened:
        """The visit means as independent rows, under the covariance with these coordinates."""
        factors = self._factors(self.structure.theta(covariance_x))

        def whiten(columns: Array) -> Array:
            return np.vstack(
                [_whitened_rows(batch, factor, columns[batch.condition]) for batch, factor in factors]
            )

        scores = np.vstack(
            [_whitened_rows(batch, factor, batch.mean[:, :, None]) for batch, factor in factors]
        )
        arms = np.concatenate([self.sample.arms[batch.condition].ravel() for batch, _ in factors])
        return Whitened(whiten, scores[:, 0], arms)


def _factor(structure: Structure, theta: Array, batch: Batch) -> Factor:
    """The batch's V, by the algorithm that suits it."""
    if isinstance(structure, ClusteredStructure):
        of_subjects = _factor(structure.of_subjects, theta[structure.subject_entries], batch)
        return Clustered(of_subjects, structure.cluster_effects(theta, batch), batch)
    if isinstance(structure, FreeCovariance):
        return Selected(structure, theta, batch)
    return Filtered(structure, theta, batch) if batch.long else Dense(structure, theta, batch)


def _whitened_rows(batch: Batch, factor: Factor, columns: Array) -> Array:
    """Columns (schedules × visits × any number) as rows of least squares, weighted by the subjects."""
    return factor.whiten(batch.weights * columns).reshape(batch.condition.size, -1)


def _mean_information_root(columns: MeanColumns, error_variance: float, factors: _Factors) -> Array:
    """Upper triangular R with R'R = X'V⁻¹X. Each batch is folded in by one QR factorisation."""
    count = columns.at_conditions.shape[1]
    # The rows of zeros keep R square where the data have fewer rows than X has columns.
    root = np.vstack([np.zeros((count, count)), columns.within_visits / np.sqrt(error_variance)])
    for batch, factor in factors:
        root = np.vstack([root, _whitened_rows(batch, factor, columns.at_conditions[batch.condition])])
        root = linalg.triangle(root).T
    return root


def _solve_normal_equations(matrix: Array, right_side: Array) -> Array:
    """A solution, also of singular equations; NaN for singular ones that are not finite."""
    try:
        return np.linalg.solve(matrix, right_side)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            return np.full(len(right_side), np.nan)
        return np.linalg.lstsq(matrix, right_side)[0]
