"""Each goal against its closed form, against simulated test statistics, and in proven plans."""

import itertools
import math

import numpy as np
import oracle
import pytest
from scipy import integrate, stats

import cvxdesign as cd

ARM = cd.Model(cd.Unstructured(), [0], error_variance=4)
TRIAL = cd.Groups({"a": ARM, "b": ARM})
GAIN = "b(0) - a(0)"
DESIGN = cd.Problem(TRIAL).certify([1])
Z = stats.norm


def error(subjects):
    return math.sqrt(4 * 4 / subjects)


def by_z_test(goal, standard_error):
    """The textbook's chance of success. For a half-width, it is 1 or 0."""
    if isinstance(goal, cd.NonInferiority):
        good = goal.effect if goal.better == "higher" else -goal.effect
        return Z.cdf((goal.margin + good) / standard_error - Z.isf(0.025))
    if isinstance(goal, cd.Equivalence):
        lower, upper = goal.margin if isinstance(goal.margin, tuple) else (-goal.margin, goal.margin)
        above = Z.cdf((lower - goal.effect) / standard_error + Z.isf(0.05))
        return max(Z.cdf((upper - goal.effect) / standard_error - Z.isf(0.05)) - above, 0)
    if isinstance(goal, cd.HalfWidth):
        return float(Z.isf(0.025) * standard_error <= goal.width)
    return Z.cdf((abs(goal.mean) - Z.isf(0.025) * standard_error) / math.hypot(goal.sd, standard_error))


GOALS = [
    cd.NonInferiority(1),
    cd.NonInferiority(1, 0.3, "higher"),
    cd.NonInferiority(1, 0.3, "lower"),
    cd.Equivalence(1),
    cd.Equivalence((-0.8, 1.5), 0.1),
    cd.HalfWidth(0.6),
    cd.Normal(1, 0.5),
    cd.Normal(-1, 0.9),
]


@pytest.mark.parametrize("goal", GOALS, ids=repr)
def test_a_z_test_has_the_closed_form(goal):
    fewest = next(n for n in itertools.count(2) if by_z_test(goal, error(n)) >= 0.8)
    assert DESIGN.subjects_for_power(GAIN, goal) == fewest
    assert cd.sample_size(TRIAL, GAIN, goal, test="z").subjects == fewest + fewest % 2
    assert DESIGN.power(GAIN, goal, [60, 300]) == pytest.approx(
        [by_z_test(goal, error(n)) for n in (60, 300)]
    )


@pytest.mark.parametrize(
    "goal", [cd.NonInferiority(3, 0.3), cd.Equivalence(2.6, 0.2), cd.Normal(3, 1)], ids=repr
)
@pytest.mark.parametrize("subjects", [16, 40])
def test_a_t_test_averages_over_the_estimated_error(goal, subjects):
    freedom = subjects - 2
    se = error(subjects)

    def given(ratio):
        if isinstance(goal, cd.Equivalence):
            reach = stats.t.isf(0.05, freedom) * ratio * se
            return max(
                Z.cdf(goal.margin - reach, goal.effect, se) - Z.cdf(reach - goal.margin, goal.effect, se), 0
            )
        reach = stats.t.isf(0.025, freedom) * ratio * se
        if isinstance(goal, cd.NonInferiority):
            return Z.sf(reach - goal.margin, goal.effect, se)
        return Z.sf(reach, goal.mean, math.hypot(se, goal.sd))

    ratios = stats.chi(freedom, scale=freedom**-0.5)
    expected, _ = integrate.quad(lambda ratio: given(ratio) * ratios.pdf(ratio), 0, 4, limit=200)
    assert cd.sample_size(TRIAL, GAIN, goal, subjects=subjects).power == pytest.approx(expected, abs=1e-5)


def test_a_half_width_takes_the_t_quantile_and_no_power():
    fewest = next(n for n in itertools.count(4, 2) if stats.t.isf(0.025, n - 2) * error(n) <= 1.5)
    for power in (0.5, 0.99):
        plan = cd.sample_size(TRIAL, GAIN, cd.HalfWidth(1.5), power)
        assert (plan.subjects, plan.power) == (fewest, None)
    assert plan.plot().get_ylabel() == "expected half-width"


@pytest.mark.parametrize("goal", GOALS[2:], ids=repr)
def test_simulated_studies_succeed_and_err_as_often_as_predicted(goal):
    check = cd.check_precision(cd.sample_size(TRIAL, GAIN, goal), runs=250, seed=4)
    level = 0.05 if isinstance(goal, cd.Equivalence | cd.HalfWidth) else 0.025
    assert check.false_positives.predicted == pytest.approx(level)
    for rate in (check.power, check.false_positives):
        assert abs(rate.observed - rate.predicted) < 3 * rate.monte_carlo_error
    if isinstance(goal, cd.HalfWidth):
        assert check.half_width.observed == pytest.approx(goal.width, rel=0.02)


