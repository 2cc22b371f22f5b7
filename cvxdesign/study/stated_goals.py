"""The goals as users state them. Each goes wherever an `effect` does, and `goals.py` has its mathematics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..errors import InputError
from ..model.priors import Distribution, Normal
from ..support import checks
from ..support.checks import show
from ..support.immutable import Value
from .goals import Assurance, BeyondMargin, Goal, NarrowInterval, Superiority, WithinMargins


class _DefaultWord(str):
    """A default that can be told from the same word when a user gives it."""


#: This is the default of `better`. It is handed on as it is, so that a caution can know it.
_HIGHER = _DefaultWord("higher")


def better_is_default(goal: BeyondMargin) -> bool:
    """Whether the user left `better` out, so that the good side may not be the one that she meant."""
    return isinstance(goal.better, _DefaultWord)


class StatedGoal(Value):
    """The base of the public goals."""

    def _goal(self) -> Goal:
        raise NotImplementedError


class NonInferiority(StatedGoal):
    """The study succeeds if the confidence limit at `alpha / sides` is on the good side of the margin.

    Args:
        margin: By how much the target may be worse than zero, as a positive number.
        effect: The target's true value; 0 if the treatments are equally good.
        better: "higher" or "lower": which values of the target are the good ones.
    """

    margin: float
    effect: float
    better: str

    def __init__(self, margin: float, effect: float = 0, better: str = _HIGHER) -> None:
        self.margin = checks.number("margin", margin)
        self.effect = checks.number("effect", effect)
        side = checks.choice("better", better, ("higher", "lower"))
        self.better = better if isinstance(better, _DefaultWord) else side
        if self.margin <= 0:
            raise InputError(
                f"margin={self.margin:g} is not positive. Give the size of the loss that is still "
                'acceptable, and say with better="higher" or "lower" which side is the good one.'
            )
        goal = self._goal()
        if goal.distance <= 0:
            limit = -goal.direction * self.margin
            raise InputError(
                f"margin={self.margin:g} is on the wrong side of effect={self.effect:g}. With "
                f"better={self.better!r}, the true value must be {self.better} than {limit:g}, or no study "
                "can show non-inferiority. Check the effect's sign and better, or give a wider margin."
            )

    def _goal(self) -> Goal:
        return BeyondMargin(self.margin, self.effect, self.better)


class Equivalence(StatedGoal):
    """The study succeeds if two one-sided tests, each at `alpha`, place the target within the margins.

    Args:
        margin: A positive number for the range from −margin to margin, or the pair of its ends.
        effect: The target's true value.
    """

    margin: float | tuple[float, float]
    effect: float

    def __init__(self, margin: float | Sequence[float], effect: float = 0) -> None:
        if checks.is_list(margin):
            ends = checks.array("margin", margin, 1).tolist()
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise InputError(
                    f"margin={show(margin)} is not a range. Give one positive number, or the lower end and "
                    "then the upper one."
                )
            self.margin = (ends[0], ends[1])
        else:
            self.margin = checks.positive("margin", margin)
        self.effect = checks.number("effect", effect)
        if self._goal().distance <= 0:
            raise InputError(
                f"margin={show(self.margin)} is on the wrong side of effect={self.effect:g}. The true value "
                "must lie within the margins, or no study can show equivalence. Give a wider margin, or a "
                "smaller effect."
            )

    def _goal(self) -> Goal:
        if isinstance(self.margin, tuple):
            lower, upper = self.margin
            return WithinMargins(lower, upper, self.effect)
        return WithinMargins(-self.margin, self.margin, self.effect)


class HalfWidth(StatedGoal):
    """The confidence interval at `alpha` is expected to reach no further than `width` to each side.

    The wanted `power` plays no part.
    """

    width: float

    def __init__(self, width: float) -> None:
        self.width = checks.positive("width", width)

    def _goal(self) -> Goal:
        return NarrowInterval(self.width)


#: What a user may give as an `effect`.
Effect = float | StatedGoal | Normal


def as_goal(effect: Any) -> Goal:
    """The goal that a user's `effect` stands for."""
    if isinstance(effect, Goal):
        return effect
    if isinstance(effect, StatedGoal):
        return effect._goal()
    if isinstance(effect, Normal):
        if not effect.mean:
            raise InputError(
                f"effect={effect!r} has the mean 0, so no direction counts as success. Give the effect that "
                "you expect as its mean."
            )
        return Assurance(effect.mean, effect.sd)
    if isinstance(effect, Distribution | type):
        raise InputError(
            f"effect={show(effect)} is not a goal. Give a number, NonInferiority, Equivalence, HalfWidth, or "
            f"a Normal prior.{checks.uncalled(effect)}"
        )
    return Superiority(checks.number("effect", effect))


def as_goals(effect: Any) -> Goal:
    """The same where a user may give an array of effects. One goal then holds them all."""
    if isinstance(effect, Value | type):
        return as_goal(effect)
    return Superiority(checks.several(checks.number, "effect", effect))


def as_stated(goal: Goal) -> Effect:
    """The `effect` that stands for this goal, as a file states it."""
    match goal:
        case BeyondMargin():
            return NonInferiority(goal.margin, goal.effect, goal.better)
        case WithinMargins():
            return Equivalence((goal.lower, goal.upper), goal.effect)
        case NarrowInterval():
            return HalfWidth(goal.width)
        case Assurance():
            return Normal(goal.effect, goal.sd)
        case Superiority():
            return float(goal.effect)
    raise InputError(f"effect={goal!r} cannot be saved. Save the plan's design alone.")
