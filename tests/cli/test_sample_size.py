"""The command `sample-size`, and what the other commands make of its table and of goals."""

import csv
import io
import json
import math
import re
import shlex
import shutil
from pathlib import Path
from statistics import NormalDist

import pytest

import cvxdesign as cd
from cvxdesign.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
#: Two arms with an SD of 10 at each visit. Without dropout, the last visit's test is that of two samples.
ARMS = """
[model]
type = "Groups"
models = { a = {}, b = {} }
curve = "Unstructured"
times = [0, 8]
covariance = { type = "TotalCovariance", sd = 10, correlation = 0.5 }
[sample_size]
"""
LAST = "b(8) - a(8)"
CHANGE = "b(8) - b(0)"
TABLES = {
    "plain": f"target = '{LAST}'\neffect = 5",
    "margin": f"target = '{LAST}'\n"
    "effect = { type = 'NonInferiority', margin = 4, effect = 1, better = 'lower' }",
    "prior": f"target = '{LAST}'\neffect = {{ type = 'Normal', mean = 5, sd = 5 }}\npower = 0.9",
    "given": f"target = '{LAST}'\neffect = 5\nsubjects = 60",
    "two": f"target = ['{LAST}', '{CHANGE}']\neffect = [5, 2]\nadjust = 'bonferroni'",
    "all": f"target = ['{LAST}', '{CHANGE}']\neffect = 5\nrequire = 'all'",
    "twice": f"target = '{LAST}'\neffect = 5\ncounts = 2",
    "aimless": "effect = 5",
    "open": f"target = '{LAST}'",
}
BINARY = """
[model]
type = "Groups"
models = { control = {}, treated = {} }
curve = { type = "Line", intercept = 1, slope = 0 }
times = 2
response = "Binary"
[sample_size]
target = "treated.slope - control.slope"
effect = 1.5
"""
quantile = NormalDist().inv_cdf


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / "data" / "orthodont.csv", "pilot.csv")
    Path("binary.toml").write_text(BINARY)
    for name, table in TABLES.items():
        Path(f"{name}.toml").write_text(ARMS + table)

    def command(line, code=0):
        exit_code = main(shlex.split(line))
        printed = capsys.readouterr()
        assert exit_code == code, printed.err
        return json.loads(printed.out) if "--format json" in line else printed

    return command


def by_z_test(distance, shift):
    """The subjects of both arms, for which the last visit's difference has this shift in standard errors."""
    return 2 * math.ceil(2 * (10 * shift / distance) ** 2)


def test_the_trial_works_as_it_is_written(run):
    assert "init --trial" in run("init").err
    assert "cvxdesign sample-size trial.toml" in run("init --trial").err
    assert Path("trial.toml").read_text() == (EXAMPLES / "trial.toml").read_text()
    expected = cd.sample_size(cd.read_study("trial.toml").model, "drug(8) - placebo(8)", 4, 0.9)
    printed = run("sample-size trial.toml")
    assert printed.out == run("sample_size trial.toml").out == f"{expected}\n"
    assert "cvxdesign plan trial.toml" in printed.err

    suggestions = re.sub(r"(?m)^# (\w+ = )", r"\1", Path("trial.toml").read_text())
    Path("more.toml").write_text(suggestions.replace("effect = 4\n", ""))
    sized = run("sample-size more.toml --format json")
    assert sized["subjects_by_group"]["drug"] == pytest.approx(2 * sized["subjects"] / 3, abs=1)
    assert "non-inferiority" in sized["goals"][0]


def test_half_an_sd_takes_the_textbooks_64_in_each_arm(run):
    rows = list(csv.DictReader(io.StringIO(run("sample-size plain.toml --format csv").out)))
    assert [(row["time"], row["subjects in a"], row["test"]) for row in rows] == [
        ("0.0", "64", "t"),
        ("8.0", "64", "t"),
    ]
    assert not {"cost", "efficiency_bound"} & set(rows[0])
    assert run("power plain.toml --format json")[0]["subjects"] == 128


USUAL_SHIFT = quantile(0.975) + quantile(0.8)


