"""What the interior-point method minimises: a smooth loss, a largest piece, or a linear function.

E, G and maximin are not smooth. Each is the largest eigenvalue of some smooth *pieces*: the targets'
covariance, their variances, or the scenarios' losses. `cones.py` keeps a variable above all the pieces.
The sizes in the shapes are those of `arrays/program.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import footprint
from ..arrays.loss import RIDGE
from ..arrays.program import Program
from ..criteria.base import unit
from ..criteria.largest import LARGEST
from ..model import memory
from ..support import linalg, stacks
from ..support.checks import Array
from .cones import Cones
from .derivatives import (
    FEW_BLOCKS,
    HESSIAN_BATCH,
    POINTS_PER_COLUMN,
    POINTS_PER_PARAMETER,
    Curvature,
    Evaluation,
    chain_links,
    is_thin,
)

#: The root of a smooth loss's ridge is this many times the regressors' error, so that it outweighs the error.
_RIDGE_ROOT_BY_NOISE = 1e5
#: That root is at least this, however exact the regressors are.
_LEAST_RIDGE_ROOT = 1e-9


class Duals(NamedTuple):
    """The weights that turn a largest piece into a smooth loss; both None for a smooth one."""

    shares: Array | None = None  # (N, K), of the scenarios
    roots: Array | None = None  # (N, K, P, d, d), of the weights on each scenario's pieces


class Objective:
    """A convex function of the counts (N, J), for a stack of problems.

    Each step of `newton.py` calls `evaluate` and `hessian`. It then calls `aimed_gradient` and
    `inverse_length` for its predictor, `damp`, the same two for its corrector, and `advance`. Only an
    objective with cones of its own needs more than the first two and `keep`.
    """

    #: The order of the objective's own cones, which counts like so many inequalities.
    order = 0
    value: Array  # (N,): the log of the loss
    gradient: Array  # (N, J)
    unit: Array | float = 1.0  # what the gradient is to be divided by, to be that of a log
    cone_gap: Array | float = 0.0  # the part of the duality gap that lies in the objective's cones
    duals = Duals()
    #: A point that is fixed at zero counts as this share of the items.
    ridge = RIDGE

    def evaluate(self, counts: Array, barrier: Array) -> None:
        """Set the value and the gradient. At the first call, cones start with the products `barrier` (N,)."""
        raise NotImplementedError

    def hessian(self) -> Curvature:
        """The Hessian at the counts that were evaluated last."""
        raise NotImplementedError

    def keep(self, index: Array) -> None:
        """Go on with some of the problems. They must be evaluated again."""
        raise NotImplementedError

    def aimed_gradient(self, target: Array | None) -> Array:
        """The gradient for a step that aims at this complementarity; None for the predictor."""
        return self.gradient

    def inverse_length(self, step: Array) -> Array | float:
        """The inverse of the longest step that stays in the cones, along this change of the counts."""
        return 0.0

    def complementarity(self, length: Array | None) -> Array | float:
        """The cones' sum of complementary products: at present, or after a step of this length."""
        return 0.0

    def damp(self, factor: Array) -> None:
        """Scale the predictor's second-order term, before the corrector uses it."""

    def advance(self, length: Array) -> None:
        """Take the step in the cones."""


class LinearObjective(Objective):
    """−slopes·counts, which makes the problem a linear program."""

    def __init__(self, slopes: Array) -> None:
        self.gradient = -slopes

    def evaluate(self, counts: Array, barrier: Array) -> None:
        self.value = (self.gradient * counts).sum(axis=1)

    def hessian(self) -> Curvature:
        return Curvature(own=0 * self.gradient, dense=None, factor=np.zeros((*self.gradient.shape, 0)))

    def keep(self, index: Array) -> None:
        self.gradient = self.gradient[index]


