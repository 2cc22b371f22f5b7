"""The size of saved results and the time to verify them, each run in a new Python process."""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import seconds, start, table, timed

import cvxdesign as cd

quick = start(__doc__)
STUDY = "cd.Problem(cd.Model(cd.Exponential(0, 1, {rate}), {times}, cd.AR1(0.5, 0.6)), {items})"


def process(code):
    subprocess.run([sys.executable, "-c", f"import cvxdesign as cd; {code}"], check=True)


rows = []
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "result.json"
    for times, items in ((7, 100),) if quick else ((7, 100), (30, 300), (100, 1000)):
        rate, repeats = 6 / (times - 1), 1 if quick or times > 7 else 5
        problem = cd.Problem(cd.Model(cd.Exponential(0, 1, rate), times, cd.AR1(0.5, 0.6)), items)
        study = STUDY.format(rate=rate, times=times, items=items)
        for method in ("solve", "solve_exact"):
            result = getattr(problem, method)()
            result.save(path)
            alone = timed(cd.verify, path, repeats=repeats)[1]
            whole = timed(process, f"cd.verify({str(path)!r})", repeats=repeats)[1]
            row = [f"J = {times}, `{method}`", result.status, f"{result.nodes:,}"]
            row += [f"{path.stat().st_size / 1e3:,.0f} kB", seconds(alone), seconds(whole)]
            if times == 7:
                solving = timed(process, f"import cvxpy; {study}.{method}()", repeats=repeats)[1]
            rows.append([*row, seconds(solving) if times == 7 else ""])
header = ["Result", "Status", "Nodes", "File", "`verify`", "New process: verify"]
table([*header, "New process: import CVXPY, solve"], rows)
