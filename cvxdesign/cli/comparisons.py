"""The command that scores heuristics against the certified optimum: `compare`."""

from __future__ import annotations

import argparse
from typing import Any

from ..api.opening import read_study
from ..heuristics.compare import compare as compare_methods
from ..heuristics.scoring import Row
from . import paths
from .designs import require_items
from .output import emit, tell
from .wording import reworded, reworded_notes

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
    for problem, study in zip(problems, options.studies, strict=True):
        require_items(problem, study)
    paths.check_outputs(options.studies, {"--plot": options.plot})
    comparison = compare_methods(
        problems if len(problems) > 1 else problems[0],
        _method_names(options.methods),
        options.seed,
        whole=True if options.exact else None,  # None leaves it to the constraints and the methods
        time_limit=options.time_limit,
    )
    has_both_kinds = len({run.whole for run in comparison}) > 1
    rows = [_run_fields(run, options.studies, has_both_kinds) for run in comparison]
    if options.format != "table":  # the table has a note of its own on this
        for position in comparison.unproven:
            tell(f"{options.studies[position]}: no optimum was proven in time; efficiencies may exceed 1.")
    try:
        if options.plot:
            several_runs = len(problems) > 1 or len(options.seed or ()) > 1
            panel = comparison.plot_profile if several_runs else comparison.plot_convergence
            paths.draw(options.plot, lambda ax: panel(ax=ax))
    finally:  # a plot that cannot be written loses no result
        emit(options.format, reworded_notes(str(comparison), starts=("",)), rows)


def _run_fields(run: Row, studies: list[str], has_both_kinds: bool) -> dict[str, Any]:
    """A run as CSV and JSON give it. `whole` is there only where it tells the study files apart."""
    fields = {"study": studies[run.problem], **{name: getattr(run, name) for name in _RUN_FIELDS}}
    fields["note"] = reworded(run.note)
    if has_both_kinds:
        fields["whole"] = run.whole
    return fields


def _method_names(words: list[str] | None) -> list[str] | None:
    """The names after `--methods`, which may have spaces or commas between them."""
    if words is None:
        return None
    return [name for word in words for name in word.split(",") if name]
