"""Writing a study file, with comments that show a newcomer what else it can say."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...design.statement import Statement
from ...errors import InputError
from ...support.checks import Array
from .plain_data import state
from .study import FORMAT_VERSION, MAX_BYTES
from .vocabulary import SAVED_ONLY, TYPES, arguments

_WIDTH = 100
_COMMENTS = {
    "items": "The items per subject, over all times together. Leave it out if a Budget sets the limit.",
    "criterion": 'What to make precise: "D", "A" or "E" for the parameters, "I" or "G" for the fitted curve, '
    'or one target, as in { type = "COptimal", target = "PARAMETER" }.',
    "constraints": "Limits on the design, such as those after a # below. "
    "A visit_cost and the last four types need `solve --exact`.",
    "curve": "The mean curve, with your best guess of its parameters. A linear curve needs no guess.",
    "times": "The times at which you could test, or a number J for the times 0, 1, ..., J - 1.",
    "covariance": "How a subject's scores go together: one table, a list of tables that add, or a matrix.",
    "error_variance": "The error variance of one item: one number, or one per time.",
    "response": "The items. The curve and the covariance are those of the abilities, in logits or logs. "
    'To choose from a table of items: { type = "ItemBank", table = "bank.csv", stock = 1 }.',
    "retention": "For dropout: the share of subjects still present at each time.",
    "unit": "That of the times, and so of slopes, rates and effects on them. It converts nothing.",
    "source": "What the values are based on, for reports.",
    "source_items": "The items per visit in that source. To allow no more than 1, add the constraint "
    '{ type = "Bounds", upper = 1 }.',
}
_ROLES = {"constraints": "constraint", "curve": "curve", "covariance": "covariance", "response": "response"}
_CONSTRAINTS = ({"type": "Bounds", "lower": 1}, {"type": "MaxVisits", "k": 4})


def study_text(problem: Statement, heading: Iterable[str] = (), observed: Array | None = None) -> str:
    """A study file from which `read_study` builds `problem` again, below the comment lines `heading`.

    `observed` is a pilot's retention at the problem's times, which a comment offers.
    """
    data = state(problem)
    model = data.pop("model")
    times = problem.model.times
    plain = "type" not in model
    lines = [*_comment(heading), f"format_version = {FORMAT_VERSION}"]
    for key, value in data.items():
        lines += ["", *_explain(key), *_entry(key, value)]
    if not problem.constraints:
        lines[-1:] = ["constraints = [", *(f"    # {_inline(each)}," for each in _CONSTRAINTS), "]"]
    lines += ["", "[model]"]
    for key, value in model.items():
        lines += [*_explain(key), *_entry(key, value), ""]
    if plain and "retention" not in model:
        if observed is None:
            remark = ""
            shares = np.linspace(1, 0.7, len(times)).round(2)
        else:
            remark = " The pilot had:"
            shares = observed
        example = _entry("retention", [float(f"{share:.3g}") for share in shares])
        lines += [*_comment([f"{_COMMENTS['retention']}{remark}"]), *(f"# {line}" for line in example), ""]
    if plain and "error_variance" in model:
        guess = float(np.mean(model["error_variance"]))
        grid = {"error_variance": [float(f"{guess * factor:.2g}") for factor in (0.5, 1, 2)]}
        lines += _comment(["If you are unsure of a value, plan for several, with these two lines:"])
        lines += ['# type = "Bayesian"', f"# priors = {_inline(grid)}", ""]
    text = "\n".join(lines).lstrip("\n")
    if len(text.encode()) + len(lines) > MAX_BYTES:  # Windows adds a byte to each line
        raise InputError(f"The study file would pass the limit of {MAX_BYTES:,} bytes. Use fewer models.")
    return text


def _comment(lines: Iterable[str]) -> list[str]:
    """Comment lines. They may hold users' text, which must neither end the comment nor break the file."""
    printable = ("".join(c if c.isprintable() else " " for c in line) for line in lines)
    wrapped = (textwrap.wrap(line, _WIDTH - 2, break_on_hyphens=False) or [""] for line in printable)
    return [f"# {part}".rstrip() for parts in wrapped for part in parts]


def _explain(key: str) -> list[str]:
    lines = _comment([_COMMENTS[key]] if key in _COMMENTS else [])
    if key in _ROLES:
        kinds = (kind for kind in TYPES[_ROLES[key]] if kind not in SAVED_ONLY)
        listed = ", ".join(f"{kind.__name__}({',~'.join(arguments(kind))})" for kind in kinds)
        lines += [line.replace("~", " ") for line in _comment([f"Types and their keys: {listed}."])]
    return lines


def _entry(key: str, value: Any) -> Iterator[str]:
    """The lines of `key = value`, broken where TOML allows it."""
    line = f"{key} = {_inline(value)}"
    if len(line) <= _WIDTH or isinstance(value, str):
        yield line
    elif isinstance(value, dict):
        yield from (f"{key}.{_key(name)} = {_inline(each, name)}" for name, each in value.items())
    else:
        entries = [f"{_inline(each)}," for each in value]
        rows = entries if isinstance(value[0], list | dict) else textwrap.wrap(" ".join(entries), _WIDTH - 6)
        yield from (f"{key} = [", *(f"    {row}" for row in rows), "]")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]{1,60}", name) else _inline(name)


def _inline(value: Any, key: str = "") -> str:
    if value is None:  # an infinite bound
        return "-inf" if key == "lower" else "inf"
    if isinstance(value, dict):
        entries = ", ".join(f"{_key(name)} = {_inline(each, name)}" for name, each in value.items())
        return f"{{ {entries} }}" if value else "{}"
    if isinstance(value, list):
        return f"[{', '.join(_inline(each, key) for each in value)}]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return repr(value) if repr(value) == "-0.0" else repr(value).removesuffix(".0")
