"""From a question to an allocation with its proof."""

from __future__ import annotations

import math

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import least_points
from ..certificate.judge import Judged, tolerance
from ..certificate.path import most_visits
from ..errors import InputError, NotEstimableError
from ..search.exchange import exchange, ranking_loss
from ..search.fractional import judge_alone, optimise
from ..search.proof import Proof
from ..search.references import with_references
from ..solvers.conic import FORMULATIONS
from ..solvers.methods import interior_method
from ..support import linalg
from ..support.checks import Array
from ..support.clock import Deadline, StopReason
from ..support.tolerances import POLISHED_SHARE, ROUGH_TOLERANCE
from .candidates import Candidates, impossible
from .generated import Generated
from .listed import Listed
from .listing import MAX_LISTED, MAX_VISITS, listed
from .mixing import Mixture, best_mixture
from .outside_bounds import Ceilings, Gains
from .pool import Own, PoolProblem, joined
from .question import Question
from .record import AllocationRecord, record_of
from .reduction import Reduction
from .search import AllocationSearch, rounded
from .solution import AllocationSolution
from .subsets import fewer
from .support_reduction import thinned

# These were found by trial. They change the speed, and never what a bound proves.
#: Listing is cheap if a pass over all columns takes at most this many numbers.
_CHEAP = 6e8
#: Up to this many columns are all in the pool from the start.
_FEW_COLUMNS = 400
#: A search in whole numbers takes all columns if they are this few, and never more than the second number.
_ALL_COLUMNS, _MOST_COLUMNS = 30, 600
#: The best single schedule is sought to this gap, if it is only compared with.
_SINGLE_GAP = 1e-4
#: The shares of the time for that schedule, and for a first step that a search will follow.
_SINGLE_SHARE, _FIRST_SHARE = 0.1, 0.7
#: A search that cannot end in a proof, since its pool lacks too many schedules, stops after so many nodes.
_NODES = 1_500


def candidates_of(question: Question, reduction: Reduction, generated: bool | None = None) -> Candidates:
    """The kind that suits the question, unless a saved proof says which it was."""
    if question.offer is not None:
        return Listed(question, reduction, *question.offer)
    found = None if generated else listed(question.schedules)
    needed = generated is False or reduction.variances
    if found is not None:
        (count, visits) = found.places.shape
        arms = len(question.shares)
        if not count:
            raise impossible(question)
        if needed or count * arms * reduction.numbers(visits) <= _CHEAP:
            return Listed(question, reduction, found, np.broadcast_to(True, (count, arms)))
    if needed:
        raise InputError(
            "variances=True needs the schedules listed, but the problem allows more than the limits of "
            f"{MAX_LISTED:,} schedules and {MAX_VISITS:,} visits in all. Give schedules=, or narrow them "
            "with MaxVisits, MultipleOf or Bounds."
        )
    return Generated(question, reduction)


def allocate(question: Question, deadline: Deadline, method: str) -> AllocationRecord:
    """The best allocation. `method` is the user's, for the shares."""
    solution = _solve(question, deadline, method)
    if solution.whole:
        method = "branch and bound"
    elif method not in FORMULATIONS:
        method = interior_method(solution.table.program)
    return record_of(solution, method)


def certify(question: Question, given: Own, deadline: Deadline) -> AllocationRecord:
    """A given allocation, with its bound against all that answer the question."""
    return record_of(_solve(question, deadline, "auto", given), "given")


