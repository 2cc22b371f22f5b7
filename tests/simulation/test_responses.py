"""Simulated right or wrong answers and counts, against the model's moments and predictions."""

import numpy as np
import oracle
import peers
import pytest

import cvxdesign as cd

GROWTH = cd.Line(-0.5, 0.4)
BANK = cd.ItemBank({"easy": -1, "hard": 1.5}, [0.8, 1.4], [0.2, 0])


def design(response, covariance, **more):
    counts = [[3, 1], [0, 0], [2, 4]] if response is BANK else [4, 0, 6]
    return cd.Problem(cd.Model(GROWTH, 3, covariance, response=response, **more), 10).certify(counts)


@pytest.mark.parametrize(
    "response", [cd.Binary([0, 1, -1], 1.5, 0.25), cd.Poisson([1, 0, 0.5]), BANK], ids=repr
)
def test_scores_have_the_moments_of_the_model(response):
    result = design(response, cd.AR1(0.5, 0.7))
    data = cd.simulate(result, 40_000, seed=0)
    model = result.problem.model
    point = np.repeat(np.arange(result.counts.size), result.counts.ravel().astype(int))
    _, between, within = oracle.item_moments(model)
    wanted = between[np.ix_(point, point)] + np.diag(within[point])
    observed = np.cov(data["score"].reshape(-1, 10).T)
    assert np.abs((observed - wanted) / np.sqrt(np.outer(*[np.diag(wanted)] * 2))).max() < 0.05
    assert data["score"].dtype.kind == "i"


def test_the_columns_describe_each_item():
    data = cd.simulate(design(BANK, None, retention=[1, 1, 0.5]), 200, seed=0)
    assert list(data) == ["subject", "time", "score", "item", "difficulty", "discrimination", "guessing"]
    rows = set(zip(*(data[key].tolist() for key in list(data)[3:]), strict=True))
    assert rows == {("easy", -1, 0.8, 0.2), ("hard", 1.5, 1.4, 0)}
    assert data["item"][:4].tolist() == ["easy"] * 3 + ["hard"]
    assert 450 < (data["time"] == 2).sum() < 750
    assert list(cd.simulate(design(cd.Poisson(), None), 2))[3:] == ["difficulty"]


@pytest.mark.parametrize(
    ("response", "covariance"),
    [
        (cd.Binary(), cd.RandomIntercept(2.25)),
        (cd.Poisson(), cd.RandomIntercept(0.5)),
        pytest.param(BANK, cd.AR1(1, 0.7), marks=pytest.mark.thorough),
    ],
    ids=repr,
)
def test_refits_have_the_predicted_standard_errors(response, covariance):
    result = design(response, covariance, retention=[1, 0.9, 0.8])
    check = cd.check_precision(result, 150, target="slope", effect=0.15, runs=100, seed=1)
    assert check.failed == 0
    for predicted, observed, error in (*check.standard_errors.values(), check.power, *check.biases.values()):
        assert abs(observed - predicted) < 3 * error


def test_a_quasi_likelihood_fit_of_widely_varying_counts_has_the_predicted_standard_errors():
    result = design(cd.Poisson(1), cd.AR1(1.5**2, 0.7))
    sigma = oracle.sigma(result.problem.model)[::2, ::2]  # the middle time has no items
    fits = [peers.quasi_likelihood_line(cd.simulate(result, 1000, seed=run), sigma) for run in range(500)]
    assert np.mean(fits, axis=0) == pytest.approx([-0.5, 0.4], abs=0.02)
    assert np.std(fits, axis=0) == pytest.approx(list(result.standard_errors(1000).values()), rel=0.1)


def test_arms_are_refitted_without_bias():
    arms = {
        arm: cd.Model(cd.Line(-0.5, slope), 3, cd.RandomIntercept(1), response=BANK)
        for arm, slope in [("a", 0.2), ("b", 0.5)]
    }
    result = cd.Problem(cd.Groups(arms, shared="intercept"), 10).solve_exact()
    check = cd.check_precision(result, 100, target="b.slope - a.slope", runs=30, seed=0)
    assert all(abs(observed) < 3 * error for _, observed, error in check.biases.values())
    columns = {name: name for name in ("group", "difficulty", "discrimination", "guessing")}
    fit = cd.fit(cd.simulate(result, 600, seed=0), "Line", response="binary", **columns)
    assert [fit.estimates[name] for name in ("a.slope", "b.slope")] == pytest.approx([0.2, 0.5], abs=0.12)


def test_a_plan_is_checked_by_simulation():
    model = cd.Model(GROWTH, 3, cd.RandomIntercept(1), response=cd.Binary())
    plan = cd.plan_for_power(model, "slope", 0.4, subject_cost=10, item_cost=1, runs=60, seed=0)
    assert plan.simulated_power >= 0.8


def test_refusals():
    with pytest.raises(cd.InputError, match="kinds of item"):
        cd.simulate(design(BANK, None), 9, model=cd.Model(GROWTH, 3))
    with pytest.raises(cd.InputError, match='test="t"'):
        cd.check_precision(design(BANK, None), 9, target="slope", test="t")
    arms = {"a": cd.Model(GROWTH, 3), "b": cd.Model(GROWTH, 3, response=cd.Binary())}
    with pytest.raises(cd.InputError, match="same kind of response"):
        cd.check_precision(cd.Problem(cd.Groups(arms, shared="slope"), 6).solve_exact(), 20)
