"""`sample_size`, against other software, textbook formulas and the curves that a user would state herself."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import logit

import cvxdesign as cd

SLOPES = "b.slope - a.slope"
LAST = "drug(8) - placebo(8)"
ARM = cd.Model(cd.Unstructured(), [0, 4, 8], cd.TotalCovariance([5, 6, 7], 0.55))
TRIAL = cd.Groups({"placebo": ARM, "drug": ARM})


def two_arms(arm, **more):
    return cd.Groups({"a": arm, "b": arm}, **more)


@pytest.mark.parametrize(
    ("rho", "variance", "per_arm"), [(0.2, 100, 312.38), (0.5, 200, 390.48), (0.8, 300, 234.29)]
)
def test_diggles_slopes_as_longpower_has_them(rho, variance, per_arm):
    arm = cd.Model(cd.Line(), [0, 2, 5], cd.TotalCovariance(variance**0.5, rho))
    plan = cd.sample_size(two_arms(arm), SLOPES, 0.5, test="z", sides=1)
    assert plan.subjects_by_group == dict.fromkeys("ab", math.ceil(per_arm))


@pytest.mark.parametrize(("shared", "per_arm"), [((), 228.34), ("intercept", 160.12)])
def test_slopes_with_dropout_as_longpower_has_them(shared, per_arm):
    retention = np.cumsum([0.75, 0.0625, 0.03125, 0.03125, 0.0625, 0.0625, 0])[::-1]
    effects = cd.RandomSlope([[55, 29.06544339933592], [29.06544339933592, 24]])
    arm = cd.Model(cd.Line(), np.arange(7) / 4, effects, 10, retention)
    assert cd.sample_size(two_arms(arm, shared=shared), SLOPES, 1.5, test="z").subjects == 2 * math.ceil(
        per_arm
    )


def test_the_last_visit_as_longpower_has_it():
    arm = cd.Model(cd.Unstructured(), 4, cd.TotalCovariance(1, 0.25), retention=[1, 0.9, 0.8, 0.7])
    assert cd.sample_size(two_arms(arm), "b(3) - a(3)", 0.5, test="z").subjects == 2 * 87


def test_the_power_of_given_subjects_as_powerlmm_has_it():
    arm = cd.Model(cd.Line(), 11, cd.RandomSlope([[1, -0.045], [-0.045, 0.0225]]), 1)
    plan = cd.sample_size(two_arms(arm), SLOPES, 0.12, subjects=40)
    assert plan.power == pytest.approx(0.548148993596684, abs=1e-9)
    assert plan.cautions == ("With 40 subjects the power is below the 80% that is wanted; that takes 72.",)


def t_power(first, second, effect, sd):
    freedom = first + second - 2
    shift = effect / sd / math.sqrt(1 / first + 1 / second)
    critical = stats.t.isf(0.025, freedom)
    return stats.nct.sf(critical, freedom, shift) + stats.nct.cdf(-critical, freedom, shift)


@pytest.mark.parametrize(("effect", "ratio"), [(4, 1), (9, 1), (3, 2)])
def test_without_dropout_it_is_the_two_sample_t_test_in_whole_arms(effect, ratio):
    plan = cd.sample_size(cd.Groups(TRIAL.models, [1, ratio]), LAST, effect, 0.9)
    smaller = next(n for n in range(2, 999) if t_power(n, ratio * n, effect, 7) >= 0.9)
    assert plan.subjects_by_group == {"placebo": smaller, "drug": ratio * smaller}
    assert plan.power == pytest.approx(t_power(smaller, ratio * smaller, effect, 7))


def test_it_is_a_plan_that_claims_nothing():
    plan = cd.sample_size(TRIAL, LAST, 4, counts=[1, 0, 1])
    assert isinstance(plan, cd.Plan)
    assert (plan.cost, plan.efficiency_bound, plan.status, plan.cautions) == (None, None, "fixed", ())
    assert plan.design.counts.tolist() == [1, 0, 1]
    assert plan.to_frame()["items"].tolist() == [1, 0, 1]
    assert not any(word in str(plan).lower() for word in ("cost", "optim", "certif", "efficien"))
    assert f"{plan.power:.1%} with {plan.subjects} subjects" in plan.plot().get_legend_handles_labels()[1][0]


def test_the_effect_is_by_default_that_of_the_model():
    arms = {"placebo": ARM.replace(mean1=20, mean2=18, mean3=17), "drug": ARM.replace(mean1=20, mean3=13)}
    assert cd.sample_size(cd.Groups(arms), LAST).subjects == cd.sample_size(TRIAL, LAST, 4).subjects
    with pytest.raises(cd.InputError, match="effect=None, but the model has no values"):
        cd.sample_size(TRIAL, LAST)
    with pytest.raises(cd.InputError, match="= 0, which no study can detect"):
        cd.sample_size(cd.Groups(arms), "drug(0) - placebo(0)")


def yes_or_no(share):
    return cd.Model(cd.Unstructured([logit(share)]), [12], response=cd.Binary())


@pytest.mark.parametrize("names", [("placebo", "drug"), ("drug", "placebo")])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_log_odds_ratio_goes_into_the_arm_that_is_no_control(names, sign):
    effect = logit(0.3) - logit(0.1)
    target = "drug(12) - placebo(12)" if sign == 1 else "placebo(12) - drug(12)"
    plan = cd.sample_size(cd.Groups(dict.fromkeys(names, yes_or_no(0.1))), target, sign * effect)
    per_arm = (1 / 0.09 + 1 / 0.21) * ((stats.norm.isf(0.025) + stats.norm.ppf(0.8)) / effect) ** 2
    assert plan.subjects == 2 * math.ceil(per_arm)
    assert "drug.mean1 was changed from -2.19722 to -0.847298" in " ".join(str(plan).split())
    stated = cd.Groups({"placebo": yes_or_no(0.1), "drug": yes_or_no(0.3)})
    assert cd.sample_size(stated, target).subjects == plan.subjects


def test_a_difference_at_a_later_time_goes_into_the_slope():
    arm = cd.Model(cd.Line(-2, 0), [0, 4, 8], cd.RandomIntercept(1), response=cd.Poisson())
    placed = cd.sample_size(two_arms(arm), "b(8) - a(8)", 0.8)
    stated = cd.sample_size(cd.Groups({"a": arm, "b": arm.replace(slope=0.1)}), "b(8) - a(8)")
    assert (placed.subjects, placed.power) == (stated.subjects, pytest.approx(stated.power))


def test_where_two_parameters_could_carry_the_effect_it_asks():
    arm = cd.Model(cd.Exponential(0, 1, 0.5), [0, 2, 4, 8], cd.RandomIntercept(1), 1)
    with pytest.raises(cd.InputError, match=r"Should it come from b\.plateau or b\.rate\?"):
        cd.sample_size(two_arms(arm), "b(8) - a(8)", 0.4)
    stated = cd.Groups({"a": arm, "b": arm.replace(rate=0.9)})
    assert (
        cd.sample_size(two_arms(arm), "b.rate - a.rate", 0.4).subjects
        == cd.sample_size(stated, "b.rate - a.rate").subjects
    )
    with pytest.raises(cd.InputError, match=r"cannot be put into the model by changing b\.rate"):
        cd.sample_size(two_arms(arm), "b.rate - a.rate", -0.7)


def test_runs_never_lower_the_subjects_and_are_a_record_when_loaded(tmp_path):
    by_formula = cd.sample_size(TRIAL, LAST, 8)
    plan = cd.sample_size(TRIAL, LAST, 8, runs=30, seed=3)
    assert plan.subjects >= by_formula.subjects
    assert plan.simulated_power >= 0.8
    assert plan.simulated_power == cd.check_precision(plan, runs=30, seed=3).power.observed
    plan.save(tmp_path / "size.json")
    assert "has not been checked" in " ".join(str(cd.load(tmp_path / "size.json")).split())


@pytest.mark.parametrize(
    "arguments",
    [
        {"effect": 4},
        {"effect": cd.NonInferiority(3, 1, "lower")},
        {"effect": cd.Equivalence((-3, 4))},
        {"effect": cd.HalfWidth(2)},
        {"effect": cd.Normal(4, 1)},
        {"target": [LAST, "drug(4) - placebo(4)"], "effect": [4, 2], "require": "any"},
    ],
    ids=repr,
)
def test_it_is_saved_and_worked_out_again(arguments, tmp_path):
    path = tmp_path / "size.json"
    plan = cd.sample_size(TRIAL, **{"target": LAST} | arguments)
    plan.save(path)
    assert cd.load(path) == plan
    assert str(cd.load(path)) == str(plan)
    assert cd.verify(path) == 0

    data = json.loads(path.read_text())
    assert data["format_version"] == 3
    data["sample_size"]["subjects"] -= 20
    path.write_text(json.dumps(data))
    with pytest.raises(cd.VerificationError, match="do not have the power"):
        cd.load(path)


@pytest.mark.parametrize(
    ("model", "criterion", "version"),
    [
        (cd.Model(cd.Line(), 3, retention=[1, 0.9, 0.8], unit="weeks"), "D", 2),
        (cd.Model(cd.Line(0, 1), 3, response=cd.ItemBank([0, 1])), "D", 2),
        (cd.Model(cd.Line(0, 1), 3, response=cd.ItemBank([0, 1], steps=[[], [-1, 1]])), "D", 3),
        (cd.Model(cd.Line(), 3, dropout=0.2), "D", 3),
        (cd.Model(cd.Line(), 3, attendance=0.9), "D", 3),
        (cd.Model(cd.Line(), 3, outcome="pain"), "D", 3),
        (cd.Model(cd.Line(), 3, cd.TotalCovariance(1, 0.5)), "D", 3),
        (cd.Model(cd.Line(), 3), cd.COptimal("mean(1)"), 3),
    ],
)
def test_a_file_has_the_new_version_only_if_it_needs_it(model, criterion, version, tmp_path):
    cd.Problem(model, 2, criterion).solve_exact().save(tmp_path / "design.json")
    assert json.loads((tmp_path / "design.json").read_text())["format_version"] == version


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"model": "trial"}, "is not a model"),
        ({"counts": 2}, "total covariance of single scores"),
        ({"counts": [1, 0.5, 1]}, "not a schedule"),
        ({"counts": [1, 1]}, "has 2 entries"),
        ({"counts": [1, 1, 0]}, "cannot be estimated"),
        ({"subjects": 1}, "leaves an arm without"),
        ({"effect": 0}, "too small"),
        ({"effect": [3, 4]}, "not a number"),
        ({"effect": cd.HalfWidth}, "Add parentheses"),
        ({"effect": cd.Uniform(1, 5)}, "not a goal"),
        ({"effect": cd.HalfWidth(2), "runs": 100}, "Leave runs out"),
        ({"power": 80}, "not a percentage"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(cd.InputError, match=words):
        cd.sample_size(**{"model": TRIAL, "target": LAST, "effect": 4} | arguments)


def test_a_bank_needs_its_forms():
    model = cd.Model(cd.Line(0, 0.3), 2, cd.RandomIntercept(1), response=cd.ItemBank([-1, 0, 1], stock=1))
    with pytest.raises(cd.InputError, match="which of the bank's 3 items"):
        cd.sample_size(model, "slope")
    with pytest.raises(cd.InputError, match="its stock is 1"):
        cd.sample_size(model, "slope", counts=np.ones((2, 3)))
    design = cd.Problem(model, 3, cd.COptimal("slope")).solve_exact()
    assert cd.sample_size(model, "slope", counts=design.counts).subjects == design.subjects_for_power(
        "slope", 0.3
    )
