"""Fits against published values, the full covariance matrix, statsmodels and known parameters."""

import math
import pickle
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import cvxdesign as cd
from cvxdesign.fitting import batches, estimation
from cvxdesign.fitting.estimation import estimate_normal
from cvxdesign.fitting.sample import Sample
from cvxdesign.model.model import arms_of
from cvxdesign.support.immutable import arguments_of

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")

ORTHODONT = Path(__file__).parents[2] / "examples" / "data" / "orthodont.csv"
TIMES = np.array([0, 1, 2, 4, 5, 8.0])
SLOPES = cd.RandomSlope([[1, 0.1], [0.1, 0.05]])
COVARIANCES = {
    "none": lambda: None,
    "intercept": cd.RandomIntercept,
    "intercept+slope": lambda a, b, c: cd.RandomSlope([[a, b], [b, c]]),
    "cs": cd.CompoundSymmetry,
    "ar1": cd.AR1,
    "car1": cd.ContinuousAR1,
}


def simulate(curve, covariance, subjects, times=TIMES, items=(2, 2), error=0.5, seed=0):
    """Each visit has from `items[0]` to `items[1]` items."""
    rng = np.random.default_rng(seed)
    sigma = cd.Model(cd.Line(), times, covariance).covariance_matrix()
    ability = rng.multivariate_normal(curve.mean(times), sigma, subjects, method="eigh")
    counts = rng.integers(*items, ability.size, endpoint=True)
    who, when = np.divmod(np.repeat(np.arange(ability.size), counts), len(times))
    score = ability[who, when] + rng.normal(0, error**0.5, len(who))
    return {"subject": who, "time": np.asarray(times, float)[when], "score": score}


def full_matrices(data, model):
    """For each subject: the rows, their occasions, and the covariance V of all their items."""
    sigma = model.covariance_matrix()
    for subject in np.unique(data["subject"]):
        rows = np.flatnonzero(data["subject"] == subject)
        at = np.searchsorted(model.times, data["time"][rows])
        yield rows, at, sigma[np.ix_(at, at)] + model.error_variance * np.eye(len(at))


def log_likelihood(data, model):
    mean = model.curve.mean(model.times)
    return sum(
        multivariate_normal.logpdf(data["score"][r], mean[at], v) for r, at, v in full_matrices(data, model)
    )


def model_at(fit, name, values):
    count = len(fit.curve._values)
    return cd.Model(
        fit.curve._with(values[:count]), fit.times, COVARIANCES[name](*values[count:-1]), values[-1]
    )


def assert_recovers(fit, truth):
    for name, value in truth.items():
        assert abs(fit.estimates[name] - value) < 3.5 * fit.standard_errors[name], name


def warned(fit, words):
    return any(words in warning for warning in fit.warnings)