def test_chance_losses_get_a_caution_only_in_small_arms():
    arm = cd.Model(cd.Line(), 6, cd.RandomSlope.from_sd(1, 0.2), 0.5, dropout=0.15, attendance=0.7)
    trial = cd.Groups({"a": arm, "b": arm})
    assert "chance losses" in cd.sample_size(trial, "b.slope - a.slope", cd.Equivalence(0.5)).cautions[0]
    assert cd.sample_size(trial, "b.slope - a.slope", cd.Equivalence(0.2)).cautions == ()


LINE = cd.Model(cd.Line(), 3, cd.AR1(1, 0.5), 2, dropout=0.2)
SLOPES = cd.Groups({"a": LINE, "b": LINE})
COSTS = {"subject_cost": 12, "visit_cost": 2, "constraints": cd.Bounds(upper=4)}


@pytest.mark.parametrize("goal", GOALS, ids=repr)
def test_a_plan_is_the_cheapest_of_all_and_its_file_verifies(goal, tmp_path):
    costs = []
    for counts in map(np.array, itertools.product(range(5), repeat=3)):
        if np.count_nonzero(counts) > 1:
            contrast = np.array([0, -1, 0, 1])
            variance = contrast @ np.linalg.solve(oracle.full_information(SLOPES, counts), contrast)
            subjects = next(
                n for n in itertools.count(2, 2) if by_z_test(goal, math.sqrt(variance / n)) >= 0.8
            )
            costs.append(subjects * (12 + 2 * np.count_nonzero(counts) + counts.sum()))
    plan = cd.plan_for_power(SLOPES, "b.slope - a.slope", goal, **COSTS)
    assert (plan.cost, plan.status) == (min(costs), "optimal")
    plan.save(tmp_path / "plan.json")
    assert cd.load(tmp_path / "plan.json") == plan


@pytest.mark.parametrize("goal", [GOALS[3], GOALS[5], GOALS[6]], ids=repr)
def test_a_bayesian_plan_never_claims_more_than_is_true(goal):
    prior = cd.Bayesian.from_prior(SLOPES, {"error_variance": [0.5, 6]})
    plan = cd.plan_for_power(prior, "b.slope - a.slope", goal, **COSTS)
    costs = []
    for counts in [(1, 0, 1), (2, 0, 2), (3, 0, 3), (4, 0, 4), (3, 0, 4), (4, 0, 3), (2, 0, 3), (3, 0, 2)]:
        subjects = cd.sample_size(prior, "b.slope - a.slope", goal, counts=counts, test="z").subjects
        costs.append(subjects * (16 + sum(counts)))
    assert plan.efficiency_bound * plan.cost <= min(costs) * (1 + 1e-9)
    assert plan.cost == min(costs)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: cd.NonInferiority(2, -3), "wrong side of effect=-3.*higher than -2"),
        (lambda: cd.NonInferiority(2, 2, "lower"), "wrong side"),
        (lambda: cd.NonInferiority(-2), "margin=-2 is not positive"),
        (lambda: cd.NonInferiority(2, better="more"), "better='more'"),
        (lambda: cd.Equivalence(2, 2.5), "wrong side"),
        (lambda: cd.Equivalence((1, 2)), "wrong side"),
        (lambda: cd.Equivalence((2, -2)), "not a range"),
        (lambda: cd.HalfWidth(0), "not positive"),
        (lambda: cd.sample_size(TRIAL, GAIN, cd.Normal(0, 1)), "no direction"),
        (lambda: cd.sample_size(TRIAL, GAIN, cd.Normal(1, 1), 0.9), "ceiling of 84.1%"),
        (lambda: cd.plan_for_power(TRIAL, GAIN, cd.Normal(1, 1), 0.9, subject_cost=1), "ceiling of 84.1%"),
        (lambda: cd.sample_size(TRIAL, GAIN, cd.HalfWidth(1e-12)), "too much for any study"),
    ],
)
def test_a_goal_that_cannot_be_met_is_refused(build, words):
    with pytest.raises(cd.InputError, match=words):
        build()


def test_given_subjects_have_an_assurance_even_if_none_reach_the_wanted_one(tmp_path):
    plan = cd.sample_size(TRIAL, GAIN, cd.Normal(1, 2), subjects=100, test="z")
    assert plan.power == pytest.approx(by_z_test(cd.Normal(1, 2), error(100)))
    assert "no number of subjects" in plan.cautions[0]
    plan.report(tmp_path / "report.html")
