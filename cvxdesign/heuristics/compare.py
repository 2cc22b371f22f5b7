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
from .methods import as_methods, defaults, warm_up
from .scoring import FAILED, Referee, Row

Given = str | Callable[..., Any]


def compare(
    problem: Problem | Iterable[Problem],
    methods: Given | Iterable[Given] | Mapping[str, Given] | None = None,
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
            `rng` that it names as further arguments. By default the built-in methods run.
        seed: A seed, or several to run every method with. With None one is drawn; the rows keep it.
        whole: Compare whole-number designs, against the optimum that `solve_exact` proves. That is the
            default if a constraint is not convex, or if only whole-number methods are named;
            functions of your own do not count.
        time_limit: The seconds for each run, and for the proof of a whole-number optimum; None for no limit.

    Returns:
        A `Comparison`, with a row for each run.

    Example:
        >>> found = cd.compare(problem, ["uniform", "bfgs"], seed=1)
        >>> round(found["uniform"].efficiency, 2)
        0.96
    """
    problems = _problems(problem)
    seeds = _seeds(seed)
    limit = math.inf if time_limit is None else time_limit
    limit = limit if isinstance(limit, float) and limit == math.inf else checks.positive("time_limit", limit)
    chosen = [] if methods is None else as_methods(methods)
    if whole is None:
        kinds = {method.whole for method in chosen} - {None}
        whole = kinds == {True} or not all(compiled(each).convex for each in problems)
    elif not isinstance(whole, bool | np.bool_):
        raise InputError(f"whole={show(whole)} is not a truth value. Give True, False or None.")
    chosen = chosen or defaults(whole)
    warm_up(chosen)

    rows: list[Row] = []
    unproven: dict[int, float] = {}
    runs = list(itertools.product(seeds, chosen))
    with progress("Comparing", "runs", len(problems) * len(runs)) as bar, linalg.quiet():
        for position, each in enumerate(problems):
            try:
                referee = Referee(each, position, bool(whole), limit)
            except DesignError as error:
                if isinstance(problem, Problem):
                    raise
                note = f"the problem has no optimum to compare with: {error}"
                rows += [Row(position, number, method.name, FAILED, note=note) for number, method in runs]
                bar.update(len(runs))
                continue
            if referee.exact is not None and referee.exact.status != "optimal":
                unproven[position] = referee.exact.certificate.efficiency_bound
            for number, method in runs:
                rows.append(referee.run(method, number))
                bar.update()
    return Comparison(rows, bool(whole), unproven)


def _problems(given: Any) -> list[Problem]:
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not listed or not all(isinstance(each, Problem) for each in listed):
        raise InputError(
            f"problem={show(given)} is not a Problem. Give Problem(model, items), or a list of them."
        )
    return listed


def _seeds(given: Any) -> list[int]:
    if given is None:
        return [secrets.randbits(32)]
    several = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) != 0
    seeds = [checks.whole("seed", each) for each in (given if several else [given])]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError(f"seed={show(given)} is empty or repeats a seed. Give one seed, or different ones.")
    return seeds
