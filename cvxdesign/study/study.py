"""A study as it will be run. Power, cautions, simulation, plots and reports all work on this."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..errors import NotEstimableError
from ..model.several import AnyModel
from ..model.targets import as_target, label
from . import precision
from .assignment import Assignment, StudyArrays
from .enrolment import Enrolment
from .goals import Requirement
from .origin import Origin
from .power import PowerCurve
from .wald import WaldTest

#: While rounding leaves a needed row empty, the subjects grow by one in so many, to keep the search short.
_STEP_WHILE_EMPTY = 100


class SimulatedPower(NamedTuple):
    """The simulation that settled a study's number of subjects. Saved plans use these field names."""

    power: float
    error: float  # the Monte Carlo error of that power
    runs: int
    seed: int
    before: int  # the subjects that the formula asked for


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A model and its schedules, and where they are known, the subjects and what they must achieve.

    The arms and the rows have the shares that were stated, which so many subjects may not give exactly.
    `enrolled` rounds them.
    """

    model: AnyModel
    assignment: Assignment
    subjects: int | None = None
    requirement: Requirement | None = None
    #: None for a schedule that no search has judged, which claims nothing.
    origin: Origin | None = None
    #: For these subjects and this requirement.
    simulated: SimulatedPower | None = None

    @functools.cached_property
    def arrays(self) -> StudyArrays:
        return self.assignment.arrays(self.model)

    @property
    def planned_model(self) -> AnyModel:
        """The model under which the schedules were judged. Simulations draw from it."""
        return self.model if self.origin is None else self.origin.model

    def under(self, model: AnyModel) -> Study:
        """The same schedules and subjects, if another model were true."""
        return dataclasses.replace(self, model=model)

    def asked_for(self, requirement: Requirement | None, subjects: int | None) -> Study:
        """The same schedules for another requirement or size. A simulation stays only if neither differs."""
        unchanged = subjects == self.subjects and _is_same(requirement, self.requirement)
        simulated = self.simulated if unchanged else None
        return dataclasses.replace(self, requirement=requirement, subjects=subjects, simulated=simulated)

    def enrolled(self, subjects: int | None) -> Study:
        """The study with so many subjects, whole in each arm and each row. None keeps the exact shares."""
        if subjects is None:
            return self
        model, assignment = self.assignment.rounded(self.model, subjects)
        return dataclasses.replace(self, model=model, assignment=assignment, subjects=subjects)

    def standard_errors(self, subjects: ArrayLike, of: Any, with_variances: bool = False) -> dict[str, Any]:
        """Those of the targets in `of`, or of all parameters, in the study's shares."""
        return precision.standard_errors(self.arrays.model, self.arrays.counts, subjects, of, with_variances)

    def curve(self, target: Any, test: WaldTest) -> PowerCurve:
        """The power of one test for any goal and any number of subjects, in the study's shares."""
        return PowerCurve(self.arrays.model, self.arrays.counts, target, test)

    def checked_curve(self, target: Any, alpha: Any, kind: Any, sides: Any) -> PowerCurve:
        """The same for a user's arguments."""
        return self.curve(as_target("target", target), WaldTest.checked(self.model, alpha, kind, sides))

    def power(self, requirement: Requirement, subjects: int) -> float:
        """The chance that so many subjects, whole in each arm and each row, meet the requirement's goal."""
        curve = self.enrolled(subjects).curve(requirement.target, requirement.test)
        return float(curve.power(requirement.goal, subjects))

    def subjects_needed(self, requirement: Requirement, enrolment: Enrolment | None = None) -> int:
        """The subjects, whole in each arm and each row, who meet the requirement.

        They are a number that `enrolment` allows, except that they may pass its `most`.
        """
        enrolment = enrolment or self.assignment.enrolment(self.model)
        curve = self.curve(requirement.target, requirement.test)
        in_exact_shares = curve.subjects(requirement.goal, requirement.power)
        subjects = enrolment.up(in_exact_shares - enrolment.slack)
        if self.assignment.common and not enrolment.slack:  # whole blocks keep the exact shares
            return subjects
        while True:
            try:
                if self.power(requirement, subjects) >= requirement.power:
                    return subjects
            except NotEstimableError:  # rounding has emptied a row that the target needs
                subjects += subjects // _STEP_WHILE_EMPTY
            subjects += enrolment.step


def _is_same(one: Requirement | None, other: Requirement | None) -> bool:
    """Targets are compared by their labels, since a saved file holds only a stand-in for a function."""
    if one is None or other is None:
        return one is other
    return one._replace(target=label(one.target)) == other._replace(target=label(other.target))
