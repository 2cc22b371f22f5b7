"""An allocation as a file, and back. docs/proofs.md describes the format.

The exact checker proves the claim among the allocations on the file's pool, and each tree over one subject's
schedules. Listed schedules outside the pool are priced again, in floats.
"""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from ..allocation.candidates import Candidates
from ..allocation.generated import Generated
from ..allocation.listed import Listed
from ..allocation.origin import study_of_allocation
from ..allocation.outside_bounds import Ceilings, Common, Gains, Searched
from ..allocation.pool import Own, PoolProblem, joined
from ..allocation.question import Question
from ..allocation.record import (
    AllocationRecord,
    AllocationSource,
    SearchSummary,
    derivative_error_of,
    described,
    source_of,
)
from ..allocation.solution import Claim, beyond_pool, efficiencies_of
from ..allocation.solving import candidates_of, certify
from ..arrays.extent import longer_than
from ..arrays.loss import loss
from ..arrays.program import Program
from ..checker.proof import require
from ..design.statement import compiled
from ..errors import DesignError, NotEstimableError, SolverError, VerificationError
from ..files.studies.plain_data import problem_from, state
from ..model.blocks import padded
from ..study.cautions import cautions_of
from ..support import checks, clock, linalg
from ..support.checks import Array
from ..support.clock import Deadline
from ..support.tolerances import ROUGH_TOLERANCE, SMOOTH_TOLERANCE
from . import document, saving, schema
from .link import ModelLink
from .matrices import ScenarioLayout
from .verifying import MOST_LEEWAY, Proven, as_searched, linked, proven

_QUESTION = "subjects", "schedules", "choose_shares", "max_schedules", "variances"
_PARTS = (
    "format",
    "format_version",
    "libraries",
    "problem",
    "allocation",
    "counts",
    "claim",
    "report",
    "method",
)
_REPORT = "value", "single", "efficiency", "efficiencies", "least_favourable", "cautions"
#: A singular design's targets may lie this far outside what it estimates, which a long witness could exploit.
_OUTSIDE = 1e-10


def save(allocation: AllocationRecord, path: Any) -> None:
    """See `Allocation.save`. A delicate file is checked first."""
    document.as_path(path)
    answer = source_of(allocation).proof
    if isinstance(answer, dict):
        return document.write(answer, path)
    if not source_of(allocation).efficiency:
        raise NotEstimableError(
            "The allocation cannot estimate the targets, so there is no proof. Save one that can."
        )
    searches = [each for own in (answer.ceilings, *answer.references) for each in own.searches if each]
    for program, region, tree in [
        (*answer.proof[:2], answer.proof.tree),
        *((*each[:2], each.tree) for each in searches),
    ]:
        nodes = len(tree.nodes) if tree else 0
        size = 4 * nodes * (program.witness_size() + program.points)
        if (
            nodes > document.MAX_NODES
            or size > document.MAX_BYTES
            or longer_than(document.MAX_BYTES, program, region)
        ):
            raise document.too_large(path, "Allocate with a gap, such as 1e-3")
    with linalg.quiet():
        data = _data(allocation)
    if saving.is_delicate(allocation.problem, answer.proof, 0):
        try:
            allocation_from(json.loads(document.dumps(data)), True)
        except (ValueError, VerificationError) as error:
            raise SolverError(
                f"This allocation is too badly conditioned for an exact proof, so it is not saved ({error}). "
                "Count time from the start of the study, or check the sizes of the variances."
            ) from None
    return document.write(data, path)


def _without_ridge(program: Program) -> Program:
    """The last point's rows depend on the coordinates, and no allocation uses them."""
    regressors = program.blocks.regressors * (np.arange(program.points) < program.points - 1)[:, None] + 0.0
    return program._replace(blocks=program.blocks._replace(regressors=regressors))


