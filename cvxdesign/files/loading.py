"""Opening and re-proving saved results."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from .. import linalg
from ..certificate import rational
from ..certificate.judge import TILT, bound_needed, tolerance
from ..certificate.loss import Loss, loss
from ..certificate.whole import with_largest_nugget
from ..errors import DesignError, VerificationError
from ..outcome import WHOLE, Certificate
from ..problem import Problem
from ..program import Program, build
from ..result import Result
from . import document, schema
from .matrices import check_match
from .statement import problem_from


def verify(path: str | os.PathLike[str]) -> float:
    """Re-prove a saved result in exact rational arithmetic, and return the efficiency bound that was proved.

    It needs no solver. A separate floating-point check shows that the stored matrices, for which the
    proof holds, are those of the stated problem.

    Raises:
        VerificationError: If the file cannot be read or does not prove its claim. It names the step.
    """
    return load(path).certificate.efficiency_bound


def load(path: str | os.PathLike[str]) -> Result:
    """The `Result` in a saved file. It is verified first, so what it says has been proved again."""
    data = document.read(path)
    try:
        problem = check(data)
    except VerificationError as error:
        raise type(error)(f"{os.fspath(path)}: {error}") from None
    claim, report, method = data["claim"], data["report"], dict(data["method"])
    whole = all(type(count) is int for count in data["counts"])
    certificate = Certificate(
        float(claim["efficiency_bound"]),
        claim["relative_to"],
        claim["tolerance"],
        multipliers=dict(report["multipliers"]),
        **{
            name: _frozen(report[name])
            for name in ("sensitivity", "limit", "efficiencies", "least_favourable")
        },
    )
    counts = _frozen(data["counts"], int if whole or claim["relative_to"] == WHOLE else float)
    return Result(
        problem, counts, float(report["value"]), certificate, data, method=method.pop("name"), **method
    )


def check(data: Any) -> Problem:
    """Every step of the proof on a file's data. Returns the problem that the file states."""
    schema.check(data)
    problem, program = _stated_problem(data)
    with linalg.quiet():
        if "tree" in data["proof"]:  # as in the search, whose margins for rounding are smaller for it
            program = with_largest_nugget(program)
        found = loss(program, np.array([data["counts"]], dtype=float))
    # Where rounding the model's matrices matters, the stored ones must prove more than the claim.
    tilt = TILT * float(program.noise[0] + found.blur[0]) / 2 - 1e-9
    rational.prove(data, bound_needed(data["claim"]["efficiency_bound"], tilt))
    _check_report(data, program, found)
    return problem


def _frozen(values: list[float] | None, kind: type = float) -> Any:
    if values is None:
        return None
    array: Any = np.array(values, dtype=kind)
    array.flags.writeable = False
    return array


def _stated_problem(data: Any) -> tuple[Problem, Program]:
    """The problem in words, once its matrices have been found to be the stored ones."""
    try:
        problem = problem_from(data["problem"], "problem", saved=True)
        with linalg.quiet():
            program = build([problem.model], [problem.criterion])
            check_match(data["matrices"], program, problem._rows[0])
    except VerificationError:
        raise
    except (DesignError, np.linalg.LinAlgError) as error:
        raise VerificationError(f"step 'model' failed: {error}") from None
    return problem, program


def _check_report(data: Any, program: Program, found: Loss) -> None:
    """In floats, from the stated problem: the losses, value and tolerance are those of these counts."""
    report, proof = data["report"], data["proof"]

    def reached(designs: list[Any], losses: Loss) -> bool:
        lowest = losses.each.ravel() - 2 * losses.margin.max() - 1e-10 - 100 * program.noise[0]
        return bool((np.log([float(design["loss"]) for design in designs]) >= lowest).all())

    with linalg.quiet():
        close = reached(proof["design"], found)
        allowed = 1e-9 + 10 * found.margin[0] + 100 * program.noise[0]
        if not program.pool.smooth:
            references = proof["references"]
            own = loss(program.apart(), np.array([each["counts"] for each in references], dtype=float))
            close &= reached([each["design"] for each in references], own)
            close &= np.allclose(report["efficiencies"], np.exp(own.pooled - found.each[0]), allowed, 0)
            program = program._replace(weights=own.pooled[None])
        value, scale = program.value(program.pool.combine(found.each, program.weights)[0])
        close &= bool(abs(value[0] - report["value"]) <= allowed * scale[0])
    rational.require(close, "report", "the value is not that of the counts")
    loosest = tolerance(program, found.singular)[0]
    rational.require(
        data["claim"]["tolerance"] <= loosest, "report", f"'optimal' needs the tolerance {loosest:g}"
    )
