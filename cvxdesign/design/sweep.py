"""Many problems at once, through stacked Newton steps.

A small problem's time goes into Python and not into arithmetic. So problems whose arrays have the same shape
are stacked into *chunks*, and each Newton step is taken for a whole chunk. A sweep may hold tens of thousands
of problems, so whatever is done once for each of them must stay cheap.

A problem that fails gets its error as its outcome, and the others go on.
"""

from __future__ import annotations

import collections
from collections.abc import Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from ..arrays import footprint
from ..arrays.program import Program, build
from ..arrays.region import Region
from ..certificate.judge import ROUGH_TOLERANCE, Judged
from ..criteria.base import Measure, aim_of
from ..errors import DesignError, InputError, SolverError
from ..model import memory
from ..model.arms import Shape
from ..model.model import Scenario, arms_of
from ..model.several import has_clusters, scenarios_of
from ..search.fractional import optimise
from ..search.proof import Found, Proof
from ..search.references import References, with_references
from ..solvers.methods import interior_method
from ..solvers.newton import row_numbers
from ..solvers.objectives import peak
from ..support import linalg, stacks
from ..support.checks import Array, show
from ..support.collector import no_collection
from ..support.jobs import FinishedJob, in_order
from ..support.progress import progress
from .record import DesignRecord, records_of
from .solving import solve
from .statement import Statement, compiled

#: A chunk's Hessians hold about this many numbers, which bounds the memory and suits the cache.
_CHUNK_ENTRIES = 200_000
#: A chunk whose steps hold more numbers than this, as with many targets or rows, is halved.
_STACK_NUMBERS = 4 * footprint.BATCH


