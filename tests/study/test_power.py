"""Small samples, one-sided tests and variance parameters, against other software and the full matrix V."""

import numpy as np
import oracle
import pytest
from scipy import linalg, stats

import cvxdesign as cd

SLOPES = "b.slope - a.slope"


def arms(model, other=None, **options):
    return cd.Groups({"a": model, "b": other or model}, **options)


def given(model, counts):
    return cd.Problem(model, sum(counts)).certify(counts)


def per_arm(design, target, effect, power=0.8, sides=2):
    """Subjects per arm by the textbook formula, which leaves out the far tail."""
    (error,) = design.standard_errors(2, [target]).values()
    return ((stats.norm.isf(0.05 / sides) + stats.norm.ppf(power)) * error / effect) ** 2


@pytest.mark.parametrize(
    ("rho", "variance", "wanted"), [(0.2, 100, 312.381839091525), (0.8, 300, 234.286379318644)]
)
def test_one_sided_sizes_of_longpower(rho, variance, wanted):
    """longpower 1.0.27, diggle.linear.power."""
    design = given(arms(cd.Model(cd.Line(), [0, 2, 5], cd.CompoundSymmetry(variance, rho), 0)), [1, 1, 1])
    assert design.power(SLOPES, 0.5, 2 * wanted, sides=1) == pytest.approx(0.8, rel=1e-9)
    assert design.subjects_for_power(SLOPES, -0.5, sides=1) == np.ceil(2 * wanted)
    assert design.detectable_effect(SLOPES, 2 * wanted, sides=1) == pytest.approx(0.5, rel=1e-9)


@pytest.mark.parametrize(("shared", "wanted"), [((), 228.341832492763), ("intercept", 160.122959362076)])
def test_dropout_as_in_longpower(shared, wanted):
    """edland.linear.power and hu.mackey.thomas.linear.power."""
    kept = 1 - np.cumsum([0, 0, 0.0625, 0.0625, 0.03125, 0.03125, 0.0625])
    model = cd.Model(cd.Line(), np.arange(7) / 4, cd.RandomSlope.from_sd(55**0.5, 24**0.5, 0.8), 10, kept)
    assert per_arm(given(arms(model, shared=shared), [1] * 7), SLOPES, 1.5) == pytest.approx(wanted, rel=1e-9)


def test_repeated_measures_as_in_longpower():
    """power.mmrm."""
    model = cd.Model(cd.Unstructured(), 4, 0.25 + 0.75 * np.eye(4), 0, [1, 0.9, 0.8, 0.7])
    assert per_arm(given(arms(model), [1] * 4), "b.mean4 - a.mean4", 0.5) == pytest.approx(86.9917503890357)


def test_the_t_test_of_powerlmm():
    """powerlmm 0.4.0, get_power."""
    design = given(arms(cd.Model(cd.Line(), 11, cd.RandomSlope.from_sd(1, 0.15, -0.3))), [1] * 11)
    assert design.power(SLOPES, 0.12, 40, test="t") == pytest.approx(0.548148993596684, rel=1e-9)


def test_the_variance_parameters_of_poped():
    """PopED 0.7.0 on the warfarin model of Nyberg et al. (2015), with proportional errors."""

    def oral(t, cl, v, ka):
        return 70 / v * ka / (ka - cl / v) * (np.exp(-cl / v * t) - np.exp(-ka * t))

    times = np.array([0.5, 1, 2, 6, 24, 36, 72, 120])
    values = np.array([0.15, 8, 1])
    spreads = np.array([0.07, 0.02, 0.6]) * values**2
    curve, errors = cd.Curve(oral, cl=0.15, v=8, ka=1), 0.01 * oral(times, *values) ** 2
    model = cd.Model(curve, times, cd.RandomCoefficients(np.diag(spreads)), errors)
    standard_errors = given(model, [1] * 8).standard_errors(32, variances=True)
    assert list(standard_errors)[3:] == ["cl_variance", "v_variance", "ka_variance", "error_variance"]
    percent = [
        4.7382664864,
        2.7562062257,
        13.925828744,
        25.627204992,
        30.344315662,
        25.77732661,
        11.170784428,
    ]
    assert 100 * np.array(list(standard_errors.values())) / [*values, *spreads, 1] == pytest.approx(
        percent, rel=1e-7
    )


