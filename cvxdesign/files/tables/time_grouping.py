"""Grouping observed times into visits, where subjects come a little before or after the planned times.

A sitting is one subject's attendance at one time. The number of visits is not known, but a subject hardly
ever has two sittings at one visit. `visit_centres` uses that in four steps:

1. It cuts the sorted times into intervals, until no interval holds a subject twice.
2. A few early or late sittings can force a cut through a visit. So it joins neighbouring intervals that hold
   mostly different subjects.
3. It drops the intervals that are too small to be visits, and takes the medians of the others as centres.
   Each time goes to its nearest centre, and steps 2 and 3 are repeated on the intervals that result.
4. It accepts the centres if few sittings lie midway between two, and few are a subject's second at a visit.

Intervals are given by their edges. Interval k holds the sorted sittings from edges[k] up to edges[k + 1].
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.checks import Array

#: About so many sittings are sampled to place the centres. All of them check the result.
_SAMPLED_SITTINGS = 5_000
#: The sample has at least so many subjects, if the data do.
_MIN_SAMPLED_SUBJECTS = 50
#: The times form no visits if step 1 needs more intervals than this per sitting of the most frequent subject.
_MAX_INTERVALS_PER_SITTING = 12
#: Nor do they if there are more centres than this per sitting of that subject, and one.
_MAX_VISITS_PER_SITTING = 1.5
#: Steps 2 and 3 run so often. Where there are visits, the centres settle at once.
_ROUNDS = 4
#: Two intervals are one visit if the subjects in both are at most this share of the smaller one's size.
_MAX_SHARED_SUBJECTS = 0.25
#: An interval below this share of a later one's size holds only sittings that strayed from its neighbours.
_MIN_RELATIVE_SIZE = 0.2
#: At most this share of the sittings may be a subject's second at a visit.
_MAX_REPEATED_SHARE = 0.1
#: A time that has gone further than this share of the way to the next centre lies midway between the two.
_MIDWAY = 0.4
#: At most this share of the sittings may lie midway. Evenly spread times have twice as many there.
_MAX_MIDWAY_SHARE = 0.1


class Sittings(NamedTuple):
    """The different pairs of a subject and a time, sorted by subject and then by time."""

    subject: Array  # (sittings,)
    time: Array  # (sittings,)
    time_code: Array  # (sittings,), the position in `distinct_times`
    distinct_times: Array  # (different times,), rising
    of_item: Array  # (items,), the sitting at which each item was given
    subject_count: int
    most_per_subject: int  # the number of sittings of the most frequent subject

    @classmethod
    def of(cls, subject: Array, time: Array) -> Sittings:
        """The sittings of items with these subjects and times."""
        distinct_times, time_code = np.unique(time, return_inverse=True)
        time_count = len(distinct_times)
        pair_codes, of_item = np.unique(
            subject.astype(np.int64) * time_count + time_code, return_inverse=True
        )
        sitting_subject, sitting_time_code = np.divmod(pair_codes, time_count)
        per_subject = np.bincount(sitting_subject)
        return cls(
            subject=sitting_subject,
            time=distinct_times[sitting_time_code],
            time_code=sitting_time_code,
            distinct_times=distinct_times,
            of_item=of_item,
            subject_count=int(np.count_nonzero(per_subject)),
            most_per_subject=int(per_subject.max()),
        )

    @property
    def some_subject_has_every_time(self) -> bool:
        """If so, no two times can belong to one visit."""
        return self.most_per_subject == len(self.distinct_times)


def nearest(time: Array, centres: Array) -> Array:
    """For each time, the position of the nearest of these rising centres."""
    midpoints = (centres[1:] + centres[:-1]) / 2
    return np.searchsorted(midpoints, time)


def medians(values: Array, codes: Array) -> Array:
    """The median of the values with each code that occurs, in the order of the codes."""
    ordered = values[np.lexsort((values, codes))]
    counts = np.bincount(codes)
    counts = counts[counts > 0]
    starts = np.cumsum(counts) - counts
    lower_middle = ordered[starts + (counts - 1) // 2]
    upper_middle = ordered[starts + counts // 2]
    return (lower_middle + upper_middle) / 2


def count_repeats(sittings: Sittings, visit: Array) -> int:
    """How many sittings are at the same visit as their subject's one before. `visit` has one per sitting."""
    same_subject = np.diff(sittings.subject) == 0
    same_visit = np.diff(visit) == 0
    return int((same_subject & same_visit).sum())


def visit_centres(sittings: Sittings) -> Array | None:
    """The rising centres of the visits, or None if the times do not gather in visits."""
    sample = _sample_in_order_of_time(sittings)
    subject = sittings.subject[sample]
    time = sittings.time[sample]
    edges = _cut_until_no_repeats(subject, time, _MAX_INTERVALS_PER_SITTING * sittings.most_per_subject)
    if edges is None:
        return None
    for _ in range(_ROUNDS):
        edges = _join_neighbours(subject, time, edges)
        centres = _centres_of_large_intervals(time, edges)
        inner_edges = np.flatnonzero(np.diff(nearest(time, centres))) + 1
        edges = [0, *inner_edges.tolist(), len(time)]
    max_visits = _MAX_VISITS_PER_SITTING * sittings.most_per_subject + 1
    if 2 <= len(centres) <= max_visits and _times_gather_at(centres, sittings):
        return centres
    return None


