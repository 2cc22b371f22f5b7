import itertools
import math
import pickle

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxdesign as cd

TIMES = [0, 1, 2.5]
GROWTH = cd.Line(-0.5, 0.8)
COVARIANCES = {
    "none": lambda v: None,
    "intercept": cd.RandomIntercept,
    "slope": lambda v: cd.RandomSlope([[v / 4, v / 40], [v / 40, v / 10]]),
    "ar1": lambda v: cd.AR1(v, 0.6),
    "negative": lambda v: v * (-0.5) ** np.abs(np.subtract.outer(range(3), range(3))),
    "cs": lambda v: cd.CompoundSymmetry(v, 0.4),
    "sum": lambda v: cd.RandomIntercept(v / 2) + cd.ContinuousAR1(v / 2, 0.9),
}
RESPONSES = {
    "Rasch": cd.Binary(),
    "by time": cd.Binary([-1, 0, 2], [1, 1.5, 0.7], [0, 0.25, 0.1]),
    "bank": cd.ItemBank([-1, 1.5], [0.8, 1.4], [0.2, 0]),
}


def close(actual, wanted, share):
    scale = np.sqrt(np.outer(*[np.diag(wanted)] * 2))
    return np.abs((actual - wanted) / scale).max() < share


@pytest.mark.parametrize(
    ("sd", "wanted"),
    [  # D'V⁻¹D from 120-point Gauss-Hermite quadrature
        (1, [[0.6750169280291796, 0.5810741718253184], [0.5810741718253184, 2.0803488442098392]]),
        (2, [[0.2071336005291714, 0.18221946385818796], [0.18221946385818796, 1.1822707131758214]]),
    ],
)
def test_reference_values(sd, wanted):
    model = cd.Model(cd.Line(-0.5, 1), 3, cd.RandomIntercept(sd**2), response=cd.Binary())
    assert model.information([5, 2, 5]) == pytest.approx(np.array(wanted), rel=1e-10)
    assert cd.Problem(model, 12).solve_exact().counts.tolist() == [6, 0, 6]


@pytest.mark.parametrize("sd", [0.3, 1.5, 4])
@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_the_information_is_that_of_single_items_by_another_quadrature(covariance, response, sd):
    model = cd.Model(GROWTH, TIMES, COVARIANCES[covariance](sd**2), response=RESPONSES[response])
    counts = [[2, 1], [0, 3], [4, 0]] if response == "bank" else [3, 1, 4]
    assert close(model.information(counts), oracle.full_information(model, counts, step=0.08), 1e-9)


@pytest.mark.parametrize("sd", [0.3, 1.5, 3])
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_counts_have_the_closed_form(covariance, sd):
    model = cd.Model(GROWTH, TIMES, COVARIANCES[covariance](sd**2), response=cd.Poisson([0, 1, -1]))
    S, F = oracle.sigma(model), np.repeat(np.eye(3), [3, 1, 4], axis=0)
    mean = F @ np.exp(GROWTH.mean(TIMES) - [0, 1, -1] + np.diag(S) / 2)
    V, D = (
        np.diag(mean) + np.outer(mean, mean) * np.expm1(F @ S @ F.T),
        mean[:, None] * (F @ GROWTH.jacobian(TIMES)),
    )
    assert close(model.information([3, 1, 4]), D.T @ np.linalg.solve(V, D), 1e-9)


def fisher_information(model, counts):
    """From the chance of every outcome, with the variances known."""
    values, vectors = np.linalg.eigh(oracle.sigma(model))
    factor = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-12]
    x, w = np.polynomial.hermite_e.hermegauss(24 if factor.shape[1] > 2 else 60)
    index = np.array(list(itertools.product(range(len(x)), repeat=factor.shape[1])), dtype=int)
    ability, weights = model.curve.mean(model.times) + x[index] @ factor.T, (w / w.sum())[index].prod(axis=1)
    scores = [oracle.mean_score(model.response, ability[:, j], j) for j in range(len(counts))]
    p, slope = (np.vstack([each[k] for each in scores]).T for k in (0, 1))
    M = 0
    for y in map(np.array, itertools.product(*(range(n + 1) for n in counts))):
        chance = (
            weights * (p**y * (1 - p) ** (counts - y)).prod(axis=1) * math.prod(map(math.comb, counts, y))
        )
        change = chance @ ((y - counts * p) * slope / (p * (1 - p))) @ model.curve.jacobian(model.times)
        M = M + np.outer(change, change) / chance.sum()
    return M


