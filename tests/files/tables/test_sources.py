"""Data frames, workbooks and the files of statistics programs."""

import datetime
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import cvxdesign as cd
from cvxdesign.files.tables import table

PLAIN = {"subject": [1, 1, 2, 2], "time": [0, 2, 0, 2], "score": [3.5, 4, 5, 7]}
HEADER = list(PLAIN)
IDS = [10**17 + 1, 10**17 + 1, 10**17 + 2, None]
FRAMES = [pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch]


def assert_plain(pilot, unit=1):
    assert (pilot.subject.tolist(), pilot.score.tolist()) == ([0, 0, 1, 1], PLAIN["score"])
    assert (pilot.time / unit).tolist() == pytest.approx(PLAIN["time"])


@pytest.mark.parametrize("make", FRAMES)
def test_frames_of_other_libraries(read, make):
    assert_plain(read(make(PLAIN | {"nested": [[1], [2], [], None]})))
    with pytest.raises(cd.InputError, match="Did you mean 'score'"):
        read(make(PLAIN), score="scor")


def test_a_lazy_frame_that_fails_or_is_too_large(read, monkeypatch):
    with pytest.raises(cd.InputError, match="a LazyFrame, cannot be read"):
        read(pl.LazyFrame(PLAIN).select("absent"))
    monkeypatch.setattr(table, "MAX_CELLS", 11)
    with pytest.raises(cd.InputError, match="more than 11 cells"):
        read(pl.LazyFrame(PLAIN))


@pytest.mark.parametrize(
    "data",
    [
        *(make(PLAIN | {"subject": IDS}) for make in FRAMES),
        *(pd.DataFrame(PLAIN | {"subject": pd.array(IDS, kind)}) for kind in ("Int64", "int64[pyarrow]")),
        pd.DataFrame(PLAIN | {"subject": pd.Categorical(pd.array(IDS, "Int64"))}),
        *(PLAIN | {"subject": ids} for ids in ([*IDS[:3], np.nan], pl.Series(IDS), pa.array(IDS))),
    ],
)
def test_long_ids_keep_their_digits(read, data):
    pilot = read(data)
    assert (pilot.subject.tolist(), pilot.dropped) == ([0, 0, 1], {"no subject": 1})


@pytest.mark.parametrize("ids", [np.array(IDS, float), np.full(4, 123456789, "f4"), ["1.23457E+17"] * 4])
def test_ids_that_were_rounded_are_refused(read, ids):
    with pytest.raises(cd.InputError, match="lost its last digits"):
        read(PLAIN | {"subject": ids})


@pytest.mark.parametrize("exact", ["100000000000000001", 100000000000000001])
@pytest.mark.parametrize("rounded", ["1.23457E+17", 1.23457e17])
@pytest.mark.parametrize("order", [1, -1])
def test_an_exact_id_does_not_excuse_a_rounded_one(read, exact, rounded, order):
    ids = np.array([exact, exact, rounded, rounded], dtype=object)[::order]
    with pytest.raises(cd.InputError, match="lost its last digits"):
        read(PLAIN | {"subject": ids})


@pytest.mark.parametrize("start", [np.datetime64("2024-01-01", "ns"), np.timedelta64(0, "ns")])
def test_nanoseconds_become_days(read, start):
    times = list(start + np.array(PLAIN["time"], "m8[D]"))
    assert_plain(read(PLAIN | {"time": times}))
    assert_plain(read({"subject": [1, 2], times[0]: [3.5, 5], times[1]: [4, 7]}))
    for scores in (times, np.array(times)):
        with pytest.raises(cd.InputError, match="not a number"):
            read(PLAIN | {"score": scores})


