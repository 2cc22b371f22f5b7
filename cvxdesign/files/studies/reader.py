"""From plain data to a problem. Only the classes in the vocabulary are ever called.

A table becomes an object in three steps. Its `type` picks a class, its other keys are read as the arguments
of that class, and the constructor is called, which checks their values. Keys and types may be written in any
letter case. Study files and saved results are read alike, except where `saved` says otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...allocation.reduction import WithVariances
from ...criteria.base import aim_of
from ...criteria.names import BY_LETTER, as_criterion
from ...design.statement import Statement
from ...model import contrasts, covariance_base
from ...model.bank import ItemBank
from ...model.clusters import Clusters
from ...model.covariance_base import Covariance, Matrix, Sum
from ...model.covariances import RandomSlope
from ...model.groups import Groups
from ...model.model import Model, Scenario, arms_of, means_of
from ...model.places import parameter_places
from ...model.several import Bayesian, Maximin, scenarios_of
from ...model.targets import lists_targets, several_targets
from ...support.checks import MAX_MODELS, fold, hint, show, spelled
from .nodes import HINT_CHARACTERS, DataNode
from .vocabulary import (
    INHERITED,
    NAME_KEYS,
    PROBLEM_KEYS,
    SAMPLE_SIZE_KEYS,
    SAVED_ONLY,
    TYPES,
    VARIATIONS,
    ModelVariation,
    arguments,
)

#: The models may have this many times together. Inheritance would let a short file ask for any memory.
MAX_MODEL_TIMES = 2 * 10**7
#: One scenario of a Bayesian or maximin model has one of these types.
_SCENARIO_TYPES = (Model, Groups)

#: The keys of a test are easily written without their heading.
_MISPLACED_TEST_KEYS = dict.fromkeys(SAMPLE_SIZE_KEYS, "It belongs in the table [sample_size].")
#: If one of these keys stands where it is not known, the error says where it belongs.
MISPLACED_KEYS = {
    **_MISPLACED_TEST_KEYS,
    **dict.fromkeys(
        PROBLEM_KEYS, "It belongs at the top of the file, above the first line in square brackets."
    ),
    **dict.fromkeys(("shares", "shared"), 'It belongs to type = "Groups".'),
    "models": 'It belongs to type = "Groups", "Bayesian" or "Maximin", without priors or a grid.',
    "weights": 'It belongs to type = "Bayesian", with a list of models.',
    "model": "It belongs at the top of the file, or beside priors or a grid.",
    **dict.fromkeys(("nodes", "samples", "seed"), 'It belongs to type = "Bayesian", with priors.'),
    **{
        variation.key: f'It belongs to type = "{kind.__name__}" in a study file.'
        for kind, variation in VARIATIONS.items()
    },
}
#: The error does the same for a model's keys outside a model.
MISPLACED_MODEL_KEYS = dict.fromkeys(INHERITED, "It belongs in the table [model].")
#: In a study file, each of these types has its own remark for the other one's key.
_MIXED_UP_KEYS: dict[type, dict[str, str]] = {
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
    node = DataNode(data, source)
    node.require_plain()
    return _ProblemReader(saved).problem(node, variances)


def effect_from(data: Any, source: str) -> Any:
    """The `effect` that `data` states: a number, a goal, or a list of these."""
    node = DataNode(data, source)
    node.require_plain()
    return effect_at(node)


def effect_at(node: DataNode) -> Any:
    """The same for a value within a file."""
    return _ProblemReader(saved=False).effect(node)


def targets_at(node: DataNode, scenario: Scenario) -> Any:
    """The target that a value in a study file states, or its list of targets."""
    reader = _ProblemReader(saved=False)
    reader.learn_names(scenario)
    return reader.targets(node)


class _ProblemReader:
    """Reads one problem. It has a method for each key that holds objects; all others hold names or numbers.

    Attributes:
        saved: Whether the data come from a saved result, and not from a study file.
        parameters: The names that a study file's targets may use, once its model has been read.
        arms: Likewise, the names whose means at a time they may use.
        times_read: The number of times of all the models so far.
    """

    def __init__(self, saved: bool) -> None:
        self.saved = saved
        self.parameters: Sequence[str] = ()
        self.arms: Sequence[str] = ()
        self.times_read = 0

    def learn_names(self, scenario: Scenario) -> None:
        self.parameters = scenario.parameters
        self.arms = list(means_of(scenario))

    def problem(self, node: DataNode, variances: bool) -> Statement:
        """The model is read first, because the criterion's targets use the names of its parameters."""
        keys = arguments(Statement) if self.saved else PROBLEM_KEYS
        fields = node.fields(keys, _MISPLACED_TEST_KEYS | MISPLACED_MODEL_KEYS)
        given = {}
        first_scenario = None
        if "model" in fields:
            given["model"] = self.model(fields.pop("model"), TYPES["model"], inherited={})
            if not self.saved:
                first_scenario = scenarios_of(given["model"]).scenarios[0]
                if variances:
                    first_scenario = node.call(WithVariances, first_scenario)
                self.learn_names(first_scenario)
        problem = _build(node, Statement, given | self.values(fields), name="Problem")
        if first_scenario is not None and "criterion" in fields:
            # A wrong target would otherwise fail only in solving, and without the name of its file.
            targets = aim_of(problem.criterion).targets
            fields["criterion"].call(targets.coefficients, first_scenario, 0)
        return problem

    def values(self, fields: Mapping[str, DataNode]) -> dict[str, Any]:
        """A table's fields as the arguments of a constructor. A key's name decides how it is read."""
        readers: dict[str, Callable[[DataNode], Any]] = {
            "curve": self.curve,
            "covariance": self.covariance,
            "response": self.response,
            "clusters": self.clusters,
            "known": self.known,
            "criterion": self.criterion,
            "constraints": self.constraints,
            "target": self.target,
            "of": self.targets,
            **dict.fromkeys(NAME_KEYS, DataNode.names),
        }
        values = {}
        for key, node in fields.items():
            if key != "type":
                read = readers.get(key, DataNode.numbers)
                values[key] = None if node.value is None else read(node)
        return values

    def named_type(self, node: DataNode, kinds: Sequence[type], default: type | None = None) -> type:
        """The one of `kinds` that a table's `type` names. Without a `default`, that key is required."""
        known = {kind.__name__: kind for kind in kinds if self.saved or kind not in SAVED_ONLY}
        written = next((entry for key, entry in node.named().items() if fold(key) == "type"), None)
        if written is None:
            if default is None:
                raise node.error(f"the key 'type' is missing. Choose from: {', '.join(known)}.")
            return default
        name = spelled(written.value, known) if isinstance(written.value, str) else show(written.value)
        if name not in known:
            advice = hint(name[:HINT_CHARACTERS], known)
            raise written.error(f"{show(written.value)} is not a type that can stand here. {advice}")
        return known[name]

    def instance(self, node: DataNode, role: str) -> Any:
        """The object for a table with a `type`, or for the type's name alone. `role` is a key of `TYPES`."""
        if isinstance(node.value, str):
            node = node._replace(value={"type": node.value})
        builder: Callable[..., Any] = self.named_type(node, TYPES[role])
        if builder is RandomSlope and not _has_key(node.value, "matrix") and _has_key(node.value, "slope"):
            builder = RandomSlope.from_sd
        fields = node.fields(["type", *arguments(builder)], MISPLACED_KEYS | MISPLACED_MODEL_KEYS)
        return _build(node, builder, self.values(fields))

    def curve(self, node: DataNode) -> Any:
        return self.instance(node, "curve")

    def covariance(self, node: DataNode) -> Covariance | None:
        """One covariance, a matrix, or a list of these, which add. An empty list is no covariance."""
        if not isinstance(node.value, list):
            return self.instance(node, "covariance")
        if node.value and all(map(_is_row, node.value)):
            return node.call(Matrix, node.numbers())
        if node.value and all(isinstance(entry, int | float) for entry in node.value):
            raise node.is_not("a matrix. Give a list of rows, one per time")
        terms: list[Covariance] = []
        for entry in node.entries():
            covariance = self.covariance(entry)
            if covariance is not None:
                terms += covariance_base.terms(covariance)
        return Sum(terms) if terms else None

    def response(self, node: DataNode) -> Any:
        """In a study file, a bank of items may name a table in place of listing them."""
        names_table = not self.saved and _has_key(node.value, "table")
        if names_table and self.named_type(node, TYPES["response"]) is ItemBank:
            return _bank_from_table(node)
        return self.instance(node, "response")

    def clusters(self, node: DataNode) -> Any:
        """There is only one type, so the table need not name it."""
        fields = node.fields(["type", *arguments(Clusters)], MISPLACED_KEYS | MISPLACED_MODEL_KEYS)
        return _build(node, self.named_type(node, TYPES["clusters"], default=Clusters), self.values(fields))

    def known(self, node: DataNode) -> Any:
        return self.instance(node, "known")

    def criterion(self, node: DataNode) -> Any:
        """A criterion by its letter, or as any other object."""
        if isinstance(node.value, str):
            word = node.value.strip()
            if word.lower() == "c":
                raise node.error(
                    'c needs a target. Give a table such as { type = "COptimal", target = "slope" }.'
                )
            if len(word) <= 1:
                return node.call(as_criterion, spelled(node.value, BY_LETTER))
        return self.instance(node, "criterion")

    def effect(self, node: DataNode) -> Any:
        if isinstance(node.value, list):
            return [self.effect(entry) for entry in node.entries()]
        return self.instance(node, "goal") if isinstance(node.value, dict) else node.numbers()

    def constraints(self, node: DataNode) -> list[Any]:
        return [self.instance(entry, "constraint") for entry in node.one_or_many()]

    def targets(self, node: DataNode) -> Any:
        """One target or a list of them. A list of nothing but numbers is one target's coefficients."""
        if isinstance(node.value, list) and any(isinstance(entry, str | list | dict) for entry in node.value):
            return [self.target(entry) for entry in node.entries()]
        return self.target(node)

    def target(self, node: DataNode) -> Any:
        """A parameter's name, a sum of multiples in words, or coefficients as a list or by name."""
        if isinstance(node.value, str):
            return contrasts.target(node.value, self.parameters, self.arms)
        if lists_targets(node.value):
            raise node.error(str(several_targets("target", node.value)))
        if not isinstance(node.value, dict):
            return node.numbers()
        # A parameter may be called "type" too, but then its value is a number.
        if self.saved and isinstance(node.value.get("type"), str):
            return self.instance(node, "target")
        return _numbers_by_name(node, self.parameters)

    def model(self, node: DataNode, kinds: Sequence[type], inherited: Mapping[str, Any]) -> Any:
        """A model of one of these kinds. `inherited` has what the tables around it give to `Model`."""
        kind = self.named_type(node, kinds, default=Model)
        variation = self.variation(node, kind)
        builder = kind if variation is None else variation.builder
        remarks = MISPLACED_KEYS if self.saved else MISPLACED_KEYS | _MIXED_UP_KEYS.get(kind, {})
        keys = dict.fromkeys(["type", *INHERITED, *arguments(builder)])  # in order, and each only once
        fields = node.fields(keys, remarks)
        model_fields = {key: fields.pop(key) for key in INHERITED if key in fields}
        inherited = {**inherited, **self.values(model_fields)}
        if kind is Model:
            return self.single_model(node, inherited)

        given: dict[str, Any] = {}
        if variation is not None:
            # Without a table `model`, the model to vary has only what it inherits.
            base_node = fields.pop("model", node._replace(value={}))
            given["model"] = self.model(base_node, _SCENARIO_TYPES, inherited)
            given[variation.key] = self.priors(fields.pop(variation.key), given["model"])
        elif "models" in fields:
            given["models"] = self.members(fields.pop("models"), kind, inherited)
            if "shares" in fields and isinstance(fields["shares"].value, dict):
                given["shares"] = _numbers_by_name(fields.pop("shares"), given["models"])
        elif kind in VARIATIONS and not self.saved:
            raise node.error(f"{kind.__name__} needs the key {VARIATIONS[kind].key!r} or a list of 'models'.")
        return _build(node, builder, given | self.values(fields))

    def variation(self, node: DataNode, kind: type) -> ModelVariation | None:
        """How a table makes its models from a single one, by priors or a grid; None if it does not."""
        if self.saved or kind not in VARIATIONS:
            return None
        variation = VARIATIONS[kind]
        return variation if _has_key(node.value, variation.key) else None

    def single_model(self, node: DataNode, given: Mapping[str, Any]) -> Model:
        """A `Model` of these arguments. Its times count towards the limit for the file."""
        model = _build(node, Model, given)
        self.times_read += len(model.times)
        if self.times_read > MAX_MODEL_TIMES:
            raise node.error(f"the models have over {MAX_MODEL_TIMES:,} times together. Give fewer.")
        return model

    def members(self, node: DataNode, kind: type, inherited: Mapping[str, Any]) -> Any:
        """What the key `models` holds: the arms of Groups by name, or else a list of scenarios."""
        if isinstance(node.value, list | dict) and len(node.value) > MAX_MODELS:
            raise node.error(f"there are more than {MAX_MODELS:,} models, which is the limit. Give fewer.")
        if kind is Groups:
            return {name: self.model(arm, (Model,), inherited) for name, arm in node.named().items()}
        return [self.model(scenario, _SCENARIO_TYPES, inherited) for scenario in node.entries()]

    def priors(self, node: DataNode, model: Scenario) -> dict[str, Any]:
        """For each of a model's values that is to vary, a distribution or a list of numbers."""
        settings = {name for arm in arms_of(model).models for name in parameter_places(arm)}
        if isinstance(model, Groups):
            for arm_name, arm in model.models.items():
                settings |= {f"{arm_name}.{name}" for name in parameter_places(arm)}
        # An inner table is a distribution, or else an arm's settings. Only its keys tell which.
        distribution_keys = {"type", *(key for kind in TYPES["prior"] for key in arguments(kind))} - settings

        def is_distribution(table: Any) -> bool:
            return any(_has_key(table, key) for key in distribution_keys)

        return {
            name: self.instance(prior, "prior") if isinstance(prior.value, dict) else prior.numbers()
            for name, prior in node.by_name(settings, is_distribution).items()
        }


