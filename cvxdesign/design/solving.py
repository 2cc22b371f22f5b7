"""The ways to find a design for a statement, or to judge one. `Problem` explains the arguments."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from ..arrays.loss import loss
from ..errors import InputError
from ..search import whole
from ..search.compiled import NEARLY, ROUGHLY, Compiled
from ..search.fractional import optimise
from ..search.proof import Found
from ..solvers import conic
from ..solvers.methods import choose_method
from ..support import linalg
from ..support.checks import Array
from ..support.clock import Deadline
from .record import DesignRecord, record_of
from .statement import Statement, compiled, sized_by


def solve(statement: Statement, method: str, solver: str = "CLARABEL", polish: bool = True) -> DesignRecord:
    """The best fractional design."""
    problem = compiled(statement)
    problem.require_convex("solve")
    with linalg.quiet():
        program = problem.program
        region = problem.region
        method = choose_method(program, method)
        if method not in conic.FORMULATIONS:
            return record_of(statement, Found(problem.proof(problem.optimum), method))
        # The solver only proposes a design. What is claimed for it comes from judging it afterwards.
        proposed, solver_status = conic.run(program, region, method, solver)
        counts = region.settle(proposed[None])
        judged = optimise(program, region, counts) if polish else problem.judge(counts)
        proof = problem.proof(problem.usable(judged, solver))
        return record_of(statement, Found(proof, method, solver=solver, solver_status=solver_status))


def solve_exact(statement: Statement, deadline: Deadline, gap: float = 0.0) -> DesignRecord:
    """The best whole-number design. The search may end once the log of its bound is within `gap` of 0."""

    @functools.cache  # it is made where Ctrl-C is caught, and is kept to go on from after that
    def search() -> whole.WholeSearch:
        return whole.WholeSearch(compiled(statement).for_whole_counts, deadline, None, gap)

    return deadline.despite_interrupt(lambda: record_of(statement, search().answer()))


def round_counts(statement: Statement, counts: ArrayLike, exchange: bool) -> DesignRecord:
    """An allowed whole-number design near a user's counts."""
    sized = sized_by(statement, counts, ROUGHLY)
    if statement.items is None and sized.items is not None and sized.items % 1:
        raise InputError(
            f"counts add up to {sized.items:.10g}, which is not a whole number, and items=None. "
            "Give counts with a whole total."
        )
    problem = compiled(sized)
    design = problem.counts(counts, ROUGHLY)
    return record_of(sized, whole.rounded(problem.for_whole_counts, design, exchange))


def certify(statement: Statement, counts: ArrayLike) -> DesignRecord:
    """A user's counts, with their bound against the fractional optimum."""
    statement = sized_by(statement, counts, NEARLY)
    design = compiled(statement).admitted(counts)
    return certify_in(statement, compiled(statement).for_design(design), design)


def certify_in(statement: Statement, problem: Compiled, design: Array) -> DesignRecord:
    """The same for an allowed design, with the references for maximin that `problem` has."""
    with linalg.quiet():
        return record_of(statement, Found(problem.proof(problem.judge(design[None]))))


def certify_whole(statement: Statement, design: Array, deadline: Deadline) -> DesignRecord:
    """An allowed whole-number design, with the bound that a search proves against all others of its kind."""
    return record_of(statement, whole.searched(compiled(statement), deadline, design))


def value_at(statement: Statement, counts: Array) -> float:
    """The criterion's value at a solver's counts; NaN if some are plainly negative."""
    if counts.min() < -ROUGHLY * max(counts.max(), 1.0):
        return math.nan
    counts = np.maximum(counts, 0.0)
    problem = compiled(statement)
    try:
        return certify_in(statement, problem, problem.admitted(counts)).value
    except InputError:  # Counts that break a constraint get no certificate, but they still have a value.
        with linalg.quiet():
            log_loss = loss(problem.program, problem.points.design(counts)[None]).pooled
            values, _ = problem.program.value(log_loss)
        return float(values[0])


def efficiency(statement: Statement, counts: ArrayLike) -> float:
    """The efficiency of a user's counts against the fractional optimum. They may break a constraint."""
    statement = sized_by(statement, counts, NEARLY)
    problem = compiled(statement)
    design = problem.counts(counts, NEARLY)
    return efficiency_in(problem.for_design(design), design)


def efficiency_in(problem: Compiled, design: Array) -> float:
    """The same for a design with nearly the right total, with the references that `problem` has."""
    if problem.items is not None:
        design = design * (problem.items / problem.points.counts(design).sum())
    with linalg.quiet():
        ratio = problem.relative(design, problem.optimum.counts[0])
        allowed = problem.region.allows(design[None], False)[0]
    # An allowed design can pass the optimum only through rounding.
    return min(ratio, 1.0) if allowed else ratio
