"""Whole-number designs with their proofs: by branch and bound, or by rounding.

A search proves a bound relative to the best whole-number design. A design that comes without a search is
measured against the fractional optimum, which gives a weaker bound.

A time limit or Ctrl-C may come before the search has begun. The design is then one that is built directly,
and its bound comes from as much of the relaxation as was solved.
"""

from __future__ import annotations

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
from .exchange import exchange
from .fractional import judge_alone, relaxation_timer
from .proof import Found, Proof
from .references import Weighed, no_whole_design, with_references
from .rescue import estimable_design
from .single_leaf import single_leaves
from .visits import for_search, new_search

#: Without a search, exchanges are begun only if the time that is left would hold this many Newton steps.
_STEPS_TO_EXCHANGE = 2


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
        self._problem = problem  # later with maximin's references and the optimum, as far as the time allows
        self._deadline = deadline
        self._given = given
        self._gap = gap
        self._has_references = False
        self._design = given  # the design that is held until a search has its own
        self._for_search: Weighed | None = None
        self._search: Search | None = None

    def answer(self) -> Found:
        """Go through the stages that are not complete yet."""
        with linalg.quiet():
            self._problem.require_whole_items()
            gap = self._gap
            if self._problem.needs_whole and not self._problem.arrays.pool.smooth:
                gap /= 2  # maximin's references are searched to this gap too, and the two gaps add up
            if not self._has_references:
                self._problem = self._problem.within(self._deadline.share(2), gap)  # they get half the time
                self._has_references = True

            timer = relaxation_timer(self._problem.program, self._problem.region, self._deadline)
            self._problem = problem = self._problem.relaxed_within(timer)
            # If a relaxation was cut short, that of a search's first box would be too.
            hurried = problem.cut_short or problem.weighed.cut_short or self._is_out_of_time()
            if self._design is None:
                self._design = problem.rounded(problem.relaxation.counts, self._deadline, hurried)

            if not hurried:
                self._run_search(self._design, gap)
            if self._search is not None:
                return self._judged(self._search.design if self._given is None else self._given)
            self._deadline.record(TIME_LIMIT)
            if self._given is None and timer.has_time_for(_STEPS_TO_EXCHANGE):
                self._design = exchange(problem.program, problem.region, self._design, self._deadline)
            return self._judged(self._design)

    def _timer(self) -> StepTimer:
        return timer_for(self._problem.program, self._problem.region, self._deadline)

    def _is_out_of_time(self) -> bool:
        return self._timer().out_of_time()

    def _run_search(self, start: Array, gap: float) -> None:
        """Run branch and bound, unless the time runs out while its program is prepared."""
        problem = self._problem
        self._for_search = _program_for_search(problem, self._deadline)
        if self._for_search.cut_short or self._is_out_of_time():
            return
        relaxation = problem.relaxation.counts
        self._search = new_search(
            self._for_search.program, problem.region, start, relaxation, self._deadline, gap
        )
        self._search.run()
        self._deadline.record(self._search.stopped)

    def _judged(self, design: Array) -> Found:
        """The design with the best proof that there is."""
        problem = self._problem
        search = self._search
        judged = problem.judge(design[None], self._timer())
        if self._given is None and self._deadline.stopped and np.isinf(judged.loss.pooled[0]):
            design = estimable_design(problem.program, problem.region, design)
            judged = problem.judge(design[None], self._timer())
        _require_estimable(judged, self._deadline.stopped)

        tree = None if search is None else search.tree()
        proofs = []
        if tree is not None:
            assert self._for_search is not None
            program, references = self._for_search
            # The loss must come from the program that the tree is about.
            in_that_program = judged._replace(loss=loss(program, design[None]))
            proofs.append(Proof(program, problem.region, in_that_program, references, tree))
        if search is None or tree is None or search.timer.cut_short:
            proofs.append(_proof_without_search(problem, judged))
        return Found(
            proof=min(proofs, key=lambda proof: proof.gap[0]),
            method="branch and bound" if self._given is None else "given",
            whole=True,
            nodes=0 if search is None else len(search.nodes),
            stopped=self._deadline.stopped,
        )


def _program_for_search(problem: Compiled, deadline: Deadline) -> Weighed:
    """The program in the form that suits a search, with maximin's references computed in that form."""
    references = problem.weighed.references
    if references is not None and references.trees is not None:
        return problem.weighed  # whole-number references come from searches, so it has that form already
    program = for_search(problem.arrays, problem.model, problem.region)
    return with_references(program, problem.region, deadline)


def _proof_without_search(problem: Compiled, judged: Judged) -> Proof:
    """The proof by the witness of the fractional optimum, or by the design's own if that is better."""
    if judged.shown is None:  # it has its own bound so far
        judged = problem.against_optimum(judged)
    proof = problem.proof(judged)
    if proof.references is None or proof.references.trees is None:
        return proof
    # The program has the form that suits a search, and so its proof is a tree.
    (tree,) = single_leaves(problem.program, problem.region, judged.bound)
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
    problem: Compiled, design: Array, method: str = "given", deadline: Deadline | None = None
) -> Found:
    """A whole-number design, with its bound relative to as much of the fractional optimum as time allows."""
    with linalg.quiet():
        timer = relaxation_timer(problem.program, problem.region, deadline)
        judged = judge_alone(problem.program, problem.region, design[None], timer)
        _require_estimable(judged, None)
        problem = problem.relaxed_within(timer)
        proof = problem.proof(problem.against_optimum(judged))
        return Found(proof=proof, method=method, whole=True, stopped=timer.stopped)


def _require_estimable(judged: Judged, stopped: StopReason | None) -> None:
    if not np.isfinite(judged.loss.pooled[0]):
        raise no_whole_design(stopped)
