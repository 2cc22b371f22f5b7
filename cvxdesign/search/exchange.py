"""Exchanges: move items from one point to another for as long as that helps.

A *move* is a row (giver, taker, items given, items taken). The two amounts are equal unless there is a
budget, under which the points' items may differ in cost. Each step of an exchange lists the allowed moves,
ranks them by a cheap model of their gain, computes the true loss after the best few, and makes the best move.

Exchanges only propose designs and prove nothing. The region is that of a single problem.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import footprint
from ..arrays.loss import loss, with_ridge
from ..arrays.program import Program
from ..arrays.region import Region
from ..model import memory
from ..solvers.objectives import Smooth
from ..solvers.timing import LONG_STEP_FLOATS, timer_for
from ..support.checks import Array
from ..support.clock import UNTIMED, Deadline, StepTimer
from ..support.tolerances import IMPROVEMENT, TIE, TINY

#: Among more points than this, only those with items and this many of the most promising take part.
_CANDIDATES = 120
#: This is added to the rank of a design that cannot estimate the targets. No log of a float comes near it.
_UNUSABLE = 2000.0
#: A step computes the true loss for as many moves as fit into about this many numbers.
_STEP_ENTRIES = 2e5
#: However large the problem, a step tries this many moves if there are so many.
_LEAST_TRIES = 12
#: However small the problem, a step tries no more moves than this.
_MOST_TRIES = 128
#: Far from the optimum a good move is worth repeating, so it is also tried 2, 4, 8, ... times over.
_REPEATS = 2.0 ** np.arange(1, 31)
#: The model of a move's gain divides by the bend, which is therefore at least this.
_LEAST_BEND = 1e-12
#: It also takes the log of the share that the giver keeps, which is therefore at least this.
_LEAST_KEPT = 1e-6
#: Listing and ranking the moves holds about this many floats for each move.
_FLOATS_PER_MOVE = 20
#: Under a bank, each move also holds this many floats for each visit's total.
_FLOATS_PER_TOTAL = 4
#: A perturbation makes at least this many random moves.
_LEAST_RANDOM_MOVES = 2
#: It makes at most this many.
_MOST_RANDOM_MOVES = 6
#: It favours moves to the points where its guide has more items than this.
_GUIDED_COUNT = 1e-6
#: Every move is drawn with this weight, and a favoured one with 1 more.
_BASE_WEIGHT = 0.05


class _MoveColumns(NamedTuple):
    """The columns of a list of moves, by name."""

    giver: Array
    taker: Array
    given: Array
    taken: Array


def _columns(moves: Array) -> _MoveColumns:
    return _MoveColumns(
        giver=moves[:, 0].astype(int), taker=moves[:, 1].astype(int), given=moves[:, 2], taken=moves[:, 3]
    )


def ranking_loss(program: Program, designs: Array, timer: StepTimer = UNTIMED) -> Array:
    """Log losses for comparing designs.

    Those that cannot estimate the targets come last, in the order of their loss with a ridge. So
    exchanges find their way to one that can. If the `timer` stops the work, the designs that it has not
    reached get an infinite loss.
    """
    batch_size = math.ceil(LONG_STEP_FLOATS / footprint.information(program))
    losses = np.full(len(designs), np.inf)
    for start in range(0, len(designs), batch_size):
        if start and timer.out_of_time():
            break
        batch = slice(start, start + batch_size)
        losses[batch] = _batch_ranking_loss(program, designs[batch])
    return losses


def _batch_ranking_loss(program: Program, designs: Array) -> Array:
    losses = loss(program, designs).pooled
    unusable = np.isinf(losses)
    if unusable.any():
        losses[unusable] = _UNUSABLE + loss(program, with_ridge(designs[unusable]), regular=True).pooled
    return losses


def promising_points(program: Program, region: Region, counts: Array) -> Array:
    """The points that are worth trying near this design: its own, and those where the loss falls fastest."""
    if program.points <= _CANDIDATES:
        return np.arange(program.points)
    objective = Smooth(program)
    objective.evaluate(with_ridge(counts[None]), counts)
    steepest = np.argsort(objective.gradient[0], kind="stable")[:_CANDIDATES]
    used = (counts > 0) | (np.arange(program.points) < region.totals)
    return np.union1d(np.flatnonzero(used), steepest)


def exchange(program: Program, region: Region, design: Array, deadline: Deadline | None = None) -> Array:
    """Improve an allowed whole-number design until no move does. Ties go to the earliest points."""
    timer = timer_for(program, region, deadline)
    if timer.out_of_time():
        return design
    end = deadline or Deadline()
    return _exchanged(program, region, design, timer, lambda _: end.passed())


def exchange_until_estimable(program: Program, region: Region, design: Array) -> Array:
    """Exchange items only until the design estimates the targets, or no move helps. No time limit holds."""
    return _exchanged(program, region, design, UNTIMED, lambda ranked: ranked < _UNUSABLE / 2)


def _exchanged(
    program: Program, region: Region, design: Array, timer: StepTimer, enough: Callable[[float], bool]
) -> Array:
    """`_descend` among the promising points."""
    points = promising_points(program, region, design)
    if len(points) == program.points:
        return _descend(program, region, design, timer, enough)
    improved = np.zeros_like(design)
    improved[points] = _descend(
        program.at_points(points), region.at_points(points), design[points], timer, enough
    )
    return improved


def perturbed(region: Region, design: Array, guide: Array, random: np.random.Generator) -> Array:
    """An allowed design a few random moves away, mostly towards points that `guide` gives items."""
    for _ in range(random.integers(_LEAST_RANDOM_MOVES, _MOST_RANDOM_MOVES + 1)):
        moves = allowed_moves(region, design)
        if len(moves):
            favoured = (guide > _GUIDED_COUNT)[_columns(moves).taker]
            weights = favoured + _BASE_WEIGHT
            drawn = random.choice(len(moves), 1, p=weights / weights.sum())
            design = moved(region, design, moves[drawn])[0]
    return design


def _descend(
    program: Program, region: Region, design: Array, timer: StepTimer, enough: Callable[[float], bool]
) -> Array:
    """Make the best move again and again, until none helps or `enough(ranking loss)` says so."""
    current_loss = ranking_loss(program, design[None])[0]
    tries = int(np.clip(_STEP_ENTRIES // program.cost(), _LEAST_TRIES, _MOST_TRIES))
    while not enough(current_loss):
        moves = allowed_moves(region, design)
        if len(moves) > tries:
            most_promising = np.argsort(-_predicted_gains(program, design, moves), kind="stable")[:tries]
            moves = moves[np.sort(most_promising)]
        candidates = moved(region, design, moves)
        candidates = candidates[region.allows(candidates, True)]
        if not len(candidates) or timer.out_of_time():
            break
        losses = ranking_loss(program, candidates, timer)
        best = int(np.argmax(losses <= losses.min() + TIE))  # the first of those that tie
        if not losses[best] < current_loss - IMPROVEMENT:
            break
        repeated = design + _REPEATS[:, None] * (candidates[best] - design)
        design = candidates[best]
        current_loss = losses[best]
        for candidate in repeated[region.allows(repeated, True)]:
            if timer.out_of_time():
                break
            candidate_loss = ranking_loss(program, candidate[None])[0]
            if not candidate_loss < current_loss - IMPROVEMENT:
                break
            design = candidate
            current_loss = candidate_loss
    return design


def _predicted_gains(program: Program, design: Array, moves: Array) -> Array:
    """By how much each move lowers the log loss, under a model with the right first two derivatives.

    Along each count the model is a logarithm, as log det is; a quadratic is far off for small counts. Let g
    be the gain per item at a point, and its *bend* b the second derivative over g. Then x more items there
    gain (g/b)·log(1 + bx). A last term adds the mixed derivative between the giver i and the taker j.
    """
    objective = Smooth(program)
    objective.evaluate(with_ridge(design[None]), design)
    curvature = objective.hessian()
    gain = np.maximum(-objective.gradient[0], TINY)
    coupling = curvature.coupling()[0]
    bend = np.maximum((np.diag(coupling) + curvature.own[0]) / gain, _LEAST_BEND)

    move = _columns(moves)
    i = move.giver
    j = move.taker
    giver_factor = np.maximum(1 - bend[i] * move.given, _LEAST_KEPT)
    taker_factor = 1 + bend[j] * move.taken
    separate_gains = gain[i] / bend[i] * np.log(giver_factor) + gain[j] / bend[j] * np.log(taker_factor)
    scale = np.sqrt(gain[i] * gain[j] / (bend[i] * bend[j]))
    interaction = coupling[i, j] * move.given * move.taken / (giver_factor * taker_factor * scale)
    return separate_gains + scale * np.where(interaction > 0, np.log1p(np.abs(interaction)), interaction)


def moved(region: Region, design: Array, moves: Array) -> Array:
    """The design after each of the moves, as rows."""
    move = _columns(moves)
    designs = np.tile(design, (len(moves), 1))
    rows = np.arange(len(moves))
    designs[rows, move.giver] -= move.given
    designs[rows, move.taker] += move.taken
    return region.tied(designs)


def allowed_moves(region: Region, design: Array) -> Array:
    """The moves that lead to an allowed design, as rows (giver, taker, items given, items taken)."""
    totals = region.totals
    _require_room_for_moves(region, design)
    if totals:  # items move between the members of a bank, and the visits' totals follow
        among_members = allowed_moves(region.without_totals(), design[totals:])
        moves = among_members + np.array([totals, totals, 0, 0])
        return moves[_totals_allow(region, design, moves)]
    moves = _even_moves(region, design)
    used = region.rows[0] @ design + region.visits[0] @ (design > 0)  # of each row's limit
    if not region.equal[0, 0]:  # the first row is a budget
        moves = _with_purchases(region, design, used, moves)
    return moves[_limits_allow(region, design, used, moves)]


def _require_room_for_moves(region: Region, design: Array) -> None:
    """Refuse to list more moves than fit in memory."""
    moves = int(np.count_nonzero(design > region.lower[0])) * len(design)
    if not region.totals and _visits_matter(region):  # each move comes again with all that the giver has
        moves *= 2
    if not region.equal[0, 0]:  # under a budget, each comes again as a purchase
        moves *= 2
    floats_per_move = _FLOATS_PER_MOVE + _FLOATS_PER_TOTAL * region.totals
    memory.require(floats_per_move * moves, "Exchanging items", "Use fewer times")


def _visits_matter(region: Region) -> bool:
    return bool(region.visits[0].any() or (region.least[0] > region.step[0]).any())


def _even_moves(region: Region, design: Array) -> Array:
    """Moves in which the taker gets what the giver gives, from each point that can spare items to any other.

    The amount is the least that the taker may get. Where visits matter, all that the giver has is tried too,
    since that closes a visit.
    """
    step = region.step[0]
    least = region.least[0]
    givers = np.flatnonzero(design > region.lower[0])
    giver = np.repeat(givers, len(design))
    taker = np.tile(np.arange(len(design)), len(givers))
    amount = np.where(design[taker] > 0, step[taker], least[taker])
    if _visits_matter(region):
        amount = np.concatenate([amount, design[giver]])
        giver = np.tile(giver, 2)
        taker = np.tile(taker, 2)
    return np.column_stack([giver, taker, amount, amount])[giver != taker]


def _with_purchases(region: Region, design: Array, used: Array, moves: Array) -> Array:
    """The moves, and two further kinds that a budget in the first row calls for.

    One only adds a step of items to a point. In the other, the taker buys as many as the money allows.
    """
    step = region.step[0]
    item_costs = region.rows[0, 0]
    visit_costs = region.visits[0, 0]
    every_point = np.arange(len(design))
    moves = np.vstack([moves, np.column_stack([every_point, every_point, 0 * design, step])])

    move = _columns(moves)
    giver = move.giver
    taker = move.taker
    closes_visit = (design[giver] == move.given) & (design[giver] > 0)
    opens_visit = design[taker] == 0
    money = region.limits[0, 0] + region.slack[0, 0] - used[0] + item_costs[giver] * move.given
    money += visit_costs[giver] * closes_visit - visit_costs[taker] * opens_visit
    affordable = np.minimum(money / item_costs[taker], region.reach[0, taker] - design[taker])
    affordable = np.floor(affordable / step[taker]) * step[taker]
    return np.vstack(
        [moves, np.column_stack([giver, taker, move.given, affordable])[affordable != move.taken]]
    )


def _limits_allow(region: Region, design: Array, used: Array, moves: Array) -> Array:
    """Which moves keep the giver and the taker within their bounds, and break no row."""
    move = _columns(moves)
    giver = move.giver
    taker = move.taker
    least = region.least[0]
    at_giver = design[giver] - move.given
    at_taker = design[taker] + move.taken
    allowed = move.taken > 0
    allowed &= (at_giver >= region.lower[0][giver]) & ((at_giver == 0) | (at_giver >= least[giver]))
    allowed &= (at_taker <= region.reach[0][taker]) & (at_taker >= least[taker])

    opens_visit = design[taker] == 0
    closes_visit = (at_giver == 0) & (design[giver] > 0)
    room = region.limits[0] - used
    rows_with_entries = region.rows[0].any(axis=1) | region.visits[0].any(axis=1)
    for row in np.flatnonzero(rows_with_entries).tolist():
        item_costs = region.rows[0, row]
        visit_costs = region.visits[0, row]
        change = item_costs[taker] * move.taken - item_costs[giver] * move.given
        change += visit_costs[taker] * opens_visit - visit_costs[giver] * closes_visit
        excess = np.abs(change - room[row]) if region.equal[0, row] else change - room[row]
        allowed &= excess <= region.slack[0, row]
    return allowed


def _totals_allow(region: Region, design: Array, moves: Array) -> Array:
    """Which moves between members leave each visit an allowed total, and break no row with visit costs."""
    totals = region.totals
    move = _columns(moves)
    given = move.given[:, None]
    taken = move.taken[:, None]
    in_visit = region.members[0].T  # (J, totals)
    new_totals = design[:totals] + in_visit[move.taker] * taken - in_visit[move.giver] * given
    whole_steps = new_totals % region.step[0, :totals] == 0
    large_enough = (new_totals == 0) | (new_totals >= region.least[0, :totals])

    on_visits = region.visits[0].any(axis=1)
    item_costs = region.rows[0, on_visits].T
    visit_costs = region.visits[0, on_visits, :totals].T
    limits = (region.limits + region.slack)[0, on_visits]
    used_by_items = design @ item_costs + item_costs[move.taker] * taken - item_costs[move.giver] * given
    within_limits = used_by_items + (new_totals > 0) @ visit_costs <= limits
    return (whole_steps & large_enough).all(axis=1) & within_limits.all(axis=1)
