"""Problems on which rounding could make a bound or a variance too good."""

import json
import math
from unittest import mock

import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.saved import saving


def variance(problem, counts):
    """The c-criterion without random effects, on the times with items alone."""
    used = np.flatnonzero(counts)
    A = problem.model.curve.jacobian(problem.model.times[used])
    if len(used) < A.shape[1]:
        return math.inf
    scale = np.abs(A).max(axis=0)
    weights = np.linalg.pinv(np.sqrt(counts[used])[:, None] * A / scale, 1e-15) / scale[:, None]
    return (weights[problem.model.parameters.index(problem.criterion.target)] ** 2).sum()


@pytest.mark.parametrize(
    ("curve", "times", "target"),
    [
        (cd.Polynomial(3), [0, 1, 2, 3, 10080], "b1"),
        (cd.Polynomial(4), [0, 1, 2, 3, 4, 720], "b1"),
        (cd.Polynomial(5), [0, 1, 2, 3, 7, 14, 365], "b1"),
        (cd.Exponential(0, 1, 1), [0, 1, 2, 16], "plateau"),
        (cd.Exponential(0, 1, 0.5), [0, 7, 14, 28], "plateau"),
    ],
)
def test_one_far_time_does_not_make_a_parameter_known(curve, times, target, tmp_path):
    problem = cd.Problem(cd.Model(curve, times), 20, cd.COptimal(target))
    for result in (problem.solve(), problem.solve_exact(), problem.round(problem.solve("newton"))):
        assert result.value == pytest.approx(variance(problem, result.counts), rel=1e-6)
        assert result.certificate.efficiency_bound > 0.85
        result.save(tmp_path / "result.json")
        assert cd.load(tmp_path / "result.json") == result


def test_a_design_without_the_far_time_has_the_variance_of_the_near_ones():
    near, far = (cd.Model(cd.Polynomial(3), [0, 1, 2, 3, last]) for last in (4, 1008))
    values = [
        cd.Problem(model, 20, cd.COptimal("b1")).certify([7, 4, 6, 3, 0]).value for model in (near, far)
    ]
    assert values[1] == pytest.approx(values[0], rel=1e-5)


def test_the_search_is_not_misled_by_designs_that_almost_estimate_the_target():
    model = cd.Model(cd.Exponential(0, 1, 0.5), [0, 7, 14, 28])
    plan = cd.Problem(model, 20, cd.COptimal("plateau")).solve_exact()
    assert (plan.status, plan.counts[-1], np.count_nonzero(plan.counts)) == ("optimal", 18, 3)


def test_rounding_in_a_nearly_singular_covariance_lowers_the_bound():
    B = np.random.default_rng(2).integers(-3, 4, (6, 2)) * 1.0
    sigma = 1e3 * B @ B.T
    sigma[4, 4] *= 1 + 2.0**-49
    result = cd.Problem(cd.Model(cd.Line(), 6, sigma), 10**9).certify([1e9 / 6] * 6)
    assert 0.9 < result.certificate.efficiency_bound <= 0.938152  # the efficiency, in 120-digit arithmetic


def test_a_derivative_that_is_only_roughly_known_is_not_certified():
    curve = cd.Curve(lambda t, a, b, r: b - (b - a) * math.exp(-r * t), a=1e12, b=1e12 + 1, r=1)
    result = cd.Problem(cd.Model(curve, 7, cd.AR1(0.5, 0.6)), 100).solve()
    true = cd.Problem(cd.Model(cd.Exponential(0, 1, 1), 7, cd.AR1(0.5, 0.6)), 100).efficiency(result)
    assert result.status == "feasible"
    assert 0.9 < result.certificate.efficiency_bound <= true


def test_a_whole_number_proof_with_many_items_verifies(tmp_path):
    plan = cd.Problem(cd.Model(cd.Line(), 5, cd.AR1(1e4, 0.5)), 10**6).solve_exact()
    plan.save(tmp_path / "plan.json")
    assert cd.verify(tmp_path / "plan.json") >= 1 - 1e-9


def even_design_for_a_polynomial(degree, first_time):
    """Random coefficients of a polynomial give a badly conditioned covariance if the times are late."""
    times = range(first_time, first_time + 6)
    model = cd.Model(cd.Polynomial(degree), times, cd.RandomCoefficients(np.eye(degree + 1)))
    return cd.Problem(model, 100).certify([100 / 6] * 6)


@pytest.mark.parametrize("degree", [2, 3])
def test_what_could_not_be_opened_is_not_saved(degree, tmp_path):
    result = even_design_for_a_polynomial(degree, 2000)
    with pytest.raises(cd.SolverError, match="too badly conditioned for an exact proof"):
        result.save(tmp_path / "result.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("degree", "first_time"), [(1, 2000), (2, 100), (3, 10)])
def test_a_delicate_result_is_checked_before_it_is_saved_and_opens(degree, first_time, tmp_path, monkeypatch):
    result = even_design_for_a_polynomial(degree, first_time)
    exact_check = mock.Mock(wraps=saving.check)
    monkeypatch.setattr(saving, "check", exact_check)
    result.save(tmp_path / "result.json")
    exact_check.assert_called_once()
    assert cd.load(tmp_path / "result.json") == result
    assert result.certificate.efficiency_bound > 0.5


def test_a_badly_conditioned_file_cannot_claim_more_than_its_jacobian_allows(tmp_path):
    path = tmp_path / "result.json"
    cd.Problem(cd.Model(cd.Exponential(0, 1, 3e-12), 7, cd.AR1(0.5, 0.6)), 100).solve().save(path)
    data = json.loads(path.read_text())
    assert data["claim"]["status"] == "feasible"
    data["claim"] |= {"status": "optimal", "efficiency_bound": 1 - 9e-10}
    path.write_text(json.dumps(data))
    with pytest.raises(cd.VerificationError, match="step 'bound'"):
        cd.verify(path)
