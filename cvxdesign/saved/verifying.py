"""Every step of the check, on a file's data. docs/proofs.md lists the steps.

1. `schema.py` checks the types and shapes (the step `format`).
2. The stated problem is built again, and `link.py` measures how far the stored matrices are from its own
   (`model`).
3. The exact checker proves the claim for the stored matrices, and nearly as much for all matrices that
   close to them (`feasibility` to `rounding`). The share by which it may fall short there is the *leeway*.
4. What the file reports beside its claim must be true of the counts in the stated problem (`report`).

For maximin, a *reference* is one model's own optimal design, against which its efficiency is measured.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays.loss import Loss, loss
from ..arrays.program import Program
from ..arrays.region import Region
from ..certificate.allowance import allowance
from ..certificate.judge import TILT, bound_needed, tolerance
from ..certificate.whole import with_largest_nugget
from ..checker.dyadic import Numbers
from ..checker.model import Link
from ..checker.proof import prove
from ..checker.saved import Checkable, Matrices, SavedDesign, SavedRegion, Unlinked, require
from ..design.certificate import FRACTIONAL, constraint_names
from ..design.statement import Statement, compiled
from ..errors import DesignError, VerificationError
from ..files.studies.reader import problem_from
from ..model.several import AnyModel
from ..search.compiled import Compiled
from ..search.visits import with_chain
from ..support import linalg
from ..support.checks import Array
from ..support.tolerances import ROUGH_TOLERANCE, ROUNDOFF, SMOOTH_TOLERANCE, TIE
from . import schema
from .link import ModelLink, check_outline
from .matrices import stored

#: For the stated problem, a claim may be too high by this share, as well as by what rounding does to it.
_LEAST_LEEWAY = 1e-10
#: What rounding does grows with a design's condition, and one tiny count in a file makes that as bad as one
#: likes. So beyond its effect on an ordinary design, rounding may explain no more than this share.
MOST_LEEWAY = ROUGH_TOLERANCE
#: An ordinary design magnifies the rounding errors in the regressors at most this many times.
_ORDINARY_CONDITION = 100
#: A relative rounding error in the regressors or in Σ is charged this many times for each point.
_CHARGE_PER_POINT = 8
#: A reported value may differ from the one computed here by this many times the loss's margin for rounding.
_VALUE_MARGINS = 10
#: It may also differ by this many times the regressors' relative rounding error.
_VALUE_ROUNDINGS = 100
#: Maximin's value must be the least of its efficiencies, to within this share.
_MAXIMIN_VALUE_TOLERANCE = 10 * TIE


class Proven(NamedTuple):
    """What is known once a claim has passed. All of it is about the stated problem."""

    design_loss: Loss  # of the file's counts
    reference_loss: Loss | None  # for maximin: of each model's reference, under that model alone
    least_optima: Numbers  # for maximin: the least that each model's own optimal loss can be
    needed: float  # the claimed efficiency, raised by the allowance for noisy derivatives
    leeway: float  # the share by which that may be too high


def check(data: Any) -> Statement:
    """Raise VerificationError unless the data prove their claim. Returns the problem that they state."""
    schema.check(data)
    problem = stated_problem(data)
    with linalg.quiet():
        program = as_searched(data, compiled(problem).arrays, compiled(problem).model)
        outcome = proven(data, program, compiled(problem).stated, data["claim"]["efficiency_bound"])
        _check_report(data, problem, program, outcome.design_loss)
        if outcome.reference_loss is not None:
            _check_efficiencies(data["report"], outcome)
            _check_references(data, problem)
    return problem


def stated_problem(data: Any) -> Statement:
    """The problem that a file states in words."""
    try:
        problem = problem_from(data.get("problem"), "problem", saved=True)
        compiled(problem).arrays  # noqa: B018 (building them may fail too)
    except (DesignError, np.linalg.LinAlgError) as error:
        raise VerificationError(f"step 'model' failed: {error}") from None
    return problem


def as_searched(data: Checkable, program: Program, model: AnyModel) -> Program:
    """The stated program, with its covariances split as they are in the file.

    A search over whole numbers tightens its bounds by taking a Markov chain out of each covariance, or else
    by moving as much of it as possible into the nugget.
    """
    if has_chains(data["matrices"]):
        return with_chain(program, model)
    proof = data["proof"]
    references = proof.get("references", [])
    if "tree" in proof or any("tree" in reference for reference in references):
        return with_largest_nugget(program)
    return program


def has_chains(matrices: Matrices) -> bool:
    """Whether any stored block has a Markov chain apart from its factor."""
    return any("chain" in block for model in matrices["models"] for block in model["blocks"])


def linked(data: Any, program: Program, region: Region) -> tuple[list[ModelLink], SavedRegion]:
    """Compare the stored matrices with the stated ones. Returns each model's link, and the stated region."""
    stated = stored(program, region)
    check_outline(data["matrices"], stated)
    links = [
        ModelLink(stored_model, stated_model, program, region.reach[0])
        for stored_model, stated_model in zip(data["matrices"]["models"], stated["models"], strict=True)
    ]
    return links, stated["region"]


