"""Reading a study file: a whole problem in TOML.

People type these files, so an error quotes the line and guesses at its cause. A file may also come from
anyone, so its text is screened for what would keep the parser busy. Beside the problem, which `reader.py`
builds, a file may have a `format_version` and the tables `allocation` and `sample_size`.
"""

from __future__ import annotations

import os
import re
import tomllib
from typing import Any, NamedTuple

from ...design.statement import Statement
from ...errors import InputError
from ...model.several import scenarios_of
from ...support.checks import fold, show
from ...support.immutable import rebuilt
from ..text import FilePath, read_text
from .nodes import MAX_DEPTH, DataNode
from .reader import MISPLACED_KEYS, problem_from
from .sample_size_table import criterion_for, sample_size_arguments

#: Study files are written in this format version, and no other is read.
FORMAT_VERSION = 1
#: A larger study file is neither read nor written.
MAX_BYTES = 8_000_000
#: A number, or a key that is not in quotes, may have this many characters. Long integers are slow to parse.
MAX_DIGITS = 100
#: The cause of a syntax error is looked for among this many characters of its line, to keep that quick.
_SEARCHED_CHARACTERS = 1000
#: An error message quotes at most this many characters of the parser's own.
_QUOTED_CHARACTERS = 200
#: These keys of the table `allocation` hold true or false.
_ALLOCATION_FLAGS = ("choose_shares", "variances")
#: These are all the keys of that table.
_ALLOCATION_KEYS = ("subjects", "schedules", "max_schedules", *_ALLOCATION_FLAGS, "own")

# The next four patterns run over the whole file. They never go back, so that they take linear time.
#: This matches a comment or any kind of string. An unclosed string runs to its line's or file's end.
_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\[^\n])*+"?'''
    r"""|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
#: This matches a number or a bare key that is too long.
_LONG_WORD = re.compile(rf"(?<![\w.])[\w.]{{{MAX_DIGITS + 1}}}")
#: This matches a dotted key, such as a.b.c, that nests its tables too deep.
_DEEP_KEY = re.compile(rf'(?:\.[ \t]*+[\w"-]++[ \t]*+){{{MAX_DEPTH}}}')
#: This matches a list that holds only numbers.
_NUMBER_LIST = re.compile(r"\[(?P<entries>[-+\d.eE,\s]++)\]")

#: Each pair has a pattern that a faulty line may show, and the remedy. The first that fits is given.
_COMMON_MISTAKES = (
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


class StudyFile(NamedTuple):
    """What a study file says. The arguments of a table that it lacks are empty."""

    problem: Statement
    has_items: bool  # whether the file itself gives a total of items
    allocation: dict[str, Any]
    sample_size: dict[str, Any]


class _Contents(NamedTuple):
    """The same as plain data. The table `sample_size` can only be read once the model is known."""

    problem: dict[str, Any]
    allocation: dict[str, Any]
    sample_size: DataNode


def read_study_file(path: FilePath) -> StudyFile:
    """The problem that a study file states, and the arguments in its tables."""
    contents = _read(path)
    variances = contents.allocation.get("variances", False)
    return _study_file(problem_from(contents.problem, os.fspath(path), variances=variances), contents)


def read_without_items(path: FilePath) -> StudyFile:
    """The same for a plan, which chooses the total of items itself. Its problem gets a single item."""
    contents = _read(path)
    without_items = {key: value for key, value in contents.problem.items() if fold(key) != "items"}
    return _study_file(problem_from(without_items | {"items": 1}, os.fspath(path)), contents)


def _study_file(problem: Statement, contents: _Contents) -> StudyFile:
    """A file without a criterion takes that for the target in its table `sample_size`, if there is one."""
    keys = set(map(fold, contents.problem))
    sample_size = sample_size_arguments(contents.sample_size, scenarios_of(problem.model).scenarios[0])
    if "target" in sample_size and "criterion" not in keys:
        criterion = criterion_for(sample_size["target"])
        problem = rebuilt(problem, criterion=criterion)
    return StudyFile(problem, "items" in keys, contents.allocation, sample_size)


def _read(path: FilePath) -> _Contents:
    text = read_text(path, MAX_BYTES)
    file_name = os.fspath(path)
    data = _parse(text, file_name)
    if not data:
        raise InputError(
            f"{file_name} states nothing. To get a study file to start from, run: cvxdesign init"
        )
    for version in _pop_all_spellings(data, "format_version", file_name):
        _check_version(version)
    allocation = _allocation_arguments(_pop_table(data, "allocation", file_name))
    sample_size = _pop_table(data, "sample_size", file_name)
    return _Contents(problem=data, allocation=allocation, sample_size=sample_size)


def _pop_table(data: dict[str, Any], key: str, file_name: str) -> DataNode:
    """Take a table out of the top of a file. One that is not there is empty."""
    tables = _pop_all_spellings(data, key, file_name)
    if len(tables) > 1:
        raise tables[1].duplicate_of(tables[0], key)
    return tables[0] if tables else DataNode({}, file_name, key)


def _pop_all_spellings(data: dict[str, Any], key: str, file_name: str) -> list[DataNode]:
    """Take a key out of the top of a file, in each of the spellings that it has there."""
    spellings = [written for written in data if fold(written) == fold(key)]
    return [DataNode(data.pop(written), file_name, written) for written in spellings]


def _check_version(node: DataNode) -> None:
    version = node.numbers()
    if type(version) in (int, float) and version > FORMAT_VERSION:
        raise node.error(
            f"the file has format version {show(version)}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Update cvxdesign."
        )
    if version != FORMAT_VERSION:
        raise node.is_not(f"a format version. Give {FORMAT_VERSION}, or leave the key out")


def _allocation_arguments(table: DataNode) -> dict[str, Any]:
    """The arguments of `allocate`, and under `own` those of `Allocation.certify`."""
    table.require_plain()
    arguments: dict[str, Any] = {}
    for key, node in table.fields(_ALLOCATION_KEYS, MISPLACED_KEYS).items():
        if key == "own":
            arguments[key] = _certify_arguments(node)
        elif key in _ALLOCATION_FLAGS:
            if not isinstance(node.value, bool):
                raise node.is_not("true or false. Give one of them, without quotes")
            arguments[key] = node.value
        else:
            arguments[key] = node.numbers()
    return arguments


def _certify_arguments(node: DataNode) -> dict[str, Any]:
    """The user's own allocation. The file lists it by rows, and `Allocation.certify` takes it by columns."""
    rows = [row.fields(("schedule", "subjects", "group")) for row in node.entries()]
    if not rows or not all("schedule" in row and "subjects" in row for row in rows):
        raise node.error(
            "each row needs a schedule and its subjects, as in { schedule = [1, 0, 1], subjects = 9 }."
        )
    return {
        "schedules": [row["schedule"].numbers() for row in rows],
        "subjects": [row["subjects"].numbers() for row in rows],
        "groups": [row["group"].names() for row in rows if "group" in row] or None,
    }


