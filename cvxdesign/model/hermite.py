"""Slopes of response curves as series in the orthonormal Hermite polynomials H_k of a standard normal z.

Let a response curve f have the normal argument x + τz, with the mean x and the standard deviation τ (the
spread). The series of its slope has the coefficients

    c_k = E[f′·H_k(z)] / E[f′],    so c_0 = 1.

For f = exp they have a closed form. For the logistic curve, and the mean score of an item with steps, they
are integrated by the trapezoid rule. Slopes are positive and all sums are relative to the largest term, so
nothing overflows or cancels in a far tail.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.checks import Array
from .steps import FAR_LOGIT, score_moments

#: τ may be at most this, since the numbers of terms and of nodes both grow with its square.
MAX_SPREAD = 16.0

# For f = exp, the c_k² are proportional to Poisson probabilities with mean τ² and standard deviation τ.
#: The series runs this many of those standard deviations past the mean.
_EXPONENTIAL_DEVIATIONS = 9
#: It has this many terms more, for the long tail that a small τ gives.
_EXPONENTIAL_EXTRA_TERMS = 16

# The logistic's poles lie π/τ off the real axis. So c_k falls like exp(−π√k/τ), and the trapezoid rule's
# error like exp(−π(2π/step − √k)/τ). The next three numbers put both below 1e-13.
#: The square root of the number of terms grows by this for each unit of τ.
_ROOT_TERMS_PER_SPREAD = 4.6
#: That square root is this at τ = 0, which leaves room for a small τ.
_ROOT_TERMS_AT_ZERO = 3.5
#: The rule has this many times τ + 1 nodes in each unit of z.
_NODE_DENSITY = 2.4

#: The integrands have their mass within 2τ of z = 0. The nodes go this much further, where nothing is left.
_TAIL_WIDTH = 12.0
#: Logits are clipped to this size, since beyond it the precision is below the floats' range at every τ.
_LARGEST_LOGIT = 2000.0
#: The rules up to this τ are cached. Together they take under 30 MB.
_LARGEST_CACHED_SPREAD = 6.0
#: Items are integrated in batches of about this many numbers, which limits the memory.
_BATCH_NUMBERS = 2**21


class Integrals(NamedTuple):
    """Expectations for a response curve f. The leading axes `...` run over the items."""

    log_slope: Array  # (...): log E[f′]
    log_companion: Array  # (...): the log of the one other expectation that the score's variance needs
    series: Array  # (..., terms): the c_k


class _Integrands(NamedTuple):
    """The logs of f′ and of its companion, each items × nodes."""

    log_slope: Array
    log_companion: Array


class _TrapezoidRule(NamedTuple):
    """Nodes and weights w for expectations over z."""

    nodes: Array  # (nodes,)
    log_weights: Array  # (nodes,)
    polynomials: Array  # (terms, nodes): H_k·√w, which stays bounded where H_k alone is huge


def exponential(spread: Array) -> Array:
    """The series for f = exp along a new last axis, in closed form: c_k = τ^k / √k!."""
    largest = float(spread.max())
    terms = math.ceil(largest * (largest + _EXPONENTIAL_DEVIATIONS)) + _EXPONENTIAL_EXTRA_TERMS
    ratios = spread[..., None] / np.sqrt(np.arange(1, terms))  # c_k / c_{k−1}
    return np.cumprod(np.insert(ratios, 0, 1, axis=-1), axis=-1)


def logistic(logit: Array, spread: Array) -> Integrals:
    """The integrals for the logistic curve F, at x and τ of one shape. The companion is 1 − F.

    With d = 1 + exp(−|u|), the curve has F′ = exp(−|u|) / d² and 1 − F = exp(−max(u, 0)) / d.
    """

    def integrands(u: Array, _: slice) -> _Integrands:
        log_d = np.log1p(np.exp(-np.abs(u)))
        return _Integrands(log_slope=-np.abs(u) - 2 * log_d, log_companion=-np.maximum(u, 0) - log_d)

    return _integrate(integrands, logit, spread, _rule_for(spread.max()))


def with_steps(logit: Array, spread: Array, t: Array, scoring: str, effective_spread: float) -> Integrals:
    """The integrals for the mean scores of items with steps. The companion is the score's variance.

    x and τ are times × items, and `t` has each item's steps in logits. `effective_spread` is the largest
    product of an item's τ and its `steepness`, and takes the place of τ in the choice of the rule.
    """
    t_by_entry = np.tile(t, (len(logit), 1))

    def integrands(u: Array, entries: slice) -> _Integrands:
        moments = score_moments(u, t_by_entry[entries], scoring)
        beyond = np.maximum(np.abs(u) - FAR_LOGIT, 0)  # The moments stop there, and their logs fall on.
        return _Integrands(np.log(moments.slope) - beyond, np.log(moments.variance) - beyond)

    return _integrate(integrands, logit, spread, _rule_for(effective_spread), numbers_per_node=t.shape[1] + 1)


def _integrate(
    integrands: Callable[[Array, slice], _Integrands],
    logit: Array,
    spread: Array,
    rule: _TrapezoidRule,
    numbers_per_node: int = 1,
) -> Integrals:
    """`integrands` takes the logits of a batch at the nodes, and its place among the flattened entries."""
    x = np.clip(logit, -_LARGEST_LOGIT, _LARGEST_LOGIT).reshape(-1, 1)
    tau = spread.reshape(-1, 1)
    batch_size = max(1, _BATCH_NUMBERS // (len(rule.nodes) * numbers_per_node))
    batches = []
    for start in range(0, len(x), batch_size):
        entries = slice(start, start + batch_size)
        batches.append(_sums(integrands(x[entries] + tau[entries] * rule.nodes, entries), rule))
    return Integrals(
        log_slope=np.concatenate([batch.log_slope for batch in batches]).reshape(logit.shape),
        log_companion=np.concatenate([batch.log_companion for batch in batches]).reshape(logit.shape),
        series=np.concatenate([batch.series for batch in batches]).reshape(*logit.shape, -1),
    )


def _sums(at_nodes: _Integrands, rule: _TrapezoidRule) -> Integrals:
    log_slope = _log_sum_exp(at_nodes.log_slope + rule.log_weights)
    log_companion = _log_sum_exp(at_nodes.log_companion + rule.log_weights)
    # The polynomials hold one factor √w of each weight, and the slopes get the other.
    series = np.exp(at_nodes.log_slope - log_slope[:, None] + rule.log_weights / 2) @ rule.polynomials.T
    return Integrals(log_slope, log_companion, series)


def _log_sum_exp(logs: Array) -> Array:
    """log Σ exp(logs) for each row, without overflow."""
    largest = logs.max(axis=1)
    return largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1))


def _rule_for(spread: float) -> _TrapezoidRule:
    """A rule that suffices up to this τ. It is rounded up to a multiple of ½, so that few are ever built."""
    rounded = max(math.ceil(2 * spread), 1) / 2
    return _cached_rule(rounded) if rounded <= _LARGEST_CACHED_SPREAD else _build_rule(rounded)


def _build_rule(spread: float) -> _TrapezoidRule:
    """The rule for this τ. The polynomials follow from √k·H_k = z·H_{k−1} − √(k − 1)·H_{k−2}."""
    terms = math.ceil((_ROOT_TERMS_PER_SPREAD * spread + _ROOT_TERMS_AT_ZERO) ** 2)
    step = 1 / (_NODE_DENSITY * (spread + 1))
    nodes_per_side = math.ceil((_TAIL_WIDTH + 2 * spread) / step)
    z = step * np.arange(-nodes_per_side, nodes_per_side + 1)
    log_weights = math.log(step / math.sqrt(2 * math.pi)) - z**2 / 2
    polynomials = np.zeros((terms, len(z)))
    polynomials[0] = np.exp(log_weights / 2)
    for k in range(1, terms):  # at k = 1, the row before the first is the last, which is still zero
        polynomials[k] = (z * polynomials[k - 1] - math.sqrt(k - 1) * polynomials[k - 2]) / math.sqrt(k)
    return _TrapezoidRule(z, log_weights, polynomials)


_cached_rule = functools.cache(_build_rule)
