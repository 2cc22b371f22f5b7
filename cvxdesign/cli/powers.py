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

from ..api.opening import problem_of
from ..api.result import Result
from ..design.counts import by_time
from ..design.words import cautioned, claim, on_items, on_unit
from ..errors import DesignError, InputError
from ..files.studies.toml_file import StudyFile, read_study_file
from ..model.several import Bayesian, Maximin
from ..model.targets import as_target, label
from ..search.compiled import NEARLY
from ..study.cautions import cautions_of
from ..study.cluster_words import on_partial_clusters
from ..study.goals import Goal, Superiority
from ..study.power import PowerCurve
from ..study.requirements import Requirement, listed_targets
from ..study.source import study_of
from ..study.stated_goals import as_goal
from ..study.study import Study
from ..study.wald import WaldTest
from ..support import checks
from ..support.display import Table
from ..support.phrases import capital
from . import parsing
from .delivery import stop_if_interrupted
from .designs import best_design, require_items
from .goals import typed_goal
from .output import emit, tell, tell_cautions
from .requirements import effects_of, naming_keys, settings_of, targets_of
from .wording import reworded

#: The search for a design in whole numbers gets so many seconds, since the user did not ask for it.
_WHOLE_SECONDS = 5.0
#: The table shows the three figures of a case in these formats.
_FORMATS = {"effect": "g", "subjects": "d", "power": ".1%"}


class _Question(NamedTuple):
    """Two of these are given, and the third is None."""

    effect: Goal | None
    subjects: int | None
    power: float | None

    @property
    def sought(self) -> str:
        return next(name for name, value in self._asdict().items() if value is None)


class _Answer(NamedTuple):
    """All three figures. The power is the one that is reached, which may be above the one that is wanted."""

    effect: float | None  # None for a goal that assumes none
    subjects: int
    power: float


class _Row(NamedTuple):
    """What `power` says of one question."""

    goal: Goal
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
    study_file = read_study_file(options.study)
    with naming_keys(study_file, options):
        target = _target(study_file, options)
        settings = settings_of(study_file, options, ["alpha", "test", "sides"])
        alpha = checks.probability("--alpha", settings["alpha"])
        test = WaldTest.checked(study_file.problem.model, alpha, settings["test"], settings["sides"])
        questions = _questions(study_file, options, target, test)
        result = _design(study_file, options)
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


def _target(study_file: StudyFile, options: argparse.Namespace) -> Any:
    """The one target. Of a file's several, the user must pick one, and is told that they share no alpha."""
    target, *others = targets_of(study_file, options)
    if others:
        raise InputError(
            f"power tests one target, and {options.study} lists several. Pick one with --target, or run "
            "`cvxdesign sample-size` or `cvxdesign plan` for all of them."
        )
    if "target" in study_file.sample_size and len(listed_targets(study_file.sample_size["target"])) > 1:
        tell(f"this target is tested alone, so alpha is not adjusted for the others in {options.study}.")
    return as_target("target", target)


def _questions(
    study_file: StudyFile, options: argparse.Namespace, target: Any, test: WaldTest
) -> list[_Question]:
    """Every combination of two lists. The file's table fills in for the options, first with its effect."""
    table = study_file.sample_size
    powers = parsing.as_list(settings_of(study_file, options, ["power"])["power"])
    powers = [checks.probability("--power", share) for share in powers]
    sizes = [checks.whole("--subjects", size, 1) for size in options.subjects or ()]
    if not (sizes or options.power):
        sizes = parsing.as_list(table.get("subjects"))
    seeks_effect = bool(options.subjects and options.power)
    goals = []
    if typed_goal(options) or (table and not seeks_effect):
        goals = [as_goal(effect) for effect in effects_of(study_file, options, [target])]
    if not (goals or sizes):
        raise InputError("--effect is required. Or give --subjects, for the effect that so many can detect.")
    if goals and sizes:
        if options.power:
            raise InputError(
                f"--power is not allowed with both {typed_goal(options).split()[0]} and --subjects. Give two "
                "of the three."
            )
        return [_Question(goal, size, None) for goal in goals for size in sizes]
    powers = [test.checked_power("power", wanted) for wanted in powers]
    if goals:
        return [_Question(goal, None, wanted) for goal in goals for wanted in powers]
    return [_Question(None, size, wanted) for size in sizes for wanted in powers]