def proven(data: Any, program: Program, region: Region, claim: float) -> Proven:
    """Raise VerificationError unless the counts have this efficiency in the stated program and region."""
    counts = np.array([data["counts"]], dtype=float)
    references = data["proof"].get("references", [])
    reference_loss = None
    try:
        models, stated_region = linked(data, program, region)
        design_loss = loss(program, counts)
        links = _design_links(models, data["proof"]["design"], design_loss.each[0])
        if references:
            reference_counts = np.array([reference["counts"] for reference in references], dtype=float)
            reference_loss = loss(program.apart(), reference_counts)
            reference_designs = [reference["design"] for reference in references]
            links += _design_links(models, reference_designs, reference_loss.pooled)
    except np.linalg.LinAlgError as error:
        raise VerificationError(f"step 'model' failed: {error}") from None

    needed = _before_allowance(claim, program, counts)
    # Where rounding the model's matrices matters, the stored ones must prove more than the claim.
    tilt = TILT * float(program.noise[0] + design_loss.covariance_rounding[0]) / 2 - SMOOTH_TOLERANCE
    leeway = _leeway(program, design_loss)
    if reference_loss is not None:  # each own optimum is bounded twice, from above and from below
        leeway += 2 * _leeway(program, reference_loss)
    require(np.isfinite([tilt, leeway]).all(), "model", "the stated variances are beyond the range of floats")
    # The proof is for the stated region, so the stored one has no say.
    in_stated_region = data | {"matrices": data["matrices"] | {"region": stated_region}}
    least_optima = prove(
        in_stated_region,
        stored=bound_needed(needed, tilt),
        stated=needed * (1 - leeway),
        links=links,
        along_paths=program.chain is not None,
    )
    return Proven(
        design_loss=design_loss,
        reference_loss=reference_loss,
        least_optima=least_optima,
        needed=needed,
        leeway=leeway,
    )


def _design_links(models: list[ModelLink], designs: Sequence[SavedDesign], log_losses: Array) -> list[Link]:
    """One link for each model, given a stored design for each and its log loss under the stated model."""
    return [
        model.for_design(design, log_loss)
        for model, design, log_loss in zip(models, designs, log_losses, strict=True)
    ]


def _before_allowance(claim: float, program: Program, counts: Array) -> float:
    """The efficiency that must be proven, so that `claim` is left once noisy derivatives are allowed for."""
    if claim == 0:
        return 0.0
    log_allowance = allowance(program, counts)[0] * (1 - _LEAST_LEEWAY)
    return min(claim * float(np.exp(log_allowance)), 1.0)


