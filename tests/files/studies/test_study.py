import re
from pathlib import Path

import numpy as np
import pytest

import cvxdesign as cd
from cvxdesign.design.statement import compiled
from cvxdesign.files.studies.plain_data import state
from cvxdesign.files.studies.template import study_text
from cvxdesign.files.studies.toml_file import MAX_BYTES, read_study_file
from cvxdesign.files.studies.vocabulary import SAVED_ONLY, TYPES, arguments

ROOT, SAMPLES = Path(__file__).parents[3], Path(__file__).parents[1] / "samples"
PAGE = (ROOT / "docs" / "study-files.md").read_text("utf-8")
GROWTH = cd.Exponential(0, 1, 1)
TEXT = """# Größe
items = 20
criterion = { type = "COptimal", target = "Übung.slope" }

[model]
type = "Groups"
curve = "Line"
times = [0, 0.5, 2]
error_variance = 0.5
shares = { "Übung" = 3, control = 1 }
models = { "Übung" = {}, control = {} }
"""
ARM = cd.Model(cd.Line(), [0, 0.5, 2], error_variance=0.5)
PROBLEM = cd.Problem(cd.Groups({"Übung": ARM, "control": ARM}, [3, 1]), 20, cd.COptimal("Übung.slope"))


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "my.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cd.read_study(path)

    return read


def version_one():
    times = [0, 0.5, 1, 2, 4]
    covariance = cd.RandomIntercept(0.2) + cd.ContinuousAR1(0.5, 0.6)
    arms = {
        "treated": cd.Model(cd.Exponential(0, 2, 1), times, covariance, 1.5, [1, 0.9, 0.9, 0.8, 0.7]),
        "control": cd.Model(cd.Exponential(0, 1, 0.5), times, covariance, [1, 1, 1, 2, 2]),
    }
    limits = [
        cd.Bounds(0, [30, 30, 30, 30, None]),
        cd.LinearConstraint([1, 1, 0, 0, 0], upper=40),
        *(cd.Budget(100, 1, 5), cd.MaxVisits(4), cd.MinPerVisit(4), cd.MultipleOf(2)),
    ]
    contrast = cd.COptimal({"treated.rate": 1, "control.rate": -1})
    yield "study-v1", cd.Problem(cd.Groups(arms, [2, 1], ["initial"]), 60, contrast, limits)

    priors = {"rate": cd.Uniform(0.5, 2), "plateau": cd.Normal(1, 0.1), "rho": [0.3, 0.8]}
    unsure = cd.Bayesian.from_prior(cd.Model(GROWTH, 5, cd.AR1(0.5, 0.6)), priors, samples=4, seed=7)
    yield "study-v1-priors", cd.Problem(unsure, 30, cd.DOptimal(["rate", [1, -1, 0]]))

    band = [[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]]
    cases = [cd.Groups({"a": cd.Model(cd.Line(), 3), "b": cd.Model(cd.Line(), 3, band, e)}) for e in (1, 3)]
    yield "study-v1-grid", cd.Problem(cd.Maximin(cases), None, cd.GOptimal([0, 1.5]), [cd.Budget(40)])

    models = [
        cd.Model(cd.Line(1, 2), 4, cd.RandomSlope([[2, 0], [0, 1]])),
        cd.Model(cd.Ratio(2), 4, cd.CompoundSymmetry(2, 0.5)),
        cd.Model(cd.Polynomial(1, [1, 2]), 4),
        cd.Model(cd.PiecewiseLinear([1.5], [1, 2, 3]), 4),
        cd.Model(cd.Unstructured([1, 2, 3, 4]), 4),
        cd.Model(cd.Regressors([[1], [2], [3], [5]], ["dose"], [2]), 4),
        cd.Model(cd.Logistic(0, 1, 2, -3), 4),
        cd.Model(cd.Emax(0, 1, 2), 4, cd.RandomCoefficients(2, "emax")),
        cd.Model(cd.Gompertz(3, 2, 1), 4),
    ]
    yield "study-v1-types", cd.Problem(cd.Bayesian(models, [1] * 8 + [8]), 30, "I")


VERSION_ONE = dict(version_one())


