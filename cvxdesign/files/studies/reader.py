"""From plain data to a problem. Only the classes in the vocabulary are ever called."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...allocation.reduction import WithVariances
from ...criteria.base import aim_of
from ...criteria.names import BY_LETTER, as_criterion
from ...design.statement import Statement
from ...model import contrasts, covariances
from ...model.covariances import Matrix, RandomSlope, Sum
from ...model.groups import Groups
from ...model.model import Model, Scenario, arms_of, parameter_places
from ...model.responses import ItemBank
from ...model.several import Bayesian, Maximin, scenarios_of
from ...support.checks import MAX_MODELS, fold, hint, show, spelled
from .nodes import Node
from .vocabulary import INHERITED, NAMES, SAVED_ONLY, SPREADS, TYPES, arguments

#: Inheritance lets a short file ask for much memory, so the times of all its models are counted.
MAX_MODEL_TIMES = 2 * 10**7

_IN_MODEL = dict.fromkeys(INHERITED, "It belongs in the table [model].")
ELSEWHERE = {
    **dict.fromkeys(
        arguments(Statement), "It belongs at the top of the file, above the first line in square brackets."
    ),
    **dict.fromkeys(("shares", "shared"), 'It belongs to type = "Groups".'),
    "models": 'It belongs to type = "Groups", "Bayesian" or "Maximin", without priors or a grid.',
    "weights": 'It belongs to type = "Bayesian", with a list of models.',
    "model": "It belongs at the top of the file, or beside priors or a grid.",
    **dict.fromkeys(("nodes", "samples", "seed"), 'It belongs to type = "Bayesian", with priors.'),
    **{key: f'It belongs to type = "{kind.__name__}" in a study file.' for kind, (key, _) in SPREADS.items()},
}
_MIXED_UP: dict[type, dict[str, str]] = {
    Maximin: {
        "priors": 'Maximin takes lists of values under the key grid. For priors, give type = "Bayesian".'
    },
    Bayesian: {"grid": 'Bayesian takes its values under the key priors. For a grid, give type = "Maximin".'},
}


def problem_from(data: Any, source: str, saved: bool = False, variances: bool = False) -> Statement:
    """The problem that `data` states. Each error names `source` and the key.

    A saved result may hold what stands in for a user's function; a study file may hold priors instead.
    With `variances`, the criterion may name variance parameters too.
    """
    node = Node(data, source)
    node.require_plain()
    return _Reader(saved).problem(node, variances)


def _has(table: Any, key: str) -> bool:
    return isinstance(table, dict) and key in map(fold, table)


class _Reader:
    """One method for each argument that holds objects; all others hold names or numbers."""

    def __init__(self, saved: bool) -> None:
        self.saved = saved
        self.parameters: Sequence[str] = ()  # those that a study file may write in another letter case
        self.times = 0

    def problem(self, node: Node, variances: bool) -> Statement:
        fields = node.fields(arguments(Statement), _IN_MODEL)
        given = {"model": self.model(fields.pop("model"), TYPES["model"], {})} if "model" in fields else {}
        if given and not self.saved:
            first = scenarios_of(given["model"])[0][0]
            first = node.call(WithVariances, first) if variances else first
            self.parameters = first.parameters
        problem = self.build(node, Statement, given | self.values(fields), "Problem")
        if "criterion" in fields and not self.saved:  # a wrong target should name its file, too
            fields["criterion"].call(aim_of(problem.criterion).targets.coefficients, first, 0)
        return problem

    def values(self, fields: Mapping[str, Node]) -> dict[str, Any]:
        readers: dict[str, Callable[[Node], Any]] = {
            "curve": lambda node: self.object(node, "curve"),
            "covariance": self.covariance,
            "response": self.response,
            "criterion": self.criterion,
            "constraints": self.constraints,
            "target": self.target,
            "of": self.targets,
            **dict.fromkeys(NAMES, Node.names),
        }
        return {
            key: None if node.value is None else readers.get(key, Node.numbers)(node)
            for key, node in fields.items()
            if key != "type"
        }

    def build(self, node: Node, builder: Callable[..., Any], given: Mapping[str, Any], name: str = "") -> Any:
        """What `builder` makes of these arguments. Messages call it by its own name, or by `name`."""
        needed = [key for key, required in arguments(builder).items() if required]
        if missing := [key for key in needed if key not in given]:
            raise node.error(
                f"the key {missing[0]!r} is missing. {name or builder.__name__} needs {', '.join(needed)}."
            )
        return node.call(builder, **given)

    def kind(self, node: Node, kinds: Sequence[type], default: type | None = None) -> type:
        """The class that a table's `type` names."""
        known = {kind.__name__: kind for kind in kinds if self.saved or kind not in SAVED_ONLY}
        name = next((entry for key, entry in node.named().items() if fold(key) == "type"), None)
        if name is None and default is not None:
            return default
        if name is None:
            raise node.error(f"the key 'type' is missing. Choose from: {', '.join(known)}.")
        word = spelled(name.value, known) if isinstance(name.value, str) else show(name.value)
        if word not in known:
            raise name.error(
                f"{show(name.value)} is not a type that can stand here. {hint(word[:100], known)}"
            )
        return known[word]

    def object(self, node: Node, role: str) -> Any:
        """A table with a `type`, or the type's name alone."""
        if isinstance(node.value, str):
            node = node._replace(value={"type": node.value})
        kind: Callable[..., Any] = self.kind(node, TYPES[role])
        if kind is RandomSlope and not _has(node.value, "matrix") and _has(node.value, "slope"):
            kind = RandomSlope.from_sd
        remarks = {**ELSEWHERE, **_IN_MODEL}
        return self.build(node, kind, self.values(node.fields(["type", *arguments(kind)], remarks)))

    def covariance(self, node: Node) -> Any:
        """One covariance, a matrix, or a list of these, which add."""
        if not isinstance(node.value, list):
            return self.object(node, "covariance")
        if node.value and all(map(_is_row, node.value)):
            return node.call(Matrix, node.numbers())
        if node.value and all(isinstance(entry, int | float) for entry in node.value):
            raise node.refuse("a matrix. Give a list of rows, one per time")
        terms = [
            term for each in map(self.covariance, node.entries()) if each for term in covariances.terms(each)
        ]
        return Sum(terms) if terms else None

    def response(self, node: Node) -> Any:
        """In a study file, a bank may name a table, whose path starts at the study file's folder."""
        if self.saved or not _has(node.value, "table") or self.kind(node, TYPES["response"]) is not ItemBank:
            return self.object(node, "response")
        fields = node.fields(["type", *arguments(ItemBank.from_table)])
        given = {key: each.value for key, each in fields.items() if key not in ("type", "table")}
        if not isinstance(fields["table"].value, str):
            raise fields["table"].refuse("the path of a file. Give one in quotes")
        return node.call(ItemBank.from_table, Path(node.source).parent / fields["table"].value, **given)

    def criterion(self, node: Node) -> Any:
        if isinstance(node.value, str) and node.value.strip().lower() == "c":
            raise node.error(
                'c needs a target. Give a table such as { type = "COptimal", target = "slope" }.'
            )
        if isinstance(node.value, str) and len(node.value.strip()) <= 1:
            return node.call(as_criterion, spelled(node.value, BY_LETTER))
        return self.object(node, "criterion")

    def constraints(self, node: Node) -> list[Any]:
        listed = node.entries() if isinstance(node.value, list) else [node]
        return [self.object(each, "constraint") for each in listed]

    def targets(self, node: Node) -> Any:
        several = isinstance(node.value, list) and any(isinstance(x, str | list | dict) for x in node.value)
        return [self.target(each) for each in node.entries()] if several else self.target(node)

    def target(self, node: Node) -> Any:
        """A parameter's name, a sum of multiples in words, or coefficients as a list or by name."""
        if isinstance(node.value, str):
            return contrasts.target(node.value, self.parameters)
        if not isinstance(node.value, dict):
            return node.numbers()
        if self.saved and isinstance(node.value.get("type"), str):
            return self.object(node, "target")
        return {name: each.numbers() for name, each in node.by_name(self.parameters).items()}

    def model(self, node: Node, kinds: Sequence[type], inherited: Mapping[str, Any]) -> Any:
        kind = self.kind(node, kinds, Model)
        builder: Callable[..., Any] = kind
        if not self.saved and kind in SPREADS and _has(node.value, SPREADS[kind][0]):
            builder = SPREADS[kind][1]
        remarks = ELSEWHERE if self.saved else ELSEWHERE | _MIXED_UP.get(kind, {})
        fields = node.fields(dict.fromkeys(["type", *INHERITED, *arguments(builder)]), remarks)
        inherited = {**inherited, **self.values({key: fields.pop(key) for key in INHERITED if key in fields})}
        if kind is Model:
            model = self.build(node, Model, inherited)
            self.times += len(model.times)
            if self.times > MAX_MODEL_TIMES:
                raise node.error(f"the models have over {MAX_MODEL_TIMES:,} times together. Give fewer.")
            return model
        given: dict[str, Any] = {}
        if builder is not kind:
            base = self.model(fields.pop("model", node._replace(value={})), (Model, Groups), inherited)
            key = SPREADS[kind][0]
            given = {"model": base, key: self.priors(fields.pop(key), base)}
        elif "models" in fields:
            given = {"models": self.members(fields.pop("models"), kind, inherited)}
        elif kind in SPREADS and not self.saved:
            raise node.error(f"{kind.__name__} needs the key {SPREADS[kind][0]!r} or a list of 'models'.")
        if "models" in given and "shares" in fields and isinstance(fields["shares"].value, dict):
            shares = fields.pop("shares").by_name(given["models"])
            given["shares"] = {arm: share.numbers() for arm, share in shares.items()}
        return self.build(node, builder, given | self.values(fields))

    def members(self, node: Node, kind: type, inherited: Mapping[str, Any]) -> Any:
        if isinstance(node.value, list | dict) and len(node.value) > MAX_MODELS:
            raise node.error(f"there are more than {MAX_MODELS:,} models, which is the limit. Give fewer.")
        if kind is Groups:
            return {name: self.model(arm, (Model,), inherited) for name, arm in node.named().items()}
        return [self.model(each, (Model, Groups), inherited) for each in node.entries()]

    def priors(self, node: Node, model: Scenario) -> dict[str, Any]:
        """For each parameter, a distribution or a list of values."""
        known = {name for arm in arms_of(model).models for name in parameter_places(arm)}
        if isinstance(model, Groups):
            known |= {
                f"{arm}.{name}" for arm, each in model.models.items() for name in parameter_places(each)
            }
        words = {"type", *(key for kind in TYPES["prior"] for key in arguments(kind))} - known
        entries = node.by_name(known, lambda table: any(_has(table, word) for word in words))
        return {
            name: self.object(each, "prior") if isinstance(each.value, dict) else each.numbers()
            for name, each in entries.items()
        }


def _is_row(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(entry, list | dict) for entry in value[:1])
