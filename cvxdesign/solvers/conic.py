"""Conic programs in CVXPY: putting one together, and running a solver on it."""

from __future__ import annotations

import dataclasses
import signal
import threading
import time
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..criteria.base import Measure
from ..criteria.pooling import Pool
from ..errors import InputError, SolverError
from ..support.checks import Array
from ..support.hush import hushed
from ..support.switches import after_fork
from . import lmi, socp
from .methods import interior_method
from .scaling import scale
from .templates import filled

FORMULATIONS = {"lmi": lmi, "socp": socp}
SOLVERS: dict[str, dict[str, float]] = {
    "CLARABEL": {"max_threads": 1},
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 50_000},
}
MAX_MEMORY = 4e9
#: The design around which a program is scaled gives each point this much of an even share, so M is regular.
_LEAST_SHARE = 1e-3
#: SCS's status after Ctrl-C.
_INTERRUPTED = -5
#: The seconds for a signal to reach the main thread, before SCS may catch signals again.
_DELIVERY = 0.1
#: SCS swaps the process's handler of Ctrl-C for its own while it runs, so only one may run at a time.
_scs_lock = threading.Lock()


@dataclasses.dataclass(frozen=True, eq=False)
class ConicProgram:
    """A design problem in CVXPY, for `cvxpy.Problem(objective, constraints + your_own)`.

    Attributes:
        counts: The items, an affine expression in the shape of `Result.counts`.
        objective: For D it maximises the criterion's value; otherwise it minimises a scaled loss.
        constraints: What ties the objective to the counts, and the problem's own constraints.
    """

    counts: Any
    objective: Any
    constraints: list[Any]
    _value: Any = dataclasses.field(repr=False)

    @property
    def value(self) -> float | None:
        """The criterion in the units of `Result.value`, as the solver reports it; None before solving."""
        return None if self.counts.value is None else float(self._value.value)


class _Limits(NamedTuple):
    """The region in shares of the items, with each row's largest entry at one."""

    lower: Array
    capped: Array  # the points that have an upper bound
    upper: Array
    equations: tuple[Array, Array]  # rows and limits
    inequalities: tuple[Array, Array]


class _Statement(NamedTuple):
    """All that a conic program depends on. A template has CVXPY's parameters for its arrays of floats."""

    method: str
    measure: Measure
    pool: Pool
    degree: float | None  # for a mean of log det, the number of targets; None for other criteria
    limits: _Limits
    scenarios: tuple[Any, ...]
    weights: Array | None  # None for a single scenario


def formulate(program: Program, region: Region, method: str) -> ConicProgram:
    """The conic program of a single problem. It is the caller's own, and shares nothing with any other."""
    statement, size, overall = _state(program, region, method)
    import cvxpy as cp

    shares, level, constraints = _expressions(statement)
    if statement.degree:
        value = -statement.degree * (level + overall + program.shift[0])
        return ConicProgram(size * shares, cp.Maximize(value), constraints, value)
    loss = cp.exp(level + overall) if program.measure.logarithmic else level * np.exp(overall)
    value = loss if program.pool.smooth else cp.inv_pos(loss)
    return ConicProgram(size * shares, cp.Minimize(level), constraints, value)


def run(program: Program, region: Region, method: str, solver: str) -> tuple[Array, str]:
    """The solver's counts for a single problem, and its own word on them."""
    statement, size, _ = _state(program, region, method)
    other = " or ".join(f"solver={name!r}" for name in SOLVERS if name != solver)
    remedy = f"Try {other}, or method={interior_method(program)!r}."
    loan = filled(_problem, statement, solver) if method == "lmi" else nullcontext(_problem(statement))
    with loan as (problem, shares):
        shares.value = None
        try:
            with hushed():  # an inaccurate answer shows in the status and in the bound
                if solver == "SCS":
                    _run_scs(problem)
                else:
                    problem.solve(solver=solver, warm_start=False, **SOLVERS[solver])
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic inside Clarabel is not an Exception
            raise SolverError(f"{solver} failed: {error} {remedy}") from error
        if shares.value is None or not np.isfinite(shares.value).all():
            raise SolverError(f"{solver} gave no design; its status is {problem.status!r}. {remedy}")
        return size * shares.value, str(problem.status)


def _require_means(program: Program, method: str) -> None:
    """Refuse a program that would take too much memory, or for which CVXPY is missing."""
    needed = FORMULATIONS[method].memory(program)
    if needed > MAX_MEMORY:
        raise InputError(
            f"method={method!r} would need about {needed / 1e9:,.0f} GB with {program.points:,} points; "
            f"the limit is {MAX_MEMORY / 1e9:.0f} GB. Use method={interior_method(program)!r}, "
            "which gives the same certificate."
        )
    try:
        import cvxpy  # noqa: F401
    except ImportError as error:
        raise SolverError(
            f"method={method!r} needs CVXPY, which cannot be imported ({error}). "
            f"Install it, or use method={interior_method(program)!r}."
        ) from error


