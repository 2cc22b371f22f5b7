"""The commands that find, judge, compare, re-prove or report designs."""

from __future__ import annotations

import argparse
import functools
import os
from collections.abc import Callable
from typing import Any

from .. import plot
from ..api.allocation import Allocation
from ..api.opening import load, read_study, read_with_allocation
from ..api.plan import Plan
from ..api.problem import Problem
from ..api.result import Result
from ..constraints import is_convex
from ..design.certificate import FISHER, WHOLE, Certificate
from ..design.statement import compiled
from ..design.words import item_rows, percent_down
from ..errors import DesignError, InputError
from ..heuristics.compare import compare as compare_methods
from ..reporting.page import ReportOptions, write_report
from ..study.arguments import PowerArguments
from ..study.source import study_of
from ..support.clock import INTERRUPT, StopReason
from . import paths, words
from .output import emit, tell, tell_cautions


def solve(options: argparse.Namespace) -> None:
    problem, asked = read_with_allocation(options.study)
    check_outputs(options)
    if asked:
        tell(
            f"solve gives all subjects one schedule. For [allocation], run: cvxdesign allocate "
            f"{paths.quoted(options.study)}"
        )
    _deliver_result(best(problem, options), options)


def check(options: argparse.Namespace) -> None:
    problem = read_study(options.study)
    check_outputs(options)
    result = problem.certify(words.numbers("counts", options.counts, words.count))
    _deliver_result(result, options, efficiency=problem.efficiency(result))


def _load(path: str, command: str) -> Any:
    """What a saved file holds, with its claim proven again."""
    if os.path.isdir(path) or not os.access(path, os.R_OK):
        raise InputError(
            f"{path}: there is no such file, or you may not read it. Give one that --save wrote."
        )
    try:
        return load(path)
    except DesignError:
        if not _is_study(path):
            raise
        raise InputError(
            f"{path} is a study file, not a saved result. Make one with `cvxdesign solve "
            f"{paths.quoted(path)} --save plan.json`, then run `cvxdesign {command} plan.json`."
        ) from None


def report(options: argparse.Namespace) -> None:
    page = options.page or f"{os.path.splitext(options.result)[0]}.html"
    paths.check_outputs([options.result], {"the report": page})
    arguments = PowerArguments(**{name: getattr(options, name) for name in PowerArguments._fields})
    report_options = ReportOptions(
        title=options.title,
        unit=options.unit,
        runs=options.runs,
        seed=options.seed,
        file=os.path.basename(options.result),
    )
    write_report(study_of(_load(options.result, "report")), page, arguments, report_options)
    tell(f"wrote {page}. Open it in a browser, which can also print it as a PDF.")


def verify(options: argparse.Namespace) -> None:
    path = options.result
    loaded = _load(path, "verify")
    origin = study_of(loaded).origin
    assert origin is not None
    is_plan = isinstance(loaded, Plan)
    design = loaded.design if is_plan else loaded  # what the exact proof is about
    lines = [
        f"Verified {path} in exact arithmetic.",
        f"The {origin.noun} meets its constraints, and is {_bound(design.certificate, origin.noun)}.",
    ]
    if origin.checked_in_floats:
        lines.append(origin.checked_in_floats)
    record = {"file": path, **claim(design)}
    if is_plan:
        lines += ["", str(loaded)]
        record |= {"subjects": loaded.subjects, "plan_efficiency_bound": loaded.efficiency_bound}
    text = "\n".join(lines)
    emit(options.format, text, [record], record)


def compare(options: argparse.Namespace) -> None:
    problems = [read_study(study) for study in options.studies]
    paths.check_outputs(options.studies, {"--plot": options.plot})
    comparison = compare_methods(
        problems if len(problems) > 1 else problems[0],
        options.methods and [name for word in options.methods for name in word.split(",") if name],
        options.seed,
        whole=options.exact or None,
        time_limit=options.time_limit,
    )
    names = "seed method status efficiency efficiency_bound seconds evaluations counts note"
    rows = [
        {"study": options.studies[row.problem], **{name: getattr(row, name) for name in names.split()}}
        for row in comparison
    ]
    for position in comparison.unproven if options.format != "table" else ():
        tell(f"{options.studies[position]}: no optimum was proven in time; efficiencies may exceed 1.")
    try:
        if options.plot:
            several = len(problems) > 1 or len(options.seed or ()) > 1
            panel = comparison.plot_profile if several else comparison.plot_convergence
            paths.draw(options.plot, lambda ax: panel(ax=ax))
    finally:
        emit(options.format, str(comparison), rows)


