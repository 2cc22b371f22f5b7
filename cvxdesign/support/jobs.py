"""Running jobs here, or in a user's executor."""

from __future__ import annotations

import collections
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from typing import Any, NamedTuple

from ..errors import InputError, SolverError
from .checks import show

#: Jobs are submitted ahead of the results that are read, up to this many for each processor. That keeps the
#: workers busy, without holding the arguments of all jobs at once.
_WAITING_PER_PROCESSOR = 4
#: However few the processors are, this many jobs may wait.
_LEAST_WAITING = 64


class FinishedJob(NamedTuple):
    """A job with its result."""

    tag: Any  # what the caller needs to place the result; it is not sent to a worker
    arguments: tuple[Any, ...]
    result: Any


class _SubmittedJob(NamedTuple):
    tag: Any
    arguments: tuple[Any, ...]
    future: Future[Any]

    def wait(self) -> FinishedJob:
        return FinishedJob(self.tag, self.arguments, self.future.result())


def check_executor(executor: Any) -> None:
    """Refuse what is not an executor."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor={show(executor)} cannot run jobs. Give a concurrent.futures executor, or None."
        )


def in_order(
    work: Callable[..., Any], jobs: Iterable[tuple[Any, tuple[Any, ...]]], executor: Executor | None
) -> Iterator[FinishedJob]:
    """Run `work(*arguments)` for each pair of a tag and arguments, and yield the jobs in that order."""
    if executor is None:
        for tag, arguments in jobs:
            yield FinishedJob(tag, arguments, work(*arguments))
        return
    most_waiting = max(_LEAST_WAITING, _WAITING_PER_PROCESSOR * (os.cpu_count() or 1))
    waiting: collections.deque[_SubmittedJob] = collections.deque()
    try:
        for tag, arguments in jobs:
            waiting.append(_SubmittedJob(tag, arguments, _submit(executor, work, arguments)))
            if len(waiting) > most_waiting:
                yield waiting.popleft().wait()
        while waiting:
            yield waiting.popleft().wait()
    except BrokenExecutor as error:
        raise SolverError(
            f"executor={show(executor)} is broken: a worker could not start, or was killed, perhaps for "
            'lack of memory. Make a new one (in a script, under `if __name__ == "__main__":`), or give None.'
        ) from error
    finally:
        for job in waiting:
            job.future.cancel()


def _submit(executor: Executor, work: Callable[..., Any], arguments: tuple[Any, ...]) -> Future[Any]:
    """Submit one job. For other processes it is pickled here, so that a failure gets a plain message."""
    if isinstance(executor, ProcessPoolExecutor):
        try:
            packed = pickle.dumps((work, arguments))
        except Exception as error:  # an object's own __reduce__ may raise anything
            raise _unsendable(error) from error
        work = _unpack_and_run
        arguments = (packed,)
    try:
        return executor.submit(work, *arguments)
    except BrokenExecutor:
        raise
    except RuntimeError as error:
        raise InputError(
            f"executor={show(executor)} takes no jobs ({error}). Give one that is running, or None."
        ) from error


def _unpack_and_run(packed: bytes) -> Any:
    """A pool breaks for good if it cannot unpickle a job itself. Here that is only the job's error."""
    try:
        work, arguments = pickle.loads(packed)
    except Exception as error:
        raise _unsendable(error) from error
    return work(*arguments)


def _unsendable(error: Exception) -> InputError:
    return InputError(
        f"executor runs other processes, and a function of yours cannot be sent to them ({error}). Define it "
        "at the top level of a module that they can import, not in a notebook, or use threads or Dask."
    )
