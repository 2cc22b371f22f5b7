"""Branch and bound over boxes of whole-number designs.

Newton's method on a box's relaxation only supplies witnesses. A box is closed by the certificate's
own bound and nothing else, and it keeps the witnesses, so the tree is a proof that can be re-checked.
"""

from __future__ import annotations

import heapq
import math
from typing import Any

import numpy as np

from ..arrays.loss import RIDGE, information, loss
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import Bound, Witness, witness
from ..certificate.judge import better, tolerance
from ..certificate.whole import relaxed, whole_bound
from ..solvers.newton import Iterate, row_numbers
from ..support import stacks
from ..support.checks import Array
from ..support.clock import INTERRUPT, MEMORY_LIMIT, TIME_LIMIT, Deadline, StopReason
from ..support.progress import progress
from ..support.tolerances import ACCEPTED_SHARE, BOX_GAP, IMPROVEMENT, TINY
from .exchange import exchange, kicked, promising, ranking_loss
from .lattice import symmetry_classes, tighten
from .pricing import relaxed_optimum
from .rounding import visit_roundings
from .tree import Boxes, Leaf, Node, Split, Tree, pruned

#: The search stops, as at its time limit, once the tree takes this many bytes.
MAX_TREE_BYTES = 1e9

# These steer the search, and were found by trial. They change its speed, and never what a bound proves.
#: Boxes are split in batches of about this many numbers, and of at most this many boxes.
_BATCH_ENTRIES, _BATCH_BOXES = 3e5, 128
#: Newton's method starts inside a box: by this share of a step, or this share of the mean count if less.
_INSET_OF_STEP, _INSET_OF_MEAN = 0.1, 0.02
#: Among very large counts, a step is taken to be this share of the mean count.
_COARSE = 1e-3
#: It takes the search's gap, kept within these ends, for a box's; or the last if no other box is open.
_GUESSES, _FIRST_GUESS = (1e-7, 0.1), 1e-3
#: It leaves a box that cannot close once its gap is this share of the way to the cutoff.
_CLOSE_ENOUGH = 0.03
#: A relaxation's optimum counts as whole within this distance. Of the other roundings, so many are tried.
_NEARLY_WHOLE, _ROUNDINGS = 1e-3, 32
#: A second witness has paid if it closes this share of the boxes.
_WORTH_RETRYING = 0.05
#: The ridges, as shares of the items, for a box in which nothing estimates the targets.
_BARREN_RIDGES = np.logspace(-12, -30, 10)[:, None]
#: A ridge's root is this many times the regressors' rounding error, or that error would decide the bound.
_ABOVE_ROUNDING = 1e3
#: A visit is undecided if its count is this far from both ends, and its price above this.
_UNDECIDED, _PRICED = 1e-6, 1e-7
#: A total is split as if it were this many times as stiff as its members are.
_OF_MEMBERS = 4
#: In the choice of a split, this much is rounding, or only breaks ties.
_SLIGHT = 1e-9


class _Effort:
    """Spaces out an optional step while it keeps failing. It counts calls and not seconds, so runs repeat."""

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self.failures = 0
        self.waited = 0

    def due(self) -> bool:
        self.waited += 1
        return self.waited > self.failures // self.patience

    def record(self, success: bool) -> None:
        self.failures = 0 if success else self.failures + 1
        self.waited = 0


