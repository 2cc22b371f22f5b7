"""Times, arms and shares as a protocol names them: "week 8", "the placebo arm" and "15%"."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..model.groups import Groups
from ..model.model import Model, Scenario, arms_of
from ..model.several import AnyModel, scenarios_of
from ..support.checks import Array
from ..support.phrases import among, joined, joined_clauses, plural, written

#: These units count the visits, so that the first is number 1 even if it is the baseline.
COUNTING_UNITS = ("visit", "session", "wave")
#: A time in one of these units is named as in "week 8".
_NAMED_UNITS = ("second", "minute", "hour", "day", "week", "month", "year", "term", *COUNTING_UNITS)
#: More times than this are given by their range.
MOST_LISTED_TIMES = 12


def time_noun(unit: str | None) -> str | None:
    """Such as "week"; None for a unit that cannot stand before a number."""
    noun = (unit or "").lower().removesuffix("s")
    return noun if noun in _NAMED_UNITS else None


def named_times(times: Array | Sequence[float], unit: str | None) -> str:
    """One or more times, such as "weeks 0, 4 and 8"."""
    noun = time_noun(unit) or "time"
    if len(times) > MOST_LISTED_TIMES:
        return f"{len(times):,} time points from {noun} {written(times[0])} to {noun} {written(times[-1])}"
    return f"{plural(noun, len(times))} {joined(map(written, times))}"


def named_arms(scenario: Scenario) -> Mapping[str, Model]:
    """The only arm of a study without groups has an empty name."""
    return scenario.models if isinstance(scenario, Groups) else {"": arms_of(scenario).models[0]}


def the_arms(names: Sequence[str]) -> str:
    """Such as "the low and high arms"."""
    return f"the {joined(names)} {plural('arm', len(names))}"


def arms_by_text(texts: Mapping[str, str]) -> dict[str, list[str]]:
    """From a text for each arm, the arms that have each text."""
    arms: dict[str, list[str]] = {}
    for arm, text in texts.items():
        arms.setdefault(text, []).append(arm)
    return arms


def by_arm(model: AnyModel, value_in: Callable[[Model], Any], suffix: str = "") -> str:
    """A value, such as "30% in the placebo arm and 25% in the drug arm". If all arms agree, none is named.

    A value that differs within a list of models is given as a list or a range.
    """
    values: dict[str, list[Any]] = {}
    for scenario in scenarios_of(model).scenarios:
        for name, arm in named_arms(scenario).items():
            values.setdefault(name, []).append(value_in(arm))
    arms = arms_by_text({name: among(of_arm) + suffix for name, of_arm in values.items()})
    if len(arms) == 1:
        return next(iter(arms))
    join = joined_clauses if any(" and " in text for text in arms) else joined
    return join(f"{text} in {the_arms(names)}" if all(names) else text for text, names in arms.items())


def in_percent(share: float) -> float:
    """To three digits."""
    return float(f"{100 * share:.3g}")
