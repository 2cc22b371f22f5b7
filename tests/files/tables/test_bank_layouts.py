"""Banks from the tables of calibration programs, and tables that must not be read in silence."""

import logging
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import cvxdesign as cd

pytestmark = pytest.mark.filterwarnings("error::cvxdesign.DesignWarning")

#: These are tables as mirt and TAM wrote them, with each program's own expected scores.
CALIBRATIONS = Path(__file__).with_name("calibrations")
STEPS = "item,slope,location,step1,step2\nq1,0.9,0.3,,\nq2,1.2,0.5,0.75,-0.75\n"
TIMSS = (
    "Item,Slope (aj),,Location (bj),,Guessing (cj),,Step 1 (dj1),,Step 2 (dj2),\n"
    "M1,1.1,(0.05),-0.4,(0.03),0.2,(0.02),,,,\nM2,0.6,(0.02),0.5,(0.02),,,-0.3,(0.04),0.3,(0.04)\n"
)


@pytest.fixture
def read(tmp_path):
    def read(text, **more):
        (tmp_path / "bank.csv").write_text(text, "utf-8")
        return cd.ItemBank.from_table(tmp_path / "bank.csv", **more)

    return read


def thresholds_of(bank):
    steps = bank.steps or [[]] * len(bank.difficulty)
    return [b + np.array(each if len(each) else [0]) for b, each in zip(bank.difficulty, steps, strict=True)]


def assert_items(bank, slopes, thresholds, guessing=0):
    np.testing.assert_allclose(bank.discrimination, slopes)
    np.testing.assert_allclose(bank.guessing, guessing)
    for found, wanted in zip(thresholds_of(bank), thresholds, strict=True):
        assert found.tolist() == pytest.approx(np.atleast_1d(wanted).tolist())


def expected_scores(bank, ability):
    scores = []
    for a, g, thresholds in zip(
        *np.broadcast_arrays(bank.discrimination, bank.guessing, bank.difficulty)[:2],
        thresholds_of(bank),
        strict=True,
    ):
        logits = a * (ability - thresholds)
        if len(logits) == 1 or bank.scoring == "graded":
            scores.append(g + (1 - g) * expit(logits).sum())
        else:
            weights = np.exp(np.cumsum([0, *logits]))
            scores.append(weights @ np.arange(len(weights)) / weights.sum())
    return scores


@pytest.mark.parametrize(
    ("table", "scoring"),
    [
        *((table, None) for table in ["mirt-3pl", "mirt-3pl-irt", "mirt-graded", "mirt-gpcm"]),
        ("mirt-graded-irt", "graded"),
        ("mirt-gpcm-irt", "partial-credit"),
        *((f"tam-{fit}-item", None) for fit in ["rasch", "2pl", "3pl", "gpcm"]),
        *((table, None) for table in ["tam-rasch-xsi", "tam-2pl-item_irt", "tam-gpcm-item_irt"]),
    ],
)
def test_a_programs_table_gives_that_programs_expected_scores(table, scoring, read):
    path = CALIBRATIONS / f"{table}.csv"
    bank = cd.ItemBank.from_table(path, scoring=scoring)
    program, fit, *_ = table.split("-")
    scores = pd.read_csv(CALIBRATIONS / f"{program}-{fit}-scores.csv", index_col=0)
    assert bank.names == tuple(scores.columns)
    for ability, row in scores.iterrows():
        np.testing.assert_allclose(expected_scores(bank, ability), row, atol=1e-8)

    text = path.read_text()
    header, rows = text.split("\n", 1)
    european = text.replace(",", ";").split("\n", 1)[0] + "\n" + rows.replace(",", ";").replace(".", ",")
    for other in (f"{header.upper()}\n{rows}", f"Fit of May\n\n{text}", text.replace(",", "\t"), european):
        assert read(other, scoring=scoring) == bank
    of_frame = cd.ItemBank.from_table(pd.read_csv(path, index_col=0), scoring=scoring)
    assert_items(of_frame, bank.discrimination, thresholds_of(bank), bank.guessing)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("mirt-both", "line 4 .item 'p1'.*graded and others are not"),
        ("mirt-nominal", "item 'p1'.*ak1.*nominal"),
        ("mirt-rsm", "rsm, grsm"),
        ("mirt-graded-irt", "scoring='graded'"),
        ("tam-nominal-item", "item 'p1'.*B.Cat2.Dim1.*nominal"),
        ("tam-gpcm-xsi", "'p1_Cat2', which is a step"),
    ],
)
def test_a_programs_table_that_cannot_be_read(table, words):
    with pytest.raises(cd.InputError, match=words):
        cd.ItemBank.from_table(CALIBRATIONS / f"{table}.csv")


