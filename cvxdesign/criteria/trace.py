"""A, c and I: sums of variances. The loss is tr C."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.basis import Basis
from ..model.targets import Target, as_target, label
from ..support import linalg
from ..support.checks import Array
from .base import (
    Aim,
    Criterion,
    Estimators,
    Listed,
    Means,
    Measure,
    OfMeans,
    OfTargets,
    Working,
    expressed,
    unit,
)


class Trace(Measure):
    """tr C is the squared length of the whitened targets, which are their own direction."""

    name = "trace"

    def loss(self, whitened: Array, width: Array) -> tuple[Array, Array]:
        return unit(whitened)

    def floor(self, inner: Array, width: Array) -> Array:
        # Cauchy-Schwarz: tr(X'Q)² ≤ tr(X'MX)·tr C.
        return 2 * np.log(np.abs(linalg.diagonal(inner).sum(axis=-1)))

    def lmi(self, information: Any, targets: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        # By a Schur complement, the block matrix is semidefinite exactly when cover ⪰ Q'M⁻Q.
        width = targets.shape[1]
        cover = cp.Variable((width, width), symmetric=True)
        return cp.trace(cover), [cp.bmat([[information, targets], [targets.T, cover]]) >> 0]

    def socp(self, estimators: Estimators, targets: Array) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        # Gauss-Markov: the best unbiased linear estimators have the variances in C.
        means, variances = estimators(targets.shape[1])
        return cp.sum(variances), [means == targets]


TRACE = Trace()


def _condensed(targets: Array) -> Array:
    """p columns with the same QQ', on which alone the trace depends.

    Where the targets are redundant, the principal axes include some that are only rounding, and that no
    singular design estimates. A reflection gives every column an equal part of the longest axis instead.
    """
    axes, lengths, _ = np.linalg.svd(targets, full_matrices=False)
    identity = np.eye(len(lengths))
    normal = identity[0] + 1 / np.sqrt(len(lengths))
    reflection = identity - np.outer(normal, normal) / normal[0]  # Householder's, as |normal|² = 2·normal[0]
    return (axes * lengths) @ reflection


def _averaged(basis: Basis, index: int, targets: Array) -> Working:
    """Working targets whose variances add up to the mean of the given ones, in at most p columns."""
    columns = expressed(basis, index, targets).targets / np.sqrt(targets.shape[1])
    parameters, width = columns.shape
    return Working(_condensed(columns) if width > parameters else columns)


class AOptimal(OfTargets):
    """Make the sum of the variances of the targets `of` (by default all parameters) smallest."""

    def _state(self) -> Aim:
        targets = Listed(self.of)
        return Aim(letter="A", meaning=f"sum of the variances of {targets}", measure=TRACE, targets=targets)


class COptimal(Criterion):
    """Make the variance of one target smallest.

    A target is a parameter's name, a vector or dict of coefficients, or a function of the named parameters.
    """

    target: Any

    def __init__(self, target: Target) -> None:
        self.target = as_target("target", target)

    def _state(self) -> Aim:
        meaning = f"variance of {label(self.target)}"
        return Aim(letter="c", meaning=meaning, measure=TRACE, targets=Listed((self.target,)))


class IOptimal(OfMeans):
    """Make the mean variance of the fitted curve at `times` (by default the model's own) smallest."""

    def _state(self) -> Aim:
        meaning = "mean variance of the fitted curve"
        return Aim(letter="I", meaning=meaning, measure=TRACE, targets=Means(self.times), working=_averaged)
