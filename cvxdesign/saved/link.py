"""The step `model` of the check: are the stored matrices those of the stated problem? It works in floats.

Exponentials are not rational, and coordinates and factors are not unique, so the stored numbers cannot be
demanded bit for bit. We build the matrices again from the stated problem, and ask that the stored ones are
close to them in what matters:

- Weights, error variances and limits are compared directly.
- The random effects are compared by their covariance Σ, however it is split into a nugget and a factor.
- The stored regressors may be in other coordinates. They must be close to AT, where A holds the stated
  regressors and T is nearly a rotation. The stated targets Q then become T'Q.
- The rows of a constant term are compared as further regressors.
- The stored targets may be a *mix* of those, which is any combination that leaves all efficiencies the same.

What difference is left is measured and handed to the exact checker as a `Link`, which charges for it. The
sizes J, p and s are those of `arrays/program.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays.program import Program
from ..certificate.judge import TILT
from ..checker.model import Link
from ..checker.saved import Matrices, SavedBlock, SavedDesign, SavedModel, SavedRegion, require
from ..errors import VerificationError
from ..support import linalg
from ..support.checks import Array

#: A stored bound on a count, or a row's limit, may differ from the stated one by this share.
_LIMIT_TOLERANCE = 1e-13
#: A stored weight or error variance may differ from the stated one by this share.
_WEIGHT_TOLERANCE = 1e-12
#: A stored covariance may differ from the stated one by this share of the two standard deviations' product.
_COVARIANCE_TOLERANCE = 1e-11
#: This is the tolerance for regressors and targets, unless the Jacobian's own error calls for a larger one.
_REGRESSOR_TOLERANCE = 1e-10
#: A change of coordinates may be this far from a rotation, so that it cannot magnify those errors much.
_MOST_SKEW = 0.1


class OtherRegressors(VerificationError):
    """The stored regressors or targets are not the stated ones. Format version 1 can have an excuse."""


def _require_close(
    name: str,
    stored: ArrayLike,
    stated: ArrayLike,
    tolerance: float,
    scale: Array | float | None = None,
    error: type[VerificationError] = VerificationError,
) -> None:
    """Refuse entries that differ by more than `tolerance` times `scale`, by default their stated size."""
    stored = np.asarray(stored, dtype=float)
    stated = np.asarray(stated, dtype=float)
    if scale is None:
        scale = np.abs(stated)
    close = stored.shape == stated.shape and (np.abs(stored - stated) <= tolerance * scale).all()
    require(close, "model", f"the stored {name} do not match the stated problem", error)


def check_outline(stored: Matrices, stated: Matrices) -> None:
    """Compare the criterion, the shapes and the region. `ModelLink` compares the models' numbers."""
    same_outline = _exact_parts(stored) == _exact_parts(stated)
    require(same_outline, "model", "the stored matrices do not fit the stated problem")
    _check_region(stored["region"], stated["region"])


def _exact_parts(matrices: Matrices) -> dict[str, object]:
    """The words, sizes and whole numbers, which rounding cannot have changed."""
    region = matrices["region"]
    return {
        "measure": matrices["measure"],
        "pooling": matrices["pooling"],
        "targets": [np.shape(model["targets"]) for model in matrices["models"]],
        "blocks": [len(model["blocks"]) for model in matrices["models"]],
        "known": [np.shape(model.get("known", ())) for model in matrices["models"]],
        "rows": len(region["rows"]),
        "step": region["step"],
        "least": region["least"],
    }


def _check_region(stored: SavedRegion, stated: SavedRegion) -> None:
    _check_bounds(stored["lower"], stated["lower"], round_inwards=np.ceil)
    _check_bounds(stored["upper"], stated["upper"], round_inwards=np.floor)
    for stored_row, stated_row in zip(stored["rows"], stated["rows"], strict=True):
        _require_close("constraints", stored_row["items"], stated_row["items"], tolerance=0)
        _require_close("constraints", stored_row["visits"], stated_row["visits"], tolerance=0)
        _require_close("limits", stored_row["limit"], stated_row["limit"], _LIMIT_TOLERANCE)


def _check_bounds(stored: list[float], stated: list[float], round_inwards: np.ufunc) -> None:
    """Bounds must be close, and must also allow the same whole numbers, which the least change can alter."""
    _require_close("bounds", stored, stated, _LIMIT_TOLERANCE)
    _require_close("bounds", round_inwards(np.array(stored, dtype=float)), round_inwards(stated), tolerance=0)


