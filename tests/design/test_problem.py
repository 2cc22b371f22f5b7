"""A problem is solved whatever its units and scales, and bad input is named."""

import dataclasses
import pickle
import subprocess
import sys

import cases
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxdesign as cd

CURVE = cd.Exponential(0, 1, 1)
AR1 = cd.AR1(0.5, 0.6)
MODEL = cd.Model(CURVE, 7, AR1)
PROBLEM = cases.example()


def test_the_main_example():
    best = PROBLEM.solve()
    assert " ".join(f"{n:.3f}" for n in best.counts) == "31.635 29.930 5.556 6.005 6.542 6.128 14.204"
    assert (f"{best.value:.5f}", f"{PROBLEM.efficiency([100 / 7] * 7):.5f}") == ("0.60680", "0.95655")
    assert (best.status, best.method, best.solver) == ("optimal", "lmi", "CLARABEL")
    assert best.certificate.efficiency_bound >= 1 - 1e-9
    assert best.value == pytest.approx(np.linalg.slogdet(best.information)[1], abs=1e-12)
    assert PROBLEM.solve_exact().counts.tolist() == [31, 30, 6, 6, 7, 6, 14]


def test_results_are_immutable_and_pickle():
    best = PROBLEM.solve("newton")
    with pytest.raises(dataclasses.FrozenInstanceError):
        best.value = 1
    for array in (best.counts, best.weights, best.information, best.certificate.sensitivity):
        assert not array.flags.writeable
    assert pickle.loads(pickle.dumps(best)) == best


def test_cvxpy_is_imported_only_for_a_conic_solve():
    code = (
        "import sys, cvxdesign as cd; p = cd.Problem(cd.Model(cd.Line(), 5, cd.AR1(1, .5)), 20); "
        "print(p.round(p.solve('newton')), p.solve_exact(None), p.certify([4] * 5), p.efficiency([4] * 5)); "
        "assert not {'cvxpy', 'matplotlib', 'pandas'} & set(sys.modules); "
        "p.solve(); assert 'cvxpy' in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_a_design_that_estimates_too_little_has_efficiency_zero():
    counts = [50, 50, 0, 0, 0, 0, 0]
    result = PROBLEM.certify(counts)
    assert (PROBLEM.efficiency(counts), result.certificate.efficiency_bound, result.value) == (0, 0, -np.inf)
    assert "cannot estimate" in str(result)


@given(st.integers(0, 10**6), st.floats(-9, 3), st.floats(-3, 3), st.floats(0, 3000))
def test_a_design_does_not_change_with_units(seed, score_power, time_power, origin):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.5, 1.5, 6))
    rate = rng.uniform(0.2, 0.8)
    rho = rng.uniform(0.1, 0.9)

    def counts(score, clock, shift):
        covariance = cd.AR1(0.5 * score**2, rho)
        curves = (
            (cd.Exponential(0, 2 * score, rate / clock), clock * times),
            (cd.Polynomial(3), clock * (times + shift)),
        )
        return [
            cd.Problem(cd.Model(*each, covariance, score**2), 100).solve("newton").counts for each in curves
        ]

    np.testing.assert_allclose(counts(10**score_power, 10**time_power, origin), counts(1, 1, 0), atol=1e-4)


