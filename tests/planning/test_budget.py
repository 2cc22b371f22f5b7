"""Plans for a budget and for a power, against enumeration with the covariance of the visit means."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import stats

import cvxdesign as cd
from cvxdesign.planning import tradeoff
from cvxdesign.planning.costs import Costs
from cvxdesign.planning.fixed_price import FixedPriceSearch
from cvxdesign.planning.prices import _PriceSearch
from cvxdesign.planning.problems import ProblemsByPrice
from cvxdesign.planning.record import source_of
from cvxdesign.support import linalg

T = np.array([0.0, 1, 3])
MOST = 14  # items at one time, in the enumeration
GRID = np.array(list(itertools.product(range(MOST + 1), repeat=3)))
CAP = cd.Bounds(upper=MOST)
LINE = cd.Model(cd.Line(), T, cd.AR1(0.5, 0.3), 2.0)
CURVE = cd.Model(cd.Exponential(0, 2, 0.7), T, cd.CompoundSymmetry(0.6, 0.5), [1.0, 2.0, 1.5])
LEAVING = cd.Model(cd.Line(), T, cd.RandomSlope([[1, 0.1], [0.1, 0.2]]), 1.5, [1, 0.8, 0.4])
STEEP = CURVE.replace(rate=1.5, variance=0.1)
FLAT = CURVE.replace(rate=0.3)


def covariances(model):
    """The estimates' covariance per subject for each design in GRID; NaN where there is none."""
    if isinstance(model, cd.Groups):  # two lines with a common intercept
        blocks = [
            information(arm) * share for arm, share in zip(model.models.values(), model.shares, strict=True)
        ]
        total = np.zeros((len(GRID), 3, 3))
        total[:, :2, :2] += blocks[0]
        total[:, ::2, ::2] += blocks[1]
    else:
        total = information(model)
    regular = np.linalg.matrix_rank(total, rtol=1e-11) == total.shape[1]
    inverses = np.full_like(total, np.nan)
    inverses[regular] = np.linalg.inv(total[regular])
    return inverses


def information(model):
    """The information per subject for each design in GRID, as a sum over the last visits."""
    rows = model.curve.jacobian(T)
    total = 0
    kept = np.ones(3) if model.retention is None else model.retention
    for last, share in enumerate(-np.diff([*kept, 0])):
        seen = (GRID > 0) & (np.arange(3) <= last)
        v = model.covariance_matrix() * seen[:, :, None] * seen[:, None, :]
        v = v + np.eye(3) * (model.error_variance / np.maximum(GRID, 1))[:, None, :]
        x = rows * seen[:, :, None]
        total = total + share * x.mT @ np.linalg.solve(v, x)
    return total


def losses(model, criterion):
    """The loss per subject for each design in GRID; infinite where there is none."""
    if isinstance(model, cd.Bayesian):
        each = np.array([losses(member, criterion) for member in model.models])
        return np.exp(model.weights @ np.log(each)) if criterion == "D" else model.weights @ each
    c = covariances(model)
    usable = ~np.isnan(c[:, 0, 0])
    c = np.nan_to_num(c)
    if criterion == "G":
        rows = model.curve.jacobian(T)
        return np.where(usable, np.einsum("jp,npq,jq->nj", rows, c, rows).max(axis=1), np.inf)
    values = np.linalg.eigvalsh(c)
    by_criterion = {"D": values.prod(axis=1) ** (1 / c.shape[1]), "A": values.sum(axis=1), "E": values[:, -1]}
    return np.where(usable, by_criterion[criterion], np.inf)


def costs_per_subject(subject_cost, item_cost=1, visit_cost=0, **_):
    """The whole cost of one subject for each design in GRID."""
    return subject_cost + (GRID * item_cost + (GRID > 0) * visit_cost).sum(axis=1)


def study_losses(loss, total, min_subjects=1, max_subjects=np.inf, block=1, **costs):
    """Each design's loss with the most subjects that the money pays for, in whole blocks."""
    subjects = np.minimum(np.floor(total / np.maximum(costs_per_subject(**costs), 1e-3) + 1e-9), max_subjects)
    subjects -= subjects % block
    return np.where(subjects >= min_subjects, loss / np.maximum(subjects, 1), np.inf)