def by_full_matrix(build, theta, counts, subjects, target):
    """Variances of θ by ML, and the t test's power, from one V for all scores and numerical derivatives."""

    def whole_study(values):
        by_subject = []
        for share, A, S, errors, present in oracle.patterns(build(*values)):
            F = np.repeat(np.eye(len(counts)), counts * present, axis=0)
            by_subject += [(F @ A, np.diag(F @ errors) + F @ S @ F.T)] * round(share * subjects)
        return np.vstack([X for X, _ in by_subject]), linalg.block_diag(*(V for _, V in by_subject))

    X, V = whole_study(theta)
    slopes = [
        (whole_study(theta + step)[1] - whole_study(theta - step)[1]) / 2e-6
        for step in 1e-6 * np.eye(len(theta))
    ]
    W = np.linalg.inv(V)
    C = np.linalg.inv(X.T @ W @ X)
    ml, reml = (
        [[np.trace(P @ a @ P @ b) / 2 for a in slopes] for b in slopes] for P in (W, W - W @ X @ C @ X.T @ W)
    )
    z = W @ X @ C @ target
    gradient = np.array([z @ slope @ z for slope in slopes])
    variance = target @ C @ target
    freedom = 2 * variance**2 / (gradient @ np.linalg.solve(reml, gradient))
    critical = stats.t.isf(0.025, freedom)
    test = stats.nct(freedom, 0.4 / np.sqrt(variance))
    return np.diag(np.linalg.inv(ml)), test.sf(critical) + test.cdf(-critical)


KEPT = [1, 0.8, 0.8, 0.6, 0.4]


def line(covariance, error, kept=KEPT):
    return cd.Model(cd.Line(), [0, 1, 2.5, 3, 5], covariance, error, kept)


MODELS = {
    "variance rho error_variance": (lambda v, r, e: arms(line(cd.AR1(v, r), e)), [0.7, 0.6, 0.5]),
    "covariance1.variance covariance2.variance rho error_variance": (
        lambda u, v, r, e: arms(line(cd.RandomIntercept(u) + cd.ContinuousAR1(v, r), e), shared="intercept"),
        [0.4, 0.7, 0.6, 0.5],
    ),
    "a.variance a.rho a.error_variance b.variance b.error_variance": (
        lambda v, r, e, u, f: arms(line(cd.CompoundSymmetry(v, r), e), line(cd.RandomIntercept(u), f, None)),
        [0.7, 0.6, 0.5, 1.2, 0.3],
    ),
    "intercept_variance intercept_slope_covariance slope_variance error_variance": (
        lambda u, c, v, e: arms(line(cd.RandomSlope([[u, c], [c, v]]), e)),
        [1, 0, 0.1, 0.5],
    ),
}


@pytest.mark.parametrize("names", MODELS)
def test_unbalanced_studies_against_the_full_matrix(names):
    (build, theta) = MODELS[names]
    counts = np.array([2, 1, 0, 3, 1])
    design = given(build(*theta), counts)
    target = np.array(
        [{"a.slope": -1, "b.slope": 1}.get(name, 0) for name in design.problem.model.parameters]
    )
    variances, power = by_full_matrix(build, np.array(theta), counts, 10, target)
    standard_errors = design.standard_errors(10, SLOPES, variances=True)
    assert list(standard_errors) == [SLOPES, *names.split()]
    assert np.square(list(standard_errors.values())[1:]) == pytest.approx(variances, rel=1e-6)
    assert design.power(SLOPES, 0.4, 10, test="t") == pytest.approx(power, rel=1e-6)


def test_variances_that_the_design_confounds_have_no_standard_error_but_the_test_stands():
    design = given(arms(cd.Model(cd.Line(), 2, cd.RandomSlope([[1, 0], [0, 1]]), 0.5)), [1, 1])
    assert np.isinf(design.standard_errors(10, variances=True)["slope_variance"])
    shift = 2 / np.sqrt(2 * (1 / 5 + 1 / 5))  # a two-sample t test on the changes
    assert design.power(SLOPES, 2, 10, test="t", sides=1) == pytest.approx(
        stats.nct.sf(stats.t.isf(0.05, 8), 8, shift)
    )


