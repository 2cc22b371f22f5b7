"""Standard errors, power and sample size, against closed forms and the covariance of all items."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import cvxdesign as cd

TIMES = np.array([0.0, 1, 3, 4, 7])
EFFECTS = [[2.0, -0.3], [-0.3, 0.25]]
LINE = cd.Model(cd.Line(), TIMES, cd.RandomSlope(EFFECTS), error_variance=1.7)
DESIGNS = [[1, 1, 1, 1, 1], [4, 0, 2, 1, 5], [3, 0, 0, 0, 3]]


def judged(model, counts):
    return cd.Problem(model, sum(counts), "D").certify(counts)


def slope_variance(counts):
    """A subject's own least-squares slope: the slopes' variance plus error over the spread of the times."""
    t = np.repeat(TIMES, counts)
    return 0.25 + 1.7 / ((t - t.mean()) ** 2).sum()


def wald_power(effect, variance, alpha=0.05):
    return stats.ncx2.sf(stats.chi2.isf(alpha, 1), 1, effect**2 / variance)


def item_information(rows, sigma, error, counts, retention):
    """X'V⁻¹X over single items, added up over the last times at which subjects are seen."""
    total = 0
    for last, share in enumerate(-np.diff([*retention, 0])):
        occasion = np.repeat(np.arange(last + 1), counts[: last + 1])
        v = sigma[np.ix_(occasion, occasion)] + error * np.eye(len(occasion))
        total = total + share * rows[occasion].T @ np.linalg.solve(v, rows[occasion])
    return total


@pytest.mark.parametrize("counts", DESIGNS)
@pytest.mark.parametrize("share", [None, 0.5, 0.25])
@pytest.mark.parametrize(
    ("effect", "power", "alpha"), [(0.1, 0.8, 0.05), (-0.3, 0.9, 0.01), (0.25, 0.95, 0.1)]
)
def test_a_slope_and_a_difference_of_slopes_match_the_closed_form(counts, share, effect, power, alpha):
    model = LINE
    target = "slope"
    variance = slope_variance(counts)
    if share:
        model = cd.Groups({"a": LINE, "b": LINE}, shares=[share, 1 - share])
        target = {"b.slope": 1, "a.slope": -1}
        variance = variance / share + variance / (1 - share)
    design = judged(model, counts)
    (error,) = design.standard_errors(80, target).values()
    assert error == pytest.approx(math.sqrt(variance / 80), rel=1e-12)
    assert design.power(target, effect, 80, alpha) == pytest.approx(
        wald_power(effect, variance / 80, alpha), rel=1e-11
    )
    textbook = (stats.norm.isf(alpha / 2) + stats.norm.ppf(power)) ** 2 * variance / effect**2
    assert design.subjects_for_power(target, effect, power, alpha) == math.ceil(textbook)


@pytest.mark.parametrize("power", [0.06, 0.2, 0.8, 0.999999])
@pytest.mark.parametrize("effect", [1e-4, 0.05, 40])
def test_the_sample_size_is_the_least_that_reaches_the_power_with_both_tails(power, effect):
    design = judged(LINE, DESIGNS[1])
    variance = slope_variance(DESIGNS[1])
    shift = optimize.brentq(lambda z: wald_power(z, 1) - power, 1e-3, 20, xtol=1e-14)
    subjects = design.subjects_for_power("slope", effect, power)
    assert subjects == math.ceil(variance * (shift / effect) ** 2)
    assert design.power("slope", effect, subjects) >= power


def test_power_and_sample_size_undo_each_other():
    design = judged(LINE, DESIGNS[0])
    for subjects in range(1, 200, 7):
        assert design.subjects_for_power("slope", 0.1, design.power("slope", 0.1, subjects)) == subjects
    assert design.power("slope", 0, 50, alpha=0.03) == pytest.approx(0.03, rel=1e-12)


def test_dropout_and_a_function_of_the_parameters_match_the_covariance_of_all_items():
    counts = [5, 4, 0, 2, 3]
    retention = [0.95, 0.9, 0.7, 0.7, 0.5]
    t = TIMES
    model = cd.Model(cd.Exponential(1, 3, 0.4), t, cd.AR1(0.5, 0.6), 0.8, retention)
    rows = np.column_stack([np.exp(-0.4 * t), 1 - np.exp(-0.4 * t), 2 * t * np.exp(-0.4 * t)])
    sigma = 0.5 * 0.6 ** np.abs(np.subtract.outer(range(5), range(5)))
    covariance = np.linalg.inv(item_information(rows, sigma, 0.8, counts, retention)) / 120

    def half_time(rate):
        return np.log(2) / rate

    design = judged(model, counts)
    expected = dict(zip(model.parameters, np.sqrt(np.diag(covariance)), strict=True))
    assert design.standard_errors(120) == pytest.approx(expected, rel=1e-10)
    variance = covariance[2, 2] * (np.log(2) / 0.16) ** 2
    assert design.standard_errors(120, half_time) == pytest.approx({"half_time": variance**0.5}, rel=1e-9)
    assert design.power(half_time, 0.5, 120) == pytest.approx(wald_power(0.5, variance), rel=1e-9)


