"""The marginal likelihood of right-or-wrong scores or counts, its gradient, and a rough information.

The coefficients cannot be profiled out here. So a *position*, a gradient or a step has entries for the
coefficients first, and then for x. The structure's error variance stays at 0, since the response has its own
noise. `quadrature.py` defines the symbols F, B and W, and does the integrals.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...support import linalg
from ...support.checks import Array
from ..likelihood import Point
from ..means import MeanForm
from ..parts import NuggetPart, SerialPart
from ..sample import Sample
from ..variances import Structure
from .batches import SubjectBatch, cell_bounds, subject_batches
from .cells import Cells
from .quadrature import NormalPosterior, RandomEffects, integrate, normal_posterior

#: A subject may have at most this many visits if each has an effect, since the work grows with their cube.
MAX_OCCASIONS = 100
#: A subject may have at most this many cells.
MAX_CELLS = 50_000
#: The numbers of nodes in each dimension that a search goes through. Each has about half as many again.
_NODE_COUNTS = (5, 7, 11, 15, 23, 35, 51, 75, 111)
#: A number is used only if it makes at most this many nodes in all dimensions together,
_MOST_NODES = 3_500
#: and if those nodes times the cells of any one subject are at most this many.
_MOST_ENTRIES = 20_000_000


def position_of(point: Point) -> Array:
    """The coefficients, followed by x."""
    return np.r_[point.coefficients, point.x]


class RoughInformation(NamedTuple):
    """The expected information that the data would have if each visit's log-likelihood were its parabola."""

    on_mean: Array  # on the coefficients and the shape
    on_theta: Array


class NuggetScore(NamedTuple):
    """What a score test of a nugget needs. The entries are those of θ[1:], and last a nugget that is 0."""

    gradient: Array  # of the log-likelihood
    information: Array  # as in `RoughInformation`
    expected_squares: float  # The nugget's gradient is roughly a sum of squares less this, its mean.


class _BatchPosterior(NamedTuple):
    """A batch of subjects under one set of parameters."""

    batch: SubjectBatch
    effects: RandomEffects
    cell_shift: Array  # what the covariates add to each cell's ability beyond that of its visit
    posterior: NormalPosterior


