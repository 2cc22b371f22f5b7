"""Whole-number designs with their proofs: by branch and bound, or by rounding.

A search proves a bound relative to the best whole-number design. A design that comes without a search is
measured against the fractional optimum, which gives a weaker bound.

A time limit or Ctrl-C may come before the search has begun. The design is then one that is built directly,
and its bound comes from as much of the relaxation as was solved.
"""

from __future__ import annotations

import functools

import numpy as np

from ..arrays.loss import loss
from ..certificate.judge import Judged
from ..errors import NotEstimableError
from ..solvers.timing import timer_for
from ..support import clock, linalg
from ..support.checks import Array, show
from ..support.clock import TIME_LIMIT, Deadline, StepTimer, StopReason
from .branching import Search
from .compiled import Compiled
from .exchange import exchange, made_estimable
from .fractional import judge_alone
from .proof import Found, Proof
from .references import Weighed, no_whole_design, with_references
from .single_leaf import single_leaves
from .visits import for_search, new_search


def searched(problem: Compiled, deadline: Deadline, given: Array | None = None, gap: float = 0.0) -> Found:
    """The best whole-number design, or the `given` one, with the bound that a search proves.

    It stops once the log of that bound is within `gap` of zero.
    """
    return deadline.despite_interrupt(WholeSearch(problem, deadline, given, gap).answer)


class WholeSearch:
    """The stages of `searched`.

    Each stage is kept once it is complete, and takes a quick way if no time is left. So after Ctrl-C at any
    point, `answer` can be called again, and finishes from what there is.
    """

    def __init__(self, problem: Compiled, deadline: Deadline, given: Array | None, gap: float) -> None:
        self._stated = problem
        self._deadline = deadline
        self._given = given
        self._asked_gap = gap
        self._method = "branch and bound" if given is None else "given"
        self._search: Search | None = None

    def answer(self) -> Found:
        with linalg.quiet():
            self._stated.require_whole_items()
            if self._search is None and self._has_time():
                self._run_search()
            if self._search is None:
                return self._judged(self._without_search)
            return self._judged(self._search.design if self._given is None else self._given)

    @functools.cached_property
    def _gap(self) -> float:
        """The gap of each search. Maximin's references are searched to it too, and the two gaps add up."""
        has_searched_references = self._stated.needs_whole and not self._stated.arrays.pool.smooth
        return self._asked_gap / 2 if has_searched_references else self._asked_gap

    @functools.cached_property
    def _with_references(self) -> Compiled:
        return self._stated.within(self._deadline.share(2), self._gap)  # searches get half of the time

    @functools.cached_property
    def _problem(self) -> Compiled:
        """The problem with maximin's references and its fractional optimum, as far as the time allows."""
        return self._with_references.relaxed_within(self._deadline)

    @functools.cached_property
    def _timer(self) -> StepTimer:
        return timer_for(self._problem.program, self._problem.region, self._deadline)

    def _has_time(self) -> bool:
        """Whether a search can still begin. If a relaxation was cut short, that of its first box would be."""
        problem = self._problem
        return not (problem.cut_short or problem.weighed.cut_short or self._timer.out_of_time())

    @functools.cached_property
    def _start(self) -> Array:
        """The first allowed design."""
        if self._given is not None:
            return self._given
        return self._problem.rounded(self._problem.optimum.counts[0], self._deadline, not self._has_time())

    @functools.cached_property
    def _for_search(self) -> Weighed:
        """The program in the form that suits a search, with maximin's references computed in that form."""
        problem = self._problem
        references = problem.weighed.references
        if references is not None and references.trees is not None:
            return problem.weighed  # whole-number references come from searches, so it has that form already
        program = for_search(problem.arrays, problem.model, problem.region)
        return with_references(program, problem.region, self._deadline)

    def _run_search(self) -> None:
        """Run branch and bound, unless the time runs out while its program is prepared."""
        problem = self._problem
        start = self._start
        if self._for_search.cut_short or self._timer.out_of_time():
            return
        program = self._for_search.program
        relaxation = problem.optimum.counts[0]
        self._search = new_search(program, problem.region, start, relaxation, self._deadline, self._gap)
        self._search.run()
        self._deadline.record(self._search.stopped)

    @functools.cached_property
    def _without_search(self) -> Array:
        """The design for which there is no time to search. What little is left goes to exchanges."""
        self._deadline.record(TIME_LIMIT)
        if self._given is not None:
            return self._given
        return exchange(self._problem.program, self._problem.region, self._start, self._deadline)

    def _judged(self, design: Array) -> Found:
        """The design with the best proof that there is."""
        problem = self._problem
        judged = problem.judge(design[None], self._timer)
        if self._given is None and self._deadline.stopped and np.isinf(judged.loss.pooled[0]):
            design = made_estimable(problem.program, problem.region, design)
            judged = problem.judge(design[None], self._timer)
        _require_estimable(judged, self._deadline.stopped)

        tree = None if self._search is None else self._search.tree()
        proofs = []
        if tree is not None:
            program, references = self._for_search
            # The loss must come from the program that the tree is about.
            in_that_program = judged._replace(loss=loss(program, design[None]))
            proofs.append(Proof(program, problem.region, in_that_program, references, tree))
        if self._search is None or tree is None or self._search.timer.cut_short:
            proofs.append(_proof_without_search(problem, judged))
        return Found(
            proof=min(proofs, key=lambda proof: proof.gap[0]),
            method=self._method,
            whole=True,
            nodes=0 if self._search is None else len(self._search.nodes),
            stopped=self._deadline.stopped,
        )


def _proof_without_search(problem: Compiled, judged: Judged) -> Proof:
    """The proof by the witness of the fractional optimum, or by the design's own if that is better."""
    proof = problem.proof(problem.against_optimum(judged) if judged.shown is None else judged)
    if proof.references is None or proof.references.trees is None:
        return proof
    # The program has the form that suits a search, and so its proof is a tree.
    (tree,) = single_leaves(problem.program, problem.region, proof.judged.bound)
    return proof._replace(tree=tree)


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
