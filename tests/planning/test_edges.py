"""Plans at the edges: where nothing but visits costs money, and where a rounding decides."""

import re

import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.planning import for_power

LINE = cd.Model(cd.Line(), 4, cd.RandomIntercept(1), 1)
ONLY_VISITS = {"subject_cost": 0, "item_cost": 0, "visit_cost": 10, "constraints": cd.Bounds(upper=1)}


def test_a_budget_in_which_only_visits_cost_money():
    plan = cd.plan_for_budget(LINE, 500, criterion=cd.COptimal("slope"), **ONLY_VISITS)
    assert (plan.subjects, plan.design.counts.tolist(), plan.status) == (25, [1, 0, 0, 1], "optimal")


def test_a_power_in_which_only_visits_cost_money():
    plan = cd.plan_for_power(LINE, "slope", 0.3, **ONLY_VISITS)
    needed = np.ceil(
        2 / 9 * (2.8016 / 0.3) ** 2
    )  # two scores three times apart give a slope the variance 2/9
    assert (plan.subjects, plan.design.counts.tolist(), plan.status) == (needed, [1, 0, 0, 1], "optimal")


def test_an_error_in_the_derivatives_may_save_a_whole_subject(monkeypatch):
    monkeypatch.setattr(for_power, "allowance", lambda program, counts: np.array([1e-3]))
    # With these four scores a slope has the variance 1/5, and this effect needs 10.005 subjects.
    effect = 2.801582 * np.sqrt(0.2 / 10.005)
    plan = cd.plan_for_power(LINE, "slope", effect, subject_cost=10, constraints=cd.Bounds(1, 1))
    assert plan.subjects == 11
    assert plan.efficiency_bound == pytest.approx(10 / 11)


def test_after_simulation_the_gain_names_the_cost_that_it_compares_with(tmp_path, monkeypatch):
    monkeypatch.setattr("cvxdesign.reporting.page.figures", lambda case, unit: {})
    arm = cd.Model(cd.Line(0, 0.1), 3, cd.RandomIntercept(0.5), 1)
    asked = cd.Groups({"a": arm, "b": arm}), "b.slope - a.slope", 0.5
    options = {"subject_cost": 20, "test": "t", "constraints": cd.Bounds(upper=4)}
    by_formula = cd.plan_for_power(*asked, **options)
    plan = cd.plan_for_power(*asked, **options, runs=40, seed=1)
    assert plan.subjects > by_formula.subjects
    plan.report(tmp_path / "plan.html")
    text = (tmp_path / "plan.html").read_text("utf-8")
    usual, more, basis = map(
        float, re.search(r"costs (\d+)\. That is ([\d.]+)% more than the (\d+)", text).groups()
    )
    assert basis == by_formula.cost
    assert more == pytest.approx(100 * (usual / basis - 1), abs=0.05)