class _TargetMix(NamedTuple):
    """Combinations of the stated targets under which every design has the same efficiency."""

    targets: Array  # (p, s), in the stored coordinates
    loss_factor: float  # every design's loss for the mix is this many times its loss for the stated targets


class ModelLink:
    """One stored model beside the stated one. It raises VerificationError unless they are close.

    `reach` (J,) has the most items that each point can get.

    Attributes:
        turn: T (p, p), which takes a witness from the stored coordinates to the stated ones.
        targets: The stated targets (p, s) in the stated coordinates, mixed as the stored ones are.
    """

    def __init__(self, stored: SavedModel, stated: SavedModel, program: Program, reach: Array) -> None:
        self._blocks = stored["blocks"]
        self._measure = program.measure.name
        self._rounding = float(program.rounding[0])
        tolerance = max(_REGRESSOR_TOLERANCE, TILT * float(program.noise[0]))
        _require_close("weights", stored["weight"], stated["weight"], _WEIGHT_TOLERANCE)

        covariance_errors = [
            _covariance_error(stored_block, stated_block, reach)
            for stored_block, stated_block in zip(stored["blocks"], stated["blocks"], strict=True)
        ]
        # A loss under the stated covariances is at least this many times that under the stored ones.
        self._loss_scale = 1 / (1 + np.max(covariance_errors))

        stated_rows = _attended_rows(stated)
        stored_rows = _attended_rows(stored)
        stated_known = _known_rows(stated)
        self._known = _known_rows(stored)
        unit = np.abs(stated_known).max(initial=0) or 1  # these rows hold precisions, unlike the regressors
        self.turn = _change_of_coordinates(
            np.vstack([stored_rows, self._known / unit]),
            np.vstack([stated_rows, stated_known / unit]),
            tolerance,
        )
        known_distance = np.linalg.norm(self._known - stated_known @ self.turn)
        self._known_error = float(known_distance + self._rounding * np.linalg.norm(stated_known))
        distances = np.linalg.norm(stored_rows - stated_rows @ self.turn, axis=1)
        roundings = self._rounding * np.linalg.norm(stated_rows, axis=1)
        self._regressor_error = float((distances + roundings).max())

        self._turned_targets = self.turn.T @ np.array(stated["targets"])
        stored_targets = np.array(stored["targets"], dtype=float)
        mixed = self._nearest_mix(stored_targets).targets
        largest = np.abs(self._turned_targets).max()
        _require_close("targets", stored_targets, mixed, tolerance, scale=largest, error=OtherRegressors)
        self.targets = np.linalg.solve(self.turn.T, mixed)

    def _nearest_mix(self, targets: Array) -> _TargetMix:
        """The mix of the stated targets that is nearest to `targets` (p, s), in the stored coordinates.

        The largest variance allows no mixing. The determinant allows any regular mix, which multiplies all
        losses by one factor. The trace and the largest eigenvalue allow rotations, which change no loss.
        """
        stated = self._turned_targets
        if self._measure == "largest" or np.array_equal(stated, targets):
            return _TargetMix(stated, 1.0)
        if self._measure == "determinant":
            coefficients, *_ = np.linalg.lstsq(stated, targets)
            log_det = np.linalg.slogdet(coefficients).logabsdet
            return _TargetMix(stated @ coefficients, float(np.exp(2 * log_det / len(coefficients))))
        left, _, right = np.linalg.svd(stated.T @ targets)  # the nearest rotation, as Procrustes finds it
        rotated = stated @ left @ right
        # That product squares the ratios of the targets' lengths, so no rotation at all may do better.
        if np.linalg.norm(rotated - targets) < np.linalg.norm(stated - targets):
            return _TargetMix(rotated, 1.0)
        return _TargetMix(stated, 1.0)

    def for_design(self, design: SavedDesign, log_loss: float) -> Link:
        """The link for a stored design, whose loss under the stated model has this logarithm.

        The design's estimator Z has the mean Σ weight·A'Z over the blocks. That is what it really estimates,
        so its distance from the nearest mix of the stated targets is the targets' error.
        """
        means_by_block = [
            block["weight"] * np.array(block["regressors"], dtype=float).T @ np.array(estimator, dtype=float)
            for block, estimator in zip(self._blocks, design["estimator"], strict=True)
        ]
        mean = np.sum(means_by_block, axis=0)
        if "known" in design:
            mean += self._known.T @ np.array(design["known"], dtype=float)
        require(np.isfinite(mean).all(), "precision", "the estimator does not estimate the targets")
        mix = self._nearest_mix(mean)
        p, s = mean.shape
        if self._measure == "determinant" and s == p:
            target_error = 0.0  # any p independent targets have the same efficiencies
        else:
            target_error = np.linalg.norm(mean - mix.targets) + self._rounding * np.linalg.norm(mean)
        scale = self._loss_scale / mix.loss_factor if mix.loss_factor else 0.0
        # Counts that cannot estimate the stated targets get a loss that no proof can make up for.
        return Link(
            loss=_finite(np.exp(log_loss)),
            scale=_finite(scale),
            regressors=_finite(self._regressor_error),
            targets=_finite(target_error),
            known=_finite(self._known_error),
        )


