"""Run benchmarks, and write their tables into the docs. Name some scripts, or none for all."""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
SECTION = re.compile(r"<!-- measured: (\w+) -->\n.*?<!-- end -->", re.DOTALL)


def measured(section):
    name = section[1]
    if sys.argv[1:] and name not in sys.argv[1:]:
        return section[0]
    print(f"Running {name}.py", file=sys.stderr)
    run = subprocess.run(
        [sys.executable, "-X", "utf8", HERE / f"{name}.py"], stdout=subprocess.PIPE, check=True
    )
    return f"<!-- measured: {name} -->\n\n{run.stdout.decode().strip()}\n\n<!-- end -->"


for page in sorted((HERE.parents[1] / "docs").glob("*.md")):
    text = page.read_text(encoding="utf-8")
    if SECTION.search(text):
        page.write_text(SECTION.sub(measured, text), encoding="utf-8")
