"""Exchanges: move items from one point to another for as long as that helps."""

from __future__ import annotations

import numpy as np

from ..arrays.loss import loss, with_ridge
from ..arrays.program import Program
from ..arrays.region import Region
from ..model import memory
from ..solvers.objectives import Smooth
from ..support.checks import Array
from ..support.clock import Deadline
from ..support.tolerances import IMPROVEMENT, TIE, TINY

#: Among more points than this, only those with items and this many of the most promising take part.
_CANDIDATES = 120
#: Added to the rank of a design that cannot estimate the targets. No log of a float comes near it.
_UNUSABLE = 2000.0
#: A step evaluates the best moves in about this many numbers, but between so few and so many of them.
_STEP_ENTRIES, _TRIES = 2e5, (12, 128)
#: The model of a move's gain bends at least this much, and keeps this share: it divides by both.
_LEAST_BEND, _LEAST_KEPT = 1e-12, 1e-6
#: Listing and ranking the moves holds about this many floats for each pair of points.
_PER_MOVE = 20
#: A kick favours the points where the guide has more items than this. The others get these odds against one.
_GUIDED, _UNGUIDED_ODDS = 1e-6, 0.05


def ranking_loss(program: Program, designs: Array) -> Array:
    """Log losses for comparing designs.

    Those that cannot estimate the targets come last, in the order of their loss with a ridge. So
    exchanges find their way to one that can.
    """
    losses = loss(program, designs).pooled
    lost = np.isinf(losses)
    if lost.any():
        losses[lost] = _UNUSABLE + loss(program, with_ridge(designs[lost]), regular=True).pooled
    return losses


def promising(program: Program, region: Region, counts: Array) -> Array:
    """The points that are worth trying near this design."""
    if program.points <= _CANDIDATES:
        return np.arange(program.points)
    objective = Smooth(program)
    objective.evaluate(with_ridge(counts[None]), counts)
    used = (counts > 0) | (np.arange(program.points) < region.totals)
    return np.union1d(np.flatnonzero(used), np.argsort(objective.gradient[0], kind="stable")[:_CANDIDATES])


def exchange(program: Program, region: Region, design: Array, deadline: Deadline | None = None) -> Array:
    """Improve an allowed whole-number design until no move does. Ties go to the earliest points."""
    deadline = deadline or Deadline()
    points = promising(program, region, design)
    if len(points) == program.points:
        return _descend(program, region, design, deadline)
    result = np.zeros_like(design)
    result[points] = _descend(program.at_points(points), region.at_points(points), design[points], deadline)
    return result


