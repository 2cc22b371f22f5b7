"""What one report is about: a study, the test that is asked of it, and its subjects."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

from ..criteria.base import Listed, aim_of
from ..errors import InputError
from ..model.several import AnyModel, scenarios_of
from ..model.targets import as_target, label
from ..simulation.check import simulated_precision
from ..simulation.findings import PrecisionCheck
from ..simulation.simulation import Simulation
from ..study import cautions
from ..study.arguments import PowerArguments, missing_target
from ..study.effects import with_effects
from ..study.enrolment import MAX_SUBJECTS
from ..study.goals import Superiority
from ..study.origin import Origin
from ..study.requirements import AnyRequirement, Requirement, targets_of
from ..study.study import Study
from ..study.wald import WaldTest
from ..support import checks

#: Where no number of subjects is given or follows, precision is shown for so many.
EXAMPLE_SUBJECTS = 100
#: A table has at most so many targets.
_TARGETS = 24
#: A simulated power falls short of the formula's if it does so by this many of its standard errors.
_SURELY = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A report's arguments, checked and completed."""

    #: The study as it was found.
    planned: Study
    #: The same with the report's subjects and requirement. It has no requirement if no target is named.
    study: Study
    #: These two hold even then, since the report gives every parameter's detectable effect.
    test: WaldTest
    wanted_power: float
    #: Whether the effect was not given, but is the smallest that the subjects can detect.
    detected: bool = False
    #: The simulation that `runs` asked for.
    run: PrecisionCheck | None = None

    @classmethod
    def of(cls, planned: Study, given: PowerArguments) -> Case:
        """Of the subjects and the effect, one follows from the other if it is left out."""
        arguments = given.with_defaults(planned)
        if arguments.target is None and arguments.effect is not None:
            raise missing_target(planned.model)
        subjects = arguments.subjects
        if subjects is not None:
            subjects = checks.whole("subjects", subjects, 1, MAX_SUBJECTS)
        elif planned.earlier is not None and arguments.effect is None:
            subjects = planned.earlier.subjects
        test = arguments.checked_test(planned.model)
        power = arguments.power
        requirement: AnyRequirement | None = None
        detected = arguments.target is not None and arguments.effect is None
        if detected:
            target = as_target("target", arguments.target)
            effect = _detectable_effect(planned, target, test, power, subjects or EXAMPLE_SUBJECTS)
            requirement = Requirement(target, test, Superiority(effect), power)
        elif arguments.target is not None:
            requirement = arguments.checked_requirement(planned.model)
        study = planned
        if requirement is not None and not detected:
            study = with_own_effects(planned, requirement)
            assert study.requirement is not None
            requirement = study.requirement
            if subjects is None or not any(member.goal.distance for member in requirement.members):
                subjects = study.subjects_needed(requirement)  # this refuses an effect of 0
        return cls(planned, study.asked_for(requirement, subjects), test, power, detected)

    def simulated(self, runs: Any, seed: Any) -> Case:
        """The case with its power in so many simulated studies; as it is for none."""
        if not checks.whole("runs", runs):
            return self
        if self.study.requirement is None:
            raise InputError(f"runs={runs} has no test to simulate. Give a target.")
        simulation = Simulation(self.study, self.size, None, seed)
        run = simulated_precision(simulation, PowerArguments.of(self.study.requirement), runs)
        return dataclasses.replace(self, run=run)

    @property
    def origin(self) -> Origin:
        assert self.planned.origin is not None
        return self.planned.origin

    @property
    def size(self) -> int:
        """The subjects that the figures are for."""
        return self.study.subjects or EXAMPLE_SUBJECTS

    @property
    def as_run(self) -> Study:
        """The study with whole subjects in each arm and row, if their number is known."""
        return self.study.enrolled(self.study.subjects)

    def targets(self) -> list[Any]:
        """The one that is tested, those of the criterion, and the parameters that all models have."""
        requirement = self.study.requirement
        targets = [] if requirement is None else targets_of(requirement)
        of_criterion = aim_of(self.origin.criterion).targets
        if isinstance(of_criterion, Listed) and not self.origin.covers_variances:
            targets += of_criterion.of or ()
        (first, *others), _ = scenarios_of(self.study.model)
        for name in first.parameters[:_TARGETS]:
            if all(name in other.parameters for other in others):
                targets.append(name)
        by_label: dict[str, Any] = {}
        for target in targets:
            by_label.setdefault(label(target), target)
        return list(by_label.values())[:_TARGETS]

    def errors(self, model: AnyModel, with_variances: bool = False) -> dict[str, float]:
        """The standard errors of those targets, if this model is true."""
        targets = self.targets()
        enrolled = self.study.under(model).enrolled(self.size)
        return enrolled.standard_errors(self.size, targets, with_variances) if targets else {}

    @functools.cached_property
    def power_cautions(self) -> list[str]:
        """The cautions on the power itself."""
        falls_short = None
        if self.run is not None and self.run.power is not None:
            power = self.run.power
            falls_short = power.observed < power.predicted - _SURELY * power.monte_carlo_error
        return cautions.on_reported_power(self.study, self.size, falls_short)

    def cautions(self) -> list[str]:
        return cautions.for_report(self.planned, self.study, self.size, self.power_cautions)


def with_own_effects(study: Study, requirement: AnyRequirement) -> Study:
    """The study for this requirement. A fixed schedule gets its effects into the model, as in `sample_size`.

    A study that was searched for keeps its model, since that is what its proof is about.
    """
    asked = study.asked_for(requirement, study.subjects)
    if study.origin is not None:
        return asked
    placed = with_effects(study.model, requirement)
    if not placed.remarks:
        return asked
    return dataclasses.replace(
        asked, model=placed.model, requirement=placed.requirement, remarks=placed.remarks
    )


def _detectable_effect(study: Study, target: Any, test: WaldTest, power: float, subjects: int) -> float:
    effect = float(study.enrolled(subjects).curve(target, test).detectable_effect(subjects, power))
    if effect == math.inf:
        raise InputError(f"subjects={subjects} leaves a t test no degrees of freedom. Give more.")
    return rounded_up(effect)


def rounded_up(effect: float) -> float:
    """To three digits, on the side that keeps the power."""
    step = 10.0 ** (math.floor(math.log10(effect)) - 2)
    return float(f"{math.ceil(effect / step) * step:.3g}")
