"""From the data of a saved allocation to its record, with its claim proven again or computed afresh."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..allocation.candidates import Candidates
from ..allocation.outside_bounds import GainCeilings
from ..allocation.pool import PoolProblem, joined
from ..allocation.question import Question
from ..allocation.record import (
    AllocationRecord,
    AllocationSource,
    SearchSummary,
    derivative_error_of,
    described,
)
from ..allocation.solution import Claim, OutsideGap, maximin_efficiencies, outside_gap
from ..allocation.solving import candidates_of, certify
from ..arrays.loss import Loss, loss
from ..arrays.program import Program
from ..checker.saved import require
from ..design.statement import Statement, compiled
from ..errors import DesignError, VerificationError
from ..files.studies.reader import problem_from
from ..support import checks, clock, linalg
from ..support.checks import Array
from ..support.clock import Deadline
from ..support.tolerances import ROUGH_TOLERANCE, SMOOTH_TOLERANCE
from . import document, schema
from .allocation_ceilings import read_gain_ceilings, read_outside_bound
from .link import ModelLink
from .verifying import MOST_LEEWAY, linked, proven

#: The keys of the table `allocation`.
_ALLOCATION = "question", "pool", "generated", "ceilings", "references"
#: The keys of the table `allocation.question`, which are the arguments of `Question.of`.
_QUESTION = "subjects", "schedules", "choose_shares", "max_schedules", "variances"
#: The keys of the table `report`.
_REPORT = "value", "single", "efficiency", "efficiencies", "least_favourable", "cautions"
#: Without verifying, these parts of a file are not read, and may be missing.
_ONLY_TO_VERIFY = "claim", "report", "method", "matrices", "proof"

#: A singular design's targets may lie this far outside what it estimates, which a long witness could exploit.
_SINGULAR_TARGET_ERROR = 1e-10
#: Shares add up to 1, so a count above this shows that they were counted in whole parts.
_LARGER_THAN_SHARES = 2
#: The stored value may differ from the recomputed one by this many times the margins for rounding.
_VALUE_MARGINS = 10


def allocation_from(data: Any, verify: bool) -> AllocationRecord:
    """The allocation in a file's data, with its claim proven again or, without `verify`, computed afresh."""
    may_be_missing = {} if verify else dict.fromkeys(_ONLY_TO_VERIFY)
    schema.table("the file", may_be_missing | data, *document.HEADER_KEYS, "allocation", *document.BODY_KEYS)
    stored = data["allocation"]
    schema.table("allocation", stored, *_ALLOCATION)
    schema.word("allocation.generated", stored["generated"], (True, False))
    try:
        problem = problem_from(data["problem"], "problem", saved=True)
        schema.table("allocation.question", stored["question"], *_QUESTION)
        question = Question.of(problem, **stored["question"])
        pool = _read_pool(problem, stored["pool"])
        with linalg.quiet():
            candidates = candidates_of(question, question.reduction(), stored["generated"])
            whole = _has_whole_counts(data, question, verify)
            pool_problem = PoolProblem.of(candidates, pool, whole)
            schema.numbers("counts", data["counts"], pool_problem.program.points, 0)
            if verify:
                return _verified(data, candidates, pool_problem, whole)
            return _certified_afresh(data, question, pool_problem, whole)
    except VerificationError:
        raise
    except (DesignError, np.linalg.LinAlgError, OverflowError) as error:
        raise VerificationError(f"step 'model' failed: {error}") from None


def _read_pool(problem: Statement, stored: Any) -> Array:
    """The stored pool as designs (schedules, points)."""
    points = compiled(problem).points
    counts = checks.nonnegative("allocation.pool", stored, 1 + len(points.shape))
    complaint = "the pool is no list of different schedules"
    are_whole = not (counts % 1).any() and counts.max() <= checks.MAX_ITEMS
    require(counts.shape[1:] == points.shape and are_whole, "format", complaint)
    pool = points.design(counts)
    require(len(joined(pool)) == len(pool), "format", complaint)
    return pool


def _has_whole_counts(data: Any, question: Question, verify: bool) -> bool:
    """Whether the counts are whole numbers: subjects, or the parts in which a search has counted shares.

    A proof says so by its tree. Where the proof is ignored, the question and the counts must tell.
    """
    if verify:
        return isinstance(data["proof"], dict) and "tree" in data["proof"]
    if question.subjects is not None:
        return True
    counts = data["counts"]
    if not isinstance(counts, list):
        return False
    return any(isinstance(count, int | float) and count > _LARGER_THAN_SHARES for count in counts)