# Maximum likelihood by lmer in lme4 1.1-31 and, for ar1, by gls (corExp with a nugget) in nlme 3.1-162.
@pytest.mark.parametrize(
    ("covariance", "expected", "estimates"),
    [
        ("intercept", -221.694771, [16.761111, 0.660185, 4.293773, 2.024154]),
        ("intercept+slope", -219.605801, [16.761111, 0.660185, 4.814071, -0.274209, 0.0461926, 1.716204]),
        ("ar1", -221.292949, [16.780421, 0.659537, 4.676771, 0.954498, 1.668218]),
    ],
)
def test_orthodont_matches_r(covariance, expected, estimates):
    fit = cd.fit(ORTHODONT, "line", covariance)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)
    assert list(fit.estimates.values()) == pytest.approx(estimates, rel=1e-4)
    assert fit.aic == pytest.approx(2 * len(estimates) - 2 * expected)
    assert (fit.subjects, fit.rows_used, fit.rows_dropped) == (27, 108, {})


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("curve", [cd.Line(1, 0.3), cd.Exponential(0, 4, 0.5)], ids=["line", "exponential"])
def test_maximum_and_errors_agree_with_the_full_matrix(curve, name):
    data = simulate(curve, cd.ContinuousAR1(1, 0.6) + SLOPES, 20, items=(0, 3), seed=1)
    fit = cd.fit(data, type(curve).__name__, name)
    values, errors = (np.array(list(each.values())) for each in (fit.estimates, fit.standard_errors))
    assert not warned(fit, "boundary")
    assert log_likelihood(data, fit.model()) == pytest.approx(fit.log_likelihood, abs=1e-8)

    # The score vanishes, and the information is J'V⁻¹J + tr(V⁻¹V_i V⁻¹V_j)/2, all by differences.
    def moments(point):
        model = model_at(fit, name, point)
        mean = model.curve.mean(model.times)
        return [SimpleNamespace(mean=mean[at], v=v) for _, at, v in full_matrices(data, model)]

    shifted = [(moments(values + step), moments(values - step)) for step in np.diag(1e-5 * errors)]
    score = 0
    information = 0
    for n, (rows, at, v) in enumerate(full_matrices(data, fit.model())):
        by_mean = np.array([(above[n].mean - below[n].mean) / 2e-5 for above, below in shifted])
        by_v = np.array([(above[n].v - below[n].v) / 2e-5 for above, below in shifted])
        inverse = np.linalg.inv(v)
        solved = inverse @ (data["score"][rows] - fit.curve.mean(fit.times)[at])
        products = inverse @ by_v
        score += by_mean @ solved + (by_v @ solved @ solved - np.einsum("kii->k", products)) / 2
        information += by_mean @ inverse @ by_mean.T + np.einsum("kij,lji->kl", products, products) / 2
    assert np.abs(score).max() < 2e-3  # per standard error
    np.testing.assert_allclose(np.diag(np.linalg.inv(information)), 1, rtol=1e-5)


def test_matches_statsmodels_with_missed_visits():
    from statsmodels.formula.api import mixedlm

    data = pd.DataFrame(simulate(cd.Line(1, 0.3), SLOPES, 60, items=(0, 2)))
    theirs = mixedlm("score ~ time", data, groups="subject", re_formula="~time").fit(reml=False)
    ours = cd.fit(data, "line", "intercept+slope")
    assert theirs.llf - 1e-9 <= ours.log_likelihood < theirs.llf + 1e-4
    np.testing.assert_allclose(ours.curve._values, theirs.fe_params, rtol=1e-4)
    np.testing.assert_allclose(ours.covariance.matrix, theirs.cov_re, rtol=1e-2)


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize(
    "make",
    [
        lambda unit: cd.Exponential(1, 5, 0.5 / unit),
        lambda unit: cd.Exponential(5, -3, 1.2 / unit),
        lambda unit: cd.Logistic(1, 6, 1.1 / unit, -3),
        lambda unit: cd.Logistic(1, 6, -0.9 / unit, 3),
        lambda unit: cd.Emax(1, 6, 2 * unit),
        lambda unit: cd.Gompertz(8, 3, 0.6 / unit),
    ],
)
def test_curves_recover_their_parameters_by_name(make, unit):
    curve = make(unit)
    data = simulate(curve, cd.AR1(0.6, 0.5), 1000, (TIMES + 0.5) * unit)
    fit = cd.fit(data, type(curve).__name__.lower(), "ar1")
    assert_recovers(fit, {**arguments_of(curve), "variance": 0.6, "rho": 0.5, "error_variance": 0.5})
    assert all(fit.standard_errors[name] < 0.2 * abs(value) for name, value in arguments_of(curve).items())
    assert fit.warnings == ()


@pytest.mark.parametrize("curve", [cd.Exponential(0, 100, 1e-5), cd.Logistic(0, 20, 1e-4, -0.3)])
def test_nearly_straight_curves_are_recovered(curve):
    data = simulate(curve, cd.RandomIntercept(1e-4), 300, TIMES * 1000, error=1e-6)
    fit = cd.fit(data, type(curve).__name__, "intercept")
    assert_recovers(fit, arguments_of(curve))
    assert all(fit.standard_errors[name] < 0.05 * abs(v) for name, v in arguments_of(curve).items() if v)