def _data(allocation: AllocationRecord) -> dict[str, Any]:
    question, answer, single, efficiency, _ = source_of(allocation)
    assert not isinstance(answer, dict)
    points = compiled(question.problem).points
    certificate = allocation.certificate
    program = answer.proof.program
    layouts = [ScenarioLayout(program, k) for k in range(program.width.shape[1])]

    def rows(designs: Array) -> Any:
        return points.counts(designs).astype(int).tolist()

    offered: Any = None
    if question.offer is not None:
        designs = question.offer.listing.designs(question.schedules)
        allowed = question.offer.allowed
        offered = (
            rows(designs)
            if allowed.all()
            else {arm: rows(designs[own]) for arm, own in zip(question.groups or (), allowed.T, strict=True)}
        )
    checked = saving.checkable(answer.proof._replace(program=_without_ridge(program)), 0)
    by_model = [
        None if each is None else each.tolist()
        for each in (certificate.efficiencies, certificate.least_favourable)
    ]
    report = (
        allocation.value,
        single,
        efficiency,
        *by_model,
        list(cautions_of(study_of_allocation(allocation))),
    )
    part = {
        "question": dict(zip(_QUESTION, (question.subjects, offered, *question[3:6]), strict=True)),
        "pool": rows(answer.table.pool),
        "generated": isinstance(answer.candidates, Generated),
        "ceilings": _ceilings(answer.ceilings, layouts),
        "references": [
            _ceilings(*each) for each in zip(answer.references, ([each] for each in layouts), strict=False)
        ],
    }
    head = (
        document.FORMAT,
        document.VERSION,
        saving.libraries(None),
        state(question.problem),
        part,
        checked["counts"],
        {"status": allocation.status, "efficiency_bound": certificate.efficiency_bound},
        dict(zip(_REPORT, report, strict=True)),
        {"name": allocation.method, "nodes": allocation.nodes, "stopped": allocation.stopped},
    )
    return dict(zip(_PARTS, head, strict=True)) | {"matrices": checked["matrices"], "proof": checked["proof"]}


def _ceilings(ceilings: Ceilings, layouts: list[ScenarioLayout]) -> dict[str, Any]:
    directions = None
    if isinstance(ceilings, Gains):
        directions = [
            ceilings.directions[0, k, : each.size, : each.width].tolist() for k, each in enumerate(layouts)
        ]

    def saved(search: Searched) -> dict[str, Any]:
        return {"floor": search.tree.floor, **saving.searched(*search)}

    return {"directions": directions, "searches": [each and saved(each) for each in ceilings.searches]}


def allocation_from(data: Any, verify: bool) -> AllocationRecord:
    """The allocation in a file's data, with its claim proven again or, without `verify`, computed afresh."""
    ignored = {} if verify else dict.fromkeys(("claim", "report", "method", "matrices", "proof"))
    schema.table("the file", ignored | data, *_PARTS, "matrices", "proof")
    asked, pool, generated, *_ = schema.table(
        "allocation", data["allocation"], "question", "pool", "generated", "ceilings", "references"
    )
    schema.word("allocation.generated", generated, (True, False))
    try:
        problem = problem_from(data["problem"], "problem", saved=True)
        question = Question.of(problem, *schema.table("allocation.question", asked, *_QUESTION))
        points = compiled(problem).points
        counts = checks.nonnegative("allocation.pool", pool, 1 + len(points.shape))
        fits = (
            counts.shape[1:] == points.shape and not (counts % 1).any() and counts.max() <= checks.MAX_ITEMS
        )
        require(
            fits and len(joined(points.design(counts))) == len(counts),
            "format",
            "the pool is no list of different schedules",
        )
        with linalg.quiet():
            candidates = candidates_of(question, question.reduction(), generated)
            whole = isinstance(data.get("proof"), dict) and "tree" in data["proof"]
            if not verify:  # shares are in whole parts if a search has limited their schedules
                whole = bool(question.subjects) or _in_parts(data["counts"])
            table = PoolProblem.of(candidates, points.design(counts), whole)
            schema.numbers("counts", data["counts"], table.program.points, 0)
            return (
                _proven(data, candidates, table, whole) if verify else _afresh(data, question, table, whole)
            )
    except VerificationError:
        raise
    except (DesignError, np.linalg.LinAlgError) as error:
        raise VerificationError(f"step 'model' failed: {error}") from None


