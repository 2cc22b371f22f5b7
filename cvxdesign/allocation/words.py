"""An allocation in words that a study planner can read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ..design.counts import forms_of
from ..design.gain import compared
from ..design.statement import compiled
from ..design.words import (
    cautioned,
    certified,
    forms_in_words,
    kind_of,
    measured_against,
    on_information,
    on_unit,
    on_value,
    percent_down,
)
from ..study.assignment import Assignment
from ..study.sampling import on_patterns
from ..study.stand_ins import on_stand_ins
from ..study.study import Study
from ..support.checks import Array
from ..support.display import Table
from ..support.phrases import capital, plural
from .record import AllocationRecord, assignment_of, source_of

#: Up to this many times, each has a column. Beyond that, a schedule lists its visits.
_COLUMNS = 12
#: A share below this would print as 0.0%, so it gets one significant digit instead.
_ROUNDS_TO_0 = 5e-4
#: Times get the first of these numbers of digits that tells them all apart.
_TIME_DIGITS = (6, 10, 17)


def table(record: AllocationRecord, cautions: Iterable[str]) -> Table:
    """The allocation as it is printed, with its bound."""
    notes = [*on_unit(record.problem.model), *on_items(record), *_notes(record), *cautioned(cautions)]
    return schedules(assignment_of(record))._replace(title=_title(record), notes=notes)


def _title(record: AllocationRecord) -> str:
    kind = kind_of(record.problem)
    name = (
        f"{kind}-optimal allocation"
        if record.status == "optimal"
        else f"allocation under the {kind}-criterion"
    )
    size = "" if record.subjects is None else f"{record.subjects.sum():,} subjects on "
    different = len(np.unique(record.schedules, axis=0))
    return f"{capital(name)}: {size}{different} {plural('schedule', different)} (items per subject)"


def schedules(assignment: Assignment) -> Table:
    """A line for each row, without a title or notes."""
    rows = assignment.rows
    columns: dict[str, list[str]] = {}
    if rows[0].arm is not None:
        columns["group"] = [str(row.arm) for row in rows]
    if rows[0].subjects is not None:
        columns["subjects"] = [f"{row.subjects:,}" for row in rows]
    columns["share"] = [_percent(row.share) for row in rows]
    columns |= _visit_columns(assignment.points.times, assignment.totals)
    flush_left = [k for k, name in enumerate(columns) if name in ("group", "visits")]
    return Table("", list(columns), list(zip(*columns.values(), strict=True)), left=flush_left)


def _percent(share: float) -> str:
    return f"{share:.1%}" if share > _ROUNDS_TO_0 else f"{100 * share:.1g}%"


def _visit_columns(times: Array, totals: Array) -> dict[str, list[str]]:
    """The columns that say when each row is seen, by their headings."""
    digits = next(n for n in _TIME_DIGITS if len({f"{time:.{n}g}" for time in times}) == len(times))
    names = [f"{time:.{digits}g}" for time in times]
    if len(times) <= _COLUMNS:
        by_time = zip(names, totals.T.tolist(), strict=True)
        return {f"t={name}": [str(count or "-") for count in counts] for name, counts in by_time}
    repeats = totals.max() > 1

    def visits(counts: Array) -> str:
        return ", ".join(f"{names[j]} ×{counts[j]}" if repeats else names[j] for j in np.flatnonzero(counts))

    return {"visits": [visits(counts) for counts in totals]}


def on_items(record: AllocationRecord) -> Iterator[str]:
    """The forms that a bank gives each row, and which information is meant, unless the scores are normal."""
    points = compiled(record.problem).points
    if points.kinds:
        for row, counts in enumerate(record.schedules, 1):
            for form in forms_in_words(forms_of(points, counts)):
                yield f"Row {row}. {form}"
    yield from on_information(record.certificate)


def comparison(record: AllocationRecord) -> Iterator[str]:
    """What the allocation gains over one schedule for all."""
    source = source_of(record)
    question = source.question
    is_that_schedule = question.one_schedule_for_all and record.method != "given"
    if source.single is None or is_that_schedule:
        return
    if not source.single:
        yield "No single schedule can estimate the targets."
    elif len(question.shares) > 1 and question.choose_shares:
        yield compared("The best single schedule, in the model's shares,", source.single)
    else:
        yield compared("The best single schedule", source.single)


def claim(record: AllocationRecord) -> str:
    """What is proven of the allocation."""
    question = source_of(record).question
    rivals = f"allocation of {question.subjects:,} subjects" if question.subjects else "allocation"
    rivals += f" on up to {question.max_schedules} of the" if question.max_schedules else " on the"
    rivals += " listed schedules" if question.offer else " allowed schedules"
    if not question.free_arm_sizes:
        rivals += ", with these arms' shares"
    return f"at least {percent_down(record.certificate.efficiency_bound)} as efficient as any {rivals}"


def on_references(record: AllocationRecord) -> Iterator[str]:
    """For maximin, what each model is measured against. That is the same for shares and whole subjects."""
    return measured_against(record.problem.model, "allocation in fractional shares")


def _notes(record: AllocationRecord) -> Iterator[str]:
    source = source_of(record)
    question = source.question
    if not source.efficiency:
        yield "This allocation cannot estimate what the criterion asks for, so its efficiency is 0."
        return
    yield certified(record.status, claim(record))
    yield from on_stand_ins(record.problem.model, record.problem.criterion)
    yield from on_references(record)
    yield from on_patterns(Study(record.problem.model, assignment_of(record)))
    if isinstance(source.proof, dict):
        yield "The comparisons and weights below are the file's record, and not part of its proof."
    if record.method == "given" and record.status != "optimal":
        yield f"Its actual efficiency, against the best allocation found, is {source.efficiency:.2%}."
    yield from comparison(record)
    empty_arms = [name for name in question.groups or () if name not in (record.groups or ())]
    if empty_arms:
        yield f"No subjects go to {', '.join(empty_arms)}."
    included = ", the variances included" if question.aims_at_variances else ""
    yield from on_value(record.problem, record.value, record.certificate, record.stopped, included)
