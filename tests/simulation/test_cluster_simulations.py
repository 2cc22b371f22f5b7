"""Drawing clusters, and refitting them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cvxdesign as cd
from cvxdesign.simulation.matching import cluster_covariance_to_fit
from cvxdesign.simulation.refit import Experiment, refit
from cvxdesign.simulation.simulation import Simulation
from cvxdesign.study.source import study_of

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning", "ignore::cvxdesign.DesignWarning")

PUPILS = cd.RandomSlope([[2, 0.1], [0.1, 0.3]])
SCHOOLS = cd.RandomSlope([[1, 0.2], [0.2, 0.15]])


def design(model, items=1):
    counts = [items] * len(model.times)
    return cd.Problem(model, sum(counts)).certify(counts)


def arm(clusters, covariance=PUPILS, **options):
    return cd.Model(cd.Line(10, 1), 3, covariance, clusters=clusters, **options)


def first_refit(model, subjects, reml=True, seed=1):
    simulation = Simulation(study_of(design(model)), subjects, None, seed)
    experiment = Experiment.of(simulation, 0, None, reml)
    (result,) = refit([(experiment, simulation.start(0)[1])])
    return experiment, result


def test_seeds_without_clusters_keep_their_data():
    model = cd.Model(cd.Line(1, 2), 3, cd.CompoundSymmetry(1, 0.5), dropout=0.3)
    data = cd.simulate(design(cd.Groups({"a": model, "b": model})), 4, seed=5)
    assert "cluster" not in data
    assert data["score"][[0, -1]] == pytest.approx([-0.08251555926736098, 4.523893200916594], rel=1e-12)


def test_each_arm_fills_its_own_clusters():
    arms = {"a": arm(cd.Clusters([2, 4], SCHOOLS)), "wait": arm(None), "b": arm(cd.Clusters(6, icc=0.1))}
    data = pd.DataFrame(cd.simulate(design(cd.Groups(arms)), 36, seed=1))
    sizes = data.groupby(["group", "cluster"]).subject.nunique()
    assert sorted(sizes["a"]) == [2, 2, 4, 4] and sizes["b"].to_dict() == {5: 6, 6: 6}
    assert (data.cluster.isna() == (data.group == "wait")).all()
    fit = cd.fit(data, group="group", cluster="cluster")
    assert fit.subjects == 36 and fit.model().models["wait"].clusters is None


def test_a_fit_of_the_data_recovers_the_model():
    model = arm(cd.Clusters([4, 8], SCHOOLS), dropout=0.2)
    data = cd.simulate(design(model, items=2), 6000, seed=2)
    fit = cd.fit(data, "line", "intercept+slope", cluster="cluster", cluster_covariance="intercept+slope")
    truth = [10, 1, 2, 0.1, 0.3, 1, 0.2, 0.15, 1]
    misses = (np.array(list(fit.estimates.values())) - truth) / list(fit.standard_errors.values())
    assert np.abs(misses).max() < 3
    assert sorted(set(fit.cluster_sizes.values())) == [4, 8]


@pytest.mark.parametrize(
    "model",
    [
        arm(cd.Clusters(2, icc=0.2), cd.AR1(2, 0.5)),
        arm(cd.Clusters(2, icc=0.2), cd.TotalCovariance([1, 2, 3], 0.4)),
        cd.Model(
            cd.Line(0, 0.3), 3, cd.RandomIntercept(4), response=cd.Binary(), clusters=cd.Clusters(2, icc=0.2)
        ),
    ],
)
def test_two_scores_of_a_cluster_have_the_intraclass_correlation(model):
    data = cd.simulate(design(model), 80_000, seed=3)
    pairs = data["score"][data["time"] == 0].reshape(-1, 2)
    assert np.corrcoef(pairs.T)[0, 1] == pytest.approx(0.2, abs=3 / np.sqrt(len(pairs)))


@pytest.mark.parametrize("method", ["ML", "REML"])
def test_a_refit_is_the_fit_of_the_simulated_table(method):
    model = arm(cd.Clusters([3, 7], SCHOOLS), dropout=0.3)
    groups = cd.Groups({"a": model, "b": model}) if method == "REML" else model
    _, refitted = first_refit(groups, 100, reml=method == "REML")
    fit = cd.fit(
        cd.simulate(design(groups), 100, seed=1),
        covariance="intercept+slope",
        group="group" if method == "REML" else None,
        cluster="cluster",
        cluster_covariance="intercept+slope",
        method=method,
    )
    count = len(refitted.values)
    np.testing.assert_allclose(refitted.values, list(fit.estimates.values())[:count], rtol=1e-5)
    errors = np.sqrt(np.diag(refitted.covariance))
    np.testing.assert_allclose(errors, list(fit.standard_errors.values())[:count], rtol=1e-3)


@pytest.mark.parametrize(
    ("covariance", "clusters", "expected"),
    [
        (PUPILS, cd.Clusters(5, cd.RandomIntercept(1)), "intercept"),
        (PUPILS, cd.Clusters(5, np.ones((3, 3))), "intercept"),
        (PUPILS, cd.Clusters(5, icc=0.0), "intercept+slope"),
        (None, cd.Clusters(5, icc=0.0), "intercept"),
        (cd.RandomIntercept(1) + cd.AR1(1, 0.5), cd.Clusters(5, icc=0.1), "intercept+ar1"),
        (cd.TotalCovariance(2, 0.5), cd.Clusters(5, icc=0.1), "unstructured"),
        (PUPILS, cd.Clusters(5, np.diag([1, 2, 3])), "unstructured"),
        (PUPILS, None, None),
    ],
)
def test_the_covariance_that_is_refitted_between_clusters(covariance, clusters, expected):
    assert cluster_covariance_to_fit([arm(clusters, covariance)], np.ones(3, bool)) == expected


def test_a_balanced_trial_is_the_t_test_of_the_clusters_means():
    """With every mean and covariance free, REML compares those means, unless a variance is on its bound."""
    model = cd.Model(cd.Unstructured(), 2, cd.TotalCovariance([1, 2], 0.5), clusters=cd.Clusters(8, icc=0.4))
    groups = cd.Groups({"a": model, "b": model})
    _, refitted = first_refit(groups, 96)
    data = pd.DataFrame(cd.simulate(design(groups), 96, seed=1))
    means = data[data.time == 1].groupby(["group", "cluster"]).score.mean()
    expected = stats.ttest_ind(means["a"], means["b"])
    weights = np.array([0, 1, 0, -1])
    statistic = weights @ refitted.values / np.sqrt(weights @ refitted.covariance @ weights)
    assert statistic == pytest.approx(expected.statistic, rel=1e-4)
    assert refitted.freedom(weights) == pytest.approx(expected.df, rel=1e-4)


def test_a_serial_covariance_between_clusters_agrees_with_the_full_matrix():
    model = arm(cd.Clusters(4, cd.AR1(3, 0.6)), cd.RandomIntercept(1), dropout=0.3)
    _, refitted = first_refit(model, 40, reml=False)
    data = cd.simulate(design(model), 40, seed=1)
    same_cluster, same_subject = (data[name] == data[name][:, None] for name in ("cluster", "subject"))
    lags = np.abs(data["time"] - data["time"][:, None])
    columns = np.column_stack([np.ones(len(lags)), data["time"]])

    def solved(x):
        matrix = same_cluster * x[0] * x[1] ** lags + same_subject * x[2] + x[3] * np.eye(len(lags))
        precision = np.linalg.inv(matrix)
        covariance = np.linalg.inv(columns.T @ precision @ columns)
        values = covariance @ columns.T @ precision @ data["score"]
        residuals = data["score"] - columns @ values
        return np.linalg.slogdet(matrix)[1] + residuals @ precision @ residuals, values, covariance

    bounds = [(0, None), (0, 1), (0, None), (0.01, None)]
    best = optimize.minimize(lambda x: solved(x)[0], [3, 0.6, 1, 1], bounds=bounds, tol=1e-12)
    _, values, covariance = solved(best.x)
    np.testing.assert_allclose(refitted.values, values, rtol=1e-4)
    np.testing.assert_allclose(refitted.covariance, covariance, rtol=1e-3)


def test_arms_are_pooled_only_if_their_clusters_agree_or_they_share_a_parameter():
    therapy = arm(cd.Clusters(5, cd.RandomIntercept(1)))
    arms = {"a": therapy, "b": therapy, "wait": arm(None)}
    experiment, _ = first_refit(cd.Groups(arms), 90)
    assert [(each.arms, each.cluster_covariance) for each in experiment.arm_sets] == [
        ([0, 1], "intercept"),
        ([2], None),
    ]
    experiment, refitted = first_refit(cd.Groups(arms, shared=["intercept"]), 90)
    assert [(each.arms, each.cluster_covariance) for each in experiment.arm_sets] == [
        ([0, 1, 2], "intercept")
    ]
    assert refitted.values == pytest.approx([10, 1, 1, 1], abs=1)


def test_the_check_finds_the_predicted_errors_and_power():
    model = arm(cd.Clusters(10, SCHOOLS))
    trial = design(cd.Groups({"a": model, "b": model}))
    check = cd.check_precision(trial, 200, target="a.slope - b.slope", effect=0.5, test="t", runs=100, seed=1)
    assert check.failed == 0 and "cluster covariance 'intercept+slope'" in " ".join(str(check).split())
    for figure in (*check.standard_errors.values(), check.power, check.false_positives):
        assert abs(figure.observed - figure.predicted) < 3 * figure.monte_carlo_error


def test_what_cannot_be_refitted_is_refused():
    clusters = cd.Clusters(5, cd.RandomIntercept(0.3))
    counts = cd.Model(cd.Line(0, 0.2), 3, cd.RandomIntercept(1), response=cd.Poisson(), clusters=clusters)
    with pytest.raises(cd.InputError, match="cannot be refitted with clusters"):
        cd.check_precision(design(counts), 50, runs=2)
    uneven = cd.Model(cd.Line(), 13, PUPILS, clusters=cd.Clusters(5, np.diag(np.arange(1, 14))))
    with pytest.raises(cd.InputError, match="up to 12 visits, but the design has 13"):
        cd.check_precision(design(uneven), 50, runs=2)
