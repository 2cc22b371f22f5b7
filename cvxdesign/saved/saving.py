"""A result with its proof, as the data of a file. docs/proofs.md describes the format."""

from __future__ import annotations

import importlib.metadata
import json
import platform
from typing import Any

import numpy as np

from ..arrays.extent import longer_than
from ..arrays.loss import information, loss_from
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import Bound
from ..certificate.path import with_levels
from ..checker.saved import Checkable, Cover, Node, Reference, SavedBound, SavedDesign, SavedProof
from ..criteria.base import aim_of
from ..design.origin import study_of_design
from ..design.record import DesignRecord, source_of
from ..design.statement import Statement
from ..errors import InputError, NotEstimableError, SolverError, VerificationError
from ..files.studies.plain_data import state
from ..model.model import arms_of
from ..model.several import scenarios_of
from ..search.proof import Proof
from ..search.tree import Drop, Leaf, Span, Split, Tree
from ..study.cautions import cautions_of
from ..support import linalg, stacks
from ..support.checks import Array
from ..version import __version__
from . import document
from .matrices import Layout, stored
from .verifying import check

#: Above this margin for rounding, `save` verifies what it is about to write.
_DELICATE = 1e-10


def save(result: DesignRecord, path: Any) -> None:
    """See `Result.save`."""
    document.write(checked_data(result, path), path)


def checked_data(result: DesignRecord, path: Any) -> dict[str, Any]:
    """The file's content, or the error that says why `load` would refuse it."""
    document.as_path(path)
    proof = source_of(result).proof
    index = source_of(result).place
    if isinstance(proof, dict):  # it was loaded
        return proof
    if not np.isfinite(proof.judged.loss.pooled[index]):
        raise NotEstimableError(
            "The design cannot estimate the targets, so there is no proof. Save one that can."
        )
    trees = [proof.tree, *((proof.references and proof.references.trees) or ())]
    nodes = [len(tree.nodes) for tree in trees if tree]
    witness = proof.judged.bound.witness
    size = 8 * (witness.directions[0].size + witness.effects[0].size) * max(nodes, default=0) / 2
    if max(nodes, default=0) > document.MAX_NODES or size > document.MAX_BYTES:
        raise document.too_large(path)
    program = stacks.take(proof.program, [index])
    region = stacks.take(proof.region, [index])
    if longer_than(document.MAX_BYTES, program, region):
        raise InputError(
            f"path={str(path)!r} is not written: the problem's matrices are past the limit of "
            f"{document.MAX_BYTES // 2**20} MiB. A file repeats them for each model, arm and pattern of "
            "dropout. Use fewer times, or let retention fall at fewer of them."
        )
    data = as_data(result)
    if is_delicate(result.problem, proof, index):
        try:
            check(json.loads(document.dumps(data)))
        except (ValueError, VerificationError) as error:
            changed = " If your function has changed since, solve again." * _has_function(result.problem)
            raise SolverError(
                f"This result is too badly conditioned for an exact proof, so it is not saved ({error}). "
                f"Count time from the start of the study, or check the sizes of the variances.{changed}"
            ) from None
    return data


def _has_function(problem: Statement) -> bool:
    curves = (arms_of(scenario).numerical for scenario in scenarios_of(problem.model)[0])
    return aim_of(problem.criterion).targets.numerical or any(curves)


def is_delicate(problem: Statement, proof: Proof, index: int) -> bool:
    """Whether a file might not open: close to the limits of floats, or with a function that may change."""
    return _has_function(problem) or proof.judged.loss.margin[index] + proof.program.noise.max() > _DELICATE


def as_data(result: DesignRecord) -> dict[str, Any]:
    """The file's content."""
    proof = source_of(result).proof
    index = source_of(result).place
    if isinstance(proof, dict):
        return proof
    certificate = result.certificate
    totals = [0.0] * proof.region.totals
    with linalg.quiet():
        checked = checkable(proof, index)
        return {
            "format": document.FORMAT,
            "format_version": document.VERSION,
            "libraries": libraries(result.solver),
            "problem": state(result.problem),
            "counts": proof.judged.counts[index].astype(result.counts.dtype).tolist(),
            "claim": {
                "status": result.status,
                **{
                    name: getattr(certificate, name)
                    for name in ("efficiency_bound", "relative_to", "tolerance")
                },
            },
            "report": {
                "value": result.value,
                "cautions": list(cautions_of(study_of_design(result))),
                "multipliers": dict(certificate.multipliers),
                **{
                    name: totals + getattr(certificate, name).ravel().tolist()
                    for name in ("sensitivity", "limit")
                },
                **{
                    name: None if (array := getattr(certificate, name)) is None else array.tolist()
                    for name in ("efficiencies", "least_favourable")
                },
            },
            "method": {
                "name": result.method,
                **{
                    name: getattr(result, name)
                    for name in ("solver", "solver_status", "steps", "nodes", "stopped")
                },
            },
            "matrices": checked["matrices"],
            "proof": checked["proof"],
        }


