"""When a simulation refits the unstructured covariance, and what it then finds."""

import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.simulation.matching import covariance_to_fit
from cvxdesign.simulation.refit import Experiment
from cvxdesign.simulation.simulation import Simulation
from cvxdesign.study.source import study_of

MATRIX = np.array([[4, 2, 1, 0.5], [2, 5, 3, 1], [1, 3, 7, 4], [0.5, 1, 4, 9]])


def design(model, counts):
    return cd.Problem(model, sum(counts)).certify(counts)


@pytest.mark.parametrize(
    ("covariance", "times", "visits", "expected"),
    [
        (cd.TotalCovariance(2, 0.5), 12, 12, ("unstructured", False)),
        (cd.TotalCovariance(2, 0.5), 13, 13, ("cs", False)),
        (cd.TotalCovariance(2, 0.5, "ar1"), 13, 13, ("ar1", True)),
        (cd.TotalCovariance([2] * 13 + [3], 0.5, "car1"), 14, 13, ("car1", True)),
        (cd.TotalCovariance(2, 0.5, "ar1"), 30, 4, ("ar1", True)),
        (cd.TotalCovariance(np.linspace(1, 2, 30), 0.5, "ar1"), 30, 4, ("unstructured", False)),
        (cd.TotalCovariance(2, 0.5), 4, 1, ("none", False)),
        (MATRIX, 4, 4, ("unstructured", False)),
        (MATRIX, 4, 2, ("intercept+slope", False)),
        (np.eye(4) + 1, 4, 4, ("cs", False)),
    ],
)
def test_the_default_covariance(covariance, times, visits, expected):
    model = cd.Model(cd.Line(), times, covariance, error_variance=0)
    assert covariance_to_fit(model, np.arange(times) < visits) == expected


@pytest.mark.parametrize(
    ("model", "counts", "named", "message"),
    [
        (cd.Model(cd.Line(), 4, MATRIX), [1] * 4, None, "none of those that can be fitted"),
        (cd.Model(cd.Line(), 13, cd.TotalCovariance(range(1, 14), 0.5)), [1] * 13, None, "sd differs"),
        (cd.Model(cd.Line(), 4, MATRIX), [1, 1, 2, 1], "unstructured", "the design has up to 2 at time 2"),
        (cd.Model(cd.Line(), 21), [1] * 21, "unstructured", "limit of 20 visits, but the design has 21"),
        (cd.Model(cd.Line(0, 1), 3, response=cd.Poisson()), [1] * 3, "unstructured", "with a response"),
    ],
)
def test_what_cannot_be_refitted_is_refused_before_any_run(model, counts, named, message):
    with pytest.raises(cd.InputError, match=message):
        cd.check_precision(design(model, counts), 50, runs=2, covariance=named)


def test_only_the_visited_times_count_and_the_freedom_is_that_of_the_t_test():
    arm = cd.Model(cd.Unstructured(), 4, MATRIX, error_variance=0)
    simulation = Simulation(study_of(design(cd.Groups({"a": arm, "b": arm}), [1, 0, 1, 1])), 14, None, 0)
    refitted = Experiment.of(simulation, 0, "unstructured", reml=True).run(simulation.start(0)[1])
    assert refitted.freedom(np.array([0, 0, 0, -1, 0, 0, 0, 1])) == pytest.approx(12)


def test_refits_of_a_trial_agree_with_the_predictions():
    covariance = cd.TotalCovariance([5, 6, 7], 0.55)
    arm = cd.Model(cd.Unstructured(), [0, 4, 8], covariance, dropout=0.2, attendance=[1, 0.9, 0.9])
    trial = design(cd.Groups({"placebo": arm, "drug": arm}), [1, 1, 1])
    target = "drug.mean3 - placebo.mean3"
    check = cd.check_precision(trial, 80, target=target, effect=4, test="t", runs=200, seed=0)
    assert check.failed == 0 and "REML with covariance 'unstructured'" in str(check)
    for predicted, observed, error in (*check.standard_errors.values(), check.power, check.false_positives):
        assert abs(predicted - observed) < 3 * error
