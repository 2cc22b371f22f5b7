"""Whether any design meets the constraints, and if not, which of them conflict."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..constraints import Bounds, Constraint
from ..errors import InfeasibleError, InputError, SolverError
from ..model.points import Points
from ..support import clock, highs, linalg
from ..support.checks import Array, show
from ..support.clock import Deadline
from .region import Region, compile_region

#: With or without presolve, HiGHS fails now and then, or returns a design that is allowed only by its own
#: tolerance. So the last try keeps a margin to the limits. Each try is (presolve, margin).
_TRIES = ((False, 0.0), (True, 0.0), (False, 1e-3))
#: HiGHS's relative gaps: a brief run seeks a design within twice the least distance, a long one any design.
_NEAR, _ANY = 0.5, 1.0
#: Rows are stated in this share of their largest entry, so that HiGHS's tolerance is far below one item.
_ROW_UNIT = 1e-3
#: The items per point that stand for no limit, where the constraints under test set none.
_AMPLE = 1e6


def _end(deadline: Deadline | None) -> Deadline:
    """When to give up. Even past the deadline there is a moment, since a search needs a design to return."""
    return Deadline.after(clock.DEFAULT_LIMIT) if deadline is None else deadline.at_least(highs.BRIEF)


def has_design(region: Region) -> bool:
    """Whether a fractional design is allowed. One near the centre mostly is, and saves loading HiGHS."""
    with linalg.quiet():
        if region.allows(region.settle(region.centre()), False)[0]:
            return True
    return nearest(region, region.centre()[0], False) is not None


def nearest(region: Region, counts: Array, whole: bool, deadline: Deadline | None = None) -> Array | None:
    """An allowed design close to `counts` (in the sum of distances), or None if there is none.

    If that is not settled by the deadline, it raises a SolverError.
    """
    lower = region.lower[0]
    reach = region.reach[0]
    step = region.step[0]
    if (np.ceil(lower / step) > np.floor(reach / step) if whole else lower > reach).any():
        return None
    stated = _distance_program(region, counts, whole)
    end = _end(deadline)
    tries = [(brief, *each) for brief in (True, False) for each in _TRIES]
    while tries and (left := end.seconds_left()) > 0:
        brief, presolve, margin = tries.pop(0)
        if brief:
            found = highs.here(stated(margin), min(left, highs.BRIEF), presolve=presolve, mip_rel_gap=_NEAR)
        else:
            found = highs.apart(stated(margin), end, presolve=presolve, mip_rel_gap=_ANY)
        if found.status == highs.INFEASIBLE and not margin:
            return None
        if found.x is not None and (whole or found.status == highs.SOLVED):
            design = np.rint(found.x[: len(step)]) * step + 0.0 if whole else found.x[: len(step)]
            if not whole or region.allows(design[None], True)[0]:
                return design
        if brief and found.status != highs.OUT_OF_TIME:
            tries.remove((False, presolve, margin))  # more time would change nothing
    if tries or found.status == highs.OUT_OF_TIME:
        raise SolverError(
            "The time ran out before any design was found that meets the constraints; there may be one. "
            "Loosen them, or give solve_exact or the plan a higher time_limit."
        )
    raise SolverError(
        f"HiGHS could not settle whether any design meets the constraints ({found.message}). "
        "Loosen them, or state them with rounder numbers."
    )


def _distance_program(region: Region, counts: Array, whole: bool) -> Callable[[float], dict[str, object]]:
    """The arguments of `milp` for the least distance, as a function of the margin to the limits."""
    from scipy import optimize, sparse

    lower, _, reach, rows, visits, limits, slack, equal, step, least, _ = (part[0] for part in region)
    if not whole:
        step = np.ones_like(step)
        least = np.zeros_like(least)
        visits = np.zeros_like(visits)
    low, high = (np.ceil(lower / step), np.floor(reach / step)) if whole else (lower, reach)
    count = len(lower)
    diagonal = sparse.diags_array
    size = np.maximum(np.abs(rows * step).max(axis=1), visits.max(axis=1))
    size = np.where(size > 0, size, 1.0) * _ROW_UNIT
    # The variables: blocks of items, whether each point has any, and the distances from `counts`.
    eye = sparse.eye_array(count)
    none = np.full(count, np.inf)
    matrix = sparse.block_array(
        [
            [sparse.csr_array(rows * step / size[:, None]), sparse.csr_array(visits / size[:, None]), None],
            [eye, diagonal(-high), None],
            [eye, diagonal(-least / step), None],
            [diagonal(step), None, -eye],
            [diagonal(step), None, eye],
        ]
    )
    below = np.concatenate([np.where(equal, limits - slack, -np.inf) / size, -none, 0 * low, -none, counts])
    above = np.concatenate([(limits + slack) / size, 0 * low, none, counts, none])
    ends = optimize.Bounds(np.concatenate([low, 0 * low, 0 * low]), np.concatenate([high, 0 * low + 1, none]))
    inequality = np.append(~equal, np.zeros(4 * count))
    return lambda margin: {
        "c": np.repeat([0.0, 0.0, 1.0], count),
        "constraints": optimize.LinearConstraint(matrix, below, above - margin * inequality),
        "bounds": ends,
        "integrality": np.repeat([whole, whole, False], count),
    }


def conflict(
    points: Points,
    items: float | None,
    constraints: Sequence[Constraint],
    whole: bool,
    deadline: Deadline | None = None,
) -> InfeasibleError:
    """The error for an impossible set. It names a subset from which none can be left out.

    A constraint stays in the subset if it cannot be settled in time whether the others conflict without it.
    """
    # The answer is known already, and a shorter message is not worth an unlimited wait.
    end = _end(deadline).at_most(clock.DEFAULT_LIMIT)

    def possible(parts: Sequence[Constraint | None], until: Deadline) -> bool:
        total = items if None in parts else None
        chosen = [part for part in parts if part is not None]
        try:
            region = compile_region(points, total, chosen)[0]
        except InputError:  # nothing bounds these designs
            region = compile_region(points, total, [*chosen, Bounds(upper=_AMPLE)])[0]
        try:
            return nearest(region, region.lower[0], whole, until) is not None
        except SolverError:
            return True

    needed: list[Constraint | None] = [*([] if items is None else [None]), *constraints]
    for position in reversed(range(len(needed))):
        rest = needed[:position] + needed[position + 1 :]
        if not end.passed() and not possible(rest, end.share(position + 1)):
            needed = rest
    names = [f"items={items:g}" if part is None else repr(part) for part in needed]
    kind = "whole-number design" if whole else "design"
    if len(names) == 1:
        return InfeasibleError(f"No {kind} meets {names[0]}. Loosen it.")
    return InfeasibleError(f"No {kind} meets {' and '.join(names)} together. Loosen one of them.")


def admit(region: Region, labels: Sequence[str], counts: Array, convex: bool, nearly: float) -> Array:
    """A user's design, moved into the region if it misses by less than the share `nearly`; else an error."""
    lower = region.lower[0]
    upper = region.upper[0]
    step = region.step[0]
    least = region.least[0]
    allowance = nearly * counts.sum()

    def refuse(reason: str) -> InputError:
        return InputError(
            f"counts={show(counts[region.totals :])} break {reason}. Change them, or let round() find "
            "allowed ones."
        )

    outside = np.flatnonzero((counts < lower - allowance) | (counts > upper + allowance))
    if outside.size:
        j = outside[0]
        raise refuse(f"Bounds: {counts[j]:g} at position {j} is not from {lower[j]:g} to {upper[j]:g}")

    def check_lattice(design: Array, when: str = "") -> None:
        if ((step > 1) & (design % step != 0)).any():
            raise refuse(f"MultipleOf({step.max():g}){when}")
        if ((least > 1) & (design > 0) & (design < least)).any():
            raise refuse(f"MinPerVisit{when}: each count must be 0 or at least {least.max():g}")

    check_lattice(counts)
    excess = region.excess(counts[None], not convex)[0]
    broken = np.flatnonzero(excess > allowance * np.abs(region.rows[0]).max(axis=1))
    settled = counts[None] if region.allows(counts[None], False)[0] else region.settle(counts[None])
    if not broken.size:
        broken = np.flatnonzero(region.excess(settled, not convex)[0] > 0)
    if broken.size:
        raise refuse(f"{labels[broken[0]] or 'a total'} by {excess[broken[0]]:.3g}")
    check_lattice(settled[0], ", once the trace by which they miss another limit is taken off")
    return settled[0]
