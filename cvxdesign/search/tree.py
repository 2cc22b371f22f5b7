"""The tree of boxes: as a search grows it, and as a proof lists it."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..certificate.bound import Bound
from ..support.checks import Array


class Boxes(NamedTuple):
    """The designs from `lower` to `upper`: one box, or a stack."""

    lower: Array
    upper: Array
    counts: Array  # the optimum of the relaxation, or until that is known the parent's


class Split(NamedTuple):
    """A box is cut in two: at most `most` items at position `point`, and more."""

    point: int
    most: int


class Span(NamedTuple):
    """A box is cut in two: the designs without a visit from point `first` to `last`, and those with one."""

    first: int
    last: int


class Drop(NamedTuple):
    """A box is cut in two: the designs that visit one of these points, as one leaf, and the rest."""

    points: list[int]


class Leaf(NamedTuple):
    """A box that is closed by one bound of a stack."""

    bounds: Bound
    place: int


class Tree(NamedTuple):
    """A proof that no whole-number design has a log loss below `floor`."""

    floor: float
    nodes: list[Split | Span | Drop | Leaf | None]  # depth first, the lower part first; None is an empty box
    classes: list[Array]


class Node:
    """A box in a search. `floor` is its own bound, and `best` the higher one that its children may give."""

    __slots__ = ("best", "children", "floor", "leaf", "split")

    def __init__(self, floor: float = math.inf, leaf: Leaf | None = None) -> None:
        self.floor = self.best = floor
        self.leaf = leaf
        self.split: Split | Span | Drop | None = None
        self.children: tuple[Node, Node] | None = None


def pruned(nodes: list[Node], cutoff: float, classes: list[Array]) -> Tree:
    """The smallest tree that proves `cutoff`, or as much as all the nodes do. Parents precede children."""
    for node in reversed(nodes):
        if node.children:
            node.best = max(node.floor, min(child.best for child in node.children))
    wanted = min(nodes[0].best, cutoff)
    floor = math.inf
    listed: list[Split | Span | Drop | Leaf | None] = []
    pending = [nodes[0]]
    while pending:
        node = pending.pop()
        if node.floor >= wanted or not node.children:
            listed.append(node.leaf)
            floor = min(floor, node.floor)
        else:
            listed.append(node.split)
            pending += node.children[::-1]
    return Tree(floor, listed, classes)
