"""Which subjects come to which visits.

The subjects of an arm fall into *patterns*. A pattern is a set of visits, and its weight is the share of the
enrolled subjects who come to exactly those. Whether a subject comes is unrelated to their scores, so the
arm's information is the weighted sum of the patterns' information.

Under dropout alone, every pattern is the first k visits for some k. Such patterns are *nested*, and that
allows a shortcut: the triangular factor of a covariance matrix holds, in its first k rows and columns, the
factor for the first k visits. One factorisation then serves all patterns. The shortcut gives wrong numbers
for a subject who misses a visit and returns, so code that uses it must ask for `nested` or `staircases`.
"""

from __future__ import annotations

import numpy as np

from ..support.checks import Array


class Attendance:
    """The patterns of one arm. A subclass says what they are, and the methods here hold for any."""

    #: Each pattern's share of the enrolled subjects. They add up to less than 1 if some never come.
    weights: Array
    #: The share of the enrolled subjects who come to each visit.
    rates: Array
    #: Whether the patterns are the first k visits, for rising k.
    nested = False
    #: If the patterns are only a sample, the number of subjects in it.
    sampled: int | None = None

    @property
    def present(self) -> Array:
        """A row for each pattern and a column for each visit, true where the subjects come."""
        raise NotImplementedError

    @property
    def attended(self) -> Array:
        """For each visit, whether anyone comes to it."""
        return self.rates > 0

    def staircases(self) -> Array:
        """The subjects in sets that can each share one factorisation, as rows of rates (sets, visits).

        Within a set, nobody returns after missing a visit that others of the set attend. So a row's positive
        rates never rise, and the share that comes to two visits is the lower of their rates. Nested patterns
        are one such set. Otherwise each pattern is a set of its own.
        """
        if self.nested:
            return self.rates[None]
        return self.weights[:, None] * self.present

    def draw(self, subjects: int, random: np.random.Generator) -> Array:
        """The visits of so many random subjects, as rows of truth values (subjects, visits)."""
        # The last pattern, which under dropout is the longest, takes the lowest random numbers.
        upper_ends = np.cumsum(self.weights[::-1])
        chosen = np.searchsorted(upper_ends, random.random(subjects), side="right")
        never_comes = np.zeros((1, len(self.rates)), dtype=bool)
        return np.vstack([self.present[::-1], never_comes])[chosen]


class Dropout(Attendance):
    """Subjects come to every visit until they leave, and never return."""

    nested = True

    def __init__(self, retention: Array | None, visits: int) -> None:
        """`retention` is the share that is still present at each visit. None means that nobody leaves."""
        if retention is None:
            self.rates = np.ones(visits)
            self.weights = self.rates[:1]
            self._last_visits = np.array([visits - 1])
        else:
            leaving = retention - np.append(retention[1:], 0)
            self.rates = retention
            self._last_visits = np.flatnonzero(leaving > 0)
            self.weights = leaving[self._last_visits]

    @property
    def present(self) -> Array:
        # It is built only on request, since the checks of a problem's size must come before large arrays.
        return np.arange(len(self.rates)) <= self._last_visits[:, None]
