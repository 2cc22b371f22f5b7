"""The commands give the library's answers, and meet a mistake with advice and the right exit code."""

import csv
import io
import json
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import NormalDist

import pytest

import cvxdesign as cd
from cvxdesign.cli import main
from cvxdesign.cli.options import parser
from cvxdesign.model import contrasts
from cvxdesign.search.branching import Search

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "command-line.md").read_text("utf-8")
EXAMPLE = cd.Problem(cd.Model(cd.Exponential(0, 1, 1), 7, cd.AR1(0.5, 0.6)), 100)
PLAN = [31, 30, 6, 6, 7, 6, 14]
LINE = "items = 10\n{}\n[model]\ncurve = 'Line'\ntimes = 3\n"
GROUPS = LINE.format("") + "type = 'Groups'\nmodels = { '=Ü' = {}, b = {} }\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "study.toml", "s.toml")
    shutil.copy(ROOT / "examples" / "data" / "orthodont.csv", "pilot.csv")
    Path("groups.toml").write_text(GROUPS, "utf-8")
    Path("visits.toml").write_text(LINE.format("constraints = [{ type = 'MaxVisits', k = 2 }]"))


@pytest.fixture
def run(capsys):
    def run(line, code=0):
        """Run a command line that must end with this exit code, and return what it printed."""
        exit_code = main(shlex.split(line))
        printed = capsys.readouterr()
        assert exit_code == code, printed.err
        return printed

    return run


def rows(printed):
    return list(csv.DictReader(io.StringIO(printed.out)))


def test_init_solve_and_verify_in_turn(run):
    assert run("init").out == ""
    assert Path("study.toml").read_text() == Path("s.toml").read_text()
    assert cd.read_study("study.toml") == EXAMPLE
    printed = run("solve study.toml --exact --save plan.json")
    assert printed.out == f"{cd.load('plan.json')}\n"
    assert printed.err == "cvxdesign: wrote plan.json\n"
    assert cd.load("plan.json").counts.tolist() == PLAN
    assert re.search(
        r"at least 99\.9+\d*% as efficient as the best whole-number", run("verify plan.json").out
    )
    assert json.loads(run("verify plan.json --format json").out)["efficiency_bound"] == cd.verify("plan.json")


@pytest.mark.parametrize("option", ["", "--exact"])
def test_solving_twice_gives_the_same_file(run, option):
    run(f"solve s.toml {option} --save one.json")
    run(f"solve s.toml {option} --save two.json")
    assert Path("one.json").read_bytes() == Path("two.json").read_bytes()


def test_csv_and_json_have_all_digits(run):
    best = EXAMPLE.solve("newton")
    document = json.loads(run("solve s.toml --method NEWTON --format json").out)
    assert (document["counts"], document["value"]) == (best.counts.tolist(), best.value)
    table = rows(run("solve s.toml --method newton --format csv"))
    assert [float(row["items"]) for row in table] == best.counts.tolist()
    assert float(table[0]["efficiency_bound"]) == best.certificate.efficiency_bound


@pytest.mark.parametrize(
    "counts", ["15 15 14 14 14 14 14", "15,15,14,14,14,14,14", "[15, 15, 14, 14, 14, 14, 14]"]
)
def test_check(run, counts):
    document = json.loads(run(f"check s.toml {counts} --format json --save mine.json").out)
    assert document["efficiency"] == pytest.approx(EXAMPLE.efficiency([15, 15, *[14] * 5]), rel=1e-12)
    assert cd.verify("mine.json") == document["efficiency_bound"] < document["efficiency"]


def test_a_useless_design_gives_valid_json(run):
    document = json.loads(run("check s.toml 100 0 0 0 0 0 0 --format json").out)
    assert (document["efficiency"], document["value"]) == (0, None)


def test_a_failed_proof_has_its_own_exit_code(run):
    run("solve s.toml --exact --save plan.json")
    data = json.loads(Path("plan.json").read_text())
    data["counts"][:2] = 41, 20
    for text in json.dumps(data), json.dumps(data)[:500]:
        Path("plan.json").write_text(text)
        printed = run("verify plan.json", 1)
        assert printed.out == ""
        assert "not verified" in printed.err


