"""Numbers and lists as they stand in a sentence."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .immutable import same

#: A longer list, or a larger matrix, is given by its range. The saved file has every number.
_LISTED, _ENTRIES = 16, 100
#: A value that differs between models is given by its range if it has more forms than this.
_FORMS = 4
#: A sentence lists at most so many visits.
_VISITS = 12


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


def capital(text: str) -> str:
    """The start of a sentence. The c of c-optimal stays small."""
    return text if text.startswith("c-") else text[0].upper() + text[1:]


def money(amount: float) -> str:
    """A cost, with commas between the thousands and never with an exponent."""
    return f"{amount:,.10g}" if amount < 1e10 else f"{amount:,.0f}"


def percent_as_given(share: float) -> str:
    """A share that the user chose, such as a power or a level, with all its digits and no more."""
    return f"{100 * share:.10g}%"


def plural(noun: str, number: float) -> str:
    """The noun as it stands after this number."""
    return noun if number == 1 else f"{noun}s"


def items_at_times(times: np.ndarray, counts: np.ndarray) -> str:
    """A schedule, such as "3 items at each of the times 0 and 6"."""
    times = times[counts > 0]
    counts = counts[counts > 0]
    if not len(counts):
        return "no items"
    total = counted(float(f"{counts.sum():.6g}"), "item")
    if len(counts) > _VISITS:
        return f"{total} at {len(counts):,} visits from time {written(times[0])} to {written(times[-1])}"
    if not np.ptp(counts):
        each = counted(float(f"{counts[0]:.4g}"), "item")
        when = "each of the times" if len(counts) > 1 else "time"
        return f"{each} at {when} {joined(map(written, times))}"
    amounts = [f"{count:.3g}" if count % 1 else f"{count:.10g}" for count in counts]
    visits = [f"{amount} at time {written(time)}" for amount, time in zip(amounts, times, strict=True)]
    return f"{total} ({joined(visits)})"
