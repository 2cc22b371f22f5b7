"""Arms, covariates and REML, against lme4, statsmodels and the full covariance matrix."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.linalg import block_diag

import cvxdesign as cd
from cvxdesign.cli import main
from cvxdesign.fitting import estimation
from cvxdesign.fitting.sample import Sample

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")

ORTHODONT = Path(__file__).parents[2] / "examples" / "data" / "orthodont.csv"
TIMES = np.array([0, 1, 2, 4, 5, 8.0])
LINES = cd.Line(1, 0.3), cd.Line(1, 0.8)
RISES = cd.Exponential(0, 4, 0.3), cd.Exponential(1, 7, 0.9)
SLOPES = cd.RandomSlope([[1, 0.1], [0.1, 0.05]])


def trial(curves=LINES, sizes=(12, 8), covariance=SLOPES, seed=0):
    """Arms a and b with missed visits. Age belongs to a subject, dose to a visit and form to an item."""
    rng = np.random.default_rng(seed)
    arm = np.repeat(range(len(sizes)), sizes)
    sigma = cd.Model(cd.Line(), TIMES, covariance).covariance_matrix()
    ability = np.array([each.mean(TIMES) for each in curves])[arm]
    ability += rng.multivariate_normal(0 * TIMES, sigma, len(arm), method="eigh")
    who, when = np.divmod(np.repeat(np.arange(ability.size), rng.integers(0, 4, ability.size)), len(TIMES))
    columns = {"subject": who, "arm": np.array(["a", "b"])[arm[who]], "time": TIMES[when]}
    columns |= {"age": rng.normal(40, 5, len(arm))[who], "dose": rng.random(ability.shape)[who, when]}
    columns |= {"form": rng.choice(["x", "y", "z"], len(who))}
    return pd.DataFrame(columns).assign(score=ability[who, when] + rng.normal(0, 0.7, len(who)))


def shifted(data):
    return data.assign(score=data.score + 0.5 * (data.age - 40) - data.dose + 2 * (data.form == "y"))


# lmer(distance ~ I(age - 11) * female + (I(age - 11) | child)) in lme4 1.1-31.
@pytest.mark.parametrize(
    ("method", "expected", "errors", "matrix"),
    [
        ("ML", -213.902975, [0.467654, 0.0827531], [3.070160, 0.0630945, 0.0237589]),
        ("REML", -216.290831, [0.486001, 0.0859995], [3.350097, 0.0681421, 0.0325245]),
    ],
)
def test_orthodont_by_sex_matches_lme4(method, expected, errors, matrix):
    data = pd.read_csv(ORTHODONT).assign(time=lambda frame: frame.time - 11)
    fit = cd.fit(data, covariance="intercept+slope", group="sex", method=method)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)
    means = {"Male.intercept": 24.96875, "Male.slope": 0.784375}
    means |= {"Female.intercept": 24.96875 - 2.321023, "Female.slope": 0.784375 - 0.304830}
    assert {name: fit.estimates[name] for name in means} == pytest.approx(means, rel=1e-5)
    assert [fit.standard_errors[name] for name in list(means)[:2]] == pytest.approx(errors, rel=1e-4)
    assert list(fit.estimates.values())[4:] == pytest.approx([*matrix, 1.716204], rel=1e-3)
    shares = dict(zip(fit.model().models, 27 * fit.model().shares, strict=True))
    assert shares == pytest.approx({"Male": 16, "Female": 11})


@pytest.mark.parametrize("method", ["ML", "REML"])
def test_arms_and_covariates_match_statsmodels(method):
    from statsmodels.formula.api import mixedlm

    data = shifted(trial(sizes=(25, 20)))
    formula = "score ~ 0 + arm + arm:time + center(age) + center(dose) + center(y) + center(z)"
    coded = data.assign(y=1.0 * (data.form == "y"), z=1.0 * (data.form == "z"))
    model = mixedlm(formula, coded, groups="subject", re_formula="~time")
    theirs = model.fit(reml=method == "REML", method="nm", maxiter=1000)
    data = data.sort_values("form")  # so that x comes first
    ours = cd.fit(
        data, "line", "intercept+slope", group="arm", covariates=["age", "dose", "form"], method=method
    )
    assert theirs.llf - 1e-9 <= ours.log_likelihood < theirs.llf + 1e-4
    names = ["a.intercept", "b.intercept", "a.slope", "b.slope", "age", "dose", "form[y]", "form[z]"]
    np.testing.assert_allclose([ours.estimates[name] for name in names], theirs.fe_params, atol=2e-4)
    assert f"covariates' means: age = {data.age.mean():.6g}, dose" in str(ours)


@pytest.mark.parametrize("method", ["ML", "REML"])
@pytest.mark.parametrize(
    ("curves", "curve"),
    [
        (LINES, "line"),
        (RISES, "exponential"),
        (RISES, cd.Curve(lambda t, a, b, c: b - (b - a) * np.exp(-c * t), a=0, b=1, c=1)),
    ],
    ids=["line", "exponential", "own"],
)
def test_the_estimates_solve_the_equations_of_the_full_matrix(curves, curve, method):
    data = shifted(trial(curves, covariance=cd.CompoundSymmetry(2, 0.6))).assign(
        y=lambda f: 1.0 * (f.form == "y")
    )
    fit = cd.fit(data, curve, "cs", group="arm", covariates=["age", "dose", "y"], method=method)
    t = data.time.to_numpy()
    covariates = data[["age", "dose", "y"]].to_numpy()
    covariates = covariates - covariates.mean(axis=0)
    arms = [(each, (data.arm == arm).to_numpy()) for arm, each in fit.curve.items()]
    x = np.hstack([*(each.jacobian(t) * rows[:, None] for each, rows in arms), covariates])
    residuals = data.score.to_numpy() - sum(each.mean(t) * rows for each, rows in arms)
    residuals -= covariates @ [fit.estimates[name] for name in ("age", "dose", "y")]
    person = block_diag(*(np.ones((n, n)) for n in data.groupby("subject").size()))
    visit = person * (t[:, None] == t)
    variance, rho, error = (fit.estimates[name] for name in ("variance", "rho", "error_variance"))
    by_v = np.array([rho * person + (1 - rho) * visit, variance * (person - visit), np.eye(len(t))])
    inverse = np.linalg.inv(variance * by_v[0] + error * by_v[2])
    of_mean = np.linalg.inv(x.T @ inverse @ x)

    deviance = len(t) * np.log(2 * np.pi) - np.linalg.slogdet(inverse)[1] + residuals @ inverse @ residuals
    weights = inverse
    if method == "REML":
        deviance -= np.linalg.slogdet(2 * np.pi * of_mean)[1]
        weights = inverse - inverse @ x @ of_mean @ x.T @ inverse
    products = weights @ by_v
    solved = inverse @ residuals
    information = np.einsum("kij,lji->kl", products, products) / 2
    errors = np.sqrt(np.r_[np.diag(of_mean), np.diag(np.linalg.inv(information))])
    score = np.r_[x.T @ solved, (by_v @ solved @ solved - np.einsum("kii->k", products)) / 2]
    assert fit.log_likelihood == pytest.approx(-deviance / 2, abs=1e-6)
    assert np.abs(score * errors).max() < 2e-3
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors, rtol=1e-5)


def test_a_search_on_part_of_the_data_keeps_a_small_arm(monkeypatch):
    data = shifted(trial(RISES, (150, 3)))
    options = {"group": "arm", "covariates": ["age", "form"]}
    whole = cd.fit(data, "exponential", method="REML", **options)
    monkeypatch.setattr(estimation, "_SEARCH_ENTRIES", 100)
    from_subsample = cd.fit(data, "exponential", method="REML", **options)
    assert from_subsample.estimates == pytest.approx(whole.estimates, rel=1e-4)

    columns = [data.subject, data.time, data.score, (data.arm == "b").astype(int)]
    subsample = Sample.of(*(column.to_numpy() for column in columns)).subsample(100)
    assert np.bincount(subsample.subject_arms).tolist() == [30, 3]


@pytest.mark.parametrize("curve", ["line", "unstructured", "exponential", "logistic"])
def test_a_fit_with_arms_gives_groups(curve):
    data = shifted(trial(RISES)).query("arm == 'a' or subject % 2 == 0 or time < 4")
    fit = cd.fit(data, curve, "intercept+ar1", group="arm", covariates="age")
    groups = pickle.loads(pickle.dumps(fit)).model(retention="observed")
    assert groups.parameters == tuple(fit.estimates)[: len(groups.parameters)]
    assert groups.shares.tolist() == pytest.approx([0.6, 0.4]) and "Arms: a (12), b (8)" in str(fit)
    for arm, model in groups.models.items():
        last = data[data.arm == arm].groupby("subject").time.max()
        assert model.retention.tolist() == pytest.approx([(last >= t).mean() for t in TIMES])
        assert (model.curve, model.covariance) == (fit.curve[arm], fit.covariance)
    assert [each.parameters for each in fit.bayesian(samples=4).models] == [groups.parameters] * 4
    ax = fit.plot(Figure().subplots())
    for arm, line in zip("ab", (each for each in ax.lines if "fitted" in each.get_label()), strict=True):
        np.testing.assert_allclose(line.get_ydata(), fit.curve[arm].mean(line.get_xdata()))


def test_bayesian_has_each_arms_spread():
    fit = cd.fit(trial(RISES, (300, 300)), "exponential", "intercept+slope", group="arm")
    rates = np.array(
        [[m.curve.rate for m in each.models.values()] for each in fit.bayesian(samples=256).models]
    )
    np.testing.assert_allclose(rates.std(axis=0), [fit.standard_errors[f"{a}.rate"] for a in "ab"], rtol=0.03)


def test_arms_with_visits_that_drift():
    data = trial()
    data["time"] += np.random.default_rng(0).uniform(-0.2, 0.2, (20, 9))[data.subject, data.time.astype(int)]
    fit = cd.fit(data, covariance=None, group="arm", times=list(TIMES))
    for arm, rows in data.groupby("arm"):
        assert fit.curve[arm].slope == pytest.approx(np.polyfit(rows.time, rows.score, 1)[0])
    assert len(cd.fit(data, "unstructured", group="arm", times=list(TIMES)).model().parameters) == 12


def test_a_boundary_names_its_arm():
    data = trial((RISES[0], cd.Polynomial(2, [0, 1, 0.1])), covariance=cd.RandomIntercept(1))
    assert "in arm 'b', the data do not level off" in cd.fit(data, "exponential", group="arm").warnings[0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"method": "GLS"}, "method='GLS' is not known"),
        ({}, {"group": "arm", "covariates": "b"}, "covariates='b' follows from"),
        ({}, {"covariates": ["age", "months"]}, "covariates='months' follows from"),
        ({}, {"covariates": "week"}, "covariates='week' follows from"),
        ({"time": lambda f: f.time * (f.arm == "a")}, {"group": "arm"}, "arm 'b' has scores at only 1"),
        ({"subject": lambda f: f.arm}, {"group": "arm", "method": "REML"}, "each arm has one subject only"),
    ],
)
def test_refusals(change, options, message):
    data = trial().assign(
        b=lambda f: 1 * (f.arm == "b"), months=lambda f: 12 * f.age, week=lambda f: f.time + 1
    )
    with pytest.raises(cd.InputError, match=message):
        cd.fit(data.assign(**change), **options)


def pooled(fit):
    return [warning for warning in fit.warnings if "pools its values" in warning]


def test_a_column_that_explains_the_curves_is_named():
    data = trial((cd.Line(1, 0), cd.Line(1, 1))).assign(site=lambda frame: frame.subject % 3)
    with pytest.warns(cd.FitWarning, match="Give group='arm'"):
        assert len(pooled(cd.fit(data, covariance="intercept+slope"))) == 1
    assert not pooled(cd.fit(data, group="arm"))


def test_columns_of_noise_are_not_named():
    for seed in range(30):
        data = trial(LINES[:1] * 2, seed=seed)
        rng = np.random.default_rng(seed)
        noise = {f"c{k}": rng.integers(k, size=20)[data.subject] for k in (2, 3, 5)}
        assert not pooled(cd.fit(data.assign(**noise)))


@pytest.mark.parametrize("more", [[], ["--retention", "observed"], ["--bayesian", "4"]])
def test_the_command_line_writes_groups(tmp_path, capsys, more):
    data = shifted(trial())
    data.to_csv(tmp_path / "pilot.csv", index=False)
    options = ["--group", "arm", "--covariates", "age", "form", "--method", "reml", "--items", "9"]
    main(["fit", str(tmp_path / "pilot.csv"), str(tmp_path / "study.toml"), *options, *more])
    fit = cd.fit(tmp_path / "pilot.csv", group="arm", covariates=["age", "form"], method="REML")
    model = fit.bayesian(samples=4) if "4" in more else fit.model(retention="observed" if more else None)
    assert cd.read_study(tmp_path / "study.toml") == cd.Problem(model, 9)
    assert "fitted by REML" in capsys.readouterr().out
