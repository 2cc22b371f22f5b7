"""The commands that give a number of subjects."""

from __future__ import annotations

import argparse
from typing import Any

from ..api.opening import read_study
from ..api.planning import plan_for_budget, plan_for_power
from ..api.result import Result
from ..criteria.trace import COptimal
from ..design.statement import Statement
from ..design.words import by_time, cautioned, on_items, on_unit
from ..errors import InputError
from ..files.studies.toml_file import read_without_items
from ..model import contrasts
from ..model.several import Bayesian, Maximin, scenarios_of
from ..model.targets import gradient, label
from ..study.cautions import cautions_of
from ..study.goals import Requirement, Superiority
from ..study.source import study_of
from ..study.wald import WaldTest
from ..support import checks
from ..support.display import Table
from ..support.phrases import capital
from . import designs, words
from .output import emit, tell, tell_cautions


def power(options: argparse.Namespace) -> None:
    problem = read_study(options.study)
    target = _target(problem, options.target)
    alpha = checks.probability("--alpha", options.alpha)
    test = WaldTest.checked(problem.model, alpha, options.test, options.sides)
    goals = [checks.probability("--power", goal) for goal in options.power or [0.8]]
    sizes = [checks.whole("--subjects", size, 1) for size in options.subjects or ()]
    if not (options.effect or sizes):
        raise InputError("--effect is required. Or give --subjects, for the effect that so many can detect.")
    if options.effect and sizes and options.power:
        raise InputError("--power is not allowed with both --effect and --subjects. Give two of the three.")
    if options.counts and (
        options.exact or options.method or (options.time_limit, options.gap) != (None, None)
    ):
        raise InputError(
            "--counts gives the design, so --exact, --time-limit, --gap and --method have no use."
        )
    result = (
        problem.certify(words.numbers("--counts", options.counts, words.count))
        if options.counts
        else designs.best(problem, options)
    )
    how: dict[str, Any] = {"alpha": alpha, "test": test.kind, "sides": test.sides}
    if not options.effect:
        cases = [
            (result.detectable_effect(target, size, goal, **how), size) for size in sizes for goal in goals
        ]
        if infinite := [size for effect, size in cases if effect == float("inf")]:
            raise InputError(f"--subjects {infinite[0]} leaves a t test no degrees of freedom. Give more.")
    elif sizes:
        cases = [(effect, size) for effect in options.effect for size in sizes]
    else:
        cases = [
            (each, result.subjects_for_power(target, each, goal, **how))
            for each in options.effect
            for goal in goals
        ]
    rows = []
    cautions = []
    study = study_of(result)
    for effect, subjects in cases:
        error, *others = result.standard_errors(subjects, [target], variances=options.variances).items()
        figures = {
            "subjects": subjects,
            "power": result.power(target, effect, subjects, **how),
            "standard_error": error[1],
        }
        rows.append({"target": label(target), "effect": effect, "alpha": alpha, **figures})
        rows[-1] |= {f"standard_error of {name}": value for name, value in others}
        requirement = Requirement(target, test, Superiority(effect), figures["power"])
        cautions.append(cautions_of(study.asked_for(requirement, subjects)))
    distinct = list(dict.fromkeys(caution for each in cautions for caution in each))
    records = [row | {"cautions": own} for row, own in zip(rows, cautions, strict=True)]
    emit(options.format, _power_table(result, target, test, rows, distinct).text(), rows, records)
    tell_cautions(options.format, distinct)
    designs.stop_if_interrupted(result.stopped)


def _power_table(
    result: Result, target: Any, test: WaldTest, rows: list[dict[str, Any]], cautions: list[str]
) -> Table:
    design = " ".join(f"{count:.2f}".removesuffix(".00") for count in by_time(result.counts))
    pooled = {Bayesian: "the mean over the models", Maximin: "the lowest under any model"}
    notes = [
        f"Items at each time: {design}.",
        *on_unit(result.problem.model),
        *on_items(result),
        "Subjects are those enrolled, in all groups together.",
        *(f"The power is {how}." for kind, how in pooled.items() if isinstance(result.problem.model, kind)),
        *cautioned(cautions),
    ]
    errors = [key for key in rows[0] if key.startswith("standard_error")]
    cells = [
        [
            f"{row['effect']:g}",
            str(row["subjects"]),
            f"{row['power']:.1%}",
            *(f"{row[key]:.4g}" for key in errors),
        ]
        for row in rows
    ]
    header = ["effect", "subjects", "power", "standard error", *(key.partition(" ")[2] for key in errors[1:])]
    return Table(
        f"{capital(str(test))} of {label(target)} at alpha = {test.alpha:g}",
        header,
        cells,
        notes,
    )


def plan(options: argparse.Namespace) -> None:
    problem, had_items = read_without_items(options.study)
    designs.check_outputs(options)
    given: dict[str, Any] = {"constraints": problem.constraints}
    for name in ("item_cost", "visit_cost"):
        costs = words.numbers(f"--{name.replace('_', '-')}", getattr(options, name))
        given[name] = costs[0] if len(costs) == 1 else costs
    given |= {
        name: getattr(options, name)
        for name in ("subject_cost", "min_subjects", "max_subjects", "time_limit")
    }
    asked = {name: getattr(options, name) for name in ("power", "alpha", "test", "sides", "runs", "seed")}
    if options.total is None:
        found = plan_for_power(
            problem.model, _target(problem, options.target), options.effect, **asked, **given
        )
    elif options.target or tuple(asked.values()) != (0.8, 0.05, "z", 2, 0, None):
        raise InputError(
            "--total plans by the study file's criterion, so a test's options have no use. Give --effect."
        )
    else:
        found = plan_for_budget(problem.model, options.total, criterion=problem.criterion, **given)
    if had_items:
        tell(f"the plan chooses the items per subject, so the number in {options.study} is not used.")
    names = "subjects", "cost", "power", "simulated_power", "status", "efficiency_bound"
    figures = {name: getattr(found, name) for name in names}
    schedule = {"times": found.design.times, "counts": found.design.counts} | designs.on_items(found.design)
    arms = {f"subjects in {arm}": size for arm, size in found.subjects_by_group.items()}
    rows = [row | figures | arms for row in designs.item_rows_of(found.design)]
    more = {name: getattr(found, name) for name in ("subjects_by_group", "stopped", "cautions")}
    designs.deliver(found, options, rows, schedule | figures | more, found.plot)


def _target(problem: Statement, text: str | None) -> Any:
    """The target to test. It is checked now, since solving may take long."""
    scenario = scenarios_of(problem.model)[0][0]
    if text is not None:
        target = contrasts.target(text, scenario.parameters)
        gradient(target, scenario, 0)
        return target
    if isinstance(problem.criterion, COptimal):
        return problem.criterion.target
    raise InputError(f"--target is missing. Give one of: {', '.join(scenario.parameters[:25])}.")