@pytest.mark.parametrize(
    ("text", "slopes", "thresholds", "scoring"),
    [
        (",Extrmt1,Extrmt2,Dscrmn\nq,-1,0.5,1.4\n", 1.4, [[-1, 0.5]], "graded"),
        (",Catgr.1,Catgr.2,Dscrmn\nq,0.5,-1,1.4\n", 1.4, [[0.5, -1]], "partial-credit"),
        ("alphaj,betaj1,betaj2\n1.1,-1,0.5\n0.9,0.2,NA\n", [1.1, 0.9], [[-1, 0.5], 0.2], "graded"),
        ("alphaj,bj,c1,c2\n1.1,0.2,0.9,-0.4\n", 1.1, [[-0.7, 0.6]], "graded"),
        ("deltaj1,deltaj2\n0.4,-0.1\n", 1, [[0.4, -0.1]], "partial-credit"),
        ("alphaj,deltaj1,deltaj2\n0.8,0.4,-0.1\n", 0.8, [[0.4, -0.1]], "partial-credit"),
        ("lambdaj,delta1,delta2\n0.2,0.9,-0.4\n", 1, [[1.1, -0.2]], "partial-credit"),
        ("Label,a,s.e.,c 1,s.e.,c 2,s.e.\nq,2,0.1,3,0.2,-1,0.2\n", 2, [[-1.5, 0.5]], "graded"),
        ("id,model,a,cb1,cb2\nq,GR,2.5,-1,0.5\n", 2.5, [[-1, 0.5]], "graded"),
        (
            "id,model,location,Threshold 1,Threshold 2\nq,PCM,0.5,1.2,-0.2\n",
            1,
            [[1.2, -0.2]],
            "partial-credit",
        ),
    ],
)
def test_layouts_with_steps(read, text, slopes, thresholds, scoring):
    bank = read(text)
    assert_items(bank, slopes, thresholds)
    assert bank.scoring == scoring


@pytest.mark.parametrize(
    ("text", "more", "guessing"),
    [
        (",Gussng,Dffclt,Dscrmn\nx,0.1,-0.25,2\ny,0,-0.5,1.5\nz,0,-0.4,0.5\n", {}, [0.1, 0, 0]),
        (",(Intercept),z1\nx,0.5,2\ny,0.75,1.5\nz,0.2,0.5\n", {}, 0),
        ("a,b,c,d\n2,-0.25,0.1,1\n1.5,-0.5,0,1\n0.5,-0.4,0,1\n", {}, [0.1, 0, 0]),
        ("a,b,c\n2,-0.25,0.5\n1.5,-0.5,0.75\n0.5,-0.4,0.2\n", {}, 0),
        ("a,b,d\n2,-0.25,0.5\n1.5,-0.5,0.75\n0.5,-0.4,0.2\n", {}, 0),
        ("a,c,b,g\n2,0.5,-0.25,0.1\n1.5,0.75,-0.5,0\n0.5,0.2,-0.4,0\n", {}, [0.1, 0, 0]),
        ("a,c,logit g\n2,0.5,0\n1.5,0.75,\n0.5,0.2,\n", {}, [0.5, 0, 0]),
        ("slope,intercept\n2,0.5\n1.5,0.75\n0.5,0.2\n", {}, 0),
        ("a,d\n2,0.5\n1.5,0.75\n0.5,0.2\n", {"intercept": "d"}, 0),
        ("a,c\n2,0.5\n1.5,0.75\n0.5,0.2\n", {"intercept": "c"}, 0),
        ("A1,A2,D\n2,0,0.5\n1.5,0,0.75\n0.5,0,0.2\n", {}, 0),
        ("a,a (SE),b,b (SE)\n2,0.1,-0.25,0.1\n1.5,0.1,-0.5,0.1\n0.5,0.1,-0.4,0.1\n", {}, 0),
        ("a (SE),b (SE)\n2 (0.1),-0.25 (.1)\n1.5 (0.1),-0.5 (0.1)\n0.5 (0.1),-0.4 (0.1)\n", {}, 0),
        ("a1,d,b\n2,0.5,-0.25\n1.5,0.75,-0.5\n0.5,0.2,-0.4\n", {}, 0),
    ],
)
def test_layouts_of_the_same_three_items(read, text, more, guessing):
    assert_items(read(text, **more), [2, 1.5, 0.5], [-0.25, -0.5, -0.4], guessing)


