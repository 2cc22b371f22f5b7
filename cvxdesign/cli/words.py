"""Numbers, lists and targets as people type them in a shell."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence

from ..errors import InputError
from ..files.nodes import spelled

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def number(word: str) -> float:
    """One number, as the type of an option."""
    if re.fullmatch(rf"[-+]?(?:{_NUMBER}|inf)", word.strip()):
        return float(word)
    remedy = "Give one such as 0.8."
    if "," in word:
        remedy = "Its comma could mark decimals or thousands. Write numbers as in 0.5 or 1000."
    raise argparse.ArgumentTypeError(f"{word!r} is not a number. {remedy}")


def numbers(name: str, words: Sequence[str]) -> list[float]:
    """A list of numbers with spaces or with commas between them, perhaps in brackets."""
    parts = [part.strip(",;") for part in " ".join(words).strip("[]() ").split()]
    try:
        return [number(part) for part in (parts[0].split(",") if len(parts) == 1 else filter(None, parts))]
    except argparse.ArgumentTypeError as error:
        raise InputError(f"{name}: {error}") from None


def target(text: str, parameters: Sequence[str]) -> str | dict[str, float]:
    """A parameter's name, or a sum of multiples such as "treated.slope - control.slope"."""
    if spelled(text, parameters) in parameters:
        return spelled(text, parameters)
    names = "|".join(map(re.escape, sorted(parameters, key=len, reverse=True)))
    term = re.compile(rf"\s*([-+]?)\s*(?:({_NUMBER})\s*\*?\s*)??({names})\s*(?=[-+]|$)", re.IGNORECASE)
    coefficients: dict[str, float] = {}
    position = 0
    while position < len(text) and (found := term.match(text, position)):
        name, position = spelled(found[3], parameters), found.end()
        coefficients[name] = coefficients.get(name, 0) + float(found[1] + (found[2] or "1"))
    if coefficients and position == len(text):
        return coefficients
    # The error for a target that is no parameter offers the nearest one, so it gets the part that failed.
    rest = text[position:].strip(" +-")
    return rest if rest and rest not in parameters else text
