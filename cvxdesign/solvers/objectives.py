"""What the interior-point method minimises: a smooth loss, a largest piece, or a linear function."""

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
from .derivatives import FEW_BLOCKS, PART, SQUARE, THIN, Curvature, Evaluation, chain_links, is_thin

#: The root of a smooth loss's ridge is this many times the regressors' error, or this much if that is more.
_ABOVE_NOISE, _LEAST_ROOT = 1e5, 1e-9


class Duals(NamedTuple):
    """The weights that turn a largest piece into a smooth loss; both None for a smooth one."""

    shares: Array | None = None  # (N, K), of the scenarios
    roots: Array | None = None  # (N, K, P, d, d), of the weights on each scenario's pieces


class Objective:
    """A convex function of the counts, for a stack of problems. Those with cones override the hooks."""

    #: The order of the objective's own cones, which counts like so many inequalities.
    order = 0
    value: Array  # the log of the loss
    gradient: Array
    unit: Array | float = 1.0  # what the gradient is to be divided by, to be that of a log
    excess: Array | float = 0.0  # the part of the duality gap that lies in the objective's cones
    duals = Duals()
    #: A point that is fixed at zero counts as this share of the items.
    ridge = RIDGE

    def evaluate(self, counts: Array, barrier: Array) -> None:
        """Set the value and gradient."""
        raise NotImplementedError

    def hessian(self) -> Curvature:
        raise NotImplementedError

    def keep(self, index: Array) -> None:
        """Go on with some of the problems."""
        raise NotImplementedError

    def pull(self, target: Array | None) -> Array:
        """The gradient for a step that aims at this complementarity; None for the predictor."""
        return self.gradient

    def limit(self, step: Array) -> Array | float:
        """The inverse of the longest step that stays in the cones."""
        return 0.0

    def complementarity(self, length: Array | None) -> Array | float:
        """The cones' sum of complementary products: now, or after a step of this length."""
        return 0.0

    def damp(self, trust: Array) -> None:
        """Scale the predictor's second-order term, before the corrector uses it."""

    def advance(self, length: Array) -> None:
        """Take the step in the cones."""


class Linear(Objective):
    """−slopes·counts."""

    def __init__(self, slopes: Array) -> None:
        self.gradient = -slopes

    def evaluate(self, counts: Array, barrier: Array) -> None:
        self.value = (self.gradient * counts).sum(axis=1)

    def hessian(self) -> Curvature:
        return Curvature(0 * self.gradient, None, np.zeros((*self.gradient.shape, 0)))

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
        self.ridge = min(max(_ABOVE_NOISE * float(program.noise.max()), _LEAST_ROOT) ** 2, RIDGE)
        self.numbers = peak(program, self.links is not None)

    def _evaluated(self, counts: Array) -> Evaluation:
        memory.require(len(counts) * self.numbers, "Solving")
        return Evaluation(self.program, counts, self.links)

    def evaluate(self, counts: Array, barrier: Array) -> None:
        program = self.program
        self.evaluation = evaluation = self._evaluated(counts)
        logs, direction = program.measure.loss(evaluation.whitened, program.width)
        self.value, shares = program.pool.combine(logs, program.weights)
        self._weigh(direction, shares)

    def _weigh(self, direction: Array, shares: Array) -> None:
        if direction.shape[-1] > direction.shape[-2]:  # only EE' matters, and it has rank p at most
            direction = linalg.triangle(direction.mT)
        along = self.evaluation.along(direction)
        gains = self.evaluation.gains(along)
        self.gradient = -np.einsum("nk,nkbj->nj", shares, gains)
        self.parts = direction, along, gains, shares

    def hessian(self) -> Curvature:
        return self.evaluation.hessian(*self.parts)

    def keep(self, index: Array) -> None:
        self.program, self.links = stacks.take(self.program, index), stacks.take(self.links, index)