def _descend(program: Program, region: Region, design: Array, deadline: Deadline) -> Array:
    current = ranking_loss(program, design[None])[0]
    tries = int(np.clip(_STEP_ENTRIES // program.cost(), *_TRIES))
    while not deadline.passed():
        moves = allowed_moves(region, design)
        if len(moves) > tries:
            moves = moves[np.sort(np.argsort(-_promise(program, design, moves), kind="stable")[:tries])]
        candidates = moved(region, design, moves)
        candidates = candidates[region.allows(candidates, True)]
        if not len(candidates):
            break
        losses = ranking_loss(program, candidates)
        best = int(np.argmax(losses <= losses.min() + TIE))
        if not losses[best] < current - IMPROVEMENT:
            break
        # Far from the optimum, a good move is worth repeating many times over.
        further = design + 2.0 ** np.arange(1, 31)[:, None] * (candidates[best] - design)
        design = candidates[best]
        current = losses[best]
        for candidate in further[region.allows(further, True)]:
            value = ranking_loss(program, candidate[None])[0]
            if not value < current - IMPROVEMENT:
                break
            design = candidate
            current = value
    return design


def moved(region: Region, design: Array, moves: Array) -> Array:
    """The designs after each move (giver, taker, items given, items taken)."""
    result = np.tile(design, (len(moves), 1))
    rows = np.arange(len(moves))
    result[rows, moves[:, 0].astype(int)] -= moves[:, 2]
    result[rows, moves[:, 1].astype(int)] += moves[:, 3]
    return region.tied(result)


def allowed_moves(region: Region, design: Array) -> Array:
    """The allowed moves, as rows (giver, taker, items given, items taken)."""
    if T := region.totals:
        moves = allowed_moves(region.without_totals(), design[T:]) + np.array([T, T, 0, 0])
        return moves[_totals_allow(region, design, moves)]
    lower, _, reach, rows, visits, limits, slack, equal, step, least, _ = (part[0] for part in region)
    givers = np.flatnonzero(design > lower)
    memory.require(_PER_MOVE * len(givers) * len(design), "Exchanging items", "Use fewer times")
    giver, taker = (grid.ravel() for grid in np.meshgrid(givers, np.arange(len(design)), indexing="ij"))
    # The smallest amount that both points allow; and, where visits matter, all that a point has.
    given = np.where(design[taker] > 0, step[taker], least[taker])
    if visits.any() or (least > step).any():
        giver, taker, given = np.tile(giver, 2), np.tile(taker, 2), np.concatenate([given, design[giver]])
    moves = np.column_stack([giver, taker, given, given])[giver != taker]
    used = rows @ design + visits @ (design > 0)
    if not equal[0]:  # under a budget: also only add, and buy as many as the money allows
        every = np.arange(len(design))
        moves = np.vstack([moves, np.column_stack([every, every, 0 * design, step])])
        i, j = moves[:, :2].T.astype(int)
        money = limits[0] + slack[0] - used[0] + rows[0, i] * moves[:, 2]
        closed = (design[i] == moves[:, 2]) & (design[i] > 0)
        money += visits[0, i] * closed - visits[0, j] * (design[j] == 0)
        most = np.floor(np.minimum(money / rows[0, j], reach[j] - design[j]) / step[j]) * step[j]
        moves = np.vstack([moves, np.column_stack([moves[:, :3], most])[most != moves[:, 3]]])
    i, j = moves[:, :2].T.astype(int)
    left = design[i] - moves[:, 2]
    raised = design[j] + moves[:, 3]
    fine = (moves[:, 3] > 0) & (left >= lower[i]) & ((left == 0) | (left >= least[i]))
    fine &= (raised <= reach[j]) & (raised >= least[j])
    parts = (
        part[rows.any(axis=1) | visits.any(axis=1)] for part in (rows, visits, limits - used, slack, equal)
    )
    for row, visit, room, give, tight in zip(*parts, strict=True):
        change = row[j] * moves[:, 3] - row[i] * moves[:, 2]
        change += visit[j] * (design[j] == 0) - visit[i] * ((left == 0) & (design[i] > 0))
        fine &= (np.abs(change - room) if tight else change - room) <= give
    return moves[fine]


def _totals_allow(region: Region, design: Array, moves: Array) -> Array:
    """Which moves between members leave totals that keep their lattice and the rows on visits."""
    T = region.totals
    (i, j) = moves[:, :2].T.astype(int)
    belongs = region.members[0].T
    paid = region.visits[0].any(axis=1)
    totals = design[:T] + belongs[j] * moves[:, 3:] - belongs[i] * moves[:, 2:3]
    fine = (totals % region.step[0, :T] == 0) & ((totals == 0) | (totals >= region.least[0, :T]))
    rows = region.rows[0, paid].T
    limits = (region.limits + region.slack)[0, paid]
    used = design @ rows + rows[j] * moves[:, 3:] - rows[i] * moves[:, 2:3]
    return fine.all(axis=1) & (used + (totals > 0) @ region.visits[0, paid, :T].T <= limits).all(axis=1)


def _promise(program: Program, design: Array, moves: Array) -> Array:
    """Each move's gain under a model with the right first two derivatives.

    Along each count the model is a logarithm, as log det is; a quadratic is far off for small counts.
    """
    objective = Smooth(program)
    objective.evaluate(with_ridge(design[None]), design)
    curvature = objective.hessian()
    gain = np.maximum(-objective.gradient[0], TINY)
    coupling = curvature.coupling()[0]
    bend = np.maximum((np.diag(coupling) + curvature.own[0]) / gain, _LEAST_BEND)
    (i, j) = moves[:, :2].T.astype(int)
    (given, taken) = moves[:, 2:].T
    down = np.maximum(1 - bend[i] * given, _LEAST_KEPT)
    up = 1 + bend[j] * taken
    alone = gain[i] / bend[i] * np.log(down) + gain[j] / bend[j] * np.log(up)
    scale = np.sqrt(gain[i] * gain[j] / (bend[i] * bend[j]))
    together = coupling[i, j] * given * taken / (down * up * scale)
    return alone + scale * np.where(together > 0, np.log1p(np.abs(together)), together)


def kicked(region: Region, design: Array, guide: Array, random: np.random.Generator) -> Array:
    """An allowed design a few random moves away, mostly towards points that `guide` gives items."""
    for _ in range(random.integers(2, 7)):
        moves = allowed_moves(region, design)
        if len(moves):
            odds = (guide > _GUIDED)[moves[:, 1].astype(int)] + _UNGUIDED_ODDS
            design = moved(region, design, moves[random.choice(len(moves), 1, p=odds / odds.sum())])[0]
    return design
