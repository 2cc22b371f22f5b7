"""The path bound: t for whole-number designs with few visits, under serial correlation.

Write Σ = diag(nugget) + LL' + C for a Markov chain C with variance v and correlations φ. For the visits
S = (s_1 < ... < s_k), any X and V, and any one row u_j for each point,

    tr(X'M(n)X) ≤ |V|² + Σ_{j∈S} d_j(n_j) |X'a_j − V'l_j − u_j|²
                       + |u_{s_1}|²/v + Σ_{i→j in S} |u_j − φ_ij u_i|² / (v (1 − φ_ij²)).

The bound in `bound.py` charges the chain for all points. This one charges the visits alone, and adds up
along a path, so its largest value is that of a longest path. A witness holds u in the rows below V.
docs/theory.md has the proof.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..model.chains import Chain
from ..support import linalg
from ..support.checks import Array
from ..support.tolerances import ROUNDOFF, TINY
from .bound import Bound, Majorant, Witness, floor_from, log_kappa, slopes_at
from .whole import largest_terms


def most_visits(region: Region) -> int:
    """No allowed design of a single problem has more visits than this."""
    costs = region.rows[0] * region.least + region.visits[0]
    fit = (
        np.cumsum(np.sort(costs, axis=1), axis=1)
        <= ((region.limits + region.slack)[0] * (1 + ROUNDOFF))[:, None]
    )
    return int(fit.sum(axis=1)[region.rows[0].min(axis=1) >= 0].min())


def exclusions(region: Region) -> Array:
    """Which pairs of points cannot both be visited, since each takes over half of some row."""
    large = 2 * region.visits[0] > (region.limits + region.slack)[0][:, None]
    large = large[large.any(axis=1) & (region.rows[0].min(axis=1) >= 0)].astype(np.float32)
    return large.T @ large > 0


class Paths(NamedTuple):
    """The longest paths of a graph, up to each point and on from it."""

    steps: Array  # (J, J): what each arc adds, with its end's term
    head: Array  # (most, J): up to this point, with so many before it
    tail: Array  # (most, J): on from this point, with at most so many after it

    def through_points(self) -> Array:
        return (self.head + self.tail[::-1]).max(axis=0)

    def visits(self, point: int) -> list[int]:
        """The points of the longest path through this one."""
        place = int((self.head[:, point] + self.tail[::-1, point]).argmax())
        path = [point]
        for head in self.head[:place][::-1]:
            path.insert(0, int((head + self.steps[:, path[0]]).argmax()))
        for left in range(len(self.tail) - 1 - place, 0, -1):
            if self.tail[left, path[-1]] > self.tail[0, path[-1]]:
                path.append(int((self.steps[path[-1]] + self.tail[left - 1]).argmax()))
        return path


class Graph:
    """The schedules in one box, as paths through the points that may have items.

    They visit the points with a lower bound, and one point at least in each of the `spans` (first, last).
    """

    def __init__(
        self, lower: Array, upper: Array, spans: Sequence[tuple[int, int]], excluded: Array, most: int
    ) -> None:
        self.points = np.flatnonzero(upper > 0)
        self.most = max(most, 1)
        first, last = np.reshape([*spans, *((j, j) for j in np.flatnonzero(lower))], (-1, 2)).T
        # How far the next visit may lie, from the start and from each point.
        latest = np.where(first > np.append(-1, self.points)[:, None], last, np.inf).min(
            axis=1, initial=np.inf
        )
        self.first = self.points <= latest[0]
        self.last = np.isinf(latest[1:])
        self.free = not len(first)
        self.arcs = np.triu(self.points <= latest[1:, None], 1) & ~excluded[np.ix_(self.points, self.points)]

    def longest(self, terms: Array, starts: Array | float, arcs: Array | float) -> Paths:
        """Paths of at most `most` points, whose length adds up one start, their terms and their arcs."""
        steps = np.where(self.arcs, arcs + terms, -np.inf)
        head, tail = np.empty((2, self.most, len(terms)))
        head[0] = np.where(self.first, starts + terms, -np.inf)
        tail[0] = np.where(self.last, 0, -np.inf)
        back = np.ascontiguousarray(steps.T)
        for c in range(1, self.most):
            head[c] = (head[c - 1, :, None] + steps).max(axis=0, initial=-np.inf)
            tail[c] = np.maximum((tail[c - 1, :, None] + back).max(axis=0, initial=-np.inf), tail[0])
        return Paths(steps, head, tail)

    def holds(self, schedules: Array) -> Array:
        """Which schedules (rows of truth values) are paths of this graph."""
        inside = schedules[:, self.points]
        found = (inside.sum(axis=1) == schedules.sum(axis=1)) & inside.any(axis=1)
        for row in np.flatnonzero(found):
            path = np.flatnonzero(inside[row])
            found[row] = self.first[path[0]] and self.last[path[-1]] and self.arcs[path[:-1], path[1:]].all()
        return found


class Links:
    """A single problem's correlations φ_ij, and the precisions 1 / (v (1 − φ_ij²)), between any points."""

    def __init__(self, program: Program) -> None:
        assert program.chain is not None
        self.variance, links, self.factor = (part[0] for part in program.chain)
        self._clock = np.cumsum(-np.log(np.maximum(links, TINY)) * (np.arange(links.shape[-1]) > 0), axis=-1)
        #: Subjects who have left make no further visit, so their arcs cost nothing.
        self.present = np.cumsum(program.blocks.precision[0, ..., ::-1] > 0, axis=-1)[..., ::-1] > 0
        self.present &= self.variance[..., None] > 0
        same: dict[bytes, list[tuple[int, int]]] = {}
        for k, b in np.argwhere(self.variance > 0).tolist():
            same.setdefault(np.append(links[k, b], self.variance[k, b]).tobytes(), []).append((k, b))
        self._points: Array | None = None
        self._among: dict[tuple[int, int], tuple[Array, Array]] = {}
        self.groups = [tuple(np.transpose(members)) for members in same.values()]

    def between(self, i: Array, j: Array, where: tuple[int, int] | tuple[()] = ()) -> tuple[Array, Array]:
        """φ and the precision from points i to j, in all blocks or in one. A path starts from i = −1."""
        clock = self._clock[where]
        variance = self.variance[where]
        lag = np.where(i < 0, np.inf, clock[..., j] - clock[..., i])
        scale = np.where(variance > 0, variance, np.inf).reshape(*variance.shape, *[1] * j.ndim)
        return np.exp(-np.abs(lag)), 1 / (scale * -np.expm1(-2 * np.where(lag > 0, lag, np.inf)))

    def among(self, points: Array, block: tuple[int, int]) -> tuple[Array, Array]:
        """The same between all of these points, in one block. The last answers are kept."""
        if self._points is not points:
            self._points = points
            self._among = {}
        if block not in self._among:
            self._among[block] = self.between(points[:, None], points[None, :], block)
        return self._among[block]

    def costs(self, weight: Array, levels: Array, points: Array) -> tuple[Array, Array]:
        """The chain's part of t, rounded up: for a path's start at each of these points, and for each arc."""
        starts = np.zeros(len(points))
        arcs = np.zeros((len(points),) * 2)
        for group in self.groups:
            u = levels[group][:, points] * np.sqrt(weight[group])[:, None, None]
            present = self.present[group][:, points]
            first = (group[0][0], group[1][0])
            link, precision = self.among(points, first)
            squares = linalg.squares(u)
            own = (squares * present).sum(axis=0)
            earlier = squares.T @ present
            inner = np.tensordot(u, u * present[..., None], axes=([0, 2], [0, 2]))
            # The sums of logarithms behind φ are less accurate than one product would be.
            slop = ROUNDOFF * (1 + self._clock[first][-1]) * link
            arcs += precision * ((own + link**2 * earlier) * (1 + ROUNDOFF + slop) - 2 * link * inner)
            starts += own / self.variance[first]
        return starts, arcs


