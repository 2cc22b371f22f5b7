"""The command that finds a number of subjects together with a design: `plan`. It shares a test's options."""

from __future__ import annotations

import argparse
from typing import Any

from ..api.plan import Plan
from ..api.planning import plan_for_budget, plan_for_power
from ..criteria.trace import COptimal
from ..design.statement import Statement
from ..errors import InputError
from ..files.studies.toml_file import read_without_items
from ..model.several import scenarios_of
from ..model.targets import from_text, gradient
from . import parsing
from .delivery import check_save_and_plot, deliver, item_rows_of, response_fields
from .output import tell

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
        target = target_of(problem, options.target)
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
    }
    deliver(best, options, rows, document, [best.plot])


def target_of(problem: Statement, text: str | None) -> Any:
    """The target to test: the one in `text`, or else that of a c-optimal criterion."""
    scenario = scenarios_of(problem.model).scenarios[0]
    if text is not None:
        target = from_text(text, scenario)
        gradient(target, scenario, 0)  # This refuses an unknown name before a search that may take long.
        return target
    if isinstance(problem.criterion, COptimal):
        return problem.criterion.target
    offered = ", ".join(scenario.parameters[:_OFFERED_PARAMETERS])
    raise InputError(f"--target is missing. Give one of: {offered}.")