def test_a_curve_that_bends_the_wrong_way_ends_as_a_line():
    data = simulate(cd.Polynomial(2, [0, 1, 0.02]), cd.RandomIntercept(1), 50)
    fit = cd.fit(data, "exponential")
    assert warned(fit, "all but a straight line")
    assert fit.log_likelihood == pytest.approx(cd.fit(data, "line").log_likelihood, abs=1e-3)
    assert all(model.curve.rate > 0 for model in fit.bayesian(samples=16).models)


def test_nominal_values_choose_among_equal_parameters():
    for curve in (cd.Logistic(6, 1, 1.1, -3), cd.Gompertz(8, 0.1, -0.4)):
        assert_recovers(cd.fit(simulate(curve, None, 200), curve, None), arguments_of(curve))


def test_calendar_years_need_an_origin():
    data = simulate(cd.Exponential(1, 5, 0.5), None, 50)
    later = {**data, "time": data["time"] + 2015}
    with pytest.raises(cd.NotEstimableError, match="origin='study'"):
        cd.fit(later, "exponential")
    assert cd.fit(later, "exponential", origin="study").estimates == cd.fit(data, "exponential").estimates
    for curve in ("line", "cubic"):
        far, near = (cd.fit(each, curve, "intercept+slope").log_likelihood for each in (later, data))
        assert far == pytest.approx(near, abs=1e-4)


@pytest.mark.parametrize("exp", [np.exp, math.exp])
def test_a_users_curve_equals_the_built_in_one(exp):
    data = simulate(cd.Exponential(1, 50, 0.0005), cd.AR1(1, 0.5), 40, TIMES * 1000)
    users = cd.fit(data, cd.Curve(lambda t, a, b, rho: b - (b - a) * exp(-rho * t), a=0, b=1, rho=1), "ar1")
    built_in = cd.fit(data, "exponential", "ar1")
    assert list(users.estimates) == ["a", "b", "rho", "variance", "covariance.rho", "error_variance"]
    assert users.log_likelihood == pytest.approx(built_in.log_likelihood, abs=1e-6)
    assert [*users.standard_errors.values()] == pytest.approx([*built_in.standard_errors.values()], rel=1e-3)


@pytest.mark.parametrize(
    "curve",
    [cd.Ratio(), cd.Polynomial(2), cd.PiecewiseLinear([3]), cd.Unstructured(), cd.Regressors(np.tri(6, 3))],
)
def test_linear_curves_without_random_effects_are_least_squares(curve):
    data = simulate(cd.Line(1, 0.3), None, 10, items=(0, 3))
    rows = curve.jacobian(TIMES)[np.searchsorted(TIMES, data["time"])]
    expected, squares, *_ = np.linalg.lstsq(rows, data["score"])
    fit = cd.fit(data, curve, None)
    np.testing.assert_allclose(fit.model().curve._values, expected, atol=1e-10)
    assert fit.error_variance == pytest.approx(squares[0] / len(rows), rel=1e-5)


def test_a_harder_item_lowers_the_score_not_the_ability():
    data = simulate(cd.Line(1, 0.3), cd.RandomIntercept(1), 20)
    hard = data["time"] + np.random.default_rng(0).normal(size=len(data["time"]))
    fit = cd.fit({**data, "score": data["score"] - hard, "b": hard}, difficulty="b")
    assert fit.estimates == pytest.approx(cd.fit(data).estimates, rel=1e-6)


