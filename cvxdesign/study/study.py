"""A study as it will be run. Power, cautions, simulation, plots and reports all work on this."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..errors import NotEstimableError
from ..model.known import Earlier
from ..model.several import AnyModel, informed
from ..model.targets import as_target
from . import precision
from .assignment import Assignment, StudyArrays
from .enrolment import Enrolment
from .estimates import TargetEstimates
from .origin import Origin
from .power import PowerCurve
from .requirements import AnyRequirement, is_same, targets_of
from .success import Success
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


class RecordedPower(SimulatedPower):
    """The same from a saved file. Loading does not run it again, so it is only the file's word."""


class _KnownEstimates:
    """The estimates that were last asked for. With thousands of patterns of visits, they take a while."""

    def __init__(self) -> None:
        self._last: tuple[list[object], TargetEstimates] | None = None

    def of(self, study: Study, targets: Sequence[Any]) -> TargetEstimates:
        question = [study.model, study.assignment, study.earlier, *targets]
        last = self._last
        if last is not None:
            known_question, estimates = last
            if list(map(id, known_question)) == list(map(id, question)):
                return estimates
        estimates = TargetEstimates(study.arrays.model, study.arrays.counts, targets)
        self._last = (question, estimates)
        return estimates


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A model and its schedules, and where they are known, the subjects and what they must achieve.

    The arms and the rows have the shares that were stated, which so many subjects may not give exactly.
    `enrolled` rounds them.
    """

    model: AnyModel
    assignment: Assignment
    subjects: int | None = None
    requirement: AnyRequirement | None = None
    #: None for a schedule that no search has judged, which claims nothing.
    origin: Origin | None = None
    #: For these subjects and this requirement.
    simulated: SimulatedPower | None = None
    #: Sentences on how the effect was put into the model.
    remarks: tuple[str, ...] = ()
    #: What is known from before. Standard errors and power include it.
    earlier: Earlier | None = None
    #: What has been worked out so far. Copies share it, since most differ only in their subjects or goal.
    _estimates: _KnownEstimates = dataclasses.field(default_factory=_KnownEstimates, repr=False)

    @functools.cached_property
    def arrays(self) -> StudyArrays:
        arrays = self.assignment.arrays(self.model)
        return arrays._replace(model=informed(arrays.model, self.earlier))

    @property
    def planned_model(self) -> AnyModel:
        """The model under which the schedules were judged. Simulations draw from it."""
        return self.model if self.origin is None else self.origin.model

    def under(self, model: AnyModel) -> Study:
        """The same schedules and subjects, if another model were true."""
        return dataclasses.replace(self, model=model)

    def asked_for(self, requirement: AnyRequirement | None, subjects: int | None) -> Study:
        """The same schedules for another requirement or size. A simulation stays only if neither differs."""
        unchanged = subjects == self.subjects and is_same(requirement, self.requirement)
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
        return PowerCurve(self._estimates.of(self, [target]), test)

    def checked_curve(self, target: Any, alpha: Any, kind: Any, sides: Any) -> PowerCurve:
        """The same for a user's arguments."""
        return self.curve(as_target("target", target), WaldTest.checked(self.model, alpha, kind, sides))

    def success(self, requirement: AnyRequirement) -> Success:
        """The chance of meeting a requirement with any number of subjects, in the study's shares."""
        return Success(self._estimates.of(self, targets_of(requirement)), requirement)

    def power(self, requirement: AnyRequirement, subjects: int) -> float:
        """The chance that so many subjects, whole in each arm and each row, meet the requirement."""
        return self.enrolled(subjects).success(requirement).power(subjects)

    def suffices(self, requirement: AnyRequirement, subjects: int) -> bool:
        """Whether these subjects have the power that is wanted, or whatever else the goal asks for."""
        return self.enrolled(subjects).success(requirement).suffices(subjects)

    def subjects_needed(self, requirement: AnyRequirement, enrolment: Enrolment | None = None) -> int:
        """The subjects, whole in each arm and each row, who meet the requirement.

        They are a number that `enrolment` allows, except that they may pass its `most`.
        """
        enrolment = enrolment or self.assignment.enrolment(self.model)
        in_exact_shares = self.success(requirement).subjects()
        subjects = enrolment.up(in_exact_shares - enrolment.slack)
        if self.assignment.common and not enrolment.slack:  # whole blocks keep the exact shares
            return subjects
        while True:
            try:
                if self.suffices(requirement, subjects):
                    return subjects
            except NotEstimableError:  # rounding has emptied a row that the target needs
                subjects += subjects // _STEP_WHILE_EMPTY
            subjects += enrolment.step
