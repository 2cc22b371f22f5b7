"""Writing a study file, with comments that show a newcomer what else it can say.

The standard library reads TOML but does not write it, so the last functions here write the little we need.
"""

from __future__ import annotations

import json
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...design.statement import Statement
from ...errors import InputError
from ...model.model import Model, error_variance_is_default
from ...model.several import all_arms, scenarios_of
from ...model.total_covariance import TotalCovariance
from ...support.checks import Array
from .nodes import BARE_KEY
from .plain_data import state
from .toml_file import FORMAT_VERSION, MAX_BYTES
from .vocabulary import SAVED_ONLY, TYPES, arguments

#: Comments and lists are broken to fit lines of this many characters.
_WIDTH = 100
#: The numbers of a broken list take this much of each line, which leaves room for the indent.
_LIST_WIDTH = _WIDTH - 6
#: Each of these keys gets its comment on the lines above it.
_COMMENTS = {
    "items": "The items per subject, over all times together. Leave it out if a Budget sets the limit.",
    "criterion": 'What to make precise: "D", "A" or "E" for the parameters, "I" or "G" for the fitted curve, '
    'or one target, as in { type = "COptimal", target = "PARAMETER" }.',
    "constraints": "Limits on the design, such as those after a # below. "
    "A visit_cost and the last four types need `solve --exact`.",
    "curve": "The mean curve, with your best guess of its parameters. A linear curve needs no guess.",
    "times": "The times at which you could test, or a number J for the times 0, 1, ..., J - 1.",
    "covariance": "How a subject's scores go together: one table, a list of tables that add, or a matrix. "
    "A TotalCovariance has the SDs and correlations that papers give, and takes no error_variance.",
    "error_variance": "The error variance of one item: one number, or one per time.",
    "response": "The items. The curve and the covariance are those of the abilities, in logits or logs. "
    'To choose from a table of items: { type = "ItemBank", table = "bank.csv", stock = 1 }. '
    'Items that score above 1 have a list of steps each, and the scoring "partial-credit" or "graded".',
    "retention": "For dropout: the share of subjects still present at each time.",
    "dropout": "In place of retention: the share of subjects lost by the last time, at a constant rate.",
    "attendance": "For missed visits: the chance that a subject who has not left comes to a visit. "
    "One number, or one per time.",
    "clusters": "For schools or clinics that are assigned whole: the subjects in each, and their intraclass "
    "correlation `icc` or their own `covariance`.",
    "outcome": "The name of the score, for reports.",
    "unit": "That of the times, and so of slopes, rates and effects on them. It converts nothing.",
    "source": "What the values are based on, for reports.",
    "source_items": "The items per visit in that source. To allow no more than 1, add the constraint "
    '{ type = "Bounds", upper = 1 }.',
}
#: These keys hold objects, so their comments also list the types that can have this role.
_ROLES = {"constraints": "constraint", "curve": "curve", "covariance": "covariance", "response": "response"}
#: A problem without constraints gets these as comments.
_SUGGESTED_CONSTRAINTS = ({"type": "Bounds", "lower": 1}, {"type": "MaxVisits", "k": 4})
#: Without a pilot's retention, the suggested one falls evenly from 1 to this share.
_SUGGESTED_LAST_RETENTION = 0.7
#: These keys of a model are suggested with these values. The dropout agrees with that retention.
_SUGGESTED_VALUES = {"dropout": 0.3, "attendance": 0.9, "outcome": "reading score"}
#: The suggested prior has the model's error variance times each of these.
_SUGGESTED_VARIANCE_FACTORS = (0.5, 1, 2)
#: This stands above an error variance that nobody has chosen yet.
_ON_DEFAULT_ERROR = "It is added to the covariance, and is 1 until you state it. For none, write 0."
#: This stands for a space at which a comment must not be broken.
_UNBROKEN_SPACE = "~"


def study_text(problem: Statement, heading: Iterable[str] = (), observed: Array | None = None) -> str:
    """A study file from which `read_study` builds `problem` again, below the comment lines `heading`.

    `observed` is a pilot's retention at the problem's times, which a comment offers.
    """
    data = state(problem)
    model = data.pop("model")
    lines = [*_comment(heading), f"format_version = {FORMAT_VERSION}"]
    for key, value in data.items():
        lines += ["", *_explanation(key)]
        if key == "constraints" and not value:
            lines += _suggested_constraints()
        else:
            lines += _assignment(key, value)

    if all(isinstance(arm.covariance, TotalCovariance) for arm in all_arms(problem.model)):
        del model["error_variance"]  # The covariance implies that it is 0.
    lines += ["", "[model]"]
    for key, value in model.items():
        assignment = _assignment(key, value)
        if key == "error_variance" and _leaves_error_variance_out(problem):
            assignment = [*_comment([_ON_DEFAULT_ERROR]), *(f"# {line}" for line in assignment)]
        lines += [*_explanation(key), *assignment, ""]
    is_single_model = "type" not in model
    if is_single_model:
        lines += _model_suggestions(model, observed)
    lines += [*_suggested_sample_size(problem), ""]

    text = "\n".join(lines).lstrip("\n")
    if len(text.encode()) + len(lines) > MAX_BYTES:  # Windows adds a byte to each line
        raise InputError(f"The study file would pass the limit of {MAX_BYTES:,} bytes. Use fewer models.")
    return text


