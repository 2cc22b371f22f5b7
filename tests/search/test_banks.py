"""Designs for responses and banks of items, against enumeration and a general optimiser."""

import itertools

import cvxpy as cp
import numpy as np
import oracle
import pytest

import cvxdesign as cd
from cvxdesign.search import pricing

LIMITS = {
    "stock alone": lambda rng, J, K: [],
    "Bounds": lambda rng, J, K: [cd.Bounds(rng.integers(0, 2, J), 3)],
    "MinPerVisit": lambda rng, J, K: [cd.MinPerVisit(2)],
    "MultipleOf": lambda rng, J, K: [cd.MultipleOf(2)],
    "MaxVisits": lambda rng, J, K: [cd.MaxVisits(2)],
    "MinGap": lambda rng, J, K: [cd.MinGap(1.5)],
    "visit costs": lambda rng, J, K: [cd.Budget(6.5, 1.25, rng.uniform(0.2, 1, J))],
    "costs by kind": lambda rng, J, K: [cd.Budget(6, [rng.uniform(1.2, 2, K)], 0.3)],
    "totals": lambda rng, J, K: [cd.LinearConstraint(np.eye(J)[0] - np.eye(J)[-1], 1, 2)],
    "content": lambda rng, J, K: [cd.LinearConstraint(np.eye(K)[:2, None], [1, 0], [1, 1 + 2 * (K == 2)])],
    "single": lambda rng, J, K: [cd.LinearConstraint(np.eye(J * K)[[K]].reshape(1, J, K), lower=1)],
}
CRITERIA = ["D", "A", "E", "I", "G", "c"]
MODELS = ["plain", "dropout", "groups", "bayesian", "maximin"]


def small(seed):
    """A bank of K kinds at J times, so small that all its designs can be listed."""
    rng = np.random.default_rng(seed)
    J, K = [(3, 3), (4, 2), (3, 4)][seed % 3]
    stock = [None, 3, rng.integers(2, 4, K), 1 + (K < 4) + (K < 3)][seed % 4]
    bank = cd.ItemBank(rng.normal(0, 1.2, K), rng.uniform(0.6, 1.6, K), rng.choice([0, 0.2], K), stock)
    covariance = [
        cd.RandomIntercept(1.5),
        cd.CompoundSymmetry(1, 0.6),
        cd.AR1(1, 0.7),
        cd.RandomSlope.from_sd(1, 0.4, -0.5),
        None,
    ][rng.integers(5)]
    kind = MODELS[seed % 5]
    retention = np.linspace(1, 0.6, J) if kind == "dropout" else None
    model = cd.Model(
        cd.Line(*rng.normal([-0.7, 0.6], 0.3)), J, covariance, retention=retention, response=bank
    )
    slope = "slope"
    if kind == "groups":
        model = cd.Groups({"a": model, "b": model.replace(slope=0.1)}, shared="intercept")
        slope = "b.slope"
    elif kind != "plain" and kind != "dropout":
        models = [model, model.replace(slope=0.2, intercept=1)]
        model = cd.Bayesian(models, [2, 1]) if kind == "bayesian" else cd.Maximin(models)
    name = list(LIMITS)[seed % len(LIMITS)]
    criterion = CRITERIA[rng.integers(6)]
    criterion = cd.COptimal(slope) if criterion == "c" else criterion
    return cd.Problem(model, None if "costs" in name else 4, criterion, LIMITS[name](rng, J, K))


#: Of the seeds in use, this one alone draws a stock that is too small for its limits.
IMPOSSIBLE_SEED = 130
THOROUGH_SEEDS = [
    pytest.param(seed, marks=pytest.mark.thorough) for seed in range(22, 220) if seed != IMPOSSIBLE_SEED
]


def test_a_stock_that_is_too_small_is_named():
    problem = small(IMPOSSIBLE_SEED)
    assert not len(oracle.whole_designs(problem))
    with pytest.raises(cd.InfeasibleError, match="stock"):
        problem.solve_exact(None)


@pytest.mark.parametrize("seed", [*range(22), *THOROUGH_SEEDS])
def test_small_banks_against_enumeration(seed, tmp_path):
    problem = small(seed)
    designs = oracle.whole_designs(problem)
    result = problem.solve_exact(None)
    loss = oracle.loss_function(problem)
    design = result.counts.reshape(1, -1)
    assert result.status == "optimal" and oracle.allowed(problem, design, True)[0]
    best = loss(designs).min()
    assert loss(design)[0] == pytest.approx(best, rel=result.certificate.tolerance + 1e-8)
    result.save(tmp_path / "bank.json")
    loaded = cd.load(tmp_path / "bank.json")
    assert loaded == result and loaded.problem == problem and loaded.forms == result.forms