def test_irregular_times_in_several_batches(monkeypatch):
    rng = np.random.default_rng(0)
    who = np.repeat(np.arange(70), rng.integers(1, 25, 70))
    t = rng.uniform(0, 5, len(who)).round(2)
    data = {"subject": who, "time": t, "score": t + np.sin(t + who) + rng.normal(0, 0.5, len(t))}
    whole = cd.fit(data, "line", "car1")
    assert log_likelihood(data, whole.model(whole.times)) == pytest.approx(whole.log_likelihood, abs=1e-8)
    sample = Sample.of(*data.values())
    monkeypatch.setattr(batches, "_BATCH_ENTRIES", 2000)
    monkeypatch.setattr(estimation, "_SEARCH_ENTRIES", 2000)
    assert len(Sample.of(*data.values()).batches) > len(sample.batches)
    assert sample.subsample(2000).subjects < sample.subjects
    assert cd.fit(data, "line", "car1").estimates == pytest.approx(whole.estimates, rel=1e-4)
    assert warned(cd.fit(data, "line", "ar1"), "use covariance='car1'")


@pytest.mark.parametrize("make", [lambda gain: cd.Line(1, gain), lambda gain: cd.Exponential(1, gain, 0.5)])
def test_arms_with_a_shared_parameter(make):
    arms = [simulate(make(gain), cd.RandomIntercept(1), 300, seed=gain) for gain in (3, 4)]
    models = {
        name: cd.Model(make(gain), TIMES, cd.RandomIntercept(1), 0.5) for name, gain in (("a", 3), ("b", 4))
    }
    groups = cd.Groups(models, shared=models["a"].parameters[0])
    arm = np.repeat([0, 1], len(arms[0]["time"]))
    subject, time, score = (np.concatenate([each[name] for each in arms]) for name in arms[0])
    sample = Sample.of(subject + 300 * arm, time, score, arm)
    estimate = estimate_normal(sample, groups, "intercept", thorough=False)
    errors = np.sqrt(np.diag(estimate.covariance))
    assert estimate.names == groups.parameters
    assert (np.abs(estimate.values - arms_of(groups).nominal) < 3.5 * errors).all()
    np.testing.assert_allclose(
        errors**2, np.diag(np.linalg.inv(600 * groups.information([2] * 6))), rtol=0.15
    )


def test_a_boundary_fit_is_the_constrained_maximum():
    data = simulate(cd.Line(1, 0.3), cd.AR1(1, 0.8), 12, items=(1, 1), error=1e-8, seed=2)
    fit = cd.fit(data, "line", "ar1")
    assert warned(fit, "error variance is estimated as zero")
    bounds = [(None, None), (None, None), (0.01, None), (0, 0.99), (1e-10, None)]
    direct = minimize(
        lambda x: -log_likelihood(data, model_at(fit, "ar1", x)), [1, 0.3, 1, 0.5, 0.1], bounds=bounds
    )
    assert fit.log_likelihood == pytest.approx(-direct.fun, abs=1e-5)


def test_boundaries_are_named():
    data = simulate(cd.Line(1, 0.3), None, 30)
    noise = (data["score"] - 1 - 0.3 * data["time"]).reshape(30, 6, 2)
    inside = (noise - noise.mean(axis=2, keepdims=True)).ravel()  # visit means lie exactly on the line
    level = np.random.default_rng(0).normal(size=30)[data["subject"]]
    for extra, covariance, words in [
        (0, "intercept", "random effects is estimated as zero"),
        (0, "intercept+slope", "random effects is estimated as zero"),
        (level, "cs", "rho is estimated as 1"),
        (level, "car1", "rho is estimated as 1"),
        (level, "intercept+slope", "slopes is estimated as zero"),
        (level * (1 + data["time"]), "intercept+slope", "perfectly correlated"),
        (level * data["time"], "intercept+slope", "perfectly correlated"),
        (level * (-1) ** np.searchsorted(TIMES, data["time"]), "ar1", "rho is estimated as 0"),
        (level * (-1) ** np.searchsorted(TIMES, data["time"]), "cs", "rho is estimated as 0"),
    ]:
        fit = cd.fit({**data, "score": data["time"] + inside + extra}, "line", covariance)
        assert warned(fit, words), (covariance, fit.warnings)
        assert len(fit.bayesian(samples=8).models) == 8


