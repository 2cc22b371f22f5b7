"""From the data of a saved result to its record.

There are three ways there. Normally the file's proof is checked, and the record holds what the file says. A
file of format version 1 whose proof shows too little gets a new proof, which must bear out the old claim.
And if the user asks not to verify, only the problem and the counts are read, and the rest is computed afresh.
"""

from __future__ import annotations

import copy
import dataclasses
from typing import Any

import numpy as np

from ..checker.saved import Unlinked, Unproven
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
from ..support import clock, linalg
from ..support.checks import Array
from ..support.clock import Deadline
from ..support.tolerances import ROUGH_TOLERANCE
from . import saving
from .link import OtherRegressors
from .matrices import layouts_of
from .verifying import check, has_chains, stated_problem


def design_from(data: Any, verify: bool) -> DesignRecord:
    """The result in a file's data, with its claim proven again or, without `verify`, computed afresh."""
    return _verified(data) if verify else _computed_afresh(data, keep_references=False)


def _verified(data: Any) -> DesignRecord:
    try:
        return _as_saved(data, check(data))
    except (Unlinked, OtherRegressors) as error:
        if _may_still_be_true(data, error):
            return _with_new_proof(data, error)
        raise
    except Unproven:
        if not has_chains(data["matrices"]) or "bound" not in data["proof"]:
            raise
        converted = _with_witness_as_levels(data)
        return _as_saved(converted, check(converted))


def _with_witness_as_levels(data: Any) -> Any:
    """A copy of the data, in which the fractional bound's witness is read as release 0.2.0 meant it.

    Where a chain was a block's only random term, that release wrote the effects V of the chain's factor L in
    the place of the chain's levels, which are LV. The result is checked like any other witness.
    """
    program = compiled(stated_problem(data)).arrays
    bound = copy.deepcopy(data["proof"]["bound"])
    for k, layout in enumerate(layouts_of(program)):
        stored_blocks = data["matrices"]["models"][k]["blocks"]
        effects = bound["effects"][k]
        for b, (block, stored_block) in enumerate(zip(layout.blocks, stored_blocks, strict=True)):
            if "chain" in stored_block and block.factor.shape == (len(effects[b]),) * 2:
                with linalg.quiet():
                    effects[b] = np.nan_to_num(block.factor @ np.array(effects[b], dtype=float)).tolist()
    return data | {"proof": data["proof"] | {"bound": bound}}


def _may_still_be_true(data: Any, error: VerificationError) -> bool:
    """Whether an honest file of an earlier release could fail with this error.

    Format version 1 did not ask for the link to the stated problem, and it cut powers of time to 28 digits,
    which can give a polynomial other regressors.
    """
    if data["format_version"] > 1:
        return False
    return isinstance(error, Unlinked) or _has_polynomial(stated_problem(data))


def _has_polynomial(problem: Statement) -> bool:
    scenarios = scenarios_of(problem.model).scenarios
    return any(
        isinstance(arm.curve, Polynomial) for scenario in scenarios for arm in arms_of(scenario).models
    )


def _with_new_proof(data: Any, error: VerificationError) -> DesignRecord:
    """The result with a new proof, if that shows all that the file claims. `error` refused the old proof."""
    claimed_bound = data["claim"]["efficiency_bound"]
    claimed_value = data["report"]["value"]
    try:
        fresh = _computed_afresh(data, keep_references=True)
        check(saving.as_data(fresh))
    except DesignError:
        raise error from None
    bound = fresh.certificate.efficiency_bound
    if bound < claimed_bound * (1 - fresh.certificate.tolerance):
        raise VerificationError(
            f"{error} The file claims an efficiency of {percent_down(claimed_bound)}, but a new "
            f"proof shows only {percent_down(bound)}."
        )
    # Maximin's value is an efficiency against each model's own optimum, and so a claim as well.
    is_maximin = fresh.certificate.efficiencies is not None
    if is_maximin and claimed_value > fresh.value * (1 + ROUGH_TOLERANCE):
        raise VerificationError(
            f"{error} The file's value is {claimed_value:.6g}, but the counts' is {fresh.value:.6g}."
        )
    return dataclasses.replace(fresh, **_method_fields(data))


