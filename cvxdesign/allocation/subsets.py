"""A good choice of few schedules, with which a search under `max_schedules` starts.

It is a heuristic: drop the least useful schedule until few enough are left, and then swap single schedules
for others while that helps. Nothing that is proven depends on it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import footprint
from ..arrays.loss import loss
from ..model.blocks import Blocks
from ..solvers.newton import minimise
from ..solvers.objectives import objective_of, peak
from ..support import stacks
from ..support.checks import Array
from ..support.clock import Deadline
from .candidates import Candidates, PricingEffort
from .column_generation import OptimalShares
from .pool import PoolProblem, ScheduleCounts, allocation_region, joined
from .question import Question

#: The best shares on a subset are found to this gap.
_GAP = 1e-7
#: A swap must lower the log loss by more than this, so that the solver's own error cannot prompt one.
_LEAST_IMPROVEMENT = 10 * _GAP
#: Shares that miss a constraint by this much or more show that their subset cannot meet it.
_INFEASIBLE_EXCESS = 100 * _GAP
#: A subset may be singular, so its witness comes from a design with this share on the ridge.
_RIDGE = 1e-3
#: Swaps are tried with this many schedules from the pool of the best shares, and with as many candidates of
#: the least deficit.
_RIVALS = 150


class _Subset(NamedTuple):
    """Some of a pool's schedules, with the best shares on them."""

    members: Array  # their positions in the pool
    shares: Array  # (members, arms)
    log_loss: float


def within_schedule_limit(
    candidates: Candidates, optimum: OptimalShares, single: Array, deadline: Deadline
) -> ScheduleCounts:
    """Good shares on `max_schedules` schedules, from an `optimum` that uses more.

    `single` is the pool of the best single schedule. The swaps may take half of the time that is left.
    """
    question = candidates.question
    most = question.max_schedules
    assert most is not None
    deadline = deadline.share(2)
    first_pool = joined(optimum.allocation.schedules, single)
    problem = PoolProblem.of(candidates, first_pool)
    best = _best_subset(question, problem, _with_one_dropped(np.arange(len(first_pool))))
    while len(best.members) > most:
        best = _best_subset(question, problem, _with_one_dropped(best.members))

    of_least_deficit = candidates.lowest(optimum.ceilings.deficits(question), _RIVALS)
    rivals = joined(first_pool, optimum.pool_problem.pool[:_RIVALS], of_least_deficit)
    while not deadline.passed():
        promising = _promising_schedules(candidates, problem, best, deadline)
        pool = joined(problem.pool[best.members], promising, rivals)
        larger_problem = PoolProblem.of(candidates, pool)
        swapped = _best_subset(question, larger_problem, _with_one_swapped(most, len(pool)))
        if not swapped.log_loss < best.log_loss - _LEAST_IMPROVEMENT:
            break
        problem = larger_problem
        best = swapped
    return ScheduleCounts(problem.pool[best.members], best.shares)


def _with_one_dropped(members: Array) -> Array:
    """All subsets that lack one of these members, as rows."""
    return np.array([np.delete(members, position) for position in range(len(members))])


def _with_one_swapped(size: int, pool_size: int) -> Array:
    """All subsets in which one of a pool's first `size` schedules gives way to a later one, as rows."""
    members = np.arange(size)
    outsiders = np.arange(size, pool_size)
    subsets = np.tile(members, (size, len(outsiders), 1))
    for leaving in members:
        subsets[leaving, :, leaving] = outsiders
    return subsets.reshape(-1, size)


def _promising_schedules(
    candidates: Candidates, problem: PoolProblem, subset: _Subset, deadline: Deadline
) -> Array:
    """Schedules with large gains beside the subset, and beside the subset without its least used member."""
    schedules = problem.pool[subset.members]
    by_schedule = subset.shares.sum(axis=1, keepdims=True)
    without_least_used = np.where(by_schedule > by_schedule.min(), subset.shares, 0)
    any_gain = np.zeros(candidates.question.arm_count)
    promising = []
    for shares in (subset.shares, without_least_used):
        witness = problem.witness_with_ridge(problem.design_of(ScheduleCounts(schedules, shares)), _RIDGE)
        priced = candidates.priced(witness.directions, schedules, any_gain, PricingEffort.EXCHANGES, deadline)
        promising.append(priced.schedules)
    return np.vstack(promising)


def _best_subset(question: Question, problem: PoolProblem, subsets: Array) -> _Subset:
    """The best of these `subsets` (subsets, members) of the pool. They are solved as stacks of problems."""
    arm_count = question.arm_count
    subset_count, member_count = subsets.shape
    # A subset's points are its members' columns, and the ridge.
    columns = (subsets[..., None] * arm_count + np.arange(arm_count)).reshape(subset_count, -1)
    points = np.pad(columns, [(0, 0), (0, 1)], constant_values=problem.program.points - 1)

    # The subsets differ only in their blocks, and in which columns are allowed.
    first_program = problem.program.at_points(points[0])._replace(stated=None)
    open_region = allocation_region(question, np.ones((member_count, arm_count), dtype=bool), whole=False)
    batches = min(1 + subset_count * peak(first_program) // footprint.BATCH, subset_count)
    log_losses_by_batch = []
    shares_by_batch = []
    for batch in np.array_split(points, batches):
        program = first_program._replace(blocks=_stacked_blocks(problem.program.blocks, batch))
        region = stacks.select(open_region, np.zeros(len(batch), dtype=int))
        region = region._replace(upper=problem.region.upper[0, batch], reach=problem.region.reach[0, batch])
        iterate = minimise(objective_of(program), region, region.centre(), gap=1.0, tolerance=_GAP)
        log_losses = loss(program, iterate.anchor, regular=True).pooled
        feasible = (region.excess(iterate.counts, whole=False) < _INFEASIBLE_EXCESS).all(axis=1)
        log_losses_by_batch.append(np.where(feasible & np.isfinite(log_losses), log_losses, np.inf))
        shares_by_batch.append(iterate.counts[:, :-1])

    log_losses = np.concatenate(log_losses_by_batch)
    best = int(log_losses.argmin())
    shares = np.nan_to_num(np.concatenate(shares_by_batch)[best]).reshape(-1, arm_count)
    return _Subset(subsets[best], shares, float(log_losses[best]))


def _stacked_blocks(blocks: Blocks, points: Array) -> Blocks:
    """From the blocks of one problem to those of a stack, with a problem on each row of `points`."""

    def at_points(array: Array) -> Array:
        return np.moveaxis(array[0][:, :, points], 2, 0)

    return Blocks(
        weight=blocks.weight,
        regressors=at_points(blocks.regressors),
        precision=at_points(blocks.precision),
        nugget=at_points(blocks.nugget),
        factor=at_points(blocks.factor),
    )
