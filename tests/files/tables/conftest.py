import pytest

from cvxdesign.files.tables.layout import Layout
from cvxdesign.files.tables.pilot import read_pilot
from cvxdesign.files.tables.selection import checked_conditions


@pytest.fixture
def read(tmp_path):
    """Reads a table. Bytes, and a text with line breaks, are saved as a file first."""

    def read(
        data, subject="subject", time="time", score="score", wide=None, group=None, covariates=(), **more
    ):
        if isinstance(data, bytes) or (isinstance(data, str) and "\n" in data):
            (tmp_path / "pilot.txt").write_bytes(data if isinstance(data, bytes) else data.encode())
            data = tmp_path / "pilot.txt"
        where = checked_conditions(more.pop("where", None))
        layout = Layout(subject, time, score, None, wide, group=group, covariates=covariates, where=where)
        return read_pilot(data, layout, **more)

    return read