def _keeps_whole_number_limits(question: Question, whole: bool, counts: Array) -> bool:
    """Whether the `counts` (schedules, arms) meet what the region of shares leaves out of the question."""
    if question.subjects is not None and not whole:
        return False
    return bool(counts.any(axis=1).sum() <= question.schedule_limit)


def _certified_afresh(
    data: Any, question: Question, pool_problem: PoolProblem, whole: bool
) -> AllocationRecord:
    """The file's counts, judged like a user's own allocation."""
    design = np.array(data["counts"], dtype=float)
    allocation = pool_problem.allocation_of(design)
    in_region = pool_problem.region.allows(design[None], whole)[0]
    allowed = in_region and _keeps_whole_number_limits(question, whole, allocation.counts)
    require(allowed, "feasibility", "the counts are no allowed allocation")
    if question.subjects is None:
        allocation = allocation._replace(counts=allocation.counts / allocation.counts.sum())
    return certify(question, allocation.used(), Deadline.after(clock.DEFAULT_LIMIT))


class _ProvenClaim(NamedTuple):
    """What is known once both parts of the proof have passed."""

    allocation_loss: Loss
    reference_loss: Loss | None  # for maximin: of each model's own optimum on the pool
    reference_floors: Array  # for maximin: the least log loss that each model can have on any schedules
    leeway: float  # the share by which the claim may be too high, for rounding


def _verified(data: Any, candidates: Candidates, pool_problem: PoolProblem, whole: bool) -> AllocationRecord:
    """The file's allocation. It raises VerificationError unless the claim and the reported figures hold."""
    question = candidates.question
    design = np.array(data["counts"], dtype=float)
    _check_shapes(data, whole)
    report = data["report"]
    method = data["method"]
    bound = data["claim"]["efficiency_bound"]
    allowed = _keeps_whole_number_limits(question, whole, pool_problem.by_column(design))
    require(allowed, "feasibility", "the counts are not allowed")

    shown = _prove_claim(data, candidates, pool_problem, whole, bound)
    allocation_loss = shown.allocation_loss
    require(
        np.isfinite(allocation_loss.each).all(), "report", "the counts cannot estimate the stated targets"
    )
    claim = Claim(float(bound))
    program = pool_problem.program
    if shown.reference_loss is not None:
        claim = _maximin_claim(report, float(bound), shown)
        program = program._replace(weights=shown.reference_loss.pooled[None])
        allocation_loss = loss(program, design[None])

    source = AllocationSource(
        question=question,
        proof=data,
        single=report["single"],
        efficiency=report["efficiency"] or 1.0,  # 0 would say that the targets are not estimable
        derivative_error=derivative_error_of(program),
    )
    search = SearchSummary(method["name"], method["nodes"], method["stopped"])
    allocation = described(
        pool_problem._replace(program=program), design, allocation_loss, claim, search, source
    )

    _, value_per_log_loss = program.value(allocation_loss.pooled)
    for_margin = min(_VALUE_MARGINS * allocation_loss.margin[0], MOST_LEEWAY)
    tolerance = (SMOOTH_TOLERANCE + for_margin + _VALUE_MARGINS * shown.leeway) * value_per_log_loss[0]
    require(
        abs(report["value"] - allocation.value) <= tolerance, "report", "the value is not that of the counts"
    )
    schema.word("claim.status, for this bound,", data["claim"]["status"], [allocation.status])
    return allocation


def _check_shapes(data: Any, whole: bool) -> None:
    """Raise FormatError unless the parts that only verifying reads have their keys, types and signs."""
    _, bound = schema.table("claim", data["claim"], "status", "efficiency_bound")
    report = data["report"]
    schema.table("report", report, *_REPORT)
    single = 0 if report["single"] is None else report["single"]
    schema.numbers("claim and report", [bound, single, report["efficiency"]], 3, 0)
    schema.numbers("report.value", [report["value"]], 1)
    schema.sentences("report.cautions", report["cautions"])
    name, nodes, stopped = schema.table("method", data["method"], "name", "nodes", "stopped")
    schema.method(name, nodes, stopped)
    schema.proof(data, whole, 1)  # as in version 1, references are fractional


