"""Plans that can be run: whole arms, curves that can be fitted, small samples, simulation and files."""

import itertools
import json

import numpy as np
import oracle
import pytest
from scipy import stats

import cvxdesign as cd
from cvxdesign.planning import cutting_planes

SLOPES = "b.slope - a.slope"
LINE = cd.Model(cd.Line(), 3, cd.RandomSlope([[1, 0], [0, 0.2]]))
CAP = cd.Bounds(upper=3)
COSTS = {"subject_cost": 10, "visit_cost": 2, "item_cost": 1, "constraints": CAP}


def arms(shares=None, model=LINE):
    return cd.Groups({"a": model, "b": model}, shares)


def grid(count):
    """All designs within CAP on so many times, and the whole cost of a subject under each."""
    designs = np.array(list(itertools.product(range(4), repeat=count)), dtype=float)
    return designs, 10 + designs.sum(axis=1) + 2 * (designs > 0).sum(axis=1)


def z_power(effect, variance):
    shift = effect / np.sqrt(variance)
    return stats.norm.cdf(shift - stats.norm.isf(0.025)) + stats.norm.cdf(-shift - stats.norm.isf(0.025))


def splits(shares, most=400):
    """Each allowed pair of arms' sizes."""
    if sum(shares) <= 12:
        return np.outer(np.arange(1, most), shares)
    first = np.rint(np.arange(3, most) * shares[0] / sum(shares))
    return np.column_stack([first, np.arange(3, most) - first])


@pytest.mark.parametrize("shares", [(1, 1), (1, 2), (16, 11)])
@pytest.mark.parametrize("effect", [0.4, 0.9, 50])
def test_arms_are_whole_and_the_power_is_that_of_their_split(shares, effect):
    plan = cd.plan_for_power(arms(shares), SLOPES, effect, **COSTS)
    designs, prices = grid(3)
    sizes = splits(shares)
    one_arm = oracle.scenario_loss(LINE, cd.COptimal("slope"))
    a, b = plan.subjects_by_group.values()
    assert [a, b] in sizes.tolist() and a + b == plan.subjects
    variance = one_arm(plan.design.counts[None])[0] * (1 / a + 1 / b)
    assert plan.power == pytest.approx(z_power(effect, variance)) and plan.power >= 0.8
    assert f"{plan.subjects} subjects (a {a}, b {b})" in str(plan)
    enough = z_power(effect, one_arm(designs)[:, None] * (1 / sizes).sum(axis=1)) >= 0.8
    least = np.where(enough, np.outer(prices, sizes.sum(axis=1)), np.inf).min()
    assert plan.efficiency_bound * plan.cost <= least * (1 + 1e-12)
    assert plan.cost == least
    # Rounded shares loosen the bound, unless the fewest subjects that fill both arms are enough anyway.
    bound_is_loose = shares == (16, 11) and effect != 50
    assert plan.status == ("feasible" if bound_is_loose else "optimal")
    data = cd.simulate(plan, seed=0)
    assert np.unique(data["subject"][data["group"] == "a"]).size == a


@pytest.mark.parametrize("shares", [(1, 1), (1, 2), (16, 11)])
def test_a_budget_buys_whole_arms(shares):
    plan = cd.plan_for_budget(arms(shares), 777, criterion=cd.COptimal(SLOPES), **COSTS)
    designs, prices = grid(3)
    sizes = splits(shares)
    one_arm = oracle.scenario_loss(LINE, cd.COptimal("slope"))
    variances = one_arm(designs)[:, None] * (1 / sizes).sum(axis=1)
    best = np.where(np.outer(prices, sizes.sum(axis=1)) <= 777, variances, np.inf).min()
    reached = one_arm(plan.design.counts[None])[0] * sum(1 / size for size in plan.subjects_by_group.values())
    assert list(plan.subjects_by_group.values()) in sizes.tolist() and plan.cost <= 777
    assert (0.9 if sum(shares) > 12 else 1 - 1e-9) < plan.efficiency_bound <= best / reached


EMAX = cd.Model(cd.Emax(0, 2, 1.5), [0, 1, 2, 4, 8], cd.RandomIntercept(1))
LAST = EMAX.curve.jacobian([8])[0] - EMAX.curve.jacobian([0])[0]