def power_costs(variances, pool, effect, power, min_subjects=1, max_subjects=np.inf, **costs):
    """Each design's cost with the fewest subjects that reach the power."""
    low = np.zeros(len(GRID))
    high = np.full(len(GRID), 2.0**20)
    z = stats.norm.isf(0.025)
    for _ in range(20):
        middle = (low + high) / 2
        shift = effect * np.sqrt(middle / np.array(variances))
        enough = pool(stats.norm.cdf(shift - z) + stats.norm.cdf(-shift - z)) >= power
        low = np.where(enough, low, middle)
        high = np.where(enough, middle, high)
    return np.where(
        high <= min(max_subjects, 2**20 - 1),
        np.maximum(high, min_subjects) * costs_per_subject(**costs),
        np.inf,
    )


def row(plan):
    """The position of the plan's design in GRID."""
    return np.flatnonzero((plan.design.counts == GRID).all(axis=1))[0]


COSTS = [
    {"subject_cost": 20},
    {"subject_cost": 7.5, "item_cost": [0.3, 0.45, 0.7], "visit_cost": [0, 1.5, 4]},
    {"subject_cost": 3, "item_cost": [1 / 3, 2**0.5 / 4, np.pi / 10]},
    {"subject_cost": 0, "item_cost": 0.1, "visit_cost": 1},
    {"subject_cost": 4, "item_cost": 0, "visit_cost": [1, 2, 3]},
    {"subject_cost": 2, "max_subjects": 12},
    {"subject_cost": 30, "visit_cost": 1, "min_subjects": 9},
]
TWO = cd.Groups({"a": LINE, "b": LEAVING}, [1, 2], shared="intercept")
MEAN = cd.Bayesian([STEEP, FLAT], [0.7, 0.3])
CASES = [(LINE, "D"), (CURVE, "A"), (LEAVING, "E"), (LINE, "G"), (TWO, "D"), (MEAN, "D"), (MEAN, "A")]


