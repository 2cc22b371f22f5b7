"""The integral L of a subject's likelihood over their abilities, by adaptive Gauss-Hermite quadrature.

The abilities at the visits are μ + u. The effects are u = F·e for a standard normal e, so that Σ = FF'.
Visit j has the log-likelihood ℓ_j of its ability.

Put a parabola with the slope h_j and the curvature w_j in the place of each ℓ_j, and let W = diag(w). The
posterior of e is then normal, with the mode ê = F'h and the precision P = I + F'WF. For δ = u − Fê and any
parabolas, exactly,

    L = exp(−|ê|²/2) · det(P)^(−1/2) · E[Π_j r_j],    log r_j = ℓ_j − h_j·δ_j + w_j·δ_j²/2,

where the mean is over that normal posterior. The parabolas touch at the mode, so the remainders r_j are
nearly constant, and a few Gauss-Hermite nodes give the mean.

A subject's level or line has the *outer* nodes. Given those, each δ_j has *inner* nodes of its own, and the
δ_j are independent or a Markov chain. By Mehler's formula, a step of that chain with the correlation ρ
multiplies the k-th Hermite coefficient by ρ^k. So a forward filter needs no finer grid as ρ nears 1.

With B = (I + WΣ)⁻¹, t = (log r)′ and s = h + B·t, Stein's lemma gives the derivatives as means over the
true posterior:

    ∂ log L / ∂μ = E[s],    2·∂ log L / ∂Σ = E[ss'] − BW + B·diag(E[t′])·B'.

These hold where Σ is singular too, and nothing in them cancels when the items are many.

An array *on the nodes* has the shape subjects × visits × outer nodes × inner nodes, or "njok" in `einsum`.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ...support import linalg
from ...support.checks import Array
from .batches import SubjectBatch
from .cells import damping

#: Newton's method takes at most this many steps to the mode. From the last mode, two or three are enough.
_NEWTON_STEPS = 60
#: It ends once no step is longer than this many logits. The mode only places the nodes.
_SETTLED_STEP = 1e-4


class RandomEffects(NamedTuple):
    """The random effects of a batch of subjects."""

    factor: Array  # F: subjects × visits × effects, with the inner columns first
    outer_count: int  # how many of the last columns belong to a level or a line
    serial: bool  # whether the inner columns are those of a chain; if not, each belongs to one visit


class NormalPosterior(NamedTuple):
    """The posterior under the parabolas. The first three arrays are subjects × visits."""

    ability: Array  # at the mode
    slope: Array  # h
    curvature: Array  # w
    factor: Array  # G, of the shape of F, with δ = G·z for a standard normal z
    log_scale: Array  # for each subject, the log of the factors of L that stand before the mean

    @property
    def shrinkage(self) -> Array:
        """B = I − W·GG': subjects × visits × visits."""
        return np.eye(self.curvature.shape[1]) - self.curvature[:, :, None] * (self.factor @ self.factor.mT)

    @property
    def score_precision(self) -> Array:
        """BW = (Σ + W⁻¹)⁻¹, the precision of the normal scores whose likelihood the parabolas are."""
        return self.shrinkage * self.curvature[:, None, :]


class Integral(NamedTuple):
    """The sum of log L over a batch of subjects, and its derivatives."""

    value: float
    by_mean: Array  # subjects × visits
    by_cell_shift: Array  # one for each cell
    by_covariance: Array  # subjects × visits × visits


def normal_posterior(
    batch: SubjectBatch, effects: RandomEffects, mean: Array, cell_shift: Array, start: Array
) -> NormalPosterior:
    """Find the mode by Newton's method, from the abilities `start`. Those and μ are subjects × visits."""
    F = effects.factor
    u = start - mean
    steepest = batch.cells.steepest
    for _ in range(_NEWTON_STEPS):
        terms = batch.terms(mean + u, cell_shift)
        w = np.maximum(terms.curvature, 0)  # With guessing, ℓ is not concave.
        root = linalg.inverse_root(np.eye(F.shape[2]) + F.mT @ (w[:, :, None] * F))  # root'·root = P⁻¹
        G = F @ root.mT
        # The mode under these parabolas is GG'·(ℓ′ + w·u), and ê is root'·G'·(ℓ′ + w·u).
        standardised_mode = G.mT @ (terms.slope + w * u)[:, :, None]
        mode = (G @ standardised_mode)[:, :, 0]
        step = mode - u
        step_in_logits = steepest * np.abs(step).max(axis=1, keepdims=True)
        if not step_in_logits.max() > _SETTLED_STEP:
            break
        u = u + step * damping(step_in_logits)
    squared_mode = ((root.mT @ standardised_mode) ** 2).sum(axis=(1, 2))
    return NormalPosterior(
        ability=mean + mode,
        slope=terms.slope - w * step,  # The parabola's slope, moved from u to the mode.
        curvature=w,
        factor=G,
        log_scale=np.log(linalg.diagonal(root)).sum(axis=1) - squared_mode / 2,
    )


