"""The checks of what a user says about items: their parameters, names and stock."""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from .points import MAX_POINTS


def number_or_list(name: str, value: Any) -> float | Array:
    """The argument `name` as one float, or as an array of one dimension."""
    given = checks.array(name, value, 0, 1)
    return given if given.ndim else float(given)


def column_by_time(name: str, value: float | Array, count: int) -> Array:
    """One number, or one for each of `count` times, as an array (times, 1)."""
    return checks.per_time(name, np.asarray(value), count)[:, None]


def common_length(arguments: Mapping[str, Any], entry: str) -> int:
    """The length that all the listed arguments must share, or 1 if none is a list.

    `entry` says what one entry stands for, such as "time".
    """
    lengths = {name: len(value) for name, value in arguments.items() if isinstance(value, np.ndarray | tuple)}
    if len(set(lengths.values())) > 1:
        listed = " and ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"The lengths disagree: {listed}. Give one number, or one per {entry}.")
    return max(lengths.values(), default=1)


def item_names(names: Any, arguments: Mapping[str, Any]) -> tuple[str, ...] | None:
    """A bank's checked `names`; without them, the keys of the first argument that is a dict, if any is."""
    if names is not None:
        return _checked_names(names)
    for value in arguments.values():
        if isinstance(value, Mapping):
            return _checked_names(list(value))
    return None


def _checked_names(names: Any) -> tuple[str, ...]:
    if not _is_list_of_names(names):
        raise InputError(
            f"names={show(names)} is not a list of 1 to {MAX_POINTS:,} names. Give one per item."
        )
    texts = tuple(map(str, names))
    for name, count in collections.Counter(texts).items():
        if count > 1 or not name.strip() or not name.isprintable():
            fault = f"{count} times" if count > 1 else "which cannot be printed"
            raise InputError(f"names has {show(name)}, {fault}. Give each item a name of its own.")
    return texts


def _is_list_of_names(names: Any) -> bool:
    """Whether these are strings or whole numbers in a fixed order, and neither none nor too many."""
    if isinstance(names, str | set) or not hasattr(names, "__len__"):
        return False
    return 0 < len(names) <= MAX_POINTS and all(isinstance(name, str | int | np.integer) for name in names)


def in_item_order(argument: str, value: Any, names: tuple[str, ...] | None) -> Any:
    """A dict as a list in the order of the items' names. Any other value stays as it is."""
    if not isinstance(value, Mapping) or names is None:
        return value
    by_name = {str(name): entry for name, entry in value.items()}
    unmatched = sorted(by_name.keys() ^ set(names))
    if unmatched:
        raise InputError(
            f"{argument} and the items' names differ in {show(unmatched)}. Give one value per item."
        )
    return [by_name[name] for name in names]


def as_stock(stock: Any) -> float | Array | None:
    """One limit for all kinds, one for each (infinite where there is none), or None for no limit at all."""
    if isinstance(stock, list | tuple):
        stock = [np.inf if entry is None else entry for entry in stock]
    given = checks.array("stock", np.inf if stock is None else stock, 0, 1, infinite=True)
    limited = given[given < np.inf]
    if given.min() < 0 or not given.any() or (limited != np.floor(limited)).any():
        raise InputError(
            f"stock={show(stock)} is not a number of times that a subject may meet an item. Give whole "
            "numbers of 0 or more and not all 0, or None for no limit."
        )
    if given.ndim:
        return given
    return float(given) if limited.size else None
