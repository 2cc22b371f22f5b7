"""Fits of items with known steps, against a likelihood that is integrated on a plain grid."""

import itertools
import warnings

import numpy as np
import oracle
import pandas as pd
import pytest

import cvxdesign as cd
from cvxdesign.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")

SCORINGS = ["partial-credit", "graded"]
TIMES = np.array([0, 2.0])
GROWTH = cd.Line(-0.4, 0.4)
INTERCEPT = cd.RandomIntercept(1.2)
#: Each item's discrimination, difficulty, steps and guessing chance. The second is given twice.
ITEMS = [(1, -0.5, [], 0.2), *[(1.4, 0.3, [-1, 0.2, 1.5], 0)] * 2, (0.8, 0, [-0.4, 0.4], 0), (1, 1, [0.5], 0)]


def chances(ability, item, scoring):
    a, b, steps, guessing = item
    return (1 - guessing) * oracle.score_chances(ability, a, b, steps or [0], scoring) + guessing * (
        np.arange(max(len(steps), 1) + 1) == 1
    )


def drawn(scoring, covariance=INTERCEPT, subjects=40, items=ITEMS, seed=0, times=TIMES):
    """A table in the order of item, subject and time, without the package's simulation."""
    rng = np.random.default_rng(seed)
    sigma = oracle.sigma(cd.Model(GROWTH, times, covariance))
    ability = rng.multivariate_normal(GROWTH.mean(times), sigma, subjects)
    subject, time = np.indices(ability.shape).reshape(2, -1)
    tables = []
    for item in items:
        a, b, steps, guessing = item
        score = rng.multinomial(1, chances(ability.ravel(), item, scoring)).argmax(axis=1)
        columns = {"subject": subject, "time": times[time], "score": score, "a": a, "b": b, "g": guessing}
        tables.append(pd.DataFrame(columns | {f"step{k + 1}": step for k, step in enumerate(steps)}))
    return pd.concat(tables, ignore_index=True)


def fitted(data, scoring, covariance="intercept", curve="line", **more):
    steps = [name for name in data if name.startswith("step")]
    columns = {"difficulty": "b", "discrimination": "a", "guessing": "g", "steps": steps}
    return cd.fit(data, curve, covariance, **{"response": "binary", "scoring": scoring} | columns | more)


def log_likelihood(data, scoring, curve, covariance, items=ITEMS):
    """By the trapezoid rule on a fixed grid of the random effects, which all subjects share."""
    values, vectors = np.linalg.eigh(oracle.sigma(cd.Model(curve, TIMES, covariance)))
    factor = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-12]
    axis = np.linspace(-7, 7, [1, 1000, 101][factor.shape[1]])
    z = np.array(list(itertools.product(axis, repeat=factor.shape[1])))
    weights = np.exp(-(z**2).sum(axis=1) / 2)
    ability = curve.mean(TIMES) + z @ factor.T
    likelihoods = 1
    for item, scores in zip(items, data["score"].to_numpy().reshape(len(items), -1, 2), strict=True):
        likelihoods *= chances(ability, item, scoring)[:, [0, 1], scores].prod(axis=-1)
    return np.log(weights @ likelihoods / weights.sum()).sum()


@pytest.mark.parametrize("scoring", SCORINGS)
@pytest.mark.parametrize("name", [None, "intercept", "cs", "ar1"])
def test_the_fit_is_a_maximum_of_the_marginal_likelihood(name, scoring):
    data = drawn(scoring, cd.CompoundSymmetry(1.2, 0.6))
    fit = fitted(data, scoring, name)
    values = np.array([fit.estimates["intercept"], fit.estimates["slope"]])
    best = log_likelihood(data, scoring, cd.Line(*values), fit.covariance)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-3)
    for step in 0.01 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]):
        assert log_likelihood(data, scoring, cd.Line(*(values + step)), fit.covariance) < best
    assert f"with {scoring} steps" in " ".join(str(fit).split())


