"""What is proven about the schedules outside a pool.

One subject on a column has the information R'R. For any matrix X, the *witness*, the column's gain is
tr(X'R'RX), and t = tr(X'MX) is the mean gain of an allocation's subjects. By `certificate/bound.py`, the
allocation's loss is at least κ / t, where κ depends on X alone. So ceilings on the gains of all candidates
bound t from above, and with it the loss of every allocation from below:

    t ≤ Σ over the arms of share · (the arm's best gain).

Whole subjects give more. If one of N subjects follows a schedule whose gain falls short of the best by the
share δ of that sum, t is lower by the share δ / N. This δ is the schedule's *deficit*.

If all subjects must follow one schedule, gains are too weak, since they cover all mixtures too. A floor on
each schedule's own loss then takes their place.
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

#: A gain or a loss is taken to be this many times as uncertain as the covariance matrix that was factored
#: for it.
COVARIANCE_ROUNDING_FACTOR = 4
#: A floor is lowered by this many times the relative error that the regressors' errors cause in √t.
_REGRESSOR_ERROR_FACTOR = 4


class ScheduleProof(NamedTuple):
    """A search over one subject's schedules: its problem, its best schedule, and the tree that bounds all."""

    program: Program
    region: Region
    design: Array
    tree: Tree


class GainCeilings(NamedTuple):
    """Ceilings on the gains of all candidates, under one witness."""

    directions: Array  # X, (1, K, p, s)
    gains: Array  # (candidates, arms), and −inf where not allowed. Generated schedules share one row.
    term_size: float  # the largest |X|·|R| of any column, in proportion to which the root of a gain errs
    covariance_rounding: float  # how much a rounding error in Σ can change R'R, relatively
    searches: tuple[ScheduleProof | None, ...] = ()  # for generated schedules, one for each arm

    def deficits(self, question: Question) -> Array:
        """Each candidate's deficit, in the arm that suits it best."""
        best_gains = question.best_gains(self.gains)
        return (best_gains - self.gains).min(axis=1) / (question.shares @ best_gains)

    def floor(
        self, question: Question, program: Program, outside: Array | None = None, error: float = 0.0
    ) -> float:
        """The least log loss of any shares, or of any allocation that uses one of the candidates `outside`.

        `outside` has a truth value for each row of `gains`. `error` is the relative error of the regressors
        and targets, beyond our own rounding.
        """
        if outside is not None and not outside.any():
            return math.inf
        largest_t = question.shares @ question.best_gains(self.gains) * (1 + ROUNDOFF)
        if outside is not None and question.subjects:
            least_deficit = self.deficits(question)[outside].min()
            largest_t *= 1 - least_deficit / question.subjects
        root_error = (ROUNDOFF + error) * self.term_size / np.sqrt(largest_t)
        floor = (
            log_kappa(program, self.directions)[0]
            - np.log(largest_t)
            - _REGRESSOR_ERROR_FACTOR * root_error
            - LOG_ROUNDOFF
            - COVARIANCE_ROUNDING_FACTOR * self.covariance_rounding
        )
        return -math.inf if np.isnan(floor) else float(floor)


class SingleScheduleFloors(NamedTuple):
    """Floors on the log loss if all subjects follow one schedule, in the arms' given shares."""

    log_losses: Array  # (candidates,). Generated schedules share one entry.
    searches: tuple[ScheduleProof | None, ...] = ()  # for generated schedules, the search that proves it

    def floor(self, question: Question, program: Program, outside: Array, error: float = 0.0) -> float:
        """The least log loss of the candidates `outside`. It takes the arguments of `GainCeilings.floor`."""
        return float(self.log_losses[outside].min(initial=np.inf))


#: Either covers the schedules outside a pool. Saved files call both kinds "ceilings".
OutsideBound = GainCeilings | SingleScheduleFloors
