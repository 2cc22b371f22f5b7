"""The command that puts subjects on different schedules."""

from __future__ import annotations

import argparse
from typing import Any

from ..api.allocation import Allocation
from ..api.opening import read_with_allocation
from ..errors import InputError
from ..study.source import study_of
from . import designs, words


def allocate(options: argparse.Namespace) -> None:
    problem, asked = read_with_allocation(options.study)
    designs.check_outputs(options)
    own = asked.pop("own", None)
    names = "subjects", "choose_shares", "max_schedules", "variances", "gap"
    asked |= {name: value for name in names if (value := getattr(options, name)) is not None}
    if options.schedule:
        asked["schedules"] = [words.numbers("--schedule", each, words.count) for each in options.schedule]
    try:
        if own is None:
            found = problem.allocate(**asked, time_limit=options.time_limit)
        else:
            found = problem.allocate(**asked, time_limit=0).certify(**own, time_limit=options.time_limit)
    except InputError as error:
        raise type(error)(f"{options.study}: {error}") from None
    claim = designs.claim(found)
    document = {name: getattr(found, name) for name in ("times", "schedules", "groups", "shares", "subjects")}
    document |= claim | {name: getattr(found, name) for name in ("value", "method", "stopped", "cautions")}
    designs.deliver(found, options, [row | claim for row in _rows(found)], document, found.plot)


def _rows(found: Allocation) -> list[dict[str, Any]]:
    return [
        {
            "group": found.groups and found.groups[k],
            "subjects": None if found.subjects is None else found.subjects[k],
        }
        | {
            "share": found.shares[k],
            **{f"items at {time:.15g}": n for time, n in zip(found.times, own, strict=True)},
        }
        for k, own in enumerate(study_of(found).assignment.totals)
    ]