@pytest.mark.parametrize(
    ("text", "more", "constant"),
    [
        ("a,b,D\n2,-0.25,1.702\n0.5,1,1.702\n", {}, 1.702),
        ("a,b,d\n2,-0.25,1.7\n0.5,1,\n", {}, 1.7),
        ("a,b,d,D\n2,-0.25,1,1.7\n0.5,1,1,1.7\n", {}, 1.7),
        ("a1,d,D\n2,0.5,1.7\n0.5,-0.5,1.7\n", {}, 1.7),
        ("a1,D,d\n2,0.5,1.7\n0.5,-0.5,1.7\n", {}, 1.7),
        ("a1,d,D\n2,0.5,1.7\n0.5,-0.5,1.7\n", {"scale": "D"}, 1.7),
        ("a,b,metric\n2,-0.25,normal\n0.5,1,logistic\n", {}, np.array([1.7, 1])),
        ("a,b,Scaling constant\n2,-0.25,1.81\n0.5,1,1.81\n", {}, 1.81),
        ("a,b,K\n2,-0.25,1.7\n0.5,1,1.7\n", {"scale": "K"}, 1.7),
        ("a,b,D\n2,-0.25,1.7\n0.5,1,1.7\n", {"scale": 1}, 1),
        ("a,b,scale\n2,-0.25,reading\n0.5,1,reading\n", {}, 1),
        ("SLOPE,THRESHOLD\n2,-0.25\n0.5,1\n", {"scale": 1.7}, 1.7),
    ],
)
def test_the_scaling_constant(read, text, more, constant):
    assert_items(read(text, **more), constant * np.array([2, 0.5]), [-0.25, 1])


def test_intercepts_that_equal_the_constant_stay_intercepts(read):
    assert_items(read("a1,D\n2,1.7\n1,1.7\n"), [2, 1], [-0.85, -1.7])
    assert_items(read("a1,d,d1,d2\n2,1.7,,\n1,,1,-1\n"), [2, 1], [-0.85, [-1, 1]])


def test_a_header_that_r_leaves_one_field_short(read):
    assert_items(read('"a1" "d" "g" "u"\n"x" 2 1 0.1 1\n"y" 7.5 -1.5 0 1\n'), [2, 7.5], [-0.5, 0.2], [0.1, 0])


def test_graded_items_under_the_names_of_naep(read):
    bank = read("aj,bj,dj1,dj2\n1,0.5,0.75,-0.75\n", scoring="graded", scale=1)
    assert_items(bank, 1, [[-0.25, 1.25]])
    assert bank.scoring == "graded"


def test_the_row_names_of_r_name_the_items(read):
    assert read('"a1" "d"\n"x" 2 1\n"y" 1 0\n').names == ("x", "y")


def test_one_slope_for_all_leaves_the_difficulties_as_they_are(read):
    assert_items(read("a1,d\n2,1\n0.5,1\n", discrimination=1), 1, [-0.5, -2])


def test_bilog_is_read_with_a_warning_on_the_scale(read):
    text = (
        "ITEM INTERCEPT SLOPE THRESHOLD LOADING ASYMPTOTE\nx -0.6 1.2 0.5 0.77 0.21\ny 0.8 0.8 -1 0.62 0.15\n"
    )
    with pytest.warns(cd.DesignWarning, match="constant 1 was assumed. BILOG uses") as caught:
        assert_items(read(text), [1.2, 0.8], [0.5, -1], [0.21, 0.15])
    assert [warning.filename for warning in caught] == [__file__]


def test_timss_subtracts_its_steps_and_uses_the_constant(read):
    with pytest.warns(cd.DesignWarning, match="constant 1.7 was assumed"):
        bank = read(TIMSS)
    assert_items(bank, [1.87, 1.02], [-0.4, [0.8, 0.2]], [0.2, 0])
    assert bank == read(TIMSS, scale=1.7) == read(TIMSS, scale=1.7, steps=["Step 1 (dj1)", "Step 2 (dj2)"])


