"""`compare` against efficiencies computed from the covariance matrix of the scores."""

import functools
import itertools

import numpy as np
import pytest
from scipy import optimize

import cvxdesign as cd

TIMES = np.arange(4.0)
SIGMA = 0.5 * 0.6 ** np.abs(TIMES[:, None] - TIMES)
RIVALS = {
    "uniform",
    "no-random-effects",
    "multiplicative",
    "fedorov-wynn",
    "vertex-exchange",
    "nelder-mead",
    "bfgs",
    "slsqp",
    "differential-evolution",
    "particle-swarm",
}
WHOLE_RIVALS = {
    "plain-rounding",
    "efficient-rounding",
    "rounded-exchange",
    "greedy",
    "exchange",
    "simulated-annealing",
}


def model(rate=1.0, **more):
    return cd.Model(cd.Exponential(0, 1, rate), TIMES, cd.AR1(0.5, 0.6), **more)


def jacobian(rate=1.0):
    decay = np.exp(-rate * TIMES)
    return np.column_stack([decay, 1 - decay, TIMES * decay])


def information(counts, rate=1.0, sigma=SIGMA):
    """A'V⁻¹A, with V the covariance of the mean scores at the times that have items."""
    counts = np.asarray(counts, dtype=float)
    used = counts > 1e-12
    rows = jacobian(rate)[used]
    return rows.T @ np.linalg.solve(sigma[np.ix_(used, used)] + np.diag(1 / counts[used]), rows)


def information_of_items(counts):
    """The same from the full V, with a row for every item."""
    time = np.repeat(np.arange(len(TIMES)), counts)
    rows = jacobian()[time]
    return rows.T @ np.linalg.solve(SIGMA[np.ix_(time, time)] + np.eye(len(time)), rows)


def loss_of(matrix, criterion="D", rate=1.0):
    """The loss of an information matrix, by the criterion's definition."""
    if np.linalg.matrix_rank(matrix) < 3:
        return np.inf
    covariance = np.linalg.inv(matrix)
    variances = np.diag(jacobian(rate) @ covariance @ jacobian(rate).T)
    return {
        "D": np.linalg.det(covariance) ** (1 / 3),
        "A": np.trace(covariance),
        "E": np.linalg.eigvalsh(covariance)[-1],
        "I": variances.mean(),
        "G": variances.max(),
    }[criterion]


def d_loss(counts):
    return loss_of(information(counts))


def best_design(loss, items, upper=None):
    """The best design by a general optimiser with numerical derivatives."""
    minimum = optimize.minimize(
        lambda shares: np.log(loss(items * shares)),
        np.full(4, 0.25),
        method="SLSQP",
        jac="3-point",
        bounds=[(1e-9, (upper or items) / items)] * 4,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        options={"ftol": 1e-15},
    )
    return items * minimum.x


@functools.cache
def default_run():
    return cd.compare(cd.Problem(model(), 40), seed=3)


def test_each_efficiency_equals_an_independent_one():
    best = d_loss(best_design(d_loss, 40))
    assert {row.method for row in default_run()} == RIVALS | {"lmi", "newton"}
    for row in default_run():
        assert row.status == "ok"
        assert row.counts.sum() == pytest.approx(40, rel=1e-12)
        assert row.efficiency == pytest.approx(best / d_loss(row.counts), abs=1e-9)
        assert 0 < row.efficiency_bound <= best / d_loss(row.counts) + 1e-12
        assert row.seconds > 0


def test_rivals_are_good_enough_to_be_worth_comparing():
    for row in default_run():
        if row.method not in ("uniform", "no-random-effects"):
            assert row.efficiency > 0.99999, row.method
            assert row.evaluations > 0
    assert default_run()["bfgs"].evaluations < 50  # differences in place of the gradient would take more


def test_the_baselines_are_what_they_say():
    def loss(counts):
        return loss_of(information(counts, sigma=0 * SIGMA))

    assert default_run()["uniform"].counts == pytest.approx([10] * 4)
    assert default_run()["no-random-effects"].counts == pytest.approx(best_design(loss, 40), abs=1e-4)
    closed = cd.Problem(model(), constraints=[cd.Budget(30, [1, 2, 5, 3]), cd.Bounds(upper=[9, 9, 0, 9])])
    assert cd.compare(closed, "uniform")[0].counts == pytest.approx([5, 5, 0, 5])


def test_the_same_seed_gives_the_same_counts_whatever_else_runs():
    again = cd.compare(cd.Problem(model(), 40), [row.method for row in default_run()][::-1], seed=3)
    for row in default_run():
        assert np.array_equal(again[row.method].counts, row.counts)
        assert again[row.method].evaluations == row.evaluations


def test_a_drawn_seed_is_kept_and_another_gives_other_counts():
    problem = cd.Problem(model(), 40)
    first = cd.compare(problem, "particle-swarm")[0]
    same, other = cd.compare(problem, "particle-swarm", [first.seed, first.seed + 1])
    assert np.array_equal(same.counts, first.counts)
    assert not np.array_equal(other.counts, first.counts)


