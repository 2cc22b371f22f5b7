"""Arms that are made of whole clusters.

A study grows in *blocks*, as in block randomisation: the fewest subjects who fill whole clusters in every
arm, and keep the arms' shares. Where no small block keeps them, the nearest shares that have one are taken.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ..model.clusters import Clusters, cluster_count, mean_size
from ..model.groups import Groups, group_sizes
from ..model.model import Model, Scenario, arms_of, means_of, with_arguments
from ..model.several import AnyModel, all_arms, has_clusters, scenarios_of, with_arms, with_scenarios
from ..support.checks import Array
from ..support.immutable import rebuilt

#: A block has at most this many clusters, or else one for each arm.
_LARGEST_BLOCK = 12
#: A share is taken for a fraction if it is this close to one whose denominator is not above the next number.
_SAME_SHARE = 1e-12
_LARGEST_DENOMINATOR = 10**8
#: In place of the stated shares, the smallest block is taken whose own are off by no more than this factor.
#: Two arms then lose less than 0.3% of their precision.
_NEAR_ENOUGH = 1.05


def _counted_size(clusters: Clusters) -> Fraction:
    """The mean size, rounded down unless it ends in a half. A cluster counts as so many subjects."""
    mean = Fraction(mean_size(clusters))
    return mean if mean.denominator == 2 else Fraction(math.floor(mean))


def _unit(clusters: Clusters) -> int:
    """The subjects by whom an arm grows: those of one cluster, or of two if one has half a subject."""
    return _counted_size(clusters).numerator


def clusters_per_subject(scenario: Scenario) -> float:
    """The clusters of all arms, for each subject of the study."""
    arms = arms_of(scenario)
    pairs = zip(arms.models, arms.shares, strict=True)
    return sum(share / _counted_size(model.clusters) for model, share in pairs if model.clusters)


def block_of(scenario: Scenario) -> Array:
    """Each arm's subjects in one block."""
    exact = _block_in_shares(scenario)
    return _nearest_block(scenario) if exact is None else exact


def _block_in_shares(scenario: Scenario) -> Array | None:
    arms = arms_of(scenario)
    shares = [Fraction(share).limit_denominator(_LARGEST_DENOMINATOR) for share in arms.shares]
    if sum(shares) != 1 or np.abs(np.array(shares, dtype=float) - arms.shares).max() > _SAME_SHARE:
        return None
    units = np.array([1 if model.clusters is None else _unit(model.clusters) for model in arms.models])
    units_per_subject = [share / int(unit) for share, unit in zip(shares, units, strict=True)]
    subjects = math.lcm(*(each.denominator for each in units_per_subject))
    in_block = [int(subjects * each) for each in units_per_subject]
    clustered = [count for count, model in zip(in_block, arms.models, strict=True) if model.clusters]
    if sum(clustered) > max(_LARGEST_BLOCK, len(arms.models)):
        return None
    return np.array(in_block) * units


def _nearest_block(scenario: Scenario) -> Array:
    """An arm without clusters grows by as many subjects as the first that has them."""
    arms = arms_of(scenario)
    first = next((model.clusters for model in arms.models if model.clusters), None)
    kinds = [model.clusters or first for model in arms.models]
    units = np.array([1 if clusters is None else _unit(clusters) for clusters in kinds])
    shares_of_units = np.array(arms.shares) / units
    blocks = [units]
    for count in range(len(units) + 1, _LARGEST_BLOCK + 1):
        blocks.append(np.maximum(group_sizes(shares_of_units / shares_of_units.sum(), count), 1) * units)

    def misfit(block: Array) -> float:
        return max(float(np.abs(np.log(block / block.sum() / arms.shares)).max()), math.log(_NEAR_ENOUGH))

    allowed = [block for block in blocks if (block // units).sum() <= max(_LARGEST_BLOCK, len(units))]
    return min(allowed, key=misfit)


def keeps_shares(model: AnyModel) -> bool:
    """Whether blocks of whole clusters have the stated shares."""
    return all(_block_in_shares(scenario) is not None for scenario in scenarios_of(model).scenarios)


def in_whole_clusters(model: AnyModel) -> AnyModel:
    """The model with the shares of its blocks. Without clusters it stays as it is."""
    if not has_clusters(model) or keeps_shares(model):
        return model

    def with_block(scenario: Scenario) -> Scenario:
        if not isinstance(scenario, Groups) or _block_in_shares(scenario) is not None:
            return scenario
        return Groups(scenario.models, block_of(scenario), scenario.shared)

    return with_scenarios(model, with_block)


def arm_sizes(scenario: Scenario, subjects: int) -> Array:
    """Each arm's subjects: in whole clusters if so many fill whole blocks, and else by the shares."""
    if has_clusters(scenario):
        block = block_of(scenario)
        if subjects % block.sum() == 0:
            return subjects // block.sum() * block
    return group_sizes(arms_of(scenario).shares, subjects)


def clusters_by_arm(model: AnyModel, subjects: int) -> dict[str, int]:
    """The clusters of each arm that has some, in the first scenario. A single model's are under "all"."""
    scenario = scenarios_of(model).scenarios[0]
    names = list(means_of(scenario)) if isinstance(scenario, Groups) else ["all"]
    arms = zip(names, arms_of(scenario).models, arm_sizes(scenario, subjects).tolist(), strict=True)
    return {name: cluster_count(arm.clusters, size) for name, arm, size in arms if arm.clusters}


def common_size(model: AnyModel) -> int | tuple[int, ...] | None:
    """The size, or the list of sizes, that all clusters have; None if there are none, or if arms differ."""
    sizes = {tuple(np.atleast_1d(arm.clusters.size).tolist()) for arm in all_arms(model) if arm.clusters}
    if len(sizes) != 1:
        return None
    (listed,) = sizes
    return listed[0] if len(set(listed)) == 1 else listed


def with_clusters(model: AnyModel, change: Callable[[Clusters], Clusters | None]) -> AnyModel:
    """The same kind of model, after a change to the clusters of each arm that has some."""

    def changed(arm: Model) -> Model:
        return arm if arm.clusters is None else with_arguments(arm, clusters=change(arm.clusters))

    return with_arms(model, changed)


def with_size(model: AnyModel, size: int) -> AnyModel:
    """The model in which all clusters have this size."""
    return with_clusters(model, lambda clusters: rebuilt(clusters, size=size))
