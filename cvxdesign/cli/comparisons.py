"""The command that scores heuristics against the certified optimum: `compare`."""

from __future__ import annotations

import argparse

from ..api.opening import read_study
from ..heuristics.compare import compare as compare_methods
from . import paths
from .output import emit, tell

#: CSV and JSON give these fields of each run, after the name of its study file.
_RUN_FIELDS = (
    "seed",
    "method",
    "status",
    "efficiency",
    "efficiency_bound",
    "seconds",
    "evaluations",
    "counts",
    "note",
)


def compare(options: argparse.Namespace) -> None:
    """Run each method on each study file with each seed."""
    problems = [read_study(study) for study in options.studies]
    paths.check_outputs(options.studies, {"--plot": options.plot})
    comparison = compare_methods(
        problems if len(problems) > 1 else problems[0],
        _method_names(options.methods),
        options.seed,
        whole=True if options.exact else None,  # None leaves it to the constraints and the methods
        time_limit=options.time_limit,
    )
    rows = [
        {"study": options.studies[run.problem], **{name: getattr(run, name) for name in _RUN_FIELDS}}
        for run in comparison
    ]
    if options.format != "table":  # the table has a note of its own on this
        for position in comparison.unproven:
            tell(f"{options.studies[position]}: no optimum was proven in time; efficiencies may exceed 1.")
    try:
        if options.plot:
            several_runs = len(problems) > 1 or len(options.seed or ()) > 1
            panel = comparison.plot_profile if several_runs else comparison.plot_convergence
            paths.draw(options.plot, lambda ax: panel(ax=ax))
    finally:  # a plot that cannot be written loses no result
        emit(options.format, str(comparison), rows)


def _method_names(words: list[str] | None) -> list[str] | None:
    """The names after `--methods`, which may have spaces or commas between them."""
    if words is None:
        return None
    return [name for word in words for name in word.split(",") if name]
