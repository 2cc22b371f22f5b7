"""Simulated data against the model's moments, and refitted simulations against the predictions."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import cvxdesign as cd
from cvxdesign.simulation.refit import Experiment, refit
from cvxdesign.simulation.simulation import Simulation
from cvxdesign.study.source import study_of

LINE = cd.Model(cd.Line(1, 0.1), 5, cd.RandomSlope([[1, 0.1], [0.1, 0.2]]))
CURVE = cd.Model(cd.Exponential(0, 1, 1), 7, cd.AR1(0.5, 0.6))
CHANGE = {"b.slope": 1, "a.slope": -1}


def design(model, counts):
    return cd.Problem(model, sum(counts)).certify(counts)


def leaving(model):
    kept = np.linspace(1, 0.6, len(model.times))
    return cd.Model(model.curve, model.times, model.covariance, model.error_variance, kept)


def distance(figure):
    return abs(figure.observed - figure.predicted) / figure.monte_carlo_error


def test_the_items_have_the_models_mean_and_covariance():
    t = np.array([0, 1, 2.5, 6])
    errors = np.array([0.5, 1, 2, 0.3])
    counts = [2, 0, 1, 3]
    model = cd.Model(cd.Exponential(1, 3, 0.5), t, cd.AR1(0.8, 0.5) + cd.CompoundSymmetry(1, 0.4), errors)
    data = cd.simulate(design(model, counts), 40_000, seed=1)
    subjects = 40_000
    at = np.repeat(range(4), counts)
    assert list(data) == ["subject", "time", "score"]
    assert (np.arange(1, subjects + 1) == data["subject"].reshape(-1, 6).T).all()
    assert (data["time"].reshape(-1, 6) == t[at]).all()
    lags = np.abs(at[:, None] - at)
    v = 0.8 * 0.5**lags + 0.4 + 0.6 * (lags == 0) + np.diag(errors[at])
    white = np.linalg.solve(
        np.linalg.cholesky(v), (data["score"].reshape(-1, 6) - 3 + 2 * np.exp(-t[at] / 2)).T
    )
    assert np.abs(white.mean(axis=1)).max() < 4 / subjects**0.5
    assert (np.abs(np.cov(white) - np.eye(6)) < 4 * np.sqrt((1 + np.eye(6)) / subjects)).all()


def test_groups_have_their_shares_their_curves_and_their_dropout():
    kept = np.array([0.9, 0.9, 0.6, 0.5, 0.2])
    arms = {"a": LINE, "b": cd.Model(cd.Line(slope=2, intercept=1), 5, None, 1e-12, kept)}
    data = cd.simulate(design(cd.Groups(arms, [1, 2], "intercept"), [1] * 5), 30_001, seed=2)
    first = data["group"] == "a"
    second = data["group"] == "b"
    assert first.sum() == 5 * 10_000 and data["subject"][second].min() > 10_000
    assert data["score"][second] == pytest.approx(1 + 2 * data["time"][second], abs=1e-4)
    seen = np.bincount(data["time"][second].astype(int)) / 20_001
    assert (np.abs(seen - kept) < 4 * np.sqrt(kept * (1 - kept) / 20_001)).all()
    visits = np.bincount(data["subject"])
    assert (data["time"] < visits[data["subject"]]).all()  # nobody returns


def test_a_seed_fixes_the_data_and_none_does_not():
    given = design(LINE, [1] * 5)
    first, again, other, *free = (cd.simulate(given, 5, seed=seed)["score"] for seed in (3, 3, 4, None, None))
    assert (first == again).all() and (first != other).all() and (free[0] != free[1]).all()


@pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")
@pytest.mark.parametrize(
    ("model", "counts", "name"),
    [(leaving(LINE), [3, 0, 1, 0, 2], "intercept+slope"), (CURVE, [9, 8, 0, 0, 3, 0, 5], "car1")],
)
def test_a_run_is_the_fit_of_the_data_that_simulate_gives(model, counts, name):
    """On times one apart, "car1" is AR(1) with the lags of the times that have no items."""
    given = design(model, counts)
    fitted = cd.fit(cd.simulate(given, 150, seed=5), model.curve, name)
    study = Simulation(study_of(given), 150, None, 5)
    ((values, spread, _),) = refit([(Experiment.of(study, 0, None), study.start(0)[1])])
    assert values == pytest.approx([fitted.estimates[name] for name in model.parameters], abs=1e-5)
    errors = [fitted.standard_errors[name] for name in model.parameters]
    assert np.sqrt(np.diag(spread)) == pytest.approx(errors, rel=1e-4)


@pytest.mark.parametrize("dropout", [pytest.param(False, marks=pytest.mark.thorough), True])
@pytest.mark.parametrize(("model", "target", "effect"), [(LINE, "slope", 0.09), (CURVE, "plateau", 0.12)])
def test_200_subjects_agree_with_the_predictions(model, target, effect, dropout):
    best = cd.Problem(leaving(model) if dropout else model, 100).solve_exact()
    check = cd.check_precision(best, 200, target=target, effect=effect, runs=300, seed=0)
    assert {name: each.predicted for name, each in check.standard_errors.items()} == best.standard_errors(200)
    assert 0.5 < check.power.predicted == best.power(target, effect, 200) < 0.9
    assert max(map(distance, [*check.standard_errors.values(), check.power, check.false_positives])) < 3
    assert (check.failed, check.failures) == (0, {})


def test_few_subjects_give_the_false_positives_of_the_t_distribution():
    """With two items at one time, the fit is the mean of the subjects' means, with their variance over n."""
    given = design(cd.Model(cd.Polynomial(0), 1, cd.RandomIntercept(100)), [2])
    check = cd.check_precision(given, 4, target="b0", runs=500, seed=0)
    exact = 2 * stats.t.sf(stats.norm.isf(0.025) * (3 / 4) ** 0.5, 3)
    assert check.false_positives.observed == pytest.approx(exact, abs=3 * (exact * (1 - exact) / 500) ** 0.5)
    assert check.false_positives.monte_carlo_error == pytest.approx(
        (exact * (1 - exact) / 500) ** 0.5, rel=0.1
    )
    error = check.standard_errors["b0"]
    assert error.monte_carlo_error == pytest.approx(error.predicted / (2 * 500) ** 0.5, rel=0.2)
    assert check.power is None and "from the prediction: false positives" in str(check)


