"""Arms of a study that share one testing schedule."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from .arms import Arms
from .model import ArmMean, Model, Scenario, arms_of, unit_among
from .places import parameter_places

#: A study has at most this many arms. Their parameters share one matrix, whose time grows with their cube.
MAX_ARMS = 1_000
#: Quotas that agree to so many decimals are equal, whatever the rounding in the shares.
_QUOTA_DECIMALS = 9


def common_times(argument: str, members: Mapping[Any, Scenario]) -> Array:
    """The times of all the members, which must be the same. So must their unit, kinds of item and stock."""
    first, *others = members
    times = members[first].times
    times_bytes = times.tobytes()
    for name in others:
        other = members[name].times
        # The first two tests are shortcuts, for lists of thousands of models.
        is_same = other is times or other.tobytes() == times_bytes or np.array_equal(other, times)
        if not is_same:
            raise InputError(
                f"{argument}[{name!r}] has times {show(other)}, but {argument}[{first!r}] has {show(times)}. "
                "All subjects follow one schedule: give every model the same times."
            )
    arms = {name: arms_of(member) for name, member in members.items()}
    unit_among(f"The {argument}", (model.unit for each in arms.values() for model in each.models))
    first_points = arms[first].points
    for name in others:
        points = arms[name].points
        if points.kinds != first_points.kinds or points.stock != first_points.stock:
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
        models: Each arm's name and model, for at most 1,000 arms.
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
        if len(models) > MAX_ARMS:
            raise InputError(
                f"models has {len(models):,} arms; the limit is {MAX_ARMS:,}. Join arms that have the same "
                "model, and give them a larger share."
            )
        for name, model in models.items():
            if not isinstance(name, str) or not name or not isinstance(model, Model):
                raise InputError(f"models has {show(name)}: {show(model)}. Give each arm a name and a Model.")
        times = common_times("models", models)
        self.shares = _arm_shares(shares, models)
        self.shared = _shared_names(shared, models)
        self.models = dict(models)
        self.times = times

        names_by_arm = [
            [name if name in self.shared else f"{arm}.{name}" for name in model.parameters]
            for arm, model in models.items()
        ]
        self._names = tuple(dict.fromkeys(itertools.chain(self.shared, *names_by_arm)))
        position = {name: index for index, name in enumerate(self._names)}
        places = tuple([position[name] for name in arm_names] for arm_names in names_by_arm)
        family = (self._names, *(arms_of(model).family for model in models.values()))
        self._joint = Arms(
            models=tuple(models.values()), family=family, shares=self.shares.tolist(), places=places
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Groups, (self.models, self.shares, self.shared)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the information matrix."""
        return self._names

    def _arms(self) -> Arms:
        return self._joint

    def _means(self) -> dict[str, ArmMean]:
        arms = zip(self.models.items(), self._joint.columns, strict=True)
        return {name: ArmMean(model, columns) for (name, model), columns in arms}

    def _with(self, changes: Mapping[str, float]) -> Groups:
        changes_by_arm: dict[str, dict[str, float]] = {arm: {} for arm in self.models}
        settings_by_arm = {arm: parameter_places(model) for arm, model in self.models.items()}
        for key, value in changes.items():
            # A plain name changes every arm that knows it. Otherwise the key must begin with an arm's name.
            name_by_arm = {arm: key for arm, settings in settings_by_arm.items() if key in settings}
            if not name_by_arm:
                named_arms = [arm for arm in self.models if str(key).startswith(f"{arm}.")]
                name_by_arm = {arm: key.removeprefix(f"{arm}.") for arm in named_arms}
            if not name_by_arm:
                raise InputError(
                    f"{show(key)} is not a parameter of any arm. {checks.hint(key, self._names)}"
                )
            for arm, name in name_by_arm.items():
                changes_by_arm[arm][name] = value
        models = {arm: model.replace(changes_by_arm[arm]) for arm, model in self.models.items()}
        return Groups(models, self.shares, self.shared)


def _arm_shares(shares: Any, models: Mapping[str, Model]) -> Array:
    """The user's `shares` in the order of the arms, scaled to add up to one."""
    shares = checks.labelled(shares)
    if isinstance(shares, Mapping):
        if set(shares) != set(models):
            raise InputError(f"shares={show(shares)} does not name the arms. Name {', '.join(models)}.")
        shares = [shares[name] for name in models]
    scaled = checks.shares("shares", shares, len(models), "arms")
    if scaled.min() == 0:
        raise InputError(f"shares={show(shares)} leaves an arm without subjects. Leave that arm out.")
    return scaled


def _shared_names(shared: Any, models: Mapping[str, Model]) -> tuple[str, ...]:
    """The names in `shared`, each once. Every arm must have them, and no two at different nominal values."""
    names = shared
    if isinstance(shared, str):
        names = [shared]
    elif isinstance(shared, set):
        names = sorted(shared)
    if not isinstance(names, list | tuple):
        raise InputError(f"shared={show(shared)} is not a list. Give the names of the common parameters.")
    for name in names:
        nominal_values = set()
        for arm, model in models.items():
            if name not in model.parameters:
                raise InputError(
                    f"shared={show(name)} is not a parameter of arm {arm!r}. "
                    f"{checks.hint(name, model.parameters)}"
                )
            nominal_values.add(arms_of(model).nominal[model.parameters.index(name)])
        stated = nominal_values - {None}
        if len(stated) > 1:
            raise InputError(
                f"shared={name!r} has different nominal values in the arms: {show(stated)}. "
                "Give it one value, or do not share it."
            )
    return tuple(dict.fromkeys(names))


def group_sizes(shares: ArrayLike, subjects: int) -> Array:
    """The shares of so many subjects, rounded by the largest remainders. Ties go to the earlier arm."""
    quotas = np.round(subjects * np.asarray(shares), _QUOTA_DECIMALS)
    sizes = np.floor(quotas).astype(int)
    largest_remainder_first = np.argsort(np.round(sizes - quotas, _QUOTA_DECIMALS), kind="stable")
    left_over = subjects - sizes.sum()
    sizes[largest_remainder_first[:left_over]] += 1
    return sizes