@pytest.mark.parametrize("name", VERSION_ONE)
def test_files_of_version_one_keep_their_meaning(name):
    assert cd.read_study(SAMPLES / f"{name}.toml") == VERSION_ONE[name]


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        *(TEXT.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r"),
        TEXT.rstrip(),
        TEXT.replace("type", "TYPE").replace("[model]", "[Model]").replace("items", "Items"),
        TEXT.replace("Groups", "groups").replace("Line", " LINE ").replace("COptimal", "c-optimal"),
        TEXT.replace("Groups", "Ｇｒｏｕｐｓ").replace("error_variance", "Error-Variance"),
        TEXT.replace("Übung.slope", "übung.Slope").replace("control = 1", "Control = 1"),
        TEXT.replace("[0, 0.5, 2]", "[0,0.5,2]").replace("20", "20.0  # or [0, 0,5] " + "[" * 99),
        "Format_Version = 1\n" + TEXT,
    ],
    ids=lambda _: "",
)
def test_files_as_people_save_them(read, content):
    assert read(content) == PROBLEM


def test_priors_take_other_letter_case(read):
    text = (SAMPLES / "study-v1-priors.toml").read_text("utf-8")
    assert read(text.upper()) == VERSION_ONE["study-v1-priors"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("error_variance = 0,5", "line 5: 'error_variance = 0,5' is not TOML"),
        ("error_variance = 0,5", "could mark decimals, thousands or a list"),
        ("error_variance = [1, 0,5]", "line 5: '0,5' in this list could be one number with a decimal comma"),
        ("error_variance = [1,000, 2,000]", "could be one number"),
        ("covariance = { type = 'AR1', variance = 0,5, rho = 0 }", "could mark decimals"),
        ('error_variance = "0,5"', "model.error_variance: '0,5' is not a number: its comma"),
        ('error_variance = "0.5"', "quotes make it text"),
        ("error_variance = .5", "a digit on each side"),
        ("error_variance = nan", "model: error_variance=nan is not finite"),
        ("error_variance =\xa01", "non-breaking"),
        ("error_variance = −1", "minus sign"),
        ("error_variance: 1", "Write = between"),
        ("error_variance = 1, 2, 3", "Write a list in brackets"),
        ("retention = [100%, 90%, 80%]", "as a share"),
        ("retention = [2024-01-02]", "model.retention[0]: 2024-01-02 is a date"),
        ("retention = [1, 1,", "Check the quotes, commas and brackets"),
        ("covariance = None", "Leave out a key"),
        ("covariance = AR1(0.5, 0.6)", "Write an object as a table"),
        ("covariance = { type = 'AR1',\n rho = 1 }", "close on its own line"),
        ("type = “Model”", "curly quotes"),
        ("type = Model", "Put text in quotes"),
        ("; a remark", "Start a comment with #"),
        ("```", "fence"),
        ("[model.models.Übung]", "in quotes"),
        ("times = 4", "given twice"),
        ("Times = 4", "model.Times: this key and model.times both mean 'times'"),
        ("retension = [1, 1, 1]", "Did you mean 'retention'?"),
        ("criterion = 'A'", "belongs at the top of the file"),
        ("type = 'Bayesian'\npriors.slope = { mean = 1, sd = 1 }", "priors.slope: the key 'type' is missing"),
        ("type = 'Bayesian'\npriors.slop = [1, 2]", "Did you mean 'slope'?"),
    ],
)
def test_a_slip_gets_its_cause(read, line, message):
    with pytest.raises(cd.InputError, match=rf"my\.toml.*{re.escape(message)}"):
        read(f"items = 9\n[model]\ncurve = 'Line'\ntimes = 3\n{line}\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# nothing\n", "states nothing"),
        ('{"format": "cvxdesign result"}', "is JSON"),
        ("format_version = 2\nnew = 2031-01-01", "version 2, which is newer"),
        ("format_version = 0", "not a format version"),
        (b"#" * (MAX_BYTES + 1), "larger than the limit"),
        ("a = " + "[" * 10**6, "line 1: this is nested more than 16 deep"),
        ("\na = " + "{a=" * 10**6, "line 2: this is nested more than 16 deep"),
        ('"a" . ' * 10**6 + "a = 1", "nested more than 16 deep"),
        ("a = " + "9" * 10**6, "over 100 characters"),
        ("a = 0x" + "f" * 10**6, "over 100 characters"),
        ('a = "' + '\\"' * 10**6, "is not TOML"),
        ("a = [1" + " " * 10**6 + "x", "is not TOML"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_limits_and_other_files_are_refused(read, content, message):
    """At these sizes, a pattern that takes quadratic time would run for hours."""
    with pytest.raises(cd.InputError, match=message) as caught:
        read(content)
    assert len(str(caught.value)) < 500


ODD_NAMES = cd.Groups(dict.fromkeys(('a"b\\', "c\n[d]", "😀\x7f", "e.f", "g" * 200, "type", "'''"), ARM))
WRITTEN = [
    *VERSION_ONE.values(),
    cd.Problem(ODD_NAMES, 9, cd.COptimal(dict.fromkeys(ODD_NAMES.parameters, 1 / 3))),
    cd.Problem(cd.Model(cd.Line(-0.0, 1e22), np.arange(60) / 7, np.eye(60) / 3), 9),
    cd.Problem(cd.Model(cd.Line(), 9, cd.TotalCovariance(2, (np.eye(9) + 0.5) / 1.5), attendance=0.9), 9),
    cd.Problem(ARM, 9, constraints=[cd.LinearConstraint(np.eye(3), [None, 1, 1], [5, None, 5])]),
]


@pytest.mark.parametrize("problem", WRITTEN, ids=range(len(WRITTEN)))
def test_a_written_file_reads_back_bit_for_bit(read, problem):
    text = study_text(problem, ["a heading\nitems = 1\r\x00\udcff"])
    assert repr(state(read(text))) == repr(state(problem))


def test_no_file_is_written_that_would_be_too_large_to_read():
    with pytest.raises(cd.InputError, match="would pass the limit"):
        study_text(cd.Problem(cd.Groups({"a" * MAX_BYTES: ARM}), 9))


def test_the_suggestions_in_a_written_file_work(read):
    text = re.sub(r"# (\{ type|retention =|type =|priors =)", r"\1", study_text(cd.Problem(ARM, 9)))
    problem = read(text)
    assert problem.constraints == (cd.Bounds(1), cd.MaxVisits(4))
    assert [model.error_variance for model in problem.model.models] == [0.25, 0.5, 1]
    assert problem.model.models[0].retention.tolist() == [1, 0.85, 0.7]


def test_the_suggestions_for_a_trial_work(read, tmp_path):
    suggested = r"(?m)^# (dropout =|attendance =|outcome =|\[sample_size|target =|effect =)"
    model = read(re.sub(suggested, r"\1", study_text(cd.Problem(ARM, 9)))).model
    assert (model.dropout, model.attendance, model.outcome) == (0.3, 0.9, "reading score")
    assert read_study_file(tmp_path / "my.toml").sample_size == {"target": "slope", "effect": 0.5}


@pytest.mark.parametrize(
    ("arguments", "conflicting"),
    [
        ({"dropout": 0.2}, ["retention"]),
        ({"retention": [1, 0.9, 0.8]}, ["dropout"]),
        ({"covariance": cd.TotalCovariance(2, 0.5)}, ["error_variance", "priors"]),
        ({"covariance": np.eye(3), "error_variance": 0}, ["priors"]),
    ],
)
def test_nothing_is_suggested_that_conflicts_with_the_model(read, arguments, conflicting):
    problem = cd.Problem(cd.Model(cd.Line(), 3, **arguments), 2)
    text = study_text(problem)
    assert read(text) == problem
    assert [key for key in conflicting if f"{key} =" in text] == []


@pytest.mark.parametrize("block", re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL), ids=lambda _: "")
def test_each_example_in_the_docs_can_be_solved(read, block):
    problem = read(block)
    result = problem.solve("epigraph") if compiled(problem).convex else problem.solve_exact()
    assert result.status == "optimal"