def _maximin_claim(report: Any, bound: float, shown: _ProvenClaim) -> Claim:
    """The claim with the report's figures for each model, whose efficiencies must be the proven ones."""
    assert shown.reference_loss is not None
    by_model = [report["efficiencies"], report["least_favourable"]]
    schema.matrix("report.efficiencies and least_favourable", by_model, 2, len(shown.reference_floors))
    efficiencies, least_favourable = np.array(by_model, dtype=float)
    recomputed = maximin_efficiencies(shown.allocation_loss, shown.reference_loss, shown.reference_floors)
    agree = np.allclose(efficiencies, recomputed, rtol=2 * ROUGH_TOLERANCE + shown.leeway, atol=0)
    require(agree, "references", "the efficiencies are not those that the proof shows")
    return Claim(bound, efficiencies, least_favourable)


def _prove_claim(
    data: Any, candidates: Candidates, pool_problem: PoolProblem, whole: bool, bound: float
) -> _ProvenClaim:
    """Raise VerificationError unless both the pool's proof and the ceilings show this efficiency bound."""
    stored_program = without_ridge(pool_problem.program)
    links, _ = linked(data, stored_program, pool_problem.region)
    outside = _recomputed_outside_gap(data, candidates, pool_problem, whole, links)
    # The charge has been taken off the claim, so both parts must prove that much more.
    needed = float(bound * np.exp(outside.charge)) if bound else 0.0
    on_pool = proven(data, stored_program, pool_problem.region, min(needed, 1.0))
    outside_efficiency = math.exp(-max(outside.gap, 0))
    holds = max(on_pool.needed, needed) * (1 - on_pool.leeway) <= outside_efficiency
    require(holds, "ceilings", f"the other schedules do not allow an efficiency of {bound!r}")

    reference_floors = outside.reference_floors
    if on_pool.reference_loss is not None:
        reference_floors = np.minimum(np.log(np.array(on_pool.least_optima, dtype=float)), reference_floors)
    return _ProvenClaim(
        allocation_loss=on_pool.design_loss,
        reference_loss=on_pool.reference_loss,
        reference_floors=reference_floors,
        leeway=on_pool.leeway,
    )


def _recomputed_outside_gap(
    data: Any, candidates: Candidates, pool_problem: PoolProblem, whole: bool, links: list[ModelLink]
) -> OutsideGap:
    """The gap to the schedules outside the pool, from the stated problem and the file's witnesses."""
    program = pool_problem.program
    allocation_loss = loss(program, np.array([data["counts"]], dtype=float))
    singular = bool(allocation_loss.singular[0])
    reference_loss = None
    reference_ceilings: tuple[GainCeilings, ...] = ()
    if not program.pool.smooth:
        reference_designs = [reference["counts"] for reference in data["proof"]["references"]]
        reference_loss = loss(program.apart(), np.array(reference_designs, dtype=float))
        reference_ceilings = _read_reference_ceilings(data["allocation"]["references"], candidates, links)
        candidates = candidates.under(candidates.reduction.with_references(reference_loss.pooled[None]))
        singular = singular or bool(reference_loss.singular.any())
    if not program.measure.logarithmic:  # the stored targets may be any rotation of the stated ones
        targets = np.zeros_like(program.targets)  # a redundant parameter's coordinate is not stored
        for k, link in enumerate(links):
            parameters, width = link.targets.shape
            targets[0, k, :parameters, :width] = link.targets
        pool_problem = pool_problem._replace(program=program._replace(targets=targets))

    error = program.rounding[0]
    if singular:
        error = error + _SINGULAR_TARGET_ERROR
    return outside_gap(
        candidates,
        pool_problem,
        whole=whole,
        allocation_loss=allocation_loss,
        outside_bound=read_outside_bound(data["allocation"]["ceilings"], candidates, links),
        reference_loss=reference_loss,
        reference_ceilings=reference_ceilings,
        error=error,
    )


def _read_reference_ceilings(
    stored: Any, candidates: Candidates, links: list[ModelLink]
) -> tuple[GainCeilings, ...]:
    """For maximin, the ceilings under each model alone."""
    by_model = []
    for k, ceilings in enumerate(schema.listed("allocation.references", stored, len(links))):
        under_model = candidates.under(candidates.reduction.only(k))
        by_model.append(read_gain_ceilings(ceilings, under_model, [links[k]]))
    return tuple(by_model)


def without_ridge(program: Program) -> Program:
    """A pool's program with zeros at its last point, whose rows depend on the coordinates and are unused."""
    is_not_ridge = np.arange(program.points) < program.points - 1
    regressors = np.where(is_not_ridge[:, None], program.blocks.regressors, 0)
    regressors += 0.0  # this turns −0.0 into 0.0, which is shorter in a file
    return program._replace(blocks=program.blocks._replace(regressors=regressors))
