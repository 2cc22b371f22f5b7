"""How a command hands over a result, a plan or an allocation: as files, in print, or as CSV or JSON."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..api.allocation import Allocation
from ..api.plan import Plan
from ..api.result import Result
from ..design.certificate import FISHER
from ..design.counts import item_rows
from ..design.statement import compiled
from ..errors import InputError
from ..support.clock import INTERRUPT, StopReason
from . import paths
from .output import emit, tell, tell_cautions
from .wording import reworded


def check_save_and_plot(options: argparse.Namespace, others: Mapping[str, str | None] | None = None) -> None:
    """Refuse a bad path for `--save` or `--plot`. Commands call this before a search that may take long.

    `others` has the paths of any further options that write a file.
    """
    paths.check_outputs([options.study], {"--save": options.save, "--plot": options.plot, **(others or {})})
    if options.save and options.save.lower().endswith(".toml"):
        raise InputError(
            f"--save {options.save} is named like a study file. A result is JSON: end it in .json."
        )


def deliver(
    answer: Result | Plan | Allocation,
    options: argparse.Namespace,
    rows: list[dict[str, Any]],
    document: dict[str, Any],
    panels: Sequence[Callable[[Any], object]],
) -> None:
    """Write the files, then print. A closed pipe thus loses no file, and a full disk loses no result.

    `rows` are the answer as CSV, and `document` is the answer as JSON, less its cautions. Each of `panels`
    draws on given axes.
    """
    try:
        if options.save:
            answer.save(options.save)
            tell(f"wrote {options.save}")
        if options.plot:
            paths.draw(options.plot, *panels)
    finally:
        cautions = [reworded(caution) for caution in answer.cautions]
        emit(options.format, str(answer), rows, document | {"cautions": cautions})
        tell_cautions(options.format, answer.cautions)
    stop_if_interrupted(answer.stopped)


def stop_if_interrupted(stopped: StopReason | None) -> None:
    """The search takes Ctrl-C as a request for its best design so far. A calling script must still see it."""
    if stopped == INTERRUPT:
        raise KeyboardInterrupt


def item_rows_of(result: Result) -> list[dict[str, Any]]:
    """A row for each time; under a bank, one for each item of each form."""
    return item_rows(compiled(result.problem).points, result.counts)


def claim_fields(answer: Result | Allocation) -> dict[str, Any]:
    """What CSV and JSON say of the certificate."""
    return {
        "status": answer.status,
        "efficiency_bound": answer.certificate.efficiency_bound,
        "relative_to": answer.certificate.relative_to,
    }


def response_fields(result: Result) -> dict[str, Any]:
    """What JSON says of a response: the information that is meant, and a bank's forms."""
    fields: dict[str, Any] = {}
    if result.certificate.information != FISHER:
        fields["information"] = result.certificate.information
    has_bank = result.counts.ndim > 1
    if has_bank:
        fields["forms"] = item_rows_of(result)
    return fields
