"""An allocation in words that a study planner can read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..design.statement import compiled
from ..design.words import (
    capital,
    cautioned,
    certified,
    compared,
    forms_in_words,
    forms_of,
    kind_of,
    on_information,
    on_unit,
    on_value,
    percent_down,
)
from ..support.checks import Array
from ..support.display import Table

if TYPE_CHECKING:
    from .question import Question
    from .result import Allocation, Basis

#: Up to this many times, each has a column. Beyond that, a schedule lists its visits.
_COLUMNS = 12
_ROUNDS_TO_0 = 5e-4


def totals(allocation: Allocation) -> Array:
    """Each row's items at each time."""
    return allocation.schedules.reshape(len(allocation.shares), len(allocation.times), -1).sum(axis=2)


def title(allocation: Allocation) -> str:
    kind = kind_of(allocation.problem)
    different = len(np.unique(allocation.schedules, axis=0))
    proven = allocation.status == "optimal"
    subjects = allocation.subjects
    name = capital(f"{kind}-optimal allocation" if proven else f"allocation under the {kind}-criterion")
    size = "" if subjects is None else f"{subjects.sum():,} subjects on "
    return f"{name}: {size}{different} schedule{'s' * (different > 1)}"


def schedules(allocation: Allocation) -> Table:
    """The rows, without notes."""
    times = allocation.times
    counts = totals(allocation)
    subjects = allocation.subjects
    columns = {"group": list(allocation.groups)} if allocation.groups else {}
    columns |= {} if subjects is None else {"subjects": [f"{each:,}" for each in subjects]}
    columns["share"] = [
        f"{each:.1%}" if each > _ROUNDS_TO_0 else f"{100 * each:.1g}%" for each in allocation.shares
    ]
    digits = next(n for n in (6, 10, 17) if len({f"{time:.{n}g}" for time in times}) == len(times))
    if len(times) <= _COLUMNS:
        pairs = zip(times, counts.T.tolist(), strict=True)
        columns |= {f"t={time:.{digits}g}": [str(n or "-") for n in own] for time, own in pairs}
    else:
        form = f"{{:.{digits}g}}" + " ×{}" * bool(counts.max() > 1)
        columns["visits"] = [", ".join(map(form.format, times[own > 0], own[own > 0])) for own in counts]
    left = [k for k, name in enumerate(columns) if name in ("group", "visits")]
    rows = list(zip(*columns.values(), strict=True))
    return Table(f"{title(allocation)} (items per subject)", list(columns), rows, (), left)


def table(allocation: Allocation, basis: Basis) -> Table:
    notes = [*on_unit(allocation.problem.model), *forms(allocation), *_notes(allocation, basis)]
    return schedules(allocation)._replace(notes=[*notes, *cautioned(allocation.cautions)])


def forms(allocation: Allocation) -> Iterator[str]:
    points = compiled(allocation.problem).points
    for row, counts in enumerate(allocation.schedules if points.kinds else (), 1):
        for form in forms_in_words(forms_of(points, counts)):
            yield f"Row {row}. {form}"
    yield from on_information(allocation.certificate)


def comparison(allocation: Allocation, basis: Basis) -> Iterator[str]:
    """What the allocation gains over one schedule for all."""
    question = basis.question
    if basis.single is None or (question.common and allocation.method != "given"):
        return
    name = "The best single schedule" + ", in the model's shares," * (
        len(question.shares) > 1 and question.choose_shares
    )
    yield (compared(name, basis.single) if basis.single else "No single schedule can estimate the targets.")


def claim(allocation: Allocation, question: Question) -> str:
    rivals = f"allocation of {question.subjects:,} subjects" if question.subjects else "allocation"
    rivals += f" on up to {question.max_schedules} of the" if question.max_schedules else " on the"
    rivals += " listed schedules" if question.offer else " allowed schedules"
    rivals += ", with these arms' shares" * (not question.free)
    bound = percent_down(allocation.certificate.efficiency_bound)
    return f"at least {bound} as efficient as any {rivals}"


def _notes(allocation: Allocation, basis: Basis) -> Iterator[str]:
    question = basis.question
    certificate = allocation.certificate
    if not basis.efficiency:
        yield "This allocation cannot estimate what the criterion asks for, so its efficiency is 0."
        return
    yield certified(allocation.status, claim(allocation, question))
    if isinstance(basis.proof, dict):
        yield "The comparisons and weights below are the file's record, and not part of its proof."
    if allocation.method == "given" and allocation.status != "optimal":
        yield f"Its actual efficiency, against the best allocation found, is {basis.efficiency:.2%}."
    yield from comparison(allocation, basis)
    if missing := [name for name in question.groups or () if name not in (allocation.groups or ())]:
        yield f"No subjects go to {', '.join(missing)}."
    meaning = ", the variances included" * question.aims_at_variances
    yield from on_value(allocation.problem, allocation.value, certificate, allocation.stopped, meaning)
