"""Finding the columns and the rows of a table of items.

A column gets its role from the user, or else from its name (`bank_layouts.py`). The result is a `BankTable`,
from which the later steps take their numbers, and in which they record what they made of each column.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InputError
from ...support import checks
from ...support.checks import Array, show
from .bank_layouts import PANDAS_UNNAMED, USUAL_NAMES, BankLayout, layout_of, matching
from .cells import MISSING, folded, is_number, name_key, words_in
from .columns import Column
from .table import STATISTIC_WORDS, SUMMARY_WORDS, ColumnRoles, DataTable, HeaderSearch, LacksColumn

#: A column with such a word in its name says how good an estimate or an item is, and is no parameter.
_QUALITY_WORDS = r"se|sd|std|err(or)?|(in|out)?fit|mnsq|p|time|seconds|minutes"
#: These numbers stand for a missing parameter, since no logit is so large.
_MISSING_CODES = frozenset(["-99", "-999", "-9999", "99", "999", "9999"])
#: These words mark a summary at the end of a bank. A single letter may be an item's name.
_SUMMARY_NAMES = SUMMARY_WORDS | {word for word in STATISTIC_WORDS if len(word) > 1}
#: Published tables put a standard error behind an estimate, as in "1.25 (0.08)".
_WITH_STANDARD_ERROR = re.compile(r"(?P<estimate>.*\d)\s*\(\s*\d*[.,]\d+\s*\)\s*")
#: A description says this of the scale, unless a constant was applied.
IN_LOGITS = "The slopes are taken to be in logits, without the constant 1.7."
#: The roles that can say where on the scale of ability an item lies.
LOCATING_ROLES = ("difficulty", "intercept", "steps")
#: A row is blank if it is empty in the columns of these roles.
_ITEM_ROLES = (*LOCATING_ROLES, "letter", "name", "discrimination", "guessing", "stock")


@dataclass
class BankTable:
    """The items' rows in the columns that have a role, and the record of how they were read."""

    whole: DataTable
    layout: BankLayout
    given: Mapping[str, Any]  # the arguments of `ItemBank.from_table`
    decimal: str | None
    roles: dict[str, list[Column]]  # the columns that may have each role
    names: list[str] | None  # of the items
    size: int  # the number of items
    text: str  # the rows that were searched for the header, titles included
    meanings: dict[str, str] = field(default_factory=dict)  # what became of each used column, by its name
    scale_words: str = IN_LOGITS
    remarks: list[str] = field(default_factory=list)  # on what was converted or assumed
    doubts: list[str] = field(default_factory=list)  # on what may have been read wrongly

    def error(self, fault: str) -> InputError:
        """An error about the table as a whole."""
        return InputError(f"{self.whole.source}: {fault}")

    def only(self, role: str) -> Column | None:
        """The column of a role, if it has one. Several are refused, unless they are copies."""
        columns = self.roles[role]
        if len({tuple(map(folded, column.cells)) for column in columns}) > 1:
            raise self.error(
                f"The columns {show([column.name for column in columns])} could each be the {role}. Name "
                f"one with {role if role in self.given else 'guessing'}=, or rename the others."
            )
        return columns[0] if columns else None

    def use(self, column: Column, meaning: str) -> Array:
        """The numbers of a column, with NaN in empty cells. `meaning` is recorded for the description."""
        self.meanings[column.name] = meaning
        codes = frozenset() if meaning == "stock" else _MISSING_CODES
        return self._numbers(column, MISSING | codes)

    def peek(self, column: Column) -> Array:
        """The numbers of a column that may hold something else, with NaN in all other cells."""
        words = {folded(cell) for cell in column.cells if not is_number(_estimate_in(cell))}
        return self._numbers(column, MISSING | _MISSING_CODES | words)

    def _numbers(self, column: Column, missing: frozenset[str]) -> Array:
        if not column.has_number_type and not column.has_time_type:
            column = column._replace(cells=np.fromiter(map(_estimate_in, column.cells), object))
        try:
            return column.numbers(missing, self.decimal)
        except InputError as error:  # A bank has no argument missing=, so the message must not offer it.
            raise InputError(str(error).replace(", or list it in missing=", "")) from None


