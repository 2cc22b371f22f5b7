"""Standard errors, degrees of freedom and sample sizes with clusters."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import nct, t

import cvxdesign as cd
from cvxdesign.study.estimates import TargetEstimates
from tests.cluster_oracle import cluster_matrices

CASES = json.loads(Path(__file__).with_name("clusters_powerlmm.json").read_text("utf-8"))["cases"]
SLOPES = "b.slope - a.slope"


def schools(clusters, shares=None, control="same"):
    def arm(of_arm):
        return cd.Model(cd.Unstructured(), [0], cd.TotalCovariance(10, 0), clusters=of_arm)

    return cd.Groups({"a": arm(clusters if control == "same" else control), "b": arm(clusters)}, shares)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_figures_agree_with_powerlmm(case):
    clusters = cd.Clusters(case["cluster_sizes"], cd.RandomSlope.from_sd(*case["cluster_sd_sd_correlation"]))
    common = (
        cd.Line(),
        case["times"],
        cd.RandomSlope.from_sd(*case["subject_sd_sd_correlation"]),
        case["error_sd"] ** 2,
    )
    control = cd.Model(*common, clusters=None if case["clusters_in_one_arm_only"] else clusters)
    trial = cd.Groups({"a": control, "b": cd.Model(*common, clusters=clusters)})
    subjects = 2 * sum(case["cluster_sizes"])
    study = cd.sample_size(trial, SLOPES, case["slope_difference"], subjects=subjects)
    assert study.power == pytest.approx(case["power"], abs=1e-6)
    assert study.clusters_by_group["b"] == len(case["cluster_sizes"])
    with pytest.warns(cd.DesignWarning, match="clusters"):
        (error,) = study.design.standard_errors(subjects, SLOPES).values()
    assert error == pytest.approx(case["standard_error"], rel=1e-10)


@pytest.mark.parametrize(
    ("presence", "later_visits"),
    [
        ({"retention": [1, 0.75, 0.5]}, [(0, 0), (1, 0), (1, 1), (1, 1)]),
        ({"attendance": [1, 0.5, 0.5]}, [(0, 0), (1, 0), (0, 1), (1, 1)]),
    ],
)
def test_degrees_of_freedom_are_those_of_the_full_reml_information(presence, later_visits):
    A = np.column_stack([np.ones(3), np.arange(3.0)])
    truth = np.array([4, -0.2, 0.3, 0.6, 0.05, 0.1, 1.5])

    def whole_study(theta):
        within, between = (A @ np.array([[a, b], [b, c]]) @ A.T for a, b, c in (theta[:3], theta[3:6]))
        visits = [(1, *later) for later in later_visits]
        clusters = [cluster_matrices(A, within, between, theta[6], [1, 1, 1], visits * k) for k in (1, 3) * 3]
        return np.vstack([X for X, _ in clusters]), block_diag(*(V for _, V in clusters))

    X, V = whole_study(truth)
    derivatives = [whole_study(unit)[1] for unit in np.eye(7)]  # V is linear in its parameters
    WX = np.linalg.solve(V, X)
    C = np.linalg.inv(X.T @ WX)
    P = np.linalg.inv(V) - WX @ C @ WX.T
    information = np.array([[np.sum((P @ a) * (P @ b).T) / 2 for b in derivatives] for a in derivatives])
    gradient = np.array([(C @ WX.T @ a @ WX @ C)[1, 1] for a in derivatives])
    expected = 2 * C[1, 1] ** 2 / (gradient @ np.linalg.solve(information, gradient))

    clusters = cd.Clusters([4, 12], cd.RandomSlope([[0.6, 0.05], [0.05, 0.1]]))
    model = cd.Model(
        cd.Line(), 3, cd.RandomSlope([[4, -0.2], [-0.2, 0.3]]), 1.5, clusters=clusters, **presence
    )
    assert TargetEstimates(model, np.ones(3), ["slope"]).freedom(0, 48) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("size", "icc"), [(25, 0.05), (8, 0.2), (100, 0.01)])
def test_a_cluster_trial_has_the_textbook_size(size, icc):
    def power(per_arm):
        freedom = 2 * per_arm - 2
        shift = 4 / np.sqrt(2 * 100 * (1 + (size - 1) * icc) / (size * per_arm))
        return nct.sf(t.isf(0.025, freedom), freedom, shift)

    needed = next(per_arm for per_arm in range(2, 99) if power(per_arm) >= 0.8)
    study = cd.sample_size(schools(cd.Clusters(size, icc=icc)), "b(0) - a(0)", 4)
    assert study.clusters_by_group == {"a": needed, "b": needed}
    assert (study.subjects, study.cluster_size) == (2 * needed * size, size)
    assert study.power == pytest.approx(power(needed), abs=1e-4)
    assert study.cautions == ()
    assert f"design effect is {1 + (size - 1) * icc:.3g}" in " ".join(str(study).split())


@pytest.mark.parametrize(
    ("model", "block"),
    [
        (schools(cd.Clusters(10, icc=0.1), [1, 2]), (10, 20)),
        (schools(cd.Clusters(10, icc=0.1), [103, 97]), (10, 10)),
        (schools(cd.Clusters(8, icc=0.1), [1, 2], control=None), (4, 8)),
        (schools(cd.Clusters(25, icc=0.1), control=cd.Clusters(20, icc=0.1)), (100, 100)),
        (schools(cd.Clusters(18, icc=0.1), control=cd.Clusters(17, icc=0.1)), (17, 18)),
        (schools(cd.Clusters([10, 15], icc=0.1)), (25, 25)),
        (schools(cd.Clusters([10, 15, 27], icc=0.1)), (17, 17)),
    ],
)
def test_arms_grow_in_whole_clusters(model, block):
    study = cd.sample_size(model, "b(0) - a(0)", 4)
    blocks = study.subjects // sum(block)
    assert tuple(study.subjects_by_group.values()) == (blocks * block[0], blocks * block[1])
    fewer = cd.sample_size(model, "b(0) - a(0)", 4, subjects=study.subjects - sum(block))
    assert fewer.power < 0.8 <= study.power


def test_too_few_clusters_cannot_be_made_up_for():
    """An unlimited cluster's mean has the variance icc·100, so 85% power takes 7 in each arm."""
    study = cd.sample_size(schools(cd.Clusters(20, icc=0.05)), "b(0) - a(0)", 4, power=0.85, subjects=160)
    assert "With fewer than 14 clusters, more subjects in each can never reach 85%" in " ".join(
        str(study).split()
    )


