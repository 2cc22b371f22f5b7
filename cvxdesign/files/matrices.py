"""A problem's arrays as a saved result stores them, and the floating-point check that stored ones match."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..certificate.judge import TILT
from ..certificate.rational import require
from ..checks import Array
from ..exact.lattice import one_sided
from ..program import Program
from ..region import Region


class Layout:
    """Which entries of one problem's padded arrays are real, in one scenario."""

    def __init__(self, program: Program, scenario: int) -> None:
        self.size, self.width = int((program.spare[0, scenario] == 0).sum()), int(program.width[0, scenario])
        used = np.flatnonzero(program.blocks.weight[0, scenario] > 0)
        self.blocks = [(b, program.blocks.factor[0, scenario, b].any(axis=0)) for b in used.tolist()]


def stored(program: Program, region: Region) -> dict[str, Any]:
    """The `matrices` section for a single problem."""
    models = []
    for k in range(program.width.shape[1]):
        layout = Layout(program, k)
        weight, regressors, precision, nugget, factor = (array[0, k] for array in program.blocks)
        blocks = [
            {
                "weight": float(weight[b]),
                "regressors": regressors[b, :, : layout.size].tolist(),
                "precision": precision[b].tolist(),
                "nugget": nugget[b].tolist(),
                "factor": factor[b][:, columns].tolist(),
            }
            for b, columns in layout.blocks
        ]
        targets = program.targets[0, k, : layout.size, : layout.width].tolist()
        share = float(program.weights[0, k]) if program.pool.smooth else 1.0
        models.append({"weight": share, "targets": targets, "blocks": blocks})
    rows = zip(*(part.tolist() for part in one_sided(region)), strict=True)
    limits = {
        "lower": region.lower[0].tolist(),
        "upper": region.reach[0].tolist(),
        "step": region.step[0].astype(int).tolist(),
        "least": region.least[0].astype(int).tolist(),
        "rows": [{"items": items, "visits": visits, "limit": limit} for items, visits, limit in rows],
    }
    return {"measure": program.measure.name, "pooling": program.pool.name, "models": models, "region": limits}


def check_match(found: Any, program: Program, region: Region) -> None:
    """Raise VerificationError unless stored matrices are those of the stated problem, up to rounding.

    Coordinates and factors are not unique, so only what they stand for is compared.
    """
    wanted = stored(program, region)

    def agree(what: str, left: Any, right: Any, tolerance: float, scale: Any = None) -> None:
        left, right = np.asarray(left, dtype=float), np.asarray(right, dtype=float)
        scale = np.abs(right) if scale is None else scale
        close = left.shape == right.shape and (np.abs(left - right) <= tolerance * scale).all()
        require(close, "model", f"the stored {what} do not match the stated problem")

    def outline(matrices: Any) -> Any:
        models = [(np.shape(model["targets"]), len(model["blocks"])) for model in matrices["models"]]
        limits = matrices["region"]
        return (
            matrices["measure"],
            matrices["pooling"],
            models,
            len(limits["rows"]),
            limits["step"],
            limits["least"],
        )

    require(outline(found) == outline(wanted), "model", "the stored matrices do not fit the stated problem")
    for side in ("lower", "upper"):
        agree("bounds", found["region"][side], wanted["region"][side], 1e-13)
    for have, want in zip(found["region"]["rows"], wanted["region"]["rows"], strict=True):
        agree("constraints", [have["items"], have["visits"]], [want["items"], want["visits"]], 0)
        agree("limits", have["limit"], want["limit"], 1e-13)
    tolerance = max(1e-10, TILT * float(program.noise[0]))
    for have, want in zip(found["models"], wanted["models"], strict=True):
        agree("weights", have["weight"], want["weight"], 1e-12)
        for block, other in zip(have["blocks"], want["blocks"], strict=True):
            agree("shares of subjects", block["weight"], other["weight"], 1e-12)
            agree("error variances", block["precision"], other["precision"], 1e-12)
            sigma = _covariance(other)
            agree("covariances", _covariance(block), sigma, 1e-11, np.outer(*[np.sqrt(np.diag(sigma))] * 2))
        # The stored regressors must be the stated ones in other coordinates, and the targets with them.
        ours, theirs = _seen(want), _seen(have)
        turn = np.linalg.lstsq(ours, theirs)[0]
        agree("regressors", theirs, ours @ turn, tolerance, 1.0)
        agree("regressors", turn.T @ turn, np.eye(len(turn)), 0.1 / len(turn), 1.0)
        targets, stated = np.array(have["targets"], dtype=float), turn.T @ np.array(want["targets"])
        if found["measure"] == "determinant":
            stated = np.linalg.qr(stated)[0]
        if found["measure"] != "largest":
            targets, stated = targets @ targets.T, stated @ stated.T
        agree("targets", targets, stated, tolerance, np.abs(stated).max())


def _covariance(block: Any) -> Array:
    factor = np.array(block["factor"], dtype=float)
    return np.diag(np.array(block["nugget"], dtype=float)) + factor @ factor.T


def _seen(model: Any) -> Array:
    """The regressors of all blocks, at the times where subjects are present."""
    parts = [
        np.array(block["regressors"], dtype=float)[np.array(block["precision"]) > 0]
        for block in model["blocks"]
    ]
    return np.vstack(parts)
