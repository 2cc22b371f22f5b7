"""Which search suits a problem: the ordinary one, or the one over paths of visits.

The ordinary bound charges a serial process at all times, while a design sees it only at its visits. So with
few visits among many times it is weak, and the path bound takes its place. `for_search` decides, and marks
its choice by giving the program a `chain`. `new_search` follows that mark.

A *schedule* is a design that only says when the visits are, since each has one item.
"""

from __future__ import annotations

import numpy as np

from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.path import Graph, exclusions, most_visits
from ..certificate.whole import with_largest_nugget
from ..errors import SolverError
from ..model.chains import chains_of
from ..model.several import AnyModel, scenarios_of
from ..support import linalg, stacks
from ..support.checks import Array
from ..support.clock import Deadline
from .branching import Search
from .path_search import MOST_VISITS, PathSearch
from .rounding import allowed_rounding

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


def allows_only_schedules(region: Region) -> bool:
    """Whether no allowed whole-number design has more than one item at any time.

    Bounds and single rows show that at once. Where they leave room for two items, other rows may still rule
    them out, so a design that has them is sought. An ordinary problem yields one at the first attempt.
    """
    times = region.totals or region.lower.shape[1]
    with_room = np.flatnonzero(region.reach[0, :times] >= 2)
    if not with_room.size:
        return True
    try:
        with linalg.quiet():
            design = allowed_rounding(region, region.centre()[0])
            if design is None or design[:times].max() >= 2:
                return False
            return not any(_allows_two_items(region, design, time) for time in with_room.tolist())
    except SolverError:  # it is not settled, and either kind of reference gives a true claim
        return False


def _allows_two_items(region: Region, design: Array, time: int) -> bool:
    """Whether some design has two or more items at this position. The search starts from an allowed one."""
    lower = region.lower.copy()
    lower[0, time] = 2
    return allowed_rounding(region._replace(lower=lower), np.maximum(design, lower[0])) is not None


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
