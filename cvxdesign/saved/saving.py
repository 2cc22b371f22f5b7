"""A result with its proof, as the data of a file. docs/proofs.md describes the format.

A proof has two halves. A linear estimator shows that the design's loss is at most some number. Witnesses show
that no allowed design does much better: one for all fractional designs, or one in each leaf of a tree for the
whole-number ones. For maximin, each scenario's own optimum (its *reference*) gets both halves too.

The sizes N, K, B, J, p and s, the regressors A and the targets Q are those of `arrays/program.py`.
"""

from __future__ import annotations

import importlib.metadata
import json
import platform
from typing import Any, NamedTuple

import numpy as np

from ..arrays.extent import longer_than
from ..arrays.loss import Information, information, loss_from
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import Bound
from ..certificate.path import with_levels
from ..checker.saved import Checkable, Cover, Reference, SavedBound, SavedDesign, SavedProof
from ..criteria.base import aim_of
from ..design.origin import study_of_design
from ..design.record import DesignRecord, source_of
from ..design.statement import Statement
from ..errors import InputError, NotEstimableError, SolverError, VerificationError
from ..model.model import arms_of
from ..model.several import scenarios_of
from ..search.proof import Proof
from ..search.references import References
from ..search.tree import Drop, Leaf, Span, Split, Tree
from ..study.cautions import cautions_of
from ..support import linalg, stacks
from ..support.checks import Array
from ..version import __version__
from . import document
from .matrices import ScenarioLayout, layouts_of, stored
from .verifying import check

#: If the margin for rounding and the regressors' error add up to more than this, `save` verifies the file
#: before it writes it.
_DELICATE_ERROR = 1e-10
#: To refuse a proof that is too large before it is written out, a number is taken to need this many bytes.
_BYTES_PER_NUMBER = 8
#: An estimator is computed in this many passes, each of which removes the bias that rounding has left.
_ESTIMATOR_PASSES = 3


def save(result: DesignRecord, path: Any) -> None:
    """See `Result.save`."""
    document.write(checked_data(result, path), path)


def checked_data(result: DesignRecord, path: Any) -> dict[str, Any]:
    """The file's content. If `load` would refuse that, it raises an error that says why."""
    document.as_path(path)  # a bad path is refused before the work
    proof = source_of(result).proof
    place = source_of(result).place
    if isinstance(proof, dict):  # the result was loaded, and this is its file's content
        return proof
    if not np.isfinite(proof.judged.loss.pooled[place]):
        raise NotEstimableError(
            "The design cannot estimate the targets, so there is no proof. Save one that can."
        )
    _require_small_trees(proof, path)
    _require_small_matrices(proof, place, path)
    data = as_data(result)
    if is_delicate(result.problem, proof, place):
        _require_verifiable(data, result.problem)
    return data


def _require_small_trees(proof: Proof, path: Any) -> None:
    trees = [] if proof.tree is None else [proof.tree]
    if proof.references is not None and proof.references.trees:
        trees += proof.references.trees
    nodes = max((len(tree.nodes) for tree in trees), default=0)
    leaves = nodes / 2  # a node is a leaf or has two children
    witness = proof.judged.bound.witness
    numbers_per_leaf = witness.directions[0].size + witness.effects[0].size
    if nodes > document.MAX_NODES or _BYTES_PER_NUMBER * numbers_per_leaf * leaves > document.MAX_BYTES:
        raise document.too_large(path)


def _require_small_matrices(proof: Proof, place: int, path: Any) -> None:
    program = stacks.take(proof.program, [place])
    region = stacks.take(proof.region, [place])
    if longer_than(document.MAX_BYTES, program, region):
        raise InputError(
            f"path={str(path)!r} is not written: the problem's matrices are past the limit of "
            f"{document.MAX_BYTES // 2**20} MiB. A file repeats them for each model, arm and pattern of "
            "dropout. Use fewer times, or let retention fall at fewer of them."
        )


def _require_verifiable(data: dict[str, Any], problem: Statement) -> None:
    """Run the whole check on the data, as they would come back from the file."""
    try:
        check(json.loads(document.dumps(data)))
    except (ValueError, VerificationError) as error:
        message = (
            f"This result is too badly conditioned for an exact proof, so it is not saved ({error}). "
            "Count time from the start of the study, or check the sizes of the variances."
        )
        if _has_user_function(problem):
            message += " If your function has changed since, solve again."
        raise SolverError(message) from None


def _has_user_function(problem: Statement) -> bool:
    """Whether a target or a curve is a function of the user's, whose derivatives are numerical."""
    if aim_of(problem.criterion).targets.numerical:
        return True
    return any(arms_of(scenario).numerical for scenario in scenarios_of(problem.model).scenarios)


def is_delicate(problem: Statement, proof: Proof, index: int) -> bool:
    """Whether the file for one design of a stack might not open.

    That can happen close to the limits of floats. It can also happen with a user's function, which saving
    calls again, and which may have changed since the problem was solved.
    """
    if _has_user_function(problem):
        return True
    return proof.judged.loss.margin[index] + proof.program.noise.max() > _DELICATE_ERROR


