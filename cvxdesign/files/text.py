"""The one place that opens a user's file and decodes its text."""

from __future__ import annotations

import codecs
import os
import re

from ..errors import InputError
from ..support.checks import show

FilePath = str | os.PathLike[str]

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file",
    b"%PDF-": "a PDF file",
    b"$FL2": "an SPSS file",
}
# Windows-1252, with its five unused bytes kept apart: labels that differ in any code page differ here.
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def read_text(path: FilePath, limit_bytes: int, encoding: str | None = None) -> str:
    """The text of a file, without a byte-order mark and with "\\n" at the ends of lines.

    A byte-order mark decides the encoding. Without one it is `encoding`, or else the first that fits
    of UTF-16, UTF-8 and Windows-1252. Stray bytes in UTF-8 are read as Windows-1252.
    """
    return decode(read_bytes(path, limit_bytes), os.fspath(path), encoding)


def read_bytes(path: FilePath, limit_bytes: int) -> bytes:
    """The content of a file. One that is larger than the limit is refused before it is read."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path={show(path)} is not a path. Give the name of a file.")
    name = os.fspath(path)
    try:
        with open(os.path.expanduser(name), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size, so it is read up to the limit.
            content = b"" if size > limit_bytes else file.read(size or limit_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file. Check its name and the folder.") from None
    except (OSError, ValueError) as error:
        cause = "it is a folder" if os.path.isdir(name) else getattr(error, "strerror", None) or error
        raise InputError(f"{name} cannot be read: {cause}. Give a file that you may read.") from None
    if max(size, len(content)) > limit_bytes:
        raise InputError(f"{name} is larger than the limit of {limit_bytes:,} bytes. Give a smaller file.")
    return content


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """The text in `content`, as `read_text` describes it. `name` stands in messages."""
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise InputError(f"{name} is {kind}, not text. Unpack it, or save it as UTF-8 text.")
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(codec or "utf-8")
    except (LookupError, TypeError):
        raise InputError(
            f"encoding={show(encoding)} is not known. Give one such as 'utf-8' or 'cp1250'."
        ) from None
    except UnicodeDecodeError as error:
        if codec:
            line = content[: error.start].decode(codec, "replace").count("\n") + 1
            raise InputError(
                f"{name}, line {line}: the byte 0x{content[error.start]:02x} is not valid {codec}. "
                "Save the file again as UTF-8."
            ) from None
        text = _not_all_utf8(content)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    if "\0" in text:  # fixed-width exports pad their values with zero bytes
        text = re.sub(r'(?<!\0)\0{1,255}(?=[,;|"\t\r\n])', "", text)
    if "\0" in text:
        raise InputError(f"{name} holds zero bytes, so it is not a text file. Save it as UTF-8 text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _not_all_utf8(content: bytes) -> str:
    """Windows-1252, or UTF-8 with some letters in Windows-1252, as after an edit in another program."""
    valid = content.decode("utf-8", "ignore")
    stray = len(content) - len(valid.encode())
    wide = len(valid) - len(valid.encode("ascii", "ignore"))
    # Bytes of a code page can form UTF-8 by chance, but seldom, and hardly ever a Western letter.
    if wide <= stray and not any(letter in valid for letter in _WINDOWS[128:]):
        return codecs.charmap_decode(content, "strict", _WINDOWS)[0]
    escapes = {0xDC00 + byte: _WINDOWS[byte] for byte in range(128, 256)}
    return content.decode("utf-8", "surrogateescape").translate(escapes)


def _unmarked_utf16(content: bytes) -> str | None:
    """UTF-16 shows by the zero byte beside each digit, separator and Latin letter."""
    head = content[:4096]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if 8 * max(even, odd) <= len(head) or 4 * min(even, odd) > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
