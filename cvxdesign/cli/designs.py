"""The commands that find or judge one schedule for all subjects: `solve` and `check`."""

from __future__ import annotations

import argparse
import functools
from typing import Any

from .. import plot
from ..api.opening import problem_of
from ..api.problem import Problem
from ..api.result import Result
from ..constraints import is_convex
from ..design import words
from ..design.statement import compiled
from ..errors import InputError
from ..files.studies.toml_file import read_study_file
from . import parsing, paths
from .delivery import check_save_and_plot, claim_fields, deliver, item_rows_of, response_fields
from .output import tell


def solve(options: argparse.Namespace) -> None:
    """Find the best design for a study file."""
    study = read_study_file(options.study)
    problem = problem_of(study, options.study)
    require_items(problem, options.study)
    check_save_and_plot(options)
    if study.allocation:
        tell(
            f"solve gives all subjects one schedule. For [allocation], run: cvxdesign allocate "
            f"{paths.quoted(options.study)}"
        )
    result = best_design(problem, options)
    _deliver_result(result, options, claim_fields(result))


def check(options: argparse.Namespace) -> None:
    """Judge the user's own counts, by their proven bound and by their efficiency against the optimum."""
    study = read_study_file(options.study)
    check_save_and_plot(options)
    counts = parsing.numbers("counts", options.counts, parsing.count)
    problem = problem_of(study, options.study, counts)
    result = problem.certify(counts)
    efficiency = problem.efficiency(result)
    _deliver_result(result, options, claim_fields(result) | {"efficiency": efficiency})


def require_items(problem: Problem, study: str) -> None:
    """A search needs a total of items, or a constraint in its place. The refusal names the study file."""
    try:
        compiled(problem)
    except InputError as error:
        raise type(error)(f"{study}: {error}") from None


def best_design(problem: Problem, options: argparse.Namespace) -> Result:
    """The optimum, in whole numbers with `--exact`. An option of the other kind of search is refused."""
    return _best_whole(problem, options) if options.exact else _best_fractional(problem, options)


def _best_fractional(problem: Problem, options: argparse.Namespace) -> Result:
    for flag, value in {"--time-limit": options.time_limit, "--gap": options.gap}.items():
        if value is not None:
            raise InputError(f"{flag} is for the search in whole numbers. Add --exact, or leave it out.")
    for constraint in problem.constraints:
        if not is_convex(constraint):
            raise InputError(f"{options.study} has {constraint!r}, which needs whole numbers. Add --exact.")
    return problem.solve(options.method or "auto")


def _best_whole(problem: Problem, options: argparse.Namespace) -> Result:
    if options.method is not None:
        raise InputError("--method is for fractional designs; --exact uses branch and bound. Give only one.")
    result = problem.solve_exact(**parsing.given(options, ["time_limit", "gap"]))
    if result.stopped:
        tell(f"the search was stopped by {result.stopped}. Its best design is {words.claim(result)}.")
    return result


def _deliver_result(result: Result, options: argparse.Namespace, claim: dict[str, Any]) -> None:
    """`claim` holds the fields on the design's efficiency, which CSV repeats in every row."""
    total = result.counts.sum() or 1
    rows = [{**row, "share": row["items"] / total, **claim} for row in item_rows_of(result)]
    document = {
        "times": result.times,
        "counts": result.counts,
        "weights": result.weights,
        **response_fields(result),
        **claim,
        "value": result.value,
        "sensitivity": result.certificate.sensitivity,
        "method": result.method,
        "stopped": result.stopped,
    }
    panels = [functools.partial(plot.design, result), functools.partial(plot.sensitivity, result)]
    deliver(result, options, rows, document, panels)
