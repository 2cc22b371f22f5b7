"""A total covariance, dropout, and targets that name a mean at a time."""

import pickle

import numpy as np
import oracle
import pytest

import cvxdesign as cd

TIMES = [0, 1, 3, 8]
MATRIX = [[1, 0.6, 0.4, 0.2], [0.6, 1, 0.5, 0.3], [0.4, 0.5, 1, 0.7], [0.2, 0.3, 0.7, 1]]
TOTALS = [
    cd.TotalCovariance(5, 0.5),
    cd.TotalCovariance([5, 6, 7, 9], 0.55),
    cd.TotalCovariance([5, 6, 7, 9], 0.7, "ar1"),
    cd.TotalCovariance(2, 0.9, "car1"),
    cd.TotalCovariance(2, 0, "ar1"),
    cd.TotalCovariance([1, 2, 3, 4], MATRIX),
]


@pytest.mark.parametrize("total", TOTALS, ids=repr)
def test_a_total_covariance_is_that_of_the_scores(total, tmp_path):
    model = cd.Model(cd.Line(), TIMES, total, dropout=0.2)
    assert model.error_variance == 0
    assert model.covariance_matrix() == pytest.approx(oracle.sigma(model))
    assert model.information([1, 0, 1, 1]) == pytest.approx(oracle.full_information(model, [1, 0, 1, 1]))
    assert pickle.loads(pickle.dumps(model)) == model

    design = cd.Problem(model, 2).solve_exact()
    pairs = [np.isin(range(4), [i, j]) for i in range(4) for j in range(i)]
    best = max(np.linalg.slogdet(oracle.full_information(model, pair))[1] for pair in pairs)
    assert design.value == pytest.approx(best)
    design.save(tmp_path / "design.json")
    assert cd.load(tmp_path / "design.json") == design


def test_a_prior_can_vary_it_and_the_dropout():
    model = cd.Model(cd.Line(), TIMES, TOTALS[0], dropout=0.1, attendance=0.9)
    prior = cd.Bayesian.from_prior(
        model, {"correlation": [0.2, 0.7], "dropout": [0, 0.3], "attendance": [0.8]}
    )
    stated = {(each.covariance.correlation, each.dropout, each.attendance) for each in prior.models}
    assert stated == {(0.2, 0, 0.8), (0.2, 0.3, 0.8), (0.7, 0, 0.8), (0.7, 0.3, 0.8)}
    expected = np.mean(
        [np.linalg.slogdet(oracle.full_information(each, [1] * 4))[1] for each in prior.models]
    )
    assert cd.Problem(prior, 4).certify([1] * 4).value == pytest.approx(expected)


def test_dropout_has_a_constant_rate_in_time():
    model = cd.Model(cd.Line(), [2, 4, 10], dropout=0.36)
    assert model.retention == pytest.approx([1, 0.64**0.25, 0.64])
    assert model.replace(error_variance=2).dropout == 0.36
    assert cd.Model(cd.Unstructured(), [12], dropout=0.2).retention == pytest.approx([0.8])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: cd.TotalCovariance(0, 0.5), "sd=0 is not positive"),
        (lambda: cd.TotalCovariance(1, 1), "below 1"),
        (lambda: cd.TotalCovariance(1, 55), "correlation=55"),
        (lambda: cd.TotalCovariance(1, [[4, 1], [1, 9]]), "not a correlation matrix"),
        (lambda: cd.TotalCovariance(1, [[1, 50], [50, 1]]), "no percentages"),
        (lambda: cd.TotalCovariance(1, [[1, 0.5], [0.4, 1]]), "not symmetric"),
        (lambda: cd.TotalCovariance(1, [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]), "not positive semi"),
        (lambda: cd.TotalCovariance(1, [[1, 1], [1, 1]]), "singular"),
        (lambda: cd.TotalCovariance(1, MATRIX, "ar1"), "Leave kind out"),
        (lambda: cd.TotalCovariance(1, 0.5, "toeplitz"), "kind='toeplitz'"),
        (lambda: cd.Model(cd.Line(), 3, TOTALS[1]), "sd=.* has 4 entries"),
        (lambda: cd.Model(cd.Line(), 3, cd.TotalCovariance(1, MATRIX)), "correlation is 4×4"),
        (lambda: cd.Model(cd.Line(), 3, TOTALS[0], 2), "Leave error_variance out"),
        (lambda: cd.Model(cd.Line(), 3, TOTALS[0] + cd.RandomIntercept(1)), "Give it alone"),
        (lambda: cd.Model(cd.Line(0, 1), 3, TOTALS[0], response=cd.Binary()), "for a normal outcome"),
        (lambda: cd.Model(cd.Line(), 3, dropout=15), "0.15 for 15%"),
        (lambda: cd.Model(cd.Line(), 3, dropout=[0, 0.1, 0.2]), "retention"),
        (lambda: cd.Model(cd.Line(), 3, retention=[1, 1, 1], dropout=0.1), "Give only one"),
        (lambda: cd.Model(cd.Line(), 3, attendance=80), "0.8 for 80%"),
        (lambda: cd.Model(cd.Line(), 3, attendance=0), "attendance=0"),
        (lambda: cd.Model(cd.Line(), 3, attendance=[1, 0.9]), "has 2 entries"),
        (lambda: cd.Model(cd.Line(), 3, outcome=3), "outcome=3"),
    ],
)
def test_bad_values_are_refused(build, words):
    with pytest.raises(cd.InputError, match=words):
        build()


