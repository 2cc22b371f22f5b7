"""A report's parts, put into the template and written."""

from __future__ import annotations

import base64
import functools
import importlib.resources
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import plot
from ..allocation import words as allocation_words
from ..allocation.result import Allocation, basis_of
from ..design import words
from ..design.result import Result, source_of
from ..design.statement import compiled
from ..errors import InputError, NotEstimableError
from ..files.results.saving import libraries
from ..files.writing import check_writable, write_whole
from ..model.model import arms_of, unit_among
from ..model.responses import items_of
from ..model.several import all_arms, scenarios_of, unit_of
from ..model.targets import Gradients, gradient, label
from ..planning.plan import Plan, money, request_of, table_of
from ..planning.sized import Asked, Sized
from ..plot.axis import time_label
from ..support import checks
from ..support.checks import MissingExtraError, show
from ..support.display import PANELS_IN_A_ROW, Table, picture
from ..version import __version__
from . import assumptions, precision, prose
from .assumptions import Assumption
from .phrases import among, counted, joined, written
from .precision import Case

#: Without a test, so many parameters get a power curve.
_CURVES = 6
#: In inches: the width of the text, and the height of a figure.
_WIDTH, _HEIGHT = 6.8, 3.0


class Extras(NamedTuple):
    """The other arguments of `report`, not yet checked."""

    title: Any
    unit: Any
    runs: Any
    seed: Any


def write(
    given: Result | Plan | Allocation,
    path: Any,
    asked: Iterable[Any],
    extras: Extras,
    file: str | None = None,
) -> None:
    """See `Result.report`. `asked` has the fields of an `Asked`; `file` is where `given` was loaded from."""
    target = _as_page(path)
    (title, unit, runs, seed) = extras
    title = checks.text("title", title)
    units = [unit_of(Sized.of(given).model), checks.text("unit", unit)]
    unit = unit_among(f"The model and unit={show(unit)}", units)
    check_writable(target, f"path={os.fspath(path)!r}")
    if (
        not isinstance(given, Plan)
        and not given.certificate.efficiency_bound
        and not 0 < abs(given.value) < math.inf
    ):
        raise NotEstimableError(
            "The design cannot estimate the targets, so there is nothing to report. Give one that can."
        )
    parts = _parts(Case.of(given, Asked(*asked)).simulated(runs, seed), unit) | {
        "title": title or "Study plan",
        "file": file,
    }
    write_whole(target, _template().render(parts).encode("utf-8", "replace"))