@pytest.mark.parametrize(
    ("line", "subjects"),
    [
        ("plain.toml --effect 3 --power 0.9 --sides 1", by_z_test(3, quantile(0.95) + quantile(0.9))),
        ("plain.toml --non-inferiority 4", by_z_test(4, USUAL_SHIFT)),
        ("plain.toml --non-inferiority 4 --effect 1", by_z_test(5, USUAL_SHIFT)),
        ("plain.toml --equivalence 4", by_z_test(4, quantile(0.95) + quantile(0.9))),
        ("plain.toml --equivalence -40 4", by_z_test(4, quantile(0.95) + quantile(0.8))),
        ("plain.toml --half-width 2 --alpha 0.1", by_z_test(2, quantile(0.95))),
        ("plain.toml --effect-sd 3 --power 0.5", by_z_test(5, quantile(0.975))),
        ("prior.toml --effect 2 --power 0.5", by_z_test(2, quantile(0.975))),
        ("margin.toml", by_z_test(3, USUAL_SHIFT)),
        ("margin.toml --effect 2", by_z_test(2, USUAL_SHIFT)),
        ("margin.toml --non-inferiority 6", by_z_test(5, USUAL_SHIFT)),
        ("margin.toml --better higher", by_z_test(5, USUAL_SHIFT)),
        ("given.toml", 60),
        ("given.toml --power 0.8", by_z_test(5, USUAL_SHIFT)),
        ("two.toml --target 'b(8)-a(8)'", by_z_test(5, USUAL_SHIFT)),
    ],
)
def test_options_and_goals_give_the_closed_forms(run, line, subjects):
    assert run(f"sample-size {line} --test z --format json")["subjects"] == subjects
    (row,) = run(f"power {line} --test z --counts 1 1 --format json")
    assert subjects - row["subjects"] in (0, 1)  # `power` does not round to whole arms


def test_several_targets_keep_their_own_effects(run):
    # The change in one arm has half the variance of the difference between arms, and decides.
    subjects = by_z_test(2 * math.sqrt(2), quantile(1 - 0.05 / 4) + quantile(0.8))
    for options in ("two.toml", f"two.toml --target '{CHANGE}' --target '{LAST}'"):
        assert run(f"sample-size {options} --test z --format json")["subjects"] == subjects
    options = f"--target '{LAST}' --effect 5 --target '{CHANGE}' --effect 2 --adjust bonferroni --test z"
    assert run(f"plan plain.toml {options} --subject-cost 99 --format json")["subjects"] == subjects
    assert "not adjusted" in run(f"power two.toml --target '{LAST}'").err


def test_the_file_leads_on_to_the_design(run):
    plan = run("plan margin.toml --subject-cost 5 --format json")
    assert plan["counts"] == [0, 1]  # without dropout, the first visit tells nothing of the last
    assert plan["subjects"] == run("sample-size margin.toml --format json")["subjects"]
    assert run("solve plain.toml --exact --format json")["value"] == pytest.approx(400)
    assert run("check plain.toml 0 1 --format json")["efficiency"] == pytest.approx(1)
    (row,) = run("power plain.toml --subjects 400 --power 0.5 --sides 1 --test z --format json")
    assert row["effect"] == pytest.approx(quantile(0.95))


def test_a_saved_sample_size_is_checked_and_reported(run):
    run("sample-size margin.toml --save size.json --report first.html --plot power.svg")
    assert "non-inferiority" in Path("first.html").read_text("utf-8").lower()
    assert "<svg" in Path("power.svg").read_text("utf-8")
    said = run("verify size.json").out
    assert "worked out again in floats" in said and "no optimum is claimed" in said and "exact" not in said
    fields = run("verify size.json --format json")
    assert (fields["efficiency_bound"], fields["power"]) == (None, cd.load("size.json").power)

    run("report size.json --non-inferiority 6")
    cd.load("size.json").report("same.html", effect=cd.NonInferiority(6, 1, "lower"))
    texts = [Path(name).read_text("utf-8") for name in ("size.html", "same.html", "first.html")]
    assert texts[0] == texts[1] != texts[2]

    forged = json.loads(Path("size.json").read_text())
    forged["sample_size"]["subjects"] -= 20
    Path("size.json").write_text(json.dumps(forged))
    assert "do not have the power" in run("verify size.json", 1).err


