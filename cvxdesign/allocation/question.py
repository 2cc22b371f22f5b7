"""What `allocate` was asked, checked, and the allocations that answer it as a region."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays.region import ROUNDING, Region
from ..constraints import Row
from ..criteria.base import Listed, aim_of
from ..design.record import counts_of
from ..design.statement import Statement, compiled
from ..errors import InputError
from ..model.groups import Groups, group_sizes
from ..model.model import arms_of
from ..model.several import has_response, scenarios_of
from ..study.variances import variance_slopes
from ..support import checks, stacks
from ..support.checks import Array, show
from .listing import MAX_LISTED, MAX_VISITS, Listing
from .reduction import Reduction

MAX_SUBJECTS = 10**9
#: To limit the number of schedules takes a search in whole numbers. Shares are then counted in so many parts.
PARTS = 2**40
#: Models of a list agree on the arms' shares if these differ by less.
_SAME_SHARES = 1e-12


class Offer(NamedTuple):
    """The user's own candidates, each once."""

    listing: Listing
    allowed: Array  # (schedules, arms)


class Question(NamedTuple):
    problem: Statement
    subjects: int | None
    offer: Offer | None
    choose_shares: bool
    max_schedules: int | None
    variances: bool
    groups: tuple[str, ...] | None
    shares: Array  # of the arms; with `subjects`, those of their whole numbers
    gap: float = 0.0  # a search may end once the log of its efficiency bound is this close to 0

    @classmethod
    def of(
        cls,
        problem: Statement,
        subjects: Any,
        schedules: Any,
        choose_shares: Any,
        max_schedules: Any,
        variances: Any,
    ) -> Question:
        for name, flag in (("choose_shares", choose_shares), ("variances", variances)):
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{name}={show(flag)} is not a truth value. Give True or False.")
        if problem.items is not None and problem.items % 1:
            raise InputError(f"items={problem.items:g} is not a whole number, but schedules are. Give one.")
        if variances and has_response(problem.model):
            raise InputError(
                "variances=True is for normal scores; under a response their information has no such "
                "formula. Leave it out."
            )
        if checks.is_list(subjects):
            raise InputError(
                f"subjects={show(subjects)} is not one number. Give the total; to judge numbers of your own, "
                "use certify() on the allocation."
            )
        total = None if subjects is None else checks.whole("subjects", subjects, 1, MAX_SUBJECTS)
        most = (
            None if max_schedules is None else checks.whole("max_schedules", max_schedules, 1, MAX_SUBJECTS)
        )
        groups, shares = _arms(problem)
        if total is not None and not choose_shares:
            shares = group_sizes(shares, total) / total
            if not shares.all():
                raise InputError(
                    f"subjects={total} leaves an arm without any. Give more, or choose_shares=True."
                )
        offer = None if schedules is None else _offer(problem, groups, schedules)
        return cls(problem, total, offer, bool(choose_shares), most, bool(variances), groups, shares)

    @property
    def schedules(self) -> Region:
        """Those that one subject may follow."""
        return compiled(self.problem).region

    @property
    def free(self) -> bool:
        """Whether subjects can move between arms, or there is only one."""
        return self.choose_shares or len(self.shares) == 1

    @property
    def common(self) -> bool:
        """Whether nothing is left to choose but one schedule for all."""
        return self.max_schedules == 1 and (len(self.shares) == 1 or not self.choose_shares)

    @property
    def aims_at_variances(self) -> bool:
        """Whether the criterion covers a variance parameter. If not, they cannot change the answer."""
        targets = aim_of(self.problem.criterion).targets
        scenario = scenarios_of(self.problem.model)[0][0]
        if not (self.variances and isinstance(targets, Listed) and variance_slopes(scenario)[0]):
            return False
        if targets.of is None:
            return True
        try:
            targets.coefficients(scenario, 0)
        except InputError:  # a target names something beyond the curve
            return True
        return False

    def reduction(self) -> Reduction:
        return Reduction(self.problem.model, self.problem.criterion, self.aims_at_variances)

    def units(self, whole: bool) -> int:
        """What the counts of a design on columns add up to."""
        return self.subjects or PARTS if whole else 1

    def totals(self, schedules: int, whole: bool) -> int:
        """How many points come before the columns. A schedule that several arms follow is run only once."""
        return schedules if whole and self.max_schedules and len(self.shares) > 1 else 0

    def limits(self, gains: Array) -> Array:
        """The best of these gains (schedules × arms) in each arm, or in any if subjects can move."""
        tops = gains.max(axis=0)
        return np.full(len(tops), tops.max()) if self.free else tops

    def region(self, allowed: Array, whole: bool) -> Region:
        """The allocations on the `allowed` columns (schedules × arms), with the points of the reduction."""
        count = len(allowed)
        units = self.units(whole)
        totals = self.totals(count, whole)
        sizes = group_sizes(self.shares, units) if whole else self.shares
        point = np.arange(totals + allowed.size + 1)
        schedule, arm = np.pad(
            np.indices(allowed.shape).reshape(2, -1), [(0, 0), (totals, 1)], constant_values=-1
        )
        none = 0.0 * point
        members = 1.0 * (schedule == np.arange(totals)[:, None])
        listed = [Row("", none + (point >= totals), none, units, True)]
        if not self.free:  # the last arm gets the rest
            listed += [Row("", none + (arm == k), none, size, True) for k, size in enumerate(sizes[:-1])]
        if whole and self.max_schedules:
            listed.append(Row("", none, none + (point < count), self.max_schedules))
        listed += [Row("", tie, none, 0, True) for tie in np.eye(*members.shape) - members]
        _, rows, visits, limits, equal = map(np.array, zip(*listed, strict=True))
        upper = np.where(np.concatenate([[True] * totals, allowed.ravel(), [False]]), np.inf, 0)
        ends = (none, upper, np.minimum(upper, units))
        lattice = (none + 1, none + 1, members)
        slack = ROUNDING * np.maximum(limits, units * rows.any(axis=1))
        return Region(*(part[None] for part in (*ends, rows, visits, limits * 1.0, slack, equal, *lattice)))


