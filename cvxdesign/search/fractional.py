"""Certified fractional optima by Newton's method, from scratch or from a conic solver's answer.

Newton's method is an interior-point method, so it ends with every count strictly between its bounds: a time
that the optimum leaves out still has a trace of items. `optimise` therefore *cleans* the answer by putting
such counts exactly at their bounds, and has the certificate judge the result. Where the proven gap is too
wide, it tries three other ways to finish.

Where a timer cuts the method short, its point is judged as it stands. That bound is weak, but true.

Everything here works on stacks of N problems, with designs of shape (N, J).
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..arrays.loss import information
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import Bound, fractional_bound, majorant, witness
from ..certificate.judge import Judged, better, judge, tolerance
from ..solvers.newton import Iterate
from ..solvers.timing import timer_for
from ..support import stacks
from ..support.checks import Array
from ..support.clock import UNTIMED, Deadline, StepTimer
from ..support.tolerances import ACCEPTED_SHARE, OPTIMUM_GAP, POLISHED_GAP, POLISHED_SHARE, TIE, TINY
from .pricing import relaxed_optimum

#: A Bayesian problem with at least this many models starts from the optimum for a sample of them.
#: That is cheap to find, and saves half of the steps.
_MANY_MODELS = 256
#: The sample has this many models.
_SAMPLED_MODELS = 32
#: The sample's optimum is found to this gap, and is taken to be as far from the whole problem's.
_SAMPLE_GAP = 1e-3

# Newton's method is told how far from the optimum it starts. The keys say whether the criterion is smooth.
#: The centre of the region is taken to have this gap. Found by trial.
_CENTRE_GAP = {True: 0.2, False: 1.0}
#: A conic solver's answer is taken to have this gap.
_CONIC_GAP = {True: 1e-5, False: 1e-3}
#: An optimum is taken to have this gap once some of its counts have been fixed at their bounds.
_CLEANED_GAP = 1e-8

# A count belongs at a bound if its distance from it, as a share of all items, is below a threshold. That is
# the gradient's pressure towards the bound times a boldness.
#: The first cleaning has this boldness.
_BOLD = 10.0
#: If that loses too much, a second cleaning has this boldness, and so leaves more small counts alone.
_TIMID = 1e-4
#: However weak the pressure, a count that is this close belongs at the bound.
_LEAST_THRESHOLD = 1e-12
#: However strong the pressure, a count that is further away does not.
_MOST_THRESHOLD = 1e-4

#: What follows a search's first relaxation takes at least as long as this many of its longest steps.
_STEPS_AFTERWARDS = 3


class _InteriorOptima(NamedTuple):
    """A stack of problems, with the interior point at which Newton's method ended for each."""

    program: Program
    region: Region
    iterate: Iterate


def optimise(
    program: Program, region: Region, near: Array | None = None, timer: StepTimer = UNTIMED
) -> Judged:
    """Certified optima. `near` are designs that are close to them already.

    If the `timer` cuts that short, the designs are no optima, and one that is not allowed has a loss of NaN.
    """
    start, start_gap = _starting_point(program, region, near, timer)
    if timer.out_of_time():
        return _allowed_only(region, judge_alone(program, region, region.settle(start), timer))
    iterate = relaxed_optimum(program, region, start, start_gap, OPTIMUM_GAP[program.smooth], timer=timer)
    optima = _InteriorOptima(program, region, iterate)
    if timer.cut_short:
        return _judged(optima, iterate.counts)
    judged = _cleaned(optima, _BOLD)
    # Where that fell short, a small count was not zero after all, or the others must move a little.
    for attempt in (functools.partial(_reoptimised, timer=timer), _cleaned_timidly, _last_resort):
        polished = judged.gap < POLISHED_SHARE * tolerance(program, judged.loss.singular)
        unfinished = np.flatnonzero(~polished)
        if not unfinished.size or timer.out_of_time():
            break
        new = attempt(stacks.take(optima, unfinished))
        old = stacks.take(judged, unfinished)
        halves_the_gap = new.gap < old.gap / 2
        judged = stacks.put(judged, unfinished, stacks.choose(halves_the_gap, new, old))
    return judged


def relaxation_timer(program: Program, region: Region, deadline: Deadline | None) -> StepTimer:
    """The timer for the optima with which a search begins. It leaves time to round and to judge them."""
    return timer_for(program, region, deadline, reserve=_STEPS_AFTERWARDS)


def judge_alone(program: Program, region: Region, counts: Array, timer: StepTimer = UNTIMED) -> Judged:
    """Judge any designs by their own witnesses, with multipliers from a linear program if there is time."""

    def multipliers(slopes: Array) -> Array:
        rows = region.limits.shape[1]
        if rows == 1 or timer.out_of_time():  # the certificate finds the first row's multiplier itself
            return np.zeros((len(counts), rows))
        scale = (slopes * region.reach).max(axis=1, keepdims=True) + TINY
        start = np.broadcast_to(region.centre(), counts.shape)
        solved = relaxed_optimum(slopes / scale, region, start, gap=1.0, tolerance=TIE, timer=timer)
        return solved.multipliers * scale

    return judge(program, region, counts, multipliers)


