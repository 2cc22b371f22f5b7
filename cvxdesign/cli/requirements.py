"""The test that a command is asked for: by its options, or else by the study file's table `sample_size`."""

from __future__ import annotations

import argparse
import contextlib
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ..criteria.trace import COptimal
from ..errors import InputError
from ..files.studies.toml_file import StudyFile
from ..model.model import Scenario
from ..model.several import scenarios_of
from ..model.targets import from_text, gradient
from ..planning.fixed import effect_of_model, usual_test
from ..study.requirements import listed_targets
from . import goals
from .parsing import as_list, given
from .wording import for_command

#: These settings of a test have these values, unless an option or the study file gives another.
TEST_DEFAULTS: dict[str, Any] = {
    "power": 0.8,
    "alpha": 0.05,
    "test": "z",
    "sides": 2,
    "require": "each",
    "adjust": "dunnett",
    "runs": 0,
    "seed": None,
}
#: The message on a missing target offers at most this many parameters.
_OFFERED_PARAMETERS = 25


def settings_of(study: StudyFile, options: argparse.Namespace, names: Collection[str]) -> dict[str, Any]:
    """The values of these settings. A file with the table has the test that `sample-size` would use."""
    settings = dict(TEST_DEFAULTS)
    if study.sample_size:
        settings["test"] = usual_test(study.problem.model)
    settings |= study.sample_size | given(options, names)
    return {name: settings[name] for name in names}


def targets_of(study: StudyFile, options: argparse.Namespace) -> list[Any]:
    """The targets to test: those of `--target`, of the table, or else that of a c-optimal criterion."""
    scenario = _first_scenario(study)
    if options.target is not None:
        targets = [from_text(text, scenario) for text in as_list(options.target)]
        for target in targets:
            gradient(target, scenario, 0)  # This refuses an unknown name before a search that may take long.
        return targets
    if "target" in study.sample_size:
        return listed_targets(study.sample_size["target"])
    if isinstance(study.problem.criterion, COptimal):
        return [study.problem.criterion.target]
    offered = ", ".join(scenario.parameters[:_OFFERED_PARAMETERS])
    if study.sample_size:
        raise InputError(
            f"{options.study}: sample_size: the key 'target' is missing. Give a contrast such as "
            f'"drug(8) - placebo(8)", or one of: {offered}.'
        )
    raise InputError(f"--target is missing. Give one of: {offered}.")


def effects_of(study: StudyFile, options: argparse.Namespace, targets: list[Any]) -> list[Any]:
    """The numbers or goals for these targets. If nothing states any, they are the values in the model."""
    stated = as_list(study.sample_size.get("effect"))
    if len(stated) > 1 and options.target is not None:
        stated = _own_effects(study, targets, options)
    effects = changed_by_options(stated, options)
    return effects or as_list(effect_of_model(study.problem.model, targets))


def changed_by_options(stated: list[Any], options: argparse.Namespace) -> list[Any]:
    """As `goals.changed_effects`, with errors that name the option in place of a goal's argument."""
    with for_command(options, **goals.option_by_argument(options)):
        return goals.changed_effects(stated, options)


def _own_effects(study: StudyFile, targets: list[Any], options: argparse.Namespace) -> list[Any]:
    """A list of effects belongs to the file's own targets, of which `--target` may have picked some."""
    scenario = _first_scenario(study)
    listed = zip(listed_targets(study.sample_size["target"]), study.sample_size["effect"], strict=True)
    by_gradient = [(gradient(target, scenario, 0), effect) for target, effect in listed]
    effects = []
    for target in targets:
        wanted = gradient(target, scenario, 0)
        effects += [effect for vector, effect in by_gradient if np.array_equal(vector, wanted)][:1]
    if len(effects) == len(targets):
        return effects
    if not goals.typed_goal(options):
        raise InputError(
            f"--target names a target for which {options.study} lists no effect. Give it one with --effect."
        )
    return []


def _first_scenario(study: StudyFile) -> Scenario:
    return scenarios_of(study.problem.model).scenarios[0]


@contextlib.contextmanager
def naming_keys(study: StudyFile, options: argparse.Namespace) -> Iterator[None]:
    """An error starts with the argument at fault. If the table gave that, name the file and the key."""
    try:
        yield
    except InputError as error:
        key = re.split(r"\W", str(error))[0]
        is_typed = goals.typed_goal(options) if key == "effect" else getattr(options, key, None) is not None
        if key not in study.sample_size or is_typed:
            raise
        raise type(error)(f"{options.study}: sample_size.{key}: {error}") from None
