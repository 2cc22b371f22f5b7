"""Sums of covariances, and long schedules, against the full covariance matrix and statsmodels."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import cvxdesign as cd
from cvxdesign.fitting import batches
from cvxdesign.fitting.estimation import estimate_normal
from cvxdesign.fitting.factors import Dense
from cvxdesign.fitting.kalman import Filtered
from cvxdesign.fitting.sample import Sample
from cvxdesign.fitting.variances import Structure
from cvxdesign.model.covariance_base import Setting, slopes

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")

TIMES = np.array([0, 1, 2, 4, 5, 6, 8, 9, 12.0])
SLOPES = cd.RandomSlope([[1, 0.05], [0.05, 0.03]])
SUMS = {
    "intercept+ar1": cd.RandomIntercept(1) + cd.AR1(1, 0.5),
    "intercept+car1": cd.RandomIntercept(1) + cd.ContinuousAR1(1, 0.6),
    "intercept+slope+ar1": SLOPES + cd.AR1(1, 0.5),
    "intercept+slope+car1": SLOPES + cd.ContinuousAR1(1, 0.6),
    "cs+ar1": cd.CompoundSymmetry(1.5, 0.6) + cd.AR1(2, 0.6),
}


def simulate(covariance, subjects, times=TIMES, items=(0, 3), error=0.5, seed=0):
    rng = np.random.default_rng(seed)
    sigma = cd.Model(cd.Line(), times, covariance).covariance_matrix()
    ability = rng.multivariate_normal(1 + 0.3 * times, sigma, subjects)
    counts = rng.integers(*items, ability.size, endpoint=True)
    who, when = np.divmod(np.repeat(np.arange(ability.size), counts), len(times))
    return {"subject": who, "time": times[when], "score": rng.normal(ability[who, when], error**0.5)}


def as_long(monkeypatch):
    monkeypatch.setattr(batches, "_FEW_VISITS", 1)
    monkeypatch.setattr(batches, "_FEW_ENTRIES", 0)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("name", SUMS)
def test_maximum_and_errors_agree_with_the_full_matrix(name, long, monkeypatch):
    if long:
        as_long(monkeypatch)
    data = simulate(SUMS[name], 80)
    fit = cd.fit(data, "line", name)
    assert fit.warnings == ()
    by_name = slopes(fit.covariance, Setting(TIMES, None, ()))
    assert list(fit.estimates) == ["intercept", "slope", *by_name, "error_variance"]
    sigma = fit.model().covariance_matrix()
    total = score = information = 0
    for subject in range(80):
        rows = data["subject"] == subject
        at = np.ix_(*[np.searchsorted(TIMES, data["time"][rows])] * 2)
        v = sigma[at] + fit.error_variance * np.eye(rows.sum())
        residuals = data["score"][rows] - fit.curve.mean(data["time"][rows])
        by_v = np.array([*(each[at] for each in by_name.values()), np.eye(len(v))])
        solved = np.linalg.solve(v, residuals)
        products = np.linalg.solve(v, by_v)
        total += multivariate_normal.logpdf(residuals, cov=v)
        score += (by_v @ solved @ solved - np.einsum("kii->k", products)) / 2
        information += np.einsum("kij,lji->kl", products, products) / 2
    errors = list(fit.standard_errors.values())[2:]
    assert fit.log_likelihood == pytest.approx(total, abs=1e-8)
    assert np.abs(score * errors).max() < 2e-3
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(information))), errors, rtol=1e-6)


@pytest.mark.parametrize("name", [*SUMS, "none", "intercept", "intercept+slope", "cs", "car1"])
@pytest.mark.parametrize("items", [(0, 3), (2, 2)])
def test_the_filter_equals_the_matrix_also_on_boundaries(name, items):
    data = Sample.of(*simulate(SUMS["intercept+ar1"], 7, items=items).values())
    structure = Structure(name, data, within=1, between=1)
    (batch,) = data.batches
    is_real = batch.items > 0
    columns = np.random.default_rng(0).normal(size=(*batch.items.shape, 2)) * is_real[:, :, None]
    inner = structure.starts()[0]
    boundaries = structure.boundaries()
    if not structure.per_occasion:
        boundaries.pop()  # The last is an error variance of zero, which would leave V all but singular.

    def results(algorithm, x):
        factor = algorithm(structure, structure.theta(x), batch)
        solved = factor.whiten_transposed(factor.whiten(columns))
        products = np.array(factor.derivatives_times(columns))[:, is_real]
        return [factor.log_det, solved, products, factor.gradient(solved), factor.pair_traces()]

    for x in [inner, *(boundary.project(inner) for boundary in boundaries)]:
        for dense, filtered in zip(results(Dense, x), results(Filtered, x), strict=True):
            np.testing.assert_allclose(filtered, dense, rtol=0, atol=1e-10 * np.abs(dense).max())


@pytest.mark.parametrize("items", [(0, 2), (1, 1)])
def test_long_schedules_give_the_same_fit_either_way(items, monkeypatch):
    data = simulate(SUMS["intercept+car1"], 12, np.arange(120) / 4, items)
    options = {"covariance": "intercept+slope+car1", "method": "REML"}
    assert any(batch.long for batch in Sample.of(*data.values()).batches)
    filtered = cd.fit(data, **options)
    monkeypatch.setattr(batches, "_FEW_VISITS", 500)
    dense = cd.fit(data, **options)
    assert filtered.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-6)
    assert filtered.standard_errors == pytest.approx(dense.standard_errors, rel=1e-3)


def test_one_long_series_matches_the_state_space_model_of_statsmodels():
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    times = np.arange(200.0)
    data = simulate(cd.AR1(1, 0.8), 3, times, (1, 1))
    fit = cd.fit(data, "line", "car1")
    variance = fit.covariance.variance
    rho = fit.covariance.rho
    residuals = (data["score"] - fit.curve.mean(data["time"])).reshape(3, -1)
    values = [rho, fit.error_variance, variance * (1 - rho**2)]
    theirs = sum(SARIMAX(row, order=(1, 0, 0), measurement_error=True).loglike(values) for row in residuals)
    assert fit.log_likelihood == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_sum_fits_no_worse_than_its_terms(seed):
    data = simulate([SLOPES, cd.AR1(1, 0.9), None, cd.RandomIntercept(1)][seed], 10, items=(1, 1), seed=seed)
    for first in ("intercept", "intercept+slope"):
        both, *terms = (cd.fit(data, covariance=name) for name in (f"{first}+car1", first, "car1"))
        assert both.log_likelihood >= max(term.log_likelihood for term in terms) - 1e-5
        assert len(both.bayesian(samples=4).models) == 4


def test_without_an_error_variance_the_covariance_is_the_total_one():
    data = Sample.of(*simulate(SUMS["intercept+ar1"], 500, items=(1, 1), error=0).values())
    estimate = estimate_normal(data, cd.Line(), "intercept+ar1", reml=True, no_error=True)
    assert estimate.structure.parameters(estimate.theta) == pytest.approx([0, 1, 1, 0.5], abs=0.15)
    assert estimate.theta[0] < 1e-9
    assert estimate.curve_boundary() is None
    assert estimate.covariance_boundaries() == []


def test_a_sum_keeps_its_correlation_per_unit_of_time():
    fit = cd.fit(simulate(SUMS["intercept+ar1"], 30, 2.0 * np.arange(5)), covariance=" Intercept + AR1")
    assert list(fit.estimates)[2:5] == ["covariance1.variance", "covariance2.variance", "rho"]
    np.testing.assert_allclose(fit.model(9).covariance_matrix()[::2, ::2], fit.model().covariance_matrix())


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ar1+car1", "two terms that do the same"),
        ("intercept+cs", "two terms that do the same"),
        ("intercept+slope+intercept", "two terms that do the same"),
        ("intercept+ar2", "Did you mean 'ar1'"),
        ("none+ar1", "is not known"),
        ("", "is not known"),
        (3, "is not known"),
    ],
)
def test_refusals(name, message):
    with pytest.raises(cd.InputError, match=message):
        cd.fit(simulate(None, 5), covariance=name)