class _Remainders(NamedTuple):
    """What the parabolas leave of each visit's likelihood, on the nodes."""

    log_r: Array
    t: Array  # the first derivative of log r
    t_prime: Array  # the second
    cell_slope: Array  # ℓ′ of each cell: cells × all nodes


class _NodePosterior(NamedTuple):
    """The true posterior, as the nodes represent it. For each subject, E[Π r] = exp(log_peak)·total."""

    mass: Array  # on the nodes; it adds up to 1 for each subject and visit
    pair_means: Array  # subjects × visits × visits: E[t_i·t_j], off the diagonal only
    log_peak: Array
    total: Array


def integrate(
    batch: SubjectBatch, effects: RandomEffects, posterior: NormalPosterior, cell_shift: Array, nodes: int
) -> Integral:
    """The sum of log L and its derivatives, with this many nodes in each dimension."""
    inner_count = posterior.factor.shape[2] - effects.outer_count
    inner, outer = np.split(posterior.factor, [inner_count], axis=2)
    outer_nodes, outer_weights = _gauss_hermite(nodes, effects.outer_count)
    inner_nodes, inner_weights = _gauss_hermite(nodes, min(inner_count, 1))
    inner_sds = np.sqrt(linalg.squares(inner))
    # Without inner effects there is one inner node with no coordinates, whose sum is 0.
    delta = (outer @ outer_nodes.T)[..., None] + inner_sds[:, :, None, None] * inner_nodes.sum(axis=1)
    remainders = _remainders(batch, posterior, delta, cell_shift)

    correlations = None
    if effects.serial:
        covariances = (inner[:, 1:] * inner[:, :-1]).sum(axis=2)
        correlations = np.nan_to_num(covariances / (inner_sds[:, 1:] * inner_sds[:, :-1]))
    on_nodes = _node_posterior(remainders, outer_weights, inner_weights, correlations)

    by_mean, by_covariance = _stein_derivatives(posterior, remainders, on_nodes)
    if batch.cells.covariate_offsets.size:
        cell_mass = on_nodes.mass.reshape(batch.visits.size, -1)[batch.cells.visit]
        by_cell_shift = np.einsum("ck,ck->c", remainders.cell_slope, cell_mass)
    else:  # Without covariates nothing shifts a cell.
        by_cell_shift = np.zeros(len(batch.cells.visit))
    return Integral(
        value=float((posterior.log_scale + on_nodes.log_peak + np.log(on_nodes.total)).sum()),
        by_mean=by_mean,
        by_cell_shift=by_cell_shift,
        by_covariance=by_covariance,
    )


def _remainders(
    batch: SubjectBatch, posterior: NormalPosterior, delta: Array, cell_shift: Array
) -> _Remainders:
    """log r and its derivatives at the deviations δ from the mode, which are on the nodes."""
    h = posterior.slope[:, :, None, None]
    w = posterior.curvature[:, :, None, None]
    terms = batch.terms(posterior.ability[:, :, None, None] + delta, cell_shift)
    minus_parabola_slope = w * delta - h
    return _Remainders(
        log_r=terms.value + delta * (minus_parabola_slope - h) / 2,
        t=terms.slope + minus_parabola_slope,
        t_prime=w - terms.curvature,
        cell_slope=terms.cell_slope,
    )


def _node_posterior(
    remainders: _Remainders, outer_weights: Array, inner_weights: Array, correlations: Array | None
) -> _NodePosterior:
    """Weight the nodes by Π r.

    `correlations` (subjects × visits − 1) are those of neighbouring δ_j given the outer effects, or None if
    the δ_j are then independent. The largest term is taken out before each exponential, to avoid overflow.
    """
    # Scale each r_j to the mean 1 over the inner nodes, and move the scales into the outer nodes' weights.
    inner_peak = (remainders.log_r + np.log(inner_weights)).max(axis=3, keepdims=True)
    r = np.exp(remainders.log_r - inner_peak)
    inner_mean = r @ inner_weights
    r /= inner_mean[..., None]
    log_outer_mass = (inner_peak[..., 0] + np.log(inner_mean)).sum(axis=1) + np.log(outer_weights)
    log_peak = log_outer_mass.max(axis=1)
    outer_mass = np.exp(log_outer_mass - log_peak[:, None])

    if correlations is None:
        mass, pair_sums = _independent_visits(r, remainders.t, outer_mass, inner_weights)
    else:
        mass, pair_sums = _chained_visits(r, remainders.t, outer_mass, correlations)
    total = mass[:, 0].sum(axis=(1, 2))  # Any visit's masses have the same sum.
    mass /= total[:, None, None, None]
    pair_sums /= total[:, None, None]
    return _NodePosterior(mass=mass, pair_means=pair_sums, log_peak=log_peak, total=total)


