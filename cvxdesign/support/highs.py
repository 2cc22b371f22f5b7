"""Running HiGHS, through `scipy.optimize.milp`.

Ctrl-C does not reach HiGHS. So it runs in this process only briefly, and for longer in a child process,
which can be killed.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from . import stray
from .checks import Array
from .clock import Deadline

#: The seconds of a run in this process, which Ctrl-C waits for. Starting a child takes about as long.
BRIEF = 0.5
#: The seconds between two looks at the clock while a child works.
_POLL = 0.05
#: Values of `milp`'s status.
SOLVED, OUT_OF_TIME, INFEASIBLE, FAILED = 0, 1, 2, 4

#: The child leaves Ctrl-C to its parent, and ends when its input does: that is, with its parent.
_CHILD = """
import os, pathlib, pickle, signal, sys, threading
signal.signal(signal.SIGINT, signal.SIG_IGN)
from scipy.optimize import milp
file = pathlib.Path(sys.argv[1])
arguments = pickle.loads(file.read_bytes())
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
found = milp(**arguments)
file.write_bytes(pickle.dumps((found.status, found.x, found.message)))
os._exit(0)
"""


class MilpResult(NamedTuple):
    status: int
    x: Array | None = None
    message: str = ""


def here(arguments: dict[str, Any], seconds: float, **options: Any) -> MilpResult:
    """`milp(**arguments)` in this process. The matrix must be sparse: SciPy checks a dense one under
    `warnings.catch_warnings`, which is not safe in threads."""
    from scipy import optimize

    with stray.withheld():
        found = optimize.milp(**arguments, options={**options, "time_limit": max(seconds, 0.0)})
    return MilpResult(found.status, found.x, found.message)


def apart(arguments: dict[str, Any], deadline: Deadline, **options: Any) -> MilpResult:
    """The same in a child process, which is killed at the deadline or on Ctrl-C."""
    if sys.executable and not getattr(sys, "frozen", False):  # a frozen program would start itself again
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            file = Path(folder, "milp")
            limit = {"time_limit": deadline.seconds_left()}
            file.write_bytes(pickle.dumps({**arguments, "options": options | limit}))
            return _in_child(file, deadline)
    return here(arguments, deadline.seconds_left(), **options)  # no child can be started


def _in_child(file: Path, deadline: Deadline) -> MilpResult:
    """The file holds the arguments, and then the answer."""
    with subprocess.Popen(
        [sys.executable, "-P", "-c", _CHILD, file],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
    ) as child:
        try:
            while child.poll() is None:
                if deadline.passed():
                    return MilpResult(OUT_OF_TIME)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(_POLL)
        finally:
            child.kill()
            child.wait()
    if child.returncode:
        return MilpResult(FAILED, None, f"its process ended with code {child.returncode}")
    return MilpResult(*pickle.loads(file.read_bytes()))
