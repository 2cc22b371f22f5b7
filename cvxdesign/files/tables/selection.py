"""The argument `where=`, which keeps the rows that have certain values.

It is applied before any other cell is interpreted, so the rest of the reading never sees the other rows. The
same value has many spellings: 0 in a data frame is "0,0" in a text file, and "No" under a value label. So
each cell gets all the keys under which a user may ask for it.
"""

from __future__ import annotations

import contextlib
import datetime
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ...support import checks
from ...support.checks import Array, show
from .cells import LEVEL_WORDS, MISSING, as_label, as_python_time, folded, is_number
from .columns import Column, LabelColumn
from .table import MAX_LEVELS, PREVIEW_ROWS, DataTable, as_unused

#: For each column's name, this has the values whose rows are kept. None stands for an empty cell.
Conditions = dict[Any, list[Any]]

#: The rows that `where=` leaves out are counted under this reason.
EXCLUDED = "excluded by where"

#: A cell with one of these spellings is empty. The word "none" may be a level, such as a treatment.
_EMPTY = MISSING - LEVEL_WORDS
#: A value with one of these spellings asks for empty cells. The text "NA" does not, since it may be a level.
_ASKS_FOR_EMPTY = ("", "nan", "nat", "<na>")
#: Longer numbers are compared only as text, since different ones may round to the same float.
_EXACT_INTEGERS = 2**53


def checked_conditions(where: Any) -> Conditions:
    """The argument `where=`, with a list of values for each column."""
    if where is None:
        return {}
    if not isinstance(where, Mapping):
        raise InputError(
            f"where={show(where)} is not a dict. Give columns and the values to keep, as in "
            "where={'PARAMCD': 'SYSBP', 'DTYPE': None}."
        )
    conditions = {}
    for name, given in where.items():
        values = list(given) if _has_several(given) else [given]
        are_plain = not any(callable(value) or _has_several(value) for value in values)
        if not values or not are_plain or isinstance(given, Mapping):
            raise InputError(
                f"where= has {show(given)} for {show(name)}. Give the value to keep, a list of such values, "
                "or None for an empty cell."
            )
        conditions[name] = [None if folded(value) in _ASKS_FOR_EMPTY else value for value in values]
    return conditions


def _has_several(value: Any) -> bool:
    return (
        isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0
    )


def as_argument(conditions: Conditions) -> str:
    """The conditions as a user would write them. They are never shortened, so that they can be pasted."""
    written = {}
    for name, values in conditions.items():
        literals = [_as_literal(value) for value in values]
        written[name] = literals[0] if len(literals) == 1 else literals
    return f"where={written!r}"


def _as_literal(value: Any) -> str | float | None:
    """A value as a number if that keeps its spelling, and else as text."""
    if value is None:
        return None
    label = as_label(as_python_time(value))
    for number_type in (int, float):
        with contextlib.suppress(ValueError):
            if is_number(label) and str(number_type(label)) == label:
                return number_type(label)
    return label


def selected_rows(
    table: DataTable, conditions: Conditions, decimal: str | None, dropped: dict[str, int]
) -> DataTable:
    """The table as if it had only the rows that meet all the conditions. The others count in `dropped`."""
    if not conditions:
        return table
    columns = [table.columns[position] for position in table.roles.where]
    matches = [
        _matching_rows(column, values, decimal)
        for column, values in zip(columns, conditions.values(), strict=True)
    ]
    keep = np.logical_and.reduce(matches)
    if not keep.any():
        raise InputError(
            f"{as_argument(conditions)} keeps no row of {table.source}. Each value occurs, but no row meets "
            "all the conditions. Leave one out."
        )
    for position in table.roles.subject:  # A repeated header stays, to be compared with the first.
        ids = table.columns[position]
        keep |= ids.labels().among({folded(ids.name)})
    dropped[EXCLUDED] = int((~keep).sum())

    # A column that only selects rows may still name arms, clusters or visits among those that are kept.
    with_other_roles = table.roles._replace(where=()).positions()
    unused = [column.take(keep) for column in table.unused]
    for position in table.roles.where:
        if position not in with_other_roles:
            unused.append(as_unused(table.columns[position].take(keep)))
    unused = [column.without_unused_levels() for column in unused]
    return table._replace(
        columns={position: column.take(keep) for position, column in table.columns.items()},
        unused=[column for column in unused if len(column.levels) <= MAX_LEVELS],
        previews=_previews_of_kept_rows(table, unused),
    )


