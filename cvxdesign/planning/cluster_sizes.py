"""The best plan over several sizes of cluster.

With one size m, a cluster's cost is a further cost for each subject, and the ordinary search finds the plan.
Its floors on the loss per subject also tell about other sizes, because any fixed estimator has a covariance
per subject of the form C₀ + m·C₁. Therefore, at every price,

- the loss never falls as m grows;
- the loss divided by m never rises;
- a smooth criterion's loss is concave in m, so it lies above the line between any two sizes.

So the smallest and the largest size are searched first. After that, a size is searched only if these floors
leave it a chance to beat the best plan, and only at the prices where they do. "The planning bound" in
docs/theory.md has the derivation.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..design.record import design_of
from ..errors import DesignError, InputError
from ..model.clusters import checked_sizes
from ..model.several import AnyModel, checked_model, has_clusters
from ..study.enrolment import Enrolment
from ..study.whole_clusters import in_whole_clusters, with_size
from ..support import linalg
from ..support.checks import Array, show
from ..support.clock import INTERRUPT, TIME_LIMIT, Deadline, StopReason
from .cells import PriceCells
from .cutting_planes import search_fittable
from .efficiency import score
from .for_budget import most_precise
from .for_power import (
    cheapest,
    extra_subjects_for,
    search_by_formula,
    search_with_extra_subjects,
    true_score_of,
)
from .mean_power import has_mean_power
from .objectives import Cheapest, PlanObjective, objective_of
from .prices import Candidate
from .problems import HeadStart, ProblemsByPrice
from .request import PlanSolution, Request

#: A plan chooses among at most so many sizes.
MAX_SIZES = 1_000
#: The floors are carried from size to size in about so many cells of prices.
_CELLS = 2048
#: One size gets this many parts of the time that is left, or one for each open size if those are fewer.
_TIME_PARTS = 4
#: A t test takes about equally many more clusters at any size. Each size is granted this share of them.
_SHARE_OF_EXTRA = 0.9
#: A plot shows about so many sizes, and the search for each gets so many seconds.
_PLOTTED_SIZES = 16
_PLOT_SECONDS = 0.5


class ClusterChoice(NamedTuple):
    """A user's model, in shares that whole clusters can have, and the sizes to choose from."""

    model: AnyModel  # with one of these
    sizes: tuple[int, ...]  # in rising order; empty if the model's own size stands

    @classmethod
    def checked(
        cls, model: Any, cluster_sizes: Any, min_subjects: int, max_subjects: int | None
    ) -> ClusterChoice:
        model = checked_model(model)
        if cluster_sizes is None:
            return cls(in_whole_clusters(model), ())
        if not has_clusters(model):
            raise InputError(
                f"cluster_sizes={show(cluster_sizes)}, but the model has no clusters. Give it, for example, "
                "clusters=Clusters(20, icc=0.05)."
            )
        sizes = np.unique(checked_sizes("cluster_sizes", cluster_sizes)).tolist()
        if len(sizes) > MAX_SIZES:
            raise InputError(
                f"cluster_sizes has {len(sizes):,} sizes; the limit is {MAX_SIZES:,}. Give fewer."
            )
        # Shares that suit clusters of one subject suit any size, so all sizes have the same shares.
        model = in_whole_clusters(with_size(model, 1))
        for size in sizes:
            with contextlib.suppress(InputError):
                Enrolment.of(with_size(model, size), min_subjects, max_subjects)
                return cls(with_size(model, size), tuple(sizes))
        return cls(with_size(model, sizes[0]), tuple(sizes))  # its costs will say why no size is allowed


class SizedPlan(NamedTuple):
    """The best plan that was found for one size."""

    request: Request  # for that size
    solution: PlanSolution
    score: float  # the log of its cost or, for a budget, of the whole study's loss


def best_plan(request: Request, deadline: Deadline) -> SizedPlan:
    """The best over the request's sizes, if it has any. The solution's bound covers them all."""
    with linalg.quiet():
        if len(request.cluster_sizes) < 2:
            return _plan(request, deadline)
        return _SizeSearch(request, deadline).run()


def _plan(request: Request, deadline: Deadline, problems: ProblemsByPrice | None = None) -> SizedPlan:
    requirement = request.requirement
    if requirement is None:
        solution = deadline.despite_interrupt(lambda: most_precise(request, deadline, problems))
    else:
        solution = deadline.despite_interrupt(lambda: cheapest(request, requirement, deadline, problems))
    return SizedPlan(request, solution, deadline.despite_interrupt(lambda: score_of(request, solution)))


