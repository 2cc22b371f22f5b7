"""The schedules that a user writes down: checked, and as the only candidates if she says so."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..design.record import counts_of
from ..design.statement import Statement, compiled
from ..errors import InputError
from ..model.points import Points
from ..support import checks
from ..support.checks import Array, show
from .listing import MAX_LISTED, MAX_VISITS, Listing


class Offer(NamedTuple):
    """The user's own candidates, each once, in the order in which she first gave them."""

    listing: Listing
    allowed: Array  # (schedules, arms): which arms may follow each


def as_offer(problem: Statement, groups: tuple[str, ...] | None, schedules: Any) -> Offer:
    """The candidates from one list for all arms, or from a dict with a list for each."""
    lists = _checked_lists(problem, groups, schedules)
    designs = np.vstack(lists)
    _, first_row, distinct_of_row = np.unique(designs, axis=0, return_index=True, return_inverse=True)
    arm_count = 1 if groups is None else len(groups)
    if len(lists) == 1:
        allowed = np.ones((len(first_row), arm_count), dtype=bool)
    else:
        arm_of_row = np.repeat(np.arange(arm_count), [len(of_arm) for of_arm in lists])
        allowed = np.zeros((len(first_row), arm_count), dtype=bool)
        allowed[distinct_of_row.ravel(), arm_of_row] = True
    listing = Listing.of(designs[first_row], compiled(problem).points.totals)
    users_order = np.argsort(first_row)
    return Offer(listing.at(users_order), allowed[users_order])


def _checked_lists(problem: Statement, groups: tuple[str, ...] | None, schedules: Any) -> list[Array]:
    """The one list of schedules, or each arm's in the order of the arms."""
    if not isinstance(schedules, Mapping):
        return [as_schedules(problem, "schedules", schedules)]
    if groups is None or set(schedules) != set(groups):
        wanted = "one list, since the model has no arms"
        if groups:
            wanted = f"a list for each of {', '.join(groups)}"
        raise InputError(f"schedules has the keys {show(list(schedules))}. Give {wanted}.")
    return [as_schedules(problem, f"schedules[{arm!r}]", schedules[arm]) for arm in groups]


def as_schedules(problem: Statement, name: str, given: Any) -> Array:
    """The argument `name` as designs (schedules, points), each of which is known to be allowed."""
    points = compiled(problem).points
    # The size is checked before anything is copied.
    if isinstance(given, list | tuple):
        if len(given) * points.size > MAX_VISITS or len(given) > MAX_LISTED:
            raise _too_many_error(name, len(given))
        given = [counts_of(schedule) for schedule in given]
        _check_each_shape(name, given, points)
    elif np.size(given) > MAX_VISITS or (np.ndim(given) > 0 and np.shape(given)[0] > MAX_LISTED):
        raise _too_many_error(name, len(given))

    dimensions = (2, 3) if points.kinds else (2,)
    counts = checks.nonnegative(name, given, *dimensions, most=MAX_LISTED)
    if not _is_schedule_shape(counts.shape[1:], points):
        raise _shape_error(f"{name}[0]", counts[0], points)
    designs = points.design(counts.reshape(-1, *points.shape))

    has_whole_items = (designs % 1 == 0).all(axis=1) & designs.any(axis=1)
    allowed = has_whole_items & compiled(problem).stated.allows(designs, whole=True)
    if not allowed.all():
        index = int(allowed.argmin())
        reason = "It must have whole numbers, not all 0."
        if has_whole_items[index]:
            reason = _broken_constraint(problem, counts[index])
        raise InputError(f"{name}[{index}]={show(counts[index])} is not an allowed schedule. {reason}")
    return designs


def _check_each_shape(name: str, schedules: Sequence[Any], points: Points) -> None:
    """Name the first schedule of the wrong shape. Other faults are left for the check of the whole array."""
    for index, schedule in enumerate(schedules):
        try:
            shape = np.shape(schedule)
        except ValueError:  # the schedule is itself ragged
            return
        if shape and not _is_schedule_shape(shape, points):
            raise _shape_error(f"{name}[{index}]", schedule, points)


def _is_schedule_shape(shape: tuple[int, ...], points: Points) -> bool:
    """The counts for a bank may be a matrix (times, kinds), or its rows one after another."""
    flat = (points.size - points.totals,)
    return shape in (points.shape, flat)


def _broken_constraint(problem: Statement, counts: Array) -> str:
    """Why the problem does not allow this schedule, in the words that a design would get."""
    try:
        compiled(problem).admitted(counts)
    except InputError as error:
        return str(error).replace(", or let round() find allowed ones", ", or the problem's limits")
    return "It misses a constraint by a trace. Change it, or loosen that."


def _too_many_error(name: str, count: int) -> InputError:
    return InputError(
        f"{name} has {count:,} schedules; the limits are {MAX_LISTED:,}, and {MAX_VISITS:,} counts in all. "
        "Give fewer, or state them by constraints."
    )


def _shape_error(name: str, counts: Any, points: Points) -> InputError:
    wanted = f"one count for each of the {len(points.times)} times"
    if points.kinds:
        wanted = f"the shape {points.shape}"
    return InputError(
        f"{name}={show(counts)} has the shape {np.shape(counts)}. Give {wanted}, with 0 for none."
    )
