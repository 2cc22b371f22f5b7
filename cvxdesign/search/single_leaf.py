"""A tree without a search: one leaf that holds all whole-number designs, proven by a witness that is at hand.

Maximin's whole-number references need a tree each, even where no time is left to search for one.
"""

from __future__ import annotations

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.bound import Bound
from ..certificate.path import Graph, Links, exclusions, most_visits, path_bound, with_levels
from ..certificate.whole import whole_bound
from ..support import stacks
from .lattice import tighten
from .path_search import MOST_VISITS
from .tree import Leaf, Tree


def single_leaves(program: Program, region: Region, fractional: Bound) -> list[Tree]:
    """For each problem of a program from `for_search`, the tree with the witness of its `fractional` bound.

    The region is that of a single problem, and holds some whole-number design.
    """
    root = tighten(region, [], region.lower.copy(), region.reach.copy())
    anchor = fractional.peaks
    lower = np.broadcast_to(root.lower, anchor.shape)
    upper = np.broadcast_to(root.upper, anchor.shape)
    bounds, _ = whole_bound(program, region, lower, upper, fractional.witness, anchor, fractional.multipliers)
    if program.chain is None:
        return [Tree(floor, [Leaf(bounds, place)], []) for place, floor in enumerate(bounds.floor.tolist())]

    # The same peaks and multipliers serve the path bound.
    bounds = bounds._replace(witness=with_levels(program, program.chain, fractional).witness)
    box = region._replace(lower=root.lower, reach=root.upper)
    graph = Graph(root.lower[0], root.upper[0], (), exclusions(region), min(most_visits(region), MOST_VISITS))
    trees = []
    for place in range(len(anchor)):
        problem = stacks.take(program, [place])
        own = stacks.take(bounds, [place])
        bound = path_bound(problem, Links(problem), box, graph, own.witness, own.peaks, own.multipliers).bound
        trees.append(Tree(float(bound.floor[0]), [Leaf(bound, 0)], []))
    return trees
