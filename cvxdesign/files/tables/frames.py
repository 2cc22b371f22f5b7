"""Tables that come column by column: data frames, dicts and record arrays.

A frame of pandas is recognised by its attributes, so that reading it needs no extra. The frames of other
libraries go through narwhals. In both cases, long whole numbers must keep all their digits, since they may be
ids, and dates count by the clock on the wall, without their time zone.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import DesignError, InputError
from ...support import checks
from ...support.checks import Array, show
from .cells import as_python_time, column_name
from .columns import Column
from .table import MAX_LEVELS, PREVIEW_ROWS, DataTable, HeaderSearch, LacksColumn, as_unused, check_size

#: A float holds every whole number below this exactly.
_EXACT_INTEGERS = 2**53
#: The year 9999 ends about so many milliseconds after 1970.
_LAST_MILLISECOND = 2.6e14
#: So many cells at the start of an unused column show of most that they have too many values, at little cost.
_SCREENED_CELLS = 2 * MAX_LEVELS


class SourceColumn(NamedTuple):
    """A column as its source holds it."""

    name: Any
    values: Any  # a list, an array, or a series of any library
    categories: Mapping[Any, str] | None = None  # as in `Column`


def source_columns(data: Any) -> list[SourceColumn]:
    """The columns of a data frame, a dict or a record array."""
    # A frame of Dask imitates pandas, but is lazy, as its method `compute` shows.
    if hasattr(data, "iloc") and hasattr(data, "columns") and not hasattr(data, "compute"):
        return _pandas_columns(data)
    if isinstance(data, Mapping):
        return [SourceColumn(name, values) for name, values in data.items()]
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [SourceColumn(name, data[name]) for name in data.dtype.names]
    # The class is asked first, since a lazy frame may run its query to find its columns.
    if hasattr(type(data), "columns") or hasattr(data, "columns"):
        return _narwhals_columns(data)
    raise InputError(f"data={show(data)} is not a table. Give a path, a data frame or a dict of columns.")


def _pandas_columns(frame: Any) -> list[SourceColumn]:
    """The columns and the index, which may hold the subjects or, without a name, a pivot table's "All"."""
    index = frame.index
    columns = [
        SourceColumn(name, index.get_level_values(name))
        for name in index.names
        if name is not None and name not in frame.columns
    ]
    columns += [SourceColumn(name, values) for name, values in frame.items()]
    if index.names == [None] and index.dtype.kind == "O":
        columns.append(SourceColumn("", index))
    return columns


def _narwhals_columns(data: Any) -> list[SourceColumn]:
    """The columns of a frame of polars, Arrow or another library. A lazy one is measured before it loads."""
    narwhals = checks.extra("narwhals", "tables", f"Reading a {type(data).__name__}")
    try:
        if type(data).__name__ == "RecordBatch":
            data = checks.extra("pyarrow", "tables", "Reading a RecordBatch").table(data)
        # A frame that narwhals does not know passes through, and is asked for its columns in the same way.
        frame = narwhals.from_native(data, pass_through=True)
        if isinstance(frame, narwhals.LazyFrame):
            row_count = frame.select(narwhals.len()).collect().item()
            check_size("data", row_count, len(frame.collect_schema()))
            frame = frame.collect()
        return [SourceColumn(name, frame[name]) for name in frame.columns]
    except DesignError:
        raise
    except Exception as error:  # Each library has its own errors, and a lazy frame runs its query only here.
        raise InputError(
            f"data, a {type(data).__name__}, cannot be read: {error}. Give a data frame or a dict of columns."
        ) from error


def read_columns(source: str, columns: list[SourceColumn], search: HeaderSearch) -> DataTable:
    """The table of these columns. `source` is a file's name, or "data" for a table in memory."""
    header = [column_name(column.name) for column in columns]
    if not search.has_header:
        raise LacksColumn(f"{source}: its columns have names.")
    try:
        roles = search.assign_roles(header)
    except LacksColumn as error:
        raise LacksColumn(f"{source}: {error}") from None

    wanted = {position: _as_array(source, columns[position]) for position in roles.positions()}
    lengths = {header[position]: len(column.values) for position, column in wanted.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"data has columns of different lengths: {show(lengths)}. Give one entry per row.")
    row_count = max(lengths.values())
    if source == "data":  # Python counts from 0, and statistics programs from 1.
        place = "data, position"
        lines = np.arange(row_count)
    else:
        place = f"{source}, row"
        lines = np.arange(1, row_count + 1)

    def located(position: int, column: SourceColumn) -> Column:
        return Column(
            name=header[position], cells=column.values, lines=lines, place=place, categories=column.categories
        )

    unused = []
    previews: list[list[Any]] = [[] for _ in columns]
    for position, source_column in enumerate(columns):
        if position in wanted or not isinstance(source_column.values, Iterable):
            continue
        # What is not used need not be a valid column, and each library refuses odd values in its own way.
        with contextlib.suppress(Exception):
            column = located(position, _as_array(source, source_column, row_count))
            previews[position] = list(column.cells[:PREVIEW_ROWS])
            if _has_few_values(column.take(slice(_SCREENED_CELLS))) and _has_few_values(column):
                unused.append(as_unused(column))
    return DataTable(
        source=source,
        header=header,
        roles=roles,
        columns={position: located(position, column) for position, column in wanted.items()},
        unused=unused,
        previews=previews,
    )


