"""Reading the values of options: numbers and lists as people type them in a shell."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ..errors import InputError
from ..model.contrasts import NUMBER

#: A word with one of these endings is taken for the name of a file of pilot data.
TABLE_ENDINGS = (
    ".csv",
    ".tsv",
    ".xlsx",
    ".xls",
    ".txt",
    ".dat",
    ".sav",
    ".zsav",
    ".por",
    ".dta",
    ".sas7bdat",
    ".xpt",
)
#: An argument with these settings is a path, in which ~ stands for the home folder.
PATH: dict[str, Any] = {"type": os.path.expanduser}
#: An option with these settings takes such a path, which the help calls FILE.
FILE: dict[str, Any] = {**PATH, "metavar": "FILE"}


def number(word: str) -> float:
    """One number, as the type of an option."""
    if re.fullmatch(rf"[-+]?(?:{NUMBER}|inf)", word.strip()):
        return float(word)
    if is_file_name(word):
        remedy = "If it is a file, give it before the options."
    elif "," in word:
        remedy = "Its comma could mark decimals or thousands. Write numbers as in 0.5 or 1000."
    else:
        remedy = "Write it in digits, without a unit or a percent sign."
    raise argparse.ArgumentTypeError(f"{word!r} is not a number. {remedy}")


def share(word: str) -> float:
    """A number that people often give as a percentage. That is refused, with the share to type instead."""
    percentage = re.fullmatch(rf"(?P<percent>{NUMBER})\s*%", word.strip())
    if percentage:
        meant = float(percentage["percent"]) / 100
        raise argparse.ArgumentTypeError(f"{word!r} is a percentage. Give it as a share: {meant:.12g}.")
    return number(word)


def count(word: str) -> float:
    """The items at one time."""
    if word.endswith("%"):
        raise argparse.ArgumentTypeError(f"{word!r} is a percentage. Give the number of items at each time.")
    return number(word)


def numbers(option: str, words: Sequence[str], read: Callable[[str], float] = number) -> list[float]:
    """A list of numbers with spaces or with commas between them, perhaps in brackets.

    A comma within a word separates numbers only if that word is the whole list. In "2,5 2,5 5" it could mark
    decimals, so `read` refuses it.
    """
    text = " ".join(words).strip("[]() ")
    entries = [entry.strip(",;") for entry in text.split()]
    is_one_word = len(entries) == 1
    entries = entries[0].split(",") if is_one_word else [entry for entry in entries if entry]
    try:
        return [read(entry) for entry in entries]
    except argparse.ArgumentTypeError as error:
        raise InputError(f"{option}: {error}") from None


def whole_range(option: str, words: Sequence[str]) -> Sequence[float]:
    """A list of numbers, or all the whole ones in a range such as "5-40"."""
    ends = re.fullmatch(r"(\d{1,9})(?:-|\.\.|:)(\d{1,9})", "".join(words))
    if ends is None:
        return numbers(option, words)
    lowest, highest = sorted(map(int, ends.groups()))
    return range(lowest, highest + 1)


def given(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named options that the user gave. A function keeps its own defaults for the others."""
    values = {name: getattr(options, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def flag(name: str) -> str:
    """The option that the parser keeps under this name, as it is typed."""
    return "--" + name.replace("_", "-")


def as_list(value: Any) -> list[Any]:
    """The values of an option or a key that may hold none, one, or a list."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def one_or_list(values: list[Any]) -> Any:
    """A single value stands alone, as functions take one number for all times or for all targets."""
    return values[0] if len(values) == 1 else values


def is_file_name(word: str) -> bool:
    """Whether a word ends like a study file or a table."""
    return word.lower().endswith((".toml", *TABLE_ENDINGS))
