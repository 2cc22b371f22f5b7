"""The command `power` says which design it used, and gives the answer in whole numbers too."""

import csv
import io
import json
import math
import shlex
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.cli import main, powers

PILOT = Path(__file__).parents[2] / "examples" / "data" / "orthodont.csv"
STUDY = """items = {items}
criterion = {{ type = "COptimal", target = "slope" }}
[model]
curve = "Line"
times = 3
error_variance = 1
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, items in {"odd": 3, "even": 4, "half": 2.5, "one": 1}.items():
        Path(f"{name}.toml").write_text(STUDY.format(items=items))

    def command(line):
        assert main(shlex.split(line)) == 0
        return capsys.readouterr()

    return command


def subjects_by_hand(counts, effect):
    """For the slope of independent scores with variance 1 at the times 0, 1 and 2."""
    times = np.arange(3)
    spread = counts @ (times - np.average(times, weights=counts)) ** 2
    shift = NormalDist().inv_cdf(0.975) + NormalDist().inv_cdf(0.8)
    return math.ceil(shift**2 / spread / effect**2)


def test_a_fractional_design_gets_its_whole_size_in_each_format(run):
    fractional = subjects_by_hand(np.array([1.5, 0, 1.5]), 0.1)
    whole = subjects_by_hand(np.array([2, 0, 1]), 0.1)
    assert whole > 1.1 * fractional
    line = "power odd.toml --effect 0.1"
    (row,) = json.loads(run(f"{line} --format json").out)
    assert (row["design"], row["subjects"], row["whole_subjects"]) == ("fractional", fractional, whole)
    assert sorted(row["whole_counts"]) == [0, 1, 2]
    (row,) = csv.DictReader(io.StringIO(run(f"{line} --format csv").out))
    assert list(row)[:6] == ["target", "effect", "alpha", "subjects", "power", "standard_error"]
    assert (row["subjects"], row["whole_subjects"]) == (str(fractional), str(whole))
    table = run(line).out
    cells = table.splitlines()[3].split()
    assert (cells[1], cells[-1]) == (str(fractional), str(whole)) and "design is fractional" in table


@pytest.mark.parametrize("question", ["--effect 0.1 --subjects 200", "--subjects 200 --power 0.9"])
def test_the_whole_power_and_effect_are_those_of_exact(run, question):
    (row,) = json.loads(run(f"power odd.toml {question} --format json").out)
    (exact,) = json.loads(run(f"power odd.toml {question} --format json --exact").out)
    assert exact["design"] == "whole" and "whole_power" not in exact
    assert (row["whole_effect"], row["whole_power"]) == pytest.approx((exact["effect"], exact["power"]))
    assert (row["effect"], row["power"]) != pytest.approx((exact["effect"], exact["power"]))


def test_an_optimum_that_is_whole_needs_no_second_answer(run):
    assert "This design is in whole numbers" in run("power even.toml --effect 0.1").out


def test_a_users_fractions_are_rounded_and_not_improved(run):
    (row,) = json.loads(run("power odd.toml --effect 0.1 --counts 1.1 0.9 1 --format json").out)
    assert (row["whole_counts"], row["whole_subjects"]) == ([1, 1, 1], subjects_by_hand(np.ones(3), 0.1))


@pytest.mark.parametrize(("study", "cause"), [("half", "not a whole number"), ("one", "Allow more items")])
def test_it_says_why_there_is_no_whole_design(run, study, cause):
    (row,) = json.loads(run(f"power {study}.toml --effect 0.1 --format json").out)
    assert row["whole_subjects"] is None and cause in row["whole_note"]
    assert "no answer in whole numbers" in run(f"power {study}.toml --effect 0.1").out


def test_it_says_when_the_search_was_stopped(run, monkeypatch):
    monkeypatch.setattr(powers, "_WHOLE_SECONDS", 0)
    run("init s.toml")
    Path("s.toml").write_text(Path("s.toml").read_text().replace("items = 100", "items = 9"))
    (row,) = json.loads(run("power s.toml --target rate --effect 0.3 --format json").out)
    assert "stopped by the time limit" in row["whole_note"] and sum(row["whole_counts"]) == 9


@pytest.mark.parametrize(
    "output_format",
    ["table", *(pytest.param(other, marks=pytest.mark.thorough) for other in ("csv", "json"))],
)
def test_a_default_error_variance_gets_its_caution_once(run, output_format):
    run("init s.toml")
    line = f"power s.toml --target rate --format {output_format} --effect 0.1"
    printed = run(line)
    assert "left at its default" not in printed.out + printed.err

    one_score_a_visit = Path("s.toml").read_text().replace("items = 100", "")
    Path("s.toml").write_text(one_score_a_visit)
    printed = run(f"{line} --counts 1 1 1 1 1 1 1")
    assert (printed.out + printed.err).count("left at its default") == 1 and "warning" not in printed.err

    printed = run(f"{line} 0.2 --counts 1 1 1 1 1 1 1")
    copies = 2 if output_format == "json" else 1  # there each row has its own
    assert (printed.out + printed.err).count("left at its default") == copies

    Path("s.toml").write_text(one_score_a_visit.replace("# error_variance = 1", "error_variance = 1"))
    printed = run(f"{line} --counts 1 1 1 1 1 1 1")
    assert "left at its default" not in printed.out + printed.err


@pytest.mark.thorough
@pytest.mark.parametrize("options", ["", "--group sex", "--bayesian 2"])
def test_a_fitted_error_variance_is_no_default(run, options):
    run(f"fit '{PILOT}' s.toml {options}")
    cautions = cd.read_study("s.toml").certify([1, 1, 1, 1]).cautions
    assert "error_variance = " in Path("s.toml").read_text()
    assert not any("left at its default" in caution for caution in cautions)


def test_check_needs_no_items(run):
    Path("open.toml").write_text(STUDY.format(items=3).replace("items = 3", ""))
    assert run("check open.toml 1 1 1 --save d.json").out == run("check odd.toml 1 1 1").out
    assert "Verified" in run("verify d.json").out


def test_compare_tells_whole_from_fractional_only_in_a_mixed_list(run):
    Path("visits.toml").write_text("constraints = [{ type = 'MaxVisits', k = 2 }]\n" + STUDY.format(items=4))
    line = "compare --methods uniform --seed 1 --format json -- even.toml"
    assert [row["whole"] for row in json.loads(run(f"{line} visits.toml").out)] == [False, True]
    assert all("whole" not in row for row in json.loads(run(f"{line} odd.toml").out))
