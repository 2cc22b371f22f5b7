"""What a study costs, and which designs and numbers of subjects it may have.

A design's *price* is what its items and visits cost for one subject. Prices are counted in a `unit` that
divides all these costs, so every price is a whole number, and none lies between p and p + 1. A subject costs
its enrolment plus unit · price.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..constraints import Bounds, Budget, Constraint, Draft
from ..design.statement import Statement, compiled
from ..errors import InputError
from ..model.several import AnyModel, points_of, scenarios_of
from ..study.enrolment import Enrolment
from ..study.whole_clusters import clusters_per_subject
from ..support import checks
from ..support.checks import Array, show

#: An upper bound on a count that is this little below a whole number is that number, but for rounding.
_NEARLY_WHOLE = 1e-6
#: A `Budget` must be positive, so this price stands in for 0. Like 0, it pays only for designs that are free.
_LEAST_PRICE = 0.5
#: A `Budget` is cut to so many digits, so that 3 units of 0.1 are 0.3 wherever it is printed or saved.
_MONEY_DIGITS = 15


class CostArguments(NamedTuple):
    """The costs and the limits on the subjects, as plain data. Saved plans use these field names."""

    subject_cost: float
    item_cost: Any
    visit_cost: Any
    min_subjects: int
    max_subjects: int | None


class Costs:
    """The checked costs and limits of a study. `plan_for_budget` explains the arguments.

    Attributes:
        subject: The cost of enrolling one subject, with her share of a cluster's.
        cluster: The cost of one cluster.
        item: The cost of one item at each point, as in the row of a `Budget`.
        visit: The cost of a visit at each point, likewise.
        constraints: The limits on a subject's design, apart from its price.
        enrolment: The allowed numbers of subjects.
        unit: The money in which prices are counted.
        lowest_price: No design with an item has a lower price.
        highest_price: No allowed design has a higher price.
    """

    def __init__(
        self,
        model: AnyModel,
        subject_cost: float,
        item_cost: Any,
        visit_cost: Any,
        constraints: Iterable[Constraint] | Constraint,
        min_subjects: int,
        max_subjects: int | None,
        cluster_cost: float = 0,
    ) -> None:
        # A statement checks the model and the constraints. Its items and its criterion play no part here.
        self.constraints = Statement(model, 1, "D", constraints).constraints
        own_cost = checks.number("subject_cost", subject_cost, 0)
        self.cluster = checks.number("cluster_cost", cluster_cost, 0)
        self.subject = own_cost + _cluster_cost_per_subject(model, self.cluster)
        draft = Draft(points_of(model))
        points = draft.points
        self.points = points
        self.item = draft.per_item("item_cost", checks.nonnegative("item_cost", item_cost, 0, 1, 2))
        self.visit = draft.per_visit("visit_cost", checks.nonnegative("visit_cost", visit_cost, 0, 1))
        self._item_cost_as_given = item_cost
        self._visit_cost_as_given = visit_cost
        self.enrolment = Enrolment.of(model, min_subjects, max_subjects)
        self.arguments = CostArguments(
            subject_cost=own_cost,
            item_cost=np.asarray(item_cost, dtype=float).tolist(),
            visit_cost=np.asarray(visit_cost, dtype=float).tolist(),
            min_subjects=int(min_subjects),
            max_subjects=None if max_subjects is None else int(max_subjects),
        )

        most_items = _most_items(model, self.constraints)
        is_unlimited = points.counts(most_items) == checks.MAX_ITEMS
        unlimited_item_costs = points.counts(self.item)[is_unlimited]
        if (unlimited_item_costs == 0).any():
            raise InputError(
                f"item_cost={show(item_cost)} makes items free, and nothing else limits them. "
                "Give every item a cost, or add a constraint such as Bounds(upper=20)."
            )
        first_item_costs = points.counts(self.item + points.by_point(self.visit[: draft.count]))
        cheapest_design = first_item_costs.min()  # one item, with its visit
        if self.subject + cheapest_design == 0:
            raise InputError("subject_cost=0 makes some subjects free. Give a subject_cost above 0.")

        divisor = _common_divisor({*self.item.tolist(), *self.visit.tolist()})
        self.unit = divisor if divisor > 0 else self.subject  # if all prices are 0, any unit will do
        self.lowest_price = float(np.rint(cheapest_design / self.unit))
        self.highest_price = self.price(np.floor(most_items + _NEARLY_WHOLE))
        self._money_for_too_many_items = unlimited_item_costs.min(initial=np.inf) * checks.MAX_ITEMS

    def price(self, counts: Array) -> float:
        """The price of one design, (points,)."""
        money = self.item @ counts + self.visit @ (counts > 0)
        return float(np.rint(money / self.unit))

    def per_subject(self, price: Any) -> Any:
        """The whole cost of one subject whose design has this price, or each of these prices."""
        return self.subject + self.unit * price

    def budget(self, price: float) -> float:
        """The money for one subject's items and visits that pays for the designs up to this price."""
        money = self.unit * max(price, _LEAST_PRICE)
        return float(f"{money:.{_MONEY_DIGITS}g}")

    def limits(self, price: float) -> list[Constraint]:
        """All constraints on the designs up to this price."""
        money = self.budget(price)
        limits = [Budget(money, self._item_cost_as_given, self._visit_cost_as_given), *self.constraints]
        if money >= self._money_for_too_many_items:
            limits.append(Bounds(upper=checks.MAX_ITEMS))
        return limits

    def with_constraint(self, constraint: Constraint) -> Costs:
        """A copy with one more constraint, after the others."""
        costs = copy.copy(self)
        costs.constraints = (*self.constraints, constraint)
        return costs

    def for_clusters_of(self, model: AnyModel) -> Costs:
        """A copy for a model that differs only in the size of its clusters."""
        costs = copy.copy(self)
        costs.subject = self.arguments.subject_cost + _cluster_cost_per_subject(model, self.cluster)
        costs.enrolment = Enrolment.of(model, self.arguments.min_subjects, self.arguments.max_subjects)
        return costs

    def with_fixed_subjects(self, subjects: int, highest_price: float) -> Costs:
        """A copy that allows only this number of subjects, and has no use for higher prices than this."""
        costs = copy.copy(self)
        costs.enrolment = self.enrolment._replace(fewest=subjects, most=subjects)
        costs.highest_price = highest_price
        return costs


