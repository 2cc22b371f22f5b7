"""What a study on a fixed schedule could save with another one, at the model's own times.

Without costs there is no single best, so we look for two things that a planner can weigh herself: fewer
visits with hardly more subjects, and fewer subjects with the same measurements placed otherwise. A search
proposes each schedule, and the study's own requirement then gives its subjects. Nothing is proven of them.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ..arrays.loss import loss
from ..arrays.program import Program, build
from ..criteria.base import Criterion
from ..criteria.trace import AOptimal
from ..design.solving import solve_exact
from ..design.statement import statement_for
from ..errors import DesignError
from ..model.model import arms_of
from ..model.several import informed, measures_once, scenarios_of
from ..study.assignment import FixedSchedule
from ..study.requirements import targets_of
from ..study.study import Study
from ..support import linalg
from ..support.checks import Array
from ..support.clock import Deadline
from .fittable import Fittable

#: Visits are left out for as long as the variance grows by less than this share.
_SPARE_VARIANCE = 0.03
#: Moving the measurements counts as better if it saves at least this share of the subjects.
_WORTH_MOVING = 0.02
#: The search for that schedule ends once it is proven to be this close to the best.
_GAP = 1e-3
#: It also ends after so many seconds.
_SECONDS = 5.0
#: No schedule is sought if leaving the visits out one by one would take more operations than this.
_MOST_OPERATIONS = 5e9


class OtherSchedule(NamedTuple):
    totals: Array  # the measurements at each time
    subjects: int  # that it needs


class BetterSchedules(NamedTuple):
    """Each is None if it would save nothing."""

    own: OtherSchedule  # the study's schedule, with the subjects that the formula asks for
    fewer_visits: OtherSchedule | None
    moved: OtherSchedule | None


def better_schedules(study: Study) -> BetterSchedules | None:
    """It is None if the study is too large to look for them in passing, or if no size has its power."""
    assert study.requirement is not None
    scenarios, _ = scenarios_of(study.model)
    shape = arms_of(scenarios[0]).shape
    points = study.assignment.points
    evaluations = np.count_nonzero(study.assignment.totals) ** 2
    operations = len(scenarios) * shape.blocks * points.size * (shape.rank + shape.parameters) ** 2
    if evaluations * operations > _MOST_OPERATIONS:
        return None
    counts = study.assignment.rows[0].counts
    criterion = AOptimal(targets_of(study.requirement))
    with linalg.quiet():
        try:
            own = _sized(study, counts)
            fittable = Fittable(study.model)
            fewer = _without_spare_visits(
                study, build([informed(study.model, study.earlier)], [criterion]), fittable
            )
            fewer_visits = _sized(study, fewer) if (fewer != counts).any() else None
            moved = _moved(study, criterion, fittable)
        except DesignError:
            return None
    if moved is not None and moved.subjects > (1 - _WORTH_MOVING) * own.subjects:
        moved = None
    return BetterSchedules(own, fewer_visits, moved)


def _sized(study: Study, counts: Array) -> OtherSchedule:
    assert study.requirement is not None
    other = dataclasses.replace(study, assignment=FixedSchedule(study.assignment.points, counts))
    return OtherSchedule(other.assignment.totals[0], other.subjects_needed(study.requirement))


def _without_spare_visits(study: Study, program: Program, fittable: Fittable) -> Array:
    """The counts, after leaving out the visit that matters least again and again."""
    points = study.assignment.points
    counts = study.assignment.rows[0].counts.astype(float)
    limit = loss(program, points.design(counts)[None]).pooled[0] + np.log1p(_SPARE_VARIANCE)
    while True:
        visits = np.flatnonzero(counts.reshape(len(points.times), -1).any(axis=1))
        candidates = np.repeat(counts[None], len(visits), axis=0)
        candidates[np.arange(len(visits)), visits] = 0
        designs = points.design(candidates)
        log_losses = loss(program, designs).pooled
        allowed = [
            k for k in np.argsort(log_losses) if log_losses[k] <= limit and fittable.allows(designs[k])
        ]
        if not allowed:
            return counts.astype(int)
        counts = candidates[allowed[0]]


def _moved(study: Study, criterion: Criterion, fittable: Fittable) -> OtherSchedule | None:
    """The best schedule that is found with equally many measurements."""
    total = int(study.assignment.totals.sum())
    if measures_once(study.model) and total == len(study.model.times):  # there is no other
        return None
    best = solve_exact(statement_for(study, total, criterion), Deadline.after(_SECONDS), _GAP)
    if not fittable.allows(study.assignment.points.design(best.counts)):
        return None
    return _sized(study, best.counts)