def _independent_visits(r: Array, t: Array, outer_mass: Array, inner_weights: Array) -> tuple[Array, Array]:
    """Each node's mass and, off the diagonal, the sums of t_i·t_j under it. Neither is normalised yet.

    `outer_mass` is subjects × outer nodes. Given an outer node, the mean of a product is that of each factor.
    """
    inner_mass = r * inner_weights
    mean_t = np.einsum("njok,njok->njo", inner_mass, t)
    return inner_mass * outer_mass[:, None, :, None], (mean_t * outer_mass[:, None]) @ mean_t.mT


def _chained_visits(r: Array, t: Array, outer_mass: Array, correlations: Array) -> tuple[Array, Array]:
    """The same as `_independent_visits` along a Markov chain, by a backward and a forward pass.

    Each pass holds a function of δ_j by its values at the inner nodes, times the roots of their weights. The
    product of the two passes thus has the whole weights.
    """
    subjects, visits, _, nodes = r.shape
    hermite = _hermite_matrix(nodes)
    root_weights = hermite[:, 0]  # The first polynomial is the constant 1.
    powers = correlations[:, :, None] ** np.arange(nodes)

    def across_gap(values: Array, gap: int) -> Array:
        """Mehler's formula between the visits `gap` and `gap` + 1. It is the same in both directions."""
        coefficients = (values.reshape(-1, nodes) @ hermite).reshape(subjects, -1, nodes) * powers[
            :, gap, None
        ]
        return (coefficients.reshape(-1, nodes) @ hermite.T).reshape(values.shape)

    # Backwards: given δ_j, the mean of the product of r over the later visits.
    later = np.empty(r.shape)
    later[:, -1] = outer_mass[:, :, None] * root_weights
    for j in reversed(range(visits - 1)):
        later[:, j] = across_gap(later[:, j + 1] * r[:, j + 1], j)

    # Forwards: along axis 1, filter 0 is the product of r up to visit j, and filter 1 + i has t_i as well.
    filters = root_weights * r[:, :1]
    mass = np.empty(r.shape)
    pair_sums = np.zeros((subjects, visits, visits))
    for j in range(visits):
        if j > 0:
            filters = across_gap(filters, j - 1) * r[:, j, None]
        mass[:, j] = filters[:, 0] * later[:, j]
        pair_sums[:, j, :j] = np.einsum("niok,nok->ni", filters[:, 1:], t[:, j] * later[:, j])
        filters = np.concatenate([filters, filters[:, :1] * t[:, j, None]], axis=1)
    return mass, pair_sums + pair_sums.mT


def _stein_derivatives(
    posterior: NormalPosterior, remainders: _Remainders, on_nodes: _NodePosterior
) -> tuple[Array, Array]:
    """The derivatives of each subject's log L by μ and by Σ."""
    B = posterior.shrinkage
    h = posterior.slope[:, :, None]
    # E[tt'] + diag(E[t′]), which stands between B and B' in the derivative by Σ.
    moments = on_nodes.pair_means.copy()
    linalg.diagonal(moments)[...] = np.einsum(
        "njok,njok->nj", on_nodes.mass, remainders.t**2 + remainders.t_prime
    )
    mean_Bt = B @ np.einsum("njok,njok->nj", on_nodes.mass, remainders.t)[:, :, None]
    mean_s = h + mean_Bt
    second_order = mean_s @ h.mT + h @ mean_Bt.mT + B @ moments @ B.mT
    return mean_s[:, :, 0], (second_order - B * posterior.curvature[:, None, :]) / 2


@functools.cache
def _gauss_hermite(nodes: int, dimensions: int) -> tuple[Array, Array]:
    """The product rule for a standard normal vector: its nodes (all nodes × dimensions) and their weights."""
    positions, weights = np.polynomial.hermite_e.hermegauss(nodes)
    combinations = np.array(list(itertools.product(range(nodes), repeat=dimensions)), dtype=int)
    return positions[combinations], (weights / weights.sum())[combinations].prod(axis=1)


@functools.cache
def _hermite_matrix(nodes: int) -> Array:
    """The orthogonal matrix of the Hermite polynomials (columns) at the nodes, times the weights' roots."""
    positions, weights = _gauss_hermite(nodes, 1)
    columns = np.sqrt(weights)[:, None] * np.polynomial.hermite_e.hermevander(positions[:, 0], nodes - 1)
    return columns / np.linalg.norm(columns, axis=0)
