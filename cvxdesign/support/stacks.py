"""Records of arrays whose first axis runs over problems."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .checks import Array

T = TypeVar("T")
Index = Array | list[int]


def apply(change: Callable[..., Any], record: T, *others: T) -> T:
    """A named tuple after `change` to each array in it, or in the named tuples that it holds.

    `change` also gets the arrays at the same place in `others`. Fields that are not arrays stay as they are.
    """
    if isinstance(record, np.ndarray):
        return change(record, *others)
    if isinstance(record, tuple) and hasattr(record, "_fields"):
        return type(record)(*(apply(change, *fields) for fields in zip(record, *others, strict=True)))
    return record


def take(record: T, index: Index) -> T:
    """Some of the problems. An array of length one is common to all, and stays as it is."""
    return apply(lambda array: array if len(array) == 1 else array[index], record)


def select(record: T, index: Index) -> T:
    """The same for a record in which no array is common to all."""
    return apply(lambda array: array[index], record)


def put(record: T, index: Index, values: T) -> T:
    """A copy in which the problems at `index` are replaced."""

    def replaced(array: Array, new: Array) -> Array:
        array = array.copy()
        array[index] = new
        return array

    return apply(replaced, record, values)


def choose(mask: Array, chosen: T, other: T) -> T:
    """For each problem, `chosen` where `mask` holds and `other` elsewhere."""

    def merged(where_true: Array, where_false: Array) -> Array:
        further_axes = (1,) * (where_true.ndim - 1)
        return np.where(mask.reshape(-1, *further_axes), where_true, where_false)

    return apply(merged, chosen, other)