class Smooth(Objective):
    """The log of a smooth loss.

    For sums of variances the Hessian is that of the loss over its value. It exceeds the Hessian of
    the log by a term along the gradient, which steps near the optimum do not meet.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.links = chain_links(program.blocks)
        # As little as the regressors' own errors allow: more would lend information that a box lacks.
        ridge_root = max(_RIDGE_ROOT_BY_NOISE * float(program.noise.max()), _LEAST_RIDGE_ROOT)
        self.ridge = min(ridge_root**2, RIDGE)
        self._peak = peak(program, chain=self.links is not None)

    def evaluate(self, counts: Array, barrier: Array) -> None:
        log_losses, direction = self._losses(counts)
        self.value, shares = self.program.pool.combine(log_losses, self.program.weights)
        self._set_gradient(direction, shares)

    def _losses(self, counts: Array) -> tuple[Array, Array]:
        """Evaluate the program: each scenario's log loss (N, K), and its direction (N, K, p, s)."""
        memory.require(len(counts) * self._peak, "Solving")
        self._evaluation = Evaluation(self.program, counts, self.links)
        return self.program.measure.loss(self._evaluation.whitened, self.program.width)

    def _set_gradient(self, direction: Array, shares: Array) -> None:
        """Add up the scenarios' gradients by their `shares` (N, K), and keep what the Hessian needs."""
        # Only direction·direction' matters, and that has rank p at most.
        if direction.shape[-1] > direction.shape[-2]:
            direction = linalg.triangle(direction.mT)
        along = self._evaluation.along(direction)
        gains = self._evaluation.gains(along)
        self.gradient = -np.einsum("nk,nkbj->nj", shares, gains)
        self._direction = direction
        self._along = along
        self._gains = gains
        self._shares = shares

    def hessian(self) -> Curvature:
        return self._evaluation.hessian(self._direction, self._along, self._gains, self._shares)

    def keep(self, index: Array) -> None:
        self.program = stacks.take(self.program, index)
        self.links = stacks.take(self.links, index)


class _Pieces(NamedTuple):
    """The P pieces of each scenario. They are d×d matrices, with d = 1 but for E."""

    values: Array  # (N, K, P, d, d)
    slopes: Array  # (N, K, P, J, d, d), their derivatives in the counts
    whitened: Array | None  # for E and G: the whitened targets, scaled as the pieces are


