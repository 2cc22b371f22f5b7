"""Opening a file and decoding its text."""

import codecs

import pytest

from cvxdesign import InputError
from cvxdesign.files.text import read_text

TEXT = "Zoë;Müller – 3 €\n1;2,5\n"


def read(tmp_path, content, limit=1000, **options):
    path = tmp_path / "notes.txt"
    path.write_bytes(content)
    return read_text(path, limit, **options)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_give_the_same_text(tmp_path, codec, end):
    assert read(tmp_path, TEXT.replace("\n", end).encode(codec)) == TEXT


def test_stray_windows_bytes_in_utf8(tmp_path):
    assert read(tmp_path, "Grüße, Grü".encode() + "ße, Grüße".encode("cp1252")) == "Grüße, Grüße, Grüße"
    assert read(tmp_path, "„groß“".encode("cp1252")) == "„groß“"  # its last two bytes are valid UTF-8


def test_a_named_code_page_is_used_but_a_mark_wins(tmp_path):
    assert read(tmp_path, "время".encode("cp1251"), encoding="cp1251") == "время"
    assert read(tmp_path, "время".encode("utf-8-sig"), encoding="cp1251") == "время"


def test_bytes_of_an_unknown_code_page_stay_distinct(tmp_path):
    assert len(set(read(tmp_path, bytes(range(128, 256))))) == 128


def test_the_limit_is_inclusive(tmp_path):
    assert read(tmp_path, b"abc", limit=3) == "abc"
    with pytest.raises(InputError, match=r"notes\.txt is larger than the limit of 2 bytes"):
        read(tmp_path, b"abc", limit=2)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"PK\x03\x04abc", {}, "zip archive"),
        (b"\x1f\x8b\x08", {}, "gzip"),
        (b"abc\0\0\0\0def", {}, "not a text file"),
        (codecs.BOM_UTF8 + b"a\nb\xe9", {}, "line 2: the byte 0xe9 is not valid utf-8"),
        (b"abc", {"encoding": "klingon"}, "encoding='klingon' is not known"),
    ],
)
def test_what_is_not_text_is_refused_with_its_cause(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **options)


def test_paths_that_lead_to_no_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: there is no such file"):
        read_text(tmp_path / "absent.csv", 10)
    with pytest.raises(InputError, match="it is a folder"):
        read_text(tmp_path, 10)
    with pytest.raises(InputError, match="path=3 is not a path"):
        read_text(3, 10)
