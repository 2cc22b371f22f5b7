"""From the data of a saved result to its record."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..certificate.judge import ROUGH_TOLERANCE
from ..checker.proof import Unlinked
from ..design import solving
from ..design.certificate import WHOLE, Certificate, information_of
from ..design.record import DesignRecord, DesignSource, record_of
from ..design.statement import Statement, compiled
from ..design.words import percent_down
from ..errors import DesignError, VerificationError
from ..model.linear import Polynomial
from ..model.model import arms_of
from ..model.several import scenarios_of
from ..search.whole import against_fractional, searched
from ..support import clock
from ..support.clock import Deadline
from . import saving
from .link import OtherRegressors
from .verifying import check, has_fractional_references, stated_problem


def design_from(data: Any, verify: bool) -> DesignRecord:
    """The result in a file's data, with its claim proven again or, without `verify`, computed afresh."""
    return _proven(data) if verify else _afresh(data)


def _proven(data: Any) -> DesignRecord:
    try:
        return _as_saved(data, check(data))
    except (Unlinked, OtherRegressors) as error:
        # Format version 1 did not ask for the link to the stated problem, and cut powers of time to 28
        # digits. Its claim may be true although its proof does not show that.
        scenarios = scenarios_of(stated_problem(data).model)[0]
        powers = any(isinstance(arm.curve, Polynomial) for each in scenarios for arm in arms_of(each).models)
        if data["format_version"] > 1 or not (powers or isinstance(error, Unlinked)):
            raise
        return _proven_again(data, error)


def _proven_again(data: Any, error: VerificationError) -> DesignRecord:
    """The result with a new proof, if that shows all that the file claims."""
    claim = data["claim"]
    value = data["report"]["value"]
    try:
        fresh = _afresh(data)
        check(saving.as_data(fresh))
    except DesignError:
        raise error from None
    bound = fresh.certificate.efficiency_bound
    if bound < claim["efficiency_bound"] * (1 - fresh.certificate.tolerance):
        raise VerificationError(
            f"{error} The file claims an efficiency of {percent_down(claim['efficiency_bound'])}, but a new "
            f"proof shows only {percent_down(bound)}."
        )
    if fresh.certificate.efficiencies is not None and value > fresh.value * (1 + ROUGH_TOLERANCE):
        raise VerificationError(
            f"{error} The file's value is {value:.6g}, but the counts' is {fresh.value:.6g}."
        )
    return dataclasses.replace(fresh, **_how(data))


def _afresh(data: Any) -> DesignRecord:
    problem = stated_problem(data)
    claim = data.get("claim")
    stored = data.get("counts")
    points = compiled(problem).points
    counts = compiled(problem).admitted(stored[points.totals :] if isinstance(stored, list) else stored)
    whole = compiled(problem).region.allows(counts[None], True)[0]
    if whole and isinstance(claim, dict) and claim.get("relative_to") == WHOLE:
        return record_of(problem, searched(compiled(problem), Deadline.after(clock.DEFAULT_LIMIT), counts))
    if whole and all(type(count) is int for count in data["counts"]):
        return record_of(problem, against_fractional(compiled(problem), counts))
    return solving.certify(problem, points.counts(counts))


def _as_saved(data: Any, problem: Statement) -> DesignRecord:
    claim = data["claim"]
    report = data["report"]
    notes = []
    whole = claim["relative_to"] == WHOLE or all(type(count) is int for count in data["counts"])
    shown = compiled(problem).points.counts
    counts = shown(_frozen(data["counts"], int if whole else float))
    multipliers = dict(report["multipliers"])
    if data["format_version"] == 1 and multipliers and report["efficiencies"] is not None:
        # Its maximin multipliers leave out that each model's own optimum gains too.
        multipliers = (
            solving.certify(problem, counts).certificate.multipliers if compiled(problem).convex else {}
        )
    if has_fractional_references(data, problem):
        notes.append("This file measures each model against its best fractional design.")
    if report["efficiencies"] is not None or multipliers.keys() - {"items"}:
        notes.append("The weights and gains below are the file's record, and not part of its proof.")
    arrays = {name: shown(_frozen(report[name])) for name in ("sensitivity", "limit")}
    arrays |= {name: _frozen(report[name]) for name in ("efficiencies", "least_favourable")}
    bound = float(claim["efficiency_bound"])
    certificate = Certificate(
        bound,
        claim["relative_to"],
        claim["tolerance"],
        multipliers=multipliers,
        **arrays,
        information=information_of(compiled(problem)),
    )
    source = DesignSource(data, remarks=tuple(notes))
    return DesignRecord(problem, counts, float(report["value"]), certificate, source, **_how(data))


def _how(data: Any) -> dict[str, Any]:
    """How the design was found, as the fields of a `Result`."""
    return {"method" if key == "name" else key: value for key, value in data["method"].items()}


def _frozen(values: list[float] | None, kind: type = float) -> Any:
    if values is None:
        return None
    array: Any = np.array(values, dtype=kind)
    array.flags.writeable = False
    return array
