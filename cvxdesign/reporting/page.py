"""A report's parts, put into a template: `sample_size.html` for a fixed schedule, and else `page.html`."""

from __future__ import annotations

import functools
import importlib.resources
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..design.words import in_unit
from ..errors import InputError, NotEstimableError
from ..files.writing import check_writable, write_whole
from ..model.model import unit_among
from ..model.several import has_clusters, outcome_of, scenarios_of, unit_of
from ..model.targets import is_numerical, label
from ..planning import fixed_words
from ..planning.better_schedules import better_schedules
from ..saved.saving import libraries
from ..study import assumptions, requirement_words
from ..study.arguments import PowerArguments
from ..study.assumptions import Assumption
from ..study.cluster_words import on_design_effect, on_fewest_clusters
from ..study.earlier import on_earlier
from ..study.effects import effect_in, has_value
from ..study.origin import Origin
from ..study.sampling import on_patterns
from ..study.stand_ins import on_stand_ins
from ..study.study import Study
from ..support import checks
from ..support.checks import show
from ..support.phrases import joined, money, written
from ..version import __version__
from . import prose, protocol, tables
from .case import Case
from .figures import figures
from .protocol_assumptions import stated_assumptions

#: A report's name must have one of these endings, or it might replace the saved proof or the data.
_ENDINGS = ("", ".html", ".htm")
#: A model holds an effect if they differ by less than this share of the goal's distance.
_SAME_EFFECT = 1e-4


class ReportOptions(NamedTuple):
    """The arguments of `report` that do not concern the test. They are not yet checked."""

    title: Any
    unit: Any
    runs: Any
    seed: Any
    file: str | None = None  # the name of the saved file that the study was verified from


def write_report(study: Study, path: Any, arguments: PowerArguments, options: ReportOptions) -> None:
    """See `Result.report`."""
    page = _as_page(path)
    title = checks.text("title", options.title)
    given_unit = checks.text("unit", options.unit)
    unit = unit_among(f"The model and unit={show(options.unit)}", [unit_of(study.model), given_unit])
    check_writable(page, f"path={os.fspath(path)!r}")
    if study.origin is not None and not study.origin.estimable:
        raise NotEstimableError(
            "The design cannot estimate the targets, so there is nothing to report. Give one that can."
        )
    case = Case.of(study, arguments).simulated(options.runs, options.seed)
    if study.origin is None:
        outcome = outcome_of(study.model)
        usual_title = f"Sample size for {outcome}" if outcome else "Sample size"
        text = _template("sample_size.html").render(_fixed_parts(case, unit), title=title or usual_title)
    else:
        text = _template("page.html").render(
            _parts(case, unit), title=title or "Study plan", file=options.file
        )
    write_whole(page, text.encode("utf-8", "replace"))


