"""Targets written as text: a parameter's name, or a sum of multiples of parameters."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..support.checks import spelled

#: The pattern of a decimal number without a sign, such as 2, .5 or 1e-3.
NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
#: A text with more characters than this is not read as a sum, since reading takes more than linear time.
_LONGEST_SUM = 2000


def target(text: str, parameters: Sequence[str]) -> str | dict[str, float]:
    """A parameter's name, or the coefficients of a sum such as "treated.slope - control.slope".

    If the text is neither, the part that could not be read comes back. The caller's error for a target that
    is no parameter then offers the name that is nearest to that part.
    """
    as_name = spelled(text, parameters)
    is_name = as_name in parameters
    # Spelling ignores hyphens, but "a - b" is a difference, even if there is a parameter "ab".
    surely_a_name = text in parameters or (is_name and "-" not in text)
    if surely_a_name or not parameters or len(text) > _LONGEST_SUM:
        return as_name

    coefficients, unread = _leading_terms(text, parameters)
    is_sum = bool(coefficients) and not unread
    if is_name and (not is_sum or coefficients == {as_name: 1}):
        return as_name
    if is_sum:
        return coefficients
    unknown = unread.strip(" +-")
    return unknown if unknown and unknown not in parameters else text


def is_list(text: str, parameters: Sequence[str]) -> bool:
    """Whether a text that is no name lists several parameters, as "a, b" does."""
    if len(text) > _LONGEST_SUM or spelled(text, parameters) in parameters:
        return False
    words = re.findall(r"""[^\s,;'"()\[\]]+""", text)
    known = [spelled(word, parameters) in parameters and not word.startswith("-") for word in words]
    return len(words) > 1 and all(known)


def _leading_terms(text: str, parameters: Sequence[str]) -> tuple[dict[str, float], str]:
    """The coefficients of the terms with which the text begins, and the rest of the text."""
    pattern = _term_pattern(parameters)
    coefficients: dict[str, float] = {}
    position = 0
    while position < len(text):
        term = pattern.match(text, position)
        if term is None:
            break
        name = spelled(term["name"], parameters)
        multiple = term["multiple"] or "1"
        coefficients[name] = coefficients.get(name, 0) + float(term["sign"] + multiple)
        position = term.end()
    return coefficients, text[position:]


def _term_pattern(parameters: Sequence[str]) -> re.Pattern[str]:
    """The pattern of one term, such as "- 2 * slope". Spaces are matched without backtracking."""
    longest_first = sorted(parameters, key=len, reverse=True)
    names = "|".join(map(re.escape, longest_first))
    return re.compile(
        r"\s*+(?P<sign>[-+]?)\s*+"
        rf"(?:(?P<multiple>{NUMBER})\s*+\*?\s*+)??"  # lazy, since a name may begin with a digit
        rf"(?P<name>{names})\s*+"
        r"(?=[-+]|$)",
        re.IGNORECASE,
    )
