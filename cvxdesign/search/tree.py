"""The tree of boxes: as a search grows it, and as a proof lists it.

A box is the set of whole-number designs between a lower and an upper count at each point. The root holds all
designs, and each inner node cuts its box in two. So the leaves cover all designs, and the lowest of their
bounds holds for every design.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..certificate.bound import Bound
from ..support.checks import Array


class Boxes(NamedTuple):
    """The designs from `lower` to `upper`: one box with arrays of shape (J,), or a stack with (N, J)."""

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
    """A box that is not cut further. Its bound is the one at position `place` in the stack `bounds`."""

    bounds: Bound
    place: int


class Tree(NamedTuple):
    """A proof that no whole-number design has a log loss below `floor`."""

    floor: float
    nodes: list[Split | Span | Drop | Leaf | None]  # depth first, the lower part first; None is an empty box
    classes: list[Array]  # the sets of interchangeable points, whose counts are taken in falling order


class Node:
    """A box in a search.

    `floor` is the box's own bound, and `leaf` proves it. An empty box has an infinite floor and no leaf.
    `split` says where the box is to be cut, and it has `children` once that is done. `best` is the bound that
    the node and its descendants prove together, which `pruned` works out.
    """

    __slots__ = ("best", "children", "floor", "leaf", "split")

    def __init__(self, floor: float = math.inf, leaf: Leaf | None = None) -> None:
        self.floor = floor
        self.best = floor
        self.leaf = leaf
        self.split: Split | Span | Drop | None = None
        self.children: tuple[Node, Node] | None = None


def pruned(nodes: list[Node], cutoff: float, classes: list[Array]) -> Tree:
    """The smallest tree that proves `cutoff`, or else as much as all the nodes do.

    In `nodes`, the root comes first and parents precede their children.
    """
    for node in reversed(nodes):
        if node.children:
            node.best = max(node.floor, min(child.best for child in node.children))
    root = nodes[0]
    wanted = min(root.best, cutoff)
    floor = math.inf
    listed: list[Split | Span | Drop | Leaf | None] = []
    pending = [root]
    while pending:
        node = pending.pop()
        if node.floor >= wanted or not node.children:
            listed.append(node.leaf)
            floor = min(floor, node.floor)
        else:
            listed.append(node.split)
            pending.extend(reversed(node.children))
    return Tree(floor, listed, classes)
