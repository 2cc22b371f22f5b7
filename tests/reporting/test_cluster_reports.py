"""What reports and plots say of clusters and of earlier data."""

import html
import re

import numpy as np
import pytest

import cvxdesign as cd

TARGET = "b(0) - a(0)"


def trial(clusters):
    arm = cd.Model(cd.Unstructured(), [0], cd.TotalCovariance(10, 0), clusters=clusters)
    return cd.Groups({"a": arm, "b": arm})


def text_of(answer, tmp_path, **arguments):
    answer.report(tmp_path / "report.html", **arguments)
    page = (tmp_path / "report.html").read_text("utf-8")
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", page)).split())


def test_a_report_has_the_clusters_the_design_effect_and_another_icc(tmp_path):
    text = text_of(cd.sample_size(trial(cd.Clusters(25, icc=0.05)), TARGET, 4), tmp_path)
    assert "500 subjects (250 in 10 clusters in each of the a and b arms)" in text
    assert "The design effect is 2.2." in text
    assert "Clusters are independent" in text
    doubled = cd.sample_size(trial(cd.Clusters(25, icc=0.1)), TARGET, 4)
    assert re.search(rf"intraclass correlation 0.05 0.025 \S+ \d+ 0.1 \S+ {doubled.subjects} ", text)


def test_the_clusters_own_covariance_is_stated_and_varied(tmp_path):
    text = text_of(cd.sample_size(trial(cd.Clusters([10, 30], cd.RandomIntercept(6))), TARGET, 4), tmp_path)
    assert "clusters of 10 to 30, with a mean of 20" in text
    assert "each cluster has a random intercept with variance 6" in text
    assert re.search(r"clusters: variance of [a-z ]+ 6 3 \S+ \d+ 12 ", text)


def test_a_design_with_earlier_data_is_reported_for_its_own_subjects(tmp_path):
    model = cd.Model(cd.Line(), 3, cd.RandomIntercept(1), 2)
    design = cd.Problem(model, 4, known={"slope": cd.Normal(0, 0.1)}, subjects=30).solve_exact()
    text = text_of(design, tmp_path)
    assert "We will enrol 30 subjects" in text
    assert "what is known from a prior on slope" in text
    with pytest.raises(cd.InputError, match="cannot be drawn again"):
        cd.check_precision(design, 30, runs=2)


@pytest.mark.parametrize("for_power", [True, False])
def test_a_plan_is_drawn_against_the_cluster_size(for_power):
    model = trial(cd.Clusters(25, icc=0.05))

    def plan(sizes):
        costs = {"subject_cost": 10, "cluster_cost": 300, "cluster_sizes": sizes}
        return (
            cd.plan_for_power(model, TARGET, 4, **costs)
            if for_power
            else cd.plan_for_budget(model, 1e4, **costs)
        )

    sizes, values = plan([5, 20, 80]).plot().lines[0].get_data()
    assert list(sizes) == [5, 20, 80]
    each = [plan([size]) for size in sizes]
    if for_power:
        assert values == pytest.approx([one.cost for one in each])
    else:
        precisions = np.array([one.subjects / (1 + (one.cluster_size - 1) * 0.05) for one in each])
        assert values == pytest.approx(precisions / precisions.max())