AWKWARD = {
    "calendar years": cd.Model(cd.Polynomial(3), range(2020, 2027), AR1),
    "months in calendar years": cd.Model(cd.Polynomial(5), 2020 + np.arange(9) / 12, AR1),
    "raw powers of years": cd.Model(cd.Regressors(np.vander(np.arange(2020.0, 2027), 4)), 7, AR1),
    "days": cd.Model(
        cd.Exponential(100, 500, 0.01), [0, 7, 30, 90, 180, 365, 730], cd.ContinuousAR1(400, 0.99), 900
    ),
    "tiny scores": cd.Model(cd.Exponential(0, 1e-9, 1), 7, cd.AR1(0.5e-18, 0.6), 1e-18),
    "falling": cd.Model(
        cd.Logistic(5, 1, -1, 2), pd.Series(range(7), index=range(5, 12)), AR1, pd.Series([1, 2] * 3 + [3])
    ),
    "nearly straight": cd.Model(cd.Exponential(0, 1, 1e-6), np.int64(7), AR1),
    "saturated, large intercept": cd.Model(cd.Unstructured(), 7, cd.RandomIntercept(1e4)),
    **{
        f"{kind.__name__}({variance}, {rho})": cd.Model(CURVE, 7, kind(variance, rho))
        for kind, rho in ((cd.AR1, 0.6), (cd.AR1, 1), (cd.CompoundSymmetry, 0.5))
        for variance in (0, 1e-10, 1e4)
    },
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_input_is_certified(name, tmp_path):
    problem = cd.Problem(AWKWARD[name], 100)
    for result in (problem.solve(), problem.solve(solver="SCS"), problem.solve_exact()):
        assert result.certificate.efficiency_bound >= 1 - 1e-9
        result.save(tmp_path / "result.json")
        assert cd.verify(tmp_path / "result.json") >= 1 - 1e-9


def test_calendar_years_have_the_value_of_centred_years():
    # A shift of time is a unit triangular change of parameters, which keeps det M and the top coefficient.
    for criterion in ("D", "I", cd.COptimal("b3")):
        models = (cd.Model(cd.Polynomial(3), range(start, start + 7), AR1) for start in (2020, -3))
        years, centred = (cd.Problem(model, 100, criterion).solve("newton").value for model in models)
        assert years == pytest.approx(centred, rel=1e-10)


def test_the_labels_of_a_series_count_and_not_its_order():
    counts = [30, 25, 5, 10, 10, 5, 15]
    result = PROBLEM.certify(pd.Series(counts)[::-1])
    assert result.counts.tolist() == counts
    target = pd.Series({"rate": 1, "plateau": 0, "initial": 0})
    assert result.subjects_for_power(target, 0.1) == result.subjects_for_power("rate", 0.1)
    assert cd.Groups({"a": MODEL, "b": MODEL}, pd.Series({"b": 1, "a": 3})).shares.tolist() == [0.75, 0.25]


def test_rounding_without_exchanges_stays_near_the_counts():
    rounded = PROBLEM.round([20.4, 19.6, 20, 10, 10, 10, 10], exchange=False)
    assert rounded.counts.tolist() == [20, 20, 20, 10, 10, 10, 10]


BAD = [
    (lambda: cd.AR1(1, 1.2), r"rho=1\.2 .* from 0 to 1"),
    (lambda: cd.CompoundSymmetry(1, -0.1), r"rho=-0\.1"),
    (lambda: cd.RandomIntercept(-1), "variance=-1 .* at least 0"),
    (lambda: cd.AR1("1", 0.5), "variance='1' is not a number"),
    (lambda: cd.Exponential(0, float("nan"), 1), "plateau=nan"),
    (lambda: cd.Model(cd.Line(), 2, [[1, 2], [2, 1]]), "covariance=.* not positive semidefinite"),
    (lambda: cd.Model(cd.Line(), 2, [[1e-18, 2e-18], [2e-18, 1e-18]]), "not positive semidefinite"),
    (lambda: cd.Model(cd.Line(), 2, [[1, 0.2], [0.3, 1]]), r"not symmetric: entry \[0, 1\] is 0\.2"),
    (lambda: cd.Model(cd.Line(), 3, np.eye(2)), "2×2, but the model has 3 times"),
    (lambda: cd.Model(cd.Line(), 3, np.ones((3, 2))), "square"),
    (lambda: cd.Model(cd.Line(), 3, cd.AR1), "is not a covariance"),
    (lambda: cd.RandomSlope(np.eye(3)), "2×2"),
    (lambda: cd.Model(CURVE, 5, cd.RandomCoefficients([[1]], on=["rat"])), "Did you mean 'rate'"),
    (lambda: cd.Model(cd.Line(), [0, np.nan, 2]), "times=.* NaN.* position 1"),
    (lambda: cd.Model(cd.Line(), [0, 1, 1]), "repeat 1"),
    (lambda: cd.Model(cd.Line(), [0, 2, 1]), "not sorted: 1 follows 2"),
    (lambda: cd.Model(cd.Line(), ["0", "1"]), "cannot be read as numbers"),
    (lambda: cd.Model(cd.Line(), 0), "times=0"),
    (lambda: cd.Model(cd.Line(), 10**12), "5,000"),
    (lambda: cd.Model(cd.Line(), range(10**30)), "5,000"),
    (lambda: cd.Model(cd.Line, 3), "is not a mean curve"),
    (lambda: cd.Model(cd.Line(), 3, error_variance=0), "error_variance=0 is not positive"),
    (lambda: cd.Model(cd.Line(), 3, error_variance=[1, 2]), "error_variance=.* 2 entries.* 3 times"),
    (lambda: cd.Model(cd.Line(), 3, retention=[1, 0.5, 0.6]), r"rises from 0\.5 to 0\.6"),
    (lambda: cd.Model(cd.Line(), 3, retention=[100, 90, 80]), "shares from 0 to 1"),
    (lambda: cd.Model(cd.Regressors(np.eye(3)), 4), "for 3 times"),
    (
        lambda: cd.Model(cd.Polynomial(3), 5000, AR1, retention=np.linspace(1, 0.5, 5000)).information(
            [1] * 5000
        ),
        "limit",
    ),
    (lambda: cd.Model(cd.Curve(lambda t, a: a * t, b=1), 3).information([1] * 3), "failed at"),
    (lambda: cd.Model(cd.Curve(lambda t, a: a * np.log(t), a=1), 3).information([1] * 3), "at time 0"),
    (lambda: cd.Bayesian([MODEL, MODEL], [1, -1]), "weights=.* negative"),
    (lambda: cd.Maximin([MODEL, cd.Model(CURVE, 6)]), r"models\[1\] has times"),
    (lambda: cd.Groups({"a": MODEL, "b": cd.Model(CURVE, 6)}), r"models\['b'\] has times"),
    (
        lambda: cd.Groups({"a": MODEL, "b": MODEL.replace(rate=2)}, shared=["rate"]),
        "different nominal values",
    ),
    (lambda: cd.Problem(MODEL), "items=None"),
    (lambda: cd.Problem(MODEL, 0), "items=0 is not positive"),
    (lambda: cd.Problem(MODEL, True), "items=True"),
    (lambda: cd.Problem(MODEL, 2).solve_exact(), "items=2 is too few.* 3 parameters"),
    (lambda: cd.Problem(MODEL, 10.5).solve_exact(), r"items=10\.5 is not a whole number"),
    (lambda: cd.Problem(cd.Model(CURVE, 2), 9).solve(), "times has 2 .* 3 parameters"),
    (lambda: cd.Problem(MODEL.replace(plateau=0), 9).solve(), "No design can estimate rate:"),
    (
        lambda: cd.Problem(cd.Model(cd.Curve(lambda t, a, b, c: a * b * t + c, a=1, b=2, c=0), 5), 9).solve(),
        "a, b:",
    ),
    (lambda: cd.Problem(MODEL, 9, "X"), "criterion='X'"),
    (lambda: cd.Problem(MODEL, 9, cd.COptimal("rat")).solve(), "Did you mean 'rate'"),
    (lambda: cd.Problem(MODEL, 9, cd.COptimal([1, 0])).solve(), "2 coefficients. Give 3"),
    (lambda: cd.Problem(MODEL, 9, cd.COptimal(lambda speed: speed)).solve(), "takes 'speed'"),
    (lambda: cd.Problem(MODEL, 9, cd.DOptimal(["rate", [0, 0, 2]])).solve(), "not independent"),
    (
        lambda: cd.Problem(cd.Model(cd.Line(), 3), 9, cd.COptimal(lambda slope: 1 / slope)).solve(),
        "nominal values",
    ),
    (lambda: cd.Problem(MODEL, 9, constraints=["x"]), "not a constraint"),
    (lambda: cd.Problem(MODEL, 9, constraints=[cd.Bounds([1, 2])]), "2 entries.* 7 times"),
    (lambda: cd.Bounds(5, 3), "lower=5 is above upper=3"),
    (lambda: cd.Budget(10, -1), "item_cost=-1"),
    (lambda: cd.MultipleOf(2.5), r"k=2\.5"),
    (lambda: PROBLEM.solve("newtn"), "Did you mean 'newton'"),
    (lambda: PROBLEM.solve(solver="MOSEK"), "solver='MOSEK'"),
    (lambda: PROBLEM.solve_exact(-1), "time_limit=-1"),
    (lambda: cd.Model(cd.Line(), 3, [AR1, AR1]), r"Add them with \+"),
    (lambda: cd.Problem(MODEL, 9, cd.DOptimal), "Add parentheses"),
    (lambda: cd.Problem(MODEL, 9, cd.MaxVisits(3)), "constraints="),
    (lambda: cd.Problem(MODEL, 9, cd.COptimal("plateau - start")).solve(), "start"),
    (lambda: cd.Bayesian(MODEL, {"rate": [1, 2]}), "from_prior"),
    (lambda: cd.IOptimal(20), r"\[20\] or range"),
    (lambda: cd.plot.design(PROBLEM.solve("newton"), "design.png"), "savefig"),
    (lambda: PROBLEM.round([99, 1, 0, 0, 0, 0, 0], exchange=False), "exchange=True"),
    (lambda: PROBLEM.certify([50, 50]), "2 entries.* 7 times"),
    (lambda: PROBLEM.certify([10] * 7), "add up to 70, but items=100"),
    (lambda: PROBLEM.efficiency([1 / 7] * 7), "add up to 1, but items=100"),
    (lambda: PROBLEM.round([101, -1, 0, 0, 0, 0, 0]), "negative"),
]


@pytest.mark.parametrize(("action", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named(action, message):
    with pytest.raises(cd.InputError, match=message):
        action()
