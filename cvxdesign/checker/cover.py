"""Step 3 of `proof.py`: a ceiling on t in each of the boxes that cover all designs.

For a witness X, V and u, no design n has a loss below κ / t(n), where

    t(n) = Σ_blocks weight·(Σ_j d_j(n_j)·|X'a_j − V'l_j − u_j|² + |V|² + the chain's arcs) + |RX|².

Here a_j and l_j are point j's rows of the regressors and of the factor, and d_j is the precision of its mean
score, which is concave. Without a chain, u is 0. For multipliers y ≥ 0, an allowed design has
t(n) ≤ t(n) + y'(limits − rows·n). That Lagrangian has one *term* for each point, which is bounded on its own.

Terms are added up in units of 2**(−2·FINE), and each rounding raises them.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from .chain import Arcs, longest
from .dyadic import FINE, ZERO, Matrix, root_above
from .model import Block, Model, Pair
from .region import Region
from .saved import Cover, Node, SavedBound, require

Exact = Fraction | int
#: Each block with its gains, weight·precision_j·|X'a_j − V'l_j − u_j|², rounded down in units of 2**−FINE.
Gains = list[tuple[Block, list[int]]]


class Box(NamedTuple):
    """The designs from `lower` to `upper` that visit each span, and a marked point if there are any."""

    lower: Sequence[Exact]
    upper: Sequence[Exact]
    spans: tuple[Sequence[int], ...] = ()  # each is a range (first, last) of points
    marked: set[int] | None = None


class BoxBound(NamedTuple):
    """What a witness shows in one box."""

    kappas: list[Pair]  # for each model, at most its κ
    ceiling: Pair  # at least t; below zero if the box holds no design


class _Charges(NamedTuple):
    """The rows, added up with their multipliers."""

    limits: int
    per_item: list[int]  # at each point
    per_visit: list[int]


def ceilings(models: list[Model], region: Region, proof: Cover, along_paths: bool) -> Iterator[BoxBound]:
    """The bounds in boxes that cover all designs. t is never negative, so below zero a box holds none.

    With `along_paths`, a tree's boxes are bounded by their longest paths even if no block has a chain.
    """
    whole = "tree" in proof
    if whole:
        _check_symmetry(models, region, proof["classes"])
        boxes: Iterable[tuple[SavedBound, Box]] = _leaves(region, proof["tree"], proof["classes"])
    else:
        boxes = [(proof["bound"], Box(region.lower, region.upper))]
    for witness, box in boxes:
        bound = _bound_in(models, region, witness, box, whole, along_paths)
        if bound.ceiling.stored >= 0:
            yield bound


def _bound_in(
    models: list[Model], region: Region, witness: SavedBound, box: Box, whole: bool, along_paths: bool
) -> BoxBound:
    """Each model's κ, and a ceiling on t in one box."""
    kappas = []
    gains: Gains = []
    chains = []
    constant = ZERO  # Σ weight·|V|² + |RX|²
    drift = ZERO
    for model, directions, effects in zip(models, witness["directions"], witness["effects"], strict=True):
        X = Matrix.of(directions, model.targets.width)
        kappas.append(model.kappa(X))
        constant += model.constant(X)
        drift += model.drift(X)
        for block, entries in zip(model.blocks, effects, strict=True):
            rank = block.factor.width
            V = Matrix.of(entries[:rank], X.width)
            weight = Fraction(block.weight)
            residual = (block.regressors @ X).plus(block.factor @ V, -1)
            if block.chain:
                u = Matrix.of(entries[rank:], X.width)
                residual = residual.plus(u, -1)
                chains.append(block.chain.arcs(u, weight, block.present))
            gains.append((block, block.gains(residual)))
            constant += weight * Fraction(sum(x * x for row in V.rows for x in row), 1 << (2 * V.shift))

    charges = _charges(region, witness["multipliers"], whole)
    terms = _largest_terms(region, box, witness["peaks"], gains, charges, whole)
    largest = _largest_sum(region, box, terms, chains, whole, along_paths)
    if largest is None:
        stored = Fraction(-1)
    else:
        stored = constant + Fraction(charges.limits + largest) / (1 << (2 * FINE))
    # By Minkowski's inequality, errors in the regressors add at most the root of `drift` to the root of t.
    stated = (root_above(stored) + root_above(drift)) ** 2 if stored >= 0 else stored
    return BoxBound(kappas, Pair(stored, stated))