def test_cautions_on_a_z_test_and_on_partial_clusters():
    model = schools(cd.Clusters(25, icc=0.05))
    assert (
        "cluster(s) the z test is optimistic" in cd.sample_size(model, "b(0) - a(0)", 4, test="z").cautions[0]
    )
    assert cd.sample_size(model, "b(0) - a(0)", 1, test="z").cautions == ()
    assert "550 would fill them" in cd.sample_size(model, "b(0) - a(0)", 4, subjects=520).cautions[0]


@pytest.mark.parametrize(
    ("clusters", "attendance", "cautioned"), [(8, 1, True), (20, 1, False), (20, 0.7, True), (30, 0.7, False)]
)
def test_the_caution_on_a_t_test_with_few_clusters(clusters, attendance, cautioned):
    arm = cd.Model(
        cd.Line(),
        4,
        cd.RandomSlope.from_sd(2, 0.4),
        2,
        attendance=attendance,
        clusters=cd.Clusters(12, icc=0.1),
    )
    study = cd.sample_size(cd.Groups({"a": arm, "b": arm}), SLOPES, 0.8, subjects=12 * clusters)
    assert any("the t test may have" in caution for caution in study.cautions) == cautioned


def test_a_saved_sample_size_keeps_its_clusters(tmp_path):
    study = cd.sample_size(schools(cd.Clusters([10, 30], icc=0.05), control=None), "b(0) - a(0)", 4)
    study.save(tmp_path / "size.json")
    loaded = cd.load(tmp_path / "size.json")
    assert loaded == study
    assert loaded.clusters_by_group == study.clusters_by_group
    assert list(loaded.clusters_by_group) == ["b"]
