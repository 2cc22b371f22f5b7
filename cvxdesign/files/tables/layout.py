"""Which columns of a table hold what.

A table in long form has one row per item, with columns for the subject, the time and the score. One in wide
form has one row per subject and a column of scores for each time. `Layout` holds the names that the user has
given, and turns them into searches for the header.
"""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...model.steps import MAX_STEPS
from ...support import checks
from ...support.checks import show
from .cells import folded, is_number, name_key, words_in
from .items import PARAMETER_DEFAULTS
from .selection import Conditions
from .table import SUMMARY_WORDS, ColumnRoles, DataTable, HeaderSearch, LacksColumn
from .time_labels import is_date_or_duration, numbered_label
from .wide_form import find_time_columns, look_like_planned_times

#: A column with such a word in its name may tell subjects apart, so the user must say whether it does.
_ID_WORDS = frozenset([
    "id", "subject", "subj", "subjid", "usubjid", "participant", "patient", "person", "child", "name",
])  # fmt: skip
#: These arguments may name several columns.
_LIST_ARGUMENTS = ("subject", "covariates", "steps", "wide")
#: A table of three columns without a header has them in this order.
_ROLES_BY_POSITION = ColumnRoles(subject=(0,), time=(1,), score=(2,))
#: Its first column is believed to hold subjects only if they have at least so many rows on average.
_MIN_ROWS_PER_SUBJECT = 1.5


class _WantedColumn(NamedTuple):
    """A column that the table must have."""

    argument: str  # the argument of `fit` that names it
    name: Any

    def __str__(self) -> str:
        if self.argument == "where":
            return f"{show(self.name)} in where="
        return f"{self.argument}={show(self.name)}"


