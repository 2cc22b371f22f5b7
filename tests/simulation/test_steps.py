"""Simulated scores on items with steps, against the models' chances and the predicted standard errors."""

import numpy as np
import oracle
import pytest

import cvxdesign as cd

SCORINGS = ["partial-credit", "graded"]
ITEMS = [(0.9, -0.5, [0]), (1.3, 0.3, [-1, 0.2, 1.5]), (0.7, 0, [-0.6, 0.6])]


def bank(scoring):
    a, b, steps = zip(*ITEMS, strict=True)
    return cd.ItemBank(b, a, steps=[[], *steps[1:]], scoring=scoring)


def design(scoring, covariance):
    model = cd.Model(cd.Line(-0.5, 0.4), 3, covariance, response=bank(scoring))
    return cd.Problem(model, 9).certify([[1, 1, 1], [0, 0, 1], [2, 2, 1]])


@pytest.mark.parametrize("scoring", SCORINGS)
def test_each_score_has_its_chance(scoring):
    data = cd.simulate(design(scoring, None), 20_000, seed=0)
    for kind, item in enumerate(ITEMS):
        rows = (data["item"] == f"item{kind + 1}") & (data["time"] == 0)
        chances = oracle.score_chances(np.array(-0.5), *item, scoring)
        assert np.bincount(data["score"][rows]) / rows.sum() == pytest.approx(chances, abs=0.012)
    steps = np.column_stack([data[f"step{k}"][:3] for k in (1, 2, 3)])
    np.testing.assert_array_equal(steps, [[np.nan] * 3, [-1, 0.2, 1.5], [-0.6, 0.6, np.nan]])


@pytest.mark.parametrize("scoring", SCORINGS)
@pytest.mark.parametrize(
    "covariance", [cd.RandomIntercept(1), pytest.param(cd.AR1(1, 0.7), marks=pytest.mark.thorough)], ids=repr
)
def test_refits_have_the_predicted_standard_errors(scoring, covariance):
    check = cd.check_precision(design(scoring, covariance), 120, target="slope", effect=0.15, runs=50, seed=1)
    assert check.failed == 0
    for predicted, observed, error in (*check.standard_errors.values(), check.power, *check.biases.values()):
        assert abs(observed - predicted) < 3 * error


def arms_with(first, second):
    arms = {
        name: cd.Model(cd.Line(-0.5, 0.4), 2, cd.RandomIntercept(1), response=response)
        for name, response in (("a", first), ("b", second))
    }
    return cd.Problem(cd.Groups(arms, shared="intercept"), 6).certify(np.ones((2, 3)))


def test_arms_may_differ_in_their_steps_but_one_fit_has_one_scoring():
    result = arms_with(cd.ItemBank([-1, 0, 1]), bank("graded"))
    data = cd.simulate(result, 200, seed=0)
    assert [data["score"][data["group"] == arm].max() for arm in "ab"] == [1, 3]
    check = cd.check_precision(result, 200, runs=20, seed=0)
    assert all(abs(observed) < 3 * error for _, observed, error in check.biases.values())
    with pytest.raises(cd.InputError, match="same scoring"):
        cd.check_precision(arms_with(*map(bank, SCORINGS)), 200)


def test_steps_count_towards_the_size_of_a_data_set():
    with pytest.raises(cd.InputError, match="each of 3 steps"):
        cd.simulate(design("graded", None), 1_000_000)
