"""What users give as `known`: a fit, an earlier design with its subjects, priors, or a list of these.

Each becomes rows R over the model's parameters, such that R'R is its information. Sources that are
independent add up, so their rows are stacked.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..design.record import DesignRecord
from ..errors import DesignWarning, InputError
from ..fitting.fitted import Fit, estimate_of
from ..model.blocks import padded
from ..model.groups import Groups
from ..model.known import Known, rows_for
from ..model.linear import GridCurve
from ..model.model import Model, Scenario, arms_of, information_root, means_of, unit_among
from ..model.priors import Normal
from ..model.several import AnyModel, has_clusters, scenarios_of
from ..planning.record import PlanRecord
from ..support import checks, linalg
from ..support.checks import Array, show
from ..support.phrases import counted, joined, plural

#: With its columns at length one, R has no information along an axis whose singular value is below this.
_NO_INFORMATION = 1e-12
#: A warning points to the user's line, which called `Problem` or `sample_size`.
_CALLER = 3
_ON_LACKING_CLUSTERS = (
    "known takes the earlier subjects to be independent, but the model has clusters. If those subjects came "
    "in clusters too, they tell far less, and the further subjects are too few. Fit them with cluster=, or "
    "give their schedule and number, as in known=([1, 1, 1], 200)."
)
_KINDS = (
    'Give a Fit, a pair such as (design, 40), priors such as {"slope": Normal(0.5, 0.1)}, or a list of these.'
)


class _Source(NamedTuple):
    rows: list[Array]  # for each scenario
    words: str
    lacks_clusters: bool = False  # whether it takes its subjects to be independent, unlike the model


def as_known(known: Any, model: AnyModel, stated: AnyModel | None = None) -> Known | None:
    """The user's argument, for this model. Its parameters are matched by name.

    If an effect has been put into the model, `stated` is the user's own. The earlier subjects have that
    effect too, so a design for `stated` is judged under `model`.
    """
    if known is None or isinstance(known, Known):
        return known
    scenarios, _ = scenarios_of(model)
    if len({scenario.parameters for scenario in scenarios}) > 1:
        raise InputError(
            "known is matched by name, but the models have different parameters. Give one model."
        )
    listed = known if isinstance(known, list | tuple) and not _is_pair(known) else [known]
    if not listed:
        raise InputError(f"known={show(known)} is empty. {_KINDS}")
    sources = [_source(each, scenarios, stated) for each in listed]
    by_scenario = [np.vstack(rows) for rows in zip(*(source.rows for source in sources), strict=True)]
    if all(np.array_equal(rows, by_scenario[0]) for rows in by_scenario):
        by_scenario = by_scenario[:1]
    rows = padded([_independent(rows)[None] for rows in by_scenario])
    if any(source.lacks_clusters for source in sources):
        warnings.warn(_ON_LACKING_CLUSTERS, DesignWarning, stacklevel=_CALLER)
    words = [
        source.words + (", taken to be in no clusters" if source.lacks_clusters else "") for source in sources
    ]
    return Known(scenarios[0].parameters, rows, " and ".join(words))


def _is_pair(known: Any) -> bool:
    if not isinstance(known, list | tuple) or len(known) != 2:
        return False
    design, subjects = known
    is_a_source = Fit | Mapping | Known
    return not isinstance(design, is_a_source) and not isinstance(subjects, is_a_source | list | tuple)


def includes_fit(known: Any) -> bool:
    return any(isinstance(each, Fit) for each in (known if isinstance(known, list | tuple) else [known]))


def _source(known: Any, scenarios: tuple[Scenario, ...], stated: AnyModel | None) -> _Source:
    if isinstance(known, Known):
        rows = [rows_for(known, scenario, position) for position, scenario in enumerate(scenarios)]
        return _Source(rows, known.source or "earlier data")
    if isinstance(known, Fit):
        return _of_fit(known, scenarios)
    if isinstance(known, Mapping) and known:
        return _of_priors(known, scenarios)
    if _is_pair(known):
        design, subjects = known
        if isinstance(design, PlanRecord):
            design = design.design
        if isinstance(design, DesignRecord) and design.problem.model == stated:
            design = design.counts
        return _of_design(design, checks.positive("known's subjects", subjects), scenarios)
    if isinstance(known, DesignRecord | PlanRecord):
        raise InputError(
            "known is a design without the subjects who have followed it. Give the pair, as in "
            "known=(design, 40)."
        )
    raise InputError(f"known={show(known)} says nothing about the parameters. {_KINDS}")


def _of_priors(priors: Mapping[Any, Any], scenarios: tuple[Scenario, ...]) -> _Source:
    """Only their standard deviations count. The model's own values say where the curve is expected."""
    for name, prior in priors.items():
        if name not in scenarios[0].parameters:
            raise InputError(
                f"known has a prior on {show(name)}, which is not one of the model's parameters. "
                f"{checks.hint(name, scenarios[0].parameters)}"
            )
        if not isinstance(prior, Normal) or not prior.sd > 0:
            raise InputError(
                f"known[{name!r}]={show(prior)} is not a normal prior with some spread. Give one such as "
                "Normal(0.5, 0.1)."
            )
    known = Known(list(priors), [np.diag([1 / prior.sd for prior in priors.values()])])
    words = f"{'priors' if len(priors) > 1 else 'a prior'} on {joined(priors)}"
    return _Source([rows_for(known, scenario, 0) for scenario in scenarios], words)