def _has_few_values(column: Column) -> bool:
    distinct, _ = column.distinct()
    return len(distinct.cells) <= MAX_LEVELS


def _as_array(source: str, column: SourceColumn, row_count: int | None = None) -> SourceColumn:
    """The column with its values in a NumPy array, and with the categories that its library declares."""
    if not _is_column(column.values, row_count):
        raise InputError(
            f"data[{column.name!r}]={show(column.values)} is not a column. Give a list with one entry per "
            "row."
        )
    check_size(source, len(column.values))
    library, _, _ = type(column.values).__module__.partition(".")
    if library in ("narwhals", "polars", "pyarrow"):
        column = _from_arrow(column)
    elif library == "pandas" and not isinstance(column.values.dtype, np.dtype):
        column = _from_pandas_extension(column)
    elif np.ma.isMaskedArray(column.values):
        cells = zip(column.values.data, np.ma.getmaskarray(column.values), strict=True)
        column = column._replace(values=[None if is_masked else cell for cell, is_masked in cells])
    return column._replace(values=_exact_array(column.values))


def _is_column(values: Any, row_count: int | None) -> bool:
    """Whether these values are an ordered sequence of cells, of this length if one is given."""
    if isinstance(values, str | Mapping | set) or getattr(values, "ndim", 1) != 1:
        return False
    return hasattr(values, "__len__") and row_count in (None, len(values))


def _exact_array(values: Any) -> Array:
    """The values in an array of their own type, or of the type `object` if they are mixed or would round."""
    if hasattr(values, "__array__"):
        values = np.asarray(values)
        if values.dtype.kind != "O":
            return values
    types = set(map(type, values))
    if types <= {int, float, np.float64, np.int64}:
        numbers = np.array(list(values))
        may_be_rounded = numbers.dtype.kind == "f" and (np.abs(numbers) >= _EXACT_INTEGERS).any()
        if not may_be_rounded:
            return numbers
    has_numpy_times = np.datetime64 in types or np.timedelta64 in types
    cells = map(as_python_time, values) if has_numpy_times else values
    return np.fromiter(cells, object, len(values))


def _from_pandas_extension(column: SourceColumn) -> SourceColumn:
    """A series with one of pandas' own types, such as categories or whole numbers that may be missing."""
    dtype = column.values.dtype
    if hasattr(dtype, "categories"):
        column = column._replace(categories=_categories(dtype.categories if dtype.ordered else []))
    if dtype.kind != "f":  # Beside a missing value, whole numbers would become floats.
        column = column._replace(values=column.values.astype(object))
    return column


def _from_arrow(column: SourceColumn) -> SourceColumn:
    """A series of polars, Arrow or another library that narwhals knows, as an array or a list."""
    narwhals = checks.extra("narwhals", "tables", f"Reading a {type(column.values).__name__}")
    series = narwhals.from_native(column.values, series_only=True, pass_through=True)
    if not isinstance(series, narwhals.Series):  # It is a plain array of Arrow.
        return SourceColumn(column.name, column.values.to_pylist())
    dtype = series.dtype
    if dtype.is_nested():
        raise InputError(f"{column.name} holds lists or the like. Give one value per row.")
    if dtype == narwhals.Date:  # NumPy, unlike Python, holds dates after the year 9999.
        return SourceColumn(column.name, series.to_numpy().astype("M8[D]").astype(object))
    categories = None
    if dtype == narwhals.Enum:
        categories = _categories(dtype.categories)
    elif dtype == narwhals.Categorical:
        categories = _categories(_ordered_arrow_levels(series.to_native()))
    if dtype == narwhals.Datetime and dtype.time_zone and _lie_in_calendar(series):
        series = series.dt.replace_time_zone(None)
    # NumPy can mark a missing time or float, but whole numbers beside a missing one would become floats.
    numpy_marks_missing = dtype in (narwhals.Datetime, narwhals.Duration) or dtype.is_float()
    is_numpy_integer = dtype.is_integer() and dtype not in (narwhals.Int128, narwhals.UInt128)
    fits_numpy = numpy_marks_missing or (is_numpy_integer and not series.null_count())
    values = series.to_numpy() if fits_numpy else series.to_list()
    return SourceColumn(column.name, values, categories)


def _lie_in_calendar(moments: Any) -> bool:
    """Whether a series of dates has none so far off that polars would fail to find its local time."""
    largest = moments.dt.timestamp("ms").abs().max()
    return largest is None or not largest > _LAST_MILLISECOND


def _ordered_arrow_levels(series: Any) -> list[Any]:
    """The levels of a categorical series if they have an order, as only Arrow's can. Otherwise none."""
    arrow_type = getattr(series, "type", None)
    if getattr(arrow_type, "ordered", False):
        return series.combine_chunks().dictionary.to_pylist()
    return []


def _categories(ordered_levels: Iterable[Any]) -> dict[Any, str]:
    """The levels in the form of `Column.categories`, where each is its own name."""
    return {level: str(level) for level in itertools.islice(ordered_levels, MAX_LEVELS)}
