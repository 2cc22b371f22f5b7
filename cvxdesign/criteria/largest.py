"""G: the largest of the variances. The loss is max C_kk."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..support import linalg
from ..support.checks import Array
from .base import Aim, Estimators, Means, Measure, OfMeans, unit


class Largest(Measure):
    """Its pieces are the variances, each as a 1 × 1 matrix."""

    name = "largest"
    smooth = False

    def loss(self, whitened: Array, width: Array) -> tuple[Array, Array]:
        worst = linalg.squares(whitened.mT).argmax(axis=-1)
        is_worst = np.arange(whitened.shape[-1]) == worst[..., None, None]
        return unit(whitened * is_worst)

    def pieces(self, whitened: Array, along: Array) -> tuple[Array, Array]:
        slopes = -np.einsum("...bjs,...bjs->...sj", along, along)
        variances = linalg.squares(whitened.mT)
        return variances[..., None, None], slopes[..., None, None]

    def mix(self, whitened: Array, roots: Array) -> Array:
        return whitened * roots[..., None, :, 0, 0]

    def floor(self, inner: Array, width: Array) -> Array:
        # (x_k'q_k)² ≤ x_k'Mx_k·C_kk for each target; add them up.
        return np.log(linalg.squares(linalg.diagonal(inner)))

    def lmi(self, information: Any, targets: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        largest = cp.Variable((1, 1))
        columns = (targets[:, k : k + 1] for k in range(targets.shape[1]))
        cones = [cp.bmat([[information, target], [target.T, largest]]) >> 0 for target in columns]
        return largest[0, 0], cones

    def socp(self, estimators: Estimators, targets: Array) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        means, variances = estimators(targets.shape[1])
        return cp.max(variances), [means == targets]

    def cones(self, size: int, width: int) -> list[int]:
        return [size + 1] * width


LARGEST = Largest()


class GOptimal(OfMeans):
    """Make the largest variance of the fitted curve at `times` (by default the model's own) smallest."""

    def _state(self) -> Aim:
        meaning = "largest variance of the fitted curve"
        return Aim(letter="G", meaning=meaning, measure=LARGEST, targets=Means(self.times))
