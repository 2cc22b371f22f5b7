"""Subjects grouped by schedule, and schedules stacked into batches that NumPy handles in one call.

Subjects with the same conditions and numbers of items have the same mean and covariance matrix. They enter
the likelihood only through their number, the average of their visit means, and their scatter matrix around
that average. So the cost of a fit depends on the number of different schedules, and not on that of subjects.

Subjects in clusters are grouped within each cluster, and a batch holds whole clusters. So the batches are
always independent of each other.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support import linalg
from ..support.checks import Array
from .visits import VisitSummaries

#: The most work that one likelihood may take: visits × visits, added over the different schedules. The
#: second factor counts up to `_FEW_VISITS` only, since the work on a longer schedule grows linearly.
MAX_SCHEDULE_ENTRIES = 20_000_000
#: A batch has about this many entries, so that its matrices stay in the processor's cache.
_BATCH_ENTRIES = 2**16
#: Up to this many visits, factorising a schedule's whole matrix is faster than Kalman's filter.
_FEW_VISITS = 24
#: It is faster for longer schedules too, if all their matrices together have no more entries than this.
_FEW_ENTRIES = 10_000
#: Schedules up to this length are padded to a common one, since batches of their own would cost more.
_SHORT_SCHEDULE = 11
#: Beside the scatter, the filter is expected to work on this many columns of the curve and the effects.
_EXTRA_COLUMNS = 3


class Batch(NamedTuple):
    """Schedules of about the same length, padded to the longest. Most arrays are schedules × visits."""

    subjects: Array  # how many follow each schedule
    cluster: Array  # of each schedule, in rising order; −1 for none
    condition: Array  # each visit's position among the sample's `Conditions`
    time: Array
    occasion: Array
    items: Array  # 0 for padding
    mean: Array  # the visit means, averaged over the schedule's subjects
    scatter: Array  # schedules × visits × columns: S, with SS' the subjects' scatter matrix around `mean`
    long: bool  # whether to use Kalman's filter along the visits, and not their whole matrix

    @property
    def weights(self) -> Array:
        """The roots of `subjects` (schedules × 1 × 1), which make a square count once for each subject."""
        return np.sqrt(self.subjects)[:, None, None]


class _Schedules(NamedTuple):
    """The different schedules in one class of lengths, with the subjects who follow them."""

    subjects: Array  # how many follow each schedule
    cluster: Array  # of each schedule, in rising order; −1 for none
    representative: Array  # the position of one subject of each schedule, among those of the class
    condition: Array  # schedules × visits
    items: Array  # schedules × visits, 0 for padding
    subject_means: Array  # subjects × visits, with the subjects of one schedule in consecutive rows
    first_row: Array  # where each schedule's subjects begin in `subject_means`


def make_batches(
    visits: VisitSummaries,
    first_visit: Array,
    lengths: Array,
    clusters: Array,
    times: Array,
    occasions: Array,
) -> tuple[list[Batch], int]:
    """The batches of a sample, and its entries as `MAX_SCHEDULE_ENTRIES` counts them.

    `first_visit` and `lengths` locate each subject in `visits`. `clusters` has each subject's cluster, or −1.
    `times` and `occasions` are those of the conditions.
    """
    batches: list[Batch] = []
    entries = 0
    widths = _longest_in_cluster(lengths, clusters)
    # Apart from the short ones, the lengths in one class differ by a factor below √2, which limits padding.
    length_classes = np.ceil(2 * np.log2(np.maximum(widths, _SHORT_SCHEDULE)))
    for length_class in np.unique(length_classes):
        members = length_classes == length_class
        schedules = _distinct_schedules(visits, first_visit[members], lengths[members], clusters[members])
        schedule_widths = widths[members][schedules.representative]
        entries += int((schedule_widths * np.minimum(schedule_widths, _FEW_VISITS)).sum())
        if entries > MAX_SCHEDULE_ENTRIES:
            raise InputError(
                "data has so many different schedules that their covariance matrices pass the limit "
                f"of {MAX_SCHEDULE_ENTRIES:,} entries. Round the times, or use fewer subjects."
            )
        batches.extend(_batches_of(schedules, times, occasions))
    return batches, entries


def _longest_in_cluster(lengths: Array, clusters: Array) -> Array:
    """The most visits that anyone in each subject's cluster has, or her own if she is in none."""
    longest = np.zeros(clusters.max() + 2, dtype=int)  # The last entry serves the code −1.
    np.maximum.at(longest, clusters, lengths)
    return np.where(clusters < 0, lengths, longest[clusters])


