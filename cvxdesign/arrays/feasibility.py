"""Whether any design meets the constraints, and if not, which of them conflict.

The question is put to HiGHS as a mixed-integer linear program for the nearest allowed design. HiGHS works to
its own tolerance, so a whole-number design that it returns is checked again here. The region is that of a
single problem, and designs have the shape (J,).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..constraints import Bounds, Constraint
from ..errors import InfeasibleError, InputError, SolverError
from ..model.points import Points
from ..support import clock, highs, linalg
from ..support.checks import Array, show
from ..support.clock import Deadline
from .region import Region, compile_region

#: A brief run stops at this relative gap, so it seeks a design within twice the least distance.
_BRIEF_GAP = 0.5
#: A long run stops at this relative gap, so it takes any allowed design.
_LONG_GAP = 1.0
#: Rows are stated in this share of their largest entry, so that HiGHS's tolerance is far below one item.
_ROW_UNIT = 1e-3
#: The last resort keeps this margin to each inequality's limit, in those units.
_SAFE_MARGIN = 1e-3
#: This many items per point stand for no limit, where the constraints under test set none.
_AMPLE_ITEMS = 1e6


class _HighsRun(NamedTuple):
    """One way to run HiGHS."""

    brief: bool  # a brief run stays in this process, and a long one needs a child
    presolve: bool
    margin: float


#: With or without presolve, HiGHS fails now and then, or returns a design that is allowed only by its own
#: tolerance. So these runs are tried in turn, first briefly and then for as long as there is time.
_RUNS = (
    _HighsRun(brief=True, presolve=False, margin=0.0),
    _HighsRun(brief=True, presolve=True, margin=0.0),
    _HighsRun(brief=True, presolve=False, margin=_SAFE_MARGIN),
    _HighsRun(brief=False, presolve=False, margin=0.0),
    _HighsRun(brief=False, presolve=True, margin=0.0),
    _HighsRun(brief=False, presolve=False, margin=_SAFE_MARGIN),
)


def has_design(region: Region) -> bool:
    """Whether a fractional design is allowed. One near the centre mostly is, and saves loading HiGHS."""
    with linalg.quiet():
        if region.allows(region.settle(region.centre()), False)[0]:
            return True
    return nearest(region, region.centre()[0], whole=False) is not None


def nearest(
    region: Region,
    counts: Array,
    whole: bool,
    deadline: Deadline | None = None,
    fallback: Callable[[], Array | None] = lambda: None,
) -> Array | None:
    """An allowed design close to `counts` (in the sum of distances), or None if there is none.

    Once a run has used up its time, or all have failed, the design that `fallback` builds will do,
    however far it is. If nothing is settled by the deadline, it raises a SolverError.
    """
    lowest, highest = _variable_bounds(region, whole)
    if (lowest > highest).any():
        return None
    with_margin = _distance_program(region, counts, whole)
    end = _when_to_give_up(deadline)
    fallback = functools.cache(fallback)
    runs = list(_RUNS)
    while runs:
        seconds = end.seconds_left()
        if seconds <= 0:
            break
        run = runs.pop(0)
        arguments = with_margin(run.margin)
        if run.brief:
            seconds = min(seconds, highs.BRIEF)
            result = highs.run_here(arguments, seconds, presolve=run.presolve, mip_rel_gap=_BRIEF_GAP)
        else:
            result = highs.run_in_child(arguments, end, presolve=run.presolve, mip_rel_gap=_LONG_GAP)
        if result.status == highs.INFEASIBLE and not run.margin:
            return None
        design = _design_from(result, region, whole)
        if design is not None:
            return design
        if result.status == highs.OUT_OF_TIME and fallback() is not None:
            break
        if run.brief and result.status != highs.OUT_OF_TIME:
            runs.remove(run._replace(brief=False))  # more time would change nothing
    if fallback() is not None:
        return fallback()
    if runs or result.status == highs.OUT_OF_TIME:
        raise SolverError(
            "The time ran out before any design was found that meets the constraints; there may be one. "
            "Loosen them, or give solve_exact or the plan a higher time_limit."
        )
    raise SolverError(
        f"HiGHS could not settle whether any design meets the constraints ({result.message}). "
        "Loosen them, or state them with rounder numbers."
    )


def _when_to_give_up(deadline: Deadline | None) -> Deadline:
    """Even past the deadline HiGHS gets a moment, since a search needs a design to return."""
    return Deadline.after(clock.DEFAULT_LIMIT) if deadline is None else deadline.at_least(highs.BRIEF)


def _variable_bounds(region: Region, whole: bool) -> tuple[Array, Array]:
    """The least and the most at each point: whole steps of items, or for fractional designs the items."""
    lower = region.lower[0]
    reach = region.reach[0]
    if not whole:
        return lower, reach
    step = region.step[0]
    return np.ceil(lower / step), np.floor(reach / step)


def _distance_program(region: Region, counts: Array, whole: bool) -> Callable[[float], dict[str, object]]:
    """The arguments of `milp` for the least distance, as a function of the margin to the limits.

    Each point has three variables: its steps of items k, whether it is visited z, and its distance e from
    `counts`. The program minimises the sum of e. For fractional designs, k is the items and z does nothing.
    """
    from scipy import optimize, sparse

    points = region.lower.shape[1]
    step = region.step[0] if whole else np.ones(points)
    least = region.least[0] if whole else np.zeros(points)
    visit_costs = region.visits[0] if whole else np.zeros_like(region.visits[0])
    step_costs = region.rows[0] * step
    lowest, highest = _variable_bounds(region, whole)
    largest_entry = np.maximum(np.abs(step_costs).max(axis=1), visit_costs.max(axis=1))
    unit = np.where(largest_entry > 0, largest_entry, 1.0) * _ROW_UNIT

    diagonal = sparse.diags_array
    identity = sparse.eye_array(points)
    matrix = sparse.block_array(
        [
            # The region's own rows.
            [
                sparse.csr_array(step_costs / unit[:, None]),
                sparse.csr_array(visit_costs / unit[:, None]),
                None,
            ],
            # k − highest·z ≤ 0: only a visited point has items.
            [identity, diagonal(-highest), None],
            # k − (least / step)·z ≥ 0: a visited point has enough of them.
            [identity, diagonal(-least / step), None],
            # step·k − e ≤ counts and step·k + e ≥ counts.
            [diagonal(step), None, -identity],
            [diagonal(step), None, identity],
        ]
    )
    equal = region.equal[0]
    rows_from = np.where(equal, region.limits[0] - region.slack[0], -np.inf) / unit
    rows_to = (region.limits[0] + region.slack[0]) / unit
    zeros = np.zeros(points)
    unbounded = np.full(points, np.inf)
    lower_limits = np.concatenate([rows_from, -unbounded, zeros, -unbounded, counts])
    upper_limits = np.concatenate([rows_to, zeros, unbounded, counts, unbounded])
    takes_margin = np.append(~equal, np.zeros(4 * points))
    bounds = optimize.Bounds(
        np.concatenate([lowest, zeros, zeros]), np.concatenate([highest, np.ones(points), unbounded])
    )

    def with_margin(margin: float) -> dict[str, object]:
        return {
            "c": np.repeat([0.0, 0.0, 1.0], points),
            "constraints": optimize.LinearConstraint(
                matrix, lower_limits, upper_limits - margin * takes_margin
            ),
            "bounds": bounds,
            "integrality": np.repeat([whole, whole, False], points),
        }

    return with_margin


def _design_from(result: highs.MilpResult, region: Region, whole: bool) -> Array | None:
    """The design that HiGHS returned, if it can be used. A whole one can be checked however the run ended."""
    if result.x is None:
        return None
    step = region.step[0]
    variables = result.x[: len(step)]
    if not whole:
        return variables if result.status == highs.SOLVED else None
    design = np.rint(variables) * step + 0.0  # adding 0.0 turns −0.0 into 0.0
    return design if region.allows(design[None], True)[0] else None


def conflict(
    points: Points,
    items: float | None,
    constraints: Sequence[Constraint],
    whole: bool,
    deadline: Deadline | None = None,
) -> InfeasibleError:
    """The error for an impossible set. It names a subset from which none can be left out.

    Each constraint in turn is dropped if the others still conflict without it. It stays in the subset if that
    cannot be settled in time.
    """
    # The answer is known already, and a shorter message is not worth an unlimited wait.
    end = _when_to_give_up(deadline).at_most(clock.DEFAULT_LIMIT)

    # In these lists, None stands for the total of items, which takes part like any constraint.
    def may_be_possible(subset: Sequence[Constraint | None], until: Deadline) -> bool:
        total = items if None in subset else None
        others = [constraint for constraint in subset if constraint is not None]
        try:
            region, _ = compile_region(points, total, others)
        except InputError:  # nothing bounds these designs
            region, _ = compile_region(points, total, [*others, Bounds(upper=_AMPLE_ITEMS)])
        try:
            return nearest(region, region.lower[0], whole, until) is not None
        except SolverError:
            return True

    conflicting: list[Constraint | None] = list(constraints)
    if items is not None:
        conflicting.insert(0, None)
    for position in reversed(range(len(conflicting))):
        without_it = conflicting[:position] + conflicting[position + 1 :]
        if not end.passed() and not may_be_possible(without_it, end.share(position + 1)):
            conflicting = without_it
    names = [f"items={items:g}" if constraint is None else repr(constraint) for constraint in conflicting]
    kind = "whole-number design" if whole else "design"
    if len(names) == 1:
        return InfeasibleError(f"No {kind} meets {names[0]}. Loosen it.")
    return InfeasibleError(f"No {kind} meets {' and '.join(names)} together. Loosen one of them.")


def admit(region: Region, labels: Sequence[str], counts: Array, convex: bool, nearly: float) -> Array:
    """A user's design, moved into the region if it misses by less than the share `nearly`; else an error.

    `labels` name the region's rows. Visit costs count unless the constraints are `convex`.
    """
    lower = region.lower[0]
    upper = region.upper[0]
    step = region.step[0]
    least = region.least[0]
    allowance = nearly * counts.sum()

    def refusal(reason: str) -> InputError:
        return InputError(
            f"counts={show(counts[region.totals :])} break {reason}. Change them, or let round() find "
            "allowed ones."
        )

    def check_steps(design: Array, when: str = "") -> None:
        if ((step > 1) & (design % step != 0)).any():
            raise refusal(f"MultipleOf({step.max():g}){when}")
        if ((least > 1) & (design > 0) & (design < least)).any():
            raise refusal(f"MinPerVisit{when}: each count must be 0 or at least {least.max():g}")

    outside = np.flatnonzero((counts < lower - allowance) | (counts > upper + allowance))
    if outside.size:
        point = outside[0]
        raise refusal(
            f"Bounds: {counts[point]:g} at position {point} is not from {lower[point]:g} to {upper[point]:g}"
        )
    check_steps(counts)

    # A row is broken if the counts miss it by more than the allowance, or still miss it once they are moved.
    excess = region.excess(counts[None], not convex)[0]
    broken = np.flatnonzero(excess > allowance * np.abs(region.rows[0]).max(axis=1))
    settled = counts[None] if region.allows(counts[None], False)[0] else region.settle(counts[None])
    if not broken.size:
        broken = np.flatnonzero(region.excess(settled, not convex)[0] > 0)
    if broken.size:
        row = broken[0]
        raise refusal(f"{labels[row] or 'a total'} by {excess[row]:.3g}")
    check_steps(settled[0], ", once the trace by which they miss another limit is taken off")
    return settled[0]
