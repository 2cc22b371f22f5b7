"""A user's own allocation, checked against the question that it is to answer."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from .offer import as_schedules
from .pool import ScheduleCounts
from .question import Question

#: A user's shares of the arms may miss the model's by this much, as printed ones do.
_ROUGHLY = 1e-3


def given_allocation(
    asked: Question, schedules: Any, subjects: Any, groups: Any
) -> tuple[Question, ScheduleCounts]:
    """The question with the user's own total of subjects, and her allocation. See `Allocation.certify`."""
    pool = as_schedules(asked.problem, "schedules", schedules)
    amounts = checks.nonnegative("subjects", subjects, 1)
    if len(amounts) != len(pool) or not amounts.any():
        raise InputError(
            f"subjects={show(subjects)} does not fit {len(pool)} schedules. Give one number for each."
        )
    in_arm = _arm_indicators(asked, groups, len(pool))
    are_shares = (amounts % 1).any() or amounts.sum() == 1
    question = Question.of(
        asked.problem,
        subjects=None if are_shares else int(amounts.sum()),
        schedules=None,
        choose_shares=asked.choose_shares,
        max_schedules=asked.max_schedules,
        variances=asked.variances,
    )._replace(offer=asked.offer)
    counts = in_arm * amounts[:, None]
    if are_shares:
        counts = counts / amounts.sum()
    if not question.free_arm_sizes:
        counts = _in_fixed_shares(question, counts)
    allocation = _merged(pool[amounts > 0], counts[amounts > 0])
    if question.max_schedules is not None and len(allocation.schedules) > question.max_schedules:
        raise InputError(f"schedules has more than max_schedules={question.max_schedules}. Give fewer.")
    return question, allocation


def _arm_indicators(question: Question, groups: Any, rows: int) -> Array:
    """For each of the user's rows, 1 in the column of its arm."""
    names = question.groups or (None,)
    listed: list[Any] = []
    if groups is None:
        listed = [None] * rows
    elif checks.is_list(groups):
        listed = list(groups)
    if len(listed) != rows or not all(name in names for name in listed):
        wanted = "None, as the model has no arms"
        if question.groups:
            wanted = f"one of {', '.join(question.groups)} for each schedule"
        raise InputError(f"groups={show(groups)} does not fit. Give {wanted}.")
    return np.eye(len(names))[[names.index(name) for name in listed]]


def _in_fixed_shares(question: Question, counts: Array) -> Array:
    """The counts, which must give the arms their sizes. Shares that miss them by a trace are adjusted."""
    sizes = counts.sum(axis=0)
    wanted = question.shares * (question.subjects or 1)
    if np.abs(sizes - wanted).max() > _ROUGHLY or not sizes.all():
        raise InputError(
            f"subjects gives the arms {show(sizes.round(4))}, but their shares give "
            f"{show(wanted.round(4))}. Change the model's shares, or allocate with choose_shares=True."
        )
    return counts if question.subjects else counts * wanted / sizes


def _merged(pool: Array, counts: Array) -> ScheduleCounts:
    """The same with one row for a schedule that is listed several times, as for several arms."""
    _, first, distinct = np.unique(pool, axis=0, return_index=True, return_inverse=True)
    merged = np.zeros_like(counts)
    np.add.at(merged, first[distinct.ravel()], counts)
    kept = np.sort(first)
    return ScheduleCounts(pool[kept], merged[kept])
