"""D and Ds: the volume of the confidence ellipsoid. The loss is det(C)^(1/s)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..model.basis import Basis
from ..support import linalg
from ..support.checks import Array
from ..support.wide import orthonormalise, product
from .base import Aim, Estimators, Listed, Measure, OfTargets, Working

#: A target follows from the others if less than this share of it lies outside their span.
_DEPENDENT = 1e-13


def _padding(width: Array, size: int) -> Array:
    """A diagonal of ones for the padded targets, which leaves a determinant as it is."""
    is_padding = np.arange(size) >= width[..., None]
    return is_padding[..., None] * np.eye(size)


class Determinant(Measure):
    """For any independent targets."""

    name = "determinant"
    logarithmic = True

    def loss(self, whitened: Array, width: Array) -> tuple[Array, Array]:
        *stack, parameters, targets = whitened.shape
        padding = np.broadcast_to(_padding(width, targets), (*stack, targets, targets))
        # Y = UR with orthonormal columns U, so det C = det(R)², and the direction is U at length one.
        columns, root = np.linalg.qr(np.concatenate([whitened, padding], axis=-2))
        log_det = 2 * np.log(np.abs(linalg.diagonal(root))).sum(axis=-1)
        direction = columns[..., :parameters, :] / np.sqrt(width)[..., None, None]
        return log_det / width, direction

    def curvature(self, rows: Array, along: Array, direction: Array, width: Array) -> Array:
        # FF' = rows·(2I − P)·rows', where P = sŶŶ' projects on the targets.
        projected = along @ (direction.mT * width[..., None, None])[..., None, :, :]
        return np.sqrt(2) * rows + (1 - np.sqrt(2)) * projected

    def floor(self, inner: Array, width: Array) -> Array:
        # det(X'Q)² ≤ det(X'MX)·det C, and det(X'MX) ≤ (tr(X'MX)/s)^s.
        _, log_det = np.linalg.slogdet(inner + _padding(width, inner.shape[-1]))
        return np.log(width) + 2 * log_det / width

    def lmi(self, information: Any, targets: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        # The targets' loss at M = I is one, so Q may be taken for the first columns of the identity.
        size, width = targets.shape
        if width == size:
            return -cp.log_det(information) / width, []
        # The information on the targets is the largest T with QTQ' ⪯ M.
        on_targets = cp.Variable((width, width), symmetric=True)
        corner = np.eye(size, width)
        return -cp.log_det(on_targets) / width, [information - corner @ on_targets @ corner.T >> 0]

    def socp(self, estimators: Estimators, targets: Array) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        # Sagnol and Harman: det C⁻¹ is the largest Π Λ_kk over estimators of QΛ, for a lower
        # triangular Λ, whose k-th variance is at most Λ_kk.
        width = targets.shape[1]
        columns, root = np.linalg.qr(targets)
        shift = 2 * np.log(np.abs(np.diag(root))).sum()  # for taking the orthonormal columns as Q
        means, variances = estimators(width)
        lower = cp.vec_to_upper_tri(cp.Variable(width * (width + 1) // 2)).T
        diagonal = lower[np.arange(width), np.arange(width)]
        log_loss = (shift - cp.sum(cp.log(diagonal))) / width
        return log_loss, [means == columns @ lower, variances <= diagonal]

    def cones(self, size: int, width: int) -> list[int]:
        return [size, 2 * width]


class FullDeterminant(Determinant):
    """For all the parameters: Q = I, so that the whitened targets are triangular already."""

    complete = True

    def loss(self, whitened: Array, width: Array) -> tuple[Array, Array]:
        real = np.arange(whitened.shape[-1]) < width[..., None]
        log_det = 2 * np.log(np.where(real, linalg.diagonal(whitened), 1)).sum(axis=-1)
        direction = np.zeros_like(whitened)
        linalg.diagonal(direction)[...] = real / np.sqrt(width)[..., None]
        return log_det / width, direction

    def curvature(self, rows: Array, along: Array, direction: Array, width: Array) -> Array:
        return rows


DETERMINANT = Determinant()
FULL_DETERMINANT = FullDeterminant()


class DOptimal(OfTargets):
    """Make the joint confidence region of the targets `of` (by default all parameters) smallest.

    The value is the log determinant of their information, per subject; larger is better.
    """

    def _state(self) -> Aim:
        targets = Listed(self.of)
        if self.of is None:
            meaning = "log det of the information"
            measure: Measure = FULL_DETERMINANT
        else:
            meaning = f"log det of the information on {targets}"
            measure = DETERMINANT
        return Aim(letter="D", meaning=meaning, measure=measure, targets=targets, working=self._orthonormal)

    def _orthonormal(self, basis: Basis, index: int, targets: Array) -> Working:
        """Only the targets' span matters, so they are made orthonormal too."""
        width = targets.shape[1]
        if orthonormalise(targets, _DEPENDENT).null.size:
            raise InputError(
                f"of=[{Listed(self.of)}] are not independent: one follows from the others. Leave it out."
            )
        expressed = basis.express(index, targets)
        orthonormal = orthonormalise(expressed, 0)
        if width == basis.rank[index]:  # The targets span all that can be estimated.
            columns = np.eye(len(expressed), width)
        else:
            columns = product(expressed, orthonormal.transform).astype(float)
        return Working(columns, offset=-2 * orthonormal.log_det / width)
