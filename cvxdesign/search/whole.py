"""Whole-number designs with their proofs: by branch and bound, or by rounding.

A search proves a bound relative to the best whole-number design. A design that comes without a search is
measured against the fractional optimum, which gives a weaker bound.
"""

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
from .references import Weighed, no_whole_design, with_references
from .visits import for_search, new_search


def searched(problem: Compiled, deadline: Deadline, given: Array | None = None, gap: float = 0.0) -> Found:
    """The best whole-number design, or the `given` one, with the bound that a search proves.

    It stops once the log of that bound is within `gap` of zero.
    """
    with linalg.quiet():
        problem.require_whole_items()
        if problem.needs_whole and not problem.arrays.pool.smooth:
            gap /= 2  # maximin's references are searched to this gap too, and the two gaps add up
        problem = problem.within(deadline.share(2), gap)  # the references get half of the time
        program, references = _program_for_search(problem)
        relaxation = problem.optimum.counts[0]
        start = problem.rounded(relaxation, deadline) if given is None else given

        search = new_search(program, problem.region, start, relaxation, deadline, gap)
        search.run()
        deadline.record(search.stopped)
        stopped = deadline.stopped
        tree = search.tree()

        design = search.design if given is None else given
        method = "branch and bound" if given is None else "given"
        if tree is None:  # Ctrl-C came before the first bound
            return against_fractional(problem, design, method, stopped)
        judged = problem.judge(design[None])
        _require_estimable(judged, stopped)
        # The loss must come from the program that the tree is about.
        judged = judged._replace(loss=loss(program, design[None]))
        proof = Proof(program=program, region=problem.region, judged=judged, references=references, tree=tree)
        return Found(proof=proof, method=method, whole=True, nodes=len(search.nodes), stopped=stopped)


def _program_for_search(problem: Compiled) -> Weighed:
    """The program in the form that suits a search, with maximin's references computed in that form."""
    references = problem.weighed.references
    if references is not None and references.trees is not None:
        return problem.weighed  # whole-number references come from searches, so it has that form already
    return with_references(for_search(problem.arrays, problem.model, problem.region), problem.region)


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
        judged = judge_alone(problem.program, problem.region, design[None])
        _require_estimable(judged, stopped)
        proof = problem.proof(problem.against_optimum(judged))
        return Found(proof=proof, method=method, whole=True, stopped=stopped)


def _require_estimable(judged: Judged, stopped: StopReason | None) -> None:
    if not np.isfinite(judged.loss.pooled[0]):
        raise no_whole_design(stopped)
