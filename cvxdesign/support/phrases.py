"""Numbers and lists as they stand in a sentence."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .immutable import same

#: A longer list of numbers is given by its range, and one of words is cut off. The saved file has them all.
_MOST_LISTED = 16
#: A matrix with more entries than this is given by its range.
_MOST_ENTRIES = 100
#: A value that differs between models is given by its range if it has more forms than this.
_MOST_FORMS = 4
#: A sentence lists at most so many visits.
_MOST_VISITS = 12
#: A number of this size or more gets commas between its thousands.
_WITH_COMMAS = 1e4
#: A number of this size or more keeps six digits, even if it is an estimate.
_LARGE = 100
#: So does a number this close to 1 or −1, since the last digits of such a correlation matter.
_NEAR_ONE = 1e-2


def counted(number: float, noun: str) -> str:
    """A number with its noun, such as "1 item" or "3 items"."""
    return f"{written(number)} {plural(noun, number)}"


def joined(phrases: Iterable[str], conjunction: str = "and") -> str:
    """One or more phrases as a list, such as "a, b and c"."""
    *leading, last = phrases
    return f"{', '.join(leading)} {conjunction} {last}" if leading else last


def joined_clauses(clauses: Iterable[str]) -> str:
    """The same with a comma before the last, for long clauses that may have an "and" of their own."""
    *leading, last = clauses
    return f"{', '.join(leading)}, and {last}" if leading else last


def with_article(noun: str) -> str:
    """A noun with "a" or "an", as its first sound asks."""
    begins_with_vowel = noun[0] in "aeiou" and not noun.startswith("one-")
    return f"{'an' if begins_with_vowel else 'a'} {noun}"


def sentence(clause: str) -> str:
    """A clause with a capital letter and a full stop."""
    return f"{clause[0].upper()}{clause[1:]}."


def written(value: Any) -> str:
    """One value of an argument: a text, a mapping, a function, None, an array or a number."""
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return joined(f"{name} = {written(entry)}" for name, entry in value.items())
    if callable(value):
        return getattr(value, "__name__", "a function").replace("<lambda>", "a function")
    if value is None:
        return "none"
    if np.ndim(value):
        return _written_array(np.asarray(value))
    return _written_number(value)


def _written_number(number: Any) -> str:
    """A number that was typed keeps its digits, and an estimate is mostly rounded to four."""
    if np.isinf(number):  # an infinite limit is no limit
        return "none"
    if abs(number) >= _WITH_COMMAS:
        return f"{number:,.12g}"
    looks_typed = float(f"{number:.6g}") == float(f"{number:.12g}")
    near_one = abs(abs(number) - 1) <= _NEAR_ONE
    digits = 6 if looks_typed or near_one or abs(number) >= _LARGE else 4
    return f"{number + 0:.{digits}g}"  # adding 0 turns −0 into 0


def _written_array(array: np.ndarray) -> str:
    """A short array in full, and a long one by its range."""
    if array.dtype.kind == "U":
        return joined(_cut_off(array.tolist()))
    if array.ndim == 1 and len(array) <= _MOST_LISTED:
        return _with_commas(array.tolist())
    if array.ndim == 2 and array.size <= _MOST_ENTRIES:
        rows = "; ".join(map(_with_commas, array.tolist()))
        return f"[{rows}]"
    if array.ndim == 1 and np.isfinite(array).all() and array[1] != array[0]:
        steps = np.diff(array)
        if np.allclose(steps, steps[0], atol=0):
            return f"{written(array[0])} to {written(array[-1])} in steps of {written(steps[0])}"
    shape = "×".join(map(str, array.shape))
    return f"{written(array.min())} to {written(array.max())} ({shape} values)"


def _with_commas(values: list[Any]) -> str:
    return ", ".join(map(written, values))


def _cut_off(phrases: list[str]) -> list[str]:
    """The phrases, with "others" in place of the end of a long list."""
    if len(phrases) <= _MOST_LISTED:
        return phrases
    return [*phrases[:_MOST_LISTED], "others"]


def among(values: Sequence[Any]) -> str:
    """A value as it is in each of several models: once if they agree, and else as a list or a range."""
    first = values[0]
    if all(same(value, first) for value in values):
        return written(first)
    if isinstance(first, Mapping) and all(list(value) == list(first) for value in values):
        return written({name: among([value[name] for value in values]) for name in first})
    forms = list(dict.fromkeys(map(written, values)))
    are_numbers = all(isinstance(value, float | int | np.ndarray) for value in values)
    if len(forms) > _MOST_FORMS and are_numbers and len(set(map(np.shape, values))) == 1:
        return _written_range(values)
    # A form that is a list itself gets brackets, so that its commas stay apart from those between the forms.
    bracketed = [f"({form})" if ", " in form else form for form in forms]
    return joined(_cut_off(bracketed), "or")


def _written_range(values: Sequence[Any]) -> str:
    """The range of numbers, or that of arrays of one shape, entry by entry."""
    low = np.min(values, axis=0)
    high = np.max(values, axis=0)
    if low.ndim:
        return f"between ({written(low)}) and ({written(high)})"
    return f"{written(low)} to {written(high)}"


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
    if len(counts) > _MOST_VISITS:
        return f"{total} at {len(counts):,} visits from time {written(times[0])} to {written(times[-1])}"
    if np.ptp(counts) == 0:
        per_visit = counted(float(f"{counts[0]:.4g}"), "item")
        when = "each of the times" if len(counts) > 1 else "time"
        return f"{per_visit} at {when} {joined(map(written, times))}"
    amounts = [f"{count:.3g}" if count % 1 else f"{count:.10g}" for count in counts]
    visits = [f"{amount} at time {written(time)}" for amount, time in zip(amounts, times, strict=True)]
    return f"{total} ({joined(visits)})"
