"""What is proven about the schedules outside a pool.

For a witness X, a column has the *gain* tr(X'R'RX), and an allocation's t is the mean gain of its subjects.
So ceilings on the gains of all candidates bound t, and with it the loss of every allocation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import log_kappa
from ..search.tree import Tree
from ..support.checks import Array
from ..support.tolerances import LOG_ROUNDOFF, ROUNDOFF
from .question import Question

#: A gain is this many times as uncertain as the matrix that its Cholesky factor comes from.
BLURS = 4


class Searched(NamedTuple):
    """A search over one subject's schedules, with its proof."""

    program: Program
    region: Region
    design: Array
    tree: Tree


class Gains(NamedTuple):
    """Ceilings on the gains under one witness."""

    directions: Array  # X, (1, K, p, s)
    each: Array  # (candidates, arms), −inf where not allowed. Generated schedules share one row.
    length: float  # the root of the most that a gain's terms add up to, on which rounding acts
    covariance_rounding: float
    searches: tuple[Searched | None, ...] = ()  # for generated schedules, one for each arm

    def deficits(self, question: Question) -> Array:
        """For each candidate, what a subject on it gains less than one on the best, as a share of t."""
        limits = question.limits(self.each)
        return (limits - self.each).min(axis=1) / (question.shares @ limits)

    def floor(
        self, question: Question, program: Program, outside: Array | None = None, error: float = 0.0
    ) -> float:
        """The least log loss of any shares, or of any allocation that uses one of the candidates `outside`.

        `error` is the relative error of the regressors and targets, beyond our own rounding.
        """
        if outside is not None and not outside.any():
            return math.inf
        top = question.shares @ question.limits(self.each) * (1 + ROUNDOFF)
        if outside is not None and question.subjects:
            top *= 1 - self.deficits(question)[outside].min() / question.subjects
        doubt = (ROUNDOFF + error) * self.length / np.sqrt(top)
        found = (
            log_kappa(program, self.directions)[0]
            - np.log(top)
            - 4 * doubt
            - LOG_ROUNDOFF
            - BLURS * self.covariance_rounding
        )
        return -math.inf if np.isnan(found) else float(found)


class Common(NamedTuple):
    """Floors on the log loss if all subjects follow one schedule, in the arms' given shares."""

    each: Array  # (candidates,). Generated schedules share one entry.
    searches: tuple[Searched | None, ...] = ()

    def floor(self, question: Question, program: Program, outside: Array, error: float = 0.0) -> float:
        """As for `Gains`."""
        return float(self.each[outside].min(initial=np.inf))


Ceilings = Gains | Common