def test_an_effect_that_the_model_lacks_is_never_passed_over(run):
    assert "treated.slope was changed" in run("sample-size binary.toml --format json")["remarks"][0]
    assert "treated.slope was changed" in run("sample-size binary.toml --format csv").err
    assert "is not in the model" in run("power binary.toml --counts 1 1").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "sample-size prior.toml",
            "prior.toml: sample_size.power: power = 0.9 cannot be reached under "
            'effect = { type = "Normal", mean = 5, sd = 5 }',
        ),
        ("power prior.toml", "prior.toml: sample_size.power: power = 0.9"),
        (
            "sample-size plain.toml --effect 5 --effect-sd 5 --power 0.9",
            "error: --power 0.9 cannot be reached under --effect 5 --effect-sd 5.",
        ),
        ("sample-size twice.toml", "twice.toml: sample_size.counts: counts = 2 repeats"),
        ("sample-size plain.toml --counts 2", "error: --counts 2 repeats"),
        ("sample-size plain.toml --counts 1 0", "from --counts 1 0. Give items at more times"),
        ("sample-size open.toml", "--effect is not given, but the model has no values"),
        ("sample-size aimless.toml", "aimless.toml: sample_size: the key 'target' is missing"),
        ("sample-size open.toml --effect-sd 1", "Give that with --effect"),
        ("sample-size plain.toml --target 'b(9) - a(9)'", "names the time 9"),
        ("sample-size plain.toml --effect 1 2", "effect has 2 values, but target has 1"),
        ("sample-size two.toml --target 'b(8)'", "lists no effect"),
        ("sample-size margin.toml --non-inferiority 0.5", "--non-inferiority 0.5 is on the wrong side"),
        ("sample-size plain.toml --equivalence 3 1", "--equivalence 3 1 is not a range"),
        ("sample-size plain.toml --better lower", "Add --non-inferiority"),
        ("sample-size plain.toml --half-width 1 --effect 1", "--effect has no use"),
        ("sample-size plain.toml --half-width 1 --equivalence 1", "not allowed with"),
        ("sample-size plain.toml --half-width 1 --runs 9", "a half-width asks for none"),
        ("sample-size all.toml --effect-sd 1", "Give plain effects or non-inferiority"),
        ("sample-size binary.toml --test t", "add --runs 1000"),
        ("sample-size plain.toml --report plain.toml", "is also the input"),
        ("sample-size plain.toml --report a.pdf", "--report 'a.pdf' is not named like a report"),
        ("plan all.toml --subject-cost 1", 'sample_size.require: require = "all" has no proven plan'),
        ("plan plain.toml --subject-cost 1 --total 99 --half-width 1", "have no use"),
        ("power two.toml", "Pick one with --target"),
        ("power plain.toml --equivalence 1 --subjects 9 --power 0.9", "both --equivalence and --subjects"),
        ("fit pilot.csv --attendance 90", "--attendance 90"),
        ("fit pilot.csv --covariance unstructured --items 9", "--items 9 is more than one for each"),
    ],
    ids=lambda value: value[:60],
)
def test_a_refusal_names_the_option_or_the_key(run, line, message):
    said = run(line, 2).err
    assert message in said
    assert not re.search(r"\w=|[A-Z][a-z]+\(|None|check_precision|to sample_size|HalfWidth", said)


def test_fit_writes_an_unstructured_covariance_and_missed_visits(run):
    header, *lines = Path("pilot.csv").read_text().splitlines()
    missed = [line for line in lines if line.split(",")[1] == "10"][:9]
    Path("gaps.csv").write_text("\n".join([header, *(line for line in lines if line not in missed)]))
    run("fit gaps.csv seen.toml --curve unstructured --covariance unstructured --attendance observed")
    assert cd.read_study("seen.toml").model.attendance == pytest.approx([1, 2 / 3, 1, 1])
    sized = run("sample-size seen.toml --target 'mean(10) - mean(8)' --effect 0.5 --format json")
    model = cd.fit("gaps.csv", "unstructured", "unstructured").model(attendance="observed")
    assert sized["subjects"] == cd.sample_size(model, "mean(10) - mean(8)", 0.5).subjects

    run("fit pilot.csv ends.toml --covariance unstructured --times 8 14 --attendance 0.9 --bayesian 2")
    assert [model.attendance for model in cd.read_study("ends.toml").model.models] == [0.9, 0.9]
    assert run("solve ends.toml --exact --format json")["counts"] == [1, 1]
