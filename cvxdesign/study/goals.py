"""What counts as a study's success. A goal goes wherever a user gives an `effect`.

Power, sample sizes, plans, cautions, simulations, plots and reports ask a goal only what `Goal` declares, so
a new kind of goal is one more subclass here.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..support import checks
from ..support.checks import Array
from ..support.immutable import Value, arguments_of
from ..support.phrases import percent_as_given
from .wald import WaldTest


class Goal(Value):
    """The base of all goals. A subclass declares its constructor's arguments, and keeps each by its name."""

    #: The target's true value, less its value under no effect. It is 0 for a goal without this argument.
    effect: Any = 0.0

    @property
    def distance(self) -> Any:
        """The true value less the nearest one that the study must rule out.

        Sample sizes are found on this scale: the *shift* is the size of this distance in standard errors.
        """
        raise NotImplementedError

    def chance(self, test: WaldTest, shift: Array, freedom: Array | None) -> Array:
        """The chance of success. A plan's proof needs that it never falls as the shift grows, and that a t
        test never has more of it than a z test, at the powers that users ask for.

        `freedom` holds the degrees of freedom of a t test, and is None for a z test. The arrays broadcast.
        """
        raise NotImplementedError

    def met_in_runs(self, test: WaldTest, misses: Array, errors: Array, freedom: Array | None) -> Array:
        """Whether each simulated study succeeds, from its estimate less the truth and its standard error."""
        raise NotImplementedError

    def phrase(self) -> str:
        """The words that complete "a power of 80% for ...", as printed plans and reports say it."""
        raise NotImplementedError

    def with_effect(self, effect: float) -> Goal:
        """The same goal if the true effect were another. A goal that assumes none stays as it is."""
        arguments = arguments_of(self)
        if "effect" not in arguments:
            return self
        return type(self)(**arguments | {"effect": effect})


class Superiority(Goal):
    """The test rejects zero. A plain number as the `effect` means this, and an array means several cases."""

    def __init__(self, effect: float | Array) -> None:
        self.effect = effect

    @property
    def distance(self) -> Any:
        return self.effect

    def chance(self, test: WaldTest, shift: Array, freedom: Array | None) -> Array:
        return test.power(shift, freedom)

    def met_in_runs(self, test: WaldTest, misses: Array, errors: Array, freedom: Array | None) -> Array:
        direction = math.copysign(1, self.effect)
        return test.rejects((misses + self.effect) * direction, errors, freedom)

    def phrase(self) -> str:
        return f"an effect of {self.effect:g}"


def as_goal(effect: Any) -> Goal:
    """The goal that a user's `effect` stands for."""
    return effect if isinstance(effect, Goal) else Superiority(checks.number("effect", effect))


def as_goals(effect: Any) -> Goal:
    """The same where a user may give an array of effects. One goal then holds them all."""
    return (
        effect if isinstance(effect, Goal) else Superiority(checks.several(checks.number, "effect", effect))
    )


class Requirement(NamedTuple):
    """What a study is sized for: this test of this target is to meet the goal, with the chance `power`."""

    target: Any
    test: WaldTest
    goal: Goal
    power: float

    @property
    def percent(self) -> str:
        """The power as the user gave it, such as "80%"."""
        return percent_as_given(self.power)
