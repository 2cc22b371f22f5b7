"""What a plan costs, and what makes one plan better than another.

A design's *price* is what its items and visits cost for one subject. An objective gives a design's number of
subjects and its *score* from its price and its log loss. The score is to be small, and rises with both.
Where the arms' shares are rounded, it errs on the low side, so that a floor on it holds for every plan.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..arrays.region import ROUNDING
from ..constraints import Bounds, Budget, Constraint, Draft
from ..design.statement import Statement, compiled
from ..errors import InputError
from ..model.several import AnyModel, points_of, scenarios_of
from ..study.enrolment import Enrolment
from ..study.goals import Requirement
from ..study.power import subjects_by_z_test
from ..support import checks
from ..support.checks import Array, show


class CostArguments(NamedTuple):
    """The costs and the limits on the subjects, as plain data. Saved plans use these field names."""

    subject_cost: float
    item_cost: Any
    visit_cost: Any
    min_subjects: int
    max_subjects: int | None


class Costs:
    """The checked costs and limits of a study. Prices are counted in `unit`, so they are whole numbers."""

    def __init__(
        self,
        model: AnyModel,
        subject_cost: float,
        item_cost: Any,
        visit_cost: Any,
        constraints: Iterable[Constraint] | Constraint,
        min_subjects: int,
        max_subjects: int | None,
    ) -> None:
        self.constraints = Statement(model, 1, "D", constraints).constraints
        self._given = item_cost, visit_cost
        self.subject = checks.number("subject_cost", subject_cost, 0)
        draft = Draft(points_of(model))
        #: By point, as in a `Budget`'s row.
        self.item = draft.per_item("item_cost", checks.nonnegative("item_cost", item_cost, 0, 1, 2))
        self.visit = draft.per_visit("visit_cost", checks.nonnegative("visit_cost", visit_cost, 0, 1))
        self.points = points = draft.points
        self.enrolment = Enrolment.of(model, min_subjects, max_subjects)
        self.arguments = CostArguments(
            subject_cost=self.subject,
            item_cost=np.asarray(item_cost, dtype=float).tolist(),
            visit_cost=np.asarray(visit_cost, dtype=float).tolist(),
            min_subjects=int(min_subjects),
            max_subjects=None if max_subjects is None else int(max_subjects),
        )
        cap = Bounds(upper=checks.MAX_ITEMS)
        reach = compiled(Statement(model, None, "D", [cap, *self.constraints])).stated.reach[0]
        unlimited = points.counts(self.item)[points.counts(reach) == checks.MAX_ITEMS]
        first = points.counts(self.item + points.by_point(self.visit[: draft.count])).min()
        if (unlimited == 0).any():
            raise InputError(
                f"item_cost={show(item_cost)} makes items free, and nothing else limits them. "
                "Give every item a cost, or add a constraint such as Bounds(upper=20)."
            )
        if self.subject + first == 0:
            raise InputError("subject_cost=0 makes some subjects free. Give a subject_cost above 0.")
        # Costs count as the decimals that were typed, so 0.1 and 0.25 have the unit 0.05.
        parts = [Fraction(repr(cost)) for cost in {*self.item.tolist(), *self.visit.tolist()}]
        scale = math.lcm(*(part.denominator for part in parts))
        self.unit = math.gcd(*(int(part * scale) for part in parts)) / scale or self.subject
        self.cheapest = float(np.rint(first / self.unit))
        self.dearest = self.price(np.floor(reach + 1e-6))
        self._capped = unlimited.min(initial=np.inf) * checks.MAX_ITEMS

    def narrowed(self, *constraints: Constraint) -> Costs:
        """A copy with further constraints."""
        costs = copy.copy(self)
        costs.constraints += constraints
        return costs

    def price(self, counts: Array) -> float:
        return float(np.rint((self.item @ counts + self.visit @ (counts > 0)) / self.unit))

    def each(self, price: Any) -> Any:
        """The whole cost of one subject."""
        return self.subject + self.unit * price

    def limits(self, price: float) -> list[Constraint]:
        """The constraints on the designs up to this price."""
        money = float(f"{self.unit * max(price, 0.5):.15g}")
        cap = [Bounds(upper=checks.MAX_ITEMS)] * bool(money >= self._capped)
        return [Budget(money, *self._given), *self.constraints, *cap]


@dataclass(frozen=True)
class PlanObjective:
    """What a plan minimises. The methods work on arrays; no subjects, or too many, score infinity."""

    costs: Costs

    def subjects(self, price: Any, loss: Any) -> Array:
        raise NotImplementedError

    def score(self, price: Any, loss: Any) -> Array:
        raise NotImplementedError

    def allowance(self, price: Any) -> Any:
        """The highest price that a subject's design may have in the plan that this one belongs to."""
        return price

    @property
    def ceiling(self) -> float:
        """The highest price of any plan."""
        return self.costs.dearest


@dataclass(frozen=True)
class MostPrecise(PlanObjective):
    """Enrol as many as `total` pays for. The score is the log of the whole study's loss."""

    total: float

    def _pays(self, subjects: Any) -> Any:
        """The highest price for this many. It errs upwards, so that any higher price pays for fewer."""
        return np.floor((self.total * (1 + 2 * ROUNDING) / subjects - self.costs.subject) / self.costs.unit)

    def subjects(self, price: Any, loss: Any) -> Array:
        _, most, step, _ = self.costs.enrolment
        return np.minimum(np.floor(self.total * (1 + ROUNDING) / self.costs.each(price)) // step * step, most)

    def score(self, price: Any, loss: Any) -> Array:
        subjects = self.subjects(price, loss)
        (fewest, _, _, slack) = self.costs.enrolment
        return np.where(subjects >= fewest, loss - np.log(np.maximum(subjects, 1) + slack), np.inf)

    def allowance(self, price: Any) -> Any:
        return np.maximum(self._pays(self.subjects(price, 0)), price)

    @property
    def ceiling(self) -> float:
        return min(self.costs.dearest, float(self._pays(self.costs.enrolment.fewest)))


@dataclass(frozen=True)
class Cheapest(PlanObjective):
    """Enrol `per_variance` subjects for each unit of the loss. The score is the log of their cost."""

    per_variance: float
    extra: float = 0.0  # as for a t test

    def subjects(self, price: Any, loss: Any) -> Array:
        fewest, _, step, slack = self.costs.enrolment
        return np.maximum(
            np.ceil((self.per_variance * np.exp(loss) + self.extra - slack) / step) * step, fewest
        )

    def score(self, price: Any, loss: Any) -> Array:
        subjects = self.subjects(price, loss)
        return np.where(
            subjects <= self.costs.enrolment.most, np.log(subjects * self.costs.each(price)), np.inf
        )


def cheapest_by_z_test(model: AnyModel, costs: Costs, requirement: Requirement) -> Cheapest:
    """The objective for a requirement, where the loss is the target's variance per subject."""
    _, weights = scenarios_of(model)
    return Cheapest(costs, float(subjects_by_z_test(model, requirement, np.ones(len(weights)))))
