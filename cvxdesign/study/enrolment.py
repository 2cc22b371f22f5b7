"""Whole subjects in every arm."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..errors import InputError, NotEstimableError
from ..model.groups import Groups
from ..model.model import Scenario, arms_of
from ..model.several import AnyModel, has_clusters, scenarios_of, with_scenarios
from ..support import checks
from .whole_clusters import arm_sizes, block_of, keeps_shares

#: Up to this number of subjects, floats count exactly.
MAX_SUBJECTS = 2**53
#: Shares such as 1:1, 2:1 or 3:3:4 are kept exactly, as in block randomisation, up to blocks of this size.
_LARGEST_BLOCK = 12
#: An arm's quota of a block is whole if it is this close to a whole number.
_WHOLE = 1e-12
#: Shares that are this close differ only by rounding.
_SAME_SHARE = 1e-15


class Enrolment(NamedTuple):
    """The numbers of subjects that a study may have: the multiples of `step` from `fewest` to `most`."""

    fewest: int
    most: int
    step: int
    #: Where the shares are rounded, N subjects tell at most as much as N + slack would in the exact shares.
    #: Rounding adds less than one subject to an arm, so this is one over the smallest share.
    slack: float

    @classmethod
    def of(cls, model: AnyModel, min_subjects: int = 1, max_subjects: int | None = None) -> Enrolment:
        """Whole blocks, if a small block keeps the arms' shares; else any number that fills every arm."""
        low = checks.whole("min_subjects", min_subjects, 1, MAX_SUBJECTS)
        high = MAX_SUBJECTS if max_subjects is None else checks.whole("max_subjects", max_subjects, low)
        scenarios, _ = scenarios_of(model)
        if has_clusters(model):
            return cls._in_clusters(model, low, high)
        shares = np.unique(np.concatenate([arms_of(scenario).shares for scenario in scenarios]))
        for block in range(1, _LARGEST_BLOCK + 1):
            quotas = block * shares
            fewest = -(-low // block) * block
            most = high // block * block
            if np.abs(quotas - np.rint(quotas)).max() < _WHOLE and fewest <= most:
                return cls(fewest=fewest, most=most, step=block, slack=0.0)
        per_smallest_arm = 1 / shares[0]
        fewest = max(low, math.ceil(per_smallest_arm - _WHOLE))
        if fewest > high:
            raise InputError(
                f"max_subjects={high} leaves an arm without subjects. Allow {fewest:,}, or change the shares."
            )
        return cls(fewest=fewest, most=high, step=1, slack=per_smallest_arm)

    @classmethod
    def _in_clusters(cls, model: AnyModel, low: int, high: int) -> Enrolment:
        """Blocks of whole clusters. Where they miss the shares, `slack` only calls for a check.

        No bound rests on that, since plans first give their model the blocks' shares.
        """
        step = math.lcm(*(int(block_of(scenario).sum()) for scenario in scenarios_of(model).scenarios))
        fewest = -(-low // step) * step
        if fewest > high:
            raise InputError(
                f"max_subjects={high} allows no study in whole clusters, which come {step:,} subjects at a "
                f"time. Allow {fewest:,}, or take another size of cluster."
            )
        return cls(
            fewest=fewest, most=high // step * step, step=step, slack=0.0 if keeps_shares(model) else step
        )

    def up(self, subjects: float) -> int:
        """The next allowed number, if `most` is ignored."""
        return max(math.ceil(subjects / self.step) * self.step, self.fewest)


def subjects_by_arm(model: AnyModel, subjects: int) -> dict[str, int]:
    """Each arm's subjects. It is empty without arms, or if the models of a list differ in theirs."""

    def sizes(scenario: Scenario) -> dict[str, int]:
        if not isinstance(scenario, Groups):
            return {}
        return dict(zip(scenario.models, arm_sizes(scenario, subjects).tolist(), strict=True))

    scenarios, _ = scenarios_of(model)
    first, *others = map(sizes, scenarios)
    return first if all(other == first for other in others) else {}


def with_whole_arms(model: AnyModel, subjects: int) -> AnyModel:
    """The model with the shares that this many subjects really give."""

    def rounded(scenario: Scenario) -> Scenario:
        if not isinstance(scenario, Groups):
            return scenario
        sizes = arm_sizes(scenario, subjects)
        if not sizes.all():
            raise NotEstimableError(f"subjects={subjects} leaves an arm without any. Give more.")
        if np.abs(sizes / subjects - scenario.shares).max() < _SAME_SHARE:
            return scenario
        return Groups(scenario.models, sizes, scenario.shared)

    return with_scenarios(model, rounded)
