"""Many problems at once."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor

from ..design.sweep import solve_all
from ..errors import DesignError, InputError
from ..support.checks import show
from ..support.collector import no_collection
from ..support.jobs import check_executor
from .problem import Problem
from .promotion import promoted
from .result import Result


def solve_many(problems: Iterable[Problem], executor: Executor | None = None) -> list[Result | DesignError]:
    """The certified fractional optimum of each problem, in their order.

    A problem that cannot be solved gives its error, in place of a result, and the others go on.

    Args:
        problems: Any problems. Those of one shape are solved together. A generator builds them fastest.
        executor: A `concurrent.futures` executor, such as a process pool or Dask's
            `client.get_executor()`. Only arrays are sent to it, so users' functions need not pickle.

    Returns:
        A list with a `Result` for each problem, or the `DesignError` of one that cannot be solved.

    Example:
        >>> [each.status for each in cd.solve_many(cd.Problem(model, n) for n in (50, 100))]
        ['optimal', 'optimal']
    """
    if not isinstance(problems, Iterable):
        raise InputError(f"problems={show(problems)} is not a list. Give a list of Problem objects.")
    check_executor(executor)
    with no_collection():
        listed = list(problems)
        outcomes = solve_all(listed, executor)
        return [each if isinstance(each, DesignError) else promoted(Result, each) for each in outcomes]
