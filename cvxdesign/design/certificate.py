"""What a proof tells the user, as plain data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.region import ROUNDING, Region
from ..certificate.allowance import allowance
from ..certificate.bound import Bound
from ..certificate.judge import efficiency_bound, tolerance
from ..model.several import has_response
from ..search.compiled import Compiled
from ..search.proof import Proof
from ..support import stacks
from ..support.checks import Array
from ..support.immutable import same

FRACTIONAL, WHOLE = "approximate optimum", "whole-number optimum"
FISHER, QUASI = "Fisher", "quasi-likelihood"
#: A constraint binds if loosening it by its own size would change the log of the loss by this much.
_BINDING = 1e-6


@dataclass(frozen=True, eq=False)
class Certificate:
    """What is proven about a design's efficiency.

    Attributes:
        efficiency_bound: The design's efficiency is at least this.
        relative_to: What that efficiency compares with: `"approximate optimum"` (the best design with
            fractional counts) or `"whole-number optimum"`.
        tolerance: A design is `"optimal"` if the bound is at least one less this.
        sensitivity: How much the criterion's value improves per added item, in the shape of the counts.
        limit: What an item at each time is worth by the constraints' prices. At the fractional
            optimum the sensitivity is nowhere above it (but at an upper bound), and equals it wherever
            a count is between its bounds.
        multipliers: For each constraint that binds a fractional optimum, how much the value would
            improve per unit by which it is loosened. For maximin that can be negative, since each
            model's own optimum improves too. Of constraints that repeat each other, one has it for all.
        efficiencies: For maximin, the efficiency under each model.
        least_favourable: For maximin, the weights on the models that prove the bound.
        information: Which information all this is about: `"Fisher"` for normal scores, and
            `"quasi-likelihood"` under a response.
    """

    efficiency_bound: float
    relative_to: str
    tolerance: float
    sensitivity: Array
    limit: Array
    multipliers: dict[str, float]
    efficiencies: Array | None = None
    least_favourable: Array | None = None
    information: str = FISHER

    def __eq__(self, other: object) -> bool:
        return same(vars(self), vars(other)) if isinstance(other, Certificate) else NotImplemented


def status_of(certificate: Certificate) -> str:
    return "optimal" if certificate.efficiency_bound >= 1 - certificate.tolerance else "feasible"


def is_estimable(certificate: Certificate, value: float) -> bool:
    """Whether a design with this certificate and value can estimate what the criterion asks for."""
    return bool(certificate.efficiency_bound) or 0 < abs(value) < np.inf


def _prices(region: Region, counts: Array, bound: Bound) -> tuple[Array, Array]:
    """An item's worth at each point, and the multipliers of the rows, then of each point's two bounds."""
    limit = np.einsum("...m,...mj->...j", bound.multipliers, region.rows)
    if (
        region.equal.shape[1] == 1
        and region.equal.all()
        and not region.lower.any()
        and np.isinf(region.upper).all()
    ):
        mean = (counts * bound.slopes).sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
        limit = mean + 0 * limit  # the right-hand side of Theorem 1
    gain = bound.slopes - limit
    upper = np.where((counts == region.upper) & (gain > 0), gain, 0)
    lower = np.where((counts == region.lower) & (counts > 0) & (gain < 0), -gain, 0)
    return limit, np.hstack([bound.multipliers, np.stack([upper, lower], axis=2).reshape(len(counts), -1)])


def _constraint_name(problem: Compiled, place: int) -> str:
    """The name of one column of the multipliers."""
    if place < len(problem.labels):
        return problem.labels[place]
    point, side = divmod(place - len(problem.labels), 2)
    return f"Bounds {('upper', 'lower')[side]} at {problem.points.label(point)}"


def information_of(problem: Compiled) -> str:
    return QUASI if has_response(problem.model) else FISHER


def constraint_names(problem: Compiled) -> set[str]:
    """Every name that a multiplier can have."""
    return {
        _constraint_name(problem, place) for place in range(len(problem.labels) + 2 * problem.points.size)
    }


def certificates(proof: Proof, problems: Sequence[Compiled]) -> tuple[list[float], list[Certificate]]:
    """The value and the certificate of each design."""
    program, region, judged = proof[:3]
    counts = judged.counts
    bound = judged.shown or judged.bound
    values, scale = program.value(judged.loss.pooled)
    scale = np.where(np.isfinite(scale), scale, 1.0)[:, None]
    bounds = efficiency_bound(program, proof.gap, judged.loss.covariance_rounding)
    bounds *= np.exp(-allowance(program, counts))
    tolerances = tolerance(program, judged.loss.singular)
    limit, prices = _prices(region, counts, bound)
    columns = [problems[0].points.counts(scale * each) for each in (bound.slopes, limit)]
    optimal = judged.gap < tolerances
    maximin: list[Any] = [[None] * len(counts)] * 2
    if (references := proof.references) is not None:
        efficiencies = np.exp(program.weights - judged.loss.each - references.shortfall(program))
        values = efficiencies.min(axis=1)
        shares = np.array(judged.bound.witness.shares)
        maximin = [efficiencies, shares]
        efficiencies.flags.writeable = shares.flags.writeable = False
        # A looser constraint also improves each model's own optimum, which takes from the efficiencies.
        own = references.optima
        regions = stacks.take(region, np.repeat(np.arange(len(counts)), shares.shape[1]))
        theirs = _prices(regions, own.counts, own.bound)[1].reshape(*shares.shape, -1)
        prices = prices - np.einsum("nk,nkc->nc", shares, theirs)
        optimal &= references.trees is None
    sizes = np.abs(region.limits) + region.slack / ROUNDING + 0 * bound.multipliers
    sizes = np.hstack([sizes, np.repeat(counts.sum(axis=1, keepdims=True), 2 * program.points, axis=1)])
    multipliers: list[dict[str, float]] = [{} for _ in counts]
    binding = np.argwhere(optimal[:, None] & (np.abs(prices) * sizes > _BINDING))
    for (index, place), gain in zip(
        binding.tolist(), (scale * prices)[tuple(binding.T)].tolist(), strict=True
    ):
        if name := _constraint_name(problems[index], place):  # the equation of a total has none
            multipliers[index][name] = gain
    for column in columns:
        column.flags.writeable = False
    relative_to = FRACTIONAL if proof.tree is None else WHOLE
    return values.tolist(), [
        Certificate(
            proven, relative_to, allowed, gains, worth, priced, each, heaviest, information_of(problem)
        )
        for problem, proven, allowed, priced, gains, worth, each, heaviest in zip(
            problems, bounds.tolist(), tolerances.tolist(), multipliers, *columns, *maximin, strict=True
        )
    ]