def test_conflicting_constraints_have_their_own_exit_code(run):
    Path("tight.toml").write_text(LINE.format("constraints = [{ type = 'Bounds', upper = 2 }]"))
    assert "Bounds" in run("solve tight.toml", 3).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("slove", "invalid choice"),
        ("solve", "required: study"),
        ("solve s.toml --exct", "Did you mean '--exact'?"),
        ("solve my study.toml", "one argument too many"),
        ("solve none.toml", "no such file"),
        ("solve pilot.csv", "line 1"),
        ("solve visits.toml", "Add --exact"),
        ("solve s.toml --time-limit 5", "Add --exact"),
        ("solve s.toml --exact --time-limit 0,5", "comma could mark decimals"),
        ("solve s.toml --exact --time-limit -1", "out of range"),
        ("solve s.toml --exact --method lmi", "Give only one"),
        ("solve s.toml --save ./s.toml", "is also the input"),
        ("solve s.toml --save groups.toml", "named like a study file"),
        ("solve s.toml --save a.png --plot a.png", "is also the file of --save"),
        ("solve s.toml --save none/a.json", "there is no folder none"),
        ("solve s.toml --save .", "is a folder"),
        ("solve s.toml --save ''", "has no name"),
        ("solve s.toml --plot picture", "End it in .png"),
        ("check s.toml 50 50", "has 7 times"),
        ("check s.toml 1 1 1 1 1 1 1", "add up to 7"),
        ("check visits.toml 2,5 2,5 5", "comma could mark decimals"),
        ("check visits.toml 3 3 4", "MaxVisits"),
        ("check s.toml ,", "is not a number"),
        ("verify none.json", "no such file"),
        ("verify .", "no such file"),
        ("init s.toml", "never overwritten"),
        ("init none/s.toml", "there is no folder"),
        (f"init {'x' * 300}.toml", "cannot be written"),
        ("fit pilot.csv s.toml", "never overwritten"),
        ("fit pilot.csv pilot.csv", "never overwritten"),
        ("fit pilot.csv --score scor", "Did you mean 'score'?"),
        ("fit pilot.csv --times 7", "only one time"),
        ("fit pilot.csv --wide a=0,5 b=1", "not one time"),
        ("fit pilot.csv --items 0", "not positive"),
        ("power s.toml --effect 1", "--target is missing. Give one of: initial, plateau, rate"),
        ("power s.toml --effect 1 --target 'plateau - inital'", "Did you mean 'initial'?"),
        ("power s.toml --effect 1 --target rate --power 80", "not a percentage"),
        ("power s.toml --effect 1 --target rate --subjects 2.5", "not a whole number"),
        ("power s.toml --effect 1 --target rate --counts 1 --exact", "--counts gives the design"),
        ("compare s.toml --methods bgfs", "Did you mean 'bfgs'?"),
    ],
    ids=lambda value: value[:50],
)
def test_a_mistake_gets_a_message_and_changes_no_file(run, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    printed = run(line, 2)
    assert printed.out == ""
    assert message in printed.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_link_to_the_input_is_not_replaced(run):
    os.link("s.toml", "plan.json")
    assert "is also the input" in run("solve s.toml --save plan.json", 2).err


def test_a_missing_extra_is_named_before_the_work(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    printed = run("solve s.toml --plot a.png", 2)
    assert printed.out == ""
    assert ".[plot]" in printed.err


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_a_failed_save_still_prints_the_result(run, monkeypatch):
    monkeypatch.setattr(os, "replace", raising(OSError(28, "No space left on device")))
    printed = run("solve s.toml --exact --save plan.json --format json", 2)
    assert json.loads(printed.out)["counts"] == PLAN
    assert "No space left" in printed.err


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (MemoryError, 3), (KeyError, 70)])
def test_only_our_own_fault_shows_a_traceback(run, monkeypatch, error, code):
    monkeypatch.setattr(cd.Problem, "solve", raising(error))
    assert ("Traceback" in run("solve s.toml", code).err) == (code == 70)


def test_a_stopped_search_delivers_its_best_design(run, monkeypatch):
    assert "stopped by the time limit" in run("solve s.toml --exact --time-limit 0").err
    monkeypatch.setattr(Search, "_branch", raising(KeyboardInterrupt))
    document = json.loads(run("solve s.toml --exact --save plan.json --format json", 130).out)
    assert (document["status"], sum(document["counts"])) == ("feasible", 100)
    assert cd.verify("plan.json") == document["efficiency_bound"]


