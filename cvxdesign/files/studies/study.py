"""Reading a study file: a whole problem in TOML."""

from __future__ import annotations

import os
import re
import tomllib
from typing import Any

from ...design.statement import Statement
from ...errors import InputError
from ...support.checks import fold, show
from ..text import FilePath, read_text
from .nodes import MAX_DEPTH, Node
from .reader import ELSEWHERE, problem_from

FORMAT_VERSION = 1
MAX_BYTES = 8_000_000
#: The most characters in a number, or in a key that is not in quotes.
MAX_DIGITS = 100
_FLAGS = "choose_shares", "variances"
_ALLOCATION = "subjects", "schedules", "max_schedules", *_FLAGS, "own"

# Each pattern takes linear time: it never goes back, and an unclosed string runs to its line's or file's end.
_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\[^\n])*+"?'''
    r"""|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_LONG_WORD = re.compile(rf"(?<![\w.])[\w.]{{{MAX_DIGITS + 1}}}")
_LONG_KEY = re.compile(rf'(?:\.[ \t]*+[\w"-]++[ \t]*+){{{MAX_DEPTH}}}')
_NUMBER_LIST = re.compile(r"\[([-+\d.eE,\s]++)\]")

#: What a line that is not TOML may show, and the remedy. The first that fits is given.
_SLIPS = (
    (r"^\s*(```|~~~)", "It is the fence of a code block, copied with the text. Remove both fences."),
    (r"[“”„‘’«»]", 'It has curly quotes, as word processors make them. Use straight ones: "D".'),
    (r"[^\S \t]|[\u200b\ufeff]", "It has a non-breaking or invisible space. Type the spaces again."),
    (r"[−–—]", "It has a dash. Write a minus sign as -."),
    (
        r"=\s*[-+]?[\d.]*\d,\d|\d,0\d|\d,\d+\s*;",
        "A comma in a number could mark decimals, thousands or a list. Write 0.5, 1000 or [0, 5].",
    ),
    (r"\d\s*%", "Write a percentage as a share: 0.8 for 80%."),
    (r"(?<![\w\"])\.\d|\d\.(?![\w\"])", "Write a digit on each side of a decimal point, as in 0.5 or 2.0."),
    (r"\b(None|null|NULL|NA)\b|=\s*$", "Leave out a key that has no value. In a list, inf is no limit."),
    (r"=\s*[-+]?[\d.]+\s*,\s*[-+\d]|\d\s*;\s*\d", "Write a list in brackets, with commas: [0, 1, 2]."),
    (r"\w\(", 'Write an object as a table: { type = "AR1", variance = 0.5, rho = 0.6 }.'),
    (r"^\s*(;|//)", "Start a comment with #."),
    (r"^[^=]*:", "Write = between a key and its value."),
    (r"^[^=]*[^\x00-\x7f]", "Put a name with letters beyond A to Z in quotes."),
    (r"(=|=\s*\[)\s*(?!inf\b)[^\W\d]", 'Put text in quotes, as in criterion = "D".'),
    (r"\{[^}]*$", "A table in braces must close on its own line. For a long one, use a [heading]."),
)


def read_allocation(path: FilePath) -> tuple[Statement, dict[str, Any]]:
    """The problem that a study file states, and what the file's table `allocation` says."""
    data, asked = _data(path)
    return problem_from(data, os.fspath(path), variances=bool(asked.get("variances"))), asked


def read_without_items(path: FilePath) -> tuple[Statement, bool]:
    """A study for a plan, which needs no total of items, and whether the file has one."""
    data = _data(path)[0]
    rest = {key: value for key, value in data.items() if fold(key) != "items"}
    return problem_from(rest | {"items": 1}, os.fspath(path)), len(rest) < len(data)


def _data(path: FilePath) -> tuple[dict[str, Any], dict[str, Any]]:
    text = read_text(path, MAX_BYTES)
    name = os.fspath(path)
    data = _parse(text, name)
    if not data:
        raise InputError(f"{name} states nothing. To get a study file to start from, run: cvxdesign init")
    for key in [key for key in data if fold(key) == "formatversion"]:
        _check_version(Node(data.pop(key), name, key))
    tables = [Node(data.pop(key), name, key) for key in list(data) if fold(key) == "allocation"]
    if tables[1:]:
        raise tables[1].error(f"this key and {tables[0].path} both mean 'allocation'. Keep one of them.")
    return data, _allocation(tables[0]) if tables else {}