@dataclasses.dataclass(frozen=True)
class Layout:
    """The columns as the user names them. The fields are arguments of `fit`.

    `wide` is None to let the header decide, a bool to insist on one form, or a list or dict of the columns
    of scores. In the methods, `time_labels` are the names to which the user has given times.
    """

    subject: Any
    time: Any
    score: Any
    difficulty: Any
    wide: Any
    group: Any = dataclasses.field(default=None, kw_only=True)
    cluster: Any = dataclasses.field(default=None, kw_only=True)
    covariates: Any = dataclasses.field(default=(), kw_only=True)
    discrimination: Any = dataclasses.field(default=None, kw_only=True)
    guessing: Any = dataclasses.field(default=None, kw_only=True)
    steps: Any = dataclasses.field(default=None, kw_only=True)
    where: Conditions = dataclasses.field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        for argument, value in list(vars(self).items()):
            if getattr(value, "ndim", 0):
                object.__setattr__(self, argument, _names_in_array(argument, value))
        if not (self.wide is None or isinstance(self.wide, bool | list | tuple | Mapping)):
            raise InputError(
                f"wide={show(self.wide)} is not understood. Give True, a list of columns, or a dict of "
                "columns and their times."
            )
        if len(_as_list(self.steps)) > MAX_STEPS:
            raise InputError(
                f"steps={show(self.steps)} names more than {MAX_STEPS} columns, which is the limit. Name one "
                "column for each step, and merge neighbouring scores if they are more."
            )
        parameter_columns = self._parameter_columns()
        if self.wide and parameter_columns:
            raise InputError(f"{parameter_columns[0]} needs one row per item. Use the long form.")
        if isinstance(self.subject, list | tuple) and not self.subject:
            raise InputError("subject=[] names no column. Name one, or give None for one subject a row.")
        if isinstance(self.group, list | set):
            raise InputError(
                f"group={show(self.group)} is not one column. Give the column that names the arms."
            )
        if isinstance(self.cluster, list | tuple | set):
            raise InputError(
                f"cluster={show(self.cluster)} is not one column, and a fit has one level of clusters. Give "
                "the column of those that are assigned to arms, such as schools rather than their classes."
            )

    def read(
        self, search_table: Callable[[HeaderSearch], DataTable], time_labels: Collection[str]
    ) -> DataTable:
        """The table of the first search that succeeds. If none does, the error is that of the names."""
        # Without a name to look for, any row of numbers would pass for the header.
        has_no_names = self.subject is None and not self._lists_wide_columns()
        by_names = HeaderSearch(functools.partial(self._assign_roles, time_labels), at_top=has_no_names)
        message = ""
        for search in self._searches(by_names, time_labels):
            try:
                table = search_table(search)
            except LacksColumn as error:
                if search is by_names:
                    message = str(error)
                continue
            if search.has_header:
                return table
            if search.assign_roles is not _roles_by_position:
                return _with_note_on_no_header(table, "counted from 0")
            if _first_column_holds_subjects(table):
                return _with_note_on_no_header(table, "subject, time and score")
        raise InputError(message)

    def _searches(self, by_names: HeaderSearch, time_labels: Collection[str]) -> list[HeaderSearch]:
        """The searches in the order in which they are tried.

        Names that are all whole numbers may be positions in a table without a header. The default name of the
        subjects need not be there if the table is wide. With all the defaults, three bare columns will do.
        """
        wanted = self._wanted_columns(is_wide=bool(self.wide))
        names_are_positions = all(str(column.name).isdecimal() for column in wanted)
        if names_are_positions and self.subject is not None and self.wide is not True:
            return [by_names._replace(has_header=False), by_names]
        searches = [by_names]
        if self.subject == "subject":
            without_subjects = functools.partial(self._assign_roles_without_subjects, time_labels)
            searches.append(HeaderSearch(without_subjects, at_top=True))
            if self == Layout(subject="subject", time="time", score="score", difficulty=None, wide=None):
                searches.append(HeaderSearch(_roles_by_position, has_header=False))
        return searches

    def _lists_wide_columns(self) -> bool:
        return isinstance(self.wide, list | tuple | Mapping)

    def _parameter_columns(self) -> list[_WantedColumn]:
        """The columns that the user names for the items' difficulty, discrimination, guessing and steps."""
        columns = [_WantedColumn(argument, getattr(self, argument)) for argument in PARAMETER_DEFAULTS]
        columns += [_WantedColumn("steps", name) for name in _as_list(self.steps)]
        return [column for column in columns if column.name is not None]

    def _wanted_columns(self, is_wide: bool) -> list[_WantedColumn]:
        """The columns that a table in this form must have."""
        wanted = [_WantedColumn("subject", name) for name in _as_list(self.subject)]
        if not is_wide:
            if self.subject is None:  # The long form needs subjects, so this will be reported as lacking.
                wanted.append(_WantedColumn("subject", None))
            wanted += [_WantedColumn("time", self.time), _WantedColumn("score", self.score)]
            wanted += self._parameter_columns()
        elif self._lists_wide_columns():
            wanted += [_WantedColumn("wide", name) for name in self.wide]
        if self.group is not None:
            wanted.append(_WantedColumn("group", self.group))
        if self.cluster is not None:
            wanted.append(_WantedColumn("cluster", self.cluster))
        wanted += [_WantedColumn("covariates", name) for name in _as_list(self.covariates)]
        wanted += [_WantedColumn("where", name) for name in self.where]
        return wanted

    def _assign_roles(self, time_labels: Collection[str], header: list[str]) -> ColumnRoles:
        """The roles of the columns under this header. It raises `LacksColumn` if one is not there."""
        keys = [name_key(name) for name in header]
        time_columns = self._find_wide_columns(header, keys, time_labels)
        wanted = self._wanted_columns(is_wide=bool(time_columns or self.wide))
        lacking = [column for column in wanted if column.name is None or name_key(column.name) not in keys]
        lacks_times = self.wide is True and not time_columns
        if lacking or lacks_times:
            message = _lacking_message(header, lacking, lacks_times, has_times=bool(time_columns))
            # Only names count as matches, since the numbers in a row of data look like a series of times.
            raise LacksColumn(message, matches=len(wanted) - len(lacking))

        roles = _locate(wanted, header, keys)
        roles = roles._replace(score=(*roles.score, *time_columns))
        if roles.subject:
            return roles
        used = set(roles._replace(where=()).positions())
        for position, name in enumerate(header):
            if position not in used and folded(name) not in SUMMARY_WORDS:
                return roles._replace(row_labels=(position,))
        return roles

    def _assign_roles_without_subjects(self, time_labels: Collection[str], header: list[str]) -> ColumnRoles:
        """The roles in a wide table with one subject a row, unless a column is named like subjects."""
        roles = dataclasses.replace(self, subject=None)._assign_roles(time_labels, header)
        other_names = [name for position, name in enumerate(header) if position not in roles.score]
        if any(_ID_WORDS & words_in(name) for name in other_names):
            raise LacksColumn
        # Bare values could be a row of data. They pass for a header only if all of them head scores and,
        # unless the user says that the table is wide, if they fill the row and look like planned times.
        if any(map(_is_bare_value, other_names)):
            raise LacksColumn
        bare_values = [name for name in header if _is_bare_value(name)]
        if bare_values and not self.wide and (any(other_names) or not look_like_planned_times(bare_values)):
            raise LacksColumn
        return roles

    def _find_wide_columns(
        self, header: list[str], keys: list[str], time_labels: Collection[str]
    ) -> list[int]:
        """The columns whose names are times, if the table may be wide and the user has not listed them."""
        seems_long = name_key(self.time) in keys or name_key(self.score) in keys
        may_be_wide = self.wide is None and not seems_long and not self._parameter_columns()
        if not (self.wide is True or may_be_wide):
            return []
        taken = {
            name_key(column.name)
            for column in self._wanted_columns(is_wide=True)
            if column.argument != "where"
        }
        free_names = {position: name for position, name in enumerate(header) if keys[position] not in taken}
        # With score="weight", the columns "weight 1" and "weight 2" are times too.
        extra_words = name_key(f"{self.time} {self.score}").split()
        return find_time_columns(free_names, time_labels, extra_words, any_words=self.wide is True)


