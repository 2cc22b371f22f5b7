"""A requirement, and what a study achieves of it, as they stand in a sentence."""

from __future__ import annotations

from ..model.targets import label
from ..support.phrases import capital, joined, percent_as_given
from .power import name_of_power
from .requirements import AnyRequirement, chance_name, targets_of
from .stand_ins import RECORD
from .study import RecordedPower, SimulatedPower
from .success import Success

#: These name the methods by which a family's tests share their level.
_METHODS = {"dunnett": "Dunnett's method", "bonferroni": "Bonferroni's method"}
#: These follow the power of a family whose tests must succeed in some way together.
_TOGETHER = {"all": " that all tests succeed", "any": " that at least one test succeeds"}


def aim(requirement: AnyRequirement) -> str:
    """What is wanted, such as "80% power"."""
    name = chance_name(requirement)
    if name is None:
        return joined(dict.fromkeys(member.goal.phrase() for member in requirement.members))
    return f"{requirement.percent} {name}"


def aim_as_argument(requirement: AnyRequirement) -> str:
    """The same for an error, such as "power=0.8"."""
    return f"power={requirement.power:g}" if chance_name(requirement) else aim(requirement)


def goals(requirement: AnyRequirement) -> str:
    """The goals with their targets, such as "an effect of 4 in slope"."""
    members = requirement.members
    if len(members) > 1 and all(member.goal == members[0].goal for member in members):
        return f"{members[0].goal.phrase()} in each of {joined(label(each.target) for each in members)}"
    return joined(f"{member.goal.phrase()} in {label(member.target)}" for member in members)


def aim_and_goals(requirement: AnyRequirement) -> str:
    """Both, such as "80% power for an effect of 4 in slope"."""
    if chance_name(requirement) is None:
        return goals(requirement)
    return f"{aim(requirement)} for {goals(requirement)}"


def tests(requirement: AnyRequirement) -> str:
    """The analysis without its level, such as "two-sided t test"; for a family, in the plural."""
    if requirement.require == "joint":
        return "joint F test" if requirement.test.kind == "t" else "joint chi-square test"
    one = requirement.members[0].goal.analysis(requirement.test)
    if len(requirement.members) == 1:
        return one
    return one.replace("pair of", "pairs of").removesuffix("s") + "s"


def level(requirement: AnyRequirement, in_percent: bool = False) -> str:
    """The level of those tests, such as "at alpha=0.05" or "at the 5% level", and how a family shares it."""
    alpha = requirement.members[0].goal.own_test(requirement.test).alpha
    stated = f"at the {percent_as_given(alpha)} level" if in_percent else f"at alpha={alpha:g}"
    if is_one_test(requirement):
        return stated
    if requirement.adjust == "none":
        return f"{stated} each, without adjustment"
    shared = f"level of {percent_as_given(alpha)}" if in_percent else f"alpha={alpha:g}"
    return f"at a family-wise {shared}, by {_METHODS[requirement.adjust]}"


def is_one_test(requirement: AnyRequirement) -> bool:
    return len(requirement.members) == 1 or requirement.require == "joint"


def intervals(requirement: AnyRequirement) -> str:
    """The analysis of a study that is sized for a width, such as "two-sided 95% confidence interval"."""
    test = requirement.test
    sides = "one" if test.sides == 1 else "two"
    interval = f"{sides}-sided {percent_as_given(1 - test.alpha)} confidence interval"
    if is_one_test(requirement):
        return interval
    if requirement.adjust == "none":
        return f"{interval}s"
    return f"simultaneous {interval}s by {_METHODS[requirement.adjust]}"


def percent(power: float) -> str:
    """A power, which is never rounded to certainty."""
    return "over 99.9%" if power > 0.999 else f"{power:.1%}"


def achieved(success: Success, subjects: int) -> tuple[str, str]:
    """The name of what so many subjects achieve, and its value: "power" and "81.2%", say."""
    requirement = success.requirement
    name = chance_name(requirement)
    if name is None:
        widths = [f"{float(curve.half_width(subjects)):.3g}" for curve in success.curves(subjects)]
        return "expected half-width", _once_if_equal(widths)
    name = name_of_power(success.estimates.model, name)
    if requirement.require == "each":
        return name, _once_if_equal([percent(power) for power in success.powers(subjects)])
    return name, percent(success.power(subjects)) + _TOGETHER.get(requirement.require, "")


def _once_if_equal(figures: list[str]) -> str:
    if len(figures) > 1 and len(set(figures)) == 1:
        return f"{figures[0]} each"
    return joined(figures)


def by_formula(success: Success, subjects: int) -> str:
    """The sentence on that in a printed plan."""
    requirement = success.requirement
    name, value = achieved(success, subjects)
    if chance_name(requirement) is None:
        targets = joined(map(label, targets_of(requirement)))
        return f"{capital(name)} {value} by the formula, for the {intervals(requirement)} of {targets}."
    together = "," if requirement.require in _TOGETHER else ""
    return (
        f"{capital(name)} {value}{together} by the formula, for {goals(requirement)} ({tests(requirement)} "
        f"{level(requirement)})."
    )


def by_simulation(simulated: SimulatedPower) -> str:
    """The sentence on the simulation that settled a plan's size, perhaps as a saved file records it."""
    sentence = (
        f"Simulated power {simulated.power:.1%} ± {simulated.error:.1%} in {simulated.runs:,} "
        f"studies (seed {simulated.seed}); the formula alone asks for {simulated.before:,} subjects."
    )
    return f"{sentence} {RECORD}" if isinstance(simulated, RecordedPower) else sentence