def checkable(proof: Proof, index: int) -> Checkable:
    """The part of a file that the exact checker reads, for one design of a stack."""
    program = stacks.take(proof.program, [index])
    region = stacks.take(proof.region, [index])
    return {
        "counts": proof.judged.counts[index].tolist(),
        "matrices": stored(program, region),
        "proof": _proof(program, region.equal[0], proof, index),
    }


def searched(program: Program, region: Region, design: Array, tree: Tree) -> Checkable:
    """The same for a search of its own."""
    layouts = [Layout(program, k) for k in range(program.width.shape[1])]
    proof: SavedProof = {
        "design": _designs(program, design[None], layouts),
        **_tree(tree, layouts, region.equal[0]),
    }
    return {"counts": design.tolist(), "matrices": stored(program, region), "proof": proof}


def libraries(solver: str | None) -> dict[str, str]:
    versions = {"cvxdesign": __version__, "python": platform.python_version()}
    used = ["numpy", "scipy", *(["cvxpy", solver.lower()] if solver else [])]
    return versions | {name: importlib.metadata.version(name) for name in used}


def _proof(program: Program, equal: Array, proof: Proof, index: int) -> SavedProof:
    layouts = [Layout(program, k) for k in range(program.width.shape[1])]
    parts: SavedProof = {"design": _designs(program, proof.judged.counts[[index]], layouts)}
    if proof.references is not None:
        own = stacks.take(proof.references.optima, index * len(layouts) + np.arange(len(layouts)))
        designs = _designs(program.apart(), own.counts, layouts)
        trees = proof.references.trees
        bounds = own.bound
        parts["references"] = []
        if not trees and (apart := program.apart()).chain:
            bounds = with_levels(apart, apart.chain, bounds)
        for k, layout in enumerate(layouts):
            cover = _cover(bounds, k, trees[k] if trees else None, [layout], equal)
            reference: Reference = {"counts": own.counts[k].tolist(), "design": designs[k], **cover}
            parts["references"].append(reference)
    return {**parts, **_cover(proof.judged.bound, index, proof.tree, layouts, equal)}


def _cover(bounds: Bound, index: int, tree: Tree | None, layouts: list[Layout], equal: Array) -> Cover:
    """What covers all rivals: the tree if there is one, and else one bound of a stack."""
    return {"bound": _witness(bounds, index, layouts, equal)} if tree is None else _tree(tree, layouts, equal)


def _tree(tree: Tree, layouts: list[Layout], equal: Array) -> Cover:
    def saved(node: Split | Span | Drop | Leaf | None) -> Any:
        if isinstance(node, Leaf):
            return _witness(*node, layouts, equal, int)
        if isinstance(node, Drop):
            return {"drop": node.points}
        return (
            {"empty": True} if node is None else {"span" if isinstance(node, Span) else "split": list(node)}
        )

    nodes: list[Node] = list(map(saved, tree.nodes))
    return {"classes": [points.tolist() for points in tree.classes], "tree": nodes}


def _designs(program: Program, counts: Array, layouts: list[Layout]) -> list[SavedDesign]:
    """For each scenario, the best linear estimator Z = DRM⁻Q, and a loss that it does not exceed."""
    found = information(program, counts)
    blocks = program.blocks
    weighted = (found.left.worth[..., None] * found.left.residual) @ found.inverse.mT[:, :, None]
    estimator = np.zeros((*weighted.shape[:-1], program.targets.shape[-1]))
    for _ in range(3):  # refine, until the mean A'Z is Q to rounding
        mean = np.einsum("nkb,nkbjp,nkbjs->nkps", blocks.weight, blocks.regressors, estimator)
        estimator = estimator + weighted @ (found.inverse @ (program.targets - mean))[:, :, None]
    if (
        blocks.regressors.shape[2:] == (1, *[program.points] * 2)
        and (blocks.regressors == np.eye(program.points)).all()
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
) -> SavedBound:
    """One bound of a stack. An equation is stored as two rows, each with a multiplier of zero or more."""
    prices = bounds.multipliers[index]
    directions, effects = (np.nan_to_num(array[index], posinf=0, neginf=0) for array in bounds.witness[:2])
    return {
        "peaks": bounds.peaks[index].astype(kind).tolist(),
        "multipliers": np.maximum(np.concatenate([prices, 0 - prices[equal]]), 0).tolist(),
        "directions": [directions[k, : each.size, : each.width].tolist() for k, each in enumerate(layouts)],
        "effects": [
            [effects[k, b, columns, : each.width].tolist() for b, columns in each.effects]
            for k, each in enumerate(layouts)
        ],
    }
