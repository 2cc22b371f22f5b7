"""E, G and maximin without their kinks, for an optimiser that takes non-linear constraints.

Under model k, the loss is the largest of some pieces v_kp(w) of the shares w. Further variables t, the
*ceilings*, take the place of those maxima. The problem becomes

    minimise  a't    subject to    t_k·s_k / v_kp(w) − 1 ≥ 0  for all k and p.

For one model or a Bayesian mean, each model has a ceiling of its own. Its scale s_k is its loss at the
start, and its price a_k is its share of the mean loss there. For maximin all models have the same ceiling,
and s_k is the model's own optimal loss times the worst ratio to such an optimum at the start. Either way
t = 1 is allowed at the start, and gives the objective 1.

The optimiser's variables are x = (w, t).
"""

from __future__ import annotations

import numpy as np

from ..support.checks import Array
from .shares import Shares
from .task import LossPieces

#: A piece counts as at least this share of its scale, since the constraints divide by it.
_LEAST_PIECE = 1e-9


class EpigraphForm:
    """The objective and the constraints above, with their derivatives in x."""

    def __init__(self, space: Shares) -> None:
        self._space = space
        self._last_shares = b""
        self._last_pieces: LossPieces | None = None
        program = space.task.compiled.program
        shares = space.start()
        pieces = self._pieces(shares).values
        models, pieces_per_model = pieces.shape
        losses = pieces.max(axis=1)
        if program.pool.smooth:
            prior = program.weights[0]
            scales = losses
            ceiling_of_model = np.eye(models)
            prices = prior * scales / (prior @ scales)
        else:
            log_optima = program.weights[0]
            worst_log_ratio = (np.log(losses) - log_optima).max()
            scales = np.exp(log_optima + worst_log_ratio)
            ceiling_of_model = np.ones((models, 1))
            prices = np.ones(1)
        #: (K·P,): the scale of each piece.
        self._scales = np.repeat(scales, pieces_per_model)
        #: (K·P, ceilings): a one in each row, at the piece's ceiling.
        self._ceiling_of_piece = np.repeat(ceiling_of_model, pieces_per_model, axis=0)
        #: The objective's gradient in x: zeros for the shares, and then a.
        self._prices = np.pad(prices, (space.size, 0))
        self.start = np.append(shares, np.ones(len(prices)))

    def objective(self, x: Array) -> tuple[float, Array]:
        """The objective and its gradient."""
        return self._prices @ x, self._prices

    def slacks(self, x: Array) -> Array:
        """The left side of each constraint, (K·P,)."""
        pieces = self._pieces(x[: self._space.size])
        return self._ceilings(x) / self._scaled(pieces) - 1

    def slack_jacobian(self, x: Array) -> Array:
        """The derivatives of `slacks`, (K·P, len(x))."""
        size = self._space.size
        pieces = self._pieces(x[:size])
        scaled = self._scaled(pieces)
        gradients = pieces.gradients[..., -size:].reshape(-1, size)  # in the counts, without a bank's totals
        fall_per_piece = self._ceilings(x) / (self._scales * scaled**2)  # t·s / v²
        by_shares = -gradients * self._space.items_per_share * fall_per_piece[:, None]
        by_ceilings = self._ceiling_of_piece / scaled[:, None]
        return np.hstack([by_shares, by_ceilings])

    def _ceilings(self, x: Array) -> Array:
        """Each piece's t."""
        return self._ceiling_of_piece @ x[self._space.size :]

    def _scaled(self, pieces: LossPieces) -> Array:
        """Each piece's v / s."""
        return np.fmax(pieces.values.ravel() / self._scales, _LEAST_PIECE)

    def _pieces(self, shares: Array) -> LossPieces:
        """The last pieces are kept, since SLSQP asks for values and gradients in separate calls."""
        if self._last_pieces is None or shares.tobytes() != self._last_shares:
            self._last_pieces = self._space.task.pieces(self._space.design(shares))
            self._last_shares = shares.tobytes()
        return self._last_pieces
