"""A goal that the package has never seen works wherever an effect does."""

import numpy as np
import pytest
from scipy import stats

import cvxdesign as cd
from cvxdesign.study.goals import Goal

ARM = cd.Model(cd.Line(0, 0), 3, cd.RandomIntercept(1), 1)
TRIAL = cd.Groups({"a": ARM, "b": ARM})
GAIN = "b.slope - a.slope"
#: With one score at each of the times 0, 1 and 2, a slope has the variance 1/2 per subject of its arm.
VARIANCE = 2 * 2 * 0.5
DESIGN = cd.Problem(TRIAL, 3).certify([1, 1, 1])


class Within(Goal):
    """The whole confidence interval lies within the margin of the truth."""

    margin: float

    def __init__(self, margin):
        self.margin = margin

    @property
    def distance(self):
        return self.margin

    def chance(self, test, shift, freedom):
        return np.maximum(2 * stats.norm.cdf(shift - test.critical_value(freedom)) - 1, 0)

    def met_in_runs(self, test, misses, errors, freedom):
        return np.abs(misses) + test.critical_value(freedom) * errors < self.margin

    def phrase(self, noun="effect"):
        return f"an interval within {self.margin:g}"


def subjects_by_hand(margin, power):
    return VARIANCE * ((stats.norm.ppf(0.975) + stats.norm.ppf((1 + power) / 2)) / margin) ** 2


class NotWorse(Goal):
    """The upper confidence limit lies below the margin, where lower scores are better."""

    margin: float
    direction = -1.0

    def __init__(self, margin, effect=0.0):
        self.margin = margin
        self.effect = effect

    @property
    def distance(self):
        return self.margin - self.effect

    def own_test(self, test):
        return test.one_tail()

    def phrase(self, noun="effect"):
        return f"non-inferiority within {self.margin:g}"


def test_a_truth_on_the_bad_side_meets_no_goal():
    assert DESIGN.power(GAIN, NotWorse(0.4, effect=0.8), 100) < 1e-5
    with pytest.raises(cd.InputError, match="any study"):
        cd.plan_for_power(
            TRIAL, GAIN, NotWorse(0.4, effect=0.8), subject_cost=10, constraints=cd.Bounds(1, 1)
        )


def test_false_positives_are_those_of_the_goal():
    check = cd.check_precision(DESIGN, 100, target=GAIN, effect=NotWorse(0.4), runs=200, seed=2, test="t")
    assert check.false_positives.predicted == pytest.approx(0.025)
    for rate in (check.false_positives, check.power):
        assert abs(rate.observed - rate.predicted) < 3 * rate.monte_carlo_error


def test_its_sample_size_is_the_closed_form():
    expected = [int(np.ceil(subjects_by_hand(0.4, power))) for power in (0.8, 0.9)]
    assert DESIGN.subjects_for_power(GAIN, Within(0.4), power=[0.8, 0.9]).tolist() == expected
    assert DESIGN.power(GAIN, Within(0.4), subjects_by_hand(0.4, 0.8)) == pytest.approx(0.8)


def test_an_allocation_has_it_too():
    allocation = cd.Problem(TRIAL, 3, constraints=cd.Bounds(1, 1)).allocate()
    assert allocation.power(GAIN, Within(0.4), subjects_by_hand(0.4, 0.8)) == pytest.approx(0.8)


@pytest.fixture(scope="module")
def plan():
    return cd.plan_for_power(TRIAL, GAIN, Within(0.4), subject_cost=10, constraints=cd.Bounds(1, 1))


def test_a_plan_for_it_is_proven_and_printed(plan):
    assert plan.subjects == 2 * np.ceil(subjects_by_hand(0.4, 0.8) / 2)
    assert plan.status == "optimal"
    assert "for an interval within 0.4 in b.slope - a.slope" in " ".join(str(plan).split())


def test_simulation_agrees_with_its_chance(plan):
    power = cd.check_precision(plan, runs=200, seed=1).power
    assert power.predicted == pytest.approx(plan.power)
    assert abs(power.observed - power.predicted) < 3 * power.monte_carlo_error


def test_reports_and_plots_take_it_from_the_plan(plan, tmp_path):
    plan.report(tmp_path / "plan.html")
    assert f"power of {plan.power:.1%} for an interval within 0.4" in (tmp_path / "plan.html").read_text(
        "utf-8"
    )
    assert (
        f"{plan.power:.1%} with {plan.subjects} subjects"
        in cd.plot.power(plan).get_legend_handles_labels()[1][0]
    )


def test_it_is_not_saved_as_a_plain_effect(plan, tmp_path):
    with pytest.raises(cd.InputError, match="cannot be saved"):
        plan.save(tmp_path / "plan.json")
    assert not (tmp_path / "plan.json").exists()


def test_naming_a_plans_own_target_keeps_its_goal(plan):
    named = cd.check_precision(plan, target=GAIN, runs=5, seed=1)
    assert named.power == cd.check_precision(plan, runs=5, seed=1).power
    assert cd.check_precision(plan, target="a.slope", runs=5, seed=1).power is None
