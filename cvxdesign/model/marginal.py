"""Scores that are not normal, as normal scores with the same information. docs/theory.md derives it.

A subject's abilities θ_j are normal, with the standard deviations sd_j and the correlations ρ_jl. Let a point
c at time j have the mean score m_c(θ_j), with the mean slope s_c = E[m_c′]. Divided by s_c, its scores have
the curve's own Jacobian and the error variance E[Var(score | θ)] / s_c². By Mehler's formula, the random
effects of that point and of a point d at time l have the covariance

    Σ*_cd = Σ_k h_ck · h_dk · ρ_jl^k,    h_ck = sd_j · a_{k−1} / √k,    k = 1, 2, ...

where a is the series that `hermite.py` gives for m_c. The first term is the abilities' own Σ, and none of the
terms has a negative eigenvalue. The quasi-likelihood information is that of normal scores with these moments.

Two subjects of one cluster have abilities with smaller correlations ρ̃_jl. The same sum with those is the
covariance between clusters. Subjects keep the difference of the two sums, which has no negative eigenvalue
either, since ρ − ρ̃ has none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .responses import Response, expansion

#: The series and the factor each leave out less than this share of any point's variance.
_LEFT_OUT = 1e-13
#: A precision of 0 would say that subjects are absent, so none is below this.
_LEAST_PRECISION = 1e-300
#: A power of a correlation counts as 0 below this, since subnormal numbers are slow.
_NEGLIGIBLE_POWER = 1e-40
#: The factor starts with room for this many columns. The room doubles whenever it is full.
_FIRST_COLUMNS = 16


class Marginal(NamedTuple):
    """The moments of the points that get items, in the order of time and then of kind.

    Their random effects have the covariance Σ* = diag(nugget) + factor·factor'.
    """

    precision: Array  # (points,): one over an item's error variance
    nugget: Array  # (points,)
    factor: Array  # (points, rank)
    cluster_factor: Array  # (points, rank): that of the further covariance between clusters


def marginal(
    response: Response, mean: Array, nugget: Array, factor: Array, cluster_factor: Array
) -> Marginal:
    """For abilities with this mean, and within a cluster the covariance diag(nugget) + factor·factor'."""
    total_factor = np.hstack([factor, cluster_factor])
    spread = np.sqrt(nugget + linalg.squares(total_factor))
    expanded = expansion(response, mean, spread)
    h, variance = _mehler_coefficients(spread, expanded.series)
    _, kinds, terms = h.shape

    # The abilities' correlations are ρ = loadings·loadings' + diag(uniqueness).
    scale = np.where(spread > 0, spread, 1)
    loadings = total_factor / scale[:, None]
    cluster_loadings = cluster_factor / scale[:, None]
    uniqueness = nugget / scale**2

    score_nugget = np.zeros(variance.size)
    if kinds == 1:
        # A time's unique variance then belongs to one point, so it can stay a nugget, which keeps the rank
        # low. Without it ρ_jj is 1 − uniqueness, so the nugget gets 1 − (1 − uniqueness)^k of term k.
        log_communality = np.log1p(-np.minimum(uniqueness, 1))
        unique_shares = -np.expm1(log_communality[:, None] * np.arange(1, terms + 1))
        score_nugget = (h[:, 0] ** 2 * unique_shares).sum(axis=-1)
        uniqueness = np.zeros_like(uniqueness)

    precision = np.maximum(np.exp(expanded.log_precision.ravel()), _LEAST_PRECISION)
    nothing = np.zeros((len(mean), 0))
    return Marginal(
        precision=precision,
        nugget=score_nugget,
        factor=_mehler_factor(h, loadings, uniqueness, variance.ravel(), less=cluster_loadings),
        cluster_factor=_mehler_factor(h, cluster_loadings, 0 * uniqueness, variance.ravel(), less=nothing),
    )


class ClusterShare(NamedTuple):
    share: float | None  # of the abilities' variance; None if all of it would not be enough
    largest_icc: float  # what all of it would give


def share_for_icc(response: Response, mean: Array, variances: Array, icc: float) -> ClusterShare:
    """What clusters must have of the abilities' `variances`, for an item at the first time to have `icc`."""
    from scipy.optimize import brentq

    spread = np.sqrt(variances)
    expanded = expansion(response, mean, spread)
    h, variance = _mehler_coefficients(spread, expanded.series)
    score_variance = variance[0, 0] + np.exp(-expanded.log_precision[0, 0])
    powers = np.arange(1, h.shape[-1] + 1)

    def icc_at(share: float) -> float:
        return float(h[0, 0] ** 2 @ share**powers / score_variance)

    if not icc <= icc_at(1.0):
        return ClusterShare(None, icc_at(1.0))
    return ClusterShare(brentq(lambda share: icc_at(share) - icc, 0, 1, xtol=_LEFT_OUT), icc_at(1.0))


def _mehler_coefficients(spread: Array, series: Array) -> tuple[Array, Array]:
    """The h of the terms that matter (times, kinds, terms), and each point's variance Σ_k h_ck²."""
    h = spread[:, None, None] * series / np.sqrt(np.arange(1, series.shape[-1] + 1))
    tail_sums = np.cumsum(h[..., ::-1] ** 2, axis=-1)[..., ::-1]
    variance = tail_sums[..., 0]
    terms_needed = (tail_sums > _LEFT_OUT * variance[..., None]).sum(axis=-1)
    return h[..., : max(1, terms_needed.max())], variance


def _mehler_factor(h: Array, loadings: Array, uniqueness: Array, variance: Array, less: Array) -> Array:
    """A factor (points, rank) of Mehler's sum for ρ = loadings·loadings' + diag(uniqueness).

    The sum for ρ = less·less' is taken off it.

    This is Cholesky's method with pivots. Each step takes the point that has the largest share of its
    `variance` left to explain. The rank is low, and only that many columns of the sum are ever formed.
    """
    _, kinds, terms = h.shape
    point_count = len(variance)
    scale = np.where(variance > 0, variance, 1)
    diagonal_powers = _powers(linalg.squares(loadings) + uniqueness, terms) - _powers(
        linalg.squares(less), terms
    )
    unexplained = np.einsum("jck,jk->jc", h**2, diagonal_powers).ravel()
    columns = np.zeros((min(point_count, _FIRST_COLUMNS), point_count))  # the factor's transpose
    rank = 0
    while rank < point_count and (unexplained / scale).max() > _LEFT_OUT:
        pivot = int((unexplained / scale).argmax())
        time, kind = divmod(pivot, kinds)
        rho = loadings @ loadings[time]
        rho[time] += uniqueness[time]
        powers = _powers(rho, terms)
        if less.size:
            powers -= _powers(less @ less[time], terms)
        with_pivot = (h @ (powers * h[time, kind])[..., None]).ravel()  # its column of the sum
        explained = columns[:rank, pivot] @ columns[:rank]
        if rank == len(columns):
            columns = np.vstack([columns, np.zeros_like(columns[: point_count - rank])])
        columns[rank] = (with_pivot - explained) / np.sqrt(unexplained[pivot])
        unexplained -= columns[rank] ** 2
        unexplained[pivot] = 0
        rank += 1
    return columns[:rank].T.copy()


def _powers(rho: Array, terms: int) -> Array:
    """ρ^k for k from 1 to `terms`, with one row for each correlation."""
    rho = np.clip(rho, -1, 1)[:, None]
    large_enough = np.log(np.abs(rho)) * np.arange(1, terms + 1) > np.log(_NEGLIGIBLE_POWER)
    return np.cumprod(rho * large_enough, axis=1)
