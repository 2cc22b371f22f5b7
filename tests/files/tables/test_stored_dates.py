"""Dates under every display format, and columns and encodings that must not stop a fit."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import cvxdesign as cd
from cvxdesign.files.tables.stored_dates import as_dates

DATES = [datetime.date(2016, 1, 1), datetime.date(2017, 1, 1), datetime.date(2019, 1, 1)]
DAYS = np.array([(date - datetime.date(1960, 1, 1)).days for date in DATES], dtype=float)
SPSS_SECONDS = np.array([86400.0 * (date - datetime.date(1582, 10, 14)).days for date in DATES])
YEARS = np.array([56.0, 57.0, 59.0])
TABLE = {"subject": [1, 1, 1], "time": [0, 1, 2], "score": [1.0, 2.0, 4.0]}
STORED = [
    (pyreadstat.write_dta, "%td %tdCCYY-NN-DD %-td %d %dD_m_Y", DAYS),
    (pyreadstat.write_dta, "%tc %tcDD/NN/CCYY_HH:MM %tcHH:MM", 86_400_000 * DAYS),
    (pyreadstat.write_dta, "%tC", 86_400_000 * DAYS + [26_000, 27_000, 27_000]),
    (pyreadstat.write_dta, "%tw", 52 * YEARS),
    (pyreadstat.write_dta, "%tm %tmMon_CCYY", 12 * YEARS),
    (pyreadstat.write_dta, "%tq", 4 * YEARS),
    (pyreadstat.write_dta, "%th", 2 * YEARS),
    (pyreadstat.write_dta, "%ty", 1960 + YEARS),
    (pyreadstat.write_sav, "MOYR8 QYR8 WKYR10 JDATE7 SDATE10 ADATE8 DATETIME23.2 YMDHMS19", SPSS_SECONDS),
    (pyreadstat.write_xport, "MONYY7. YYQ6. E8601DA10. DATE9. DDMMYYP10. WORDDATX. YEAR4. NLDATE20.", DAYS),
    (pyreadstat.write_xport, "DTDATE9. DTMONYY7. E8601DT19. E8601DN10. DATETIME22.3 TOD8.", 86400 * DAYS),
]


def saved(write, path, times, display_format):
    write(pd.DataFrame({**TABLE, "time": times}), path, variable_format={"time": display_format})
    return path


@pytest.mark.parametrize(
    ("write", "display_format", "times"),
    [(write, name, times) for write, names, times in STORED for name in names.split()],
)
def test_dates_under_every_format(write, display_format, times, read, tmp_path):
    pilot = read(saved(write, tmp_path / "t", times, display_format))
    assert pilot.unit == "days"
    assert pilot.time.tolist() == [0, 366, 1096]


@pytest.mark.parametrize(
    ("program", "display_format", "number", "date"),
    [
        ("Stata", "%tw", -1, "1959-12-24"),
        ("Stata", "%tw", 1, "1960-01-08"),
        ("Stata", "%tm", -13, "1958-12-01"),
        ("Stata", "%tq", -5, "1958-10-01"),
        ("Stata", "%td", 3653, "1970-01-01"),
        ("SPSS", "MOYR8", 12_495_427_200, "1978-10-01"),
        ("SPSS", "DATE11", 6_113_318_400, "1776-07-04"),
    ],
)
def test_epochs(program, display_format, number, date):
    cells = as_dates([number, None], program, display_format)
    assert str(cells[0])[:10] == date
    assert cells[1] is None


@pytest.mark.parametrize(
    ("write", "display_format", "day"),
    [
        (pyreadstat.write_dta, "%tcHH:MM:SS.sss", 86_400_000),
        (pyreadstat.write_sav, "DTIME12", 86400),
        (pyreadstat.write_xport, "HHMM5.", 86400),
        (pyreadstat.write_dta, "%9.0g", 1),
        (pyreadstat.write_sav, "MONTH3", 1),
        (pyreadstat.write_xport, "BEST12.", 1),
    ],
)
def test_durations_and_numbers_are_no_dates(write, display_format, day, read, tmp_path):
    pilot = read(saved(write, tmp_path / "t", day * np.array([1, 1.5, 3]), display_format))
    assert pilot.unit == ""
    assert pilot.time.tolist() == [1, 1.5, 3]


@pytest.mark.parametrize(
    ("write", "display_format"),
    [(pyreadstat.write_dta, "%td"), (pyreadstat.write_sav, "DATE11"), (pyreadstat.write_xport, "DATE9.")],
)
@pytest.mark.parametrize("number", [4e11, 1e30])
def test_a_date_out_of_range_matters_only_where_it_is_used(write, display_format, number, read, tmp_path):
    data = pd.DataFrame({**TABLE, "born": [100.0, 200.0, number]})
    write(data, tmp_path / "t", variable_format={"born": display_format})
    assert read(tmp_path / "t").score.tolist() == TABLE["score"]
    assert len(read(tmp_path / "t", time="born", where={"time": [0, 1]}).time) == 2
    with pytest.raises(cd.InputError, match=r"row 3: born .* not a date"):
        read(tmp_path / "t", time="born")


FAR_DAYS = pl.Series([0, 2**31 - 1, None], dtype=pl.Int32).cast(pl.Date)
FAR_MOMENTS = pl.Series([0, 2**62, None]).cast(pl.Datetime("ms", "Europe/Paris"))
ODD_COLUMNS = {
    "int128": pl.Series([1, 2**100, 3], dtype=pl.Int128),
    "days": FAR_DAYS,
    "moments": FAR_MOMENTS,
    "durations": pl.Series([0, 2**62, None]).cast(pl.Duration("ms")),
    "records": pl.DataFrame({"day": FAR_DAYS}).to_struct(),
    "bytes": pl.Series([b"\xff", b"", None]),
}


@pytest.mark.parametrize("kind", ODD_COLUMNS)
def test_an_unused_column_of_any_type(kind, read):
    frame = pl.DataFrame(TABLE).with_columns(odd=ODD_COLUMNS[kind])
    frames = [frame, frame.lazy()]
    if kind != "int128":  # Arrow has no such type.
        frames += [frame.to_arrow(), frame.to_arrow().to_pandas(types_mapper=pd.ArrowDtype)]
    for data in frames:
        assert read(data).score.tolist() == TABLE["score"]


def test_long_whole_numbers_as_ids_and_far_dates_in_a_dict(read):
    ids = pl.Series([2**100, 2**100 + 1, 2**100], dtype=pl.Int128)
    assert read(pl.DataFrame(TABLE).with_columns(subject=ids)).subject.tolist() == [0, 1, 0]
    far = pa.array([0, 2**31 - 1, None], pa.date32())
    assert len(read({**TABLE, "far": far, "long": [10**400, 1, 2]}).score) == 3


@pytest.mark.parametrize("encoding", [None, "latin-1", "latin_1", "L1", "iso8859_15", "windows_1252"])
def test_python_names_of_encodings(encoding, read, tmp_path):
    pyreadstat.write_xport(pd.DataFrame({**TABLE, "arm": "Z#rich"}), tmp_path / "t")
    content = (tmp_path / "t").read_bytes().replace(b"Z#rich", "Zürich".encode("latin-1"))
    assert read(content, group="arm", encoding=encoding).arms == ("Zürich",)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta, pyreadstat.write_xport])
@pytest.mark.parametrize("encoding", ["utf_8", "utf-8-sig", "U8"])
def test_python_names_of_utf8(write, encoding, read, tmp_path):
    write(pd.DataFrame({**TABLE, "arm": "Łódź"}), tmp_path / "t")
    assert read(tmp_path / "t", group="arm", encoding=encoding).arms == ("Łódź",)
