"""Who follows which schedule: all subjects one, or each row of subjects its own."""

from __future__ import annotations

import abc
import copy
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ..model.cohorts import Cohorts
from ..model.groups import group_sizes
from ..model.points import Points
from ..model.several import AnyModel, with_finer_patterns, with_scenarios
from ..support.checks import Array
from .enrolment import MAX_SUBJECTS, Enrolment, subjects_by_arm, with_whole_arms


class StudyRow(NamedTuple):
    """The subjects of one arm who follow one schedule."""

    arm: str | None  # None if the model has no arms, or if the row is for all of them
    counts: Array  # the items at each time; under a bank, with a column for each kind
    share: float  # of all subjects
    subjects: int | None = None  # their whole number, once that is known


class StudyArrays(NamedTuple):
    """A study as the formulas for precision and power take it."""

    model: AnyModel  # where rows follow different schedules, it has an arm for each row
    counts: Array  # by point; in that case with a row for each of these arms


class Assignment(abc.ABC):
    """The rows of a study. The model is an argument, since reports and simulations try others."""

    #: Whether all subjects follow one schedule, so that the model alone says how the arms share them.
    common: ClassVar[bool]

    def __init__(self, points: Points, rows: Sequence[StudyRow]) -> None:
        self.points = points
        self.rows = tuple(rows)

    @property
    def schedules(self) -> Array:
        """All rows' counts."""
        return np.array([row.counts for row in self.rows])

    @property
    def totals(self) -> Array:
        """The items of all kinds together, as (rows, times)."""
        return self.schedules.reshape(len(self.rows), len(self.points.times), -1).sum(axis=2)

    def with_counts(self, change: Callable[[Array], Array]) -> Assignment:
        """The same subjects, after a change to each row's counts."""
        changed = copy.copy(self)
        changed.rows = tuple(row._replace(counts=change(row.counts)) for row in self.rows)
        return changed

    @abc.abstractmethod
    def arrays(self, model: AnyModel) -> StudyArrays:
        """These rows under a model."""

    @abc.abstractmethod
    def enrolment(self, model: AnyModel) -> Enrolment:
        """The numbers of subjects that a sample size may be."""

    @abc.abstractmethod
    def rounded(self, model: AnyModel, subjects: int) -> tuple[AnyModel, Assignment]:
        """The model and the rows in the shares that so many whole subjects give."""

    @abc.abstractmethod
    def subjects_by_arm(self, model: AnyModel, subjects: int) -> dict[str, int]:
        """How many of so many subjects each arm gets. It is empty without arms."""


class CommonSchedule(Assignment):
    """All subjects follow one schedule."""

    common = True

    def __init__(self, points: Points, counts: Array) -> None:
        super().__init__(points, [StudyRow(arm=None, counts=counts, share=1.0)])

    def arrays(self, model: AnyModel) -> StudyArrays:
        return StudyArrays(model, self.points.design(self.rows[0].counts))

    def enrolment(self, model: AnyModel) -> Enrolment:
        return Enrolment.of(model)

    def rounded(self, model: AnyModel, subjects: int) -> tuple[AnyModel, Assignment]:
        return with_whole_arms(model, subjects), self

    def subjects_by_arm(self, model: AnyModel, subjects: int) -> dict[str, int]:
        return subjects_by_arm(model, subjects)


class FixedSchedule(CommonSchedule):
    """All subjects follow a schedule that no search has to compare, so it is evaluated more finely."""

    def arrays(self, model: AnyModel) -> StudyArrays:
        return super().arrays(model)._replace(model=with_finer_patterns(model, self.totals[0] > 0))


class AssignedSchedules(Assignment):
    """Each row has its own schedule and share. These shares count, and not those of the model's arms."""

    common = False

    def __init__(self, points: Points, rows: Sequence[StudyRow], arms: Sequence[str] | None) -> None:
        """`arms` names all of the model's, in their order. Some may have no row."""
        super().__init__(points, rows)
        self.arms = arms

    def arrays(self, model: AnyModel) -> StudyArrays:
        """An arm without a row keeps its parameters, through a cohort with no subjects and no items."""
        names: Sequence[str | None] = self.arms or [None]
        arm_of_row = [names.index(row.arm) for row in self.rows]
        empty_arms = sorted(set(range(len(names))) - set(arm_of_row))
        arms = arm_of_row + empty_arms
        shares = [row.share for row in self.rows] + [0.0] * len(empty_arms)
        cohorts = with_scenarios(model, lambda scenario: Cohorts(scenario, arms, shares))
        counts = self.points.design(self.schedules.astype(float))
        return StudyArrays(cohorts, np.pad(counts, [(0, len(empty_arms)), (0, 0)]))

    def enrolment(self, model: AnyModel) -> Enrolment:
        return Enrolment(fewest=1, most=MAX_SUBJECTS, step=1, slack=0.0)

    def rounded(self, model: AnyModel, subjects: int) -> tuple[AnyModel, Assignment]:
        rows = [
            row._replace(share=size / subjects, subjects=size)
            for row, size in zip(self.rows, self._sizes(subjects), strict=True)
        ]
        return model, AssignedSchedules(self.points, rows, self.arms)

    def subjects_by_arm(self, model: AnyModel, subjects: int) -> dict[str, int]:
        by_arm = dict.fromkeys(self.arms or (), 0)
        for row, size in zip(self.rows, self._sizes(subjects), strict=True):
            if row.arm is not None:
                by_arm[row.arm] += size
        return by_arm

    def _sizes(self, subjects: int) -> list[int]:
        return group_sizes([row.share for row in self.rows], subjects).tolist()