def _build(node: DataNode, builder: Callable[..., Any], given: Mapping[str, Any], name: str = "") -> Any:
    """What `builder` makes of these arguments. Messages call it by `name`, or else by its own name."""
    needed = [key for key, required in arguments(builder).items() if required]
    for key in needed:
        if key not in given:
            raise node.error(
                f"the key {key!r} is missing. {name or builder.__name__} needs {', '.join(needed)}."
            )
    return node.call(builder, **given)


def _bank_from_table(node: DataNode) -> ItemBank:
    """A bank whose items are in another file. That file's path starts at the study file's folder."""
    fields = node.fields(["type", *arguments(ItemBank.from_table)])
    table = fields["table"]
    if not isinstance(table.value, str):
        raise table.is_not("the path of a file. Give one in quotes")
    options = {key: field.value for key, field in fields.items() if key not in ("type", "table")}
    return node.call(ItemBank.from_table, Path(node.source).parent / table.value, **options)


def _numbers_by_name(node: DataNode, known: Sequence[str]) -> dict[str, Any]:
    return {name: entry.numbers() for name, entry in node.by_name(known).items()}


def _has_key(table: Any, key: str) -> bool:
    """Whether a value is a table with this key in any spelling. `key` must be as `fold` gives it."""
    return isinstance(table, dict) and key in map(fold, table)


def _is_row(value: Any) -> bool:
    """Whether a value looks like a matrix's row: a list that does not start with a list or a table."""
    if not isinstance(value, list):
        return False
    return not value or not isinstance(value[0], list | dict)
