"""The power of a study for its goal, and the subjects or the effect that a power needs.

Variances here are per subject, with one entry for each scenario in the last axis. With N subjects, a target's
information is N over its variance. `PowerCurve` and `subjects_by_z_test` are the two places that say
so, and they are where information that does not grow with N would enter.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model.several import AnyModel, Bayesian, Maximin, most_arms, scenarios_of
from ..support.checks import Array
from .enrolment import MAX_SUBJECTS
from .estimates import TargetEstimates
from .goals import Goal, NarrowInterval, Superiority
from .requirements import Requirement
from .wald import WaldTest

#: At this shift, in standard errors, a test has no more power than its level, to all digits.
_LEAST_SHIFT = 1e-20
#: At this shift, a test has any power that it can have, even with one degree of freedom.
_LARGEST_SHIFT = 1e9
#: A bisection on numbers of subjects stays within this range, so that the product of its ends is a float.
_SUBJECTS_RANGE = (1e-100, 1e100)
#: So many halvings of a logarithm reach the last digit.
_HALVINGS = 62

#: A goal's `chance` or `attained`.
_Figure = Callable[[WaldTest, Array, Array | None], Array]


def pooled_power(model: AnyModel, powers: Array) -> Array:
    """One power for all scenarios: the lowest for maximin, and else their weighted mean."""
    if isinstance(model, Maximin):
        return np.minimum(powers.min(axis=-1), 1)
    _, weights = scenarios_of(model)
    return np.minimum(powers @ weights, 1)


def name_of_power(model: AnyModel, name: str = "power") -> str:
    """What that power is called, if a single model's has this name."""
    pooling = {Bayesian: "mean ", Maximin: "lowest "}.get(type(model), "")
    return pooling + name


def subjects_by_z_test(model: AnyModel, requirement: Requirement, variances: Array) -> Array:
    """The number of subjects, not rounded, at which the z test has the power. A t test never needs fewer."""
    goal = requirement.goal
    test = requirement.test
    goal.require_reachable(requirement.power)
    needed = goal.needed(requirement.power)

    def shift_suffices(shift: Array) -> Array:
        return goal.attained(test, shift, None) >= needed

    with np.errstate(all="ignore"):
        shift = _bisect(shift_suffices, _LEAST_SHIFT, _LARGEST_SHIFT)
        by_scenario = variances * (shift / np.maximum(goal.distance, 0)) ** 2
        if isinstance(model, Maximin) or variances.shape[-1] == 1:
            return by_scenario.max(axis=-1)
        _, weights = scenarios_of(model)

        def subjects_suffice(subjects: Array) -> Array:
            shifts = goal.distance * np.sqrt(subjects[..., None] / variances)
            return goal.attained(test, shifts, None) @ weights >= needed

        # A mean power is reached somewhere between the numbers that the scenarios need alone.
        fewest, most = np.clip([by_scenario.min(axis=-1), by_scenario.max(axis=-1)], *_SUBJECTS_RANGE)
        return _bisect(subjects_suffice, fewest, most)


def fewest_subjects(suffice: Callable[[int], bool], start: int) -> int:
    """The fewest subjects from `start` on who suffice. We take growing steps until they do, and bisect."""
    enough = start
    too_few = start - 1
    while enough < MAX_SUBJECTS and not suffice(enough):
        step = 2 * (enough - too_few)
        too_few = enough
        enough += step
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if suffice(middle):
            enough = middle
        else:
            too_few = middle
    return enough


def too_small(goal: Goal) -> InputError:
    """The error for a goal that takes more subjects than any study has."""
    if isinstance(goal, Superiority):
        return InputError(f"effect={goal.effect:g} is too small for any study to detect. Give a larger one.")
    return InputError(f"effect asks for {goal.phrase()}, which is too much for any study. Ask for less.")


class PowerCurve:
    """One test of one target under one design. Effects, subjects and powers may be arrays that broadcast."""

    def __init__(self, estimates: TargetEstimates, test: WaldTest, position: int = 0) -> None:
        """The target is the one at this `position` among those of the `estimates`."""
        self._estimates = estimates
        self._position = position
        self.model = estimates.model
        self.target = estimates.targets[position]
        self.test = test
        self.variances = estimates.variances[:, position]

    @classmethod
    def of(cls, model: AnyModel, counts: Array, target: Any, test: WaldTest) -> PowerCurve:
        return cls(TargetEstimates(model, counts, [target]), test)

    def variances_with(self, subjects: ArrayLike) -> Array:
        """The variances per subject, with a last axis over the scenarios. Earlier data make them vary."""
        return self._estimates.variances_with(subjects)[..., self._position]

    def freedom(self, subjects: ArrayLike) -> Array | None:
        """Satterthwaite's degrees of freedom, with a last axis over the scenarios; None for a z test."""
        return self._estimates.freedom(self._position, subjects) if self.test.kind == "t" else None

    def _pooled(self, figure: _Figure, goal: Goal, subjects: ArrayLike) -> Array:
        distance, subjects = np.broadcast_arrays(goal.distance, subjects)
        with np.errstate(all="ignore"):
            shift = distance[..., None] * np.sqrt(subjects[..., None] / self.variances_with(subjects))
            return pooled_power(self.model, figure(self.test, shift, self.freedom(subjects)))

    def power(self, goal: Goal, subjects: ArrayLike) -> Array:
        """The chance that a study of so many subjects meets the goal."""
        return self._pooled(goal.chance, goal, subjects)

    def suffices(self, goal: Goal, power: float, subjects: float) -> bool:
        """Whether so many subjects have this power, or whatever else the goal asks for."""
        return bool(self._pooled(goal.attained, goal, subjects) >= goal.needed(power))

    def half_width(self, subjects: ArrayLike) -> Array:
        """How far the confidence interval reaches: its mean over the scenarios, or for maximin its most."""
        of_unit_width = NarrowInterval(1.0)
        return -self._pooled(of_unit_width.attained, of_unit_width, subjects)

    def subjects(self, goal: Goal, power: float) -> int:
        """The fewest whole subjects, and one per arm at least, that have this power or more."""
        requirement = Requirement(self.target, self.test, goal, power)
        by_z_test = float(subjects_by_z_test(self.model, requirement, self.variances))
        if not by_z_test < MAX_SUBJECTS:
            raise too_small(goal)
        # Rounding may tip the z test's number either way, and a t test needs more. So we start just below it.
        start = math.ceil(by_z_test) - 1 if self._estimates.earlier is None else 1
        subjects = fewest_subjects(
            functools.partial(self.suffices, goal, power), max(start, most_arms(self.model))
        )
        if subjects >= MAX_SUBJECTS:
            raise too_small(goal)
        return subjects

    def detectable_effect(self, subjects: ArrayLike, power: ArrayLike) -> Array:
        """The least effect that has this power. It is infinite if there are too few subjects for the test."""
        sizes, powers = np.broadcast_arrays(subjects, power)
        error = np.sqrt(self.variances_with(sizes).max(axis=-1) / sizes)
        largest = error * _LARGEST_SHIFT

        def effect_suffices(effect: Array) -> Array:
            return self.power(Superiority(effect), sizes) >= powers

        effect = _bisect(effect_suffices, error * _LEAST_SHIFT, largest)
        return np.where(effect < largest, effect, np.inf)


def _bisect(suffices: Callable[[Array], Array], low: Any, high: Any) -> Array:
    """The least positive numbers between `low` and `high` that suffice, to the last digits."""
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        reached = suffices(middle)
        low = np.where(reached, low, middle)
        high = np.where(reached, middle, high)
    return high