def _charges(region: Region, multipliers: list[float], whole: bool) -> _Charges:
    """What the multipliers make the rows' limits worth, and charge. Fractional designs pay for no visits."""
    require(min(multipliers, default=0) >= 0, "bound", "a multiplier is negative")
    limits = 0
    per_item = [0] * len(region.lower)
    per_visit = [0] * len(region.lower)
    for multiplier, row in zip(multipliers, region.rows, strict=True):
        if not multiplier:
            continue
        # Any multiplier will do, so it may be rounded.
        price = int(Fraction(multiplier) * (1 << (2 * FINE))) >> row.shift
        limits += price * row.limit
        for entry in row.entries:
            per_item[entry.point] += price * entry.items
            if whole:
                per_visit[entry.point] += price * entry.visit
    return _Charges(limits, per_item, per_visit)


def _largest_terms(
    region: Region, box: Box, peaks: list[float], gains: Gains, charges: _Charges, whole: bool
) -> dict[int, Exact]:
    """For each point that may have items: the most that its term can be if it has some.

    The term is concave in the count, so it lies below its tangent at the peak. At whole numbers it also lies
    below both chords from the peak to the neighbouring counts. A tangent is a chord with a step of zero.
    """
    terms = {}
    for j, (low, high) in enumerate(zip(box.lower, box.upper, strict=True)):
        if high <= 0:
            continue
        if whole:
            step = region.step[j]
            start = max(low, region.least[j])
            peak = min(max(int(peaks[j]), start), high)
            allowed = peak >= step and peak % step == 0
        else:
            step = 0
            start = low
            peak = Fraction(peaks[j])
            allowed = peak >= 0
        require(allowed, "bound", f"peak {j} is not an allowed count")

        item_cost = charges.per_item[j]
        at_peak = (_slope_above(gains, j, peak, 0) - item_cost) * peak
        rise: Exact = 0
        if high > peak:
            rise = max(rise, (_slope_above(gains, j, peak, peak + step) - item_cost) * (high - peak))
        if start < peak:  # to the left, a smaller slope gives the higher line
            rise = max(rise, (_slope_below(gains, j, peak, peak - step) - item_cost) * (start - peak))
        terms[j] = at_peak + rise - charges.per_visit[j]
    return terms


def _slope_below(gains: Gains, j: int, a: Exact, b: Exact) -> int:
    """At most the slope of point j's part of t between the counts a and b. Both factors are rounded down."""
    return sum(gain[j] * block.relative_slope(j, a, b) for block, gain in gains)


def _slope_above(gains: Gains, j: int, a: Exact, b: Exact) -> int:
    """At least that slope, since each factor is raised by the one unit that it may have lost."""
    return sum((gain[j] + 1) * (block.relative_slope(j, a, b) + 1) for block, gain in gains)


def _largest_sum(
    region: Region, box: Box, terms: dict[int, Exact], chains: list[Arcs], whole: bool, along_paths: bool
) -> Exact | None:
    """The most that the points and the chains add for any design in the box; None if it has none."""
    if not whole:  # the path through all points covers every design
        arcs = sum(cost(j - 1 if j else None, j) for cost in chains for j in range(len(box.lower)))
        return sum(terms.values()) + arcs
    if not chains and not along_paths:
        # This is quicker than a longest path, and never less. A point that may stay empty adds at least 0.
        return sum(term if box.lower[j] else max(term, 0) for j, term in terms.items())
    required_points = [(j, j) for j, low in enumerate(box.lower) if low]
    return longest(
        terms={j: int(term) for j, term in terms.items()},
        chains=chains,
        spans=[*box.spans, *required_points],
        marked=box.marked,
        most=region.most_visits,
        exclusions=region.exclusions,
    )


