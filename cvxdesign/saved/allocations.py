"""An allocation as a file. docs/proofs.md describes the format, and `allocation_loading.py` reads it.

The file holds the design problem on the allocation's pool, with a proof like that of any result. The exact
checker proves the claim among the allocations on that pool. `allocation_ceilings.py` covers all the other
schedules.
"""

from __future__ import annotations

import json
from typing import Any

from ..allocation.generated import GeneratedCandidates
from ..allocation.origin import study_of_allocation
from ..allocation.question import Question
from ..allocation.record import AllocationRecord, source_of
from ..allocation.solution import AllocationSolution
from ..arrays.extent import longer_than
from ..arrays.program import Program
from ..arrays.region import Region
from ..design.statement import Statement, compiled
from ..errors import NotEstimableError, SolverError, VerificationError
from ..search.tree import Tree
from ..study.cautions import cautions_of
from ..support import linalg
from ..support.checks import Array
from . import document, saving
from .allocation_ceilings import ceilings_data
from .allocation_loading import allocation_from, without_ridge
from .matrices import layouts_of

#: Before a file is built, its trees are taken to need this many bytes for each number of each node.
_BYTES_PER_NUMBER = 4


def save(allocation: AllocationRecord, path: Any) -> None:
    """See `Allocation.save`. A file whose proof is close to the limits of floats is checked first."""
    document.as_path(path)
    source = source_of(allocation)
    solution = source.proof
    if isinstance(solution, dict):  # it was loaded, and is written again as it was
        document.write(solution, path)
        return
    if not source.efficiency:
        raise NotEstimableError(
            "The allocation cannot estimate the targets, so there is no proof. Save one that can."
        )
    if _is_too_large(solution):
        raise document.too_large(path, "Allocate with a gap, such as 1e-3")
    with linalg.quiet():
        data = _data(allocation, solution)
    if saving.is_delicate(allocation.problem, solution.proof, 0):
        try:
            allocation_from(json.loads(document.dumps(data)), verify=True)
        except (ValueError, VerificationError) as error:
            raise SolverError(
                f"This allocation is too badly conditioned for an exact proof, so it is not saved ({error}). "
                "Count time from the start of the study, or check the sizes of the variances."
            ) from None
    document.write(data, path)


def _is_too_large(solution: AllocationSolution) -> bool:
    """Whether the pool's proof, or any search over single schedules, would pass the limits of a file."""
    proof = solution.proof
    if _proof_is_too_large(proof.program, proof.region, proof.tree):
        return True
    bounds = (solution.outside_bound, *solution.reference_ceilings)
    searches = [search for bound in bounds for search in bound.searches if search is not None]
    return any(_proof_is_too_large(search.program, search.region, search.tree) for search in searches)


def _proof_is_too_large(program: Program, region: Region, tree: Tree | None) -> bool:
    nodes = 0 if tree is None else len(tree.nodes)
    tree_bytes = _BYTES_PER_NUMBER * nodes * (program.witness_size() + program.points)
    if nodes > document.MAX_NODES or tree_bytes > document.MAX_BYTES:
        return True
    return longer_than(document.MAX_BYTES, program, region)


def _data(allocation: AllocationRecord, solution: AllocationSolution) -> dict[str, Any]:
    """The file's content."""
    source = source_of(allocation)
    question = source.question
    certificate = allocation.certificate
    checked = saving.checkable(solution.proof._replace(program=without_ridge(solution.proof.program)), 0)
    body = document.Body(
        counts=checked["counts"],
        claim={"status": allocation.status, "efficiency_bound": certificate.efficiency_bound},
        report={
            "value": allocation.value,
            "single": source.single,
            "efficiency": source.efficiency,
            "efficiencies": saving.list_or_none(certificate.efficiencies),
            "least_favourable": saving.list_or_none(certificate.least_favourable),
            "cautions": list(cautions_of(study_of_allocation(allocation))),
        },
        method={"name": allocation.method, "nodes": allocation.nodes, "stopped": allocation.stopped},
        matrices=checked["matrices"],
        proof=checked["proof"],
    )
    header = document.header(question.problem, saving.libraries(None))
    return header | {"allocation": _allocation_data(question, solution)} | body._asdict()


def _allocation_data(question: Question, solution: AllocationSolution) -> dict[str, Any]:
    """The table `allocation`, which holds what a result's file lacks."""
    layouts = layouts_of(solution.proof.program)
    return {
        "question": {
            "subjects": question.subjects,
            "schedules": _offer_data(question),
            "choose_shares": question.choose_shares,
            "max_schedules": question.max_schedules,
            "variances": question.variances,
        },
        "pool": _schedules_data(question.problem, solution.pool_problem.pool),
        "generated": isinstance(solution.candidates, GeneratedCandidates),
        "ceilings": ceilings_data(solution.outside_bound, layouts),
        "references": [
            ceilings_data(ceilings, [layouts[k]]) for k, ceilings in enumerate(solution.reference_ceilings)
        ],
    }


def _offer_data(question: Question) -> Any:
    """The user's own candidates as `schedules=` takes them: None, one list, or a list for each arm."""
    offer = question.offer
    if offer is None:
        return None
    designs = offer.listing.designs(question.schedule_region)
    if offer.allowed.all():
        return _schedules_data(question.problem, designs)
    assert question.groups is not None
    return {
        name: _schedules_data(question.problem, designs[offer.allowed[:, arm]])
        for arm, name in enumerate(question.groups)
    }


def _schedules_data(problem: Statement, designs: Array) -> Any:
    """Schedules as nested lists of the counts that users see."""
    return compiled(problem).points.counts(designs).astype(int).tolist()
