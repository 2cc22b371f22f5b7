"""The allowed designs as arrays."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..constraints import Constraint, Draft, Row, drafted
from ..errors import InputError
from ..model.points import Points
from ..support import checks, linalg
from ..support.checks import Array
from ..support.tolerances import TINY

#: A row holds if it is met to this share of its size. So 30 items at 0.1 each fit a budget of 3.
ROUNDING = 2.0**-42
#: The centre spends this share of a budget, and these at least and most of each count's room: it is interior.
_SPENT, _INTERIOR = 0.95, (1e-6, 0.99)
#: Each projection in `settle` may clip counts and break further rows, so it gets this many.
_PROJECTIONS = 12
#: Their diagonal is lifted by this share, so that rows which repeat each other leave the system regular.
_LIFT = 1e-12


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
        return self.members.shape[-2]

    def tied(self, counts: Array) -> Array:
        """For a single problem: the designs with their totals worked out anew."""
        if not self.totals:
            return counts
        return np.concatenate([counts @ self.members[0].T, counts[..., self.totals :]], axis=-1)

    def without_totals(self) -> Region:
        """A single problem's fractional designs on the other points. The totals' bounds become rows."""
        if not (T := self.totals):
            return self
        lower = self.lower[0, :T]
        upper = self.upper[0, :T]
        sums = self.members[0]
        rows = np.vstack([self.rows[0, :-T], sums[upper < np.inf], -sums[lower > 0]])
        limits = np.concatenate([self.limits[0, :-T], upper[upper < np.inf], -lower[lower > 0]])
        added = limits[len(self.limits[0]) - T :]
        slack = np.append(self.slack[0, :-T], ROUNDING * np.abs(added))
        equal = self.equal[0, :-T]
        return self._replace(
            rows=rows[None],
            visits=0 * rows[None],
            limits=limits[None],
            slack=slack[None],
            equal=np.pad(equal, (0, len(added)))[None],
            members=self.members[:, :0],
        ).at_points(np.arange(T, rows.shape[1]))

    def excess(self, counts: Array, whole: bool) -> Array:
        """By how much each design breaks each row; zero or less where it holds."""
        used = np.einsum("...mj,...j->...m", self.rows, counts) - self.limits
        if whole:
            used = used + np.einsum("...mj,...j->...m", self.visits, (counts > 0).astype(float))
        return np.where(self.equal, np.abs(used), used) - self.slack

    def allows(self, counts: Array, whole: bool) -> Array:
        """Which designs (rows of `counts`) are allowed."""
        inside = (counts >= self.lower) & (counts <= self.reach)
        if whole:
            inside &= (counts % self.step == 0) & ((counts == 0) | (counts >= self.least))
        return np.asarray(inside.all(axis=-1) & (self.excess(counts, whole) <= 0).all(axis=-1))

    def centre(self) -> Array:
        """A design between the bounds that uses up the first row, or most of it."""
        room = self.reach - self.lower
        row = self.rows[:, 0]
        left = (self.limits[:, 0] - (row * self.lower).sum(axis=-1)) * np.where(self.equal[:, 0], 1, _SPENT)
        share = left / np.maximum((row * room).sum(axis=-1), TINY)
        centre = self.lower + np.clip(share, *_INTERIOR)[:, None] * room
        if T := self.totals:
            inset = (1 - _INTERIOR[1]) * room[:, :T]
            sums = np.einsum("ntj,nj->nt", self.members, centre)
            centre[:, :T] = np.clip(sums, self.lower[:, :T] + inset, self.reach[:, :T] - inset)
        return centre

    def settle(self, counts: Array) -> Array:
        """Move designs that miss the region by a solver's tolerance into it. Counts at a bound stay there."""
        counts = np.clip(counts, self.lower, self.reach)
        held = np.broadcast_to(self.equal, (len(counts), self.equal.shape[1]))
        for _ in range(_PROJECTIONS):
            broken = self.excess(counts, False) > -self.slack / 2
            if not broken.any():
                break
            held = held | broken
            rows = self.rows * held[:, :, None]
            give = rows * np.minimum(counts - self.lower, self.upper - counts)[:, None, :]
            normal = give @ rows.mT
            linalg.diagonal(normal)[...] = linalg.diagonal(normal) * (1 + _LIFT) + 1e-200
            miss = held * (self.limits - np.einsum("...mj,...j->...m", self.rows, counts))
            moved = counts + (give.mT @ linalg.solve(normal, miss)[..., None])[..., 0]
            counts = np.where(
                broken.any(axis=1, keepdims=True), np.clip(moved, self.lower, self.reach), counts
            )
        return counts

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
    totals = points.totals
    reach = _reach(draft)
    rows = draft.rows
    if not reach.max() <= checks.MAX_ITEMS * (1 + 1e-9):  # `reach` includes the rows' slack
        raise InputError(
            f"items=None, and no constraint keeps the items at each visit within {checks.MAX_ITEMS:,}. "
            "Give the total number of items per subject, or a Budget with a cost for every item."
        )
    # The certificate optimises the first row's multiplier exactly, so a row on all items goes first.
    first = next((i for i, row in enumerate(rows) if row.items[totals:].min() > 0), None)
    if first is None:
        rows.insert(0, Row("", draft.per_item("items", 1), draft.none, 2 * reach[totals:].sum() + 1))
    else:
        rows.insert(0, rows.pop(first))
    own = np.eye(totals, points.size)
    members = (points.visit == np.arange(totals)[:, None]) - own
    rows += [Row("", tie, draft.none, 0, True) for tie in own - members]
    labels, *columns = zip(*rows, strict=True)
    matrix, visits, limits, equal = map(np.array, columns)
    slack = ROUNDING * np.maximum(np.abs(limits), (np.abs(matrix) * reach).max(axis=1))
    least = np.ceil(np.maximum(draft.least, 1) / draft.step) * draft.step
    lower, upper, step, least = (
        np.append(by_visit, draft.none[draft.count :] + free)
        for by_visit, free in ((draft.lower, 0), (draft.upper, np.inf), (draft.step, 1), (least, 1))
    )
    parts = lower, upper, reach, matrix, visits, limits * 1.0, slack, equal, step, least, members
    return Region(*(part[None] for part in parts)), list(labels)


def _reach(draft: Draft) -> Array:
    """The most items at each point that the bounds and any one row allow. A visit may be its only member."""
    lower = draft.lower[:, None]
    totals = draft.points.totals
    by_visit = draft.upper[:, None]
    by_member = np.broadcast_to(by_visit, (draft.count, len(draft.points.kinds) or 1))
    for row in draft.rows:
        if row.items.min() >= 0:
            costs = row.items[totals:].reshape(by_member.shape)
            cheapest = costs.min(axis=1, keepdims=True)
            left = max(float(row.limit - cheapest[:, 0] @ draft.lower), 0.0) + 4 * ROUNDING * abs(row.limit)
            with np.errstate(all="ignore"):
                by_visit = np.fmin(by_visit, lower + left / cheapest)
                by_member = np.fmin(by_member, (cheapest * lower + left) / costs)
    by_visit = np.minimum(by_visit, by_member.sum(axis=1, keepdims=True)) if totals else by_visit
    return np.append(by_visit, np.minimum(by_member, by_visit)) if totals else by_visit[:, 0]