def _design(study_file: StudyFile, options: argparse.Namespace) -> Result:
    """The user's own counts, or else the best design."""
    if not options.counts:
        problem = problem_of(study_file, options.study)
        require_items(problem, options.study)
        return best_design(problem, options)
    if options.exact or parsing.given(options, ["method", "time_limit", "gap"]):
        raise InputError(
            "--counts gives the design, so --exact, --time-limit, --gap and --method have no use."
        )
    counts = parsing.numbers("--counts", options.counts, parsing.count)
    return problem_of(study_file, options.study, counts).certify(counts)


def _goal(curve: PowerCurve, question: _Question) -> Goal:
    """The question's own, or else the effect that its subjects can detect."""
    if question.effect is not None:
        return question.effect
    assert question.subjects is not None
    effect = float(curve.detectable_effect(np.array(float(question.subjects)), np.array(question.power)))
    if effect == math.inf:
        raise InputError(f"--subjects {question.subjects} leaves a t test no degrees of freedom. Give more.")
    return Superiority(effect)


def _answer(curve: PowerCurve, question: _Question, goal: Goal) -> _Answer:
    subjects = question.subjects
    if subjects is None:
        assert question.power is not None
        subjects = curve.subjects(goal, question.power)
    effect = float(goal.effect) if goal.assumes_effect else None
    return _Answer(effect, subjects, float(curve.power(goal, subjects)))


def _row(study: Study, curve: PowerCurve, question: _Question, with_variances: bool) -> _Row:
    goal = _goal(curve, question)
    answer = _answer(curve, question, goal)
    errors = study.standard_errors(answer.subjects, [curve.target], with_variances)
    target_name, *variance_names = errors
    wanted = answer.power if question.power is None else question.power
    requirement = Requirement(curve.target, curve.test, goal, wanted)
    sized = study.asked_for(requirement, answer.subjects)
    return _Row(
        goal=goal,
        answer=answer,
        standard_error=errors[target_name],
        variance_errors={name: errors[name] for name in variance_names},
        cautions=[*cautions_of(sized, whole_subjects=False), *on_partial_clusters(sized)],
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
        answers = tuple(
            _answer(whole_curve, question, _goal(whole_curve, question)) for question in questions
        )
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
        **({} if isinstance(row.goal, Superiority) else {"goal": row.goal.phrase()}),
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
        figures = [
            "-" if value is None else format(value, _FORMATS[name])
            for name, value in row.answer._asdict().items()
        ]
        errors = [f"{error:.4g}" for error in (row.standard_error, *row.variance_errors.values())]
        cells.append([*figures, *errors])
    kind = "fractional, and no subject can be given it" if _has_fractions(result) else "in whole numbers"
    notes = [
        f"Items at each time: {_items(result)}. This design is {kind}.",
        *on_unit(model),
        *on_items(result),
        "Subjects are those enrolled, in all groups together.",
        *_on_goals(rows),
    ]
    if isinstance(model, Bayesian):
        notes.append("The power is the mean over the models.")
    if isinstance(model, Maximin):
        notes.append("The power is the lowest under any model.")
    notes += cautioned(cautions)
    goal = rows[0].goal
    level = goal.own_test(curve.test).alpha
    title = f"{capital(goal.analysis(curve.test))} of {label(curve.target)} at alpha = {level:g}"
    return Table(title, header, cells, notes=notes)


def _on_goals(rows: list[_Row]) -> list[str]:
    """Notes on what the power is the chance of, unless that is rejecting zero."""
    goal = rows[0].goal
    if isinstance(goal, Superiority):
        return []
    if goal.chance_name is None:
        return [f"The goal is {goal.phrase()}. The power is the chance that a study's interval is so narrow."]
    phrases = dict.fromkeys(row.goal.phrase() for row in rows)
    return [f"The {goal.chance_name} is that for {phrase}." for phrase in phrases]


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