def test_the_user_decides_the_sign_of_steps(read):
    with pytest.raises(cd.InputError, match=r"steps=\['step1', 'step2'\].*steps=\['-step1', '-step2'\]"):
        read(STEPS, scoring="partial-credit")
    added = read(STEPS, steps=["step1", "step2"], scoring="partial-credit")
    assert_items(added, [0.9, 1.2], [0.3, [1.25, -0.25]])
    subtracted = read(STEPS, steps=["-step1", "-step2"], scoring="graded")
    assert_items(subtracted, [0.9, 1.2], [0.3, [-0.25, 1.25]])
    assert_items(read(STEPS, steps=[]), [0.9, 1.2], [0.3, 0.5])
    overruled = read(TIMSS, scale=1, steps=["+Step 1 (dj1)", "+Step 2 (dj2)"])
    assert_items(overruled, [1.1, 0.6], [-0.4, [0.2, 0.8]], [0.2, 0])


@pytest.mark.parametrize(
    ("text", "more", "words"),
    [
        ("item,a,b,c,d\nx,1,0,0.1,1\ny,1,1,0.1,0.93\n", {}, "line 3 .item 'y'.*upper asymptote"),
        ("item,b,u\n" + "".join(f"q{k},0,1\n" for k in range(30)) + "z,0,0.9\n", {}, "item 'z'.*upper"),
        ("item,a1,a2,d\nx,1,0,0\ny,1,0.4,1\n", {}, "item 'y'.*a2.*several dimensions"),
        ("item,a1,a2,b\nx,1.1,0,0\ny,0,0.4,1\n", {}, "'a1' may hold discriminations"),
        ("item,a1,a2,b\nx,1.1,0,0\ny,0,0.4,1\n", {"discrimination": "a1"}, "several dimensions"),
        (",(Intercept),z1,z2\nx,0,1,0.5\n", {}, "several dimensions"),
        ("item,AXsi_.Cat1,B.Cat1.Dim1,B.Cat1.Dim2\nx,0,1,0\ny,1,0,1\n", {}, "several dimensions"),
        ("alpha1,c1,alpha2,c2\n1,0,1.2,0.3\n", {}, "nominal"),
        ("item,model,a,b1,b2\nx,NRM,1,0.5,1\n", {}, "item 'x'.*cannot hold"),
        ("item,model,a,b1,b2\nx,GRM,1,0.5,1\ny,GPCM,1,0.5,1\n", {}, "one scoring model"),
        ("a1,d1,d2\n1,1,-1\n", {"scoring": "partial-credit"}, "of graded items"),
        ("item,a1,d\nx,1,0\ny,0,1\n", {}, "line 3 .item 'y'.*not positive"),
        ("item,a1,d\nx,1,0\ny,1,\n", {}, "item 'y'.*no difficulty"),
        ("item,a,b,c\nx,1,0,0.1\ny,1,1,20\n", {}, "item 'y'.*out of range"),
        ("item,a,b,c\nx,1,0,0.1\ny,1,1,\n", {}, "item 'y'.*no guessing chance"),
        ("item,b,stock\nx,1,1\ny,1,1.5\n", {}, "item 'y'.*no count"),
        ("a,d\n1,0.5\n", {}, "intercept='d' or difficulty='d'"),
        ("a,c\n1,0.5\n", {}, "intercept='c'"),
        ("a,b,c\n1,-0.2,0.2\n", {}, "guessing='c' or intercept='c'"),
        ("a,d1,d2\n1,0.5,-0.5\n", {}, "intercepts or thresholds"),
        ("a,b,d1,d2,d3\n1,0.2,0,0.5,-0.5\n", {}, r"steps=\['-d2', '-d3'\]"),
        ("a,b1,b3\n1,0.5,1\n", {}, "not one series"),
        ("item,a,b1,b2,b3\nx,1,0.5,,1\n", {}, "item 'x'.*b2.*later step"),
        ("item,a,b1,b2\nx,1,0.5,-1\n", {"scoring": "graded"}, "item 'x'.*do not rise"),
        ("item,a,b1,b2,c\nx,1,0.5,1,0.2\n", {"scoring": "graded"}, "item 'x'.*no guessing chance"),
        (STEPS.replace("0.3,,", "0.3,0,0"), {"steps": ["step1", "step2"]}, "item 'q1'.*Leave the steps"),
        (STEPS, {"steps": ["step1", "step2"]}, "scoring="),
        (STEPS, {"steps": ["-step1", "step2"]}, "different signs"),
        (STEPS, {"steps": ["step1", "step3"]}, "no column holds steps='step3'"),
        (STEPS, {"steps": [1, 2]}, "not a list of different columns"),
        (STEPS, {"scoring": "nominal"}, "scoring='nominal'"),
        (STEPS, {"scale": 0}, "scale=0"),
        (STEPS, {"difficulty": "location", "intercept": "slope"}, "both given"),
        ("a,b1,b2\n1,0.5,1\n", {"steps": []}, "no column holds the difficulties"),
        ("b,a1\n0,1.2\n1,7.5\n", {}, "'a1' may hold discriminations"),
        ("b,alpha,D\n0,1.2,1.7\n", {}, "'alpha' may hold discriminations"),
    ],
)
def test_refusals(read, text, more, words):
    with pytest.raises(cd.InputError, match=words):
        read(text, **more)


