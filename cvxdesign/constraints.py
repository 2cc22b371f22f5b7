"""Limits on a design. Each constraint writes itself into a `Draft` as bounds, rows or a lattice.

With n the counts, a *row* is a linear limit on n and on the visits [n > 0]. The *lattice* says which whole
numbers a count may be: multiples of a step, and either zero or at least some least count.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .errors import InfeasibleError, InputError
from .model.points import Points
from .support import checks
from .support.checks import Array, per_time, show
from .support.immutable import Value

#: A `MinGap` may make at most this many rows, each of which has an entry for every point.
MAX_GAP_ROWS = 1_500
#: Times that differ by this share of their size are the same, so that 0.1 + 0.2 lies 0.1 before 0.4.
_SAME_TIME = 1e-13
#: The label of a row that limits the use of one kind of item is this, followed by the kind's name.
STOCK_OF = "stock of "


class ConstraintRow(NamedTuple):
    """items·n + visits·[n > 0] ≤ limit, or = limit, with one entry for each point."""

    label: str
    items: Array
    visits: Array
    limit: float
    equal: bool = False


class Draft:
    """The constraints of one problem while they are being collected. Only the rows reach past the visits."""

    def __init__(self, points: Points) -> None:
        self.points = points
        self.times = points.times
        self.count = len(points.times)
        #: A zero for each point: the `items` or `visits` of a row that does not count those.
        self.none = np.zeros(points.size)
        self.lower = np.zeros(self.count)
        self.upper = np.full(self.count, np.inf)
        self.least = np.zeros(self.count)  # the smallest count above zero
        self.step = np.ones(self.count, dtype=np.int64)
        self.rows: list[ConstraintRow] = []

    def per_item(self, name: str, value: ArrayLike) -> Array:
        """A row's `items`, from one number, or one for each time, kind of item, or both."""
        return self.points.per_item(name, np.asarray(value, dtype=float))

    def per_visit(self, name: str, value: ArrayLike) -> Array:
        """A row's `visits`, from one number or one for each time. The points past the visits get zeros."""
        by_time = per_time(name, np.asarray(value, dtype=float), self.count)
        return np.append(by_time, self.none[self.count :])

    def limit_items(self, label: str, items: Array, limit: float, equal: bool = False) -> None:
        """Add the row items·n ≤ limit, or = limit."""
        self.rows.append(ConstraintRow(label=label, items=items, visits=self.none, limit=limit, equal=equal))

    def limit_visits(self, label: str, visits: Array, limit: float) -> None:
        """Add the row visits·[n > 0] ≤ limit."""
        self.rows.append(ConstraintRow(label=label, items=self.none, visits=visits, limit=limit))


class Constraint(Value):
    """The base of all constraints."""

    #: Whether a mixture of two allowed designs is allowed. If not, only whole numbers have a meaning.
    _convex: bool = True

    def _write(self, draft: Draft) -> None:
        raise NotImplementedError

    def _relaxed(self) -> Constraint:
        return self if self._convex else Bounds()


def drafted(points: Points, items: float | None, constraints: Sequence[Constraint]) -> Draft:
    """A total and constraints on these points, as bounds, rows and a lattice."""
    draft = Draft(points)
    if items is not None:
        draft.limit_items("items", draft.per_item("items", 1), items, equal=True)
    for constraint in constraints:
        constraint._write(draft)
    return draft


def is_convex(constraint: Constraint) -> bool:
    return constraint._convex


def convex_part(constraint: Constraint) -> Constraint:
    """All that fractional designs see of a constraint."""
    return constraint._relaxed()


def as_constraints(given: Iterable[Constraint] | Constraint | None) -> tuple[Constraint, ...]:
    """What a user gave as constraints, checked."""
    if given is None:
        return ()
    listed = []
    for constraint in checks.entries(given):
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"constraints has {show(constraint)}, which is not a constraint. "
                "Give a list such as [Bounds(upper=20)]; for CVXPY's own constraints, use to_cvxpy()."
            )
        listed.append(constraint)
    return tuple(listed)


def _plain(array: Array) -> float | Array:
    """An array without axes as a float, which is how the user gave it."""
    return array if array.ndim else float(array)


def _side(name: str, value: ArrayLike | None, no_limit: float) -> Array:
    """One side of a range as an array. None, also inside a list, becomes the infinite `no_limit`."""
    if isinstance(value, list | tuple):
        value = [no_limit if entry is None else entry for entry in value]
    side = checks.array(name, no_limit if value is None else value, 0, 1, infinite=True)
    if (side == -no_limit).any():
        raise InputError(f"{name}={show(value)} allows nothing. Give a finite number, or None for no limit.")
    return side


def _sides(lower: ArrayLike | None, upper: ArrayLike | None) -> tuple[Array, Array]:
    """Both sides of a range as arrays that fit each other."""
    low = _side("lower", lower, -np.inf)
    high = _side("upper", upper, np.inf)
    if low.ndim and high.ndim and len(low) != len(high):
        raise InputError(f"lower has {len(low)} entries and upper has {len(high)}. Give equally many.")
    if (low > high).any():
        raise InputError(f"lower={show(lower)} is above upper={show(upper)}. Give lower ≤ upper.")
    return low, high


