"""Lower bounds on the loss of every allowed design: the equivalence theorem in floats.

Point j has the regressors a_j, the row l_j of the random effects' factor, and with n_j items a mean score of
precision d_j(n_j), which is concave. For any matrices X (p×s) and V (r×s), and every design n,

    tr(X'M(n)X) ≤ t(n) = Σ_b weight_b · (Σ_j d_bj(n_j) |X'a_j − V'l_j|² + |V|²),

where b runs over the blocks. If M has a constant term R'R, then t has the further term |RX|². Each criterion
has loss(n) ≥ κ / tr(X'M(n)X), with a κ that depends only on X'Q, for the targets Q. So no design has a loss
below κ / max t.

The maximum is bounded in turn with multipliers y on the rows Gn ≤ h. An allowed design has
t(n) ≤ t(n) + y'(h − Gn), and this Lagrangian is a sum of one *term* for each point, which can be maximised
on its own. X and V are the *witness*. Any witness and multipliers give a true bound, and good ones a tight
one. docs/theory.md has the proofs, and `arrays/program.py` the sizes in the shapes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import footprint
from ..arrays.loss import Information, gross_information
from ..arrays.program import Program
from ..arrays.region import ROUNDING, Region
from ..criteria.base import unit
from ..model import memory
from ..support import linalg
from ..support.checks import Array
from ..support.tolerances import LOG_ROUNDOFF, ROUNDOFF


class Witness(NamedTuple):
    """X and V for each scenario, scaled so that t is one at the design that they came from."""

    directions: Array  # X, (N, K, p, s)
    effects: Array  # V, (N, K, B, r, s)
    shares: Array  # (N, K), each scenario's part of t


class Majorant(NamedTuple):
    """A witness's function t(n) = Σ gains·d(n) + constant, and its log κ."""

    gains: Array  # (N, K, B, J): weight·|X'a_j − V'l_j|²
    constant: Array  # (N,): Σ weight·|V|² + |RX|²
    log_kappa: Array  # (N,)
    size: Array  # (N, K): |X|², which sets the rounding error


class Bound(NamedTuple):
    """What a witness proves: no allowed design has a pooled log loss below `floor`."""

    floor: Array  # (N,)
    witness: Witness
    peaks: Array  # (N, J), the counts at which each point's term of t is replaced by its tangents
    multipliers: Array  # (N, m)
    slopes: Array  # (N, J), the gradient of t at the peaks: the sensitivity


def witness(
    program: Program, factored: Information, shares: Array | None = None, roots: Array | None = None
) -> Witness:
    """The witness that is tight at the designs with this information.

    A loss that is not smooth has no single gradient, so a solver may supply its dual weights: the `shares`
    (N, K) of the scenarios, and the `roots` of the weights on each scenario's variances or eigenvalues.
    """
    memory.require(len(factored.inverse) * footprint.certificate(program), "The certificate")
    measure = program.measure
    whitened = factored.inverse @ program.targets
    log_losses, direction = measure.loss(whitened, program.width)
    if roots is not None and not measure.smooth:
        _, direction = unit(measure.mix(whitened, roots))
    if shares is None:
        _, shares = program.pool.combine(log_losses, program.weights)
    X = factored.inverse.mT @ direction * np.sqrt(shares)[..., None, None]
    V = linalg.each_block_times(factored.left.effects, X)
    return Witness(X, V, shares)


def majorant(program: Program, witness: Witness) -> Majorant:
    """The t and κ of a witness. Only the model's matrices enter, and not where the witness came from."""
    blocks = program.blocks
    X = witness.directions
    V = witness.effects
    residual = linalg.each_block_times(blocks.regressors, X) - blocks.explained(V)
    from_effects = (blocks.weight * np.einsum("...rs,...rs->...", V, V)).sum(axis=(1, 2))
    return Majorant(
        gains=blocks.weight[..., None] * linalg.squares(residual),
        constant=from_effects + linalg.squares(program.known @ X).sum(axis=(1, 2)),
        log_kappa=log_kappa(program, X),
        size=np.einsum("...ps,...ps->...", X, X),
    )


def log_kappa(program: Program, directions: Array) -> Array:
    """The log of the numerator in the bound κ / t, as (N,). It depends on X alone."""
    return program.pool.floor(_log_kappas(program, directions), program.weights)


