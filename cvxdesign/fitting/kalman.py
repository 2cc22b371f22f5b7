"""The `Factor` of long schedules, in a time that grows as the number of visits does.

V = V₀ + Z·G·Z', where Z holds the few random effects of a level or a line, and V₀ is a Markov chain
with variance v and correlations φ, plus independent noise d. Kalman's filter whitens V₀. It predicts
visit j as m_j with variance P_j, and leaves an innovation e_j with variance F_j = P_j + d_j:

    m_j = φ_j·m_{j−1} + g_j·e_{j−1},   g_j = φ_j·P_{j−1} / F_{j−1},   a_j = φ_j − g_j.

The differences y_j − φ_j·y_{j−1} have a tridiagonal covariance, whose LDL' has F for D and −a for L.
All else, derivatives included, is a linear recurrence, which is a bidiagonal system. So LAPACK runs
through the visits of all schedules at once, with φ = 0 at the first of each. Nothing is divided by
v, d or 1 − φ², so the boundaries of the model need no cases of their own.

The effects are a correction of low rank: V⁻¹ = V₀⁻¹ − UU'.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..support import linalg
from ..support.checks import Array
from .parts import Chain, Nugget
from .sample import Batch
from .variances import Structure


def _before(rows: Array) -> Array:
    """At each visit, the entry of the one before; 0 at the first."""
    found = np.zeros(rows.shape)
    found[:, 1:] = rows[:, :-1]
    return found


def _after(rows: Array) -> Array:
    return _before(rows[:, ::-1])[:, ::-1]


def _recur(carry: Array, source: Array, backwards: bool = False) -> Array:
    """x_j = source_j + carry_j·x_{j−1} along the visits; backwards, x_j = source_j + carry_{j+1}·x_{j+1}."""
    if not source.size or not carry.any():
        return source
    band = np.zeros((2, carry.size), order="F")
    band[1, :-1] = -carry.ravel()[1:]
    found, _ = lapack.dtbtrs(band, source.reshape(carry.size, -1), "L", "T" if backwards else "N", "U")
    return found.reshape(source.shape)


class _Changes(NamedTuple):
    """Derivatives of V₀'s ingredients by θ, which is the last axis."""

    noise: Array
    variance: Array  # only that axis
    phi: Array


