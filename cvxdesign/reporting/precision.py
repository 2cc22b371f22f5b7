"""The figures of a report: subjects, power, standard errors, and how they move when an assumption is off."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..allocation.result import Allocation, basis_of
from ..criteria.base import Listed, aim_of
from ..design import cautions
from ..design.power import MAX_SUBJECTS, WaldTest
from ..design.precision import standard_errors
from ..design.result import Result
from ..errors import DesignError, InputError
from ..model.several import AnyModel, has_response, scenarios_of
from ..model.targets import Gradients, label
from ..planning.plan import Plan
from ..planning.sized import Asked, Sized
from ..simulation.check import PrecisionCheck, check_precision
from ..support import checks
from ..support.display import Table
from .variations import Variation, variations

#: Where no number of subjects is given or follows, precision is shown for so many.
EXAMPLE = 100
#: A table has at most so many targets.
_TARGETS = 24
#: The effect is this share smaller or larger.
_EFFECT_OFF = 0.2
#: A simulated power differs from the formula's if it does so by this many of its standard errors.
_SURELY = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """What one report is about, checked."""

    given: Result | Plan | Allocation
    sized: Sized  # in the stated shares
    asked: Asked
    subjects: int | None
    test: WaldTest | None
    effect: float | None
    detected: bool  # whether that effect is the smallest that the subjects can detect
    run: PrecisionCheck | None = None  # a simulation that was asked for

    @classmethod
    def of(cls, given: Result | Plan | Allocation, arguments: Asked) -> Case:
        sized = Sized.of(given)
        asked = arguments.completed(given)
        subjects = (
            None if asked.subjects is None else checks.whole("subjects", asked.subjects, 1, MAX_SUBJECTS)
        )
        if asked.target is None:
            asked.test(sized.model, "")  # which checks the other arguments
            return cls(given, sized, asked, subjects, None, None, False)
        test = asked.test(sized.model, asked.target)
        if asked.effect is not None:
            effect = checks.number("effect", asked.effect)
            needed = sized.needed(test, effect, asked.power)
            return cls(given, sized, asked, subjects or needed, test, effect, False)
        size = subjects or EXAMPLE
        effect = float(sized.enrolled(size).curve(test).effect(np.array(size), np.array(asked.power)))
        if effect == math.inf:
            raise InputError(f"subjects={size} leaves a t test no degrees of freedom. Give more.")
        return cls(given, sized, asked, subjects, test, _up(effect), True)

    def simulated(self, runs: Any, seed: Any) -> Case:
        if not checks.whole("runs", runs):
            return self
        if self.test is None or self.effect is None:
            raise InputError(f"runs={runs} has no test to simulate. Give a target.")
        how: dict[str, Any] = {"alpha": self.test.alpha, "test": self.test.kind, "sides": self.test.sides}
        design = self.sized.design
        target = self.test.target
        run = check_precision(
            design, self.size, target=target, effect=self.effect, runs=runs, seed=seed, **how
        )
        return dataclasses.replace(self, run=run)

    @property
    def size(self) -> int:
        """The subjects that the figures are for."""
        return self.subjects or EXAMPLE

    @property
    def power(self) -> float:
        assert self.test is not None and self.effect is not None
        return self.sized.power(self.test, self.effect, self.size)

    @property
    def with_variances(self) -> bool:
        design = self.sized.design
        return isinstance(design, Allocation) and basis_of(design).question.aims_at_variances

    def targets(self) -> list[Any]:
        """The one that is tested, those of the criterion, and the parameters that all models have."""
        aimed = aim_of(self.sized.design.problem.criterion).targets
        (first, *others) = scenarios_of(self.sized.model)[0]
        listed = aimed.of or () if isinstance(aimed, Listed) and not self.with_variances else ()
        common = [
            name for name in first.parameters[:_TARGETS] if all(name in each.parameters for each in others)
        ]
        found: dict[str, Any] = {}
        for target in (*([self.test.target] if self.test else ()), *listed, *common):
            found.setdefault(label(target), target)
        return list(found.values())[:_TARGETS]

    def errors(self, model: AnyModel, variances: bool = False) -> dict[str, float]:
        targets = self.targets()
        arrays = self.sized._replace(model=model).enrolled(self.size).arrays
        return standard_errors(*arrays, self.size, targets, variances) if targets else {}

    @functools.cached_property
    def doubts(self) -> list[str]:
        """The cautions on the power itself."""
        if self.test is None or self.effect is None:
            return []
        (model, counts) = self.sized.enrolled(self.size).arrays
        plan = self.given
        raised = isinstance(plan, Plan) and plan.simulated_power is not None and self.is_the_plans_test
        found = list(
            cautions.on_power(self.test.of(model), counts, self.effect, self.size, raised or bool(self.run))
        )
        seen = self.run and self.run.power
        if seen and seen.observed < seen.predicted - _SURELY * seen.monte_carlo_error:
            found.append(
                "The simulated power is clearly below the formula's; go by it, and enrol more subjects."
            )
        return found

    @property
    def repeats(self) -> bool:
        """Whether a visit has several normal scores, whose errors are taken to average away."""
        model, counts = self.sized.arrays
        return bool(counts.max() > 1) and not has_response(model)

    def cautions(self) -> list[str]:
        model, counts = self.sized.enrolled(self.size).arrays
        found = list(self.given.cautions)
        if self.test is not None and self.effect is not None:
            # A test's own cautions say more than the general one on few subjects.
            general = set(cautions.on_size(model, self.size))
            found = [caution for caution in found if caution not in general] + self.doubts
            if self.power < self.asked.power:
                found.append(
                    f"With {self.size:,} subjects the power is below the {100 * self.asked.power:.10g}% "
                    f"that is wanted; that takes "
                    f"{self.sized.needed(self.test, self.effect, self.asked.power):,}."
                )
        elif self.subjects:
            found += cautions.on_size(model, self.subjects)
        found += cautions.on_unknown_source(model, counts)
        if (counts % 1).any():
            found.append(
                "The counts are fractions, which no subject can be given; use solve_exact, or --exact."
            )
        return list(dict.fromkeys(found))

    @property
    def is_the_plans_test(self) -> bool:
        own = Asked(*[None] * len(self.asked)).completed(self.given)
        return (
            own.effect is not None
            and label(own.target) == label(self.asked.target)
            and own[1:] == self.asked[1:]
        )


def _up(effect: float) -> float:
    """To three digits, on the side that keeps the power."""
    step = 10.0 ** (math.floor(math.log10(effect)) - 2)
    return float(f"{math.ceil(effect / step) * step:.3g}")


def percent(power: float) -> str:
    return "over 99.9%" if power > 0.999 else f"{power:.1%}"


def errors_table(case: Case) -> Table:
    errors = case.errors(case.sized.model, case.with_variances)
    enrolled = case.sized.enrolled(case.size)
    rows = []
    targets = {label(target): target for target in case.targets()}
    for name, error in errors.items():
        effect = math.inf
        if name in targets and error < math.inf:
            curve = enrolled.curve(case.asked.test(enrolled.model, targets[name]))
            effect = float(curve.effect(np.array(case.size), np.array(case.asked.power)))
        rows.append(
            [
                name,
                f"{error:.3g}" if error < math.inf else "not estimable",
                f"{_up(effect):g}" if effect < math.inf else "",
            ]
        )
    header = ["quantity", "standard error", f"effect detected with {100 * case.asked.power:.10g}% power"]
    return Table(f"Precision with {case.size:,} subjects", header, rows, left=[0])


class Shift(NamedTuple):
    """The power with one assumption off."""

    name: str
    value: str
    power: float


def sensitivity(case: Case) -> tuple[Table, Shift | None]:
    """A row for each assumption; and of those but the effect, the case with the lowest power."""
    # A saved function's gradient is known only at the curve's nominal values.
    saved = any(isinstance(target, Gradients) for target in case.targets())
    varied = list(variations(case.sized.model, curves=not saved, repeats=case.repeats))
    if case.test is None or case.effect is None:
        rows = [[each.name, each.planned, *_error_cells(case, each)] for each in varied]
        return Table(
            "",
            ["assumption", "planned", "if lower", "standard error", "if higher", "standard error"],
            rows,
            left=[0],
        ), None
    test = case.test
    effect = case.effect
    wanted = case.asked.power
    shifts = []

    def cells(name: str, value: str, model: AnyModel | None, effect: float) -> list[str]:
        with contextlib.suppress(DesignError):  # the target cannot be estimated under that model
            if model is not None:
                sized = case.sized._replace(model=model)
                power = sized.power(test, effect, case.size)
                needed = sized.needed(test, effect, wanted)
                shifts.extend([Shift(name, value, power)] * (model is not case.sized.model))
                return [value, percent(power), f"{needed:,}"]
        return ["", "", ""]

    rows = [["effect", f"{effect:g}"]]
    for other in (effect * (1 - _EFFECT_OFF), effect * (1 + _EFFECT_OFF)):
        rows[0] += cells("effect", f"{other:.3g}", case.sized.model, other)
    for each in varied:
        rows.append(
            [
                each.name,
                each.planned,
                *(cell for side in each.sides for cell in cells(each.name, *side, effect)),
            ]
        )
    header = ["assumption", "planned", "if lower", "power", "subjects", "if higher", "power", "subjects"]
    return Table("", header, rows, left=[0]), min(shifts, key=lambda shift: shift.power, default=None)


def _error_cells(case: Case, variation: Variation) -> Iterator[str]:
    planned = {name: error for name, error in case.errors(case.sized.model).items() if error < math.inf}
    for value, model in variation.sides:
        found = "", ""
        with contextlib.suppress(DesignError):
            if model is not None and planned:
                errors = case.errors(model)
                name = max(planned, key=lambda name: abs(math.log(errors[name] / planned[name])))
                change = errors[name] / planned[name] - 1
                found = value, f"{change:+.1%} ({name})" if change < math.inf else f"not estimable ({name})"
        yield from found
