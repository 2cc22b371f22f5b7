"""The goal that a command's options state: `--effect`, and the options that name a kind of goal.

A study file or a saved plan may have a goal already. The options then change only what they name, so that
`--non-inferiority 3` keeps the file's good side and its true effect. Another kind of goal starts afresh.
"""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

from ..errors import InputError
from ..model.priors import Normal
from ..study.stated_goals import Equivalence, HalfWidth, NonInferiority
from ..support.immutable import Value, arguments_of
from .parsing import as_list, flag, given, one_or_list


class GoalOption(NamedTuple):
    """An option that names a kind of goal."""

    kind: type[Value]
    argument: str  # the constructor's argument that takes the option's value
    true_value: str | None  # the one that takes `--effect`, if the goal assumes an effect


#: These are the options, by the names under which the parser keeps them. It allows only one at a time.
GOAL_OPTIONS = {
    "non_inferiority": GoalOption(NonInferiority, "margin", "effect"),
    "equivalence": GoalOption(Equivalence, "margin", "effect"),
    "half_width": GoalOption(HalfWidth, "width", None),
    "effect_sd": GoalOption(Normal, "sd", "mean"),
}
#: All these options have a part in the goal.
_PARTS = ("effect", *GOAL_OPTIONS, "better")


def typed_goal(options: argparse.Namespace) -> str:
    """The options that state the goal, much as they were typed; empty if there are none."""
    words = []
    for name in _PARTS:
        values = as_list(getattr(options, name, None))
        if values:
            words += [flag(name), *(value if isinstance(value, str) else f"{value:g}" for value in values)]
    return " ".join(words)


def option_by_argument(options: argparse.Namespace) -> dict[str, str]:
    """For messages: the option that gave a goal its `margin`, its `width` or its `sd`."""
    return {GOAL_OPTIONS[name].argument: flag(name) for name in given(options, GOAL_OPTIONS)}


def changed_effects(stated: list[Any], options: argparse.Namespace) -> list[Any]:
    """The numbers or goals that a file has `stated`, as the options change them. Either may give none."""
    if not typed_goal(options):
        return stated
    true_values = as_list(options.effect)
    if true_values:  # a plain number has nothing else to keep
        stated = [effect for effect in stated if isinstance(effect, Value)]
    count = max(len(stated), len(true_values), 1)
    if min(len(stated), len(true_values)) > 1 and len(stated) != len(true_values):
        raise InputError(
            f"--effect has {len(true_values)} values, but the file has {len(stated)} goals. Give one value "
            "for all, or one for each."
        )
    pairs = zip(_repeated(stated, count), _repeated(true_values, count), strict=True)
    return [_changed(effect, true_value, options) for effect, true_value in pairs]


def _repeated(values: list[Any], count: int) -> list[Any]:
    """One value counts for all, and so does the lack of any."""
    return values if len(values) == count else (values or [None]) * count


def _changed(stated: Any, true_value: float | None, options: argparse.Namespace) -> Any:
    name = _kind_of_goal(stated, options)
    if options.better and name != "non_inferiority":
        raise InputError("--better is for non-inferiority. Add --non-inferiority MARGIN, or leave it out.")
    if name is None:
        return true_value
    goal = GOAL_OPTIONS[name]
    arguments = arguments_of(stated) if type(stated) is goal.kind else {}
    if getattr(options, name) is not None:
        arguments[goal.argument] = one_or_list(as_list(getattr(options, name)))
    if true_value is not None:
        if goal.true_value is None:
            raise InputError(f"{flag(name)} assumes no effect, so --effect has no use. Give only one.")
        arguments[goal.true_value] = true_value
    if goal.kind is Normal and "mean" not in arguments:
        if not isinstance(stated, int | float):
            raise InputError("--effect-sd needs the effect that you expect. Give that with --effect.")
        arguments["mean"] = stated
    return goal.kind(**arguments | given(options, ["better"]))


def _kind_of_goal(stated: Any, options: argparse.Namespace) -> str | None:
    """The name of the option that was given, or else of that for the file's goal; None for a plain number."""
    for name in given(options, GOAL_OPTIONS):
        return name
    for name, goal in GOAL_OPTIONS.items():
        if type(stated) is goal.kind and goal.true_value is not None:
            return name
    return None
