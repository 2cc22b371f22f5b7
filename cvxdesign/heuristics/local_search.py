"""Methods that improve a whole-number design by moves: exchanges, and simulated annealing.

A *move* takes items from one point, the giver, and adds items at another, the taker. Under a budget the two
amounts may differ. Items come in *blocks* of the region's `step`, which is 1 unless `MultipleOf` says
otherwise. Every design on the way is allowed.
"""

from __future__ import annotations

import numpy as np

from ..search.exchange import allowed_moves, moved
from ..support.checks import Array
from ..support.tolerances import TIE
from .task import Task

#: The exchange algorithm starts this often: once from the uniform design, and then from random ones.
_STARTS = 5
#: An exchange step first tries this many moves, those that the gradient favours.
_FEW_MOVES = 64
#: If none of them helps, it tries this many before it gives up.
_MANY_MOVES = 1000
#: The best move is tried at 1, 2, 4, ... times its size, in this many sizes: up to half a billion.
_MOVE_SIZES = 30
#: Each half of a random double move shifts at most this many blocks.
_MOST_BLOCKS_MOVED = 3
#: This many double moves are drawn for each that is wanted, since many break a constraint.
_DRAWS_PER_DOUBLE_MOVE = 4
#: Annealing passes through this many temperatures.
_TEMPERATURES = 400
#: At each temperature it proposes this many moves.
_PROPOSALS = 16
#: The last temperature is the first times this, over the squared number of blocks. Near the optimum, the
#: effect of moving one block shrinks with that square.
_FINAL_COOLING = 0.1


def exchange(task: Task) -> Array | None:
    """Exchanges from the uniform design and from random ones."""
    equal_weights = np.ones(task.region.lower.shape[1])
    _descend(task, _start(task, equal_weights))
    for _ in range(_STARTS - 1):
        _descend(task, _start(task, task.rng.dirichlet(equal_weights)))
    return task.best


def rounded_exchange(task: Task) -> Array | None:
    """Exchanges from the rounded fractional optimum."""
    _descend(task, task.compiled.rounded(task.fractional_optimum()))
    return task.best


def annealing(task: Task) -> Array | None:
    """Metropolis moves under geometric cooling, then exchanges from the best design met.

    The proposals at one temperature are evaluated in one call, and the first that passes the test is taken.
    The first temperature is the median change in the log loss among the first proposals.
    """
    region = task.region
    design = _start(task, np.ones(region.lower.shape[1]))
    log_loss = task.log_loss(design)
    moves = allowed_moves(region, design)
    blocks = max(task.with_zero_totals(design).sum() / region.step.max(), 1.0)
    # Moves shrink as it cools, from about half of a point's blocks to a single one.
    first_multiple = max(blocks / len(design) / 2, 1.0)
    first_temperature = 0.0
    for progress in np.linspace(0, 1, _TEMPERATURES):
        proposals = _proposals(task, design, moves, largest_multiple=first_multiple ** (1 - progress))
        if not len(proposals):
            continue
        log_losses = task.log_losses(proposals)
        rises = log_losses - log_loss
        if not first_temperature:
            first_temperature = float(np.median(np.abs(rises)))
        temperature = first_temperature * (_FINAL_COOLING / blocks**2) ** progress
        # A rise passes with the probability exp(−rise / temperature).
        passed = rises <= temperature * task.rng.exponential(size=len(rises))
        if passed.any():
            first_passed = passed.argmax()
            design = proposals[first_passed]
            log_loss = log_losses[first_passed]
            moves = allowed_moves(region, design)
    _descend(task, design if task.best is None else task.best)
    return task.best


def _proposals(task: Task, design: Array, moves: Array, largest_multiple: float) -> Array:
    """Allowed designs (rows) that repeat a random move up to `largest_multiple` times; perhaps none."""
    region = task.region
    rng = task.rng
    drawn_moves = rng.choice(moves, _PROPOSALS) if len(moves) else moves
    after_single = moved(region, design, drawn_moves)
    after_double = _after_double_moves(task, design, _PROPOSALS)
    neighbours = rng.permutation(np.vstack([after_single, after_double]))[:_PROPOSALS]
    if not len(neighbours):
        return neighbours
    multiples = np.rint(largest_multiple ** rng.random((len(neighbours), 1)))
    further = design + multiples * (neighbours - design)
    return np.where(region.allows(further, True)[:, None], further, neighbours)


