"""Fits of right-or-wrong items and counts, against likelihoods that are integrated on a plain grid."""

import itertools

import numpy as np
import oracle
import pytest
from scipy.special import expit, gammaln

import cvxdesign as cd

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")

TIMES = np.array([0, 1, 3.0])
COVARIANCES = {
    None: None,
    "intercept": cd.RandomIntercept(1.2),
    "intercept+slope": cd.RandomSlope.from_sd(1, 0.4, 0.3),
    "cs": cd.CompoundSymmetry(1.2, 0.5),
    "ar1": cd.AR1(1.2, 0.6),
    "car1": cd.ContinuousAR1(1.2, 0.6),
    "intercept+ar1": cd.RandomIntercept(0.6) + cd.AR1(0.8, 0.4),
}
DIFFICULTY = np.linspace(-1.5, 1.5, 6)
DISCRIMINATION = np.linspace(0.7, 1.6, 6)
GUESSING = np.array([0, 0.2] * 3)


def drawn(response, covariance, subjects, seed=0, times=TIMES, guessing=0 * GUESSING):
    """Six items at each time, without the package's simulation."""
    rng = np.random.default_rng(seed)
    sigma = oracle.sigma(cd.Model(cd.Line(), times, covariance))
    ability = rng.multivariate_normal(-0.4 + 0.5 * times, sigma, subjects)[..., None] + 0 * DIFFICULTY
    subject, time, item = np.indices(ability.shape).reshape(3, -1)
    data = {"subject": subject, "time": times[time], "b": DIFFICULTY[item]}
    if response == "poisson":
        return data | {
            "score": rng.poisson(np.exp(ability - DIFFICULTY - 3)).ravel(),
            "b": DIFFICULTY[item] + 3,
        }
    chance = guessing + (1 - guessing) * expit(DISCRIMINATION * (ability - DIFFICULTY))
    return data | {"score": rng.binomial(1, chance).ravel(), "a": DISCRIMINATION[item], "g": guessing[item]}


def fitted(data, response, covariance, curve="Line", **more):
    columns = {"discrimination": "a", "guessing": "g"} if response == "binary" else {}
    return cd.fit(data, curve, covariance, response=response, difficulty="b", **columns, **more)


def log_likelihood(data, response, curve, covariance, coarse=False):
    """By the trapezoid rule on a fixed grid of the random effects, which all subjects share."""
    values, vectors = np.linalg.eigh(oracle.sigma(cd.Model(curve, TIMES, covariance)))
    factor = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-12]
    nodes = [0, 2000, 300, 65][factor.shape[1]]
    axis = np.linspace(-5.5, 5.5, nodes // 2 if coarse else nodes)
    z = np.array(list(itertools.product(axis, repeat=factor.shape[1])))
    weights = np.exp(-(z**2).sum(axis=1) / 2)
    total = 0
    logit = (
        np.repeat(curve.mean(TIMES) + z @ factor.T, len(DIFFICULTY), axis=1)
        - data["b"][: 3 * len(DIFFICULTY)]
    )
    y = data["score"].reshape(-1, logit.shape[1])
    if response == "poisson":
        logs = logit @ y.T - np.exp(logit).sum(axis=1, keepdims=True)
        total = -gammaln(y + 1).sum()
    else:
        a, g = (data[key][: logit.shape[1]] for key in "ag")
        logs = np.log(g + (1 - g) * expit(a * logit)) @ y.T + np.log((1 - g) * expit(-a * logit)) @ (1 - y.T)
    top = logs.max(axis=0)
    return total + (top + np.log(weights @ np.exp(logs - top) / weights.sum())).sum()


@pytest.mark.parametrize("response", ["binary", "poisson"])
@pytest.mark.parametrize("name", COVARIANCES)
def test_the_fit_is_a_maximum_of_the_marginal_likelihood(name, response):
    data = drawn(response, COVARIANCES[name], 40, seed=3, guessing=GUESSING)
    fit = fitted(data, response, name)
    values = np.array([fit.estimates["intercept"], fit.estimates["slope"]])
    best = log_likelihood(data, response, cd.Line(*values), fit.covariance)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-3)
    assert log_likelihood(data, response, cd.Line(-0.4, 0.5), COVARIANCES[name]) < best
    steps = 0.02 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    at_fit, *beside_fit = (
        log_likelihood(data, response, cd.Line(*(values + step)), fit.covariance, coarse=True)
        for step in steps
    )
    assert max(beside_fit) < at_fit
    assert fit.error_variance is None
    assert "error_variance" not in fit.estimates
    assert fit.method in str(fit)
    assert ("forward filter" in fit.method) == ("ar1" in str(name))


