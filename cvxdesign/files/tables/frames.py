"""Tables that come column by column: data frames, dicts and record arrays."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import DesignError, InputError
from ...support import checks
from ...support.checks import Array, show
from .cells import Column
from .table import MAX_LEVELS, TOP, LacksColumn, Search, Table, check_size, plain, sketch, title

_EXACT = 2**53  # a float holds every whole number below this


class Named(NamedTuple):
    """A column as its source holds it."""

    name: Any
    values: Any
    categories: Mapping[Any, str] | None = None  # as in `Column`


def named_columns(data: Any) -> list[Named]:
    if hasattr(data, "iloc") and hasattr(data, "columns") and not hasattr(data, "compute"):
        # pandas, whose index may hold the subjects or, without a name, the word "All"
        levels = [name for name in data.index.names if name is not None and name not in data.columns]
        unnamed = [("", data.index)] if data.index.names == [None] and data.index.dtype.kind == "O" else []
        pairs = [*((name, data.index.get_level_values(name)) for name in levels), *data.items(), *unnamed]
    elif isinstance(data, Mapping):
        pairs = list(data.items())
    elif isinstance(data, np.ndarray) and data.dtype.names:
        pairs = [(name, data[name]) for name in data.dtype.names]
    elif hasattr(type(data), "columns") or hasattr(data, "columns"):
        pairs = _through_narwhals(data)
    else:
        raise InputError(f"data={show(data)} is not a table. Give a path, a data frame or a dict of columns.")
    return [Named(name, values) for name, values in pairs]


def _through_narwhals(data: Any) -> list[tuple[Any, Any]]:
    narwhals = checks.extra("narwhals", "tables", f"Reading a {type(data).__name__}")
    try:
        if type(data).__name__ == "RecordBatch":
            data = checks.extra("pyarrow", "tables", "Reading a RecordBatch").table(data)
        frame = narwhals.from_native(data, pass_through=True)
        if isinstance(frame, narwhals.LazyFrame):
            check_size("data", frame.select(narwhals.len()).collect().item(), len(frame.collect_schema()))
            frame = frame.collect()
        return [(name, frame[name]) for name in frame.columns]  # as well for a frame that narwhals lacks
    except DesignError:
        raise
    except Exception as error:  # each library has its own errors, and a lazy frame runs its query only now
        raise InputError(
            f"data, a {type(data).__name__}, cannot be read: {error}. Give a data frame or a dict of columns."
        ) from error


def read_columns(source: str, named: list[Named], search: Search) -> Table:
    header = [title(each.name) for each in named]
    try:
        if not search.headed:
            raise LacksColumn("its columns have names.")
        roles = search.choose(header)
    except LacksColumn as error:
        raise LacksColumn(f"{source}: {error}") from None
    chosen = {k: _cells(source, named[k]) for k in roles.positions()}
    lengths = {header[k]: len(cells) for k, (cells, _) in chosen.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"data has columns of different lengths: {show(lengths)}. Give one entry per row.")
    rows = np.arange(max(lengths.values()))
    place, lines = ("data, position", rows) if source == "data" else (f"{source}, row", rows + 1)

    def column(k: int, cells: Array, categories: Mapping[Any, str] | None) -> Column:
        return Column(header[k], cells, lines, place, categories=categories)

    others = []
    top: list[list[Any]] = [[] for _ in named]
    for k, each in enumerate(named):
        if k not in chosen and isinstance(each.values, Iterable):
            with contextlib.suppress(InputError):  # what is not used need not be a column
                cells, categories = _cells(source, each, len(rows))
                top[k] = list(cells[:TOP])
                parts = (cells[: 2 * MAX_LEVELS], cells)  # the start rules out most columns at little cost
                if all(len(column(k, part, None).distinct()[0].cells) <= MAX_LEVELS for part in parts):
                    others.append(sketch(column(k, cells, categories)))
    return Table(source, header, roles, {k: column(k, *pair) for k, pair in chosen.items()}, others, top)


def _cells(source: str, named: Named, rows: int | None = None) -> tuple[Array, Mapping[Any, str] | None]:
    """A column's values with all their digits and by the clock on the wall, and its categories."""
    name, values, categories = named
    if (
        isinstance(values, str | Mapping | set)
        or getattr(values, "ndim", 1) != 1
        or not hasattr(values, "__len__")
        or rows not in (None, len(values))
    ):
        raise InputError(
            f"data[{name!r}]={show(values)} is not a column. Give a list with one entry per row."
        )
    check_size(source, len(values))
    library = type(values).__module__.partition(".")[0]
    if library in ("narwhals", "polars", "pyarrow"):
        values, categories = _of_arrow(values)
    elif library == "pandas" and not isinstance(values.dtype, np.dtype):
        if hasattr(values.dtype, "categories"):
            categories = _ordered(values.dtype.categories if values.dtype.ordered else [])
        if values.dtype.kind != "f":  # beside a missing value, whole numbers would become floats
            values = values.astype(object)
    elif np.ma.isMaskedArray(values):
        values = [
            None if hidden else x for x, hidden in zip(values.data, np.ma.getmaskarray(values), strict=True)
        ]
    if hasattr(values, "__array__") and (values := np.asarray(values)).dtype.kind != "O":
        return values, categories
    types = set(map(type, values))
    if types <= {int, float, np.float64, np.int64}:
        numbers = np.array(list(values))
        if numbers.dtype.kind != "f" or not (np.abs(numbers) >= _EXACT).any():
            return numbers, categories
    cells = map(plain, values) if types & {np.datetime64, np.timedelta64} else values
    return np.fromiter(cells, object, len(values)), categories


def _of_arrow(series: Any) -> tuple[Any, Mapping[Any, str] | None]:
    """The values and categories of a column of polars, Arrow, or another library that narwhals knows."""
    narwhals = checks.extra("narwhals", "tables", f"Reading a {type(series).__name__}")
    wrapped = narwhals.from_native(series, series_only=True, pass_through=True)
    if not isinstance(wrapped, narwhals.Series):
        return series.to_pylist(), None
    kind = wrapped.dtype
    categories = None
    if kind == narwhals.Enum:
        categories = _ordered(kind.categories)
    elif kind == narwhals.Categorical:  # of these, only Arrow's can have an order
        native = wrapped.to_native()
        ordered = getattr(getattr(native, "type", None), "ordered", False)
        categories = _ordered(native.combine_chunks().dictionary.to_pylist() if ordered else [])
    if kind == narwhals.Datetime and kind.time_zone:
        wrapped = wrapped.dt.replace_time_zone(None)
    exact = kind in (narwhals.Datetime, narwhals.Duration) or kind.is_float()
    exact = exact or (kind.is_integer() and not wrapped.null_count())
    return wrapped.to_numpy() if exact else wrapped.to_list(), categories


def _ordered(levels: Iterable[Any]) -> dict[Any, str]:
    return {level: str(level) for level in itertools.islice(levels, MAX_LEVELS)}
