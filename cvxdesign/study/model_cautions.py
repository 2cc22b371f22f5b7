"""Cautions on a model and its analysis under a design. They hold for any number of subjects."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..model.cohorts import unsplit
from ..model.covariance_base import Covariance, terms
from ..model.covariances import CompoundSymmetry, RandomCoefficients, RandomIntercept, RandomSlope
from ..model.custom import Curve, mixes_times
from ..model.groups import Groups
from ..model.model import Scenario, arms_of
from ..model.moments import marginal_of
from ..model.several import AnyModel, has_response, measures_once, points_of, sampled_positions, scenarios_of
from ..support import linalg
from ..support.checks import Array
from ..support.phrases import joined
from .assignment import StudyArrays
from .curvature import barely_identified
from .variances import entries, inseparable

#: A caution names at most so many parameters.
_NAMED = 5
#: The variance parameters are looked at only if their derivatives take at most this many numbers.
QUICK_ENTRIES = 5e6
#: From this factor on, simulated standard errors were over 10% below the predicted ones.
_WASTEFUL = 1.15
_ONE_ITEM = "allow one item a visit with Bounds(upper=1), or add such variation to the covariance"


def sampled_scenarios(model: AnyModel) -> dict[int, Scenario]:
    """A few of the scenarios by their positions, spread evenly over the weights."""
    scenarios, _ = scenarios_of(model)
    return {position: scenarios[position] for position in sampled_positions(model)}


def on_derivatives(error: float | None) -> list[str]:
    """For the relative error of a noisy function's derivatives, if there is one."""
    if error is None:
        return []
    return [
        f"The derivatives of your function are accurate to about {100 * error:.2g}%, and the bound allows "
        "for that error; for a tighter one, lower its solver's tolerance or refine its grid."
    ]


def on_precision(study: StudyArrays) -> list[str]:
    """Those that put the standard errors in doubt, and so the power."""
    scenarios = list(sampled_scenarios(study.model).values())
    with linalg.quiet():
        return [
            *_on_users_function(scenarios[0]),
            *_on_faint_parameters(scenarios),
            *_on_quasi_likelihood(scenarios, study.counts),
            *_on_single_scores(scenarios, study.counts),
            *_on_fractions(study),
        ]


def _on_users_function(scenario: Scenario) -> Iterator[str]:
    arms = arms_of(scenario).models
    if any(isinstance(arm.curve, Curve) and mixes_times(arm.curve, arm.times) for arm in arms):
        yield (
            "Your function gives other means for an array of times than for each time alone, and those for "
            "the array are used; if it is written for one time, give Curve(numpy.vectorize(function), ...)."
        )


def _on_faint_parameters(scenarios: list[Scenario]) -> Iterator[str]:
    """A wide prior has some extreme models by design, so this is said only if it holds for all."""
    by_scenario = [_faint_parameters(scenario) for scenario in scenarios]
    if all(by_scenario):
        yield (
            f"At these times the curve hardly depends on {_named(by_scenario[0])}, so that is barely "
            "identified; check that the nominal values are in the units of the times, or choose other times."
        )


def _faint_parameters(scenario: Scenario) -> list[str]:
    """Those on which the curve hardly depends. A shared one may be well identified by one arm alone."""
    stated, _ = unsplit(scenario)
    if not isinstance(stated, Groups):
        return barely_identified(arms_of(stated).models[0])
    by_arm = {arm: barely_identified(model) for arm, model in stated.models.items()}
    shared = [name for name in stated.shared if all(name in names for names in by_arm.values())]
    own = [f"{arm}.{name}" for arm, names in by_arm.items() for name in names if name not in stated.shared]
    return shared + own


def _on_quasi_likelihood(scenarios: list[Scenario], counts: Array) -> Iterator[str]:
    excess = min(_excess_spread(scenario, counts) for scenario in scenarios)
    if excess > _WASTEFUL:
        yield (
            "Abilities vary so widely that a likelihood analysis tells more than the quasi-likelihood "
            f"information, whose standard errors may be up to {excess:.2g} times too large; see "
            "check_precision before you enrol that many."
        )


