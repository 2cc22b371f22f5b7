"""A target and the times in the words of a protocol, which has no names of parameters.

Most targets are one comparison of the arms, applied to one quantity within an arm: the difference between two
arms in the change from the first visit to the last, say. We recognise that by writing the target's
coefficients as a table of arms by quantities, whose rows are then multiples of each other.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..model.groups import Groups
from ..model.linear import Unstructured
from ..model.model import Scenario, means_of
from ..model.targets import as_sum, label
from ..study.arm_words import named_times, the_arms, time_noun
from ..support.checks import Array
from ..support.phrases import joined


class TargetName(NamedTuple):
    """A target in words."""

    full: str  # such as "the difference between drug and placebo in mean HAM-D at week 8"
    noun: str = "value"  # what its value is called, such as "difference"
    #: For a comparison, what is compared and in which arms, such as "drug against placebo".
    quantity: str | None = None
    arms: str | None = None
    ratio: str | None = None  # for the log of a ratio, such as "odds ratio"


class _Quantity(NamedTuple):
    """What is taken of one arm."""

    name: str
    when: str | None = None  # for the outcome's level, such as "at week 8"


class Vocabulary(NamedTuple):
    """The words of one study."""

    scenario: Scenario
    outcome: str  # such as "HAM-D", or "the score"
    scale: str  # what a mean is called, such as "mean" or "log odds of"
    unit: str | None
    ratio: str | None = None  # what a difference in means is the log of, such as "odds ratio"

    def at(self, times: Array | list[float]) -> str:
        """One or more times, such as "weeks 0, 4 and 8"."""
        return named_times(times, self.unit)

    def target(self, target: Any) -> TargetName:
        by_arm = self._coefficients(target)
        if not by_arm:
            return TargetName(f"the quantity {label(target)}")
        quantities = list(dict.fromkeys(quantity for row in by_arm.values() for quantity in row))
        table = np.array([[row.get(quantity, 0.0) for quantity in quantities] for row in by_arm.values()])
        if np.linalg.matrix_rank(table) != 1:
            return TargetName(f"the contrast {label(target)}", "contrast")
        # The arms' weights are the coefficients of the latest quantity, scaled so that the quantity averages.
        latest = max(range(len(quantities)), key=lambda k: _order(quantities[k]))
        arm_weights = table[:, latest]
        within = table[0] / arm_weights[0]
        total = within[within > 0].sum()
        arm_weights = arm_weights * total
        quantity = self._within_arm(dict(zip(quantities, within / total, strict=True)))
        if quantity is None:
            return TargetName(f"the contrast {label(target)}", "contrast")
        return self._between_arms(dict(zip(by_arm, arm_weights, strict=True)), quantity)

    def _coefficients(self, target: Any) -> dict[str, dict[float | str, float]]:
        """By arm and then by quantity: a time for a mean, or the name of one of the curve's parameters.

        It is empty for a function, and for a target with a parameter that the arms share.
        """
        terms = as_sum(target, self.scenario)
        shared = self.scenario.shared if isinstance(self.scenario, Groups) else ()
        if terms is None or terms.coefficients[: len(shared)].any():
            return {}
        by_arm: dict[str, dict[float | str, float]] = {}
        for name, arm in means_of(self.scenario).items():
            is_mean = isinstance(arm.model.curve, Unstructured)
            quantities = arm.model.times.tolist() if is_mean else arm.model.parameters
            row: dict[float | str, float] = dict(
                zip(quantities, terms.coefficients[arm.columns], strict=True)
            )
            for term in terms.means:
                if term.name == name:
                    row[term.time] = row.get(term.time, 0.0) + term.coefficient
            if any(row.values()):
                by_arm[name] = {quantity: value for quantity, value in row.items() if value}
        return by_arm

    def _within_arm(self, weights: dict[float | str, float]) -> _Quantity | None:
        """The quantity with these weights, if it has a usual name."""
        mean = f"{self.scale} {self.outcome}"
        added = [quantity for quantity, weight in weights.items() if weight > 0]
        subtracted = [quantity for quantity, weight in weights.items() if weight < 0]
        if not _is_average([weights[quantity] for quantity in added]):
            return None
        times = sorted(quantity for quantity in added if isinstance(quantity, float))
        if not subtracted and len(times) == len(added):
            when = f"at {self.at(times)}" if len(times) == 1 else f"averaged over {self.at(times)}"
            return _Quantity(f"{mean} {when}", when)
        if not subtracted and added == ["slope"]:
            return _Quantity(f"the change in {mean} per {time_noun(self.unit) or 'unit of time'} (the slope)")
        if not subtracted and len(added) == 1:
            return _Quantity(f"the {added[0]} of {mean}")
        start = subtracted[0] if len(subtracted) == 1 else None
        if isinstance(start, float) and np.isclose(weights[start], -1) and len(times) == len(added):
            average = "" if len(times) == 1 else "the average of "
            return _Quantity(f"the change in {mean} from {self.at([start])} to {average}{self.at(times)}")
        return None

    def _between_arms(self, weights: dict[str, float], quantity: _Quantity) -> TargetName:
        """The comparison of the arms with these weights, in that quantity."""
        name = quantity.name
        with_article = name if name.startswith("the ") else f"the {name}"
        if not isinstance(self.scenario, Groups):
            multiple = weights["mean"]
            return TargetName(
                with_article if np.isclose(multiple, 1) else f"{multiple:.4g} times {with_article}"
            )
        added = [arm for arm, weight in weights.items() if weight > 0]
        subtracted = [arm for arm, weight in weights.items() if weight < 0]
        if _is_average([weights[arm] for arm in added]):
            if not subtracted:
                return TargetName(f"{with_article} in {the_arms(added)}")
            if _is_average([-weights[arm] for arm in subtracted]):
                return self._difference(_side(added), _side(subtracted), quantity)
        if len(added) == len(subtracted) == 2 and np.allclose(np.abs(list(weights.values())), 1):
            full = (
                f"an interaction in {name}: the difference between {added[1]} and {subtracted[1]}, less that "
                f"between {subtracted[0]} and {added[0]}"
            )
            return TargetName(full, "interaction")
        return TargetName(f"the contrast of the arms ({label(weights)}) in {name}", "contrast")

    def _difference(self, first: str, second: str, quantity: _Quantity) -> TargetName:
        arms = f"{first} against {second}"
        if self.ratio is None or quantity.when is None:
            full = f"the difference between {first} and {second} in {quantity.name}"
            return TargetName(full, "difference", quantity.name, arms)
        noun = f"log {self.ratio}"
        full = f"the {noun} of {self.outcome} {quantity.when}, for {arms}"
        return TargetName(full, noun, quantity.name, arms, self.ratio)


def _order(quantity: float | str) -> float:
    """Parameters come after all times."""
    return quantity if isinstance(quantity, float) else np.inf


def _is_average(weights: list[float]) -> bool:
    return bool(weights) and bool(np.allclose(weights, 1 / len(weights)))


def _side(arms: list[str]) -> str:
    return arms[0] if len(arms) == 1 else f"the average of ({joined(arms)})"
