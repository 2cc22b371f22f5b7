"""From a table in long or wide form to one subject, time and score per item, with an account of the rest.

An item is one score. It is a row of a long table, and a cell of a wide one. `read_pilot` first drops the rows
that hold no data, and then the items that lack a value. Both are counted by their reason.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...model.responses import Items
from ...model.steps import PARTIAL_CREDIT
from ...support import checks, stacks
from ...support.checks import Array, show
from ...support.collector import no_collection
from . import entry_errors, markers, people, visits
from .cells import LEVEL_WORDS, MISSING, folded
from .cleaning import data_rows
from .clusters import lacks_cluster, notes_on_moves, read_clusters
from .columns import LabelColumn
from .covariates import Covariate, carried_within_subjects, covariate_matrix, read_covariate
from .dates import DATE_ORDERS
from .items import PARAMETER_DEFAULTS
from .layout import Layout
from .missing_codes import missing_code_notes
from .restarting_ids import split_restarting_ids
from .scores import ScoredItems, read_items
from .selection import EXCLUDED, selected_rows
from .sources import open_table
from .table import DataTable, as_unused
from .times import DAYS_PER_UNIT, TimeOptions, from_origin, stated_times, time_key
from .traits import Trait, subject_traits
from .visit_codes import coded_visits

#: This matches several codes in one text, such as "-1,-2" or "98, 99". But "9,9" may be one number.
_SEVERAL_CODES = re.compile(r"\s*-?[\d.]+(\s*[,; ]\s*-[\d.]+|(\s*[; ]|,\s)\s*[\d.]+)+")
#: Rows that are left out for these reasons alone are not worth a note.
_EXPECTED_REASONS = ("empty row", EXCLUDED)


class Pilot(NamedTuple):
    """Clean pilot data, in which nothing is missing."""

    subject: Array  # (items,), numbered from 0 without gaps
    time: Array  # (items,), as observed
    score: Array  # (items,). A normal one has the item's difficulty added, so that its mean is the ability.
    dropped: dict[str, int]  # how many rows or items were left out for each reason
    notes: list[str]  # what was assumed, and what looks like a mistake
    visit: Array | None  # (items,), the position in `planned`; None if the times form no visits
    planned: Array | None  # (visits,), rising. A list in `times=` may hold times that no item has.
    arm: Array | None  # (items,), the position in `arms`; None without a group
    arms: tuple[str, ...]
    covariates: Array  # (items, covariate_names)
    covariate_names: tuple[str, ...]
    traits: list[Trait]  # the unused columns and the covariates that describe subjects
    parameters: Items | None  # None for normal scores
    unit: str = ""  # of the times, if they were dates
    clusters: LabelColumn | None = None  # (items,), with the code −1 in an arm that has none


class _Members(NamedTuple):
    """Whose each row is."""

    id_codes: Array  # by the columns of ids alone
    subject: Array  # an id in several clusters or arms is a different subject in each
    arms: LabelColumn | None = None
    clusters: LabelColumn | None = None


class _MissingValues(NamedTuple):
    """The folded spellings that mean "missing" in each kind of column, with the user's own codes."""

    for_scores: frozenset[str]  # and for the items' parameters
    for_levels: frozenset[str]  # of arms and covariates, where "none" is a level
    for_ids_and_times: frozenset[str]  # without numbers, since 99 may be a subject or a time

    @classmethod
    def of(cls, missing: Any) -> _MissingValues:
        """The spellings under the argument `missing=`, which is one code or several."""
        codes = _missing_codes(missing)
        for_scores = MISSING | codes
        words = frozenset(word for word in for_scores if not re.fullmatch(r"-?[\d.]*\d", word))
        return cls(for_scores=for_scores, for_levels=(MISSING - LEVEL_WORDS) | codes, for_ids_and_times=words)

    def numeric_codes(self) -> frozenset[str]:
        return self.for_scores - self.for_ids_and_times


