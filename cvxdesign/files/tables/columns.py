"""A column of cells, read as labels or as numbers. A cell that is ambiguous is refused with its line.

Where a method takes `missing`, that holds the folded spellings and numeric codes of missing values. Where it
takes `decimal`, that is the decimal mark that the user has stated, or None if the column must show it.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...support.checks import Array, show
from .cells import NUMBER_PATTERNS, SCORE_OF_WORD, as_label, folded, has_digit, is_number, tidy

#: A number of a larger size than this is refused, like an infinite one.
_MAX_MAGNITUDE = 1e100
#: A number of this form, such as 1.234, may have three decimals or a thousands mark.
_AMBIGUOUS_NUMBER = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")


class LabelColumn(NamedTuple):
    """A categorical column, as its different labels and a code for each row.

    An array with one entry per level and one more at its end can be indexed by the codes, since the code −1
    picks that last entry. Several methods treat the rows without a label in this way.
    """

    name: str
    codes: Array  # (rows,), the position in `levels`, or −1 where the label is missing
    levels: list[str]

    def take(self, rows: Any) -> LabelColumn:
        """The column at these rows, which are positions or a mask. It keeps all its levels."""
        return self._replace(codes=self.codes[rows])

    def without_unused_levels(self) -> LabelColumn:
        """The same labels, with only the levels that some row has."""
        is_used = np.bincount(self.codes[self.codes >= 0], minlength=len(self.levels)) > 0
        new_code = np.append(np.cumsum(is_used) - 1, -1)
        levels = [self.levels[code] for code in np.flatnonzero(is_used)]
        return LabelColumn(self.name, new_code[self.codes], levels)

    def among(self, words: Collection[str]) -> Array:
        """Which rows have one of these folded labels, in any letter case and with or without a colon."""
        level_matches = [level.casefold().rstrip(":") in words for level in self.levels]
        return np.array([*level_matches, False])[self.codes]


class Column(NamedTuple):
    """The cells of a column as the source gave them, with what a message needs to point at one."""

    name: str
    cells: Array  # (rows,), of any type
    lines: Array  # (rows,), the number under which the user finds each cell
    place: str  # what stands before that number in a message, such as "pilot.csv, line"
    separator: str | None = None  # of the text file that the column comes from
    #: If the source declares categories, this has the name of each value, in their order. It is empty if they
    #: have no order.
    categories: Mapping[Any, str] | None = None

    @classmethod
    def of_cells(cls, name: str, cells: Iterable[Any]) -> Column:
        """A column of cells that no message will point at."""
        array = np.fromiter(cells, object)
        return cls(name=name, cells=array, lines=np.arange(len(array)), place="")

    @property
    def has_number_type(self) -> bool:
        """Whether NumPy holds the cells as booleans, integers or floats, so that they need no parsing."""
        return self.cells.dtype.kind in "biuf"

    @property
    def has_time_type(self) -> bool:
        """Whether NumPy holds the cells as durations or dates."""
        return self.cells.dtype.kind in "mM"

    def take(self, rows: Any) -> Column:
        """The column at these rows, which are positions or a mask."""
        return self._replace(cells=self.cells[rows], lines=self.lines[rows])

    def error_at(self, row: Any, fault: str) -> InputError:
        """An error that shows this row's cell and where it is. `fault` continues the sentence."""
        return InputError(f"{self.place} {self.lines[row]}: {self.name} is {show(self.cells[row])}, {fault}")

    def refuse_any(self, is_wrong: Array, fault: str) -> None:
        """Raise the error of the first row that is marked as wrong, if there is one."""
        if is_wrong.any():
            raise self.error_at(is_wrong.argmax(), fault)

    def distinct(self) -> tuple[Column, Array]:
        """The first of each set of equal cells, and each row's position among those.

        With these, a long column of few values is interpreted once per value. Cells of the type `object`
        keep the order in which they appear, and others are sorted.
        """
        if self.cells.dtype.kind != "O":
            _, first_rows, codes = np.unique(self.cells, return_index=True, return_inverse=True)
            return self.take(first_rows), codes
        first_row_of: dict[Any, int] = {}
        try:
            first_equal_row = np.fromiter(
                (first_row_of.setdefault(cell, row) for row, cell in enumerate(self.cells)), int
            )
        except TypeError:
            raise InputError(f"{self.name} holds lists or the like. Give one value per row.") from None
        first_rows = np.fromiter(first_row_of.values(), int)
        return self.take(first_rows), np.searchsorted(first_rows, first_equal_row)

    def labels(self, missing: Collection[str] = ()) -> LabelColumn:
        """The cells as labels, without regard to the source's categories."""
        distinct, positions = self.distinct()
        code_of: dict[str, int] = {}
        distinct_codes = [
            -1 if label.casefold() in missing else code_of.setdefault(label, len(code_of))
            for label in map(as_label, distinct.cells.tolist())
        ]
        return LabelColumn(self.name, np.array(distinct_codes, dtype=np.int32)[positions], list(code_of))

    def categorical(self, missing: Collection[str]) -> LabelColumn:
        """The cells as categories, named and ordered as the source declares, or else as they appear."""
        labels = self.labels(missing)
        declared_names = {as_label(value): tidy(name) for value, name in (self.categories or {}).items()}
        codes, first_rows = np.unique(labels.codes, return_index=True)
        as_they_appear = [labels.levels[code] for code in codes[first_rows.argsort()] if code >= 0]
        # Values that are declared under one name become one category.
        code_of_name: dict[str, int] = {}
        code_of_label: dict[str, int] = {}
        for label in [*declared_names, *as_they_appear]:
            name = declared_names.get(label) or label
            code_of_label[label] = code_of_name.setdefault(name, len(code_of_name))
        new_code = np.array([*(code_of_label[label] for label in labels.levels), -1], dtype=np.int32)
        return LabelColumn(self.name, new_code[labels.codes], list(code_of_name))

    def scores(self, missing: Collection[str], decimal: str | None = None) -> Array:
        """The cells as `numbers` gives them, with words such as TRUE and "wrong" as 1 and 0.

        Such words count only if there are no other scores, since a "no" beside a 12 is no zero.
        """
        try:
            return self.numbers(missing, decimal)
        except InputError:
            distinct, positions = self.distinct()
            translated = [
                cell if folded(cell) in missing else SCORE_OF_WORD.get(folded(cell), cell)
                for cell in distinct.cells
            ]
            values = distinct._replace(cells=np.fromiter(translated, object)).numbers(missing, decimal)
            if not np.isin(values[~np.isnan(values)], (0, 1)).all():
                raise
            return values[positions]

    def numbers(self, missing: Collection[str], decimal: str | None = None) -> Array:
        """The cells as finite numbers, with NaN where one is missing."""
        values = self.cells.astype(float) if self.has_number_type else self._parse(missing, decimal)
        missing_codes = [float(word) for word in missing if re.fullmatch(r"-?\d+(\.\d+)?", word)]
        if self.cells.dtype == np.float32:  # Single precision holds another −99.9 than Python does.
            missing_codes = np.array(missing_codes, dtype=np.float32).tolist()
        values[np.isin(values, missing_codes)] = np.nan
        self.refuse_any(
            np.abs(values) > _MAX_MAGNITUDE, "which is infinite or too large. Correct it, or leave it empty."
        )
        return values

    def _parse(self, missing: Collection[str], decimal: str | None) -> Array:
        """The numbers in cells of any type. Only those that `float` cannot read go through the patterns."""
        if self.has_time_type:  # In nanoseconds, a date or duration would pass for a number.
            cells = self.cells.astype(f"{self.cells.dtype.kind}8[us]").tolist()
        else:
            cells = self.cells.tolist()
        values, rows_of_text = _plain_numbers(cells, decimal)
        rows_of_text = {text: rows for text, rows in rows_of_text.items() if text not in missing}
        for text, rows in rows_of_text.items():
            if not is_number(text):
                raise self.error_at(rows[0], "which is not a number. Correct it, or list it in missing=.")
        mark = decimal or self._infer_decimal_mark(cells, rows_of_text)
        if mark == "," and not decimal:  # So far, every point was read as a decimal point.
            return self._parse(missing, mark)
        for text, rows in rows_of_text.items():
            if not NUMBER_PATTERNS[mark].fullmatch(text):
                whose = "" if decimal else " of other rows"
                raise self.error_at(
                    rows[0],
                    f"which does not fit the decimal mark {mark!r}{whose}. Use one mark, and name it in "
                    "decimal=.",
                )
            without_thousands_marks = re.sub(rf"[^\de+\-{mark}]", "", text)
            values[rows] = float(without_thousands_marks.replace(",", "."))
        return values

    def _infer_decimal_mark(self, cells: list[Any], texts: Iterable[str]) -> str:
        """The decimal mark that some cell proves. `texts` are the numbers that `float` could not read.

        If every mark could stand for thousands too, the separator decides where that is safe: files with
        semicolons have decimal commas, and others have decimal points.
        """
        for text in texts:
            possible_marks = [mark for mark, pattern in NUMBER_PATTERNS.items() if pattern.fullmatch(text)]
            if len(possible_marks) == 1:
                return possible_marks[0]
        first_ambiguous = None
        has_hundreds = False  # A number such as 950 beside 1.234 speaks for thousands.
        for row, cell in enumerate(cells):
            if not (isinstance(cell, str) and has_digit(cell)):
                continue
            if _AMBIGUOUS_NUMBER.fullmatch(cell):
                if first_ambiguous is None:
                    first_ambiguous = row
            elif "." in cell:
                return "."
            elif not has_hundreds:
                has_hundreds = len(cell.strip(" +-")) == 3
        if first_ambiguous is None:
            return "."
        usual_mark = "," if self.separator == ";" else "."
        if usual_mark in cells[first_ambiguous] and not has_hundreds:
            return usual_mark
        raise self.error_at(
            first_ambiguous,
            "which may have three decimals or a thousands mark. Say which with decimal='.' or decimal=','.",
        )


def _plain_numbers(cells: list[Any], decimal: str | None) -> tuple[Array, dict[str, list[int]]]:
    """The numbers that `float` reads rightly, with NaN elsewhere, and the rows of each other folded text."""
    values = np.full(len(cells), np.nan)
    rows_of_text: dict[str, list[int]] = {}
    for row, cell in enumerate(cells):
        try:
            # `float` would read 1_0 as 10, and a point that marks thousands as a decimal point.
            if isinstance(cell, str) and ("_" in cell or (decimal == "," and "." in cell)):
                raise ValueError
            values[row] = float(cell)
        except (TypeError, ValueError, OverflowError):
            rows_of_text.setdefault(folded(cell), []).append(row)
    return values, rows_of_text