@pytest.mark.parametrize(
    ("text", "words", "remedy"),
    [
        ("a,b,chance level\n1,0,0.2\n", "'chance level'.*guessing chances", {"guessing": "chance level"}),
        ("b,steep\n0,1.2\n1,7.5\n0,0.8\n1,1.4\n", "'steep'.*discriminations", {"discrimination": "steep"}),
        ("a,b,irt_c\n1,0,0.2\n", "'irt_c'.*guessing chances", {"guessing": 0}),
        ("a,b,tau_est_1,tau_est_2\n1,0,-0.5,0.5\n", "'tau_est_1'.*steps", {"steps": []}),
        ("a,b,NCAT\n1,0,4\n", "more than two scores", {"steps": []}),
        ("a,b,model\n1,0,GPCM\n", "a model with steps", {"steps": []}),
        ("a,b,K\n1,0,1.702\n", "'K'.*scaling constant", {"scale": "K"}),
        ("Parameters with D = 1.7\na,b,c,d\n1,0,0,1\n", "says 'D = 1.7'", {"scale": 1.7}),
        ("a (normal metric),b\n1,0\n", "says 'normal metric'", {"scale": 1.7}),
        ("model\ta\tb\nnormal ogive\t1\t0\n", "says 'normal ogive'", {"scale": 1.7}),
        ("slope,location,guessing\n1,0,0.2\n", "PARSCALE", {"scale": 1}),
        ("item,a1,d,b\nx,2,3,-1\n", "item 'x'.*is -1, but the column 'd' implies -1.5", {"intercept": "d"}),
        ("a,b,slip\n1,0,0.1\n", "upper asymptote", None),
        ("a,b,dim\n1,0,1\n1,1,2\n", "2 dimensions", None),
    ],
)
def test_a_doubt_is_one_warning_that_an_argument_settles(read, text, words, remedy):
    with pytest.warns(cd.DesignWarning, match=words) as caught:
        bank = read(text)
    assert len(caught) == 1
    assert str(caught[0].message) in str(bank)
    if remedy:
        read(text, **remedy)


def test_the_description_names_every_column_and_is_logged_once(read, caplog):
    bank = read("item,a1,d,topic,D\nx,2,1,sums,1.7\n")
    [record] = caplog.records
    assert (record.name, record.levelno) == ("cvxdesign", logging.WARNING)
    assert record.getMessage() in str(bank)
    for words in ("mirt's", "a1: discrimination", "d: intercept", "topic: not used", "by the constant 1.7"):
        assert words in record.getMessage()


def test_a_script_shows_what_was_read_on_standard_error():
    script = f"import cvxdesign as cd; cd.ItemBank.from_table({str(CALIBRATIONS / 'mirt-3pl.csv')!r})"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert run.stdout == b""
    assert run.stderr.count(b"d: intercept") == 1


@pytest.mark.parametrize("seed", range(60))
def test_clean_plain_tables_are_read_quietly(seed, read, caplog):
    random = np.random.default_rng(seed)
    size = random.integers(3, 60)
    frame = pd.DataFrame(
        {
            "item": [f"q{k}" for k in range(size)],
            "key": random.choice(list("ABCD"), size),
            "a": random.lognormal(0.2, 0.4, size),
            "b": random.normal(0, 1.2, size),
            "c": random.uniform(0, 0.3, size),
            "se_b": random.uniform(0.05, 0.3, size),
            "p": random.uniform(0.2, 0.9, size),
            "rpb": random.uniform(0.2, 0.6, size),
            "infit": random.normal(1, 0.1, size),
            "category": random.integers(1, 5, size),
            "scale": random.integers(2, 4, size),
            "c1": random.integers(0, 2, size),
        }
    ).round(2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bank = read(frame.to_csv(index=False))
    assert bank == cd.ItemBank(*(frame[name].to_numpy() for name in "bac"), names=list(frame["item"]))
    assert not caplog.records
