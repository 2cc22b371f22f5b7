"""Branch and bound over boxes of whole-number designs.

The search keeps the best design so far, and a *cutoff* just below its log loss. Each box is treated in turn:

1. It is shrunk to what the constraints allow (`lattice.py`).
2. Newton's method solves its *relaxation*, in which counts may be fractional.
3. That optimum gives a witness, from which the certificate computes a *floor* under the log loss of every
   whole-number design in the box (`certificate/whole.py`). Its roundings are tried as designs.
4. If the floor reaches the cutoff, the box is *closed*. Otherwise it waits in a queue, lowest floor first,
   to be cut in two (`splitting.py`).

The design is proven once all boxes are closed. Newton's method only supplies witnesses. A box is closed by
the certificate's own bound and nothing else, and it keeps the witnesses, so the tree is a proof that can be
re-checked.

In a large problem the time limit also ends the work within a box, whose bound is then weaker.

Ctrl-C may end a search at any line, and its state is then used as it stands. So attributes that belong
together are set only after everything that they need has been computed.
"""

from __future__ import annotations

import heapq
import math
from typing import Any, NamedTuple, cast

import numpy as np

from ..arrays.loss import RIDGE, information, loss
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import Bound, Witness, witness
from ..certificate.judge import better, tolerance
from ..certificate.whole import relaxed, whole_bound
from ..solvers.newton import Iterate, row_numbers
from ..solvers.timing import timer_for
from ..support import stacks
from ..support.checks import Array
from ..support.clock import INTERRUPT, MEMORY_LIMIT, TIME_LIMIT, Deadline, StopReason
from ..support.progress import progress
from ..support.tolerances import ACCEPTED_SHARE, BOX_GAP, IMPROVEMENT
from .exchange import exchange, perturbed, promising_points, ranking_loss
from .lattice import symmetry_classes, tighten
from .pricing import relaxed_optimum
from .rounding import visit_roundings
from .splitting import rounding_splits
from .tree import Boxes, Leaf, Node, Split, Tree, pruned

#: The search stops, as at its time limit, once the tree takes this many bytes.
MAX_TREE_BYTES = 1e9
#: Beside its witness, a node is taken to hold this many floats for each point.
_NODE_FLOATS_PER_POINT = 5
#: Its Python objects are taken to need this many bytes.
_NODE_OBJECT_BYTES = 500

# The rest steer the search, and were found by trial. They change its speed, and never what a bound proves.
#: Boxes are split in batches that take about this many numbers.
_BATCH_ENTRIES = 3e5
#: A batch has at most this many boxes.
_BATCH_BOXES = 128

#: Newton's method must start inside a box, so it keeps this share of a step away from the ends.
_INSET_OF_STEP = 0.1
#: It keeps this share of the mean count away, if that is less.
_INSET_OF_MEAN = 0.02
#: Among very large counts, a step is taken to be this share of the mean count.
_COARSE_STEP = 1e-3
#: A box's gap is guessed to be that of the whole search, but no less than this.
_LEAST_GUESS = 1e-7
#: The guess is no more than this.
_MOST_GUESS = 0.1
#: If no other box is open, the guess is this.
_FIRST_GUESS = 1e-3
#: Newton's method is told that it starts this many times the guessed gap from the optimum.
START_GAP_FACTOR = 3
#: It leaves a box that cannot close once its gap is this share of the way to the cutoff.
_CLOSE_ENOUGH = 0.03

#: A relaxation's optimum counts as whole if each count is within this distance of a whole step.
_NEARLY_WHOLE = 1e-3
#: Of the other roundings in a batch, at most this many are tried.
_MOST_ROUNDINGS = 32