def _leaves_error_variance_out(problem: Statement) -> bool:
    """A default that the file stated would pass for the user's choice, and never get its caution."""
    return isinstance(problem.model, Model) and error_variance_is_default(problem.model)


def _suggested_constraints() -> list[str]:
    """An empty list of constraints. Like each suggestion, it works as soon as the user deletes a #."""
    suggestions = [f"    # {_inline(constraint)}," for constraint in _SUGGESTED_CONSTRAINTS]
    return ["constraints = [", *suggestions, "]"]


def _model_suggestions(model: dict[str, Any], observed: Array | None) -> list[str]:
    """Comments on what a single model leaves out. None of them conflicts with what it has."""
    lines = []
    left_out = [key for key in _SUGGESTED_VALUES if key not in model]
    if "retention" in model:
        left_out.remove("dropout")
    elif "dropout" in left_out:
        lines += [*_suggested_retention(len(model["times"]), observed), ""]
    for key in left_out:
        lines += [*_explanation(key), f"# {key} = {_inline(_SUGGESTED_VALUES[key])}", ""]
    if np.any(model.get("error_variance", 0)):
        lines += [*_suggested_prior(model["error_variance"]), ""]
    return lines


def _suggested_sample_size(problem: Statement) -> list[str]:
    target = scenarios_of(problem.model).scenarios[0].parameters[-1]
    explanation = (
        "For the subjects that a fixed schedule needs, state a test and run `cvxdesign sample-size`:"
    )
    return [*_comment([explanation]), "# [sample_size]", f"# target = {_inline(target)}", "# effect = 0.5"]


def _suggested_retention(number_of_times: int, observed: Array | None) -> list[str]:
    explanation = _COMMENTS["retention"]
    if observed is None:
        shares = np.linspace(1, _SUGGESTED_LAST_RETENTION, number_of_times).round(2)
    else:
        explanation += " The pilot had:"
        shares = observed
    rounded = [float(f"{share:.3g}") for share in shares]
    return _comment([explanation]) + [f"# {line}" for line in _assignment("retention", rounded)]


def _suggested_prior(error_variance: float | list[float]) -> list[str]:
    guess = float(np.mean(error_variance))
    priors = {"error_variance": [float(f"{guess * factor:.2g}") for factor in _SUGGESTED_VARIANCE_FACTORS]}
    explanation = _comment(["If you are unsure of a value, plan for several, with these two lines:"])
    return [*explanation, '# type = "Bayesian"', f"# priors = {_inline(priors)}"]


def _explanation(key: str) -> list[str]:
    """The comment lines above a key: what it means, and for an object the types that it can have."""
    lines = _comment([_COMMENTS[key]]) if key in _COMMENTS else []
    if key in _ROLES:
        kinds = [kind for kind in TYPES[_ROLES[key]] if kind not in SAVED_ONLY]
        separator = f",{_UNBROKEN_SPACE}"
        signatures = [f"{kind.__name__}({separator.join(arguments(kind))})" for kind in kinds]
        wrapped = _comment([f"Types and their keys: {', '.join(signatures)}."])
        lines += [line.replace(_UNBROKEN_SPACE, " ") for line in wrapped]
    return lines


def _comment(paragraphs: Iterable[str]) -> list[str]:
    """Comment lines. They may hold users' text, which must neither end the comment nor break the file."""
    lines = []
    for paragraph in paragraphs:
        printable = "".join(character if character.isprintable() else " " for character in paragraph)
        wrapped = textwrap.wrap(printable, _WIDTH - len("# "), break_on_hyphens=False) or [""]
        lines += [f"# {line}".rstrip() for line in wrapped]
    return lines


def _assignment(key: str, value: Any) -> list[str]:
    """The lines of `key = value`, broken where TOML allows it."""
    line = f"{key} = {_inline(value)}"
    if len(line) <= _WIDTH or isinstance(value, str):
        return [line]
    if isinstance(value, dict):  # a table in braces cannot be broken, so each entry gets a dotted key
        lines = []
        for name, entry in value.items():
            dotted = f"{key}.{_key(name)}"
            is_matrix = isinstance(entry, list) and all(isinstance(row, list) for row in entry)
            lines += (
                _assignment(dotted, entry) if entry and is_matrix else [f"{dotted} = {_inline(entry, name)}"]
            )
        return lines
    rows = [f"{_inline(entry)}," for entry in value]
    if not isinstance(value[0], list | dict):  # numbers and names share their lines
        rows = textwrap.wrap(" ".join(rows), _LIST_WIDTH)
    return [f"{key} = [", *(f"    {row}" for row in rows), "]"]


def _key(name: str) -> str:
    """A key, in quotes if it needs them."""
    return name if BARE_KEY.fullmatch(name) else _inline(name)


def _inline(value: Any, key: str = "") -> str:
    """Plain data as TOML on one line. None is an infinite bound, whose sign follows from its `key`."""
    if value is None:
        return "-inf" if key == "lower" else "inf"
    if isinstance(value, dict):
        entries = ", ".join(f"{_key(name)} = {_inline(entry, name)}" for name, entry in value.items())
        return f"{{ {entries} }}" if value else "{}"
    if isinstance(value, list):
        return f"[{', '.join(_inline(entry, key) for entry in value)}]"
    if isinstance(value, str):
        # TOML's strings are JSON's, except that the character DEL must be escaped too.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    number = repr(value)
    if number == "-0.0":  # as an integer it would lose its sign
        return number
    return number.removesuffix(".0")
