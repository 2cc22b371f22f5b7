"""Methods for whole-number designs."""

from __future__ import annotations

import numpy as np

from ..arrays.region import Region
from ..search import rounding
from ..search.exchange import allowed_moves, moved
from ..support.checks import Array
from ..support.tolerances import TIE
from .task import DoesNotApply, Task

#: The exchange algorithm's starts, and how many moves it tries at a step and before it stops.
STARTS, FEW, MANY = 5, 64, 1000
#: Annealing's temperatures, and the moves that it proposes at each.
STAGES, PROPOSALS = 400, 16
#: Greedy adds what is left in lots of one part in this many, so that its time hardly grows with the items.
_LOTS = 200


def _relaxation(task: Task) -> Array:
    """The fractional optimum. Finding it is part of the cost of a method that rounds it."""
    optimum = task.compiled.optimum
    task.evaluations += int(optimum.steps[0])
    return optimum.counts[0]


def _untied(region: Region, design: Array) -> Array:
    """The design with 0 for a bank's totals, which follow from the rest."""
    return design * (np.arange(len(design)) >= region.totals)


def _fit(region: Region, designs: Array) -> Array:
    """Which unfinished designs keep the limits that more items could only break further."""
    rows = region.rows[0]
    visits = region.visits[0]
    over = designs @ rows.T + (designs > 0) @ visits.T > region.limits + region.slack
    return (designs <= region.reach).all(axis=1) & ~(over & (rows.min(axis=1) >= 0)).any(axis=1)


def plain_rounding(task: Task) -> Array:
    """Round the fractional optimum down, then up again by largest remainder while there is room."""
    region = task.region
    step = task.region.step[0]
    blocks = np.round(_untied(region, _relaxation(task)) / step, rounding.DECIMALS)
    design = np.floor(blocks) * step
    for j in np.argsort(-(blocks % 1), kind="stable"):
        design[j] += step[j]
        used = region.rows[0, 0] @ design + region.visits[0, 0] @ (region.tied(design) > 0)
        if not blocks[j] % 1 or design[j] > region.reach[0, j] or used > (region.limits + region.slack)[0, 0]:
            design[j] -= step[j]
    return region.tied(design)


def efficient_rounding(task: Task) -> Array:
    """Pukelsheim and Rieder's rounding of the fractional optimum; under a budget, to a total that fits."""
    region = task.region
    step = task.region.step[0, -1]
    counts = _untied(task.region, _relaxation(task))
    total, fewer = int(counts.sum() / step * (1 + 1e-12) + 1e-6), 0  # a solver's total may fall just short
    while True:
        design = region.tied(step * rounding.efficient_rounding(counts, max(total - fewer, 0)))
        if task.problem.items is not None or fewer >= total or _fit(region, design[None])[0]:
            return design
        fewer += 1 + fewer // 20


def greedy(task: Task) -> Array:
    """From the lower bounds, keep adding the item that gains most for its cost; in lots while many remain."""
    region = task.region
    lower, _, reach, rows, visits, limits, _, _, step, least, _ = (part[0] for part in region)
    design = np.where(lower > 0, np.maximum(np.ceil(lower / step) * step, least), 0.0)
    if region.totals and (design.any() or least.max() > 1):
        raise DoesNotApply("cannot handle a least number of items from a bank")
    value = task.losses(design[None])[0]
    own = np.arange(region.totals, len(design))
    while True:
        left = np.minimum((limits[0] - rows[0] @ design) / rows[0], reach - design)
        added = np.maximum(np.floor(left / step / _LOTS) * step, np.where(design > 0, step, least))
        candidates = region.tied(design + np.diag(added)[own])
        candidates = candidates[_fit(region, candidates)]
        if not len(candidates):
            return design
        values = task.losses(candidates)
        cost = (candidates - design) @ rows[0] + ((candidates > 0) & (design == 0)) @ visits[0]
        best = np.argmax((value - values) / cost)
        design = candidates[best]
        value = values[best]


def _start(task: Task, weights: Array) -> Array:
    """An allowed design with about these weights."""
    region = task.region
    room = (region.reach - region.lower)[0] * weights
    left = region.limits[0, 0] - region.rows[0, 0] @ region.lower[0]
    counts = region.lower[0] + room * left / (region.rows[0, 0] @ room or 1.0)
    return task.compiled.rounded(region.tied(np.minimum(counts, region.reach[0])))