def test_zoned_times_count_by_the_clock_on_the_wall(read):
    days = pd.to_datetime(["2024-03-30 09:00", "2024-04-01 09:00"] * 2).tz_localize("Europe/Berlin")
    arrow = pa.table(PLAIN | {"time": pa.array(days)})
    polars = pl.from_arrow(arrow)
    for data in (arrow, polars, polars.lazy(), polars.to_dict(), arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_plain(read(data))
    assert_plain(read(PLAIN | {"time": pa.array(days)}))


def test_declared_orders_of_arms(read):
    arms = ["b", "b", "a", "a"]
    order = ["unused", "a", "b"]
    ordered = pd.DataFrame(PLAIN | {"arm": pd.Categorical(arms, order, ordered=True)})
    for data in (
        ordered,
        pa.table(ordered),
        pl.DataFrame(PLAIN | {"arm": pl.Series(arms, dtype=pl.Enum(order))}),
    ):
        pilot = read(data, group="arm")
        assert (pilot.arms, pilot.arm.tolist()) == (("a", "b"), [1, 1, 0, 0])
    for data in (
        ordered.assign(arm=pd.Categorical(arms)),
        pl.DataFrame(PLAIN | {"arm": arms}).cast({"arm": pl.Categorical}),
    ):
        assert read(data, group="arm").arms == ("b", "a")


@pytest.fixture
def workbook(tmp_path):
    def save(rows, *merged, clock=None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        for (cell,) in book.active[clock] if clock else ():
            cell.number_format = "h:mm"
        book.save(tmp_path / "pilot.xlsx")
        return tmp_path / "pilot.xlsx"

    return save


def test_merged_cells(read, workbook):
    rows = [["Pilot 2"], HEADER, ["a", 0, 3], [None, None, 4], [None, 2, 5], [None, None, 6]]
    pilot = read(workbook(rows, "A1:C1", "A3:A6", "B3:B4", "B5:B6"))
    assert (pilot.time.tolist(), pilot.score.tolist(), pilot.notes) == ([0, 0, 2, 2], [3, 4, 5, 6], [])
    assert read(workbook(rows, "A3:A6", "B3:B4", "B5:B6", "C5:C6")).score.tolist() == [3, 4, 5]
    across = read(workbook([["subject", "week 0", None, "week 2"], ["a", 3, 4, 5, 6]], "B1:C1", "D1:E1"))
    assert (across.time.tolist(), across.score.tolist()) == ([0, 0, 2, 2], [3, 4, 5, 6])
    two_rows = [["subject", "Scores"], [None, 0, 2], [1, 3.5, 4], [2, 5, 7]]
    assert_plain(read(workbook(two_rows, "A1:A2", "B1:C1")))


def test_cells_of_hours_and_minutes(read, workbook):
    days = [0, 1 / 48, 1, 2.25]
    pilot = read(workbook([HEADER, *(["a", day, 5] for day in days)], clock="B2:B5"))
    assert pilot.time.tolist() == pytest.approx(days) and "counted in days" in pilot.notes[0]


@pytest.fixture
def with_formula(workbook, tmp_path):
    """Makes a workbook whose second score is a formula with this saved value, or with none."""

    def save(saved_value):
        original = workbook([[*HEADER, "note"], ["a", 0, 5], ["a", 1, "=3+4"]])
        formula_end = b"</f>" if saved_value is None else f"</f><v>{saved_value}</v>".encode()
        with zipfile.ZipFile(original) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, old.read(name).replace(b"</f>", formula_end))
        return tmp_path / "saved.xlsx"

    return save


def test_a_formula_counts_with_its_saved_value(read, with_formula):
    assert read(with_formula(7)).score.tolist() == [5, 7]


@pytest.mark.parametrize("saved_value", [None, 0])
def test_a_formula_that_was_never_calculated_is_refused(read, with_formula, saved_value):
    with pytest.raises(cd.InputError, match="row 3: score is a formula without a saved value"):
        read(with_formula(saved_value))


def test_a_formula_in_an_unused_column_needs_no_value(read, workbook):
    assert read(workbook([[*HEADER, "note"], ["a", 0, 5, "=1+1"]])).score.tolist() == [5]


@pytest.fixture
def written(tmp_path):
    def write(kind, columns, **options):
        getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(columns), tmp_path / "pilot", **options)
        return tmp_path / "pilot"

    return write


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("sav", {}),
        ("sav", {"compress": True}),
        ("por", {}),
        ("dta", {}),
        ("dta", {"version": 10}),
        ("xport", {}),
    ],
)
def test_statistics_files(read, written, monkeypatch, kind, options):
    days = [datetime.date(2024, 1, 1 + day) for day in PLAIN["time"]]
    assert_plain(read(written(kind, PLAIN | {"time": days}, **options)))
    path = written(kind, PLAIN, **options)
    assert_plain(read(path))
    with pytest.raises(cd.InputError, match="cannot be read as a"):
        read(path.read_bytes()[:250])
    monkeypatch.setattr(table, "MAX_ROWS", 3)
    with pytest.raises(cd.InputError, match="more than 3 rows"):
        read(path)


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_value_labels(read, written, kind):
    coded = PLAIN | {"time": [1, 2, 1, 2], "arm": [2, 2, 1, 1], "sex": [1, 1, 2, 2]}

    def labelled(*times):
        names = {"arm": {1: "placebo", 2: "drug"}, "sex": {1: "M", 2: "F"}, "score": {7: "Refused"}}
        return written(kind, coded, variable_value_labels=names | {"time": dict(enumerate(times, 1))})

    pilot = read(labelled("Baseline", "Week 2"), group="arm", covariates="sex")
    assert_plain(pilot)
    assert (pilot.arms, pilot.arm.tolist(), pilot.covariate_names) == (
        ("placebo", "drug"),
        [1, 1, 0, 0],
        ("sex[F]",),
    )
    assert "from the labels" in pilot.notes[0] and "give missing=7" in pilot.notes[1]
    assert "from the codes" in read(labelled("pre", "post")).notes[0]
    assert_plain(read(labelled("pre", "post"), times={"pre": 0, "post": 2}))
    assert_plain(read(labelled("pre", "post"), times={1: 0, 2: 2}))


def test_declared_missing_values_and_long_durations(read, written):
    assert read(written("sav", PLAIN, missing_ranges={"score": [7]})).dropped == {"no score": 1}
    stata = written("dta", PLAIN | {"score": [3.5, 4.0, 5.0, "a"]}, missing_user_values={"score": ["a"]})
    assert read(stata).dropped == {"no score": 1}
    seconds = PLAIN | {"time": [86400.0 * day for day in PLAIN["time"]]}
    assert_plain(read(written("sav", seconds, variable_format={"time": "TIME8"})))


def test_what_needs_the_extra_says_so(read, written, monkeypatch):
    path = written("dta", PLAIN)
    frame = pd.DataFrame(PLAIN)
    for module, data in (("pyreadstat", path), ("narwhals", pl.DataFrame(PLAIN))):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(cd.DesignError, match=rf"needs {module}.*\[tables\]"):
            read(data)
    assert_plain(read(frame))
    assert_plain(read(PLAIN))
