"""Targets written as text."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..support.checks import spelled

NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_LONGEST = 2000  # characters; reading takes more than linear time


def target(text: str, parameters: Sequence[str]) -> str | dict[str, float]:
    """A parameter's name, or a sum of multiples such as "treated.slope - control.slope"."""
    whole = spelled(text, parameters)
    # Spelling ignores hyphens, but "a - b" is a difference, even if there is a parameter "ab".
    if (
        text in parameters
        or (whole in parameters and "-" not in text)
        or not parameters
        or len(text) > _LONGEST
    ):
        return whole
    names = "|".join(map(re.escape, sorted(parameters, key=len, reverse=True)))
    term = re.compile(rf"\s*+([-+]?)\s*+(?:({NUMBER})\s*+\*?\s*+)??({names})\s*+(?=[-+]|$)", re.IGNORECASE)
    coefficients: dict[str, float] = {}
    position = 0
    while position < len(text) and (found := term.match(text, position)):
        name = spelled(found[3], parameters)
        position = found.end()
        coefficients[name] = coefficients.get(name, 0) + float(found[1] + (found[2] or "1"))
    read = bool(coefficients) and position == len(text)
    if whole in parameters and (not read or coefficients == {whole: 1}):
        return whole
    if read:
        return coefficients
    # The error for a target that is no parameter offers the nearest one, so it gets the part that failed.
    rest = text[position:].strip(" +-")
    return rest if rest and rest not in parameters else text
