"""The columns that describe subjects rather than visits, such as an arm, a school or an age."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.checks import Array
from .cells import words_in
from .columns import LabelColumn
from .people import SubjectLevels
from .table import MAX_LEVELS

#: A column still describes subjects if it changes for at most this share of them, as when pupils move.
_MOST_CHANGING_SHARE = 0.1
#: A column with such a word in its name is likely to hold clusters of subjects.
_CLUSTER_WORDS = frozenset([
    "cluster", "school", "schoolid", "class", "classid", "classroom", "teacher", "site", "siteid", "centre",
    "center", "clinic", "hospital", "ward", "practice", "therapist", "doctor", "village", "family",
    "household", "team", "litter", "cage",
])  # fmt: skip


class Trait(NamedTuple):
    """A column with one value for each subject, which several subjects share."""

    name: str
    codes: Array  # (subjects,), from 0, or −1 where the value is missing or changes
    value_count: int
    numbers: Array | None  # (value_count,), if all the values are numbers
    is_covariate: bool  # If not, the fit does not use the column.

    @property
    def is_named_like_clusters(self) -> bool:
        return bool(words_in(self.name) & _CLUSTER_WORDS)


def subject_traits(subject: Array, unused: list[LabelColumn], covariates: list[LabelColumn]) -> list[Trait]:
    """The traits among these columns, which have one entry per item, as `subject` has."""
    traits = [_as_trait(subject, column, is_covariate=False) for column in unused]
    traits += [_as_trait(subject, column, is_covariate=True) for column in covariates]
    return [trait for trait in traits if trait is not None]


def _as_trait(subject: Array, column: LabelColumn, is_covariate: bool) -> Trait | None:
    if not column.name or len(column.levels) > MAX_LEVELS:
        return None
    levels = SubjectLevels.of(subject, column.codes)
    if levels.varies.mean() > _MOST_CHANGING_SHARE:
        return None
    by_subject = column._replace(codes=np.where(levels.varies, -1, levels.highest)).without_unused_levels()
    value_count = len(by_subject.levels)
    if not 2 <= value_count < np.count_nonzero(by_subject.codes >= 0):
        return None
    return Trait(
        name=column.name,
        codes=by_subject.codes,
        value_count=value_count,
        numbers=_as_numbers(by_subject.levels),
        is_covariate=is_covariate,
    )


def _as_numbers(labels: list[str]) -> Array | None:
    """The labels as numbers with either decimal mark; None if any is not one."""
    try:
        return np.array([float(label.replace(",", ".")) for label in labels])
    except ValueError:
        return None
