"""Baseline designs: the allowed whole-number designs that a planner would set beside ours.

These are equally spaced visits, and our own design after one move of items. A *design* has an entry for each
point, as in `model/points.py`: first each time's total, and under a bank then its items of each kind.
"""

from __future__ import annotations

import numpy as np

from ..certificate.path import most_visits
from ..search.compiled import Compiled
from ..search.exchange import allowed_moves, moved
from ..support import linalg
from ..support.checks import Array
from .certificate import Certificate

#: Equal spacing is tried with at most so many different numbers of visits.
_VISIT_NUMBERS_TRIED = 64
#: Under a bank, moves are tried to so many kinds of item at each time, namely the most sensitive.
_KINDS_TRIED = 30
#: This column of `allowed_moves` holds the point that gets the items.
_TAKER = 1


def evenly(problem: Compiled, totals: Array) -> Array:
    """The design with these totals at the times. Under a bank, it stands for forms drawn at random.

    The kinds of item then share each total by their stock. If any stock is unlimited, none counts for more
    than all of a subject's items.
    """
    if not problem.points.kinds:
        return totals
    stock = np.array(problem.points.stock)
    odds = stock if np.isfinite(stock).all() else np.minimum(stock, totals.sum())
    return np.append(totals, np.outer(totals, odds / odds.sum()))


def equally_spaced(problem: Compiled, design: Array) -> Array | None:
    """The design's items, shared evenly among as many equally spaced visits as are allowed; None if none are.

    Under a budget, more visits would leave fewer items, so there it has no more visits than `design`.
    """
    region = problem.region
    time_count = len(problem.points.times)
    totals = design[:time_count]
    usable = np.flatnonzero(region.reach[0, :time_count] >= 1)  # the positions of times that may get items
    usable_times = problem.points.times[usable]
    step = int(region.step[0].max())  # items come in multiples of this
    steps = int(totals.sum()) // step
    allowed_visits = int(np.count_nonzero(totals)) if problem.items is None else most_visits(region)
    for visits in _visit_numbers(min(allowed_visits, len(usable), steps)):
        steps_by_visit = np.diff(np.rint(np.linspace(0, steps, visits + 1)))
        spaced_totals = np.zeros(time_count)
        np.add.at(spaced_totals, usable[spaced(usable_times, visits)], step * steps_by_visit)
        baseline = evenly(problem, spaced_totals)
        if is_allowed(problem, baseline):
            return baseline
    return None


def _visit_numbers(most: int) -> list[int]:
    """The numbers of visits to try, from `most` down to 2. Large ones are thinned out."""
    if most < 2:
        return []
    numbers = np.geomspace(2, most, _VISIT_NUMBERS_TRIED).round().astype(int)
    return sorted(set(numbers.tolist()), reverse=True)


def spaced(times: Array, visits: int) -> Array:
    """The positions of the times that lie nearest to so many equally spaced ones. A position may repeat."""
    wanted = np.linspace(times[0], times[-1], visits)
    return np.rint(np.interp(wanted, times, np.arange(len(times)))).astype(int)


def is_allowed(problem: Compiled, design: Array) -> bool:
    """Whether a design with whole totals meets the constraints. Its counts by kind may be fractions."""
    region = problem.region
    time_count = len(problem.points.times)
    totals = design[:time_count]
    large_enough = (totals == 0) | (totals >= region.least[0, :time_count])
    if not large_enough.all():
        return False
    # The rows are checked as for whole numbers, so that the visits count. The rest allows fractions.
    meets_rows = (region.excess(design[None], whole=True) <= 0).all()
    return bool(meets_rows and region.allows(design[None], whole=False)[0])


def best_moves(problem: Compiled, counts: Array, certificate: Certificate) -> Array:
    """For each time, the efficiency after the best allowed move of items to it; NaN if there is none.

    The efficiency is against the design before the move, so a value above 1 would be an improvement.
    """
    points = problem.points
    design = points.design(counts).astype(float)
    with linalg.quiet():
        moves = allowed_moves(problem.region, design)
    takers = np.unique(moves[:, _TAKER]).astype(int)
    # The sensitivity has the shape of the counts, which leave out the points that are totals.
    sensitivities = certificate.sensitivity.ravel()[takers - points.totals]
    takers = takers[np.argsort(-sensitivities, kind="stable")]
    visit_of_taker = points.visit[takers]
    best = np.full(len(counts), np.nan)
    for visit in np.unique(visit_of_taker):
        for taker in takers[visit_of_taker == visit][:_KINDS_TRIED]:
            neighbours = moved(problem.region, design, moves[moves[:, _TAKER] == taker])
            efficiencies = problem.relatives(neighbours, design, certificate.efficiencies)
            best[visit] = np.fmax(best[visit], efficiencies.max())
    return best
