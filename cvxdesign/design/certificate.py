"""What a proof tells the user, as plain data.

A proof is about the log of the loss. Its slopes and multipliers are turned here into gains in the criterion's
value, which is what users see. The work is done for a stack of N designs at once, with J points, m rows of
constraints and K scenarios. A sweep has tens of thousands of designs, so little may be done for each alone.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays.region import ROUNDING, Region
from ..certificate.allowance import allowance
from ..certificate.bound import Bound
from ..certificate.judge import efficiency_bound, tolerance
from ..model.several import has_response
from ..search.compiled import Compiled
from ..search.proof import Proof
from ..search.references import References
from ..support import stacks
from ..support.checks import Array
from ..support.immutable import same

#: A bound with this `relative_to` compares with the best design in fractional counts.
FRACTIONAL = "approximate optimum"
#: A bound with this `relative_to` compares with the best design in whole numbers.
WHOLE = "whole-number optimum"
#: This is the `information` of normal scores.
FISHER = "Fisher"
#: This is the `information` under a response, which uses only the scores' means and covariances.
QUASI = "quasi-likelihood"
#: A constraint binds if loosening it by its own size would change the log of the loss by this much.
_BINDING = 1e-6
#: Each point has a multiplier for these two bounds, in this order.
_BOUND_SIDES = ("upper", "lower")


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
    """A design is called optimal only if its certificate shows that."""
    return "optimal" if certificate.efficiency_bound >= 1 - certificate.tolerance else "feasible"


def is_estimable(certificate: Certificate, value: float) -> bool:
    """Whether a design with this certificate and value can estimate what the criterion asks for."""
    return bool(certificate.efficiency_bound) or 0 < abs(value) < np.inf


def information_of(problem: Compiled) -> str:
    """The `information` of this problem's certificates."""
    return QUASI if has_response(problem.model) else FISHER


def constraint_names(problem: Compiled) -> set[str]:
    """Every name that a multiplier can have."""
    columns = len(problem.labels) + len(_BOUND_SIDES) * problem.points.size
    return {_constraint_name(problem, column) for column in range(columns)}


def _constraint_name(problem: Compiled, column: int) -> str:
    """The name of one column of `_Prices.multipliers`. It is empty for the equation of a visit's total."""
    if column < len(problem.labels):
        return problem.labels[column]
    point, side = divmod(column - len(problem.labels), len(_BOUND_SIDES))
    return f"Bounds {_BOUND_SIDES[side]} at {problem.points.label(point)}"


class _Prices(NamedTuple):
    """What the constraints are worth, as falls in the log of the loss."""

    limit: Array  # (N, J): what an item at each point uses up of the rows, at their multipliers
    multipliers: Array  # (N, m + 2J): those of the rows, and then those of each point's two bounds


class _MaximinFigures(NamedTuple):
    """What a maximin certificate adds."""

    efficiencies: Array  # (N, K)
    least_favourable: Array  # (N, K)
    #: (N, m + 2J): the multipliers of the scenarios' own optima, averaged with the least favourable weights.
    reference_multipliers: Array


def certificates(proof: Proof, problems: Sequence[Compiled]) -> tuple[list[float], list[Certificate]]:
    """The value and the certificate of each design in a proof's stack."""
    program = proof.program
    judged = proof.judged
    bound = judged.bound if judged.shown is None else judged.shown
    # `scale` is the gain in value for each unit by which the log of the loss falls.
    values, scale = program.value(judged.loss.pooled)
    scale = np.where(np.isfinite(scale), scale, 1.0)[:, None]
    efficiency_bounds = efficiency_bound(program, proof.gap, judged.loss.covariance_rounding)
    efficiency_bounds *= np.exp(-allowance(program, judged.counts))
    tolerances = tolerance(program, judged.loss.singular)

    prices = _prices(proof.region, judged.counts, bound)
    points = problems[0].points
    sensitivities = _read_only(points.counts(scale * bound.slopes))
    limits = _read_only(points.counts(scale * prices.limit))

    # Multipliers have a meaning only at a fractional optimum.
    has_multipliers = judged.gap < tolerances
    multipliers = prices.multipliers
    efficiencies: Array | list[None] = [None] * len(problems)
    least_favourable = efficiencies
    if proof.references is not None:
        maximin = _maximin_figures(proof, proof.references)
        efficiencies = maximin.efficiencies
        least_favourable = maximin.least_favourable
        values = maximin.efficiencies.min(axis=1)
        # A looser constraint also improves each model's own optimum, which takes from the efficiencies.
        multipliers = multipliers - maximin.reference_multipliers
        if proof.references.trees is not None:  # those optima are whole-number designs
            has_multipliers[:] = False
    sizes = _constraint_sizes(proof.region, judged.counts, bound)
    binding = has_multipliers[:, None] & (np.abs(multipliers) * sizes > _BINDING)

    # Each line is one field of `Certificate`, in their order, since keywords would slow a sweep down.
    fields = zip(
        efficiency_bounds.tolist(),
        [FRACTIONAL if proof.tree is None else WHOLE] * len(problems),
        tolerances.tolist(),
        sensitivities,
        limits,
        _named_gains(problems, scale * multipliers, binding),
        efficiencies,
        least_favourable,
        map(information_of, problems),
        strict=True,
    )
    return values.tolist(), list(itertools.starmap(Certificate, fields))


