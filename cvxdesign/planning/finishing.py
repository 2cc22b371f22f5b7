"""From the outcome of a search to the design that a plan shows, or to the error that says why there is none.

A plan's design is the result of an ordinary problem, with a `Budget` for one subject and a certificate of its
own. That certificate compares it with the other designs within this budget. The plan's bound, which compares
it with all numbers of subjects, does not depend on it.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

from ..design.record import DesignRecord, design_of, record_of
from ..design.solving import certify_whole, solve_exact
from ..design.statement import Statement, compiled
from ..errors import DesignError, InfeasibleError, NotEstimableError, SolverError
from ..model.several import Maximin
from ..search.whole import against_fractional
from ..solvers.timing import timer_for
from ..support.clock import INTERRUPT, Deadline
from .mean_power import has_mean_power
from .objectives import Cheapest
from .prices import Candidate, PriceOutcome
from .request import Request

#: Scores that differ by less than this are equal but for rounding.
_TIE = 1e-12
#: A design's certificate under rounded shares gets so many seconds, even after the deadline.
_RECERTIFY_SECONDS = 1.0


class NoPlanWords(NamedTuple):
    """The parts of the message "There is no plan in which {demand}. {remedy}."."""

    demand: str
    remedy: str


class CertifiedCandidate(NamedTuple):
    """A plan's design twice: as the search scores it, and as the user gets it."""

    candidate: Candidate
    design: DesignRecord


def require_plan(outcome: PriceOutcome, words: NoPlanWords) -> Candidate:
    """The best plan. If there is none, the error tells a proof of that from a search that only failed."""
    if outcome.best is not None:
        return outcome.best
    if outcome.stopped == INTERRUPT:
        raise KeyboardInterrupt
    # If any design was found, the trouble lies with the subjects, and not with the prices that had none.
    cause = None if outcome.candidates else outcome.error
    detail = "" if cause is None else f" With the most money per subject that was tried: {cause}"
    if outcome.stopped:
        raise SolverError(f"No plan was found in time in which {words.demand}. Raise time_limit.{detail}")

    is_proven = outcome.score_floor == math.inf
    verdict = "There is no plan" if is_proven else "No plan was found"
    message = f"{verdict} in which {words.demand}. {words.remedy}.{detail}"
    if isinstance(cause, NotEstimableError):
        raise NotEstimableError(message)
    if is_proven:
        raise InfeasibleError(message)
    raise SolverError(message)


def with_certificate(
    outcome: PriceOutcome, best: Candidate, deadline: Deadline, score: Callable[[Candidate], float]
) -> CertifiedCandidate:
    """The best plan's design, as the result of the problem with the money that each subject has.

    Where that problem ranks designs as the plan does, it is solved for a whole-number proof. Its optimum then
    replaces `best`, if it can be fitted and its `score` is no worse. In all other cases `best` is certified
    against the fractional optimum.
    """
    problems = outcome.problems
    objective = outcome.objective
    statement = problems.at(min(float(objective.affordable_price(best.price)), objective.highest_price))
    problem = compiled(statement)
    if problems.program.pool.smooth:  # a maximin plan's program has the plan's own references
        problem.arrays = problems.program  # this saves building it again
    timer = timer_for(problems.program, problem.stated, deadline.with_overtime())
    if _ranks_designs_by_criterion(outcome) and deadline.stopped != INTERRUPT and not timer.out_of_time():
        with contextlib.suppress(DesignError):
            overtime = deadline.with_overtime()
            solved = solve_exact(statement, overtime)
            if overtime.stopped == INTERRUPT:
                deadline.record(INTERRUPT)
            counts = design_of(solved)
            candidate = Candidate.of(objective, problems.program, counts)
            if problems.fittable.allows(counts) and score(candidate) <= best.score + _TIE:
                return CertifiedCandidate(candidate, solved)
    overtime = deadline.with_overtime()
    certified = against_fractional(problem.surely_within(overtime), best.design, deadline=overtime)
    return CertifiedCandidate(best, record_of(statement, certified))


def _ranks_designs_by_criterion(outcome: PriceOutcome) -> bool:
    """A maximin plan has other references than a problem has, and a mean power is not a mean variance."""
    model = outcome.problems.model
    for_mean_power = isinstance(outcome.objective, Cheapest) and has_mean_power(model)
    return not (isinstance(model, Maximin) or for_mean_power)


def under_rounded_shares(
    request: Request, design: DesignRecord, subjects: int, deadline: Deadline | None = None
) -> DesignRecord:
    """The same design, certified under the shares that this many subjects really give."""
    if not request.costs.enrolment.slack:
        return design
    statement = Statement(request.enrolled(subjects), None, request.criterion, design.problem.constraints)
    end = (deadline or Deadline()).with_overtime().part(_RECERTIFY_SECONDS)
    return certify_whole(statement, design_of(design).astype(float), end)