def _plain(task: Task) -> bool:
    """Whether the criterion is smooth, and only the total of items ties the points together."""
    problem = task.problem
    return (
        problem.items is not None
        and task.region.without_totals().limits.size == 1
        and task.compiled.program.smooth
    )


def _jumps(task: Task, design: Array, count: int) -> Array:
    """Allowed designs up to two random transfers away, where constraints or kinks can block each single move.

    Without a fixed total, a point may take more or fewer items than the other gives.
    """
    region = task.region
    rng = task.rng
    if _plain(task):
        return np.empty((0, len(design)))
    designs = np.tile(design, (count, 1))
    own = _untied(region, design)
    for fewest in (1, 0):
        givers = rng.choice(np.flatnonzero(own) if own.any() else len(design), count)
        given, taken = region.step.max() * rng.integers(fewest, 4, (2, count))
        designs[np.arange(count), givers] -= given
        designs[np.arange(count), rng.integers(region.totals, len(design), size=count)] += (
            taken if task.problem.items is None else given
        )
    designs = region.tied(designs)
    return designs[region.allows(designs, True) & (designs != design).any(axis=1)]


def _descend(task: Task, design: Array) -> None:
    """Make the best move until none helps. Each is also tried at 2, 4, 8, ... times its size."""
    region = task.region
    value = task.losses(design[None])[0]
    width = FEW
    while True:
        moves = allowed_moves(region, design)
        candidates = _jumps(task, design, 4 * width)
        if len(moves) > width:
            gradient = task.slope(design)[1][moves[:, :2].astype(int)]
            change = gradient[:, 1] * moves[:, 3] - gradient[:, 0] * moves[:, 2]
            moves = moves[np.argsort(change, kind="stable")]
        complete = len(moves) <= width and _plain(task)
        candidates = np.vstack([moved(region, design, moves[:width]), candidates[:width]])
        if len(candidates):
            best = candidates[task.losses(candidates).argmin()]
            candidates = design + 2.0 ** np.arange(30)[:, None] * (best - design)
            candidates = candidates[region.allows(candidates, True)]
        values = task.losses(candidates)
        if values.min(initial=np.inf) < value - TIE:
            design = candidates[values.argmin()]
            value = values.min()
            width = FEW
        elif complete or width == MANY:
            return
        else:
            width = MANY


def exchange(task: Task) -> Array | None:
    """Exchanges from the uniform design and from random ones."""
    points = task.region.lower.shape[1]
    for start in range(STARTS):
        _descend(task, _start(task, task.rng.dirichlet(np.ones(points)) if start else np.ones(points)))
    return task.best


def rounded_exchange(task: Task) -> Array | None:
    """Exchanges from the rounded fractional optimum."""
    _descend(task, task.compiled.rounded(_relaxation(task)))
    return task.best


def annealing(task: Task) -> Array | None:
    """Metropolis moves under geometric cooling, then exchanges from the best design met.

    A stage evaluates its proposals in one call, and takes the first that passes the test.
    """
    region = task.region
    rng = task.rng
    design = _start(task, np.ones(region.lower.shape[1]))
    value = task.losses(design[None])[0]
    moves = allowed_moves(region, design)
    blocks = max(_untied(region, design).sum() / region.step.max(), 1.0)
    hottest = 0.0
    for progress in np.linspace(0, 1, STAGES):
        drawn = moved(region, design, rng.choice(moves, PROPOSALS) if len(moves) else moves)
        single = rng.permutation(np.vstack([drawn, _jumps(task, design, 4 * PROPOSALS)]))[:PROPOSALS]
        if not len(single):
            continue
        # Moves shrink as it cools, from about half of a point's items to a single one.
        largest = max(blocks / len(design) / 2, 1.0) ** (1 - progress)
        sizes = np.rint(largest ** rng.random((len(single), 1)))
        candidates = design + sizes * (single - design)
        candidates = np.where(region.allows(candidates, True)[:, None], candidates, single)
        values = task.losses(candidates)
        hottest = hottest or float(np.median(np.abs(values - value)))
        temperature = hottest * (0.1 / blocks**2) ** progress
        passed = values - value <= temperature * rng.exponential(size=len(values))
        if passed.any():
            design = candidates[passed.argmax()]
            value = values[passed.argmax()]
            moves = allowed_moves(region, design)
    _descend(task, design if task.best is None else task.best)
    return task.best
