"""Clusters of times, such that hardly any subject comes twice to one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.checks import Array

_SEARCHED = 5_000  # about so many sittings place the clusters; all of them check the result
_PIECES = 12  # per sitting of the most frequent subject; times that need more pieces form no visits
_ROUNDS = 4  # of moving each time to the nearest middle; where there are visits, they settle at once
_SPARSE = 1.5  # nor do those with more than so many clusters per sitting of that subject
_OVERLAP = 0.25  # two pieces are one visit if at most this share of the smaller one's subjects are in both
_STRAYS = 0.2  # a piece with a smaller share of a later one's subjects holds strays from its neighbours
_DOUBLES = 0.1  # the share of sittings that may be a subject's second at a visit
_MIDWAY = 0.4  # a time this far toward the next visit lies between the two
_BETWEEN = 0.1  # the share of sittings that may lie there; evenly spread times have twice as many


class Sittings(NamedTuple):
    """One entry per subject and time, sorted by both."""

    subject: Array
    time: Array
    point: Array  # the position in `times`
    times: Array  # the different ones
    of_row: Array  # each row's sitting
    subjects: int
    longest: int  # the most sittings of one subject

    @classmethod
    def of(cls, subject: Array, time: Array) -> Sittings:
        times, point = np.unique(time, return_inverse=True)
        keys, of_row = np.unique(subject.astype(np.int64) * len(times) + point, return_inverse=True)
        who, where = np.divmod(keys, len(times))
        counts = np.bincount(who)
        return cls(who, times[where], where, times, of_row, int((counts > 0).sum()), int(counts.max()))


def nearest(time: Array, middles: Array) -> Array:
    return np.searchsorted((middles[1:] + middles[:-1]) / 2, time)


def medians(values: Array, codes: Array) -> Array:
    """The median of the values with each code that occurs."""
    ordered = values[np.lexsort((values, codes))]
    counts = np.bincount(codes)
    counts = counts[counts > 0]
    first = np.cumsum(counts) - counts
    return (ordered[first + (counts - 1) // 2] + ordered[first + counts // 2]) / 2


def doubles(subject: Array, visit: Array) -> int:
    """How many sittings are at the same visit as their subject's one before."""
    return int(((np.diff(subject) == 0) & (np.diff(visit) == 0)).sum())


def centres(sittings: Sittings) -> Array | None:
    """The middles of the visits; None if the times do not gather in such."""
    step = max(1, min(len(sittings.time) // _SEARCHED, sittings.subjects // 50))
    chosen = np.flatnonzero(np.cumsum(np.diff(sittings.subject, prepend=-1) > 0) % step == 0)
    chosen = chosen[sittings.time[chosen].argsort()]
    subject = sittings.subject[chosen]
    time = sittings.time[chosen]
    edges = _split(subject, time, _PIECES * sittings.longest)
    if edges is None:
        return None
    for _ in range(_ROUNDS):
        middles = _without_strays(time, _merged(subject, time, edges))
        edges = [0, *(np.flatnonzero(np.diff(nearest(time, middles))) + 1).tolist(), len(time)]
    if not 2 <= len(middles) <= _SPARSE * sittings.longest + 1:
        return None
    visit = nearest(sittings.time, middles)
    gaps = np.diff(middles)
    offset = sittings.time - middles[visit]
    toward = np.where(offset < 0, np.r_[gaps[0], gaps][visit], np.r_[gaps, gaps[-1]][visit])
    drifting = (
        np.bincount(visit, offset != 0)[visit] > 0
    )  # a baseline at exactly 0 shows nothing of the others
    between = (np.abs(offset) > _MIDWAY * toward).sum()
    clear = between <= _BETWEEN * drifting.sum() and doubles(sittings.subject, visit) <= _DOUBLES * len(visit)
    return middles if clear else None


def _split(subject: Array, time: Array, most: int) -> list[int] | None:
    """The edges of pieces of the sorted times with no subject twice. Each cut leaves the least variance."""
    edges = [0]
    waiting = [len(time)]
    while waiting:
        start = edges[-1]
        stop = waiting[-1]
        if len(np.unique(subject[start:stop])) == stop - start:
            edges.append(waiting.pop())
            continue
        if len(edges) + len(waiting) > most:
            return None
        part = time[start:stop]
        left = np.arange(1, stop - start)
        gain = np.cumsum((part - part.mean()) / np.ptp(part))[:-1] ** 2 / (left * left[::-1])
        waiting.append(start + 1 + int(np.where(np.diff(part) > 0, gain, -1).argmax()))
    return edges


def _merged(subject: Array, time: Array, edges: list[int]) -> list[int]:
    """Join neighbouring pieces that hold different subjects, the closest first."""

    def distance(k: int) -> float:
        a, b, c = edges[k - 1 : k + 2]
        both = len(np.intersect1d(subject[a:b], subject[b:c]))
        return float(time[b:c].mean() - time[a:b].mean()) if both <= _OVERLAP * min(b - a, c - b) else np.inf

    distances = [np.inf, *map(distance, range(1, len(edges) - 1)), np.inf]
    while distances[k := int(np.argmin(distances))] < np.inf:
        del edges[k], distances[k]
        for near in {k - 1, k} - {0, len(edges) - 1}:
            distances[near] = distance(near)
    return edges


def _without_strays(time: Array, edges: list[int]) -> Array:
    """The middles of the pieces that are visits. Dropout can make a late one small, but not close."""
    sizes = np.diff(edges)
    middles = medians(time, np.repeat(np.arange(len(sizes)), sizes))
    real = sizes >= _STRAYS * np.maximum.accumulate(sizes[::-1])[::-1]
    kept: list[int] = []
    for k in np.flatnonzero(real):
        close = len(kept) > 1 and 2 * (middles[k] - middles[kept[-1]]) < np.diff(middles[kept[-2:]])[0]
        if not (close and sizes[k] < _STRAYS * sizes[kept[-1]]):
            kept.append(int(k))
    return middles[kept]
