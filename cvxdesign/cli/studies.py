"""The commands that write a study file: `init` from an example, and `fit` from pilot data."""

from __future__ import annotations

import argparse
import os

from ..api.problem import Problem
from ..errors import InputError
from ..files.studies.template import study_text
from ..files.studies.trial import TRIAL_TEXT
from ..fitting.fit import fit as fit_pilot
from ..fitting.fitted import Fit
from ..fitting.planned_models import Presence
from ..model.covariances import AR1
from ..model.curves import Exponential
from ..model.groups import Groups
from ..model.model import Model, Scenario
from ..model.several import AnyModel, measures_once, with_scenarios
from ..support.checks import Array
from ..support.hush import hushed
from . import parsing, paths
from .output import tell
from .wording import for_command, reworded_notes

#: This is the first comment in every study file that a command writes.
_HEADING = "A study file for cvxdesign. Edit it, then run `cvxdesign solve` on it."
#: These options go to the function `fit` as they are, under the same names.
_PASSED_ON = (
    "time",
    "score",
    "group",
    "cluster",
    "cluster_covariance",
    "covariates",
    "method",
    "response",
    "difficulty",
    "discrimination",
    "guessing",
    "steps",
    "scoring",
    "origin",
    "unit",
    "missing",
    "decimal",
    "date_order",
    "sheet",
    "encoding",
)


def init(options: argparse.Namespace) -> None:
    """Write the main example as a study file to start from, or with `--trial` a two-arm trial."""
    usual_name = "trial.toml" if options.trial else "study.toml"
    path = usual_name if options.study is None else options.study
    paths.check_outputs([], {"the study file": path})
    if options.trial:
        paths.create(path, TRIAL_TEXT)
        tell(f"wrote {path}. Edit it, then run: cvxdesign sample-size {paths.quoted(path)}")
    else:
        problem = Problem(Model(Exponential(0, 1, 1), 7, AR1(0.5, 0.6)), items=100)
        _write(path, study_text(problem, [_HEADING]))
        tell("for the sample size of a two-arm trial, start with: cvxdesign init --trial")


def fit(options: argparse.Namespace) -> None:
    """Fit pilot data, print the fit, and write a study file that has its estimates as the model."""
    _require_data_first(options.data, options.study)
    paths.require_new(options.study)
    paths.check_outputs([options.data], {"the study file": options.study, "--plot": options.plot})
    times = _planned_times(options.times or [])
    presence = _presence(options)
    fitted = _fitted_pilot(options)
    heading = [_HEADING, "", f"Fitted to {os.path.basename(options.data)}:", *str(fitted).splitlines(), ""]
    with for_command(options, times="--times"):  # these are the new study's, and no longer the pilot's
        model = _planned_model(fitted, times, presence, options)
    items = _planned_items(fitted, model, options.items)
    with for_command(options, times="--times"):
        offered_retention = _offer_retention(fitted, times, presence) if presence.retention is None else None
    text = study_text(Problem(model, items), heading, offered_retention)
    if options.plot:
        paths.draw(options.plot, fitted.plot)
    _write(options.study, text)
    print(reworded_notes(str(fitted)))


def _require_data_first(data: str, study: str) -> None:
    """Refuse swapped paths. Pilot data in the study file's place must not get the advice to remove it."""
    if data.lower().endswith(".toml") and not study.lower().endswith(".toml"):
        raise InputError(
            "the pilot data come first, then the study file to write. "
            f"Run: cvxdesign fit {paths.quoted(study)} {paths.quoted(data)}"
        )
    if study.lower().endswith(parsing.TABLE_ENDINGS) and os.path.lexists(study):
        raise InputError(
            f"{study} stands in the place of the study file to write. It is named like data, and is "
            "never overwritten. Give the pilot data first, then a new name that ends in .toml."
        )


def _write(path: str, text: str) -> None:
    paths.create(path, text)
    tell(f"wrote {path}. Edit it, then run: cvxdesign solve {paths.quoted(path)} --exact")


# The options that describe the pilot data.


def _fitted_pilot(options: argparse.Namespace) -> Fit:
    # A word such as LABEL=TIME can only be about the pilot's visits, even if it stands after --times.
    labelled_times = [word for word in options.times or () if "=" in word]
    keywords = {name: getattr(options, name) for name in _PASSED_ON}
    keywords["subject"] = _subject_columns(options.subject)
    keywords["times"] = _pilot_visits([*(options.visits or ()), *labelled_times])
    keywords["wide"] = _wide_columns(options.wide)
    keywords["where"] = _conditions(options.where or [])
    with hushed():  # the printed fit lists its warnings
        return fit_pilot(options.data, options.curve, options.covariance, **keywords)


def _subject_columns(columns: list[str] | None) -> str | list[str] | None:
    """One name, or a list if `--subject` was repeated. An empty name stands for no column."""
    if not columns:
        return "subject"
    if len(columns) > 1:
        return list(dict.fromkeys(columns))
    return columns[0] or None


