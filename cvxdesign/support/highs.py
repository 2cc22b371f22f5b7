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

#: A brief run takes at most this many seconds, which Ctrl-C waits for. Starting a child takes about as long.
BRIEF = 0.5
#: While a child works, the parent looks at the clock once in this many seconds.
_POLL_SECONDS = 0.05

# These are the values of `milp`'s status that callers tell apart.
SOLVED = 0
OUT_OF_TIME = 1
INFEASIBLE = 2
FAILED = 4

#: The child's program. It leaves Ctrl-C to its parent. A thread waits for its input to close, which happens
#: when the parent ends, so that the child never outlives it.
_CHILD = """
import os, pathlib, pickle, signal, sys, threading
signal.signal(signal.SIGINT, signal.SIG_IGN)
from scipy.optimize import milp
file = pathlib.Path(sys.argv[1])
arguments = pickle.loads(file.read_bytes())
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
result = milp(**arguments)
file.write_bytes(pickle.dumps((result.status, result.x, result.message)))
os._exit(0)
"""


class MilpResult(NamedTuple):
    """How a run of HiGHS ended."""

    status: int
    x: Array | None = None  # the best solution, if there is one
    message: str = ""


def run_here(arguments: dict[str, Any], seconds: float, **options: Any) -> MilpResult:
    """`milp(**arguments)` in this process, for at most so many seconds.

    The matrix must be sparse: SciPy checks a dense one under `warnings.catch_warnings`, which is not safe in
    threads.
    """
    from scipy import optimize

    with stray.withheld():
        result = optimize.milp(**arguments, options={**options, "time_limit": max(seconds, 0.0)})
    return MilpResult(result.status, result.x, result.message)


def run_in_child(arguments: dict[str, Any], deadline: Deadline, **options: Any) -> MilpResult:
    """`milp(**arguments)` in a child process, which is killed at the deadline or on Ctrl-C."""
    if sys.executable and not getattr(sys, "frozen", False):  # a frozen program would start itself again
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            file = Path(folder, "milp")
            limit = {"time_limit": deadline.seconds_left()}
            file.write_bytes(pickle.dumps({**arguments, "options": options | limit}))
            return _in_child(file, deadline)
    return run_here(arguments, deadline.seconds_left(), **options)  # no child can be started


def _in_child(file: Path, deadline: Deadline) -> MilpResult:
    """Start the child and wait for it. It reads the arguments from `file`, and writes its answer there."""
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
                    child.wait(_POLL_SECONDS)
        finally:
            child.kill()
            child.wait()
    if child.returncode:
        return MilpResult(FAILED, None, f"its process ended with code {child.returncode}")
    return MilpResult(*pickle.loads(file.read_bytes()))
