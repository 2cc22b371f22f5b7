"""What a command prints names options, commands and keys, and leaves the user's own words alone."""

import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import cvxdesign as cd
from cvxdesign.cli import main
from cvxdesign.cli.options import parser
from cvxdesign.cli.phrasebook import PHRASES
from cvxdesign.cli.wording import for_command, reworded
from cvxdesign.fitting.fit import CURVE_CALLS

ROOT = Path(__file__).parents[2]
LINE = "[model]\ncurve = 'Line'\ntimes = 3\ncovariance = { type = 'RandomIntercept', variance = 1 }\n"
OWN = "[allocation]\nown = [{ schedule = [1, 0, 1], subjects = 4%s }]\n"
FILES = {
    "line.toml": "items = 4\n" + LINE,
    "open.toml": LINE,
    "few.toml": "items = 1\n" + LINE,
    "tight.toml": "items = 9\nconstraints = [{ type = 'Bounds', upper = 1 }]\n" + LINE,
    "capped.toml": "items = 4\nconstraints = [{ type = 'Bounds', upper = 2 }]\n" + LINE,
    "visits.toml": "items = 4\nconstraints = [{ type = 'MaxVisits', k = 1 }]\n" + LINE,
    "crossed.toml": "items = 4\nconstraints = [{ type = 'Bounds', lower = 3, upper = 1 }]\n" + LINE,
    "worst.toml": "items = 4\ncriterion = 'E'\n" + LINE,
    "two.toml": "items = 4\ncriterion = { type = 'COptimal', target = ['slope', 'intercept'] }\n" + LINE,
    "level.toml": "items = 4\n" + LINE + "retention = 0.8\n",
    "vague.toml": "items = 4\n" + LINE + "response = 'Binary'\n",
    "binary.toml": "items = 4\n[model]\ncurve = { type = 'Line', intercept = 0, slope = 1 }\ntimes = 3\n"
    "response = 'Binary'\n",
    "armless.toml": "items = 2\n" + LINE + OWN % ", group = 'a'",
    "arms.toml": "items = 2\n" + LINE + "type = 'Groups'\nmodels = { a = {}, b = {} }\n" + OWN % "",
    "wide.csv": "a,b,c\n1,2,4\n2,4,5\n0,1,1\n",
    "labels.csv": "subject,time,score\n1,pre,1\n1,post,2\n2,pre,2\n2,post,4\n",
    "dates.csv": "subject,time,score\n1,01/02/2024,1\n1,01/03/2024,2\n2,02/02/2024,2\n2,02/03/2024,4\n",
    "once.csv": "subject,time,score\n1,0,1\n2,1,2\n3,0,2\n4,1,4\n5,1,3\n",
}
PLAN = "plan open.toml --subject-cost 5"
POWER = "power line.toml --counts 2 0 2"
#: Each command line, with some words of its refusal.
REFUSALS = {
    "solve open.toml": "open.toml: items is not given",
    "compare line.toml open.toml": "open.toml: items is not given",
    "allocate open.toml": "open.toml: items is not given",
    "power open.toml --target slope --effect 1": "open.toml: items is not given",
    "solve few.toml --exact": "items = 1 is too few",
    "solve tight.toml": '{ type = "Bounds", lower = 0, upper = 1 }',
    "solve visits.toml": '{ type = "MaxVisits", k = 1 }',
    "solve visits.toml --exact": "MaxVisits 1",
    "solve crossed.toml": "lower = 3 is above upper = 1",
    "solve worst.toml --method newton": "Use --method auto",
    "solve two.toml": "is a list of targets",
    "solve level.toml": "give dropout = 0.15 in its place",
    "solve vague.toml": '{ type = "Line", intercept = -0.5, slope = 0.2 }',
    "solve line.toml --exact --time-limit -1": "--time-limit -1",
    "solve line.toml --exact --gap 2": "--gap 2",
    "check line.toml 1 1 1": "items = 4",
    "check capped.toml 3 0 1": "let `cvxdesign solve --exact` find",
    "check open.toml 0 0 0": "counts 0 0 0 give no total",
    f"{POWER} --target slop --effect 1": "--target 'slop' is not a parameter",
    f"{POWER} --target variance --effect 1": "`cvxdesign power --variances`",
    f"{POWER} --target slope,intercept --effect 1": "is a list of targets",
    f"{POWER} --target slope --effect 0": "--effect 0",
    f"{POWER} --target slope --effect 1 --power 0.01": "--power 0.01 is not above --alpha 0.05",
    "power binary.toml --target slope --effect 1 --test t": "Use --test z",
    "power binary.toml --target slope --effect 1 --variances": "--variances is for normal scores",
    f"{PLAN} --total 1": "Raise --total",
    f"{PLAN} --total 99 --min-subjects 9 --max-subjects 3": "--max-subjects 3",
    f"{PLAN} --total 99 --item-cost -1": "--item-cost -1",
    f"{PLAN} --total 99 --item-cost 0": "--item-cost",
    "plan open.toml --subject-cost -1 --total 99": "--subject-cost -1",
    "allocate line.toml --subjects 0": "--subjects 0",
    "allocate line.toml --max-schedules 0": "--max-schedules 0",
    "allocate line.toml --schedule 1 1": "--schedule",
    "allocate line.toml --schedule 1 1 1": "is not an allowed schedule",
    "allocate binary.toml --variances": "--variances is for normal scores",
    "allocate armless.toml": "Give no group",
    "allocate arms.toml": "the key group",
    "compare line.toml --methods bgfs": "--methods 'bgfs'",
    "compare line.toml --seed -1": "--seed -1",
    "fit pilot.csv --score y": "--score 'y' is not a column",
    "fit pilot.csv --curve polynomial": "Fit it in Python",
    "fit pilot.csv --curve curve": "--curve curve",
    "fit pilot.csv --covariance ar9": "--covariance 'ar9'",
    "fit pilot.csv --response binary": "--response binary",
    "fit pilot.csv --guessing score": "--response binary",
    "fit pilot.csv --sheet x": "--sheet 'x'",
    "fit pilot.csv --visits 8 8": "--visits",
    "fit pilot.csv --times 3 2 1": "--times 3 2 1",
    "fit pilot.csv --bayesian 0": "--bayesian 0",
    "fit wide.csv": "--subject",
    "fit wide.csv --wide": "--wide before=0 after=6",
    "fit wide.csv --wide a b c": "COLUMN=TIME",
    "fit labels.csv": "--visits Screening=-1 Follow-up=12",
    "fit dates.csv": "--date-order dmy",
    "fit dates.csv --date-order dmy": "--origin subject",
    "fit once.csv": "--covariance none",
}
#: A keyword argument, a call, a constant, or one of the package's functions and arguments.
PYTHON = re.compile(
    r"(?<![\w-])(?!before|after)[a-z_]+=|\w\((?!s\))|\b(None|True|False|dict)\b|"
    r"solve_exact|check_precision|plan_for_|time_limit|m(in|ax)_subjects|subject_cost"
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "data" / "orthodont.csv", "pilot.csv")
    for name, text in FILES.items():
        Path(name).write_text(text)

    def command(line, codes=(0,)):
        assert main(shlex.split(line)) in codes
        return capsys.readouterr()

    return command


