"""A design as a study, in which all subjects follow it."""

from __future__ import annotations

import functools

from ..constraints import Budget
from ..errors import DesignError
from ..search.exchange import exchange
from ..study.assignment import Assignment, CommonSchedule
from ..study.assumptions import Assumption, of_limits
from ..study.origin import Origin, leaves_repeats_open, on_search
from ..study.study import Study
from ..support import linalg
from ..support.display import Table
from . import words
from .certificate import WHOLE, is_estimable
from .gain import against_baseline
from .record import DesignRecord, design_of, source_of
from .statement import compiled, earlier_of

#: With more items per subject than this, a `Budget` was probably meant for the whole study.
_IMPLAUSIBLE_ITEMS = 500
#: A rounding that is at least this efficient is not improved by exchanges.
_WELL_ROUNDED = 0.98
#: Up to so many points, exchanges improve a rounding in well under a second.
_QUICK_POINTS = 200


def study_of_design(record: DesignRecord) -> Study:
    """It has no number of subjects yet."""
    schedule = CommonSchedule(compiled(record.problem).points, record.counts)
    return Study(
        record.problem.model, schedule, origin=DesignOrigin(record), earlier=earlier_of(record.problem)
    )


class DesignOrigin(Origin):
    """One schedule was found, or judged, for a problem."""

    def __init__(self, record: DesignRecord) -> None:
        source = source_of(record)
        self._record = record
        self.model = record.problem.model
        self.criterion = record.problem.criterion
        self.status = record.status
        self.stopped = record.stopped
        self.estimable = is_estimable(record.certificate, record.value)
        self.whole_numbers = record.certificate.relative_to == WHOLE
        self.given = record.method == "given"
        self.solver = record.solver
        self.saved_file = source.proof if isinstance(source.proof, dict) else None
        self.remarks = (*words.on_references(record), *source.remarks)
        self.chose_repeats = not self.given and leaves_repeats_open(
            self.model, record.problem.items, record.problem.constraints
        )

    @functools.cached_property
    def rounded_schedule(self) -> Assignment | None:
        record = self._record
        if not (record.counts % 1).any():
            return None
        problem = compiled(record.problem)
        fractional = design_of(record)
        try:
            with linalg.quiet():
                rounded = problem.rounded(fractional)
                efficiency = problem.relative(rounded, fractional, record.certificate.efficiencies)
                if efficiency < _WELL_ROUNDED and problem.points.size <= _QUICK_POINTS:
                    rounded = exchange(problem.program, problem.region, rounded)
        except DesignError:  # the total is a fraction too, or no whole design is allowed
            return None
        return CommonSchedule(problem.points, problem.points.counts(rounded))

    def derivative_error(self) -> float | None:
        return compiled(self._record.problem).derivative_error

    def cautions(self) -> list[str]:
        return self._on_budget() + on_search(self.stopped)

    def _on_budget(self) -> list[str]:
        problem = self._record.problem
        has_budget = any(isinstance(constraint, Budget) for constraint in problem.constraints)
        items = self._record.counts.sum()
        if has_budget and problem.items is None and items > _IMPLAUSIBLE_ITEMS:
            return [
                f"Budget is per subject, and buys each one {items:,.0f} items; for the budget of a whole "
                "study, use plan_for_budget or the command `cvxdesign plan`."
            ]
        return []

    def assumptions(self) -> list[Assumption]:
        problem = self._record.problem
        return of_limits(problem.items, problem.constraints)

    def purpose(self, aim: str) -> str:
        if self.given:
            return "The schedule was fixed in advance, and its precision was calculated"
        return f"The schedule was chosen to minimise {aim}"

    def claim(self, subjects: int | None) -> str:
        return f"the schedule is {words.claim(self._record)}"

    def gain(self) -> list[str]:
        return list(against_baseline(self._record))

    def table(self, enrolled: Assignment) -> Table:
        return words.schedule(self._record)._replace(notes=list(words.on_items(self._record)))
