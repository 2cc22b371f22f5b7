"""Many problems at once, through stacked Newton steps."""

from __future__ import annotations

import collections
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..arrays import footprint
from ..arrays.program import Program, build
from ..arrays.region import Region
from ..certificate.judge import ROUGH_TOLERANCE, Judged
from ..criteria.base import aim_of
from ..errors import DesignError, InputError, SolverError
from ..model import memory
from ..model.model import Scenario, arms_of
from ..model.several import scenarios_of
from ..search.fractional import optimise
from ..search.proof import Found, Proof
from ..search.references import References, with_references
from ..solvers.methods import interior_method
from ..solvers.newton import row_numbers
from ..solvers.objectives import peak
from ..support import linalg, stacks
from ..support.checks import show
from ..support.collector import no_collection
from ..support.jobs import in_order
from ..support.progress import progress
from .record import DesignRecord, records_of
from .solving import solve
from .statement import Statement, compiled

#: A chunk's Hessians hold about this many numbers, which bounds the memory and suits the cache.
_CHUNK_ENTRIES = 200_000
#: A chunk whose steps hold more numbers than this, as with many targets or rows, is halved.
_STACK_NUMBERS = 4 * footprint.BATCH


def solve_all(listed: Sequence[Any], executor: Executor | None = None) -> list[DesignRecord | DesignError]:
    """The fractional optimum of each statement, or its error. See `solve_many`."""
    found: list[Any] = [None] * len(listed)
    with progress("Solving", "problems", len(listed)) as bar, linalg.quiet(), no_collection():
        jobs = (job for chunk in _chunks(listed, found) for job in _prepared(listed, chunk, found))
        for chunk, (program, region), (weights, judged, references) in in_order(_solve, jobs, executor):
            proof = Proof(program._replace(weights=weights), region, judged, references)
            members = [listed[index] for index in chunk]
            solved = records_of(members, Found(proof, interior_method(program)))
            for index, result in zip(chunk, solved, strict=True):
                found[index] = result
            for place in np.flatnonzero(~(judged.gap < ROUGH_TOLERANCE)):
                found[chunk[place]] = _alone(members[place], interior_method(program))
            bar.update(len(chunk))
    return found


def _solve(program: Program, region: Region) -> tuple[Any, Judged, References | None]:
    with linalg.quiet():
        program, references = with_references(program, region)
        return program.weights, optimise(program, region), references


def _alone(problem: Statement, method: str) -> DesignRecord | DesignError:
    try:
        return solve(problem, method)
    except DesignError as error:
        return error


def _chunks(problems: Sequence[Any], found: list[Any]) -> Iterator[list[int]]:
    """The positions of problems that can be stacked. Those that cannot be solved get their error."""
    families: dict[Hashable, list[int]] = collections.defaultdict(list)
    feasible: dict[Hashable, Region] = {}
    for index, problem in enumerate(problems):
        try:
            if not isinstance(problem, Statement):
                raise InputError(
                    f"problems[{index}]={show(problem)} is not a Problem. Give Problem(model, items)."
                )
            own = compiled(problem)
            model = problem.model
            if own.constraints:
                own.require_convex("solve_many")
                key = own.points.shape, own.points.stock, problem.items, *map(id, own.constraints)
                if key not in feasible:
                    feasible[key] = own.region
        except DesignError as error:
            found[index] = error
        else:
            rows = own.stated.equal.tobytes() if own.constraints or own.points.kinds else None
            family = arms_of(model).family if isinstance(model, Scenario) else index
            families[family, aim_of(problem.criterion).measure, rows].append(index)
    # Families of one shape share chunks. Each stays together, since its blocks are built in one call.
    shapes: dict[Any, list[int]] = collections.defaultdict(list)
    for members in families.values():
        first = problems[members[0]]
        scenarios = scenarios_of(first.model)[0]
        kind = Scenario if isinstance(first.model, Scenario) else type(first.model)
        rest = kind, aim_of(first.criterion).measure, compiled(first).stated.equal.tobytes()
        points = compiled(first).points
        try:
            shapes[points.size, len(scenarios), *arms_of(scenarios[0]).shape, points.shape, rest] += members
        except DesignError:  # a response's moments failed, and each problem will say whether its own do
            yield from ([member] for member in members)
    for (times, count, blocks, *_), members in shapes.items():
        size = max(1, _CHUNK_ENTRIES // (count * blocks * times**2))
        yield from (members[start : start + size] for start in range(0, len(members), size))


def _prepared(
    problems: Sequence[Statement], chunk: list[int], found: list[Any]
) -> Iterator[tuple[list[int], Any]]:
    """The chunk as arrays. If a problem in it is bad, its halves are tried, down to that one."""
    members = [problems[index] for index in chunk]
    try:
        program = build([problem.model for problem in members], [problem.criterion for problem in members])
        systems = 1 if program.pool.smooth else program.width.shape[1]
        numbers = len(chunk) * (peak(program) + systems * row_numbers(compiled(members[0]).stated))
        memory.require(numbers, "Solving")
        halve = len(chunk) > 1 and numbers > _STACK_NUMBERS
    except Exception as error:
        if len(chunk) == 1:
            found[chunk[0]] = (
                error if isinstance(error, DesignError) else SolverError(f"Failed with {error!r}.")
            )
            return
        halve = True
    if halve:
        yield from _prepared(problems, chunk[: len(chunk) // 2], found)
        yield from _prepared(problems, chunk[len(chunk) // 2 :], found)
        return
    regions = [compiled(problem).stated for problem in members]
    if all(region is regions[0] for region in regions):
        yield chunk, (program, regions[0])
    else:
        yield chunk, (program, stacks.apply(lambda *parts: np.concatenate(parts), *regions))
