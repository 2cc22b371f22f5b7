"""Conic programs in CVXPY: putting one together, and running a solver on it.

A problem is first scaled around a central design (`scaling.py`), and reduced to a statement that holds all of
its numbers. `lmi.py` or `socp.py` then express each scenario's loss, and this file pools the losses and adds
the constraints on the counts. CVXPY is slow to import and may be missing, so it is imported where it is used.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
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
from . import interrupts, lmi, socp
from .methods import interior_method
from .scaling import scale
from .templates import filled

#: Each formulation is a module with the functions `state`, `formulate` and `memory`.
FORMULATIONS = {"lmi": lmi, "socp": socp}
#: The solvers that users may choose, with the options that they are run with.
SOLVERS: dict[str, dict[str, float]] = {
    "CLARABEL": {"max_threads": 1},
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 50_000},
}
#: A program that would take more bytes than this is refused.
MAX_MEMORY = 4e9
#: The design around which a program is scaled gives each point this much of an even share, so M is regular.
_LEAST_SHARE = 1e-3


@dataclasses.dataclass(frozen=True, eq=False)
class ConicProgram:
    """A design problem in CVXPY, for `cvxpy.Problem(objective, constraints + your_own)`.

    Attributes:
        counts: The items, an affine expression in the shape of `Result.counts`.
        objective: What makes the design optimal. `Problem.to_cvxpy` says what it is for each criterion.
        constraints: What ties the objective to the counts, and the problem's own constraints.
    """

    counts: Any
    objective: Any
    constraints: list[Any]
    _value_at: Callable[[Array], float] = dataclasses.field(repr=False)

    @property
    def value(self) -> float | None:
        """The criterion at the solved counts, in the units of `Result.value`; None without a solution.

        It is computed from the counts. The program's other variables only bound the criterion, and the bound
        is tight only where `objective` has pushed them to it.
        """
        counts = self.counts.value
        return None if counts is None else self._value_at(counts)


class _Limits(NamedTuple):
    """The region in shares of the items, with each row's largest entry at one."""

    lower: Array
    capped: Array  # the points that have an upper bound
    upper: Array  # at those points
    equation_rows: Array
    equation_limits: Array
    inequality_rows: Array
    inequality_limits: Array


class _Statement(NamedTuple):
    """All that a conic program depends on. A template has CVXPY's parameters for its arrays of floats."""

    method: str
    measure: Measure
    pool: Pool
    degree: float | None  # for a mean of log det, the number of targets; None for other criteria
    limits: _Limits
    scenarios: tuple[Any, ...]  # as the formulation's `state` gives them
    weights: Array | None  # for the pool; None for a single scenario


class _Units(NamedTuple):
    """The central design's numbers, to which a scaled program's are relative."""

    items: float
    log_loss: float


class _Expressions(NamedTuple):
    """A statement in CVXPY."""

    shares: Any  # of the items
    scaled_loss: Any  # for D, its log
    constraints: list[Any]


def formulate(
    program: Program, region: Region, method: str, value_at: Callable[[Array], float]
) -> ConicProgram:
    """The conic program of a single problem. It is the caller's own, and shares nothing with any other.

    `value_at` gives the criterion's value at any counts.
    """
    statement, units = _state(program, region, method)
    import cvxpy as cp  # only after `_state`, which explains if it is missing

    expressions = _expressions(statement)
    scaled_loss = expressions.scaled_loss
    if statement.degree:
        log_det = -statement.degree * (scaled_loss + units.log_loss + program.shift[0])
        objective = cp.Maximize(log_det)
    else:
        objective = cp.Minimize(scaled_loss)
    return ConicProgram(
        counts=units.items * expressions.shares,
        objective=objective,
        constraints=expressions.constraints,
        _value_at=value_at,
    )


def run(program: Program, region: Region, method: str, solver: str) -> tuple[Array, str]:
    """The solver's counts for a single problem, and the status that it reports."""
    statement, units = _state(program, region, method)
    other_solvers = " or ".join(f"solver={name!r}" for name in SOLVERS if name != solver)
    remedy = f"Try {other_solvers}, or method={interior_method(program)!r}."
    # Only the LMI is affine in its numbers, as a template requires.
    built = filled(_problem, statement, solver) if method == "lmi" else nullcontext(_problem(statement))
    with built as (problem, shares):
        shares.value = None  # a template still holds its last answer
        try:
            with hushed():  # an inaccurate answer shows in the status and in the bound
                if solver == "SCS":
                    interrupts.run_scs(problem, SOLVERS[solver])
                else:
                    problem.solve(solver=solver, warm_start=False, **SOLVERS[solver])
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic inside Clarabel is not an Exception
            raise SolverError(f"{solver} failed: {error} {remedy}") from error
        if shares.value is None or not np.isfinite(shares.value).all():
            raise SolverError(f"{solver} gave no design; its status is {problem.status!r}. {remedy}")
        return units.items * shares.value, str(problem.status)


