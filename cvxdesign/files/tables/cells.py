"""What a single cell of a table says, however it is spelled: a number, a label, a name, or nothing."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import numpy as np

#: A cell is missing if `folded` gives one of these spellings.
MISSING = frozenset([
    "", ".", "..", "...", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "n.a", "<na>", "nan", "nat",
    "null", "none", "nil", "missing", "\\n", "#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#num!",
    "#ref!", "#name?",
])  # fmt: skip
#: Among arms and categories these words are levels and not missing, as in the treatment "none".
LEVEL_WORDS = frozenset(["none", "nil"])
#: In a column of right-or-wrong scores, these words stand for 1 and 0.
SCORE_OF_WORD = {
    **dict.fromkeys(["true", "t", "yes", "y", "correct", "right", "pass", "wahr", "vrai"], 1.0),
    **dict.fromkeys(["false", "f", "no", "n", "incorrect", "wrong", "fail", "falsch", "faux"], 0.0),
}

#: Invisible characters are removed, and the typographic minus becomes the one that `float` knows.
_PLAIN_CHARACTERS = str.maketrans(
    {
        "\N{ZERO WIDTH NO-BREAK SPACE}": None,
        "\N{ZERO WIDTH SPACE}": None,
        "\N{LEFT-TO-RIGHT MARK}": None,
        "\N{RIGHT-TO-LEFT MARK}": None,
        "\N{SOFT HYPHEN}": None,
        "\N{MINUS SIGN}": "-",
    }
)


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    """The pattern of numbers such as -1,234.5e3. Spaces and apostrophes may mark thousands too."""
    in_thousands = rf"[1-9]\d{{0,2}}([{thousands_mark} '’]\d{{3}})+"
    decimals = rf"[{decimal_mark}]\d*"
    exponent = r"e[+-]?\d+"
    return re.compile(rf"[+-]?(\d*|{in_thousands})({decimals})?({exponent})?")


#: Under each decimal mark, a folded number matches this pattern.
NUMBER_PATTERNS = {
    ".": _number_pattern(decimal_mark=".", thousands_mark=","),
    ",": _number_pattern(decimal_mark=",", thousands_mark="."),
}


def tidy(cell: Any) -> str:
    """A cell as text, with plain characters and single spaces."""
    text = "" if cell is None else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN_CHARACTERS)
    return " ".join(text.split())


def folded(cell: Any) -> str:
    """A cell as tidy text that is compared without regard to letter case."""
    return tidy(cell).casefold()


def as_label(cell: Any) -> str:
    """A cell as the name of something. Whole numbers often arrive as floats, so 7.0 is subject 7."""
    text = tidy(cell)
    if text.endswith("0") and "." in text:  # This spares most labels the slower pattern.
        return re.sub(r"^(-?\d+)\.0+$", r"\1", text)
    return text


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    text = folded(cell)
    if not re.search(r"\d", text):  # Every piece of the patterns is optional.
        return False
    return any(pattern.fullmatch(text) for pattern in NUMBER_PATTERNS.values())


def has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def as_python_time(cell: Any) -> Any:
    """NumPy's dates and durations as Python's, which no one can take for a count of nanoseconds.

    Any other cell is returned as it is.
    """
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    return cell


def column_name(cell: Any) -> str:
    """A cell of the header as a column's name, in the form that messages show."""
    if isinstance(cell, tuple):  # The column has several levels of names.
        return " ".join(map(column_name, cell)).strip()
    if cell is None:
        return ""
    return " ".join(str(as_python_time(cell)).split())


def name_key(name: Any) -> str:
    """A column's name in the form that is compared, so that "# Subject_ID" equals "subject id"."""
    return re.sub(r"[\s_]+", " ", folded(name)).strip("# '\"")


def words_in(name: str) -> set[str]:
    """The folded words of a column's name. Those of "StudySite2" are "study" and "site"."""
    split_at_capitals = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return set(re.findall(r"[^\W\d_]+", folded(split_at_capitals)))
