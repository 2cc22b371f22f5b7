"""The commands that write a study file."""

from __future__ import annotations

import argparse
import os
from typing import Any

from ..api.problem import Problem
from ..errors import InputError
from ..files.studies.template import study_text
from ..fitting.fit import fit as fit_pilot
from ..model.covariances import AR1
from ..model.curves import Exponential
from ..model.groups import Groups
from ..model.model import Model, Scenario
from ..model.several import AnyModel, with_scenarios
from ..support.hush import hushed
from . import paths
from .output import tell
from .words import TABLE_ENDINGS, numbers, share

_HEADING = "A study file for cvxdesign. Edit it, then run `cvxdesign solve` on it."
#: The options that `fit` takes as they are.
_OF_THE_DATA = (
    "time score group covariates method response difficulty discrimination guessing origin unit missing "
    "decimal date_order sheet encoding"
)


def init(options: argparse.Namespace) -> None:
    paths.check_outputs([], {"the study file": options.study})
    problem = Problem(Model(Exponential(0, 1, 1), 7, AR1(0.5, 0.6)), items=100)
    _write(options.study, study_text(problem, [_HEADING]))


def fit(options: argparse.Namespace) -> None:
    _require_order(options.data, options.study)
    paths.require_new(options.study)
    paths.check_outputs([options.data], {"the study file": options.study, "--plot": options.plot})
    labels = [word for word in options.times or () if "=" in word]  # these can only be the pilot's
    planned = [word for word in options.times or () if "=" not in word]
    times = numbers("--times", planned) if planned else None
    if times and len(times) == 1:
        raise InputError(f"--times {times[0]:g} is only one time. List them all, as in: --times 0 1 2 3")
    retention = options.retention and " ".join(options.retention)
    if retention and not retention.isalpha():
        retention = numbers("--retention", options.retention, share)
    layout = {name: getattr(options, name) for name in _OF_THE_DATA.split()}
    layout |= {"subject": _subject(options.subject), "times": _visits([*(options.visits or ()), *labels])}
    with hushed():  # the printed fit lists its warnings
        fitted = fit_pilot(
            options.data, options.curve, options.covariance, wide=_wide(options.wide), **layout
        )
    heading = [_HEADING, "", f"Fitted to {os.path.basename(options.data)}:", *str(fitted).splitlines(), ""]
    model: Any = (
        fitted.model(times, retention)
        if options.bayesian is None
        else fitted.bayesian(times, retention, samples=options.bayesian)
    )
    if options.shares:
        model = _in_shares(model, numbers("--shares", options.shares))
    elif options.group:
        tell("the arms have the pilot's shares. For others, edit them, or give, say, --shares 1 1.")
    items = options.items
    if items is None:
        items = max(round(fitted.rows_used / fitted.subjects), len(model.times))
        tell(f"items = {items} per subject is a guess from the pilot. Edit it, or give --items.")
    observed = None
    if retention is None and fitted.retention[-1] < 1:
        with hushed():
            offered = fitted.model(times, "observed")
        observed = offered.retention if isinstance(offered, Model) else None
        tell(
            "the pilot lost subjects, but the study file has no dropout. For that, add --retention observed."
        )
    text = study_text(Problem(model, items), heading, observed)
    if options.plot:
        paths.draw(options.plot, fitted.plot)
    _write(options.study, text)
    print(fitted)


def _in_shares(model: AnyModel, shares: list[float]) -> AnyModel:
    def split(each: Scenario) -> Scenario:
        if not isinstance(each, Groups):
            raise InputError("--shares needs arms. Name their column with --group.")
        return Groups(each.models, shares, each.shared)

    return with_scenarios(model, split)


def _require_order(data: str, study: str) -> None:
    """Pilot data in the study file's place must not get the advice to remove it."""
    if data.lower().endswith(".toml") and not study.lower().endswith(".toml"):
        raise InputError(
            "the pilot data come first, then the study file to write. "
            f"Run: cvxdesign fit {paths.quoted(study)} {paths.quoted(data)}"
        )
    if study.lower().endswith(TABLE_ENDINGS) and os.path.lexists(study):
        raise InputError(
            f"{study} stands in the place of the study file to write. It is named like data, and is "
            "never overwritten. Give the pilot data first, then a new name that ends in .toml."
        )


def _subject(columns: list[str] | None) -> Any:
    """One name, or a list for a repeated option; an empty name stands for no column."""
    if columns and len(columns) > 1:
        return list(dict.fromkeys(columns))
    return (columns[0] or None) if columns else "subject"


def _visits(words: list[str]) -> Any:
    if not all("=" in word for word in words):
        return numbers("--visits", words)
    return {name: _one(f"--visits {name}", time) for name, time in (w.rsplit("=", 1) for w in words)} or None


def _wide(columns: list[str] | None) -> Any:
    if not columns:
        return None if columns is None else True
    if not all("=" in column for column in columns):
        return columns
    pairs = (column.rsplit("=", 1) for column in columns)
    return {name: _one(f"--wide {name}", time) for name, time in pairs}


def _one(name: str, word: str) -> float:
    found = numbers(name, [word])
    if len(found) != 1:
        raise InputError(f"{name}={word} is not one time. Give one number, with a point for decimals.")
    return found[0]


def _write(path: str, text: str) -> None:
    paths.create(path, text)
    tell(f"wrote {path}. Edit it, then run: cvxdesign solve {paths.quoted(path)} --exact")