@pytest.mark.parametrize("scoring", SCORINGS)
def test_standard_errors_are_the_curvature_of_that_likelihood(scoring):
    data = drawn(scoring)
    fit = fitted(data, scoring)
    names = ["intercept", "slope", "variance"]

    def at(step):
        intercept, slope, variance = np.array([fit.estimates[name] for name in names]) + step
        return log_likelihood(data, scoring, cd.Line(intercept, slope), cd.RandomIntercept(variance))

    h = 1e-3 * np.eye(3)
    curvature = np.array([[at(i - j) + at(j - i) - at(i + j) - at(-i - j) for i in h] for j in h]) / 4e-6
    wanted = np.sqrt(np.diag(np.linalg.inv(curvature)))
    assert [fit.standard_errors[name] for name in names] == pytest.approx(wanted, rel=2e-3)


@pytest.mark.parametrize(
    "items",
    [
        [(1.5, 0, [2, 1, 0, -1, -2], 0), (1, 1, [], 0)],
        [(0.8, 0, list(np.linspace(-3, 3, 20)), 0)],
        [(1, -30, [29, 30, 31], 0), (1, 0, [], 0)],
    ],
    ids=["disordered", "twenty steps", "far from the difficulty"],
)
def test_awkward_partial_credit_items(items):
    data = drawn("partial-credit", items=items, subjects=100)
    fit = fitted(data, "partial-credit")
    curve = cd.Line(fit.estimates["intercept"], fit.estimates["slope"])
    best = log_likelihood(data, "partial-credit", curve, fit.covariance, items)
    assert fit.log_likelihood == pytest.approx(best, abs=0.01)
    assert best > log_likelihood(data, "partial-credit", GROWTH, INTERCEPT, items)


@pytest.mark.parametrize("scoring", SCORINGS)
def test_one_rating_a_visit_shows_the_occasion_variance(scoring):
    items = [(2.5, 0, [-1.5, -0.5, 0.5, 1.5], 0)]
    data = drawn(scoring, cd.CompoundSymmetry(1.2, 0.5), 300, items, times=np.arange(3.0))
    fit = fitted(data, scoring, "cs")
    assert not fit.warnings
    assert abs(fit.estimates["rho"] - 0.5) < 3 * fit.standard_errors["rho"] < 0.2
    assert any("total scores vary" in warning for warning in fitted(data, scoring).warnings)
    assert fit.model().response == cd.ItemBank(0, 2.5, steps=[items[0][2]], scoring=scoring)


def test_sharp_items_with_wide_steps_are_not_near_separation():
    items = [(4, b, [-1.5, -0.5, 0.5, 1.5], 0) for b in (-0.3, 0, 0.3)]
    assert not fitted(drawn("graded", cd.RandomIntercept(1.5), 100, items), "graded").warnings


def test_an_unused_arm_is_noticed_and_the_fit_can_be_drawn():
    data = drawn("graded", subjects=100)
    other = data.assign(subject=data["subject"] + 100, b=data["b"] + data["time"], arm="drug")
    fit = fitted(pd.concat([data.assign(arm="placebo"), other]), "graded")
    assert any("'arm'" in warning for warning in fit.warnings)
    fit = fitted(drawn("graded", subjects=200), "graded")
    (means,) = [line for line in fit.plot().lines if line.get_label() == "observed mean"]
    assert means.get_ydata() == pytest.approx(fit.model().curve.mean(TIMES), abs=0.05)


def test_a_plan_takes_a_bank_or_else_a_mean_item():
    fit = fitted(drawn("graded"), "graded")
    with pytest.warns(cd.FitWarning, match=r"number of steps \(0 to 3\).* commonest"):
        assert fit.model().response == cd.ItemBank(0.3, 1.4, steps=[[-1, 0.2, 1.5]], scoring="graded")
    bank = cd.ItemBank([0, 1], steps=[[], [-1, 1]])
    with warnings.catch_warnings(action="error"):
        assert fit.model(response=bank).response == bank