def _leaves(region: Region, tree: list[Node], classes: list[list[int]]) -> Iterator[tuple[SavedBound, Box]]:
    """Each leaf with its box. Every other node covers its box with two, so the leaves cover every design.

    The tree is listed depth first, so each node belongs to the box that was added last.
    """
    waiting = [Box([math.ceil(low) for low in region.lower], [math.floor(high) for high in region.upper])]
    for index, node in enumerate(tree):
        require(waiting, "cover", f"node {index} belongs to no box")
        box = waiting.pop()
        lower = list(map(int, box.lower))
        upper = list(map(int, box.upper))
        may_hold_designs = region.tighten(lower, upper, classes)
        box = box._replace(lower=lower, upper=upper)
        if "split" in node:
            j, count = node["split"]
            waiting.append(box._replace(lower=[*lower[:j], max(lower[j], count + 1), *lower[j + 1 :]]))
            waiting.append(box._replace(upper=[*upper[:j], min(upper[j], count), *upper[j + 1 :]]))
        elif "span" in node:
            first, last = node["span"]
            waiting.append(box._replace(spans=(*box.spans, (first, last))))
            waiting.append(_without(box, range(first, last + 1)))
        elif "drop" in node:
            dropped = set(node["drop"])
            waiting.append(_without(box, dropped))
            waiting.append(box._replace(marked=dropped))  # to forget earlier marks only makes the box larger
        elif may_hold_designs:
            require("empty" not in node, "cover", f"node {index} is said to be empty, but is not")
            yield node, box
    require(not waiting, "cover", "a leaf is missing, so the tree does not cover every design")


def _without(box: Box, points: Container[int]) -> Box:
    """The designs of the box that have no items at these points."""
    return box._replace(upper=[min(high, 0) if j in points else high for j, high in enumerate(box.upper)])


def _check_symmetry(models: list[Model], region: Region, classes: list[list[int]]) -> None:
    """Require that permuting the counts within a class changes nothing.

    The tree then need cover only the designs whose counts fall within each class.
    """
    if not classes:
        return
    members = [j for points in classes for j in points]
    require(len(members) == len(set(members)), "symmetry", "a point is in two classes")
    columns = _by_point(models, region)
    alike = all(column[j] == column[points[0]] for points in classes for j in points for column in columns)
    require(alike, "symmetry", "the points in a class are not interchangeable")


def _by_point(models: list[Model], region: Region) -> list[Sequence[object]]:
    """Everything in which two points can differ, as sequences with one entry for each point."""
    count = len(region.lower)
    columns: list[Sequence[object]] = [region.lower, region.upper, region.step, region.least]
    for row in region.rows:
        costs = {entry.point: (entry.items, entry.visit) for entry in row.entries}
        columns.append([costs.get(j) for j in range(count)])
    for model in models:
        # If each point's mean is a parameter and a target, the parameters are permuted along.
        matrices = [model.targets, *(block.regressors for block in model.blocks)]
        means_are_parameters = model.known is None and all(
            _is_scaled_identity(matrix, count) for matrix in matrices
        )
        for block in model.blocks:
            columns += [block.precision, block.damping, block.factor.rows]
            if block.chain:  # along a chain, no two points are alike
                columns.append(range(count))
            if not means_are_parameters:
                columns.append(block.regressors.rows)
    return columns


def _is_scaled_identity(matrix: Matrix, size: int) -> bool:
    scale = matrix.rows[0][0]
    return matrix.rows == [[scale if i == k else 0 for i in range(size)] for k in range(size)]
