"""A report's tables: the items, the standard errors, and what happens when an assumption is off."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import DesignError, InputError
from ..model.model import means_of
from ..model.responses import items_of
from ..model.several import AnyModel, all_arms, has_response, scenarios_of
from ..model.targets import Gradients, label
from ..study.requirement_words import percent
from ..study.requirements import AnyRequirement, Requirement, chance_name, targets_of
from ..study.study import Study
from ..support.display import Table
from ..support.phrases import among, joined, percent_as_given, written
from .case import Case, rounded_up, with_own_effects
from .spread_effects import with_spread_effects
from .variations import Variation, variations

#: The effect is tried this share smaller and larger.
_EFFECT_OFF = 0.2
#: The standard deviations and correlations get a table if there are up to so many visits.
_MOST_CORRELATED = 12
#: This is the header of the table of changed assumptions, where nothing is tested.
_ERROR_HEADER = ("assumption", "planned", "if lower", "standard error", "if higher", "standard error")


def items_table(study: Study) -> Table | None:
    """The parameters of the items that are used from a bank; None without a bank."""
    kinds = study.assignment.points.kinds
    if not kinds:
        return None
    banks = [items_of(arm.response, 1) for arm in all_arms(study.model) if arm.response]
    used = np.flatnonzero(study.assignment.schedules.reshape(-1, len(kinds)).any(axis=0)).tolist()
    parameters = ["difficulty", "discrimination", "guessing"]

    def cell(parameter: str, kind: int) -> str:
        return among([float(getattr(bank, parameter)[0, kind]) for bank in banks])

    rows = [[kinds[kind], *(cell(parameter, kind) for parameter in parameters)] for kind in used]
    if any(bank.has_steps[0, used].any() for bank in banks):
        parameters.append("steps")
        for row, kind in zip(rows, used, strict=True):
            steps = [bank.steps[0, kind] for bank in banks]
            row.append(among([each[~np.isnan(each)] if np.isfinite(each).any() else None for each in steps]))
    return Table("The items that are used", ["item", *parameters], rows, left=[0])


def variation_tables(study: Study) -> list[Table]:
    """The standard deviations and correlations of the visits' scores, once for all arms that share them.

    There are none under a response, for a list of models, or where subjects differ in their schedules.
    """
    scenarios, _ = scenarios_of(study.model)
    totals = study.assignment.totals[0]
    visits = np.flatnonzero(totals)
    has_table = study.assignment.common and len(scenarios) == 1 and not has_response(study.model)
    if not has_table or not 1 < len(visits) <= _MOST_CORRELATED:
        return []
    times = [f"{time:.10g}" for time in study.model.times[visits]]
    arms_by_rows: dict[tuple[tuple[str, ...], ...], list[str]] = {}
    for name, arm in means_of(scenarios[0]).items():
        errors = np.broadcast_to(np.asarray(arm.model.error_variance), totals.shape)[visits] / totals[visits]
        covariance = arm.model.covariance_matrix()[np.ix_(visits, visits)] + np.diag(errors)
        deviations = np.sqrt(np.diag(covariance))
        correlations = covariance / np.outer(deviations, deviations)
        rows = tuple(
            (
                time,
                f"{deviations[j]:.3g}",
                *(f"{correlations[j, k]:.2f}" if k < j else "" for k in range(len(times) - 1)),
            )
            for j, time in enumerate(times)
        )
        arms_by_rows.setdefault(rows, []).append(name)
    title = "Standard deviations and correlations of the " + (
        "scores" if totals.max() <= 1 else "visits' mean scores"
    )
    header = ["time", "SD", *(f"with {time}" for time in times[:-1])]
    return [
        Table(title if len(arms_by_rows) == 1 else f"{title} in {joined(arms)}", header, rows)
        for rows, arms in arms_by_rows.items()
    ]


def errors_table(case: Case) -> Table:
    """Each target's standard error, and the effect in it that the study can detect."""
    errors = case.errors(case.study.model, case.origin.covers_variances)
    enrolled = case.study.enrolled(case.size)
    targets = {label(target): target for target in case.targets()}
    rows = []
    for name, error in errors.items():
        effect = math.inf
        if name in targets and error < math.inf:  # a variance parameter is no target, and has no test
            curve = enrolled.curve(targets[name], case.test)
            effect = float(curve.detectable_effect(case.size, case.wanted_power))
        error_cell = f"{error:.3g}" if error < math.inf else "not estimable"
        effect_cell = f"{rounded_up(effect):g}" if effect < math.inf else ""
        rows.append([name, error_cell, effect_cell])
    header = [
        "quantity",
        "standard error",
        f"effect detected with {percent_as_given(case.wanted_power)} power",
    ]
    return Table(f"Precision with {case.size:,} subjects", header, rows, left=[0])


class ChangedPower(NamedTuple):
    """The power with one assumption at another value."""

    name: str
    value: str
    power: float


