"""Parameter values that are spread as a fit's uncertainty is.

The distribution is the normal approximation to the likelihood, cut off at the parameters' ranges. It
is taken in the fitted form, where it is nearer to the truth than in the curve's own parameters. The mean and
the covariance are drawn independently. A very wide prior keeps directions that the data leave open from
running off.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .estimates import Estimate

#: Where a parameter has no range to go by, its prior's standard deviation is this many times its size.
_VAGUE_FACTOR = 10
#: The diagonal of the information is raised by this share, which keeps it positive definite under rounding.
_RIDGE = 1e-12
#: A probability is kept this far from 0 and 1, so that its normal quantile is finite.
_LEAST_TAIL = 1e-15
#: No coordinate lowers a draw's weight by more than this factor, so that the weights do not all vanish.
_LEAST_WEIGHT = 1e-100


class ParameterDraws(NamedTuple):
    """Weighted draws, one in each row."""

    mean_values: Array  # of the parameters that `Estimate.names` lists
    thetas: Array
    weights: Array


def draw_parameters(estimate: Estimate, count: int, seed: int) -> ParameterDraws:
    """`count` draws, placed by Sobol points, which cover the distribution more evenly than random ones."""
    from scipy.stats import qmc

    mean_size = len(estimate.names)
    sobol = qmc.Sobol(mean_size + len(estimate.theta), seed=seed)
    uniform = sobol.random_base2(math.ceil(math.log2(count)))[:count]  # They come in powers of two.
    mean_values, mean_weights = _draw_means(estimate, uniform[:, :mean_size])
    thetas, theta_weights = _draw_thetas(estimate, uniform[:, mean_size:])
    return ParameterDraws(mean_values, thetas, mean_weights * theta_weights)


def _draw_means(estimate: Estimate, uniform: Array) -> tuple[Array, Array]:
    """The mean's parameters and their weights. The shape has the prior, and the coefficients need none."""
    form = estimate.form
    shape = estimate.point.shape
    count = form.coefficient_count
    sizes = np.where(shape, np.abs(shape), 1)
    prior_sds = np.where(np.isfinite(form.upper), form.upper - form.lower, _VAGUE_FACTOR * sizes)
    prior_root = np.diag(np.r_[np.zeros(count), 1 / prior_sds])
    unbounded = np.full(count, np.inf)
    rows, weights = _truncated_normal(
        uniform,
        centre=np.r_[estimate.point.coefficients, shape],
        root=linalg.triangle(np.vstack([estimate.mean_root, prior_root])).T,
        lower=np.r_[-unbounded, form.lower],
        upper=np.r_[unbounded, form.upper],
    )
    values = [form.parameters(shape=row[count:], coefficients=row[:count], basis_shape=shape) for row in rows]
    return np.array(values), weights


def _draw_thetas(estimate: Estimate, uniform: Array) -> tuple[Array, Array]:
    """Values of θ and their weights."""
    ranges = estimate.structure.ranges()
    prior_sds = np.array([each.vague_spread for each in ranges])
    if estimate.integration is not None:
        # With a response the structure's scales are only guesses, which may be far too small.
        prior_sds = np.maximum(prior_sds, _VAGUE_FACTOR * estimate.integration.ability_sds.max() ** 2)
    from_data = estimate.theta_information
    information = from_data + np.diag(_RIDGE * np.diag(from_data) + prior_sds**-2.0)
    return _truncated_normal(
        uniform,
        centre=estimate.theta,
        root=np.linalg.cholesky(information).T,
        lower=np.array([each.lower for each in ranges]),
        upper=np.array([each.upper for each in ranges]),
    )


def _truncated_normal(
    uniform: Array, centre: Array, root: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Points (rows) and weights of a normal distribution inside a box, from points in the unit cube.

    The information is root'·root, for an upper triangular root. Each coordinate, from the last, is drawn
    within its range given those already drawn. Weighting by the probabilities of these ranges makes the
    distribution exact (the method of Geweke, Hajivassiliou and Keane).
    """
    from scipy.special import ndtr, ndtri

    points = np.tile(centre, (len(uniform), 1))
    weights = np.ones(len(uniform))
    for k in reversed(range(len(centre))):
        drawn = slice(k + 1, None)
        conditional_mean = centre[k] - (points[:, drawn] - centre[drawn]) @ root[k, drawn] / root[k, k]
        conditional_sd = 1 / abs(root[k, k])
        chance_below = ndtr((lower[k] - conditional_mean) / conditional_sd)
        chance_inside = ndtr((upper[k] - conditional_mean) / conditional_sd) - chance_below
        probability = np.clip(chance_below + uniform[:, k] * chance_inside, _LEAST_TAIL, 1 - _LEAST_TAIL)
        points[:, k] = np.clip(conditional_mean + conditional_sd * ndtri(probability), lower[k], upper[k])
        weights *= np.maximum(chance_inside, _LEAST_WEIGHT)
    return points, weights
