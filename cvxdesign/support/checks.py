"""Checks that turn what users pass into plain numbers, or raise an InputError that says why not.

A check takes the `name` of the user's argument, for its message, and then the `value`.
"""

from __future__ import annotations

import difflib
import importlib
import inspect
import math
import numbers
import reprlib
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import DesignError, InputError

Array = NDArray[Any]

#: A model has at most this many times. By default, so has each axis of an array that a user gives.
MAX_TIMES = 5_000
#: A subject gets at most this many items.
MAX_ITEMS = 10**9
#: A list has at most this many models, and one call at most this many draws or cases.
MAX_MODELS = 100_000
#: The matrices of one problem hold at most this many numbers, which take 800 MB.
MAX_ENTRIES = 10**8
#: A probability must be above this, so that half of it still has a normal quantile in floats.
_LEAST_PROBABILITY = 1e-300
#: Weights whose sum is this close to one are left as they are, so that scaling them again changes no digit.
_SUM_ROUNDING = 1e-14

#: A message shows a smaller array as a list. A larger one is not worth converting for its first few entries.
_LARGEST_CONVERTED = 10_000
#: A message shows this many entries of a list.
_ENTRIES_SHOWN = 12
#: A message shows this many characters of a text, or of an object's repr.
_CHARACTERS_SHOWN = 80
#: A hint lists this many of the known words.
_WORDS_SHOWN = 25
#: Messages call an array by these words, according to its number of dimensions.
_ARRAY_WORDS = ("one number", "a list of numbers", "a matrix of numbers", "a list of matrices")


def show(value: object) -> str:
    """A value as it should stand in a message: short, and without NumPy's wrapping."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size < _LARGEST_CONVERTED):
        value = value.tolist()
    if isinstance(value, type):
        return value.__name__
    if hasattr(value, "_repr_html_") or inspect.ismethod(value):  # its repr is a table, or holds one
        return f"<{getattr(value, '__qualname__', type(value).__name__)}>"
    short = reprlib.Repr()
    short.maxlist = short.maxtuple = _ENTRIES_SHOWN
    short.maxstring = short.maxother = _CHARACTERS_SHOWN
    return short.repr(value)


def fold(word: str) -> str:
    """A word without what people vary: the case and width of its letters, and the marks between its parts."""
    lowered = unicodedata.normalize("NFKC", word).casefold()
    parts = lowered.replace("_", " ").replace("-", " ").split()
    return "".join(parts)


def spelled(word: str, known: Iterable[str]) -> str:
    """The one known word that `word` stands for, or else `word` itself."""
    words = list(known)
    if word in words:
        return word
    alike = [each for each in words if fold(each) == fold(word)]
    return alike[0] if len(alike) == 1 else word


def hint(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, and lists them."""
    words = list(known)
    listed = ", ".join(words[:_WORDS_SHOWN])
    if len(words) > _WORDS_SHOWN:
        listed += ", ..."
    by_lower_case = {each.lower(): each for each in words}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}? Choose from: {listed}."
    return f"Choose from: {listed}."


def uncalled(value: object) -> str:
    """A sentence for a class or method that was given without its parentheses; else nothing."""
    if isinstance(value, type) or inspect.ismethod(value):
        return f" Add parentheses, as in {value.__name__}(...)."
    return ""


def choice(name: str, value: object, known: Iterable[str]) -> str:
    """One of the known words, in any letter case."""
    words = list(known)
    for word in words:
        if isinstance(value, str) and value.strip().lower() == word.lower():
            return word
    raise InputError(f"{name}={show(value)} is not known. {hint(value, words)}")


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number from `low` to `high`."""
    if type(value) is not float:
        value = _as_float(name, value)
    if not math.isfinite(value):
        raise InputError(f"{name}={value} is not finite. Give a finite number.")
    if not low <= value <= high:
        allowed = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name}={value:.15g} is out of range. Give a number {allowed}.")
    return value


def _as_float(name: str, value: Any) -> float:
    """Any kind of real number as a float, which is infinite if it is too large. A truth value is none."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    # The test for a plain int comes first only because it is much faster than the one for `numbers.Real`.
    is_real = type(value) is int or isinstance(value, numbers.Real | Decimal)
    if not is_real or isinstance(value, bool):
        raise InputError(f"{name}={show(value)} is not a number. Give one real number.")
    try:
        return float(value)
    except OverflowError:
        return math.inf


def positive(name: str, value: Any, high: float = math.inf) -> float:
    """A finite number above zero, and at most `high`."""
    checked = number(name, value)
    if checked <= 0:
        raise InputError(f"{name}={checked:g} is not positive. Give a number above 0.")
    if checked > high:
        number(name, checked, 0, high)  # This raises the error that states the range.
    return checked


