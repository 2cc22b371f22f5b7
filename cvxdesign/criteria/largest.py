"""G: the largest of the variances. The loss is max C_kk."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.targets import Target, as_targets
from ..support import checks, linalg
from ..support.checks import Array
from .base import Aim, Criterion, Estimators, Listed, Means, Measure, OfMeans, unit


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


class LargestVariance(Criterion):
    """Make the largest variance of the targets `of` smallest, each multiplied by its weight.

    A plan for several tests has this criterion, with the subjects that each needs per unit of its variance as
    the `weights`. Its value is then the number of subjects that all tests have enough with.
    """

    of: tuple[Any, ...]
    weights: Array

    def __init__(self, of: Sequence[Target], weights: ArrayLike) -> None:
        self.of = as_targets("of", of) or ()
        self.weights = checks.array("weights", weights, 1)
        if len(self.weights) != len(self.of) or self.weights.min() <= 0:
            raise InputError(f"weights={checks.show(weights)} does not fit. Give each target a positive one.")

    def _state(self) -> Aim:
        targets = Listed(self.of, np.sqrt(self.weights))
        meaning = f"largest weighted variance of {targets}"
        return Aim(letter="MV", meaning=meaning, measure=LARGEST, targets=targets)