def _solve(
    question: Question, deadline: Deadline, method: str, given: Own | None = None
) -> AllocationSolution:
    """The best allocation, or the `given` one, with its proof."""
    with linalg.quiet():
        candidates = candidates_of(question, question.reduction())
        if given and (given.counts * ~candidates.allowed(given.pool)).any():
            raise InputError(
                "schedules has a row that is not among the listed ones for its arm. List it too."
            )
        _require_enough(candidates)
        start = candidates.first(_FEW_COLUMNS // len(question.shares))
        candidates, optima = _with_references(candidates, start, deadline)
        needed = joined(given.pool if given else start[:0], *(each.own.pool for each in optima))
        share, gap = (_FIRST_SHARE, question.gap) if question.common else (_SINGLE_SHARE, _SINGLE_GAP)
        singles, floors = candidates.common(deadline.share(1 / share), gap)
        single, common = _best_single(candidates, singles)
        if question.common and floors is not None:
            if single is None or single == math.inf:
                raise _too_few(question, deadline.stopped, True)
            found = _searched(candidates, common, joined(needed, singles), floors, deadline, given)
        else:
            share = _FIRST_SHARE if question.subjects or question.max_schedules else 1
            mixture = _simplest(
                best_mixture(candidates, joined(start, singles), deadline, share, method), common
            )
            many = len(mixture.own.pool) > (question.max_schedules or math.inf)
            if question.subjects or many:
                near = fewer(candidates, mixture, common.pool, deadline) if many else mixture.own
                needed = joined(needed, common.pool, mixture.own.pool)
                found = _searched(candidates, near, needed, mixture.gains, deadline, given)
            else:
                found = _in_shares(candidates, mixture, needed, given)
        return found._replace(
            references=tuple(each.gains for each in optima), single=single, stopped=deadline.stopped
        )


def _with_references(
    candidates: Candidates, start: Array, deadline: Deadline
) -> tuple[Candidates, list[Mixture]]:
    """For maximin, each model's own best shares, on any number of schedules. They get half of the time."""
    reduction = candidates.reduction
    optima = []
    if reduction.base.pool.smooth:
        return candidates, []
    for k in range(count := reduction.base.width.size):
        alone = candidates.under(reduction.only(k))
        optima.append(thinned(best_mixture(alone, start, deadline, 1 / (2 * count - k), "newton"), 0))
    weights = np.array([[each.judged.loss.pooled[0] for each in optima]])
    return candidates.under(reduction.weighed(weights)), optima


def _best_single(candidates: Candidates, singles: Array) -> tuple[float | None, Own]:
    """The log loss of the best of these schedules for all subjects, and that allocation."""
    shares = candidates.question.shares[None]
    offer = candidates.question.offer
    if not len(singles):
        offered = offer is None or offer.allowed.all(axis=1).any()
        return math.inf if offered else None, Own(singles, shares[:0])
    table = PoolProblem.of(candidates, singles)
    losses = loss(table.program, np.array([table.design(each[None], shares) for each in singles])).pooled
    return float(losses.min()), Own(singles[[losses.argmin()]], shares)


def _simplest(mixture: Mixture, common: Own) -> Mixture:
    """One schedule if that is as good, and else few."""
    table, judged, _ = mixture
    spare = POLISHED_SHARE / 2 * tolerance(table.program, judged.loss.singular)[0]
    if len(common.pool) and len(joined(table.pool, common.pool)) == len(table.pool):
        found = loss(table.program, counts := table.design(*common)[None])
        if found.pooled[0] <= judged.loss.pooled[0] + spare:
            return mixture._replace(judged=judged._replace(counts=counts, loss=found))
    return thinned(mixture, spare)


def _in_shares(
    candidates: Candidates, mixture: Mixture, needed: Array, given: Own | None
) -> AllocationSolution:
    table, judged, gains = mixture
    if len(needed):
        table = PoolProblem.of(candidates, joined(table.pool, needed))
    (program, references) = with_references(table.program, table.region)
    best = table.design(*mixture.own)[None]
    counts = table.design(*given)[None] if given else best
    bound = optimise(program, table.region).bound if len(needed) else judged.bound
    proof = Proof(
        program, table.region, Judged(counts, loss(program, counts), bound, judged.steps), references
    )
    return AllocationSolution(candidates, table, proof, gains, float(loss(program, best).pooled[0]))


def _searched(
    candidates: Candidates,
    near: Own,
    needed: Array,
    ceilings: Ceilings,
    deadline: Deadline,
    given: Own | None,
) -> AllocationSolution:
    """Branch and bound, on the schedules that the ceilings do not rule out."""
    question = candidates.question
    start = Own(near.pool, rounded(question, near.counts)).used()
    if isinstance(ceilings, Gains):
        start, needed = _rivals(candidates, start, needed, ceilings, deadline)
    table = PoolProblem.of(candidates, joined(start.pool, needed), True)
    (program, references) = with_references(table.program, table.region)
    region = table.region
    design = table.design(*start)
    if not region.allows(design[None], True)[0]:
        raise _too_few(question, deadline.stopped, False)
    search = AllocationSearch(question, table._replace(program=program), design, deadline)
    floor = ceilings.floor(question, program, candidates.outside(table.pool))
    search.run(math.inf if floor >= search.cutoff else _NODES)
    deadline.record(search.stopped)
    if (tree := search.tree()) is None:
        raise KeyboardInterrupt  # it came before the first bound
    design = search.design
    best = float(loss(program, search.design[None]).pooled[0])
    if best == math.inf:
        raise _too_few(question, deadline.stopped, floor == math.inf and not search.open)
    if given:
        design = table.design(
            given.pool, given.counts if question.subjects else rounded(question, given.counts)
        )
    proof = Proof(program, region, judge_alone(program, region, design[None]), references, tree)
    return AllocationSolution(candidates, table, proof, ceilings, best, len(search.nodes))


def _rivals(
    candidates: Candidates, start: Own, known: Array, gains: Gains, deadline: Deadline
) -> tuple[Own, Array]:
    """A better start, and a pool with the schedules on which one subject loses less than that start does."""
    question = candidates.question
    deficits = gains.deficits(candidates.question)
    most = max(_MOST_COLUMNS // len(question.shares), _ALL_COLUMNS)
    arms = len(question.shares)
    table = PoolProblem.of(
        candidates, joined(start.pool, known, candidates.lowest(deficits, most // 4)), True
    )
    design = table.design(*start)
    enough = math.inf
    if table.region.allows(design[None], True)[0]:
        design = exchange(table.program, table.region, design, deadline)
    if question.subjects and deficits.size * arms > _ALL_COLUMNS:
        gap = ranking_loss(table.program, design[None])[0] - gains.floor(question, table.program)
        enough = question.subjects * (ROUGH_TOLERANCE - math.expm1(-gap))
    return Own(table.pool, table.by_column(design)).used(), joined(
        known, candidates.lowest(deficits, most, enough)
    )


def _require_enough(candidates: Candidates) -> None:
    """Refuse fewer subjects or schedules than there are things to estimate."""
    question = candidates.question
    reduction = candidates.reduction
    rows = most_visits(candidates.region)
    needed = least_points(reduction.base, 1)
    rows += (rows * (rows + 1) // 2 + 1) * reduction.variances
    for name, each in (("subjects", rows), ("max_schedules", rows * len(question.shares))):
        if (value := getattr(question, name)) and value * each < needed:
            raise NotEstimableError(
                f"{name}={value} is too few: the criterion covers {needed} parameters, and a schedule tells "
                f"about at most {rows} of them. Give more, or allow more visits."
            )


def _too_few(question: Question, stopped: StopReason | None, proven: bool) -> InputError:
    limits = [
        f"{name}={value}" for name in ("subjects", "max_schedules") if (value := getattr(question, name))
    ]
    found = "" if proven and not stopped else f"was found{f' before {stopped}' if stopped else ''} that "
    return NotEstimableError(
        f"No allocation with {' and '.join(limits)} {found}can estimate the targets. Give more, or allow "
        f"more visits."
    )
