"""What the cells of a table mean: numbers, labels, or nothing. Ambiguous ones are refused."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support.checks import Array, show

#: The spellings of "missing", as `fold` gives them.
MISSING = frozenset([
    "", ".", "..", "...", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "n.a", "<na>", "nan", "nat",
    "null", "none", "nil", "missing", "\\n", "#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#num!",
    "#ref!", "#name?",
])  # fmt: skip
#: Among arms and categories these are levels, as in the treatment "none".
LEVEL_WORDS = frozenset(["none", "nil"])
#: The scores that words stand for.
TRUTH = {
    **dict.fromkeys(["true", "t", "yes", "y", "correct", "right", "pass", "wahr", "vrai"], 1.0),
    **dict.fromkeys(["false", "f", "no", "n", "incorrect", "wrong", "fail", "falsch", "faux"], 0.0),
}

_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F, 0xAD]) | {0x2212: "-"}
_EITHER = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")  # three decimals, or thousands
_NUMBER = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?(e[+-]?\d+)?")
    for mark, other in (".,", ",.")
}


def tidy(cell: Any) -> str:
    """A cell as text, with plain characters and single spaces."""
    text = "" if cell is None else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def fold(cell: Any) -> str:
    """A cell as text that is compared without regard to letter case."""
    return tidy(cell).casefold()


def key(name: Any) -> str:
    """A column's name as it is compared."""
    return re.sub(r"[\s_]+", " ", fold(name)).strip("# '\"")


