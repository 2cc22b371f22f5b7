"""A result with its proof, as the data of a file. docs/proofs.md describes the format."""

from __future__ import annotations

import importlib.metadata
import json
import platform
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import linalg, stacks
from ..certificate.bound import Bound
from ..certificate.loss import information, loss_from
from ..checks import Array
from ..errors import NotEstimableError, SolverError, VerificationError
from ..exact.search import Split
from ..outcome import Evidence
from ..program import Program
from ..version import __version__
from . import document
from .loading import check
from .matrices import Layout, stored
from .statement import state

if TYPE_CHECKING:
    from ..result import Result


def save(result: Result, path: Any) -> None:
    """See `Result.save`."""
    document.as_path(path)
    if isinstance(result._proof, dict):  # it was loaded
        document.write(result._proof, path)
        return
    evidence, index = result._proof
    if not np.isfinite(evidence.verdict.loss.pooled[index]):
        raise NotEstimableError(
            "The design cannot estimate the targets, so there is no proof. Save one that can."
        )
    if evidence.tree is not None:
        witness = evidence.verdict.bound.witness
        size = 8 * (witness.directions.size + witness.effects.size) * len(evidence.tree.nodes) / 2
        if len(evidence.tree.nodes) > document.MAX_NODES or size > document.MAX_BYTES:
            raise document.too_large(path)
    certificate = result.certificate
    with linalg.quiet():
        program, region = (stacks.take(part, [index]) for part in (evidence.program, evidence.region))
        data = {
            "format": document.FORMAT,
            "format_version": document.VERSION,
            "libraries": _libraries(result.solver),
            "problem": state(result.problem),
            "counts": result.counts.tolist(),
            "claim": {
                "status": result.status,
                **{
                    name: getattr(certificate, name)
                    for name in ("efficiency_bound", "relative_to", "tolerance")
                },
            },
            "report": {
                "value": result.value,
                "multipliers": dict(certificate.multipliers),
                **{
                    name: None if (array := getattr(certificate, name)) is None else array.tolist()
                    for name in ("sensitivity", "limit", "efficiencies", "least_favourable")
                },
            },
            "method": {
                "name": result.method,
                **{
                    name: getattr(result, name)
                    for name in ("solver", "solver_status", "steps", "nodes", "stopped")
                },
            },
            "matrices": stored(program, region),
            "proof": _proof(program, region.equal[0], evidence, index),
        }
    if evidence.verdict.loss.margin[index] + program.noise[0] > 1e-10:
        try:  # this close to the limits of floats, make sure that the file will open
            check(json.loads(document.dumps(data)))
        except (ValueError, VerificationError) as error:
            raise SolverError(
                f"This result is too badly conditioned for an exact proof, so it is not saved ({error}). "
                "Count time from the start of the study, or check the sizes of the variances."
            ) from None
    document.write(data, path)


def _libraries(solver: str | None) -> dict[str, str]:
    versions = {"cvxdesign": __version__, "python": platform.python_version()}
    used = ["numpy", "scipy", *(["cvxpy", solver.lower()] if solver else [])]
    return versions | {name: importlib.metadata.version(name) for name in used}


def _proof(program: Program, equal: Array, evidence: Evidence, index: int) -> dict[str, Any]:
    layouts = [Layout(program, k) for k in range(program.width.shape[1])]
    proof: dict[str, Any] = {"design": _designs(program, evidence.verdict.counts[[index]], layouts)}
    if evidence.references is not None:
        own = stacks.take(evidence.references, index * len(layouts) + np.arange(len(layouts)))
        designs = _designs(program.apart(), own.counts, layouts)
        proof["references"] = [
            {
                "counts": own.counts[k].tolist(),
                "design": designs[k],
                "bound": _witness(own.bound, k, [layout], equal),
            }
            for k, layout in enumerate(layouts)
        ]
    if evidence.tree is None:
        return proof | {"bound": _witness(evidence.verdict.bound, index, layouts, equal)}
    tree = [
        {"empty": True}
        if node is None
        else {"split": list(node)}
        if isinstance(node, Split)
        else _witness(*node, layouts, equal, int)
        for node in evidence.tree.nodes
    ]
    return proof | {"classes": [times.tolist() for times in evidence.tree.classes], "tree": tree}


def _designs(program: Program, counts: Array, layouts: list[Layout]) -> list[dict[str, Any]]:
    """For each scenario, the best linear estimator Z = DRM⁻Q, and a loss that it does not exceed."""
    found, blocks = information(program, counts), program.blocks
    weighted = (found.left.worth[..., None] * found.left.residual) @ found.inverse.mT[:, :, None]
    estimator = np.zeros((*weighted.shape[:-1], program.targets.shape[-1]))
    for _ in range(3):  # refine, until the mean A'Z is Q to rounding
        mean = np.einsum("nkb,nkbjp,nkbjs->nkps", blocks.weight, blocks.regressors, estimator)
        estimator = estimator + weighted @ (found.inverse @ (program.targets - mean))[:, :, None]
    if (
        blocks.regressors.shape[2:] == (1, *[program.times] * 2)
        and (blocks.regressors == np.eye(program.times)).all()
    ):
        # The only unbiased estimator, written without rounding, so that symmetries hold exactly.
        estimator = (
            program.targets[:, :, None] / blocks.weight[..., None, None] * (found.left.worth > 0)[..., None]
        )
    losses = np.exp(loss_from(program, found).each + found.margin / 2).ravel()
    estimator = estimator.reshape(-1, *estimator.shape[2:])
    return [
        {
            "loss": float(losses[k]),
            "estimator": [estimator[k, b, :, : layout.width].tolist() for b, _ in layout.blocks],
        }
        for k, layout in enumerate(layouts)
    ]


def _witness(
    bounds: Bound, index: int, layouts: list[Layout], equal: Array, kind: type = float
) -> dict[str, Any]:
    """One bound of a stack. An equation is stored as two rows, each with a multiplier of zero or more."""
    prices = bounds.multipliers[index]
    directions, effects = (np.nan_to_num(array[index], posinf=0, neginf=0) for array in bounds.witness[:2])
    return {
        "peaks": bounds.peaks[index].astype(kind).tolist(),
        "multipliers": np.maximum(np.concatenate([prices, 0 - prices[equal]]), 0).tolist(),
        "directions": [directions[k, : each.size, : each.width].tolist() for k, each in enumerate(layouts)],
        "effects": [
            [effects[k, b, columns, : each.width].tolist() for b, columns in each.blocks]
            for k, each in enumerate(layouts)
        ],
    }
