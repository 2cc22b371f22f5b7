"""What the searches may ask about the schedules that subjects can follow.

`listed.py` answers from a list of all the candidates, and `generated.py` by searching among them. To *price*
the candidates is to look for those with large gains.
"""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np

from ..arrays import feasibility
from ..design.statement import compiled
from ..errors import InfeasibleError
from ..support.checks import Array
from ..support.clock import Deadline
from .outside_bounds import GainCeilings, SingleScheduleFloors
from .question import Question
from .reduction import Reduction


class PricingEffort(enum.IntEnum):
    """How hard to search for schedules with large gains. Listed candidates are always priced in full."""

    #: Improve known schedules by moving items. This is quick, and proves nothing.
    EXCHANGES = 0
    #: Bound only the first box of a branch and bound, which gives loose ceilings.
    ROOT = 1
    #: Run the whole branch and bound, which gives tight ones.
    PROOF = 2


class PricedSchedules(NamedTuple):
    """What one pricing of the candidates has found."""

    schedules: Array  # some whose gain passes an arm's threshold
    ceilings: GainCeilings | None  # None if the effort was too small to prove any


class SingleSchedules(NamedTuple):
    """What a search for one schedule for all subjects has found."""

    schedules: Array  # a few contenders, with the best that was found among them
    floors: SingleScheduleFloors | None  # None if nothing was proven


class Candidates:
    """The base of both kinds of candidates. Its own methods treat the schedules as one undivided set."""

    def __init__(self, question: Question, reduction: Reduction) -> None:
        self.question = question
        self.reduction = reduction
        #: The schedules that one subject may follow.
        self.region = question.schedule_region

    def under(self, reduction: Reduction) -> Candidates:
        """The same schedules for one of the scenarios, or with maximin's references."""
        raise NotImplementedError

    def first_pool(self, most: int) -> Array:
        """A pool with a schedule for each arm. A list of at most `most` schedules is taken whole."""
        raise NotImplementedError

    def allowed(self, pool: Array) -> Array:
        """Which arms may follow each schedule, as (schedules, arms)."""
        return np.tile(self.region.allows(pool, whole=True)[:, None], self.question.arm_count)

    def outside(self, pool: Array) -> Array:
        """For each row of the ceilings or floors, whether it covers a schedule that the pool lacks."""
        return np.ones(1, dtype=bool)

    def lowest(self, scores: Array, most: int, below: float = np.inf) -> Array:
        """At most `most` candidates, with the lowest `scores` below a value. Only listed ones can be ranked.

        There is a score for each row of the ceilings or floors.
        """
        return np.zeros((0, self.region.lower.shape[1]))

    def priced(
        self, directions: Array, pool: Array, thresholds: Array, effort: PricingEffort, deadline: Deadline
    ) -> PricedSchedules:
        """Look for schedules whose gain in an arm passes that arm's threshold.

        `directions` is the witness X that defines the gains. A search starts from schedules of the `pool`.
        """
        raise NotImplementedError

    def single_schedules(self, deadline: Deadline, gap: float) -> SingleSchedules:
        """Look for the best single schedule for all subjects. A search may end at this gap."""
        raise NotImplementedError


def no_schedule_error(question: Question) -> InfeasibleError:
    """The error for a problem that allows no schedule. It names the constraints that conflict."""
    problem = compiled(question.problem)
    return feasibility.conflict(problem.points, problem.items, problem.constraints, True)
