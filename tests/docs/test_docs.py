"""The code in the README, the docs and the examples runs, and prints what the pages show."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import steady

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
BENCHMARKS = sorted(
    {name for page in PAGES for name in re.findall(r"measured: (\w+) ", page.read_text("utf-8"))}
)


def settled(text):
    """Steps and nodes may differ between versions of the libraries; the rest may not."""
    return [line.rstrip() for line in text.strip().splitlines() if not line.startswith("Method:")]


@pytest.mark.filterwarnings("ignore::cvxdesign.FitWarning", "error::cvxdesign.DesignWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_page(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in BLOCK.finditer(page.read_text("utf-8")):
        exec(compile(block[1], page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert block[2] is None or settled(printed) == settled(block[2])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def run(script, *arguments):
    done = subprocess.run(
        [sys.executable, "-X", "utf8", steady.__file__, script, *arguments],
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_main_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = run(ROOT / "examples" / "retest.py")
    assert all(
        part in printed for part in ("31.635 29.930 5.556 6.005 6.542 6.128 14.204", "0.60680", "0.95655")
    )
    assert "Enrol 76 subjects" in Path("retest.html").read_text("utf-8")


def test_the_home_page_starts_as_the_readme_does():
    readme, home = ((ROOT / name).read_text("utf-8") for name in ("README.md", "docs/index.md"))
    assert readme.split("![")[0] == home.split("![")[0]


@pytest.mark.thorough
@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_prints_its_table(name):
    assert re.search(
        r"^\| ?:?--", run(ROOT / "examples" / "benchmarks" / f"{name}.py", "--quick"), re.MULTILINE
    )
