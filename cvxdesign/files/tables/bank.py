"""A calibrated bank of items as a table, with one row for each item."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ...support import checks
from ...support.checks import Array, show
from .cells import MISSING, Column, fold, is_number, key, words_in
from .sources import open_table
from .table import FURTHER_SUMMARIES, SUMMARIES, LacksColumn, Roles, Search, Table

_REMARK = r"( ?(\(.*\)|param(eter)?))?"
#: What calibration programs and people call each column, as `key` gives it.
_USUAL = {
    "name": r"(item|question)?[ .-]?(name|id|label|code|no\.?|number)?s?|unnamed: 0",
    "difficulty": r"(item )?(difficult(y|ies)|schwierigkeit|location|diff|dffclt|xsi|b)" + _REMARK,
    "discrimination": r"(item )?(dis[ck]r\w*|disc|dscrmn|trennschärfe|slope|a)" + _REMARK,
    "guessing": r"(item |pseudo.?)?(guess(ing)?|gussng|lower asymptote|c|g)" + _REMARK,
    "stock": r"stock",
}
#: A column with such a word in its name says how good an estimate or an item is, and is no discrimination.
_OF_FIT = r"se|sd|std|err(or)?|(in|out)?fit|mnsq|p|time|seconds|minutes"
#: Discriminations lie between these, and their median is above the third.
_LIKE_DISCRIMINATIONS = 0.05, 6, 0.6
_CODES = frozenset(["-99", "-999", "-9999", "99", "999", "9999"])  # of missing values; no logit is so large


def read_bank(
    data: Any, given: Mapping[str, Any], decimal: str | None, sheet: str | int | None, encoding: str | None
) -> dict[str, Any]:
    """The arguments of an `ItemBank`. For each, `given` has a column's name, one value, or None."""
    decimal = None if decimal is None else checks.choice("decimal", decimal, ".,")
    places: dict[str, int] = {}

    def choose(header: list[str]) -> Roles:
        places.clear()
        places.update(_columns(header, given))
        roles = Roles(*([] for _ in Roles._fields))
        return roles._replace(score=list(places.values()))

    table = open_table(data, sheet, encoding)(Search(choose))
    columns = {argument: table.columns[place] for argument, place in places.items()}
    rows = _item_rows(columns)
    if not rows.size:
        raise InputError(f"{table.source} has no items. Give one row for each item below the header.")
    found = {argument: value for argument, value in given.items() if value is not None and argument != "name"}
    for argument, column in columns.items():
        if argument == "name":
            found["names"] = _names(column.take(rows))
        else:
            found[argument] = _parameter(argument, column.take(rows), decimal)
    _refuse_unread(table, "discrimination" not in found, decimal)
    return found


def _columns(header: list[str], given: Mapping[str, Any]) -> dict[str, int]:
    """Where each argument's column is."""
    keys = [key(name) for name in header]
    places = {}
    for argument, value in given.items():
        if isinstance(value, str):
            hits = [k for k, name in enumerate(keys) if name == key(value)]
        elif value is None:
            hits = [k for k, name in enumerate(keys) if name and re.fullmatch(_USUAL[argument], name)]
            if argument == "name":  # R and pandas write the rows' names into a column without one
                hits = ([k for k in hits if keys[k] != "unnamed: 0"] or hits)[:1]
                hits = hits or [k for k in (0, len(keys) - 1) if not keys[k]][:1]
        elif argument in ("name", "difficulty"):
            raise InputError(
                f"{argument}={show(value)} is not the name of a column. Give one, or leave it out."
            )
        else:
            continue
        if len(hits) > 1:
            raise InputError(
                f"The columns {show([header[k] for k in hits])} could each be the {argument}. Name one with "
                f"{argument}=, or rename the others."
            )
        if hits:
            places[argument] = hits[0]
        elif value is not None or argument == "difficulty":
            error = LacksColumn(_lacks(header, argument, value))
            error.found = len(places)
            raise error
    return places


def _lacks(header: list[str], argument: str, value: str | None) -> str:
    if value is None and "d" in map(key, header):
        return "it has an intercept d, and no difficulty. Add a column of −d / a, named difficulty."
    what = f"{argument}={show(value)}" if value else "the difficulties"
    known = checks.hint(value or argument, filter(None, header))
    return f"no column holds {what}. Name it with {argument}=. {known}"


def _item_rows(columns: Mapping[str, Column]) -> Array:
    """The rows that are not blank, units, a repeated header or a summary."""
    cells = [list(map(fold, column.cells)) for column in columns.values()]
    difficulty = columns["difficulty"]
    keep = np.array([not set(row) <= MISSING for row in zip(*cells, strict=True)], dtype=bool)
    keep &= ~difficulty.labels(()).among({fold(difficulty.name)})
    if len(keep) > 1 and not any(re.search(r"\d", each[0]) for each in cells):
        keep[0] &= not is_number(difficulty.cells[1]) or fold(difficulty.cells[0]) in MISSING
    if "name" in columns:
        summary = (
            columns["name"]
            .labels(())
            .among(SUMMARIES | {word for word in FURTHER_SUMMARIES if len(word) > 1})
        )
        keep &= ~np.logical_and.accumulate((summary | ~keep)[::-1])[::-1]  # higher up, "mean" is an item
    return np.flatnonzero(keep)


def _names(column: Column) -> list[str]:
    found = column.labels({""})
    if (found.codes < 0).any():
        raise column.refuse(found.codes.argmin(), "so an item has no name. Name it, or remove the row.")
    if len(found.levels) < len(found.codes):
        again = np.flatnonzero(found.codes != np.arange(len(found.codes)))[0]
        raise column.refuse(again, "as in an earlier row. Give each item one row, and a name of its own.")
    return found.levels


def _parameter(argument: str, column: Column, decimal: str | None) -> Array:
    try:
        values = column.numbers(MISSING if argument == "stock" else MISSING | _CODES, decimal)
    except InputError as error:  # a bank has no missing=
        raise InputError(str(error).replace(", or list it in missing=", "")) from None
    if argument == "stock":
        return np.nan_to_num(values, nan=np.inf)
    if np.isnan(values).any():
        raise column.refuse(
            np.isnan(values).argmax(), f"so an item has no {argument}. Fill it in, or remove the row."
        )
    return values


def _refuse_unread(table: Table, rasch: bool, decimal: str | None) -> None:
    """Refuse a table whose other columns say that its items are not those that were read."""
    for place, name in enumerate(table.header):
        values = _numbers(table, place, decimal) if place not in table.columns else np.empty(0)
        if not values.size:
            continue
        if key(name) in ("u", "upper", "upper asymptote") and values.min() < 1:
            raise InputError(
                f"{table.source}: the column {show(name)} gives items an upper asymptote below 1, which the "
                "model lacks. Remove that column to ignore it, or calibrate without it."
            )
        low, high, usual = _LIKE_DISCRIMINATIONS
        alike = (
            low < values.min() and values.max() < high and np.median(values) > usual and (values % 1).any()
        )
        if rasch and alike and not any(re.fullmatch(_OF_FIT, word) for word in words_in(name)):
            raise InputError(
                f"{table.source}: the column {show(name)} may hold discriminations. Give "
                f"discrimination={show(name)}, or discrimination=1 for Rasch items."
            )


def _numbers(table: Table, place: int, decimal: str | None) -> Array:
    """The first cells of an unused column, if they are numbers."""
    cells = np.fromiter(table.top[place], object)
    try:
        values = Column("", cells, np.arange(len(cells)), "").numbers(MISSING, decimal)
    except InputError:
        return np.empty(0)
    return values[~np.isnan(values)]
