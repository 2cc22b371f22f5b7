"""The base of the immutable objects that state a problem."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from .checks import show

_AnyValue = TypeVar("_AnyValue", bound="Value")


@functools.cache
def _argument_names(kind: Any) -> tuple[str, ...]:
    return tuple(inspect.signature(kind).parameters)


def same(left: Any, right: Any) -> bool:
    """Equality that looks into arrays, sequences and mappings."""
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return bool(np.array_equal(left, right))
    if isinstance(left, Mapping) and isinstance(right, Mapping):
        return same(tuple(left.items()), tuple(right.items()))
    if isinstance(left, tuple | list) and isinstance(right, tuple | list):
        return len(left) == len(right) and all(map(same, left, right))
    return bool(left == right)


class Frozen:
    """Each attribute that the class declares can be set once, which its constructor does."""

    _declared: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        cls._declared |= frozenset(inspect.get_annotations(cls))

    def _set_once(self, name: str, value: object) -> None:
        attributes = self.__dict__
        if name in attributes or name not in self._declared:
            raise _unchangeable(self, name)
        attributes[name] = value

    if not TYPE_CHECKING:  # a type checker would take any name for an attribute
        __setattr__ = _set_once

    def __delattr__(self, name: str) -> None:
        raise _unchangeable(self, name)


class Value(Frozen):
    """An object that is wholly given by its constructor's arguments, each kept under its own name."""

    #: Optional: what it states, for reports, with a field for each of its `_figures`.
    _words: ClassVar[str] = ""
    #: Arguments that only describe it. They change no number, so equality ignores them.
    _labels: ClassVar[tuple[str, ...]] = ()

    def _arguments(self) -> dict[str, Any]:
        kind: Any = type(self)
        return {name: getattr(self, name) for name in _argument_names(kind)}

    def _figures(self) -> dict[str, Any]:
        return arguments_of(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Value) or type(self) is not type(other):
            return NotImplemented
        blank = dict.fromkeys(self._labels)
        return same(arguments_of(self) | blank, arguments_of(other) | blank)

    def __hash__(self) -> int:
        return hash(type(self))  # The arguments may be arrays, which have no hash.

    def __repr__(self) -> str:
        def text(value: Any) -> str:
            if isinstance(value, Value):
                return repr(value)
            return f"{value:.12g}" if isinstance(value, float) else show(value)

        given = (f"{name}={text(value)}" for name, value in arguments_of(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"


def keep(value: Frozen, /, **attributes: object) -> None:
    """Set all attributes in one step, in the constructor of a class that sweeps build by the thousand."""
    stored = value.__dict__
    if stored:
        raise _unchangeable(value, next(iter(stored)))
    stored.update(attributes)


def arguments_of(value: Value) -> dict[str, Any]:
    """The arguments that would build this object again."""
    return value._arguments()


def rebuilt(value: _AnyValue, /, **changes: Any) -> _AnyValue:
    """An object of the same class, with some of its constructor's arguments changed."""
    return type(value)(**arguments_of(value) | changes)


def words_of(value: Value) -> tuple[str, dict[str, Any]]:
    """A template, and the values of its fields. A class without words of its own is given by its repr."""
    if vars(type(value)).get("_words"):
        return value._words, value._figures()
    return "{stated}", {"stated": repr(value)}


def _unchangeable(value: Frozen, name: str) -> AttributeError:
    return AttributeError(f"{type(value).__name__} cannot be changed. Build a new one with another {name}.")