def _as_page(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not os.fspath(path):
        raise InputError(f'path={show(path)} is not a file\'s name. Give one such as "plan.html".')
    if Path(path).suffix.lower() not in _ENDINGS:
        raise InputError(
            f"path={os.fspath(path)!r} is not named like a report. End it in .html; for a PDF, print that "
            f"file from a browser."
        )
    return Path(os.path.expanduser(path))


@functools.cache
def _template(name: str) -> Any:
    import jinja2

    def source(file: str) -> str:
        return importlib.resources.files(__package__).joinpath(file).read_text("utf-8")

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(source),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(name)


def _fixed_parts(case: Case, unit: str | None) -> dict[str, Any]:
    """All that the template of a fixed schedule shows, by the names that it uses."""
    study = case.study
    assert study.requirement is not None
    words = protocol.vocabulary(study, unit)
    stated = [*stated_assumptions(study, words), *_beyond_subjects(case)]
    methods = protocol.methods(case, words, stated)
    notes = [Assumption("Missed visits", remark) for remark in on_patterns(study)]
    return {
        "size": case.size,
        "aim": requirement_words.aim(study.requirement),
        "enrolment": prose.enrolment(case),
        "schedule": protocol.schedule(study, words),
        "unit": None if unit is None else in_unit(unit),
        "power": f"{protocol.basis(case, words)} {protocol.result(case, words)}",
        "has_clusters": has_clusters(case.study.model),
        "has_items": study.assignment.totals.max() > 1,
        "cautions": case.cautions(),
        "visits": fixed_words.visits(study),
        "assumptions": [*stated, *notes, *_implied_effects(case)],
        "variation": tables.variation_tables(study),
        "items": tables.items_table(study),
        "shifted": tables.sensitivity(case).table,
        "methods": methods,
        "references": prose.references(methods),
        "better": protocol.on_better_schedules(better_schedules(study), study.requirement, words),
        "versions": f"Computed with {_listed(libraries(None))}.",
        "figures": figures(case, unit),
    }


def _beyond_subjects(case: Case) -> list[Assumption]:
    """What clusters cost the study, and what it takes as known."""
    study = case.study
    stated = [Assumption("Earlier data", remark) for remark in on_earlier(study.earlier)]
    if has_clusters(study.model):
        stated.append(Assumption("Design effect", on_design_effect(study)))
        stated += [Assumption("Fewest clusters", remark) for remark in on_fewest_clusters(study)]
    return stated


def _parts(case: Case, unit: str | None) -> dict[str, Any]:
    """All that the template shows, by the names that it uses."""
    origin = case.origin
    aim = Assumption("Aim", f"To minimise {assumptions.aim(origin.criterion)}.")
    stated = [
        _times(case, unit),
        *origin.assumptions(),
        *assumptions.of_model(case.study.model, unit),
        *_beyond_subjects(case),
        *(Assumption("Record", text) for text in on_stand_ins(case.study.model, origin.criterion)),
        *_implied_effects(case),
    ]
    sensitivity = tables.sensitivity(case)
    errors = tables.errors_table(case)
    methods = prose.methods(case, stated, sensitivity.worst)
    return {
        "size": case.size,
        "aim": None if case.study.requirement is None else requirement_words.aim(case.study.requirement),
        "variation": tables.variation_tables(case.study),
        "unit": None if unit is None else in_unit(unit),
        "enrolment": prose.enrolment(case) if case.study.subjects else None,
        "cost": None if origin.cost is None else money(origin.cost),
        "one_schedule": case.study.assignment.common,
        "schedule": prose.schedule(case),
        "power": prose.power(case),
        "has_clusters": has_clusters(case.study.model),
        "has_items": True,
        "gain": origin.gain(),
        "table_of_schedule": origin.table(case.as_run.assignment),
        "items": tables.items_table(case.study),
        "assumptions": [aim, *stated],
        "errors": errors,
        "shifted": sensitivity.table,
        "cautions": case.cautions(),
        "methods": methods,
        "references": prose.references(methods),
        "proven": prose.proven(case),
        "not_proven": list(prose.not_proven(case)),
        "checked_in_floats": origin.will_check_in_floats,
        "versions": _versions(origin),
        "version": __version__,
        "figures": figures(case, unit),
    }


def _times(case: Case, unit: str | None) -> Assumption:
    in_which_unit = f", in {unit}," if unit else ""
    return Assumption("Times", f"The possible times{in_which_unit} are {written(case.study.model.times)}.")


def _implied_effects(case: Case) -> Iterator[Assumption]:
    """The curves' values may imply another effect than the one that is tested."""
    requirement = case.study.requirement
    scenarios, _ = scenarios_of(case.study.model)
    if requirement is None or len(scenarios) > 1:
        return
    for member in requirement.members:
        target = member.target
        if is_numerical(target) or not member.goal.assumes_effect or not has_value(scenarios[0], target):
            continue
        implied = effect_in(scenarios[0], target)
        effect = member.goal.effect
        if not np.isclose(abs(implied), abs(effect), atol=_SAME_EFFECT * member.goal.distance):
            yield Assumption(
                "Effect",
                f"The curve's values give {label(target)} = {written(implied)}, but the effect to "
                f"detect is {effect:g}.",
            )


def _listed(versions: dict[Any, Any]) -> str:
    return joined(f"{name} {number}" for name, number in versions.items())


def _versions(origin: Origin) -> list[str]:
    """Sentences on the software that found the study, and on that which wrote the report."""
    if origin.saved_file is None:
        return [f"Computed with {_listed(libraries(origin.solver))}."]
    sentences = []
    saved = origin.saved_file.get("libraries")
    if saved and isinstance(saved, dict):
        sentences.append(f"The saved file says that it was made with {_listed(saved)}.")
    return [*sentences, f"This report was written with {_listed(libraries(None))}."]