def words_in(name: str) -> set[str]:
    """The words of a column's name, also of one such as "StudySite2"."""
    return set(re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def label(cell: Any) -> str:
    """A cell as the name of something: 7.0 is subject 7."""
    text = tidy(cell)
    return re.sub(r"^(-?\d+)\.0+$", r"\1", text) if text.endswith("0") and "." in text else text


def is_number(cell: Any) -> bool:
    text = fold(cell)
    return bool(re.search(r"\d", text)) and any(form.fullmatch(text) for form in _NUMBER.values())


class Factor(NamedTuple):
    """A column of labels: each row's position in `levels`, or −1 where it has none."""

    name: str
    codes: Array
    levels: list[str]

    def take(self, rows: Any) -> Factor:
        return self._replace(codes=self.codes[rows])

    def used(self) -> Factor:
        """Without the levels that no row has."""
        there = np.bincount(self.codes[self.codes >= 0], minlength=len(self.levels)) > 0
        codes = np.append(np.cumsum(there) - 1, -1)[self.codes]
        return Factor(self.name, codes, [self.levels[k] for k in np.flatnonzero(there)])

    def among(self, words: Collection[str]) -> Array:
        """Which rows have one of these labels, in any letter case."""
        return np.array([level.casefold().rstrip(":") in words for level in self.levels] + [False])[
            self.codes
        ]


class Column(NamedTuple):
    """Cells, with what a message needs to point at one."""

    name: str
    cells: Array
    lines: Array
    place: str  # what stands before a line's number
    separator: str | None = None  # of the text file that it comes from
    #: If the source declares categories: the name of each value, in their order. Empty if they have no order.
    categories: Mapping[Any, str] | None = None

    def take(self, rows: Any) -> Column:
        return self._replace(cells=self.cells[rows], lines=self.lines[rows])

    def refuse(self, row: Any, fault: str) -> InputError:
        return InputError(f"{self.place} {self.lines[row]}: {self.name} is {show(self.cells[row])}, {fault}")

    def distinct(self) -> tuple[Column, Array]:
        """The first of each set of equal cells, and each row's position among those."""
        if self.cells.dtype.kind != "O":
            _, first, codes = np.unique(self.cells, return_index=True, return_inverse=True)
            return self.take(first), codes
        seen: dict[Any, int] = {}
        try:
            rows = np.fromiter((seen.setdefault(cell, row) for row, cell in enumerate(self.cells)), int)
        except TypeError:
            raise InputError(f"{self.name} holds lists or the like. Give one value per row.") from None
        first = np.fromiter(seen.values(), int)
        return self.take(first), np.searchsorted(first, rows)

    def labels(self, missing: Collection[str]) -> Factor:
        """The cells as labels, without regard to the source's categories."""
        unique, codes = self.distinct()
        known: dict[str, int] = {}
        names = map(label, unique.cells.tolist())
        positions = [
            -1 if name.casefold() in missing else known.setdefault(name, len(known)) for name in names
        ]
        return Factor(self.name, np.array(positions, dtype=np.int32)[codes], list(known))

    def factor(self, missing: Collection[str]) -> Factor:
        """The cells as categories, named and ordered as the source declares, or else as they appear."""
        _, codes, levels = self.labels(missing)
        declared = {label(value): tidy(name) for value, name in (self.categories or {}).items()}
        found, first = np.unique(codes, return_index=True)
        order = dict.fromkeys([*declared, *(levels[k] for k in found[first.argsort()] if k >= 0)])
        known: dict[str, int] = {}
        place = {each: known.setdefault(declared.get(each) or each, len(known)) for each in order}
        positions = np.array([*(place[level] for level in levels), -1], dtype=np.int32)
        return Factor(self.name, positions[codes], list(known))

    def scores(self, missing: Collection[str], decimal: str | None = None) -> Array:
        """As `numbers`, with words such as TRUE and "wrong" as 1 and 0 if there are no other scores."""
        try:
            return self.numbers(missing, decimal)
        except InputError:
            unique, codes = self.distinct()
            cells = [cell if fold(cell) in missing else TRUTH.get(fold(cell), cell) for cell in unique.cells]
            values = unique._replace(cells=np.fromiter(cells, object)).numbers(missing, decimal)
            if not np.isin(values[~np.isnan(values)], (0, 1)).all():
                raise
            return values[codes]

    def numbers(self, missing: Collection[str], decimal: str | None = None) -> Array:
        """The cells as finite numbers; NaN where one is missing."""
        if self.cells.dtype.kind in "biuf":
            values = self.cells.astype(float)
        else:
            values = self._parsed(missing, decimal)
        codes = [float(word) for word in missing if re.fullmatch(r"-?\d+(\.\d+)?", word)]
        if self.cells.dtype == np.float32:  # which holds another −99.9 than Python does
            codes = np.array(codes, dtype=np.float32).tolist()
        values[np.isin(values, codes)] = np.nan
        if (huge := np.abs(values) > 1e100).any():
            raise self.refuse(huge.argmax(), "which is infinite or too large. Correct it, or leave it empty.")
        return values

    def _parsed(self, missing: Collection[str], decimal: str | None) -> Array:
        kind = self.cells.dtype.kind  # in nanoseconds, a date or duration would pass for a number
        cells = (self.cells.astype(f"{kind}8[us]") if kind in "mM" else self.cells).tolist()
        values = np.full(len(cells), np.nan)
        texts: dict[str, list[int]] = {}  # the cells that are not plain numbers, and their rows
        for row, cell in enumerate(cells):
            try:
                if isinstance(cell, str) and ("_" in cell or (decimal == "," and "." in cell)):
                    raise ValueError
                values[row] = float(cell)
            except (TypeError, ValueError, OverflowError):
                texts.setdefault(fold(cell), []).append(row)
        texts = {text: rows for text, rows in texts.items() if text not in missing}
        for text, rows in texts.items():
            if not is_number(text):
                raise self.refuse(rows[0], "which is not a number. Correct it, or list it in missing=.")
        mark = decimal or self._decimal_mark(cells, texts)
        if mark == "," and not decimal:
            return self._parsed(missing, mark)
        for text, rows in texts.items():
            if not _NUMBER[mark].fullmatch(text):
                raise self.refuse(
                    rows[0],
                    f"which does not fit the decimal mark {mark!r}"
                    f"{'' if decimal else ' of other rows'}. Use one mark, and name it in decimal=.",
                )
            values[rows] = float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))
        return values

    def _decimal_mark(self, cells: list[Any], texts: Iterable[str]) -> str:
        """The mark that some cell proves. If all could be thousands, the file's habit, where that is safe."""
        for text in texts:
            fits = [mark for mark, form in _NUMBER.items() if form.fullmatch(text)]
            if len(fits) == 1:
                return fits[0]
        unsure = None
        short = False
        for row, cell in enumerate(cells):
            if isinstance(cell, str) and any(map(str.isdigit, cell)):
                if _EITHER.fullmatch(cell):
                    unsure = row if unsure is None else unsure
                elif "." in cell:
                    return "."
                else:
                    short = short or len(cell.strip(" +-")) == 3
        if unsure is None:
            return "."
        usual = "," if self.separator == ";" else "."
        if usual in cells[unsure] and not short:  # 950 beside 1.234 speaks for thousands
            return usual
        raise self.refuse(
            unsure,
            "which may have three decimals or a thousands mark. Say which with decimal='.' or decimal=','.",
        )
