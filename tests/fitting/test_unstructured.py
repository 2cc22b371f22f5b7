"""The unstructured covariance, against nlme, closed forms and a likelihood from the full matrix."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import linalg, stats

import cvxdesign as cd
from cvxdesign.cli import main
from cvxdesign.fitting.uncertainty import SatterthwaiteFreedom

TRIAL = Path(__file__).parents[2] / "examples" / "data" / "trial.csv"

#: nlme's gls with corSymm and varIdent. Means and errors are those of the drug and then of the placebo.
NLME = {
    "ML": {
        "log_likelihood": -822.3446193601,
        "means": [22.925, 20.3566701, 18.6830243, 17.2225723, 23.6, 22.7611537, 22.5324121, 19.1158927],
        "errors": [0.6123035, 0.776992, 1.0212028, 1.2481561, 0.6123035, 0.7770691, 1.043044, 1.3111104],
        "covariance": [
            14.58149, 12.70918, 11.08864, 12.2352,
            22.77325, 18.93993, 16.68232,
            38.6148, 34.98948,
            56.19581,
        ],
    },
    "REML": {
        "log_likelihood": -817.833391264,
        "means": [22.925, 20.3568626, 18.6831047, 17.2229189, 23.6, 22.760987, 22.5321723, 19.1158272],
        "errors": [0.61146, 0.7762271, 1.020842, 1.2486255, 0.61146, 0.7763035, 1.0427048, 1.3117133],
        "covariance": [
            14.95533, 13.03388, 11.37302, 12.5489,
            23.37382, 19.42384, 17.10799,
            39.681, 35.93902,
            57.8299,
        ],
    },
}  # fmt: skip


def fit_trial(data=TRIAL, **options):
    return cd.fit(
        data, "unstructured", "unstructured", subject="patient", time="week", group="arm", **options
    )


def trial(subjects=60, visits=4, seed=0, attendance=0.85, retention=0.75):
    rng = np.random.default_rng(seed)
    t = np.arange(visits)
    effects = rng.normal(size=(visits, visits + 4))
    arm = np.arange(subjects) % 2
    age = rng.normal(size=subjects)
    score = rng.normal(size=(subjects, visits + 4)) @ effects.T / 2
    score += age[:, None] + (8 + 2 * arm[:, None]) * (1 - np.exp(-0.7 * t))
    seen = rng.random(score.shape) < attendance
    seen &= rng.random((subjects, 1)) < retention ** (t / t[-1])
    subject, visit = np.nonzero(seen)
    columns = {"subject": subject, "time": visit * 1.0, "score": score[seen]}
    return pd.DataFrame({**columns, "arm": arm[subject], "age": age[subject]})


def matrix_of(sds, correlations):
    upper = np.zeros((len(sds), len(sds)))
    upper[np.triu_indices(len(sds), 1)] = correlations
    return np.outer(sds, sds) * (np.eye(len(sds)) + upper + upper.T)


def full_matrix(data, sigma):
    visit = data.time.round().to_numpy(int)
    subject = data.subject.to_numpy()
    return sigma[np.ix_(visit, visit)] * (subject[:, None] == subject)


def full_fit(data, columns, sigma, reml):
    """Generalised least squares on all scores at once: the log-likelihood, the effects, their covariance."""
    factor = linalg.cho_factor(full_matrix(data, sigma))
    solved = linalg.cho_solve(factor, columns)
    covariance = np.linalg.inv(columns.T @ solved)
    effects = covariance @ solved.T @ data.score
    residuals = data.score.to_numpy() - columns @ effects
    deviance = len(data) * np.log(2 * np.pi) + 2 * np.log(np.diag(factor[0])).sum()
    deviance += residuals @ linalg.cho_solve(factor, residuals)
    if reml:
        deviance -= np.linalg.slogdet(2 * np.pi * covariance).logabsdet
    return -deviance / 2, effects, covariance


def differences(function, at, step=1e-5):
    return np.array(
        [(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))]
    )


def freedom(fit, weights):
    estimate = fit._fitted.estimate
    return SatterthwaiteFreedom(((list(range(len(weights))), estimate.sensitivity),))(weights)


@pytest.mark.parametrize("method", ["ML", "REML"])
def test_the_fit_agrees_with_nlme(method):
    expected = NLME[method]
    fit = fit_trial(method=method)
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-6)
    assert list(fit.estimates.values())[:8] == pytest.approx(expected["means"], abs=2e-5)
    # Under ML, gls multiplies the standard errors by √(N / (N − p)), for N = 289 scores and p = 8 means.
    scale = np.sqrt(289 / 281) if method == "ML" else 1
    errors = scale * np.array(list(fit.standard_errors.values())[:8])
    assert errors == pytest.approx(expected["errors"], rel=2e-5)
    sigma = fit.model().models["drug"].covariance_matrix()
    assert sigma[np.triu_indices(4)] == pytest.approx(expected["covariance"], rel=5e-5)
    assert fit.aic == pytest.approx(2 * 18 - 2 * fit.log_likelihood)
    assert (type(fit.covariance), fit.error_variance, fit.warnings) == (cd.TotalCovariance, 0, ())


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_lines_at_drifting_times_with_a_covariate_agree_with_the_full_matrix(seed, reml):
    data = trial(50, seed=seed)
    data["time"] += np.random.default_rng(seed).uniform(-0.2, 0.2, len(data))
    options = {"group": "arm", "covariates": "age", "times": [0, 1, 2, 3]}
    fit = cd.fit(data, "line", "unstructured", method="REML" if reml else "ML", **options)
    by_arm = [(data.arm == int(arm)) * column for arm in fit.curve for column in (1, data.time)]
    columns = np.column_stack([*by_arm, data.age - data.age.mean()])
    values = np.array(list(fit.estimates.values()))
    errors = np.array(list(fit.standard_errors.values()))
    variances = values[5:]

    def sigma(at):
        return matrix_of(at[:4], at[4:])

    log_likelihood, effects, covariance = full_fit(data, columns, sigma(variances), reml)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-8)
    assert values[:5] == pytest.approx(effects)
    assert errors[:5] == pytest.approx(np.sqrt(np.diag(covariance)))
    slopes = differences(lambda at: full_fit(data, columns, sigma(at), reml)[0], variances)
    assert np.abs(slopes * errors[5:]).max() < 1e-3

    precision = np.linalg.inv(full_matrix(data, sigma(variances)))
    if reml:
        precision -= precision @ columns @ covariance @ columns.T @ precision
    products = precision @ differences(lambda at: full_matrix(data, sigma(at)), variances)
    of_variances = np.linalg.inv(np.einsum("aij,bji->ab", products, products) / 2)
    assert errors[5:] == pytest.approx(np.sqrt(np.diag(of_variances)), rel=1e-6)
    if reml:
        weights = np.array([0, -1, 0, 1, 0])
        changes = differences(
            lambda at: weights @ full_fit(data, columns, sigma(at), True)[2] @ weights, variances
        )
        expected = 2 * (weights @ covariance @ weights) ** 2 / (changes @ of_variances @ changes)
        assert freedom(fit, weights) == pytest.approx(expected, rel=1e-5)


def test_a_non_linear_curve_is_at_a_maximum():
    data = trial(80, 5).query("arm == 0")
    fit = cd.fit(data.drop(columns="age"), "exponential", "unstructured")

    def log_likelihood(at):
        mean = cd.Exponential(*at[:3]).mean(np.arange(5.0))[data.time.to_numpy(int)]
        return stats.multivariate_normal.logpdf(
            data.score, mean, full_matrix(data, matrix_of(at[3:8], at[8:]))
        )

    values = np.array(list(fit.estimates.values()))
    assert fit.log_likelihood == pytest.approx(log_likelihood(values), abs=1e-8)
    assert np.abs(differences(log_likelihood, values) * list(fit.standard_errors.values())).max() < 1e-3
    restricted = cd.fit(data.drop(columns="age"), "exponential", "unstructured", method="REML")
    assert restricted.warnings == () and (restricted.covariance.sd > fit.covariance.sd).all()


@pytest.mark.parametrize(("subjects", "visits"), [(6, 4), (30, 4), (40, 13)])
def test_complete_data_give_the_two_sample_t_test(subjects, visits):
    data = trial(subjects, visits, attendance=1, retention=1).drop(columns="age")
    data["score"] *= 100.0 ** (data.time % 3)  # The visits' scales do not matter.
    fit = cd.fit(data, "unstructured", "unstructured", group="arm", method="REML")
    last = data[data.time == visits - 1]
    test = stats.ttest_ind(last.score[last.arm == 1], last.score[last.arm == 0])
    names = [f"0.mean{visits}", f"1.mean{visits}"]
    difference = fit.estimates[names[1]] - fit.estimates[names[0]]
    error = np.hypot(*(fit.standard_errors[name] for name in names))
    assert difference / error == pytest.approx(test.statistic, rel=1e-4)
    assert freedom(fit, np.kron([-1, 1], np.eye(visits)[-1])) == pytest.approx(subjects - 2)
    # With the fewest subjects the correlations have an eigenvalue of 7e-6, so rounding leaves six digits.
    of_sd = fit.estimates["sd1"] / np.sqrt(2 * (subjects - 2))
    assert fit.standard_errors["sd1"] == pytest.approx(of_sd, rel=1e-5)


def test_the_fit_is_printed_by_time_and_plotted():
    fit = pickle.loads(pickle.dumps(fit_trial(method="REML")))
    assert str(fit).splitlines()[-5:] == [
        "  time     SD  standard error     0     2     4",
        "     0  3.867            0.31",
        "     2  4.835           0.397  0.70",
        "     4  6.299           0.531  0.47  0.64",
        "     8  7.605           0.663  0.43  0.47  0.75",
    ]
    assert "correlation1_2" not in str(fit) and fit._repr_html_().count("<table>") == 2
    assert fit.plot(Figure().subplots()).get_xlabel() == "week"


def test_a_model_takes_the_pilots_visits_or_some_of_them():
    fit = fit_trial()
    whole = fit.model().models["drug"]
    ends = fit.model([0, 8]).models["drug"]
    assert ends.covariance_matrix() == pytest.approx(whole.covariance_matrix()[::3, ::3])
    assert fit.model([8]).models["drug"].covariance_matrix() == pytest.approx(fit.estimates["sd4"] ** 2)
    assert (ends.error_variance, ends.outcome) == (0, None)
    for ask in (fit.model, fit.bayesian):
        with pytest.raises(cd.InputError, match=r"has \[6.0\], where the pilot had no visit.*Choose from"):
            ask([0, 6, 8])


def test_only_the_unstructured_model_names_the_outcome():
    data = pd.read_csv(TRIAL).rename(columns={"score": "HAM-D"})
    assert fit_trial(data, score="HAM-D").model().models["drug"].outcome == "HAM-D"
    with warnings.catch_warnings(action="ignore"):
        other = cd.fit(data, "line", "cs", subject="patient", time="week", score="HAM-D")
    assert other.model().outcome is None


def test_draws_are_valid_and_spread_as_the_standard_errors_say():
    fit = fit_trial(method="REML")
    covariances = [each.models["drug"].covariance for each in fit.bayesian(samples=256).models]
    assert min(np.linalg.eigvalsh(each.correlation)[0] for each in covariances) > 0
    drawn = {
        "sd4": [each.sd[3] for each in covariances],
        "correlation1_4": [each.correlation[0, 3] for each in covariances],
    }
    for name, values in drawn.items():
        assert np.std(values) == pytest.approx(fit.standard_errors[name], rel=0.1)
        assert abs(np.mean(values) - fit.estimates[name]) < 0.3 * fit.standard_errors[name]
    design = cd.Problem(fit.bayesian([0, 8], samples=4), 2).certify([1, 1])
    assert np.isfinite(design.value)


def test_the_command_writes_the_fitted_model(tmp_path):
    columns = ["--subject", "patient", "--time", "week", "--group", "arm"]
    names = ["--curve", "unstructured", "--covariance", "unstructured"]
    main(["fit", str(TRIAL), str(tmp_path / "study.toml"), *columns, *names])
    written = cd.read_study(tmp_path / "study.toml").model.models["drug"]
    assert written.covariance_matrix() == pytest.approx(
        fit_trial().model().models["drug"].covariance_matrix()
    )


def refused_cases():
    data = trial(attendance=1, retention=1)
    baseline = data.groupby("subject").score.transform("first")
    scattered = np.random.default_rng(0).uniform(0, 50, len(data))
    copied = data.score.where(data.time < 3, data.score.shift())
    return [
        (pd.concat([data, data[1:2].assign(score=3)]), {}, "one score per subject and visit.* 2 at time 1"),
        (data.assign(time=scattered), {}, "times form no visits"),
        (data[data.time != 1 + data.arm], {"times": [0, 1, 2, 3]}, "both of the times 1 and 2"),
        (data[data.subject < 5], {"group": "arm"}, "too few subjects for 4 visits.* at least 6 at time 3"),
        (data[(data.time < 3) | (data.subject < 4)], {}, "at least 5 at time 3, and data has 4"),
        (trial(30, 21), {}, "limit of 20 visits, but data has 21"),
        (data, {"times": [0, 1, 1.4, 2, 3]}, r"no scores at \[1.4\]"),
        (data, {"covariance": "intercept+unstructured"}, "Give 'unstructured' alone"),
        (data, {"covariance": "unstructered"}, "unstructured"),
        (data, {"response": "poisson"}, "cannot be fitted with a response"),
        (data.assign(score=data.score - baseline), {}, "no variance at time 0"),
        (data.assign(base=baseline), {"covariates": "base"}, "no variance at time 0"),
        (data.assign(score=copied), {}, "has no maximum likelihood"),
    ]


@pytest.mark.parametrize(("data", "options", "message"), refused_cases())
def test_data_that_cannot_give_the_covariance_are_refused(data, options, message):
    with pytest.raises(cd.DesignError, match=message):
        cd.fit(data, "line", **{"covariance": "unstructured", **options})