class Bounds(Constraint):
    """From `lower` to `upper` items at each time: one number, one per time, or None for no limit."""

    lower: float | Array
    upper: float | Array

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        low, high = _sides(lower, upper)
        low = np.where(np.isinf(low), 0.0, low)
        if min(low.min(), high.min()) < 0:
            raise InputError(f"Bounds has lower={show(lower)} and upper={show(upper)}. Give 0 or more items.")
        low.flags.writeable = False
        self.lower = _plain(low)
        self.upper = _plain(high)

    @property
    def _words(self) -> str:  # type: ignore[override]
        if np.array_equal(self.lower, self.upper):
            return "the number of items at each time is {lower}"
        sides = []
        if np.any(self.lower):
            sides.append("at least {lower}")
        if np.isfinite(self.upper).any():
            sides.append("at most {upper}")
        return f"the number of items at each time is {' and '.join(sides) or 'free'}"

    def _write(self, draft: Draft) -> None:
        draft.lower = np.maximum(draft.lower, per_time("Bounds lower", np.asarray(self.lower), draft.count))
        draft.upper = np.minimum(draft.upper, per_time("Bounds upper", np.asarray(self.upper), draft.count))


class _OnePerVisit(Bounds):
    """Bounds that the user did not state, so that messages name the argument that implies them."""

    def __repr__(self) -> str:
        return "error_variance=0 (one measurement per visit)"


#: A total covariance describes one measurement at each visit, and so implies this constraint.
ONE_PER_VISIT = _OnePerVisit(upper=1)


class _Stock(Constraint):
    """Over all visits together, a subject meets each kind of item at most as often as the bank allows."""

    def _write(self, draft: Draft) -> None:
        points = draft.points
        for kind, (name, stock) in enumerate(zip(points.kinds, points.stock, strict=True)):
            if stock < np.inf:
                is_this_kind = np.arange(len(points.kinds)) == kind
                draft.limit_items(f"{STOCK_OF}{name}", draft.per_item("stock", [is_this_kind]), stock)

    def __repr__(self) -> str:
        return "the bank's stock"


#: One object serves every bank, since it reads the stock from the draft's points.
_STOCK = _Stock()


def stock_limits(points: Points, items: float | None) -> tuple[Constraint, ...]:
    """What a bank's stock implies."""
    if points.kinds and items is not None and sum(points.stock) < items:
        raise InfeasibleError(
            f"items={items:g} is more than the bank's stock, which lets a subject meet {sum(points.stock):g} "
            "items in the whole study. Give fewer items, a larger bank or a higher stock."
        )
    is_limited = any(stock < np.inf for stock in points.stock)
    return (_STOCK,) if is_limited else ()


