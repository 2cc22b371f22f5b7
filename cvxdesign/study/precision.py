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
from ..model.several import AnyModel, Maximin, all_arms, has_response, points_of, scenarios_of
from ..model.targets import as_targets, label
from ..support import checks, linalg
from ..support.checks import Array, show
from .design_information import design_information
from .variances import VarianceInformation


def variances(model: AnyModel, counts: Array, targets: Any, subjects: Array | None = None) -> Array:
    """The variance per subject, with a row for each scenario and a column for each target.

    It is infinite for a target that the design cannot estimate. Without `targets`, they are the parameters.
    The axes of `subjects` come first. Their number matters only beside earlier data.
    """
    criterion = AOptimal(targets)
    sizes_shape = () if subjects is None else subjects.shape
    with linalg.quiet():
        try:
            design = design_information(model, counts, criterion)
        except NotEstimableError:  # no design can estimate one of the targets, so we take them one by one
            scenarios, _ = scenarios_of(model)
            listed = criterion.of or scenarios[0].parameters
            if len(listed) == 1:
                return np.full((*sizes_shape, len(scenarios), 1), np.inf)
            return np.concatenate(
                [variances(model, counts, [target], subjects) for target in listed], axis=-1
            )
        by_scenario = design.variances(subjects)
        return np.broadcast_to(by_scenario, (*sizes_shape, *by_scenario.shape[-2:]))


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
    if with_variances and any(arm.clusters and arm.clusters.icc is not None for arm in all_arms(model)):
        raise InputError(
            "variances=True needs the variances of subjects and of clusters apart, which icc= does not name. "
            "Give Clusters a covariance of their own."
        )
    if of is None and len({scenario.parameters for scenario in scenarios}) > 1:
        raise InputError("of=None, but the models have different parameters. Name the targets with of=.")
    by_scenario = variances(model, counts, of, sizes)
    names = list(Listed(as_targets("of", of)).labels(scenarios[0]))
    if with_variances:
        more_names, more_columns = _of_variance_parameters(model, counts)
        names += more_names
        more_columns = np.broadcast_to(more_columns, (*sizes.shape, *more_columns.shape))
        by_scenario = np.concatenate([by_scenario, more_columns], axis=-1)
    pooled = by_scenario.max(axis=-2) if isinstance(model, Maximin) else weights @ by_scenario
    pairs = zip(_numbered(names), np.moveaxis(pooled, -1, 0), strict=True)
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