def _sample_in_order_of_time(sittings: Sittings) -> Array:
    """The positions of all sittings of evenly spaced subjects, sorted by their times."""
    step_for_sittings = len(sittings.time) // _SAMPLED_SITTINGS
    step_for_subjects = sittings.subject_count // _MIN_SAMPLED_SUBJECTS
    step = max(1, min(step_for_sittings, step_for_subjects))
    subject_number = np.cumsum(np.diff(sittings.subject, prepend=-1) > 0)
    sample = np.flatnonzero(subject_number % step == 0)
    return sample[sittings.time[sample].argsort()]


def _cut_until_no_repeats(subject: Array, time: Array, max_intervals: int) -> list[int] | None:
    """The edges of intervals of the sorted times that hold no subject twice, or None if it takes too many."""
    edges = [0]
    pending_edges = [len(time)]  # These end the intervals that are still to check, the earliest one last.
    while pending_edges:
        start = edges[-1]
        stop = pending_edges[-1]
        if len(np.unique(subject[start:stop])) == stop - start:
            edges.append(pending_edges.pop())
        elif len(edges) + len(pending_edges) > max_intervals:
            return None
        else:
            pending_edges.append(start + _best_cut(time[start:stop]))
    return edges


def _best_cut(time: Array) -> int:
    """How many of these sorted times go before the cut that leaves the least variance on its two sides.

    If the first i of n deviations from the mean sum to s, a cut after them removes n·s² / (i·(n − i)) from
    the sum of squares. Equal times are never cut apart.
    """
    count_before = np.arange(1, len(time))
    count_after = count_before[::-1]
    deviations = (time - time.mean()) / np.ptp(time)
    sum_before = np.cumsum(deviations)[:-1]
    gain = sum_before**2 / (count_before * count_after)
    may_cut = np.diff(time) > 0
    return 1 + int(np.where(may_cut, gain, -1).argmax())


def _join_neighbours(subject: Array, time: Array, edges: list[int]) -> list[int]:
    """The edges that remain after joining neighbours with mostly different subjects, the closest first."""
    edges = list(edges)

    def distance_across(edge: int) -> float:
        """How far the mean times on both sides of an edge are apart, or infinity if the edge must stay."""
        if edge in (0, len(edges) - 1):
            return np.inf
        before = slice(edges[edge - 1], edges[edge])
        after = slice(edges[edge], edges[edge + 1])
        shared_subjects = len(np.intersect1d(subject[before], subject[after]))
        smaller_size = min(len(time[before]), len(time[after]))
        if shared_subjects > _MAX_SHARED_SUBJECTS * smaller_size:
            return np.inf
        return float(time[after].mean() - time[before].mean())

    distances = [distance_across(edge) for edge in range(len(edges))]
    while min(distances) < np.inf:
        closest = int(np.argmin(distances))
        del edges[closest]
        del distances[closest]
        for edge in (closest - 1, closest):  # These are the ends of the joined interval.
            distances[edge] = distance_across(edge)
    return edges


def _centres_of_large_intervals(time: Array, edges: list[int]) -> Array:
    """The median times of the intervals that are large enough to be visits.

    Dropout makes visits smaller over time, so an interval is first compared only with later ones. One that is
    much smaller than the visit before it is dropped only if it also follows within half the previous gap.
    """
    sizes = np.diff(edges)
    centres = medians(time, np.repeat(np.arange(len(sizes)), sizes))
    largest_from_here = np.maximum.accumulate(sizes[::-1])[::-1]
    visits: list[int] = []
    for interval in np.flatnonzero(sizes >= _MIN_RELATIVE_SIZE * largest_from_here):
        if len(visits) > 1:
            previous = visits[-1]
            previous_gap = centres[previous] - centres[visits[-2]]
            is_close = 2 * (centres[interval] - centres[previous]) < previous_gap
            is_small = sizes[interval] < _MIN_RELATIVE_SIZE * sizes[previous]
            if is_close and is_small:
                continue
        visits.append(int(interval))
    return centres[visits]


def _times_gather_at(centres: Array, sittings: Sittings) -> bool:
    """Whether few sittings lie midway between these centres, and few are a subject's second at one."""
    visit = nearest(sittings.time, centres)
    offset = sittings.time - centres[visit]
    # The first and the last visit have one neighbour, whose gap counts on both sides.
    gaps = np.diff(centres)
    gap_before = np.r_[gaps[0], gaps]
    gap_after = np.r_[gaps, gaps[-1]]
    gap_on_own_side = np.where(offset < 0, gap_before[visit], gap_after[visit])
    midway_count = (np.abs(offset) > _MIDWAY * gap_on_own_side).sum()
    # A visit whose times are all equal, such as a baseline at 0, shows nothing about the others.
    visit_varies = np.bincount(visit, weights=offset != 0) > 0
    varying_count = visit_varies[visit].sum()
    if midway_count > _MAX_MIDWAY_SHARE * varying_count:
        return False
    return count_repeats(sittings, visit) <= _MAX_REPEATED_SHARE * len(visit)
