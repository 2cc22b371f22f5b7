"""Whole-number designs with their proofs: by branch and bound, or by rounding."""

from __future__ import annotations

import numpy as np

from ..arrays.loss import loss
from ..certificate.judge import Judged
from ..errors import NotEstimableError
from ..support import clock, linalg
from ..support.checks import Array, show
from ..support.clock import Deadline, StopReason
from .compiled import Compiled
from .exchange import exchange
from .fractional import judge_alone
from .proof import Found, Proof
from .references import no_whole_design, with_references
from .visits import for_search, new_search


def searched(problem: Compiled, deadline: Deadline, given: Array | None = None, gap: float = 0.0) -> Found:
    """The best whole-number design, or the `given` one, with the bound that a search proves.

    It stops once the log of that bound is within `gap` of zero.
    """
    with linalg.quiet():
        problem.require_whole_items()
        gap /= 1 + (problem.needs_whole and not problem.arrays.pool.smooth)  # the references' gaps add to it
        problem = problem.within(deadline.share(2), gap)
        (program, references) = problem.weighed
        region = problem.region
        if references is None or references.trees is None:
            program, references = with_references(for_search(problem.arrays, problem.model, region), region)
        relaxation = problem.optimum.counts[0]
        start = problem.rounded(relaxation, deadline) if given is None else given
        search = new_search(program, region, start, relaxation, deadline, gap)
        search.run()
        deadline.record(search.stopped)
        stopped = deadline.stopped
        tree = search.tree()
        design, method = (search.design, "branch and bound") if given is None else (given, "given")
        if tree is None:
            return against_fractional(problem, design, method, stopped)
        judged = _estimable(problem.judge(design[None]), stopped)._replace(loss=loss(program, design[None]))
        proof = Proof(program, region, judged, references, tree)
        return Found(proof, method, whole=True, nodes=len(search.nodes), stopped=stopped)


def rounded(problem: Compiled, counts: Array, improve: bool) -> Found:
    """Efficient rounding and, to `improve` it, exchanges. If those estimate nothing, a search."""
    with linalg.quiet():
        design = problem.rounded(counts)
        if improve:
            design = exchange(problem.program, problem.region, design)
        if np.isfinite(loss(problem.program, design[None]).pooled[0]):
            return against_fractional(problem, design, "rounding")
    if improve:
        return searched(problem, Deadline.after(clock.DEFAULT_LIMIT))
    raise NotEstimableError(
        f"counts round to {show(design)}, which cannot estimate the targets. Use exchange=True."
    )


def against_fractional(
    problem: Compiled, design: Array, method: str = "given", stopped: StopReason | None = None
) -> Found:
    """A whole-number design, with its bound relative to the fractional optimum."""
    with linalg.quiet():
        judged = _estimable(judge_alone(problem.program, problem.region, design[None]), stopped)
        return Found(problem.proof(problem.against_optimum(judged)), method, whole=True, stopped=stopped)


def _estimable(judged: Judged, stopped: StopReason | None) -> Judged:
    if not np.isfinite(judged.loss.pooled[0]):
        raise no_whole_design(stopped)
    return judged
