"""Which columns of a table hold what."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ...support import checks
from ...support.checks import show
from .cells import fold, is_number, key, words_in
from .items import PARAMETERS
from .labels import UNITS, follow_baseline, is_baseline, is_moment, numbered
from .table import SUMMARIES, LacksColumn, Roles, Search, Table
from .times import time_key

_TIME_WORDS = {"", "t", "time", "age", "visit", "wave", "occasion", *UNITS}
#: A column with such a word in its name may tell subjects apart, so the user must say whether it does.
_ID_WORDS = {
    "id",
    "subject",
    "subj",
    "subjid",
    "usubjid",
    "participant",
    "patient",
    "person",
    "child",
    "name",
}
_DEFAULTS = ("subject", "time", "score")


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The columns as the user names them. The fields are arguments of `fit`."""

    subject: Any
    time: Any
    score: Any
    difficulty: Any
    wide: Any
    group: Any = dataclasses.field(default=None, kw_only=True)
    covariates: Any = dataclasses.field(default=(), kw_only=True)
    discrimination: Any = dataclasses.field(default=None, kw_only=True)
    guessing: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if getattr(value, "ndim", 0):  # an array, or a data frame's columns or one of them
                if name not in ("subject", "covariates", "wide") or not all(
                    isinstance(x, str) for x in value
                ):
                    raise InputError(
                        f"{name}={show(np.asarray(value))} is no column's name. Give the name, as text."
                    )
                object.__setattr__(self, name, list(map(str, value)))
        if not (self.wide is None or isinstance(self.wide, bool | list | tuple | Mapping)):
            raise InputError(
                f"wide={show(self.wide)} is not understood. Give True, a list of columns, or a dict of "
                "columns and their times."
            )
        for argument, name in self._of_items() if self.wide else ():
            raise InputError(f"{argument}={show(name)} needs one row per item. Use the long form.")
        if isinstance(self.subject, list | tuple) and not self.subject:
            raise InputError("subject=[] names no column. Name one, or give None for one subject a row.")
        if isinstance(self.group, list | set):
            raise InputError(
                f"group={show(self.group)} is not one column. Give the column that names the arms."
            )

    def read(self, source: Callable[[Search], Table], labels: Collection[str]) -> Table:
        """The table by its names; failing that, one without subjects or without a header.

        `labels` are the names that the user has given times.
        """
        # Without a name to look for, any row of numbers would pass for the header.
        nameless = self.subject is None and isinstance(self.wide, bool | None)
        named = Search(lambda header: self._choose(header, labels), at_top=nameless)
        searches = [named]
        positions = all(str(name).isdecimal() for _, name in self._wanted(bool(self.wide)))
        if positions and self.subject is not None and self.wide is not True:
            searches.insert(0, named._replace(headed=False))
        elif self.subject == "subject":
            searches.append(Search(lambda header: self._without_subject(header, labels), at_top=True))
            if self == Layout(*_DEFAULTS, None, None):
                searches.append(Search(_by_position, headed=False))
        errors = {}
        for search in searches:
            try:
                table = source(search)
            except LacksColumn as error:
                errors[search] = error
                continue
            if search.headed:
                return table
            if search.choose is not _by_position or _subjects_repeat(table):
                places = "subject, time and score" if search.choose is _by_position else "counted from 0"
                note = f"The table has no header, so its columns are {places}. If that is wrong, name them."
                return table._replace(notes=[*table.notes, note])
        raise InputError(str(errors[named]))

    def _of_items(self) -> list[tuple[str, Any]]:
        return [(each, name) for each in PARAMETERS if (name := getattr(self, each)) is not None]

    def _wanted(self, is_wide: bool) -> list[tuple[str, Any]]:
        """Each column that must be there, with the argument that names it."""
        if is_wide:
            own = [("wide", name) for name in (() if isinstance(self.wide, bool | None) else self.wide)]
        else:
            own = [("time", self.time), ("score", self.score), *self._of_items()]
        return [
            *(("subject", name) for name in _several(self.subject) or ([] if is_wide else [None])),
            *own,
            *[("group", self.group)] * (self.group is not None),
            *(("covariates", name) for name in _several(self.covariates)),
        ]

    def _choose(self, header: list[str], labels: Collection[str]) -> Roles:
        spread = self._wide_columns(header, labels)
        wanted = self._wanted(bool(spread or self.wide))
        keys = [key(name) for name in header]
        lacking = [(argument, name) for argument, name in wanted if name is None or key(name) not in keys]
        if lacking or (self.wide is True and not spread):
            # Only names speak for a header. The numbers in a row of data look like a series of times.
            error = LacksColumn(_lacks(header, lacking, self.wide is True and not spread, bool(spread)))
            error.found = len(wanted) - len(lacking)
            raise error
        found: dict[str, list[int]] = {role: [] for role in Roles._fields}
        for argument, name in wanted:
            hits = [k for k, each in enumerate(keys) if each == key(name)]
            hits = [k for k in hits if header[k] == str(name)] or hits
            users = {role for role, positions in found.items() if hits[0] in positions}
            if argument in ("group", "covariates") and len(found["subject"]) > 1:
                users.discard("subject")  # an arm or centre may be part of what tells subjects apart
            if len(hits) > 1 or users:
                fault = "names more than one column" if len(hits) > 1 else "names a column that is in use"
                raise InputError(f"{argument}={show(name)} {fault}. Give each its own column and name.")
            found["score" if argument == "wide" else argument].append(hits[0])
        found["score"] += spread
        roles = Roles(**found)
        free = [
            k for k in range(len(header)) if k not in roles.positions() and fold(header[k]) not in SUMMARIES
        ]
        return roles if roles.subject else roles._replace(margin=free[:1])

    def _without_subject(self, header: list[str], labels: Collection[str]) -> Roles:
        """A wide table with one subject a row, unless a column is named like subjects."""
        roles = dataclasses.replace(self, subject=None)._choose(header, labels)
        rest = [name for k, name in enumerate(header) if k not in roles.score]
        values = [k for k, name in enumerate(header) if is_number(name) or is_moment(name)]
        if any(_ID_WORDS & words_in(name) for name in rest) or set(values) - set(roles.score):
            raise LacksColumn
        # Bare numbers could be a row of data, unless they are all that the row holds, and rise.
        if values and not self.wide and (any(rest) or not _rising([header[k] for k in values])):
            raise LacksColumn
        return roles

    def _wide_columns(self, header: list[str], labels: Collection[str]) -> list[int]:
        """The columns whose names are times, such as 8, "week 2" or a date, if the table is taken as wide."""
        keys = [key(name) for name in header]
        is_long = key(self.time) in keys or key(self.score) in keys or self._of_items()
        if self.wide is not True and (self.wide is not None or is_long):
            return []
        taken = {key(name) for _, name in self._wanted(True)}
        free = {k: name for k, name in enumerate(header) if keys[k] not in taken}
        given = [k for k, name in free.items() if time_key(name) in labels]
        baseline = [k for k, name in free.items() if is_baseline(name) and k not in given]
        series: dict[tuple[str, str], list[int]] = {}
        for position, name in free.items():
            if words := ("", "") if is_moment(name) else (part := numbered(name)) and part.words:
                series.setdefault(words, []).append(position)
        known = (
            _TIME_WORDS | {f"{word}s" for word in _TIME_WORDS} | {*key(f"{self.time} {self.score}").split()}
        )
        several = {words: c for words, c in series.items() if len({*c, *given, *baseline}) > 1}
        timed = [c for words, c in several.items() if set(re.split(r"[\W_]+", " ".join(words))) <= known]
        fitting = timed or (list(several.values()) if self.wide and not given else [])
        fitting = [c for c in fitting if set(c) - set(given)]
        if len(fitting) > 1:  # a lone time in another unit is left to the note on unused columns
            fitting = [c for c in fitting if len(c) > 1]
        if len(fitting) > 1 or not (fitting or given):
            return []
        columns = fitting[0] if fitting else []
        parts = [numbered(header[k]) for k in columns]
        if not (all(parts) and follow_baseline([part for part in parts if part])):
            baseline = []
        chosen = sorted({*columns, *given, *baseline})
        return chosen if len(chosen) > 1 else []


