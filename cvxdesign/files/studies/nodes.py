"""Untrusted plain data. Each value knows its place, so that every error can name the file and the key."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...errors import DesignError, InputError
from ...support.checks import hint, show, spelled

#: Lists and tables may be nested this deep. Reading is recursive, so far more would overflow the stack.
MAX_DEPTH = 16
#: Such a key is written without quotes, in a study file and in an error message.
BARE_KEY = re.compile(r"[A-Za-z0-9_-]{1,60}")
#: Only so many characters of an unknown word are compared with the known ones, to keep that quick.
HINT_CHARACTERS = 100
#: An integer of more bits may be too large for a float.
_MOST_INTEGER_BITS = 1023
#: Such a text would be a number without its quotes.
_QUOTED_NUMBER = re.compile(r"\s*[-+−]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
#: Such a text has a comma between digits, as in "0,5" or "1,000".
_NUMBER_WITH_COMMA = re.compile(r"\s*[-+−]?[\d.]*\d,\d[\d,.]*\s*")

Built = TypeVar("Built")


class DataNode(NamedTuple):
    """A value in plain data, with the file that it came from and the keys that lead to it."""

    value: Any
    source: str  # the file's name, or the part of a saved file
    path: str = ""  # such as model.covariance[0].rho; empty at the top

    def error(self, message: str, kind: type[DesignError] = InputError) -> DesignError:
        """An error whose message starts with this value's place."""
        return kind(": ".join(text for text in (self.source, self.path, message) if text))

    def is_not(self, expected: str) -> DesignError:
        """The error for a value of the wrong kind. `expected` names the right kind, and then a remedy."""
        return self.error(f"{show(self.value)} is not {expected}.")

    def duplicate_of(self, earlier: DataNode, key: str) -> DesignError:
        """The error for a key that is another spelling of an earlier one."""
        return self.error(f"this key and {earlier.path} both mean {key!r}. Keep one of them.")

    def entries(self) -> list[DataNode]:
        """The entries of a list."""
        if not isinstance(self.value, list):
            raise self.is_not("a list. Give one in square brackets")
        return [
            DataNode(entry, self.source, f"{self.path}[{index}]") for index, entry in enumerate(self.value)
        ]

    def one_or_many(self) -> list[DataNode]:
        """The entries of a list, or any other value as a list of one."""
        return self.entries() if isinstance(self.value, list) else [self]

    def named(self) -> dict[str, DataNode]:
        """The entries of a table, under the keys as they were written."""
        if not isinstance(self.value, dict):
            raise self.is_not("a table. Give keys with their values")
        return {key: DataNode(entry, self.source, self._path_to(key)) for key, entry in self.value.items()}

    def _path_to(self, key: str) -> str:
        shown = key if BARE_KEY.fullmatch(key) else show(key)
        return f"{self.path}.{shown}" if self.path else shown

    def fields(self, known: Iterable[str], remarks: Mapping[str, str] | None = None) -> dict[str, DataNode]:
        """The entries of a table that may have only the `known` keys, under their proper spellings.

        `remarks` has a sentence for each key that belongs somewhere else, to take the place of a hint.
        """
        keys = list(known)
        remarks = remarks or {}
        fields: dict[str, DataNode] = {}
        for written, node in self.named().items():
            key = spelled(written, keys)
            if key not in keys:
                advice = remarks.get(spelled(written, remarks))
                if advice is None:
                    advice = hint(written[:HINT_CHARACTERS], keys)
                raise node.error(f"this key is not known here. {advice}")
            if key in fields:
                raise node.duplicate_of(fields[key], key)
            fields[key] = node
        return fields

    def by_name(
        self, known: Iterable[str], is_one_value: Callable[[Any], bool] = lambda _: False
    ) -> dict[str, DataNode]:
        """The entries of a table of parameters or arms, with the `known` names in their proper spellings.

        TOML reads `arm.slope = 1` as a table in a table. So the keys of an inner table are joined to the
        outer one with a dot, unless `is_one_value` is true of that table.
        """
        names = list(known)
        by_name: dict[str, DataNode] = {}
        for written, node in self.named().items():
            if isinstance(node.value, dict) and node.value and not is_one_value(node.value):
                inner = node.by_name((), is_one_value)
                flattened = {f"{written}.{key}": entry for key, entry in inner.items()}
            else:
                flattened = {written: node}
            for dotted, entry in flattened.items():
                name = spelled(dotted, names)
                if name in by_name:
                    raise entry.duplicate_of(by_name[name], name)
                by_name[name] = entry
        return by_name

    def numbers(self) -> Any:
        """The value, once it is known to hold no text or truth value. NumPy would take "0.5" and true."""
        value = self.value
        if isinstance(value, dict):
            for node in self.named().values():
                node.numbers()
        elif isinstance(value, list):
            if not _has_only(value, {int, float}):
                for node in self.entries():
                    node.numbers()
        elif isinstance(value, str) and _NUMBER_WITH_COMMA.fullmatch(value):
            raise self.is_not(
                "a number: its comma could mark decimals, thousands or a list. "
                "Write numbers as in 0.5, 1000 or [0, 5], without quotes"
            )
        elif isinstance(value, str) and _QUOTED_NUMBER.fullmatch(value):
            raise self.is_not("a number: quotes make it text. Leave them out")
        elif isinstance(value, str | bool):
            raise self.is_not("a number. Give numbers only")
        return value

    def names(self) -> Any:
        """The value, once it is known to be a name or a list of names."""
        for node in self.one_or_many():
            if not isinstance(node.value, str):
                raise node.is_not("a name. Give one in quotes")
        return self.value

    def require_plain(self, depth: int = 0) -> None:
        """Refuse what no problem holds: deep nesting, numbers beyond floating point, dates and objects."""
        value = self.value
        if depth > MAX_DEPTH:
            raise self.error(f"this is nested more than {MAX_DEPTH} deep, which is the limit. Nest less.")
        if isinstance(value, dict):
            if not all(isinstance(key, str) for key in value):
                raise self.error("a key is not text. Give each key as text.")
            for node in self.named().values():
                node.require_plain(depth + 1)
        elif isinstance(value, list):
            if not _has_only(value, {float}):
                for node in self.entries():
                    node.require_plain(depth + 1)
        elif isinstance(value, int) and value.bit_length() > _MOST_INTEGER_BITS:
            raise self.error("this number is too large for floating point. Give a smaller one.")
        elif isinstance(value, datetime.date | datetime.time):
            raise self.error(
                f"{value} is a date or a time of day. Give a number, such as days from the start."
            )
        elif not isinstance(value, str | int | float | None):
            raise self.is_not("text, a number, a list or a table. Give one of these")

    def call(self, function: Callable[..., Built], /, *arguments: Any, **keywords: Any) -> Built:
        """Run a constructor or a check, and put this value's place before the message of any error."""
        try:
            with np.errstate(all="ignore"):
                return function(*arguments, **keywords)
        except DesignError as error:
            raise self.error(str(error), type(error)) from None
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            raise self.error(f"these numbers are too extreme to work with ({error}). Rescale them.") from None


def _has_only(entries: list[Any], types: set[type]) -> bool:
    """Whether all entries have these very types. That is far quicker than making a node for each."""
    return set(map(type, entries)) <= types
