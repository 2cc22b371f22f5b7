"""The information of subjects in clusters, against the full covariance matrix of a cluster."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.special import expit

import cvxdesign as cd
from cvxdesign.model.clusters import sizes_for
from tests.cluster_oracle import cluster_information

TIMES = np.array([0.0, 1, 2.5, 4])
LINE = np.column_stack([np.ones(4), TIMES])
COUNTS = [3, 0.5, 1, 2]
WITHIN = cd.RandomSlope.from_sd(2, 0.4, -0.3) + cd.AR1(0.5, 0.6)
BETWEEN = [cd.RandomIntercept(0.7), cd.RandomSlope.from_sd(0.8, 0.15, 0.2), cd.CompoundSymmetry(0.6, 0.4)]


def matrix(covariance):
    return cd.Model(cd.Line(), TIMES, covariance).covariance_matrix()


def by_full_matrix(between, visits, within=WITHIN, error=1.5, counts=COUNTS):
    return cluster_information(LINE, matrix(within), matrix(between), error, counts, visits)


@pytest.mark.parametrize("between", BETWEEN)
@pytest.mark.parametrize("sizes", [[1], [5], [2, 2, 7]])
def test_information_is_that_of_the_full_matrix(between, sizes):
    model = cd.Model(cd.Line(), TIMES, WITHIN, 1.5, clusters=cd.Clusters(sizes, between))
    expected = sum(by_full_matrix(between, np.ones((size, 4))) for size in sizes) / sum(sizes)
    assert model.information(COUNTS) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("between", BETWEEN)
def test_dropout_and_missed_visits_put_their_expected_shares_in_each_cluster(between):
    model = cd.Model(
        cd.Line(),
        TIMES,
        WITHIN,
        1.5,
        [1, 1, 1, 0.5],
        attendance=[1, 0.5, 0.5, 1],
        clusters=cd.Clusters(8, between),
    )
    visits = [(1, *later) for later in itertools.product([0, 1], repeat=3)]
    expected = by_full_matrix(between, visits) / 8
    assert model.information(COUNTS) == pytest.approx(expected, rel=1e-11)
    errors = cd.Problem(model).certify([3, 1, 1, 2]).standard_errors(800)
    whole = by_full_matrix(between, visits, counts=[3, 1, 1, 2]) * 100
    assert list(errors.values()) == pytest.approx(np.sqrt(np.diag(np.linalg.inv(whole))), rel=1e-10)


def test_arms_add_up_and_may_share_parameters():
    therapy = cd.Model(cd.Line(), TIMES, WITHIN, 1.5, clusters=cd.Clusters(6, BETWEEN[1]))
    waiting = cd.Model(cd.Line(), TIMES, WITHIN, 1.5)
    groups = cd.Groups({"therapy": therapy, "waiting": waiting}, [2, 1], shared="intercept")
    expected = np.zeros((3, 3))
    expected[np.ix_([0, 1], [0, 1])] += by_full_matrix(BETWEEN[1], np.ones((6, 4))) / 6 * 2 / 3
    expected[np.ix_([0, 2], [0, 2])] += by_full_matrix(None, np.ones((1, 4))) / 3
    assert groups.information(COUNTS) == pytest.approx(expected, rel=1e-11)


def test_an_icc_is_a_share_of_the_whole_variance_at_the_first_time():
    total = matrix(WITHIN)
    share = 0.1 * (total[0, 0] + 1.5) / total[0, 0]
    model = cd.Model(cd.Line(), TIMES, WITHIN, 1.5, clusters=cd.Clusters(5, icc=0.1))
    expected = by_full_matrix(share * total, np.ones((5, 4)), within=(1 - share) * total) / 5
    assert model.information(COUNTS) == pytest.approx(expected, rel=1e-10)
    assert model.covariance_matrix() == pytest.approx(total)


@pytest.mark.parametrize("icc", [0, 0.02, 0.3])
def test_one_score_has_the_textbook_design_effect(icc):
    model = cd.Model(cd.Unstructured(), [0], cd.TotalCovariance(3, 0), clusters=cd.Clusters(20, icc=icc))
    assert 1 / model.information([1])[0, 0] == pytest.approx(9 * (1 + 19 * icc))


def test_under_a_response_the_icc_is_that_of_an_answer():
    alone = cd.Model(cd.Unstructured([-0.5]), [0], cd.RandomIntercept(1), response=cd.Binary())
    grouped = cd.Model(
        alone.curve, [0], alone.covariance, response=cd.Binary(), clusters=cd.Clusters(20, icc=0.05)
    )
    assert alone.information([1]) / grouped.information([1]) == pytest.approx(1 + 19 * 0.05)


def test_under_a_response_a_cluster_acts_on_the_ability():
    """The quasi-likelihood information of three subjects, from their answers' moments by quadrature."""
    times = np.array([0.0, 1, 2])
    model = cd.Model(
        cd.Line(-0.5, 0.6),
        times,
        cd.RandomIntercept(0.8),
        response=cd.Binary(),
        clusters=cd.Clusters(3, cd.RandomSlope.from_sd(0.5, 0.3)),
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = weights / weights.sum()
    level, slope, own = (axis[..., None] for axis in np.meshgrid(nodes, nodes, nodes, indexing="ij"))
    chance = expit(-0.5 + 0.5 * level + (0.6 + 0.3 * slope) * times + np.sqrt(0.8) * own)

    def mean(values):
        return np.einsum("a,b,c,abc...->...", weights, weights, weights, values)

    in_cluster = np.einsum("c,abcj->abj", weights, chance)
    centred = np.outer(mean(chance), mean(chance))
    between = np.einsum("a,b,abj,abl->jl", weights, weights, in_cluster, in_cluster) - centred
    total = mean(chance[..., :, None] * chance[..., None, :]) - centred
    error = mean(chance * (1 - chance))
    regressors = error[:, None] * np.column_stack([np.ones(3), times])
    expected = (
        cluster_information(regressors, total - between, between, error, [4, 1, 2], np.ones((3, 3))) / 3
    )
    assert model.information([4, 1, 2]) == pytest.approx(expected, rel=1e-8)


def test_replace_and_priors_reach_the_clusters():
    by_icc = cd.Model(cd.Line(), TIMES, WITHIN, clusters=cd.Clusters(5, icc=0.1))
    prior = cd.Bayesian.from_prior(by_icc, {"icc": [0.02, 0.2]})
    assert [model.clusters.icc for model in prior.models] == [0.02, 0.2]
    stated = cd.Model(cd.Line(), TIMES, cd.RandomIntercept(1), clusters=cd.Clusters(5, cd.RandomIntercept(2)))
    changed = stated.replace({"clusters.variance": 3}, variance=4)
    assert (changed.clusters.covariance.variance, changed.covariance.variance) == (3, 4)
    assert pickle.loads(pickle.dumps(changed)) == changed != stated


@pytest.mark.parametrize(
    ("size", "subjects"), [(5, 20), ([4, 8, 12, 30], 108), ([4, 8, 12, 30], 81), ([1, 9], 3)]
)
def test_the_sizes_of_drawn_clusters_add_up(size, subjects):
    sizes = sizes_for(cd.Clusters(size, icc=0.1), subjects)
    assert sizes.sum() == subjects
    assert sizes.min() >= 1
    if subjects % np.sum(size) == 0:
        assert set(sizes.tolist()) == set(np.atleast_1d(size).tolist())


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: cd.Clusters(20), "neither"),
        (lambda: cd.Clusters(20, cd.RandomIntercept(1), icc=0.1), "both"),
        (lambda: cd.Clusters(20, 0.05), "icc=0.05"),
        (lambda: cd.Clusters(20, icc=5), "icc=5 is out of range"),
        (lambda: cd.Clusters(12.5, icc=0.1), "size=12.5"),
        (lambda: cd.Clusters([10, 0], icc=0.1), "size=0"),
        (lambda: cd.Clusters([], icc=0.1), "size"),
        (lambda: cd.Clusters(20, cd.TotalCovariance(1, 0.5)), "icc="),
        (lambda: cd.Model(cd.Line(), 3, clusters=20), r"Clusters\(20, icc=0.05\)"),
        (lambda: cd.Model(cd.Line(), 3, clusters=cd.Clusters(5, np.eye(2))), "3 times"),
        (
            lambda: cd.Model(cd.Line(), 3, cd.RandomIntercept(0.1), clusters=cd.Clusters(5, icc=0.2)),
            "only 9.1%",
        ),
        (
            lambda: cd.Model(cd.Line(0, 1), 3, response=cd.Binary(), clusters=cd.Clusters(5, icc=0.2)),
            "only 0.0%",
        ),
        (
            lambda: cd.Model(
                cd.Line(0, 1), 3, response=cd.ItemBank([0, 1]), clusters=cd.Clusters(5, icc=0.1)
            ),
            "items of a bank",
        ),
    ],
)
def test_bad_clusters_are_refused(build, words):
    with pytest.raises(cd.InputError, match=words):
        build()
