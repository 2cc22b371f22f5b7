"""How the losses under several models become one.

Logs and weights have the shape (problems, models). A single model is a list of one.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..support.checks import Array


class Pool:
    """The base of the ways to pool."""

    #: Its name in saved results.
    name: str
    smooth = True

    def combine(self, logs: Array, weights: Array) -> tuple[Array, Array]:
        """The log of the pooled loss, and its derivatives by the models' logs: shares that add up to one."""
        raise NotImplementedError

    def floor(self, logs: Array, weights: Array) -> Array:
        """log κ with pooled loss ≥ κ / Σ t_k, from the log κ_k with loss_k ≥ κ_k / t_k."""
        raise NotImplementedError

    def expression(self, levels: Any, weights: Any, logarithmic: bool) -> Any:
        """The pooled loss in CVXPY, from the vector of the models' losses; both are logs if `logarithmic`."""
        return weights @ levels


def _log_sum(logs: Array) -> Array:
    """log Σ exp(logs) over the models, without overflow."""
    top = logs.max(axis=-1)
    top = np.where(np.isfinite(top), top, 0)
    return top + np.log(np.exp(logs - top[:, None]).sum(axis=-1))


class GeometricMean(Pool):
    """For D: the weighted mean of log det."""

    name = "geometric mean"

    def combine(self, logs: Array, weights: Array) -> tuple[Array, Array]:
        return (weights * logs).sum(axis=-1), np.broadcast_to(weights, logs.shape)

    def floor(self, logs: Array, weights: Array) -> Array:
        return (weights * (logs - np.log(weights))).sum(axis=-1)  # the geometric mean is at most the mean


class Mean(Pool):
    """For the other criteria: the weighted mean of the variances."""

    name = "mean"

    def combine(self, logs: Array, weights: Array) -> tuple[Array, Array]:
        pooled = _log_sum(logs + np.log(weights))
        return pooled, weights * np.exp(logs - pooled[:, None])

    def floor(self, logs: Array, weights: Array) -> Array:
        return 2 * _log_sum((logs + np.log(weights)) / 2)  # Cauchy-Schwarz


class Worst(Pool):
    """Maximin. The weights are the logs of each model's own optimal loss."""

    name = "worst"
    smooth = False

    def combine(self, logs: Array, weights: Array) -> tuple[Array, Array]:
        excess = logs - weights
        is_worst = np.arange(logs.shape[-1]) == excess.argmax(axis=-1)[:, None]
        return excess.max(axis=-1), is_worst.astype(float)

    def floor(self, logs: Array, weights: Array) -> Array:
        return _log_sum(logs - weights)  # the largest ratio is at least the ratio of the sums

    def expression(self, levels: Any, weights: Any, logarithmic: bool) -> Any:
        """These weights are factors on the losses, and logs too if those are."""
        import cvxpy as cp

        return cp.max(levels + weights if logarithmic else cp.multiply(weights, levels))


GEOMETRIC_MEAN = GeometricMean()
MEAN = Mean()
WORST = Worst()
