"""A design problem, and the ways to solve it or to judge a design."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from ..allocation.question import Question
from ..allocation.solving import allocate
from ..constraints import Constraint
from ..criteria.base import Criterion
from ..design import solving
from ..design.record import counts_of
from ..design.statement import Statement, compiled
from ..model.several import AnyModel, checked_model
from ..solvers import conic
from ..solvers.conic import ConicProgram
from ..solvers.methods import METHODS
from ..support import checks, linalg
from ..support.clock import Deadline
from .allocation import Allocation
from .known import as_known
from .promotion import promoted
from .result import Result


class Problem(Statement):
    """How many items to give at each time.

    Args:
        model: A `Model`, `Groups`, `Bayesian` or `Maximin`.
        items: The exact total per subject. It may be left out when a `Budget` bounds the design. If
            nothing does, `certify`, `efficiency` and `round` take the total of their counts.
        criterion: `"D"`, `"A"`, `"E"`, `"I"`, `"G"`, or an object such as `COptimal("slope")`.
        constraints: Further limits, such as `[Bounds(upper=20), MaxVisits(4)]`.
        known: What is known already: a `Fit`, a pair of an earlier design and its subjects, a dict of
            `Normal` priors by parameter, or a list of these. The design is then the best for the next wave,
            and its standard errors and power include what is known. An earlier result is judged under its
            own model, and plain counts under this one.
        subjects: With `known`, the number of subjects in that wave.
    """

    def __init__(
        self,
        model: AnyModel,
        items: float | None = None,
        criterion: Criterion | str = "D",
        constraints: Iterable[Constraint] | Constraint = (),
        *,
        known: Any = None,
        subjects: int | None = None,
    ) -> None:
        if known is not None:
            known = as_known(known, checked_model(model))
        super().__init__(model, items, criterion, constraints, known=known, subjects=subjects)

    def solve(self, method: str = "auto", solver: str = "CLARABEL", polish: bool = True) -> Result:
        """The best fractional design, whose counts need not be whole numbers.

        Args:
            method: `"lmi"` or `"socp"` (conic programs in CVXPY), `"newton"`, or for criteria that are
                not smooth `"epigraph"` (interior point, in NumPy). `"auto"` takes the LMI while it is quick.
            solver: `"CLARABEL"` or `"SCS"`, for the conic methods.
            polish: Finish a conic solver's answer with Newton steps. Without them the bound is weaker.

        Returns:
            A `Result`.

        Example:
            >>> problem.solve().counts.round(1).tolist()
            [31.6, 29.9, 5.6, 6.0, 6.5, 6.1, 14.2]
        """
        solver = checks.choice("solver", solver, conic.SOLVERS)
        return promoted(Result, solving.solve(self, method, solver, polish))

    def solve_exact(self, time_limit: float | None = 30.0, *, gap: float | None = None) -> Result:
        """The best whole-number design, proven by branch and bound.

        After `time_limit` seconds (None for no limit), or on Ctrl-C, it returns the best design so
        far as `"feasible"`, with the bound that has been proven. With a `gap` such as 1e-4, it stops as
        soon as the efficiency is proven to be at least 1 − gap; the status is then what that bound shows.

        Returns:
            A `Result` with whole counts.

        Example:
            >>> problem.solve_exact().counts.tolist()
            [31, 30, 6, 6, 7, 6, 14]
        """
        log_gap = _log_gap(gap)
        return promoted(Result, solving.solve_exact(self, Deadline.from_time_limit(time_limit), log_gap))

    def allocate(
        self,
        subjects: int | None = None,
        *,
        schedules: ArrayLike | Mapping[str, ArrayLike] | None = None,
        choose_shares: bool = False,
        max_schedules: int | None = None,
        variances: bool = False,
        time_limit: float | None = 30.0,
        gap: float | None = None,
        method: str = "auto",
    ) -> Allocation:
        """The best mixture of the whole-number schedules that this problem allows one subject.

        A single schedule need not estimate the curve. Each arm gets its own schedules.

        Args:
            subjects: The number to enrol, in all groups together. Without it, the answer has shares.
            schedules: The candidates, as rows of counts, or a dict with such a list for each arm; by default
                all that the problem allows.
            choose_shares: Choose the arms' sizes too.
            max_schedules: The most different schedules. One that several arms follow counts once.
            variances: Count the variance parameters among the parameters, named as in `Fit.estimates`.
            time_limit: As in `solve_exact`.
            gap: As in `solve_exact`.
            method: As in `solve`, for the shares. `"auto"` takes the interior-point method.

        Returns:
            An `Allocation`.

        Example:
            >>> cd.Problem(cd.Model(cd.Line(), 3), items=1).allocate(10).subjects.tolist()
            [5, 5]
        """
        question = Question.of(self, subjects, schedules, choose_shares, max_schedules, variances)
        question = question._replace(gap=_log_gap(gap))
        method = checks.choice("method", method, METHODS)
        return promoted(Allocation, allocate(question, Deadline.from_time_limit(time_limit), method))

    def round(self, counts: ArrayLike | Result, exchange: bool = True) -> Result:
        """Whole numbers that meet all constraints: efficient rounding of `counts`, then exchanges.

        Exchanges move items for as long as that helps, so they lead away from counts that are not
        optimal. With `exchange=False`, the design stays as near to `counts` as the constraints allow.
        The bound is relative to the fractional optimum. `solve_exact` proves or improves the design.

        Returns:
            A `Result` with whole counts.

        Example:
            >>> problem.round(problem.solve()).counts.tolist()
            [31, 30, 6, 6, 7, 6, 14]
        """
        return promoted(Result, solving.round_counts(self, counts_of(counts), exchange))

    def certify(self, counts: ArrayLike | Result) -> Result:
        """Any allowed design with its certificate, relative to the fractional optimum.

        Returns:
            A `Result`.

        Example:
            >>> round(problem.certify([20, 20, 20, 10, 10, 10, 10]).certificate.efficiency_bound, 2)
            0.91
        """
        return promoted(Result, solving.certify(self, counts_of(counts)))

    def efficiency(self, counts: ArrayLike | Result) -> float:
        """The share of subjects that the fractional optimum would need to be as precise as `counts`.

        It is 0 for a design that cannot estimate the targets. Only the total is checked, so a design
        that breaks a constraint can score above 1.

        Returns:
            A number.

        Example:
            >>> round(problem.efficiency([20, 20, 20, 10, 10, 10, 10]), 2)
            0.98
        """
        return solving.efficiency(self, counts_of(counts))

    def to_cvxpy(self, method: str = "lmi") -> ConicProgram:
        """The conic program that `solve` runs (`"lmi"` or `"socp"`), to add constraints of your own.

        The `objective` depends on the criterion. Below, v is the criterion's value, as in `Result.value`,
        and v₀ is a constant: its value at the central design around which the program is scaled.

        - D, for one model or `Bayesian`: maximise v, the log determinant or its weighted mean.
        - Other criteria, for one model or `Bayesian`: minimise v / v₀.
        - D for `Maximin`, where v is the worst efficiency: minimise log(v₀ / v).
        - Other criteria for `Maximin`: minimise v₀ / v.

        The objective has these values where it was optimised. After another objective it only bounds
        them, from the worse side, so read `value`.

        Returns:
            An object with `counts` (an affine CVXPY expression), `objective`, `constraints` (a list) and
            `value`. That is the criterion at the solved counts, whatever the objective was, as `certify`
            gives it. It is None without a solution. For `Maximin`, each model is measured against its
            optimum under the problem's constraints, without those that you add.

        Example:
            >>> import cvxpy as cp
            >>> program = problem.to_cvxpy()
            >>> rules = [*program.constraints, program.counts[0] <= 20]
            >>> loss = cp.Problem(program.objective, rules).solve("CLARABEL")
            >>> round(float(program.counts.value[0]))
            20
        """
        method = checks.choice("method", method, conic.FORMULATIONS)
        problem = compiled(self)
        problem.require_convex("to_cvxpy")
        value_at = functools.partial(solving.value_at, self)
        with linalg.quiet():
            program = conic.formulate(problem.program, problem.region, method, value_at)
        points = problem.points
        if not points.kinds:
            return program
        # Under a bank, the first points only add up the others, which users see by time and kind.
        by_kind = program.counts[points.totals :].reshape(points.shape, order="C")
        return dataclasses.replace(program, counts=by_kind)


def _log_gap(gap: float | None) -> float:
    """A user's `gap` in the efficiency, as the searches take it: on the scale of the log loss."""
    return -math.log1p(-checks.gap(gap))