def _finite(value: float) -> float:
    """A number that the exact checker can hold: the largest float for infinity, and zero for NaN."""
    return float(np.nan_to_num(value))


def _attended_rows(model: SavedModel) -> Array:
    """The regressors (rows, p) of all blocks, at the points where subjects are present."""
    by_block = []
    for block in model["blocks"]:
        present = np.array(block["precision"]) > 0
        by_block.append(np.array(block["regressors"], dtype=float)[present])
    return np.vstack(by_block)


def _known_rows(model: SavedModel) -> Array:
    """The rows (rows, p) of the information's constant term. Mostly there are none."""
    return np.array(model.get("known", []), dtype=float).reshape(-1, len(model["targets"]))


def _change_of_coordinates(stored_rows: Array, stated_rows: Array, tolerance: float) -> Array:
    """The T (p, p) that takes the stated regressors to the stored ones. It must be nearly a rotation."""
    p = stated_rows.shape[1]
    # Least squares finds the shortest T − I, so a direction that no row sees stays as it is.
    correction, *_ = np.linalg.lstsq(stated_rows, stored_rows - stated_rows)
    turn = np.eye(p) + correction
    _require_close("regressors", stored_rows, stated_rows @ turn, tolerance, scale=1.0, error=OtherRegressors)
    _require_close("regressors", turn.T @ turn, np.eye(p), _MOST_SKEW / p, scale=1.0, error=OtherRegressors)
    return turn


def _covariance_error(stored: SavedBlock, stated: SavedBlock, reach: Array) -> float:
    """Compare two blocks, and return the most by which the stored Σ changes any design's M, relatively.

    Each design's mean scores have at least the covariance V of the design with the most items at every
    point. So the answer is the size of the difference between the two Σ in coordinates where V = I.
    """
    _require_close("shares of subjects", stored["weight"], stated["weight"], _WEIGHT_TOLERANCE)
    _require_close("error variances", stored["precision"], stated["precision"], _WEIGHT_TOLERANCE)
    if all(stored.get(key) == stated.get(key) for key in ("nugget", "factor", "chain")):
        return 0.0
    stored_sigma = _covariance(stored)
    stated_sigma = _covariance(stated)
    deviations = np.sqrt(np.diag(stated_sigma))
    _require_close(
        "covariances", stored_sigma, stated_sigma, _COVARIANCE_TOLERANCE, np.outer(deviations, deviations)
    )
    # With each mean score divided by the standard deviation of its error, V is I + scale·Σ.
    root_precision = np.sqrt(np.array(stated["precision"]) * reach)
    scale = np.outer(root_precision, root_precision)
    whiten = linalg.inverse_root(np.eye(len(reach)) + scale * stated_sigma)
    return float(np.linalg.norm(whiten @ (scale * (stored_sigma - stated_sigma)) @ whiten.T))


def _covariance(block: SavedBlock) -> Array:
    """A block's Σ (J, J): diag(nugget) + LL', and the covariance of its chain if it has one."""
    factor = np.array(block["factor"], dtype=float)
    sigma = np.diag(np.array(block["nugget"], dtype=float)) + factor @ factor.T
    if "chain" in block:
        # Point i's correlation with an earlier point j is the product of the links from j + 1 to i.
        links = np.array(block["chain"]["links"], dtype=float)
        below_diagonal = np.tri(len(sigma), k=-1, dtype=bool)
        correlations = np.cumprod(np.where(below_diagonal, links[:, None], 1), axis=0) * below_diagonal
        sigma += block["chain"]["variance"] * (np.eye(len(sigma)) + correlations + correlations.T)
    return sigma