def _cluster_cost_per_subject(model: AnyModel, cluster_cost: float) -> float:
    if not cluster_cost:
        return 0.0
    per_subject = set(map(clusters_per_subject, scenarios_of(model).scenarios))
    if per_subject == {0}:
        raise InputError(
            f"cluster_cost={cluster_cost:g}, but the model has no clusters. Give it, for example, "
            "clusters=Clusters(20, icc=0.05)."
        )
    if len(per_subject) > 1:
        raise InputError(
            f"cluster_cost={cluster_cost:g}, but the models differ in their clusters or shares, so a study "
            "has no single cost. Give all models the same sizes and shares."
        )
    return cluster_cost * per_subject.pop()


def _most_items(model: AnyModel, constraints: Iterable[Constraint]) -> Array:
    """The largest count that the constraints allow at each point. It is `MAX_ITEMS` where none limits it."""
    statement = Statement(model, None, "D", [Bounds(upper=checks.MAX_ITEMS), *constraints])
    return compiled(statement).stated.reach[0]


def _common_divisor(amounts: Iterable[float]) -> float:
    """Their greatest common divisor. They count as the decimals that were typed: 0.1 and 0.25 have 0.05."""
    decimals = [Fraction(repr(amount)) for amount in amounts]
    denominator = math.lcm(*(decimal.denominator for decimal in decimals))
    numerator = math.gcd(*(int(decimal * denominator) for decimal in decimals))
    return numerator / denominator
