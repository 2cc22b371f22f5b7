"""Which search suits a problem: the ordinary one, or the one over paths of visits.

The ordinary bound charges a serial process at all times, while a design sees it only at its visits. So with
few visits among many times it is weak, and the path bound takes its place. `for_search` decides, and marks
its choice by giving the program a `chain`. `new_search` follows that mark.
"""

from __future__ import annotations

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.path import Graph, exclusions, most_visits
from ..certificate.whole import with_largest_nugget
from ..model.chains import chains_of
from ..model.several import AnyModel, scenarios_of
from ..support import stacks
from ..support.checks import Array
from ..support.clock import Deadline
from .branching import Search
from .path_search import MOST_VISITS, PathSearch

# These were found by trial. They change the speed of a search, and never what a bound proves.
#: The path bound pays from this many points on.
MIN_POINTS = 20
#: It pays only if there are at least this many points for each visit that a design can make.
POINTS_PER_VISIT = 2.5
#: It keeps arrays with an entry for each pair of points in each scenario, and this many are the most.
_MOST_ARCS = 4e6


def for_search(program: Program, model: AnyModel, region: Region) -> Program:
    """The program in the form that gives whole-number designs their best bound."""
    if _has_few_visits(program, model, region):
        chained = with_chain(program, model)
        if chained.chain is not None:
            return chained
    return with_largest_nugget(program)


def with_chain(program: Program, model: AnyModel) -> Program:
    """A single problem's program with the model's Markov chains, if it has any, as the path bound needs."""
    scenarios, _ = scenarios_of(model)
    as_stack_of_one = stacks.apply(lambda array: array[None], chains_of(scenarios))
    return program._replace(chain=as_stack_of_one)


def new_search(
    program: Program, region: Region, design: Array, relaxation: Array, deadline: Deadline, gap: float = 0.0
) -> Search:
    """The search that suits a program from `for_search`. `Search` explains the arguments."""
    kind = Search if program.chain is None else PathSearch
    return kind(program, region, design, relaxation, deadline, gap)


def _has_few_visits(program: Program, model: AnyModel, region: Region) -> bool:
    """Whether every allowed design has few visits among many times, and the arcs between those fit."""
    points = program.points
    scenarios, _ = scenarios_of(model)
    is_bank = points != len(model.times)
    if points < MIN_POINTS or is_bank or len(scenarios) * points**2 > _MOST_ARCS:
        return False
    few = min(MOST_VISITS, points / POINTS_PER_VISIT)
    visits = most_visits(region)
    if visits > few and region.visits.any():
        # A MinGap may allow fewer than any one row does. If each point counts 1, the longest path tells.
        graph = Graph(
            0 * region.lower[0], region.reach[0], (), exclusions(region), min(visits, MOST_VISITS + 1)
        )
        paths = graph.longest(np.ones(len(graph.points)), 0.0, 0.0)
        visits = int(paths.through_points().max())
    return visits <= few
