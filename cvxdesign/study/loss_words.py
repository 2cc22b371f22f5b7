"""What is assumed of dropout and of missed visits, as sentences for reports and printed sample sizes."""

from __future__ import annotations

import numpy as np

from ..model.model import Model
from ..model.several import AnyModel, all_arms
from ..support.checks import Array
from ..support.phrases import joined, written
from .arm_words import MOST_LISTED_TIMES, by_arm, in_percent, named_times

#: Chances of missing a visit are listed with their times if they take up to so many values.
_MOST_CHANCES = 4


def has_dropout(model: AnyModel) -> bool:
    return any(_retention(arm).min() < 1 for arm in all_arms(model))


def on_dropout(model: AnyModel, unit: str | None) -> str:
    """It says from when, since `dropout` begins at the first of the model's times and not at time 0."""
    if not has_dropout(model):
        return "No subject drops out."
    times = model.times
    last = named_times(times[-1:], unit)
    lost = by_arm(model, lambda arm: in_percent(1 - _retention(arm)[-1]), "%")
    if len(times) == 1:
        return f"Dropout by {last} is {lost}, completely at random."
    if all(arm.dropout is not None or arm.retention is None for arm in all_arms(model)):
        first = named_times(times[:1], unit)
        return f"Dropout between {first} and {last} is {lost}, at a constant rate and completely at random."
    return (
        f"Dropout by {last} is {lost}, completely at random. At {named_times(times, unit)}, the percentages "
        f"still in the study are {by_arm(model, _percentages_kept)}."
    )


def _retention(arm: Model) -> Array:
    return np.ones(len(arm.times)) if arm.retention is None else arm.retention


def _percentages_kept(arm: Model) -> str:
    kept = [written(in_percent(share)) for share in _retention(arm)]
    return joined(kept) if len(kept) <= MOST_LISTED_TIMES else f"from {kept[0]} down to {kept[-1]}"


def on_missed_visits(model: AnyModel, unit: str | None) -> str | None:
    """It is None if no visit is missed."""
    if not any(_chances_of_missing(arm).any() for arm in all_arms(model)):
        return None
    who = "a subject who is still in the study" if has_dropout(model) else "a subject"
    return (
        f"The chance that {who} misses a visit is {by_arm(model, lambda arm: _missed(arm, unit))}, "
        "completely at random and independently from visit to visit."
    )


def _chances_of_missing(arm: Model) -> Array:
    attendance = 1.0 if arm.attendance is None else arm.attendance
    return 1 - np.broadcast_to(attendance, len(arm.times))


def _missed(arm: Model, unit: str | None) -> str:
    """Such as "20%", or "5% at weeks 12 and 26"."""
    percentages = np.array([in_percent(chance) for chance in _chances_of_missing(arm)])
    different = list(dict.fromkeys(percentages.tolist()))
    if len(different) == 1:
        return f"{different[0]:g}%"
    if len(different) > _MOST_CHANCES:
        return f"from {min(different):g}% to {max(different):g}%, depending on the visit"
    return joined(
        f"{percentage:g}% at {named_times(arm.times[percentages == percentage], unit)}"
        for percentage in different
        if percentage
    )
