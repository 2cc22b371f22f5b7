"""The allowed whole-number designs that a planner would set beside ours."""

from __future__ import annotations

import numpy as np

from ..certificate.path import most_visits
from ..search.compiled import Compiled
from ..search.exchange import allowed_moves, moved
from ..support import linalg
from ..support.checks import Array
from .certificate import Certificate

#: Equal spacing is tried with at most so many different numbers of visits.
_TRIES = 64
#: Of a bank's kinds, moves are tried to so many of the most sensitive at each time.
_TAKERS = 30


def evenly(problem: Compiled, totals: Array) -> Array:
    """The design with these totals. A bank's kinds share them as its items do: by their stock, or equally."""
    if not problem.points.kinds:
        return totals
    stock = np.array(problem.points.stock)
    odds = stock if np.isfinite(stock).all() else np.minimum(stock, totals.sum())
    return np.append(totals, np.outer(totals, odds / odds.sum()))


def equally_spaced(problem: Compiled, counts: Array) -> Array | None:
    """The same items, shared evenly among as many equally spaced visits as are allowed; None if none are.

    Under a budget, more visits would leave fewer items, so there it has no more visits than `counts`.
    """
    region = problem.region
    counts = counts[: len(problem.points.times)]
    total = int(counts.sum())
    open_ = np.flatnonzero(region.reach[0, : len(counts)] >= 1)
    times = problem.points.times[open_]
    step = int(region.step[0].max())
    most = np.count_nonzero(counts) if problem.items is None else most_visits(region)
    most = min(most, len(open_), total // step)
    for visits in np.unique(np.geomspace(2, most, _TRIES).round().astype(int))[::-1] if most > 1 else ():
        design = np.zeros(len(counts))
        shares = np.diff(np.rint(np.linspace(0, total // step, visits + 1)))
        np.add.at(design, open_[spaced(times, visits)], step * shares)
        if is_allowed(problem, design := evenly(problem, design)):
            return design
    return None


def spaced(times: Array, visits: int) -> Array:
    """The positions of the times that lie nearest to so many equally spaced ones."""
    wanted = np.linspace(times[0], times[-1], visits)
    return np.rint(np.interp(wanted, times, np.arange(len(times)))).astype(int)


def is_allowed(problem: Compiled, design: Array) -> bool:
    """Whether a design's whole totals are allowed. Its members may be fractions."""
    region = problem.region
    count = len(problem.points.times)
    totals = design[:count]
    least = region.least[0, :count]
    fits = ((totals == 0) | (totals >= least)).all() and (region.excess(design[None], True) <= 0).all()
    return bool(fits and region.allows(design[None], False)[0])


def best_moves(problem: Compiled, counts: Array, certificate: Certificate) -> Array:
    """For each time, the efficiency after the best allowed move of items to it; NaN if there is none."""
    points = problem.points
    efficiencies = certificate.efficiencies
    design = points.design(counts).astype(float)
    found = np.full(len(counts), np.nan)
    with linalg.quiet():
        moves = allowed_moves(problem.region, design)
    takers = np.unique(moves[:, 1]).astype(int)
    takers = takers[np.argsort(-certificate.sensitivity.ravel()[takers - points.totals], kind="stable")]
    visits = points.visit[takers]
    for visit in np.unique(visits):
        for point in takers[visits == visit][:_TAKERS]:
            rivals = moved(problem.region, design, moves[moves[:, 1] == point])
            found[visit] = np.fmax(found[visit], problem.relatives(rivals, design, efficiencies).max())
    return found
