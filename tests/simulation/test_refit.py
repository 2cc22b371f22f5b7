"""Refits by REML, their degrees of freedom, and sums of covariances."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import cvxdesign as cd
from cvxdesign.simulation.refit import Experiment
from cvxdesign.simulation.simulation import Simulation
from cvxdesign.study.source import study_of

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")

SLOPES = cd.RandomSlope([[4, 0.1], [0.1, 1]])
LINE = cd.Model(cd.Line(1, 0.1), 5, SLOPES)
RISE = cd.Model(cd.Exponential(0, 5, 0.7), 5, cd.RandomIntercept(0.5) + cd.AR1(1, 0.5), 0.2)


def design(model, counts=(2, 2, 2, 2, 2)):
    return cd.Problem(model, sum(counts)).certify(counts)


def run(model, subjects, counts=(2, 2, 2, 2, 2), reml=True):
    study = Simulation(study_of(design(model, counts)), subjects, None, 0)
    return pickle.loads(pickle.dumps(Experiment.of(study, 0, None, reml).run(study.start(0)[1])))


def test_balanced_arms_have_the_freedom_of_the_t_test():
    arms = cd.Groups({"a": LINE, "b": LINE.replace(slope=1)})
    assert run(arms, 14).freedom(np.array([0, -1, 0, 1])) == pytest.approx(12)
    assert run(arms, 14, reml=False).freedom(np.array([0, -1, 0, 1])) == math.inf


def test_arms_with_other_covariances_have_the_freedom_of_welchs_test():
    refitted = run(cd.Groups({"a": LINE, "b": LINE.replace(error_variance=9), "c": LINE}), 24)
    a, b = np.diag(refitted.covariance)[[1, 3]]
    assert refitted.freedom(np.array([0, -1, 0, 1, 0, 0])) == pytest.approx(
        (a + b) ** 2 / (a**2 / 14 + b**2 / 7)
    )


def test_a_change_within_subjects_has_the_freedom_of_the_paired_test():
    model = cd.Model(cd.Unstructured(), 3, cd.RandomIntercept(5))
    refitted = run(model, 9, (1, 0, 1))
    assert refitted.freedom(np.array([-1, 0, 1])) == pytest.approx(8) and np.isnan(refitted.covariance[1, 1])


@pytest.mark.parametrize(("model", "name"), [(LINE, "intercept+slope"), (RISE, "intercept+ar1")])
def test_a_run_is_the_fit_with_a_group(model, name):
    arms = cd.Groups({"a": model, "b": model.replace({model.parameters[1]: 6})})
    data = cd.simulate(design(arms), 60, seed=0)
    fit = cd.fit(data, model.curve, name, group="group", method="REML")
    refitted = run(arms, 60)
    assert refitted.values == pytest.approx([fit.estimates[each] for each in arms.parameters], abs=1e-4)
    errors = [fit.standard_errors[each] for each in arms.parameters]
    assert np.sqrt(np.diag(refitted.covariance)) == pytest.approx(errors, rel=1e-3)


def test_shared_parameters_by_reml():
    refitted = run(cd.Groups({"a": RISE, "b": RISE}, shared="initial"), 40)
    assert 30 < refitted.freedom(np.eye(5)[0]) < 400


@pytest.mark.parametrize(
    ("covariance", "name"),
    [
        (cd.AR1(1, 0.5) + cd.RandomIntercept(1), "intercept+ar1"),
        (SLOPES + cd.ContinuousAR1(1, 0.5), "intercept+slope+car1"),
        (cd.RandomCoefficients([[0.2]], on="slope") + cd.AR1(1, 0.5), "intercept+slope+ar1"),
        (cd.CompoundSymmetry(1, 0.5) + cd.AR1(1, 0.5), "cs+ar1"),
    ],
)
def test_sums_are_recognised(covariance, name):
    check = cd.check_precision(design(cd.Model(cd.Line(), 5, covariance)), 30, runs=2, seed=0)
    assert f"with covariance {name!r}" in str(check)


def test_a_sum_agrees_with_the_predictions():
    check = cd.check_precision(design(RISE), 150, runs=100, seed=0)
    assert check.failed == 0
    assert all(abs(a - b) < 3 * error for a, b, error in check.standard_errors.values())


@pytest.mark.thorough
def test_the_t_test_holds_its_level_and_its_power_in_a_small_study():
    model = cd.Model(cd.Line(0, 0.5), 4, cd.RandomSlope([[1, 0], [0, 0.3]]), error_variance=0.2)
    design = cd.Problem(model, 4).certify([1, 1, 1, 1])
    z, t = (
        cd.check_precision(design, 5, target="slope", effect=0.8, runs=600, seed=1, test=test)
        for test in "zt"
    )
    # In a balanced study this is the one-sample t test of the subjects' own slopes.
    shift = 0.8 / np.sqrt((0.3 + 0.2 / 5) / 5)
    critical = stats.t.isf(0.025, 4)
    assert t.power.predicted == pytest.approx(stats.nct.sf(critical, 4, shift), abs=1e-4)
    assert abs(t.power.observed - t.power.predicted) < 3 * t.power.monte_carlo_error
    assert abs(t.false_positives.observed - 0.05) < 3 * t.false_positives.monte_carlo_error
    assert z.false_positives.observed > 0.1 and "REML" in str(t)


@pytest.mark.parametrize(
    "covariance", [cd.AR1(2, 0.6), cd.CompoundSymmetry(2, 0.5), cd.RandomIntercept(1) + cd.AR1(1, 0.4)]
)
def test_a_total_covariance_is_refitted(covariance):
    design = cd.Problem(cd.Model(cd.Line(0, 1), 5, covariance, error_variance=0), 5).solve_exact()
    check = cd.check_precision(design, 60, target="slope", effect=0.12, runs=200, seed=2)
    assert check.failed == 0
    for predicted, observed, error in (*check.standard_errors.values(), check.power):
        assert abs(predicted - observed) < 3 * error