@pytest.mark.parametrize("response", ["Rasch", "by time"])
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_it_never_exceeds_the_fisher_information(covariance, response):
    model = cd.Model(GROWTH, TIMES, COVARIANCES[covariance](1.5), response=RESPONSES[response])
    counts = np.array([4, 1, 3])
    shares = np.linalg.eigvals(np.linalg.solve(fisher_information(model, counts), model.information(counts)))
    assert 0.85 < shares.min() <= shares.max() < 1 + 1e-9
    assert (covariance == "none") == (shares.min() > 1 - 1e-9)


@given(st.floats(25, 600), st.sampled_from([-1, 1]), st.floats(0, 2))
def test_far_tails_are_those_of_counts(logit, sign, sd):
    covariance = cd.RandomIntercept(sd**2)
    model = cd.Model(cd.Unstructured([sign * logit]), 1, covariance, response=cd.Binary())
    assert model.information([1])[0, 0] == pytest.approx(math.exp(sd**2 / 2 - logit), rel=1e-4, abs=0)


def test_groups_dropout_and_other_curves():
    arms = {
        name: cd.Model(cd.Emax(-1, top, 1), TIMES, cd.AR1(1, 0.5), retention=[1, 0.8, 0.5], response=response)
        for name, top, response in [("a", 2, cd.Binary(0.5, 1.3, 0.2)), ("b", 1, cd.Poisson(1))]
    }
    model = cd.Groups(arms, [1, 3], shared=arms["a"].parameters[0])
    assert close(model.information([3, 2, 4]), oracle.full_information(model, [3, 2, 4]), 1e-9)


@pytest.mark.parametrize("response", [*RESPONSES.values(), cd.Poisson(1)], ids=repr)
def test_results_say_which_information_they_certify_and_can_be_stored(response, tmp_path):
    model = cd.Model(GROWTH, TIMES, cd.AR1(1, 0.5), response=response)
    result = cd.Problem(model, 9).solve_exact()
    assert result.status == "optimal"
    assert result.certificate.information == "quasi-likelihood"
    assert "quasi-likelihood" in str(result)
    result.save(tmp_path / "r.json")
    assert cd.load(tmp_path / "r.json") == result == pickle.loads(pickle.dumps(result))
    assert model.replace(slope=1).response == response


def test_normal_scores_have_the_fisher_information():
    assert cd.Problem(cd.Model(GROWTH, TIMES), 9).solve().certificate.information == "Fisher"


def model(response, covariance=None, curve=GROWTH, times=TIMES, **more):
    return cd.Model(curve, times, covariance, response=response, **more)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cd.Binary(guessing=1), "guessing=1 .* below 1"),
        (lambda: cd.ItemBank([0, 1], guessing=[0, -0.1]), "guessing=.* is out of range"),
        (lambda: cd.Binary(discrimination=0), "discrimination=0 is not positive"),
        (lambda: cd.Binary(np.nan), "difficulty=nan .*finite"),
        (lambda: cd.Binary([0, 1], [1, 1, 1]), "difficulty has 2 and discrimination has 3"),
        (lambda: cd.ItemBank([0, 1], stock=[1, 1, 1]), "lengths disagree"),
        (lambda: cd.ItemBank([0, 1], stock=0.5), "stock=0.5"),
        (lambda: cd.ItemBank([0, 1], names=["a", "a"]), "'a', 2 times"),
        (lambda: cd.ItemBank({"a": 0}, {"b": 1}), "discrimination and the items' names"),
        (lambda: model(cd.Poisson([0, 1])), "difficulty=.* has 2 entries, but the model has 3 times"),
        (lambda: model(cd.Binary), "is not a response"),
        (lambda: model(cd.Binary(), error_variance=1), "Leave error_variance out"),
        (lambda: model(cd.Binary(), curve=cd.Line()), "no nominal values"),
        (lambda: model(cd.ItemBank(np.zeros(501)), times=10), "limit on times × kinds is 5,000"),
        (lambda: cd.Problem(model(cd.Binary(-60)), 9).solve(), "tells nothing at time 0"),
        (lambda: cd.Problem(model(cd.Binary(), cd.RandomIntercept(400)), 9).solve(), "limit is 16"),
        (lambda: cd.Problem(model(cd.Poisson(), curve=cd.Line(50, 1)), 9).solve(), "on the log scale"),
        (lambda: cd.Problem(model(cd.Binary()), 9).solve().power("slope", 1, 9, test="t"), 'test="t"'),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(cd.InputError, match=words):
        call()


def test_a_stock_too_small_for_the_items():
    with pytest.raises(cd.InfeasibleError, match="stock"):
        cd.Problem(model(cd.ItemBank([0, 1, 2], stock=2)), 7).solve()