@no_collection()
def read_pilot(
    data: Any,
    layout: Layout,
    *,
    response: str = "normal",
    scoring: str = PARTIAL_CREDIT,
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
    origin = _optional_choice("origin", origin, ("subject", "study"))
    unit = _optional_choice("unit", unit, DAYS_PER_UNIT)
    decimal = _optional_choice("decimal", decimal, (".", ","))
    date_order = _optional_choice("date_order", date_order, DATE_ORDERS)
    label_times, planned_times = stated_times(times)
    missing_values = _MissingValues.of(missing)
    is_normal = response == "normal"

    # Find the table, and keep the rows that hold data.
    table = layout.read(open_table(data, sheet, encoding), label_times)
    dropped = {"empty row": table.empty_rows}
    notes = list(table.notes)
    table = selected_rows(table, layout.where, decimal, dropped)
    table, ids = _keep_data_rows(table, missing_values.for_ids_and_times, label_times, dropped)

    # Read the columns.
    visit_labels = _stated_visit_column(table, label_times)
    time_options = TimeOptions(
        missing=missing_values.for_ids_and_times,
        decimal=decimal,
        date_order=date_order,
        label_times=label_times if visit_labels is None else {},
    )
    with markers.naming_outcomes(table, layout.where):
        items = read_items(
            table, layout.wide, response, scoring, time_options, missing_values.for_scores, notes
        )
    id_codes, subject, arms, clusters = _members(table, ids, missing_values, notes)
    covariates = [
        read_covariate(table.columns[position], missing_values.for_levels, decimal)
        for position in table.roles.covariates
    ]
    covariate_labels = [as_unused(table.columns[position]) for position in table.roles.covariates]
    adjusted_score = items.score + items.parameters.difficulty if is_normal else items.score

    # Settle the subjects and the origin on all items, since a visit without a score may be a subject's first.
    adjusted_items = items._replace(score=adjusted_score)
    with markers.naming_outcomes(table, layout.where):
        subject = _subjects_of_items(table, layout, subject, adjusted_items, covariate_labels, notes)
    subject_of_row = subject[:: len(table.roles.score)]
    covariates = [carried_within_subjects(covariate, subject_of_row) for covariate in covariates]
    missing_by_field = _missing_by_field(table, items, arms, clusters, covariates)
    usable = _usable_items(table.source, missing_by_field, dropped, notes)
    notes += entry_errors.missing_codes_among_times(missing_values.numeric_codes(), items.time[usable])
    time = from_origin(subject, items.time, items.times_are_dates, origin, notes)

    # From here on, only the usable items count.
    rows = items.row[usable]
    subject = _numbered_without_gaps(subject[usable])
    time = time[usable]
    unit = _unit_of_times(unit, items.times_are_dates)
    if unit:
        time /= DAYS_PER_UNIT[unit]
    unused = [column.take(rows) for column in table.unused]
    if arms is not None:
        arms = arms.take(rows).without_unused_levels()
    if clusters is not None:
        clusters = clusters.take(rows).without_unused_levels()
        notes += notes_on_moves(id_codes[rows], [column.name for column in ids], clusters, items.time[usable])

    planned: visits.PlannedVisits | None
    if planned_times is not None:
        planned = visits.visits_at_stated_times(time, planned_times, notes)
    elif visit_labels is not None:
        planned = visits.visits_by_stated_labels(visit_labels.take(rows), time, label_times, notes)
    else:
        day_length = 1 / DAYS_PER_UNIT[unit] if unit else None
        planned = visits.infer_visits(subject, time, day_length, unused, notes)

    notes += _notes_on_labels(ids, arms, clusters)
    first_scores = table.columns[table.roles.score[0]]
    notes += missing_code_notes(first_scores, items.score[usable], missing_values.for_scores - MISSING)
    findings, is_measured = markers.unmeasured_rows(table, rows, items.score[usable])
    outcomes = markers.several_outcomes(table, rows[is_measured])
    if is_normal and not outcomes and not findings:
        outcomes = entry_errors.mixed_outcomes(subject, time, adjusted_score[usable], unused)
    if not items.times_are_dates:
        stated = [*label_times.values(), *(() if planned_times is None else planned_times)]
        findings += coded_visits(table, rows, subject, items.time[usable], items.score[usable], stated)
    # These come first, since other notes may only be their consequences.
    notes[:0] = markers.finding_notes(outcomes + findings, layout.where)
    if is_normal:
        notes += entry_errors.binary_scores_as_normal(items.score[usable], bool(table.roles.difficulty))
    else:
        notes += entry_errors.unused_parameter_columns(table)
    if response == "binary":
        notes += entry_errors.unused_step_columns(table)
    matrix, covariate_names = covariate_matrix(covariates, rows, notes)
    return Pilot(
        subject=subject,
        time=time,
        score=adjusted_score[usable],
        dropped={reason: count for reason, count in dropped.items() if count},
        notes=notes,
        visit=None if planned is None else planned.visit,
        planned=None if planned is None else planned.times,
        arm=None if arms is None else arms.codes,
        arms=() if arms is None else tuple(arms.levels),
        covariates=matrix,
        covariate_names=covariate_names,
        traits=subject_traits(subject, unused, [column.take(rows) for column in covariate_labels]),
        parameters=None if is_normal else stacks.select(items.parameters, usable),
        unit=unit,
        clusters=clusters,
    )


def describe_dropped(dropped: Mapping[str, int]) -> str:
    """What was left out, as in "3 × empty row, 1 × no score"."""
    return ", ".join(f"{count:,} × {reason}" for reason, count in dropped.items() if count)


def _optional_choice(argument: str, value: str | None, choices: Iterable[str]) -> str | None:
    return None if value is None else checks.choice(argument, value, choices)


def _missing_codes(missing: Any) -> set[str]:
    """The folded codes in the argument `missing=`. Forms that would silently match nothing are refused."""
    if isinstance(missing, Mapping):
        raise InputError(f"missing={show(missing)} is a dict. Give one list of codes, for all columns.")
    if isinstance(missing, str) and _SEVERAL_CODES.fullmatch(missing):
        raise InputError(f"missing={missing!r} is one text. Give a list of codes, such as [-1, -2].")
    is_text = isinstance(missing, str | bytes)
    is_numpy_scalar = getattr(missing, "ndim", None) == 0
    if is_text or is_numpy_scalar or not isinstance(missing, Iterable):
        return {folded(missing)}
    return {folded(code) for code in missing}


def _keep_data_rows(
    table: DataTable, missing: frozenset[str], time_labels: Collection[str], dropped: dict[str, int]
) -> tuple[DataTable, list[LabelColumn]]:
    """The table with only the rows that hold data, and its columns of ids.

    Among several columns of ids, some name an arm or a centre, and so may the labels of the rows. These join
    the unused columns, where their effect on the scores can be noticed.
    """
    roles = table.roles
    possible_traits = roles.row_labels
    if len(roles.subject) > 1:
        possible_traits = roles.subject + possible_traits
        missing = missing - LEVEL_WORDS
    ids = [people.read_ids(table.columns[position], missing) for position in roles.subject]
    keep = data_rows(table, ids, time_labels, dropped)

    unused = [column.take(keep) for column in table.unused]
    for position in possible_traits:
        if position not in roles.group + roles.cluster + roles.covariates:
            unused.append(as_unused(table.columns[position]).take(keep))
    columns = table.columns
    if not keep.all():
        columns = {position: column.take(keep) for position, column in columns.items()}
    return table._replace(columns=columns, unused=unused), [column.take(keep) for column in ids]


def _members(table: DataTable, ids: list[LabelColumn], missing: _MissingValues, notes: list[str]) -> _Members:
    id_codes = people.subjects_by_ids(table, ids)
    if not len(id_codes):
        return _Members(id_codes, subject=id_codes)
    subject = id_codes
    arms = people.read_arms(table, id_codes, missing.for_levels, notes)
    clusters = None
    if table.roles.cluster:
        column = table.columns[table.roles.cluster[0]]
        clusters = read_clusters(column, id_codes, arms, missing.for_ids_and_times)
        subject = people.split_by_level(id_codes, clusters.codes)
    if arms is not None:
        subject = people.split_by_arms(subject, arms, notes)
    return _Members(id_codes, subject, arms, clusters)


def _stated_visit_column(table: DataTable, label_times: Mapping[str, float]) -> LabelColumn | None:
    """The column of visits whose labels `times=` names, unless it names those of the time column.

    With such a column, `times=` states the planned visits, and the time column holds the observed times.
    """
    if not label_times or not table.roles.time:
        return None

    def is_stated(column: LabelColumn) -> bool:
        return bool(column.levels) and all(time_key(level) in label_times for level in column.levels)

    time_column = table.columns[table.roles.time[0]]
    if is_stated(time_column.categorical(MISSING).without_unused_levels()):
        return None
    for column in map(LabelColumn.without_unused_levels, visits.visit_columns(table.unused)):
        if is_stated(column):
            return column
    return None


def _missing_by_field(
    table: DataTable,
    items: ScoredItems,
    arms: LabelColumn | None,
    clusters: LabelColumn | None,
    covariates: list[Covariate],
) -> dict[str, Array]:
    """For each value that an item needs, by its name in messages, a mask of the items that lack it."""
    is_missing = {"time": np.isnan(items.time), "score": np.isnan(items.score)}
    for name in PARAMETER_DEFAULTS:
        is_missing[name] = np.isnan(getattr(items.parameters, name))
    if arms is not None:
        is_missing["group"] = arms.codes[items.row] < 0
    if clusters is not None:
        is_missing["cluster"] = lacks_cluster(table.columns[table.roles.cluster[0]], clusters, arms)[
            items.row
        ]
    for covariate in covariates:
        is_missing[f"value of {covariate.name}"] = covariate.is_missing()[items.row]
    return is_missing


def _usable_items(
    source: str, missing_by_field: dict[str, Array], dropped: dict[str, int], notes: list[str]
) -> Array:
    """A mask of the items that lack nothing. The others are counted by the first value that they lack."""
    usable = np.ones(len(missing_by_field["time"]), dtype=bool)
    for name, is_missing in missing_by_field.items():
        dropped[f"no {name}"] = int((usable & is_missing).sum())
        usable &= ~is_missing
    account = describe_dropped(dropped)
    if not usable.any():
        detail = f" ({account})" if account else " below its header"
        raise InputError(f"{source} has no rows with a subject, a time and a score{detail}. Fill them in.")
    if any(count for reason, count in dropped.items() if reason not in _EXPECTED_REASONS):
        notes.append(f"Left out of the fit: {account}. {int(usable.sum()):,} scores are used.")
    return usable


def _subjects_of_items(
    table: DataTable,
    layout: Layout,
    subject_of_row: Array,
    items: ScoredItems,
    covariates: list[LabelColumn],
    notes: list[str],
) -> Array:
    """Each item's subject, after a check for ids that start again in each level of another column.

    A list in `subject=` is taken at its word, and gets no such check.
    """
    roles = table.roles
    subject = subject_of_row[items.row]
    if not len(subject):
        return subject
    if not roles.subject:
        may_have_ids = any(table.header[position] for position in roles.row_labels)
        if layout.subject is not None and may_have_ids:
            notes.append(
                "No column is called 'subject', so each row is one. If a column names them, give subject=."
            )
        return subject
    if isinstance(layout.subject, list | tuple):
        return subject

    id_name = table.header[roles.subject[0]]
    columns = [column.take(items.row) for column in (*table.unused, *covariates)]
    subject = split_restarting_ids(subject, items.time, items.score, columns, id_name, notes)
    if not roles.time and _has_unexplained_repeats(table, subject):
        notes.append(
            f"Some ids in {id_name!r} have several rows, which count as one person's items. If they are "
            "different people, give subject=None for one subject a row."
        )
    return subject


def _has_unexplained_repeats(table: DataTable, subject_of_item: Array) -> bool:
    """Whether a subject has several rows of a wide table, and no column tells any subject's rows apart."""
    items_per_row = len(table.roles.score)
    subject = subject_of_item[::items_per_row]
    if np.bincount(subject).max() == 1:
        return False
    return not any(people.varies_within_subjects(subject, column.codes) for column in table.unused)


def _numbered_without_gaps(subject: Array) -> Array:
    """The subjects in their order, numbered from 0 as if those without an item had never been there."""
    has_items = np.bincount(subject) > 0
    new_number = np.cumsum(has_items) - 1
    return new_number[subject]


def _unit_of_times(unit: str | None, times_are_dates: bool) -> str:
    """The unit in which dates are counted. It is empty for other times, whose unit is not known."""
    if times_are_dates:
        return unit or "days"
    if unit:
        raise InputError(f"unit={unit!r} is for dates, but the times are numbers or durations. Leave it out.")
    return ""


def _notes_on_labels(
    ids: list[LabelColumn], arms: LabelColumn | None, clusters: LabelColumn | None
) -> list[str]:
    """Notes on ids, arms and clusters that may be misspelt, or may be summaries."""
    notes = []
    for column in ids:
        notes += entry_errors.similar_labels("subjects", column.levels)
    for column in ids:
        notes += entry_errors.words_below_numbered_ids(column.without_unused_levels().levels)
    if arms is not None:
        notes += entry_errors.similar_labels("arms", arms.levels)
    if clusters is not None:
        notes += entry_errors.similar_labels("clusters", clusters.levels)
    return notes
