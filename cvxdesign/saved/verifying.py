"""Every step of the proof, on a file's data. docs/proofs.md lists the steps."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays.loss import Loss, loss
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.allowance import allowance
from ..certificate.judge import TILT, bound_needed, tolerance
from ..certificate.whole import with_largest_nugget
from ..checker.dyadic import Numbers
from ..checker.proof import Unlinked, prove, require
from ..checker.saved import Checkable, SavedRegion
from ..design.certificate import constraint_names
from ..design.statement import Statement, compiled
from ..errors import DesignError, VerificationError
from ..files.studies.plain_data import problem_from
from ..model.several import AnyModel
from ..search.visits import with_chain
from ..support import linalg
from ..support.tolerances import ROUGH_TOLERANCE, ROUNDOFF, SMOOTH_TOLERANCE, TIE
from . import schema
from .link import ModelLink, check_outline
from .matrices import stored

#: For the stated problem, a claim may be too high by this share, as well as by what rounding does to it.
LINK_TOLERANCE = 1e-10
#: A design's conditioning multiplies that, and one tiny count in a file makes it as bad as one likes. So
#: beyond that of an ordinary design, it explains no more than this share.
MOST_LEEWAY, _ORDINARY_SPREAD = ROUGH_TOLERANCE, 100


def stated_problem(data: Any) -> Statement:
    """The problem that a file states in words."""
    try:
        problem = problem_from(data.get("problem"), "problem", saved=True)
        compiled(problem).arrays  # noqa: B018 (building them may fail too)
    except (DesignError, np.linalg.LinAlgError) as error:
        raise VerificationError(f"step 'model' failed: {error}") from None
    return problem


class Proven(NamedTuple):
    """What is known once a claim has passed."""

    found: Loss  # of the counts, under the stated model
    own: Loss | None  # of maximin's references
    least: Numbers  # the least that each of those can be
    needed: float  # the claim, raised for noisy derivatives
    leeway: float  # the share by which that may be too high


def check(data: Any) -> Statement:
    """Raise VerificationError unless the data prove their claim. Returns the problem that they state."""
    schema.check(data)
    problem = stated_problem(data)
    with linalg.quiet():
        program = as_searched(data, compiled(problem).arrays, problem.model)
        found, own, least, _, leeway = proven(
            data, program, compiled(problem).stated, data["claim"]["efficiency_bound"]
        )
        _check_report(data, problem, program, found)
        if own is not None:
            _check_efficiencies(data["report"], found, own, np.array(least, dtype=float), leeway)
            _check_references(data, problem)
    return problem


def as_searched(data: Checkable, program: Program, model: AnyModel) -> Program:
    """The stated program with its covariances split as they are in the file."""
    if any("chain" in block for each in data["matrices"]["models"] for block in each["blocks"]):
        return with_chain(program, model)
    whole = any("tree" in part for part in (data["proof"], *data["proof"].get("references", [])))
    return with_largest_nugget(program) if whole else program


def linked(data: Any, program: Program, region: Region) -> tuple[list[ModelLink], SavedRegion]:
    """Each stored model beside the stated one, and the stated region."""
    wanted = stored(program, region)
    check_outline(data["matrices"], wanted)
    pairs = zip(data["matrices"]["models"], wanted["models"], strict=True)
    return [ModelLink(have, want, program, region.reach[0]) for have, want in pairs], wanted["region"]


def proven(data: Any, program: Program, region: Region, claim: float) -> Proven:
    """Raise VerificationError unless the counts have this efficiency in the stated program and region."""
    proof = data["proof"]
    counts = np.array([data["counts"]], dtype=float)
    try:
        (models, limits) = linked(data, program, region)
        found = loss(program, counts)
        own = None
        links = [model.of(*pair) for model, *pair in zip(models, proof["design"], found.each[0], strict=True)]
        if references := proof.get("references", []):
            own = loss(program.apart(), np.array([each["counts"] for each in references], dtype=float))
            designs = [each["design"] for each in references]
            links += [model.of(*pair) for model, *pair in zip(models, designs, own.pooled, strict=True)]
    except np.linalg.LinAlgError as error:
        raise VerificationError(f"step 'model' failed: {error}") from None
    needed = (
        min(claim * float(np.exp(allowance(program, counts)[0] * (1 - LINK_TOLERANCE))), 1.0)
        if claim
        else 0.0
    )
    # Where rounding the model's matrices matters, the stored ones must prove more than the claim.
    tilt = TILT * float(program.noise[0] + found.covariance_rounding[0]) / 2 - SMOOTH_TOLERANCE
    leeway = _leeway(program, found) + (0 if own is None else 2 * _leeway(program, own))
    # The proof is for the stated region, so the stored one has no say.
    stated = data | {"matrices": data["matrices"] | {"region": limits}}
    least = prove(stated, bound_needed(needed, tilt), needed * (1 - leeway), links)
    return Proven(found, own, least, needed, leeway)


def _leeway(program: Program, found: Loss) -> float:
    """What the rounding errors in A and Σ can do to the loss of a design conditioned like this one."""
    spread = found.margin.max() / ROUNDOFF
    each = 8 * program.points * program.rounding[0]
    most = MOST_LEEWAY + each * _ORDINARY_SPREAD
    return float(
        LINK_TOLERANCE + min(each * spread + 8 * program.points * found.covariance_rounding.max(), most)
    )


def _check_report(data: Any, problem: Statement, program: Program, found: Loss) -> None:
    """In floats, from the stated problem: the value, the tolerance and the names belong to these counts."""
    report = data["report"]
    require(np.isfinite(found.each).all(), "report", "the counts cannot estimate the stated targets")
    if program.pool.smooth:
        value, scale = program.value(found.pooled)
        allowed = SMOOTH_TOLERANCE + min(10 * found.margin[0], MOST_LEEWAY) + 100 * program.rounding[0]
        close = abs(value[0] - report["value"]) <= allowed * scale[0]
        require(close, "report", "the value is not that of the counts")
    loosest = tolerance(program, found.singular)[0]
    require(data["claim"]["tolerance"] <= loosest, "report", f"'optimal' needs the tolerance {loosest:g}")
    known = report["multipliers"].keys() <= constraint_names(compiled(problem))
    require(known, "report", "a multiplier belongs to no constraint")


def _check_efficiencies(report: Any, found: Loss, own: Loss, least: Any, leeway: float) -> None:
    """For maximin: each efficiency is proven, and no lower than the doubt about the own optimum explains."""
    claimed = np.array(report["efficiencies"], dtype=float)
    losses = np.exp(found.each[0])
    lowest = least / losses
    highest = np.exp(own.pooled) / losses
    allowed = 2 * ROUGH_TOLERANCE + leeway
    close = abs(report["value"] - claimed.min()) <= 10 * TIE * claimed.min()
    close &= (claimed <= highest * (1 + leeway)).all() and (
        claimed >= lowest**2 / highest * (1 - allowed)
    ).all()
    require(close, "report", "the value is not that of the counts")
    proven = (claimed <= lowest * (1 + allowed)).all()
    require(
        proven,
        "references",
        "the efficiencies are measured against designs not shown to be optimal",
        Unlinked,
    )


def _check_references(data: Any, problem: Statement) -> None:
    """Each model's own optimum must be of the kind that the constraints call for."""
    whole = {"tree" in each for each in data["proof"]["references"]}
    fits = whole == {compiled(problem).needs_whole} or has_fractional_references(data, problem)
    require(fits, "references", "the models' own optima do not keep the stated constraints", Unlinked)


def has_fractional_references(data: Any, problem: Statement) -> bool:
    """Format version 1 counts `MinPerVisit` and `MultipleOf` as rounding, which maximin's optima ignore."""
    lattice = not compiled(problem).convex and not compiled(problem).stated.visits.any()
    return data["format_version"] == 1 and "references" in data["proof"] and lattice
