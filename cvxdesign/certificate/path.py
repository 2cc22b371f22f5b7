"""The path bound: t for whole-number designs with few visits, under serial correlation.

As in `bound.py`, no design has a loss below κ / max t, for any t(n) that is at least tr(X'M(n)X).
Write Σ = diag(nugget) + LL' + C for a Markov chain C with variance v and correlations φ. For the visits
S = (s_1 < ... < s_k), any X and V, and any one row u_j for each point,

    tr(X'M(n)X) ≤ |V|² + Σ_{j∈S} d_j(n_j) |X'a_j − V'l_j − u_j|²
                       + |u_{s_1}|²/v + Σ_{i→j in S} |u_j − φ_ij u_i|² / (v (1 − φ_ij²)).

An *arc* i→j joins two neighbouring visits. The bound in `bound.py` charges the chain for all points. This one
charges the visits alone, and adds up along a path, so its largest value is that of a longest path. The rows
u are the chain's *levels*, and a witness holds them below V. docs/theory.md has the proof.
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
    """No allowed design of a single problem has more visits than this.

    A row without negative entries allows the most visits when they are its cheapest, with their least items.
    """
    visit_costs = region.rows[0] * region.least + region.visits[0]
    spent = np.cumsum(np.sort(visit_costs, axis=1), axis=1)
    limits = (region.limits + region.slack)[0] * (1 + ROUNDOFF)
    affordable = (spent <= limits[:, None]).sum(axis=1)
    non_negative = region.rows[0].min(axis=1) >= 0
    return int(affordable[non_negative].min())


def exclusions(region: Region) -> Array:
    """Which pairs of points (J, J) cannot both be visited, since each takes over half of some row."""
    over_half = 2 * region.visits[0] > (region.limits + region.slack)[0][:, None]
    non_negative = region.rows[0].min(axis=1) >= 0
    # Floats make the product fast. It counts the rows of which both points take over half.
    over_half = over_half[over_half.any(axis=1) & non_negative].astype(np.float32)
    return over_half.T @ over_half > 0


class Paths(NamedTuple):
    """The lengths of a graph's longest paths, up to each point and on from it; −∞ where there is none.

    Points are numbered by their position in the graph, and a path has at most `most` of them.
    """

    steps: Array  # (points, points): what each arc adds, with the term of the point that it leads to
    head: Array  # (most, points): head[c, j] is for the paths up to j with c points before it
    tail: Array  # (most, points): tail[c, j] is for the paths on from j with at most c points after it

    def through_points(self) -> Array:
        """The length of the longest path through each point."""
        return (self.head + self.tail[::-1]).max(axis=0)

    def visits(self, point: int) -> list[int]:
        """The points of the longest path through this one, which is traced backwards and then forwards."""
        before = int((self.head[:, point] + self.tail[::-1, point]).argmax())
        path = [point]
        for head in self.head[:before][::-1]:
            path.insert(0, int((head + self.steps[:, path[0]]).argmax()))
        most_after = len(self.tail) - 1 - before
        for remaining in range(most_after, 0, -1):
            last = path[-1]
            if self.tail[remaining, last] > self.tail[0, last]:  # going on beats ending here
                path.append(int((self.steps[last] + self.tail[remaining - 1]).argmax()))
        return path


class Graph:
    """The schedules in one box, as paths of at most `most` visits through the points that may have items.

    They visit the points with a lower bound, one point at least in each of the `spans` (first, last), and no
    pair of neighbours that is `excluded` (J, J).

    Attributes:
        points: The points that may have items. The other arrays run over these.
        may_start: Where a path may start.
        may_end: Where a path may end.
        may_be_empty: Whether the schedule without visits is allowed.
        arcs: Whether a path may go from one point (row) straight to another (column).
    """

    def __init__(
        self, lower: Array, upper: Array, spans: Sequence[tuple[int, int]], excluded: Array, most: int
    ) -> None:
        self.points = np.flatnonzero(upper > 0)
        self.most = max(most, 1)
        required = [*spans, *((j, j) for j in np.flatnonzero(lower).tolist())]
        firsts, lasts = np.reshape(required, (-1, 2)).T
        # The next visit must not jump over a span that lies ahead. The path's start counts as the point −1.
        lies_ahead = firsts > np.append(-1, self.points)[:, None]
        latest = np.where(lies_ahead, lasts, np.inf).min(axis=1, initial=np.inf)
        latest_start = latest[0]
        latest_next = latest[1:]
        self.may_start = self.points <= latest_start
        self.may_end = np.isinf(latest_next)
        self.may_be_empty = not required
        forwards = np.triu(self.points <= latest_next[:, None], 1)
        self.arcs = forwards & ~excluded[np.ix_(self.points, self.points)]

    def longest(self, terms: Array, starts: Array | float, arcs: Array | float) -> Paths:
        """The longest paths, by dynamic programming. A length adds up one start, the terms and the arcs."""
        steps = np.where(self.arcs, arcs + terms, -np.inf)
        head, tail = np.empty((2, self.most, len(terms)))
        head[0] = np.where(self.may_start, starts + terms, -np.inf)
        tail[0] = np.where(self.may_end, 0, -np.inf)
        steps_back = np.ascontiguousarray(steps.T)
        for count in range(1, self.most):
            head[count] = (head[count - 1, :, None] + steps).max(axis=0, initial=-np.inf)
            going_on = (tail[count - 1, :, None] + steps_back).max(axis=0, initial=-np.inf)
            tail[count] = np.maximum(going_on, tail[0])
        return Paths(steps, head, tail)

    def holds(self, schedules: Array) -> Array:
        """Which schedules (rows of truth values) are paths of this graph, whatever their number of visits."""
        inside = schedules[:, self.points]
        is_path = (inside.sum(axis=1) == schedules.sum(axis=1)) & inside.any(axis=1)
        for row in np.flatnonzero(is_path):
            path = np.flatnonzero(inside[row])
            ends_allowed = self.may_start[path[0]] and self.may_end[path[-1]]
            is_path[row] = ends_allowed and self.arcs[path[:-1], path[1:]].all()
        return is_path


class Links:
    """A single problem's correlations φ_ij, and the precisions 1 / (v (1 − φ_ij²)), between any points.

    Attributes:
        variance: (K, B), each block's v. It is 0 for a block without a chain.
        factor: (K, B, J, r), each block's L without the chain.
        present: (K, B, J), whether a block has a chain and its subjects have not left. Those who have left
            make no further visit, so their arcs cost nothing.
    """

    def __init__(self, program: Program) -> None:
        assert program.chain is not None
        self.variance = program.chain.variance[0]
        self.factor = program.chain.factor[0]
        links = program.chain.links[0]
        # The decay up to point j is −log φ_0j, so φ_ij = exp(decay_i − decay_j). Point 0 has no link.
        has_link = np.arange(links.shape[-1]) > 0
        self._decay = np.cumsum(-np.log(np.maximum(links, TINY)) * has_link, axis=-1)

        self.present = program.blocks.have_not_left[0] & (self.variance[..., None] > 0)

        # Blocks with the same chain share their arcs' φ. Each group is an index into the axes (K, B).
        by_chain: dict[bytes, list[tuple[int, int]]] = {}
        for k, b in np.argwhere(self.variance > 0).tolist():
            chain = np.append(links[k, b], self.variance[k, b]).tobytes()
            by_chain.setdefault(chain, []).append((k, b))
        self._groups = [tuple(np.transpose(members)) for members in by_chain.values()]
        self._cached_points: Array | None = None
        self._cache: dict[tuple[int, int], tuple[Array, Array]] = {}

    def between(self, i: Array, j: Array, block: tuple[int, int] | tuple[()] = ()) -> tuple[Array, Array]:
        """φ and the precision from points i to j, in all blocks or in one.

        A path starts from i = −1, where φ is 0. The precision is 0 in a block without a chain.
        """
        decay = self._decay[block]
        variance = self.variance[block]
        lag = np.where(i < 0, np.inf, decay[..., j] - decay[..., i])
        variance = np.where(variance > 0, variance, np.inf).reshape(*variance.shape, *[1] * j.ndim)
        # 1 − φ² = −expm1(−2·lag). Pairs that do not go forwards are no arcs, and only need a finite value.
        precision = 1 / (variance * -np.expm1(-2 * np.where(lag > 0, lag, np.inf)))
        return np.exp(-np.abs(lag)), precision

    def _among(self, points: Array, block: tuple[int, int]) -> tuple[Array, Array]:
        """`between` for all pairs of these points, in one block. The last points' answers are kept."""
        if self._cached_points is not points:
            self._cached_points = points
            self._cache = {}
        if block not in self._cache:
            self._cache[block] = self.between(points[:, None], points[None, :], block)
        return self._cache[block]

    def costs(self, weight: Array, levels: Array, points: Array) -> tuple[Array, Array]:
        """The chain's part of t, rounded up: for a path's start at each of these points, and for each arc.

        `weight` is (K, B), and `levels` is u, (K, B, J, s). The square |u_j − φ u_i|² is multiplied out, so
        that a group's blocks can be added up before φ enters.
        """
        starts = np.zeros(len(points))
        arcs = np.zeros((len(points), len(points)))
        for group in self._groups:
            scenarios, blocks = group
            first_block = scenarios[0], blocks[0]
            u = levels[group][:, points] * np.sqrt(weight[group])[:, None, None]
            present = self.present[group][:, points]
            phi, precision = self._among(points, first_block)
            squares = linalg.squares(u)
            # These are |u_j|², |u_i|² and u_i'u_j, each added up over the blocks that are present at j.
            later = (squares * present).sum(axis=0)
            earlier = squares.T @ present
            inner = np.tensordot(u, u * present[..., None], axes=([0, 2], [0, 2]))
            # The sums of logarithms behind φ are less accurate than one product would be.
            phi_error = ROUNDOFF * (1 + self._decay[first_block][-1]) * phi
            arcs += precision * ((later + phi**2 * earlier) * (1 + ROUNDOFF + phi_error) - 2 * phi * inner)
            starts += later / self.variance[first_block]
        return starts, arcs