STEADY = cd.Model(cd.Line(), 5, cd.CompoundSymmetry(1, 0.5))
RISE = cd.Model(cd.Exponential(0, 3, 1), 5, cd.RandomIntercept(0.5))


@pytest.mark.parametrize(
    ("model", "counts", "target"),
    [
        (cd.Groups({"a": STEADY, "b": leaving(STEADY)}, shared="intercept"), [3, 0, 1, 0, 3], CHANGE),
        (cd.Groups({"a": STEADY, "b": LINE}), [3, 0, 1, 0, 3], lambda a_slope, b_slope: b_slope - a_slope),
        (cd.Groups({"a": RISE, "b": RISE}, shared="rate"), [3, 3, 1, 0, 3], "rate"),
        (RISE, [3, 3, 1, 0, 3], lambda rate: np.log(2) / rate),
        (cd.Model(cd.Unstructured(), 3, cd.AR1(1, 0.7)), [4, 0, 4], [-1, 0, 1]),
        (cd.Bayesian([STEADY, STEADY.replace(variance=9)], [3, 1]), [2, 0, 2, 0, 2], "slope"),
    ],
)
def test_groups_functions_singular_designs_and_priors(model, counts, target):
    given = cd.Problem(model, sum(counts), cd.COptimal(target)).certify(counts)
    (error,) = given.standard_errors(300, [target]).values()
    check = cd.check_precision(given, 300, target=target, effect=2 * error, runs=100, seed=0)
    assert max(map(distance, [*check.standard_errors.values(), *check.biases.values(), check.power])) < 3.5
    assert check.failed == 0


@pytest.mark.parametrize(
    ("covariance", "name"),
    [
        (None, "none"),
        (cd.ContinuousAR1(1, 0.5), "car1"),
        (np.full((5, 5), 0.3), "intercept"),
        (cd.RandomIntercept(1) + 0.5 * np.eye(5), "cs"),
        (cd.RandomCoefficients([[0.2]], on="slope"), "intercept+slope"),
    ],
)
def test_the_covariance_to_fit_is_recognised(covariance, name):
    check = cd.check_precision(design(cd.Model(cd.Line(), 5, covariance), [2] * 5), 30, runs=2, seed=0)
    assert f"with covariance {name!r}" in str(check)


def test_fitting_the_wrong_covariance_shows_as_false_positives():
    given = design(LINE, [4] * 5)
    check = cd.check_precision(given, 50, target="slope", covariance="intercept", runs=100, seed=0)
    assert check.false_positives.observed > 0.2


