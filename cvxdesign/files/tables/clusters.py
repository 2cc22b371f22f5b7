"""The column of clusters, such as schools, in each of which the subjects' ids may start again.

An arm in which nobody has a cluster has none, as a waiting list beside therapy groups. In any other arm, an
empty cell is a missing value.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ...errors import InputError
from ...support.checks import Array, show
from .cleaning import refuse_many_blanks
from .columns import Column, LabelColumn
from .people import crossed, fill_within_subjects, split_by_level

_ONLY_WHOLE_ARMS = " Only a whole arm, of the column in group=, can be without clusters."


def read_clusters(
    column: Column, subject: Array, arms: LabelColumn | None, missing: Collection[str]
) -> LabelColumn:
    """Each row's cluster. An empty cell gets that of the id's other rows in its arm, if they agree."""
    clusters = column.categorical(missing).without_unused_levels()
    if not clusters.levels:
        raise InputError(f"cluster={column.name!r} is empty in every row. Give the column of clusters.")
    in_arm = subject if arms is None else split_by_level(subject, arms.codes)
    return clusters._replace(codes=fill_within_subjects(in_arm, clusters.codes))


def lacks_cluster(column: Column, clusters: LabelColumn, arms: LabelColumn | None) -> Array:
    """A mask of the rows without a cluster in an arm that has clusters. Too many in one arm are refused."""
    is_blank = clusters.codes < 0
    arm = np.zeros(len(is_blank), dtype=int) if arms is None else arms.codes
    clustered_arms = np.unique(arm[~is_blank & (arm >= 0)])
    for each in clustered_arms:
        rows = arm == each
        refuse_many_blanks(column.take(rows), np.flatnonzero(is_blank[rows]), _ONLY_WHOLE_ARMS)
    return is_blank & np.isin(arm, clustered_arms)


def notes_on_moves(ids: Array, id_names: list[str], clusters: LabelColumn, time: Array) -> list[str]:
    """A note if the ids that occur in several clusters seem to be subjects who moved.

    Different people with one id are seen side by side, and a subject who moved in one cluster after another.
    The arrays and the column have one entry per item.
    """
    known = clusters.codes >= 0
    series = crossed(ids[known], clusters.codes[known])  # These are sorted by id.
    count = series.max(initial=-1) + 1
    first_time = np.full(count, np.inf)
    last_time = np.full(count, -np.inf)
    np.minimum.at(first_time, series, time[known])
    np.maximum.at(last_time, series, time[known])
    id_of_series = np.empty(count, dtype=int)
    id_of_series[series] = ids[known]

    has_same_id = np.diff(id_of_series) == 0
    overlaps = np.maximum(first_time[1:], first_time[:-1]) <= np.minimum(last_time[1:], last_time[:-1])
    if not has_same_id.any() or overlaps[has_same_id].mean() >= 1 / 2:
        return []
    moved = len(np.unique(id_of_series[1:][has_same_id]))
    return [
        f"{moved:,} of the ids occur in one cluster of {clusters.name!r} after another, and count as a "
        "different person in each. If a subject moved, give all its rows the same cluster. If they are "
        f"different people, say so with subject={show([clusters.name, *id_names])}."
    ]
