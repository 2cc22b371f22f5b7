"""Standard errors under a design.

The `counts` here have one entry for each point, or a row of such entries for each arm.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..criteria.base import Listed
from ..criteria.trace import AOptimal
from ..errors import InputError, NotEstimableError
from ..model.several import AnyModel, Maximin, has_response, points_of, scenarios_of
from ..model.targets import as_targets, label
from ..support import checks, linalg
from ..support.checks import Array, show
from .design_information import design_information
from .variances import VarianceInformation


def variances(model: AnyModel, counts: Array, targets: Any) -> Array:
    """The variance per subject, with a row for each scenario and a column for each target.

    It is infinite for a target that the design cannot estimate. Without `targets`, they are the parameters.
    """
    criterion = AOptimal(targets)
    with linalg.quiet():
        try:
            design = design_information(model, counts, criterion)
        except NotEstimableError:  # no design can estimate one of the targets, so we take them one by one
            scenarios, _ = scenarios_of(model)
            listed = criterion.of or scenarios[0].parameters
            if len(listed) == 1:
                return np.full((len(scenarios), 1), np.inf)
            return np.hstack([variances(model, counts, [target]) for target in listed])
        whitened_targets = design.matrices.inverse @ design.targets
        return np.where(design.matrices.lost, np.inf, linalg.squares(whitened_targets.mT))[0]


def target_variances(model: AnyModel, counts: Array, target: Any) -> Array:
    """One target's variance per subject under each scenario. The design must be able to estimate it."""
    by_scenario = variances(model, counts, [target])[:, 0]
    if not np.isfinite(by_scenario).all():
        raise NotEstimableError(
            f"target={label(target)} cannot be estimated from "
            f"counts={show(points_of(model).counts(counts))}. Choose a criterion that includes it, "
            "or give items at more times."
        )
    return by_scenario


def standard_errors(
    model: AnyModel, counts: Array, subjects: ArrayLike, of: Any, with_variances: bool = False
) -> dict[str, Any]:
    """For a user's arguments, which are checked. See `Result.standard_errors`."""
    sizes = checks.several(checks.positive, "subjects", subjects)
    scenarios, weights = scenarios_of(model)
    if with_variances and has_response(model):
        raise InputError(
            "variances=True is for normal scores; under a response the variances' precision has no such "
            "formula. Leave it out, or fit data from simulate(), whose fit has their standard errors."
        )
    if of is None and len({scenario.parameters for scenario in scenarios}) > 1:
        raise InputError("of=None, but the models have different parameters. Name the targets with of=.")
    by_scenario = variances(model, counts, of)
    names = list(Listed(as_targets("of", of)).labels(scenarios[0]))
    if with_variances:
        more_names, more_columns = _of_variance_parameters(model, counts)
        names += more_names
        by_scenario = np.hstack([by_scenario, more_columns])
    pooled = by_scenario.max(axis=0) if isinstance(model, Maximin) else weights @ by_scenario
    pairs = zip(_numbered(names), pooled, strict=True)
    return {name: plain(np.sqrt(variance / sizes)) for name, variance in pairs}


def _of_variance_parameters(model: AnyModel, counts: Array) -> tuple[list[str], Array]:
    """The variance parameters' names, and their variances per subject with a row for each scenario."""
    scenarios, _ = scenarios_of(model)
    with linalg.quiet():
        informations = [VarianceInformation(scenario, counts) for scenario in scenarios]
        names = informations[0].names
        if any(each.names != names for each in informations):
            raise InputError(
                "variances=True, but the models have different variance parameters. Ask under one of "
                "them, with Problem(model, items).certify(result)."
            )
        return names, np.array([each.variances for each in informations])


def _numbered(names: list[str]) -> list[str]:
    """Names that occur more than once, as those of anonymous functions do, get a number each."""
    return [
        f"{name} {names[: k + 1].count(name)}" if names.count(name) > 1 else name
        for k, name in enumerate(names)
    ]


def plain(answer: Array) -> Any:
    """A Python number where one number was asked for, and else the array."""
    return answer if np.ndim(answer) else np.asarray(answer).item()