class LinearConstraint(Constraint):
    """lower ≤ matrix·counts ≤ upper, with one column per time. Equal sides give an equation.

    Under an `ItemBank`, those columns are for each time's total. To address single kinds, give each row the
    shape of the counts: `matrix` is then (rows, times, kinds), or (rows, 1, kinds) if all times count alike.
    """

    _words = (
        "the sums of the counts with the weights {matrix} have the lower limit {lower} and the upper limit "
        "{upper}"
    )
    matrix: Array
    lower: float | Array
    upper: float | Array

    def __init__(
        self, matrix: ArrayLike, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        if getattr(matrix, "dtype", None) == np.bool_:  # a mask, such as topics == "algebra"
            matrix = np.multiply(matrix, 1)
        rows = np.atleast_2d(checks.array("matrix", matrix, 1, 2, 3))
        low, high = _sides(lower, upper)
        for name, side in (("lower", low), ("upper", high)):
            if side.ndim and len(side) != len(rows):
                raise InputError(f"{name}={show(side)} does not fit matrix. Give one number, or {len(rows)}.")
        if np.isinf(low).all() and np.isinf(high).all():
            raise InputError("LinearConstraint has no finite lower or upper. Give at least one.")
        self.matrix = rows
        self.lower = _plain(low)
        self.upper = _plain(high)

    def _write(self, draft: Draft) -> None:
        matrix = self._in_shape_of_counts(draft.points)
        lows = np.broadcast_to(self.lower, len(matrix)).tolist()
        highs = np.broadcast_to(self.upper, len(matrix)).tolist()
        for index, (weights, low, high) in enumerate(zip(matrix, lows, highs, strict=True)):
            items = draft.per_item("LinearConstraint matrix row", weights)
            if len(matrix) == 1 and weights.ndim == 1:
                name = f"LinearConstraint {show(weights)}"
            else:
                name = f"LinearConstraint row {index}"
            if low == high:
                draft.limit_items(f"{name} = {high:g}", items, high, equal=True)
                continue
            if high < np.inf:
                draft.limit_items(f"{name} <= {high:g}", items, high)
            if low > -np.inf:
                # Subtracting from zero, unlike a minus sign, makes no negative zeros.
                draft.limit_items(f"{name} >= {low:g}", 0 - items, 0 - low)

    def _in_shape_of_counts(self, points: Points) -> Array:
        """The matrix, in which a row that has an entry for every count gets the shape of the counts."""
        matrix = self.matrix
        shape = points.shape
        if matrix.shape[1:] == (math.prod(shape),):
            return matrix.reshape(-1, *shape)
        if points.kinds and matrix.ndim == 2 and matrix.shape[1] != len(points.times):
            times, kinds = shape
            raise InputError(
                f"LinearConstraint matrix has shape {matrix.shape}, but the model has {times} times and "
                f"{kinds} kinds of item. Give one column per time; or for single kinds the shape (rows, "
                f"{times}, {kinds}), or (rows, 1, {kinds}) if all times count alike."
            )
        return matrix


class Budget(Constraint):
    """Spend at most `total` per subject. Each cost is one number or one per time.

    For the budget of a whole study, use `plan_for_budget`. A visit is a time with at least one item. Visit
    costs need `solve_exact`. Under an `ItemBank`, `item_cost` may also be `[costs]` with one cost per kind,
    or have the shape of the counts.
    """

    _words = "a subject's schedule costs at most {total}, at {item_cost} an item and {visit_cost} a visit"
    total: float
    item_cost: float | Array
    visit_cost: float | Array

    def __init__(self, total: float, item_cost: ArrayLike = 1, visit_cost: ArrayLike = 0) -> None:
        items = checks.nonnegative("item_cost", item_cost, 0, 1, 2)
        visits = checks.nonnegative("visit_cost", visit_cost, 0, 1)
        self.total = checks.positive("total", total)
        self.item_cost = _plain(items)
        self.visit_cost = _plain(visits)
        self._convex = not visits.any()

    def _write(self, draft: Draft) -> None:
        items = draft.per_item("Budget item_cost", self.item_cost)
        visits = draft.per_visit("Budget visit_cost", self.visit_cost)
        draft.rows.append(
            ConstraintRow(label=f"Budget {self.total:g}", items=items, visits=visits, limit=self.total)
        )

    def _relaxed(self) -> Constraint:
        return Budget(self.total, self.item_cost)


class MaxVisits(Constraint):
    """Give items at no more than `k` of the times. Needs `solve_exact`."""

    _words = "a subject has at most {k} visits"
    _convex = False
    k: int

    def __init__(self, k: int) -> None:
        self.k = checks.whole("k", k, 1)

    def _write(self, draft: Draft) -> None:
        draft.limit_visits(f"MaxVisits {self.k}", draft.per_visit("k", 1), self.k)


class MinGap(Constraint):
    """Leave at least this much `time` between any two visits. Needs `solve_exact`."""

    _words = "visits lie at least {time} apart"
    _convex = False
    time: float

    def __init__(self, time: float) -> None:
        self.time = checks.number("time", time, 0)

    def _write(self, draft: Draft) -> None:
        """One row for each longest run of times that lie too close: at most one of them is a visit."""
        times = draft.times
        positions = np.arange(draft.count)
        earliest_next = times + self.time - _SAME_TIME * (self.time + np.abs(times))
        ends = np.searchsorted(times, earliest_next)  # The run that starts at each time ends before this one.
        has_several = ends > positions + 1
        outlasts_previous = np.diff(ends, prepend=0) > 0  # Otherwise the previous run contains it.
        firsts = np.flatnonzero(has_several & outlasts_previous)
        if len(firsts) > MAX_GAP_ROWS:
            raise InputError(
                f"{self!r} at {draft.count:,} times needs {len(firsts):,} rows; the limit is "
                f"{MAX_GAP_ROWS:,}. Offer fewer times."
            )
        for first in firsts.tolist():
            last = ends[first] - 1
            label = f"MinGap {self.time:g} from time {times[first]:g} to {times[last]:g}"
            in_run = (first <= positions) & (positions <= last)
            draft.limit_visits(label, draft.per_visit("time", in_run), 1)


class MinPerVisit(Constraint):
    """At each time, give no items or at least `m`. Needs `solve_exact`."""

    _words = "a visit has at least {m} items"
    _convex = False
    m: int

    def __init__(self, m: int) -> None:
        self.m = checks.whole("m", m, 1, checks.MAX_ITEMS)

    def _write(self, draft: Draft) -> None:
        draft.least = np.maximum(draft.least, self.m)


class MultipleOf(Constraint):
    """Items come in blocks of `k`. Needs `solve_exact`."""

    _words = "items come in blocks of {k}"
    _convex = False
    k: int

    def __init__(self, k: int) -> None:
        self.k = checks.whole("k", k, 1, checks.MAX_ITEMS)

    def _write(self, draft: Draft) -> None:
        # Past the limit on items no block fits anyway; the cap keeps the product in range.
        draft.step = np.minimum(np.lcm(draft.step, self.k), 2 * checks.MAX_ITEMS)
