"""The integral of subjects' likelihoods over their normal effects u = F·e, where Σ = FF'.

Put a parabola with the slope h_j and the curvature w_j in the place of each visit's ℓ_j. The posterior is
then normal, with the mode ê = F'h and the precision P = I + F'WF. For δ = u − Fê and any parabolas, exactly,

    L = exp(−|ê|²/2) · det(P)^(−1/2) · E[Π_j r_j],    log r_j = ℓ_j − h_j·δ_j + w_j·δ_j²/2.

The parabolas touch at the mode, so the r_j are nearly constant, and Gauss-Hermite nodes give the mean.
A subject's level or line has the *outer* nodes. Given those, each δ_j has *inner* nodes of its own, and the
δ_j are independent or a Markov chain. By Mehler's formula, a step of that chain with the correlation ρ
multiplies the k-th Hermite coefficient by ρ^k. So a forward filter needs no finer grid as ρ nears 1.

With B = (I + WΣ)⁻¹, t = (log r)′ and s = h + B·t, Stein's lemma gives the derivatives as posterior means:

    ∂ log L / ∂μ = E[s],    2·∂ log L / ∂Σ = E[ss'] − BW + B·diag(E[t′])·B'.

These hold where Σ is singular too, and nothing in them cancels when the items are many.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ...support import linalg
from ...support.checks import Array
from .cells import Cells, damping

_STEPS = 60  # to the mode; from the last evaluation's, two or three are enough
_SETTLED = 1e-4  # logits. The mode only places the nodes, so it need not be exact


class Subjects(NamedTuple):
    """Subjects with equally many visits."""

    visits: Array  # subjects × visits: their positions in the sample
    time: Array
    occasion: Array
    rows: Array  # the positions of their cells in the sample
    cells: Cells  # whose `visit` counts through `visits`
    adder: Any  # a sparse matrix that adds the cells of each visit

    def at(self, ability: Array, shift: Array) -> tuple[list[Array], Array, Array]:
        """ℓ, ℓ′ and −ℓ″ by visit, and the last two by cell. `shift` is what covariates add to each cell."""
        rows = ability.reshape(self.visits.size, -1)
        if len(self.rows) == len(rows):
            found = self.cells.at(rows)
            return [each.reshape(ability.shape) for each in found], *found[1:]
        found = self.cells.at(rows[self.cells.visit] + shift[:, None])
        return [(self.adder @ each).reshape(ability.shape) for each in found], *found[1:]


class Effects(NamedTuple):
    """F, for each subject. Its last `outer` columns are those of a level or a line."""

    factor: Array
    outer: int
    serial: bool  # whether the other columns are a chain's; if not, each belongs to one visit


class Posterior(NamedTuple):
    """The normal posterior under the parabolas."""

    ability: Array  # at the mode
    slope: Array  # h
    bend: Array  # w
    spread: Array  # G, with δ = G·x for standard normal x
    log_scale: Array  # of the factor before the mean

    @property
    def shrinkage(self) -> Array:
        """B."""
        return np.eye(self.bend.shape[1]) - self.bend[:, :, None] * (self.spread @ self.spread.mT)


class Integral(NamedTuple):
    """The sum of log L, and its derivatives."""

    value: float
    by_mean: Array  # subjects × visits
    by_cell: Array  # by each cell's shift
    by_covariance: Array  # subjects × visits × visits


def posterior(who: Subjects, effects: Effects, mean: Array, shift: Array, start: Array) -> Posterior:
    """By Newton's method, from the abilities `start`."""
    factor = effects.factor
    u = start - mean
    steepest = who.cells.items.discrimination.max()
    for _ in range(_STEPS):
        _, slope, bend = who.at(mean + u, shift)[0]
        bend = np.maximum(bend, 0)  # with guessing, ℓ is not concave
        root = linalg.inverse_root(np.eye(factor.shape[2]) + factor.mT @ (bend[:, :, None] * factor))
        spread = factor @ root.mT
        white = spread.mT @ (slope + bend * u)[:, :, None]
        mode = (spread @ white)[:, :, 0]
        step = mode - u
        longest = steepest * np.abs(step).max(axis=1, keepdims=True)
        if not longest.max() > _SETTLED:
            break
        u = u + step * damping(longest)
    log_scale = np.log(linalg.diagonal(root)).sum(axis=1) - ((root.mT @ white) ** 2).sum(axis=(1, 2)) / 2
    return Posterior(mean + mode, slope - bend * step, bend, spread, log_scale)