def test_power_matches_the_closed_form(run):
    # Five items each at times 0 and 2 give a slope the variance 0.1. Each arm has half the subjects.
    variance = 2 * 0.1 / 0.5
    normal = NormalDist()
    line = "power groups.toml --target '=Ü.slope - B.Slope' --effect 0.2 --format csv"
    (row,) = rows(run(f"{line} --exact --power 0.9"))
    needed = variance * ((normal.inv_cdf(0.975) + normal.inv_cdf(0.9)) / 0.2) ** 2
    assert int(row["subjects"]) == math.ceil(needed)
    few, many = rows(run(f"{line} --counts 5 0 5 --subjects 10 40"))
    assert float(many["standard_error"]) == pytest.approx(math.sqrt(variance / 40), rel=1e-12)
    assert float(few["power"]) == pytest.approx(sum(normal.cdf(z - 1.959963985) for z in (1, -1)), rel=1e-8)


def test_power_takes_the_criterions_target(run):
    Path("c.toml").write_text(LINE.format("criterion = { type = 'COptimal', target = 'slope' }"))
    assert "test of slope" in run("power c.toml --effect 0.2 --exact").out


@pytest.mark.parametrize(
    ("text", "target"),
    [
        ("Low-dose.slope", "low-dose.slope"),
        ("low-dose.slope-b.slope", {"low-dose.slope": 1, "b.slope": -1}),
        ("-0.5*b.slope + 1e1 b.slope + 2.slope", {"b.slope": 9.5, "2.slope": 1}),
        ("b.slope b.slope", "b.slope b.slope"),
        ("b.slope +", "b.slope +"),
    ],
)
def test_targets(text, target):
    assert contrasts.target(text, ["low-dose.slope", "b.slope", "2.slope"]) == target


def test_users_text_stays_text_in_a_spreadsheet(run):
    (row,) = rows(run("power groups.toml --target =Ü.slope --effect -0.2 --exact --format csv"))
    assert (row["target"], row["effect"]) == ("'=Ü.slope", "-0.2")
    shutil.copy("s.toml", "@a,b.toml")
    assert rows(run("compare @a,b.toml --methods uniform --format csv"))[0]["study"] == "'@a,b.toml"


@pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")
def test_fit_writes_the_fitted_model(run):
    fitted = cd.fit("pilot.csv", "line", "intercept+slope")
    assert run("fit pilot.csv --covariance intercept+slope --plot fit.svg").out == f"{fitted}\n"
    assert cd.read_study("study.toml") == cd.Problem(fitted.model(), 4)
    assert "# Warning: " in Path("study.toml").read_text("utf-8")
    assert "<svg" in Path("fit.svg").read_text("utf-8")
    planned = "--bayesian 4 --times 8,9,12 --retention 1 1 0.5 --items 9"
    run(f"fit pilot.csv b.toml --covariance intercept+slope {planned}")
    assert cd.read_study("b.toml") == cd.Problem(fitted.bayesian([8, 9, 12], [1, 1, 0.5], samples=4), 9)


def test_fit_passes_on_how_to_read_the_data(run):
    Path("wide.csv").write_text("id;before;after\na;1,5;3\nb;2;4,5\nc;3;4\nd;-99;-99\ne;1,5;2,5\n")
    run("fit wide.csv --subject id --wide before=0 after=2 --missing -99 --retention observed")
    curve = cd.read_study("study.toml").model.curve
    assert (curve.intercept, curve.slope) == pytest.approx((2, 0.75), rel=1e-8)


def test_compare_gives_a_row_per_run(run):
    line = "compare s.toml groups.toml --methods uniform,bfgs --seed 3 --format json --plot profile.png"
    runs = json.loads(run(line).out)
    assert [(row["study"], row["method"], row["seed"]) for row in runs] == [
        (study, method, 3) for study in ("s.toml", "groups.toml") for method in ("uniform", "bfgs")
    ]
    assert runs[0]["efficiency"] == pytest.approx(EXAMPLE.efficiency([100 / 7] * 7), rel=1e-9)
    assert Path("profile.png").read_bytes().startswith(b"\x89PNG")