def _estimate_in(cell: Any) -> Any:
    match = _WITH_STANDARD_ERROR.fullmatch(cell) if isinstance(cell, str) else None
    return match["estimate"] if match else cell


def tells_quality(name: str) -> bool:
    """Whether a column's name is that of a standard error, a statistic of fit or the like."""
    return any(re.fullmatch(_QUALITY_WORDS, word) for word in words_in(re.sub(r"(?i)s\.e\b", "se", name)))


def find_bank(
    search_table: Callable[[HeaderSearch], DataTable], given: Mapping[str, Any], decimal: str | None
) -> BankTable:
    """The table of items in a source that `open_table` has opened."""
    searched_rows = []

    def assign_roles(header: list[str]) -> ColumnRoles:
        """Roles are made for pilot data, so all the columns are asked for as scores."""
        searched_rows.append(" ".join(header))
        positions = _locate_columns(header, given)
        return ColumnRoles(score=tuple(position for found in positions.values() for position in found))

    whole = search_table(HeaderSearch(assign_roles, keeps_row_names=True))
    layout = layout_of([name_key(name) for name in whole.header])
    if layout.refusal and given["steps"] is None:
        raise InputError(f"{whole.source} is {layout.title}. {layout.refusal}")
    positions = _locate_columns(whole.header, given)
    roles = {role: [whole.columns[position] for position in found] for role, found in positions.items()}
    rows = _item_rows(roles)
    if not rows.size:
        raise InputError(f"{whole.source} has no items. Give one row for each item below the header.")
    roles = {role: [column.take(rows) for column in columns] for role, columns in roles.items()}
    names = _item_names(roles["name"][0], layout) if roles["name"] else None
    if names is not None:
        roles = {role: [_naming_items(column, names) for column in found] for role, found in roles.items()}
    return BankTable(whole, layout, given, decimal, roles, names, len(rows), "\n".join(searched_rows))


def _naming_items(column: Column, names: list[str]) -> Column:
    """The column with each item's name beside its line, so that every message about a cell has both."""
    places = (f"{line} (item {show(name)})" for line, name in zip(column.lines, names, strict=True))
    return column._replace(lines=np.fromiter(places, object))


def _locate_columns(header: list[str], given: Mapping[str, Any]) -> dict[str, list[int]]:
    """The positions of the columns that may have each role. A row that locates no items is no header."""
    keys = [name_key(name) for name in header]
    layout = layout_of(keys)
    named = _named_columns(header, given)
    taken = {position for of_role in named.values() for position in of_role}
    positions = {}
    for role in (*USUAL_NAMES, "origin", "weights"):
        own = matching(layout.names.get(role), keys)
        usual = [] if own and role == "steps" else matching(USUAL_NAMES.get(role), keys)
        candidates = sorted({*own, *(set(usual) - taken)})
        # "b (SE)" holds standard errors if it stands beside "b", and otherwise the estimates with theirs.
        positions[role] = [
            position for position in candidates if not tells_quality(header[position])
        ] or candidates
    positions["letter"] = sorted(set(positions["letter"]) - set(positions["intercept"]))
    positions["name"] = _best_for_names(positions["name"], keys)
    if "intercept" in named:
        positions["difficulty"] = []
    positions |= named
    positions["dimensions"] = _other_dimensions(positions["discrimination"], keys)

    has_steps = len(positions["steps"]) > 1 or (positions["steps"] and (layout.step_form or "steps" in named))
    may_have_intercept = positions["intercept"] or (positions["letter"] and positions["discrimination"])
    if not (positions["difficulty"] or may_have_intercept or has_steps or layout.refusal):
        choices = checks.hint("difficulty", filter(None, header))
        raise LacksColumn(
            f"no column holds the difficulties. Name it with difficulty=, or use intercept=. {choices}",
            matches=sum(map(bool, positions.values())),
        )
    return positions


