"""From a question to an allocation with its proof. `_solve` takes these steps:

1. List the candidates, or prepare to generate them.
2. For maximin, find each model's own optimum, against which it is measured.
3. Find the best single schedule. It is always compared with, and may be all that is asked for.
4. Find the best shares by column generation, which also gives ceilings on the gains of all candidates.
5. If the subjects must be whole, or those shares use too many schedules, go on by branch and bound.

A user's own allocation takes the same steps, since its bound comes from the proof for the best one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import least_points
from ..certificate.judge import Judged, tolerance
from ..certificate.path import most_visits
from ..errors import InputError, NotEstimableError
from ..search.fractional import optimise
from ..search.proof import Proof
from ..search.references import with_references
from ..solvers.conic import FORMULATIONS
from ..solvers.methods import interior_method
from ..support import linalg
from ..support.checks import Array
from ..support.clock import Deadline
from ..support.tolerances import POLISHED_SHARE
from .candidates import Candidates, no_schedule_error
from .column_generation import OptimalShares, optimal_shares
from .generated import GeneratedCandidates
from .listed import ListedCandidates
from .listing import MAX_LISTED, MAX_VISITS, all_schedules
from .outside_bounds import SingleScheduleFloors
from .pool import PoolProblem, ScheduleCounts, joined
from .question import Question
from .record import AllocationRecord, record_of
from .reduction import Reduction
from .search import too_few_error, whole_number_solution
from .solution import AllocationSolution
from .subsets import within_schedule_limit
from .support_reduction import with_smaller_support

# These were found by trial. They change the speed, and never what a bound proves.
#: The candidates are listed if a pass over all their columns takes at most this many numbers.
_MOST_LISTED_NUMBERS = 6e8
#: If they give at most this many columns, all are in the pool from the start.
_FEW_COLUMNS = 400
#: Where the best single schedule is only compared with, it is sought to this gap.
_COMPARISON_GAP = 1e-4
#: It then gets this share of the time that is left.
_COMPARISON_TIME_SHARE = 0.1
#: A step that a search in whole numbers may follow gets this share of the time that is left.
_FIRST_STEP_TIME_SHARE = 0.7


def allocate(question: Question, deadline: Deadline, method: str) -> AllocationRecord:
    """The best allocation. `method` is the user's, and applies to the shares."""
    solution = _solve(question, deadline, method)
    if solution.whole:
        method = "branch and bound"
    elif method not in FORMULATIONS:
        method = interior_method(solution.pool_problem.program)
    return record_of(solution, method)


def certify(question: Question, given: ScheduleCounts, deadline: Deadline) -> AllocationRecord:
    """A given allocation, with its bound against all that answer the question."""
    return record_of(_solve(question, deadline, "auto", given), "given")


def candidates_of(question: Question, reduction: Reduction, generated: bool | None = None) -> Candidates:
    """The kind of candidates that suits the question. A saved proof says whether they were `generated`."""
    if question.offer is not None:
        return ListedCandidates(question, reduction, question.offer.listing, question.offer.allowed)
    # The search for the largest gain knows only the information on the mean.
    must_list = generated is False or reduction.variances
    listing = None if generated else all_schedules(question.schedule_region)
    if listing is not None:
        if not listing.size:
            raise no_schedule_error(question)
        numbers = listing.size * question.arm_count * reduction.numbers_per_column(listing.visits)
        if must_list or numbers <= _MOST_LISTED_NUMBERS:
            offered_to_all = np.broadcast_to(True, (listing.size, question.arm_count))
            return ListedCandidates(question, reduction, listing, offered_to_all)
    if must_list:
        raise InputError(
            "variances=True needs the schedules listed, but the problem allows more than the limits of "
            f"{MAX_LISTED:,} schedules and {MAX_VISITS:,} visits in all. Give schedules=, or narrow them "
            "with MaxVisits, MultipleOf or Bounds."
        )
    return GeneratedCandidates(question, reduction)


