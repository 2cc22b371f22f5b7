"""How much work a plan takes, counted in steps that no machine changes."""

import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.planning.attempts import Attempt, ProblemsByPrice
from cvxdesign.planning.objectives import Costs, MostPrecise
from cvxdesign.planning.prices import PriceSearch
from cvxdesign.support import highs, linalg
from cvxdesign.support.clock import Deadline

TARGET = "b.plateau - a.plateau"


def arms():
    def arm(plateau):
        curve, covariance = cd.Exponential(0, plateau, 0.4), cd.CompoundSymmetry(1, 0.8)
        return cd.Model(curve, range(0, 11, 2), covariance, 5, np.linspace(1, 0.85, 6))

    return cd.Groups({"a": arm(0.5), "b": arm(0.8)}, shared="initial")


def designs():
    return ProblemsByPrice.of(
        arms(), cd.COptimal(TARGET), Costs(arms(), 40, 0.5, 15, cd.Bounds(10, 40), 1, None)
    )


@pytest.fixture(autouse=True)
def quiet():
    with linalg.quiet():
        yield


def test_visits_that_every_design_pays_for_leave_the_tree_small():
    # Without the visits' cost, the budget would pay for the upper bound at every time.
    limits = [cd.Budget(152.5, 0.5, 15), cd.Bounds(10, 40)]
    result = cd.Problem(arms(), None, cd.COptimal(TARGET), limits).solve_exact(None)
    assert result.status == "optimal" and result.nodes < 30


def test_a_two_arm_plan_takes_few_searches(monkeypatch):
    runs, run = [], Attempt.run
    monkeypatch.setattr(Attempt, "run", lambda *given: runs.append(1) or run(*given))
    costs = {"subject_cost": 40, "visit_cost": 15, "item_cost": 0.5}
    plan = cd.plan_for_power(arms(), TARGET, 0.3, constraints=cd.Bounds(10, 40), **costs)
    assert (plan.status, plan.subjects, plan.cost) == ("optimal", 184, 38_364)
    assert len(runs) < 20


def test_a_later_price_starts_from_an_earlier_design_without_highs(monkeypatch):
    study = designs()
    Attempt(study, 340).run(np.inf)
    monkeypatch.setattr(highs, "run_here", None)
    for price in (320, 360):
        assert study.costs.price(Attempt(study, price).counts) <= price


def test_a_search_goes_on_from_earlier_ones(monkeypatch):
    study = designs()
    first = PriceSearch(study, MostPrecise(study.costs, 40_000), Deadline()).run()
    monkeypatch.setattr(Attempt, "run", None)
    again = PriceSearch(study, first.objective, Deadline()).run()
    assert again.best == first.best
    assert again.least == pytest.approx(first.best.score, abs=1e-9)


def test_a_floor_serves_only_the_same_loss_under_no_fewer_constraints():
    study = designs()
    narrow = study._replace(costs=study.costs.narrowed(cd.Bounds(upper=20)))
    other = study._replace(costs=study.costs.narrowed(cd.Bounds(upper=30)))
    for each in (study, narrow):
        Attempt(each, 340).run(0)
    reweighed = study._replace(program=study.program._replace(weights=2 * study.program.weights))
    assert [len(each.proven()) for each in (study, narrow, other, reweighed)] == [1, 2, 1, 0]
