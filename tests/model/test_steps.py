"""Banks whose items have steps: what they accept, and their information against direct quadrature."""

import itertools
import json
import pickle

import numpy as np
import oracle
import pandas as pd
import pytest

import cvxdesign as cd
from cvxdesign.model.steps import steepness

SCORINGS = ["partial-credit", "graded"]
GROWTH = cd.Line(-0.5, 0.8)
STEPS = [[], [-1, 0.2, 1.5], [0.4], [-0.3, 0.3]]
COVARIANCES = {
    "none": None,
    "intercept": cd.RandomIntercept(2),
    "slope": cd.RandomSlope.from_sd(1, 0.5, -0.3),
    "ar1": cd.AR1(1.5, 0.6),
}


def mixed(scoring, **more):
    return cd.ItemBank(
        [-1, 0.3, 1, 0], [0.8, 1.4, 1, 2], [0.2, 0, 0, 0], steps=STEPS, scoring=scoring, **more
    )


def relative_error(actual, wanted):
    return np.abs((actual - wanted) / np.sqrt(np.outer(*[np.diag(wanted)] * 2))).max()


@pytest.mark.parametrize("scoring", SCORINGS)
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_the_information_is_that_of_single_items_by_direct_quadrature(covariance, scoring):
    model = cd.Model(GROWTH, 3, COVARIANCES[covariance], retention=[1, 0.9, 0.6], response=mixed(scoring))
    counts = [[2, 1, 0, 1], [0, 3, 1, 0], [1, 0, 2, 2]]
    assert relative_error(model.information(counts), oracle.full_information(model, counts, step=0.1)) < 1e-9


@pytest.mark.parametrize("steps", [[3, 1, -1, -3], [0] * 8, [2, -2, 6, 2], np.linspace(-3, 3, 20)], ids=str)
@pytest.mark.parametrize("start", [-6, 0, 2])
def test_steep_partial_credit_items_lose_no_accuracy(steps, start):
    bank = cd.ItemBank(0, 1.3, steps=[steps])
    model = cd.Model(cd.Line(start, 0.8), 2, cd.RandomIntercept(1), response=bank)
    counts = [[30], [20]]
    # With one effect for both times, a single fine grid gives all moments.
    z = np.linspace(-12, 12, 4001)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    mean, slope, variance = oracle.mean_score(bank, model.curve.mean([0, 1])[:, None] + z, 0)[:, 0]
    V = np.cov(mean, aweights=weights, ddof=0) + np.diag(variance @ weights / np.ravel(counts))
    D = (slope @ weights)[:, None] * model.curve.jacobian([0, 1])
    assert relative_error(model.information(counts), D.T @ np.linalg.solve(V, D)) < 1e-9


def test_the_steepness_covers_the_nearest_pole():
    rng = np.random.default_rng(0)
    for _ in range(300):
        count = rng.integers(1, 13)
        t = rng.normal(0, rng.choice([0.05, 0.5, 3]), count) + rng.uniform(-3, 3) * np.linspace(-1, 1, count)
        roots = np.roots(np.exp(-np.cumsum([0, *t]))[::-1])
        needed = np.pi / np.abs(np.angle(roots)).min()
        assert needed * (1 - 1e-6) <= steepness(t[None], "partial-credit")[0] <= count


@pytest.mark.parametrize("scoring", SCORINGS)
@pytest.mark.parametrize("mean", [0.3, -40, 400, 1e9])
def test_one_step_is_a_right_or_wrong_item_also_in_far_tails(scoring, mean):
    def information(bank):
        return cd.Model(cd.Unstructured([mean]), 1, cd.RandomIntercept(2), response=bank).information([[3]])

    with_step = cd.ItemBank(0.5, 1.4, steps=[[0.7]], scoring=scoring)
    assert information(with_step) == pytest.approx(information(cd.ItemBank(1.2, 1.4)), rel=1e-11, abs=0)


def test_a_binomial_score_is_a_partial_credit_item():
    steps = [np.log(k / (5 - k)) for k in range(1, 5)]
    as_one = cd.Model(GROWTH, 3, cd.AR1(1, 0.5), response=cd.ItemBank(0.2, steps=[steps]))
    as_four = cd.Model(GROWTH, 3, cd.AR1(1, 0.5), response=cd.Binary(0.2))
    assert as_one.information([[1], [2], [1]]) == pytest.approx(as_four.information([4, 8, 4]), rel=1e-11)


@pytest.mark.parametrize("scoring", SCORINGS)
@pytest.mark.parametrize("variance", [0, 1.5])
def test_it_never_exceeds_the_fisher_information(scoring, variance):
    items = [(1.4, 0.3, [-1, 0.2, 1.5]), (2, 0, [-0.3, 0.3])]
    z, weights = np.polynomial.hermite_e.hermegauss(100)
    ability = 0.2 + np.sqrt(variance) * z + 1e-30j
    first, second = (oracle.score_chances(ability, *item, scoring) for item in items)
    fisher = 0
    for y, x in itertools.product(range(4), range(3)):
        chance = first[:, y] * second[:, x] @ weights / weights.sum()
        fisher += (1e30 * chance.imag) ** 2 / chance.real
    model = cd.Model(cd.Unstructured([0.2]), 1, cd.RandomIntercept(variance), response=mixed(scoring))
    share = model.information([[0, 1, 0, 1]])[0, 0] / fisher
    assert 0.9 < share < 1 + 1e-9
    assert (share > 1 - 1e-9) == (scoring == "partial-credit" and variance == 0)


