"""Banks of items that are read from tables."""

import csv
import io
import json
import shlex

import pandas as pd
import pytest

import cvxdesign as cd
from cvxdesign.cli import main

PLAIN = "item,difficulty,discrimination\nadd,-1,0.8\nsum,0.5,1.2\nroot,2,1.5\n"
BANK = cd.ItemBank([-1, 0.5, 2], [0.8, 1.2, 1.5], names=["add", "sum", "root"])
STUDY = """items = 4
[model]
curve = { type = "Line", intercept = -1, slope = 2 }
times = 2
response = { type = "ItemBank", table = "bank.csv", stock = 2 }
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **more):
        (tmp_path / "bank.csv").write_text(text, "utf-8")
        return cd.ItemBank.from_table(tmp_path / "bank.csv", **more)

    return read


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "Calibration of May\n\nItem;b;a\nadd;-1;0,8\nsum;0,5;1,2\n\nroot;2;1,5\nMean;0,5;1,17\n",
        '"","Dffclt","Dscrmn"\n"add",-1,0.8\n"sum",0.5,1.2\n"root",2,1.5\n',
        "name\tslope\tlocation\tSE\nadd\t0.8\t−1\t0.7\nsum\t1.2\t0.5\t0.9\nroot\t1.5\t2\t0.8\n",
    ],
)
def test_usual_forms(read, text):
    assert read(text) == BANK


def test_frames_columns_and_numbers_for_all(read):
    assert cd.ItemBank.from_table(pd.read_csv(io.StringIO(PLAIN))) == BANK
    odd = PLAIN.replace("item,difficulty,discrimination", "Frage,Schwere,Steilheit")
    assert read(odd, name="Frage", difficulty="Schwere", discrimination="Steilheit") == BANK
    bank = read(PLAIN, discrimination=1, guessing=0.25, stock=1)
    assert bank == cd.ItemBank(BANK.difficulty, 1, 0.25, 1, names=BANK.names)
    assert read("b,stock\n0,2\n1,\n") == cd.ItemBank([0, 1], stock=[2, None])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace("0.5", ""), "line 3.*has no difficulty"),
        (PLAIN.replace("0.5", "-99"), "line 3.*has no difficulty"),
        (PLAIN.replace("0.5", "about 1"), r"line 3.*not a number. Correct it\.$"),
        (PLAIN.replace("sum", "add"), "line 3.*earlier row"),
        (PLAIN.replace("1.2", "-1.2"), "not positive"),
        (PLAIN.replace("discrimination", "alpha"), "'alpha' may hold discriminations"),
        (PLAIN.replace("difficulty", "d"), "intercept d"),
        (PLAIN.replace("difficulty", "level"), "no column holds the difficulties"),
        ("item,b,u\nadd,0,0.9\n", "upper asymptote"),
        ("item,b,difficulty\nadd,0,1\n", "could each be"),
        ("item,difficulty\n", "no items"),
    ],
)
def test_refusals(read, text, words):
    with pytest.raises(cd.InputError, match=words):
        read(text)


def test_a_study_file_finds_its_table_and_the_commands_give_the_forms(tmp_path, monkeypatch, capsys):
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "bank.csv").write_text(PLAIN)
    (tmp_path / "study" / "s.toml").write_text(STUDY)
    monkeypatch.chdir(tmp_path)

    def run(line):
        assert main(shlex.split(line)) == 0
        return capsys.readouterr().out

    result = cd.read_study("study/s.toml").solve_exact()
    rows = list(
        csv.DictReader(io.StringIO(run("solve study/s.toml --exact --format csv --save r.json --plot r.png")))
    )
    wanted = [(time, name, count) for time, form in result.forms.items() for name, count in form.items()]
    assert [(float(row["time"]), row["item"], int(row["items"])) for row in rows] == wanted
    counts = " ".join(map(str, result.counts.ravel()))
    assert json.loads(run(f"check study/s.toml {counts} --format json"))["counts"] == result.counts.tolist()
    power = json.loads(run("power study/s.toml --exact --target slope --effect 0.5 --format json"))
    assert power[0]["subjects"] == result.subjects_for_power("slope", 0.5)
    plan = json.loads(run("plan study/s.toml --target slope --effect 1 --subject-cost 9 --format json"))
    assert "forms" in plan
    (tmp_path / "study" / "bank.csv").unlink()
    assert "Verified" in run("verify r.json")


def test_item_data_become_a_study_file(tmp_path, monkeypatch):
    model = cd.Model(cd.Line(-0.5, 0.5), 3, cd.RandomIntercept(1), response=cd.Binary(0.5, 1.5))
    data = cd.simulate(cd.Problem(model, 12).certify([4, 4, 4]), 80, seed=0)
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(data).to_csv("pilot.csv", index=False)
    command = "fit pilot.csv --response binary --difficulty difficulty --discrimination discrimination"
    assert main(shlex.split(command)) == 0
    columns = {name: name for name in ("difficulty", "discrimination")}
    assert cd.read_study("study.toml").model == cd.fit(data, "Line", response="binary", **columns).model()


@pytest.mark.parametrize("sheets", [("bank", "notes"), ("notes", "bank")])
def test_a_workbook_may_have_a_sheet_of_notes(tmp_path, sheets):
    frames = {
        "bank": pd.read_csv(io.StringIO(PLAIN)),
        "notes": pd.DataFrame({"Notes": ["Calibrated in May"]}),
    }
    with pd.ExcelWriter(tmp_path / "bank.xlsx") as writer:
        for sheet in sheets:
            frames[sheet].to_excel(writer, sheet_name=sheet, index=False)
    assert cd.ItemBank.from_table(tmp_path / "bank.xlsx") == BANK