class Filtered:
    """Numbers for each visit have the shape schedules × visits × 1."""

    def __init__(self, structure: Structure, theta: Array, batch: Batch) -> None:
        real = self._real = batch.items[:, :, None] > 0
        self._subjects = batch.subjects[:, None, None]
        wide = (*batch.items.shape, len(theta))
        change = self._change = _Changes(np.zeros(wide), np.zeros(len(theta)), np.zeros(wide))
        change.noise[:, :, :1] = real / np.maximum(batch.items[:, :, None], 1)
        self._phi = np.zeros(real.shape)
        self._loadings = np.zeros(real.shape)
        self._patterns = np.zeros((len(theta), 1, 1))  # the derivatives of G
        for part, at in structure.places:
            if isinstance(part, Nugget):
                change.noise[:, :, at] = real
            elif isinstance(part, Chain):
                phi, slope = part.correlations(theta[at], np.diff(part.clock(batch)))
                self._phi[:, 1:, 0] = phi * real[:, 1:, 0]
                change.phi[:, 1:, at.stop - 1] = slope * real[:, 1:, 0]
                change.variance[at.start] = 1
            else:
                loadings, patterns = part.effects(batch)
                self._loadings = loadings * real
                self._patterns = np.zeros((len(theta), *patterns.shape[1:]))
                self._patterns[at] = patterns
        self._variance = change.variance @ theta
        self._filter(change.noise @ theta[:, None] + ~real)
        self._correct(np.tensordot(theta, self._patterns, 1))

    def _filter(self, noise: Array) -> None:
        """F, a and g, and the log determinant of V₀."""
        phi = self._phi
        carried = phi * _before(noise)
        diagonal = self._variance * (1 - phi**2) * self._real + noise + phi * carried
        total, below, failed = lapack.dpttrf(diagonal.ravel(), -carried.ravel()[1:])
        self._total = total.reshape(phi.shape) * (np.nan if failed else 1)
        self._carry = np.append(0, -below).reshape(phi.shape)
        self._noise, self._gain, self._scale = noise, phi - self._carry, self._real / np.sqrt(self._total)
        self.log_det = float((self._subjects * np.log(self._total)).sum())

    def _correct(self, covariance: Array) -> None:
        """Orthogonal columns Y with W₀·V·W₀' = I + YY', and what the inverse root of that needs."""
        values, vectors = linalg.eigh(covariance)
        white = self._white(self._loadings @ (vectors * np.sqrt(np.maximum(values, 0))))
        sizes, turn = linalg.eigh(white.mT @ white)
        self._effects = white @ turn
        self._roots = np.sqrt(1 + np.maximum(sizes, 0))[:, None, :]
        self.log_det += 2 * float((self._subjects * np.log(self._roots)).sum())

    def _white(self, columns: Array) -> Array:
        return self._scale * _recur(self._carry, columns - self._phi * _before(columns))

    def _back(self, columns: Array) -> Array:
        found = _recur(self._carry, self._scale * columns, backwards=True)
        return found - _after(self._phi * found)

    def _shrunk(self, columns: Array) -> Array:
        """(I + YY')^(−1/2)·columns."""
        return columns - self._effects @ (self._effects.mT @ columns / (self._roots * (1 + self._roots)).mT)

    def white(self, columns: Array) -> Array:
        return self._shrunk(self._white(columns))

    def back(self, columns: Array) -> Array:
        return self._back(self._shrunk(columns))

    def _own_slopes(self, columns: Array) -> list[Array]:
        """Each derivative of V₀ times the columns. The correlations below the diagonal are a recurrence."""
        phi = self._phi
        change = self._change
        found = [change.noise[:, :, a, None] * columns for a in range(len(change.variance))]
        for a in np.flatnonzero(change.variance):  # the chain's variance, which its decay follows
            early = _recur(phi, columns)
            late = _recur(phi, columns, backwards=True)
            slope = self._variance * change.phi[:, :, a + 1, None]
            found[a] = early + late - columns
            found[a + 1] = _recur(phi, slope * _before(early)) + _recur(
                phi, _after(slope * late), backwards=True
            )
        return found

    def slopes(self, columns: Array) -> list[Array]:
        inner = self._loadings.mT @ columns
        own = self._own_slopes(columns)
        return [
            each + self._loadings @ (pattern @ inner)
            for each, pattern in zip(own, self._patterns, strict=True)
        ]

    def _predictions(self) -> Array:
        """The derivatives of P, from P_j = v·(1 − φ_j²) + φ_j²·(P·d / F)_{j−1}."""
        phi = self._phi
        change = self._change
        left = _before(self._noise * (1 - self._noise / self._total))
        source = change.variance * (1 - phi**2) * self._real + 2 * phi * (left - self._variance) * change.phi
        return _recur(self._carry**2, source + self._gain**2 * _before(change.noise))

    def _correction(self) -> Array:
        """U."""
        return self._back(self._effects / self._roots)

    def gradient(self, pulls: Array) -> Array:
        own = np.einsum(
            "sj,sja->a", (self._subjects / self._total)[:, :, 0], self._predictions() + self._change.noise
        )
        both = np.concatenate([pulls, np.sqrt(self._subjects) * self._correction()], axis=2)
        own -= [np.vdot(both, each) for each in self._own_slopes(both)]
        # For the effects, V⁻¹ is not taken as a difference, which would cancel where they dominate.
        white = self.white(self._loadings)
        inner = self._loadings.mT @ pulls
        by_covariance = (self._subjects * (white.mT @ white) - inner @ inner.mT).sum(axis=0)
        return own + (self._patterns * by_covariance).sum(axis=(1, 2))

    def _own_pairs(self) -> Array:
        """`pairs` of V₀: the sum of F_a·F_b / F² + 2·E[m_a·m_b] / F, for the derivatives m_a of m."""
        phi = self._phi
        carry = self._carry
        total = self._total
        change = self._change
        by_total = self._predictions() + change.noise
        kept = self._noise / total
        by_gain = change.phi * _before(1 - kept) + phi * _before((kept * by_total - change.noise) / total)
        explained, last = _before(self._variance - (total - self._noise)), _before(total)  # E[m²] and F
        mixed = _before(
            _recur(phi * carry, phi * change.phi * explained + self._gain * by_gain * last)
        )  # E[m·m_a]
        # E[m_a·m_b] is a recurrence too. Its sum is that of its sources, with weights that run backwards.
        weight = _recur(carry**2, self._subjects / total, backwards=True)

        def summed(left: Array, right: Array) -> Array:
            return np.tensordot(left, right, ([0, 1], [0, 1]))

        cross = summed(weight * carry * change.phi, mixed)
        means = summed(weight * explained * change.phi, change.phi) + summed(weight * last * by_gain, by_gain)
        return summed(self._subjects * by_total / total**2, by_total) + 2 * (means + cross + cross.T)

    def pairs(self) -> Array:
        root = np.sqrt(self._subjects)
        correction = self._correction()
        sides = self._own_slopes(correction)
        long = np.array([(root * self._white(side)).ravel() for side in sides])
        short = np.array([(root * (correction.mT @ side)).ravel() for side in sides])
        found = self._own_pairs() - 2 * long @ long.T + short @ short.T
        # Where a belongs to the effects, the trace is that of E_a·H'V_b·H, for H = V⁻¹Z.
        solved = self.back(self.white(self._loadings))
        inner = np.array([(self._subjects * (solved.mT @ side)).sum(axis=0) for side in self.slopes(solved)])
        rows = np.tensordot(self._patterns, inner, ([1, 2], [1, 2]))
        effects = self._patterns.any(axis=(1, 2))
        found[effects] = rows[effects]
        found[:, effects] = rows[effects].T
        return found