def test_the_docs_list_every_type_with_its_keys():
    for role in ("curve", "covariance", "criterion", "constraint", "prior", "goal"):
        for kind in set(TYPES[role]) - set(SAVED_ONLY):
            keys = (f"`{key}`" if needed else f"[`{key}`]" for key, needed in arguments(kind).items())
            assert f"| `{kind.__name__}` | {', '.join(keys)} |" in PAGE


def test_a_target_may_be_a_sum_in_words(read):
    found = read(TEXT.replace('"Übung.slope"', '"Übung.slope - 2 control.slope"'))
    assert found.criterion == cd.COptimal({"Übung.slope": 1, "control.slope": -2})
    with pytest.raises(cd.InputError, match=r"Did you mean 'control\.slope'"):
        read(TEXT.replace('"Übung.slope"', '"Übung.slope - control.slop"'))


@pytest.mark.parametrize(
    ("kind", "wrong", "right"), [("Maximin", "priors", "grid"), ("Bayesian", "grid", "priors")]
)
def test_priors_and_grid_point_to_each_other(read, kind, wrong, right):
    with pytest.raises(cd.InputError, match=f"{kind} takes .* under the key {right}"):
        read(
            f"items = 9\n[model]\ntype = '{kind}'\ncurve = 'Line'\ntimes = 3\n{wrong}.error_variance = [1, 2]"
        )
