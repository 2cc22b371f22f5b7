"""A report's tables: the items, the standard errors, and what happens when an assumption is off."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..errors import DesignError
from ..model.responses import items_of
from ..model.several import AnyModel, all_arms, has_response
from ..model.targets import Gradients, label
from ..study.goals import Requirement
from ..study.study import Study
from ..support.display import Table
from ..support.phrases import among, percent_as_given
from .case import Case, rounded_up
from .variations import Variation, variations

#: The effect is tried this share smaller and larger.
_EFFECT_OFF = 0.2
#: The header of the table of changed assumptions, with a test and without one.
_POWER_HEADER = ("assumption", "planned", "if lower", "power", "subjects", "if higher", "power", "subjects")
_ERROR_HEADER = ("assumption", "planned", "if lower", "standard error", "if higher", "standard error")


def percent(power: float) -> str:
    """A power, which is never rounded to certainty."""
    return "over 99.9%" if power > 0.999 else f"{power:.1%}"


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
    saved_function = any(isinstance(target, Gradients) for target in case.targets())
    # Several normal scores at a visit are taken to average their errors away, which is an assumption too.
    repeats = bool(study.arrays.counts.max() > 1) and not has_response(study.model)
    varied = list(variations(study.model, curves=not saved_function, repeats=repeats))
    if study.requirement is None:
        rows = [_error_row(case, variation) for variation in varied]
        return Sensitivity(Table("", _ERROR_HEADER, rows, left=[0]), None)
    return _of_power(case, study.requirement, varied)


class _Outcome(NamedTuple):
    power: float  # with the report's subjects
    subjects: int  # that the wanted power takes


def _of_power(case: Case, requirement: Requirement, varied: list[Variation]) -> Sensitivity:
    rows = []
    goal = requirement.goal
    if goal.effect:
        row = ["effect", f"{goal.effect:g}"]
        for factor in (1 - _EFFECT_OFF, 1 + _EFFECT_OFF):
            effect = goal.effect * factor
            outcome = _outcome(case, case.study.model, requirement._replace(goal=goal.with_effect(effect)))
            row += _power_cells(f"{effect:.3g}", outcome)
        rows.append(row)
    changes = []
    for variation in varied:
        row = [variation.name, variation.planned]
        for value, model in variation.sides:
            outcome = None if model is None else _outcome(case, model, requirement)
            row += _power_cells(value, outcome)
            if outcome is not None:
                changes.append(ChangedPower(variation.name, value, outcome.power))
        rows.append(row)
    worst = min(changes, key=lambda change: change.power, default=None)
    return Sensitivity(Table("", _POWER_HEADER, rows, left=[0]), worst)


def _outcome(case: Case, model: AnyModel, requirement: Requirement) -> _Outcome | None:
    """It is None if the target cannot be estimated under that model."""
    study = case.study.under(model)
    try:
        return _Outcome(study.power(requirement, case.size), study.subjects_needed(requirement))
    except DesignError:
        return None


def _power_cells(value: str, outcome: _Outcome | None) -> list[str]:
    return ["", "", ""] if outcome is None else [value, percent(outcome.power), f"{outcome.subjects:,}"]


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