def _computed_afresh(data: Any, keep_references: bool) -> DesignRecord:
    """The file's counts with a new bound, against the same kind of optimum. The data may be unchecked.

    Format version 1 measures even a maximin schedule against fractional designs. To bear out its claim, a new
    proof must `keep_references` of that kind.
    """
    problem = stated_problem(data)
    compiled_problem = compiled(problem)
    points = compiled_problem.points
    given = data.get("counts")
    if isinstance(given, list):
        given = given[points.totals :]  # under a bank, each time's total stands before the counts
    design = compiled_problem.admitted(given)
    if not keep_references:
        compiled_problem = compiled_problem.for_design(design)

    allowed_as_whole = compiled_problem.region.allows(design[None], whole=True)[0]
    claim = data.get("claim")
    if allowed_as_whole and isinstance(claim, dict) and claim.get("relative_to") == WHOLE:
        return record_of(problem, searched(compiled_problem, Deadline.after(clock.DEFAULT_LIMIT), design))
    if allowed_as_whole and _has_integer_counts(data):
        return record_of(problem, against_fractional(compiled_problem, design))
    return solving.certify_in(problem, compiled_problem, design)


def _has_integer_counts(data: Any) -> bool:
    """Whether the counts are written as 3 and not as 3.0, which marks a whole-number design."""
    return all(type(count) is int for count in data["counts"])


def _as_saved(data: Any, problem: Statement) -> DesignRecord:
    """The record that holds what a verified file says."""
    claim = data["claim"]
    report = data["report"]
    points = compiled(problem).points
    whole = claim["relative_to"] == WHOLE or _has_integer_counts(data)
    counts = points.counts(_read_only(data["counts"], int if whole else float))
    multipliers = _multipliers(data, problem, counts)
    is_maximin = report["efficiencies"] is not None
    certificate = Certificate(
        efficiency_bound=float(claim["efficiency_bound"]),
        relative_to=claim["relative_to"],
        tolerance=claim["tolerance"],
        sensitivity=points.counts(_read_only(report["sensitivity"])),
        limit=points.counts(_read_only(report["limit"])),
        multipliers=multipliers,
        efficiencies=_read_only(report["efficiencies"]) if is_maximin else None,
        least_favourable=_read_only(report["least_favourable"]) if is_maximin else None,
        information=information_of(compiled(problem)),
    )

    remarks = []
    other_constraints_bind = any(name != "items" for name in multipliers)
    if is_maximin or other_constraints_bind:
        remarks.append("The weights and gains below are the file's record, and not part of its proof.")
    return DesignRecord(
        problem=problem,
        counts=counts,
        value=float(report["value"]),
        certificate=certificate,
        _source=DesignSource(data, remarks=tuple(remarks)),
        **_method_fields(data),
    )


def _multipliers(data: Any, problem: Statement, counts: Array) -> dict[str, float]:
    """The file's multipliers, except for maximin in format version 1.

    Those leave out that each model's own optimum gains too when a constraint is loosened. So they are
    computed again, or dropped if the constraints are not convex.
    """
    report = data["report"]
    is_maximin = report["efficiencies"] is not None
    outdated = data["format_version"] == 1 and is_maximin
    if not outdated or not report["multipliers"]:
        return dict(report["multipliers"])
    if not compiled(problem).convex:
        return {}
    design = compiled(problem).admitted(counts)
    return solving.certify_in(problem, compiled(problem), design).certificate.multipliers


def _method_fields(data: Any) -> dict[str, Any]:
    """How the design was found, as fields of a `DesignRecord`. Only one has another name in the file."""
    fields = dict(data["method"])
    fields["method"] = fields.pop("name")
    return fields


def _read_only(values: list[float], dtype: type = float) -> Array:
    array: Array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array
