"""Serial correlation as a Markov chain: Σ = diag(nugget) + LL' + C, where C_ij = variance · Π links."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.checks import Array
from . import covariances
from .arms import is_total, moments
from .blocks import padded
from .model import Model, Scenario, arms_of

#: Neighbours must leave each other this share of their variance, since the bound divides by it.
_FRESH = 1e-5


class Chain(NamedTuple):
    """The same covariances as in `Blocks`, with the chain apart from the rest of the factor."""

    variance: Array  # (..., B); 0 for a block without a chain
    links: Array  # (..., B, J): each point's correlation with the one before it
    factor: Array  # (..., B, J, r)


def chains_of(scenarios: Sequence[Scenario]) -> Chain | None:
    """The chains of each scenario's blocks; None if no block has one."""
    stacked = []
    for arms in map(arms_of, scenarios):
        # A total covariance counts a part of the chain as error, and a response's scores form no chain.
        if any(is_total(model) or model.response for model in arms.models):
            return None
        parts = [
            [np.repeat(part, patterns, axis=0) for part in _split(model)]
            for model, patterns in zip(arms.models, arms.patterns, strict=True)
        ]
        stacked.append([padded(each)[None] for each in zip(*parts, strict=True)])
    found = Chain(*map(padded, zip(*stacked, strict=True)))
    return found if found.variance.any() else None


def _split(model: Model) -> Chain:
    """Of several chains in a sum, the largest is kept apart."""
    setting = moments([model])[0]
    rest = list(covariances.terms(model.covariance))
    variance = 0.0
    links = np.zeros(len(model.times))
    serial = [(term, *chain) for term in rest if (chain := covariances.chain(term, model.times))]
    if usable := [each for each in serial if each[1] and each[2].any() and (1 - each[2] ** 2).min() > _FRESH]:
        term, variance, links = max(usable, key=lambda each: each[1])
        rest.remove(term)
    return Chain(np.array([variance]), links[None], covariances.factored([covariances.Sum(rest)], setting)[1])
