"""Notes on what can be read, but looks like a slip in the table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ...support.checks import Array, show
from .cells import MISSING, Column, fold, is_number, label
from .table import SUMMARIES, Table

_MISSING_CODES = (-9999, -999, -99, -88, -77, -9, 99, 999, 9999)
_NO_ANSWER = re.compile(r"missing|refused|unknown|no answer|not applicable|(don.?t|do not) know")


def unused_times(table: Table) -> list[str]:
    """A column such as "follow-up" may be a time that its name does not give away."""
    names = list[str]()
    totals = list[str]()
    for position, (name, cells) in enumerate(zip(table.header, table.top, strict=False)):
        numbers = sum(bool(re.fullmatch(r"-?\d[\d.,e+-]*", fold(cell))) for cell in cells)
        # A first column without a name numbers the rows.
        unused = position not in table.columns and (name or position)
        if unused and 2 * numbers > sum(fold(cell) not in MISSING for cell in cells):
            (totals if fold(name) in SUMMARIES else names).append(name)
    return [f"The summary columns {show(totals)} are left out of the fit."] * bool(totals) + [
        f"The columns {show(names)} hold numbers, but their names are not among the times, so they are not "
        "used. To choose, name the columns with their times, as in wide={'before': 0, 'week 2': 2}."
    ] * bool(names)


def same_time(names: list[str], times: Array) -> list[str]:
    """Columns whose different names give one time, as after a program has removed a minus."""
    seen: dict[float, str] = {}
    for name, time in zip(names, times.tolist(), strict=True):
        if (other := seen.setdefault(time, name)) != name:
            return [
                f"The columns {other!r} and {name!r} both count as time {time:g}. If they differ, give "
                "wide= a dict of the columns and their times."
            ]
    return []


def alike(what: str, labels: list[str]) -> list[str]:
    seen: dict[str, str] = {}
    for name in labels:
        if (other := seen.setdefault(name.casefold().lstrip("0").rstrip("."), name)) != name:
            return [f"The {what} {other!r} and {name!r} count as two. If they are one, spell them alike."]
    return []


def far_codes(score: Array) -> list[str]:
    """Codes for "missing" that lie far outside the other scores."""
    coded = np.isin(score, _MISSING_CODES)
    rest = score[~coded]
    if len(rest) < 10:
        return []
    far = np.abs(score[coded] - np.clip(score[coded], rest.min(), rest.max())) > np.ptp(rest)
    return [
        f"The score {code:g} lies far from all others. If it means no score, give missing={code:g}."
        for code in np.unique(score[coded][far])
    ]


def labelled_codes(column: Column, score: Array) -> list[str]:
    """Scores whose value label says that they are none, though the file does not declare them missing."""
    return [
        f"The score {label(code)} has the label {name!r}. If it means no score, give missing={label(code)}."
        for code, name in (column.categories or {}).items()
        if isinstance(code, int | float) and _NO_ANSWER.search(fold(name)) and code in score
    ]


def right_or_wrong(score: Array, has_difficulty: bool) -> list[str]:
    return [
        "The scores are all 0 or 1, but the model takes scores as normal, so the estimates describe the "
        f"share of ones, and only roughly. {'Difficulties in logits do not apply to it. ' * has_difficulty}"
        'For right-or-wrong items or yes-or-no outcomes, give response="binary", which fits them in logits.'
    ] * bool(((score == 0) | (score == 1)).all() and np.ptp(score))


def missing_times(codes: Iterable[str], time: Array) -> list[str]:
    """A number in `missing=` may be a true time, so it is not taken out."""
    return [
        f"The time {code} is in missing=, but counts as a time. If it is none, empty those cells."
        for code in sorted(codes)
        if is_number(code) and code.count(".") < 2 and (time == float(code)).any()
    ]


def renamed_repeats(names: Sequence[str]) -> list[str]:
    """Where pandas has told repeated names apart, as "week 1" and "week 1.1"."""
    repeats = [name for name in names if name.endswith(".1") and name[:-2] in names]
    return [
        f"The column {name!r} is read as another time than {name[:-2]!r}. If both are one, give wide= a "
        f"dict of columns and their times."
        for name in repeats[:1]
    ]


def odd_last(ids: Sequence[str]) -> list[str]:
    """Words below numbered ids, as a summary in any language has."""
    words = [each for each in ids if not any(map(str.isdigit, each))]
    if not words or len(ids) < 3 * len(words) or list(ids[-len(words) :]) != words:
        return []
    return [
        f"The last ids, {show(words)}, have no number as the others do. If they are summaries, remove their "
        f"rows."
    ]