class Epigraph(Smooth):
    """A loss that is the largest of its pieces, or a Bayesian mean of such losses.

    For maximin, all pieces form one group, and otherwise each scenario's pieces do. The dual weights on the
    pieces mix them into a smooth loss, whose derivatives are those of `Smooth`. The cones add their own.
    """

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._cones = Cones()

    def evaluate(self, counts: Array, barrier: Array) -> None:
        program = self.program
        cones = self._cones
        log_losses, direction = self._losses(counts)
        self.value, _ = program.pool.combine(log_losses, program.weights)
        if program.pool.smooth:
            group_weights = np.broadcast_to(program.weights, log_losses.shape)
        else:
            group_weights = np.ones((len(log_losses), 1))
        if not cones.started:
            self._first_value = self.value
        pieces = self._pieces(log_losses, direction)
        cones.update(pieces.values, pieces.slopes, group_weights, barrier)
        self.order = cones.order
        self.cone_gap = cones.gap

        roots = cones.weighted_roots().reshape(pieces.values.shape)
        if pieces.whitened is None:
            shares = roots[..., 0, 0, 0] ** 2
        else:
            log_shares, direction = unit(program.measure.mix(pieces.whitened, roots))
            shares = np.exp(log_shares)
        self._set_gradient(direction, shares)
        self.duals = Duals(shares / shares.sum(axis=1, keepdims=True), roots)

    def _pieces(self, log_losses: Array, direction: Array) -> _Pieces:
        """The pieces at the counts that were evaluated last. For maximin they are relative to the optima."""
        program = self.program
        evaluation = self._evaluation
        log_optima = 0.0 if program.pool.smooth else program.weights
        if program.measure.smooth:  # each scenario's log loss is one piece
            slopes = -evaluation.gains(evaluation.along(direction)).sum(axis=2)
            values = log_losses - log_optima
            return _Pieces(values[..., None, None, None], slopes[:, :, None, :, None, None], None)
        # These pieces are variances and not logs, so they are divided by the loss at the start.
        scale = np.exp(-(self._first_value[:, None] + log_optima) / 2)
        whitened = evaluation.whitened * scale[..., None, None]
        self.unit = np.exp(self.value - self._first_value)
        values, slopes = program.measure.pieces(whitened, evaluation.by_point(whitened))
        return _Pieces(values, slopes, whitened)

    def hessian(self) -> Curvature:
        smooth = super().hessian()
        cone_factor = self._cones.linearise()
        points = smooth.own.shape[-1]
        if smooth.factor is not None:
            columns = smooth.factor.shape[-1] + cone_factor.shape[-1]
            if columns < points / POINTS_PER_COLUMN:
                return smooth._replace(factor=np.concatenate([smooth.factor, cone_factor], axis=-1))
        return Curvature(own=smooth.own, dense=smooth.coupling() + linalg.gram(cone_factor), factor=None)

    def aimed_gradient(self, target: Array | None) -> Array:
        return self._cones.aimed_gradient(target)

    def inverse_length(self, step: Array) -> Array:
        return self._cones.inverse_length(step)

    def complementarity(self, length: Array | None) -> Array:
        return self._cones.complementarity(length)

    def damp(self, factor: Array) -> None:
        self._cones.damp(factor)

    def advance(self, length: Array) -> None:
        self._cones.advance(length)

    def keep(self, index: Array) -> None:
        super().keep(index)
        self._first_value = self._first_value[index]
        self._cones.keep(index)


def objective_of(program: Program) -> Objective:
    """The objective that fits the program."""
    return Smooth(program) if program.smooth else Epigraph(program)


def peak(program: Program, chain: bool = False) -> int:
    """How many floats one problem's steps or its certificate hold at once, as in `arrays/footprint.py`.

    With `chain`, the derivatives come from a Markov chain's tridiagonal inverse.
    """
    _, K, B, J, r = program.blocks.shape
    p, s = program.targets.shape[-2:]
    direction_columns = min(p, s)
    piece_entries = _piece_entries(program)
    steps = footprint.information(program)
    steps += K * B * J * (3 * p + 3 * direction_columns + 5)  # the rows, and the gradient's terms
    steps += piece_entries * (6 * J + 20)  # the pieces' slopes, and their cones
    if not program.measure.smooth:
        steps += K * min(B, max(p, FEW_BLOCKS)) * J * s  # the rows along all targets

    thin = is_thin(program)
    factor_columns = K * direction_columns * (p + B * r)
    if thin:
        steps += 5 * J * factor_columns
    else:
        squares = K * B * J * J  # one J×J matrix for each block
        all_at_once = chain or POINTS_PER_PARAMETER * p >= J
        steps += 3 * (squares if all_at_once else min(squares, HESSIAN_BATCH))
        if program.blocks.owner is None:
            steps += K * B * J * r  # the root of each block's coupling through its random effects
        if B > 1:
            steps += J * K * p * direction_columns  # the products of rows, through which blocks meet
    if not thin or piece_entries + factor_columns >= J / POINTS_PER_COLUMN:
        steps += 4 * J * J  # the dense Hessian, and the linear system
    return footprint.held(program) + max(steps, footprint.certificate(program))


def _piece_entries(program: Program) -> int:
    """How many entries all pieces of one problem have."""
    scenarios = program.blocks.shape[1]
    targets = program.targets.shape[-1]
    if program.smooth:
        return 0
    if program.measure.smooth:
        return scenarios
    if program.measure.name == LARGEST.name:
        return scenarios * targets
    return scenarios * targets * targets
