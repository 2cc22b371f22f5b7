"""What a study is sized for: one test of one target, or a family of several."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from ..model.targets import as_target, label, lists_targets
from ..support import checks
from ..support.checks import show
from ..support.phrases import percent_as_given
from .goals import Goal, Superiority, WithinMargins
from .stated_goals import as_goal
from .wald import WaldTest

#: What must succeed among several tests: each with its own power, all together, any one, or one joint test.
RULES = ("each", "all", "any", "joint")
#: How the tests share their level.
ADJUSTMENTS = ("dunnett", "bonferroni", "none")
#: A family has at most this many targets. The chance that several succeed is an integral over as many axes.
MAX_TARGETS = 50


class Requirement(NamedTuple):
    """This test of this target is to meet the goal, with the chance `power`."""

    target: Any
    test: WaldTest
    goal: Goal
    power: float

    @property
    def members(self) -> tuple[Requirement, ...]:
        """It is a family of one."""
        return (self,)

    @property
    def require(self) -> str:
        return "each"

    @property
    def adjust(self) -> str:
        return "none"

    @property
    def percent(self) -> str:
        """The power as the user gave it, such as "80%"."""
        return percent_as_given(self.power)

    def with_members(self, members: Sequence[Requirement]) -> Requirement:
        (member,) = members
        return member


class Family(NamedTuple):
    """Several targets. Their `members` have one test, with the level of the whole family, and one power."""

    members: tuple[Requirement, ...]
    require: str  # one of `RULES`
    adjust: str  # one of `ADJUSTMENTS`

    @property
    def test(self) -> WaldTest:
        return self.members[0].test

    @property
    def power(self) -> float:
        return self.members[0].power

    @property
    def percent(self) -> str:
        return self.members[0].percent

    def with_members(self, members: Sequence[Requirement]) -> Family:
        return self._replace(members=tuple(members))


AnyRequirement = Requirement | Family


def with_kind_of_test(requirement: AnyRequirement, kind: str) -> AnyRequirement:
    """The same requirement for a "z" or a "t" test."""
    test = dataclasses.replace(requirement.test, kind=kind)
    return requirement.with_members([member._replace(test=test) for member in requirement.members])


def targets_of(requirement: AnyRequirement) -> list[Any]:
    return [member.target for member in requirement.members]


def chance_name(requirement: AnyRequirement) -> str | None:
    """What its chance of success is called; None if the study is sized for an interval's width."""
    return requirement.members[0].goal.chance_name


def is_same(one: AnyRequirement | None, other: AnyRequirement | None) -> bool:
    """Targets are compared by their labels, since a saved file holds only a stand-in for a function."""
    if one is None or other is None:
        return one is other

    def labelled(requirement: AnyRequirement) -> AnyRequirement:
        members = [member._replace(target=label(member.target)) for member in requirement.members]
        return requirement.with_members(members)

    return labelled(one) == labelled(other)


def listed_targets(target: Any) -> list[Any]:
    """A user's `target` as a checked list, which has one entry unless she listed several."""
    if not lists_targets(target):
        return [as_target("target", target)]
    if isinstance(target, set | frozenset):
        raise InputError(f"target={show(target)} has no order, by which to match the effects. Give a list.")
    if len(target) > MAX_TARGETS:
        raise InputError(f"target has {len(target):,} entries; the limit is {MAX_TARGETS}. Give fewer.")
    return [as_target("target", each) for each in target]


def checked_requirement(
    target: Any, effect: Any, test: WaldTest, power: Any, require: Any = "each", adjust: Any = "dunnett"
) -> AnyRequirement:
    """The requirement that a user's arguments state."""
    targets = listed_targets(target)
    wanted = test.checked_power("power", power)
    rule = checks.choice("require", require, RULES)
    adjustment = checks.choice("adjust", adjust, ADJUSTMENTS)
    effects = [effect] * len(targets)
    if checks.is_list(effect) and lists_targets(target):
        effects = list(effect)
        if len(effects) != len(targets):
            raise InputError(
                f"effect={show(effect)} has {len(effects)} entries, but target has {len(targets)}. Give one "
                "effect for all targets, or one for each."
            )
    members = tuple(
        Requirement(each, test, as_goal(stated), wanted)
        for each, stated in zip(targets, effects, strict=True)
    )
    if len(members) == 1:
        return members[0]
    family = Family(members, rule, "none" if rule == "joint" else adjustment)
    _check_family(family, effect)
    return family


def _check_family(family: Family, effect: Any) -> None:
    """Refuse a family whose goals do not suit its rule, or that tests a target twice."""
    labels = [label(member.target) for member in family.members if not callable(member.target)]
    repeated = [name for name in labels if labels.count(name) > 1]
    if repeated:
        raise InputError(f"target has {repeated[0]!r} more than once. List each target once.")
    goal = family.members[0].goal
    if any(type(member.goal) is not type(goal) for member in family.members):
        raise InputError(f"effect={show(effect)} mixes kinds of goal. Give all targets the same kind.")
    if family.require == "joint" and not isinstance(goal, Superiority):
        raise InputError(
            f'require="joint" is one test against zero, but effect={show(effect)}. Give the effects as '
            'numbers, or give require="each".'
        )
    if family.require == "joint" and family.test.sides == 1:
        raise InputError('require="joint" is a chi-square or F test, which has no side. Leave sides=1 out.')
    if family.require != "each" and not goal.is_one_test:
        raise InputError(
            f"require={family.require!r} joins single tests at known effects, but effect={show(effect)}. "
            'Give numbers or NonInferiority, or give require="each".'
        )
    if family.adjust == "dunnett" and isinstance(goal, WithinMargins):
        raise InputError(
            'adjust="dunnett" needs to know on which side each test can err, and for equivalence it is '
            'either. Give adjust="bonferroni", or "none" if equivalence is claimed only for all targets.'
        )
