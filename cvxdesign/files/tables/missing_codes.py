"""Scores that are codes for a missing one, such as −9 among positive scores.

A usual code is suspect if it lies outside the other scores. It may still be their true extreme, so it is
measured against their tail. If a tail falls off exponentially with the scale s, the chance that the m most
extreme scores lie a gap g beyond the rest is exp(−m·g/s). The exponent is called the surprise here. A skewed
tail has a large scale, so it excuses a wide gap.
"""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from ...support.checks import Array
from .cells import as_label, folded
from .columns import Column

#: People often write these numbers for a missing score.
_USUAL_CODES = (-99999, -9999, -999.9, -999, -99.9, -99, -88, -77, -9, 99, 999, 9999, 99999)
#: They also write these, which are more often real scores.
_RARER_CODES = (-998, -888, -777, -98, -97, -66, -8, -7, -3, -2, -1, 9, 77, 88, 97, 98, 777, 888, 997, 998)
#: A usual code needs this surprise. It can be low, since a real extreme seldom equals a code.
_USUAL_SURPRISE = 5.0
#: A rarer code needs this one.
_RARER_SURPRISE = 12.0
#: A negative code among scores that are never negative needs only this share of its surprise.
_SHARE_AMONG_POSITIVE = 0.3
#: The scale of a tail is estimated from so many scores. With fewer other scores, no code is judged.
_TAIL_SCORES = 10
#: A value label with these words says that its code is no score.
_NO_ANSWER = re.compile(r"missing|refused|unknown|no answer|not applicable|(don.?t|do not) know")


def missing_code_notes(column: Column, score: Array, given: Collection[str]) -> list[str]:
    """Notes on scores that may stand for none, by their value labels or else by their size.

    `given` has the codes that the user has listed already, which the advice must keep.
    """
    findings = {
        float(code): f"has the label {name!r}"
        for code, name in (column.categories or {}).items()
        if isinstance(code, int | float) and _NO_ANSWER.search(folded(name)) and code in score
    }
    findings = findings or dict.fromkeys(_outlying_codes(score), "lies far from all others")
    codes = [code if re.fullmatch(r"-?[1-9]\d*(\.\d+)?", code) else repr(code) for code in sorted(given)]
    codes += map(as_label, findings)
    argument = codes[0] if len(codes) == 1 else f"[{', '.join(codes)}]"
    return [
        f"The score {as_label(code)} {finding}. If it means no score, give missing={argument}."
        for code, finding in findings.items()
    ]


def _outlying_codes(score: Array) -> list[float]:
    is_code = np.isin(score, _USUAL_CODES + _RARER_CODES)
    other_scores = score[~is_code]
    if len(other_scores) < _TAIL_SCORES or not is_code.any():
        return []
    is_code &= (score < other_scores.min()) | (score > other_scores.max())
    codes = score[is_code]
    other_scores = score[~is_code]
    return [*_codes_beyond_tail(codes, other_scores, -1), *_codes_beyond_tail(codes, other_scores, 1)]


def _codes_beyond_tail(codes: Array, other_scores: Array, side: int) -> list[float]:
    """The codes that stand apart below the other scores (side −1) or above them (side 1).

    They are judged from the inside out. One that fits the tail joins it, as 97 and 98 may lead up to 99.
    """
    # From here on, the scores are mirrored so that the tail is the upper one.
    tail = np.sort(np.partition(side * other_scores, -_TAIL_SCORES)[-_TAIL_SCORES:])
    outer = side * codes[side * codes > tail[-1]]
    for value in np.unique(outer):
        code = side * value
        ties = int((outer == value).sum())
        gap = value - tail[-1]
        # The codes are whole numbers, so a gap of one unit is none among scores that are whole too.
        step = 1.0 if (tail % 1 == 0).all() else 0.1
        scale = (tail[1:] - tail[0]).mean() + step
        companions = ((outer >= value) & (outer < value + gap)).sum()  # such as −8 and −9 beside −7
        surprise = companions * max(gap - step, 0) / scale
        needed = _USUAL_SURPRISE if code in _USUAL_CODES else _RARER_SURPRISE
        if side < 0 and code < 0 and tail[-1] <= 0:
            # Such a code is no floor of the scale, so each repeat of it in a thin tail is surprising too.
            surprise += (ties - 1) * np.log(scale / step) / 2
            needed *= _SHARE_AMONG_POSITIVE
        exceeds_range = code in _USUAL_CODES and gap > np.ptp(other_scores)
        if surprise > needed or exceeds_range:
            return sorted((side * np.unique(outer[outer >= value])).tolist())
        tail = np.append(tail, np.full(min(ties, _TAIL_SCORES), value))[-_TAIL_SCORES:]
    return []