@pytest.mark.parametrize("criterion", "AEIG")
def test_other_criteria(criterion):
    def loss(counts):
        return loss_of(information(counts), criterion)

    methods = ["newton", "uniform", "multiplicative", "vertex-exchange", "bfgs", "slsqp", "particle-swarm"]
    rows = cd.compare(cd.Problem(model(), 40, criterion), methods, seed=0)
    best = loss(rows["newton"].counts)
    assert best <= loss(best_design(loss, 40)) * (1 + 1e-7)
    for row in rows:
        assert row.status == "ok"
        assert row.efficiency == pytest.approx(best / loss(row.counts), abs=1e-7)
    assert rows["slsqp"].efficiency > 1 - 1e-7


@pytest.mark.parametrize("kind", [cd.Bayesian, cd.Maximin])
def test_several_models(kind):
    rates = 0.4, 2.0
    losses = [lambda counts, rate=rate: loss_of(information(counts, rate)) for rate in rates]
    optima = [each(best_design(each, 40)) for each in losses]

    def loss(counts):
        ratios = [each(counts) / optimum for each, optimum in zip(losses, optima, strict=True)]
        return max(ratios) if kind is cd.Maximin else np.sqrt(np.prod(ratios))

    methods = ["lmi", "no-random-effects", "fedorov-wynn", "slsqp", "differential-evolution"]
    rows = cd.compare(cd.Problem(kind([model(rate) for rate in rates]), 40), methods, seed=0)
    for row in rows:
        assert row.efficiency == pytest.approx(loss(rows["lmi"].counts) / loss(row.counts), abs=1e-7)
    assert rows["slsqp"].efficiency > 1 - 1e-7


@pytest.mark.parametrize(
    ("design", "criterion"),
    [
        (model(retention=[1, 0.9, 0.8, 0.5]), cd.COptimal("rate")),
        (cd.Groups({"a": model(), "b": model(2.0)}, shared=["initial"]), "D"),
        (cd.Bayesian([model(0.4), model(2.0)]), "G"),
        (cd.Model(cd.Line(), 4), cd.COptimal("intercept")),
    ],
)
def test_gradient_methods_solve_every_kind_of_model(design, criterion):
    rows = cd.compare(cd.Problem(design, 40, criterion), ["no-random-effects", "bfgs", "slsqp"])
    assert [row.status for row in rows] == ["ok"] * 3
    assert rows["slsqp"].efficiency > 1 - 1e-6
    assert rows["bfgs"].efficiency > 0.99


def test_upper_bounds():
    best = d_loss(best_design(d_loss, 40, upper=12))
    for row in cd.compare(cd.Problem(model(), 40, constraints=cd.Bounds(upper=12)), seed=0):
        if row.method in ("multiplicative", "bfgs"):
            assert (row.status, row.counts) == ("does not apply", None)
        else:
            assert row.counts.max() <= 12
            assert row.efficiency == pytest.approx(best / d_loss(row.counts), abs=1e-9)
            assert row.efficiency > 0.9999 or row.method in ("uniform", "no-random-effects")


def test_a_budget_with_lower_bounds_suits_every_method():
    costs = np.array([1, 3, 2, 1])
    problem = cd.Problem(model(), constraints=[cd.Budget(60, costs), cd.Bounds(lower=3)])
    for row in cd.compare(problem, ["multiplicative", "vertex-exchange", "bfgs", "slsqp"]):
        assert row.counts @ costs == pytest.approx(60)
        assert row.counts.min() >= 3
        assert row.efficiency > 0.99999


def test_linear_constraints():
    limit = cd.LinearConstraint([[1, -1, 0, 0], [0, 0, 1, 0]], [4, 9], [4, None])
    methods = ["uniform", "vertex-exchange", "fedorov-wynn", "slsqp", "nelder-mead", "particle-swarm"]
    rows = cd.compare(cd.Problem(model(), 40, constraints=limit), methods, seed=0)
    assert [row.status for row in rows] == ["infeasible", "does not apply", *["ok"] * 4]
    assert np.isnan(rows[0].efficiency)
    assert "LinearConstraint" in rows[0].note
    for row in rows[2:]:
        assert row.counts[0] - row.counts[1] == pytest.approx(4)
        assert row.counts[2] > 9 - 1e-9
        # Towards an optimum on a face, Fedorov-Wynn's shortfall falls only as one over the iterations.
        assert 1 - row.efficiency < (1 / row.evaluations if row.method == "fedorov-wynn" else 1e-6)


