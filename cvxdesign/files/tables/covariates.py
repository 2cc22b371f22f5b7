"""Covariates as columns of numbers. A categorical one is coded by dummy variables against its first level.

A `Column` is one column of the user's table, with its raw cells. Its `categories` are those that the source
declares, as a pandas categorical or an SPSS file does, and are None if it declares none. A `LabelColumn` has
a list of `levels`, and for each row a code: the position of its level, or −1 if the value is missing.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...support.checks import Array
from .cells import LEVEL_WORDS, as_label, is_number
from .columns import Column, LabelColumn
from .entry_errors import similar_labels

#: The covariates may have so many columns, after their categories are coded.
MAX_COLUMNS = 100
#: Their matrix, with a row for each score, may have so many entries.
MAX_ENTRIES = 50_000_000


class NumericCovariate(NamedTuple):
    """A covariate that enters the mean by its value."""

    name: str
    values: Array  # (rows,), with NaN where one is missing

    def is_missing(self) -> Array:
        return np.isnan(self.values)

    def take(self, rows: Array) -> NumericCovariate:
        return self._replace(values=self.values[rows])

    def is_constant(self) -> bool:
        return not np.ptp(self.values)

    def column_names(self) -> list[str]:
        return [self.name]

    def columns(self) -> Array:
        """The values as one column."""
        return self.values[:, None]


class CategoricalCovariate(NamedTuple):
    """A covariate whose levels each shift the mean against the first."""

    labels: LabelColumn

    @property
    def name(self) -> str:
        return self.labels.name

    def is_missing(self) -> Array:
        return self.labels.codes < 0

    def take(self, rows: Array) -> CategoricalCovariate:
        """The covariate at these rows, with only the levels that they have."""
        return CategoricalCovariate(self.labels.take(rows).without_unused_levels())

    def is_constant(self) -> bool:
        return not np.ptp(self.labels.codes)

    def column_names(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.labels.levels[1:]]

    def columns(self) -> Array:
        """A column for each level but the first, which is true in the rows of that level."""
        return self.labels.codes[:, None] == np.arange(1, len(self.labels.levels))


Covariate = NumericCovariate | CategoricalCovariate


def read_covariate(column: Column, missing: Collection[str], decimal: str | None) -> Covariate:
    """A column of the table as a covariate of the kind that its cells show."""
    if column.has_time_type:
        raise column.error_at(0, "but a covariate is a number or a category. Give it as a number of days.")
    if _is_categorical(column, missing):
        return CategoricalCovariate(column.categorical(missing))
    return NumericCovariate(column.name, column.numbers(missing, decimal))


def _is_categorical(column: Column, missing: Collection[str]) -> bool:
    """Whether the source declares categories for all the values, or at least half of the values are words.

    So a typing error among numbers is refused, instead of making each number a category.
    """
    if column.categories is None and column.has_number_type:
        return False
    labels = column.labels(missing).without_unused_levels()
    if column.categories is not None:
        is_unordered = not column.categories  # Such categories are declared without a list of them.
        if is_unordered or set(labels.levels) <= set(map(as_label, column.categories)):
            return True
    # The last entry is for the code −1 of a missing value.
    level_is_number = np.array([*map(is_number, labels.levels), False])
    number_count = level_is_number[labels.codes].sum()
    # LEVEL_WORDS, such as "none", fit among numbers as well as among categories, so they do not count.
    value_count = (labels.codes >= 0).sum() - labels.among(LEVEL_WORDS).sum()
    return bool(2 * number_count <= value_count)


def carried_within_subjects(covariate: Covariate, subject: Array) -> Covariate:
    """The covariate with each subject's value in all its rows, as if it had not been written only once.

    If it changes within any subject, it describes visits, and its gaps stay. `subject` has one entry per row.
    """
    is_missing = covariate.is_missing()
    if not is_missing.any():
        return covariate
    filled_rows = np.flatnonzero(~is_missing)
    row_of_subject = np.full(subject.max() + 1, -1)
    row_of_subject[subject[filled_rows]] = filled_rows
    source_row = np.where(row_of_subject[subject] < 0, np.arange(len(subject)), row_of_subject[subject])
    values = covariate.values if isinstance(covariate, NumericCovariate) else covariate.labels.codes
    changes = (values[source_row] != values)[filled_rows].any()
    return covariate if changes else covariate.take(source_row)


def covariate_matrix(
    covariates: list[Covariate], rows: Array, notes: list[str]
) -> tuple[Array, tuple[str, ...]]:
    """The covariates at these rows as a matrix of rows × columns, and the names of its columns."""
    covariates = [covariate.take(rows) for covariate in covariates]
    names: list[str] = []
    for covariate in covariates:
        if covariate.is_constant():
            raise InputError(
                f"covariates={covariate.name!r} has one value in all the rows that are used. Leave it out."
            )
        names += covariate.column_names()
        if len(names) > min(MAX_COLUMNS, MAX_ENTRIES // len(rows)):
            raise InputError(
                f"covariates={covariate.name!r} brings the columns to {len(names):,}; the limits are "
                f"{MAX_COLUMNS}, and {MAX_ENTRIES:,} for columns × scores. Use fewer covariates, or fewer "
                "levels."
            )
        if isinstance(covariate, CategoricalCovariate):
            notes += similar_labels(f"levels of {covariate.name}", covariate.labels.levels)
    no_columns = np.empty((len(rows), 0))  # This gives the matrix its rows and its type in any case.
    matrix = np.column_stack([no_columns, *(covariate.columns() for covariate in covariates)])
    return matrix, tuple(names)