def _previews_of_kept_rows(table: DataTable, unused: list[LabelColumn]) -> list[Any]:
    """The first cells that are kept. A column with too many values to be held keeps its former preview."""
    first_cells = {
        column.name: ["" if code < 0 else column.levels[code] for code in column.codes[:PREVIEW_ROWS]]
        for column in unused
    }
    return [first_cells.get(name, cells) for name, cells in zip(table.header, table.previews, strict=False)]


def _matching_rows(column: Column, values: list[Any], decimal: str | None) -> Array:
    """A mask of the rows that have one of the values. A value that no row has is probably misspelt."""
    distinct, positions = column.distinct()
    cells_with_key = _cells_by_key(distinct, decimal)
    # A value label counts only where it is no cell's own value, since the code 1 may have the label "2".
    cells_with_label: dict[str, list[int]] = {}
    for code, label in (column.categories or {}).items():
        cells_with_label.setdefault(_text_key(label), []).extend(cells_with_key.get(_text_key(code), []))

    is_kept = np.zeros(len(distinct.cells), dtype=bool)
    for value in values:
        cells = [cell for key in _keys_of_value(value) for cell in cells_with_key.get(key, [])]
        cells = cells or cells_with_label.get(_text_key(value), [])
        may_be_absent = value is None and len(values) > 1
        if not cells and not may_be_absent:
            raise InputError(_no_match_message(distinct, value))
        is_kept[cells] = True
    return is_kept[positions]


def _cells_by_key(distinct: Column, decimal: str | None) -> dict[Any, list[int]]:
    """The positions of the cells under each key. A key is a text, a number, or None for an empty cell."""
    texts = [_text_key(cell) for cell in distinct.cells]
    cells_with_key: dict[Any, list[int]] = {}
    for position, text in enumerate(texts):
        cells_with_key.setdefault(text, []).append(position)
        if text in _EMPTY:
            cells_with_key.setdefault(None, []).append(position)
    numeric = np.flatnonzero([is_number(text) or distinct.has_number_type for text in texts])
    with contextlib.suppress(InputError):  # Numbers whose decimal mark is unclear match only as text.
        numbers = distinct.take(numeric).numbers((), decimal)
        for position, number in zip(numeric.tolist(), numbers.tolist(), strict=True):
            if abs(number) < _EXACT_INTEGERS:
                cells_with_key.setdefault(number, []).append(position)
    return cells_with_key


def _keys_of_value(value: Any) -> list[Any]:
    """The keys of the cells that a value asks for. Stata holds numbers in single precision by default."""
    if value is None:
        return [None]
    keys: list[Any] = [_text_key(value)]
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        number = float(value)
        keys.append(number)
        if abs(number) < _EXACT_INTEGERS and not number.is_integer():
            keys.append(float(np.float32(number)))
    return keys


def _text_key(cell: Any) -> str:
    """A cell as folded text. A date is the same at the time 0:00, and a word with a final point."""
    cell = as_python_time(cell)
    text = as_label(cell).casefold()
    if isinstance(cell, datetime.datetime):
        return text.removesuffix(" 00:00:00")
    return text.rstrip(".") or text


def _no_match_message(distinct: Column, value: Any) -> str:
    value_labels = distinct.categories or {}
    choices = []
    for cell in distinct.cells:
        label = as_label(as_python_time(cell))
        name = value_labels.get(cell, label)
        if label.casefold() in _EMPTY:
            choices.append("None (an empty cell)")
        else:
            choices.append(label if as_label(name) == label else f"{label} ({name})")
    asked = "an empty cell" if value is None else repr(_as_literal(value))
    hint = checks.hint(value, dict.fromkeys(choices)) if choices else "The table has no rows."
    return f"where= asks for {asked} in the column {distinct.name!r}, but no row has that. {hint}"
