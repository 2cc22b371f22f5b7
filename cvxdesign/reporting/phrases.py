"""Numbers and lists as they stand in a sentence."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..support.immutable import same

#: A longer list, or a larger matrix, is given by its range. The saved file has every number.
_LISTED, _ENTRIES = 16, 100
#: A value that differs between models is given by its range if it has more forms than this.
_FORMS = 4


def counted(number: float, noun: str) -> str:
    return f"{written(number)} {noun}{'s' * (number != 1)}"


def joined(parts: Iterable[str], word: str = "and") -> str:
    *first, last = parts
    return f"{', '.join(first)} {word} {last}" if first else last


def sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def written(value: Any) -> str:
    """One value of an argument."""
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return joined(f"{name} = {written(each)}" for name, each in value.items())
    if callable(value):
        return getattr(value, "__name__", "a function").replace("<lambda>", "a function")
    if value is None:
        return "none"
    if np.ndim(value):
        return _array(np.asarray(value))
    if np.isinf(value):
        return "none"
    if abs(value) >= 1e4:
        return f"{value:,.12g}"
    typed = float(f"{value:.6g}") == float(f"{value:.12g}")  # an estimate has more digits
    near_one = abs(abs(value) - 1) <= 1e-2  # where a correlation's last digits matter
    digits = 6 if typed or near_one or abs(value) >= 100 else 4
    return f"{value + 0:.{digits}g}"


def _array(array: np.ndarray) -> str:
    if array.dtype.kind == "U":
        return joined([*array[:_LISTED].tolist(), *["others"] * (len(array) > _LISTED)])
    if array.ndim == 1 and len(array) <= _LISTED:
        return ", ".join(map(written, array.tolist()))
    if array.ndim == 2 and array.size <= _ENTRIES:
        return f"[{'; '.join(', '.join(map(written, row)) for row in array.tolist())}]"
    if array.ndim == 1 and np.isfinite(array).all() and array[1] != array[0]:
        steps = np.diff(array)
        if np.allclose(steps, steps[0], atol=0):
            return f"{written(array[0])} to {written(array[-1])} in steps of {written(steps[0])}"
    return f"{written(array.min())} to {written(array.max())} ({'×'.join(map(str, array.shape))} values)"


def among(values: Sequence[Any]) -> str:
    """A value as it is in each of several models."""
    first = values[0]
    if all(same(each, first) for each in values):
        return written(first)
    if isinstance(first, Mapping) and all(list(each) == list(first) for each in values):
        return written({name: among([each[name] for each in values]) for name in first})
    forms = list(dict.fromkeys(map(written, values)))
    numbers = all(isinstance(each, float | int | np.ndarray) for each in values)
    if len(forms) > _FORMS and numbers and len(set(map(np.shape, values))) == 1:
        low = np.min(values, axis=0)
        high = np.max(values, axis=0)
        return (
            f"{written(low)} to {written(high)}"
            if not low.ndim
            else f"between ({written(low)}) and ({written(high)})"
        )
    shown = [f"({form})" if ", " in form else form for form in forms[:_LISTED]]
    return joined([*shown, *["others"] * (len(forms) > _LISTED)], "or")
