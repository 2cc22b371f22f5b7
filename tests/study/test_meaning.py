"""Valid models that probably say something else than the user meant get a caution with the other number."""

import pickle
import warnings

import numpy as np
import oracle
import pytest
from scipy import stats

import cvxdesign as cd

GAIN = "b.slope - a.slope"
ONCE = cd.Bounds(1, 1)
Z_SUM = stats.norm.ppf(0.975) + stats.norm.ppf(0.8)


def arms(a, b=None, **more):
    return cd.Groups({"a": a, "b": b or a}, **more)


def once(model):
    return cd.Problem(model, len(model.times)).certify([1] * len(model.times))


def warned(call, *arguments, **named):
    """The call's value, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call(*arguments, **named)
    assert all(each.category is cd.DesignWarning and each.filename == __file__ for each in caught)
    return value, " ".join(str(each.message) for each in caught)


def by_full_covariance(model, counts, contrast, effect):
    """The subjects for 80% power. The far tail of the test is below the rounding here."""
    variance = contrast @ np.linalg.solve(oracle.full_information(model, counts), contrast)
    return int(np.ceil(variance * (Z_SUM / effect) ** 2))


def page(design, tmp_path, *arguments):
    design.report(tmp_path / "report.html", *arguments)
    return " ".join((tmp_path / "report.html").read_text("utf-8").split())


# The effect is not in the model

YES_OR_NO = cd.Model(cd.Line(-1.5, 0), 4, cd.RandomIntercept(1), response=cd.Binary())
NO_EFFECT = arms(YES_OR_NO, shared="intercept")
WITH_EFFECT = arms(YES_OR_NO, YES_OR_NO.replace(slope=-0.3), shared="intercept")


def test_under_a_response_the_variance_needs_the_effect():
    right = by_full_covariance(WITH_EFFECT, [1] * 4, np.array([0, -1, 1]), 0.3)
    subjects, text = warned(once(NO_EFFECT).subjects_for_power, GAIN, -0.3)
    assert (subjects, right) == (226, 273)
    assert "not in the model" in text and "80% takes 273" in text and "b.slope = -0.3" in text
    assert warned(once(WITH_EFFECT).subjects_for_power, GAIN, -0.3) == (273, "")
    assert warned(once(WITH_EFFECT).subjects_for_power, GAIN, 0.3) == (273, "")  # only its size is given


def test_plans_simulations_and_reports_say_so_too(tmp_path):
    plan = cd.plan_for_power(NO_EFFECT, GAIN, -0.3, subject_cost=50, constraints=ONCE)
    assert "273 (274 in whole groups)" in plan.cautions[0]
    assert "simulation shares that fault" in " ".join(str(cd.check_precision(plan, runs=2, seed=1)).split())
    assert "not in the model" in page(once(NO_EFFECT), tmp_path, GAIN, -0.3)


GROWTH = cd.Model(cd.Exponential(0, 2, 0.5), 6, cd.RandomIntercept(0.3), 0.2)


def ratio_of_rates(**values):
    return values["b.rate"] / values["a.rate"]


@pytest.mark.parametrize(
    ("b_rate", "target", "effect"),
    [
        (0.5, "b.rate - a.rate", 0.4),
        (0.6, "b.rate - a.rate", 0.4),
        (1.5, "b.rate - a.rate", 0.4),
        (0.5, ratio_of_rates, 0.8),
    ],
    ids=["none", "a smaller one", "a larger one", "a ratio of 1"],
)
def test_so_does_a_non_linear_curve(b_rate, target, effect):
    right, quiet = warned(once(arms(GROWTH, GROWTH.replace(rate=0.9))).subjects_for_power, target, effect)
    _, text = warned(once(arms(GROWTH, GROWTH.replace(rate=b_rate))).subjects_for_power, target, effect)
    assert f"80% takes {right:,};" in text and "b.rate = 0.9" in text
    assert "not in the model" not in quiet


def test_a_null_value_other_than_zero_is_no_mistake():
    assert "not in the model" not in warned(once(GROWTH).subjects_for_power, "rate", 0.1)[1]


# A prior on the effect

SLOPES = cd.Model(cd.Line(0, 0), [0, 6, 12], cd.RandomSlope.from_sd(2, 0.15), 1)


def test_a_prior_does_not_move_the_effect():
    trial = arms(SLOPES, SLOPES.replace(slope=0.05))
    prior = cd.Bayesian.from_prior(trial, {"b.slope": cd.Normal(0.05, 0.025)}, nodes=9)
    subjects, text = warned(once(prior).subjects_for_power, GAIN, 0.05)
    error = warned(once(trial).standard_errors, subjects, GAIN)[0][GAIN]
    assurance = stats.norm.cdf((0.05 - stats.norm.ppf(0.975) * error) / np.hypot(error, 0.025))
    assert f"{assurance:.0%}" == "69%"
    assert "prior does not move the effect" in text and "it is 69%" in text
    assert (
        "list does not move"
        in warned(once(cd.Maximin.from_grid(trial, {"b.slope": [0.03, 0.05]})).power, GAIN, 0.05, 400)[1]
    )
    on_the_error = cd.Bayesian.from_prior(trial, {"error_variance": cd.Uniform(0.5, 1.5)})
    assert warned(once(on_the_error).subjects_for_power, GAIN, 0.05)[1] == ""


# A scale that is given once

SCALE = cd.Model(cd.Line(), [0, 0.5, 1, 1.5], cd.RandomSlope.from_sd(7.4, 3.96, 0.47), 3.7**2)


def test_a_plan_that_buys_repeats_of_one_scale(tmp_path):
    plan = cd.plan_for_power(arms(SCALE), GAIN, 1.2, subject_cost=2000, visit_cost=300)
    right = by_full_covariance(arms(SCALE), [1, 0, 0, 1], np.array([0, -1, 0, 1]), 1.2)
    (caution,) = (each for each in plan.cautions if "items at a visit" in each)
    assert "350 subjects have a power of 57%" in caution and f"takes {right}" in caution
    assert "Bounds(upper=1)" in caution and "gives up to 33 items" in " ".join(str(plan).split())
    assert page(plan, tmp_path).count("no variation from visit to visit") == 1


def test_so_do_budgets_but_not_repeats_that_the_user_meant():
    def says_so(answer):
        return any("given once a visit" in caution for caution in answer.cautions)

    assert says_so(cd.plan_for_budget(SCALE, 20_000, subject_cost=200, visit_cost=30))
    assert says_so(cd.Problem(SCALE, constraints=cd.Budget(60, visit_cost=10)).solve_exact())
    assert not says_so(cd.Problem(SCALE, 40).solve_exact())
    assert not says_so(cd.plan_for_budget(SCALE, 20_000, subject_cost=200, constraints=cd.Bounds(upper=4)))
    from_items = cd.Model(SCALE.curve, SCALE.times, SCALE.covariance, 3.7**2, source_items=20)
    assert not says_so(cd.Problem(from_items, constraints=cd.Budget(60, visit_cost=10)).solve_exact())


# The default error variance

LAST_VISIT = "b.mean4 - a.mean4"


@pytest.mark.parametrize("covariance", [cd.AR1(1, 0.6), cd.CompoundSymmetry(1, 0.5), 0.5 + 0.5 * np.eye(4)])
def test_a_whole_covariance_gets_the_default_added(covariance):
    design = once(arms(cd.Model(cd.Unstructured(), 4, covariance)))
    subjects, text = warned(design.subjects_for_power, LAST_VISIT, 0.5)
    assert subjects == 252 and np.ceil(4 * (Z_SUM / 0.5) ** 2) == 126
    assert "80% takes 126" in text and "error_variance=0" in text
    assert "50% fewer subjects" in design.cautions[0]
    for stated in (0, 1):
        meant = once(arms(cd.Model(cd.Unstructured(), 4, covariance, stated)))
        assert "default" not in warned(meant.subjects_for_power, LAST_VISIT, 0.5)[1]


def test_the_default_is_remembered_through_copies_and_files(tmp_path):
    model = pickle.loads(pickle.dumps(cd.Model(cd.Unstructured(), 4, cd.AR1(1, 0.5)).replace(rho=0.6)))
    once(arms(model)).save(tmp_path / "design.json")
    assert "80% takes 126" in warned(cd.load(tmp_path / "design.json").subjects_for_power, LAST_VISIT, 0.5)[1]
    assert not once(model.replace(error_variance=1)).cautions


def test_the_default_beside_another_scale():
    assert (
        "default of 1, beside a variance of 55"
        in once(cd.Model(cd.Line(), 4, cd.RandomIntercept(55))).cautions[0]
    )
    assert not once(cd.Model(cd.Line(), 4, cd.RandomIntercept(1))).cautions


def test_many_items_make_the_default_harmless():
    design = cd.Problem(cd.Model(cd.Exponential(0, 1, 1), 7, cd.AR1(0.5, 0.6)), 100).solve_exact()
    assert not design.cautions
    assert warned(design.subjects_for_power, "plateau - initial", 0.3) == (76, "")


# A response rate given as the retention


@pytest.mark.parametrize("retention", [[0.75] * 8, [1] + [0.75] * 7, np.linspace(0.75, 0.73, 8)])
def test_a_level_retention_is_not_missed_visits(retention):
    model = cd.Model(cd.Line(), 8, cd.RandomIntercept(1) + cd.AR1(0.5, 0.3), 1, retention)
    _, text = warned(once(model).subjects_for_power, "slope", 0.03)
    assert "25% of the subjects" in text and "Missed visits are another thing" in text
    complete = cd.Model(model.curve, 8, model.covariance, 1)
    patterns = np.array(list(np.ndindex(*[2] * 8)))
    chances = np.where(patterns, model.retention, 1 - model.retention).prod(axis=1)
    information = np.tensordot(chances, oracle.information(complete, patterns), 1)
    right = np.linalg.inv(information)[1, 1] * (Z_SUM / 0.03) ** 2
    assert float(text.split("80% takes ")[1].split(".")[0]) == pytest.approx(right, abs=1)


@pytest.mark.parametrize(
    "retention", [[1, 0.9, 0.8, 0.7], [0.95, 0.85, 0.8, 0.7], [1, 0.8, 0.8, 0.8], [1] * 4]
)
def test_real_dropout_is_quiet(retention):
    assert not once(cd.Model(cd.Line(), 4, cd.RandomIntercept(1), 1, retention)).cautions


# Warnings on plain numbers


def test_fractional_counts_give_the_size_of_their_rounding():
    problem = cd.Problem(cd.Model(cd.Line(), 6, cd.AR1(1, 0.5), 1), 3)
    fractional = problem.solve()
    right = by_full_covariance(problem.model, problem.round(fractional).counts, np.array([0, 1]), 0.05)
    subjects, text = warned(fractional.subjects_for_power, "slope", 0.05)
    assert subjects < right and f"80% takes {right};" in text


@pytest.mark.parametrize("kind", ["result", "allocation"])
def test_every_plain_number_warns_once_for_all_its_cases(kind):
    problem = cd.Problem(cd.Model(cd.Line(), 4, cd.AR1(1, 0.6)), 4, constraints=ONCE)
    design = problem.solve_exact() if kind == "result" else problem.allocate()
    for _, text in (
        warned(design.power, "slope", [0.1, 0.2], 100),
        warned(design.subjects_for_power, "slope", [0.1, 0.2]),
        warned(design.detectable_effect, "slope", [100, 200]),
        warned(design.standard_errors, [100, 200]),
    ):
        assert text.count("error_variance was left") == 1


def test_few_subjects_warn_but_a_search_that_was_cut_short_does_not():
    design = cd.Problem(cd.Model(cd.Line(), 30, cd.AR1(1, 0.6), 1), 45).solve_exact(time_limit=0)
    assert design.stopped
    assert warned(design.power, "slope", 0.02, 200)[1] == ""
    assert "With only 3 subject(s)" in warned(design.power, "slope", 0.03, [3, 200])[1]


# Ordinary studies

NEW = (
    "not in the model",
    "does not move",
    "given once a visit",
    "default of 1",
    "stays level",
    "are fractions",
)


def ordinary_study(seed):
    """A study that is stated as it is meant, with its target, its effect and its limits."""
    random = np.random.default_rng(seed)
    times = int(random.integers(3, 7))
    variance = random.uniform(0.3, 2)
    covariance = [
        cd.RandomIntercept(variance),
        cd.RandomSlope.from_sd(np.sqrt(variance), 0.15, 0.2),
        cd.AR1(variance, random.uniform(0.3, 0.8)),
        cd.CompoundSymmetry(variance, random.uniform(0.3, 0.8)),
    ][seed % 4]
    retention = np.linspace(random.choice([1, 0.97]), random.uniform(0.6, 0.9), times) if seed % 3 else None
    effect = round(random.uniform(0.05, 0.2), 2)
    curve, name = (cd.Line(0, 0.1), "slope") if seed % 7 < 5 else (cd.Exponential(0, 1.5, 0.8), "plateau")
    scores = random.choice(["a scale", "a whole covariance", "items", "yes or no", "counts"])
    limits = cd.Bounds(1, 1)
    stated = {"error_variance": random.uniform(0.3, 2)}
    if scores == "a whole covariance" and seed % 4 > 1:
        stated = {"error_variance": 0}
    elif scores == "items":  # in the units of one item's error, which is the default
        stated, limits = {}, cd.Bounds(2, 10) if seed % 4 < 2 else cd.Bounds(lower=1)
    elif scores in ("yes or no", "counts"):
        stated, limits = {"response": cd.Binary() if scores == "yes or no" else cd.Poisson()}, cd.Bounds(1, 3)
    arm = cd.Model(curve, times, covariance, retention=retention, **stated)
    treated = arm.replace({name: getattr(curve, name) + effect})
    model = arms(arm, treated if "response" in stated or seed % 2 else arm)
    if seed % 5 == 0 and hasattr(covariance, "variance"):
        model = cd.Bayesian.from_prior(
            model, {"variance": cd.Uniform(0.7 * variance, 1.3 * variance)}, nodes=2
        )
    return model, f"b.{name} - a.{name}", effect, limits


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(300), marks=pytest.mark.thorough)])
def test_ordinary_studies_are_mostly_quiet(seeds):
    needless = []
    for seed in seeds:
        model, target, effect, limits = ordinary_study(seed)
        plan = cd.plan_for_power(model, target, effect, subject_cost=40, constraints=limits, time_limit=0)
        text = " ".join(plan.cautions) + warned(plan.design.subjects_for_power, target, effect)[1]
        needless += [seed] if any(words in text for words in NEW) else []
    print(f"{len(needless)} of {len(seeds)} got a new caution: {needless}")
    assert len(needless) < 0.05 * len(seeds)
