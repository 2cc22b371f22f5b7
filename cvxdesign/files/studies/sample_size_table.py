"""The table `sample_size` of a study file, which holds the arguments of the function of that name.

Each value is checked here, so that its error can name its key. Whether the test can be met is left to the
function, since a command's options may still replace some of the values.
"""

from __future__ import annotations

from typing import Any

from ...criteria.base import Criterion
from ...criteria.trace import AOptimal, COptimal
from ...model.model import Scenario
from ...model.targets import gradient
from ...study.requirements import ADJUSTMENTS, RULES, listed_targets
from ...study.wald import TESTS
from ...support import checks
from .nodes import DataNode
from .reader import MISPLACED_KEYS, MISPLACED_MODEL_KEYS, effect_at, targets_at
from .vocabulary import SAMPLE_SIZE_KEYS, TYPES, arguments

#: These keys hold one of a few words.
_CHOICES = {"test": TESTS, "require": RULES, "adjust": ADJUSTMENTS}
#: These keys hold a chance.
_CHANCES = ("power", "alpha")
#: These keys hold a whole number, which is at least this.
_LEAST = {"subjects": 1, "sides": 1, "runs": 0, "seed": 0}
#: A goal's own key is easily written beside `effect`, and not inside it.
_MISPLACED_GOAL_KEYS = {
    key: 'It belongs in a goal, as in effect = { type = "NonInferiority", margin = 2 }.'
    for kind in TYPES["goal"]
    for key in arguments(kind)
}


def sample_size_arguments(table: DataNode, scenario: Scenario) -> dict[str, Any]:
    """The arguments that the table gives. Its targets name the parameters and the arms of `scenario`."""
    table.require_plain()
    fields = table.fields(SAMPLE_SIZE_KEYS, MISPLACED_KEYS | MISPLACED_MODEL_KEYS | _MISPLACED_GOAL_KEYS)
    given = {key: _value(key, node, scenario) for key, node in fields.items()}
    if isinstance(given.get("effect"), list):
        targets = listed_targets(given["target"]) if "target" in given else []
        if not targets or len(given["effect"]) != len(targets):
            raise fields["effect"].error(
                f"this list has {len(given['effect'])} effects, but target has {len(targets)}. Give one "
                "effect for all targets, or one for each."
            )
    return given


def criterion_for(target: Any) -> Criterion:
    """The criterion that serves the table's target, or all of its targets."""
    targets = listed_targets(target)
    return COptimal(targets[0]) if len(targets) == 1 else AOptimal(targets)


def _value(key: str, node: DataNode, scenario: Scenario) -> Any:
    if key == "target":
        return _target(node, scenario)
    if key == "effect":
        return effect_at(node)
    if key in _CHOICES:
        return node.call(checks.choice, key, node.names(), _CHOICES[key])
    if key in _CHANCES:
        return node.call(checks.probability, key, node.numbers())
    if key in _LEAST:
        return node.call(checks.whole, key, node.numbers(), _LEAST[key])
    return node.numbers()


def _target(node: DataNode, scenario: Scenario) -> Any:
    target = targets_at(node, scenario)
    for each in node.call(listed_targets, target):
        node.call(gradient, each, scenario, 0)  # This refuses a name or a time that the model lacks.
    return target