class MarginalLikelihood:
    """The likelihood of one sample's cells. The sample's own scores are rough abilities, to start from.

    Attributes:
        lower: The lower bounds of a position.
        upper: The upper bounds of a position.
        dimensions: The dimensions of the quadrature: one for each lasting effect, and one for all the effects
            of single occasions, which it takes one after another.
        node_counts: The numbers of nodes in each dimension that can be afforded, in rising order.
        nodes: The one of those that is in use. A search changes it, and with it the deviance.
    """

    def __init__(self, sample: Sample, cells: Cells, form: MeanForm, structure: Structure) -> None:
        self.sample = sample
        self.cells = cells
        self.form = form
        self.structure = structure
        unbounded = np.full(form.coefficient_count, np.inf)
        self.lower = np.concatenate([-unbounded, form.lower, structure.lower])
        self.upper = np.concatenate([unbounded, form.upper, structure.upper])
        # This matrix of covariates × coefficients turns the coefficients into the covariates' effects.
        self._to_effects = form.covariate_basis(np.eye(sample.covariate_count))
        # The posterior modes of the abilities are sought from those of the last evaluation.
        self._last_modes = sample.visits.mean.copy()

        self._outer_count = sum(part.lasting_effects for part in structure.parts)
        self.dimensions = self._outer_count + (1 if structure.per_occasion else 0)
        most_cells = int(np.diff(cell_bounds(sample, cells)).max())
        _check_size(structure, int(sample.lengths.max()), most_cells)
        affordable = min(_MOST_NODES, _MOST_ENTRIES // most_cells)
        if self.dimensions:
            self.node_counts = [count for count in _NODE_COUNTS if count**self.dimensions <= affordable]
        else:
            self.node_counts = [1]
        self.nodes = self.node_counts[0]
        self._batches_by_nodes: dict[int, list[SubjectBatch]] = {}

    def at(self, coefficients: Array, x: Array) -> Point:
        """The deviance and its gradient, with the present number of nodes."""
        conditions = self.sample.conditions
        shape_size = self.form.shape_size
        shape = x[:shape_size]
        theta, theta_jacobian = self.structure.theta_with_jacobian(x[shape_size:])
        mean = self.form.offset(conditions, shape) + self.form.basis(conditions, shape) @ coefficients

        log_likelihood = self.cells.constant
        by_theta = np.zeros(len(theta))
        by_effect = np.zeros(self.sample.covariate_count)
        by_visit = np.empty(len(self._last_modes))
        modes = np.empty(len(self._last_modes))
        for each in self._posteriors(coefficients, theta, mean):
            batch = each.batch
            integral = integrate(batch, each.effects, each.posterior, each.cell_shift, self.nodes)
            log_likelihood += integral.value
            modes[batch.visits] = each.posterior.ability
            by_visit[batch.visits] = integral.by_mean
            by_effect += integral.by_cell_shift @ batch.cells.covariate_offsets
            by_theta[1:] += [
                (integral.by_covariance * derivative).sum()
                for derivative in self._sigma_derivatives(theta, batch)
            ]

        # The mean's parameters act through the visits' means, and the covariates' effects within visits too.
        by_condition = np.bincount(self.sample.visits.condition, by_visit, len(mean))
        by_mean_parameters = by_condition @ self.form.jacobian(conditions, shape, coefficients)
        by_mean_parameters += np.pad(by_effect @ self._to_effects, (0, shape_size))
        gradient = -2 * np.concatenate([by_mean_parameters, by_theta @ theta_jacobian])
        is_defined = np.isfinite(log_likelihood + gradient.sum())
        if is_defined:
            self._last_modes = modes
        return Point(
            x=x,
            shape_size=shape_size,
            coefficients=coefficients,
            mean=mean,
            deviance=-2 * log_likelihood if is_defined else np.inf,
            gradient=gradient,
        )

    def recomputed(self, point: Point) -> Point:
        """The same point with the present number of nodes."""
        return self.at(point.coefficients, point.x)

    def moved(self, point: Point, position: Array) -> Point:
        """The likelihood after a step from `point` to this position.

        The step's coefficients refer to the basis at `point`, but the basis turns with the shape. So they are
        corrected by least squares, to give the mean that the step predicts to first order.
        """
        coefficients, x = np.split(position, [len(point.coefficients)])
        if not point.shape_size or not len(coefficients):
            return self.at(coefficients, x)
        conditions = self.sample.conditions
        shape = x[: point.shape_size]
        mean_step = (position - position_of(point))[: len(self.form.names)]
        predicted = point.mean + self.form.jacobian(conditions, point.shape, point.coefficients) @ mean_step
        basis = self.form.basis(conditions, shape)
        shortfall = predicted - self.form.offset(conditions, shape) - basis @ coefficients
        if np.isfinite(shortfall).all():
            within_basis = self.form.covariate_basis(self.sample.within_covariates)
            wanted = np.r_[shortfall, np.zeros(len(within_basis))]
            coefficients = coefficients + np.linalg.lstsq(np.vstack([basis, within_basis]), wanted)[0]
        return self.at(coefficients, x)

    def mean_derivatives(self, point: Point) -> tuple[Array, Array]:
        """By the coefficients and the shape (columns): those of each condition's mean, and of each effect."""
        of_conditions = self.form.jacobian(self.sample.conditions, point.shape, point.coefficients)
        by_shape = np.zeros((len(self._to_effects), point.shape_size))
        return of_conditions, np.hstack([self._to_effects, by_shape])

    def information(self, point: Point) -> RoughInformation:
        """Under the parabolas, the visits are normal scores with the covariance V = Σ + W⁻¹, and V⁻¹ = BW."""
        theta = self.structure.theta(point.covariance_x)
        of_conditions, of_effects = self.mean_derivatives(point)
        on_mean = np.zeros((len(self.form.names), len(self.form.names)))
        on_theta = np.zeros((len(theta), len(theta)))
        for each in self._posteriors(point.coefficients, theta, point.mean):
            batch = each.batch
            precision = each.posterior.score_precision
            columns = of_conditions[self.sample.visits.condition[batch.visits]]
            if self.sample.covariate_count:
                visit_offsets, within_information = _covariates_within_visits(each)
                on_mean += of_effects.T @ within_information @ of_effects
                columns = columns + (visit_offsets @ of_effects).reshape(columns.shape)
            on_mean += np.tensordot(columns, precision @ columns, ([0, 1], [0, 1]))
            if self.dimensions:
                on_theta[1:, 1:] += _variance_information(precision, self._sigma_derivatives(theta, batch))
        return RoughInformation(on_mean, on_theta)

    def score_with_nugget(self, point: Point) -> NuggetScore:
        """The score at this point, under the covariance that also has a variance between visits."""
        theta = self.structure.theta(point.covariance_x)
        gradient = np.zeros(len(theta))
        information = np.zeros((len(theta), len(theta)))
        expected_squares = 0.0
        for each in self._posteriors(point.coefficients, theta, point.mean):
            batch = each.batch
            derivatives = [*self._sigma_derivatives(theta, batch), np.eye(batch.time.shape[1])]
            integral = integrate(batch, each.effects, each.posterior, each.cell_shift, self.nodes)
            precision = each.posterior.score_precision
            gradient += [(integral.by_covariance * derivative).sum() for derivative in derivatives]
            information += _variance_information(precision, derivatives)
            expected_squares += linalg.diagonal(precision).sum() / 2
        return NuggetScore(gradient, information, expected_squares)

    def ability_sds(self, point: Point) -> Array:
        """The standard deviation of ability at each visit."""
        theta = self.structure.theta(point.covariance_x)
        sds = np.empty(len(self._last_modes))
        for batch in self._batches():
            sds[batch.visits] = np.sqrt(linalg.squares(self._random_effects(theta, batch).factor))
        return sds

    def _sigma_derivatives(self, theta: Array, batch: SubjectBatch) -> list[Array]:
        _, derivatives = self.structure.matrices(theta, batch)
        return derivatives

    def _posteriors(self, coefficients: Array, theta: Array, mean: Array) -> Iterator[_BatchPosterior]:
        """Each batch in turn, under these parameters and this mean at each condition."""
        for batch in self._batches():
            effects = self._random_effects(theta, batch)
            cell_shift = batch.cells.covariate_offsets @ (self._to_effects @ coefficients)
            visit_means = mean[self.sample.visits.condition[batch.visits]]
            posterior = normal_posterior(
                batch, effects, visit_means, cell_shift, self._last_modes[batch.visits]
            )
            yield _BatchPosterior(batch=batch, effects=effects, cell_shift=cell_shift, posterior=posterior)

    def _random_effects(self, theta: Array, batch: SubjectBatch) -> RandomEffects:
        """F for each subject. It exists for a singular Σ too, so boundaries need no cases of their own."""
        subjects, visits = batch.time.shape
        if not self.dimensions:  # One effect of size 0 keeps the matrices from being empty.
            return RandomEffects(np.zeros((subjects, visits, 1)), outer_count=1, serial=False)
        inner = np.zeros((subjects, visits, 0))
        outer = np.zeros((subjects, visits, 0))
        for part, entries in self.structure.placed_parts:
            if isinstance(part, SerialPart):
                inner = _chain_factor(part, theta[entries], batch)
            elif isinstance(part, NuggetPart):
                inner = np.broadcast_to(np.sqrt(theta[entries]) * np.eye(visits), (subjects, visits, visits))
            else:
                loadings, patterns = part.effects(batch)
                variances, directions = np.linalg.eigh(np.tensordot(theta[entries], patterns, 1))
                outer = loadings @ (directions * np.sqrt(np.maximum(variances, 0)))
        factor = np.concatenate([inner, outer], axis=2)
        return RandomEffects(factor, self._outer_count, serial=self.structure.serial is not None)

    def _batches(self) -> list[SubjectBatch]:
        """The batches for the present number of nodes. Two sets are kept, since a search compares two."""
        cache = self._batches_by_nodes
        if self.nodes not in cache:
            if len(cache) == 2:
                oldest = next(iter(cache))
                del cache[oldest]
            cache[self.nodes] = subject_batches(self.sample, self.cells, self.nodes**self.dimensions)
        return cache[self.nodes]


def _variance_information(precision: Array, derivatives: list[Array]) -> Array:
    """The information of normal scores with this V⁻¹ on the parameters by which V has these derivatives."""
    # Adding zeros gives a derivative that only broadcasts the full shape which a product needs.
    products = np.array([precision @ (derivative + np.zeros_like(precision)) for derivative in derivatives])
    return np.einsum("anij,bnji->ab", products, products) / 2


def _chain_factor(part: SerialPart, theta: Array, batch: SubjectBatch) -> Array:
    """The lower Cholesky factor of a chain's covariance, for each subject.

    Visit k brings new variance: the share 1 − φ², for its correlation φ with the visit before. That reaches
    each later visit in proportion to their correlation.
    """
    variance, decay = theta
    correlation, _ = part.correlations(decay, part.lags(batch))
    with_previous = np.pad(np.diagonal(correlation, offset=1, axis1=1, axis2=2), [(0, 0), (1, 0)])
    return np.tril(correlation) * np.sqrt(variance * (1 - with_previous**2))[:, None, :]


def _covariates_within_visits(state: _BatchPosterior) -> tuple[Array, Array]:
    """Split the cells' covariate offsets, weighted by the cells' information, into two parts.

    These are their mean at each visit (visits × covariates), which acts as the visit's own covariates do, and
    their scatter around those means, which is information on the effects that Σ does not reduce.
    """
    batch = state.batch
    weights = np.maximum(batch.terms(state.posterior.ability, state.cell_shift).cell_curvature, 0)
    offsets = batch.cells.covariate_offsets
    visit_offsets = np.nan_to_num(batch.visit_sums @ (weights * offsets) / (batch.visit_sums @ weights))
    deviations = np.sqrt(weights) * (offsets - visit_offsets[batch.cells.visit])
    return visit_offsets, deviations.T @ deviations


def _check_size(structure: Structure, visits: int, cells: int) -> None:
    """Refuse data in which one subject has too many visits or cells."""
    if structure.per_occasion and visits > MAX_OCCASIONS:
        raise InputError(
            f"data has a subject with {visits:,} visits; with a response, the limit for "
            f"covariance={structure.name!r} is {MAX_OCCASIONS}. Merge visits, or use 'intercept+slope'."
        )
    if cells > MAX_CELLS:
        raise InputError(
            f"data has a subject with {cells:,} scores that differ in time, item or covariates; with a "
            f"response, the limit is {MAX_CELLS:,}. Check the subject column, or round the difficulties."
        )
