"""Proven plans, in the time of SLSQP solves at J = 7."""

from unittest import mock

import numpy as np
import peers
import table1
from common import seconds, start, table, timed

import cvxdesign as cd
from cvxdesign.planning import prices

quick = start(__doc__)
UNEVEN = [1, 1.1, 1.27, 1.3, 1.41, 1.5, 1.63]


def for_budget(item_cost, visit_cost):
    model = cd.Model(cd.Exponential(0, 1, 1), 7, cd.AR1(0.5, 0.6))
    costs = {"subject_cost": 200, "item_cost": item_cost, "visit_cost": visit_cost}
    return cd.plan_for_budget(model, 1e6, **costs, time_limit=None)


def for_power(curves, times, covariance, target, effect, constraints=()):
    retention = np.linspace(1, 0.85, len(times))
    a, b = (cd.Model(curve, times, covariance, 5, retention) for curve in curves)
    model = cd.Groups({"a": a, "b": b}, shared=a.parameters[0])
    costs = {"subject_cost": 40, "item_cost": 0.5, "visit_cost": 15}
    return cd.plan_for_power(model, target, effect, **costs, constraints=constraints, time_limit=None)


def plateaus(covariance, bounds):
    curves = cd.Exponential(0, 0.5, 0.4), cd.Exponential(0, 0.8, 0.4)
    return for_power(curves, range(0, 11, 2), covariance, "b.plateau - a.plateau", 0.3, bounds)


def slopes():
    return for_power([cd.Line()] * 2, range(11), cd.AR1(1, 0.8), "b.slope - a.slope", 0.03)


PLANS = [
    ("Two plateaus, `Bounds(10, 40)`", plateaus, cd.CompoundSymmetry(1, 0.8), cd.Bounds(10, 40)),
    ("The same under AR(1)", plateaus, cd.AR1(1, 0.8), cd.Bounds(10, 40)),
    ("Two plateaus, `Bounds(upper=40)`", plateaus, cd.CompoundSymmetry(1, 0.8), cd.Bounds(upper=40)),
    ("Two slopes, 11 times", slopes),
    ("Budget, items at 1", for_budget, 1, 0),
    ("Budget, items at 1, visits at 10", for_budget, 1, 10),
    ("Budget, items at 1 to 1.63", for_budget, UNEVEN, 0),
    ("Budget, items at 1 to 1.63, visits at 10", for_budget, UNEVEN, 10),
]
sample = table1.sample(3 if quick else 100, seed=2)
peers.slsqp_setting(sample[0])  # imports
rows = []
for name, planner, *arguments in PLANS[: 1 if quick else None]:
    peer = timed(lambda: list(map(peers.slsqp_setting, sample)))[1] / len(sample)
    with mock.patch.object(prices, "FixedPriceSearch", wraps=prices.FixedPriceSearch) as searches:
        plan, time = timed(planner, *arguments)
    rows.append(
        [name, plan.status, f"{plan.subjects:,}", searches.call_count, seconds(time), f"{time / peer:,.0f}"]
    )
table(["Plan", "Status", "Subjects", "Amounts solved", "Time", "In SLSQP solves"], rows)
