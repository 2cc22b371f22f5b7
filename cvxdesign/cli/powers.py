"""The command that sizes a study for one design: `power`.

No subject can be given a fraction of an item. So where the design has fractions, each answer is also given
for a design in whole numbers.
"""

from __future__ import annotations

import argparse
import math
import re
from typing import Any, NamedTuple

import numpy as np

from ..api.opening import read_study
from ..api.problem import Problem
from ..api.result import Result
from ..design.counts import by_time
from ..design.words import cautioned, claim, on_items, on_unit
from ..errors import DesignError, InputError
from ..model.several import Bayesian, Maximin
from ..model.targets import as_target, label
from ..search.compiled import NEARLY
from ..study.cautions import cautions_of
from ..study.goals import Superiority
from ..study.power import PowerCurve
from ..study.requirements import Requirement
from ..study.source import study_of
from ..study.stated_goals import as_goals
from ..study.study import Study
from ..study.wald import WaldTest
from ..support import checks
from ..support.display import Table
from ..support.phrases import capital
from . import parsing
from .delivery import stop_if_interrupted
from .designs import best_design, require_items
from .output import emit, tell, tell_cautions
from .sizes import TEST_DEFAULTS, target_of
from .wording import reworded

#: The search for a design in whole numbers gets so many seconds, since the user did not ask for it.
_WHOLE_SECONDS = 5.0
#: The table shows the three figures of a case in these formats.
_FORMATS = {"effect": "g", "subjects": "d", "power": ".1%"}


class _Question(NamedTuple):
    """Two of these are given, and the third is None."""

    effect: float | None
    subjects: int | None
    power: float | None

    @property
    def sought(self) -> str:
        return next(name for name, value in self._asdict().items() if value is None)


class _Answer(NamedTuple):
    """All three figures. The power is the one that is reached, which may be above the one that is wanted."""

    effect: float
    subjects: int
    power: float


class _Row(NamedTuple):
    """What `power` says of one question."""

    answer: _Answer
    standard_error: float  # of the target
    variance_errors: dict[str, float]  # the variance parameters' standard errors, with `--variances`
    cautions: list[str]


class _InWholeNumbers(NamedTuple):
    """What stands beside a fractional design."""

    note: str  # which design it is, or why there is none
    design: Result | None = None
    answers: tuple[_Answer, ...] = ()  # one for each question, if there is a design


def power(options: argparse.Namespace) -> None:
    """Given two of the effect, the subjects and the power, find the third. Each may be a list."""
    problem = read_study(options.study)
    target = as_target("target", target_of(problem, options.target))
    alpha = checks.probability("--alpha", options.alpha)
    test = WaldTest.checked(problem.model, alpha, options.test, options.sides)
    questions = _questions(options, test)
    result = _design(problem, options)
    study = study_of(result)
    curve = study.curve(target, test)
    rows = [_row(study, curve, question, options.variances) for question in questions]
    whole = _in_whole_numbers(result, curve, questions) if _has_fractions(result) else None

    cautions = _distinct_cautions(rows)
    table = _table(result, curve, rows, cautions)
    csv_rows = [_fields(curve, row) | _design_fields(whole, index) for index, row in enumerate(rows)]
    json_rows = [
        fields | {"cautions": [reworded(caution) for caution in row.cautions]}
        for fields, row in zip(csv_rows, rows, strict=True)
    ]
    if whole is not None:
        table = _with_whole_numbers(table, whole, questions[0].sought)
    emit(options.format, table.text(), csv_rows, json_rows)
    if whole is not None and options.format == "csv":
        tell(f"the design has fractional counts, so see the columns whole_*. {whole.note}")
    tell_cautions(options.format, cautions)
    stop_if_interrupted(result.stopped)
    if whole is not None and whole.design is not None:
        stop_if_interrupted(whole.design.stopped)


def _questions(options: argparse.Namespace, test: WaldTest) -> list[_Question]:
    """Every combination of the two lists that were given."""
    powers = [checks.probability("--power", share) for share in options.power or [TEST_DEFAULTS["power"]]]
    sizes = [checks.whole("--subjects", size, 1) for size in options.subjects or ()]
    effects = [float(as_goals(effect).effect) for effect in options.effect or ()]
    if not (effects or sizes):
        raise InputError("--effect is required. Or give --subjects, for the effect that so many can detect.")
    if effects and sizes:
        if options.power:
            raise InputError(
                "--power is not allowed with both --effect and --subjects. Give two of the three."
            )
        return [_Question(effect, size, None) for effect in effects for size in sizes]
    powers = [test.checked_power("power", wanted) for wanted in powers]
    if effects:
        return [_Question(effect, None, wanted) for effect in effects for wanted in powers]
    return [_Question(None, size, wanted) for size in sizes for wanted in powers]


def _design(problem: Problem, options: argparse.Namespace) -> Result:
    """The user's own counts, or else the best design."""
    if not options.counts:
        require_items(problem, options.study)
        return best_design(problem, options)
    if options.exact or parsing.given(options, ["method", "time_limit", "gap"]):
        raise InputError(
            "--counts gives the design, so --exact, --time-limit, --gap and --method have no use."
        )
    return problem.certify(parsing.numbers("--counts", options.counts, parsing.count))


def _answer(curve: PowerCurve, question: _Question) -> _Answer:
    effect, subjects, wanted = question
    if subjects is None:
        assert effect is not None and wanted is not None
        subjects = curve.subjects(Superiority(effect), wanted)
    if effect is None:
        effect = float(curve.detectable_effect(np.array(float(subjects)), np.array(wanted)))
        if effect == math.inf:
            raise InputError(f"--subjects {subjects} leaves a t test no degrees of freedom. Give more.")
    return _Answer(effect, subjects, float(curve.power(Superiority(effect), subjects)))


