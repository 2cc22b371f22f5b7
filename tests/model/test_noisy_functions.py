"""Users' functions that are only as smooth as a solver's tolerance, against their closed forms."""

import numpy as np
import oracle
import pytest
from scipy.integrate import solve_ivp

import cvxdesign as cd

METHODS = ("RK45", "RK23", "DOP853", "Radau", "BDF", "LSODA")
TIMES = np.array([0.25, 0.5, 1, 2, 4, 6, 9, 12, 18, 24])


def oral(t, cl, v, ka):
    return 70 * ka / (v * ka - cl) * (np.exp(-cl / v * t) - np.exp(-ka * t))


def growth(t, top, rate):
    return top / (1 + (top / 0.5 - 1) * np.exp(-rate * t))


def integrated(name, rng, **options):
    """A curve from an ODE solver, and its closed form."""

    def solved_oral(t, cl, v, ka):
        def flow(_, y):
            return [-ka * y[0], ka * y[0] - cl / v * y[1]]

        return solve_ivp(flow, (0, t[-1]), [70.0, 0.0], t_eval=t, **options).y[1] / v

    def solved_growth(t, top, rate):
        return solve_ivp(lambda _, y: rate * y * (1 - y / top), (0, t[-1]), [0.5], t_eval=t, **options).y[0]

    if name == "oral":
        values = {"cl": rng.uniform(1, 3), "v": rng.uniform(7, 12), "ka": rng.uniform(0.8, 1.6)}
        return cd.Curve(solved_oral, **values), cd.Curve(oral, **values)
    values = {"top": rng.uniform(5, 10), "rate": rng.uniform(0.3, 0.7)}
    return cd.Curve(solved_growth, **values), cd.Curve(growth, **values)


def bound_and_truth(seed, name, method, tolerance):
    solved, exact = integrated(
        name, np.random.default_rng(seed), method=method, rtol=tolerance, atol=tolerance * 1e-3
    )
    noisy, true = (
        cd.Problem(cd.Model(curve, TIMES, cd.RandomIntercept(0.3), 0.25), 12, "DA"[seed % 2])
        for curve in (solved, exact)
    )
    result = noisy.solve("newton")
    return result.certificate.efficiency_bound, true.efficiency(result.counts)


@pytest.mark.parametrize(
    ("method", "digits"), [*zip(METHODS, [3, 3, 5, 4, 3, 3], strict=True), ("LSODA", 7), ("RK45", 10)]
)
def test_bounds_for_integrated_curves_hold_for_their_closed_forms(method, digits):
    seed = METHODS.index(method) + digits
    bound, truth = bound_and_truth(seed, "growth" if digits > 3 else "oral", method, 10.0**-digits)
    assert truth >= 0.95
    assert 0.5 < bound <= truth + 1e-9


def test_an_infusion_whose_values_are_good_to_a_third_of_a_per_cent(tmp_path):
    def infusion(t, cl, v):
        def flow(s, y):
            return [(50.0 if s % 12 < 2 else 0.0) - cl / v * y[0]]

        return solve_ivp(flow, (0, t[-1]), [0.0], "LSODA", t_eval=t, max_step=1).y[0] / v

    def closed_form(t, cl, v):
        since = np.maximum(t[:, None] - np.arange(0, 48, 12), 0)
        on = np.minimum(since, 2)
        return (50 / cl * -np.expm1(-cl / v * on) * np.exp(-cl / v * (since - on))).sum(axis=1)

    times, effects = [1, 2, 3, 6, 12, 14, 24, 26, 36, 38, 42, 48], cd.RandomCoefficients(np.diag([0.36, 9]))
    noisy, true = (
        cd.Problem(cd.Model(cd.Curve(function, cl=2.0, v=10.0), times, effects, 0.25), 4)
        for function in (infusion, closed_form)
    )
    result, loss = noisy.solve_exact(), oracle.loss_function(true)
    truth = loss(oracle.whole_designs(true)).min() / loss(result.counts[None])[0]
    assert truth >= 0.95
    assert result.status == "feasible"
    assert 0.5 < result.certificate.efficiency_bound <= truth
    result.save(tmp_path / "noisy.json")
    for shown in (result, cd.load(tmp_path / "noisy.json")):
        assert "accurate to about" in " ".join(str(shown).split())


def test_a_target_read_off_a_grid():
    grid = np.linspace(0, 24, 24001)
    model = cd.Model(cd.Curve(oral, cl=0.16, v=8.5, ka=1.1), TIMES, cd.RandomIntercept(0.1), 0.2)
    targets = [
        lambda cl, v, ka: grid[oral(grid, cl, v, ka).argmax()],
        lambda cl, v, ka: np.log(ka * v / cl) / (ka - cl / v),
    ]
    read_off, exact = cd.Problem(model, 10).certify([1] * 10).standard_errors(30, targets).values()
    assert read_off == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("digits", [3, 6, 9])
def test_rounded_values_give_derivatives_of_about_their_accuracy(digits):
    rounded = cd.Curve(lambda t, top, rate: np.round(growth(t, top, rate), digits), top=8.0, rate=0.5)
    exact = cd.Curve(growth, top=8.0, rate=0.5).jacobian(TIMES)
    assert np.abs(rounded.jacobian(TIMES) - exact).max() < 100 * 10.0**-digits


def test_a_kink_at_a_design_time_is_refused_and_one_beside_it_is_not():
    def hinge(t, level, slope, knot):
        return level + slope * np.maximum(t - knot, 0)

    with pytest.raises(cd.InputError, match=r"kink or jump at time 3 when knot=3.*Move knot"):
        cd.Problem(cd.Model(cd.Curve(hinge, level=1.0, slope=2.0, knot=3.0), 7), 20).solve()
    t = np.arange(7.0)
    exact = np.column_stack([t**0, np.maximum(t - 3.01, 0), -2.0 * (t > 3.01)])
    assert cd.Curve(hinge, level=1.0, slope=2.0, knot=3.01).jacobian(t) == pytest.approx(exact, abs=1e-8)


def test_a_function_that_is_all_noise_is_refused_with_a_remedy():
    rng = np.random.default_rng(0)
    curve = cd.Curve(lambda t, a, b: 1e-9 * (a + b * t) + rng.normal(size=len(t)), a=1.0, b=1.0)
    with pytest.raises(cd.InputError, match=r"no usable derivative in a=1.*Make it more precise"):
        cd.Problem(cd.Model(curve, 6), 20).solve()