def test_the_forms_of_steps_agree():
    names = ["a", "b", "c", "d"]
    padded = np.array([[*steps, *[np.nan] * (3 - len(steps))] for steps in STEPS])
    forms = [
        padded,
        np.ma.masked_invalid(padded),
        [None, (-1, 0.2, 1.5), np.array([0.4]), [-0.3, 0.3, None]],
        {"d": STEPS[3], "c": STEPS[2], "b": STEPS[1]},
        pd.DataFrame(padded),
        pd.DataFrame(padded, index=names)[::-1],
        pd.DataFrame(padded, index=names).convert_dtypes(),
        pd.Series(STEPS, index=names)[::-1],
    ]
    wanted = cd.ItemBank(0, names=names, steps=STEPS)
    assert wanted.steps == ((), (-1, 0.2, 1.5), (0.4,), (-0.3, 0.3))
    for form in forms:
        assert cd.ItemBank(0, names=names, steps=form) == wanted
    assert cd.ItemBank(0, steps=dict(zip(names, STEPS, strict=True))) == wanted
    assert cd.ItemBank(0, names=names, steps=STEPS, scoring="Partial credit") == wanted
    assert cd.ItemBank(0, names=names, steps=STEPS, scoring="graded") != wanted
    assert pickle.loads(pickle.dumps(wanted)) == wanted


def test_a_bank_without_steps_shows_no_trace_of_them(tmp_path):
    bank = cd.ItemBank([0, 1], steps=[[], []], scoring="graded")
    assert bank == cd.ItemBank([0, 1])
    assert repr(bank) == "ItemBank(difficulty=[0.0, 1.0], discrimination=1, guessing=0)"
    cd.Problem(cd.Model(GROWTH, 2, response=bank), 4).solve().save(tmp_path / "r.json")
    saved = json.loads((tmp_path / "r.json").read_text(encoding="utf-8"))
    assert list(saved["problem"]["model"]["response"]) == ["type", "difficulty", "discrimination", "guessing"]


def test_a_large_bank_says_in_short_that_it_has_steps():
    bank = cd.ItemBank(np.arange(30), steps=[[], [], [-1, 1]] * 10, scoring="graded", stock=1)
    assert repr(bank) == "ItemBank(30 kinds of 1-parameter item, 10 with graded steps, stock=1.0)"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            {"steps": [[], [1, -1]], "scoring": "graded"},
            r"'b' has the steps \[1.0, -1.0\], which do not rise",
        ),
        ({"steps": [[1, 1], []], "scoring": "graded"}, "'a' .* do not rise"),
        ({"steps": [[], [0, 1]], "guessing": 0.2}, "'b' .* and a guessing chance"),
        ({"steps": [[0, np.nan, 1], []]}, "'a' .* gap before the last"),
        ({"steps": [[0, 999], []]}, "'a' .* limit of ±100"),
        ({"steps": [[], [np.inf]]}, r"steps\['b'\]=inf is not finite"),
        ({"steps": [[], ["1"]]}, r"steps\['b'\]='1' is not a number"),
        ({"steps": [[], [[0, 1]]]}, r"steps\['b'\]=\[0, 1\] is not a number"),
        ({"steps": [[], range(21)]}, "'b' has more than 20 steps"),
        ({"steps": [[], range(10**12)]}, "'b' has more than 20 steps"),
        ({"steps": [-1, 1]}, "-1 for the item 'a', which is not a list"),
        ({"steps": "step1"}, "steps='step1' is not a list"),
        ({"steps": [[0]] * 3}, "names has 2 and steps has 3"),
        ({"steps": [[]] * 3}, "3 empty lists, but the other arguments describe 2"),
        ({"steps": {"B": [0]}}, "'B', which is no item. Did you mean 'b'"),
        ({"steps": [[], [0]], "scoring": "grm"}, "scoring='grm' is not known"),
    ],
)
def test_bad_steps_are_refused_with_the_item(arguments, words):
    with pytest.raises(cd.InputError, match=words):
        cd.ItemBank([0, 1], names=["a", "b"], **arguments)


def test_an_item_too_steep_for_the_series_is_refused():
    bank = cd.ItemBank({"fine": 0, "jump": 0}, 2, steps={"jump": [4, 2, 0, -2, -4]})
    with pytest.raises(cd.InputError, match=r"'jump' .* 20 logits .* limit is 16"):
        cd.Problem(cd.Model(GROWTH, 2, cd.RandomIntercept(4), response=bank), 4).solve()
