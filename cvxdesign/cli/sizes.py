"""The commands that give a number of subjects: `power` for a fixed design, and `plan` together with one."""

from __future__ import annotations

import argparse
import math
from typing import Any, NamedTuple

from ..api.opening import read_study
from ..api.plan import Plan
from ..api.planning import plan_for_budget, plan_for_power
from ..api.result import Result
from ..criteria.trace import COptimal
from ..design.counts import by_time
from ..design.statement import Statement
from ..design.words import cautioned, on_items, on_unit
from ..errors import InputError
from ..files.studies.toml_file import read_without_items
from ..model import contrasts
from ..model.several import Bayesian, Maximin, scenarios_of
from ..model.targets import gradient, label
from ..study.cautions import cautions_of
from ..study.goals import Requirement, Superiority
from ..study.source import study_of
from ..study.study import Study
from ..study.wald import WaldTest
from ..support import checks
from ..support.display import Table
from ..support.phrases import capital
from . import parsing
from .delivery import check_save_and_plot, deliver, item_rows_of, response_fields, stop_if_interrupted
from .designs import best_design
from .output import emit, tell, tell_cautions

#: The options that describe a test, with their defaults. A plan for a budget refuses any other values.
TEST_DEFAULTS: dict[str, Any] = {
    "power": 0.8,
    "alpha": 0.05,
    "test": "z",
    "sides": 2,
    "runs": 0,
    "seed": None,
}
#: The message on a missing target offers at most this many parameters.
_OFFERED_PARAMETERS = 25


class _PowerCase(NamedTuple):
    """An effect and a number of subjects. The user gave both, or one of them and a power."""

    effect: float
    subjects: int


class _PowerRow(NamedTuple):
    """What `power` says of one case."""

    effect: float
    subjects: int
    power: float
    standard_error: float  # of the target
    variance_errors: dict[str, float]  # the variance parameters' standard errors, with `--variances`
    cautions: tuple[str, ...]


def power(options: argparse.Namespace) -> None:
    """Given two of the effect, the subjects and the power, find the third. Each may be a list."""
    problem = read_study(options.study)
    target = _target(problem, options.target)
    alpha = checks.probability("--alpha", options.alpha)
    test = WaldTest.checked(problem.model, alpha, options.test, options.sides)
    powers = [checks.probability("--power", share) for share in options.power or [TEST_DEFAULTS["power"]]]
    sizes = [checks.whole("--subjects", size, 1) for size in options.subjects or ()]
    _refuse_conflicting_options(options)
    if options.counts:
        result = problem.certify(parsing.numbers("--counts", options.counts, parsing.count))
    else:
        result = best_design(problem, options)

    cases = _power_cases(result, target, test, options.effect, sizes, powers)
    study = study_of(result)
    rows = [_power_row(result, study, target, test, case, options.variances) for case in cases]
    distinct_cautions = list(dict.fromkeys(caution for row in rows for caution in row.cautions))
    table = _power_table(result, target, test, rows, distinct_cautions)
    csv_rows = [_power_fields(target, test, row) for row in rows]
    json_rows = [_power_fields(target, test, row) | {"cautions": row.cautions} for row in rows]
    emit(options.format, table.text(), csv_rows, json_rows)
    tell_cautions(options.format, distinct_cautions)
    stop_if_interrupted(result.stopped)


def _refuse_conflicting_options(options: argparse.Namespace) -> None:
    if not (options.effect or options.subjects):
        raise InputError("--effect is required. Or give --subjects, for the effect that so many can detect.")
    if options.effect and options.subjects and options.power:
        raise InputError("--power is not allowed with both --effect and --subjects. Give two of the three.")
    asks_for_search = options.exact or parsing.given(options, ["method", "time_limit", "gap"])
    if options.counts and asks_for_search:
        raise InputError(
            "--counts gives the design, so --exact, --time-limit, --gap and --method have no use."
        )


def _test_keywords(test: WaldTest) -> dict[str, Any]:
    """The test as the methods of `Result` take it."""
    return {"alpha": test.alpha, "test": test.kind, "sides": test.sides}


def _power_cases(
    result: Result,
    target: Any,
    test: WaldTest,
    effects: list[float] | None,
    sizes: list[int],
    powers: list[float],
) -> list[_PowerCase]:
    """Every combination of the two lists that were given, with a missing effect or size worked out."""
    if effects and sizes:
        return [_PowerCase(effect, size) for effect in effects for size in sizes]
    keywords = _test_keywords(test)
    if effects:
        return [
            _PowerCase(effect, result.subjects_for_power(target, effect, wanted, **keywords))
            for effect in effects
            for wanted in powers
        ]
    cases = [
        _PowerCase(result.detectable_effect(target, size, wanted, **keywords), size)
        for size in sizes
        for wanted in powers
    ]
    for case in cases:
        if case.effect == math.inf:
            raise InputError(f"--subjects {case.subjects} leaves a t test no degrees of freedom. Give more.")
    return cases