def test_the_commands_in_the_docs_run(run):
    shutil.copytree(ROOT / "examples" / "data", "examples/data")
    lines = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines()
    for line in lines:
        run(line.removeprefix("cvxdesign "))
    assert Path("growth.png").read_bytes().startswith(b"\x89PNG")
    commands = parser()._actions[-1].choices
    assert {line.split()[1] for line in lines} == {name.replace("_", "-") for name in commands}
    for name in commands:
        for option in set(re.findall(r"--[a-z-]+[a-z]\b(?!-)", run(f"{name} --help").out)):
            assert option in PAGE


def test_a_console_without_the_characters_gets_substitutes(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    assert main(["power", "groups.toml", "--target", "=Ü.slope", "--effect", "1", "--exact"]) == 0
    Path("b.toml").write_text(LINE.format("constraints = [{ type = 'Bounds', lower = 2, upper = 1 }]"))
    assert main(["solve", "b.toml"]) == 2
    assert b"test of =\\xdc.slope" in console.buffer.getvalue()
    assert b"lower <= upper" in console.buffer.getvalue()


def test_help_and_verify_import_no_solver(run):
    Path("b.toml").write_text(LINE.format("constraints = [{ type = 'Bounds', lower = 1 }]"))
    run("solve b.toml --exact --save plan.json")
    script = (
        "import sys; from cvxdesign.cli import main; codes = main([]), main(['verify', 'plan.json']); "
        "slow = {'cvxpy', 'clarabel', 'scs', 'matplotlib', 'scipy.optimize', 'scipy.stats'}; "
        "print(codes, slow & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.startswith("usage: cvxdesign")
    assert done.stdout.endswith("(0, 0) set()\n")


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe as an invalid argument")
def test_a_closed_pipe_ends_quietly_and_loses_no_file():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "cvxdesign", "solve", "s.toml", "--exact", "--save", "plan.json"]
    done = subprocess.run([*command, "--time-limit", "inf"], stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "cvxdesign: wrote plan.json\n")
    assert cd.load("plan.json").counts.tolist() == PLAN


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("power s.toml --target rate --effect 1 --alpha 5%", "Give it as a share: 0.05."),
        ("fit pilot.csv --retention 1 90% 80% 70%", "Give it as a share: 0.9."),
        ("check s.toml 20% 80%", "Give the number of items"),
        (
            "verify s.toml",
            "is a study file, not a saved result. Make one with `cvxdesign solve s.toml --save",
        ),
        ("fit out.toml pilot.csv", "Run: cvxdesign fit pilot.csv out.toml"),
        ("fit out pilot.csv", "Give the pilot data first"),
        ("fit --times 0 4 8 pilot.csv", "--times took 'pilot.csv' as one of its values"),
        ("power --effect 1 s.toml", "give it before the options"),
    ],
)
def test_a_slip_gets_the_advice_that_fits_it(run, line, advice):
    message = run(line, 2).err
    assert advice in message
    assert "remove" not in message


def test_fit_offers_the_retention_that_it_saw(run):
    assert "--retention" not in run("fit pilot.csv full.toml").err
    lines = Path("pilot.csv").read_text().splitlines()
    last = [line for line in lines if line.split(",")[1] == "14"]
    Path("lost.csv").write_text("\n".join(line for line in lines if line not in last[:9]))
    assert "--retention observed" in run("fit lost.csv lost.toml --times 8 13 14").err
    assert "The pilot had:\n# retention = [1, 0.833, 0.667]\n" in Path("lost.toml").read_text()
    assert "--retention" not in run("fit lost.csv kept.toml --retention observed").err


def test_fit_writes_the_shares_that_are_given(run):
    assert "--shares" in run("fit pilot.csv own.toml --group sex").err
    run("fit pilot.csv even.toml --group sex --shares 1 1")
    assert cd.read_study("even.toml").model.shares.tolist() == [0.5, 0.5]
    assert "needs arms" in run("fit pilot.csv none.toml --shares 1 1", 2).err


def test_a_gap_ends_the_search_with_an_honest_status(run):
    document = json.loads(run("solve s.toml --exact --gap 0.01 --format json").out)
    assert (document["status"], document["stopped"]) == ("feasible", None)
    assert 0.99 <= document["efficiency_bound"] < 1 - 1e-9
    assert "Add --exact" in run("solve s.toml --gap 0.01", 2).err
