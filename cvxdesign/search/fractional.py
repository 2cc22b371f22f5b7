"""Certified fractional optima by Newton's method, from scratch or from a conic solver's answer."""

from __future__ import annotations

import numpy as np

from ..arrays.loss import information
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import Bound, fractional_bound, majorant, witness
from ..certificate.judge import Judged, better, judge, tolerance
from ..solvers.newton import Iterate
from ..support import stacks
from ..support.checks import Array
from ..support.tolerances import ACCEPTED_SHARE, OPTIMUM_GAP, POLISHED_GAP, POLISHED_SHARE, TIE, TINY
from .pricing import relaxed_optimum

#: The optimum for so few of many models is cheap, and saves half of the steps. It is found to this gap.
_FEW, _FEW_GAP = 32, 1e-3
#: The gap assumed for the centre, by whether the criterion is smooth. Found by trial.
_CENTRE_GAP = {True: 0.2, False: 1.0}
#: The gap assumed for a conic solver's answer, by whether the criterion is smooth, and for a cleaned optimum.
_CONIC_GAP, _CLEANED_GAP = {True: 1e-5, False: 1e-3}, 1e-8
#: A count belongs at a bound if its share of the items off it is below the gradient's press times a boldness.
_BOLD, _TIMID = 10.0, 1e-4
#: Whatever the press, it does below the first of these shares, and does not above the second.
_AT_BOUND = 1e-12, 1e-4


def optimise(program: Program, region: Region, near: Array | None = None) -> Judged:
    """Certified optima. `near` are designs that are close to them already."""
    count = max(len(program.width), len(region.lower))
    start = np.broadcast_to(region.centre(), (count, program.points))
    gap = _CENTRE_GAP[program.smooth]
    if near is not None:
        gap = _CONIC_GAP[program.smooth]
        start = near + gap * (start - near)
    elif program.smooth and count == 1 and program.width.size >= 8 * _FEW:
        gap = _FEW_GAP
        start = relaxed_optimum(program.sample(_FEW), region, start, 1.0, gap).counts
        start += gap * (region.centre() - start)
    iterate = relaxed_optimum(program, region, start, gap, OPTIMUM_GAP[program.smooth])
    judged = _cleaned(program, region, iterate, _BOLD)
    # Where that fell short, a small count was not zero after all, or the others must move a little.
    for attempt in (_refined, _timid, _interior):
        short = np.flatnonzero(~(judged.gap < POLISHED_SHARE * tolerance(program, judged.loss.singular)))
        if not short.size:
            break
        other = attempt(*_some(program, region, iterate, short))
        old = stacks.take(judged, short)
        judged = stacks.put(judged, short, stacks.choose(other.gap < old.gap / 2, other, old))
    return judged


def judge_alone(program: Program, region: Region, counts: Array) -> Judged:
    """Judge any designs by their own witnesses, with the best multipliers from a linear program."""

    def prices(slopes: Array) -> Array:
        if region.limits.shape[1] == 1:  # the certificate finds the first row's itself
            return np.zeros((len(counts), 1))
        scale = (slopes * region.reach).max(axis=1, keepdims=True) + TINY
        start = np.broadcast_to(region.centre(), counts.shape)
        return relaxed_optimum(slopes / scale, region, start, 1.0, TIE).multipliers * scale

    return judge(program, region, counts, prices)


def _some(
    program: Program, region: Region, iterate: Iterate, index: Array
) -> tuple[Program, Region, Iterate]:
    return stacks.take(program, index), stacks.take(region, index), stacks.take(iterate, index)


def _bound_at(program: Program, region: Region, iterate: Iterate) -> Bound:
    """The bound whose witness comes from an interior point and its dual weights."""
    given = witness(program, information(program, iterate.anchor, regular=True), *iterate.duals)
    return fractional_bound(
        program, region, given, majorant(program, given), iterate.anchor, iterate.multipliers
    )


def _at_bounds(region: Region, iterate: Iterate, boldness: float) -> tuple[Array, Array]:
    """The counts that are close to their lower or upper bound, and that the gradient presses against it."""
    size = iterate.counts.sum(axis=1, keepdims=True)
    press = iterate.reduced * size
    below = (iterate.counts - region.lower) / size
    above = (region.upper - iterate.counts) / size
    return below <= np.clip(boldness * press, *_AT_BOUND), above <= np.clip(-boldness * press, *_AT_BOUND)


def _judged(program: Program, region: Region, iterate: Iterate, counts: Array) -> Judged:
    """Judge counts near an interior point. Where they give no tight witness themselves, the point does."""
    counts = region.settle(counts)
    judged = judge(program, region, counts, lambda _: iterate.multipliers)._replace(steps=iterate.steps)
    rough = np.flatnonzero(judged.loss.singular | (not program.smooth))
    if rough.size:
        bound = better(_bound_at(*_some(program, region, iterate, rough)), stacks.take(judged.bound, rough))
        judged = judged._replace(bound=stacks.put(judged.bound, rough, bound))
    pooled = np.where(region.allows(counts, False), judged.loss.pooled, np.nan)
    return judged._replace(loss=judged.loss._replace(pooled=pooled))


def _cleaned(program: Program, region: Region, iterate: Iterate, boldness: float) -> Judged:
    """Put the counts that belong at a bound exactly there."""
    low, high = _at_bounds(region, iterate, boldness)
    counts = np.where(low, region.lower, np.where(high, region.upper, iterate.counts))
    return _judged(program, region, iterate, counts)


def _refined(program: Program, region: Region, iterate: Iterate) -> Judged:
    """Fix those counts at their bounds, and optimise the others again."""
    low, high = _at_bounds(region, iterate, _BOLD)
    lower = np.where(high, region.upper, region.lower)
    face = region._replace(lower=lower, reach=np.where(low, lower, region.reach))
    start = iterate.counts
    aim = POLISHED_GAP[program.smooth]
    again = relaxed_optimum(program, face, start, _CLEANED_GAP, aim, near=start)
    return _judged(program, region, iterate._replace(steps=iterate.steps + again.steps), again.counts)


def _timid(program: Program, region: Region, iterate: Iterate) -> Judged:
    return _cleaned(program, region, iterate, _TIMID)


def _interior(program: Program, region: Region, iterate: Iterate) -> Judged:
    """The last resort: the cleaned counts or the interior point itself, under the interior point's bound."""
    bound = _bound_at(program, region, iterate)
    clean = _timid(program, region, iterate)
    raw = _judged(program, region, iterate, iterate.counts)
    clean, raw = (each._replace(bound=better(bound, each.bound)) for each in (clean, raw))
    return stacks.choose(clean.gap < ACCEPTED_SHARE * tolerance(program, clean.loss.singular), clean, raw)
