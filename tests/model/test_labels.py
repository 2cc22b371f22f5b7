"""A model's unit and source change no number, and reach everything that a planner reads."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.cli import main

PLAIN = cd.Model(cd.Line(0, 0.1), [0, 6, 12], cd.RandomIntercept(1))
LABELS = {"unit": "months", "source": "the <b>2019</b> trial", "source_items": 1}
ONE_SCORE = "The values come from one score per visit"


def labelled(covariance=PLAIN.covariance, **changes):
    return cd.Model(PLAIN.curve, PLAIN.times, covariance, **LABELS | changes)


def labels_of(model):
    return {name: getattr(model, name) for name in LABELS}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_pilot(items):
    """Dates about six months apart."""
    rng = np.random.default_rng(0)
    rows = [
        f"{subject},{np.datetime64('2024-01-01') + 9 * subject + 183 * visit},{level + rng.normal():.3f}"
        for subject, level in enumerate(rng.normal(size=30))
        for visit in range(3)
        for _ in range(items)
    ]
    Path("pilot.csv").write_text("\n".join(["subject,time,score", *rows]))


def test_they_change_no_number_and_survive_copies_and_files():
    design = cd.Problem(labelled(), 6).solve_exact()
    assert labelled() == PLAIN and design.value == cd.Problem(PLAIN, 6).solve_exact().value
    design.save("design.json")
    cd.plan_for_power(labelled(), "slope", 0.1, subject_cost=9, item_cost=1).save("plan.json")
    design.problem.allocate(10).save("allocation.json")
    copies = [
        labelled().replace(slope=2),
        pickle.loads(pickle.dumps(labelled())),
        cd.Maximin.from_grid(labelled(), {"variance": [1, 2]}).models[1],
        cd.load("design.json").problem.model,
        cd.load("plan.json").design.problem.model,
        cd.load("allocation.json").problem.model,
    ]
    assert [labels_of(model) for model in copies] == [LABELS] * 6
    for name in ("design.json", "plan.json", "allocation.json"):
        loaded = cd.load(name)
        assert "Time is counted in months" in str(loaded)
        assert cd.plot.design(loaded).get_xlabel() == "time (months)"


def test_a_report_states_them_and_refuses_another_unit():
    design = cd.Problem(cd.Groups({"a": labelled(), "b": PLAIN}), 3).certify([1, 1, 1])
    design.report("r.html", "a.slope", 0.1, unit="Month")
    page = Path("r.html").read_text("utf-8")
    assert page.count("The values are based on the &lt;b&gt;2019&lt;/b&gt; trial.") == 2
    with pytest.raises(cd.InputError, match=r"unit='days' count time both in 'months' and in 'days'"):
        design.report("r.html", "a.slope", 0.1, unit="days")


@pytest.mark.parametrize(
    "join", [cd.Bayesian, cd.Maximin, lambda models: cd.Groups(dict(zip("ab", models, strict=True)))]
)
def test_models_in_different_units_are_not_joined(join):
    with pytest.raises(cd.InputError, match="both in 'months' and in 'weeks'"):
        join([labelled(), labelled(unit="weeks")])


@pytest.mark.parametrize(
    "wrong", [{"unit": 3}, {"source": ["a"]}, {"source_items": 0}, {"source_items": 1.5}]
)
def test_bad_labels_are_refused(wrong):
    with pytest.raises(cd.InputError, match=f"{next(iter(wrong))}="):
        labelled(**wrong)


@pytest.mark.parametrize(
    ("model", "counts", "cautioned"),
    [
        (labelled(), [2, 1, 2], True),
        (labelled(cd.CompoundSymmetry(1, 1)), [2, 1, 2], True),
        (labelled(), [1, 1, 1], False),
        (labelled(cd.CompoundSymmetry(1, 0.5)), [2, 1, 2], False),
        (labelled(source_items=3), [2, 1, 2], False),
        (PLAIN, [2, 1, 2], False),
    ],
)
def test_only_a_design_that_leans_on_unseen_repeats_is_cautioned(model, counts, cautioned):
    cautions = cd.Problem(model, sum(counts)).certify(counts).cautions
    assert [caution.startswith(ONE_SCORE) for caution in cautions] == ([True] if cautioned else [])


@pytest.mark.parametrize(("items", "unit"), [(1, "days"), (3, "months")])
def test_they_travel_from_a_pilot_to_its_report_on_the_command_line(items, unit, capsys):
    write_pilot(items)
    unit_option = [] if unit == "days" else ["--unit", unit]
    assert main(["fit", "pilot.csv", "--origin", "subject", *unit_option]) == 0
    capsys.readouterr()
    test = ["--target", "slope", "--effect", "0.001", "--subject-cost", "90", "--item-cost", "1"]
    assert (
        main(["plan", "study.toml", *test, "--min-subjects", "40", "--save", "plan.json", "--format", "json"])
        == 0
    )
    cautions = json.loads(capsys.readouterr().out)["cautions"]
    assert [caution.startswith(ONE_SCORE) for caution in cautions] == ([True] if items == 1 else [])
    assert main(["report", "plan.json"]) == 0
    page = Path("plan.html").read_text("utf-8")
    assert f"Time is counted in {unit}" in page and "based on a pilot of 30 subjects" in page
    assert page.count("one score per visit") == (1 if items == 1 else 0)
    assert main(["report", "plan.json", "--unit", "weeks"]) == 2