def test_simulated_data_are_read_back():
    bank = cd.ItemBank([0, 0.5], [1, 1.5], [0.2, 0], steps=[[], [-1, 1]], scoring="graded")
    design = cd.Problem(cd.Model(GROWTH, TIMES, INTERCEPT, response=bank), 8).certify([[2, 2], [2, 2]])
    columns = {name: name for name in ("difficulty", "discrimination", "guessing")}
    data = cd.simulate(design, 500, seed=0)
    fit = cd.fit(data, response="binary", steps=["step1", "step2"], scoring="graded", **columns)
    assert not fit.warnings
    assert abs(fit.estimates["slope"] - 0.4) < 3 * fit.standard_errors["slope"]


def test_an_item_with_steps_needs_no_guessing_chance():
    data = drawn("graded")
    with_gaps = data.assign(g=data["g"].where(data["step1"].isna()))
    assert fitted(with_gaps, "graded").estimates == fitted(data, "graded").estimates


def test_a_column_of_steps_that_is_left_out_is_named():
    data = drawn("graded", items=[ITEMS[0], ITEMS[-1]])
    assert any("['step1'] are not used" in warning for warning in fitted(data, "graded", steps=[]).warnings)


@pytest.mark.parametrize(
    ("where", "curve", "words"),
    [
        ("time >= 0", "line", "scores are all the highest possible"),
        ("time == 2", "unstructured", "at time 2 are all the highest possible"),
        ("subject < 20", "line", "all the highest possible or all 0"),
    ],
)
def test_separation(where, curve, words):
    data = drawn("graded")
    top = data.filter(like="step").notna().sum(axis=1).clip(lower=1)
    others = 0 if "subject" in where else data["score"]
    with pytest.raises(cd.NotEstimableError, match=words):
        fitted(data.assign(score=np.where(data.eval(where), top, others)), "graded", curve=curve)


@pytest.mark.parametrize(
    ("row", "change", "words"),
    [
        (80, {"score": 4}, "line 82: score is '4', but its item has 3 steps"),
        (80, {"score": -1}, "line 82: .* from 0 to 3"),
        (0, {"score": 2}, "line 2: score is '2', but its item has no steps"),
        (81, {"step2": -2}, r"line 83: the item has the steps \[-1.0, -2.0, 1.5\], which do not rise"),
        (81, {"step2": np.nan}, "line 83: .* gap before the last"),
        (81, {"g": 0.25}, "line 83: .* guessing chance"),
    ],
)
def test_a_bad_row_is_named(row, change, words, tmp_path):
    data = drawn("graded")
    data.loc[row, list(change)] = list(change.values())
    data.to_csv(tmp_path / "pilot.csv", index=False)
    with pytest.raises(cd.InputError, match=words):
        cd.fit(
            tmp_path / "pilot.csv",
            response="binary",
            guessing="g",
            steps=["step1", "step2", "step3"],
            scoring="graded",
        )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"steps": None, "scoring": "partial-credit"}, r"takes 0 and 1.* steps=\["),
        ({"steps": None}, "scoring='graded' is for items with steps"),
        ({"scoring": "rating"}, "scoring='rating' is not known"),
        ({"steps": ["step1", "step9"]}, "steps='step9' is not a column"),
        ({"steps": ["step1", "step1"]}, "in use"),
        ({"steps": [f"s{k}" for k in range(21)]}, "more than 20 columns"),
        ({"response": "normal", "discrimination": None, "guessing": None}, "steps=.* response='binary'"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(cd.InputError, match=words):
        fitted(drawn("graded"), **{"scoring": "graded"} | arguments)


def test_the_command_writes_a_study_with_the_steps(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    drawn("graded", items=ITEMS[1:3]).to_csv("pilot.csv", index=False)
    command = ["fit", "pilot.csv", "s.toml", "--response", "binary", "--difficulty", "b"]
    assert main(command) != 0
    assert "--steps step1 step2" in capsys.readouterr().err
    assert main([*command, "--steps", "step1", "step2", "step3", "--scoring", "graded"]) == 0
    bank = cd.read_study("s.toml").model.response
    assert bank == cd.ItemBank(0.3, steps=[[-1, 0.2, 1.5]], scoring="graded")
    assert main(["solve", "s.toml", "--exact"]) == 0