@pytest.mark.parametrize("case", range(11))
def test_the_plan_for_a_budget_equals_enumeration(case):
    model, criterion = CASES[case % 7]
    costs = COSTS[(case + 3 * (case // 7)) % 7]  # a model that comes again meets other costs
    total = (347, 20_000)[case % 2]
    plan = cd.plan_for_budget(model, total, criterion=criterion, constraints=CAP, time_limit=None, **costs)
    loss = losses(model, criterion)
    best = study_losses(loss, total, block=3 if model is TWO else 1, **costs).min()
    assert loss[row(plan)] / plan.subjects == pytest.approx(best, rel=1e-9)
    assert plan.cost == pytest.approx(plan.subjects * costs_per_subject(**costs)[row(plan)], rel=1e-12)
    assert plan.cost <= total
    assert (plan.status, plan.design.status, plan.stopped, plan.power) == ("optimal", "optimal", None, None)


def test_without_other_limits_the_budget_alone_bounds_the_items():
    costs = {"subject_cost": 10, "item_cost": 2, "visit_cost": 1}
    plan = cd.plan_for_budget(LINE, 117, min_subjects=3, **costs)  # at most 14 items for a subject
    assert row(plan) == study_losses(losses(LINE, "D"), 117, min_subjects=3, **costs).argmin()
    assert plan.status == "optimal"


@pytest.mark.parametrize(
    ("constraint", "allowed"),
    [
        (cd.MultipleOf(4), (GRID % 4 == 0).all(axis=1)),
        (cd.MinPerVisit(6), ((GRID == 0) | (GRID >= 6)).all(axis=1)),
        (cd.MaxVisits(2), (GRID > 0).sum(axis=1) <= 2),
        (cd.Bounds(lower=[0, 5, 0]), GRID[:, 1] >= 5),
        (cd.LinearConstraint([1, 1, 1], 11, 11), GRID.sum(axis=1) == 11),
        (cd.LinearConstraint([1, 0, -2], lower=0), GRID[:, 0] >= 2 * GRID[:, 2]),
        (cd.Budget(9, [1, 1, 2]), GRID @ [1, 1, 2] <= 9),
    ],
)
def test_further_constraints_hold(constraint, allowed):
    costs = {"subject_cost": 15, "item_cost": [1, 0.5, 0]}
    plan = cd.plan_for_budget(LEAVING, 900, constraints=[CAP, constraint], **costs)
    each = np.where(allowed, study_losses(losses(LEAVING, "D"), 900, **costs), np.inf)
    assert each[row(plan)] == pytest.approx(each.min(), rel=1e-9)
    assert plan.status == "optimal"


def test_maximin_measures_each_model_against_its_own_best_plan():
    costs = {"subject_cost": 12, "visit_cost": 1}
    plan = cd.plan_for_budget(cd.Maximin([STEEP, FLAT]), 800, criterion="A", constraints=CAP, **costs)
    each = np.array([study_losses(losses(model, "A"), 800, **costs) for model in (STEEP, FLAT)])
    worst = (each / each.min(axis=1, keepdims=True)).max(axis=0)
    assert worst[row(plan)] == pytest.approx(worst.min(), rel=1e-9)
    assert plan.status == "optimal"


@pytest.mark.parametrize("case", range(7))
def test_the_plan_for_a_power_equals_enumeration(case):
    model, target = [(LINE, [0, 1]), (CURVE, [-1, 1, 0.3]), (TWO, [0, -1, 1])][case % 3]
    costs = COSTS[case]
    effect = [0.2, 0.1, 0.02, 0.3, 0.3, 1.2, 0.6][case]
    plan = cd.plan_for_power(model, target, effect, 0.9, constraints=CAP, time_limit=None, **costs)
    each = power_costs([covariances(model) @ target @ target], lambda p: p[0], effect, 0.9, **costs)
    assert plan.cost == pytest.approx(each.min(), rel=1e-12)
    assert plan.cost == pytest.approx(each[row(plan)], rel=1e-12)
    assert plan.power == plan.design.power(target, effect, plan.subjects) >= 0.9
    assert plan.status == "optimal"


def test_the_lowest_power_of_several_models_is_reached_at_the_least_cost():
    models = [LINE.replace(error_variance=4), LEAVING]
    costs = {"subject_cost": 25, "visit_cost": 2}
    plan = cd.plan_for_power(cd.Maximin(models), "slope", 0.2, constraints=CAP, **costs)
    variances = [covariances(model)[:, 1, 1] for model in models]
    assert plan.cost == power_costs(variances, lambda p: p.min(axis=0), 0.2, 0.8, **costs).min()
    assert plan.status == "optimal"


def test_a_mean_power_is_reached_and_its_bound_is_true():
    costs = COSTS[0]
    plan = cd.plan_for_power(MEAN, "plateau", 0.3, constraints=CAP, **costs)
    variances = [covariances(model)[:, 1, 1] for model in MEAN.models]
    each = power_costs(variances, lambda p: MEAN.weights @ p, 0.3, 0.8, **costs)
    assert plan.cost == pytest.approx(each[row(plan)], rel=1e-12)
    assert plan.cost == pytest.approx(each.min(), rel=1e-12)
    assert 0.7 * each.min() < plan.efficiency_bound * plan.cost <= each.min()
    assert plan.status == "feasible"


@pytest.mark.parametrize("costs", COSTS[:3])
@pytest.mark.parametrize(("model", "criterion"), CASES[1:4])
def test_a_proof_for_one_budget_holds_for_all_smaller_ones(model, criterion, costs):
    checked = Costs(model, 1, costs.get("item_cost", 1), costs.get("visit_cost", 0), CAP, 1, None)
    problems = ProblemsByPrice.of(model, cd.Problem(model, 9, criterion).criterion, checked)
    top = checked.price(np.array([9, 4, 8]))
    price = np.array([checked.price(counts) for counts in GRID])
    loss = losses(model, criterion)
    budgets = np.unique(price[price <= top])
    best = np.log([loss[price <= budget].min() for budget in budgets])
    with linalg.quiet():
        search = FixedPriceSearch(problems, top)
        by_root = search.run(0).floors.lowest_at(budgets)
        by_tree = search.run(np.inf).floors.lowest_at(budgets)
    assert (np.maximum(by_root, by_tree) <= best + 1e-12).all()
    assert by_tree[-1] == pytest.approx(best[-1], abs=1e-6)
    assert by_root[0] > by_root[-1]  # the multiplier counts


def test_the_bound_is_true_whenever_the_search_is_interrupted(monkeypatch):
    costs = COSTS[1]
    try_price = _PriceSearch._try_price
    each = study_losses(losses(CURVE, "D"), 5000, **costs)
    bounds = []
    for steps in (2, 4, 6):
        calls = itertools.count()

        def interrupted(search, *arguments, calls=calls, steps=steps):
            if next(calls) >= steps and search.best:
                raise KeyboardInterrupt
            try_price(search, *arguments)

        monkeypatch.setattr(_PriceSearch, "_try_price", interrupted)
        plan = cd.plan_for_budget(CURVE, 5000, constraints=CAP, **costs)
        assert plan.efficiency_bound <= each.min() / each[row(plan)]
        bounds.append(plan.efficiency_bound)
        assert (plan.status, plan.stopped) == ("feasible", "an interrupt")
        assert "stopped by an interrupt" in str(plan)
    assert bounds[0] < bounds[1] < bounds[2] and bounds[2] > 0.8  # a bound of 0 would be true too


def alternatives(plan):
    source = source_of(plan)
    return tradeoff.alternatives(source.request, source.solution)


def test_the_time_limit_gives_a_plan_within_the_budget(steady_clock):
    model = cd.Model(cd.Exponential(0, 1, 0.2), 30, cd.AR1(0.5, 0.6))
    steady_clock.tick = 0.01
    plan = cd.plan_for_budget(model, 1e6, subject_cost=500, visit_cost=3, time_limit=0.3)
    assert steady_clock.now() < 0.5
    assert (plan.status, plan.stopped) == ("feasible", "the time limit")
    assert plan.subjects * (500 + plan.design.counts.sum() + 3 * np.count_nonzero(plan.design.counts)) <= 1e6


def test_one_mean_has_the_textbook_optimum_of_cluster_sampling():
    model = cd.Model(cd.Polynomial(0), 1, cd.RandomIntercept(0.1), 2.5)
    plan = cd.plan_for_budget(model, 132_000, subject_cost=36, item_cost=1)
    assert (plan.subjects, *plan.design.counts) == (2000, 30)  # √(36 · 2.5 / 0.1) items


def test_decimal_costs_spend_the_last_cent():
    plan = cd.plan_for_budget(
        LINE, 2.1, subject_cost=0.1, item_cost=0.1, constraints=cd.Bounds(upper=[1, 0, 1])
    )
    assert (plan.subjects, plan.cost) == (7, 2.1)


def test_a_plan_shows_plots_and_pickles():
    figures = pytest.importorskip("matplotlib.figure")
    plan = cd.plan_for_budget(LINE, 3000, subject_cost=40, visit_cost=2)
    assert f"D-optimal plan for a budget of 3,000: {plan.subjects} subjects" in str(plan)
    assert f"{plan.cost:,.0f}</td>" in plan._repr_html_()
    assert str(pickle.loads(pickle.dumps(plan))) == str(plan)
    ax = figures.Figure().subplots()
    assert plan.plot(ax) is ax
    subjects, efficiency = ax.lines[0].get_data()
    assert subjects[0] < subjects[efficiency.argmax()] == plan.subjects < subjects[-1]
    assert efficiency.max() == pytest.approx(1)
    cheapest = cd.plan_for_power(LINE, "slope", 0.5, subject_cost=40)
    assert cheapest.plot(figures.Figure().subplots()).lines[0].get_ydata().min() == cheapest.cost
    assert "Cheapest plan for 80% power" in str(cheapest) and "check_precision" in str(cheapest)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"total": 0}, cd.InputError, "total=0 is not positive"),
        ({"model": "line"}, cd.InputError, "model='line' is not a model"),
        ({"subject_cost": -1}, cd.InputError, "subject_cost=-1"),
        ({"item_cost": [1, 2]}, cd.InputError, r"item_cost=\[1.0, 2.0\] has 2 entries"),
        ({"item_cost": 0}, cd.InputError, "item_cost=0 makes items free"),
        ({"item_cost": 0, "subject_cost": 0, "constraints": CAP}, cd.InputError, "subjects free"),
        ({"min_subjects": 5, "max_subjects": 4}, cd.InputError, "max_subjects=4"),
        ({"time_limit": -1}, cd.InputError, "time_limit=-1"),
        ({"criterion": "Q"}, cd.InputError, "criterion='Q'"),
        ({"total": 9}, cd.InfeasibleError, "total=9 pays for 1 subject"),
        ({"total": 11}, cd.NotEstimableError, "total=11 pays for 1 subject"),
        ({"min_subjects": 50}, cd.InfeasibleError, "50 subject"),
        ({"constraints": cd.Bounds(lower=40)}, cd.InfeasibleError, "Raise total"),
        ({"constraints": cd.MaxVisits(1)}, cd.NotEstimableError, "MaxVisits"),
    ],
)
def test_bad_and_impossible_budgets_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        cd.plan_for_budget(**{"model": LINE, "total": 100, "subject_cost": 10, **changes})


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"effect": 0}, cd.InputError, "effect=0 is too small"),
        ({"power": 80}, cd.InputError, "power=80"),
        ({"target": "rate"}, cd.InputError, "target='rate' is not a parameter"),
        ({"constraints": cd.MaxVisits(1)}, cd.NotEstimableError, "No whole-number design can estimate"),
        ({"max_subjects": 20}, cd.InfeasibleError, "power=0.8 is reached with max_subjects=20"),
    ],
)
def test_bad_and_impossible_powers_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        cd.plan_for_power(
            **{"model": LEAVING, "target": "slope", "effect": 0.1, "subject_cost": 10, **changes}
        )