class _StackShape(NamedTuple):
    """What problems must have in common to be stacked."""

    points: int
    counts_shape: tuple[int, ...]
    scenarios: int
    arms: Shape  # of the first scenario
    has_clusters: bool
    known_rows: int
    pooling: type  # `Scenario`, `Bayesian` or `Maximin`
    measure: Measure
    equations: bytes  # for each row of the constraints, whether it is an equation

    @property
    def chunk_size(self) -> int:
        """How many such problems go into one chunk."""
        hessian_entries = self.scenarios * self.arms.blocks * self.points**2
        return max(1, _CHUNK_ENTRIES // hessian_entries)


class _ChunkJob(NamedTuple):
    """A chunk that is ready to be solved, as `in_order` takes it."""

    positions: list[int]  # of its problems in the sweep
    arrays: tuple[Program, Region]


class _ChunkSolution(NamedTuple):
    """What a worker sends back. The caller still has the program, of which maximin changes the weights."""

    weights: Array
    judged: Judged
    references: References | None


def solve_all(problems: Sequence[Any], executor: Executor | None = None) -> list[DesignRecord | DesignError]:
    """The fractional optimum of each statement, or its error. See `solve_many`."""
    # The steps that prepare the jobs enter the errors that they find, and the loop enters the rest.
    outcomes: list[Any] = [None] * len(problems)
    with progress("Solving", "problems", len(problems)) as bar, linalg.quiet(), no_collection():
        jobs = (job for chunk in _chunks(problems, outcomes) for job in _jobs(problems, chunk, outcomes))
        for finished in in_order(_solve, jobs, executor):
            positions = finished.tag
            solved = _outcomes_of([problems[position] for position in positions], finished)
            for position, outcome in zip(positions, solved, strict=True):
                outcomes[position] = outcome
            bar.update(len(positions))
    return outcomes


def _solve(program: Program, region: Region) -> _ChunkSolution:
    """Solve one chunk. This may run in another process."""
    with linalg.quiet():
        program, references = with_references(program, region)
        return _ChunkSolution(program.weights, optimise(program, region), references)


def _outcomes_of(members: list[Statement], finished: FinishedJob) -> list[DesignRecord | DesignError]:
    """The records of a solved chunk. A problem that is not proven optimal in it is solved again alone."""
    program, region = finished.arguments
    solution: _ChunkSolution = finished.result
    method = interior_method(program)
    proof = Proof(
        program=program._replace(weights=solution.weights),
        region=region,
        judged=solution.judged,
        references=solution.references,
    )
    outcomes: list[DesignRecord | DesignError] = list(records_of(members, Found(proof, method)))
    is_solved = solution.judged.gap < ROUGH_TOLERANCE
    if (
        solution.references is not None
    ):  # a stack has only fractional ones, which a total covariance rules out
        is_solved &= [not compiled(member).needs_whole for member in members]
    for place in np.flatnonzero(~is_solved):
        try:
            outcomes[place] = solve(members[place], method)
        except DesignError as error:
            outcomes[place] = error
    return outcomes


def _chunks(problems: Sequence[Any], outcomes: list[Any]) -> Iterator[list[int]]:
    """The positions of problems that can be stacked, chunk by chunk.

    Families of one shape share chunks. Each stays together, since its blocks are built in one call.
    """
    by_shape: dict[_StackShape, list[int]] = collections.defaultdict(list)
    for family in _families(problems, outcomes):
        try:
            by_shape[_stack_shape(problems[family[0]])] += family
        except DesignError:  # a response's moments failed, and each problem will say whether its own do
            yield from ([position] for position in family)
    for shape, positions in by_shape.items():
        size = shape.chunk_size
        for start in range(0, len(positions), size):
            yield positions[start : start + size]


def _families(problems: Sequence[Any], outcomes: list[Any]) -> Iterable[list[int]]:
    """The positions of the problems, in sets that differ only in their numbers.

    A set's first problem gives the shape of all, which is too slow to find for each. A problem that cannot be
    solved is in no set, and gets its error in `outcomes`. The keys are plain tuples, for speed.
    """
    families: dict[Hashable, list[int]] = collections.defaultdict(list)
    feasible_regions: dict[Hashable, Region] = {}
    for position, problem in enumerate(problems):
        try:
            if not isinstance(problem, Statement):
                raise InputError(
                    f"problems[{position}]={show(problem)} is not a Problem. Give Problem(model, items)."
                )
            arrays = compiled(problem)
            if arrays.constraints:
                arrays.require_convex("solve_many")
                # Asking for the region refuses conflicting constraints. Once is enough for the same ones.
                limits = arrays.points.shape, arrays.points.stock, problem.items, *map(id, arrays.constraints)
                if limits not in feasible_regions:
                    feasible_regions[limits] = arrays.region
        except DesignError as error:
            outcomes[position] = error
            continue
        # Without constraints or a bank, the only row is the total, and the region need not be built yet.
        equations = arrays.stated.equal.tobytes() if arrays.constraints or arrays.points.kinds else None
        # A problem on several models, or with earlier data, is a family of its own.
        model = problem.model
        model_family: Hashable = position
        if isinstance(model, Scenario) and problem.known is None:
            model_family = arms_of(model).family
        families[model_family, aim_of(problem.criterion).measure, equations].append(position)
    return families.values()


def _stack_shape(problem: Statement) -> _StackShape:
    arrays = compiled(problem)
    scenarios = scenarios_of(problem.model).scenarios
    return _StackShape(
        points=arrays.points.size,
        counts_shape=arrays.points.shape,
        scenarios=len(scenarios),
        arms=arms_of(scenarios[0]).shape,
        has_clusters=has_clusters(problem.model),
        known_rows=0 if problem.known is None else problem.known.rows.shape[1],
        pooling=Scenario if isinstance(problem.model, Scenario) else type(problem.model),
        measure=aim_of(problem.criterion).measure,
        equations=arrays.stated.equal.tobytes(),
    )


def _jobs(problems: Sequence[Statement], chunk: list[int], outcomes: list[Any]) -> Iterator[_ChunkJob]:
    """The chunk as arrays, or its two halves if it is too large.

    A chunk with a bad problem is halved too, down to that problem, which gets its error in `outcomes`.
    """
    members = [problems[position] for position in chunk]
    try:
        program = build(
            [compiled(problem).model for problem in members], [problem.criterion for problem in members]
        )
        numbers = len(chunk) * _numbers_per_problem(program, compiled(members[0]).stated)
        memory.require(numbers, "Solving")
        must_halve = len(chunk) > 1 and numbers > _STACK_NUMBERS
    except Exception as error:  # a user's function may raise anything
        if len(chunk) == 1:
            is_ours = isinstance(error, DesignError)
            outcomes[chunk[0]] = error if is_ours else SolverError(f"Failed with {error!r}.")
            return
        must_halve = True
    if must_halve:
        half = len(chunk) // 2
        yield from _jobs(problems, chunk[:half], outcomes)
        yield from _jobs(problems, chunk[half:], outcomes)
    else:
        yield _ChunkJob(chunk, (program, _stacked_region(members)))


def _numbers_per_problem(program: Program, region: Region) -> int:
    """How many floats one problem's steps hold at once. Maximin also solves each scenario on its own."""
    systems = 1 if program.pool.smooth else program.width.shape[1]
    return peak(program) + systems * row_numbers(region)


def _stacked_region(members: list[Statement]) -> Region:
    """The problems' constraints as one stack. If they all have the same region, it stands for them all."""
    regions = [compiled(problem).stated for problem in members]
    if all(region is regions[0] for region in regions):
        return regions[0]
    return stacks.apply(lambda *arrays: np.concatenate(arrays), *regions)