#: Random restarts of the exchanges begin once the tree has as many nodes as this many full batches.
_BATCHES_BEFORE_EXPLORING = 8
#: Restarts wait one batch longer each time that this many have failed in a row.
_EXPLORING_PATIENCE = 8
#: With many points, that takes this many failures.
_EXPLORING_PATIENCE_MANY_POINTS = 200
#: From this number on, the points count as many.
_MANY_POINTS = 100
#: A second witness has paid if it closes more than this share of the boxes.
_WORTH_RETRYING = 0.05
#: Second witnesses wait one batch longer each time that this many tries in a row have not paid.
_RETRYING_PATIENCE = 2

#: A box in which no design estimates the targets is bounded with these ridges, as shares of its items.
_RIDGES = np.logspace(-12, -30, 10)[:, None]
#: This is added to each ridge, since the box may have no items at all.
_LEAST_RIDGE = 1e-30
#: A ridge's root is this many times the regressors' rounding error, or that error would decide the bound.
_ABOVE_ROUNDING = 1e3


class OpenBox(NamedTuple):
    """A box in the queue. The one with the lowest floor comes first, and among equals the oldest."""

    floor: float
    serial: int  # no two are equal, so the fields below are never compared
    node: Node
    box: Any  # whatever the kind of search needs to cut it


class _BoundedBoxes(NamedTuple):
    """For each box of a stack: its bound, the optimum of its relaxation, and where to split it."""

    bound: Bound
    counts: Array
    splits: list[Split | None]  # None where a split cannot help


