"""Branch and bound over visits, by the path bound.

A box's witness comes from the best mixture of a few schedules. The schedules that break its bound most
join the mixture, until the box closes or plainly cannot. Points through which no good schedule passes
are then dropped, and the box is split at a visit that the mixture leaves open.
"""

from __future__ import annotations

import heapq
import math
from typing import NamedTuple

import numpy as np

from ..arrays.loss import information, loss_from, on_support
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import Bound, Witness, witness
from ..certificate.path import Graph, Links, Paths, exclusions, most_visits, path_bound
from ..certificate.whole import with_largest_nugget
from ..model.chains import chains_of
from ..model.several import AnyModel, scenarios_of
from ..solvers.mixture import Mixture, best_mixture
from ..support import stacks
from ..support.checks import Array
from ..support.clock import Deadline
from ..support.tolerances import BOX_GAP, TINY
from .branching import Search
from .exchange import exchange
from .lattice import tighten
from .levels import completed
from .rounding import efficient_rounding
from .tree import Drop, Leaf, Node, Span, Split

# These steer the search, and were found by trial. They change its speed, and never what a bound proves.
#: The path bound pays from this many points on, if they are this many times the visits, of which there are
#: few.
MIN_POINTS, SPARSE, _MOST_VISITS = 20, 2.5, 40
#: The most arcs over all scenarios, whose arrays are kept.
_MOST_ARCS = 4e6
#: A box gets at most this many mixtures. Each takes in so many new schedules, and keeps those with this
#: share.
_ROUNDS, _NEW, _KEPT = 16, 8, 1e-3
#: A box that cannot close is left once its bound has come within this share of the way to the cutoff.
_CLOSE_ENOUGH = 0.35
#: A mixture is optimised to this share of the gap that is still open, and to this gap at least.
_ACCURACY, _ROUGHEST = 0.02, 0.05
#: A flow or a count this close to a whole number is one.
_WHOLE = 1e-4
#: A schedule fixes u at its visits if it has this much of the largest share.
_REAL = 0.03
#: The shares of the worse of two witnesses that are tried in a blend.
_BLENDS = 0.3, 0.05
#: So many of the longest paths under the parent's witness start a box's mixture.
_FIRST = 3


def for_search(program: Program, model: AnyModel, region: Region) -> Program:
    """The program in the form that gives whole-number designs their best bound."""
    points = program.points
    scenarios = scenarios_of(model)[0]
    if (
        points >= MIN_POINTS
        and program.points == len(model.times)
        and len(scenarios) * points**2 <= _MOST_ARCS
    ):
        most = most_visits(region)
        if most > min(_MOST_VISITS, points / SPARSE) and region.visits.any():  # a MinGap may allow fewer
            graph = Graph(
                0 * region.lower[0], region.reach[0], (), exclusions(region), min(most, _MOST_VISITS + 1)
            )
            most = int(graph.longest(np.ones(len(graph.points)), 0.0, 0.0).through_points().max())
        if most <= min(_MOST_VISITS, points / SPARSE) and (chained := with_chain(program, model)).chain:
            return chained
    return with_largest_nugget(program)


def with_chain(program: Program, model: AnyModel) -> Program:
    return program._replace(chain=stacks.apply(lambda array: array[None], chains_of(scenarios_of(model)[0])))


def new_search(
    program: Program, region: Region, design: Array, relaxation: Array, deadline: Deadline, gap: float = 0.0
) -> Search:
    return (Search if program.chain is None else PathSearch)(
        program, region, design, relaxation, deadline, gap
    )


class _Box(NamedTuple):
    lower: Array
    upper: Array
    spans: tuple[Span, ...]  # each has a visit
    flows: Array  # the share of the parent's mixture that visits each point
    bound: Bound | None = None  # the parent's


class _Bounded(NamedTuple):
    bound: Bound
    floors: Array  # for the designs that visit each of the graph's points
    paths: Paths