def _require_resources(program: Program, method: str) -> None:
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


def _state(program: Program, region: Region, method: str) -> tuple[_Statement, _Units]:
    """The scaled problem, with its units."""
    _require_resources(program, method)
    centre = region.centre()[0]
    items = centre.sum()
    centre = np.maximum(centre, _LEAST_SHARE * items / len(centre))
    centre = centre * items / centre.sum()
    scenarios = [scale(program, k, centre) for k in range(program.width.shape[1])]
    log_losses = np.array([scenario.log_scale for scenario in scenarios])
    pooled, _ = program.pool.combine(log_losses[None], program.weights)
    log_loss = float(pooled[0])
    weights = _scaled_weights(program, log_losses - log_loss)
    is_mean_log_det = program.measure.logarithmic and program.pool.smooth
    statement = _Statement(
        method=method,
        measure=program.measure,
        pool=program.pool,
        degree=float(program.degree[0]) if is_mean_log_det else None,
        limits=_limits(region, items),
        scenarios=tuple(map(FORMULATIONS[method].state, scenarios)),
        weights=weights if len(scenarios) > 1 else None,
    )
    return statement, _Units(items, log_loss)


def _scaled_weights(program: Program, log_ratios: Array) -> Array:
    """The pool's weights for scaled losses, each of which is relative to its own value at the centre.

    `log_ratios` (K,) are the logs of those values over the pooled one.
    """
    weights = program.weights[0]
    logarithmic = program.measure.logarithmic
    if not program.pool.smooth:  # maximin's weights are the logs of the scenarios' own optimal losses
        log_factors = log_ratios - weights
        return log_factors if logarithmic else np.exp(log_factors)
    if logarithmic:  # in a mean of logs, the scales only add a constant
        return weights
    return weights * np.exp(log_ratios)


def _limits(region: Region, items: float) -> _Limits:
    """A single problem's region, for shares of so many items."""
    upper = region.upper[0]
    equal = region.equal[0]
    largest_entries = np.abs(region.rows[0]).max(axis=1)
    row_scales = np.where(largest_entries > 0, largest_entries, 1)
    rows = region.rows[0] / row_scales[:, None]
    limits = region.limits[0] / (row_scales * items)
    capped = np.flatnonzero(np.isfinite(upper))
    return _Limits(
        lower=region.lower[0] / items,
        capped=capped,
        upper=upper[capped] / items,
        equation_rows=rows[equal],
        equation_limits=limits[equal],
        inequality_rows=rows[~equal],
        inequality_limits=limits[~equal],
    )


def _expressions(statement: _Statement) -> _Expressions:
    import cvxpy as cp

    formulation = FORMULATIONS[statement.method]
    shares = cp.Variable(statement.limits.lower.size, name="shares")
    constraints = _region_constraints(statement.limits, shares)
    losses = []
    for scenario in statement.scenarios:
        loss, loss_constraints = formulation.formulate(statement.measure, scenario, shares)
        losses.append(loss)
        constraints += loss_constraints
    if statement.weights is None:
        return _Expressions(shares, losses[0], constraints)
    # A parameter may multiply only what has none, so variables stand for the losses.
    levels = cp.Variable(len(losses))
    constraints.append(cp.hstack(losses) <= levels)
    pooled = statement.pool.expression(levels, statement.weights, statement.measure.logarithmic)
    return _Expressions(shares, pooled, constraints)


def _region_constraints(limits: _Limits, shares: Any) -> list[Any]:
    constraints = [shares >= limits.lower]
    if limits.capped.size:
        constraints.append(shares[limits.capped] <= limits.upper)
    if limits.equation_limits.size:
        constraints.append(limits.equation_rows @ shares == limits.equation_limits)
    if limits.inequality_limits.size:
        constraints.append(limits.inequality_rows @ shares <= limits.inequality_limits)
    return constraints


def _problem(statement: _Statement) -> tuple[Any, Any]:
    """The problem that `formulate` gives, but for a constant in its objective, and its shares."""
    import cvxpy as cp

    expressions = _expressions(statement)
    objective = expressions.scaled_loss
    if statement.degree:
        objective = statement.degree * objective
    return cp.Problem(cp.Minimize(objective), expressions.constraints), expressions.shares