def _excess_spread(scenario: Scenario, counts: Array) -> float:
    """How much larger a visit's standard deviation is under a response than that of the abilities.

    A likelihood fit works on the scale of the abilities, so it can gain up to this factor.
    """
    points = points_of(scenario)
    items = np.atleast_2d(counts).sum(axis=0)[points.totals :]
    excess = 1.0
    for model in arms_of(scenario).models:
        if model.response is None:
            continue
        marginal = marginal_of(model)
        # Both have a row for each time and a column for each kind of item.
        precisions = (marginal.precision * items).reshape(len(model.times), -1)
        of_scores = (marginal.nugget + linalg.squares(marginal.factor)).reshape(precisions.shape)
        of_abilities = np.diag(model.covariance_matrix())
        ratios = (precisions * of_scores).sum(axis=1) / (precisions.sum(axis=1) * of_abilities)
        excess = max(excess, float(np.sqrt(np.nanmax(ratios, initial=1))))
    return excess


def _on_single_scores(scenarios: list[Scenario], counts: Array) -> Iterator[str]:
    from_single_scores = any(arm.source_items == 1 for arm in arms_of(scenarios[0]).models)
    if from_single_scores and _averages_away(scenarios, counts):
        yield (
            "The values come from one score per visit, which cannot tell item error from variation between "
            f"visits, so more items at a visit may gain less than this design expects; {_ONE_ITEM}."
        )


def on_unknown_source(study: StudyArrays) -> Iterator[str]:
    """The same for a report, whose readers cannot ask how the error variance was found."""
    scenarios = list(sampled_scenarios(study.model).values())
    source_is_known = any(arm.source_items for arm in arms_of(scenarios[0]).models)
    if not source_is_known and not has_response(study.model) and _averages_away(scenarios, study.counts):
        yield (
            "The model has no variation from visit to visit, so more items at one visit average all error "
            "away; if the error variance comes from one score per visit, as in most pilots and papers, that "
            f"overstates the power, so {_ONE_ITEM}."
        )


def _averages_away(scenarios: list[Scenario], counts: Array) -> bool:
    """Whether a visit has several items, and the model no variation between visits that they would leave."""
    arms = [arm for scenario in scenarios for arm in arms_of(scenario).models]
    repeats = counts.max() > 1 and len(arms[0].times) > 1
    return bool(repeats) and all(is_smooth(term) for arm in arms for term in terms(arm.covariance))


def is_smooth(term: Covariance) -> bool:
    """Whether a term gives each subject a curve of their own, and no variation around it."""
    if isinstance(term, CompoundSymmetry):
        return term.rho == 1
    return isinstance(term, RandomIntercept | RandomSlope | RandomCoefficients)


def _on_fractions(study: StudyArrays) -> Iterator[str]:
    if _has_fractions_of_a_measurement(study):
        yield "With error_variance=0 a visit has one measurement, so fractions mean nothing; use solve_exact."


def _has_fractions_of_a_measurement(study: StudyArrays) -> bool:
    return measures_once(study.model) and bool((study.counts % 1).any())


def on_analysis(study: StudyArrays) -> list[str]:
    """The caution on variance parameters that the design cannot tell apart."""
    counts = study.counts
    scenario = next(iter(sampled_scenarios(study.model).values()))
    if _has_fractions_of_a_measurement(study) or not counts.any() or entries(scenario) > QUICK_ENTRIES:
        return []
    with linalg.quiet():
        names = inseparable(scenario, counts)
    if not names:
        return []
    more = "a visit or a second item" if counts.max() <= 1 else "visits"
    return [
        f"This design cannot estimate {_named(names)} separately, which its analysis needs; add {more} with "
        "Bounds(lower=...), or plan a simpler analysis."
    ]


def _named(names: list[str]) -> str:
    return joined(names if len(names) <= _NAMED else [*names[:_NAMED], "others"])
