"""What `allocate` was asked, with its arguments checked."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays.region import Region
from ..criteria.base import Listed, aim_of
from ..design.statement import Statement, compiled
from ..errors import InputError
from ..model.groups import Groups, group_sizes
from ..model.model import Scenario, arms_of
from ..model.several import has_clusters, has_response, scenarios_of
from ..study.variances import variance_slopes
from ..support import checks
from ..support.checks import Array, show
from .offer import Offer, as_offer
from .reduction import Reduction

#: Neither `subjects` nor `max_schedules` may be larger than this.
_MAX_SUBJECTS = 10**9
#: Only a search in whole numbers can limit the number of schedules. For it, shares are counted in this many
#: equal parts.
PARTS = 2**40
#: The models of a list agree on the arms' shares if these differ by no more than this.
_SAME_SHARES = 1e-12


class Question(NamedTuple):
    """A problem and the arguments of `Problem.allocate`, which explains those of the same name."""

    problem: Statement
    subjects: int | None  # None asks for shares
    offer: Offer | None  # the user's `schedules`; None makes all allowed schedules the candidates
    choose_shares: bool
    max_schedules: int | None
    variances: bool
    groups: tuple[str, ...] | None  # the arms' names; None for a model without arms
    shares: Array  # of the arms; where `subjects` fixes their sizes, those of the whole numbers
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
        """The question from a user's unchecked arguments."""
        choose_shares = _truth_value("choose_shares", choose_shares)
        variances = _truth_value("variances", variances)
        _check_problem(problem, variances)
        if checks.is_list(subjects):
            raise InputError(
                f"subjects={show(subjects)} is not one number. Give the total; to judge numbers of your own, "
                "use certify() on the allocation."
            )
        if subjects is not None:
            subjects = checks.whole("subjects", subjects, 1, _MAX_SUBJECTS)
        if max_schedules is not None:
            max_schedules = checks.whole("max_schedules", max_schedules, 1, _MAX_SUBJECTS)

        groups, shares = _names_and_shares_of_arms(problem)
        if subjects is not None and not choose_shares:
            shares = group_sizes(shares, subjects) / subjects
            if not shares.all():
                raise InputError(
                    f"subjects={subjects} leaves an arm without any. Give more, or choose_shares=True."
                )
        return cls(
            problem=problem,
            subjects=subjects,
            offer=None if schedules is None else as_offer(problem, groups, schedules),
            choose_shares=choose_shares,
            max_schedules=max_schedules,
            variances=variances,
            groups=groups,
            shares=shares,
        )

    @property
    def schedule_region(self) -> Region:
        """The schedules that the problem allows one subject."""
        return compiled(self.problem).region

    @property
    def arm_count(self) -> int:
        """The number of arms. A model without groups has one."""
        return len(self.shares)

    @property
    def free_arm_sizes(self) -> bool:
        """Whether subjects can move between arms, or there is only one."""
        return self.choose_shares or self.arm_count == 1

    @property
    def schedule_limit(self) -> float:
        """The most schedules that an allocation may use; infinite if there is no limit."""
        return math.inf if self.max_schedules is None else self.max_schedules

    @property
    def one_schedule_for_all(self) -> bool:
        """Whether nothing is left to choose but a single schedule."""
        chooses_arm_sizes = self.choose_shares and self.arm_count > 1
        return self.max_schedules == 1 and not chooses_arm_sizes

    @property
    def aims_at_variances(self) -> bool:
        """Whether the criterion covers a variance parameter. If not, they cannot change the answer."""
        targets = aim_of(self.problem.criterion).targets
        if not self.variances or not isinstance(targets, Listed):
            return False
        scenario = scenarios_of(self.problem.model).scenarios[0]
        variance_names, _ = variance_slopes(scenario)
        if not variance_names:
            return False
        if targets.of is None:  # all parameters are targets
            return True
        try:
            targets.coefficients(scenario, 0)
        except InputError:  # a target names something beyond the curve
            return True
        return False

    def reduction(self) -> Reduction:
        """What turns this question's schedules into design points."""
        return Reduction(self.problem.model, self.problem.criterion, self.aims_at_variances)

    def units(self, whole: bool) -> int:
        """What an allocation's counts add up to: 1 for shares, and in whole numbers the subjects or parts."""
        if not whole:
            return 1
        return PARTS if self.subjects is None else self.subjects

    def best_gains(self, gains: Array) -> Array:
        """For each arm, the best of the `gains` (schedules, arms) that its subjects can reach.

        If subjects can move between arms, that is the best of all.
        """
        by_arm = gains.max(axis=0)
        return np.full(len(by_arm), by_arm.max()) if self.free_arm_sizes else by_arm


def _truth_value(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={show(value)} is not a truth value. Give True or False.")
    return bool(value)


def _check_problem(problem: Statement, variances: bool) -> None:
    """Refuse a problem that is sound for a design, but not for this allocation."""
    if has_clusters(problem.model):
        raise InputError(
            "model has clusters, but allocate() treats subjects as independent. Use solve_exact() or a plan, "
            "which give all subjects one schedule."
        )
    if problem.known is not None:
        raise InputError("known is for one schedule, and allocate() cannot take it. Use solve_exact().")
    if problem.items is not None and problem.items % 1:
        raise InputError(f"items={problem.items:g} is not a whole number, but schedules are. Give one.")
    if variances and has_response(problem.model):
        raise InputError(
            "variances=True is for normal scores; under a response their information has no such "
            "formula. Leave it out."
        )


def _names_and_shares_of_arms(problem: Statement) -> tuple[tuple[str, ...] | None, Array]:
    """The arms that all scenarios must have in common."""
    first, *others = scenarios_of(problem.model).scenarios
    names = _arm_names(first)
    shares = np.array(arms_of(first).shares)
    for other in others:
        if _arm_names(other) != names or np.abs(arms_of(other).shares - shares).max() > _SAME_SHARES:
            raise InputError(
                "model lists models whose arms or shares differ, but one allocation must serve them all. "
                "Give every model the same arms, in the same order and with the same shares."
            )
    return names, shares


def _arm_names(scenario: Scenario) -> tuple[str, ...] | None:
    return tuple(scenario.models) if isinstance(scenario, Groups) else None