class PathBound(NamedTuple):
    """What a witness proves in one box."""

    bound: Bound  # for all of its designs
    floors: Array  # for the designs that visit each of the graph's points
    paths: Paths


def path_bound(
    program: Program,
    links: Links,
    box: Region,
    graph: Graph,
    witness: Witness,
    peaks: Array,
    multipliers: Array,
) -> PathBound:
    """The path bound in one box. The `peaks` (1, J) and the `multipliers` (1, m) must be valid there."""
    blocks = program.blocks
    rank = links.factor.shape[-1]
    X = witness.directions
    V = witness.effects[..., :rank, :]
    has_chain = links.variance > 0
    u = witness.effects[..., rank:, :] * has_chain[..., None, None]
    residual = blocks.regressors @ X[:, :, None] - links.factor @ V - u
    t = Majorant(
        gains=blocks.weight[..., None] * linalg.squares(residual),
        constant=(blocks.weight * linalg.squares(V).sum(axis=-1)).sum(axis=(1, 2)),
        log_kappa=log_kappa(program, X),
        size=linalg.squares(X).sum(axis=-1),
    )
    terms = largest_terms(program, t, box, multipliers, peaks)[0, graph.points]
    starts, arcs = links.costs(blocks.weight[0], u[0], graph.points)
    paths = graph.longest(terms, starts, arcs)

    through_points = paths.through_points()
    longest = through_points.max(initial=0.0 if graph.may_be_empty else -np.inf)
    lengths = np.append(longest, through_points)  # the whole box comes first
    no_path = lengths == -np.inf
    floors = floor_from(program, t, box, multipliers, np.where(no_path, 0, lengths)[:, None])
    floors[no_path] = np.inf
    bound = Bound(
        floor=floors[:1],
        witness=witness,
        peaks=peaks,
        multipliers=multipliers,
        slopes=slopes_at(program, t, peaks, peaks),
    )
    return PathBound(bound, floors[1:], paths)


def with_levels(program: Program, chain: Chain, bound: Bound) -> Bound:
    """A bound over fractional designs, with its witness in the form above: the path through all points.

    What the old witness's effects explain is split into LV, for the factor L without the chain, and u.
    """
    blocks = program.blocks
    witness = bound.witness
    explained = blocks.explained(witness.effects)
    residual = blocks.regressors @ witness.directions[:, :, None] - explained
    V = chain.factor.mT @ (blocks.worth(bound.peaks[:, None, None])[..., None] * residual)
    u = explained - chain.factor @ V
    return bound._replace(witness=witness._replace(effects=np.concatenate([V, u], axis=-2)))
