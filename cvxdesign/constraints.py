"""Limits on a design. Each constraint writes itself into a `Draft` as bounds, rows or a lattice."""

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

MAX_GAP_ROWS = 1_500
#: Times that differ by this share of their size are the same, so that 0.1 + 0.2 lies 0.1 before 0.4.
_SAME_TIME = 1e-13


class Row(NamedTuple):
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
        count = self.count
        self.none = np.zeros(points.size)
        self.lower = np.zeros(count)
        self.upper = np.full(count, np.inf)
        self.least = np.zeros(count)  # the smallest count above zero
        self.step = np.ones(count, dtype=np.int64)
        self.rows: list[Row] = []

    def per_item(self, name: str, value: ArrayLike) -> Array:
        """A row's `items`."""
        return self.points.per_item(name, np.asarray(value, dtype=float))

    def per_visit(self, name: str, value: ArrayLike) -> Array:
        """A row's `visits`."""
        return np.append(per_time(name, np.asarray(value, dtype=float), self.count), self.none[self.count :])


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
        draft.rows.append(Row("items", draft.per_item("items", 1), draft.none, items, True))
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
    listed = () if given is None else tuple(given) if isinstance(given, Iterable) else (given,)
    for constraint in listed:
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"constraints has {show(constraint)}, which is not a constraint. "
                "Give a list such as [Bounds(upper=20)]; for CVXPY's own constraints, use to_cvxpy()."
            )
    return listed


def _plain(array: Array) -> float | Array:
    return array if array.ndim else float(array)


def _sides(lower: ArrayLike | None, upper: ArrayLike | None) -> tuple[Array, Array]:
    """Both sides of a range as arrays, with None for no limit, also inside a list."""

    def side(name: str, value: ArrayLike | None, missing: float) -> Array:
        if isinstance(value, list | tuple):
            value = [missing if entry is None else entry for entry in value]
        given = checks.array(name, missing if value is None else value, 0, 1, infinite=True)
        if (given == -missing).any():
            raise InputError(
                f"{name}={show(value)} allows nothing. Give a finite number, or None for no limit."
            )
        return given

    low, high = side("lower", lower, -np.inf), side("upper", upper, np.inf)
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
        sides = ["at least {lower}"] * bool(np.any(self.lower)) + ["at most {upper}"] * bool(
            np.isfinite(self.upper).any()
        )
        return f"the number of items at each time is {' and '.join(sides) or 'free'}"

    def _write(self, draft: Draft) -> None:
        draft.lower = np.maximum(draft.lower, per_time("Bounds lower", np.asarray(self.lower), draft.count))
        draft.upper = np.minimum(draft.upper, per_time("Bounds upper", np.asarray(self.upper), draft.count))


class _OnePerVisit(Bounds):
    def __repr__(self) -> str:
        return "error_variance=0 (one measurement per visit)"


#: What a total covariance implies.
ONE_PER_VISIT = _OnePerVisit(upper=1)


class _Stock(Constraint):
    def _write(self, draft: Draft) -> None:
        points = draft.points
        for kind, (name, stock) in enumerate(zip(points.kinds, points.stock, strict=True)):
            if stock < np.inf:
                uses = draft.per_item("stock", [np.arange(len(points.kinds)) == kind])
                draft.rows.append(Row(f"{STOCK_OF}{name}", uses, draft.none, stock))

    def __repr__(self) -> str:
        return "the bank's stock"


_STOCK, STOCK_OF = _Stock(), "stock of "


def stock_limits(points: Points, items: float | None) -> tuple[Constraint, ...]:
    """What a bank's stock implies."""
    if points.kinds and items is not None and sum(points.stock) < items:
        raise InfeasibleError(
            f"items={items:g} is more than the bank's stock, which lets a subject meet {sum(points.stock):g} "
            "items in the whole study. Give fewer items, a larger bank or a higher stock."
        )
    return (_STOCK,) * (min(points.stock, default=np.inf) < np.inf)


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
        mask = getattr(matrix, "dtype", None) == np.bool_  # such as topics == "algebra"
        rows = np.atleast_2d(checks.array("matrix", np.multiply(matrix, 1) if mask else matrix, 1, 2, 3))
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
        none = draft.none
        shape = draft.points.shape
        matrix = self.matrix
        if matrix.shape[1:] == (math.prod(shape),):
            matrix = matrix.reshape(-1, *shape)
        elif draft.points.kinds and matrix.ndim == 2 and matrix.shape[1] != draft.count:
            raise InputError(
                f"LinearConstraint matrix has shape {matrix.shape}, but the model has {shape[0]} times and "
                f"{shape[1]} kinds of item. Give one column per time; or for single kinds the shape (rows, "
                f"{shape[0]}, {shape[1]}), or (rows, 1, {shape[1]}) if all times count alike."
            )
        lows, highs = (np.broadcast_to(side, len(matrix)).tolist() for side in (self.lower, self.upper))
        for index, (given, low, high) in enumerate(zip(matrix, lows, highs, strict=True)):
            row = draft.per_item("LinearConstraint matrix row", given)
            short = len(lows) == 1 and given.ndim == 1
            name = f"LinearConstraint {show(given)}" if short else f"LinearConstraint row {index}"
            if high < np.inf:
                draft.rows.append(
                    Row(f"{name} {'=' if low == high else '<='} {high:g}", row, none, high, low == high)
                )
            if -np.inf < low < high:
                draft.rows.append(Row(f"{name} >= {low:g}", 0 - row, none, 0 - low))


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
        draft.rows.append(Row(f"Budget {self.total:g}", items, visits, self.total))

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
        draft.rows.append(Row(f"MaxVisits {self.k}", draft.none, draft.per_visit("k", 1), self.k))


class MinGap(Constraint):
    """Leave at least this much `time` between any two visits. Needs `solve_exact`."""

    _words = "visits lie at least {time} apart"
    _convex = False
    time: float

    def __init__(self, time: float) -> None:
        self.time = checks.number("time", time, 0)

    def _write(self, draft: Draft) -> None:
        """One row for each longest run of times that lie too close: at most one of them is a visit."""
        t = draft.times
        place = np.arange(draft.count)
        ends = np.searchsorted(t, t + self.time - _SAME_TIME * (self.time + np.abs(t)))
        firsts = np.flatnonzero((ends > place + 1) & (np.diff(ends, prepend=0) > 0))
        if len(firsts) > MAX_GAP_ROWS:
            raise InputError(
                f"{self!r} at {draft.count:,} times needs {len(firsts):,} rows; the limit is "
                f"{MAX_GAP_ROWS:,}. Offer fewer times."
            )
        for first in firsts.tolist():
            label = f"MinGap {self.time:g} from time {t[first]:g} to {t[ends[first] - 1]:g}"
            run = draft.per_visit("time", (first <= place) & (place < ends[first]))
            draft.rows.append(Row(label, draft.none, run, 1))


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