class _BestSingle(NamedTuple):
    """The best schedule for all subjects, in the arms' given shares."""

    allocation: ScheduleCounts  # empty if no schedule came into question
    log_loss: float | None  # infinite if none estimates the targets, and None if none is offered to all arms
    contenders: Array  # the schedules that were compared
    floors: SingleScheduleFloors | None  # what is proven about all single schedules


def _solve(
    question: Question, deadline: Deadline, method: str, given: ScheduleCounts | None = None
) -> AllocationSolution:
    """The best allocation, or the `given` one, with its proof."""
    with linalg.quiet():
        candidates = candidates_of(question, question.reduction())
        if given is not None:
            _require_candidates(candidates, given)
        _require_enough(candidates)
        first_pool = candidates.first_pool(_FEW_COLUMNS // question.arm_count)

        candidates, references = _with_maximin_references(candidates, first_pool, deadline)
        # The last pool must hold these schedules, since the proof speaks of allocations on them.
        given_schedules = first_pool[:0] if given is None else given.schedules
        required = joined(given_schedules, *(reference.allocation.schedules for reference in references))

        single = _best_single(candidates, deadline)
        if question.one_schedule_for_all and single.floors is not None:
            if single.log_loss is None or single.log_loss == math.inf:
                raise too_few_error(question, deadline.stopped, proven=True)
            required = joined(required, single.contenders)
            solution = whole_number_solution(
                candidates, single.allocation, required, single.floors, deadline, given
            )
        else:
            shares = _best_shares(candidates, first_pool, single, deadline, method)
            solution = _solution_from_shares(candidates, shares, single, required, deadline, given)
        return solution._replace(
            reference_ceilings=tuple(reference.ceilings for reference in references),
            single_log_loss=single.log_loss,
            stopped=deadline.stopped,
        )


def _require_candidates(candidates: Candidates, given: ScheduleCounts) -> None:
    """Refuse a user's allocation that puts subjects on a column which is not among the candidates."""
    if given.counts[~candidates.allowed(given.schedules)].any():
        raise InputError("schedules has a row that is not among the listed ones for its arm. List it too.")


def _require_enough(candidates: Candidates) -> None:
    """Refuse too few subjects or schedules, whose information cannot have the rank of the targets."""
    question = candidates.question
    needed_rank = least_points(candidates.reduction.base, 1)
    visits = most_visits(candidates.region)
    column_rank = visits
    if candidates.reduction.variances:  # the visits' variances and covariances, and the scatter within them
        column_rank += visits * (visits + 1) // 2 + 1

    def too_few(name: str, value: int) -> NotEstimableError:
        return NotEstimableError(
            f"{name}={value} is too few: the criterion covers {needed_rank} parameters, and a schedule tells "
            f"about at most {column_rank} of them. Give more, or allow more visits."
        )

    if question.subjects and question.subjects * column_rank < needed_rank:
        raise too_few("subjects", question.subjects)
    if question.max_schedules and question.max_schedules * question.arm_count * column_rank < needed_rank:
        raise too_few("max_schedules", question.max_schedules)


def _with_maximin_references(
    candidates: Candidates, first_pool: Array, deadline: Deadline
) -> tuple[Candidates, list[OptimalShares]]:
    """For maximin: the candidates measured against each model's own best shares, and those shares.

    They may use any number of schedules. Together they get half of the time.
    """
    reduction = candidates.reduction
    if reduction.base.pool.smooth:
        return candidates, []
    models = reduction.base.width.size
    references = []
    for k in range(models):
        under_model = candidates.under(reduction.only(k))
        shares = optimal_shares(under_model, first_pool, deadline.share(2 * models - k), "newton")
        references.append(with_smaller_support(shares, extra_loss=0))
    log_losses = np.array([[reference.judged.loss.pooled[0] for reference in references]])
    return candidates.under(reduction.with_references(log_losses)), references


def _best_single(candidates: Candidates, deadline: Deadline) -> _BestSingle:
    """Search for the best single schedule, and compare the contenders by their exact losses."""
    question = candidates.question
    if question.one_schedule_for_all:
        singles = candidates.single_schedules(deadline.share(1 / _FIRST_STEP_TIME_SHARE), question.gap)
    else:
        singles = candidates.single_schedules(deadline.share(1 / _COMPARISON_TIME_SHARE), _COMPARISON_GAP)
    contenders = singles.schedules
    arm_shares = question.shares[None]

    log_loss: float | None
    if len(contenders):
        problem = PoolProblem.of(candidates, contenders)
        allocations = [ScheduleCounts(schedule[None], arm_shares) for schedule in contenders]
        designs = np.array([problem.design_of(allocation) for allocation in allocations])
        log_losses = loss(problem.program, designs).pooled
        best = allocations[log_losses.argmin()]
        log_loss = float(log_losses.min())
    else:
        best = ScheduleCounts(contenders, arm_shares[:0])
        one_suits_all_arms = question.offer is None or question.offer.allowed.all(axis=1).any()
        log_loss = math.inf if one_suits_all_arms else None
    return _BestSingle(allocation=best, log_loss=log_loss, contenders=contenders, floors=singles.floors)


def _best_shares(
    candidates: Candidates, first_pool: Array, single: _BestSingle, deadline: Deadline, method: str
) -> OptimalShares:
    """The best shares on any number of schedules. Among ties, it prefers one schedule, and then few."""
    question = candidates.question
    search_may_follow = question.subjects is not None or question.max_schedules is not None
    time_share = _FIRST_STEP_TIME_SHARE if search_may_follow else 1
    pool = joined(first_pool, single.contenders)
    shares = optimal_shares(candidates, pool, deadline.share(1 / time_share), method)

    problem = shares.pool_problem
    judged = shares.judged
    negligible_loss = POLISHED_SHARE / 2 * tolerance(problem.program, judged.loss.singular)[0]
    if len(single.allocation.schedules) and problem.includes(single.allocation.schedules):
        single_design = problem.design_of(single.allocation)[None]
        single_loss = loss(problem.program, single_design)
        if single_loss.pooled[0] <= judged.loss.pooled[0] + negligible_loss:
            return shares._replace(judged=judged._replace(counts=single_design, loss=single_loss))
    return with_smaller_support(shares, negligible_loss)


def _solution_from_shares(
    candidates: Candidates,
    shares: OptimalShares,
    single: _BestSingle,
    required: Array,
    deadline: Deadline,
    given: ScheduleCounts | None,
) -> AllocationSolution:
    """The best shares are the answer, unless the question calls for a search that starts from them."""
    question = candidates.question
    best = shares.allocation
    over_limit = len(best.schedules) > question.schedule_limit
    if question.subjects is None and not over_limit:
        return _fractional_solution(candidates, shares, required, given)
    near = best
    if over_limit:
        near = within_schedule_limit(candidates, shares, single.allocation.schedules, deadline)
    required = joined(required, single.allocation.schedules, best.schedules)
    return whole_number_solution(candidates, near, required, shares.ceilings, deadline, given)


def _fractional_solution(
    candidates: Candidates, shares: OptimalShares, required: Array, given: ScheduleCounts | None
) -> AllocationSolution:
    """The best shares, or the `given` ones, with one bound for a pool that has the `required` schedules."""
    problem = shares.pool_problem
    if len(required):
        problem = PoolProblem.of(candidates, joined(problem.pool, required))
    program, references = with_references(problem.program, problem.region)
    # A bound belongs to the points of its pool, so another pool needs a new one.
    bound = optimise(program, problem.region).bound if len(required) else shares.judged.bound

    best = problem.design_of(shares.allocation)[None]
    design = best if given is None else problem.design_of(given)[None]
    judged = Judged(counts=design, loss=loss(program, design), bound=bound, steps=shares.judged.steps)
    return AllocationSolution(
        candidates=candidates,
        pool_problem=problem,
        proof=Proof(program=program, region=problem.region, judged=judged, references=references),
        outside_bound=shares.ceilings,
        best_log_loss=float(loss(program, best).pooled[0]),
    )