@pytest.mark.parametrize("test", "zt")
@pytest.mark.parametrize("pool", [cd.Bayesian, cd.Maximin])
def test_arrays_broadcast_and_the_three_questions_agree(test, pool):
    design = given(pool([line(cd.AR1(0.7, 0.6), 0.5), line(cd.RandomIntercept(1), 2)]), [2, 1, 0, 3, 1])
    effects = np.array([[0.1], [0.3], [5]])
    sizes = [4, 20, 300]
    powers = design.power("slope", effects, sizes, test=test)
    assert powers.tolist() == [[design.power("slope", e, n, test=test) for n in sizes] for e in effects[:, 0]]
    needed = design.subjects_for_power("slope", effects[:2], [0.5, 0.9], test=test)
    assert (design.power("slope", effects[:2], needed, test=test) >= [0.5, 0.9]).all()
    assert (design.power("slope", effects[:2], needed - 1, test=test) < [0.5, 0.9]).all()
    detectable = design.detectable_effect("slope", sizes, 0.9, test=test)
    assert design.power("slope", detectable, sizes, test=test) == pytest.approx([0.9] * 3)
    assert design.standard_errors(sizes)["slope"].tolist() == [
        design.standard_errors(n)["slope"] for n in sizes
    ]


def test_a_t_test_without_degrees_of_freedom_has_no_power():
    design = given(arms(cd.Model(cd.Line(), 3, cd.RandomSlope([[1, 0], [0, 1]]))), [1, 1, 1])
    assert design.power(SLOPES, 1e6, 2, test="t") == 0
    assert design.detectable_effect(SLOPES, 2, test="t") == np.inf
    assert design.subjects_for_power(SLOPES, 1e6, test="t") == 3


@pytest.mark.parametrize(
    "covariance", [cd.AR1(2, 0.5), cd.CompoundSymmetry(2, 0.3), cd.RandomIntercept(1) + cd.AR1(1, 0.9)]
)
@pytest.mark.parametrize(
    "kind", [lambda model: model, lambda model: cd.Maximin([model, model.replace(rate=2)])]
)
def test_a_total_covariance_has_one_measurement_per_visit(covariance, kind, tmp_path):
    model = cd.Model(cd.Exponential(0, 1, 0.4), 7, covariance, 0, np.linspace(1, 0.6, 7))
    assert model.covariance_matrix() == pytest.approx(oracle.sigma(model))
    counts = [1, 0, 1, 1, 0, 0, 1]
    assert model.information(counts) == pytest.approx(oracle.full_information(model, counts))
    assert model.information(np.multiply(counts, 3)) == pytest.approx(model.information(counts))
    problem = cd.Problem(kind(model), 4)
    result = problem.solve_exact()
    designs = oracle.whole_designs(cd.Problem(model, 4, "D", cd.Bounds(upper=1)))
    values = np.array(
        [
            [np.linalg.det(oracle.full_information(each, n)) for n in designs]
            for each in getattr(problem.model, "models", [model])
        ]
    )
    assert (
        result.counts.tolist()
        == designs[(values / values.max(axis=1)[:, None]).min(axis=0).argmax()].tolist()
    )
    assert (result.status, result.cautions) == ("optimal", ())
    result.save(tmp_path / "total.json")
    assert cd.load(tmp_path / "total.json") == result


TOTAL = cd.Model(cd.Line(), 3, cd.AR1(1, 0.5), 0)
DESIGN = given(arms(TOTAL), [1, 1, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DESIGN.power(SLOPES, 1, 10, test="F"), "test='F' is not known"),
        (lambda: DESIGN.power(SLOPES, 1, 10, sides=3), "sides=3"),
        (lambda: DESIGN.power(SLOPES, 1, [10, 0]), "subjects=0 is not positive"),
        (lambda: DESIGN.power(SLOPES, [1, 2], [10, 20, 30]), r"effect has shape \(2,\) and subjects"),
        (
            lambda: DESIGN.power("b.slope - a.slop", 1, 10),
            "'a.slop' is not a parameter. Did you mean 'a.slope'",
        ),
        (lambda: DESIGN.detectable_effect(SLOPES, 10, 80), "power=80 is out of range"),
        (lambda: cd.RandomSlope.from_sd(1, 1, 1.2), "correlation=1.2 is out of range"),
        (lambda: cd.Problem(TOTAL, 4).solve(), r"items=4 and error_variance=0 \(one measurement per visit\)"),
        (lambda: cd.Problem(TOTAL, 3).certify([2, 0, 1]), "break error_variance=0"),
        (lambda: cd.Problem(TOTAL.replace(rho=1), 3).solve(), "singular.* Give the residual variance"),
        (lambda: cd.Regressors(np.ones((12_167, 2))), "more than 5,000 rows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cd.DesignError, match=message):
        call()
