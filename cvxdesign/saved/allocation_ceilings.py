"""The part of an allocation's file that covers the schedules outside its pool.

It is a table of two keys. `directions` holds the witness X for each scenario, or null if all subjects follow
one schedule. `searches` holds, for generated schedules, the trees that bound all of them.

No ceiling is taken from the file. Listed schedules are priced again in floats, and the exact checker proves
each tree.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..allocation.candidates import Candidates
from ..allocation.generated import GeneratedCandidates
from ..allocation.listed import ListedCandidates
from ..allocation.outside_bounds import GainCeilings, OutsideBound, ScheduleProof, SingleScheduleFloors
from ..arrays.loss import loss
from ..arrays.program import Program
from ..checker.proof import require
from ..search.visits import for_search
from ..support.checks import Array
from . import saving, schema
from .link import ModelLink
from .matrices import ScenarioLayout
from .verifying import as_searched, proven
from .versions import USUAL_VERSION


def ceilings_data(bound: OutsideBound, layouts: list[ScenarioLayout]) -> dict[str, Any]:
    """The table for a bound. `layouts` has an entry for each of the bound's scenarios."""
    directions = None
    if isinstance(bound, GainCeilings):
        directions = [
            bound.directions[0, k, : layout.size, : layout.width].tolist() for k, layout in enumerate(layouts)
        ]
    searches = [None if search is None else _search_data(search) for search in bound.searches]
    return {"directions": directions, "searches": searches}


def _search_data(search: ScheduleProof) -> dict[str, Any]:
    checkable = saving.searched(search.program, search.region, search.design, search.tree)
    return {"floor": search.tree.floor, **checkable}


def read_outside_bound(data: Any, candidates: Candidates, links: list[ModelLink]) -> OutsideBound:
    """The bound that a stored table proves, of either kind. `links` has an entry for each scenario."""
    directions, searches = schema.table("allocation.ceilings", data, "directions", "searches")
    if directions is not None:
        return read_gain_ceilings(data, candidates, links)
    require(
        candidates.question.one_schedule_for_all, "ceilings", "they cover only one schedule for all subjects"
    )
    if isinstance(candidates, ListedCandidates):
        return candidates.floors()
    assert isinstance(candidates, GeneratedCandidates)
    (search,) = schema.listed("allocation.ceilings.searches", searches, 1)
    require(candidates.reduction.base.pool.smooth, "ceilings", "a search cannot stand for maximin")
    program = candidates.single_schedule_program(_program_as_searched(search, candidates))
    return SingleScheduleFloors(np.array([_proven_floor(search, candidates, program)]))


def read_gain_ceilings(data: Any, candidates: Candidates, links: list[ModelLink]) -> GainCeilings:
    """The ceilings on the gains that a stored table proves."""
    stored_directions, stored_searches = schema.table("allocation.ceilings", data, "directions", "searches")
    directions = _read_directions(stored_directions, candidates, links)
    if isinstance(candidates, ListedCandidates):
        return candidates.ceilings(directions)
    assert isinstance(candidates, GeneratedCandidates)
    searches = schema.listed("allocation.ceilings.searches", stored_searches, candidates.question.arm_count)
    proven_ceilings = []
    for arm, search in enumerate(searches):
        problem = candidates.gain_problem(_program_as_searched(search, candidates), arm, directions)
        if search is None or problem.program is None:
            proven_ceilings.append(math.nan)
        else:
            proven_ceilings.append(problem.ceiling(_proven_floor(search, candidates, problem.program)))
    return candidates.ceilings(directions, proven_ceilings)


def _read_directions(stored: Any, candidates: Candidates, links: list[ModelLink]) -> Array:
    """The witness X (1, K, p, s), turned from the file's coordinates into the stated problem's."""
    where = "allocation.ceilings.directions"
    matrices = schema.listed(where, stored, len(links))
    directions = np.zeros(candidates.reduction.base.targets.shape)
    for k, (link, matrix) in enumerate(zip(links, matrices, strict=True)):
        parameters, targets = schema.matrix(where, matrix, *link.targets.shape)
        directions[0, k, :parameters, :targets] = link.turn @ np.array(matrix, dtype=float)
    return directions


def _program_as_searched(search: Any, candidates: Candidates) -> Program:
    """The program of a common schedule in the form of a stored search, whose shape is checked first."""
    reduction = candidates.reduction
    if search is None:
        return reduction.base
    schema.table("allocation.ceilings.searches", search, "floor", "counts", "matrices", "proof")
    schema.numbers("allocation.ceilings.searches.floor", [search["floor"]], 1)
    schema.proof(search, True, USUAL_VERSION)
    program = for_search(reduction.base, reduction.model, candidates.region)
    if program.chain is not None:  # an arm without a chain of its own is then searched along paths too
        return program
    return as_searched(search, reduction.base, reduction.model)


def _proven_floor(search: Any, candidates: Candidates, program: Program) -> float:
    """The floor that a stored search proves on the log loss of every schedule.

    The checker proves efficiencies. So the floor is restated as one for the search's own schedule.
    """
    require(search is not None, "ceilings", "a search is missing")
    schema.numbers("allocation.ceilings.searches.counts", search["counts"], program.points, 0)
    program = program._replace(derivative_errors=None)  # the allocation's own claim allows for these
    schedule_loss = loss(program, np.array([search["counts"]], dtype=float))
    log_loss = schedule_loss.pooled[0]
    margin = schedule_loss.margin[0]
    require(np.isfinite(log_loss), "ceilings", "a search's schedule tells nothing")
    efficiency = math.exp(min(search["floor"] - log_loss - margin, 0))
    proven(search, program, candidates.region, efficiency)
    return min(search["floor"], float(log_loss + margin))
