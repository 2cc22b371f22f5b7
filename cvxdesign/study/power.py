"""The power of a study for its goal, and the subjects or the effect that a power needs.

Variances here are per subject, with one entry for each scenario in the last axis. With N subjects, a target's
information is N over its variance. `PowerCurve.power` and `subjects_by_z_test` are the two places that say
so, and they are where information that does not grow with N would enter.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays.loss import information
from ..arrays.program import build
from ..criteria.trace import COptimal
from ..errors import InputError
from ..model.model import arms_of
from ..model.several import AnyModel, Bayesian, Maximin, most_arms, scenarios_of
from ..support import checks, linalg
from ..support.checks import Array, positive, several
from .enrolment import MAX_SUBJECTS
from .goals import Goal, Requirement, Superiority, as_goals
from .precision import plain, target_variances, with_arm_counts
from .variances import FreedomBySubjects, VarianceInformation
from .wald import WaldTest

#: At this shift, in standard errors, a test has no more power than its level, to all digits.
_LEAST_SHIFT = 1e-20
#: At this shift, a z test has any power that can be asked for.
_LARGEST_Z_SHIFT = 100.0
#: At this shift a t test has it too, even with one degree of freedom.
_LARGEST_T_SHIFT = 1e9
#: A bisection on numbers of subjects stays within this range, so that the product of its ends is a float.
_SUBJECTS_RANGE = (1e-100, 1e100)
#: So many halvings of a logarithm reach the last digit.
_HALVINGS = 62


def pooled_power(model: AnyModel, powers: Array) -> Array:
    """One power for all scenarios: the lowest for maximin, and else their weighted mean."""
    if isinstance(model, Maximin):
        return np.minimum(powers.min(axis=-1), 1)
    _, weights = scenarios_of(model)
    return np.minimum(powers @ weights, 1)


def name_of_power(model: AnyModel) -> str:
    """What that power is called."""
    return {Bayesian: "mean power", Maximin: "lowest power"}.get(type(model), "power")


def subjects_by_z_test(model: AnyModel, requirement: Requirement, variances: Array) -> Array:
    """The number of subjects, not rounded, at which the z test has the power. A t test never needs fewer."""
    goal = requirement.goal
    test = requirement.test

    def shift_suffices(shift: Array) -> Array:
        return goal.chance(test, shift, None) >= requirement.power

    with np.errstate(all="ignore"):
        shift = _bisect(shift_suffices, _LEAST_SHIFT, _LARGEST_Z_SHIFT)
        by_scenario = variances * (shift / goal.distance) ** 2
        if isinstance(model, Maximin) or variances.shape[-1] == 1:
            return by_scenario.max(axis=-1)
        _, weights = scenarios_of(model)

        def subjects_suffice(subjects: Array) -> Array:
            shifts = abs(goal.distance) * np.sqrt(subjects[..., None] / variances)
            return goal.chance(test, shifts, None) @ weights >= requirement.power

        # A mean power is reached somewhere between the numbers that the scenarios need alone.
        fewest, most = np.clip([by_scenario.min(axis=-1), by_scenario.max(axis=-1)], *_SUBJECTS_RANGE)
        return _bisect(subjects_suffice, fewest, most)


class PowerCurve:
    """One test of one target under one design. Effects, subjects and powers may be arrays that broadcast."""

    def __init__(self, model: AnyModel, counts: Array, target: Any, test: WaldTest) -> None:
        self.model = model
        self.counts = np.asarray(counts, dtype=float)
        self.target = target
        self.test = test
        self.variances = target_variances(model, counts, target)

    @functools.cached_property
    def _freedoms(self) -> list[FreedomBySubjects]:
        """For each scenario, the degrees of freedom as a function of the subjects."""
        scenarios, _ = scenarios_of(self.model)
        freedoms = []
        with linalg.quiet():
            program = build([self.model], [COptimal(self.target)])
            # Each scenario's `whitener` changes the coordinates so that its information is the identity.
            whiteners = information(*with_arm_counts(self.model, program, self.counts)).inverse[0]
            for k, (scenario, whitener) in enumerate(zip(scenarios, whiteners, strict=True)):
                first_block_of_arm = np.cumsum([0, *arms_of(scenario).patterns[:-1]])
                regressors = program.blocks.regressors[0, k, first_block_of_arm] @ whitener.T
                target = whitener @ program.targets[0, k, :, 0]
                freedoms.append(VarianceInformation(scenario, self.counts).freedom(list(regressors), target))
        return freedoms

    def freedom(self, subjects: ArrayLike) -> Array:
        """Satterthwaite's degrees of freedom, with a last axis over the scenarios."""
        return np.stack([freedom(np.asarray(subjects)) for freedom in self._freedoms], axis=-1)

    def power(self, goal: Goal, subjects: ArrayLike) -> Array:
        """The chance that a study of so many subjects meets the goal."""
        distance, subjects = np.broadcast_arrays(goal.distance, subjects)
        with np.errstate(all="ignore"):
            shift = np.abs(distance)[..., None] * np.sqrt(subjects[..., None] / self.variances)
            freedom = self.freedom(subjects) if self.test.kind == "t" else None
            return pooled_power(self.model, goal.chance(self.test, shift, freedom))

    def subjects(self, goal: Goal, power: float) -> int:
        """The fewest whole subjects, and one per arm at least, that have this power or more."""
        requirement = Requirement(self.target, self.test, goal, power)
        by_z_test = float(subjects_by_z_test(self.model, requirement, self.variances))
        if not by_z_test < MAX_SUBJECTS:
            raise InputError(
                f"effect={goal.effect:g} is too small for any study to detect. Give a larger one."
            )
        # Rounding may tip the z test's number either way, and a t test needs more. So we start just below it,
        # take growing steps until the power is reached, and then bisect.
        enough = max(math.ceil(by_z_test) - 1, most_arms(self.model))
        too_few = enough - 1
        while enough < MAX_SUBJECTS and self.power(goal, enough) < power:
            step = 2 * (enough - too_few)
            too_few = enough
            enough += step
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            if self.power(goal, middle) >= power:
                enough = middle
            else:
                too_few = middle
        return enough

    def detectable_effect(self, subjects: ArrayLike, power: ArrayLike) -> Array:
        """The least effect that has this power. It is infinite if there are too few subjects for the test."""
        sizes, powers = np.broadcast_arrays(subjects, power)
        error = np.sqrt(self.variances.max() / sizes)
        largest = error * (_LARGEST_Z_SHIFT if self.test.kind == "z" else _LARGEST_T_SHIFT)

        def effect_suffices(effect: Array) -> Array:
            return self.power(Superiority(effect), sizes) >= powers

        effect = _bisect(effect_suffices, error * _LEAST_SHIFT, largest)
        return np.where(effect < largest, effect, np.inf)

    # The same three for a user's arguments, which are checked. Single numbers give a Python number.

    def all_powers(self, effect: ArrayLike, subjects: ArrayLike) -> Any:
        goal = as_goals(effect)
        sizes = several(positive, "subjects", subjects)
        _require_broadcast(effect=np.asarray(goal.effect), subjects=sizes)
        return plain(self.power(goal, sizes))

    def all_subjects(self, effect: ArrayLike, power: ArrayLike) -> Any:
        goal = as_goals(effect)
        powers = several(self.test.checked_power, "power", power)
        _require_broadcast(effect=np.asarray(goal.effect), power=powers)

        def subjects(one_effect: float, one_power: float) -> int:
            return self.subjects(goal.with_effect(one_effect), one_power)

        return plain(np.vectorize(subjects, otypes=[np.int64])(goal.effect, powers))

    def all_effects(self, subjects: ArrayLike, power: ArrayLike) -> Any:
        sizes = several(positive, "subjects", subjects)
        powers = several(self.test.checked_power, "power", power)
        _require_broadcast(subjects=sizes, power=powers)
        return plain(self.detectable_effect(sizes, powers))


def _bisect(suffices: Callable[[Array], Array], low: Any, high: Any) -> Array:
    """The least positive numbers between `low` and `high` that suffice, to the last digits."""
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        reached = suffices(middle)
        low = np.where(reached, low, middle)
        high = np.where(reached, middle, high)
    return high


def _require_broadcast(**given: Array) -> None:
    """Refuse a user's arrays if their shapes do not go together, or make too many cases."""
    try:
        shape = np.broadcast_shapes(*(array.shape for array in given.values()))
    except ValueError:
        shapes = " and ".join(f"{name} has shape {array.shape}" for name, array in given.items())
        raise InputError(
            f"{shapes}. Give one number for either, equally many, or a column and a row."
        ) from None
    cases = math.prod(shape)
    if cases > checks.MAX_MODELS:
        raise InputError(
            f"{' and '.join(given)} make {cases:,} cases; the limit is {checks.MAX_MODELS:,}. Give fewer."
        )