SEVERAL = cd.Maximin([STEEP, FLAT]), cd.Bayesian([CURVE, STEEP])


@pytest.mark.parametrize(
    "model", [CURVE, *(pytest.param(each, marks=pytest.mark.thorough) for each in SEVERAL)]
)
def test_each_plotted_cost_is_the_least_for_its_subjects(model, monkeypatch):
    monkeypatch.setattr(tradeoff, "_SECONDS", 30)  # a busy machine must not cut a search short

    def plan(**limits):
        return cd.plan_for_power(
            model, "plateau", 2, subject_cost=30, visit_cost=5, constraints=CAP, **limits
        )

    points = alternatives(plan())
    assert len(points) > 3
    for point in points:
        subjects = int(point.subjects)
        assert point.value == plan(min_subjects=subjects, max_subjects=subjects).cost


def test_each_plotted_efficiency_is_the_best_for_its_subjects(monkeypatch):
    monkeypatch.setattr(tradeoff, "_SECONDS", 30)  # a busy machine must not cut a search short

    def plan(**limits):
        return cd.plan_for_budget(CURVE, 900, subject_cost=30, visit_cost=5, **limits)

    def precision(chosen):
        return chosen.subjects * np.linalg.det(CURVE.information(chosen.design.counts)) ** (1 / 3)

    best = plan()
    points = alternatives(best)
    assert len(points) > 3
    for point in points:
        subjects = int(point.subjects)
        fixed = plan(min_subjects=subjects, max_subjects=subjects)
        assert point.value == pytest.approx(precision(fixed) / precision(best))


def test_a_cost_without_a_short_decimal_form():
    model = cd.Model(cd.Ratio(), [1.0], cd.RandomIntercept(0.5))
    costs = {"subject_cost": 100, "item_cost": 1 / 3, "visit_cost": 10}
    assert cd.plan_for_budget(model, 1000, constraints=cd.Bounds(upper=1), **costs).subjects == 9
