"""Methods that build one whole-number design, by rounding the fractional optimum or by adding items.

They keep the total or the budget, but may break other constraints. The comparison then reports their design
as infeasible. Items come in *blocks* of the region's `step`, which is 1 unless `MultipleOf` says otherwise.
"""

from __future__ import annotations

import numpy as np

from ..arrays.region import Region
from ..search import rounding
from ..support.checks import Array
from .task import DoesNotApply, Task

#: A solver's total may fall just short of a whole number of blocks, so it is raised by this share first.
_TOTAL_RELATIVE_ERROR = 1e-12
#: For the same reason, it is also raised by this many blocks before it is rounded down.
_TOTAL_ABSOLUTE_ERROR = 1e-6
#: Efficient rounding lowers a total that does not fit by one block, and by one more for every so many that it
#: has taken off already. So a large excess takes few steps.
_BLOCKS_PER_SPEEDUP = 20
#: Greedy adds what is left in lots of one part in this many, so that its time hardly grows with the items.
_LOTS = 200


def _within_upper_limits(region: Region, designs: Array) -> Array:
    """Which unfinished designs (rows) keep the limits that more items could only break further."""
    rows = region.rows[0]
    used = designs @ rows.T + (designs > 0) @ region.visits[0].T
    exceeded = used > region.limits + region.slack
    only_grows = rows.min(axis=1) >= 0
    within_bounds = (designs <= region.reach).all(axis=1)
    return within_bounds & ~(exceeded & only_grows).any(axis=1)


def plain_rounding(task: Task) -> Array:
    """Round the fractional optimum down, then up again by largest remainder while there is room."""
    region = task.region
    step = region.step[0]
    reach = region.reach[0]
    # The first row is the total of items, or the budget.
    item_costs = region.rows[0, 0]
    visit_costs = region.visits[0, 0]
    limit = region.limits[0, 0] + region.slack[0, 0]

    optimum = task.with_zero_totals(task.fractional_optimum())
    blocks = np.round(optimum / step, rounding.DECIMALS)
    remainders = blocks % 1
    design = np.floor(blocks) * step
    for point in np.argsort(-remainders, kind="stable"):
        design[point] += step[point]
        cost = item_costs @ design + visit_costs @ (region.tied(design) > 0)
        if remainders[point] == 0 or design[point] > reach[point] or cost > limit:
            design[point] -= step[point]
    return region.tied(design)


def efficient_rounding(task: Task) -> Array:
    """Pukelsheim and Rieder's rounding of the fractional optimum; under a budget, to a total that fits."""
    region = task.region
    step = region.step[0, -1]
    optimum = task.with_zero_totals(task.fractional_optimum())
    blocks = int(optimum.sum() / step * (1 + _TOTAL_RELATIVE_ERROR) + _TOTAL_ABSOLUTE_ERROR)
    total_is_fixed = task.problem.items is not None
    taken_off = 0
    while True:
        design = region.tied(step * rounding.efficient_rounding(optimum, max(blocks - taken_off, 0)))
        if total_is_fixed or taken_off >= blocks or _within_upper_limits(region, design[None])[0]:
            return design
        taken_off += 1 + taken_off // _BLOCKS_PER_SPEEDUP


def greedy(task: Task) -> Array:
    """From the lower bounds, keep adding the item that gains most for its cost; in lots while many remain."""
    region = task.region
    design = _smallest_design(region)
    if region.totals and (design.any() or region.least[0].max() > 1):
        raise DoesNotApply("cannot handle a least number of items from a bank")
    item_costs = region.rows[0, 0]
    visit_costs = region.visits[0, 0]
    log_loss = task.log_loss(design)
    while True:
        candidates = _with_one_more_lot(region, design)
        if not len(candidates):
            return design
        log_losses = task.log_losses(candidates)
        new_visits = (candidates > 0) & (design == 0)
        costs = (candidates - design) @ item_costs + new_visits @ visit_costs
        best = np.argmax((log_loss - log_losses) / costs)
        design = candidates[best]
        log_loss = log_losses[best]


def _smallest_design(region: Region) -> Array:
    """The lower bounds, raised to whole blocks and to the least count of a visit."""
    lower = region.lower[0]
    step = region.step[0]
    in_whole_blocks = np.ceil(lower / step) * step
    return np.where(lower > 0, np.maximum(in_whole_blocks, region.least[0]), 0.0)


def _with_one_more_lot(region: Region, design: Array) -> Array:
    """The designs (rows) that add a lot of items at one point, and still keep the upper limits."""
    step = region.step[0]
    item_costs = region.rows[0, 0]
    affordable = (region.limits[0, 0] - item_costs @ design) / item_costs
    room = np.minimum(affordable, region.reach[0] - design)
    smallest_lots = np.where(design > 0, step, region.least[0])
    lots = np.maximum(np.floor(room / step / _LOTS) * step, smallest_lots)
    candidates = region.tied(design + np.diag(lots)[region.totals :])
    return candidates[_within_upper_limits(region, candidates)]
