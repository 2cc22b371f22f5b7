"""Users' names in a picture, whose font may lack their letters, as it does Chinese and Japanese ones.

Such letters are taken from another installed font. If no font has them, a number in brackets stands for them,
and a key outside the picture says for what. A browser or a terminal has fonts of its own for that key.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

#: Matplotlib and macOS each have a font with this in its name. It has every letter, but only as a box.
_FONT_OF_BOXES = "LastResort"
#: Regular type has this weight.
_REGULAR_WEIGHT = 400

#: The lettering of the picture that this thread draws.
_current: ContextVar[Lettering | None] = ContextVar("lettering", default=None)


def legible(text: str) -> str:
    """A text as the picture that is being drawn can show it. On a user's own axes, the fonts are hers."""
    lettering = _current.get()
    return text if lettering is None else lettering.legible(text)


class Lettering:
    """The further fonts and the stand-ins of one picture, or of several that share a key."""

    def __init__(self) -> None:
        self._has_font: dict[str, bool] = {"\n": True}  # by letter
        self._families: list[str] = []
        self._stand_ins: dict[str, str] = {}

    @property
    def key(self) -> str:
        """A sentence on what the stand-ins mean; empty if there are none."""
        meanings = [f"{stand_in} stands for {text}" for text, stand_in in self._stand_ins.items()]
        return f"For lack of a font, {', '.join(meanings)}." if meanings else ""

    @contextlib.contextmanager
    def on(self, figure: Any) -> Iterator[None]:
        """Draw a figure's panels within this. Their texts then get the further fonts."""
        from matplotlib.text import Text

        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)
        if self._families:
            for text in figure.findobj(Text):
                text.set_fontfamily([*text.get_fontfamily(), *self._families])

    def legible(self, text: str) -> str:
        """The text, with a stand-in for each run of letters that no font has."""
        self._find_fonts(set(text) - self._has_font.keys())
        pieces = []
        for has_font, letters in itertools.groupby(text, self._has_font.get):
            run = "".join(letters)
            pieces.append(
                run if has_font else self._stand_ins.setdefault(run, f"[{len(self._stand_ins) + 1}]")
            )
        return "".join(pieces)

    def _find_fonts(self, letters: set[str]) -> None:
        from matplotlib import font_manager

        usual_font = font_manager.findfont(font_manager.FontProperties())
        lacking = letters - _among(letters, usual_font)
        for family, path in _installed_fonts().items() if lacking else ():
            supplied = _among(lacking, path)
            if supplied and family not in self._families:
                self._families.append(family)
            lacking -= supplied
            if not lacking:
                break
        self._has_font |= {letter: letter not in lacking for letter in letters}


def _installed_fonts() -> dict[str, str]:
    """The file of each family's most regular font, in an order that is the same on every run."""
    from matplotlib import font_manager

    def order(font: Any) -> tuple[Any, ...]:
        weight = font_manager.weight_dict.get(font.weight, font.weight)
        return font.style != "normal", abs(weight - _REGULAR_WEIGHT), font.name, font.fname

    files: dict[str, str] = {}
    for font in sorted(font_manager.fontManager.ttflist, key=order):
        if _FONT_OF_BOXES not in font.name.replace(" ", ""):
            files.setdefault(font.name, font.fname)
    return files


def _among(letters: set[str], font_file: str) -> set[str]:
    """Those of the letters that a font has."""
    from matplotlib import font_manager

    try:
        font = font_manager.get_font(font_file)
    except (OSError, RuntimeError):  # Matplotlib's list of fonts may have some that are gone or broken
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}
