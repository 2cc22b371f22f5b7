"""Lower bounds on the loss of every allowed design: the equivalence theorem in floats.

For any matrices X (p×s) and V (r×s), and every design n,

    tr(X'M(n)X) ≤ t(n) = Σ_b weight_b · (Σ_j d_bj(n_j) |X'a_j − V'l_j|² + |V|²),

and each criterion has loss(n) ≥ κ / tr(X'M(n)X) with κ from X'Q. So no design has a loss below
κ / max t. The maximum is bounded in turn with multipliers on the rows. X and V are the *witness*.
Any witness and multipliers give a true bound, and good ones a tight one. docs/theory.md has the proofs.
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
    """t(n) = Σ gains·d(n) + constant, and log κ."""

    gains: Array  # (N, K, B, J)
    constant: Array  # (N,)
    log_kappa: Array  # (N,)
    size: Array  # (N, K), |X|², which sets the rounding error


class Bound(NamedTuple):
    """What a witness proves: no allowed design has a pooled log loss below `floor`."""

    floor: Array  # (N,)
    witness: Witness
    peaks: Array  # (N, J), the counts at which each point's term of t is replaced by its tangents
    multipliers: Array  # (N, m)
    slopes: Array  # (N, J), the gradient of t at the peaks: the sensitivity


def witness(
    program: Program, found: Information, shares: Array | None = None, roots: Array | None = None
) -> Witness:
    """The witness that is tight at a design. A loss that is not smooth takes its dual weights."""
    memory.require(len(found.inverse) * footprint.certificate(program), "The certificate")
    measure = program.measure
    whitened = found.inverse @ program.targets
    logs, direction = measure.loss(whitened, program.width)
    if roots is not None and not measure.smooth:
        direction = unit(measure.mix(whitened, roots))[1]
    if shares is None:
        shares = program.pool.combine(logs, program.weights)[1]
    directions = found.inverse.mT @ direction * np.sqrt(shares)[..., None, None]
    return Witness(directions, found.left.effects @ directions[:, :, None], shares)


def majorant(program: Program, given: Witness) -> Majorant:
    """What a witness proves. Only the model's matrices enter, and not where the witness came from."""
    blocks = program.blocks
    (directions, effects, _) = given
    left = blocks.regressors @ directions[:, :, None] - blocks.explained(effects)
    gains = blocks.weight[..., None] * linalg.squares(left)
    constant = (blocks.weight * np.einsum("...rs,...rs->...", effects, effects)).sum(axis=(1, 2))
    size = np.einsum("...ps,...ps->...", directions, directions)
    return Majorant(gains, constant, log_kappa(program, directions), size)


def log_kappa(program: Program, directions: Array) -> Array:
    """The numerator of the bound κ / t, which depends on X alone."""
    return program.pool.floor(_log_kappas(program, directions), program.weights)


def _log_kappas(program: Program, directions: Array) -> Array:
    """Each scenario's log κ. X'Q is s×s, so with many targets only a few are formed at a time."""
    stack = directions.shape[:2]
    (size, width) = directions.shape[2:]
    step = max(1, footprint.BATCH // width**2)
    if stack[0] * stack[1] <= step:
        return program.measure.floor(directions.mT @ program.targets, program.width)
    X, Q = (
        np.broadcast_to(each, directions.shape).reshape(-1, size, width)
        for each in (directions, program.targets)
    )
    widths = np.broadcast_to(program.width, stack).ravel()
    parts = (slice(start, start + step) for start in range(0, len(X), step))
    return np.concatenate([program.measure.floor(X[k].mT @ Q[k], widths[k]) for k in parts]).reshape(stack)


def slopes_at(program: Program, line: Majorant, counts: Array, other: Array) -> Array:
    """The slope of each point's term of t between two counts."""
    marginal = program.blocks.marginal(counts[:, None, None], other[:, None, None])
    return np.einsum("nkbj,nkbj->nj", line.gains, marginal)


def heights_at(program: Program, line: Majorant, counts: Array) -> Array:
    """Each point's term of t."""
    return np.einsum("nkbj,nkbj->nj", line.gains, program.blocks.worth(counts[:, None, None]))


def floor_from(program: Program, line: Majorant, region: Region, multipliers: Array, terms: Array) -> Array:
    """log(κ / max t), less a margin for rounding, from the largest value of each point's Lagrangian term."""
    paid = np.abs(multipliers)
    ceiling = (
        line.constant + (multipliers * region.limits + paid * region.slack).sum(axis=1) + terms.sum(axis=1)
    )
    sums = np.abs(terms).sum(axis=1) + (paid * region.slack).sum(axis=1) / ROUNDING
    gross = gross_information(program, program.blocks.worth(region.reach[:, None, None]))
    products = ROUNDOFF * np.sqrt((gross * line.size).sum(axis=1))
    ceiling = ceiling + ROUNDOFF * sums + products * (np.sqrt(np.maximum(ceiling, 1)) + products)
    # A ceiling below zero proves that the region is empty.
    floor = np.where(ceiling < 0, np.inf, line.log_kappa - np.log(ceiling) - LOG_ROUNDOFF - products)
    return np.where(np.isnan(floor), -np.inf, floor)


def best_price(gains: Array, costs: Array, lengths: Array, money: Array, equal: bool) -> tuple[Array, Array]:
    """Fill a knapsack with the best segments first: the multiplier, and how much of each segment is taken."""
    ratio = np.where(costs > 0, gains / costs, np.where(gains > 0, np.inf, -np.inf))
    order = np.argsort(-ratio, axis=1, kind="stable")
    place = np.arange(len(ratio))[:, None], order
    ratio = ratio[place]
    weight = (costs * lengths)[place]
    spent = np.cumsum(weight, axis=1)
    last = (spent < np.minimum(money, spent[:, -1])[:, None]).sum(axis=1)
    price = ratio[place[0][:, 0], last]
    price = np.where(np.isfinite(price), price, 0)
    share = np.where(weight > 0, np.clip((money[:, None] - spent) / weight + 1, 0, 1), ratio > 0)
    if not equal:
        price = np.where(spent[:, -1] > money, np.maximum(price, 0), 0)
        share = share * (ratio > 0)
    taken = np.empty_like(share)
    taken[place] = share
    return price, taken * lengths


def other_prices(region: Region, multipliers: Array) -> Array:
    """Valid multipliers for all rows but the first."""
    prices = np.where(region.equal, multipliers, np.maximum(multipliers, 0))
    prices[:, 0] = 0
    return np.where(np.isfinite(prices), prices, 0)


def fractional_bound(
    program: Program, region: Region, given: Witness, line: Majorant, anchor: Array, multipliers: Array
) -> Bound:
    """The bound over all fractional designs, with t replaced by its tangent at `anchor`.

    The first row's multiplier is chosen here. With the total alone, this is Theorem 1.
    """
    slopes = slopes_at(program, line, anchor, anchor)
    prices = other_prices(region, multipliers)
    reduced = slopes - np.einsum("...m,...mj->...j", prices, region.rows)
    first = region.rows[:, 0]
    lower = region.lower
    reach = region.reach
    money = np.broadcast_to(region.limits[:, 0] - (first * lower).sum(axis=1), len(anchor))
    lengths = np.broadcast_to(reach - lower, anchor.shape)
    prices[:, 0] = best_price(reduced, first, lengths, money, region.equal[0, 0])[0]
    reduced = reduced - prices[:, :1] * first
    terms = (
        heights_at(program, line, anchor) - slopes * anchor + reduced * np.where(reduced > 0, reach, lower)
    )
    return Bound(floor_from(program, line, region, prices, terms), given, anchor, prices, slopes)