def _pilot_visits(words: list[str]) -> list[float] | dict[str, float] | None:
    """The pilot's planned times as a list, or the time of each of its labels."""
    if not words:
        return None
    if all("=" in word for word in words):
        return _times_by_name("--visits", words)
    return parsing.numbers("--visits", words)


def _wide_columns(words: list[str] | None) -> bool | list[str] | dict[str, float] | None:
    """The columns of a wide table as a list, or the time of each. `--wide` alone leaves them to be found."""
    if words is None:
        return None
    if not words:
        return True
    if all("=" in word for word in words):
        return _times_by_name("--wide", words)
    return words


def _conditions(words: list[str]) -> dict[str, list[str | None]]:
    """Read words of the form COLUMN=VALUE. A word without an equals sign is one more value of that column."""
    if words and "=" not in words[0]:
        raise InputError(
            f"--where {words[0]} names no value. Give COLUMN=VALUE, as in: --where PARAMCD=SYSBP"
        )
    conditions: dict[str, list[str | None]] = {}
    for word in words:
        value = word
        if "=" in word:
            column, value = word.split("=", 1)
        conditions.setdefault(column, []).append(None if value == "None" else value)
    return conditions


def _times_by_name(option: str, words: list[str]) -> dict[str, float]:
    """Read words of the form NAME=TIME. The name itself may contain an equals sign."""
    times = {}
    for word in words:
        name, time = word.rsplit("=", 1)
        values = parsing.numbers(f"{option} {name}", [time])
        if len(values) != 1:
            raise InputError(
                f"{option} {name}={time} is not one time. Give one number, with a point for decimals."
            )
        times[name] = values[0]
    return times


# The options that describe the planned study.


def _planned_times(words: list[str]) -> list[float] | None:
    """The times at which the new study could test. None stands for those of the pilot."""
    unlabelled = [word for word in words if "=" not in word]
    if not unlabelled:
        return None
    times = parsing.numbers("--times", unlabelled)
    if len(times) == 1:
        raise InputError(f"--times {times[0]:g} is only one time. List them all, as in: --times 0 1 2 3")
    return times


def _presence(options: argparse.Namespace) -> Presence:
    """Only the attendance may be one number for all times."""
    attendance = _shares("--attendance", options.attendance)
    return Presence(
        retention=_shares("--retention", options.retention),
        attendance=parsing.one_or_list(attendance) if isinstance(attendance, list) else attendance,
    )


def _shares(option: str, words: list[str] | None) -> str | list[float] | None:
    """A list of shares, or a word such as "observed", which the fit will check."""
    if words is None:
        return None
    text = " ".join(words)
    if not text or text.isalpha():
        return text
    return parsing.numbers(option, words, parsing.share)


def _planned_model(
    fitted: Fit, times: list[float] | None, presence: Presence, options: argparse.Namespace
) -> AnyModel:
    model: AnyModel
    if options.bayesian is None:
        model = fitted.model(times, presence.retention, attendance=presence.attendance)
    else:
        model = fitted.bayesian(
            times, presence.retention, samples=options.bayesian, attendance=presence.attendance
        )
    if options.shares:
        return _with_shares(model, parsing.numbers("--shares", options.shares))
    if options.group:
        tell("the arms have the pilot's shares. For others, edit them, or give, say, --shares 1 1.")
    return model


def _planned_items(fitted: Fit, model: AnyModel, items: float | None) -> float:
    """The items per subject. The unstructured covariance is that of single scores, one at a time."""
    times = len(model.times)
    if items is None:
        items = times if measures_once(model) else max(round(fitted.rows_used / fitted.subjects), times)
        tell(f"items = {items} per subject is a guess from the pilot. Edit it, or give --items.")
    elif measures_once(model) and items > times:
        raise InputError(
            f"--items {items:g} is more than one for each of the {times} times, but the fitted covariance is "
            "that of single scores. Give fewer, or fit a covariance with an error variance, such as cs."
        )
    return items


def _with_shares(model: AnyModel, shares: list[float]) -> AnyModel:
    """The same model with these shares of the subjects in its arms."""

    def reshared(scenario: Scenario) -> Scenario:
        if not isinstance(scenario, Groups):
            raise InputError("--shares needs arms. Name their column with --group.")
        return Groups(scenario.models, shares, scenario.shared)

    return with_scenarios(model, reshared)


def _offer_retention(fitted: Fit, times: list[float] | None, presence: Presence) -> Array | None:
    """Tell the user if the pilot lost subjects, and return its retention for a comment in the study file.

    It is None if nobody was lost, or if there are arms, each of which has its own retention.
    """
    lost_subjects = fitted.retention[-1] < 1
    if not lost_subjects:
        return None
    with hushed():
        with_dropout = fitted.model(times, "observed", attendance=presence.attendance)
    tell("the pilot lost subjects, but the study file has no dropout. For that, add --retention observed.")
    return with_dropout.retention if isinstance(with_dropout, Model) else None