def whole(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """A whole number from `low` to `high`."""
    checked = number(name, value, low, high)
    if not checked.is_integer():
        raise InputError(f"{name}={checked:g} is not a whole number. Give a whole number.")
    return int(value)


def text(name: str, value: Any) -> str | None:
    """Optional words of the user's. Blank ones are none."""
    if value is None:
        return None
    if not isinstance(value, str):
        raise InputError(f"{name}={show(value)} is not text. Give it in words, or leave it out.")
    return value.strip() or None


def array(name: str, value: Any, *dimensions: int, infinite: bool = False, most: int = MAX_TIMES) -> Array:
    """A read-only copy as floats, with one of the given numbers of dimensions.

    No axis may have more than `most` entries. They must be finite, unless `infinite` ones are welcome.
    """
    _refuse_long_axes(name, value, dimensions, most)
    floats = _as_floats(value)
    if floats is None:
        raise InputError(f"{name}={show(value)} cannot be read as numbers. Give {_array_words(dimensions)}.")
    if floats.ndim not in dimensions or floats.size == 0:
        shape = f"has shape {floats.shape}" if floats.ndim else "is a single number"
        raise InputError(f"{name}={show(value)} {shape}. Give {_array_words(dimensions)}.")
    bad = np.isnan(floats) if infinite else ~np.isfinite(floats)
    if bad.any() or np.ma.is_masked(value):
        where = ""
        if bad.any() and bad.ndim:
            first_bad = np.argwhere(bad)[0]
            where = f" at position {', '.join(map(str, first_bad))}"
        raise InputError(
            f"{name}={show(value)} has a NaN, missing or infinite value{where}. Give finite numbers."
        )
    floats.flags.writeable = False
    return floats


def _array_words(dimensions: tuple[int, ...]) -> str:
    return " or ".join(_ARRAY_WORDS[count] for count in dimensions)


def _refuse_long_axes(name: str, value: Any, dimensions: tuple[int, ...], most: int) -> None:
    """Refuse a value by its length and its shape, before a copy of it can use up the memory."""
    has_length = isinstance(value, Sized) and getattr(value, "shape", None) != ()
    try:
        length = len(value) if has_length else 0
    except OverflowError:  # A range can be too long for `len`.
        length = most + 1
    if max((length, *getattr(value, "shape", ()))) <= most:
        return
    is_matrix = np.ndim(value) > 1 if hasattr(value, "shape") else min(dimensions) > 1
    if not is_matrix:
        axis = "entries"
    elif length > most:
        axis = "rows"
    else:
        axis = "columns"
    raise InputError(f"{name} has more than {most:,} {axis}, which is the limit. Give fewer.")


def _as_floats(value: Any) -> Array | None:
    """A copy as floats, or None. NumPy alone would also take text, truth values and complex numbers."""
    if value is None or isinstance(value, Mapping):
        return None
    try:
        given = np.asarray(value)
        # These kinds are integers with and without a sign, floats, and objects such as fractions.
        return given.astype(float) if given.dtype.kind in "iufO" else None
    except (TypeError, ValueError, OverflowError):
        return None


def probability(name: str, value: float) -> float:
    """A number strictly between 0 and 1."""
    checked = number(name, value)
    if not _LEAST_PROBABILITY < checked < 1:
        raise InputError(
            f"{name}={checked:g} is out of range. Give a share between 0 and 1, not a percentage."
        )
    return checked


def several(check: Callable[[str, Any], float], name: str, value: Any) -> Array:
    """One number or an array of them, each of which passes `check`. That must accept a range of numbers."""
    if not isinstance(value, Iterable) or isinstance(value, str):
        return np.array(check(name, value))
    given = array(name, value, 0, 1, 2, most=MAX_MODELS)
    check(name, given.min())
    check(name, given.max())
    return given


def labelled(value: Any) -> Any:
    """A pandas Series whose labels are names as a dict, so that its order does not count; else the value."""
    is_series = hasattr(value, "to_dict") and getattr(value, "ndim", 0) == 1
    if is_series and all(isinstance(label, str) for label in value.index):
        return value.to_dict()
    return value


def nonnegative(name: str, value: Any, *dimensions: int, most: int = MAX_TIMES) -> Array:
    """Like `array`, with no entry below zero."""
    result = array(name, value, *dimensions, most=most)
    if result.min() < 0:
        raise InputError(f"{name}={show(value)} has the negative value {result.min():g}. Give 0 or more.")
    return result


def per_time(name: str, value: Array, count: int) -> Array:
    """One number or one per time, as one per time."""
    if value.ndim and len(value) != count:
        raise InputError(
            f"{name}={show(value)} has {len(value)} entries, but the model has {count} times. "
            "Give one per time."
        )
    return np.broadcast_to(value, (count,))


def shares(name: str, value: Any, count: int, what: str) -> Array:
    """Weights that are scaled to add up to one; equal ones for None."""
    given = np.ones(count) if value is None else nonnegative(name, value, 1, most=MAX_MODELS)
    if len(given) != count or given.max() == 0:
        raise InputError(
            f"{name}={show(value)} does not fit {count} {what}. Give {count} numbers, not all of them zero."
        )
    if abs(given.sum() - 1) > _SUM_ROUNDING:
        given = given / given.max()  # The sum of huge weights would overflow.
        given = given / given.sum()
    given.flags.writeable = False
    return given


def gap(value: Any) -> float:
    """The share of efficiency that a search may leave unproven."""
    if value is None or number("gap", value) == 0:
        return 0.0
    return probability("gap", value)


def is_list(value: Any) -> bool:
    """Whether a value has entries. Unlike NumPy, this takes a ragged list."""
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def entries(value: Any) -> Iterator[Any]:
    """The entries of a list, or else the value alone. They come one by one, since a list may be endless."""
    # Text and an array without axes count as iterable too, but each is one value.
    several = isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) != 0
    return iter(value if several else [value])


def extra(module: str, name: str, purpose: str) -> ModuleType:
    """Import a module that comes with the extra `name`, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.split('.')[0]}, which is not installed. "
            f'In your clone of cvxdesign, run: pip install ".[{name}]"'
        ) from error


class MissingExtraError(DesignError, ImportError):
    """An optional dependency is not installed."""
