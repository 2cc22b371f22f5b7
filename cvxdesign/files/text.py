"""The one place that opens a user's file and decodes its text.

Users seldom know the encoding of a file that another program has saved, so it is worked out from the bytes.
"""

from __future__ import annotations

import codecs
import os
import re

from ..errors import InputError
from ..support.checks import show

FilePath = str | os.PathLike[str]

#: A file that starts with one of these byte-order marks has the encoding beside it. UTF-32 comes first,
#: since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
#: A file that starts with one of these signatures is not text, and the refusal says what it is.
_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file",
    b"%PDF-": "a PDF file",
    b"$FL2": "an SPSS file",
}
#: This gives each byte its character in Windows-1252. The five unused bytes get characters of their own, so
#: that labels which differ in any code page differ here too.
_WINDOWS_CHARACTERS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
#: Python's error handler "surrogateescape" turns a byte that it cannot decode into this number plus the byte.
_ESCAPE_OFFSET = 0xDC00
#: DOS programs end a file with this character, Ctrl-Z.
_DOS_END_OF_FILE = "\x1a"
#: Fixed-width exports pad a value with zero bytes up to the next separator, quote or end of a line.
_ZERO_PADDING = re.compile(r'(?<!\0)\0{1,255}(?=[,;|"\t\r\n])')

#: UTF-16 without a byte-order mark is recognised from so many bytes at the start of the file.
_UTF16_SAMPLE_BYTES = 4096
#: The zero bytes at the even positions, or those at the odd ones, must exceed this share of that sample.
_UTF16_ZERO_SHARE = 1 / 8
#: They must also be at least this many times as frequent as the zero bytes at the other positions.
_UTF16_IMBALANCE = 4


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
            # A pipe reports the size 0, so it is read up to one byte beyond the limit.
            bytes_to_read = size or limit_bytes + 1
            content = b"" if size > limit_bytes else file.read(bytes_to_read)
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file. Check its name and the folder.") from None
    except (OSError, ValueError) as error:
        system_message = getattr(error, "strerror", None) or error
        cause = "it is a folder" if os.path.isdir(name) else system_message
        raise InputError(f"{name} cannot be read: {cause}. Give a file that you may read.") from None
    if max(size, len(content)) > limit_bytes:
        raise InputError(f"{name} is larger than the limit of {limit_bytes:,} bytes. Give a smaller file.")
    return content


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """The text in `content`, as `read_text` describes it. `name` stands for the file in messages."""
    for signature, kind in _BINARY_SIGNATURES.items():
        if content.startswith(signature):
            raise InputError(f"{name} is {kind}, not text. Unpack it, or save it as UTF-8 text.")
    text = _characters(content, name, encoding)
    text = text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    if "\0" in text:
        text = _ZERO_PADDING.sub("", text)
    if "\0" in text:
        raise InputError(f"{name} holds zero bytes, so it is not a text file. Save it as UTF-8 text.")
    if "\r" in text:
        # The first form arises when a program adds "\r" to lines that already end as on Windows.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _characters(content: bytes, name: str, encoding: str | None) -> str:
    """The decoded bytes. An invalid byte is an error only if the encoding is known."""
    known_encoding = _marked_encoding(content) or encoding or _unmarked_utf16(content)
    try:
        return content.decode(known_encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(
            f"encoding={show(encoding)} is not known. Give one such as 'utf-8' or 'cp1250'."
        ) from None
    except UnicodeDecodeError as error:
        if not known_encoding:
            return _decode_with_windows_bytes(content)
        line = content[: error.start].decode(known_encoding, "replace").count("\n") + 1
        raise InputError(
            f"{name}, line {line}: the byte 0x{content[error.start]:02x} is not valid {known_encoding}. "
            "Save the file again as UTF-8."
        ) from None


def _marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark declares, if there is one."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(content: bytes) -> str | None:
    """The kind of UTF-16 that the content has, or None if it has another encoding.

    UTF-16 puts a zero byte beside each digit, separator and Latin letter, always on the same side.
    """
    sample = content[:_UTF16_SAMPLE_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    frequent = more > _UTF16_ZERO_SHARE * len(sample)
    one_sided = more >= _UTF16_IMBALANCE * fewer
    if not (frequent and one_sided):
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _decode_with_windows_bytes(content: bytes) -> str:
    """The text of bytes that are not valid UTF-8.

    They are either Windows-1252 throughout, or UTF-8 with some letters in Windows-1252, as after an edit in
    another program. Bytes of a code page can form UTF-8 by chance, but seldom, and hardly ever a Western
    letter. So the file counts as UTF-8 if it has such a letter, or more multibyte characters than stray
    bytes.
    """
    valid_text = content.decode("utf-8", "ignore")
    stray_bytes = len(content) - len(valid_text.encode())
    multibyte_characters = len(valid_text) - len(valid_text.encode("ascii", "ignore"))
    western_letters = _WINDOWS_CHARACTERS[128:]
    if multibyte_characters > stray_bytes or any(letter in valid_text for letter in western_letters):
        escapes = {_ESCAPE_OFFSET + byte: _WINDOWS_CHARACTERS[byte] for byte in range(128, 256)}
        return content.decode("utf-8", "surrogateescape").translate(escapes)
    text, _ = codecs.charmap_decode(content, "strict", _WINDOWS_CHARACTERS)
    return text