@pytest.mark.parametrize(
    ("items", "criterion", "constraints", "allowed", "infeasible"),
    [
        (11, "D", [], lambda n: n.sum() == 11, set()),
        (11, "G", [], lambda n: n.sum() == 11, set()),
        (12, "A", [cd.MaxVisits(3)], lambda n: n.sum() == 12 and (n > 0).sum() <= 3, set()),
        (
            14,
            "D",
            [cd.MultipleOf(2), cd.MinPerVisit(4)],
            lambda n: n.sum() == 14 and {*n} <= {0, *range(4, 15, 2)},
            {"efficient-rounding"},  # It gives the third time one block, which is too few for a visit.
        ),
        (
            None,
            "D",
            [cd.Budget(17, [2, 2, 3, 2], 1)],
            lambda n: n @ [2, 2, 3, 2] + (n > 0).sum() <= 17,
            set(),
        ),
    ],
)
def test_whole_numbers_against_enumeration(items, criterion, constraints, allowed, infeasible):
    designs = [n for n in np.array(list(itertools.product(range(10), repeat=4))) if allowed(n)]
    best = min(loss_of(information_of_items(n), criterion) for n in designs if (n > 0).sum() >= 3)
    problem = cd.Problem(model(), items, criterion, constraints)
    rows = cd.compare(problem, seed=1, whole=None if constraints else True)
    assert rows.whole and not rows.unproven
    assert {row.method for row in rows} == WHOLE_RIVALS | {"branch-and-bound"}
    for row in rows:
        if row.method in infeasible:
            assert row.status == "infeasible"
            assert not allowed(row.counts)
        else:
            assert row.status == "ok"
            assert allowed(row.counts)
            true = best / loss_of(information_of_items(row.counts), criterion)
            assert row.efficiency == pytest.approx(true, abs=1e-10)
            assert true - 1e-6 < row.efficiency_bound <= true + 1e-12
    for method in ("branch-and-bound", "rounded-exchange", "exchange", "simulated-annealing"):
        assert rows[method].efficiency > 1 - 1e-10


def test_whole_number_methods_repeat_with_their_seed():
    problem = cd.Problem(model(), constraints=cd.Budget(500, [2, 2, 3, 2], 1))
    first, second = (cd.compare(problem, ["exchange", "simulated-annealing"], seed=5) for _ in range(2))
    for one, other in zip(first, second, strict=True):
        assert np.array_equal(one.counts, other.counts)
        assert one.evaluations == other.evaluations


@pytest.mark.parametrize("items", [9, 10, 11, 12])
def test_plain_rounding_gives_the_closest_design_with_the_right_total(items):
    problem = cd.Problem(model(), items)
    optimum = problem.solve("newton").counts
    designs = [n for n in itertools.product(range(7), repeat=4) if sum(n) == items]
    closest = min(designs, key=lambda n: np.linalg.norm(n - optimum))
    assert tuple(cd.compare(problem, "plain rounding")[0].counts) == closest


def test_very_many_items_take_few_steps():
    rows = cd.compare(cd.Problem(cd.Model(cd.Exponential(0, 1, 1), 4), 10**6), ["greedy", "exchange"], seed=0)
    for row in rows:
        assert row.efficiency > 1 - 1e-6
        assert row.evaluations < 20_000


def test_the_two_kinds_of_method_together():
    problem = cd.Problem(model(), 11)
    mixed = cd.compare(problem, ["bfgs", "greedy"])
    assert not mixed.whole
    assert mixed["greedy"].efficiency == pytest.approx(problem.efficiency(mixed["greedy"].counts))
    assert cd.compare(problem, ["bfgs", "greedy"], whole=True)["bfgs"].status == "does not apply"


def test_an_unproven_optimum_is_called_so():
    problem = cd.Problem(cd.Model(cd.Exponential(0, 1, 0.2), 30, cd.AR1(0.5, 0.6)), 100)
    rows = cd.compare(problem, ["plain-rounding"], time_limit=1e-6)
    assert 0.9 < rows.unproven[0] < 1 - 1e-9
    assert "was not proven" in str(rows)
    assert rows[0].efficiency_bound == pytest.approx(rows[0].efficiency * rows.unproven[0])


def test_a_users_function_gets_the_true_loss_and_gradient():
    seen = {}
    point = np.array([5.0, 10, 20, 5])

    def probe(problem, loss, gradient, rng):
        seen.update(one=loss(point), two=loss([point, [10] * 4]), slope=gradient(point), draw=rng.random())
        return problem.solve("newton")

    def log_loss(counts):
        return np.log(d_loss(counts))

    row = cd.compare(cd.Problem(model(), 40), probe, seed=8)[0]
    assert (row.method, row.status, row.evaluations) == ("probe", "ok", 3)  # `point` has its loss twice
    assert seen["one"] - seen["two"][1] == pytest.approx(log_loss(point) - log_loss([10] * 4))
    assert seen["slope"] == pytest.approx(optimize.approx_fprime(point, log_loss, 1e-6), rel=1e-5)
    assert seen["draw"] == np.random.default_rng(8).random()