def _as_page(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not os.fspath(path):
        raise InputError(f'path={show(path)} is not a file\'s name. Give one such as "plan.html".')
    if Path(path).suffix.lower() not in (
        "",
        ".html",
        ".htm",
    ):  # it might replace the saved proof, or the data
        raise InputError(
            f"path={os.fspath(path)!r} is not named like a report. End it in .html; for a PDF, print that "
            f"file from a browser."
        )
    return Path(os.path.expanduser(path))


@functools.cache
def _template() -> Any:
    import jinja2

    text = importlib.resources.files(__package__).joinpath("page.html").read_text("utf-8")
    how: dict[str, Any] = {"undefined": jinja2.StrictUndefined, "trim_blocks": True, "lstrip_blocks": True}
    return jinja2.Environment(autoescape=True, **how).from_string(text)


def _parts(case: Case, unit: str | None) -> dict[str, Any]:
    given = case.given
    design = case.sized.design
    stated = [*_setting(case, unit), *assumptions.of_model(case.sized.model), *_effect(case)]
    shifted, worst = precision.sensitivity(case)
    errors = precision.errors_table(case)
    paragraph, references = prose.methods(case, [each for each in stated if each.topic != "Aim"], worst)
    return {
        "case": case,
        "unit": unit and words.in_unit(unit),
        "enrolment": prose.enrolment(case) if case.subjects else None,
        "cost": money(given.cost) if isinstance(given, Plan) else None,
        "is_plan": isinstance(given, Plan),
        "is_allocation": isinstance(given, Allocation),
        "schedule": prose.schedule(case),
        "power": prose.power(case),
        "gain": prose.gain(case),
        "table_of_schedule": _schedule(case),
        "items": _items(design),
        "assumptions": stated,
        "errors": errors,
        "shifted": shifted,
        "cautions": case.cautions(),
        "methods": paragraph,
        "references": references,
        "proven": prose.proven(case),
        "not_proven": list(prose.not_proven(case)),
        "versions": _versions(design),
        "version": __version__,
        "figures": _figures(case, unit),
    }


def _setting(case: Case, unit: str | None) -> Iterator[Assumption]:
    """All that the user stated beside the model."""
    given = case.given
    problem = case.sized.design.problem
    yield Assumption("Aim", f"To minimise {assumptions.aim(problem.criterion)}.")
    yield Assumption(
        "Times", f"The possible times{f', in {unit},' * bool(unit)} are {written(problem.model.times)}."
    )
    if isinstance(given, Plan):
        costs = request_of(given).costs
        subject, item, visit, fewest, most = costs.arguments
        yield from assumptions.of_limits(None, costs.constraints)
        if fewest != 1 or most:
            yield Assumption(
                "Limits",
                f"The number of subjects is at least {fewest:,}{f' and at most {most:,}' if most else ''}.",
            )
        yield Assumption(
            "Costs",
            f"Enrolling a subject costs {written(subject)}, a visit {written(visit)} and an item "
            f"{written(item)}.",
        )
        return
    yield from assumptions.of_limits(problem.items, problem.constraints)
    if isinstance(given, Allocation):
        question = basis_of(given).question
        if question.offer:
            yield Assumption(
                "Limits", f"The candidates are {counted(len(question.offer.allowed), 'listed schedule')}."
            )
        if question.max_schedules:
            yield Assumption(
                "Limits", f"The study uses at most {counted(question.max_schedules, 'schedule')}."
            )
        if question.groups and not question.free:
            yield Assumption("Limits", f"The arms' shares are fixed at {written(question.shares)}.")
        yield Assumption(
            "Assignment",
            "A subject's schedule is unrelated to their curve, as it is under random assignment.",
        )


def _effect(case: Case) -> Iterator[Assumption]:
    """The curves' values may imply another effect than the one that is tested."""
    if case.test is None or callable(target := case.test.target) or isinstance(target, Gradients):
        return
    scenario, *others = scenarios_of(case.sized.model)[0]
    weights = gradient(target, scenario, 0)
    values = np.array(arms_of(scenario).nominal, dtype=float)
    implied = float(weights[weights != 0] @ values[weights != 0])
    if not others and np.isfinite(implied) and not np.isclose(abs(implied), abs(case.effect or 0), atol=0):
        text = f"The curve's values give {label(target)} = {written(implied)}, but the effect to detect is"
        yield Assumption("Effect", f"{text} {case.effect:g}.")


def _schedule(case: Case) -> Table:
    given = case.given
    design = case.sized.enrolled(case.subjects).design
    if isinstance(design, Allocation):
        return allocation_words.schedules(design)._replace(notes=list(allocation_words.forms(design)))
    table = table_of(given) if isinstance(given, Plan) else words.table(design, source_of(design))
    return table._replace(notes=list(words.on_items(design)))


def _items(design: Result | Allocation) -> Table | None:
    """The parameters of the items that are used from a bank."""
    kinds = compiled(design.problem).points.kinds
    if not kinds:
        return None
    banks = [items_of(arm.response, 1) for arm in all_arms(design.problem.model) if arm.response]
    counts = design.counts if isinstance(design, Result) else design.schedules
    used = np.flatnonzero(counts.reshape(-1, len(kinds)).any(axis=0))
    rows = [
        [kinds[k], *(among([float(bank[part][0, k]) for bank in banks]) for part in range(3))] for k in used
    ]
    return Table(
        "The items that are used", ["item", "difficulty", "discrimination", "guessing"], rows, left=[0]
    )


def _versions(design: Result | Allocation) -> list[str]:
    def listed(versions: dict[Any, Any]) -> str:
        return joined(f"{name} {number}" for name, number in versions.items())

    proof = source_of(design).proof if isinstance(design, Result) else basis_of(design).proof
    if not isinstance(proof, dict):
        return [f"Computed with {listed(libraries(getattr(design, 'solver', None)))}."]
    saved = proof.get("libraries")
    known = (
        [f"The saved file says that it was made with {listed(saved)}."]
        if saved and isinstance(saved, dict)
        else []
    )
    return [*known, f"This report was written with {listed(libraries(None))}."]


def _figures(case: Case, unit: str | None) -> dict[str, str]:
    """Each as a PNG file in base 64; none without Matplotlib."""
    asked = case.asked
    design = case.sized.enrolled(case.subjects).design
    power = functools.partial(
        plot.power,
        design,
        subjects=case.size,
        alpha=asked.alpha,
        power=asked.power,
        test=asked.kind,
        sides=asked.sides,
    )
    panels: list[Callable[[Any], object]] = []
    if case.test is not None:
        panels.append(lambda ax: power(asked.target, case.effect, ax=ax))
    else:
        errors = case.errors(case.sized.model)
        estimable = [target for target in case.targets() if errors[label(target)] < math.inf]
        panels += [functools.partial(_on, power, target) for target in estimable[:_CURVES]]
    try:
        figures = {"design": _drawn([lambda ax: plot.design(design, ax).set_xlabel(time_label(unit))])}
        return figures | ({"power": _drawn(panels)} if panels else {})
    except MissingExtraError as error:
        warnings.warn(f"The report has no figures. {error}", stacklevel=5)
        return {}


def _on(draw: Callable[..., object], target: Any, ax: Any) -> object:
    return draw(target, ax=ax)


def _drawn(panels: Sequence[Callable[[Any], object]]) -> str:
    rows = -(-len(panels) // PANELS_IN_A_ROW)
    scale = 1.3 if len(panels) > 2 else 1
    return base64.b64encode(picture(panels, "png", (scale * _WIDTH, rows * _HEIGHT))).decode()
