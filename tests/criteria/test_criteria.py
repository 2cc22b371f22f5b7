"""Each criterion's optimum, against other packages, a general optimiser and closed forms."""

import json
import math
from pathlib import Path

import cases
import numpy as np
import oracle
import pytest

import cvxdesign as cd
from cvxdesign.search import branching

CLASSICAL = json.loads((Path(__file__).parents[1] / "data" / "classical.json").read_text())["cases"]


def classical(case, items):
    """The problem, and a function that gives a result's value for weights that add up to one."""
    A = np.array(case["regressors"])
    criterion = cd.COptimal(case["c"]) if case["c"] else case["criterion"]

    def value(result):
        return result.value - A.shape[1] * math.log(items) if criterion == "D" else result.value * items

    return cd.Problem(cd.Model(cd.Regressors(A), len(A)), items, criterion), value


@pytest.mark.parametrize("method", ["lmi", "socp", "newton"])
@pytest.mark.parametrize("case", CLASSICAL, ids=lambda case: case["name"])
def test_optima_of_optimaldesign_and_dosefinding(case, method):
    problem, value = classical(case, 100)
    result = problem.solve(method)
    assert result.status == "optimal"
    assert value(result) == pytest.approx(case["value"], rel=1e-7)


def is_large(case):
    return len(case["regressors"]) >= 1000


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=pytest.mark.thorough if is_large(case) else ())
        for case in CLASSICAL
        if case["exact"]
    ],
    ids=lambda case: case["name"],
)
def test_whole_number_designs_of_optimaldesign_and_dosefinding(case, monkeypatch):
    problem, value = classical(case, case["exact"]["items"])
    if is_large(case):  # stop after about 300 nodes, however fast the machine is
        monkeypatch.setattr(branching, "MAX_TREE_BYTES", 1.2e7)
    plan = problem.solve_exact(time_limit=None)
    assert value(plan) >= case["exact"]["value"] - 1e-9
    assert is_large(case) or plan.status == "optimal"


@pytest.mark.parametrize("kind", cases.KINDS)
@pytest.mark.parametrize("name", cases.CRITERIA)
def test_agreement_with_a_general_optimiser(name, kind):
    seed = 10 * cases.CRITERIA.index(name) + cases.KINDS.index(kind)
    problem = cases.problem(seed, name, kind, count=5, items=40)
    own_optima = None
    if kind == "maximin" and name in "EG":  # the general optimiser finds these optima only roughly
        own_optima = [
            cd.Problem(model, 40, problem.criterion).solve().counts for model in problem.model.models
        ]
    loss = oracle.loss_function(problem, own_optima)
    rival = oracle.optimum(problem, loss)[1]
    smooth = name not in "EG" and kind != "maximin"
    methods = ["lmi", "newton" if smooth else "epigraph"]
    if name != "E":
        methods.append("socp")
    for method in methods:
        result = problem.solve(method)
        ours = loss(result.counts[None])[0]
        assert result.status == "optimal"
        assert result.certificate.efficiency_bound >= 1 - (1e-9 if smooth and result.counts.all() else 1e-6)
        # At a kink the general optimiser stops early, so there it only has to come close.
        assert rival * (1 - (1e-6 if smooth else 1e-3)) <= ours <= rival * (1 + 1e-6)
    uniform = np.full(5, 8.0)
    assert problem.efficiency(uniform) == pytest.approx(ours / loss(uniform[None])[0], rel=1e-6)
    if kind == "maximin":
        assert result.value == pytest.approx(1 / ours, rel=1e-6)
    elif name.startswith("D"):
        first = problem.model.models[0] if kind == "bayesian" else problem.model
        assert result.value == pytest.approx(
            -oracle.targets(first, problem.criterion).shape[1] * np.log(ours)
        )
    else:
        assert result.value == pytest.approx(ours, rel=1e-9)


def test_closed_forms_for_the_quadratic():
    model = cd.Model(cd.Polynomial(2), np.linspace(-1, 1, 9))
    for criterion, weights, value in (
        ("E", [0.2, 0.6, 0.2], 5),
        ("G", [1 / 3] * 3, 3),  # Kiefer and Wolfowitz: the G-optimum is the D-optimum, with variance p
        ("A", [0.25, 0.5, 0.25], 8),
        (cd.COptimal("b2"), [0.25, 0.5, 0.25], 4),
        (cd.COptimal("b1"), [0.5, 0, 0.5], 1),
        (cd.COptimal([1, 0, 0]), [0, 1, 0], 1),
        (cd.IOptimal([1.0]), [0, 0, 1], 1),
    ):
        result = cd.Problem(model, 30, criterion).solve()
        assert result.status == "optimal"
        assert 30 * result.value == pytest.approx(value, rel=1e-7)
        np.testing.assert_allclose(result.weights[::4], weights, atol=1e-4)
        assert np.count_nonzero(result.counts) == np.count_nonzero(weights)


def test_a_singular_optimum_gives_no_finite_variance_for_other_targets():
    model = cd.Model(cd.Polynomial(2), np.linspace(-1, 1, 9), cd.RandomIntercept(1))
    for criterion in (cd.COptimal("b1"), cd.DOptimal(["b1"])):
        problem = cd.Problem(model, 20, criterion)
        for result in (problem.solve(), problem.solve_exact(), problem.certify([10, *[0] * 7, 10])):
            assert (result.status, result.certificate.tolerance) == ("optimal", 1e-6)
            assert result.standard_errors(5) == pytest.approx({"b0": np.inf, "b1": 0.1, "b2": np.inf})
    assert cd.Problem(model, 20, cd.COptimal("b1")).certify([10, *[0] * 6, 10, 0]).value == np.inf


def test_a_target_can_be_estimable_when_the_parameters_are_not():
    result = cd.Problem(cd.Model(cd.Polynomial(2), [-1, 1]), 10, cd.COptimal("b1")).solve()
    assert result.value == pytest.approx(0.1)


def test_functions_of_the_parameters_are_linearised():
    model = cd.Model(cd.Exponential(1, 3, 0.5), 7, cd.AR1(0.5, 0.6))
    functions = [lambda rate: math.log(2) / rate, lambda initial, plateau, **rest: plateau - initial]
    vectors = [[0, 0, -math.log(2) / 0.25], [-1, 1, 0]]
    for kind in (cd.DOptimal, cd.AOptimal):
        by_function, by_vector = (
            cd.Problem(model, 50, kind(of)).solve("newton") for of in (functions, vectors)
        )
        assert by_function.value == pytest.approx(by_vector.value, rel=1e-10)


@pytest.mark.parametrize("kind", [cd.IOptimal, cd.GOptimal])
def test_prediction_at_other_times(kind):
    problem = cases.example(criterion=kind(np.linspace(0.5, 10, 12)))
    result = problem.solve()
    assert result.status == "optimal"
    assert result.value == pytest.approx(oracle.loss_function(problem)(result.counts[None])[0], rel=1e-9)