def test_standard_errors_are_the_curvature_of_that_likelihood():
    data = drawn("binary", COVARIANCES["intercept"], 60)
    fit = fitted(data, "binary", "intercept")
    h = 1e-3 * np.eye(3)

    def at(step):
        a, b, variance = np.array(list(fit.estimates.values())) + step
        return log_likelihood(data, "binary", cd.Line(a, b), cd.RandomIntercept(variance))

    curvature = np.array([[at(u + v) - at(u - v) - at(v - u) + at(-u - v) for u in h] for v in h]) / -4e-6
    assert list(fit.standard_errors.values()) == pytest.approx(
        np.sqrt(np.diag(np.linalg.inv(curvature))), rel=2e-3
    )


@pytest.mark.parametrize("response", ["binary", "poisson"])
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("intercept", [1.2]),
        ("cs", [1.2, 0.5]),
        ("car1", [1.2, 0.6]),
        pytest.param("intercept+slope", [1, 0.12, 0.16], marks=pytest.mark.thorough),
    ],
)
def test_seeded_data_recover_their_parameters(name, truth, response):
    fit = fitted(drawn(response, COVARIANCES[name], 600, seed=1), response, name)
    errors = np.array(list(fit.standard_errors.values()))
    assert np.abs((list(fit.estimates.values()) - np.array([-0.4, 0.5, *truth])) / errors).max() < 3
    assert errors.max() < 0.2


def test_without_random_effects_it_is_logistic_regression_with_arms_and_covariates():
    import statsmodels.api as sm

    rng = np.random.default_rng(2)
    data = drawn("binary", None, 80)
    arm = data["subject"] % 2
    age = rng.normal(size=80)[data["subject"]]
    tired = rng.random(len(data["b"]))
    data |= {"arm": np.array(["x", "y"])[arm], "age": age, "tired": tired}
    fit = cd.fit(
        data, "Line", None, response="binary", difficulty="b", group="arm", covariates=["age", "tired"]
    )
    t = data["time"]
    X = np.column_stack([1 - arm, (1 - arm) * t, arm, arm * t, age - age.mean(), tired - tired.mean()])
    peer = sm.GLM(data["score"], X, sm.families.Binomial(), offset=-data["b"]).fit()
    assert list(fit.estimates) == ["x.intercept", "x.slope", "y.intercept", "y.slope", "age", "tired"]
    assert list(fit.estimates.values()) == pytest.approx(peer.params, abs=1e-3)
    assert list(fit.standard_errors.values()) == pytest.approx(peer.bse, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-5)
    assert isinstance(fit.model(response=cd.Binary()), cd.Groups)


def test_a_curve_that_is_not_linear():
    truth = cd.Exponential(-1, 1.5, 0.8)
    model = cd.Model(truth, 5, cd.RandomIntercept(0.8), response=cd.Binary(0.3, 1.2))
    data = cd.simulate(cd.Problem(model, 40).certify([8] * 5), 400, seed=0)
    fit = cd.fit(
        data, "Exponential", response="binary", difficulty="difficulty", discrimination="discrimination"
    )
    for name, value in zip(fit.estimates, [-1, 1.5, 0.8, 0.8], strict=True):
        assert abs(fit.estimates[name] - value) < 3 * fit.standard_errors[name] < 0.4
    assert fit.model().response == model.response
    assert cd.Problem(fit.bayesian(samples=8), 40).solve().status == "optimal"
    assert fit.plot().get_ylabel() == "ability in logits"


