"""The allowed designs as arrays: bounds on each count, m linear rows, and the whole numbers that may occur.

A design n has one count for each of J points. A `Region` holds the constraints of N problems of one shape.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..constraints import Constraint, ConstraintRow, Draft, drafted
from ..errors import InputError
from ..model.points import Points
from ..support import checks, linalg
from ..support.checks import Array
from ..support.tolerances import TINY

#: A row holds if it is met to this share of its size. So 30 items at 0.1 each fit a budget of 3.
ROUNDING = 2.0**-42
#: The centre spends this share of a budget, so that it lies strictly inside.
_CENTRE_SPENDS = 0.95
#: For the same reason, each of its counts goes at least this share of the way between its bounds.
_CENTRE_LEAST = 1e-6
#: Each count goes at most this share of that way.
_CENTRE_MOST = 0.99
#: Each projection in `settle` may clip counts and break further rows, so it makes up to this many.
_PROJECTIONS = 12
#: A projection's diagonal is raised by this share, so that rows which repeat each other leave it regular.
_RELATIVE_RIDGE = 1e-12
#: It is also raised by this amount, for the rows that take no part in the projection and are zero.
_ABSOLUTE_RIDGE = 1e-200
#: A count's reach includes the rows' slack, so it may pass the package's limit on items by this share.
_REACH_LEEWAY = 1e-9


class Region(NamedTuple):
    """lower ≤ n ≤ upper and rows·n + visits·[n > 0] ≤ limits + slack, for N problems.

    A row that is `equal` also holds from below. Whole-number designs have multiples of `step` that are
    zero or at least `least`. Fractional designs ignore `visits`, `step` and `least`.

    The first T points may be totals of others, as in `Points`. The last T rows are then their equations, and
    no other row counts their items. Only the steps that build whole-number designs look at `members`.
    """

    lower: Array  # (N, J)
    upper: Array  # (N, J), infinite where the user gave none
    reach: Array  # (N, J), the finite upper bounds that follow from all the constraints
    rows: Array  # (N, m, J); the first has no negative entry, and limits the design's size
    visits: Array  # (N, m, J)
    limits: Array  # (N, m)
    slack: Array  # (N, m)
    equal: Array  # (N, m), the same for all problems
    step: Array  # (N, J)
    least: Array  # (N, J)
    members: Array  # (N, T, J): 1 for the points that each total adds up

    @property
    def totals(self) -> int:
        """The number of points that are totals of others, T."""
        return self.members.shape[-2]

    def tied(self, counts: Array) -> Array:
        """For a single problem: the designs with their totals worked out anew."""
        if not self.totals:
            return counts
        return np.concatenate([counts @ self.members[0].T, counts[..., self.totals :]], axis=-1)

    def without_totals(self) -> Region:
        """A single problem's fractional designs on the other points. The totals' bounds become rows."""
        T = self.totals
        if not T:
            return self
        lower = self.lower[0, :T]
        upper = self.upper[0, :T]
        members = self.members[0]
        has_upper = upper < np.inf
        has_lower = lower > 0
        new_limits = np.concatenate([upper[has_upper], -lower[has_lower]])
        rows = np.vstack([self.rows[0, :-T], members[has_upper], -members[has_lower]])
        with_new_rows = self._replace(
            rows=rows[None],
            visits=0 * rows[None],
            limits=np.append(self.limits[0, :-T], new_limits)[None],
            slack=np.append(self.slack[0, :-T], ROUNDING * np.abs(new_limits))[None],
            equal=np.pad(self.equal[0, :-T], (0, len(new_limits)))[None],
            members=self.members[:, :0],
        )
        return with_new_rows.at_points(np.arange(T, rows.shape[1]))

    def excess(self, counts: Array, whole: bool) -> Array:
        """By how much each design (N, J) breaks each row, as (N, m); zero or less where the row holds."""
        over = np.einsum("...mj,...j->...m", self.rows, counts) - self.limits
        if whole:
            over = over + np.einsum("...mj,...j->...m", self.visits, (counts > 0).astype(float))
        return np.where(self.equal, np.abs(over), over) - self.slack

    def allows(self, counts: Array, whole: bool) -> Array:
        """Which designs (rows of `counts`) are allowed."""
        inside = (counts >= self.lower) & (counts <= self.reach)
        if whole:
            inside &= counts % self.step == 0
            inside &= (counts == 0) | (counts >= self.least)
        rows_hold = (self.excess(counts, whole) <= 0).all(axis=-1)
        return np.asarray(inside.all(axis=-1) & rows_hold)

    def centre(self) -> Array:
        """A design between the bounds that uses up the first row, or most of it. It may break other rows."""
        room = self.reach - self.lower
        first_row = self.rows[:, 0]
        unspent = self.limits[:, 0] - (first_row * self.lower).sum(axis=-1)
        to_spend = unspent * np.where(self.equal[:, 0], 1, _CENTRE_SPENDS)
        share = to_spend / np.maximum((first_row * room).sum(axis=-1), TINY)
        centre = self.lower + np.clip(share, _CENTRE_LEAST, _CENTRE_MOST)[:, None] * room
        T = self.totals
        if T:
            inset = (1 - _CENTRE_MOST) * room[:, :T]
            sums = np.einsum("ntj,nj->nt", self.members, centre)
            centre[:, :T] = np.clip(sums, self.lower[:, :T] + inset, self.reach[:, :T] - inset)
        return centre

    def settle(self, counts: Array) -> Array:
        """Move designs that miss the region by a solver's tolerance into it. Counts at a bound stay there.

        Each round projects onto the equations and onto all rows that have been broken so far.
        """
        counts = np.clip(counts, self.lower, self.reach)
        active = np.broadcast_to(self.equal, (len(counts), self.equal.shape[1]))
        for _ in range(_PROJECTIONS):
            broken = self.excess(counts, whole=False) > -self.slack / 2
            if not broken.any():
                break
            active = active | broken
            projected = np.clip(self._projected(counts, active), self.lower, self.reach)
            counts = np.where(broken.any(axis=1, keepdims=True), projected, counts)
        return counts

    def _projected(self, counts: Array, active: Array) -> Array:
        """The nearest designs that meet the `active` (N, m) rows exactly.

        The projection is weighted, so that a count moves in proportion to its distance from its bounds.
        """
        rows = self.rows * active[:, :, None]
        weighted = rows * np.minimum(counts - self.lower, self.upper - counts)[:, None, :]
        normal = weighted @ rows.mT
        linalg.diagonal(normal)[...] = linalg.diagonal(normal) * (1 + _RELATIVE_RIDGE) + _ABSOLUTE_RIDGE
        miss = active * (self.limits - np.einsum("...mj,...j->...m", self.rows, counts))
        return counts + (weighted.mT @ linalg.solve(normal, miss)[..., None])[..., 0]

    def at_points(self, points: Array) -> Region:
        """The region for a subset of the points, when the others get no items. It begins with the totals."""
        by_point = ("lower", "upper", "reach", "rows", "visits", "step", "least", "members")
        return self._replace(**{name: getattr(self, name)[..., points] for name in by_point})


@functools.lru_cache(maxsize=256)
def plain_region(count: int, items: float | None) -> tuple[Region, list[str]]:
    """The region of a problem without constraints. Problems share it, which keeps them cheap to build."""
    return compile_region(Points(np.arange(count)), items, ())


def compile_region(
    points: Points, items: float | None, constraints: Sequence[Constraint]
) -> tuple[Region, list[str]]:
    """The region of one problem, and a label for each row."""
    draft = drafted(points, items, constraints)
    reach = _reach(draft)
    if not reach.max() <= checks.MAX_ITEMS * (1 + _REACH_LEEWAY):
        raise InputError(
            f"items=None, and no constraint keeps the items at each visit within {checks.MAX_ITEMS:,}. "
            "Give the total number of items per subject, or a Budget with a cost for every item."
        )
    rows = _with_size_row_first(draft, reach)
    # Each total, less the sum of its members, is zero.
    totals = np.eye(points.totals, points.size)
    members = (points.visit == np.arange(points.totals)[:, None]) - totals
    for equation in totals - members:
        rows.append(ConstraintRow(label="", items=equation, visits=draft.none, limit=0, equal=True))

    def for_all_points(by_visit: Array, for_members: float) -> Array:
        return np.append(by_visit, np.full(points.size - draft.count, float(for_members)))

    matrix = np.array([row.items for row in rows])
    limits = np.array([row.limit for row in rows], dtype=float)
    row_sizes = np.maximum(np.abs(limits), (np.abs(matrix) * reach).max(axis=1))
    least = np.ceil(np.maximum(draft.least, 1) / draft.step) * draft.step
    region = Region(
        lower=for_all_points(draft.lower, 0)[None],
        upper=for_all_points(draft.upper, np.inf)[None],
        reach=reach[None],
        rows=matrix[None],
        visits=np.array([row.visits for row in rows])[None],
        limits=limits[None],
        slack=ROUNDING * row_sizes[None],
        equal=np.array([row.equal for row in rows])[None],
        step=for_all_points(draft.step, 1)[None],
        least=for_all_points(least, 1)[None],
        members=members[None],
    )
    return region, [row.label for row in rows]


def _with_size_row_first(draft: Draft, reach: Array) -> list[ConstraintRow]:
    """The rows, led by one that counts every item, since the certificate optimises the first multiplier.

    If there is no such row, one is added that no design can reach.
    """
    totals = draft.points.totals
    for index, row in enumerate(draft.rows):
        if row.items[totals:].min() > 0:
            return [row, *draft.rows[:index], *draft.rows[index + 1 :]]
    ample = 2 * reach[totals:].sum() + 1
    return [
        ConstraintRow(label="", items=draft.per_item("items", 1), visits=draft.none, limit=ample),
        *draft.rows,
    ]


def _reach(draft: Draft) -> Array:
    """The most items at each point that the bounds and any one row allow, as (J,).

    A visit gets the most when all other visits are at their lower bounds, and all items are of the cheapest
    kind. Without kinds of item, each visit is its own only member.
    """
    lower = draft.lower[:, None]
    totals = draft.points.totals
    by_visit = draft.upper[:, None]
    by_member = np.broadcast_to(by_visit, (draft.count, max(len(draft.points.kinds), 1)))
    for row in draft.rows:
        if row.items.min() >= 0:
            costs = row.items[totals:].reshape(by_member.shape)
            cheapest = costs.min(axis=1, keepdims=True)
            unspent = max(float(row.limit - cheapest[:, 0] @ draft.lower), 0.0)
            unspent += 4 * ROUNDING * abs(row.limit)  # for the row's slack
            with np.errstate(all="ignore"):  # a cost of zero gives infinity or NaN, which fmin passes over
                by_visit = np.fmin(by_visit, lower + unspent / cheapest)
                by_member = np.fmin(by_member, (cheapest * lower + unspent) / costs)
    if not totals:
        return by_visit[:, 0]
    by_visit = np.minimum(by_visit, by_member.sum(axis=1, keepdims=True))
    return np.append(by_visit, np.minimum(by_member, by_visit))
