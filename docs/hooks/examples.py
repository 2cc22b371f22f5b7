"""Run the lessons and draw the paper's figures while the site is built, so that no output is stored.

A lesson is a script in the percent format. A line `# %%` starts a cell of code, and `# %% [markdown]`
a cell of prose in comments. Cells with `tags=["answer"]` are folded away on the page.
"""

import contextlib
import io
import itertools
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from mkdocs.structure.files import File

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
#: The paper's figures replace this line of paper.md.
GALLERY = "<!-- figures -->"


class Cell(NamedTuple):
    text: str
    line: int  # the number of lines before the text
    prose: bool
    answer: bool


def cells(source):
    """The cells of a script in the percent format."""
    for match in re.finditer(r"^# %%([^\n]*)\n(.*?)(?=^# %%|\Z)", source, re.MULTILINE | re.DOTALL):
        header, text = match.groups()
        yield Cell(text, source.count("\n", 0, match.start(2)), "[markdown]" in header, '"answer"' in header)


def render(script):
    """Run a lesson. Returns its page, and its images by name."""
    plt.switch_backend("agg")
    plt.close("all")
    variables, images = {"__name__": "__main__"}, {}

    def block(cell):
        if cell.prose:
            return re.sub(r"^# ?", "", cell.text, flags=re.MULTILINE).strip()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile("\n" * cell.line + cell.text, script, "exec"), variables)
        parts = [f"```python\n{cell.text.strip()}\n```"]
        if printed.getvalue():
            parts.append(f"```{{.text .output .no-copy}}\n{printed.getvalue().rstrip()}\n```")
        for figure in map(plt.figure, plt.get_fignums()):
            name, picture = f"{script.stem}-{len(images) + 1}.png", io.BytesIO()
            figure.savefig(picture, dpi=150)
            images[name] = picture.getvalue()
            ax = figure.axes[0]
            label = (
                f"Plot of {ax.get_ylabel() or 'the results'} against {figure.axes[-1].get_xlabel() or 'time'}"
            )
            parts.append(f"![{label.replace('$', '')}]({name}){{.plot}}")
        plt.close("all")
        return "\n\n".join(parts)

    shown = [cell for cell in cells(script.read_text(encoding="utf-8")) if cell.text.strip() != "plt.show()"]
    sections = []
    # A lesson's print options and warning filters end with the lesson.
    with warnings.catch_warnings(), np.printoptions():
        for answer, group in itertools.groupby(shown, key=lambda cell: cell.answer):
            text = "\n\n".join(map(block, group))
            sections.append(f'??? success "Answer"\n\n{textwrap.indent(text, "    ")}' if answer else text)
    sections.append(f"[Download this lesson]({script.name}){{download}} to run it and change it.")
    return "\n\n".join(sections) + "\n", images


def _paper_figures():
    """Each figure's name, caption and bytes."""
    sys.path.insert(0, str(EXAMPLES))
    try:
        from paper_parts import figures
    finally:
        sys.path.remove(str(EXAMPLES))
    with tempfile.TemporaryDirectory() as folder:
        return [
            (path.name, caption, path.read_bytes()) for path, caption in figures.draw_all(Path(folder), False)
        ]


def on_files(files, config):
    def add(uri, content):
        files.append(File.generated(config, uri, content=content))

    for script in sorted((EXAMPLES / "lessons").glob("[0-9]*.py")):
        page, images = render(script)
        add(f"lessons/{script.stem}.md", page.replace("](../../docs/", "](../"))
        add(f"lessons/{script.name}", script.read_bytes())
        for name, picture in images.items():
            add(f"lessons/{name}", picture)

    gallery = []
    for number, (name, caption, picture) in enumerate(_paper_figures(), start=1):
        add(f"paper/{name}", picture)
        gallery.append(f"**Figure {number}.** {caption}\n\n![Figure {number}](paper/{name}){{.plot}}")
    paper = files.get_file_from_path("paper.md")
    paper.content_string = paper.content_string.replace(GALLERY, "\n\n".join(gallery))
    return files
