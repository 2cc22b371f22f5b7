"""What makes one plan better than another.

A design enters a plan through two numbers alone: its price, and its loss per subject. With N subjects the
study's loss is that loss over N, so these two numbers fix both N and the *score*, which is to be small:

    for a budget    N is the most that the money pays for,     score = log(loss / N)
    for a power     N is the fewest that reach the power,      score = log(N · cost per subject)

The score never falls as the price or the loss rises. So a lowest price and a floor on the loss give a floor
on the score, and every bound on a plan rests on that.

Where the arms' shares are rounded, N subjects tell at most as much as N + slack would in the exact shares
(see `Enrolment`). The score grants every plan that much. It thus errs on the low side, and a floor on it
holds for the true scores too. "The planning bound" in docs/theory.md has the derivation.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.region import ROUNDING
from ..criteria.base import Criterion
from ..model.several import AnyModel
from ..study.requirements import AnyRequirement
from ..support.checks import Array
from .costs import Costs
from .request import Request
from .several_targets import subjects_per_loss


@dataclass(frozen=True)
class PlanObjective:
    """What a plan minimises. Prices and log losses may be arrays that broadcast."""

    costs: Costs

    def subjects(self, price: Any, log_loss: Any) -> Array:
        """The number of subjects in the plan for such a design. It may lie outside the allowed range."""
        raise NotImplementedError

    def score(self, price: Any, log_loss: Any) -> Array:
        """That plan's score. It is infinite if no allowed number of subjects will do."""
        raise NotImplementedError

    def affordable_price(self, price: Any) -> Any:
        """The highest price that the plan for a design at this price could pay at no disadvantage."""
        return price

    @property
    def highest_price(self) -> float:
        """No plan's design has a higher price."""
        return self.costs.highest_price


@dataclass(frozen=True)
class MostPrecise(PlanObjective):
    """Enrol as many subjects as `total` pays for. The score is the log of the whole study's loss."""

    total: float

    def subjects(self, price: Any, log_loss: Any = None) -> Array:
        enrolment = self.costs.enrolment
        # A design without items may cost nothing at all. It estimates nothing, so its subjects do not matter.
        per_subject = self.costs.per_subject(np.maximum(price, self.costs.lowest_price))
        paid_for = np.floor(self.total * (1 + ROUNDING) / per_subject)
        in_whole_blocks = paid_for // enrolment.step * enrolment.step
        return np.minimum(in_whole_blocks, enrolment.most)

    def score(self, price: Any, log_loss: Any) -> Array:
        enrolment = self.costs.enrolment
        subjects = self.subjects(price)
        log_study_loss = log_loss - np.log(np.maximum(subjects, 1) + enrolment.slack)
        return np.where(subjects >= enrolment.fewest, log_study_loss, np.inf)

    def affordable_price(self, price: Any) -> Any:
        """The highest price at which the total still pays for equally many subjects."""
        return np.maximum(self._highest_price_for(self.subjects(price)), price)

    @property
    def highest_price(self) -> float:
        return min(self.costs.highest_price, float(self._highest_price_for(self.costs.enrolment.fewest)))

    def _highest_price_for(self, subjects: Any) -> Any:
        """What the total leaves for each design. It errs upwards, so any higher price pays for fewer."""
        per_subject = self.total * (1 + 2 * ROUNDING) / subjects
        return np.floor((per_subject - self.costs.subject) / self.costs.unit)


@dataclass(frozen=True)
class Cheapest(PlanObjective):
    """Enrol subjects in proportion to the loss, which is a variance. The score is the log of their cost."""

    subjects_per_variance: float
    #: These come on top under any design. They imitate a t test, and a floor on such a score proves nothing.
    extra_subjects: float = 0.0

    def subjects(self, price: Any, log_loss: Any) -> Array:
        enrolment = self.costs.enrolment
        needed = self.subjects_per_variance * np.exp(log_loss) + self.extra_subjects - enrolment.slack
        in_whole_blocks = np.ceil(needed / enrolment.step) * enrolment.step
        return np.maximum(in_whole_blocks, enrolment.fewest)

    def score(self, price: Any, log_loss: Any) -> Array:
        subjects = self.subjects(price, log_loss)
        log_cost = np.log(subjects * self.costs.per_subject(price))
        return np.where(subjects <= self.costs.enrolment.most, log_cost, np.inf)


def cheapest_by_z_test(
    model: AnyModel, criterion: Criterion, costs: Costs, requirement: AnyRequirement
) -> Cheapest:
    """The objective for a requirement, where the loss is that of `several_targets.criterion_for`."""
    return Cheapest(costs, subjects_per_loss(model, criterion, costs, requirement))


def objective_of(request: Request) -> PlanObjective:
    if request.requirement is not None:
        return cheapest_by_z_test(request.model, request.criterion, request.costs, request.requirement)
    assert request.total is not None
    return MostPrecise(request.costs, request.total)