def integral(who: Subjects, effects: Effects, near: Posterior, shift: Array, nodes: int) -> Integral:
    """With this many nodes in each dimension. Arrays run over subjects, visits, outer and inner nodes."""
    inner, outer = np.split(near.spread, [near.spread.shape[2] - effects.outer], axis=2)
    (far, far_weights) = _grid(nodes, effects.outer)
    (x, weights) = _grid(nodes, min(inner.shape[2], 1))
    deviation = np.sqrt(linalg.squares(inner))
    delta = (outer @ far.T)[..., None] + deviation[:, :, None, None] * x.sum(axis=1)
    ability, h, w = (each[:, :, None, None] for each in near[:3])
    (value, slope, bend), by_cell, _ = who.at(ability + delta, shift)
    rise = w * delta - h
    log_r = value + delta * (rise - h) / 2
    tilt = slope + rise

    peak = (log_r + np.log(weights)).max(axis=3, keepdims=True)
    r = np.exp(log_r - peak)
    size = r @ weights
    r /= size[..., None]
    log_share = (peak[..., 0] + np.log(size)).sum(axis=1) + np.log(far_weights)
    top = log_share.max(axis=1)
    share = np.exp(log_share - top[:, None])
    if effects.serial:
        links = (inner[:, 1:] * inner[:, :-1]).sum(axis=2) / (deviation[:, 1:] * deviation[:, :-1])
        mass, pairs = _filtered(r, tilt, share, np.nan_to_num(links))
    else:
        mass = r * weights
        given = np.einsum("njok,njok->njo", mass, tilt)
        mass = mass * share[:, None, :, None]
        pairs = (given * share[:, None]) @ given.mT

    total = mass[:, 0].sum(axis=(1, 2))
    mass /= total[:, None, None, None]
    pairs /= total[:, None, None]
    linalg.diagonal(pairs)[...] = np.einsum("njok,njok->nj", mass, tilt**2 + (w - bend))
    shrinkage = near.shrinkage
    h = near.slope[:, :, None]
    pull = shrinkage @ np.einsum("njok,njok->nj", mass, tilt)[:, :, None]
    second = (h + pull) @ h.mT + h @ pull.mT + shrinkage @ pairs @ shrinkage.mT
    if who.cells.apart.size:
        by_cell = np.einsum("ck,ck->c", by_cell, mass.reshape(who.visits.size, -1)[who.cells.visit])
    return Integral(
        float((near.log_scale + top + np.log(total)).sum()),
        (h + pull)[:, :, 0],
        by_cell if who.cells.apart.size else np.zeros(len(who.rows)),
        (second - shrinkage * near.bend[:, None, :]) / 2,
    )


def _filtered(r: Array, tilt: Array, share: Array, links: Array) -> tuple[Array, Array]:
    """Along a chain: each node's posterior mass and, off the diagonal, E[tt'], both times E[Π r]."""
    count, visits, _, nodes = r.shape
    hermite = _hermite(nodes)
    powers = links[:, :, None] ** np.arange(nodes)

    def carried(values: Array, link: int) -> Array:
        series = (values.reshape(-1, nodes) @ hermite).reshape(count, -1, nodes) * powers[:, link, None]
        return (series.reshape(-1, nodes) @ hermite.T).reshape(values.shape)

    later = np.empty(r.shape)
    later[:, -1] = share[:, :, None] * hermite[:, 0]
    for j in reversed(range(visits - 1)):
        later[:, j] = carried(later[:, j + 1] * r[:, j + 1], j)
    # The first row is the filter itself. Each further one has the factor t of an earlier visit.
    rows = hermite[:, 0] + 0 * r[:, :1]
    mass = np.empty(r.shape)
    pairs = np.zeros((count, visits, visits))
    for j in range(visits):
        rows = (carried(rows, j - 1) if j else rows) * r[:, j, None]
        mass[:, j] = rows[:, 0] * later[:, j]
        pairs[:, j, :j] = np.einsum("niok,nok->ni", rows[:, 1:], tilt[:, j] * later[:, j])
        rows = np.concatenate([rows, rows[:, :1] * tilt[:, j, None]], axis=1)
    return mass, pairs + pairs.mT


@functools.cache
def _grid(nodes: int, dimensions: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes (rows) and weights for a standard normal vector."""
    x, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=dimensions)), dtype=int)
    return x[index], (weights / weights.sum())[index].prod(axis=1)


@functools.cache
def _hermite(nodes: int) -> Array:
    """The orthogonal matrix of the Hermite polynomials (columns) at the nodes, times the weights' roots."""
    x, weights = _grid(nodes, 1)
    columns = np.sqrt(weights)[:, None] * np.polynomial.hermite_e.hermevander(x[:, 0], nodes - 1)
    return columns / np.linalg.norm(columns, axis=0)