def _in_parts(counts: Any) -> bool:
    return isinstance(counts, list) and any(isinstance(each, int | float) and each > 2 for each in counts)


def _afresh(data: Any, question: Question, table: PoolProblem, whole: bool) -> AllocationRecord:
    design = np.array(data["counts"], dtype=float)
    counts = table.by_column(design)
    fine = table.region.allows(design[None], whole)[0] and _keeps(question, whole, counts)
    require(fine, "feasibility", "the counts are no allowed allocation")
    used = counts.any(axis=1)
    given = Own(table.pool[used], counts[used] / (1 if question.subjects else counts.sum()))
    return certify(question, given, Deadline.after(clock.DEFAULT_LIMIT))


def _keeps(question: Question, whole: bool, counts: Array) -> bool:
    """What the region of shares leaves out."""
    few = counts.any(axis=1).sum() <= (question.max_schedules or math.inf)
    return bool(few and (whole or question.subjects is None))


def _proven(data: Any, candidates: Candidates, table: PoolProblem, whole: bool) -> AllocationRecord:
    question = candidates.question
    design = np.array(data["counts"], dtype=float)
    status, bound = schema.table("claim", data["claim"], "status", "efficiency_bound")
    value, single, efficiency, *by_model, cautions = schema.table("report", data["report"], *_REPORT)
    schema.numbers("claim and report", [bound, 0 if single is None else single, efficiency], 3, 0)
    schema.numbers("report.value", [value], 1)
    schema.sentences("report.cautions", cautions)
    name, nodes, stopped = schema.table("method", data["method"], "name", "nodes", "stopped")
    schema.method(name, nodes, stopped)
    schema.proof(data, whole, 1)  # as in version 1, references are fractional
    require(_keeps(question, whole, table.by_column(design)), "feasibility", "the counts are not allowed")

    (found, own, least, _, leeway), floors = _bounded(data, candidates, table, whole, bound)
    require(np.isfinite(found.each).all(), "report", "the counts cannot estimate the stated targets")
    claim = Claim(float(bound))
    program = table.program
    if own is not None:
        schema.matrix("report.efficiencies and least_favourable", by_model, 2, len(floors))
        efficiencies, weights = np.array(by_model, dtype=float)
        proved = efficiencies_of(found, own, np.minimum(np.log(np.array(least, dtype=float)), floors))
        close = np.allclose(efficiencies, proved, rtol=2 * ROUGH_TOLERANCE + leeway, atol=0)
        require(close, "references", "the efficiencies are not those that the proof shows")
        claim = Claim(float(bound), efficiencies, weights)
        program = program._replace(weights=own.pooled[None])
        found = loss(program, design[None])
    basis = AllocationSource(
        question,
        data,
        single,
        efficiency or 1.0,
        derivative_error_of(program),
    )
    allocation = described(
        table._replace(program=program), design, found, claim, SearchSummary(name, nodes, stopped), basis
    )
    scale = program.value(found.pooled)[1][0]
    close = (
        abs(value - allocation.value)
        <= (SMOOTH_TOLERANCE + min(10 * found.margin[0], MOST_LEEWAY) + 10 * leeway) * scale
    )
    require(close, "report", "the value is not that of the counts")
    schema.word("claim.status, for this bound,", status, [allocation.status])
    return allocation


