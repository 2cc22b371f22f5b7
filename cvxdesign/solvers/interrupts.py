"""Running SCS so that Ctrl-C works as it does everywhere else.

While it runs, SCS replaces the process's handler of Ctrl-C with its own, and reports an interrupt as a mere
status. So the signal is raised again once SCS has put the old handler back.
"""

from __future__ import annotations

import signal
import threading
import time
from typing import Any

from ..support.switches import after_fork

#: SCS reports this status after Ctrl-C.
_INTERRUPTED = -5
#: A signal is given this many seconds to reach the main thread, before SCS may catch signals again.
_DELIVERY_SECONDS = 0.1
#: Since SCS swaps the handler for the whole process, only one may run at a time.
_scs_lock = threading.Lock()


def run_scs(problem: Any, options: dict[str, float]) -> None:
    """Solve a CVXPY problem, and hand back a Ctrl-C that SCS has caught.

    Where that raises nothing (in another thread than the main one, or under the caller's own handler),
    the work goes on, as any other would.
    """
    data, chain, inverse = problem.get_problem_data("SCS", solver_opts=dict(options))
    with _scs_lock:
        while True:
            answer = chain.solve_via_data(problem, data, warm_start=False, solver_opts=dict(options))
            if answer["info"]["status_val"] != _INTERRUPTED:
                break
            if hasattr(signal, "pthread_kill"):  # this also wakes a main thread that is waiting
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
            else:
                signal.raise_signal(signal.SIGINT)
            time.sleep(_DELIVERY_SECONDS)
    problem.unpack_results(answer, chain, inverse)


@after_fork
def _reset_in_child() -> None:
    """A child that was forked while another thread ran SCS has that thread's lock, and SCS's handler."""
    global _scs_lock
    if _scs_lock.locked():
        handler = signal.getsignal(signal.SIGINT)  # Python still knows the one from before SCS
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
    _scs_lock = threading.Lock()