def errors(model, *targets):
    design = cd.Problem(model).certify([1] * len(model.times))
    return list(design.standard_errors(1, list(targets)).values())


@pytest.mark.parametrize(
    ("by_time", "by_parameters"),
    [
        ("drug(8) - placebo(8)", "drug.mean4 - placebo.mean4"),
        ("Drug (8.0)-PLACEBO( 8 )", "drug.mean4 - placebo.mean4"),
        ("drug(8) - placebo.mean4", "drug.mean4 - placebo.mean4"),
        ("1 \N{MULTIPLICATION SIGN} drug(8) \N{EN DASH} placebo(8)", "drug.mean4 - placebo.mean4"),
        ({"drug(8)": 1, "placebo(8)": -1}, "drug.mean4 - placebo.mean4"),
        ("(drug(8) - drug(0)) - (placebo(8) - placebo(0))", [1, 0, 0, -1, -1, 0, 0, 1]),
        ("(drug(3) + drug(8))/2 - 0.5*(placebo(3) + placebo(8))", [0, 0, -0.5, -0.5, 0, 0, 0.5, 0.5]),
    ],
)
def test_means_by_time_are_those_parameters(by_time, by_parameters):
    arm = cd.Model(cd.Unstructured(), TIMES, TOTALS[5], dropout=0.3)
    first, second = errors(cd.Groups({"placebo": arm, "drug": arm}, [1, 2]), by_time, by_parameters)
    assert first == pytest.approx(second, rel=1e-12)


def test_under_a_non_linear_curve_a_mean_is_a_function_of_the_parameters(tmp_path):
    model = cd.Model(cd.Exponential(0, 2, 0.4), TIMES, cd.RandomIntercept(1), 0.5)

    def gain(initial, plateau, rate):
        return (plateau - initial) * (1 - np.exp(-3 * rate))

    first, second = errors(model, "mean(3) - mean(0)", gain)
    assert first == pytest.approx(second, rel=1e-9)
    design = cd.Problem(model, 12, cd.COptimal("mean(3) - mean(0)"), cd.Bounds(lower=1)).solve_exact()
    design.save(tmp_path / "design.json")
    assert cd.load(tmp_path / "design.json") == design
    check = cd.check_precision(design, 400, target="mean(3) - mean(0)", runs=40, seed=1)
    alike = cd.check_precision(design, 400, target=gain, runs=40, seed=1)
    assert check.biases["mean(3) - mean(0)"] == pytest.approx(alike.biases["gain"], abs=1e-8)


def test_a_mean_at_a_far_time_keeps_its_digits():
    years = np.arange(2020, 2026)
    far = cd.Problem(cd.Model(cd.Polynomial(4), years), 6, cd.COptimal("mean(2023)")).solve_exact()
    assert far.counts.tolist() == [0, 0, 0, 6, 0, 0]
    assert far.value == pytest.approx(1 / 6)


def test_allocations_take_them_too():
    model = cd.Model(cd.Line(), TIMES, cd.RandomIntercept(1), 1)
    by_time, by_slope = (
        cd.Problem(model, 2, cd.COptimal(target)).allocate(20, variances=True)
        for target in ("mean(8) - mean(0)", "8 * slope")
    )
    assert by_time.value == pytest.approx(by_slope.value)


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("drug(9) - placebo(8)", r"time 9, which the model lacks.*\[0.0, 1.0, 3.0, 8.0\]"),
        ("drug(8) - placbo(8)", "Did you mean 'placebo'"),
        ("mean(8)", "no 'mean'.*placebo, drug"),
        ("drug(week 8)", r"write it as in 'drug\(8\)'"),
        ("(drug(8) - placebo(8)", "not a parameter"),
        ("drug(8) / 0", "not a parameter"),
        ("drug(8) - drug(8)", "does not change"),
    ],
)
def test_a_wrong_mean_is_refused(target, words):
    arm = cd.Model(cd.Line(), TIMES, TOTALS[0])
    with pytest.raises(cd.InputError, match=words):
        cd.sample_size(cd.Groups({"placebo": arm, "drug": arm}), target, 1)