def as_data(result: DesignRecord) -> dict[str, Any]:
    """The file's content, without the checks of `checked_data`."""
    proof = source_of(result).proof
    place = source_of(result).place
    if isinstance(proof, dict):
        return proof
    with linalg.quiet():
        for_checker = checkable(proof, place)
        header = document.header(result.problem, libraries(result.solver))
        body = document.Body(
            counts=proof.judged.counts[place].astype(result.counts.dtype).tolist(),
            claim=_claim(result),
            report=_report(result, proof.region.totals),
            method=_method(result),
            matrices=for_checker["matrices"],
            proof=for_checker["proof"],
        )
    return header | body._asdict()


def libraries(solver: str | None) -> dict[str, str]:
    """The versions of the software behind a result, with those of its conic solver if it had one."""
    names = ["numpy", "scipy"]
    if solver:
        names += ["cvxpy", solver.lower()]
    versions = {"cvxdesign": __version__, "python": platform.python_version()}
    return versions | {name: importlib.metadata.version(name) for name in names}


def _claim(result: DesignRecord) -> dict[str, Any]:
    certificate = result.certificate
    return {
        "status": result.status,
        "efficiency_bound": certificate.efficiency_bound,
        "relative_to": certificate.relative_to,
        "tolerance": certificate.tolerance,
    }


def _report(result: DesignRecord, totals: int) -> dict[str, Any]:
    """A file has an entry for every point, but a certificate has none for the `totals` of a bank."""
    certificate = result.certificate
    for_totals = [0.0] * totals
    return {
        "value": result.value,
        "cautions": list(cautions_of(study_of_design(result))),
        "multipliers": dict(certificate.multipliers),
        "sensitivity": for_totals + certificate.sensitivity.ravel().tolist(),
        "limit": for_totals + certificate.limit.ravel().tolist(),
        "efficiencies": list_or_none(certificate.efficiencies),
        "least_favourable": list_or_none(certificate.least_favourable),
    }


def list_or_none(array: Array | None) -> list[float] | None:
    return None if array is None else array.tolist()


def _method(result: DesignRecord) -> dict[str, Any]:
    return {
        "name": result.method,
        "solver": result.solver,
        "solver_status": result.solver_status,
        "steps": result.steps,
        "nodes": result.nodes,
        "stopped": result.stopped,
    }


def checkable(proof: Proof, index: int) -> Checkable:
    """The parts of a file that the exact checker reads, for one design of a stack."""
    program = stacks.take(proof.program, [index])
    region = stacks.take(proof.region, [index])
    matrices = stored(program, region)
    layouts = layouts_of(program)
    equations = region.equal[0]
    saved: SavedProof = {"design": _saved_designs(program, proof.judged.counts[[index]], layouts)}
    if proof.references is not None:
        saved["references"] = _saved_references(program, proof.references, index, layouts, equations)
    cover = _saved_cover(
        _with_chains_apart(program, proof.judged.bound), index, proof.tree, layouts, equations
    )
    return {"counts": proof.judged.counts[index].tolist(), "matrices": matrices, "proof": {**saved, **cover}}


def searched(program: Program, region: Region, design: Array, tree: Tree) -> Checkable:
    """The same for a search that belongs to no result: a single problem, its best design and its tree."""
    layouts = layouts_of(program)
    proof: SavedProof = {
        "design": _saved_designs(program, design[None], layouts),
        **_saved_tree(tree, layouts, region.equal[0]),
    }
    return {"counts": design.tolist(), "matrices": stored(program, region), "proof": proof}


def _saved_references(
    program: Program, references: References, index: int, layouts: list[ScenarioLayout], equations: Array
) -> list[Reference]:
    """For maximin: each scenario's own optimum with its proof, for the problem at `index` of the stack."""
    K = len(layouts)
    optima = stacks.take(references.optima, index * K + np.arange(K))
    separate = program.apart()
    designs = _saved_designs(separate, optima.counts, layouts)
    bounds = _with_chains_apart(separate, optima.bound)
    saved: list[Reference] = []
    for k, layout in enumerate(layouts):
        tree = references.trees[k] if references.trees else None
        cover = _saved_cover(bounds, k, tree, [layout], equations)
        saved.append({"counts": optima.counts[k].tolist(), "design": designs[k], **cover})
    return saved


def _with_chains_apart(program: Program, fractional: Bound) -> Bound:
    """A bound over fractional designs, with its witness in the form that fits the stored matrices.

    Such a bound is proven with the Markov chains inside the factor, but a file stores the program's apart.
    """
    return fractional if program.chain is None else with_levels(program, program.chain, fractional)


