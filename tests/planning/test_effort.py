"""How much work a plan takes, counted in steps that no machine changes."""

from unittest import mock

import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.planning.costs import Costs
from cvxdesign.planning.fixed_price import FixedPriceSearch
from cvxdesign.planning.objectives import MostPrecise
from cvxdesign.planning.prices import search_prices
from cvxdesign.planning.problems import ProblemsByPrice
from cvxdesign.support import highs, linalg
from cvxdesign.support.clock import Deadline

TARGET = "b.plateau - a.plateau"


def arms():
    def arm(plateau):
        curve = cd.Exponential(0, plateau, 0.4)
        covariance = cd.CompoundSymmetry(1, 0.8)
        return cd.Model(curve, range(0, 11, 2), covariance, 5, np.linspace(1, 0.85, 6))

    return cd.Groups({"a": arm(0.5), "b": arm(0.8)}, shared="initial")


@pytest.fixture
def problems():
    costs = Costs(
        arms(),
        subject_cost=40,
        item_cost=0.5,
        visit_cost=15,
        constraints=cd.Bounds(10, 40),
        min_subjects=1,
        max_subjects=None,
    )
    return ProblemsByPrice.of(arms(), cd.COptimal(TARGET), costs)


@pytest.fixture(autouse=True)
def quiet():
    with linalg.quiet():
        yield


@pytest.fixture
def trees():
    """A mock that counts the trees that are grown at all prices."""
    with mock.patch.object(FixedPriceSearch, "run", autospec=True, side_effect=FixedPriceSearch.run) as run:
        yield run


def test_visits_that_every_design_pays_for_leave_the_tree_small():
    # Without the visits' cost, the budget would pay for the upper bound at every time.
    limits = [cd.Budget(152.5, 0.5, 15), cd.Bounds(10, 40)]
    result = cd.Problem(arms(), None, cd.COptimal(TARGET), limits).solve_exact(None)
    assert result.status == "optimal" and result.nodes < 30


def test_a_two_arm_plan_takes_few_searches(trees):
    costs = {"subject_cost": 40, "visit_cost": 15, "item_cost": 0.5}
    plan = cd.plan_for_power(arms(), TARGET, 0.3, constraints=cd.Bounds(10, 40), **costs)
    assert (plan.status, plan.subjects, plan.cost) == ("optimal", 184, 38_364)
    assert 0 < trees.call_count < 20


def test_thousands_of_subjects_take_few_searches(trees):
    model = cd.Model(cd.Exponential(0, 1, 1), 7, cd.AR1(0.5, 0.6))
    plan = cd.plan_for_budget(model, 1e6, subject_cost=200, time_limit=None)
    assert plan.status == "optimal" and plan.subjects > 4000
    assert 0 < trees.call_count < 60


def test_a_later_price_starts_from_an_earlier_design_without_highs(problems, monkeypatch):
    FixedPriceSearch(problems, 340).run(np.inf)
    monkeypatch.setattr(highs, "run_here", None)
    for price in (320, 360):
        assert problems.costs.price(FixedPriceSearch(problems, price).counts) <= price


def test_a_search_goes_on_from_earlier_ones(problems, monkeypatch):
    first = search_prices(problems, MostPrecise(problems.costs, 40_000), Deadline())
    monkeypatch.setattr(FixedPriceSearch, "run", None)
    again = search_prices(problems, first.objective, Deadline())
    assert again.best == first.best
    assert again.score_floor == pytest.approx(first.best.score, abs=1e-9)


def test_a_floor_serves_only_the_same_loss_under_no_fewer_constraints(problems):
    narrow = problems._replace(costs=problems.costs.with_constraint(cd.Bounds(upper=20)))
    other = problems._replace(costs=problems.costs.with_constraint(cd.Bounds(upper=30)))
    for each in (problems, narrow):
        FixedPriceSearch(each, 340).run(0)
    reweighed = problems.with_weights(2 * problems.program.weights[0])
    assert [len(each.known_floors()) for each in (problems, narrow, other, reweighed)] == [1, 2, 1, 0]