class Epigraph(Smooth):
    """Minimise Σ π_g τ_g subject to F(n) ⪯ τ_g I, for every piece F of group g.

    Maximin has one group, and otherwise each scenario is one. The pieces are d×d matrices, with d = 1
    but for E. Each has a slack S and a dual weight W, which move in the direction of Helmberg, Kojima
    and Monteiro. τ is eliminated, so the system in the counts keeps its size however many pieces there are.
    Arrays of pieces have the shape (N, groups, P, d, d).
    """

    top: Array | None = None  # τ
    slack_step: Array
    weight_step: Array

    def evaluate(self, counts: Array, barrier: Array) -> None:
        program = self.program
        measure = self.program.measure
        self.evaluation = evaluation = self._evaluated(counts)
        logs, direction = measure.loss(evaluation.whitened, program.width)
        self.value = program.pool.combine(logs, program.weights)[0]
        count = len(logs)
        self.prior = (
            np.broadcast_to(program.weights, logs.shape) if program.pool.smooth else np.ones((count, 1))
        )
        if self.top is None:
            self.start = self.value
        pieces, slopes, whitened = self._pieces(logs, direction)
        self.pieces = pieces.reshape(count, self.prior.shape[1], -1, *pieces.shape[3:])
        self.slopes = slopes.reshape(*self.pieces.shape[:3], *slopes.shape[3:])
        self.eye = np.eye(pieces.shape[-1])
        self.order = self.pieces.shape[2] * len(self.eye)
        largest = linalg.eigh(self.pieces)[0].max(axis=(2, 3))
        if self.top is None:
            self._begin(largest, barrier)
        self.excess = (self.prior * (largest - _inner(self.weight, self.pieces))).sum(axis=1)

        values, vectors = linalg.eigh(self.weight)
        self.root = _times(vectors * np.sqrt(values)[..., None, :], vectors.mT)
        self.inverse_root = vectors / np.sqrt(values)[..., None, :]
        roots = (self.root * np.sqrt(self.prior)[..., None, None, None]).reshape(pieces.shape)
        if whitened is None:
            shares = roots[..., 0, 0, 0] ** 2
        else:
            size, direction = unit(measure.mix(whitened, roots))
            shares = np.exp(size)
        self._weigh(direction, shares)
        self.duals = Duals(shares / shares.sum(axis=1, keepdims=True), roots)

    def _pieces(self, logs: Array, direction: Array) -> tuple[Array, Array, Array | None]:
        """The pieces and their slopes; for E and G also the targets, scaled by the loss at the start."""
        program = self.program
        evaluation = self.evaluation
        reference = 0.0 if program.pool.smooth else program.weights
        if program.measure.smooth:  # each scenario's log loss is one piece
            slopes = -evaluation.gains(evaluation.along(direction)).sum(axis=2)[:, :, None, :, None, None]
            return (logs - reference)[..., None, None, None], slopes, None
        whitened = evaluation.whitened * np.exp(-(self.start[:, None] + reference) / 2)[..., None, None]
        along = evaluation.by_point(whitened)
        self.unit = np.exp(self.value - self.start)
        return *program.measure.pieces(whitened, along), whitened

    def _begin(self, largest: Array, barrier: Array) -> None:
        """Start on the central path of the cones: W = μS⁻¹ with trace one."""
        values = linalg.eigh(self.pieces)[0]
        barrier = barrier[:, None]
        top = largest + barrier
        for _ in range(8):  # Newton's method on 1/Σ(1/s) = μ, which is concave in τ
            inverse = 1 / (top[..., None, None] - values)
            first = inverse.sum(axis=(2, 3))
            second = (inverse**2).sum(axis=(2, 3))
            top = top + first * (barrier * first - 1) / second
        self.top = top
        self.slack = self._times_eye(top) - self.pieces
        inverse = linalg.gram(self._inverse_root(self.slack))
        self.weight = inverse / _inner(inverse, self.eye)[..., None, None, None]

    def _times_eye(self, numbers: Array) -> Array:
        return numbers[..., None, None, None] * self.eye

    @staticmethod
    def _inverse_root(matrices: Array) -> Array:
        values, vectors = linalg.eigh(matrices)
        return vectors / np.sqrt(values)[..., None, :]

    def hessian(self) -> Curvature:
        own, dense, factor = super().hessian()
        self.half = self._inverse_root(self.slack)
        self.inverse = linalg.gram(self.half)
        self.miss = self._times_eye(self.top) - self.pieces - self.slack  # type: ignore[arg-type]
        pressure = self.weight @ self.inverse
        self.mass = _inner(pressure, self.eye)
        # Slopes are measured from their weighted mean, which τ follows; nothing large then cancels.
        self.mean = np.einsum("ngpjab,ngpab->ngj", self.slopes, pressure) / self.mass[..., None]
        self.centred = self.slopes - self.mean[:, :, None, :, None, None] * self.eye
        root = self.root * np.sqrt(self.prior)[..., None, None, None]
        rows = _times(_times(root.mT[:, :, :, None], self.centred), self.half[:, :, :, None])
        rows = np.moveaxis(rows, 3, 1).reshape(*own.shape, -1)
        if factor is not None and factor.shape[-1] + rows.shape[-1] < own.shape[-1] / THIN:
            return Curvature(own, None, np.concatenate([factor, rows], axis=-1))
        return Curvature(own, Curvature(own, dense, factor).coupling() + linalg.gram(rows), None)

    def pull(self, target: Array | None) -> Array:
        aim = -self.weight @ self.miss
        if target is not None:
            aim = aim + self._times_eye(target[:, None]) - self.weight_step @ self.slack_step
        self.aim = aim @ self.inverse
        pulled = np.einsum("ngpjab,ngpab->ngj", self.centred, self.aim) + self.mean
        return np.einsum("ng,ngj->nj", self.prior, pulled)

    def limit(self, step: Array) -> Array:
        lift = (_inner(self.aim, self.eye) - 1) / self.mass
        self.top_step = lift + np.einsum("ngj,nj->ng", self.mean, step)
        moved = self._times_eye(lift) - np.einsum("ngpjab,nj->ngpab", self.centred, step)
        self.slack_step = self.miss + moved
        weight = self.aim - self.weight @ moved @ self.inverse
        self.weight_step = (weight + weight.mT) / 2 - self.weight
        pairs = (self.half, self.slack_step), (self.inverse_root, self.weight_step)
        return -np.minimum(
            *(linalg.eigh(half.mT @ step @ half)[0].min(axis=(1, 2, 3)) for half, step in pairs)
        )

    def complementarity(self, length: Array | None) -> Array:
        weight = self.weight
        slack = self.slack
        if length is not None:
            length = length[:, None, None, None, None]
            weight = weight + length * self.weight_step
            slack = slack + length * self.slack_step
        return (self.prior * _inner(weight, slack)).sum(axis=1)

    def damp(self, trust: Array) -> None:
        self.weight_step = self.weight_step * trust[:, None, None, None, None]

    def advance(self, length: Array) -> None:
        self.top = self.top + length[:, None] * self.top_step
        self.slack = self.slack + length[:, None, None, None, None] * self.slack_step
        weight = self.weight + length[:, None, None, None, None] * self.weight_step
        self.weight = weight / _inner(weight, self.eye)[..., None, None, None]

    def keep(self, index: Array) -> None:
        super().keep(index)
        self.top, self.start = self.top[index], self.start[index]  # type: ignore[index]
        self.slack, self.weight = self.slack[index], self.weight[index]