@pytest.mark.parametrize("seed", [0, 1, 8, 10, 12, 22, 34])
def test_all_methods_reach_a_general_optimiser_s_design(seed):
    problem = small(seed)
    results = [problem.solve(method) for method in ("lmi", "socp", "epigraph")]
    loss = oracle.loss_function(problem)
    best = oracle.optimum(problem, loss)[1]
    for result in results:
        design = result.counts.reshape(1, -1)
        assert result.status == "optimal" and oracle.allowed(problem, design, False)[0]
        assert loss(design)[0] <= best * (1 + 1e-6)
        assert result.certificate.sensitivity.shape == result.counts.shape
    assert results[0].value == pytest.approx(results[2].value, rel=1e-5)


@pytest.mark.parametrize("response", [cd.Binary([-1, 0, 0, 1, 2], 1.5, 0.2), cd.Poisson(0.5)], ids=repr)
@pytest.mark.parametrize("limits", [[], [cd.MaxVisits(3), cd.MinPerVisit(2)]], ids=["total", "visits"])
def test_one_kind_at_each_time(response, limits, tmp_path):
    covariance = cd.CompoundSymmetry(0.5, 0.5) + cd.AR1(0.3, 0.8)
    model = cd.Model(cd.Exponential(-1, 1, 0.7), 5, covariance, response=response)
    problem = cd.Problem(model, 9, "A", limits)
    result = problem.solve_exact()
    loss = oracle.loss_function(problem)
    assert result.value == pytest.approx(loss(oracle.whole_designs(problem)).min(), rel=1e-8)
    assert result.certificate.information == "quasi-likelihood" and "quasi-likelihood" in str(result)
    result.save(tmp_path / "result.json")
    assert cd.load(tmp_path / "result.json") == result


def test_cvxpy_gets_the_counts_in_their_shape():
    problem = small(0)
    conic = problem.to_cvxpy()
    best = problem.solve()
    banned = np.unravel_index(best.counts.argmax(), best.counts.shape)
    cp.Problem(conic.objective, [*conic.constraints, conic.counts[banned] == 0]).solve("CLARABEL")
    row = np.zeros((1, *best.counts.shape))
    row[0][banned] = 1
    same = cd.Problem(problem.model, 4, problem.criterion, cd.LinearConstraint(row, upper=0)).solve()
    assert conic.counts.shape == best.counts.shape
    assert conic.value == pytest.approx(same.value, rel=1e-5) and same.value != pytest.approx(best.value)


