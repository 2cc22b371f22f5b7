"""Whole subjects in every arm."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..design.power import MAX_SUBJECTS
from ..errors import InputError
from ..model.groups import Groups, group_sizes
from ..model.model import Scenario, arms_of
from ..model.several import AnyModel, scenarios_of, with_scenarios
from ..support import checks

#: Shares such as 1:1, 2:1 or 3:3:4 are kept exactly, as in block randomisation, up to blocks of this size.
_LARGEST_BLOCK = 12
#: A block's quota is whole if it is this close to a whole number.
_WHOLE = 1e-12


class Enrolment(NamedTuple):
    """The numbers of subjects that a plan may have: the multiples of `step` from `fewest` to `most`."""

    fewest: int
    most: int
    step: int
    #: Where the shares are rounded, N subjects tell at most as much as N + slack would in the exact shares.
    slack: float

    @classmethod
    def of(cls, model: AnyModel, min_subjects: int, max_subjects: int | None) -> Enrolment:
        low = checks.whole("min_subjects", min_subjects, 1, MAX_SUBJECTS)
        high = MAX_SUBJECTS if max_subjects is None else checks.whole("max_subjects", max_subjects, low)
        shares = np.unique(np.concatenate([arms_of(each).shares for each in scenarios_of(model)[0]]))
        for step in range(1, _LARGEST_BLOCK + 1):
            fewest = -(-low // step) * step
            most = high // step * step
            if np.abs(step * shares - np.rint(step * shares)).max() < _WHOLE and fewest <= most:
                return cls(fewest, most, step, 0.0)
        fewest = max(low, math.ceil(1 / shares[0] - _WHOLE))
        if fewest > high:
            raise InputError(
                f"max_subjects={high} leaves an arm without subjects. Allow {fewest:,}, or change the shares."
            )
        return cls(fewest, high, 1, 1 / shares[0])

    def up(self, subjects: float) -> int:
        """The next allowed number, if `most` is ignored."""
        return max(math.ceil(subjects / self.step) * self.step, self.fewest)


def by_group(model: AnyModel, subjects: int) -> dict[str, int]:
    """Each arm's subjects. It is empty without arms, or if the models of a list differ in theirs."""
    found = [
        dict(zip(each.models, group_sizes(each.shares, subjects).tolist(), strict=True))
        if isinstance(each, Groups)
        else {}
        for each in scenarios_of(model)[0]
    ]
    return found[0] if all(each == found[0] for each in found) else {}


def as_enrolled(model: AnyModel, enrolment: Enrolment, subjects: int) -> AnyModel:
    """The model with the shares that this many subjects really give."""

    def split(each: Scenario) -> Scenario:
        if isinstance(each, Groups):
            return Groups(each.models, np.maximum(group_sizes(each.shares, subjects), 1), each.shared)
        return each

    return with_scenarios(model, split) if enrolment.slack else model
