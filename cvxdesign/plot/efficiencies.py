"""What a wrong guess costs: the efficiency of fixed designs as a parameter's true value varies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from ..constraints import convex_part
from ..criteria.base import aim_of
from ..design.record import DesignRecord, counts_of, design_of
from ..design.statement import Statement, compiled
from ..design.sweep import solve_all
from ..errors import DesignError, InputError
from ..model.model import Scenario
from ..search.compiled import ROUGHLY
from ..support import checks
from ..support.checks import show
from ..support.display import axes, legend, plain, series
from ..support.immutable import rebuilt


def efficiency(
    problem: Statement,
    designs: Mapping[str, DesignRecord | ArrayLike],
    parameter: str,
    values: ArrayLike,
    ax: Any = None,
) -> Any:
    """How efficient each design would be if `parameter` truly had each of `values`.

    Args:
        problem: A problem on one `Model` or `Groups`. It is solved again at each value.
        designs: Labels, each with a result or counts.
        parameter: A curve or covariance parameter, named as in `Model.replace`.
        values: The values to try.
        ax: The axes to draw on.

    Returns:
        The axes.

    Example:
        >>> ax = cd.plot.efficiency(problem, {"ours": design}, "rate", [0.5, 1, 2])
    """
    if not isinstance(problem, Statement) or not isinstance(problem.model, Scenario):
        raise InputError(f"problem={show(problem)} cannot be varied. Give a Problem on one Model or Groups.")
    if not isinstance(designs, Mapping) or not designs:
        raise InputError(f"designs={show(designs)} has no labels. Give a dict such as {{'local': result}}.")
    grid = checks.array("values", values, 1)
    true_models = [problem.model.replace({parameter: value}) for value in grid.tolist()]
    optima = _fractional_optima(problem, true_models)
    ax = axes(ax)
    for label, given in designs.items():
        design = compiled(problem).counts(counts_of(given), ROUGHLY)
        efficiencies = [compiled(optimum.problem).relative(design, design_of(optimum)) for optimum in optima]
        ax.plot(grid, efficiencies, label=series(label))
    ax.axhline(1, color="0.7", linewidth=0.8, zorder=0)
    ax.set_xlabel(plain(f"true {parameter}"))
    ax.set_ylabel(f"{aim_of(problem.criterion).letter}-efficiency")
    legend(ax, frameon=False)
    return ax


def _fractional_optima(problem: Statement, models: list[Scenario]) -> list[DesignRecord]:
    """The problem's best fractional design under each of these models. Constraints on whole numbers relax."""
    convex = [convex_part(constraint) for constraint in problem.constraints]
    statements = [rebuilt(problem, model=model, constraints=convex) for model in models]
    optima = []
    for outcome in solve_all(statements):
        if isinstance(outcome, DesignError):
            raise outcome
        optima.append(outcome)
    return optima
