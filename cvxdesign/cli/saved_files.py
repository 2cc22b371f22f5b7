"""The commands that read what `--save` wrote: `verify` and `report`. Both check its claim again."""

from __future__ import annotations

import argparse
import os
from typing import Any

from ..api.opening import load
from ..api.plan import Plan
from ..design.words import bound_in_words
from ..errors import DesignError, InputError
from ..files.studies.toml_file import read_study_file
from ..reporting.page import ReportOptions, write_report
from ..study.arguments import PowerArguments
from ..study.source import study_of
from ..study.stated_goals import as_stated
from ..study.study import Study
from . import parsing, paths
from .delivery import claim_fields
from .goals import typed_goal
from .output import emit, tell
from .requirements import changed_by_options


def verify(options: argparse.Namespace) -> None:
    """Prove a saved file's claim, and say what was proven."""
    path = options.result
    loaded = _load(path, "verify")
    origin = study_of(loaded).origin
    if origin is None:
        _say_sample_size(loaded, options)
        return
    is_plan = isinstance(loaded, Plan)
    # The exact proof is about a plan's design, and not about its subjects or its cost.
    proven = loaded.design if is_plan else loaded
    bound = bound_in_words(proven.certificate, origin.noun)
    lines = [
        f"Verified {path} in exact arithmetic.",
        f"The {origin.noun} meets its constraints, and is {bound}.",
    ]
    if origin.checked_in_floats:
        lines.append(origin.checked_in_floats)
    fields = {"file": path, **claim_fields(proven)}
    if is_plan:
        lines += ["", str(loaded)]
        fields |= {"subjects": loaded.subjects, "plan_efficiency_bound": loaded.efficiency_bound}
    emit(options.format, "\n".join(lines), [fields], fields)


def _say_sample_size(sized: Plan, options: argparse.Namespace) -> None:
    """It has no proof. Loading it has worked out its power again."""
    lines = [
        f"Checked {options.result}. Its power was worked out again in floats, and agrees.",
        "The schedule is fixed, so no optimum is claimed.",
        "",
        str(sized),
    ]
    fields = {
        "file": options.result,
        "status": sized.status,
        "efficiency_bound": None,
        "relative_to": None,
        "subjects": sized.subjects,
        "power": sized.power,
    }
    emit(options.format, "\n".join(lines), [fields], fields)


def report(options: argparse.Namespace) -> None:
    """Write a saved file's report, by default beside it."""
    stem, _ = os.path.splitext(options.result)
    page = options.page or f"{stem}.html"
    paths.check_outputs([options.result], {"the report": page})
    arguments = PowerArguments(**{name: getattr(options, name, None) for name in PowerArguments._fields})
    report_options = ReportOptions(
        title=options.title,
        unit=options.unit,
        runs=options.runs or 0,
        seed=options.seed,
        file=os.path.basename(options.result),
    )
    study = study_of(_load(options.result, "report"))
    if typed_goal(options):
        arguments = arguments._replace(effect=_changed_effect(study, options))
    write_report(study, page, arguments, report_options)
    tell(f"wrote {page}. Open it in a browser, which can also print it as a PDF.")


def _changed_effect(study: Study, options: argparse.Namespace) -> Any:
    """The saved goals, as the options change them. They do not carry over to another target."""
    saved = PowerArguments(target=options.target).with_defaults(study).effect
    stated = [as_stated(goal) for goal in parsing.as_list(saved)]
    return parsing.one_or_list(changed_by_options(stated, options))


def _load(path: str, command: str) -> Any:
    """The result, plan or allocation in a saved file. `command` is named in the advice on a wrong file."""
    if os.path.isdir(path) or not os.access(path, os.R_OK):
        raise InputError(
            f"{path}: there is no such file, or you may not read it. Give one that --save wrote."
        )
    try:
        return load(path)
    except DesignError:
        if not _is_study_file(path):
            raise
        raise InputError(
            f"{path} is a study file, not a saved result. Make one with `cvxdesign solve "
            f"{paths.quoted(path)} --save plan.json`, then run `cvxdesign {command} plan.json`."
        ) from None


def _is_study_file(path: str) -> bool:
    try:
        read_study_file(path)
    except DesignError:
        return False
    return True
