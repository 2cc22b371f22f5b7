"""A pool of schedules as an ordinary design problem.

The problem's points come in this order:

1. A total for each schedule, which adds up its subjects in all arms. These exist only where several arms
   share a limit on the number of schedules, since a schedule that several arms follow counts once.
2. The columns, by schedule and then by arm. A design's count there is a share, or a number, of subjects.
3. The *ridge*, whose information is a multiple of the identity. No allocation may use it. It only gives a
   witness to designs that cannot estimate the targets.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays.loss import information
from ..arrays.program import Program
from ..arrays.region import ROUNDING, Region
from ..certificate.bound import Witness, majorant, slopes_at, witness
from ..constraints import ConstraintRow
from ..model.groups import group_sizes
from ..support import stacks
from ..support.checks import Array
from .candidates import Candidates
from .listing import Listing
from .question import Question


class ScheduleCounts(NamedTuple):
    """An allocation as plain arrays."""

    schedules: Array  # (schedules, points)
    counts: Array  # (schedules, arms): shares, or whole subjects

    def used(self) -> ScheduleCounts:
        """The same without the schedules that nobody follows."""
        rows = np.flatnonzero(self.counts.any(axis=1))
        return ScheduleCounts(self.schedules[rows], self.counts[rows])


class PoolProblem(NamedTuple):
    """The design problem whose designs are the allocations on one pool."""

    pool: Array  # (schedules, the points of one schedule)
    allowed: Array  # (schedules, arms): which arms may follow each schedule
    program: Program
    region: Region
    covariance_rounding: float  # how much a rounding error in Σ can change a column's information, relatively

    @classmethod
    def of(cls, candidates: Candidates, pool: Array, whole: bool = False) -> PoolProblem:
        """The problem for shares that add up to 1, or with `whole` for whole numbers."""
        question = candidates.question
        allowed = candidates.allowed(pool)
        listing = Listing.of(pool, candidates.region.totals)
        totals = _total_points(question, len(pool), whole)
        program, covariance_rounding = candidates.reduction.program(listing, question.units(whole), totals)
        return cls(
            pool=pool,
            allowed=allowed,
            program=program,
            region=allocation_region(question, allowed, whole),
            covariance_rounding=covariance_rounding,
        )

    def includes(self, schedules: Array) -> bool:
        """Whether all these schedules are in the pool."""
        return len(joined(self.pool, schedules)) == len(self.pool)

    def design_of(self, allocation: ScheduleCounts) -> Array:
        """An allocation as a design of this problem. The pool must have the schedules that it uses."""
        position_of = {bytes(schedule): position for position, schedule in enumerate(self.pool)}
        by_column = np.zeros(self.allowed.shape)
        for schedule, by_arm in zip(allocation.schedules, allocation.counts, strict=True):
            if by_arm.any():
                by_column[position_of[bytes(schedule)]] += by_arm
        return self.region.tied(np.pad(by_column.ravel(), (self.region.totals, 1)))

    def allocation_of(self, design: Array) -> ScheduleCounts:
        """A design of this problem as an allocation, with a row for each schedule of the pool."""
        return ScheduleCounts(self.pool, self.by_column(design))

    def by_column(self, values: Array) -> Array:
        """From a value for each point to those of the columns, as (schedules, arms)."""
        return values[self.region.totals : -1].reshape(self.allowed.shape)

    def gains(self, witness: Witness) -> Array:
        """Each column's gain, as (schedules, arms); −inf where it is not allowed."""
        # The columns have no random effects, so t is linear, and its slopes are the same at all counts.
        anywhere = np.zeros((1, self.program.points))
        slopes = slopes_at(self.program, majorant(self.program, witness), anywhere, anywhere)
        return np.where(self.allowed, self.by_column(slopes[0]), -np.inf)

    def witness_with_ridge(self, design: Array, ridge: float) -> Witness:
        """The witness of a design that may be singular, once it has the share `ridge` on the last point."""
        regular = np.append(design[:-1], ridge)
        return witness(self.program, information(self.program, regular[None], regular=True))


def joined(*pools: Array) -> Array:
    """The schedules of all these pools in their order, each once."""
    # Adding 0.0 gives floats without negative zeros, so that equal schedules have equal bytes.
    distinct = {bytes(schedule): schedule for pool in pools for schedule in pool + 0.0}
    return np.reshape(list(distinct.values()), (-1, pools[0].shape[1]))


def allocation_region(question: Question, allowed: Array, whole: bool) -> Region:
    """The allocations that answer the question on the `allowed` columns (schedules, arms).

    Only whole numbers can keep a limit on the schedules, so the region of shares leaves that out.
    """
    units = question.units(whole)
    totals = _total_points(question, len(allowed), whole)
    # Each point's schedule and arm, or −1 if it is not a column.
    by_column = np.indices(allowed.shape).reshape(2, -1)
    schedule, arm = np.pad(by_column, [(0, 0), (totals, 1)], constant_values=-1)
    points = len(schedule)
    zeros = np.zeros(points)
    members = (schedule == np.arange(totals)[:, None]).astype(float)

    def equation(coefficients: Array, value: float) -> ConstraintRow:
        return ConstraintRow(
            label="", items=coefficients.astype(float), visits=zeros, limit=value, equal=True
        )

    rows = [equation(np.arange(points) >= totals, units)]
    if not question.free_arm_sizes:
        sizes = group_sizes(question.shares, units) if whole else question.shares
        # The last arm gets the rest, and needs no row.
        rows += [equation(arm == position, size) for position, size in enumerate(sizes[:-1])]
    if whole and question.max_schedules:
        # To run a schedule is to "visit" its point: its total, or with a single arm its column.
        stands_for_schedule = (np.arange(points) < len(allowed)).astype(float)
        rows.append(
            ConstraintRow(label="", items=zeros, visits=stands_for_schedule, limit=question.max_schedules)
        )
    rows += [equation(total_less_members, 0) for total_less_members in np.eye(totals, points) - members]

    coefficients = np.array([row.items for row in rows])
    limits = np.array([row.limit for row in rows], dtype=float)
    row_sizes = np.maximum(limits, np.where(coefficients.any(axis=1), units, 0))
    may_be_used = np.concatenate([np.ones(totals, dtype=bool), allowed.ravel(), [False]])
    upper = np.where(may_be_used, np.inf, 0)
    region = Region(
        lower=zeros,
        upper=upper,
        reach=np.minimum(upper, units),
        rows=coefficients,
        visits=np.array([row.visits for row in rows]),
        limits=limits,
        slack=ROUNDING * row_sizes,
        equal=np.array([row.equal for row in rows]),
        step=np.ones(points),
        least=np.ones(points),
        members=members,
    )
    return stacks.apply(lambda array: array[None], region)


def _total_points(question: Question, schedules: int, whole: bool) -> int:
    """How many totals come before the columns of a pool of so many schedules."""
    limit_is_shared = whole and question.max_schedules is not None and question.arm_count > 1
    return schedules if limit_is_shared else 0