def _bounded(
    data: Any, candidates: Candidates, table: PoolProblem, whole: bool, bound: float
) -> tuple[Proven, Array]:
    """Refuse a bound that the pool's proof or the ceilings do not show. It returns maximin's floors too."""
    part = data["allocation"]
    program = table.program
    stored = _without_ridge(table.program)
    links = linked(data, stored, table.region)[0]
    found = loss(program, np.array([data["counts"]], dtype=float))
    own = None
    references = []
    singular = bool(found.singular[0])
    if not program.pool.smooth:
        own = loss(
            program.apart(), np.array([each["counts"] for each in data["proof"]["references"]], dtype=float)
        )
        for k, each in enumerate(schema.listed("allocation.references", part["references"], len(links))):
            references.append(
                _read_gains(each, candidates.under(candidates.reduction.only(k)), links[k : k + 1])
            )
        candidates = candidates.under(candidates.reduction.weighed(own.pooled[None]))
        singular = singular or bool(own.singular.any())
    if not program.measure.logarithmic:  # the stored targets may be any rotation of the stated ones
        table = table._replace(
            program=program._replace(targets=padded([link.targets[None] for link in links])[None])
        )
    ceilings = _read_ceilings(part["ceilings"], candidates, links)
    error = program.rounding[0] + _OUTSIDE * singular
    gap, charge, floors = beyond_pool(
        candidates, table, whole, found, ceilings, own, tuple(references), error
    )
    raised = float(bound and bound * np.exp(charge))
    checked = proven(data, stored, table.region, min(raised, 1.0))
    holds = max(checked.needed, raised) * (1 - checked.leeway) <= math.exp(-max(gap, 0))
    require(holds, "ceilings", f"the other schedules do not allow an efficiency of {bound!r}")
    return checked, floors


def _read_ceilings(part: Any, candidates: Candidates, links: list[ModelLink]) -> Ceilings:
    directions, searches = schema.table("allocation.ceilings", part, "directions", "searches")
    if directions is not None:
        return _read_gains(part, candidates, links)
    require(candidates.question.common, "ceilings", "they cover only one schedule for all subjects")
    if isinstance(candidates, Listed):
        return candidates.floors()
    assert isinstance(candidates, Generated)
    (search,) = schema.listed("allocation.ceilings.searches", searches, 1)
    require(candidates.reduction.base.pool.smooth, "ceilings", "a search cannot stand for maximin")
    return Common(
        np.array([_floor(search, candidates, candidates.common_program(_form(search, candidates)))])
    )


def _read_gains(part: Any, candidates: Candidates, links: list[ModelLink]) -> Gains:
    stored, searches = schema.table("allocation.ceilings", part, "directions", "searches")
    directions = np.zeros(candidates.reduction.base.targets.shape)
    for k, (link, matrix) in enumerate(
        zip(links, schema.listed("allocation.ceilings.directions", stored, len(links)), strict=True)
    ):
        size, width = schema.matrix("allocation.ceilings.directions", matrix, *link.targets.shape)
        directions[0, k, :size, :width] = link.turn @ np.array(matrix, dtype=float)
    if isinstance(candidates, Listed):
        return candidates.gains(directions)
    assert isinstance(candidates, Generated)
    tops = []
    for arm, search in enumerate(
        schema.listed("allocation.ceilings.searches", searches, len(candidates.reduction.arms))
    ):
        program, scale = candidates.gain(_form(search, candidates), arm, directions)
        tops.append(scale * np.exp(-_floor(search, candidates, program)) if search and program else math.nan)
    return candidates.ceilings(directions, tops)


def _form(search: Any, candidates: Candidates) -> Program:
    """The program of a common schedule, in the form that a stored search has."""
    if search is None:
        return candidates.reduction.base
    schema.table("allocation.ceilings.searches", search, "floor", "counts", "matrices", "proof")
    schema.numbers("allocation.ceilings.searches.floor", [search["floor"]], 1)
    schema.proof(search, True, document.VERSION)
    return as_searched(search, candidates.reduction.base, candidates.reduction.model)


def _floor(search: Any, candidates: Candidates, program: Program) -> float:
    """The floor that a stored search proves on the log loss of every schedule."""
    require(search is not None, "ceilings", "a search is missing")
    schema.numbers("allocation.ceilings.searches.counts", search["counts"], program.points, 0)
    program = program._replace(derivative_errors=None)
    found = loss(program, np.array([search["counts"]], dtype=float))
    require(np.isfinite(found.pooled[0]), "ceilings", "a search's schedule tells nothing")
    efficiency = math.exp(min(search["floor"] - found.pooled[0] - found.margin[0], 0))
    proven(search, program, candidates.region, efficiency)
    return min(search["floor"], float(found.pooled[0] + found.margin[0]))