def _rising(names: list[str]) -> bool:
    """Whether these are dates, durations, or more than three whole numbers that rise from 0 or evenly."""
    whole = [int(name) for name in names if name.isdecimal()]
    if len(whole) == len(names):
        steps = {later - earlier for earlier, later in itertools.pairwise(whole)}
        return len(whole) > len(_DEFAULTS) and min(steps) > 0 and (whole[0] == 0 or len(steps) == 1)
    return all(map(is_moment, names))


def _by_position(header: list[str]) -> Roles:
    if len(header) != len(_DEFAULTS):
        raise LacksColumn
    return Roles([0], [1], [2], [], [], [], [], [], [])


def _subjects_repeat(table: Table) -> bool:
    """Whether the first column looks like a long table's subjects, not like a wide one's ids or scores."""
    subjects = table.columns[0].labels(())
    fractions = any(re.fullmatch(r"-?\d*[.,]\d+", level) for level in subjects.levels)
    return not fractions and 3 * len(subjects.levels) <= 2 * len(subjects.codes)


def _lacks(header: list[str], lacking: list[tuple[str, Any]], no_series: bool, is_wide: bool) -> str:
    """A message that names every column that is missing."""
    names = list(filter(None, header))
    sentences = []
    if lacking:
        *others, last = (f"{argument}={show(name)}" for argument, name in lacking)
        fault = f"{', '.join(others)} and {last} are not columns." if others else f"{last} is not a column."
        choices = checks.hint("", names)
        guesses = (checks.hint(name, names).removesuffix(choices) for _, name in lacking)
        sentences.append(f"{fault} {''.join(dict.fromkeys(guesses))}{choices}")
    if no_series:
        sentences.append(f"wide=True finds no series of times among the columns {show(header)}.")
    if no_series or ("time" in dict(lacking) and sum(bool(numbered(name)) for name in header) > 1):
        sentences.append(
            "For one column per time, name them with their times, as in wide={'before': 0, 'after': 6}."
        )
    if is_wide and "subject" in dict(lacking):
        sentences.append("For one subject a row, give subject=None.")
    if 2 * sum(map(is_number, names)) > len(names):
        sentences.append("If there is no header, give positions from 0, as in subject=0, time=1, score=3.")
    return " ".join(sentences)
