"""Each caution appears where it is due, survives saving, and spares ordinary studies."""

import json
import re

import cases
import numpy as np
import pytest

import cvxdesign as cd

COSTS = {"subject_cost": 40, "visit_cost": 15, "item_cost": 0.5}
SLOPE = cd.Model(cd.Line(), 5, cd.RandomSlope([[1, 0], [0, 0.1]]))


def growth(curve, times=7):
    return cd.Problem(cd.Model(curve, times, cd.AR1(0.5, 0.6)), 100).solve("newton")


def trial(size):
    arms = {"a": cd.Exponential(0, 0.5 * size, 0.4), "b": cd.Exponential(0, 0.5 * size + 0.3, 0.4)}
    models = {
        name: cd.Model(curve, [0, 2, 10], cd.CompoundSymmetry(1, 0.8), 5) for name, curve in arms.items()
    }
    model = cd.Groups(models, shared="initial")
    return cd.plan_for_power(model, "b.plateau - a.plateau", 0.3, **COSTS, constraints=cd.MultipleOf(10))


CAUTIONED = {
    "hardly depends on rate": lambda: growth(cd.Exponential(0, 1, 0.5), 30 * np.arange(7)),
    "hardly depends on plateau and rate": lambda: growth(cd.Exponential(0, 1, 0.5), np.arange(7) / 365),
    "hardly depends on .*ed50": lambda: growth(cd.Emax(0, 1, 0.5), 365 * np.arange(7)),
    "cannot estimate intercept_variance": lambda: cd.Problem(SLOPE, 2).solve_exact(),
    "stopped by the time limit.*raise time_limit": lambda: cd.Problem(
        cd.Model(cd.Exponential(0, 5, 1), 30, cd.AR1(0.5, 0.55)), 300
    ).solve_exact(0),
    "Budget is per subject.*plan_for_budget": lambda: cd.Problem(SLOPE, None, "D", cd.Budget(60_000)).solve(
        "newton"
    ),
    "use solve_exact": lambda: cd.Problem(cd.Model(cd.Line(), 6, cd.AR1(1, 0.5), 0), 3).solve("newton"),
    "z test is optimistic": lambda: cd.plan_for_power(SLOPE, "slope", 0.4, **COSTS),
    "can hardly be estimated": lambda: cd.plan_for_power(SLOPE, "slope", 3, **COSTS),
    "poorly known": lambda: cd.plan_for_budget(SLOPE, 700, **COSTS),
    "too non-linear": lambda: trial(1),
}


@pytest.mark.parametrize("words", CAUTIONED)
def test_a_caution_is_one_sentence_in_print_and_in_the_file(words, tmp_path):
    answer = CAUTIONED[words]()
    (caution,) = [each for each in answer.cautions if re.search(words, each)]
    assert ". " not in caution and caution.endswith(".") and "; " in caution
    assert f"Caution: {caution}" in " ".join(str(answer).split())
    answer.save(tmp_path / "saved.json")
    assert json.dumps(caution) in (tmp_path / "saved.json").read_text()
    assert cd.load(tmp_path / "saved.json").cautions == answer.cautions


@pytest.mark.parametrize(
    "find_answer",
    [
        lambda: cases.example().solve(),
        lambda: cases.example().solve_exact(),
        lambda: growth(cd.Logistic(0, 1, 1, 0.001), np.arange(-3, 4)),
        lambda: growth(cd.Gompertz(10, 3, 0.7)),
        lambda: growth(cd.Emax(0, 1, 1.5)),
        lambda: cd.Problem(cd.Model(cd.Line(), 3, cd.CompoundSymmetry(1, 0.5)), 3).certify([1, 1, 1]),
        lambda: cd.plan_for_power(SLOPE, "slope", 0.1, **COSTS),
        lambda: cd.plan_for_power(SLOPE, "slope", 0.4, **COSTS, test="t"),
        lambda: trial(20),
    ],
)
def test_ordinary_studies_have_none(find_answer):
    assert find_answer().cautions == ()


def test_an_edited_file_cannot_hide_a_caution(tmp_path):
    result = CAUTIONED["hardly depends on rate"]()
    result.save(tmp_path / "saved.json")
    data = json.loads((tmp_path / "saved.json").read_text())
    data["report"]["cautions"] = []
    (tmp_path / "saved.json").write_text(json.dumps(data))
    assert cd.load(tmp_path / "saved.json").cautions == result.cautions


def test_a_standard_error_that_outliers_blow_up_is_flagged():
    model = cd.Model(cd.Line(1, 1), 2, cd.RandomIntercept(1))
    ratio = cd.check_precision(
        cd.Problem(model, 2).solve_exact(),
        8,
        target=lambda intercept, slope: intercept / slope,
        runs=150,
        seed=2,
    )
    predicted, observed, error = ratio.standard_errors["function"]
    assert 3 * predicted < observed < predicted + 3 * error
    assert "prediction: standard error of function" in " ".join(str(ratio).split())


def test_terms_that_overlap_under_every_design_are_no_fault_of_this_one():
    model = cd.Model(cd.Line(), 4, cd.RandomSlope.from_sd(1, 0.3) + cd.CompoundSymmetry(1, 0))
    problem = cd.Problem(model, 6)
    assert problem.certify([3, 0, 1, 2]).cautions == ()
    assert "cannot estimate" in problem.certify([3, 0, 0, 3]).cautions[0]


def test_a_rise_that_one_noisy_time_must_show():
    """In simulation, 7% of such studies cannot be fitted, and the power is 75% and not 80%."""
    arms = {
        name: cd.Model(cd.Logistic(0, top, 1.29, -5.16), [0, 2, 4, 10], cd.CompoundSymmetry(1, 0.8))
        for name, top in [("a", 1.7), ("b", 2.04)]
    }
    fixed = cd.Bounds([1, 1, 1, 7], [1, 1, 1, 7])
    plan = cd.plan_for_power(cd.Groups(arms), "b.upper - a.upper", 0.285, subject_cost=40, constraints=fixed)
    assert any("too non-linear" in caution for caution in plan.cautions)


def cautions_under(response, sd):
    model = cd.Model(cd.Line(-0.5, 0.5), 3, cd.RandomIntercept(sd**2), response=response)
    return cd.Problem(model, 18).solve().cautions


def test_counts_that_tell_more_than_two_moments():
    (caution,) = cautions_under(cd.Poisson(), sd=1.5)
    assert "up to 1.9 times too large" in caution
    assert cautions_under(cd.Poisson(), sd=0.5) == ()
    assert cautions_under(cd.Binary(), sd=1.5) == ()
