"""What a planner must know before she uses a design or a number of subjects.

Each caution is one sentence with a remedy, and none costs a simulation.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..constraints import Budget
from ..model.arms import marginal_of
from ..model.cohorts import unsplit
from ..model.covariances import (
    CompoundSymmetry,
    Covariance,
    RandomCoefficients,
    RandomIntercept,
    RandomSlope,
    terms,
)
from ..model.custom import Curve, Tabulated, mixes_times
from ..model.groups import Groups
from ..model.linear import LinearCurve
from ..model.model import Scenario, arms_of
from ..model.several import AnyModel, has_response, measures_once, most_arms, points_of, scenarios_of
from ..model.targets import Gradients
from ..search.compiled import Compiled
from ..support import linalg
from ..support.checks import Array
from ..support.clock import INTERRUPT, MEMORY_LIMIT, TIME_LIMIT, StopReason
from .curvature import barely_identified, curved_power
from .power import PowerCurve, WaldTest
from .variances import entries, inseparable

#: Of a list of models, this many are looked at.
_SAMPLED = 5
#: The variance parameters are looked at only if their derivatives take at most this many numbers.
_QUICK = 5e6
#: With more items per subject than this, a `Budget` was probably meant for the whole study.
_IMPLAUSIBLE = 500
#: A z test is too optimistic if the t test has this much less power, as it has below `_FEW` degrees of
#: freedom.
_OPTIMISM, _FEW = 0.045, 17
#: A variance between subjects needs this many beyond one per arm.
_FEWEST = 3
#: The power formula is in doubt if second-order terms change it by this much. Those of higher order can
#: double that; examples/benchmarks/power.py shows what is caught.
_CURVED = 0.025
#: From this factor on, simulated standard errors were over 10% below the predicted ones.
_WASTEFUL = 1.15
_ONE_ITEM = "allow one item a visit with Bounds(upper=1), or add such variation to the covariance"
_REMEDIES = {
    TIME_LIMIT: "raise time_limit",
    INTERRUPT: "let it run to its time_limit",
    MEMORY_LIMIT: "a higher time_limit will not help, but fewer times or MultipleOf may",
}


def on_design(problem: Compiled, counts: Array, stopped: StopReason | None) -> tuple[str, ...]:
    """The cautions that hold for any number of subjects."""
    return (
        *on_model(problem.model, counts, problem.derivative_error),
        *_on_budget(problem, counts),
        *on_search(stopped),
    )


def on_model(model: AnyModel, counts: Array, doubt: float | None) -> tuple[str, ...]:
    """Those of them that concern the model and its analysis. `doubt` is the error of noisy derivatives."""
    with linalg.quiet():
        return tuple(_on_model(model, counts, doubt))


def _sampled(model: AnyModel) -> list[tuple[int, Scenario]]:
    """A few of the scenarios with their positions, spread evenly over the weights."""
    scenarios, weights = scenarios_of(model)
    places = np.searchsorted(np.cumsum(weights), (np.arange(_SAMPLED) + 0.5) / _SAMPLED)
    return [(k, scenarios[k]) for k in np.unique(places).tolist()]


def _on_model(model: AnyModel, counts: Array, doubt: float | None) -> Iterator[str]:
    scenarios = [scenario for _, scenario in _sampled(model)]
    if doubt is not None:
        yield (
            f"The derivatives of your function are accurate to about {100 * doubt:.2g}%, and "
            "the bound allows for that error; for a tighter one, lower its solver's tolerance or refine its "
            "grid."
        )
    arms = arms_of(scenarios[0]).models
    if any(isinstance(arm.curve, Curve) and mixes_times(arm.curve, arm.times) for arm in arms):
        yield (
            "Your function gives other means for an array of times than for each time alone, and those for "
            "the array are used; if it is written for one time, give Curve(numpy.vectorize(function), ...)."
        )
    # A wide prior has some extreme models by design, so this is said only if it holds for all.
    if all(faint := [_faint(unsplit(scenario)[0]) for scenario in scenarios]):
        yield (
            f"At these times the curve hardly depends on {_listed(faint[0])}, so that is barely identified; "
            "check that the nominal values are in the units of the times, or choose other times."
        )
    if (excess := min(_beyond_moments(scenario, counts) for scenario in scenarios)) > _WASTEFUL:
        yield (
            "Abilities vary so widely that a likelihood analysis tells more than the quasi-likelihood "
            f"information, whose standard errors may be up to {excess:.2g} times too large; see "
            "check_precision before you enrol that many."
        )
    if any(arm.source_items == 1 for arm in arms) and _averages_away(scenarios, counts):
        yield (
            "The values come from one score per visit, which cannot tell item error from variation between "
            f"visits, so more items at a visit may gain less than this design expects; {_ONE_ITEM}."
        )
    if measures_once(model) and (counts % 1).any():
        yield "With error_variance=0 a visit has one measurement, so fractions mean nothing; use solve_exact."
    elif counts.any() and entries(scenarios[0]) <= _QUICK and (names := inseparable(scenarios[0], counts)):
        more = "a visit or a second item" if counts.max() <= 1 else "visits"
        yield (
            f"This design cannot estimate {_listed(names)} separately, which its analysis needs; add "
            f"{more} with Bounds(lower=...), or plan a simpler analysis."
        )


def _averages_away(scenarios: list[Scenario], counts: Array) -> bool:
    """Whether a visit has several items, and the model no variation between visits that they would leave."""

    def smooth(term: Covariance) -> bool:
        if isinstance(term, CompoundSymmetry):
            return term.rho == 1
        return isinstance(term, RandomIntercept | RandomSlope | RandomCoefficients)

    arms = [arm for scenario in scenarios for arm in arms_of(scenario).models]
    repeats = counts.max() > 1 and len(arms[0].times) > 1
    return bool(repeats) and all(smooth(term) for arm in arms for term in terms(arm.covariance))


def on_unknown_source(model: AnyModel, counts: Array) -> Iterator[str]:
    """For a report, whose readers cannot ask how the error variance was found."""
    scenarios = [scenario for _, scenario in _sampled(model)]
    known = any(arm.source_items for arm in arms_of(scenarios[0]).models)
    if not known and not has_response(model) and _averages_away(scenarios, counts):
        yield (
            "The model has no variation from visit to visit, so more items at one visit average all error "
            "away; if the error variance comes from one score per visit, as in most pilots and papers, that "
            f"overstates the power, so {_ONE_ITEM}."
        )


def _beyond_moments(scenario: Scenario, counts: Array) -> float:
    """How much larger a visit's standard deviation is under a response than that of the abilities."""
    found = [1.0]
    for model in (model for model in arms_of(scenario).models if model.response):
        (precision, nugget, factor) = marginal_of(model)
        points = points_of(scenario)
        worth = (precision * np.atleast_2d(counts).sum(axis=0)[points.totals :]).reshape(len(model.times), -1)
        scores = (nugget + linalg.squares(factor)).reshape(worth.shape)
        ratios = (worth * scores).sum(axis=1) / (worth.sum(axis=1) * np.diag(model.covariance_matrix()))
        found.append(float(np.sqrt(np.nanmax(ratios, initial=1))))
    return max(found)


