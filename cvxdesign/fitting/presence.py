"""Who came to a pilot's visits: how many had not left yet, and how many of those attended.

A subject who misses the last visits looks like one who left. The two are told apart as in a study of capture
and recapture. Those who are seen later had certainly not left, so the share of them who came to a visit
estimates its attendance. The share of all subjects who came, divided by that, is the share who had not left.

After the last visit nobody is seen again, so there the data give only the product of the two shares. Its
attendance is taken to be that of a usual visit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..files.tables.pilot import Pilot
from ..support.checks import Array
from .sample import Sample


class Turnout(NamedTuple):
    """The presence of one set of subjects. Each array has one share for each visit."""

    retention: Array  # seen at this visit or later
    in_study: Array  # have not left, whether or not they are seen again
    attendance: Array  # of those, the share who came
    missed_visits: int  # the number of visits that subjects missed before their last one

    @classmethod
    def of(cls, came: Array, came_last: Array) -> Turnout:
        """From the number of subjects who came to each visit, and the number for whom it was the last."""
        subjects = came_last.sum()
        seen_later = subjects - np.cumsum(came_last)
        seen_then_or_later = seen_later + came_last
        came_and_returned = came - came_last

        is_known = came_and_returned > 0
        chances = came_and_returned / np.maximum(seen_later, 1)
        # The first visit says little about a usual one, since most studies enrol only those who come to it.
        follow_up_chances = chances[1:][is_known[1:]]
        chances[~is_known] = np.median(follow_up_chances) if len(follow_up_chances) else 1

        # Nobody who is seen again has left, and nobody who has left returns.
        at_least_seen = np.maximum(came / chances, seen_then_or_later)
        in_study = np.minimum.accumulate(np.minimum(at_least_seen, subjects))
        return cls(
            retention=1 - (subjects - seen_then_or_later) / subjects,
            in_study=in_study / subjects,
            attendance=np.divide(came, in_study, out=np.ones(len(came)), where=in_study > 0),
            missed_visits=int((seen_then_or_later - came).sum()),
        )


class ObservedPresence(NamedTuple):
    """The turnout at a pilot's planned times."""

    times: Array
    overall: Turnout
    by_arm: list[Turnout]

    @classmethod
    def of(cls, pilot: Pilot, sample: Sample) -> ObservedPresence:
        """Where the pilot's times form no visits, these are its different times, and the shares are NaN."""
        arm_count = max(len(pilot.arms), 1)
        if pilot.visit is None or pilot.planned is None:
            times = np.unique(sample.times)
            shares = np.full(len(times), np.nan)
            unknown = Turnout(retention=shares, in_study=shares, attendance=shares, missed_visits=0)
            return cls(times, unknown, [unknown] * arm_count)

        # Each pair of a subject and a visit counts once, however many items it has. They come out sorted.
        visits = len(pilot.planned)
        pairs = np.unique(pilot.subject.astype(np.int64) * visits + pilot.visit)
        subject, visit = np.divmod(pairs, visits)
        is_last = np.diff(subject, append=-1) != 0
        arm = sample.subject_arms[subject]

        def turnout(chosen: Array) -> Turnout:
            came = np.bincount(visit[chosen], minlength=visits)
            came_last = np.bincount(visit[chosen & is_last], minlength=visits)
            return Turnout.of(came, came_last)

        overall = turnout(np.ones(len(pairs), dtype=bool))
        return cls(pilot.planned.copy(), overall, [turnout(arm == number) for number in range(arm_count)])

    @property
    def has_visits(self) -> bool:
        """Whether the pilot's times form visits, so that the shares are known."""
        return not np.isnan(self.overall.retention[0])
