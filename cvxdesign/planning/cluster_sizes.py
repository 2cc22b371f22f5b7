"""The best plan over several sizes of cluster.

With one size m, a cluster's cost is a further cost for each subject, and the ordinary search finds the plan.
Its floors on the loss per subject also tell about other sizes, because any fixed estimator has a covariance
per subject of the form C₀ + m·C₁. Therefore, at every price,

- the loss never falls as m grows;
- the loss divided by m never rises;
- a smooth criterion's loss is concave in m, so it lies above the line between any two sizes.

So the smallest and the largest size are searched first. After that, a size is searched only if these floors
leave it a chance to beat the best plan. "The planning bound" in docs/theory.md has the derivation.
"""

from __future__ import annotations

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from ..design.record import design_of
from ..errors import DesignError, InfeasibleError, InputError, SolverError
from ..model.clusters import checked_sizes
from ..model.several import AnyModel, checked_model, has_clusters
from ..study.whole_clusters import in_whole_clusters, with_size
from ..support import linalg
from ..support.checks import Array, show
from ..support.clock import INTERRUPT, TIME_LIMIT, Deadline, StopReason
from .cells import PriceCells
from .efficiency import score
from .for_budget import most_precise
from .for_power import cheapest
from .mean_power import has_mean_power
from .objectives import objective_of
from .problems import ProblemsByPrice
from .request import PlanSolution, Request

#: A plan chooses among at most so many sizes.
MAX_SIZES = 1_000
#: The floors are carried from size to size in about so many cells of prices.
_CELLS = 4096
#: One size gets this many parts of the time that is left, or one for each open size if those are fewer.
_TIME_PARTS = 4
#: A size is closed once it cannot beat the best plan by this share of the tolerance.
_CLOSING_SHARE = 0.75
#: A plot shows about so many sizes, and the search for each gets so many seconds.
_PLOTTED_SIZES = 16
_PLOT_SECONDS = 0.5


class ClusterChoice(NamedTuple):
    """A user's model, in shares that whole clusters can have, and the sizes to choose from."""

    model: AnyModel  # with the smallest of these
    sizes: tuple[int, ...]  # in rising order; empty if the model's own size stands

    @classmethod
    def checked(cls, model: Any, cluster_sizes: Any) -> ClusterChoice:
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
        return cls(with_size(in_whole_clusters(with_size(model, 1)), sizes[0]), tuple(sizes))


class SizedPlan(NamedTuple):
    """The best plan that was found for one size."""

    request: Request  # for that size
    solution: PlanSolution
    score: float  # the log of its cost or, for a budget, of the whole study's loss


def best_plan(request: Request, deadline: Deadline) -> SizedPlan:
    """The best over the request's sizes, if it has any. The solution's bound covers them all."""
    with linalg.quiet():
        if not request.cluster_sizes:
            return _plan(request, deadline)
        return _SizeSearch(request, deadline).run()


def _plan(request: Request, deadline: Deadline, problems: ProblemsByPrice | None = None) -> SizedPlan:
    requirement = request.requirement
    if requirement is None:
        solution = deadline.despite_interrupt(lambda: most_precise(request, deadline, problems))
    else:
        solution = deadline.despite_interrupt(lambda: cheapest(request, requirement, deadline, problems))
    return SizedPlan(request, solution, score_of(request, solution))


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


class _SizeSearch:
    """The state of one search over the sizes."""

    def __init__(self, request: Request, deadline: Deadline) -> None:
        self.deadline = deadline
        #: The sizes that have not been searched, without those that pass `max_subjects` at once.
        self.requests: dict[int, Request] = {}
        for size in request.cluster_sizes:
            with contextlib.suppress(InputError):
                self.requests[size] = request.with_cluster_size(size)
        self.objectives = {size: objective_of(each) for size, each in self.requests.items()}
        self.searched: dict[int, ProblemsByPrice] = {}
        self.score_floors = dict.fromkeys(self.requests, -math.inf)
        self.designs: dict[tuple[float, ...], None] = {}  # each size starts from those that others have found
        self.best: SizedPlan | None = None
        self.error: DesignError | None = None
        self.stopped: StopReason | None = None

    def run(self) -> SizedPlan:
        ends = sorted({min(self.requests), max(self.requests)})
        while open_sizes := self._open_sizes():
            if self.best is not None and self.deadline.passed():
                self.stopped = self.deadline.stopped or TIME_LIMIT
                break
            size = ends.pop(0) if ends else min(open_sizes, key=self.score_floors.__getitem__)
            self._search(size, self.deadline.share(min(len(open_sizes), _TIME_PARTS)))
            self._raise_floors()
        if self.best is None:
            assert self.error is not None
            raise self.error
        bound = min(math.exp(min(self.score_floors.values()) - self.best.score), self.best.solution.bound)
        return self.best._replace(solution=self.best.solution._replace(bound=bound, stopped=self.stopped))

    def _open_sizes(self) -> list[int]:
        cutoff = math.inf
        if self.best is not None:
            cutoff = self.best.score - _CLOSING_SHARE * self.best.solution.design.certificate.tolerance
        return [size for size in self.requests if self.score_floors[size] < cutoff]

    def _search(self, size: int, deadline: Deadline) -> None:
        request = self.requests.pop(size)
        problems = ProblemsByPrice.of(request.model, request.criterion, request.costs)
        problems = problems._replace(designs=self.designs)
        self.searched[size] = problems
        try:
            plan = _plan(request, deadline, problems)
        except InfeasibleError as error:  # it is proven that this size has no plan
            self.error = self.error or error
            self.score_floors[size] = math.inf
            return
        except SolverError as error:
            self.error = error
            return
        if deadline.stopped == INTERRUPT:
            self.deadline.record(INTERRUPT)
        self.stopped = plan.solution.stopped or self.stopped
        self.score_floors[size] = max(self.score_floors[size], plan.score + np.log(plan.solution.bound))
        if self.best is None or plan.score < self.best.score:
            self.best = plan

    def _raise_floors(self) -> None:
        """Give each size that is left the floor on its scores that the searched ones prove."""
        any_problems = next(iter(self.searched.values()))
        program = any_problems.program
        for_mean_power = has_mean_power(any_problems.model) and any(
            request.requirement for request in self.requests.values()
        )
        if (
            for_mean_power or program.derivative_errors is not None
        ):  # their bounds need more than these floors
            return
        cells = self._cells(any_problems.costs.lowest_price)
        log_losses = {}
        for size, problems in self.searched.items():
            raised = cells
            for floors in problems.known_floors():
                raised = raised.raised_by(floors)
            log_losses[size] = raised.floor
        for size in self.requests:
            objective = self.objectives[size]
            with_floors = cells._replace(floor=_carried_to(size, log_losses, concave=program.smooth))
            allowed = with_floors.select(cells.low < objective.highest_price)
            self.score_floors[size] = float(allowed.score_floors(objective).min(initial=np.inf))

    def _cells(self, lowest_price: float) -> PriceCells:
        """All prices, finely divided as far as any search has gone."""
        searched = [floors.price for problems in self.searched.values() for floors in problems.known_floors()]
        grid = np.floor(np.geomspace(1, max([1, *searched]), _CELLS))
        return PriceCells.covering(lowest_price, math.inf).split_at(np.append(grid, searched))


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
