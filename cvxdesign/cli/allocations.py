"""The command that puts subjects on different schedules: `allocate`."""

from __future__ import annotations

import argparse
from typing import Any

from ..api.allocation import Allocation
from ..api.opening import problem_of
from ..errors import InputError
from ..files.studies.toml_file import read_study_file
from ..study.source import study_of
from . import parsing
from .delivery import check_save_and_plot, claim_fields, deliver


def allocate(options: argparse.Namespace) -> None:
    """Find the best allocation, or judge the one that the study file gives under `own`.

    The arguments are those in the file's table `allocation`, except where an option replaces one.
    """
    study = read_study_file(options.study)
    problem = problem_of(study, options.study)
    arguments = dict(study.allocation)
    check_save_and_plot(options)
    users_allocation = arguments.pop("own", None)
    arguments |= parsing.given(options, ["subjects", "choose_shares", "max_schedules", "variances", "gap"])
    if options.schedule:
        arguments["schedules"] = [
            parsing.numbers("--schedule", words, parsing.count) for words in options.schedule
        ]
    try:
        if users_allocation is None:
            allocation = problem.allocate(**arguments, time_limit=options.time_limit)
        else:
            # Only an allocation can certify another. This one only states the question, so it gets no time.
            first_guess = problem.allocate(**arguments, time_limit=0)
            allocation = first_guess.certify(**users_allocation, time_limit=options.time_limit)
    except InputError as error:
        raise type(error)(f"{options.study}: {error}") from None
    deliver(allocation, options, _csv_rows(allocation), _json_document(allocation), [allocation.plot])


def _csv_rows(allocation: Allocation) -> list[dict[str, Any]]:
    """A row for each set of subjects who share an arm and a schedule, with a column for each time."""
    claim = claim_fields(allocation)
    rows = []
    for index, items_by_time in enumerate(study_of(allocation).assignment.totals):
        row = {
            "group": None if allocation.groups is None else allocation.groups[index],
            "subjects": None if allocation.subjects is None else allocation.subjects[index],
            "share": allocation.shares[index],
        }
        for time, items in zip(allocation.times, items_by_time, strict=True):
            row[f"items at {time:.15g}"] = items
        rows.append(row | claim)
    return rows


def _json_document(allocation: Allocation) -> dict[str, Any]:
    return {
        "times": allocation.times,
        "schedules": allocation.schedules,
        "groups": allocation.groups,
        "shares": allocation.shares,
        "subjects": allocation.subjects,
        **claim_fields(allocation),
        "value": allocation.value,
        "method": allocation.method,
        "stopped": allocation.stopped,
    }