def _arms(problem: Statement) -> tuple[tuple[str, ...] | None, Array]:
    first, *others = scenarios_of(problem.model)[0]
    names = [tuple(each.models) if isinstance(each, Groups) else None for each in (first, *others)]
    shares = np.array(arms_of(first).shares)
    if len(set(names)) > 1 or any(
        np.abs(arms_of(each).shares - shares).max() > _SAME_SHARES for each in others
    ):
        raise InputError(
            "model lists models whose arms or shares differ, but one allocation must serve them all. Give "
            "every model the same arms, in the same order and with the same shares."
        )
    return names[0], shares


def _offer(problem: Statement, groups: tuple[str, ...] | None, schedules: Any) -> Offer:
    """From a list for all arms, or a dict with a list for each."""
    if not isinstance(schedules, Mapping):
        lists = [as_schedules(problem, "schedules", schedules)]
    elif groups is None or set(schedules) != set(groups):
        known = (
            f"a list for each of {', '.join(groups)}" if groups else "one list, since the model has no arms"
        )
        raise InputError(f"schedules has the keys {show(list(schedules))}. Give {known}.")
    else:
        lists = [as_schedules(problem, f"schedules[{arm!r}]", schedules[arm]) for arm in groups]
    designs = np.vstack(lists)
    _, first, which = np.unique(designs, axis=0, return_index=True, return_inverse=True)
    allowed = np.zeros((len(first), len(groups or [None])), dtype=bool)
    arm = np.repeat(np.arange(len(lists)), list(map(len, lists))) if lists[1:] else slice(None)
    allowed[which.ravel(), arm] = True
    found = Offer(Listing.of(designs[first], compiled(problem).points.totals), allowed)
    return stacks.select(found, np.argsort(first))


def as_schedules(problem: Statement, name: str, given: Any) -> Array:
    """A user's schedules as designs, each of which is known to be allowed."""
    points = compiled(problem).points
    region = compiled(problem).stated
    if isinstance(given, list | tuple):
        if len(given) * points.size > MAX_VISITS or len(given) > MAX_LISTED:
            raise _too_many(name, len(given))
        given = [counts_of(each) for each in given]
        for index, each in enumerate(given):
            try:
                shape = np.shape(each)
            except ValueError:  # ragged, which the check below explains
                break
            if shape and shape not in (points.shape, (points.size - points.totals,)):
                raise _other_length(f"{name}[{index}]", each, points.shape)
    elif np.size(given) > MAX_VISITS or np.shape(given)[:1] > (MAX_LISTED,):
        raise _too_many(name, len(given))
    counts = checks.nonnegative(name, given, 2, *[3] * bool(points.kinds), most=MAX_LISTED)
    if counts.shape[1:] not in (points.shape, (points.size - points.totals,)):
        raise _other_length(f"{name}[0]", counts[0], points.shape)
    designs = points.design(counts.reshape(-1, *points.shape))
    fine = (designs % 1 == 0).all(axis=1) & designs.any(axis=1) & region.allows(designs, True)
    if not fine.all():
        index = int(fine.argmin())
        reason = "It must have whole numbers, not all 0."
        if (designs[index] % 1 == 0).all() and designs[index].any():
            try:
                compiled(problem).admitted(counts[index])
                reason = "It misses a constraint by a trace. Change it, or loosen that."
            except InputError as error:
                reason = str(error).replace(", or let round() find allowed ones", ", or the problem's limits")
        raise InputError(f"{name}[{index}]={show(counts[index])} is not an allowed schedule. {reason}")
    return designs


def _too_many(name: str, count: int) -> InputError:
    return InputError(
        f"{name} has {count:,} schedules; the limits are {MAX_LISTED:,}, and {MAX_VISITS:,} counts in all. "
        "Give fewer, or state them by constraints."
    )


def _other_length(name: str, counts: Any, shape: tuple[int, ...]) -> InputError:
    wanted = f"one count for each of the {shape[0]} times" if len(shape) == 1 else f"the shape {shape}"
    return InputError(
        f"{name}={show(counts)} has the shape {np.shape(counts)}. Give {wanted}, with 0 for none."
    )
