"""`compare`: every method on every problem with every seed."""

from __future__ import annotations

import itertools
import math
import secrets
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..api.problem import Problem
from ..design.statement import compiled
from ..errors import DesignError, InputError
from ..support import checks, linalg
from ..support.checks import show
from ..support.progress import progress
from .comparison import Comparison
from .methods import Method, as_methods, default_methods, warm_up
from .scoring import FAILED, Row, Scorer

NameOrFunction = str | Callable[..., Any]

#: A comparison takes at most this many seeds, since it keeps a row for every run.
_MOST_SEEDS = 100_000


def compare(
    problem: Problem | Iterable[Problem],
    methods: NameOrFunction | Iterable[NameOrFunction] | Mapping[str, NameOrFunction] | None = None,
    seed: int | Iterable[int] | None = None,
    *,
    whole: bool | None = None,
    time_limit: float | None = 10.0,
) -> Comparison:
    """Run other methods on a problem, and score each design against the certified optimum.

    A method that fails, runs out of time, does not apply or breaks a constraint gets a row that says so.

    Args:
        problem: A problem, or a list of them.
        methods: Names such as `"bfgs"` and functions of your own, in a list or in a dict that labels them.
            A function takes the problem and returns counts. It is also given any of `loss`, `gradient` and
            `rng` that it names as further arguments. By default each problem gets the built-in methods
            of its kind.
        seed: A seed, or several to run every method with. With None one is drawn; the rows keep it.
        whole: Compare whole-number designs, against the optimum that `solve_exact` proves. By default that
            is done for each problem with a constraint that is not convex, and for all if only whole-number
            methods are named; functions of your own do not count.
        time_limit: The seconds for each run, and for the proof of a whole-number optimum; None for no limit.
            A design that comes later is scored, but has not reached any target.

    Returns:
        A `Comparison`, with a row for each run.

    Example:
        >>> comparison = cd.compare(problem, ["uniform", "bfgs"], seed=1)
        >>> round(comparison["uniform"].efficiency, 2)
        0.96
    """
    problems = _problems(problem)
    seeds = _seeds(seed)
    seconds = _seconds(time_limit)
    named = [] if methods is None else as_methods(methods)
    in_whole_numbers = [_compares_whole_numbers(whole, named, each) for each in problems]
    runs_by_kind = {}
    for is_whole in set(in_whole_numbers):
        chosen = named or default_methods(is_whole)
        warm_up(chosen)
        runs_by_kind[is_whole] = list(itertools.product(seeds, chosen))
    run_count = sum(len(runs_by_kind[is_whole]) for is_whole in in_whole_numbers)

    rows: list[Row] = []
    unproven: dict[int, float] = {}
    with progress("Comparing", "runs", run_count) as bar, linalg.quiet():
        for position, listed_problem in enumerate(problems):
            is_whole = in_whole_numbers[position]
            runs = runs_by_kind[is_whole]
            try:
                scorer = Scorer(listed_problem, position, is_whole, seconds)
            except DesignError as error:
                if isinstance(problem, Problem):  # Only in a list are there other problems to go on with.
                    raise
                rows += _failed_rows(position, is_whole, runs, error)
                bar.update(len(runs))
                continue
            if scorer.exact is not None and scorer.exact.status != "optimal":
                unproven[position] = scorer.exact.certificate.efficiency_bound
            for run_seed, method in runs:
                rows.append(scorer.run(method, run_seed))
                bar.update()
    return Comparison(rows, unproven)


def _problems(given: Any) -> list[Problem]:
    refusal = f"problem={show(given)} is not a Problem. Give Problem(model, items), or a list of them."
    problems = []
    for each in checks.entries(given):
        if not isinstance(each, Problem):
            raise InputError(refusal)
        problems.append(each)
    if not problems:
        raise InputError(refusal)
    return problems


def _seeds(given: Any) -> list[int]:
    """The user's seeds as a list; one that is drawn if there are none."""
    if given is None:
        return [secrets.randbits(32)]
    listed = list(itertools.islice(checks.entries(given), _MOST_SEEDS + 1))
    if len(listed) > _MOST_SEEDS:
        raise InputError(f"seed={show(given)} has too many seeds. Give at most {_MOST_SEEDS:,}.")
    seeds = [checks.whole("seed", each) for each in listed]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError(f"seed={show(given)} is empty or repeats a seed. Give one seed, or different ones.")
    return seeds


def _seconds(time_limit: Any) -> float:
    """The time limit as a positive number, which is infinite if there is none."""
    if time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf):
        return math.inf
    return checks.positive("time_limit", time_limit)


def _compares_whole_numbers(whole: Any, named: list[Method], problem: Problem) -> bool:
    """The user's choice of `whole`, or the default that the named methods and the constraints imply."""
    if whole is None:
        built_in = [method for method in named if not method.is_users]
        if built_in and all(method.whole for method in built_in):
            return True
        return not compiled(problem).convex
    if not isinstance(whole, bool | np.bool_):
        raise InputError(f"whole={show(whole)} is not a truth value. Give True, False or None.")
    return bool(whole)


def _failed_rows(position: int, whole: bool, runs: list[tuple[int, Method]], error: DesignError) -> list[Row]:
    """A row for each seed and method, on a problem that could not be solved."""
    note = f"the problem has no optimum to compare with: {error}"
    return [
        Row(problem=position, seed=seed, method=method.name, status=FAILED, note=note, whole=whole)
        for seed, method in runs
    ]