def _named_columns(header: list[str], given: Mapping[str, Any]) -> dict[str, list[int]]:
    """The positions of the columns that the user has named, which must exist."""
    positions: dict[str, list[int]] = {}
    for argument, value in given.items():
        if argument == "steps" and value is not None:
            positions[argument] = [_position_of(header, argument, name, len(positions)) for name in value]
        elif isinstance(value, str) and argument != "scoring":
            positions[argument] = [_position_of(header, argument, value, len(positions))]
    return positions


def _position_of(header: list[str], argument: str, name: str, found_so_far: int) -> int:
    """The column of this name. Letter case counts only where it must, as between d and D."""
    bare_name = name.lstrip("+-−") if argument == "steps" and name not in header else name
    matches = [position for position, each in enumerate(header) if each == bare_name]
    if not matches:
        matches = [position for position, each in enumerate(header) if name_key(each) == name_key(bare_name)]
    if not matches:
        choices = checks.hint(bare_name or argument, filter(None, header))
        raise LacksColumn(
            f"no column holds {argument}={show(name)}. Name it with {argument}=. {choices}", found_so_far
        )
    if len(matches) > 1:
        names = [header[position] for position in matches]
        raise InputError(f"The columns {show(names)} could each be the {argument}. Rename all but one.")
    return matches[0]


def _best_for_names(matches: list[int], keys: list[str]) -> list[int]:
    """R and pandas write the rows' names into a column without a name, which is the last resort."""
    properly_named = [position for position in matches if keys[position] != PANDAS_UNNAMED]
    unnamed = [position for position in (0, len(keys) - 1) if not keys[position]]
    candidates = properly_named or matches or unnamed
    return candidates[:1]


def _other_dimensions(slopes: list[int], keys: list[str]) -> list[int]:
    """The columns that are numbered like that of the slopes, as a2 and a3 are beside a1."""
    numbered = re.fullmatch(r"(?P<stem>\D.*?)(?<!\d)\d\d?", keys[slopes[0]]) if slopes else None
    if numbered is None:
        return []
    siblings = matching(re.escape(numbered["stem"]) + r"\d\d?", keys)
    return [position for position in siblings if position != slopes[0]]


def _item_rows(roles: Mapping[str, list[Column]]) -> Array:
    """The positions of the rows that are not blank, units, a repeated header or a summary."""
    columns = [column for role in _ITEM_ROLES for column in roles[role]]
    rows = list(zip(*(map(folded, column.cells) for column in columns), strict=True))
    location = columns[0]
    keep = np.array([not MISSING.issuperset(row) for row in rows], dtype=bool)
    keep &= ~location.labels().among({folded(location.name)})
    if len(rows) > 1 and _holds_units(rows[0], location):
        keep[0] = False
    for names in roles["name"]:
        # Summaries count only below the last item, since higher up "mean" is the name of one.
        is_summary = names.labels().among(_SUMMARY_NAMES)
        last_item = np.flatnonzero(keep & ~is_summary).max(initial=-1)
        keep[last_item + 1 :] = False
    return np.flatnonzero(keep)


def _holds_units(first_row: tuple[str, ...], location: Column) -> bool:
    """Whether the first row has no digit, and has a word such as "logits" above a difficulty."""
    if any(re.search(r"\d", cell) for cell in first_row):
        return False
    return folded(location.cells[0]) not in MISSING and is_number(location.cells[1])


def _item_names(column: Column, layout: BankLayout) -> list[str]:
    """The names, of which each item must have its own."""
    names = column.labels(missing={""})
    column.refuse_any(names.codes < 0, "so an item has no name. Name it, or remove the row.")
    if len(names.levels) < len(names.codes):
        # The codes count up from 0 until a name comes again.
        column.refuse_any(
            names.codes != np.arange(len(names.codes)),
            "as in an earlier row. Give each item one row, and a name of its own.",
        )
    step_rows = matching(layout.step_rows, [name.casefold() for name in names.levels])
    if step_rows:
        raise column._replace(name=column.name or "the name").error_at(
            step_rows[0],
            "which is a step of an item. Give a table with one row for each item, such as $item.",
        )
    return names.levels