def test_groups_with_a_shared_intercept_and_their_own_dropout():
    counts = [2, 1, 0, 1, 3]
    kept = ([1, 1, 0.9, 0.9, 0.8], [1, 0.8, 0.7, 0.6, 0.5])
    arms = {
        name: cd.Model(cd.Line(), TIMES, LINE.covariance, 1.7, q) for name, q in zip("ab", kept, strict=True)
    }
    z = np.column_stack([np.ones(5), TIMES])
    none = np.zeros(5)
    rows = np.column_stack([z, none]), np.column_stack([z[:, 0], none, TIMES])
    by_arm = [item_information(x, z @ EFFECTS @ z.T, 1.7, counts, q) for x, q in zip(rows, kept, strict=True)]
    contrast = np.array([0, -1, 1])
    variance = contrast @ np.linalg.solve(by_arm[0] / 3 + 2 * by_arm[1] / 3, contrast)
    design = judged(cd.Groups(arms, [1, 2], shared="intercept"), counts)
    for target in (contrast, {"b.slope": 1, "a.slope": -1}, lambda a_slope, b_slope: b_slope - a_slope):
        assert design.power(target, 0.2, 150) == pytest.approx(wald_power(0.2, variance / 150), rel=1e-9)


def test_several_models_give_the_mean_or_the_worst():
    counts = DESIGNS[1]
    errors = np.array([0.5, 1.7, 30])
    weights = np.array([0.5, 0.3, 0.2])
    models = [LINE.replace(error_variance=error) for error in errors]
    each = 0.25 + (slope_variance(counts) - 0.25) * errors / 1.7
    mean = judged(cd.Bayesian(models, weights), counts)
    worst = judged(cd.Maximin(models), counts)
    assert mean.standard_errors(50)["slope"] == pytest.approx(math.sqrt(weights @ each / 50), rel=1e-12)
    assert worst.standard_errors(50)["slope"] == pytest.approx(math.sqrt(each[2] / 50), rel=1e-12)
    powers = wald_power(0.2, each / np.arange(1, 400)[:, None])
    for design, pooled in ((mean, powers @ weights), (worst, powers.min(axis=1))):
        assert design.power("slope", 0.2, 50) == pytest.approx(pooled[49], rel=1e-11)
        assert design.subjects_for_power("slope", 0.2) == 1 + np.argmax(pooled >= 0.8)


def test_what_a_design_cannot_estimate_has_no_finite_error_and_no_power():
    model = cd.Model(cd.Unstructured(), 3, cd.RandomIntercept(0.5))
    design = cd.Problem(model, 8, cd.COptimal([-1, 0, 1])).solve_exact()
    error = math.sqrt(0.75 / 10)
    assert design.standard_errors(10) == pytest.approx({"mean1": error, "mean2": math.inf, "mean3": error})
    assert design.power([-1, 0, 1], 0.5, 10) == pytest.approx(wald_power(0.5, 0.05), rel=1e-9)
    with pytest.raises(cd.NotEstimableError, match="target=mean2 cannot be estimated"):
        design.power("mean2", 0.5, 10)


def test_targets_with_one_name_keep_their_own_errors():
    errors = judged(LINE, DESIGNS[0]).standard_errors(1, [lambda slope: slope, lambda slope: 3 * slope])
    root = math.sqrt(slope_variance(DESIGNS[0]))
    assert errors == pytest.approx({"function 1": root, "function 2": 3 * root}, rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.standard_errors(0), "subjects=0 is not positive"),
        (lambda d: d.power("slope", 0.1, -3), "subjects=-3"),
        (lambda d: d.power("slop", 0.1, 10), "Did you mean 'slope'"),
        (lambda d: d.power("slope", math.nan, 10), "effect=nan"),
        (lambda d: d.power("slope", 0.1, 10, alpha=5), "alpha=5 .* not a percentage"),
        (lambda d: d.subjects_for_power("slope", 0.1, 80), "power=80 .* not a percentage"),
        (lambda d: d.subjects_for_power("slope", 0.1, 0.04), "not above alpha"),
        (lambda d: d.subjects_for_power("slope", 0), "effect=0 is too small"),
        (lambda d: d.subjects_for_power("slope", 1e-200), "effect=1e-200 is too small"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cd.InputError, match=message):
        call(judged(LINE, DESIGNS[0]))
