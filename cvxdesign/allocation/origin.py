"""An allocation as a study, in which each row of subjects has its own schedule."""

from __future__ import annotations

from ..design.certificate import WHOLE, is_estimable
from ..study.assignment import Assignment
from ..study.assumptions import Assumption, of_limits
from ..study.origin import Origin, leaves_repeats_open, on_search
from ..study.stand_ins import RECORD
from ..study.study import Study
from ..support.display import Table
from ..support.phrases import counted, written
from . import words
from .record import AllocationRecord, assignment_of, source_of


def study_of_allocation(record: AllocationRecord) -> Study:
    """It has a number of subjects if the allocation has."""
    subjects = source_of(record).question.subjects
    return Study(record.problem.model, assignment_of(record), subjects, origin=AllocationOrigin(record))


class AllocationOrigin(Origin):
    """A mixture of schedules was found, or judged, for a problem."""

    noun = "allocation"
    will_check_in_floats = "It judges listed schedules that the file does not hold in floating point."
    checked_in_floats = "Listed schedules outside the file's pool, if any, were priced again in floats."

    def __init__(self, record: AllocationRecord) -> None:
        source = source_of(record)
        self._record = record
        self._question = source.question
        self.model = record.problem.model
        self.criterion = record.problem.criterion
        self.status = record.status
        self.stopped = record.stopped
        self.estimable = is_estimable(record.certificate, record.value)
        self.whole_numbers = record.certificate.relative_to == WHOLE
        self.remarks = tuple(words.on_references(record))
        self.given = record.method == "given"
        self.saved_file = source.proof if isinstance(source.proof, dict) else None
        listed_by_user = self.given or source.question.offer is not None
        self.chose_repeats = not listed_by_user and leaves_repeats_open(
            self.model, record.problem.items, record.problem.constraints
        )

    @property
    def covers_variances(self) -> bool:
        return self._question.aims_at_variances

    def derivative_error(self) -> float | None:
        return source_of(self._record).derivative_error

    def cautions(self) -> list[str]:
        cautions = on_search(self.stopped)
        if self._question.variances and not self.covers_variances:
            cautions.append(
                "The criterion covers no variance parameter, so variances=True does not change the "
                'allocation; use "D", or name them in of=.'
            )
        return cautions

    def assumptions(self) -> list[Assumption]:
        question = self._question
        limits = []
        if question.offer:
            limits.append(f"The candidates are {counted(len(question.offer.allowed), 'listed schedule')}.")
        if question.max_schedules:
            limits.append(f"The study uses at most {counted(question.max_schedules, 'schedule')}.")
        if question.groups and not question.free_arm_sizes:
            limits.append(f"The arms' shares are fixed at {written(question.shares)}.")
        at_random = "A subject's schedule is unrelated to their curve, as it is under random assignment."
        return [
            *of_limits(question.problem.items, question.problem.constraints),
            *(Assumption("Limits", text) for text in limits),
            Assumption("Assignment", at_random),
        ]

    def purpose(self, aim: str) -> str:
        if self.given:
            return "The allocation was fixed in advance, and its precision was calculated"
        return f"The allocation was chosen to minimise {aim}"

    def claim(self, subjects: int | None) -> str:
        # Another number of subjects has rounded shares, of which nothing is proven.
        rounded = subjects not in (None, self._question.subjects)
        subject = "the allocation, in its exact shares," if rounded else "the allocation"
        return f"{subject} is {words.claim(self._record)}"

    def gain(self) -> list[str]:
        sentences = list(words.comparison(self._record))
        return [*sentences, RECORD] if sentences and self.saved_file is not None else sentences

    def table(self, enrolled: Assignment) -> Table:
        return words.schedules(enrolled)._replace(notes=list(words.on_items(self._record)))