def _saved_designs(program: Program, counts: Array, layouts: list[ScenarioLayout]) -> list[SavedDesign]:
    """For each layout's scenario, the best linear estimator, and a loss that it does not exceed.

    Either one design (1, J) is judged under K scenarios, or K designs (K, J) under one scenario each.
    """
    factored = information(program, counts)
    estimators = _best_estimators(program, factored)
    of_blocks = estimators.of_blocks.reshape(-1, *estimators.of_blocks.shape[2:])  # (K, B, J, s)
    of_known = np.concatenate(estimators.of_known)  # (K, rows, s)
    # Half of the margin keeps the stored loss above the estimator's exact one. The claim has paid for it.
    losses = np.exp(loss_from(program, factored).each + factored.margin / 2).ravel()
    designs = []
    for k, layout in enumerate(layouts):
        design: SavedDesign = {
            "loss": float(losses[k]),
            "estimator": [of_blocks[k, block.place, :, : layout.width].tolist() for block in layout.blocks],
        }
        if program.known.size:
            design["known"] = of_known[k, :, : layout.width].tolist()
        designs.append(design)
    return designs


class _Estimators(NamedTuple):
    of_blocks: Array  # (N, K, B, J, s)
    of_known: Array  # (N, K, rows, s)


def _best_estimators(program: Program, factored: Information) -> _Estimators:
    """The generalised least-squares estimators Z = DRM⁻Q of the targets.

    D holds the precisions of the points' mean scores, R is what the random effects leave of A, and M is the
    information. Z is unbiased if its mean, the weighted sum of the blocks' A'Z, is Q. The rows of a constant
    term count as further observations with the precision 1.
    """
    blocks = program.blocks
    precision = factored.left.worth
    root = factored.inverse  # M⁻ = root'·root
    known_factor = program.known @ root.mT
    of_known = np.zeros((*known_factor.shape[:-1], program.targets.shape[-1]))
    if _has_identity_regressors(program):
        # The only unbiased estimator, written without rounding, so that symmetries hold exactly.
        exact = program.targets[:, :, None] / blocks.weight[..., None, None] * (precision > 0)[..., None]
        return _Estimators(exact, of_known)
    left_factor = (precision[..., None] * factored.left.residual) @ root.mT[:, :, None]
    of_blocks = np.zeros((*left_factor.shape[:-1], program.targets.shape[-1]))
    for _ in range(_ESTIMATOR_PASSES):
        mean = np.einsum("nkb,nkbjp,nkbjs->nkps", blocks.weight, blocks.regressors, of_blocks)
        missing = root @ (program.targets - mean - program.known.mT @ of_known)
        of_blocks = of_blocks + left_factor @ missing[:, :, None]
        of_known = of_known + known_factor @ missing
    return _Estimators(of_blocks, of_known)


def _has_identity_regressors(program: Program) -> bool:
    """Whether each scenario has one block with A = I, so that each point has a parameter of its own."""
    regressors = program.blocks.regressors
    J = program.points
    return (
        not program.known.size and regressors.shape[2:] == (1, J, J) and bool((regressors == np.eye(J)).all())
    )


def _saved_cover(
    bounds: Bound, index: int, tree: Tree | None, layouts: list[ScenarioLayout], equations: Array
) -> Cover:
    """What bounds the loss of all allowed designs: the tree if there is one, or else one bound of a stack."""
    if tree is None:
        return {"bound": _saved_witness(bounds, index, layouts, equations, whole=False)}
    return _saved_tree(tree, layouts, equations)


def _saved_tree(tree: Tree, layouts: list[ScenarioLayout], equations: Array) -> Cover:
    return {
        "classes": [points.tolist() for points in tree.classes],
        "tree": [_saved_node(node, layouts, equations) for node in tree.nodes],
    }


def _saved_node(
    node: Split | Span | Drop | Leaf | None, layouts: list[ScenarioLayout], equations: Array
) -> Any:
    if node is None:
        return {"empty": True}
    if isinstance(node, Split):
        return {"split": [node.point, node.most]}
    if isinstance(node, Span):
        return {"span": [node.first, node.last]}
    if isinstance(node, Drop):
        return {"drop": node.points}
    return _saved_witness(node.bounds, node.place, layouts, equations, whole=True)


def _saved_witness(
    bounds: Bound, index: int, layouts: list[ScenarioLayout], equations: Array, whole: bool
) -> SavedBound:
    """One bound of a stack, without padding. `equations` is true for the region's rows that are equations.

    An equation's multiplier may have either sign. The file has each equation once more, with its signs
    changed, so that the multiplier can go to the one of the two rows for which it is not negative.
    """
    multipliers = bounds.multipliers[index]
    for_negated_rows = 0 - multipliers[equations]  # unlike a minus sign, this makes no −0.0
    # A file holds only finite numbers. Any witness gives a true bound, so zeros may stand for the others.
    directions = np.nan_to_num(bounds.witness.directions[index], posinf=0, neginf=0)
    effects = np.nan_to_num(bounds.witness.effects[index], posinf=0, neginf=0)
    return {
        "peaks": bounds.peaks[index].astype(int if whole else float).tolist(),
        "multipliers": np.maximum(np.concatenate([multipliers, for_negated_rows]), 0).tolist(),
        "directions": [
            directions[k, : layout.size, : layout.width].tolist() for k, layout in enumerate(layouts)
        ],
        "effects": [
            [effects[k, block.place, block.effect_rows, : layout.width].tolist() for block in layout.blocks]
            for k, layout in enumerate(layouts)
        ],
    }
