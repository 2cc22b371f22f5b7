"""The table `sample_size` states a test, and gives the problem what the file leaves out."""

import inspect
from pathlib import Path

import pytest

import cvxdesign as cd
from cvxdesign.files.studies.toml_file import read_study_file
from cvxdesign.files.studies.vocabulary import SAMPLE_SIZE_KEYS

MODEL = (
    "[model]\ncurve = 'Line'\ntimes = [0, 4, 8]\ncovariance = { type = 'RandomIntercept', variance = 1 }\n"
)
TRIAL = Path(__file__).parents[3] / "examples" / "trial.toml"


@pytest.fixture
def write(tmp_path):
    def write(table, top=""):
        path = tmp_path / "my.toml"
        path.write_text(f"{top}\n{MODEL}[sample_size]\n{table}\n")
        return path

    return write


def test_the_keys_are_the_functions_arguments():
    assert tuple(inspect.signature(cd.sample_size).parameters) == ("model", *SAMPLE_SIZE_KEYS, "known")


def test_the_trial_is_a_problem_for_its_target(tmp_path):
    covariance = cd.TotalCovariance([5, 6, 7], 0.55)
    arm = cd.Model(cd.Unstructured(), [0, 4, 8], covariance, dropout=0.15, outcome="HAM-D", unit="weeks")
    criterion = cd.COptimal({"drug(8)": 1, "placebo(8)": -1})
    assert cd.read_study(TRIAL) == cd.Problem(cd.Groups({"placebo": arm, "drug": arm}), 3, criterion)
    (tmp_path / "two.toml").write_text(TRIAL.read_text() + "counts = [1, 0, 1]\n")
    assert cd.read_study(tmp_path / "two.toml").items == 2


@pytest.mark.parametrize(
    ("top", "table", "items", "criterion"),
    [
        ("", "target = 'slope'\ncounts = 2", 6, cd.COptimal("slope")),
        ("", "target = [0, 1]\ncounts = [2, 0, 3]", 5, cd.COptimal([0, 1])),
        ("", "target = ['Slope', 'intercept']", 3, cd.AOptimal(["slope", "intercept"])),
        ("", "effect = 1", 3, cd.DOptimal()),
        ("Items = 9\nCriterion = 'D'", "target = 'slope'", 9, cd.DOptimal()),
        ("constraints = { type = 'Budget', total = 9 }", "target = 'slope'", None, cd.COptimal("slope")),
    ],
)
def test_the_table_gives_only_what_the_file_leaves_out(write, top, table, items, criterion):
    problem = cd.read_study(write(table, top))
    assert (problem.items, problem.criterion) == (items, criterion)


def test_goals_are_tables(write):
    table = "Effect = [{ type = 'non-inferiority', margin = 2 }, { type = 'Normal', mean = 4, sd = 2 }]"
    study = read_study_file(write(f"target = ['slope', 'intercept']\n{table}"))
    assert study.sample_size["effect"] == [cd.NonInferiority(2), cd.Normal(4, 2)]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("powr = 0.9", "sample_size.powr: this key is not known here. Did you mean 'power'?"),
        ("power = 90", "sample_size.power: power=90"),
        ("alpha = '0.05'", "sample_size.alpha: '0.05' is not a number"),
        ("subjects = 2.5", "sample_size.subjects: subjects=2.5"),
        ("test = 'f'", "sample_size.test: test='f'"),
        ("target = 'mean(5)'", "sample_size.target: target='mean(5)' names the time 5"),
        ("target = ['slope', 'slop']", "sample_size.target: target='slop' is not a parameter"),
        ("counts = [1, 1]", "sample_size.counts: counts"),
        ("counts = 0.5", "sample_size.counts: counts=0.5 is not a schedule"),
        ("effect = { margin = 2 }", "sample_size.effect: the key 'type' is missing"),
        ("effect = { type = 'Equivalence', margin = 1, effect = 2 }", "sample_size.effect: margin=1"),
        ("effect = []", "sample_size.effect: this list has 0 effects"),
        ("target = 'slope'\neffect = [1, 2]", "sample_size.effect: this list has 2 effects"),
        ("margin = 2", "sample_size.margin: this key is not known here. It belongs in a goal"),
        ("dropout = 0.1", "sample_size.dropout: this key is not known here. It belongs in the table [model]"),
        ("[Sample-Size]", "Sample-Size: this key and sample_size both mean"),
    ],
)
def test_an_error_names_the_file_and_the_key(write, table, message):
    with pytest.raises(cd.InputError) as caught:
        cd.read_study(write(table))
    assert f"my.toml: {message}" in str(caught.value)


def test_a_key_without_its_heading_is_sent_there(write):
    with pytest.raises(cd.InputError, match=r"power: .* It belongs in the table \[sample_size\]"):
        cd.read_study(write("", top="power = 0.9"))
