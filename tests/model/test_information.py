import json
from pathlib import Path

import cases
import numpy as np
import oracle
import pytest

import cvxdesign as cd

MIXED = json.loads((Path(__file__).parents[1] / "data" / "mixed.json").read_text())["cases"]
MODELS = {
    "linear_intercept": cd.Model(cd.Line(), 5, cd.RandomIntercept(0.5)),
    "linear_intercept_slope": cd.Model(
        cd.Line(), 10, cd.RandomSlope([[565.5, 11.06], [11.06, 32.68]]), 654.9
    ),
    "linear_ar1_one_item": cd.Model(cd.Line(), 7, cd.AR1(1.5, 0.6), 0.5),
    "exponential_ar1": cd.Model(cd.Exponential(0, 1, 1), 7, cd.AR1(0.5, 0.5)),
    "logistic_random_coef": cd.Model(
        cd.Logistic(0, 1, 1.2, -3),
        7,
        cd.RandomCoefficients([[0.02, 0], [0, 0.25]], on=["upper", "shift"]),
        0.01,
    ),
}


@pytest.mark.parametrize("name", MIXED)
def test_covariances_of_lme4_nlme_and_poped(name):
    case = MIXED[name]
    covariance = np.linalg.inv(case["subjects"] * MODELS[name].information(case["counts"]))
    np.testing.assert_allclose(covariance, case["covariance"], rtol=1e-7)


@pytest.mark.parametrize("kind", ["model", "dropout", "groups"])
def test_information_equals_that_from_the_full_covariance_matrix(kind):
    rng = np.random.default_rng(0)
    for _ in range(60):
        count = int(rng.integers(4, 8))
        model, counts = cases.model(rng, count, kind, 4), rng.integers(0, 4, count)
        counts[0] += 1
        expected = oracle.full_information(model, counts)
        np.testing.assert_allclose(
            model.information(counts), expected, atol=1e-10 * (1 + np.abs(expected).max())
        )


def test_covariances_add_in_any_order_and_with_arrays():
    extra = np.diag([1.0, 2, 3, 4])
    parts = (
        cd.AR1(1, 0.5),
        cd.CompoundSymmetry(2, 0.3),
        cd.RandomCoefficients(0.2, on="slope"),
        cd.AR1(3, 0.9),
    )
    expected = extra + sum(oracle.sigma(cd.Model(cd.Line(), 4, part)) for part in parts)
    for total in (extra + sum(parts), sum(parts) + extra.tolist()):
        np.testing.assert_allclose(cd.Model(cd.Line(), 4, total).covariance_matrix(), expected, rtol=1e-13)


def test_ar1_counts_occasions_and_its_continuous_form_counts_time():
    assert cd.Model(cd.Line(), [0, 3], cd.AR1(1, 0.5)).covariance_matrix()[0, 1] == pytest.approx(0.5)
    assert cd.Model(cd.Line(), [0, 3], cd.ContinuousAR1(1, 0.5)).covariance_matrix()[0, 1] == pytest.approx(
        0.125
    )


def test_a_model_keeps_its_own_copy_and_cannot_be_changed():
    times = np.arange(4.0)
    model = cd.Model(cd.Line(), times)
    times[0] = 9
    assert model.times[0] == 0
    with pytest.raises(AttributeError):
        model.error_variance = 2
    with pytest.raises(ValueError, match="read-only"):
        model.times[0] = 1
