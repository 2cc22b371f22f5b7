"""The schedules that subjects may follow, as the rest sees them. They are listed, or else generated."""

from __future__ import annotations

import enum

import numpy as np

from ..arrays import feasibility
from ..design.statement import compiled
from ..errors import InfeasibleError
from ..support.checks import Array
from ..support.clock import Deadline
from .outside_bounds import Common, Gains
from .question import Question
from .reduction import Reduction


class Effort(enum.IntEnum):
    """How hard to look for schedules. From `ROOT` on, that gives ceilings too."""

    EXCHANGES, ROOT, PROOF = range(3)


class Candidates:
    """The base of both kinds. A *pool* is some of them, as rows of designs."""

    def __init__(self, question: Question, reduction: Reduction) -> None:
        self.question = question
        self.reduction = reduction
        self.region = question.schedules

    def under(self, reduction: Reduction) -> Candidates:
        """The same schedules for one of the scenarios, or with maximin's references."""
        raise NotImplementedError

    def first(self, most: int) -> Array:
        """A pool with a schedule for each arm; all of them, if they are at most so many."""
        raise NotImplementedError

    def allowed(self, pool: Array) -> Array:
        """Which arms may follow each schedule."""
        return np.tile(self.region.allows(pool, True)[:, None], len(self.question.shares))

    def outside(self, pool: Array) -> Array:
        """For each row of the ceilings, whether it covers a schedule that the pool lacks."""
        return np.ones(1, dtype=bool)

    def lowest(self, scores: Array, most: int, below: float = np.inf) -> Array:
        """The pool of those whose rows of the ceilings have the lowest scores."""
        return np.zeros((0, self.region.lower.shape[1]))

    def priced(
        self, directions: Array, pool: Array, limits: Array, effort: Effort, deadline: Deadline
    ) -> tuple[Array, Gains | None]:
        """Schedules whose gain passes an arm's limit. Those of the `pool` may help to find them."""
        raise NotImplementedError

    def common(self, deadline: Deadline, gap: float) -> tuple[Array, Common | None]:
        """A pool with the best single schedule for all subjects."""
        raise NotImplementedError


def impossible(question: Question) -> InfeasibleError:
    """The error for a problem that allows no schedule."""
    problem = compiled(question.problem)
    return feasibility.conflict(problem.points, problem.items, problem.constraints, True)
