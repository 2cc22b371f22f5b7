"""Step 3: a ceiling on t in each of the boxes that cover all designs."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from .chain import Arcs, longest
from .dyadic import FINE, ZERO, Matrix, root_above
from .model import Block, Model, Pair
from .region import Region
from .saved import Cover, Node, SavedBound, require

Exact = Fraction | int


class Box(NamedTuple):
    """The designs from `lower` to `upper` that visit each span, and a marked point if there are any."""

    lower: Sequence[Exact]
    upper: Sequence[Exact]
    spans: tuple[Sequence[int], ...] = ()
    marked: set[int] | None = None


def ceiling(
    models: list[Model], region: Region, bound: SavedBound, box: Box, whole: bool
) -> tuple[list[Pair], Pair]:
    """In one box: each model's κ, and a bound on t, which is below zero if the box holds no design.

    t = Σ weight·(Σ_j d_j(n_j)·|X'a_j − V'l_j − u_j|² + |V|² + the chain's arcs); without a chain, u is 0.
    """
    kappas = []
    gains = []
    chains = []
    total = ZERO
    drift = ZERO
    for model, directions, effects in zip(models, bound["directions"], bound["effects"], strict=True):
        X = Matrix.of(directions, model.targets.width)
        kappas.append(model.kappa(X))
        drift += model.drift(X)
        for block, entries in zip(model.blocks, effects, strict=True):
            V = Matrix.of(entries[: block.factor.width], X.width)
            weight = Fraction(block.weight)
            left = (block.regressors @ X).plus(block.factor @ V, -1)
            if block.chain:
                u = Matrix.of(entries[block.factor.width :], X.width)
                left = left.plus(u, -1)
                chains.append(block.chain.arcs(u, weight, block.present))
            gains.append((block, block.gains(left)))
            total += weight * Fraction(sum(x * x for row in V.rows for x in row), 1 << 2 * V.shift)
    paid, terms = _lagrangian(region, bound, box, gains, whole)
    largest = _largest_sum(region, box, terms, chains, whole)
    total = Fraction(-1) if largest is None else total + Fraction(paid + largest) / (1 << 2 * FINE)
    return kappas, Pair(total, (root_above(total) + root_above(drift)) ** 2 if total >= 0 else total)


def _lagrangian(
    region: Region, bound: SavedBound, box: Box, gains: list[tuple[Block, list[int]]], whole: bool
) -> tuple[int, dict[int, Exact]]:
    """What the rows' limits are worth, and the most that each point adds if it has items."""
    require(min(bound["multipliers"], default=0) >= 0, "bound", "a multiplier is negative")
    paid = 0
    items = [0] * len(box.lower)
    visits = [0] * len(box.lower)
    terms = {}
    for multiplier, row in zip(bound["multipliers"], region.rows, strict=True):
        # Any multiplier will do, so it may be rounded.
        if multiplier and (price := int(Fraction(multiplier) * (1 << 2 * FINE)) >> row.shift):
            paid += price * row.limit
            for j, a, v in row.entries:
                items[j] = items[j] + price * a
                visits[j] = visits[j] + price * v * whole
    for j, (low, high) in enumerate(zip(box.lower, box.upper, strict=True)):
        if high > 0:
            step, start = (region.step[j], max(low, region.least[j])) if whole else (0, low)
            peak = min(max(int(bound["peaks"][j]), start), high) if whole else Fraction(bound["peaks"][j])
            require(
                peak >= step and (not whole or peak % step == 0), "bound", f"peak {j} is not an allowed count"
            )
            # The term is concave in n, so it lies below its extended chords (or tangent) at the peak.
            mean = sum((g[j] + 1) * (block.damped(j, peak, 0) + 1) for block, g in gains) - items[j]
            right = (
                sum((g[j] + 1) * (block.damped(j, peak, peak + step) + 1) for block, g in gains) - items[j]
            )
            left = sum(g[j] * block.damped(j, peak, peak - step) for block, g in gains) - items[j]
            beyond = max(0, right * (high - peak) * (high > peak), left * (start - peak) * (start < peak))
            terms[j] = mean * peak + beyond - visits[j]
    return paid, terms


def _largest_sum(
    region: Region, box: Box, terms: dict[int, Exact], chains: list[Arcs], whole: bool
) -> Exact | None:
    """The most that the points and the chains add for any design in the box; None if it has none."""
    if not whole:  # the path through all points covers every design
        arcs = sum(cost(j - 1 if j else None, j) for cost in chains for j in range(len(box.lower)))
        return sum(terms.values()) + arcs
    if not chains:
        return sum(term if box.lower[j] else max(term, 0) for j, term in terms.items())
    spans = [*box.spans, *((j, j) for j, low in enumerate(box.lower) if low)]
    return longest({j: int(term) for j, term in terms.items()}, chains, spans, box.marked, *region.schedules)


def leaves(region: Region, tree: list[Node], classes: list[list[int]]) -> Iterator[tuple[SavedBound, Box]]:
    """Each leaf with its box. Every other node covers its box with two, so the leaves cover every design."""
    boxes = [Box([-(-low // 1) for low in region.lower], [high // 1 for high in region.upper])]
    for index, node in enumerate(tree):
        require(boxes, "cover", f"node {index} belongs to no box")
        box = boxes.pop()
        lower = list(map(int, box.lower))
        upper = list(map(int, box.upper))
        inhabited = region.tighten(lower, upper, classes)
        box = box._replace(lower=lower, upper=upper)
        if "split" in node:
            j, count = node["split"]
            boxes.append(box._replace(lower=[*lower[:j], max(lower[j], count + 1), *lower[j + 1 :]]))
            boxes.append(box._replace(upper=[*upper[:j], min(upper[j], count), *upper[j + 1 :]]))
        elif "span" in node:
            boxes.append(box._replace(spans=(*box.spans, node["span"])))
            boxes.append(_without(box, range(node["span"][0], node["span"][1] + 1)))
        elif "drop" in node:  # to forget earlier marks only makes the box larger
            boxes += [_without(box, set(node["drop"])), box._replace(marked=set(node["drop"]))]
        elif inhabited:
            require("empty" not in node, "cover", f"node {index} is said to be empty, but is not")
            yield node, box
    require(not boxes, "cover", "a leaf is missing, so the tree does not cover every design")


def _without(box: Box, points: Container[int]) -> Box:
    return box._replace(upper=[min(high, 0) if j in points else high for j, high in enumerate(box.upper)])


def check_symmetry(models: list[Model], region: Region, classes: list[list[int]]) -> None:
    """Permuting the counts within a class changes nothing, so only falling counts need be covered."""
    members = [j for points in classes for j in points]
    require(len(members) == len(set(members)), "symmetry", "a point is in two classes")
    count = len(region.lower)

    def scalar(matrix: Matrix) -> bool:
        return matrix.rows == [[matrix.rows[0][0] * (i == k) for i in range(count)] for k in range(count)]

    columns: list[Sequence[object]] = [region.lower, region.upper, region.step, region.least]
    for row in region.rows if classes else ():
        entries = {j: pair for j, *pair in row.entries}
        columns.append([entries.get(j) for j in range(count)])
    for model in models if classes else ():
        # If each point's mean is a parameter and a target, the parameters are permuted along.
        own_means = scalar(model.targets) and all(scalar(block.regressors) for block in model.blocks)
        for block in model.blocks:
            columns += [block.precision, block.damping, block.factor.rows]
            columns += [range(count)] if block.chain else []  # along a chain, no two points are alike
            columns += [] if own_means else [block.regressors.rows]
    alike = all(column[j] == column[points[0]] for points in classes for j in points for column in columns)
    require(alike, "symmetry", "the points in a class are not interchangeable")


def ceilings(models: list[Model], region: Region, proof: Cover) -> Iterator[tuple[list[Pair], Pair]]:
    """`ceiling` in boxes that cover all designs. t is never negative, so below zero a box holds none."""
    if "tree" in proof:
        check_symmetry(models, region, proof["classes"])
        boxes: Iterable[tuple[SavedBound, Box]] = leaves(region, proof["tree"], proof["classes"])
    else:
        boxes = [(proof["bound"], Box(region.lower, region.upper))]
    for bound, box in boxes:
        kappas, top = ceiling(models, region, bound, box, "tree" in proof)
        if top.stored >= 0:
            yield kappas, top