class _Backoff:
    """Spaces out an optional step while it keeps failing. It counts calls and not seconds, so runs repeat."""

    def __init__(self, patience: int) -> None:
        """After each `patience` failures in a row, the step waits one call longer."""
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
        """`design` is a whole-number design to start from, and `relaxation` is about the fractional optimum.

        With a `gap`, it is enough to prove that no design has a log loss lower by that much.
        """
        self.deadline = deadline
        self.timer = timer_for(program, region, deadline)
        self.gap = gap
        self.program = program
        self.region = region
        self.relaxation = relaxation
        self.classes = symmetry_classes(program, region)
        self.nodes: list[Node] = []
        self.open: list[OpenBox] = []  # a heap
        self.design = design
        self.value = math.inf  # the design's log loss, as `ranking_loss` gives it
        self.cutoff = math.inf
        self.stopped: StopReason | None = None
        self._random = np.random.default_rng(0)
        few_points = program.points < _MANY_POINTS
        self._exploring = _Backoff(_EXPLORING_PATIENCE if few_points else _EXPLORING_PATIENCE_MANY_POINTS)
        self._retrying = _Backoff(_RETRYING_PATIENCE)
        self.offer(design[None])

    def run(self, nodes: float = math.inf) -> None:
        """Search until the design is proven, or so many `nodes`, the deadline or an interrupt end it."""
        program = self.program
        numbers_per_box = program.cost() + row_numbers(self.region) // 3
        batch_size = int(np.clip(_BATCH_ENTRIES // numbers_per_box, 1, _BATCH_BOXES))
        floats_per_node = program.witness_size() + _NODE_FLOATS_PER_POINT * program.points
        nodes_that_fit = MAX_TREE_BYTES / (8 * floats_per_node + _NODE_OBJECT_BYTES)
        try:
            with progress("Searching", "nodes") as bar:
                self._start()
                while self._has_open_box() and len(self.nodes) < nodes:
                    out_of_memory = len(self.nodes) > nodes_that_fit
                    if self.deadline.passed() or out_of_memory:
                        self.stopped = MEMORY_LIMIT if out_of_memory else TIME_LIMIT
                        break
                    proven_gap = -math.expm1(self.open[0].floor - self.value)
                    bar.set_postfix_str(f"gap {proven_gap:.1e}", refresh=False)
                    nodes_before = len(self.nodes)
                    self._branch(batch_size)
                    bar.update(len(self.nodes) - nodes_before)
                    if len(self.nodes) > _BATCHES_BEFORE_EXPLORING * batch_size and self._exploring.due():
                        self._exploring.record(self._explore())
        except KeyboardInterrupt:
            self.stopped = INTERRUPT
        if self.timer.cut_short and self.stopped is None and not self._is_proven():
            self.stopped = TIME_LIMIT  # boxes that were cut short are not queued
        if self.deadline.stopped == INTERRUPT:  # an inner loop has caught it
            self.stopped = INTERRUPT

    def _is_proven(self) -> bool:
        tree = self.tree()
        return tree is not None and tree.floor >= self.cutoff

    def tree(self) -> Tree | None:
        """The smallest part of the tree that proves as much as the whole; None before the first bound."""
        return pruned(self.nodes, self.cutoff, self.classes) if self.nodes else None

    # Finding designs

    def offer(self, designs: Array) -> bool:
        """Keep the best of these designs (rows), if it is allowed and beats the one so far. True if so."""
        designs = designs[self.region.allows(designs, True)]
        if not len(designs):
            return False
        values = ranking_loss(*self._loss_arguments(designs), self.timer)
        best = int(values.argmin())
        if not values[best] < self.value - IMPROVEMENT:
            return False
        singular = loss(*self._loss_arguments(designs[best][None])).singular
        # The bound may use up only a share of the tolerance, and stays as far within a gap that is asked for.
        accepted = ACCEPTED_SHARE * tolerance(self.program, singular)[0]
        cutoff = values[best] - max(accepted, self.gap - accepted)
        self.design = designs[best]
        self.value = values[best]
        self.cutoff = cutoff
        return True

    def _loss_arguments(self, designs: Array) -> tuple[Program, Array]:
        """The program and the designs with which to compute their losses. A subclass may leave out points."""
        return self.program, designs

    def _offer_exchanged(self) -> None:
        """Improve the best design by exchanges."""
        self.offer(exchange(self.program, self.region, self.design, self.deadline)[None])

    def _offer_roundings(self, counts: Array, designs: Array, live: Array) -> None:
        """Try the rounded optima `counts` of the boxes that are still open (`live`), and their `designs`.

        Those are the whole numbers that come closest to breaking each box's bound.
        """
        region = self.region
        counts = counts[live]
        nearest = np.rint(counts / region.step) * region.step
        # A box whose relaxation has a whole-number optimum can be closed only by that design.
        whole_optima = nearest[np.abs(nearest - counts).max(axis=1) < _NEARLY_WHOLE]
        roundings = region.tied(np.vstack([nearest, designs[live]]))
        roundings = roundings[region.allows(roundings, True)]
        stride = len(roundings) // _MOST_ROUNDINGS + 1
        if self.offer(np.vstack([whole_optima, roundings[::stride]])):
            self._offer_exchanged()

    def _explore(self) -> bool:
        """In a long search, restart the exchanges from a perturbed best design. True if that improves it."""
        promising = promising_points(self.program, self.region, self.relaxation)
        points = np.union1d(promising, np.flatnonzero(self.design))
        program = self.program.at_points(points)
        region = self.region.at_points(points)
        start = perturbed(region, self.design[points], self.relaxation[points], self._random)
        design = np.zeros_like(self.design)
        design[points] = exchange(program, region, start, self.deadline)
        return self.offer(design[None])

    # Growing the tree

    def _start(self) -> None:
        """Improve the first design, and bound the box that holds all designs."""
        if not self.timer.out_of_time():
            self.offer(visit_roundings(self.region, self.relaxation))
        self._offer_exchanged()
        self._add_nodes(Boxes(self.region.lower.copy(), self.region.reach.copy(), self.relaxation[None]))

    def _has_open_box(self) -> bool:
        """Whether some box is still open. A better design may have closed boxes that are in the queue."""
        return bool(self.open) and self.open[0].floor < self.cutoff

    def _branch(self, batch_size: int) -> None:
        """Split the open boxes with the lowest floors, and bound their halves."""
        parents: list[OpenBox] = []
        while self._has_open_box() and len(parents) < batch_size:
            parents.append(heapq.heappop(self.open))
        # Each box comes twice. The even rows become the lower halves, and the odd rows the upper ones.
        halves = Boxes(
            lower=np.repeat([parent.box.lower for parent in parents], 2, axis=0),
            upper=np.repeat([parent.box.upper for parent in parents], 2, axis=0),
            counts=np.repeat([parent.box.counts for parent in parents], 2, axis=0),
        )
        for index, parent in enumerate(parents):
            split = cast(Split, parent.node.split)
            halves.upper[2 * index, split.point] = split.most
            halves.lower[2 * index + 1, split.point] = split.most + 1
        children = self._add_nodes(halves)
        for index, parent in enumerate(parents):
            parent.node.children = (children[2 * index], children[2 * index + 1])

    def _add_nodes(self, boxes: Boxes) -> list[Node]:
        """Add a node for each box, with its bound. Those that stay open join the queue."""
        tightened = tighten(self.region, self.classes, boxes.lower, boxes.upper)
        nodes = [Node() for _ in tightened.empty]
        places = np.flatnonzero(~tightened.empty)
        if places.size:
            lower = tightened.lower[places]
            upper = tightened.upper[places]
            bounded = self._bound(Boxes(lower, upper, boxes.counts[places]))
            for index, place in enumerate(places.tolist()):
                node = Node(float(bounded.bound.floor[index]), Leaf(bounded.bound, index))
                nodes[place] = node
                if node.floor < self.cutoff and bounded.splits[index] is not None:
                    node.split = bounded.splits[index]
                    box = Boxes(lower[index], upper[index], bounded.counts[index])
                    serial = len(self.nodes) + place
                    heapq.heappush(self.open, OpenBox(floor=node.floor, serial=serial, node=node, box=box))
        self.nodes += nodes
        return nodes

    def _splits(self, boxes: Boxes, stiffness: Array, multipliers: Array) -> list[Split | None]:
        """Where to split each box. A subclass may know better."""
        return rounding_splits(self.region, boxes, stiffness, multipliers)

    # Bounding boxes

    def _bound(self, boxes: Boxes) -> _BoundedBoxes:
        """Bound a stack of tightened boxes, and try the designs that turn up on the way."""
        iterate = self._relax(boxes)
        boxes = boxes._replace(counts=iterate.counts)
        proposed, multipliers = _proposal(self.program, boxes, iterate)
        bound, designs = whole_bound(
            self.program, self.region, boxes.lower, boxes.upper, proposed, iterate.anchor, multipliers
        )
        if not self.timer.out_of_time():
            self._offer_roundings(boxes.counts, designs, bound.floor < self.cutoff)
        if self.timer.out_of_time():
            return _BoundedBoxes(bound, boxes.counts, [None] * len(boxes.counts))
        bound = self._with_second_witness(boxes, bound, designs, multipliers)
        splits = self._splits(boxes, iterate.stiffness, bound.multipliers)
        for index in self._inestimable(boxes, bound).tolist():
            splits[index] = None
            raised = self._ridge_bound(boxes.lower[index], boxes.upper[index], stacks.take(bound, [index]))
            bound = stacks.put(bound, [index], raised)
        return _BoundedBoxes(bound, boxes.counts, splits)

    def _relax(self, boxes: Boxes) -> Iterate:
        """Newton's method in each box, until it is clear on which side of the cutoff its optimum lies."""
        cutoff = self.cutoff
        mean_count = boxes.counts.mean()
        step = np.minimum(boxes.upper - boxes.lower, np.maximum(self.region.step, _COARSE_STEP * mean_count))
        inset = np.minimum(_INSET_OF_STEP * step, _INSET_OF_MEAN * mean_count)
        start = np.clip(boxes.counts, boxes.lower + inset, boxes.upper - inset)

        def enough(value: Array, gap: Array) -> Array:
            closes = value - gap > cutoff + BOX_GAP[True]
            stays_open = np.abs(gap) < _CLOSE_ENOUGH * np.minimum(cutoff - value, 1)
            return closes | stays_open

        guess = _FIRST_GUESS
        if self.open:
            guess = float(np.clip(self.value - self.open[0].floor, _LEAST_GUESS, _MOST_GUESS))
        return relaxed_optimum(
            self.program,
            relaxed(self.region, boxes.lower, boxes.upper),
            start,
            gap=START_GAP_FACTOR * guess,
            tolerance=BOX_GAP[self.program.smooth],
            enough=enough,
            near=boxes.counts,
            timer=self.timer,
        )

    def _with_second_witness(self, boxes: Boxes, bound: Bound, designs: Array, multipliers: Array) -> Bound:
        """The bounds, raised where the witness of a box's whole-number design does better.

        Where many roundings nearly tie, the witness of one of them closes the box for all.
        """
        program = self.program
        live = np.flatnonzero(bound.floor < self.cutoff)
        may_help = live.size > 0 and program.smooth and program.blocks.nugget.any()
        if not (may_help and self._retrying.due()):
            return bound
        anchor = np.maximum(designs[live], RIDGE * boxes.counts[live].sum(axis=1, keepdims=True))
        second = self._bound_at(boxes.lower[live], boxes.upper[live], anchor, multipliers[live])
        closed_share = (second.floor >= self.cutoff).mean()
        self._retrying.record(bool(closed_share > _WORTH_RETRYING))
        return stacks.put(bound, live, better(stacks.take(bound, live), second))

    def _inestimable(self, boxes: Boxes, bound: Bound) -> Array:
        """The open boxes whose largest design cannot estimate the targets, so that none of theirs can."""
        lacks_a_point = boxes.upper.min(axis=1) == 0
        suspects = np.flatnonzero((bound.floor < self.cutoff) & lacks_a_point)
        if not suspects.size:
            return suspects
        return suspects[np.isinf(loss(self.program, boxes.upper[suspects]).pooled)]

    def _ridge_bound(self, lower: Array, upper: Array, bound: Bound) -> Bound:
        """The best bound for one such box: its `bound` so far, or one from ever smaller ridges.

        A ridge puts a trace of items on the points that the box lacks. The smaller it is, the larger is the
        loss that its witness proves, until rounding takes over.
        """
        anchors = np.maximum(upper, upper.sum() * _RIDGES + _LEAST_RIDGE)
        anchors = np.maximum(anchors, upper.sum() * (_ABOVE_ROUNDING * self.program.rounding[0]) ** 2)
        for_each_ridge = (len(anchors), 1)
        bounds = self._bound_at(
            np.tile(lower, for_each_ridge),
            np.tile(upper, for_each_ridge),
            anchors,
            np.tile(0 * bound.multipliers, for_each_ridge),
        )
        return better(bound, stacks.take(bounds, [int(bounds.floor.argmax())]))

    def _bound_at(self, lower: Array, upper: Array, anchor: Array, multipliers: Array) -> Bound:
        """The bound in each box from the witness that is tight at the counts `anchor`."""
        proposed = witness(self.program, information(self.program, anchor, regular=True))
        bound, _ = whole_bound(self.program, self.region, lower, upper, proposed, anchor, multipliers)
        return bound


def _proposal(program: Program, boxes: Boxes, iterate: Iterate) -> tuple[Witness, Array]:
    """Each box's witness and multipliers. A box of one design needs no multipliers and no dual weights."""
    at_anchor = information(program, iterate.anchor, regular=True)
    proposed = witness(program, at_anchor, iterate.duals.shares, iterate.duals.roots)
    one_design = np.all(boxes.lower == boxes.upper, axis=1)
    if one_design.any():
        proposed = stacks.choose(one_design, witness(program, at_anchor), proposed)
    return proposed, iterate.multipliers * ~one_design[:, None]
