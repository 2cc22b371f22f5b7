"""A good choice of few schedules, with which the search starts. Nothing that is proven depends on it."""

from __future__ import annotations

import numpy as np

from ..arrays import footprint
from ..arrays.loss import information, loss
from ..certificate.bound import witness
from ..model.blocks import Blocks
from ..solvers.newton import minimise
from ..solvers.objectives import objective_of, peak
from ..support import stacks
from ..support.checks import Array
from ..support.clock import Deadline
from .candidates import Candidates, Effort
from .mixing import Mixture
from .pool import Own, PoolProblem, joined

#: A subset's shares are found to this gap, and a swap must gain ten times that.
_GAP = 1e-7
#: The ridge's share in the witness of a subset that lacks one of its schedules.
_RIDGE = 1e-3
#: Swaps are tried with at most so many schedules at a time.
_RIVALS = 150


def fewer(candidates: Candidates, mixture: Mixture, common: Array, deadline: Deadline) -> Own:
    """`max_schedules` schedules and their shares, by dropping the least useful ones and then by swaps."""
    most = candidates.question.max_schedules or 0
    deadline = deadline.share(2)
    pool = joined(mixture.own.pool, common)
    table = PoolProblem.of(candidates, pool)
    chosen = np.arange(len(pool))
    while len(chosen) > most:
        subsets = np.array([np.delete(chosen, k) for k in range(len(chosen))])
        value, chosen, shares = _best(candidates, table, subsets)
    rivals = joined(
        pool,
        mixture.table.pool[:_RIVALS],
        candidates.lowest(mixture.gains.deficits(candidates.question), _RIVALS),
    )
    while not deadline.passed():
        pool = joined(table.pool[chosen], _promising(candidates, table, chosen, shares, deadline), rivals)
        larger = PoolProblem.of(candidates, pool)
        swaps = np.tile(np.arange(most), (most, len(pool) - most, 1))
        swaps[np.arange(most), :, np.arange(most)] = np.arange(most, len(pool))
        found = _best(candidates, larger, swaps.reshape(-1, most))
        if not found[0] < value - 10 * _GAP:
            break
        table = larger
        (value, chosen, shares) = found
    return Own(table.pool[chosen], shares)


def _promising(
    candidates: Candidates, table: PoolProblem, chosen: Array, shares: Array, deadline: Deadline
) -> Array:
    """Schedules that gain much beside these, and beside these without the smallest."""
    found = [table.pool[:0]]
    for kept in (shares, shares * (shares.sum(axis=1) > shares.sum(axis=1).min())[:, None]):
        design = table.design(table.pool[chosen], kept)[None]
        design[0, -1] = _RIDGE
        given = witness(table.program, information(table.program, design, regular=True))
        none = np.zeros(shares.shape[1])
        found.append(
            candidates.priced(given.directions, table.pool[chosen], none, Effort.EXCHANGES, deadline)[0]
        )
    return np.vstack(found)


def _best(candidates: Candidates, table: PoolProblem, subsets: Array) -> tuple[float, Array, Array]:
    """The log loss of the best of these subsets of the pool, that subset, and its shares."""
    arms = table.allowed.shape[1]
    blocks = table.program.blocks
    found = []
    columns = (subsets[..., None] * arms + np.arange(arms)).reshape(len(subsets), -1)
    columns = np.pad(columns, [(0, 0), (0, 1)], constant_values=table.program.points - 1)
    one = table.program.at_points(columns[0])._replace(stated=None)
    shared = candidates.question.region(np.ones((subsets.shape[1], arms), dtype=bool), False)
    for part in np.array_split(columns, min(1 + len(columns) * peak(one) // footprint.BATCH, len(columns))):
        by_point = (np.moveaxis(each[0][:, :, part], 2, 0) for each in blocks[1:5])
        program = one._replace(blocks=Blocks(blocks.weight, *by_point))
        region = stacks.select(shared, np.zeros(len(part), dtype=int))
        region = region._replace(upper=table.region.upper[0, part], reach=table.region.reach[0, part])
        iterate = minimise(objective_of(program), region, region.centre(), 1.0, _GAP)
        values = loss(program, iterate.anchor, regular=True).pooled
        met = (region.excess(iterate.counts, False) < 100 * _GAP).all(axis=1) & np.isfinite(values)
        found.append((np.where(met, values, np.inf), iterate.counts[:, :-1]))
    values, counts = map(np.concatenate, zip(*found, strict=True))
    best = int(values.argmin())
    return float(values[best]), subsets[best], np.nan_to_num(counts[best]).reshape(-1, arms)