def _of_fit(fit: Fit, scenarios: tuple[Scenario, ...]) -> _Source:
    """The inverse of the covariance of the curves' estimates. The covariates' effects are allowed for."""
    fitted = estimate_of(fit)
    if not np.isfinite(fitted.covariance).all():
        raise InputError(
            "known is a fit whose data do not determine all of the curve's parameters. Give the first wave's "
            "schedule and subjects, as in known=([5, 0, 5], 40)."
        )
    deviations = np.sqrt(np.diag(fitted.covariance))
    rows = linalg.inverse_root(fitted.covariance / np.outer(deviations, deviations)) / deviations
    by_scenario = [_carried_over(rows, fitted.model, scenario) for scenario in scenarios]
    words = f"a fit to {counted(fit.subjects, 'subject')}"
    return _Source(by_scenario, words, _lacks_clusters(fitted.model, scenarios[0]))


def _of_design(design: Any, subjects: float, scenarios: tuple[Scenario, ...]) -> _Source:
    """A result is judged under its own model, and plain counts under the present one."""
    earlier = scenarios
    if isinstance(design, DesignRecord):
        earlier, _ = scenarios_of(design.problem.model)
        counts = design.counts
    else:
        counts = _as_counts(design, scenarios[0])
    if len(earlier) == 1:
        earlier *= len(scenarios)
    if len(earlier) != len(scenarios):
        raise InputError(
            f"known has a design for {len(earlier):,} models, but there are now {len(scenarios):,}. Give its "
            "counts, as in known=(design.counts, 40), to judge them under the present ones."
        )
    by_scenario = [
        _carried_over(np.sqrt(subjects) * information_root(before, counts), before, now)
        for before, now in zip(earlier, scenarios, strict=True)
    ]
    words = f"an earlier design with {subjects:,g} {plural('subject', subjects)}"
    return _Source(by_scenario, words, _lacks_clusters(earlier[0], scenarios[0]))


def _lacks_clusters(before: Scenario, now: Scenario) -> bool:
    return has_clusters(now) and not has_clusters(before)


def _as_counts(counts: Any, scenario: Scenario) -> Array:
    """One number for all times, or one for each."""
    points = arms_of(scenario).points
    try:
        return points.read(
            counts if checks.is_list(counts) else np.full(points.shape, checks.number("counts", counts))
        )
    except InputError as error:
        raise InputError(f"known has no schedule of this model: {error}") from None


def _carried_over(rows: Array, before: Scenario, now: Scenario) -> Array:
    """Rows over the parameters of `before`, over those of `now`. Equal names must mean the same in both."""
    if isinstance(now, Groups) and not isinstance(before, Groups):
        raise InputError(
            "known has one curve for all subjects, but the model has arms. If the earlier subjects were in "
            "these arms, give their schedule and their number, as in known=([1, 1, 1], 40)."
        )
    carried = rows_for(Known(before.parameters, [_independent(rows)]), now, 0)
    arms_now = means_of(now)
    for name, arm in means_of(before).items():
        if name in arms_now:
            _require_same_meaning(arm.model, arms_now[name].model)
    models = [*arms_of(before).models, *arms_of(now).models]
    unit_among("known and the model", (model.unit for model in models))
    return carried


def _require_same_meaning(before: Model, now: Model) -> None:
    """A curve on a grid may gain later times. Any other must be the same curve."""
    if isinstance(before.curve, GridCurve) and type(before.curve) is type(now.curve):
        if not np.array_equal(before.times, now.times[: len(before.times)]):
            raise InputError(
                f"known is for the times {show(before.times)}, but the model has {show(now.times)}, so its "
                "parameters of the same names are others. Begin the model's times with the earlier ones."
            )
    elif before.parameters != now.parameters:
        raise InputError(
            f"known is for curve={before.curve!r}, but the model has {now.curve!r}, whose parameters mean "
            "something else. Fit the earlier data with the model's curve."
        )


def _independent(rows: Array) -> Array:
    """As few rows as hold the same information."""
    lengths = np.sqrt(linalg.squares(rows.T))
    scale = np.where(lengths > 0, lengths, 1)
    _, values, axes = np.linalg.svd(rows / scale, full_matrices=False)
    kept = values > _NO_INFORMATION
    if not kept.any():
        raise InputError("known has a design without any items. Give its counts, or leave known out.")
    return values[kept, None] * axes[kept] * lengths