def _leeway(program: Program, losses: Loss) -> float:
    """The share by which rounding the regressors and Σ can change the loss of designs like these."""
    condition = losses.margin.max() / ROUNDOFF  # the margin is about the roundoff times the condition
    regressor_error = _CHARGE_PER_POINT * program.points * program.rounding[0]
    covariance_error = _CHARGE_PER_POINT * program.points * losses.covariance_rounding.max()
    most = MOST_LEEWAY + regressor_error * _ORDINARY_CONDITION
    return float(_LEAST_LEEWAY + min(regressor_error * condition + covariance_error, most))


def _check_report(data: Any, problem: Statement, program: Program, design_loss: Loss) -> None:
    """In floats, from the stated problem: the value, the tolerance and the names belong to these counts."""
    report = data["report"]
    require(np.isfinite(design_loss.each).all(), "report", "the counts cannot estimate the stated targets")
    if program.pool.smooth:  # maximin's value is checked with its efficiencies
        value, per_log_loss = program.value(design_loss.pooled)
        for_margin = min(_VALUE_MARGINS * design_loss.margin[0], MOST_LEEWAY)
        log_loss_error = SMOOTH_TOLERANCE + for_margin + _VALUE_ROUNDINGS * program.rounding[0]
        close = abs(value[0] - report["value"]) <= log_loss_error * per_log_loss[0]
        require(close, "report", "the value is not that of the counts")
    loosest = tolerance(program, design_loss.singular)[0]
    require(data["claim"]["tolerance"] <= loosest, "report", f"'optimal' needs the tolerance {loosest:g}")
    all_known = report["multipliers"].keys() <= constraint_names(compiled(problem))
    require(all_known, "report", "a multiplier belongs to no constraint")


def _check_efficiencies(report: Any, outcome: Proven) -> None:
    """For maximin: the efficiency reported for each model is proven, and the value is the least of them.

    A model's optimal loss lies between its proven floor and its reference's loss, so the true efficiency
    lies between `lowest` and `highest`. A reported one is simply wrong if it is above that range, or further
    below it than the range is wide (as a ratio). Inside the range it may be true, but is not proven.
    """
    assert outcome.reference_loss is not None
    reported = np.array(report["efficiencies"], dtype=float)
    losses = np.exp(outcome.design_loss.each[0])
    lowest = np.array(outcome.least_optima, dtype=float) / losses
    highest = np.exp(outcome.reference_loss.pooled) / losses
    slack = 2 * ROUGH_TOLERANCE + outcome.leeway

    value_is_least = abs(report["value"] - reported.min()) <= _MAXIMIN_VALUE_TOLERANCE * reported.min()
    none_too_high = (reported <= highest * (1 + outcome.leeway)).all()
    none_too_low = (reported >= lowest**2 / highest * (1 - slack)).all()
    require(
        value_is_least and none_too_high and none_too_low, "report", "the value is not that of the counts"
    )

    all_proven = (reported <= lowest * (1 + slack)).all()
    reason = "the efficiencies are measured against designs not shown to be optimal"
    require(all_proven, "references", reason, Unlinked)


def _check_references(data: Any, problem: Statement) -> None:
    """The references must all be of one kind, whole-number or fractional, and the problem must allow that."""
    kinds = {"tree" in reference for reference in data["proof"]["references"]}
    if kinds == {True}:
        right_kind = compiled(problem).for_design(np.array(data["counts"], dtype=float)).needs_whole
    else:
        right_kind = kinds == {False} and _allows_fractional_references(data, compiled(problem))
    require(right_kind, "references", "the models' own optima do not keep the stated constraints", Unlinked)


def _allows_fractional_references(data: Any, problem: Compiled) -> bool:
    """Whether a maximin file may measure each model against its best fractional design.

    Format version 1 counts `MinPerVisit` and `MultipleOf` as rounding, which the references ignore. Under a
    total covariance, `solve_many` of release 0.2.0 gave its fractional designs fractional references.
    """
    if not problem.convex:
        return bool(data["format_version"] == 1 and not problem.stated.visits.any())
    return not problem.once or data["claim"]["relative_to"] == FRACTIONAL
