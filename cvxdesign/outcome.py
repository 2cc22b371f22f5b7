"""What a solved problem says, as plain data. `Result` adds the ways to show, save and use it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .certificate.judge import Verdict, efficiency_bound, tolerance
from .checks import Array
from .exact.search import Tree
from .program import Program
from .region import ROUNDING, Region
from .value import same

APPROXIMATE, WHOLE = "approximate optimum", "whole-number optimum"


@dataclass(frozen=True, eq=False)
class Certificate:
    """The evidence for a design's efficiency.

    Attributes:
        efficiency_bound: The design's efficiency is at least this.
        relative_to: What that efficiency compares with: `"approximate optimum"` (the best design with
            fractional counts) or `"whole-number optimum"`.
        tolerance: A design is `"optimal"` if the bound is at least one less this.
        sensitivity: How much the criterion's value improves per added item, at each time.
        limit: What an item at each time is worth by the constraints' prices. At the approximate
            optimum the sensitivity is nowhere above it (but at an upper bound), and equals it wherever
            a count is between its bounds.
        multipliers: For each constraint that binds an approximate optimum, how much the value would
            improve per unit by which it is loosened.
        efficiencies: For maximin, the efficiency under each model.
        least_favourable: For maximin, the weights on the models that prove the bound.
    """

    efficiency_bound: float
    relative_to: str
    tolerance: float
    sensitivity: Array
    limit: Array
    multipliers: dict[str, float]
    efficiencies: Array | None = None
    least_favourable: Array | None = None

    def __eq__(self, other: object) -> bool:
        return same(vars(self), vars(other)) if isinstance(other, Certificate) else NotImplemented


class Evidence(NamedTuple):
    """Everything from which the certificates of a stack of designs follow."""

    program: Program
    region: Region
    verdict: Verdict
    references: Verdict | None = None  # for maximin: each scenario's own optimum
    tree: Tree | None = None


def proven_gap(evidence: Evidence) -> Array:
    """Minus the log of the proven efficiency, by the tree if there is one."""
    verdict = evidence.verdict
    if evidence.tree is not None:
        verdict = verdict._replace(bound=verdict.bound._replace(floor=np.array([evidence.tree.floor])))
    gap = np.maximum(verdict.gap, 0)
    if evidence.references is None:
        return gap
    # Each model's own optimum is known only to within its gap.
    own = evidence.references
    gaps, margins = (array.reshape(len(gap), -1) for array in (own.gap, own.loss.margin))
    return gap + (gaps + margins).max(axis=1) * (1 + 1e-9) + margins.max(axis=1)


def certificates(
    evidence: Evidence, labels: Sequence[Sequence[str]], times: Sequence[Array]
) -> tuple[list[float], list[Certificate]]:
    """The value and the certificate of each design, given the labels of its rows and its times."""
    program, region, verdict = evidence[:3]
    counts, bound = verdict.counts, verdict.shown or verdict.bound
    values, scale = program.value(verdict.loss.pooled)
    scale = np.where(np.isfinite(scale), scale, 1.0)[:, None]
    bounds = efficiency_bound(program, proven_gap(evidence), verdict.loss.blur)
    tolerances = tolerance(program, verdict.loss.singular)
    sensitivity, prices = scale * bound.slopes, scale * bound.multipliers
    limit = np.einsum("...m,...mj->...j", prices, region.rows)
    if (
        prices.shape[1] == 1
        and region.equal.all()
        and not region.lower.any()
        and np.isinf(region.upper).all()
    ):
        mean = (counts * sensitivity).sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
        limit = mean + 0 * limit  # the right-hand side of Theorem 1
    optimal = verdict.gap < tolerances
    binding = optimal[:, None] & (
        np.abs(prices) * (np.abs(region.limits) + region.slack / ROUNDING) > 1e-6 * scale
    )
    pressed = (counts == region.upper) | ((counts == region.lower) & (counts > 0))
    pressed &= optimal[:, None] & (
        np.abs(sensitivity - limit) * counts.sum(axis=1, keepdims=True) > 1e-6 * scale
    )
    multipliers = [
        {name: price for name, price, binds in zip(*row, strict=True) if binds}
        for row in zip(labels, prices.tolist(), binding.tolist(), strict=True)
    ]
    for index, j in np.argwhere(pressed).tolist():
        gain = float(sensitivity[index, j] - limit[index, j])
        if gain > 0 or counts[index, j] > 0:
            multipliers[index][f"Bounds {'upper' if gain > 0 else 'lower'} at time {times[index][j]:g}"] = (
                abs(gain)
            )
    columns = [sensitivity, limit]
    if not program.pool.smooth:
        columns += [np.exp(program.weights - verdict.loss.each), np.array(verdict.bound.witness.shares)]
    for column in columns:
        column.flags.writeable = False
    relative_to = APPROXIMATE if evidence.tree is None else WHOLE
    return values.tolist(), [
        Certificate(proven, relative_to, allowed, gains, worth, priced, *maximin)
        for proven, allowed, priced, gains, worth, *maximin in zip(
            bounds.tolist(), tolerances.tolist(), multipliers, *columns, strict=True
        )
    ]
