"""Arms of a study that share one testing schedule."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from .arms import Arms
from .model import Model, Scenario, arms_of, settings_of, unit_among

#: Quotas that agree to so many decimals are equal, whatever the rounding in the shares.
_DIGITS = 9


def common_times(argument: str, members: Mapping[Any, Scenario]) -> Array:
    """The times of all the members, which must be the same. So must their unit, kinds of item and stock."""
    (first, times), *others = ((name, member.times) for name, member in members.items())
    key = times.tobytes()
    for name, other in others:
        if other is not times and other.tobytes() != key and not np.array_equal(other, times):
            raise InputError(
                f"{argument}[{name!r}] has times {show(other)}, but {argument}[{first!r}] has {show(times)}. "
                "All subjects follow one schedule: give every model the same times."
            )
    arms = [arms_of(member) for member in members.values()]
    unit_among(f"The {argument}", (model.unit for each in arms for model in each.models))
    bank, *banks = (each.points[1:] for each in arms)
    for (name, _), own in zip(others, banks, strict=True):
        if own != bank:
            raise InputError(
                f"{argument}[{name!r}] and {argument}[{first!r}] do not have the same kinds of item. All "
                "subjects get the same forms: give every model an ItemBank with the same names and the "
                "same stock."
            )
    return times


class Groups(Scenario):
    """Arms with their own curves and covariances, on one testing schedule.

    The parameters are the shared ones, then each arm's own, named as in `"treated.slope"`.

    Args:
        models: Each arm's name and model.
        shares: Each arm's share of the subjects, by name or in order; equal by default.
        shared: The names of the parameters that all arms have in common.
    """

    models: dict[str, Model]
    shares: Array
    shared: tuple[str, ...]
    _names: tuple[str, ...]
    _joint: Arms

    def __init__(
        self,
        models: Mapping[str, Model],
        shares: Mapping[str, float] | ArrayLike | None = None,
        shared: Sequence[str] | str = (),
    ) -> None:
        if not isinstance(models, Mapping) or not models:
            raise InputError(f"models={show(models)} names no arms. Give a dict of names and models.")
        for name, model in models.items():
            if not isinstance(name, str) or not name or not isinstance(model, Model):
                raise InputError(f"models has {show(name)}: {show(model)}. Give each arm a name and a Model.")
        times = common_times("models", models)
        shares = checks.labelled(shares)
        if isinstance(shares, Mapping):
            if set(shares) != set(models):
                raise InputError(f"shares={show(shares)} does not name the arms. Name {', '.join(models)}.")
            shares = [shares[name] for name in models]
        parts = checks.shares("shares", shares, len(models), "arms")
        if parts.min() == 0:
            raise InputError(f"shares={show(shares)} leaves an arm without subjects. Leave that arm out.")
        common = _shared(shared, models)
        own = [
            [p if p in common else f"{arm}.{p}" for p in model.parameters] for arm, model in models.items()
        ]
        names = tuple(dict.fromkeys([*common, *(name for arm in own for name in arm)]))
        position = {name: index for index, name in enumerate(names)}
        self.models = dict(models)
        self.shares = parts
        self.shared = common
        self.times = times
        family = names, *(arms_of(model).family for model in models.values())
        places = tuple([position[name] for name in arm] for arm in own)
        self._names = names
        self._joint = Arms(tuple(models.values()), family, parts.tolist(), places)

    def __reduce__(self) -> tuple[Any, ...]:
        return Groups, (self.models, self.shares, self.shared)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the information matrix."""
        return self._names

    def _arms(self) -> Arms:
        return self._joint

    def _with(self, changes: Mapping[str, float]) -> Groups:
        by_arm: dict[str, dict[str, float]] = {arm: {} for arm in self.models}
        known = {arm: settings_of(model) for arm, model in self.models.items()}
        for key, value in changes.items():
            meant = [(arm, key) for arm in known if key in known[arm]] or [
                (arm, key[len(arm) + 1 :]) for arm in known if str(key).startswith(f"{arm}.")
            ]
            if not meant:
                raise InputError(
                    f"{show(key)} is not a parameter of any arm. {checks.hint(key, self._names)}"
                )
            for arm, name in meant:
                by_arm[arm][name] = value
        arms = {arm: model.replace(by_arm[arm]) for arm, model in self.models.items()}
        return Groups(arms, self.shares, self.shared)


def _shared(shared: Any, models: Mapping[str, Model]) -> tuple[str, ...]:
    names = (shared,) if isinstance(shared, str) else sorted(shared) if isinstance(shared, set) else shared
    if not isinstance(names, list | tuple):
        raise InputError(f"shared={show(shared)} is not a list. Give the names of the common parameters.")
    for name in names:
        values = set()
        for arm, model in models.items():
            if name not in model.parameters:
                raise InputError(
                    f"shared={show(name)} is not a parameter of arm {arm!r}. "
                    f"{checks.hint(name, model.parameters)}"
                )
            values.add(arms_of(model).nominal[model.parameters.index(name)])
        if len(values - {None}) > 1:
            raise InputError(
                f"shared={name!r} has different nominal values in the arms: {show(values - {None})}. "
                "Give it one value, or do not share it."
            )
    return tuple(dict.fromkeys(names))


def group_sizes(shares: ArrayLike, subjects: int) -> Array:
    """The shares of so many subjects, rounded by the largest remainders. Ties go to the earlier arm."""
    quotas = np.round(subjects * np.asarray(shares), _DIGITS)
    sizes = np.floor(quotas).astype(int)
    sizes[np.argsort(np.round(sizes - quotas, _DIGITS), kind="stable")[: subjects - sizes.sum()]] += 1
    return sizes
