"""Branch and bound over visits, by the path bound.

A *schedule* is a set of visits, held as J truth values. The schedules of a box are the paths of a graph, and
under a witness each has a *length*: the longer it is, the lower is the floor that the witness proves for it.
So the longest path gives the box's bound (`certificate/path.py`).

A good witness comes from column generation:

1. Find the best mixture of a few schedules (`solvers/mixture.py`).
2. Extend its witness to all points (`levels.py`), and compute the bound.
3. Let the longest paths join the mixture, and repeat until the box closes or plainly cannot.

Points through which no good schedule passes are then dropped, and the box is split at a visit that the
mixture leaves open (`splitting.py`). The queue, the cutoff and the limits are those of `branching.py`.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from ..arrays.loss import information, loss_from, on_support
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import Bound, Witness, witness
from ..certificate.path import Graph, Links, Paths, exclusions, most_visits, path_bound
from ..solvers.mixture import Mixture, best_mixture
from ..support import stacks
from ..support.checks import Array
from ..support.tolerances import BOX_GAP
from .branching import START_GAP_FACTOR, OpenBox, Search
from .exchange import exchange
from .lattice import tighten
from .levels import completed_levels, items_per_visit
from .rounding import efficient_rounding
from .splitting import REAL_SHARE, mixture_split
from .tree import Drop, Leaf, Node, Span, Split

#: A path has at most this many visits. `visits.for_search` chooses this search only if no design has more.
MOST_VISITS = 40

# These steer the search, and were found by trial. They change its speed, and never what a bound proves.
#: A box gets at most this many mixtures.
_MOST_ROUNDS = 16
#: A box's first mixture has this many of the longest paths under the parent's witness.
_FIRST_PATHS = 3
#: It also has up to this many schedules from earlier mixtures.
_REUSED_SCHEDULES = 8
#: Those are sought among this many that are most like the parent's mixture.
_REUSE_CANDIDATES = 64
#: In each round, the best witness so far and the latest one each add up to this many of their longest paths.
_NEW_PATHS = 4
#: A box that cannot close is left once its bound has come within this share of the way to the cutoff.
_CLOSE_ENOUGH = 0.35
#: A mixture is optimised to this share of the gap that is still open.
_ACCURACY = 0.02
#: That gap is taken to be this at most, and this where there is no bound yet.
_WIDEST_GAP = 0.05
#: A schedule fixes u at its visits if it has more than this much of the largest share.
_TRUSTED_SHARE = 0.03
#: These shares of the worse of two witnesses are tried in a blend with the better one, in this order.
_BLEND_SHARES = (0.3, 0.05)
#: A count that is this little below a whole number of steps is rounded as that number.
_NEARLY_WHOLE = 1e-4
#: Without a witness, a path gets this length for each point that the first design does not visit.
_UNVISITED_LENGTH = 1e-4


class _PathBox(NamedTuple):
    """A box of designs, with what it inherits from its parent."""

    lower: Array  # (J,)
    upper: Array  # (J,)
    spans: tuple[Span, ...]  # every design of the box has a visit in each of these
    parent_flows: Array  # (J,): the share of the parent's mixture that visits each point
    parent_bound: Bound | None  # None at the root


class _PathBound(NamedTuple):
    """What one witness proves in a box."""

    bound: Bound
    point_floors: Array  # for each of the graph's points, the floor for the designs that visit it
    paths: Paths

    @property
    def floor(self) -> float:
        return self.bound.floor[0]


class PathSearch(Search):
    """A search that bounds one box at a time, by its longest path. The program must have a `chain`.

    Its methods take a box as a `Region` with the box's ends, together with the `Graph` of its schedules.
    """

    def _start(self) -> None:
        self._links = Links(self.program)
        self._excluded = exclusions(self.region)
        self._most_visits = min(most_visits(self.region), MOST_VISITS)
        self.classes = []  # the order of the points matters to a chain, so none can be swapped
        first_schedule = self.design > 0
        self._known_schedules = first_schedule[None]  # later, also those that were part of some mixture
        root = _PathBox(
            lower=self.region.lower[0],
            upper=self.region.reach[0],
            spans=(),
            parent_flows=first_schedule.astype(float),
            parent_bound=None,
        )
        self._add_box(root)

    def _explore(self) -> bool:
        return False  # the longest paths bring up new designs by themselves

    def _loss_arguments(self, designs: Array) -> tuple[Program, Array]:
        return on_support(self.program, designs)

    # Growing the tree

    def _branch(self, batch_size: int) -> None:
        """Split the open box with the lowest floor, and bound its halves."""
        parent = heapq.heappop(self.open)
        box = parent.box
        split = parent.node.split
        upper = box.upper.copy()
        if isinstance(split, Span):
            upper[split.first : split.last + 1] = 0
            upper_half = box._replace(spans=(*box.spans, split))
        else:
            assert isinstance(split, Split)
            upper[split.point] = split.most
            lower = box.lower.copy()
            lower[split.point] = split.most + 1
            upper_half = box._replace(lower=lower)
        lower_half = box._replace(upper=upper)
        parent.node.children = (self._add_box(lower_half), self._add_box(upper_half))

    def _added(self, node: Node) -> Node:
        self.nodes.append(node)
        return node

    def _add_box(self, inherited: _PathBox) -> Node:
        """Add a node for the box, with its bound. If it stays open, it joins the queue."""
        tightened = tighten(self.region, [], inherited.lower[None], inherited.upper[None])
        if tightened.empty[0]:
            return self._added(Node())
        lower = tightened.lower[0]
        upper = tightened.upper[0]
        box = self.region._replace(lower=lower[None], reach=upper[None])
        graph = Graph(lower, upper, inherited.spans, self._excluded, self._most_visits)
        best, mixture = self._bound_box(box, graph, inherited)
        node = self._added(Node(float(best.floor), Leaf(best.bound, 0)))
        if node.floor >= self.cutoff or mixture is None:
            return node
        split = mixture_split(self.region, lower, upper, mixture)
        if split is None:
            return node

        remainder = node
        hopeless = best.point_floors >= self.cutoff
        if hopeless.any():
            upper[graph.points[hopeless]] = 0
            remainder = self._drop(node, graph, best, hopeless)
        remainder.split = split
        flows = np.zeros(len(upper))
        flows[mixture.support] = mixture.flows
        still_open = _PathBox(
            lower=lower, upper=upper, spans=inherited.spans, parent_flows=flows, parent_bound=best.bound
        )
        entry = OpenBox(floor=remainder.floor, serial=len(self.nodes), node=remainder, box=still_open)
        heapq.heappush(self.open, entry)
        return node

    def _drop(self, node: Node, graph: Graph, best: _PathBound, hopeless: Array) -> Node:
        """Close the designs that visit a `hopeless` point of the graph, and return the node of the others.

        The node's own witness serves both of its new children.
        """
        floor = best.point_floors[hopeless].min(keepdims=True)
        closed = self._added(Node(float(floor[0]), Leaf(best.bound._replace(floor=floor), 0)))
        remainder = self._added(Node(node.floor, node.leaf))
        node.split = Drop(graph.points[hopeless].tolist())
        node.children = (closed, remainder)
        return remainder

    # Column generation

    def _bound_box(self, box: Region, graph: Graph, inherited: _PathBox) -> tuple[_PathBound, Mixture | None]:
        """The best bound that is reached, and the last mixture; None if the parent's witness closes the box.

        That witness also has to do once the time has run out.
        """
        flows = inherited.parent_flows
        if inherited.parent_bound is None:
            by_parent = None
            paths = graph.longest(flows[graph.points] + _UNVISITED_LENGTH, 0.0, 0.0)
        else:
            by_parent = self._bound_like(box, graph, inherited.parent_bound)
            paths = by_parent.paths
        if paths.through_points().max(initial=-np.inf) == -np.inf:
            return self._bound_without_schedules(box, graph), None
        if by_parent is not None and (by_parent.floor >= self.cutoff or self.timer.out_of_time()):
            return by_parent, None

        known = self._known_schedules
        like_the_parent = known[np.argsort(known @ -flows, kind="stable")[:_REUSE_CANDIDATES]]
        reused = like_the_parent[graph.holds(like_the_parent)][:_REUSED_SCHEDULES]
        schedules = _distinct(reused, self._longest_schedules(graph, paths, _FIRST_PATHS))
        best, mixture = self._generate_columns(box, graph, schedules, by_parent)
        self._known_schedules = _distinct(known, mixture.schedules[mixture.shares > REAL_SHARE])
        return best, mixture

    def _generate_columns(
        self, box: Region, graph: Graph, schedules: Array, best: _PathBound | None
    ) -> tuple[_PathBound, Mixture]:
        """Improve on the `best` bound so far, starting from these schedules. The last mixture comes too."""
        program = self.program
        shares = np.full(len(schedules), 1 / len(schedules))
        gap = _WIDEST_GAP if best is None else _clipped_gap(self.value - best.floor)
        tried = set(map(bytes, schedules))
        # A schedule that comes up a second time is too long because it was not trusted, so then it is.
        recurring: set[bytes] = set()
        for _ in range(_MOST_ROUNDS):
            accuracy = max(_ACCURACY * gap, BOX_GAP[program.smooth])
            start_gap = START_GAP_FACTOR * gap
            mixture = best_mixture(
                program, self._links.between, box, schedules, shares, start_gap, accuracy, self.timer
            )
            heavy = mixture.shares > _TRUSTED_SHARE * mixture.shares.max()
            trusted = heavy | [bytes(schedule) in recurring for schedule in schedules]
            self._offer_mixture(box, schedules[trusted], mixture)
            mixture_loss, latest = self._bound_by_mixture(box, graph, mixture, trusted)
            best = self._best_or_blend(box, graph, best, latest)

            if best.floor >= self.cutoff or self.deadline.passed():
                break
            converged = mixture.iterate.gap[0] < 2 * accuracy
            if converged:
                # No witness proves more than the loss of a mixture that the box allows.
                if mixture_loss - best.floor < _CLOSE_ENOUGH * (self.cutoff - mixture_loss):
                    break
                gap = _clipped_gap(mixture_loss - best.floor)

            # Only a path whose floor is below the mixture's loss can improve the mixture.
            below = mixture_loss - accuracy if converged else np.inf
            new = _distinct(
                self._longest_schedules(graph, best.paths, _NEW_PATHS, best.point_floors < below),
                self._longest_schedules(graph, latest.paths, _NEW_PATHS, latest.point_floors < below),
            )
            recurring |= tried & set(map(bytes, new))
            tried |= set(map(bytes, new))
            kept = trusted | (mixture.shares > (REAL_SHARE if converged else 0.0))
            schedules = _distinct(schedules[kept], new)
            kept_shares = mixture.shares[kept] / mixture.shares[kept].sum()
            shares = np.pad(kept_shares, (0, len(schedules) - len(kept_shares)))
        assert best is not None
        return best, mixture

    def _longest_schedules(self, graph: Graph, paths: Paths, most: int, wanted: Array | None = None) -> Array:
        """Up to `most` of the longest paths, as schedules.

        Each passes through a point that those before it lack, and that is `wanted` if that is given.
        """
        lengths = paths.through_points()
        if wanted is None:
            wanted = lengths > -np.inf
        uncovered_lengths = np.where(wanted, lengths, -np.inf)
        schedules = np.zeros((most, self.program.points), dtype=bool)
        for schedule in schedules:
            if uncovered_lengths.max() > -np.inf:
                visits = paths.visits(int(uncovered_lengths.argmax()))
                schedule[graph.points[visits]] = True
                uncovered_lengths[visits] = -np.inf
        return schedules[schedules.any(axis=1)]

    def _offer_mixture(self, box: Region, schedules: Array, mixture: Mixture) -> None:
        """Try these schedules of the mixture as designs, with their visits' items rounded."""
        step = box.step[0]
        counts = np.zeros(self.program.points)
        counts[mixture.support] = items_per_visit(mixture)
        steps = schedules * counts / step
        whole_steps = np.rint(steps)
        items_can_vary = (box.reach > np.maximum(box.lower, box.least)).any()
        if items_can_vary:
            rounded_down = np.floor(steps + _NEARLY_WHOLE)
            heaviest = mixture.schedules[mixture.shares.argmax()] * counts / step
            with_the_total = efficient_rounding(heaviest, round(mixture.items.sum() / step[0]))
            whole_steps = np.vstack([whole_steps, rounded_down, with_the_total])
        improved = self.offer(whole_steps * step)
        if improved and items_can_vary:
            points = np.union1d(mixture.support, np.flatnonzero(self.design))
            program = self.program.at_points(points)
            region = self.region.at_points(points)
            design = np.zeros_like(self.design)
            design[points] = exchange(program, region, self.design[points], self.deadline)
            self.offer(design[None])

    # Witnesses and their bounds

    def _bound_by_mixture(
        self, box: Region, graph: Graph, mixture: Mixture, trusted: Array
    ) -> tuple[float, _PathBound]:
        """The mixture's log loss, and the bound from its witness."""
        program = self.program
        links = self._links
        iterate = mixture.iterate
        at_mixture = information(mixture.program, iterate.anchor, regular=True)
        multipliers = np.where(box.equal, iterate.multipliers, np.maximum(iterate.multipliers, 0))
        multipliers = np.nan_to_num(multipliers, posinf=0, neginf=0)
        if (box.lower == box.reach).all():  # one design needs no multipliers and no dual weights
            on_mixture = witness(mixture.program, at_mixture)
            multipliers = 0 * multipliers
        else:
            on_mixture = witness(mixture.program, at_mixture, iterate.duals.shares, iterate.duals.roots)

        # The witness holds V in its first rows of effects, and u in the rows below.
        directions = on_mixture.directions
        effects = on_mixture.effects[..., : links.factor.shape[-1], :]
        support_levels = mixture.levels(program, on_mixture.effects)
        residuals = (program.blocks.regressors @ directions[:, :, None] - links.factor @ effects)[0]
        item_costs = (multipliers @ box.rows[0])[0]
        levels, counts = completed_levels(
            program, links, box, mixture, support_levels, residuals, item_costs, trusted
        )
        proposed = Witness(directions, np.concatenate([effects, levels[None]], axis=-2), on_mixture.shares)
        mixture_loss = float(loss_from(mixture.program, at_mixture).pooled[0])
        return mixture_loss, self._bound_by(box, graph, proposed, counts[None], multipliers)

    def _bound_by(
        self, box: Region, graph: Graph, proposed: Witness, counts: Array, multipliers: Array
    ) -> _PathBound:
        """What a witness and multipliers prove in this box. A visit would best get about `counts` items."""
        least = np.maximum(box.lower, box.least)
        nearest = np.rint(np.nan_to_num(counts) / box.step) * box.step
        peaks = np.clip(nearest, least, np.maximum(box.reach, least))
        return _PathBound(*path_bound(self.program, self._links, box, graph, proposed, peaks, multipliers))

    def _bound_like(self, box: Region, graph: Graph, other: Bound) -> _PathBound:
        """What another bound's witness and multipliers prove in this box."""
        return self._bound_by(box, graph, other.witness, other.peaks, other.multipliers)

    def _best_or_blend(
        self, box: Region, graph: Graph, old: _PathBound | None, new: _PathBound
    ) -> _PathBound:
        """The better of two bounds, or the bound from a blend of their witnesses if that beats both.

        A path's length is convex in the witness. So a blend helps where the two have different longest paths.
        """
        if old is None:
            return new
        if not np.isfinite(old.floor - new.floor):
            return new if new.floor > old.floor else old
        worse, best = sorted((old, new), key=lambda candidate: candidate.floor)
        if best.floor < self.cutoff:
            for share in _BLEND_SHARES:
                if self.timer.out_of_time():
                    break
                blend = self._bound_like(box, graph, _blended(best.bound, worse.bound, share))
                if blend.floor > best.floor:
                    return blend
        return best

    def _bound_without_schedules(self, box: Region, graph: Graph) -> _PathBound:
        """Any witness closes a box that has no design, or only the one without items."""
        program = self.program
        effects_and_levels = self._links.factor.shape[-1] + program.points
        no_effects = np.zeros((*program.blocks.weight.shape, effects_and_levels, program.targets.shape[-1]))
        proposed = Witness(program.targets, no_effects, 0 * program.weights)
        peaks = np.maximum(box.lower, box.least)
        return _PathBound(*path_bound(program, self._links, box, graph, proposed, peaks, 0 * box.limits))


def _clipped_gap(gap: float) -> float:
    """A gap that is still open, within the range that sets a mixture's accuracy."""
    return float(np.clip(gap, BOX_GAP[True], _WIDEST_GAP))


def _blended(main: Bound, other: Bound, share: float) -> Bound:
    """Each array of `main`, moved this share of the way to that of `other`. Its floor proves nothing."""
    return stacks.apply(lambda start, end: start + share * (end - start), main, other)


def _distinct(first: Array, second: Array) -> Array:
    """The schedules of two lists in their order, each once."""
    by_content = {bytes(schedule): schedule for schedule in (*first, *second)}
    return np.array(list(by_content.values()), dtype=bool).reshape(-1, first.shape[1])
