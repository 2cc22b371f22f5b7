"""The plain numbers that results and allocations return, for a user's arguments.

A number cannot carry its cautions, so each that bears on it is issued as a `DesignWarning`. Arrays of
effects, subjects and powers broadcast. They get the cautions of their case with the fewest subjects, since
that is where the formula is most in doubt.
"""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DesignWarning, InputError
from ..model.targets import as_targets
from ..support import checks
from ..support.checks import Array, positive, several
from .alternatives import Figures
from .cautions import on_figures
from .goals import Goal, Superiority
from .power import PowerCurve
from .precision import plain
from .requirements import Requirement
from .stated_goals import Effect, as_goals
from .study import Study

#: A warning points to the user's line. Between it and `_warn` lie the public method and a function here.
_CALLER = 4


def standard_errors(study: Study, subjects: ArrayLike, of: Any, with_variances: bool) -> dict[str, Any]:
    """See `Result.standard_errors`."""
    errors = study.standard_errors(subjects, of, with_variances)
    sizes = several(positive, "subjects", subjects)
    # One subject is how users ask for the error per subject, and not a study that is too small.
    fewest = math.ceil(sizes.min()) if sizes.min() > 1 else None
    _warn(Figures(study.asked_for(None, fewest), whole_subjects=False, targets=as_targets("of", of)))
    return errors


def power(study: Study, curve: PowerCurve, effect: ArrayLike | Effect, subjects: ArrayLike) -> Any:
    """See `Result.power`."""
    goal = as_goals(effect)
    sizes = several(positive, "subjects", subjects)
    _require_broadcast(effect=np.asarray(goal.effect), subjects=sizes)
    powers = curve.power(goal, sizes)
    _warn(_smallest_case(study, curve, goal, sizes, powers))
    return plain(powers)


def subjects_for_power(study: Study, curve: PowerCurve, effect: ArrayLike | Effect, power: ArrayLike) -> Any:
    """See `Result.subjects_for_power`."""
    goal = as_goals(effect)
    powers = several(curve.test.checked_power, "power", power)
    _require_broadcast(effect=np.asarray(goal.effect), power=powers)

    def subjects(one_effect: float, one_power: float) -> int:
        return curve.subjects(goal.with_effect(one_effect), one_power)

    sizes = np.vectorize(subjects, otypes=[np.int64])(goal.effect, powers)
    _warn(_smallest_case(study, curve, goal, sizes, powers))
    return plain(sizes)


def detectable_effect(study: Study, curve: PowerCurve, subjects: ArrayLike, power: ArrayLike) -> Any:
    """See `Result.detectable_effect`."""
    sizes = several(positive, "subjects", subjects)
    powers = several(curve.test.checked_power, "power", power)
    _require_broadcast(subjects=sizes, power=powers)
    effects = curve.detectable_effect(sizes, powers)
    _warn(_smallest_case(study, curve, Superiority(effects), sizes, powers))
    return plain(effects)


def _smallest_case(study: Study, curve: PowerCurve, goal: Goal, sizes: Array, powers: Array) -> Figures:
    """The case with the fewest subjects and, among several such, with the largest effect."""
    effects, sizes, powers = (array.ravel() for array in np.broadcast_arrays(goal.effect, sizes, powers))
    case = np.lexsort((-np.abs(effects), sizes))[0]
    requirement = None
    if np.isfinite(effects[case]):  # with too few subjects, a t test detects no effect
        one_goal = goal.with_effect(float(effects[case]))
        requirement = Requirement(curve.target, curve.test, one_goal, float(powers[case]))
    return Figures(
        study.asked_for(requirement, math.ceil(sizes[case])), whole_subjects=False, targets=[curve.target]
    )


def _warn(figures: Figures) -> None:
    for caution in on_figures(figures):
        warnings.warn(caution, DesignWarning, stacklevel=_CALLER)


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