def path_bound(
    program: Program, links: Links, box: Region, graph: Graph, given: Witness, peaks: Array, prices: Array
) -> tuple[Bound, Array, Paths]:
    """The bound in one box, the floor for the designs through each of the graph's points, and the paths."""
    blocks = program.blocks
    (directions, both, _) = given
    rank = links.factor.shape[-1]
    effects = both[..., :rank, :]
    levels = both[..., rank:, :] * (links.variance > 0)[..., None, None]
    left = blocks.regressors @ directions[:, :, None] - links.factor @ effects - levels
    line = Majorant(
        blocks.weight[..., None] * linalg.squares(left),
        (blocks.weight * linalg.squares(effects).sum(axis=-1)).sum(axis=(1, 2)),
        log_kappa(program, directions),
        linalg.squares(directions).sum(axis=-1),
    )
    terms = largest_terms(program, line, box, prices, peaks)[0, graph.points]
    paths = graph.longest(terms, *links.costs(blocks.weight[0], levels[0], graph.points))
    lengths = paths.through_points()
    lengths = np.append(lengths.max(initial=0.0 if graph.free else -np.inf), lengths)
    floors = floor_from(program, line, box, prices, np.where(lengths == -np.inf, 0, lengths)[:, None])
    floors[lengths == -np.inf] = np.inf
    return Bound(floors[:1], given, peaks, prices, slopes_at(program, line, peaks, peaks)), floors[1:], paths


def with_levels(program: Program, chain: Chain, bound: Bound) -> Bound:
    """A bound over fractional designs, with its witness in the form above: the path through all points."""
    blocks = program.blocks
    (directions, effects, shares) = bound.witness
    explained = blocks.explained(effects)
    left = blocks.regressors @ directions[:, :, None] - explained
    own = chain.factor.mT @ (blocks.worth(bound.peaks[:, None, None])[..., None] * left)
    return bound._replace(
        witness=Witness(directions, np.concatenate([own, explained - chain.factor @ own], -2), shares)
    )