def _start(task: Task, weights: Array) -> Array:
    """An allowed design that spreads what the lower bounds leave over, by each point's weight and room."""
    region = task.region
    lower = region.lower[0]
    reach = region.reach[0]
    item_costs = region.rows[0, 0]  # The first row is the total of items, or the budget.
    left = region.limits[0, 0] - item_costs @ lower
    weighted_room = (reach - lower) * weights
    counts = lower + weighted_room * left / (item_costs @ weighted_room or 1.0)
    return task.compiled.rounded(region.tied(np.minimum(counts, reach)))


def _descend(task: Task, design: Array) -> None:
    """Make the best move until none helps. The task keeps the best design."""
    log_loss = task.log_loss(design)
    tries = _FEW_MOVES
    while True:
        moves = allowed_moves(task.region, design)
        after_double = _after_double_moves(task, design, tries)
        if len(moves) > tries:
            moves_to_try = _by_predicted_change(task, design, moves)[:tries]
            tried_all = False
        else:
            moves_to_try = moves
            tried_all = not _needs_double_moves(task)
        neighbours = np.vstack([moved(task.region, design, moves_to_try), after_double[:tries]])
        candidates = _multiples_of_best_move(task, design, neighbours)
        log_losses = task.log_losses(candidates)
        if log_losses.min(initial=np.inf) < log_loss - TIE:
            design = candidates[log_losses.argmin()]
            log_loss = log_losses.min()
            tries = _FEW_MOVES
        elif tried_all or tries == _MANY_MOVES:
            return
        else:
            tries = _MANY_MOVES


def _by_predicted_change(task: Task, design: Array, moves: Array) -> Array:
    """The moves in the order of the change in log loss that the gradient predicts, with the best first."""
    gradient = task.log_loss_gradient(design)
    givers, takers, given, taken = moves.T
    changes = gradient[takers.astype(int)] * taken - gradient[givers.astype(int)] * given
    return moves[np.argsort(changes, kind="stable")]


def _multiples_of_best_move(task: Task, design: Array, neighbours: Array) -> Array:
    """The allowed designs (rows) at 1, 2, 4, ... times the way to the best neighbour; perhaps none.

    Far from the optimum, this saves making the same move many times over.
    """
    if not len(neighbours):
        return neighbours
    best = neighbours[task.log_losses(neighbours).argmin()]
    multiples = 2.0 ** np.arange(_MOVE_SIZES)[:, None]
    candidates = design + multiples * (best - design)
    return candidates[task.region.allows(candidates, True)]


def _needs_double_moves(task: Task) -> bool:
    """Whether a budget, a further row or a kink in the criterion can block each single move."""
    if task.problem.items is None:
        return True
    has_further_rows = task.region.without_totals().limits.size != 1
    return has_further_rows or not task.compiled.program.smooth


def _after_double_moves(task: Task, design: Array, wanted: int) -> Array:
    """Allowed designs (rows) up to two random moves away; none where single moves are enough.

    There may be more or fewer than `wanted`. Without a fixed total, a point may take more or fewer items than
    the other gives.
    """
    if not _needs_double_moves(task):
        return np.empty((0, len(design)))
    region = task.region
    rng = task.rng
    count = _DRAWS_PER_DOUBLE_MOVE * wanted
    designs = np.tile(design, (count, 1))
    each_design = np.arange(count)
    with_items = np.flatnonzero(task.with_zero_totals(design))
    possible_givers = with_items if with_items.size else np.arange(len(design))
    for fewest_blocks in (1, 0):  # The second move may be empty.
        givers = rng.choice(possible_givers, count)
        given, taken = region.step.max() * rng.integers(fewest_blocks, _MOST_BLOCKS_MOVED + 1, (2, count))
        takers = rng.integers(region.totals, len(design), size=count)
        designs[each_design, givers] -= given
        designs[each_design, takers] += taken if task.problem.items is None else given
    designs = region.tied(designs)
    changed = (designs != design).any(axis=1)
    return designs[region.allows(designs, True) & changed]
