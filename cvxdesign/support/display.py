"""Ways to show an answer: a table as text, HTML or a data frame, and axes to draw on."""

from __future__ import annotations

import html
import io
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from .checks import extra, show
from .lettering import Lettering, legible
from .switches import Switch

#: A figure has at most this many panels side by side.
PANELS_IN_A_ROW = 3
#: The notes under a table of text are wrapped at this many characters.
_NOTE_WIDTH = 88
#: A legend with more labels than this is set in small type.
_FEW_LABELS = 6
#: At the usual size, this many letters fit above a plot.
_LEGEND_LETTERS = 80
#: In small type, this many do.
_SMALL_LEGEND_LETTERS = 110
#: The line and the spaces that go with a label are about as wide as this many letters.
_HANDLE_LETTERS = 8
#: A legend above a plot has at most this many columns.
_MOST_LEGEND_COLUMNS = 4
#: This space without width hides a label's leading underscore from Matplotlib.
_INVISIBLE = "\u200b"
#: Matplotlib's settings that start so concern its windows, and change no picture.
_NOT_STYLE = ("backend", "interactive", "toolbar")


class Table(NamedTuple):
    """A table of strings. Columns are flush right, except those listed in `left`."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    left: Sequence[int] = ()

    def text(self) -> str:
        """The title, the aligned columns and the wrapped notes, with blank lines between them."""
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = "\n".join(self._text_line(cells, widths) for cells in lines)
        notes = "\n".join(map(wrapped_note, self.notes))
        return "\n\n".join(block for block in (self.title, body, notes) if block)

    def html(self) -> str:
        """The same for a notebook or a report."""
        title = "<br>".join(map(html.escape, self.title.split("\n")))
        header = self._html_line("th", self.header)
        body = "".join(self._html_line("td", cells) for cells in self.rows)
        notes = "<br>".join(map(html.escape, self.notes))
        return (
            f"<div><p><strong>{title}</strong></p><table>"
            f"<thead>{header}</thead><tbody>{body}</tbody></table><p>{notes}</p></div>"
        )

    def _text_line(self, cells: Sequence[str], widths: Sequence[int]) -> str:
        padded = [
            cell.ljust(widths[column]) if column in self.left else cell.rjust(widths[column])
            for column, cell in enumerate(cells)
        ]
        return ("  " + "  ".join(padded)).rstrip()

    def _html_line(self, tag: str, cells: Sequence[str]) -> str:
        elements = []
        for column, cell in enumerate(cells):
            side = "left" if column in self.left else "right"
            elements.append(f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>')
        return f"<tr>{''.join(elements)}</tr>"


def wrapped_note(note: str) -> str:
    """A note as it stands under a table of text. Its further lines are indented."""
    return textwrap.fill(note, _NOTE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def axes(ax: Any) -> Any:
    """The given Matplotlib axes, or new ones."""
    if ax is None:
        pyplot = extra("matplotlib.pyplot", "plot", "Plotting")
        _, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
    elif not hasattr(ax, "set_xlabel"):
        raise InputError(
            f"ax={show(ax)} is not a Matplotlib Axes. Leave it out; to save, use .figure.savefig(path) "
            "on what is returned."
        )
    return ax


@Switch
def default_style() -> Callable[[], object]:
    """Matplotlib's own settings in place of the user's. Only those that she has changed are touched."""
    matplotlib = extra("matplotlib", "plot", "Plotting")
    settings = matplotlib.rcParams
    defaults = matplotlib.rcParamsDefault
    names = [name for name in defaults if not name.startswith(_NOT_STYLE)]
    users_own = {name: settings[name] for name in names if settings[name] != defaults[name]}
    settings.update({name: defaults[name] for name in users_own})
    return lambda: settings.update(users_own)


def picture(
    panels: Sequence[Callable[[Any], object]], form: str, size: tuple[float, float], lettering: Lettering
) -> bytes:
    """A figure of `size` inches whose panels are drawn by functions of the axes. It needs no display."""
    figure = extra("matplotlib.figure", "plot", "Plotting").Figure(figsize=size, layout="constrained")
    columns = min(len(panels), PANELS_IN_A_ROW)
    with lettering.on(figure):
        for place, panel in enumerate(panels, 1):
            panel(figure.add_subplot(math.ceil(len(panels) / columns), columns, place))
    stream = io.BytesIO()
    figure.savefig(stream, format=form, dpi=150)
    return stream.getvalue()


def plain(label: object) -> str:
    """A user's label, which Matplotlib is not to read as mathematics."""
    return legible(str(label)).replace("$", r"\$")


def series(label: object) -> str:
    """The same for a legend, which would leave out a name that starts with an underscore."""
    text = plain(label)
    return _INVISIBLE + text if text.startswith("_") else text


def legend(ax: Any, **style: Any) -> None:
    """A legend for labels from `series`."""
    for text in ax.legend(**style).get_texts():
        text.set_text(text.get_text().removeprefix(_INVISIBLE))


def legend_above(ax: Any) -> None:
    """The same above the axes, in as many columns as its labels leave room for."""
    _, labels = ax.get_legend_handles_labels()
    if len(labels) > _FEW_LABELS:
        size = "x-small"
        letters = _SMALL_LEGEND_LETTERS
    else:
        size = None
        letters = _LEGEND_LETTERS
    column_width = max(map(len, labels), default=0) + _HANDLE_LETTERS
    columns = max(1, min(_MOST_LEGEND_COLUMNS, letters // column_width))
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False, fontsize=size)


def frame(records: Sequence[Mapping[str, Any]]) -> Any:
    """A pandas data frame with a row for each record."""
    return extra("pandas", "tables", "A data frame").DataFrame(records)
