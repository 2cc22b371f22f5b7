"""A user's arguments about a test, and the defaults that a study gives them."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..errors import InputError
from ..model.several import AnyModel, scenarios_of
from ..model.targets import label
from ..support import checks
from .requirements import AnyRequirement, checked_requirement, listed_targets, targets_of
from .study import Study
from .wald import WaldTest


class PowerArguments(NamedTuple):
    """As reports, plots and simulations take them. None asks for the default. Nothing is checked yet."""

    target: Any = None
    effect: Any = None
    subjects: Any = None
    power: Any = None
    alpha: Any = None
    test: Any = None
    sides: Any = None
    require: Any = None
    adjust: Any = None

    @classmethod
    def of(cls, requirement: AnyRequirement) -> PowerArguments:
        """The arguments that ask for this requirement."""
        targets = targets_of(requirement)
        goals = [member.goal for member in requirement.members]
        several = len(targets) > 1
        return cls(
            target=targets if several else targets[0],
            effect=goals if several else goals[0],
            require=requirement.require,
            adjust=requirement.adjust if several else USUAL.adjust,
            power=requirement.power,
            alpha=requirement.test.alpha,
            test=requirement.test.kind,
            sides=requirement.test.sides,
        )

    def with_defaults(self, study: Study) -> PowerArguments:
        """These arguments, with the study's own in place of those that were left out."""
        defaults = _defaults(study)
        if defaults.effect is not None and not self._keeps(defaults.target):
            defaults = defaults._replace(effect=None)  # the study's effect belongs to its own target
        return defaults._replace(
            **{name: value for name, value in self._asdict().items() if value is not None}
        )

    def _keeps(self, target: Any) -> bool:
        """Whether they name this target, or none."""
        if self.target is None:
            return True
        return list(map(label, listed_targets(self.target))) == list(map(label, listed_targets(target)))

    def checked_test(self, model: AnyModel) -> WaldTest:
        """The test that they ask for. The power is checked too, since it must be above the test's level."""
        test = WaldTest.checked(model, self.alpha, self.test, self.sides)
        test.checked_power("power", self.power)
        return test

    def checked_requirement(self, model: AnyModel) -> AnyRequirement:
        """What they ask for. They must have their defaults, a target and an effect."""
        test = self.checked_test(model)
        return checked_requirement(self.target, self.effect, test, self.power, self.require, self.adjust)


#: The conventions, for a study that was not sized for a test of its own.
USUAL = PowerArguments(power=0.8, alpha=0.05, test="z", sides=2, require="each", adjust="dunnett")


def _defaults(study: Study) -> PowerArguments:
    requirement = study.requirement
    if requirement is None:
        target = None if study.origin is None else study.origin.target
        return USUAL._replace(target=target, subjects=study.subjects)
    return PowerArguments.of(requirement)._replace(subjects=study.subjects)


def missing_target(model: AnyModel) -> InputError:
    """The error for a power that is asked of nothing."""
    scenarios, _ = scenarios_of(model)
    return InputError(
        f"target=None, but a power needs one. Give a parameter, or a difference of two. "
        f"{checks.hint('', scenarios[0].parameters)}"
    )