def _faint(scenario: Scenario) -> list[str]:
    if not isinstance(scenario, Groups):
        return barely_identified(arms_of(scenario).models[0])
    # A shared parameter may be well identified by one arm alone.
    each = {arm: barely_identified(model) for arm, model in scenario.models.items()}
    shared = [name for name in scenario.shared if all(name in names for names in each.values())]
    return shared + [f"{arm}.{name}" for arm in each for name in each[arm] if name not in scenario.shared]


def _on_budget(problem: Compiled, counts: Array) -> Iterator[str]:
    budget = any(isinstance(constraint, Budget) for constraint in problem.constraints)
    counts = problem.points.counts(counts)
    if budget and problem.items is None and counts.sum() > _IMPLAUSIBLE:
        yield (
            f"Budget is per subject, and buys each one {counts.sum():,.0f} items; for the budget of a whole "
            "study, use plan_for_budget or the command `cvxdesign plan`."
        )


def on_search(stopped: StopReason | None) -> Iterator[str]:
    if stopped:
        yield f"The search was stopped by {stopped}, so a better answer may exist; {_REMEDIES[stopped]}."


def on_size(model: AnyModel, subjects: int) -> Iterator[str]:
    """For standard errors, where no test is named."""
    if subjects - most_arms(model) < _FEW:
        remedy = 'use test="t" for power, and ' * (not has_response(model))
        yield (
            f"With only {subjects} subject(s) the variances are poorly known, so z tests and their intervals "
            f"are optimistic; {remedy}see check_precision."
        )


def on_power(
    test: WaldTest, counts: Array, effect: float, subjects: float, simulated: bool = False
) -> tuple[str, ...]:
    """The cautions on a power by the formula. A simulation has allowed for the curve already."""
    with linalg.quiet():
        curved = () if simulated else _too_curved(test, counts, effect, subjects)
        return (*_too_few(test, counts, effect, subjects), *curved)


def _too_few(test: WaldTest, counts: Array, effect: float, subjects: float) -> Iterator[str]:
    scenarios = scenarios_of(test.model)[0]
    if subjects - most_arms(test.model) < _FEWEST and any(
        arm.covariance for arm in arms_of(scenarios[0]).models
    ):
        yield (
            f"With only {subjects:g} subject(s), how much subjects differ can hardly be estimated, so "
            "neither a z test nor a t test can be trusted; raise min_subjects, or see check_precision."
        )
        return
    if test.kind == "t":
        return
    if sum(map(entries, scenarios)) > _QUICK or has_response(test.model):
        yield from on_size(test.model, int(subjects))
        return
    plain, careful = (PowerCurve(test.of(test.model, kind), counts) for kind in "zt")
    z = plain.power(effect, subjects)
    t = careful.power(effect, subjects)
    if z - t > _OPTIMISM:
        yield (
            f"With only {subjects:g} subject(s) the z test is optimistic, and a t test has {t:.0%} power "
            f'where it has {z:.0%}; use test="t", or see check_precision.'
        )


def _too_curved(test: WaldTest, counts: Array, effect: float, subjects: float) -> Iterator[str]:
    each = test.variances(counts)
    changes = []
    for k, scenario in _sampled(test.model):
        kinds = [model.curve for model in arms_of(scenario).models]
        straight = all(isinstance(curve, LinearCurve) for curve in kinds) and not callable(test.target)
        saved = isinstance(test.target, Gradients) or any(isinstance(curve, Tabulated) for curve in kinds)
        if straight or saved or not effect:
            changes.append(0.0)
        else:
            power = curved_power(scenario, k, counts, subjects, test, effect)
            formula = float(test.at(abs(effect) * np.sqrt(subjects / each[k])))
            changes.append(1.0 if power is None else abs(power - formula))
    if np.median(changes) > _CURVED:
        yield (
            "At this precision the curve or the target is too non-linear for the power formula; simulate "
            "it, with runs=1000 in plan_for_power or in a report, or with check_precision."
        )


def _listed(names: list[str]) -> str:
    few = names if len(names) <= _SAMPLED else [*names[:_SAMPLED], "others"]
    return " and ".join(filter(None, [", ".join(few[:-1]), few[-1]]))
