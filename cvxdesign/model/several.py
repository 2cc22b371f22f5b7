"""Several models at once, for a planner who is unsure of the assumptions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support import checks
from ..support.checks import Array, show
from ..support.immutable import Value
from .arms import misses_visits
from .cohorts import Cohorts, unsplit
from .groups import Groups, common_times
from .known import Earlier, Informed, rows_for
from .model import Model, Scenario, arms_of, for_visits, unit_among
from .moments import is_total
from .points import Points
from .priors import Distribution, expand

#: Where it would take too long to look at all scenarios of a list, this many are looked at.
_SAMPLED = 5


class Several(Value):
    """The base of Bayesian and Maximin: a list of models on the same times."""

    models: tuple[Scenario, ...]
    times: Array

    def __init__(self, models: Iterable[Scenario]) -> None:
        if isinstance(models, Scenario):
            raise InputError(
                "models is one model. Give a list of them, or vary this one with "
                "Bayesian.from_prior(model, priors) or Maximin.from_grid(model, grid)."
            )
        listed: tuple[Scenario, ...] = ()
        if isinstance(models, Iterable):
            # One more than the limit shows that there are too many, even if they never end.
            listed = tuple(itertools.islice(models, checks.MAX_MODELS + 1))
        if not 1 <= len(listed) <= checks.MAX_MODELS:
            raise InputError(f"models={show(models)} must be a list of 1 to {checks.MAX_MODELS:,} models.")
        for index, model in enumerate(listed):
            if not isinstance(model, Scenario):
                raise InputError(f"models[{index}]={show(model)} is not a model. Give a Model or Groups.")
        self.models = listed
        self.times = common_times("models", dict(enumerate(listed)))

    def information(self, counts: ArrayLike) -> tuple[Array, ...]:
        """The information matrix per subject under each model.

        Returns:
            A tuple of square arrays.

        Example:
            >>> len(cd.Maximin.from_grid(model, {"rate": [1, 2]}).information(design.counts))
            2
        """
        return tuple(model.information(counts) for model in self.models)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.models)} models)"


class Bayesian(Several):
    """The weighted mean of the criterion's value over `models`: of log det for D, else of the variance.

    `weights` are scaled to add up to one, and are equal by default.
    """

    weights: Array

    def __init__(self, models: Iterable[Scenario], weights: ArrayLike | None = None) -> None:
        super().__init__(models)
        self.weights = checks.shares("weights", weights, len(self.models), "models")

    @classmethod
    def from_prior(
        cls,
        model: Scenario,
        priors: Mapping[str, Distribution | ArrayLike],
        nodes: int = 5,
        samples: int | None = None,
        seed: int = 0,
    ) -> Bayesian:
        """Vary curve or covariance parameters of `model` under independent priors.

        Args:
            model: The model that holds every other assumption.
            priors: For each parameter, named as in `Model.replace`, a `Normal`, a `Uniform`, or a
                list of equally likely values.
            nodes: Gauss nodes per continuous parameter.
            samples: Use this many Sobol points for the continuous parameters, and no Gauss rule.
                With more than four of them, that is the default, with 1,024 points.
            seed: The seed of the Sobol points.

        Returns:
            A `Bayesian`.

        Example:
            >>> cd.Bayesian.from_prior(model, {"rate": cd.Uniform(0.5, 2)})
            Bayesian(5 models)
        """
        models, weights = expand(model, priors, nodes, samples, seed)
        return cls(models, weights)


class Maximin(Several):
    """The worst efficiency over `models`, each measured against its own optimum under the constraints.

    That is its best whole-number design if a constraint needs whole numbers, and else its fractional one.
    """

    @classmethod
    def from_grid(cls, model: Scenario, grid: Mapping[str, ArrayLike]) -> Maximin:
        """Vary `model` over every combination of the values that `grid` lists for its parameters.

        Returns:
            A `Maximin`.

        Example:
            >>> cd.Maximin.from_grid(model, {"rate": [0.5, 1, 2], "rho": [0.3, 0.9]})
            Maximin(6 models)
        """
        if not isinstance(grid, Mapping) or not grid:
            raise InputError(f"grid={show(grid)} names no parameter. Give, say, {{'rate': [0.5, 1, 2]}}.")
        for name, values in grid.items():
            if isinstance(values, Distribution):
                raise InputError(f"grid[{name!r}]={values!r} is a prior. List the values, with both ends.")
        models, _ = expand(model, grid, nodes=1, samples=None, seed=0)
        return cls(models)


AnyModel = Scenario | Several


def checked_model(model: Any) -> AnyModel:
    """What a user gave as her `model`."""
    if not isinstance(model, Scenario | Several):
        raise InputError(
            f"model={show(model)} is not a model. Give a Model, Groups, Bayesian or Maximin; for a fit, that "
            "is its model()."
        )
    return model


class WeightedScenarios(NamedTuple):
    """The scenarios that count in a model."""

    scenarios: tuple[Scenario, ...]
    weights: Array  # one for each scenario; they add up to one


def scenarios_of(model: AnyModel) -> WeightedScenarios:
    """The scenarios that count in `model`, and their weights. Those without weight are left out."""
    if isinstance(model, Bayesian):
        counted = model.weights > 0
        return WeightedScenarios(tuple(itertools.compress(model.models, counted)), model.weights[counted])
    if isinstance(model, Maximin):
        return WeightedScenarios(model.models, np.full(len(model.models), 1 / len(model.models)))
    assert isinstance(model, Scenario)
    return WeightedScenarios((model,), np.ones(1))


def sampled_positions(model: AnyModel) -> list[int]:
    """The positions of a few of the scenarios, spread evenly over the weights."""
    quantiles = (np.arange(_SAMPLED) + 0.5) / _SAMPLED
    return np.unique(np.searchsorted(np.cumsum(scenarios_of(model).weights), quantiles)).tolist()


def with_scenarios(model: AnyModel, change: Callable[[Scenario], Scenario]) -> AnyModel:
    """The same kind of model, after a change to each scenario that counts."""
    if isinstance(model, Scenario):
        return change(model)
    if isinstance(model, Bayesian):
        changed = [
            change(scenario) if weight else scenario
            for scenario, weight in zip(model.models, model.weights, strict=True)
        ]
        return Bayesian(changed, model.weights)
    return Maximin(map(change, model.models))


def with_arms(model: AnyModel, change: Callable[[Model], Model]) -> AnyModel:
    """The same kind of model, after a change to each arm of each scenario that counts."""

    def changed(scenario: Scenario) -> Scenario:
        if isinstance(scenario, Informed):
            return Informed(changed(scenario.whole), scenario.rows, scenario.subjects)
        if isinstance(scenario, Cohorts):
            return Cohorts(changed(scenario.whole), scenario.groups, scenario.shares)
        if isinstance(scenario, Groups):
            arms = {name: change(arm) for name, arm in scenario.models.items()}
            return Groups(arms, scenario.shares, scenario.shared)
        return change(arms_of(scenario).models[0])

    return with_scenarios(model, changed)


def informed(model: AnyModel, earlier: Earlier | None) -> AnyModel:
    """The model whose information per subject includes what is known."""
    if earlier is None:
        return model
    known = earlier.known
    count = len(scenarios_of(model).scenarios)
    if len(known.rows) not in (1, count):
        raise InputError(
            f"known is stated for {len(known.rows):,} models, but there are {count:,}. State it anew."
        )
    positions = itertools.count()

    def with_known(scenario: Scenario) -> Scenario:
        return Informed(scenario, rows_for(known, scenario, next(positions)), earlier.subjects)

    return with_scenarios(model, with_known)


def uninformed(model: AnyModel) -> AnyModel:
    """The model without what `informed` has added."""
    return with_scenarios(model, lambda each: each.whole if isinstance(each, Informed) else each)


def with_finer_patterns(model: AnyModel, visited: Array) -> AnyModel:
    """The model for one schedule with these visits; see `model.for_visits`.

    A list of models keeps the patterns of a search, since the finer ones would multiply its size.
    """
    if not isinstance(model, Scenario) or not any(map(misses_visits, all_arms(model))):
        return model
    return with_arms(model, lambda arm: for_visits(arm, visited))


def points_of(model: AnyModel) -> Points:
    """The design points, which are the same in all scenarios."""
    scenario = model if isinstance(model, Scenario) else model.models[0]
    return arms_of(scenario).points


def all_arms(model: AnyModel) -> list[Model]:
    """The arms of every scenario that counts."""
    return [arm for scenario in scenarios_of(model).scenarios for arm in arms_of(scenario).models]


def unit_of(model: AnyModel) -> str | None:
    """The unit of time, if any arm states one."""
    return unit_among("The models", (arm.unit for arm in all_arms(model)))


def outcome_of(model: AnyModel) -> str | None:
    """The name of the score, if any arm states one."""
    return next((arm.outcome for arm in all_arms(model) if arm.outcome), None)


def has_response(model: AnyModel) -> bool:
    """Whether any scores are not normal, so that the information is that of quasi-likelihood."""
    if isinstance(model, Model):
        return model.response is not None
    return any(arm.response for arm in all_arms(model))


def has_clusters(model: AnyModel) -> bool:
    """Whether the subjects of any arm come in clusters."""
    return any(arm.clusters for arm in all_arms(model))


def most_arms(model: AnyModel) -> int:
    """The number of arms that the user stated, in the scenario that has most."""
    most = 0
    for scenario in scenarios_of(model).scenarios:
        stated, _ = unsplit(scenario)
        most = max(most, len(arms_of(stated).models))
    return most


def measures_once(model: AnyModel) -> bool:
    """Whether an arm has `error_variance=0`, which allows one measurement per visit."""
    if isinstance(model, Model):
        return is_total(model)
    return any(map(is_total, all_arms(model)))