def _row(study: Study, curve: PowerCurve, question: _Question, with_variances: bool) -> _Row:
    answer = _answer(curve, question)
    errors = study.standard_errors(answer.subjects, [curve.target], with_variances)
    target_name, *variance_names = errors
    wanted = answer.power if question.power is None else question.power
    requirement = Requirement(curve.target, curve.test, Superiority(answer.effect), wanted)
    return _Row(
        answer=answer,
        standard_error=errors[target_name],
        variance_errors={name: errors[name] for name in variance_names},
        cautions=list(cautions_of(study.asked_for(requirement, answer.subjects), whole_subjects=False)),
    )


def _distinct_cautions(rows: list[_Row]) -> list[str]:
    """Rows share a caution if it opens alike. It has the figures of the one with the fewest subjects."""

    def opening(caution: str) -> str:
        first_clause = re.split(r"[,;:.] ", caution)[0]
        return re.sub(r"[\d.,]+", "", first_clause)

    cautions: list[str] = []
    for row in sorted(rows, key=lambda row: row.answer.subjects):
        said = set(map(opening, cautions))
        cautions += [caution for caution in row.cautions if opening(caution) not in said]
    return cautions


# The design in whole numbers.


def _has_fractions(result: Result) -> bool:
    """A solver's counts may miss whole numbers by a trace, which changes no answer."""
    return bool(np.abs(result.counts - result.counts.round()).max() > NEARLY)


def _in_whole_numbers(fractional: Result, curve: PowerCurve, questions: list[_Question]) -> _InWholeNumbers:
    """The answers under the best whole-number design or, for a user's own counts, under their rounding."""
    problem = fractional.problem
    is_users_own = fractional.method == "given"
    try:
        if is_users_own:
            design = problem.round(fractional, exchange=False)
        else:
            design = problem.solve_exact(_WHOLE_SECONDS)
        whole_curve = study_of(design).curve(curve.target, curve.test)
        answers = tuple(_answer(whole_curve, question) for question in questions)
    except DesignError as error:
        return _InWholeNumbers(f"There is no answer in whole numbers: {reworded(str(error))}")
    if is_users_own:
        note = f"Rounded to whole numbers, they are {_items(design)}."
    elif design.stopped:
        note = (
            f"The best design found in whole numbers is {_items(design)}. The search was stopped by "
            f"{design.stopped}, so it is only {claim(design)}; --exact searches longer."
        )
    else:
        note = f"The best design in whole numbers is {_items(design)}; --exact uses it."
    return _InWholeNumbers(note, design, answers)


# What is printed.


def _fields(curve: PowerCurve, row: _Row) -> dict[str, Any]:
    """A row as CSV and JSON give it."""
    return {
        "target": label(curve.target),
        "effect": row.answer.effect,
        "alpha": curve.test.alpha,
        "subjects": row.answer.subjects,
        "power": row.answer.power,
        "standard_error": row.standard_error,
        **{f"standard_error of {name}": error for name, error in row.variance_errors.items()},
    }


def _design_fields(whole: _InWholeNumbers | None, question: int) -> dict[str, Any]:
    """The kind of design and, for a fractional one, the answer to one question in whole numbers."""
    if whole is None:
        return {"design": "whole"}
    answer = whole.answers[question]._asdict() if whole.answers else dict.fromkeys(_Answer._fields)
    return {
        "design": "fractional",
        "whole_counts": None if whole.design is None else whole.design.counts,
        **{f"whole_{name}": value for name, value in answer.items()},
        "whole_note": whole.note,
    }


def _table(result: Result, curve: PowerCurve, rows: list[_Row], cautions: list[str]) -> Table:
    """Its first note states the design."""
    model = result.problem.model
    header = [*_Answer._fields, "standard error", *(f"of {name}" for name in rows[0].variance_errors)]
    cells = []
    for row in rows:
        figures = [format(value, _FORMATS[name]) for name, value in row.answer._asdict().items()]
        errors = [f"{error:.4g}" for error in (row.standard_error, *row.variance_errors.values())]
        cells.append([*figures, *errors])
    kind = "fractional, and no subject can be given it" if _has_fractions(result) else "in whole numbers"
    notes = [
        f"Items at each time: {_items(result)}. This design is {kind}.",
        *on_unit(model),
        *on_items(result),
        "Subjects are those enrolled, in all groups together.",
    ]
    if isinstance(model, Bayesian):
        notes.append("The power is the mean over the models.")
    if isinstance(model, Maximin):
        notes.append("The power is the lowest under any model.")
    notes += cautioned(cautions)
    title = f"{capital(str(curve.test))} of {label(curve.target)} at alpha = {curve.test.alpha:g}"
    return Table(title, header, cells, notes=notes)


def _with_whole_numbers(table: Table, whole: _InWholeNumbers, sought: str) -> Table:
    """The table with a note on the whole-number design, and a column for the figure that was `sought`."""
    on_design, *other_notes = table.notes
    table = table._replace(notes=[on_design, whole.note, *other_notes])
    if not whole.answers:
        return table
    column = [format(getattr(answer, sought), _FORMATS[sought]) for answer in whole.answers]
    return table._replace(
        header=[*table.header, f"{sought} with whole items"],
        rows=[[*cells, cell] for cells, cell in zip(table.rows, column, strict=True)],
    )


def _items(result: Result) -> str:
    return " ".join(f"{count:.2f}".removesuffix(".00") for count in by_time(result.counts))