def test_failed_fits_are_counted_and_do_not_reject():
    check = cd.check_precision(design(CURVE, [2] * 7), 4, target="initial", effect=1e6, runs=30, seed=0)
    assert 0 < check.failed == sum(check.failures.values()) < 30
    assert check.power.observed == (30 - check.failed) / 30
    assert f"Failed fits: {check.failed} (" in str(check) and "Failed fits" in check._repr_html_()
    with pytest.raises(cd.SolverError, match=r"5 of 5 fits failed, most often with: .* one subject only"):
        cd.check_precision(design(LINE, [1] * 5), 1, runs=5)


def test_a_plan_brings_its_subjects_and_its_test_and_another_truth_changes_the_predictions():
    plan = cd.plan_for_power(STEADY, "slope", 0.2, alpha=0.1, subject_cost=10)
    assert cd.simulate(plan)["subject"].max() == plan.subjects
    check = cd.check_precision(plan, runs=2)
    assert (check.subjects, check.power.predicted, check.false_positives.predicted) == (
        plan.subjects,
        plan.power,
        0.1,
    )
    assert check == cd.check_precision(plan, runs=2, seed=check.seed) == pickle.loads(pickle.dumps(check))
    worse = cd.check_precision(plan, runs=2, model=leaving(STEADY))
    assert worse.power.predicted == design(leaving(STEADY), plan.design.counts).power(
        "slope", 0.2, plan.subjects, 0.1
    )


def test_results_do_not_depend_on_the_executor():
    given = design(leaving(CURVE), [3] * 7)
    arguments = {"target": lambda rate: 1 / rate, "effect": 0.5, "runs": 25, "seed": 7}
    alone = cd.check_precision(given, 60, **arguments)
    with_lambda = design(cd.Model(cd.Curve(lambda t, a: a * t, a=1), 3), [1, 1, 1])
    with ThreadPoolExecutor(2) as threads:
        assert cd.check_precision(given, 60, executor=threads, **arguments) == alone
        assert cd.check_precision(with_lambda, 20, runs=2, executor=threads).failed == 0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        assert cd.check_precision(given, 60, executor=processes, **arguments) == alone
        with pytest.raises(cd.InputError, match="top level of a module"):
            cd.check_precision(with_lambda, 20, executor=processes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": [1, 1, 1, 1, 1]}, "problem.certify"),
        ({"design": design(LINE, [1.5, 1, 1, 1, 0.5])}, "solve_exact"),
        ({"subjects": None}, "subjects=None"),
        ({"subjects": 2.5}, "subjects=2.5"),
        ({"subjects": 10**9}, "limit of 20,000,000"),
        ({"seed": -1}, "seed=-1"),
        ({"model": CURVE}, "Give a model at times"),
        ({"model": cd.Maximin([LINE, STEADY])}, r"models\[0\]"),
        ({"model": cd.Groups({"a": LINE, "b": LINE}), "subjects": 1}, "leaves a group without any"),
    ],
)
@pytest.mark.parametrize("function", [cd.simulate, cd.check_precision])
def test_bad_input_is_named(function, changes, message):
    with pytest.raises(cd.InputError, match=message):
        function(**{"design": design(LINE, [1] * 5), "subjects": 10, **changes})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"runs": 1}, "runs=1"),
        ({"effect": 1}, "effect=1 has no target"),
        ({"target": "rate"}, "target='rate' is not a parameter"),
        ({"executor": 4}, "executor=4"),
        ({"covariance": "toeplitz"}, "covariance='toeplitz'"),
        ({"model": cd.Model(cd.Line(), 5, None, [1, 2, 3, 4, 5])}, "error_variance differs"),
        ({"model": cd.Model(cd.Line(), 5, cd.AR1(1, 0.5) + cd.AR1(1, 0.9))}, "with covariance="),
        ({"model": cd.Groups({"a": LINE, "b": cd.Model(LINE.curve, 5)}, shared="slope")}, "theirs differ"),
        ({"design": design(LINE, [1, 0, 0, 0, 1]), "model": RISE}, "cannot estimate plateau, rate"),
    ],
)
def test_what_cannot_be_refitted_is_refused(changes, message):
    with pytest.raises(cd.InputError, match=message):
        cd.check_precision(**{"design": design(LINE, [1] * 5), "subjects": 10, **changes})
