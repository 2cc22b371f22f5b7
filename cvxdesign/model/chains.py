"""Serial correlation as a Markov chain, for the bound on which visits to make.

`Blocks` holds a covariance as diag(nugget) + LL'. Here one AR(1) term C is kept apart from the factor:

    Σ = diag(nugget) + LL' + C,    C_ij = variance · links_{i+1} · ... · links_j  for i ≤ j.

Given the chain's value at one visit, its value at the next does not depend on earlier ones. So under C, what
a visit adds depends only on the visit before it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.checks import Array
from . import covariance_base
from .arms import Arms
from .blocks import padded
from .covariances import MarkovTerm, as_markov
from .model import Model, Scenario, arms_of
from .moments import is_total, moments

#: Given its neighbour, a point must keep more than this share of its variance, since the bound divides by it.
_LEAST_INNOVATION = 1e-5


class Chain(NamedTuple):
    """The same covariances as in `Blocks`, with the chain apart from the rest of the factor.

    The leading axes `...` run over the scenarios. B counts the blocks, J the points and r the columns of L.
    """

    variance: Array  # (..., B); 0 for a block without a chain
    links: Array  # (..., B, J): each point's correlation with the one before it
    factor: Array  # (..., B, J, r)


def chains_of(scenarios: Sequence[Scenario]) -> Chain | None:
    """The chains of each scenario's blocks; None if no block has one."""
    by_scenario = []
    for arms in map(arms_of, scenarios):
        # A total covariance counts a part of the chain as error, and a response's scores form no chain.
        if any(is_total(model) or model.response for model in arms.models):
            return None
        if arms.known is not None or any(model.clusters for model in arms.models):
            return None  # The path bound has no constant term.
        by_scenario.append(_scenario_chain(arms))
    chains = _joined(by_scenario)
    return chains if chains.variance.any() else None


def _scenario_chain(arms: Arms) -> Chain:
    """The chains of one scenario's blocks, as a stack of one scenario."""
    by_arm = [_arm_chain(model, patterns) for model, patterns in zip(arms.models, arms.patterns, strict=True)]
    chain = _joined(by_arm)
    return Chain(chain.variance[None], chain.links[None], chain.factor[None])


def _arm_chain(model: Model, blocks: int) -> Chain:
    """One arm's chain, repeated for each of its blocks. Of several in a sum, the largest is kept apart."""
    setting, _, _ = moments([model])
    other_terms = list(covariance_base.terms(model.covariance))
    candidates = [as_markov(term, model.times) for term in other_terms]
    usable = [chain for chain in candidates if chain is not None and _is_usable(chain)]
    if usable:
        largest = max(usable, key=lambda chain: chain.variance)
        other_terms.remove(largest.term)
        variance = largest.variance
        links = largest.links
    else:
        variance = 0.0
        links = np.zeros(len(model.times))
    factor = covariance_base.factored([covariance_base.Sum(other_terms)], setting).factor
    return Chain(
        variance=np.repeat(variance, blocks),
        links=np.repeat(links[None], blocks, axis=0),
        factor=np.repeat(factor, blocks, axis=0),
    )


def _is_usable(chain: MarkovTerm) -> bool:
    """Whether the chain correlates any neighbours, and none of them almost perfectly."""
    if chain.variance == 0 or not chain.links.any():
        return False
    return (1 - chain.links**2).min() > _LEAST_INNOVATION


def _joined(chains: Sequence[Chain]) -> Chain:
    """Chains joined along their first axis, with zeros where the other axes are too short."""
    return Chain(
        variance=padded([chain.variance for chain in chains]),
        links=padded([chain.links for chain in chains]),
        factor=padded([chain.factor for chain in chains]),
    )
