"""How a study came about: what a result, a plan or an allocation adds to cautions and reports.

Each of the three folders `design/`, `planning/` and `allocation/` has one subclass, in its `origin.py`.
"""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..constraints import Bounds, Budget, Constraint, LinearConstraint, MinPerVisit, MultipleOf
from ..criteria.base import Criterion
from ..criteria.trace import COptimal
from ..model.model import has_unit_error
from ..model.several import AnyModel, all_arms
from ..support.checks import MAX_ITEMS
from ..support.clock import INTERRUPT, MEMORY_LIMIT, TIME_LIMIT, StopReason
from ..support.display import Table
from .assignment import Assignment
from .assumptions import Assumption


class Origin(abc.ABC):
    """The search that chose a study, and what it proved."""

    #: What the exact proof is about, in one word.
    noun: ClassVar[str] = "design"
    #: What `verify` checks in floats only: as a report announces it, and as the command says it afterwards.
    will_check_in_floats: ClassVar[str] = ""
    checked_in_floats: ClassVar[str] = ""

    #: The model of the proof. Where a plan has rounded the arms' shares, it has the rounded ones.
    model: AnyModel
    criterion: Criterion
    status: str
    stopped: StopReason | None
    #: Whether the study can estimate what the criterion asks for.
    estimable: bool
    #: Whether the bound compares with whole numbers, which takes branch and bound.
    whole_numbers: bool
    #: Whether the user gave the schedules, so that no criterion chose them.
    given: bool = False
    #: The cost of the whole study, if costs were stated.
    cost: float | None = None
    #: The conic solver, if one ran.
    solver: str | None = None
    #: The content of the file that it was loaded from, if any.
    saved_file: dict[str, Any] | None = None
    #: Sentences on what that file proves.
    remarks: tuple[str, ...] = ()
    #: Whether the search chose how many items a visit has, with no word from the user on such repeats.
    chose_repeats: bool = False

    @property
    def recorded_cautions(self) -> tuple[str, ...]:
        """Those that the saved file records. It holds no user's function, so not all can be found again."""
        if self.saved_file is None:
            return ()
        return tuple(self.saved_file["report"].get("cautions", ()))

    @property
    def rounded_schedule(self) -> Assignment | None:
        """Allowed whole counts near the study's fractional ones; None if it has no fractions."""
        return None

    @property
    def covers_variances(self) -> bool:
        """Whether the criterion covers variance parameters too."""
        return False

    @property
    def target(self) -> Any:
        """The criterion's one target, if it has just one and that belongs to the curve; else None."""
        if isinstance(self.criterion, COptimal) and not self.covers_variances:
            return self.criterion.target
        return None

    @abc.abstractmethod
    def derivative_error(self) -> float | None:
        """The largest relative error of a noisy function's derivatives; None if all are exact."""

    @abc.abstractmethod
    def cautions(self) -> list[str]:
        """Those on the question that was asked, and on the search."""

    @abc.abstractmethod
    def assumptions(self) -> list[Assumption]:
        """The limits and costs that the user stated beside the model."""

    @abc.abstractmethod
    def purpose(self, aim: str) -> str:
        """Why the study is as it is, as a sentence without its full stop. `aim` describes the criterion."""

    @abc.abstractmethod
    def claim(self, subjects: int | None) -> str:
        """What is proven, as a clause, for a report on so many subjects."""

    @abc.abstractmethod
    def gain(self) -> list[str]:
        """Sentences on how the usual design compares."""

    @abc.abstractmethod
    def table(self, enrolled: Assignment) -> Table:
        """The schedules as they are `enrolled`. Its notes say which items these are."""


_REMEDIES = {
    TIME_LIMIT: "raise time_limit",
    INTERRUPT: "let it run to its time_limit",
    MEMORY_LIMIT: "a higher time_limit will not help, but fewer times or MultipleOf may",
}


def leaves_repeats_open(model: AnyModel, items: float | None, constraints: Sequence[Constraint]) -> bool:
    """Whether only money limits the items of a visit, and nothing shows that the user means repeats.

    A total or a bound shows it. So does a price for one item, if that item's error is the model's unit.
    """

    def speaks_of_repeats(constraint: Constraint) -> bool:
        if isinstance(constraint, Bounds):
            return bool(np.max(constraint.lower) > 1 or np.max(constraint.upper) < MAX_ITEMS)
        if isinstance(constraint, Budget):
            has_price = bool(np.any(constraint.item_cost != 1))
            return has_price and all(has_unit_error(arm) for arm in all_arms(model))
        return isinstance(constraint, LinearConstraint | MinPerVisit | MultipleOf)

    return items is None and not any(map(speaks_of_repeats, constraints))


def on_search(stopped: StopReason | None) -> list[str]:
    """The caution on a search that was cut short."""
    if stopped is None:
        return []
    return [f"The search was stopped by {stopped}, so a better answer may exist; {_REMEDIES[stopped]}."]
