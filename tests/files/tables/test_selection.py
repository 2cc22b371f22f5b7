"""`where=` gives the fit of a table from which the other rows were removed by hand."""

import datetime
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import cvxdesign as cd
from cvxdesign.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning")


def laboratory():
    """Two tests of 15 subjects in four weeks, and a mean of the last two weeks under the visit code 99."""
    rng = np.random.default_rng(3)
    rows = []
    for subject in range(1, 16):
        for test, mean in [("ALT", 30), ("HGB", 140)]:
            scores = (mean + 3 * rng.normal() + np.arange(4) + rng.normal(size=4)).round(1)
            rows += [(subject, test, None, 2 * visit, score) for visit, score in enumerate(scores)]
            rows.append((subject, test, "AVERAGE", 99, scores[2:].mean().round(2)))
    return pd.DataFrame(rows, columns=["subject", "PARAMCD", "DTYPE", "time", "score"])


TABLE = laboratory()
WHERE = {"PARAMCD": "ALT", "DTYPE": None}
with warnings.catch_warnings(action="ignore"):
    BY_HAND = cd.fit(TABLE[(TABLE.PARAMCD == "ALT") & TABLE.DTYPE.isna()][["subject", "time", "score"]])
WRITERS = {
    "csv": lambda path: TABLE.to_csv(path, index=False),
    "txt": lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=",", na_rep="NA"),
    "xlsx": lambda path: TABLE.to_excel(path, index=False),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, path),
    "sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "dta": lambda path: pyreadstat.write_dta(TABLE, path),
}


@pytest.mark.parametrize("kind", [*WRITERS, "pandas", "polars"])
def test_the_fit_is_that_of_the_kept_rows(kind, tmp_path):
    data = pl.from_pandas(TABLE) if kind == "polars" else TABLE
    if kind in WRITERS:
        data = tmp_path / f"pilot.{kind}"
        WRITERS[kind](data)
    fitted = cd.fit(data, where=WHERE)
    assert fitted.estimates == pytest.approx(BY_HAND.estimates)
    assert fitted.warnings == BY_HAND.warnings
    assert fitted.rows_dropped == {"excluded by where": 90}


@pytest.mark.parametrize(
    ("kept", "other", "value"),
    [
        ("0.0", "1.0", 0),
        (0.0, 1.0, "0"),
        (0, 1, "0.0"),
        ("1,5", "2,5", 1.5),
        ("007", "008", 7),
        (np.float32(0.1), np.float32(0.2), 0.1),
        (True, False, "TRUE"),
        (True, False, 1),
        ("TRUE", "FALSE", True),
        (" Sitting ", "Standing", "SITTING"),
        ("Sitting.", "Standing", "Sitting"),
        ("NA", "EU", "NA"),
        (".", "Y", None),
        (None, "none", np.nan),
        (2**60, 2**60 + 1, 2**60),
        (pd.Timestamp("2024-03-01"), pd.Timestamp("2024-03-02"), "2024-03-01"),
        (datetime.date(2024, 3, 1), datetime.date(2024, 3, 2), pd.Timestamp("2024-03-01")),
        (1, 5, range(1, 2)),
        ("a", "b", ["a", None]),
    ],
)
def test_spellings_of_a_value(kept, other, value, read):
    data = pd.DataFrame({"subject": [1, 1, 2, 2], "time": [0, 1] * 2, "score": [1, 2, 3, 4]})
    data["Flag"] = [kept, kept, other, other]
    assert read(data, where={"flag": value}).score.tolist() == [1, 2]


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_codes_and_value_labels_both_match(write, tmp_path):
    coded = TABLE.assign(PARAMCD=TABLE.PARAMCD.map({"ALT": 1, "HGB": 2}))
    write(coded, tmp_path / "t", variable_value_labels={"PARAMCD": {1: "Liver", 2: "Blood"}})
    for value in (1, "liver"):
        fitted = cd.fit(tmp_path / "t", where={**WHERE, "PARAMCD": value})
        assert fitted.estimates == pytest.approx(BY_HAND.estimates)
    with pytest.raises(cd.InputError, match=r"1 \(Liver\), 2 \(Blood\)"):
        cd.fit(tmp_path / "t", where={"PARAMCD": 3})


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"PARAM": "ALT"}, "'PARAM' in where= is not a column. Did you mean 'PARAMCD'"),
        ({"PARAMCD": ["ALT", "HBG"]}, "asks for 'HBG' .* Choose from: ALT, HGB"),
        ({"PARAMCD": None}, "asks for an empty cell"),
        ({"DTYPE": "LOCF"}, r"None \(an empty cell\), AVERAGE"),
        ({"DTYPE": "AVERAGE", "time": 0}, "keeps no row"),
        ("PARAMCD == 'ALT'", "is not a dict"),
        ({"PARAMCD": []}, "Give the value to keep"),
        ({"time": lambda time: time < 99}, "Give the value to keep"),
    ],
)
def test_conditions_that_cannot_be_meant(where, message):
    with pytest.raises(cd.InputError, match=message):
        cd.fit(TABLE, where=where)


def test_other_rows_cannot_stop_the_fit_and_lines_keep_their_numbers(read):
    text = "subject,test,time,score\n1,urine,later,POSITIVE\n,urine,,1e999\n1,ALT,0,3\n1,ALT,1,4\n"
    pilot = read(text, where={"test": "ALT"})
    assert pilot.score.tolist() == [3, 4]
    assert not pilot.notes
    with pytest.raises(cd.InputError, match="line 6: score is 'high'"):
        read(text + "2,ALT,0,high\n", where={"test": "ALT"})
    with pytest.raises(cd.InputError, match="comes again with other columns"):
        read(text + "subject,test,score,time\n2,ALT,5,0\n", where={"test": "ALT"})


def test_a_column_with_a_role_and_a_wide_table(read):
    assert set(read(TABLE, where={"time": [0, 4], "PARAMCD": "HGB"}).time) == {0, 4}
    wide = "test,week 0,week 1\nALT,1,2\nHGB,n.d.,9\nALT,3,4\n"
    assert read(wide, where={"test": "ALT"}).score.tolist() == [1, 2, 3, 4]


def test_the_advice_of_all_warnings_is_one_argument_that_settles_them():
    advice = {match for text in cd.fit(TABLE).warnings for match in re.findall(r"where=(\{.*\})", text)}
    assert len(advice) == 1
    fitted = cd.fit(TABLE, where=eval(advice.pop()))
    assert fitted.estimates == pytest.approx(BY_HAND.estimates)
    assert fitted.warnings == BY_HAND.warnings


def test_the_advice_can_be_pasted_on_the_command_line(tmp_path, capsys):
    data = str(tmp_path / "pilot.csv")
    TABLE.replace("ALT", "Liver (U/L)").to_csv(data, index=False)
    assert main(["fit", data, str(tmp_path / "a.toml")]) == 0
    advice = re.search(r"give (--where .*?)\.(\s|$)", " ".join(capsys.readouterr().out.split()))[1]
    assert main(["fit", data, str(tmp_path / "b.toml"), *shlex.split(advice)]) == 0
    printed = capsys.readouterr().out
    assert "90 × excluded by where" in printed
    assert "--where" not in printed
    assert main(["fit", data, str(tmp_path / "c.toml"), "--where", "PARAMCD"]) != 0
    assert "COLUMN=VALUE" in capsys.readouterr().err
