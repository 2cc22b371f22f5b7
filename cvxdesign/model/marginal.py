"""Scores that are not normal, in the form of Lemma 1. docs/theory.md derives it.

Let a point c at time j have the mean score m_c(θ_j), with the mean slope s_c = E[m_c′]. Divided by s_c, its
scores have the curve's own Jacobian, the error variance E[Var(score | θ)] / s_c², and by Mehler's formula

    Σ*_cd = Σ_k h_ck · h_dk · ρ_jl^k,    h_ck = sd_j · c_{k−1} / √k,    k = 1, 2, ...

where c is the series of `hermite.py`. The first term is the abilities' own Σ, and none of the terms has a
negative eigenvalue. The quasi-likelihood information is that of normal scores with these moments.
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
#: Smaller correlations count as 0 in each power, since subnormal numbers are slow.
_NEGLIGIBLE = 1e-40


class Marginal(NamedTuple):
    """The moments of the points that get items, in the order of time and then of kind."""

    precision: Array
    nugget: Array  # Σ* = diag(nugget) + factor·factor'
    factor: Array


def marginal(response: Response, mean: Array, nugget: Array, factor: Array) -> Marginal:
    """For abilities with this mean at each time, and the covariance diag(nugget) + factor·factor'."""
    shared = linalg.squares(factor)
    spread = np.sqrt(nugget + shared)
    log_precision, series = expansion(response, mean, spread)
    h = spread[:, None, None] * series / np.sqrt(np.arange(1, series.shape[-1] + 1))
    later = np.cumsum(h[..., ::-1] ** 2, axis=-1)[..., ::-1]
    variance = later[..., 0]
    h = h[..., : max(1, (later > _LEFT_OUT * variance[..., None]).sum(axis=-1).max())]
    scale = np.where(spread > 0, spread, 1)
    loadings = factor / scale[:, None]
    fresh = nugget / scale**2
    own = np.zeros(variance.size)
    if h.shape[1] == 1:  # a time's own share of the variance then belongs to one point, and stays a nugget
        lost = -np.expm1(np.log1p(-np.minimum(fresh, 1))[:, None] * np.arange(1, h.shape[-1] + 1))
        own = (h[:, 0] ** 2 * lost).sum(axis=-1)
        fresh = 0 * fresh
    precision = np.maximum(np.exp(log_precision.ravel()), _LEAST_PRECISION)
    return Marginal(precision, own, _factor(h, loadings, fresh, variance.ravel()))


def _factor(h: Array, loadings: Array, fresh: Array, variance: Array) -> Array:
    """Mehler's sum for ρ = loadings·loadings' + diag(fresh), by Cholesky's method with the best pivots first.

    The rank is low, and only that many columns of the sum are ever formed.
    """
    _, kinds, terms = h.shape

    def powers(rho: Array) -> Array:
        rho = np.clip(rho, -1, 1)[:, None]
        needed = np.log(np.abs(rho)) * np.arange(1, terms + 1) > np.log(_NEGLIGIBLE)
        return np.cumprod(rho * needed, axis=1)

    unit = np.where(variance > 0, variance, 1)
    left = np.einsum("jck,jk->jc", h**2, powers(linalg.squares(loadings) + fresh)).ravel()
    columns = np.zeros((min(len(left), 16), len(left)))
    rank = 0
    while rank < len(left) and (left / unit).max() > _LEFT_OUT:
        pivot = int((left / unit).argmax())
        time, kind = divmod(pivot, kinds)
        rho = loadings @ loadings[time]
        rho[time] += fresh[time]
        column = (h @ (powers(rho) * h[time, kind])[..., None]).ravel() - columns[:rank, pivot] @ columns[
            :rank
        ]
        if rank == len(columns):
            columns = np.vstack([columns, np.zeros_like(columns[: len(left) - rank])])
        columns[rank] = column / np.sqrt(left[pivot])
        left -= columns[rank] ** 2
        left[pivot] = 0
        rank = rank + 1
    return columns[:rank].T.copy()