def _state(program: Program, region: Region, method: str) -> tuple[_Statement, float, float]:
    """The scaled problem, with its units: the items of a central design, and the log of that one's loss."""
    _require_means(program, method)
    centre = region.centre()[0]
    size = centre.sum()
    centre = np.maximum(centre, _LEAST_SHARE * size / len(centre))
    scenarios = [scale(program, k, centre * size / centre.sum()) for k in range(program.width.shape[1])]
    logs = np.array([scenario.log_scale for scenario in scenarios])
    overall = float(program.pool.combine(logs[None], program.weights)[0][0])
    logarithmic = program.measure.logarithmic
    smooth = program.pool.smooth
    # Each scenario's loss is relative to its own at the centre; these weights put that right.
    weights = program.weights[0]
    excess = logs - overall
    if not smooth:
        weights = excess - weights if logarithmic else np.exp(excess - weights)
    elif not logarithmic:
        weights = weights * np.exp(excess)
    statement = _Statement(
        method,
        program.measure,
        program.pool,
        float(program.degree[0]) if logarithmic and smooth else None,
        _limits(region, size),
        tuple(map(FORMULATIONS[method].state, scenarios)),
        weights if len(scenarios) > 1 else None,
    )
    return statement, size, overall


def _limits(region: Region, size: float) -> _Limits:
    lower, upper, _, rows, _, limits, _, equal, *_ = (part[0] for part in region)
    norm = np.abs(rows).max(axis=1)
    norm = np.where(norm > 0, norm, 1)
    rows = rows / norm[:, None]
    limits = limits / (norm * size)
    capped = np.flatnonzero(np.isfinite(upper))
    return _Limits(
        lower / size,
        capped,
        upper[capped] / size,
        (rows[equal], limits[equal]),
        (rows[~equal], limits[~equal]),
    )


def _expressions(statement: _Statement) -> tuple[Any, Any, list[Any]]:
    """In CVXPY: the shares of the items, the scaled loss (its log, for D), and the constraints."""
    import cvxpy as cp

    method, measure, pool, _, limits, scenarios, weights = statement
    shares = cp.Variable(limits.lower.size, name="shares")
    constraints = _allowed(limits, shares)
    losses = []
    for scenario in scenarios:
        loss, own = FORMULATIONS[method].formulate(measure, scenario, shares)
        losses.append(loss)
        constraints += own
    if weights is None:
        return shares, losses[0], constraints
    # A parameter may multiply only what has none, so variables stand for the losses.
    levels = cp.Variable(len(losses))
    constraints.append(cp.hstack(losses) <= levels)
    return shares, pool.expression(levels, weights, measure.logarithmic), constraints


def _allowed(limits: _Limits, shares: Any) -> list[Any]:
    lower, capped, upper, (equal_rows, totals), (rows, most) = limits
    constraints = [shares >= lower]
    if capped.size:
        constraints.append(shares[capped] <= upper)
    if totals.size:
        constraints.append(equal_rows @ shares == totals)
    if most.size:
        constraints.append(rows @ shares <= most)
    return constraints


def _problem(statement: _Statement) -> tuple[Any, Any]:
    """The problem that `formulate` gives, but for a constant in its objective, and its shares."""
    import cvxpy as cp

    shares, level, constraints = _expressions(statement)
    return cp.Problem(
        cp.Minimize(statement.degree * level if statement.degree else level), constraints
    ), shares


def _run_scs(problem: Any) -> None:
    """Solve, and hand back a Ctrl-C that SCS has caught.

    Where that raises nothing (in another thread than the main one, or under the caller's own handler),
    the work goes on, as any other would.
    """
    data, chain, inverse = problem.get_problem_data("SCS", solver_opts=dict(SOLVERS["SCS"]))
    with _scs_lock:
        while True:
            answer = chain.solve_via_data(problem, data, warm_start=False, solver_opts=dict(SOLVERS["SCS"]))
            if answer["info"]["status_val"] != _INTERRUPTED:
                break
            if hasattr(signal, "pthread_kill"):  # this also wakes a main thread that is waiting
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
            else:
                signal.raise_signal(signal.SIGINT)
            time.sleep(_DELIVERY)
    problem.unpack_results(answer, chain, inverse)


@after_fork
def _without_scs() -> None:
    """A child that was forked while another thread ran SCS has that thread's lock, and SCS's handler."""
    global _scs_lock
    if _scs_lock.locked() and (handler := signal.getsignal(signal.SIGINT)) is not None:
        signal.signal(signal.SIGINT, handler)
    _scs_lock = threading.Lock()
