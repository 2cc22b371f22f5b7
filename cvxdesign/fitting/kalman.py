"""The `Factor` of long schedules, in a time that grows as the number of visits does.

The covariance of the visit means y is V = V₀ + Z·G·Z'. Z holds the few lasting effects of a level or a line,
and G is their covariance. V₀ is a Markov chain with the variance v and the correlation φ_j between the visits
j − 1 and j, plus independent noise of variance d_j. A subscript a or b marks a derivative by θ_a or θ_b.

Kalman's filter gives a W₀ with W₀'W₀ = V₀⁻¹. It predicts the chain at visit j as m_j, with an error of
variance P_j, and leaves the innovation e_j = y_j − m_j with the variance F_j = P_j + d_j:

    m_j = φ_j·m_{j−1} + g_j·e_{j−1},   with the gain g_j = φ_j·P_{j−1} / F_{j−1},
    e_j = y_j − φ_j·y_{j−1} + c_j·e_{j−1},   with the carry c_j = φ_j − g_j.

The differences y_j − φ_j·y_{j−1} have a tridiagonal covariance, whose LDL' has F for D and −c for L.
All else, derivatives included, is a linear recurrence, which is a bidiagonal system. So LAPACK runs
through the visits of all schedules at once, with φ = 0 at the first of each. Nothing is divided by
v, d or 1 − φ², so the boundaries of the model need no cases of their own.

The lasting effects are a correction of low rank. Take orthogonal columns Y with W₀·V·W₀' = I + YY'. Then

    W = (I + YY')^(−1/2)·W₀   and   V⁻¹ = V₀⁻¹ − UU',   where U = W₀'·Y·(I + Y'Y)^(−1/2).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..support import linalg
from ..support.checks import Array
from .batches import Batch
from .parts import NuggetPart, SerialPart
from .variances import Structure


def _previous(values: Array) -> Array:
    """At each visit (axis 1), the value of the one before; 0 at the first."""
    shifted = np.zeros(values.shape)
    shifted[:, 1:] = values[:, :-1]
    return shifted


def _following(values: Array) -> Array:
    """At each visit (axis 1), the value of the one after; 0 at the last."""
    return _previous(values[:, ::-1])[:, ::-1]


def _recur(factor: Array, source: Array, backwards: bool = False) -> Array:
    """Solve x_j = source_j + factor_j·x_{j−1} along the visits, for each column of `source`.

    Backwards, the recurrence is x_j = source_j + factor_{j+1}·x_{j+1}, which is the transposed system.
    """
    if not source.size or not factor.any():
        return source
    band = np.zeros((2, factor.size), order="F")  # LAPACK takes the diagonal, in row 0, to be ones.
    band[1, :-1] = -factor.ravel()[1:]
    transpose = "T" if backwards else "N"
    solution, _ = lapack.dtbtrs(band, source.reshape(factor.size, -1), uplo="L", trans=transpose, diag="U")
    return solution.reshape(source.shape)


def _summed_products(left: Array, right: Array) -> Array:
    """For each a and b, the sum of left_a·right_b over all schedules and visits."""
    return np.tensordot(left, right, ([0, 1], [0, 1]))


class _ChainDerivatives(NamedTuple):
    """The derivatives of what makes up V₀. The last axis runs over θ."""

    noise: Array  # d_a: schedules × visits × θ
    variance: Array  # v_a: 1 at the chain's variance, and 0 elsewhere
    phi: Array  # φ_a: schedules × visits × θ


class Filtered:
    """The `Factor` by Kalman's filter. Numbers for each visit have the shape schedules × visits × 1."""

    def __init__(self, structure: Structure, theta: Array, batch: Batch) -> None:
        is_real = batch.items[:, :, None] > 0
        by_visit_and_theta = (*batch.items.shape, len(theta))
        derivatives = _ChainDerivatives(
            noise=np.zeros(by_visit_and_theta),
            variance=np.zeros(len(theta)),
            phi=np.zeros(by_visit_and_theta),
        )
        derivatives.noise[:, :, :1] = is_real / np.maximum(batch.items[:, :, None], 1)
        self._is_real = is_real
        self._subjects = batch.subjects[:, None, None]
        self._derivatives = derivatives
        self._phi = np.zeros(is_real.shape)
        self._loadings = np.zeros(is_real.shape)  # Z: schedules × visits × effects
        self._patterns = np.zeros((len(theta), 1, 1))  # G_a: θ × effects × effects
        for part, entries in structure.placed_parts:
            if isinstance(part, NuggetPart):
                derivatives.noise[:, :, entries] = is_real
            elif isinstance(part, SerialPart):
                variance_entry, decay_entry = range(entries.start, entries.stop)
                phi, by_decay = part.correlations(theta[decay_entry], np.diff(part.clock(batch)))
                self._phi[:, 1:, 0] = phi * is_real[:, 1:, 0]
                derivatives.phi[:, 1:, decay_entry] = by_decay * is_real[:, 1:, 0]
                derivatives.variance[variance_entry] = 1
            else:
                loadings, patterns = part.effects(batch)
                self._loadings = loadings * is_real
                self._patterns = np.zeros((len(theta), *patterns.shape[1:]))
                self._patterns[entries] = patterns

        # v, d and G are linear in θ. Padding gets noise of variance 1, which adds nothing to log det V.
        self._variance = derivatives.variance @ theta
        self._noise = derivatives.noise @ theta[:, None] + ~is_real
        self._filter()
        self._add_lasting_effects(np.tensordot(theta, self._patterns, 1))

    def _filter(self) -> None:
        """Find F, c and g, and the log determinant of V₀."""
        phi = self._phi
        # The differences have these variances, and neighbours have the covariance −φ_j·d_{j−1}.
        carried_noise = phi * _previous(self._noise)
        diagonal = self._variance * (1 - phi**2) * self._is_real + self._noise + phi * carried_noise
        pivots, subdiagonal, failed = lapack.dpttrf(diagonal.ravel(), -carried_noise.ravel()[1:])
        self._innovation_variance = np.full(phi.shape, np.nan) if failed else pivots.reshape(phi.shape)
        self._inverse_sd = self._is_real / np.sqrt(self._innovation_variance)
        self._carry = np.append(0, -subdiagonal).reshape(phi.shape)
        self._gain = phi - self._carry
        self.log_det = float((self._subjects * np.log(self._innovation_variance)).sum())

    def _add_lasting_effects(self, covariance: Array) -> None:
        """From G, find Y and the roots of the diagonal matrix I + Y'Y, and complete the log determinant."""
        variances, directions = linalg.eigh(covariance)
        whitened = self._whiten_chain(self._loadings @ (directions * np.sqrt(np.maximum(variances, 0))))
        squared_lengths, rotation = linalg.eigh(whitened.mT @ whitened)
        self._effects = whitened @ rotation  # Y: schedules × visits × effects
        self._roots = np.sqrt(1 + np.maximum(squared_lengths, 0))[:, None, :]
        self.log_det += 2 * float((self._subjects * np.log(self._roots)).sum())

    def _whiten_chain(self, columns: Array) -> Array:
        """W₀·columns: the innovations, each divided by its standard deviation."""
        return self._inverse_sd * _recur(self._carry, columns - self._phi * _previous(columns))

    def _whiten_chain_transposed(self, columns: Array) -> Array:
        """W₀'·columns."""
        solution = _recur(self._carry, self._inverse_sd * columns, backwards=True)
        return solution - _following(self._phi * solution)

    def _shrink(self, columns: Array) -> Array:
        """(I + YY')^(−1/2)·columns, which divides the part along each column of Y by its root."""
        along_effects = self._effects.mT @ columns / (self._roots * (1 + self._roots)).mT
        return columns - self._effects @ along_effects

    def _correction(self) -> Array:
        """U: schedules × visits × effects."""
        return self._whiten_chain_transposed(self._effects / self._roots)

    def whiten(self, columns: Array) -> Array:
        return self._shrink(self._whiten_chain(columns))

    def whiten_transposed(self, columns: Array) -> Array:
        return self._whiten_chain_transposed(self._shrink(columns))

    def _chain_derivatives_times(self, columns: Array) -> list[Array]:
        """Each derivative of V₀ times the columns.

        The chain's correlation matrix is T + T' − I, where multiplying by the lower triangle T is the
        recurrence with the factors φ. The derivative of T is T·Φ·T, for Φ with φ_a below its diagonal.
        """
        phi = self._phi
        derivatives = self._derivatives
        products = [derivatives.noise[:, :, a, None] * columns for a in range(len(derivatives.variance))]
        for variance_entry in np.flatnonzero(derivatives.variance):  # There is one, or none without a chain.
            decay_entry = variance_entry + 1
            from_earlier = _recur(phi, columns)
            from_later = _recur(phi, columns, backwards=True)
            by_decay = self._variance * derivatives.phi[:, :, decay_entry, None]
            products[variance_entry] = from_earlier + from_later - columns
            below = _recur(phi, by_decay * _previous(from_earlier))
            products[decay_entry] = below + _recur(phi, _following(by_decay * from_later), backwards=True)
        return products

    def derivatives_times(self, columns: Array) -> list[Array]:
        projected = self._loadings.mT @ columns
        return [
            of_chain + self._loadings @ (pattern @ projected)
            for of_chain, pattern in zip(self._chain_derivatives_times(columns), self._patterns, strict=True)
        ]

    def _innovation_variance_derivatives(self) -> Array:
        """F_a = P_a + d_a (schedules × visits × θ), from P_j = v·(1 − φ_j²) + φ_j²·(P·d / F)_{j−1}."""
        phi = self._phi
        derivatives = self._derivatives
        # P·d / F is the variance that is left of the chain once a visit has been seen.
        remaining = _previous(self._noise * (1 - self._noise / self._innovation_variance))
        source = derivatives.variance * (1 - phi**2) * self._is_real
        source += 2 * phi * (remaining - self._variance) * derivatives.phi
        source += self._gain**2 * _previous(derivatives.noise)
        return _recur(self._carry**2, source) + derivatives.noise

    def gradient(self, solved: Array) -> Array:
        # For the chain, tr(V⁻¹V_a) is the sum of F_a / F less tr(U'V_a·U). So U counts as `solved` does.
        weights = (self._subjects / self._innovation_variance)[:, :, 0]
        of_chain = np.einsum("sj,sja->a", weights, self._innovation_variance_derivatives())
        columns = np.concatenate([solved, np.sqrt(self._subjects) * self._correction()], axis=2)
        of_chain -= [np.vdot(columns, product) for product in self._chain_derivatives_times(columns)]

        # For the effects, V⁻¹ is not taken as a difference, which would cancel where they dominate.
        whitened = self.whiten(self._loadings)
        projected = self._loadings.mT @ solved
        by_covariance = (self._subjects * (whitened.mT @ whitened) - projected @ projected.mT).sum(axis=0)
        return of_chain + (self._patterns * by_covariance).sum(axis=(1, 2))

    def _chain_pair_traces(self) -> Array:
        """`pair_traces` of V₀ alone, which is the sum of F_a·F_b / F² + 2·E[m_a·m_b] / F over the visits.

        The derivative of the prediction follows m_a ← c·m_a + φ_a·m + g_a·e, where m_a, m and e on the right
        belong to the previous visit, and e is uncorrelated with the other two. So E[m·m_a] and E[m_a·m_b]
        are recurrences too.
        """
        phi = self._phi
        carry = self._carry
        F = self._innovation_variance
        F_a = self._innovation_variance_derivatives()
        phi_a = self._derivatives.phi
        noise_share = self._noise / F  # g_j = φ_j·(1 − this at j − 1)
        gain_a = phi_a * _previous(1 - noise_share)
        gain_a += phi * _previous((noise_share * F_a - self._derivatives.noise) / F)

        # These are moments at the previous visit: E[m²] = v − P, then E[e²] = F, and then E[m·m_a].
        prediction_square = _previous(self._variance - (F - self._noise))
        innovation_square = _previous(F)
        cross_moment = _previous(
            _recur(phi * carry, phi * phi_a * prediction_square + self._gain * gain_a * innovation_square)
        )
        # The sum of E[m_a·m_b] / F is that of its recurrence's sources, under weights that run backwards.
        weight = _recur(carry**2, self._subjects / F, backwards=True)
        squares = _summed_products(weight * prediction_square * phi_a, phi_a)
        squares += _summed_products(weight * innovation_square * gain_a, gain_a)
        cross = _summed_products(weight * carry * phi_a, cross_moment)
        return _summed_products(self._subjects * F_a / F**2, F_a) + 2 * (squares + cross + cross.T)

    def pair_traces(self) -> Array:
        # Where a and b belong to the chain, V⁻¹ = V₀⁻¹ − UU' gives the trace of V₀, less twice the inner
        # product of W₀·V_a·U and W₀·V_b·U, plus that of U'·V_a·U and U'·V_b·U.
        weights = np.sqrt(self._subjects)
        correction = self._correction()
        products = self._chain_derivatives_times(correction)
        one_sided = np.array([(weights * self._whiten_chain(product)).ravel() for product in products])
        two_sided = np.array([(weights * (correction.mT @ product)).ravel() for product in products])
        traces = self._chain_pair_traces() - 2 * one_sided @ one_sided.T + two_sided @ two_sided.T

        # Where a belongs to the effects, the trace is that of G_a·H'·V_b·H, for H = V⁻¹Z.
        solved = self.whiten_transposed(self.whiten(self._loadings))
        quadratic_forms = np.array(
            [
                (self._subjects * (solved.mT @ product)).sum(axis=0)
                for product in self.derivatives_times(solved)
            ]
        )
        effect_traces = np.tensordot(self._patterns, quadratic_forms, ([1, 2], [1, 2]))
        is_effect = self._patterns.any(axis=(1, 2))
        traces[is_effect] = effect_traces[is_effect]
        traces[:, is_effect] = effect_traces[is_effect].T
        return traces