class Search:
    """One search. `design` is the best design so far, and `tree()` is what has been proven, at any time."""

    def __init__(
        self,
        program: Program,
        region: Region,
        design: Array,
        relaxation: Array,
        deadline: Deadline,
        gap: float = 0.0,
    ) -> None:
        """With a `gap`, it is enough to prove that no design has a log loss lower by that much."""
        self.deadline = deadline
        self.gap = gap
        self.program = program
        self.region = region
        self.relaxation = relaxation
        self.classes = symmetry_classes(program, region)
        self.nodes: list[Node] = []
        self.open: list[tuple[float, int, Node, Any]] = []  # each with its box
        self.design = design
        self.value = math.inf
        self.cutoff = math.inf
        self.stopped: StopReason | None = None
        self.random = np.random.default_rng(0)
        self.exploring = _Effort(8 if program.points < 100 else 200)
        self.retrying = _Effort(2)
        self.offer(design[None])

    def run(self, nodes: float = math.inf) -> None:
        """Search until the design is proven, or so many `nodes`, the deadline or an interrupt end it."""
        program = self.program
        region = self.region
        deadline = self.deadline
        width = int(np.clip(_BATCH_ENTRIES // (program.cost() + row_numbers(region) // 3), 1, _BATCH_BOXES))
        numbers = program.witness_size()
        most = MAX_TREE_BYTES / (8 * (numbers + 5 * program.points) + 500)  # a node's floats and objects
        try:
            with progress("Searching", "nodes") as bar:
                self._start()
                while self.open and self.open[0][0] < self.cutoff and len(self.nodes) < nodes:
                    if deadline.passed() or len(self.nodes) > most:
                        self.stopped = MEMORY_LIMIT if len(self.nodes) > most else TIME_LIMIT
                        break
                    bar.set_postfix_str(f"gap {-math.expm1(self.open[0][0] - self.value):.1e}", refresh=False)
                    before = len(self.nodes)
                    self._branch(width)
                    bar.update(len(self.nodes) - before)
                    if len(self.nodes) > 8 * width and self.exploring.due():
                        self.exploring.record(self._explore())
        except KeyboardInterrupt:
            self.stopped = INTERRUPT

    def _start(self) -> None:
        """Improve the first design, and bound the box that holds all designs."""
        self.offer(visit_roundings(self.region, self.relaxation))
        self.offer(exchange(self.program, self.region, self.design, self.deadline)[None])
        self._evaluate(Boxes(self.region.lower.copy(), self.region.reach.copy(), self.relaxation[None]))

    def _on(self, designs: Array) -> tuple[Program, Array]:
        """The program and the designs with which to compute their losses."""
        return self.program, designs

    def offer(self, designs: Array) -> bool:
        """Keep the best of these designs, if it is allowed and beats the one so far."""
        designs = designs[self.region.allows(designs, True)]
        if not len(designs):
            return False
        values = ranking_loss(*self._on(designs))
        best = int(values.argmin())
        if not values[best] < self.value - IMPROVEMENT:
            return False
        singular = loss(*self._on(designs[best][None])).singular
        allowed = tolerance(self.program, singular)[0]
        cutoff = values[best] - max(ACCEPTED_SHARE * allowed, self.gap - ACCEPTED_SHARE * allowed)
        self.design = designs[best]
        self.value = values[best]
        self.cutoff = cutoff
        return True

    def _explore(self) -> bool:
        """In a long search, look for a better design: shake the best one, and exchange again."""
        points = np.union1d(
            promising(self.program, self.region, self.relaxation), np.flatnonzero(self.design)
        )
        program = self.program.at_points(points)
        region = self.region.at_points(points)
        start = kicked(region, self.design[points], self.relaxation[points], self.random)
        design = np.zeros_like(self.design)
        design[points] = exchange(program, region, start, self.deadline)
        return self.offer(design[None])

    def _branch(self, width: int) -> None:
        """Split the most promising boxes."""
        parents: list[Node] = []
        boxes: list[Boxes] = []
        while self.open and self.open[0][0] < self.cutoff and len(parents) < width:
            _, _, node, box = heapq.heappop(self.open)
            parents.append(node)
            boxes.append(box)
        halves = Boxes(*(np.repeat(part, 2, axis=0) for part in zip(*boxes, strict=True)))
        points, counts = np.array([node.split for node in parents]).T
        rows = 2 * np.arange(len(parents))
        halves.upper[rows, points] = counts
        halves.lower[rows + 1, points] = counts + 1
        children = self._evaluate(halves)
        for node, left, right in zip(parents, children[::2], children[1::2], strict=True):
            node.children = left, right

    def _evaluate(self, boxes: Boxes) -> list[Node]:
        """A node for each box; those that stay open join the queue."""
        lower, upper, empty = tighten(self.region, self.classes, boxes.lower, boxes.upper)
        nodes = [Node() for _ in empty]
        if not empty.all():
            lower = lower[~empty]
            upper = upper[~empty]
            bound, counts, splits = self._bound(Boxes(lower, upper, boxes.counts[~empty]))
            for index, place in enumerate(np.flatnonzero(~empty).tolist()):
                node = nodes[place] = Node(float(bound.floor[index]), Leaf(bound, index))
                if node.floor < self.cutoff and splits[index] is not None:
                    node.split = splits[index]
                    box = Boxes(lower[index], upper[index], counts[index])
                    heapq.heappush(self.open, (node.floor, len(self.nodes) + place, node, box))
        self.nodes += nodes
        return nodes

    def _bound(self, boxes: Boxes) -> tuple[Bound, Array, list[Split | None]]:
        """Each box's bound, the optimum of its relaxation, and where to split it."""
        iterate = self._relax(boxes)
        boxes = boxes._replace(counts=iterate.counts)
        given, prices = _proposal(self.program, boxes, iterate)
        bound, designs = whole_bound(self.program, self.region, *boxes[:2], given, iterate.anchor, prices)
        self._offer_roundings(boxes.counts, designs, bound.floor < self.cutoff)
        bound = self._retry(boxes, bound, designs, prices)
        splits = self._splits(boxes, iterate.stiffness, bound.multipliers)
        for index in self._barren(boxes, bound).tolist():
            splits[index] = None
            own = self._barren_bound(boxes.lower[index], boxes.upper[index], stacks.take(bound, [index]))
            bound = stacks.put(bound, [index], own)
        return bound, boxes.counts, splits

    def _splits(self, boxes: Boxes, stiffness: Array, multipliers: Array) -> list[Split | None]:
        return _worst_rounded(self.region, boxes, stiffness, multipliers)

    def _relax(self, boxes: Boxes) -> Iterate:
        """Newton's method in each box, until it is clear on which side of the cutoff its optimum lies."""
        (lower, upper, start) = boxes
        cutoff = self.cutoff
        inset = np.minimum(upper - lower, np.maximum(self.region.step, _COARSE * start.mean()))
        inset = np.minimum(_INSET_OF_STEP * inset, _INSET_OF_MEAN * start.mean())
        start = np.clip(start, lower + inset, upper - inset)

        def enough(value: Array, gap: Array) -> Array:
            closes = value - gap > cutoff + BOX_GAP[True]
            return closes | (np.abs(gap) < _CLOSE_ENOUGH * np.minimum(cutoff - value, 1))

        guess = float(np.clip(self.value - self.open[0][0], *_GUESSES)) if self.open else _FIRST_GUESS
        convex = relaxed(self.region, lower, upper)
        aim = BOX_GAP[self.program.smooth]
        return relaxed_optimum(self.program, convex, start, 3 * guess, aim, enough, boxes.counts)

    def _offer_roundings(self, counts: Array, designs: Array, live: Array) -> None:
        """Try the open boxes' rounded optima, and the designs that come closest to breaking their bounds."""
        region = self.region
        counts = counts[live]
        nearest = np.rint(counts / region.step) * region.step
        # A box whose relaxation has a whole-number optimum can be closed only by that design.
        whole = nearest[np.abs(nearest - counts).max(axis=1) < _NEARLY_WHOLE]
        rounded = region.tied(np.vstack([nearest, designs[live]]))
        rounded = rounded[region.allows(rounded, True)]
        if self.offer(np.vstack([whole, rounded[:: len(rounded) // _ROUNDINGS + 1]])):
            self.offer(exchange(self.program, region, self.design, self.deadline)[None])

    def _retry(self, boxes: Boxes, bound: Bound, designs: Array, prices: Array) -> Bound:
        """Where many roundings nearly tie, the witness of one of them closes the box for all."""
        program = self.program
        live = np.flatnonzero(bound.floor < self.cutoff)
        if not (live.size and program.smooth and program.blocks.nugget.any() and self.retrying.due()):
            return bound
        lower, upper, counts = stacks.select(boxes, live)
        anchor = np.maximum(designs[live], RIDGE * counts.sum(axis=1, keepdims=True))
        again = self._bound_at(lower, upper, anchor, prices[live])
        self.retrying.record(bool((again.floor >= self.cutoff).mean() > _WORTH_RETRYING))
        return stacks.put(bound, live, better(stacks.take(bound, live), again))

    def _barren(self, boxes: Boxes, bound: Bound) -> Array:
        """The open boxes in which even all points together cannot estimate the targets, so no part can."""
        sparse = np.flatnonzero((bound.floor < self.cutoff) & (boxes.upper.min(axis=1) == 0))
        return sparse[np.isinf(loss(self.program, boxes.upper[sparse]).pooled)] if sparse.size else sparse

    def _barren_bound(self, lower: Array, upper: Array, bound: Bound) -> Bound:
        """The best bound for such a box, among witnesses from ever smaller ridges."""
        anchors = np.maximum(upper, upper.sum() * _BARREN_RIDGES + 1e-30)  # the box may have no items
        anchors = np.maximum(anchors, upper.sum() * (_ABOVE_ROUNDING * self.program.rounding[0]) ** 2)
        lower, upper, prices = (
            np.tile(row, (len(anchors), 1)) for row in (lower, upper, 0 * bound.multipliers)
        )
        tries = self._bound_at(lower, upper, anchors, prices)
        return better(bound, stacks.take(tries, [int(tries.floor.argmax())]))

    def _bound_at(self, lower: Array, upper: Array, anchor: Array, prices: Array) -> Bound:
        given = witness(self.program, information(self.program, anchor, regular=True))
        return whole_bound(self.program, self.region, lower, upper, given, anchor, prices)[0]

    def tree(self) -> Tree | None:
        """The smallest part of the tree that proves as much as the whole; None before the first bound."""
        return pruned(self.nodes, self.cutoff, self.classes) if self.nodes else None


def _proposal(program: Program, boxes: Boxes, iterate: Iterate) -> tuple[Witness, Array]:
    """Each box's witness and multipliers. A box of one design needs no multipliers and no dual weights."""
    found = information(program, iterate.anchor, regular=True)
    given = witness(program, found, *iterate.duals)
    single = np.all(boxes.lower == boxes.upper, axis=1)
    if single.any():
        given = stacks.choose(single, witness(program, found), given)
    return given, iterate.multipliers * ~single[:, None]


def _worst_rounded(region: Region, boxes: Boxes, stiffness: Array, multipliers: Array) -> list[Split | None]:
    """Where to split each box: at the count whose rounding the bound misses most. None for one design."""
    lower, upper, counts = boxes
    step = region.step
    free = upper > lower
    below = np.floor(counts / step + _SLIGHT) * step
    above = np.maximum(below + step, region.least)
    below = np.where(below < region.least, 0, below)
    distance = np.maximum(counts - below, 0) * (above - counts)
    # Failing a fractional count, the last term splits the point that has the most items.
    if T := region.totals:  # a total settles several members at once
        stiffness = np.hstack(
            [
                _OF_MEMBERS * ((stiffness * counts) @ region.members[0].T) / (counts[:, :T] + TINY),
                stiffness[:, T:],
            ]
        )
    stiffness = stiffness + _SLIGHT * stiffness.max(axis=1, keepdims=True)
    score = stiffness * (distance + _SLIGHT * counts) + TINY
    # An open visit with a price comes first, and the busiest one among those.
    undecided = (lower == 0) & free & (counts > _UNDECIDED) & (counts < upper - _UNDECIDED)
    undecided &= multipliers @ region.visits[0] > _PRICED
    visit = undecided.any(axis=1, keepdims=True)
    points = np.where(visit, counts * undecided, np.where(free, np.nan_to_num(score), -1)).argmax(axis=1)
    cuts = np.where(visit, 0, np.clip(below, lower, upper - 1))[np.arange(len(points)), points]
    chosen = zip(points.tolist(), cuts.tolist(), free.sum(axis=1).tolist(), strict=True)
    return [Split(point, int(cut)) if splittable else None for point, cut, splittable in chosen]