@pytest.mark.parametrize(
    "line",
    [
        pytest.param(line, marks=pytest.mark.thorough if index % 3 else ())
        for index, line in enumerate(REFUSALS)
    ],
)
def test_a_refusal_has_no_python(run, line):
    said = run(line, codes=(2, 3)).err
    assert REFUSALS[line] in said
    assert not PYTHON.search(said), said


@pytest.mark.thorough
def test_cautions_are_reworded_in_each_format_but_not_in_saved_files(run):
    for output_format in ("table", "csv", "json"):
        printed = run(f"{PLAN} --total 60 --save p.json --format {output_format}")
        said = " ".join((printed.out + printed.err).split())
        assert "use --test t for power" in said and not PYTHON.search(said)
    assert 'use test="t" for power' in " ".join(cd.load("p.json").cautions)
    assert "check_precision" in Path("p.json").read_text()
    assert "check_precision" not in run("verify p.json").out

    forged = json.loads(Path("p.json").read_text())
    forged["counts"][0] += 1
    Path("p.json").write_text(json.dumps(forged))
    said = run("verify p.json", codes=(1,)).err
    assert "cvxdesign check" in said and not PYTHON.search(said)


def test_a_fits_warnings_name_options(run):
    said = " ".join(run("fit pilot.csv --covariance intercept+ar1 --group sex").out.split())
    assert "--bayesian 50" in said and not PYTHON.search(said.partition("Warning")[2])


@pytest.mark.parametrize("name", ["items=2", "Bounds(upper=1)", "use solve_exact", "a time_limit"])
def test_the_users_own_words_stay(run, name):
    Path(f"{name}.toml").write_text(FILES["open.toml"])
    assert f"error: {name}.toml: items is not given" in run(f"solve '{name}.toml'", codes=(2,)).err
    curve = f"{{ type = 'Regressors', matrix = [[1], [2]], names = ['{name}'] }}"
    Path("named.toml").write_text(f"items = 2\n[model]\ntimes = 2\ncurve = {curve}")
    assert f"Choose from: {name}." in run("power named.toml --target x --effect 1", codes=(2,)).err
    assert f"--score '{name}' is not a column" in run(f"fit pilot.csv --score '{name}'", codes=(2,)).err


@pytest.mark.parametrize(
    "constraint", [cd.Bounds(1, [2, None, 3]), cd.Budget(9, [1, 2, 1], 0.5), cd.MinGap(1.5)], ids=repr
)
def test_an_object_is_shown_as_a_study_file_takes_it(run, constraint):
    with for_command(parser().parse_args(["solve", "s.toml"])):
        table = reworded(repr(constraint))
    assert tomllib.loads(f"one = {table}")["one"]["type"] == type(constraint).__name__
    Path("s.toml").write_text(f"items = 4\nconstraints = [{table}]\n{LINE}")
    assert cd.read_study("s.toml").constraints == (constraint,)


def test_each_phrase_still_stands_in_a_message():
    """A message that is reworded in the package must be reworded in the phrasebook too."""
    texts = []
    for path in (ROOT / "cvxdesign").rglob("*.py"):
        source = path.read_text("utf-8")
        if path.name != "phrasebook.py":
            texts.append(re.sub(r"""["']\n\s*f?["']""", "", source))  # joins a text's lines
    everything = "\n".join(texts)
    everything += "".join(f"Give {call}" for call in CURVE_CALLS.values())
    fixed = [phrase.python.removeprefix("groups=None") for phrase in PHRASES]  # that value is filled in
    assert [words for words in fixed if words not in everything] == []
