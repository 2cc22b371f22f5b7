"""Parameter values that are spread as a fit's uncertainty is.

The distribution is the normal approximation to the likelihood, cut off at the parameters' ranges. It
is taken in the fitted form, where it is nearer to the truth than in the curve's own parameters.
"""

from __future__ import annotations

import math

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .estimation import Estimate

_WIDE = 10  # the prior's spread for a parameter without a range, in multiples of its estimate
_RIDGE = 1e-12  # keeps the information positive definite under rounding
_TAIL = 1e-15  # the least probability that the normal quantile function is given
_LEAST_WEIGHT = 1e-100  # so that the weights cannot all vanish


def draw(found: Estimate, count: int, seed: int) -> tuple[Array, Array, Array]:
    """The curve's parameters and θ, one row a draw, and the draws' weights."""
    from scipy.stats import qmc

    shape = found.shape
    levels = len(found.point.levels)
    bends = found.point.x[: len(shape.lower)]
    size = levels + len(bends)
    cube = qmc.Sobol(size + len(found.theta), seed=seed).random_base2(math.ceil(math.log2(count)))[:count]

    # A very wide prior keeps directions that the data leave open from running off.
    width = np.where(
        np.isfinite(shape.upper), shape.upper - shape.lower, _WIDE * np.where(bends, np.abs(bends), 1)
    )
    root = np.vstack([found.mean_information, np.diag(np.r_[np.zeros(levels), 1 / width])])
    free = np.full(levels, np.inf)
    centre = np.r_[found.point.levels, bends]
    box = (np.r_[-free, shape.lower], np.r_[free, shape.upper])
    means, first = _truncated(cube[:, :size], centre, linalg.triangle(root).T, *box)

    lower, upper, spread = found.structure.ranges()
    if found.integration:  # such a structure's scales are only guesses, which may be far too small
        spread = np.maximum(spread, _WIDE * found.integration.spreads.max() ** 2)
    information = found.theta_information + np.diag(_RIDGE * np.diag(found.theta_information) + spread**-2.0)
    thetas, second = _truncated(cube[:, size:], found.theta, np.linalg.cholesky(information).T, lower, upper)
    values = np.array([shape.natural(row[levels:], row[:levels], bends) for row in means])
    return values, thetas, first * second


def _truncated(cube: Array, centre: Array, root: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Points of a normal distribution with information root'·root (upper triangular) inside a box.

    Each coordinate, from the last, is drawn within its range given those before it. Weighting by the
    probabilities of these ranges makes the distribution exact (Geweke, Hajivassiliou and Keane).
    """
    from scipy.special import ndtr, ndtri

    points = np.tile(centre, (len(cube), 1))
    weights = np.ones(len(cube))
    for k in reversed(range(len(centre))):
        middle = centre[k] - (points[:, k + 1 :] - centre[k + 1 :]) @ root[k, k + 1 :] / root[k, k]
        sd = 1 / abs(root[k, k])
        below = ndtr((lower[k] - middle) / sd)
        inside = ndtr((upper[k] - middle) / sd)
        inside -= below
        share = np.clip(below + cube[:, k] * inside, _TAIL, 1 - _TAIL)
        points[:, k] = np.clip(middle + sd * ndtri(share), lower[k], upper[k])
        weights *= np.maximum(inside, _LEAST_WEIGHT)
    return points, weights