def _log_kappas(program: Program, directions: Array) -> Array:
    """Each scenario's log κ, as (N, K). X'Q is s×s, so with many targets only a few are formed at a time."""
    N, K, p, s = directions.shape
    batch_size = max(1, footprint.BATCH // s**2)
    if batch_size >= N * K:
        return program.measure.floor(directions.mT @ program.targets, program.width)
    X = directions.reshape(-1, p, s)
    Q = np.broadcast_to(program.targets, directions.shape).reshape(-1, p, s)
    widths = np.broadcast_to(program.width, (N, K)).ravel()
    batches = (slice(start, start + batch_size) for start in range(0, N * K, batch_size))
    logs = [program.measure.floor(X[batch].mT @ Q[batch], widths[batch]) for batch in batches]
    return np.concatenate(logs).reshape(N, K)


def slopes_at(program: Program, t: Majorant, counts: Array, other: Array) -> Array:
    """The slope of each point's term of t between two counts (N, J); its derivative where they are equal."""
    marginal = program.blocks.marginal(counts[:, None, None], other[:, None, None])
    return np.einsum("nkbj,nkbj->nj", t.gains, marginal)


def heights_at(program: Program, t: Majorant, counts: Array) -> Array:
    """Each point's term of t at these counts (N, J)."""
    return np.einsum("nkbj,nkbj->nj", t.gains, program.blocks.worth(counts[:, None, None]))


def floor_from(program: Program, t: Majorant, region: Region, multipliers: Array, terms: Array) -> Array:
    """log(κ / max t), less a margin for rounding, from the largest value of each point's Lagrangian term."""
    for_slack = np.abs(multipliers) * region.slack
    ceiling = t.constant + (multipliers * region.limits + for_slack).sum(axis=1) + terms.sum(axis=1)
    # That sum errs in proportion to its summands. A row's slack is the share `ROUNDING` of the row's size.
    summands = np.abs(terms).sum(axis=1) + for_slack.sum(axis=1) / ROUNDING
    # The products X'a_j err in proportion to |X|·|a_j|. That moves the root of t, most at the largest counts.
    gross = gross_information(program, program.blocks.worth(region.reach[:, None, None]))
    root_error = ROUNDOFF * np.sqrt((gross * t.size).sum(axis=1))
    ceiling = ceiling + ROUNDOFF * summands + root_error * (np.sqrt(np.maximum(ceiling, 1)) + root_error)
    # t is never negative, so a ceiling below zero proves that the region is empty.
    floor = np.where(ceiling < 0, np.inf, t.log_kappa - np.log(ceiling) - LOG_ROUNDOFF - root_error)
    return np.where(np.isnan(floor), -np.inf, floor)


def fill_knapsack(
    gains: Array, costs: Array, lengths: Array, budget: Array, equal: bool
) -> tuple[Array, Array]:
    """Spend each `budget` (N,) on the segments with the most gain per cost first.

    The segments (N, segments) have `lengths`, and `gains` and `costs` per unit of length. With `equal`, the
    whole budget must be spent, even at a loss. The results are the budget's best multiplier, which is the
    gain per cost of the last segment taken, and the length taken of each segment.
    """
    when_free = np.where(gains > 0, np.inf, -np.inf)
    ratio = np.where(costs > 0, gains / costs, when_free)
    problems = np.arange(len(ratio))
    best_first = problems[:, None], np.argsort(-ratio, axis=1, kind="stable")
    ratio = ratio[best_first]
    full_costs = (costs * lengths)[best_first]
    spent = np.cumsum(full_costs, axis=1)
    total_cost = spent[:, -1]

    last = (spent < np.minimum(budget, total_cost)[:, None]).sum(axis=1)
    multiplier = ratio[problems, last]
    multiplier = np.where(np.isfinite(multiplier), multiplier, 0)
    affordable = np.clip((budget[:, None] - spent) / full_costs + 1, 0, 1)
    gainful = ratio > 0
    share = np.where(full_costs > 0, affordable, gainful)
    if not equal:
        multiplier = np.where(total_cost > budget, np.maximum(multiplier, 0), 0)
        share = share * gainful
    taken = np.empty_like(share)
    taken[best_first] = share
    return multiplier, taken * lengths


def valid_multipliers(region: Region, proposed: Array) -> Array:
    """The proposed multipliers (N, m), made finite, and non-negative for inequalities.

    The first row's is zero, and is left for the caller to choose.
    """
    multipliers = np.where(region.equal, proposed, np.maximum(proposed, 0))
    multipliers[:, 0] = 0
    return np.where(np.isfinite(multipliers), multipliers, 0)


def fractional_bound(
    program: Program, region: Region, witness: Witness, t: Majorant, anchor: Array, multipliers: Array
) -> Bound:
    """The bound over all fractional designs, with the concave t replaced by its tangent at `anchor` (N, J).

    The first row's multiplier is chosen here. With the total alone, this is Theorem 1 of docs/paper.md.
    """
    slopes = slopes_at(program, t, anchor, anchor)
    multipliers = valid_multipliers(region, multipliers)
    reduced = slopes - np.einsum("...m,...mj->...j", multipliers, region.rows)

    first_row = region.rows[:, 0]
    budget = np.broadcast_to(region.limits[:, 0] - (first_row * region.lower).sum(axis=1), len(anchor))
    lengths = np.broadcast_to(region.reach - region.lower, anchor.shape)
    multipliers[:, 0], _ = fill_knapsack(reduced, first_row, lengths, budget, region.equal[0, 0])
    reduced = reduced - multipliers[:, :1] * first_row

    # Each point's term is linear, so it is largest at one of the ends.
    best_ends = np.where(reduced > 0, region.reach, region.lower)
    terms = heights_at(program, t, anchor) - slopes * anchor + reduced * best_ends
    floor = floor_from(program, t, region, multipliers, terms)
    return Bound(floor=floor, witness=witness, peaks=anchor, multipliers=multipliers, slopes=slopes)
