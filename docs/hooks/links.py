"""Make links that leave docs/ work on the site as they do in the repository.

A link to a lesson's script leads to the lesson's page. Any other file or folder of the repository gets
a page under repository/. A link to something that does not exist is left for MkDocs to report.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
#: Code, which is skipped, or the relative target of a link.
LINK = re.compile(r"(?s:(`+).*?\1)|(?<=\]\()(?P<target>[\w.][^\s():#]*)(?=[#)])")
LANGUAGES = {".py": "python", ".toml": "toml", ".json": "json", ".yml": "yaml"}


def _content(path):
    """The page that shows a file or a folder; None for a file that is not text."""
    title = f"# {path.relative_to(ROOT).as_posix()}".replace("_", r"\_")
    if path.is_dir():
        names = sorted(
            child.name for child in path.iterdir() if not child.name.startswith((".", "__pycache__"))
        )
        return f"{title}\n\n" + "".join(f"- [`{name}`]({name})\n" for name in names)
    try:
        text = path.read_text(encoding="utf-8")
    except UnicodeDecodeError:
        return None
    if path.suffix == ".md":
        return text
    return f"{title}\n\n`````{LANGUAGES.get(path.suffix, 'text')}\n{text.rstrip()}\n`````\n"


def on_files(files, config):
    # Each page, with the folder of the repository that its links start from.
    waiting = [(page, (ROOT / "docs" / page.src_uri).parent) for page in files.documentation_pages()]

    def publish(path):
        """The place of `path` on the site."""
        if path.is_relative_to(ROOT / "docs"):
            return "index.md" if path == ROOT / "docs" else path.relative_to(ROOT / "docs").as_posix()
        if path.parent == ROOT / "examples" / "lessons" and f"lessons/{path.stem}.md" in files.src_uris:
            return f"lessons/{path.stem}.md"
        content = _content(path)
        # MkDocs leaves out names that start with a dot.
        uri = posixpath.join("repository", *(part.lstrip(".") for part in path.relative_to(ROOT).parts))
        uri += "" if content is None else ".md"
        if uri not in files.src_uris:
            files.append(
                File.generated(config, uri, content=path.read_bytes() if content is None else content)
            )
            if content is not None:
                page = files.get_file_from_path(uri)
                page.content_string = "---\nsearch:\n  exclude: true\n---\n" + content
                waiting.append((page, path if path.is_dir() else path.parent))
        return uri

    while waiting:
        page, folder = waiting.pop()

        def redirect(match, page=page, folder=folder):
            path = (folder / (match["target"] or ".")).resolve()
            if not match["target"] or not path.exists() or ROOT not in path.parents:
                return match[0]
            return posixpath.relpath(publish(path), posixpath.dirname(page.src_uri) or ".")

        page.content_string = LINK.sub(redirect, page.content_string)
    return files
