"""Clusters in study files, and the options of `plan` for them."""

import json

import pytest

import cvxdesign as cd
from cvxdesign.cli import main

SCHOOLS = """
[model]
type = "Groups"
models = { a = {}, b = {} }
curve = "Unstructured"
times = [0]
covariance = { type = "TotalCovariance", sd = 10, correlation = 0 }
clusters = { size = 25, icc = 0.05 }
[sample_size]
target = "b(0) - a(0)"
effect = 4
"""
ARM = cd.Model(cd.Unstructured(), [0], cd.TotalCovariance(10, 0), clusters=cd.Clusters(25, icc=0.05))
TRIAL = cd.Groups({"a": ARM, "b": ARM})


@pytest.fixture
def run(tmp_path, capsys):
    def command(name, *options, text=SCHOOLS):
        (tmp_path / "schools.toml").write_text(text, "utf-8")
        code = main([name, str(tmp_path / "schools.toml"), "--format", "json", *options])
        printed = capsys.readouterr()
        return printed.err if code else json.loads(printed.out)

    return command


def test_a_sample_size_names_its_clusters(run):
    answer = run("sample-size")
    assert (answer["clusters_by_group"], answer["cluster_size"]) == ({"a": 10, "b": 10}, 25)


@pytest.mark.parametrize(("words", "sizes"), [(["10-14"], range(10, 15)), (["5", "40"], [5, 40])])
def test_a_plan_chooses_among_the_sizes(run, words, sizes):
    answer = run("plan", "--subject-cost", "10", "--cluster-cost", "300", "--cluster-sizes", *words)
    plan = cd.plan_for_power(
        TRIAL, "b(0) - a(0)", 4, test="t", subject_cost=10, cluster_cost=300, cluster_sizes=sizes
    )
    assert (answer["cost"], answer["cluster_size"]) == (plan.cost, plan.cluster_size)


def test_power_says_when_its_subjects_fill_no_whole_clusters(run):
    (answer,) = run("power", "--counts", "1")
    assert "500 would fill them" in answer["cautions"][-1]


def test_errors_name_the_key_or_the_option(run):
    assert "model.clusters" in run("sample-size", text=SCHOOLS.replace("icc = 0.05", "icc = 5"))
    assert "Did you mean 'icc'" in run("sample-size", text=SCHOOLS.replace("icc =", "ic ="))
    assert "--cluster-sizes" in run("plan", "--subject-cost", "10", "--cluster-sizes", "0-5")
    assert "limit" in run("plan", "--subject-cost", "10", "--cluster-sizes", "1-999999999")