def _prices(region: Region, counts: Array, bound: Bound) -> _Prices:
    """The bound has the rows' multipliers. Those of the bounds on the counts follow from them.

    Where a count is at one of its bounds, the distance of its sensitivity from the limit is what an item more
    or less would gain. That is the multiplier of this bound.
    """
    limit = np.einsum("...m,...mj->...j", bound.multipliers, region.rows)
    if _has_only_a_total(region):
        # The limit is then the design's mean sensitivity, as in Theorem 1 of docs/paper.md.
        mean = (counts * bound.slopes).sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
        limit = mean + 0 * limit  # the same at each point
    gain = bound.slopes - limit
    of_upper = np.where((counts == region.upper) & (gain > 0), gain, 0)
    of_lower = np.where((counts == region.lower) & (counts > 0) & (gain < 0), -gain, 0)
    of_bounds = np.stack([of_upper, of_lower], axis=2).reshape(len(counts), -1)
    return _Prices(limit, np.hstack([bound.multipliers, of_bounds]))


def _has_only_a_total(region: Region) -> bool:
    """Whether the only constraint is one equation."""
    has_one_equation = region.equal.shape[1] == 1 and region.equal.all()
    return bool(has_one_equation and not region.lower.any() and np.isinf(region.upper).all())


def _maximin_figures(proof: Proof, references: References) -> _MaximinFigures:
    program = proof.program
    # A maximin program's weights are the log losses of the scenarios' own optima.
    efficiencies = np.exp(program.weights - proof.judged.loss.each - references.shortfall(program))
    least_favourable = np.array(proof.judged.bound.witness.shares)
    designs, scenarios = least_favourable.shape
    regions = stacks.take(proof.region, np.repeat(np.arange(designs), scenarios))
    prices = _prices(regions, references.optima.counts, references.optima.bound)
    by_scenario = prices.multipliers.reshape(designs, scenarios, -1)
    return _MaximinFigures(
        efficiencies=_read_only(efficiencies),
        least_favourable=_read_only(least_favourable),
        reference_multipliers=np.einsum("nk,nkc->nc", least_favourable, by_scenario),
    )


def _constraint_sizes(region: Region, counts: Array, bound: Bound) -> Array:
    """The size of each constraint (N, m + 2J), which frees the test for binding from its units.

    A row's slack is a fixed share of its size, so it gives a size even where the row's limit is 0. A bound on
    a count is measured by the design's items.
    """
    of_rows = np.abs(region.limits) + region.slack / ROUNDING
    of_rows = of_rows + 0 * bound.multipliers  # one region may stand for all N designs
    of_bounds = np.repeat(counts.sum(axis=1, keepdims=True), len(_BOUND_SIDES) * counts.shape[1], axis=1)
    return np.hstack([of_rows, of_bounds])


def _named_gains(problems: Sequence[Compiled], gains: Array, binding: Array) -> list[dict[str, float]]:
    """For each problem, the gains of its binding constraints by name. Both arrays are (N, m + 2J)."""
    named: list[dict[str, float]] = [{} for _ in problems]
    rows, columns = np.nonzero(binding)
    for row, column, gain in zip(rows.tolist(), columns.tolist(), gains[binding].tolist(), strict=True):
        name = _constraint_name(problems[row], column)
        if name:
            named[row][name] = gain
    return named


def _read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array
