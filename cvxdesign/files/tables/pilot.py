"""From a table in long or wide form to one subject, time and score per item, with an account of the rest."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support import checks
from ...support.checks import Array, show
from ...support.collector import no_collection
from . import people, slips, visits
from .cells import LEVEL_WORDS, MISSING, Column, Factor, fold
from .cleaning import data_rows, refuse_blanks
from .covariates import coded, lacking, read_covariate
from .dates import DATE_ORDERS
from .items import PARAMETERS, check_scores, read_parameters, unused_parameters
from .labels import is_baseline, names_time
from .layout import Layout
from .sources import open_table
from .table import Table, check_size, sketch
from .times import DAYS, Reading, from_origin, read_times, stated_times, time_key

MAX_ARMS = 100


class Pilot(NamedTuple):
    """Clean data, with one entry per item unless it says otherwise. Nothing is missing."""

    subject: Array  # from 0
    time: Array  # the true one
    score: Array  # if normal, with the item's difficulty added, so that its mean is the ability
    dropped: dict[str, int]
    notes: list[str]
    visit: Array | None  # the position in `planned`; None if the times form no visits
    planned: Array | None  # the visits' rising times; a list in `times=` may hold some that no row has
    arm: Array | None  # the position in `arms`; None without a group
    arms: tuple[str, ...]
    covariates: Array  # items × covariate_names
    covariate_names: tuple[str, ...]
    #: For each unused column that is constant within subjects and has few levels: a code per subject, or −1.
    traits: dict[str, Array]
    parameters: tuple[Array, ...]  # each of `PARAMETERS`; none for normal scores
    unit: str = ""  # of the times, if they were dates


class _Items(NamedTuple):
    """One entry per cell of scores, NaN where something is missing."""

    row: Array  # of the table
    time: Array
    score: Array
    parameters: tuple[Array, ...]
    dated: bool


@no_collection()
def read_pilot(
    data: Any,
    layout: Layout,
    *,
    response: str = "normal",
    times: Any = None,
    origin: str | None = None,
    unit: str | None = None,
    missing: Any = (),
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> Pilot:
    """Read and clean pilot data. The arguments are those of `fit`."""
    origin = None if origin is None else checks.choice("origin", origin, ("subject", "study"))
    unit = None if unit is None else checks.choice("unit", unit, DAYS)
    decimal = None if decimal is None else checks.choice("decimal", decimal, ".,")
    date_order = None if date_order is None else checks.choice("date_order", date_order, DATE_ORDERS)
    given, planned = stated_times(times)
    codes = _codes(missing)
    absent = MISSING | codes
    no_level = (MISSING - LEVEL_WORDS) | codes
    words = {
        word for word in absent if not re.fullmatch(r"-?[\d.]*\d", word)
    }  # 99 may be a subject or a time

    table = layout.read(open_table(data, sheet, encoding), given)
    dropped = {"empty row": table.empty}
    notes = list(table.notes)
    table, ids = _cleaned(table, words, given, dropped)
    named_visits = _visits_given(table, given)
    reading = Reading(words, decimal, date_order, {} if named_visits else given)
    items = _items(table, layout.wide, response, reading, absent, notes)
    subject = functools.reduce(people.crossed, [each.codes for each in ids]) if ids else None
    subject, group = _arms(table, subject, no_level, notes)
    covariates = [read_covariate(table.columns[k], no_level, decimal) for k in table.roles.covariates]

    gaps = {"time": np.isnan(items.time), "score": np.isnan(items.score)}
    gaps |= dict(zip(PARAMETERS, map(np.isnan, items.parameters), strict=True))
    gaps |= {"group": group.codes[items.row] < 0} if group else {}
    gaps |= {f"value of {each[0]}": lacking(each)[items.row] for each in covariates}
    usable = _usable(table.source, gaps, dropped, notes)
    notes += slips.missing_times(codes - words, items.time[usable])
    normal = response == "normal"
    rows = items.row[usable]
    ability = items.score + items.parameters[0] if normal else items.score

    subject = _people(table, layout, subject[items.row], items._replace(score=ability), notes)
    # A visit without a score still counts as a subject's first.
    time = from_origin(subject, items.time, items.dated, origin, notes)[usable]
    if unit and not items.dated:
        raise InputError(f"unit={unit!r} is for dates, but the times are numbers or durations. Leave it out.")
    unit = (unit or "days") * items.dated
    time = time / DAYS.get(unit, 1)
    subject = (np.cumsum(np.bincount(subject[usable]) > 0) - 1)[subject[usable]]
    others = [each.take(rows) for each in table.others]
    schedule: visits.Schedule | None
    if planned is not None:
        schedule = visits.stated_schedule(time, planned, notes)
    elif named_visits:
        schedule = visits.labelled_schedule(named_visits.take(rows), time, given, notes)
    else:
        schedule = visits.find_schedule(subject, time, items.dated / DAYS.get(unit, 1), others, notes)

    group = group and group.take(rows).used()
    notes += _slips(table, ids, group, items.score[usable])
    if normal:
        notes += slips.right_or_wrong(items.score[usable], bool(table.roles.difficulty))
        notes += people.outcomes(subject, time, ability[usable], others)
    else:
        notes += unused_parameters(table)
    matrix, names = coded(covariates, rows, notes)
    return Pilot(
        subject,
        time,
        ability[usable],
        {reason: count for reason, count in dropped.items() if count},
        notes,
        visit=schedule.visit if schedule else None,
        planned=schedule.planned if schedule else None,
        arm=group.codes if group else None,
        arms=tuple(group.levels) if group else (),
        covariates=matrix,
        covariate_names=names,
        traits=people.traits(subject, others),
        parameters=() if normal else tuple(each[usable] for each in items.parameters),
        unit=unit,
    )


def count_text(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} × {reason}" for reason, count in dropped.items() if count)


def _codes(missing: Any) -> set[str]:
    if isinstance(missing, Mapping):
        raise InputError(f"missing={show(missing)} is a dict. Give one list of codes, for all columns.")
    if isinstance(missing, str) and re.fullmatch(
        r"\s*-?[\d.]+(\s*[,; ]\s*-[\d.]+|(\s*[; ]|,\s)\s*[\d.]+)+", missing
    ):
        raise InputError(f"missing={missing!r} is one text. Give a list of codes, such as [-1, -2].")
    several = (
        isinstance(missing, Iterable)
        and not isinstance(missing, str | bytes)
        and getattr(missing, "ndim", True)
    )
    return set(map(fold, missing if several else [missing]))


def _cleaned(
    table: Table, missing: set[str], labels: Collection[str], dropped: dict[str, int]
) -> tuple[Table, list[Factor]]:
    """The rows that hold data, and their ids. An arm or centre among the ids joins the unused columns."""
    roles = table.roles
    several = len(roles.subject) > 1
    ids = [people.ids(table.columns[k], missing - LEVEL_WORDS if several else missing) for k in roles.subject]
    keep = data_rows(table, ids, labels, dropped)
    spare = [k for k in (*roles.subject * several, *roles.margin) if k not in roles.group + roles.covariates]
    others = [each.take(keep) for each in (*table.others, *(sketch(table.columns[k]) for k in spare))]
    columns = table.columns if keep.all() else {k: column.take(keep) for k, column in table.columns.items()}
    return table._replace(columns=columns, others=others), [each.take(keep) for each in ids]


def _visits_given(table: Table, given: Mapping[str, float]) -> Factor | None:
    """The column of visits whose labels `times=` names, if it does not name those of the time column."""
    if not given or not table.roles.time:
        return None
    own = table.columns[table.roles.time[0]].factor(MISSING).used()
    columns = [own, *(each.used() for each in visits.visit_columns(table.others))]
    named = [each for each in columns if each.levels and all(time_key(x) in given for x in each.levels)]
    return named[0] if named and named[0] is not own else None


def _items(
    table: Table, wide: Any, response: str, reading: Reading, absent: Collection[str], notes: list[str]
) -> _Items:
    roles = table.roles
    columns = [table.columns[k] for k in roles.score]
    scores = columns[0]
    row = np.arange(len(columns[0].cells))
    if roles.time:
        time, dated = read_times(table.columns[roles.time[0]], reading, notes)
    else:
        check_size(table.source, len(row) * len(columns))
        time, dated = _header_times(table, wide, reading, notes)
        kind = float if all(column.cells.dtype.kind in "biuf" for column in columns) else object
        cells = np.column_stack([_widened(column, kind) for column in columns]).ravel()
        scores = scores._replace(name="a score", cells=cells, lines=np.repeat(scores.lines, len(time)))
        row, time = np.repeat(row, len(time)), np.tile(time, len(row))
    score = scores.scores(absent, reading.decimal)
    check_scores(scores, score, response)
    if roles.time:
        column = table.columns[roles.time[0]]
        timeless = np.flatnonzero(np.isnan(time) & ~np.isnan(score))
        if len(timeless) and not np.isnan(time[0]) and fold(column.cells[timeless[0]]) in ("", "nan", "nat"):
            refuse_blanks(column, timeless)
    return _Items(
        row, time, score, read_parameters(table, len(row), response, absent, reading.decimal), dated
    )


def _widened(column: Column, kind: type) -> Array:
    if column.cells.dtype.kind in "mM":
        column.numbers(MISSING)  # refuses all but a column of missing values
    return column.cells.astype(kind)


def _header_times(table: Table, wide: Any, reading: Reading, notes: list[str]) -> tuple[Array, bool]:
    if isinstance(wide, Mapping) and wide:
        if reading.given:
            raise InputError("wide= and times= both give the columns' times. Leave one of the dicts out.")
        return np.array([checks.number(f"wide[{name!r}]", time) for name, time in wide.items()]), False
    names = [table.header[k] for k in table.roles.score]
    if not all(names_time(name) or time_key(name) in reading.given for name in names):
        raise InputError(f"wide={show(names)} has a name without a time. Give a dict of columns and times.")
    if not wide or wide is True:
        notes += slips.unused_times(table)
        notes += [
            f"The column {name!r} is read as the scores at time 0. If it is not, list the others in wide=."
            for name in names
            if is_baseline(name) and time_key(name) not in reading.given
        ]
    places = np.array(table.roles.score) + 1
    header = Column("the name", np.array(names, dtype=object), places, f"{table.source}, column")
    time, dated = read_times(header, reading._replace(missing=()), notes)
    notes += slips.renamed_repeats(names) if not reading.given else []
    notes += slips.same_time(names, time) if not reading.given else []
    return time, dated


def _arms(
    table: Table, subject: Array | None, missing: Collection[str], notes: list[str]
) -> tuple[Array, Factor | None]:
    """Each row's subject and arm. A table without ids has one subject a row; an id in two arms is two."""
    if subject is None:
        subject = np.arange(len(table.columns[table.roles.score[0]].cells))
    if not table.roles.group or not len(subject):
        return subject, None
    column = table.columns[table.roles.group[0]]
    group = column.factor(missing).used()
    if len(group.levels) > MAX_ARMS:
        raise InputError(
            f"group={group.name!r} has {len(group.levels):,} different values; the limit is {MAX_ARMS}. "
            "Give the column that names the arms."
        )
    group = group._replace(codes=people.filled(subject, group.codes))
    refuse_blanks(column, np.flatnonzero(group.codes < 0))
    if repeated := int(people.per_subject(subject, group.codes)[1].sum()):
        subject = people.crossed(group.codes + 1, subject)
        notes.append(
            f"{repeated:,} of the ids occur in more than one arm of {group.name!r}, and count as a different "
            "person in each. If a subject changed arms, give all its rows the same one."
        )
    return subject, group


