"""Slopes of response curves as series in the orthonormal Hermite polynomials H_k of a standard normal z.

For f(x + τz), the coefficients are c_k = E[f′·H_k(z)] / E[f′], so c_0 = 1. Slopes are positive and all sums
are relative to the largest term, so nothing overflows or cancels in a far tail.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ..support.checks import Array

#: The largest τ. The numbers of terms and of nodes both grow with its square.
MAX_SPREAD = 16.0
#: A logit beyond this gives a precision below the floats' range at every τ.
_FARTHEST = 2000.0
#: The logistic's poles lie π/τ off the real axis. So c_k falls like exp(−π√k/τ), and the trapezoid rule's
#: error like exp(−π(2π/step − √k)/τ). These put both below 1e-13, with room for a small τ.
_ROOT_TERMS, _STEP = (4.6, 3.5), 2.4
#: The integrands have their mass within 2τ of z = 0, and nothing is left this much further out.
_REACH = 12.0
#: The tables up to this τ are kept. Together they take under 30 MB.
_KEPT = 6.0
#: Items are integrated in batches of about this many numbers.
_BATCH = 2**21


def exponential(spread: Array) -> Array:
    """The series for f = exp, in closed form: c_k = τ^k / √k!."""
    most = float(spread.max())
    steps = spread[..., None] / np.sqrt(np.arange(1, math.ceil(most * (most + 9)) + 16))
    return np.cumprod(np.insert(steps, 0, 1, axis=-1), axis=-1)


def logistic(logit: Array, spread: Array) -> tuple[Array, Array, Array]:
    """For F = expit: log E[F′], log E[1 − F], and the series."""
    most = max(math.ceil(2 * spread.max()), 1) / 2
    z, log_weight, table = (_kept_table if most <= _KEPT else _table)(most)
    x = np.clip(logit, -_FARTHEST, _FARTHEST).reshape(-1, 1)
    tau = spread.reshape(-1, 1)
    found = []
    step = max(1, _BATCH // len(z))
    for start in range(0, len(x), step):
        u = x[start : start + step] + tau[start : start + step] * z
        rest = np.log1p(np.exp(-np.abs(u)))
        slope = -np.abs(u) - 2 * rest
        wrong = -np.maximum(u, 0) - rest
        log_slope = _log_sum(slope + log_weight)
        log_wrong = _log_sum(wrong + log_weight)
        found.append((log_slope, log_wrong, np.exp(slope - log_slope[:, None] + log_weight / 2) @ table.T))
    log_slope, log_wrong, series = map(np.concatenate, zip(*found, strict=True))
    return log_slope.reshape(logit.shape), log_wrong.reshape(logit.shape), series.reshape(*logit.shape, -1)


def _log_sum(logs: Array) -> Array:
    top = logs.max(axis=1)
    return top + np.log(np.exp(logs - top[:, None]).sum(axis=1))


def _table(spread: float) -> tuple[Array, Array, Array]:
    """The trapezoid rule's nodes, the logs of its weights w, and H_k·√w, which stays bounded."""
    terms = math.ceil((_ROOT_TERMS[0] * spread + _ROOT_TERMS[1]) ** 2)
    step = 1 / (_STEP * (spread + 1))
    half = math.ceil((_REACH + 2 * spread) / step)
    z = step * np.arange(-half, half + 1)
    log_weight = math.log(step / math.sqrt(2 * math.pi)) - z**2 / 2
    table = np.zeros((terms, len(z)))
    table[0] = np.exp(log_weight / 2)
    for k in range(1, terms):  # at k = 1, the row before the first is the last, which is still zero
        table[k] = (z * table[k - 1] - math.sqrt(k - 1) * table[k - 2]) / math.sqrt(k)
    return z, log_weight, table


_kept_table = functools.cache(_table)