def score_of(request: Request, solution: PlanSolution) -> float:
    """A plan's score, which can be compared between sizes."""
    return score(request, solution.program, design_of(solution.design), solution.subjects)


def plans_by_size(request: Request, chosen: int) -> dict[int, SizedPlan]:
    """For a plot: plans from short searches, for some of the other sizes."""
    sizes = np.array(request.cluster_sizes)
    spread_out = sizes[np.linspace(0, len(sizes) - 1, _PLOTTED_SIZES).round().astype(int)]
    plans = {}
    for size in sorted(set(spread_out.tolist()) - {chosen}):
        try:
            with linalg.quiet():
                plans[size] = _plan(request.with_cluster_size(size), Deadline().part(_PLOT_SECONDS))
        except DesignError:  # this size has no plan
            continue
    return plans


class _Leader(NamedTuple):
    """The best plan so far. Its candidate has the score with the subjects that it really needs."""

    size: int
    candidate: Candidate
    extra_subjects: float  # those that it needs beyond the z test's formula


class _SizeSearch:
    """The state of one search over the sizes.

    As with one size, the floors on the score count subjects by the z test's formula. Under a t test, what is
    searched is decided by an estimate that adds its further subjects, and that proves nothing.
    """

    def __init__(self, request: Request, deadline: Deadline) -> None:
        self.deadline = deadline
        self.requirement = request.requirement
        self.requests: dict[int, Request] = {}
        for size in request.cluster_sizes:
            with contextlib.suppress(InputError):  # no whole clusters meet the limits on the subjects
                self.requests[size] = request.with_cluster_size(size)
        self.objectives = {size: objective_of(each) for size, each in self.requests.items()}
        all_prices = PriceCells.covering(request.costs.lowest_price, math.inf)
        self.cells = dict.fromkeys(self.requests, all_prices)
        self.searched: dict[int, ProblemsByPrice] = {}
        self.own_floors = dict.fromkeys(self.requests, -math.inf)  # on the score, from a size's own search
        self.designs: dict[tuple[float, ...], None] = {}  # each size starts from those that others have found
        self.leader: _Leader | None = None
        self.stopped: StopReason | None = None

    def run(self) -> SizedPlan:
        self.deadline.despite_interrupt(self._search_open_sizes)
        # Without any plan, the smallest size raises the error that says why.
        size = min(self.requests) if self.leader is None else self.leader.size
        problems = self.searched[size]._replace(head_start=None) if size in self.searched else None
        plan = _plan(self.requests[size], self.deadline, problems)
        floors = {each: self._score_floor(each, self.objectives[each]) for each in self.requests}
        floors = {each: max(floor, self.own_floors[each]) for each, floor in floors.items() if each != size}
        bound = min(np.exp(min(floors.values(), default=math.inf) - plan.score), plan.solution.bound)
        solution = plan.solution._replace(bound=float(bound), stopped=self.stopped or plan.solution.stopped)
        return plan._replace(solution=solution)

    def _search_open_sizes(self) -> None:
        while open_sizes := self._open_sizes():
            if self.deadline.passed() and (self.leader is not None or self.deadline.stopped == INTERRUPT):
                self.stopped = self.deadline.stopped or TIME_LIMIT
                return
            size = open_sizes[0]
            self._search(size, self.deadline.share(min(len(open_sizes) + 1, _TIME_PARTS)))
            self._carry_floors()

    def _is_end(self, size: int) -> bool:
        return size in (min(self.requests), max(self.requests))

    def _open_sizes(self) -> list[int]:
        """Those that are still to be searched: the two ends first, and then the most promising."""
        left = [size for size in self.requests if size not in self.searched]
        floors = {
            size: -math.inf if self._is_end(size) else self._score_floor(size, self._guide(size))
            for size in left
        }
        return sorted((size for size in left if floors[size] < self._cutoff), key=floors.__getitem__)

    @property
    def _cutoff(self) -> float:
        return math.inf if self.leader is None else self.leader.candidate.cutoff

    def _guide(self, size: int) -> PlanObjective:
        """The objective that decides what is searched."""
        objective = self.objectives[size]
        if self.leader is None or not self.leader.extra_subjects or not isinstance(objective, Cheapest):
            return objective
        extra = _SHARE_OF_EXTRA * self.leader.extra_subjects * size / self.leader.size
        return dataclasses.replace(objective, extra_subjects=extra)

    def _score_floor(self, size: int, objective: PlanObjective) -> float:
        if isinstance(objective, Cheapest) and has_mean_power(self.requests[size].model):
            return -math.inf  # a mean power is no function of the loss
        cells = self.cells[size]
        return float(
            cells.select(cells.low < objective.highest_price).score_floors(objective).min(initial=np.inf)
        )

    def _search(self, size: int, deadline: Deadline) -> None:
        request = self.requests[size]
        problems = ProblemsByPrice.of(request.model, request.criterion, request.costs)
        _require_exact_derivatives(problems)
        # The ends are searched in full, since their floors serve all other sizes.
        cutoff = math.inf if self._is_end(size) else self._cutoff
        head_start = HeadStart(problems.program, self.cells[size], cutoff)
        problems = problems._replace(designs=self.designs, head_start=head_start)
        self.searched[size] = problems
        guide = self._guide(size)
        if self.requirement is None:
            outcome = search_fittable(problems, guide, deadline)
        else:
            assert isinstance(guide, Cheapest)
            outcome = search_by_formula(problems, guide, self.requirement, deadline)
        self.stopped = outcome.stopped or self.stopped
        if guide is self.objectives[size]:
            self.own_floors[size] = outcome.score_floor
        if outcome.best is not None and outcome.best.score < self._cutoff:
            self._consider(size, outcome.problems, outcome.best, deadline)

    def _consider(
        self, size: int, problems: ProblemsByPrice, by_formula: Candidate, deadline: Deadline
    ) -> None:
        """Make this size the leader, if it is still ahead with the subjects that it really needs."""
        requirement = self.requirement
        is_t_test = requirement is not None and requirement.test.kind == "t"
        candidates = [by_formula]
        if requirement is not None:
            if is_t_test and not has_mean_power(problems.model):
                adjusted = search_with_extra_subjects(problems, requirement, by_formula, deadline).best
                candidates += [adjusted] if adjusted and adjusted.counts != by_formula.counts else []
            request = self.requests[size]
            candidates = [
                each._replace(score=true_score_of(request, requirement, each)) for each in candidates
            ]
        best = min(candidates)
        if best.score < self._cutoff:
            extra = extra_subjects_for(problems, requirement, best.design) if requirement and is_t_test else 0
            self.leader = _Leader(size, best, max(extra, 0))

    def _carry_floors(self) -> None:
        """Give each size the floors on its loss that all searches so far have proven."""
        proven = {size: problems.known_floors() for size, problems in self.searched.items()}
        prices = [floors.price for of_size in proven.values() for floors in of_size]
        grid = np.floor(np.geomspace(1, max([1, *prices]), _CELLS))
        any_problems = next(iter(self.searched.values()))
        cells = PriceCells.covering(any_problems.costs.lowest_price, math.inf).split_at(
            np.append(grid, prices)
        )
        concave = any_problems.program.smooth
        log_losses: dict[int, Array] = {}
        for size, of_size in proven.items():  # a search that had a head start has proven little by itself
            own = functools.reduce(PriceCells.raised_by, of_size, cells).floor
            log_losses[size] = np.maximum(own, _carried_to(size, log_losses, concave)) if log_losses else own
        for size in self.requests:
            self.cells[size] = cells._replace(floor=_carried_to(size, log_losses, concave))


def _require_exact_derivatives(problems: ProblemsByPrice) -> None:
    if problems.program.derivative_errors is not None:
        raise InputError(
            "cluster_sizes lists several, but a function of yours has noisy derivatives, so no bound would "
            "cover them all. Plan for one size at a time, or give the function's exact derivatives."
        )


def _carried_to(size: int, log_losses: dict[int, Array], concave: bool) -> Array:
    """Floors on the log loss with clusters of this size, from those that are proven for other sizes."""
    candidates = [floor + min(math.log(size / other), 0) for other, floor in log_losses.items()]
    smaller = max((other for other in log_losses if other < size), default=None)
    larger = min((other for other in log_losses if other > size), default=None)
    if concave and smaller is not None and larger is not None:
        along = (size - smaller) / (larger - smaller)
        from_smaller = log_losses[smaller] + math.log(1 - along)
        candidates.append(np.logaddexp(from_smaller, log_losses[larger] + math.log(along)))
    return np.max(candidates, axis=0)