def _as_list(names: Any) -> list[Any]:
    """An argument that gives no name, one name or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def _names_in_array(argument: str, array: Any) -> list[str]:
    """The names in an array such as `frame.columns[3:]`. A column's values in their place are refused."""
    if argument not in _LIST_ARGUMENTS or not all(isinstance(name, str) for name in array):
        raise InputError(f"{argument}={show(np.asarray(array))} is no column's name. Give the name, as text.")
    return [str(name) for name in array]


def _is_bare_value(name: str) -> bool:
    return is_number(name) or is_date_or_duration(name)


def _locate(wanted: list[_WantedColumn], header: list[str], keys: list[str]) -> ColumnRoles:
    """The positions of columns that are all in the header. Each must be there once, and have one role."""
    positions_of: dict[str, list[int]] = {role: [] for role in ColumnRoles._fields}
    for column in wanted:
        wanted_key = name_key(column.name)
        matches = [position for position, key in enumerate(keys) if key == wanted_key]
        exact_matches = [position for position in matches if header[position] == str(column.name)]
        position, *further_matches = exact_matches or matches
        if further_matches:
            raise InputError(f"{column} names more than one column. Give each its own column and name.")
        other_roles = {role for role, positions in positions_of.items() if position in positions}
        if column.argument in ("group", "cluster", "covariates") and len(positions_of["subject"]) > 1:
            other_roles.discard("subject")  # An arm or centre may be part of what tells subjects apart.
        if column.argument == "group":
            other_roles.discard("time")  # The names of REDCap's events hold the time and the arm.
        if other_roles and column.argument != "where":
            raise InputError(f"{column} names a column that is in use. Give each its own column and name.")
        role = "score" if column.argument == "wide" else column.argument
        positions_of[role].append(position)
    return ColumnRoles(**{role: tuple(positions) for role, positions in positions_of.items()})


def _roles_by_position(header: list[str]) -> ColumnRoles:
    if len(header) != len(_ROLES_BY_POSITION.positions()):
        raise LacksColumn
    return _ROLES_BY_POSITION


def _first_column_holds_subjects(table: DataTable) -> bool:
    """Whether the first column looks like a long table's subjects, not like a wide one's ids or scores."""
    subjects = table.columns[0].labels()
    has_fractions = any(re.fullmatch(r"-?\d*[.,]\d+", label) for label in subjects.levels)
    return not has_fractions and len(subjects.codes) >= _MIN_ROWS_PER_SUBJECT * len(subjects.levels)


def _with_note_on_no_header(table: DataTable, reading: str) -> DataTable:
    note = f"The table has no header, so its columns are {reading}. If that is wrong, name them."
    return table._replace(notes=[*table.notes, note])


def _lacking_message(
    header: list[str], lacking: list[_WantedColumn], lacks_times: bool, has_times: bool
) -> str:
    """A message that names every column that is lacking, with the advice that this header suggests.

    `lacks_times` says that wide=True found no columns of times, and `has_times` that such were found.
    """
    names = [name for name in header if name]
    lacking_arguments = {column.argument for column in lacking}
    sentences = []
    if lacking:
        sentences.append(_not_columns_sentence(lacking, names))
    if lacks_times:
        sentences.append(f"wide=True finds no series of times among the columns {show(header)}.")
    may_be_wide = "time" in lacking_arguments and sum(numbered_label(name) is not None for name in header) > 1
    if lacks_times or may_be_wide:
        sentences.append(
            "For one column per time, name them with their times, as in wide={'before': 0, 'after': 6}."
        )
    if has_times and "subject" in lacking_arguments:
        sentences.append("For one subject a row, give subject=None.")
    if 2 * sum(map(is_number, names)) > len(names):
        sentences.append("If there is no header, give positions from 0, as in subject=0, time=1, score=3.")
    return " ".join(sentences)


def _not_columns_sentence(lacking: list[_WantedColumn], names: list[str]) -> str:
    """The lacking columns, a guess at each misspelt one, and one list of the names that there are."""
    *earlier, last = map(str, lacking)
    fault = f"{', '.join(earlier)} and {last} are not columns." if earlier else f"{last} is not a column."
    choices = checks.hint("", names)
    guesses = [checks.hint(column.name, names).removesuffix(choices) for column in lacking]
    distinct_guesses = "".join(dict.fromkeys(guesses))
    return f"{fault} {distinct_guesses}{choices}"