def _power_row(
    result: Result, study: Study, target: Any, test: WaldTest, case: _PowerCase, with_variances: bool
) -> _PowerRow:
    errors = result.standard_errors(case.subjects, [target], variances=with_variances)
    target_name, *variance_names = errors
    reached = result.power(target, case.effect, case.subjects, **_test_keywords(test))
    requirement = Requirement(target=target, test=test, goal=Superiority(case.effect), power=reached)
    return _PowerRow(
        effect=case.effect,
        subjects=case.subjects,
        power=reached,
        standard_error=errors[target_name],
        variance_errors={name: errors[name] for name in variance_names},
        cautions=tuple(cautions_of(study.asked_for(requirement, case.subjects))),
    )


def _power_fields(target: Any, test: WaldTest, row: _PowerRow) -> dict[str, Any]:
    """A row as CSV and JSON give it."""
    return {
        "target": label(target),
        "effect": row.effect,
        "alpha": test.alpha,
        "subjects": row.subjects,
        "power": row.power,
        "standard_error": row.standard_error,
        **{f"standard_error of {name}": error for name, error in row.variance_errors.items()},
    }


def _power_table(
    result: Result, target: Any, test: WaldTest, rows: list[_PowerRow], cautions: list[str]
) -> Table:
    model = result.problem.model
    header = ["effect", "subjects", "power", "standard error"]
    header += [f"of {name}" for name in rows[0].variance_errors]
    cells = []
    for row in rows:
        errors = [f"{error:.4g}" for error in (row.standard_error, *row.variance_errors.values())]
        cells.append([f"{row.effect:g}", str(row.subjects), f"{row.power:.1%}", *errors])
    items = " ".join(f"{count:.2f}".removesuffix(".00") for count in by_time(result.counts))
    notes = [
        f"Items at each time: {items}.",
        *on_unit(model),
        *on_items(result),
        "Subjects are those enrolled, in all groups together.",
    ]
    if isinstance(model, Bayesian):
        notes.append("The power is the mean over the models.")
    if isinstance(model, Maximin):
        notes.append("The power is the lowest under any model.")
    notes += cautioned(cautions)
    title = f"{capital(str(test))} of {label(target)} at alpha = {test.alpha:g}"
    return Table(title, header, cells, notes=notes)


def plan(options: argparse.Namespace) -> None:
    """Find the cheapest plan that detects `--effect`, or the most precise one that costs `--total`."""
    problem, had_items = read_without_items(options.study)
    check_save_and_plot(options)
    costs_and_limits: dict[str, Any] = {
        "constraints": problem.constraints,
        "item_cost": _cost("--item-cost", options.item_cost),
        "visit_cost": _cost("--visit-cost", options.visit_cost),
        "subject_cost": options.subject_cost,
        "min_subjects": options.min_subjects,
        "max_subjects": options.max_subjects,
        "time_limit": options.time_limit,
    }
    test_options = {name: getattr(options, name) for name in TEST_DEFAULTS}
    if options.total is None:
        target = _target(problem, options.target)
        best = plan_for_power(problem.model, target, options.effect, **test_options, **costs_and_limits)
    elif options.target or test_options != TEST_DEFAULTS:
        raise InputError(
            "--total plans by the study file's criterion, so a test's options have no use. Give --effect."
        )
    else:
        best = plan_for_budget(problem.model, options.total, criterion=problem.criterion, **costs_and_limits)
    if had_items:
        tell(f"the plan chooses the items per subject, so the number in {options.study} is not used.")
    _deliver_plan(best, options)


def _cost(option: str, words: list[str]) -> float | list[float]:
    """One cost for all times, or one for each."""
    costs = parsing.numbers(option, words)
    return costs[0] if len(costs) == 1 else costs


def _deliver_plan(best: Plan, options: argparse.Namespace) -> None:
    figures = {
        "subjects": best.subjects,
        "cost": best.cost,
        "power": best.power,
        "simulated_power": best.simulated_power,
        "status": best.status,
        "efficiency_bound": best.efficiency_bound,
    }
    arm_sizes = {f"subjects in {arm}": size for arm, size in best.subjects_by_group.items()}
    rows = [row | figures | arm_sizes for row in item_rows_of(best.design)]
    document = {
        "times": best.design.times,
        "counts": best.design.counts,
        **response_fields(best.design),
        **figures,
        "subjects_by_group": best.subjects_by_group,
        "stopped": best.stopped,
        "cautions": best.cautions,
    }
    deliver(best, options, rows, document, [best.plot])


def _target(problem: Statement, text: str | None) -> Any:
    """The target to test: the one in `text`, or else that of a c-optimal criterion."""
    scenario = scenarios_of(problem.model).scenarios[0]
    if text is not None:
        target = contrasts.target(text, scenario.parameters)
        gradient(target, scenario, 0)  # This refuses an unknown name before a search that may take long.
        return target
    if isinstance(problem.criterion, COptimal):
        return problem.criterion.target
    offered = ", ".join(scenario.parameters[:_OFFERED_PARAMETERS])
    raise InputError(f"--target is missing. Give one of: {offered}.")
