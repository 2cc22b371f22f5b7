"""The commands `plan` and `power` give the library's numbers."""

import json

import pytest

import cvxdesign as cd
from cvxdesign.cli import main

STUDY = """
[model]
type = "Groups"
times = 4
curve = "Line"
covariance = { type = "RandomSlope", intercept = 1, slope = 0.3, correlation = -0.2 }
models = { a = {}, b = {} }
"""
ARM = cd.Model(cd.Line(), 4, cd.RandomSlope.from_sd(1, 0.3, -0.2))
MODEL = cd.Groups({"a": ARM, "b": ARM})
SLOPES = "b.slope - a.slope"
COSTS = {"subject_cost": 30, "visit_cost": 4, "item_cost": [2, 2, 3, 3]}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "open.toml").write_text(STUDY)
    (tmp_path / "fixed.toml").write_text("items = 4\n" + STUDY)

    def command(text, *more, code=0):
        assert main([*text.split(), *more]) == code
        printed = capsys.readouterr()
        return json.loads(printed.out) if "json" in text.split() else printed.out + printed.err

    return command


def test_both_kinds_of_plan(run):
    costs = "--subject-cost 30 --visit-cost 4 --item-cost 2 2 3 3"
    plan = cd.plan_for_budget(MODEL, 3000, **COSTS)
    assert run(f"plan open.toml --total 3000 {costs}") == f"{plan}\n"
    assert "the number in fixed.toml is not used" in run(f"plan fixed.toml --budget 3000 {costs}")
    plan = cd.plan_for_power(MODEL, SLOPES, 0.9, 0.9, **COSTS, sides=1)
    document = run(
        f"plan open.toml --effect 0.9 --power 0.9 --sides 1 {costs} --save p.json --format json",
        "--target",
        SLOPES,
    )
    assert (document["subjects_by_group"], document["cost"], document["power"]) == (
        plan.subjects_by_group,
        plan.cost,
        plan.power,
    )
    assert [caution[:40] for caution in document["cautions"]] == [each[:40] for each in plan.cautions] != []
    printed, _ = str(plan).split("Caution", 1)  # the command words its cautions for the command line
    assert cd.load("p.json") == plan and printed in run("verify p.json")
    assert "have no use" in run(f"plan open.toml --total 3000 --test t {costs}", code=2)


def test_power_by_a_t_test_and_the_detectable_effect(run):
    design = cd.Problem(MODEL, 4).certify([1, 1, 1, 1])
    start = "power fixed.toml --counts 1 1 1 1 --format json"
    target = ("--target", SLOPES)
    (row,) = run(f"{start} --effect 0.9 --test t --variances", *target)
    assert (row["subjects"], row["cautions"]) == (design.subjects_for_power(SLOPES, 0.9, test="t"), [])
    assert (
        row["standard_error of slope_variance"]
        == design.standard_errors(row["subjects"], variances=True)["slope_variance"]
    )
    (row,) = run(f"{start} --subjects 10 --power 0.9", *target)
    assert row["effect"] == design.detectable_effect(SLOPES, 10, 0.9)
    assert "z test is optimistic" in row["cautions"][0]