class Sensitivity(NamedTuple):
    table: Table  # a row for each assumption
    worst: ChangedPower | None  # of the changes to the model, the one with the lowest power


def sensitivity(case: Case) -> Sensitivity:
    """How the power moves when an assumption is off; without a test, how the standard errors do."""
    study = case.study
    # A saved function's gradient is known only at the curve's nominal values, so these must stay.
    tested = [] if study.requirement is None else targets_of(study.requirement)
    targets = tested if study.origin is None else case.targets()
    saved_function = any(isinstance(target, Gradients) for target in targets)
    repeats = bool(study.arrays.counts.max() > 1)
    varied = list(variations(study.model, curves=not saved_function, repeats=repeats))
    if study.requirement is None:
        rows = [_error_row(case, variation) for variation in varied]
        return Sensitivity(Table("", _ERROR_HEADER, rows, left=[0]), None)
    return _of_power(case, study.requirement, varied)


class _Outcome(NamedTuple):
    power: float  # with the report's subjects
    achieved: str  # that power in words, or else the interval's half-width
    subjects: int | None  # that the wanted power takes; None if no number has it


def _of_power(case: Case, requirement: AnyRequirement, varied: list[Variation]) -> Sensitivity:
    rows = [_effect_row(case, requirement)] if requirement.members[0].goal.assumes_effect else []
    changes = []
    for variation in varied:
        row = [variation.name, variation.planned]
        for value, model in variation.sides:
            outcome = None if model is None else _outcome(case, model, requirement)
            row += _power_cells(value, outcome)
            if outcome is not None and chance_name(requirement):
                changes.append(ChangedPower(variation.name, value, outcome.power))
        rows.append(row)
    worst = min(changes, key=lambda change: change.power, default=None)
    figure = chance_name(requirement) or "half-width"
    header = ["assumption", "planned", "if lower", figure, "subjects", "if higher", figure, "subjects"]
    return Sensitivity(Table("", header, rows, left=[0]), worst)


def _effect_row(case: Case, requirement: AnyRequirement) -> list[str]:
    """Each true effect moves by a share of its distance from the value to be ruled out, the smaller first."""

    def effects(changed: AnyRequirement, in_words: Callable[[float], str]) -> str:
        return ", ".join(dict.fromkeys(in_words(member.goal.effect) for member in changed.members))

    def moved(member: Requirement, step: int) -> Requirement:
        goal = member.goal
        away_from_zero = math.copysign(_EFFECT_OFF * goal.distance, goal.effect)
        return member._replace(goal=goal.with_effect(goal.effect + step * away_from_zero))

    row = ["effect", effects(requirement, written)]
    for step in (-1, 1):
        changed = requirement.with_members([moved(member, step) for member in requirement.members])
        row += _power_cells(effects(changed, "{:.3g}".format), _outcome(case, case.study.model, changed))
    return row


def _outcome(case: Case, model: AnyModel, requirement: AnyRequirement) -> _Outcome | None:
    """It is None if the target cannot be estimated under that model."""
    try:
        study = _with_effects(case.study.under(model), requirement)
        success = study.enrolled(case.size).success(requirement)
        power = success.power(case.size)
    except DesignError:
        return None
    achieved = percent(power)
    if chance_name(requirement) is None:
        achieved = f"{max(float(curve.half_width(case.size)) for curve in success.curves(case.size)):.3g}"
    try:
        return _Outcome(power, achieved, study.subjects_needed(requirement))
    except DesignError:  # as above the ceiling of an assurance
        return _Outcome(power, achieved, None)


def _with_effects(study: Study, requirement: AnyRequirement) -> Study:
    """Where `sample_size` would ask which parameter is to carry an effect, a table cannot ask."""
    try:
        return with_own_effects(study, requirement)
    except InputError:
        return with_own_effects(study.under(with_spread_effects(study.model, requirement)), requirement)


def _power_cells(value: str, outcome: _Outcome | None) -> list[str]:
    if outcome is None:
        return ["", "", ""]
    return [value, outcome.achieved, "none" if outcome.subjects is None else f"{outcome.subjects:,}"]


def _error_row(case: Case, variation: Variation) -> list[str]:
    row = [variation.name, variation.planned]
    for value, model in variation.sides:
        change = None if model is None else _largest_change(case, model)
        row += ["", ""] if change is None else [value, change]
    return row


def _largest_change(case: Case, model: AnyModel) -> str | None:
    """The standard error that moves most under another model, in words; None if there is none to compare."""
    planned = {name: error for name, error in case.errors(case.study.model).items() if error < math.inf}
    if not planned:
        return None
    try:
        errors = case.errors(model)
    except DesignError:
        return None
    name = max(planned, key=lambda name: abs(math.log(errors[name] / planned[name])))
    change = errors[name] / planned[name] - 1
    return f"{change:+.1%} ({name})" if change < math.inf else f"not estimable ({name})"
