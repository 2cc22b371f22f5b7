"""Unusual but valid problems, and callers with unusual settings."""

import decimal

import cases
import numpy as np
import oracle
import pytest

import cvxdesign as cd


def polynomial(degree, start):
    return cd.Problem(cd.Model(cd.Polynomial(degree), start + np.arange(21), cd.AR1(0.5, 0.6)), 100)


@pytest.mark.parametrize(("degree", "start", "digits"), [(4, 1.7e9, 28), (3, 2010, 6), (5, 45000, 2)])
def test_the_caller_s_arithmetic_settings_change_nothing(degree, start, digits, tmp_path):
    """Shifting the times leaves the D-criterion of a polynomial as it is."""
    plain = polynomial(degree, start).solve("newton")
    strict = decimal.Context(digits, decimal.ROUND_DOWN, Emax=20, traps=list(decimal.getcontext().traps))
    with decimal.localcontext(strict), np.errstate(all="raise"):
        result = polynomial(degree, start).solve("newton")
        result.save(tmp_path / "far.json")
        assert cd.load(tmp_path / "far.json") == result
        assert str(result) == str(plain)
    assert result == plain
    assert result.status == "optimal"
    assert polynomial(degree, 0).efficiency(result.counts) > 1 - 1e-9


@pytest.mark.parametrize("limits", [[], [cd.MaxVisits(2)]])
def test_more_prediction_times_than_they_have_dimensions(limits):
    problem = cd.Problem(cd.Model(cd.PiecewiseLinear(2), 5), 6, cd.IOptimal(np.linspace(2, 4, 4)), limits)
    result = problem.solve_exact()
    assert (result.counts.tolist(), result.status) == ([0, 0, 3, 0, 3], "optimal")
    assert result.value == pytest.approx(7 / 27)


@pytest.mark.parametrize("seed", range(24))
def test_redundant_targets_agree_with_enumeration(seed, tmp_path):
    rng = np.random.default_rng(seed)
    knots = [2, 3] if seed % 2 else [2]
    model = cd.Model(cd.PiecewiseLinear(knots), 6, cases.covariance(rng, 6))
    times = np.linspace(3, rng.choice([4, 5]), rng.integers(3, 9))
    rows = model.curve.jacobian(times).tolist()
    criterion = [cd.IOptimal(times), cd.GOptimal(times), cd.AOptimal(rows), cd.EOptimal(rows)][seed // 2 % 4]
    limits = [cd.MaxVisits(2)] if seed % 3 else []
    problem = cd.Problem(model, 6, criterion, limits)
    result = problem.solve_exact()
    loss = oracle.loss_function(problem)
    assert result.status == "optimal"
    assert result.value == pytest.approx(loss(oracle.whole_designs(problem)).min(), rel=1e-6)
    result.save(tmp_path / "redundant.json")
    assert cd.load(tmp_path / "redundant.json") == result


def test_maximin_measures_against_designs_with_as_few_visits():
    models = [
        cd.Model(cd.Exponential(0, 1, rate), 9, cd.AR1(1, rho), 0.5) for rate, rho in [(0.3, 0.1), (1.2, 0.9)]
    ]
    result = cd.Problem(cd.Maximin(models), 30, cd.COptimal("rate"), [cd.MaxVisits(3)]).solve_exact()
    assert result.value == pytest.approx(0.538202, abs=1e-6)


def test_maximin_multipliers_are_the_gain_in_value():
    model = cd.Model(cd.Exponential(0, 1, 1), 7, cd.RandomIntercept(1) + cd.AR1(0.02, 0.6))
    models = cd.Maximin.from_grid(model, {"rate": [0.2, 1, 3]})

    def solved(items=70, upper=18):
        return cd.Problem(models, items, "D", [cd.Bounds(upper=upper)]).solve()

    gains = dict(solved().certificate.multipliers)
    assert gains.pop("items") == pytest.approx((solved(70.05).value - solved(69.95).value) / 0.1, rel=0.01)
    slope = (solved(upper=18.02).value - solved(upper=17.98).value) / 0.04
    assert slope < 0
    assert sum(gains.values()) == pytest.approx(slope, rel=0.01)


REDUNDANT = {
    "the total again": [cd.Budget(4)],
    "in other units": [cd.Budget(1.2, 0.3)],
    "from below": [cd.LinearConstraint(np.ones(6), lower=4)],
    "as an equation": [cd.LinearConstraint(np.ones(6), 4, 4), cd.Budget(4), cd.Budget(4)],
    "the bounds again": [cd.LinearConstraint(np.eye(6), 0, 2)],
}


@pytest.mark.parametrize("name", REDUNDANT)
@pytest.mark.parametrize("method", ["lmi", "newton"])
def test_a_redundant_row_changes_nothing(name, method):
    model = cd.Model(cd.Line(), [0, 0.2, 0.8, 1.8, 3.2, 5], cd.ContinuousAR1(0.0074, 0.92238), 0.00208)
    plain = cd.Problem(model, 4, "I", [cd.Bounds(0, 2)]).solve(method)
    result = cd.Problem(model, 4, "I", [cd.Bounds(0, 2), *REDUNDANT[name]]).solve(method)
    assert result.status == "optimal"
    assert result.counts == pytest.approx(plain.counts, abs=1e-5)
    gain = plain.certificate.multipliers["items"]
    assert result.certificate.multipliers["items"] == pytest.approx(gain, rel=1e-4)


@pytest.mark.parametrize(("items", "refusal"), [(1, "too few"), (0.5, "not a whole number")])
def test_fewer_items_than_parameters_give_weights(items, refusal):
    corners = cd.Regressors([[1, -1, -1], [1, -1, 1], [1, 1, -1], [1, 1, 1]])
    problem = cd.Problem(cd.Model(corners, 4), items, "A")
    assert problem.solve().counts == pytest.approx([items / 4] * 4)
    with pytest.raises(cd.InputError, match=refusal):
        problem.solve_exact()