@pytest.mark.parametrize("seed", range(4))
def test_pricing_finds_what_all_points_at_once_do(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    bank = cd.ItemBank(rng.normal(0, 1.5, 60), rng.lognormal(0, 0.3, 60), stock=1)
    model = cd.Model(cd.Line(-1, 0.5), 5, cd.RandomIntercept(1), response=bank)
    worst = np.argsort(bank.discrimination)[:6]  # these are in no first subset
    limits = [cd.Bounds(2, 12), cd.LinearConstraint(np.eye(60)[worst, None] * np.eye(5)[2, :, None], lower=1)]
    stated = model, 30, "DAEG"[seed], limits if seed % 2 else []
    priced = cd.Problem(*stated).solve("epigraph")
    monkeypatch.setattr(pricing, "_FEW_POINTS", 1000)
    plain = cd.Problem(*stated).solve("epigraph")
    assert priced.status == plain.status == "optimal"
    assert priced.value == pytest.approx(plain.value, rel=1e-6)


def test_a_large_bank_s_forms_are_proven_to_a_gap(tmp_path):
    rng = np.random.default_rng(1)
    bank = cd.ItemBank(rng.normal(0, 1.5, 80), rng.lognormal(0, 0.3, 80), stock=1)
    model = cd.Model(cd.Line(-1, 0.5), 4, cd.RandomIntercept(1), response=bank)
    problem = cd.Problem(model, 30, constraints=cd.MultipleOf(5))
    result = problem.solve_exact(None, gap=1e-4)
    assert result.certificate.efficiency_bound >= 1 - 1e-4 and result.counts.sum(axis=0).max() == 1
    assert [sum(form.values()) % 5 for form in result.forms.values()] == [0] * len(result.forms)
    result.save(tmp_path / "bank.json")
    assert cd.load(tmp_path / "bank.json") == result
    assert (cd.load(tmp_path / "bank.json", verify=False).counts == result.counts).all()


def test_rounding_judging_and_sweeps():
    problems = [small(seed) for seed in (0, 1, 9, 12, 45)]
    for problem, swept in zip(problems, cd.solve_many(problems * 2)[len(problems) :], strict=True):
        best = problem.solve()
        loss = oracle.loss_function(problem)
        assert swept.value == pytest.approx(best.value, rel=1e-6)
        rounded = problem.round(best)
        assert rounded.counts.dtype.kind == "i"
        assert oracle.allowed(problem, rounded.counts.reshape(1, -1), True)[0]
        true = np.divide(*loss(np.array([best.counts.ravel(), rounded.counts.ravel()])))
        assert problem.efficiency(rounded) == pytest.approx(true, rel=1e-5)
        assert problem.certify(rounded.counts.tolist()).certificate.efficiency_bound <= true + 1e-6


@pytest.mark.parametrize("whole", [False, True])
def test_other_methods_are_compared_on_a_bank(whole):
    problem = small(33)

    def enumeration(problem, loss, gradient):
        designs = oracle.whole_designs(problem).reshape(-1, 3, 3)
        assert gradient(designs[0] + 1).shape == (3, 3) and gradient(designs[0].ravel() + 1).shape == (9,)
        return designs[loss(designs).argmin()]

    names = ["plain-rounding", "greedy", "exchange"] if whole else ["uniform", "slsqp", "fedorov-wynn"]
    rows = cd.compare(problem, [*names, enumeration], 1, whole=whole, time_limit=0.5)
    # Fedorov and Wynn's method converges slowly, and uses up its time.
    assert [row.status for row in rows] == ["ok", "ok", "ok" if whole else "time limit", "ok"]
    assert {row.counts.shape for row in rows} == {(3, 3)}
    assert max(row.efficiency for row in list(rows)[1:3]) == pytest.approx(1, abs=1e-3)
    assert (list(rows)[-1].efficiency == pytest.approx(1)) == whole


@pytest.mark.parametrize("goal", ["budget", "power"])
def test_plans_against_enumeration(goal, tmp_path):
    bank = cd.ItemBank([-1, 0.3, 1.2], [1, 1.4, 0.8], stock=[2, 1, 2])
    model = cd.Model(cd.Exponential(-1, 1, 0.8), 3, cd.CompoundSymmetry(1, 0.7), response=bank)
    costs = {"subject_cost": 6, "item_cost": [[1, 2, 1.5]], "visit_cost": [1, 2, 1]}
    designs = np.array(list(itertools.product(range(3), repeat=9)), dtype=float).reshape(-1, 3, 3)
    designs = designs[(designs.sum(axis=1) <= bank.stock).all(axis=1) & designs.any(axis=2).all(axis=1)]
    price = 6 + (designs * costs["item_cost"]).sum(axis=(1, 2)) + designs.any(axis=2) @ costs["visit_cost"]
    if goal == "budget":
        plan = cd.plan_for_budget(model, 900, **costs)
        losses = oracle.scenario_loss(model, cd.DOptimal())(designs.reshape(-1, 9)) / (900 // price)
        assert (plan.design.counts == designs[losses.argmin()]).all()
    else:
        plan = cd.plan_for_power(model, "initial", 0.5, sides=1, **costs)
        variances = oracle.scenario_loss(model, cd.COptimal("initial"))(designs.reshape(-1, 9))
        assert plan.cost == (np.ceil(variances * ((1.644853627 + 0.841621234) / 0.5) ** 2) * price).min()
    assert plan.status == "optimal" and "Form at time 0: " in str(plan)
    plan.save(tmp_path / "plan.json")
    assert cd.load(tmp_path / "plan.json") == plan


def test_the_first_design_of_a_large_bank_pays_for_the_right_visits():
    rng = np.random.default_rng(7)
    bank = cd.ItemBank(rng.normal(0, 1.3, 60), rng.lognormal(0, 0.3, 60), stock=1)
    model = cd.Model(cd.Exponential(-1, 1.5, 0.5), [0, 1, 2, 4, 8], cd.RandomIntercept(0.6), response=bank)
    first = cd.Problem(model, None, "D", cd.Budget(69, 2, 15)).solve_exact(gap=0.6)
    paid = [cd.Budget(69 - 3 * 15, 2), cd.Bounds(upper=np.where(first.counts.any(axis=1), 60, 0))]
    assert (first.nodes, first.counts.any(axis=1).sum()) == (1, 3)
    assert cd.Problem(model, None, "D", paid).efficiency(first) > 0.95
