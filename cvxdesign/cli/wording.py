"""The package's messages in the words of the command line.

Errors, warnings and cautions are written for Python. Before a command prints one, it is read once from left
to right, and these parts of it are replaced:

- advice on a function, by the entry in `phrasebook.py`;
- an argument, by its option or else its key: `test="t"` by `--test t`, and `items=2` by `items = 2`;
- an object, by its table in a study file: `Bounds(upper=1)` by `{ type = "Bounds", upper = 1 }`;
- a goal, by the options that stated it, if any did.

What belongs to the user is passed over: text in quotes, lists of her names, and the words that she typed.
"""

from __future__ import annotations

import argparse
import ast
import contextlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextvars import ContextVar

from ..errors import DesignError
from ..files.studies.vocabulary import PROBLEM_KEYS, TYPES, arguments
from ..model.bank import ItemBank
from ..support.display import wrapped_note
from .goals import typed_goal
from .parsing import flag
from .phrasebook import PHRASES

#: These are the classes that a study file can name.
_CLASSES = {kind.__name__: kind for kinds in TYPES.values() for kind in kinds}
#: These keys of a study file are arguments of no class.
_FURTHER_KEYS = ("samples", "nodes", "priors", "grid", *arguments(ItemBank.from_table))
#: These are the keys of a problem in a study file.
_KEYS = {key for kind in _CLASSES.values() for key in arguments(kind)} | {*PROBLEM_KEYS, *_FURTHER_KEYS}
#: Any command's message may state these, which are no keys of a problem.
_FIGURES = ("counts", "require", "subjects", "alpha", "groups")
#: The parser keeps these beside the options, but none is typed with dashes.
_NOT_OPTIONS = ("run", "study", "studies", "result", "page", "data")
#: Any command's message may advise these, even if only another command takes them.
_ADVISED_OPTIONS = (
    "test",
    "runs",
    "time_limit",
    "min_subjects",
    "max_subjects",
    "choose_shares",
    "variances",
)
#: For these commands, some arguments have an option of another name. An empty one is given without a name.
_RENAMED = {
    "fit": {"times": "--visits", "samples": "--bayesian"},
    "allocate": {"schedules": "--schedule"},
    "sample_size": {"path": "--report"},
    "check": {"counts": "counts"},
    "report": {"path": "", "counts": "counts"},
}

_QUOTED = r"""(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")"""
#: A value in a message has brackets within brackets to at most this depth.
_DEPTH = 4


def _bracketed(depth: int) -> str:
    """The pattern of a list, a dict, or a call's arguments."""
    inner = f"|{_bracketed(depth - 1)}" if depth > 1 else ""
    return rf"[(\[{{](?:{_QUOTED}|[^()\[\]{{}}]{inner})*+[)\]}}]"


_BRACKETED = _bracketed(_DEPTH)
_OBJECT = rf"(?:{'|'.join(_CLASSES)})(?=\(){_BRACKETED}"
#: A value without quotes or brackets ends before a space, or before the sentence's punctuation.
_BARE = r"(?:[^\s,;:.)]|[.,:](?=\S))*"
_VALUE = f"{_OBJECT}|{_QUOTED}|{_BRACKETED}|{_BARE}"
#: The parts of a message, after the phrases and the user's words. The first that fits at a place counts.
_PARTS = (
    rf"(?<!\w){_QUOTED}",
    r"Choose from: .*?\.(?=\s|$)",
    rf"(?<![\w.-])(?P<object>{_OBJECT})",
    rf"(?<![\w./\\-])(?P<argument>[a-z_]+)(?P<entry>\[[^]]*\])?=(?P<value>{_VALUE})",
    r"\b(?P<verb>[Rr]aise|[Ll]ower|higher|its|a) (?P<named>[a-z]+_[a-z]+)\b(?!=)",
)
#: A note under a table starts at the margin, and its further lines are indented.
_NOTE = re.compile(r"^\S.*(?:\n  .*)*", re.MULTILINE)

#: The wording of the command that this thread runs.
_wording: ContextVar[_Wording | None] = ContextVar("wording", default=None)


@contextlib.contextmanager
def for_command(options: argparse.Namespace, **renamed: str) -> Iterator[None]:
    """Speak of this command's options, and reword its error. `renamed` has options for some arguments."""
    token = _wording.set(_Wording(options, renamed))
    try:
        yield
    except DesignError as error:
        error.args = (reworded(str(error)),)
        raise
    finally:
        _wording.reset(token)


def reworded(message: str) -> str:
    """A message as the running command prints it."""
    wording = _wording.get()
    return message if wording is None else wording.of(message)


def reworded_notes(text: str, starts: tuple[str, ...] = ("Caution: ", "Warning: ")) -> str:
    """A printed table, in which the notes that have one of these starts are reworded and wrapped again."""

    def rewrapped(lines: re.Match[str]) -> str:
        note = lines[0].replace("\n  ", " ")
        new_note = reworded(note) if note.startswith(starts) else note
        return lines[0] if new_note == note else wrapped_note(new_note)

    table, gap, notes = text.rpartition("\n\n")
    return table + gap + _NOTE.sub(rewrapped, notes)


