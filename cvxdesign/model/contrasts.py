"""Targets written as text: a parameter's name, or a sum of multiples of parameters and of means at times."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..support.checks import spelled

#: The pattern of a decimal number without a sign, such as 2, .5 or 1e-3.
NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
#: The pattern of the time in a mean such as "drug(8)".
_AT_TIME = rf"\(\s*+(?P<time>[-+]?{NUMBER})\s*+\)"
#: A contrast that is pasted from a protocol has a typographer's minus, dash or sign for times.
_PLAIN_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{MULTIPLICATION SIGN}": "*"})
#: A text with more characters than this is not read as a sum, since reading takes more than linear time.
_LONGEST_SUM = 2000
#: Parentheses may be nested this deep.
_DEEPEST = 10
#: The multiple before a term, such as "2 *". It is optional and lazy, since a name may begin with a digit.
_MULTIPLE = rf"\s*+(?P<sign>[-+]?)\s*+(?:(?P<multiple>{NUMBER})\s*+\*?\s*+)??"
#: What follows a term: perhaps a divisor, and then the next term or the end of the sum.
_AFTER_TERM = rf"\s*+(?:/\s*+(?P<divisor>{NUMBER})\s*+)?(?=[-+)]|$)"


def target(text: str, parameters: Sequence[str], arms: Sequence[str] = ()) -> str | dict[str, float]:
    """A parameter's name, or the coefficients of a sum such as "treated.slope - control.slope".

    The sum may have the mean of one of the `arms` at a time, whose coefficient has a key such as "drug(8)".

    If the text is neither, the part that could not be read comes back. The caller's error for a target that
    is no parameter then offers the name that is nearest to that part.
    """
    if text not in parameters:
        text = text.translate(_PLAIN_SIGNS)
    as_name = spelled(text, parameters)
    is_name = as_name in parameters
    # Spelling ignores hyphens, but "a - b" is a difference, even if there is a parameter "ab".
    surely_a_name = text in parameters or (is_name and "-" not in text)
    if surely_a_name or not parameters or len(text) > _LONGEST_SUM:
        return as_name

    reader = _SumReader(text, parameters, arms)
    coefficients = reader.terms(depth=0)
    is_sum = bool(coefficients) and reader.position == len(text)
    if is_name and (not is_sum or coefficients == {as_name: 1}):
        return as_name
    if is_sum:
        return coefficients
    unknown = text[reader.furthest :].strip(" +-")
    return unknown if unknown and unknown not in parameters else text


def mean_at_time(name: str) -> tuple[str, float] | None:
    """The arm and the time in a name such as "drug(8)"; None for any other name."""
    parts = re.fullmatch(rf"(?P<arm>[^(].*?)\s*+{_AT_TIME}", name) if len(name) <= _LONGEST_SUM else None
    return None if parts is None else (parts["arm"], float(parts["time"]))


def is_list(text: str, parameters: Sequence[str]) -> bool:
    """Whether a text that is no name lists several parameters, as "a, b" does."""
    if len(text) > _LONGEST_SUM or spelled(text, parameters) in parameters:
        return False
    words = re.findall(r"""[^\s,;'"()\[\]]+""", text)
    known = [spelled(word, parameters) in parameters and not word.startswith("-") for word in words]
    return len(words) > 1 and all(known)


class _SumReader:
    """Reads a sum from left to right, for as long as it can. Spaces are matched without backtracking.

    Attributes:
        position: The end of the last whole term.
        furthest: Where reading failed, which may be within parentheses.
    """

    def __init__(self, text: str, parameters: Sequence[str], arms: Sequence[str]) -> None:
        self._text = text
        self._parameters = parameters
        self._arms = arms
        name = rf"(?P<name>{_any_of(parameters)})"
        mean = rf"(?P<arm>{_any_of(arms)})\s*+{_AT_TIME}"
        self._plain_term = re.compile(rf"{_MULTIPLE}(?:{name}|{mean}){_AFTER_TERM}", re.IGNORECASE)
        self.position = 0
        self.furthest = 0

    def terms(self, depth: int) -> dict[str, float]:
        """The coefficients of the terms from here on, up to a closing parenthesis or what cannot be read."""
        coefficients: dict[str, float] = {}
        while term := self._plain() or self._in_parentheses(depth):
            for name, coefficient in term.items():
                coefficients[name] = coefficients.get(name, 0) + coefficient
        return coefficients

    def _plain(self) -> dict[str, float] | None:
        """The next term, if it is one such as "- 2 * slope" or "drug(8) / 2"."""
        term = self._plain_term.match(self._text, self.position)
        if term is None or not _divisor(term):
            return None
        self._advance(term.end())
        if term["name"] is None:
            name = f"{spelled(term['arm'], self._arms)}({float(term['time']):.15g})"
        else:
            name = spelled(term["name"], self._parameters)
        return {name: _multiple(term) / _divisor(term)}

    def _in_parentheses(self, depth: int) -> dict[str, float] | None:
        """The next term, if it is one such as "- (a + b) / 2"."""
        start = self.position
        opening = re.compile(rf"{_MULTIPLE}\(").match(self._text, start)
        if opening is None or depth == _DEEPEST:
            return None
        self._advance(opening.end())
        inner = self.terms(depth + 1)
        closing = re.compile(rf"\){_AFTER_TERM}").match(self._text, self.position)
        if closing is None or not inner or not _divisor(closing):
            self.position = start
            return None
        self._advance(closing.end())
        factor = _multiple(opening) / _divisor(closing)
        return {name: factor * coefficient for name, coefficient in inner.items()}

    def _advance(self, position: int) -> None:
        self.position = position
        self.furthest = max(self.furthest, position)


def _multiple(term: re.Match[str]) -> float:
    return float(term["sign"] + (term["multiple"] or "1"))


def _divisor(term: re.Match[str]) -> float:
    return float(term["divisor"] or 1)


def _any_of(names: Sequence[str]) -> str:
    """The pattern of any of these names, the longest first. Without names, it matches nothing."""
    return "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