def test_single_items_cannot_separate_occasion_from_error():
    with pytest.warns(cd.FitWarning, match="cannot separate occasion variance from item error") as caught:
        fit = cd.fit(ORTHODONT, covariance="cs")
    assert caught[0].filename == __file__
    same = cd.fit(ORTHODONT, covariance="intercept")
    assert (fit.log_likelihood, fit.aic) == pytest.approx((same.log_likelihood, same.aic))
    assert math.isnan(fit.standard_errors["error_variance"])
    # The Bayesian model spreads over every split of the variance within subjects.
    prior = fit.bayesian(samples=256)
    shares = np.array([model.error_variance for model in prior.models]) / same.error_variance
    assert prior.weights @ shares == pytest.approx(0.5, abs=0.05)
    assert shares.min() < 0.05 and shares.max() > 0.95


def test_occasion_variance_that_the_covariance_lacks_is_noticed():
    data = simulate(cd.Line(1, 0.3), cd.CompoundSymmetry(1, 0.5), 50)
    assert warned(cd.fit(data, covariance="intercept"), "counts occasion variance")
    assert cd.fit(data, covariance="cs").warnings == ()
    assert cd.fit(simulate(cd.Line(1, 0.3), cd.RandomIntercept(1), 50)).warnings == ()
    few = {name: column[np.r_[0:4, 4:600:2]] for name, column in data.items()}
    assert warned(cd.fit(few, covariance="cs"), "can hardly separate")


def test_two_times_do_not_determine_a_random_slope():
    fit = cd.fit(simulate(cd.Line(1, 0.3), SLOPES, 50, [0, 8], items=(1, 1)), covariance="intercept+slope")
    assert warned(fit, "do not determine error_variance")
    assert fit.standard_errors["slope"] > 0


def test_retention_counts_dropouts_but_not_missed_visits():
    times = [0, 1, 2, 0, 2, 0, 1, 0]
    fit = cd.fit({"subject": list("aaabbccd"), "time": times, "score": [1, 3, 2, 5, 7, 2, 2, 0]})
    assert fit.retention.tolist() == [1, 0.75, 0.5]
    assert fit.model().retention is None
    assert fit.model([0, 1.5, 2], retention="observed").retention.tolist() == [1, 0.625, 0.5]


def test_ar1_keeps_its_correlation_per_unit_of_time():
    fit = cd.fit(ORTHODONT, covariance="ar1")
    assert fit.model([10, 12, 14, 16]).covariance == fit.covariance
    yearly = fit.model(range(8, 15)).covariance_matrix()
    np.testing.assert_allclose(yearly[::2, ::2], fit.model().covariance_matrix())
    with pytest.warns(cd.FitWarning, match="all lie outside the pilot's"):
        fit.model(4)
    with pytest.warns(cd.FitWarning, match="unequally spaced"):
        cd.fit(simulate(cd.Line(1, 1), cd.AR1(1, 0.5), 20), covariance="ar1").model(4)


def test_a_correlation_that_underflows_is_noticed():
    data = simulate(cd.Line(1, 0.3), cd.ContinuousAR1(1, 0.5), 100)
    assert warned(cd.fit({**data, "time": data["time"] / 1e4}, covariance="car1"), "in a smaller unit")


def test_curves_on_a_grid_at_other_times():
    fit = cd.fit(ORTHODONT, "unstructured")
    means = pd.read_csv(ORTHODONT).groupby("time").score.mean()
    assert fit.model([8, 14]).curve.values == pytest.approx(means[[8, 14]].tolist())
    assert fit.model([9, 11, 13]).curve == cd.Unstructured()
    with pytest.raises(cd.InputError, match="no rows in Regressors"):
        cd.fit(ORTHODONT, cd.Regressors(np.tri(4, 2))).model([9, 11])