@pytest.mark.parametrize("most_cuts", [12, 0])
def test_a_plan_can_fit_its_non_linear_curve(most_cuts, monkeypatch):
    monkeypatch.setattr(cutting_planes, "_MOST_CUTS", most_cuts)
    designs, prices = grid(5)
    plan = cd.plan_for_power(EMAX, LAST, 0.4, **COSTS)
    variances = oracle.scenario_loss(EMAX, cd.COptimal(LAST))(designs)
    needed = 1 + (z_power(0.4, variances[:, None] / np.arange(1, 300)) < 0.8).sum(axis=1)
    costs = needed * prices
    fits = (designs > 0).sum(axis=1) >= 3
    assert costs.min() < costs[fits].min()  # two visits would be cheaper
    assert np.count_nonzero(plan.design.counts) >= 3
    assert plan.efficiency_bound * plan.cost <= costs[fits].min() * (1 + 1e-12)
    assert (plan.status == "optimal") == bool(most_cuts)

    for_budget = cd.plan_for_budget(EMAX, 900, criterion=cd.COptimal(LAST), **COSTS)
    study_variances = variances / (900 // prices)
    reached = study_variances[(designs == for_budget.design.counts).all(axis=1)][0]
    assert study_variances.min() < study_variances[fits].min()  # two visits would be more precise
    assert np.count_nonzero(for_budget.design.counts) >= 3
    assert for_budget.efficiency_bound <= study_variances[fits].min() / reached
    assert (for_budget.status == "optimal") == bool(most_cuts)


def test_too_few_visits_for_the_curve_are_refused():
    with pytest.raises(cd.NotEstimableError, match=r"fit its non-linear curve.*MaxVisits 2"):
        cd.plan_for_power(EMAX, LAST, 0.4, subject_cost=10, constraints=cd.MaxVisits(2))


@pytest.mark.parametrize("sides", [1, 2])
def test_a_plan_for_a_t_test_against_enumeration(sides):
    plan = cd.plan_for_power(arms(), SLOPES, 1.2, **COSTS, test="t", sides=sides)
    designs, prices = grid(3)
    usable = (designs > 0).sum(axis=1) >= 2
    sizes = np.arange(4, 80, 2)
    variances = oracle.scenario_loss(LINE, cd.COptimal("slope"))(designs[usable])[:, None] * 4 / sizes
    # With the same visits for all and no dropout, it is a two-sample t test on the subjects' slopes.
    powers = stats.nct.sf(stats.t.isf(0.05 / sides, sizes - 2), sizes - 2, 1.2 / np.sqrt(variances))
    least = np.where(powers >= 0.8, np.outer(prices[usable], sizes), np.inf).min()
    assert plan.efficiency_bound * plan.cost <= least == plan.cost
    assert plan.power == plan.design.power(SLOPES, 1.2, plan.subjects, test="t", sides=sides)


def ratio(intercept, slope):
    return slope / intercept


def test_simulation_raises_the_subjects_until_the_power_holds(tmp_path):
    model = cd.Model(cd.Line(1, 1), 2, cd.RandomIntercept(1))
    formula = cd.plan_for_power(model, ratio, -0.9, **COSTS)
    plan = cd.plan_for_power(model, ratio, -0.9, **COSTS, runs=60, seed=1)
    assert cd.check_precision(formula, runs=60, seed=1).power.observed < 0.8
    assert "too non-linear" in formula.cautions[-1]
    assert plan.subjects > formula.subjects and plan.power > formula.power and plan.status == "feasible"
    assert plan.simulated_power == cd.check_precision(plan, runs=60, seed=1).power.observed >= 0.8
    assert f"Simulated power {plan.simulated_power:.1%}" in str(plan)
    assert f"Power {plan.power:.1%}" in str(plan)
    for each in (formula, plan):
        each.save(tmp_path / "plan.json")
        assert str(cd.load(tmp_path / "plan.json")) == str(each)
    with pytest.raises(cd.InfeasibleError, match=r"not reached in simulation.*max_subjects"):
        cd.plan_for_power(model, ratio, -0.9, **COSTS, runs=60, seed=1, max_subjects=formula.subjects)


PLANS = {
    "power": lambda: cd.plan_for_power(arms(), SLOPES, 0.4, **COSTS),
    "t test, rounded shares": lambda: cd.plan_for_power(arms([16, 11]), SLOPES, 0.9, **COSTS, test="t"),
    "budget": lambda: cd.plan_for_budget(EMAX, 900, **COSTS, max_subjects=40),
    "maximin": lambda: cd.plan_for_budget(cd.Maximin([LINE, LINE.replace(error_variance=4)]), 500, **COSTS),
    "mean power": lambda: cd.plan_for_power(
        cd.Bayesian([LINE, LINE.replace(error_variance=4)]), "slope", 0.4, **COSTS
    ),
}


@pytest.mark.parametrize("name", PLANS)
def test_a_saved_plan_opens_whole(name, tmp_path):
    plan = PLANS[name]()
    plan.save(tmp_path / "plan.json")
    loaded = cd.load(tmp_path / "plan.json")
    assert loaded == plan
    assert str(loaded) == str(plan)
    assert cd.verify(tmp_path / "plan.json") == plan.efficiency_bound
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "plan.json").read_text()


@pytest.mark.parametrize(
    ("name", "part", "changes", "message"),
    [
        ("power", "claim", lambda p: {"subjects": p.subjects - 2}, "do not reach power"),
        ("power", "claim", lambda p: {"subjects": p.subjects + 1}, "not allowed"),
        ("power", "claim", lambda p: {"subjects": 2 * p.subjects, "cost": 2 * p.cost}, "better plan"),
        ("power", "claim", lambda p: {"cost": p.cost - 1}, "cost is not"),
        ("power", "wish", lambda p: {"effect": 0.8}, "better plan"),
        ("power", "wish", lambda p: {"test": "F"}, "test='F'"),
        ("budget", "claim", lambda p: {"subjects": p.subjects + 1}, "past the total"),
        ("budget", "problem", lambda p: {"criterion": "A"}, "another problem"),
        ("budget", "claim", lambda p: {"simulated": 0.8}, "plan.claim.simulated"),
    ],
)
def test_an_edited_plan_is_refused(name, part, changes, message, tmp_path):
    plan = PLANS[name]()
    plan.save(tmp_path / "plan.json")
    data = json.loads((tmp_path / "plan.json").read_text())
    data["plan"][part] |= changes(plan)
    (tmp_path / "plan.json").write_text(json.dumps(data))
    with pytest.raises(cd.VerificationError, match=message):
        cd.load(tmp_path / "plan.json")