def _inner(left: Array, right: Array) -> Array:
    """The inner product over each group's pieces."""
    return (left * right).sum(axis=(2, 3, 4))


def _times(left: Array, right: Array) -> Array:
    """The matrix product, which for 1×1 matrices is faster entry by entry."""
    return left * right if left.shape[-1] == 1 else left @ right


def peak(program: Program, chain: bool = False) -> int:
    """How many floats one problem's steps or its certificate hold at once, as in `arrays/footprint.py`."""
    _, K, B, J, r = program.blocks.shape
    p, s = program.targets.shape[-2:]
    w = min(p, s)
    thin = is_thin(program)
    entries = 1 if program.measure.smooth else s if program.measure.name == LARGEST.name else s * s
    pieces = 0 if program.smooth else K * entries
    steps = footprint.information(program) + K * B * J * (3 * p + 3 * w + 5) + pieces * (6 * J + 20)
    if not program.measure.smooth:
        steps += K * min(B, max(p, FEW_BLOCKS)) * J * s
    if thin:
        steps += 5 * J * K * w * (p + B * r)
    else:
        squares = K * B * J * J  # one J×J matrix for each block
        steps += 3 * (squares if chain or SQUARE * p >= J else min(squares, PART))
        steps += K * B * J * r if program.blocks.owner is None else 0  # the root of each C
        steps += J * K * p * w if B > 1 else 0  # the products of rows, through which blocks meet
    if not thin or pieces + K * w * (p + B * r) >= J / THIN:
        steps += 4 * J * J
    return footprint.held(program) + max(steps, footprint.certificate(program))


def objective_of(program: Program) -> Objective:
    """The objective that fits the program."""
    return Smooth(program) if program.smooth else Epigraph(program)
