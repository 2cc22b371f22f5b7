"""Cautions on a number of subjects, and on a power that comes from the large-sample formula."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..errors import InputError
from ..model.arms import seen_shares
from ..model.custom import Tabulated
from ..model.linear import LinearCurve
from ..model.model import Scenario, arms_of
from ..model.several import AnyModel, has_clusters, has_response, most_arms, scenarios_of
from ..model.targets import Gradients
from ..support import linalg
from .cluster_words import on_few_clusters
from .curvature import curved_power
from .model_cautions import QUICK_ENTRIES, sampled_scenarios
from .precision import variances
from .requirements import AnyRequirement, Requirement, chance_name, with_kind_of_test
from .study import Study
from .variances import entries
from .whole_clusters import clusters_by_arm, with_clusters

#: A z test is too optimistic if the t test has this much less power.
_OPTIMISM = 0.045
#: With clusters a smaller loss counts, since two more clusters are many more subjects.
_OPTIMISM_WITH_CLUSTERS = 0.025
#: That happens below about so many degrees of freedom, which decides where no t test is worked out.
_FEW_DEGREES = 17
#: A variance between subjects needs this many subjects beyond one per arm.
_FEWEST_SPARE = 3
#: The power formula is in doubt if second-order terms change it by this much. Those of higher order can
#: double that; examples/benchmarks/power.py shows what is caught.
_CURVED = 0.025
#: Chance losses get a caution if they may take this much power. That catches those of three points.
_LOST_BY_CHANCE = 0.02
#: With several visits, a t test may have three points less than the formula's power below so many clusters.
#: This and the next two come from examples/benchmarks/cluster_power.py.
_VERY_FEW_CLUSTERS = 10
#: Where many visits are lost, that holds below so many clusters.
_FEW_CLUSTERS_WITH_LOSSES = 25
#: Many are lost if less than this share of them take place.
_MANY_LOSSES = 0.8
#: Of several targets, so many are checked for that.
_MOST_CURVED_TARGETS = 5


def on_size(model: AnyModel, subjects: int) -> list[str]:
    """For standard errors, where no test is named."""
    if subjects - most_arms(model) >= _FEW_DEGREES:
        return []
    t_test = "" if has_response(model) else 'use test="t" for power, and '
    return [
        f"With only {subjects} subject(s) the variances are poorly known, so z tests and their intervals "
        f"are optimistic; {t_test}see check_precision."
    ]


def on_study_size(study: Study, subjects: int) -> list[str]:
    """The same for a study that may have clusters. Beside earlier data, its own size says little."""
    if study.earlier is not None:
        return []
    return on_few_clusters(study, subjects) or on_size(study.model, subjects)


def on_power(study: Study, requirement: AnyRequirement, subjects: int, simulated: bool) -> list[str]:
    """For a power by the formula. If it was `simulated` too, that has allowed for the curve already."""
    with linalg.quiet():
        cautions = _on_few_subjects(study, requirement, subjects)
        if not simulated:
            cautions = cautions or _on_losses_by_chance(study, requirement, subjects)
            cautions = cautions or _on_t_test_of_few_clusters(study, requirement, subjects)
            members = study.success(requirement).members(subjects)
            cautions += _on_curvature(study, members[:_MOST_CURVED_TARGETS], subjects)
        return cautions


def _on_few_subjects(study: Study, requirement: AnyRequirement, subjects: int) -> list[str]:
    model = study.model
    scenarios, _ = scenarios_of(model)
    subjects_differ = any(arm.covariance for arm in arms_of(scenarios[0]).models)
    stands_alone = study.earlier is None  # earlier data tell about the variances too
    if stands_alone and subjects_differ and subjects - most_arms(model) < _FEWEST_SPARE:
        return [
            f"With only {subjects:g} subject(s), how much subjects differ can hardly be estimated, so "
            "neither a z test nor a t test can be trusted; raise min_subjects, or see check_precision."
        ]
    if requirement.test.kind == "t":
        return []
    if sum(map(entries, scenarios)) > QUICK_ENTRIES or has_response(model) or not chance_name(requirement):
        return on_study_size(study, subjects)

    by_z = study.success(requirement).power(subjects)
    try:
        by_t = study.success(with_kind_of_test(requirement, "t")).power(subjects)
    except InputError:  # only the earlier data make the target estimable, so there is no t test
        return []
    if by_z - by_t > (_OPTIMISM_WITH_CLUSTERS if has_clusters(model) else _OPTIMISM):
        clusters = sum(clusters_by_arm(model, subjects).values())
        few = f"{clusters} cluster(s)" if clusters else f"{subjects:g} subject(s)"
        return [
            f"With only {few} the z test is optimistic, and a t test has {by_t:.0%} power "
            f'where it has {by_z:.0%}; use test="t", or see check_precision.'
        ]
    return []


def _on_losses_by_chance(study: Study, requirement: AnyRequirement, subjects: int) -> list[str]:
    """The formula takes the expected number of subjects at each visit, but a small arm may keep far fewer.

    If each of n subjects is seen with the chance p, the mean of one over their number is larger than one over
    their mean number, by about the share (1 − p) / (n·p). We take p at an arm's average visit.
    """
    visited = study.assignment.totals.any(axis=0)
    arms = arms_of(scenarios_of(study.model).scenarios[0])
    seen = np.array([seen_shares(arm)[visited].mean() for arm in arms.models])
    inflation = float(np.nanmax((1 - seen) / (seen * subjects * np.array(arms.shares))))
    if not 0 < inflation < np.inf or chance_name(requirement) is None:
        return []
    success = study.success(requirement)
    lost = success.power(subjects) - success.power(subjects / (1 + inflation))
    if lost <= _LOST_BY_CHANCE:
        return []
    return [
        f"With so few subjects in an arm, chance losses and missed visits may cost about {100 * lost:.0f} "
        "points of power more than the formula allows for; simulate it, with runs=1000, or see "
        "check_precision."
    ]


def _on_t_test_of_few_clusters(study: Study, requirement: AnyRequirement, subjects: int) -> list[str]:
    """The estimated covariance of few clusters often lies on its boundary, which makes the test cautious."""
    clusters = sum(clusters_by_arm(study.model, subjects).values())
    visited = study.assignment.totals.any(axis=0)
    if not clusters or requirement.test.kind != "t" or visited.sum() < 2 or study.earlier is not None:
        return []
    arms = arms_of(scenarios_of(study.model).scenarios[0]).models
    loses_many = min(seen_shares(arm)[visited].mean() for arm in arms) < _MANY_LOSSES
    if clusters >= (_FEW_CLUSTERS_WITH_LOSSES if loses_many else _VERY_FEW_CLUSTERS):
        return []
    return [
        f"With only {clusters} clusters{' and many lost visits' if loses_many else ''}, the t test may have "
        "several points less power than the formula says; simulate it, with runs=1000."
    ]


def _on_curvature(study: Study, members: list[Requirement], subjects: int) -> list[str]:
    if max(_change_by_curvature(study, member, subjects) for member in members) > _CURVED:
        return [
            "At this precision the curve or the target is too non-linear for the power formula; simulate "
            "it, with runs=1000 in plan_for_power or in a report, or with check_precision."
        ]
    return []


def _change_by_curvature(study: Study, requirement: Requirement, subjects: int) -> float:
    """Compare the formula with a second-order one, for the test against the goal's nearest value.

    That one knows neither clusters nor earlier data. So it gets a study without them that is equally precise.
    """
    plain = study
    if study.earlier is not None or has_clusters(study.model):
        plain = dataclasses.replace(study, model=with_clusters(study.model, lambda _: None), earlier=None)
    model, counts = plain.arrays
    distance = requirement.goal.distance
    test = requirement.goal.own_test(requirement.test)
    changes = []
    for position, scenario in sampled_scenarios(model).items():
        if not distance or not _has_curvature_to_judge(scenario, requirement):
            changes.append(0.0)
            continue
        variance = study.curve(requirement.target, test).variances_with(subjects)[position]
        plain_subjects = subjects * variances(model, counts, [requirement.target])[position, 0] / variance
        if not np.isfinite(plain_subjects):  # only the earlier data make the target estimable
            changes.append(0.0)
            continue
        own_test = requirement._replace(test=test)
        second_order = curved_power(scenario, position, counts, round(plain_subjects), own_test)
        first_order = float(test.power(distance * np.sqrt(subjects / variance)))
        # Where many fits would fail, the formula may be off by any amount.
        changes.append(1.0 if second_order is None else abs(second_order - first_order))
    return float(np.median(changes))


def _has_curvature_to_judge(scenario: Scenario, requirement: Requirement) -> bool:
    """A linear model and target have none, and a saved function is known at its nominal values only."""
    curves = [model.curve for model in arms_of(scenario).models]
    target = requirement.target
    linear = all(isinstance(curve, LinearCurve) for curve in curves) and not callable(target)
    saved = isinstance(target, Gradients) or any(isinstance(curve, Tabulated) for curve in curves)
    return not linear and not saved
