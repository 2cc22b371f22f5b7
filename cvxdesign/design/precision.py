"""Standard errors under a design."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays.loss import information
from ..arrays.program import Program, build
from ..criteria.base import Listed
from ..criteria.trace import AOptimal
from ..errors import InputError, NotEstimableError
from ..model.blocks import padded
from ..model.model import arms_of
from ..model.several import AnyModel, Maximin, has_response, scenarios_of
from ..model.targets import as_targets
from ..support import checks, linalg
from ..support.checks import Array
from .variances import VarianceInformation


def variances(model: AnyModel, counts: Array, of: Any) -> Array:
    """The variance per subject of each target (columns) under each scenario; infinite if there is none."""
    criterion = AOptimal(of)
    with linalg.quiet():
        try:
            program = build([model], [criterion])
        except NotEstimableError:
            targets = criterion.of or scenarios_of(model)[0][0].parameters
            if len(targets) == 1:
                return np.full((len(scenarios_of(model)[0]), 1), np.inf)
            return np.hstack([variances(model, counts, [target]) for target in targets])
        found = information(*under(model, program, counts))
        return np.where(found.lost, np.inf, linalg.squares((found.inverse @ program.targets).mT))[0]


def under(model: AnyModel, program: Program, counts: Array) -> tuple[Program, Array]:
    """A program and a stack of one design. Where each arm has its own counts, they join its precisions."""
    counts = np.asarray(counts, dtype=float)
    if counts.ndim == 1:
        return program, counts[None]
    used = np.flatnonzero(counts.any(axis=0))
    rows = [
        np.repeat(counts[:, used], arms_of(each).patterns, axis=0)[None] for each in scenarios_of(model)[0]
    ]
    blocks = (program := program.at_points(used)).blocks.unshared()
    return program._replace(blocks=blocks._replace(precision=blocks.precision * padded(rows))), np.ones(
        (1, len(used))
    )


def standard_errors(
    model: AnyModel, counts: Array, subjects: ArrayLike, of: Any, with_variances: bool = False
) -> dict[str, Any]:
    """See `Result.standard_errors`."""
    sizes = checks.several(checks.positive, "subjects", subjects)
    scenarios, weights = scenarios_of(model)
    if with_variances and has_response(model):
        raise InputError(
            "variances=True is for normal scores; under a response the variances' precision has no such "
            "formula. Leave it out, or fit data from simulate(), whose fit has their standard errors."
        )
    if of is None and len({scenario.parameters for scenario in scenarios}) > 1:
        raise InputError("of=None, but the models have different parameters. Name the targets with of=.")
    each = variances(model, counts, of)
    names = list(Listed(as_targets("of", of)).labels(scenarios[0]))
    if with_variances:
        with linalg.quiet():
            found = [VarianceInformation(scenario, counts) for scenario in scenarios]
            if any(own.names != found[0].names for own in found):
                raise InputError(
                    "variances=True, but the models have different variance parameters. Ask under one of "
                    "them, with Problem(model, items).certify(result)."
                )
            each = np.hstack([each, [own.variances for own in found]])
            names = names + found[0].names
    pooled = each.max(axis=0) if isinstance(model, Maximin) else weights @ each
    names = [
        f"{name} {names[: k + 1].count(name)}" if names.count(name) > 1 else name
        for k, name in enumerate(names)
    ]
    return {name: plain(np.sqrt(own / sizes)) for name, own in zip(names, pooled, strict=True)}


def plain(answer: Array) -> Any:
    """A Python number where one number was asked for, and else the array."""
    return answer if np.ndim(answer) else np.asarray(answer).item()