def _usable(source: str, gaps: dict[str, Array], dropped: dict[str, int], notes: list[str]) -> Array:
    """Which items lack nothing. The others are counted by the first thing that they lack."""
    usable = np.ones(len(gaps["time"]), dtype=bool)
    for name, gap in gaps.items():
        dropped[f"no {name}"] = int((usable & gap).sum())
        usable &= ~gap
    if not usable.any():
        why = f" ({count_text(dropped)})" if count_text(dropped) else " below its header"
        raise InputError(f"{source} has no rows with a subject, a time and a score{why}. Fill them in.")
    if sum(dropped.values()) > dropped["empty row"]:
        notes.append(f"Left out of the fit: {count_text(dropped)}. {int(usable.sum()):,} scores are used.")
    return usable


def _people(table: Table, layout: Layout, subject: Array, items: _Items, notes: list[str]) -> Array:
    """Each item's subject. Columns that the user lists are all that tells subjects apart."""
    roles = table.roles
    if not roles.subject:
        named = layout.subject is not None and any(table.header[k] for k in roles.margin)
        notes += [
            "No column is called 'subject', so each row is one. If a column names them, give subject=."
        ] * named
        return subject
    if isinstance(layout.subject, list | tuple):
        return subject
    names = [table.header[k] for k in roles.subject]
    others = [*table.others, *(sketch(table.columns[k]) for k in roles.covariates)]
    subject = people.separate(
        subject, items.time, items.score, [c.take(items.row) for c in others], names, notes
    )
    if not roles.time:
        of_row = subject[:: len(roles.score)]
        explained = any(people.per_subject(of_row, each.codes)[1].any() for each in table.others)
        if np.bincount(of_row).max() > 1 and not explained:
            notes.append(
                f"Some ids in {names[0]!r} have several rows, which count as one person's items. If they are "
                "different people, give subject=None for one subject a row."
            )
    return subject


def _slips(table: Table, ids: list[Factor], group: Factor | None, score: Array) -> list[str]:
    notes = [note for each in ids for note in slips.alike("subjects", each.levels)]
    notes += [note for each in ids for note in slips.odd_last(each.used().levels)]
    notes += slips.alike("arms", group.levels) if group else []
    return notes + (
        slips.labelled_codes(table.columns[table.roles.score[0]], score) or slips.far_codes(score)
    )
