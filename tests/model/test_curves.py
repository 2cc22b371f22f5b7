import cmath
import math
from decimal import Decimal, localcontext

import numpy as np
import pytest

import cvxdesign as cd

TIMES = np.array([0, 0.5, 1, 2.5, 4, 7, 12.0])
FORMULAS = {
    cd.Exponential: lambda t, a, b, r: b - (b - a) * (-r * t).exp(),
    cd.Logistic: lambda t, a, b, s, c: a + (b - a) / (1 + (-(s * t + c)).exp()),
    cd.Emax: lambda t, e0, top, half: e0 + top * t / (half + t),
    cd.Gompertz: lambda t, a, b, r: a * (-b * (-r * t).exp()).exp(),
}


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (cd.Exponential, (0, 1, 1)),
        (cd.Exponential, (500, 100, 1e-12)),
        (cd.Exponential, (0, 1e-9, 8)),
        (cd.Logistic, (0, 1, 1.2, -3)),
        (cd.Logistic, (5, 1, -9, 50)),
        (cd.Emax, (1, 4, 2.5)),
        (cd.Gompertz, (10, 3, 0.5)),
        (cd.Gompertz, (10, 40, 4)),
    ],
)
def test_every_entry_of_the_jacobian_has_full_relative_precision(kind, values):
    step = Decimal("1e-30")

    def mean(t, moved=0, by=0):
        point = [Decimal(value) for value in values]
        point[moved] += by
        return FORMULAS[kind](Decimal(t), *point)

    def derivative(t, k):
        return (mean(t, k, step) - mean(t, k, -step)) / (2 * step)

    with localcontext(prec=120):
        expected = [[float(derivative(t, k)) for k in range(len(values))] for t in TIMES]
        means = [float(mean(t)) for t in TIMES]
    np.testing.assert_allclose(kind(*values).jacobian(TIMES), expected, rtol=1e-13, atol=1e-85)
    np.testing.assert_allclose(kind(*values).mean(TIMES), means, rtol=1e-13)


@pytest.mark.parametrize("curve", [cd.Logistic(0, 1, 5, 0), cd.Gompertz(1, 2, 3)])
def test_far_times_do_not_overflow(curve):
    assert np.isfinite(curve.jacobian([-1e4, 0, 1e4])).all()


def test_linear_curves():
    t = [0, 1, 3]
    assert cd.Ratio().jacobian(t).tolist() == [[0], [1], [3]]
    assert cd.Line(2, 1).mean(t).tolist() == [2, 3, 5]
    assert cd.Polynomial(2).jacobian(t).tolist() == [[1, 0, 0], [1, 1, 1], [1, 3, 9]]
    assert cd.PiecewiseLinear([2]).jacobian(t).tolist() == [[1, 0, 0], [1, 1, 0], [1, 3, 1]]
    assert cd.Model(cd.Unstructured(), t).parameters == ("mean1", "mean2", "mean3")
    assert cd.Model(cd.Line(), t).parameters == ("intercept", "slope")
    assert cd.Model(cd.Regressors([[1], [2], [4]], names=["dose"]), t).parameters == ("dose",)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, a, b, r: b - (b - a) * np.exp(-r * t),
        lambda t, a, b, r: b - (b - a) * math.exp(-r * t),  # rejects arrays and complex numbers
        lambda t, a, b, r: b - (b - a) * np.exp(-abs(r) * t),  # drops one imaginary part
        lambda t, a, b, r: np.real(b - (b - a) * np.exp(-r * t)),  # drops all of them
        lambda t, a, b, r: b - (b - a) * np.exp(-(0.999 * r + 0.001 * abs(r)) * t),  # drops a little
        lambda t, a, b, r: b - (b - a) * np.exp(np.conj(-r) * t),  # flips a sign
        lambda t, a, b, r: (b - (b - a) * cmath.exp(-r * t)).real,
    ],
)
@pytest.mark.parametrize(
    ("values", "unit"), [((0, 1, 1), 1), ((100, 400, 0.004), 100), ((0, 1e-9, 300), 1e-3)]
)
def test_own_curves_are_differentiated_to_near_machine_precision(function, values, unit):
    expected = cd.Exponential(*values).jacobian(unit * TIMES)
    jacobian = cd.Curve(function, **dict(zip("abr", values, strict=True))).jacobian(unit * TIMES)
    assert (np.abs(jacobian - expected).max(axis=0) <= 2e-12 * np.abs(expected).max(axis=0)).all()


def test_a_narrow_bump_far_from_zero_is_not_stepped_over():
    t = 2020 + np.array([-1, -0.3, 0.2, 1])
    curve = cd.Curve(lambda t, centre: math.exp(-((t - centre) ** 2)), centre=2020)
    np.testing.assert_allclose(
        curve.jacobian(t)[:, 0], 2 * (t - 2020) * np.exp(-((t - 2020) ** 2)), rtol=1e-11
    )


def test_an_own_curve_gives_the_design_of_the_built_in_one():
    own = cd.Curve(lambda t, a, b, r: b - (b - a) * math.exp(-r * t), a=0, b=1, r=1)
    mine, built_in = (
        cd.Problem(cd.Model(curve, 7, cd.AR1(0.5, 0.6)), 100).solve()
        for curve in (own, cd.Exponential(0, 1, 1))
    )
    assert mine.status == "optimal"
    np.testing.assert_allclose(mine.counts, built_in.counts, atol=1e-6)
