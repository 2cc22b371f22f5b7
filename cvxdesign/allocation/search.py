"""The best allocation in whole numbers: of subjects, or of parts where the number of schedules is limited.

The ordinary branch and bound runs on a pool, which should hold every schedule that the ceilings cannot rule
out. It only needs other roundings and splits for a limit on the schedules.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays.loss import loss
from ..errors import NotEstimableError
from ..model.groups import group_sizes
from ..search.branching import Search
from ..search.exchange import exchange, ranking_loss
from ..search.fractional import judge_alone
from ..search.pricing import rough_optimum
from ..search.proof import Proof
from ..search.references import with_references
from ..search.rounding import efficient_rounding
from ..search.tree import Boxes, Split
from ..support.checks import Array
from ..support.clock import Deadline, StopReason
from ..support.tolerances import ROUGH_TOLERANCE
from .candidates import Candidates
from .outside_bounds import GainCeilings, OutsideBound
from .pool import PoolProblem, ScheduleCounts, joined
from .question import Question
from .solution import AllocationSolution

# These were found by trial. They decide how soon a search ends, and never make a bound untrue.
#: The pool takes all the candidates if they give at most this many columns.
_ALL_COLUMNS = 30
#: Otherwise it takes the best ones, up to this many columns.
_MOST_COLUMNS = 600
#: The exchanges that improve the start use one in this many of those.
_FEWER_FOR_EXCHANGES = 4
#: A search that cannot end in a proof, since its pool lacks too many schedules, stops after this many nodes.
_NODES_WITHOUT_PROOF = 1_500
#: Of a batch of boxes, this many optima that keep the limit on the schedules are rounded.
_ROUNDED_WITHIN_LIMIT = 32
#: So are this many that still use too many schedules.
_ROUNDED_OVER_LIMIT = 4


def whole_number_solution(
    candidates: Candidates,
    near: ScheduleCounts,
    required: Array,
    outside_bound: OutsideBound,
    deadline: Deadline,
    given: ScheduleCounts | None,
) -> AllocationSolution:
    """The best allocation in whole numbers, or the `given` one, with a tree as its proof.

    The search starts from the shares `near`, and its pool includes the `required` schedules.
    """
    question = candidates.question
    start = _rounded(question, near).used()
    if isinstance(outside_bound, GainCeilings):
        start, rivals = _better_start_and_rivals(candidates, start, required, outside_bound, deadline)
        required = joined(required, rivals)
    problem = PoolProblem.of(candidates, joined(start.schedules, required), whole=True)
    region = problem.region
    program, references = with_references(problem.program, region)
    first_design = problem.design_of(start)
    if not region.allows(first_design[None], whole=True)[0]:
        raise too_few_error(question, deadline.stopped, proven=False)

    search = _AllocationSearch(question, problem._replace(program=program), first_design, deadline)
    outside_floor = outside_bound.floor(question, program, candidates.outside(problem.pool))
    pool_suffices = outside_floor >= search.cutoff
    search.run(math.inf if pool_suffices else _NODES_WITHOUT_PROOF)
    deadline.record(search.stopped)
    tree = search.tree()
    if tree is None:
        raise KeyboardInterrupt  # it came before the first bound
    best_log_loss = float(loss(program, search.design[None]).pooled[0])
    if best_log_loss == math.inf:
        nothing_is_left = outside_floor == math.inf and not search.open
        raise too_few_error(question, deadline.stopped, proven=nothing_is_left)

    design = search.design
    if given is not None:
        design = problem.design_of(given if question.subjects else _rounded(question, given))
    judged = judge_alone(program, region, design[None])
    return AllocationSolution(
        candidates=candidates,
        pool_problem=problem,
        proof=Proof(program=program, region=region, judged=judged, references=references, tree=tree),
        outside_bound=outside_bound,
        best_log_loss=best_log_loss,
        nodes=len(search.nodes),
    )


def too_few_error(question: Question, stopped: StopReason | None, proven: bool) -> NotEstimableError:
    """The error for a search in which nothing estimated the targets. Unless that is `proven`, it says so."""
    limits = []
    if question.subjects is not None:
        limits.append(f"subjects={question.subjects}")
    if question.max_schedules is not None:
        limits.append(f"max_schedules={question.max_schedules}")
    if stopped:
        verdict = f"was found before {stopped} that can"
    elif proven:
        verdict = "can"
    else:
        verdict = "was found that can"
    return NotEstimableError(
        f"No allocation with {' and '.join(limits)} {verdict} estimate the targets. Give more, or allow "
        "more visits."
    )


def _rounded(question: Question, allocation: ScheduleCounts) -> ScheduleCounts:
    """Whole numbers for these shares. Under a limit on the schedules, only the busiest ones get any."""
    units = question.units(whole=True)
    busiest_first = np.argsort(-allocation.counts.sum(axis=1), kind="stable")
    kept = busiest_first[: question.max_schedules]
    shares = allocation.counts[kept]
    counts = np.zeros(allocation.counts.shape)
    if question.free_arm_sizes:
        counts[kept] = efficient_rounding(shares.ravel(), units).reshape(shares.shape)
    else:
        for arm, size in enumerate(group_sizes(question.shares, units).tolist()):
            counts[kept, arm] = efficient_rounding(np.nan_to_num(shares[:, arm]), size)
    return ScheduleCounts(allocation.schedules, counts)


def _better_start_and_rivals(
    candidates: Candidates, start: ScheduleCounts, required: Array, ceilings: GainCeilings, deadline: Deadline
) -> tuple[ScheduleCounts, Array]:
    """The start after exchanges of subjects, and the candidates that might be part of a better allocation.

    One of N subjects on a schedule with the deficit δ lowers t by the share δ / N. If the start lies `gap`
    above the floor of all shares, such an allocation can beat it only if δ < N·(1 − exp(−gap)).
    """
    question = candidates.question
    deficits = ceilings.deficits(question)
    most_rivals = max(_MOST_COLUMNS // question.arm_count, _ALL_COLUMNS)
    closest_rivals = candidates.lowest(deficits, most_rivals // _FEWER_FOR_EXCHANGES)
    problem = PoolProblem.of(candidates, joined(start.schedules, required, closest_rivals), whole=True)
    design = problem.design_of(start)
    if problem.region.allows(design[None], whole=True)[0]:
        design = exchange(problem.program, problem.region, design, deadline)

    largest_deficit = math.inf
    if question.subjects and deficits.size * question.arm_count > _ALL_COLUMNS:
        gap = ranking_loss(problem.program, design[None])[0] - ceilings.floor(question, problem.program)
        largest_deficit = question.subjects * (ROUGH_TOLERANCE - math.expm1(-gap))
    rivals = candidates.lowest(deficits, most_rivals, below=largest_deficit)
    return problem.allocation_of(design).used(), rivals


class _AllocationSearch(Search):
    """Branch and bound on a pool's problem.

    Under a limit on the schedules, the first points stand for the pool's schedules, and to run a schedule is
    to "visit" its point.
    """

    def __init__(self, question: Question, problem: PoolProblem, design: Array, deadline: Deadline) -> None:
        self._question = question
        self._pool_problem = problem
        self._schedule_points = slice(len(problem.pool))
        relaxation = rough_optimum(problem.program, problem.region)
        super().__init__(problem.program, problem.region, design, relaxation, deadline, question.gap)

    def _over_limit(self, counts: Array) -> Array:
        """Which fractional designs, once rounded, would run too many schedules."""
        is_run = counts[:, self._schedule_points] > 1 / 2
        return is_run.sum(axis=1) > self._question.schedule_limit

    def _offer_roundings(self, counts: Array, designs: Array, live: Array) -> None:
        """Plain rounding seldom keeps a limit on the schedules, so roundings that do are tried as well."""
        super()._offer_roundings(counts, designs, live)
        if self._question.max_schedules is None or not live.any():
            return
        optima = counts[live]
        over_limit = self._over_limit(optima)
        chosen = [*optima[~over_limit][:_ROUNDED_WITHIN_LIMIT], *optima[over_limit][:_ROUNDED_OVER_LIMIT]]
        problem = self._pool_problem
        roundings = [_rounded(self._question, problem.allocation_of(optimum)) for optimum in chosen]
        self.offer(np.array([problem.design_of(rounding) for rounding in roundings]))

    def _splits(self, boxes: Boxes, stiffness: Array, multipliers: Array) -> list[Split | None]:
        """A box whose optimum runs too many schedules is split on whether the busiest undecided one is run.

        The relaxation hardly feels the limit, so the ordinary rule would never call for such a split.
        """
        splits = super()._splits(boxes, stiffness, multipliers)
        points = self._schedule_points
        undecided = (boxes.lower[:, points] == 0) & (boxes.upper[:, points] > 0)
        undecided_counts = np.where(undecided, boxes.counts[:, points], 0)
        to_split = self._over_limit(boxes.counts) & (undecided_counts.max(axis=1) > 0)
        for box in np.flatnonzero(to_split).tolist():
            splits[box] = Split(point=int(undecided_counts[box].argmax()), most=0)
        return splits
