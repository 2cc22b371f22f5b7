"""Cautions on slips in describing a trial: a baseline that is none, and shares given in the wrong form."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import DesignError
from ..model.curves import nominal
from ..model.groups import Groups
from ..model.linear import Unstructured
from ..model.model import Model, Scenario, with_arguments
from ..model.responses import Binary
from ..model.several import all_arms, scenarios_of, unit_of, with_arms, with_scenarios
from ..model.targets import as_sum
from ..support.phrases import joined
from .alternatives import Figures
from .arm_words import COUNTING_UNITS, named_times, time_noun
from .requirements import targets_of

#: This is the parameter of `Unstructured` for the mean at the first time.
_FIRST_MEAN = "mean1"
#: Sharing it matters if separate means would need this many times the subjects.
_SHARING_MATTERS = 1.02
#: An attendance that is never above this is more likely the share of the visits that are missed.
_LOW_ATTENDANCE = 0.3
#: A rate is typed with at most so many decimals, and a logit that was worked out has more.
_RATE_DECIMALS = 2
#: A caution lists at most so many values.
_LISTED = 4


def on_trial(figures: Figures) -> Iterator[str]:
    # A target may name the shared mean, and then has no meaning without it.
    with contextlib.suppress(DesignError):
        yield from _on_late_baseline(figures)
    yield from _on_low_attendance(figures)
    yield from _on_rates_as_logits(figures)


def _on_late_baseline(figures: Figures) -> Iterator[str]:
    """Randomisation makes the arms equal at time 0. With change scores, the first time is a later one."""
    study = figures.study
    scenario = scenarios_of(study.model).scenarios[0]
    if study.requirement is None or not _shares_first_mean(scenario) or scenario.times[0] <= 0:
        return
    unit = unit_of(study.model)
    are_numbered = unit is None and np.array_equal(scenario.times, 1 + np.arange(len(scenario.times)))
    if are_numbered or (time_noun(unit) in COUNTING_UNITS and scenario.times[0] == 1):
        return
    if all(_is_change_from_first(target, scenario) for target in targets_of(study.requirement)):
        return
    separate = study.under(with_scenarios(study.model, _with_own_first_means))
    if figures.subjects_ratio(separate) >= _SHARING_MATTERS:
        first = named_times(scenario.times[:1], unit)
        yield (
            f"Sharing {_FIRST_MEAN} makes the arms equal at {first}, which holds only if treatment begins "
            f"after that visit. With a mean of its own in each arm, {figures.under(separate)}; leave shared "
            "out, or give the baseline as time 0."
        )


def _shares_first_mean(scenario: Scenario) -> bool:
    if not isinstance(scenario, Groups) or _FIRST_MEAN not in scenario.shared:
        return False
    return all(isinstance(arm.curve, Unstructured) for arm in scenario.models.values())


def _is_change_from_first(target: Any, scenario: Scenario) -> bool:
    """A user who subtracts an arm's first mean from a later one takes the first visit as the baseline."""
    terms = as_sum(target, scenario)
    means = () if terms is None else terms.means
    return any(
        first.occasion == 0 and first.name == later.name and first.coefficient * later.coefficient < 0
        for first in means
        for later in means
    )


def _with_own_first_means(scenario: Scenario) -> Scenario:
    if not isinstance(scenario, Groups):
        return scenario
    return Groups(scenario.models, scenario.shares, [name for name in scenario.shared if name != _FIRST_MEAN])


def _on_low_attendance(figures: Figures) -> Iterator[str]:
    """Since `dropout` is the share that is lost, `attendance` is easily given as the share that is missed."""
    study = figures.study

    def is_low(arm: Model) -> bool:
        return arm.attendance is not None and bool(np.max(arm.attendance) <= _LOW_ATTENDANCE)

    def turned(arm: Model) -> Model:
        return with_arguments(arm, attendance=1 - np.asarray(arm.attendance)) if is_low(arm) else arm

    low = next(filter(is_low, all_arms(study.model)), None)
    if low is None:
        return
    highest = float(np.asarray(low.attendance).max())
    yield (
        f"attendance is the chance of coming, so {highest:g} says that {1 - highest:.0%} of the visits are "
        f"missed. If {highest:.0%} are, {figures.under(study.under(with_arms(study.model, turned)))}; give "
        f"attendance={1 - highest:g}."
    )


def _on_rates_as_logits(figures: Figures) -> Iterator[str]:
    """Logits from 0 to 1 are rates from 50% to 73%. Those who mean them work them out, with more decimals.

    With several items at a visit the means are abilities, for which round numbers are usual.
    """
    from scipy.special import expit, logit

    study = figures.study
    arms = all_arms(study.model)
    if not all(isinstance(arm.curve, Unstructured) and arm.response == Binary() for arm in arms):
        return
    means = np.concatenate([nominal(arm.curve) for arm in arms])
    are_round = np.allclose(means, means.round(_RATE_DECIMALS), rtol=0)
    if study.assignment.totals.max() > 1 or not are_round or means.min() <= 0 or means.max() >= 1:
        return
    shown = np.unique(means.round(_RATE_DECIMALS))[:_LISTED]
    yield (
        f"The curves are in logits, so means of {joined(f'{mean:g}' for mean in shown)} stand for rates of "
        f"{joined(f'{rate:.0%}' for rate in expit(shown))}. If they are rates, give their logits: "
        f"{joined(f'{value:.3f}' for value in logit(shown))}."
    )
