"""Whole-number designs against enumeration, searches that are cut short, and rounding."""

import itertools
import json
from pathlib import Path

import cases
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxdesign as cd
from cvxdesign.search import branching
from cvxdesign.search.rounding import efficient_rounding

HARD = cd.Problem(cd.Model(cd.Exponential(0, 5, 1), 30, cd.AR1(0.5, 0.55)), 300)


def agrees_with_enumeration(problem, folder):
    """Check solve_exact and round against every design. False for a refusal that enumeration confirms."""
    designs = oracle.whole_designs(problem)
    try:
        plan = problem.solve_exact(time_limit=None)
    except cd.InfeasibleError:
        assert not len(designs)
        return False
    except cd.NotEstimableError:
        loss = oracle.loss_function(problem, np.ones((3, len(problem.model.times))))
        assert not len(designs) or np.isinf(loss(designs)).all()
        return False
    own_optima = None
    if isinstance(problem.model, cd.Maximin) and not oracle.needs_whole_numbers(problem):
        rest = problem.items, problem.criterion, problem.constraints
        alone = [cd.Problem(model, *rest) for model in problem.model.models]
        own_optima = [result.counts for result in cd.solve_many(alone)]
    loss = oracle.loss_function(problem, own_optima)
    rounded = problem.round(designs[0])
    assert (plan.status, plan.certificate.relative_to) == ("optimal", "whole-number optimum")
    for result in (plan, rounded):
        assert oracle.allowed(problem, result.counts[None], True)[0]
        efficiency = loss(designs).min() / loss(result.counts[None])[0]
        assert result.certificate.efficiency_bound <= efficiency + 1e-9
    plan.save(folder / "plan.json")
    assert cd.load(folder / "plan.json") == plan
    return True


@pytest.mark.parametrize("limit", [None, *cases.CONSTRAINTS])
def test_each_constraint_against_enumeration(limit, tmp_path):
    for seed in range(16):
        assert agrees_with_enumeration(cases.problem(seed, limits=[limit] if limit else []), tmp_path)


@pytest.mark.parametrize("kind", cases.KINDS)
@pytest.mark.parametrize(
    "name", [*"DAEG", *(pytest.param(name, marks=pytest.mark.thorough) for name in ("Ds", "c", "I"))]
)
def test_mixtures_for_each_criterion_and_model_against_enumeration(name, kind, tmp_path):
    first = cases.CRITERIA.index(name) + 7 * cases.KINDS.index(kind)
    problems = [cases.problem(seed, name, kind, cases.mixture(seed)) for seed in range(first, 175, 35)]
    answered = [agrees_with_enumeration(problem, tmp_path) for problem in problems]
    assert answered.count(False) <= 1  # a few mixtures of constraints leave no usable design


@pytest.mark.parametrize("criterion", ["D", "A", "E", "G"])
@pytest.mark.parametrize(
    "curve", [cd.Unstructured(), cd.Regressors([[1, 0], [1, 1], [1, 0], [1, 1], [1, 0]])]
)
def test_symmetric_problems_against_enumeration(curve, criterion, tmp_path):
    model = cd.Model(curve, 5, cd.CompoundSymmetry(0.3, 0.5))
    for constraints in ([], [cd.Bounds(upper=[1, 9, 9, 9, 9])], [cd.Budget(14, [2, 1, 1, 1, 1])]):
        assert agrees_with_enumeration(cd.Problem(model, 12, criterion, constraints), tmp_path)


def test_the_design_of_poped():
    plan = cd.Problem(cd.Model(cd.Exponential(0, 1, 1), 7, cd.AR1(0.5, 0.5)), 12).solve_exact()
    assert plan.counts.tolist() == [4, 3, 1, 0, 1, 1, 2]  # PopED 0.7.0, poped_optim
    assert plan.value == pytest.approx(-0.846296141084839, abs=1e-9)


def test_the_time_limit_gives_a_feasible_design_with_a_proven_bound(tmp_path):
    plan = HARD.solve_exact(time_limit=0)
    assert (plan.status, plan.stopped, plan.counts.sum()) == ("feasible", "the time limit", 300)
    assert "stopped by the time limit" in str(plan)
    plan.save(tmp_path / "plan.json")
    assert 0.99 < cd.verify(tmp_path / "plan.json") <= np.exp((plan.value - HARD.round(plan).value) / 3)


@pytest.mark.parametrize("calls", [0, 1, 4])
def test_ctrl_c_returns_the_best_design_so_far(monkeypatch, tmp_path, calls):
    original = branching.whole_bound
    counter = itertools.count()

    def interrupted(*arguments):
        if next(counter) >= calls:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(branching, "whole_bound", interrupted)
    plan = HARD.solve_exact(time_limit=None)
    assert (plan.status, plan.stopped, plan.counts.sum()) == ("feasible", "an interrupt", 300)
    plan.save(tmp_path / "plan.json")
    assert cd.verify(tmp_path / "plan.json") > 0.999


def test_a_tree_that_outgrows_its_memory_ends_the_search(monkeypatch):
    monkeypatch.setattr(branching, "MAX_TREE_BYTES", 1e5)
    assert HARD.solve_exact(time_limit=None).stopped == "the memory limit"


def test_efficient_rounding_of_dosefinding():
    listed = json.loads((Path(__file__).parents[1] / "data" / "classical.json").read_text())["cases"]
    exact = next(case["exact"] for case in listed if case["name"] == "logistic_D")
    weights = np.array(exact["rounding_weights"])
    assert efficient_rounding(weights * (weights > 1e-4), exact["items"]).tolist() == exact["rounded"]


@given(st.lists(st.floats(0, 1), min_size=7, max_size=7).filter(lambda w: sum(w) > 0.01), st.integers(3, 200))
def test_rounding_keeps_the_total_and_estimability(weights, items):
    problem = cd.Problem(cases.example().model, items)
    plan = problem.round(items * np.array(weights) / sum(weights))
    assert (plan.counts.dtype.kind, plan.counts.sum()) == ("i", items)
    assert plan.certificate.relative_to == "approximate optimum"
    assert 0.5 < plan.certificate.efficiency_bound <= problem.efficiency(plan)


def test_ties_break_the_same_way_whatever_the_rounding_errors():
    problem = cd.Problem(cd.Model(cd.Unstructured(), 4, cd.CompoundSymmetry(1, 0.5)), 10)
    for noise in np.random.default_rng(0).normal(0, 1e-12, (5, 4)):
        assert problem.round(2.5 + noise).counts.tolist() == [3, 3, 2, 2]
