"""From the stated problem to the stored numbers, in floats.

Exponentials are not rational, and coordinates and factors are not unique, so stored numbers cannot be
demanded bit for bit. They must be close. What difference is left is measured, and the exact check
charges for it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..arrays.program import Program
from ..certificate.judge import TILT
from ..checker.model import Link
from ..checker.saved import Matrices, SavedBlock, SavedDesign, SavedModel, require
from ..errors import VerificationError
from ..support import linalg
from ..support.checks import Array

#: The relative tolerances for limits, for weights and error variances, and for covariances.
_LIMITS, _WEIGHTS, _COVARIANCES = 1e-13, 1e-12, 1e-11
#: The tolerance for regressors and targets, unless the Jacobian's own error is larger.
_REGRESSORS = 1e-10
#: A change of coordinates may be this far from a rotation, so that it cannot magnify those errors much.
_SKEW = 0.1


class OtherRegressors(VerificationError):
    """The stored regressors or targets are not the stated ones."""


def _agree(
    what: str, left: ArrayLike, right: ArrayLike, tolerance: float, scale: Array | float | None = None
) -> None:
    left = np.asarray(left, dtype=float)
    right = np.asarray(right, dtype=float)
    scale = np.abs(right) if scale is None else scale
    close = left.shape == right.shape and (np.abs(left - right) <= tolerance * scale).all()
    error = OtherRegressors if what in ("regressors", "targets") else VerificationError
    require(close, "model", f"the stored {what} do not match the stated problem", error)


def check_outline(found: Matrices, wanted: Matrices) -> None:
    """The criterion, the shapes and the region. Whole-number data must agree exactly after rounding."""

    def outline(matrices: Matrices) -> object:
        models = [(np.shape(model["targets"]), len(model["blocks"])) for model in matrices["models"]]
        limits = matrices["region"]
        lattice = len(limits["rows"]), limits["step"], limits["least"]
        return matrices["measure"], matrices["pooling"], models, lattice

    require(outline(found) == outline(wanted), "model", "the stored matrices do not fit the stated problem")
    have = found["region"]
    want = wanted["region"]
    for ends, stated, whole in (
        (have["lower"], want["lower"], np.ceil),
        (have["upper"], want["upper"], np.floor),
    ):
        _agree("bounds", ends, stated, _LIMITS)
        _agree("bounds", whole(np.array(ends, dtype=float)), whole(stated), 0)
    for row, other in zip(have["rows"], want["rows"], strict=True):
        _agree("constraints", [row["items"], row["visits"]], [other["items"], other["visits"]], 0)
        _agree("limits", row["limit"], other["limit"], _LIMITS)


class ModelLink:
    """One stored model beside the stated one. It raises VerificationError unless they are close."""

    def __init__(self, have: SavedModel, want: SavedModel, program: Program, reach: Array) -> None:
        self._blocks = have["blocks"]
        self._measure = program.measure.name
        self._rounding = float(program.rounding[0])
        tolerance = max(_REGRESSORS, TILT * float(program.noise[0]))
        _agree("weights", have["weight"], want["weight"], _WEIGHTS)
        pairs = zip(have["blocks"], want["blocks"], strict=True)
        self._scale = 1 / (1 + np.max([_covariance_error(block, other, reach) for block, other in pairs]))
        # The stored regressors must be the stated ones in other coordinates, and the targets with them.
        ours = _seen(want)
        theirs = _seen(have)
        #: It takes a witness from the stored coordinates to ours. What no row sees stays as it is.
        self.turn = turn = np.eye(ours.shape[1]) + np.linalg.lstsq(ours, theirs - ours)[0]
        _agree("regressors", theirs, ours @ turn, tolerance, 1.0)
        _agree("regressors", turn.T @ turn, np.eye(len(turn)), _SKEW / len(turn), 1.0)
        errors = np.linalg.norm(theirs - ours @ turn, axis=1) + self._rounding * np.linalg.norm(ours, axis=1)
        self._regressors = float(errors.max())
        self._targets = turn.T @ np.array(want["targets"])
        targets = np.array(have["targets"], dtype=float)
        _agree(
            "targets", targets, nearest := self._nearest(targets)[0], tolerance, np.abs(self._targets).max()
        )
        #: The stated targets in our coordinates, mixed as the stored ones are.
        self.targets = np.linalg.solve(turn.T, nearest)

    def _nearest(self, targets: Array) -> tuple[Array, float]:
        """The mix of the stated targets that is nearest to these, and its factor on each loss."""
        stated = self._targets
        if self._measure == "largest" or np.array_equal(stated, targets):
            return stated, 1.0
        if self._measure == "determinant":
            mix = np.linalg.lstsq(stated, targets)[0]
            return stated @ mix, float(np.exp(2 * np.linalg.slogdet(mix)[1] / len(mix)))
        left, _, right = np.linalg.svd(stated.T @ targets)  # the nearest rotation, as Procrustes finds it
        rotated = stated @ left @ right
        # That product squares the ratios of the targets' lengths, so no rotation at all may do better.
        return min(stated, rotated, key=lambda mixed: float(np.linalg.norm(mixed - targets))), 1.0

    def of(self, design: SavedDesign, log_loss: float) -> Link:
        """The link for a stored design, whose loss under the stated model has this logarithm."""
        parts = [
            block["weight"] * np.array(block["regressors"], dtype=float).T @ np.array(entries, dtype=float)
            for block, entries in zip(self._blocks, design["estimator"], strict=True)
        ]
        mean = np.sum(parts, axis=0)
        require(np.isfinite(mean).all(), "precision", "the estimator does not estimate the targets")
        nearest, factor = self._nearest(mean)
        error = np.linalg.norm(mean - nearest) + self._rounding * np.linalg.norm(mean)
        if self._measure == "determinant" and len(mean) == len(mean.T):
            error = 0.0  # any p independent targets have the same efficiencies
        link = np.exp(log_loss), self._scale / factor if factor else 0.0, self._regressors, error
        # Counts that cannot estimate the stated targets get a loss that no proof can make up for.
        return Link(*np.nan_to_num(link).tolist())


def _covariance_error(block: SavedBlock, other: SavedBlock, reach: Array) -> float:
    """The most by which the stored Σ changes any design's M, relatively.

    Each design's mean scores have at least the covariance V of the design with the most items at every
    point. So it is the size of the difference in coordinates where V = I.
    """
    _agree("shares of subjects", block["weight"], other["weight"], _WEIGHTS)
    _agree("error variances", block["precision"], other["precision"], _WEIGHTS)
    if all(block.get(part) == other.get(part) for part in ("nugget", "factor", "chain")):
        return 0.0
    stored = _covariance(block)
    sigma = _covariance(other)
    _agree("covariances", stored, sigma, _COVARIANCES, np.outer(*[np.sqrt(np.diag(sigma))] * 2))
    scale = np.outer(*[np.sqrt(np.array(other["precision"]) * reach)] * 2)
    whiten = linalg.inverse_root(np.eye(len(reach)) + scale * sigma)
    return float(np.linalg.norm(whiten @ (scale * (stored - sigma)) @ whiten.T))


def _covariance(block: SavedBlock) -> Array:
    factor = np.array(block["factor"], dtype=float)
    sigma = np.diag(np.array(block["nugget"], dtype=float)) + factor @ factor.T
    if "chain" in block:
        later = np.tri(len(sigma), k=-1, dtype=bool)
        links = (
            np.cumprod(np.where(later, np.array(block["chain"]["links"], dtype=float)[:, None], 1), axis=0)
            * later
        )
        sigma += block["chain"]["variance"] * (np.eye(len(sigma)) + links + links.T)
    return sigma


def _seen(model: SavedModel) -> Array:
    """The regressors of all blocks, at the points where subjects are present."""
    parts = [
        np.array(block["regressors"], dtype=float)[np.array(block["precision"]) > 0]
        for block in model["blocks"]
    ]
    return np.vstack(parts)
