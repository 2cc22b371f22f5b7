"""The commands that find the subjects: `sample-size` for a fixed schedule, and `plan` with a design."""

from __future__ import annotations

import argparse
from typing import Any

from ..api.plan import Plan
from ..api.planning import plan_for_budget, plan_for_power
from ..api.sample_size import sample_size as size_fixed_schedule
from ..design.counts import item_rows
from ..errors import InputError
from ..files.studies.toml_file import StudyFile, read_study_file, read_without_items
from ..files.studies.vocabulary import SAMPLE_SIZE_KEYS
from ..model.targets import label
from ..study.source import study_of
from . import parsing, paths
from .delivery import check_save_and_plot, deliver, item_rows_of, response_fields
from .goals import typed_goal
from .output import tell
from .requirements import TEST_DEFAULTS, effects_of, naming_keys, settings_of, targets_of


def sample_size(options: argparse.Namespace) -> None:
    """Find the subjects that a fixed schedule needs, or with `--subjects` their power."""
    study = read_study_file(options.study)
    check_save_and_plot(options, {"--report": options.report})
    arguments = study.sample_size | parsing.given(options, SAMPLE_SIZE_KEYS)
    if options.counts:
        arguments["counts"] = parsing.one_or_list(parsing.numbers("--counts", options.counts, parsing.count))
    if options.power is not None and options.subjects is None:  # she asks for subjects, and not for a power
        arguments.pop("subjects", None)
    with naming_keys(study, options):
        sized = size_fixed_schedule(study.problem.model, **arguments | _target_and_effect(study, options))
    if "counts" not in arguments and study.problem.items not in (None, len(study.problem.model.times)):
        tell(
            f"each time has one measurement, so the items in {options.study} are not used. For another "
            "schedule, give --counts."
        )
    try:
        if options.report:
            sized.report(options.report)
            tell(f"wrote {options.report}")
    finally:  # a report that cannot be written loses no result
        _deliver_sample_size(sized, options)
    if options.format == "table":
        tell(
            "for the cheapest schedule with this test, run: cvxdesign plan "
            f"{paths.quoted(options.study)} --subject-cost COST --visit-cost COST"
        )


def plan(options: argparse.Namespace) -> None:
    """Find the cheapest plan that meets a goal, or the most precise one that costs `--total`."""
    study = read_without_items(options.study)
    problem = study.problem
    check_save_and_plot(options)
    costs_and_limits: dict[str, Any] = {
        "constraints": problem.constraints,
        "item_cost": parsing.one_or_list(parsing.numbers("--item-cost", options.item_cost)),
        "visit_cost": parsing.one_or_list(parsing.numbers("--visit-cost", options.visit_cost)),
        "subject_cost": options.subject_cost,
        "min_subjects": options.min_subjects,
        "max_subjects": options.max_subjects,
        "time_limit": options.time_limit,
        "cluster_cost": options.cluster_cost,
        "cluster_sizes": options.cluster_sizes
        and parsing.whole_range("--cluster-sizes", options.cluster_sizes),
    }
    if options.total is not None:
        _refuse_test_options(options)
        best = plan_for_budget(problem.model, options.total, criterion=problem.criterion, **costs_and_limits)
    elif typed_goal(options) or study.sample_size:
        with naming_keys(study, options):
            test = _target_and_effect(study, options) | settings_of(study, options, TEST_DEFAULTS)
            best = plan_for_power(problem.model, **test, **costs_and_limits)
    else:
        raise InputError(
            "--total or --effect is required. Give --total for the most precise plan within a budget, or "
            "--effect or a goal for the cheapest plan with a power."
        )
    if study.has_items:
        tell(f"the plan chooses the items per subject, so the number in {options.study} is not used.")
    if "subjects" in study.sample_size:
        tell(f"the plan chooses the subjects, so their number in {options.study} is not used.")
    _deliver_plan(best, options)


def _target_and_effect(study: StudyFile, options: argparse.Namespace) -> dict[str, Any]:
    """These two arguments of `sample_size` and `plan_for_power`."""
    targets = targets_of(study, options)
    effects = effects_of(study, options, targets)
    if len(effects) not in (1, len(targets)):
        raise InputError(
            f"effect has {len(effects)} values, but target has {len(targets)}. Give one effect for all "
            "targets, or one for each. To compare effects, use `cvxdesign power --effect`."
        )
    return {"target": parsing.one_or_list(targets), "effect": parsing.one_or_list(effects)}


def _refuse_test_options(options: argparse.Namespace) -> None:
    """An option that only repeats its default does no harm."""
    typed = parsing.given(options, TEST_DEFAULTS)
    if options.target or typed_goal(options) or not typed.items() <= TEST_DEFAULTS.items():
        raise InputError(
            "--total plans by the study file's criterion, so a test's options have no use. Give --effect."
        )


def _arm_sizes(sized: Plan) -> dict[str, int]:
    """The columns of CSV that hold each arm's subjects and clusters."""
    subjects = {f"subjects in {arm}": size for arm, size in sized.subjects_by_group.items()}
    return subjects | {f"clusters in {arm}": count for arm, count in sized.clusters_by_group.items()}


def _cluster_fields(sized: Plan) -> dict[str, Any]:
    """Those of JSON, if there are clusters."""
    if not sized.clusters_by_group:
        return {}
    return {"clusters_by_group": sized.clusters_by_group, "cluster_size": sized.cluster_size}


def _deliver_sample_size(sized: Plan, options: argparse.Namespace) -> None:
    study = study_of(sized)
    assert study.requirement is not None
    members = study.requirement.members
    test = study.requirement.test
    counts = study.assignment.rows[0].counts
    figures = {
        "subjects": sized.subjects,
        "power": sized.power,
        "simulated_power": sized.simulated_power,
        "alpha": test.alpha,
        "test": test.kind,
        "sides": test.sides,
    }
    items = item_rows(study.assignment.points, counts)
    document = {
        "times": study.model.times,
        "counts": counts,
        **figures,
        "subjects_by_group": sized.subjects_by_group,
        **_cluster_fields(sized),
        "targets": [label(member.target) for member in members],
        "goals": [member.goal.phrase() for member in members],
        "remarks": study.remarks,
    }
    deliver(sized, options, [row | figures | _arm_sizes(sized) for row in items], document, [sized.plot])
    if options.format == "csv":  # it has no place for them
        for remark in study.remarks:
            tell(remark)


def _deliver_plan(best: Plan, options: argparse.Namespace) -> None:
    figures = {
        "subjects": best.subjects,
        "cost": best.cost,
        "power": best.power,
        "simulated_power": best.simulated_power,
        "status": best.status,
        "efficiency_bound": best.efficiency_bound,
    }
    rows = [row | figures | _arm_sizes(best) for row in item_rows_of(best.design)]
    document = {
        "times": best.design.times,
        "counts": best.design.counts,
        **response_fields(best.design),
        **figures,
        "subjects_by_group": best.subjects_by_group,
        **_cluster_fields(best),
        "stopped": best.stopped,
    }
    deliver(best, options, rows, document, [best.plot])