class PathSearch(Search):
    def _start(self) -> None:
        self.links, self.excluded = Links(self.program), exclusions(self.region)
        self.most = min(most_visits(self.region), _MOST_VISITS)
        self.classes = []
        self.known = self.design[None] > 0  # the schedules that were part of some mixture
        self._node(_Box(self.region.lower[0], self.region.reach[0], (), self.known[0] * 1.0))

    def _explore(self) -> bool:
        return False  # the longest paths do that

    def _on(self, designs: Array) -> tuple[Program, Array]:
        return on_support(self.program, designs)

    def _branch(self, width: int) -> None:
        _, _, node, box = heapq.heappop(self.open)
        lower = box.lower.copy()
        upper = box.upper.copy()
        if isinstance(node.split, Span):
            upper[node.split.first : node.split.last + 1] = 0
            other = box._replace(spans=(*box.spans, node.split))
        else:
            assert isinstance(node.split, Split)
            point, most = node.split
            upper[point] = most
            lower[point] = most + 1
            other = box._replace(lower=lower)
        node.children = self._node(box._replace(upper=upper)), self._node(other)

    def _added(self, node: Node) -> Node:
        self.nodes.append(node)
        return node

    def _node(self, box: _Box) -> Node:
        (lower,), (upper,), (empty,) = tighten(self.region, [], box.lower[None], box.upper[None])
        if empty:
            return self._added(Node())
        graph = Graph(lower, upper, box.spans, self.excluded, self.most)
        (bound, floors, _), mixture = self._bounded(
            self.region._replace(lower=lower[None], reach=upper[None]), graph, box
        )
        leaf = Leaf(bound, 0)
        top = node = self._added(Node(float(bound.floor[0]), leaf))
        if node.floor >= self.cutoff or mixture is None:
            return top
        flows = np.zeros(len(upper))
        flows[mixture.support] = mixture.flows
        split = _split(self.region, lower, upper, mixture)
        if (hopeless := floors >= self.cutoff).any() and split is not None:
            upper[graph.points[hopeless]] = 0
            floor = floors[hopeless].min(keepdims=True)
            closed = self._added(Node(float(floor[0]), Leaf(bound._replace(floor=floor), 0)))
            node = self._added(Node(top.floor, leaf))
            top.split = Drop(graph.points[hopeless].tolist())
            top.children = (closed, node)
        if split is not None:
            node.split = split
            heapq.heappush(
                self.open, (node.floor, len(self.nodes), node, _Box(lower, upper, box.spans, flows, bound))
            )
        return top

    def _bounded(self, box: Region, graph: Graph, parent: _Box) -> tuple[_Bounded, Mixture | None]:
        """The best bound that column generation reaches, and its last mixture, if the box has a schedule."""
        program = self.program
        flows = parent.flows
        if parent.bound is None:
            best = None
            paths = graph.longest(flows[graph.points] + _WHOLE, 0.0, 0.0)
        else:
            best = self._bound_by(box, graph, parent.bound)
            paths = best.paths
        if paths.through_points().max(initial=-np.inf) == -np.inf:
            return self._without_schedules(box, graph), None
        if best is not None and best.bound.floor[0] >= self.cutoff:
            return best, None
        inside = self.known[np.argsort(self.known @ -flows, kind="stable")[: _NEW * _NEW]]
        schedules = _distinct(inside[graph.holds(inside)][:_NEW], self._schedules(graph, paths, _FIRST))
        shares = np.full(len(schedules), 1 / len(schedules))
        gap = (
            _ROUGHEST
            if best is None
            else float(np.clip(self.value - best.bound.floor[0], BOX_GAP[True], _ROUGHEST))
        )
        tried = set(map(bytes, schedules))
        stubborn = set()
        for _ in range(_ROUNDS):
            accuracy = max(_ACCURACY * gap, BOX_GAP[program.smooth])
            mixture = best_mixture(program, self.links.between, box, schedules, shares, 3 * gap, accuracy)
            heeded = (mixture.shares > _REAL * mixture.shares.max()) | [
                bytes(each) in stubborn for each in schedules
            ]
            self._offer_mixture(box, schedules[heeded], mixture)
            value, found = self._priced(box, graph, mixture, heeded)
            best = self._between(box, graph, best, found)
            floor = best.bound.floor[0]
            solved = mixture.iterate.gap[0] < 2 * accuracy
            if floor >= self.cutoff or self.deadline.passed():
                break
            if solved and value - floor < _CLOSE_ENOUGH * (self.cutoff - value):
                break
            gap = float(np.clip(value - floor, BOX_GAP[True], _ROUGHEST)) if solved else gap
            wanted = value - accuracy if solved else np.inf
            new = _distinct(
                *(
                    self._schedules(graph, each.paths, _NEW // 2, each.floors < wanted)
                    for each in (best, found)
                )
            )
            stubborn |= tried & set(map(bytes, new))  # these are too long because they were not heeded
            tried |= set(map(bytes, new))
            kept = heeded | (mixture.shares > _KEPT * solved)
            schedules = _distinct(schedules[kept], new)
            shares = np.pad(
                mixture.shares[kept] / mixture.shares[kept].sum(), (0, len(schedules) - kept.sum())
            )
        assert best is not None
        self.known = _distinct(self.known, mixture.schedules[mixture.shares > _KEPT])
        return best, mixture

    def _bound_by(self, box: Region, graph: Graph, other: Bound) -> _Bounded:
        """What another bound's witness and multipliers prove in this box."""
        start = np.maximum(box.lower, box.least)
        peaks = np.clip(
            np.rint(np.nan_to_num(other.peaks) / box.step) * box.step, start, np.maximum(box.reach, start)
        )
        return _Bounded(
            *path_bound(self.program, self.links, box, graph, other.witness, peaks, other.multipliers)
        )

    def _between(self, box: Region, graph: Graph, old: _Bounded | None, new: _Bounded) -> _Bounded:
        """t is convex in the witness, so where two are too long on different paths, a blend beats both."""
        if old is None or not np.isfinite(old.bound.floor[0] - new.bound.floor[0]):
            return new if old is None or new.bound.floor > old.bound.floor else old
        worse, best = sorted((old, new), key=lambda each: each.bound.floor[0])
        for share in _BLENDS if best.bound.floor[0] < self.cutoff else ():
            blend = self._bound_by(
                box, graph, stacks.apply(lambda a, b, s=share: a + s * (b - a), best.bound, worse.bound)
            )
            if blend.bound.floor > best.bound.floor:
                return blend
        return best

    def _without_schedules(self, box: Region, graph: Graph) -> _Bounded:
        """Any witness closes a box that has no design, or only the one without items."""
        program = self.program
        start = np.maximum(box.lower, box.least)
        shape = (
            *program.blocks.weight.shape,
            self.links.factor.shape[-1] + program.points,
            program.targets.shape[-1],
        )
        given = Witness(program.targets, np.zeros(shape), 0 * program.weights)
        return _Bounded(*path_bound(program, self.links, box, graph, given, start, 0 * box.limits))

    def _schedules(self, graph: Graph, paths: Paths, most: int, wanted: Array | None = None) -> Array:
        """The longest paths, as rows of truth values. Each has a point that those before it lack."""
        lengths = paths.through_points()
        found = np.zeros((most, self.program.points), dtype=bool)
        open_ = np.where(lengths > -np.inf if wanted is None else wanted, lengths, -np.inf)
        for row in found:
            if open_.max() > -np.inf:
                visits = paths.visits(int(open_.argmax()))
                row[graph.points[visits]] = True
                open_[visits] = -np.inf
        return found[found.any(axis=1)]

    def _offer_mixture(self, box: Region, schedules: Array, mixture: Mixture) -> None:
        """Try the schedules themselves, with their visits' items rounded."""
        counts = np.zeros(self.program.points)
        step = box.step[0]
        counts[mixture.support] = mixture.items / np.maximum(mixture.flows, TINY)
        near = schedules * counts / step
        least = np.maximum(box.lower, box.least)
        designs = np.rint(near)
        if topped := (box.reach > least).any():
            heaviest = mixture.schedules[mixture.shares.argmax()] * counts / step
            designs = np.vstack(
                [
                    designs,
                    np.floor(near + _WHOLE),
                    efficient_rounding(heaviest, round(mixture.items.sum() / step[0])),
                ]
            )
        if self.offer(designs * step) and topped:
            points = np.union1d(mixture.support, np.flatnonzero(self.design))
            better = np.zeros_like(self.design)
            program = self.program.at_points(points)
            region = self.region.at_points(points)
            better[points] = exchange(program, region, self.design[points], self.deadline)
            self.offer(better[None])

    def _priced(self, box: Region, graph: Graph, mixture: Mixture, heeded: Array) -> tuple[float, _Bounded]:
        """The mixture's log loss, and the bound from its witness."""
        program = self.program
        links = self.links
        small = mixture.program
        iterate = mixture.iterate
        found = information(small, iterate.anchor, regular=True)
        single = (box.lower == box.reach).all()
        # One design needs no multipliers and no dual weights.
        directions, both, shares = witness(small, found, *(() if single else iterate.duals))
        prices = np.where(box.equal, iterate.multipliers, np.maximum(iterate.multipliers, 0))
        prices = np.nan_to_num(prices, posinf=0, neginf=0) * (not single)
        effects = both[..., : links.factor.shape[-1], :]
        rest = (program.blocks.regressors @ directions[:, :, None] - links.factor @ effects)[0]
        u, counts = completed(
            program,
            links,
            box,
            mixture,
            mixture.levels(program, both),
            rest,
            (prices @ box.rows[0])[0],
            heeded,
        )
        given = Witness(directions, np.concatenate([effects, u[None]], axis=-2), shares)
        return float(loss_from(small, found).pooled[0]), self._bound_by(
            box, graph, Bound(counts, given, counts[None], prices, counts)
        )


def _distinct(*schedules: Array) -> Array:
    """The rows in their order, each once."""
    return np.array(
        list({bytes(row): row for each in schedules for row in each}.values()), dtype=bool
    ).reshape(-1, schedules[0].shape[1])


def _split(region: Region, lower: Array, upper: Array, mixture: Mixture) -> Split | Span | None:
    """Where the mixture's schedules differ most; failing that, wherever the box is still wide."""
    flows, counts = np.zeros((2, len(upper)))
    flows[mixture.support] = mixture.flows
    counts[mixture.support] = mixture.items / np.maximum(mixture.flows, TINY)
    if span := _doubtful_span(mixture, len(upper)):
        return span
    undecided = (lower == 0) & (upper > 0)
    step = region.step[0]
    if (undecided & (flows > 1 / 2)).any():
        return Split(int((undecided * flows).argmax()), 0)
    if not (upper > lower).any():
        return None
    counts = np.nan_to_num(counts / step)
    fraction = np.abs(counts - np.rint(counts)) * (flows > 1 / 2)
    point = int(np.where(upper > lower, fraction + TINY * ~undecided, -1).argmax())
    return Split(point, int(np.clip(math.floor(counts[point]) * step[point], lower[point], upper[point] - 1)))


def _doubtful_span(mixture: Mixture, points: int) -> Span | None:
    """A run of points that about half of the mixture visits, with much room to the visits outside it."""
    real = mixture.shares > _KEPT
    if real.sum() < 2:
        return None
    used = np.flatnonzero(mixture.schedules[real].any(axis=0))
    upto = np.cumsum(np.pad(mixture.schedules[real][:, used], [(0, 0), (1, 0)]), axis=1)
    visited = np.tensordot(
        mixture.shares[real] / mixture.shares[real].sum(), upto[:, None, 1:] > upto[:, :-1, None], 1
    )
    edges = np.concatenate([[-points], used, [2 * points]])
    room = np.diff(edges)
    score = np.triu(np.minimum(visited, 1 - visited)) * np.sqrt(np.minimum.outer(room[:-1], room[1:]))
    first, last = np.unravel_index(score.argmax(), score.shape)
    middles = np.clip((edges[:-1] + edges[1:]) // 2, -1, points - 1)
    return Span(int(middles[first]) + 1, int(middles[last + 1]))