def test_bayesian_has_the_estimates_spread():
    fit = cd.fit(simulate(cd.Exponential(1, 5, 0.5), cd.AR1(1, 0.5), 300), "exponential", "ar1")
    prior = fit.bayesian(samples=512)
    rows = np.array([[*m.curve._values, *m.covariance._values, m.error_variance] for m in prior.models])
    errors = np.array(list(fit.standard_errors.values()))
    assert (np.abs(prior.weights @ rows - list(fit.estimates.values())) < 0.1 * errors).all()
    np.testing.assert_allclose(rows.std(axis=0), errors, rtol=0.03)
    assert fit.bayesian(samples=4) == fit.bayesian(samples=4) != fit.bayesian(samples=4, seed=1)


def test_reports_and_pickling():
    fit = cd.fit(ORTHODONT, cd.Regressors(np.tri(4, 2), names=["<b>", "gain"]))
    assert f"Log-likelihood {fit.log_likelihood:.3f}" in str(fit) and "Warning: With one score" in str(fit)
    assert "&lt;b&gt;" in fit._repr_html_() and "<b>" not in fit._repr_html_()
    assert pickle.loads(pickle.dumps(fit)).model() == fit.model()
    with pytest.raises(AttributeError, match="cannot be changed"):
        fit.aic = 0


def test_plot_shows_the_curve_and_its_band():
    fit = cd.fit(ORTHODONT)
    ax = Figure().subplots()
    assert fit.plot(ax) is ax
    t, mean = ax.lines[-1].get_data()
    np.testing.assert_allclose(mean, fit.curve.mean(t))
    spread = np.linalg.inv(27 * fit.model().information([1] * 4))
    top = mean[-1] + 1.96 * np.sqrt([1, 14] @ spread @ [1, 14])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)


def changed(**columns):
    return {"subject": [1, 1, 2, 2, 3, 3], "time": [0, 1] * 3, "score": [1, 2, 2, 4, 0, 3], **columns}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed(), {"curve": "exponentail"}, "Did you mean 'exponential'"),
        (changed(), {"curve": "polynomial"}, r"Give Polynomial\(degree\)"),
        (changed(), {"curve": math.exp}, "wrap your own function in Curve"),
        (changed(), {"curve": "logistic"}, "4 parameters .* only 2 time"),
        (changed(), {"curve": cd.Curve(lambda t, a: a / t, a=1)}, "not finite at all the times"),
        (changed(), {"curve": cd.Curve(lambda t: t, a=1)}, "must take a time and these parameters"),
        (changed(), {"covariance": "ar2"}, "Did you mean 'ar1'"),
        (changed(), {"covariance": cd.AR1(1, 0.5)}, "Give the structure's name"),
        (changed(subject=[1] * 6), {}, "one subject only"),
        (changed(subject=range(6)), {}, "no subject at more than one time"),
        (changed(score=[1e90, 2, 3, 4, 5, 6]), {}, "scores of size 1e"),
        (changed(score=[5] * 6), {}, "lie exactly on the curve"),
        (changed(time=range(6)), {"curve": cd.PiecewiseLinear([9])}, "cannot tell apart"),
        (changed(time=range(-1, 5)), {"curve": "emax"}, "below 0"),
        ({k: v * 2 for k, v in changed().items()}, {"covariance": "ar1"}, "Remove duplicate rows"),
        (dict.fromkeys(["time", "score"], range(501)) | {"subject": [1] * 501}, {}, "the limit is 500"),
        (dict.fromkeys(changed(), range(201)), {"curve": "unstructured"}, "limits are 200 parameters"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(cd.InputError, match=message):
        cd.fit(data, **options)


def test_fitting_a_csv_file_loads_no_extra():
    code = f"import sys, cvxdesign; cvxdesign.fit({str(ORTHODONT)!r}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"pandas", "openpyxl", "matplotlib", "statsmodels"} & set(loaded.split())