def _allocation(node: Node) -> dict[str, Any]:
    """The arguments of `allocate`, and under `own` those of `Allocation.certify`."""
    node.require_plain()
    found: dict[str, Any] = {}
    for key, each in node.fields(_ALLOCATION, ELSEWHERE).items():
        if key in _FLAGS and not isinstance(each.value, bool):
            raise each.refuse("true or false. Give one of them, without quotes")
        found[key] = _own(each) if key == "own" else each.value if key in _FLAGS else each.numbers()
    return found


def _own(node: Node) -> dict[str, Any]:
    rows = [row.fields(("schedule", "subjects", "group")) for row in node.entries()]
    if not rows or any({"schedule", "subjects"} - row.keys() for row in rows):
        raise node.error(
            "each row needs a schedule and its subjects, as in { schedule = [1, 0, 1], subjects = 9 }."
        )
    return {
        "schedules": [row["schedule"].numbers() for row in rows],
        "subjects": [row["subjects"].numbers() for row in rows],
        "groups": [row["group"].names() for row in rows if "group" in row] or None,
    }


def _check_version(node: Node) -> None:
    if type(node.numbers()) in (int, float) and node.value > FORMAT_VERSION:
        raise node.error(
            f"the file has format version {show(node.value)}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Update cvxdesign."
        )
    if node.value != FORMAT_VERSION:
        raise node.refuse(f"a format version. Give {FORMAT_VERSION}, or leave the key out")


def _parse(text: str, name: str) -> dict[str, Any]:
    if text.lstrip().startswith("{"):
        raise InputError(f"{name} is JSON, not a TOML study file. For a saved result, use verify or load.")
    code = _TEXT_OR_COMMENT.sub(lambda m: '""' * (m[0][0] != "#") + "\n" * m[0].count("\n"), text)
    _screen(code, name)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        fault, _, place = str(error).rpartition(" (at ")
        found = re.match(r"line (\d+)", place)
        line = int(found[1]) - 1 if found else text.rstrip().count("\n")
        bare = code.split("\n")[line]
        slips = (remedy for sign, remedy in _SLIPS if re.search(sign, bare[:1000]))
        if re.match("Cannot (overwrite|declare|redefine|mutate)|Duplicate", fault):
            remedy = "A key or a heading is given twice. Keep one."
        else:
            remedy = next(slips, "Check the quotes, commas and brackets on this line and before it.")
        written = show(text.split("\n")[line].strip())
        raise InputError(
            f"{name}, line {line + 1}: {written} is not TOML ({fault[:200]}). {remedy}"
        ) from None


def _screen(code: str, name: str) -> None:
    """Refuse what would keep the parser busy or be misread. `code` is without its text and comments."""

    def refuse(position: int, message: str) -> InputError:
        line = code.count("\n", 0, position) + 1
        return InputError(f"{name}, line {line}: {message}")

    if found := _LONG_WORD.search(code):
        raise refuse(
            found.start(), f"a number or key has over {MAX_DIGITS} characters, the limit. Shorten it."
        )
    too_deep = f"this is nested more than {MAX_DEPTH} deep, which is the limit. Nest less."
    if found := _LONG_KEY.search(code):
        raise refuse(found.start(), too_deep)
    depth = 0
    for found in re.finditer(r"[][{}]", code):
        depth += 1 if found[0] in "[{" else -1
        if depth > MAX_DEPTH:
            raise refuse(found.start(), too_deep)
        if depth < 0:
            break  # the parser stops here, too
    for found in _NUMBER_LIST.finditer(code):
        # [0, 0,5, 1] is valid TOML with four entries, but its writer meant three.
        parts = re.split(r",\s+", found[1].strip().rstrip(","))
        pairs = [part for part in parts if "," in part]
        if len(parts) > 1 and pairs and all(re.fullmatch(r"[-+]?\d+,\d+", pair) for pair in pairs):
            raise refuse(
                found.start(),
                f"{show(pairs[0])} in this list could be one number with a decimal comma, or two numbers. "
                "Write decimals with a point, and put a space after each comma between numbers.",
            )
