"""The scores of a table in long or wide form, as one list of items with their times and parameters."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...model.responses import Items
from ...support import checks
from ...support.checks import Array, show
from . import entry_errors
from .cells import MISSING, folded
from .cleaning import refuse_many_blanks
from .columns import Column
from .items import check_scores, read_parameters
from .table import DataTable, check_size
from .time_labels import is_baseline, names_time
from .times import ParsedTimes, TimeOptions, read_times, time_key

#: A cell that was left empty has one of these spellings, unlike one where somebody wrote "missing".
_BLANK = ("", "nan", "nat")


class ScoredItems(NamedTuple):
    """One entry for each cell of scores, row by row. A value that is missing is NaN."""

    row: Array  # the item's row in the table
    time: Array
    score: Array
    parameters: Items
    times_are_dates: bool


def read_items(
    table: DataTable,
    wide: Any,
    response: str,
    scoring: str,
    time_options: TimeOptions,
    missing: Collection[str],
    notes: list[str],
) -> ScoredItems:
    """The items of a table. `wide` is the argument of `fit`, and `missing` applies to all but the times."""
    score_columns = [table.columns[position] for position in table.roles.score]
    row_count = len(score_columns[0].cells)
    time_column = table.columns[table.roles.time[0]] if table.roles.time else None
    if time_column is not None:
        times = read_times(time_column, time_options, notes)
        score_column = score_columns[0]
        row = np.arange(row_count)
        time = times.values
    else:
        check_size(table.source, row_count * len(score_columns))
        times = _times_in_header(table, wide, time_options, notes)
        score_column = _row_by_row(score_columns)
        row = np.repeat(np.arange(row_count), len(score_columns))
        time = np.tile(times.values, row_count)
    score = score_column.scores(missing, time_options.decimal)
    parameters = read_parameters(table, len(row), response, scoring, missing, time_options.decimal)
    check_scores(score_column, score, response, parameters)
    if time_column is not None:
        _refuse_times_written_once(time_column, time, score)
    return ScoredItems(
        row=row, time=time, score=score, parameters=parameters, times_are_dates=times.are_dates
    )


def _refuse_times_written_once(column: Column, time: Array, score: Array) -> None:
    """Refuse many blank times beside scores below a first row with a time, as merged cells leave them."""
    rows = np.flatnonzero(np.isnan(time) & ~np.isnan(score))
    if len(rows) and not np.isnan(time[0]) and folded(column.cells[rows[0]]) in _BLANK:
        refuse_many_blanks(column, rows)


def _row_by_row(columns: list[Column]) -> Column:
    """The scores of a wide table as one column, so that a single decimal mark is found for them all."""
    for column in columns:
        if column.has_time_type:
            column.numbers(MISSING)  # This refuses dates and durations, unless all of them are missing.
    cell_type = float if all(column.has_number_type for column in columns) else object
    cells = np.column_stack([column.cells.astype(cell_type) for column in columns]).ravel()
    first = columns[0]
    return first._replace(name="a score", cells=cells, lines=np.repeat(first.lines, len(columns)))


def _times_in_header(table: DataTable, wide: Any, options: TimeOptions, notes: list[str]) -> ParsedTimes:
    """The time of each column of scores in a wide table, from a dict in `wide=` or else from its name."""
    if isinstance(wide, Mapping) and wide:
        if options.label_times:
            raise InputError("wide= and times= both give the columns' times. Leave one of the dicts out.")
        stated = [checks.number(f"wide[{name!r}]", time) for name, time in wide.items()]
        return ParsedTimes(np.array(stated), are_dates=False)

    names = [table.header[position] for position in table.roles.score]
    unstated_names = [name for name in names if time_key(name) not in options.label_times]
    if not all(map(names_time, unstated_names)):
        raise InputError(f"wide={show(names)} has a name without a time. Give a dict of columns and times.")
    columns_were_guessed = not wide or wide is True
    if columns_were_guessed:
        notes += entry_errors.unused_numeric_columns(table)
        notes += [
            f"The column {name!r} is read as the scores at time 0. If it is not, list the others in wide=."
            for name in unstated_names
            if is_baseline(name)
        ]
    header = Column(
        name="the name",
        cells=np.array(names, dtype=object),
        lines=np.array(table.roles.score) + 1,
        place=f"{table.source}, column",
    )
    times = read_times(header, options._replace(missing=()), notes)
    if not options.label_times:
        notes += entry_errors.names_numbered_by_pandas(names)
        notes += entry_errors.names_with_same_time(names, times.values)
    return times