def _starting_point(
    program: Program, region: Region, near: Array | None, timer: StepTimer
) -> tuple[Array, float]:
    """Designs from which Newton's method starts, and the gap that they are taken to have.

    A good design is moved towards the centre by a share equal to that gap, since the start must be interior.
    """
    problems = max(len(program.width), len(region.lower))
    centre = np.broadcast_to(region.centre(), (problems, program.points))
    if near is not None:
        gap = _CONIC_GAP[program.smooth]
        return near + gap * (centre - near), gap
    if program.smooth and problems == 1 and program.width.size >= _MANY_MODELS and not timer.out_of_time():
        sample = program.sample(_SAMPLED_MODELS)
        start = relaxed_optimum(sample, region, centre, gap=1.0, tolerance=_SAMPLE_GAP, timer=timer).counts
        start += _SAMPLE_GAP * (region.centre() - start)
        return start, _SAMPLE_GAP
    return centre, _CENTRE_GAP[program.smooth]


def _at_bounds(region: Region, iterate: Iterate, boldness: float) -> tuple[Array, Array]:
    """Which counts belong at their lower bound, and which at their upper bound.

    Such a count is close to the bound, and the gradient presses it against it.
    """
    items = iterate.counts.sum(axis=1, keepdims=True)
    downward_pressure = iterate.reduced * items
    from_lower = (iterate.counts - region.lower) / items
    from_upper = (region.upper - iterate.counts) / items
    at_lower = from_lower <= np.clip(boldness * downward_pressure, _LEAST_THRESHOLD, _MOST_THRESHOLD)
    at_upper = from_upper <= np.clip(-boldness * downward_pressure, _LEAST_THRESHOLD, _MOST_THRESHOLD)
    return at_lower, at_upper


def _cleaned(optima: _InteriorOptima, boldness: float) -> Judged:
    """Put the counts that belong at a bound exactly there."""
    region = optima.region
    at_lower, at_upper = _at_bounds(region, optima.iterate, boldness)
    counts = np.where(at_upper, region.upper, optima.iterate.counts)
    counts = np.where(at_lower, region.lower, counts)
    return _judged(optima, counts)


def _reoptimised(optima: _InteriorOptima, timer: StepTimer) -> Judged:
    """Fix the counts that belong at a bound, and optimise the others again."""
    region = optima.region
    iterate = optima.iterate
    at_lower, at_upper = _at_bounds(region, iterate, _BOLD)
    lower = np.where(at_upper, region.upper, region.lower)
    face = region._replace(lower=lower, reach=np.where(at_lower, lower, region.reach))
    wanted_gap = POLISHED_GAP[optima.program.smooth]
    again = relaxed_optimum(
        optima.program, face, iterate.counts, _CLEANED_GAP, wanted_gap, near=iterate.counts, timer=timer
    )
    with_all_steps = iterate._replace(steps=iterate.steps + again.steps)
    return _judged(optima._replace(iterate=with_all_steps), again.counts)


def _cleaned_timidly(optima: _InteriorOptima) -> Judged:
    return _cleaned(optima, _TIMID)


def _last_resort(optima: _InteriorOptima) -> Judged:
    """The cleaned counts if the interior point's bound proves them good enough, else that point itself."""
    bound = _interior_bound(optima)
    clean = _cleaned_timidly(optima)
    interior = _judged(optima, optima.iterate.counts)
    clean = clean._replace(bound=better(bound, clean.bound))
    interior = interior._replace(bound=better(bound, interior.bound))
    good_enough = clean.gap < ACCEPTED_SHARE * tolerance(optima.program, clean.loss.singular)
    return stacks.choose(good_enough, clean, interior)


def _judged(optima: _InteriorOptima, counts: Array) -> Judged:
    """Judge counts near the interior points. Counts that cannot be made allowed get a loss of NaN."""
    program = optima.program
    region = optima.region
    iterate = optima.iterate
    counts = region.settle(counts)
    judged = judge(program, region, counts, lambda _: iterate.multipliers)._replace(steps=iterate.steps)
    # At a singular design, or under a criterion that is not smooth, the counts alone give no tight witness.
    rough = np.flatnonzero(judged.loss.singular | (not program.smooth))
    if rough.size:
        bound = better(_interior_bound(stacks.take(optima, rough)), stacks.take(judged.bound, rough))
        judged = judged._replace(bound=stacks.put(judged.bound, rough, bound))
    return _allowed_only(region, judged)


def _allowed_only(region: Region, judged: Judged) -> Judged:
    """The same, with a loss of NaN for the designs that are not allowed."""
    pooled = np.where(region.allows(judged.counts, False), judged.loss.pooled, np.nan)
    return judged._replace(loss=judged.loss._replace(pooled=pooled))


def _interior_bound(optima: _InteriorOptima) -> Bound:
    """The bound whose witness comes from the interior point and its dual weights."""
    program = optima.program
    iterate = optima.iterate
    at_anchor = information(program, iterate.anchor, regular=True)
    proposed = witness(program, at_anchor, iterate.duals.shares, iterate.duals.roots)
    line = majorant(program, proposed)
    return fractional_bound(program, optima.region, proposed, line, iterate.anchor, iterate.multipliers)