def _distinct_schedules(
    visits: VisitSummaries, first_visit: Array, lengths: Array, clusters: Array
) -> _Schedules:
    """Group these subjects by cluster and schedule. Padding repeats a subject's last visit, with no items."""
    positions = np.arange(int(lengths.max()))
    is_real = positions < lengths[:, None]
    rows = first_visit[:, None] + np.minimum(positions, lengths[:, None] - 1)
    condition = visits.condition[rows]
    items = visits.items[rows] * is_real

    # One number codes each visit, and sorting the rows of codes brings equal schedules together.
    codes = np.column_stack([condition * (items.max() + 1) + items, clusters])  # The last column sorts first.
    order = np.lexsort(codes.T)
    codes = codes[order]
    differs_from_previous = (codes[1:] != codes[:-1]).any(axis=1)
    first_row = np.flatnonzero(np.r_[True, differs_from_previous])
    representatives = order[first_row]
    return _Schedules(
        subjects=np.diff(first_row, append=len(codes)),
        cluster=clusters[representatives],
        representative=representatives,
        condition=condition[representatives],
        items=items[representatives],
        subject_means=visits.mean[rows[order]],
        first_row=first_row,
    )


def _batches_of(schedules: _Schedules, times: Array, occasions: Array) -> Iterator[Batch]:
    count, width = schedules.condition.shape
    long = width > _FEW_VISITS and count * width**2 > _FEW_ENTRIES
    averages = np.add.reduceat(schedules.subject_means, schedules.first_row) / schedules.subjects[:, None]
    for chosen in _batch_members(schedules, width, long):
        condition = schedules.condition[chosen]
        yield Batch(
            subjects=schedules.subjects[chosen].astype(float),
            cluster=schedules.cluster[chosen],
            condition=condition,
            time=times[condition],
            occasion=occasions[condition],
            items=schedules.items[chosen],
            mean=averages[chosen],
            scatter=_scatter(schedules, chosen, averages[chosen]),
            long=long,
        )


def _batch_members(schedules: _Schedules, width: int, long: bool) -> Iterator[Array]:
    """The schedules of each batch.

    Within a cluster, or among those without one, schedules with many subjects come first, since their scatter
    is wider.
    """
    remaining = np.lexsort([-schedules.subjects, schedules.cluster])
    while len(remaining):
        most_subjects = schedules.subjects[remaining[0]]
        columns = min(width, most_subjects + _EXTRA_COLUMNS) if long else width
        count = max(1, _BATCH_ENTRIES // (width * columns))
        last_cluster = schedules.cluster[remaining[:count][-1]]
        if last_cluster >= 0:  # The batch goes on to the end of that cluster.
            count = int(np.count_nonzero(schedules.cluster[remaining] <= last_cluster))
        yield remaining[:count]
        remaining = remaining[count:]


def _scatter(schedules: _Schedules, chosen: Array, averages: Array) -> Array:
    """`Batch.scatter` for the chosen schedules, whose subjects have these average visit means.

    Each subject's deviations are one column. With more subjects than visits, a triangular factor of the same
    scatter matrix has fewer columns. A schedule with one subject has no scatter.
    """
    subjects = schedules.subjects[chosen]
    first_row = schedules.first_row[chosen]
    width = averages.shape[1]
    columns = min(subjects.max(), width) if subjects.max() > 1 else 0
    scatter = np.zeros((len(chosen), width, columns))
    for schedule in np.flatnonzero(subjects > 1):
        start = first_row[schedule]
        deviations = schedules.subject_means[start : start + subjects[schedule]] - averages[schedule]
        if len(deviations) > width:
            scatter[schedule] = linalg.triangle(deviations)
        else:
            scatter[schedule, :, : len(deviations)] = deviations.T
    return scatter