def _parse(text: str, file_name: str) -> dict[str, Any]:
    if text.lstrip().startswith("{"):
        raise InputError(
            f"{file_name} is JSON, not a TOML study file. For a saved result, use verify or load."
        )
    # Strings and comments may hold anything, so the patterns look at the `code`, which is the rest.
    code = _TEXT_OR_COMMENT.sub(_blanked, text)
    _check_limits(code, file_name)
    _check_decimal_commas(code, file_name)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(error, text, code, file_name) from None


def _blanked(match: re.Match[str]) -> str:
    """An empty string for a string, and nothing for a comment. The lines keep their numbers."""
    matched = match.group()
    if matched.startswith("#"):
        return ""
    return '""' + "\n" * matched.count("\n")


def _error_at(match: re.Match[str], file_name: str, message: str) -> InputError:
    """An error that names the line on which a match starts."""
    line = match.string.count("\n", 0, match.start()) + 1
    return InputError(f"{file_name}, line {line}: {message}")


def _check_limits(code: str, file_name: str) -> None:
    """Refuse the long words and the deep nesting that would keep the parser busy or overflow its stack."""
    long_word = _LONG_WORD.search(code)
    if long_word:
        message = f"a number or key has over {MAX_DIGITS} characters, the limit. Shorten it."
        raise _error_at(long_word, file_name, message)
    too_deep = _DEEP_KEY.search(code) or _first_deep_bracket(code)
    if too_deep:
        message = f"this is nested more than {MAX_DEPTH} deep, which is the limit. Nest less."
        raise _error_at(too_deep, file_name, message)


def _first_deep_bracket(code: str) -> re.Match[str] | None:
    depth = 0
    for bracket in re.finditer(r"[][{}]", code):
        depth += 1 if bracket.group() in "[{" else -1
        if depth > MAX_DEPTH:
            return bracket
        if depth < 0:  # the parser stops here, too
            break
    return None


def _check_decimal_commas(code: str, file_name: str) -> None:
    """Refuse a list such as [0, 0,5, 1]. It is valid TOML with four entries, but its writer meant three.

    The sign is that some commas have a space after them, and each of the others joins two whole numbers.
    """
    for number_list in _NUMBER_LIST.finditer(code):
        entries = re.split(r",\s+", number_list["entries"].strip().rstrip(","))
        with_comma = [entry for entry in entries if "," in entry]
        if len(entries) == 1 or not with_comma:  # all commas are written alike
            continue
        if all(re.fullmatch(r"[-+]?\d+,\d+", entry) for entry in with_comma):
            raise _error_at(
                number_list,
                file_name,
                f"{show(with_comma[0])} in this list could be one number with a decimal comma, or two "
                "numbers. Write decimals with a point, and put a space after each comma between numbers.",
            )


def _syntax_error(error: tomllib.TOMLDecodeError, text: str, code: str, file_name: str) -> InputError:
    """The parser's error, with the line as it was written and a remedy."""
    # The parser's message ends in "(at line 3, column 7)" or in "(at end of document)".
    fault, _, place = str(error).rpartition(" (at ")
    numbered = re.match(r"line (\d+)", place)
    index = int(numbered.group(1)) - 1 if numbered else text.rstrip().count("\n")
    remedy = _remedy(fault, code.split("\n")[index])
    written = show(text.split("\n")[index].strip())
    return InputError(
        f"{file_name}, line {index + 1}: {written} is not TOML ({fault[:_QUOTED_CHARACTERS]}). {remedy}"
    )


def _remedy(fault: str, line: str) -> str:
    """What to do about the parser's fault in a line, which is given without its strings and comments."""
    if re.match("Cannot (overwrite|declare|redefine|mutate)|Duplicate", fault):
        return "A key or a heading is given twice. Keep one."
    for pattern, remedy in _COMMON_MISTAKES:
        if re.search(pattern, line[:_SEARCHED_CHARACTERS]):
            return remedy
    return "Check the quotes, commas and brackets on this line and before it."