def test_a_model_from_items_that_differ_warns_and_takes_a_bank():
    fit = fitted(drawn("binary", None, 30), "binary", None)
    bank = cd.ItemBank(DIFFICULTY, DISCRIMINATION)
    with pytest.warns(cd.FitWarning, match="only their mean"):
        assert fit.model().response == cd.Binary(0, 1.15)
    assert fit.model(response=bank).response == bank
    with pytest.raises(cd.InputError, match="does not suit"):
        fit.model(response=cd.Poisson())


@pytest.mark.parametrize("words", [("FALSE", "TRUE"), ("no", "Yes"), ("wrong", "correct"), (False, True)])
def test_scores_in_words(words):
    data = drawn("binary", None, 20)
    worded = data | {"score": [words[score] for score in data["score"]]}
    assert fitted(worded, "binary", None).estimates == fitted(data, "binary", None).estimates


def test_slips_get_a_warning():
    data = drawn("binary", None, 20)
    assert any('response="binary"' in note for note in cd.fit(data, "Line").warnings)
    notes = cd.fit(
        data | {"Difficulty": data["b"], "guessing": data["g"]}, "Line", None, response="binary"
    ).warnings
    assert [note.split()[2] for note in notes if "is not used" in note] == ["'Difficulty'"]


def test_scores_close_to_separation_get_a_warning():
    scores = ["000"] * 11 + ["111"] * 7 + ["001"] * 4 + ["011", "010"]
    subject, time = np.indices((len(scores), 3)).reshape(2, -1)
    data = {"subject": subject, "time": time, "score": list(map(int, "".join(scores)))}
    assert any("close to separation" in note for note in cd.fit(data, "Line", response="binary").warnings)


def changed(**columns):
    data = drawn("binary", None, 20)
    return data | {name: make(data) for name, make in columns.items()}


@pytest.mark.parametrize(
    ("data", "more", "words"),
    [
        (changed(score=lambda d: 0 * d["score"] + 1), {}, "all 1"),
        (changed(score=lambda d: d["subject"] % 2), {}, "Each subject's scores are all 1 or all 0"),
        (changed(score=lambda d: 1 * (d["time"] > 0.5)), {}, "separation"),
        (
            changed(score=lambda d: d["score"] | (d["time"] == 3)),
            {"curve": "Unstructured"},
            "at time 3 are all 1",
        ),
        (
            changed(arm=lambda d: d["subject"] % 2, score=lambda d: d["score"] * (d["subject"] % 2)),
            {"group": "arm"},
            "in arm '0' are all 0",
        ),
    ],
)
def test_separation_gets_a_message(data, more, words):
    with pytest.raises(cd.NotEstimableError, match=words):
        fitted(data, "binary", "intercept", **more)


@pytest.mark.parametrize(
    ("data", "more", "words"),
    [
        (changed(score=lambda d: 2 * d["score"]), {}, "takes 0 and 1"),
        (changed(score=lambda d: d["score"] / 2), {"response": "poisson"}, "whole numbers"),
        (changed(score=lambda d: -d["score"]), {"response": "poisson"}, "whole numbers"),
        (changed(a=lambda d: -d["a"]), {"discrimination": "a"}, "above 0"),
        (changed(g=lambda d: d["g"] + 1), {"guessing": "g"}, "below 1"),
        (changed(b=lambda d: 500 + d["b"]), {"difficulty": "b"}, "logit"),
        (changed(), {"response": "poisson", "guessing": "g"}, "belongs to right-or-wrong"),
        (changed(), {"method": "REML"}, "for normal scores"),
        (changed(), {"response": cd.Binary()}, "Give 'binary'"),
        (changed(), {"response": "logit"}, "binary"),
        (changed(), {"covariance": "cs+ar1"}, "cannot be fitted with a response"),
    ],
)
def test_bad_input(data, more, words):
    with pytest.raises(cd.InputError, match=words):
        cd.fit(data, "Line", **{"response": "binary", **more})