class _Wording:
    """The words of one command, as it was typed."""

    def __init__(self, options: argparse.Namespace, renamed: Mapping[str, str]) -> None:
        self._values = vars(options)
        self._typed_goal = typed_goal(options)
        names = [name for name in (*self._values, *_ADVISED_OPTIONS) if name not in _NOT_OPTIONS]
        self._options = {name: flag(name) for name in names}
        if "counts" in self._values and self._values["counts"] is None:  # then they are the best design's
            self._options["counts"] = "counts"
        self._options |= {**_RENAMED.get(options.run.__name__, {}), **renamed}

        self._phrases: dict[str, str] = {}
        for phrase in PHRASES:
            if phrase.option is None or phrase.option in self._values:
                self._phrases.setdefault(phrase.python, phrase.command_line)
        parts = "|".join([f"(?P<phrase>{_any_of(list(self._phrases))})", *_PARTS])
        # A typed word needs shielding only if it has something in it that would be replaced.
        shielded = [word for word in _typed_words(options) if re.search(parts, word)]
        self._pattern = re.compile(f"{_any_of(shielded)}|{parts}" if shielded else parts)

    def of(self, message: str) -> str:
        options = self._options_in(message)
        return self._pattern.sub(lambda part: self._replacement(part, options), message)

    def _options_in(self, message: str) -> Mapping[str, str]:
        """A message that starts with the study file is about its keys, unless an option has replaced one."""
        files = self._values.get("studies") or [self._values.get("study")]
        if not message.startswith(tuple(f"{file}{mark}" for file in files for mark in ":,")):
            return self._options
        left_out = [name for name, value in self._values.items() if value is None]
        left_out += [flag(name) for name in left_out]
        return {
            name: option
            for name, option in self._options.items()
            if name not in _KEYS and option not in left_out
        }

    def _replacement(self, part: re.Match[str], options: Mapping[str, str]) -> str:
        if part["phrase"]:
            return self._phrases[part["phrase"]]
        if part["object"]:
            return _in_toml(part["object"])
        if part["argument"]:
            name = part["argument"]
            has_object = re.match(rf"\[?{_OBJECT}", part["value"])
            if name == "effect" and has_object and self._typed_goal:
                return self._typed_goal
            if name in options and not has_object:
                is_refused = part.string.startswith(" is ", part.end())  # its quotes then set it off
                return _as_option(options[name], part["value"], keep_quotes=is_refused)
            is_ours = name in _KEYS or name in self._options or name in _FIGURES
            return _as_key(name + (part["entry"] or ""), part["value"]) if is_ours else part[0]
        if part["named"]:
            return f"{part['verb']} {options.get(part['named'], part['named'])}"
        return part[0]


def _any_of(texts: list[str]) -> str:
    """A pattern for these texts. The longest is tried first, since one may begin with another."""
    return "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))


def _typed_words(options: argparse.Namespace) -> Iterator[str]:
    """The texts among the options' values. A message may name a file without its folder."""
    for value in vars(options).values():
        for word in value if isinstance(value, list) else [value]:
            if isinstance(word, str):
                yield word
                yield os.path.basename(word)


def _as_option(option: str, value: str, keep_quotes: bool) -> str:
    """An option with a value that is written as in Python."""
    if value == "None":
        return f"{option} is not given"
    if value in ("", "True"):
        return option
    if not option:
        return value
    if not value.startswith(("[", "(", "{")):
        return f"{option} {value if keep_quotes else _as_word(value)}"
    entries = re.findall(rf"({_QUOTED}|[^\s,:()\[\]{{}}]+)(:?)", value)
    words = "".join(_as_word(entry) + ("=" if colon else " ") for entry, colon in entries).rstrip()
    if option == "--subject":  # it takes one column, and is repeated for more
        return " ".join(f"{option} {_as_word(entry)}" for entry, _ in entries)
    return f"{option} {words}".rstrip()


def _as_word(value: str) -> str:
    """One value as it is typed in a shell: without quotes that it does not need, and without a final .0."""
    if re.fullmatch(r"-?\d+\.0", value):
        return value.removesuffix(".0")
    needless_quotes = re.fullmatch(r"""(['"])(?P<word>\w[\w+.-]*)\1""", value)
    return needless_quotes["word"] if needless_quotes else value


def _as_key(key: str, value: str) -> str:
    """A study file's key with a value that is written as in Python."""
    if value == "None":
        return f"{key} is not given"
    return f"{key} = {_in_toml(value)}" if value else key


def _in_toml(value: str) -> str:
    """A value as a study file has it. One that was cut short for the message may have to stay as it is."""
    if not re.match(rf"{_OBJECT}|['\"(\[{{]|True$|False$", value):
        return value
    try:
        return _node_in_toml(ast.parse(value, mode="eval").body, value)
    except (SyntaxError, ValueError):
        return value


def _node_in_toml(node: ast.expr, source: str) -> str:
    """A part of `source`, which is only parsed, and never run."""
    match node:
        case ast.Call(func=ast.Name(id=name)) if name in _CLASSES:
            given = dict(zip(arguments(_CLASSES[name]), node.args, strict=False))
            given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
            return _table({"type": ast.Constant(name), **given}, source)
        case ast.Dict():
            keys = [_node_in_toml(key, source) for key in node.keys if key is not None]
            return _table(dict(zip(keys, node.values, strict=True)), source)
        case ast.List() | ast.Tuple():
            return f"[{', '.join(_node_in_toml(entry, source) for entry in node.elts)}]"
        case ast.Constant(value=str() | bool()):
            return json.dumps(node.value, ensure_ascii=False)
    return ast.get_source_segment(source, node) or ""


def _table(entries: Mapping[str, ast.expr], source: str) -> str:
    assignments = [f"{key} = {_node_in_toml(node, source)}" for key, node in entries.items()]
    return f"{{ {', '.join(assignments)} }}"
