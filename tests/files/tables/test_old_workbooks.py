"""Workbooks in the .xls format."""

import datetime
import io
import sys

import pytest

import cvxdesign as cd

#: The start of an Office container, and the name of the stream that makes it a workbook.
DAMAGED = b"\xd0\xcf\x11\xe0" + bytes(100) + "Workbook\0".encode("utf-16-le")


def workbook(times, time_format):
    """Two subjects in merged cells below a title, on the second sheet. One score is an error."""
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    book.add_sheet("Notes").write(0, 0, "Pilot")
    sheet = book.add_sheet("Data")
    sheet.write(0, 0, "Grip strength")
    for column, name in enumerate(["subject", "time", "score", "born"]):
        sheet.write(1, column, name)
    sheet.write_merge(2, 3, 0, 0, 101)
    sheet.write_merge(4, 5, 0, 0, 102)
    for row, time in enumerate(times * 2, start=2):
        sheet.write(row, 1, time, xlwt.easyxf(num_format_str=time_format))
        sheet.write(row, 3, 1e9, xlwt.easyxf(num_format_str="YYYY-MM-DD"))
    for row, score in enumerate([1.5, 2, 3], start=2):
        sheet.write(row, 2, score)
    sheet.row(5).set_cell_error(2, "#N/A!")
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    ("times", "time_format", "unit"),
    [
        ([0, 7], "General", ""),
        ([datetime.date(2003, 2, 25), datetime.date(2003, 3, 4)], "DD/MM/YY", "days"),
        ([0, 7], "[h]:mm", ""),
    ],
)
def test_an_old_workbook_is_read(times, time_format, unit, read):
    pilot = read(workbook(times, time_format))
    assert pilot.subject.tolist() == [0, 0, 1]
    assert pilot.time.tolist() == [0, 7, 0]
    assert pilot.score.tolist() == [1.5, 2, 3]
    assert pilot.unit == unit


def test_messages_name_the_sheet_and_the_row(read):
    with pytest.raises(cd.InputError, match="sheet 'Data', row 4: time is 'later'"):
        read(workbook([0, "later"], "General"), sheet="data")


def test_a_refusal_names_the_format(read, monkeypatch):
    with pytest.raises(cd.DesignError, match=r"old \.xls workbook"):
        read(DAMAGED)
    monkeypatch.setitem(sys.modules, "xlrd", None)
    with pytest.raises(ImportError, match=r"old \.xls workbook, needs xlrd"):
        read(DAMAGED)
