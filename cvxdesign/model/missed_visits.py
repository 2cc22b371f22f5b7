"""The patterns of subjects who may miss a visit and return.

A subject stays in the study up to some last visit, as the retention says. Until then she comes to each visit
with its chance of attendance, independently of the other visits. With m visits that can be missed, there are
some 2^m patterns. They are listed while they are few, and otherwise a fixed sample of subjects stands for
them.

A saved proof is about that sample, and `verify` builds it again from the stated model. So the sample and the
numbers that decide its size must stay as they are in every later release.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..support.checks import Array
from .attendance import Attendance, Dropout


class PatternLimits(NamedTuple):
    """How many patterns an arm may have."""

    listed: int  # up to so many, all are listed
    sampled: int  # beyond that, so many subjects stand for them


#: A search evaluates thousands of designs, and a proof holds a witness for each pattern. With a multiple of
#: 100 subjects, a chance in whole percent is met exactly.
FOR_SEARCH = PatternLimits(listed=256, sampled=100)

#: One schedule is evaluated only a few times, so it can list all patterns of twelve visits.
_LISTED_FOR_SCHEDULE = 4096
#: Its sample has about this many subjects times visits. With more visits, each subject's information varies
#: less, and fewer subjects give the same accuracy.
_SAMPLED_VISITS_FOR_SCHEDULE = 40_000
#: It has at least so many hundreds, so that it can show the error of a search's sample.
_LEAST_HUNDREDS = 2
#: Shares are rounded to so many decimals before the sample is drawn, so that all machines draw the same.
_DECIMALS = 9
#: The patterns of so many arms are kept, since a search asks for them again and again.
_CACHED_ARMS = 32


def for_one_schedule(visits: int) -> PatternLimits:
    """The limits where one schedule with so many visits is evaluated."""
    hundreds = max(_SAMPLED_VISITS_FOR_SCHEDULE // visits // FOR_SEARCH.sampled, _LEAST_HUNDREDS)
    return PatternLimits(listed=_LISTED_FOR_SCHEDULE, sampled=hundreds * FOR_SEARCH.sampled)


class MissedVisits(Attendance):
    """Subjects may drop out, and until then they miss each visit by chance."""

    def __init__(self, retention: Array, chances: Array, limits: PatternLimits) -> None:
        """The `chances`, one for each visit, are those of a subject who has not left."""
        self._dropout = Dropout(retention, len(retention))
        self._chances = chances
        patterns = _listed(retention, chances, limits.listed)
        if patterns is None:
            self.sampled = limits.sampled
            patterns = _sampled(retention, chances, limits.sampled)
        comes_at_all = patterns.present.any(axis=1)
        self._present = patterns.present[comes_at_all]
        self.weights = patterns.weights[comes_at_all]
        self.rates = self.weights @ self._present

    @property
    def present(self) -> Array:
        return self._present

    def draw(self, subjects: int, random: np.random.Generator) -> Array:
        """Simulated subjects follow the stated chances, and not the sample of patterns."""
        in_study = self._dropout.draw(subjects, random)
        return in_study & (random.random(in_study.shape) < self._chances)


def missed_visits(retention: Array, chances: Array, limits: PatternLimits) -> MissedVisits:
    """The same, kept for later calls."""
    return _kept(retention.tobytes(), chances.tobytes(), limits)


@functools.lru_cache(maxsize=_CACHED_ARMS)
def _kept(retention: bytes, chances: bytes, limits: PatternLimits) -> MissedVisits:
    return MissedVisits(np.frombuffer(retention), np.frombuffer(chances), limits)


class _Patterns(NamedTuple):
    """Distinct sets of visits, with the share of the enrolled subjects who come to exactly each."""

    present: Array  # (patterns, visits)
    weights: Array  # (patterns,)


def _listed(retention: Array, chances: Array, most: int) -> _Patterns | None:
    """All patterns that can occur, or None if they are more than `most`.

    The list grows one visit at a time. Each pattern so far is shared by some subjects who have left and some
    who are still in the study. Only the latter can come to the next visit, and those who do start a new one.
    """
    present = np.zeros((1, len(chances)), dtype=bool)
    have_left = np.zeros(1)
    in_study = np.ones(1)
    before = np.append(1.0, retention[:-1])
    staying_on = retention / np.where(before > 0, before, 1)
    for visit, (stays, chance) in enumerate(zip(staying_on, chances, strict=True)):
        have_left = have_left + in_study * (1 - stays)
        in_study = in_study * stays
        with_visit = present.copy()
        with_visit[:, visit] = True
        present = np.vstack([present, with_visit])
        have_left = np.append(have_left, np.zeros(len(with_visit)))
        in_study = np.append(in_study * (1 - chance), in_study * chance)

        occurs = have_left + in_study > 0
        if occurs.sum() > most:
            return None
        present = present[occurs]
        have_left = have_left[occurs]
        in_study = in_study[occurs]
    return _Patterns(present, have_left + in_study)


def _sampled(retention: Array, chances: Array, subjects: int) -> _Patterns:
    """The patterns of so many subjects, who are spread over the possibilities more evenly than by chance.

    At each visit, the subjects stand in a line, sorted by their earlier visits with the latest first. Those
    who leave, and then those who come, are picked at even steps along that line from a random start. So each
    subject has the right chances, the shares are right to one subject, and subjects with like histories are
    divided in the right proportion.
    """
    random = np.random.RandomState(0)  # NumPy keeps the numbers of this older generator the same for good
    present = np.zeros((subjects, len(chances)), dtype=bool)
    line = np.arange(subjects)
    wanted_in_study = np.floor(np.round(subjects * retention, _DECIMALS) + 0.5)
    for visit, chance in enumerate(np.round(chances, _DECIMALS)):
        if not len(line):
            break
        line = line[_evenly(len(line), wanted_in_study[visit] / len(line), random.random_sample())]
        comes = _evenly(len(line), chance, random.random_sample())
        present[line[comes], visit] = True
        line = np.append(line[comes], line[~comes])
    distinct, copies = np.unique(present, axis=0, return_counts=True)
    return _Patterns(distinct, copies / subjects)


def _evenly(count: int, share: float, start: float) -> Array:
    """Truth values that mark this share of so many places, at even steps. `start` is from 0 to 1."""
    marked_so_far = np.floor(start + share * np.arange(count + 1))
    return np.diff(marked_so_far) > 0
