"""A result, a plan or an allocation as a study that can be run, and the test that it is asked about."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

from ..allocation.result import Allocation, split
from ..design.power import MAX_SUBJECTS, PowerCurve, WaldTest
from ..design.result import Result, design_of
from ..errors import InputError, NotEstimableError
from ..model.groups import Groups, group_sizes
from ..model.model import Scenario
from ..model.several import AnyModel, scenarios_of, with_scenarios
from ..model.targets import as_target, label
from ..simulation.scores import aimed_at, wish_of
from ..support import checks
from ..support.checks import Array, show
from .enrolment import Enrolment
from .plan import Plan, request_of


class Sized(NamedTuple):
    """A design under `model`, which has the shares that the user stated."""

    design: Result | Allocation
    model: AnyModel
    subjects: int | None  # its own

    @classmethod
    def of(cls, given: Result | Plan | Allocation) -> Sized:
        if isinstance(given, Plan):
            return cls(given.design, request_of(given).model, given.subjects)
        if not isinstance(given, Result | Allocation):
            raise InputError(
                f"design={show(given)} is not a Result, a Plan or an Allocation. For counts of your own, "
                "give problem.certify(counts)."
            )
        own = None if isinstance(given, Result) or given.subjects is None else int(given.subjects.sum())
        return cls(given, given.problem.model, own)

    def enrolled(self, subjects: int | None) -> Sized:
        """The same with whole subjects in each arm and on each schedule; for None, in the exact shares."""

        def whole(scenario: Scenario) -> Scenario:
            if not isinstance(scenario, Groups) or subjects is None:
                return scenario
            if not (sizes := group_sizes(scenario.shares, subjects)).all():
                raise NotEstimableError(f"subjects={subjects} leaves an arm without any. Give more.")
            return Groups(scenario.models, sizes, scenario.shared)

        if isinstance(self.design, Result) or subjects is None:
            return Sized(self.design, with_scenarios(self.model, whole), subjects)
        sizes = group_sizes(self.design.shares, subjects)
        return Sized(
            dataclasses.replace(self.design, subjects=sizes, shares=sizes / subjects), self.model, subjects
        )

    @property
    def arrays(self) -> tuple[AnyModel, Array]:
        """The model and the counts, as `design/precision.py` takes them."""
        if isinstance(self.design, Allocation):
            return split(self.design, self.model)
        return self.model, design_of(self.design)

    def curve(self, test: WaldTest) -> PowerCurve:
        model, counts = self.arrays
        return PowerCurve(test.of(model), counts)

    def power(self, test: WaldTest, effect: float, subjects: int) -> float:
        return float(self.enrolled(subjects).curve(test).power(effect, subjects))

    def needed(self, test: WaldTest, effect: float, power: float) -> int:
        """The subjects, whole in each arm and on each schedule, with whom the test has this power."""
        rows = isinstance(self.design, Allocation)
        enrolment = Enrolment(1, MAX_SUBJECTS, 1, 0.0) if rows else Enrolment.of(self.model, 1, None)
        subjects = enrolment.up(self.curve(test).subjects(effect, power) - enrolment.slack)
        while True:
            try:
                if self.power(test, effect, subjects) >= power:
                    return subjects
            except NotEstimableError:  # rounding has emptied a row that the target needs
                subjects += subjects // 100
            subjects += enrolment.step


class Asked(NamedTuple):
    """A user's arguments about a test, completed by the design's own. The numbers are not yet checked."""

    target: Any
    effect: Any
    subjects: Any
    power: Any
    alpha: Any
    kind: Any
    sides: Any

    def completed(self, given: Result | Plan | Allocation) -> Asked:
        sized = Sized.of(given)
        wish = wish_of(given)
        usual = Asked(aimed_at(given), None, sized.subjects, 0.8, 0.05, "z", 2)
        if wish is not None:
            test = wish.test
            same = self.target is None or label(as_target("target", self.target)) == label(test.target)
            effect = wish.effect if same else None
            usual = Asked(test.target, effect, sized.subjects, wish.power, test.alpha, test.kind, test.sides)
        found = Asked(*(default if own is None else own for own, default in zip(self, usual, strict=True)))
        if found.target is None and found.effect is not None:
            raise missing_target(sized.model)
        return found

    def test(self, model: AnyModel, target: Any) -> WaldTest:
        test = WaldTest(model, target, self.alpha, self.kind, self.sides)
        test.check_aim("power", self.power)
        return test


def missing_target(model: AnyModel) -> InputError:
    names = scenarios_of(model)[0][0].parameters
    return InputError(
        f"target=None, but a power needs one. Give a parameter, or a difference of two. "
        f"{checks.hint('', names)}"
    )