def _is_study(path: str) -> bool:
    try:
        read_study(path)
    except DesignError:
        return False
    return True


def check_outputs(options: argparse.Namespace) -> None:
    paths.check_outputs([options.study], {"--save": options.save, "--plot": options.plot})
    if options.save and options.save.lower().endswith(".toml"):
        raise InputError(
            f"--save {options.save} is named like a study file. A result is JSON: end it in .json."
        )


def best(problem: Problem, options: argparse.Namespace) -> Result:
    given = {name: value for name in ("time_limit", "gap") if (value := getattr(options, name)) is not None}
    if not options.exact:
        for name in given:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} is for the search in whole numbers. Add --exact, or leave it out.")
        for constraint in problem.constraints:
            if not is_convex(constraint):
                raise InputError(
                    f"{options.study} has {constraint!r}, which needs whole numbers. Add --exact."
                )
        return problem.solve(options.method or "auto")
    if options.method is not None:
        raise InputError("--method is for fractional designs; --exact uses branch and bound. Give only one.")
    result = problem.solve_exact(**given)
    if result.stopped:
        proven = _bound(result.certificate, "design")
        tell(f"the search was stopped by {result.stopped}. Its best design is {proven}.")
    return result


def _bound(certificate: Certificate, noun: str) -> str:
    kind = "whole-number" if certificate.relative_to == WHOLE else "fractional"
    return f"at least {percent_down(certificate.efficiency_bound)} as efficient as the best {kind} {noun}"


def item_rows_of(result: Result) -> list[dict[str, Any]]:
    """One for each time; under a bank, one for each item of each form."""
    return item_rows(compiled(result.problem).points, result.counts)


def claim(result: Result | Allocation) -> dict[str, Any]:
    proof = result.certificate
    return {
        "status": result.status,
        "efficiency_bound": proof.efficiency_bound,
        "relative_to": proof.relative_to,
    }


def on_items(result: Result) -> dict[str, Any]:
    """What JSON says of a response: the information that is meant, and a bank's forms."""
    kind = result.certificate.information
    return ({} if kind == FISHER else {"information": kind}) | (
        {"forms": item_rows_of(result)} if result.counts.ndim > 1 else {}
    )


def _deliver_result(result: Result, options: argparse.Namespace, **more: float) -> None:
    proven = {**claim(result), **more}
    columns = {"times": result.times, "counts": result.counts, "weights": result.weights}
    rows = [
        {**row, "share": row["items"] / (result.counts.sum() or 1), **proven} for row in item_rows_of(result)
    ]
    document = {
        **columns,
        **on_items(result),
        **proven,
        "value": result.value,
        "sensitivity": result.certificate.sensitivity,
        "method": result.method,
        "stopped": result.stopped,
        "cautions": result.cautions,
    }
    panels = (functools.partial(draw, result) for draw in (plot.design, plot.sensitivity))
    deliver(result, options, rows, document, *panels)


def deliver(
    found: Result | Plan | Allocation,
    options: argparse.Namespace,
    rows: list[dict[str, Any]],
    document: dict[str, Any],
    *panels: Callable[[Any], object],
) -> None:
    """Write the files, then print. A closed pipe loses no file, and a full disk loses no result."""
    try:
        if options.save:
            found.save(options.save)
            tell(f"wrote {options.save}")
        if options.plot:
            paths.draw(options.plot, *panels)
    finally:
        emit(options.format, str(found), rows, document)
        tell_cautions(options.format, found.cautions)
    stop_if_interrupted(found.stopped)


def stop_if_interrupted(stopped: StopReason | None) -> None:
    """The search takes Ctrl-C as a request for its best design so far. A calling script must still see it."""
    if stopped == INTERRUPT:
        raise KeyboardInterrupt
